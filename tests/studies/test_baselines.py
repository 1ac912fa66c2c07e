import sys

import numpy as np
import pysindy
import pytest

import lyapsr
from lyapsr import baselines, metrics
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate

CUBIC = lyapsr.polynomial(3)


@pytest.fixture(scope="module")
def noisy():
    return generate(OSCILLATOR, noise=0.03)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("smooth", [False, True])
def test_ssr_is_what_pysindy_gives(noisy, smooth):
    theirs = pysindy.SINDy(
        pysindy.SSR(),
        pysindy.PolynomialLibrary(3),
        pysindy.SmoothedFiniteDifference() if smooth else pysindy.FiniteDifference(),
    ).fit(np.array(noisy.x[0]), t=np.array(noisy.t[0]))
    ours = baselines.ssr(noisy.x[0], noisy.t[0], library=CUBIC, smooth=smooth)
    assert np.allclose(ours.predict(noisy.x[0]), theirs.predict(np.array(noisy.x[0])), atol=1e-7)
    assert (ours.V, ours.region) == (None, None)
    assert "Nothing is proved" in str(ours)


def test_any_library_and_several_runs():
    data = generate(PENDULUM, [(-2, -1.5), (1, 2)], derivatives="exact")
    model = baselines.ssr(data, names="a b", library=["a", "b", "sin(a)", "a*b"], ridge=0)
    assert metrics.coefficient_error(model, ["b", "-sin(a) - b"]) < 1e-8


def test_random_variants_repeat_and_leave_the_global_generator_alone(noisy):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    fits = [baselines.ssr(noisy, library=CUBIC, ensemble=3, seed=seed).f for seed in (1, 1, 2)]
    assert fits[0] == fits[1] != fits[2]
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_the_weak_form_is_exact_on_clean_data():
    model = baselines.ssr(generate(OSCILLATOR), library=CUBIC, weak=True)
    assert metrics.coefficient_error(model, OSCILLATOR) < 1e-3


@pytest.mark.parametrize("options", [{}, {"ensemble": 3}, {"weak": True}], ids=str)
def test_ssr_goes_through_a_large_library(options):
    system = System(["-x + 2*y", "-2*x - y", "-z + x*y"], "x y z", step=0.01, samples=300)
    data = generate(system, np.random.default_rng(0).uniform(-2, 2, (6, 3)))
    model = baselines.ssr(data, library=lyapsr.polynomial(4), **options)
    assert metrics.has_true_terms(model, system)


@pytest.mark.parametrize("ensemble", [0, 3])
@pytest.mark.parametrize(
    ("f", "library"),
    [
        (["-x + 2*y", "-3*x - y"], ["x", "y"]),
        (["-2*x"], ["x"]),
        (["1 - 2*x"], ["1", "x"]),
        (["-2*x"], ["1", "x"]),
    ],
)
def test_ssr_keeps_a_whole_library_only_if_every_term_is_needed(f, library, ensemble):
    system = System(f, ["x", "y"][: len(f)], start=[1] * len(f), samples=300)
    model = baselines.ssr(generate(system), library=library, ensemble=ensemble)
    assert metrics.has_true_terms(model, system)


def test_miosr_says_when_any_fit_of_an_ensemble_ran_out_of_time(gurobi, noisy, monkeypatch):
    build, limits = pysindy.MIOSR._make_model, iter([1, 10**6])

    def with_limit(self, *arguments):
        program, coefficients = build(self, *arguments)
        program.params.SolutionLimit = next(limits)  # Unlike the clock, this repeats.
        return program, coefficients

    with pytest.raises(lyapsr.SolverError, match="Raise time_limit"):
        baselines.miosr(noisy, library=CUBIC, time_limit=1e-9)
    monkeypatch.setattr(pysindy.MIOSR, "_make_model", with_limit)
    assert baselines.miosr(noisy, library=CUBIC, ensemble=2).report.status == "time limit"


def test_miosr_needs_six_terms_for_the_oscillator_and_prints_nothing(gurobi, capfd):
    data = generate(OSCILLATOR)
    five = baselines.miosr(data, library=CUBIC)
    assert five.report.status == "finished"
    assert len(five.report.estimates) == 5
    assert metrics.has_true_terms(baselines.miosr(data, library=CUBIC, max_terms=6), OSCILLATOR)
    assert capfd.readouterr() == ("", "")


def test_miosr_says_why_it_is_absent(noisy, monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(lyapsr.SolverError, match="MIOSR is absent.*not installed"):
        baselines.miosr(noisy)


def test_miosr_passes_on_a_refused_licence(noisy, monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")

    def expired(params):
        raise gurobipy.GurobiError(10009, "License expired")

    monkeypatch.setattr(gurobipy, "Env", expired)
    with pytest.raises(lyapsr.SolverError, match="MIOSR is absent.*License expired"):
        baselines.miosr(noisy)


@pytest.mark.parametrize(
    "options",
    [{"weak": 1e-4}, {"weak": 1.5}, {"smooth": 9999}, {"smooth": 2}, {"ensemble": -1}, {"ridge": -1}],
)
def test_bad_options_are_named(noisy, options):
    with pytest.raises(lyapsr.InputError, match=next(iter(options))):
        baselines.ssr(noisy, **options)
