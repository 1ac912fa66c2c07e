"""Invariant ellipsoids and boxes, the simplest proofs that a plant with bounded perturbations stays bounded.

They need no linear program, and take a fraction of a second in many states and at any stiffness. Each is a
level set of a V: a quadratic for an ellipsoid, and a weighted maximum of distances for a box. The inner set
is a lower level set of the same V, which all trajectories reach, and the target is a box around it. All sets
here are guesses, which `establish` hands to the checker.

An invariant box is found by moving its faces outwards for as long as the worst state and perturbations on
them carry a trajectory out. That is the embedding system of mixed monotonicity, and the box is invariant
where it settles. This suits networks of lags, tanks and heat capacities.

The same boxes narrow the target of any region in stages: each is a smaller box that trajectories reach from
the one before. A `Narrowing` is the checker's list of the `stages` that are proved so far. Its `add_...`
methods try to prove one more, and say whether they did.

A box is an array `(states, 2)` here, with the lower and the upper face of each state, and points are rows. A
barrier is a face that no trajectory crosses whatever V does, such as an empty tank's level. An `Inclusion` is
the equations with their inputs and uncertain numbers written as perturbations. These lie in unit balls, and
`ball_axes` lists the axes of each ball. `shortest(x, tolerance)` is the decimal of fewest digits within that
tolerance of x, and `digit_share(digits)` is 10 to the power of minus `digits`.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import root

from ...core.budget import Budget
from ...core.checks import Array, Box, Mask
from ...core.exact_numbers import decimal, decimals, rounded, shortest, to_float
from ...core.expressions import numeric
from ...core.symbolic import Max, substitute
from ...core.tolerances import ALL_DIGITS, DIFFERENCE_INCREMENT, LAST_DIGITS_ERROR, SMALLEST_MAGNITUDE
from ...errors import NotProvedError
from ..check.branch_and_bound import BOXES_FOR_A_TRY, BoxBudget
from ..check.equilibrium import slowest_decay_rate
from ..check.inclusion import Inclusion
from ..check.invariance import LinearPart, Narrowing, least_invariant_level, reachable_box, to_float_matrix
from ..check.region import MAX_STAGES, Region, narrowed, uncertainty_of
from .given_v import establish
from .problem import (
    END_TOLERANCE_SHARE,
    PADDING_TOLERANCE_SHARE,
    ROOM_FACTOR,
    RegionProblem,
    is_linear_in_states,
)
from .template import digit_share

ROUGH_SIMULATION_TOLERANCE = 1e-4
"""The relative tolerance of a simulation that only has to show where the motion ends."""

# The direction in which the lower and the upper face move as a box grows.
_OUTWARDS = np.array([-1.0, 1.0])
# Without a box, a region may reach this multiple of the points' distance. An ellipsoid may have to be far
# wider than the points, in a fast state above all.
_OPEN_REACH_FACTOR = 1e6
# The way between two boxes is halved at most this number of times, which leaves about 2% of it.
_MAX_BOX_HALVINGS = 6
# The box for f's nonlinear terms is enlarged to this multiple of the ellipsoid, since the next is larger.
_ENLARGEMENT_FACTOR = ROOM_FACTOR**3
# An ellipsoid that has outgrown this number of such boxes is given up for an invariant box.
_MAX_ELLIPSOID_ROUNDS = 3
# Rounding an ellipsoid's V may widen its region by this factor.
_MAX_ROUNDING_FACTOR = 1.1
# The flow must enter a region's box fast enough to widen it by this share, which lets V have few digits.
_WIDE_PADDING_SHARE = 0.3
# The same for a box that has little room to spare.
_NARROW_PADDING_SHARE = 0.02
# The middle of an interval's V may move by this share of the least invariant interval, to print shorter.
_MIDDLE_TOLERANCE_SHARE = 1e-4
# The inner set of a box is tried at these levels, where the region's level is 1.
_INNER_LEVELS = (0.3, 0.6, 0.8, 0.9, 0.97, 0.995, 0.9995, 0.99995, 0.999995)


class InvariantSetSearch:
    """Seeks an invariant ellipsoid and box that hold the user's points, or without points are large.

    They must stay within the box `limits`. `extent` is a box about as large as the region that is hoped for,
    and `centre` is the equilibrium.
    """

    def __init__(self, problem: RegionProblem, budget: Budget) -> None:
        request = problem.request
        self.problem, self.inclusion, self.budget = problem, problem.inclusion, budget
        self.centre, self.extent = problem.equilibrium.position, np.array(problem.extent)
        box = request.box or request.box_around_points(problem.centre, _OPEN_REACH_FACTOR)
        self.limits = np.array(problem.cut_to_domain(box))
        self.points = request.holding
        if self.points is not None:
            self.points = np.vstack([self.centre, self.points[_lie_in(self.points, self.limits)]])

    def regions(self) -> Iterator[Region]:
        """Yield those that are proved, the ellipsoid first."""
        for claim in itertools.chain(self._ellipsoid_claims(), self._box_claims()):
            if self.budget.tell("Proving a region"):
                return
            with suppress(NotProvedError):
                yield establish(self.problem.request.f, claim, self._work())

    def holds_all(self, region: Region) -> bool:
        """Return whether there are points, and the region holds all of them that lie within the limits."""
        return self.points is not None and bool(np.all(region.contains(self.points)))

    def _work(self) -> BoxBudget:
        """Return the checker's allowance for one proof. It is small, since linear programs can take over."""
        return BoxBudget(self.budget, BOXES_FOR_A_TRY, "Proving a region")

    def _ellipsoid_claims(self) -> Iterator[Region]:
        """Yield at most one claim. The box on which f's nonlinear terms are bounded must grow to hold it."""
        box, centre = self._within_limits(self.extent), self.centre[:, None]
        for _ in range(_MAX_ELLIPSOID_ROUNDS):
            if (claim := self._ellipsoid_on(box)) is None:
                return
            needed = np.array(claim.box)
            fits_in_box = ((needed - box) * _OUTWARDS <= 0).all()
            if fits_in_box or is_linear_in_states(self.inclusion):
                yield claim
                return
            box = self._within_limits(centre + _ENLARGEMENT_FACTOR * (needed - centre))

    def _ellipsoid_on(self, box: Array) -> Region | None:
        """Return the best ellipsoid for f's linear part on this box, with all else in f as a perturbation."""
        system = self.inclusion.scaled(
            sympy.S.Zero, _as_tuples(box), decimals(self.centre), budget=self.budget
        )
        try:
            part = LinearPart.of(self.inclusion, system, self._work())
        except NotProvedError:
            return None
        scale = system.scale[: len(self.centre)]
        # `part` writes f as A z + offset + B w, with each entry of w within its radius of its middle.
        design = _EllipsoidDesign(
            to_float_matrix(part.A),
            to_float_matrix(part.offset + part.B * part.middles),
            to_float_matrix(part.B) * [float(radius) for radius in part.radii],
            (self.limits - self.centre[:, None]) / scale[:, None],
            None if self.points is None else (self.points - self.centre) / scale,
        )
        if (best := design.best()) is None:
            return None
        return self._rounded_ellipsoid(design, best, scale)

    def _rounded_ellipsoid(
        self, design: "_EllipsoidDesign", best: "_Ellipsoid", scale: Array
    ) -> Region | None:
        """Return the ellipsoid's claim in x, with the fewest digits that keep it about as good."""
        pairs = list(itertools.combinations_with_replacement(range(len(scale)), 2))
        off_diagonal_twice = 2 - np.eye(len(scale))
        coefficients = off_diagonal_twice * best.P / np.outer(scale, scale)
        coefficients /= coefficients[0, 0]
        for digits in range(1, ALL_DIGITS):
            short = np.vectorize(rounded)(coefficients, digits)
            diagonal_magnitudes = np.sqrt(np.outer(short.diagonal(), short.diagonal()))
            short[np.abs(short) < digit_share(digits + 1) * diagonal_magnitudes] = 0.0
            middle = np.vectorize(shortest)(self.centre, digit_share(digits + 2) * best.half_widths * scale)
            found = design.with_levels(
                short / off_diagonal_twice * np.outer(scale, scale), (middle - self.centre) / scale
            )
            if found is not None and found.cost < best.cost + math.log(_MAX_ROUNDING_FACTOR):
                deviations = [x - c for x, c in zip(self.inclusion.states, decimals(middle), strict=True)]
                V = sympy.Add(*(decimal(short[i, j]) * (deviations[i] * deviations[j]) for i, j in pairs))
                inner_half_widths = found.half_widths * math.sqrt(found.inner_level / found.level)
                box = self._box_around(middle, found.half_widths * scale)
                target = self._box_around(middle, inner_half_widths * scale)
                return self.problem.claim(V, found.level, box, target)
        return None

    def _box_around(self, middle: Array, half_widths: Array) -> Box:
        """Return a box that is a little wider than asked, has short ends, and lies within the limits."""
        tolerances = END_TOLERANCE_SHARE * half_widths[:, None]
        ends = middle[:, None] + _OUTWARDS * (half_widths[:, None] + 2 * tolerances)
        return _as_tuples(self._within_limits(np.vectorize(shortest)(ends, tolerances)))

    def _box_claims(self) -> Iterator[Region]:
        """Yield claims for the least invariant box around the points, or else the largest one found.

        For a single state a square is tried first as V, since it is plainer than a maximum.
        """
        flows, extent = _FaceFlows(self.inclusion), self._within_limits(self.extent)
        if not (np.diagonal(flows.secants(extent)) < 0).all():
            # The flow leaves through the faces of a state whose rate does not fall with it, like a position.
            return
        embedding = _Embedding.around(flows, extent, _WIDE_PADDING_SHARE)
        box = None if self.points is None else self._invariant_box(embedding, share=1.0)
        if box is None:
            embedding = _Embedding.around(flows, extent, _NARROW_PADDING_SHARE)
            if (box := self._largest_invariant_box(embedding)) is None:
                return
        if len(box) == 1:
            yield self._interval_claim(embedding, box)
        if (claim := self._rounded_box_claim(embedding, box)) is not None:
            yield claim

    def _invariant_box(self, embedding: "_Embedding", share: float) -> Array | None:
        """Return the least invariant box that goes this share of the way to the points, or to the limits.

        The result is None if a face has reached the limits, and the flow still does not enter it.
        """
        centre, wanted = self.centre[:, None], self.limits
        if self.points is not None:
            around_points = np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])
            wanted = centre + ROOM_FACTOR * (around_points - centre)
        seed = np.where(self._barriers, self.limits, centre + share * (self._within_limits(wanted) - centre))
        box = embedding.invariant_hull(seed, self.limits)
        is_closed = embedding.flows_inwards(embedding.flows.worst_outflows(box)) | self._barriers
        return box if is_closed.all() else None

    def _largest_invariant_box(self, embedding: "_Embedding") -> Array | None:
        """Bisect for the invariant box that goes furthest towards the points, or towards the limits."""
        if (box := self._invariant_box(embedding, share=1.0)) is not None:
            return box
        if (best := self._invariant_box(embedding, share=0.0)) is None:
            return None
        low, high = 0.0, 1.0
        for _ in range(_MAX_BOX_HALVINGS):
            share = (low + high) / 2
            if (box := self._invariant_box(embedding, share)) is None:
                high = share
            else:
                best, low = box, share
        return best

    @cached_property
    def _barriers(self) -> Mask:
        """The faces of the limits that are barriers, as an empty tank is.

        A state that could stay on its barrier for ever, as an extinct population does, is kept off it.
        """
        is_barrier = self.problem.barrier_faces(_as_tuples(self.limits))
        for axis, end in np.argwhere(is_barrier):
            edge = self.limits[axis, end]
            rate = substitute(self.inclusion.f[axis], {self.inclusion.states[axis]: decimal(edge)})
            is_barrier[axis, end] = rate != 0 or self.centre[axis] == edge
        return is_barrier

    def _within_limits(self, box: Array) -> Array:
        return box.clip(self.limits[:, :1], self.limits[:, 1:])

    def _interval_claim(self, embedding: "_Embedding", box: Array) -> Region:
        """Return the claim for an invariant interval of a single state, with a square as V.

        V's level lies above the whole interval, whose ends are thus barriers.
        """
        least = embedding.invariant_hull(np.tile(self.centre[:, None], 2), box)
        middle = shortest(self.centre[0], _MIDDLE_TOLERANCE_SHARE * np.ptp(least))
        radius, inner_radius = (ROOM_FACTOR * np.abs(sides - middle).max() for sides in (box, least))
        short = np.array(embedding.rounded(box, self.limits))
        target = np.clip(self._box_around(np.array([middle]), np.array([inner_radius])), *short[0])
        V = (self.inclusion.states[0] - decimal(middle)) ** 2
        return self.problem.claim(V, radius**2, _as_tuples(short), _as_tuples(target))

    def _rounded_box_claim(self, embedding: "_Embedding", box: Array) -> Region | None:
        """Return the claim for an invariant box, with the fewest digits in V that keep it invariant.

        V is the greatest distance of a state from a middle, as a share of the way to the face in that
        direction. So it has one slope for each face. A barrier needs none, and serves as its state's middle.
        """
        is_barrier = self._barriers
        if is_barrier.all():
            return None
        for digits in range(2, ALL_DIGITS):
            middle = np.vectorize(shortest)(self.centre, digit_share(digits) * np.ptp(box, axis=1))
            middle = np.select(list(is_barrier.T), list(box.T), middle)[:, None]
            distances = np.where(is_barrier, np.inf, np.abs(box - middle))
            if not distances.all():
                return None
            # Two sides that agree to half a unit of the last digit share one term, an absolute value.
            is_symmetric = np.isclose(distances, distances[:, ::-1], rtol=digit_share(digits - 1) / 2, atol=0)
            distances = np.where(is_symmetric, distances.min(axis=1, keepdims=True), distances)
            # Rounding a slope up keeps the level set within the box.
            slopes = np.vectorize(_rounded_up)(1 / distances, digits)
            if (claim := self._box_claim(embedding, box, middle, slopes)) is not None:
                return claim
        return None

    def _box_claim(self, embedding: "_Embedding", box: Array, middle: Array, slopes: Array) -> Region | None:
        """Return the claim with the lowest inner level for the V of these slopes, if samples support any."""
        flows, is_barrier = embedding.flows, self._barriers

        def level_set(level: float) -> Array:
            return np.where(is_barrier, box, middle + _OUTWARDS * level / np.where(is_barrier, 1, slopes))

        def is_closed(outflows: Array) -> bool:
            return bool((embedding.flows_inwards(outflows) | is_barrier).all())

        region, points = level_set(1.0), self.points
        loses_points = points is not None and _lie_in(points, region).sum() < _lie_in(points, box).sum()
        if loses_points or not is_closed(flows.worst_outflows(region)):
            return None
        for level in _INNER_LEVELS:
            inner_set = level_set(level)
            if is_closed(flows.worst_outflows_between(region, inner_set)) and _lie_in(self.centre, inner_set):
                V = _maximum_of_distances(self.inclusion, middle[:, 0], slopes)
                padded = self._box_around(region.mean(axis=1), np.ptp(region, axis=1) / 2)
                bounding_box = _as_tuples(np.where(is_barrier, box, padded))
                return self.problem.claim(V, 1.0, bounding_box, _as_tuples(inner_set))
        return None


def _as_tuples(box: Array) -> Box:
    """Convert an array `(states, 2)` to the tuples that a `Region` holds."""
    return tuple((low, high) for low, high in box.tolist())


def _lie_in(points: Array, box: Array) -> Mask:
    """Return which of the points `(..., states)` lie in the box or on its faces."""
    return np.asarray(((box[:, 0] <= points) & (points <= box[:, 1])).all(axis=-1))


def _rounded_up(value: float, digits: int) -> float:
    """Round the decimal that a value prints as upwards, to this number of significant digits."""
    return float(Context(prec=int(digits), rounding=ROUND_CEILING).create_decimal(repr(float(value))))


def _maximum_of_distances(inclusion: Inclusion, middle: Array, slopes: Array) -> sympy.Expr:
    """Return a V whose level sets are boxes, given its slopes `(states, 2)` below and above the middle.

    A slope of 0 has no term.
    """
    terms = []
    for state, centre, (below, above) in zip(inclusion.states, decimals(middle), slopes, strict=True):
        if below == above != 0:
            terms.append(decimal(above) * sympy.Abs(state - centre))
        else:
            terms += [decimal(slope) * (state - centre) for slope in (above, -below) if slope]
    return Max(*terms)


# An ellipsoid is shaped for each of these decay rates, as shares of the highest that the linear part allows.
_ELLIPSOID_DECAY_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
# Its shape is that of the reachable set, plus each of these multiples of a round shape.
_ROUNDNESS_FACTORS = (1e-3, 0.03, 0.3, 3.0, 100.0)
# Its level stays below that of the nearest limit by this factor, so that V exceeds it on the box's faces.
_LIMIT_CLEARANCE_FACTOR = 1.001
# Missing some points costs this multiple of the missing log level, more than any ellipsoid that holds them.
_MISSED_POINTS_COST_FACTOR = 100
# Only the rough shape of the round part matters, so this number of passes balances it.
_BALANCING_PASSES = 3


class _Ellipsoid(NamedTuple):
    """The matrix P of V = z'Pz, the inner level, the region's level, and the region's half-widths.

    The `cost` is the logarithm of a length, which is lower for a better ellipsoid.
    """

    P: Array
    inner_level: float
    level: float
    half_widths: Array
    cost: float


@dataclass(frozen=True)
class _EllipsoidDesign:
    """Invariant ellipsoids for z' = A z + offset + pushes · w, where each entry of w lies between -1 and 1.

    z is the scaled deviation from the equilibrium. The `limits` and the `points` to hold are in z too.
    """

    A: Array
    offset: Array
    pushes: Array
    limits: Array
    points: Array | None

    def best(self) -> _Ellipsoid | None:
        """Return the ellipsoid of least cost among a few shapes, or None if none fits within the limits.

        Each shape is a sum of two controllability Gramians. That of the pushes follows the reachable set, and
        a round one keeps the ellipsoid from being flat.
        """
        state_count, decay_rate = len(self.A), slowest_decay_rate(self.A)
        pushes, options = np.hstack([self.offset, self.pushes]), []
        for share in _ELLIPSOID_DECAY_SHARES if decay_rate else ():
            shifted = self.A + share * decay_rate * np.eye(state_count)
            reached = solve_continuous_lyapunov(shifted, -pushes @ pushes.T)
            round_part = _round_gramian(shifted)
            reached = reached / (reached.diagonal().max() or 1.0)
            for roundness in _ROUNDNESS_FACTORS:
                P = np.linalg.pinv(reached + roundness * round_part, hermitian=True)
                options.append(self.with_levels((P + P.T) / 2, np.zeros(state_count)))
        # Costs that differ by less than a percent are tied, so that rounding errors do not choose.
        return min(filter(None, options), key=lambda option: round(option.cost, 2), default=None)

    def with_levels(self, P: Array, middle: Array) -> _Ellipsoid | None:
        """Choose the levels for this shape and middle, or return None if its inner set exceeds the limits.

        The region's level is the least that holds the points, or without points the highest within the
        limits.
        """
        pushes = np.hstack([self.offset + self.A @ middle[:, None], self.pushes])
        # The inner set must be one that the pushes cannot leave, and must hold the equilibrium.
        invariant_level, _ = least_invariant_level(self.A, P, pushes)
        least_level = max(invariant_level, float(middle @ P @ middle))
        if not 0 < (inner_level := ROOM_FACTOR * least_level) < math.inf:
            return None
        unit_half_widths = np.sqrt(np.linalg.inv(P).diagonal())
        room = ((self.limits - middle[:, None]) * _OUTWARDS).min(axis=1).clip(0)
        highest = float((room / unit_half_widths).min()) ** 2 / _LIMIT_CLEARANCE_FACTOR
        if highest < ROOM_FACTOR * inner_level:
            return None
        if self.points is None:
            # The cost is minus the logarithm of the mean radius.
            level, cost = highest, -(np.log(highest) - np.linalg.slogdet(P)[1] / len(P)) / 2
        else:
            offsets = self.points - middle
            needed = ROOM_FACTOR * max(inner_level, np.einsum("pi,ij,pj->p", offsets, P, offsets).max())
            level, cost = min(needed, highest), np.log(math.sqrt(needed) * unit_half_widths).mean()
            cost += _MISSED_POINTS_COST_FACTOR * math.log(needed / level)
        return _Ellipsoid(P, inner_level, level, math.sqrt(level) * unit_half_widths, cost)


def _round_gramian(A: Array) -> Array:
    """Return the Gramian of pushes on all states, balanced so that it about fills the unit cube."""
    parts = np.array([solve_continuous_lyapunov(A, -np.diag(axis)) for axis in np.eye(len(A))])
    strengths = 1 / np.einsum("kii->ki", parts).max(axis=1)
    # Each pass brings the diagonal closer to 1.
    for _ in range(_BALANCING_PASSES):
        strengths /= np.tensordot(strengths, parts, 1).diagonal()
    gramian = np.tensordot(strengths, parts, 1)
    return np.asarray(gramian / gramian.diagonal().max())


def linear_response(inclusion: Inclusion, centre: Array, scale: Array, budget: Budget) -> Array | None:
    """Return the box that perturbations can reach in the linearisation, or None unless that decays.

    It tells the search how narrow a target can be. The linearisation is taken as f's linear part on a box
    around the `centre` that is tiny against the states' `scale`.
    """
    tiny = _as_tuples(centre[:, None] + DIFFERENCE_INCREMENT * scale[:, None] * _OUTWARDS)
    try:
        box = reachable_box(inclusion, tiny, centre.tolist(), BoxBudget(budget, BOXES_FOR_A_TRY))
    except NotProvedError:
        return None
    return np.asarray(np.vectorize(to_float)(box))


# The worst point of a face is sought among these values of each state and perturbation.
_FACE_GRID = np.linspace(-1.0, 1.0, 33)
# The flow between two boxes is sampled at these shares of the way. Roots bend most at the ends.
_SHARES_BETWEEN_BOXES = np.array([0.0, 0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 0.99, 1.0])
# Where the coupling of the states does not tell how much it widens a box, this factor is assumed.
_FALLBACK_COUPLING_FACTOR = 10.0
# A face passes if the flow enters it at this share of the rate that was asked, since rounding costs some.
_MIN_INFLOW_SHARE_OF_ASKED = 0.25
# The faces have settled once their speeds are below this share of the least inflow that is asked.
_SETTLED_SPEED_SHARE = 0.01
# They stay so if the newly found worst points leave their speeds within this multiple of that.
_RESETTLING_FACTOR = 10
# Otherwise they settle anew, at most this number of times in all.
_MAX_RESETTLING_ROUNDS = 4
# The embedding system is followed for this time, since strongly coupled faces settle slowly.
_EMBEDDING_HORIZON_IN_TIME_CONSTANTS = 1e8
# It is frozen after this number of evaluations, which ends the integration.
_MAX_SETTLING_EVALUATIONS = 3_000


class _FaceFlows:
    """The rate at which f carries states out through each face of a box, at the face's worst point.

    A position on a face has an entry from -1 to 1 for each state and each perturbation, which are its axes.
    """

    def __init__(self, inclusion: Inclusion) -> None:
        self.state_count = len(inclusion.states)
        self._f = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))
        self._balls, self._axis_count = inclusion.ball_axes, self.state_count + len(inclusion.perturbations)

    def outflows(self, box: Array, positions: Array) -> Array:
        """Return the outward rates `(..., states, 2)` at a position `(..., states, 2, axes)` on each face."""
        count, huge = self.state_count, 1 / SMALLEST_MAGNITUDE
        shares = (positions[..., :count] + 1) / 2
        # On its own faces, a state is at its lower and its upper end.
        shares[..., np.arange(count), :, np.arange(count)] = [0.0, 1.0]
        x = (1 - shares) * box[:, 0] + shares * box[:, 1]
        rates = self._f(np.concatenate([x.clip(box[:, 0], box[:, 1]), positions[..., count:]], axis=-1))
        own_rates = np.einsum("...iei->...ie", rates)
        return np.nan_to_num(own_rates * _OUTWARDS, nan=huge, posinf=huge, neginf=-huge)

    def worst_positions(self, box: Array) -> Array:
        """Return the position of the greatest outflow on each face, as `(states, 2, axes)`.

        A coordinate search changes one state, or one ball of perturbations, at a time. It makes two passes,
        from each of two opposite corners.
        """
        positions = np.zeros((2, self.state_count, 2, self._axis_count))
        positions[0, ..., : self.state_count] = -1.0
        positions[1, ..., : self.state_count] = 1.0
        groups = [*self._balls, *([axis] for axis in range(self.state_count))]
        for group in 2 * groups:
            positions[..., group] = self._worst_along(box, positions, group)
        is_second_worse = np.diff(self.outflows(box, positions), axis=0)[0] > 0
        return np.where(is_second_worse[..., None], positions[1], positions[0])

    def _worst_along(self, box: Array, positions: Array, group: list[int]) -> Array:
        """Return the worst entries for a group of axes: a grid value for one, the steepest way for a ball."""
        eye = np.eye(len(group))
        options = _FACE_GRID[:, None] if len(group) == 1 else np.vstack([eye, -eye])
        trials = np.repeat(positions[None], len(options), axis=0)
        trials[..., group] = options[:, None, None, None, :]
        outflows = self.outflows(box, trials)
        if len(group) == 1:
            return options[outflows.argmax(axis=0)]
        forwards, backwards = np.split(outflows, 2)
        slopes = np.moveaxis(forwards - backwards, 0, -1)
        # Unlike a sum of squares, hypot does not overflow.
        return np.asarray(slopes / (np.hypot.reduce(slopes, axis=-1, keepdims=True) + SMALLEST_MAGNITUDE))

    def worst_outflows(self, box: Array) -> Array:
        """Return the greatest outflow found on each face. It is negative if all flow is inwards."""
        return self.outflows(box, self.worst_positions(box))

    def worst_outflows_between(self, outer: Array, inner: Array) -> Array:
        """Return each face's greatest sampled outflow, over the boxes from the inner to the outer one."""
        positions = np.array([self.worst_positions(inner), self.worst_positions(outer)])
        boxes = ((1 - share) * inner + share * outer for share in _SHARES_BETWEEN_BOXES)
        return np.max([self.outflows(box, positions) for box in boxes], axis=(0, 1))

    def secants(self, box: Array) -> Array:
        """Return how much each rate (row) changes from the lower to the upper face of each state (column).

        This is f's Jacobian at the scale of the box, which exists at a root's edge too.
        """
        count = self.state_count
        points = np.zeros((2, count, self._axis_count))
        points[..., :count] = box.mean(axis=1)
        points[:, np.arange(count), np.arange(count)] = box.T
        return np.nan_to_num(np.diff(self._f(points), axis=0)[0].T, posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class _Embedding:
    """The motion of a box's faces, in units of the `widths` of a box about as large as expected.

    A state's `self_damping` is how much its own rate falls across that box. A state without any, such as a
    position, has no face on which all flow is inwards. The flow is asked to enter each face at the rate in
    `inflows`, which leaves the proof room. All three have a row for each state.
    """

    flows: _FaceFlows
    widths: Array
    self_damping: Array
    inflows: Array

    @classmethod
    def around(cls, flows: _FaceFlows, box: Array, padding_share: float) -> "_Embedding":
        """Take the units from this box, and ask for inflows that widen it by about `padding_share`."""
        secants = flows.secants(box)
        damping = (-np.diagonal(secants)).clip(min=0)[:, None]
        is_damped = damping[:, 0] > 0
        # A face that moves out pushes its neighbours out. Where a group is weakly damped, that adds up.
        coupling = np.abs(secants[np.ix_(is_damped, is_damped)]) / damping[is_damped]
        # The diagonal of `coupling` is 1, so this solves: growth = 1 + coupling to the others · growth.
        growth = np.linalg.lstsq(2 * np.eye(len(coupling)) - coupling, np.ones(len(coupling)))[0]
        coupling_factor = growth.max() if growth.size and growth.min() > 0 else _FALLBACK_COUPLING_FACTOR
        return cls(flows, np.ptp(box, axis=1)[:, None], damping, padding_share / coupling_factor * damping)

    def _in_widths(self, rates: Array) -> Array:
        """Return how far each face must move to make up for these rates, in widths of the box."""
        return rates / np.where(self.self_damping > 0, self.self_damping, 1.0)

    def flows_inwards(self, outflows: Array) -> Mask:
        """Return which faces the flow enters clearly enough for a proof."""
        return np.asarray((outflows < -_MIN_INFLOW_SHARE_OF_ASKED * self.inflows) & (self.self_damping > 0))

    def invariant_hull(self, seed: Array, limits: Array) -> Array:
        """Return the least box around the seed whose faces the flow enters, unless they are at the limits."""
        seed = np.where(self.self_damping > 0, seed, limits)
        # The unknown is each face's growth from the seed, in widths. It runs from 0 to this room.
        room = (limits - seed) * _OUTWARDS / self.widths

        def box_after(growth: Array) -> Array:
            grown = seed + np.reshape(growth, room.shape).clip(0) * _OUTWARDS * self.widths
            return grown.clip(limits[:, :1], limits[:, 1:])

        def speeds(growth: Array) -> Array:
            """Return how fast each face moves out, which is zero once the flow enters it as asked."""
            outflows = self.flows.outflows(box_after(growth), positions)
            with np.errstate(over="ignore"):
                push = self._in_widths(outflows + self.inflows)
            return np.clip(push.ravel(), -growth, room.ravel() - growth)

        least_inflow = self._in_widths(self.inflows)[self.self_damping > 0].min(initial=1.0)
        tolerance, growth = _SETTLED_SPEED_SHARE * least_inflow, np.zeros(room.size)
        # The seed may be a point, which has no worst positions, so they are first sought on a wider box.
        positions = self.flows.worst_positions(box_after(np.minimum(0.5, room)))
        # They move with the box, so they are sought again once it has settled.
        for _ in range(_MAX_RESETTLING_ROUNDS):
            growth = _settled_growth(speeds, growth, tolerance)
            positions = self.flows.worst_positions(box_after(growth))
            if np.abs(speeds(growth)).max() < _RESETTLING_FACTOR * tolerance:
                break
        is_at_limit = np.reshape(growth, room.shape) > room - tolerance
        return np.where(is_at_limit, limits, box_after(growth))

    def rounded(self, box: Array, limits: Array) -> Box:
        """Round the box to as few digits as its padding allows. A face at its limit stays there."""
        tolerances = PADDING_TOLERANCE_SHARE * self.widths * self._in_widths(self.inflows)
        # Faces are rounded outwards. Next to a root's edge, a tiny move inwards costs the whole inflow.
        short = np.vectorize(shortest)(box + _OUTWARDS * tolerances, tolerances)
        return _as_tuples(np.where(box == limits, limits, short.clip(limits[:, :1], limits[:, 1:])))

    def inner_box(self, outer: Array, least: Array) -> Array | None:
        """Return the smallest box around `least` such that the flow enters all boxes on the way to it.

        Only the faces that the flow enters on the outer box can move. The others may follow in a later stage.
        """
        can_move = self.flows_inwards(self.flows.worst_outflows(outer))
        if not can_move.any():
            return None
        seed = np.where(can_move, least, outer)
        for _ in range(_MAX_BOX_HALVINGS):
            inner = self.invariant_hull(seed, outer)
            if (self.flows_inwards(self.flows.worst_outflows_between(outer, inner)) | (inner == outer)).all():
                return inner
            seed = (inner + outer) / 2
        return None


def _settled_growth(speeds: Callable[[Array], Array], start: Array, tolerance: float) -> Array:
    """Return where the faces stand still, by root finding or, if that fails, by following their motion."""
    with np.errstate(all="ignore"):
        options = {"xtol": LAST_DIGITS_ERROR, "eps": LAST_DIGITS_ERROR}
        found = root(speeds, start, method="hybr", options=options)
        if np.abs(found.fun).max() < tolerance:
            return np.asarray(found.x)
        evaluations = itertools.count(1)

        def motion(_: float, growth: Array) -> Array:
            return speeds(growth) if next(evaluations) < _MAX_SETTLING_EVALUATIONS else np.zeros_like(growth)

        span = (0, _EMBEDDING_HORIZON_IN_TIME_CONSTANTS)
        run = solve_ivp(motion, span, start, method="LSODA", rtol=ROUGH_SIMULATION_TOLERANCE, atol=tolerance)
    return np.nan_to_num(run.y[:, -1])


# A target is first padded by only this share of its width, since its tightness is what the user sees.
_TARGET_PADDING_SHARE = 0.004
# The ends of a stage by impulse response may move by this share of that padding, to print shorter.
_IMPULSE_TOLERANCE_SHARE = 0.25
# A stage by nested boxes must narrow some state by this share.
_MIN_NESTED_GAIN_SHARE = 0.002
# A stage by an impulse response is dearer, and must narrow some state by this share.
_MIN_IMPULSE_GAIN_SHARE = 0.02
# Where no perturbation moves the equilibrium, impulse responses would narrow a target for ever, by a fixed
# factor each time. They end once all of its sides are below this share of the first stage's.
_MIN_IMPULSE_TARGET_SHARE = 2e-4
# No target is narrowed below this share of its first stage, which ends the narrowing of an undisturbed state.
_NARROWEST_TARGET_SHARE = 1e-7
# The proof of one stage may examine this number of boxes.
_BOXES_TO_NARROW = 4_000


def with_narrow_target(region: Region, budget: Budget) -> Region:
    """Return the same region, with its target narrowed as far as nested boxes and impulse responses go.

    That is only tried where f has perturbations and no conserved sums.
    """
    if not uncertainty_of(region) or region.conserved:
        return region
    return narrowed(region, _add_stages, BoxBudget(budget, _BOXES_TO_NARROW, "Narrowing the target"))


def _add_stages(narrowing: Narrowing) -> None:
    """Add ever smaller boxes that trajectories reach: by nested boxes, or else by impulse responses."""
    if is_linear_in_states(narrowing.inclusion) and _add_impulse_stage(narrowing):
        return  # That bound is exact, and does not depend on the box before it.
    flows = _FaceFlows(narrowing.inclusion)
    # Each proof that fails shows that the faces need more padding. After the last, no box is tried.
    padding_shares = [_TARGET_PADDING_SHARE, _NARROW_PADDING_SHARE]
    while len(narrowing.stages) < MAX_STAGES and not narrowing.work.budget.spent:
        if padding_shares and (inner := _next_box(narrowing, flows, padding_shares[0])) is not None:
            if not narrowing.add_by_nested_boxes(inner):
                padding_shares.pop(0)
        # In one state the faces lead to the exact bound.
        elif flows.state_count == 1 or not _add_impulse_stage(narrowing):
            return


def _next_box(narrowing: Narrowing, flows: _FaceFlows, padding_share: float) -> Box | None:
    """Return the smallest box to which samples of the flow lead from the last stage, if it gains enough."""
    outer = np.array(narrowing.stages[-1])
    if not np.ptp(outer, axis=1).all():
        return None  # The faces move in units of the box's widths.
    embedding = _Embedding.around(flows, outer, padding_share)
    inner = embedding.inner_box(outer, _narrowest_target(narrowing))
    if inner is None or _narrowing_share(outer, inner) < _MIN_NESTED_GAIN_SHARE:
        return None
    return embedding.rounded(inner, outer)


def _add_impulse_stage(narrowing: Narrowing) -> bool:
    """Add the box that the linear part's impulse response bounds, and return whether that was done."""
    first_widths, last_widths = (np.ptp(narrowing.stages[k], axis=1) for k in (0, -1))
    if np.all(last_widths < _MIN_IMPULSE_TARGET_SHARE * first_widths):
        return False
    if (reachable := narrowing.reachable_box()) is None:
        return False
    outer, ends = np.array(narrowing.stages[-1]), np.vectorize(to_float)(reachable)
    least = _narrowest_target(narrowing)
    # The padding lets a second proof bound the nonlinear terms a little differently.
    padding = _TARGET_PADDING_SHARE * np.maximum(np.ptp(ends, axis=1), np.ptp(least, axis=1))[:, None]
    wanted = _OUTWARDS * np.maximum(_OUTWARDS * ends + padding, _OUTWARDS * least)
    short = np.vectorize(shortest)(wanted, _IMPULSE_TOLERANCE_SHARE * padding)
    inner = short.clip(outer[:, :1], outer[:, 1:])
    if _narrowing_share(outer, inner) < _MIN_IMPULSE_GAIN_SHARE:
        return False
    return narrowing.add_by_impulse_response(_as_tuples(inner))


def _narrowest_target(narrowing: Narrowing) -> Array:
    """Return a tiny box around the equilibrium, which every stage must hold."""
    first, last = np.array(narrowing.stages[0]), np.array(narrowing.stages[-1])
    half_widths = _NARROWEST_TARGET_SHARE * np.ptp(first, axis=1, keepdims=True)
    return (np.array(narrowing.equilibrium)[:, None] + _OUTWARDS * half_widths).clip(last[:, :1], last[:, 1:])


def _narrowing_share(outer: Array, inner: Array) -> float:
    """Return the greatest share by which a state's range is narrower in the inner box."""
    return float(1 - (np.ptp(inner, axis=1) / np.ptp(outer, axis=1)).min())
