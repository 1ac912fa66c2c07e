"""One long trajectory under sampled inputs."""

import numpy as np

from .checks import Array
from .dynamics import Dynamics
from .inputs import Inputs, InputTable
from .integrator import Integrator, advance
from .jit import kernel
from .simulation import Failure, simulate, within_domain
from .taped_dynamics import TapedDynamics
from .vector_field import VectorField, edge_sizes

# An input with at most this many pieces is cheap for SciPy, and then nothing needs to be compiled.
_FEW_PIECES = 20
# The compiled integrator hands a stretch over to SciPy after this many steps for each piece of it.
_STEPS_PER_PIECE = 2_000
# The trajectory is followed in blocks that grow to this many samples. Ctrl-C is noticed between them.
_LONGEST_BLOCK = 8_192
# As shares of how much the edge of a root varies: its softening, and how far past it a state may lie.
_SOFTENING = 1e-6
_PAST_THE_EDGE = 1e-5


def simulate_driven(
    model: Dynamics,
    x0: Array,
    t: Array,
    inputs: Inputs,
    run: int = 0,
    *,
    tolerance: float = 1e-10,
    is_long: bool = False,
) -> tuple[Array, Failure | None]:
    """The states `(times, states)` under one run's inputs, and what went wrong, as `simulate` gives them.

    SciPy takes the first interval, which shows the size of each state. It also takes any interval at which
    the compiled integrator stops, since it can tell why a trajectory ends. The compiled one is also
    used without inputs where the motion `is_long`, and would take SciPy thousands of steps.
    """
    if not inputs.pieces and not is_long:
        return simulate(model, x0, t, tolerance=tolerance)
    axis = inputs.axis(t, run)
    x = np.full((len(t), len(x0)), np.nan)
    x[0] = x0
    compiled = _CompiledSimulator(model, inputs, tolerance) if is_long or inputs.size > _FEW_PIECES else None
    done = 1
    while done < len(t):
        rows = slice(done - 1, len(t) if compiled is None else done + 1)
        if failure := _piece_by_piece(model, x[rows], axis[rows], inputs, tolerance):
            return x, Failure(failure.cause, failure.time - axis[0] + t[0])
        done = len(t) if compiled is None else compiled.follow(x, axis, rows.stop)
    return within_domain(model, x), None


def _piece_by_piece(model: Dynamics, x: Array, t: Array, inputs: Inputs, tolerance: float) -> Failure | None:
    """Fill in x from its first row, starting SciPy's integrator anew at each knot of the inputs."""
    state = x[0]
    for begin, end, u in inputs.stretches(t[0], t[-1]):
        rows = np.arange(*np.searchsorted(t, [begin, end], "right"))
        times = np.unique([begin, *t[rows], end])
        path, failure = simulate(model, state, times, u=u, tolerance=tolerance)
        state, x[rows] = path[-1], path[1 : 1 + len(rows)]
        if failure:
            return failure
    return None


class _CompiledSimulator:
    def __init__(self, model: Dynamics, inputs: Inputs, tolerance: float) -> None:
        self.model, self.inputs, self.tolerance = model, inputs, tolerance
        self.taped = TapedDynamics(model, (), (), ())
        self.largest = np.zeros(len(model.states))

    def follow(self, x: Array, t: Array, done: int) -> int:
        """Fill in x after its first `done` rows, for as long as that succeeds. Returns the rows now done."""
        block = 2
        self.largest = np.maximum(self.largest, np.abs(x[done - 2 : done]).max(axis=0))
        while done < len(t):
            rows = slice(done - 1, done + block)
            reached = self._block(x[rows], t[rows])
            done += reached - 1
            if reached < len(t[rows]):
                break
            block = min(2 * block, _LONGEST_BLOCK)
        x[done:] = np.nan
        return done

    def _block(self, x: Array, t: Array) -> int:
        """The number of rows that were reached, the first included."""
        model, no_numbers = self.model, np.empty(0)
        scale = np.where(self.largest > 0, self.largest, self.largest.max() or 1.0)
        sizes = edge_sizes(model, no_numbers, x[0], scale)
        pieces = len(t) + sum(np.ptp(np.searchsorted(each.x, t[[0, -1]])) for each in self.inputs.pieces)
        steps = _STEPS_PER_PIECE * int(pieces)
        work = self.taped.integrator(no_numbers, _SOFTENING * sizes, scale, self.tolerance, steps)
        reached = int(follow_times(work, self.inputs.table, np.array(t), x))
        if model.pieces.edges:
            # The compiled integrator lets a root go on past its edge, and a trajectory must not.
            edges = model.edges(np.hstack([x[:reached], self.inputs(t[:reached]).T]))
            is_inside = (edges > -_PAST_THE_EDGE * sizes)[:, VectorField(model, no_numbers).edges].all(axis=1)
            reached = reached if is_inside.all() else max(1, int(is_inside.argmin()))
        self.largest = np.maximum(self.largest, np.abs(x[:reached]).max(axis=0))
        return reached


@kernel
def follow_times(work: Integrator, inputs: InputTable, t: Array, x: Array) -> int:
    """Fill in x from its first row. Returns the number of rows that were reached, the first included."""
    for i in range(x.shape[1]):
        work.z[i, 0] = x[0, i]
    for k in range(1, len(t)):
        if not advance(work, inputs, t[k - 1], t[k]):
            return k
        for i in range(x.shape[1]):
            x[k, i] = work.z[i, 0]
    return len(t)
