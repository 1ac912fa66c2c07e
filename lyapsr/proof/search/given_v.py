"""Guesses about a given Lyapunov function V: its highest level with a region, and where it fails.

The region is the part of V <= level that lies in a box, less some holes. Holes are boxes that cut away other
parts of that level set, such as a pendulum's next well. W is -V', which must not be negative in the region.
Samples propose the level, the box and the holes, and the checker's `prove_region` decides. Its `BoxBudget`
limits the number of boxes that it may examine while it halves them.

A `ScaledSystem` holds f, V and W as functions of z, the scaled deviation from the equilibrium, and its
`values.estimate` gives V and W in floats, as two rows. Points in z are the columns of an array, and a ray
runs from the equilibrium to such a point. `sampling.extent_along_rays` gives the share of each ray on which a
test holds.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy
from scipy import ndimage

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Box, Indices, Interval, Mask
from ...core.exact_numbers import exact, in_decimals, rounded, shortest
from ...core.expressions import numeric, point_text
from ...core.symbolic import States
from ...core.tolerances import LAST_DIGITS_ERROR, ROUNDING_ERROR, SAMPLES_PER_BOX, SMALLEST_MAGNITUDE
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import Centre
from ..check.inclusion import ScaledSystem
from ..check.intervals import Enclosure
from ..check.region import Region, prove_region
from . import equilibria, ties
from .semidefinite import MAX_STATES_TO_SUBDIVIDE, squares_for

MAX_STATES_TO_SAMPLE = 3
"""Up to this number of states, samples lie densely enough to tell the level of a region."""
BOX_FACTOR = 1.3
"""A region's box is wider than the region by this factor, so that V is well above the level on its faces."""
REACH_FACTOR = 6.0
"""Without a box, a region may reach this multiple of the distance of the points that it is to hold."""
RAYS_FOR_EXTENT = 200
"""This number of rays tells how far a level set extends in each state."""
BOXES_FOR_A_LARGE_REGION = 400_000
"""The checker may examine this number of boxes for a region whose edge lies close to where V rises."""

# Two levels count as the same if their heights above V at the equilibrium differ by less than this share.
_SAME_LEVEL_SHARE = 0.01
# A level that is only to hold some points gets a box that is wider than its level set by this factor.
_QUICK_BOX_FACTOR = 1.03


def best_level(
    f: Sequence[sympy.Expr],
    V: sympy.Expr,
    states: States,
    box: Box,
    centre: Centre,
    budget: Budget,
    *,
    max_boxes: int,
    enough: float | None = None,
    by_squares: bool = True,
) -> Region:
    """Return the region of about the highest level of V that can be proved in the box.

    In few states, a flood fill on a grid proposes the level. In more, a level that is `enough` is tried
    first, and then a bisection. `by_squares` lets the checker use sums of squares there.
    """
    rays = _RaySamples(ScaledSystem(f, V, states, box, centre, budget=budget))
    find_squares = squares_for(len(states)) if by_squares else None
    work = BoxBudget(budget, max_boxes, "Proving a region", find_squares=find_squares)

    def claim(level: float, bounding_box: Box, holes: tuple[Box, ...] = ()) -> Region:
        return Region(V, level, tuple(states), bounding_box, tuple(rays.system.origin.tolist()), holes)

    if len(states) <= MAX_STATES_TO_SAMPLE:
        level_without_holes, level, bounding_box, holes = _by_flood_fill(rays)
        if holes:
            try:
                region = establish(f, claim(level, bounding_box, holes), work)
                if region.level >= level_without_holes:
                    return region
            except NotProvedError:
                if level_without_holes <= rays.V_centre:
                    raise
        return establish(f, claim(level_without_holes if holes else level, bounding_box), work)
    if enough is not None and rays.V_centre < enough < rays.level:
        # This attempt halves no boxes, so it is quick.
        with suppress(NotProvedError):
            quick_claim = claim(enough, rays.box_for(enough, _QUICK_BOX_FACTOR))
            return establish(f, quick_claim, work.limited_to(0), may_lower_level=False)
        if len(states) > MAX_STATES_TO_SUBDIVIDE:
            # The cost of a proof grows fast with the number of states, so no higher level is tried.
            rays.level = enough
    return _by_bisection(f, rays, claim(rays.level, box), work)


def establish(
    f: Sequence[sympy.Expr], claim: Region, work: BoxBudget, *, may_lower_level: bool = True
) -> Region:
    """Hand a claim to the checker. Return it as proved and with short numbers, or raise `NotProvedError`.

    With `may_lower_level`, a level that fails is lowered to the highest that can be proved.
    """
    claim = replace(claim, V=in_decimals(exact(claim.V)))
    centre = equilibria.exact_centre(f, claim)
    return prove_region(claim, f, centre, work, may_lower_level=may_lower_level, shorten=True)


# Each end of a box may move out by twice this share of its distance from the equilibrium, to print shorter.
_SHORT_BOX_PADDING_SHARE = 0.02
# A box stops short of where a function ceases to be defined, by this share of the way there.
_UNDEFINED_CLEARANCE_SHARE = 5e-4
# To print shorter, it may move by this smaller share.
_UNDEFINED_ROUNDING_SHARE = 3e-4
# This number of halvings locates that edge far more precisely than the clearance.
_HALVINGS_FOR_DOMAIN = 16


def short_box(system: ScaledSystem, bounding_box: Interval, limits: Array) -> Box:
    """Convert a box in z to a slightly larger one in x that prints short, and cut it to the `limits`."""
    lows, highs = system.to_x(bounding_box[0])[:, 0], system.to_x(bounding_box[1])[:, 0]
    paddings = _SHORT_BOX_PADDING_SHARE * np.minimum(system.origin - lows, highs - system.origin)
    return tuple(
        (max(shortest(low - padding, padding), least), min(shortest(high + padding, padding), most))
        for low, high, padding, (least, most) in zip(lows, highs, paddings, limits.tolist(), strict=True)
    )


def where_defined(system: ScaledSystem, guards: Iterable[int], domain: Array) -> Array:
    """Draw each face of the box `domain` `(states, 2)` in to just before a function ceases to be defined.

    `guards` are those functions, such as log(x), by their numbers in the system's algebra. Only the axes
    through the equilibrium are examined.
    """
    # This constant evaluates to NaN wherever a guard is undefined.
    one = Enclosure(system.algebra, [system.algebra.one], guards)
    ends = system.to_z(domain)
    rays_to_faces = np.hstack([np.diag(ends[:, 0]), np.diag(ends[:, 1])])
    shares = sampling.extent_along_rays(
        lambda z: np.isfinite(one.estimate(z)[0]), rays_to_faces, halvings=_HALVINGS_FOR_DOMAIN
    )
    shares = shares.reshape(2, -1).T
    reach = shares * (domain - system.origin[:, None])
    clearance = _UNDEFINED_CLEARANCE_SHARE * reach
    tolerance = _UNDEFINED_ROUNDING_SHARE * np.abs(reach)
    drawn_in = np.vectorize(shortest)(system.origin[:, None] + reach - clearance, tolerance)
    return np.where(shares < 1, drawn_in, domain)


# The number of rays that are followed in one or two states, and in more.
_RAYS_IN_THE_PLANE = 96
_RAYS_IN_SPACE = 400
# The peak of V on each ray is sought among this number of points.
_POINTS_PER_RAY = 10
# The checker lowers a level that is too high, so it is handed one that is this share above the samples'.
_LEVEL_EXCESS_SHARE = 1e-3
# A shell is the points at one share of every ray. They go inwards over this number of factors of ten, beyond
# which a quadratic V is lost in rounding.
_SHELL_DECADES = 8
_SHELLS_PER_DECADE = 5
# Rounding may pass a shell by chance, but hardly this number of pairs of them in a row.
_MIN_PASSING_SHELL_PAIRS = 3
# A box is widened for V's quadratic part by at most this factor, since that part may be nearly flat.
_MAX_WIDENING_FOR_ELLIPSOID_FACTOR = 3
# A face that lies half way to where V is undefined may move by this share of the rest, to print shorter.
_HALFWAY_TOLERANCE_SHARE = 0.3


class _RaySamples:
    """V and W along rays from the equilibrium. They give a `level` above which no proof can succeed.

    The rays end at `edges`, on the box `limits` in which V is defined. `V_centre` is V at the equilibrium.
    Within the `innermost_share` of each ray, rounding hides whether V falls. A negative W is rounding up to
    `noise`.
    """

    def __init__(self, system: ScaledSystem) -> None:
        self.system = system
        self.V_curvature, self.W_curvature = system.curvature(system.V), system.curvature(system.W)
        ray_count = _RAYS_IN_THE_PLANE if system.axis_count <= 2 else _RAYS_IN_SPACE
        directions = ties.critical_directions(self.V_curvature, self.W_curvature, ray_count)
        self.limits = where_defined(system, system.V_guards, system.bounds)
        ends = system.to_z(self.limits)
        self.edges = sampling.to_edge(directions, (ends[:, :1], ends[:, 1:]))
        self.V_centre = self._V(np.zeros((system.axis_count, 1))).item()
        self.innermost_share, self.noise = self._rounding_limits()
        # Each ray is followed for as long as V falls with time. The level is the least of V's peaks on them.
        reach = sampling.extent_along_rays(lambda z: self.falls(self._W(z)), self.edges, self.innermost_share)
        shares = np.linspace(1 / _POINTS_PER_RAY, 1, _POINTS_PER_RAY)
        V = self._V(sampling.along_rays(self.edges * reach, shares))
        self.level = float(np.nanmax(V.reshape(len(shares), -1), axis=0, initial=self.V_centre).min())
        if system.axis_count <= MAX_STATES_TO_SAMPLE:
            self.level += _LEVEL_EXCESS_SHARE * (self.level - self.V_centre)

    def _V(self, z: Array) -> Array:
        return np.asarray(self.system.values.estimate(z)[0])

    def _W(self, z: Array) -> Array:
        return np.asarray(self.system.values.estimate(z)[1])

    def _rounding_limits(self) -> tuple[float, float]:
        """Return `innermost_share` and `noise`, from the innermost shells on which V is positive and falls.

        Raise `NotProvedError` if there are none, since V then fails right next to the equilibrium.
        """
        shares = np.logspace(-_SHELL_DECADES, 0, _SHELL_DECADES * _SHELLS_PER_DECADE + 1)
        half = len(shares) // 2
        values = self.system.values.estimate(sampling.along_rays(self.edges, shares))
        V, W = values.reshape(2, len(shares), -1)
        with np.errstate(all="ignore"):
            falls = -ROUNDING_ERROR * np.abs(W).max(axis=1, keepdims=True) <= W
            passes = ((self.V_centre < V) & falls).all(axis=1)
        # Rounding, of the floats here or of V's centre, may spoil the innermost shells or pass one by chance.
        passes_with_next = passes[:-1] & passes[1:]
        # The outermost decade says nothing about the equilibrium's neighbourhood.
        if not passes_with_next[:-_SHELLS_PER_DECADE].any():
            # The middle shells are near the equilibrium, but well clear of rounding.
            is_positive = (V[half : half + _SHELLS_PER_DECADE] > self.V_centre).all()
            wrong = "rises" if is_positive else "is not above its value there"
            raise NotProvedError(
                f"V is no Lyapunov function: it {wrong}, or is undefined, at points right next to the "
                f"equilibrium {point_text(self.system.origin)}."
            )
        passing = np.flatnonzero(passes_with_next)
        starts_of_runs = (k for k in passing if passes_with_next[k : k + _MIN_PASSING_SHELL_PAIRS].all())
        first = next(starts_of_runs, passing[-1])
        noise = LAST_DIGITS_ERROR * float(np.nan_to_num(np.abs(W[first : first + half]), posinf=0.0).max())
        return float(shares[first + 1]), noise

    def falls(self, W: Array) -> Mask:
        """Return where W is not negative, up to rounding."""
        return np.asarray(-self.noise <= W)

    def box_for(self, level: float, factor: float) -> Box:
        """Return a box in x around the equilibrium's part of V <= level, widened by the factor."""
        system = self.system
        shares = sampling.extent_along_rays(lambda z: self._V(z) <= level, self.edges, self.innermost_share)
        points = self.edges * shares
        low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        if system.axis_count > MAX_STATES_TO_SAMPLE:
            # The proof for the faces of many states sees a symmetric box, and mostly V's quadratic part.
            shape = sampling.ellipsoid_map(self.V_curvature)
            ellipsoid = np.linalg.norm(shape, axis=1, keepdims=True) * math.sqrt(level - self.V_centre)
            widest = np.maximum(-low, high)
            high = np.clip(ellipsoid, widest, _MAX_WIDENING_FOR_ELLIPSOID_FACTOR * widest)
            low = -high
        # Bounds are loose next to where V is undefined, so the box stops half way there.
        halfway = (self.limits + system.to_x(np.hstack([low, high]))) / 2
        halfway = np.vectorize(shortest)(halfway, _HALFWAY_TOLERANCE_SHARE * np.abs(halfway - self.limits))
        limits = np.where(self.limits == system.bounds, self.limits, halfway)
        return short_box(system, (factor * low, factor * high), limits)


# The bisection starts at this share of the rays' level, since sparse rays mostly overestimate it.
_FIRST_LEVEL_SHARE = 0.98
# Its boxes are wider than their level sets by this factor. In many states, a wider box costs dearly.
_BISECTION_BOX_FACTOR = 1.04
# Each of its proofs gets this share of the boxes that one proof may examine.
_BOXES_PER_ATTEMPT_SHARE = 0.25
# Proofs are dear, so after this number of them the bisection turns from fine to coarse.
_FINE_ATTEMPTS = 3
# It ends once the proved level is this share of the failed one.
_FINE_CLOSENESS_SHARE = 0.95
_COARSE_CLOSENESS_SHARE = 0.8
# Until any level is proved, each attempt lowers it by this factor.
_FINE_LOWERING_FACTOR = 0.6
_COARSE_LOWERING_FACTOR = 0.15


def _by_bisection(f: Sequence[sympy.Expr], rays: _RaySamples, claim: Region, work: BoxBudget) -> Region:
    """Lower the level until it is proved, and then bisect between the proved and the failed level.

    Levels are measured as shares of the way from V at the equilibrium to the level that the rays allow.
    Raise the last failure if none is proved.
    """
    subdivides = len(claim.states) <= MAX_STATES_TO_SUBDIVIDE
    max_boxes = int(_BOXES_PER_ATTEMPT_SHARE * work.boxes) if subdivides else 0
    best, failure = None, NotProvedError("No level of V could be proved.")
    proved_share, failed_share, share, attempts = 0.0, 1.0, _FIRST_LEVEL_SHARE, 0
    # V is about quadratic, so below this share the region's radius is lost in rounding.
    while share > ROUNDING_ERROR**2:
        level = rays.V_centre + share * (rays.level - rays.V_centre)
        trial = replace(claim, level=level, box=rays.box_for(level, _BISECTION_BOX_FACTOR))
        try:
            region = establish(f, trial, work.limited_to(max_boxes), may_lower_level=subdivides)
        except NotProvedError as error:
            failure, failed_share = error, share
        else:
            reached_share = (region.level - rays.V_centre) / (rays.level - rays.V_centre)
            if reached_share > proved_share:
                best, proved_share = region, reached_share
            if reached_share <= (1 - _SAME_LEVEL_SHARE) * share:
                failed_share = share
        attempts += 1
        closeness = _FINE_CLOSENESS_SHARE if attempts <= _FINE_ATTEMPTS else _COARSE_CLOSENESS_SHARE
        if proved_share > closeness * failed_share or work.budget.spent:
            break
        if proved_share:
            share = math.sqrt(proved_share * failed_share)
        else:
            share *= _FINE_LOWERING_FACTOR if attempts < _FINE_ATTEMPTS else _COARSE_LOWERING_FACTOR
    if best is None:
        raise failure
    return best


# The number of nodes along each side of the flood fill's grid, by the number of states.
_GRID_SIDES = {1: 2001, 2: 141, 3: 35}
# While the box alone limits the level, it is widened by this factor at a time.
_BOX_WIDENING_FACTOR = 1.7
# That ends once it is this multiple of the region's width, where the grid has become too coarse.
_MAX_BOX_FACTOR = 8
# Holes lengthen the printed claim, so they must add this share of the level's height.
_MIN_GAIN_OF_HOLES_SHARE = 0.02
# This number of halvings places the level to 1e-4 of its height, which is finer than the grid can tell.
_HALVINGS_FOR_LEVEL = 14


def _by_flood_fill(rays: _RaySamples) -> tuple[float, float, Box, tuple[Box, ...]]:
    """Return the level that needs no holes, the level with holes, the box, and those holes.

    The box is widened for as long as it alone limits the level. Holes are made only if they gain enough.
    """

    def is_below(level: float, other: float, by_share: float) -> bool:
        return level - rays.V_centre < (1 - by_share) * (other - rays.V_centre)

    factor = BOX_FACTOR
    while True:
        box = rays.box_for(rays.level, factor)
        grid = _FloodFill(rays, box)
        level, is_limited_by_box = grid.highest_level(rays.level)
        falls_short = is_below(level, rays.level, _SAME_LEVEL_SHARE)
        if not (falls_short and is_limited_by_box) or factor > _MAX_BOX_FACTOR:
            break
        factor *= _BOX_WIDENING_FACTOR
    level_without_holes = min(level, float(grid.V[grid.is_forbidden].min()))
    holes = grid.holes(level) if is_below(level_without_holes, level, _MIN_GAIN_OF_HOLES_SHARE) else ()
    return level_without_holes, level, box, holes


class _FloodFill:
    """Finds the nodes of a grid on a box that are connected to the equilibrium's node below a level of V.

    Those are the region's own nodes, and the other nodes below the level are foreign. The region must reach
    no forbidden node: one where V rises, at another equilibrium, or on a face of the box. A face is movable
    if it has not yet reached the limits of the box.
    """

    def __init__(self, rays: _RaySamples, box: Box) -> None:
        system, self.ends = rays.system, np.array(box)
        self.side, self.V_centre = _GRID_SIDES[system.axis_count], rays.V_centre
        low, high = system.to_z(self.ends[:, :1]), system.to_z(self.ends[:, 1:])
        z, shape = sampling.lattice((low, high), self.side), (self.side,) * system.axis_count
        V, W = system.values.estimate(z)
        if np.isnan(V).any():
            # Where only f is undefined, V still has a value.
            V = Enclosure(system.algebra, [system.V], system.V_guards).estimate(z)[0]
        # A node where V is undefined is forbidden. It lies below every level, so no region may touch it.
        self.V = np.where(np.isnan(V), -np.inf, V).reshape(shape)
        self.is_forbidden = ~rays.falls(W).reshape(shape)

        def nearest_nodes(points: Array) -> tuple[Indices, ...]:
            """Return the indices of the nearest node for each point that lies in the box."""
            indices = np.rint((points - low) / (high - low) * (self.side - 1))
            return tuple(indices[:, ((indices >= 0) & (indices < self.side)).all(axis=0)].astype(int))

        least_eigenvalue = np.linalg.eigvalsh(np.nan_to_num(rays.W_curvature))[0]
        W_is_definite = least_eigenvalue > ROUNDING_ERROR * rays.W_curvature.max()
        if not W_is_definite:
            # Such a V need not rise anywhere near another equilibrium, so those are sought directly.
            self.is_forbidden[nearest_nodes(equilibria.zeros_in_box(system))] = True
        self.seed = tuple(int(index[0]) for index in nearest_nodes(np.zeros_like(low)))
        # Next to the equilibrium, the grid is too coarse to judge.
        self.is_forbidden[tuple(slice(max(0, k - 1), k + 2) for k in self.seed)] = False
        self.is_on_movable_face = np.zeros(shape, dtype=bool)
        for axis, end in itertools.product(range(system.axis_count), (0, -1)):
            # Swapping axes gives a view, so these lines write to one face of each array.
            self.is_forbidden.swapaxes(0, axis)[end] = True
            self.is_on_movable_face.swapaxes(0, axis)[end] |= self.ends[axis, end] != rays.limits[axis, end]

    def _own_nodes(self, level: float) -> Mask:
        """Return the nodes that are connected to the equilibrium's below this level, also along diagonals."""
        below = level >= self.V
        below[self.seed] = True
        labels = ndimage.label(below, ndimage.generate_binary_structure(below.ndim, below.ndim))[0]
        return np.asarray(labels == labels[self.seed])

    def highest_level(self, level: float) -> tuple[float, bool]:
        """Return this level, or the lower one at which the region first reaches a forbidden node.

        Also return whether it reaches only movable faces there, so that a wider box would raise the level.
        """
        if not (self._own_nodes(level) & self.is_forbidden).any():
            return level, False
        low, high = self.V_centre, level
        for _ in range(_HALVINGS_FOR_LEVEL):
            middle = (low + high) / 2
            if (self._own_nodes(middle) & self.is_forbidden).any():
                high = middle
            else:
                low = middle
        reached = self._own_nodes(high) & self.is_forbidden
        return (low if low > self.V_centre else high), bool(self.is_on_movable_face[reached].all())

    def holes(self, level: float) -> tuple[Box, ...]:
        """Return boxes in x that cover the foreign nodes, and none of the region's own.

        The grid is cut into blocks until no block has both kinds.
        """
        own = self._own_nodes(level)
        foreign = (level >= self.V) & ~own
        ticks = np.linspace(self.ends[:, 0], self.ends[:, 1], self.side, axis=1).tolist()
        # A block is its first and its last node along each axis.
        holes, blocks = [], [[(0, self.side - 1)] * own.ndim]
        while blocks:
            block = blocks.pop()
            view = tuple(slice(first, last + 1) for first, last in block)
            if not foreign[view].any():
                continue
            if not own[view].any():
                holes.append(
                    tuple((x[first], x[last]) for x, (first, last) in zip(ticks, block, strict=True))
                )
                continue
            axis, cut = _best_cut(own[view], foreign[view], self.V[view])
            first, last = block[axis]
            for part in ((first, first + cut), (first + cut, last)):
                blocks.append([*block[:axis], part, *block[axis + 1 :]])
        return tuple(holes)


def _best_cut(own: Mask, foreign: Mask, V: Array) -> tuple[int, int]:
    """Return the axis and the index at which to cut a block of the flood fill's grid.

    The best cut separates some foreign nodes from all own ones along the highest ridge of V, since V must
    exceed the level on a hole's faces. If there is no such cut, the longest side is halved.
    """
    options = []
    for axis, length in enumerate(V.shape):
        others = tuple(i for i in range(V.ndim) if i != axis)
        has_own, has_foreign = np.asarray(own.any(axis=others)), np.asarray(foreign.any(axis=others))
        lowest_V = V.min(axis=others)
        first, last = np.flatnonzero(has_own)[[0, -1]]
        for cut in range(1, length - 1):
            separates = (cut < first and has_foreign[:cut].any()) or (cut > last and has_foreign[cut:].any())
            if separates and not has_foreign[cut]:
                options.append((lowest_V[cut], axis, cut))
    longest = int(np.argmax(V.shape))
    return max(options)[1:] if options else (longest, V.shape[longest] // 2)


# The checker may examine this number of boxes while it seeks counterexamples.
_BOXES_FOR_COUNTEREXAMPLES = 40_000


def counterexamples_in_level_set(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, equilibrium: Array, points: Array, budget: Budget
) -> Array:
    """Return states `(count, states)` where V fails to fall, in the least level set around the points.

    They are the ones that the checker meets when it tries to prove that region. A fit that is constrained to
    be stable adds them to its constraints.
    """
    value, centre = numeric([V], states), equilibrium[:, None]
    level = float(value(points).max())
    extents = np.abs(points - equilibrium).max(axis=0)
    extents = np.where(extents > 0, extents, extents.max())
    rays = REACH_FACTOR * extents[:, None] * sampling.directions(len(states), RAYS_FOR_EXTENT)
    shares = sampling.extent_along_rays(lambda offsets: value((centre + offsets).T)[:, 0] <= level, rays)
    edge = centre + BOX_FACTOR * rays * shares
    box = tuple(zip(edge.min(axis=1).tolist(), edge.max(axis=1).tolist(), strict=True))
    claim = Region(V, level, tuple(states), box, tuple(equilibrium.tolist()))
    work = BoxBudget(budget, _BOXES_FOR_COUNTEREXAMPLES, "Seeking counterexamples")
    with suppress(NotProvedError):
        establish(list(map(exact, f)), claim, work)
    return np.reshape([found[: len(states), 0] for found in work.counterexamples], (-1, len(states)))


# This number of rays close in on the equilibrium, beside the principal axes of V and W.
_INWARD_RAYS = 64
# Each is sampled at its end, and then at half the distance, this number of times in all.
_INWARD_HALVINGS = 16
# A least decay rate below this share of the greatest is taken for none.
_MIN_DECAY_RATE_SHARE = 1e-7
# Samples overestimate the least decay rate, and a lower one is easier to prove. These shares are tried.
_SAMPLED_DECAY_SHARES = (0.95, 0.7, 0.3, 0.03)
# Exact arithmetic is slow, so it tries the diagonals of only this number of states.
_MAX_STATES_FOR_DIAGONALS = 4
# It tries these shares of each principal axis, since a fault may be confined to a tiny ball.
_PRINCIPAL_AXIS_SHARES = 0.1 ** np.array([0, 2, 4, 6, 8, 10, 13, 30, 60])
# Interval arithmetic examines these shares of every ray, down to where doubles have no digits left.
_INTERVAL_RAY_SHARES = 0.1 ** np.arange(0, 16, 0.5)
# This number of those points go on to exact arithmetic.
_MAX_SUSPECTS_FROM_INTERVALS = 8


class BoxSamples:
    """Points `z` all over a box, and on rays that close in on the equilibrium, which guide `verify`.

    `values` has V at them in row 0 and W in row 1, and `scales` has the greatest magnitude of each.
    """

    def __init__(self, system: ScaledSystem) -> None:
        self.system = system
        axes = [sampling.principal_axes(system.curvature(poly)) for poly in (system.V, system.W)]
        self._principal_axes = sampling.to_edge(np.hstack(axes), system.box)
        even_rays = sampling.to_edge(sampling.directions(system.axis_count, _INWARD_RAYS), system.box)
        self._rays = np.hstack([even_rays, self._principal_axes])
        inwards = sampling.along_rays(self._rays, np.exp2(-np.arange(_INWARD_HALVINGS)))
        self.z = np.hstack([sampling.kronecker(system.box, SAMPLES_PER_BOX), inwards])
        self.values = system.values.estimate(self.z)
        magnitudes = np.abs(self.values)
        self.scales = np.where(magnitudes < 1 / SMALLEST_MAGNITUDE, magnitudes, 0.0).max(axis=1)

    @property
    def passed(self) -> bool:
        """Whether neither V nor W is negative at any sample, up to rounding."""
        return not (self.values < -ROUNDING_ERROR * self.scales[:, None]).any()

    def lowest(self, row: int) -> Array:
        """Return the sample with the least V (row 0) or W (row 1)."""
        return self.z[:, [np.nan_to_num(self.values[row], nan=np.inf).argmin()]]

    def decay_rates(self) -> list[float]:
        """Return rates r for which W >= r V is worth a proof, from just below the least sampled W/V down."""
        V, W = self.values
        with np.errstate(all="ignore"):
            ratios = np.where(V > 0, W / V, np.nan)
        least = np.nanmin(ratios, initial=np.inf)
        if not _MIN_DECAY_RATE_SHARE * np.nanmax(ratios, initial=0.0) < least < np.inf:
            return []
        return [rounded(share * least, 2) for share in _SAMPLED_DECAY_SHARES]

    def suspects(self, minima: Array) -> list[tuple[float, ...]]:
        """Return points in x at which V > 0 and W >= 0 should be checked in exact arithmetic.

        They are the `minima` `(states, points)`, given in z, and then points where floats may miss a fault.
        """
        system, eye = self.system, np.eye(self.system.axis_count)
        # V may be exactly zero on an axis or a diagonal, where a power of two keeps the point exact.
        axes = sampling.to_edge(np.hstack([eye, -eye]), system.box)
        length = 2.0 ** math.floor(math.log2(system.scale.min() / 2))
        diagonals = [
            (length * (second + side * first) / system.scale)[:, None]
            for first, second in itertools.combinations(eye[:_MAX_STATES_FOR_DIAGONALS], 2)
            for side in (1, -1)
        ]
        principal = sampling.along_rays(self._principal_axes, _PRINCIPAL_AXIS_SHARES)
        near = sampling.along_rays(self._rays, _INTERVAL_RAY_SHARES)
        with np.errstate(all="ignore"):
            # These points have the lowest upper bound on V or W, in units of that bound's own uncertainty.
            low, high = system.values(near, near)
            ranking = np.nan_to_num(high / (high - low), nan=np.inf).min(axis=0).argsort()
        z = np.hstack([minima, axes, *diagonals, principal, near[:, ranking[:_MAX_SUSPECTS_FROM_INTERVALS]]])
        ends = np.array([(_inwards(low, high), _inwards(high, low)) for low, high in system.bounds.tolist()])
        x = np.clip(system.to_x(z), ends[:, :1], ends[:, 1:])
        return list(dict.fromkeys(tuple(point) for point in x.T.tolist() if point != system.origin.tolist()))


def _inwards(end: float, other_end: float) -> float:
    """Return a box's end, or the next float inwards if it lies outside the decimal that it prints as.

    The checker reads a box's ends as the decimals that they print as, and a point as its exact float. The
    float 0.1 is slightly above one tenth, so a counterexample there would lie outside a box that ends at 0.1.
    """
    excess = Fraction(end) - Fraction(repr(end))
    is_outside = excess > 0 if end > other_end else excess < 0
    return math.nextafter(end, other_end) if is_outside else end
