"""`Model.validate`, `Model.band` and their pictures. Their rates over many records are in the benchmark."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.signal import lfilter

import lyapsr
from lyapsr import InputError, LyapSRWarning, Model, plots
from lyapsr.fitting.reporting.uncertainty import SAVED_KINDS
from lyapsr.report import Covariance, NoiseModel, NoisePart, Report
from lyapsr.systems import System, generate

pytestmark = pytest.mark.filterwarnings("ignore:The input:lyapsr.LyapSRWarning")

RELEASED = Path(__file__).parents[1] / "released"
T = np.arange(400.0)
U = np.repeat(np.random.default_rng(0).permutation(np.linspace(0, 1, 16)), 25)
OTHER_U = U[::-1]
NOISE = 0.01


def lag(u, gain=2.0, time=10.0):
    """The exact samples of x' = (gain u - x) / time, from rest."""
    kept = np.exp(-1 / time)
    return gain * (u[0] + lfilter([0, 1 - kept], [1, -kept], u - u[0]))


def noise(seed, size=NOISE):
    return np.random.default_rng(seed).normal(0, size, len(T))


def by_hand(system, report=None, **others):
    report = report or Report("by hand", "given")
    driven = {"inputs": system.inputs, "hold": "step", "delays": (0.0,) * len(system.inputs)}
    others = (driven if system.inputs else {}) | others
    order = len(system.states) // len(system.outputs)
    return Model(
        system.states, system.f, None, None, None, report, (), order, outputs=system.outputs, **others
    )


def with_error_bars(system, f, numbers, errors, delays=(), correlation=None, **others):
    """A model by hand, whose `numbers` have these standard errors."""
    matrix = np.outer(errors, errors) * (np.eye(len(errors)) if correlation is None else correlation)
    joint = Covariance(f, tuple(numbers), tuple(numbers), tuple(numbers.values()), matrix.tolist(), 1e6)
    report = Report("fit", "converged", covariance=joint, **others)
    return by_hand(system, report, **({"delays": delays} if delays else {}))


def fit_lag(y, u):
    options = {"library": ["T", "Q"], "order": 1, "hold": "step", "delay": 0}
    return lyapsr.fit(y, 1.0, u=u, names=["T"], input_names=["Q"], **options)


def says(check, words):
    return any(words in finding for finding in check.findings)


@pytest.fixture(scope="module")
def model():
    return fit_lag(lag(U) + noise(1), U)


@pytest.fixture(scope="module")
def check(model):
    return model.validate(lag(OTHER_U) + noise(2), T, u=OTHER_U)


def test_a_right_model_passes_with_the_error_of_the_noise(check):
    assert check.passed is True
    assert check.findings == ()
    assert check.error == pytest.approx([NOISE / lag(OTHER_U).std()], rel=0.15)
    assert check.linear_error == pytest.approx(check.error, rel=0.1)
    assert "Passed" in str(check)
    assert "best linear model" in str(check)
    assert pickle.loads(pickle.dumps(check)).error == check.error


def test_each_fault_is_named(model):
    louder = model.validate(lag(OTHER_U) + noise(2, 2 * NOISE), T, u=OTHER_U)
    assert len(louder.findings) == 1
    assert says(louder, "times as large as the fitted noise")

    # The same variance as before, so that only its memory gives it away.
    coloured = lfilter([0.8], [1, -0.6], noise(2))
    remembering = model.validate(lag(OTHER_U) + coloured, T, u=OTHER_U)
    assert says(remembering, "autocorrelated")
    assert not says(remembering, "times as large")

    assert says(
        model.validate(lag(OTHER_U, gain=2.02) + noise(2), T, u=OTHER_U), "beyond the model's error bars"
    )
    second_state = model.validate(lag(lag(OTHER_U), 1.0, 0.7) + noise(2), T, u=OTHER_U)
    assert says(second_state, "past values of the input Q")
    assert second_state.passed is False
    assert second_state.linear_error[0] < second_state.error[0] / 2
    assert "Not passed" in str(second_state)


def test_the_error_bars_are_allowed_for():
    system, y = System(["0.204*u - 0.1*x"], "x", inputs=["u"]), lag(OTHER_U) + noise(2)
    for error, is_within in ((0.004, True), (0.0004, False)):
        off = with_error_bars(system, ("b*u - 0.1*x",), {"b": 0.204}, [error])
        assert off.validate(y, T, u=OTHER_U).passed is is_within


def test_a_new_run_has_an_offset_a_drift_and_a_hum_of_its_own(model):
    parts = (
        NoisePart("Offset", 0, 1e-3),
        NoisePart("Drift", 0, 1e-8),
        NoisePart("Hum", 0, 1e-3, frequency=1.001),
    )
    white = model.report.noise_model
    disturbed = replace(white, parts=white.parts + parts)
    runs = [
        lag(u) + noise(seed) + size * (0.2 + 3e-4 * T) + 0.05 * np.sin(T + seed)
        for seed, u, size in ((4, U, 1), (5, OTHER_U, -1))
    ]
    knowing = replace(model, report=replace(model.report, noise_model=disturbed))
    assert knowing.validate(runs, 1.0, u=[U, OTHER_U]).passed
    assert not model.validate(runs, 1.0, u=[U, OTHER_U]).passed


def test_feedback_is_no_dependence_on_past_inputs():
    pushes, errors = noise(6, 0.02), noise(7)
    x, y, u, kept = 0.0, np.empty(len(T)), np.empty(len(T)), np.exp(-0.1)
    for k in range(len(T)):
        y[k] = x + errors[k]
        u[k] = 2 * (U[k] - y[k])
        x = kept * x + (1 - kept) * 2 * u[k] + pushes[k]
    true = by_hand(System(["(2*u - x)/10"], "x", inputs=["u"])).validate(y, T, u=u)
    assert true.passed
    assert any("estimated from this record" in note for note in true.notes)
    assert not by_hand(System(["(1.5*u - x)/10"], "x", inputs=["u"])).validate(y, T, u=u).passed


def test_a_missing_term_is_found_in_a_free_decay():
    true, t = System(["v", "-x - 0.2*v - 0.3*x**3"], "x v", outputs=["x"]), T / 10
    y = generate(true, (1, 0), t).x[0][:, 0]
    assert by_hand(true).validate(y, t).passed
    assert by_hand(true).validate(y + noise(8), t).passed
    linear = by_hand(System(["v", "-x - 0.2*v"], "x v", outputs=["x"]))
    assert says(linear.validate(y + noise(8), t), "one like x**3 in v'")


def test_outliers_and_missing_values_are_left_out(model, check):
    y = lag(OTHER_U) + noise(2)
    y[3::41] -= 0.7
    y[200:210] = np.nan
    spiked = model.validate(y, T, u=OTHER_U)
    assert spiked.passed
    assert spiked.error == pytest.approx(check.error, rel=0.05)
    assert any("outliers" in note for note in spiked.notes)


def test_the_fitted_record_is_recognised(model):
    own = model.validate(lag(U) + noise(1), T, u=U)
    assert own.error == pytest.approx(model.report.error, rel=1e-3)
    assert any("flatters" in note for note in own.notes)


def test_a_model_that_blows_up_fails_without_an_exception():
    lost = by_hand(System(["x**2 + u"], "x", inputs=["u"])).validate(lag(U) + noise(1), T, u=U)
    assert (lost.passed, lost.error) == (False, (np.inf,))
    assert lost.findings
    assert plots.validation(lost)._repr_png_()


def test_columns_count_by_name_and_others_are_refused(model, check):
    frame = pd.DataFrame({"Q": OTHER_U, "spare": T, "T": lag(OTHER_U) + noise(2), "time": T})
    assert model.validate(frame, "time").error == check.error
    assert model.validate(frame, "time", u="Q").error == check.error
    y = frame["T"].to_numpy()
    for arguments, u, message in [
        ((frame.rename(columns={"T": "level"})[["level"]], T), OTHER_U, r"signals are \['level'\].*\['T'\]"),
        ((frame[["T", "spare"]], T), "spare", r"inputs are \['spare'\].*\['Q'\]"),
        ((np.column_stack([y, y]), T), OTHER_U, "one column for each"),
        ((y, T), np.column_stack([U, U]), "one column for each"),
        ((y, T), None, "needs its inputs"),
    ]:
        with pytest.raises(InputError, match=message):
            model.validate(*arguments, u=u)
    with pytest.raises(InputError, match="has no inputs"):
        by_hand(System(["-x"], "x")).validate(y, T, u=U)
    with pytest.raises(InputError, match="leaves none of 400"):
        model.validate(y, T, u=U, samples=400)
    with pytest.raises(InputError, match="what model.validate returns"):
        plots.validation(model)


@pytest.mark.parametrize("name", ["format_1.json", "program.pickle", "c624a6c/dead_time.pickle"])
def test_a_released_model_passes_on_its_own_response(name):
    path = RELEASED / name
    old = lyapsr.load(path, prove=False) if path.suffix == ".json" else pickle.loads(path.read_bytes())
    assert old.report.noise_model is None
    t, u = (T, 0.1 + 0.4 * U) if old.inputs else (T / 100, None)
    y = old.observe(old.simulate(np.add(old.equilibrium, 0.5), t, u))
    y += 0.01 * y.std(axis=0) * np.random.default_rng(9).standard_normal(y.shape)
    assert old.validate(y, t, u=u).passed
    assert not old.validate(y, 1.2 * t, u=u).passed


def test_the_noise_is_saved_and_a_damaged_one_is_refused(model, tmp_path):
    [part] = model.report.noise_model.parts
    assert (part.kind, part.variance) == ("SensorNoise", pytest.approx(NOISE**2, rel=0.2))
    model.save(path := tmp_path / "model.json")
    assert lyapsr.load(path, prove=False).report.noise_model == model.report.noise_model
    saved = path.read_text()
    for entry, value in (("kind", "os.system"), ("target", 1), ("variance", -1.0)):
        record = json.loads(saved)
        record["report"]["noise_model"]["parts"][0][entry] = value
        path.write_text(json.dumps(record))
        with pytest.raises(InputError, match=f"damaged: The {entry} of"):
            lyapsr.load(path)


def test_the_kinds_keep_the_names_that_saved_files_have():
    on_signals = [
        "SensorNoise",
        "GrowingNoise",
        "NoiseOfMotion",
        "ColouredNoise",
        "Offset",
        "Drift",
        "Hum",
        "Skew",
    ]
    assert {*on_signals, "ProcessNoise", "FadingNoise", "Load"} <= set(SAVED_KINDS)


def test_a_noise_model_of_other_states_is_not_used():
    noise_model = NoiseModel(
        (NoisePart("SensorNoise", 0, 1e-4), NoisePart("ProcessNoise", 1, 1e-4)), (0.0,), 99.0
    )
    system = System(["(2*u - x)/10"], "x", inputs=["u"])
    changed = by_hand(system, Report("fit", "converged", noise_model=noise_model))
    assert "No fitted noise is known" in changed.validate(lag(U) + noise(2), T, u=U).notes[-1]


def test_score_takes_the_signal_of_hidden_states_that_are_no_rates():
    tanks = System(["u - a", "(a - b)/3"], "a b", inputs=["u"], outputs=["b"])
    data = generate(tanks, (0, 1), T / 5, u=U)
    assert by_hand(tanks).score(data) > 0.9999
    assert by_hand(System(["u - a", "(a - b)/9"], "a b", inputs=["u"], outputs=["b"])).score(data) < 0.8


def test_the_band_of_a_fit_has_the_size_of_its_error_and_repeats(model):
    truth = lag(OTHER_U)[:, None]
    low, high = model.band(truth[0], T, u=OTHER_U)
    assert low.shape == high.shape == truth.shape
    assert np.all(np.abs(truth - (low + high) / 2) <= high - low)
    assert (high - low).max() < NOISE
    assert np.array_equal([low, high], model.band(truth[0], T, u=OTHER_U))


@pytest.mark.parametrize(("confidence", "deviations"), [(0.95, 1.96), (0.5, 0.674), (0.99, 2.576)])
def test_the_band_has_the_quantiles_of_a_decay(confidence, deviations):
    decay, t = with_error_bars(System(["-x"], "x"), ("-a*x",), {"a": 1.0}, [0.1]), np.linspace(0, 3, 7)
    low, high = decay.band([1.0], t, confidence=confidence)
    assert -np.log([low[1:, 0], high[1:, 0]]) / t[1:] - 1 == pytest.approx(
        np.outer([0.1, -0.1], np.full(6, deviations)), rel=0.05
    )


def test_the_band_covers_numbers_in_the_outputs_and_dead_times():
    system = System(["u - x"], "x", inputs=["u"], outputs=["x + u/2"])
    t, step = np.arange(200) / 10, np.repeat([0.0, 1.0], [10, 190])
    direct = with_error_bars(system, ("u - x",), {"d": 0.5}, [0.1], covariance_outputs=("x + d*u",))
    low, high = direct.band([0.0], t, u=step)
    assert (high - low)[:, 0] == pytest.approx(2 * 1.96 * 0.1 * step, rel=0.05)

    system = System(["u - x"], "x", inputs=["u"])
    late = with_error_bars(system, ("u - x",), {"L": 2.0}, [0.2], (2.0,), covariance_delays=("L",))
    expected = 1 - np.exp(-np.maximum(t - 3 + np.array([[-0.392], [0.392]]), 0))
    for u in (step, lambda time: float(time >= 1)):
        assert np.array(late.band([0.0], t, u=u))[:, :, 0] == pytest.approx(expected, abs=0.02)


def test_numbers_that_only_trade_off_do_not_widen_the_band():
    opposed = np.array([[1, -1], [-1, 1]])
    product = with_error_bars(System(["-x"], "x"), ("-a*b*x",), {"a": 1.0, "b": 1.0}, [0.5, 0.5], (), opposed)
    assert np.ptp(product.band([1.0], [0, 1]), axis=0).max() < 1e-6


def test_a_band_has_no_limit_where_drawn_models_diverge():
    near_the_edge = with_error_bars(System(["0.9*x**2 - x"], "x"), ("a*x**2 - x",), {"a": 0.9}, [0.2])
    with pytest.warns(LyapSRWarning, match="diverge"):
        low, high = near_the_edge.band([1.0], [0, 0.1, 20])
    assert np.isfinite([low[1], high[1]]).all()
    assert high[2, 0] == np.inf


def test_a_band_needs_the_models_own_covariance(model):
    with pytest.raises(InputError, match="no covariance"):
        by_hand(System(["-x"], "x")).band([1.0], T)
    with pytest.raises(InputError, match="were changed"):
        replace(model, f=(model.f[0] - sympy.Symbol("T") / 50,)).band([1.0], T, u=U)
    for confidence in (0, 1, 95, 0.99999, "high"):
        with pytest.raises(InputError, match="confidence"):
            model.band([1.0], T, u=U, confidence=confidence)


def test_the_pictures_show_the_band_and_the_correlations(model, check):
    figure = plots.validation(check)
    assert figure.axes[0].get_title().startswith("Passed")
    assert [len(axes.lines[0].get_xdata()) for axes in figure.axes[-2:]] == [50, 50]
    for each in (figure, plots.fit(model, lag(U) + noise(1), T, u=U), plots.bounds(model, T, U)):
        assert "95% band (sampled)" in [text.get_text() for text in each.legends[0].get_texts()]


@pytest.mark.filterwarnings("ignore:The residuals are not noise")
def test_noise_with_a_memory_leaves_the_error_bars_few_degrees_of_freedom(model):
    coloured = fit_lag(lag(U) + lfilter([1], [1, -0.9], noise(2)), U)
    assert model.report.covariance.freedom == len(T) - 3
    # The record is 40 memories long.
    assert 10 < coloured.report.covariance.freedom < 80
    assert coloured.report.noise_model.freedom == len(T) - 3


def test_inputs_from_before_the_log_are_not_held_against_a_dead_time():
    late = by_hand(System(["(2*u - x)/10"], "x", inputs=["u"]), delays=(70.0,))
    # The plant was running, so the first 70 samples answer inputs that the log does not have.
    check = late.validate(lag(np.roll(U, 70)) + noise(2), T, u=U)
    assert check.passed
    assert check.error[0] < 2 * NOISE / lag(U).std()
