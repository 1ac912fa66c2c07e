"""Why no region was found: an escape that is proved, one that is simulated, or a coefficient to blame.

A failed search does not show that no region exists. These functions look for a cause, so that the error can
tell the user what to change. Signals are the inputs and uncertain numbers, each within its range.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Box
from ...core.decimals import decimal, decimals, exact, rounded
from ...core.expressions import numeric, numeric_jacobian, show
from ...core.symbolic import States, substitute
from ..check.branch_and_bound import BoxBudget
from ..check.claim_text import inequalities
from ..check.enclosure import Enclosure
from ..check.equilibrium import Centre
from ..check.inclusion import Inclusion, ScaledSystem, Uncertainty, half_widths
from ..check.invariance import drifts
from ..check.region import Region
from .equilibria import newton, switches
from .setting import Linearisation, Request, within_roots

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
    linear, count = Linearisation(inclusion, system), len(inclusion.signals)
    if not linear.speed or switches(inclusion.f):
        return None
    function = numeric(inclusion.f, (*inclusion.states, *inclusion.signals))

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
        f"f seems to vanish on a whole curve through the equilibrium {show(centre)}, as at "
        f"{show(system.to_x(found)[:, -1])}. Where a trajectory ends then depends on its start, and no "
        "single equilibrium attracts a region."
    )


def weakest_number(uncertainty: Uncertainty, own: Region | None, states: States) -> str:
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
