"""The numbers of one structure, by maximum likelihood.

Two steps alternate: Fisher's scoring for the disturbances, and Levenberg and Marquardt's for the plant.
A poor plant calls for much process noise, which keeps the filter on the data, and the plant's step is then
a regression of rates. As the plant improves the noise shrinks, and the fit turns into that of a simulation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.vector_field import VectorField, edge_sizes
from .disturbances import Disturbance, GrowingNoise, ProcessNoise, SensorNoise, UnknownInput
from .kalman import Diverged, Innovations, Linearisation
from .regression import Regression, bounded_least_squares
from .score import NEGLIGIBLE_GAIN, Candidate, likelihood_weight
from .structure import Structure

MAX_ITERATIONS = 40
# A last fit goes on until a step gains less than this in -2 log-likelihood, times the root of the nodes.
_FINAL_GAIN = 5e-4
# Marquardt's dampings, which are tried in turn until a step lowers the misfit.
_DAMPINGS = (0.0, 1e-5, 1e-3, 0.03, 1.0, 30.0)
# In one step, a variance changes by at most this factor, and any other number of a disturbance by this one.
_VARIANCE_FACTOR = 100.0
_OTHER_FACTOR = 3.0
# The sensor keeps at least this share of the variance of the best predictions.
_LEAST_SENSOR_SHARE = 0.01
# Beside process noise, it also keeps this share of the variance that the record's roughness shows.
_SENSOR_SHARE_OF_ROUGHNESS = 0.5
# The relative change by which the innovations are differenced.
_DIFFERENCE = 1e-6
# f may miss a given equilibrium by this share of the observed rates.
_VIOLATION = 1e-7
# How far noise, and the equations, may carry a state past the edge of a root, as shares of its range.
_NOISE_PAST_THE_EDGE = 0.05
_MOTION_PAST_THE_EDGE = 1e-3

Step = Callable[[Regression], Array]
"""From the regression about a fit to the next p."""


class EarlyStop(NamedTuple):
    """A score that a fit must be able to reach within this number of steps like its last one.

    A fit that takes five times as many is crawling along a valley, and is ended where it stands.
    """

    score: float
    steps: int


def estimate(
    structure: Structure,
    budget: Budget,
    hurdle: EarlyStop | None = None,
    *,
    step: Step | None = None,
    is_final: bool = False,
    hold_disturbances: bool = False,
    most_steps: int = MAX_ITERATIONS,
) -> Candidate | None:
    """The fit from the structure's own numbers, or None if the model cannot be followed through the record.

    The work ends early if the budget is spent, or if the fit is unlikely to clear the `hurdle`.
    `step` replaces the free regression, for example by a constrained one. A fit that `is_final` converges
    to a small part of its standard errors, and always completes its first pass, so that there is a model.
    """
    if (current := _first_pass(structure, None if is_final else budget)) is None:
        return None
    negligible = NEGLIGIBLE_GAIN / likelihood_weight(structure.record)
    if is_final:
        negligible = _FINAL_GAIN * np.sqrt(len(structure.record.t))
    if is_final and structure.record.uses_output_error:
        negligible = NEGLIGIBLE_GAIN / 10 / likelihood_weight(structure.record)
    damping = 0
    for iteration in range(most_steps if hurdle is None else min(most_steps, 5 * hurdle.steps)):
        if budget.tell("Choosing terms"):
            break
        disturbances, innovations = current.structure.disturbances, current.innovations
        if not hold_disturbances:
            disturbances, innovations = _improved_disturbances(current, negligible)
        regression = Regression(
            current.structure.but(disturbances=disturbances), current.columns, innovations
        )
        noise_gain = current.innovations.misfit - innovations.misfit
        if step is not None:
            trial = _pass(regression.moved(step(regression), structure.active_terms), budget)
            if trial is None and iteration == 0:
                return None
            if trial is None or (iteration and _misfit(trial) > _misfit(current) - negligible):
                break
        else:
            trial, damping = _damped_step(current, regression, noise_gain, negligible, damping, budget)
            if trial is None:
                break
        gain, current = _misfit(current) - _misfit(trial), trial
        if regression.violation > _VIOLATION or (step is not None and iteration == 0):
            continue
        if gain < negligible:
            break
        if iteration and hurdle is not None and np.isfinite(hurdle.score):
            forecast = _candidate(current).score - hurdle.steps * gain * likelihood_weight(structure.record)
            if forecast > hurdle.score:
                break
    return _candidate(current) if _is_defined(current) else None


def evaluate_structure(structure: Structure) -> Candidate | None:
    """The candidate with the structure's numbers as they are."""
    found = _pass(structure, None)
    return None if found is None else _candidate(found)


def with_process_noise(structure: Structure, error: float) -> Structure:
    """With enough process noise to move each state by this share of its scale in one radian."""
    model_set = structure.model_set
    kept = [each for each in structure.disturbances if not isinstance(each, ProcessNoise)]
    noise = [
        ProcessNoise(i, (error * model_set.scale[i]) ** 2 * model_set.frequency)
        for i in model_set.disturbed_states
    ]
    return structure.but(disturbances=(*kept, *noise))


def _pass(structure: Structure, budget: Budget | None) -> Linearisation | None:
    try:
        return Linearisation(structure, structure.columns, budget)
    except Diverged:
        return None


def _first_pass(structure: Structure, budget: Budget | None) -> Linearisation | None:
    """A guess that diverges is tried again with process noise, which keeps it on the data."""
    found = _pass(structure, budget)
    if found is None and not structure.record.uses_output_error:
        return _pass(with_process_noise(structure, 0.1), budget)
    return found


def _misfit(linearisation: Linearisation) -> float:
    return linearisation.innovations.misfit + _start_misfit(linearisation.structure)


def _start_misfit(structure: Structure) -> float:
    if structure.model_set.start_prior is None:
        return 0.0
    mean, deviation = structure.model_set.start_prior
    return float((((structure.starts - mean) / deviation) ** 2).sum())


def _candidate(linearisation: Linearisation) -> Candidate:
    structure, innovations = linearisation.structure, linearisation.innovations
    regression = Regression(structure, linearisation.columns, innovations)
    return Candidate(
        structure,
        _misfit(linearisation),
        regression,
        linearisation.states,
        innovations.errors,
        innovations.variances,
    )


def _damped_step(
    current: Linearisation,
    regression: Regression,
    noise_gain: float,
    negligible: float,
    first: int,
    budget: Budget,
) -> tuple[Linearisation | None, int]:
    """The pass after the plant's step, and the number of the damping to begin with next time.

    None means that neither the plant nor the disturbances can be improved.
    """
    structure, active_terms = regression.structure, regression.structure.active_terms
    must_move = regression.violation > _VIOLATION
    for number in range(first, len(_DAMPINGS)):
        p = regression.solve(active_terms, _DAMPINGS[number])
        promise = regression.squares(structure.p) - regression.squares(p) + regression.start_gain
        if (promise < negligible and not must_move) or budget.spent:
            break
        trial = _pass(regression.moved(p, active_terms, 1 / (1 + _DAMPINGS[number])), budget)
        # The linear model's gain from the disturbances is only a forecast, so half of it is asked for.
        if trial is not None and (must_move or _misfit(trial) < _misfit(current) - noise_gain / 2):
            return trial, max(number - 1, 0)
    if structure.disturbances != current.structure.disturbances:
        trial = _pass(structure, budget)
        if trial is not None and _misfit(trial) < _misfit(current) + negligible:
            return trial, 0
    return None, 0


def _improved_disturbances(
    current: Linearisation, negligible: float
) -> tuple[tuple[Disturbance, ...], Innovations]:
    """One step of Fisher's scoring on the linear model. A disturbance that has faded away is dropped."""
    disturbances, innovations = current.structure.disturbances, current.innovations
    record, used = current.structure.record, innovations.is_used
    numbers = [(k, name) for k, each in enumerate(disturbances) for name in each.fitted]
    if not numbers:
        return disturbances, innovations

    def changed(shares: Array) -> list[Disturbance]:
        result = list(disturbances)
        for (k, name), share in zip(numbers, shares.tolist(), strict=True):
            if share:
                result[k] = replace(result[k], **{name: getattr(result[k], name) * (1 + share)})
        return result

    # The score equations are those of a regression with two rows for each value: its mean and its variance.
    errors, variances = innovations.errors[used], innovations.variances[used]
    weights = np.sqrt(2 / variances)
    design = np.empty((len(numbers), 2, len(errors)))
    blur_slopes = []
    for row, shares in zip(design, _DIFFERENCE * np.eye(len(numbers)), strict=True):
        other = current.under(changed(shares), derivatives=False)
        blur_slopes.append((other.added_noise_squares - innovations.added_noise_squares) / _DIFFERENCE)
        row[0] = (other.errors[used] - errors) * weights
        row[1] = other.variances[used] / variances - 1
    design = design.reshape(len(numbers), -1) / _DIFFERENCE
    information = design @ design.T
    gradient = design @ np.append(-errors * weights, errors**2 / variances - 1) - blur_slopes
    if not np.isfinite(information).all():
        return disturbances, innovations

    values = np.array([getattr(disturbances[k], name) for k, name in numbers])
    factors = np.array([_VARIANCE_FACTOR if name == "variance" else _OTHER_FACTOR for _, name in numbers])
    least, most = np.transpose([disturbances[k].limits(name, record) for k, name in numbers]) / values
    low, high = np.clip(1 / factors, least, most) - 1, np.clip(factors, least, most) - 1
    is_invisible = (factors == _VARIANCE_FACTOR) & (information.diagonal() < 1) & (np.abs(gradient) < 1)
    for j, (k, _) in enumerate(numbers):
        # Other process noise hides an unknown input only for as long as the plant is poor.
        is_invisible[j] &= not (
            isinstance(disturbances[k], UnknownInput) and current.structure.may_have_model_error
        )
        if isinstance(sensor := disturbances[k], SensorNoise):
            # From far below the other disturbances, the sensor's noise could not come back.
            typical = np.sort((innovations.variances - record.added_variance)[:, sensor.target])[
                len(record.t) // 10
            ]
            floor = max(_LEAST_SENSOR_SHARE * typical, _least_sensor_noise(current.structure, sensor.target))
            low[j] = min(max(low[j], floor / sensor.variance - 1), high[j])
            is_invisible[j] = False
    norms = np.sqrt(information.diagonal()) + 1e-6
    root: np.ndarray = np.linalg.cholesky(information / np.outer(norms, norms) + 1e-8 * np.eye(len(norms))).T
    target = np.linalg.solve(root.T, gradient / norms)
    shares = bounded_least_squares(root, target, low * norms, high * norms) / norms

    faded = {numbers[j][0] for j in np.flatnonzero(is_invisible & (shares < -0.9))}
    if 2 * gradient @ shares - shares @ information @ shares < negligible and not faded:
        return disturbances, innovations
    for part in (1.0, 0.5, 0.15):
        proposal = tuple(each for k, each in enumerate(changed(part * shares)) if k not in faded or part < 1)
        if (trial := current.under(proposal)).misfit < innovations.misfit + negligible * bool(faded):
            return proposal, trial
    return disturbances, innovations


def _least_sensor_noise(structure: Structure, signal: int) -> float:
    """Process noise behind a fast pole could mimic the sensor's, and would then hold the fit there."""
    has_only_loads = all(each.is_load or type(each) is SensorNoise for each in structure.disturbances)
    if not (structure.may_have_model_error and has_only_loads) or structure.outliers:
        return 0.0
    return float(_SENSOR_SHARE_OF_ROUGHNESS * structure.record.noise[signal] ** 2)


def _is_defined(fit: Linearisation) -> bool:
    """Roots go on past their edge while the fit searches, but the result must not need that."""
    structure = fit.structure
    dynamics, p = structure.dynamics, structure.p
    # A first state that is all there is to fit can be moved onto the edge afterwards.
    if not len(structure.columns):
        return True
    if not dynamics.smooth_form.edges or not len(used := VectorField(dynamics, p).edges):
        return True
    points = np.hstack([fit.states, structure.inputs(structure.record.input_times).T])
    depths = (
        -dynamics.edges(points, p)[:, used]
        / edge_sizes(dynamics, p, fit.states[0], structure.model_set.scale)[used]
    )
    if structure.may_have_model_error:
        return bool(depths.max() < _NOISE_PAST_THE_EDGE)
    # Without process noise, only the equations themselves can have carried the state further out.
    return bool(
        depths.max() < _NOISE_PAST_THE_EDGE
        and (depths - np.maximum(depths[structure.record.starts_segment].max(axis=0), 0)).max()
        < _MOTION_PAST_THE_EDGE
    )


POOR_FIT = 0.15
"""With a systematic error of this share of a signal's scale, a model does not follow the record."""

GUIDED_STEPS = 6
"""A simulation that has lost the data is first fitted for this number of steps with some process noise."""

# That noise moves each state by this share of its scale in one radian.
_GUIDANCE_IN_SCALES = 0.02

# The search asks again and again. An answer is kept only for as long as its fit is.
_FOLLOWS_RECORD: WeakKeyDictionary[Candidate, bool] = WeakKeyDictionary()


def without_model_error(structure: Structure) -> Structure:
    """With no disturbance that could hide an error of the equations, so that the filter only simulates."""
    kept = tuple(each for each in structure.disturbances if not each.may_be_model_error)
    return structure.but(disturbances=kept)


def fit_numbers(
    structure: Structure, budget: Budget, hurdle: EarlyStop | None = None, *, is_final: bool = False
) -> Candidate | None:
    """By the likelihood or by plain simulation, as the structure's record says."""
    method = estimate_simulation if structure.record.uses_output_error else estimate
    return method(structure, budget, hurdle, is_final=is_final)


def estimate_simulation(
    structure: Structure, budget: Budget, hurdle: EarlyStop | None = None, *, is_final: bool = False
) -> Candidate | None:
    """As `estimate`, by the error of the plain simulation (the output-error method)."""
    plain = without_model_error(structure)
    if structure.may_have_model_error:
        # The simulation's error will count as noise, and it need not grow with the signal as that did.
        plain = plain.but(
            disturbances=tuple(e for e in plain.disturbances if not isinstance(e, GrowingNoise))
        )
    first = evaluate_structure(plain)
    if first is None or first.relative_errors.max() > POOR_FIT:
        errors = np.minimum(POOR_FIT, np.inf if first is None else first.relative_errors)
        guided = with_process_noise(_with_sensor_noise(plain, errors), _GUIDANCE_IN_SCALES)
        if (halfway := estimate(guided, budget, hold_disturbances=True, most_steps=GUIDED_STEPS)) is None:
            return None
        other = evaluate_structure(without_model_error(halfway.structure))
        first = min(filter(None, [first, other]), key=lambda each: each.relative_errors.max(), default=None)
    if first is None:
        return None
    if budget.spent:
        return first
    start = first.structure
    if structure.may_have_model_error or start is not plain:
        start = _with_sensor_noise(start, first.relative_errors)
    return estimate(start, budget, hurdle, is_final=is_final)


def _with_sensor_noise(structure: Structure, shares_of_scale: Array) -> Structure:
    variances = (shares_of_scale * structure.record.y_scale) ** 2
    disturbances = (
        replace(each, variance=max(each.variance, variances[each.target]))
        if type(each) is SensorNoise
        else each
        for each in structure.disturbances
    )
    return structure.but(disturbances=tuple(disturbances))


def systematic_error(
    fit: Candidate, likeliest: Candidate | None = None, *, plant_only: bool = False
) -> Array:
    """For each signal, the root mean square of what a free simulation leaves beyond the white noise.

    Steady disturbances, such as a drift or a hum, only count `plant_only`. A divergence gives infinity.
    `likeliest` has the disturbances, where `fit` was made without them.
    """
    structure = without_model_error(fit.structure)
    record, used = structure.record, structure.is_used
    found = (likeliest or fit).structure
    if plant_only:
        structure = structure.but(disturbances=tuple(e for e in structure.disturbances if e.is_stochastic))
    if not found.may_have_model_error and len(structure.disturbances) == len(fit.structure.disturbances):
        return np.zeros(record.signals)
    if (simulation := evaluate_structure(structure)) is None:
        return np.full(record.signals, np.inf)
    excess = ((simulation.errors**2 - found.white_variances) * used).sum(axis=0) / used.sum(axis=0)
    return np.sqrt(np.maximum(excess, 0))


def follows_record(candidate: Candidate) -> bool:
    """Whether a free simulation stays near the data, without the help of any disturbance."""
    if candidate not in _FOLLOWS_RECORD:
        errors = systematic_error(candidate, plant_only=True)
        _FOLLOWS_RECORD[candidate] = bool(np.all(errors <= POOR_FIT * candidate.structure.record.y_scale))
    return _FOLLOWS_RECORD[candidate]
