"""Solve the program by decomposition. docs/program.md argues why the result is still the global optimum."""

import math
from collections.abc import Callable

import numpy as np

from ..core.budget import Budget, interruptible
from ..core.checks import Array
from ..errors import InfeasibleError, SolverError
from .formulation import add_decrease_in_v, add_lyapunov
from .guesses import prunings, shrinking_lyapunov, sparse_form
from .joint import JointSearch
from .losses import SquaredLoss
from .problem import Problem, other_than
from .record import Record
from .regression import regress
from .solvers import Solver
from .statement import OPTIMAL_GAP, Program, Solution, form_of
from .steps import best_field, best_lyapunov

_LYAPUNOV_NODES = 2_000
_RETRIES = 5
# So long may the work go on after its budget, when it would otherwise end with no model at all.
_OVERTIME_SECONDS = 0.5


def solve(
    program: Program,
    solver: str,
    budget: Budget,
    *,
    gap: float = OPTIMAL_GAP,
    node_limit: int | None = None,
) -> Solution:
    """The optimum, or the best solution found when the gap, the nodes or the budget end the search.

    Raises `InfeasibleError` if there is provably none, and `SolverError` if none was found in time.
    """
    record = Record(program, Solver(solver, budget, node_limit), gap)
    with interruptible(budget):
        try:
            _search(record)
        except KeyboardInterrupt:
            # Gurobi takes Ctrl-C for itself, and its adapter passes it on.
            budget.cancel()
    return _solution(record)


def _search(record: Record) -> None:
    program = record.program
    c, short = _guess(record)
    shortest = _shortest_lyapunov(program, record.solver)
    record.bound = program.lyapunov_term_penalty * shortest
    record.stage = "Choosing the terms of f"
    # A coupled loss makes the regression as hard as the rest, so it must leave some nodes over.
    with record.solver.sharing(0.5):
        regression = regress(program, record.solver, record.wanted_gap)
    record.bound += regression.bound
    if regression.c is not None and not record.done:
        record.stage, c = "Looking for V", regression.c
        _certify(record, c, shortest)
    if not record.done:
        record.stage = "Searching f and V together"
        try:
            JointSearch(record, regression, c).run(shortest)
        except SolverError as error:
            if record.best is None or not record.solver.refused:
                raise
            record.solver.notes.append(str(error))
    if record.best is None and record.bound < math.inf and short is not None:
        _prune(record, short)


def _guess(record: Record) -> tuple[Array, Array | None]:
    """Offer first models. Returns a good c that ignores V, and a short positive V to go with it."""
    program, short = record.program, None
    forms = [sparse_form(program, record.tell)]
    if program.start is not None:
        forms.append(form_of(program.start))
    fields = [c for form in dict.fromkeys(forms) if (c := best_field(program, form)) is not None]
    fields = sorted(fields, key=program.field_cost) or [np.clip(0.0, program.lower, program.upper)]
    must_stop = _overtime(record)
    for c in fields if program.start is None else [*fields, program.start]:
        failing = []
        for short, margin in shrinking_lyapunov(program, c, must_stop):
            if margin >= 0:
                record.offer(c, short)
            elif np.count_nonzero(short) <= program.longest_lyapunov:
                failing.append(short)
        for rank, v in enumerate(reversed(failing)):
            if program.objective(c, v) < record.cutoff and not must_stop():
                record.offer_form(form_of(c), v)
                # Only least squares makes these steps cheap enough to try before the solver.
                if isinstance(program.loss, SquaredLoss) and rank < 3:
                    _prune(record, v)
    return fields[0], short


def _prune(record: Record, v: Array) -> None:
    """Offer the best of the ever shorter f along which this V decreases."""
    program = record.program
    fields = prunings(program, v, _overtime(record))
    allowed = [c for c in fields if np.count_nonzero(c) <= (program.max_terms or c.size)]
    for c in sorted(allowed, key=program.field_cost)[:2]:
        record.offer_form(form_of(c), v)


def _overtime(record: Record) -> Callable[[], bool]:
    """Like `record.tell`, but while there is no model it says stop only a little after the budget does."""
    budget, deadline = record.solver.budget, math.inf

    def must_stop() -> bool:
        nonlocal deadline
        if not record.tell():
            return False
        deadline = min(deadline, budget.elapsed + _OVERTIME_SECONDS)
        return record.best is not None or budget.elapsed >= deadline

    return must_stop


def _shortest_lyapunov(program: Program, solver: Solver) -> int:
    """No V with fewer terms is positive at the points."""
    problem = Problem()
    v = add_lyapunov(problem, program, terms=(1, len(program.term_sizes)))
    for switch in v.switches:
        problem.cost[switch] = 1.0
    bound = solver.run(problem, gap=0.9).bound
    shortest = math.inf if bound == math.inf else math.ceil(max(bound, 1) - 1e-3)
    if shortest > program.longest_lyapunov and (program.cut_forms or program.excluded or program.margins):
        raise InfeasibleError(
            "The repair has ruled out every positive V. Add terms to lyapunov_library, raise "
            "max_lyapunov_terms, or shrink the box."
        )
    if bound == math.inf:
        raise InfeasibleError(
            "No V from lyapunov_library is zero at the equilibrium and large enough at every sample. Add "
            "terms to it (the square of each state will do), lower min_growth, or raise lyapunov_bound."
        )
    if shortest > program.longest_lyapunov:
        raise InfeasibleError(
            f"V needs at least {shortest} terms to be positive at every sample, and max_lyapunov_terms is "
            f"{program.max_lyapunov_terms}. Raise max_lyapunov_terms, lower min_growth, or raise "
            "lyapunov_bound."
        )
    return int(shortest)


def _certify(record: Record, c: Array, shortest: int) -> None:
    """With c fixed, the shortest V that decreases is a small linear mixed-integer program."""
    program, problem = record.program, Problem()
    v = add_lyapunov(problem, program, terms=(shortest, program.longest_lyapunov))
    add_decrease_in_v(problem, program, c, v)
    problem.cutoff = record.cutoff - program.field_cost(c)
    for _ in range(_RETRIES):
        x = record.solver.run(problem, nodes=_LYAPUNOV_NODES).x
        if x is None:
            return
        found = best_lyapunov(program, c, v.chosen(x))
        if found is not None and found[1] >= 0 and program.violation(c, found[0]) is None:
            record.offer(c, found[0])
            return
        problem.rows.append(other_than(v.switches, v.chosen(x)))


def _solution(record: Record) -> Solution:
    solver = record.solver
    endings = {
        "interrupted": solver.budget.cancelled,
        "time limit": solver.budget.spent,
        "node limit": solver.cut_short,
        "solver limit": solver.refused,
        "numerical limit": True,
    }
    if record.best is not None:
        endings = {
            "optimal": record.gap <= OPTIMAL_GAP,
            "gap limit": record.gap <= record.wanted_gap,
        } | endings
    status = next(ending for ending, applies in endings.items() if applies)
    if record.best is not None:
        return Solution(*record.best, status, record.value, record.gap, solver.name, tuple(solver.notes))
    if record.bound == math.inf:
        raise InfeasibleError(
            "No f has a V that decreases at every sample within these limits. Raise max_terms or "
            "max_lyapunov_terms, raise coefficient_bound, lower min_decay, or add terms to the libraries."
        )
    raise SolverError(
        f"The search ended ({status}) before it found any model. Raise time_limit or node_limit, allow more "
        "terms, lower min_decay, or use smaller libraries."
    )
