"""How `fit_miqcp` ends early: on limits, on Ctrl-C, on errors in `progress`, and when a solver fails."""

import itertools
import signal
import sys
import traceback
from functools import cache
from pathlib import Path

import pytest
from both_solvers import each_solver  # noqa: F401
from miqcp_cases import DECAY, HARD, SHORT, SHORT_SETTINGS, SWING, assert_meets_the_program

import lyapsr
from lyapsr import InfeasibleError, LyapSRWarning, SolverError, fit_miqcp, repair
from lyapsr.core.budget import Budget
from lyapsr.miqcp.decomposition import solve_program
from tests.reference.programs import PENDULUM_SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")


@cache
def optimum_with_two_terms():
    return fit_miqcp(SHORT, max_terms=2, prove=False, **SHORT_SETTINGS).report.objective


@pytest.mark.usefixtures("told_always")
def test_the_direct_method_stops_early_with_a_true_gap(solver):
    settings = SHORT_SETTINGS | {"solver": solver, "max_terms": 2, "prove": False}
    optimum = optimum_with_two_terms()
    stops = {
        "node limit": {"node_limit": 5},
        "gap limit": {"gap": 0.95},
        "interrupted": {"progress": lambda state: state.best is not None},
    }
    for status, stop in stops.items():
        model = fit_miqcp(SHORT, method="direct", **settings, **stop)
        assert (model.report.status, model.report.gap > 1e-4) == (status, True)
        assert model.report.objective * (1 - model.report.gap) <= optimum <= model.report.objective * 1.0001
        assert_meets_the_program(model, SHORT, 0.2)
        assert model.report == fit_miqcp(SHORT, method="direct", **settings, **stop).report


@pytest.mark.usefixtures("told_always")
def test_the_direct_method_can_stop_before_the_program_is_stated(solver):
    with pytest.raises(SolverError, match=r"\(interrupted\) before it found any model"):
        fit_miqcp(SWING, method="direct", solver=solver, progress=inside_a_solver)
    with pytest.raises(SolverError, match=r"\(time limit\) before it found any model"):
        fit_miqcp(SWING, method="direct", solver=solver, time_limit=1e-3)


@pytest.mark.usefixtures("told_always")
def test_progress_may_write_to_stderr_from_inside_a_solver(solver, capsys):
    told = []

    def progress(state):
        told.append(state)
        print(".", end="", file=sys.stderr)

    for method in ("decomposed", "direct"):
        fit_miqcp(SHORT, method=method, solver=solver, progress=progress, prove=False, **SHORT_SETTINGS)
    assert capsys.readouterr().err == "." * len(told) != ""


def test_a_node_limit_and_a_gap_repeat(solver):
    for stop, status in (({"node_limit": 150}, "node limit"), ({"gap": 0.7}, "gap limit")):
        first, second = (fit_miqcp(SWING, solver=solver, **HARD, **stop) for _ in range(2))
        assert first.report.status == status
        assert 1e-4 < first.report.gap < 1
        assert (first.f, first.V, first.report.gap) == (second.f, second.V, second.report.gap)
        assert_meets_the_program(first, SWING, 0.2)


def test_a_time_limit_returns_the_best_model_so_far(solver):
    settings = PENDULUM_SETTINGS | {"max_lyapunov_terms": 2}
    with pytest.warns(LyapSRWarning, match=r"\(time limit\).*gap"):
        model = fit_miqcp(SWING, solver=solver, time_limit=1e-3, prove=False, **settings)
    assert model.report.status == "time limit"
    assert model.report.gap > 1e-4
    assert_meets_the_program(model, SWING, 0.2)


@pytest.mark.parametrize("by_signal", [False, True])
def test_cancel_and_ctrl_c_return_the_best_model_so_far(solver, by_signal):
    told = []

    def progress(state):
        if state.best is None or "together" not in state.stage or told:
            return False
        told.append(state)
        return signal.raise_signal(signal.SIGINT) if by_signal else True

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        model = fit_miqcp(SWING, solver=solver, progress=progress, **HARD)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert model.report.status == "interrupted"
    assert model.report.objective <= told[0].best * (1 + 1e-4)
    assert 0 < model.report.gap <= told[0].gap
    assert_meets_the_program(model, SWING, 0.2)


def raising(error, when):
    """A progress function that raises once, so that a retry would hide it, and the list of later calls."""
    calls = []

    def progress(state):
        if calls or when(state):
            calls.append(state)
            if len(calls) == 1:
                raise error

    return progress, calls


def inside_a_solver(_):
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(Path(frame.f_code.co_filename).name in ("scip.py", "gurobi.py") for frame in frames)


@pytest.fixture
def told_always(monkeypatch):
    monkeypatch.setattr("lyapsr.core.budget._REFRESH_SECONDS", 0)


# Each is a type that the package handles when a solver or the prover raises it.
HANDLED = [Exception, ImportError, SolverError, InfeasibleError, lyapsr.NotProvedError]


@pytest.mark.usefixtures("told_always")
@pytest.mark.parametrize("kind", HANDLED)
@pytest.mark.parametrize("method", ["decomposed", "direct"])
def test_an_error_in_progress_leaves_the_solver_at_once(solver, kind, method):
    """Through `solve_program`, which `fit` calls too, and with "auto", which must not turn to SCIP."""
    progress, calls = raising(kind("mine"), inside_a_solver)
    program = repair.prepare(SHORT, **SHORT_SETTINGS).program
    with pytest.raises(kind, match="^mine$"), Budget(None, progress) as budget:
        solve_program(program, "scip" if solver == "scip" else "auto", budget, method=method)
    assert len(calls) == 1


@pytest.mark.usefixtures("told_always")
def test_an_error_in_progress_reaches_the_caller_from_every_stage():
    settings, stages = {"repair": "cuts", "library": ["x1", "x1**3"]}, []
    fit_miqcp(DECAY, progress=lambda state: stages.append(state.stage), **settings)
    assert len(set(stages)) >= 4
    for stage, kind in itertools.product(dict.fromkeys(stages), HANDLED):
        progress, calls = raising(kind("mine"), lambda state, stage=stage: state.stage == stage)
        with pytest.raises(kind, match="^mine$"):
            fit_miqcp(DECAY, progress=progress, **settings)
        assert len(calls) == 1


@pytest.mark.usefixtures("told_always")
@pytest.mark.parametrize("run", [repair.rounds, repair.best_forms])
def test_an_error_in_progress_ends_a_repair(solver, run):
    progress, _ = raising(InfeasibleError("mine"), inside_a_solver)
    with pytest.raises(InfeasibleError, match="^mine$"):
        list(run(repair.prepare(DECAY, solver=solver), progress=progress))


def test_without_gurobipy_scip_serves_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.delitem(sys.modules, "lyapsr.miqcp.gurobi", raising=False)
    model = fit_miqcp(DECAY)
    assert model.report.solver == "scip"
    assert "gurobipy is not installed" in model.summary()
    with pytest.raises(SolverError, match="solver='scip'"):
        fit_miqcp(DECAY, solver="gurobi")


@pytest.mark.parametrize(("code", "words"), [(10009, "License expired"), (10010, "too large")])
def test_a_licence_that_does_not_serve_leads_to_scip(monkeypatch, code, words):
    gurobipy = pytest.importorskip("gurobipy")

    def refuse(**_):
        raise gurobipy.GurobiError(code, "License expired")

    monkeypatch.setattr(gurobipy, "Env", refuse)
    model = fit_miqcp(DECAY)
    assert (model.report.solver, model.report.status) == ("scip", "optimal")
    assert words in model.summary()


def test_a_solver_that_fails_is_not_believed(monkeypatch):
    def fail(*_):
        raise Exception("SCIP: error in LP solver!")

    monkeypatch.setattr("lyapsr.miqcp.scip._run_scip", fail)
    with pytest.warns(LyapSRWarning, match="numerical limit"):
        model = fit_miqcp(SWING, solver="scip", prove=False, **PENDULUM_SETTINGS)
    assert model.report.gap > 0.1
    assert_meets_the_program(model, SWING, 0.2)


@pytest.mark.parametrize("solver", ["gurobi"], indirect=True)
def test_a_piece_too_large_for_gurobi_keeps_the_model_so_far(solver, monkeypatch):
    from lyapsr.miqcp import gurobi

    def only_linear(problem, limits, solve=gurobi.solve_on_gurobi):
        if problem.products:
            raise SolverError("the problem is too large for Gurobi's licence")
        return solve(problem, limits)

    monkeypatch.setattr(gurobi, "solve_on_gurobi", only_linear)
    for name, ending in (("gurobi", ("solver limit", "gurobi")), ("auto", ("optimal", "scip"))):
        model = fit_miqcp(SWING, solver=name, prove=False, **PENDULUM_SETTINGS)
        assert (model.report.status, model.report.solver) == ending
        assert "too large" in model.summary()
