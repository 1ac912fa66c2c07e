"""What one signal shows without a model: its noise, its spikes, its speed, and when it settles.

An increment is the change of the signal from one sample to the next.
"""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import median_filter

from ..core.checks import Array, Mask

Run = tuple[Array, Array]
"""The values of one run, and their times."""

RESOLUTION = 1e-7
"""No residual counts as less than this share of a signal's size, since the integrator errs by as much."""

SIGNIFICANT_DEVIATIONS = 4.0
"""A single change stands out from the noise at this number of standard deviations."""

MEDIAN_WINDOW_IN_SAMPLES = 21
"""The window of a running median that ignores a burst of up to ten wild samples."""

# The threshold where every sample is tested. Gaussian noise passes it less than once in 10⁸ samples.
_CERTAIN_DEVIATIONS = 6.0
# A spike must also exceed this multiple of the typical increment near it.
_SPIKE_HEIGHT_IN_INCREMENTS = 5.0
# Spikes hide each other, and distort the estimate of the noise, from this share of the samples on.
_FREQUENT_SPIKE_SHARE = 0.01
# A burst stands out by this multiple of the typical increment, plus this share of the signal's range.
_BURST_HEIGHT_IN_INCREMENTS = 25.0
_BURST_HEIGHT_IN_RANGES = 0.02
# The periodogram of fewer samples is too erratic to show a level.
_MIN_SPECTRUM_SAMPLES = 40
# The spectrum is cut into at most this number of bands, to find its quietest part.
_MAX_SPECTRUM_BANDS = 8
# A signal is quantised if it takes at least this number of values, but fewer than this share of its samples.
_MIN_QUANTISATION_LEVELS = 8
_MAX_DISTINCT_SHARE = 0.7
# The frequency is read at the lag where the mean squared change reaches this share of the variance. For a
# sine, that is half a radian.
_VARIOGRAM_SHARE = 0.25
# A saturated signal takes its extreme value this many times as often as the values next to it. It also
# arrives there with at least this share of its mean increment, unlike a signal that settles.
_SATURATION_COUNT_RATIO = 5.0
_SATURATION_ARRIVAL_IN_INCREMENTS = 0.2


def noise_level(runs: list[Run]) -> float:
    """Estimate the standard deviation of one sample's noise, from how far samples lie off a local cubic.

    An oscillation with only a few samples to a period lies off that cubic too. It leaves most of the spectrum
    alone, so the spectrum's median level is used where that is less than half as large.
    """
    from_roughness = _robust_deviation(np.concatenate([_roughness(y, t) for y, t in runs]))
    powers = [_periodogram(y) for y, _ in runs if len(y) >= _MIN_SPECTRUM_SAMPLES]
    if not powers:
        return from_roughness
    # White noise has exponentially distributed powers, whose median is log 2 times their mean.
    from_spectrum = float(np.sqrt(np.median(np.concatenate(powers)) / np.log(2)))
    return from_spectrum if from_spectrum < from_roughness / 2 else from_roughness


def noise_floor(y: Array) -> float:
    """Return the standard deviation of white noise that is as strong as the spectrum's quietest band."""
    if len(y) < _MIN_SPECTRUM_SAMPLES:
        return np.inf
    bands = np.array_split(_periodogram(y), min(_MAX_SPECTRUM_BANDS, len(y) // _MIN_SPECTRUM_SAMPLES))
    return float(np.sqrt(min(band.mean() for band in bands)))


def noise_between_spikes(runs: list[Run], quantum: float) -> float:
    """Estimate the noise as `noise_level` does, but without spikes that are frequent enough to pass for it.

    The noise is not known yet, so the spikes are sought with `quantum`, the step of the last digit, for it.
    """
    noise = noise_level(runs)
    kept = [~spikes(y, quantum) for y, _ in runs]
    if np.mean(np.concatenate(kept)) > 1 - _FREQUENT_SPIKE_SHARE:
        return noise
    between = noise_level([(y[rows], t[rows]) for (y, t), rows in zip(runs, kept, strict=True)])
    return between if between < noise / 2 else noise


def _robust_deviation(values: Array) -> float:
    """Return the root mean square of the values, without their outliers.

    The usual median of the absolute values would be zero for a quantised signal that seldom changes.
    """
    if not len(values):
        return 0.0
    size = np.abs(values)
    # Nine in ten Gaussian values lie within 1.645 standard deviations.
    kept = size[size <= SIGNIFICANT_DEVIATIONS * np.quantile(size, 0.9) / 1.645]
    return float(np.sqrt(np.mean(kept**2)))


def _periodogram(y: Array) -> Array:
    """Return the power at each frequency, under Hann's window. For white noise its mean is the variance."""
    window = np.hanning(len(y))
    return np.asarray(np.abs(rfft((y - y.mean()) * window)) ** 2 / (window @ window))


def _roughness(y: Array, t: Array) -> Array:
    """Return each inner sample's distance from the cubic through its four neighbours.

    The distances are scaled so that for white noise they have the noise's standard deviation.
    """
    if len(y) < 5:
        return np.zeros(0)
    # Of five samples in a row, number 2 is interpolated from the others by Lagrange's formula.
    shifted = [slice(k, len(y) - 4 + k) for k in range(5)]
    distance, noise_gain = y[shifted[2]].copy(), np.ones(len(y) - 4)
    for k in (0, 1, 3, 4):
        weight = np.ones(len(y) - 4)
        for other in {0, 1, 3, 4} - {k}:
            weight *= (t[shifted[2]] - t[shifted[other]]) / (t[shifted[k]] - t[shifted[other]])
        distance -= weight * y[shifted[k]]
        noise_gain += weight**2
    return distance / np.sqrt(noise_gain)


def spikes(y: Array, noise: float) -> Mask:
    """Mark the samples that jump away from their neighbours by far more than the signal moves there."""
    found = _isolated_spikes(y, noise)
    if found.mean() > _FREQUENT_SPIKE_SHARE:
        # Spikes that stand close together hide each other, so the remaining samples are searched again.
        found[~found] = spikes(y[~found], noise) | _bursts(y[~found], noise, 0.0)
    return found


def _isolated_spikes(y: Array, noise: float) -> Mask:
    """Mark single spikes, and flat bursts, by their distance from a running median."""
    if len(y) < 9:
        return np.zeros(len(y), dtype=bool)
    noise_margin = _CERTAIN_DEVIATIONS * noise
    height = np.abs(y - median_filter(y, 5, mode="nearest"))
    increments = np.abs(np.diff(y, append=y[-2]))
    typical_increment = median_filter(increments, 11, mode="mirror")
    found = height > noise_margin + _SPIKE_HEIGHT_IN_INCREMENTS * typical_increment
    # A fast transient has large increments of its own, which keep it from counting as a burst.
    found |= _bursts(y, noise, median_filter(increments, 5, mode="mirror"))
    # An end has neighbours on one side only, so a spike there must be twice as high.
    for end, inward in ((0, slice(1, 5)), (-1, slice(-2, -6, -1))):
        neighbours = y[inward]
        motion_margin = 2 * _SPIKE_HEIGHT_IN_INCREMENTS * np.abs(np.diff(neighbours)).max()
        found[end] = abs(y[end] - neighbours[0]) > noise_margin + motion_margin
    return found


def _bursts(y: Array, noise: float, min_increment: Array | float) -> Mask:
    """Mark short stretches that lie far from all around them, such as a logger's error code."""
    increments = np.abs(np.diff(y, append=y[-2]))
    typical = np.maximum(min_increment, median_filter(increments, MEDIAN_WINDOW_IN_SAMPLES, mode="mirror"))
    trend = median_filter(y, MEDIAN_WINDOW_IN_SAMPLES, mode="nearest")
    margin = _BURST_HEIGHT_IN_INCREMENTS * (noise + typical) + _BURST_HEIGHT_IN_RANGES * np.ptp(trend)
    return np.abs(y - trend) > margin


def quantisation_step(y: Array) -> float:
    """Return the step to which the values were rounded, or 0 if they show none."""
    levels = np.unique(y)
    is_quantised = _MIN_QUANTISATION_LEVELS <= len(levels) < _MAX_DISTINCT_SHARE * len(y)
    return float(np.diff(levels).min()) if is_quantised else 0.0


def settling_index(y: Array, noise: float) -> int:
    """Return the number of samples after which the signal stays within its noise of its final value.

    A slow tail hides in the noise of single samples, so means over 4, 16, 64, … samples are tested too.
    """
    deviation = y - y[len(y) // 2 :].mean()
    floor = RESOLUTION * np.ptp(y)
    sums = np.concatenate([[0.0], np.cumsum(deviation)])
    last, width = 0, 1
    while width <= len(y) // 4:
        means = np.abs(sums[width:] - sums[:-width]) / width
        is_away = means > _CERTAIN_DEVIATIONS * noise / np.sqrt(width) + floor
        if is_away.any():
            last = max(last, int(np.flatnonzero(is_away)[-1]) + width)
        width *= 4
    return last


def characteristic_frequency(runs: list[Run], noise: float) -> float:
    """Return the signal's typical rate of change over its standard deviation. For a sine, that is ω.

    Changes over one sample are mostly noise, so the lag is lengthened until the signal's own change shows.
    """
    variance = np.concatenate([y for y, _ in runs]).var()
    signal_variance = max(variance - noise**2, 0.1 * variance)
    lag, rate = 1, 0.0
    while usable := [(y, t) for y, t in runs if len(y) > lag]:
        changes = np.concatenate([y[lag:] - y[:-lag] for y, _ in usable])
        mean_square = np.mean(changes**2) - 2 * noise**2
        duration = np.mean(np.concatenate([t[lag:] - t[:-lag] for _, t in usable]))
        rate = float(np.sqrt(max(mean_square, 0.0) / signal_variance) / duration)
        if mean_square > _VARIOGRAM_SHARE * signal_variance:
            break
        lag = int(lag * 1.5) + 1
    return rate


def upper_limit(y: Array) -> float | None:
    """Return the value at which the signal saturates, or None if it does not."""
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) < _MIN_QUANTISATION_LEVELS:
        return None
    increments, at_limit = np.abs(np.diff(y)), y == levels[-1]
    arrivals = increments[~at_limit[:-1] & at_limit[1:]]
    if not len(arrivals):
        return None
    is_abrupt = arrivals.mean() > _SATURATION_ARRIVAL_IN_INCREMENTS * increments[increments > 0].mean()
    counts_just_below = counts[1 - _MIN_QUANTISATION_LEVELS : -1]
    is_frequent = counts[-1] >= _SATURATION_COUNT_RATIO * counts_just_below.mean()
    return float(levels[-1]) if is_abrupt and is_frequent else None
