"""What a search for a region is asked, and what the equations make of that.

The `Request` holds the user's arguments. A `Setting` adds where the equations rest, where they are defined,
which sums of states they conserve, and whether trajectories are to reach a point or only a box around it, the
target.

An `Inclusion` is the equations with every uncertain number written in signals, which lie in unit balls. Its
nominal equations have all signals at zero. z is the deviation from the equilibrium, scaled to a box. A
barrier is a face of a box that no trajectory crosses whatever V does, such as an empty tank's level.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy
from flint import fmpq_mat

from ...core import sampling
from ...core.checks import Array, Box, Mask
from ...core.exact_numbers import decimal, decimals, shortest, to_float
from ...core.expressions import numeric, point_text
from ...core.symbolic import Max, States, jacobian, substitute
from ...errors import NotProvedError
from ..check.algebra import Algebra, terms
from ..check.equilibrium import Centre, lyapunov_matrix, slowest_decay_rate
from ..check.inclusion import Inclusion, ScaledSystem, Uncertainty
from ..check.intervals import exact_range, roots_in
from ..check.invariance import barriers
from ..check.region import Region
from . import ties
from .equilibria import Rest, switches
from .given_v import REACH_FACTOR, where_defined

# A region keeps off a pole by this share of the distance from it to the equilibrium or the nearest point.
_POLE_CLEARANCE_SHARE = 0.3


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
        """Return the box around the centre that just holds the points, enlarged by a factor."""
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
        """Return a box of about the size of the region that is hoped for: the points' box, or the user's."""
        return self.box if self.box and self.holding is None else self.around(centre, 1.0)

    def half_widths(self, centre: Centre) -> Array:
        """Return how far the extent goes from the centre, in each state."""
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
        """The linearised equations, in the z of the extent."""
        inclusion = self.inclusion
        system = ScaledSystem(inclusion.nominal, sympy.S.Zero, inclusion.states, self.extent, self.centre)
        return Linearisation(inclusion, system)

    @cached_property
    def limits(self) -> Box:
        """The box that every region must stay in: the user's, or else a wide one."""
        request = self.request
        if not self.has_target:
            return request.box or request.around(self.rest.centre, REACH_FACTOR)
        return self.cut_to_domain(request.box or self._around_the_response())

    def cut_to_domain(self, box: Box) -> Box:
        """Cut the box off where a root in f ends, and before each pole."""
        whole = self.request.inclusion
        return _short_of_poles(whole, within_roots(whole, box), self.rest.position, self.request.holding)

    def _around_the_response(self) -> Box:
        """Return a wide box around the points, and around the linearisation's response to the signals."""
        assert self.request.holding is not None
        linear, place = self.linearisation, self.rest.position
        points = linear.system.to_z(self.request.holding.T[self.reduction.kept])
        radius = max(linear.signal_reach, float(linear.norm(points).max()))
        reach = self.request.half_widths(self.rest.centre) * max(
            1.0, radius * float(linear.half_widths.max())
        )
        sides = zip(place, reach, strict=True)
        return tuple(
            (shortest(x - REACH_FACTOR * r, r / 10), shortest(x + REACH_FACTOR * r, r / 10)) for x, r in sides
        )

    def barriers(self, limits: Box) -> Mask:
        """Return which faces `(states, 2)` of a box are barriers at which a state runs out.

        A state runs out at zero, at the edge of f's domain, or at the equilibrium. On any other face V must
        exceed the region's level, even if no trajectory crosses it, so that the level keeps a meaning.
        """
        # A face is at the edge of f's domain if a wider box is cut back to it.
        wider = self.cut_to_domain(tuple((2 * low - high, 2 * high - low) for low, high in limits))
        ends = np.array(limits)
        runs_out = (ends == 0) | (ends == wider) | (ends == self.rest.position[:, None])
        is_barrier = np.zeros(ends.shape, dtype=bool)
        for face in barriers(self.request.inclusion, limits) if runs_out.any() else ():
            is_barrier[face] = runs_out[face]
        return is_barrier

    def domain(self, system: ScaledSystem, guards: Iterable[int]) -> tuple[Array, Mask]:
        """Return the box `(states, 2)` that holds all regions, and which of its faces are barriers.

        It is the limits, drawn in to where V's terms are defined. `guards` are the functions in those terms,
        such as a logarithm, by their numbers in the system's algebra.
        """
        kept, place = self.reduction.kept, self.rest.position
        limits = np.array(self.limits)[kept]
        domain = where_defined(system, guards, limits)
        if not self.has_target:
            return domain, np.zeros(domain.shape, dtype=bool)
        is_barrier = self.barriers(self.limits)[kept] & (domain == limits)
        if ((domain == place[kept, None]) & ~is_barrier).any():
            raise NotProvedError(
                f"The equilibrium {point_text(self.rest.centre)} is not strictly inside the box or f's "
                "domain, and "
                "trajectories may cross that edge. Widen the box."
            )
        return domain, is_barrier

    def claim(self, V: sympy.Expr, level: float, box: Box, target: Box | None = None) -> Region:
        """Return a region that is still to be proved. The box and the target are in all states."""
        uncertainty = self.request.uncertainty
        return Region(
            V,
            float(level),
            tuple(self.request.states),
            box,
            tuple(self.rest.position.tolist()),
            target=target,
            uncertain=dict(uncertainty.ranges),
            confidence=uncertainty.confidence,
            covariance=uncertainty.covariance,
            conserved=self.conserved,
        )


class Linearisation:
    """The linearised equations in z, and the ellipsoid z'Pz <= 1 of their Lyapunov equation.

    `system` has the nominal equations. `decay` is the rate of the slowest mode, or 0 if that does not decay,
    and `speed` is the greatest modulus of an eigenvalue. `half_widths` are those of the ellipsoid.

    Two distances are measured in the ellipsoid's `norm`. Constant signals move the equilibrium by up to
    `offset`. Varying signals or friction keep the state up to about `signal_reach` from it.
    `signals_keep_equilibrium` says that f vanishes there for all signals.
    """

    def __init__(self, inclusion: Inclusion, system: ScaledSystem) -> None:
        self.system = system
        A = system.linearisation()
        if not np.isfinite(A).all():
            A = np.zeros_like(A)
        eigenvalues = np.linalg.eigvals(A)
        self.decay = slowest_decay_rate(A)
        self.speed = float(np.abs(eigenvalues).max())
        self.P = np.eye(system.axis_count)
        if self.speed:
            # Undamped, the shape is that of the energy, which slight damping of every state reveals.
            rate = self.decay / 2 if self.decay else -eigenvalues.real.max() - self.speed / 100
            self.P = lyapunov_matrix(A, rate)
        self.half_widths = np.sqrt(np.diag(np.linalg.inv(self.P)))[:, None]

        pushes = self._pushes(inclusion)
        strongest_push = float(self.norm(pushes).max())
        self.offset = float(self.norm(np.linalg.pinv(A) @ pushes).max())
        self.signals_keep_equilibrium = strongest_push <= 1e-9 * self.speed
        driven_distance = strongest_push / self.decay if self.decay else 0.0
        self.signal_reach = max(driven_distance, self._sticking_distance(inclusion, A))

    def norm(self, z: Array) -> Array:
        """Return the square root of z'Pz for each column of z."""
        return np.sqrt(np.einsum("ip,ij,jp->p", z, self.P, z))

    def _pushes(self, inclusion: Inclusion) -> Array:
        """Return z' at the equilibrium, with a column for each of some signals on the unit sphere."""
        count = len(inclusion.perturbations)
        signals = sampling.directions(count, 64).T if count else np.empty((1, 0))
        f = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))
        rates = f(np.hstack([np.tile(self.system.origin, (len(signals), 1)), signals]))
        return np.nan_to_num(rates / self.system.scale).T

    def _sticking_distance(self, inclusion: Inclusion, A: Array) -> float:
        """Return how far out friction can hold the state: as far as an equal constant force would push it."""
        if self.system.axis_count == 1:
            return 0.0
        sliding = [rate.xreplace(dict.fromkeys(switches([rate]), sympy.S.One)) for rate in inclusion.nominal]
        force = np.nan_to_num(numeric(sliding, inclusion.states)(self.system.origin)) / self.system.scale
        return float(self.norm(np.linalg.pinv(A) @ force[:, None])[0])


def conserved_sums(inclusion: Inclusion) -> list[sympy.Expr]:
    """Return a basis, with whole weights, of the sums of states whose rates cancel for all signals.

    Such a sum, like the total mass in a closed circuit, never changes. So no single equilibrium attracts a
    region, and the search must treat the sum's value as given.
    """
    states = inclusion.states
    rates = Algebra((*states, *inclusion.perturbations), inclusion.f).read(inclusion.f)[0]
    rows = [dict(terms(rate)) for rate in rates]
    if not (monomials := sorted(set().union(*rows))):
        return []
    # The weights are the left null space of the rates' coefficients. The small Gram matrix has the same one.
    matrix = fmpq_mat([[row.get(monomial, 0) for monomial in monomials] for row in rows])
    gram = matrix * matrix.transpose()
    if gram.rank() == len(states):
        return []
    basis = sympy.Matrix(
        [[sympy.Rational(int(c.p), int(c.q)) for c in row] for row in gram.tolist()]
    ).nullspace()
    return [weights.dot(states).primitive()[1] for weights in basis]


def within_roots(inclusion: Inclusion, box: Box) -> Box:
    """Cut the box off where a root of one state ends, such as at h = 5 for sqrt(h - 5)."""
    sides = [list(side) for side in box]
    for root in roots_in(inclusion.f):
        # A root such as sqrt(max(h, 0)) is continued by zero beyond its edge.
        is_continued = isinstance(root.base, Max) and len(root.base.args) == 2 and 0 in root.base.args
        argument = sympy.Add(*root.base.args) if is_continued else root.base
        if (zero := _zero_crossing(inclusion, box, argument)) is None:
            continue
        axis, is_upper, low, high = zero
        rate_at_edge = substitute(inclusion.nominal[axis], {inclusion.states[axis]: low})
        if is_continued and low == high != 0 and rate_at_edge != 0:
            continue  # The state moves on across this edge, so it is a weir in mid-range and not a floor.
        # Where signals move the edge, the box ends where the root is defined for all of them. If the root is
        # continued, it ends where it is zero for all of them.
        direction = 1 if is_upper == is_continued else -1
        end = _decimal_beyond(high if direction > 0 else low, direction, 0.01 * float(high - low))
        _cut(sides[axis], end, is_upper)
    if not all(low < high for low, high in sides):
        raise NotProvedError("A root in f is undefined all over the box. Move the box.")
    return tuple((low, high) for low, high in sides)


def _short_of_poles(inclusion: Inclusion, box: Box, centre: Array, points: Array | None) -> Box:
    """Cut the box off before each pole or logarithm's zero in one state, but beyond the points there."""
    sides = [list(side) for side in box]
    for node in sympy.Tuple(*inclusion.f).atoms(sympy.Pow, sympy.log):
        if node.is_Pow and not node.exp.is_negative:
            continue
        if (zero := _zero_crossing(inclusion, box, node.args[0])) is None:
            continue
        axis, _, low, high = zero
        is_upper = bool(centre[axis] < low)
        pole = float(low if is_upper else high)
        gaps = np.append([] if points is None else points[:, axis], centre[axis]) - pole
        is_on_side_of_centre = gaps * gaps[-1] > 0
        # Interval bounds on f are useless next to a pole, so the box ends part of the way to it.
        gap = min(gaps[is_on_side_of_centre], key=abs, default=0.0)
        end = shortest(pole + _POLE_CLEARANCE_SHARE * gap, 0.1 * _POLE_CLEARANCE_SHARE * abs(gap))
        _cut(sides[axis], end, is_upper)
    return tuple((low, high) for low, high in sides)


def _cut(side: list[float], end: float, is_upper: bool) -> None:
    """Move the upper or the lower end of a range to `end`, if that narrows it."""
    if is_upper:
        side[1] = min(side[1], end)
    else:
        side[0] = max(side[0], end)


def _zero_crossing(
    inclusion: Inclusion, box: Box, node: sympy.Expr
) -> tuple[int, bool, sympy.Expr, sympy.Expr] | None:
    """Locate the zero of an expression that is affine in one state. Return None for any other expression.

    The result is that state's axis, whether the expression falls along it, and the least and the greatest
    place of the zero over all signals.
    """
    slopes = jacobian([node], inclusion.states)[0]
    axes = [axis for axis, slope in enumerate(slopes) if slope != 0]
    if len(axes) != 1 or not (slope := slopes[axes[0]]).is_Rational:
        return None
    low, high = exact_range(sympy.expand(inclusion.states[axes[0]] - node / slope), inclusion.ranges(box))
    return (axes[0], bool(slope < 0), low, high) if low.is_finite and high.is_finite else None


def _decimal_beyond(value: sympy.Rational, side: int, pad: float) -> float:
    """Return a short decimal just above the value if `side` is 1, and just below it if that is -1."""
    end = shortest(float(value) + side * pad, pad)
    return end if side * (decimal(end) - value) >= 0 else math.nextafter(end, side * math.inf)


@dataclass(frozen=True)
class Reduction:
    """The equations with one state eliminated for each conserved sum, which becomes a signal in its range.

    `kept` are the axes of the states that are left. `lifted` gives every original state in terms of the
    states and signals of the reduced `inclusion`.
    """

    inclusion: Inclusion
    kept: list[int]
    lifted: tuple[sympy.Expr, ...]

    @classmethod
    def of(cls, whole: Inclusion, conserved: dict[sympy.Expr, tuple[float, float]]) -> "Reduction":
        """Eliminate states from the `whole` equations, given the range of each conserved sum."""
        states = whole.states
        if not conserved:
            return cls(whole, list(range(len(states))), states)
        signals = [sympy.Dummy("sum") for _ in conserved]
        ranges = map(decimals, conserved.values())
        values = [
            (low + high) / 2 + (high - low) / 2 * signal
            for (low, high), signal in zip(ranges, signals, strict=True)
        ]
        # The states on which f depends least are the ones to go.
        order = sorted(states, key=lambda x: (sum(rate.count(x) for rate in whole.f), -states.index(x)))
        equations = [total - value for total, value in zip(conserved, values, strict=True)]
        (solution,) = sympy.linsolve(equations, order)
        solved = {x: value for x, value in zip(order, solution, strict=True) if x != value}
        kept = [axis for axis, state in enumerate(states) if state not in solved]
        inclusion = replace(
            whole,
            f=tuple(substitute(whole.f[axis], solved) for axis in kept),
            states=tuple(states[axis] for axis in kept),
            balls=(*whole.balls, *((signal,) for signal in signals)),
        )
        return cls(inclusion, kept, tuple(solved.get(state, state) for state in states))

    def lift(self, box: Box, limits: Box) -> Box:
        """Return a box in all states that holds this one in the kept states, as far as the limits allow."""
        sides, ranges = [], self.inclusion.ranges(box)
        for axis, (state, (least, most)) in enumerate(zip(self.lifted, limits, strict=True)):
            low, high = map(float, exact_range(state, ranges))
            pad = 0.0 if axis in self.kept else 0.01 * (high - low)
            sides.append((max(shortest(low - 2 * pad, pad), least), min(shortest(high + 2 * pad, pad), most)))
        return tuple(sides)


def is_linear(inclusion: Inclusion) -> bool:
    """Return whether f is linear in the states, with fixed coefficients. Signals may enter in any way."""
    has_jumps = any(node.has(*inclusion.states) for node in sympy.Tuple(*inclusion.f).atoms(sympy.sign))
    slopes = itertools.chain(*jacobian(inclusion.f, inclusion.states))
    return not has_jumps and not any(slope.free_symbols for slope in slopes)
