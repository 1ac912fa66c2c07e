"""A linear controller, read from SciPy or python-control, as state equations with anti-windup."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from ..core.checks import MAX_STATES, Array, Mask, real_array
from ..core.decimals import decimal, decimals, rounded
from ..errors import InputError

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
