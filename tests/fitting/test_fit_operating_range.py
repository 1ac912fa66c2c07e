"""Models beyond their data: `stable_on`, and what `fit` does by default."""

import json

import numpy as np
import pytest
from short_records import first_that_blows_up

import lyapsr
from benchmarks.ablation import BOX, diverges
from lyapsr.core.expressions import numeric
from lyapsr.systems import System, generate

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
CUBIC = lyapsr.polynomial(3)


@pytest.fixture(scope="module")
def reversed_van_der_pol():
    system = System(["-y", "x + (x**2 - 1)*y"], "x y")
    return generate(system, [(1.7, 0.5)], np.linspace(0, 15, 300), noise=0.01)


@pytest.fixture(scope="module")
def spring():
    t = np.linspace(0, 15, 200)
    return lyapsr.fit(np.exp(-0.2 * t) * np.cos(2 * t), t, names=["x"], stable_on={"x": (-5, 8)})


def test_a_short_record_gives_a_model_that_is_proved_on_the_box():
    model = lyapsr.fit(first_that_blows_up(100), library=CUBIC, stable_on=BOX)
    assert not diverges(numeric(model.f, model.states), BOX)
    assert "Proved: the region holds all of -3 <= x1 <= 3, -3 <= x2 <= 3." in str(model)
    assert model.report.solver == "scip"
    assert 0 < model.report.stability_cost < 30


def test_a_basin_that_the_data_show_stays_and_is_named(reversed_van_der_pol):
    with pytest.warns(lyapsr.LyapSRWarning, match=r"diverges from \(.*twice the data's extent"):
        model = lyapsr.fit(reversed_van_der_pol, library=CUBIC)
    assert model.predict([2.0, 1.0]) == pytest.approx([-1, 5], rel=0.02)
    assert 1 <= model.report.reach < 1.3


def test_a_box_that_the_data_contradict_is_refused(reversed_van_der_pol):
    with pytest.raises(
        lyapsr.NotStableError, match="contradict stable_on: the model that fits best diverges from"
    ):
        lyapsr.fit(reversed_van_der_pol, library=CUBIC, stable_on=BOX)


def test_when_time_runs_out_it_says_how_much_is_proved(reversed_van_der_pol):
    def stop(progress):
        return progress.stage.startswith("Looking for a first model")

    with pytest.warns(lyapsr.LyapSRWarning, match=r"Only \d\d?% of stable_on is proved"):
        model = lyapsr.fit(reversed_van_der_pol, library=CUBIC, stable_on=BOX, progress=stop)
    assert "holds all of" not in str(model)


def test_ranges_of_the_signals_are_releases_from_rest(spring):
    assert spring.report.stable_on == ((-5, 8), (0, 0))
    assert spring.region.contains([[-5, 0], [8, 0]]).all()


def test_a_saved_box_is_only_proved_if_the_region_holds_it(spring, tmp_path):
    spring.save(path := tmp_path / "model.json")
    assert "holds all of -5 <= x <= 8" in str(lyapsr.load(path))
    record = json.loads(path.read_text())
    record["report"]["stable_on"][0][1] = 1.01 * spring.region.box[0][1]
    path.write_text(json.dumps(record))
    assert "holds all of" not in str(lyapsr.load(path))


def test_of_models_that_fit_alike_one_that_comes_back_is_chosen():
    model = lyapsr.fit(first_that_blows_up(150), library=CUBIC)
    assert model.report.reach > 2
    assert model.report.stability_cost < 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stable_on": [(1, -1)] * 2}, "low < high"),
        ({"stable_on": [(-1, 1)] * 3}, "stable_on must hold"),
        ({"stable_on": BOX, "constrain": False}, "needs the constraints"),
    ],
)
def test_a_bad_box_is_refused(reversed_van_der_pol, arguments, message):
    with pytest.raises(lyapsr.InputError, match=message):
        lyapsr.fit(reversed_van_der_pol, **arguments)
