"""`feedback` without a dead time: the loop's equations, its proof, and what is refused."""

import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal

import lyapsr
from lyapsr import InputError, LyapSRWarning, plots
from lyapsr.report import Rival
from lyapsr.systems import System, generate
from tests.loops.lag import PI, fitted_lag

LAG = System(["2*u - x"], ["x"], inputs=["u"], start=[0])
ROOM = System(["heat + 0.2*(outside - T)", "T - S"], "T S", inputs="heat outside", start=[10, 10])
s = control.tf("s")
pytestmark = pytest.mark.filterwarnings("error::lyapsr.LyapSRWarning")


def unproved(plant, controller, **options):
    return lyapsr.feedback(plant, controller, prove=False, **{"setpoint": 1} | options)


@pytest.fixture(scope="module")
def loop():
    return lyapsr.feedback(fitted_lag(), PI, setpoint=1, limits=(0, 1))


def test_a_pi_loop_is_proved_to_settle_from_both_ends_of_the_data(loop):
    assert loop.names == ("x", "z")
    assert (loop.region.target, loop.equilibrium) == (None, (1, 0.5))
    assert loop.region.contains([[0, 0], [2, 1]]).all()
    assert loop.simulate([0, 0], [0, 30])[-1] == pytest.approx([1, 0.5], abs=1e-6)
    text = str(loop)
    assert "x' = 2*u - x\nz' = u - z\nu = min(max(-x + z + 1, 0), 1)" in text
    assert "to hold x at 1." in text
    assert "settles to the equilibrium x = 1" in text


def test_the_error_bars_carry_over_and_give_a_bound_that_is_called_one(loop):
    region = lyapsr.region_of_attraction(loop, confidence=0.95)
    [(low, high)] = (robust := replace(loop, region=region)).output_bounds
    assert 0.9 < low < 0.995
    assert 1.005 < high < 1.1
    assert "converges to one point is not proved" in str(robust)
    low, high = loop.band([0, 0], [0, 0.5, 30])
    assert high[1] - low[1] > 0.01
    assert high[2] - low[2] == pytest.approx(0, abs=1e-5)


def test_the_loop_is_closed_around_a_rival_too():
    plant = fitted_lag()
    covariance = replace(plant.report.covariance, f=("a*x + b*u + 0.3*(x - 1)**3",))
    rival = Rival(("x' = 2*u - x + 0.3*(x - 1)**3",), 0.5, covariance)
    plant = replace(plant, report=replace(plant.report, rivals=(rival,)))
    [closed] = unproved(plant, PI, limits=(0, 1)).report.rivals
    system = System(closed.covariance.f, "x z", parameters={"a": -1, "b": 2})
    # Far above the set point the actuator is at 0, so only the rival's own terms act.
    moved = generate(system, [3, 0], 1e-6 * np.arange(5)).x[0]
    assert (moved[1] - moved[0]) / 1e-6 == pytest.approx([-3 + 0.3 * 8, 0], abs=1e-3)
    [delayed] = unproved(plant, PI, delay=0.1).report.rivals
    assert delayed.covariance is None


def test_a_loop_saves_loads_pickles_and_plots(loop, tmp_path):
    loop.save(tmp_path / "loop.json")
    for copy in (lyapsr.load(tmp_path / "loop.json"), pickle.loads(pickle.dumps(loop))):
        assert copy == loop
        assert str(copy) == str(loop)
    output, actuator, _ = plots.step_response(loop, np.linspace(0, 12, 50), x0=[0, 0]).axes
    assert output.lines[-1].get_ydata()[-1] == pytest.approx(1, abs=0.01)
    assert actuator.lines[-1].get_ydata()[[0, -1]] == pytest.approx([1, 0.5], abs=0.01)


@pytest.mark.parametrize(
    "controller",
    [
        2 + 1 / s + 0.3 * s / (0.1 * s + 1),
        0.4 / s,
        (1 - 0.2 * s) / (2 * s),
        (s + 2) / (s + 5),
        (s + 1) ** 2 / (s**2 + 0.25),
    ],
    ids=["PID", "I", "right zero", "lead", "resonant"],
)
def test_within_its_limits_the_loop_is_python_controls_and_at_them_nothing_winds_up(controller):
    linear = unproved(LAG, controller, setpoint=(0.5, 1.5), limits=(0, 1)).linearize()
    expected = control.feedback(controller * 2 / (s + 1))
    assert control.ss(linear.A, linear.B, linear.C, linear.D)(0.7j) == pytest.approx(expected(0.7j), rel=1e-5)
    with pytest.warns(LyapSRWarning, match="rests with u at its limit of 0.1"):
        starved = unproved(LAG, controller, setpoint=3, limits=(0, 0.1))
    end = starved.simulate(np.zeros(len(starved.states)), [0, 400])[-1]
    assert end == pytest.approx(starved.equilibrium, abs=1e-4)
    assert end[0] == pytest.approx(0.2)


def test_every_spelling_of_a_controller_gives_one_loop():
    spellings = [
        ([3, 2], [1, 0]),
        signal.lti([6, 4], [2, 0]),
        signal.ZerosPolesGain([-2 / 3], [0], 3),
        signal.StateSpace(0, 4, 0.5, 3),
        control.ss(3 + 2 / s),
    ]
    assert {unproved(LAG, each).f for each in spellings} == {unproved(LAG, 3 + 2 / s).f}
    assert (
        unproved(LAG, 3).f
        == unproved(LAG, "3*(setpoint - x)").f
        == unproved(LAG, control.ss([], [], [], 3)).f
    )


def test_feedthrough_is_solved_for_within_the_limits_and_at_them():
    cell = System(["u - x"], ["x"], inputs=["u"], outputs=["x + 0.5*u"], start=[0])
    linear = unproved(cell, 4 + 2 / s, setpoint=(0, 2)).linearize()
    expected = control.feedback((4 + 2 / s) * (1 / (s + 1) + 0.5))
    assert control.ss(linear.A, linear.B, linear.C, linear.D)(1j) == pytest.approx(expected(1j))
    limited = lyapsr.feedback(cell, 4 + 2 / s, setpoint=1, limits=(None, 1))
    assert limited.observe(limited.simulate([0, 0], [0, 60]))[:, 0] == pytest.approx([0.5, 1])
    assert limited.region.contains([0, 0])


def test_other_inputs_stay_as_bounded_loads():
    options = {"setpoint": 20, "input": "heat", "output": "T", "limits": (0, 6)}
    room = System(["heat + 0.2*(outside - T)"], "T", inputs="heat outside", start=[10])
    loop = lyapsr.feedback(room, 2 + 0.4 / s, uncertain={"outside": (4, 6)}, **options)
    t = np.arange(0, 60, 0.5)
    swing = loop.simulate(loop.equilibrium, t, u=np.where(t // 10 % 2, 4, 6))[:, 0]
    [(low, high)] = loop.output_bounds
    assert 19 < low < swing.min() < 19.95
    assert 20.05 < swing.max() < high < 21
    with pytest.warns(LyapSRWarning, match="outside has no range"):
        assert lyapsr.feedback(room, 2 + 0.4 / s, limits=None, setpoint=20, input="heat").region is None


def test_a_range_makes_the_set_point_an_input():
    loop = lyapsr.feedback(LAG, PI, setpoint=(0.8, 1.2), limits=(0, 1))
    assert loop.region.uncertain == {"setpoint": (0.8, 1.2)}
    assert loop.simulate([0, 0], [0, 30], u=1.2)[-1, 0] == pytest.approx(1.2)
    [(low, high)] = loop.output_bounds
    assert 0.5 < low <= 0.8
    assert 1.2 <= high < 1.5


def test_a_limit_bounds_the_region_of_an_unstable_plant(tmp_path):
    rod = System(["x + u"], ["x"], inputs=["u"])
    loop = lyapsr.feedback(rod, "-3*x", limits=(-1, None), box=[(-2, 2)])
    assert loop.region.contains([0.98, 1.0]).tolist() == [True, False]
    loop.save(tmp_path / "rod.json")
    assert lyapsr.load(tmp_path / "rod.json") == loop


def test_a_loop_without_linear_terms_is_simulated_for_long_enough_to_come_back():
    integrator = System(["u"], ["x"], inputs=["u"], start=[0.1])
    loop = lyapsr.feedback(integrator, "-x**3", prove=False)
    assert loop.equilibrium == (0,)
    assert loop.report.starts == ((0.1,),)


def test_an_unstable_loop_gets_no_region_and_a_reason():
    with pytest.warns(LyapSRWarning, match="unstable at its equilibrium"):
        loop = lyapsr.feedback(LAG, -1 / s, setpoint=1)
    assert loop.region is None
    assert "Nothing is proved" in str(loop)


@pytest.mark.parametrize(
    ("plant", "controller", "options", "message"),
    [
        (LAG, control.tf([1], [1, -1], 0.1), {}, "discrete time"),
        (LAG, signal.dlti([1], [1, -1]), {}, "discrete time"),
        (LAG, 1 + s, {}, "improper"),
        (LAG, control.ss(-1, [[1, 1]], 1, [[0, 0]]), {}, "2 inputs and 1 outputs"),
        (LAG, signal.lti([[1], [2]], [1, 1]), {}, "1 inputs and 2 outputs"),
        (LAG, lambda e: e, {}, "cannot be a function"),
        (LAG, 0, {}, "closes no loop"),
        (LAG, float("nan"), {}, "not finite"),
        (LAG, "__import__('os')", {}, "unknown name"),
        (LAG, "-x", {}, "does not use the set point"),
        (LAG, PI, {"setpoint": None}, "setpoint is missing"),
        (LAG, PI, {"setpoint": (2, 1)}, "low < high"),
        (LAG, PI, {"limits": (1, 1)}, "low < high"),
        (LAG, PI, {"uncertain": {"u": (0, 1)}}, "none of the plant's other inputs"),
        (ROOM, PI, {"output": "S"}, "inputs heat, outside"),
        (ROOM, PI, {"input": "heat", "output": "R"}, "'T', 'S'"),
        (System(["-x"], ["x"]), PI, {}, "no input"),
        (System(["u - x"], "x", inputs="u", outputs=["x - u"]), PI, {}, "-1 or less"),
        (System(["u - x"], "x", inputs="u", outputs=["x*u"]), PI, {}, "no single solution"),
    ],
)
def test_what_cannot_be_closed_is_refused_by_name(plant, controller, options, message):
    with pytest.raises(InputError, match=message):
        unproved(plant, controller, **options)
