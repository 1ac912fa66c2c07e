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

from ..errors import InputError
from .checks import Array
from .data import InputLike, input_values
from .dynamics import NO_PARAMETERS, ClampedFunction, Dynamics, Symbols
from .expressions import compiled
from .inputs import NO_INPUTS, Input, Inputs, no_input
from .integrator import follow_times
from .taped_dynamics import TapedDynamics
from .vector_field import VectorField, edge_sizes

# A trajectory has diverged above 1e9 times its first state, or if the solver fails above 1e3 times that.
_DIVERGED, _FAR = 1e9, 1e3
# Limits on work, so that a hopeless model ends in a report and not in a hang.
_MAX_STEPS, _MAX_STEPS_PER_SAMPLE = 300_000, 20
# A state has left the domain of a root once it is past the edge by so many times the tolerance.
_PAST_THE_EDGE = 1e3
_NEARBY = 1.001


# An input with at most this many pieces is cheap for SciPy, and then nothing needs to be compiled.
_FEW_PIECES = 20
# The compiled integrator hands a stretch over to SciPy after this many steps for each piece of it.
_STEPS_PER_PIECE = 2_000
# The trajectory is followed in blocks that grow to this many samples. Ctrl-C is noticed between them.
_LONGEST_BLOCK = 8_192
# As shares of how much the edge of a root varies: its softening, and how far past it a state may lie.
_SOFTENING = 1e-6
_EDGE_OVERSHOOT_SHARE = 1e-5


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

    rates: ClampedFunction
    edges: Callable[..., list[Array]] | None
    field: VectorField | None  # where something switches

    @staticmethod
    @lru_cache(maxsize=32)
    def of(f: tuple[sympy.Expr, ...], states: Symbols, inputs: Symbols) -> "_Equations":
        field, modes = None, {}
        if any(rate.has(sympy.sign) for rate in f):
            field = VectorField(Dynamics(states, f, inputs=inputs), NO_PARAMETERS)
            smooth_form = field.dynamics.smooth_form
            modes = {
                sympy.sign(s, evaluate=False): m
                for s, m in zip(smooth_form.surfaces, smooth_form.modes, strict=True)
            }
        rates = ClampedFunction([rate.xreplace(modes) for rate in f], states, (*inputs, *modes.values()))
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
        if model.smooth_form.edges:
            # The compiled integrator lets a root go on past its edge, and a trajectory must not.
            edges = model.edges(np.hstack([x[:reached], self.inputs(t[:reached]).T]))
            is_inside = (edges > -_EDGE_OVERSHOOT_SHARE * sizes)[:, VectorField(model, no_numbers).edges].all(
                axis=1
            )
            reached = reached if is_inside.all() else max(1, int(is_inside.argmin()))
        self.largest = np.maximum(self.largest, np.abs(x[:reached]).max(axis=0))
        return reached


@dataclass(frozen=True)
class InputSchedule:
    """`samples` `(times, inputs)` are as they were given. The other two are delayed."""

    t: Array
    samples: Array
    inputs: Inputs = NO_INPUTS
    function: Input | None = None

    @classmethod
    def from_argument(
        cls, u: InputLike | None, t: Array, symbols: Symbols, labels: Sequence[str], hold: str, delays: Array
    ) -> "InputSchedule":
        """Before the first time, each input has its first value."""
        names = [symbol.name for symbol in symbols]
        if u is not None and not names:
            raise InputError("These equations have no inputs. Leave out u.")
        if u is None and names:
            raise InputError(f"These equations need their inputs. Pass u=, with {', '.join(names)}.")
        if u is None:
            return cls(t, np.empty((len(t), 0)))
        if not callable(u):
            samples = input_values(u, names, labels, len(t))
            return cls(t, samples, Inputs.from_samples([samples], [t], hold).delayed(delays))

        def at(time: float) -> Array:
            return input_values(u(float(time)), names, labels, 1)[0]

        def delayed(times: Array) -> Array:
            values = {d: at(max(times[0] - d, t[0])) for d in set(delays.tolist())}
            return np.array([[values[d][j]] for j, d in enumerate(delays.tolist())])

        samples = np.array([at(time) for time in t])
        return cls(t, samples, Inputs.from_samples([samples], [t], hold).delayed(delays), delayed)

    def simulate(self, model: Dynamics, x0: Array) -> tuple[Array, Failure | None]:
        if self.function is None or len(self.t) < 2:
            return simulate_driven(model, x0, self.t, self.inputs)
        return simulate(model, x0, self.t, u=self.function, longest_step=self.inputs.step)

    @property
    def delayed_samples(self) -> Array:
        """`(times, inputs)`: the inputs as the equations see them, which is held and delayed."""
        if self.function is None:
            return self.inputs(self.inputs.axis(self.t)).T
        return np.hstack([self.function(time) for time in self.t[:, None]]).T

    def observe(self, model: Dynamics, x: Array) -> Array:
        """The outputs for a state at each time. They are NaN where that is, which min(x, 10) could hide."""
        y = model.observe(np.hstack([x, self.delayed_samples]) if model.fed_through else x)
        return np.where(np.isfinite(x).all(axis=1, keepdims=True), y, np.nan)
