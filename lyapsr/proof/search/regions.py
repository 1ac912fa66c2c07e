"""The entry to the search for a region. It finds where the equations rest, and chooses what to claim.

Equations that are certain, and smooth around an isolated equilibrium, get the claim that trajectories
converge to it. Others get the claim that trajectories reach a target, which is a box around it. Those are
equations with signals (inputs or uncertain numbers that vary within a range), dry friction, a root such as
sqrt(h) that is zero at rest, or a conserved sum of states. `proposals.py` then seeks V.

`request.around(centre, factor)` is the box that just holds the points, enlarged by that factor.
`within_roots` cuts a box off where a root in f ends, and `switches(f)` are the terms sign(...) in f.

Why no region was found: an escape that is proved, one that is simulated, or a coefficient to blame.

A failed search does not show that no region exists. These functions look for a cause, so that the error can
tell the user what to change. Signals are the inputs and uncertain numbers, each within its range.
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
from ...core.exact_numbers import decimal, decimals, exact, rounded, shortest, to_float
from ...core.expressions import numeric, numeric_jacobian, point_text
from ...core.symbolic import States, substitute
from ...errors import NotProvedError
from ...report import Covariance
from ..check.branch_and_bound import BoxBudget
from ..check.claim_text import inequalities, read_uncertain_ranges
from ..check.equilibrium import Centre
from ..check.inclusion import Inclusion, ScaledSystem, Uncertainty, half_widths
from ..check.intervals import Enclosure, roots_in
from ..check.invariance import drifts
from ..check.region import Region, describe_box
from .equilibria import Rest, default_equilibrium, find_rest, newton, stable_centre, switches
from .given_v import best_level
from .invariant_sets import InvariantSetSearch, linear_response
from .problem import Linearisation, Request, Setting, conserved_sums, within_roots
from .proposals import LargestRegion, RegionAroundPoints, RegionWithTarget

# Limits on the work: the corners of the ranges that are tried, and the checker's boxes for each.
_MOST_CORNERS = 16
_BOXES_PER_CORNER = 20_000
# An escape is simulated for this multiple of the fastest mode's time scale.
_HORIZON_IN_TIME_SCALES = 300.0
# Without a box, an escape must reach this multiple of the distance of the points to hold.
_ESCAPE_FACTOR = 100.0
# The simulation starts this share of the box off the equilibrium, which parameters alone would never leave.
_OFFSET_SHARE = 1e-3
# The simulated signals switch as tanh of this multiple of their effect, which keeps the equations smooth.
_SWITCHING_GAIN = 20.0


def escape(request: Request, near: Centre | None, budget: Budget) -> str | None:
    """In words, how signals within their ranges drive the state out of the box, if that can be shown."""
    wide = request.box or tuple(
        (rounded(low, 3), rounded(high, 3)) for low, high in request.around(near, _ESCAPE_FACTOR)
    )
    box = within_roots(request.inclusion, wide)
    reason = _proved_escape(request.f, request.states, request.uncertainty, box, budget)
    if reason is None and near is not None:
        return _simulated_escape(request.inclusion, near, box)
    return reason


def _proved_escape(
    f: Sequence[sympy.Expr], states: States, uncertainty: Uncertainty, box: Box, budget: Budget
) -> str | None:
    """Seek a constant signal under which some weighted sum of the states rises all over the box.

    Every trajectory must then leave the box. Returns a sentence that says so, or None.
    """
    middle = decimals(np.mean(box, axis=1))
    for corner in itertools.islice(itertools.product(*uncertainty.ranges.values()), _MOST_CORNERS):
        values = dict(zip(map(sympy.Symbol, uncertainty.ranges), decimals(corner), strict=True))
        system = ScaledSystem([substitute(rate, values) for rate in f], sympy.S.Zero, states, box, middle)
        z = np.hstack(
            [sampling.kronecker(system.box, 2_000), sampling.lattice(system.box, 3 if len(states) < 7 else 1)]
        )
        rates = Enclosure(system.algebra, system.field).estimate(z)
        if not np.isfinite(rates).all():
            continue
        sizes = np.abs(rates).max(axis=1) + 1e-300
        # The largest t with direction · rates >= t at all samples.
        rows = np.column_stack([-rates.T / sizes, np.ones(z.shape[1])])
        best = linprog([0.0] * len(states) + [-1.0], rows, np.zeros(len(rows)), bounds=(-1, 1))
        if (
            best.success
            and best.x[-1] > 1e-9
            and drifts(system, (best.x[:-1] / sizes).tolist(), BoxBudget(budget, _BOXES_PER_CORNER))
        ):
            held = ", ".join(
                f"{name} = {value!r}" for name, value in zip(uncertainty.ranges, corner, strict=True)
            )
            return (
                f"No bounded region exists in the box {inequalities(states, box)}: "
                f"with {held} held constant, "
                "every trajectory is proved to leave it. Narrow the ranges, or widen the box."
            )
    return None


def _simulated_escape(inclusion: Inclusion, centre: Centre, box: Box) -> str | None:
    """Simulate with signals that always push outwards, as judged by the linearisation's energy.

    Returns a sentence if the state leaves the box, or None.
    """
    system = ScaledSystem(inclusion.nominal, sympy.S.Zero, inclusion.states, box, centre)
    linear, count = Linearisation(inclusion, system), len(inclusion.perturbations)
    if not linear.speed or switches(inclusion.f):
        return None
    function = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))

    def field(z: Array, signals: Array) -> Array:
        x = np.tile(np.clip(system.origin + system.scale * z, *system.bounds.T), (len(signals), 1))
        return np.nan_to_num(function(np.hstack([x, signals])) / system.scale)

    def pumped(_: float, z: Array) -> Array:
        """Return z', with each signal at the end of its range that raises the energy z'Pz."""
        effects = np.subtract(*field(z, np.vstack([np.eye(count), -np.eye(count)])).reshape(2, count, -1))
        cosines = effects @ linear.P @ z / (linear.norm(effects.T) * linear.norm(z[:, None]) + 1e-300)
        return field(z, np.tanh(_SWITCHING_GAIN * cosines)[None])[0]

    def room(_: float, z: Array) -> float:
        """Return the distance in z to just beyond the nearest face. The run ends when it is zero."""
        return float(min((z - system.box[0][:, 0]).min(), (system.box[1][:, 0] - z).min()) + _OFFSET_SHARE)

    room.terminal = True  # type: ignore[attr-defined]
    start = _OFFSET_SHARE * system.box[1][:, 0]
    run = solve_ivp(
        pumped, (0, _HORIZON_IN_TIME_SCALES / linear.speed), start, events=room, rtol=1e-4, atol=1e-7
    )
    if run.status != 1:
        return None
    return (
        "No bounded region was found, and none seems to exist in the box "
        f"{inequalities(inclusion.states, box)}: "
        "in a simulation, which is no proof, switching signals drive a start next to the equilibrium out of "
        f"it by t = {run.t[-1]:.3g}. Narrow the ranges, or widen the box."
    )


def continuum(f: Sequence[sympy.Expr], states: States, centre: Centre, box: Box) -> str | None:
    """Seek further equilibria along the linearisation's null direction. Returns a sentence, or None."""
    system = ScaledSystem(f, sympy.S.Zero, states, box, centre)
    if not np.isfinite(jacobian := system.linearisation()).all():
        return None
    steps = np.array([-0.03, -0.01, 0.01, 0.03])
    found = newton(system, np.linalg.svd(jacobian)[2][-1][:, None] * steps)
    # At an isolated equilibrium, Newton's method would lead these starts back to z = 0.
    if found.shape[1] < len(steps) or not np.allclose(np.linalg.norm(found, axis=0), np.abs(steps), rtol=0.5):
        return None
    return (
        f"f seems to vanish on a whole curve through the equilibrium {point_text(centre)}, as at "
        f"{point_text(system.to_x(found)[:, -1])}. Where a trajectory ends then depends on its start, and no "
        "single equilibrium attracts a region."
    )


def describe_weakest_coefficient(uncertainty: Uncertainty, own: Region | None, states: States) -> str:
    """The fitted number whose error most disturbs the fall of the model's `own` V, in words.

    Without such a V, it is the one with the largest relative error.
    """
    fit, confidence = uncertainty.covariance, uncertainty.confidence
    assert fit is not None
    assert confidence is not None
    halves = half_widths(fit, confidence)
    blame = halves / (np.abs(fit.values) + 1e-300)
    if own is not None:
        names = tuple(map(sympy.Symbol, fit.names))
        middles = {
            sympy.Symbol(name): decimal(np.mean(ends).item()) for name, ends in uncertainty.ranges.items()
        }
        f = [substitute(rate, middles) for rate in uncertainty.equations((), states)]
        x = sampling.kronecker((np.array(own.box)[:, :1], np.array(own.box)[:, 1:]), 2_000).T
        x = x[own.contains(x)]
        slope = numeric_jacobian([exact(own.V)], states)(x)[:, 0]
        at = np.hstack([x, np.tile(fit.values, (len(x), 1))])
        effects = np.einsum(
            "pi,pik->pk", slope, numeric_jacobian(f, (*states, *names))(at)[..., len(states) :]
        )
        blame = np.nan_to_num(np.abs(effects)).sum(axis=0) * halves if len(x) else blame
    k = int(np.nan_to_num(blame, nan=np.inf).argmax())
    return (
        f"The data are weakest on the coefficient of {fit.labels[k]}, which is {fit.values[k]:.4g} +/- "
        f"{halves[k]:.2g} at this confidence. Record more or cleaner data, or lower the confidence."
    )


# Convergence to a point is given up for a target only if that lifts the points held above this share.
_ENOUGH_POINTS_SHARE = 0.8
# A conserved sum may vary by the first share of the states' extent, to allow for noisy samples. If that
# cannot be proved, the second is tried.
_SUM_PADDING_SHARES = (0.05, 0.002)
# Without a box or points, an equilibrium is sought in boxes of these half-widths, in the states' own units.
_TRIAL_HALF_WIDTHS = (1e1, 1e3, 1e6, 1e9)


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
    their number. `uncertain`, `confidence` and `covariance` are as in `Region`. `near` may be left out where
    there is a box. With signals, so may the box and the points.
    """
    uncertainty = Uncertainty(read_uncertain_ranges(uncertain or {}, states), confidence, covariance)
    f = [exact(rate) for rate in f]
    V = None if V is None else exact(V)
    if box is None and (holding is None or near is None):
        near, response = _response_to_signals(uncertainty.inclusion(f, states), near, budget)
        holding = response if holding is None else holding
    if holding is not None:
        holding = holding[np.isfinite(holding).all(axis=1)]
        if not len(holding):
            holding = np.array([[to_float(value) for value in near or ()]])
    request = Request(f, states, uncertainty, box, holding, V, guess, terms, max_terms)
    sums = conserved_sums(request.inclusion)
    may_need_target = uncertainty or sums or switches(f) or roots_in(f)
    if not may_need_target:
        return _to_equilibrium(request, near, budget)
    try:
        if near is None and sums and holding is not None:
            near = decimals(holding.mean(axis=0))
        rest, searched_box = _rest_and_box(request, sums, near)
        near = near or rest.centre
        needs_target = uncertainty or sums or rest.sticks or rest.is_on_edge(searched_box)
        if needs_target:
            return _to_target(request, rest, sums, budget)
        # Newton's method cannot be trusted next to a jump, so it then starts from the point of rest.
        return _to_equilibrium_or_target(request, rest, rest.centre if switches(f) else near, budget)
    except NotProvedError as error:
        if not uncertainty.ranges or budget.spent:
            raise
        # The signals' ranges may be to blame. Look for a cause that tells the user what to change.
        if reason := _advice_on_small_box(request, near, budget):
            raise NotProvedError(reason) from None
        if covariance is not None:
            raise
        not_shown = f"{error} That does not show that no bounded region exists."
        raise NotProvedError(escape(request, near, budget) or not_shown) from None


def _rest_and_box(request: Request, sums: Sequence[sympy.Expr], near: Centre | None) -> tuple[Rest, Box]:
    """Return where the equations rest, and the box in which that was sought.

    Without the user's box, it is first sought near the points. Signals other than those of a fit move the
    equilibrium away from the fit's data, so a far wider box comes next.
    """
    if request.box is None:
        with suppress(NotProvedError):
            box = within_roots(request.inclusion, request.around(near, 2.0))
            return find_rest(request.inclusion, sums, near, box), box
    box = within_roots(request.inclusion, request.box or request.around(near, 100.0))
    return find_rest(request.inclusion, sums, near, box), box


def _response_to_signals(inclusion: Inclusion, near: Centre | None, budget: Budget) -> tuple[Centre, Array]:
    """Return an equilibrium, and points `(count, states)` that give the region a default size.

    The points lie on the axes through the equilibrium, as far out as the signals can drive the linearisation.
    """
    middle = np.zeros(len(inclusion.states))
    if near is not None:
        middle = np.array([to_float(value) for value in near])
    for half_width in _TRIAL_HALF_WIDTHS:
        with suppress(NotProvedError):
            box = within_roots(inclusion, tuple((x - half_width, x + half_width) for x in middle.tolist()))
            rest = find_rest(inclusion, (), near, box)
            scale = np.where(rest.position == 0, 1.0, np.abs(rest.position))
            if (response := linear_response(inclusion, rest.position, scale, budget)) is not None:
                offsets = np.vstack([np.diag(end - rest.position) for end in response.T])
                return rest.centre, rest.position + offsets
    raise NotProvedError(
        "No box could be chosen from the equations, since no equilibrium with a decaying linearisation was "
        "found. Pass a box, with one (low, high) per state."
    )


def _advice_on_small_box(request: Request, near: Centre | None, budget: Budget) -> str | None:
    """Return advice to widen the user's box, if an invariant set is proved that does not fit in it."""
    if request.box is None or request.V is not None:
        return None
    with suppress(NotProvedError):
        centre, holding = _response_to_signals(request.inclusion, near, budget)
        rest = Rest(centre, sticks=False, is_nonsmooth=False)
        setting = Setting(replace(request, box=None, holding=holding), rest, has_target=True)
        for region in InvariantSetSearch(setting, budget).regions():
            sides = zip(region.box, request.box, strict=True)
            if any(low < least or most < high for (low, high), (least, most) in sides):
                return (
                    "The box is too small: no region was proved in it, but one is in "
                    f"{describe_box(region)}. Widen the box, or leave it out."
                )
    return None


def _to_equilibrium_or_target(request: Request, rest: Rest, near: Centre, budget: Budget) -> Region:
    """Prove convergence to the equilibrium, or settle for a target where a root or a sign prevents that."""
    try:
        region = _to_equilibrium(request, near, budget)
    except NotProvedError:
        if not rest.is_nonsmooth:
            raise
        return _to_target(request, rest, (), budget)
    # A root's edge next to the equilibrium keeps the region small. One with a target may touch that edge.
    points = request.holding if request.V is None and roots_in(request.f) else None
    if points is not None and np.mean(region.contains(points)) < _ENOUGH_POINTS_SHARE:
        with suppress(NotProvedError):
            other = _to_target(request, rest, (), budget)
            if np.mean(other.contains(points)) >= _ENOUGH_POINTS_SHARE:
                return other
    return region


def _to_equilibrium(request: Request, near: Centre | None, budget: Budget) -> Region:
    """Prove that trajectories converge to an isolated equilibrium, around which f is certain and smooth."""
    f, states, V = request.f, request.states, request.V
    box = request.box or request.around(near, 2.0)
    near = near or default_equilibrium(f, states, box, V, edge=False)
    centre = stable_centre(f, states, near, box, V)
    setting = Setting(request, Rest(centre, sticks=False, is_nonsmooth=False), has_target=False)
    kind = LargestRegion if request.holding is None else RegionAroundPoints
    search = kind(setting, budget)
    if V is not None:
        return best_level(f, V, states, setting.limits, centre, budget, boxes=search.boxes)
    if (region := search.best_region()) is not None:
        return region
    if not budget.spent and (reason := continuum(f, states, centre, box)):
        raise NotProvedError(reason)
    raise search.why_not()


def _to_target(request: Request, rest: Rest, sums: Sequence[sympy.Expr], budget: Budget) -> Region:
    """Prove that trajectories reach a box around the point of rest, for a range of each conserved sum."""
    for share in _SUM_PADDING_SHARES if sums else _SUM_PADDING_SHARES[:1]:
        conserved = {total: _sum_range(request, rest, total, share) for total in sums}
        search = RegionWithTarget(Setting(request, rest, has_target=True, conserved=conserved), budget)
        if (region := search.best_region()) is not None:
            return region
    raise search.why_not()


def _sum_range(request: Request, rest: Rest, total: sympy.Expr, share: float) -> tuple[float, float]:
    """Return a range for a conserved sum: its values at rest and at the points, with some padding."""
    value = numeric([total], request.states)
    pad = share * float(np.abs(value(np.diag(request.half_widths(rest.centre)))).max())
    points = rest.position[None] if request.holding is None else np.vstack([rest.position, request.holding])
    seen = value(points)
    # Each end is rounded to a short decimal, which lies 1 to 1.2 pads beyond the values seen.
    return shortest(seen.min() - 1.1 * pad, 0.1 * pad), shortest(seen.max() + 1.1 * pad, 0.1 * pad)
