"""A dead time inside a loop is simulated and proved, or named, and never left out."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lyapsr
from lyapsr import InputError, LyapSRWarning, NotProvedError
from lyapsr.cli import main
from lyapsr.core.budget import Budget
from lyapsr.proof.check.branch_and_bound import BoxBudget
from lyapsr.proof.check.dead_time import Rung, longest_duration, prove_ladder
from lyapsr.proof.check.inclusion import Uncertainty
from lyapsr.systems import System
from tests.loops.lag import PI, fitted_lag

OPTIONS = {"setpoint": 1, "limits": (0, 1)}
pytestmark = pytest.mark.filterwarnings("error::lyapsr.LyapSRWarning")


@pytest.fixture(scope="module")
def loop():
    return lyapsr.feedback(fitted_lag(0.05, 0.2), PI, **OPTIONS)


def test_a_short_dead_time_is_covered_and_the_simulation_keeps_to_the_bound(loop):
    [(low, high)] = loop.output_bounds
    assert 0.98 < low < 1 < high < 1.02
    assert loop.inputs == ()
    assert loop.region.contains([[0, 0], [2, 1]]).all()
    assert low < loop.observe(loop.simulate([0, 0], [0, 4]))[-1, 0] < high
    assert "this holds with the dead time" in str(loop)
    assert "a dead time of 0.05" in str(loop.region)


def test_a_state_feedback_with_a_dead_time_holds_an_unstable_plant_nearly_to_its_limit():
    rod = System(["x + u"], ["x"], inputs=["u"])
    loop = lyapsr.feedback(rod, "-3*x", limits=(-1, 1), delay=0.02, box=[(-2, 2)])
    assert loop.region.contains([0.7, 1.0]).tolist() == [True, False]
    assert np.ptp(loop.output_bounds) < 0.05


def test_the_simulation_is_that_of_the_delay_equation():
    # x' = -x(t - 1) from x = 1 is 1 - t, then adds (t - 1)²/2, and then subtracts (t - 2)³/6.
    system = System(["u"], ["x"], inputs=["u"])
    plant = replace(fitted_lag(1.0), f=system.f, report=lyapsr.report.Report("written", "finished"))
    expected = [1, 0.5, -0.375, -0.375 - 1 / 48]
    for controller, options, u in [("-x", {}, None), (1, {"setpoint": (-1, 1)}, 0)]:
        loop = lyapsr.feedback(plant, controller, prove=False, **options)
        assert loop.simulate([1], [0, 0.5, 1.5, 2.5], u=u)[:, 0] == pytest.approx(expected, abs=1e-6)
    # A step of the set point at t = 1 reaches the plant at t = 2.
    assert loop.simulate([0], [0, 1, 2, 2.5], u=[0, 1, 1, 1])[:, 0] == pytest.approx([0, 0, 0, 0.5], abs=1e-6)


def test_a_loop_that_only_its_dead_time_makes_unstable_gets_no_region():
    with pytest.warns(LyapSRWarning, match="dead time of 0.9 makes the loop unstable"):
        loop = lyapsr.feedback(fitted_lag(0.9), PI, setpoint=1)
    assert loop.region is None
    assert np.abs(loop.simulate([0.9, 0.5], np.linspace(0, 30, 100))[:, 0] - 1).max() > 1
    with pytest.raises(NotProvedError, match="dead time of 0.9"):
        lyapsr.region_of_attraction(loop)


def test_confidence_covers_the_error_bar_of_the_dead_time(loop):
    with pytest.raises(NotProvedError, match="dead time of 0.6"):
        lyapsr.region_of_attraction(loop, box=loop.region.box, V=loop.V, confidence=0.95)
    surer = lyapsr.feedback(fitted_lag(0.05, 0.01), PI, prove=False, **OPTIONS)
    robust = replace(
        surer, region=lyapsr.region_of_attraction(surer, box=loop.region.box, V=loop.V, confidence=0.95)
    )
    assert 1.005 < robust.output_bounds[0][1] < 1.2
    assert "a dead time in that ellipsoid" in str(robust)


def test_a_dead_time_that_is_not_the_fitted_one_gets_no_claim_about_the_fitted_one(loop):
    options = {"box": loop.region.box, "confidence": 0.95, **OPTIONS}
    shortened = lyapsr.feedback(replace(fitted_lag(0.9, 0.005), delays=(0.03,)), PI, prove=False, **OPTIONS)
    ellipsoid = Uncertainty({}, 0.95, shortened.report.covariance)
    assert 0.91 < longest_duration(shortened.report.wiring.dead_time, ellipsoid) < 0.92
    with (
        pytest.warns(LyapSRWarning, match="error bar allows more"),
        pytest.raises(InputError, match="covariance"),
    ):
        lyapsr.feedback(fitted_lag(0.0, 0.5), PI, **options)
    stated = lyapsr.feedback(fitted_lag(0.9, 0.005), PI, delay=0, prove=False, **OPTIONS).report.covariance
    assert (stated.values[-1], stated.matrix[-1]) == (0, (0, 0, 0))


def test_a_saved_loop_is_proved_again_and_a_longer_dead_time_is_caught(loop, tmp_path):
    loop.save(path := tmp_path / "loop.json")
    loaded = lyapsr.load(path)
    assert (loaded, str(loaded)) == (loop, str(loop))
    assert main(["verify", str(path)]) == 0
    record = json.loads(path.read_text(encoding="utf-8"))
    record["report"]["wiring"]["dead_time"]["duration"] = 0.9
    path.write_text(json.dumps(record), encoding="utf-8")
    with pytest.warns(LyapSRWarning) as caught:
        assert lyapsr.load(path).region is None
    assert main(["verify", str(path)]) == 1
    assert "could not be proved again" in str(caught[-1].message)


def test_the_checker_refuses_each_kind_of_false_ladder(loop):
    region, dead_time = loop.region, loop.report.wiring.dead_time
    top, last_gap = region.level, region.uncertain["x_gap"][1]
    low = 1e-6 * top
    for ladder, message in [
        ([Rung(top, last_gap)], "changes slowly enough"),
        ([Rung(top, 1.0), Rung(top, last_gap)], "V falls|changes slowly enough"),
        ([Rung(top, 1.0), Rung(low, last_gap)], "V falls"),
        ([Rung(top, 1.0)], "within its range"),
        ([Rung(low, last_gap)], "within its range"),
    ]:
        with pytest.raises(NotProvedError, match=message):
            prove_ladder(region, loop.f, dead_time, ladder, BoxBudget(Budget(), 20_000))


def test_a_region_for_small_gaps_alone_does_not_print_as_the_loops(loop):
    equations = System(loop.f, loop.names, inputs=["x_gap"])
    options = {"box": loop.region.box, "V": loop.V, "uncertain": loop.region.uncertain}
    other = replace(loop, region=lyapsr.region_of_attraction(equations, **options))
    assert other.output_bounds is None
    assert "Proved" not in str(other)


def test_calls_that_would_leave_the_dead_time_out_say_so(loop):
    for call in (loop.to_function, lambda: loop.predict([0, 0]), lambda: loop.band([0, 0], [0, 1])):
        with pytest.raises(InputError, match="dead time of 0.05 inside"):
            call()
    with pytest.raises(InputError, match="x_gap"):
        lyapsr.verify(loop, "x**2 + z**2", None, [(-1, 2)] * 2)
    with pytest.warns(LyapSRWarning, match="dead time of 0.05 is left out"):
        assert sorted(np.linalg.eigvals(loop.linearize().A)) == pytest.approx([-2, -1])
    slow = np.sort(np.linalg.eigvals(loop.linearize(pade=3).A).real)[-2]
    assert slow + 2 * np.exp(-0.05 * slow) == pytest.approx(0, abs=1e-6)
    with pytest.raises(InputError, match="without feedthrough"):
        lyapsr.feedback(
            replace(plant := fitted_lag(0.1), outputs=(sum(plant.states + plant.inputs),)), PI, setpoint=1
        )
