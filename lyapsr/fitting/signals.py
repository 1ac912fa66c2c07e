"""What one signal shows without a model: its noise, spikes, characteristic frequency and settling."""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import median_filter

from ..core.checks import Array, Mask

Run = tuple[Array, Array]
"""Values, and their times."""

# No residual counts as smaller than this share of a state's range: past it lies integration error.
RESOLUTION = 1e-7
SIGNIFICANT_DEVIATIONS = 4.0
"""A change stands out from the noise at this number of its standard deviations."""

# Gaussian noise passes this number of deviations less than once in a hundred million samples.
_CERTAIN_IN_DEVIATIONS = 6.0
# A spike must also exceed this number of the signal's own steps. At a run's end, it has one neighbour only.
_SPIKE_HEIGHT_IN_STEPS = 5.0
_END_SPIKE_HEIGHT_IN_STEPS = 10.0
# Spikes are frequent from this share of the samples on.
_FREQUENT_SPIKES = 0.01
# A median over this window ignores a burst of up to ten samples.
_BURST_WINDOW = 21
# A burst stands out by this number of steps, and by this share of the signal's range.
_BURST_HEIGHT_IN_STEPS = 25.0
_BURST_HEIGHT_IN_RANGES = 0.02
# A spectrum of fewer samples has no median to speak of.
_SAMPLES_FOR_SPECTRUM = 40
# The quietest part of a spectrum is one of at most this number of bands.
_BANDS = 8
# Values are quantised if they take at least this number of levels, and fewer than this share of them differ.
_LEAST_LEVELS = 8
_DISTINCT_SHARE = 0.7
# The frequency is read at the lag where the mean squared change is this share of the variance: half a radian.
_CHANGE_SHARE = 0.25
# A signal is at a limit if it takes that value this many times as often as the values next to it, and if it
# arrives there with at least this share of its usual step.
_LIMIT_IN_USUAL_COUNTS = 5.0
_ARRIVAL_IN_USUAL_STEPS = 0.2


def robust_deviation(values: Array) -> float:
    """The standard deviation about zero, deaf to a few outliers but not fooled by quantised values."""
    if not len(values):
        return 0.0
    size = np.abs(values)
    # Nine in ten Gaussian values lie within 1.645 deviations. Those beyond four are left out.
    kept = size[size <= 4 * np.quantile(size, 0.9) / 1.645]
    return float(np.sqrt(np.mean(kept**2)))


def noise_level(runs: list[Run]) -> float:
    """The standard deviation of one sample's noise."""
    rough = robust_deviation(np.concatenate([_roughness(y, t) for y, t in runs]))
    # A swing of only a few samples looks rough too, but it leaves most of the spectrum alone.
    powers = []
    for y, _ in runs:
        if len(y) >= _SAMPLES_FOR_SPECTRUM:
            window = np.hanning(len(y))
            powers.append(np.abs(rfft((y - y.mean()) * window)) ** 2 / (window @ window))
    # White noise has exponentially distributed powers, whose median is log 2 times their mean.
    floor = float(np.sqrt(np.median(np.concatenate(powers)) / np.log(2))) if powers else rough
    return floor if floor < 0.5 * rough else rough


def noise_floor(y: Array) -> float:
    """The deviation of white noise that is as strong as the quietest part of the spectrum."""
    if len(y) < _SAMPLES_FOR_SPECTRUM:
        return np.inf
    window = np.hanning(len(y))
    powers = np.abs(rfft((y - y.mean()) * window)) ** 2 / (window @ window)
    bands = np.array_split(powers, min(_BANDS, len(y) // _SAMPLES_FOR_SPECTRUM))
    return float(np.sqrt(min(band.mean() for band in bands)))


def _roughness(y: Array, t: Array) -> Array:
    """Each inner sample's distance from the cubic through its four neighbours, scaled to equal the noise."""
    if len(y) < 5:
        return np.zeros(0)
    shifted = [slice(k, len(y) - 4 + k) for k in range(5)]
    total, norm = y[shifted[2]].copy(), np.ones(len(y) - 4)
    for k in (0, 1, 3, 4):
        weight = np.ones(len(y) - 4)
        for other in {0, 1, 3, 4} - {k}:
            weight *= (t[shifted[2]] - t[shifted[other]]) / (t[shifted[k]] - t[shifted[other]])
        total -= weight * y[shifted[k]]
        norm += weight**2
    return total / np.sqrt(norm)


def noise_between_spikes(runs: list[Run], quantum: float) -> float:
    """As `noise_level`, also where spikes are so frequent that they would pass for the noise."""
    noise = noise_level(runs)
    kept = [~spikes(y, quantum) for y, _ in runs]
    if np.mean(np.concatenate(kept)) > 1 - _FREQUENT_SPIKES:
        return noise
    between = noise_level([(y[rows], t[rows]) for (y, t), rows in zip(runs, kept, strict=True)])
    return between if between < noise / 2 else noise


def spikes(y: Array, noise: float) -> Mask:
    """Samples that jump away from their neighbours by far more than the signal moves there."""
    found = _plain_spikes(y, noise)
    if found.mean() > _FREQUENT_SPIKES:
        # Spikes that stand close together hide each other, and pass for fast motion in a short window.
        found[~found] = spikes(y[~found], noise) | _bursts(y[~found], noise, 0.0)
    return found


def _bursts(y: Array, noise: float, least_step: Array | float) -> Mask:
    """Samples that are far from all around them, such as a logger's error code."""
    steps = np.maximum(
        least_step, median_filter(np.abs(np.diff(y, append=y[-2])), _BURST_WINDOW, mode="mirror")
    )
    trend = median_filter(y, _BURST_WINDOW, mode="nearest")
    return np.abs(y - trend) > _BURST_HEIGHT_IN_STEPS * (noise + steps) + _BURST_HEIGHT_IN_RANGES * np.ptp(
        trend
    )


def _plain_spikes(y: Array, noise: float) -> Mask:
    if len(y) < 9:
        return np.zeros(len(y), dtype=bool)
    jump = np.abs(y - median_filter(y, 5, mode="nearest"))
    steps = np.abs(np.diff(y, append=y[-2]))
    found = jump > _CERTAIN_IN_DEVIATIONS * noise + _SPIKE_HEIGHT_IN_STEPS * median_filter(
        steps, 11, mode="mirror"
    )
    # A burst is flat within, which a fast transient is not.
    found |= _bursts(y, noise, median_filter(steps, 5, mode="mirror"))
    # An end has neighbours on one side only, where a fast transient looks like a spike too.
    for end, inward in ((0, slice(1, 5)), (-1, slice(-2, -6, -1))):
        near = y[inward]
        found[end] = (
            abs(y[end] - near[0])
            > _CERTAIN_IN_DEVIATIONS * noise + _END_SPIKE_HEIGHT_IN_STEPS * np.abs(np.diff(near)).max()
        )
    return found


def quantisation_step(y: Array) -> float:
    """The step to which the values were rounded, or 0 if they show none."""
    levels = np.unique(y)
    return float(np.diff(levels).min()) if _LEAST_LEVELS <= len(levels) < _DISTINCT_SHARE * len(y) else 0.0


def settling_index(y: Array, noise: float) -> int:
    """How many samples pass before the signal, averaged over any length, is within noise of its end."""
    deviation = y - y[len(y) // 2 :].mean()
    floor = RESOLUTION * np.ptp(y)
    sums = np.concatenate([[0.0], np.cumsum(deviation)])
    last, width = 0, 1
    while width <= len(y) // 4:
        away = (
            np.abs(sums[width:] - sums[:-width]) / width
            > _CERTAIN_IN_DEVIATIONS * noise / np.sqrt(width) + floor
        )
        if away.any():
            last = max(last, int(np.flatnonzero(away)[-1]) + width)
        width *= 4
    return last


def characteristic_frequency(runs: list[Run], noise: float) -> float:
    """A typical rate of change over the signal's deviation, from its variogram. For a sine, it is ω."""
    variance = np.concatenate([y for y, _ in runs]).var()
    signal = max(variance - noise**2, 0.1 * variance)
    lag, rate = 1, 0.0
    while usable := [(y, t) for y, t in runs if len(y) > lag]:
        change = np.mean(np.concatenate([y[lag:] - y[:-lag] for y, _ in usable]) ** 2) - 2 * noise**2
        span = np.mean(np.concatenate([t[lag:] - t[:-lag] for _, t in usable]))
        rate = float(np.sqrt(max(change, 0.0) / signal) / span)
        if change > _CHANGE_SHARE * signal:
            break
        lag = int(lag * 1.5) + 1
    return rate


def upper_limit(y: Array) -> float | None:
    """The value at which the signal is cut off: it arrives there abruptly, and stays unusually often."""
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) < _LEAST_LEVELS:
        return None
    steps, at_limit = np.abs(np.diff(y)), y == levels[-1]
    arrivals = steps[~at_limit[:-1] & at_limit[1:]]
    is_abrupt = len(arrivals) and arrivals.mean() > _ARRIVAL_IN_USUAL_STEPS * steps[steps > 0].mean()
    is_frequent = counts[-1] >= _LIMIT_IN_USUAL_COUNTS * counts[1 - _LEAST_LEVELS : -1].mean()
    return float(levels[-1]) if is_abrupt and is_frequent else None
