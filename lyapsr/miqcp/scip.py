"""The adapter for SCIP: it translates a problem into PySCIPOpt, and the result back.

A `Subproblem` is a small mixed-integer problem in plain lists, where a column is the position of a variable.
It holds back most of its rows as lazy constraints: `separate` gives those that a point violates, and
`rows_against` those that rule out a would-be solution. SCIP takes these through a constraint handler. A
`WholeProgram` is the whole program in one piece, which writes itself in the solver's own expressions.

LP stands for the linear program that relaxes a node of the branch-and-bound tree. An exception cannot cross
SCIP's C code, so `limits.guard` keeps a callback's exception until SCIP has returned.
"""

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
from .solvers import (
    FEASIBILITY_TOLERANCE,
    FRACTIONAL_TOLERANCE,
    SolverLimits,
    SolverResult,
    Subproblem,
    WholeProgram,
)

# Ctrl-C is left to Python, where it ends the whole search in order.
_SCIP_SETTINGS = {"numerics/feastol": FEASIBILITY_TOLERANCE, "misc/catchctrlc": False}
_SCIP_SUBPROBLEM_SETTINGS = {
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
    "branching/pscost/priority": 100_000,  # above the default rule, whose strong branching is slow
    "constraints/nonlinear/tightenlpfeastol": False,
    "constraints/nonlinear/sepafreq": 1,
    # Otherwise spatial branching ignores the variables' priorities.
    "constraints/nonlinear/branching/external": True,
    "separating/maxrounds": 1,
    "separating/maxroundsroot": 10,
}
# After an LP has failed, it is scaled harder, and its solution is accepted without SCIP's own checks.
_FEWER_LP_CHECKS = {
    "lp/scaling": 2,
    "lp/checkprimfeas": False,
    "lp/checkdualfeas": False,
    "lp/checkstability": False,
}
# This is below the priority of each of SCIP's own constraint handlers, so they all see a point before ours.
_LAST_PRIORITY = -5_000_000
# A point that returns more often than this after its rows were added meets them within the LP's tolerance.
_MAX_REPEATS = 2


def solve_on_scip(problem: Subproblem | WholeProgram, limits: SolverLimits) -> SolverResult:
    """Solve the problem on SCIP. If an LP fails, try once more with fewer checks on it.

    After a second failure the result has no point and no bound, which leaves the problem open.
    """
    # SCIP's own messages are muted, but not those of the callbacks, such as a line of progress.
    stderr, guard = _MutedStderr(), limits.guard
    limits = limits._replace(
        must_stop=stderr.unmuted(limits.must_stop),
        guard=lambda callback, otherwise: guard(stderr.unmuted(callback), otherwise),
    )
    # sys.stderr belongs to all threads, so only one may replace it.
    in_main_thread = threading.current_thread() is threading.main_thread()
    for settings in (_SCIP_SETTINGS, _SCIP_SETTINGS | _FEWER_LP_CHECKS):
        model = pyscipopt.Model()
        # SCIP reports a failed LP on stderr. Here the status says so instead.
        model.redirectOutput()
        model.hideOutput()
        model.setParams(settings)
        try:
            with redirect_stderr(stderr) if in_main_thread else nullcontext():
                if isinstance(problem, Subproblem):
                    return _solve_subproblem_on_scip(model, problem, limits)
                return _solve_whole_on_scip(model, problem, limits)
        except Exception as error:
            # PySCIPOpt raises plain Exceptions. Those of callbacks are deferred, and never get here.
            if type(error) is not Exception:
                raise
        finally:
            model.freeProb()
        if limits.must_stop():
            break
    return SolverResult()


def _solve_whole_on_scip(model: pyscipopt.Model, whole: WholeProgram, limits: SolverLimits) -> SolverResult:
    """Let the program state itself, and solve it. Its solutions and bounds go to its own callbacks."""
    objective, x = whole.state(model.addVar, limits.stoppable(model.addCons), pyscipopt.quicksum)
    model.setObjective(objective)

    def watch(_: pyscipopt.Model, event: pyscipopt.scip.Event) -> None:
        """Pass on each new solution and each new bound, and stop SCIP in time."""
        if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            values = [model.getSolVal(model.getBestSol(), variable) for variable in x]
            limits.guard(whole.on_solution, otherwise=None)(np.array(values))
        elif event.getType() & SCIP_EVENTTYPE.NODESOLVED:
            whole.on_bound(model.getDualbound())
        if limits.must_stop():
            model.interruptSolve()

    # The root node can take long, so each new row is also an occasion to stop.
    events = SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.ROWADDEDLP
    model.attachEventHandlerCallback(watch, events)
    return _run_scip(model, limits, scale=1.0, cutoff=math.inf)


def _solve_subproblem_on_scip(
    model: pyscipopt.Model, problem: Subproblem, limits: SolverLimits
) -> SolverResult:
    """Build SCIP's model of a subproblem and solve it, with the lazy constraints in a handler."""
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    model.setParams(_SCIP_SUBPROBLEM_SETTINGS)
    scale = problem.cost_scale
    x = [
        model.addVar(
            vtype="B" if binary else "C",
            lb=_none_if_infinite(low),
            ub=_none_if_infinite(high),
            obj=cost * scale,
        )
        for low, high, cost, binary in zip(
            problem.lower, problem.upper, problem.cost, problem.binary, strict=True
        )
    ]
    for variable, priority in zip(x, problem.priority, strict=True):
        if priority:
            model.chgVarBranchPriority(variable, priority)
    for columns, values, lower, upper in problem.rows:
        total = pyscipopt.Expr({pyscipopt.scip.Term(x[k]): a for k, a in zip(columns, values, strict=True)})
        model.addCons(pyscipopt.ExprCons(total, _none_if_infinite(lower), _none_if_infinite(upper)))
    for w, a, b in problem.products:
        model.addCons(x[w] == x[a] * x[b])
    handler = _LazyConstraints(problem, x, limits)
    model.includeConshdlr(
        handler,
        name="lazy",
        desc="",
        enfopriority=_LAST_PRIORITY,
        chckpriority=_LAST_PRIORITY,
        sepafreq=1,
        needscons=False,
    )
    result = _run_scip(model, limits, scale, problem.cutoff)
    found = model.getNSols() > 0 and model.getSolObjVal(model.getBestSol()) <= problem.cutoff * scale
    return result._replace(x=np.array([model.getVal(variable) for variable in x])) if found else result


def _run_scip(model: pyscipopt.Model, limits: SolverLimits, scale: float, cutoff: float) -> SolverResult:
    """Run the solver within the limits, and return its result without a point.

    The model's objective is `scale` times the caller's. Only solutions below `cutoff` count.
    """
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
    return SolverResult(bound=min(bound, cutoff), finished=finished, nodes=model.getNTotalNodes())


def _none_if_infinite(bound: float) -> float | None:
    """Return the bound as PySCIPOpt takes it, where None means that there is none."""
    return bound if math.isfinite(bound) else None


class _MutedStderr(io.StringIO):
    """Stands in for `sys.stderr`. It drops what SCIP writes, and passes on what all others write."""

    def __init__(self) -> None:
        self.stream, self.muted = sys.stderr, True

    def unmuted(self, callback: Callable) -> Callable:
        """Wrap a callback so that what it writes to `sys.stderr` gets through."""

        def call(*arguments: object) -> object:
            self.muted = False
            try:
                return callback(*arguments)
            finally:
                self.muted = True

        return call

    def write(self, text: str) -> int:
        """Pass the text on to the real stream, unless it comes from SCIP itself."""
        is_from_scip = self.muted and threading.current_thread() is threading.main_thread()
        if self.stream and not is_from_scip:
            print(text, end="", file=self.stream, flush=True)
        return len(text)

    def isatty(self) -> bool:
        """Answer for the real stream, so that a progress line is still drawn on a terminal."""
        return self.stream is not None and self.stream.isatty()


class _LazyConstraints(pyscipopt.Conshdlr):
    """Enforces a subproblem's lazy constraints and adds its cuts. SCIP fixes the names of the methods."""

    def __init__(self, problem: Subproblem, x: list[pyscipopt.Variable], limits: SolverLimits) -> None:
        self.problem, self.x, self.limits = problem, x, limits
        self.last_cut_off: Array | None = None  # the last LP solution that SCIP wanted to accept
        self.repeats = 0  # how often in a row it has come back unchanged

    def conscheck(self, constraints: object, solution: pyscipopt.scip.Solution | None, *_: object) -> dict:
        """Tell SCIP whether a would-be solution meets the lazy constraints."""
        point = np.array([self.model.getSolVal(solution, variable) for variable in self.x])
        rows = self._call_guarded(self._rows_against, point)
        return {"result": SCIP_RESULT.INFEASIBLE if rows else SCIP_RESULT.FEASIBLE}

    def consenfolp(self, *_: object) -> dict:
        """Cut off an LP solution that SCIP would otherwise accept, if it violates a lazy constraint."""
        point = self._lp_solution()
        is_repeated = self.last_cut_off is not None and np.array_equal(point, self.last_cut_off)
        self.repeats = self.repeats + 1 if is_repeated else 0
        self.last_cut_off = point
        rows = self._call_guarded(self._rows_against, point)
        return {"result": self._add_rows(rows) or SCIP_RESULT.FEASIBLE}

    def conssepalp(self, *_: object) -> dict:
        """Tighten a node's LP with the lazy constraints and the cuts that its solution violates."""
        point = self._lp_solution()
        rows = self._call_guarded(lambda x: self.problem.separate(x, FRACTIONAL_TOLERANCE), point)
        result = self._add_rows(rows)
        if self.problem.cut_generators and result != SCIP_RESULT.CUTOFF:
            result = self._add_rows(self._call_guarded(self._local_cuts, point), local=True) or result
        return {"result": result or SCIP_RESULT.DIDNOTFIND}

    def consenfops(self, *_: object) -> dict:
        """Judge the point of a node whose LP has failed. If it is infeasible, SCIP branches."""
        return self.conscheck(constraints=None, solution=None)  # SCIP reads None as the current point.

    def conslock(self, constraint: object, kind: int, up: int, down: int) -> None:
        """Tell SCIP that moving any variable either way may break a constraint that it cannot see."""
        for variable in self.x:
            self.model.addVarLocksType(self.model.getTransformedVar(variable), kind, up + down, up + down)

    def _lp_solution(self) -> Array:
        """Return the values of the variables at the optimum of the current node's LP."""
        return np.array([variable.getLPSol() for variable in self.x])

    @cached_property
    def _transformed(self) -> list[pyscipopt.Variable]:
        """The copies of the variables that SCIP works on, which carry the bounds of the current node."""
        return [self.model.getTransformedVar(variable) for variable in self.x]

    def _local_cuts(self, point: Array) -> list[LinearRow]:
        """Return the cuts for this node's bounds, which hold in its subtree only."""
        bounds = np.array([(variable.getLbLocal(), variable.getUbLocal()) for variable in self._transformed])
        return self.problem.cuts(point, *bounds.T)

    def _rows_against(self, point: Array) -> list[LinearRow]:
        """Return the rows that rule out this point, but no lazy constraints that have failed to move the LP.

        SCIP would otherwise offer the same point for ever. Letting it pass keeps the lower bound valid.
        """
        last = self.last_cut_off
        is_stuck = self.repeats > _MAX_REPEATS and last is not None and np.allclose(point, last)
        return self.problem.rows_against(point, separate=not is_stuck)

    def _add_rows(self, rows: list[LinearRow], *, local: bool = False) -> int | None:
        """Add the rows to the LP. Returns SCIP's code for the effect, or None if there were no rows."""
        model, x = self.model, self.x
        for columns, values, lower, upper in rows:
            cut = model.createEmptyRowUnspec(
                lhs=_none_if_infinite(lower), rhs=_none_if_infinite(upper), local=local
            )
            model.cacheRowExtensions(cut)
            for k, value in zip(columns, values, strict=True):
                model.addVarToRow(cut, x[k], value)
            model.flushRowExtensions(cut)
            impossible = model.addCut(cut, forcecut=True)
            model.releaseRow(cut)
            if impossible:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if rows else None

    def _call_guarded(self, separate: Callable[[Array], list[LinearRow]], point: Array) -> list[LinearRow]:
        """Return the rows that `separate` finds, with any exception deferred. It also stops SCIP in time."""
        rows = self.limits.guard(separate, otherwise=[])(point)
        if self.limits.must_stop():
            self.model.interruptSolve()
        return rows
