"""Fits in which a signal jumps with its input, and fits in which it only seems to."""

import numpy as np
import pytest
from scipy.signal import lfilter

import lyapsr
from lyapsr import InputError, LyapSRWarning
from lyapsr.core.data import as_driven_data
from lyapsr.fitting.experiment import FeedthroughCause, feedthrough_causes
from lyapsr.fitting.preprocessing import make_record
from lyapsr.systems import System

T = np.arange(0, 400, 2.0)
CURRENT = -4.0 * ((T > 40) & (T < 120)) + 3.0 * ((T > 220) & (T < 280))
POLE = np.exp(-0.1)


def noise(size, seed=0):
    return np.random.default_rng(seed).standard_normal(size)


def steps(size, dwell, seed=1):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, size // dwell), dwell)


def lag(u, time_constant=10.0):
    """In steps, with a gain of one."""
    pole = np.exp(-1 / time_constant)
    return lfilter([0, 1 - pole], [1, -pole], u)


def closed_loop(setpoint, dither=0.0):
    """A lag with a gain of two, under a PI controller that acts on each noisy sample at once."""
    y, u = 0.05 * noise(len(setpoint)), dither * noise(len(setpoint), seed=2)
    x = integral = 0.0
    for k, wanted in enumerate(setpoint):
        y[k] += x
        integral += 0.15 * (wanted - y[k])
        u[k] += 2 * (wanted - y[k]) + integral
        x = POLE * x + 2 * (1 - POLE) * u[k]
    return y, u


# A cell with a series resistance of 0.02, and an RC pair of 0.015 and 30 s.
VOLTAGE = 3.7 + 0.02 * CURRENT + 0.015 * lag(CURRENT, 15) + 5e-4 * noise(len(T))
CELL = {"x": VOLTAGE, "t": T, "u": CURRENT, "names": ["v"], "input_names": ["i"]}


@pytest.fixture(scope="module")
def cell():
    return lyapsr.fit(**CELL, feedthrough="auto")


def test_a_cell_gets_its_series_resistance(cell):
    linear = cell.linearize()
    assert linear.A.shape == (1, 1)
    found = [linear.A.item(), linear.B.item(), linear.D.item()]
    assert found == pytest.approx([-1 / 30, 0.015 / 30, 0.02], rel=0.02)
    assert cell.observe([cell.equilibrium], u=cell.report.input_means).item() == pytest.approx(
        3.7 + 0.035 * CURRENT.mean(), abs=5e-4
    )
    assert cell.report.error[0] < 0.008
    [estimate] = cell.report.parameters
    assert abs(estimate.value - 0.02) < 3 * estimate.standard_error < 5e-4


def test_the_proved_bounds_hold_the_jumps(cell):
    [(low, high)] = cell.output_bounds
    assert 3.7 - 0.15 < low <= 3.7 - 4 * 0.035
    assert 3.7 + 3 * 0.035 <= high < 3.7 + 0.115


def test_the_cell_is_followed_from_a_few_samples_and_after_saving(cell, tmp_path):
    cell.save(tmp_path / "cell.json")
    loaded, rows = lyapsr.load(tmp_path / "cell.json"), slice(30, None)
    start = loaded.initial_state(VOLTAGE[30:50], T[30:50], u=CURRENT[30:50])
    y = loaded.observe(loaded.simulate(start, T[rows], u=CURRENT[rows]), u=CURRENT[rows])
    assert np.std(y[:, 0] - VOLTAGE[rows]) < 6e-4
    assert loaded.validate(VOLTAGE, T, u=CURRENT).passed


@pytest.mark.usefixtures("without_proof", "without_advice")
def test_left_out_it_is_only_warned_of():
    with pytest.warns(LyapSRWarning, match="v moves with i at the very same sample.*feedthrough='auto'"):
        model = lyapsr.fit(**CELL, library=lyapsr.polynomial(1))
    assert model.outputs == model.states[:1]


@pytest.mark.usefixtures("without_proof")
def test_a_plain_lag_gets_none():
    u = steps(400, 20)
    model = lyapsr.fit(lag(u) + 0.01 * noise(400), 1.0, u=u, feedthrough="auto")
    assert model.outputs == model.states
    low, high = model.band([0.0], np.arange(20.0), u=u[:20])
    assert low[-1] < high[-1]


@pytest.mark.usefixtures("without_proof")
def test_a_controller_is_not_taken_for_feedthrough():
    y, u = closed_loop(steps(600, 20))
    model = lyapsr.fit(y, 1.0, u=u, feedthrough="auto")
    linear = model.linearize()
    assert model.outputs == model.states
    assert -linear.B.item() / linear.A.item() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("setpoint", "dither"), [(steps(600, 100), 0.0), (np.sin(np.arange(600) / 20), 0.0), (np.zeros(600), 0.5)]
)
def test_no_loop_passes_for_a_plant(setpoint, dither):
    y, u = closed_loop(setpoint, dither)
    assert feedthrough_causes(make_record(as_driven_data(y, 1.0, u))) != (FeedthroughCause.PLANT,)


@pytest.mark.usefixtures("without_proof", "without_advice")
def test_what_could_be_a_controller_needs_the_users_word():
    u = lfilter([0.3], [1, -0.9], noise(400, seed=3))
    given = {
        "x": lag(u) - 0.3 * u + 0.01 * noise(400),
        "t": 1.0,
        "u": u,
        "order": 1,
        "hold": "step",
        "delay": 0,
    }
    with pytest.warns(LyapSRWarning) as caught:
        assert (
            not lyapsr.fit(**given, library=["x1", "u"], max_terms=2, feedthrough="auto").linearize().D.any()
        )
    assert "open loop, pass feedthrough=True" in str(caught[0].message)
    assert lyapsr.fit(**given, feedthrough=True).linearize().D.item() == pytest.approx(-0.3, rel=0.02)


@pytest.mark.usefixtures("without_proof")
def test_the_jump_comes_after_the_dead_time_and_only_from_its_own_input():
    late, other = np.pad(steps(400, 20), (7, 0), "edge")[:400], steps(400, 16, seed=4)
    y = lag(late + other) + 0.4 * late + 0.01 * noise(400)
    u = np.column_stack([steps(400, 20), other])
    model = lyapsr.fit(y, 1.0, u=u, feedthrough="auto")
    assert model.linearize(pade=0).D[0].tolist() == [pytest.approx(0.4, rel=0.03), 0]
    t = np.arange(400.0)
    simulated = model.observe(model.simulate(model.report.starts[0], t, u=u), u=u, t=t)
    assert np.std(simulated[:, 0] - y) < 0.011


@pytest.mark.usefixtures("without_proof")
def test_a_thinned_record_keeps_its_jumps():
    u = steps(9_000, 45)
    model = lyapsr.fit(lag(u, 60) + 0.05 * u + 0.005 * noise(9_000), 1.0, u=u, feedthrough="auto")
    assert model.linearize().D.item() == pytest.approx(0.05, rel=0.02)
    assert len(model.states) == 1


@pytest.mark.usefixtures("without_proof")
def test_a_systems_output_may_hold_an_input():
    parameters = {"R": 0, "a": 0.1, "b": 0.001}
    known = System(["b*i - a*x"], ["x"], inputs=["i"], outputs=["3.7 + x + R*i"], parameters=parameters)
    model = lyapsr.fit(VOLTAGE, T, u=CURRENT, system=known)
    assert model.parameters == pytest.approx({"R": 0.02, "a": 1 / 30, "b": 0.0005}, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feedthrough": "yes"}, "feedthrough must be one of"),
        ({"feedthrough": True, "u": None, "input_names": None}, "needs inputs"),
        (
            {"feedthrough": True, "system": System(["i - v"], ["v"], inputs=["i"])},
            "Write the input into them",
        ),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(InputError, match=message):
        lyapsr.fit(**CELL | changes)
