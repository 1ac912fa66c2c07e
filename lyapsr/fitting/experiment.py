"""What the data show about the experiment: whether it is informative, free, settled, or in closed loop.

A model can only be as good as the experiment allows, so four questions are asked here.

- Do the inputs vary enough for their effects to be told apart? See `require_excitation`.
- Does a free response, which is a record without inputs, come to rest? See `settling`.
- Where is its motion really free? It may open with a wait or a push, and end in braking, which no autonomous
  model describes. See `surely_free_spans`, which only suggests where to cut. The fit then decides.
- Did a controller set the inputs? See `has_feedback` and `feedthrough_causes`.

A signal's scale is half of its range, and z stands for the smoothed signals in their scales. The motion in a
part of a run is the standard deviation of z there. A time in radians is a time multiplied by the record's
characteristic `frequency`. `record.runs` has the rows of each run, and `record.noise` the standard deviation
of one reading of each signal.
"""

import itertools
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import median_filter

from ..core.checks import Array, Indices, Mask
from ..core.data import Data
from ..core.exact_numbers import shortest
from ..core.tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ..errors import InputError
from ..report import listed
from .record import (
    MIN_SAMPLES_TO_JUDGE,
    MIN_STRETCH_SAMPLES,
    MIN_VALUES_PER_COEFFICIENT,
    SIGNIFICANT_DEVIATIONS,
    Record,
    cached_while_alive,
)
from .structure import Structure

# Excitation

MIN_SHARE_IN_COMBINATION = 0.1
"""A quantity is named as a part of a unit-length combination if its coefficient there exceeds this."""

# Each end of an input's range moves outwards by up to twice this share of its width, to a short decimal.
_INPUT_RANGE_PADDING_SHARE = 2e-3


def require_excitation(data: Data) -> None:
    """Refuse inputs whose effects cannot be learned: one that is constant, or several that are collinear."""
    for name, values in _inputs_by_name(data).items():
        if np.nanmax(values) - np.nanmin(values) <= LAST_DIGITS_ERROR * np.nanmax(np.abs(values)):
            raise InputError(
                f"The input {name} never varies, so its effect cannot be told from a constant. Leave it out, "
                "or begin the record before its step."
            )
    if names := moving_together(data, NUMERICAL_FLOOR):
        raise InputError(
            f"The inputs {names} move together, so their effects cannot be told apart. Leave one out, or "
            "vary each on its own."
        )


def moving_together(data: Data, share: float) -> str | None:
    """Name the inputs that are collinear, as in "a and b", for a message. None if there are none.

    They are collinear if one is a linear function of the others, up to this share of its variance.
    """
    if len(data.input_names) < 2 or not data.u:
        return None
    u = np.vstack(data.u)
    u = u[np.isfinite(u).all(axis=1)]
    if len(u) <= u.shape[1] or not np.ptp(u, axis=0).all():
        return None
    variances, axes = np.linalg.eigh(np.corrcoef(u.T))
    # For two inputs, the least eigenvalue is half of the share that one leaves of the other's variance.
    if 2 * variances[0] >= share:
        return None
    takes_part = np.abs(axes[:, 0]) > MIN_SHARE_IN_COMBINATION
    return listed(list(itertools.compress(data.input_names, takes_part)))


def recorded_input_ranges(data: Data) -> dict[str, tuple[float, float]]:
    """Return each input's `(low, high)`, for which the model's bounds are proved and printed.

    The ranges are widened a little, so that both ends are short decimals.
    """
    ranges = {}
    for name, values in _inputs_by_name(data).items():
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        padding = _INPUT_RANGE_PADDING_SHARE * (high - low)
        # An end that is short already must stay within reach, whatever the rounding of `low - padding`.
        reach = padding + LAST_DIGITS_ERROR * max(abs(low), abs(high))
        ranges[name] = (min(low, shortest(low - padding, reach)), max(high, shortest(high + padding, reach)))
    return ranges


def _inputs_by_name(data: Data) -> dict[str, Array]:
    """Return each input's values in all runs."""
    return dict(zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True))


# Settling

APART_IN_SCALES = 0.3
"""Steady states that are further apart than this are different ones, whatever the noise."""

# A sensor may drift by this much, so a smaller motion does not count even without any noise.
_MIN_MOTION_IN_SCALES = 0.02
# One motion, speed or duration is clearly larger than another if it is so by this factor.
_CLEAR_FACTOR = 1.5
# A change by less than this share of a motion, or of a scale, is a small one. A motion that loses no more is
# sustained.
_SMALL_SHARE = 0.1
# A run is fading if each third has less than this share of the motion of the third before. The share is near
# 1, since a lightly damped plant is stable too.
_FADING_RATIO = 0.98
# A run has died down if its last third has less than this share of the motion of its first.
_DIED_DOWN_RATIO = 0.4
# A motion is monotone, up to noise and a small overshoot, if its ends are this share of its range apart.
_MONOTONE_SHARE = 0.8
# Whether a run slows down is judged from the means of this number of parts, which average the noise away.
_PARTS_FOR_SLOWING = 10
# A drift counts from this number of standard errors. With more, a noisy run could never show a steady state.
_DRIFT_IN_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class Settling:
    """How the runs end."""

    final_state: Array  # of the signals
    is_steady: bool = False  # all runs end in one steady state
    objection: str | None = None  # why the data do not seem to settle
    is_fading: bool = False  # every run shrinks steadily, however slowly
    has_died_down: bool = False  # every run has lost most of its motion
    reverses: bool = False  # some run's first signal both rises and falls
    is_scattered: bool = False  # the objection is that the runs come to rest at different values


@cached_while_alive
def settling(record: Record) -> Settling:
    """Judge how the runs end, which says whether and where a model should have a stable equilibrium.

    The objection of a single run counts if at least half of the runs have one. A driven record need not
    settle, and says nothing about it.
    """
    if record.is_driven:
        return Settling(record.smooth.mean(axis=0))
    runs = [_run_settling(record, rows) for rows in record.runs]
    steady = np.array([run.final_state for run in runs if run.is_steady])
    objections = [run.objection for run in runs if run.objection]
    objection = objections[0] if 2 * len(objections) >= len(runs) else None
    is_scattered = len(steady) > 1 and np.ptp(steady / record.y_scale, axis=0).max() > APART_IN_SCALES
    if is_scattered:
        objection = "the runs come to rest in different places"
    return Settling(
        final_state=np.median(steady if len(steady) else [run.final_state for run in runs], axis=0),
        is_steady=objection is None and len(steady) == len(runs),
        objection=objection,
        is_fading=all(run.is_fading for run in runs),
        has_died_down=all(run.has_died_down for run in runs),
        reverses=any(run.reverses for run in runs),
        is_scattered=bool(is_scattered),
    )


def _run_settling(record: Record, rows: Indices) -> Settling:
    """Judge how one run ends, by comparing the motion in its three thirds."""
    t, z = record.t[rows], record.smooth[rows] / record.y_scale
    readings = np.maximum(record.reading_counts[rows].mean(axis=0), 1)
    noise = np.sqrt(((record.noise / record.y_scale) ** 2 / readings).sum())
    min_motion = _CLEAR_FACTOR * noise + _MIN_MOTION_IN_SCALES
    second, third = _starts_of_later_thirds(t)
    thirds = z[:second], z[second - 1 : third + 1], z[third:]
    early, middle, late = (np.sqrt(part.var(axis=0).sum()) for part in thirds)

    is_still = late < min_motion and _has_stopped_drifting(z, noise)
    # A run of less than half a period may look still only for want of time.
    is_long = (t[-1] - t[0]) * record.frequency > np.pi
    has_slowed = late < _DIED_DOWN_RATIO / 2 * early

    # A movement that began late is large in the last third, although it is ending.
    speeds = _speeds(t[second:], z[second:], _PARTS_FOR_SLOWING)
    is_ending = _is_monotone(z[second:]) and _CLEAR_FACTOR * speeds[-1] < speeds.max()
    is_sustained = late > max(min_motion, (1 - _SMALL_SHARE) * middle, _SMALL_SHARE * early)
    objection = None
    if is_sustained and not is_ending:
        objection = "the motion in the last third of the record is no smaller than before"

    rise, drop = (np.max(side - np.minimum.accumulate(side)) for side in (z[:, 0], -z[:, 0]))
    return Settling(
        final_state=record.smooth[rows[third:]].mean(axis=0),
        is_steady=bool(is_still and (is_long or has_slowed)),
        objection=objection,
        is_fading=bool(min_motion < late < _FADING_RATIO * middle and middle < _FADING_RATIO * early),
        has_died_down=bool(late < max(_DIED_DOWN_RATIO * early, min_motion)),
        reverses=bool(min(rise, drop) > SIGNIFICANT_DEVIATIONS * min_motion),
    )


def _starts_of_later_thirds(t: Array) -> Indices:
    """Return the rows at which the second and the last third of the time begin. No third is empty."""
    return np.searchsorted(t, t[0] + (t[-1] - t[0]) * np.array([1, 2]) / 3).clip(2, len(t) - 2)


def _has_stopped_drifting(z: Array, noise: float) -> bool:
    """True if the last two quarters of a run have the same mean, up to its noise and a sensor's own drift.

    A run that is too noisy to reveal even a small drift does not show a steady state.
    """
    before, after = np.array_split(z[len(z) // 2 :], 2)
    standard_error = noise * np.sqrt(1 / len(before) + 1 / len(after))
    allowed = _CLEAR_FACTOR * _MIN_MOTION_IN_SCALES + _DRIFT_IN_STANDARD_ERRORS * standard_error
    return bool(np.linalg.norm(after.mean(axis=0) - before.mean(axis=0)) < allowed < _SMALL_SHARE)


def _is_monotone(z: Array) -> bool:
    """True if each signal of `(samples, signals)` either goes mostly one way or hardly moves."""
    ranges = np.ptp(z, axis=0)
    return bool(np.all((np.abs(z[-1] - z[0]) >= _MONOTONE_SHARE * ranges) | (ranges < _MIN_MOTION_IN_SCALES)))


def _speeds(t: Array, z: Array, part_count: int) -> Array:
    """Cut the time into equal parts, and return the distances between neighbouring parts' means.

    The means are over time and not over samples, so that uneven sampling does not weigh them.
    """
    ends = np.linspace(t[0], t[-1], part_count + 1)
    integrals = cumulative_trapezoid(z, t, axis=0, initial=0)
    means = np.array([np.diff(np.interp(ends, t, integral)) / np.diff(ends) for integral in integrals.T])
    return np.linalg.norm(np.diff(means, axis=1), axis=0)


# Waits, pushes and braking

# A run's envelope is its largest distance from its final state within this time, which is more than a period.
_ENVELOPE_WINDOW_IN_RADIANS = 8.0
# Braking is brief, so it is sought in the speeds between this larger number of parts of a run.
_PARTS_FOR_BRAKING = 20
# A monotone motion ends at the median of the last of this number of parts of its last third.
_PARTS_FOR_FINAL_VALUE = 10
# The motion is surely free once it has lost this share of all that it loses, since a push adds to it.
_FREE_AFTER_DECAY_SHARE = 0.25
# A wait within a band lasts at least this multiple of the time that the motion then takes to cross the next
# band. For a release from rest without any wait, the ratio is 2.4.
_MIN_WAIT_IN_CROSSING_TIMES = 5.0


def surely_free_spans(record: Record) -> list[tuple[int, int]] | None:
    """Return, for each run, the `(first, end)` of its samples well after any push and before any braking.

    The result is None unless a run waits, or at least half of the runs start slowly or brake. It is also None
    if in half of the runs nothing dies down after the last push.
    """
    spans, any_waits, suspicious_runs, runs_without_decay = [], False, 0, 0
    for rows in record.runs:
        end = _samples_before_braking(record, rows)
        onset = _onset_of_decay(record, rows[:end])
        waits = _wait_length(record, rows) > 0
        first = 0
        if onset is None:
            runs_without_decay += 1
        elif waits or onset.is_slow:
            first = onset.sample
        spans.append((first, end))
        any_waits = any_waits or waits
        if (onset is not None and onset.is_slow) or end < len(rows):
            suspicious_runs += 1
    has_signs = any_waits or 2 * suspicious_runs >= len(spans)
    return spans if has_signs and 2 * runs_without_decay < len(spans) else None


def waits_or_brakes(record: Record) -> bool:
    """True if any run opens with a wait or ends in braking, which no free motion does."""
    return any(
        _wait_length(record, rows) or _samples_before_braking(record, rows) < len(rows)
        for rows in record.runs
    )


def is_pushed_periodically(record: Record) -> bool:
    """True if a run seems to be pushed at regular times until it ends, so that it is no free response."""
    return any(_excursions(record, rows).is_periodic for rows in record.runs)


def resting_level(record: Record) -> Array | None:
    """Return the level at which every run both waits and ends, which is an equilibrium. Otherwise None.

    It is rounded to the digits that the noise allows.
    """
    waits = [_wait_length(record, rows) for rows in record.runs]
    if not all(waits):
        return None
    before = np.vstack([record.y[rows[:wait]] for rows, wait in zip(record.runs, waits, strict=True)])
    after = np.vstack([record.y[rows[-wait:]] for rows, wait in zip(record.runs, waits, strict=True)])
    level = np.median(before, axis=0)
    noise = np.maximum(record.noise, record.quantum / 2)
    if np.any(np.median(np.abs(after - level), axis=0) > _CLEAR_FACTOR * noise):
        return None
    errors = SIGNIFICANT_DEVIATIONS * noise / np.sqrt(len(before))
    return np.array([shortest(value, error) for value, error in zip(level, errors / 2, strict=True)])


def _wait_length(record: Record, rows: Indices) -> int:
    """Return the number of samples for which a run stands still before it is released or pushed, or 0."""
    # Smoothing would smear an abrupt start, and a median would not average a hum away. So both are tried.
    # The window of the median is just shorter than the shortest wait that counts.
    medians = median_filter(record.y[rows], (MIN_STRETCH_SAMPLES // 2 - 1, 1), mode="nearest")
    return max(_samples_in_first_band(record, rows, y) for y in (record.smooth[rows], medians))


def _samples_in_first_band(record: Record, rows: Indices, y: Array) -> int:
    """Return the number of samples for which y stays within noise of its first value, if that is a wait.

    A smooth start lingers too, but then it also takes long to cross the next band of the same width.
    """
    t, z, min_samples = record.t[rows], y / record.y_scale, MIN_STRETCH_SAMPLES // 2
    band = np.maximum(SIGNIFICANT_DEVIATIONS * record.noise / record.y_scale, _MIN_MOTION_IN_SCALES)
    distance_in_bands = np.abs((z - np.median(z[:min_samples], axis=0)) / band).max(axis=1)
    leaves_first, leaves_second = (int(np.argmax(distance_in_bands > bands)) for bands in (1, 2))
    if not min_samples <= leaves_first <= leaves_second:
        return 0
    crossing_time = t[leaves_second] - t[leaves_first]
    return leaves_first if t[leaves_first] - t[0] > _MIN_WAIT_IN_CROSSING_TIMES * crossing_time else 0


def _samples_before_braking(record: Record, rows: Indices) -> int:
    """Return the number of a run's samples before a brake is applied, or all of them if none is.

    Braking shows where a monotone motion, such as a coast-down, has slowed down and then speeds up again.
    """
    t, z = record.t[rows], record.smooth[rows] / record.y_scale
    if len(rows) < MIN_SAMPLES_TO_JUDGE or not _is_monotone(z):
        return len(rows)
    speeds = _speeds(t, z, _PARTS_FOR_BRAKING)
    readings_per_part = record.reading_counts[rows].sum() / _PARTS_FOR_BRAKING
    speed_noise = np.linalg.norm(record.noise / record.y_scale) * np.sqrt(2 / readings_per_part)
    fastest_before, fastest_after = np.maximum.accumulate(speeds), np.maximum.accumulate(speeds[::-1])[::-1]
    clearly_faster = _CLEAR_FACTOR * speeds + SIGNIFICANT_DEVIATIONS * speed_noise + _MIN_MOTION_IN_SCALES
    is_dip = np.minimum(fastest_before, fastest_after) > clearly_faster
    if not is_dip.any():
        return len(rows)
    slowest_part = int(np.argmin(np.where(is_dip, speeds, np.inf)))
    braking_time = t[0] + (t[-1] - t[0]) * (slowest_part + 1) / _PARTS_FOR_BRAKING
    return max(MIN_STRETCH_SAMPLES, int(np.searchsorted(t, braking_time)))


class _Excursions(NamedTuple):
    """How far one run lies from its final state, in scales."""

    distance: Array  # at each sample
    peak: float  # the largest distance since the last push
    final_amplitude: float  # of the oscillation that is left when the run ends, or 0 for a monotone motion
    is_periodic: bool  # whether pushes go on until the run ends


def _excursions(record: Record, rows: Indices) -> _Excursions:
    """Measure a run's distance from its final state. A push shows where that outgrows its envelope."""
    t, z = record.t[rows], record.smooth[rows] / record.y_scale
    last_third = z[_starts_of_later_thirds(t)[1] :]
    # An oscillation ends at its mean, and a monotone motion at its last values.
    ends_monotone = _is_monotone(last_third)
    final_state = last_third.mean(axis=0)
    if ends_monotone:
        final_state = np.median(last_third[-len(last_third) // _PARTS_FOR_FINAL_VALUE - 1 :], axis=0)
    distance = np.linalg.norm(z - final_state, axis=1)

    envelope = _running_maximum(distance, t, _ENVELOPE_WINDOW_IN_RADIANS / record.frequency)
    largest_to_come = np.maximum.accumulate(distance[::-1])[::-1]
    before_a_push = np.flatnonzero(largest_to_come > _CLEAR_FACTOR * envelope + _SMALL_SHARE * distance.max())
    peak = largest_to_come[before_a_push[-1] if len(before_a_push) else 0]
    final_amplitude = 0.0 if ends_monotone else min(envelope[-1], distance[-len(last_third) :].max())

    is_large = envelope > peak / 2
    push_times = t[np.diff(is_large, prepend=False) & is_large]
    gaps = np.diff(push_times)
    # A period takes two gaps to show. A last stretch that clearly outlasts them is a free decay after all.
    is_periodic = len(gaps) >= 2 and t[-1] - push_times[-1] < _CLEAR_FACTOR * gaps.max()
    return _Excursions(distance, peak, final_amplitude, bool(is_periodic))


def _running_maximum(values: Array, t: Array, window: float) -> Array:
    """Return, for each sample, the largest of the values within the time `window` up to it."""
    firsts, ends = np.searchsorted(t, t - window), np.arange(1, len(t) + 1)
    # `reduceat` takes the maximum between each two neighbours of this list. Every other pair is a window.
    return np.maximum.reduceat(np.append(values, 0), np.column_stack([firsts, ends]).ravel())[::2]


class _Onset(NamedTuple):
    """Where a run is surely decaying freely."""

    sample: int  # well after the last push
    is_slow: bool  # whether the run first grows, or takes longer to begin decaying than to go on with it


def _onset_of_decay(record: Record, rows: Indices) -> _Onset | None:
    """Find where a run has lost a good part of its last peak. None if nothing dies down after that peak."""
    t = record.t[rows]
    distance, peak, final_amplitude, is_periodic = _excursions(record, rows)
    loss = _FREE_AFTER_DECAY_SHARE * (peak - final_amplitude)
    # These are the last samples before the run has lost that much once, and twice.
    once, twice = (int(np.flatnonzero(distance >= peak - times * loss)[-1]) for times in (1, 2))
    nearly_the_peak = (1 - _SMALL_SHARE) * peak
    is_sustained = is_periodic or final_amplitude > nearly_the_peak
    # The last swing of a sustained motion may be a little smaller by chance.
    ends_soon = (t[-1] - t[once]) * record.frequency < _CLEAR_FACTOR * _ENVELOPE_WINDOW_IN_RADIANS
    may_be_chance = ends_soon and final_amplitude > _FREE_AFTER_DECAY_SHARE * peak
    if is_sustained or may_be_chance or len(t) - once < MIN_STRETCH_SAMPLES:
        return None
    first_window = t <= t[0] + _ENVELOPE_WINDOW_IN_RADIANS / record.frequency
    grows = distance[first_window].max() < nearly_the_peak
    return _Onset(once, bool(grows or t[once] - t[0] > t[twice] - t[once]))


# Feedback
#
# A series' innovations are the part of it that the past does not predict. In open loop, no later input can
# depend on a signal's innovations. So feedback shows where a signal's past helps to predict an input, beyond
# what that input's own past does. This is Granger's test.

# Each value is predicted from this number of earlier samples, which covers a plant and a simple controller.
_LAG_COUNT = 6
# A missing term, or a wrong guess at the input between its samples, ties a signal to the input a little in
# open loop too. So the signal must remove this share of the variance that the input's own past leaves.
_MIN_EXPLAINED_SHARE = 0.1
# A fit's errors must also remove this χ² for each regressor, which chance does about once in ten thousand.
_CHI_SQUARED_PER_LAGGED_ERROR = 5.0
# The signals themselves need less, since a second test has to agree before a controller is assumed.
_CHI_SQUARED_PER_LAGGED_SIGNAL = 4.0
# More samples than this would make the test slower, but no surer.
_MAX_FEEDBACK_TEST_SAMPLES = 20_000
# An input's innovation is a jump, such as a change of the set point, from this multiple of the median
# magnitude on. For Gaussian noise that is five standard deviations.
_JUMP_IN_MEDIANS = 7.5
# A test that does not look at the jumps themselves can afford to leave out smaller ones too.
_SMALL_JUMP_IN_MEDIANS = 5.0
# Large jumps bend the regression and hide smaller ones, so they are sought this number of times.
_JUMP_ITERATIONS = 3
# A signal whose innovations are below this share of its standard deviation has no noise to pass on.
_NOISELESS_SHARE = 1e-3
# From this correlation on, the innovations of an input and a signal share four fifths of their variance.
_HIGH_CORRELATION = 0.9


def has_feedback(structure: Structure, errors: Array) -> bool:
    """True if a fitted structure's prediction errors help to predict an input, which shows a closed loop."""
    record, tested = structure.record, slice(_MAX_FEEDBACK_TEST_SAMPLES)
    if not record.is_driven or len(record.t) < MIN_SAMPLES_TO_JUDGE * record.signal_count:
        return False
    errors = (errors * structure.is_used / record.y_scale)[tested]
    # An input may jump at a sample, and the value that counts is the one just after it.
    just_after = record.input_times[tested] + NUMERICAL_FLOOR * record.step
    return any(_responds_to_errors(u, errors) for u in record.inputs(structure.hold)(just_after))


def _responds_to_errors(u: Array, errors: Array) -> bool:
    """Granger's test of one input against the present and recent prediction errors `(samples, signals)`."""
    windows = sliding_window_view(_standardised(u), _LAG_COUNT + 1)
    present, past = windows[:, -1], windows[:, :-1]
    recent_errors = sliding_window_view(_standardised(errors), _LAG_COUNT + 1, axis=0).reshape(
        len(windows), -1
    )
    alone, is_calm = _innovations_between_jumps(present, past, _SMALL_JUMP_IN_MEDIANS)
    if np.median(np.abs(alone)) <= NUMERICAL_FLOOR:
        # The input's own past predicts it exactly, so it follows a schedule.
        return False
    helped = _unpredicted(present, np.hstack([past, recent_errors]), is_calm)
    return _helps_to_predict(
        alone[is_calm], helped[is_calm], _CHI_SQUARED_PER_LAGGED_ERROR * recent_errors.shape[1]
    )


class FeedthroughCause(Enum):
    """Why a signal and an input may move together at the very same sample."""

    PLANT = auto()  # nothing points to a controller, so any such motion is direct feedthrough
    CONTROLLER = auto()
    EITHER = auto()  # the record cannot tell


@cached_while_alive
def feedthrough_causes(record: Record) -> tuple[FeedthroughCause, ...]:
    """Return the cause for each entry of the feedthrough matrix D in y = x + D u, row by row.

    A controller passes the sensor's noise on to the input at once. The likelihood cannot tell that from
    feedthrough, and would end at the controller's inverse. So this is judged before there is a model. A
    record that is too short to show a controller is taken to have none.
    """
    table = _standardised(
        np.hstack([record.y, record.inputs(record.holds[0]).uncoarsened(record.input_times).T])
    )
    signal_count, column_count = record.signal_count, table.shape[1]
    windows = []
    for rows in record.segments:
        if rows.stop - rows.start > _LAG_COUNT:
            is_complete = record.reading_counts[rows][_LAG_COUNT:].all(axis=1)
            windows.append(sliding_window_view(table[rows], _LAG_COUNT + 1, axis=0)[is_complete])
    pairs = list(itertools.product(range(signal_count), range(signal_count, column_count)))
    if sum(map(len, windows)) < MIN_VALUES_PER_COEFFICIENT * _LAG_COUNT * column_count:
        return (FeedthroughCause.PLANT,) * len(pairs)
    history = np.concatenate(windows)
    return tuple(
        _feedthrough_cause(history, y_column, u_column, signal_count) for y_column, u_column in pairs
    )


def _feedthrough_cause(history: Array, y_column: int, u_column: int, signal_count: int) -> FeedthroughCause:
    """Judge one signal and one input, by the first of several tests that gives an answer.

    `history` is `(rows, columns, lags + 1)`, with the signals before the inputs and the present value last.
    """
    past, y, u = history[:, :, :-1], history[:, y_column, -1], history[:, u_column, -1]
    u_innovations, is_calm = _innovations_between_jumps(u, past, _JUMP_IN_MEDIANS)
    y_innovations = _unpredicted(y, past, is_calm)
    noise = y_innovations[is_calm].std()
    if noise < _NOISELESS_SHARE:
        return FeedthroughCause.PLANT

    # No noise explains a signal that leaps whenever the input jumps.
    has_jumps = not is_calm.all()
    leap = np.median((y_innovations * np.sign(u_innovations))[~is_calm]) if has_jumps else 0.0
    if abs(leap) > SIGNIFICANT_DEVIATIONS * noise:
        return FeedthroughCause.PLANT

    # A relay reacts only where it switches, so the jumps count in this test too.
    if _responds_to_signals(u, past, signal_count) and _correlation_sign(y_innovations, u_innovations):
        return FeedthroughCause.CONTROLLER

    # A controller would pass the noise on between the jumps.
    if u_innovations[is_calm].std() < NUMERICAL_FLOOR:
        return FeedthroughCause.PLANT
    sign = _correlation_sign(y_innovations[is_calm], u_innovations[is_calm])
    if not sign:
        return FeedthroughCause.PLANT

    # Feedthrough would act at the jumps as it does between them.
    if has_jumps and leap * sign < noise:
        return FeedthroughCause.CONTROLLER

    # An input that passed a signal on nearly whole would be autocorrelated, as that signal is.
    is_white = not _correlation_sign(u, past[:, u_column, -1])
    if is_white and sign * np.corrcoef(y_innovations, u_innovations)[0, 1] > _HIGH_CORRELATION:
        return FeedthroughCause.PLANT

    # Feedback is negative, so a controller can only mimic a feedthrough that opposes the later response.
    agrees_with_later_response = sign * _later_step_response(history, y_column, u_column) > 0
    return FeedthroughCause.PLANT if agrees_with_later_response else FeedthroughCause.EITHER


def _responds_to_signals(u: Array, past: Array, signal_count: int) -> bool:
    """Granger's test of one input against the signals, which are the first columns of `past`."""
    alone, helped = _unpredicted(u, past[:, signal_count:]), _unpredicted(u, past)
    return _helps_to_predict(alone, helped, _CHI_SQUARED_PER_LAGGED_SIGNAL * _LAG_COUNT * signal_count)


def _helps_to_predict(alone: Array, helped: Array, min_chi_squared: float) -> bool:
    """Compare the residuals of a regression without and with some more regressors. True if those matter."""
    chance_share = min_chi_squared / len(alone)
    return bool(helped @ helped < (1 - max(_MIN_EXPLAINED_SHARE, chance_share)) * (alone @ alone))


def _innovations_between_jumps(u: Array, past: Array, jump_in_medians: float) -> tuple[Array, Mask]:
    """Return what `past` does not predict of an input, and the calm rows, at which that is no jump.

    Nothing predicts a change of the set point, so the regression is repeated without such rows.
    """
    is_calm = np.ones(len(u), dtype=bool)
    for _ in range(_JUMP_ITERATIONS):
        innovations = _unpredicted(u, past, is_calm)
        is_calm = np.abs(innovations) <= jump_in_medians * np.median(np.abs(innovations)) + NUMERICAL_FLOOR
    return innovations, is_calm


def _unpredicted(present: Array, past: Array, rows: Mask | slice = slice(None)) -> Array:
    """Regress `present` on `past` and a constant over these rows, and return the residuals of all rows."""
    design = np.column_stack([past.reshape(len(past), -1), np.ones(len(past))])
    return np.asarray(present - design @ np.linalg.lstsq(design[rows], present[rows], ROUNDING_ERROR)[0])


def _correlation_sign(one: Array, other: Array) -> int:
    """Return the sign of the correlation of two series with zero mean, or 0 if it is not significant."""
    cosine = one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + SMALLEST_MAGNITUDE)
    return int(np.sign(cosine)) if abs(cosine) * np.sqrt(len(one)) > SIGNIFICANT_DEVIATIONS else 0


def _later_step_response(history: Array, y_column: int, u_column: int) -> float:
    """Return how far the signal moves after a unit step of the input, beyond its jump, by an ARX model.

    Its sign is that of the plant's gain. `history` is `(rows, columns, lags + 1)`, the present value last.
    """
    design = np.column_stack([history[:, u_column], history[:, y_column, :-1], np.ones(len(history))])
    coefficients = np.linalg.lstsq(design, history[:, y_column, -1], ROUNDING_ERROR)[0]
    of_input, of_signal = coefficients[: _LAG_COUNT + 1], coefficients[_LAG_COUNT + 1 : -1]
    # The input rises at position `_LAG_COUNT`, after zeros that stand for the past.
    y = np.zeros(2 * _LAG_COUNT + 1)
    for k in range(_LAG_COUNT + 1):
        y[_LAG_COUNT + k] = of_input[_LAG_COUNT - k :].sum() + of_signal @ y[k : _LAG_COUNT + k]
    return float(y[-1] - y[_LAG_COUNT])


def _standardised(values: Array) -> Array:
    """Return each column with a mean of 0 and a standard deviation of 1. A constant one becomes zero."""
    return (values - values.mean(axis=0)) / (values.std(axis=0) + SMALLEST_MAGNITUDE)
