"""The moves among what the record holds besides the plant: disturbances, outliers, and waits or pushes.

The data choose the disturbances and the outliers as they choose terms. A disturbance acts on one signal or,
as a load, on one state's rate, which is its `target`. It is stochastic if it keeps changing at random, unlike
a hum, a drift or an offset. A `FilterPass` is one pass of the Kalman filter. It gives the prediction errors
under other disturbances without a new linearisation, which makes a forecast much cheaper than a fit.

A free response may begin after a wait, a hold or a push, and may end in braking. The part of each run that is
surely free is fitted first. Its model is then followed outwards, for as long as the record agrees with it.
What is left out is described as a smooth curve with noise, so that fits of different stretches are fits of
the same data, and their scores compare.

Scores and costs are -2 log of a probability. A signal's scale is half of its range. A structure
`may_have_model_error` if it has a disturbance, such as process noise, that could be an error of its
equations. `task.is_first_time` is True only once for each key, which keeps a move from being repeated.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter

from ...core.checks import Array, Indices, Mask
from ...core.dynamics import Dynamics
from ...core.simulation import simulate
from ...core.tolerances import ROUNDING_ERROR, SMALLEST_MAGNITUDE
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
from ..estimation import estimate, follows_record
from ..free_response import resting_level, settling, surely_free_spans, waits_or_brakes
from ..likelihood import Diverged, FilterPass
from ..record import MEDIAN_WINDOW_IN_SAMPLES, MIN_STRETCH_SAMPLES, RESOLUTION_SHARE, Record
from ..regression import Regression
from ..score import MAX_CONTENDERS, RIVAL_SCORE_GAP, TYPICAL_TERM_COST, Candidate
from ..specification import SearchTask
from ..structure import SMALL_PROCESS_NOISE_IN_SCALES, Structure, with_process_noise
from .terms import Forecast

# A new disturbance is forecast at a trial magnitude, and will gain more once it is fitted. So the forecast
# only charges this share of its cost.
_FORECAST_COST_SHARE = 0.4
# An offset, which no forecast can see, starts at this share of its signal's scale.
_INITIAL_OFFSET_SHARE = 0.1
# A shift in time between signals starts with a deviation of one step, divided by this.
_INITIAL_SKEW_DIVISOR = 10

_Disturbances = tuple[Disturbance, ...]


def change_disturbances(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose to drop a disturbance, to add one, or to put one in place of the stochastic ones.

    Each option is forecast on the linearised model, and the most promising ones are proposed.
    """
    structure, present = best.structure, best.structure.disturbances
    try:
        filter_pass = FilterPass(structure, structure.estimated_indices)
    except Diverged:
        return
    options = list(_dropping_one(filter_pass))
    # A stochastic disturbance may have absorbed what another kind describes better. So new ones are also
    # tried beside only the sensors' noise and the deterministic disturbances.
    plain = tuple(each for each in present if not each.is_stochastic or isinstance(each, SensorNoise))
    bases = [(present, best.errors)]
    if plain != present:
        rescaled = _forecast(filter_pass, plain).structure.disturbances
        bases.append((rescaled, filter_pass.innovations_under(rescaled, derivatives=False).errors))
    for base, errors in bases:
        for guesses in _new_disturbances(structure, base, errors * structure.is_used):
            if task.budget.tell("Choosing disturbances"):
                return
            trials = [_forecast(filter_pass, (*base, *guess)) for guess in guesses]
            options += sorted(trials, key=lambda trial: trial.score)[:1]
    as_it_is = _forecast(filter_pass, present).score
    better = [each for each in options if each.score < as_it_is and each.structure.key != structure.key]
    for option in sorted(better, key=lambda each: each.score)[:MAX_CONTENDERS]:
        yield option.structure


def _forecast(filter_pass: FilterPass, disturbances: _Disturbances) -> Forecast:
    """Forecast these disturbances' misfit and cost, once the plant and their overall magnitude have adapted.

    The plant's own cost is left out, so the result only compares with others from the same pass.
    """
    structure, innovations = filter_pass.structure, filter_pass.innovations_under(disturbances)
    regression = Regression(structure, structure.estimated_indices, innovations)
    # Multiplying all variances by this factor gives the whitened errors a mean square of 1.
    factor = regression.unexplained / regression.value_count
    misfit = np.log(factor * innovations.variances[innovations.is_used]).sum() + regression.value_count
    present_kinds, cost = structure.kinds, 0.0
    for each in disturbances:
        is_present = (type(each), each.target) in present_kinds
        cost += each.cost(structure.record) * (1 if is_present else _FORECAST_COST_SHARE)
    rescaled = tuple(each.scaled(factor) for each in disturbances)
    return Forecast(float(misfit + cost), structure.with_changes(disturbances=rescaled))


def _dropping_one(filter_pass: FilterPass) -> Iterator[Forecast]:
    """Forecast the structure without each disturbance, and with a load in place of each process noise.

    A load has a memory, which white process noise lacks. Of several memories, the best is taken.
    """
    structure, present = filter_pass.structure, filter_pass.structure.disturbances
    optional = [each for each in present if not isinstance(each, SensorNoise)]
    remainders = [tuple(each for each in present if each is not dropped) for dropped in optional]
    for remainder in remainders:
        # A plainer model is worth a fit even if its forecast is a little worse.
        score, plainer = _forecast(filter_pass, remainder)
        yield Forecast(score - RIVAL_SCORE_GAP, plainer)
    for dropped, remainder in zip(optional, remainders, strict=True):
        if type(dropped) is ProcessNoise and (Load, dropped.target) not in structure.kinds:
            trials = [
                _forecast(filter_pass, (*remainder, load)) for load in dropped.with_memory(structure.record)
            ]
            yield min(trials, key=lambda trial: trial.score)


def _new_disturbances(
    structure: Structure, base: _Disturbances, errors: Array
) -> Iterator[list[_Disturbances]]:
    """For each kind on each signal or state, yield a list of guesses at what to add to `base`.

    Their magnitudes are guessed from the prediction `errors`. A fault of the logger, such as a hum, is also
    tried on all signals at once.
    """
    record, model_set = structure.record, structure.model_set
    delay = float(structure.delays.max(initial=0.0))
    errors_in_scales = np.sqrt(np.mean((errors / record.y_scale) ** 2, axis=1))
    taken = {(type(each), each.target) for each in base}
    for kind in KINDS:
        by_target = []
        for target in model_set.disturbed_states if kind.is_load else range(record.signal_count):
            # A state may not be measured, so a load on it is guessed from all signals' errors together.
            own = errors_in_scales * model_set.scale[target] if kind.is_load else errors[:, target]
            if (kind, target) not in taken and own.any():
                by_target.append(list(kind.guesses(target, PredictionErrors(own, delay), record)))
                yield [(guess,) for guess in by_target[-1]]
        if len(by_target) > 1 and not kind.is_load:
            yield list(zip(*by_target, strict=False))


def add_loud_hum(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose a hum that makes up more than half of a signal's prediction errors.

    This move comes first, since terms that were chosen to mimic such a hum would be hard to undo.
    """
    structure = best.structure
    record, hums = structure.record, []
    for signal, errors in enumerate((best.errors * structure.is_used).T):
        if (Hum, signal) in structure.kinds:
            continue
        for hum in Hum.guesses(signal, PredictionErrors(errors, delay=0.0), record):
            waves = hum.shapes(record)
            # Over n samples, a cosine and a sine are nearly orthogonal, and each has the squared norm n / 2.
            explained = sum(
                np.sum((errors[segment] @ waves[segment]) ** 2) * 2 / len(waves[segment])
                for segment in record.segments
            )
            if explained > errors @ errors / 2:
                hums.append(hum)
    if hums:
        yield structure.with_changes(disturbances=(*structure.disturbances, *hums))


def try_offsets(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose an offset for each run, in place of the stochastic disturbances.

    An offset moves all of a run's states, which is further than `change_disturbances` can foresee.
    """
    structure = best.structure
    record = structure.record
    if len(record.runs) == 1 or structure.offsets or not structure.may_have_model_error:
        return
    if task.is_first_time(("offsets", structure.model_set, record)):
        yield from with_fitted_offsets(structure, task)


def with_fitted_offsets(structure: Structure, task: SearchTask) -> Iterator[Structure]:
    """Yield the structure with an offset for each run in place of its slow disturbances, if that fits."""
    kept = [
        each
        for each in structure.disturbances
        if not (each.may_be_model_error or type(each) in (Drift, Offset))
    ]
    deviations = _INITIAL_OFFSET_SHARE * structure.record.y_scale
    offsets = [Offset(signal, deviation**2) for signal, deviation in enumerate(deviations.tolist())]
    guided = with_process_noise(
        structure.with_changes(disturbances=(*kept, *offsets)), SMALL_PROCESS_NOISE_IN_SCALES
    )
    # Left free, the process noise would grow again before the offsets had taken over.
    if (found := estimate(guided, task.budget, fix_disturbances=True)) is not None:
        yield found.structure


def try_skew(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose a shift in time between the signals. Linear terms can mimic it, so it is a last resort."""
    structure = best.structure
    record = structure.record
    if record.signal_count > 1 and task.is_first_time(("skew", structure.model_set)):
        deviation = record.step / _INITIAL_SKEW_DIVISOR
        skews = [Skew(signal, deviation**2) for signal in range(1, record.signal_count)]
        yield structure.with_changes(disturbances=(*structure.disturbances, *skews))


# Outliers

# An outlier's error is at least this multiple of the median of those around it.
_OUTLIER_IN_MEDIANS = 4.0
# A Gaussian's standard deviation is this multiple of its median absolute deviation.
_DEVIATION_IN_MEDIANS = 1.48
# The fit of a mixture of noise and outliers starts with this share of outliers, which is more than is usual.
_INITIAL_OUTLIER_SHARE = 0.05
# It expects at least this number of outliers in the record, since a share of zero could never grow again.
_MIN_EXPECTED_OUTLIERS = 0.1
# It starts from the median, and is near enough to its end after this number of iterations.
_MIXTURE_ITERATIONS = 15


def change_outliers(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose to leave out the values whose prediction errors mark them as outliers, or to leave out none.

    An outlier stands apart from its neighbours, and is likelier to lie anywhere in the signal's range than to
    come from its noise.
    """
    structure = best.structure
    record = structure.record
    is_outlier = np.zeros(record.y.shape, dtype=bool)
    for signal in range(record.signal_count):
        samples = np.flatnonzero((record.reading_counts[:, signal] > 0) & ~record.is_frozen[:, signal])
        deviations = np.sqrt(best.variances[samples, signal])
        # The filter expects larger errors after a start or a gap, so all are brought to one deviation.
        errors = best.errors[samples, signal] * np.median(deviations) / deviations
        # A stretch of large errors is the model's fault, and no outlier.
        heights = np.abs(errors - median_filter(errors, MEDIAN_WINDOW_IN_SAMPLES, mode="mirror"))
        typical_heights = median_filter(heights, MEDIAN_WINDOW_IN_SAMPLES, mode="mirror")
        stands_apart = heights > _OUTLIER_IN_MEDIANS * typical_heights
        is_outlier[samples, signal] = stands_apart & _is_likelier_uniform(errors, np.ptp(record.y[:, signal]))
    outliers = tuple(np.flatnonzero(is_outlier).tolist())
    if outliers != structure.outliers:
        yield structure.with_changes(outliers=outliers)
    if outliers and structure.outliers:
        yield structure.with_changes(outliers=())


def _is_likelier_uniform(errors: Array, width: float) -> Mask:
    """Mark the errors that more likely come from a uniform density of this width than from a Gaussian one.

    The Gaussian is the noise, and the uniform density is that of the outliers. The mixture of the two is
    fitted by expectation and maximisation. At most half of the values can be outliers.
    """
    centre, floor = np.median(errors), ROUNDING_ERROR * width
    deviation = _DEVIATION_IN_MEDIANS * np.median(np.abs(errors - centre)) + floor
    uniform_share, min_share = _INITIAL_OUTLIER_SHARE, _MIN_EXPECTED_OUTLIERS / len(errors)
    for _ in range(_MIXTURE_ITERATIONS):
        bell = np.exp(-(((errors - centre) / deviation) ** 2) / 2)
        gaussian = (1 - uniform_share) * bell / (deviation * np.sqrt(2 * np.pi))
        chance_of_gaussian = gaussian / (gaussian + uniform_share / width)
        uniform_share = float(np.clip(1 - chance_of_gaussian.mean(), min_share, 0.5))
        sample_weights = chance_of_gaussian + SMALLEST_MAGNITUDE
        centre = np.average(errors, weights=sample_weights)
        deviation = np.sqrt(np.average((errors - centre) ** 2, weights=sample_weights)) + floor
    return chance_of_gaussian < 0.5


# Where the free motion begins and ends

EXACT_ERROR_IN_SCALES = 1e-4
"""An error below this comes from the computation and not from the data, so the model counts as exact."""

# The cost of describing a stretch that is not free: its end, its level and its slope.
_STRETCH_COST = 2.5 * TYPICAL_TERM_COST
# A model agrees with the record while its squared errors average less than this, or two standard deviations.
_MAX_MEAN_SQUARE_IN_VARIANCES = 4.0
# No single squared error counts for more than this, so that a glitch is bridged.
_MAX_SQUARE_IN_VARIANCES = 12.0
# A model's errors are often largest in this first share of its stretch, where the motion is.
_EARLY_SHARE = 0.1
# Backwards in time a model may be very stiff, so the integrator gives up after this number of its steps.
_MAX_STEPS_OUTWARDS = 20_000
# The curve through a stretch that is left out may be this much rougher or smoother than its noise, in decades
# of the variance. That spans all from a constant to a curve without noise.
_MAX_ROUGHNESS_IN_DECADES = 12


def move_release(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose the same structure on longer stretches, as far as its model follows the record either way."""
    structure, whole = best.structure, task.record
    record = structure.record
    if record is whole:  # Nothing is left out.
        return
    forwards = structure.dynamics.fixed(structure.p)
    backwards = replace(forwards, known_part=tuple(-rate for rate in forwards.known_part))
    spans, starts = [], structure.initial_states.copy()
    for run, (own, samples) in enumerate(zip(record.runs, whole.runs, strict=True)):
        first, last = np.searchsorted(whole.t[samples], record.t[own[[0, -1]]]).tolist()
        # These are the residuals of the plant alone, since a hum or an offset goes on outside the stretch.
        residuals = record.y[own] - forwards.observe(best.states[own])
        residuals = np.where(structure.is_used[own], residuals, np.nan)
        before, starts[run] = _agreement(backwards, best.states[own[0]], whole, samples[first::-1], residuals)
        after, _ = _agreement(forwards, best.states[own[-1]], whole, samples[last:], residuals)
        spans.append((first - before, last + after + 1))
    if (longer := _cut_record(task, spans)) is not record:
        yield structure.with_changes(record=longer, initial_states=starts, outliers=())


def free_stretches(task: SearchTask) -> list[Record]:
    """Return the records on which the search starts: the part that is surely free motion, and the whole.

    The list has only the whole if all of that seems to be free.
    """
    return task.cached("free stretches", lambda: [*_surely_free_part(task), task.record])


def with_resting_level(task: SearchTask) -> SearchTask:
    """Take a level at which the runs wait, and to which they creep back, as the equilibrium.

    A monotone motion says little about where it ends, and the wait is about to be left out of the fit.
    """
    spec = task.spec
    if not spec.find_release or spec.equilibrium is not None or spec.equations is not None:
        return task
    level = resting_level(task.record)
    if level is None or settling(free_stretches(task)[0]).reverses:
        return task
    return replace(task, spec=replace(spec, equilibrium=level))


def takes_a_push_for_noise(candidate: Candidate, task: SearchTask) -> bool:
    """True if the fit keeps all of a record that seems pushed or braked, and calls that a disturbance.

    Such a fit may score well, but its equations are those of a wrong plant, so it must not be chosen.
    """
    structure = candidate.structure
    if structure.record is not task.record or len(free_stretches(task)) == 1:
        return False
    if not structure.may_have_model_error:
        return False
    # A slow load can follow any wait or braking. A slow start alone is only a weak sign of a push, and then
    # the model is in doubt only if its plain simulation fails.
    is_sure = task.cached("waits or brakes", lambda: waits_or_brakes(task.record))
    return is_sure or not follows_record(candidate)


def on_record(structure: Structure, task: SearchTask) -> Structure:
    """Move the structure to the same stretches of the task's record, which has the same runs.

    That record may be denser, or be fitted by another criterion. A wait or a push stays left out.
    """
    own, whole = structure.record, task.record
    if not own.left_out_count:
        return structure.with_changes(record=whole)
    spans = []
    for own_samples, samples in zip(own.runs, whole.runs, strict=True):
        first, last = np.searchsorted(whole.t[samples], own.t[own_samples[[0, -1]]]).tolist()
        spans.append((first, last + 1))
    return structure.with_changes(record=_cut_record(task, spans))


def _surely_free_part(task: SearchTask) -> Iterator[Record]:
    """Yield the record without its waits, pushes and braking, if it has any and what is left is a decay."""
    if not task.spec.find_release or (spans := surely_free_spans(task.record)) is None:
        return
    part = _cut_record(task, spans)
    ending = settling(part)
    # A stretch cut from a driven or sustained motion must not pass as a decay.
    creeps_to_rest = not (ending.objection or ending.reverses)
    if part is not task.record and (ending.is_fading or ending.has_died_down or creeps_to_rest):
        yield part


def _agreement(
    model: Dynamics, x0: Array, whole: Record, samples: Indices, residuals: Array
) -> tuple[int, Array]:
    """Simulate from x0 along these samples. Return for how many steps the record agrees, and the state there.

    The samples begin at one end of the fitted stretch, and lead away from it, forwards or backwards in time.
    The agreement ends where a cumulative sum test finds a change. The errors are measured against the
    `residuals` of the stretch that was fitted, which have NaN for the values that were not used.
    """
    offset = np.nanmean(residuals, axis=0)
    squares = np.nan_to_num(residuals - offset) ** 2
    early = squares[: int(_EARLY_SHARE * len(squares)) + MIN_STRETCH_SAMPLES]
    variance = np.maximum(squares.mean(axis=0), early.mean(axis=0))
    variance = np.maximum(variance, whole.noise**2 / np.maximum(whole.reading_counts[samples], 1))
    variance += whole.added_variance[samples] + (EXACT_ERROR_IN_SCALES * whole.y_scale) ** 2
    times = np.abs(whole.t[samples] - whole.t[samples[0]])
    trajectory = simulate(model, x0, times, tolerance=RESOLUTION_SHARE, max_steps=_MAX_STEPS_OUTWARDS)[0]
    errors = whole.y[samples] - offset - model.observe(trajectory)
    # Where the simulation has failed, `fmin` turns its NaN into the largest square.
    relative_squares = np.fmin(errors**2 / variance, _MAX_SQUARE_IN_VARIANCES)
    is_measured = whole.reading_counts[samples] > 0
    excess = ((relative_squares - _MAX_MEAN_SQUARE_IN_VARIANCES) * is_measured).sum(axis=1)
    # The sum falls while the errors are small, and rises from where the record leaves the model.
    last = int(np.argmin(np.append(0.0, np.cumsum(excess[1:]))))
    return last, trajectory[last]


def _cut_record(task: SearchTask, spans: list[tuple[int, int]]) -> Record:
    """Return the task's record with each run cut to its `(first, end)`, and the cost of what is left out.

    It is cached, because the search recognises a record by its identity.
    """
    whole = task.record

    def cut() -> Record:
        kept, cost = [], 0.0
        for samples, (first, end) in zip(whole.runs, spans, strict=True):
            kept.append(samples[first:end])
            cost += _description_length(whole, samples[:first]) + _description_length(whole, samples[end:])
        part = whole.restricted_to(np.concatenate(kept))
        left_out_count = len(whole.t) - len(part.t)
        return replace(part, left_out_count=left_out_count, left_out_cost=cost) if left_out_count else whole

    return task.cached(("cut record", *spans), cut)


def _description_length(record: Record, samples: Indices) -> float:
    """Return -2 log-likelihood of these samples, as white noise on a curve whose slope is a random walk.

    That is the price of leaving them out of the plant's fit. The cosine transform makes such values
    independent, with variances that fall with the frequency.
    """
    if not len(samples):
        return 0.0
    total = _STRETCH_COST
    # Each row of `spectra` is for one ratio of the walk to the noise. The likeliest is taken for each signal.
    half_decades = np.arange(-2 * _MAX_ROUGHNESS_IN_DECADES, 2 * _MAX_ROUGHNESS_IN_DECADES + 1)
    ratios = 10.0 ** (half_decades / 2)
    second_difference_gain = (2 - 2 * np.cos(np.pi * np.arange(0.5, len(samples)) / len(samples))) ** 2
    spectra = 1 + np.append(0, ratios)[:, None] / second_difference_gain
    for signal in range(record.signal_count):
        y = record.y[samples, signal]
        noise = record.noise[signal] ** 2 / record.reading_counts[samples, signal].max(initial=1)
        added = record.added_variance[samples, signal].mean()
        min_variance = max(record.rounding_variance[signal], noise) + added
        powers = dct(y - y.mean(), norm="ortho") ** 2 + added
        variances = spectra * np.maximum((powers / spectra).mean(axis=1, keepdims=True), min_variance)
        share_present = np.mean(record.reading_counts[samples, signal] > 0)
        total += share_present * (np.log(variances) + powers / variances).sum(axis=1).min()
    return float(total)
