"""The plain simulation of a structure, with no filter to keep it on the data: its error, and its fit."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from .disturbances import GrowingNoise, SensorNoise
from .estimation import Hurdle, estimate, loosened, unfitted
from .score import Candidate
from .structure import Structure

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
    structure: Structure, budget: Budget, hurdle: Hurdle | None = None, *, is_final: bool = False
) -> Candidate | None:
    """By the likelihood or by plain simulation, as the structure's record says."""
    method = estimate_simulation if structure.record.is_simulated else estimate
    return method(structure, budget, hurdle, is_final=is_final)


def estimate_simulation(
    structure: Structure, budget: Budget, hurdle: Hurdle | None = None, *, is_final: bool = False
) -> Candidate | None:
    """As `estimate`, by the error of the plain simulation (the output-error method)."""
    plain = without_model_error(structure)
    if structure.leaves_error:
        # The simulation's error will count as noise, and it need not grow with the signal as that did.
        plain = plain.but(
            disturbances=tuple(e for e in plain.disturbances if not isinstance(e, GrowingNoise))
        )
    first = unfitted(plain)
    if first is None or first.relative_errors.max() > POOR_FIT:
        errors = np.minimum(POOR_FIT, np.inf if first is None else first.relative_errors)
        guided = loosened(_with_sensor_noise(plain, errors), _GUIDANCE_IN_SCALES)
        if (halfway := estimate(guided, budget, hold_disturbances=True, most_steps=GUIDED_STEPS)) is None:
            return None
        other = unfitted(without_model_error(halfway.structure))
        first = min(filter(None, [first, other]), key=lambda each: each.relative_errors.max(), default=None)
    if first is None:
        return None
    if budget.spent:
        return first
    start = first.structure
    if structure.leaves_error or start is not plain:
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
    fit: Candidate, likeliest: Candidate | None = None, *, with_steady: bool = False
) -> Array:
    """For each signal, the root mean square of what a free simulation leaves beyond the white noise.

    Steady disturbances, such as a drift or a hum, only count `with_steady`. A divergence gives infinity.
    `likeliest` has the disturbances, where `fit` was made without them.
    """
    structure = without_model_error(fit.structure)
    record, used = structure.record, structure.is_used
    found = (likeliest or fit).structure
    if with_steady:
        structure = structure.but(disturbances=tuple(e for e in structure.disturbances if e.is_random))
    if not found.leaves_error and len(structure.disturbances) == len(fit.structure.disturbances):
        return np.zeros(record.signals)
    if (simulation := unfitted(structure)) is None:
        return np.full(record.signals, np.inf)
    excess = ((simulation.errors**2 - found.white_variances) * used).sum(axis=0) / used.sum(axis=0)
    return np.sqrt(np.maximum(excess, 0))


def follows_record(candidate: Candidate) -> bool:
    """Whether a free simulation stays near the data, without the help of any disturbance."""
    if candidate not in _FOLLOWS_RECORD:
        errors = systematic_error(candidate, with_steady=True)
        _FOLLOWS_RECORD[candidate] = bool(np.all(errors <= POOR_FIT * candidate.structure.record.y_scale))
    return _FOLLOWS_RECORD[candidate]
