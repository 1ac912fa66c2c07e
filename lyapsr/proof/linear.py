"""The linear program behind each step of the search for V, on HiGHS, with rows added as they are violated."""

from collections.abc import Sequence

import highspy
import numpy as np

from ..checks import Array

_BOUND = 1e4
_ROUNDS = 40
_TOLERANCE = 1e-6


class MarginProgram:
    """Maximise t such that `rows @ v >= floors + t`.

    With `wishes`, t need only reach `enough`, and then `wishes @ v` exceeds `wished` by the least in sum.
    """

    def __init__(
        self,
        rows: Array,
        floors: Array,
        guess: Array,
        wishes: Array | None = None,
        *,
        wished: float = 1.0,
        enough: float = 0.5,
    ) -> None:
        self._rows, self._floors, self._size = rows, floors, rows.shape[1]
        self._added = np.zeros(len(rows), dtype=bool)
        self._highs = highs = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("simplex_iteration_limit", 20_000),
        ):
            highs.setOptionValue(option, value)
        size, count = self._size, 0 if wishes is None else len(wishes)
        lower = np.concatenate([np.full(size, -_BOUND), [-highspy.kHighsInf], np.zeros(count)])
        upper = np.concatenate([np.full(size, _BOUND), [enough], np.full(count, highspy.kHighsInf)])
        highs.addVars(len(lower), lower, upper)
        costs = np.concatenate([np.zeros(size), [-100.0 * max(count, 0.01)], np.ones(count)])
        highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        if wishes is not None:
            self._append(-wishes, size + 1 + np.arange(count), 1.0, np.full(count, -wished))
        tightest = np.argsort(rows @ guess - floors, kind="stable")[: 3 * size]
        self._add(np.union1d(tightest, np.linspace(0, len(rows) - 1, 4 * size + 10).astype(int)))

    def solve(self, needed: float = -np.inf) -> tuple[Array, float]:
        """The coefficients and their margin. It stops, with minus infinity, once that is below `needed`."""
        v, margin = np.zeros(self._size), -np.inf
        for _ in range(_ROUNDS):
            self._highs.run()
            if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            solution = np.array(self._highs.getSolution().col_value)
            v, promised = solution[: self._size], solution[self._size]
            if promised < needed:
                return v, -np.inf
            margins = self._rows @ v - self._floors
            margin = float(margins.min())
            short = np.flatnonzero((margins < promised - 0.05 * abs(promised) - _TOLERANCE) & ~self._added)
            if not short.size:
                break
            # The worst rows are mostly neighbours, so some of the others come along.
            ranked = short[np.argsort(margins[short], kind="stable")]
            self._add(ranked[np.unique(np.geomspace(1, len(ranked), self._size + 20).astype(int)) - 1])
        return v, margin

    def allow(self, columns: Sequence[int], allowed: bool) -> None:
        """Free these coefficients, or fix them at zero."""
        for column in columns:
            self._highs.changeColBounds(int(column), -_BOUND * allowed, _BOUND * allowed)

    def _add(self, indices: Array) -> None:
        self._added[indices] = True
        self._append(self._rows[indices], np.full(len(indices), self._size), -1.0, self._floors[indices])

    def _append(self, rows: Array, extra_columns: Array, extra_value: float, floors: Array) -> None:
        count, width = len(rows), self._size + 1
        values = np.column_stack([rows, np.full(count, extra_value)]).ravel()
        places = np.column_stack([np.tile(np.arange(self._size), (count, 1)), extra_columns]).ravel()
        starts = np.arange(count, dtype=np.int32) * width
        ceilings = np.full(count, highspy.kHighsInf)
        self._highs.addRows(count, floors, ceilings, len(values), starts, places.astype(np.int32), values)
