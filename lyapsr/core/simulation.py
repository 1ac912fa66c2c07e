"""One trajectory of a vector field, with a report instead of a hang when it diverges."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .checks import Array
from .expressions import compiled
from .symbolic import States

ESCAPES = "diverges"
_ESCAPE_FACTOR = 1e9
_MAX_STEPS = 300_000
_MAX_STEPS_PER_SAMPLE = 20
_STEPS_PER_CHECK = 1_000


@dataclass(frozen=True)
class Failure:
    """Why a trajectory ended early. It prints as the end of a sentence."""

    cause: str
    time: float

    def __str__(self) -> str:
        return f"{self.cause} near t = {self.time:.6g}"


def ode_function(f: Sequence[sympy.Expr], states: States) -> Callable[[float, Any], Array]:
    """`fun(t, x)`, as `scipy.integrate.solve_ivp` takes it."""
    function = compiled(f, states)
    return lambda t, x: np.array(np.broadcast_arrays(*function(*np.asarray(x, dtype=float))), dtype=float)


def integrate(
    f: Sequence[sympy.Expr],
    states: States,
    x0: Array,
    t: Array,
    *,
    tolerance: float = 1e-10,
    steps: int = _MAX_STEPS,
) -> tuple[Array, Failure | None]:
    """The states at the times `t`, and what went wrong. After a failure they are NaN."""
    from scipy.integrate import LSODA, Radau

    function = compiled(f, states)
    x = np.full((len(t), len(x0)), np.nan)
    x[0] = x0
    if len(t) == 1:
        return x, None
    elapsed = t - t[0]
    with np.errstate(all="ignore"):
        # A state that starts at zero takes its scale from how fast it leaves.
        push = np.nan_to_num(np.abs(np.array(function(*x0), dtype=float))) * elapsed[1]
        scale = np.where(x0 != 0, np.abs(x0), push)
        scale[scale == 0] = scale.max() or 1.0
        escape = _ESCAPE_FACTOR * max(1.0, scale.max())
        settings = {"t_bound": elapsed[-1], "rtol": tolerance, "atol": 1e-3 * tolerance * scale}
        stepper = LSODA(lambda _, y: function(*y), 0.0, x0, **settings)
        done, earlier = 1, x0
        for step in range(1, steps + _MAX_STEPS_PER_SAMPLE * len(t)):
            if step % _STEPS_PER_CHECK == 0:
                # At rest, LSODA can miss that its short explicit steps are no longer needed.
                if isinstance(stepper, LSODA) and np.allclose(stepper.y / scale, earlier / scale, 1e-7, 1e-7):
                    stepper = Radau(lambda _, y: function(*y), stepper.t, stepper.y, **settings)
                earlier = stepper.y.copy()
            before, far = stepper.t, np.abs(stepper.y).max() > 1e3 * scale.max()
            stepper.step()
            if stepper.status == "failed" or stepper.t == before or not np.abs(stepper.y).max() < escape:
                cause = ESCAPES if far else "leaves the domain of its equations, or its rate diverges,"
                return x, Failure(cause, t[0] + before)
            reached = int(np.searchsorted(elapsed, stepper.t, side="right"))
            if reached > done:
                x[done:reached] = stepper.dense_output()(elapsed[done:reached]).T
                done = reached
            if stepper.status == "finished":
                return x, None
    return x, Failure("changes too fast to follow", t[0] + stepper.t)
