"""The data that are fitted: all runs as one table, with their noise, their range and their speed.

Two units make a fit independent of those of the data, and are used throughout `fitting`:

- A signal's or a state's *scale* is half of its range.
- A time *in radians* is a time multiplied by the record's characteristic `frequency`. One radian is about the
  plant's time constant.

`preprocessing.py` makes a `Record` from the user's data.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ..core.checks import Array, Indices, Mask
from ..core.data import NO_INPUTS, Inputs
from ..core.tolerances import LAST_DIGITS_ERROR

RESOLUTION_SHARE = 1e-7
"""No residual counts as less than this share of a signal's scale, since the integrator errs by as much."""

VISIBLE_SHARE = 0.01
"""An error below this share of a signal's standard deviation does not show in a plot."""

OBVIOUS_ERROR_SHARE = 0.03
"""A systematic error of this share of a signal's standard deviation is plain to see, even in much noise."""

SIGNIFICANT_DEVIATIONS = 4.0
"""A single change stands out from the noise at this number of standard deviations."""

TIME_RESOLUTION_IN_RADIANS = 0.15
"""Within this time the motion is a parabola, so the record need not be looked at more finely."""

MAX_DECAY_RATE_PER_STEP = 2.0
"""What decays faster than this is over between two samples, so the record cannot show its decay rate."""

MEDIAN_WINDOW_IN_SAMPLES = 21
"""The window of a running median that ignores a burst of up to ten wild samples."""

MIN_STRETCH_SAMPLES = 12
"""Fewer samples in a row do not describe a motion."""

MIN_SAMPLES_TO_JUDGE = 50
"""The statistics of fewer samples are too erratic to tell an effect from noise."""

MIN_VALUES_PER_COEFFICIENT = 3
"""A regression needs this number of values for each of its coefficients, or it would fit the noise."""

MAX_SEARCH_SAMPLES = 3_000
"""The search over structures makes hundreds of fits, so it looks at no more than this number of samples."""

# Thinning leaves at most this time between two samples, so that they still resolve the motion.
_MAX_STEP_IN_RADIANS = 1.0
# A driven record needs its samples closer, since its inputs are thinned too.
_MAX_DRIVEN_STEP_IN_RADIANS = 0.3
# An excerpt keeps at least this number of runs, or of stretches of a driven record, so that it stays varied.
_MIN_EXCERPT_SEGMENTS = 4
# A longer interval between two samples is no jitter of the clock, but a gap in the log.
_MIN_GAP_IN_STEPS = 4
# No short equation is exact, so with enough samples every term would be significant. A record therefore
# counts for at most this number of samples (Miller and Dunson's coarsened posterior). A term must then remove
# about a hundredth of the prediction errors' variance.
_MAX_EFFECTIVE_SAMPLES = 1_000


@dataclass(frozen=True, eq=False)
class Record:
    """The samples of all runs, one after the other, and how they are to be weighed in a fit.

    A sample is a time with a value for each signal. A value may be the mean of several logged readings.
    A segment is a stretch of samples with an initial state of its own. The segments are the runs, except in
    an excerpt, which may take several from one run. A hold says how the inputs behave between samples.
    """

    t: Array
    y: Array  # (samples, signals)
    reading_counts: Array  # (samples, signals): the readings behind each value, and 0 where it is missing
    smooth: Array  # (samples, signals): y with less noise, and with its missing values filled in
    run: Indices  # the number of each sample's run
    starts_segment: Mask  # whether a segment begins at the sample
    y_scale: Array  # (signals,): half of each one's range
    noise: Array  # (signals,): the standard deviation of one reading, estimated without a model
    quantum: Array  # (signals,): the readings were rounded to multiples of this, or it is 0
    frequency: float  # how fast the signals typically move, in radians per unit of time
    reaches_zero: Mask  # (signals,): whether it does so anywhere, also outside an excerpt
    spike_count: int = 0  # the number of wild readings that were dropped before any fit
    inputs: Callable[[str], Inputs] = field(default=lambda hold: NO_INPUTS)  # the inputs, under a given hold
    holds: tuple[str, ...] = ("",)  # the holds that the inputs may have, the likeliest first
    u_mean: Array = field(default_factory=lambda: np.empty(0))
    input_levels: tuple[int, ...] = ()  # the number of different values that each input takes
    left_out_count: int = 0  # the number of samples that were cut off because the plant was pushed or braked
    left_out_cost: float = 0.0  # -2 log-likelihood of those samples, without a model of the plant
    max_effective_samples: float = _MAX_EFFECTIVE_SAMPLES
    uses_output_error: bool = False  # whether it is fitted by plain simulations, which no filter corrects
    # (signals,): the standard deviation of noise that the likelihood assumes on top of a very exact record's
    # own, so that errors which no plot would show do not decide the terms
    added_noise: Array | None = None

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
    def total_samples(self) -> int:
        """The number of samples, with those that were cut off."""
        return len(self.t) + self.left_out_count

    # Times

    @cached_property
    def step(self) -> float:
        """The usual time between two samples."""
        return float(np.median(np.diff(self.t)[~self.starts_segment[1:]]))

    @cached_property
    def intervals(self) -> Array:
        """The time since the sample before. At the first sample of a segment it is the usual step."""
        return np.where(self.starts_segment, self.step, np.diff(self.t, prepend=0.0))

    @property
    def segment_of_sample(self) -> Indices:
        """For each sample, the number of its segment, counted from 0."""
        return np.cumsum(self.starts_segment) - 1

    @cached_property
    def elapsed(self) -> Array:
        """For each sample, the time since its segment began."""
        start_times = self.t[self.starts_segment]
        return self.t - start_times[self.segment_of_sample]

    @cached_property
    def duration(self) -> float:
        """The duration of the longest segment."""
        return float(self.elapsed.max())

    @cached_property
    def input_times(self) -> Array:
        """The samples' times on the inputs' own time axis, on which the runs follow each other."""
        return np.array(self.inputs(self.holds[0]).common_time(self.t, self.run))

    @cached_property
    def follows_gap(self) -> Mask:
        """For each sample, whether the logger lost some rows just before it."""
        return self.intervals > _MIN_GAP_IN_STEPS * self.step

    def even_interval_count(self, t: Array) -> int:
        """Return the number of even intervals, of about the usual step, to which these times are resampled.

        The count is capped at the most that times without a gap can need, so that a long gap cannot swell it.
        """
        return min(round((t[-1] - t[0]) / self.step), _MIN_GAP_IN_STEPS * len(t))

    # Runs and segments

    @cached_property
    def runs(self) -> list[Indices]:
        """The rows of each run."""
        return np.split(np.arange(len(self.t)), np.flatnonzero(np.diff(self.run)) + 1)

    @cached_property
    def segments(self) -> list[slice]:
        """The rows of each segment."""
        firsts = np.flatnonzero(self.starts_segment).tolist()
        return [slice(first, end) for first, end in zip(firsts, [*firsts[1:], len(self.t)], strict=True)]

    @property
    def longest_segment(self) -> slice:
        """The rows of the segment that has the most samples."""
        return max(self.segments, key=lambda rows: rows.stop - rows.start)

    # The signals and the inputs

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
        """For each sample, the largest share of its range that a signal still covers before the run ends.

        It falls from 1 to 0 as a free response dies down, and gives that shape to noise that fades with it.
        """
        ranges = np.empty(self.y.shape)
        for rows in self.runs:
            backwards = self.smooth[rows[::-1]]
            ranges[rows[::-1]] = np.maximum.accumulate(backwards) - np.minimum.accumulate(backwards)
        return (ranges / (2 * self.y_scale)).max(axis=1)

    def input_values(self, delays: Array) -> Array:
        """Return the delayed inputs as `(samples, inputs)`, averaged over a step since they may jump."""
        inputs = self.inputs(self.holds[0]).delayed(delays)
        return inputs.means(self.input_times - self.step / 2, self.input_times + self.step / 2).T

    # The noise that is not fitted

    @property
    def rounding_variance(self) -> Array:
        """`(signals,)`: the variance of a rounding error that is spread evenly over one quantum."""
        return self.quantum**2 / 12

    @cached_property
    def is_frozen(self) -> Mask:
        """`(samples, signals)`: where a run ends on one repeated value, as an encoder at rest does.

        Such values say where the motion stops, but nothing about the noise.
        """
        frozen = np.zeros(self.y.shape, dtype=bool)
        for rows in self.runs:
            equals_last = np.abs(self.y[rows] - self.y[rows[-1]]) <= LAST_DIGITS_ERROR * self.y_scale
            stays_to_the_end = np.logical_and.accumulate(equals_last[::-1])[::-1]
            # The first of the repeated values is a reading like any other.
            frozen[rows[1:]] = stays_to_the_end[:-1]
        return frozen

    @cached_property
    def added_variance(self) -> Array:
        """`(samples, signals)`: the variance of white noise that the likelihood adds to the record's own.

        It is never zero, so that even exact data have a finite likelihood.
        """
        variance = (RESOLUTION_SHARE * self.y_scale) ** 2
        if self.added_noise is not None:
            variance = variance + self.added_noise**2
        return np.tile(variance, (len(self.t), 1))

    def fixed_variances(self) -> Array:
        """Return `(samples, signals)` variances of the white noise that is not fitted.

        That is the added noise, and for a frozen value also the uncertainty of its last digit.
        """
        return self.added_variance + self.is_frozen * np.maximum(self.noise**2, self.rounding_variance)

    # Parts of the record

    def restricted_to(self, rows: Indices) -> "Record":
        """Return the record of these rows alone. Its scales, noise and frequency stay those of the whole."""
        segment = self.segment_of_sample[rows]
        columns = {name: getattr(self, name)[rows] for name in ("t", "y", "reading_counts", "smooth", "run")}
        return replace(self, starts_segment=np.diff(segment, prepend=-1) > 0, **columns)

    def excerpt(self, max_samples: int) -> "Record":
        """Return at most about `max_samples`, so that a fit is quick.

        The record is thinned. If that would lose the motion, only a few runs or stretches are kept.
        """
        if len(self.t) <= max_samples:
            return self
        thin = self.thinned(int(np.ceil(len(self.t) / max_samples)))
        if len(thin.t) <= max_samples + len(thin.runs):
            return thin
        if self.is_driven:
            return thin._informative_stretches(max_samples // _MIN_EXCERPT_SEGMENTS)
        return thin.restricted_to(thin.opening_rows(max_samples))

    def thinned(self, max_stride: int) -> "Record":
        """Keep one sample in every `max_stride`, or a denser choice where that would lose the motion."""
        max_step = _MAX_DRIVEN_STEP_IN_RADIANS if self.is_driven else _MAX_STEP_IN_RADIANS
        stride = int(min(max_stride, max_step / (self.frequency * self.step)))
        if stride < 2:
            return self
        # The last sample of a run may stand for a long steady state, so it is always kept.
        kept = np.concatenate([np.append(rows[:-1:stride], rows[-1]) for rows in self.runs])
        thin = self.restricted_to(kept)
        if not self.is_driven:
            return thin
        return replace(thin, inputs=cache(lambda hold: self.inputs(hold).coarsened(thin.input_times)))

    def opening_rows(self, max_samples: int) -> Indices:
        """Return at most `max_samples` rows from the starts of evenly chosen runs, where they move most."""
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
        follows_a_cut = np.append(True, np.diff(rows) > 1)
        starts_segment[rows[follows_a_cut]] = True
        return replace(self, starts_segment=starts_segment).restricted_to(rows)


def scale_of(values: Array) -> Array:
    """Return half of each column's range. A column that does not move takes its magnitude, or else 1."""
    half_range, magnitude = np.ptp(values, axis=0) / 2, np.abs(values).max(axis=0)
    moves = half_range > LAST_DIGITS_ERROR * magnitude
    return np.where(moves, half_range, np.where(magnitude > 0, magnitude, 1.0))


_Argument = TypeVar("_Argument")
_Answer = TypeVar("_Answer")


def cached_while_alive(function: Callable[[_Argument], _Answer]) -> Callable[[_Argument], _Answer]:
    """Cache a function of one record or fit, about which the search asks again and again.

    Unlike `functools.cache`, this does not keep the argument in memory, which may be large.
    """
    answers: WeakKeyDictionary[_Argument, _Answer] = WeakKeyDictionary()

    @wraps(function)
    def cached(argument: _Argument) -> _Answer:
        if argument not in answers:
            answers[argument] = function(argument)
        return answers[argument]

    return cached
