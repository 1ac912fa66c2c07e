"""`to_control` and `linearize`, which must say what becomes of a dead time."""

import sys
from dataclasses import replace

import control
import numpy as np
import pytest
import sympy

from lyapsr import InputError, LyapSRWarning, Model
from lyapsr.report import Report
from tests.written_plants import tanks_model

PLANT = tanks_model()
DELAYED = replace(PLANT, delays=(0.7,))


def test_python_control_simulates_the_same_plant_under_the_same_names():
    system, t = PLANT.to_control(), np.linspace(0, 12, 60)
    assert (system.state_labels, system.input_labels, system.isctime(strict=True)) == (
        ["h1", "h2"],
        ["u"],
        True,
    )
    response = control.input_output_response(system, t, 1.8, [0, 0.5], solve_ivp_kwargs={"rtol": 1e-8})
    own = PLANT.observe(PLANT.simulate([0, 0.5], t, u=1.8))[:, 0]
    assert own[-1] == 2.5
    assert response.outputs == pytest.approx(own, abs=1e-4)


def test_to_control_approximates_a_dead_time_and_says_so():
    with pytest.warns(LyapSRWarning, match="dead time of 0.7 is replaced by a Padé approximant"):
        system = DELAYED.to_control()
    at_rest = [*PLANT.equilibrium, 0.6, 0, 0]
    assert system.dynamics(0, at_rest, [0.6]) == pytest.approx([0] * 5, abs=1e-12)
    expected = np.exp(-0.7j) * 1.5 / ((1j + 1.5) * (1j + 0.4))
    assert system.linearize(at_rest, [0.6])(1j) == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_linearize_leaves_a_dead_time_out_only_with_a_warning_or_on_request():
    with pytest.warns(LyapSRWarning, match="dead time of 0.7 is left out"):
        assert DELAYED.linearize().A.tolist() == PLANT.linearize().A.tolist()
    assert DELAYED.linearize(pade=0).A.shape == (2, 2)
    for order in (1, 4):
        linear = DELAYED.linearize(pade=order)
        expected = control.tf(*control.pade(0.7, order))(2j) * 1.5 / ((2j + 1.5) * (2j + 0.4))
        assert control.ss(linear.A, linear.B, linear.C, linear.D)(2j) == pytest.approx(expected)


@pytest.mark.parametrize("pade", [-1, 1.5, True, 40])
def test_an_impossible_order_is_refused(pade):
    with pytest.raises(InputError, match="pade"):
        DELAYED.to_control(pade=pade)


def test_a_missing_python_control_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="`control` extra"):
        PLANT.to_control()


@pytest.mark.parametrize("fast_stiffness", [None, 1e4])
def test_a_lightly_damped_plant_is_linearised_past_a_fold(fast_stiffness):
    x, y, v, u = sympy.symbols("x y v u")
    if fast_stiffness:
        states, f = (x, y, v), (u + x - x**3, v, fast_stiffness * (x - y) - v / 10)
    else:
        states, f = (x, v), (v, u + x - x**3 - 0.02 * v)
    at_rest = (*[-1.0] * (len(states) - 1), 0.0)
    report = Report(method="fit", status="converged", input_means=(0.0,))
    model = Model(states=states, f=f, V=None, equilibrium=at_rest, region=None, report=report, inputs=(u,))
    upper_branch = max(np.roots([-1, 0, 1, 2]).real)
    assert model.linearize(2.0).A[:, 0].min() == pytest.approx(1 - 3 * upper_branch**2)
