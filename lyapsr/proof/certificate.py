"""The proof that every point of a box, outside its holes, with V <= level converges to the equilibrium.

V exceeds the level on the walls, so the set is never left while V does not rise; and V falls everywhere in
it, but for the equilibrium or a small basin around it.
"""

import math
from collections.abc import Sequence

import numpy as np
import sympy

from ..core.checks import Array, Box
from ..core.decimals import decimals, exact
from ..core.expressions import show
from ..core.symbolic import States
from ..errors import NotProvedError
from . import contraction, equilibria, sampling, signs
from .algebra import Poly, rational
from .enclosure import Enclosure, LowerBound
from .intervals import Interval
from .local import QuadraticForm, neighbourhood
from .problem import Problem
from .subdivision import Finding, Work, settles, subdivide

# A polynomial that must be positive in the set, and the half-widths within which that is already known.
Duty = tuple[Poly, Array | None]

_FORM_BOXES = 8_000
_MAX_WITNESS_TERMS = 100
_BACK_OFF = 5e-4
# The equilibrium that a region names must be the one that it converges to, to this share of its extent.
_NEAR = 1e-6


def prove_level(
    f: Sequence[sympy.Expr],
    V: sympy.Expr,
    states: States,
    box: Box,
    holes: Sequence[Box],
    equilibrium: Sequence[float],
    level: float,
    work: Work,
    *,
    lower_it: bool,
) -> float:
    """`level` if it can be proved; else, with `lower_it`, about the highest level that can."""
    f, V = [exact(rate) for rate in f], exact(V)
    cells, walls = _partition(box, holes)
    if not _holds(box, equilibrium, strictly=True) or any(_holds(hole, equilibrium) for hole in holes):
        raise NotProvedError(f"The equilibrium {show(equilibrium)} is not inside the region's box.")
    known = equilibria.recognise(f, states, equilibrium, np.zeros(len(states)), V)
    problem = Problem(f, V, states, box, known or decimals(equilibrium), budget=work.budget)
    if (reason := equilibria.instability(problem.linearisation())) is not None:
        raise NotProvedError(f"The equilibrium {show(equilibrium)} {reason}")
    origin = np.zeros((problem.size, 1))
    heights = Enclosure(problem.space, [problem.V], problem.V_guards)
    bottom = float(heights(origin, origin)[1][0, 0])
    if not bottom < level:
        raise NotProvedError(f"V is not below the level at the equilibrium {show(equilibrium)}.")
    search = _Levels(problem, bottom, bottom + 1e-12 * (level - bottom) if lower_it else level, work)
    duties, offset = _duties(problem, work, at_rest=known is not None)
    if holes or problem.size < 4 or not _walled_in(problem, bottom, level, work):
        level = search.highest(None, None, _in_z(problem, walls), level, "V > level on the edge of the box")
    for poly, radii in duties:
        level = search.highest(
            poly, radii, _in_z(problem, cells), level, "that V falls throughout the region"
        )
    # A box around the centre on which V <= level crosses no wall, so it lies in the region.
    reach = (offset + np.abs(problem.to_z(np.array(equilibrium)[:, None]))) / _NEAR
    if not heights(-reach, reach)[1][0, 0] <= level:
        raise NotProvedError(
            f"The equilibrium could not be proved to lie at {show(equilibrium)}, to a millionth of the "
            "region's extent."
        )
    return level


class _Levels:
    def __init__(self, problem: Problem, bottom: float, floor: float, work: Work) -> None:
        self.problem, self.bottom, self.floor, self.work = problem, bottom, floor, work
        self.V = LowerBound(problem.space, problem.V, problem.V_guards)

    def highest(self, poly: Poly, radii: Array | None, boxes: Interval, level: float, claim: str) -> float:
        """A level that V exceeds wherever, in these boxes, the polynomial is not known to be positive."""
        problem = self.problem
        bound = None if poly is None else LowerBound(problem.space, poly, problem.guards)
        reach = np.full((problem.size, 1), -1.0) if radii is None else radii
        seen = [level]

        def examine(low: Array, high: Array) -> Finding:
            V = self.V(low, high)
            lower, doubt, failing = V.lower, V.doubt, np.ones(low.shape[1], dtype=bool)
            if bound is not None:
                found = bound(low, high)
                lower = np.where((found.lower > 0) | signs.inside(low, high, reach), np.inf, lower)
                failing = ~((found.at_centre[0] > 0) | signs.inside(V.centre, V.centre, reach))
                # Halve for whichever of the two claims holds at the centre.
                doubt = V.doubt * (V.at_centre[0] > seen[0]) + found.doubt * ~failing + 0.1 * found.doubt
                doubt = signs.towards(low, high, reach, doubt)
            heights = np.where(failing, np.nan_to_num(V.at_centre[0], nan=-np.inf), np.inf)
            if (blocking := float(heights.min())) < seen[0]:
                self.work.obstacles.append(problem.to_x(V.centre[:, [heights.argmin()]]))
            if self.floor < level and math.isfinite(blocking):
                blocking -= _BACK_OFF * (blocking - self.bottom)
            seen[0] = min(seen[0], blocking)
            return Finding(lower, doubt, blocking)

        proved = subdivide(examine, boxes, level, self.work, floor=self.floor)
        if proved < self.floor:
            stopped = " before the work was stopped" if self.work.budget.spent else ""
            raise NotProvedError(f"It could not be proved {claim}{stopped}.")
        return proved


def _duties(problem: Problem, work: Work, *, at_rest: bool) -> tuple[list[Duty], Array]:
    """What remains to be shown away from the equilibrium, once its neighbourhood is dealt with; and bounds
    on the equilibrium's |z|."""
    space, every = problem.space, list(range(problem.size))

    def everywhere(form: QuadraticForm) -> bool:
        return problem.size > 2 and settles(form.examine, problem.box, work.limited_to(_FORM_BOXES))

    origin = np.zeros((problem.size, 1))
    low, high = Enclosure(space, [space.diff(problem.V, axis) for axis in every])(origin, origin)
    if at_rest and not ((low > 0) | (high < 0)).any():
        if problem.size > 2 and everywhere(QuadraticForm(space, problem.W, problem.guards, every)):
            return [], origin
        if (radii := neighbourhood(space, problem.W, problem.guards, problem.box, every, work)) is not None:
            return [(problem.W, radii)], origin
        if (duties := _lasalle(problem, work.limited_to(20_000))) is not None:
            return duties, origin
    if (basin := contraction.core(problem)) is None:
        raise NotProvedError(
            f"V could not be shown to fall around the equilibrium {show(problem.origin)}, and the "
            "linearisation there does not decay."
            if at_rest
            else f"f is not exactly zero at {show(problem.origin)}, and no equilibrium with a decaying "
            "linearisation could be proved next to it."
        )
    core, offset = min(basin[0], 1 / 32), origin if at_rest else basin[1]
    curvature = problem.curvature(problem.W)
    if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] <= 0:
        raise NotProvedError(
            f"V does not fall in every direction from the equilibrium {show(problem.origin)}."
        )
    form = QuadraticForm(space, problem.W, problem.guards, every, core)
    if everywhere(form):
        return [], offset
    return [(problem.W, np.full((problem.size, 1), max(core, form.radius(problem.box, every))))], offset


def _lasalle(problem: Problem, work: Work) -> list[Duty] | None:
    """Where only V' <= 0: along a trajectory that keeps V' = 0, the witnesses and all their rates of change
    are zero. If the sum of their squares is positive, only the equilibrium is such a trajectory."""
    space, every = problem.space, list(range(problem.size))
    weak = signs.semidefinite(problem, problem.W, work)
    if weak is None or not weak.witnesses:
        return None
    samples = 0.3 * sampling.spread(problem.box, 64)
    total, layer = space.zero, weak.witnesses
    for _ in range(2 * problem.size + 1):
        sizes = np.nan_to_num(np.abs(Enclosure(space, layer).estimate(samples)), posinf=0.0).max(axis=1)
        for poly, size in zip(layer, sizes, strict=True):
            total += space.times(poly, poly) * rational(2.0 ** (-2 * math.frexp(size)[1]))
        if len(total) > (_MAX_WITNESS_TERMS if space.atoms_of([total]) else 20 * _MAX_WITNESS_TERMS):
            break
        if (radii := neighbourhood(space, total, problem.guards, problem.box, every, work)) is not None:
            return [(weak.condition, None), (total, radii)]
        layer = [space.along(poly, problem.field) for poly in layer]
    return None


def _walled_in(problem: Problem, bottom: float, level: float, work: Work) -> bool:
    """V > level on the box's edge, with no face cut up: V - level * (z_i / wall_i)**2 is positive."""
    space, every = problem.space, list(range(problem.size))
    low, high = problem.enclose(problem.bounds, problem.bounds)
    nearest = np.minimum(-high[:, 0], low[:, 1]).tolist()
    if min(nearest) <= 0:
        return False
    base, rise = rational(bottom), rational(level) - rational(bottom)
    for axis, wall in enumerate(nearest):
        poly = problem.V - base - rise * (space.generators[axis] / rational(wall)) ** 2
        form = QuadraticForm(space, poly, problem.V_guards, every, min(nearest))
        if not settles(form.examine, problem.box, work.limited_to(_FORM_BOXES)):
            return False
    return True


def _holds(box: Box, x: Sequence[float], *, strictly: bool = False) -> bool:
    return all(a < v < b if strictly else a <= v <= b for v, (a, b) in zip(x, box, strict=True))


def _partition(box: Box, holes: Sequence[Box]) -> tuple[list[Box], list[Box]]:
    """Boxes that make up what the holes leave, and flat boxes that hold all of its boundary."""
    cells = [box]
    for hole in holes:
        cells = [piece for cell in cells for piece in _without(cell, hole)]
    faces = [(*box[:i], (end, end), *box[i + 1 :]) for i in range(len(box)) for end in box[i]]
    meetings = (_overlap(cell, other) for cell in cells for other in (*faces, *holes))
    return cells, [wall for wall in meetings if all(a <= b for a, b in wall)]


def _overlap(first: Box, second: Box) -> Box:
    return tuple((max(a, c), min(b, d)) for (a, b), (c, d) in zip(first, second, strict=True))


def _without(cell: Box, hole: Box) -> list[Box]:
    common = _overlap(cell, hole)
    if not all(a < b for a, b in common):
        return [cell]
    return [
        (*common[:i], side, *cell[i + 1 :])
        for i in range(len(cell))
        for side in ((cell[i][0], common[i][0]), (common[i][1], cell[i][1]))
        if side[0] < side[1]
    ]


def _in_z(problem: Problem, boxes: Sequence[Box]) -> Interval:
    ends = np.array(boxes)
    low, high = problem.enclose(ends[:, :, 0].T, ends[:, :, 1].T)
    return low, high
