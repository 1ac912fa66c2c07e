"""Primal heuristics that fix one of c and v, which leaves a linear choice of terms for the other."""

from collections.abc import Callable

import numpy as np

from ..core.checks import Array
from ..core.dynamics import Support, support_of
from .convex_steps import add_decrease_in_c, best_lyapunov
from .formulation import add_decrease_in_v, add_field, add_lyapunov
from .heuristics import shrinking_field, shrinking_lyapunov
from .incumbent import Incumbent
from .regression import RETRIES
from .subproblem import Subproblem, no_good_cut

# These are short cuts, so the choice of V's terms, and that of f's, get no more nodes than this.
_LYAPUNOV_NODES, _FIELD_NODES = 2_000, 100
# Each costs many convex steps, so only so many f, and so many V, get refined.
_FIELD_TRIALS, _LYAPUNOV_TRIALS = 2, 3


def offer_lyapunov_for(incumbent: Incumbent, c: Array, fewest: int) -> None:
    """With c fixed, the shortest V that decreases is a small mixed-integer linear program."""
    program = incumbent.program
    problem = Subproblem(cutoff=incumbent.cutoff - program.field_cost(c))
    v = add_lyapunov(problem, program, terms=(fewest, program.longest_lyapunov))
    add_decrease_in_v(problem, program, c, v)
    for _ in range(RETRIES):
        x = incumbent.solver.run(problem, nodes=_LYAPUNOV_NODES).x
        if x is None:
            return
        found = best_lyapunov(program, c, v.support(x))
        if found is not None and found[1] >= 0 and program.violation(c, found[0]) is None:
            incumbent.offer(c, found[0])
            return
        problem.rows.append(no_good_cut(v.indicators, v.support(x)))


def offer_alternation(incumbent: Incumbent, support: Support, c: Array) -> None:
    """Alternate on these terms of f, from the short V that come closest to decreasing along c.

    The solutions may be a thin sliver, which a solver's branching would take long to hit.
    """
    program = incumbent.program
    path = [v for v, _ in shrinking_lyapunov(program, c, incumbent.tell)]
    for v in [v for v in reversed(path) if np.count_nonzero(v) <= program.longest_lyapunov][
        :_LYAPUNOV_TRIALS
    ]:
        if program.objective(c, v) < incumbent.cutoff and not incumbent.tell():
            incumbent.offer_support(support, v)


def offer_regression(incumbent: Incumbent, v: Array, near: Array) -> None:
    """With v fixed the program is a mixed-integer regression. A few nodes of it give a good f."""
    program = incumbent.program
    problem = Subproblem(cutoff=incumbent.cutoff - program.lyapunov_term_penalty * np.count_nonzero(v))
    c = add_field(problem, program, choose=True, ceiling=problem.cutoff, near=near)
    add_decrease_in_c(problem, program, c, v)
    result = incumbent.solver.run(problem, nodes=_FIELD_NODES)
    if result.x is not None:
        incumbent.offer_support(c.support(result.x), v)
    elif not result.finished and not incumbent.solver.spent:
        # Under wide bounds on c the indicators relax to almost nothing, and so few nodes reach no solution.
        offer_field_for(incumbent, v, incumbent.tell)


def offer_field_for(incumbent: Incumbent, v: Array, must_stop: Callable[[], bool]) -> None:
    """Offer the best of the ever shorter f along which this V decreases."""
    program = incumbent.program
    fields = shrinking_field(program, v, must_stop)
    allowed = [c for c in fields if np.count_nonzero(c) <= (program.max_terms or c.size)]
    for c in sorted(allowed, key=program.field_cost)[:_FIELD_TRIALS]:
        incumbent.offer_support(support_of(c), v)
