"""The Python that each panel shows gives that panel's result."""

import html
import re

import pytest

from lyapsr import InputError, fit, systems, widgets
from lyapsr.widgets import lessons

DATA = systems.generate(systems.System(["-2*x"], ["x"], start=[1], step=0.05, samples=60), noise=0.001)


def shown_code(widget):
    found = re.search("<pre>(.*)</pre>", str(getattr(widget, "value", "")), re.DOTALL)
    return html.unescape(found[1]) if found else "".join(map(shown_code, getattr(widget, "children", ())))


@pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
@pytest.mark.parametrize(
    ("make", "settings", "name", "pick"),
    [
        (lessons.pendulum_panel, {"samples": 200}, "model", None),
        (lessons.oscillator_panel, {"x2": -2.0}, "model", None),
        (lessons.noise_panel, {"methods": ("fit",), "noise": 0.01}, "by_fit", "fit"),
        (lessons.sweep_panel, {"terms": (3, 3), "lyapunov_terms": (2, 2)}, "model", (3, 2)),
        (lessons.repair_panel, {"round": 2}, "model", None),
        (lessons.extrapolation_panel, {}, "model", "stable_on"),
        (lambda: widgets.fit_panel(DATA), {"degree": 1, "extra": "exp(-x), tanh(x)"}, "model", None),
    ],
    ids=["pendulum", "oscillator", "noise", "sweep", "repair", "extrapolation", "own data"],
)
def test_the_code_shown_reproduces_the_result(make, settings, name, pick):
    panel = make()
    value = panel.run(settings)
    value = value if pick is None else value[pick]
    model = getattr(value, "model", value)
    namespace = {"data": DATA}
    exec(shown_code(panel), namespace)
    assert (namespace[name].f, namespace[name].V) == (model.f, model.V)


def test_the_bound_follows_the_range_of_the_input():
    lag = systems.System(["2*u - x"], ["x"], inputs=["u"], start=[0], step=0.2, samples=60)
    data = systems.generate(lag, u=[1] * 30 + [0] * 30, noise=0.001)
    model = fit(data, library=["x", "u"], order=1, hold="step", delay=0)
    panel = lessons.bound_panel(model)
    region = panel.run({"range of u": (0.7, 0.9)})
    assert region.uncertain == {"u": (0.7, 0.9)}
    assert region.target[0] == pytest.approx((1.4, 1.8), abs=0.05)
    namespace = {"model": model}
    exec(shown_code(panel), namespace)
    assert namespace["region"] == region
    with pytest.raises(InputError, match="with inputs"):
        lessons.bound_panel(fit(DATA))


def test_equations_are_rounded_for_reading():
    model = widgets.fit_panel(DATA).wait()
    assert repr(widgets.equations(model, digits=2)).startswith("x' = -2*x\nV = ")


@pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
def test_the_advice_for_unstable_data_can_be_followed_in_the_panel():
    growth = systems.generate(systems.System(["x"], ["x"], start=[1], step=0.05, samples=60), noise=0.001)
    panel = widgets.fit_panel(growth)
    assert panel.run({"constrain": False}).predict([1.0]) == pytest.approx([1.0], rel=1e-3)
    assert "constrain=False" in shown_code(panel)
