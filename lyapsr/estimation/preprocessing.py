"""From data to a shooting grid: drop spikes, pool the steady state, bin dense samples, guess the states."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from ..core.checks import Array, Mask
from ..core.data import MIN_SAMPLES, Data, require_motion
from ..core.derivatives import smooth
from ..errors import InputError
from . import signals
from .binning import bin_run
from .grid import ShootingGrid
from .signals import Run

# Fifth powers of such numbers can still be squared.
_EXTREME = 1e25
# From so many samples on, a deviation below this multiple of the noise shows that nothing moves.
_SAMPLES_TO_JUDGE, _STILL = 50, 1.2
# A shorter record costs too little for bins to pay, and a shorter steady state for pooling to.
_NODES_BEFORE_BINNING, _SAMPLES_BEFORE_POOLING = 1_500, 200
# Times, in radians of the characteristic frequency. Within a bin the motion is a parabola, and within a
# smoothing window a cubic. After a gap of a whole period, a poor model has lost the phase.
_RADIANS_PER_BIN, _RADIANS_PER_WINDOW, _RADIANS_PER_GAP = 0.15, 1.0, 6.0
# A gap is also so many times as long as the step before it.
_STEPS_PER_GAP = 10
# The noise, over a signal's scale, from which its guess is smoothed. Differentiating it magnifies the noise.
_NOISY, _NOISY_FOR_RATES = 1e-2, 1e-4


def make_grid(data: Data, order: int) -> ShootingGrid:
    """With order 2, the guess at the states also holds the signals' rates.

    A driven record has no steady state to pool, and its inputs would bend the motion within a bin.
    """
    outputs = range(len(data.names))
    runs, noise, spikes = _without_spikes(data)
    lengths = [len(t) if data.u else _moving_length(y, t, noise) for y, t in runs]
    moving = [(y[:length], t[:length]) for (y, t), length in zip(runs, lengths, strict=True)]
    frequency = max(
        1 / max(t[-1] - t[0] for _, t in moving),
        *(
            signals.characteristic_frequency([_present(y, t, i) for y, t in moving], noise[i])
            for i in outputs
        ),
    )
    widest = 0 if data.u else sum(lengths) // _NODES_BEFORE_BINNING
    parts = [
        _nodes(*run, length, widest, frequency, noise) for run, length in zip(runs, lengths, strict=True)
    ]
    t, y, count = (np.concatenate(column) for column in zip(*parts, strict=True))
    relative_noise = 2 * noise / (np.nanmax(y, axis=0) - np.nanmin(y, axis=0))
    guess = np.vstack([_guess(*part, order, relative_noise, frequency) for part in parts])
    scale = np.ptp(guess, axis=0) / 2
    return ShootingGrid(
        t=t,
        y=np.where(count > 0, y, guess[:, outputs]),
        count=count,
        guess=guess,
        signals=guess[:, outputs],
        run=np.repeat(np.arange(len(parts)), [len(times) for times, _, _ in parts]),
        segment_start=np.concatenate([np.append(True, _gaps(times, frequency)) for times, _, _ in parts]),
        scale=scale,
        y_scale=scale[outputs],
        noise=noise,
        quantum=np.array([signals.quantisation_step(_present(*runs[0], i)[0]) for i in outputs]),
        frequency=frequency,
        spikes=spikes,
    )


def plain_grid(y: Array, t: Array) -> ShootingGrid:
    """One run with a node at each sample. It may be short, and need not move."""
    if (sizes := np.isfinite(y).sum(axis=0)).min() < MIN_SAMPLES:
        raise InputError(f"A signal has {sizes.min()} values, and needs {MIN_SAMPLES}. Pass more samples.")
    runs, count = [[_present(y, t, i)] for i in range(y.shape[1])], np.isfinite(y).astype(float)
    noise = np.array(list(map(signals.noise_level, runs)))
    spread, size = (np.nanmax(y, axis=0) - np.nanmin(y, axis=0)) / 2, np.nanmax(np.abs(y), axis=0)
    moving = [(run, level) for run, level, half in zip(runs, noise, spread, strict=True) if half]
    frequency = max([1 / (t[-1] - t[0]), *(signals.characteristic_frequency(*each) for each in moving)])
    scale = np.where(spread > 0, spread, np.where(size > 0, size, 1.0))
    guess, first = _guess(t, y, count, 1, noise / scale, frequency), np.arange(len(t)) == 0
    return ShootingGrid(
        t,
        np.where(count > 0, y, guess),
        count,
        guess,
        guess,
        np.zeros(len(t), np.intp),
        first,
        scale,
        scale,
        noise,
        0 * noise,
        frequency,
        0,
    )


def without_outliers(data: Data, grid: ShootingGrid, weight: Array) -> Data:
    """With NaN for the spikes, and for the samples at nodes that the fit gave no weight."""
    if not grid.spikes and weight[grid.count > 0].all():
        return data
    runs = [run.copy() for run in data.x]
    for y, t, nodes in zip(runs, data.t, grid.runs, strict=True):
        for i, noise in enumerate(grid.noise):
            rows, is_dropped = (
                np.flatnonzero(np.isfinite(y[:, i])),
                (weight[nodes, i] == 0) & (grid.count[nodes, i] > 0),
            )
            y[rows[signals.spikes(y[rows, i], noise)], i] = np.nan
            y[np.isin(t, grid.t[nodes[is_dropped]]), i] = np.nan
    return replace(data, x=tuple(runs))


def _without_spikes(data: Data) -> tuple[list[Run], Array, int]:
    """Each run's values and times, the noise of each signal, and the number of spikes that became NaN."""
    runs = [_with_values(data, index) for index in range(len(data.x))]
    _require_moderate(max(t[-1] - t[0] for _, t in runs), "The time")
    noise, spikes = np.zeros(len(data.names)), 0
    for i, name in enumerate(data.names):
        _require_moderate(max(np.nanmax(np.abs(y[:, i])) for y, _ in runs), f"State {name}")
        noise[i] = signals.noise_level([_present(y, t, i) for y, t in runs])
        for y, _ in runs:
            rows = np.flatnonzero(np.isfinite(y[:, i]))
            found = rows[signals.spikes(y[rows, i], noise[i])]
            y[found, i] = np.nan
            spikes += len(found)
    require_motion(replace(data, x=tuple(y for y, _ in runs)))
    for i, name in enumerate(data.names):
        values = np.concatenate([_present(y, t, i)[0] for y, t in runs])
        still = len(values) >= _SAMPLES_TO_JUDGE and values.std() < _STILL * noise[i]
        if still and not signals.settling_index(values, noise[i]):
            raise InputError(
                f"State {name} shows no motion that stands out from its noise. Leave it out, or record the "
                "system after a larger disturbance."
            )
    return runs, noise, spikes


def _present(y: Array, t: Array, column: int) -> Run:
    """One signal's values and their times, without the missing ones."""
    rows = np.isfinite(y[:, column])
    return y[rows, column], t[rows]


def _with_values(data: Data, index: int) -> Run:
    """A copy of the run, without the rows in which everything is missing."""
    there = np.isfinite(data.x[index])
    if (sizes := there.sum(axis=0)).min() < MIN_SAMPLES:
        raise InputError(
            f"Run {index} has {sizes.min()} values of {data.names[sizes.argmin()]}, and needs at least "
            f"{MIN_SAMPLES}. Leave that run out."
        )
    rows = there.any(axis=1)
    return data.x[index][rows], data.t[index][rows]


def _require_moderate(size: float, what: str) -> None:
    if not 1 / _EXTREME < size < _EXTREME:
        raise InputError(f"{what} is of size {size:.1g}, and fit takes 1e-25 to 1e25. Choose other units.")


def _moving_length(y: Array, t: Array, noise: Array) -> int:
    """Twice as long as the motion can be seen, since it goes on beneath the noise."""
    longest = 0
    for i, level in enumerate(noise):
        rows = np.flatnonzero(np.isfinite(y[:, i]))
        length = max(2 * signals.settling_index(y[rows, i], level), _SAMPLES_TO_JUDGE)
        longest = max(longest, rows[min(length, len(rows) - 1)])
    return len(t) if len(t) - longest < _SAMPLES_BEFORE_POOLING else int(longest)


def _nodes(
    y: Array, t: Array, moving: int, widest: int, frequency: float, noise: Array
) -> tuple[Array, Array, Array]:
    """One run's times, values and sample counts, of which the first `moving` samples are binned."""
    width = min(widest, int(_RADIANS_PER_BIN / (frequency * np.median(np.diff(t[:moving])))))
    times, values, count = bin_run(y[:moving], t[:moving], width, noise)
    if moving < len(t):
        # A steady state is the same at any later time, so one node stands for all that follows.
        pooled = np.isfinite(y[moving:]).sum(axis=0)
        times = np.append(times, 2 * times[-1] - times[-2])
        values = np.vstack([values, np.nansum(y[moving:], axis=0) / np.maximum(pooled, 1)])
        count = np.vstack([count, pooled])
    return times, np.where(count > 0, values, np.nan), count


def _gaps(t: Array, frequency: float) -> Mask:
    steps = np.diff(t)
    return (steps * frequency > _RADIANS_PER_GAP) & (steps > _STEPS_PER_GAP * np.append(steps[0], steps[:-1]))


def _guess(t: Array, y: Array, count: Array, order: int, relative_noise: Array, frequency: float) -> Array:
    """Smoothed values, then their slopes for order 2, with missing ones filled in."""
    values, slopes = np.empty_like(y), np.empty_like(y)
    for i, level in enumerate(relative_noise):
        known, times = _present(y, t, i)
        widest = _RADIANS_PER_WINDOW / (frequency * np.median(np.diff(times)))
        noisy = level / np.sqrt(max(np.median(count[:, i]), 1)) > (_NOISY if order == 1 else _NOISY_FOR_RATES)
        # Smoothing would flatten motion that only a few samples resolve.
        if noisy and widest > 2 and len(times) >= MIN_SAMPLES:
            known, slope = (column[:, 0] for column in smooth(known[:, None], times, widest=widest))
        else:
            slope = CubicSpline(times, known)(times, 1)
        inside = np.clip(t, times[0], times[-1])
        values[:, i], slopes[:, i] = PchipInterpolator(times, np.column_stack([known, slope]))(inside).T
    return np.hstack([values, slopes][:order])
