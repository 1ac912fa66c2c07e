"""The proof that every point of a box, outside its holes, with V <= level converges to the equilibrium.

V exceeds the level on the boundary, so the set is invariant while V' <= 0. And V' < 0 everywhere in it,
but for the equilibrium or a small basin around it; or else LaSalle's principle applies.
"""

import math
from collections.abc import Sequence

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Box, Interval
from ...core.decimals import exact
from ...core.expressions import show
from ...core.symbolic import States
from ...errors import NotProvedError
from . import contraction, positivity
from .algebra import Poly, rational
from .branch_and_bound import BoxBounds, BoxBudget, branch_and_bound
from .enclosure import Enclosure, LowerBound
from .equilibrium import Centre, instability, vanishes
from .local import QuadraticForm, neighbourhood
from .scaled import ScaledSystem

# A polynomial that must be positive in the set, and the half-widths within which that is already known.
Obligation = tuple[Poly, Array | None]

# Limits on the work for LaSalle's principle.
_LASALLE_BOXES, _MAX_WITNESS_TERMS = 20_000, 100
# A level stays this share below a counterexample, or the boxes next to that would never settle.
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
    centre: Centre,
    level: float,
    work: BoxBudget,
    *,
    lower_it: bool,
) -> float:
    """`level` if it can be proved; else, with `lower_it`, about the highest level that can.

    `centre` is a guess at the exact number that the floats of `equilibrium` stand for.
    """
    f, V = [exact(rate) for rate in f], exact(V)
    cells, faces = _partition(box, holes)
    if not _contains(box, equilibrium, strictly=True) or any(_contains(hole, equilibrium) for hole in holes):
        raise NotProvedError(f"The equilibrium {show(equilibrium)} is not inside the region's box.")
    system = ScaledSystem(f, V, states, box, centre, budget=work.budget)
    if (reason := instability(system.linearisation())) is not None:
        raise NotProvedError(f"The equilibrium {show(equilibrium)} {reason}")
    origin = np.zeros((system.size, 1))
    V_values = Enclosure(system.algebra, [system.V], system.V_guards)
    V_centre = float(V_values(origin, origin)[1][0, 0])
    if not V_centre < level:
        raise NotProvedError(f"V is not below the level at the equilibrium {show(equilibrium)}.")
    proof = _LevelProof(system, V_centre, V_centre + 1e-12 * (level - V_centre) if lower_it else level, work)
    obligations, offset = _obligations(system, work, at_equilibrium=vanishes(f, states, centre))
    if holes or system.size < 4 or not _exceeds_level_on_boundary(system, V_centre, level, work):
        level = proof.highest(None, None, _in_z(system, faces), level, "V > level on the edge of the box")
    for poly, radii in obligations:
        level = proof.highest(poly, radii, _in_z(system, cells), level, "that V falls throughout the region")
    # A box around the centre on which V <= level crosses no boundary, so it lies in the region.
    reach = (offset + np.abs(system.to_z(np.array(equilibrium)[:, None]))) / _NEAR
    if not V_values(-reach, reach)[1][0, 0] <= level:
        raise NotProvedError(
            f"The equilibrium could not be proved to lie at {show(equilibrium)}, to a millionth of the "
            "region's extent."
        )
    return level


class _LevelProof:
    def __init__(self, system: ScaledSystem, V_centre: float, floor: float, work: BoxBudget) -> None:
        self.system, self.V_centre, self.floor, self.work = system, V_centre, floor, work
        self.V = LowerBound(system.algebra, system.V, system.V_guards)

    def highest(
        self, poly: Poly | None, radii: Array | None, boxes: Interval, level: float, claim: str
    ) -> float:
        """A level that V exceeds wherever, in these boxes, the polynomial is not known to be positive."""
        system = self.system
        bound = None if poly is None else LowerBound(system.algebra, poly, system.guards)
        reach = np.full((system.size, 1), -1.0) if radii is None else radii
        level_bound = level  # from the counterexamples seen so far

        def bound_boxes(low: Array, high: Array) -> BoxBounds:
            nonlocal level_bound
            V = self.V(low, high)
            lower, smear, failing = V.lower, V.smear, np.ones(low.shape[1], dtype=bool)
            if bound is not None:
                found = bound(low, high)
                lower = np.where((found.lower > 0) | positivity.inside(low, high, reach), np.inf, lower)
                failing = ~((found.at_centre[0] > 0) | positivity.inside(V.centre, V.centre, reach))
                # Halve for whichever of the two claims holds at the centre.
                smear = V.smear * (V.at_centre[0] > level_bound) + found.smear * ~failing + 0.1 * found.smear
                smear = positivity.split_scores(low, high, reach, smear)
            V_values = np.where(failing, np.nan_to_num(V.at_centre[0], nan=-np.inf), np.inf)
            if (limit := float(V_values.min())) < level_bound:
                self.work.counterexamples.append(system.to_x(V.centre[:, [V_values.argmin()]]))
            if self.floor < level and math.isfinite(limit):
                limit -= _BACK_OFF * (limit - self.V_centre)
            level_bound = min(level_bound, limit)
            return BoxBounds(lower, smear, limit)

        proved = branch_and_bound(bound_boxes, boxes, level, self.work, floor=self.floor)
        if proved < self.floor:
            stopped = " before the work was stopped" if self.work.budget.spent else ""
            raise NotProvedError(f"It could not be proved {claim}{stopped}.")
        return proved


def _obligations(
    system: ScaledSystem, work: BoxBudget, *, at_equilibrium: bool
) -> tuple[list[Obligation], Array]:
    """Settle a neighbourhood of the equilibrium. Returns what remains to be shown, and bounds on its |z|.

    At an exact equilibrium, try W > 0 and then LaSalle's principle. Otherwise contraction gives a basin.
    """
    algebra, every = system.algebra, list(range(system.size))

    origin = np.zeros((system.size, 1))
    low, high = Enclosure(algebra, [algebra.diff(system.V, axis) for axis in every])(origin, origin)
    if at_equilibrium and not ((low > 0) | (high < 0)).any():
        if positivity.definite_throughout(system, system.W, work):
            return [], origin
        if (radii := neighbourhood(algebra, system.W, system.guards, system.box, every, work)) is not None:
            return [(system.W, radii)], origin
        if (obligations := _lasalle(system, work.limited_to(_LASALLE_BOXES))) is not None:
            return obligations, origin
    if (basin := contraction.basin(system)) is None:
        raise NotProvedError(
            f"V could not be shown to fall around the equilibrium {show(system.origin)}, and the "
            "linearisation there does not decay."
            if at_equilibrium
            else f"f is not exactly zero at {show(system.origin)}, and no equilibrium with a decaying "
            "linearisation could be proved next to it."
        )
    core, offset = min(basin[0], 1 / 32), origin if at_equilibrium else basin[1]
    curvature = system.curvature(system.W)
    if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] <= 0:
        raise NotProvedError(
            f"V does not fall in every direction from the equilibrium {show(system.origin)}."
        )
    form = QuadraticForm(algebra, system.W, system.guards, every, core)
    if system.size > 2 and positivity.passes_matrix_test(system, form, work):
        return [], offset
    return [(system.W, np.full((system.size, 1), max(core, form.radius(system.box, every))))], offset


def _lasalle(system: ScaledSystem, work: BoxBudget) -> list[Obligation] | None:
    """Where only V' <= 0: along a trajectory that keeps V' = 0, the witnesses and all their rates of change
    are zero. If the sum of their squares is positive, only the equilibrium is such a trajectory."""
    algebra, every = system.algebra, list(range(system.size))
    weak = positivity.semidefinite(system, system.W, work)
    if weak is None or not weak.witnesses:
        return None
    samples = 0.3 * sampling.kronecker(system.box, 64)
    total, layer = algebra.zero, weak.witnesses
    for _ in range(2 * system.size + 1):
        sizes = np.nan_to_num(np.abs(Enclosure(algebra, layer).estimate(samples)), posinf=0.0).max(axis=1)
        for poly, size in zip(layer, sizes, strict=True):
            total += algebra.times(poly, poly) * rational(2.0 ** (-2 * math.frexp(size)[1]))
        if len(total) > (_MAX_WITNESS_TERMS if algebra.atoms_of([total]) else 20 * _MAX_WITNESS_TERMS):
            break
        if (radii := neighbourhood(algebra, total, system.guards, system.box, every, work)) is not None:
            return [(weak.condition, None), (total, radii)]
        layer = [algebra.along(poly, system.field) for poly in layer]
    return None


def _exceeds_level_on_boundary(system: ScaledSystem, V_centre: float, level: float, work: BoxBudget) -> bool:
    """V > level on the box's edge, with no face cut up: V - level * (z_i / distance_i)**2 is positive."""
    algebra, every = system.algebra, list(range(system.size))
    low, high = system.enclose(system.bounds, system.bounds)
    nearest = np.minimum(-high[:, 0], low[:, 1]).tolist()
    if min(nearest) <= 0:
        return False
    base, rise = rational(V_centre), rational(level) - rational(V_centre)
    for axis, distance in enumerate(nearest):
        poly = system.V - base - rise * (algebra.generators[axis] / rational(distance)) ** 2
        form = QuadraticForm(algebra, poly, system.V_guards, every, min(nearest))
        if not positivity.passes_matrix_test(system, form, work):
            return False
    return True


def _contains(box: Box, x: Sequence[float], *, strictly: bool = False) -> bool:
    return all(a < v < b if strictly else a <= v <= b for v, (a, b) in zip(x, box, strict=True))


def _partition(box: Box, holes: Sequence[Box]) -> tuple[list[Box], list[Box]]:
    """Boxes that make up what the holes leave, and flat boxes that hold all of its boundary."""
    cells = [box]
    for hole in holes:
        cells = [piece for cell in cells for piece in _without(cell, hole)]
    faces = [(*box[:i], (end, end), *box[i + 1 :]) for i in range(len(box)) for end in box[i]]
    meetings = (_overlap(cell, other) for cell in cells for other in (*faces, *holes))
    return cells, [face for face in meetings if all(a <= b for a, b in face)]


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


def _in_z(system: ScaledSystem, boxes: Sequence[Box]) -> Interval:
    ends = np.array(boxes)
    low, high = system.enclose(ends[:, :, 0].T, ends[:, :, 1].T)
    return low, high
