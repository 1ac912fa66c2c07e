"""All runs as one table of shooting nodes, at which the fit tracks the state."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Dynamics
from ..core.inputs import NO_INPUTS, Inputs

# A part of a large record keeps at least so many of its runs.
_LEAST_RUNS = 3
# Thinning leaves at most so much motion between two nodes, or the second where the inputs are thinned too.
_RADIANS_PER_NODE, _RADIANS_PER_DRIVEN_NODE = 1.0, 0.3
# A part of a driven record has so many stretches.
_STRETCHES = 4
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
    inputs: Inputs = NO_INPUTS  # with a guess at their dead times
    u_mean: Array = field(default_factory=lambda: np.empty(0))
    input_levels: tuple[int, ...] = ()  # how many different values each input takes

    @property
    def is_driven(self) -> bool:
        return bool(self.inputs.pieces)

    @cached_property
    def axis(self) -> Array:
        """The nodes' times on the inputs' axis."""
        return self.inputs.axis(self.t, self.run)

    def inputs_for(self, dynamics: Dynamics, p: Array) -> Inputs:
        """With p's dead times, where it has any."""
        return self.inputs.delayed(p[dynamics.delay_columns]) if dynamics.has_delays else self.inputs

    def points(self, x: Array) -> Array:
        """The nodes' states, with the inputs beside them."""
        return np.hstack([x, self._u]) if self.is_driven else x

    @cached_property
    def _u(self) -> Array:
        """Means over a step, since an input may jump at a node."""
        half = self.radians_per_step / self.frequency / 2
        return self.inputs.means(self.axis - half, self.axis + half).T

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

    def after(self, dead_time: float, most: float) -> "ShootingGrid":
        """Without the values that unknown inputs from before each run cause, up to this share of the run."""
        count = self.count.copy()
        for rows in self.runs:
            t = self.t[rows]
            count[rows[t < t[0] + min(dead_time, most * (t[-1] - t[0]))]] = 0.0
        return replace(self, count=count)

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
        radians = _RADIANS_PER_DRIVEN_NODE if self.is_driven else _RADIANS_PER_NODE
        if (stride := int(min(most, radians / self.radians_per_step))) < 2:
            return self
        grid = self.only(np.concatenate([np.append(rows[:-1:stride], rows[-1]) for rows in self.runs]))
        return replace(grid, inputs=self.inputs.coarsened(grid.axis)) if self.is_driven else grid

    def at_most(self, nodes: int) -> "ShootingGrid":
        """No more than so many nodes: thinned, and then of evenly chosen runs, or of their openings."""
        if len(self.t) <= nodes:
            return self
        grid = self.thinned(np.ceil(len(self.t) / nodes))
        if self.is_driven:
            return grid._stretches(nodes // _STRETCHES)
        runs = grid.runs
        wanted = max(min(len(runs), _LEAST_RUNS), len(runs) * nodes // len(grid.t))
        chosen = np.unique(np.linspace(0, len(runs) - 1, wanted).round().astype(int))
        return grid.only(np.concatenate([runs[i][: nodes // len(chosen)] for i in chosen]))

    def _stretches(self, length: int) -> "ShootingGrid":
        """The first, the last, and those with the extremes of a signal, where nonlinear terms show best."""
        firsts, z = np.arange(0, len(self.t) - length + 1, length), self.signals / self.y_scale
        if len(firsts) <= _STRETCHES:
            return self
        extremes = np.array([z.argmax(axis=0), z.argmin(axis=0)]).T.ravel() // length
        evenly = np.linspace(0, len(firsts) - 1, _STRETCHES).round().astype(int)
        blocks = list(dict.fromkeys([*extremes[:2].clip(0, len(firsts) - 1), *evenly]))[:_STRETCHES]
        rows = (np.sort(firsts[blocks])[:, None] + np.arange(length)).ravel()
        starts = self.segment_start.copy()
        starts[rows[np.diff(rows, prepend=-2) > 1]] = True
        return replace(self, segment_start=starts).only(rows)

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
