"""The data that are fitted: all runs as one table, with what they show before there is a model.

The record's characteristic `frequency` is in radians per unit of time. Times are often given in radians,
which means multiplied by it, so that one radian is about the plant's time constant. Sizes are given in
scales, where a signal's scale is half of its range. That makes the fit independent of the units.

What one signal shows without a model: its noise, its spikes, its speed, and when it settles.

An increment is the change of the signal from one sample to the next.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import median_filter

from ..core.checks import Array, Indices, Mask
from ..core.data import NO_INPUTS, Inputs

Run = tuple[Array, Array]
"""The values of one run, and their times."""

RESOLUTION_SHARE = 1e-7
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
    kept = [~find_spikes(y, quantum) for y, _ in runs]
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


def find_spikes(y: Array, noise: float) -> Mask:
    """Mark the samples that jump away from their neighbours by far more than the signal moves there."""
    found = _isolated_spikes(y, noise)
    if found.mean() > _FREQUENT_SPIKE_SHARE:
        # Spikes that stand close together hide each other, so the remaining samples are searched again.
        found[~found] = find_spikes(y[~found], noise) | _bursts(y[~found], noise, 0.0)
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
    floor = RESOLUTION_SHARE * np.ptp(y)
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


def saturation_level(y: Array) -> float | None:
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


MAX_SEARCH_SAMPLES = 3_000
"""The search over structures looks at an excerpt of at most this number of samples."""

MIN_STRETCH_SAMPLES = 12
"""Fewer samples in a row do not describe a motion."""

TIME_RESOLUTION_IN_RADIANS = 0.15
"""Within this time the motion is a parabola, so the record need not be looked at more finely."""

VISIBLE_SHARE = 0.01
"""An error below this share of a signal's standard deviation does not show in a plot."""

OBVIOUS_ERROR_SHARE = 0.03
"""A systematic error of this share of a signal's standard deviation is plain to see, even in much noise."""

# Thinning leaves at most this time between two samples. A driven record needs them closer, since its inputs
# are thinned too.
_MAX_STEP_IN_RADIANS = 1.0
_MAX_DRIVEN_STEP_IN_RADIANS = 0.3
# An excerpt keeps at least this number of runs, or of stretches of a driven record.
_MIN_EXCERPT_SEGMENTS = 4
# A longer interval between two samples is a gap in the log.
_MIN_GAP_IN_STEPS = 4.0
# No short equation is exact, so with enough samples every term would be significant. A record therefore
# counts for at most this number of samples (Miller and Dunson's coarsened posterior). A term must then remove
# about a hundredth of the prediction errors' variance.
_MAX_EFFECTIVE_SAMPLES = 1_000


@dataclass(frozen=True, eq=False)
class Record:
    """The samples of all runs, one after the other, and how they are to be weighed in a fit.

    A sample is a time with a value for each signal. A value may be the mean of several logged readings.
    A segment is a stretch of samples with an initial state of its own. The segments are the runs, except in
    an excerpt, which may take several from one run.
    """

    t: Array
    y: Array  # (samples, signals)
    reading_counts: Array  # (samples, signals): the readings behind each value, and 0 where it is missing
    smooth: Array  # (samples, signals): y with less noise, and with its missing values filled in
    run: Indices  # the number of each sample's run
    starts_segment: Mask  # whether a segment begins at the sample
    y_scale: Array  # (signals,): half of each one's range
    noise: Array  # (signals,): the standard deviation of one reading, estimated without a model
    quantum: Array  # (signals,): the step to which the readings were rounded, or 0
    frequency: float  # how fast the signals typically move, in radians per unit of time
    reaches_zero: Mask  # (signals,): whether it does so anywhere, also outside an excerpt
    spike_count: int = 0  # the number of wild readings that were dropped before any fit
    inputs: Callable[[str], Inputs] = field(default=lambda hold: NO_INPUTS)  # the inputs, under a given hold
    holds: tuple[str, ...] = ("",)  # how the inputs may behave between samples, the likeliest first
    u_mean: Array = field(default_factory=lambda: np.empty(0))
    input_levels: tuple[int, ...] = ()  # the number of different values that each input takes
    left_out_count: int = 0  # the number of samples that were cut off because the motion was not free there
    left_out_cost: float = 0.0  # their -2 log-likelihood, without a plant
    max_effective_samples: float = _MAX_EFFECTIVE_SAMPLES
    uses_output_error: bool = False  # whether it is fitted by plain simulations, which no filter corrects
    added_noise: Array | None = None  # (signals,): the standard deviation that `with_added_noise` sets

    @property
    def is_driven(self) -> bool:
        """Whether the record has inputs. Otherwise it is a free response."""
        return bool(len(self.u_mean))

    @property
    def has_added_noise(self) -> bool:
        return self.added_noise is not None

    @property
    def signal_count(self) -> int:
        return self.y.shape[1]

    @property
    def rounding_variance(self) -> Array:
        """`(signals,)`: the variance of a rounding error that is spread evenly over one quantum."""
        return self.quantum**2 / 12

    @property
    def total_samples(self) -> int:
        """The number of samples, with those that were cut off."""
        return len(self.t) + self.left_out_count

    @cached_property
    def input_times(self) -> Array:
        """The samples' times on the inputs' own time axis, on which the runs follow each other."""
        return np.array(self.inputs(self.holds[0]).common_time(self.t, self.run))

    @cached_property
    def intervals(self) -> Array:
        """The time since the sample before. At the first sample of a segment it is the usual step."""
        return np.where(self.starts_segment, self.step, np.diff(self.t, prepend=0.0))

    @cached_property
    def step(self) -> float:
        """The usual time between two samples."""
        return float(np.median(np.diff(self.t)[~self.starts_segment[1:]]))

    @cached_property
    def duration(self) -> float:
        """The duration of the longest segment."""
        return float(self.elapsed.max())

    @cached_property
    def elapsed(self) -> Array:
        """For each sample, the time since its segment began."""
        return self.t - self.t[self.starts_segment][np.cumsum(self.starts_segment) - 1]

    @cached_property
    def segments(self) -> list[slice]:
        """The rows of each segment."""
        firsts = np.flatnonzero(self.starts_segment).tolist()
        return [slice(first, end) for first, end in zip(firsts, [*firsts[1:], len(self.t)], strict=True)]

    @property
    def longest_segment(self) -> slice:
        """The rows of the segment that has the most samples."""
        return max(self.segments, key=lambda rows: rows.stop - rows.start)

    @cached_property
    def runs(self) -> list[Indices]:
        """The rows of each run."""
        return np.split(np.arange(len(self.t)), np.flatnonzero(np.diff(self.run)) + 1)

    @cached_property
    def follows_gap(self) -> Mask:
        """For each sample, whether the logger lost some rows just before it."""
        return self.intervals > _MIN_GAP_IN_STEPS * self.step

    @cached_property
    def is_frozen(self) -> Mask:
        """`(samples, signals)`: where a run ends on one repeated value, as an encoder at rest does.

        Such values say where the motion stops, but nothing about the noise.
        """
        frozen = np.zeros(self.y.shape, dtype=bool)
        for rows in self.runs:
            repeats = np.abs(self.y[rows] - self.y[rows[-1]]) <= 1e-12 * self.y_scale
            frozen[rows[1:]] = np.logical_and.accumulate(repeats[::-1])[::-1][:-1]
        return frozen

    @cached_property
    def slopes(self) -> Array:
        """`(samples, signals)`: the rates of the smoothed signals."""
        slopes = np.zeros_like(self.smooth)
        for rows in self.segments:
            if rows.stop - rows.start > 1:
                slopes[rows] = np.gradient(self.smooth[rows], self.t[rows], axis=0)
        return slopes

    @cached_property
    def remaining_motion(self) -> Array:
        """For each sample, the largest share of its range that a signal still covers before the run ends."""
        ranges = np.empty(self.y.shape)
        for rows in self.runs:
            backwards = self.smooth[rows[::-1]]
            ranges[rows[::-1]] = np.maximum.accumulate(backwards) - np.minimum.accumulate(backwards)
        return (ranges / (2 * self.y_scale)).max(axis=1)

    @cached_property
    def added_variance(self) -> Array:
        """`(samples, signals)`: the variance of white noise that the likelihood adds to the record's own."""
        variance = (RESOLUTION_SHARE * self.y_scale) ** 2
        if self.added_noise is not None:
            variance = variance + self.added_noise**2
        return np.tile(variance, (len(self.t), 1))

    def fixed_variances(self) -> Array:
        """Return `(samples, signals)` variances of the white noise that is not fitted.

        That is the added noise, and for a frozen value also the uncertainty of its last digit.
        """
        return self.added_variance + self.is_frozen * np.maximum(self.noise**2, self.rounding_variance)

    def with_added_noise(self) -> "Record":
        """Return the record with just visible noise assumed on each signal that has almost none.

        In a very exact record, errors that no plot would show would decide the terms. The values stay as they
        are: only the likelihood treats them as noisier. A record that is noisy already is returned itself.
        """
        visible = VISIBLE_SHARE * self.y.std(axis=0)
        own = self.noise / np.sqrt(np.maximum(np.median(self.reading_counts, axis=0), 1))
        floors = np.array([noise_floor(signal) for signal in self.y[self.longest_segment].T])
        # By chance, the quietest band of a few hundred samples of white noise has about half of its level.
        is_exact = np.minimum(own, 2 * floors) < visible / 2
        return replace(self, added_noise=visible * is_exact) if is_exact.any() else self

    def input_values(self, delays: Array) -> Array:
        """Return the delayed inputs as `(samples, inputs)`, averaged over a step since they may jump."""
        inputs = self.inputs(self.holds[0]).delayed(delays)
        return inputs.means(self.input_times - self.step / 2, self.input_times + self.step / 2).T

    def restricted_to(self, rows: Indices) -> "Record":
        """Return the record of these rows alone."""
        segment = np.cumsum(self.starts_segment)[rows]
        columns = {name: getattr(self, name)[rows] for name in ("t", "y", "reading_counts", "smooth", "run")}
        return replace(self, starts_segment=np.diff(segment, prepend=0) > 0, **columns)

    def excerpt(self, max_samples: int) -> "Record":
        """Return about `max_samples` at most: by thinning, and if need be from a few runs or stretches."""
        if len(self.t) <= max_samples:
            return self
        thin = self.thinned(int(np.ceil(len(self.t) / max_samples)))
        if len(thin.t) <= max_samples + len(thin.runs):
            return thin
        if self.is_driven:
            return thin._informative_stretches(max_samples // _MIN_EXCERPT_SEGMENTS)
        return thin.restricted_to(thin.opening_rows(max_samples))

    def thinned(self, max_stride: int) -> "Record":
        """Return one sample in every `max_stride`, or more if it takes more to resolve the motion."""
        max_step = _MAX_DRIVEN_STEP_IN_RADIANS if self.is_driven else _MAX_STEP_IN_RADIANS
        stride = int(min(max_stride, max_step / (self.frequency * self.step)))
        if stride < 2:
            return self
        # The last sample of a run may stand for a long steady state, so it is always kept.
        thin = self.restricted_to(
            np.concatenate([np.append(rows[:-1:stride], rows[-1]) for rows in self.runs])
        )
        if not self.is_driven:
            return thin
        return replace(thin, inputs=cache(lambda hold: self.inputs(hold).coarsened(thin.input_times)))

    def opening_rows(self, max_samples: int) -> Indices:
        """Return at most `max_samples` rows, from the beginnings of evenly chosen runs."""
        runs = self.runs
        runs_that_fit = len(runs) * max_samples // len(self.t)
        run_count = max(min(len(runs), _MIN_EXCERPT_SEGMENTS), runs_that_fit)
        chosen = np.unique(np.linspace(0, len(runs) - 1, run_count).round().astype(int))
        return np.concatenate([runs[i][: max_samples // len(chosen)] for i in chosen])

    def _informative_stretches(self, length: int) -> "Record":
        """Return a few blocks of `length` samples, each as a segment unless it continues the one before.

        The first block is always taken. Then come those with the first signal's extremes, where nonlinear
        terms show best, and then evenly spaced ones from the end backwards.
        """
        first_rows = np.arange(0, len(self.t) - length + 1, length)
        last_block = len(first_rows) - 1
        extremes = np.array([self.smooth[:, 0].argmax(), self.smooth[:, 0].argmin()]) // length
        evenly = np.linspace(0, last_block, _MIN_EXCERPT_SEGMENTS).round().astype(int)
        blocks = list(dict.fromkeys([0, *extremes.clip(0, last_block), *evenly[::-1]]))
        rows = (np.sort(first_rows[blocks[:_MIN_EXCERPT_SEGMENTS]])[:, None] + np.arange(length)).ravel()
        starts_segment = self.starts_segment.copy()
        starts_segment[rows[np.diff(rows, prepend=-2) > 1]] = True
        return replace(self, starts_segment=starts_segment).restricted_to(rows)
