"""All runs as one table of shooting nodes, at which the fit tracks the state."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.checks import Array, Indices, Mask

# A part of a large record keeps at least so many of its runs.
_LEAST_RUNS = 8


@dataclass(frozen=True)
class ShootingGrid:
    """The nodes of all runs, one below the other. A segment is a stretch with a first state of its own."""

    t: Array
    y: Array  # (nodes, outputs)
    count: Array  # (nodes, outputs): the samples behind each value, and 0 where it is missing
    guess: Array  # (nodes, states): where the search starts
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

    def split(self, length: int) -> "ShootingGrid":
        """The same nodes, in segments of about `length`."""
        starts = self.segment_start.copy()
        for segment in self.segments:
            parts = max(1, round((segment.stop - segment.start) / length))
            starts[np.linspace(segment.start, segment.stop, parts, endpoint=False).astype(int)] = True
        return replace(self, segment_start=starts)

    def at_most(self, nodes: int) -> "ShootingGrid":
        """Evenly chosen runs, or their openings, that together have no more than so many nodes."""
        if len(self.t) <= nodes:
            return self
        runs = self.runs
        wanted = max(min(len(runs), _LEAST_RUNS), len(runs) * nodes // len(self.t))
        chosen = np.unique(np.linspace(0, len(runs) - 1, wanted).round().astype(int))
        keep = np.concatenate([runs[i][: nodes // len(chosen)] for i in chosen])
        columns = ("t", "y", "count", "guess", "run", "segment_start")
        return replace(self, **{name: getattr(self, name)[keep] for name in columns})
