"""Translate a `Problem` for SCIP."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from ..checks import Array
from ..errors import SolverError
from .problem import TOLERANCE, Limits, Outcome, Problem, Row

_SETTINGS = {
    "numerics/feastol": TOLERANCE,
    "misc/catchctrlc": False,
    # These reason from the rows that SCIP can see, and the lazy ones are hidden.
    "misc/usesymmetry": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    # The problems are small and many, so whatever costs time at the root does not pay.
    "presolving/maxrestarts": 0,
    "propagating/obbt/freq": -1,
    "nlp/disable": True,
    "conflict/enable": False,
    "branching/pscost/priority": 100_000,
    "constraints/nonlinear/branching/external": True,
    "constraints/nonlinear/tightenlpfeastol": False,
    "separating/maxrounds": 3,
    "separating/maxroundsroot": 10,
}


def solve(problem: Problem, limits: Limits) -> Outcome:
    model = pyscipopt.Model()
    model.hideOutput()
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    scale = problem.cost_scale
    model.setParams(
        _SETTINGS | {"limits/absgap": limits.gap * scale, "limits/time": min(limits.seconds, 1e9)}
    )
    model.setParam("constraints/nonlinear/sepafreq", 1)
    if limits.nodes is not None:
        model.setParam("limits/totalnodes", limits.nodes)
    x = [
        model.addVar(vtype="B" if binary else "C", lb=_finite(low), ub=_finite(high), obj=cost * scale)
        for low, high, cost, binary in zip(
            problem.lower, problem.upper, problem.cost, problem.binary, strict=True
        )
    ]
    for variable, priority in zip(x, problem.priority, strict=True):
        if priority:
            model.chgVarBranchPriority(variable, priority)
    for columns, values, lower, upper in problem.rows:
        total = pyscipopt.Expr({pyscipopt.scip.Term(x[k]): a for k, a in zip(columns, values, strict=True)})
        model.addCons(pyscipopt.ExprCons(total, _finite(lower), _finite(upper)), removable=lower != upper)
    for w, a, b in problem.products:
        model.addCons(x[w] == x[a] * x[b])
    if math.isfinite(problem.cutoff):
        model.setObjlimit(problem.cutoff * scale)
    lazy = _LazyRows(problem, x, limits.must_stop)
    model.includeConshdlr(
        lazy, "lazy", "", enfopriority=-10, chckpriority=-5_000_000, sepafreq=1, needscons=False
    )
    try:
        model.optimize()
        if lazy.error is not None:
            raise lazy.error
        status = model.getStatus()
        found = model.getNSols() > 0 and model.getSolObjVal(model.getBestSol()) <= problem.cutoff * scale
        best = np.array([model.getVal(variable) for variable in x]) if found else None
        bound = model.getDualbound()
        bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound / scale
        finished = status in ("optimal", "infeasible", "gaplimit")
        return Outcome(best, min(bound, problem.cutoff), finished, model.getNTotalNodes())
    except Exception as error:
        # PySCIPOpt raises plain Exceptions.
        if type(error) is Exception:
            raise SolverError(f"SCIP failed ({error}). Rescale the data, or use a smaller library.") from None
        raise
    finally:
        model.freeProb()


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


class _LazyRows(pyscipopt.Conshdlr):
    def __init__(self, problem: Problem, x: list[Any], must_stop: Callable[[], bool]) -> None:
        self.problem, self.x, self.must_stop = problem, x, must_stop
        self.error: BaseException | None = None

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        point = np.array([self.model.getSolVal(solution, variable) for variable in self.x])
        broken = self._ask(self.problem.refusals, point)
        return {"result": SCIP_RESULT.INFEASIBLE if broken else SCIP_RESULT.FEASIBLE}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        return {"result": self._cut(self.problem.refusals) or SCIP_RESULT.FEASIBLE}

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        found = self._cut(lambda point: self.problem.broken_rows(point, 100 * TOLERANCE))
        return {"result": found or SCIP_RESULT.DIDNOTFIND}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.SOLVELP}

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for variable in self.x:
            self.model.addVarLocksType(self.model.getTransformedVar(variable), kind, up + down, up + down)

    def _cut(self, separate: Callable[[Array], list[Row]]) -> Any:
        model, x = self.model, self.x
        rows = self._ask(separate, np.array([variable.getLPSol() for variable in x]))
        for columns, values, lower, upper in rows:
            cut = model.createEmptyRowUnspec(lhs=_finite(lower), rhs=_finite(upper), local=False)
            model.cacheRowExtensions(cut)
            for k, value in zip(columns, values, strict=True):
                model.addVarToRow(cut, x[k], value)
            model.flushRowExtensions(cut)
            impossible = model.addCut(cut, forcecut=True)
            model.releaseRow(cut)
            if impossible:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if rows else None

    def _ask(self, separate: Callable[[Array], list[Row]], point: Array) -> list[Row]:
        """An exception cannot cross SCIP's C code, so it waits until SCIP has stopped."""
        try:
            if self.must_stop():
                self.model.interruptSolve()
            return separate(point)
        except BaseException as error:
            self.error = error
            self.model.interruptSolve()
            return []
