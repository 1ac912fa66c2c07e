"""The moves among the disturbances and the outliers. The data choose them as they choose terms.

A `Linearisation` is one pass of the Kalman filter. Its `under` gives the prediction errors for other
disturbances without a new linearisation, which makes a forecast much cheaper than a fit.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from ...core.checks import Array, Mask
from ...core.decimals import ROUNDING_ERROR
from ..disturbances import (
    KINDS,
    Disturbance,
    Drift,
    Hum,
    Load,
    Offset,
    PredictionErrors,
    ProcessNoise,
    SensorNoise,
    Skew,
)
from ..estimation import INITIAL_PROCESS_NOISE, estimate, with_process_noise
from ..kalman import Diverged, Linearisation
from ..regression import Regression
from ..score import MAX_CONTENDERS, RIVAL_MARGIN, Candidate
from ..signals import MEDIAN_WINDOW_IN_SAMPLES
from ..specification import Task
from ..structure import Structure
from .terms import Forecast

# A new disturbance is forecast at a trial size, and will gain more once it is fitted. So the forecast only
# charges this share of its cost.
_FORECAST_COST_SHARE = 0.4
# Offsets start at this share of half of their signal's range.
_INITIAL_OFFSET_IN_SCALES = 0.1
# An outlier's error is at least this multiple of the median of those around it.
_OUTLIER_IN_MEDIANS = 4.0
# The mixture that tells outliers from noise is fitted in this number of iterations.
_MIXTURE_ITERATIONS = 15

_Disturbances = tuple[Disturbance, ...]


def change_disturbances(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose to drop a disturbance, to add one, or to put one in place of the stochastic ones.

    Each option is forecast on the linearised model, and the most promising ones are proposed.
    """
    structure, present = best.structure, best.structure.disturbances
    try:
        linear = Linearisation(structure, structure.columns)
    except Diverged:
        return
    options = list(_dropping_one(linear))
    # A stochastic disturbance may have absorbed what another kind describes better. So new ones are also
    # tried beside only the sensors' noise and the deterministic disturbances.
    plain = tuple(each for each in present if not each.is_stochastic or isinstance(each, SensorNoise))
    bases = [(present, best.errors)]
    if plain != present:
        rescaled = _forecast(linear, plain).structure.disturbances
        bases.append((rescaled, linear.under(rescaled, derivatives=False).errors))
    for base, errors in bases:
        for guesses in _new_disturbances(structure, base, errors * structure.is_used):
            if task.budget.tell("Choosing disturbances"):
                return
            trials = [_forecast(linear, (*base, *guess)) for guess in guesses]
            options += sorted(trials, key=lambda trial: trial.score)[:1]
    now = _forecast(linear, present).score
    options = [each for each in options if each.score < now and each.structure.key != structure.key]
    for option in sorted(options, key=lambda each: each.score)[:MAX_CONTENDERS]:
        yield option.structure


def _forecast(linear: Linearisation, disturbances: _Disturbances) -> Forecast:
    """Forecast these disturbances' misfit and cost, once the plant and their overall size have adapted."""
    structure, innovations = linear.structure, linear.under(disturbances)
    regression = Regression(structure, structure.columns, innovations)
    # Multiplying all variances by this factor gives the whitened errors a mean square of 1.
    factor = regression.unexplained / regression.values
    misfit = np.log(factor * innovations.variances[innovations.is_used]).sum() + regression.values
    present_kinds, cost = structure.kinds, 0.0
    for each in disturbances:
        is_present = (type(each), each.target) in present_kinds
        cost += each.cost(structure.record) * (1 if is_present else _FORECAST_COST_SHARE)
    rescaled = tuple(each.scaled(factor) for each in disturbances)
    return Forecast(float(misfit + cost), structure.but(disturbances=rescaled))


def _dropping_one(linear: Linearisation) -> Iterator[Forecast]:
    """Forecast the structure without each disturbance, and with a load in place of each process noise."""
    structure, present = linear.structure, linear.structure.disturbances
    optional = [each for each in present if not isinstance(each, SensorNoise)]
    remainders = [tuple(each for each in present if each is not dropped) for dropped in optional]
    for remainder in remainders:
        # A plainer model is worth a fit even if its forecast is a little worse.
        score, plainer = _forecast(linear, remainder)
        yield Forecast(score - RIVAL_MARGIN, plainer)
    for dropped, remainder in zip(optional, remainders, strict=True):
        if type(dropped) is ProcessNoise and (Load, dropped.target) not in structure.kinds:
            trials = [_forecast(linear, (*remainder, load)) for load in dropped.with_memory(structure.record)]
            yield min(trials, key=lambda trial: trial.score)


def _new_disturbances(
    structure: Structure, base: _Disturbances, errors: Array
) -> Iterator[list[_Disturbances]]:
    """For each kind on each signal or state, yield a list of guesses at what to add to `base`.

    The sizes are guessed from the prediction `errors`. A fault of the logger is also tried on all signals.
    """
    record, model_set = structure.record, structure.model_set
    delay = float(structure.delays.max(initial=0.0))
    errors_in_scales = np.sqrt(np.mean((errors / record.y_scale) ** 2, axis=1))
    taken = {(type(each), each.target) for each in base}
    for kind in KINDS:
        by_target = []
        for target in model_set.disturbed_states if kind.is_load else range(record.signals):
            own = errors_in_scales * model_set.scale[target] if kind.is_load else errors[:, target]
            if (kind, target) not in taken and own.any():
                by_target.append(list(kind.guesses(target, PredictionErrors(own, delay), record)))
                yield [(guess,) for guess in by_target[-1]]
        if len(by_target) > 1 and not kind.is_load:
            yield list(zip(*by_target, strict=False))


def add_loud_hum(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose a hum that makes up more than half of a signal's prediction errors.

    This move comes first, since terms that were chosen to mimic such a hum would be hard to undo.
    """
    structure = best.structure
    record, hums = structure.record, []
    for signal, errors in enumerate((best.errors * structure.is_used).T):
        if (Hum, signal) in structure.kinds:
            continue
        for hum in Hum.guesses(signal, PredictionErrors(errors, 0.0), record):
            waves = hum.shapes(record)
            # Over n samples, a cosine and a sine are nearly orthogonal, and each has the squared norm n / 2.
            explained = sum(
                np.sum((errors[rows] @ waves[rows]) ** 2) * 2 / len(waves[rows]) for rows in record.segments
            )
            if explained > errors @ errors / 2:
                hums.append(hum)
    if hums:
        yield structure.but(disturbances=(*structure.disturbances, *hums))


def try_offsets(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose an offset for each run, in place of the stochastic disturbances.

    An offset moves all of a run's states, which is further than `change_disturbances` can foresee.
    """
    structure = best.structure
    record = structure.record
    if len(record.runs) == 1 or structure.offsets or not structure.may_have_model_error:
        return
    if task.is_first_time(("offsets", structure.model_set, record)):
        yield from with_fitted_offsets(structure, task)


def with_fitted_offsets(structure: Structure, task: Task) -> Iterator[Structure]:
    """Yield the structure with offsets in place of its slow disturbances, if it can be fitted so."""
    kept = [
        each
        for each in structure.disturbances
        if not (each.may_be_model_error or type(each) in (Drift, Offset))
    ]
    sizes = _INITIAL_OFFSET_IN_SCALES * structure.record.y_scale
    offsets = [Offset(signal, size**2) for signal, size in enumerate(sizes.tolist())]
    guided = with_process_noise(structure.but(disturbances=(*kept, *offsets)), INITIAL_PROCESS_NOISE / 100)
    # Left free, the process noise would grow again before the offsets had taken over.
    if (found := estimate(guided, task.budget, hold_disturbances=True)) is not None:
        yield found.structure


def try_skew(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose a shift in time between the signals. Linear terms can mimic it, so it is a last resort."""
    structure = best.structure
    record = structure.record
    if record.signals > 1 and task.is_first_time(("skew", structure.model_set)):
        skews = [Skew(signal, (record.step / 10) ** 2) for signal in range(1, record.signals)]
        yield structure.but(disturbances=(*structure.disturbances, *skews))


def change_outliers(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose to leave out the values whose prediction errors mark them as outliers, or to leave out none.

    An outlier stands apart from its neighbours, and is likelier to lie anywhere in the signal's range than to
    come from its noise.
    """
    structure = best.structure
    record = structure.record
    is_outlier = np.zeros(record.y.shape, dtype=bool)
    for signal in range(record.signals):
        rows = np.flatnonzero((record.count[:, signal] > 0) & ~record.is_frozen[:, signal])
        deviations = np.sqrt(best.variances[rows, signal])
        errors = best.errors[rows, signal] * np.median(deviations) / deviations
        # A stretch of large errors is the model's fault, and no outlier.
        sizes = np.abs(errors - median_filter(errors, MEDIAN_WINDOW_IN_SAMPLES, mode="mirror"))
        typical_sizes = median_filter(sizes, MEDIAN_WINDOW_IN_SAMPLES, mode="mirror")
        stands_apart = sizes > _OUTLIER_IN_MEDIANS * typical_sizes
        is_outlier[rows, signal] = stands_apart & _is_likelier_uniform(errors, np.ptp(record.y[:, signal]))
    outliers = tuple(np.flatnonzero(is_outlier).tolist())
    if outliers != structure.outliers:
        yield structure.but(outliers=outliers)
    if outliers and structure.outliers:
        yield structure.but(outliers=())


def _is_likelier_uniform(errors: Array, width: float) -> Mask:
    """Mark the errors that more likely come from a uniform density of this width than from a Gaussian one.

    The mixture of the two is fitted by expectation and maximisation.
    """
    centre, floor = np.median(errors), ROUNDING_ERROR * width
    # A Gaussian's standard deviation is 1.48 times its median absolute deviation.
    deviation, uniform_share = 1.48 * np.median(np.abs(errors - centre)) + floor, 0.05
    for _ in range(_MIXTURE_ITERATIONS):
        bell = np.exp(-(((errors - centre) / deviation) ** 2) / 2)
        gaussian = (1 - uniform_share) * bell / (deviation * np.sqrt(2 * np.pi))
        chance_of_gaussian = gaussian / (gaussian + uniform_share / width)
        uniform_share = float(np.clip(1 - chance_of_gaussian.mean(), 0.1 / len(errors), 0.5))
        weights = chance_of_gaussian + 1e-300
        centre = np.average(errors, weights=weights)
        deviation = np.sqrt(np.average((errors - centre) ** 2, weights=weights)) + floor
    return chance_of_gaussian < 0.5
