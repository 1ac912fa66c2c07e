"""Plants with inputs, against simulations that share no code with the fit."""

import pickle
from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr.core.simulation import InputSchedule
from lyapsr.metrics import has_true_terms
from lyapsr.systems import System, generate, system_dynamics
from tests.reference.plants import Plant, attack, r_squared

pytestmark = pytest.mark.filterwarnings("error::lyapsr.LyapSRWarning", "ignore:The input .* spans")
LAG = Plant(["0.4*u - 0.2*x"], "x", ["x"], (0,), {"u": (0, 1)}, 0.5, 15, delay=64)
DUFFING = Plant(
    ["v", "u - x - 0.5*v - 0.5*x**3"], "x v", ["x"], (0, 0), {"u": (-1, 1)}, 0.25, 5, is_smooth=True
)
MIXER = Plant(["a - 0.5*x + 0.4*b*x"], "x", ["x"], (1,), {"a": (0, 1), "b": (-1, 0.5)}, 0.2, 12)


@pytest.fixture(scope="module")
def record():
    return LAG.record(0, 300)[:3]


@pytest.fixture(scope="module")
def lag(record):
    y, t, u = record
    return lyapsr.fit(y, t, u=u[:, 0], names=["x"])


@pytest.fixture(scope="module")
def duffing():
    y, t, u, _ = DUFFING.record(0, 500)
    return lyapsr.fit(y, t, u=u, names=["x"])


def test_a_dead_time_is_found_to_a_fraction_of_a_step(lag):
    assert (lag.hold, lag.order) == ("step", 1)
    assert lag.delays == pytest.approx((3.2,), abs=0.05)
    assert lag.predict([1.0, 0.0], u=[0, 1]) == pytest.approx([-0.2, 0.4], rel=0.01)
    assert f"dead time of {lag.delays[0]}." in str(lag)


@pytest.mark.usefixtures("without_proof")
def test_the_input_before_the_record_need_not_be_its_first_value():
    y, t, u, _ = LAG.record(3, 300)
    jump = 1 + int(np.argmax(np.abs(np.diff(u[:100, 0]))))
    model = lyapsr.fit(y[jump:], t[jump:], u=u[jump:], names=["x"])
    assert has_true_terms(model, System(LAG.f, "x", inputs="u"))
    assert model.delays == pytest.approx((3.2,), abs=0.05)


def test_a_hidden_rate_and_a_smooth_input_are_found(duffing):
    assert (duffing.hold, duffing.delays) == ("smooth", (0,))
    assert has_true_terms(duffing, System(["x_dot", "u - x - 0.5*x_dot - 0.5*x**3"], "x x_dot", inputs="u"))
    assert r_squared(duffing, DUFFING, 1) > 0.999


def test_worst_inputs_come_near_the_proved_bound_and_never_pass_it(lag, duffing):
    assert 0.9 < attack(lag, 0.05, 1_000) <= 1
    assert 0.6 < attack(duffing, 0.05, 1_000) <= 1
    assert duffing.output_bounds == duffing.region.target[:1]
    narrower = replace(
        duffing.region, target=tuple((low / 2, high / 2) for low, high in duffing.region.target)
    )
    assert attack(replace(duffing, region=narrower), 0.05, 1_000) > 1


@pytest.mark.usefixtures("without_proof")
def test_several_runs_of_several_inputs_by_column_name():
    frames = [
        pd.DataFrame(np.column_stack(MIXER.record(seed, 200)[:3]), columns=[*"xtab"]) for seed in (0, 1)
    ]
    model = lyapsr.fit(frames, "t", u=["b", "a"])
    assert [u.name for u in model.inputs] == ["b", "a"]
    assert model.predict([2.0], u={"a": 1, "b": -1}) == pytest.approx([-0.8], abs=0.02)
    end = model.simulate([1.0], [0, 100], u=pd.DataFrame({"a": [0.5, 0.5], "b": [0, 0]}))[-1]
    assert end == pytest.approx([1], rel=0.01)


def test_a_plant_that_integrates_is_named_and_gets_its_model():
    y, t, u, _ = Plant(["0.5*u"], "x", ["x"], (0,), {"u": (-1, 1)}, 0.1, 10).record(0, 300)
    model = lyapsr.fit(y, t, u=u)
    assert model.region is None
    assert "integrates its input" in str(model)
    assert (model.linearize().A.item(), model.linearize().B.item()) == pytest.approx((0, 0.5), abs=0.01)


def test_a_system_with_a_hidden_level_is_fitted_from_rough_guesses():
    f = ["0.3*u - 0.2*sqrt(a)", "0.2*sqrt(a) - 0.15*sqrt(h)"]
    y, t, u, _ = Plant(f, "a h", ["h"], (1, 2), {"u": (0.3, 1.2)}, 2.0, 20).record(0, 250)
    known = ["0.3*pump - k*sqrt(a)", "k*sqrt(a) - c*sqrt(h)"]
    system = System(known, "a h", inputs=["pump"], outputs=["h"], parameters={"k": 0.4, "c": (0.1, 0, 1)})
    model = lyapsr.fit(y, t, u=u, system=system, hold="step", delay=0)
    assert model.parameters == pytest.approx({"k": 0.2, "c": 0.15}, rel=0.02)
    assert model.report.starts[0] == pytest.approx((1, 2), abs=0.1)
    assert model.output_bounds[0][1] > (0.3 * u.max() / 0.15) ** 2 * 0.98


def test_a_first_state_is_found_where_the_best_one_is_an_empty_tank(lag):
    layout = {"names": "a h", "inputs": "u", "outputs": ["h"]}
    plant = System(["0.5*u - 0.5*sqrt(a)", "0.5*sqrt(a) - 0.3*sqrt(h) - 0.05*h"], **layout)
    wrong = System(["0.2986*u - 0.67*sqrt(a)", "0.67*sqrt(a) - 0.259*sqrt(h)"], **layout)
    report = replace(lag.report, extent=((0.2, 1.8), (1.4, 9.3)), noise=(0.3,))
    model = replace(lag, states=wrong.states, f=wrong.f, outputs=wrong.outputs, delays=(0,), report=report)
    data = generate(plant, (2, 7), range(20), u=1.9)
    assert model.initial_state(data) == pytest.approx([0, 6.6], abs=0.2)


def test_stable_on_is_proved_for_all_inputs(record):
    y, t, u = record
    model = lyapsr.fit(y, t, u=u, library=lyapsr.polynomial(3), stable_on=[(-20, 30)], delay=3.2)
    assert model.region.contains([-20, 30]).all()
    assert model.region.uncertain["u"][1] >= u.max()


def test_a_linearisation_is_one_that_python_control_takes(duffing):
    for u, x in [(None, duffing.equilibrium[0]), (0.9, 0.7175)]:
        linear = duffing.linearize(u)
        gain = control.dcgain(control.ss(linear.A, linear.B, linear.C, linear.D))
        assert gain == pytest.approx(1 / (1 + 1.5 * x**2), rel=0.01)


def test_samples_constants_and_functions_of_time_agree(lag):
    t = np.arange(0, 40, 0.5)
    sampled = lag.simulate([0.0], t, u=1.0 * (t >= 5) * 0.8)
    np.testing.assert_allclose(lag.simulate([0.0], t, u=lambda time: 0.8 * (time >= 5)), sampled, atol=1e-6)
    assert not sampled[t <= 5 + lag.delays[0]].any()
    assert lag.simulate([0.0], [0, 200], u=0.8)[-1] == pytest.approx(sampled[-1], rel=0.01)


@pytest.mark.parametrize("hold", ["step", "linear"])
def test_a_long_simulation_agrees_with_scipy_across_every_jump(hold):
    system = System(["v", "u - x - 0.1*v - x**3"], "x v", inputs="u", start=(0, 0))
    t, u = 0.4 * np.arange(150), 2 * np.random.default_rng(0).standard_normal(150)
    x = [np.zeros(2)]
    for a, b in zip(u, u[1:] if hold == "linear" else u[:-1], strict=False):

        def f(s, x, a=a, b=b):
            return x[1], a + (b - a) * s / 0.4 - x[0] - 0.1 * x[1] - x[0] ** 3

        x.append(solve_ivp(f, (0, 0.4), x[-1], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1])
    np.testing.assert_allclose(generate(system, t=t, u=u, hold=hold).x[0], x, atol=1e-6)


def test_friction_sticks_and_slips_under_a_smooth_input():
    system, t = System(["u - sign(w)"], "w", inputs="u"), np.linspace(0, 3, 61)
    w = generate(system, [0], t, u=t**2 / 2, hold="smooth").x[0][:, 0]
    late = np.maximum(t, np.sqrt(2))
    np.testing.assert_allclose(w, (late**3 - 8**0.5) / 6 - (late - 2**0.5), atol=1e-6)


@pytest.mark.parametrize("start", [0, -4e-34, 1e-17])
def test_a_speed_that_rounding_left_off_zero_sticks_under_a_changing_input(start):
    system, t = System(["1.99944*u - 0.4994*w - 0.3999*sign(w)"], "w", inputs="u"), np.linspace(0, 1, 11)
    w = generate(system, [start], t, u=0.1 * t**2 - 0.139, hold="smooth").x[0]
    assert np.abs(w).max() < 1e-15


def test_a_driven_simulation_says_when_it_diverges():
    system, t = System(["u + x**2"], "x", inputs="u"), np.linspace(0, 3, 300)
    schedule = InputSchedule.from_argument(
        1 + 1e-9 * (np.arange(300) % 2), t, system.inputs, (), "step", np.zeros(1)
    )
    x, failure = schedule.simulate(system_dynamics(system), np.zeros(1))
    assert failure.time == pytest.approx(np.pi / 2, abs=1e-3)
    assert np.isnan(x[t > 1.58]).all()
    np.testing.assert_allclose(x[t < 1.5, 0], np.tan(t[t < 1.5]), rtol=1e-6)


def test_inputs_are_saved_proved_again_and_pickled(lag, duffing, tmp_path):
    for model in (lag, duffing):
        model.save(tmp_path / "model.json")
        loaded = lyapsr.load(tmp_path / "model.json")
        assert loaded == model == pickle.loads(pickle.dumps(model))
        assert "Proved" in str(loaded)


def test_an_input_outside_the_fitted_range_gets_a_warning(lag):
    with pytest.warns(lyapsr.LyapSRWarning, match="input u spans 3 to 3, and was fitted from"):
        lag.simulate([0.0], [0, 1], u=3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda u: {"u": 0 * u}, "never varies"),
        (lambda u: {"u": np.hstack([u, 1 - 2 * u])}, "u1 and u2 move together"),
        (lambda u: {"u": u[1:]}, "one row for each time"),
        (lambda u: {"u": [u, u]}, "2 runs"),
        (lambda u: {"u": u, "input_names": ["x1"]}, "state and to an input"),
        (lambda u: {"u": u, "hold": "zoh"}, "hold must be"),
        (lambda u: {"u": u, "delay": -1}, "delay must be"),
        (lambda u: {"u": u, "delay": 1e4}, "longer than the record"),
        (lambda u: {"delay": 1}, "there are none"),
        (lambda u: {"u": u, "system": System(["-x"], "x")}, "system has 0 inputs"),
        (lambda u: {"u": "pump"}, "no column of x"),
    ],
)
def test_bad_inputs_are_refused_with_their_cause(record, arguments, message):
    with pytest.raises(lyapsr.InputError, match=message):
        lyapsr.fit(*record[:2], **arguments(record[2]))


def test_what_needs_inputs_or_takes_none_says_so(lag):
    with pytest.raises(lyapsr.InputError, match="need their inputs"):
        lag.simulate([0.0], [0, 1])
    data = generate(System(["u - x"], "x", inputs="u"), [0], range(20), u=np.sin)
    with pytest.raises(lyapsr.InputError, match="driven by u"):
        lyapsr.fit_miqcp(data, library=["x"], lyapunov_library=["x**2"])


@pytest.mark.usefixtures("without_proof")
def test_a_driven_record_may_begin_with_missing_values():
    u = np.repeat([0.5, 1.0, 0.3, 0.8], 25)
    y = np.append(2.0, np.zeros(99))
    for k in range(99):
        y[k + 1] = 0.8 * y[k] + 0.2 * u[k]
    y += 0.002 * np.random.default_rng(0).standard_normal(100)
    y[:2] = np.nan
    model = lyapsr.fit(y, 1.0, u=u, order=1, hold="step", delay=0)
    assert model.report.starts[0] == pytest.approx([2.0], abs=0.02)
