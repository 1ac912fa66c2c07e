"""The plainest certificates for a bound, an ellipsoid and a box, and the narrowing of any target.

None of them needs a linear program. They take a fraction of a second, in many states and at any stiffness.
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
from ...core.symbolic import Max, jacobian, substitute
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import decay_rate
from ..check.inclusion import Inclusion
from ..check.reachability import LinearPart, Narrowing, floats, least_invariant_level, reachable_box
from ..check.region import MAX_STAGES, Region, narrowed
from .boxes import OUTWARDS, Embedding, FaceFlows, as_tuples
from .levels import establish
from .setting import Setting

# The number of boxes that a proof by halving may examine: for a region, and for a stage of its target.
_BOXES, _BOXES_TO_NARROW = 20_000, 4_000
# A region reaches this factor beyond the points that it is to hold, and a core beyond its least size.
_ROOM = 1.05
# Without a box, a region may reach this multiple of the points' distance from the equilibrium.
_OPEN_REACH = 1e6
# Rounding a V may widen its region by this factor.
_COST_OF_ROUNDING = 1.1

# An ellipsoid is shaped for these rates of V, as shares of the highest, and these weights of a round part.
_RATE_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
_ROUNDNESS = (1e-3, 0.03, 0.3, 3.0, 100.0)
# The nonlinear terms are bounded on a box that must hold the ellipsoid. That box is enlarged this often.
_ENLARGEMENTS = 3

# The shares by which the margins of the faces widen a region's box, in two tries, and a target.
_WIDE_MARGIN, _NARROW_MARGIN, _TARGET_MARGIN = 0.3, 0.02, 0.004
# A box that cannot hold all that is wanted is found by halving the difference this often.
_BISECTIONS = 6
# The levels at which the core of a box is tried, where the region's level is 1.
_CORE_LEVELS = (0.3, 0.6, 0.8, 0.9, 0.97, 0.995, 0.9995, 0.99995, 0.999995)
# A stage must narrow some state by this share. Impulse responses are dearer, and must gain more.
_WORTH_NESTED_BOXES, _WORTH_AN_IMPULSE_RESPONSE = 0.002, 0.02
# No target is narrowed below this share of its first stage.
_NARROWEST = 1e-7


class PlainSearch:
    """Regions that hold the request's points, or else are large. Boxes are arrays `(states, 2)` here."""

    def __init__(self, setting: Setting, budget: Budget) -> None:
        request = setting.request
        self.setting, self.inclusion, self.budget = setting, setting.inclusion, budget
        self.centre, self.extent = setting.rest.place, np.array(setting.extent)
        # An ellipsoid may have to be far wider than the points, in a fast state above all.
        self.limits = np.array(
            setting.cut_to_domain(request.box or request.around(setting.centre, _OPEN_REACH))
        )
        self.points = request.holding
        if self.points is not None:
            self.points = np.vstack([self.centre, self.points[_within(self.points, self.limits)]])

    def regions(self) -> Iterator[Region]:
        for claim in itertools.chain(self._ellipsoids(), self._boxes()):
            if self.budget.tell("Proving a region"):
                return
            with suppress(NotProvedError):
                yield establish(
                    self.setting.request.f, claim, BoxBudget(self.budget, _BOXES, "Proving a region")
                )

    def holds_all(self, region: Region) -> bool:
        """Whether there are points, and the region holds all of them that lie within the limits."""
        return self.points is not None and bool(np.all(region.contains(self.points)))

    def _ellipsoids(self) -> Iterator[Region]:
        """At most one. The box on which the nonlinear terms are bounded must grow to hold it."""
        box = self._within_limits(self.extent)
        for _ in range(_ENLARGEMENTS):
            if (claim := self._ellipsoid_on(box)) is None:
                return
            needed = np.array(claim.box)
            if is_linear(self.inclusion) or ((needed - box) * OUTWARDS <= 0).all():
                yield claim
                return
            box = self._within_limits(self.centre[:, None] + _ROOM**3 * (needed - self.centre[:, None]))

    def _ellipsoid_on(self, box: Array) -> Region | None:
        """The best ellipsoid for the linear part of f on this box, with the fewest digits that keep it so."""
        system = self.inclusion.scaled(
            sympy.S.Zero, as_tuples(box), decimals(self.centre), budget=self.budget
        )
        try:
            part = LinearPart.of(self.inclusion, system, BoxBudget(self.budget, _BOXES, "Proving a region"))
        except NotProvedError:
            return None
        scale = system.scale[: len(self.centre)]
        design = _EllipsoidDesign(
            floats(part.A),
            floats(part.offset + part.B * part.middles),
            floats(part.B) * [float(radius) for radius in part.radii],
            (self.limits - self.centre[:, None]) / scale[:, None],
            None if self.points is None else (self.points - self.centre) / scale,
        )
        if (best := design.best()) is None:
            return None

        pairs = list(itertools.combinations_with_replacement(range(len(scale)), 2))
        off_diagonal_twice = 2 - np.eye(len(scale))
        coefficients = off_diagonal_twice * best.P / np.outer(scale, scale)
        coefficients /= coefficients[0, 0]
        for digits in range(1, 15):
            short = np.vectorize(rounded)(coefficients, digits)
            is_negligible = np.abs(short) < 0.1 ** (digits + 1) * np.sqrt(np.outer(*[short.diagonal()] * 2))
            short[is_negligible] = 0.0
            tolerances = 0.1 ** (digits + 2) * best.widths * scale
            middle = np.vectorize(shortest)(self.centre, tolerances)
            found = design.sized(
                short / off_diagonal_twice * np.outer(scale, scale), (middle - self.centre) / scale
            )
            if found is not None and found.cost < best.cost + math.log(_COST_OF_ROUNDING):
                deviations = [x - c for x, c in zip(self.inclusion.states, decimals(middle), strict=True)]
                V = sympy.Add(*(decimal(short[i, j]) * (deviations[i] * deviations[j]) for i, j in pairs))
                core_widths = found.widths * math.sqrt(found.core / found.level)
                around, core = (
                    self._box_around(middle, each * scale) for each in (found.widths, core_widths)
                )
                return self.setting.claim(V, found.level, around, core)
        return None

    def _box_around(self, middle: Array, half_widths: Array) -> Box:
        """A little wider than asked, with short ends, and within the limits."""
        ends = middle[:, None] + 1.02 * OUTWARDS * half_widths[:, None]
        short = np.vectorize(shortest)(ends, 0.01 * half_widths[:, None])
        return as_tuples(self._within_limits(short))

    def _boxes(self) -> Iterator[Region]:
        """The least invariant box around the points. Where that fails, the largest on the way to it."""
        flows, extent = FaceFlows(self.inclusion), self._within_limits(self.extent)
        if not (np.diagonal(flows.secants(extent)) < 0).all():
            return  # A state whose rate does not fall with it, such as a position, has no face that holds.
        # A wide margin needs few digits. It also makes the region larger, for which there may be no room.
        embedding = Embedding.around(flows, extent, _WIDE_MARGIN)
        box = None if self.points is None else self._invariant_box(embedding, 1.0)
        if box is None:
            embedding = Embedding.around(flows, extent, _NARROW_MARGIN)
            if (box := self._largest_invariant_box(embedding)) is None:
                return
        if len(box) == 1:
            yield self._interval(embedding, box)
        yield from self._with_box_function(embedding, box)

    def _invariant_box(self, embedding: Embedding, share: float) -> Array | None:
        """The least one that reaches this share of the way to the points, or else to the limits."""
        centre, wanted = self.centre[:, None], self.limits
        if self.points is not None:
            wanted = centre + _ROOM * (
                np.column_stack([self.points.min(axis=0), self.points.max(axis=0)]) - centre
            )
        seed = np.where(self._floors, self.limits, centre + share * (self._within_limits(wanted) - centre))
        box = embedding.invariant_hull(seed, self.limits)
        return box if (embedding.holds(embedding.flows.worst_outflows(box)) | self._floors).all() else None

    def _largest_invariant_box(self, embedding: Embedding) -> Array | None:
        if (box := self._invariant_box(embedding, 1.0)) is not None:
            return box
        best, low, high = self._invariant_box(embedding, 0.0), 0.0, 1.0
        for _ in range(0 if best is None else _BISECTIONS):
            share = (low + high) / 2
            if (box := self._invariant_box(embedding, share)) is None:
                high = share
            else:
                best, low = box, share
        return best

    @cached_property
    def _floors(self) -> Mask:
        """The faces of the limits that are barriers, as an empty tank is.

        A state that could rest on its barrier for ever, as an extinct population does, is kept off it.
        """
        floors = self.setting.barriers(as_tuples(self.limits))
        for axis, end in np.argwhere(floors):
            edge = self.limits[axis, end]
            rate = substitute(self.inclusion.f[axis], {self.inclusion.states[axis]: decimal(edge)})
            floors[axis, end] = rate != 0 or self.centre[axis] == edge
        return floors

    def _within_limits(self, box: Array) -> Array:
        return box.clip(self.limits[:, :1], self.limits[:, 1:])

    def _interval(self, embedding: Embedding, box: Array) -> Region:
        """In one state, a square has the same level sets as a box's V. Both ends are then barriers."""
        least = embedding.invariant_hull(np.tile(self.centre[:, None], 2), box)
        middle = shortest(self.centre[0], 1e-4 * np.ptp(least))
        radius, core_radius = (_ROOM * np.abs(sides - middle).max() for sides in (box, least))
        short = np.array(embedding.short(box, self.limits))
        core = np.clip(self._box_around(np.array([middle]), np.array([core_radius])), *short[0])
        V = (self.inclusion.states[0] - decimal(middle)) ** 2
        return self.setting.claim(V, radius**2, as_tuples(short), as_tuples(core))

    def _with_box_function(self, embedding: Embedding, box: Array) -> Iterator[Region]:
        """V is the greatest distance from a centre, as a share of the way to the face in that direction.

        A face that is a barrier at the limits, as an empty tank is, needs no term. It is its state's centre.
        """
        flows, is_barrier = embedding.flows, self._floors
        if is_barrier.all():
            return
        for digits in range(2, 12):
            middle = np.vectorize(shortest)(self.centre, 0.1**digits * np.ptp(box, axis=1))
            middle = np.select(list(is_barrier.T), list(box.T), middle)[:, None]
            distances = np.where(is_barrier, np.inf, np.abs(box - middle))
            if not distances.all():
                return
            is_symmetric = np.isclose(distances, distances[:, ::-1], rtol=5 * 0.1**digits, atol=0)
            distances = np.where(is_symmetric, distances.min(axis=1, keepdims=True), distances)
            # Rounding a weight up keeps the level set within the box.
            weights = np.vectorize(_rounded_up)(1 / distances, digits)

            def level_set(level: float, middle: Array = middle, weights: Array = weights) -> Array:
                return np.where(is_barrier, box, middle + OUTWARDS * level / np.where(is_barrier, 1, weights))

            region = level_set(1.0)
            if self._count_held(region) < self._count_held(box):
                continue
            if not (embedding.holds(flows.worst_outflows(region)) | is_barrier).all():
                continue
            for level in _CORE_LEVELS:
                core = level_set(level)
                falls = embedding.holds(flows.path_outflows(region, core)) | is_barrier
                if falls.all() and _within(self.centre[None], core)[0]:
                    V = _box_function(self.inclusion, middle[:, 0], weights)
                    around = np.where(
                        is_barrier, box, self._box_around(region.mean(axis=1), np.ptp(region, axis=1) / 2)
                    )
                    yield self.setting.claim(V, 1.0, as_tuples(around), as_tuples(core))
                    return

    def _count_held(self, box: Array) -> int:
        return 0 if self.points is None else int(_within(self.points, box).sum())


def _within(points: Array, box: Array) -> Mask:
    return np.asarray(((box[:, 0] <= points) & (points <= box[:, 1])).all(axis=1))


def _rounded_up(value: float, digits: int) -> float:
    nearest = rounded(value, digits)
    if nearest >= value:
        return nearest
    return rounded(nearest + 10.0 ** (math.floor(math.log10(value)) + 1 - digits), digits)


def _box_function(inclusion: Inclusion, middle: Array, weights: Array) -> sympy.Expr:
    terms = []
    for state, centre, (below, above) in zip(inclusion.states, decimals(middle), weights, strict=True):
        if below == above != 0:
            terms.append(decimal(above) * sympy.Abs(state - centre))
        else:
            terms += [decimal(weight) * (state - centre) for weight in (above, -below) if weight]
    return Max(*terms)


def is_linear(inclusion: Inclusion) -> bool:
    """Whether f is linear in the states, with fixed coefficients. The signals may enter in any way."""
    has_jumps = any(node.has(*inclusion.states) for node in sympy.Tuple(*inclusion.f).atoms(sympy.sign))
    slopes = itertools.chain(*jacobian(inclusion.f, inclusion.states))
    return not has_jumps and not any(slope.free_symbols for slope in slopes)


class _Ellipsoid(NamedTuple):
    """The matrix of V, the levels of the core and of the region, and the region's half-widths."""

    P: Array
    core: float
    level: float
    widths: Array
    cost: float  # the logarithm of a length, which is lower for a better ellipsoid


@dataclass(frozen=True)
class _EllipsoidDesign:
    """Ellipsoids for z' = A z + offset + pushes · v, where each entry of v lies between -1 and 1."""

    A: Array
    offset: Array
    pushes: Array
    limits: Array
    points: Array | None

    def best(self) -> _Ellipsoid | None:
        """The shapes are sums of two Gramians: that of the pushes, and a round one that leaves V room."""
        size, decay = len(self.A), decay_rate(self.A)
        pushes, options = np.hstack([self.offset, self.pushes]), []
        for share in _RATE_SHARES if decay else ():
            shifted = self.A + share * decay * np.eye(size)
            reached = solve_continuous_lyapunov(shifted, -pushes @ pushes.T)
            round_part = _round_gramian(shifted)
            reached = reached / (reached.diagonal().max() or 1.0)
            for roundness in _ROUNDNESS:
                P = np.linalg.pinv(reached + roundness * round_part, hermitian=True)
                options.append(self.sized((P + P.T) / 2, np.zeros(size)))
        return min(filter(None, options), key=lambda option: round(option.cost, 2), default=None)

    def sized(self, P: Array, middle: Array) -> _Ellipsoid | None:
        """At the least level that holds the points, or the highest within the limits, if there is one."""
        pushes = np.hstack([self.offset + self.A @ middle[:, None], self.pushes])
        core = _ROOM * max(least_invariant_level(self.A, P, pushes)[0], float(middle @ P @ middle))
        if not 0 < core < math.inf:
            return None
        unit_widths = np.sqrt(np.linalg.inv(P).diagonal())
        room = ((self.limits - middle[:, None]) * OUTWARDS).min(axis=1).clip(0)
        highest = float((room / unit_widths).min()) ** 2 / 1.001
        if highest < _ROOM * core:
            return None
        if self.points is None:
            volume = np.log(highest) - np.linalg.slogdet(P)[1] / len(P)
            return _Ellipsoid(P, core, highest, math.sqrt(highest) * unit_widths, -volume / 2)
        offsets = self.points - middle
        level = _ROOM * max(core, np.einsum("pi,ij,pj->p", offsets, P, offsets).max())
        # A region that the limits keep from holding the points is worse than any that holds them.
        cost = np.log(math.sqrt(level) * unit_widths).mean() + 100 * math.log(max(1.0, level / highest))
        level = min(level, highest)
        return _Ellipsoid(P, core, level, math.sqrt(level) * unit_widths, cost)


def _round_gramian(A: Array) -> Array:
    """The Gramian of pushes on all states, weighted so that its ellipsoid about fills the unit cube."""
    parts = np.array([solve_continuous_lyapunov(A, -np.diag(axis)) for axis in np.eye(len(A))])
    weights = 1 / np.einsum("kii->ki", parts).max(axis=1)
    for _ in range(3):
        weights /= np.tensordot(weights, parts, 1).diagonal()
    gramian = np.tensordot(weights, parts, 1)
    return np.asarray(gramian / gramian.diagonal().max())


def linear_response(inclusion: Inclusion, centre: Array, scale: Array, budget: Budget) -> Array | None:
    """The box `(states, 2)` that the signals can reach in the linearisation, if that decays."""
    tiny = as_tuples(centre[:, None] + 1e-6 * scale[:, None] * OUTWARDS)
    try:
        return np.vectorize(to_float)(
            reachable_box(inclusion, tiny, centre.tolist(), BoxBudget(budget, _BOXES))
        )
    except NotProvedError:
        return None


def with_narrow_target(region: Region, budget: Budget) -> Region:
    """The same region, with its target narrowed as far as nested boxes and impulse responses go."""
    if not region._uncertainty or region.conserved:
        return region
    return narrowed(region, _add_stages, BoxBudget(budget, _BOXES_TO_NARROW, "Narrowing the target"))


def _add_stages(narrowing: Narrowing) -> None:
    if is_linear(narrowing.inclusion) and _add_impulse_stage(narrowing):
        return  # That bound is exact, and does not depend on the box before it.
    flows = FaceFlows(narrowing.inclusion)
    # Each proof that fails shows that the faces need a wider margin. After the last, no box is tried.
    margins = [_TARGET_MARGIN, _NARROW_MARGIN]
    while len(narrowing.stages) < MAX_STAGES and not narrowing.work.budget.spent:
        if margins and (inner := _next_box(narrowing, flows, margins[0])) is not None:
            if not narrowing.add_by_nested_boxes(inner):
                margins.pop(0)
        # In one state the faces lead to the exact bound.
        elif flows.size == 1 or not _add_impulse_stage(narrowing):
            return


def _next_box(narrowing: Narrowing, flows: FaceFlows, margin: float) -> Box | None:
    """The smallest box to which the samples lead from the last stage, if that is worth a proof."""
    outer = np.array(narrowing.stages[-1])
    if not np.ptp(outer, axis=1).all():
        return None
    embedding = Embedding.around(flows, outer, margin)
    inner = embedding.inner_box(outer, _least_target(narrowing))
    if inner is None or _gain(outer, inner) < _WORTH_NESTED_BOXES:
        return None
    return embedding.short(inner, outer)


def _add_impulse_stage(narrowing: Narrowing) -> bool:
    if (reachable := narrowing.reachable_box()) is None:
        return False
    outer, ends = np.array(narrowing.stages[-1]), np.vectorize(to_float)(reachable)
    # The pad lets a second proof bound the nonlinear terms a little differently.
    least = _least_target(narrowing)
    pad = _TARGET_MARGIN * np.maximum(np.ptp(ends, axis=1), np.ptp(least, axis=1))[:, None]
    wanted = OUTWARDS * np.maximum(OUTWARDS * ends + pad, OUTWARDS * least)
    inner = np.vectorize(shortest)(wanted, pad / 4).clip(outer[:, :1], outer[:, 1:])
    if _gain(outer, inner) < _WORTH_AN_IMPULSE_RESPONSE:
        return False
    return narrowing.add_by_impulse_response(as_tuples(inner))


def _least_target(narrowing: Narrowing) -> Array:
    """A tiny box around the equilibrium, at which the narrowing of a state that no signal reaches ends."""
    first, last = np.array(narrowing.stages[0]), np.array(narrowing.stages[-1])
    half_widths = _NARROWEST * np.ptp(first, axis=1, keepdims=True)
    return (np.array(narrowing.equilibrium)[:, None] + OUTWARDS * half_widths).clip(last[:, :1], last[:, 1:])


def _gain(outer: Array, inner: Array) -> float:
    """The greatest share by which a state's range is narrowed."""
    return float(1 - (np.ptp(inner, axis=1) / np.ptp(outer, axis=1)).min())
