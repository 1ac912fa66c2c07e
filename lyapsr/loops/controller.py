"""The controller, and the equations of the loop that it closes around a plant.

A `Connection` holds the checked arguments of `feedback`, and writes the loop's equations. The actuator is the
plant's input that the controller sets, and the loads are its other inputs. The measurement is what the
controller reads from the plant. A `LinearController` turns the error, which is the set point less the
measurement, into a command, and the actuator follows that within its limits.

The plant's `report.covariance` has the error bars of its fitted numbers, each under a name. Its dead times
may be among them.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from ..core.checks import MAX_STATES, Array, Mask, one_of, real_array
from ..core.exact_numbers import decimal, decimals, exact, rounded
from ..core.names import unused
from ..core.parsing import parse
from ..core.symbolic import Max, Min, jacobian, substitute
from ..core.tolerances import FULL_DIGITS, ROUNDING_ERROR
from ..errors import InputError
from ..model import Model, output_names

_NO_LIMITS = (-math.inf, math.inf)

Polynomial = tuple[sympy.Expr, ...]
"""Exact coefficients, with the highest power first."""


class ClosedEquations(NamedTuple):
    """The right-hand sides and the outputs of a closed loop, with the plant's states first."""

    f: tuple[sympy.Expr, ...]
    outputs: tuple[sympy.Expr, ...]
    control_law: sympy.Expr  # the actuator's value
    measurement: sympy.Expr  # what the controller reads from the plant, which a dead time delays


@dataclass(frozen=True)
class Connection:
    """The arguments of `feedback`, checked."""

    plant: Model
    controller: "LinearController | sympy.Expr"  # an expression is the command itself
    actuator: sympy.Symbol
    output_index: int | None  # of the output that is controlled; an expression need not name one
    setpoint: tuple[float, ...]  # one number, the two ends of a range, or nothing
    limits: tuple[float, float]  # of the actuator, with infinity for an open end
    setpoint_symbol: sympy.Symbol
    controller_states: tuple[sympy.Symbol, ...]

    @classmethod
    def from_arguments(
        cls, plant: Model, controller: Any, setpoint: object, limits: object, input: object, output: object
    ) -> "Connection":
        """Check the arguments of `feedback`, and name the set point and the controller's states."""
        input_names, taken = [u.name for u in plant.inputs], _taken_names(plant)
        actuator = plant.inputs[_chosen_index(input, input_names, plant.report.input_labels, "input")]
        setpoint_symbol, setpoints = sympy.Symbol(unused("setpoint", taken)), _read_setpoint(setpoint)
        if isinstance(controller, str | sympy.Expr):
            symbols = (*plant.states, setpoint_symbol)
            controller = parse(controller, symbols, what="The controller", exactly=True)
            needs_setpoint, state_count = controller.has(setpoint_symbol), 0
            if setpoints and not needs_setpoint:
                raise InputError(
                    f"An expression is the input itself, and this one does not use the set point. Write "
                    f"{setpoint_symbol} in it, or leave out setpoint=."
                )
        else:
            controller = _read_controller(controller)
            needs_setpoint, state_count = True, controller.state_count
        if needs_setpoint and not setpoints:
            raise InputError("setpoint is missing. Give the value at which to hold the output, or a range.")
        if len(plant.states) + state_count > MAX_STATES:
            raise InputError(
                f"The loop would have over {MAX_STATES} states. Use a controller of lower order."
            )

        output_index = None
        if isinstance(controller, LinearController) or output is not None:
            output_index = _chosen_index(output, output_names(plant), plant.labels, "output")
        names = ["z"] if state_count == 1 else [f"z{k + 1}" for k in range(state_count)]
        states = tuple(sympy.Symbol(unused(name, taken)) for name in names)
        ends = _read_limits(limits)
        return cls(plant, controller, actuator, output_index, setpoints, ends, setpoint_symbol, states)

    def with_dead_time(self, dead_time: float) -> "Connection":
        """Give the actuator the dead time that the user stated. In the covariance it loses its error bar."""
        plant, covariance = self.plant, self.plant.report.covariance
        delays = list(plant.delays or [0.0] * len(plant.inputs))
        delays[plant.inputs.index(self.actuator)] = dead_time
        if covariance is not None and self.dead_time_name in covariance.names:
            is_dead_time = np.array(covariance.names) == self.dead_time_name
            values = np.where(is_dead_time, dead_time, covariance.values).tolist()
            matrix = np.where(is_dead_time | is_dead_time[:, None], 0.0, covariance.matrix).tolist()
            covariance = replace(covariance, values=tuple(values), matrix=tuple(map(tuple, matrix)))
        report = replace(plant.report, covariance=covariance)
        return replace(self, plant=replace(plant, delays=tuple(delays), report=report))

    @property
    def states(self) -> tuple[sympy.Symbol, ...]:
        """The loop's states: the plant's, and then the controller's."""
        return (*self.plant.states, *self.controller_states)

    @property
    def loads(self) -> tuple[sympy.Symbol, ...]:
        """The plant's inputs that the controller does not set."""
        return tuple(u for u in self.plant.inputs if u != self.actuator)

    @property
    def has_setpoint_range(self) -> bool:
        """Whether the set point may vary within a range, which makes it the loop's first input."""
        return len(self.setpoint) == 2

    @property
    def output_name(self) -> str:
        """The name of the output that is controlled, or "" if none was named."""
        return "" if self.output_index is None else output_names(self.plant)[self.output_index]

    @property
    def dead_time(self) -> float:
        """The actuator's dead time, which is the only one that lies inside the loop."""
        return dict(zip(self.plant.inputs, self.plant.delays, strict=False)).get(self.actuator, 0.0)

    @property
    def dead_time_name(self) -> str:
        """The name under which the plant's covariance would list the actuator's dead time."""
        # Files of format 2 do not list these names, but they always had this form.
        names = self.plant.report.covariance_delays or [f"{u}_delay" for u in self.plant.inputs]
        return names[self.plant.inputs.index(self.actuator)]

    @property
    def may_hide_a_dead_time(self) -> bool:
        """True if the dead time is zero, although the plant's error bars allow another.

        The loop's equations then have no dead time, so a proof for them would not cover those error bars.
        """
        covariance = self.plant.report.covariance
        if self.dead_time or covariance is None or self.dead_time_name not in covariance.names:
            return False
        index = covariance.names.index(self.dead_time_name)
        return bool(covariance.values[index] or covariance.matrix[index][index])

    @property
    def gap(self) -> sympy.Symbol:
        """The symbol for what the dead time adds to the measurement, such as T_gap.

        For a measurement s and a dead time τ, it stands for s(t - τ) - s(t). With it, the loop is an ordinary
        differential equation with one more input, which a proof can bound.
        """
        name = self.output_name if isinstance(self.controller, LinearController) else self.actuator.name
        return sympy.Symbol(unused(f"{name}_gap", _taken_names(self.plant)))

    def close(
        self,
        f: Sequence[sympy.Expr],
        outputs: Sequence[sympy.Expr],
        *,
        setpoint: sympy.Expr,
        gap: sympy.Expr,
        tracking_pole: float | None,
    ) -> ClosedEquations:
        """Write the loop around these equations, which are the plant's or a variant of them.

        The `setpoint` and the `gap` are each a number or a symbol. `tracking_pole` says how fast the
        anti-windup acts. With None, the actuator has no limits, and so needs none.
        """
        f, outputs = list(map(exact, f)), list(map(exact, outputs))
        limits = _NO_LIMITS if tracking_pole is None else self.limits
        controller, states = self.controller, self.controller_states
        if isinstance(controller, LinearController):
            measurement, feedthrough = self._controlled_output(outputs)
            error_at_zero_input = setpoint - substitute(measurement, {self.actuator: sympy.S.Zero}) - gap
            # With a feedthrough D and the controller's direct gain k, the actuator u must solve
            # u = sat(command - k D u). The solution is sat(command / (1 + k D)).
            command = controller.command(states, error_at_zero_input)
            control_law = _saturated(command / (1 + controller.direct_gain * feedthrough), limits)
            error = error_at_zero_input - feedthrough * control_law
            observer = controller.denominator  # This choice adds no anti-windup.
            if tracking_pole is not None and limits != _NO_LIMITS:
                observer = controller.observer_polynomial(tracking_pole)
            f += controller.rates(states, error, control_law, observer)
        else:  # A dead time delays the whole expression, so that counts as the measurement.
            measurement = substitute(controller, {self.setpoint_symbol: setpoint})
            control_law = _saturated(measurement + gap, limits)
        return ClosedEquations(
            tuple(substitute(rate, {self.actuator: control_law}) for rate in f),
            tuple(substitute(y, {self.actuator: control_law}) for y in outputs),
            control_law,
            measurement,
        )

    def check_feedthrough(self) -> None:
        """Refuse a loop that direct feedthrough makes ill-posed, or that has it together with a dead time.

        An actuator that reaches the controller at once closes an algebraic loop, which needs one solution.
        """
        controller, outputs = self.controller, self.plant.outputs
        if isinstance(controller, LinearController):
            measurement, feedthrough = self._controlled_output(outputs)
            if feedthrough.free_symbols or not measurement.is_polynomial(self.actuator):
                raise InputError(
                    f"The output holds {self.actuator} other than as a number times {self.actuator}, so the "
                    "loop is an equation that may have no single solution. Give the sensor a lag of its own."
                )
            if not 1 + controller.direct_gain * feedthrough > 0:
                raise InputError(
                    "The controller's direct gain times the plant's feedthrough is -1 or less, so the loop "
                    "has no single solution. Check the controller's sign, or filter it."
                )
            reads_an_input = measurement.has(*self.plant.inputs)
        else:
            reads_an_input = self.has_setpoint_range  # The set point is then an input of the loop.
        if self.dead_time and (reads_an_input or any(y.has(self.actuator) for y in outputs)):
            raise InputError(
                f"{self.actuator} has a dead time, and an output or the control law holds an input directly. "
                "Such a loop can be neither simulated nor proved here. Fit the plant without feedthrough, or "
                "give an expression one set point."
            )

    def _controlled_output(self, outputs: Sequence[sympy.Expr]) -> tuple[sympy.Expr, sympy.Expr]:
        """The output that a linear controller reads, and its feedthrough: its slope by the actuator."""
        assert self.output_index is not None
        output = exact(outputs[self.output_index])
        [[feedthrough]] = jacobian([output], [self.actuator])
        return output, feedthrough


def _taken_names(plant: Model) -> list[str]:
    """The names that the plant already uses, which a new symbol must not take."""
    fitted_numbers = plant.report.covariance.names if plant.report.covariance else ()
    return [*plant.names, *output_names(plant), *map(str, plant.inputs), *fitted_numbers]


def _chosen_index(chosen: object, names: Sequence[str], labels: Sequence[str], what: str) -> int:
    """The index of the input or output that the user has `chosen` by its name, its symbol or its label.

    `what` is "input" or "output". If the plant has only one, it need not be chosen.
    """
    if chosen is None and len(names) > 1:
        raise InputError(
            f"The model has the {what}s {', '.join(names)}. Name the one to connect with {what}=."
        )
    if chosen is None:
        return 0
    name = chosen.name if isinstance(chosen, sympy.Symbol) else chosen
    if isinstance(name, str) and name not in names and name in labels:
        return list(labels).index(name)
    return list(names).index(str(one_of(name, names, what)))


def _read_setpoint(setpoint: object) -> tuple[float, ...]:
    """Check `setpoint`, and return no number, one, or the two ends of a range."""
    if setpoint is None:
        return ()
    ends = np.atleast_1d(real_array(setpoint, "setpoint"))
    is_number, is_range = ends.shape == (1,), ends.shape == (2,) and ends[0] < ends[1]
    if not (is_number or is_range) or not np.isfinite(ends).all():
        raise InputError(
            f"setpoint must be a finite number, or (low, high) with low < high, not {setpoint!r}."
        )
    return tuple(ends.tolist())


def _read_limits(limits: Any) -> tuple[float, float]:
    """Check `limits`, and return them with infinity for an open end."""
    if limits is None:
        return _NO_LIMITS
    if isinstance(limits, tuple | list) and len(limits) == 2:
        limits = [open_end if end is None else end for end, open_end in zip(limits, _NO_LIMITS, strict=True)]
    ends = real_array(limits, "limits")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(
            f"limits must be (low, high) with low < high, and None for an open end, not {limits!r}."
        )
    return float(ends[0]), float(ends[1])


def _saturated(command: sympy.Expr, limits: tuple[float, float]) -> sympy.Expr:
    """The command clipped to the actuator's limits. An open end adds no min or max to the equations."""
    low, high = limits
    if math.isfinite(low):
        command = Max(command, decimal(low))
    return Min(command, decimal(high)) if math.isfinite(high) else command


# Linear controllers


@dataclass(frozen=True)
class LinearController:
    """The transfer function N(s)/D(s) from error to command. D is monic, and N is padded to its length."""

    numerator: Polynomial
    denominator: Polynomial

    @property
    def state_count(self) -> int:
        """The number of states that the controller adds to the loop."""
        return len(self.denominator) - 1

    @property
    def direct_gain(self) -> sympy.Expr:
        """The factor by which the error reaches the command at once, as through a proportional part."""
        return self.numerator[0]

    def observer_polynomial(self, tracking_pole: float) -> Polynomial:
        """The anti-windup's polynomial F, whose roots are the controller's poles at a limit.

        A controller whose poles all decay cannot wind up, and keeps them. Otherwise they become its zeros
        where that is possible (Hanus's conditioning), so that a PI controller tracks the actuator with its
        own integral time. Failing that, each pole that does not decay is moved to -`tracking_pole`.
        """
        poles = _polynomial_roots(self.denominator)
        if _are_stable(poles).all():
            return self.denominator
        if self.direct_gain != 0 and _are_stable(_polynomial_roots(self.numerator)).all():
            return tuple(coefficient / self.direct_gain for coefficient in self.numerator)
        return _rounded_polynomial(np.poly(np.where(_are_stable(poles), poles, -tracking_pole)).real)

    def command(self, states: Sequence[sympy.Symbol], error: sympy.Expr) -> sympy.Expr:
        """What the controller asks of the actuator: its direct part, plus its first state (see `rates`)."""
        return self.direct_gain * error + (states[0] if states else 0)

    def rates(
        self, states: Sequence[sympy.Symbol], error: sympy.Expr, actuator: sympy.Expr, observer: Polynomial
    ) -> list[sympy.Expr]:
        """The right-hand sides of the controller's states, with anti-windup by the `observer` polynomial F.

        They are the observer canonical form of F(s) command = N(s) error + (F(s) - D(s)) actuator. Within its
        limits the actuator equals the command, and F cancels (Åström and Wittenmark).
        """
        rates = []
        for k in range(1, self.state_count + 1):
            next_state = states[k] if k < self.state_count else 0
            from_error = (self.numerator[k] - self.direct_gain * observer[k]) * error
            from_actuator = (observer[k] - self.denominator[k]) * actuator
            rates.append(next_state - observer[k] * states[0] + from_error + from_actuator)
        return rates


def _read_controller(controller: object) -> LinearController:
    """Check a user's linear controller, and round its coefficients so that the loop can be read.

    It may be a gain, a system from SciPy or python-control, or a tuple that `scipy.signal.lti` takes.
    """
    numerator, denominator = (np.trim_zeros(part, trim="f") for part in _transfer_function(controller))
    if not (np.isfinite(numerator).all() and np.isfinite(denominator).all() and denominator.size):
        raise InputError("The controller has a coefficient that is not finite, or a denominator of zero.")
    if not numerator.size:
        raise InputError("The controller is zero, and so closes no loop. Give it a gain.")
    if len(numerator) > len(denominator):
        raise InputError(
            "The controller is improper: it has more zeros than poles, as an ideal derivative does. Filter "
            "the derivative, as in kd*s/(Tf*s + 1)."
        )
    # The gain is rounded on its own, since the anti-windup divides by it and should leave short decimals.
    gain = decimal(rounded(numerator[0] / denominator[0], FULL_DIGITS))
    leading_zeros = (sympy.S.Zero,) * (len(denominator) - len(numerator))
    scaled = (gain * coefficient for coefficient in _rounded_polynomial(numerator / numerator[0]))
    return LinearController((*leading_zeros, *scaled), _rounded_polynomial(denominator / denominator[0]))


def _transfer_function(controller: Any) -> tuple[Array, Array]:
    """The coefficients of the numerator and of the denominator, from any form of a continuous controller."""
    from scipy.signal import dlti, lti  # This module is slow to load, and few calls need it.

    if isinstance(controller, Real) and not isinstance(controller, bool):
        return np.array([float(controller)]), np.ones(1)
    if isinstance(controller, tuple):
        try:
            controller = lti(*controller)
        except (TypeError, ValueError) as error:
            raise InputError(f"controller is a tuple, but no (numerator, denominator): {error}") from None
    # Whoever passes a python-control system has imported that package.
    control = sys.modules.get("control")
    is_from_control = control is not None and isinstance(
        controller, control.TransferFunction | control.StateSpace
    )
    if not (is_from_control or isinstance(controller, lti | dlti)):
        raise InputError(
            f"controller cannot be a {type(controller).__name__}. Pass a transfer function or a state-space "
            "system from SciPy or python-control, a gain, or an expression in the model's states."
        )
    if controller.dt:  # Its sampling interval, which is None or 0 in continuous time.
        raise InputError(
            "The controller is in discrete time, and loops are proved in continuous time. Pass the "
            "continuous design from which it was sampled."
        )
    is_state_space = hasattr(controller, "A")
    if is_state_space:
        _require_one_channel(*np.shape(controller.D))
        return _from_state_space(controller)
    if is_from_control:
        _require_one_channel(controller.noutputs, controller.ninputs)
        numerator, denominator = controller.num[0][0], controller.den[0][0]
    else:
        transfer = controller.to_tf()
        _require_one_channel(output_count=len(np.atleast_2d(transfer.num)), input_count=1)
        numerator, denominator = transfer.num, transfer.den
    return real_array(numerator, "controller").ravel(), real_array(denominator, "controller").ravel()


def _require_one_channel(output_count: int, input_count: int) -> None:
    """Refuse a controller with several inputs or outputs, since `feedback` closes a single loop."""
    if (output_count, input_count) != (1, 1):
        raise InputError(
            f"The controller has {input_count} inputs and {output_count} outputs, and must have one of each. "
            "Close one loop at a time, and name its pair with input= and output=."
        )


def _from_state_space(system: Any) -> tuple[Array, Array]:
    """The numerator and the denominator of a state-space system's transfer function.

    They are worked out in fractions, since SciPy's `ss2tf` would leave rounding errors in place of exact
    zeros.
    """
    parts = [real_array(part, "controller") for part in (system.A, system.B, system.C, system.D)]
    if len(parts[0]) > MAX_STATES or not all(np.isfinite(part).all() for part in parts):
        raise InputError(f"The controller must have finite matrices, and at most {MAX_STATES} states.")
    A, B, C, D = (sympy.Matrix(*part.shape, decimals(part.ravel())) for part in parts)
    # Since det(sI - A + BC) = det(sI - A) (1 + C (sI - A)⁻¹ B), two characteristic polynomials give it.
    denominator = A.charpoly().all_coeffs()
    with_feedback = (A - B @ C).charpoly().all_coeffs()
    numerator = np.array(with_feedback) + (D[0] - 1) * np.array(denominator)
    return np.array(numerator, dtype=float), np.array(denominator, dtype=float)


def _rounded_polynomial(coefficients: ArrayLike) -> Polynomial:
    """The coefficients rounded for reading, as exact fractions, so that the loop shown is the loop proved."""
    return decimals(rounded(value, FULL_DIGITS) for value in np.atleast_1d(coefficients))


def _polynomial_roots(polynomial: Polynomial) -> NDArray[np.complex128]:
    return np.roots(np.array(polynomial, dtype=float)).astype(np.complex128)


def _are_stable(roots: NDArray[np.complex128]) -> Mask:
    """Which roots lie clearly in the left half-plane. An integrator's pole at zero does not."""
    return np.asarray(roots.real < -ROUNDING_ERROR * np.abs(roots).max(initial=0.0))
