"""The entry to the search for a region. It chooses what to claim, and explains a failure.

Equations that are certain, and smooth around an isolated equilibrium, get the claim that trajectories
converge to it. Others get the claim that trajectories reach a target, which is a box around it. Those are
equations with perturbations (inputs or uncertain numbers that vary within a range), dry friction, a root such
as sqrt(h) that is zero at the equilibrium, or a conserved sum of states. `proposals.py` then seeks V.

A failed search does not show that no region exists. So the second half of this file looks for a cause that
tells the user what to change: a box that is too small, an escape that is proved or simulated, a curve of
equilibria, or a coefficient that the data leave too uncertain.

An `Inclusion` is f with its perturbations scaled to unit balls, and its `nominal` equations have them at
zero. A `ScaledSystem` holds f in z, the deviation from a point in units of a box. `within_roots` cuts a box
off where a root in f ends, and `shortest(x, tolerance)` is the decimal of fewest digits that near to x.
"""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Box
from ...core.exact_numbers import decimal, decimals, exact, rounded, shortest
from ...core.expressions import numeric, numeric_jacobian, point_text
from ...core.symbolic import States, substitute
from ...core.tolerances import ROUNDING_ERROR, SAMPLES_PER_BOX, SMALLEST_MAGNITUDE
from ...errors import NotProvedError
from ...report import Covariance
from ..check.branch_and_bound import BOXES_FOR_A_TRY, BoxBudget
from ..check.claim_text import inequalities, read_uncertain_ranges
from ..check.equilibrium import Centre
from ..check.inclusion import Inclusion, ScaledSystem, Uncertainty, half_widths
from ..check.intervals import Enclosure, roots_in
from ..check.invariance import drifts
from ..check.region import Region, describe_box
from .equilibria import (
    Equilibrium,
    default_equilibrium,
    equilibrium_by_least_squares,
    position_of,
    sign_terms,
    stable_centre,
    zeros_by_newton,
)
from .given_v import best_level
from .invariant_sets import (
    ROUGH_SIMULATION_TOLERANCE,
    InvariantSetSearch,
    linear_response,
)
from .problem import (
    PADDING_TOLERANCE_SHARE,
    Linearisation,
    RegionProblem,
    RegionRequest,
    conserved_sums,
    within_roots,
)
from .proposals import LargestRegion, RegionAroundPoints, RegionWithTarget

# Without the user's box, the equilibrium is first sought within this multiple of the points' distance.
_NEAR_BOX_FACTOR = 2.0
# A box of this multiple of their distance stands for all states of interest.
_WIDE_BOX_FACTOR = 100.0
# Without a box or points, an equilibrium is sought in boxes of these half-widths, in the states' own units.
_TRIAL_HALF_WIDTHS = (1e1, 1e3, 1e6, 1e9)
# Convergence to a point is given up for a target only if that lifts the points held above this share.
_ENOUGH_POINTS_SHARE = 0.8
# A conserved sum may vary by the first share of the states' extent, to allow for noisy samples. If that
# cannot be proved, the second is tried.
_SUM_PADDING_SHARES = (0.05, 0.002)


def find_region(
    f: Sequence[sympy.Expr],
    states: States,
    near: Centre | None,
    budget: Budget,
    *,
    box: Box | None = None,
    holding: Array | None = None,
    V: sympy.Expr | None = None,
    guess: sympy.Expr | None = None,
    terms: Sequence[sympy.Expr] | None = None,
    max_terms: int | None = None,
    uncertain: Mapping[str, tuple[float, float]] | None = None,
    confidence: float | None = None,
    covariance: Covariance | None = None,
) -> Region:
    """Return a proved region around the equilibrium next to `near`, or raise `NotProvedError`.

    With the points `holding` `(count, states)`, it is the region of the shortest V that holds them all, or
    else the one that holds most. Without them, it is the largest region in the `box`. With `V`, it is the
    best level of that V.

    A `guess` at V only starts the search. `terms` replace the default terms of V, and `max_terms` limits
    their number. `uncertain` has the ranges of inputs and parameters by name, and a fit's `covariance` lets
    its coefficients vary within their `confidence` ellipsoid. `near` may be left out where there is a box.
    With perturbations, so may the box and the points.
    """
    uncertainty = Uncertainty(read_uncertain_ranges(uncertain or {}, states), confidence, covariance)
    f = [exact(rate) for rate in f]
    V = None if V is None else exact(V)
    if box is None and (holding is None or near is None):
        near, response = _response_to_perturbations(uncertainty.inclusion(f, states), near, budget)
        holding = response if holding is None else holding
    if holding is not None:
        holding = holding[np.isfinite(holding).all(axis=1)]
        if not len(holding):
            holding = position_of(near or ())[None]
    request = RegionRequest(f, states, uncertainty, box, holding, V, guess, terms, max_terms)
    sums = conserved_sums(request.inclusion)
    may_need_target = uncertainty or sums or sign_terms(f) or roots_in(f)
    if not may_need_target:
        return _to_equilibrium(request, near, budget)
    try:
        if near is None and sums and holding is not None:
            near = decimals(holding.mean(axis=0))
        equilibrium, searched_box = _equilibrium_and_box(request, sums, near)
        near = near or equilibrium.centre
        needs_target = uncertainty or sums or equilibrium.sticks or equilibrium.is_on_edge(searched_box)
        if needs_target:
            return _to_target(request, equilibrium, sums, budget)
        # Newton's method cannot be trusted next to a jump, so it then starts from the equilibrium itself.
        start = equilibrium.centre if sign_terms(f) else near
        return _to_equilibrium_or_target(request, equilibrium, start, budget)
    except NotProvedError as error:
        if not uncertainty.ranges or budget.spent:
            raise
        # The perturbations' ranges may be to blame.
        if reason := _advice_on_small_box(request, near, budget):
            raise NotProvedError(reason) from None
        if covariance is not None:
            raise
        not_shown = f"{error} That does not show that no bounded region exists."
        raise NotProvedError(_describe_escape(request, near, budget) or not_shown) from None


def _equilibrium_and_box(
    request: RegionRequest, sums: Sequence[sympy.Expr], near: Centre | None
) -> tuple[Equilibrium, Box]:
    """Return the equilibrium that keeps the conserved `sums` of `near`, and the box in which it was sought.

    Without the user's box, it is first sought near the points. Inputs other than those of a fit move the
    equilibrium away from the fit's data, so a far wider box comes next.
    """
    inclusion = request.inclusion
    if request.box is None:
        with suppress(NotProvedError):
            box = within_roots(inclusion, request.box_around_points(near, _NEAR_BOX_FACTOR))
            return equilibrium_by_least_squares(inclusion, sums, near, box), box
    box = within_roots(inclusion, request.box or request.box_around_points(near, _WIDE_BOX_FACTOR))
    return equilibrium_by_least_squares(inclusion, sums, near, box), box


def _response_to_perturbations(
    inclusion: Inclusion, near: Centre | None, budget: Budget
) -> tuple[Centre, Array]:
    """Return an equilibrium, and points `(count, states)` that give a region its extent if the user does not.

    The points lie on the axes through the equilibrium, as far out as perturbations drive the linearisation.
    """
    middle = np.zeros(len(inclusion.states)) if near is None else position_of(near)
    for half_width in _TRIAL_HALF_WIDTHS:
        with suppress(NotProvedError):
            box = within_roots(inclusion, tuple((x - half_width, x + half_width) for x in middle.tolist()))
            equilibrium = equilibrium_by_least_squares(inclusion, (), near, box)
            position = equilibrium.position
            scale = np.where(position == 0, 1.0, np.abs(position))
            if (response := linear_response(inclusion, position, scale, budget)) is not None:
                offsets = np.vstack([np.diag(end - position) for end in response.T])
                return equilibrium.centre, position + offsets
    raise NotProvedError(
        "No box could be chosen from the equations, since no equilibrium with a decaying linearisation was "
        "found. Pass a box, with one (low, high) per state."
    )


def _to_equilibrium_or_target(
    request: RegionRequest, equilibrium: Equilibrium, near: Centre, budget: Budget
) -> Region:
    """Prove convergence to the equilibrium, or settle for a target where a root or a sign prevents that."""
    try:
        region = _to_equilibrium(request, near, budget)
    except NotProvedError:
        if not equilibrium.is_nonsmooth:
            raise
        return _to_target(request, equilibrium, (), budget)
    # A root's edge next to the equilibrium keeps the region small. One with a target may touch that edge.
    points = request.holding if request.V is None and roots_in(request.f) else None
    if points is not None and np.mean(region.contains(points)) < _ENOUGH_POINTS_SHARE:
        with suppress(NotProvedError):
            with_target = _to_target(request, equilibrium, (), budget)
            if np.mean(with_target.contains(points)) >= _ENOUGH_POINTS_SHARE:
                return with_target
    return region


def _to_equilibrium(request: RegionRequest, near: Centre | None, budget: Budget) -> Region:
    """Prove that trajectories converge to an isolated equilibrium, around which f is certain and smooth."""
    f, states, V = request.f, request.states, request.V
    box = request.box or request.box_around_points(near, _NEAR_BOX_FACTOR)
    near = near or default_equilibrium(f, states, box, V, allows_edge=False)
    centre = stable_centre(f, states, near, box, V)
    problem = RegionProblem(request, Equilibrium(centre), has_target=False)
    search = (
        LargestRegion(problem, budget) if request.holding is None else RegionAroundPoints(problem, budget)
    )
    if V is not None:
        return best_level(f, V, states, problem.limits, centre, budget, max_boxes=search.max_boxes)
    if (region := search.best_region()) is not None:
        return region
    if not budget.spent and (reason := _describe_curve_of_equilibria(f, states, centre, box)):
        raise NotProvedError(reason)
    raise search.why_not()


def _to_target(
    request: RegionRequest, equilibrium: Equilibrium, sums: Sequence[sympy.Expr], budget: Budget
) -> Region:
    """Prove that trajectories reach a box around the equilibrium, for a range of each conserved sum."""
    for share in _SUM_PADDING_SHARES if sums else _SUM_PADDING_SHARES[:1]:
        conserved = {total: _range_of_sum(request, equilibrium, total, share) for total in sums}
        problem = RegionProblem(request, equilibrium, has_target=True, conserved=conserved)
        search = RegionWithTarget(problem, budget)
        if (region := search.best_region()) is not None:
            return region
    raise search.why_not()


def _range_of_sum(
    request: RegionRequest, equilibrium: Equilibrium, total: sympy.Expr, padding_share: float
) -> tuple[float, float]:
    """Return a range for a conserved sum: its values at the equilibrium and at the points, with padding."""
    value = numeric([total], request.states)
    padding = padding_share * float(np.abs(value(np.diag(request.half_widths(equilibrium.centre)))).max())
    points = equilibrium.position[None]
    seen = value(points if request.holding is None else np.vstack([points, request.holding]))
    # Rounding the ends must not eat into the padding.
    tolerance = PADDING_TOLERANCE_SHARE * padding
    reach = padding + tolerance
    return shortest(seen.min() - reach, tolerance), shortest(seen.max() + reach, tolerance)


# A box that an error names is rounded to this number of digits.
_DIGITS_OF_NAMED_BOX = 3
# An escape is sought under constant perturbations at up to this number of corners of their ranges.
_MAX_CORNERS_FOR_ESCAPE = 16
# The lattice of a box's corners and of the middles between them has this side.
_CORNERS_AND_MIDDLES_SIDE = 3
# An escape is simulated for this multiple of the fastest mode's time scale.
_HORIZON_IN_TIME_SCALES = 300.0
# The simulation starts this share of the box off the equilibrium, which parameters alone would never leave.
_START_OFFSET_SHARE = 1e-3
# The simulated perturbations switch as tanh of this multiple of their effect, which keeps f smooth.
_SWITCHING_GAIN = 20.0
# Further equilibria are sought at these distances along the direction in which f does not change.
_CURVE_DISTANCES_IN_Z = np.array([-0.03, -0.01, 0.01, 0.03])


def _advice_on_small_box(request: RegionRequest, near: Centre | None, budget: Budget) -> str | None:
    """Return advice to widen the user's box, if an invariant set is proved that does not fit in it.

    The set has a V of its own, so it says nothing about a V that the user has given.
    """
    if request.box is None or request.V is not None:
        return None
    with suppress(NotProvedError):
        centre, holding = _response_to_perturbations(request.inclusion, near, budget)
        without_box = replace(request, box=None, holding=holding)
        problem = RegionProblem(without_box, Equilibrium(centre), has_target=True)
        for region in InvariantSetSearch(problem, budget).regions():
            sides = zip(region.box, request.box, strict=True)
            if any(low < least or most < high for (low, high), (least, most) in sides):
                return (
                    "The box is too small: no region was proved in it, but one is in "
                    f"{describe_box(region)}. Widen the box, or leave it out."
                )
    return None


def _describe_escape(request: RegionRequest, near: Centre | None, budget: Budget) -> str | None:
    """Say how perturbations within their ranges drive the state out of the box, if that can be shown."""
    wide = request.box or tuple(
        (rounded(low, _DIGITS_OF_NAMED_BOX), rounded(high, _DIGITS_OF_NAMED_BOX))
        for low, high in request.box_around_points(near, _WIDE_BOX_FACTOR)
    )
    box = within_roots(request.inclusion, wide)
    reason = _proved_escape(request.f, request.states, request.uncertainty, box, budget)
    if reason is None and near is not None:
        return _simulated_escape(request.inclusion, near, box)
    return reason


def _proved_escape(
    f: Sequence[sympy.Expr], states: States, uncertainty: Uncertainty, box: Box, budget: Budget
) -> str | None:
    """Seek constant perturbations under which some weighted sum of the states rises all over the box.

    Every trajectory must then leave the box. Return a sentence that says so, or None.
    """
    middle = decimals(np.mean(box, axis=1))
    for corner in itertools.islice(itertools.product(*uncertainty.ranges.values()), _MAX_CORNERS_FOR_ESCAPE):
        values = dict(zip(map(sympy.Symbol, uncertainty.ranges), decimals(corner), strict=True))
        system = ScaledSystem([substitute(rate, values) for rate in f], sympy.S.Zero, states, box, middle)
        direction = _direction_of_drift(system)
        # The checker's `drifts` proves that direction · f > 0 all over the box.
        if direction is not None and drifts(system, direction.tolist(), BoxBudget(budget, BOXES_FOR_A_TRY)):
            pairs = zip(uncertainty.ranges, corner, strict=True)
            constants = ", ".join(f"{name} = {value!r}" for name, value in pairs)
            return (
                f"No bounded region exists in the box {inequalities(states, box)}: "
                f"with {constants} held constant, "
                "every trajectory is proved to leave it. Narrow the ranges, or widen the box."
            )
    return None


def _direction_of_drift(system: ScaledSystem) -> Array | None:
    """Return a direction in z along which all samples of the box move forwards, or None if there is none."""
    count = system.axis_count
    # Even samples miss the corners, where a rate is often least. In many states only one corner is added.
    lattice_is_small = _CORNERS_AND_MIDDLES_SIDE**count <= SAMPLES_PER_BOX
    lattice = sampling.lattice(system.box, _CORNERS_AND_MIDDLES_SIDE if lattice_is_small else 1)
    z = np.hstack([sampling.kronecker(system.box, SAMPLES_PER_BOX), lattice])
    rates = Enclosure(system.algebra, system.field).estimate(z)
    if not np.isfinite(rates).all():
        return None
    magnitudes = np.abs(rates).max(axis=1) + SMALLEST_MAGNITUDE
    # The unknowns are the direction and the largest t with direction · rates >= t at all samples.
    constraints = np.column_stack([-rates.T / magnitudes, np.ones(z.shape[1])])
    best = linprog([0.0] * count + [-1.0], constraints, np.zeros(len(constraints)), bounds=(-1, 1))
    return np.asarray(best.x[:-1] / magnitudes) if best.success and best.x[-1] > ROUNDING_ERROR else None


def _simulated_escape(inclusion: Inclusion, centre: Centre, box: Box) -> str | None:
    """Simulate with perturbations that always push outwards, as judged by the linearisation's energy z'Pz.

    Return a sentence if the state leaves the box, or None.
    """
    system = ScaledSystem(inclusion.nominal, sympy.S.Zero, inclusion.states, box, centre)
    linear, count = Linearisation(inclusion, system), len(inclusion.perturbations)
    if not linear.speed or sign_terms(inclusion.f):
        return None  # There is no time scale to simulate for, or the integrator would stall at a jump.
    function = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))
    low, high = np.hstack(system.box).T

    def rates_under(z: Array, perturbations: Array) -> Array:
        """Return z' at one point, with a row for each row of values of the perturbations."""
        x = np.tile(np.clip(system.origin + system.scale * z, *system.bounds.T), (len(perturbations), 1))
        return np.nan_to_num(function(np.hstack([x, perturbations])) / system.scale)

    def pushed_outwards(_: float, z: Array) -> Array:
        """Return z', with each perturbation at the end of its range that raises the energy."""
        forwards, backwards = np.split(rates_under(z, np.vstack([np.eye(count), -np.eye(count)])), 2)
        effects = forwards - backwards
        lengths = linear.norm(effects.T) * linear.norm(z[:, None]) + SMALLEST_MAGNITUDE
        return rates_under(z, np.tanh(_SWITCHING_GAIN * (effects @ linear.P @ z / lengths))[None])[0]

    def room(_: float, z: Array) -> float:
        """Return the distance in z to just beyond the nearest face. The run ends when it is zero."""
        return float(min((z - low).min(), (high - z).min()) + _START_OFFSET_SHARE)

    room.terminal = True  # type: ignore[attr-defined]
    run = solve_ivp(
        pushed_outwards,
        (0, _HORIZON_IN_TIME_SCALES / linear.speed),
        _START_OFFSET_SHARE * high,
        events=room,
        rtol=ROUGH_SIMULATION_TOLERANCE,
        atol=ROUGH_SIMULATION_TOLERANCE * _START_OFFSET_SHARE,
    )
    has_left_box = run.status == 1
    if not has_left_box:
        return None
    return (
        "No bounded region was found, and none seems to exist in the box "
        f"{inequalities(inclusion.states, box)}: "
        "in a simulation, which is no proof, switching signals drive a start next to the equilibrium out of "
        f"it by t = {run.t[-1]:.3g}. Narrow the ranges, or widen the box."
    )


def _describe_curve_of_equilibria(
    f: Sequence[sympy.Expr], states: States, centre: Centre, box: Box
) -> str | None:
    """Say that the equilibrium is not isolated, if others lie along the linearisation's null direction."""
    system = ScaledSystem(f, sympy.S.Zero, states, box, centre)
    if not np.isfinite(jacobian := system.linearisation()).all():
        return None
    null_direction = np.linalg.svd(jacobian).Vh[-1]
    zeros = zeros_by_newton(system, np.outer(null_direction, _CURVE_DISTANCES_IN_Z))
    if zeros.shape[1] < len(_CURVE_DISTANCES_IN_Z):
        return None
    # At an isolated equilibrium, Newton's method leads these starts back to z = 0.
    if not np.allclose(np.linalg.norm(zeros, axis=0), np.abs(_CURVE_DISTANCES_IN_Z), rtol=0.5):
        return None
    return (
        f"f seems to vanish on a whole curve through the equilibrium {point_text(centre)}, as at "
        f"{point_text(system.to_x(zeros)[:, -1])}. Where a trajectory ends then depends on its start, and no "
        "single equilibrium attracts a region."
    )


def describe_weakest_coefficient(uncertainty: Uncertainty, own: Region | None, states: States) -> str:
    """Name the fitted coefficient that is most to blame where error bars spoil a region.

    It is the one whose error bar changes V' most, in the region that the model has on its `own`, without
    error bars. If it has none, it is the one with the largest relative error.
    """
    fit, confidence = uncertainty.covariance, uncertainty.confidence
    assert fit is not None
    assert confidence is not None
    error_bars = half_widths(fit, confidence)
    blame = error_bars / (np.abs(fit.values) + SMALLEST_MAGNITUDE)
    if own is not None:
        middles = {
            sympy.Symbol(name): decimal(np.mean(ends).item()) for name, ends in uncertainty.ranges.items()
        }
        f = [substitute(rate, middles) for rate in uncertainty.equations((), states)]
        x = sampling.kronecker((np.array(own.box)[:, :1], np.array(own.box)[:, 1:]), SAMPLES_PER_BOX).T
        x = x[own.contains(x)]
        V_gradient = numeric_jacobian([exact(own.V)], states)(x)[:, 0]
        f_jacobian = numeric_jacobian(f, (*states, *map(sympy.Symbol, fit.names)))
        sensitivities = f_jacobian(np.hstack([x, np.tile(fit.values, (len(x), 1))]))[..., len(states) :]
        effects = np.einsum("pi,pik->pk", V_gradient, sensitivities)
        if len(x):
            blame = np.nan_to_num(np.abs(effects)).sum(axis=0) * error_bars
    k = int(np.nan_to_num(blame, nan=np.inf).argmax())
    return (
        f"The data are weakest on the coefficient of {fit.labels[k]}, which is {fit.values[k]:.4g} +/- "
        f"{error_bars[k]:.2g} at this confidence. Record more or cleaner data, or lower the confidence."
    )
