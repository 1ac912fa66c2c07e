"""The numerical parts of `fit`, each against an independent calculation."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from lyapsr import fit
from lyapsr.core.budget import Budget
from lyapsr.core.data import as_driven_data
from lyapsr.core.dynamics import Dynamics
from lyapsr.core.library import as_library
from lyapsr.core.simulation import simulate
from lyapsr.fitting.disturbances import ColouredNoise, Drift, Hum, Offset, ProcessNoise, SensorNoise
from lyapsr.fitting.estimation import evaluate_structure
from lyapsr.fitting.likelihood import FilterPass
from lyapsr.fitting.preprocessing import bin_run, make_record
from lyapsr.fitting.regression import SubsetCriterion, best_subsets
from lyapsr.fitting.score import has_zero_prior
from lyapsr.fitting.specification import SearchTask, Specification, empty_model_set
from lyapsr.fitting.structure import Structure
from lyapsr.systems import PENDULUM, generate

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.4, 40))


def structure_of(data, terms, coefficients, disturbances):
    record, states = make_record(data), PENDULUM.states
    dynamics = Dynamics.from_library(as_library(terms).terms(states), states, 1)
    form = empty_model_set(dynamics, record, record.y, None)
    p = np.array(coefficients, dtype=float)
    return Structure(form, record, tuple(np.flatnonzero(p).tolist()), p, record.y[:1], disturbances)


@pytest.mark.parametrize("friction", [0.0, -0.02])
def test_sensitivities_agree_with_differences(friction):
    """Also those by the coefficient of a `sign` that is not yet in use."""
    sensors = (SensorNoise(0, 1e-10), SensorNoise(1, 1e-10))
    terms, c = ["x2", "sin(x1)", "sign(x2)"], np.array([1, 0, 0, -0.2, -1, friction])
    structure = structure_of(generate(PENDULUM, t=TIMES), terms, c, sensors)
    columns = np.array([0, 1, 3, 4, 5])
    innovations = FilterPass(structure, columns).innovations
    derivatives = innovations.whitened[:, :, 1:] * np.sqrt(innovations.variances)[:, :, None]

    def run(change):
        moved = c.copy()
        moved[columns] += change[2:]
        return simulate(
            structure.dynamics, structure.initial_states[0] + change[:2], TIMES, moved, tolerance=1e-12
        )[0]

    # Friction may only grow, so these differences go to one side. They are of second order.
    steps = 1e-4 * np.eye(7)
    differences = np.stack([(3 * run(0 * h) - 4 * run(-h) + run(-2 * h)) / 2e-4 for h in steps], axis=-1)
    np.testing.assert_allclose(derivatives[:, :, :-1], differences[:, :, :-1], atol=2e-5)
    # The last derivative also rests on the times at which the sign switches.
    np.testing.assert_allclose(derivatives[:, :, -1], differences[:, :, -1], atol=2e-4)


def test_the_filter_gives_the_gaussian_likelihood_of_all_disturbances():
    y = np.random.default_rng(1).normal(size=(len(TIMES), 2)) * 0.1 + np.exp(-TIMES)[:, None] * [3, 2]
    disturbances = (
        SensorNoise(0, 0.02),
        SensorNoise(1, 0.03),
        ColouredNoise(0, 0.05, rate=0.7),
        Offset(1, 0.2),
        Drift(0, 0.01),
        Hum(1, 0.04, frequency=5.0),
        ProcessNoise(1, 0.3),
    )
    A = np.array([[-1.0, 0.5], [-0.3, -0.8]])
    structure = structure_of(as_driven_data(y, TIMES, None, None), ["x1", "x2"], A.ravel(), disturbances)

    t, lags = TIMES - TIMES[0], np.subtract.outer(TIMES, TIMES)
    covariance = np.zeros((len(t), 2, len(t), 2))
    covariance[:, 0, :, 0] = (
        0.02 * np.eye(len(t)) + 0.05 * np.exp(-0.7 * np.abs(lags)) + 0.01 * np.outer(t, t)
    )
    covariance[:, 1, :, 1] = 0.03 * np.eye(len(t)) + 0.2 + 0.04 * np.cos(5 * lags)
    for k, interval in enumerate(np.diff(t), start=1):
        # The process noise is a load that is constant within each interval.
        kick = np.linalg.solve(A, expm(A * interval) - np.eye(2))[:, 1] * np.sqrt(0.3 / interval)
        response = np.array([expm(A * (time - t[k])) @ kick * (time >= t[k]) for time in t])
        covariance += np.multiply.outer(response, response)
    mean = np.array([expm(A * time) @ y[0] for time in t])
    density = multivariate_normal(mean.ravel(), covariance.reshape(y.size, y.size))

    misfit = FilterPass(structure, structure.estimated_indices).innovations.misfit
    assert misfit + y.size * np.log(2 * np.pi) == pytest.approx(-2 * density.logpdf(y.ravel()), abs=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_subset_walk_agrees_with_enumeration(seed):
    random = np.random.default_rng(seed)
    design = np.vander(random.uniform(0, 2, 9), 9) + 0.1 * random.normal(size=(9, 9))
    target = design[:, random.choice(9, 3, replace=False)].sum(axis=1) + 0.1 * random.normal(size=9)
    penalty, group, group_penalty = random.uniform(4, 9, 9), np.arange(9) < 5, np.arange(11.0) ** 2

    def score(columns):
        error = target - design[:, columns] @ np.linalg.lstsq(design[:, columns], target)[0]
        return 60 * np.log(error @ error + 0.5) + penalty[columns].sum() + group[columns].sum() ** 2

    best = min(score(list(s)) for size in range(1, 5) for s in itertools.combinations(range(9), size))
    criterion = SubsetCriterion(60, penalty, group, group_penalty, max_size=4)
    assert best_subsets(design, target, 0.5, criterion, visits=60)[0][0] == pytest.approx(best)


def test_bins_keep_their_precision_without_bias():
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20_000)) * 1e-3
    y = np.sin(5 * t)[:, None]
    times, values, counts = bin_run(y, t, 30, np.array([0.01]))
    assert counts.sum() == len(t)
    # A plain mean would be off by 1e-3.
    assert np.quantile(np.abs(values[:, 0] - np.sin(5 * times)), 0.98) < 1e-4
    times, values, _ = bin_run(y, t, 30, np.array([0.0]))
    np.testing.assert_array_equal(values[:, 0], np.sin(5 * times))


@pytest.mark.parametrize(
    ("order", "max_terms", "is_ruled_out"), [(None, 4, True), (2, 4, False), (2, 3, True)]
)
def test_a_given_order_allows_two_close_modes_but_no_extra_terms(order, max_terms, is_ruled_out):
    t = np.linspace(0, 20, 200)
    record = make_record(
        as_driven_data(np.exp(-t / 10)[:, None] * np.cos(np.outer(t, [1, 1.01])), t, None, None)
    )
    spec = Specification(("a", "b"), 2, order=order, max_terms=max_terms)
    states = spec.bare_dynamics(2).states
    guess = np.hstack([record.y, record.slopes])
    model_set = empty_model_set(Dynamics.from_library(states, states, 2), record, guess, None)
    p = np.array([-1, 0, -0.2, 0, 0, -1.02, 0, -0.2])
    disturbances = (SensorNoise(0, 1e-4), SensorNoise(1, 1e-4), ProcessNoise(2, 1e-3))
    candidate = evaluate_structure(Structure(model_set, record, (0, 2, 5, 7), p, guess[:1], disturbances))
    assert candidate.has_unresolved_modes
    assert has_zero_prior(candidate, SearchTask(record, spec, Budget())) == is_ruled_out


@pytest.mark.parametrize("is_first", [True, False])
def test_a_run_may_be_shorter_than_one_step_of_the_others(is_first):
    rng = np.random.default_rng(0)
    brief, long = 0.002 * np.arange(20), 0.1 * np.arange(300)
    times = [brief, long] if is_first else [long, brief]
    runs = [(np.exp(-t / 5) * np.cos(t) + 0.01 * rng.standard_normal(len(t)))[:, None] for t in times]
    released = fit(runs, times).simulate([1.0, -0.2], long)
    np.testing.assert_allclose(released[:, 0], np.exp(-long / 5) * np.cos(long), atol=0.02)
