"""The likelihood of a structure, linearised as a regression, and the best subsets of that regression's terms.

A structure is a choice of terms and disturbances for a record. Its vector p holds the library's coefficients,
and then the parameters. Each segment of the record, which is usually a run, has an initial state of its own.
A state's scale is half of its range. `FilterPass` is the Kalman filter, whose prediction errors e, or
innovations, have the variances S.

`Regression` is the whitened errors e / √S, linearised in p. Solving it is a Gauss-Newton update. Solving it
on subsets of its columns, as `best_subsets` does, forecasts how other terms would fit.
"""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.optimize import lsq_linear

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Support, VectorField, edge_scales
from ..core.tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from .likelihood import MAX_TOLERANCE_IN_SCALES, Diverged, FilterPass, Innovations
from .structure import Structure

# An initial state that the data do not fix moves by about this much in one update at most.
_MAX_INITIAL_STATE_UPDATE_IN_SCALES = 3.0
# The rows that impose a given equilibrium outweigh the data by this factor, so that they hold almost exactly.
_CONSTRAINT_WEIGHT_FACTOR = 1e4


class Regression:
    """Minimise |design @ update - residual|² + unexplained, over an update of p[p_indices].

    The rows are the whitened prediction errors, compressed to a triangular matrix. The initial states are
    projected out: they follow the update, and `initial_state_gain` is what moving them alone would gain.
    `value_count` is the number of measured values. `equilibrium_error` is how far f misses an equilibrium
    that the user gave, in scales per radian.
    """

    def __init__(self, structure: Structure, p_indices: Indices, innovations: Innovations) -> None:
        model_set = structure.model_set
        self.structure, self.p_indices = structure, p_indices
        self.value_count = int(innovations.is_used.sum())

        # The first rows of each segment's factor say how its initial state follows p.
        factors = self._segment_factors(innovations)
        of_states, of_p = np.split(factors, [model_set.state_count], axis=1)
        self._initial_state_factors, coupling = np.split(of_states, [model_set.state_count], axis=2)
        self._initial_state_updates = -np.linalg.solve(self._initial_state_factors, coupling)
        self.initial_state_gain = float((coupling[:, :, -1] ** 2).sum())
        # What is left of all segments is one regression on p.
        factor = of_p[:, :, model_set.state_count :].reshape(-1, len(p_indices) + 1)
        if len(factors) > 1:
            factor = _triangular_factor(factor)

        self._magnitudes = model_set.natural_magnitudes(structure.p)[p_indices]
        self._scaled_design = factor[:-1, :-1] * self._magnitudes
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        self.equilibrium_error = 0.0
        if model_set.equilibrium is not None and len(p_indices):
            rows = self._equilibrium_rows(model_set.equilibrium)
            self.equilibrium_error = float(np.abs(rows[:, -1]).max())
            constraint_weight = _CONSTRAINT_WEIGHT_FACTOR * (self._norms * self._magnitudes).max()
            factor = _triangular_factor(np.vstack([constraint_weight * rows, factor]))
        self.design, self.residual = factor[:-1, :-1], -factor[:-1, -1]
        self.unexplained = float(factor[-1, -1] ** 2 + innovations.added_noise_squares)

    @property
    def target(self) -> Array:
        """The right-hand side if the unknowns are the coefficients themselves, and not their updates."""
        is_coefficient = self.p_indices < self.structure.dynamics.coefficient_count
        return self.residual + self.design @ (is_coefficient * self.structure.p[self.p_indices])

    def solve(self, active_terms: Support, damping: float = 0.0, fixed: Indices | None = None) -> Array:
        """Return the best p within its bounds, with these active terms and Marquardt's `damping`.

        All other coefficients become zero. The entries of p that are `fixed` keep their values.
        """
        structure, model_set, p = self.structure, self.structure.model_set, self.structure.p
        is_parameter = np.arange(len(p)) >= structure.dynamics.coefficient_count
        is_free = np.zeros(len(p), dtype=bool)
        is_free[structure.estimated_indices_with(active_terms)] = True
        is_inactive_coefficient = ~is_free & ~is_parameter
        update = np.where(is_inactive_coefficient, -p, 0.0)
        if fixed is not None:
            is_free[fixed] = False
        chosen = is_free[self.p_indices]
        free, norms = self.p_indices[chosen], self._norms[chosen]
        # A ridge keeps a parameter about where it is if the data hardly fix it, or only seem to because of
        # the integrator's error. Coefficients need none.
        ridge = is_parameter[free] * (1 / (self._magnitudes[chosen] * norms) + MAX_TOLERANCE_IN_SCALES)
        design = np.vstack([self.design[:, chosen] / norms, np.diag(np.hypot(ridge, np.sqrt(damping)))])
        residual = np.append(self.residual - self.design @ update[self.p_indices], np.zeros(len(norms)))
        low, high = model_set.update_limits(p, structure.limits(active_terms))[:, free] * norms
        update[free] = bounded_least_squares(design, residual, low, high) / norms
        return model_set.updated(p, update)

    def structure_at(self, p: Array, active_terms: Support, share: float = 1.0) -> Structure:
        """Return the structure with this p and these terms, and with the initial states that suit them.

        A damped update takes only a `share` of the move that the initial states would make by themselves.
        """
        following_p = self._initial_state_updates[:, :, :-1] @ self._update_to(p)
        by_themselves = self._initial_state_updates[:, :, -1]
        initial_states = self.structure.initial_states + (following_p + share * by_themselves)
        return self.structure.with_changes(active_terms=active_terms, p=p, initial_states=initial_states)

    def sum_of_squares(self, p: Array) -> float:
        """Return the sum of squared whitened errors that the regression forecasts at this p."""
        left = self.residual - self.design @ self._update_to(p)
        return float(left @ left + self.unexplained)

    def min_sum_of_squares(self, coefficients: Sequence[int]) -> float:
        """Return the least sum of squares with these coefficients and all parameters, without any bound.

        It is cheaper than `solve`, and good enough to rank choices of terms.
        """
        is_parameter = self.p_indices >= self.structure.dynamics.coefficient_count
        chosen = np.isin(self.p_indices, coefficients) | is_parameter
        design, target = self.design[:, chosen] / self._norms[chosen], self.target
        left = target - design @ np.linalg.lstsq(design, target, rcond=ROUNDING_ERROR)[0]
        return float(left @ left + self.unexplained)

    def information(self, active_terms: Support) -> Array:
        """Return the eigenvalues of Fisher's information on the estimated numbers, in natural magnitudes.

        They say how sharply the data fix those numbers, for which the score charges.
        """
        chosen = np.isin(self.p_indices, self.structure.estimated_indices_with(active_terms))
        return np.linalg.svd(self._scaled_design[:, chosen], compute_uv=False) ** 2

    @cached_property
    def initial_state_information(self) -> Array:
        """The eigenvalues of Fisher's information on the initial states of all segments, in their scales."""
        in_scales = self._initial_state_factors * self.structure.model_set.scale
        return np.linalg.svd(in_scales, compute_uv=False).ravel() ** 2

    def _update_to(self, p: Array) -> Array:
        """Return the values of the regression's unknowns that lead to this p."""
        return self.structure.model_set.update_between(self.structure.p, p)[self.p_indices]

    def _segment_factors(self, innovations: Innovations) -> Array:
        """Return a triangular factor of each segment's regression, stacked along the first axis.

        Its columns are the initial state, p and the errors. In that order, its lower rows are free of the
        initial state.
        """
        structure, column_count = self.structure, innovations.whitened.shape[2]
        errors_last = np.roll(np.arange(column_count), -1)
        factors = []
        for segment, initial_state in zip(structure.record.segments, structure.initial_states, strict=True):
            rows = innovations.whitened[segment].reshape(-1, column_count)[:, errors_last]
            factors.append(
                _triangular_factor(np.vstack([self._prior_rows(initial_state, column_count), rows]))
            )
        return np.array(factors)

    def _prior_rows(self, initial_state: Array, column_count: int) -> Array:
        """Return the rows of the prior on an initial state.

        Where the model set has none, a wide prior about the present value damps the update.
        """
        model_set = self.structure.model_set
        wide_prior = initial_state, _MAX_INITIAL_STATE_UPDATE_IN_SCALES * model_set.scale
        mean, deviation = model_set.initial_state_prior or wide_prior
        rows = np.eye(len(initial_state), column_count)
        rows[:, -1] = initial_state - mean
        return rows / deviation[:, None]

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """Return the rows for f(equilibrium) = 0 at the mean input: ∂f/∂p and f, in scales per radian."""
        model_set, p, x = self.structure.model_set, self.structure.p, equilibrium[:, None]
        # The equilibrium may lie where a root's argument is zero, so the roots are softened a little.
        widths = NUMERICAL_FLOOR * edge_scales(model_set.dynamics, p, equilibrium, model_set.scale)
        field = VectorField(model_set.dynamics, p, self.p_indices, widths)
        local = field.with_modes(x, self.structure.record.u_mean[:, None], field.modes_by_sign(x))
        rows = np.column_stack([np.zeros((len(x), len(self.p_indices))), local.f])
        rows[field.equation_indices, field.wrt_indices] = local.df_dp[:, 0]
        return rows / (model_set.frequency * model_set.scale[:, None])


def linearised_regression(structure: Structure, p_indices: Indices) -> Regression | None:
    """Run the filter, and return the regression on these entries of p. None if the model diverges.

    They may include terms that are not active, so that the search can forecast their gain without a fit.
    """
    try:
        return Regression(structure, p_indices, FilterPass(structure, p_indices).innovations)
    except Diverged:
        return None


def bounded_least_squares(design: Array, target: Array, low: Array, high: Array) -> Array:
    """Solve a least-squares problem within bounds. They seldom matter, so it is first tried without them."""
    solution = np.asarray(np.linalg.lstsq(design, target, rcond=LAST_DIGITS_ERROR)[0], dtype=float)
    if np.any((solution < low) | (solution > high)):
        # SciPy needs each upper bound strictly above its lower one.
        high = np.maximum(high, np.nextafter(low, np.inf))
        return lsq_linear(design, target, bounds=(low, high), method="bvls").x
    return solution


def unit_columns(matrix: Array) -> Array:
    """Scale each column to a length of 1, so that its unit does not matter. A column of zeros stays."""
    return np.asarray(matrix / (np.linalg.norm(matrix, axis=0) + SMALLEST_MAGNITUDE))


def _triangular_factor(table: Array) -> Array:
    """Return a square triangular R with RᵀR = tableᵀ table, which is all that a regression needs."""
    factor = np.zeros((table.shape[1],) * 2)
    _, upper_rows = qr(table, mode="raw", check_finite=False)
    factor[: len(table)] = upper_rows
    return factor


# The best subsets of a regression's columns

# The search queues only this number of each subset's neighbours, since it would never come to worse ones.
_QUEUED_NEIGHBOURS = 12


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
    visits: int,
) -> list[tuple[float, Support]]:
    """Return good subsets of the columns with their values of the criterion, the best first.

    A best-first search adds, drops or swaps one column at a time. It starts from each seed and from the empty
    set, and may make about `visits` moves that are no improvement. It is a heuristic, and proves nothing.
    `unexplained` is the part of the sum of squares that no column can reach.
    """
    design = unit_columns(design)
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

    All are scored at once, in a table. Its entry (i, j) drops the subset's column i, and adds the design's
    column j. Its last row drops none, and its last column adds none.
    """
    chosen = list(subset)
    if (squares := _squares_after_swaps(design, target, chosen)) is None:
        return np.inf, []
    penalty, group = criterion.penalty, criterion.group
    table = (
        criterion.samples * np.log(squares + unexplained)
        + penalty[chosen].sum()
        + np.append(penalty, 0)
        - np.append(penalty[chosen], 0)[:, None]
    )
    count_in_group = group[chosen].sum() + np.append(group, 0) - np.append(group[chosen], 0)[:, None]
    table += criterion.group_penalty[count_in_group]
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


def _squares_after_swaps(design: Array, target: Array, chosen: list[int]) -> Array | None:
    """Return the least sum of squares for each entry of the table in `_neighbours`, by one factorisation.

    The design's columns have a length of one. The result is None if the chosen ones are linearly dependent.
    """
    q, r = np.linalg.qr(design[:, chosen])
    if len(r) < len(chosen) or (chosen and np.abs(np.diag(r)).min() < LAST_DIGITS_ERROR):
        return None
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
    is_independent = new_squares > LAST_DIGITS_ERROR**2
    gain = np.divide(products**2, new_squares, out=np.zeros_like(new_squares), where=is_independent)
    gain = np.column_stack([gain, np.zeros(len(gain))])
    return np.asarray(np.maximum(residual @ residual + freed_target**2 - gain, 0.0))
