"""Translate a `Problem` for SCIP."""

import io
import math
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext, redirect_stderr
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from ..core.checks import Array
from .callbacks import DeferredError
from .problem import ROUGH_TOLERANCE, TOLERANCE, Limits, Outcome, Problem, Row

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
    "constraints/nonlinear/tightenlpfeastol": False,
    "constraints/nonlinear/sepafreq": 1,
    "separating/maxrounds": 1,
    "separating/maxroundsroot": 10,
}
_FORGIVING = {
    "lp/scaling": 2,
    "lp/checkprimfeas": False,
    "lp/checkdualfeas": False,
    "lp/checkstability": False,
}


def solve(problem: Problem, limits: Limits) -> Outcome:
    """Where an LP fails, try again with fewer checks on it. A second failure leaves the problem open."""
    # sys.stderr belongs to all threads, so only one may replace it.
    in_main_thread = threading.current_thread() is threading.main_thread()
    for settings in (_SETTINGS, _SETTINGS | _FORGIVING):
        model = pyscipopt.Model()
        # SCIP reports a failed LP on stderr. Here the ending says so instead.
        model.redirectOutput()
        model.hideOutput()
        with DeferredError() as deferred:
            try:
                with redirect_stderr(_WithoutErrors(sys.stderr)) if in_main_thread else nullcontext():
                    return _solve(model, settings, problem, limits, deferred)
            except Exception as error:
                # PySCIPOpt raises plain Exceptions.
                if type(error) is not Exception:
                    raise
            finally:
                model.freeProb()
        if limits.must_stop():
            break
    return Outcome(None, -math.inf, False, 0)


def _solve(
    model: Any, settings: dict[str, Any], problem: Problem, limits: Limits, deferred: DeferredError
) -> Outcome:
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    scale = problem.cost_scale
    model.setParams(settings | {"limits/absgap": limits.gap * scale, "limits/time": min(limits.seconds, 1e9)})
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
        model.addCons(pyscipopt.ExprCons(total, _finite(lower), _finite(upper)))
    for w, a, b in problem.products:
        model.addCons(x[w] == x[a] * x[b])
    if math.isfinite(problem.cutoff):
        model.setObjlimit(problem.cutoff * scale)
    lazy = _LazyRows(problem, x, limits.must_stop, deferred)
    model.includeConshdlr(
        lazy, "lazy", "", enfopriority=-5_000_000, chckpriority=-5_000_000, sepafreq=1, needscons=False
    )
    model.optimize()
    found = model.getNSols() > 0 and model.getSolObjVal(model.getBestSol()) <= problem.cutoff * scale
    best = np.array([model.getVal(variable) for variable in x]) if found else None
    bound = model.getDualbound()
    bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound / scale
    finished = model.getStatus() in ("optimal", "infeasible", "gaplimit")
    return Outcome(best, min(bound, problem.cutoff), finished, model.getNTotalNodes())


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


class _WithoutErrors(io.StringIO):
    """Passes on all text but SCIP's error lines, which arrive as a heading and then a message."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.in_error = stream, False

    def write(self, text: str) -> int:
        heading = text.endswith("] ERROR: ")
        if not (heading or self.in_error or self.stream is None):
            self.stream.write(text)
            self.stream.flush()
        self.in_error = heading
        return len(text)

    def isatty(self) -> bool:
        return self.stream is not None and bool(self.stream.isatty())


class _LazyRows(pyscipopt.Conshdlr):
    def __init__(
        self, problem: Problem, x: list[Any], must_stop: Callable[[], bool], deferred: DeferredError
    ) -> None:
        self.problem, self.x, self.must_stop = problem, x, must_stop
        self.deferred = deferred
        self.last_cut_off: Array | None = None
        self.repeats = 0

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        point = np.array([self.model.getSolVal(solution, variable) for variable in self.x])
        broken = self._ask(self._refusals, point)
        return {"result": SCIP_RESULT.INFEASIBLE if broken else SCIP_RESULT.FEASIBLE}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        point = self._point()
        again = self.last_cut_off is not None and np.array_equal(point, self.last_cut_off)
        self.last_cut_off, self.repeats = point, again * (self.repeats + 1)
        return {"result": self._cut(self._ask(self._refusals, point)) or SCIP_RESULT.FEASIBLE}

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        rows = self._ask(lambda point: self.problem.broken_rows(point, ROUGH_TOLERANCE), self._point())
        return {"result": self._cut(rows) or SCIP_RESULT.DIDNOTFIND}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        # Reached where an LP has failed. Calling the point infeasible makes SCIP branch and try again.
        return self.conscheck(None, None)

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for variable in self.x:
            self.model.addVarLocksType(self.model.getTransformedVar(variable), kind, up + down, up + down)

    def _point(self) -> Array:
        return np.array([variable.getLPSol() for variable in self.x])

    def _refusals(self, point: Array) -> list[Row]:
        """Where its rows do not move the LP's point, let it pass. The bound stays valid."""
        stuck = self.repeats > 2 and self.last_cut_off is not None and np.allclose(point, self.last_cut_off)
        return self.problem.refusals(point, lenient=stuck)

    def _cut(self, rows: list[Row]) -> Any:
        model, x = self.model, self.x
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
        rows = self.deferred.guard(separate, [])(point)
        if self.deferred.error is not None or self.must_stop():
            self.model.interruptSolve()
        return rows
