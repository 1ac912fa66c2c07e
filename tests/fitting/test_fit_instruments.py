"""`fit` on records with the habits of real instruments."""

import numpy as np
import pytest

import lyapsr

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 100, 400)
COOLING = 20 + 60 * np.exp(-T / 20)


def noisy(x, level, seed=0):
    return x + level * np.random.default_rng(seed).standard_normal(x.shape)


def rate(model):
    return -float(model.f[0].coeff(model.states[0]))


@pytest.mark.usefixtures("without_proof")
def test_standard_errors_allow_for_a_centre_taken_from_the_data():
    misses = []
    for seed in range(8):
        model = lyapsr.fit(noisy(300 + 40 * np.exp(-T / 100), 0.1, seed), T)
        (slope,) = (e for e in model.report.estimates if "x1" in e.term)
        misses.append((slope.value + 0.01) / slope.standard_error)
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 2


@pytest.mark.usefixtures("without_proof")
def test_an_offset_is_multiplied_out_without_rounding():
    model = lyapsr.fit(noisy(300 + 40 * np.exp(-T / 20), 0.05), T)
    assert len(str(model).splitlines()[0]) < 35
    assert model.equilibrium[0] == pytest.approx(300, abs=0.05)


@pytest.mark.parametrize("frequency", [1.4, 2.2])
@pytest.mark.usefixtures("without_proof")
def test_a_few_samples_a_swing_are_not_taken_for_noise(frequency):
    t = np.arange(300.0)
    model = lyapsr.fit(noisy(np.exp(-t / 80) * np.cos(frequency * t), 0.01), t, order=2)
    assert float(model.f[1].coeff(model.states[0])) == pytest.approx(-(frequency**2), rel=1e-3)
    assert model.report.noise[0] == pytest.approx(0.01, rel=0.15)


@pytest.mark.usefixtures("without_proof")
def test_bursts_of_error_codes_are_left_out():
    x = noisy(COOLING, 0.1)
    x[60:63], x[200:208] = -999, 0
    model = lyapsr.fit(x, T)
    assert rate(model) == pytest.approx(0.05, rel=0.005)
    assert "outliers: 11." in model.summary()


@pytest.mark.usefixtures("without_proof")
def test_a_coarse_last_digit_is_no_missing_term():
    assert rate(lyapsr.fit(np.round(20 + 5 * np.exp(-T / 5), 1), T)) == pytest.approx(0.2, rel=0.02)


@pytest.mark.usefixtures("without_proof")
def test_short_runs_are_not_taken_to_be_at_rest():
    runs = [noisy(20 + a * np.exp(-T[:20] / 20), 0.02, i) for i, a in enumerate(np.linspace(-30, 40, 10))]
    assert rate(lyapsr.fit(runs, T[:20])) == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (20.0 + (T[200] == T), "ambient is constant"),
        (noisy(20 + 0 * T, 0.1), "ambient shows no motion"),
        (COOLING * 1e160, "other units"),
    ],
    ids=["blip", "noise", "huge"],
)
def test_a_useless_channel_is_named(other, message):
    with pytest.raises(lyapsr.InputError, match=message):
        lyapsr.fit(np.column_stack([COOLING, other]), T, names=["tea", "ambient"])


def test_slow_growth_does_not_pass_for_settling():
    with pytest.warns(lyapsr.LyapSRWarning) as caught:
        lyapsr.fit(noisy(np.sqrt(18 * T + 50), 0.05), T)
    assert any("only extrapolated" in str(warning.message) for warning in caught)


def test_a_tank_that_runs_dry_is_proved_to():
    level = noisy(np.maximum(1.4 - T / 60, 0) ** 2, 0.005)
    model = lyapsr.fit(level, T, library=["1", "x1", "sqrt(x1)"])
    assert model.predict([1.0]) == pytest.approx([-2 / 60], rel=0.01)
    assert model.region.contains([0.0, 1.9]).all()
