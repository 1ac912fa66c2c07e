"""What an engineer reads off a model: gains, time constants, frequencies, damping and dead times.

Each `model` here is a `Dynamics` with all of its numbers written in, so `model.f` is the whole of f.
`model.variables` are its states and then its inputs. The error bars come from a `Family`, which has the same
equations with the fitted numbers as parameters. Those at its `columns` have the covariance `root @ root.T`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy.optimize import linear_sum_assignment, root

from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.exact_numbers import rounded, shortest
from ..core.expressions import numeric, numeric_jacobian
from ..core.names import Signal, quotient, with_unit
from ..core.symbolic import jacobian
from ..errors import InputError
from ..report import Report
from ..validation.confidence import Family, fitted_family
from ..validation.prediction import Subject
from .linearisation import (
    LinearModel,
    gain_series,
    integrator_counts,
    is_differentiable,
    nonzero_poles,
    smooth_slopes,
)

# The step of the delta method. Poles that nearly coincide move by the square root of a change, so that their
# slope would overstate the error without limit. They get a secant instead.
_GAIN_STEP_IN_STANDARD_ERRORS = 1e-3
_POLE_STEP_IN_STANDARD_ERRORS = 1.0
# The operating point is shown to this share of each signal's range.
_POINT_RESOLUTION = 5e-4
# The significant digits of a quantity with no error bar, and the most that one with an error bar gets.
_USUAL_DIGITS = 4
_MOST_DIGITS = 6
# Between these sizes, a quantity is written without an exponent.
_SMALLEST_PLAIN_NUMBER = 1e-4
_LARGEST_PLAIN_NUMBER = 1e6
# From this share of its value on, a quantity's error bar is no more than a rough guide.
_POORLY_DETERMINED_SHARE = 0.5
# A state is at rest if f is below this share of what its linear terms contribute there.
_RESTING_SHARE = 1e-6
_NO_SLOPE = "The model has no single slope at its equilibrium, and so no gain or time constant there."


@dataclass(frozen=True)
class Quantity:
    """`error` is one standard error, or NaN where none is known. `remark` follows the unit."""

    name: str
    value: float
    error: float = np.nan
    unit: str = ""
    remark: str = ""


def quantity_text(quantity: Quantity) -> str:
    """Such as "147 +/- 12 s". The error has two digits, and the value ends at the same place."""
    value, error, remarks = quantity.value, quantity.error, [quantity.remark] if quantity.remark else []
    if not (np.isfinite(error) and np.isfinite(value) and value):
        text = _number(value, _USUAL_DIGITS, keep_zeros=False)
    elif error < abs(value) * 10.0**-_MOST_DIGITS:
        # The data are exact, and such an error bar would only show the integrator's tolerance.
        text = _number(value, _MOST_DIGITS, keep_zeros=False)
    else:
        error = rounded(error, 2)
        digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        text = f"{_number(value, min(max(digits, 2), _MOST_DIGITS))} +/- {_number(error, 2)}"
        if error > _POORLY_DETERMINED_SHARE * abs(value):
            remarks.append("poorly determined")
    return with_unit(text, quantity.unit) + (f" ({'; '.join(remarks)})" if remarks else "")


def _number(value: float, digits: int, *, keep_zeros: bool = True) -> str:
    """Write a value with these significant digits. Zeros at the end say how exact it is."""
    value = rounded(value, digits)
    if not value or not np.isfinite(value):
        return f"{value + 0.0:g}"
    if _SMALLEST_PLAIN_NUMBER <= abs(value) < _LARGEST_PLAIN_NUMBER:
        places = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
        return f"{value:.{places}f}" if keep_zeros else f"{value:g}"
    return f"{value:.{digits - 1}e}" if keep_zeros else np.format_float_scientific(value, trim="-")


def resting_state(model: Dynamics, near: Sequence[float], u: Sequence[float]) -> tuple[float, ...] | None:
    """`near` itself if the model rests there under the constant inputs u, or else an equilibrium next to it.

    Inputs that u leaves out are zero. Returns None if no equilibrium is found.

    After a model or its file was edited, this tells whether its stored equilibrium still holds.
    """
    if not all(is_differentiable(rate, model.variables) for rate in model.f):
        return None
    f, slopes = numeric(model.f, model.variables), numeric_jacobian(model.f, model.variables)
    inputs = np.pad(np.array(u, dtype=float), (0, len(model.inputs)))[: len(model.inputs)]

    def is_at_rest(x: Array) -> bool:
        """Whether f at x is negligible beside what its linear terms contribute at the size of `near`.

        The size is not that of x. Beside an equilibrium at the origin, f shrinks as fast as x does, and would
        never count as small. And a root finder that ran far off would widen its own tolerance.
        """
        point = np.append(x, inputs)
        sizes = np.nan_to_num(np.abs(slopes(point)), posinf=0) @ np.abs(np.append(near, inputs))
        return bool(np.all(np.abs(f(point)) <= _RESTING_SHARE * sizes))

    with np.errstate(all="ignore"):
        if is_at_rest(np.array(near)):
            return tuple(near)
        found = root(lambda x: f(np.append(x, inputs)), near, tol=1e-14).x
        return tuple(found.tolist()) if is_at_rest(found) else None


@dataclass(frozen=True)
class SmallSignalResponse:
    """How a model responds to small changes around its operating point.

    That is the equilibrium, with any inputs at their means. A plant that integrates has none, and takes the
    middle of its data.
    """

    subject: Subject
    outputs: Sequence[Signal]
    inputs: Sequence[Signal]
    equilibrium: Sequence[float] | None

    def quantities(self) -> list[Quantity]:
        """The gains, then the time constants and frequencies, and then the dead times."""
        if (linear := self._linear) is None:
            return list(self._dead_times())
        return [*self._gains(linear), *self._modes(linear), *self._dead_times()]

    def conditions(self) -> list[str]:
        """Sentences on where the quantities hold, or on why there are none."""
        if (point := self._point) is None:
            return []
        if self._linear is None:
            return [_NO_SLOPE] if self.equilibrium is not None else []
        sentences = []
        if not self._is_linear:
            sentences.append(f"These hold for small changes around {self._place(point, self._linear)}.")
        if any(rate.has(sympy.sign) for rate in self.model.f):
            sentences.append("Dry friction, or any other jump of sign, is left out of these.")
        return sentences if [*self._gains(self._linear), *self._modes(self._linear)] else []

    @cached_property
    def model(self) -> Dynamics:
        """The equations of the `subject`, which is the `Model` that is being described."""
        return self.subject._dynamics

    @property
    def report(self) -> Report:
        return self.subject.report

    @cached_property
    def _family(self) -> Family | None:
        """The models within the error bars, or None where the model has no covariance of its own."""
        fit = self.report.covariance
        if fit is None or not np.isfinite(fit.values).all() or not self._can_be_linearised:
            return None
        try:
            return fitted_family(self.subject)
        except InputError:
            return None

    @cached_property
    def _can_be_linearised(self) -> bool:
        """Whether f and the outputs hold only symbols and functions that lyapsr can differentiate."""
        return all(is_differentiable(side, self.model.variables) for side in self._sides)

    @property
    def _sides(self) -> tuple[sympy.Expr, ...]:
        """f and then the outputs. Their slopes by the states and the inputs are [[A, B], [C, D]]."""
        return (*self.model.f, *self.model.outputs)

    @cached_property
    def _is_linear(self) -> bool:
        """Whether all slopes are constant, so that the quantities hold at every operating point."""
        rows = jacobian(self._sides, self.model.variables)
        return not any(slope.free_symbols for row in rows for slope in row)

    @cached_property
    def _ranges(self) -> Array | None:
        """The `(low, high)` of each state and input in the data."""
        ranges = [*self.report.extent, *self.report.input_ranges]
        is_whole = list(map(len, ranges)) == [2] * len(self.model.variables)
        return np.array(ranges) if is_whole else None

    @cached_property
    def _point(self) -> Array | None:
        """The states and then the inputs. None where that is unknown, or the model cannot be linearised."""
        model, means = self.model, self.report.input_means
        if not self._can_be_linearised:
            return None
        size, u = len(model.states), means if len(means) == len(model.inputs) else np.zeros(len(model.inputs))
        if self.equilibrium is not None:
            return np.append(self.equilibrium, u)
        if self._ranges is not None and model.inputs:
            return np.append(self._ranges[:size].mean(axis=1), u)
        return np.zeros(len(model.variables)) if self._is_linear else None

    def _widths(self, point: Array) -> Array:
        """A typical size for each state and input: its range in the data, or else its value at the point."""
        widths = np.abs(point) if self._ranges is None else np.ptp(self._ranges, axis=1)
        return np.where(widths > 0, widths, 1.0)

    @cached_property
    def _linear(self) -> LinearModel | None:
        """The linearisation at the operating point, with error bars if the model has a covariance."""
        model, point = self.model, self._point
        if point is None:
            return None
        if (slopes := smooth_slopes(self._sides, model.variables, point, self._widths(point))) is None:
            return None
        linear = LinearModel(slopes, len(model.states))
        integrates = len(nonzero_poles(linear.A)) < linear.size
        if self.equilibrium is None and not (integrates or self._is_linear):
            return None  # The model does not stay at this point, so its slopes there are no gains.
        if self._family is None:
            return linear
        return linear.with_error_bars(self._family, point, is_at_rest=self.equilibrium is not None)

    def _place(self, point: Array, linear: LinearModel) -> str:
        """The operating point in words."""
        size, widths = linear.size, self._widths(point)
        means = _shown(self.inputs, point[size:], widths[size:])
        if self.equilibrium is None:
            # Away from an equilibrium, the outputs do not tell the hidden states.
            units = {y.name: y.unit for y in self.outputs}
            states = [Signal(x.name, units.get(x.name, "")) for x in self.model.states]
            return f"the middle of the data, {_shown(states, point[:size], widths[:size])}, {means}"
        values = numeric(self.model.outputs, self.model.variables)(point)
        at_rest = _shown(self.outputs, values, np.abs(linear.slopes[size:]) @ widths)
        return f"the equilibrium {at_rest}" + (f", at the mean input {means}" if means else "")

    def _gains(self, linear: LinearModel) -> Iterator[Quantity]:
        """The steady-state gain from each input to each output, with its error bar."""
        poles = nonzero_poles(linear.A)
        if not self.inputs or (poles.real >= 0).any():
            return  # A plant that does not settle has no steady state.
        slowest = np.abs(poles).min(initial=np.inf)

        def measure(slopes: Array) -> Array:
            return gain_series(slopes, linear.size, slowest)

        values = measure(linear.slopes)
        errors = linear.standard_errors(measure, _GAIN_STEP_IN_STANDARD_ERRORS)
        if not self.report.covariance_outputs and any(y.has(sympy.Float) for y in self.model.outputs):
            errors[:] = np.nan  # Older files do not say which numbers of an output were fitted.
        for (i, j), order in np.ndenumerate(integrator_counts(values)):
            # Among several gains, those of zero would only be clutter.
            if values[order, i, j] or values[0].size == 1:
                gain = self._gain(self.outputs[i], self.inputs[j], int(order))
                yield replace(gain, value=values[order, i, j], error=errors[order, i, j])

    def _gain(self, y: Signal, u: Signal, order: int) -> Quantity:
        """The name and the unit. Behind an integrator a constant input sets a rate, and not a level."""
        if order == 0:
            return Quantity(f"Gain from {u.name} to {y.name}", np.nan, unit=quotient(y.unit, u.unit))
        kind = {1: "Rate", 2: "Acceleration"}.get(order, f"Derivative {order}")
        time_unit = self.report.time_unit
        if time_unit and order > 1:
            time_unit += "²" if order == 2 else f"^{order}"
        unit = quotient(y.unit, time_unit, u.unit)
        return Quantity(f"{kind} of {y.name} per unit of {u.name}", np.nan, unit=unit)

    def _modes(self, linear: LinearModel) -> Iterator[Quantity]:
        """A time constant for each real pole, and a frequency and a damping ratio for each complex pair."""
        poles, time_unit = nonzero_poles(linear.A), self.report.time_unit

        def measure(slopes: Array) -> Array:
            """Each pole's size and damping ratio. A pole is followed to the nearest one of these slopes."""
            moved = np.linalg.eigvals(slopes[: linear.size, : linear.size])
            moved = moved[linear_sum_assignment(np.abs(poles[:, None] - moved))[1]]
            sizes = np.where(poles.imag, np.abs(moved), moved.real * np.sign(poles.real))
            return np.array([sizes, np.cos(np.angle(-moved))])

        errors = linear.standard_errors(measure, _POLE_STEP_IN_STANDARD_ERRORS)
        for pole, size_error, damping_error in zip(poles, *errors, strict=True):
            size = abs(pole)
            if pole.imag == 0:
                name = "Time constant" if pole.real < 0 else "Time constant of growth"
                yield Quantity(name, 1 / size, size_error / size / size, time_unit)
            elif pole.imag > 0:
                unit = f"rad/{time_unit}" if time_unit else "rad per unit of time"
                period = with_unit(f"{2 * np.pi / size:.4g}", time_unit)
                other = f"{size / (2 * np.pi):.4g} Hz" if time_unit == "s" else f"a period of {period}"
                yield Quantity("Natural frequency", size, size_error, unit, other)
                yield Quantity("Damping ratio", -pole.real / size + 0.0, damping_error)

    def _dead_times(self) -> Iterator[Quantity]:
        """Each dead time that is not zero. Only one that was fitted has an error bar."""
        errors = np.full(len(self.inputs), np.nan)
        if (family := self._family) is not None:
            by_column = dict(zip(family.columns, np.linalg.norm(family.root, axis=1), strict=True))
            errors[:] = [by_column.get(column, np.nan) for column in family.dynamics.delay_indices]
        for u, delay, error in zip(self.inputs, self.subject.delays, errors, strict=False):
            if delay:
                yield Quantity(f"Dead time of {u.name}", delay, error, self.report.time_unit)


def _shown(signals: Sequence[Signal], values: Array, widths: Array) -> str:
    """Such as "T = 56 °C, Q = 50 W", with the digits that each signal's width calls for."""
    numbers = [
        shortest(value, _POINT_RESOLUTION * width) for value, width in zip(values, widths, strict=True)
    ]
    pairs = zip(signals, numbers, strict=True)
    return ", ".join(
        f"{signal.name} = {with_unit(f'{number:.10g}', signal.unit)}" for signal, number in pairs
    )
