"""One long trajectory under sampled inputs.

The integrator must start anew at each sample. So all intervals of a window are integrated at once, from
guesses at their first states, and Newton's method closes the gaps between them (multiple shooting).
"""

from contextlib import suppress
from functools import partial

import numpy as np

from .batch_simulation import Diverged, chain, shoot
from .checks import Array
from .dynamics import NO_PARAMETERS, Dynamics
from .inputs import Inputs
from .simulation import Failure, simulate, within_domain
from .vector_field import NOTHING, VectorField, edge_sizes

# An input with so few pieces is followed from one to the next.
_FEW_PIECES = 20
# A window has so many intervals, and grows by this factor after each one that converges within the steps.
_LEAST_WINDOW, _MOST_WINDOW, _GROWTH, _NEWTON_STEPS = 16, 8_192, 4, 10
# A state is final once those before it move by less than so many times the tolerance, and than its root.
_SETTLED = 1e4
# In the states' scales: the longest step of Newton's method, and how far past an edge a state may lie.
_LARGEST_MOVE, _PAST_THE_EDGE = 0.5, 1e-5


def simulate_driven(
    model: Dynamics,
    x0: Array,
    t: Array,
    inputs: Inputs,
    run: int = 0,
    p: Array = NO_PARAMETERS,
    *,
    tolerance: float = 1e-10,
    guess: Array | None = None,
) -> tuple[Array, Failure | None]:
    """Like `simulate`. A `guess` at the states only saves time."""
    if not inputs.pieces:
        return simulate(model, x0, t, p, tolerance=tolerance)
    axis, x = inputs.axis(t, run), np.full((len(t), len(x0)), np.nan)
    x[0], done = x0, 1
    scale, window = np.abs(x0), 0 if guess is None else _MOST_WINDOW
    if guess is not None:
        scale = np.abs(guess).max(axis=0)
    while done < len(t):
        is_parallel = window >= _LEAST_WINDOW
        size = window if is_parallel else _LEAST_WINDOW if inputs.size > _FEW_PIECES else len(t)
        rows = slice(done - 1, done + size)
        part = x[rows]
        if is_parallel:
            part[1:] = part[0] if guess is None else guess[rows][1:]
            sizes = np.where(scale > 0, scale, scale.max() or 1.0)
            reached = _by_newton(model, p, part, axis[rows], inputs, sizes, tolerance)
            window = min(_GROWTH * window, _MOST_WINDOW) if reached == len(part) else window // _GROWTH
        elif failure := _piece_by_piece(
            model.fixed(p) if len(p) else model, part, axis[rows], inputs, tolerance
        ):
            x[rows.stop :] = np.nan
            return x, Failure(failure.cause, failure.time - axis[0] + t[0])
        else:
            reached, window = len(part), _GROWTH * _LEAST_WINDOW
        scale, done = np.maximum(scale, np.abs(part[:reached]).max(axis=0)), done + reached - 1
    return x if len(p) else within_domain(model, x), None


def _piece_by_piece(model: Dynamics, x: Array, t: Array, inputs: Inputs, tolerance: float) -> Failure | None:
    """Fill in x from its first row."""
    state, x[1:] = x[0], np.nan
    for _, begin, end, u in inputs.stages(t[:1], t[-1:]):
        rows = np.arange(*np.searchsorted(t, [begin[0], end[0]], "right"))
        times = np.unique(np.concatenate([begin, t[rows], end]))
        path, failure = simulate(model, state, times, u=u, tolerance=tolerance)
        state, x[rows] = path[-1], path[1 : 1 + len(rows)]
        if failure:
            return failure
    return None


def _by_newton(
    model: Dynamics, p: Array, x: Array, t: Array, inputs: Inputs, scale: Array, tolerance: float
) -> int:
    """Improve the guesses in x in place. Returns the number of rows that are final, the first included."""
    done, across = 1, partial(shoot, model, scale=scale, p_scale=NO_PARAMETERS, tolerance=tolerance)
    with suppress(Diverged), np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            steps = across(x[done - 1 : -1], (t[done - 1 : -1], t[done:]), p, NOTHING, inputs)
            steps[:, :, 0] -= x[done:] / scale
            move = np.nan_to_num(chain(steps, np.arange(len(steps)) == 0)[:, :, 0], nan=np.inf)
            # The first row that moves much is exact too, since its interval began at a final state.
            moves = np.abs(move).max(axis=1) > min(_SETTLED * tolerance, tolerance**0.5)
            final = int(moves.argmax()) + 1 if moves.any() else len(move)
            move[final:] = move[final:].clip(-_LARGEST_MOVE, _LARGEST_MOVE)
            x[done:] += move * scale
            if (done := done + final) == len(x):
                break
    return min(done, _rows_within_domain(model, p, x[:done], t[:done], inputs, scale))


def _rows_within_domain(model: Dynamics, p: Array, x: Array, t: Array, inputs: Inputs, scale: Array) -> int:
    """The batch lets a root go on past its edge, and a trajectory must not."""
    inside = np.isfinite(x).all(axis=1)
    if model.pieces.edges:
        slack = _PAST_THE_EDGE * edge_sizes(model, p, x[0], scale)
        edges = model.edges(np.hstack([x, inputs(t).T]), p)
        inside &= (edges > -slack)[:, VectorField(model, p).edges].all(axis=1)
    return len(x) if inside.all() else max(1, int(inside.argmin()))
