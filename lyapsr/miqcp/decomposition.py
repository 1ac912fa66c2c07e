"""Solve the program in stages. docs/program.md argues why the result is still the global optimum.

The constraints themselves are in `formulation.py`.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core.checks import Array
from ..core.dynamics import support_of
from ..errors import InfeasibleError, SolverError
from .bilinear import BilinearSearch
from .convex_steps import best_field
from .fixing import offer_field_for, offer_lyapunov_for
from .formulation import add_lyapunov
from .heuristics import shrinking_lyapunov, stepwise_support
from .incumbent import Incumbent
from .local_search import walk
from .losses import SquaredLoss
from .program import Program
from .regression import best_subset_regression
from .solvers import MixedIntegerSolver
from .subproblem import Subproblem

# Each costs many convex steps, so only so many of the shortest V get an f.
_LYAPUNOV_TRIALS = 3
# So long may the work go on after its budget, when it would otherwise end with no model at all.
_OVERTIME_SECONDS = 0.5


def solve_decomposed(incumbent: Incumbent) -> None:
    program, solver = incumbent.program, incumbent.solver
    c, short_v = _run_heuristics(incumbent)
    # Without (14) the program falls into a part for V and a part for f, whose optima add up to a bound.
    fewest = fewest_lyapunov_terms(program, solver)
    incumbent.bound = program.lyapunov_term_penalty * fewest
    incumbent.stage = "Choosing the terms of f"
    # A coupled loss makes the regression as hard as all that follows, so it must leave half the nodes over.
    with solver.sharing(0.5):
        regressed, field_bound = best_subset_regression(program, solver, incumbent.wanted_gap)
    incumbent.bound += field_bound
    if regressed is not None and not incumbent.done:
        incumbent.stage, c = "Looking for V", regressed
        offer_lyapunov_for(incumbent, c, fewest)
    if not incumbent.done:
        incumbent.stage = "Searching f and V together"
        try:
            BilinearSearch(incumbent, field_bound, c).run(fewest)
        except SolverError as error:
            if incumbent.best is None or not solver.refused:
                raise
            solver.notes.append(str(error))
    if incumbent.best is None and incumbent.bound < math.inf and short_v is not None:
        offer_field_for(incumbent, short_v, _with_overtime(incumbent))


def fewest_lyapunov_terms(program: Program, solver: MixedIntegerSolver) -> int:
    """No V with fewer terms is positive at the points. Raises `InfeasibleError` if they are too many."""
    problem = Subproblem()
    v = add_lyapunov(problem, program, terms=(1, len(program.term_sizes)))
    for indicator in v.indicators:
        problem.cost[indicator] = 1.0
    # The count is whole, so any gap below 1 settles it, and the bound rounds up unless it is just above one.
    bound = solver.run(problem, gap=0.9).bound
    fewest = math.inf if bound == math.inf else math.ceil(max(bound, 1) - 1e-3)
    if fewest > program.longest_lyapunov and (program.cut_supports or program.excluded or program.margins):
        raise InfeasibleError(
            "The repair has ruled out every positive V. Add terms to lyapunov_library, raise "
            "max_lyapunov_terms, or shrink the box."
        )
    if bound == math.inf:
        raise InfeasibleError(
            "No V from lyapunov_library is zero at the equilibrium and large enough at every sample. Add "
            "terms to it (the square of each state will do), lower min_growth, or raise lyapunov_bound."
        )
    if fewest > program.longest_lyapunov:
        raise InfeasibleError(
            f"V needs at least {fewest} terms to be positive at every sample, and max_lyapunov_terms is "
            f"{program.max_lyapunov_terms}. Raise max_lyapunov_terms, lower min_growth, or raise "
            "lyapunov_bound."
        )
    return int(fewest)


def _run_heuristics(incumbent: Incumbent) -> tuple[Array, Array | None]:
    """Offer first models. Returns a good c that ignores V, and the shortest positive V that was seen."""
    program, must_stop = incumbent.program, _with_overtime(incumbent)
    c = best_field(program, stepwise_support(program, incumbent.tell))
    if c is None:
        c = np.clip(0.0, program.lower, program.upper)
    failing, shortest = [], None
    for shortest, margin in shrinking_lyapunov(program, c, must_stop):
        if margin >= 0:
            incumbent.offer(c, shortest)
        elif np.count_nonzero(shortest) <= program.longest_lyapunov:
            failing.append(shortest)
    for rank, v in enumerate(reversed(failing)):
        if program.objective(c, v) < incumbent.cutoff and not must_stop():
            incumbent.offer_support(support_of(c), v)
            # Only least squares makes these steps cheap enough to try before the solver.
            if isinstance(program.loss, SquaredLoss) and rank < _LYAPUNOV_TRIALS:
                offer_field_for(incumbent, v, _with_overtime(incumbent))
    if failing and isinstance(program.loss, SquaredLoss) and program.field_cost(c) < incumbent.cutoff:
        for pair in walk(program, failing[:1], must_stop):
            incumbent.offer(*pair)
    return c, shortest


def _with_overtime(incumbent: Incumbent) -> Callable[[], bool]:
    """Like `incumbent.tell`, but while there is no model it says stop only a little after the budget does."""
    budget, deadline = incumbent.solver.budget, math.inf

    def must_stop() -> bool:
        nonlocal deadline
        if not incumbent.tell():
            return False
        deadline = min(deadline, budget.elapsed + _OVERTIME_SECONDS)
        return incumbent.best is not None or budget.elapsed >= deadline

    return must_stop
