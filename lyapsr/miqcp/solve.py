"""Solve a program by either method, and say how the search ended."""

import math
from dataclasses import dataclass

from ..core.budget import Budget, interruptible
from ..core.checks import Array
from ..errors import InfeasibleError, SolverError
from .decomposition import fewest_lyapunov_terms, solve_decomposed
from .direct import solve_directly
from .incumbent import Incumbent
from .program import OPTIMAL_GAP, Program
from .solvers import MixedIntegerSolver

METHODS = {"decomposed": solve_decomposed, "direct": solve_directly}


@dataclass(frozen=True, eq=False)
class ProgramSolution:
    """A checked solution, and a lower bound on the objective of every other. `gap` is relative."""

    c: Array
    v: Array
    status: str  # One of the keys in `solve`.
    objective: float
    bound: float
    gap: float
    solver: str
    notes: tuple[str, ...]


def solve(
    program: Program,
    solver: str,
    budget: Budget,
    *,
    method: str = "decomposed",
    gap: float = OPTIMAL_GAP,
    node_limit: int | None = None,
) -> ProgramSolution:
    """The optimum, or the best solution found when the gap, the nodes or the budget end the search.

    Raises `InfeasibleError` if there is provably none, and `SolverError` if none was found in time.
    """
    used = MixedIntegerSolver(solver, budget, node_limit)
    found = Incumbent(program, used, gap)
    with interruptible(budget):
        try:
            METHODS[method](found)
        except KeyboardInterrupt:
            # Gurobi takes Ctrl-C for itself, and its adapter passes it on.
            budget.cancel()
    statuses = {
        "optimal": found.best is not None and found.gap <= OPTIMAL_GAP,
        "gap limit": found.best is not None and found.gap <= gap,
        "interrupted": budget.cancelled,
        "time limit": budget.spent,
        "node limit": used.out_of_nodes,
        "solver limit": used.refused,
        "numerical limit": True,
    }
    status = next(status for status, applies in statuses.items() if applies)
    if found.best is not None:
        return ProgramSolution(
            *found.best, status, found.value, found.bound, found.gap, used.name, (*used.notes,)
        )
    if found.bound == math.inf:
        fewest_lyapunov_terms(program, used)  # It raises a more telling error where V alone is to blame.
        raise InfeasibleError(
            "No f has a V that decreases at every sample within these limits. Raise max_terms or "
            "max_lyapunov_terms, raise coefficient_bound, lower min_decay, or add terms to the libraries."
        )
    raise SolverError(
        f"The search ended ({status}) before it found any model. Raise time_limit or node_limit, allow more "
        "terms, lower min_decay, or use smaller libraries."
    )
