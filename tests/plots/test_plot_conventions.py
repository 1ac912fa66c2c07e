"""What all figures share: labels that fit, no use of pyplot, and clear refusals."""

import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from figures import (
    CUBIC,
    proved_pendulum,
    tanks_above_the_mean,
    written,
)
from matplotlib.text import Text
from written_plants import RECORD, TANKS, T, U, tanks_model

from lyapsr import InputError, Model, metrics, plots, studies
from lyapsr.core.data import as_data
from lyapsr.report import Report
from lyapsr.systems import PENDULUM, System, generate


@pytest.mark.parametrize("state_count", [1, 2, 3])
def test_long_names_are_not_cut_off(state_count):
    words = "temperature at the outlet of the second heat exchanger"
    names = [f"{words} {i}".replace(" ", "_") for i in range(state_count)]
    system = System([f"-{name}" for name in names], names, start=[1] * state_count, samples=30)
    labels = tuple(f"{words} {i} (°C)" for i in range(state_count))
    model = Model(
        system.states,
        system.f,
        system.states[0] ** 2,
        (0,) * state_count,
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


def test_pyplot_is_left_alone():
    code = (
        "import sys, matplotlib, lyapsr; before = [*dict.values(matplotlib.rcParams)];"
        "lyapsr.plots.phase_portrait(lyapsr.systems.System(['-x1']), box=[(0, 1)])._repr_png_();"
        "assert 'matplotlib.pyplot' not in sys.modules and [*dict.values(matplotlib.rcParams)] == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_portrait_says_what_it_lacks():
    pendulum = proved_pendulum()
    with pytest.raises(InputError, match="Pass box"):
        plots.proof(PENDULUM)
    with pytest.raises(InputError, match="1 states and the model has 2"):
        plots.fit(pendulum, generate(CUBIC))
    with pytest.raises(InputError, match="no rounds"):
        plots.rounds(pendulum)


def test_bounds_and_releases_say_what_they_lack():
    above_the_mean = tanks_above_the_mean()
    free = written(["-x1", "-x2"])
    for call, message in [
        (lambda: plots.bounds(free, T, U), "with inputs"),
        (lambda: plots.bounds(replace(above_the_mean, region=None), T, U), "No bounds are proved"),
        (lambda: plots.releases(free, [(1, 1)], T), "map names to models"),
        (lambda: plots.releases({"tanks": above_the_mean}, [(1, 1)], T), "without inputs"),
        (lambda: plots.releases({"free": free}, [(1, np.nan)], T), "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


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
