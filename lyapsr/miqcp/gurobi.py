"""Translate a `Problem` for Gurobi."""

import math
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from ..errors import SolverError
from .problem import ROUGH_TOLERANCE, TOLERANCE, Limits, Outcome, Problem, Row

_SETTINGS = {
    # One thread, so that a node limit repeats exactly.
    "Threads": 1,
    "LazyConstraints": 1,
    "NonConvex": 2,
    "FeasibilityTol": TOLERANCE,
    "IntFeasTol": TOLERANCE,
    "MIPGap": 0,
    "Heuristics": 0,
    "Cuts": 0,
}


def solve(problem: Problem, limits: Limits) -> Outcome:
    try:
        # Set before the start, which would print the licence banner.
        with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
            return _solve(model, problem, limits)
    except gurobipy.GurobiError as error:
        if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverError("the problem is too large for Gurobi's licence") from None
        raise SolverError(f"Gurobi cannot run ({str(error).rstrip('.')})") from None


def _solve(model: Any, problem: Problem, limits: Limits) -> Outcome:
    scale = problem.cost_scale
    settings = {
        "MIPGapAbs": limits.gap * scale,
        "TimeLimit": limits.seconds,
        "Cutoff": problem.cutoff * scale,
    }
    for name, value in (_SETTINGS | settings).items():
        model.setParam(name, value)
    if limits.nodes is not None:
        model.setParam("NodeLimit", limits.nodes)
    x = [
        model.addVar(low, high, cost * scale, GRB.BINARY if binary else GRB.CONTINUOUS)
        for low, high, cost, binary in zip(
            problem.lower, problem.upper, problem.cost, problem.binary, strict=True
        )
    ]
    # Gurobi asks for lazy rows only where there is a binary.
    model.addVar(vtype=GRB.BINARY)
    model.setAttr("BranchPriority", x, problem.priority)

    def add(rows: list[Row], method: Any) -> None:
        for columns, values, lower, upper in rows:
            total = gurobipy.LinExpr(values, [x[k] for k in columns])
            if lower == upper:
                method(total, GRB.EQUAL, lower)
                continue
            if lower > -math.inf:
                method(total, GRB.GREATER_EQUAL, lower)
            if upper < math.inf:
                method(total, GRB.LESS_EQUAL, upper)

    add(problem.rows, model.addLConstr)
    for w, a, b in problem.products:
        model.addQConstr(x[w] == x[a] * x[b])
    errors: list[BaseException] = []
    stopped = False

    def callback(model: Any, where: int) -> None:
        nonlocal stopped
        try:
            if where == GRB.Callback.MIPSOL:
                add(problem.refusals(np.array(model.cbGetSolution(x))), model.cbLazy)
            elif where == GRB.Callback.MIPNODE and model.cbGet(GRB.Callback.MIPNODE_STATUS) == GRB.OPTIMAL:
                add(problem.broken_rows(np.array(model.cbGetNodeRel(x)), ROUGH_TOLERANCE), model.cbLazy)
            if limits.must_stop():
                stopped = True
                model.terminate()
        except BaseException as error:
            errors.append(error)
            model.terminate()

    model.optimize(callback)
    if errors:
        raise errors[0]
    if model.Status == GRB.INTERRUPTED and not stopped:
        raise KeyboardInterrupt
    if model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD, GRB.CUTOFF):
        return Outcome(None, problem.cutoff, True, int(model.NodeCount))
    best = np.array(model.getAttr("X", x)) if model.SolCount else None
    bound = min(getattr(model, "ObjBound", -math.inf) / scale, problem.cutoff)
    return Outcome(best, bound, model.Status == GRB.OPTIMAL, int(model.NodeCount))
