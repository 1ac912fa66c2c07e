"""From the user's data to a `Record`: estimate the noise and the speed, drop spikes, and average dense data.

A reading is a row as it was logged. A sample is a row of the record, and may be the mean of many readings.
That way the cost of a fit follows the plant's dynamics, and not the logger's sampling rate. An increment is
the change of a signal from one reading to the next, and NaN is a missing value.

The characteristic `frequency` says how fast the signals typically move, in radians per unit of time. A time
in radians is a time multiplied by it. `noise` is the standard deviation of one reading.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.special import ndtri

from ..core.checks import Array, Indices, Mask
from ..core.data import HOLDS, MIN_SAMPLES, Data, Inputs, require_motion
from ..errors import InputError
from .experiment import FeedthroughCause, feedthrough_causes
from .record import (
    MAX_SEARCH_SAMPLES,
    MEDIAN_WINDOW_IN_SAMPLES,
    MIN_SAMPLES_TO_JUDGE,
    MIN_STRETCH_SAMPLES,
    RESOLUTION_SHARE,
    SIGNIFICANT_DEVIATIONS,
    TIME_RESOLUTION_IN_RADIANS,
    VISIBLE_SHARE,
    Record,
    scale_of,
)

_Series = tuple[Array, Array]
"""The values of one run, and their times."""

# Values and durations must lie between this and its inverse, so that fifth powers can still be squared.
_MAX_MAGNITUDE = 1e25
# The threshold where every reading is tested. Gaussian noise passes it less than once in 10⁸ readings.
_CERTAIN_DEVIATIONS = 6.0
# A signal whose standard deviation is below this multiple of its noise has no motion of its own.
_STILL_IN_NOISE_DEVIATIONS = 1.2
# A reading and its two neighbours on each side, which are enough to fix a cubic.
_NEIGHBOURHOOD_IN_READINGS = 5
# Binning leaves at least this number of samples, since fewer would save no time worth having.
_MIN_BINNED_SAMPLES = 1_500


class _PreparedRun(NamedTuple):
    """One run as it goes into the record."""

    t: Array
    y: Array  # (samples, signals)
    reading_counts: Array  # (samples, signals): the readings behind each value, and 0 where it is missing


def make_record(data: Data, hold: str = "auto") -> Record:
    """Prepare the data for a fit. `hold` says how the inputs behave between samples.

    Only a free response is averaged. A driven record has no steady state to pool, and its inputs would bend
    the motion within a bin.
    """
    runs, noise, spike_count = _without_spikes(data)
    lengths = [len(t) if data.u else _transient_length(y, t, noise) for y, t in runs]
    transients = [(y[:length], t[:length]) for (y, t), length in zip(runs, lengths, strict=True)]
    frequency = _fastest_frequency(transients, noise)
    max_bin_width = 0 if data.u else sum(lengths) // _MIN_BINNED_SAMPLES
    averaged = [
        _averaged(y, t, length, max_bin_width, frequency, noise)
        for (y, t), length in zip(runs, lengths, strict=True)
    ]
    first_run, _ = runs[0]
    quantum = [_quantum(values[np.isfinite(values)]) for values in first_run.T]
    record = replace(_joined(averaged, noise, frequency), quantum=np.array(quantum), spike_count=spike_count)
    return _with_inputs(record, data, hold) if data.u else record


def plain_record(y: Array, t: Array) -> Record:
    """Return the record of one run as it is, for a model that exists. It may be short, and need not move."""
    if (fewest := np.isfinite(y).sum(axis=0).min()) < MIN_SAMPLES:
        raise InputError(f"A signal has {fewest} values, and needs {MIN_SAMPLES}. Pass more samples.")
    noise = np.array([_noise_level([_without_missing(y, t, signal)]) for signal in range(y.shape[1])])
    run = _PreparedRun(t, y, reading_counts=np.isfinite(y).astype(float))
    return _joined([run], noise, _fastest_frequency([(y, t)], noise))


def with_added_noise(record: Record) -> Record:
    """Return the record with just visible noise assumed on each signal that has almost none.

    In a very exact record, errors that no plot would show would decide the terms. The values stay as they
    are: only the likelihood treats them as noisier. A record that is noisy already is returned itself.
    """
    visible = VISIBLE_SHARE * record.y.std(axis=0)
    noise_of_a_value = record.noise / np.sqrt(np.maximum(np.median(record.reading_counts, axis=0), 1))
    floors = np.array([_noise_floor(signal) for signal in record.y[record.longest_segment].T])
    # By chance, the quietest band of a few hundred samples of white noise has about half of its level.
    is_exact = np.minimum(noise_of_a_value, 2 * floors) < visible / 2
    return replace(record, added_noise=visible * is_exact) if is_exact.any() else record


def data_without_outliers(data: Data, record: Record, outliers: Mask) -> Data:
    """Return the data with NaN for the spikes, and for the `outliers` that a fit found in their record.

    A model's error is measured on these, so that a few wild values do not dominate it.
    """
    if not record.spike_count and not outliers.any():
        return data
    runs = [run.copy() for run in data.x]
    for y, t, rows in zip(runs, data.t, record.runs, strict=True):
        for signal, noise in enumerate(record.noise):
            y[_spike_rows(y[:, signal], noise), signal] = np.nan
            outlier_times = record.t[rows[outliers[rows, signal]]]
            y[np.isin(t, outlier_times), signal] = np.nan
    return replace(data, x=tuple(runs))


# Assembling the record

# A Gaussian kernel is cut off at this number of standard deviations, where its weight is negligible.
_KERNEL_RADIUS_IN_DEVIATIONS = 4.0


def _joined(runs: list[_PreparedRun], noise: Array, frequency: float) -> Record:
    """Join the runs into one record, which has no inputs yet."""
    t, y, counts = (np.concatenate(column) for column in zip(*runs, strict=True))
    smooth = np.vstack([_low_pass(run.y, run.t, frequency) for run in runs])
    run_numbers = np.repeat(np.arange(len(runs)), [len(run.t) for run in runs])
    distance_from_zero = np.abs(y).min(axis=0, initial=np.inf, where=counts > 0)
    return Record(
        t=t,
        y=np.where(counts > 0, y, smooth),
        reading_counts=counts,
        smooth=smooth,
        run=run_numbers,
        starts_segment=np.diff(run_numbers, prepend=-1) > 0,
        y_scale=scale_of(smooth),
        noise=noise,
        quantum=np.zeros_like(noise),
        frequency=frequency,
        reaches_zero=distance_from_zero < SIGNIFICANT_DEVIATIONS * noise,
    )


def _with_inputs(record: Record, data: Data, hold: str) -> Record:
    """Give the record the data's inputs, and the holds that the search may choose from."""
    u_runs = data.u
    assert u_runs is not None
    u = np.vstack(u_runs)
    record = replace(
        record,
        inputs=cache(lambda hold: Inputs.from_samples(u_runs, data.t, hold)),
        holds=_likely_holds(u_runs) if hold == "auto" else (hold,),
        u_mean=np.nanmean(u, axis=0),
        input_levels=tuple(len(np.unique(column)) for column in u.T),
    )
    # A controller answers the noise with its next sample. A line or a spline between the input's samples
    # would show the model a part of that answer in advance.
    causes = feedthrough_causes(record.excerpt(MAX_SEARCH_SAMPLES)) if hold == "auto" else ()
    return replace(record, holds=("step",)) if FeedthroughCause.CONTROLLER in causes else record


def _likely_holds(u_runs: tuple[Array, ...]) -> tuple[str, ...]:
    """Return all holds, the likeliest first. An input that repeats most of its samples was set in steps."""
    repeated_share = np.vstack([np.diff(run, axis=0) == 0 for run in u_runs]).mean(axis=0)
    likeliest = "step" if repeated_share.max() > 0.5 else "smooth"
    return tuple(dict.fromkeys([likeliest, *HOLDS]))


def _low_pass(y: Array, t: Array, frequency: float) -> Array:
    """Return y with its missing values filled in, and averaged over a time in which it hardly bends."""
    filled = np.empty(y.shape)
    for signal in range(y.shape[1]):
        values, times = _without_missing(y, t, signal)
        filled[:, signal] = np.interp(t, times, values)
    deviation_in_steps = TIME_RESOLUTION_IN_RADIANS / (frequency * np.median(np.diff(t))) / 2
    # Mirroring each end about its own value keeps the slope there.
    padding = int(_KERNEL_RADIUS_IN_DEVIATIONS * deviation_in_steps) + 1
    padded = np.pad(filled, ((padding, padding), (0, 0)), "reflect", reflect_type="odd")
    smooth = gaussian_filter1d(padded, deviation_in_steps, axis=0, truncate=_KERNEL_RADIUS_IN_DEVIATIONS)
    return smooth[padding:-padding]


def _without_missing(y: Array, t: Array, signal: int) -> _Series:
    """Return one signal's values and their times, without the missing ones."""
    rows = np.isfinite(y[:, signal])
    return y[rows, signal], t[rows]


# Data that cannot be fitted


def _require_moderate(magnitude: float, what: str) -> None:
    """Refuse a magnitude at which the powers in a library would overflow or underflow."""
    if not 1 / _MAX_MAGNITUDE < magnitude < _MAX_MAGNITUDE:
        raise InputError(
            f"{what} is of size {magnitude:.1g}, and fit takes 1e-25 to 1e25. Choose other units."
        )


def _without_empty_rows(data: Data, run: int) -> _Series:
    """Return a copy of one run without its empty rows. Refuse it if a signal has too few values."""
    is_present = np.isfinite(data.x[run])
    if (counts := is_present.sum(axis=0)).min() < MIN_SAMPLES:
        raise InputError(
            f"Run {run} has {counts.min()} values of {data.names[counts.argmin()]}, and needs at least "
            f"{MIN_SAMPLES}. Leave that run out."
        )
    rows = is_present.any(axis=1)
    return data.x[run][rows], data.t[run][rows]


def _require_motion_above_noise(data: Data, runs: list[_Series], noise: Array) -> None:
    """Refuse a signal that is constant or only noise. `runs` are those of the data, without their spikes."""
    require_motion(replace(data, x=tuple(y for y, _ in runs)))
    for signal, name in enumerate(data.names):
        values = np.concatenate([_without_missing(y, t, signal)[0] for y, t in runs])
        if _is_only_noise(values, noise[signal]) and not _correlates_with_an_input(data, signal):
            raise InputError(
                f"State {name} shows no motion that stands out from its noise. Leave it out, or record the "
                "system after a larger disturbance."
            )


def _is_only_noise(values: Array, noise: float) -> bool:
    """True if a signal is long enough to judge, and has neither a transient nor more variance than noise."""
    if len(values) < MIN_SAMPLES_TO_JUDGE:
        return False
    is_still = values.std() < _STILL_IN_NOISE_DEVIATIONS * noise
    return bool(is_still and not _readings_until_settled(values, noise))


def _correlates_with_an_input(data: Data, signal: int) -> bool:
    """True if the signal is significantly correlated with an input.

    With direct feedthrough of a white input, a signal looks like noise although it is none.
    """
    if not data.u:
        return False
    table = np.column_stack([data.samples[:, signal], np.vstack(data.u)])
    table = table[np.isfinite(table).all(axis=1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.atleast_2d(np.corrcoef(table, rowvar=False))[0, 1:]
    return bool(np.any(np.abs(correlations) * np.sqrt(len(table)) > SIGNIFICANT_DEVIATIONS))


# The noise

# The noise is judged by this quantile of the magnitudes. The median would be zero for a quantised signal that
# seldom changes, and a higher quantile would see the spikes.
_NOISE_QUANTILE = 0.9
# A band of the spectrum takes this number of readings, or its level is too erratic.
_MIN_READINGS_PER_BAND = 40
# With more bands than this, the quietest one would be far below the noise by chance.
_MAX_SPECTRUM_BANDS = 8


def _noise_level(runs: list[_Series]) -> float:
    """Estimate the standard deviation of one reading's noise, from how far readings lie off a local cubic.

    An oscillation with only a few readings to a period lies off that cubic too. It leaves most of the
    spectrum alone, so the spectrum's median level is used where that is less than half as large.
    """
    from_roughness = _robust_deviation(np.concatenate([_roughness(y, t) for y, t in runs]))
    powers = [_periodogram(y) for y, _ in runs if len(y) >= _MIN_READINGS_PER_BAND]
    if not powers:
        return from_roughness
    # White noise has exponentially distributed powers, whose median is log 2 times their mean.
    from_spectrum = float(np.sqrt(np.median(np.concatenate(powers)) / np.log(2)))
    return from_spectrum if from_spectrum < from_roughness / 2 else from_roughness


def _noise_between_spikes(runs: list[_Series]) -> float:
    """Estimate the noise as `_noise_level` does, but without spikes that are frequent enough to pass for it.

    Spikes are judged against the noise, which is not known yet. So the last digit stands in for it here.
    """
    first_run, _ = runs[0]
    noise, quantum = _noise_level(runs), _quantum(first_run)
    kept = [~_find_spikes(y, quantum) for y, _ in runs]
    if np.mean(np.concatenate(kept)) > 1 - _FREQUENT_SPIKE_SHARE:
        return noise
    between = _noise_level([(y[rows], t[rows]) for (y, t), rows in zip(runs, kept, strict=True)])
    return between if between < noise / 2 else noise


def _noise_floor(y: Array) -> float:
    """Return the standard deviation of white noise that is as strong as the spectrum's quietest band.

    This is an upper bound on the white noise, which a fast motion or a coloured noise does not inflate.
    """
    if len(y) < _MIN_READINGS_PER_BAND:
        return np.inf
    bands = np.array_split(_periodogram(y), min(_MAX_SPECTRUM_BANDS, len(y) // _MIN_READINGS_PER_BAND))
    return float(np.sqrt(min(band.mean() for band in bands)))


def _robust_deviation(values: Array) -> float:
    """Return the root mean square of values that are Gaussian about zero, without their outliers."""
    if not len(values):
        return 0.0
    magnitudes = np.abs(values)
    quantile_in_deviations = ndtri((1 + _NOISE_QUANTILE) / 2)
    rough_deviation = np.quantile(magnitudes, _NOISE_QUANTILE) / quantile_in_deviations
    kept = magnitudes[magnitudes <= SIGNIFICANT_DEVIATIONS * rough_deviation]
    return float(np.sqrt(np.mean(kept**2)))


def _periodogram(y: Array) -> Array:
    """Return the power at each frequency, under Hann's window. For white noise its mean is the variance."""
    window = np.hanning(len(y))
    return np.asarray(np.abs(rfft((y - y.mean()) * window)) ** 2 / (window @ window))


def _roughness(y: Array, t: Array) -> Array:
    """Return each inner reading's distance from the cubic through its four neighbours, which is mostly noise.

    The distances are scaled so that for white noise they have the noise's standard deviation.
    """
    inner_count = len(y) - _NEIGHBOURHOOD_IN_READINGS + 1
    if inner_count < 1:
        return np.zeros(0)
    # Slice k picks reading k of every neighbourhood. Lagrange's formula interpolates the middle one.
    neighbours = [slice(k, k + inner_count) for k in range(_NEIGHBOURHOOD_IN_READINGS)]
    middle = neighbours.pop(_NEIGHBOURHOOD_IN_READINGS // 2)
    distance, noise_gain = y[middle].copy(), np.ones(inner_count)
    for neighbour in neighbours:
        lagrange_weight = np.ones(inner_count)
        for other in neighbours:
            if other is not neighbour:
                lagrange_weight *= (t[middle] - t[other]) / (t[neighbour] - t[other])
        distance -= lagrange_weight * y[neighbour]
        noise_gain += lagrange_weight**2
    return distance / np.sqrt(noise_gain)


# Spikes

# A spike exceeds this multiple of the typical increment near it, so that a peak of the motion is none.
_SPIKE_HEIGHT_IN_INCREMENTS = 5.0
# That typical increment is the median of this number, of which a spike or two spoil less than half.
_INCREMENT_WINDOW_IN_READINGS = 11
# Spikes hide each other, and distort the estimate of the noise, from this share of the readings on.
_FREQUENT_SPIKE_SHARE = 0.01
# A burst is measured from a median over a longer time, which strays further from the true motion. So it must
# stand out by this larger multiple of the typical increment.
_BURST_HEIGHT_IN_INCREMENTS = 25.0
# It must also stand out by this share of the signal's range, since a signal at rest may have no increments.
_BURST_HEIGHT_IN_RANGES = 0.02


def _without_spikes(data: Data) -> tuple[list[_Series], Array, int]:
    """Return the runs with NaN for their spikes, the noise of each signal, and the number of spikes.

    Data that are too large, too small or that do not move are refused.
    """
    runs = [_without_empty_rows(data, run) for run in range(len(data.x))]
    _require_moderate(max(t[-1] - t[0] for _, t in runs), "The time")
    noise, spike_count = np.zeros(len(data.names)), 0
    for signal, name in enumerate(data.names):
        _require_moderate(max(np.nanmax(np.abs(y[:, signal])) for y, _ in runs), f"State {name}")
        noise[signal] = _noise_between_spikes([_without_missing(y, t, signal) for y, t in runs])
        for y, _ in runs:
            rows = _spike_rows(y[:, signal], noise[signal])
            y[rows, signal] = np.nan
            spike_count += len(rows)
    _require_motion_above_noise(data, runs, noise)
    return runs, noise, spike_count


def _spike_rows(y: Array, noise: float) -> Indices:
    """Return the positions of the spikes in one signal, which may have missing values."""
    present = np.flatnonzero(np.isfinite(y))
    return present[_find_spikes(y[present], noise)]


def _find_spikes(y: Array, noise: float) -> Mask:
    """Mark the readings that jump away from their neighbours by far more than the signal moves there."""
    found = _isolated_spikes(y, noise)
    if found.mean() > _FREQUENT_SPIKE_SHARE:
        # Spikes that stand close together hide each other, so the remaining readings are searched again.
        found[~found] = _find_spikes(y[~found], noise) | _bursts(y[~found], noise, min_increment=0.0)
    return found


def _isolated_spikes(y: Array, noise: float) -> Mask:
    """Mark single spikes, and flat bursts, by their distance from a running median."""
    window = _NEIGHBOURHOOD_IN_READINGS
    if len(y) < 2 * window - 1:
        # A spike at one end would be among the neighbours by which the other end is judged.
        return np.zeros(len(y), dtype=bool)
    noise_height = _CERTAIN_DEVIATIONS * noise
    height = np.abs(y - median_filter(y, window, mode="nearest"))
    increments = np.abs(np.diff(y, append=y[-2]))
    typical_increment = median_filter(increments, _INCREMENT_WINDOW_IN_READINGS, mode="mirror")
    found = height > noise_height + _SPIKE_HEIGHT_IN_INCREMENTS * typical_increment
    # A fast transient has large increments of its own, which keep it from counting as a burst.
    found |= _bursts(y, noise, median_filter(increments, window, mode="mirror"))
    # An end has neighbours on one side only, so a spike there must be twice as high.
    for end, neighbours in ((0, y[1:window]), (-1, y[::-1][1:window])):
        motion_height = 2 * _SPIKE_HEIGHT_IN_INCREMENTS * np.abs(np.diff(neighbours)).max()
        found[end] = abs(y[end] - neighbours[0]) > noise_height + motion_height
    return found


def _bursts(y: Array, noise: float, min_increment: Array | float) -> Mask:
    """Mark short stretches that lie far from all around them, such as a logger's error code.

    Their height is judged against the typical increment there, which counts as at least `min_increment`.
    """
    increments = np.abs(np.diff(y, append=y[-2]))
    typical = np.maximum(min_increment, median_filter(increments, MEDIAN_WINDOW_IN_SAMPLES, mode="mirror"))
    trend = median_filter(y, MEDIAN_WINDOW_IN_SAMPLES, mode="nearest")
    min_height = _BURST_HEIGHT_IN_INCREMENTS * (noise + typical) + _BURST_HEIGHT_IN_RANGES * np.ptp(trend)
    return np.abs(y - trend) > min_height


# The sensor's last digit, and its limits

# A signal with fewer different values shows neither the spacing of its levels nor how often each is usual.
_MIN_LEVELS = 8
# Values that were not rounded hardly ever repeat, so more than this share of them are different.
_MAX_DISTINCT_SHARE = 0.7
# Clipping piles readings up at the limit, to at least this multiple of the count at the levels next to it.
_SATURATION_COUNT_RATIO = 5.0
# A clipped signal hits its limit with at least this share of its mean increment, unlike one that settles.
_SATURATION_ARRIVAL_IN_INCREMENTS = 0.2


def _quantum(y: Array) -> float:
    """Return the spacing of the levels to which the values were rounded, or 0 if they show none."""
    levels = np.unique(y)
    is_quantised = _MIN_LEVELS <= len(levels) < _MAX_DISTINCT_SHARE * len(y)
    return float(np.diff(levels).min()) if is_quantised else 0.0


def saturation_level(y: Array) -> float | None:
    """Return the upper limit at which the signal is clipped, or None if it has none."""
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) < _MIN_LEVELS:
        return None
    increments, at_limit = np.abs(np.diff(y)), y == levels[-1]
    arrivals = increments[~at_limit[:-1] & at_limit[1:]]
    if not len(arrivals):
        return None
    is_abrupt = arrivals.mean() > _SATURATION_ARRIVAL_IN_INCREMENTS * increments[increments > 0].mean()
    counts_just_below = counts[1 - _MIN_LEVELS : -1]
    is_frequent = counts[-1] >= _SATURATION_COUNT_RATIO * counts_just_below.mean()
    return float(levels[-1]) if is_abrupt and is_frequent else None


# The characteristic frequency

# The frequency is read at the lag where the mean squared change reaches this share of the variance. For a
# sine, that is half a radian.
_VARIOGRAM_SHARE = 0.25
# That lag is sought by this factor at a time, which does not overshoot it by much.
_LAG_GROWTH_FACTOR = 1.5
# The motion counts as at least this share of a signal's variance, in case the noise was overestimated.
_MIN_MOTION_SHARE = 0.1


def _fastest_frequency(runs: list[_Series], noise: Array) -> float:
    """Return the characteristic frequency of the fastest signal, and at least one radian per longest run."""
    found = [1 / max(t[-1] - t[0] for _, t in runs)]
    for signal, own_noise in enumerate(noise):
        own_runs = [_without_missing(y, t, signal) for y, t in runs]
        if any(np.ptp(y) for y, _ in own_runs if len(y)):
            found.append(_characteristic_frequency(own_runs, own_noise))
    return float(max(found))


def _characteristic_frequency(runs: list[_Series], noise: float) -> float:
    """Return one signal's typical rate of change over its standard deviation. For a sine, that is ω.

    Changes over one reading are mostly noise, so the lag is lengthened until the signal's own change shows.
    """
    variance = np.concatenate([y for y, _ in runs]).var()
    motion_variance = max(variance - noise**2, _MIN_MOTION_SHARE * variance)
    lag, frequency = 1, 0.0
    while long_enough := [(y, t) for y, t in runs if len(y) > lag]:
        changes = np.concatenate([y[lag:] - y[:-lag] for y, _ in long_enough])
        mean_square = np.mean(changes**2) - 2 * noise**2
        duration = np.mean(np.concatenate([t[lag:] - t[:-lag] for _, t in long_enough]))
        frequency = float(np.sqrt(max(mean_square, 0.0) / motion_variance) / duration)
        if mean_square > _VARIOGRAM_SHARE * motion_variance:
            break
        lag = int(lag * _LAG_GROWTH_FACTOR) + 1
    return frequency


# Averaging

# A steady state of fewer readings is quick to fit as it is, and is not pooled into one sample.
_MIN_POOLED_READINGS = 1_000
# Each window in which a slow tail is sought is this multiple of the one before, and so has half its noise.
_WINDOW_GROWTH_FACTOR = 4
# At the start of a run, bins widen by one reading each time that this number of readings has passed.
_READINGS_PER_BIN_GROWTH = 8


def _readings_until_settled(y: Array, noise: float) -> int:
    """Return the number of readings after which the signal stays within its noise of its final value.

    A slow tail hides in the noise of single readings, so means over ever longer windows are tested too.
    """
    deviation = y - y[len(y) // 2 :].mean()
    resolution = RESOLUTION_SHARE * np.ptp(y)
    sums = np.concatenate([[0.0], np.cumsum(deviation)])
    settled_from, window = 0, 1
    while window * _WINDOW_GROWTH_FACTOR <= len(y):
        means = np.abs(sums[window:] - sums[:-window]) / window
        is_away = means > _CERTAIN_DEVIATIONS * noise / np.sqrt(window) + resolution
        if is_away.any():
            settled_from = max(settled_from, int(np.flatnonzero(is_away)[-1]) + window)
        window *= _WINDOW_GROWTH_FACTOR
    return settled_from


def _transient_length(y: Array, t: Array, noise: Array) -> int:
    """Return the number of readings before a run's steady state, or all if that is too short to pool.

    The transient is taken to last twice as long as it can be seen, since it goes on beneath the noise.
    """
    longest = 0
    for signal, own_noise in enumerate(noise):
        rows = np.flatnonzero(np.isfinite(y[:, signal]))
        values = y[rows, signal]
        length = max(2 * _readings_until_settled(values, own_noise), MIN_SAMPLES_TO_JUDGE)
        # A fast oscillation may be smaller than the noise and have no mean, but it adds to the variance.
        max_deviation = _STILL_IN_NOISE_DEVIATIONS * own_noise + RESOLUTION_SHARE * np.ptp(values)
        latest_start = len(rows) - _MIN_POOLED_READINGS
        while length < latest_start and values[length : 2 * length].std() > max_deviation:
            length *= 2
        longest = max(longest, rows[min(length, len(rows) - 1)])
    return len(t) if len(t) - longest < _MIN_POOLED_READINGS else int(longest)


def _averaged(
    y: Array, t: Array, transient_length: int, max_bin_width: int, frequency: float, noise: Array
) -> _PreparedRun:
    """Shorten a run: average its transient in bins, and pool the steady state after it into one sample."""
    step = np.median(np.diff(t[:transient_length]))
    bin_width = min(max_bin_width, int(TIME_RESOLUTION_IN_RADIANS / (frequency * step)))
    times, values, counts = bin_run(y[:transient_length], t[:transient_length], bin_width, noise)
    if len(steady := y[transient_length:]):
        # A steady state is the same at any later time, so one sample stands for all that follows.
        pooled_counts = np.isfinite(steady).sum(axis=0)
        one_interval_later = 2 * times[-1] - times[-2]
        times = np.append(times, one_interval_later)
        values = np.vstack([values, np.nansum(steady, axis=0) / np.maximum(pooled_counts, 1)])
        counts = np.vstack([counts, pooled_counts])
    return _PreparedRun(times, np.where(counts > 0, values, np.nan), counts)


def bin_run(y: Array, t: Array, width: int, noise: Array) -> _PreparedRun:
    """Average bins of up to `width` readings, which keeps their precision in far fewer samples.

    A bin's mean is corrected for slope and curvature, so that it stands for the value at its middle reading's
    time. Where that would still bias it by more than its noise, the middle reading is used alone.
    """
    present = np.isfinite(y)
    if width < 2 or len(t) < MIN_STRETCH_SAMPLES * width:
        return _PreparedRun(t, y, present.astype(float))
    firsts = _bin_starts(t, width)
    widths = np.diff(firsts, append=len(t))
    middles = firsts + widths // 2
    offsets = t - np.repeat(t[middles], widths)
    values, counts = y[middles].copy(), present[middles].astype(float)
    for signal in range(y.shape[1]):
        is_present = present[:, signal]
        count = np.add.reduceat(is_present.astype(float), firsts)
        filled = np.flatnonzero(count > 0)
        if len(filled) < _NEIGHBOURHOOD_IN_READINGS:
            # Too few bins hold a reading to show a curvature.
            continue
        mean, mean_offset, mean_square_offset = (
            np.add.reduceat(np.where(is_present, quantity, 0.0), firsts)[filled] / count[filled]
            for quantity in (y[:, signal], offsets, offsets**2)
        )
        centres = t[middles[filled]] + mean_offset
        slope = np.gradient(mean, centres, edge_order=2)
        curvature = np.gradient(slope, centres, edge_order=2)
        curvature_shift = curvature * (mean_square_offset - 2 * mean_offset**2) / 2
        # The next term of Taylor's series shows in how the correction bends from bin to bin.
        bias = 0.5 * np.abs(np.gradient(np.gradient(curvature_shift)))
        lacks_middle = counts[filled, signal] == 0
        use_mean = (bias < noise[signal] / np.sqrt(count[filled])) | lacks_middle
        values[filled[use_mean], signal] = (mean - slope * mean_offset - curvature_shift)[use_mean]
        counts[filled[use_mean], signal] = count[filled][use_mean]
    return _PreparedRun(t[middles], values, counts)


def _bin_starts(t: Array, width: int) -> Indices:
    """Return the first row of each bin.

    The bins grow from one reading, since runs often open with their fastest motion. No bin spans a gap.
    """
    starts = [0]
    while (early_width := 1 + starts[-1] // _READINGS_PER_BIN_GROWTH) < width:
        starts.append(starts[-1] + early_width)
    intervals = np.diff(t)
    gaps = np.flatnonzero(intervals > width * np.median(intervals)) + 1
    return np.union1d(np.concatenate([starts, np.arange(starts[-1], len(t), width)]), gaps).astype(int)
