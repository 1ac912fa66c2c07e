"""One long trajectory of a `Dynamics`, stepped by SciPy, from one switch of its modes to the next."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from itertools import islice

import numpy as np
import sympy
from scipy.integrate import LSODA, OdeSolver, Radau
from scipy.optimize import brentq

from .checks import Array
from .dynamics import NO_PARAMETERS, Dynamics
from .expressions import compiled
from .inputs import Input, no_input
from .pieces import Clamped, Symbols
from .vector_field import VectorField

# A trajectory has diverged above 1e9 times its first state, or if the solver fails above 1e3 times that.
_DIVERGED, _FAR = 1e9, 1e3
# Limits on work, so that a hopeless model ends in a report and not in a hang.
_MAX_STEPS, _MAX_STEPS_PER_SAMPLE = 300_000, 20
# A state has left the domain of a root once it is past the edge by so many times the tolerance.
_PAST_THE_EDGE = 1e3
_NEARBY = 1.001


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


def simulate(
    dynamics: Dynamics,
    x0: Array,
    t: Array,
    p: Array = NO_PARAMETERS,
    u: Input = no_input,
    *,
    tolerance: float = 1e-10,
    max_steps: int = _MAX_STEPS,
    longest_step: float = np.inf,
) -> tuple[Array, Failure | None]:
    """The states `(times, states)`, and what went wrong. After a failure they are NaN.

    With a `longest_step`, no pulse of the input that lasts so long is stepped over.
    """
    x, elapsed = np.full((len(t), len(x0)), np.nan), t - t[0]
    x[0] = x0
    if len(t) == 1:
        return x, None
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # Its failure is reported below.
        equations = _Equations.of(dynamics.equations(p), dynamics.states, dynamics.inputs)
        motion = _Motion(equations, x0, elapsed, lambda time: u(t[:1] + time), tolerance, longest_step)
        done, now, last, limit = 1, 0.0, x0, _DIVERGED * max(1.0, motion.scale.max())
        for solver, time in islice(motion.steps(), max_steps + _MAX_STEPS_PER_SAMPLE * len(t)):
            failed = solver.status == "failed" or solver.t == now or not np.abs(solver.y).max() < limit
            if failed or (time == solver.t and motion.has_left_domain(time, solver.y)):
                far = np.abs(last).max() > _FAR * motion.scale.max()
                return x, Failure(Cause.DIVERGES if far else Cause.UNDEFINED, t[0] + now)
            now, last = time, solver.y.copy()
            if (reached := int(np.searchsorted(elapsed, now, side="right"))) > done:
                x[done:reached] = equations.rates.within(solver.dense_output()(elapsed[done:reached]).T)
                done = reached
    return x, None if done == len(t) else Failure(Cause.TOO_FAST, t[0] + now)


@dataclass(frozen=True)
class _Equations:
    """Compiled for single states. `rates` takes x, u and the modes, and `edges` takes x and u."""

    rates: Clamped
    edges: Callable[..., list[Array]] | None
    field: VectorField | None  # where something switches

    @staticmethod
    @lru_cache(maxsize=32)
    def of(f: tuple[sympy.Expr, ...], states: Symbols, inputs: Symbols) -> "_Equations":
        field, modes = None, {}
        if any(rate.has(sympy.sign) for rate in f):
            field = VectorField(Dynamics(states, f, inputs=inputs), NO_PARAMETERS)
            pieces = field.dynamics.pieces
            modes = {
                sympy.sign(s, evaluate=False): m for s, m in zip(pieces.surfaces, pieces.modes, strict=True)
            }
        rates = Clamped([rate.xreplace(modes) for rate in f], states, (*inputs, *modes.values()))
        edges = compiled(rates.edges, (*states, *inputs)) if rates.edges else None
        return _Equations(rates, edges, field if modes else None)


class _Motion:
    """The integrator's steps, in the time since the start."""

    def __init__(
        self,
        equations: _Equations,
        x0: Array,
        elapsed: Array,
        u: Callable[[float], Array],
        tolerance: float,
        longest_step: float,
    ) -> None:
        self.longest_step = longest_step
        self.equations, self.field, self.x0, self.u = equations, equations.field, x0, u
        self.end, self.tolerance, self.is_driven = elapsed[-1], tolerance, bool(len(u(0.0)))
        self.modes = np.empty((0, 1))
        if self.field is not None:
            self.modes = self.field.first_modes(x0[:, None], u(0.0), np.abs(x0))
        # A state that starts at zero takes its scale from how fast it leaves. At an equilibrium that is only
        # rounding, so a start next to this one counts too.
        rates = [np.array(self._rates()(0.0, x), dtype=float) for x in (x0, _NEARBY * x0)]
        push = np.nan_to_num(np.abs(rates)).max(axis=0) * elapsed[1]
        self.scale = np.where(x0 != 0, np.abs(x0), push)
        self.scale[self.scale == 0] = self.scale.max() or 1.0
        if self.field is not None:
            # A speed that sticks is zero only up to rounding, and no tolerance can be relative to that.
            friction = np.abs(self.field.with_modes(x0[:, None], u(0.0), self.modes).by_mode).max(axis=(1, 2))
            self.scale = np.fmax(self.scale, tolerance * friction * elapsed[1])

    def steps(self) -> Iterator[tuple[OdeSolver, float]]:
        """The solver after each step, and the time up to which that step holds."""
        time, x, largest = 0.0, self.x0, self.scale
        while time < self.end:
            before = self._margins(time, x)
            for solver in self._steps_in_one_mode(time, x, largest):
                if self.field is not None and solver.status != "failed":
                    # A speed that began near zero is zero again at each switch, and needs a true scale.
                    after, largest = self._margins(solver.t, solver.y), np.maximum(largest, np.abs(solver.y))
                    if len(ended := np.flatnonzero(after < np.minimum(before, 0))):
                        time, x = self._switch(self.field, solver, ended.tolist())
                        yield solver, time
                        break
                    before = after
                yield solver, solver.t
            else:
                return

    def has_left_domain(self, time: float, x: Array) -> bool:
        """Whether the state is past an edge, and so are all states near it."""
        if self.equations.edges is None:
            return False
        slack = _PAST_THE_EDGE * self.tolerance * np.diag(self.scale)
        near = self.equations.edges(*(x[:, None] + np.hstack([slack, -slack])), *self.u(time))
        return any(np.max(edge) < 0 for edge in near)

    def _rates(self) -> Callable[[float, Array], Sequence[Array] | Array]:
        function, field, modes, u = self.equations.rates, self.field, self.modes, self.u
        if field is not None and not modes.all():

            def sliding(time: float, x: Array) -> Array:
                """Projected, since rounding across the surface would look like a rough motion."""
                local = field(x[:, None], u(time), modes)
                return (
                    local.f[:, 0] if local.projection is None else local.projection[:, :, 0] @ local.f[:, 0]
                )

            return sliding
        sides = modes[:, 0].tolist()
        if self.is_driven:
            return lambda time, x: function(x, *u(time)[:, 0], *sides)
        return lambda time, x: function(x, *sides)

    def _margins(self, time: float, x: Array) -> Array:
        if self.field is None:
            return np.empty(0)
        return self.field.margins(x[:, None], self.u(time), self.modes)[:, 0]

    def _switch(self, field: VectorField, solver: OdeSolver, ended: list[int]) -> tuple[float, Array]:
        """Take up the next modes, where the first margin ran out within the last step."""
        path = solver.dense_output()

        def root(k: int) -> float:
            def margin(time: float) -> float:
                return float(self._margins(time, path(time))[k])

            if not margin(solver.t_old) > 0 > margin(solver.t):
                return float(solver.t)
            return float(brentq(margin, solver.t_old, solver.t, xtol=self.tolerance * solver.step_size))

        time, hit = min((root(k), k) for k in ended)
        crossing = field.cross(path(time)[:, None], self.u(time), self.modes, np.array([hit]))
        self.modes = crossing.modes
        return time, path(time) + crossing.saltation[:, 0] * crossing.surface

    def _steps_in_one_mode(self, time: float, x: Array, scale: Array) -> Iterator[OdeSolver]:
        rates, checked = self._rates(), x
        settings = {"t_bound": self.end, "rtol": self.tolerance, "atol": 1e-3 * self.tolerance * scale}
        settings["max_step"] = self.longest_step

        def implicit_at_equilibrium(solver: OdeSolver) -> OdeSolver | None:
            """LSODA copes with stiffness, but there it can miss that short steps are no longer needed."""
            nonlocal checked
            earlier, checked = checked, solver.y.copy()
            at_rest = np.allclose(checked / scale, earlier / scale, 1e-7, 1e-7)
            return Radau(rates, solver.t, solver.y, **settings) if at_rest else None

        return steps(LSODA(rates, time, x, **settings), implicit_at_equilibrium, every=1_000)


def within_domain(dynamics: Dynamics, x: Array) -> Array:
    """States `(..., states)` that rounding has left past the edge of a root, moved back to it."""
    return _Equations.of(dynamics.equations(), dynamics.states, dynamics.inputs).rates.within(x)


def steps(
    solver: OdeSolver, implicit: Callable[[OdeSolver], OdeSolver | None], *, every: int
) -> Iterator[OdeSolver]:
    """The solver after each step. After `every` so many, `implicit` may hand the rest to a stiff solver."""
    first, taken = solver, 0
    while solver.status == "running":
        solver.step()
        yield solver
        taken += 1
        if solver is first and solver.status == "running" and taken % every == 0:
            solver = implicit(solver) or solver
