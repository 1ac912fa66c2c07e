"""The stored notebooks, and that nbval can really fail on them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def code_cells(path):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_run_small_and_clean(path):
    text, cells = path.read_text(encoding="utf-8"), code_cells(path)
    assert path.stat().st_size < 1_000_000
    # nbval compares nothing in a cell that was stored without being run.
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not re.search(r"NBVAL_|nbval-|vnd\.jupyter\.widget|site-packages|Restricted license", text)
    assert "image/png" in text


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_links_lead_to_files_that_make_lab_serves(path):
    makefile = (FOLDER.parent / "Makefile").read_text(encoding="utf-8")
    [root] = re.findall(r"-m jupyterlab .*--ServerApp\.root_dir=(\S+)", makefile)
    cells = nbformat.read(path, as_version=4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", prose):
        target = (FOLDER / link).resolve()
        assert target.is_file()
        assert target.is_relative_to((FOLDER.parent / root).resolve())


def test_nbval_fails_on_a_changed_coefficient_and_on_a_broken_callback(tmp_path):
    cells = code_cells(FOLDER / "01_pendulum.ipynb")

    def cell_with(text):
        return next(cell for cell in cells if text in cell.source)

    fit = cell_with("equations(model")
    less_damping = nbformat.v4.new_code_cell(
        "lighter = systems.System(['x2', '-sin(x1) - 0.98*x2'], start=(-2, -1.5), step=0.05, samples=400)\n"
        "data = systems.generate(lighter, derivatives='exact')"
    )
    breakage = nbformat.v4.new_code_cell("lyapsr.widgets.Panel._on_control_moved = lambda *_: 1 / 0")
    kept = [cells[0], cell_with("data = "), cell_with("library = "), fit, less_damping, fit]
    # The callback fails as the control moves, before anything is solved.
    use = nbformat.v4.new_code_cell("lessons.pendulum_panel(start=False).run({'samples': 200})")
    kept += [breakage, use]
    notebook = nbformat.v4.new_notebook(cells=[{**cell, "id": f"c{i}"} for i, cell in enumerate(kept)])
    nbformat.write(nbformat.from_dict(notebook), tmp_path / "broken.ipynb")
    shutil.copy(FOLDER / "conftest.py", tmp_path)
    command = [sys.executable, "-m", "pytest", "--nbval", "--color=no", "-rf", "broken.ipynb"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False).stdout
    assert re.findall(r"FAILED broken.ipynb::Cell (\d+)", report) == ["5", "7"], report
    assert "Cell outputs differ" in report
    assert "ZeroDivisionError" in report
