"""Solve the program, by decomposition or in one piece, and say how the search ended.

The program is that of Li and Mitrai's paper, as `paper.py` states it. c holds the coefficients of the vector
field f, and v those of the Lyapunov function V. A support is the set of terms in use. The objective is f's
loss plus a penalty for each term of f and of V, and the part that depends on f alone is f's cost.

Only one constraint couples c and v: that V decreases along f. Without it, the program falls into a
best-subset regression for f, and a search for the shortest positive V. Their optima add up to a lower bound,
which a solution often meets, so that most programs never need the nonconvex search. docs/program.md argues
why the result is the global optimum.

The incumbent keeps the best solution so far and the lower `bound`. The gap is the distance between the two,
as a share of the objective. The incumbent is `done` once the gap is closed, or the time or the nodes are used
up. Each function named `offer_…` is a heuristic that hands it a solution.

A `Subproblem` collects a solver's variables and rows. `add_field` adds c with the loss as the cost, and
`add_lyapunov` adds v with V's positivity. Their binary `indicators` switch the terms on.
"""

import math
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget, interruptible
from ..core.checks import Array
from ..core.dynamics import support_of
from ..errors import InfeasibleError, SolverError
from .branch_and_bound import BilinearSearch
from .convex import best_field
from .formulation import add_field, add_lyapunov
from .heuristics import Incumbent, offer_field_for, offer_first_models, offer_lyapunov_for, stepwise_support
from .paper import miqcp
from .program import OPTIMAL_GAP, AbsoluteLoss, ConstraintPoints, Program, typical_magnitudes
from .solvers import (
    MAX_FALSE_SUPPORTS,
    Expression,
    MixedIntegerSolver,
    StatingStopped,
    Subproblem,
    WholeProgram,
    geometric_mean,
    no_good_cut,
)

SOLUTION_METHODS = ("decomposed", "direct")

# A loss that couples the equations makes the regression as hard as all that follows. So it may use only
# this share of the nodes that are left.
_REGRESSION_SHARE_OF_NODES = 0.5
# The regression may leave this share of the wanted gap open. The remainder is for the search that follows.
_REGRESSION_SHARE_OF_GAP = 0.3
# A term whose penalty is below this multiple of the absolute gap is nearly free: countless supports then tie.
_NEARLY_FREE_PENALTY_IN_GAPS = 10
# A solver's bound on a count of terms may be too high by this much, so it is lowered before it is rounded up.
_COUNT_ERROR_IN_TERMS = 1e-3


@dataclass(frozen=True, eq=False)
class ProgramSolution:
    """The coefficients c of f and v of V, which have passed the program's check, and how good they are."""

    c: Array
    v: Array
    status: str  # how the search ended; see `_ending`
    objective: float
    bound: float  # no solution has a lower objective
    gap: float  # between those two, as a share of the objective
    solver: str
    notes: tuple[str, ...]


def solve_program(
    program: Program,
    solver: str,
    budget: Budget,
    *,
    method: str = "decomposed",
    gap: float = OPTIMAL_GAP,
    node_limit: int | None = None,
) -> ProgramSolution:
    """Return the optimum, or the best solution found when the gap, the nodes or the budget end the search.

    Raises `InfeasibleError` if there is provably none, and `SolverError` if none was found in time.
    """
    runner = MixedIntegerSolver(solver, budget, node_limit)
    incumbent = Incumbent(program, runner, gap)
    search = {"decomposed": _solve_decomposed, "direct": _solve_directly}[method]
    with interruptible(budget):
        try:
            search(incumbent)
        except KeyboardInterrupt:
            # Gurobi takes Ctrl-C for itself, and its adapter passes it on.
            budget.cancel()
    status = _ending(incumbent)
    if incumbent.best is not None:
        c, v = incumbent.best
        notes = tuple(runner.notes)
        return ProgramSolution(
            c, v, status, incumbent.objective, incumbent.bound, incumbent.gap, runner.name, notes
        )
    if incumbent.bound == math.inf:
        _fewest_lyapunov_terms(program, runner)  # It raises a more telling error where V alone is to blame.
        raise InfeasibleError(
            "No f has a V that decreases at every sample within these limits. Raise max_terms or "
            "max_lyapunov_terms, raise coefficient_bound, lower min_decay, or add terms to the libraries."
        )
    raise SolverError(
        f"The search ended ({status}) before it found any model. Raise time_limit or node_limit, allow more "
        "terms, lower min_decay, or use smaller libraries."
    )


def _ending(incumbent: Incumbent) -> str:
    """Name the reason for which the search ended, as `report.status` shows it."""
    solver = incumbent.solver
    if incumbent.best is not None and incumbent.gap <= OPTIMAL_GAP:
        return "optimal"
    if incumbent.best is not None and incumbent.gap <= incumbent.wanted_gap:
        return "gap limit"
    if solver.budget.cancelled:
        return "interrupted"
    if solver.budget.spent:
        return "time limit"
    if solver.out_of_nodes:
        return "node limit"
    # Either Gurobi's licence refused a subproblem, or the solvers' tolerances have left the gap open.
    return "solver limit" if solver.refused else "numerical limit"


def _solve_decomposed(incumbent: Incumbent) -> None:
    """Run the four phases until the gap is closed. The solution and its bound are left in the incumbent."""
    program, solver = incumbent.program, incumbent.solver

    # 1. Heuristics give a first model.
    first_c, shortest_v = offer_first_models(incumbent, incumbent.with_overtime())

    # 2. The two separate problems give a lower bound.
    fewest_terms = _fewest_lyapunov_terms(program, solver)
    incumbent.bound = program.lyapunov_term_penalty * fewest_terms
    incumbent.phase = "Choosing the terms of f"
    with solver.limited_to_share_of_nodes(_REGRESSION_SHARE_OF_NODES):
        regressed, field_bound = best_subset_regression(program, solver, incumbent.wanted_gap)
    incumbent.bound += field_bound

    # 3. If the regression's f has a V of the fewest terms, the bound is met.
    if regressed is not None and not incumbent.done:
        incumbent.phase = "Looking for V"
        offer_lyapunov_for(incumbent, regressed, fewest_terms)

    # 4. Otherwise f and V must be searched together.
    if not incumbent.done:
        incumbent.phase = "Searching f and V together"
        try:
            BilinearSearch(incumbent, field_bound, first_c if regressed is None else regressed).run(
                fewest_terms
            )
        except SolverError as error:
            # A subproblem that is too large for Gurobi's licence must not cost the model found so far.
            if incumbent.best is None or not solver.refused:
                raise
            solver.notes.append(str(error))

    # A search that was stopped without any model gets a last, quick try.
    if incumbent.best is None and incumbent.bound < math.inf and shortest_v is not None:
        offer_field_for(incumbent, shortest_v, incumbent.with_overtime())


def _fewest_lyapunov_terms(program: Program, solver: MixedIntegerSolver) -> int:
    """Return a number of terms below which no V is positive at all the constraint points.

    Raises `InfeasibleError`, with the limits to relax, if that is more than V may have.
    """
    # This is a small mixed-integer program, whose cost is the number of V's terms that are switched on.
    problem = Subproblem()
    v = add_lyapunov(problem, program, term_range=(1, program.lyapunov_library_size))
    for indicator in v.indicators:
        problem.cost[indicator] = 1.0
    # The count is a whole number, so a gap that is safely below one term settles it.
    bound = solver.run(problem, gap=1 - 2 * _COUNT_ERROR_IN_TERMS).bound
    fewest = math.inf if bound == math.inf else math.ceil(max(bound, 1) - _COUNT_ERROR_IN_TERMS)
    if fewest <= program.lyapunov_term_limit:
        return int(fewest)
    # These are what a repair adds: forbidden supports of V, excluded values of v, and further points.
    is_in_repair = program.cut_supports or program.excluded or program.margins
    if is_in_repair:
        raise InfeasibleError(
            "The repair has ruled out every positive V. Add terms to lyapunov_library, raise "
            "max_lyapunov_terms, or shrink the box."
        )
    if fewest == math.inf:
        raise InfeasibleError(
            "No V from lyapunov_library is zero at the equilibrium and large enough at every sample. Add "
            "terms to it (the square of each state will do), lower min_growth, or raise lyapunov_bound."
        )
    raise InfeasibleError(
        f"V needs at least {fewest} terms to be positive at every sample, and max_lyapunov_terms is "
        f"{program.max_lyapunov_terms}. Raise max_lyapunov_terms, lower min_growth, or raise "
        "lyapunov_bound."
    )


def best_subset_regression(
    program: Program, solver: MixedIntegerSolver, gap: float
) -> tuple[Array | None, float]:
    """Solve the program without V. Returns the best c found, if any, and a lower bound on f's cost.

    The paper's loss is a sum over the equations, so each is regressed alone. Only `max_terms` ties them
    together. The terms are shared out by the bounds found so far, and the regressions that this asks for are
    solved, until it asks for nothing new. Any other loss may couple the equations, and is solved whole.
    """
    loss = program.loss
    if not isinstance(loss, AbsoluteLoss):
        return _solve_regression(program, solver, gap)
    state_count, term_count = program.lower.shape
    equations = [
        replace(
            program,
            loss=AbsoluteLoss(loss.design, loss.rates[:, [i]]),
            lower=program.lower[[i]],
            upper=program.upper[[i]],
        )
        for i in range(state_count)
    ]
    max_terms_each = min(program.field_term_limit, term_count)
    # bounds[i, k] bounds the cost of equation i with at most k terms, and solved[i, k] is its best row of c.
    bounds = np.zeros((state_count, max_terms_each + 1))
    solved: dict[tuple[int, int], Array | None] = {}
    limits = [max_terms_each] * state_count
    while missing := [(i, k) for i, k in enumerate(limits) if (i, k) not in solved]:
        for i, k in missing:
            c, bound = _solve_regression(replace(equations[i], max_terms=k), solver, gap)
            bounds[i, : k + 1] = np.maximum(bounds[i, : k + 1], bound)
            # A solution that uses fewer terms than it may is also the best under each limit in between.
            used = k if c is None else int(np.count_nonzero(c))
            solved |= {(i, limit): c for limit in range(used, k + 1)}
        total_bound, limits = _allocate_terms(bounds, program.field_term_limit, solved)
        if solver.spent:
            break
    rows = [c for i, k in enumerate(limits) if (c := solved.get((i, k))) is not None]
    return (np.vstack(rows) if len(rows) == state_count else None), total_bound


class _Allocation(NamedTuple):
    """Limits on the terms of the first equations. The least in the order of these fields is the best."""

    bound: float  # the sum of the equations' lower bounds
    unsolved: int  # the number of regressions that it would still take
    spare_terms: int
    limits: list[int]


def _allocate_terms(
    bounds: Array, max_terms: int, solved: Container[tuple[int, int]]
) -> tuple[float, list[int]]:
    """Share out the terms so that the sum of `bounds[equation, limit]` is least. Returns it, and the limits.

    This is a multiple-choice knapsack, solved by dynamic programming over the number of terms left. Among
    equal sums, it prefers pairs (equation, limit) that are `solved`, since those need no further regression.
    """
    best = {max_terms: _Allocation(0.0, 0, max_terms, [])}
    for i, equation_bounds in enumerate(bounds):
        extended: dict[int, _Allocation] = {}
        for so_far in best.values():
            for k, bound in enumerate(equation_bounds[: so_far.spare_terms + 1].tolist()):
                unsolved = so_far.unsolved + ((i, k) not in solved)
                spare = so_far.spare_terms - k
                option = _Allocation(so_far.bound + bound, unsolved, spare, [*so_far.limits, k])
                extended[spare] = min(extended.get(spare, option), option)
        best = extended
    cheapest = min(best.values())
    return cheapest.bound, cheapest.limits


def _solve_regression(program: Program, solver: MixedIntegerSolver, gap: float) -> tuple[Array | None, float]:
    """Solve one best-subset regression. Returns the best c found, if any, and a lower bound on its cost.

    Stepwise regression gives the first support, and the solver is asked for a better one than all before.
    It only names supports. Their cost is worked out again, free of its tolerances.
    """
    support = stepwise_support(program, solver.must_stop)
    best, least_cost, bound = None, math.inf, 0.0
    problem = Subproblem()
    for attempt in range(MAX_FALSE_SUPPORTS):
        is_allowed = program.max_terms is None or len(support) <= program.max_terms
        trial = best_field(program, support) if is_allowed else None
        if trial is not None and program.field_cost(trial) < least_cost:
            best, least_cost = trial, program.field_cost(trial)
        if bound >= least_cost * (1 - gap / 2) or solver.spent:
            break
        if attempt == 0:  # The problem is stated only now, since the first fit bounds its loss.
            c = add_field(problem, program, choose_terms=True, max_loss=least_cost, tangent_point=best)
        problem.rows.append(no_good_cut(c.indicators, np.flatnonzero(np.isin(c.positions, support))))
        # Closing the gap fully costs little, unless the user asked for less or terms are nearly free.
        are_terms_nearly_free = program.term_penalty < _NEARLY_FREE_PENALTY_IN_GAPS * gap * least_cost
        absolute_gap = 0.0
        if best is not None and (gap > OPTIMAL_GAP or are_terms_nearly_free):
            absolute_gap = _REGRESSION_SHARE_OF_GAP * gap * least_cost
        problem.cutoff = least_cost - absolute_gap
        result = solver.run(problem, gap=absolute_gap)
        bound = max(bound, min(result.bound, least_cost))
        if result.x is None:
            break
        support = c.support(result.x)
    return best, min(bound, least_cost)


def _solve_directly(incumbent: Incumbent) -> None:
    """Hand the program of `paper.py` to the solver in one piece. This is the reference for the decomposition.

    The incumbent takes the solver's lower bound, and is offered each of its solutions.
    """
    program, loss_unit, c_units = _scaled(incumbent.program)
    cost_unit = geometric_mean(
        [1 / program.sample_count, program.term_penalty, program.lyapunov_term_penalty]
    )
    incumbent.phase = "Searching f and V together"

    def state(*solver_functions: Callable) -> tuple[Expression, list[Expression]]:
        """State the program with its costs scaled to about 1, since solvers' tolerances are absolute."""
        objective, variables = miqcp(program, *solver_functions)
        return objective / cost_unit, variables

    def on_solution(x: Array) -> None:
        """Offer the solver's new solution, in the units of the unscaled program."""
        # z_f and z_V are the indicator variables, which say what terms f and V use.
        c, z_f, z_V = np.split(x, [program.lower.size, 2 * program.lower.size])
        c = c.reshape(program.lower.shape) * c_units
        incumbent.offer_approximate(c, support_of(z_f.round()), support_of(z_V.round()))

    def on_bound(bound: float) -> None:
        """Take the solver's new lower bound, in the units of the unscaled program."""
        incumbent.raise_bound(bound * cost_unit * loss_unit)

    with suppress(StatingStopped):
        # The gap that ends the search is that of the checked solution, not the solver's own.
        result = incumbent.solver.run(
            WholeProgram(state, on_solution, on_bound), enough=lambda: incumbent.done
        )
        on_bound(result.bound)
    if incumbent.bound > incumbent.objective * (1 + OPTIMAL_GAP):
        incumbent.bound = 0.0  # A checked solution lies below it, so the solver's arithmetic has failed.


def _scaled(program: Program) -> tuple[Program, float, Array]:
    """Restate the program in numbers near 1, since solvers' tolerances are absolute.

    Returns the new program, the unit of its loss, and the unit of each term's coefficient. The Lyapunov
    conditions are divided by the squared distance from the equilibrium, or they would not count near it.
    """
    assert isinstance(program.loss, AbsoluteLoss)
    rate_unit = float(typical_magnitudes(program.loss.rates).mean())
    term_units = typical_magnitudes(program.loss.design)
    gradients, squared_distances = program.points.lyapunov_gradients, program.points.squared_distances
    distance_unit = float(np.sqrt(squared_distances.mean()))
    points = ConstraintPoints(
        terms=program.points.terms / term_units,
        lyapunov_terms=program.points.lyapunov_terms / squared_distances[:, None],
        lyapunov_gradients=gradients * distance_unit / squared_distances[:, None, None],
        squared_distances=np.ones_like(squared_distances),
    )
    scaled = replace(
        program,
        loss=AbsoluteLoss(program.loss.design / term_units, program.loss.rates / rate_unit),
        points=points,
        terms_at_equilibrium=program.terms_at_equilibrium / term_units,
        lower=program.lower * term_units / rate_unit,
        upper=program.upper * term_units / rate_unit,
        min_decay=program.min_decay * distance_unit / rate_unit,
        term_penalty=program.term_penalty / rate_unit,
        lyapunov_term_penalty=program.lyapunov_term_penalty / rate_unit,
    )
    return scaled, rate_unit, rate_unit / term_units
