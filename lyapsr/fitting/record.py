"""The data that are fitted: all runs as one table, with what they show before there is a model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from ..core.checks import Array, Indices, Mask
from ..core.inputs import NO_INPUTS, Inputs
from .signals import RESOLUTION, noise_floor

# Thinning leaves at most this much motion between two nodes, in radians of the characteristic frequency.
# A driven record needs them closer, since its inputs are thinned too.
_RADIANS_PER_NODE = 1.0
_RADIANS_PER_DRIVEN_NODE = 0.3
# An excerpt keeps at least this number of runs, or of stretches of a driven record.
_EXCERPT_PIECES = 4
# An interval is a gap in the log if it lasts this number of usual steps.
_STEPS_PER_GAP = 4.0
# No short equation is exact, so with enough samples every term would be significant. A record counts for at
# most this number of nodes (Miller and Dunson's coarsened posterior). A term must then remove about a
# hundredth of the prediction errors' variance.
_MOST_EVIDENCE_IN_NODES = 1_000

MAX_SEARCH_SAMPLES = 3_000
"""A search looks at this number of nodes at most."""

VISIBLE_SHARE = 0.01
"""An error below this share of a signal's standard deviation does not show in a plot."""

VISIBLE_ERROR = 0.03
"""From this share on, a systematic error is plain to see, even in much noise."""


@dataclass(frozen=True, eq=False)
class Record:
    """A node is a time with a value for each signal. A segment is a stretch with a first state of its own.

    Segments are the runs, except in an excerpt. The characteristic frequency is how fast the signals
    typically move, in radians per unit of time. It makes the fit independent of the unit of time.
    """

    t: Array
    y: Array  # (nodes, signals)
    count: Array  # (nodes, signals): the samples behind each value, and 0 where it is missing
    smooth: Array  # (nodes, signals): y with less noise, and with its missing values filled in
    run: Indices
    starts_segment: Mask  # whether a segment begins at the node
    y_scale: Array  # (signals,): half of each one's range
    noise: Array  # (signals,): the standard deviation of one sample, estimated without a model
    quantum: Array  # (signals,): the step to which the values were rounded, or 0
    frequency: float
    reaches_zero: Mask  # (signals,): also outside the stretch that this record was cut to
    spikes: int = 0  # the number of wild samples that were dropped before any fit
    inputs: Callable[[str], Inputs] = field(default=lambda hold: NO_INPUTS)  # for each hold
    holds: tuple[str, ...] = ("",)  # those that may be chosen, the likeliest first
    u_mean: Array = field(default_factory=lambda: np.empty(0))
    input_levels: tuple[int, ...] = ()  # the number of different values that each input takes
    left_out: int = 0  # the number of nodes outside the free motion, which no plant explains
    left_out_cost: float = 0.0  # their -2 log-likelihood
    max_effective_samples: float = _MOST_EVIDENCE_IN_NODES
    uses_output_error: bool = False  # whether it is fitted by plain simulations, which no filter corrects
    added_noise: Array | None = None  # (signals,): the deviation of the noise that blurs the record

    @property
    def is_driven(self) -> bool:
        return bool(len(self.u_mean))

    @property
    def has_added_noise(self) -> bool:
        return self.added_noise is not None

    @property
    def signals(self) -> int:
        return self.y.shape[1]

    @property
    def rounding_variance(self) -> Array:
        """`(signals,)`: of an error that is spread evenly over one quantum."""
        return self.quantum**2 / 12

    @property
    def total_samples(self) -> int:
        return len(self.t) + self.left_out

    @cached_property
    def input_times(self) -> Array:
        """The nodes' times on the axis on which the inputs of all runs follow each other."""
        return np.array(self.inputs(self.holds[0]).axis(self.t, self.run))

    @cached_property
    def intervals(self) -> Array:
        """The time since the node before. At the first node of a segment it is the usual step."""
        return np.where(self.starts_segment, self.step, np.diff(self.t, prepend=0.0))

    @cached_property
    def step(self) -> float:
        """The usual time between two nodes."""
        return float(np.median(np.diff(self.t)[~self.starts_segment[1:]]))

    @cached_property
    def duration(self) -> float:
        """Of the longest segment."""
        return float(self.elapsed.max())

    @cached_property
    def elapsed(self) -> Array:
        """The time since the first node of the segment."""
        return self.t - self.t[self.starts_segment][np.cumsum(self.starts_segment) - 1]

    @cached_property
    def segments(self) -> list[slice]:
        firsts = np.flatnonzero(self.starts_segment).tolist()
        return [slice(first, end) for first, end in zip(firsts, [*firsts[1:], len(self.t)], strict=True)]

    @cached_property
    def runs(self) -> list[Indices]:
        return np.split(np.arange(len(self.t)), np.flatnonzero(np.diff(self.run)) + 1)

    @cached_property
    def follows_gap(self) -> Mask:
        """The nodes before which the logger lost some rows."""
        return self.intervals > _STEPS_PER_GAP * self.step

    @cached_property
    def is_frozen(self) -> Mask:
        """`(nodes, signals)`: where a run ends on one repeated value, as an encoder at rest does.

        Such values say where the motion stops, but nothing about the noise.
        """
        frozen = np.zeros(self.y.shape, dtype=bool)
        for rows in self.runs:
            repeats = np.abs(self.y[rows] - self.y[rows[-1]]) <= 1e-12 * self.y_scale
            frozen[rows[1:]] = np.logical_and.accumulate(repeats[::-1])[::-1][:-1]
        return frozen

    @cached_property
    def slopes(self) -> Array:
        """`(nodes, signals)`: the rates of the smoothed signals."""
        slopes = np.zeros_like(self.smooth)
        for rows in self.segments:
            if rows.stop - rows.start > 1:
                slopes[rows] = np.gradient(self.smooth[rows], self.t[rows], axis=0)
        return slopes

    @cached_property
    def motion_to_come(self) -> Array:
        """The range that the signals still cover from each node to the end of its run, as a share of all."""
        ranges = np.empty(self.y.shape)
        for rows in self.runs:
            backwards = self.smooth[rows[::-1]]
            ranges[rows[::-1]] = np.maximum.accumulate(backwards) - np.minimum.accumulate(backwards)
        return (ranges / (2 * self.y_scale)).max(axis=1)

    @cached_property
    def added_variance(self) -> Array:
        """`(nodes, signals)`: the variance of the white noise that the likelihood adds to the record's."""
        least = (RESOLUTION * self.y_scale) ** 2
        return np.tile(least if self.added_noise is None else least + self.added_noise**2, (len(self.t), 1))

    def fixed_variances(self) -> Array:
        """`(nodes, signals)`: of the white noise that is not fitted.

        A frozen value is as uncertain as its last digit, however smooth the record looks.
        """
        return self.added_variance + self.is_frozen * np.maximum(self.noise**2, self.rounding_variance)

    def with_added_noise(self) -> "Record":
        """As a sensor would see it that shows only what a plot shows. A noisy record stays as it is."""
        visible = VISIBLE_SHARE * self.y.std(axis=0)
        rows = max(self.segments, key=lambda segment: segment.stop - segment.start)
        own = self.noise / np.sqrt(np.maximum(np.median(self.count, axis=0), 1))
        floors = np.array([noise_floor(signal) for signal in self.y[rows].T])
        # The floor of a few hundred samples comes out at about half of white noise, by chance.
        is_exact = np.minimum(own, 2 * floors) < visible / 2
        return replace(self, added_noise=visible * is_exact) if is_exact.any() else self

    def input_values(self, delays: Array) -> Array:
        """`(nodes, inputs)`: the delayed inputs, averaged over a step since they may jump at a node."""
        inputs = self.inputs(self.holds[0]).delayed(delays)
        return inputs.means(self.input_times - self.step / 2, self.input_times + self.step / 2).T

    def only(self, rows: Indices) -> "Record":
        """These nodes alone."""
        segment = np.cumsum(self.starts_segment)[rows]
        columns = {name: getattr(self, name)[rows] for name in ("t", "y", "count", "smooth", "run")}
        return replace(self, starts_segment=np.diff(segment, prepend=0) > 0, **columns)

    def excerpt(self, most: int) -> "Record":
        """At most this number of nodes: thinned, and then from a few runs or stretches."""
        if len(self.t) <= most:
            return self
        thin = self.thinned(int(np.ceil(len(self.t) / most)))
        if len(thin.t) <= most + len(thin.runs):
            return thin
        if self.is_driven:
            return thin._stretches(most // _EXCERPT_PIECES)
        return thin.only(thin.opening_rows(most))

    def thinned(self, most: int) -> "Record":
        """One node in up to `most`, but enough to resolve the motion."""
        radians = _RADIANS_PER_DRIVEN_NODE if self.is_driven else _RADIANS_PER_NODE
        stride = int(min(most, radians / (self.frequency * self.step)))
        if stride < 2:
            return self
        # The last node of a run may stand for a long steady state, so it is always kept.
        thin = self.only(np.concatenate([np.append(rows[:-1:stride], rows[-1]) for rows in self.runs]))
        if not self.is_driven:
            return thin
        return replace(thin, inputs=cache(lambda hold: self.inputs(hold).coarsened(thin.input_times)))

    def opening_rows(self, nodes: int) -> Indices:
        """At most this number of nodes, from the beginnings of evenly chosen runs."""
        runs = self.runs
        run_count = max(min(len(runs), _EXCERPT_PIECES), len(runs) * nodes // len(self.t))
        chosen = np.unique(np.linspace(0, len(runs) - 1, run_count).round().astype(int))
        return np.concatenate([runs[i][: nodes // len(chosen)] for i in chosen])

    def _stretches(self, length: int) -> "Record":
        """The first, the last, and those with the extremes of a signal, where nonlinear terms show best."""
        firsts = np.arange(0, len(self.t) - length + 1, length)
        extremes = np.array([self.smooth[:, 0].argmax(), self.smooth[:, 0].argmin()]) // length
        evenly = np.linspace(0, len(firsts) - 1, _EXCERPT_PIECES).round().astype(int)
        blocks = list(dict.fromkeys([0, *extremes.clip(0, len(firsts) - 1), *evenly[::-1]]))
        rows = (np.sort(firsts[blocks[:_EXCERPT_PIECES]])[:, None] + np.arange(length)).ravel()
        starts_segment = self.starts_segment.copy()
        starts_segment[rows[np.diff(rows, prepend=-2) > 1]] = True
        return replace(self, starts_segment=starts_segment).only(rows)
