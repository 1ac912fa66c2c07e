"""What a search for a region is asked, and what the equations make of that.

The `Request` holds the user's arguments. A `Setting` adds where the equations rest, where they are defined,
which sums they conserve, and whether trajectories are to reach a point or only a target.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy
from flint import fmpq_mat

from ...core import sampling
from ...core.balls import to_float
from ...core.checks import Array, Box, Mask
from ...core.decimals import decimal, decimals, shortest
from ...core.expressions import numeric, show
from ...core.symbolic import Max, States, jacobian, substitute
from ...errors import NotProvedError
from ..check.algebra import Algebra, terms
from ..check.equilibrium import Centre, decay_rate, lyapunov_matrix
from ..check.inclusion import Inclusion, ScaledSystem, Uncertainty
from ..check.intervals import exact_range, roots
from ..check.invariance import barriers
from ..check.region import Region
from . import ties
from .equilibria import Rest, switches
from .levels import REACH, where_defined

# A region keeps off a pole by this share of the distance from it to the equilibrium or the nearest point.
_POLE_SHARE = 0.3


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

    def reach(self, centre: Centre) -> Array:
        """How far that extent goes from the centre, in each state."""
        middle = np.array([to_float(value) for value in centre])
        return np.asarray(np.abs(np.array(self.extent(centre)) - middle[:, None]).max(axis=1))


@dataclass(frozen=True)
class Setting:
    """A request, with the point of `rest` that its region is to surround, and the ranges of `conserved` sums.

    The search works without one state for each conserved sum. `inclusion`, `centre`, `extent` and `domain`
    are in the states that are left, and the other attributes in all of them.
    """

    request: Request
    rest: Rest
    has_target: bool
    conserved: dict[sympy.Expr, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def reduction(self) -> "Reduction":
        return Reduction.of(self.request.inclusion, self.conserved)

    @property
    def inclusion(self) -> Inclusion:
        return self.reduction.inclusion

    @property
    def centre(self) -> Centre:
        return tuple(self.rest.centre[axis] for axis in self.reduction.kept)

    @cached_property
    def extent(self) -> Box:
        """About the size of the region that is hoped for. It sets the scale of z."""
        return tuple(self.request.extent(self.rest.centre)[axis] for axis in self.reduction.kept)

    @cached_property
    def linearisation(self) -> "Linearisation":
        inclusion = self.inclusion
        system = ScaledSystem(inclusion.nominal, sympy.S.Zero, inclusion.states, self.extent, self.centre)
        return Linearisation(inclusion, system)

    @cached_property
    def limits(self) -> Box:
        """The box that every region must stay in: the user's, or else a wide one."""
        request = self.request
        if not self.has_target:
            return request.box or request.around(self.rest.centre, REACH)
        return self.cut_to_domain(request.box or self._around_the_response())

    def cut_to_domain(self, box: Box) -> Box:
        """The box, cut off where a root ends, and before each pole."""
        whole = self.request.inclusion
        return short_of_poles(whole, within_roots(whole, box), self.rest.place, self.request.holding)

    def _around_the_response(self) -> Box:
        """A wide box around the points, and around the linearisation's response to the signals."""
        assert self.request.holding is not None
        linear, place = self.linearisation, self.rest.place
        points = linear.system.to_z(self.request.holding.T[self.reduction.kept])
        radius = max(linear.reach, float(linear.norm(points).max()))
        reach = self.request.reach(self.rest.centre) * max(1.0, radius * float(linear.widths.max()))
        sides = zip(place, reach, strict=True)
        return tuple((shortest(x - REACH * r, r / 10), shortest(x + REACH * r, r / 10)) for x, r in sides)

    def barriers(self, limits: Box) -> Mask:
        """Which faces `(states, 2)` of a box are barriers at which a state runs out.

        That is at zero, at the edge of f's domain, or at the equilibrium. Elsewhere V is left to guard the
        face, which gives its level a meaning.
        """
        wider = self.cut_to_domain(tuple((2 * low - high, 2 * high - low) for low, high in limits))
        ends = np.array(limits)
        runs_out = (ends == 0) | (ends == wider) | (ends == self.rest.place[:, None])
        is_barrier = np.zeros(ends.shape, dtype=bool)
        for face in barriers(self.request.inclusion, limits) if runs_out.any() else ():
            is_barrier[face] = runs_out[face]
        return is_barrier

    def domain(self, system: ScaledSystem, guards: Iterable[int]) -> tuple[Array, Mask]:
        """The limits, drawn in to where the `guards` are defined, and which of their faces are barriers."""
        kept, place = self.reduction.kept, self.rest.place
        limits = np.array(self.limits)[kept]
        domain = where_defined(system, guards, limits)
        if not self.has_target:
            return domain, np.zeros(domain.shape, dtype=bool)
        is_barrier = self.barriers(self.limits)[kept] & (domain == limits)
        if ((domain == place[kept, None]) & ~is_barrier).any():
            raise NotProvedError(
                f"The equilibrium {show(self.rest.centre)} is not strictly inside the box or f's domain, and "
                "trajectories may cross that edge. Widen the box."
            )
        return domain, is_barrier

    def claim(self, V: sympy.Expr, level: float, box: Box, target: Box | None = None) -> Region:
        """A region that is still to be proved. The boxes are in all states."""
        uncertainty = self.request.uncertainty
        return Region(
            V,
            float(level),
            tuple(self.request.states),
            box,
            tuple(self.rest.place.tolist()),
            target=target,
            uncertain=dict(uncertainty.ranges),
            confidence=uncertainty.confidence,
            covariance=uncertainty.covariance,
            conserved=self.conserved,
        )


class Linearisation:
    """The first ellipsoid z'Pz <= 1 with its half-`widths`, and the `reach` of the signals in its norm.

    `system` has the nominal equations. Constant signals move their equilibrium by up to `offset`, and
    `has_one_rest` says that none does.
    """

    def __init__(self, inclusion: Inclusion, system: ScaledSystem) -> None:
        self.system = system
        jacobian, count = system.linearisation(), len(inclusion.signals)
        jacobian = jacobian if np.isfinite(jacobian).all() else np.zeros_like(jacobian)
        values, self.decay = np.linalg.eigvals(jacobian), decay_rate(jacobian)
        self.speed, self.P = float(np.abs(values).max()), np.eye(system.size)
        if self.speed:
            # Undamped, the shape is that of the energy, which slight damping of every state reveals.
            rate = self.decay / 2 or -values.real.max() - self.speed / 100
            self.P = lyapunov_matrix(jacobian, rate)
        self.widths = np.sqrt(np.diag(np.linalg.inv(self.P)))[:, None]
        signals = sampling.directions(count, 64).T if count else np.empty((1, 0))
        field = numeric(inclusion.f, (*inclusion.states, *inclusion.signals))
        pushes = field(np.hstack([np.tile(system.origin, (len(signals), 1)), signals])) / system.scale
        push = float(self.norm(np.nan_to_num(pushes).T).max())
        self.offset = float(self.norm(np.linalg.pinv(jacobian) @ np.nan_to_num(pushes).T).max())
        self.has_one_rest = push <= 1e-9 * self.speed
        # Friction holds the state as far out as a constant force of its size would push it.
        pulled = [rate.xreplace(dict.fromkeys(switches([rate]), sympy.S.One)) for rate in inclusion.nominal]
        force = np.nan_to_num(numeric(pulled, inclusion.states)(system.origin)) / system.scale
        band = float(self.norm(np.linalg.pinv(jacobian) @ force[:, None])[0]) if system.size > 1 else 0.0
        self.reach = max(push / self.decay if self.decay else 0.0, band)

    def norm(self, z: Array) -> Array:
        return np.sqrt(np.einsum("ip,ij,jp->p", z, self.P, z))


def conserved_sums(inclusion: Inclusion) -> list[sympy.Expr]:
    """A basis, with whole weights, of the sums of states whose rates cancel for all signals."""
    states = inclusion.states
    rates = Algebra((*states, *inclusion.signals), inclusion.f).read(inclusion.f)[0]
    rows = [dict(terms(rate)) for rate in rates]
    if not (monomials := sorted(set().union(*rows))):
        return []
    matrix = fmpq_mat([[row.get(monomial, 0) for monomial in monomials] for row in rows])
    gram = matrix * matrix.transpose()
    if gram.rank() == len(states):
        return []
    basis = sympy.Matrix(
        [[sympy.Rational(int(c.p), int(c.q)) for c in row] for row in gram.tolist()]
    ).nullspace()
    return [weights.dot(states).primitive()[1] for weights in basis]


def within_roots(inclusion: Inclusion, box: Box) -> Box:
    """The box, cut off where a root of one state ends: at h = 5 for sqrt(h - 5)."""
    sides = [list(side) for side in box]
    for root in roots(inclusion.f):
        continued = isinstance(root.base, Max) and len(root.base.args) == 2 and 0 in root.base.args
        if (zero := _zero(inclusion, box, sympy.Add(*root.base.args) if continued else root.base)) is None:
            continue
        axis, is_upper, low, high = zero
        # Where the root is continued by zero, its edge may be a weir in mid-range, and not a floor.
        at_edge = substitute(inclusion.nominal[axis], {inclusion.states[axis]: low})
        if not (continued and low == high != 0 and at_edge != 0):
            outwards = 1 if is_upper == continued else -1
            end = _decimal_beyond(high if outwards > 0 else low, outwards, 0.01 * float(high - low))
            sides[axis][is_upper] = (min if is_upper else max)(sides[axis][is_upper], end)
    if not all(low < high for low, high in sides):
        raise NotProvedError("A root in f is undefined all over the box. Move the box.")
    return tuple((low, high) for low, high in sides)


def short_of_poles(inclusion: Inclusion, box: Box, centre: Array, points: Array | None) -> Box:
    """The box, cut off before each pole or logarithm's zero in one state, but beyond the points there."""
    sides, nodes = [list(side) for side in box], sympy.Tuple(*inclusion.f).atoms(sympy.Pow, sympy.log)
    for node in (node for node in nodes if not node.is_Pow or node.exp.is_negative):
        if (zero := _zero(inclusion, box, node.args[0])) is not None:
            axis, is_upper = zero[0], bool(centre[zero[0]] < zero[2])
            edge = float(zero[2] if is_upper else zero[3])
            gaps = np.append([] if points is None else points[:, axis], centre[axis]) - edge
            gap = min(gaps[gaps * gaps[-1] > 0], key=abs, default=0.0)
            end = shortest(edge + _POLE_SHARE * gap, 0.1 * _POLE_SHARE * abs(gap))
            sides[axis][is_upper] = (min if is_upper else max)(sides[axis][is_upper], end)
    return tuple((low, high) for low, high in sides)


def _zero(
    inclusion: Inclusion, box: Box, node: sympy.Expr
) -> tuple[int, bool, sympy.Expr, sympy.Expr] | None:
    """If it is affine in one state: that axis, whether it falls along it, and bounds on where it is zero."""
    slopes = jacobian([node], inclusion.states)[0]
    axes = [axis for axis, slope in enumerate(slopes) if slope != 0]
    if len(axes) != 1 or not (slope := slopes[axes[0]]).is_Rational:
        return None
    low, high = exact_range(sympy.expand(inclusion.states[axes[0]] - node / slope), inclusion.ranges(box))
    return (axes[0], bool(slope < 0), low, high) if low.is_finite and high.is_finite else None


def _decimal_beyond(value: sympy.Rational, side: int, pad: float) -> float:
    end = shortest(float(value) + side * pad, pad)
    return end if side * (decimal(end) - value) >= 0 else math.nextafter(end, side * math.inf)


@dataclass(frozen=True)
class Reduction:
    """The equations without one state per conserved sum. Each sum is a signal within its range.

    `lifted` gives every state in terms of the states and signals of the `inclusion`.
    """

    inclusion: Inclusion
    kept: list[int]
    lifted: tuple[sympy.Expr, ...]

    @classmethod
    def of(cls, whole: Inclusion, conserved: dict[sympy.Expr, tuple[float, float]]) -> "Reduction":
        states = whole.states
        if not conserved:
            return cls(whole, list(range(len(states))), states)
        signals = [sympy.Dummy("sum") for _ in conserved]
        values = [
            (a + b) / 2 + (b - a) / 2 * e
            for (a, b), e in zip(map(decimals, conserved.values()), signals, strict=True)
        ]
        # The states on which f depends least are the ones to go.
        order = sorted(states, key=lambda x: (sum(rate.count(x) for rate in whole.f), -states.index(x)))
        equations = [total - value for total, value in zip(conserved, values, strict=True)]
        solved = {
            x: value for x, value in zip(order, *sympy.linsolve(equations, order), strict=True) if x != value
        }
        kept = [axis for axis, state in enumerate(states) if state not in solved]
        inclusion = replace(
            whole,
            f=tuple(substitute(whole.f[axis], solved) for axis in kept),
            states=tuple(states[axis] for axis in kept),
            balls=(*whole.balls, *((signal,) for signal in signals)),
        )
        return cls(inclusion, kept, tuple(solved.get(state, state) for state in states))

    def lift(self, box: Box, limits: Box) -> Box:
        """A box of all states that holds this one of the kept states, as far as the limits allow."""
        sides, ranges = [], self.inclusion.ranges(box)
        for axis, (state, (least, most)) in enumerate(zip(self.lifted, limits, strict=True)):
            low, high = map(float, exact_range(state, ranges))
            pad = 0.01 * (high - low) * (axis not in self.kept)
            sides.append((max(shortest(low - 2 * pad, pad), least), min(shortest(high + 2 * pad, pad), most)))
        return tuple(sides)
