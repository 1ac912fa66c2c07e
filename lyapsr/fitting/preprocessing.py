"""From the user's data to a record: check that they are informative, drop spikes, and average dense readings.

A reading is a row as it was logged. A sample is a row of the record, and may be the mean of many readings.
That way the cost of a fit follows the plant's dynamics, and not the logger's rate.

The characteristic `frequency` is in radians per unit of time, and says how fast the signals typically move.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..core.checks import Array, Indices, Mask
from ..core.data import HOLDS, MIN_SAMPLES, Data, Inputs, require_motion
from ..core.exact_numbers import shortest
from ..errors import InputError
from ..report import listed
from .experiment import FeedthroughCause, feedthrough_causes
from .record import (
    MAX_SEARCH_SAMPLES,
    MIN_STRETCH_SAMPLES,
    RESOLUTION_SHARE,
    SIGNIFICANT_DEVIATIONS,
    TIME_RESOLUTION_IN_RADIANS,
    Record,
    Run,
    characteristic_frequency,
    find_spikes,
    noise_between_spikes,
    noise_level,
    quantisation_step,
    settling_index,
)

# Values and durations must lie between this size and its inverse, so that fifth powers can still be squared.
_MAX_MAGNITUDE = 1e25
# A signal is still if its standard deviation is below this multiple of its noise's. That takes this number of
# readings to judge.
_STILL_IN_NOISE_DEVIATIONS = 1.2
_MIN_READINGS_TO_JUDGE = 50
# Binning leaves at least this number of samples, since fewer would save no time worth having.
_MIN_BINNED_SAMPLES = 1_500
# For the same reason, a steady state is only pooled into one sample if it has this number of readings.
_MIN_POOLED_READINGS = 1_000
# At the start of a run, bins widen by one reading each time that this number of readings has passed.
_READINGS_PER_BIN_GROWTH = 8
# Inputs are collinear if the others explain all but this share of one's variance.
_COLLINEAR_VARIANCE_SHARE = 1e-6
# An input is named as one of them if its weight in their unit-length combination is above this.
_MIN_COLLINEAR_WEIGHT = 0.1
# Each end of an input's range moves outwards by up to twice this share of its width, to a short decimal.
_INPUT_RANGE_PADDING = 2e-3


def make_record(data: Data, hold: str = "auto") -> Record:
    """Prepare the data for a fit. `hold` says how the inputs behave between samples.

    Only a free response is averaged. A driven record has no steady state to pool, and its inputs would bend
    the motion within a bin.
    """
    runs, noise, spikes = _without_spikes(data)
    lengths = [len(t) if data.u else _transient_length(y, t, noise) for y, t in runs]
    frequency = _frequency([(y[:n], t[:n]) for (y, t), n in zip(runs, lengths, strict=True)], noise)
    max_width = 0 if data.u else sum(lengths) // _MIN_BINNED_SAMPLES
    parts = [_averaged(*run, n, max_width, frequency, noise) for run, n in zip(runs, lengths, strict=True)]
    quantum = [quantisation_step(_present(*runs[0], i)[0]) for i in range(len(noise))]
    record = replace(_joined(parts, noise, frequency), quantum=np.array(quantum), spike_count=spikes)
    if not data.u:
        return record
    u_runs, u = data.u, np.vstack(data.u)
    record = replace(
        record,
        inputs=cache(lambda hold: Inputs.from_samples(u_runs, data.t, hold)),
        holds=_likely_holds(u_runs) if hold == "auto" else (hold,),
        u_mean=np.nanmean(u, axis=0),
        input_levels=tuple(len(np.unique(column)) for column in u.T),
    )
    # A controller answers the noise with its next sample. A line or a spline between the input's samples
    # would show the model a part of that answer in advance.
    if hold == "auto" and FeedthroughCause.CONTROLLER in feedthrough_causes(
        record.excerpt(MAX_SEARCH_SAMPLES)
    ):
        return replace(record, holds=("step",))
    return record


def plain_record(y: Array, t: Array) -> Record:
    """Return the record of one run as it is, without any averaging. It may be short, and need not move."""
    if (sizes := np.isfinite(y).sum(axis=0)).min() < MIN_SAMPLES:
        raise InputError(f"A signal has {sizes.min()} values, and needs {MIN_SAMPLES}. Pass more samples.")
    noise = np.array([noise_level([_present(y, t, i)]) for i in range(y.shape[1])])
    return _joined([(t, y, np.isfinite(y).astype(float))], noise, _frequency([(y, t)], noise))


def data_without_outliers(data: Data, record: Record, outliers: Mask) -> Data:
    """Return the data with NaN for the spikes, and for the `outliers` that a fit found in the record."""
    if not record.spike_count and not outliers.any():
        return data
    runs = [run.copy() for run in data.x]
    for y, t, samples in zip(runs, data.t, record.runs, strict=True):
        for i, noise in enumerate(record.noise):
            rows = np.flatnonzero(np.isfinite(y[:, i]))
            y[rows[find_spikes(y[rows, i], noise)], i] = np.nan
            y[np.isin(t, record.t[samples[outliers[samples, i]]]), i] = np.nan
    return replace(data, x=tuple(runs))


# Checks of the experiment


def require_excitation(data: Data) -> None:
    """Refuse inputs whose effects cannot be learned: one that is constant, or several that are collinear."""
    for name, values in zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True):
        if np.nanmax(values) - np.nanmin(values) <= 1e-14 * np.nanmax(np.abs(values)):
            raise InputError(
                f"The input {name} never varies, so its effect cannot be told from a constant. Leave it out, "
                "or begin the record before its step."
            )
    if names := moving_together(data, _COLLINEAR_VARIANCE_SHARE):
        raise InputError(
            f"The inputs {names} move together, so their effects cannot be told apart. Leave one out, or "
            "vary each on its own."
        )


def moving_together(data: Data, share: float) -> str | None:
    """Name the inputs that are collinear, as in "a and b", or return None if there are none.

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
    weights = zip(data.input_names, axes[:, 0], strict=True)
    return listed([name for name, weight in weights if abs(weight) > _MIN_COLLINEAR_WEIGHT])


def recorded_input_ranges(data: Data) -> dict[str, tuple[float, float]]:
    """Return each input's `(low, high)`, widened a little so that both ends are short decimals."""
    ranges = {}
    for name, values in zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True):
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        pad = _INPUT_RANGE_PADDING * (high - low)
        ranges[name] = (
            min(low, shortest(low - pad, 1.001 * pad)),
            max(high, shortest(high + pad, 1.001 * pad)),
        )
    return ranges


def _require_moderate(size: float, what: str) -> None:
    """Refuse a size at which the powers in a library would overflow or underflow."""
    if not 1 / _MAX_MAGNITUDE < size < _MAX_MAGNITUDE:
        raise InputError(f"{what} is of size {size:.1g}, and fit takes 1e-25 to 1e25. Choose other units.")


def _with_values(data: Data, index: int) -> Run:
    """Return a copy of one run without its empty rows. Refuse it if a signal has too few values."""
    is_present = np.isfinite(data.x[index])
    if (sizes := is_present.sum(axis=0)).min() < MIN_SAMPLES:
        raise InputError(
            f"Run {index} has {sizes.min()} values of {data.names[sizes.argmin()]}, and needs at least "
            f"{MIN_SAMPLES}. Leave that run out."
        )
    rows = is_present.any(axis=1)
    return data.x[index][rows], data.t[index][rows]


def _without_spikes(data: Data) -> tuple[list[Run], Array, int]:
    """Return the runs with NaN for their spikes, the noise of each signal, and the number of spikes.

    Data that are too large, too small or that do not move are refused.
    """
    runs = [_with_values(data, index) for index in range(len(data.x))]
    _require_moderate(max(t[-1] - t[0] for _, t in runs), "The time")
    noise, spikes = np.zeros(len(data.names)), 0
    for i, name in enumerate(data.names):
        _require_moderate(max(np.nanmax(np.abs(y[:, i])) for y, _ in runs), f"State {name}")
        own = [_present(y, t, i) for y, t in runs]
        noise[i] = noise_between_spikes(own, quantisation_step(own[0][0]))
        for y, _ in runs:
            rows = np.flatnonzero(np.isfinite(y[:, i]))
            found = rows[find_spikes(y[rows, i], noise[i])]
            y[found, i] = np.nan
            spikes += len(found)
    require_motion(replace(data, x=tuple(y for y, _ in runs)))
    for i, name in enumerate(data.names):
        values = np.concatenate([_present(y, t, i)[0] for y, t in runs])
        if _is_only_noise(values, noise[i]) and not _correlates_with_an_input(data, i):
            raise InputError(
                f"State {name} shows no motion that stands out from its noise. Leave it out, or record the "
                "system after a larger disturbance."
            )
    return runs, noise, spikes


def _is_only_noise(values: Array, noise: float) -> bool:
    """True if a signal has no more variance than its noise has, and no transient either."""
    if len(values) < _MIN_READINGS_TO_JUDGE:
        return False
    is_still = values.std() < _STILL_IN_NOISE_DEVIATIONS * noise
    return bool(is_still and not settling_index(values, noise))


def _correlates_with_an_input(data: Data, column: int) -> bool:
    """True if the signal is significantly correlated with an input.

    With direct feedthrough of a white input, a signal looks like noise although it is none.
    """
    if not data.u:
        return False
    table = np.column_stack([data.samples[:, column], np.vstack(data.u)])
    table = table[np.isfinite(table).all(axis=1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.atleast_2d(np.corrcoef(table, rowvar=False))[0, 1:]
    return bool(np.any(np.abs(correlations) * np.sqrt(len(table)) > SIGNIFICANT_DEVIATIONS))


# Averaging


def _transient_length(y: Array, t: Array, noise: Array) -> int:
    """Return the number of readings before a run's steady state, or all if that is too short to pool.

    The transient is taken to last twice as long as it can be seen, since it goes on beneath the noise.
    """
    longest = 0
    for i, level in enumerate(noise):
        rows = np.flatnonzero(np.isfinite(y[:, i]))
        length = max(2 * settling_index(y[rows, i], level), _MIN_READINGS_TO_JUDGE)
        # A fast oscillation may be smaller than the noise and have no mean, but it adds to the variance.
        still = _STILL_IN_NOISE_DEVIATIONS * level + RESOLUTION_SHARE * np.ptp(y[rows, i])
        while length < len(rows) - _MIN_POOLED_READINGS and y[rows[length : 2 * length], i].std() > still:
            length *= 2
        longest = max(longest, rows[min(length, len(rows) - 1)])
    return len(t) if len(t) - longest < _MIN_POOLED_READINGS else int(longest)


def _averaged(
    y: Array, t: Array, transient: int, max_width: int, frequency: float, noise: Array
) -> tuple[Array, Array, Array]:
    """Bin a run's first `transient` readings, and pool the rest. Return times, values and counts."""
    step = np.median(np.diff(t[:transient]))
    width = min(max_width, int(TIME_RESOLUTION_IN_RADIANS / (frequency * step)))
    times, values, count = bin_run(y[:transient], t[:transient], width, noise)
    if transient < len(t):
        # A steady state is the same at any later time, so one sample stands for all that follows.
        pooled = np.isfinite(y[transient:]).sum(axis=0)
        times = np.append(times, 2 * times[-1] - times[-2])
        values = np.vstack([values, np.nansum(y[transient:], axis=0) / np.maximum(pooled, 1)])
        count = np.vstack([count, pooled])
    return times, np.where(count > 0, values, np.nan), count


def bin_run(y: Array, t: Array, width: int, noise: Array) -> tuple[Array, Array, Array]:
    """Average bins of up to `width` readings, and return their times, values and counts. NaN is missing.

    A bin's mean is corrected for slope and curvature, so that it stands for the value at its middle reading's
    time. Where that would still bias it by more than its noise, the middle reading is used alone.
    """
    present = np.isfinite(y)
    if width < 2 or len(t) < MIN_STRETCH_SAMPLES * width:
        return t, y, present.astype(float)
    firsts = _bin_starts(t, width)
    sizes = np.diff(firsts, append=len(t))
    middles = firsts + sizes // 2
    offsets = t - np.repeat(t[middles], sizes)
    values, counts = y[middles].copy(), present[middles].astype(float)
    for column in range(y.shape[1]):
        is_present = present[:, column]
        count = np.add.reduceat(is_present.astype(float), firsts)
        filled = np.flatnonzero(count > 0)
        if len(filled) < 5:
            continue
        mean, mean_offset, mean_square_offset = (
            np.add.reduceat(np.where(is_present, quantity, 0.0), firsts)[filled] / count[filled]
            for quantity in (y[:, column], offsets, offsets**2)
        )
        centres = t[middles[filled]] + mean_offset
        slope = np.gradient(mean, centres, edge_order=2)
        curvature = np.gradient(slope, centres, edge_order=2)
        curvature_shift = curvature * (mean_square_offset - 2 * mean_offset**2) / 2
        # The next term of Taylor's series shows in how the correction bends from bin to bin.
        bias = 0.5 * np.abs(np.gradient(np.gradient(curvature_shift)))
        lacks_middle = counts[filled, column] == 0
        use_mean = (bias < noise[column] / np.sqrt(count[filled])) | lacks_middle
        values[filled[use_mean], column] = (mean - slope * mean_offset - curvature_shift)[use_mean]
        counts[filled[use_mean], column] = count[filled][use_mean]
    return t[middles], values, counts


def _bin_starts(t: Array, width: int) -> Indices:
    """Return the first row of each bin.

    The bins grow from one reading, since runs often open with their fastest motion. No bin spans a gap.
    """
    starts = [0]
    while (size := 1 + starts[-1] // _READINGS_PER_BIN_GROWTH) < width:
        starts.append(starts[-1] + size)
    steps = np.diff(t)
    gaps = np.flatnonzero(steps > width * np.median(steps)) + 1
    return np.union1d(np.concatenate([starts, np.arange(starts[-1], len(t), width)]), gaps).astype(int)


# Assembling the record


def _joined(parts: list[tuple[Array, Array, Array]], noise: Array, frequency: float) -> Record:
    """Join each run's times, values and counts of readings into one record."""
    t, y, count = (np.concatenate(column) for column in zip(*parts, strict=True))
    smooth = np.vstack([_smoothed(values, times, frequency) for times, values, _ in parts])
    run = np.repeat(np.arange(len(parts)), [len(times) for times, _, _ in parts])
    scale = np.ptp(smooth, axis=0) / 2
    # A signal that does not move takes its size as its scale.
    scale = np.where(scale > 1e-12 * np.abs(smooth).max(axis=0), scale, np.abs(smooth).max(axis=0))
    return Record(
        t=t,
        y=np.where(count > 0, y, smooth),
        reading_counts=count,
        smooth=smooth,
        run=run,
        starts_segment=np.diff(run, prepend=-1) > 0,
        y_scale=np.where(scale > 0, scale, 1.0),
        noise=noise,
        quantum=np.zeros_like(noise),
        frequency=frequency,
        reaches_zero=np.abs(y).min(axis=0, initial=np.inf, where=count > 0) < SIGNIFICANT_DEVIATIONS * noise,
    )


def _frequency(runs: list[Run], noise: Array) -> float:
    """Return the characteristic frequency of the fastest signal, and at least one radian per longest run."""
    found = [1 / max(t[-1] - t[0] for _, t in runs)]
    for i, level in enumerate(noise):
        own = [_present(y, t, i) for y, t in runs]
        if any(np.ptp(y) for y, _ in own if len(y)):
            found.append(characteristic_frequency(own, level))
    return float(max(found))


def _likely_holds(u_runs: tuple[Array, ...]) -> tuple[str, ...]:
    """Return all holds, the likeliest first. An input that repeats most of its samples was set in steps."""
    repeated_share = np.vstack([np.diff(run, axis=0) == 0 for run in u_runs]).mean(axis=0)
    likeliest = "step" if repeated_share.max() > 0.5 else "smooth"
    return tuple(dict.fromkeys([likeliest, *HOLDS]))


def _smoothed(y: Array, t: Array, frequency: float) -> Array:
    """Return y with its missing values filled in, and averaged over a time in which it hardly bends."""
    filled = np.column_stack([np.interp(t, *_present(y, t, i)[::-1]) for i in range(y.shape[1])])
    width = TIME_RESOLUTION_IN_RADIANS / (frequency * np.median(np.diff(t))) / 2
    # Mirroring each end about its own value keeps the slope there.
    margin = int(4 * width) + 1
    padded = np.pad(filled, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    return gaussian_filter1d(padded, width, axis=0)[margin:-margin]


def _present(y: Array, t: Array, column: int) -> Run:
    """Return one signal's values and their times, without the missing ones."""
    rows = np.isfinite(y[:, column])
    return y[rows, column], t[rows]
