"""Pictures of regions with a target, of slices, and of responses away from the data."""

from dataclasses import replace

import numpy as np
import pytest
from written_plants import TANKS, T, U, tanks_model

import lyapsr
from lyapsr import InputError, Model, plots
from lyapsr.plots.scene import make_scene
from lyapsr.plots.slices import slice_through
from lyapsr.report import Report
from lyapsr.systems import System


def labels(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def drawn(axes, label):
    return [artist for artist in (*axes.lines, *axes.patches) if artist.get_label().startswith(label)]


def written(f):
    system = System(f)
    return Model(system.states, system.f, None, None, None, Report("written", "finished"))


@pytest.fixture(scope="module")
def above_the_mean():
    """The model's mean input is 0.6."""
    return tanks_model(lyapsr.region_of_attraction(TANKS, box=[(-8, 8), (-20, 20)], uncertain={"u": (1, 2)}))


def test_the_flow_is_drawn_for_an_input_that_the_region_covers(above_the_mean):
    figure = plots.proof(above_the_mean, box=above_the_mean.region.box)
    [axes] = figure.axes
    assert axes.get_title() == "flow for u = 1.5"
    np.testing.assert_allclose(
        drawn(axes, "equilibrium")[0].get_xydata()[0], above_the_mean.region.equilibrium
    )


def test_the_legend_says_where_and_under_which_input_V_rises():
    system = System(["u - x + x**3"], ["x"], inputs=["u"])
    region = lyapsr.region_of_attraction(system, box=[(-2, 2)], uncertain={"u": (0, 0.2)})
    expected = "dV/dt > 0 at u = 0.1 (sampled);\nexpected in the target, unshaded"
    assert expected in labels(plots.proof(system, region=region, box=[(-2, 2)]))


@pytest.mark.parametrize("box", [[(-8, 8), (-20, 20)], [(-800, 800), (-2000, 2000)]])
def test_a_target_is_drawn_over_the_data(above_the_mean, box):
    [axes] = plots.proof(above_the_mean, np.linspace((0, 0), (1, 4), 20), box=box).axes
    assert drawn(axes, "target")[0].get_zorder() > drawn(axes, "data")[0].get_zorder()


def test_slices_keep_a_conserved_sum():
    system = System(["-x", "x - 0.4*y", "0.4*y"], "x y z")
    region = lyapsr.region_of_attraction(system, box=[(-2, 2), (-2, 2), (-3, 4)], holding=[[1, 0, 0]])
    scene, total = make_scene(system, region=region), sum(region.equilibrium)
    for pair in [(0, 1), (1, 2), (0, 2)]:
        points, constant = slice_through(scene, pair, 21)
        np.testing.assert_allclose(points.sum(axis=-1), total, atol=1e-9)
        assert constant == {"x + y + z": pytest.approx(total)}


def test_each_slice_names_the_states_that_it_holds():
    system = System(["-a", "-b", "-c", "-d", "-e"], "a b c d e")
    figure = plots.proof(system, box=[(-9, 9)] * 5, equilibrium=(0, 0, 0, 0, 0))
    titles = [axes.get_title() for axes in figure.axes]
    assert titles[0] == "slice at c = 0, d = 0, e = 0"
    assert len(set(titles)) == 6


def test_releases_count_what_blows_up():
    models = {"linear": written(["-x1", "-x2"]), "cubic": written(["x1**3 - x1", "-x2"])}
    linear, cubic = plots.releases(models, [(0.5, 1), (2, 0)], T).axes
    assert [linear.get_title(), cubic.get_title()] == ["linear\n0 of 2 blow up", "cubic\n1 of 2 blow up"]
    assert drawn(cubic, "blows up")[0].get_xydata()[0].tolist() == [2, 0]
    np.testing.assert_allclose(drawn(linear, "stays finite")[0].get_ydata(), np.exp(-T), atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_bounds_show_the_response_within_the_proved_band(above_the_mean):
    u = 1 + (np.median(U) < U)
    model = replace(above_the_mean, outputs=TANKS.states[1:])
    output, pump, _ = plots.bounds(model, T, u).axes
    [(low, high)], [band] = model.output_bounds, drawn(output, "proved bounds")
    assert (band.get_y(), band.get_y() + band.get_height()) == pytest.approx((low, high))
    y = drawn(output, "simulation")[0].get_ydata()
    assert low < y.min() < y.max() < high
    np.testing.assert_array_equal(drawn(pump, "input")[0].get_ydata(), u)


def test_bad_input(above_the_mean):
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
