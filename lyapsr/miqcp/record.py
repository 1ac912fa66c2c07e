"""The state of a search: the best solution so far, and the bound below which there is none."""

import math

from ..core.checks import Array
from .guesses import alternate, descend
from .solvers import Solver
from .statement import Form, Program

_WORTH_DESCENT = 1.02


class Record:
    """Only a solution that passes the program's own check gets in."""

    def __init__(self, program: Program, solver: Solver, wanted_gap: float) -> None:
        self.program, self.solver, self.wanted_gap = program, solver, wanted_gap
        self.best: tuple[Array, Array] | None = None
        self.value, self.bound = math.inf, 0.0
        self.stage = "Looking for a first model"
        solver.must_stop = self.tell

    @property
    def gap(self) -> float:
        return max(0.0, self.value - self.bound - 1e-12) / (self.value or 1.0)

    @property
    def cutoff(self) -> float:
        """Only solutions below this are still of interest."""
        return self.value * (1 - 0.9 * self.wanted_gap) - 1e-12

    @property
    def done(self) -> bool:
        return self.bound >= self.cutoff or self.solver.spent

    def tell(self) -> bool:
        """Report progress. Returns whether the time is up."""
        return self.solver.budget.tell(self.stage, *(() if self.best is None else (self.value, self.gap)))

    def offer(self, c: Array, v: Array) -> None:
        value = self.program.objective(c, v)
        if value < self.value and self.program.violation(c, v) is None:
            self.best, self.value = (c, v), value

    def offer_form(self, form: Form, v: Array) -> None:
        """Offer the best that the convex steps reach with these terms of f, starting from v."""
        if (pair := alternate(self.program, form, v)) is not None:
            self.offer(*pair)
            if self.program.objective(*pair) < _WORTH_DESCENT * self.value:
                self.offer(*descend(self.program, *pair, self.tell))
