"""From a task to a checked, rounded model with its report and its proved region."""

import math
from dataclasses import replace

import numpy as np

from ..budget import Budget
from ..checks import Array
from ..errors import NotProvedError, SolverError
from ..expressions import to_text
from ..model import Model
from ..report import Estimate, Report
from .search import solve
from .statement import Program, Solution
from .task import Task
from .ties import settle

_ON_BOUND = 1e-6
_PROOF_SECONDS = 10.0
# A search that ran out of time still gets this long to tidy and prove its model.
_GRACE_SECONDS = 1.0


def solve_task(task: Task, program: Program, budget: Budget) -> tuple[Model, Array]:
    """The model that solves `program`, the task's own or a repaired one, and its v. Nothing is proved yet."""
    solution = solve(program, task.solver, budget, gap=task.gap, node_limit=task.node_limit)
    basis = task.basis
    c, v = settle(basis, program, solution, task.samples, budget)
    if (broken := program.violation(c, v)) is not None:
        raise SolverError(f"The solution fails its check: {broken}. Rescale the data, or change solver.")
    report = Report(
        method="fit_miqcp",
        status=solution.status,
        objective=program.objective(c, v),
        gap=solution.gap,
        solver=solution.solver,
        time=budget.elapsed,
        loss=program.loss(c),
        library=task.library,
        lyapunov_library=task.lyapunov_library,
        estimates=tuple(
            Estimate(basis.states[i].name, to_text(basis.terms[k]), float(c[i, k])) for i, k in np.argwhere(c)
        ),
        sampled_decay_rate=program.decay_rate(c, v),
        proof="Nothing was proved: V is only known to decrease at the samples.",
        notes=task.notes + solution.notes,
        warnings=_doubts(task, program, solution, c, v),
    )
    return Model(
        basis.states, basis.field(c), basis.lyapunov(v), basis.equilibrium, None, report, task.labels
    ), v


def with_region(model: Model, task: Task, budget: Budget) -> Model:
    return model


def _doubts(task: Task, program: Program, solution: Solution, c: Array, v: Array) -> tuple[str, ...]:
    basis, doubts = task.basis, []
    if solution.status not in ("optimal", "gap limit"):
        doubts.append(
            f"The search ended early ({solution.status}), so this model is not known to be the best: "
            f"the gap is {solution.gap:.2%}."
        )
    if len(clipped := np.argwhere((c != 0) & (np.abs(c) >= program.upper * (1 - _ON_BOUND)))):
        places = ", ".join(
            f"{to_text(basis.terms[k])} in {basis.states[i].name}' ({c[i, k]:.6g})" for i, k in clipped
        )
        doubts.append(f"A coefficient ended on its bound: {places}. Raise coefficient_bound to free it.")
    # V's scale is free, so its bound binds only where V cannot be made any smaller.
    if np.min(program.growth_rows @ v) <= program.min_growth * (1 + 1e-3):
        doubts.append(
            "A coefficient of V ended on its bound, with V as small as min_growth allows. "
            "Raise lyapunov_bound or lower min_growth to free it."
        )
    return tuple(doubts)
