"""What a free record shows without a model: whether it settles, and where its motion is surely free.

Distances are in units of the signals' scales. Motion is the standard deviation within a third of a run.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..core.checks import Array, Indices
from ..core.decimals import shortest
from .record import Record
from .signals import SIGNIFICANT_DEVIATIONS

MIN_FREE_SAMPLES = 12
"""Free motion lasts for at least this number of nodes."""

# Motion counts from this multiple of the noise, plus this much for an instrument's drift.
_MOTION_IN_NOISE_DEVIATIONS = 1.5
_LEAST_MOTION = 0.02
# The motion in one third, over that in the third before: below the first share it fades, above the second
# it is sustained. Below the last share of the first third's, it has died down.
_FADING = 0.98
_SUSTAINED = 0.9
_DIED_DOWN = 0.4
# A change by less than this share of a motion, or of a scale, is a small one.
_SMALL = 0.1
# A run that is shorter than this may be still only for want of time.
_RADIANS_TO_JUDGE = 3.0
# Steady states that are further apart than this are different ones, whatever the noise.
APART_IN_SCALES = 0.3
# Motion goes one way if its ends are this share of its range apart.
_ONE_WAY = 0.8
# A speed or an envelope has clearly changed if it did so by this factor.
_CLEAR_FACTOR = 1.5
# The envelope is the largest distance from the end within this time, which is over a period.
_ENVELOPE_IN_RADIANS = 8.0
# Motion is surely free once it has lost this share of all that it loses.
_LOST = 0.25
# This number of pushes is a periodic drive, unless the last stretch clearly outlasts the gaps between them.
_PERIODIC_PUSHES = 3
# A wait lasts this many times as long as the motion then takes to cross the same band. From rest it is 2.4.
_WAIT_IN_CROSSINGS = 5.0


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
    """A driven record need not settle, and says nothing about it."""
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


def surely_free(record: Record) -> list[tuple[int, int]] | None:
    """For each run, the span of its nodes well after the last push and before any braking.

    None where nothing hints at a wait, a push or braking, or where nothing dies down after the last push.
    """
    spans, hints, failures = [], 0, 0
    for rows in record.runs:
        end = _before_braking(record, rows)
        opening = _opening(record, rows[:end])
        waits = wait_length(record, rows) > 0
        failures += opening is None
        is_late = opening is not None and (waits or opening.lingers)
        hints += len(record.runs) if waits else is_late or end < len(rows)
        spans.append((opening.end if opening and is_late else 0, end))
    return spans if 2 * hints >= len(spans) > 2 * failures else None


def waits_or_brakes(record: Record) -> bool:
    return any(wait_length(record, rows) or _before_braking(record, rows) < len(rows) for rows in record.runs)


def wait_length(record: Record, rows: Indices) -> int:
    """The number of nodes for which the run stands still at first."""
    # Smoothing would smear an abrupt start, and a median would not average a hum away.
    medians = median_filter(record.y[rows], (MIN_FREE_SAMPLES // 2 - 1, 1), mode="nearest")
    return max(_wait_length(record, rows, y) for y in (record.smooth[rows], medians))


def _wait_length(record: Record, rows: Indices, y: Array) -> int:
    t, z, least = record.t[rows], y / record.y_scale, MIN_FREE_SAMPLES // 2
    band = np.maximum(SIGNIFICANT_DEVIATIONS * record.noise / record.y_scale, _LEAST_MOTION)
    bands = np.abs((z - np.median(z[:least], axis=0)) / band).max(axis=1)
    one, two = int(np.argmax(bands > 1)), int(np.argmax(bands > 2))
    is_long = two >= one >= least and t[one] - t[0] > _WAIT_IN_CROSSINGS * (t[two] - t[one])
    return one if is_long else 0


def resting_level(record: Record) -> Array | None:
    """The level at which every run both waits and ends, if there is one, with the digits that it deserves."""
    waits = [wait_length(record, rows) for rows in record.runs]
    if not all(waits):
        return None
    before = np.vstack([record.y[rows[:wait]] for rows, wait in zip(record.runs, waits, strict=True)])
    after = np.vstack([record.y[rows[-wait:]] for rows, wait in zip(record.runs, waits, strict=True)])
    level = np.median(before, axis=0)
    noise = np.maximum(record.noise, record.quantum / 2)
    if np.any(np.median(np.abs(after - level), axis=0) > _MOTION_IN_NOISE_DEVIATIONS * noise):
        return None
    errors = SIGNIFICANT_DEVIATIONS * noise / np.sqrt(len(before))
    return np.array([shortest(value, error) for value, error in zip(level, errors / 2, strict=True)])


def is_pushed_periodically(record: Record) -> bool:
    return any(_pushes(record, rows).is_periodic for rows in record.runs)


def _run_settling(record: Record, rows: Indices) -> Settling:
    t, z = record.t[rows], record.smooth[rows] / record.y_scale
    samples = np.maximum(record.count[rows].mean(axis=0), 1)
    noise = np.sqrt(((record.noise / record.y_scale) ** 2 / samples).sum())
    least = _MOTION_IN_NOISE_DEVIATIONS * noise + _LEAST_MOTION
    a, b = np.searchsorted(t, t[0] + (t[-1] - t[0]) * np.array([1, 2]) / 3).clip(2, len(t) - 2)
    early, middle, late = (np.sqrt(third.var(axis=0).sum()) for third in (z[:a], z[a - 1 : b + 1], z[b:]))
    # The drift is between the means of the last two quarters, and is allowed three of its standard errors.
    before, after = (quarter.mean(axis=0) for quarter in np.array_split(z[len(z) // 2 :], 2))
    allowed_drift = 1.5 * _LEAST_MOTION + 3 * noise * np.sqrt(8 / len(z))
    is_long = (t[-1] - t[0]) * record.frequency > _RADIANS_TO_JUDGE or late < _DIED_DOWN / 2 * early
    is_still = late < least and np.linalg.norm(after - before) < allowed_drift < _SMALL
    # A movement that began late is large in the last third, but it is ending.
    speeds = _speeds(t[a:], z[a:])
    slows = _is_monotone(z[a:]) and _CLEAR_FACTOR * speeds[-1] < speeds.max()
    is_sustained = late > max(least, _SUSTAINED * middle, _SMALL * early) and not slows
    rise, drop = (np.max(side - np.minimum.accumulate(side)) for side in (z[:, 0], -z[:, 0]))
    return Settling(
        final_state=record.smooth[rows[b:]].mean(axis=0),
        is_steady=bool(is_long and is_still),
        objection="the motion in the last third of the record is no smaller than before"
        if is_sustained
        else None,
        is_fading=bool(least < late < _FADING * middle and middle < _FADING * early),
        has_died_down=bool(late < max(_DIED_DOWN * early, least)),
        reverses=bool(min(rise, drop) > SIGNIFICANT_DEVIATIONS * least),
    )


def _is_monotone(z: Array) -> bool:
    """Whether all of `(nodes, signals)` that move much go one way."""
    ranges = np.ptp(z, axis=0)
    return bool(np.all((np.abs(z[-1] - z[0]) >= _ONE_WAY * ranges) | (ranges < _LEAST_MOTION)))


def _speeds(t: Array, z: Array, parts: int = 10) -> Array:
    """The distance between the means of each two neighbouring parts of the time."""
    even = np.column_stack([np.interp(np.linspace(t[0], t[-1], 60 * parts), t, column) for column in z.T])
    return np.linalg.norm(np.diff(even.reshape(parts, 60, -1).mean(axis=1), axis=0), axis=1)


def _before_braking(record: Record, rows: Indices) -> int:
    """The number of nodes before a motion that goes one way, and has slowed down, speeds up again."""
    t, z, parts = record.t[rows], record.smooth[rows] / record.y_scale, 20
    if len(rows) < 4 * MIN_FREE_SAMPLES or not _is_monotone(z):
        return len(rows)
    speeds = _speeds(t, z, parts)
    noise = np.linalg.norm(record.noise / record.y_scale) * np.sqrt(2 * parts / record.count[rows].sum())
    fastest_before, fastest_after = np.maximum.accumulate(speeds), np.maximum.accumulate(speeds[::-1])[::-1]
    clearly_faster = _CLEAR_FACTOR * speeds + SIGNIFICANT_DEVIATIONS * noise + _LEAST_MOTION
    is_dip = np.minimum(fastest_before, fastest_after) > clearly_faster
    if not is_dip.any():
        return len(rows)
    dip = int(np.argmin(np.where(is_dip, speeds, np.inf)))
    return max(MIN_FREE_SAMPLES, int(np.searchsorted(t, t[0] + (t[-1] - t[0]) * (dip + 1) / parts)))


class _Opening(NamedTuple):
    end: int  # a node well after the last push
    lingers: bool  # whether the motion is slower to begin dying down than to go on with it


class _Pushes(NamedTuple):
    """A run's distance from its end."""

    distance: Array
    envelope: Array
    late: Array  # the signals in the last third
    peak: float  # the largest distance since the last push
    is_periodic: bool


def _pushes(record: Record, rows: Indices) -> _Pushes:
    t, z = record.t[rows], record.smooth[rows] / record.y_scale
    late = z[t >= t[-1] - (t[-1] - t[0]) / 3]
    end = np.median(late[-len(late) // 10 - 1 :], axis=0) if _is_monotone(late) else late.mean(axis=0)
    distance = np.linalg.norm(z - end, axis=1)
    firsts = np.searchsorted(t, t - _ENVELOPE_IN_RADIANS / record.frequency)
    windows = np.column_stack([firsts, np.arange(1, len(t) + 1)]).ravel()
    envelope = np.maximum.reduceat(np.append(distance, 0), windows)[::2]
    to_come = np.maximum.accumulate(distance[::-1])[::-1]
    before_push = np.flatnonzero(to_come > _CLEAR_FACTOR * envelope + _SMALL * distance.max())
    peak = to_come[before_push[-1] if len(before_push) else 0]
    pushes = t[np.diff(envelope > peak / 2, prepend=False) & (envelope > peak / 2)]
    is_periodic = (
        len(pushes) >= _PERIODIC_PUSHES and t[-1] - pushes[-1] < _CLEAR_FACTOR * np.diff(pushes).max()
    )
    return _Pushes(distance, envelope, late, peak, bool(is_periodic))


def _opening(record: Record, rows: Indices) -> _Opening | None:
    """None if nothing dies down after the last push."""
    t, (distance, envelope, late, peak, is_periodic) = record.t[rows], _pushes(record, rows)
    left = 0.0 if _is_monotone(late) else min(envelope[-1], distance[-len(late) :].max())
    first, second = (int(np.flatnonzero(distance >= peak - k * _LOST * (peak - left))[-1]) for k in (1, 2))
    # The last swing of a sustained motion may be a little smaller by chance.
    radians_left = (t[-1] - t[first]) * record.frequency
    is_brief = radians_left < _CLEAR_FACTOR * _ENVELOPE_IN_RADIANS and left > _LOST * peak
    if is_periodic or is_brief or left > _SUSTAINED * peak or len(t) - first < MIN_FREE_SAMPLES:
        return None
    rises = distance[t <= t[0] + _ENVELOPE_IN_RADIANS / record.frequency].max() < _SUSTAINED * peak
    return _Opening(first, bool(rises or t[first] - t[0] > t[second] - t[first]))
