"""The `Model` that `feedback` returns: how it prints, and how it runs with a dead time inside.

Most private members here replace those of `Model`: `_printed` and `_layout` are its equations and its summary
for reading, `_fields` is what it saves, `_respond` simulates it, and `_proved_region` is its region if a
proof covers these very equations.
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
from ..model import Model, linearisation, summary
from ..model.summary import Layout
from ..proof.check.claim_text import in_full
from ..proof.check.dead_time import covers_dead_time
from ..proof.check.region import Region, wide_target
from ..proof.search.dead_time import cover_dead_time
from ..report import DeadTime, Wiring
from ..validation.prediction import Response

# A simulation remembers the delayed signal as a cubic spline, with this number of pieces to a dead time.
_PIECES_PER_DEAD_TIME = 64
# That spline is no more exact than this, so neither need the integrator be.
_TOLERANCE = 1e-8

Kind = TypeVar("Kind", bound=Model)


class Loop(Model):
    """A plant under feedback. Its states are the plant's, and then the controller's."""

    @property
    def _wiring(self) -> Wiring:
        """How the loop was closed. The report keeps that as text and numbers, so that it can be saved."""
        assert self.report.wiring is not None
        return self.report.wiring

    @property
    def _law(self) -> sympy.Expr:
        """The plant's input, within its limits."""
        dead_time = self._wiring.dead_time
        gaps = [] if dead_time is None else [sympy.Symbol(dead_time.gap)]
        return parse(self._wiring.law, (*self.states, *self.inputs, *gaps), what="The law", exactly=True)

    def _actuation(self, x0: PerState, t: ArrayLike, u: InputLike | None = None) -> tuple[Response, Array]:
        """A simulation, and at each time the input that acts on the plant."""
        response, schedule = self._respond(x0, t, u), self._schedule(u, check_times(t, "t"))
        points = np.hstack([response.x, schedule.delayed_samples])
        return response, numeric([self._law], (*self.states, *self.inputs))(points)[:, 0]

    @property
    def _printed(self) -> summary.Equations:
        """The law stands on a line of its own, and by its name in the others."""
        equations, law, name = super()._printed, self._law, self._wiring.input

        def with_name(side: sympy.Expr) -> sympy.Expr:
            return in_decimals(exact(side).xreplace({law: sympy.Symbol(name)})) if law.args else side

        outputs = {signal: with_name(side) for signal, side in equations.outputs.items()}
        return replace(
            equations, f=list(map(with_name, equations.f)), outputs={**outputs, name: in_decimals(law)}
        )

    @property
    def _layout(self) -> Layout:
        """A model's summary, with what the loop does, and with a caution where only a bound is proved."""
        layout, region = super()._layout, self._proved_region
        verdict = list(layout.verdict)
        # A wide target is a box that the trajectories approach, in place of a single point.
        if region is not None and wide_target(region) is not None:
            verdict.append("This is a bound. That the loop converges to one point is not proved.")
        return replace(layout, errors=[self._description, *layout.errors], verdict=verdict)

    @property
    def _description(self) -> str:
        """The sentence that says which input the controller sets, and to what end."""
        wiring = self._wiring
        opening = f"A closed loop, in which the controller sets {wiring.input}"
        if not (wiring.setpoint and wiring.output):
            return f"{opening}."
        if len(wiring.setpoint) == 1:
            return f"{opening} to hold {wiring.output} at {in_full(wiring.setpoint[0])}."
        return f"{opening} to make {wiring.output} follow the input {self.inputs[0]}."


class DelayedLoop(Loop):
    """A loop with a dead time inside, which makes it a delay differential equation.

    A dead time before the plant is the same as one behind its sensor, with the controller's clock set back by
    as much. So the controller sees the signal s(t - τ), which f writes as s plus a symbol, the gap.
    """

    @property
    def _dead_time(self) -> DeadTime:
        """The dead time's duration, the signal s that it delays, and the name of the gap."""
        assert self._wiring.dead_time is not None
        return self._wiring.dead_time

    @property
    def _gap(self) -> sympy.Symbol:
        """The symbol that stands for s(t - τ) - s(t) in f."""
        return sympy.Symbol(self._dead_time.gap)

    @property
    def _signal(self) -> sympy.Expr:
        """The signal s that is delayed, in terms of the states."""
        return parse(self._dead_time.signal, self.states, what="The delayed signal", exactly=True)

    @property
    def _with_gap_as_input(self) -> Loop:
        """Ordinary differential equations, whose last input is the gap. They are what is proved and saved."""
        report = self.report
        ends = self.region.uncertain.get(self._gap.name, (0.0, 0.0)) if self.region else (0.0, 0.0)
        report = replace(
            report,
            input_ranges=(*report.input_ranges, ends) if len(report.input_ranges) == len(self.inputs) else (),
            input_means=(*report.input_means, 0.0),
            input_labels=(*report.input_labels, self._gap.name),
            covariance_delays=(*report.covariance_delays, ""),
        )
        inputs, delays = (*self.inputs, self._gap), (*self.delays, 0.0)
        return _recast(self, Loop, inputs=inputs, delays=delays, hold=self.hold or "step", report=report)

    @property
    def _with_delayed_signal(self) -> Dynamics:
        """Here the gap's symbol stands for the delayed signal itself, and is the last input."""
        delayed = {self._gap: self._gap - self._signal}
        f = tuple(substitute(exact(rate), delayed) for rate in self.f)
        return Dynamics(self.states, f, inputs=(*self.inputs, self._gap), outputs=self.outputs)

    @property
    def _without_dead_time(self) -> Loop:
        """The same loop with a gap of zero. It serves for all that the dead time does not change."""
        f = tuple(substitute(exact(rate), {self._gap: sympy.S.Zero}) for rate in self.f)
        return _recast(self, Loop, f=f, region=self._proved_region, _subject=())

    def _refuse(self) -> NoReturn:
        """Raise the error for a call that needs the rates as a function of the present state alone."""
        raise InputError(
            f"This loop has a dead time of {self._dead_time.duration:g} inside, so its rates depend on its "
            "past, and this call needs an ordinary differential equation. Use simulate, or to_control for a "
            "Padé approximant."
        )

    @property
    def _dynamics(self) -> Dynamics:
        """There are none. Each method of `Model` that needs them is thereby refused, with the reason."""
        self._refuse()

    def to_function(self) -> Callable[..., Array]:
        """A loop with a dead time has no such function."""
        self._refuse()

    def observe(self, x: ArrayLike, *, u: InputLike | None = None, t: ArrayLike | None = None) -> Array:
        """As for any `Model`. No output depends on the dead time."""
        return self._without_dead_time.observe(x, u=u, t=t)

    @property
    def _delayed(self) -> list[linearisation.Delayed]:
        """The signals that get a Padé approximant: the delayed inputs, and the one inside the loop."""
        return [*super()._delayed, linearisation.Delayed(self._gap, self._signal, self._dead_time.duration)]

    def _with_pade(self, order: int) -> linearisation.PadeModel:
        return linearisation.PadeModel(
            replace(self._with_delayed_signal, inputs=self.inputs), self._delayed, order
        )

    @property
    def _fields(self) -> storage.ModelFields:
        """What is saved. The gap is written as one more input, and `as_loop` undoes that on loading."""
        return replace(self, region=self._proved_region)._with_gap_as_input._fields

    @property
    def _proved_region(self) -> Region | None:
        """The region, but only if its proof also covers this dead time."""
        return super()._proved_region if covers_dead_time(self.region, self._dead_time) else None

    @property
    def _layout(self) -> Layout:
        """Without gains and time constants, since those of the equations leave out the dead time."""
        dead_time, region = self._dead_time, self._proved_region
        layout, (equations, _) = self._without_dead_time._layout, self._printed.with_long_V_apart()
        meaning = (
            f"The plant's dead time enters as {dead_time.gap}, which is {dead_time.signal} as it was "
            f"{in_full(dead_time.duration)} earlier, less its present value."
        )
        verdict = list(layout.verdict)
        if region is not None:
            verdict.insert(
                1, f"Proved: this holds with the dead time, which brings {dead_time.gap} into that range."
            )
        return replace(
            layout,
            equations=equations,
            errors=[*layout.errors, meaning],
            quantities=[],
            conditions=[],
            verdict=verdict,
        )

    def _respond(self, x0: PerState, t: ArrayLike, u: InputLike | None = None) -> Response:
        return self._actuation(x0, t, u)[0]

    def _actuation(self, x0: PerState, t: ArrayLike, u: InputLike | None = None) -> tuple[Response, Array]:
        ordinary, schedule = self._without_dead_time, self._schedule(u, check_times(t, "t"))
        x, gaps, failure = self._method_of_steps(ordinary._start(x0, schedule), schedule)
        doubts = self._extrapolated_inputs(schedule)
        if failure:
            doubts.append(f"The simulation {failure}. Later states are NaN.")
        law = numeric([self._law], (*self.states, *self.inputs, self._gap))
        applied = law(np.column_stack([x, schedule.delayed_samples, gaps]))[:, 0]
        return Response(x, schedule.observe(ordinary._dynamics, x), tuple(doubts)), applied

    def _method_of_steps(self, x0: Array, schedule: InputSchedule) -> tuple[Array, Array, Failure | None]:
        """The states and the gap at each time, and what went wrong. Before the start the signal was constant.

        Throughout one dead time, the delayed signal is known from the one before, and so is a plain input.
        """
        t, duration = schedule.t, self._dead_time.duration
        dynamics, signal = self._with_delayed_signal, numeric([self._signal], self.states)
        x, delayed = np.full((len(t), len(x0)), np.nan), np.full(len(t), np.nan)
        x[0], delayed[0] = x0, signal(x0)[0]
        knots = t[0] + np.linspace(0, duration, _PIECES_PER_DEAD_TIME + 1)
        state, past, failure = x0, np.full(len(knots), delayed[0]), None
        while knots[0] < t[-1] and failure is None:
            history = CubicSpline(knots, past)

            def inputs(time: Array, history: CubicSpline = history) -> Array:
                return np.vstack([_given_inputs(schedule, np.minimum(time, t[-1])), history(time)])

            rows = np.flatnonzero((knots[0] < t) & (t <= knots[-1]))
            times = np.union1d(knots, t[rows])
            longest_step = schedule.inputs.step or np.inf
            path, failure = simulate(
                dynamics, state, times, u=inputs, tolerance=_TOLERANCE, longest_step=longest_step
            )
            x[rows], delayed[rows] = path[np.searchsorted(times, t[rows])], history(t[rows])
            state, past = path[-1], signal(path[np.isin(times, knots)])[:, 0]
            knots = knots[-1] + np.linspace(0, duration, _PIECES_PER_DEAD_TIME + 1)
        # The last step may run past the last time, and what goes wrong there is no concern.
        return x, delayed - signal(x)[:, 0], failure if np.isnan(x[-1]).any() else None


def _given_inputs(schedule: InputSchedule, time: Array) -> Array:
    """`(inputs, 1)`: the set point and the loads, as they act at one time."""
    if schedule.function is not None:
        return schedule.function(time)
    return schedule.inputs(schedule.inputs.common_time(time))


def _recast(model: Model, kind: type[Kind], **changes: Any) -> Kind:
    """As `dataclasses.replace`, but into another class."""
    return kind(**{each.name: getattr(model, each.name) for each in fields(model)} | changes)


def as_loop(model: Model) -> Loop:
    """The loop that a model with `report.wiring` stands for. With a dead time, its last input is the gap.

    A file is read as a plain `Model`. This checks its wiring, and gives it the class that it was saved from.
    """
    report, wiring = model.report, model.report.wiring
    assert wiring is not None
    make_states(filter(None, [wiring.input, wiring.output]), what="signal")
    parse(wiring.law, (*model.states, *model.inputs), what="The control law")
    if len(wiring.limits) != 2 or len(wiring.setpoint) > min(2, 1 + len(model.inputs)):
        raise InputError("report.wiring must hold two limits, and a set point or the range of an input.")
    if (dead_time := wiring.dead_time) is None:
        return _recast(model, Loop)
    positive_number(dead_time.duration, "The loop's dead time")
    parse(dead_time.signal, model.states, what="The delayed signal")
    if [u.name for u in model.inputs[-1:]] != [dead_time.gap]:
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
    return cover_dead_time(region, model.f, model._dead_time, budget)
