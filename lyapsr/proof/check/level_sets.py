"""The proof of a region S: the points of a box, outside its holes, with V <= level.

1. Nothing leaves S. V exceeds the level on the boundary, except where f itself bars the way.
2. V falls, for all signals, everywhere in S outside a core.
3. The core is a lower level set of V that lies in the target. For convergence to the equilibrium it is that
   point, or a small basin around it; or else LaSalle's principle applies.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...core import sampling
from ...core.checks import Array, Box, Interval, Mask
from ...core.decimals import decimal, decimals
from ...core.expressions import show
from ...core.symbolic import substitute
from ...errors import NotProvedError
from . import invariance, positivity
from .algebra import Poly, rational
from .branch_and_bound import BoxBounds, BoxBudget, Modes, branch_and_bound
from .enclosure import Enclosure, LowerBound
from .equilibrium import Centre, basin, contracts_at_fixed_sums, instability, vanishes
from .inclusion import Claim, Inclusion, ScaledSystem
from .sum_of_squares import exceeds_on_faces, positive_by_squares
from .taylor import QuadraticForm, neighbourhood

# Limits on the work for LaSalle's principle.
_LASALLE_BOXES, _MAX_WITNESS_TERMS = 20_000, 100
# A level stays this share below a counterexample, or the boxes next to that would never settle.
_BACK_OFF = 5e-4
# The equilibrium that a region names must be the one that it converges to, to this share of its extent.
_NEAR = 1e-6


class Obligation(NamedTuple):
    """A polynomial that must be positive in S, and the atoms that must be defined there.

    Both are already known within the half-widths `radii`. Where V < `inner`, only the second is asked.
    """

    poly: Poly
    guards: Collection[int]
    radii: Array | None = None
    inner: float | None = None


def prove_levels(
    inclusion: Inclusion, claim: Claim, centre: Centre, work: BoxBudget, *, lower_it: bool
) -> tuple[float, float]:
    """Two levels between which the claim holds for every level.

    The upper is the claim's own if that can be proved; else, with `lower_it`, about the highest that can.
    `centre` is a guess at the exact number that the floats of the equilibrium stand for.
    """
    box, holes, equilibrium, level = claim.box, claim.holes, claim.equilibrium, claim.level
    if not _contains(box, equilibrium) or any(_contains(hole, equilibrium) for hole in holes):
        raise NotProvedError(f"The equilibrium {show(equilibrium)} is not inside the region's box.")
    system = inclusion.scaled(claim.V, box, centre, budget=work.budget)
    is_plain = not inclusion.signals and claim.target is None and _contains(box, equilibrium, strictly=True)
    if is_plain and (reason := instability(system)) is not None:
        raise NotProvedError(f"The equilibrium {show(equilibrium)} {reason}")
    origin, named = np.zeros((system.size, 1)), _in_z(system, [tuple((x, x) for x in equilibrium)])
    V_values = Enclosure(system.algebra, [system.V], system.V_guards)
    V_centre = float(V_values(*((origin, origin) if claim.target is None else named))[1][0, 0])
    if not V_centre < level:
        raise NotProvedError(f"V is not below the level at the equilibrium {show(equilibrium)}.")
    _check_sums(system, inclusion, claim)
    proof = LevelProof(system, inclusion, invariance.slab(system, claim.conserved), V_centre, work)
    lowest = V_centre + 1e-12 * (level - V_centre)
    # The level prints as a decimal, which may lie just above the float. Exact arithmetic would notice.
    above = math.nextafter(level, math.inf)

    if claim.target is None:
        obligations, offset = _obligations(system, inclusion, centre, above, work, is_plain=is_plain)
    else:
        # This becomes the core's level. V exceeds it outside the target, but not at the equilibrium.
        outside = partition(box, [*holes, claim.target])[0]
        lowest = proof.highest(None, outside, level, lowest, "that the target holds a level set of V")
        obligations = [Obligation(system.W, system.domain, inner=lowest)]
    floor = lowest if lower_it else level
    cells, faces = partition(box, holes, () if is_plain else invariance.barriers(inclusion, box))
    at_once = is_plain and not holes and system.size > 3
    if not (at_once and _exceeds_level_on_boundary(system, V_centre, above, work)):
        level = proof.highest(None, faces, level, floor, "V > level on the edge of the box")
    falls = "that V falls throughout the region" + ", outside the target" * (claim.target is not None)
    for obligation in obligations:
        level = proof.highest(obligation, cells, level, floor, falls)

    if claim.target is None:
        _check_place(system, V_values, equilibrium, offset, level)
    elif claim.conserved and not inclusion.signals:
        weights = invariance.sum_weights(list(claim.conserved), inclusion.states)
        if not contracts_at_fixed_sums(system, weights, _in_z(system, [claim.target]), work):
            raise NotProvedError("It could not be proved that each conserved value has one equilibrium.")
    return (-math.inf if claim.target is None else lowest), level


class LevelProof:
    """Branch and bound over S. Only points at which the polynomials of `slab` are not negative count."""

    def __init__(
        self, system: ScaledSystem, inclusion: Inclusion, slab: list[Poly], V_centre: float, work: BoxBudget
    ) -> None:
        self.system, self.balls, self.V_centre, self.work = system, inclusion.ball_axes, V_centre, work
        self.V = LowerBound(system.algebra, system.V, system.V_guards)
        self.beyond = [LowerBound(system.algebra, -poly) for poly in slab]

    def highest(
        self, obligation: Obligation | None, boxes: Sequence[Box], level: float, floor: float, claim: str
    ) -> float:
        """A level, from `floor` up, that V exceeds wherever in the boxes the obligation is not shown met."""
        system, (low, high) = self.system, _in_z(self.system, boxes)
        meets = None if obligation is None else _Meets(system, self.balls, obligation)
        if meets is not None:
            low[meets.halved_signals], high[meets.halved_signals] = -1.0, 1.0
        level_bound = level  # from the counterexamples seen so far

        def bound_boxes(low: Array, high: Array) -> BoxBounds:
            nonlocal level_bound
            V = self.V(low, high)
            lower, smear, failing = V.lower, V.smear, np.ones(low.shape[1], dtype=bool)
            if meets is not None:
                # Halve for whichever of the claims holds at the centre.
                met, failing, smear = meets(low, high, V.smear * (V.at_centre[0] > level_bound))
                lower = np.where(met, np.inf, lower)
            for beyond in (bound(low, high) for bound in self.beyond):
                centre_is_out = beyond.at_centre[0] > 0
                lower = np.where(beyond.lower > 0, np.inf, lower)
                failing, smear = failing & ~centre_is_out, smear + beyond.smear * centre_is_out
            V_values = np.where(failing, np.nan_to_num(V.at_centre[0], nan=-np.inf), np.inf)
            if (limit := float(V_values.min())) < level_bound:
                self.work.counterexamples.append(system.to_x(V.centre[:, [V_values.argmin()]]))
            if floor < level and math.isfinite(limit):
                limit -= _BACK_OFF * (limit - self.V_centre)
            level_bound = min(level_bound, limit)
            return BoxBounds(lower, smear, limit)

        proved = branch_and_bound(bound_boxes, (low, high), level, self.work, floor=floor)
        if proved < floor:
            stopped = " before the work was stopped" if self.work.budget.spent else ""
            raise NotProvedError(f"It could not be proved {claim}{stopped}.")
        return proved


class _Meets:
    """Which boxes meet an obligation, for all signals in the balls."""

    def __init__(self, system: ScaledSystem, balls: list[list[int]], obligation: Obligation) -> None:
        poly, guards, radii, self.inner = obligation
        self.bound = Modes(system.algebra, poly, guards, balls)
        self.halved_signals = [axis for ball in balls for axis in ball if axis not in self.bound.affine]
        self.reach = np.full((system.size, 1), -1.0) if radii is None else radii
        # With the guards, since f must be defined inside the target too.
        self.minus_V = None if self.inner is None else LowerBound(system.algebra, -system.V, guards)

    def __call__(self, low: Array, high: Array, smear: Array) -> tuple[Mask, Mask, Array]:
        """The boxes that do; those whose centre does not; and `smear`, with the halving that helps."""
        found = self.bound(low, high)
        met = (found.lower > 0) | positivity.inside(low, high, self.reach)
        fine = (found.at_centre[0] > 0) | positivity.inside(found.centre, found.centre, self.reach)
        smear = smear + found.smear * fine + 0.1 * found.smear
        if self.minus_V is not None and self.inner is not None:
            minus_V = self.minus_V(low, high)
            in_core = -minus_V.at_centre[0] < self.inner
            met |= -minus_V.lower < self.inner
            fine, smear = fine | in_core, smear + minus_V.smear * in_core
        return met, ~fine, positivity.split_scores(low, high, self.reach, smear)


def _check_place(
    system: ScaledSystem, V: Enclosure, named: Sequence[float], offset: Array, level: float
) -> None:
    """The true equilibrium is within `offset` of the centre, in z. It must be next to the `named` one."""
    place = np.append(named, np.zeros(system.size - len(named)))[:, None]
    reach = (offset + np.abs(system.to_z(place))) / _NEAR
    # A box around the centre on which V <= level crosses no boundary, so it lies in the region.
    if not V(-reach, reach)[1][0, 0] <= level:
        raise NotProvedError(
            f"The equilibrium could not be proved to lie at {show(named)}, to a millionth of the region's "
            "extent."
        )


def _check_sums(system: ScaledSystem, inclusion: Inclusion, claim: Claim) -> None:
    """The sums must be linear and conserved, and the equilibrium must be among the states that they allow."""
    at = dict(zip(inclusion.states, decimals(claim.equilibrium), strict=True))
    if claim.conserved:
        invariance.sum_weights(list(claim.conserved), inclusion.states)
        if claim.target is None:
            raise NotProvedError("A region with conserved sums needs a target that holds their equilibria.")
    for total, (low, high) in claim.conserved.items():
        if not invariance.conserves(system, total):
            raise NotProvedError(f"The equations do not conserve {total}.")
        if not decimal(low) <= substitute(total, at) <= decimal(high):
            raise NotProvedError(
                f"At the equilibrium {show(claim.equilibrium)}, {total} is out of its range."
            )


def _obligations(
    system: ScaledSystem,
    inclusion: Inclusion,
    centre: Centre,
    level: float,
    work: BoxBudget,
    *,
    is_plain: bool,
) -> tuple[list[Obligation], Array]:
    """Settle a neighbourhood of the equilibrium. Returns what remains to be shown, and bounds on its |z|.

    At an exact equilibrium, try W > 0. For plain equations, LaSalle's principle and contraction follow.
    """
    algebra, every = system.algebra, list(range(len(inclusion.states)))
    at_equilibrium = vanishes(inclusion.nominal, inclusion.states, centre)

    def falls_by_squares(core: float = 0.0) -> bool:
        return _may_use_squares(system, work) and positive_by_squares(
            system, system.W_products, work, level, core
        )

    origin = np.zeros((system.size, 1))
    low, high = Enclosure(algebra, [algebra.diff(system.V, axis) for axis in every])(origin, origin)
    is_stationary = at_equilibrium and not ((low > 0) | (high < 0)).any()
    if is_stationary:
        if is_plain and (positivity.definite_throughout(system, system.W, work) or falls_by_squares()):
            return [], origin
        if (radii := neighbourhood(algebra, system.W, system.domain, system.box, every, work)) is not None:
            return [Obligation(system.W, system.domain, radii)], origin
    if at_equilibrium and positivity.term_by_term(system, system.W, every):
        return [Obligation(algebra.one, system.domain)], origin
    if not is_plain:
        raise NotProvedError("V could not be shown to fall all the way to the equilibrium.")
    if is_stationary and (obligations := _lasalle(system, work.limited_to(_LASALLE_BOXES))) is not None:
        return obligations, origin
    if (found := basin(system)) is None:
        raise NotProvedError(
            f"V could not be shown to fall around the equilibrium {show(system.origin)}, and the "
            "linearisation there does not decay."
            if at_equilibrium
            else f"f is not exactly zero at {show(system.origin)}, and no equilibrium with a decaying "
            "linearisation could be proved next to it."
        )
    core, offset = min(found[0], 1 / 32), origin if at_equilibrium else found[1]
    curvature = system.curvature(system.W)
    if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] <= 0:
        raise NotProvedError(
            f"V does not fall in every direction from the equilibrium {show(system.origin)}."
        )
    form = QuadraticForm(algebra, system.W, system.guards, every, core)
    if system.size > 2 and (positivity.passes_matrix_test(system, form, work) or falls_by_squares(core)):
        return [], offset
    radii = np.full((system.size, 1), max(core, form.radius(system.box, every)))
    return [Obligation(system.W, system.domain, radii)], offset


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
            return [Obligation(weak.condition, system.guards), Obligation(total, system.guards, radii)]
        layer = [algebra.along(poly, system.field) for poly in layer]
    return None


def _exceeds_level_on_boundary(system: ScaledSystem, V_centre: float, level: float, work: BoxBudget) -> bool:
    """V > level on the box's edge, with no face cut up.

    Either V - level * (z_i / distance_i)**2 passes the matrix test, or sums of squares show it.
    """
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
            return _may_use_squares(system, work) and exceeds_on_faces(system, level, work)
    return True


def _may_use_squares(system: ScaledSystem, work: BoxBudget) -> bool:
    return work.find_squares is not None and positivity.defined(system, work.budget)


def _contains(box: Box, x: Sequence[float], *, strictly: bool = False) -> bool:
    return all(a < v < b if strictly else a <= v <= b for v, (a, b) in zip(x, box, strict=True))


def partition(
    box: Box, holes: Sequence[Box], barriers: Collection[invariance.Face] = ()
) -> tuple[list[Box], list[Box]]:
    """Boxes that make up what the holes leave, and flat boxes that hold its boundary but for `barriers`."""
    cells = [box]
    for hole in holes:
        cells = [piece for cell in cells for piece in _without(cell, hole)]
    ends = [(i, box[i][end]) for i in range(len(box)) for end in (0, 1) if (i, end) not in barriers]
    faces = [(*box[:i], (end, end), *box[i + 1 :]) for i, end in ends]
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
    """Boxes of states as `(axes, boxes)`, with the signals at zero."""
    size = len(boxes[0]) if boxes else 0
    ends = np.zeros((2, system.size, len(boxes)))
    ends[:, :size] = np.reshape(boxes, (len(boxes), size, 2)).T
    low, high = system.enclose(*ends)
    low[size:] = high[size:] = 0.0
    return low, high
