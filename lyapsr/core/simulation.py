"""Simulate one trajectory of a `Dynamics`, and say why if it ends early.

`simulate` steps with SciPy, for free motion or for inputs that are a function of time. `simulate_driven`
takes sampled inputs, whose many knots make the compiled integrator the faster one. `InputSchedule` reads the
inputs as a user gives them, and picks one of the two.

Two things need care. Dry friction makes f jump: each sign(s) is fixed at a mode of -1 or 1 until s changes
sign, or at 0 while the state sticks. And the domain of a root has an edge, where its argument is zero.

A `Dynamics` holds the equations x' = f(x, u, p), where p are its coefficients and parameters. A `VectorField`
evaluates f in given modes, and decides which modes follow a switch. `Inputs` holds sampled inputs as
piecewise polynomials of time, and a knot is a time at which one piece gives way to the next.
"""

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
from .data import NO_INPUTS, Input, InputLike, Inputs, as_input_samples, no_input
from .dynamics import NO_PARAMETERS, ClampedFunction, Dynamics, Symbols, VectorField, edge_scales
from .expressions import compiled
from .integrator import TapedDynamics, follow_times
from .tolerances import NUMERICAL_FLOOR

# By default a simulation is so exact, relative to each state, that its error shows in no printed digit.
DEFAULT_TOLERANCE = 1e-10
# SciPy's absolute tolerance is the relative one times this share of a state's scale, so a decay stays exact.
_ABSOLUTE_TOLERANCE_SHARE = 1e-3
# A trajectory has diverged beyond this multiple of its first magnitude, long before a double overflows.
_DIVERGED_RATIO = 1e9
# If the solver fails beyond this multiple, divergence is blamed, and otherwise the domain of the equations.
_FAR_RATIO = 1e3
# SciPy may take this number of steps, so that a hopeless model ends in a report and not in a hang.
_MAX_SCIPY_STEPS = 300_000
# It may take this number more for each sample, since a long record is no sign of a hopeless model.
_EXTRA_STEPS_PER_SAMPLE = 20
# A state has left the domain of a root once it is this far past the edge, which the solver's errors are not.
_EDGE_OVERSHOOT_IN_TOLERANCES = 1e3
# The first state times this ratio is a start next to it, which moves even if the first is an equilibrium.
_NEARBY_START_RATIO = 1.001
# A state is at rest if it has hardly changed in this number of steps, which is far more than a turn takes.
_STEPS_BETWEEN_REST_CHECKS = 1_000

# Inputs with up to this number of knots are cheap for SciPy, and then nothing needs to be compiled.
_MAX_KNOTS_FOR_SCIPY = 20
# After this number of steps for each sample and each knot, the compiled integrator hands over to SciPy.
_MAX_STEPS_PER_INTERVAL = 2_000
# It works in blocks of up to this number of samples, since Ctrl-C is only noticed between them.
_MAX_BLOCK_SAMPLES = 8_192
# A root's argument may fall this share of its scale below zero, well past the width of its softening.
_EDGE_OVERSHOOT_SHARE = 1e-5


class FailureCause(StrEnum):
    """What can end a trajectory early, worded as the rest of a sentence about it."""

    DIVERGES = "diverges"
    UNDEFINED = "leaves the domain of its equations"
    TOO_FAST = "changes too fast to follow"


@dataclass(frozen=True)
class Failure:
    """Why a trajectory ended early. It prints as the end of a sentence."""

    cause: FailureCause
    time: float

    def __str__(self) -> str:
        # The solver cannot tell an undefined rate from an infinite one, so the text names both.
        also = ", or its rate diverges," if self.cause == FailureCause.UNDEFINED else ""
        return f"{self.cause}{also} near t = {self.time:.6g}"


def simulate(
    dynamics: Dynamics,
    x0: Array,
    t: Array,
    p: Array = NO_PARAMETERS,
    u: Input = no_input,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int = _MAX_SCIPY_STEPS,
    longest_step: float = np.inf,
) -> tuple[Array, Failure | None]:
    """Return the states `(times, states)` from x0, and the failure if there is one. After it they are NaN.

    p holds the model's coefficients and parameters, and `tolerance` is relative. With a `longest_step`, no
    pulse of the input that lasts that long is stepped over. A lower `max_steps` gives up sooner.
    """
    x = np.full((len(t), len(x0)), np.nan)
    x[0] = x0
    if len(t) == 1:
        return x, None
    # Counting from the start keeps the digits of times such as those of a Unix clock.
    elapsed = t - t[0]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # Its failure is reported below.
        equations = _CompiledEquations.of(dynamics.equations(p), dynamics.states, dynamics.inputs)
        stepper = _Stepper(equations, x0, elapsed, lambda time: u(t[:1] + time), tolerance, longest_step)
        largest_allowed = _DIVERGED_RATIO * max(1.0, stepper.scale.max())
        samples_done, last_time, last_state = 1, 0.0, x0
        for solver, time in islice(stepper.steps(), max_steps + _EXTRA_STEPS_PER_SAMPLE * len(t)):
            has_stalled = solver.status == "failed" or solver.t == last_time
            is_bounded = np.abs(solver.y).max() < largest_allowed  # NaN is not.
            # A step that a switch has cut short ends at a state that the motion never reaches.
            is_whole_step = time == solver.t
            if has_stalled or not is_bounded or (is_whole_step and stepper.has_left_domain(time, solver.y)):
                is_far = np.abs(last_state).max() > _FAR_RATIO * stepper.scale.max()
                cause = FailureCause.DIVERGES if is_far else FailureCause.UNDEFINED
                return x, Failure(cause, t[0] + last_time)
            last_time, last_state = time, solver.y.copy()
            samples_reached = int(np.searchsorted(elapsed, time, side="right"))
            if samples_reached > samples_done:
                new_samples = slice(samples_done, samples_reached)
                x[new_samples] = equations.rates.within(solver.dense_output()(elapsed[new_samples]).T)
                samples_done = samples_reached
    if samples_done < len(t):
        return x, Failure(FailureCause.TOO_FAST, t[0] + last_time)
    return x, None


@dataclass(frozen=True)
class _CompiledEquations:
    """f, as NumPy functions of one state at a time, which is how SciPy's solvers call it.

    `rates` takes x, u and the modes, and counts a root as zero past its edge. `edges` takes x and u, and
    gives the argument of each root.
    """

    rates: ClampedFunction
    edges: Callable[..., list[Array]] | None
    field: VectorField | None  # only if f holds a sign, whose switches must be watched

    @staticmethod
    @lru_cache
    def of(f: tuple[sympy.Expr, ...], states: Symbols, inputs: Symbols) -> "_CompiledEquations":
        """Compile these right-hand sides, or take them from a cache, since many runs share them."""
        field, modes = None, {}
        if any(rate.has(sympy.sign) for rate in f):
            field = VectorField(Dynamics(states, f, inputs=inputs), NO_PARAMETERS)
            # The smooth form pairs each switching surface s with the symbol that stands for sign(s).
            form = field.dynamics.smooth_form
            for surface, mode in zip(form.surfaces, form.modes, strict=True):
                modes[sympy.sign(surface, evaluate=False)] = mode
        rates = ClampedFunction([rate.xreplace(modes) for rate in f], states, (*inputs, *modes.values()))
        edges = compiled(rates.edges, (*states, *inputs)) if rates.edges else None
        return _CompiledEquations(rates, edges, field if modes else None)


class _Stepper:
    """Takes SciPy's steps, and starts its solver anew at each switch. Times count from the first sample.

    A solver that met a jump of f within a step would shrink its steps without end, so the modes stay fixed
    between switches. `field` is None if f has no jump. It takes arrays with a last axis over points, so the
    single state is passed to it as a column.
    """

    def __init__(
        self,
        equations: _CompiledEquations,
        x0: Array,
        elapsed: Array,
        u: Callable[[float], Array],
        tolerance: float,
        longest_step: float,
    ) -> None:
        self.equations = equations
        self.field = equations.field
        self.x0 = x0
        self.u = u
        self.end = elapsed[-1]
        self.tolerance = tolerance
        self.longest_step = longest_step
        self.is_driven = bool(len(u(0.0)))
        self.modes = np.empty((0, 1))
        if self.field is not None:
            self.modes = self.field.first_modes(x0[:, None], u(0.0), np.abs(x0))
        self.scale = self._first_scale(elapsed[1])

    def _first_scale(self, interval: float) -> Array:
        """Return each state's scale, which its tolerance is relative to. Usually it is the first value."""
        x0 = self.x0
        # A state that starts at zero takes its scale from how far it moves in the first interval. At an
        # equilibrium that is only rounding, so a start next to this one counts too.
        rates = [np.array(self._rate_function()(0.0, x), dtype=float) for x in (x0, _NEARBY_START_RATIO * x0)]
        movement = np.nan_to_num(np.abs(rates)).max(axis=0) * interval
        scale = np.where(x0 != 0, np.abs(x0), movement)
        scale[scale == 0] = scale.max() or 1.0  # One that does not move either borrows the largest scale.
        if self.field is None:
            return scale
        # A speed that sticks is zero only up to rounding, and no tolerance can be relative to that.
        by_mode = self.field.with_modes(x0[:, None], self.u(0.0), self.modes).df_dmode
        friction = np.abs(by_mode).max(axis=(1, 2))
        return np.fmax(scale, self.tolerance * friction * interval)

    def steps(self) -> Iterator[tuple[OdeSolver, float]]:
        """Yield the solver after each step, and the time at which the step ends or a switch cuts it."""
        time, x, largest = 0.0, self.x0, self.scale
        while time < self.end:
            # A mode has ended where its event value has turned negative within a step.
            before = self._event_values(time, x)
            for solver in self._steps_in_one_mode(time, x, largest):
                if self.field is not None and solver.status != "failed":
                    # A speed that began near zero is zero again at each switch, and needs a true scale.
                    largest = np.maximum(largest, np.abs(solver.y))
                    after = self._event_values(solver.t, solver.y)
                    ended = np.flatnonzero(after < np.minimum(before, 0)).tolist()
                    if ended:
                        time, x = self._switch(self.field, solver, ended)
                        yield solver, time
                        break
                    before = after
                yield solver, solver.t
            else:
                return  # The solver has finished or failed, without a switch.

    def has_left_domain(self, time: float, x: Array) -> bool:
        """Return whether the state is past the edge of a root, by more than the solver's error explains."""
        if self.equations.edges is None:
            return False
        # It has left only if no state that is moved by the slack, either way, would be inside.
        slack = _EDGE_OVERSHOOT_IN_TOLERANCES * self.tolerance * np.diag(self.scale)
        neighbours = x[:, None] + np.hstack([slack, -slack])
        return any(np.max(edge) < 0 for edge in self.equations.edges(*neighbours, *self.u(time)))

    def _rate_function(self) -> Callable[[float, Array], Sequence[Array] | Array]:
        """Return f(time, x) in the current modes, as SciPy's solvers call it."""
        function, field, modes, u = self.equations.rates, self.field, self.modes, self.u
        is_sticking = bool((modes == 0).any())
        if field is not None and is_sticking:

            def sliding(time: float, x: Array) -> Array:
                """Return f along the surface. Rounding errors across it would look like a rough motion."""
                values = field(x[:, None], u(time), modes)
                if values.projection is None:
                    return values.f[:, 0]
                return values.projection[:, :, 0] @ values.f[:, 0]

            return sliding
        mode_values = modes[:, 0].tolist()
        if self.is_driven:
            return lambda time, x: function(x, *u(time)[:, 0], *mode_values)
        return lambda time, x: function(x, *mode_values)

    def _event_values(self, time: float, x: Array) -> Array:
        """Return a number for each switch, which is positive for as long as its mode holds."""
        if self.field is None:
            return np.empty(0)
        return self.field.event_values(x[:, None], self.u(time), self.modes)[:, 0]

    def _switch(self, field: VectorField, solver: OdeSolver, ended: list[int]) -> tuple[float, Array]:
        """Find the first of the `ended` modes to end within the last step, and take up the next modes.

        Returns the time of that switch, and the state from which to go on.
        """
        interpolant = solver.dense_output()

        def switch_time(k: int) -> float:
            """Return when event value k reaches zero, or the end of the step if it has no clear root."""

            def event_value(time: float) -> float:
                return float(self._event_values(time, interpolant(time))[k])

            if not event_value(solver.t_old) > 0 > event_value(solver.t):
                return float(solver.t)
            return float(brentq(event_value, solver.t_old, solver.t, xtol=self.tolerance * solver.step_size))

        time, first = min((switch_time(k), k) for k in ended)
        crossing = field.cross(interpolant(time)[:, None], self.u(time), self.modes, np.array([first]))
        self.modes = crossing.modes
        # The state may lie just past the surface, by the distance `surface`. The `saltation` is the change
        # per unit of that distance, had the new f acted from the surface on.
        return time, interpolant(time) + crossing.saltation[:, 0] * crossing.surface

    def _steps_in_one_mode(self, time: float, x: Array, scale: Array) -> Iterator[OdeSolver]:
        """Yield SciPy's solver after each step from this time and state, with the modes as they are.

        LSODA copes with stiffness, but at an equilibrium it can miss that short steps are no longer needed.
        So once the state is at rest, Radau's implicit method takes over.
        """
        rates = self._rate_function()
        settings = {
            "t_bound": self.end,
            "rtol": self.tolerance,
            "atol": _ABSOLUTE_TOLERANCE_SHARE * self.tolerance * scale,
            "max_step": self.longest_step,
        }
        solver = LSODA(rates, time, x, **settings)
        last_checked, steps_taken = x, 0
        while solver.status == "running":
            solver.step()
            yield solver
            steps_taken += 1
            is_check_due = steps_taken % _STEPS_BETWEEN_REST_CHECKS == 0
            if is_check_due and isinstance(solver, LSODA) and solver.status == "running":
                now, before = solver.y / scale, last_checked / scale
                last_checked = solver.y.copy()
                if np.allclose(now, before, rtol=NUMERICAL_FLOOR, atol=NUMERICAL_FLOOR):
                    solver = Radau(rates, solver.t, solver.y, **settings)


def within_domain(dynamics: Dynamics, x: Array) -> Array:
    """Return the states `(..., states)`, with any that rounding left past a root's edge moved onto it.

    A simulation that starts from such a state would otherwise take the root of a negative number.
    """
    return _CompiledEquations.of(dynamics.equations(), dynamics.states, dynamics.inputs).rates.within(x)


def simulate_driven(
    dynamics: Dynamics,
    x0: Array,
    t: Array,
    inputs: Inputs,
    run: int = 0,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    is_long: bool = False,
) -> tuple[Array, Failure | None]:
    """Return the states and the failure as `simulate` does, under the sampled inputs of one run.

    SciPy takes the first interval, which shows the magnitude of each state. It also takes any interval at
    which the compiled integrator stops, since it can tell why a trajectory ends. The compiled integrator is
    used even without inputs if the motion `is_long`, and would take SciPy thousands of steps.
    """
    if not inputs.polynomials and not is_long:
        return simulate(dynamics, x0, t, tolerance=tolerance)
    # `Inputs` puts all runs on one common axis of time, and is evaluated on that.
    common_t = inputs.common_time(t, run)
    x = np.full((len(t), len(x0)), np.nan)
    x[0] = x0
    is_worth_compiling = is_long or inputs.knot_count > _MAX_KNOTS_FOR_SCIPY
    fast_simulator = _CompiledSimulator(dynamics, inputs, tolerance) if is_worth_compiling else None
    samples_done = 1
    while samples_done < len(t):
        # SciPy takes all that is left, or else one interval, after which the compiled integrator goes on.
        span = slice(samples_done - 1, len(t) if fast_simulator is None else samples_done + 1)
        if failure := _simulate_between_knots(dynamics, x[span], common_t[span], inputs, tolerance):
            return x, Failure(failure.cause, failure.time - common_t[0] + t[0])
        samples_done = len(t) if fast_simulator is None else fast_simulator.follow(x, common_t, span.stop)
    return within_domain(dynamics, x), None


def _simulate_between_knots(
    dynamics: Dynamics, x: Array, t: Array, inputs: Inputs, tolerance: float
) -> Failure | None:
    """Fill in x from its first row, starting SciPy anew wherever an input may jump. Returns any failure."""
    state = x[0]
    for begin, end, u in inputs.smooth_intervals(t[0], t[-1]):
        samples = np.arange(*np.searchsorted(t, [begin, end], "right"))
        times = np.unique([begin, *t[samples], end])
        trajectory, failure = simulate(dynamics, state, times, u=u, tolerance=tolerance)
        x[samples] = trajectory[1 : 1 + len(samples)]
        state = trajectory[-1]
        if failure:
            return failure
    return None


class _CompiledSimulator:
    """Follows a trajectory with the compiled integrator, for as long as that succeeds."""

    def __init__(self, dynamics: Dynamics, inputs: Inputs, tolerance: float) -> None:
        self.dynamics = dynamics
        self.inputs = inputs
        self.tolerance = tolerance
        self.taped = TapedDynamics(dynamics, support=(), wrt=(), loaded_states=())  # without sensitivities
        # Each state's magnitude so far, which sets its tolerance.
        self.largest = np.zeros(len(dynamics.states))

    def follow(self, x: Array, t: Array, samples_done: int) -> int:
        """Fill in x after the samples that are done, and return the number that are done after that.

        The blocks start short and double, because each takes its tolerances from the magnitudes so far.
        If the integrator stops early, the rest of x is NaN.
        """
        block_length = 2
        self.largest = np.maximum(self.largest, np.abs(x[samples_done - 2 : samples_done]).max(axis=0))
        while samples_done < len(t):
            block = slice(samples_done - 1, samples_done + block_length)
            reached = self._follow_block(x[block], t[block])
            samples_done += reached - 1
            if reached < len(t[block]):
                break
            block_length = min(2 * block_length, _MAX_BLOCK_SAMPLES)
        x[samples_done:] = np.nan
        return samples_done

    def _follow_block(self, x: Array, t: Array) -> int:
        """Fill in x from its first row. Returns the number of rows that were reached, the first included."""
        dynamics = self.dynamics
        scale = np.where(self.largest > 0, self.largest, self.largest.max() or 1.0)
        edge_scale = edge_scales(dynamics, NO_PARAMETERS, x[0], scale)
        # Count the knots between the block's two ends. A polynomial's `x` are its knots.
        knot_count = sum(np.ptp(np.searchsorted(each.x, t[[0, -1]])) for each in self.inputs.polynomials)
        max_steps = _MAX_STEPS_PER_INTERVAL * int(len(t) + knot_count)
        widths = NUMERICAL_FLOOR * edge_scale  # over which the roots are softened
        integrator = self.taped.integrator(NO_PARAMETERS, widths, scale, self.tolerance, max_steps)
        reached = int(follow_times(integrator, self.inputs.table, np.array(t), x))
        if dynamics.smooth_form.edges:
            # The compiled integrator lets a root go on past its edge, and a trajectory must not.
            edges = dynamics.edges(np.hstack([x[:reached], self.inputs(t[:reached]).T]))
            in_use = VectorField(dynamics, NO_PARAMETERS).edge_indices
            is_inside = (edges > -_EDGE_OVERSHOOT_SHARE * edge_scale)[:, in_use].all(axis=1)
            if not is_inside.all():
                first_outside = int(is_inside.argmin())
                reached = max(1, first_outside)
        self.largest = np.maximum(self.largest, np.abs(x[:reached]).max(axis=0))
        return reached


@dataclass(frozen=True)
class InputSchedule:
    """The times and the inputs of one simulation, whether they came as samples, constants or a function."""

    t: Array
    samples: Array  # (times, inputs), as they were given
    inputs: Inputs = NO_INPUTS  # the samples, joined by the hold and delayed
    function: Input | None = None  # the user's function with the delays, if there is one; it takes one time

    @classmethod
    def from_argument(
        cls, u: InputLike | None, t: Array, symbols: Symbols, labels: Sequence[str], hold: str, delays: Array
    ) -> "InputSchedule":
        """Check a user's `u` against the model's inputs, which are `symbols`, or `labels` in a table.

        `hold` says how samples are joined. Before the first time, a delayed input has its first value.
        """
        names = [symbol.name for symbol in symbols]
        if u is not None and not names:
            raise InputError("These equations have no inputs. Leave out u.")
        if u is None and names:
            raise InputError(f"These equations need their inputs. Pass u=, with {', '.join(names)}.")
        if u is None:
            return cls(t, np.empty((len(t), 0)))
        if not callable(u):
            samples = as_input_samples(u, names, labels, len(t))
            return cls(t, samples, Inputs.from_samples([samples], [t], hold).delayed(delays))

        def checked_value(time: float) -> Array:
            """Return the value of the user's function, checked and in the order of the inputs."""
            return as_input_samples(u(float(time)), names, labels, 1)[0]

        def delayed(times: Array) -> Array:
            """Return each input as it was one dead time before the single time in `times`, as a column."""
            # Inputs with the same dead time share one call of the user's function.
            by_delay = {delay: checked_value(max(times[0] - delay, t[0])) for delay in set(delays.tolist())}
            return np.array([[by_delay[delay][j]] for j, delay in enumerate(delays.tolist())])

        samples = np.array([checked_value(time) for time in t])
        return cls(t, samples, Inputs.from_samples([samples], [t], hold).delayed(delays), delayed)

    def simulate(self, dynamics: Dynamics, x0: Array) -> tuple[Array, Failure | None]:
        """Return the model's states at the schedule's times, and the failure if there is one."""
        if self.function is None or len(self.t) < 2:
            return simulate_driven(dynamics, x0, self.t, self.inputs)
        # No step is longer than the median time between samples, so that no pulse of that length is missed.
        return simulate(dynamics, x0, self.t, u=self.function, longest_step=self.inputs.step)

    @property
    def delayed_samples(self) -> Array:
        """The inputs `(times, inputs)` as the equations see them, which is after their dead times."""
        if self.function is None:
            return self.inputs(self.inputs.common_time(self.t)).T
        return np.hstack([self.function(time) for time in self.t[:, None]]).T

    def observe(self, dynamics: Dynamics, x: Array) -> Array:
        """Return the outputs, given the state at each time.

        They are NaN wherever the state is, even if an output such as min(x, 10) would hide that.
        """
        # `feedthrough_indices` lists the inputs that an output holds directly.
        y = dynamics.observe(np.hstack([x, self.delayed_samples]) if dynamics.feedthrough_indices else x)
        return np.where(np.isfinite(x).all(axis=1, keepdims=True), y, np.nan)
