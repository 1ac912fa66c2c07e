"""What a free response, which is a record without inputs, shows before there is a model.

- Does it come to rest? See `settling`.
- Where is its motion really free? It may open with a wait or a push, and end in braking, which no autonomous
  model describes. See `surely_free_spans`, which only suggests where to cut. The fit then decides.

A signal's scale is half of its range, and z stands for the smoothed signals in their scales. The motion in a
part of a run is the standard deviation of z there. A time in radians is a time multiplied by the record's
characteristic `frequency`. `record.runs` has the rows of each run, `record.noise` the standard deviation of
one reading of each signal, and `record.quantum` its last digit. A sample may be the mean of several readings.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..core.checks import Array, Indices
from ..core.exact_numbers import shortest
from .record import (
    MIN_STRETCH_SAMPLES,
    SIGNIFICANT_DEVIATIONS,
    Record,
    cached_while_alive,
)

# Settling

APART_IN_SCALES = 0.3
"""Steady states that are further apart than this are different ones, whatever the noise."""

SUSTAINED_SHARE = 0.9
"""A motion that keeps more than this share of its amplitude has hardly decayed."""

# A sensor may drift by this much, so a smaller motion does not count even without any noise.
_MIN_MOTION_IN_SCALES = 0.02
# One motion, speed or duration is clearly larger than another if it is so by this factor.
_CLEAR_FACTOR = 1.5
# A change by less than this share of a motion, or of a scale, is a small one.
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
# A part's mean is taken at this number of even times, so that uneven sampling does not weigh it.
_TIMES_PER_PART = 60
# A shorter run, of less than about half a period, may look still only for want of time.
_MIN_DURATION_IN_RADIANS = 3.0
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
    # A sample that is the mean of several readings has less noise.
    readings = np.maximum(record.reading_counts[rows].mean(axis=0), 1)
    noise = np.sqrt(((record.noise / record.y_scale) ** 2 / readings).sum())
    min_motion = _CLEAR_FACTOR * noise + _MIN_MOTION_IN_SCALES
    second, third = _starts_of_later_thirds(t)
    thirds = z[:second], z[second - 1 : third + 1], z[third:]
    early, middle, late = (np.sqrt(part.var(axis=0).sum()) for part in thirds)

    is_still = late < min_motion and _has_stopped_drifting(z, noise)
    is_long = (t[-1] - t[0]) * record.frequency > _MIN_DURATION_IN_RADIANS
    has_slowed = late < _DIED_DOWN_RATIO / 2 * early

    # A movement that began late is large in the last third, although it is ending.
    speeds = _speeds(t[second:], z[second:], _PARTS_FOR_SLOWING)
    is_ending = _is_monotone(z[second:]) and _CLEAR_FACTOR * speeds[-1] < speeds.max()
    is_sustained = late > max(min_motion, SUSTAINED_SHARE * middle, _SMALL_SHARE * early)
    objection = None
    if is_sustained and not is_ending:
        objection = "the motion in the last third of the record is no smaller than before"

    rise = np.max(z[:, 0] - np.minimum.accumulate(z[:, 0]))
    drop = np.max(np.maximum.accumulate(z[:, 0]) - z[:, 0])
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
    """Cut the time into equal parts, and return the distances between neighbouring parts' means."""
    even_times = np.linspace(t[0], t[-1], _TIMES_PER_PART * part_count)
    resampled = np.column_stack([np.interp(even_times, t, signal) for signal in z.T])
    means = resampled.reshape(part_count, _TIMES_PER_PART, -1).mean(axis=1)
    return np.linalg.norm(np.diff(means, axis=0), axis=1)


# Waits, pushes and braking

# A run's envelope is its largest distance from its final state within this time, which is more than a period.
_ENVELOPE_WINDOW_IN_RADIANS = 8.0
# Braking is brief, so it is sought in the speeds between this larger number of parts of a run.
_PARTS_FOR_BRAKING = 20
# A shorter run would have too few samples in each part.
_MIN_SAMPLES_FOR_BRAKING = 4 * MIN_STRETCH_SAMPLES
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
    return np.array([shortest(value, error / 2) for value, error in zip(level, errors, strict=True)])


def _wait_length(record: Record, rows: Indices) -> int:
    """Return the number of samples for which a run stands still before it is released or pushed, or 0."""
    # Smoothing would smear an abrupt start, and a median would not average a hum away. So both are tried.
    # The window of the median is just shorter than the shortest wait that counts.
    medians = median_filter(record.y[rows], (MIN_STRETCH_SAMPLES // 2 - 1, 1), mode="nearest")
    return max(_samples_in_first_band(record, rows, y) for y in (record.smooth[rows], medians))


def _samples_in_first_band(record: Record, rows: Indices, y: Array) -> int:
    """Return the number of samples for which y stays within noise of its first value, or 0 if it is no wait.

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
    if len(rows) < _MIN_SAMPLES_FOR_BRAKING or not _is_monotone(z):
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
    nearly_the_peak = SUSTAINED_SHARE * peak
    is_sustained = is_periodic or final_amplitude > nearly_the_peak
    # The last swing of a sustained motion may be a little smaller by chance.
    ends_soon = (t[-1] - t[once]) * record.frequency < _CLEAR_FACTOR * _ENVELOPE_WINDOW_IN_RADIANS
    may_be_chance = ends_soon and final_amplitude > _FREE_AFTER_DECAY_SHARE * peak
    if is_sustained or may_be_chance or len(t) - once < MIN_STRETCH_SAMPLES:
        return None
    first_window = t <= t[0] + _ENVELOPE_WINDOW_IN_RADIANS / record.frequency
    grows = distance[first_window].max() < nearly_the_peak
    return _Onset(once, bool(grows or t[once] - t[0] > t[twice] - t[once]))
