"""From data to a record: drop spikes, pool the steady state, bin dense samples, and smooth."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..core.checks import Array, Indices, Mask
from ..core.data import MIN_SAMPLES, Data, require_motion
from ..core.decimals import shortest
from ..core.inputs import HOLDS, Inputs
from ..errors import InputError
from . import signals
from .feedback import Cause, causes
from .record import MAX_SEARCH_SAMPLES, Record
from .signals import Run

# Fifth powers of numbers up to this size can still be squared.
_EXTREME = 1e25
# With this number of samples, a deviation below this multiple of the noise shows that nothing moves.
_SAMPLES_TO_JUDGE = 50
_STILL_IN_NOISE_DEVIATIONS = 1.2
# A record with fewer nodes costs too little for bins to pay, and a shorter steady state for pooling to.
_NODES_BEFORE_BINNING = 1_500
_SAMPLES_BEFORE_POOLING = 1_000
# Within this many radians of the characteristic frequency, the motion is a parabola.
_RADIANS_PER_BIN = 0.15


def make_record(data: Data, hold: str = "auto") -> Record:
    """A driven record has no steady state to pool, and its inputs would bend the motion within a bin."""
    runs, noise, spikes = _without_spikes(data)
    lengths = [len(t) if data.u else _moving_length(y, t, noise) for y, t in runs]
    frequency = _frequency([(y[:n], t[:n]) for (y, t), n in zip(runs, lengths, strict=True)], noise)
    widest = 0 if data.u else sum(lengths) // _NODES_BEFORE_BINNING
    parts = [_nodes(*run, n, widest, frequency, noise) for run, n in zip(runs, lengths, strict=True)]
    quantum = [signals.quantisation_step(_present(*runs[0], i)[0]) for i in range(len(noise))]
    record = replace(_joined(parts, noise, frequency), quantum=np.array(quantum), spikes=spikes)
    if not data.u:
        return record
    samples, u = data.u, np.vstack(data.u)
    record = replace(
        record,
        inputs=cache(lambda hold: Inputs.from_samples(samples, data.t, hold)),
        holds=_likely_holds(samples) if hold == "auto" else (hold,),
        u_mean=np.nanmean(u, axis=0),
        input_levels=tuple(len(np.unique(column)) for column in u.T),
    )
    # A line or a spline would bring a part of the next sample, with which a controller answers the noise.
    if hold == "auto" and Cause.CONTROLLER in causes(record.excerpt(MAX_SEARCH_SAMPLES)):
        return replace(record, holds=("step",))
    return record


def plain_record(y: Array, t: Array) -> Record:
    """One run with a node at each sample. It may be short, and need not move."""
    if (sizes := np.isfinite(y).sum(axis=0)).min() < MIN_SAMPLES:
        raise InputError(f"A signal has {sizes.min()} values, and needs {MIN_SAMPLES}. Pass more samples.")
    noise = np.array([signals.noise_level([_present(y, t, i)]) for i in range(y.shape[1])])
    return _joined([(t, y, np.isfinite(y).astype(float))], noise, _frequency([(y, t)], noise))


def without_outliers(data: Data, record: Record, outliers: Mask) -> Data:
    """With NaN for the spikes, and for the samples at the nodes that the fit left out."""
    if not record.spikes and not outliers.any():
        return data
    runs = [run.copy() for run in data.x]
    for y, t, nodes in zip(runs, data.t, record.runs, strict=True):
        for i, noise in enumerate(record.noise):
            rows = np.flatnonzero(np.isfinite(y[:, i]))
            y[rows[signals.spikes(y[rows, i], noise)], i] = np.nan
            y[np.isin(t, record.t[nodes[outliers[nodes, i]]]), i] = np.nan
    return replace(data, x=tuple(runs))


def _joined(parts: list[tuple[Array, Array, Array]], noise: Array, frequency: float) -> Record:
    """From each run's times, values and sample counts."""
    t, y, count = (np.concatenate(column) for column in zip(*parts, strict=True))
    smooth = np.vstack([_smoothed(values, times, frequency) for times, values, _ in parts])
    run = np.repeat(np.arange(len(parts)), [len(times) for times, _, _ in parts])
    scale = np.ptp(smooth, axis=0) / 2
    # A signal that does not move takes its size as its scale.
    scale = np.where(scale > 1e-12 * np.abs(smooth).max(axis=0), scale, np.abs(smooth).max(axis=0))
    return Record(
        t=t,
        y=np.where(count > 0, y, smooth),
        count=count,
        smooth=smooth,
        run=run,
        starts_segment=np.diff(run, prepend=-1) > 0,
        y_scale=np.where(scale > 0, scale, 1.0),
        noise=noise,
        quantum=np.zeros_like(noise),
        frequency=frequency,
        reaches_zero=np.abs(y).min(axis=0, initial=np.inf, where=count > 0)
        < signals.SIGNIFICANT_DEVIATIONS * noise,
    )


def _frequency(runs: list[Run], noise: Array) -> float:
    """That of the fastest signal, and at least one radian over the longest run."""
    found = [1 / max(t[-1] - t[0] for _, t in runs)]
    for i, level in enumerate(noise):
        own = [_present(y, t, i) for y, t in runs]
        if any(np.ptp(y) for y, _ in own if len(y)):
            found.append(signals.characteristic_frequency(own, level))
    return float(max(found))


def _likely_holds(samples: tuple[Array, ...]) -> tuple[str, ...]:
    """An input that repeats most of its samples is set by a controller or a person, and held."""
    repeats = np.vstack([np.diff(run, axis=0) == 0 for run in samples]).mean(axis=0)
    return tuple(dict.fromkeys(["step" if repeats.max() > 0.5 else "smooth", *HOLDS]))


def _smoothed(y: Array, t: Array, frequency: float) -> Array:
    """With the missing values filled in, and averaged over a time in which the motion hardly bends."""
    filled = np.column_stack([np.interp(t, *_present(y, t, i)[::-1]) for i in range(y.shape[1])])
    width = _RADIANS_PER_BIN / (frequency * np.median(np.diff(t))) / 2
    # Mirroring each end about its own value keeps the slope there.
    margin = int(4 * width) + 1
    padded = np.pad(filled, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    return gaussian_filter1d(padded, width, axis=0)[margin:-margin]


def _without_spikes(data: Data) -> tuple[list[Run], Array, int]:
    """Each run's values and times, the noise of each signal, and the number of spikes that became NaN."""
    runs = [_with_values(data, index) for index in range(len(data.x))]
    _require_moderate(max(t[-1] - t[0] for _, t in runs), "The time")
    noise, spikes = np.zeros(len(data.names)), 0
    for i, name in enumerate(data.names):
        _require_moderate(max(np.nanmax(np.abs(y[:, i])) for y, _ in runs), f"State {name}")
        own = [_present(y, t, i) for y, t in runs]
        noise[i] = signals.noise_between_spikes(own, signals.quantisation_step(own[0][0]))
        for y, _ in runs:
            rows = np.flatnonzero(np.isfinite(y[:, i]))
            found = rows[signals.spikes(y[rows, i], noise[i])]
            y[found, i] = np.nan
            spikes += len(found)
    require_motion(replace(data, x=tuple(y for y, _ in runs)))
    for i, name in enumerate(data.names):
        values = np.concatenate([_present(y, t, i)[0] for y, t in runs])
        still = len(values) >= _SAMPLES_TO_JUDGE and values.std() < _STILL_IN_NOISE_DEVIATIONS * noise[i]
        if still and not signals.settling_index(values, noise[i]) and not _follows_an_input(data, i):
            raise InputError(
                f"State {name} shows no motion that stands out from its noise. Leave it out, or record the "
                "system after a larger disturbance."
            )
    return runs, noise, spikes


def _follows_an_input(data: Data, column: int) -> bool:
    """With feedthrough, a signal is as rough as its input, which may be new at each sample."""
    if not data.u:
        return False
    table = np.column_stack([data.samples[:, column], np.vstack(data.u)])
    table = table[np.isfinite(table).all(axis=1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.atleast_2d(np.corrcoef(table, rowvar=False))[0, 1:]
    return bool(np.any(np.abs(correlations) * np.sqrt(len(table)) > signals.SIGNIFICANT_DEVIATIONS))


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
        # A fast swing averages out, and may be smaller than the noise, but it adds to the variance.
        floor = _STILL_IN_NOISE_DEVIATIONS * level + signals.RESOLUTION * np.ptp(y[rows, i])
        while length < len(rows) - _SAMPLES_BEFORE_POOLING and y[rows[length : 2 * length], i].std() > floor:
            length *= 2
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


# A run with fewer bins is left as it is. At its start, a bin grows by one in so many samples.
_LEAST_BINS, _GROWTH = 12, 8


def bin_run(y: Array, t: Array, width: int, noise: Array) -> tuple[Array, Array, Array]:
    """Times, values and sample counts of bins of up to `width` samples. NaN in `y` is missing.

    A bin's mean is corrected for slope and curvature, so that it stands for the value at one time.
    Where that would still bias it by more than its noise, the bin's middle sample stands alone.
    """
    present = np.isfinite(y)
    if width < 2 or len(t) < _LEAST_BINS * width:
        return t, y, present.astype(float)
    firsts = _bin_starts(t, width)
    sizes = np.diff(firsts, append=len(t))
    middles = firsts + sizes // 2
    offsets = t - np.repeat(t[middles], sizes)
    values, counts = y[middles].copy(), present[middles].astype(float)
    for column in range(y.shape[1]):
        there = present[:, column]
        count = np.add.reduceat(there.astype(float), firsts)
        full = np.flatnonzero(count > 0)
        if len(full) < 5:
            continue
        mean, lead, spread = (
            np.add.reduceat(np.where(there, quantity, 0.0), firsts)[full] / count[full]
            for quantity in (y[:, column], offsets, offsets**2)
        )
        centres = t[middles[full]] + lead
        slope = np.gradient(mean, centres, edge_order=2)
        curvature_shift = np.gradient(slope, centres, edge_order=2) * (spread - 2 * lead**2) / 2
        bias = 0.5 * np.abs(np.gradient(np.gradient(curvature_shift)))
        averaged = (bias < noise[column] / np.sqrt(count[full])) | (counts[full, column] == 0)
        values[full[averaged], column] = (mean - slope * lead - curvature_shift)[averaged]
        counts[full[averaged], column] = count[full][averaged]
    return t[middles], values, counts


def _bin_starts(t: Array, width: int) -> Indices:
    """Bins grow from one sample, since runs often open with their fastest motion, and span no gap."""
    starts = [0]
    while (size := 1 + starts[-1] // _GROWTH) < width:
        starts.append(starts[-1] + size)
    steps = np.diff(t)
    gaps = np.flatnonzero(steps > width * np.median(steps)) + 1
    return np.union1d(np.concatenate([starts, np.arange(starts[-1], len(t), width)]), gaps).astype(int)


# Inputs are one if the others leave less than this share of one's variance.
_TOGETHER = 1e-6
# An input takes part in such a combination from this share on.
_TAKES_PART = 0.1
# An input's range is moved outwards by at most twice this share of its width, to short decimals.
_OUTWARDS = 2e-3


def require_excitation(data: Data) -> None:
    for name, values in zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True):
        if np.nanmax(values) - np.nanmin(values) <= 1e-14 * np.nanmax(np.abs(values)):
            raise InputError(
                f"The input {name} never varies, so its effect cannot be told from a constant. Leave it out, "
                "or begin the record before its step."
            )
    if names := moving_together(data, _TOGETHER):
        raise InputError(
            f"The inputs {names} move together, so their effects cannot be told apart. Leave one out, or "
            "vary each on its own."
        )


def moving_together(data: Data, share: float) -> str | None:
    """The inputs of which one is a linear function of the others, up to this share of its variance."""
    if len(data.input_names) < 2 or not data.u:
        return None
    u = np.vstack(data.u)
    if len(u := u[np.isfinite(u).all(axis=1)]) <= u.shape[1] or not np.ptp(u, axis=0).all():
        return None
    variances, axes = np.linalg.eigh(np.corrcoef(u.T))
    names = [name for name, part in zip(data.input_names, axes[:, 0], strict=True) if abs(part) > _TAKES_PART]
    return f"{', '.join(names[:-1])} and {names[-1]}" if 2 * variances[0] < share else None


def input_ranges(data: Data) -> dict[str, tuple[float, float]]:
    """Short decimals that hold all samples."""
    ranges = {}
    for name, values in zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True):
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        pad = _OUTWARDS * (high - low)
        ranges[name] = (
            min(low, shortest(low - pad, 1.001 * pad)),
            max(high, shortest(high + pad, 1.001 * pad)),
        )
    return ranges
