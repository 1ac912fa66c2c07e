"""The state of a search: the best solution so far, and the bound below which there is none."""

import math

from ..core.checks import Array
from ..core.dynamics import Support
from .convex_steps import best_lyapunov
from .heuristics import alternate, descend
from .program import Program
from .solvers import MixedIntegerSolver

# Descent seldom gains more than a few per cent, so only solutions this close to the best get it.
_WORTH_DESCENT = 1.02
# The search goes on to this share of the wanted gap, which leaves room for tolerances and rounding.
_CUTOFF_SHARE = 0.9
# An absolute gap that counts as none, for objectives near zero.
_NO_GAP = 1e-12


class Incumbent:
    """Only a solution that passes the program's own check gets in."""

    def __init__(self, program: Program, solver: MixedIntegerSolver, wanted_gap: float) -> None:
        self.program, self.solver, self.wanted_gap = program, solver, wanted_gap
        self.best: tuple[Array, Array] | None = None
        self.value, self.bound = math.inf, 0.0
        self.stage = "Looking for a first model"
        solver.must_stop = self.tell

    @property
    def gap(self) -> float:
        return max(0.0, self.value - self.bound - _NO_GAP) / (self.value or 1.0)

    @property
    def cutoff(self) -> float:
        """Only solutions below this are still of interest."""
        return self.value * (1 - _CUTOFF_SHARE * self.wanted_gap) - _NO_GAP

    @property
    def done(self) -> bool:
        return self.bound >= self.cutoff or self.solver.spent

    def tell(self) -> bool:
        """Report progress. Returns whether the work must stop."""
        return self.solver.budget.tell(self.stage, *(() if self.best is None else (self.value, self.gap)))

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def offer(self, c: Array, v: Array) -> None:
        value = self.program.objective(c, v)
        if value < self.value and self.program.violation(c, v) is None:
            self.best, self.value = (c, v), value

    def offer_support(self, support: Support, v: Array) -> None:
        """Offer the best that the convex steps reach with these terms of f, starting from v."""
        if (pair := alternate(self.program, support, v)) is not None:
            self.offer(*pair)
            if self.program.objective(*pair) < _WORTH_DESCENT * self.value:
                self.offer(*descend(self.program, *pair, self.tell))

    def offer_approximate(self, c: Array, support: Support, lyapunov_support: Support) -> None:
        """A solver's point meets the constraints within its tolerance. The convex steps meet them fully."""
        if found := best_lyapunov(self.program, c.reshape(self.program.lower.shape), lyapunov_support):
            self.offer_support(support, found[0])
