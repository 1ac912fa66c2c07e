"""`fit_miqcp` as a user calls it: the paper's cases, the solvers, the endings, and bad input."""

import signal
import sys
import traceback
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy
from both_solvers import each_solver  # noqa: F401
from scipy.io import loadmat

import lyapsr
from benchmarks.program import OSCILLATOR_SETTINGS, PENDULUM_SETTINGS
from lyapsr import InfeasibleError, InputError, LyapSRWarning, SolverError, fit_miqcp, metrics, repair
from lyapsr.core.budget import Budget
from lyapsr.core.decimals import exact
from lyapsr.core.expressions import numeric, numeric_jacobian
from lyapsr.miqcp.solve import solve
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")

SWING = generate(PENDULUM, derivatives="exact")
CLEAN = generate(OSCILLATOR)
DECAY = generate(System(["-x1 - x1**3"], start=[2], step=0.05, samples=60), derivatives="exact")
# Small enough for the direct method on Gurobi's free licence.
SHORT = generate(PENDULUM, t=0.4 * np.arange(20), derivatives="exact")
SHORT_SETTINGS = {
    "library": ["x1", "x2", "sin(x1)"],
    "lyapunov_library": ["x1**2", "x1*x2", "x2**2"],
    "coefficient_bound": 1.5,
    "min_growth": 0.2,
}
# With too few terms for the true f, this takes minutes to close.
HARD = PENDULUM_SETTINGS | {"max_terms": 2, "prove": False}


@cache
def paper_models(solver):
    return [
        fit_miqcp(SWING, solver=solver, **PENDULUM_SETTINGS),
        fit_miqcp(CLEAN, solver=solver, **OSCILLATOR_SETTINGS),
    ]


def assert_meets_the_program(model, data, min_growth):
    """From the printed expressions alone."""
    x, report = data.samples, model.report
    values = numeric([model.V], model.states)(x)[:, 0]
    changes = np.sum(numeric_jacobian([model.V], model.states)(x)[:, 0] * model.predict(x), axis=1)
    assert np.all(values >= min_growth * np.sum((x - model.equilibrium) ** 2, axis=1) * (1 - 1e-6))
    assert np.min(-changes / values) >= 0.999e-5
    assert report.sampled_decay_rate == pytest.approx(np.min(-changes / values), rel=1e-3)
    loss = np.abs(model.predict(x) - np.concatenate(data.x_dot)).sum() / len(x)
    terms = len(report.estimates) + len(sympy.Add.make_args(model.V))
    assert (report.loss, report.objective) == pytest.approx((loss, loss + 0.005 * terms), abs=1e-9)


def test_the_pendulum_gives_the_true_equations(solver):
    model = paper_models(solver)[0]
    assert (model.report.status, model.report.solver) == ("optimal", solver)
    assert model.report.objective == pytest.approx(0.03, abs=1e-7)
    assert metrics.has_true_terms(model, PENDULUM)
    assert metrics.vector_field_error(model, PENDULUM, [(-3, 3)] * 2).max() < 1e-4
    assert_meets_the_program(model, SWING, 0.2)
    assert exact(model.region.V) == exact(model.V)
    assert model.report.coverage == np.mean(model.region.contains(SWING.samples)) > 0.9
    assert model.report.proof.startswith("Proved")


def test_the_oscillator_gives_the_true_terms(solver):
    model = paper_models(solver)[1]
    x1, x2 = model.states
    assert model.report.status == "optimal"
    assert model.report.objective == pytest.approx(0.04204, abs=1e-5)
    assert metrics.has_true_terms(model, OSCILLATOR)
    assert metrics.coefficient_error(model, OSCILLATOR) < 1e-2
    assert set(model.V.as_coefficients_dict()) == {x1**2, x2**2}
    assert_meets_the_program(model, CLEAN, 0.05)
    assert (model.report.coverage, model.report.warnings) == (1, ())


@pytest.mark.parametrize("solver", ["gurobi"], indirect=True)
def test_both_solvers_break_ties_alike(solver):
    for model, reference in zip(paper_models(solver), paper_models("scip"), strict=True):
        assert (model.report.solver, reference.report.solver) == ("gurobi", "scip")
        assert (model.f, model.V) == (reference.f, reference.V)


def test_the_direct_method_gives_the_same_model(solver, capfd):
    direct = fit_miqcp(SHORT, method="direct", solver=solver, **SHORT_SETTINGS)
    assert capfd.readouterr() == ("", "")
    assert (direct.report.status, direct.report.solver) == ("optimal", solver)
    assert_meets_the_program(direct, SHORT, 0.2)
    decomposed = fit_miqcp(SHORT, solver=solver, **SHORT_SETTINGS)
    assert direct.region is not None
    assert (direct.f, direct.V, direct.region) == (decomposed.f, decomposed.V, decomposed.region)


@pytest.mark.usefixtures("told_always")
def test_the_direct_method_stops_early_with_a_true_gap(solver):
    settings = SHORT_SETTINGS | {"solver": solver, "max_terms": 2, "prove": False}
    optimum = fit_miqcp(SHORT, **settings).report.objective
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


def test_one_term_in_v_is_infeasible(solver):
    with pytest.raises(InfeasibleError, match="at least 2 terms.*max_lyapunov_terms"):
        fit_miqcp(SWING, solver=solver, **PENDULUM_SETTINGS | {"max_lyapunov_terms": 1})


def test_two_terms_in_v_force_a_wrong_f(solver):
    settings = PENDULUM_SETTINGS | {"max_lyapunov_terms": 2}
    model = fit_miqcp(SWING, solver=solver, time_limit=None, prove=False, **settings)
    assert model.report.status == "optimal"
    assert model.report.objective == pytest.approx(0.05493, abs=1e-5)
    assert not metrics.has_true_terms(model, PENDULUM)
    assert_meets_the_program(model, SWING, 0.2)


@pytest.mark.parametrize(("solver_name", "with_x_dot"), [("scip", False), ("auto", True)])
def test_the_measured_pendulum(measured, solver_name, with_x_dot):
    record = loadmat(measured / "pendulum_multiarm" / "SinglePendulumDataForParameterEstimation.mat")
    x, t = [run.T for run in record["Y_id"].ravel()], [times.ravel() for times in record["Time_id"].ravel()]
    rates = [np.column_stack([run[:, 1], np.gradient(run[:, 1], s)]) for run, s in zip(x, t, strict=True)]
    model = fit_miqcp(
        x,
        t,
        names=["theta", "omega"],
        library=lyapsr.polynomial(1) + lyapsr.trigonometric(),
        equilibrium=(np.pi, 0),
        x_dot=rates if with_x_dot else None,
        solver=solver_name,
        time_limit=110,
    )
    assert sum(map(len, x)) == 36_668
    assert float(model.f[1].coeff(sympy.sin(model.states[0]))) == pytest.approx(64.2, rel=0.01)
    assert np.linalg.eigvals(numeric_jacobian(model.f, model.states)([np.pi, 0])).real.max() < 0
    assert model.region is not None


def test_a_hundred_thousand_samples():
    data = generate(OSCILLATOR, t=np.linspace(0, 6, 100_000))
    model = fit_miqcp(data, solver="scip", prove=False, **OSCILLATOR_SETTINGS)
    assert model.report.status == "optimal"
    assert metrics.coefficient_error(model, OSCILLATOR) < 1e-4


@pytest.mark.parametrize(
    ("f", "start", "rest", "library"),
    [
        ("0.79*x*(1 - x/74.3)", 7.3, 74.3, lyapsr.polynomial(3)),
        ("0.3*(pi - x) + sin(x)", 1, np.pi, ["1", "x", "sin(x)", "cos(x)"]),
        ("0.21 - sin(x)", 1.65, np.arcsin(0.21), ["1", "x", "sin(x)"]),
    ],
)
def test_the_equilibrium_may_be_anywhere(f, start, rest, library):
    system = System([f], ["x"], start=[start], step=0.05, samples=150)
    data, box = generate(system, derivatives="exact"), [(rest - 0.5, rest + 0.5)]
    for verified in (None, box):
        model = fit_miqcp(data, library=library, equilibrium=[rest], box=verified, term_penalty=1e-4)
        assert model.predict(data.samples) == pytest.approx(data.x_dot[0], abs=1e-4)
        assert abs(model.predict([rest])[0]) < 1e-13
        assert model.region.contains([rest + 0.1])
    assert "V is proved" in model.report.proof


def test_samples_at_the_equilibrium_do_no_harm():
    x = np.append(DECAY.x[0], [0, 0, 1e-13])
    assert str(fit_miqcp(x, 0.05, x_dot=-x - x**3).f[0]) == "-x1**3 - x1"


def test_a_coefficient_on_its_bound_warns():
    with pytest.warns(LyapSRWarning, match=r"on its bound.* in x1' \(-0.5\).*coefficient_bound"):
        fit_miqcp(DECAY, coefficient_bound=0.5)
    with pytest.warns(LyapSRWarning, match="lyapunov_bound"):
        fit_miqcp(DECAY, min_growth=0.9995, lyapunov_library=["x1**2"])
    steep = fit_miqcp(DECAY.x[0], 0.05, x_dot=1e4 * DECAY.x_dot[0])
    assert ([e.value for e in steep.report.estimates], steep.report.warnings) == ([-1e4, -1e4], ())


def test_an_unstable_model_warns_and_has_no_region():
    saddle = generate(System(["-x1", "0.2*x2"], start=(3, 0.5), step=0.02, samples=50), derivatives="exact")
    with pytest.warns(LyapSRWarning, match="unstable"):
        model = fit_miqcp(saddle, library=["x1", "x2"])
    assert model.region is None
    assert "No region" in str(model)


def test_another_v_proves_the_region_where_the_programs_cannot():
    data = generate(
        System(["x2", "-x1 - 3*x2"], start=(1.5, -2), step=0.05, samples=100), derivatives="exact"
    )
    model = fit_miqcp(data, library=["x1", "x2"], lyapunov_library=["x1**2"])
    assert model.region.V != model.V
    assert "another function" in model.summary()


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
    """Through `solve`, which `fit` calls too, and with "auto", which must not turn to SCIP."""
    progress, calls = raising(kind("mine"), inside_a_solver)
    program = repair.prepare(SHORT, **SHORT_SETTINGS).program
    with pytest.raises(kind, match="^mine$"), Budget(None, progress) as budget:
        solve(program, "scip" if solver == "scip" else "auto", budget, method=method)
    assert len(calls) == 1


@pytest.mark.usefixtures("told_always")
@pytest.mark.parametrize("kind", HANDLED)
def test_an_error_in_progress_reaches_the_caller_from_every_stage(solver, kind):
    settings, stages = {"solver": solver, "repair": "cuts", "library": ["x1", "x1**3"]}, []
    fit_miqcp(DECAY, progress=lambda state: stages.append(state.stage), **settings)
    assert len(set(stages)) >= 4
    for stage in dict.fromkeys(stages):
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

    monkeypatch.setattr("lyapsr.miqcp.scip._optimise", fail)
    with pytest.warns(LyapSRWarning, match="numerical limit"):
        model = fit_miqcp(SWING, solver="scip", prove=False, **PENDULUM_SETTINGS)
    assert model.report.gap > 0.1
    assert_meets_the_program(model, SWING, 0.2)


@pytest.mark.parametrize("solver", ["gurobi"], indirect=True)
def test_a_piece_too_large_for_gurobi_keeps_the_model_so_far(solver, monkeypatch):
    from lyapsr.miqcp import gurobi

    def only_linear(problem, limits, solve=gurobi.solve):
        if problem.products:
            raise SolverError("the problem is too large for Gurobi's licence")
        return solve(problem, limits)

    monkeypatch.setattr(gurobi, "solve", only_linear)
    for name, ending in (("gurobi", ("solver limit", "gurobi")), ("auto", ("optimal", "scip"))):
        model = fit_miqcp(SWING, solver=name, prove=False, **PENDULUM_SETTINGS)
        assert (model.report.status, model.report.solver) == ending
        assert "too large" in model.summary()


def test_nothing_is_printed(solver, capfd):
    fit_miqcp(SWING, solver=solver, **PENDULUM_SETTINGS)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"library": ["x1", "y"]}, "unknown name 'y'"),
        ({"library": ["log(x1 - 1)"]}, "undefined at x1"),
        ({"library": ["1/x1"]}, "undefined at the equilibrium"),
        ({"library": ["__import__('os')"]}, "unknown name"),
        ({"equilibrium": (0, 0)}, "equilibrium must hold 1"),
        ({"x_dot": np.ones(7)}, "x_dot has the shapes"),
        ({"max_terms": 0}, "max_terms"),
        ({"term_penalty": -1}, "term_penalty"),
        ({"min_growth": 0}, "min_growth"),
        ({"gap": 5}, "1% is 0.01"),
        ({"solver": "cplex"}, "solver must be one of"),
        ({"method": "literal"}, "method must be one of"),
        ({"method": "direct", "repair": "cuts"}, "leave method out"),
        ({"repair": "all"}, "repair must be one of"),
        ({"box": [(1, 2)]}, "box must hold the equilibrium"),
        ({"time_limit": 0}, "time_limit"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        fit_miqcp(DECAY, **arguments)


def test_stability_forced_on_growing_data_warns():
    t = np.linspace(0, 15, 100)
    with pytest.warns(lyapsr.LyapSRWarning, match="may not settle"):
        lyapsr.fit_miqcp(np.exp(t / 10), t, library=lyapsr.polynomial(1))
