"""The continuous steps run on HiGHS whichever solver was chosen, so that both end on the same numbers."""

import itertools
from collections.abc import Callable

import numpy as np

from ..core.checks import Array
from .problem import Columns, Problem, Row

_TOLERANCE = 1e-9
_ROUNDS = 300
_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "mip_feasibility_tolerance": _TOLERANCE,
    "mip_rel_gap": 1e-6,
    "mip_max_nodes": 2_000,
    "mip_heuristic_effort": 0.0,
    "simplex_iteration_limit": 50_000,
    "small_matrix_value": 1e-12,
}


class LinearProgram:
    """A `Problem` without products. Lazy rows are added between solves, and stay."""

    def __init__(self, problem: Problem) -> None:
        import highspy

        self._statuses = highspy.HighsModelStatus
        self._problem, self._highs = problem, highspy.Highs()
        self._all = np.arange(len(problem.cost), dtype=np.int32)
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(self._all), np.array(problem.lower), np.array(problem.upper))
        for column in np.flatnonzero(problem.binary):
            self._highs.changeColIntegrality(int(column), highspy.HighsVarType.kInteger)
        self._add(problem.rows)

    @property
    def infeasible(self) -> bool:
        """Whether the last solve showed that there is no point, rather than fail to find one."""
        return bool(self._highs.getModelStatus() == self._statuses.kInfeasible)

    def minimise(self, cost: Array | None = None, rounds: int = _ROUNDS) -> Array | None:
        """The best point. After few rounds it may still break lazy rows, but its cost is a lower bound."""
        if cost is None:
            cost = np.array(self._problem.cost) * self._problem.cost_scale
        self._highs.changeColsCost(len(self._all), self._all, cost)
        x = None
        for _ in range(rounds):
            self._highs.run()
            if self._highs.getModelStatus() != self._statuses.kOptimal:
                return None
            x, previous = np.array(self._highs.getSolution().col_value), x
            rows = self._problem.broken_rows(x, 3 * _TOLERANCE)
            if not rows or (previous is not None and np.array_equal(x, previous)):
                break
            self._add(rows)
        return x

    def ranges(
        self, columns: Columns, rounds: int, must_stop: Callable[[], bool]
    ) -> tuple[Array, Array] | None:
        """Bounds that these variables keep at every feasible point, or None if there is no such point."""
        lower, upper = np.array(self._problem.lower), np.array(self._problem.upper)
        for column, sign in itertools.product(columns, (1.0, -1.0)):
            if lower[column] == upper[column] or must_stop():
                continue
            x = self.minimise(sign * (self._all == column), rounds)
            if x is None and self.infeasible:
                return None
            if x is not None:
                end = x[column] - sign * 1e-6 * (1 + abs(x[column]))
                (lower if sign > 0 else upper)[column] = np.clip(end, lower[column], upper[column])
        return lower[columns], upper[columns]

    def _add(self, rows: list[Row]) -> None:
        if not rows:
            return
        columns, values, lower, upper = zip(*rows, strict=True)
        starts = np.array([0, *itertools.accumulate(map(len, columns))], dtype=np.int32)
        self._highs.addRows(
            len(rows),
            np.array(lower),
            np.array(upper),
            int(starts[-1]),
            starts[:-1],
            np.fromiter(itertools.chain(*columns), np.int32),
            np.fromiter(itertools.chain(*values), float),
        )
