"""Whether the data settle, judged without a model."""

from dataclasses import dataclass

import numpy as np

from ..core.checks import Array, Indices
from .grid import ShootingGrid

# Distances are in units of the states' scales, and rates in those of the characteristic frequency.
# A run is judged by the motion, as a standard deviation, in its early, middle and late third.
# Motion counts from so many times the noise, plus this much for an instrument's drift.
_NOISE_MULTIPLE, _LEAST_MOTION = 1.5, 0.02
# A turn back counts from so many times that least motion.
_REVERSAL = 4.0
# Fading: middle < 0.98 early, and late < 0.98 middle.
_FADING = 0.98
# Sustained: late > 0.9 middle, and late > 0.1 early.
_SUSTAINED, _SUSTAINED_OF_FIRST = 0.9, 0.1
# Died down: late < 0.4 early.
_DIED_DOWN = 0.4
# A run of under three radians may be still only for want of time, unless late < 0.2 early.
_RADIANS_TO_JUDGE, _SETTLED = 3.0, 0.2
# A steady state drifts less than this plus three standard errors, which must together stay below the limit.
_DRIFT, _DRIFT_LIMIT = 0.03, 0.1
# Steady states that are further apart are different ones, whatever the noise.
_APART = 0.3
# Motion goes one way if its ends are this share of its range apart. It comes to rest if its speed at the
# end, over so many of its samples, is below this share of its greatest.
_ONE_WAY, _END, _SLOWING = 0.8, 0.1, 0.7
# That is read at so many even times.
_EVEN_TIMES = 600


@dataclass(frozen=True)
class Settling:
    """How the runs end."""

    final_state: Array  # of the signals
    is_steady: bool  # all runs end in one steady state
    objection: str | None  # why the data do not seem to settle
    is_fading: bool  # every run shrinks steadily, however slowly
    has_died_down: bool  # every run has lost most of its motion
    reverses: bool  # some run's first signal both rises and falls
    is_scattered: bool = False  # the objection is that the runs rest in different places


def settling(grid: ShootingGrid) -> Settling:
    runs = [_run_settling(grid, rows) for rows in grid.runs]
    steady = np.array([run.final_state for run in runs if run.is_steady])
    objections = [run.objection for run in runs if run.objection]
    objection = objections[0] if 2 * len(objections) >= len(runs) else None
    is_scattered = False
    if len(steady) > 1 and np.ptp(steady / grid.y_scale, axis=0).max() > _APART:
        objection, is_scattered = "the runs come to rest in different places", True
    return Settling(
        np.median(steady if len(steady) else [run.final_state for run in runs], axis=0),
        objection is None and len(steady) == len(runs),
        objection,
        all(run.is_fading for run in runs),
        all(run.has_died_down for run in runs),
        any(run.reverses for run in runs),
        is_scattered,
    )


def _run_settling(grid: ShootingGrid, rows: Indices) -> Settling:
    t, z = grid.t[rows], grid.signals[rows] / grid.y_scale
    noise_variance = ((grid.noise / grid.y_scale) ** 2 / np.maximum(grid.count[rows].mean(axis=0), 1)).sum()
    least = _NOISE_MULTIPLE * np.sqrt(noise_variance) + _LEAST_MOTION
    a, b = np.searchsorted(t, t[0] + (t[-1] - t[0]) * np.array([1, 2]) / 3).clip(2, len(t) - 2)
    early, middle, late = (np.sqrt(third.var(axis=0).sum()) for third in (z[:a], z[a - 1 : b + 1], z[b:]))
    # The drift is between the means of the last two quarters.
    before, after = (quarter.mean(axis=0) for quarter in np.array_split(z[len(z) // 2 :], 2))
    allowed_drift = _DRIFT + 3 * np.sqrt(8 * noise_variance / len(z))
    long_enough = (t[-1] - t[0]) * grid.frequency > _RADIANS_TO_JUDGE or late < _SETTLED * early
    even = np.column_stack([np.interp(np.linspace(t[0], t[-1], _EVEN_TIMES), t, column) for column in z.T])
    sustained = late > max(least, _SUSTAINED * middle, _SUSTAINED_OF_FIRST * early)
    sustained &= not _slows(even[_EVEN_TIMES // 3 :])
    rise, drop = (np.max(side - np.minimum.accumulate(side)) for side in (z[:, 0], -z[:, 0]))
    return Settling(
        final_state=grid.signals[rows[b:]].mean(axis=0),
        is_steady=bool(
            long_enough and late < least and np.linalg.norm(after - before) < allowed_drift < _DRIFT_LIMIT
        ),
        objection="the motion in the last third of the record is no smaller than before"
        if sustained
        else None,
        is_fading=bool(least < late < _FADING * middle and middle < _FADING * early),
        has_died_down=bool(late < max(_DIED_DOWN * early, least)),
        reverses=bool(min(rise, drop) > _REVERSAL * least),
    )


def is_monotone(z: Array) -> bool:
    """Whether all of `(nodes, signals)` that move much go one way."""
    ranges = np.ptp(z, axis=0)
    return bool(np.all((np.abs(z[-1] - z[0]) >= _ONE_WAY * ranges) | (ranges < _LEAST_MOTION)))


def _slows(z: Array) -> bool:
    """At even times. A movement that began late is large in the last third, but it is ending."""
    lag = int(_END * len(z))
    speeds = np.linalg.norm(z[lag:] - z[:-lag], axis=1)
    return is_monotone(z) and bool(speeds[-1] < _SLOWING * speeds.max())
