"""The highest level of a given V whose region can be proved. Samples propose it, and the checker decides.

The region is the part of V <= level that lies in a box, less some holes. Holes are boxes that cut away other
parts of that level set, such as a pendulum's next well. W is -V', which must not be negative in the region. z
is the scaled deviation from the equilibrium, and points in z are the columns of an array.

A `ScaledSystem` holds f, V and W as functions of z, and `values.estimate` gives V and W in floats, as two
rows. `sampling.extent_along_rays` gives the share of each ray, from the equilibrium outwards, on which a
test holds.

Guesses at where the Lyapunov conditions fail for a given V, and at how fast it decays where they hold.

W is -V', so the conditions are V > 0 and W > 0 away from the equilibrium. z is the deviation from the
equilibrium, scaled to the box, and points in z are the columns of an array.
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
from ...core.exact_numbers import exact, in_decimals, rounded, shortest, to_float
from ...core.expressions import numeric, point_text
from ...core.symbolic import States
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import Centre, in_box
from ..check.inclusion import ScaledSystem
from ..check.intervals import Enclosure
from ..check.region import Region, prove_region
from . import equilibria, ties
from .semidefinite import MAX_STATES_TO_SUBDIVIDE, squares_for

BOX_FACTOR = 1.3
"""The factor by which a region's box is wider than the region."""
REACH_FACTOR = 6.0
"""Without a box, a region may reach this multiple of the distance of the points that it is to hold."""

# The number of nodes along each side of the flood fill's grid, by the number of states.
_GRID_SIDES = {1: 2001, 2: 141, 3: 35}


def best_level(
    f: Sequence[sympy.Expr],
    V: sympy.Expr,
    states: States,
    box: Box,
    centre: Centre,
    budget: Budget,
    *,
    boxes: int,
    enough: float | None = None,
    squares: bool = True,
) -> Region:
    """Return the region of about the highest level of V that can be proved in the box.

    `boxes` limits the work of a proof by halving. Up to three states, a flood fill on a grid proposes the
    level. In more, a level that is `enough` is tried first, then a bisection, and sums of `squares` may be
    used.
    """
    rays = _RaySamples(ScaledSystem(f, V, states, box, centre, budget=budget))
    work = BoxBudget(
        budget, boxes, "Proving a region", find_squares=squares_for(len(states)) if squares else None
    )

    def claim(level: float, bounding_box: Box, holes: tuple[Box, ...] = ()) -> Region:
        return Region(V, level, tuple(states), bounding_box, tuple(rays.system.origin.tolist()), holes)

    if len(states) in _GRID_SIDES:
        level_without_holes, level, bounding_box, holes = rays.flood_fill()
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
            return establish(
                f, claim(enough, rays.box_for(enough, 1.03)), work.limited_to(0), may_lower_level=False
            )
        if len(states) > MAX_STATES_TO_SUBDIVIDE:
            rays.level = enough
    return _by_bisection(f, rays, claim(rays.level, box), work)


def establish(
    f: Sequence[sympy.Expr], claim: Region, work: BoxBudget, *, may_lower_level: bool = True
) -> Region:
    """Prove the claim with short numbers, or raise `NotProvedError`.

    With `may_lower_level`, a level that fails is lowered to the highest that can be proved.
    """
    claim = replace(claim, V=in_decimals(exact(claim.V)))
    return prove_region(
        claim, f, equilibria.exact_centre(f, claim), work, may_lower_level=may_lower_level, shorten=True
    )


def short_box(system: ScaledSystem, bounding_box: Interval, limit: Array) -> Box:
    """Convert a box in z to a slightly larger one in x that has short ends, and cut it to the `limit`."""
    low, high = system.to_x(bounding_box[0])[:, 0], system.to_x(bounding_box[1])[:, 0]
    pads = 0.02 * np.minimum(system.origin - low, high - system.origin)
    return tuple(
        (max(shortest(a - pad, pad), least), min(shortest(b + pad, pad), most))
        for a, b, pad, (least, most) in zip(low, high, pads, limit.tolist(), strict=True)
    )


def _by_bisection(f: Sequence[sympy.Expr], rays: "_RaySamples", claim: Region, work: BoxBudget) -> Region:
    """Lower the level until it is proved, and then bisect between the proved and the failed level.

    Levels are measured as shares of the way from V at the equilibrium to the level that the rays allow.
    """
    subdivides = len(claim.states) <= MAX_STATES_TO_SUBDIVIDE
    best, failure = None, NotProvedError("No level of V could be proved.")
    # The shares and factors here are tuned. They trade the region's size against the number of proofs.
    proved_share, failed_share, share = 0.0, 1.0, 0.98
    for attempt in range(24):
        level = rays.V_centre + share * (rays.level - rays.V_centre)
        trial = replace(claim, level=level, box=rays.box_for(level, 1.04))
        boxes = work.boxes // 4 if subdivides else 0
        try:
            region = establish(f, trial, work.limited_to(boxes), may_lower_level=subdivides)
        except NotProvedError as error:
            failure, failed_share = error, share
        else:
            reached = (region.level - rays.V_centre) / (rays.level - rays.V_centre)
            if reached > proved_share:
                best, proved_share = region, reached
            if reached <= 0.99 * share:
                failed_share = share
        # Proofs are dear, so after three of them a wider gap is accepted.
        is_close = proved_share > (0.95 if attempt < 3 else 0.8) * failed_share
        if is_close or work.budget.spent:
            break
        if proved_share:
            share = math.sqrt(proved_share * failed_share)
        else:
            share *= 0.6 if attempt < 2 else 0.15
    if best is None:
        raise failure
    return best


def where_defined(system: ScaledSystem, guards: Iterable[int], domain: Array) -> Array:
    """Draw each face of the box `domain` `(states, 2)` in to just before a function ceases to be defined.

    `guards` are those functions, such as log(x), by their numbers in the system's algebra. Only the axes
    through the equilibrium are examined.
    """
    # This constant evaluates to NaN wherever a guard is undefined.
    one, size = Enclosure(system.algebra, [system.algebra.one], guards), system.axis_count
    ends = system.to_z(domain)
    axes = np.hstack([np.diag(ends[:, 0]), np.diag(ends[:, 1])])
    shares = (
        sampling.extent_along_rays(lambda z: np.isfinite(one.estimate(z)[0]), axes, halvings=16)
        .reshape(2, size)
        .T
    )
    reach = shares * (domain - system.origin[:, None])
    drawn = np.vectorize(shortest)(system.origin[:, None] + 0.9995 * reach, 3e-4 * np.abs(reach))
    return np.where(shares < 1, drawn, domain)


class _RaySamples:
    """V and W along rays from the equilibrium. They give a `level` above which no proof can succeed.

    The rays end at `edges`, on the box `limit` in which V is defined. `V_centre` is V at the equilibrium.
    Within the share `inner` of each ray, rounding hides whether V falls. A negative W is rounding up to
    `noise`.
    """

    def __init__(self, system: ScaledSystem) -> None:
        self.system = system
        self.curvatures = system.curvature(system.V), system.curvature(system.W)
        directions = ties.critical_directions(*self.curvatures, 96 if system.axis_count < 3 else 400)
        self.limit = where_defined(system, system.V_guards, system.bounds)
        ends = system.to_z(self.limit)
        self.edges = sampling.to_edge(directions, (ends[:, :1], ends[:, 1:]))
        self.V_centre = float(system.values.estimate(np.zeros((system.axis_count, 1)))[0, 0])
        self.inner, self.noise = self._rounding_limits()
        # Each ray is followed for as long as V falls. The level is the least of the peaks of V on them.
        reach = sampling.extent_along_rays(
            lambda z: self.decreases(system.values.estimate(z)), self.edges, self.inner
        )
        along = system.values.estimate(sampling.along_rays(self.edges * reach, np.linspace(0.1, 1, 10)))[0]
        self.level = float(np.nanmax(along.reshape(10, -1), axis=0, initial=self.V_centre).min())
        if system.axis_count in _GRID_SIDES:
            # The proof lowers a level that is too high, so it starts a little above the samples'.
            self.level += 1e-3 * (self.level - self.V_centre)

    def _rounding_limits(self) -> tuple[float, float]:
        """Return `inner` and `noise`, or raise `NotProvedError` if V fails right next to the equilibrium.

        A shell is the points at one share of every ray. There are five shells to each factor of ten.
        """
        radii = np.geomspace(1e-8, 1, 41)
        V, W = self.system.values.estimate(sampling.along_rays(self.edges, radii)).reshape(2, len(radii), -1)
        with np.errstate(all="ignore"):
            falls = -1e-9 * np.abs(W).max(axis=1, keepdims=True) <= W
            passes = ((self.V_centre < V) & falls).all(axis=1)
        # Rounding, of the floats here or of V's centre, may spoil the innermost shells or pass one by chance.
        passes_with_next = passes[:-1] & passes[1:]
        if not passes_with_next[:-5].any():
            # Shells 20 to 24 lie at 1e-4 to 1e-3 of each ray, which is near but well clear of rounding.
            wrong = "is not above its value there" if not (V[20:25] > self.V_centre).all() else "rises"
            raise NotProvedError(
                f"V is no Lyapunov function: it {wrong}, or is undefined, at points right next to the "
                f"equilibrium {point_text(self.system.origin)}."
            )
        # Take the first shell that starts a run of three, or else the last that passes.
        passing = np.flatnonzero(passes_with_next)
        first = next((k for k in passing if passes_with_next[k : k + 3].all()), passing[-1])
        noise = 1e-12 * float(np.nan_to_num(np.abs(W[first : first + 20]), posinf=0.0).max())
        return float(radii[first + 1]), noise

    def decreases(self, values: Array) -> Mask:
        """Return where W is not negative, up to rounding. `values` has V in row 0 and W in row 1."""
        return np.asarray(values[1] >= -self.noise)

    def box_for(self, level: float, factor: float) -> Box:
        """Return a box in x around the equilibrium's part of V <= level, widened by the factor."""
        system = self.system
        reach = sampling.extent_along_rays(
            lambda z: system.values.estimate(z)[0] <= level, self.edges, self.inner
        )
        points = self.edges * reach
        low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        if system.axis_count not in _GRID_SIDES:
            # The proof for the faces of many states sees a symmetric box, and mostly V's quadratic part.
            shape = sampling.ellipsoid_map(self.curvatures[0])
            ellipsoid = np.linalg.norm(shape, axis=1, keepdims=True) * math.sqrt(level - self.V_centre)
            widest = np.maximum(-low, high)
            high = np.clip(ellipsoid, widest, 3 * widest)
            low = -high
        # Bounds are loose next to where V is undefined, so the box stops half way there.
        halfway = (self.limit + system.to_x(np.hstack([low, high]))) / 2
        halfway = np.vectorize(shortest)(halfway, 0.3 * np.abs(halfway - self.limit))
        limit = np.where(self.limit == system.bounds, self.limit, halfway)
        return short_box(system, (factor * low, factor * high), limit)

    def flood_fill(self) -> tuple[float, float, Box, tuple[Box, ...]]:
        """Return the level that needs no holes, the level with holes, the box, and those holes.

        The box is widened for as long as it alone limits the level. Holes are made only if they gain enough.
        """
        system, factor = self.system, BOX_FACTOR
        while True:
            box = self.box_for(self.level, factor)
            grid = _FloodFill(self, box)
            level = grid.highest(self.level)
            reaches_level_of_rays = level > 0.99 * self.level + 0.01 * self.V_centre
            if reaches_level_of_rays or not grid.limited_by_box() or factor > 8:
                break
            factor *= 1.7
        level_without_holes = min(level, float(grid.V[grid.bad].min()))
        needs_holes = level_without_holes - self.V_centre < 0.98 * (level - self.V_centre)
        holes = grid.holes(level, np.array(box), system) if needs_holes else ()
        return level_without_holes, level, box, holes


class _FloodFill:
    """Finds the nodes of a grid that are connected to the equilibrium's node, the `seed`, below a level.

    Those are the region's own nodes, and the other nodes below the level are foreign. The region must reach
    no `bad` node: one where V rises, at another equilibrium, or on a face of the box. `movable` marks the
    faces that a wider box would move.
    """

    def __init__(self, rays: _RaySamples, box: Box) -> None:
        system, ends = rays.system, np.array(box)
        size, self.side, self.V_centre = system.axis_count, _GRID_SIDES[system.axis_count], rays.V_centre
        bounding_box = system.to_z(ends[:, :1]), system.to_z(ends[:, 1:])
        z, shape = sampling.lattice(bounding_box, self.side), (self.side,) * size
        values = system.values.estimate(z)
        self.V = values[0].reshape(shape)
        if np.isnan(self.V).any():
            self.V = Enclosure(system.algebra, [system.V], system.V_guards).estimate(z)[0].reshape(shape)
        self.V[np.isnan(self.V)] = -np.inf
        self.bad = ~rays.decreases(values).reshape(shape)

        def nodes(points: Array) -> tuple[Indices, ...]:
            """Return the indices of the nearest node for each point that lies on the grid."""
            shares = (points - bounding_box[0]) / (bounding_box[1] - bounding_box[0])
            places = np.rint(shares * (self.side - 1))
            return tuple(places[:, ((places >= 0) & (places < self.side)).all(axis=0)].astype(int))

        W_curvature = rays.curvatures[1]
        W_is_definite = np.linalg.eigvalsh(np.nan_to_num(W_curvature))[0] > 1e-9 * W_curvature.max()
        if not W_is_definite:
            # Such a V need not rise anywhere near another equilibrium, so those are sought directly.
            self.bad[nodes(equilibria.zeros_in_box(system))] = True
        self.seed = tuple(int(place[0]) for place in nodes(np.zeros((size, 1))))
        self._spilled = np.zeros(shape, dtype=bool)
        # Next to the equilibrium, the grid is too coarse to judge.
        self.bad[tuple(slice(max(0, k - 1), k + 2) for k in self.seed)] = False
        self.movable = np.zeros(shape, dtype=bool)
        for axis in range(size):
            for end in (0, -1):
                face = (*[slice(None)] * axis, end)
                self.bad[face] = True
                self.movable[face] |= ends[axis, end] != rays.limit[axis, end]

    def own(self, level: float) -> Mask:
        """Return the nodes that are connected to the seed below this level, also along diagonals."""
        below = level >= self.V
        below[self.seed] = True
        labels = ndimage.label(below, np.ones((3,) * below.ndim))[0]
        return np.asarray(labels == labels[self.seed])

    def highest(self, level: float) -> float:
        """Return this level, or the lower one at which the region first reaches a bad node."""
        if not (self.own(level) & self.bad).any():
            return level
        low, high = self.V_centre, level
        # Fourteen halvings place the level to 1e-4 of its height, which is finer than the grid can tell.
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (low, middle) if (self.own(middle) & self.bad).any() else (middle, high)
        self._spilled = self.own(high)
        return low if low > self.V_centre else high

    def limited_by_box(self) -> bool:
        """Return whether only faces that can move stopped the level in `highest`, and no other bad node."""
        return bool(
            (self._spilled & self.movable).any() and not (self._spilled & self.bad & ~self.movable).any()
        )

    def holes(self, level: float, ends: Array, system: ScaledSystem) -> tuple[Box, ...]:
        """Return boxes in x that cover the foreign nodes, and none of the region's own.

        The grid, whose box is `ends`, is cut into blocks until no block holds both kinds.
        """
        own = self.own(level)
        foreign = (level >= self.V) & ~own
        ticks = np.linspace(ends[:, 0], ends[:, 1], self.side, axis=1)
        found, blocks = [], [[(0, self.side - 1)] * system.axis_count]
        while blocks:
            block = blocks.pop()
            view = tuple(slice(a, b + 1) for a, b in block)
            if not foreign[view].any():
                continue
            if not own[view].any():
                found.append(
                    tuple((float(t[a]), float(t[b])) for t, (a, b) in zip(ticks, block, strict=True))
                )
                continue
            axis, cut = self._best_cut(own[view], foreign[view], self.V[view])
            a, b = block[axis]
            blocks += [[*block[:axis], part, *block[axis + 1 :]] for part in ((a, a + cut), (a + cut, b))]
        return tuple(found)

    @staticmethod
    def _best_cut(own: Mask, foreign: Mask, V: Array) -> tuple[int, int]:
        """Return the axis and the index at which to cut a block.

        The best cut separates some foreign nodes from all own ones, along the highest ridge of V. If there is
        none, the longest side is halved.
        """
        options = []
        for axis, length in enumerate(V.shape):
            others = tuple(i for i in range(V.ndim) if i != axis)
            mine, theirs = np.asarray(own.any(axis=others)), np.asarray(foreign.any(axis=others))
            lowest = V.min(axis=others)
            first, last = np.flatnonzero(mine)[[0, -1]]
            for cut in range(1, length - 1):
                frees = (cut < first and theirs[:cut].any()) or (cut > last and theirs[cut:].any())
                if frees and not theirs[cut]:
                    options.append((lowest[cut], axis, cut))
        longest = int(np.argmax(V.shape))
        return max(options)[1:] if options else (longest, V.shape[longest] // 2)


# Below this share of its largest size, a negative V or W may be rounding.
_ROUNDING_SHARE = 1e-9
# A least decay rate below this share of the greatest is taken for none.
_LEAST_RATE_SHARE = 1e-7
# A zero of f that is closer to the equilibrium than this may be the equilibrium itself, found badly.
_DISTINCT_DISTANCE_IN_Z = 0.02
# The number of boxes that the prover may examine while it seeks counterexamples.
_BOXES = 40_000
# The number of rays along which a level set is measured.
_RAYS = 200


class BoxSamples:
    """Points `z` all over the box, and on rays that close in on the equilibrium.

    `values` has V at them in row 0 and W in row 1, and `scales` has the greatest size of each.
    """

    def __init__(self, system: ScaledSystem) -> None:
        self.system = system
        rays = [sampling.directions(system.axis_count, 64)]
        rays += [sampling.principal_axes(system.curvature(poly)) for poly in (system.V, system.W)]
        self.rays = sampling.to_edge(np.hstack(rays), system.box)
        inwards = sampling.along_rays(self.rays, np.geomspace(1, 2.0**-15, 16))
        self.z = np.hstack([sampling.kronecker(system.box, 2_000), inwards])
        self.values = system.values.estimate(self.z)
        self.scales = np.where(np.abs(self.values) < 1e300, np.abs(self.values), 0.0).max(axis=1)

    @property
    def passed(self) -> bool:
        """Whether neither V nor W is negative at any sample, up to rounding."""
        return not (self.values < -_ROUNDING_SHARE * self.scales[:, None]).any()

    def lowest(self, row: int) -> Array:
        """Return the sample with the least V (row 0) or W (row 1)."""
        return self.z[:, [np.nan_to_num(self.values[row], nan=np.inf).argmin()]]

    def decay_rates(self) -> list[float]:
        """Return rates r for which W >= r V is worth a proof, from just below the least sampled W/V down."""
        with np.errstate(all="ignore"):
            ratios = np.where(self.values[0] > 0, self.values[1] / self.values[0], np.nan)
        least = np.nanmin(ratios, initial=np.inf)
        if not _LEAST_RATE_SHARE * np.nanmax(ratios, initial=0.0) < least < np.inf:
            return []
        # Samples overestimate the least rate, and a lower rate is easier to prove.
        return [rounded(share * least, 2) for share in (0.95, 0.7, 0.3, 0.03)]

    def suspects(self, minima: Array) -> list[tuple[float, ...]]:
        """Return points in x at which the conditions should be checked in exact arithmetic.

        They are the `minima` `(states, points)`, given in z, and then places where floats may miss a fault.
        """
        system, size, eye = self.system, self.system.axis_count, np.eye(self.system.axis_count)
        # V may be exactly zero on an axis or a diagonal, where a power of two keeps the point exact.
        axes = sampling.to_edge(np.hstack([eye, -eye]), system.box)
        length = 2.0 ** math.floor(math.log2(system.scale.min() / 2))
        diagonals = [
            (length * (eye[i] + side * eye[j]) / system.scale)[:, None]
            for j, i in itertools.combinations(range(min(size, 4)), 2)
            for side in (1, -1)
        ]
        # A violation may also be confined to a tiny ball around the equilibrium.
        radii = 0.1 ** np.array([0, 2, 4, 6, 8, 10, 13, 30, 60])
        principal_axes_of_V_and_W = self.rays[:, -4 * size :]
        principal = sampling.along_rays(principal_axes_of_V_and_W, radii)
        near = sampling.along_rays(self.rays, 0.1 ** np.arange(0, 16, 0.5))
        with np.errstate(all="ignore"):
            # These points have the lowest upper bound on V or W, in units of that bound's own uncertainty.
            low, high = system.values(near, near)
            least_positive = np.nan_to_num(high / (high - low), nan=np.inf).min(axis=0).argsort()[:8]
        z = np.hstack([minima, axes, *diagonals, principal, near[:, least_positive]])
        ends = np.array([(_inwards(a, b), _inwards(b, a)) for a, b in system.bounds.tolist()])
        x = np.clip(system.to_x(z), ends[:, :1], ends[:, 1:])
        return list(dict.fromkeys(tuple(p) for p in x.T.tolist() if p != system.origin.tolist()))


def other_equilibrium(system: ScaledSystem, f: Sequence[sympy.Expr]) -> Centre | None:
    """Return a second zero of f in the box, if a search finds one. No V can fall there."""
    zeros = equilibria.zeros_in_box(system)
    is_distinct = np.abs(zeros).max(axis=0, initial=0.0) > _DISTINCT_DISTANCE_IN_Z
    for z in zeros[:, is_distinct].T[: equilibria.MAX_ZEROS_TO_POLISH]:
        other = equilibria.polish(system, f, z)
        if other is not None and in_box(other, system.bounds):
            x = np.array([to_float(value) for value in other])
            if np.abs(system.to_z(x[:, None])).max() > _DISTINCT_DISTANCE_IN_Z:
                return other
    return None


def _inwards(end: float, other_end: float) -> float:
    """Return a box's end, or the next float inwards if it lies outside the decimal that it prints as.

    The checker reads a box's ends as the decimals that they print as, and a point as its exact float. The
    float 0.1 is slightly above one tenth, so a counterexample there would lie outside a box that ends at 0.1.
    """
    excess = Fraction(end) - Fraction(repr(end))
    is_outside = excess > 0 if end > other_end else excess < 0
    return math.nextafter(end, other_end) if is_outside else end


def counterexamples_in_level_set(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, equilibrium: Array, points: Array, budget: Budget
) -> Array:
    """Return states `(count, states)` where V fails to fall, in the least level set around the points.

    They are the ones that the prover meets when it tries to prove that region.
    """
    value, centre = numeric([V], states), equilibrium[:, None]
    level = float(value(points).max())
    extents = np.abs(points - equilibrium).max(axis=0)
    extents = np.where(extents > 0, extents, extents.max())
    # The rays reach well past the points. The claim's box is `BOX_FACTOR` wider than the level set.
    rays = REACH_FACTOR * extents[:, None] * sampling.directions(len(states), _RAYS)
    shares = sampling.extent_along_rays(lambda offsets: value((centre + offsets).T)[:, 0] <= level, rays)
    edge = centre + BOX_FACTOR * rays * shares
    box = tuple(zip(edge.min(axis=1).tolist(), edge.max(axis=1).tolist(), strict=True))
    claim = Region(V, level, tuple(states), box, tuple(equilibrium.tolist()))
    work = BoxBudget(budget, _BOXES, "Seeking counterexamples")
    with suppress(NotProvedError):
        establish(list(map(exact, f)), claim, work)
    return np.reshape([found[: len(states), 0] for found in work.counterexamples], (-1, len(states)))
