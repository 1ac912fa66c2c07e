"""The moves among the disturbances and the outliers. The data choose them as they choose terms."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from ...core.checks import Array, Mask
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
from ..estimation import estimate, with_process_noise
from ..kalman import Diverged, Linearisation
from ..regression import Regression
from ..score import RIVAL_MARGIN, Candidate
from ..specification import Task
from ..structure import Structure

# Of the disturbances that promise to pay for this share of their cost at a trial size, this number is fitted.
_SHARE_OF_COST = 0.4
_FITS = 3
# Offsets start at this size, beside process noise that moves a state by this much in one radian.
_LIKELY_OFFSET_IN_SCALES = 0.1
_NOISE_BESIDE_OFFSETS_IN_SCALES = 0.003
# An outlier's error is this multiple of the median of those around it, in a window of this number of nodes.
_APART_IN_MEDIANS = 4.0
_NEIGHBOURS = 21
_MIXTURE_ITERATIONS = 15


def change_disturbances(best: Candidate, task: Task) -> Iterator[Structure]:
    """Add a disturbance, put one in place of those that have a memory, or drop one."""
    structure = best.structure
    record, present = structure.record, structure.disturbances
    try:
        linear = Linearisation(structure, structure.columns)
    except Diverged:
        return
    optional = [each for each in present if not isinstance(each, SensorNoise)]
    bases = [present, *(tuple(each for each in present if each is not dropped) for dropped in optional)]

    paid = structure.kinds

    def forecast(disturbances: tuple[Disturbance, ...], share: float) -> tuple[float, Structure]:
        """The misfit on the linear model, once the plant and the overall size of the noise have adapted."""
        innovations = linear.under(disturbances)
        regression = Regression(structure, structure.columns, innovations)
        factor = regression.unexplained / regression.values
        misfit = np.log(factor * innovations.variances[innovations.is_used]).sum() + regression.values
        cost = sum(
            each.cost(record) * (1 if (type(each), each.target) in paid else share) for each in disturbances
        )
        return float(misfit + cost), structure.but(
            disturbances=tuple(each.scaled(factor) for each in disturbances)
        )

    now = forecast(present, 1.0)[0]
    options = [forecast(base, 1.0) for base in bases[1:]]
    options = [(value - RIVAL_MARGIN, other) for value, other in options]
    for dropped, base in zip(optional, bases[1:], strict=True):
        if not isinstance(dropped, ProcessNoise) or (Load, dropped.target) in paid:
            continue
        trials = [forecast((*base, load), _SHARE_OF_COST) for load in dropped.with_memory(record)]
        options.append(min(trials, key=lambda trial: trial[0]))
    # A random disturbance may have absorbed what another kind describes better.
    steady = tuple(each for each in present if not each.is_stochastic or isinstance(each, SensorNoise))
    for base in dict.fromkeys([present, steady]):
        errors = best.errors
        if base is not present:
            base = forecast(base, 1.0)[1].disturbances
            errors = linear.under(base, derivatives=False).errors
        for guesses in _new_disturbances(structure, base, errors * structure.is_used):
            if task.budget.tell("Choosing disturbances"):
                return
            trials = [forecast((*base, *guess), _SHARE_OF_COST) for guess in guesses]
            options += sorted(trials, key=lambda trial: trial[0])[:1]
    options = [option for option in options if option[0] < now and option[1].key != structure.key]
    for _, other in sorted(options, key=lambda option: option[0])[:_FITS]:
        yield other


def _new_disturbances(
    structure: Structure, base: tuple[Disturbance, ...], errors: Array
) -> Iterator[list[tuple[Disturbance, ...]]]:
    """The guesses for each kind at each place. A fault of the logger may also be on all signals at once."""
    record, model_set = structure.record, structure.model_set
    delay = float(structure.delays.max(initial=0.0))
    relative = np.sqrt(np.mean((errors / record.y_scale) ** 2, axis=1))
    taken = {(type(each), each.target) for each in base}
    for kind in KINDS:
        everywhere = []
        for target in model_set.disturbed_states if kind.is_load else range(record.signals):
            own = relative * model_set.scale[target] if kind.is_load else errors[:, target]
            if (kind, target) not in taken and own.any():
                everywhere.append(list(kind.guesses(target, PredictionErrors(own, delay), record)))
                yield [(guess,) for guess in everywhere[-1]]
        if len(everywhere) > 1 and not kind.is_load:
            yield list(zip(*everywhere, strict=False))


def add_loud_hum(best: Candidate, task: Task) -> Iterator[Structure]:
    """A hum that makes up most of the errors. Terms that were chosen without it would be hard to undo."""
    structure = best.structure
    record, hums = structure.record, []
    for signal, errors in enumerate((best.errors * structure.is_used).T):
        if (Hum, signal) in structure.kinds:
            continue
        for hum in Hum.guesses(signal, PredictionErrors(errors, 0.0), record):
            waves = hum.shapes(record)
            explained = sum(
                np.sum((errors[rows] @ waves[rows]) ** 2) * 2 / len(waves[rows]) for rows in record.segments
            )
            if explained > errors @ errors / 2:
                hums.append(hum)
    if hums:
        yield structure.but(disturbances=(*structure.disturbances, *hums))


def try_offsets(best: Candidate, task: Task) -> Iterator[Structure]:
    """An offset for each run, in place of the random disturbances.

    An offset moves all of a run's states, which is further than `change_disturbances` can foresee.
    """
    structure = best.structure
    record = structure.record
    if len(record.runs) == 1 or structure.offsets or not structure.may_have_model_error:
        return
    if task.is_first_time(("offsets", structure.model_set, record)):
        yield from settled_with_offsets(structure, task)


def settled_with_offsets(structure: Structure, task: Task) -> Iterator[Structure]:
    """The structure with offsets, where its numbers have had the time to suit them."""
    steady = [
        each
        for each in structure.disturbances
        if not (each.may_be_model_error or type(each) in (Drift, Offset))
    ]
    sizes = _LIKELY_OFFSET_IN_SCALES * structure.record.y_scale
    offsets = [Offset(signal, size**2) for signal, size in enumerate(sizes.tolist())]
    guided = with_process_noise(
        structure.but(disturbances=(*steady, *offsets)), _NOISE_BESIDE_OFFSETS_IN_SCALES
    )
    # Left free, the process noise would grow again before the offsets had found their place.
    if (found := estimate(guided, task.budget, hold_disturbances=True)) is not None:
        yield found.structure


def try_skew(best: Candidate, task: Task) -> Iterator[Structure]:
    """A shift in time between the signals. Linear terms can mimic it, so it is only a last resort."""
    structure = best.structure
    record = structure.record
    if record.signals > 1 and task.is_first_time(("skew", structure.model_set)):
        skews = [Skew(signal, (record.step / 10) ** 2) for signal in range(1, record.signals)]
        yield structure.but(disturbances=(*structure.disturbances, *skews))


def change_outliers(best: Candidate, task: Task) -> Iterator[Structure]:
    """The values that are likelier to lie anywhere in the signal's range than to come from its noise."""
    structure = best.structure
    record = structure.record
    is_outlier = np.zeros(record.y.shape, dtype=bool)
    for signal in range(record.signals):
        rows = np.flatnonzero((record.count[:, signal] > 0) & ~record.is_frozen[:, signal])
        deviations = np.sqrt(best.variances[rows, signal])
        errors = best.errors[rows, signal] * np.median(deviations) / deviations
        # A stretch of large errors is the model's fault, and no outlier.
        sizes = np.abs(errors - median_filter(errors, _NEIGHBOURS, mode="mirror"))
        stands_apart = sizes > _APART_IN_MEDIANS * median_filter(sizes, _NEIGHBOURS, mode="mirror")
        is_outlier[rows, signal] = stands_apart & _is_wild(errors, np.ptp(record.y[:, signal]))
    outliers = tuple(np.flatnonzero(is_outlier).tolist())
    if outliers != structure.outliers:
        yield structure.but(outliers=outliers)
    if outliers and structure.outliers:
        yield structure.but(outliers=())


def _is_wild(errors: Array, span: float) -> Mask:
    """By a mixture of a Gaussian and a uniform density, fitted by expectation and maximisation."""
    centre = np.median(errors)
    deviation, share = 1.48 * np.median(np.abs(errors - centre)) + 1e-9 * span, 0.05
    for _ in range(_MIXTURE_ITERATIONS):
        gaussian = (
            (1 - share)
            * np.exp(-(((errors - centre) / deviation) ** 2) / 2)
            / (deviation * np.sqrt(2 * np.pi))
        )
        ordinary = gaussian / (gaussian + share / span)
        share = float(np.clip(1 - ordinary.mean(), 0.1 / len(errors), 0.5))
        centre = np.average(errors, weights=ordinary + 1e-300)
        deviation = np.sqrt(np.average((errors - centre) ** 2, weights=ordinary + 1e-300)) + 1e-9 * span
    return ordinary < 0.5
