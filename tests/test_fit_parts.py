"""The numerical parts of `fit`, each against an independent calculation."""

import itertools

import numpy as np
import pytest
from lyapsr.estimation.binning import bin_run
from lyapsr.estimation.preprocessing import make_grid
from lyapsr.estimation.sensitivity import sensitivities
from lyapsr.estimation.subsets import best_subsets

from lyapsr.core.dynamics import Dynamics
from lyapsr.core.library import as_library
from lyapsr.core.simulation import simulate
from lyapsr.systems import PENDULUM, generate


def test_sensitivities_agree_with_differences():
    t = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.4, 40))
    data = generate(PENDULUM, t=t)
    grid, states = make_grid(data, order=1), PENDULUM.states
    dynamics = Dynamics.from_library(as_library(["x2", "sin(x1)", "x1*x2"]).terms(states), states, 1)
    c, nodes = np.array([1.0, 0, 0, -1, -1, 0]), data.x[0]
    flow = sensitivities(dynamics, grid, c, nodes, np.arange(6), np.ones(6), 1e-10) * grid.scale[:, None]

    def run(change):
        return simulate(dynamics, nodes[0] + change[:2] * grid.scale, t, c + change[2:])[0]

    differences = np.stack([(run(h) - run(-h)) / 2e-4 for h in 1e-4 * np.eye(8)], axis=-1)
    np.testing.assert_allclose(flow[:, :, 0], 0, atol=1e-8)
    np.testing.assert_allclose(flow[:, :, 1:], differences, atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_subset_walk_agrees_with_enumeration(seed):
    random = np.random.default_rng(seed)
    design = np.vander(random.uniform(0, 2, 9), 9) + 0.1 * random.normal(size=(9, 9))
    target = design[:, random.choice(9, 3, replace=False)].sum(axis=1) + 0.1 * random.normal(size=9)
    penalty = random.uniform(4, 9, 9)

    def score(columns):
        error = target - design[:, columns] @ np.linalg.lstsq(design[:, columns], target)[0]
        return 60 * np.log(error @ error + 0.5) + penalty[columns].sum()

    best = min(score(list(s)) for size in range(1, 5) for s in itertools.combinations(range(9), size))
    assert best_subsets(design, target, 0.5, samples=60, penalty=penalty, most=4)[0][0] == pytest.approx(best)


def test_bins_keep_their_precision_without_bias():
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20_000)) * 1e-3
    y = np.sin(5 * t)[:, None]
    times, values, counts = bin_run(y, t, 30, np.array([0.01]))
    assert counts.sum() == len(t)
    # A plain mean would be off by 1e-3.
    assert np.quantile(np.abs(values[:, 0] - np.sin(5 * times)), 0.98) < 1e-4
    times, values, _ = bin_run(y, t, 30, np.array([0.0]))
    np.testing.assert_array_equal(values[:, 0], np.sin(5 * times))
