"""The fit, linearised about one trajectory, as a linear regression.

Solving it is a Gauss-Newton step. Solving it on subsets of its columns forecasts how other terms would fit.
The vector p holds the library's coefficients, and then the parameters.
"""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.optimize import lsq_linear

from ..core.checks import Array, Indices, Mask
from ..core.decimals import NUMERICAL_FLOOR
from ..core.dynamics import Support
from ..core.vector_field import VectorField, edge_sizes
from .kalman import Diverged, Innovations, Linearisation
from .structure import Structure

# An initial state that the data do not fix moves by about this much in one step at most.
_START_STEP_IN_SCALES = 3.0
# The rows that impose a given equilibrium outweigh the data by this factor.
_CONSTRAINT_WEIGHT = 1e4
# The derivatives are accurate to about this share, so a parameter is always damped by as much.
_DERIVATIVE_ERROR = 1e-5
# The search over subsets queues this number of each subset's best neighbours.
_QUEUED_NEIGHBOURS = 12


class Regression:
    """Minimise |design @ step - residual|² + unexplained, over a step of p[columns].

    The rows are the whitened prediction errors, compressed to a triangular matrix. The initial states are
    projected out: they follow the step, and `start_gain` is what moving them alone would gain. `values` is
    the number of measured values. `violation` is how far f misses a given equilibrium, in observed rates.
    """

    def __init__(self, structure: Structure, columns: Indices, innovations: Innovations) -> None:
        model_set, record = structure.model_set, structure.record
        self.structure, self.columns = structure, columns
        # For each value, `table` has the whitened error, and then its derivatives by the initial state and p.
        size, table = len(model_set.scale), innovations.table
        self.values = int(innovations.is_used.sum())
        # The initial state comes first and the errors last, so that a triangular factor projects it out.
        order = np.roll(np.arange(table.shape[2]), -1)
        factors = []
        for segment, start in zip(record.segments, structure.starts, strict=True):
            rows = table[segment].reshape(-1, len(order))[:, order]
            factors.append(_triangular_factor(np.vstack([self._start_rows(start, len(order)), rows])))
        stacked = np.array(factors)
        self._start_factors = stacked[:, :size, :size]
        self._start_steps = -np.linalg.solve(self._start_factors, stacked[:, :size, size:])
        self.start_gain = float((stacked[:, :size, -1] ** 2).sum())
        # What is left of all segments is one regression on p.
        factor = stacked[0, size:, size:]
        if len(stacked) > 1:
            factor = _triangular_factor(stacked[:, size:, size:].reshape(-1, len(columns) + 1))

        self._sizes = model_set.natural_sizes(structure.p)[columns]
        self._scaled_design = factor[:-1, :-1] * self._sizes
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        self.violation = 0.0
        if model_set.equilibrium is not None and len(columns):
            rows = self._equilibrium_rows(model_set.equilibrium)
            self.violation = float(np.abs(rows[:, -1]).max())
            weight = _CONSTRAINT_WEIGHT * (self._norms * self._sizes).max()
            factor = _triangular_factor(np.vstack([weight * rows, factor]))
        self.design, self.residual = factor[:-1, :-1], -factor[:-1, -1]
        self.unexplained = float(factor[-1, -1] ** 2 + innovations.added_noise_squares)

    @property
    def target(self) -> Array:
        """The right-hand side if the unknowns are the coefficients themselves, and not their steps."""
        is_coefficient = self.columns < self.structure.dynamics.coefficient_count
        return self.residual + self.design @ (is_coefficient * self.structure.p[self.columns])

    def solve(self, active_terms: Support, damping: float = 0.0, held: Indices | None = None) -> Array:
        """Return the best p within its bounds, with these active terms and Marquardt's `damping`.

        All other coefficients become zero. The entries of p that are `held` keep their values.
        """
        structure, model_set = self.structure, self.structure.model_set
        coefficients, p = structure.dynamics.coefficient_count, structure.p
        is_free = np.zeros(len(p), dtype=bool)
        is_free[structure.columns_with(active_terms)] = True
        is_dropped = ~is_free & (np.arange(len(p)) < coefficients)
        step = np.where(is_dropped, -p, 0.0)
        if held is not None:
            is_free[held] = False
        chosen = is_free[self.columns]
        columns, norms = self.columns[chosen], self._norms[chosen]
        # A ridge keeps a parameter that the data hardly fix about where it is. Coefficients need none.
        ridge = (columns >= coefficients) * (1 / (self._sizes[chosen] * norms) + _DERIVATIVE_ERROR)
        design = np.vstack([self.design[:, chosen] / norms, np.diag(np.hypot(ridge, np.sqrt(damping)))])
        residual = np.append(self.residual - self.design @ step[self.columns], np.zeros(len(norms)))
        low, high = model_set.step_limits(p, structure.limits(active_terms))[:, columns] * norms
        step[columns] = bounded_least_squares(design, residual, low, high) / norms
        return model_set.moved(p, step)

    def moved(self, p: Array, active_terms: Support, share: float = 1.0) -> Structure:
        """Return the structure with this p and these terms, and with the initial states that suit them.

        A damped step takes only a `share` of the move that the initial states would make by themselves.
        """
        step = self._step_to(p)
        change = self._start_steps[:, :, :-1] @ step + share * self._start_steps[:, :, -1]
        return self.structure.but(active_terms=active_terms, p=p, starts=self.structure.starts + change)

    def squares(self, p: Array) -> float:
        """Return the sum of squared whitened errors that the regression forecasts at this p."""
        left = self.residual - self.design @ self._step_to(p)
        return float(left @ left + self.unexplained)

    def least_squares(self, coefficients: Sequence[int]) -> float:
        """Return the least sum of squares with these coefficients and all parameters, without any bound."""
        is_parameter = self.columns >= self.structure.dynamics.coefficient_count
        chosen = np.isin(self.columns, coefficients) | is_parameter
        design, target = self.design[:, chosen] / self._norms[chosen], self.target
        left = target - design @ np.linalg.lstsq(design, target, rcond=1e-10)[0]
        return float(left @ left + self.unexplained)

    def information(self, active_terms: Support) -> Array:
        """Return the eigenvalues of Fisher's information on the estimated numbers, in their natural sizes."""
        chosen = np.isin(self.columns, self.structure.columns_with(active_terms))
        return np.linalg.svd(self._scaled_design[:, chosen], compute_uv=False) ** 2

    @cached_property
    def start_information(self) -> Array:
        """The eigenvalues of Fisher's information on the initial states of all segments, in their scales."""
        return (
            np.linalg.svd(self._start_factors * self.structure.model_set.scale, compute_uv=False).ravel() ** 2
        )

    def _step_to(self, p: Array) -> Array:
        """Return the step of the regression's columns that leads to this p."""
        return self.structure.model_set.step_between(self.structure.p, p)[self.columns]

    def _start_rows(self, start: Array, width: int) -> Array:
        """Return the rows of the prior on an initial state.

        Where the model set has none, a wide prior about the present value damps the step.
        """
        model_set = self.structure.model_set
        mean, deviation = model_set.start_prior or (start, _START_STEP_IN_SCALES * model_set.scale)
        rows = np.eye(len(start), width)
        rows[:, -1] = start - mean
        return rows / deviation[:, None]

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """Return the rows for f(equilibrium) = 0 at the mean input: ∂f/∂p and f, in observed rates."""
        model_set, p, x = self.structure.model_set, self.structure.p, equilibrium[:, None]
        widths = NUMERICAL_FLOOR * edge_sizes(model_set.dynamics, p, equilibrium, model_set.scale)
        field = VectorField(model_set.dynamics, p, self.columns, widths)
        local = field.with_modes(x, self.structure.record.u_mean[:, None], field.sides(x))
        rows = np.column_stack([np.zeros((len(x), len(self.columns))), local.f])
        rows[field.rows, field.columns] = local.by_p[:, 0]
        return rows / (model_set.frequency * model_set.scale[:, None])


def linearised_regression(structure: Structure, columns: Indices) -> Regression | None:
    """Run the filter, and return the regression on these entries of p. None if the model diverges."""
    try:
        return Regression(structure, columns, Linearisation(structure, columns).innovations)
    except Diverged:
        return None


def bounded_least_squares(design: Array, target: Array, low: Array, high: Array) -> Array:
    """Solve a least-squares problem within bounds. They seldom matter, so it is first tried without them."""
    solution = np.asarray(np.linalg.lstsq(design, target, rcond=1e-13)[0], dtype=float)
    if np.any((solution < low) | (solution > high)):
        return lsq_linear(design, target, (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls").x
    return solution


def _triangular_factor(table: Array) -> Array:
    """Return a square triangular R with RᵀR = tableᵀ table, which is all that a regression needs."""
    factor = np.zeros((table.shape[1],) * 2)
    factor[: len(table)] = qr(table, mode="raw", check_finite=False)[1]
    return factor


@dataclass(frozen=True)
class SubsetCriterion:
    """An information criterion for subsets of a regression's columns.

    It is samples × log(sum of squares), plus the `penalty` of each column that is taken. A subset with k
    columns of the `group` also pays `group_penalty[k]`. No subset has more than `max_size` columns.
    """

    samples: float
    penalty: Array
    group: Mask
    group_penalty: Array
    max_size: int


def best_subsets(
    design: Array,
    target: Array,
    unexplained: float,
    criterion: SubsetCriterion,
    *,
    seeds: Iterable[Support] = (),
    visits: int = 60,
) -> list[tuple[float, Support]]:
    """Return good subsets of the columns with their values of the criterion, the best first.

    A best-first search adds, drops or swaps one column at a time. It starts from each seed and from the empty
    set, and may make about `visits` steps that are no improvement. It is a heuristic, and proves nothing.
    `unexplained` is the part of the sum of squares that no column can reach.
    """
    sizes = np.linalg.norm(design, axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    scores: dict[Support, float] = {}
    starts = dict.fromkeys([*seeds, ()])
    for start in starts:
        queue: list[tuple[float, Support]] = [(0.0, start)]
        visits_left = visits // len(starts) + 1
        while queue and visits_left > 0:
            _, subset = heapq.heappop(queue)
            if subset in scores:
                continue
            scores[subset], neighbours = _neighbours(design, target, unexplained, subset, criterion)
            for entry in neighbours:
                heapq.heappush(queue, entry)
            # Going downhill is free, so that a long way to a large subset is not cut short.
            best_score, best = neighbours[0] if neighbours else (np.inf, subset)
            if best_score >= scores[subset] or best in scores:
                visits_left -= 1
    return sorted((score, subset) for subset, score in scores.items() if len(subset) <= criterion.max_size)


def _neighbours(
    design: Array, target: Array, unexplained: float, subset: Support, criterion: SubsetCriterion
) -> tuple[float, list[tuple[float, Support]]]:
    """Return a subset's score, and the best subsets that are one addition, removal or swap away.

    All are scored from one QR factorisation, in a table. Its entry (i, j) drops the subset's column i, and
    adds the design's column j. Its last row drops none, and its last column adds none.
    """
    chosen = list(subset)
    q, r = np.linalg.qr(design[:, chosen])
    is_singular = len(r) < len(chosen) or (chosen and np.abs(np.diag(r)).min() < 1e-12)
    if is_singular:
        return np.inf, []
    inverse, inside = np.linalg.inv(r), q.T @ design
    outside, residual = design - q @ inside, target - q @ (q.T @ target)
    # Dropping a column frees one direction of the subset's span. These are the parts of the target, and of
    # each column of the design, along that direction.
    lengths = np.linalg.norm(inverse, axis=1)
    freed_target = np.append(inverse @ (q.T @ target) / lengths, 0.0)[:, None]
    freed_design = np.vstack([inverse @ inside / lengths[:, None], np.zeros(design.shape[1])])
    # Adding a column gains the square of the residual's part along whatever is new in that column.
    new_squares = np.einsum("ij,ij->j", outside, outside) + freed_design**2
    products = residual @ outside + freed_design * freed_target
    gain = np.where(new_squares > 1e-22, products**2 / np.maximum(new_squares, 1e-22), 0.0)
    gain = np.column_stack([gain, np.zeros(len(gain))])
    squares = np.maximum(residual @ residual + freed_target**2 - gain, 0.0)

    penalty, group = criterion.penalty, criterion.group
    table = (
        criterion.samples * np.log(squares + unexplained)
        + penalty[chosen].sum()
        + np.append(penalty, 0)
        - np.append(penalty[chosen], 0)[:, None]
    )
    members = group[chosen].sum() + np.append(group, 0) - np.append(group[chosen], 0)[:, None]
    table += criterion.group_penalty[members]
    own_score = float(table[-1, -1])

    # No column is taken twice. A full subset cannot grow, and one that is too large can only shrink.
    table[:, chosen] = table[-1, -1] = np.inf
    if len(chosen) >= criterion.max_size:
        table[-1] = np.inf
    if len(chosen) > criterion.max_size:
        table[:, :-1] = np.inf
    neighbours = []
    for flat in np.argsort(table, axis=None, kind="stable")[:_QUEUED_NEIGHBOURS]:
        i, j = divmod(int(flat), table.shape[1])
        if np.isfinite(table[i, j]):
            added = [j] if j < len(penalty) else []
            neighbours.append((float(table[i, j]), tuple(sorted(chosen[:i] + chosen[i + 1 :] + added))))
    return own_score, neighbours
