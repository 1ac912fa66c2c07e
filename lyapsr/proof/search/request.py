"""What a search for a region is asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from ...core.balls import to_float
from ...core.checks import Array, Box
from ...core.symbolic import States
from ..check.equilibrium import Centre
from ..check.inclusion import Inclusion, Uncertainty
from . import ties

# Without a box, a region may reach so many times as far as the points that it is to hold.
REACH = 6.0


@dataclass(frozen=True)
class Request:
    """The arguments of `find_region`, made exact. There is a `box`, or `holding`, or both."""

    f: Sequence[sympy.Expr]
    states: States
    uncertainty: Uncertainty
    box: Box | None
    holding: Array | None
    V: sympy.Expr | None
    guess: sympy.Expr | None
    terms: Sequence[sympy.Expr] | None
    max_terms: int | None

    @cached_property
    def inclusion(self) -> Inclusion:
        return self.uncertainty.inclusion(self.f, self.states)

    def around(self, centre: Centre | None, factor: float) -> Box:
        """The box around the centre that just holds the points, enlarged by a factor."""
        assert centre is not None
        assert self.holding is not None
        middle = np.array([to_float(value) for value in centre])
        reach = np.abs(self.holding - middle).max(axis=0)
        # A state that never moves gives no scale of its own.
        fallback = np.where(middle != 0, 0.1 * np.abs(middle), reach.max() or 1.0)
        mantissas, exponents = np.frexp(np.where(reach > 1e-12 * np.abs(middle), reach, fallback))
        # The box places every sample of the search, so it must not follow the last digits of the points.
        reach = factor * np.ldexp(ties.snapped(mantissas), exponents)
        return tuple(zip((middle - reach).tolist(), (middle + reach).tolist(), strict=True))

    def extent(self, centre: Centre) -> Box:
        """About the size of the region that is hoped for."""
        return self.box if self.box and self.holding is None else self.around(centre, 1.0)
