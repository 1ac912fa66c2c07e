"""`fit_miqcp` as a user calls it: the paper's cases, other systems, warnings, and bad input."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy
from both_solvers import each_solver  # noqa: F401
from miqcp_cases import CLEAN, DECAY, HARD, SHORT, SHORT_SETTINGS, SWING, assert_meets_the_program
from scipy.io import loadmat

import lyapsr
from lyapsr import InfeasibleError, InputError, LyapSRWarning, fit_miqcp, metrics
from lyapsr.core.exact_numbers import exact
from lyapsr.core.expressions import numeric_jacobian
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate
from tests.reference.programs import OSCILLATOR_SETTINGS, PENDULUM_SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")


@cache
def paper_models(solver):
    return [
        fit_miqcp(SWING, solver=solver, **PENDULUM_SETTINGS),
        fit_miqcp(CLEAN, solver=solver, **OSCILLATOR_SETTINGS),
    ]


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


def test_one_term_in_v_is_infeasible(solver):
    with pytest.raises(InfeasibleError, match="at least 2 terms.*max_lyapunov_terms"):
        fit_miqcp(SWING, solver=solver, **PENDULUM_SETTINGS | {"max_lyapunov_terms": 1})


def test_two_terms_in_v_force_a_wrong_f(solver):
    settings = PENDULUM_SETTINGS | {"max_lyapunov_terms": 2}
    model = fit_miqcp(SWING, solver=solver, time_limit=None, node_limit=2_000, prove=False, **settings)
    assert model.report.status == "optimal"
    assert model.report.objective == pytest.approx(0.05493, abs=1e-5)
    assert not metrics.has_true_terms(model, PENDULUM)
    assert_meets_the_program(model, SWING, 0.2)


def test_two_terms_in_f_are_solved_to_optimality():
    """Undamped pendulums fit better, and miss (14) by α₂ alone. All of them must be ruled out."""
    model = fit_miqcp(SWING, solver="scip", time_limit=None, node_limit=8_000, **HARD)
    assert model.report.status == "optimal"
    assert model.report.objective == pytest.approx(0.23868, abs=1e-5)
    assert_meets_the_program(model, SWING, 0.2)


def test_wide_bounds_on_f_do_not_hide_a_good_model(solver):
    """The default bounds leave a few nodes of the regression without any solution."""
    settings = PENDULUM_SETTINGS | {"max_lyapunov_terms": 2, "coefficient_bound": None, "max_terms": None}
    model = fit_miqcp(SWING, solver=solver, node_limit=300, prove=False, **settings)
    assert model.report.objective < 2 * 0.05493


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
        gap=0.1,  # The terms are found early, and closing the gap on 36,668 samples takes far longer.
        time_limit=None,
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
    ("f", "start", "equilibrium", "library"),
    [
        ("0.79*x*(1 - x/74.3)", 7.3, 74.3, lyapsr.polynomial(3)),
        ("0.3*(pi - x) + sin(x)", 1, np.pi, ["1", "x", "sin(x)", "cos(x)"]),
        ("0.21 - sin(x)", 1.65, np.arcsin(0.21), ["1", "x", "sin(x)"]),
    ],
)
def test_the_equilibrium_may_be_anywhere(f, start, equilibrium, library):
    system = System([f], ["x"], start=[start], step=0.05, samples=150)
    data, box = generate(system, derivatives="exact"), [(equilibrium - 0.5, equilibrium + 0.5)]
    for verified in (None, box):
        model = fit_miqcp(data, library=library, equilibrium=[equilibrium], box=verified, term_penalty=1e-4)
        assert model.predict(data.samples) == pytest.approx(data.x_dot[0], abs=1e-4)
        assert abs(model.predict([equilibrium])[0]) < 1e-13
        assert model.region.contains([equilibrium + 0.1])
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


def test_a_coefficient_that_is_rounded_away_from_its_bound_warns():
    with pytest.warns(LyapSRWarning, match=r"on its bound.*\(-1.33333\)"):
        fit_miqcp(DECAY.x[0], 0.05, x_dot=-2 * DECAY.x[0], library=["x1"], coefficient_bound=4 / 3)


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


def test_a_pickled_task_of_d0f59c5_is_still_solved():
    task = pickle.loads((Path(__file__).parents[1] / "released" / "d0f59c5" / "task.pickle").read_bytes())
    assert [(entry.f, entry.V) for entry in lyapsr.repair.best_forms(task)] == [(("-x1",), "x1**2")]


def test_stability_forced_on_growing_data_warns():
    t = np.linspace(0, 15, 100)
    with pytest.warns(lyapsr.LyapSRWarning, match="may not settle"):
        lyapsr.fit_miqcp(np.exp(t / 10), t, library=lyapsr.polynomial(1))
