"""Invariant ellipsoids and boxes, the simplest proofs that a plant with bounded signals stays bounded.

They need no linear program, and take a fraction of a second in many states and at any stiffness. Each is a
level set of a V: a quadratic for an ellipsoid, and a weighted maximum of distances for a box. The core is a
lower level set of the same V, which all trajectories reach, and the target is a box around the core.

A box is an array `(states, 2)` here, and points are rows. A barrier is a face that no trajectory crosses
whatever V does, such as an empty tank's level.

`FaceFlows` and `Embedding` (in `boxes.py`) sample the flow through a box's faces, and move the faces out
until the flow enters all of them. `OUTWARDS` is (-1, 1), the directions of a lower and an upper face.
`shortest(x, tolerance)` is the decimal of fewest digits within that tolerance of x.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from scipy.linalg import solve_continuous_lyapunov

from ...core.balls import to_float
from ...core.budget import Budget
from ...core.checks import Array, Box, Mask
from ...core.decimals import decimal, decimals, rounded, shortest
from ...core.symbolic import Max, substitute
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import decay_rate
from ..check.inclusion import Inclusion
from ..check.reachability import LinearPart, floats, least_invariant_level, reachable_box
from ..check.region import Region
from .boxes import NARROW_MARGIN_SHARE, OUTWARDS, Embedding, FaceFlows, as_tuples
from .levels import establish
from .setting import Setting, is_linear

# The number of boxes that a proof by halving may examine.
_BOXES = 20_000
# A region reaches this factor beyond the points that it is to hold, and a core beyond its least size.
_ROOM_FACTOR = 1.05
# Without a box, a region may reach this multiple of the points' distance from the equilibrium.
_OPEN_REACH_FACTOR = 1e6
# Rounding V may widen its region by this factor.
_MAX_ROUNDING_FACTOR = 1.1

# An ellipsoid is shaped for each of these rates of V, as shares of the highest that the linear part allows.
_RATE_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
# Its shape is that of the reachable set, plus a round shape with each of these weights.
_ROUND_WEIGHTS = (1e-3, 0.03, 0.3, 3.0, 100.0)
# The nonlinear terms are bounded on a box that must hold the ellipsoid. That box is enlarged this often.
_ENLARGEMENTS = 3

# The margins of the faces first widen a region's box by this share, which lets V have few digits.
_WIDE_MARGIN_SHARE = 0.3
# A box that cannot hold all that is wanted is found by halving the difference this often.
_BISECTIONS = 6
# The levels at which the core of a box is tried, where the region's level is 1.
_CORE_LEVELS = (0.3, 0.6, 0.8, 0.9, 0.97, 0.995, 0.9995, 0.99995, 0.999995)


class InvariantSetSearch:
    """Seeks an invariant ellipsoid and box that hold the request's points, or without points are large."""

    def __init__(self, setting: Setting, budget: Budget) -> None:
        request = setting.request
        self.setting, self.inclusion, self.budget = setting, setting.inclusion, budget
        self.centre, self.extent = setting.rest.position, np.array(setting.extent)
        # An ellipsoid may have to be far wider than the points, in a fast state above all.
        self.limits = np.array(
            setting.cut_to_domain(request.box or request.around(setting.centre, _OPEN_REACH_FACTOR))
        )
        self.points = request.holding
        if self.points is not None:
            self.points = np.vstack([self.centre, self.points[_within(self.points, self.limits)]])

    def regions(self) -> Iterator[Region]:
        """Yield those that are proved, the ellipsoid first."""
        for claim in itertools.chain(self._ellipsoids(), self._boxes()):
            if self.budget.tell("Proving a region"):
                return
            with suppress(NotProvedError):
                yield establish(
                    self.setting.request.f, claim, BoxBudget(self.budget, _BOXES, "Proving a region")
                )

    def holds_all(self, region: Region) -> bool:
        """Return whether there are points, and the region holds all of them that lie within the limits."""
        return self.points is not None and bool(np.all(region.contains(self.points)))

    def _ellipsoids(self) -> Iterator[Region]:
        """Yield at most one claim. The box on which f's nonlinear terms are bounded must grow to hold it."""
        box = self._within_limits(self.extent)
        for _ in range(_ENLARGEMENTS):
            if (claim := self._ellipsoid_on(box)) is None:
                return
            needed = np.array(claim.box)
            fits_in_box = ((needed - box) * OUTWARDS <= 0).all()
            if fits_in_box or is_linear(self.inclusion):
                yield claim
                return
            box = self._within_limits(
                self.centre[:, None] + _ROOM_FACTOR**3 * (needed - self.centre[:, None])
            )

    def _ellipsoid_on(self, box: Array) -> Region | None:
        """Return the best ellipsoid for f's linear part on this box, with the rest of f as a signal."""
        system = self.inclusion.scaled(
            sympy.S.Zero, as_tuples(box), decimals(self.centre), budget=self.budget
        )
        try:
            part = LinearPart.of(self.inclusion, system, BoxBudget(self.budget, _BOXES, "Proving a region"))
        except NotProvedError:
            return None
        scale = system.scale[: len(self.centre)]
        # `part` writes f as A z + offset + B w, with each entry of w within its radius of its middle.
        design = _EllipsoidDesign(
            floats(part.A),
            floats(part.offset + part.B * part.middles),
            floats(part.B) * [float(radius) for radius in part.radii],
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
        for digits in range(1, 15):
            short = np.vectorize(rounded)(coefficients, digits)
            diagonal_sizes = np.sqrt(np.outer(short.diagonal(), short.diagonal()))
            is_negligible = np.abs(short) < 0.1 ** (digits + 1) * diagonal_sizes
            short[is_negligible] = 0.0
            tolerances = 0.1 ** (digits + 2) * best.half_widths * scale
            middle = np.vectorize(shortest)(self.centre, tolerances)
            found = design.sized(
                short / off_diagonal_twice * np.outer(scale, scale), (middle - self.centre) / scale
            )
            if found is not None and found.cost < best.cost + math.log(_MAX_ROUNDING_FACTOR):
                deviations = [x - c for x, c in zip(self.inclusion.states, decimals(middle), strict=True)]
                V = sympy.Add(*(decimal(short[i, j]) * (deviations[i] * deviations[j]) for i, j in pairs))
                core_widths = found.half_widths * math.sqrt(found.core / found.level)
                around = self._box_around(middle, found.half_widths * scale)
                core = self._box_around(middle, core_widths * scale)
                return self.setting.claim(V, found.level, around, core)
        return None

    def _box_around(self, middle: Array, half_widths: Array) -> Box:
        """Return a box that is a little wider than asked, has short ends, and lies within the limits."""
        ends = middle[:, None] + 1.02 * OUTWARDS * half_widths[:, None]
        short = np.vectorize(shortest)(ends, 0.01 * half_widths[:, None])
        return as_tuples(self._within_limits(short))

    def _boxes(self) -> Iterator[Region]:
        """Yield claims for the least invariant box around the points, or else the largest one found."""
        flows, extent = FaceFlows(self.inclusion), self._within_limits(self.extent)
        if not (np.diagonal(flows.secants(extent)) < 0).all():
            # The flow leaves through the faces of a state whose rate does not fall with it, like a position.
            return
        # A wide margin needs few digits. It also makes the region larger, for which there may be no room.
        embedding = Embedding.around(flows, extent, _WIDE_MARGIN_SHARE)
        box = None if self.points is None else self._invariant_box(embedding, 1.0)
        if box is None:
            embedding = Embedding.around(flows, extent, NARROW_MARGIN_SHARE)
            if (box := self._largest_invariant_box(embedding)) is None:
                return
        if len(box) == 1:
            yield self._interval(embedding, box)
        yield from self._with_box_function(embedding, box)

    def _invariant_box(self, embedding: Embedding, share: float) -> Array | None:
        """Return the least invariant box that goes this share of the way to the points, or to the limits."""
        centre, wanted = self.centre[:, None], self.limits
        if self.points is not None:
            around_points = np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])
            wanted = centre + _ROOM_FACTOR * (around_points - centre)
        seed = np.where(self._barriers, self.limits, centre + share * (self._within_limits(wanted) - centre))
        box = embedding.invariant_hull(seed, self.limits)
        is_closed = embedding.flows_inwards(embedding.flows.worst_outflows(box)) | self._barriers
        return box if is_closed.all() else None

    def _largest_invariant_box(self, embedding: Embedding) -> Array | None:
        """Bisect for the invariant box that goes furthest towards the points, or towards the limits."""
        if (box := self._invariant_box(embedding, 1.0)) is not None:
            return box
        if (best := self._invariant_box(embedding, 0.0)) is None:
            return None
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (low + high) / 2
            if (box := self._invariant_box(embedding, share)) is None:
                high = share
            else:
                best, low = box, share
        return best

    @cached_property
    def _barriers(self) -> Mask:
        """The faces of the limits that are barriers, as an empty tank is.

        A state that could rest on its barrier for ever, as an extinct population does, is kept off it.
        """
        is_barrier = self.setting.barriers(as_tuples(self.limits))
        for axis, end in np.argwhere(is_barrier):
            edge = self.limits[axis, end]
            rate = substitute(self.inclusion.f[axis], {self.inclusion.states[axis]: decimal(edge)})
            is_barrier[axis, end] = rate != 0 or self.centre[axis] == edge
        return is_barrier

    def _within_limits(self, box: Array) -> Array:
        return box.clip(self.limits[:, :1], self.limits[:, 1:])

    def _interval(self, embedding: Embedding, box: Array) -> Region:
        """Return the claim for an interval in one state, with a square as V. Both ends are barriers."""
        least = embedding.invariant_hull(np.tile(self.centre[:, None], 2), box)
        middle = shortest(self.centre[0], 1e-4 * np.ptp(least))
        radius, core_radius = (_ROOM_FACTOR * np.abs(sides - middle).max() for sides in (box, least))
        short = np.array(embedding.rounded(box, self.limits))
        core = np.clip(self._box_around(np.array([middle]), np.array([core_radius])), *short[0])
        V = (self.inclusion.states[0] - decimal(middle)) ** 2
        return self.setting.claim(V, radius**2, as_tuples(short), as_tuples(core))

    def _with_box_function(self, embedding: Embedding, box: Array) -> Iterator[Region]:
        """Yield the claim for an invariant box, with the fewest digits in V that keep it invariant.

        V is the greatest distance of a state from a middle, as a share of the way to the face in that
        direction. A barrier needs no term in V, and serves as its state's middle.
        """
        is_barrier = self._barriers
        if is_barrier.all():
            return
        for digits in range(2, 12):
            middle = np.vectorize(shortest)(self.centre, 0.1**digits * np.ptp(box, axis=1))
            middle = np.select(list(is_barrier.T), list(box.T), middle)[:, None]
            distances = np.where(is_barrier, np.inf, np.abs(box - middle))
            if not distances.all():
                return
            # Two sides that agree to these digits share one term, an absolute value.
            is_symmetric = np.isclose(distances, distances[:, ::-1], rtol=5 * 0.1**digits, atol=0)
            distances = np.where(is_symmetric, distances.min(axis=1, keepdims=True), distances)
            # Rounding a weight up keeps the level set within the box.
            weights = np.vectorize(_rounded_up)(1 / distances, digits)
            if (claim := self._box_claim(embedding, box, middle, weights)) is not None:
                yield claim
                return

    def _box_claim(self, embedding: Embedding, box: Array, middle: Array, weights: Array) -> Region | None:
        """Return the claim with the lowest core for the V of these weights, if samples support any."""
        flows, is_barrier = embedding.flows, self._barriers

        def level_set(level: float) -> Array:
            return np.where(is_barrier, box, middle + OUTWARDS * level / np.where(is_barrier, 1, weights))

        def is_closed(outflows: Array) -> bool:
            return bool((embedding.flows_inwards(outflows) | is_barrier).all())

        region = level_set(1.0)
        if self._count_held(region) < self._count_held(box) or not is_closed(flows.worst_outflows(region)):
            return None
        for level in _CORE_LEVELS:
            core = level_set(level)
            if is_closed(flows.path_outflows(region, core)) and _within(self.centre[None], core)[0]:
                V = _box_function(self.inclusion, middle[:, 0], weights)
                padded = self._box_around(region.mean(axis=1), np.ptp(region, axis=1) / 2)
                return self.setting.claim(
                    V, 1.0, as_tuples(np.where(is_barrier, box, padded)), as_tuples(core)
                )
        return None

    def _count_held(self, box: Array) -> int:
        return 0 if self.points is None else int(_within(self.points, box).sum())


def _within(points: Array, box: Array) -> Mask:
    """Return which of the points `(count, states)` lie in the box or on its faces."""
    return np.asarray(((box[:, 0] <= points) & (points <= box[:, 1])).all(axis=1))


def _rounded_up(value: float, digits: int) -> float:
    """Round a value that is not negative upwards, to this number of significant digits."""
    nearest = rounded(value, digits)
    if nearest >= value:
        return nearest
    return rounded(nearest + 10.0 ** (math.floor(math.log10(value)) + 1 - digits), digits)


def _box_function(inclusion: Inclusion, middle: Array, weights: Array) -> sympy.Expr:
    """Return the maximum of the weighted distances below and above the middle. A weight of 0 has no term."""
    terms = []
    for state, centre, (below, above) in zip(inclusion.states, decimals(middle), weights, strict=True):
        if below == above != 0:
            terms.append(decimal(above) * sympy.Abs(state - centre))
        else:
            terms += [decimal(weight) * (state - centre) for weight in (above, -below) if weight]
    return Max(*terms)


class _Ellipsoid(NamedTuple):
    """The matrix P of V = z'Pz, the levels of the core and of the region, and the region's half-widths."""

    P: Array
    core: float
    level: float
    half_widths: Array
    cost: float  # the logarithm of a length, which is lower for a better ellipsoid


@dataclass(frozen=True)
class _EllipsoidDesign:
    """Invariant ellipsoids for z' = A z + offset + pushes · v, where each entry of v lies between -1 and 1.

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
        size, decay = len(self.A), decay_rate(self.A)
        pushes, options = np.hstack([self.offset, self.pushes]), []
        for share in _RATE_SHARES if decay else ():
            shifted = self.A + share * decay * np.eye(size)
            reached = solve_continuous_lyapunov(shifted, -pushes @ pushes.T)
            round_part = _round_gramian(shifted)
            reached = reached / (reached.diagonal().max() or 1.0)
            for roundness in _ROUND_WEIGHTS:
                P = np.linalg.pinv(reached + roundness * round_part, hermitian=True)
                options.append(self.sized((P + P.T) / 2, np.zeros(size)))
        # Costs that differ by less than a percent are tied, so that rounding errors do not choose.
        return min(filter(None, options), key=lambda option: round(option.cost, 2), default=None)

    def sized(self, P: Array, middle: Array) -> _Ellipsoid | None:
        """Choose the levels for this shape and middle, or return None if its core does not fit the limits.

        The region's level is the least that holds the points, or without points the highest within the
        limits.
        """
        pushes = np.hstack([self.offset + self.A @ middle[:, None], self.pushes])
        # The core must be a level set that the pushes cannot leave, and must hold the equilibrium.
        core = _ROOM_FACTOR * max(least_invariant_level(self.A, P, pushes)[0], float(middle @ P @ middle))
        if not 0 < core < math.inf:
            return None
        unit_half_widths = np.sqrt(np.linalg.inv(P).diagonal())
        room = ((self.limits - middle[:, None]) * OUTWARDS).min(axis=1).clip(0)
        highest = float((room / unit_half_widths).min()) ** 2 / 1.001
        if highest < _ROOM_FACTOR * core:
            return None
        if self.points is None:
            volume = np.log(highest) - np.linalg.slogdet(P)[1] / len(P)
            return _Ellipsoid(P, core, highest, math.sqrt(highest) * unit_half_widths, -volume / 2)
        offsets = self.points - middle
        level = _ROOM_FACTOR * max(core, np.einsum("pi,ij,pj->p", offsets, P, offsets).max())
        # A region that the limits keep from holding the points is worse than any that holds them.
        cost = np.log(math.sqrt(level) * unit_half_widths).mean() + 100 * math.log(max(1.0, level / highest))
        level = min(level, highest)
        return _Ellipsoid(P, core, level, math.sqrt(level) * unit_half_widths, cost)


def _round_gramian(A: Array) -> Array:
    """Return the Gramian of pushes on all states, weighted so that it about fills the unit cube."""
    parts = np.array([solve_continuous_lyapunov(A, -np.diag(axis)) for axis in np.eye(len(A))])
    weights = 1 / np.einsum("kii->ki", parts).max(axis=1)
    # Each pass brings the diagonal closer to 1. Only the rough shape matters, so a few will do.
    for _ in range(3):
        weights /= np.tensordot(weights, parts, 1).diagonal()
    gramian = np.tensordot(weights, parts, 1)
    return np.asarray(gramian / gramian.diagonal().max())


def linear_response(inclusion: Inclusion, centre: Array, scale: Array, budget: Budget) -> Array | None:
    """Return the box that the signals can reach in the linearisation at the centre, or None if that grows.

    The linearisation is taken as f's linear part on a tiny box, a millionth of the states' `scale`.
    """
    tiny = as_tuples(centre[:, None] + 1e-6 * scale[:, None] * OUTWARDS)
    try:
        return np.vectorize(to_float)(
            reachable_box(inclusion, tiny, centre.tolist(), BoxBudget(budget, _BOXES))
        )
    except NotProvedError:
        return None
