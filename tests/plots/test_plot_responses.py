"""Responses in time: simulations over the data, inputs and proved bounds."""

from dataclasses import replace

import numpy as np
import pytest
from figures import (
    CUBIC,
    TANK_STATES,
    drawn,
    legend_entries,
    lines,
    one_drawn,
    proved_pendulum,
    tanks_above_the_mean,
)
from scipy.spatial import KDTree
from written_plants import RECORD, TANKS, T, U, tanks_model

import lyapsr
from lyapsr import InputError, Model, metrics, plots, widgets
from lyapsr.core.data import as_data
from lyapsr.report import Report
from lyapsr.systems import PENDULUM, System, generate


def test_fit_takes_long_gappy_positions_and_keeps_their_peaks():
    pendulum = proved_pendulum()
    t = np.linspace(0, 12, 60_000)
    positions = generate(PENDULUM, t=t).x[0][:, 0].copy()
    positions[:3], positions[9000:12000], positions[40_001] = np.nan, np.nan, 3.0
    report = Report("written", "finished", starts=(PENDULUM.start,))
    figure = plots.fit(replace(pendulum, order=2, report=report, labels=("$\\broken{$",)), positions, t)
    drawn = lines(figure.axes[0], "data")[0]
    assert len(drawn) < 5000
    assert np.nanmax(drawn[:, 1]) == 3
    assert np.nanmedian(np.abs(lines(figure.axes[1], "residual")[0][:, 1])) < 1e-6
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_fit_does_not_use_the_starts_of_other_runs():
    pendulum = proved_pendulum()
    model = replace(pendulum, report=Report("written", "finished", starts=(PENDULUM.start,)))
    figure = plots.fit(model, generate(PENDULUM, (1, 0)))
    assert np.allclose(lines(figure.axes[0], "simulation")[0][0], (0, 1))


@pytest.mark.parametrize(
    ("stiffness", "start", "seconds"),
    [(28, (1.2, 0), 20), (28, (0, 4), 20), (28.8, (1.2, 0), 60)],
    ids=["the fitted run", "another run", "a long run that drifts out of phase"],
)
def test_rates_are_fitted_to_a_coarse_encoder(stiffness, start, seconds):
    t, step = np.arange(0, seconds, 0.01), 0.06
    system = System(["x2", "-28*sin(x1) - 0.02*x2"])
    report = Report("written", "finished", starts=((1.2, 0),), noise=(step / np.sqrt(12),))
    model = Model(system.states, system.f, None, (0, 0), None, report, order=2)
    true = generate(System(["x2", f"-{stiffness}*sin(x1) - 0.02*x2"]), start, t).x[0]
    data = as_data(step * np.round(true[:, 0] / step), t)
    for figure in (plots.fit(model, data), plots.phase_portrait(model, data)):
        [drawn] = lines(figure.axes[-1], "data")
        assert len(drawn) > 1000
        # Differences would miss by a step a sample, which is the whole swing of the rate.
        distances, _ = KDTree(true / true.max(axis=0)).query(drawn / true.max(axis=0))
        assert distances.max() < 0.08


def test_fit_reports_a_simulation_that_diverges():
    wrong = Model(CUBIC.states, System(["9*x1**3"]).f, None, None, None, Report("written", "finished"))
    figure = plots.fit(wrong, generate(CUBIC))
    assert "diverges" in figure.axes[0].get_title()
    assert figure.axes[-1].get_title() == "No region is proved"


def test_a_driven_fit_shows_inputs_hidden_states_the_target_and_the_box():
    region = lyapsr.region_of_attraction(TANKS, box=[(-8, 8), (-20, 20)], uncertain={"u": (0, 2)})
    model = tanks_model(region, starts=(TANKS.start,), stable_on=((-1, 2), (-2, 6)))
    figure = plots.fit(model, RECORD.x[0], T, u=U)
    signal, _, inputs, plane = figure.axes
    np.testing.assert_allclose(one_drawn(signal, "simulation").get_ydata(), RECORD.x[0][:, 0], atol=1e-7)
    np.testing.assert_array_equal(one_drawn(inputs, "input").get_ydata(), U)
    np.testing.assert_allclose(one_drawn(plane, "data").get_xydata(), TANK_STATES.x[0], atol=1e-7)
    np.testing.assert_allclose(one_drawn(plane, "target").get_bbox().get_points().T, region.target)
    np.testing.assert_allclose(one_drawn(plane, "stable_on").get_bbox().get_points().T, [(-1, 2), (-2, 6)])
    assert plane.get_title().endswith("flow for u = 0.6")
    assert not legend_entries(figure) & {"not fitted", "prediction begins", "end of the fitted range"}


def test_another_record_is_predicted_from_its_first_samples_alone():
    other = generate(TANKS, (1, 1), T, u=1.5 * U)
    y = other.x[0] + 0.1 * (T[:, None] >= 1.5)
    figure = plots.fit(tanks_model(starts=(TANKS.start,)), replace(other, x=(y,)))
    signal, _, inputs, _ = figure.axes
    np.testing.assert_allclose(one_drawn(signal, "simulation").get_ydata(), other.x[0][:, 0], atol=1e-4)
    assert one_drawn(signal, "prediction begins").get_xdata()[0] == T[14]
    assert signal.get_title() == f"Error of the prediction: {10 / y.std():.2g}%"
    assert one_drawn(inputs, "end of the fitted range").get_ydata()[0] == 2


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
        one_drawn(signal, "simulation").get_ydata(), [*[np.nan] * 20, *free[:, 0]], atol=1e-7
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


@pytest.mark.filterwarnings("error")
def test_bounds_show_the_response_within_the_proved_band():
    above_the_mean = tanks_above_the_mean()
    u = 1 + (np.median(U) < U)
    model = replace(above_the_mean, outputs=TANKS.states[1:])
    output, pump, _ = plots.bounds(model, T, u).axes
    [(low, high)], [band] = model.output_bounds, drawn(output, "proved bounds")
    assert (band.get_y(), band.get_y() + band.get_height()) == pytest.approx((low, high))
    y = drawn(output, "simulation")[0].get_ydata()
    assert low < y.min() < y.max() < high
    np.testing.assert_array_equal(drawn(pump, "input")[0].get_ydata(), u)


def test_every_time_axis_has_the_unit_of_the_record():
    model = tanks_model(tanks_above_the_mean().region, time_unit="min", noise=(0.01,))
    for figure, expected in [
        (plots.fit(model, RECORD), {"time (min)"}),
        (plots.bounds(model, T, np.full(len(T), 1.5)), {"time (min)"}),
        (plots.validation(model.validate(RECORD)), {"time (min)", "lag in time (min)"}),
    ]:
        assert {axes.get_xlabel() for axes in figure.axes if "time" in axes.get_xlabel()} == expected
