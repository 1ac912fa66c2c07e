"""Plots and metrics of models with hidden states, outputs, inputs and targets."""

from dataclasses import replace

import numpy as np
import pytest
from written_plants import RECORD, TANKS, T, U, tanks_model

import lyapsr
from lyapsr import InputError, Model, baselines, metrics, plots, studies, widgets
from lyapsr.core.data import as_data
from lyapsr.report import Report
from lyapsr.systems import System, generate

STATES = generate(System(TANKS.f, TANKS.states, inputs=["u"]), TANKS.start, T, u=U)


def drawn(axes, label):
    [found] = [artist for artist in (*axes.lines, *axes.patches) if artist.get_label() == label]
    return found


def labels(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def test_a_driven_fit_shows_inputs_hidden_states_the_target_and_the_box():
    region = lyapsr.region_of_attraction(TANKS, box=[(-8, 8), (-20, 20)], uncertain={"u": (0, 2)})
    model = tanks_model(region, starts=(TANKS.start,), stable_on=((-1, 2), (-2, 6)))
    figure = plots.fit(model, RECORD.x[0], T, u=U)
    signal, _, inputs, plane = figure.axes
    np.testing.assert_allclose(drawn(signal, "simulation").get_ydata(), RECORD.x[0][:, 0], atol=1e-7)
    np.testing.assert_array_equal(drawn(inputs, "input").get_ydata(), U)
    np.testing.assert_allclose(drawn(plane, "data").get_xydata(), STATES.x[0], atol=1e-7)
    np.testing.assert_allclose(drawn(plane, "target").get_bbox().get_points().T, region.target)
    np.testing.assert_allclose(drawn(plane, "stable_on").get_bbox().get_points().T, [(-1, 2), (-2, 6)])
    assert plane.get_title().endswith("flow for u = 0.6")
    assert not labels(figure) & {"not fitted", "prediction begins", "end of the fitted range"}


def test_another_record_is_predicted_from_its_first_samples_alone():
    other = generate(TANKS, (1, 1), T, u=1.5 * U)
    y = other.x[0] + 0.1 * (T[:, None] >= 1.5)
    figure = plots.fit(tanks_model(starts=(TANKS.start,)), replace(other, x=(y,)))
    signal, _, inputs, _ = figure.axes
    np.testing.assert_allclose(drawn(signal, "simulation").get_ydata(), other.x[0][:, 0], atol=1e-4)
    assert drawn(signal, "prediction begins").get_xdata()[0] == T[14]
    assert signal.get_title() == f"Error of the prediction: {10 / y.std():.2g}%"
    assert drawn(inputs, "end of the fitted range").get_ydata()[0] == 2


def test_two_modes_after_a_wait():
    system = System(["v", "-4*a - 0.2*v", "w", "-25*b - 0.4*w"], "a v b w", outputs=["a + b"])
    free = generate(system, (1, 0, 0.5, 0), T[20:]).x[0]
    report = Report("written", "finished", starts=((1, 0, 0.5, 0),), fitted=((T[20], T[-11]),), noise=(1e-6,))
    model = Model(
        system.states, system.f, None, (0,) * 4, None, report, ("Tip (mm)",), 4, outputs=system.outputs
    )
    figure = plots.fit(model, np.vstack([np.full((20, 1), 1.5), free]), T)
    signal, plane = figure.axes[0], figure.axes[-1]
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in signal.patches]
    np.testing.assert_allclose(spans, [(0, T[20]), (T[-11], T[-1])])
    np.testing.assert_allclose(
        drawn(signal, "simulation").get_ydata(), [*[np.nan] * 20, *free[:, 0]], atol=1e-7
    )
    assert [signal.get_ylabel(), plane.get_xlabel(), plane.get_ylabel()] == [
        "Tip (mm)",
        "a (fitted)",
        "v (fitted)",
    ]
    assert "Tip = a + b" in repr(widgets.equations(model))
    with pytest.raises(InputError, match="measures a \\+ b"):
        metrics.has_true_terms(model, System(system.f, system.states))
    assert metrics.has_true_terms(model, system)


def test_a_system_finds_the_states_behind_its_outputs():
    [axes] = plots.phase_portrait(TANKS, RECORD).axes
    np.testing.assert_allclose(drawn(axes, "data").get_xydata(), STATES.x[0], atol=1e-4)


def test_metrics_match_inputs_by_position():
    truth = System(["2*q - 1.5*a", "1.5*a - 0.4*b"], "a b", inputs=["q"])
    model = tanks_model()
    assert metrics.has_true_terms(model, truth)
    assert metrics.coefficient_error(model, truth) == pytest.approx(1 / np.linalg.norm([2, 1.5, 1.5, 0.4]))
    np.testing.assert_allclose(metrics.vector_field_error(model, truth, [(0, 1)] * 2, points=2), 0.6)
    assert metrics.coefficient_table(model).loc["u"].tolist() == [1, 0]
    assert "up to 0.6" in plots.field_error(model, truth).axes[1].get_title().replace("\n", " ")


def test_a_study_takes_driven_data_and_keeps_a_model_with_other_states():
    one = Model(TANKS.states[:1], TANKS.f[:1], None, None, None, Report("written", "finished"))
    methods = {"right": lambda data: data.u and tanks_model(), "short": lambda _: one, "SSR": baselines.ssr}
    study = studies.noise_study(
        RECORD, noise=[0.01], seeds=1, methods=methods, truth=TANKS, n_jobs=1, cache=None
    )
    assert [cell.outcome for cell in study.cells] == ["true", "wrong", "failed"]
    assert "2 states and the model 1" in study.cells[1].message
    assert "driven by u" in study.cells[2].message


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.fit(tanks_model(), as_data(RECORD.x[0], T)), "0 inputs and the model has u"),
        (lambda: plots.proof(tanks_model(), RECORD.x[0]), "need their times"),
        (
            lambda: metrics.coefficient_error(tanks_model(), System(["-x1", "-x2"])),
            "0 inputs and the model 1",
        ),
        (lambda: studies.noise_study(TANKS, noise=[0.1]), "has inputs"),
        (lambda: studies.complexity_sweep(RECORD, max_terms=[1], max_lyapunov_terms=[1]), "driven by u"),
    ],
)
def test_what_cannot_be_done_is_said(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_pole_beside_the_data_does_not_flatten_the_line():
    [axes] = plots.phase_portrait(System(["-x/(x + 0.1)"], ["x"]), box=[(-1.0001, 9)]).axes
    assert -5 < axes.get_ylim()[0] < -1
