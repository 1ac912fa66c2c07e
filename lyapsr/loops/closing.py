"""`feedback`: it closes a loop around a plant, finds where the loop rests, and proves a region.

A `Connection` holds the checked arguments, and its `close` writes the loop's equations. Its `actuator` is the
plant's input that the controller sets, and its `loads` are the other inputs. The measurement is what the
controller reads, and the `gap` is a symbol for what a dead time adds to that.

A loop has no data of its own. So its step responses are simulated, and the region is to hold those. They come
from as far out as the plant's `fitted_extent`, which is each state's `(low, high)` in the plant's data.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from ..core.budget import Callback
from ..core.checks import Array, PerState, as_box, non_negative_number
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.exact_numbers import decimal, in_decimals, rounded
from ..core.expressions import numeric, point_text, to_text
from ..core.parsing import parse
from ..core.simulation import simulate
from ..core.tolerances import DIFFERENCE_INCREMENT, NUMERICAL_FLOOR
from ..errors import InputError, LyapSRWarning, NotProvedError
from ..model import Model, fitted_extent, proved_region, simulator_of
from ..model.claims import sentence_for
from ..model.linearisation import EquilibriumFinder
from ..model.model import delayed_dynamics_of, without_region
from ..proof.attraction import REGION_TIME_LIMIT_IN_SECONDS, region_of_attraction
from ..proof.check.claim_text import read_uncertain_ranges
from ..proof.check.region import Region, proved_equations, wide_target
from ..report import Covariance, DeadTime, Report, Wiring
from ..systems import System, system_dynamics
from .controller import ClosedEquations, Connection
from .loop import DelayedLoop, Loop

# A dead time's effect on the loop's poles is judged with a Padé approximant of this order. It is right far
# beyond any crossover, and its coefficients are still well conditioned.
_STABILITY_PADE_ORDER = 6

InputRanges = dict[str, tuple[float, float]]
CloseLoop = Callable[[Sequence[sympy.Expr], Sequence[sympy.Expr]], ClosedEquations]
"""From a plant's f and outputs to the loop's equations."""


def feedback(
    model: Model | System,
    controller: Any,
    *,
    setpoint: float | tuple[float, float] | None = None,
    limits: tuple[float | None, float | None] | None = None,
    input: str | None = None,
    output: str | None = None,
    delay: float | None = None,
    uncertain: Mapping[str, tuple[float, float]] | None = None,
    confidence: float | None = None,
    box: PerState | None = None,
    prove: bool = True,
    time_limit: float | None = REGION_TIME_LIMIT_IN_SECONDS,
    progress: Callback | None = None,
) -> Model:
    """Close a loop around a plant, and prove the region from which it settles or stays bounded.

    Parameters
    ----------
    model : Model or System
        A plant with inputs. A `System`'s parameters keep their values.
    controller : linear system, float, str or sympy.Expr
        A continuous, proper system with one input and one output, from SciPy or python-control, or a gain. It
        maps setpoint − output to the plant's input. Or an expression in the plant's states, which is that
        input itself, and which may use the name `setpoint`.
    setpoint : float or (low, high)
        The value at which to hold the output. A range makes it the loop's first input, with that range.
    limits : (low, high), optional
        The actuator's range, with None for an open end. A controller that integrates gets anti-windup.
    input, output : str, optional
        The pair to connect, where the plant has several. The other inputs stay inputs of the loop.
    delay : float, optional
        The dead time of the connected input, in place of the model's own. A `System` has none otherwise.
    uncertain : dict, optional
        A `(low, high)` for each of the other inputs, by name. By default their ranges in the data.
    confidence : float, optional
        A probability such as 0.95. The proof then covers every plant in the fit's confidence ellipsoid.
    box : array_like or dict, optional
        One `(low, high)` per state of the loop, in which a large region is sought. By default the region is
        to hold the steps to the set point from both ends of the data, or from a `System`'s start.
    prove : bool, default True
        With False, the loop has no region.
    time_limit : float or None, default 60
        Seconds for the proof.
    progress : callable, optional
        Called with a `Progress` now and then. It stops the proof by returning True.

    Returns
    -------
    Model
        Its states are the plant's and then the controller's, and its outputs are the plant's. It keeps the
        plant's covariance and dead time. If nothing is proved, `region` is None and a warning says why.

    Examples
    --------
    >>> import lyapsr
    >>> from lyapsr.systems import System
    >>> lag = System(["2*u - x"], ["x"], inputs=["u"], start=[0])
    >>> loop = lyapsr.feedback(lag, ([1, 2], [1, 0]), setpoint=1, limits=(0, 1))
    >>> loop.names, loop.region.equilibrium, loop.region.contains([0, 0])
    (('x', 'z'), (1.0, 0.5), True)
    """
    connection = Connection.from_arguments(_as_plant(model), controller, setpoint, limits, input, output)
    if delay is not None:
        connection = connection.with_dead_time(non_negative_number(delay, "delay"))
    connection.check_feedthrough()
    ranges = _loop_input_ranges(connection, uncertain)
    point = _OperatingPoint(
        connection, _usual_inputs(connection, ranges), _equilibrium_guesses(connection, box)
    )
    loop = _unproved_loop(connection, point, ranges)
    for doubt in loop.report.warnings:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    if not prove:
        return without_region(loop, "Nothing is proved: it was closed with prove=False.")
    try:
        _check_provable(loop, ranges, has_box=box is not None)
        used = {name: ends for name, ends in ranges.items() if _depends_on(loop, sympy.Symbol(name))}
        region = region_of_attraction(
            loop, box=box, uncertain=used, confidence=confidence, time_limit=time_limit, progress=progress
        )
    except NotProvedError as error:
        reason = f"Nothing is proved: {error}"
        warnings.warn(reason, LyapSRWarning, stacklevel=2)
        return without_region(loop, reason)
    return _with_new_region(loop, region)


def _as_plant(model: object) -> Model:
    """The plant as a `Model`, even if it came as a `System`. One that no loop can be closed on is refused."""
    if isinstance(model, System):
        dynamics, starts = system_dynamics(model), () if model.start is None else (model.start,)
        model = Model(
            model.states,
            dynamics.f,
            V=None,
            equilibrium=None,
            region=None,
            report=Report(method="written", status="finished", starts=starts),
            outputs=dynamics.outputs,
            inputs=model.inputs,
        )
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model or a System, and not a {type(model).__name__}.")
    if not model.inputs:
        raise InputError("The model has no input for a controller to set. Fit it with u=.")
    if isinstance(model, DelayedLoop):
        raise InputError(
            "The model is a loop with a dead time inside, and no loop can be closed around that."
        )
    return model


def _loop_input_ranges(connection: Connection, uncertain: object) -> InputRanges:
    """The range of each of the loop's inputs for the proof: as the user gave it, or else as in the data."""
    plant, load_names = connection.plant, [u.name for u in connection.loads]
    given = read_uncertain_ranges({} if uncertain is None else uncertain, connection.states)
    if others := [name for name in given if name not in load_names]:
        raise InputError(
            f"uncertain names {others[0]}, which is none of the plant's other inputs. The actuator's range "
            "is limits=, and that of the set point is setpoint=."
        )
    ranges: InputRanges = {}
    if connection.has_setpoint_range:
        low, high = connection.setpoint
        ranges[connection.setpoint_symbol.name] = (low, high)
    for u, (low, high) in zip(plant.inputs, plant.report.input_ranges, strict=False):
        if u in connection.loads:
            ranges[u.name] = (low, high)
    return ranges | given


def _usual_inputs(connection: Connection, ranges: InputRanges) -> Array:
    """The constant inputs under which the loop's equilibrium is sought.

    They are the middle set point, and then each load's mean in the data, or else the middle of its range.
    """
    plant, values = connection.plant, [float(np.mean(connection.setpoint or 0.0))]
    means = dict(zip(plant.inputs, plant.report.input_means, strict=False))
    for load in connection.loads:
        low, high = ranges.get(load.name, (0.0, 0.0))
        is_mean_allowed = load in means and low <= means[load] <= high
        values.append(means[load] if is_mean_allowed else (low + high) / 2)
    return np.array(values)


def _equilibrium_guesses(connection: Connection, box: PerState | None) -> list[Array]:
    """States from which to seek the loop's equilibrium, the likeliest first.

    They are the centre of the user's box, the plant's equilibrium and the centre of its data. Where only the
    plant's states are known, the controller's are zero.
    """
    plant, guesses = connection.plant, []
    if box is not None:
        guesses.append(np.mean(as_box(box, connection.states), axis=1))
    if plant.equilibrium is not None:
        guesses.append(np.array(plant.equilibrium))
    if (extent := fitted_extent(plant)) is not None:
        guesses.append(extent.mean(axis=1))
    if not guesses:  # A `System` has no data. Ones serve where its equations are singular at zero.
        origin = np.zeros(len(plant.states))
        guesses = [origin, *map(np.array, plant.report.starts), np.ones_like(origin)]
    return [np.pad(guess, (0, len(connection.states) - len(guess))) for guess in guesses]


# The loop as a model


def _unproved_loop(connection: Connection, point: "_OperatingPoint", ranges: InputRanges) -> Loop:
    """The loop as a `Model` without a region. Its report has the step responses in place of fitted data."""
    plant, has_range = connection.plant, connection.has_setpoint_range
    usual_setpoint, *usual_loads = point.inputs.tolist()
    close: CloseLoop = partial(
        connection.close,
        setpoint=connection.setpoint_symbol if has_range else decimal(usual_setpoint),
        gap=connection.gap if connection.dead_time else sympy.S.Zero,
        tracking_pole=point.tracking_pole,
    )
    closed, step_responses = close(plant.f, plant.outputs), point.step_responses()

    # Each input of the loop takes its dead time from one of the plant. The set point has the actuator's.
    inputs = (connection.setpoint_symbol, *connection.loads) if has_range else connection.loads
    plant_inputs = (connection.actuator, *connection.loads) if has_range else connection.loads
    delays = dict(zip(plant.inputs, plant.delays, strict=False))
    delay_names = dict(zip(plant.inputs, plant.report.covariance_delays, strict=False))
    labels = dict(zip(plant.inputs, plant.report.input_labels, strict=False))
    hold = plant.hold if connection.loads and plant.hold else "step"

    report = Report(
        method="feedback",
        status="closed",
        warnings=tuple(_actuator_warnings(connection, point)),
        starts=tuple(tuple(x[0].tolist()) for x in step_responses),
        extent=_extent_of(step_responses, point.equilibrium),
        input_ranges=tuple(ranges[u.name] for u in inputs) if len(ranges) == len(inputs) else (),
        input_means=(usual_setpoint, *usual_loads) if has_range else tuple(usual_loads),
        input_labels=tuple(labels.get(u, u.name) for u in inputs),
        covariance_delays=tuple(delay_names.get(u, "") for u in plant_inputs),
        time_unit=plant.report.time_unit,
        wiring=_wiring(connection, closed),
    )
    loop_class = DelayedLoop if connection.dead_time else Loop
    return loop_class(
        states=connection.states,
        f=tuple(map(in_decimals, closed.f)),
        V=None,
        equilibrium=None if point.equilibrium is None else tuple(point.equilibrium.tolist()),
        region=None,
        report=_with_error_bars(report, connection, close),
        labels=plant.labels,
        order=math.ceil(len(connection.states) / len(plant.outputs)),
        outputs=tuple(map(in_decimals, closed.outputs)),
        parameters=dict(plant.parameters),
        inputs=inputs,
        hold=hold if inputs else None,
        delays=tuple(delays.get(u, 0.0) for u in plant_inputs),
    )


def _wiring(connection: Connection, closed: ClosedEquations) -> Wiring:
    """How the loop was closed, in text and numbers that the report can save."""
    dead_time = None
    if connection.dead_time:
        dead_time = DeadTime(connection.dead_time, connection.gap.name, _report_text(closed.measurement))
    return Wiring(
        input=connection.actuator.name,
        law=_report_text(closed.control_law),
        output=connection.output_name,
        setpoint=connection.setpoint,
        limits=connection.limits,
        dead_time=dead_time,
    )


def _with_error_bars(report: Report, connection: Connection, close: CloseLoop) -> Report:
    """Give the loop's report the plant's covariance, so that `confidence` and `band` work for the loop too.

    A covariance holds the equations with a name for each fitted number, so the loop is closed around those.
    The same is done for the plant's rivals, which are the other sets of terms that fit about as well.
    """
    plant, plant_report, wiring = connection.plant, connection.plant.report, report.wiring
    assert wiring is not None

    def closed_around(covariance: Covariance | None) -> ClosedEquations | None:
        """The loop around a covariance's equations. None if there is none, or it is for other states."""
        if covariance is None or len(covariance.f) != len(plant.states):
            return None
        symbols = (*plant.states, *plant.inputs, *map(sympy.Symbol, covariance.names))
        try:
            f = [parse(rate, symbols, exactly=True) for rate in covariance.f]
            outputs = [
                parse(y, symbols, exactly=True) for y in plant_report.covariance_outputs or plant.outputs
            ]
        except InputError:
            return None
        return close(f, outputs)

    if connection.may_hide_a_dead_time:
        doubt = (
            f"The dead time of {connection.actuator} is 0, but its error bar allows more. No proof would "
            "cover that, so the loop has no covariance. State the dead time with delay=."
        )
        return replace(report, warnings=(*report.warnings, doubt))
    if (with_names := closed_around(plant_report.covariance)) is None:
        return report
    if wiring.dead_time is not None:
        dead_time = replace(
            wiring.dead_time,
            covariance_signal=_report_text(with_names.measurement),
            covariance_name=connection.dead_time_name,
        )
        wiring = replace(wiring, dead_time=dead_time)

    # A rival has no dead time and no outputs of its own. Where the loop depends on fitted ones, its proof
    # would be incomplete. So it loses its covariance, and a warning then names it as not proved.
    are_outputs_fitted = with_names.outputs != close(plant.f, plant.outputs).outputs
    can_prove_rivals = wiring.dead_time is None and not are_outputs_fitted
    rivals = []
    for rival in plant_report.rivals:
        closed = closed_around(rival.covariance) if can_prove_rivals else None
        rivals.append(replace(rival, covariance=_loop_covariance(rival.covariance, closed)))
    return replace(
        report,
        covariance=_loop_covariance(plant_report.covariance, with_names),
        covariance_outputs=tuple(map(_report_text, with_names.outputs)),
        rivals=tuple(rivals),
        wiring=wiring,
    )


def _loop_covariance(covariance: Covariance | None, closed: ClosedEquations | None) -> Covariance | None:
    """The plant's covariance with the loop's equations. The fitted numbers and their errors stay the same."""
    if covariance is None or closed is None:
        return None
    return replace(covariance, f=tuple(map(_report_text, closed.f)))


def _report_text(expression: sympy.Expr) -> str:
    """An expression as the report keeps it, with decimals for its fractions."""
    return to_text(in_decimals(expression))


def _extent_of(responses: list[Array], equilibrium: Array | None) -> tuple[tuple[float, ...], ...]:
    """Each state's `(low, high)` over the step responses. A loop has no data, so the proof aims at these."""
    if not responses or equilibrium is None:
        return ()
    points = np.vstack([*responses, equilibrium])
    return tuple(zip(points.min(axis=0).tolist(), points.max(axis=0).tolist(), strict=True))


def _actuator_warnings(connection: Connection, point: "_OperatingPoint") -> Iterator[str]:
    """A warning if the actuator rests at a limit, and one if it rests outside the range that was fitted."""
    if point.equilibrium is None:
        return
    plant, u, name = connection.plant, point.actuator_value(), connection.actuator
    if u in connection.limits:
        yield (
            f"The loop rests with {name} at its limit of {u:g}, where the controller can do no more. Widen "
            "the limits, or move the set point."
        )
    fitted_ranges = dict(zip(plant.inputs, plant.report.input_ranges, strict=False))
    low, high = fitted_ranges.get(name, (-math.inf, math.inf))
    if not low <= u <= high:
        yield (
            f"The loop rests at {name} = {u:.4g}, and the plant was fitted from {low:g} to {high:g}. Outside "
            "that, the model is extrapolated. Fit a record that covers it."
        )


# The proof


def _check_provable(loop: Loop, ranges: InputRanges, *, has_box: bool) -> None:
    """Raise a `NotProvedError` that names what rules out a proof, before any search is spent on it."""
    if loop.equilibrium is None:
        raise NotProvedError("No equilibrium of the loop was found. Check the set point and the limits.")
    x, u = np.array(loop.equilibrium), np.array(loop.report.input_means)
    delayed = delayed_dynamics_of(loop)

    def is_unstable_with(pade_order: int) -> bool:
        """Judge the poles with a Padé approximant for each dead time. Order 0 leaves the dead times out."""
        return _is_unstable(delayed.with_pade(pade_order), delayed.with_pade_states(x, u, pade_order), u)

    if is_unstable_with(pade_order=0):
        raise NotProvedError(
            f"The loop is unstable at its equilibrium {point_text(x)}. Check the controller's sign, and its "
            "gain."
        )
    if isinstance(loop, DelayedLoop) and is_unstable_with(_STABILITY_PADE_ORDER):
        raise NotProvedError(
            f"The dead time of {loop.dead_time.duration:g} makes the loop unstable at its equilibrium "
            f"{point_text(x)}. Lower the controller's gain."
        )
    for load in loop.inputs:
        if load.name not in ranges and _depends_on(loop, load):
            raise NotProvedError(
                f"The input {load.name} has no range. Pass uncertain={{{load.name!r}: (low, high)}}."
            )
    if not (has_box or loop.report.extent):
        raise NotProvedError(
            "No start is known from which the loop comes to rest. Pass box=, with one (low, high) for each "
            f"of {', '.join(loop.names)}."
        )


def _depends_on(loop: Loop, u: sympy.Symbol) -> bool:
    """Whether this input is in the loop's equations or outputs. One that is not needs no range."""
    return any(side.has(u) for side in (*loop.f, *loop.outputs))


def _with_new_region(loop: Loop, region: Region) -> Loop:
    """The loop with a region that was just proved, and with its V and its sentence for the report."""
    # A wide target is a box that the trajectories approach. The region's own point is only one within that.
    equilibrium = loop.equilibrium if wide_target(region) else region.equilibrium
    loop = replace(loop, V=region.V, region=region, equilibrium=equilibrium)
    # `proved_region` is None if the region was proved for other equations than the loop's own.
    if proved_region(loop) is None and (proved_f := proved_equations(region)):
        # Rounding has moved the plant's numbers just outside their confidence ellipsoid, so the proof does
        # not cover them. The loop takes the ellipsoid's centre instead.
        loop = replace(loop, f=tuple(map(in_decimals, proved_f)))
    return replace(loop, report=replace(loop.report, proof=sentence_for(loop, region)))


# The equilibrium, and the step responses around it

# A step response is simulated at this number of times, which is enough to find its overshoot.
_STEP_RESPONSE_SAMPLES = 100
# A response is simulated for this time, in which its slowest mode decays to about a billionth.
_SETTLING_TIME_IN_TIME_CONSTANTS = 20
# One that takes the integrator more steps than this is taken not to settle, which bounds the wait.
_MAX_SETTLING_STEPS = 10_000
# It has come back if each state ends within this share of its greatest distance from the equilibrium. That
# leaves room for friction, and for a mode that is slower than the linearisation's.
_RETURNED_SHARE = 0.2
# If the loop does not come back from a start, it is tried from these shares of the way there, in turn.
_START_SHARES = (1.0, 0.7, 0.4, 0.15)
# A rate has a kink if its slopes on the two sides differ by this share of its steepest one. Curvature alone
# makes them differ far less.
_KINK_SHARE = 1e-3
# A real part below this share of the largest pole is zero, up to the error of the finite differences.
_ZERO_POLE_SHARE = 1e-7


class _OperatingPoint:
    """The loop without its dead time, under constant `inputs`, which are the set point and then the loads.

    `equilibrium` is None where none was found from the guesses. `tracking_pole` is the magnitude of the
    loop's slowest pole while the actuator is within its limits. The anti-windup is made as fast as that.
    """

    def __init__(self, connection: Connection, inputs: Array, guesses: Sequence[Array]) -> None:
        self.connection, self.inputs = connection, inputs
        # The limits cannot be written without their anti-windup. So the loop is first closed without them.
        unlimited, _ = self._equations(tracking_pole=None)
        unlimited_equilibrium = _find_equilibrium(unlimited, guesses, inputs)
        if unlimited_equilibrium is not None:
            guesses = [unlimited_equilibrium]
        magnitudes = np.abs(_poles(unlimited, guesses[0], inputs))
        # It has only two digits, since it becomes a part of the printed equations.
        self.tracking_pole = rounded(min(magnitudes[magnitudes > 0], default=1.0), digits=2)
        self.dynamics, self._control_law = self._equations(self.tracking_pole)
        self.equilibrium = _find_equilibrium(self.dynamics, guesses, inputs)

    def _equations(self, tracking_pole: float | None) -> tuple[Dynamics, sympy.Expr]:
        """The loop's equations and its control law. Without a `tracking_pole`, the actuator has no limits."""
        connection, plant = self.connection, self.connection.plant
        setpoint = connection.setpoint_symbol
        closed = connection.close(
            plant.f, plant.outputs, setpoint=setpoint, gap=sympy.S.Zero, tracking_pole=tracking_pole
        )
        inputs = (setpoint, *connection.loads)
        dynamics = Dynamics(connection.states, closed.f, inputs=inputs, outputs=closed.outputs)
        return dynamics, closed.control_law

    def actuator_value(self) -> float:
        """The plant's input that the controller sets at the equilibrium."""
        assert self.equilibrium is not None
        control_law = numeric([self._control_law], self.dynamics.variables)
        return float(control_law(np.append(self.equilibrium, self.inputs))[0])

    def step_responses(self) -> list[Array]:
        """Trajectories back to the equilibrium, from as far out as the data. The proof aims to hold them.

        Each has a row of states for each time. A start from which the loop never comes back gives none.
        """
        if (equilibrium := self.equilibrium) is None:
            return []
        decay_rates = -_poles(self.dynamics, equilibrium, self.inputs).real
        slowest = min(decay_rates[decay_rates > 0], default=self.tracking_pole)
        # The cube crowds the times towards the start, where the fast modes move.
        t = _SETTLING_TIME_IN_TIME_CONSTANTS / slowest * np.linspace(0, 1, _STEP_RESPONSE_SAMPLES) ** 3
        undriven, responses = self.dynamics.fixed(NO_PARAMETERS, self.inputs), []
        for start in self._starts(equilibrium):
            for share in _START_SHARES:
                x, failure = simulate(
                    undriven,
                    start + (1 - share) * (equilibrium - start),
                    t,
                    tolerance=NUMERICAL_FLOOR,
                    max_steps=_MAX_SETTLING_STEPS,
                )
                if failure is None and _comes_back(x, equilibrium):
                    responses.append(x)
                    break
        return responses

    def _starts(self, equilibrium: Array) -> Iterator[Array]:
        """The states from which the step responses start.

        As a rule, the loop is at rest under another set point: at either end of its range, or of the output's
        range in the data. Without data or a controlled output, it starts where the plant's own runs did, and
        with one state at a time moved to either end of its data.
        """
        connection, plant = self.connection, self.connection.plant
        setpoints = list(connection.setpoint) if connection.has_setpoint_range else []
        extent = fitted_extent(plant)
        if extent is not None and connection.setpoint and connection.output_index is not None:
            u = plant.report.input_means or np.zeros(len(plant.inputs))
            lowest_and_highest = np.array([np.append(corner, u) for corner in extent.T])
            outputs = simulator_of(plant).dynamics.observe(lowest_and_highest)
            setpoints += outputs[:, connection.output_index].tolist()
        else:
            for start in plant.report.starts:
                yield np.pad(start, (0, len(connection.controller_states)))
            for state, ends in enumerate([] if extent is None else extent):
                is_moved = np.arange(len(equilibrium)) == state
                yield from (np.where(is_moved, end, equilibrium) for end in ends)
        for setpoint in setpoints:
            inputs = np.append(setpoint, self.inputs[1:])
            if (at_rest := _find_equilibrium(self.dynamics, [equilibrium], inputs)) is not None:
                yield at_rest


def _comes_back(x: Array, equilibrium: Array) -> bool:
    """Whether the trajectory x moves at all, and each state that does ends near the equilibrium."""
    distances, moves = np.abs(x - equilibrium), np.ptp(x, axis=0) > 0
    ends_near = distances[-1] <= _RETURNED_SHARE * distances.max(axis=0)
    return bool(moves.any() and ends_near[moves].all())


def _find_equilibrium(dynamics: Dynamics, guesses: Iterable[Array], u: Array) -> Array | None:
    """The first stable equilibrium under u to which a guess leads, or else the first of any kind, or None."""
    undriven = dynamics.fixed(NO_PARAMETERS, u)
    finders = [EquilibriumFinder(undriven)]
    if signs := dict.fromkeys(sympy.Tuple(*undriven.f).atoms(sympy.sign), sympy.S.Zero):
        # Friction is zero at a standstill, and Newton's method would only jump across that.
        without_friction = tuple(rate.xreplace(signs) for rate in undriven.f)
        finders.append(EquilibriumFinder(replace(undriven, known_part=without_friction)))
    unstable = []  # Such a point lets the user be told that the loop is unstable.
    for guess, finder in itertools.product(guesses, finders):
        if (x := finder.by_newton_or_settling(guess, u=np.empty(0))) is not None:
            if not _is_unstable(dynamics, x, u):
                return x
            unstable.append(x)
    return unstable[0] if unstable else None


def _is_unstable(dynamics: Dynamics, x: Array, u: Array) -> bool:
    """Whether a pole lies in the right half-plane. False does not show stability, which needs the proof."""
    return bool((_poles(dynamics, x, u).real > 0).any())


def _poles(dynamics: Dynamics, x: Array, u: Array) -> NDArray[np.complex128]:
    """The poles of the linearisation at x and u. At a kink or with friction, there are none to go by.

    The slopes are finite differences. So a loop such as x' = -x³, whose exact pole is zero, gets a very slow
    one, and its step responses are simulated for long enough to come back.
    """
    f, point = numeric(dynamics.f, dynamics.variables), np.append(x, u)
    increments = DIFFERENCE_INCREMENT * np.where(x != 0, np.abs(x), 1.0)
    # Each row moves one state, and no input.
    moves = np.pad(np.diag(increments), ((0, 0), (0, len(u))))
    ahead, behind = f(point + moves) - f(point), f(point) - f(point - moves)
    central = ahead + behind
    is_smooth = np.abs(ahead - behind) <= _KINK_SHARE * np.abs(central).max(axis=0)
    if not is_smooth.all() or any(rate.has(sympy.sign) for rate in dynamics.f):
        return np.empty(0, dtype=np.complex128)
    jacobian = central.T / (2 * increments)
    poles = np.linalg.eigvals(jacobian).astype(np.complex128)
    poles.real[np.abs(poles.real) < _ZERO_POLE_SHARE * np.abs(poles).max()] = 0.0
    return poles
