"""Models against the truth and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from figures import proved_pendulum, written
from written_plants import RECORD, TANKS, tanks_model

from lyapsr import InputError, Model, baselines, metrics, plots, studies
from lyapsr.report import Report
from lyapsr.systems import PENDULUM, System


def test_error_maps_share_their_scale():
    pendulum = proved_pendulum()
    models = {name: replace(pendulum, f=System([f"{k}*x2", "-x1"]).f) for name, k in (("a", 1), ("b", 90))}
    left, right, _ = plots.error_maps(models, PENDULUM, box=[(-1, 1), (-1, 1)]).axes
    assert left.images[0].get_clim() == right.images[0].get_clim()
    assert left.images[0].get_clim()[1] >= 89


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


def test_a_given_scale_holds_whatever_the_errors_are():
    box, scale = [(-1, 1), (-1, 1)], (0.01, 100)
    right = plots.field_error(written(PENDULUM.f), PENDULUM, box=box, scale=scale)
    wrong = plots.error_maps({"wrong": written(["900*x2", "-x1"])}, PENDULUM, box=box, scale=scale)
    assert right.axes[1].images[0].get_clim() == wrong.axes[0].images[0].get_clim() == scale
    for bad in [(0, 1), (2, 1), (1, np.inf), 5]:
        with pytest.raises(InputError, match="0 < low < high"):
            plots.error_maps({"right": written(PENDULUM.f)}, PENDULUM, box=box, scale=bad)
