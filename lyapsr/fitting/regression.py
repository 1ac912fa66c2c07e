"""The fit about one trajectory as a linear regression. Each Gauss-Newton step, and each subset, solves it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from ..core.checks import Array, Indices
from ..core.dynamics import Support
from ..core.vector_field import VectorField, edge_sizes
from .kalman import Innovations
from .structure import Structure
from .subsets import triangular_factor

# A step moves a first state that the data do not fix by about this number of its scales at most.
_START_STEP_IN_SCALES = 3.0
# The rows that impose a given equilibrium outweigh the data by this factor.
_CONSTRAINT_WEIGHT = 1e4
# The derivatives are accurate to about this share, so a parameter is always damped by as much.
_DERIVATIVE_ERROR = 1e-5


class Regression:
    """Minimise |design step - residual|² + unexplained, over a step of p[columns].

    The rows are in units of the noise. Each segment's first state is projected out: it follows the step.
    """

    def __init__(self, structure: Structure, columns: Indices, innovations: Innovations) -> None:
        form, record = structure.form, structure.record
        self.structure, self.columns = structure, columns
        size, table = len(form.scale), innovations.table
        self.values = int(innovations.is_used.sum())
        # The first state comes first and the errors last, so that a triangular factor projects it out.
        order = np.roll(np.arange(table.shape[2]), -1)
        factors = []
        for segment, start in zip(record.segments, structure.starts, strict=True):
            rows = table[segment].reshape(-1, len(order))[:, order]
            factors.append(triangular_factor(np.vstack([self._start_rows(start, len(order)), rows])))
        stacked = np.array(factors)
        self._start_factors = stacked[:, :size, :size]
        self._start_steps = -np.linalg.solve(self._start_factors, stacked[:, :size, size:])
        self.start_gain = float((stacked[:, :size, -1] ** 2).sum())
        factor = stacked[0, size:, size:]
        if len(stacked) > 1:
            factor = triangular_factor(stacked[:, size:, size:].reshape(-1, len(columns) + 1))

        self._sizes = form.natural_sizes(structure.p)[columns]
        self._scaled_design = factor[:-1, :-1] * self._sizes
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        self.violation = 0.0
        if form.equilibrium is not None and len(columns):
            rows = self._equilibrium_rows(form.equilibrium)
            self.violation = float(np.abs(rows[:, -1]).max())
            weight = _CONSTRAINT_WEIGHT * (self._norms * self._sizes).max()
            factor = triangular_factor(np.vstack([weight * rows, factor]))
        self.design, self.residual = factor[:-1, :-1], -factor[:-1, -1]
        self.unexplained = float(factor[-1, -1] ** 2 + innovations.blur_squares)

    @property
    def target(self) -> Array:
        """The right-hand side for the coefficients themselves, and for the parameters' steps."""
        is_coefficient = self.columns < self.structure.dynamics.coefficient_count
        return self.residual + self.design @ (is_coefficient * self.structure.p[self.columns])

    def solve(self, support: Support, damping: float = 0.0, held: Indices | None = None) -> Array:
        """The p that fits best when only `support` may differ from zero, with Marquardt's `damping`."""
        structure, form = self.structure, self.structure.form
        count, p = structure.dynamics.coefficient_count, structure.p
        is_free = np.zeros(len(p), dtype=bool)
        is_free[structure.columns_with(support)] = True
        step = np.where(is_free | (np.arange(len(p)) >= count), 0.0, -p)
        if held is not None:
            is_free[held] = False
        chosen = is_free[self.columns]
        columns, norms = self.columns[chosen], self._norms[chosen]
        # A parameter that the data hardly fix stays about where it is.
        pull = (columns >= count) * (1 / (self._sizes[chosen] * norms) + _DERIVATIVE_ERROR)
        design = np.vstack([self.design[:, chosen] / norms, np.diag(np.hypot(pull, np.sqrt(damping)))])
        residual = np.append(self.residual - self.design @ step[self.columns], np.zeros(len(norms)))
        low, high = form.step_limits(p, structure.limits(support))[:, columns] * norms
        step[columns] = bounded_least_squares(design, residual, low, high) / norms
        return form.moved(p, step)

    def moved(self, p: Array, support: Support, share: float = 1.0) -> Structure:
        """The structure with these numbers, and with the first states that suit them."""
        step = self._step_to(p)
        change = self._start_steps[:, :, :-1] @ step + share * self._start_steps[:, :, -1]
        return self.structure.but(support=support, p=p, starts=self.structure.starts + change)

    def squares(self, p: Array) -> float:
        """The sum of squares that the regression forecasts."""
        left = self.residual - self.design @ self._step_to(p)
        return float(left @ left + self.unexplained)

    def least_squares(self, coefficients: Sequence[int]) -> float:
        """The least sum of squares with these terms and the parameters, if no number had a limit."""
        is_parameter = self.columns >= self.structure.dynamics.coefficient_count
        chosen = np.isin(self.columns, coefficients) | is_parameter
        design, target = self.design[:, chosen] / self._norms[chosen], self.target
        left = target - design @ np.linalg.lstsq(design, target, rcond=1e-10)[0]
        return float(left @ left + self.unexplained)

    def information(self, support: Support) -> Array:
        """The eigenvalues of Fisher's information on these terms' numbers, in their natural sizes."""
        chosen = np.isin(self.columns, self.structure.columns_with(support))
        return np.linalg.svd(self._scaled_design[:, chosen], compute_uv=False) ** 2

    @cached_property
    def start_information(self) -> Array:
        """The same for the first states of all segments."""
        return np.linalg.svd(self._start_factors * self.structure.form.scale, compute_uv=False).ravel() ** 2

    def _step_to(self, p: Array) -> Array:
        return self.structure.form.step_between(self.structure.p, p)[self.columns]

    def _start_rows(self, start: Array, width: int) -> Array:
        """The prior on a first state. Without one, a wide prior about the present value damps the step."""
        form = self.structure.form
        mean, deviation = form.start_prior or (start, _START_STEP_IN_SCALES * form.scale)
        rows = np.eye(len(start), width)
        rows[:, -1] = start - mean
        return rows / deviation[:, None]

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """f there and its derivatives, at the inputs' mean, over the observed rates."""
        form, p, x = self.structure.form, self.structure.p, equilibrium[:, None]
        widths = 1e-6 * edge_sizes(form.dynamics, p, equilibrium, form.scale)
        field = VectorField(form.dynamics, p, self.columns, widths)
        local = field.with_modes(x, self.structure.record.u_mean[:, None], field.sides(x))
        rows = np.column_stack([np.zeros((len(x), len(self.columns))), local.f])
        rows[field.rows, field.columns] = local.by_p[:, 0]
        return rows / (form.frequency * form.scale[:, None])


def bounded_least_squares(design: Array, target: Array, low: Array, high: Array) -> Array:
    """The bounds seldom matter, and without them the solution is far cheaper."""
    solution = np.asarray(np.linalg.lstsq(design, target, rcond=1e-13)[0], dtype=float)
    if np.any((solution < low) | (solution > high)):
        return lsq_linear(design, target, (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls").x
    return solution
