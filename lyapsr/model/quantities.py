"""What an engineer reads off a model: gains, time constants, frequencies, damping and dead times.

They come from the linearisation x' = Ax + Bu, y = Cx + Du at an operating point. Their error bars come from
the covariance of the fitted numbers, by the delta method.

The model's `Dynamics` has all of its numbers written in. Its `variables` are the states and then the
inputs. An `UncertainModel` has the same equations with the fitted numbers as parameters p. Each column of its
`covariance_root` changes the p at its `uncertain_indices` by one standard error, in a direction that is
independent of the others.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, null_space, schur, solve_sylvester
from scipy.optimize import linear_sum_assignment

from ..core.checks import Array, Indices
from ..core.exact_numbers import rounded, shortest
from ..core.expressions import numeric, numeric_jacobian
from ..core.names import NameAndUnit, quotient, with_unit
from ..core.symbolic import States, jacobian
from ..core.tolerances import BRIEF_DIGITS, FULL_DIGITS, NUMERICAL_FLOOR, ROUNDING_ERROR
from ..errors import InputError
from ..validation.confidence import UncertainModel
from ..validation.prediction import Simulator
from .linearisation import is_differentiable

# To find a kink, slopes are compared on both sides of a point, at two distances. Both are shares of each
# variable's width: too small for curvature to look like a jump, and large enough to survive rounding.
_NEAR_DISTANCE_SHARE = 1e-7
_FAR_DISTANCE_SHARE = 1e-5
# A derivative by the fitted numbers is a central difference over this distance: short enough for curvature
# not to matter, and long enough for the rounding errors of precise numbers not to.
_INCREMENT_IN_STANDARD_ERRORS = 1e-3
# Rounding splits a repeated real pole into a complex pair. So an imaginary part below this share of the
# pole's magnitude counts as zero.
_SPLIT_POLE_SHARE = 1e-4
# The operating point is shown to this share of each variable's range, which is about three digits of it.
_POINT_RESOLUTION_SHARE = 5e-4
# An error bar is itself an estimate, so more significant digits than this would mean nothing.
_ERROR_DIGITS = 2
# From this share of its value on, a quantity's error bar is no more than a rough guide.
_POORLY_DETERMINED_SHARE = 0.5


@dataclass(frozen=True)
class Quantity:
    """One line of the summary's table."""

    name: str
    value: float
    error: float = np.nan  # one standard error, or NaN where none is known
    unit: str = ""
    remark: str = ""  # it follows the unit, in brackets


class SmallSignalResponse:
    """How a model responds to small changes around its operating point.

    That is the `equilibrium`, with any inputs at their means. A plant that integrates has none, and takes the
    middle of its data. `outputs` and `inputs` have the names and units with which the results are shown.
    """

    def __init__(
        self,
        simulator: Simulator,
        outputs: Sequence[NameAndUnit],
        inputs: Sequence[NameAndUnit],
        equilibrium: Sequence[float] | None,
    ) -> None:
        self.outputs, self.inputs, self.equilibrium = outputs, inputs, equilibrium
        self._simulator, self._dynamics, self._report = simulator, simulator.dynamics, simulator.model.report
        self._f_and_outputs = (*self._dynamics.f, *self._dynamics.outputs)

    def quantities(self) -> list[Quantity]:
        """The gains, then the time constants and frequencies, and then the dead times."""
        if (linear := self._linearisation) is None:
            return list(self._dead_times())
        return [*self._gains(linear), *self._modes(linear), *self._dead_times()]

    def conditions(self) -> list[str]:
        """Sentences on where the quantities hold, or on why there are none."""
        point, linear = self._operating_point, self._linearisation
        if point is None or (linear is None and self.equilibrium is None):
            return []
        if linear is None:
            return [
                "The model has no single slope at its equilibrium, and so no gain or time constant there."
            ]
        if not [*self._gains(linear), *self._modes(linear)]:
            return []
        sentences = []
        if not self._is_linear:
            sentences.append(f"These hold for small changes around {self._point_in_words(point, linear)}.")
        if any(rate.has(sympy.sign) for rate in self._dynamics.f):
            sentences.append("Dry friction, or any other jump of sign, is left out of these.")
        return sentences

    @cached_property
    def _uncertain_model(self) -> UncertainModel | None:
        """The source of the error bars, or None where the model has no covariance of its own."""
        covariance = self._report.covariance
        if covariance is None or not np.isfinite(covariance.values).all() or not self._can_be_linearised:
            return None
        try:
            return UncertainModel.from_covariance(self._simulator)
        except InputError:
            return None

    @cached_property
    def _can_be_linearised(self) -> bool:
        """Whether f and the outputs hold only symbols and functions that lyapsr can differentiate."""
        return all(is_differentiable(each, self._dynamics.variables) for each in self._f_and_outputs)

    @cached_property
    def _is_linear(self) -> bool:
        """Whether all slopes are constant, so that the quantities hold at every operating point."""
        rows = jacobian(self._f_and_outputs, self._dynamics.variables)
        return not any(slope.free_symbols for row in rows for slope in row)

    @cached_property
    def _data_ranges(self) -> Array | None:
        """The `(low, high)` of each state and then each input in the data. None if the report lacks any."""
        ranges = [*self._report.extent, *self._report.input_ranges]
        is_complete = len(ranges) == len(self._dynamics.variables) and all(len(ends) == 2 for ends in ranges)
        return np.array(ranges) if is_complete else None

    @cached_property
    def _operating_point(self) -> Array | None:
        """The states and then the inputs at which to linearise. None if there is no such point."""
        if not self._can_be_linearised:
            return None
        dynamics, means = self._dynamics, self._report.input_means
        u = means if len(means) == len(dynamics.inputs) else np.zeros(len(dynamics.inputs))
        if self.equilibrium is not None:
            return np.append(self.equilibrium, u)
        if self._data_ranges is not None and dynamics.inputs:
            return np.append(self._data_ranges[: len(dynamics.states)].mean(axis=1), u)
        return np.zeros(len(dynamics.variables)) if self._is_linear else None

    def _widths(self, point: Array) -> Array:
        """A scale for each state and input: its range in the data, or else its magnitude at the point."""
        widths = np.abs(point) if self._data_ranges is None else np.ptp(self._data_ranges, axis=1)
        return np.where(widths > 0, widths, 1.0)

    @cached_property
    def _linearisation(self) -> "_StateSpace | None":
        """The linearisation at the operating point, with any error bars. None where it would mislead."""
        if (point := self._operating_point) is None:
            return None
        slopes = _two_sided_slopes(self._f_and_outputs, self._dynamics.variables, point, self._widths(point))
        if slopes is None:
            return None
        linear = _StateSpace(slopes, len(self._dynamics.states))
        integrates = len(linear.nonzero_poles) < linear.state_count
        if self.equilibrium is None and not (integrates or self._is_linear):
            return None  # The model does not stay at this point, so its slopes there are no gains.
        if self._uncertain_model is None:
            return linear
        return linear.with_error_bars(self._uncertain_model, point, is_at_rest=self.equilibrium is not None)

    def _point_in_words(self, point: Array, linear: "_StateSpace") -> str:
        """The operating point, as in "the equilibrium T = 56 °C, at the mean input Q = 50 W"."""
        n, widths = linear.state_count, self._widths(point)
        inputs = _assignments(self.inputs, point[n:], widths[n:])
        if self.equilibrium is None:
            # Away from an equilibrium, the outputs do not tell the hidden states.
            units = {y.name: y.unit for y in self.outputs}
            states = [NameAndUnit(x.name, units.get(x.name, "")) for x in self._dynamics.states]
            return f"the middle of the data, {_assignments(states, point[:n], widths[:n])}, {inputs}"
        values = numeric(self._dynamics.outputs, self._dynamics.variables)(point)
        outputs = _assignments(self.outputs, values, np.abs(linear.slopes[n:]) @ widths)
        return f"the equilibrium {outputs}" + (f", at the mean input {inputs}" if inputs else "")

    def _gains(self, linear: "_StateSpace") -> Iterator[Quantity]:
        """The steady-state gain from each input to each output, with its error bar."""
        poles = linear.nonzero_poles
        if not self.inputs or (poles.real >= 0).any():
            return  # A plant that does not settle has no steady state.
        slowest_pole = np.abs(poles).min(initial=np.inf)

        def series_of(slopes: Array) -> Array:
            return _gain_series(slopes, linear.state_count, slowest_pole)

        series = series_of(linear.slopes)
        errors = linear.standard_errors(series_of, _INCREMENT_IN_STANDARD_ERRORS)
        has_numbers_in_outputs = any(y.has(sympy.Float) for y in self._dynamics.outputs)
        if has_numbers_in_outputs and not self._report.covariance_outputs:
            errors[:] = np.nan  # Older files do not say which numbers of an output were fitted.
        is_only_gain = len(self.outputs) == len(self.inputs) == 1
        for (i, j), integrators in np.ndenumerate(_integrator_counts(series)):
            # Among several gains, those of zero would only be clutter.
            if series[integrators, i, j] or is_only_gain:
                name, unit = self._name_and_unit_of_gain(self.outputs[i], self.inputs[j], int(integrators))
                yield Quantity(name, series[integrators, i, j], errors[integrators, i, j], unit)

    def _name_and_unit_of_gain(self, y: NameAndUnit, u: NameAndUnit, integrators: int) -> tuple[str, str]:
        """Behind one integrator, a constant input sets the output's rate, and behind two its acceleration."""
        if integrators == 0:
            return f"Gain from {u.name} to {y.name}", quotient(y.unit, u.unit)
        kind = {1: "Rate", 2: "Acceleration"}.get(integrators, f"Derivative {integrators}")
        time_unit = self._report.time_unit
        if time_unit and integrators > 1:
            time_unit += "²" if integrators == 2 else f"^{integrators}"
        return f"{kind} of {y.name} per unit of {u.name}", quotient(y.unit, time_unit, u.unit)

    def _modes(self, linear: "_StateSpace") -> Iterator[Quantity]:
        """A time constant for each real pole, and a frequency and a damping ratio for each complex pair."""
        poles, n, time_unit = linear.nonzero_poles, linear.state_count, self._report.time_unit

        def magnitudes_and_damping(slopes: Array) -> Array:
            """The magnitude and the damping ratio that each of the `poles` takes on under other slopes."""
            new_poles = np.linalg.eigvals(slopes[:n, :n])
            _, nearest = linear_sum_assignment(np.abs(poles[:, None] - new_poles))
            moved = new_poles[nearest]
            # A real pole's magnitude turns negative if it crosses zero, so that the difference stays smooth.
            magnitudes = np.where(poles.imag, np.abs(moved), moved.real * np.sign(poles.real))
            return np.array([magnitudes, np.cos(np.angle(-moved))])

        # Poles that nearly coincide move by the square root of a change, so their slope would overstate the
        # error without limit. The difference is therefore taken over one whole standard error.
        errors = linear.standard_errors(magnitudes_and_damping, increment=1.0)
        for pole, magnitude_error, damping_error in zip(poles, *errors, strict=True):
            magnitude = abs(pole)
            if pole.imag == 0:
                name = "Time constant" if pole.real < 0 else "Time constant of growth"
                yield Quantity(name, 1 / magnitude, magnitude_error / magnitude / magnitude, time_unit)
            elif pole.imag > 0:
                unit = f"rad/{time_unit}" if time_unit else "rad per unit of time"
                period = with_unit(f"{2 * np.pi / magnitude:.4g}", time_unit)
                remark = f"{magnitude / (2 * np.pi):.4g} Hz" if time_unit == "s" else f"a period of {period}"
                yield Quantity("Natural frequency", magnitude, magnitude_error, unit, remark)
                # Adding zero turns -0.0 into 0.0.
                yield Quantity("Damping ratio", -pole.real / magnitude + 0.0, damping_error)

    def _dead_times(self) -> Iterator[Quantity]:
        """Each dead time that is not zero. Only one that was fitted has an error bar."""
        errors = np.full(len(self.inputs), np.nan)
        if (uncertain := self._uncertain_model) is not None:
            by_parameter = dict(zip(uncertain.uncertain_indices, uncertain.standard_errors, strict=True))
            errors[:] = [by_parameter.get(index, np.nan) for index in uncertain.dynamics.delay_indices]
        for u, delay, error in zip(self.inputs, self._simulator.model.delays, errors, strict=False):
            if delay:
                yield Quantity(f"Dead time of {u.name}", delay, error, self._report.time_unit)


# The linearisation and its error bars


@dataclass(frozen=True)
class _StateSpace:
    """A linearisation, and how the errors of the fitted numbers would change it."""

    slopes: Array  # [[A, B], [C, D]]
    state_count: int
    # The change of the slopes for one standard error in each independent direction. None without error bars.
    changes: Array | None = None

    @property
    def A(self) -> Array:
        return self.slopes[: self.state_count, : self.state_count]

    @property
    def nonzero_poles(self) -> NDArray[np.complex128]:
        """The eigenvalues of A, the slowest first, without those of integrators and conserved sums."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        magnitudes = np.abs(poles)
        poles.imag[np.abs(poles.imag) < _SPLIT_POLE_SHARE * magnitudes] = 0
        ranking = np.argsort(magnitudes, kind="stable")
        return poles[ranking[magnitudes[ranking] > ROUNDING_ERROR * magnitudes.max()]]

    def with_error_bars(self, uncertain: UncertainModel, point: Array, *, is_at_rest: bool) -> "_StateSpace":
        """Add the `changes`, if they are finite. `point` has the states and inputs of the linearisation.

        A point that `is_at_rest` is an equilibrium. It moves with the fitted numbers, which in a nonlinear
        model changes the slopes too.
        """
        dynamics, variable_count, n = uncertain.dynamics, len(point), self.state_count
        slopes_at = numeric_jacobian(
            (*dynamics.f, *dynamics.outputs), (*dynamics.variables, *dynamics.parameters)
        )
        centre = np.append(point, uncertain.p)
        # Each row is a move of the states, inputs and parameters by one standard error.
        moves = np.zeros((len(uncertain.uncertain_indices), len(centre)))
        moves[:, variable_count + uncertain.uncertain_indices] = uncertain.covariance_root.T
        changes_of_f = slopes_at(centre)[:n, variable_count:] @ moves[:, variable_count:].T
        if not np.isfinite(changes_of_f).all():
            return self
        if is_at_rest:
            moves[:, :n] = _equilibrium_shifts(self.A, changes_of_f).T
        increments = _INCREMENT_IN_STANDARD_ERRORS * moves
        differences = slopes_at(centre + increments) - slopes_at(centre - increments)
        changes = differences[..., :variable_count] / (2 * _INCREMENT_IN_STANDARD_ERRORS)
        return replace(self, changes=changes) if changes.size and np.isfinite(changes).all() else self

    def standard_errors(self, function: Callable[[Array], Array], increment: float) -> Array:
        """The standard errors of a function of the slopes, by the delta method. NaN without error bars.

        The derivatives are central differences, and their `increment` is in standard errors.
        """
        if self.changes is None:
            return np.full(np.shape(function(self.slopes)), np.nan)
        differences = [
            function(self.slopes + increment * change) - function(self.slopes - increment * change)
            for change in self.changes
        ]
        return np.asarray(np.linalg.norm(differences, axis=0) / (2 * increment))


def _two_sided_slopes(
    expressions: Sequence[sympy.Expr], variables: States, point: Array, widths: Array
) -> Array | None:
    """The Jacobian at a point. None at a kink or a root's edge, where it would hold on one side at most.

    `widths` has a typical range of each variable, which sets how far to either side the slopes are compared.
    """
    slopes_at = numeric_jacobian(expressions, variables)
    # Unequal factors keep the direction from running along a kink, such as that of abs(x - y).
    direction = widths * np.sqrt(np.linspace(1, 2, len(point)))

    def change_across(distance: float) -> Array:
        return np.abs(slopes_at(point + distance * direction) - slopes_at(point - distance * direction))

    slopes = slopes_at(point)
    near_change, far_change = change_across(_NEAR_DISTANCE_SHARE), change_across(_FAR_DISTANCE_SHARE)
    if not (np.isfinite(slopes).all() and np.isfinite(near_change).all()):
        return None
    # The change of a continuous slope shrinks with the distance, and a jump does not.
    is_jump = (near_change > far_change / 2) & (near_change > NUMERICAL_FLOOR * np.abs(slopes))
    return None if is_jump.any() else slopes


def _equilibrium_shifts(A: Array, changes_of_f: Array) -> Array:
    """Solve A Δx = -Δf for each column Δf, which gives how far the equilibrium moves when f changes.

    Where A is singular, a sum of the states is conserved, and the shift is the one that keeps that sum.
    """
    balanced, scaling = matrix_balance(A, permute=False)
    scales = np.diag(scaling)[:, None]
    conserved = np.linalg.norm(balanced) * null_space(balanced.T).T
    wanted = np.vstack([-changes_of_f / scales, np.zeros((len(conserved), changes_of_f.shape[1]))])
    return np.asarray(scales * np.linalg.lstsq(np.vstack([balanced, conserved]), wanted)[0])


def _gain_series(slopes: Array, state_count: int, slowest_pole: float) -> Array:
    """Expand the transfer function around s = 0: C (sI - A)⁻¹ B + D = K[0] + K[1]/s + K[2]/s² + …

    Returns K as `(terms, outputs, inputs)`. K[0] is the steady-state gain, and K[1] the rate at which an
    integrator's output changes. `slopes` is [[A, B], [C, D]]. `slowest_pole` is the magnitude of the slowest
    pole that is not zero, and any pole below half of that counts as an integrator.
    """
    n = state_count
    A, scaling = matrix_balance(slopes[:n, :n], permute=False)
    B = slopes[:n, n:] / np.diag(scaling)[:, None]
    C, D = slopes[n:, :n] @ scaling, slopes[n:, n:]
    # An ordered Schur form puts the m integrators first, and a Sylvester equation decouples them.
    T, Z, m = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < slowest_pole / 2)
    A_integrating, A_settling = T[:m, :m], T[m:, m:]
    coupling = np.zeros((m, n - m))
    if coupling.size:
        coupling = solve_sylvester(A_integrating, -A_settling, -T[:m, m:])
    B_integrating, B_settling = np.vsplit(Z.T @ B, [m])
    C_integrating, C_settling = np.hsplit(C @ Z, [m])
    B_integrating = B_integrating - coupling @ B_settling
    C_settling = C_settling + C_integrating @ coupling

    K = [D - C_settling @ np.linalg.solve(A_settling, B_settling)]
    K += [C_integrating @ np.linalg.matrix_power(A_integrating, k) @ B_integrating for k in range(m)]
    # A gain far below what A, B and C could produce is rounding error, and becomes zero.
    largest = np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0))
    floors = [ROUNDING_ERROR * largest * (np.linalg.norm(A) or 1.0) ** (k - 1) for k in range(len(K))]
    return np.where(np.abs(K) > floors, K, 0.0)


def _integrator_counts(series: Array) -> Indices:
    """Return `(outputs, inputs)`: the number of integrators between each pair, from their `_gain_series`.

    It is the highest power of 1/s whose gain is not zero, since the effect of that outgrows the others.
    """
    powers = np.arange(len(series))[:, None, None]
    return np.asarray(np.where(series != 0, powers, 0).max(axis=0))


# Quantities as text


def quantity_text(quantity: Quantity) -> str:
    """A quantity as the summary's table shows it, such as "147 +/- 12 s", with any remarks in brackets.

    The error bar is left out if it is unknown or negligible, or if the value is zero or infinite.
    """
    value, error = quantity.value, quantity.error
    remarks = [quantity.remark] if quantity.remark else []
    if value == 0 or not np.isfinite([value, error]).all():
        text = _with_digits(value, BRIEF_DIGITS, keep_zeros=False)
    elif error < NUMERICAL_FLOOR * abs(value):
        # The data are exact, and such an error bar would only show the integrator's tolerance.
        text = _with_digits(value, FULL_DIGITS, keep_zeros=False)
    else:
        error = rounded(error, _ERROR_DIGITS)
        # The value ends at the error's last decimal place, within limits on its own digits.
        further_digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        digits = min(_ERROR_DIGITS + max(further_digits, 0), FULL_DIGITS)
        text = f"{_with_digits(value, digits)} +/- {_with_digits(error, _ERROR_DIGITS)}"
        if error > _POORLY_DETERMINED_SHARE * abs(value):
            remarks.append("poorly determined")
    return with_unit(text, quantity.unit) + (f" ({'; '.join(remarks)})" if remarks else "")


def _with_digits(value: float, digits: int, *, keep_zeros: bool = True) -> str:
    """Write a value with these significant digits. With `keep_zeros`, 1.50 is not shortened to 1.5.

    It gets an exponent where Python's general format gives it one: if it is very small or very large.
    """
    value = rounded(value, digits) + 0.0  # Adding zero turns -0.0 into 0.0.
    general = f"{value:g}"
    if not (keep_zeros and value and np.isfinite(value)):
        return general
    if "e" in general:
        return f"{value:.{digits - 1}e}"
    decimal_places = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return f"{value:.{decimal_places}f}"


def _assignments(variables: Sequence[NameAndUnit], values: Array, widths: Array) -> str:
    """Such as "T = 56 °C, Q = 50 W", with the digits that each variable's width calls for."""
    parts = []
    for variable, value, width in zip(variables, values, widths, strict=True):
        number = shortest(value, _POINT_RESOLUTION_SHARE * width)
        parts.append(f"{variable.name} = {with_unit(f'{number:.10g}', variable.unit)}")
    return ", ".join(parts)
