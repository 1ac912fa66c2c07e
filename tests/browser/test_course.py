"""Each lesson as a reader meets it: run all, move a control, solve, and see the result change.

This JupyterLab has no Gurobi, while nbval uses it, so that between them the notebooks run both ways.
"""

import pytest

ABSENT = "MIOSR is absent"


def start_lower(lab):
    lab.slide("start: angle", 2)


def compare_with_ssr(lab):
    lab.choose("method", "SSR")


def clean_the_sensor(lab):
    lab.slide("noise σ", -3)


def pick_the_cell_above(lab):
    lab.slide("cell: terms in V", 1)


def take_the_next_round(lab):
    lab.press("Next round")


@pytest.mark.parametrize(
    ("name", "move", "solves_itself", "expected"),
    [
        ("01_pendulum", start_lower, False, "(-1.5, -1.5)"),
        ("02_cross_coupled_oscillator", compare_with_ssr, False, "Nothing is proved"),
        ("03_noise_study", clean_the_sensor, False, "fit_miqcp: True terms"),
        ("04_complexity_sweep", pick_the_cell_above, True, "Cell (3, 3): true"),
        ("05_integer_cuts", take_the_next_round, True, "Round 2"),
    ],
)
def test_lesson(lab, name, move, solves_itself, expected):
    lab.open(f"{name}.ipynb")
    lab.run_all()
    lab.settled()
    picture = lab.result.locator("img")
    before = picture.get_attribute("src")
    assert expected not in lab.result.text_content()
    move(lab)
    if not solves_itself:
        lab.expect(lab.status).to_contain_text("settings have changed")
        lab.press("Solve")
    lab.expect(lab.result).to_contain_text(expected)
    lab.settled()
    lab.expect(picture).not_to_have_attribute("src", before)
    lab.expect(picture).to_have_count(1)
    if name.startswith(("02", "03")):
        lab.expect(lab.page.locator(".jp-OutputArea-output", has_text=ABSENT).first).to_be_attached()
