"""Outputs that hold inputs, in equations that were written down."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lsim

import lyapsr
from lyapsr.errors import InputError, LyapSRWarning
from lyapsr.report import Report
from lyapsr.systems import System, generate

LEAD = System(["u - x"], ["x"], inputs=["u"], outputs=["2*x + 0.5*u"], start=[0])
T = np.arange(40) * 0.1
U = np.where(np.arange(40) % 20 < 7, 0.0, 1.0)
Y = lsim((-1.0, 1.0, 2.0, 0.5), U, T, interp=False)[1]


@pytest.fixture(scope="module")
def model():
    report = Report("written", "finished", input_means=(0.5,))
    given = {"outputs": LEAD.outputs, "inputs": LEAD.inputs, "hold": "step", "delays": (0.0,)}
    return lyapsr.Model(LEAD.states, LEAD.f, None, (0.5,), None, report, **given)


def test_generated_outputs_jump_with_the_input():
    np.testing.assert_allclose(generate(LEAD, t=T, u=U).x[0][:, 0], Y, atol=1e-8)


def test_exact_rates_hold_the_rate_of_the_input():
    data = generate(LEAD, t=T, u=T, hold="linear", derivatives="exact")
    np.testing.assert_allclose(data.x_dot[0][:-1, 0], 2 * (1 - np.exp(-T[:-1])) + 0.5, atol=1e-7)


def test_observe_takes_the_inputs(model):
    x = model.simulate([0], T, U)
    np.testing.assert_allclose(model.observe(x, u=U)[:, 0], Y, atol=1e-8)
    assert model.observe([1.0], u=2).tolist() == [3.0]
    with pytest.raises(InputError, match=r"holds u. Pass the inputs too"):
        model.observe(x)
    with pytest.raises(InputError, match="39 times for 40 states"):
        model.observe(x, u=U, t=T[1:])
    with pytest.raises(InputError, match="function of time"):
        model.observe(x, u=np.sin)


def test_an_output_sees_the_same_delayed_input_as_f(model):
    late = replace(model, delays=(0.3,))
    x = late.simulate([0], T, U)
    np.testing.assert_allclose(late.observe(x, u=U, t=T)[3:, 0], Y[:-3], atol=1e-8)
    np.testing.assert_allclose(late.observe(0 * x, u=np.sin, t=T)[3:, 0], 0.5 * np.sin(T[:-3]), atol=1e-12)
    with pytest.warns(LyapSRWarning, match="taken as already delayed"):
        late.observe(x, u=U)


def test_linearize_has_the_feedthrough(model):
    assert model.linearize().D.tolist() == [[0.5]]


def test_the_first_state_leaves_out_what_the_input_adds(model):
    x = model.simulate([0.3], T, 1 - U)
    assert model.initial_state(model.observe(x, u=1 - U), T, 1 - U) == pytest.approx([0.3], abs=1e-5)


def test_bounds_cover_the_jump_and_survive_a_file(model, tmp_path):
    region = lyapsr.region_of_attraction(model, box=[(-3, 4)], uncertain={"u": (-1, 2)})
    bounded = replace(model, region=region, V=region.V)
    [(low, high)] = bounded.output_bounds
    assert -3 < low <= -2.5
    assert 5 <= high < 5.5
    bounded.save(tmp_path / "lead.json")
    loaded = lyapsr.load(tmp_path / "lead.json")
    assert (loaded.outputs, loaded.output_bounds) == (model.outputs, bounded.output_bounds)
