"""Linear programs with too many rows to list, solved on HiGHS by constraint generation.

A row is one linear constraint, and a column is one variable. The Lyapunov conditions give a row for every
point, and few of those bind. So a row is only added once a solution has violated it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from .checks import Array


class LinearRow(NamedTuple):
    """The constraint `lower <= values @ x[columns] <= upper`."""

    columns: list[int]
    values: list[float]
    lower: float
    upper: float


class LazyLinearProgram:
    """Minimises a linear cost over variables between bounds, of which some may be `integers`.

    Rows stay once they are added, and each solve starts from the last basis. `options` are those of HiGHS.
    """

    def __init__(
        self, lower: Array, upper: Array, options: Mapping[str, float | str], integers: Iterable[int] = ()
    ) -> None:
        import highspy  # It is imported here, so that importing lyapsr loads no solver.

        self._highs, self._statuses = highspy.Highs(), highspy.HighsModelStatus
        # Presolve would throw the last basis away.
        for name, value in {"output_flag": False, "presolve": "off", **options}.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(lower), lower, upper)
        for column in integers:
            self._highs.changeColIntegrality(int(column), highspy.HighsVarType.kInteger)

    @property
    def infeasible(self) -> bool:
        """Whether the last solve showed that there is no point, as opposed to failing to find one."""
        return bool(self._highs.getModelStatus() == self._statuses.kInfeasible)

    def set_cost(self, cost: Array) -> None:
        """Replace the cost of every variable."""
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def set_bounds(self, column: int, lower: float, upper: float) -> None:
        """Replace the bounds of one variable."""
        self._highs.changeColBounds(int(column), lower, upper)

    def add_rows(self, rows: Sequence[LinearRow]) -> None:
        """Add these constraints for all later solves. HiGHS takes them as one sparse matrix."""
        if rows:
            columns, values, lower, upper = zip(*rows, strict=True)
            *starts, entry_count = accumulate(map(len, columns), initial=0)
            self._highs.addRows(
                len(rows),
                np.array(lower),
                np.array(upper),
                entry_count,
                np.array(starts, dtype=np.int32),
                np.fromiter(chain(*columns), np.int32),
                np.fromiter(chain(*values), float),
            )

    def solve(self, separate: Callable[[Array], Sequence[LinearRow]], rounds: int) -> Array | None:
        """Solve, and add the rows that `separate` finds violated, until there are none. None if HiGHS fails.

        Where the rounds run out, the point may still violate rows, but its cost is a lower bound.
        """
        x = None
        for _ in range(rounds):
            self._highs.run()
            if self._highs.getModelStatus() != self._statuses.kOptimal:
                return None
            x = np.array(self._highs.getSolution().col_value)
            if not (rows := separate(x)):
                break
            self.add_rows(rows)
        return x
