"""The one simulator. SciPy steps a `Dynamics`: one long trajectory, or many short ones with sensitivities."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, LSODA, RK45, OdeSolver, Radau

from .checks import Array, Indices
from .dynamics import NO_PARAMETERS, Dynamics
from .expressions import compiled

Input = Callable[[Array], Array]
"""From times `(points,)` to the inputs `(inputs, points)`."""

# A trajectory has diverged above 1e9 times its first state, or if the solver fails above 1e3 times that.
_DIVERGED, _FAR = 1e9, 1e3
# Limits on work, so that a hopeless model ends in a report and not in a hang.
_MAX_STEPS, _MAX_STEPS_PER_SAMPLE = 300_000, 20
_MAX_STEPS_PER_INTERVAL = 250
# In units of the states' scales. No model that is near the data moves so far between two samples.
_MAX_MOVE_PER_INTERVAL = 10.0
# Gauss-Newton needs the states accurately, and their derivatives only roughly.
_SENSITIVITY_TOLERANCE = 1e-4


class Cause(StrEnum):
    DIVERGES = "diverges"
    UNDEFINED = "leaves the domain of its equations"
    TOO_FAST = "changes too fast to follow"


@dataclass(frozen=True)
class Failure:
    """Why a trajectory ended early. It prints as the end of a sentence."""

    cause: Cause
    time: float

    def __str__(self) -> str:
        also = ", or its rate diverges," if self.cause == Cause.UNDEFINED else ""
        return f"{self.cause}{also} near t = {self.time:.6g}"


class Diverged(Exception):
    """The model cannot be followed across some interval."""


def _no_input(t: Array) -> Array:
    return np.empty((0, len(t)))


def simulate(
    dynamics: Dynamics,
    x0: Array,
    t: Array,
    p: Array = NO_PARAMETERS,
    u: Input = _no_input,
    *,
    tolerance: float = 1e-10,
    max_steps: int = _MAX_STEPS,
) -> tuple[Array, Failure | None]:
    """The states `(times, states)`, and what went wrong. After a failure they are NaN."""
    function = compiled(dynamics.equations(p), (*dynamics.states, *dynamics.inputs))
    x, elapsed = np.full((len(t), len(x0)), np.nan), t - t[0]
    x[0] = x0
    if len(t) == 1:
        return x, None

    def rates(time: float, state: Array) -> list[Array]:
        return function(*state, *u(t[:1] + time)[:, 0]) if dynamics.inputs else function(*state)

    with np.errstate(all="ignore"):
        # A state that starts at zero takes its scale from how fast it leaves.
        push = np.nan_to_num(np.abs(np.array(rates(0.0, x0), dtype=float))) * elapsed[1]
        scale = np.where(x0 != 0, np.abs(x0), push)
        scale[scale == 0] = scale.max() or 1.0
        checked = last = x0

        def at_equilibrium(solver: OdeSolver) -> bool:
            """LSODA copes with stiffness, but there it can miss that short steps are no longer needed."""
            nonlocal checked
            earlier, checked = checked, solver.y.copy()
            return np.allclose(checked / scale, earlier / scale, 1e-7, 1e-7)

        settings = {"t_bound": elapsed[-1], "rtol": tolerance, "atol": 1e-3 * tolerance * scale}
        steps = _steps(
            LSODA(rates, 0.0, x0, **settings),
            max_steps + _MAX_STEPS_PER_SAMPLE * len(t),
            lambda solver: Radau(rates, solver.t, solver.y, **settings) if at_equilibrium(solver) else None,
            every=1_000,
        )
        done, now, limit = 1, 0.0, _DIVERGED * max(1.0, scale.max())
        for solver in steps:
            if solver.status == "failed" or solver.t == now or not np.abs(solver.y).max() < limit:
                far = np.abs(last).max() > _FAR * scale.max()
                return x, Failure(Cause.DIVERGES if far else Cause.UNDEFINED, t[0] + now)
            now, last = solver.t, solver.y.copy()
            if (reached := int(np.searchsorted(elapsed, now, side="right"))) > done:
                x[done:reached], done = solver.dense_output()(elapsed[done:reached]).T, reached
    return x, None if done == len(t) else Failure(Cause.TOO_FAST, t[0] + now)


def shoot(
    dynamics: Dynamics,
    starts: Array,
    times: tuple[Array, Array],
    p: Array,
    wrt: Indices,
    u: Input = _no_input,
    *,
    scale: Array,
    p_scale: Array,
    tolerance: float,
) -> Array:
    """Integrate many intervals at once, each from its own start, with the forward sensitivity equations.

    With z = x / scale, the result `(intervals, states, 1 + states + wrt)` holds z at each interval's end,
    its derivatives by z at the start, and those by p[wrt]. `p_scale` is the usual size of each of those.
    """
    (count, size), spans = starts.shape, times[1] - times[0]
    linearise, z0 = dynamics.linearisation(p, wrt), (starts / scale).T
    # Each interval runs from s = 0 to 1. The intervals are the last axis, so that NumPy's loops are long.
    first = np.zeros((size, 1 + size + len(wrt), count))
    first[:, 0] = z0
    first[np.arange(size), 1 + np.arange(size)] = 1.0
    rescale = (scale / scale[:, None])[:, :, None]

    def rates(s: float, flat: Array) -> Array:
        """z' = f and S' = (∂f/∂x) S + ∂f/∂p, all scaled."""
        state = flat.reshape(first.shape)
        local = linearise(state[:, 0] * scale[:, None], u(times[0] + s * spans))
        change = np.einsum("ijb,jcb->icb", local.by_x * rescale, state)
        change[:, 0] = local.f / scale[:, None]
        change[local.rows, 1 + size + local.columns] += local.by_p / scale[local.rows, None]
        change *= spans
        return change.ravel()

    def jacobians(s: float, flat: Array) -> Array:
        x = flat.reshape(first.shape)[:, 0] * scale[:, None]
        return linearise(x, u(times[0] + s * spans)).by_x * rescale * spans

    def newton_matrix(s: float, flat: Array) -> sparse.csc_array:
        """∂f/∂x for every column alike, as in the simultaneous corrector of Maly and Petzold."""
        blocks = np.tile(jacobians(s, flat), first.shape[1])
        return sparse.block_array([[sparse.diags_array(d) for d in row] for row in blocks], format="csc")

    def implicit_if_stiff(solver: OdeSolver) -> OdeSolver | None:
        """Stiff: the steps would run out, and it is a fast decay that keeps them short."""
        if 1 - solver.t < _MAX_STEPS_PER_INTERVAL * solver.step_size:
            return None
        decay = -np.linalg.eigvals(np.nan_to_num(jacobians(solver.t, solver.y).T)).real.min()
        stiff = decay * solver.step_size > 1
        return Radau(rates, solver.t, solver.y, jac=newton_matrix, **settings) if stiff else None

    # The integrator's error norm is a mean over all components, which dilutes the states' share.
    rough = _SENSITIVITY_TOLERANCE * np.append(np.ones(size), 1 / p_scale)
    atol = np.broadcast_to(np.append(tolerance / np.sqrt(first.shape[1]), rough)[:, None], first.shape)
    settings = {"t_bound": 1.0, "rtol": 1e-13, "atol": atol.ravel()}
    with np.errstate(all="ignore"):
        # An explicit method crosses most intervals in one step.
        explicit = (RK45 if tolerance > 1e-8 else DOP853)(
            rates, 0.0, first.ravel(), first_step=1.0, **settings
        )
        limit = _MAX_STEPS_PER_INTERVAL if np.isfinite(explicit.f).all() else 0
        for solver in _steps(explicit, limit, implicit_if_stiff, every=50):
            state = solver.y.reshape(first.shape)
            if solver.status == "finished":
                return state.transpose(2, 0, 1)
            if not np.abs(state[:, 0] - z0).max() < _MAX_MOVE_PER_INTERVAL:
                break
    raise Diverged


def _steps(
    solver: OdeSolver, limit: int, implicit: Callable[[OdeSolver], OdeSolver | None], *, every: int
) -> Iterator[OdeSolver]:
    """The solver after each step. After `every` so many, `implicit` may hand the rest to a stiff solver."""
    first = solver
    for step in range(1, limit + 1):
        solver.step()
        yield solver
        if solver.status != "running":
            return
        if solver is first and step % every == 0:
            solver = implicit(solver) or solver
