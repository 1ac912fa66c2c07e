"""Accuracy of `fit`, and the kinds of record that it takes."""

import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import sympy

import lyapsr
from lyapsr.metrics import coefficient_error, has_true_terms
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate
from tests.reference.cases import ODEBENCH, chain, error_at_the_limit, new_start_score, odebench

pytestmark = pytest.mark.filterwarnings("error")
tolerant = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
CUBIC = lyapsr.polynomial(3)
NOISY = generate(OSCILLATOR, noise=0.03)
X, T = NOISY.x[0], NOISY.t[0]


@pytest.fixture(scope="module")
def model():
    return lyapsr.fit(X, T, library=CUBIC)


@pytest.mark.parametrize("system", [PENDULUM, OSCILLATOR], ids=["pendulum", "oscillator"])
def test_the_papers_cases_need_no_settings(system):
    fitted = lyapsr.fit(generate(system))
    assert coefficient_error(fitted, system) < 1e-8
    assert fitted.equilibrium == (0, 0)
    assert fitted.report.coverage == 1
    assert len(fitted.V.as_ordered_terms()) <= 4
    assert "polynomial(3)" in fitted.summary()


@tolerant
@pytest.mark.parametrize(("noise", "ratio", "least_true"), [(0.03, 1.25, 0.9), (0.05, 1.5, 0.7)])
@pytest.mark.usefixtures("without_enlarging")
def test_accuracy_is_near_the_statistical_limit(noise, ratio, least_true):
    records = [generate(OSCILLATOR, noise=noise, seed=seed) for seed in range(10)]
    models = [lyapsr.fit(data, library=CUBIC) for data in records]
    limit = np.median([error_at_the_limit(data) for data in records])
    assert np.median([coefficient_error(m, OSCILLATOR) for m in models]) < ratio * limit
    assert np.mean([has_true_terms(m, OSCILLATOR) for m in models]) >= least_true
    assert all(m.region is not None for m in models)
    misses = [
        (e.value - float(OSCILLATOR.f[m.names.index(e.state)].coeff(sympy.sympify(e.term))))
        / e.standard_error
        for m in models
        if has_true_terms(m, OSCILLATOR)
        for e in m.report.estimates
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5, "standard errors should match the actual errors"


@pytest.mark.parametrize("number", [3, 11, 16, 21, 36, 49])
@pytest.mark.usefixtures("without_proof")
def test_odebench_gives_the_true_terms_without_noise(number):
    system, data = odebench(number)
    # Number 21 itself diverges from -6.
    with pytest.warns(lyapsr.LyapSRWarning, match="diverges from") if number == 21 else nullcontext():
        assert has_true_terms(lyapsr.fit(data, library=ODEBENCH[number][2]), system)


@pytest.mark.parametrize("number", [1, 5, 11, 23, 25])
@pytest.mark.usefixtures("without_enlarging")
def test_odebench_predicts_a_new_start_under_noise(number):
    system, data = odebench(number, 0.01)
    fitted = lyapsr.fit(data, library=ODEBENCH[number][2])
    assert new_start_score(fitted, system, data) > 0.99
    assert fitted.report.coverage > 0.95


def test_other_units_give_the_same_model(model):
    units = np.array([1e-3, 1e3])
    scaled = lyapsr.fit(X * units, T * 1e4, library=CUBIC)
    np.testing.assert_allclose(scaled.predict(X * units), model.predict(X) * units / 1e4, rtol=1e-9)
    assert scaled.report.coverage == model.report.coverage == 1


def test_the_same_input_gives_the_same_model_without_gurobi(model):
    script = (
        "import sys; sys.modules['gurobipy'] = None; import lyapsr; from lyapsr.systems import *;"
        "print(lyapsr.fit(generate(OSCILLATOR, noise=0.03), library=lyapsr.polynomial(3)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(model)


def test_the_fitted_start_reproduces_the_data(model):
    residual = model.simulate(model.report.starts[0], T) - X
    np.testing.assert_allclose(residual.std(axis=0), model.report.noise, rtol=0.01)
    np.testing.assert_allclose(model.report.noise, 0.03, rtol=0.1)


def with_gaps():
    x = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    x[:2], x[200:260], x[400:500, 1] = np.nan, np.nan, np.nan
    return x, T


def with_outliers():
    x = X.copy()
    x[[9, 70, 150, 151, 420], [1, 0, 0, 0, 1]] += [40, -0.5, 3, 3, 1]
    return x, T


def uneven_runs():
    times = [np.sort(np.random.default_rng(n).uniform(0, end, n)) for n, end in ((400, 5), (120, 1))]
    starts = [(2, 1.5), (-1, 2)]
    runs = [
        generate(OSCILLATOR, s, t, noise=0.03, seed=len(t)).x[0] for s, t in zip(starts, times, strict=True)
    ]
    return runs, times


def mostly_at_rest():
    return generate(OSCILLATOR, t=np.arange(50_000) * 0.01, noise=0.03), None


def stopped_early():
    return generate(OSCILLATOR, [(2, 1.5), (-1, 2)], T[:120], noise=0.01), None


def as_frame():
    return pd.DataFrame({"x1": X[:, 0], "time": T + 1.7e9, "x2": X[:, 1]}), "time"


@pytest.mark.parametrize(
    "make", [with_gaps, with_outliers, uneven_runs, mostly_at_rest, stopped_early, as_frame]
)
@pytest.mark.usefixtures("without_enlarging")
def test_awkward_records(make):
    fitted = lyapsr.fit(*make(), library=CUBIC)
    assert has_true_terms(fitted, OSCILLATOR)
    assert coefficient_error(fitted, OSCILLATOR) < 0.12
    assert fitted.report.coverage > 0.99
    assert any("outliers" in note for note in fitted.report.notes) == (make is with_outliers)


@pytest.mark.usefixtures("without_proof")
def test_dense_samples_are_averaged_without_losing_accuracy():
    data = generate(OSCILLATOR, t=np.linspace(0, 6, 100_000), noise=0.03)
    fitted = lyapsr.fit(data, library=CUBIC)
    # The limit is about 0.03 with 600 samples, and falls with the root of their number.
    assert coefficient_error(fitted, OSCILLATOR) < 3 * 0.03 * np.sqrt(600 / 100_000)


@pytest.mark.usefixtures("without_proof")
def test_positions_alone():
    data = generate(PENDULUM, noise=0.01)
    fitted = lyapsr.fit(data.x[0][:, 0], data.t[0], names=["angle"], order=2)
    assert fitted.names == ("angle", "angle_dot")
    assert fitted.f[0] == fitted.states[1]
    assert coefficient_error(fitted, ["angle_dot", "-sin(angle) - angle_dot"]) < 0.02
    np.testing.assert_allclose(fitted.report.starts[0], PENDULUM.start, atol=0.05)
    assert fitted.score(generate(PENDULUM).x[0][:, 0], 0.05) > 0.99


@pytest.mark.usefixtures("without_proof")
def test_an_equilibrium_beyond_the_data_is_found():
    data = generate(System(["-0.002*(T - 293)"], ["T"]), [360], np.linspace(0, 900, 200), noise=0.1)
    assert data.samples.min() > 303
    assert lyapsr.fit(data).equilibrium[0] == pytest.approx(293, abs=0.5)


@pytest.mark.usefixtures("without_enlarging")
def test_a_given_equilibrium_is_kept_and_centres_the_default_library():
    fitted = lyapsr.fit(X + [300, -2], T, equilibrium=[300, -2])
    np.testing.assert_allclose(fitted.equilibrium, [300, -2], atol=1e-6)
    assert "about (300, -2)" in fitted.report.library
    assert fitted.report.coverage == 1


@pytest.mark.usefixtures("without_enlarging")
def test_four_states():
    system, data = chain(2)
    fitted = lyapsr.fit(data, library=CUBIC)
    assert has_true_terms(fitted, system)
    assert fitted.region is not None


@tolerant
def test_limits_on_terms_hold():
    with pytest.warns(lyapsr.LyapSRWarning, match="Allow more terms with max_terms="):
        fitted = lyapsr.fit(X, T, library=CUBIC, max_terms=5, max_lyapunov_terms=2)
    assert len(fitted.report.estimates) == 5
    assert len(fitted.V.as_ordered_terms()) == 2


@pytest.mark.usefixtures("without_proof")
def test_a_limit_that_just_holds_the_true_terms_finds_them():
    assert has_true_terms(lyapsr.fit(generate(PENDULUM, noise=0.005), max_terms=3), PENDULUM)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 5}, "order must be"),
        ({"solver": "cplex"}, "solver must be"),
        ({"max_terms": 1}, "max_terms must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"equilibrium": [0]}, "2 finite numbers"),
        ({"names": ["a"]}, "1 entries for 2 states"),
        ({"library": ["x1", "speed"]}, "unknown name 'speed'"),
        ({"library": ["x1", "log(x2)"]}, r"log\(x2\) is undefined at"),
        ({"lyapunov_library": ["x3**2"]}, "unknown name 'x3'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(lyapsr.InputError, match=message):
        lyapsr.fit(X, T, **options)


def test_noise_alone_is_refused():
    with pytest.raises(lyapsr.InputError, match="no motion"):
        lyapsr.fit(np.random.default_rng(0).normal(size=200), 0.1, library=CUBIC)


def test_a_fit_can_be_stopped():
    stages = []
    with pytest.warns(lyapsr.LyapSRWarning) as caught:
        fitted = lyapsr.fit(X, T, progress=lambda progress: stages.append(progress.stage) or True)
    assert len(stages) == 1
    assert fitted.report.status == "interrupted"
    assert "cut short" in str(caught[0].message)


@pytest.mark.parametrize("error", [Exception, lyapsr.SolverError, lyapsr.NotProvedError])
def test_an_error_in_progress_reaches_the_caller(error):
    def progress(_):
        raise error("from the callback")

    with pytest.raises(error, match="from the callback"):
        lyapsr.fit(X, T, progress=progress)
    with pytest.raises(error, match="from the callback"):
        lyapsr.verify(["y", "-sin(x) - y"], "x**2 + x*y + y**2", "x y", [(-1, 1)] * 2, progress=progress)
