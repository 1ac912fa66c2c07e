"""What a search for a region is asked, and what the equations make of that.

A `RegionRequest` holds the user's arguments. A `RegionProblem` adds the equilibrium, where the equations are
defined, which sums of states they conserve, and whether trajectories are to reach the equilibrium itself or
only a box around it, the target.

An `Inclusion` is the equations with their inputs and uncertain numbers written as perturbations, which lie in
unit balls. Its `nominal` equations have all perturbations at zero. z is the deviation from the equilibrium,
in units of a box. A barrier is a face of a box that no trajectory crosses whatever V does, such as an empty
tank's level. `shortest(x, tolerance)` is the decimal of fewest digits within that tolerance of x.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from flint import fmpq_mat

from ...core import sampling
from ...core.checks import Array, Box, Mask
from ...core.exact_numbers import decimal, decimals, shortest
from ...core.expressions import numeric, point_text
from ...core.symbolic import Max, States, jacobian, substitute
from ...core.tolerances import LAST_DIGITS_ERROR, ROUNDING_ERROR
from ...errors import NotProvedError
from ..check.algebra import Algebra, terms
from ..check.equilibrium import Centre, lyapunov_matrix, slowest_decay_rate
from ..check.inclusion import Inclusion, ScaledSystem, Uncertainty
from ..check.intervals import exact_range, roots_in
from ..check.invariance import barriers
from ..check.region import Region
from . import ties
from .equilibria import SAMPLES_FOR_MAGNITUDE, Equilibrium, position_of, sign_terms, with_signs_at
from .given_v import REACH_FACTOR, where_defined

END_TOLERANCE_SHARE = 0.01
"""The end of a range that must hold another may move by this share of the range, to print shorter."""
PADDING_TOLERANCE_SHARE = 0.1
"""An end that was placed with some padding may move by this share of the padding, to print shorter."""
ROOM_FACTOR = 1.05
"""A level set exceeds what it must hold by this factor, which leaves room for rounding and for the proof."""

# A state that never moves gives no scale of its own, so it is given this share of its value.
_STILL_STATE_EXTENT_SHARE = 0.1
# A region keeps off a pole by this share of the distance from it to the equilibrium or the nearest point.
_POLE_CLEARANCE_SHARE = 0.3
# An undamped linearisation is damped at this share of its speed, which reveals the shape of its energy.
_ADDED_DAMPING_SHARE = 0.01


@dataclass(frozen=True)
class RegionRequest:
    """The arguments of `find_region`, with exact numbers in f and V.

    The region must lie in the `box`, and should hold the points `holding` `(count, states)`. At least one of
    them is given. `V` is the user's own, `guess` only starts the search for one, and `terms` and `max_terms`
    limit that search.
    """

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

    def box_around_points(self, centre: Centre | None, factor: float) -> Box:
        """Return the box around the centre that just holds the points, enlarged by a factor."""
        assert centre is not None
        assert self.holding is not None
        middle = position_of(centre)
        reach = np.abs(self.holding - middle).max(axis=0)
        moves = reach > LAST_DIGITS_ERROR * np.abs(middle)
        fallback = np.where(middle != 0, _STILL_STATE_EXTENT_SHARE * np.abs(middle), reach.max() or 1.0)
        mantissas, exponents = np.frexp(np.where(moves, reach, fallback))
        # The box places every sample of the search, so it must not follow the last digits of the points.
        reach = factor * np.ldexp(ties.snapped(mantissas), exponents)
        return tuple(zip((middle - reach).tolist(), (middle + reach).tolist(), strict=True))

    def extent(self, centre: Centre) -> Box:
        """Return a box about as large as the region that is hoped for: the points' box, or the user's."""
        return self.box if self.box and self.holding is None else self.box_around_points(centre, 1.0)

    def half_widths(self, centre: Centre) -> Array:
        """Return how far the extent goes from the centre, in each state."""
        return np.asarray(np.abs(np.array(self.extent(centre)) - position_of(centre)[:, None]).max(axis=1))


@dataclass(frozen=True)
class RegionProblem:
    """A request, with the `equilibrium` that its region is to surround, and the ranges of `conserved` sums.

    The search works without one state for each conserved sum. `inclusion`, `centre`, `extent` and `domain`
    are in the states that are left, and the other attributes in all of them.
    """

    request: RegionRequest
    equilibrium: Equilibrium
    has_target: bool
    conserved: dict[sympy.Expr, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def reduction(self) -> "_Reduction":
        return _Reduction.of(self.request.inclusion, self.conserved)

    @property
    def inclusion(self) -> Inclusion:
        return self.reduction.inclusion

    @property
    def centre(self) -> Centre:
        return tuple(self.equilibrium.centre[axis] for axis in self.reduction.kept_axes)

    @cached_property
    def extent(self) -> Box:
        """A box about as large as the region that is hoped for. It sets the scale of z."""
        extent = self.request.extent(self.equilibrium.centre)
        return tuple(extent[axis] for axis in self.reduction.kept_axes)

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
            return request.box or request.box_around_points(self.equilibrium.centre, REACH_FACTOR)
        return self.cut_to_domain(request.box or self._box_around_response())

    def cut_to_domain(self, box: Box) -> Box:
        """Cut the box off where a root in f ends, and before each pole."""
        whole = self.request.inclusion
        box = within_roots(whole, box)
        return _short_of_poles(whole, box, self.equilibrium.position, self.request.holding)

    def _box_around_response(self) -> Box:
        """Return a wide box around the points, and around all that perturbations do to the linearisation."""
        assert self.request.holding is not None
        linear = self.linearisation
        points = linear.system.to_z(self.request.holding.T[self.reduction.kept_axes])
        radius = max(linear.perturbed_reach, float(linear.norm(points).max()))
        factor = max(1.0, radius * float(linear.half_widths.max()))
        half_widths, sides = self.request.half_widths(self.equilibrium.centre) * factor, []
        for x, half_width in zip(self.equilibrium.position, half_widths, strict=True):
            reach, tolerance = REACH_FACTOR * half_width, PADDING_TOLERANCE_SHARE * half_width
            sides.append((shortest(x - reach, tolerance), shortest(x + reach, tolerance)))
        return tuple(sides)

    def barrier_faces(self, limits: Box) -> Mask:
        """Return which faces `(states, 2)` of a box are barriers at which a state runs out.

        A state runs out at zero, at the edge of f's domain, or at the equilibrium. On any other face V must
        exceed the region's level, even if no trajectory crosses it, so that the level keeps a meaning.
        """
        # A face is at the edge of f's domain if a wider box is cut back to it.
        wider = self.cut_to_domain(tuple((2 * low - high, 2 * high - low) for low, high in limits))
        ends = np.array(limits)
        runs_out = (ends == 0) | (ends == wider) | (ends == self.equilibrium.position[:, None])
        is_barrier = np.zeros(ends.shape, dtype=bool)
        for face in barriers(self.request.inclusion, limits) if runs_out.any() else ():
            is_barrier[face] = runs_out[face]
        return is_barrier

    def domain(self, system: ScaledSystem, guards: Iterable[int]) -> tuple[Array, Mask]:
        """Return the box `(states, 2)` that holds all regions, and which of its faces are barriers.

        It is the limits, drawn in to where V's terms are defined. `guards` are the functions in those terms,
        such as a logarithm, by their numbers in the system's algebra.
        """
        kept_axes = self.reduction.kept_axes
        limits = np.array(self.limits)[kept_axes]
        domain = where_defined(system, guards, limits)
        if not self.has_target:
            return domain, np.zeros(domain.shape, dtype=bool)
        is_barrier = self.barrier_faces(self.limits)[kept_axes] & (domain == limits)
        if ((domain == self.equilibrium.position[kept_axes, None]) & ~is_barrier).any():
            raise NotProvedError(
                f"The equilibrium {point_text(self.equilibrium.centre)} is not strictly inside the box or "
                "f's domain, and trajectories may cross that edge. Widen the box."
            )
        return domain, is_barrier

    def claim(self, V: sympy.Expr, level: float, box: Box, target: Box | None) -> Region:
        """Return a region that is still to be proved. The box and the target are in all states."""
        uncertainty = self.request.uncertainty
        return Region(
            V,
            float(level),
            tuple(self.request.states),
            box,
            tuple(self.equilibrium.position.tolist()),
            target=target,
            uncertain=dict(uncertainty.ranges),
            confidence=uncertainty.confidence,
            covariance=uncertainty.covariance,
            conserved=self.conserved,
        )


class Linearisation:
    """The linearised equations in z, which tell the search how large a region and a target to expect.

    `system` has the nominal equations. `decay_rate` is that of the slowest mode, or 0 if that does not decay,
    and `speed` is the greatest modulus of an eigenvalue. z'Pz <= 1 is the ellipsoid of their Lyapunov
    equation, and has these `half_widths`.

    Two distances are measured in the ellipsoid's `norm`. Constant perturbations move the equilibrium by up to
    `equilibrium_shift`. Varying ones or friction keep the state up to about `perturbed_reach` from it.
    `equilibrium_is_fixed` says that f vanishes there under all perturbations.
    """

    def __init__(self, inclusion: Inclusion, system: ScaledSystem) -> None:
        self.system = system
        A = system.linearisation()
        if not np.isfinite(A).all():
            A = np.zeros_like(A)
        eigenvalues = np.linalg.eigvals(A)
        self.decay_rate = slowest_decay_rate(A)
        self.speed = float(np.abs(eigenvalues).max())
        if self.decay_rate:
            self.P = lyapunov_matrix(A, self.decay_rate / 2)
        elif self.speed:
            self.P = lyapunov_matrix(A, -eigenvalues.real.max() - _ADDED_DAMPING_SHARE * self.speed)
        else:
            self.P = np.eye(len(A))
        self.half_widths = np.sqrt(np.diag(np.linalg.inv(self.P)))[:, None]

        pushes = self._pushes(inclusion)
        strongest_push = float(self.norm(pushes).max())
        self.equilibrium_shift = float(self.norm(np.linalg.pinv(A) @ pushes).max())
        self.equilibrium_is_fixed = strongest_push <= ROUNDING_ERROR * self.speed
        driven_distance = strongest_push / self.decay_rate if self.decay_rate else 0.0
        self.perturbed_reach = max(driven_distance, self._sticking_distance(inclusion, A))

    def norm(self, z: Array) -> Array:
        """Return the square root of z'Pz for each column of z."""
        return np.sqrt(np.einsum("ip,ij,jp->p", z, self.P, z))

    def _pushes(self, inclusion: Inclusion) -> Array:
        """Return z' at the equilibrium, with a column for each of some perturbations of full strength."""
        count = len(inclusion.perturbations)
        perturbations = sampling.directions(count, SAMPLES_FOR_MAGNITUDE).T if count else np.empty((1, 0))
        f = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))
        rates = f(np.hstack([np.tile(self.system.origin, (len(perturbations), 1)), perturbations]))
        return np.nan_to_num(rates / self.system.scale).T

    def _sticking_distance(self, inclusion: Inclusion, A: Array) -> float:
        """Return how far out friction can hold the state: as far as an equal constant force would push it."""
        if len(A) == 1:
            return 0.0  # A single state sticks only on the jump itself.
        sliding = numeric(with_signs_at(inclusion.nominal, sympy.S.One), inclusion.states)
        force = np.nan_to_num(sliding(self.system.origin)) / self.system.scale
        return float(self.norm(np.linalg.pinv(A) @ force[:, None])[0])


def is_linear_in_states(inclusion: Inclusion) -> bool:
    """Return whether f is linear in the states, with fixed coefficients. Perturbations may enter any way."""
    has_jumps = any(sign.has(*inclusion.states) for sign in sign_terms(inclusion.f))
    slopes = itertools.chain(*jacobian(inclusion.f, inclusion.states))
    return not has_jumps and not any(slope.free_symbols for slope in slopes)


def conserved_sums(inclusion: Inclusion) -> list[sympy.Expr]:
    """Return a basis, with whole coefficients, of the sums of states whose rates always cancel.

    Such a sum, like the total mass in a closed circuit, never changes. So no single equilibrium attracts a
    region, and the search must treat the sum's value as given.
    """
    states = inclusion.states
    rates = Algebra((*states, *inclusion.perturbations), inclusion.f).read(inclusion.f)[0]
    rows = [dict(terms(rate)) for rate in rates]
    if not (monomials := sorted(set().union(*rows))):
        return []
    # The sums are the left null space of the rates' coefficients. The small Gram matrix has the same one.
    matrix = fmpq_mat([[row.get(monomial, 0) for monomial in monomials] for row in rows])
    gram = matrix * matrix.transpose()
    if gram.rank() == len(states):
        return []
    entries = [[sympy.Rational(int(entry.p), int(entry.q)) for entry in row] for row in gram.tolist()]
    return [vector.dot(states).primitive()[1] for vector in sympy.Matrix(entries).nullspace()]


@dataclass(frozen=True)
class _Reduction:
    """The equations with one state eliminated for each conserved sum, which becomes a perturbation.

    `kept_axes` are those of the states that are left. `lifted` gives every original state in terms of the
    states and perturbations of the reduced `inclusion`.
    """

    inclusion: Inclusion
    kept_axes: list[int]
    lifted: tuple[sympy.Expr, ...]

    @classmethod
    def of(cls, whole: Inclusion, conserved: dict[sympy.Expr, tuple[float, float]]) -> "_Reduction":
        """Eliminate states from the `whole` equations, given the range of each conserved sum."""
        states = whole.states
        if not conserved:
            return cls(whole, list(range(len(states))), states)
        perturbations, equations = [sympy.Dummy("sum") for _ in conserved], []
        for (total, ends), perturbation in zip(conserved.items(), perturbations, strict=True):
            low, high = decimals(ends)
            equations.append(total - ((low + high) / 2 + (high - low) / 2 * perturbation))
        # `linsolve` solves for the first states that it can, so those on which f depends least come first.
        ranking = sorted(states, key=lambda x: (sum(rate.count(x) for rate in whole.f), -states.index(x)))
        (solution,) = sympy.linsolve(equations, ranking)
        solved = {x: value for x, value in zip(ranking, solution, strict=True) if x != value}
        kept_axes = [axis for axis, state in enumerate(states) if state not in solved]
        inclusion = replace(
            whole,
            f=tuple(substitute(whole.f[axis], solved) for axis in kept_axes),
            states=tuple(states[axis] for axis in kept_axes),
            balls=(*whole.balls, *((perturbation,) for perturbation in perturbations)),
        )
        return cls(inclusion, kept_axes, tuple(solved.get(state, state) for state in states))

    def lift(self, box: Box, limits: Box) -> Box:
        """Extend a box in the kept states by the ranges that the others then have, within the limits."""
        sides, ranges = [], self.inclusion.ranges(box)
        for axis, (state, (least, most)) in enumerate(zip(self.lifted, limits, strict=True)):
            low, high = map(float, exact_range(state, ranges))
            tolerance = 0.0 if axis in self.kept_axes else END_TOLERANCE_SHARE * (high - low)
            low, high = shortest(low - 2 * tolerance, tolerance), shortest(high + 2 * tolerance, tolerance)
            sides.append((max(low, least), min(high, most)))
        return tuple(sides)


def within_roots(inclusion: Inclusion, box: Box) -> Box:
    """Cut the box off where a root of one state ends, such as at h = 5 for sqrt(h - 5)."""
    sides = [list(side) for side in box]
    for root in roots_in(inclusion.f):
        # A root such as sqrt(max(h, 0)) is continued by zero beyond its edge.
        is_continued = isinstance(root.base, Max) and len(root.base.args) == 2 and 0 in root.base.args
        argument = sympy.Add(*root.base.args) if is_continued else root.base
        if (crossing := _zero_crossing(inclusion, box, argument)) is None:
            continue
        # A root whose argument falls with the state is defined below its edge, and so limits the upper end.
        axis, is_upper, low, high = crossing
        rate_at_edge = substitute(inclusion.nominal[axis], {inclusion.states[axis]: low})
        if is_continued and low == high != 0 and rate_at_edge != 0:
            continue  # The state moves on across this edge, so it is a weir in mid-range and not a floor.
        # Where perturbations move the edge, the box ends where the root is defined for all of them. If the
        # root is continued, it ends where it is zero for all of them.
        direction = 1 if is_upper == is_continued else -1
        tolerance = END_TOLERANCE_SHARE * float(high - low)
        _cut(sides[axis], _decimal_beyond(high if direction > 0 else low, direction, tolerance), is_upper)
    if not all(low < high for low, high in sides):
        raise NotProvedError("A root in f is undefined all over the box. Move the box.")
    return tuple((low, high) for low, high in sides)


def _short_of_poles(inclusion: Inclusion, box: Box, centre: Array, points: Array | None) -> Box:
    """Cut the box off before each pole or logarithm's zero in one state, but beyond the points there.

    Interval bounds on f are useless next to a pole, so the box ends part of the way to it.
    """
    sides = [list(side) for side in box]
    for node in sympy.Tuple(*inclusion.f).atoms(sympy.Pow, sympy.log):
        if node.is_Pow and not node.exp.is_negative:
            continue
        if (crossing := _zero_crossing(inclusion, box, node.args[0])) is None:
            continue
        axis = crossing.axis
        is_upper = bool(centre[axis] < crossing.low)
        pole = float(crossing.low if is_upper else crossing.high)
        gaps = np.append([] if points is None else points[:, axis], centre[axis]) - pole
        is_on_side_of_centre = gaps * (centre[axis] - pole) > 0
        clearance = _POLE_CLEARANCE_SHARE * min(gaps[is_on_side_of_centre], key=abs, default=0.0)
        _cut(sides[axis], shortest(pole + clearance, PADDING_TOLERANCE_SHARE * abs(clearance)), is_upper)
    return tuple((low, high) for low, high in sides)


def _cut(side: list[float], end: float, is_upper: bool) -> None:
    """Move the upper or the lower end of a range to `end`, if that narrows it."""
    if is_upper:
        side[1] = min(side[1], end)
    else:
        side[0] = max(side[0], end)


class _ZeroCrossing(NamedTuple):
    """Along one state's `axis`, an expression passes zero between `low` and `high`, as perturbations vary."""

    axis: int
    is_falling: bool
    low: sympy.Expr
    high: sympy.Expr


def _zero_crossing(inclusion: Inclusion, box: Box, argument: sympy.Expr) -> _ZeroCrossing | None:
    """Locate the zero of a root's or a pole's argument, or return None unless it is affine in one state."""
    slopes = jacobian([argument], inclusion.states)[0]
    axes = [axis for axis, slope in enumerate(slopes) if slope != 0]
    if len(axes) != 1 or not (slope := slopes[axes[0]]).is_Rational:
        return None
    low, high = exact_range(sympy.expand(inclusion.states[axes[0]] - argument / slope), inclusion.ranges(box))
    return _ZeroCrossing(axes[0], bool(slope < 0), low, high) if low.is_finite and high.is_finite else None


def _decimal_beyond(value: sympy.Rational, direction: int, tolerance: float) -> float:
    """Return a short decimal at or just above an exact value, or at or below it if `direction` is -1."""
    end = shortest(float(value) + direction * tolerance, tolerance)
    return end if direction * (decimal(end) - value) >= 0 else math.nextafter(end, direction * math.inf)
