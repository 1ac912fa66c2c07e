"""Each of notebook 06's "Things to try" is typed into its panel as the text says, and gives what it says."""

import re
from pathlib import Path

import nbformat
import pytest

from lyapsr import widgets

FOLDER = Path(__file__).parents[2] / "notebooks"
CELLS = nbformat.read(FOLDER / "06_your_own_data.ipynb", as_version=4).cells
[TEXT] = [cell.source for cell in CELLS if cell.source.startswith("## Things to try")]
EXERCISES = [" ".join(each.split()) for each in TEXT.partition("## Limits")[0].split("\n- ")[1:]]


@pytest.fixture(scope="module")
def opened():
    """The panel as the notebook makes it."""
    [source] = [cell.source for cell in CELLS if "file_panel(" in cell.source]
    variables = {"widgets": widgets, "file": FOLDER / "simulated_ring_down.csv"}
    exec(source, variables)
    return variables["panel"], variables["panel"].wait()


def carry_out(panel, exercise):
    """A name in bold is a button, or a control whose value follows in italics or as code."""
    controls = {control.description: control for control in panel.controls.values()}
    for label, entry, typed in re.findall(r"\*\*(.+?)\*\*(?:,| to)? (?:\*(.+?)\*|`(.+?)`)", exercise):
        setattr(controls[label], "label" if entry else "value", entry or typed)
    if clicked := re.search(r"click \*\*(.+?)\*\*", exercise):
        [button] = [button for button in panel._table.buttons if button.description == clicked[1]]
        button.click()
        return panel.wait()
    return panel.run()


def terms(model):
    return {estimate.term for estimate in model.report.estimates}


def the_linear_spring_lacks_a_term(model, first, check):
    assert terms(model) == {"Deflection", "Deflection_dot"}
    assert model.report.error[0] > 5 * first.report.error[0]
    assert "Not passed" in check
    assert "one like Deflection**3" in check


def the_last_third_is_predicted(model, first, check):
    assert terms(model) == terms(first)
    assert model.report.fitted[0][1] == pytest.approx(2 / 3 * first.report.fitted[0][1], abs=0.05)
    assert ">Passed" in check


def the_wide_range_is_proved(model, first, _):
    assert model.region.contains([[-100, 0], [100, 0]]).all()
    assert not first.region.contains([[-100, 0], [100, 0]]).any()


def the_cubic_term_is_gone(model, first, _):
    assert terms(first) - terms(model) == {"Deflection**3"}


def the_three_numbers_are_found(model, *_):
    assert model.parameters == pytest.approx({"k": 40, "c": 1.2, "d": 0.25}, rel=0.02)


OUTCOMES = [
    the_linear_spring_lacks_a_term,
    the_last_third_is_predicted,
    the_wide_range_is_proved,
    the_cubic_term_is_gone,
    the_three_numbers_are_found,
]


@pytest.mark.parametrize(
    ("exercise", "outcome"), list(zip(EXERCISES, OUTCOMES, strict=True)), ids=[f.__name__ for f in OUTCOMES]
)
def test_thing_to_try(opened, exercise, outcome):
    panel, first = opened
    panel._reset_button.click()
    assert panel.value == first
    outcome(carry_out(panel, exercise), first, panel._check.value)


def test_an_alternative_says_that_the_stable_range_is_not_about_it(opened):
    panel, _ = opened
    panel._reset_button.click()
    panel.run({"stable_on": "-100 100", "alternative": 0})
    assert "“stable on” (in What you know) applies to the chosen model only" in panel._text.value
