"""The linear program behind each step of the search for V, on HiGHS, with rows added as they are violated."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...core.budget import Budget
from ...core.checks import Array, Indices
from ...core.linear_program import LazyLinearProgram, LinearRow
from . import ties

# On each entry of y. It only keeps a program with few rows bounded.
_BOUND = 300.0
# Limits on work.
_ROUNDS = 30
_MAX_FAILED_DROPS = 10
_TOLERANCE = 1e-6
_OPTIONS = {
    "simplex_iteration_limit": 3_000,
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
}


class Variable(NamedTuple):
    """A further unknown of a program, with its bounds and its weight in what is minimised."""

    low: float
    high: float
    cost: float = 0.0


class MarginProgram:
    """Maximise t such that `rows @ v >= floors + t`, for v = `basis` @ y with y of moderate size.

    With soft constraints, t need only reach `target_margin`, and their total violation is minimised.
    `separate` gives further rows and floors, among them those that a solution meets least.
    Any further `variables` follow v in the rows and in the solution. Their cost joins that violation.
    """

    def __init__(
        self,
        basis: Array,
        soft_rows: Array | None = None,
        soft_limits: Array | None = None,
        *,
        target_margin: float = 0.5,
        separate: Callable[[Array], tuple[Array, Array]] | None = None,
        variables: Sequence[Variable] = (),
    ) -> None:
        self._basis = block_diag(basis, np.eye(len(variables))) if variables else basis
        self._size = self._basis.shape[1]
        self._rows, self._floors = np.empty((0, self._size)), np.empty(0)
        self.separate = separate
        self._added = np.empty(0, dtype=bool)
        size, count = self._size, 0 if soft_rows is None else len(soft_rows)
        lower = np.concatenate([np.full(size, -_BOUND), [-np.inf], np.zeros(count)])
        upper = np.concatenate([np.full(size, _BOUND), [target_margin], np.full(count, np.inf)])
        # The margin comes before all else that is minimised.
        others = count + sum(variable.cost for variable in variables)
        costs = np.concatenate([np.zeros(size), [-100.0 * max(others, 0.01)], np.ones(count)])
        for column, variable in enumerate(variables, basis.shape[1]):
            lower[column], upper[column], costs[column] = variable
        self._lp = LazyLinearProgram(lower, upper, _OPTIONS)
        self._lp.set_cost(costs)
        if soft_rows is not None and soft_limits is not None:
            rows = np.pad(-soft_rows @ basis, ((0, 0), (0, len(variables))))
            self._lp.add_rows(self._with_extra(rows, size + 1 + np.arange(count), 1.0, -soft_limits))

    def require(self, rows: Array, floors: Array, guess: Array) -> None:
        """More conditions. Those tightest at `guess` reach the solver at once, and the rest when violated."""
        first, evenly = len(self._floors), np.linspace(0, len(rows) - 1, 2 * self._size + 10).astype(int)
        self._store(rows, floors)
        tightest = self._sample(ties.ranking(rows @ guess - floors))
        self._lp.add_rows(self._take(first + (tightest if first else np.union1d(tightest, evenly))))

    def solve(self, needed: float = -np.inf, rounds: int = _ROUNDS) -> tuple[Array, float]:
        """The coefficients and their margin. It stops, with minus infinity, once that is below `needed`."""
        y, margin = np.zeros(self._size), -np.inf

        def violated(solution: Array) -> list[LinearRow]:
            nonlocal y, margin
            y, relaxed_margin = solution[: self._size], solution[self._size]
            if relaxed_margin < needed:
                margin = -np.inf
                return []
            if self.separate is not None:
                self._store(*self.separate(self._basis @ y))
            margins = self._rows @ y - self._floors
            margin = float(margins.min())
            short = np.flatnonzero(
                (
                    margins
                    < relaxed_margin - (0.3 if self.separate else 0.1) * abs(relaxed_margin) - _TOLERANCE
                )
                & ~self._added
            )
            worst_first = short[ties.ranking(margins[short])]
            return self._take(self._sample(worst_first)) if short.size else []

        self._lp.solve(violated, rounds)
        return self._basis @ y, margin

    def pruned(
        self, sizes: Array, most: int | None, budget: Budget, *, share: float, ample_margin: float
    ) -> tuple[Array, list[int]]:
        """Backward elimination, of the entries that are least when multiplied by `sizes`.

        It goes on while a `share` of the margin stays, or of `ample_margin` if that is less; and beyond
        that, down to `most` entries. Returns the solution and the entries left. The basis must be diagonal.
        """
        v, margin = self.solve()
        needed = share * min(margin, ample_margin) if margin > 0 else np.inf
        free, count = set(range(len(v))), max(1, len(v) // 4)
        kept: set[int] = set()

        def least(columns: set[int]) -> list[int]:
            return sorted(columns, key=lambda k: (abs(v[k]) * sizes[k], k))

        while (
            free - kept
            and len(free) > 1
            and len(kept) < _MAX_FAILED_DROPS
            and not budget.tell("Shortening V")
        ):
            dropped = least(free - kept)[: min(count, len(free) - 1)]
            self._allow(dropped, False)
            trial, reached = self.solve(needed)
            if reached >= needed:
                free, v = free - set(dropped), trial
            else:
                self._allow(dropped, True)
                kept |= set(dropped) if count == 1 else set()
                count = max(1, count // 2)
        while most is not None and len(free) > most:
            trials = []
            for k in least(free)[: 5 if len(free) < most + 4 else 1]:
                self._allow([k], False)
                trials.append((*self.solve(), k))
                self._allow([k], True)
            v, _, k = max(trials, key=lambda trial: trial[1])
            self._allow([k], False)
            free.remove(k)
        return v, sorted(free)

    def _store(self, rows: Array, floors: Array) -> None:
        self._rows = np.vstack([self._rows, rows @ self._basis])
        self._floors = np.concatenate([self._floors, floors])
        self._added = np.concatenate([self._added, np.zeros(len(rows), dtype=bool)])

    def _allow(self, columns: Sequence[int], allowed: bool) -> None:
        """Free these entries of y, or fix them at zero."""
        for column in columns:
            self._lp.set_bounds(column, -_BOUND * allowed, _BOUND * allowed)

    def _sample(self, ranked: Indices) -> Indices:
        """The worst rows are mostly neighbours, so some of the others come along."""
        return ranked[np.unique(np.geomspace(1, len(ranked), self._size + 20).astype(int)) - 1]

    def _take(self, indices: Indices) -> list[LinearRow]:
        """These stored rows, less the margin t, which are now marked as handed to the solver."""
        self._added[indices] = True
        margin = np.full(len(indices), self._size)
        return self._with_extra(self._rows[indices], margin, -1.0, self._floors[indices])

    def _with_extra(self, rows: Array, extras: Indices, sign: float, floors: Array) -> list[LinearRow]:
        """`row @ y + sign * x[extra] >= floor`, for each row."""
        return [
            LinearRow([*range(self._size), extra], [*row, sign], floor, np.inf)
            for row, extra, floor in zip(rows.tolist(), extras.tolist(), floors.tolist(), strict=True)
        ]


def orthonormal_basis(terms: Array) -> Array:
    """Combinations of the terms `(terms, points)` that are uncorrelated, and of size 1, at those points."""
    # Unlike a sum of squares, hypot neither overflows nor underflows.
    norms = np.hypot.reduce(terms, axis=1, keepdims=True) / np.sqrt(terms.shape[1]) + 1e-300
    values, vectors = ties.eigenvectors((terms / norms) @ (terms / norms).T / terms.shape[1])
    kept = values > 1e-13 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / norms)
