"""A vector field and a candidate V on a box, in the prover's scaled coordinates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy

from ...core.balls import ball, to_float
from ...core.budget import Budget
from ...core.checks import Array, Box, Interval
from ...core.decimals import decimal
from ...core.symbolic import States, is_zero
from ...errors import NotProvedError
from . import intervals
from .algebra import Algebra, Poly, rational, terms
from .enclosure import Enclosure
from .ranges import exact_range, ranges_of, roots

Products = Sequence[tuple[Poly, Poly]]
"""A polynomial, as a sum of products of two."""


class ScaledSystem:
    """f, V and W = -V' in z = (x - centre) / scale, where the box lies within [-1, 1] on each axis.

    `more` are expressions that the caller will read into the same algebra. Long work on it ends with the
    `budget`. Where the `guards` are defined, f is continuous and V is smooth. The `domain` lets f jump.
    """

    def __init__(
        self,
        f: Sequence[sympy.Expr],
        V: sympy.Expr,
        states: States,
        box: Box,
        centre: Sequence[sympy.Expr],
        more: Sequence[sympy.Expr] = (),
        *,
        budget: Budget | None = None,
    ) -> None:
        self.bounds = np.array(box)
        self.origin = np.array([to_float(c) for c in centre])
        if not np.isfinite(self.origin).all():
            raise NotProvedError("The equilibrium is undefined, or too large for floating point.")
        self.scale = np.abs(self.bounds - self.origin[:, None]).max(axis=1)
        self.size = len(states)
        bases = (root.base for root in roots([*f, V, *more]))
        nonnegative = [base for base in bases if exact_range(base, ranges_of(states, box))[0] >= 0]
        algebra = self.algebra = Algebra(states, [*f, V, *more], centre, self.scale, nonnegative, budget)
        (self.V,), self.V_guards = algebra.read([V])
        rates, f_guards = algebra.read(f)
        self.field = [rate / rational(scale) for rate, scale in zip(rates, algebra.scale, strict=False)]
        bent = [
            algebra.ring.from_dict({k: 1})
            for rate in rates
            for k, _ in algebra.timed(terms(rate))
            if sum(k) > 1 or any(k[self.size :])
        ]
        algebra.linear_states = frozenset(range(self.size)).difference(*map(algebra.states_of, bent))
        slopes = [algebra.diff(self.V, axis) for axis in range(self.size)]
        smooth_V = self.V_guards | set(algebra.atoms_of(slopes))
        self.guards = f_guards | smooth_V
        self.domain = {index for index in f_guards if algebra.atoms[index].kind != "sign"} | smooth_V
        radii = [float(ball(c).rad()) for c in centre]
        self._centre_error = 2 * (intervals.ROUNDING * np.abs(self.origin) + radii)[:, None]
        low, high = self.enclose(self.bounds[:, :1], self.bounds[:, 1:])
        # An edge that is exactly the centre stays there. One that merely rounds to it may lie beyond.
        on_edge = np.array(
            [[is_zero(c - decimal(end)) for end in ends] for c, ends in zip(centre, box, strict=True)]
        )
        self.box = np.where(on_edge[:, :1], 0.0, low), np.where(on_edge[:, 1:], 0.0, high)

    @cached_property
    def inner_box(self) -> Interval:
        """The box in z, rounded inwards. It may be empty."""
        low, high = self.enclose(self.bounds, self.bounds)
        return high[:, :1], low[:, 1:]

    @cached_property
    def W(self) -> Poly:
        return -self.algebra.along(self.V, self.field)

    @property
    def W_products(self) -> Products:
        return [(-self.algebra.diff(self.V, axis), rate) for axis, rate in enumerate(self.field)]

    @cached_property
    def values(self) -> Enclosure:
        """V and W."""
        return Enclosure(self.algebra, [self.V, self.W], self.guards)

    def enclose(self, low: Array, high: Array) -> Interval:
        """The z of boxes `(states, boxes)` in x, whether their ends are read as binary or as decimal."""
        origin, scale = self.origin[:, None], self.scale[:, None]
        error = self._centre_error
        with np.errstate(all="ignore"):
            low, high = intervals.widen(low, high)
            low, high = intervals.widen(low - origin, high - origin)
            return intervals.widen((low - error) / scale, (high + error) / scale, 2 * intervals.ROUNDING)

    def to_z(self, x: Array) -> Array:
        """`(states, points)`, up to rounding."""
        return (x - self.origin[:, None]) / self.scale[:, None]

    def to_x(self, z: Array) -> Array:
        return self.origin[:, None] + self.scale[:, None] * z

    def linearisation(self, z: Array | None = None) -> Array:
        """The Jacobian of the scaled field at z, which by default is the centre."""
        entries = [self.algebra.diff(rate, axis) for rate in self.field for axis in range(self.size)]
        point = np.zeros(self.size) if z is None else z
        return Enclosure(self.algebra, entries).estimate(point[:, None]).reshape(self.size, self.size)

    def curvature(self, poly: Poly) -> Array:
        """Half the Hessian at the centre."""
        slopes = [self.algebra.diff(poly, axis) for axis in range(self.size)]
        entries = [self.algebra.diff(slope, axis) for slope in slopes for axis in range(self.size)]
        return self._at_centre(entries).reshape(self.size, self.size) / 2

    def _at_centre(self, polys: Sequence[Poly]) -> Array:
        return Enclosure(self.algebra, polys).estimate(np.zeros((self.size, 1)))
