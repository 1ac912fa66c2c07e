"""`fit` gives the plainest equations that do the job: a term must matter, and a law must explain."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lsim

import lyapsr
from lyapsr.model.model import unproved_models
from tests.reference.random_plants import draw
from tests.reference.verdicts import RIGHT, judge, laws_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning"),
    pytest.mark.usefixtures("without_advice"),
]


def noisy(y, share, seed=0):
    return y + share * y.std() * np.random.default_rng(seed).standard_normal(len(y))


def decay(rate, start, t):
    return solve_ivp(lambda _, x: rate(*x), t[[0, -1]], start, "DOP853", t, rtol=1e-8, atol=1e-10).y[0]


def cooling(seed):
    t = np.arange(0, 2400, 8.0)
    return noisy(22 + 10 * np.exp(-t / 450) + 6 * np.exp(-t / 1100), 0.013, seed), t


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("without_proof")
def test_cooling_with_two_time_constants_gets_two_linear_states(seed):
    model = lyapsr.fit(*cooling(seed), names=["T"])
    assert len(model.states) == 2
    assert not laws_of(model)


@pytest.mark.parametrize(
    ("label", "is_amount"),
    [("T (°C)", False), ("oven temperature", False), ("Temperature (K)", True), ("c [mol/l]", True)],
)
@pytest.mark.usefixtures("without_proof")
def test_laws_of_amounts_are_offered_by_the_label(label, is_amount, tmp_path):
    t = np.linspace(0, 5, 60)
    table = np.column_stack([t, noisy(1 + 4 * np.exp(-t), 0.01)])
    np.savetxt(tmp_path / "run.csv", table, delimiter=",", header=f"t,{label}", comments="", encoding="utf-8")
    library = lyapsr.fit(lyapsr.read(tmp_path / "run.csv"), order=1).report.library
    assert ("log(" in library) == is_amount


@pytest.mark.parametrize(("bend", "laws"), [(0.02, set()), (0.3, {"polynomial"})])
@pytest.mark.usefixtures("without_proof")
def test_a_significant_term_stays_only_if_it_matters(bend, laws):
    """The smaller square is significant at more than five standard errors."""
    t = np.linspace(0, 30, 1_000)
    y = noisy(decay(lambda x, v: [v, -x - 0.2 * v + bend * x**2], [1, 0], t), 0.025)
    told = lyapsr.systems.System(
        ["v", "-k*x - d*v + b*x**2"], "x v", outputs=["x"], parameters={"k": 1, "d": 0.2, "b": 0.1}
    )
    [square] = [each for each in lyapsr.fit(y, t, system=told).report.parameters if each.term == "b"]
    assert square.value > 5 * square.standard_error
    assert laws_of(lyapsr.fit(y, t)) == laws


@pytest.mark.parametrize(("reach", "laws"), [(0.6, {"polynomial"}), (3.0, {"tanh"})])
@pytest.mark.usefixtures("without_proof")
def test_a_saturation_that_the_data_hardly_reach_gives_way_to_its_polynomial(reach, laws):
    t = np.linspace(0, 40, 400)
    y = decay(lambda x, v: [v, -np.tanh(reach * x) / reach - 0.15 * v], [1, 0], t)
    assert laws_of(lyapsr.fit(noisy(y, 0.01), t, names=["x"])) == laws


@pytest.mark.usefixtures("without_proof")
def test_a_clean_record_tells_a_short_lag_from_a_dead_time():
    t, u = np.arange(400.0), np.repeat(np.random.default_rng(1).uniform(-1, 1, 8), 50)
    y = lsim(([1], np.polymul([40, 1], [1.5, 1])), u, t, interp=False)[1]
    model = lyapsr.fit(noisy(y, 0.001), t, u=u)
    assert np.sort(-1 / np.linalg.eigvals(model.linearize().A)) == pytest.approx([1.5, 40], rel=0.02)
    assert model.delays == (0,)
    assert not model.report.findings


@pytest.mark.usefixtures("without_proof")
def test_a_pendulum_whose_angle_has_an_offset_keeps_its_sine():
    t = np.linspace(0, 40, 400)
    degrees = 30 + np.degrees(decay(lambda x, v: [v, -np.sin(x) - 0.15 * v], [0.8, 0], t))
    assert laws_of(lyapsr.fit(noisy(degrees, 0.01), t)) == {"sine"}


@pytest.mark.parametrize(
    ("seed", "family", "flaws", "laws"),
    [
        (95, "reactor", ("constant inputs", "outliers"), {"polynomial"}),
        (242, "two tanks", ("load", "outliers"), {"root"}),
        (43, "resonance", (), set()),
    ],
)
@pytest.mark.usefixtures("without_proof")
def test_an_imperfect_plant_gets_its_own_law_and_no_other(seed, family, flaws, laws):
    record = draw(seed, imperfect=True)
    assert (record.family, record.flaws) == (family, flaws)
    model = lyapsr.fit(record.y, record.t, u=record.u)
    assert laws_of(model) == laws
    assert judge(model, record).verdict == RIGHT


@pytest.mark.usefixtures("without_proof")
def test_under_feedback_a_faint_curve_goes_and_the_input_is_held():
    """A line between the samples of this input would let the model mimic the controller."""
    random, x, integral, load, y, u = np.random.default_rng(0), 0.0, 0.0, 0.0, [], []
    for setpoint in np.repeat(random.uniform(-1, 1, 15), 40):
        y.append(x + 0.005 * random.standard_normal())
        integral += 0.2 * (setpoint - y[-1])
        u.append(2 * (setpoint - y[-1]) + integral)
        load = 0.95 * load + 0.003 * random.standard_normal()
        x = 0.9 * x + 0.2 * (u[-1] + load) + 0.012 * x**2
    model = lyapsr.fit(np.array(y), 1.0, u=np.array(u))
    assert "under feedback" in " ".join(model.report.findings)
    assert model.hold == "step"
    assert not laws_of(model)
    assert any(laws_of(each) for each in unproved_models(model.alternatives))


@pytest.mark.usefixtures("without_enlarging")
def test_a_long_decay_whose_stiffness_wanders_keeps_its_few_terms():
    def wandering(x, v, time):
        return [v, -(1 + 0.002 * np.sin(time / 50)) * x - 0.03 * x**3 - 0.005 * v, 1]

    t = np.linspace(0, 600, 2_000)
    y = decay(wandering, [1, 0, 0], t)
    model = lyapsr.fit(noisy(y + 0.003 * y**2, 0.01), t, names=["x"])
    assert {each.term for each in model.report.estimates} == {"x", "x**3", "x_dot"}
    assert model.region is not None
