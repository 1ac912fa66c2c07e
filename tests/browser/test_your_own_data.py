"""The file panel as a newcomer meets it, and what all panels share: their layout, and Cancel."""

import re
import time

import nbformat
import numpy as np
import pytest

import lyapsr
from lyapsr.cli import main
from lyapsr.systems import System, generate

WIDE = """
import sympy
from lyapsr import Model, plots, widgets
from lyapsr.report import Report

def solve(progress):
    x = sympy.Symbol("a_long_name_for_a_temperature")
    f = sum(-1.2345678 * x**k for k in range(1, 6))
    V = sum(1.2345678 * x**k for k in range(2, 27))
    model = Model((x,), (f,), V, None, None, Report("written", "given"))
    return widgets.Result(model, plots.style.new_figure("blank", 10, 1), notes=["Warning: Take care."])

widgets.Panel(solve, {})
"""
STUBBORN = """
import time
from ipywidgets import IntSlider
from lyapsr.core.budget import Progress
from lyapsr.widgets import Panel, Result

def solve(progress, seconds):
    progress(Progress("searching", 0, best=1.25, gap=0.5))
    time.sleep(seconds)  # Like a solver that is deep in its own code, this never looks for a Cancel.
    return Result(seconds, notes=[f"slept {seconds} s <b>as text</b>"])

Panel(solve, {"seconds": IntSlider(0, min=0, max=600, step=600, description="seconds")})
"""


@pytest.fixture(scope="module")
def lab(jupyterlab):
    """The tests take turns in one notebook, so that its kernel and the panels' process import only once."""
    jupyterlab.open_empty("mine.ipynb")
    yield jupyterlab
    jupyterlab.close_notebooks()


def run(lab, source):
    lab.write_cells([source])
    lab.expect(lab.panel).to_have_count(0)
    lab.run_all()


def write_tea(path):
    minutes = np.arange(60) * 0.5
    degrees = 21.5 + 60 * np.exp(-minutes / 8) + np.random.default_rng(0).normal(0, 0.05, len(minutes))
    rows = "".join(f"{t:.2f};{x:.2f}\r\n".replace(".", ",") for t, x in zip(minutes, degrees, strict=True))
    path.write_bytes(f"Abkühlung\r\nZeit / min;Tee <b>1</b> / °C\r\n{rows}".encode("cp1252"))
    return path


def write_heater(path, powers, seed):
    plant = System(["(20 - T + 0.5*Q)/8"], ["T"], inputs=["Q"], start=[20], step=1, samples=75)
    data = generate(plant, u=np.repeat(powers, 25), noise=0.05, seed=seed)
    columns = np.column_stack([data.t[0], data.x[0], data.u[0]])
    np.savetxt(path, columns, "%.3f", ",", header="Time (s),T (K),Q (W)", comments="")
    return path


def solve(lab, expected):
    lab.press("Solve")
    lab.settled()
    lab.expect(lab.result).to_contain_text(expected)


def test_a_free_decay_and_then_a_driven_plant_from_the_upload_to_the_download(lab, tmp_path):
    run(lab, "from lyapsr import widgets\npanel = widgets.file_panel()\npanel")
    changed = lab.panel.locator(".lyapsr-changed")
    lab.upload(write_tea(tmp_path / "tea.csv"))
    lab.expect(lab.panel.locator(".lyapsr-rows")).to_contain_text("Tee <b>1</b> / °C")
    assert lab.control("from (s)").bounding_box()["y"] == lab.control("to (s)").bounding_box()["y"]
    lab.choose("check on", "the end, left out of the fit")
    lab.unfold("What you know")
    lab.type("stable on", "0 100")
    lab.unfold("What you know")
    lab.expect(changed).to_contain_text("stable on: 0 100")
    solve(lab, "Result for tea.csv: Tee <b>1</b> / °C")
    lab.expect(lab.result.locator(".lyapsr-check")).to_contain_text("Passed")
    saved = lab.download("Download this model", tmp_path)
    assert main(["verify", str(saved)]) == 0
    np.testing.assert_allclose(lyapsr.load(saved, prove=False).predict([81.5]), -60 / (8 * 60), rtol=0.01)
    assert_report_stands_alone(lab, lab.download("Download the report", tmp_path))

    lab.upload(write_heater(tmp_path / "monday.csv", [40, 0, 80], seed=0))
    lab.expect(lab.panel.locator(".lyapsr-request")).to_be_visible()
    lab.expect(changed).to_be_hidden()
    lab.expect(lab.result).to_have_text("", use_inner_text=True)
    lab.select("inputs", "2: Q (W)")
    lab.unfold("What you know")
    lab.choose("the plant", "settles")
    lab.choose("the output", "never jumps")
    lab.select("sign of a gain", "more Q raises T")
    lab.type("dead time (s)", "0")
    lab.choose("check on", "a second file")
    lab.upload(write_heater(tmp_path / "tuesday.csv", [10, 70, 30], seed=1), "Upload a second file")
    lab.expect(changed).to_contain_text("tuesday.csv")
    solve(lab, "Checked on T (K) in tuesday.csv")
    lab.expect(lab.result.locator("img:visible")).to_have_count(2)
    chosen = lyapsr.load(lab.download("Download this model", tmp_path), prove=False)
    np.testing.assert_allclose(chosen.predict([30.0], u=40), 10 / 8, rtol=0.02)
    lab.press("Model 0")
    lab.expect(lab.result).to_contain_text("This is an alternative")
    lab.settled()
    shorter = lyapsr.load(lab.download("Download this model", tmp_path), prove=False)
    assert len(shorter.report.estimates) < len(chosen.report.estimates)

    # The notebook's cell below its panel runs with the reader's own model.
    cells = nbformat.read(lab.root / "06_your_own_data.ipynb", as_version=4).cells
    lab.execute([cell.source for cell in cells if cell.cell_type == "code"][-1])

    lab.choose("file", "tea.csv (uploaded)")
    lab.expect(lab.result).to_have_text("", use_inner_text=True)
    lab.expect(changed).to_be_hidden()

    # One message of this size would make the server drop the connection.
    large = np.column_stack([np.arange(44_000), np.ones((44_000, 39))])
    large[:, 1] = np.exp(-large[:, 0] / 10_000)
    np.save(tmp_path / "large.npy", large)
    assert (tmp_path / "large.npy").stat().st_size > 14_000_000
    lab.upload(tmp_path / "large.npy")
    lab.expect(lab.control("file").locator("option:checked")).to_have_text("large.npy (uploaded)")
    assert (lab.root / "lyapsr-uploads/large.npy").read_bytes() == (tmp_path / "large.npy").read_bytes()
    lab.upload(tmp_path / "tuesday.csv")
    lab.expect(lab.panel.locator(".lyapsr-remarks")).to_contain_text("75 samples")


def assert_report_stands_alone(lab, path):
    page, requests = lab.page.context.browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.set_content(path.read_text(encoding="utf-8"))
    assert page.title() == "A model of Tee <b>1</b> / °C, from tea.csv"
    assert page.locator("b, script").count() == 0
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]
    assert not [url for url in requests if not url.startswith("data:")]
    page.close()


def test_a_wide_result_can_be_read_to_both_ends(lab):
    run(lab, WIDE)
    lab.settled()
    formula = lab.result.locator("mjx-math").first
    lab.expect(formula).to_be_visible()
    for width in (1680, 1366, 1280):
        lab.page.set_viewport_size({"width": width, "height": 1000})
        frame, box = lab.panel.bounding_box(), lab.result.locator(".lyapsr-equations")
        assert formula.bounding_box()["x"] >= frame["x"]
        assert box.bounding_box()["width"] < frame["width"]
    assert formula.bounding_box()["width"] > frame["width"]
    assert box.evaluate("box => { box.scrollLeft = 50; return box.scrollLeft; }") == 50
    assert formula.bounding_box()["height"] < 100, "The long V belongs in the folded details."
    lab.expect(lab.result.get_by_text("Take care")).to_have_css("border-left-width", "4px")


def test_cancel_ends_a_solve_that_does_not_listen_within_two_seconds(lab):
    run(lab, STUBBORN)
    lab.settled()
    lab.expect(lab.result).to_contain_text("slept 0 s <b>as text</b>")
    lab.slide("seconds", 1)
    lab.expect(lab.status).to_contain_text("settings have changed")
    lab.press("Solve")
    lab.expect(lab.status).to_have_text(re.compile(r"searching, best 1.25, gap 50.00%, \d+\.\d s"))
    lab.press("Cancel")
    began = time.monotonic()
    lab.page.wait_for_function("document.querySelector('.lyapsr-status').textContent.includes('Cancelled')")
    assert time.monotonic() - began < 2
