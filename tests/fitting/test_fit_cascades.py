"""Driven plants with hidden stages in front of the signals, and with stops."""

import pickle

import numpy as np
import pytest

import lyapsr
from lyapsr.core.budget import Budget
from lyapsr.core.data import as_driven_data
from lyapsr.fitting.moves.cascade import likely_cascade
from lyapsr.fitting.preprocessing import make_record
from lyapsr.metrics import has_true_terms
from lyapsr.systems import System
from tests.reference.plants import Plant, attack, r_squared

pytestmark = pytest.mark.filterwarnings("error::lyapsr.LyapSRWarning", "ignore:The input .* spans")
VALVE = Plant(["0.3*a - 0.2*sqrt(h)", "(u - a)/8"], "h a", ["h"], (1, 0.5), {"u": (0.3, 1.5)}, 2.0, 15)
SHAFT = Plant(
    ["(a**2 - x)/0.7", "v", "4*(u - a) - 0.9*v"],
    "x a v",
    ["x"],
    (0, 0, 0),
    {"u": (-1, 1)},
    0.15,
    15,
    delay=20,
)


def guessed(plant, samples=500):
    y, t, u, _ = plant.record(0, samples)
    record, inputs = make_record(as_driven_data(y, t, u, None)), u.shape[1]
    return likely_cascade(record, np.zeros(inputs), np.full(inputs, np.nan), Budget())


@pytest.fixture(scope="module")
def valve():
    y, t, u, _ = VALVE.record(0, 400)
    return lyapsr.fit(y, t, u=u, names=["h"])


def test_a_valve_in_front_of_a_tank_gets_its_own_short_equation(valve):
    assert has_true_terms(valve, System(["0.3*u_lag - 0.2*sqrt(h)", "(u - u_lag)/8"], "h u_lag", inputs="u"))
    assert valve.delays == (0,)
    # Several laws have a parameter K, and the summary numbers them.
    assert "K2" in valve.report.library
    assert "K_" not in valve.report.library
    [rate] = (each for each in valve.report.parameters if each.term == "u_lag_rate")
    assert rate.value == pytest.approx(1 / 8, abs=3 * rate.standard_error)
    assert r_squared(valve, VALVE, 1) > 0.9999
    assert 0.5 < attack(valve, 0.2, 2_000) <= 1


def test_a_cascade_is_saved_linearised_and_released_from_rest(valve, tmp_path):
    valve.save(tmp_path / "model.json")
    assert lyapsr.load(tmp_path / "model.json") == valve == pickle.loads(pickle.dumps(valve))
    assert sorted(np.linalg.eigvals(valve.linearize(1.0).A)) == pytest.approx([-1 / 8, -1 / 15], rel=0.02)
    assert valve.simulate([2.25], [0, 5], u=1.0)[-1] == pytest.approx([2.25, 1], rel=0.01)


def test_a_cascade_takes_several_runs_a_library_an_equilibrium_and_a_box():
    y, t, u, _ = map(list, zip(*(VALVE.record(seed, 150) for seed in (1, 2)), strict=True))
    level = (1.5 * np.vstack(u).mean()) ** 2
    library = ["h", "h**2", "sqrt(h)", "u"]
    model = lyapsr.fit(y, t, u=u, names=["h"], library=library, equilibrium=[level], stable_on=[(0.5, 7)])
    assert has_true_terms(model, System(["0.3*u_lag - 0.2*sqrt(h)", "(u - u_lag)/8"], "h u_lag", inputs="u"))
    assert model.equilibrium[0] == pytest.approx(level, rel=1e-3)
    assert model.region.contains([[7, 1.76], [0.5, 0.47]]).all()


@pytest.mark.usefixtures("without_proof")
def test_a_square_behind_a_mode_is_found_with_its_dead_time():
    """The output has no linear part, so no linear model hints at the mode."""
    y, t, u, _ = SHAFT.record(0, 500)
    model = lyapsr.fit(y, t, u=u, names=["x"], hold="step", lyapunov_library=lyapsr.polynomial(2))
    f = ["(u_mode**2 - x)/0.7", "u_mode_dot", "4*(u - u_mode) - 0.9*u_mode_dot"]
    assert has_true_terms(model, System(f, "x u_mode u_mode_dot", inputs="u"))
    assert model.delays == pytest.approx((0.3,), abs=0.01)


def test_the_lagging_input_is_told_from_a_prompt_one():
    ranges = {"q": (0, 1), "w": (-1, 0.5)}
    cascade = guessed(Plant(["q - 0.5*x + 0.5*a*x", "(w - a)/3"], "x a", ["x"], (1, 0), ranges, 0.3, 15))
    assert (cascade.source, *cascade.poles) == pytest.approx((1, -1 / 3), rel=0.05)


@pytest.mark.parametrize(
    "plant",
    [
        Plant(["(a - x)/3", "u - a"], "x a", ["x"], (0, 0), {"u": (-1, 1)}, 0.2, 15),
        Plant(["0.3*u - 0.2*sqrt(h)"], "h", ["h"], (1,), {"u": (0.3, 1.5)}, 1.0, 20, delay=35),
    ],
    ids=["linear", "dead time"],
)
def test_no_cascade_is_guessed_where_a_plainer_form_serves(plant):
    assert guessed(plant) is None


@pytest.mark.parametrize("overflow", ["", " - 3*max(h - 3, 0)"], ids=["sensor", "tank"])
def test_a_tank_that_overflows_is_told_from_a_sensor_that_clips(overflow):
    f = ["0.3*u - 0.2*sqrt(h)" + overflow]
    y, t, u, clean = Plant(f, "h", ["h"], (1,), {"u": (0.3, 1.8)}, 1.0, 25).record(0, 400)
    model = lyapsr.fit(np.where(clean < 3, y, 3).clip(max=3), t, u=u, names=["h"])
    assert ("max(h - 3" in str(model).splitlines()[0]) == bool(overflow)
    assert model.predict([2.0], u=1.0) == pytest.approx([0.3 - 0.2 * 2**0.5], abs=0.002)
    assert model.output_bounds[0][1] == 3


@pytest.mark.usefixtures("without_proof")
def test_the_advice_to_add_a_library_finds_a_small_missing_term():
    f = ["v", "u - x - 0.4*v - 0.12*x**2"]
    y, t, u, _ = Plant(f, "x v", ["x"], (0, 0), {"u": (-0.6, 0.6)}, 0.3, 12).record(0, 300)
    known = System(["v", "u - k*x - c*v"], "x v", inputs="u", outputs=["x"], parameters={"k": 1.3, "c": 0.3})
    with pytest.warns(lyapsr.LyapSRWarning, match="lack a term"):
        lyapsr.fit(y, t, u=u, system=known)
    model = lyapsr.fit(y, t, u=u, system=known, library=lyapsr.polynomial(2))
    assert has_true_terms(model, System(f, "x v", inputs="u"))
