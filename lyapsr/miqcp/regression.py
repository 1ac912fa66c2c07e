"""The program without V is best-subset regression. Its optimum bounds f's part of the objective."""

import math
from collections.abc import Container
from dataclasses import replace

import numpy as np

from ..core.checks import Array
from .convex_steps import best_field
from .formulation import add_field
from .heuristics import stepwise_support
from .losses import AbsoluteLoss
from .program import OPTIMAL_GAP, Program
from .solvers import MixedIntegerSolver
from .subproblem import Subproblem, no_good_cut

RETRIES = 5
"""So many supports may be cut off that won only by the solver's tolerance."""
# The share of the wanted gap that the regression may use up. The later stages need the remainder.
_GAP_SHARE = 0.3
# Terms that cost less than so many gaps are nearly free: countless supports then tie within the gap.
_NEARLY_FREE = 10


def best_subset_regression(
    program: Program, solver: MixedIntegerSolver, gap: float
) -> tuple[Array | None, float]:
    """The best c found, if any, and a lower bound on `program.field_cost` of every c.

    The paper's loss is a sum over the equations, so only `max_terms` ties their regressions together.
    """
    loss, (states, terms) = program.loss, program.lower.shape
    if not isinstance(loss, AbsoluteLoss):
        return _solve(program, solver, gap)
    equations = [
        replace(
            program,
            loss=AbsoluteLoss(loss.design, loss.rates[:, [i]]),
            lower=program.lower[[i]],
            upper=program.upper[[i]],
        )
        for i in range(states)
    ]
    room = min(program.max_terms or states * terms, states * terms)
    longest = min(room, terms)
    # floors[i, k] bounds the cost of equation i from below, when it has at most k terms.
    floors = np.zeros((states, longest + 1))
    solved: dict[tuple[int, int], Array | None] = {}
    limits = [longest] * states
    # Allocate the terms by the floors so far, and solve what that asks for, until it asks for nothing new.
    while missing := [(i, k) for i, k in enumerate(limits) if (i, k) not in solved]:
        for i, k in missing:
            c, floor = _solve(replace(equations[i], max_terms=k), solver, gap)
            floors[i, : k + 1] = np.maximum(floors[i, : k + 1], floor)
            solved |= {(i, limit): c for limit in range(k if c is None else np.count_nonzero(c), k + 1)}
        bound, limits = _allocate(floors, room, solved)
        if solver.spent:
            break
    parts = [c for i, k in enumerate(limits) if (c := solved.get((i, k))) is not None]
    return np.vstack(parts) if len(parts) == states else None, bound


def _allocate(floors: Array, room: int, solved: Container[tuple[int, int]]) -> tuple[float, list[int]]:
    """The least total floor and its term limits: a multiple-choice knapsack, by dynamic programming."""
    # For each number of terms used: the total, then to break ties the solves missing and -used; the limits.
    best: dict[int, tuple[float, int, int, list[int]]] = {0: (0.0, 0, 0, [])}
    for i, floor in enumerate(floors):
        grown: dict[int, tuple[float, int, int, list[int]]] = {}
        for used, (total, unsolved, _, limits) in best.items():
            for k, cost in enumerate(floor[: room - used + 1].tolist()):
                option = (total + cost, unsolved + ((i, k) not in solved), -used - k, [*limits, k])
                grown[used + k] = min(grown.get(used + k, option), option)
        best = grown
    total, _, _, limits = min(best.values())
    return total, limits


def _solve(program: Program, solver: MixedIntegerSolver, gap: float) -> tuple[Array | None, float]:
    """The solver only names supports. Their cost is worked out again, free of its tolerances."""
    support = stepwise_support(program, solver.must_stop)
    best, value, bound = None, math.inf, 0.0
    problem = Subproblem()
    for attempt in range(RETRIES):
        allowed = program.max_terms is None or len(support) <= program.max_terms
        trial = best_field(program, support) if allowed else None
        if trial is not None and program.field_cost(trial) < value:
            best, value = trial, program.field_cost(trial)
        if bound >= value * (1 - gap / 2) or solver.spent:
            break
        if attempt == 0:
            c = add_field(problem, program, choose=True, ceiling=value, near=best)
        problem.rows.append(no_good_cut(c.indicators, np.flatnonzero(np.isin(c.live, support))))
        # Closing the gap fully costs little, unless the user asked for less or terms are nearly free.
        loose = best is not None and (gap > OPTIMAL_GAP or program.term_penalty < _NEARLY_FREE * gap * value)
        slack = _GAP_SHARE * gap * value if loose else 0.0
        problem.cutoff = value - slack
        result = solver.run(problem, gap=slack)
        bound = max(bound, min(result.bound, value))
        if result.x is None:
            break
        support = c.support(result.x)
    return best, min(bound, value)
