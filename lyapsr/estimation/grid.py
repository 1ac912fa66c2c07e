"""All runs as one table of shooting nodes, at which the fit tracks the state."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.checks import Array, Indices, Mask

# A part of a large record keeps at least so many of its runs.
_LEAST_RUNS = 3
# Thinning leaves at most so much motion between two nodes.
_RADIANS_PER_NODE = 1.0
# A range below this share of the values is rounding.
_STILL = 1e-12


@dataclass(frozen=True)
class ShootingGrid:
    """The nodes of all runs, one below the other. A segment is a stretch with a first state of its own."""

    t: Array
    y: Array  # (nodes, outputs)
    count: Array  # (nodes, outputs): the samples behind each value, and 0 where it is missing
    guess: Array  # (nodes, states): where the search starts
    signals: Array  # (nodes, outputs): y, smoothed and with its gaps filled
    run: Indices
    segment_start: Mask
    scale: Array  # (states,): half of each state's range
    y_scale: Array  # (outputs,): the same for each output
    noise: Array  # (outputs,): the standard deviation of one sample, estimated without a model
    quantum: Array  # (outputs,): the step to which the values were rounded, or 0
    frequency: float  # the characteristic angular frequency, which is the unit of rates
    spikes: int

    @property
    def segments(self) -> list[slice]:
        starts = np.flatnonzero(self.segment_start)
        return [slice(a, b) for a, b in zip(starts, [*starts[1:], len(self.t)], strict=True)]

    @property
    def runs(self) -> list[Indices]:
        return np.split(np.arange(len(self.t)), np.flatnonzero(np.diff(self.run)) + 1)

    @cached_property
    def frozen(self) -> Mask:
        """`(nodes, outputs)`: where a run ends on one repeated value, as an encoder at rest does.

        Such values say where the motion stops, but nothing about the noise.
        """
        same = [np.abs(self.y[rows] - self.y[rows[-1]]) <= _STILL * self.y_scale for rows in self.runs]
        ends = np.vstack([np.logical_and.accumulate(each[::-1])[::-1] for each in same])
        return ends & np.vstack([ends[:1] & False, ends[:-1] & ~self.segment_start[1:, None]])

    def split(self, length: int) -> "ShootingGrid":
        """The same nodes, in segments of about `length`."""
        starts = self.segment_start.copy()
        for segment in self.segments:
            parts = max(1, round((segment.stop - segment.start) / length))
            starts[np.linspace(segment.start, segment.stop, parts, endpoint=False).astype(int)] = True
        return replace(self, segment_start=starts)

    @cached_property
    def radians_per_step(self) -> float:
        return self.frequency * float(np.median(np.diff(self.t)[~self.segment_start[1:]]))

    def thinned(self, most: float) -> "ShootingGrid":
        """One node in up to `most`, but enough to resolve the motion. A last node may stand for many."""
        if (stride := int(min(most, _RADIANS_PER_NODE / self.radians_per_step))) < 2:
            return self
        return self.only(np.concatenate([np.append(rows[:-1:stride], rows[-1]) for rows in self.runs]))

    def at_most(self, nodes: int) -> "ShootingGrid":
        """No more than so many nodes: thinned, and then of evenly chosen runs, or of their openings."""
        if len(self.t) <= nodes:
            return self
        grid = self.thinned(np.ceil(len(self.t) / nodes))
        runs = grid.runs
        wanted = max(min(len(runs), _LEAST_RUNS), len(runs) * nodes // len(grid.t))
        chosen = np.unique(np.linspace(0, len(runs) - 1, wanted).round().astype(int))
        return grid.only(np.concatenate([runs[i][: nodes // len(chosen)] for i in chosen]))

    def only(self, rows: Indices) -> "ShootingGrid":
        """These nodes alone."""
        segment = np.cumsum(self.segment_start)[rows]
        columns = {name: getattr(self, name)[rows] for name in ("t", "y", "count", "guess", "signals", "run")}
        return replace(self, segment_start=np.diff(segment, prepend=0) > 0, **columns)

    def with_guess(self, guess: Array) -> "ShootingGrid":
        """For other states. One that does not move takes its size as its scale."""
        scale = np.ptp(guess, axis=0) / 2
        scale = np.where(scale > _STILL * np.abs(guess).max(axis=0), scale, np.abs(guess).max(axis=0))
        return replace(self, guess=guess, scale=np.where(scale > 0, scale, 1.0))
