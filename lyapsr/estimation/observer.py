"""States that were not measured, for given equations: from the outputs' rates, and then by shooting."""

import math
from collections.abc import Iterator

import numpy as np
import sympy
from scipy.interpolate import CubicSpline

from ..core.checks import Array
from ..core.derivatives import smooth
from ..core.driven_simulation import simulate_driven
from ..core.dynamics import NO_WIDTH, Dynamics, StateFunction
from ..core.symbolic import jacobian
from .grid import ShootingGrid

# Newton's method: its steps, the shares of each that are tried, and the singular values that count.
_STEPS, _SHARES, _RANK_TOLERANCE = 30, (1.0, 0.5, 0.1, 0.01), 1e-8
# Rates are smoothed over so many radians of the characteristic frequency at most.
_RADIANS_PER_WINDOW = 1.5


def rates_needed(dynamics: Dynamics) -> int:
    """So many of y, y', y'', … can fix the state."""
    return math.ceil(len(dynamics.states) / len(dynamics.outputs))


def states_with_rates(
    dynamics: Dynamics, p: Array, rates: Array, near: Array, units: Array, u: Array | None = None
) -> Array:
    """`(points, states)` at which y, y', … are `rates`, side by side and each of about the size `units`.

    This inverts the observability map, the outputs' Lie derivatives, by Newton's method from `near`.
    The inputs `u` `(points, inputs)` count as constant.
    """
    pieces, size = dynamics.pieces, len(dynamics.states)
    plain = {mode: sympy.sign(surface) for mode, surface in zip(pieces.modes, pieces.surfaces, strict=True)}
    plain |= dict.fromkeys(pieces.widths, sympy.Float(NO_WIDTH))
    f, derivatives = [rate.xreplace(plain) for rate in pieces.smooth[-size:]], list(dynamics.outputs)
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
            step = (np.linalg.pinv(slope / norms, _RANK_TOLERANCE) @ error[:, :, None])[:, :, 0] / norms[:, 0]
            trials = x + np.array([0.0, *_SHARES])[:, None, None] * step
            misfits = np.nan_to_num(
                (((rates - function(at(trials), p)) / units) ** 2).sum(axis=2), nan=np.inf
            )
            if not (best := misfits.argmin(axis=0)).any():
                break
            x = trials[best, np.arange(len(x))]
    return x


def state_guesses(dynamics: Dynamics, p: Array, grid: ShootingGrid, start: Array | None) -> Iterator[Array]:
    """`(nodes, states)`: from the smoothed rates, and by simulation where states are hidden.

    Inputs pull a simulation towards the true motion, so with them it comes first.
    """
    levels, signals = rates_needed(dynamics), len(dynamics.outputs)
    rates = np.vstack([_rates(grid.t[s], grid.signals[s], levels, grid.frequency) for s in grid.segments])
    units = np.concatenate([grid.y_scale * grid.frequency**k for k in range(levels)])
    near = np.full(len(dynamics.states), np.abs(grid.signals).mean()) if start is None else start
    near = states_with_rates(dynamics, p, grid.signals, near, grid.y_scale)
    u = grid.points(grid.signals)[:, signals:]
    guess = states_with_rates(dynamics, p, rates, near, units, u) if levels > 1 else near
    if levels == 1 or not grid.is_driven:
        yield guess
    if levels > 1:
        paths, model = [], dynamics.fixed(p)
        for segment in grid.segments:
            first = start if start is not None else (near if grid.is_driven else guess)[segment.start]
            run = int(grid.run[segment.start])
            paths.append(simulate_driven(model, first, grid.t[segment], grid.inputs, run, tolerance=1e-6)[0])
        if np.isfinite(simulated := np.vstack(paths)).all():
            yield states_with_rates(dynamics, p, rates[:, :signals], simulated, grid.y_scale)
        if grid.is_driven:
            yield guess


def _rates(t: Array, y: Array, levels: int, frequency: float) -> Array:
    columns = [y]
    while len(columns) < levels:
        if len(t) < 5:
            columns.append(CubicSpline(t, columns[-1])(t, 1) if len(t) > 1 else 0 * y)
        else:
            widest = _RADIANS_PER_WINDOW / (frequency * np.median(np.diff(t)))
            columns.append(smooth(columns[-1], t, widest=widest)[1])
    return np.hstack(columns)
