"""The data that are fitted, with what can be read from them before there is a model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.checks import Array
from ..core.data import Data
from .conservation import conserved_sums
from .grid import ShootingGrid
from .preprocessing import make_grid
from .steady_state import Settling, settling


@dataclass(frozen=True)
class Record:
    data: Data

    @cached_property
    def grid(self) -> ShootingGrid:
        """With the signals as its states."""
        return make_grid(self.data, 1)

    @cached_property
    def grid_with_rates(self) -> ShootingGrid:
        return make_grid(self.data, 2)

    @cached_property
    def settling(self) -> Settling:
        return settling(self.grid)

    @cached_property
    def conserved_sums(self) -> Array:
        """Two signals that have only begun to move lie on some line in any case."""
        seen = self.settling.has_died_down or len(self.data.x) > 1
        return conserved_sums(self.grid) if seen else np.empty((0, len(self.data.names)))

    def since(self, starts: Array) -> "Record":
        """Each run from that time on."""
        firsts = [np.searchsorted(t, start) for t, start in zip(self.data.t, starts, strict=True)]
        x, t = (
            tuple(run[i:] for run, i in zip(runs, firsts, strict=True)) for runs in (self.data.x, self.data.t)
        )
        return Record(replace(self.data, x=x, t=t, x_dot=None))
