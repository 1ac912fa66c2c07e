"""The `Model` that `feedback` returns: how it prints, and how it runs with a dead time inside.

The controller sets one input of the plant, the actuator, by the control law. The loop's own inputs are the
plant's other ones, led by the set point if that may vary. The report's `Wiring` says how the loop was closed,
in text and numbers that can be saved.

With a dead time τ, the controller reads a measurement s as s(t - τ). The equations write that as s plus a
symbol, the gap, which stands for s(t - τ) - s(t).

A `Model` hands its work to four private members, which the classes here override: `_simulator` runs it,
`_text` prints it, `_delayed_dynamics` are for design tools, and `_saved_fields` go into its file.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NoReturn, TypeVar

import numpy as np
import sympy
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ..core.budget import Budget
from ..core.checks import Array, PerState, positive_number
from ..core.data import InputLike, check_times
from ..core.dynamics import Dynamics
from ..core.exact_numbers import exact, in_decimals
from ..core.expressions import numeric
from ..core.names import make_states
from ..core.parsing import parse
from ..core.simulation import Failure, InputSchedule, simulate
from ..core.symbolic import substitute
from ..errors import InputError
from ..io import storage
from ..model import Model, proved_region, text_of
from ..model.linearisation import Delay, DelayedDynamics
from ..model.summary import Layout, ModelText, PrintedEquations
from ..proof.check.claim_text import in_full
from ..proof.check.region import Region, wide_target
from ..proof.search.dead_time import cover_dead_time
from ..report import DeadTime, Wiring
from ..validation.prediction import Response, Simulator

# A simulation remembers the measurement as a cubic spline, with this number of pieces to a dead time.
_PIECES_PER_DEAD_TIME = 64
# The spline's error falls with the fourth power of its pieces' length, so the integrator need be no more
# exact than this share.
_SPLINE_ERROR_SHARE = 1e-8

ModelType = TypeVar("ModelType", bound=Model)


class Loop(Model):
    """A plant under feedback. Its states are the plant's, and then the controller's."""

    @property
    def wiring(self) -> Wiring:
        """How the loop was closed."""
        assert self.report.wiring is not None
        return self.report.wiring

    @property
    def control_law(self) -> sympy.Expr:
        """The actuator's value within its limits, in terms of the loop's states, its inputs and any gap."""
        dead_time = self.wiring.dead_time
        gaps = [] if dead_time is None else [sympy.Symbol(dead_time.gap)]
        return parse(self.wiring.law, (*self.states, *self.inputs, *gaps), what="The law", exactly=True)

    @property
    def _text(self) -> ModelText:
        return _LoopText(self, is_loaded=self._loaded)


class DelayedLoop(Loop):
    """A loop with a dead time inside, which makes it a delay differential equation.

    A dead time before the plant is the same as one behind its sensor, with the controller's clock set back by
    as much. So it is written as a delay of the measurement, and f holds the gap.
    """

    @property
    def dead_time(self) -> DeadTime:
        """Its `duration` τ, the measurement s as the text `signal`, and the name of the `gap`."""
        assert self.wiring.dead_time is not None
        return self.wiring.dead_time

    @property
    def with_gap_as_input(self) -> Loop:
        """Ordinary differential equations, whose last input is the gap. They are what is proved and saved.

        That input has the range which the region assumes for it, a mean of zero, and no dead time.
        """
        report, gap = self.report, _gap(self)
        gap_range = self.region.uncertain.get(gap.name, (0.0, 0.0)) if self.region else (0.0, 0.0)
        has_all_ranges = len(report.input_ranges) == len(self.inputs)
        report = replace(
            report,
            input_ranges=(*report.input_ranges, gap_range) if has_all_ranges else (),
            input_means=(*report.input_means, 0.0),
            input_labels=(*report.input_labels, gap.name),
            covariance_delays=(*report.covariance_delays, ""),
        )
        inputs, delays = (*self.inputs, gap), (*self.delays, 0.0)
        return _recast(self, Loop, inputs=inputs, delays=delays, hold=self.hold or "step", report=report)

    def to_function(self) -> Callable[..., Array]:
        """Always refused, since the rates of a loop with a dead time depend on its past."""
        _refuse_delay_equation(self)

    def observe(self, x: ArrayLike, *, u: InputLike | None = None, t: ArrayLike | None = None) -> Array:
        """As for any `Model`. No output depends on the dead time."""
        return _without_dead_time(self).observe(x, u=u, t=t)

    @property
    def _simulator(self) -> Simulator:
        return _DelayedLoopSimulator(self)

    @property
    def _text(self) -> ModelText:
        return _DelayedLoopText(self, is_loaded=self._loaded)

    @property
    def _delayed_dynamics(self) -> DelayedDynamics:
        """The equations with the dead times of the inputs, and with the one inside the loop."""
        inside = Delay(symbol=_gap(self), source=_measurement(self), dead_time=self.dead_time.duration)
        dynamics = replace(_with_delayed_measurement(self), inputs=self.inputs)
        return DelayedDynamics(dynamics, [*super()._delayed_dynamics.delays, inside])

    @property
    def _saved_fields(self) -> storage.ModelFields:
        """The gap is saved as one more input, and `as_loop` undoes that on loading.

        A region whose proof does not cover the dead time is left out, since it would hold for that input.
        """
        return replace(self, region=proved_region(self)).with_gap_as_input._saved_fields


def _gap(loop: DelayedLoop) -> sympy.Symbol:
    """The symbol that stands for s(t - τ) - s(t) in f."""
    return sympy.Symbol(loop.dead_time.gap)


def _measurement(loop: DelayedLoop) -> sympy.Expr:
    """The measurement s that the controller reads late, in terms of the states."""
    return parse(loop.dead_time.signal, loop.states, what="The delayed signal", exactly=True)


def _with_delayed_measurement(loop: DelayedLoop) -> Dynamics:
    """The equations with s(t - τ) itself as their last input. The gap's symbol is reused to stand for it."""
    gap = _gap(loop)
    f = tuple(substitute(exact(rate), {gap: gap - _measurement(loop)}) for rate in loop.f)
    return Dynamics(loop.states, f, inputs=(*loop.inputs, gap), outputs=loop.outputs)


def _without_dead_time(loop: DelayedLoop) -> Loop:
    """The same loop with a gap of zero. It serves for all that the dead time does not change."""
    f = tuple(substitute(exact(rate), {_gap(loop): sympy.S.Zero}) for rate in loop.f)
    # `_subject` has the equations that the report is about. Left as it is, it would mark that as outdated.
    return _recast(loop, Loop, f=f, region=proved_region(loop), _subject=())


def _refuse_delay_equation(loop: DelayedLoop) -> NoReturn:
    """Raise the error for a call that needs the rates as a function of the present state alone."""
    raise InputError(
        f"This loop has a dead time of {loop.dead_time.duration:g} inside, so its rates depend on its "
        "past, and this call needs an ordinary differential equation. Use simulate, or to_control for a "
        "Padé approximant."
    )


def _recast(model: Model, new_class: type[ModelType], **changes: Any) -> ModelType:
    """As `dataclasses.replace`, but into another class, which decides how a model runs and prints."""
    return new_class(**{each.name: getattr(model, each.name) for each in fields(model)} | changes)


# Simulating


def response_and_actuator(
    loop: Loop, x0: PerState, t: ArrayLike, u: InputLike | None = None
) -> tuple[Response, Array]:
    """Simulate a loop, and also return the actuator's value at each time, which a step response shows."""
    if isinstance(loop, DelayedLoop):
        return _delayed_response_and_actuator(loop, x0, t, u)
    simulator = Simulator(loop)
    response, schedule = simulator.respond(x0, t, u), simulator.schedule(u, check_times(t, "t"))
    control_law = numeric([loop.control_law], (*loop.states, *loop.inputs))
    return response, control_law(np.hstack([response.x, schedule.delayed_samples]))[:, 0]


class _DelayedLoopSimulator(Simulator):
    """Runs a loop with a dead time inside, and refuses all that needs an ordinary differential equation."""

    model: DelayedLoop

    @property
    def dynamics(self) -> Dynamics:
        """There are none. Each method of `Model` that needs them is thereby refused, with the reason."""
        _refuse_delay_equation(self.model)

    def respond(self, x0: PerState, t: ArrayLike, u: InputLike | None = None) -> Response:
        response, _ = _delayed_response_and_actuator(self.model, x0, t, u)
        return response


def _delayed_response_and_actuator(
    loop: DelayedLoop, x0: PerState, t: ArrayLike, u: InputLike | None
) -> tuple[Response, Array]:
    """Solve the delay equation for the response and the actuator's values.

    The loop without its dead time reads the arguments and gives the outputs, since those are the same.
    """
    undelayed = Simulator(_without_dead_time(loop))
    schedule = undelayed.schedule(u, check_times(t, "t"))
    x, gaps, failure = _method_of_steps(loop, undelayed.whole_state(x0, schedule), schedule)
    doubts = undelayed.extrapolation_warnings(schedule)
    if failure:
        doubts.append(f"The simulation {failure}. Later states are NaN.")
    control_law = numeric([loop.control_law], (*loop.states, *loop.inputs, _gap(loop)))
    actuator = control_law(np.column_stack([x, schedule.delayed_samples, gaps]))[:, 0]
    return Response(x, schedule.observe(undelayed.dynamics, x), tuple(doubts)), actuator


def _method_of_steps(
    loop: DelayedLoop, x0: Array, schedule: InputSchedule
) -> tuple[Array, Array, Failure | None]:
    """Return the states and the gap at each of the schedule's times, and why the simulation failed, if so.

    It advances by one dead time at a time. Throughout that interval, the delayed measurement is known from
    the interval before, and so is a plain input. Before the start, the measurement was constant.
    """
    t, dynamics = schedule.t, _with_delayed_measurement(loop)
    measure = numeric([_measurement(loop)], loop.states)
    x, delayed = np.full((len(t), len(x0)), np.nan), np.full(len(t), np.nan)
    x[0], delayed[0] = x0, measure(x0)[0]
    knot_offsets = np.linspace(0, loop.dead_time.duration, _PIECES_PER_DEAD_TIME + 1)
    knots, delayed_at_knots = t[0] + knot_offsets, np.full(len(knot_offsets), delayed[0])
    state, failure = x0, None
    while knots[0] < t[-1] and failure is None:
        spline = CubicSpline(knots, delayed_at_knots)

        def inputs(time: Array, spline: CubicSpline = spline) -> Array:
            """The loop's own inputs, held after the last time, and then the delayed measurement."""
            return np.vstack([_inputs_at(schedule, np.minimum(time, t[-1])), spline(time)])

        is_in_interval = (knots[0] < t) & (t <= knots[-1])
        times = np.union1d(knots, t[is_in_interval])
        # No pulse of an input may be stepped over.
        longest_step = schedule.inputs.step or np.inf
        trajectory, failure = simulate(
            dynamics, state, times, u=inputs, tolerance=_SPLINE_ERROR_SHARE, longest_step=longest_step
        )
        x[is_in_interval] = trajectory[np.searchsorted(times, t[is_in_interval])]
        delayed[is_in_interval] = spline(t[is_in_interval])
        # What is measured at these knots reaches the controller at the next ones.
        delayed_at_knots = measure(trajectory[np.isin(times, knots)])[:, 0]
        state, knots = trajectory[-1], knots[-1] + knot_offsets
    gaps = delayed - measure(x)[:, 0]
    # The last interval may run past the last time, and what goes wrong there is no concern.
    return x, gaps, failure if np.isnan(x[-1]).any() else None


def _inputs_at(schedule: InputSchedule, time: Array) -> Array:
    """The loop's inputs `(inputs, 1)` at one time, whether the user gave a function or samples."""
    if schedule.function is not None:
        return schedule.function(time)
    return schedule.inputs(schedule.inputs.common_time(time))


# Printing


class _LoopText(ModelText):
    """A model's summary, with the control law and with what the controller is for."""

    model: Loop

    @property
    def equations(self) -> PrintedEquations:
        """For short equations, the control law is printed once, and elsewhere by the actuator's name."""
        equations, law, actuator = super().equations, self.model.control_law, self.model.wiring.input

        def with_law_named(side: sympy.Expr) -> sympy.Expr:
            # A law that is a lone symbol or number would be found in places where it is not meant.
            return in_decimals(exact(side).xreplace({law: sympy.Symbol(actuator)})) if law.args else side

        f = [with_law_named(rate) for rate in equations.f]
        outputs = {name: with_law_named(side) for name, side in equations.outputs.items()}
        return replace(equations, f=f, outputs={**outputs, actuator: in_decimals(law)})

    @property
    def layout(self) -> Layout:
        """The parts of the summary, with what the loop does, and a caution where only a bound is proved."""
        layout, region = super().layout, proved_region(self.model)
        verdict = list(layout.verdict)
        # A wide target is a box that the trajectories approach, in place of a single point.
        if region is not None and wide_target(region) is not None:
            verdict.append("This is a bound. That the loop converges to one point is not proved.")
        # `errors` holds the lines right below the equations.
        return replace(layout, errors=[self._description(), *layout.errors], verdict=verdict)

    def _description(self) -> str:
        """The sentence that says which input the controller sets, and to what end."""
        wiring = self.model.wiring
        opening = f"A closed loop, in which the controller sets {wiring.input}"
        if not (wiring.setpoint and wiring.output):
            return f"{opening}."
        if len(wiring.setpoint) == 1:
            return f"{opening} to hold {wiring.output} at {in_full(wiring.setpoint[0])}."
        # A range of set points is the loop's first input.
        return f"{opening} to make {wiring.output} follow the input {self.model.inputs[0]}."


class _DelayedLoopText(_LoopText):
    model: DelayedLoop

    @property
    def layout(self) -> Layout:
        """The summary of the loop without its dead time, but with the gap in its equations, and explained.

        It has no gains and time constants, since those of the equations would leave out the dead time.
        """
        dead_time, layout = self.model.dead_time, text_of(_without_dead_time(self.model)).layout
        equations, _ = self.equations.with_long_V_apart()
        meaning_of_gap = (
            f"The plant's dead time enters as {dead_time.gap}, which is {dead_time.signal} as it was "
            f"{in_full(dead_time.duration)} earlier, less its present value."
        )
        verdict = list(layout.verdict)
        if proved_region(self.model) is not None:
            # This follows the first sentence, which assumes a range for the gap.
            verdict.insert(
                1, f"Proved: this holds with the dead time, which brings {dead_time.gap} into that range."
            )
        errors = [*layout.errors, meaning_of_gap]
        return replace(
            layout, equations=equations, errors=errors, quantities=[], conditions=[], verdict=verdict
        )


# Loading


def as_loop(model: Model) -> Loop:
    """The loop that a model with `report.wiring` stands for. With a dead time, its last input is the gap.

    A file is read as a plain `Model`. This checks its wiring, which may have been edited, and gives it the
    class that it was saved from.
    """
    report, wiring = model.report, model.report.wiring
    assert wiring is not None
    # These two calls are only made for the errors that they raise on a bad name or expression.
    make_states(filter(None, [wiring.input, wiring.output]), what="signal")
    parse(wiring.law, (*model.states, *model.inputs), what="The control law")
    # A set point is one number, or the two ends of a range, which takes an input.
    max_setpoint_length = 2 if model.inputs else 1
    if len(wiring.limits) != 2 or len(wiring.setpoint) > max_setpoint_length:
        raise InputError("report.wiring must hold two limits, and a set point or the range of an input.")
    if (dead_time := wiring.dead_time) is None:
        return _recast(model, Loop)
    positive_number(dead_time.duration, "The loop's dead time")
    parse(dead_time.signal, model.states, what="The delayed signal")
    if not model.inputs or model.inputs[-1].name != dead_time.gap:
        raise InputError(f"The last input of a saved loop with a dead time must be {dead_time.gap!r}.")
    report = replace(
        report,
        input_ranges=report.input_ranges[:-1],
        input_means=report.input_means[:-1],
        input_labels=report.input_labels[:-1],
        covariance_delays=report.covariance_delays[:-1],
    )
    inputs, delays = model.inputs[:-1], model.delays[:-1]
    hold = model.hold if inputs else None
    return _recast(model, DelayedLoop, inputs=inputs, delays=delays, hold=hold, report=report)


def with_dead_time_covered(region: Region, model: Model, budget: Budget) -> Region:
    """A region that is proved for the model's equations, with any dead time inside its loop proved too.

    A saved region only assumes a range for the gap. After loading, it must be proved again that the dead time
    brings the gap into that range.
    """
    if not isinstance(model, DelayedLoop):
        return region
    return cover_dead_time(region, model.f, model.dead_time, budget)
