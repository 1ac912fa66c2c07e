"""Solve a program, by decomposition or in one piece, and say how the search ended.

The program is that of Li and Mitrai's paper, as `paper.py` states it. An `Incumbent` keeps the best solution
so far and the lower `bound` while either method searches.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..core.budget import Budget, interruptible
from ..core.checks import Array
from ..core.dynamics import support_of
from ..errors import InfeasibleError, SolverError
from .decomposition import fewest_lyapunov_terms, solve_decomposed
from .incumbent import Incumbent
from .paper import miqcp
from .program import OPTIMAL_GAP, AbsoluteLoss, ConstraintPoints, Program, typical_sizes
from .solvers import MixedIntegerSolver
from .subproblem import Expression, StatingStopped, WholeProgram, geometric_mean

METHODS = ("decomposed", "direct")


@dataclass(frozen=True, eq=False)
class ProgramSolution:
    """The coefficients c of f and v of V, which have passed the program's check, and how good they are."""

    c: Array
    v: Array
    status: str  # how the search ended; see `_status`
    objective: float
    bound: float  # no solution has a lower objective
    gap: float  # between those two, as a share of the objective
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
    """Return the optimum, or the best solution found when the gap, the nodes or the budget end the search.

    Raises `InfeasibleError` if there is provably none, and `SolverError` if none was found in time.
    """
    runner = MixedIntegerSolver(solver, budget, node_limit)
    incumbent = Incumbent(program, runner, gap)
    search = {"decomposed": solve_decomposed, "direct": _solve_directly}[method]
    with interruptible(budget):
        try:
            search(incumbent)
        except KeyboardInterrupt:
            # Gurobi takes Ctrl-C for itself, and its adapter passes it on.
            budget.cancel()
    status = _status(incumbent)
    if incumbent.best is not None:
        c, v = incumbent.best
        notes = tuple(runner.notes)
        return ProgramSolution(
            c, v, status, incumbent.objective, incumbent.bound, incumbent.gap, runner.name, notes
        )
    if incumbent.bound == math.inf:
        fewest_lyapunov_terms(program, runner)  # It raises a more telling error where V alone is to blame.
        raise InfeasibleError(
            "No f has a V that decreases at every sample within these limits. Raise max_terms or "
            "max_lyapunov_terms, raise coefficient_bound, lower min_decay, or add terms to the libraries."
        )
    raise SolverError(
        f"The search ended ({status}) before it found any model. Raise time_limit or node_limit, allow more "
        "terms, lower min_decay, or use smaller libraries."
    )


def _status(incumbent: Incumbent) -> str:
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
    return "solver limit" if solver.refused else "numerical limit"


def _solve_directly(incumbent: Incumbent) -> None:
    """Hand the program of `paper.py` to the solver in one piece. This is the reference for the decomposition.

    The incumbent takes the solver's lower bound, and is offered each of its solutions.
    """
    program, loss_unit, c_units = _scaled(incumbent.program)
    cost_unit = geometric_mean([1 / program.samples, program.term_penalty, program.lyapunov_term_penalty])
    incumbent.stage = "Searching f and V together"

    def state(*solver_functions: Callable) -> tuple[Expression, list[Expression]]:
        """State the program with its costs scaled to about 1, since solvers' tolerances are absolute."""
        objective, variables = miqcp(program, *solver_functions)
        return objective / cost_unit, variables

    def on_solution(x: Array) -> None:
        # z_f and z_V are the indicator variables, which say what terms f and V use.
        c, z_f, z_V = np.split(x, [program.lower.size, 2 * program.lower.size])
        c = c.reshape(program.lower.shape) * c_units
        incumbent.offer_approximate(c, support_of(z_f.round()), support_of(z_V.round()))

    def on_bound(bound: float) -> None:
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
    rate = float(typical_sizes(program.loss.rates).mean())
    sizes = typical_sizes(program.loss.design)
    squared_distances = program.points.squared_distances
    length = float(np.sqrt(squared_distances.mean()))
    points = ConstraintPoints(
        terms=program.points.terms / sizes,
        lyapunov_terms=program.points.lyapunov_terms / squared_distances[:, None],
        lyapunov_gradients=program.points.lyapunov_gradients * length / squared_distances[:, None, None],
        squared_distances=np.ones_like(squared_distances),
    )
    scaled = replace(
        program,
        loss=AbsoluteLoss(program.loss.design / sizes, program.loss.rates / rate),
        points=points,
        terms_at_equilibrium=program.terms_at_equilibrium / sizes,
        lower=program.lower * sizes / rate,
        upper=program.upper * sizes / rate,
        min_decay=program.min_decay * length / rate,
        term_penalty=program.term_penalty / rate,
        lyapunov_term_penalty=program.lyapunov_term_penalty / rate,
    )
    return scaled, rate, rate / sizes
