"""`feedback`: it closes a loop around a model, finds where the loop rests, and proves a region.

A `Connection` holds the checked arguments. Its `actuator` is the plant's input that the controller sets, its
`loads` are the other inputs, and its `reference` is the set point's symbol. Its `gap` stands for what a dead
time adds to the signal that is fed back. A region's `_wide_target` is the box that trajectories approach
where they need not converge to one point, and is otherwise None.

Where a loop rests, whether it is stable there, and the steps that its region is to hold.

The loads are the plant's inputs that the controller does not set. Each `Dynamics` here has all of its numbers
written in, so its `known` part is the whole of f. `plant._extent` is each state's `(low, high)` in the data.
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
from scipy.optimize import root

from ..core.budget import Callback
from ..core.checks import Array, PerState, as_box, positive_number
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.exact_numbers import decimal, in_decimals, rounded
from ..core.expressions import numeric, numeric_jacobian, point_text, to_text
from ..core.parsing import parse
from ..core.simulation import simulate
from ..errors import InputError, LyapSRWarning, NotProvedError
from ..model import Model
from ..proof.attraction import region_of_attraction
from ..proof.check.claim_text import read_uncertain_ranges
from ..proof.check.region import Region, proved_equations, wide_target
from ..report import Covariance, DeadTime, Report, Wiring
from ..systems import System
from .controller import ClosedEquations, Connection
from .loop import DelayedLoop, Loop

# An equilibrium keeps this number of digits. Below the same share of its guess, a state is zero.
_DIGITS = 13
# f vanishes where it is below this share of what its linear terms contribute.
_VANISHING_SHARE = 1e-9
# A simulation that needs more steps than this is taken not to come to rest.
_MAX_STEPS = 10_000
# Slopes are differences over this share of each state. They have a kink if their sides differ by the second.
_DIFFERENCE_SHARE, _KINK_SHARE = 1e-6, 1e-3
# A pole is zero, or on the imaginary axis, to within this share of the largest pole.
_ZERO_SHARE = 1e-7
# A step response is simulated for this number of the loop's slowest time constants, at this number of times.
_SETTLING_IN_TIME_CONSTANTS, _STEP_SAMPLES = 20, 100
# It has come back if it ends within this share of its greatest distance from the equilibrium.
_RETURNED_SHARE = 0.2
# A step from which the loop does not come back is tried at these shares of its size.
_STEP_SHARES = (1.0, 0.7, 0.4, 0.15)


class OperatingPoint:
    """The loop without its dead time, under constant `inputs`, which are the set point and then the loads.

    `equilibrium` is None where none was found. `tracking_rate` is that of the slowest pole within the limits.
    """

    def __init__(self, connection: Connection, inputs: Array, guesses: Iterable[Array]) -> None:
        self.connection, self.inputs = connection, inputs
        guesses = [np.pad(guess, (0, len(connection.states) - len(guess))) for guess in guesses]
        # The anti-windup needs a rate before the limits can be written. So the loop is first closed without
        # them, and its slowest pole gives that rate, to two digits.
        unlimited, _ = self._equations(None)
        free = _find_equilibrium(unlimited, guesses, inputs)
        sizes = np.abs(poles(unlimited, guesses[0] if free is None else free, inputs))
        self.tracking_rate = rounded(min(sizes[sizes > 0], default=1.0), 2)
        self.dynamics, self._law = self._equations(self.tracking_rate)
        self.equilibrium = _find_equilibrium(self.dynamics, guesses if free is None else [free], inputs)

    def _equations(self, tracking_rate: float | None) -> tuple[Dynamics, sympy.Expr]:
        """The loop's equations and its control law. Without a `tracking_rate`, the actuator has no limits."""
        connection, plant = self.connection, self.connection.plant
        closed = connection.close(
            plant.f,
            plant.outputs,
            reference=connection.reference,
            gap=sympy.S.Zero,
            tracking_rate=tracking_rate,
        )
        inputs = (connection.reference, *connection.loads)
        return Dynamics(connection.states, closed.f, inputs=inputs, outputs=closed.outputs), closed.law

    @property
    def resting_input(self) -> float:
        """The plant's input at the equilibrium."""
        assert self.equilibrium is not None
        return float(
            numeric([self._law], self.dynamics.variables)(np.append(self.equilibrium, self.inputs))[0]
        )

    def step_responses(self) -> list[Array]:
        """Trajectories `(times, states)` that come back to the equilibrium, from as far out as the data."""
        if self.equilibrium is None:
            return []
        decay_rates = -poles(self.dynamics, self.equilibrium, self.inputs).real
        slowest = min(decay_rates[decay_rates > 0], default=self.tracking_rate)
        # The cube crowds the times towards the start, where the fast modes move.
        t = _SETTLING_IN_TIME_CONSTANTS / slowest * np.linspace(0, 1, _STEP_SAMPLES) ** 3
        held, responses = self.dynamics.fixed(NO_PARAMETERS, self.inputs), []
        for start in self._starts(self.equilibrium):
            for share in _STEP_SHARES:
                nearer = start + (1 - share) * (self.equilibrium - start)
                x, failure = simulate(held, nearer, t, tolerance=1e-6, max_steps=_MAX_STEPS)
                distances = np.abs(x - self.equilibrium)
                moved = np.ptp(x, axis=0) > 0
                has_returned = distances[-1] <= _RETURNED_SHARE * distances.max(axis=0)
                if failure is None and moved.any() and has_returned[moved].all():
                    responses.append(x)
                    break
        return responses

    def _starts(self, equilibrium: Array) -> Iterator[Array]:
        """At rest under set points at both ends of the data. Where there are none, the plant's own starts."""
        connection, plant = self.connection, self.connection.plant
        setpoints = list(connection.setpoint) if len(connection.setpoint) == 2 else []
        if plant._extent is not None and connection.setpoint and connection.output is not None:
            inputs = np.tile(plant.report.input_means or np.zeros(len(plant.inputs)), (2, 1))
            corners = np.hstack([plant._extent.T, inputs])
            setpoints += plant._dynamics.observe(corners)[:, connection.output].tolist()
        else:
            for start in plant.report.starts:
                yield np.pad(start, (0, len(connection.controller_states)))
            for axis, ends in enumerate([] if plant._extent is None else plant._extent):
                yield from (np.where(np.arange(len(equilibrium)) == axis, end, equilibrium) for end in ends)
        for setpoint in setpoints:
            rest = _find_equilibrium(self.dynamics, [equilibrium], np.append(setpoint, self.inputs[1:]))
            if rest is not None:
                yield rest


def poles(dynamics: Dynamics, x: Array, u: Array) -> NDArray[np.complex128]:
    """The linearisation's poles. A kink or friction gives none, since they would decide nothing there."""
    f, sizes = numeric(dynamics.f, dynamics.variables), np.where(x != 0, np.abs(x), 1.0)
    point, steps = np.append(x, u), np.pad(np.diag(_DIFFERENCE_SHARE * sizes), ((0, 0), (0, len(u))))
    ahead, behind = f(point + steps) - f(point), f(point) - f(point - steps)
    is_smooth = np.abs(ahead - behind) <= _KINK_SHARE * np.abs(ahead + behind).max(axis=0)
    if not is_smooth.all() or any(rate.has(sympy.sign) for rate in dynamics.f):
        return np.empty(0, dtype=np.complex128)
    slopes = (ahead + behind).T / (2 * _DIFFERENCE_SHARE * sizes)
    found = np.linalg.eigvals(slopes).astype(np.complex128)
    found.real[np.abs(found.real) < _ZERO_SHARE * np.abs(found).max()] = 0.0
    return found


def is_unstable(dynamics: Dynamics, x: Array, u: Array) -> bool:
    """Whether a pole lies in the right half-plane. False does not show stability, which needs the proof."""
    return bool((poles(dynamics, x, u).real > 0).any())


def _find_equilibrium(dynamics: Dynamics, guesses: Iterable[Array], u: Array) -> Array | None:
    """The first stable equilibrium to which a guess leads, or else the first of any kind, or None."""
    held = dynamics.fixed(NO_PARAMETERS, u)
    variants = [held]
    if signs := dict.fromkeys(sympy.Tuple(*held.f).atoms(sympy.sign), sympy.S.Zero):
        # Friction is zero at a standstill, and Newton's method would only jump across that.
        variants.append(replace(held, known_part=tuple(rate.xreplace(signs) for rate in held.f)))
    unstable = None
    for guess, variant in itertools.product(guesses, variants):
        if (x := _zero_near(variant, guess)) is not None:
            if not is_unstable(dynamics, x, u):
                return x
            unstable = x if unstable is None else unstable
    return unstable


def _zero_near(dynamics: Dynamics, guess: Array) -> Array | None:
    """A zero of f by Newton's method: from the guess, or else from where a simulation from it ends."""
    f, slopes = numeric(dynamics.f, dynamics.states), numeric_jacobian(dynamics.f, dynamics.states)

    def solved(start: Array) -> Array | None:
        """The rounded zero that is reached from this start, or None if f does not vanish there."""
        found = root(f, start, jac=slopes, tol=1e-14).x
        negligible = 10.0**-_DIGITS * max(np.abs(found).max(), np.abs(start).max())
        x = np.array([0.0 if abs(value) < negligible else rounded(value, _DIGITS) for value in found])
        linear_terms = np.abs(np.nan_to_num(slopes(x), posinf=0.0, neginf=0.0)) @ np.abs(x)
        return x if np.all(np.abs(f(x)) <= _VANISHING_SHARE * linear_terms) else None

    if (x := solved(guess)) is not None:
        return x
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes(guess), posinf=0.0, neginf=0.0)))
    duration = _SETTLING_IN_TIME_CONSTANTS / min(rates[rates > 0], default=1.0)
    path, failure = simulate(dynamics, guess, np.array([0.0, duration]), tolerance=1e-6, max_steps=_MAX_STEPS)
    return None if failure else solved(path[-1])


# A dead time's effect on the loop's poles is judged with a Padé approximant of this order.
_PADE_ORDER = 6

Ranges = dict[str, tuple[float, float]]
Closing = Callable[[Sequence[sympy.Expr], Sequence[sympy.Expr]], ClosedEquations]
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
    time_limit: float | None = 60.0,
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
    plant = _as_plant(model)
    connection = Connection.from_arguments(plant, controller, setpoint, limits, input, output)
    if delay is not None:
        connection = connection.with_dead_time(positive_number(delay, "delay", zero=True))
    connection.check_feedthrough()
    ranges = _input_ranges(connection, uncertain)
    point = OperatingPoint(connection, _usual_inputs(connection, ranges), _guesses(connection, box))
    loop = _closed(connection, point, ranges)
    for doubt in loop.report.warnings:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    if not prove:
        loop = _without_region(loop, "it was closed with prove=False.")
    else:
        try:
            _check_provable(loop, ranges, has_box=box is not None)
            used = {name: ends for name, ends in ranges.items() if _uses(loop, sympy.Symbol(name))}
            region = region_of_attraction(
                loop, box=box, uncertain=used, confidence=confidence, time_limit=time_limit, progress=progress
            )
            loop = _with_region(loop, region)
        except NotProvedError as error:
            loop = _without_region(loop, str(error))
            warnings.warn(loop.report.proof, LyapSRWarning, stacklevel=2)
    return loop


def _as_plant(model: object) -> Model:
    """The plant as a `Model`, even if it came as a `System`. One that no loop can be closed on is refused."""
    if isinstance(model, System):
        dynamics, starts = model._dynamics, () if model.start is None else (model.start,)
        model = Model(
            model.states,
            dynamics.f,
            None,
            None,
            None,
            Report("written", "finished", starts=starts),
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


def _input_ranges(connection: Connection, uncertain: object) -> Ranges:
    """The range of each of the loop's inputs for the proof: as the user gave it, or else as in the data."""
    plant, load_names = connection.plant, [u.name for u in connection.loads]
    given = read_uncertain_ranges({} if uncertain is None else uncertain, connection.states)
    if others := [name for name in given if name not in load_names]:
        raise InputError(
            f"uncertain names {others[0]}, which is none of the plant's other inputs. The actuator's range "
            "is limits=, and that of the set point is setpoint=."
        )
    pairs = zip(map(str, plant.inputs), plant.report.input_ranges, strict=False)
    ranges = {name: (low, high) for name, (low, high) in pairs if name in load_names} | given
    if len(connection.setpoint) == 2:
        return {connection.reference.name: (connection.setpoint[0], connection.setpoint[1]), **ranges}
    return ranges


def _usual_inputs(connection: Connection, ranges: Ranges) -> Array:
    """The middle set point, and then each load's mean in the data, or else the middle of its range."""
    plant, values = connection.plant, [float(np.mean(connection.setpoint or 0.0))]
    means = dict(zip(plant.inputs, plant.report.input_means, strict=False))
    for load in connection.loads:
        low, high = ranges.get(load.name, (0.0, 0.0))
        is_mean_allowed = load in means and low <= means[load] <= high
        values.append(means[load] if is_mean_allowed else (low + high) / 2)
    return np.array(values)


def _guesses(connection: Connection, box: PerState | None) -> list[Array]:
    """States from which to seek the loop's equilibrium, the likeliest first."""
    plant, guesses = connection.plant, []
    if box is not None:
        guesses.append(np.mean(as_box(box, connection.states), axis=1))
    if plant.equilibrium is not None:
        guesses.append(np.array(plant.equilibrium))
    if plant._extent is not None:
        guesses.append(plant._extent.mean(axis=1))
    size = len(plant.states)
    return guesses or [np.zeros(size), *map(np.array, plant.report.starts), np.ones(size)]


def _closed(connection: Connection, point: OperatingPoint, ranges: Ranges) -> Loop:
    """The loop, with no proof yet."""
    plant, has_range = connection.plant, len(connection.setpoint) == 2
    close: Closing = partial(
        connection.close,
        reference=connection.reference if has_range else decimal(point.inputs[0]),
        gap=connection.gap if connection.dead_time else sympy.S.Zero,
        tracking_rate=point.tracking_rate,
    )
    closed, responses = close(plant.f, plant.outputs), point.step_responses()

    # Each input of the loop takes its dead time from one of the plant. The set point has the actuator's.
    sources = {connection.reference: connection.actuator} if has_range else {}
    sources |= {load: load for load in connection.loads}
    inputs = tuple(sources)
    delays = dict(zip(plant.inputs, plant.delays, strict=False))
    delay_names = dict(zip(plant.inputs, plant.report.covariance_delays, strict=False))
    labels = dict(zip(plant.inputs, plant.report.input_labels, strict=False))
    hold = plant.hold if connection.loads and plant.hold else "step"

    report = Report(
        "feedback",
        "closed",
        warnings=tuple(_doubts(connection, point)),
        starts=tuple(tuple(x[0].tolist()) for x in responses),
        extent=_extent(responses, point.equilibrium),
        input_ranges=tuple(ranges[u.name] for u in inputs) if len(ranges) == len(inputs) else (),
        input_means=tuple(point.inputs[0 if has_range else 1 :].tolist()),
        input_labels=tuple(labels.get(u, u.name) for u in inputs),
        covariance_delays=tuple(delay_names.get(source, "") for source in sources.values()),
        time_unit=plant.report.time_unit,
        wiring=_wiring(connection, closed),
    )
    return (DelayedLoop if connection.dead_time else Loop)(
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
        delays=tuple(delays.get(source, 0.0) for source in sources.values()),
    )


def _wiring(connection: Connection, closed: ClosedEquations) -> Wiring:
    """How the loop was closed, in text and numbers that the report can save."""
    plant, dead_time = connection.plant, None
    if connection.dead_time:
        dead_time = DeadTime(connection.dead_time, connection.gap.name, _text(closed.signal))
    output = "" if connection.output is None else plant._signals[connection.output]
    return Wiring(
        connection.actuator.name, _text(closed.law), output, connection.setpoint, connection.limits, dead_time
    )


def _with_error_bars(report: Report, connection: Connection, close: Closing) -> Report:
    """The loop's report, with the loop also closed around the plant's covariance and around its rivals."""
    plant, fit, wiring = connection.plant, connection.plant.report, report.wiring
    assert wiring is not None

    def closed_around(covariance: Covariance | None) -> ClosedEquations | None:
        """None where there is no covariance, or where it was made for other states."""
        if covariance is None or len(covariance.f) != len(plant.states):
            return None
        symbols = (*plant.states, *plant.inputs, *map(sympy.Symbol, covariance.names))
        try:
            f = [parse(rate, symbols, exactly=True) for rate in covariance.f]
            outputs = [parse(y, symbols, exactly=True) for y in fit.covariance_outputs or plant.outputs]
        except InputError:
            return None
        return close(f, outputs)

    if connection.may_hide_a_dead_time:
        doubt = (
            f"The dead time of {connection.actuator} is 0, but its error bar allows more. No proof would "
            "cover that, so the loop has no covariance. State the dead time with delay=."
        )
        return replace(report, warnings=(*report.warnings, doubt))
    if fit.covariance is None or (general := closed_around(fit.covariance)) is None:
        return report
    if wiring.dead_time is not None:
        name = connection.dead_time_name
        dead_time = replace(wiring.dead_time, covariance_signal=_text(general.signal), covariance_name=name)
        wiring = replace(wiring, dead_time=dead_time)

    # A rival without a covariance is named as not proved. It loses its own where the proof would miss a dead
    # time, and where the outputs hold fitted numbers, since it has no outputs of its own.
    can_prove_rivals = wiring.dead_time is None and general.outputs == close(plant.f, plant.outputs).outputs
    rivals = []
    for rival in fit.rivals:
        theirs = closed_around(rival.covariance) if can_prove_rivals else None
        rivals.append(replace(rival, covariance=_with_equations(rival.covariance, theirs)))
    return replace(
        report,
        covariance=_with_equations(fit.covariance, general),
        covariance_outputs=tuple(map(_text, general.outputs)),
        rivals=tuple(rivals),
        wiring=wiring,
    )


def _with_equations(covariance: Covariance | None, closed: ClosedEquations | None) -> Covariance | None:
    """The plant's covariance with the loop's equations. The fitted numbers and their errors stay the same."""
    if covariance is None or closed is None:
        return None
    return replace(covariance, f=tuple(map(_text, closed.f)))


def _text(expression: sympy.Expr) -> str:
    """An expression as the report keeps it, with decimals for its fractions."""
    return to_text(in_decimals(expression))


def _extent(responses: list[Array], equilibrium: Array | None) -> tuple[tuple[float, ...], ...]:
    """Each state's `(low, high)` over the step responses. A loop has no data, so the proof aims at these."""
    if not responses or equilibrium is None:
        return ()
    points = np.vstack([*responses, equilibrium])
    return tuple(zip(points.min(axis=0).tolist(), points.max(axis=0).tolist(), strict=True))


def _doubts(connection: Connection, point: OperatingPoint) -> Iterator[str]:
    """A warning if the actuator rests at a limit, and one if it rests outside the range that was fitted."""
    if point.equilibrium is None:
        return
    plant, u, name = connection.plant, point.resting_input, connection.actuator
    if u in connection.limits:
        yield (
            f"The loop rests with {name} at its limit of {u:g}, where the controller can do no more. Widen "
            "the limits, or move the set point."
        )
    fitted = dict(zip(plant.inputs, plant.report.input_ranges, strict=False))
    low, high = fitted.get(name, (-math.inf, math.inf))
    if not low <= u <= high:
        yield (
            f"The loop rests at {name} = {u:.4g}, and the plant was fitted from {low:g} to {high:g}. Outside "
            "that, the model is extrapolated. Fit a record that covers it."
        )


def _check_provable(loop: Loop, ranges: Ranges, *, has_box: bool) -> None:
    """Name what rules out a proof, before any search is spent on it."""
    if loop.equilibrium is None:
        raise NotProvedError("No equilibrium of the loop was found. Check the set point and the limits.")
    x, u = np.array(loop.equilibrium), np.array(loop.report.input_means)

    def is_unstable_with(pade: int) -> bool:
        rational = loop._with_pade(pade)
        return is_unstable(rational.dynamics, rational.at_rest(x, u), u)

    if is_unstable_with(0):
        raise NotProvedError(
            f"The loop is unstable at its equilibrium {point_text(x)}. Check the controller's sign, and its "
            "gain."
        )
    if isinstance(loop, DelayedLoop) and is_unstable_with(_PADE_ORDER):
        raise NotProvedError(
            f"The dead time of {loop._dead_time.duration:g} makes the loop unstable at its equilibrium "
            f"{point_text(x)}. Lower the controller's gain."
        )
    if free := [load.name for load in loop.inputs if load.name not in ranges and _uses(loop, load)]:
        raise NotProvedError(
            f"The input {free[0]} has no range. Pass uncertain={{{free[0]!r}: (low, high)}}."
        )
    if not (has_box or loop.report.extent):
        raise NotProvedError(
            "No start is known from which the loop comes to rest. Pass box=, with one (low, high) for each "
            f"of {', '.join(loop.names)}."
        )


def _uses(loop: Loop, signal: sympy.Symbol) -> bool:
    """Whether the signal is in the loop's equations or outputs. One that is not needs no range."""
    return any(side.has(signal) for side in (*loop.f, *loop.outputs))


def _without_region(loop: Loop, reason: str) -> Loop:
    """The loop with a report that says why nothing is proved."""
    return replace(loop, report=replace(loop.report, proof=f"Nothing is proved: {reason}"))


def _with_region(loop: Loop, region: Region) -> Loop:
    """The loop with a region that was just proved, and with its V and its sentence for the report."""
    # With a target, the region's own point is only one within that.
    equilibrium = loop.equilibrium if wide_target(region) else region.equilibrium
    loop = replace(loop, V=region.V, region=region, equilibrium=equilibrium)
    if loop._proved_region is None and (proved_f := proved_equations(region)):
        # The plant's numbers were rounded to just beside its confidence ellipsoid. Its centre was proved.
        loop = replace(loop, f=tuple(map(in_decimals, proved_f)))
    return replace(loop, report=replace(loop.report, proof=loop._sentence(region)))
