"""The fit about one trajectory as a linear regression. Each Gauss-Newton step, and each subset, solves it."""

import heapq
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.optimize import lsq_linear

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Support
from ..core.vector_field import VectorField, edge_sizes
from .kalman import Innovations
from .structure import Structure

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
        model_set, record = structure.model_set, structure.record
        self.structure, self.columns = structure, columns
        size, table = len(model_set.scale), innovations.table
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

        self._sizes = model_set.natural_sizes(structure.p)[columns]
        self._scaled_design = factor[:-1, :-1] * self._sizes
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        self.violation = 0.0
        if model_set.equilibrium is not None and len(columns):
            rows = self._equilibrium_rows(model_set.equilibrium)
            self.violation = float(np.abs(rows[:, -1]).max())
            weight = _CONSTRAINT_WEIGHT * (self._norms * self._sizes).max()
            factor = triangular_factor(np.vstack([weight * rows, factor]))
        self.design, self.residual = factor[:-1, :-1], -factor[:-1, -1]
        self.unexplained = float(factor[-1, -1] ** 2 + innovations.added_noise_squares)

    @property
    def target(self) -> Array:
        """The right-hand side for the coefficients themselves, and for the parameters' steps."""
        is_coefficient = self.columns < self.structure.dynamics.coefficient_count
        return self.residual + self.design @ (is_coefficient * self.structure.p[self.columns])

    def solve(self, active_terms: Support, damping: float = 0.0, held: Indices | None = None) -> Array:
        """The p that fits best when only `support` may differ from zero, with Marquardt's `damping`."""
        structure, model_set = self.structure, self.structure.model_set
        count, p = structure.dynamics.coefficient_count, structure.p
        is_free = np.zeros(len(p), dtype=bool)
        is_free[structure.columns_with(active_terms)] = True
        step = np.where(is_free | (np.arange(len(p)) >= count), 0.0, -p)
        if held is not None:
            is_free[held] = False
        chosen = is_free[self.columns]
        columns, norms = self.columns[chosen], self._norms[chosen]
        # A parameter that the data hardly fix stays about where it is.
        pull = (columns >= count) * (1 / (self._sizes[chosen] * norms) + _DERIVATIVE_ERROR)
        design = np.vstack([self.design[:, chosen] / norms, np.diag(np.hypot(pull, np.sqrt(damping)))])
        residual = np.append(self.residual - self.design @ step[self.columns], np.zeros(len(norms)))
        low, high = model_set.step_limits(p, structure.limits(active_terms))[:, columns] * norms
        step[columns] = bounded_least_squares(design, residual, low, high) / norms
        return model_set.moved(p, step)

    def moved(self, p: Array, active_terms: Support, share: float = 1.0) -> Structure:
        """The structure with these numbers, and with the first states that suit them."""
        step = self._step_to(p)
        change = self._start_steps[:, :, :-1] @ step + share * self._start_steps[:, :, -1]
        return self.structure.but(active_terms=active_terms, p=p, starts=self.structure.starts + change)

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

    def information(self, active_terms: Support) -> Array:
        """The eigenvalues of Fisher's information on these terms' numbers, in their natural sizes."""
        chosen = np.isin(self.columns, self.structure.columns_with(active_terms))
        return np.linalg.svd(self._scaled_design[:, chosen], compute_uv=False) ** 2

    @cached_property
    def start_information(self) -> Array:
        """The same for the first states of all segments."""
        return (
            np.linalg.svd(self._start_factors * self.structure.model_set.scale, compute_uv=False).ravel() ** 2
        )

    def _step_to(self, p: Array) -> Array:
        return self.structure.model_set.step_between(self.structure.p, p)[self.columns]

    def _start_rows(self, start: Array, width: int) -> Array:
        """The prior on a first state. Without one, a wide prior about the present value damps the step."""
        model_set = self.structure.model_set
        mean, deviation = model_set.start_prior or (start, _START_STEP_IN_SCALES * model_set.scale)
        rows = np.eye(len(start), width)
        rows[:, -1] = start - mean
        return rows / deviation[:, None]

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """f there and its derivatives, at the inputs' mean, over the observed rates."""
        model_set, p, x = self.structure.model_set, self.structure.p, equilibrium[:, None]
        widths = 1e-6 * edge_sizes(model_set.dynamics, p, equilibrium, model_set.scale)
        field = VectorField(model_set.dynamics, p, self.columns, widths)
        local = field.with_modes(x, self.structure.record.u_mean[:, None], field.sides(x))
        rows = np.column_stack([np.zeros((len(x), len(self.columns))), local.f])
        rows[field.rows, field.columns] = local.by_p[:, 0]
        return rows / (model_set.frequency * model_set.scale[:, None])


def bounded_least_squares(design: Array, target: Array, low: Array, high: Array) -> Array:
    """The bounds seldom matter, and without them the solution is far cheaper."""
    solution = np.asarray(np.linalg.lstsq(design, target, rcond=1e-13)[0], dtype=float)
    if np.any((solution < low) | (solution > high)):
        return lsq_linear(design, target, (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls").x
    return solution


# This number of a subset's best neighbours join the queue.
_NEIGHBOURS = 12


def triangular_factor(table: Array) -> Array:
    """A square R with the same column products as `table`: all that a regression needs of its rows."""
    factor = np.zeros((table.shape[1],) * 2)
    factor[: len(table)] = qr(table, mode="raw", check_finite=False)[1]
    return factor


def best_subsets(
    design: Array,
    target: Array,
    unexplained: float,
    *,
    samples: float,
    penalty: Array,
    most: int,
    group: Mask,
    group_penalty: Array,
    seeds: Iterable[Support] = (),
    visits: int = 60,
) -> list[tuple[float, Support]]:
    """Subsets of at most `most` columns, best first by samples * log(squares) + their penalties.

    A subset with k columns of the `group` is also charged `group_penalty[k]`.

    A best-first walk adds, drops or swaps one column at a time. It starts from each seed, and from nothing.
    It is a heuristic, and proves nothing. `unexplained` is the part of the squares that no column can reach.
    """
    sizes = np.linalg.norm(design, axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    scores: dict[Support, float] = {}
    starts = dict.fromkeys([*seeds, ()])
    for start in starts:
        queue: list[tuple[float, Support]] = [(0.0, start)]
        left = visits // len(starts) + 1
        while queue and left > 0:
            _, active_terms = heapq.heappop(queue)
            if active_terms in scores:
                continue
            scores[active_terms], neighbours = _neighbours(
                design, target, unexplained, active_terms, samples, penalty, most, group, group_penalty
            )
            # Going downhill is free, so that a long way to a large subset is not cut short.
            left -= not neighbours or neighbours[0][0] >= scores[active_terms] or neighbours[0][1] in scores
            for entry in neighbours:
                heapq.heappush(queue, entry)
    return sorted(
        (score, active_terms) for active_terms, score in scores.items() if len(active_terms) <= most
    )


def _neighbours(
    design: Array,
    target: Array,
    unexplained: float,
    active_terms: Support,
    samples: float,
    penalty: Array,
    most: int,
    group: Mask,
    group_penalty: Array,
) -> tuple[float, list[tuple[float, Support]]]:
    """A subset's score, and its best neighbours, all scored from one factorisation."""
    chosen = list(active_terms)
    q, r = np.linalg.qr(design[:, chosen])
    if len(r) < len(chosen) or (chosen and np.abs(np.diag(r)).min() < 1e-12):
        return np.inf, []
    inverse, along = np.linalg.inv(r), q.T @ design
    across, error = design - q @ along, target - q @ (q.T @ target)
    squares, cost = error @ error, penalty[chosen].sum()
    # Row i frees column i of the subset; the last row frees none. The last column adds none.
    lengths = np.linalg.norm(inverse, axis=1)
    freed = np.append(inverse @ (q.T @ target) / lengths, 0.0)[:, None]
    share = np.vstack([inverse @ along / lengths[:, None], np.zeros(design.shape[1])])
    room = np.einsum("ij,ij->j", across, across) + share**2
    gain = np.where(room > 1e-22, (error @ across + share * freed) ** 2 / np.maximum(room, 1e-22), 0.0)
    left = np.maximum(squares + freed**2 - np.column_stack([gain, np.zeros(len(gain))]), 0.0)
    table = (
        samples * np.log(left + unexplained)
        + cost
        + np.append(penalty, 0)
        - np.append(penalty[chosen], 0)[:, None]
    )
    members = group[chosen].sum() + np.append(group, 0) - np.append(group[chosen], 0)[:, None]
    table += group_penalty[members]
    score = float(table[-1, -1])
    table[:, chosen] = table[-1, -1] = np.inf
    if len(chosen) >= most:
        table[-1] = np.inf
    if len(chosen) > most:
        table[:, :-1] = np.inf
    neighbours = []
    for flat in np.argsort(table, axis=None, kind="stable")[:_NEIGHBOURS]:
        i, j = divmod(int(flat), table.shape[1])
        if np.isfinite(table[i, j]):
            kept = chosen[:i] + chosen[i + 1 :] + [j] * (j < len(penalty))
            neighbours.append((float(table[i, j]), tuple(sorted(kept))))
    return score, neighbours
