"""The file panel, driven through its controls. The page itself is driven in `tests/browser`."""

import base64
import html
import json
import os
import re
from pathlib import Path

import ipywidgets
import numpy as np
import pytest
from scipy.io import savemat

import lyapsr
from lyapsr import InputError, NotStableError, widgets
from lyapsr.io import user_text
from lyapsr.systems import System, generate

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")

T = np.arange(60) * 0.1
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(T))
STEPS = np.repeat([1.0, 0.0, 2.0], 20)
# A linear model of one state needs no search, which keeps these tests quick.
LINEAR = {"degree": 1, "order": 1}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def empty_panel():
    return widgets.file_panel()


def table(header, *columns):
    rows = (",".join(f"{value:.6f}" for value in row) for row in zip(T, *columns, strict=True))
    return "\n".join([header, *rows]).encode()


def decay(rate, header="t,x"):
    return table(header, np.exp(-rate * T) + NOISE)


def lag(header="t,x,q", u=STEPS):
    plant = System(["2*q - 3*x"], ["x"], inputs=["q"], start=[0])
    return table(header, generate(plant, t=T, u=u).x[0][:, 0] + NOISE, u)


def in_view(widget):
    """The widgets that a user can see without unfolding anything."""
    if widget.layout.display == "none":
        return
    yield widget
    if not (isinstance(widget, ipywidgets.Accordion) and widget.selected_index is None):
        for child in getattr(widget, "children", ()):
            yield from in_view(child)


def markup(panel):
    return "".join(each.value for each in in_view(panel) if isinstance(each, ipywidgets.HTML))


def text(panel):
    return html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", "", markup(panel), flags=re.DOTALL))


def press(panel, caption):
    [button] = [e for e in in_view(panel) if isinstance(e, ipywidgets.Button) and e.description == caption]
    button.click()


def choose(panel, **values):
    for name, value in values.items():
        panel.controls[name].value = value


def upload(panel, name, content, *, size=None, offset=0):
    """Send one piece, as the browser does."""
    piece = {"name": name, "size": size or len(content), "offset": offset}
    panel._upload.field.value = json.dumps(piece | {"content": base64.b64encode(content).decode()})


def opened(name, content):
    Path(name).write_bytes(content)
    panel = widgets.file_panel()
    choose(panel, file=name)
    return panel


def downloads(panel):
    links = re.findall(r'<a download="([^"]*)" href="data:[^,]*,([^"]*)"', markup(panel))
    return {html.unescape(name): base64.b64decode(content) for name, content in links}


def pasted(panel):
    """The variables after the Python that the panel shows has run."""
    code = re.search("Python for this result</summary><pre>(.*?)</pre>", markup(panel), re.DOTALL)[1]
    variables = {}
    exec(html.unescape(code), variables)
    return variables


def test_one_signal_is_chosen_and_several_are_asked_about():
    assert opened("a.csv", decay(1)).controls["columns"].value == ("x",)
    panel = opened("b.csv", lag())
    assert panel.controls["columns"].value == ()
    assert "several signals" in text(panel)
    with pytest.raises(InputError, match="several signals"):
        panel.run()
    choose(panel, inputs=["q"])
    assert panel.controls["columns"].value == ("x",)
    assert "driven by q" in text(panel)
    choose(panel, columns=["x", "q"])
    assert panel.controls["inputs"].value == ()


def test_the_columns_of_one_array_are_chosen_together():
    savemat("a.mat", {"t": T, "state": np.column_stack([np.exp(-T), np.exp(-2 * T)])})
    panel = widgets.file_panel()
    choose(panel, file="a.mat")
    assert "several signals" not in text(panel)
    assert "60 samples of state1, state2" in text(panel)


def test_changed_settings_are_in_view_and_another_file_resets_them():
    Path("b.csv").write_bytes(decay(1))
    panel = opened("a.csv", lag())
    defaults = {name: control.value for name, control in panel.controls.items()}
    choose(panel, inputs=["q"], delay="0,2", stable_on="-1 2", equations="x' = -k*x", decimal=".", start="1")
    for line in ("dead time (s): 0,2", "stable on: -1 2", "equations: x' = -k*x", "decimal mark: point"):
        assert line in text(panel)
    choose(panel, file="b.csv")
    assert "Changed from" not in text(panel)
    now = {name: control.value for name, control in panel.controls.items()}
    assert now == defaults | {"file": "b.csv", "columns": ("x",)}
    choose(panel, integrating=True)
    assert "the plant: integrates" in text(panel)
    press(panel, "Reset")
    assert (panel.controls["integrating"].value, panel.controls["columns"].value) == ("auto", ("x",))


def test_a_result_is_never_taken_for_that_of_another_file_or_other_settings():
    Path("b.csv").write_bytes(decay(3))
    panel = opened("a.csv", decay(1))
    assert panel.run(LINEAR).predict([0.5]) == pytest.approx([-0.5], rel=0.02)
    assert "Result for a.csv: x" in text(panel)
    assert "Settings: order: 1: all states measured; library degree: 1." in text(panel)
    assert set(downloads(panel)) == {"a-model.json", "a-report.html"}
    choose(panel, stop="4")
    assert (panel.state, downloads(panel)) == ("stale", {})
    choose(panel, stop="")
    assert (panel.state, len(downloads(panel))) == ("done", 2)

    Path("a.csv").write_bytes(decay(2))
    press(panel, "Look again")
    assert (panel.state, panel.value, downloads(panel)) == ("empty", None, {})
    assert panel.run().predict([0.5]) == pytest.approx([-1], rel=0.02)

    choose(panel, stop="4")
    panel.solve()
    choose(panel, file="b.csv")
    assert (panel.wait(), panel.state, downloads(panel)) == (None, "empty", {})
    assert "Result for" not in text(panel)


def test_an_upload_is_checked_on_its_end_and_its_python_runs_as_pasted():
    Path("tea.csv").write_bytes(decay(3))
    label = "<img src=x onerror=alert(1)> $\\oops$"
    panel = widgets.file_panel()
    upload(panel, "../<b>tea.csv", decay(2))
    upload(panel, "tea.csv", decay(2))
    upload(panel, "tea.csv", decay(1, f"t,{label}"))
    upload(panel, "tea.csv", decay(1, f"t,{label}"))
    assert {path.name for path in Path("lyapsr-uploads").iterdir()} == {"<b>tea.csv", "tea.csv", "tea-2.csv"}
    model = panel.run(LINEAR | {"check": "end", "start": "0,5"})
    assert model.predict([0.5]) == pytest.approx([-0.5], rel=0.02)
    assert model.report.fitted == ((0.5, 4.1),)
    assert "from 4.1 s on, which was not fitted" in text(panel)
    assert "flatters" not in text(panel)

    variables = pasted(panel)
    assert variables["model"].f == model.f
    assert variables["check"].passed
    assert variables["unseen"].t[0][0] == 4.1
    report = downloads(panel)["tea-2-report.html"].decode()
    for page in (markup(panel), report):
        assert html.escape(label) in page
        assert "<img src=x" not in page
    assert report.count('src="data:image/png') == 2


def test_an_upload_that_fails_says_why_and_the_next_one_works():
    panel, content = widgets.file_panel(), decay(1)
    upload(panel, "huge.csv", content, size=10**12)
    assert "huge.csv has 1,000,000,000,000 bytes" in text(panel)
    upload(panel, "a.csv", content[200:], size=len(content), offset=200)
    assert "Upload it again" in text(panel)
    upload(panel, "empty.csv", b"")
    assert "empty.csv" in panel._remarks.value
    assert "lyapsr-uploads" not in text(panel)
    upload(panel, "a.csv", content[:200], size=len(content))
    upload(panel, "a.csv", content[200:], size=len(content), offset=200)
    assert "60 samples" in text(panel)
    assert 'role="alert"' not in markup(panel)


def test_what_is_known_reaches_the_fit_and_a_second_file_needs_no_new_one():
    Path("b.csv").write_bytes(lag("t,level,pump", STEPS[::-1]))
    panel = opened("a.csv", lag())
    assert panel.controls["delay"].layout.display == "none"
    known = {"integrating": False, "feedthrough": False, "gains": [("x", "q", 1)], "delay": "0"}
    model = panel.run({"inputs": ["q"], "hold": "step"} | LINEAR | known)
    assert (model.hold, model.delays) == ("step", (0,))
    assert "change “check on”" in text(panel)
    for part in ("integrating=False", "feedthrough=False", "coefficient_bounds={'x': {'q': (0, None)}}"):
        assert part in text(panel)

    with pytest.raises(InputError, match=r"The second file: b\.csv: There is no column"):
        panel.run({"check": "file", "check_file": "b.csv"})
    again = panel.run({"check_columns": "level", "check_inputs": "pump"})
    # A new fit would have taken another time.
    assert again.report.time == model.report.time
    assert "Checked on level in b.csv" in text(panel)
    assert "Passed" in text(panel)
    assert pasted(panel)["check"].error[0] < 0.02

    assert panel._reworded("The data contradict coefficient_bounds.").count("“sign of a gain”") == 1
    with pytest.raises(InputError, match="stated twice"):
        panel.run({"gains": [("x", "q", 1), ("x", "q", -1)]})


def test_a_refusal_names_the_columns_and_its_advice_can_be_followed():
    Path("a.csv").write_bytes(table("t,x,y", np.exp(T / 2) + NOISE, np.exp(-T) + NOISE[::-1]))
    panel = widgets.file_panel()
    with pytest.raises(NotStableError):
        panel.run({"file": "a.csv", "columns": ["x", "y"]} | LINEAR)
    message = html.unescape(panel._error_box.value)
    assert "columns 'x', 'y'" in message
    assert "“no” under “keep it stable” (in Fitting options)" in message
    assert not re.search(r"\w=[^\"]", message)
    assert panel.run({"columns": ["x"], "constrain": False}).predict([1.0]) == pytest.approx([0.5], rel=1e-3)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Pass decimal=',' or decimal='.'.",
            "Use “comma” under “decimal mark” (in Reading options) or “point”",
        ),
        ("If so, pass stable_on=[(-2.0, 1.6), (0.0, 3.0)].", "If so, use “-2 1.6, 0 3” under “stable on”"),
        ("Pass library=polynomial(2) to find it.", "Use “2” under “library degree”"),
        ("Crop it, or pass its input as u=.", "Crop it, or enter its input under “inputs”."),
        ("Leave out constrain=False.", "Do not use “no” under “keep it stable”"),
        ("summary() lists others.", "“The fit in detail” lists others."),
        ("There is no column 'u=1'.", "There is no column 'u=1'."),
    ],
)
def test_advice_names_the_controls(empty_panel, message, expected):
    assert empty_panel._reworded(message).startswith(expected)


def test_every_argument_in_advice_has_a_control_and_every_control_says_what_it_does(empty_panel):
    panel = empty_panel
    lacking = {name for name in user_text.ARGUMENT_NAMES if panel._wording().spelling(name, None) is None}
    assert lacking == {"solver", "region_of_attraction"}
    unexplained = {name for name, control in panel.controls.items() if not control.hint}
    assert unexplained == {"file", "start", "stop", "check_file", "check_start", "check_stop", "alternative"}


def test_what_cannot_be_meant_is_refused():
    panel = opened("a.csv", decay(1))
    for settings, message in [
        ({"stable_on": "-3,5 3,5"}, "ambiguous"),
        ({"stable_on": "(-3,5; 3,5)"}, "ambiguous"),
        ({"equations": "<b>x</b>"}, "must give one rate"),
        ({"check": "file"}, "No second file"),
        ({"check": "end", "split": "7"}, "between 0 and 5.9"),
        ({"file": ""}, "No file is chosen"),
    ]:
        with pytest.raises(InputError, match=message):
            panel.run(settings)
        assert "<b>x" not in markup(panel)


@pytest.mark.parametrize(
    ("name", "message", "control", "value"),
    [("a.csv", "ambiguous", "decimal", ","), ("a.mat", "several records", "variable", "short")],
)
def test_an_ambiguous_file_opens_the_reading_options(name, message, control, value):
    Path("a.csv").write_text("t;x\n" + "".join(f"{i};1,{999 - i}\n" for i in range(9)))
    savemat("a.mat", {"t": T, "long": -T, "time": T[:9], "short": np.exp(-T[:9])})
    panel = widgets.file_panel()
    choose(panel, file=name)
    assert message in text(panel)
    assert panel.controls[control] in in_view(panel)
    choose(panel, **{control: value})
    assert "9 samples" in text(panel)


def test_a_crop_that_is_reversed_or_no_number_is_flagged_at_once():
    panel = opened("a.csv", decay(1))
    choose(panel, start="4", stop="2")
    assert "“2” under “to (s)” must come after “4” under “from (s)”" in text(panel)
    choose(panel, stop="soon")
    assert "“to (s)” must be written in figures" in text(panel)
    assert panel.controls["decimal"] not in in_view(panel)
    choose(panel, stop="")
    assert "60 samples" in text(panel)


def test_times_have_the_unit_of_the_file():
    panel = opened("a.csv", lag("Time (years),x,q"))
    choose(panel, inputs=["q"])
    unit = lyapsr.read("a.csv").time_unit
    assert unit.startswith("y")
    labels = [panel.controls[name].description for name in ("start", "delay")]
    assert labels == [f"from ({unit})", f"dead time ({unit})"]
    assert "no unit of time" not in text(panel)
    assert "no unit of time" in text(opened("b.csv", decay(1)))


def test_the_preview_shades_what_is_cropped():
    Path("a.csv").write_bytes(lag())
    above, below = widgets.preview(lyapsr.read("a.csv", inputs="q"), start=1, stop=4).axes
    assert (above.get_ylabel(), below.get_ylabel()) == ("x", "input q")
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in above.patches]
    np.testing.assert_allclose(spans, [(0, 1), (4, 5.9)])


def test_a_panel_for_arrays_shows_python_that_names_them():
    Path("a.csv").write_bytes(lag())
    x = lyapsr.read("a.csv", columns="x").x[0]
    panel = widgets.fit_panel(x, T, names=["h"], u=STEPS, input_names=["q"], order=1)
    model = panel.run({"degree": 1, "extra": "tanh(h)", "hold": "step", "delay": "0"})
    assert model.predict([0.0], u=1) == pytest.approx([2], rel=0.01)
    variables = {"x": x, "t": T, "u": STEPS}
    exec(panel._view.code, variables)
    assert (variables["model"].f, variables["model"].V) == (model.f, model.V)


def test_a_path_from_the_home_folder_is_fitted_and_watched_for_changes():
    # The worker process may be running already, so the home folder itself cannot be moved for this test.
    Path("decay.csv").write_bytes(decay(1))
    panel = widgets.file_panel(Path("~", os.path.relpath("decay.csv", Path.home().resolve())))
    panel.wait()
    assert "decay-report.html" in downloads(panel)
    first = panel.run(LINEAR)
    Path("decay.csv").write_bytes(decay(2))
    assert panel.run().f != first.f
