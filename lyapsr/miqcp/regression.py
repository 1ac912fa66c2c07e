"""The program without V: a sparse regression, whose optimum bounds f's part of the objective from below."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core.checks import Array
from .formulation import add_field
from .guesses import sparse_form
from .losses import AbsoluteLoss
from .problem import Problem, other_than
from .solvers import Solver
from .statement import OPTIMAL_GAP, Program
from .steps import best_field

_RETRIES = 5


@dataclass(frozen=True, eq=False)
class Regression:
    """The best c found, if any, and a lower bound on the cost of every c."""

    c: Array | None
    bound: float


def regress(program: Program, solver: Solver, gap: float) -> Regression:
    """The paper's loss is a sum over the equations, so only `max_terms` ties their regressions together."""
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
    # Share out the terms by the floors so far, and solve what that asks for, until it asks for nothing new.
    while missing := [(i, k) for i, k in enumerate(limits) if (i, k) not in solved]:
        for i, k in missing:
            found = _solve(replace(equations[i], max_terms=k), solver, gap)
            floors[i, : k + 1] = np.maximum(floors[i, : k + 1], found.bound)
            used = k if found.c is None else np.count_nonzero(found.c)
            solved |= {(i, limit): found.c for limit in range(used, k + 1)}
        bound, limits = _share_out(floors, room, solved)
        if solver.spent:
            break
    parts = [c for i, k in enumerate(limits) if (c := solved.get((i, k))) is not None]
    return Regression(np.vstack(parts) if len(parts) == states else None, bound)


def _share_out(
    floors: Array, room: int, solved: dict[tuple[int, int], Array | None]
) -> tuple[float, list[int]]:
    """The term limits of least total floor. Among equals, those with least left to solve, then most room."""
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


def _solve(program: Program, solver: Solver, gap: float) -> Regression:
    """The solver only names terms. Their cost is worked out again, free of its tolerances."""
    form = sparse_form(program, solver.must_stop)
    best, value, bound = None, math.inf, 0.0
    problem = Problem()
    for attempt in range(_RETRIES):
        allowed = program.max_terms is None or len(form) <= program.max_terms
        if allowed and (trial := best_field(program, form)) is not None and program.field_cost(trial) < value:
            best, value = trial, program.field_cost(trial)
        if bound >= value * (1 - 0.5 * gap) or solver.spent:
            break
        if attempt == 0:
            bounds = program.lower.ravel(), program.upper.ravel()
            c = add_field(problem, program, *bounds, choose=True, ceiling=value, near=best)
        problem.rows.append(other_than(c.switches, np.flatnonzero(np.isin(c.live, form))))
        # Closing the gap fully costs little, unless the user asked for less or extra terms are nearly free.
        loose = best is not None and (gap > OPTIMAL_GAP or program.term_penalty < 10 * gap * value)
        slack = 0.3 * gap * value if loose else 0.0
        problem.cutoff = value - slack
        outcome = solver.run(problem, gap=slack)
        bound = max(bound, min(outcome.bound, value))
        if outcome.x is None:
            break
        form = c.chosen(outcome.x)
    return Regression(best, min(bound, value))
