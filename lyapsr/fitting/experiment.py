"""What a free response shows without a model: whether it settles, and where its motion is surely free.

A record without inputs may open with a wait or a push, and may end in braking. No autonomous model describes
those parts. The tests here only suggest where they are, and the fit then decides.

Distances are in scales, where a signal's scale is half of its range. The motion in a part of a run is the
standard deviation of the signals there. A time in radians is a time multiplied by the record's characteristic
`frequency`.

Tests of whether a record was taken in closed loop.

A signal's innovations are the part of it that the past does not predict. In open loop, no later input can
depend on them. So feedback shows where a signal's past helps to predict an input, beyond what that input's
own past does (Granger's test).

`has_feedback` asks this of a fitted model's prediction errors. `feedthrough_causes` asks it before there is a
model. A controller passes the sensor's noise on to the input at once, and the likelihood cannot tell that
from direct feedthrough: it would end at the controller's inverse.
"""

import itertools
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from ..core.checks import Array, Indices, Mask
from ..core.exact_numbers import shortest
from ..core.tolerances import NUMERICAL_FLOOR
from .record import MIN_STRETCH_SAMPLES, SIGNIFICANT_DEVIATIONS, Record
from .score import Candidate

APART_IN_SCALES = 0.3
"""Steady states that are further apart than this are different ones, whatever the noise."""

# Motion counts from this multiple of the noise's standard deviation, plus this much for a sensor's drift.
_MIN_MOTION_IN_NOISE_DEVIATIONS = 1.5
_MIN_MOTION_IN_SCALES = 0.02
# A run is fading if each third has less than this share of the motion of the third before.
_FADING_RATIO = 0.98
# A motion that keeps more than this share of its size is sustained.
_SUSTAINED_RATIO = 0.9
# A run has died down if its last third has less than this share of the motion of its first.
_DIED_DOWN_RATIO = 0.4
# A change by less than this share of a motion, or of a scale, is a small one.
_SMALL_SHARE = 0.1
# A speed, an envelope or a duration has clearly changed if it did so by this factor.
_CLEAR_FACTOR = 1.5
# A shorter run may look still only for want of time.
_MIN_DURATION_IN_RADIANS = 3.0
# A motion is monotone if its ends are at least this share of its range apart.
_MONOTONE_SHARE = 0.8
# The envelope is the largest distance from the final state within this time, which is more than a period.
_ENVELOPE_WINDOW_IN_RADIANS = 8.0
# Motion is surely free once its envelope has lost this share of all that it loses.
_FREE_AFTER_DECAY_SHARE = 0.25
# From this number on, pushes may be a periodic drive.
_MIN_PERIODIC_PUSHES = 3
# A wait within a band lasts this many times as long as the motion then takes to cross the next band. For a
# release from rest without any wait, the ratio is 2.4.
_MIN_WAIT_IN_CROSSING_TIMES = 5.0


@dataclass(frozen=True)
class Settling:
    """How the runs end."""

    final_state: Array  # of the signals
    is_steady: bool = False  # all runs end in one steady state
    objection: str | None = None  # why the data do not seem to settle
    is_fading: bool = False  # every run shrinks steadily, however slowly
    has_died_down: bool = False  # every run has lost most of its motion
    reverses: bool = False  # some run's first signal both rises and falls
    is_scattered: bool = False  # the objection is that the runs rest in different places


@lru_cache(maxsize=4)
def settling(record: Record) -> Settling:
    """Judge how the runs end. The objection of a single run counts if at least half of the runs have it.

    A driven record need not settle, and says nothing about it.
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
    min_motion = _MIN_MOTION_IN_NOISE_DEVIATIONS * noise + _MIN_MOTION_IN_SCALES
    second, third = np.searchsorted(t, t[0] + (t[-1] - t[0]) * np.array([1, 2]) / 3).clip(2, len(t) - 2)
    thirds = z[:second], z[second - 1 : third + 1], z[third:]
    early, middle, late = (np.sqrt(part.var(axis=0).sum()) for part in thirds)

    # The drift is between the means of the last two quarters, and is allowed three of its standard errors.
    # Where that allowance is not small, the run is too noisy to show a steady state.
    before, after = (quarter.mean(axis=0) for quarter in np.array_split(z[len(z) // 2 :], 2))
    allowed_drift = 1.5 * _MIN_MOTION_IN_SCALES + 3 * noise * np.sqrt(8 / len(z))
    is_still = late < min_motion and np.linalg.norm(after - before) < allowed_drift < _SMALL_SHARE
    is_long = (t[-1] - t[0]) * record.frequency > _MIN_DURATION_IN_RADIANS
    has_slowed = late < _DIED_DOWN_RATIO / 2 * early

    # A movement that began late is large in the last third, although it is ending.
    speeds = _speeds(t[second:], z[second:])
    is_ending = _is_monotone(z[second:]) and _CLEAR_FACTOR * speeds[-1] < speeds.max()
    objection = None
    if late > max(min_motion, _SUSTAINED_RATIO * middle, _SMALL_SHARE * early) and not is_ending:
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


def _is_monotone(z: Array) -> bool:
    """True if each signal of `(samples, signals)` either goes mostly one way or hardly moves."""
    ranges = np.ptp(z, axis=0)
    return bool(np.all((np.abs(z[-1] - z[0]) >= _MONOTONE_SHARE * ranges) | (ranges < _MIN_MOTION_IN_SCALES)))


def _speeds(t: Array, z: Array, parts: int = 10) -> Array:
    """Cut the time into equal parts, and return the distances between neighbouring parts' means."""
    # Each part's mean is taken over 60 even times, so that uneven sampling does not weigh it.
    even = np.column_stack([np.interp(np.linspace(t[0], t[-1], 60 * parts), t, column) for column in z.T])
    return np.linalg.norm(np.diff(even.reshape(parts, 60, -1).mean(axis=1), axis=0), axis=1)


# Waits, pushes and braking


def surely_free_spans(record: Record) -> list[tuple[int, int]] | None:
    """Return, for each run, the `(first, end)` of its samples well after any push and before any braking.

    The result is None unless a run waits, or at least half of the runs start slowly or brake. It is also None
    if in half of the runs nothing dies down after the last push.
    """
    spans, any_waits, suspicious, failures = [], False, 0, 0
    for rows in record.runs:
        end = _before_braking(record, rows)
        onset = _onset_of_decay(record, rows[:end])
        waits = _wait_length(record, rows) > 0
        first = 0
        if onset is None:
            failures += 1
        elif waits or onset.is_slow:
            first = onset.sample
        spans.append((first, end))
        any_waits = any_waits or waits
        if (onset is not None and onset.is_slow) or end < len(rows):
            suspicious += 1
    has_signs = any_waits or 2 * suspicious >= len(spans)
    return spans if has_signs and 2 * failures < len(spans) else None


def waits_or_brakes(record: Record) -> bool:
    """True if any run opens with a wait or ends in braking."""
    return any(
        _wait_length(record, rows) or _before_braking(record, rows) < len(rows) for rows in record.runs
    )


def is_pushed_periodically(record: Record) -> bool:
    """True if a run seems to be pushed at regular times until it ends, so that it is no free response."""
    return any(_excursions(record, rows).is_periodic for rows in record.runs)


def resting_level(record: Record) -> Array | None:
    """Return the level at which every run both waits and ends, or None if there is none.

    It is rounded to the digits that the noise allows.
    """
    waits = [_wait_length(record, rows) for rows in record.runs]
    if not all(waits):
        return None
    before = np.vstack([record.y[rows[:wait]] for rows, wait in zip(record.runs, waits, strict=True)])
    after = np.vstack([record.y[rows[-wait:]] for rows, wait in zip(record.runs, waits, strict=True)])
    level = np.median(before, axis=0)
    noise = np.maximum(record.noise, record.quantum / 2)
    if np.any(np.median(np.abs(after - level), axis=0) > _MIN_MOTION_IN_NOISE_DEVIATIONS * noise):
        return None
    errors = SIGNIFICANT_DEVIATIONS * noise / np.sqrt(len(before))
    return np.array([shortest(value, error) for value, error in zip(level, errors / 2, strict=True)])


def _wait_length(record: Record, rows: Indices) -> int:
    """Return the number of samples for which a run stands still at first, or 0."""
    # Smoothing would smear an abrupt start, and a median would not average a hum away. So both are tried.
    medians = median_filter(record.y[rows], (MIN_STRETCH_SAMPLES // 2 - 1, 1), mode="nearest")
    return max(_time_in_first_band(record, rows, y) for y in (record.smooth[rows], medians))


def _time_in_first_band(record: Record, rows: Indices, y: Array) -> int:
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


def _before_braking(record: Record, rows: Indices) -> int:
    """Return the number of samples before braking sets in, or all of them if it does not.

    Braking shows where a monotone motion has slowed down, and then speeds up again.
    """
    t, z, parts = record.t[rows], record.smooth[rows] / record.y_scale, 20
    if len(rows) < 4 * MIN_STRETCH_SAMPLES or not _is_monotone(z):
        return len(rows)
    speeds = _speeds(t, z, parts)
    noise = np.linalg.norm(record.noise / record.y_scale) * np.sqrt(
        2 * parts / record.reading_counts[rows].sum()
    )
    fastest_before, fastest_after = np.maximum.accumulate(speeds), np.maximum.accumulate(speeds[::-1])[::-1]
    clearly_faster = _CLEAR_FACTOR * speeds + SIGNIFICANT_DEVIATIONS * noise + _MIN_MOTION_IN_SCALES
    is_dip = np.minimum(fastest_before, fastest_after) > clearly_faster
    if not is_dip.any():
        return len(rows)
    slowest = int(np.argmin(np.where(is_dip, speeds, np.inf)))
    return max(MIN_STRETCH_SAMPLES, int(np.searchsorted(t, t[0] + (t[-1] - t[0]) * (slowest + 1) / parts)))


class _Excursions(NamedTuple):
    """How far one run lies from its final state, in scales."""

    distance: Array  # at each sample
    envelope: Array  # the largest distance in the recent past
    last_third: Array  # the signals there
    peak: float  # the largest distance since the last push
    is_periodic: bool  # whether pushes go on until the run ends


def _excursions(record: Record, rows: Indices) -> _Excursions:
    """Measure a run's distance from its final state. A push shows where that outgrows its envelope."""
    t, z = record.t[rows], record.smooth[rows] / record.y_scale
    last_third = z[t >= t[-1] - (t[-1] - t[0]) / 3]
    # An oscillation ends at its mean, and a monotone motion at its last values.
    final = last_third.mean(axis=0)
    if _is_monotone(last_third):
        final = np.median(last_third[-len(last_third) // 10 - 1 :], axis=0)
    distance = np.linalg.norm(z - final, axis=1)

    window_starts = np.searchsorted(t, t - _ENVELOPE_WINDOW_IN_RADIANS / record.frequency)
    # `reduceat` takes the maximum between each two neighbours of this list. Every other pair is a window.
    window_ends = np.column_stack([window_starts, np.arange(1, len(t) + 1)]).ravel()
    envelope = np.maximum.reduceat(np.append(distance, 0), window_ends)[::2]
    largest_to_come = np.maximum.accumulate(distance[::-1])[::-1]
    before_a_push = np.flatnonzero(largest_to_come > _CLEAR_FACTOR * envelope + _SMALL_SHARE * distance.max())
    peak = largest_to_come[before_a_push[-1] if len(before_a_push) else 0]

    is_large = envelope > peak / 2
    push_times = t[np.diff(is_large, prepend=False) & is_large]
    is_periodic = False
    if len(push_times) >= _MIN_PERIODIC_PUSHES:
        # A last stretch that clearly outlasts the gaps between the pushes is a free decay after all.
        is_periodic = bool(t[-1] - push_times[-1] < _CLEAR_FACTOR * np.diff(push_times).max())
    return _Excursions(distance, envelope, last_third, peak, is_periodic)


class _Onset(NamedTuple):
    """Where a run is surely decaying freely."""

    sample: int  # well after the last push
    is_slow: bool  # whether the run first grows, or takes longer to begin decaying than to go on with it


def _onset_of_decay(record: Record, rows: Indices) -> _Onset | None:
    """Find where a run has lost a good part of its last peak. None if nothing dies down after that peak."""
    t = record.t[rows]
    distance, envelope, last_third, peak, is_periodic = _excursions(record, rows)
    final = 0.0 if _is_monotone(last_third) else min(envelope[-1], distance[-len(last_third) :].max())
    # These are the last samples before the run has lost that part of its decay once, and twice.
    once, twice = (
        int(np.flatnonzero(distance >= peak - k * _FREE_AFTER_DECAY_SHARE * (peak - final))[-1])
        for k in (1, 2)
    )
    is_sustained = is_periodic or final > _SUSTAINED_RATIO * peak
    # The last swing of a sustained motion may be a little smaller by chance.
    ends_soon = (t[-1] - t[once]) * record.frequency < _CLEAR_FACTOR * _ENVELOPE_WINDOW_IN_RADIANS
    may_be_chance = ends_soon and final > _FREE_AFTER_DECAY_SHARE * peak
    if is_sustained or may_be_chance or len(t) - once < MIN_STRETCH_SAMPLES:
        return None
    first_window = t <= t[0] + _ENVELOPE_WINDOW_IN_RADIANS / record.frequency
    grows = distance[first_window].max() < _SUSTAINED_RATIO * peak
    return _Onset(once, bool(grows or t[once] - t[0] > t[twice] - t[once]))


# Each value is predicted from this number of earlier samples.
_LAGS = 6
# A wrong hold or a missing term ties a signal to the input a little in open loop too. So besides being
# significant, the signal must remove this share of the variance that the input's own past leaves.
_MIN_EXPLAINED_SHARE = 0.1
# The prediction errors are significant from this χ² for each regressor, which is about one in ten thousand.
_CHI_SQUARED_PER_REGRESSOR = 5.0
# `has_feedback` looks at the first samples only, up to this number.
_MAX_SAMPLES = 20_000
# `feedthrough_causes` needs this number of samples for each regressor.
_MIN_SAMPLES_PER_REGRESSOR = 3
# An input's innovation is a jump, such as a change of the set point, from this multiple of the median size
# on. For Gaussian noise that is five standard deviations. The jumps are sought in this number of passes.
_JUMP_IN_MEDIANS = 7.5
_JUMP_PASSES = 3
# A signal whose innovations are below this share of its standard deviation has no noise to pass on.
_NOISELESS_SHARE = 1e-3
# From this correlation on, the innovations of an input and a signal share four fifths of their variance.
_HIGH_CORRELATION = 0.9


def has_feedback(fit: Candidate) -> bool:
    """True if the fit's prediction errors help to predict an input, which shows a closed loop."""
    structure = fit.structure
    record = structure.record
    # A short record cannot tell: the test needs ten samples for each lag of each signal.
    if not record.is_driven or len(record.t) < 10 * _LAGS * record.signal_count:
        return False
    errors = (fit.errors * structure.is_used / record.y_scale)[:_MAX_SAMPLES]
    # An input may jump at a sample, and the value that counts is the one just after it.
    just_after = record.input_times[:_MAX_SAMPLES] + NUMERICAL_FLOOR * record.step
    return any(_responds_to_errors(u, errors) for u in record.inputs(structure.hold)(just_after))


def _responds_to_errors(u: Array, errors: Array) -> bool:
    """Granger's test of one input against the present and recent prediction errors `(samples, signals)`."""
    windows = sliding_window_view((u - u.mean()) / (u.std() + 1e-300), _LAGS + 1)
    present, past = windows[:, -1], windows[:, :-1]
    scaled_errors = errors / (errors.std(axis=0) + 1e-300)
    recent_errors = sliding_window_view(scaled_errors, _LAGS + 1, axis=0).reshape(len(windows), -1)
    # This test does not look at the jumps themselves, so it can afford to leave out smaller ones too.
    alone, calm = _innovations_between_jumps(present, past, jump_in_medians=5)
    if np.median(np.abs(alone)) <= NUMERICAL_FLOOR:
        # The input's own past predicts it exactly, so it follows a schedule.
        return False
    helped = _residuals(present, np.hstack([past, recent_errors]), calm)
    chance_share = _CHI_SQUARED_PER_REGRESSOR * recent_errors.shape[1] / calm.sum()
    return _helps_to_predict(alone[calm], helped[calm], chance_share)


class FeedthroughCause(Enum):
    """Why a signal and an input may move together at the very same sample."""

    PLANT = auto()  # nothing points to a controller, so any such motion is direct feedthrough
    CONTROLLER = auto()
    EITHER = auto()  # the record cannot tell


@lru_cache(maxsize=8)
def feedthrough_causes(record: Record) -> tuple[FeedthroughCause, ...]:
    """Return the `FeedthroughCause` for each entry of the feedthrough matrix D, row by row.

    A record that is too short to show a controller is taken to have none.
    """
    table = np.hstack([record.y, record.inputs(record.holds[0]).uncoarsened(record.input_times).T])
    table = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)
    windows = [
        sliding_window_view(table[rows], _LAGS + 1, axis=0)[record.reading_counts[rows][_LAGS:].all(axis=1)]
        for rows in record.segments
        if rows.stop - rows.start > _LAGS
    ]
    pairs = list(itertools.product(range(record.signal_count), range(record.signal_count, table.shape[1])))
    if sum(map(len, windows)) < _MIN_SAMPLES_PER_REGRESSOR * _LAGS * table.shape[1]:
        return (FeedthroughCause.PLANT,) * len(pairs)
    history = np.concatenate(windows)
    return tuple(_cause(history, y_column, u_column, record.signal_count) for y_column, u_column in pairs)


def _cause(history: Array, y_column: int, u_column: int, signals: int) -> FeedthroughCause:
    """Judge one signal and one input, by the first of several tests that gives an answer.

    `history` is `(rows, columns, lags + 1)`, with the signals before the inputs and the present value last.
    """
    past, y, u = history[:, :, :-1], history[:, y_column, -1], history[:, u_column, -1]
    new_u, calm = _innovations_between_jumps(u, past, _JUMP_IN_MEDIANS)
    new_y = _residuals(y, past, calm)
    noise = new_y[calm].std()
    if noise < _NOISELESS_SHARE:
        return FeedthroughCause.PLANT

    # No noise explains a signal that leaps whenever the input jumps.
    has_jumps = not calm.all()
    leap = np.median((new_y * np.sign(new_u))[~calm]) if has_jumps else 0.0
    if abs(leap) > SIGNIFICANT_DEVIATIONS * noise:
        return FeedthroughCause.PLANT

    # A relay reacts only where it switches, so the jumps count in this test too.
    if _responds_to_signals(u, past, signals) and _correlation_sign(new_y, new_u):
        return FeedthroughCause.CONTROLLER

    # A controller would pass the noise on between the jumps.
    if new_u[calm].std() < NUMERICAL_FLOOR:
        return FeedthroughCause.PLANT
    sign = _correlation_sign(new_y[calm], new_u[calm])
    if not sign:
        return FeedthroughCause.PLANT

    # Feedthrough would act at the jumps as it does between them.
    if has_jumps and leap * sign < noise:
        return FeedthroughCause.CONTROLLER

    # An input that passed a signal on nearly whole would be autocorrelated, as that signal is.
    is_white = not _correlation_sign(u, past[:, u_column, -1])
    if is_white and sign * np.corrcoef(new_y, new_u)[0, 1] > _HIGH_CORRELATION:
        return FeedthroughCause.PLANT

    # Feedback is negative, so a controller can only mimic a feedthrough that opposes the later response.
    return (
        FeedthroughCause.PLANT
        if sign * _later_response(history, y_column, u_column) > 0
        else FeedthroughCause.EITHER
    )


def _responds_to_signals(u: Array, past: Array, signals: int) -> bool:
    """Granger's test of one input against the signals, which are the first columns of `past`."""
    alone, helped = _residuals(u, past[:, signals:]), _residuals(u, past)
    return _helps_to_predict(alone, helped, SIGNIFICANT_DEVIATIONS * _LAGS * signals / len(u))


def _helps_to_predict(alone: Array, helped: Array, chance_share: float) -> bool:
    """Compare the residuals of a regression without and with some regressors. True if those matter.

    `chance_share` is the largest share of the variance that they might remove by chance.
    """
    return bool(helped @ helped < (1 - max(_MIN_EXPLAINED_SHARE, chance_share)) * (alone @ alone))


def _innovations_between_jumps(u: Array, past: Array, jump_in_medians: float) -> tuple[Array, Mask]:
    """Return what `past` does not predict of an input, and the rows at which that is no jump.

    Nothing predicts a change of the set point, so the regression is repeated without such rows.
    """
    calm = np.ones(len(u), dtype=bool)
    for _ in range(_JUMP_PASSES):
        innovations = _residuals(u, past, calm)
        calm = np.abs(innovations) <= jump_in_medians * np.median(np.abs(innovations)) + NUMERICAL_FLOOR
    return innovations, calm


def _residuals(target: Array, past: Array, rows: Mask | slice = slice(None)) -> Array:
    """Regress `target` on `past` and a constant over these rows, and return the residuals of all rows."""
    design = np.column_stack([past.reshape(len(past), -1), np.ones(len(past))])
    return np.asarray(target - design @ np.linalg.lstsq(design[rows], target[rows], rcond=1e-8)[0])


def _correlation_sign(one: Array, other: Array) -> int:
    """Return the sign of the correlation of two series with zero mean, or 0 if it is not significant."""
    cosine = one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300)
    return int(np.sign(cosine)) if abs(cosine) * np.sqrt(len(one)) > SIGNIFICANT_DEVIATIONS else 0


def _later_response(history: Array, y_column: int, u_column: int) -> float:
    """Return how far the signal moves after a unit step of the input, beyond its jump, by an ARX model."""
    design = np.column_stack([history[:, u_column], history[:, y_column, :-1], np.ones(len(history))])
    weights = np.linalg.lstsq(design, history[:, y_column, -1], rcond=1e-8)[0]
    of_input, of_signal = weights[: _LAGS + 1], weights[_LAGS + 1 : -1]
    # The step comes at position _LAGS, after zeros that stand for the past.
    y = np.zeros(2 * _LAGS + 1)
    for k in range(_LAGS + 1):
        y[_LAGS + k] = of_input[_LAGS - k :].sum() + of_signal @ y[k : _LAGS + k]
    return float(y[-1] - y[_LAGS])
