"""The file panel's form. The way from an upload to a download is driven in a browser."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import lyapsr
from lyapsr import InputError
from lyapsr.systems import System, generate
from lyapsr.widgets import file_panel

T = np.arange(60) * 0.1
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(T))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decay(name, rate):
    np.savetxt(name, np.column_stack([T, np.exp(-rate * T) + NOISE]), delimiter=",", header="t,x")


def upload(panel, name, content):
    """Send what the browser sends to the installed ipywidgets. CI has version 7 among its lowest versions."""
    control, about = panel._upload, {"name": name, "type": "", "size": len(content)}
    if control.has_trait("_counter"):
        control.set_state(
            {"metadata": [about], "data": [memoryview(content)], "_counter": control._counter + 1}
        )
    else:
        control.set_state({"value": [about | {"content": memoryview(content), "last_modified": 0}]})


def test_the_same_file_can_be_uploaded_twice():
    decay("a.csv", 1)
    panel = file_panel()
    assert (panel._more.get_title(0), panel._more.selected_index) == ("Reading options", None)
    paths = set()
    for _ in range(2):
        upload(panel, "b.csv", Path("a.csv").read_bytes())
        panel._raise_callback_error()
        assert "60 samples" in panel._remarks.value
        paths.add(panel.controls["file"].value)
    assert len(paths) == 2


def test_the_code_reproduces_the_result_and_a_changed_file_is_read_again():
    decay("a.csv", 1)
    panel = file_panel("a.csv", columns=1, start=0.5)
    model = panel.wait()
    assert model.predict([0.5]) == pytest.approx([-0.5], rel=0.02)
    names = {}
    exec(panel._view.code, names)
    assert names["model"].f == model.f
    assert names["data"].t[0][0] == 0.5
    decay("a.csv", 2)
    assert panel.run().predict([0.5]) == pytest.approx([-1], rel=0.02)


def test_a_new_file_resets_the_form_and_its_text_stays_text():
    decay("a.csv", 1)
    panel = file_panel()
    with pytest.raises(InputError, match="No file is chosen"):
        panel.run()
    panel.controls["file"].value = "a.csv"
    panel.controls["start"].value = "0,5"
    assert panel.controls["columns"].value == ("x",)
    label = "<img src=x> $\\oops$"
    upload(panel, "../b.csv", Path("a.csv").read_bytes().replace(b"t,x", f"t,{label}".encode()))
    assert (panel.controls["columns"].value, panel.controls["start"].value) == ((label,), "")
    assert "&lt;img" in panel._rows.value
    assert "<img" not in panel._rows.value + panel._remarks.value
    assert Path(panel.controls["file"].value).parent.parent == Path(panel._uploads.name)
    panel._raise_callback_error()


@pytest.mark.parametrize(
    ("name", "message", "control", "value"),
    [("a.csv", "ambiguous", "decimal", ","), ("a.mat", "several records", "variable", "short")],
)
def test_an_ambiguous_file_opens_the_reading_options(name, message, control, value):
    Path("a.csv").write_text("t;x\n" + "".join(f"{i};1,{999 - i}\n" for i in range(9)))
    savemat("a.mat", {"t": T, "long": -T, "time": T[:9], "short": np.exp(-T[:9])})
    panel = file_panel()
    panel.controls["file"].value = name
    assert message in panel._remarks.value
    assert panel._more.selected_index == 0
    panel.controls[control].value = value
    assert "9 samples" in panel._remarks.value
    panel._more.selected_index = None
    panel.controls["stop"].value = "soon"
    assert "in figures" in panel._remarks.value
    assert panel._more.selected_index is None
    panel.controls["stop"].value = ""
    assert "9 samples" in panel._remarks.value
    panel._raise_callback_error()


def test_the_preview_shades_what_is_cropped():
    decay("a.csv", 1)
    [axes] = lyapsr.widgets.preview(lyapsr.read("a.csv"), start=1, stop=4).axes
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in axes.patches]
    np.testing.assert_allclose(spans, [(0, 1), (4, 5.9)])


def test_inputs_and_known_equations_reach_the_fit_and_the_code():
    u = np.repeat([1.0, 0.0, 2.0], 20)
    lag = System(["2*q - 3*x"], ["x"], inputs=["q"], start=[0])
    table = np.column_stack([T, generate(lag, t=T, u=u).x[0][:, 0] + NOISE, u])
    np.savetxt("a.csv", table, delimiter=",", header="t,x,q")
    panel = file_panel()
    controls = panel.controls
    controls["file"].value = "a.csv"
    assert (controls["columns"].value, controls["order"].value) == (("x", "q"), "auto")
    assert controls["hold"].layout.display == "none"
    controls["inputs"].value = ["q"]
    assert (controls["columns"].value, controls["hold"].layout.display) == (("x",), None)
    assert "driven by q" in panel._remarks.value
    assert [axes.get_ylabel() for axes in lyapsr.widgets.preview(panel._record).axes] == ["x", "input q"]
    known = {"equations": "dx/dt = b*q - a*x", "parameters": "a = 1, 0, 10\nb = 1"}
    model = panel.run(known | {"hold": "step", "delay": "0", "stable_on": "-1 2"})
    assert model.parameters == pytest.approx({"a": 3, "b": 2}, rel=0.01)
    assert (model.hold, model.delays, model.report.stable_on) == ("step", (0,), ((-1, 2),))
    assert "a = " in panel._view.text
    names = {}
    exec(panel._view.code, names)
    assert names["model"].f == model.f
    with pytest.raises(InputError, match="must give one rate"):
        panel.run({"equations": "<b>x</b>"})
    assert "<b>" not in panel._error_box.value


def test_the_code_of_a_fit_panel_names_its_arrays_and_options():
    u = np.repeat([1.0, 0.0, 2.0], 20)
    x = generate(System(["u - x"], ["x"], inputs=["u"], start=[0]), t=T, u=u).x[0] + NOISE[:, None]
    panel = lyapsr.widgets.fit_panel(x, T, names=["h"], u=u, input_names=["q"])
    model = panel.run({"degree": 1, "find_release": False})
    assert model.predict([0.0], u=1) == pytest.approx([1], rel=0.01)
    for part in ("x, t, u=u, names=['h'], input_names=['q']", "order='auto'", "find_release=False"):
        assert part in panel._view.code
