"""Each lesson as a reader meets it: open its panel, move a control, solve, and see the result change.

nbval has run every cell already, so only what the panel needs is run here. This JupyterLab has no Gurobi,
while nbval uses it, so the cell that must say so runs too. LYAPSR_WHOLE_NOTEBOOKS=1 runs all the others.
"""

import ast
import os

import nbformat
import pytest

ABSENT = "MIOSR is absent"
# One record and one process show that a method is absent as well as a whole study does.
SMALLER = {
    "03_noise_study": {
        "seeds=3": "seeds=1, n_jobs=1",
        "noise=[0, 0.03, 0.05, 0.1]": "noise=[0]",
        '{**regressions, "fit": lyapsr.fit}': '{"MIOSR": miosr}',
    }
}
# What a panel must show as it opens, where that is the lesson itself.
FIRST_VIEW = {"07_beyond_the_data": ["unconstrained: Wrong terms", "stable_on: True terms"]}
# JavaScript that lists whatever is shown and reaches past the panel's sides.
CUT_OFF = """panel => {
    const frame = panel.getBoundingClientRect();
    return [...panel.querySelectorAll("img, p, mjx-container, .widget-readout")].filter(part => {
        const box = part.getBoundingClientRect();
        return box.width > 0 && (box.left < frame.left || box.right > frame.right);
    }).map(part => part.outerHTML.slice(0, 80));
}"""


@pytest.fixture(scope="module")
def lab(jupyterlab):
    """The lessons take turns in one notebook, so that its kernel and the panels' process import only once."""
    jupyterlab.open_empty("lesson.ipynb")
    yield jupyterlab
    jupyterlab.close_notebooks()


def names(statement, context):
    nodes = list(ast.walk(statement))
    found = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, context)}
    if context is ast.Store:
        found |= {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
        found |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    return found


def excerpt(cells, edits):
    """The notebook's own statements that show the panel, its first cell for Gurobi, and what those read."""
    for_gurobi = next((cell for cell in cells if "uses-gurobi" in cell.metadata.get("tags", ())), None)
    sources, needed = [], set()
    for cell in reversed(cells):
        kept = []
        for statement in reversed(ast.parse(cell.source).body):
            source, bound = ast.get_source_segment(cell.source, statement), names(statement, ast.Store)
            if cell is for_gurobi or source == "display(panel)" or bound & needed:
                kept.insert(0, source)
                needed = (needed - bound) | names(statement, ast.Load)
        sources[:0] = ["\n".join(kept)] if kept else []
    for old, new in edits.items():
        assert any(old in source for source in sources)
        sources = [source.replace(old, new) for source in sources]
    return sources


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


def record_for_longer(lab):
    lab.slide("samples", 2)


def throttle_the_pump(lab):
    lab.slide("range of u", -1)


@pytest.mark.parametrize(
    ("name", "move", "solves_itself", "expected"),
    [
        ("01_pendulum", start_lower, False, "(-1.5, -1.5)"),
        ("02_cross_coupled_oscillator", compare_with_ssr, False, "Nothing is proved"),
        ("03_noise_study", clean_the_sensor, False, "fit_miqcp: True terms"),
        ("04_complexity_sweep", pick_the_cell_above, True, "Cell (3, 3): true"),
        ("05_integer_cuts", take_the_next_round, True, "Round 2"),
        ("07_beyond_the_data", record_for_longer, False, "unconstrained: True terms"),
        ("08_a_plant_with_inputs", throttle_the_pump, True, "all signals with 1.6 <= u <= 2: h2 approaches"),
    ],
)
def test_lesson(lab, name, move, solves_itself, expected):
    cells = nbformat.read(lab.root / f"{name}.ipynb", as_version=4).cells
    cells = [cell for cell in cells if cell.cell_type == "code"]
    if os.environ.get("LYAPSR_WHOLE_NOTEBOOKS") == "1":
        sources = [cell.source for cell in cells]
    else:
        sources = excerpt(cells, SMALLER.get(name, {}))
    lab.write_cells(["%reset -f", *sources])
    lab.expect(lab.panel).to_have_count(0)
    lab.run_all()
    lab.settled()
    picture = lab.result.locator("img")
    before = picture.get_attribute("src")
    assert expected not in lab.result.text_content()
    for words in FIRST_VIEW.get(name, ()):
        lab.expect(lab.result).to_contain_text(words)
    move(lab)
    if not solves_itself:
        lab.expect(lab.status).to_contain_text("settings have changed")
        lab.press("Solve")
    lab.expect(lab.result).to_contain_text(expected)
    lab.settled()
    lab.expect(picture).not_to_have_attribute("src", before)
    lab.expect(picture).to_have_count(1)
    assert lab.panel.evaluate(CUT_OFF) == []
    if name.startswith(("02", "03")):
        lab.expect(lab.page.locator(".jp-OutputArea-output", has_text=ABSENT).first).to_be_attached()
