"""The data that are fitted, with what can be read from them before there is a model."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..core.checks import Array
from ..core.data import Data
from ..core.inputs import HOLDS, Inputs
from .conservation import conserved_sums
from .grid import ShootingGrid
from .input_timing import likeliest_hold
from .linear_response import LinearResponse
from .preprocessing import make_grid
from .steady_state import Settling, settling

# A run's opening is left out for so many times a guess at the dead time, up to this share of the run.
_DELAY_MARGIN, _MOST_LEFT_OUT = 1.2, 0.1


@dataclass(frozen=True)
class Record:
    """Of the inputs, the user may have given the `hold`, and the `delays` that are not NaN."""

    data: Data
    hold: str = "auto"
    delays: Array = field(default_factory=lambda: np.empty(0))
    _responses: dict[int, LinearResponse] = field(default_factory=dict, init=False)

    @cached_property
    def grid(self) -> ShootingGrid:
        """With the signals as its states, and the likeliest hold."""
        grid = make_grid(self.data, 1)
        if not self.data.u:
            return grid
        u, inputs = np.vstack(self.data.u), next(iter(self.inputs.values()))
        levels = tuple(len(np.unique(column)) for column in u.T)
        return replace(grid, inputs=inputs, u_mean=np.nanmean(u, axis=0), input_levels=levels)

    @cached_property
    def inputs(self) -> dict[str, Inputs]:
        """For each hold that may be chosen, the likeliest first."""
        holds = dict.fromkeys([likeliest_hold(self.data), *HOLDS]) if self.hold == "auto" else [self.hold]
        return {hold: Inputs.from_samples(self.data.u or (), self.data.t, hold) for hold in holds}

    def linear_response(self, states: int) -> LinearResponse:
        if states not in self._responses:
            self._responses[states] = LinearResponse.of(self.grid, states, self.delays)
        return self._responses[states]

    def driven_grid(self, states: int) -> ShootingGrid:
        """With the dead times that suit a model of so many states."""
        # All orders must fit the same values. One state alone would take a lag for a dead time.
        dead_time = min(self.linear_response(k * len(self.data.names)).delays.max() for k in (1, 2))
        grid = self.grid.after(_DELAY_MARGIN * dead_time, _MOST_LEFT_OUT)
        return replace(grid, inputs=grid.inputs.delayed(self.linear_response(states).delays))

    @cached_property
    def grid_with_rates(self) -> ShootingGrid:
        return make_grid(self.data, 2)

    @cached_property
    def settling(self) -> Settling:
        if self.data.u:
            return Settling(self.grid.signals.mean(axis=0), False, None, False, False, False)
        return settling(self.grid)

    @cached_property
    def conserved_sums(self) -> Array:
        """Two signals that have only begun to move lie on some line in any case."""
        seen = self.settling.has_died_down or len(self.data.x) > 1 or self.data.u
        return conserved_sums(self.grid) if seen else np.empty((0, len(self.data.names)))

    def since(self, starts: Array) -> "Record":
        """Each run from that time on."""
        firsts = [np.searchsorted(t, start) for t, start in zip(self.data.t, starts, strict=True)]
        x, t, u = (
            tuple(run[i:] for run, i in zip(runs, firsts, strict=False))
            for runs in (self.data.x, self.data.t, self.data.u or ())
        )
        return replace(self, data=replace(self.data, x=x, t=t, x_dot=None, u=u or None))
