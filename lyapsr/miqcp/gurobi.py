"""The adapter for Gurobi: it translates a problem into gurobipy, and the result back.

A `Subproblem` is a small mixed-integer problem in plain lists, where a column is the position of a variable.
It holds back most of its rows as lazy constraints: `separate` gives those that a point violates, and
`rows_against` those that rule out a would-be solution. A `WholeProgram` is the whole program in one piece,
which writes itself in the solver's own expressions. An exception cannot cross Gurobi's C code, so
`limits.guard` keeps a callback's exception until Gurobi has returned.
"""

import math
from collections.abc import Callable

import gurobipy
import numpy as np
from gurobipy import GRB

from ..core.linear_program import LinearRow
from ..errors import SolverError
from .solvers import (
    FEASIBILITY_TOLERANCE,
    FRACTIONAL_TOLERANCE,
    SolverLimits,
    SolverResult,
    Subproblem,
    WholeProgram,
)

# Gurobi gets one thread, so that a node limit repeats exactly. `NonConvex` 2 lets it branch on products, and
# only the absolute gap of each run is to end it.
_GUROBI_SETTINGS = {
    "Threads": 1,
    "NonConvex": 2,
    "MIPGap": 0,
    "FeasibilityTol": FEASIBILITY_TOLERANCE,
    "IntFeasTol": FEASIBILITY_TOLERANCE,
}
# Subproblems are small and many, so Gurobi's own heuristics and cuts do not pay.
_GUROBI_SUBPROBLEM_SETTINGS = {"LazyConstraints": 1, "Heuristics": 0, "Cuts": 0}


def solve_on_gurobi(problem: Subproblem | WholeProgram, limits: SolverLimits) -> SolverResult:
    """Solve the problem on Gurobi. Raises `SolverError` with the reason if the licence does not serve."""
    settings = _GUROBI_SETTINGS | (_GUROBI_SUBPROBLEM_SETTINGS if isinstance(problem, Subproblem) else {})
    try:
        # The output is switched off before the start, which would print the licence banner.
        with gurobipy.Env(params={"OutputFlag": 0} | settings) as env, gurobipy.Model(env=env) as model:
            if isinstance(problem, Subproblem):
                return _solve_subproblem_on_gurobi(model, problem, limits)
            return _solve_whole_on_gurobi(model, problem, limits)
    except gurobipy.GurobiError as error:
        if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverError("the problem is too large for Gurobi's licence") from None
        raise SolverError(f"Gurobi cannot run ({str(error).rstrip('.')})") from None


def _solve_whole_on_gurobi(model: gurobipy.Model, whole: WholeProgram, limits: SolverLimits) -> SolverResult:
    """Let the program state itself, and solve it. Its solutions and bounds go to its own callbacks."""
    objective, x = whole.state(model.addVar, limits.stoppable(model.addConstr), gurobipy.quicksum)
    model.setObjective(objective)

    def watch(where: int) -> None:
        """Pass on each new solution and each new bound. `where` says why Gurobi calls."""
        if where == GRB.Callback.MIPSOL:
            whole.on_solution(np.array(model.cbGetSolution(x)))
        elif where == GRB.Callback.MIP:
            whole.on_bound(model.cbGet(GRB.Callback.MIP_OBJBND))

    return _run_gurobi(model, watch, limits, scale=1.0, cutoff=math.inf)


def _solve_subproblem_on_gurobi(
    model: gurobipy.Model, problem: Subproblem, limits: SolverLimits
) -> SolverResult:
    """Build Gurobi's model of a subproblem and solve it, with the lazy constraints in a callback."""
    scale = problem.cost_scale
    x = [
        model.addVar(low, high, cost * scale, GRB.BINARY if binary else GRB.CONTINUOUS)
        for low, high, cost, binary in zip(
            problem.lower, problem.upper, problem.cost, problem.binary, strict=True
        )
    ]
    # Gurobi asks for lazy constraints only where there is a binary variable, so this one is a dummy.
    model.addVar(vtype=GRB.BINARY)
    model.setAttr("BranchPriority", x, problem.priority)

    bounds = np.array(problem.lower), np.array(problem.upper)

    def add(rows: list[LinearRow], method: Callable[..., object]) -> None:
        """Add the rows through one of Gurobi's methods, which take only one side of a row at a time."""
        for columns, values, lower, upper in rows:
            total = gurobipy.LinExpr(values, [x[k] for k in columns])
            if lower == upper:
                method(total, GRB.EQUAL, lower)
                continue
            if lower > -math.inf:
                method(total, GRB.GREATER_EQUAL, lower)
            if upper < math.inf:
                method(total, GRB.LESS_EQUAL, upper)

    def add_lazy_constraints(where: int) -> None:
        """Cut off a would-be solution, or the relaxed point of a node, if it violates anything."""
        if where == GRB.Callback.MIPSOL:
            add(problem.rows_against(np.array(model.cbGetSolution(x))), model.cbLazy)
        elif where == GRB.Callback.MIPNODE and model.cbGet(GRB.Callback.MIPNODE_STATUS) == GRB.OPTIMAL:
            point = np.array(model.cbGetNodeRel(x))
            add(problem.separate(point, FRACTIONAL_TOLERANCE), model.cbLazy)
            # Gurobi does not tell a node's bounds, so the cuts are those of the whole subproblem.
            add(problem.cuts(point, *bounds), model.cbLazy)

    add(problem.rows, model.addLConstr)
    for w, a, b in problem.products:
        model.addQConstr(x[w] == x[a] * x[b])
    result = _run_gurobi(model, add_lazy_constraints, limits, scale, problem.cutoff)
    return result._replace(x=np.array(model.getAttr("X", x))) if model.SolCount else result


def _run_gurobi(
    model: gurobipy.Model, watch: Callable[[int], None], limits: SolverLimits, scale: float, cutoff: float
) -> SolverResult:
    """Run the solver within the limits, and return its result without a point.

    The model's objective is `scale` times the caller's. Only solutions below `cutoff` count. `watch` is
    called at each of Gurobi's events, with the code of its kind.
    """
    model.Params.MIPGapAbs = limits.absolute_gap * scale
    model.Params.Cutoff = cutoff * scale
    model.Params.TimeLimit = limits.budget.remaining
    if limits.nodes is not None:
        model.Params.NodeLimit = limits.nodes
    watch = limits.guard(watch, otherwise=None)
    stopped = False

    def callback(model: gurobipy.Model, where: int) -> None:
        """Run `watch`, and end the solve if the time is up or the caller has seen enough."""
        nonlocal stopped
        watch(where)
        if limits.must_stop():
            stopped = True
            model.terminate()

    model.optimize(callback)
    if model.Status == GRB.INTERRUPTED and not stopped:
        raise KeyboardInterrupt  # Gurobi takes Ctrl-C for itself.
    if model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD, GRB.CUTOFF):
        return SolverResult(bound=cutoff, finished=True, nodes=int(model.NodeCount))
    bound = min(getattr(model, "ObjBound", -math.inf) / scale, cutoff)
    return SolverResult(bound=bound, finished=model.Status == GRB.OPTIMAL, nodes=int(model.NodeCount))
