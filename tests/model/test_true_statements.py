"""A model prints and warns of only what holds for it, also after a change, a save or an edit."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr import InputError, LyapSRWarning, Model
from lyapsr.model.summary import latex
from lyapsr.report import Report

DRIVEN = Path(__file__).parents[1] / "released" / "format_2_driven.json"
x, y, u = sympy.symbols("x y u")


@pytest.fixture(scope="module")
def tank():
    return lyapsr.load(DRIVEN)


@pytest.fixture(scope="module")
def lag():
    region = lyapsr.region_of_attraction(["2*(u - x)"], "x", [(-3, 3)], uncertain={"u": (0, 1)})
    report = Report("written", "finished", input_ranges=((0, 1),), input_means=(0.5,))
    return Model((x,), (2 * u - 2 * x,), region.V, (0.5,), region, report, inputs=(u,), hold="smooth")


def test_a_spline_that_takes_the_response_out_of_its_bounds_is_warned_of(lag):
    t = np.arange(20.0)
    square_wave = t // 2 % 2
    with pytest.warns(LyapSRWarning, match=r"leaves output_bounds.* spans -0\.\d+ to 1\.\d+ with the spline"):
        assert lag.simulate([0.5], t, square_wave).max() > lag.output_bounds[0][1]
    with warnings.catch_warnings(action="error"):
        replace(lag, hold="linear").simulate([0.5], t, square_wave)
        lag.simulate([2.5], t, 0.5 + 0.2 * np.sin(t))


def test_so_is_an_input_outside_a_narrower_proved_range(lag):
    wider_data = replace(lag, hold="step", report=replace(lag.report, input_ranges=((0, 2),)))
    with pytest.warns(LyapSRWarning, match="which hold for u from 0 to 1. This input spans 2 to 2"):
        wider_data.simulate([0.5], np.arange(5.0), 2.0)


def test_a_driven_function_asks_for_its_input(lag):
    with pytest.raises(InputError, match="needs a value for each of u, and got 0"):
        solve_ivp(lag.to_function(), (0, 1), [1.0])
    assert solve_ivp(lag.to_function(), (0, 9), [1.0], args=(0.2,)).y[0, -1] == pytest.approx(0.2, abs=1e-3)
    with pytest.raises(InputError, match="has no inputs"):
        replace(lag, f=(-x,), inputs=()).to_function()(0, [1.0], 0.2)


def test_a_region_for_a_narrower_range_does_not_move_the_equilibrium(tank, tmp_path):
    model = replace(tank, region=lyapsr.region_of_attraction(tank, uncertain={"pump": (0, 0.2)}))
    assert not model.region.target[0][0] <= model.equilibrium[0] <= model.region.target[0][1]
    model.save(path := tmp_path / "model.json")
    assert lyapsr.load(path) == model


def test_an_edited_file_prints_only_lines_that_hold(tmp_path):
    record = json.loads(DRIVEN.read_text())
    record["f"], record["region"]["level"] = ["-0.19995*h + 0.1*pump"], 1.1
    record["report"]["findings"] = ["h is conserved, at 1."]
    (path := tmp_path / "model.json").write_text(json.dumps(record))
    with pytest.warns(LyapSRWarning, match="edited"):
        model = lyapsr.load(path)
    assert model.equilibrium == pytest.approx([0.1 * model.report.input_means[0] / 0.19995])
    text = model.summary()
    assert "Proved for this model" in text
    assert "Equilibrium: (0.2389" in text
    assert "Error of a free simulation, before the model was changed" in text
    assert "times as far" not in text
    assert "conserved" not in text


def test_replaced_equations_keep_their_equilibrium_only_if_it_is_theirs(tank):
    assert "Equilibrium:" in str(replace(tank, f=(2 * tank.f[0],)))
    assert "Equilibrium:" not in str(replace(tank, f=(tank.f[0] + 1,)))


@pytest.mark.parametrize(("damping", "status"), [(1, "weak"), (-1, "refuted")])
def test_a_saved_verdict_on_a_box_is_decided_again(tmp_path, damping, status):
    report = Report("fit_miqcp", "optimal", proof="On the box [-1, 1] × [-2, 2], V is weak: V' <= 0.")
    Model((x, y), (y, -x - damping * y), x**2 + y**2, (0.0, 0.0), None, report).save(tmp_path / "model.json")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert f"[-2, 2], V is {status}: " in str(lyapsr.load(tmp_path / "model.json"))
    assert ["not confirmed" in str(each.message) for each in caught] == ([True] if damping < 0 else [])
    assert "V is claimed to be weak" in str(lyapsr.load(tmp_path / "model.json", prove=False))


def test_a_rate_is_typeset_with_dots():
    names = ("phi_dot", "x1_ddot", "angle_dot", "xdot")
    expected = [r"\dot{{\phi}}", r"\ddot{x}_{1}", r"\mathrm{angle\_dot}", r"\mathrm{xdot}"]
    assert [latex(sympy.Symbol(name)) for name in names] == expected
