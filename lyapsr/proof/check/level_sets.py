"""Lyapunov's argument for a region S: the points of a box, outside its holes, with V <= level.

1. Nothing leaves S. V exceeds the level on the boundary, except on faces that f itself never crosses.
2. V falls, for all perturbations, everywhere in S outside an inner set.
3. The inner set is a lower level set of V that lies in the target, the box that trajectories are claimed to
   approach. Without a target, it is the equilibrium itself or a small basin around it, or else LaSalle's
   principle applies.

W stands for -V', and z for the scaled deviation from the equilibrium. Perturbations are the inputs and
uncertain numbers of an `Inclusion`, which lie in unit balls. A `ScaledSystem` has f, V and W as polynomials
in z and in atoms, which stand for parts such as sin(x). Guards are atoms that must be defined for a result to
count: its `V_guards` for V, its `domain` for f and V's gradient too, and its `guards` if f must not jump
either.

Bounds come from halving boxes, within the `BoxBudget` that is called `work`. Each tells the `lower` bound on
a box, an enclosure `at_centre`, and each axis's `smear`: its share of the bound's slack. The axis with most
smear is halved.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...core import sampling
from ...core.checks import Array, Box, Interval, Mask
from ...core.exact_numbers import decimal, decimals
from ...core.expressions import point_text
from ...core.symbolic import substitute
from ...core.tolerances import LAST_DIGITS_ERROR
from ...errors import NotProvedError
from . import invariance, positivity
from .algebra import Poly, rational
from .branch_and_bound import BOXES_FOR_A_TRY, BoxBounds, BoxBudget, Modes, branch_and_bound
from .equilibrium import Centre, basin, contracts_at_fixed_sums, in_box, in_interior, instability, vanishes
from .inclusion import Inclusion, LevelClaim, ScaledSystem
from .intervals import Enclosure, LowerBound
from .sum_of_squares import exceeds_on_faces, positive_by_squares
from .taylor import QuadraticForm, positive_neighbourhood

# A level stays below a counterexample by this share of V's rise, or the boxes next to it would never settle.
_BACK_OFF_SHARE = 5e-4
# The equilibrium that a region names must be the one that it converges to, to this share of its extent.
_EQUILIBRIUM_ERROR_SHARE = 1e-6
# A box whose centre fails an obligation is still halved for it, with this weight beside V's own smear.
_FAILING_SMEAR_WEIGHT = 0.1
# Around a rounded equilibrium, V is excused from falling within at most this half-width, so that the V that
# is printed still falls in nearly all of its region.
_MAX_INNER_RADIUS_IN_Z = 1 / 32
# From this number of states on, halving the faces is slow, so V > level is first tried on the whole edge.
_MIN_STATES_FOR_WHOLE_EDGE = 4

# LaSalle's principle is given up once its sum of squares has more terms than this, for want of time.
_MAX_WITNESS_TERMS = 2_000
# Each atom is expanded in a series, so a sum with atoms must be far shorter.
_MAX_WITNESS_TERMS_WITH_ATOMS = 100
# The squares are balanced in this inner share of the box, since their sum is least near the equilibrium.
_WITNESS_SAMPLE_SHARE = 0.3
# They are balanced at this number of points.
_WITNESS_SAMPLES = 64


class Obligation(NamedTuple):
    """A polynomial that must be positive in S, and the guards that must be defined there.

    Both are already proved within the half-widths `radii` in z. Where V < `inner_level`, only the guards are
    asked for.
    """

    poly: Poly
    guards: Collection[int]
    radii: Array | None = None
    inner_level: float | None = None


def prove_levels(
    inclusion: Inclusion, claim: LevelClaim, centre: Centre, work: BoxBudget, *, may_lower_level: bool
) -> tuple[float, float]:
    """Prove the claim, or raise NotProvedError. Return the lowest and the highest level at which it holds.

    The highest is the claim's own if that can be proved. Otherwise, with `may_lower_level`, it is about the
    highest that can be. The lowest is the level of the inner set. Without a target it is minus infinity,
    since every smaller level set converges too.

    The proof works around `centre`: exact numbers, such as pi, that the floats of the claim's equilibrium
    seem to stand for. It does not assume that f vanishes there, but checks that where it matters.
    """
    box, holes, equilibrium, level = claim.box, claim.holes, claim.equilibrium, claim.level
    if not in_box(equilibrium, box) or any(in_box(equilibrium, hole) for hole in holes):
        raise NotProvedError(f"The equilibrium {point_text(equilibrium)} is not inside the region's box.")
    system = inclusion.scaled(claim.V, box, centre, budget=work.budget)
    # The textbook case has more arguments open to it: nothing is uncertain, and the goal is an inner point.
    is_classical = not inclusion.perturbations and claim.target is None and in_interior(equilibrium, box)
    if is_classical and (reason := instability(system)) is not None:
        raise NotProvedError(f"The equilibrium {point_text(equilibrium)} {reason}")

    # Without a target the claim is about the exact centre. With one, it is about the floats that it names.
    named_point = _in_z(system, [tuple((x, x) for x in equilibrium)])
    start = (system.z_at_centre, system.z_at_centre) if claim.target is None else named_point
    V_values = Enclosure(system.algebra, [system.V], system.V_guards)
    _, V_centre = V_values.on_one_box(*start)
    if not V_centre < level:
        raise NotProvedError(f"V is not below the level at the equilibrium {point_text(equilibrium)}.")
    _check_sums(system, inclusion, claim)
    sum_constraints = invariance.sum_range_constraints(system, claim.conserved)
    proof = LevelProof(system, inclusion, sum_constraints, V_centre, work)
    # A level within rounding of V at the equilibrium would leave no region.
    floor = V_centre + LAST_DIGITS_ERROR * (level - V_centre)
    # The level prints as a decimal, which may lie just above the float. Exact arithmetic would notice.
    level_above = math.nextafter(level, math.inf)

    # Step 3 of the argument comes first, because it tells where V has to fall.
    if claim.target is None:
        obligations, offset = _obligations_without_target(
            system, inclusion, centre, level_above, work, is_classical=is_classical
        )
    else:
        # V exceeds the inner level outside the target, but not at the equilibrium.
        outside, _ = partition(box, [*holes, claim.target])
        fits = "that the target holds a level set of V"
        inner_level = proof.highest_level(None, outside, level, floor, fits)
        obligations = [Obligation(system.W, system.domain, inner_level=inner_level)]
        floor = inner_level
    # The next two steps may lower the level as far as the floor.
    if not may_lower_level:
        floor = level

    # Step 1: nothing leaves.
    cells, faces = partition(box, holes, () if is_classical else invariance.barriers(inclusion, box))
    tries_whole_edge = is_classical and not holes and system.axis_count >= _MIN_STATES_FOR_WHOLE_EDGE
    if not (tries_whole_edge and _exceeds_level_on_boundary(system, V_centre, level_above, work)):
        level = proof.highest_level(None, faces, level, floor, "V > level on the edge of the box")

    # Step 2: V falls.
    falls = "that V falls throughout the region"
    if claim.target is not None:
        falls += ", outside the target"
    for obligation in obligations:
        level = proof.highest_level(obligation, cells, level, floor, falls)

    if claim.target is None:
        _check_equilibrium_position(system, V_values, equilibrium, offset, level)
        return -math.inf, level
    # With conserved sums and nothing uncertain, the claim says more: each start converges to the one
    # equilibrium with its sums. That follows if such trajectories approach each other within the target.
    if claim.conserved and not inclusion.perturbations:
        sum_weights = invariance.sum_weights(list(claim.conserved), inclusion.states)
        if not contracts_at_fixed_sums(system, sum_weights, _in_z(system, [claim.target]), work):
            raise NotProvedError("It could not be proved that each conserved value has one equilibrium.")
    return inner_level, level


class LevelProof:
    """Finds the highest level of V below which an obligation holds, by branch and bound.

    Only points at which no polynomial of `sum_constraints` is negative count. They are those whose conserved
    sums are in range. `V_centre` is V at the equilibrium, from which the height of a level is measured.
    """

    def __init__(
        self,
        system: ScaledSystem,
        inclusion: Inclusion,
        sum_constraints: list[Poly],
        V_centre: float,
        work: BoxBudget,
    ) -> None:
        self._system = system
        self._balls = inclusion.ball_axes
        self._V_centre = V_centre
        self._work = work
        self._V = LowerBound(system.algebra, system.V, system.V_guards)
        self._sum_violations = [LowerBound(system.algebra, -poly) for poly in sum_constraints]

    def highest_level(
        self, obligation: Obligation | None, boxes: Sequence[Box], level: float, floor: float, what: str
    ) -> float:
        """Return a level, at most `level`, that V exceeds wherever in the boxes the obligation may fail.

        Without an obligation, V exceeds it all over the boxes. If the level would be below `floor`,
        NotProvedError says `what` could not be proved.
        """
        system, work = self._system, self._work
        low, high = _in_z(system, boxes)
        test = None if obligation is None else _ObligationTest(system, self._balls, obligation)
        if test is not None:
            # Only the perturbations that are halved need a range. A formula covers the others.
            low[test.halved_perturbations], high[test.halved_perturbations] = -1.0, 1.0
        level_bound = level  # from the counterexamples seen so far

        def bound_boxes(low: Array, high: Array) -> BoxBounds:
            """Bound V on each box, by infinity if it meets the obligation or has a sum out of range."""
            nonlocal level_bound
            V = self._V(low, high)
            V_at_centres = V.at_centre[0]
            lower, smear = V.lower, V.smear
            centre_fails = np.ones(low.shape[1], dtype=bool)
            if test is not None:
                # Halving for V only helps a box whose centre is above the level.
                is_met, centre_fails, smear = test(low, high, V.smear * (V_at_centres > level_bound))
                lower = np.where(is_met, np.inf, lower)
            for bound in self._sum_violations:
                violation = bound(low, high)
                centre_is_outside = violation.at_centre[0] > 0
                lower = np.where(violation.lower > 0, np.inf, lower)
                centre_fails = centre_fails & ~centre_is_outside
                smear = smear + violation.smear * centre_is_outside

            # A centre that fails is a counterexample, and no level above its V can be proved.
            V_at_failures = np.where(centre_fails, np.nan_to_num(V_at_centres, nan=-np.inf), np.inf)
            limit = float(V_at_failures.min())
            if limit < level_bound:
                work.counterexamples.append(system.to_x(V.centre[:, [V_at_failures.argmin()]]))
            # The level may be lowered only if its floor lies below it.
            if floor < level and math.isfinite(limit):
                limit -= _BACK_OFF_SHARE * (limit - self._V_centre)
            level_bound = min(level_bound, limit)
            return BoxBounds(lower, smear, reachable=limit)

        proved = branch_and_bound(bound_boxes, (low, high), level, work, floor=floor)
        if proved < floor:
            stopped = " before the work was stopped" if work.budget.spent else ""
            raise NotProvedError(f"It could not be proved {what}{stopped}.")
        return proved


class _ObligationTest:
    """Tells which boxes meet an obligation, for all perturbations in the balls."""

    def __init__(self, system: ScaledSystem, balls: list[list[int]], obligation: Obligation) -> None:
        poly, guards, radii, self._inner_level = obligation
        # `Modes` bounds the polynomial from below for the worst perturbations. It finds those in which the
        # polynomial is affine by a formula, and the others must be halved like states.
        self._bound = Modes(system.algebra, poly, guards, balls)
        self.halved_perturbations = [
            axis for ball in balls for axis in ball if axis not in self._bound.affine
        ]
        # Negative half-widths hold no box.
        self._radii = np.full((system.axis_count, 1), -1.0) if radii is None else radii
        # This bounds V from above. It takes the guards, since f must be defined in the inner set too.
        self._minus_V = None if self._inner_level is None else LowerBound(system.algebra, -system.V, guards)

    def __call__(self, low: Array, high: Array, smear: Array) -> tuple[Mask, Mask, Array]:
        """Return the boxes that meet it, those whose centre does not, and scores for the axes to halve.

        The scores add to `smear` the slack of whichever bound is likely to settle the box.
        """
        found = self._bound(low, high)
        is_met = (found.lower > 0) | positivity.within_radii(low, high, self._radii)
        centre_is_exempt = positivity.within_radii(found.centre, found.centre, self._radii)
        centre_passes = (found.at_centre[0] > 0) | centre_is_exempt
        smear = smear + found.smear * centre_passes + _FAILING_SMEAR_WEIGHT * found.smear
        if self._minus_V is not None and self._inner_level is not None:
            minus_V = self._minus_V(low, high)
            centre_is_in_inner_set = -minus_V.at_centre[0] < self._inner_level
            is_met |= -minus_V.lower < self._inner_level
            centre_passes = centre_passes | centre_is_in_inner_set
            smear = smear + minus_V.smear * centre_is_in_inner_set
        return is_met, ~centre_passes, positivity.split_scores(low, high, self._radii, smear)


def _check_equilibrium_position(
    system: ScaledSystem, V: Enclosure, named: Sequence[float], offset: Array, level: float
) -> None:
    """Raise NotProvedError unless the true equilibrium is next to the `named` one.

    The true one is known to lie within `offset` of the centre, in z. Nearness is judged on the scale of the
    region: a box that is far wider than the distance between the two must still fit in it.
    """
    position = np.append(named, np.zeros(system.axis_count - len(named)))[:, None]
    half_widths = (offset + np.abs(system.to_z(position))) / _EQUILIBRIUM_ERROR_SHARE
    # A box around the centre on which V <= level crosses no boundary, so it lies in the region.
    _, V_upper = V.on_one_box(-half_widths, half_widths)
    if not V_upper <= level:
        raise NotProvedError(
            f"The equilibrium could not be proved to lie at {point_text(named)}, to a millionth of the "
            "region's extent."
        )


def _check_sums(system: ScaledSystem, inclusion: Inclusion, claim: LevelClaim) -> None:
    """Raise NotProvedError unless the claim's sums are linear, conserved, and in range at the equilibrium."""
    at = dict(zip(inclusion.states, decimals(claim.equilibrium), strict=True))
    if claim.conserved:
        invariance.sum_weights(list(claim.conserved), inclusion.states)  # It raises unless they are linear.
        if claim.target is None:
            raise NotProvedError("A region with conserved sums needs a target that holds their equilibria.")
    for total, (low, high) in claim.conserved.items():
        if not invariance.conserves(system, total):
            raise NotProvedError(f"The equations do not conserve {total}.")
        if not decimal(low) <= substitute(total, at) <= decimal(high):
            raise NotProvedError(
                f"At the equilibrium {point_text(claim.equilibrium)}, {total} is out of its range."
            )


def _obligations_without_target(
    system: ScaledSystem,
    inclusion: Inclusion,
    centre: Centre,
    level: float,
    work: BoxBudget,
    *,
    is_classical: bool,
) -> tuple[list[Obligation], Array]:
    """Settle a neighbourhood of the equilibrium, for a claim that all trajectories converge to it.

    Returns what remains to be shown in the rest of the region, and bounds on the true equilibrium's |z|. At
    an exact equilibrium, W > 0 is tried first. In the classical case, with nothing uncertain and the
    equilibrium inside the box, LaSalle's principle and contraction follow.
    """
    algebra, state_axes = system.algebra, list(range(len(inclusion.states)))
    at_equilibrium = vanishes(inclusion.nominal, inclusion.states, centre)
    no_offset = np.zeros((system.axis_count, 1))

    def falls_by_squares(inner_radius: float = 0.0) -> bool:
        """Whether a sum of squares shows W > 0 in the whole region, beyond this half-width in z."""
        if not _may_use_squares(system, work):
            return False
        return positive_by_squares(
            system, system.W_products, work.find_squares, work.budget, level, inner_radius
        )

    # W can only be positive all around the equilibrium if V's gradient vanishes there.
    gradient = Enclosure(algebra, [algebra.diff(system.V, axis) for axis in state_axes])
    low, high = gradient(system.z_at_centre, system.z_at_centre)
    is_stationary = at_equilibrium and not ((low > 0) | (high < 0)).any()
    if is_stationary:
        if is_classical and (positivity.definite_throughout(system, system.W, work) or falls_by_squares()):
            return [], no_offset
        radii = positive_neighbourhood(algebra, system.W, system.domain, system.box, state_axes, work)
        if radii is not None:
            return [Obligation(system.W, system.domain, radii)], no_offset
    # If the signs of its terms show W > 0, it only remains that f is defined.
    if at_equilibrium and positivity.term_by_term(system, system.W, state_axes):
        return [Obligation(algebra.one, system.domain)], no_offset
    if not is_classical:
        raise NotProvedError("V could not be shown to fall all the way to the equilibrium.")
    if is_stationary and (obligations := _lasalle(system, work.limited_to(BOXES_FOR_A_TRY))) is not None:
        return obligations, no_offset

    # The equilibrium or V is rounded. V need only fall outside a small cube, in which the flow contracts.
    found = basin(system)
    if found is None and at_equilibrium:
        raise NotProvedError(
            f"V could not be shown to fall around the equilibrium {point_text(system.origin)}, and the "
            "linearisation there does not decay."
        )
    if found is None:
        raise NotProvedError(
            f"f is not exactly zero at {point_text(system.origin)}, and no equilibrium with a decaying "
            "linearisation could be proved next to it."
        )
    basin_radius, offset = found
    if at_equilibrium:
        offset = no_offset
    inner_radius = min(basin_radius, _MAX_INNER_RADIUS_IN_Z)
    curvature = system.curvature(system.W)
    if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] <= 0:
        raise NotProvedError(
            f"V does not fall in every direction from the equilibrium {point_text(system.origin)}."
        )
    # Where this form is definite, W > 0 beyond the inner radius.
    form = QuadraticForm(algebra, system.W, system.guards, state_axes, inner_radius)
    # For one or two states, halving boxes is quicker than a test of the whole box at once.
    if system.axis_count > 2 and (
        positivity.passes_matrix_test(system, form, work) or falls_by_squares(inner_radius)
    ):
        return [], offset
    radii = np.full((system.axis_count, 1), max(inner_radius, form.radius(system.box, state_axes)))
    return [Obligation(system.W, system.domain, radii)], offset


def _lasalle(system: ScaledSystem, work: BoxBudget) -> list[Obligation] | None:
    """Return the obligations under which LaSalle's principle gives convergence from V' <= 0, or None.

    The witnesses are functions that vanish wherever V' = 0. Along a trajectory that keeps V' = 0, all their
    rates of change vanish too. If the sum of the squares of all these is positive, only the equilibrium is
    such a trajectory.
    """
    algebra, all_axes = system.algebra, list(range(system.axis_count))
    # This shows W >= 0 wherever `weak.condition` is positive, and finds the witnesses.
    weak = positivity.semidefinite(system, system.W, work)
    if weak is None or not weak.witnesses:
        return None
    samples = _WITNESS_SAMPLE_SHARE * sampling.kronecker(system.box, _WITNESS_SAMPLES)
    total, derivatives = algebra.zero, weak.witnesses
    # Each round adds one more derivative. Twice the number of states leaves room for nonlinear couplings.
    for _ in range(2 * system.axis_count + 1):
        # Each square is scaled to about 1, by a power of two, so that none drowns the others.
        values = Enclosure(algebra, derivatives).estimate(samples)
        magnitudes = np.nan_to_num(np.abs(values), posinf=0.0).max(axis=1)
        for poly, magnitude in zip(derivatives, magnitudes, strict=True):
            total += algebra.times(poly, poly) * rational(2.0 ** (-2 * math.frexp(magnitude)[1]))
        max_terms = _MAX_WITNESS_TERMS_WITH_ATOMS if algebra.atoms_of([total]) else _MAX_WITNESS_TERMS
        if len(total) > max_terms:
            break
        radii = positive_neighbourhood(algebra, total, system.guards, system.box, all_axes, work)
        if radii is not None:
            return [Obligation(weak.condition, system.guards), Obligation(total, system.guards, radii)]
        derivatives = [algebra.along(poly, system.field) for poly in derivatives]
    return None


def _exceeds_level_on_boundary(system: ScaledSystem, V_centre: float, level: float, work: BoxBudget) -> bool:
    """Whether V > level on the whole edge of the box, shown without halving its faces.

    Let d_i be the distance from the centre to the nearer face on axis i. It suffices that V rises faster than
    (level - V_centre) * (z_i / d_i)**2 for each i, which a definite matrix shows. Failing that, sums of
    squares are tried.
    """
    algebra, all_axes = system.algebra, list(range(system.axis_count))
    low, high = system.inner_box
    nearest = np.minimum(-low[:, 0], high[:, 0]).tolist()
    if min(nearest) <= 0:
        return False
    base, rise = rational(V_centre), rational(level) - rational(V_centre)
    for axis, distance in enumerate(nearest):
        poly = system.V - base - rise * (algebra.generators[axis] / rational(distance)) ** 2
        form = QuadraticForm(algebra, poly, system.V_guards, all_axes, inner_radius=min(nearest))
        if not positivity.passes_matrix_test(system, form, work):
            return _may_use_squares(system, work) and exceeds_on_faces(
                system, level, work.find_squares, work.budget
            )
    return True


def _may_use_squares(system: ScaledSystem, work: BoxBudget) -> bool:
    """Whether there is a solver for sums of squares, and f and V are defined on the whole box."""
    return work.find_squares is not None and positivity.is_defined_throughout(system, work.budget)


def partition(
    box: Box, holes: Sequence[Box], barriers: Collection[invariance.BoxFace] = ()
) -> tuple[list[Box], list[Box]]:
    """Cut what the holes leave of the box into cells. Return those, and flat boxes that cover its boundary.

    The faces in `barriers` are left out of the boundary, since no trajectory crosses them.

    A hole cuts away another part of the level set, such as the next well of a pendulum. V must fall in the
    cells, and exceed the level on the flat boxes.
    """
    cells = [box]
    for hole in holes:
        cells = [piece for cell in cells for piece in _cut_out(cell, hole)]
    ends = [(i, box[i][end]) for i in range(len(box)) for end in (0, 1) if (i, end) not in barriers]
    faces = [(*box[:i], (end, end), *box[i + 1 :]) for i, end in ends]
    meetings = (_overlap(cell, other) for cell in cells for other in (*faces, *holes))
    return cells, [face for face in meetings if all(a <= b for a, b in face)]


def _overlap(first: Box, second: Box) -> Box:
    """Return the intersection of two boxes. Where they do not meet, a side's low exceeds its high."""
    return tuple((max(a, c), min(b, d)) for (a, b), (c, d) in zip(first, second, strict=True))


def _cut_out(cell: Box, hole: Box) -> list[Box]:
    """Return boxes that make up the cell less the hole.

    On each axis in turn, the slices on either side of the hole are cut off.
    """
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
    """Enclose boxes of states in z, as ends `(axes, boxes)` with the perturbations at zero."""
    state_count = len(boxes[0]) if boxes else 0
    ends = np.zeros((2, system.axis_count, len(boxes)))
    ends[:, :state_count] = np.reshape(boxes, (len(boxes), state_count, 2)).T
    low, high = system.enclose(*ends)
    low[state_count:] = high[state_count:] = 0.0
    return low, high
