"""The incumbent of a search: the best solution so far, and the bound below which there is none.

A solution is c, the coefficients of the vector field f, with v, those of the Lyapunov function V. A support
is the set of terms in use. A solution that is offered may first be polished by two local methods.

The `Program` has the objective, and its `violation` names a constraint that a solution breaks, or is None.
V's margin says how much faster it decreases than the program demands. Its shares are v without its scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..core.checks import Array
from ..core.dynamics import Support, support_of
from .convex_steps import best_field, best_lyapunov, linearised_step
from .program import Program
from .solvers import MixedIntegerSolver

# The search goes on to this share of the wanted gap, which leaves room for tolerances and rounding.
_CUTOFF_SHARE_OF_GAP = 0.9
# An absolute gap of this size counts as none, which matters for objectives near zero.
_NEGLIGIBLE_GAP = 1e-12
# Work may go on for this long after its budget, when it would otherwise end with no model at all.
_OVERTIME_SECONDS = 0.5
# Descent seldom gains more than a few per cent, so only objectives below this multiple of the best get it.
_WORTH_DESCENT_RATIO = 1.02
# A local method gains little after these numbers of steps.
_MAX_ALTERNATIONS = 4
_MAX_DESCENT_STEPS = 12
# It also ends once a step gains less than this share of the objective, which is a tenth of the optimal gap.
_MIN_GAIN_SHARE = 1e-5
# The first trust region of the descent, in shares of V, whose sum is about 1.
_FIRST_RADIUS_IN_SHARES = 0.05


class Solution(NamedTuple):
    """The coefficients c of f, as `(states, terms)`, and v of V."""

    c: Array
    v: Array


class Incumbent:
    """The state that all stages of a search share. It keeps only solutions that pass the program's check."""

    def __init__(self, program: Program, solver: MixedIntegerSolver, wanted_gap: float) -> None:
        self.program = program
        self.solver = solver
        self.wanted_gap = wanted_gap
        self.best: Solution | None = None
        self.objective = math.inf  # of the best solution
        self.bound = 0.0  # no solution has a lower objective
        self.stage = "Looking for a first model"  # what the progress function is told
        solver.must_stop = self.must_stop

    @property
    def gap(self) -> float:
        """The share of the best objective that a better solution might still save."""
        return max(0.0, self.objective - self.bound - _NEGLIGIBLE_GAP) / (self.objective or 1.0)

    @property
    def cutoff(self) -> float:
        """The objective below which a solution is still of interest, given the wanted gap."""
        return self.objective * (1 - _CUTOFF_SHARE_OF_GAP * self.wanted_gap) - _NEGLIGIBLE_GAP

    @property
    def done(self) -> bool:
        """Whether the gap is closed, or the time or the nodes are used up."""
        return self.bound >= self.cutoff or self.solver.spent

    def must_stop(self) -> bool:
        """Report progress, and return whether the time is up or the user has cancelled."""
        if self.best is None:
            return self.solver.budget.tell(self.stage)
        return self.solver.budget.tell(self.stage, self.objective, self.gap)

    def with_overtime(self) -> Callable[[], bool]:
        """Return a function like `must_stop`, which allows a little overtime while there is no model yet."""
        budget = self.solver.budget
        deadline = math.inf

        def must_stop() -> bool:
            nonlocal deadline
            if not self.must_stop():
                return False
            deadline = min(deadline, budget.elapsed + _OVERTIME_SECONDS)
            return self.best is not None or budget.elapsed >= deadline

        return must_stop

    def raise_bound(self, bound: float) -> None:
        """Take this lower bound, if it is better than the known one."""
        self.bound = max(self.bound, bound)

    def offer(self, c: Array, v: Array) -> None:
        """Keep this solution if it beats the best one and meets every constraint."""
        objective = self.program.objective(c, v)
        if objective < self.objective and self.program.violation(c, v) is None:
            self.best = Solution(c, v)
            self.objective = objective

    def offer_support(self, support: Support, v: Array) -> None:
        """Offer the best solution that the local methods reach with these terms of f, starting from v."""
        solution = _alternate(self.program, support, v)
        if solution is None:
            return
        self.offer(*solution)
        if self.program.objective(*solution) < _WORTH_DESCENT_RATIO * self.objective:
            self.offer(*_descend(self.program, solution, self.must_stop))

    def offer_approximate(self, c: Array, support: Support, lyapunov_support: Support) -> None:
        """Offer a solver's point, solved again on its supports, as it is only feasible within a tolerance."""
        found = best_lyapunov(self.program, c.reshape(self.program.lower.shape), lyapunov_support)
        if found is not None:
            self.offer_support(support, found.v)


def _alternate(program: Program, support: Support, v: Array) -> Solution | None:
    """Minimise over c and v in turn, on this support of f and on that of v. None if no c suits the first v.

    v does not enter the loss. Each new v has the widest margin, and so leaves the next c the most room.
    """
    best = None
    lyapunov_support = support_of(v)
    for _ in range(_MAX_ALTERNATIONS):
        c = best_field(program, support, v)
        if c is None:
            break
        gain = math.inf if best is None else program.objective(*best) - program.objective(c, v)
        if gain > 0:
            best = Solution(c, v)
        found = best_lyapunov(program, c, lyapunov_support)
        if found is None or gain < _MIN_GAIN_SHARE * program.objective(c, v):
            break
        v = found.v
    return best


def _descend(program: Program, start: Solution, must_stop: Callable[[], bool]) -> Solution:
    """Improve a solution by successive linear programming, in a trust region that shrinks on failure.

    Alternation stalls where c and v are each best for the other. These steps move both at once.
    """
    c, v = start
    objective = program.objective(c, v)
    radius = _FIRST_RADIUS_IN_SHARES
    for _ in range(_MAX_DESCENT_STEPS):
        step = None if must_stop() else linearised_step(program, c, v, radius)
        if step is None:
            break
        new_v, predicted_loss = step
        if program.loss(c) - predicted_loss < _MIN_GAIN_SHARE * objective:
            break
        new_c = best_field(program, support_of(c), new_v)
        if new_c is None or program.objective(new_c, new_v) >= objective or program.violation(new_c, new_v):
            radius /= 4
        else:
            c, v = new_c, new_v
            objective = program.objective(c, v)
    return Solution(c, v)
