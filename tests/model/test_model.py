import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr.report import Report
from lyapsr.systems import PENDULUM, System, generate


def model_of(system, **report):
    return lyapsr.Model(system.states, system.f, None, None, None, Report("test", "given", **report))


def test_predict_simulate_and_score_agree_with_the_system():
    model, data = model_of(PENDULUM), generate(PENDULUM, derivatives="exact")
    x, t = data.x[0], data.t[0]
    np.testing.assert_allclose(model.predict(x), np.column_stack([x[:, 1], -np.sin(x[:, 0]) - x[:, 1]]))
    assert model.predict(x[0]).shape == (2,)
    assert [run.shape for run in model.predict([x, x[:3]])] == [(400, 2), (3, 2)]
    other = solve_ivp(model.to_function(), (0, t[-1]), x[0], "DOP853", t, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(model.simulate(x[0], t), other.y.T, atol=1e-7)
    assert model.score(x, t) > 0.9999
    assert model_of(System(["x2", "-x1"])).score(x, t) < 0.5


@pytest.mark.parametrize("rate", ["x1**2", "30*x1", "-sqrt(x1) - 1", "-1/x1"])
def test_divergence_is_reported(rate):
    with pytest.warns(lyapsr.LyapSRWarning, match="diverges"):
        x = model_of(System([rate])).simulate([1], np.linspace(0, 5, 51))
    assert np.isfinite(x[:3]).all()
    assert np.isnan(x[-1]).all()


def test_a_stiff_model_simulates():
    x = model_of(System(["-1e7*(x1 - x2)", "-x2"])).simulate([0, 1], [0, 1])
    np.testing.assert_allclose(x[1], np.exp(-1), rtol=1e-5)


def test_a_long_rest_is_not_taken_for_divergence():
    model = model_of(System(["-2.047*x1 - 4.044*x2**3", "0.9327*x1**3 - 4.726*x1**2"]))
    np.testing.assert_allclose(model.predict(model.simulate([2, 1.5], [0, 1e9])[-1]), 0, atol=1e-7)


def test_wrong_shapes_are_refused():
    with pytest.raises(lyapsr.InputError, match="x1, x2"):
        model_of(PENDULUM).predict(np.zeros((4, 3)))
    with pytest.raises(lyapsr.InputError, match="2 finite numbers"):
        model_of(PENDULUM).simulate([1], [0, 1])


def test_a_model_is_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        model_of(PENDULUM).f = ()


def test_printing_shows_every_digit():
    model = model_of(System(["-1.23456789e-7*theta_1*my_name", "-my_name"], ["theta_1", "my_name"]))
    assert str(model).splitlines()[0] == "theta_1' = -1.23456789e-07*my_name*theta_1"
    assert r"1.23456789 \cdot 10^{-7}\,\mathrm{my\_name}\,{\theta}_{1}" in model.to_latex()


def test_text_stays_text_in_latex():
    latex = model_of(PENDULUM, warnings=(r"$\input{a} 5% <b>",))._repr_latex_()[2:-2]
    assert r"\input" not in latex
    assert "<b" not in latex
    assert not re.search(r"(?<!\\)[$%]", latex)


def test_frames_are_matched_by_name():
    model, data = model_of(PENDULUM), generate(PENDULUM)
    frame = pd.DataFrame(data.x[0], columns=["x1", "x2"])[["x2", "x1"]]
    np.testing.assert_array_equal(model.predict(frame), model.predict(data.x[0]))
    np.testing.assert_array_equal(model.simulate(frame.iloc[0], [0, 1])[0], data.x[0][0])
    assert model.score(frame, 0.05) > 0.9999
