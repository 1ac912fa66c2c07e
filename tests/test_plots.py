import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text
from scipy.spatial import KDTree

import lyapsr
from lyapsr import InputError, Model, plots
from lyapsr.core.data import as_data
from lyapsr.report import Report
from lyapsr.systems import PENDULUM, System, generate

CUBIC = System(["-x1 + x1**3"], start=[0.8], samples=100)


def model_of(system, V, box):
    region = lyapsr.region_of_attraction(system.f, system.states, box, V=V)
    return Model(system.states, system.f, region.V, region.equilibrium, region, Report("written", "finished"))


@pytest.fixture(scope="module")
def pendulum():
    return model_of(PENDULUM, "1 - cos(x1) + x1**2/4 + x1*x2/2 + x2**2/2", [(-3, 3), (-3, 3)])


def entries(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def lines(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]


def test_failures_are_shaded_only_where_there_are_any(pendulum):
    near = plots.proof(pendulum, box=[(-1, 1), (-1, 1)])
    assert entries(near) == {"proved region (of the model)", "level sets of V", "equilibrium"}
    far = plots.proof(pendulum, box=[(-5, 5), (-3, 3)], V="x1**2 - x2**2", counterexamples=(1, 2))
    assert {"dV/dt > 0 (sampled)", "V < 0 (sampled)"} < entries(far)
    assert "proved region (of the model)" not in entries(far)
    assert lines(far.axes[0], "counterexample")[0].tolist() == [[1, 2]]


def test_a_region_of_other_equations_is_not_called_proved(pendulum):
    assert "proved region (of the model)" in entries(plots.proof(PENDULUM, region=pendulum.region))
    other = replace(pendulum, f=System(["x2", "x1"]).f)
    assert "region (not proved)" in entries(plots.proof(other))
    assert plots.fit(other, generate(PENDULUM)).axes[-1].get_title() == "No region is proved"


def test_a_weak_function_is_not_shaded_for_rounding():
    figure = plots.proof(PENDULUM, box=[(-3, 3), (-3, 3)], V="1 - cos(x1) + x2**2/2")
    assert entries(figure) == {"level sets of V"}


def test_one_state_is_a_line_with_the_region_where_it_is():
    axes = plots.proof(model_of(CUBIC, "x1**2", [(-2, 2)]), generate(CUBIC), box=[(-2, 2)]).axes[0]
    band = next(shape for shape in axes.collections if shape.get_label().startswith("proved"))
    assert np.allclose(band.get_paths()[0].get_extents().intervalx, (-1, 1), atol=0.02)


def test_three_states_are_slices():
    system = System(["-x", "-2*y + z", "-z - y"], "x y z")
    figure = plots.proof(system, box=[(-1, 1)] * 3, V="x**2 + y**2 + z**2", equilibrium=(0, 0, 0))
    assert [axes.get_xlabel() + axes.get_ylabel() for axes in figure.axes] == ["xy", "yz", "xz"]


def test_fit_takes_long_gappy_positions_and_keeps_their_peaks(pendulum):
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


def test_fit_does_not_use_the_starts_of_other_runs(pendulum):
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


@pytest.mark.parametrize("size", [1, 2, 3])
def test_long_names_are_not_cut_off(size):
    words = "temperature at the outlet of the second heat exchanger"
    names = [f"{words} {i}".replace(" ", "_") for i in range(size)]
    system = System([f"-{name}" for name in names], names, start=[1] * size, samples=30)
    labels = tuple(f"{words} {i} (°C)" for i in range(size))
    model = Model(
        system.states,
        system.f,
        system.states[0] ** 2,
        (0,) * size,
        None,
        Report("written", "finished"),
        labels,
    )
    for figure in (plots.fit(model, generate(system)), plots.proof(model, generate(system))):
        figure.draw_without_rendering()
        texts = [text for axes in figure.axes for text in (axes.xaxis.label, axes.yaxis.label, axes.title)]
        boxes = [artist.get_window_extent() for artist in (*figure.legends, *filter(Text.get_text, texts))]
        assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert labels[0] in {" ".join(text.get_text().split()) for text in texts}


def test_fit_reports_a_simulation_that_diverges():
    wrong = Model(CUBIC.states, System(["9*x1**3"]).f, None, None, None, Report("written", "finished"))
    figure = plots.fit(wrong, generate(CUBIC))
    assert "diverges" in figure.axes[0].get_title()
    assert figure.axes[-1].get_title() == "No region is proved"


def test_error_maps_share_their_scale(pendulum):
    models = {name: replace(pendulum, f=System([f"{k}*x2", "-x1"]).f) for name, k in (("a", 1), ("b", 90))}
    left, right, _ = plots.error_maps(models, PENDULUM, box=[(-1, 1), (-1, 1)]).axes
    assert left.images[0].get_clim() == right.images[0].get_clim()
    assert left.images[0].get_clim()[1] >= 89


def test_bad_input(pendulum):
    with pytest.raises(InputError, match="Pass box"):
        plots.proof(PENDULUM)
    with pytest.raises(InputError, match="1 states and the model has 2"):
        plots.fit(pendulum, generate(CUBIC))
    with pytest.raises(InputError, match="no rounds"):
        plots.rounds(pendulum)


def test_pyplot_is_left_alone():
    code = (
        "import sys, matplotlib, lyapsr; before = [*dict.values(matplotlib.rcParams)];"
        "lyapsr.plots.phase_portrait(lyapsr.systems.System(['-x1']), box=[(0, 1)])._repr_png_();"
        "assert 'matplotlib.pyplot' not in sys.modules and [*dict.values(matplotlib.rcParams)] == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
