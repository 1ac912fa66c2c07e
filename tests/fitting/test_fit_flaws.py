"""Records with the flaws of real plants. The plant must come out, and the flaw must be named."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import butter, lfilter, lsim

import lyapsr
from lyapsr.core import simulation
from lyapsr.core.data import as_driven_data
from lyapsr.metrics import has_true_terms
from lyapsr.systems import System, generate
from tests.reference.driven_records import heater_runs
from tests.reference.random_plants import draw
from tests.reference.verdicts import RIGHT, is_two_lags, judge

# A mark on the module would override those on single tests, so each test has its own.
without_warning = pytest.mark.filterwarnings("error::lyapsr.LyapSRWarning")
may_warn = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
LAG = System(["0.4*u - 0.1*x"], "x", inputs="u")
DECAY_PER_STEP = np.exp(-0.1)


def lag_record(samples=600, dead_time=0, seed=1):
    """x' = 0.4 u - 0.1 x with a time step of 1, from rest, and with noise of 0.02."""
    u = np.repeat(np.random.default_rng(100).uniform(0, 1, samples // 20), 20)
    delayed = np.append(np.full(dead_time, u[0]), u)[:samples]
    y = 4 * u[0] + lfilter([0, 4 * (1 - DECAY_PER_STEP)], [1, -DECAY_PER_STEP], delayed - u[0])
    noise = 0.02 * np.random.default_rng(seed).standard_normal(samples)
    return y + noise, np.arange(float(samples)), u


def feedback_record(seed, samples=600):
    """The same lag under PI control, with a load that wanders."""
    random = np.random.default_rng(seed)
    x, load, integral, y, u = 2.0, 0.0, 0.5, [], []
    for setpoint in 1.5 + np.repeat(random.uniform(0, 1, samples // 20), 20):
        y.append(x + 0.02 * random.normal())
        integral += 0.08 * (setpoint - y[-1])
        u.append(integral + 0.8 * (setpoint - y[-1]))
        load = 0.9 * load + 0.04 * random.normal()
        x = DECAY_PER_STEP * x + 4 * (1 - DECAY_PER_STEP) * (u[-1] + load)
    return np.array(y), np.array(u)


def coloured(random, memory_factor, samples):
    """Noise with a deviation of one, of which each value keeps this share of the one before."""
    white = random.normal(size=samples + 500)
    return lfilter([np.sqrt(1 - memory_factor**2)], [1, -memory_factor], white)[500:]


def assert_is_the_lag(model, dead_time=0.0):
    assert has_true_terms(model, LAG)
    assert model.predict([1.0, 0.0], u=[0, 1]) == pytest.approx([-0.1, 0.4], rel=0.02)
    assert model.delays == pytest.approx((dead_time,), abs=0.2)
    assert model.output_bounds is not None
    assert model.report.warnings == ()


def findings(model):
    return " ".join(model.report.findings)


@without_warning
def test_a_clean_record_gets_no_disturbance():
    y, t, u = lag_record()
    model = lyapsr.fit(y, t, u=u, names=["x"])
    assert_is_the_lag(model)
    assert model.report.findings == ()


@pytest.mark.parametrize("seed", [1, 2, 3])
@without_warning
def test_a_drifting_sensor_is_no_integrator(seed):
    y, t, u = lag_record(seed=seed)
    model = lyapsr.fit(y + 0.03 * t / 600, t, u=u, names=["x"])
    assert_is_the_lag(model)
    assert "a drift of x" in findings(model)


@without_warning
def test_runs_with_other_offsets():
    first, t, u = lag_record(seed=1)
    second, _, _ = lag_record(seed=2)
    model = lyapsr.fit([first + 0.1, second - 0.1], t, u=[u, u], names=["x"])
    assert_is_the_lag(model)
    assert "an offset of x" in findings(model)


@without_warning
def test_a_constant_input_in_each_run():
    random, t, flows = np.random.default_rng(0), np.arange(0, 40, 0.25), (0.6, 1.2, 2.5)
    exact = [(1 - np.exp(-0.3 * q * t)) * 2 / (0.3 * q) for q in flows]
    y = [c + 0.01 * c.std() * random.standard_normal(len(t)) for c in exact]
    model = lyapsr.fit(y, t, u=[np.full(len(t), q) for q in flows], names=["c"], input_names=["q"])
    assert has_true_terms(model, System(["2 - 0.3*q*c"], "c", inputs="q"))
    assert model.output_bounds is not None


@without_warning
def test_a_hum_is_no_mode():
    y, t, u = lag_record()
    data = as_driven_data(y + 0.1 * np.sin(2 * np.pi * t / 7.3), t, u)
    model = lyapsr.fit(replace(data, names=("x",), labels=("x (V)",), time_unit="s"))
    assert_is_the_lag(model)
    assert "a hum on x, with an amplitude of 0.1 V and a period of 7.3" in findings(model)
    assert findings(model).endswith(" s.")


@without_warning
@pytest.mark.usefixtures("without_proof")
def test_an_unmeasured_load_is_no_product_of_inputs():
    random, t = np.random.default_rng(1), np.arange(0, 96, 0.5)
    outside = 8 + 6 * np.sin(2 * np.pi * t / 24) + 2 * np.sin(t / 11)
    heat = 1.5 * ((t > 18) & (t < 60))
    draught = lfilter([0.02], [1, -0.95], random.standard_normal(len(t)))
    house = ([[-0.11, 0.09], [0.9, -0.9]], [[0.02, 0], [0, 2.0]], [[0, 1]], [[0, 0]])
    y = lsim(house, np.c_[outside, heat + draught], t, X0=[18, 18], interp=False)[1]
    y += 0.02 * random.standard_normal(len(t))
    model = lyapsr.fit(y, t, u=np.c_[outside, heat], names=["T"], input_names=["out", "heat"])
    assert len(model.states) == 2
    assert all(rate.as_poly(*model.states, *model.inputs).total_degree() == 1 for rate in model.f)
    assert "Besides the plant, the record holds" in findings(model)


@without_warning
@pytest.mark.usefixtures("without_proof")
def test_a_fifth_of_the_readings_wild_to_one_side():
    random, t = np.random.default_rng(0), np.arange(0, 30, 0.1)
    x = 5 * np.exp(-0.06 * t) * np.cos(7 * t) + 0.1 * random.standard_normal(len(t))
    is_wild = random.random(len(t)) < 0.2
    x[is_wild] = -random.uniform(2, 4, is_wild.sum())
    model = lyapsr.fit(x, t, names=["x"], order="auto")
    assert has_true_terms(model, System(["x_dot", "-49*x - 0.12*x_dot"], "x x_dot"))
    assert model.predict(np.eye(2))[:, 1] == pytest.approx([-49, -0.12], rel=0.03)
    assert "Values left out as outliers" in " ".join(model.report.notes)


@may_warn
@pytest.mark.usefixtures("without_proof", "without_advice")
def test_feedback_does_not_bias_the_gain():
    plant = System(["b*u - a*x + c"], ["x"], inputs=["u"], parameters={"a": 0.1, "b": 0.4, "c": 0.01})
    gains, held = [], 0
    for seed in range(9):
        y, u = feedback_record(seed)
        model = lyapsr.fit(y, 1.0, u=u, system=plant, delay=0, hold="step")
        assert "taken under feedback" in findings(model)
        gains.append(model.parameters["b"] / model.parameters["a"])
        [rate] = [each for each in model.report.parameters if each.term == "a"]
        held += abs(rate.value - 0.1) < 1.96 * rate.standard_error
    assert np.median(gains) == pytest.approx(4, abs=0.8)
    assert held >= 7


@may_warn
@pytest.mark.usefixtures("without_proof", "without_advice")
def test_error_bars_under_process_noise():
    held = 0
    for seed in range(40):
        y, t, u = lag_record(400, seed=seed)
        kicks = 0.007 * np.random.default_rng(999 + seed).standard_normal(400)
        y += lfilter([1], [1, -DECAY_PER_STEP], kicks)
        known = {"order": 1, "hold": "step", "delay": 0, "library": ["x1", "u"]}
        model = lyapsr.fit(y, t, u=u, **known)
        [rate] = [each for each in model.report.estimates if each.term == "x1"]
        held += abs(rate.value + 0.1) < 1.96 * rate.standard_error
    assert held >= 34


@may_warn
@pytest.mark.usefixtures("without_proof", "without_advice")
def test_error_bars_under_coloured_noise():
    t, held = np.linspace(0, 10, 1000), 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        noise = 0.8**0.5 * coloured(random, 0, 1000) + 0.2**0.5 * coloured(random, 0.95, 1000)
        known = {"order": 1, "library": ["1", "T"], "find_release": False}
        y = 20 + 60 * np.exp(-t / 2) + 0.3 * noise
        joint = lyapsr.fit(y, t, names=["T"], **known).report.covariance
        error = np.array(joint.values) - [10, -0.5]
        # With two numbers, chi-squared is below 6 in 95% of the records.
        held += error @ np.linalg.solve(joint.matrix, error) <= 6
    assert held >= 25


@without_warning
def test_a_long_dead_time_in_a_log_cut_from_a_running_plant():
    y, t, u = lag_record(860)
    assert_is_the_lag(lyapsr.fit(y[:800], t[:800], u=u[60:], names=["x"]), dead_time=60)


@without_warning
def test_a_dead_time_of_a_seventh_of_the_run():
    y, t, u = lag_record(2000, dead_time=300)
    assert_is_the_lag(lyapsr.fit(y, t, u=u, names=["x"], order=1, library=["x", "u"]), dead_time=300)


@pytest.mark.parametrize(("dead_time", "known"), [(60, {}), (100, {"delay": 100, "hold": "step"})])
@without_warning
def test_the_first_state_and_the_error_before_a_dead_time(dead_time, known):
    y, t, u = lag_record(1000, dead_time)
    model = lyapsr.fit(y, t, u=u, names=["x"], **known)
    assert_is_the_lag(model, dead_time)
    assert model.report.starts[0] == pytest.approx([y[0]], abs=0.1)
    assert model.report.noise == pytest.approx([0.02], rel=0.1)


@without_warning
def test_lost_rows_are_no_dead_time():
    y, t, u = lag_record()
    kept = (t < 205) | (t >= 235)
    model = lyapsr.fit(y[kept], t[kept], u=u[kept], names=["x"])
    assert_is_the_lag(model)
    assert "a gap from time 204 to 235" in findings(model)


@without_warning
@pytest.mark.usefixtures("without_proof")
def test_a_squared_input_and_a_product_of_inputs():
    random, t = np.random.default_rng(0), np.arange(200) * 0.25
    i, x = np.repeat(random.uniform(0, 2, 10), 20), np.repeat(random.uniform(0, 1, 8), 25)
    force = lfilter([0, 1 - np.exp(-0.5)], [1, -np.exp(-0.5)], 3 * i**2 - i * x)
    force += 0.01 * force.std() * random.standard_normal(len(t))
    model = lyapsr.fit(force, t, u=np.c_[i, x], names=["F"], input_names=["i", "x"])
    assert has_true_terms(model, System(["6*i**2 - 2*i*x - 2*F"], "F", inputs=["i", "x"]))


@may_warn
@pytest.mark.usefixtures("without_proof", "without_advice")
def test_a_coast_down_that_ends_in_braking():
    t = np.arange(0, 12.01, 0.04)
    coast = 6 * np.tan(1.15 - 0.05 * np.minimum(t, 9.5))
    speed = coast * np.minimum(1, (12 - t) / 2.5) + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    model = lyapsr.fit(speed, t, names=["v"])
    assert model.report.fitted[0] == pytest.approx((0, 9.5), abs=0.2)
    speeds = np.array([6.0, 9.0, 13.0])
    assert model.predict(speeds[:, None])[:, 0] == pytest.approx(-0.3 - speeds**2 / 120, rel=0.02)
    assert sorted(each.value for each in model.report.estimates) == pytest.approx([-0.3, -1 / 120], rel=0.02)
    assert "as if by braking" in findings(model)


@may_warn
@pytest.mark.usefixtures("without_advice")
def test_a_fit_with_many_inputs_ends_at_the_first_request():
    random = np.random.default_rng(0)
    u = np.column_stack([np.repeat(random.uniform(0, 1, 200), 13 + i)[:2000] for i in range(16)])
    y = lfilter([0, 0.38], [1, -0.905], (u - u[0]).sum(axis=1)) + 0.02 * random.standard_normal(2000)
    stages = []

    def cancel(progress):
        stages.append(progress.stage)
        return True

    assert lyapsr.fit(y, 1.0, u=u, progress=cancel).report.status == "interrupted"
    assert stages == ["Guessing the dead times"]


@pytest.mark.parametrize(
    ("seed", "family", "flaws"),
    [
        (87, "two lags", ("coloured noise", "offsets")),
        (170, "reactor", ("hum", "wait")),
        (174, "one lag", ("braking", "hum")),
        (223, "two lags", ("growing noise",)),
        (262, "two tanks", ("outliers",)),
    ],
)
@may_warn
@pytest.mark.usefixtures("without_proof", "without_advice")
def test_random_plants_whose_flaws_trap_a_greedy_search(seed, family, flaws):
    record = draw(seed)
    assert (record.family, record.flaws) == (family, flaws)
    model = lyapsr.fit(record.y, record.t, u=record.u, order="auto")
    assert judge(model, record).verdict == RIGHT


@without_warning
@pytest.mark.usefixtures("without_proof")
def test_a_signal_that_is_logged_late_is_no_damping():
    t, lag = np.arange(0, 20, 0.02), 0.004
    swing = System(["v", "-25*sin(x) - 0.1*v"], "x v")
    exact, late = (generate(swing, [(2.0, 0.0)], np.append(0, t + 1 - shift)).x[0][1:] for shift in (0, lag))
    y = np.column_stack([exact[:, 0], late[:, 1]])
    y += 1e-3 * y.std(axis=0) * np.random.default_rng(0).standard_normal(y.shape)
    model = lyapsr.fit(y, t, names=["x", "v"], library=["1", "x", "v", "sin(x)"])
    assert has_true_terms(model, swing)
    assert "a shift in time of v" in findings(model)


@without_warning
@pytest.mark.usefixtures("without_proof")
def test_the_short_lag_of_a_measured_heater_is_no_dead_time(measured):
    model = heater_runs(measured).fit()
    assert is_two_lags(model)
    assert model.delays == (0,)


@without_warning
def test_hysteresis_is_simulated_without_restarting_scipy_at_each_sample(monkeypatch):
    """Those restarts made the simulation far slower than one call of `solve_ivp`."""
    f = ["v", "(u - 10*v - 5e4*y - z)/2", "5e4*v - 800*abs(v)*z + 1100*v*abs(z)"]
    t = np.arange(500) / 750
    u = lfilter(*butter(4, [5, 150], "bandpass", fs=750), np.random.default_rng(0).standard_normal(len(t)))
    u *= 50 / u.std()
    restarts, simulate = [], simulation.simulate

    def counted(*arguments, **options):
        restarts.append(arguments)
        return simulate(*arguments, **options)

    monkeypatch.setattr(simulation, "simulate", counted)
    found = generate(System(f, "y v z", inputs="u"), [(0, 0, 0)], t, u=u, hold="linear").x[0]

    def rates(time, x):
        y, v, z = x
        force = np.interp(time, t, u)
        return [v, (force - 10 * v - 5e4 * y - z) / 2, 5e4 * v - 800 * abs(v) * z + 1100 * v * abs(z)]

    expected = solve_ivp(rates, t[[0, -1]], [0, 0, 0], t_eval=t, rtol=1e-8, atol=1e-12, max_step=t[1]).y.T
    assert np.all(np.abs(found - expected).max(axis=0) < 1e-3 * expected.std(axis=0))
    assert len(restarts) < 5
