"""A linear controller, read from SciPy or python-control, as state equations with anti-windup.

How a controller is connected to a plant, and the equations that result.

The actuator is the plant's input that the controller sets. `plant._signals` are the names of the plant's
outputs. Its `report.covariance` has the error bars of its fitted numbers, each under a name.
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
from ..errors import InputError
from ..model import Model

# The controller's coefficients keep this number of digits, so that the loop's equations can be read.
_DIGITS = 6
# A root counts as stable if its real part is negative by this share of the largest root's size.
_STABLE_SHARE = 1e-9

Polynomial = tuple[sympy.Expr, ...]
"""Exact coefficients, with the highest power first."""


@dataclass(frozen=True)
class LinearController:
    """The transfer function N(s)/D(s) from the error to the input. Both have one length, and D is monic."""

    numerator: Polynomial
    denominator: Polynomial

    @property
    def order(self) -> int:
        """The number of states that the controller adds to the loop."""
        return len(self.denominator) - 1

    @property
    def direct_gain(self) -> sympy.Expr:
        """The share of the error that reaches the input at once."""
        return self.numerator[0]

    @property
    def can_wind_up(self) -> bool:
        """True if it has an integrator, or another pole that does not decay."""
        return not _are_stable(_roots(self.denominator)).all()

    def observer_polynomial(self, tracking_rate: float) -> Polynomial:
        """F, whose roots are the controller's poles while the actuator is at a limit.

        They are its zeros where that is possible (Hanus's conditioning), so that a PI controller tracks the
        actuator with its own integral time. Otherwise each pole that does not decay is moved, to decay at
        the `tracking_rate`.
        """
        if not self.can_wind_up:
            return self.denominator
        if self.direct_gain != 0 and _are_stable(_roots(self.numerator)).all():
            return tuple(coefficient / self.direct_gain for coefficient in self.numerator)
        poles = _roots(self.denominator)
        return _short(np.poly(np.where(_are_stable(poles), poles, -tracking_rate)).real)

    def command(self, states: Sequence[sympy.Symbol], error: sympy.Expr) -> sympy.Expr:
        """What the controller asks of the actuator."""
        return self.direct_gain * error + (states[0] if states else 0)

    def rates(
        self, states: Sequence[sympy.Symbol], error: sympy.Expr, applied: sympy.Expr, observer: Polynomial
    ) -> list[sympy.Expr]:
        """The observer canonical form of F(s) command = N(s) error + (F(s) - D(s)) applied.

        Within the limits the command is applied as it is, and F cancels (Åström and Wittenmark).
        """
        rates = []
        for k in range(1, self.order + 1):
            next_state = states[k] if k < self.order else 0
            from_error = (self.numerator[k] - self.direct_gain * observer[k]) * error
            from_actuator = (observer[k] - self.denominator[k]) * applied
            rates.append(next_state - observer[k] * states[0] + from_error + from_actuator)
        return rates


def read_controller(controller: object) -> LinearController:
    """From a gain, a SciPy or python-control system, or a tuple that `scipy.signal.lti` takes."""
    numerator, denominator = (np.trim_zeros(part, "f") for part in _transfer_function(controller))
    if not (np.isfinite(numerator).all() and np.isfinite(denominator).all() and denominator.size):
        raise InputError("The controller has a coefficient that is not finite, or a denominator of zero.")
    if not numerator.size:
        raise InputError("The controller is zero, and so closes no loop. Give it a gain.")
    if len(numerator) > len(denominator):
        raise InputError(
            "The controller is improper: it has more zeros than poles, as an ideal derivative does. Filter "
            "the derivative, as in kd*s/(Tf*s + 1)."
        )
    # The gain and the zeros are rounded apart, so that dividing by the gain leaves short decimals.
    gain = decimal(rounded(numerator[0] / denominator[0], _DIGITS))
    padding = (sympy.S.Zero,) * (len(denominator) - len(numerator))
    scaled = (gain * coefficient for coefficient in _short(numerator / numerator[0]))
    return LinearController((*padding, *scaled), _short(denominator / denominator[0]))


def _transfer_function(controller: Any) -> tuple[Array, Array]:
    """The coefficients of the numerator and of the denominator."""
    from scipy import signal

    if isinstance(controller, Real) and not isinstance(controller, bool):
        return np.array([float(controller)]), np.ones(1)
    if isinstance(controller, tuple):
        try:
            controller = signal.lti(*controller)
        except (TypeError, ValueError) as error:
            raise InputError(f"controller is a tuple, but no (numerator, denominator): {error}") from None
    # Whoever passes a python-control system has imported that package.
    control = sys.modules.get("control")
    from_control = control is not None and isinstance(
        controller, control.TransferFunction | control.StateSpace
    )
    if not (from_control or isinstance(controller, signal.lti | signal.dlti)):
        raise InputError(
            f"controller cannot be a {type(controller).__name__}. Pass a transfer function or a state-space "
            "system from SciPy or python-control, a gain, or an expression in the model's states."
        )
    if controller.dt:
        raise InputError(
            "The controller is in discrete time, and loops are proved in continuous time. Pass the "
            "continuous design from which it was sampled."
        )
    if hasattr(controller, "A"):
        _require_one_channel(*np.shape(controller.D))
        return _from_state_space(controller)
    if from_control:
        _require_one_channel(controller.noutputs, controller.ninputs)
        numerator, denominator = controller.num[0][0], controller.den[0][0]
    else:
        transfer = controller.to_tf()
        _require_one_channel(len(np.atleast_2d(transfer.num)), 1)
        numerator, denominator = transfer.num, transfer.den
    return real_array(numerator, "controller").ravel(), real_array(denominator, "controller").ravel()


def _require_one_channel(outputs: int, inputs: int) -> None:
    """Refuse a controller with several inputs or outputs, since `feedback` closes a single loop."""
    if (outputs, inputs) != (1, 1):
        raise InputError(
            f"The controller has {inputs} inputs and {outputs} outputs, and must have one of each. Close one "
            "loop at a time, and name its pair with input= and output=."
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
    # det(sI - A + BC) = det(sI - A) (1 + C (sI - A)⁻¹ B).
    denominator = A.charpoly().all_coeffs()
    closed = (A - B @ C).charpoly().all_coeffs()
    numerator = [c + (D[0] - 1) * d for c, d in zip(closed, denominator, strict=True)]
    return np.array(numerator, dtype=float), np.array(denominator, dtype=float)


def _short(coefficients: ArrayLike) -> Polynomial:
    """The coefficients rounded for reading, as exact fractions, so that the loop shown is the loop proved."""
    return decimals(rounded(value, _DIGITS) for value in np.atleast_1d(coefficients))


def _roots(polynomial: Polynomial) -> NDArray[np.complex128]:
    return np.roots(np.array(polynomial, dtype=float)).astype(np.complex128)


def _are_stable(roots: NDArray[np.complex128]) -> Mask:
    """Which roots lie clearly in the left half-plane. An integrator's pole at zero does not."""
    return np.asarray(roots.real < -_STABLE_SHARE * np.abs(roots).max(initial=0.0))


NO_LIMITS = (-math.inf, math.inf)


class ClosedEquations(NamedTuple):
    """The right-hand sides and the outputs of a closed loop, with the plant's states first."""

    f: tuple[sympy.Expr, ...]
    outputs: tuple[sympy.Expr, ...]
    law: sympy.Expr  # the plant's input
    signal: sympy.Expr  # what the controller reads from the plant, which a dead time delays


@dataclass(frozen=True)
class Connection:
    """The arguments of `feedback`, checked. `output` is a position, or None where no output is fed back.

    `setpoint` holds one number, the two ends of a range, or nothing. In equations it is the `reference`.
    """

    plant: Model
    controller: LinearController | sympy.Expr
    actuator: sympy.Symbol
    output: int | None
    setpoint: tuple[float, ...]
    limits: tuple[float, float]
    reference: sympy.Symbol
    controller_states: tuple[sympy.Symbol, ...]

    @classmethod
    def from_arguments(
        cls, plant: Model, controller: Any, setpoint: object, limits: object, input: object, output: object
    ) -> "Connection":
        """Check the arguments of `feedback`, and name the set point and the controller's states."""
        input_names = [u.name for u in plant.inputs]
        actuator = plant.inputs[_position(input, input_names, plant.report.input_labels, "input")]
        reference, ends = sympy.Symbol(unused("setpoint", _names_in(plant))), _read_setpoint(setpoint)
        if isinstance(controller, str | sympy.Expr):
            controller = parse(controller, (*plant.states, reference), what="The controller", exactly=True)
            needs_setpoint, order = controller.has(reference), 0
            if ends and not needs_setpoint:
                raise InputError(
                    f"An expression is the input itself, and this one does not use the set point. Write "
                    f"{reference} in it, or leave out setpoint=."
                )
        else:
            controller = read_controller(controller)
            needs_setpoint, order = True, controller.order
        if needs_setpoint and not ends:
            raise InputError("setpoint is missing. Give the value at which to hold the output, or a range.")
        if len(plant.states) + order > MAX_STATES:
            raise InputError(
                f"The loop would have over {MAX_STATES} states. Use a controller of lower order."
            )

        position = None
        if isinstance(controller, LinearController) or output is not None:
            position = _position(output, plant._signals, plant.labels, "output")
        stems = ["z"] if order == 1 else [f"z{k + 1}" for k in range(order)]
        states = tuple(sympy.Symbol(unused(stem, _names_in(plant))) for stem in stems)
        return cls(plant, controller, actuator, position, ends, _read_limits(limits), reference, states)

    def with_dead_time(self, dead_time: float) -> "Connection":
        """With this for the actuator's dead time, in the covariance too, where it then has no error bar."""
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
        """The plant's other inputs."""
        return tuple(u for u in self.plant.inputs if u != self.actuator)

    @property
    def dead_time(self) -> float:
        """The actuator's dead time, which is the only one that lies inside the loop."""
        return dict(zip(self.plant.inputs, self.plant.delays, strict=False)).get(self.actuator, 0.0)

    @property
    def dead_time_name(self) -> str:
        """What the covariance calls it. Files of format 2 did not list the names, which had one form."""
        names = self.plant.report.covariance_delays or [f"{u}_delay" for u in self.plant.inputs]
        return names[self.plant.inputs.index(self.actuator)]

    @property
    def may_hide_a_dead_time(self) -> bool:
        """True if the dead time is zero, although the plant's error bars allow another."""
        covariance = self.plant.report.covariance
        if self.dead_time or covariance is None or self.dead_time_name not in covariance.names:
            return False
        index = covariance.names.index(self.dead_time_name)
        return bool(covariance.values[index] or covariance.matrix[index][index])

    @property
    def gap(self) -> sympy.Symbol:
        """What the dead time adds to the signal that the controller reads.

        For a signal s and a dead time τ, this symbol stands for s(t - τ) - s(t). With it, the loop is an
        ordinary differential equation with one more input, which a proof can bound.
        """
        is_output = isinstance(self.controller, LinearController) and self.output is not None
        name = self.plant._signals[self.output or 0] if is_output else self.actuator.name
        return sympy.Symbol(unused(f"{name}_gap", _names_in(self.plant)))

    def close(
        self,
        f: Sequence[sympy.Expr],
        outputs: Sequence[sympy.Expr],
        *,
        reference: sympy.Expr,
        gap: sympy.Expr,
        tracking_rate: float | None,
    ) -> ClosedEquations:
        """The loop around these equations of the plant. Without a `tracking_rate`, it has no limits."""
        f, outputs = list(map(exact, f)), list(map(exact, outputs))
        limits = NO_LIMITS if tracking_rate is None else self.limits
        controller, states = self.controller, self.controller_states
        if isinstance(controller, LinearController):
            signal = outputs[self.output or 0]
            # With feedthrough D, the input u solves u = sat(a - gain D u). That is sat(a / (1 + gain D)).
            [[feedthrough]] = jacobian([signal], [self.actuator])
            error_at_zero_input = reference - substitute(signal, {self.actuator: sympy.S.Zero}) - gap
            command = controller.command(states, error_at_zero_input)
            law = _saturated(command / (1 + controller.direct_gain * feedthrough), limits)
            error = error_at_zero_input - feedthrough * law
            observer: Polynomial = controller.denominator
            if tracking_rate is not None and limits != NO_LIMITS:
                observer = controller.observer_polynomial(tracking_rate)
            f += controller.rates(states, error, law, observer)
        else:
            signal = substitute(controller, {self.reference: reference})
            law = _saturated(signal + gap, limits)
        applied: dict[sympy.Expr, sympy.Expr] = {self.actuator: law}
        return ClosedEquations(
            tuple(substitute(rate, applied) for rate in f),
            tuple(substitute(y, applied) for y in outputs),
            law,
            signal,
        )

    def check_feedthrough(self) -> None:
        """An input that reaches the controller at once must leave the loop with one solution."""
        controller, outputs = self.controller, self.plant.outputs
        if isinstance(controller, LinearController):
            signal = exact(outputs[self.output or 0])
            [[feedthrough]] = jacobian([signal], [self.actuator])
            if feedthrough.free_symbols or not signal.is_polynomial(self.actuator):
                raise InputError(
                    f"The output holds {self.actuator} other than as a number times {self.actuator}, so the "
                    "loop is an equation that may have no single solution. Give the sensor a lag of its own."
                )
            if not 1 + controller.direct_gain * feedthrough > 0:
                raise InputError(
                    "The controller's direct gain times the plant's feedthrough is -1 or less, so the loop "
                    "has no single solution. Check the controller's sign, or filter it."
                )
            reads_an_input = signal.has(*self.plant.inputs)
        else:
            reads_an_input = len(self.setpoint) == 2
        if self.dead_time and (reads_an_input or any(y.has(self.actuator) for y in outputs)):
            raise InputError(
                f"{self.actuator} has a dead time, and an output or the control law holds an input directly. "
                "Such a loop can be neither simulated nor proved here. Fit the plant without feedthrough, or "
                "give an expression one set point."
            )


def _names_in(plant: Model) -> list[str]:
    """The names that the plant already uses, which a new symbol must not take."""
    covariance = plant.report.covariance
    return [*plant.names, *plant._signals, *map(str, plant.inputs), *(covariance.names if covariance else ())]


def _position(chosen: object, names: Sequence[str], labels: Sequence[str], what: str) -> int:
    """The position of the input or output with this name or label. A single one needs no naming."""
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
    if ends.shape not in ((1,), (2,)) or not np.isfinite(ends).all() or not (np.diff(ends) > 0).all():
        raise InputError(
            f"setpoint must be a finite number, or (low, high) with low < high, not {setpoint!r}."
        )
    return tuple(ends.tolist())


def _read_limits(limits: Any) -> tuple[float, float]:
    """Check `limits`, and return them with infinity for an open end."""
    if limits is None:
        return NO_LIMITS
    if isinstance(limits, tuple | list) and len(limits) == 2:
        limits = [open_end if end is None else end for end, open_end in zip(limits, NO_LIMITS, strict=True)]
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
