"""States that were not measured, for given equations: from the outputs' rates, and by simulation."""

import math

import numpy as np
import sympy
from scipy.interpolate import CubicSpline

from ...core.checks import Array
from ...core.derivatives import smooth
from ...core.dynamics import NO_WIDTH, Dynamics, StateFunction
from ...core.simulation import simulate_driven
from ...core.symbolic import jacobian
from ..record import Record

# Newton's method takes at most this number of steps, and tries these shares of each.
_STEPS = 30
_SHARES = (1.0, 0.5, 0.1, 0.01)
# Rates are smoothed over this many radians of the characteristic frequency at most.
_RADIANS_PER_WINDOW = 1.5


def rates_needed(dynamics: Dynamics) -> int:
    """The number of the values y, y', y'', … that can fix the state."""
    return math.ceil(len(dynamics.states) / len(dynamics.outputs))


def states_with_rates(
    dynamics: Dynamics, p: Array, rates: Array, near: Array, units: Array, u: Array | None = None
) -> Array:
    """`(points, states)` at which y, y', … are `rates`, side by side and each of about the size `units`.

    This inverts the observability map, the outputs' Lie derivatives, by Newton's method from `near`.
    The inputs `u` `(points, inputs)` count as constant.
    """
    pieces, size = dynamics.smooth_form, len(dynamics.states)
    plain = {mode: sympy.sign(surface) for mode, surface in zip(pieces.modes, pieces.surfaces, strict=True)}
    plain |= dict.fromkeys(pieces.widths, sympy.Float(NO_WIDTH))
    f, derivatives = [rate.xreplace(plain) for rate in pieces.expressions[-size:]], list(dynamics.outputs)
    while len(derivatives) < rates.shape[1]:
        slopes = jacobian(derivatives[-len(dynamics.outputs) :], dynamics.states)
        derivatives += [sympy.Add(*(a * b for a, b in zip(row, f, strict=True))) for row in slopes]
    function, x = StateFunction(dynamics, derivatives), np.array(np.broadcast_to(near, (len(rates), size)))
    inputs = np.empty((len(x), 0)) if u is None else u

    def at(states: Array) -> Array:
        return np.concatenate(
            [states, np.broadcast_to(inputs, (*states.shape[:-1], inputs.shape[1]))], axis=-1
        )

    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            slope = np.nan_to_num(
                function.jacobian(at(x), p)[:, :, :size] / units[:, None], posinf=0, neginf=0
            )
            norms = np.linalg.norm(slope, axis=1, keepdims=True) + 1e-300
            error = np.nan_to_num((rates - function(at(x), p)) / units, posinf=0, neginf=0)
            step = (np.linalg.pinv(slope / norms, 1e-8) @ error[:, :, None])[:, :, 0] / norms[:, 0]
            trials = x + np.array([0.0, *_SHARES])[:, None, None] * step
            misfits = np.nan_to_num(
                (((rates - function(at(trials), p)) / units) ** 2).sum(axis=2), nan=np.inf
            )
            if not (best := misfits.argmin(axis=0)).any():
                break
            x = trials[best, np.arange(len(x))]
    return x


def state_guesses(dynamics: Dynamics, p: Array, record: Record, start: Array | None) -> list[Array]:
    """Each `(nodes, states)`: from the smoothed rates, and by simulation where states are hidden.

    Inputs pull a simulation towards the true motion, so with them it comes first.
    """
    levels, y = rates_needed(dynamics), record.smooth
    near = np.full(len(dynamics.states), np.abs(y).mean()) if start is None else start
    inputs = record.inputs(record.holds[0])
    fed = inputs(record.axis).T
    near = states_with_rates(dynamics, p, y, near, record.y_scale, fed)
    if levels == 1:
        return [near]
    rates = np.vstack([_rates(record.t[rows], y[rows], levels, record.frequency) for rows in record.segments])
    units = np.concatenate([record.y_scale * record.frequency**k for k in range(levels)])
    u = record.input_values(np.zeros(len(dynamics.inputs)))
    from_rates = states_with_rates(dynamics, p, rates, near, units, u)
    paths, model = [], dynamics.fixed(p)
    for rows in record.segments:
        first = start if start is not None else (near if record.is_driven else from_rates)[rows.start]
        paths.append(
            simulate_driven(model, first, record.t[rows], inputs, record.run[rows.start], tolerance=1e-6)[0]
        )
    if not np.isfinite(simulated := np.vstack(paths)).all():
        return [from_rates]
    simulated = states_with_rates(dynamics, p, y, simulated, record.y_scale, fed)
    return [simulated, from_rates] if record.is_driven else [from_rates, simulated]


def _rates(t: Array, y: Array, levels: int, frequency: float) -> Array:
    columns = [y]
    while len(columns) < levels:
        if len(t) < 5:
            columns.append(CubicSpline(t, columns[-1])(t, 1) if len(t) > 1 else 0 * y)
        else:
            widest = _RADIANS_PER_WINDOW / (frequency * np.median(np.diff(t)))
            columns.append(smooth(columns[-1], t, widest=widest)[1])
    return np.hstack(columns)
