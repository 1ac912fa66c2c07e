"""Each "Things to try" of notebook 09 gives what its text says, through the panel."""

import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from lesson_reader import read

from lyapsr import InputError
from lyapsr.widgets import lessons
from tests.written_plants import tanks_model

CELLS = nbformat.read(Path(__file__).parents[2] / "notebooks" / "09_closing_the_loop.ipynb", 4).cells
OPENING = {"gain": 2, "integral_time": 40, "setpoint": 5, "limits": (0, 8)}


@pytest.fixture(scope="module")
def model():
    names = {}
    exec(next(cell.source for cell in CELLS if cell.cell_type == "code"), names)
    return names["model"]


def solve(model, **settings):
    panel = lessons.loop_panel(model, **OPENING, start=False)
    panel.run(settings)
    return read(panel)


def test_every_exercise_has_a_test():
    [text] = [cell.source for cell in CELLS if "## Things to try" in cell.source]
    tested = {name.split("_")[2] for name in globals() if name.startswith("test_09_")}
    assert tested == set(re.findall(r"^(\d+)\. ", text, re.MULTILINE))


def test_09_1_error_bars_widen_the_bounds(model):
    shown = solve(model, error_bars=True)
    assert np.ptp(solve(model).value.output_bounds) < np.ptp(shown.value.output_bounds) < 0.4
    assert "every model in the 95% confidence ellipsoid" in shown.text


def test_09_2_a_short_integral_time_overshoots_and_is_proved(model):
    shown = solve(model, integral_time=10)
    assert 15 < int(re.search(r"overshoots by (\d+)%", shown.text)[1]) < 25
    assert np.ptp(shown.value.output_bounds) < 0.1


def test_09_3_a_low_limit_moves_the_bounds_to_where_the_pump_can_hold_the_level(model):
    shown = solve(model, limits=(0, 4))
    [(low, high)] = shown.value.output_bounds
    assert 3.9 < low < (4 * model.parameters["b"] / model.parameters["a"]) ** 2 < high < 4.1
    assert shown.value.equilibrium[1] == pytest.approx(4)
    assert "rests with u at its limit of 4" in shown.text


@pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
def test_09_4_past_the_gain_margin_the_level_swings_and_the_dead_time_is_named(model):
    shown = solve(model, gain=20)
    assert shown.value.region is None
    assert re.search(r"The dead time of \S+ makes the loop unstable", shown.text)
    assert np.ptp(shown.value.simulate([4.9, 4.5], np.linspace(0, 200, 200))[-30:, 0]) > 0.3
    assert shown.run_code(model=model)["loop"] == shown.value


def test_a_model_that_was_not_fitted_is_refused():
    with pytest.raises(InputError, match="needs a fitted model"):
        lessons.loop_panel(tanks_model(), **OPENING)
