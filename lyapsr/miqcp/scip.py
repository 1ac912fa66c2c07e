"""The adapter for SCIP."""

import io
import math
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext, redirect_stderr
from functools import cached_property

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_PARAMSETTING, SCIP_RESULT

from ..core.checks import Array
from ..core.linear_program import LinearRow
from .subproblem import FRACTIONAL_TOLERANCE, TOLERANCE, SolverLimits, SolverResult, Subproblem, WholeProgram

_SETTINGS = {"numerics/feastol": TOLERANCE, "misc/catchctrlc": False}
_SUBPROBLEM_SETTINGS = {
    # These reason from the rows that SCIP can see, and the lazy constraints are hidden.
    "misc/usesymmetry": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    # Subproblems are small and many, so whatever costs time at the root does not pay.
    "presolving/maxrestarts": 0,
    "propagating/obbt/freq": -1,
    "nlp/disable": True,
    "conflict/enable": False,
    "branching/pscost/priority": 100_000,
    "constraints/nonlinear/tightenlpfeastol": False,
    "constraints/nonlinear/sepafreq": 1,
    # Otherwise spatial branching ignores the variables' priorities.
    "constraints/nonlinear/branching/external": True,
    "separating/maxrounds": 1,
    "separating/maxroundsroot": 10,
}
_FEWER_LP_CHECKS = {
    "lp/scaling": 2,
    "lp/checkprimfeas": False,
    "lp/checkdualfeas": False,
    "lp/checkstability": False,
}
# Below that of each of SCIP's own constraint handlers, so that they have all accepted a point before ours.
_LAST_PRIORITY = -5_000_000
# A point that returns more often than this after its rows were added meets them within the LP's tolerance.
_MOST_REPEATS = 2


def solve(problem: Subproblem | WholeProgram, limits: SolverLimits) -> SolverResult:
    """Where an LP fails, try again with fewer checks on it. A second failure leaves the problem open."""
    stderr, guard = _MutedStderr(), limits.guard
    limits = limits._replace(
        must_stop=stderr.unmuted(limits.must_stop),
        guard=lambda callback, otherwise: guard(stderr.unmuted(callback), otherwise),
    )
    # sys.stderr belongs to all threads, so only one may replace it.
    in_main_thread = threading.current_thread() is threading.main_thread()
    for settings in (_SETTINGS, _SETTINGS | _FEWER_LP_CHECKS):
        model = pyscipopt.Model()
        # SCIP reports a failed LP on stderr. Here the status says so instead.
        model.redirectOutput()
        model.hideOutput()
        model.setParams(settings)
        try:
            with redirect_stderr(stderr) if in_main_thread else nullcontext():
                if isinstance(problem, Subproblem):
                    return _solve_subproblem(model, problem, limits)
                return _solve_whole(model, problem, limits)
        except Exception as error:
            # PySCIPOpt raises plain Exceptions. Those of callbacks are deferred, and never get here.
            if type(error) is not Exception:
                raise
        finally:
            model.freeProb()
        if limits.must_stop():
            break
    return SolverResult()


def _solve_whole(model: pyscipopt.Model, whole: WholeProgram, limits: SolverLimits) -> SolverResult:
    objective, x = whole.state(model.addVar, limits.stoppable(model.addCons), pyscipopt.quicksum)
    model.setObjective(objective)

    def watch(_: pyscipopt.Model, event: pyscipopt.scip.Event) -> None:
        if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            values = [model.getSolVal(model.getBestSol(), variable) for variable in x]
            limits.guard(whole.on_solution, None)(np.array(values))
        elif event.getType() & SCIP_EVENTTYPE.NODESOLVED:
            whole.on_bound(model.getDualbound())
        if limits.must_stop():
            model.interruptSolve()

    # The root node can take long, so each new row is also an occasion to stop.
    events = SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.ROWADDEDLP
    model.attachEventHandlerCallback(watch, events)
    return _optimise(model, limits, 1.0, math.inf)


def _solve_subproblem(model: pyscipopt.Model, problem: Subproblem, limits: SolverLimits) -> SolverResult:
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    model.setParams(_SUBPROBLEM_SETTINGS)
    scale = problem.cost_scale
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
    lazy, last = _LazyConstraints(problem, x, limits), _LAST_PRIORITY
    model.includeConshdlr(lazy, "lazy", "", enfopriority=last, chckpriority=last, sepafreq=1, needscons=False)
    result = _optimise(model, limits, scale, problem.cutoff)
    found = model.getNSols() > 0 and model.getSolObjVal(model.getBestSol()) <= problem.cutoff * scale
    return result._replace(x=np.array([model.getVal(variable) for variable in x])) if found else result


def _optimise(model: pyscipopt.Model, limits: SolverLimits, scale: float, cutoff: float) -> SolverResult:
    """The result, without its point. The model's objective is `scale` times the caller's."""
    model.setParam("limits/absgap", limits.absolute_gap * scale)
    model.setParam("limits/time", min(limits.budget.remaining, model.infinity()))
    if limits.nodes is not None:
        model.setParam("limits/totalnodes", limits.nodes)
    if math.isfinite(cutoff):
        model.setObjlimit(cutoff * scale)
    model.optimize()
    bound = model.getDualbound()
    bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound / scale
    finished = model.getStatus() in ("optimal", "infeasible", "gaplimit")
    return SolverResult(None, min(bound, cutoff), finished, model.getNTotalNodes())


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


class _MutedStderr(io.StringIO):
    """Drops what SCIP writes, and passes on what callbacks and other threads write."""

    def __init__(self) -> None:
        self.stream, self.muted = sys.stderr, True

    def unmuted(self, callback: Callable) -> Callable:
        def call(*arguments: object) -> object:
            self.muted = False
            try:
                return callback(*arguments)
            finally:
                self.muted = True

        return call

    def write(self, text: str) -> int:
        if self.stream and not (self.muted and threading.current_thread() is threading.main_thread()):
            print(text, end="", file=self.stream, flush=True)
        return len(text)

    def isatty(self) -> bool:
        return self.stream is not None and self.stream.isatty()


class _LazyConstraints(pyscipopt.Conshdlr):
    """A constraint handler. SCIP fixes the names of its methods."""

    def __init__(self, problem: Subproblem, x: list[pyscipopt.Variable], limits: SolverLimits) -> None:
        self.problem, self.x, self.limits = problem, x, limits
        self.last_cut_off: Array | None = None
        self.repeats = 0

    def conscheck(self, constraints: object, solution: pyscipopt.scip.Solution | None, *_: object) -> dict:
        point = np.array([self.model.getSolVal(solution, variable) for variable in self.x])
        return {"result": SCIP_RESULT.INFEASIBLE if self._ask(self._reject, point) else SCIP_RESULT.FEASIBLE}

    def consenfolp(self, *_: object) -> dict:
        point = self._lp_solution()
        again = self.last_cut_off is not None and np.array_equal(point, self.last_cut_off)
        self.last_cut_off, self.repeats = point, again * (self.repeats + 1)
        return {"result": self._add(self._ask(self._reject, point)) or SCIP_RESULT.FEASIBLE}

    def conssepalp(self, *_: object) -> dict:
        point = self._lp_solution()
        result = self._add(self._ask(lambda x: self.problem.separate(x, FRACTIONAL_TOLERANCE), point))
        if self.problem.cut_generators and result != SCIP_RESULT.CUTOFF:
            result = self._add(self._ask(self._local_cuts, point), local=True) or result
        return {"result": result or SCIP_RESULT.DIDNOTFIND}

    def consenfops(self, *_: object) -> dict:
        # Reached where an LP has failed. Calling the point infeasible makes SCIP branch and try again.
        return self.conscheck(None, None)

    def conslock(self, constraint: object, kind: int, up: int, down: int) -> None:
        for variable in self.x:
            self.model.addVarLocksType(self.model.getTransformedVar(variable), kind, up + down, up + down)

    def _lp_solution(self) -> Array:
        return np.array([variable.getLPSol() for variable in self.x])

    @cached_property
    def _transformed(self) -> list[pyscipopt.Variable]:
        return [self.model.getTransformedVar(variable) for variable in self.x]

    def _local_cuts(self, point: Array) -> list[LinearRow]:
        """Cuts for this node's bounds, which hold in its subtree only."""
        bounds = np.array([(variable.getLbLocal(), variable.getUbLocal()) for variable in self._transformed])
        return self.problem.cuts(point, *bounds.T)

    def _reject(self, point: Array) -> list[LinearRow]:
        """Where its rows do not move the LP's point, let it pass. The bound stays valid."""
        last = self.last_cut_off
        stuck = self.repeats > _MOST_REPEATS and last is not None and np.allclose(point, last)
        return self.problem.reject(point, separate=not stuck)

    def _add(self, rows: list[LinearRow], *, local: bool = False) -> int | None:
        model, x = self.model, self.x
        for columns, values, lower, upper in rows:
            cut = model.createEmptyRowUnspec(lhs=_finite(lower), rhs=_finite(upper), local=local)
            model.cacheRowExtensions(cut)
            for k, value in zip(columns, values, strict=True):
                model.addVarToRow(cut, x[k], value)
            model.flushRowExtensions(cut)
            impossible = model.addCut(cut, forcecut=True)
            model.releaseRow(cut)
            if impossible:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if rows else None

    def _ask(self, separate: Callable[[Array], list[LinearRow]], point: Array) -> list[LinearRow]:
        rows = self.limits.guard(separate, [])(point)
        if self.limits.must_stop():
            self.model.interruptSolve()
        return rows
