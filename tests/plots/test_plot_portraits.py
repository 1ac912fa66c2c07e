"""Phase portraits: the flow, V, regions, targets, slices and releases."""

from dataclasses import replace

import numpy as np
import pytest
from figures import (
    CUBIC,
    TANK_STATES,
    drawn,
    legend_entries,
    lines,
    model_of,
    one_drawn,
    proved_pendulum,
    tanks_above_the_mean,
    written,
)
from written_plants import RECORD, TANKS, T

import lyapsr
from lyapsr import plots
from lyapsr.plots.scene import make_scene, slice_through
from lyapsr.systems import PENDULUM, System, generate


def test_failures_are_shaded_only_where_there_are_any():
    pendulum = proved_pendulum()
    near = plots.proof(pendulum, box=[(-1, 1), (-1, 1)])
    assert legend_entries(near) == {"proved region (of the model)", "level sets of V", "equilibrium"}
    far = plots.proof(pendulum, box=[(-5, 5), (-3, 3)], V="x1**2 - x2**2", counterexamples=(1, 2))
    assert {"dV/dt > 0 (sampled)", "V < 0 (sampled)"} < legend_entries(far)
    assert "proved region (of the model)" not in legend_entries(far)
    assert lines(far.axes[0], "counterexample")[0].tolist() == [[1, 2]]


def test_a_region_of_other_equations_is_not_called_proved():
    pendulum = proved_pendulum()
    assert "proved region (of the model)" in legend_entries(plots.proof(PENDULUM, region=pendulum.region))
    other = replace(pendulum, f=System(["x2", "x1"]).f)
    assert "region (not proved)" in legend_entries(plots.proof(other))
    assert plots.fit(other, generate(PENDULUM)).axes[-1].get_title() == "No region is proved"


def test_a_weak_function_is_not_shaded_for_rounding():
    figure = plots.proof(PENDULUM, box=[(-3, 3), (-3, 3)], V="1 - cos(x1) + x2**2/2")
    assert legend_entries(figure) == {"level sets of V"}


def test_one_state_is_a_line_with_the_region_where_it_is():
    axes = plots.proof(model_of(CUBIC, "x1**2", [(-2, 2)]), generate(CUBIC), box=[(-2, 2)]).axes[0]
    band = next(shape for shape in axes.collections if shape.get_label().startswith("proved"))
    assert np.allclose(band.get_paths()[0].get_extents().intervalx, (-1, 1), atol=0.02)


def test_a_pole_beside_the_data_does_not_flatten_the_line():
    [axes] = plots.phase_portrait(System(["-x/(x + 0.1)"], ["x"]), box=[(-1.0001, 9)]).axes
    assert -5 < axes.get_ylim()[0] < -1


def test_three_states_are_slices():
    system = System(["-x", "-2*y + z", "-z - y"], "x y z")
    figure = plots.proof(system, box=[(-1, 1)] * 3, V="x**2 + y**2 + z**2", equilibrium=(0, 0, 0))
    assert [axes.get_xlabel() + axes.get_ylabel() for axes in figure.axes] == ["xy", "yz", "xz"]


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


def test_a_system_finds_the_states_behind_its_outputs():
    [axes] = plots.phase_portrait(TANKS, RECORD).axes
    np.testing.assert_allclose(one_drawn(axes, "data").get_xydata(), TANK_STATES.x[0], atol=1e-4)


def test_the_flow_is_drawn_for_an_input_that_the_region_covers():
    above_the_mean = tanks_above_the_mean()
    figure = plots.proof(above_the_mean, box=above_the_mean.region.box)
    [axes] = figure.axes
    assert axes.get_title() == "flow for u = 1.5"
    np.testing.assert_allclose(
        drawn(axes, "equilibrium")[0].get_xydata()[0], above_the_mean.region.equilibrium
    )


def test_the_legend_says_where_and_under_which_input_V_rises():
    system = System(["u - x + x**3"], ["x"], inputs=["u"])
    region = lyapsr.region_of_attraction(system, box=[(-2, 2)], uncertain={"u": (0, 0.2)})
    expected = "dV/dt > 0 at u = 0.1 (sampled);\nexpected in or near the target, unshaded"
    entries = legend_entries(plots.proof(system, region=region, box=[(-2, 2)]))
    assert expected in entries
    assert "V < 0 (sampled)" not in entries


@pytest.mark.parametrize("box", [[(-8, 8), (-20, 20)], [(-800, 800), (-2000, 2000)]])
def test_a_target_is_drawn_over_the_data(box):
    above_the_mean = tanks_above_the_mean()
    [axes] = plots.proof(above_the_mean, np.linspace((0, 0), (1, 4), 20), box=box).axes
    assert drawn(axes, "target")[0].get_zorder() > drawn(axes, "data")[0].get_zorder()


def test_releases_count_what_blows_up():
    models = {"linear": written(["-x1", "-x2"]), "cubic": written(["x1**3 - x1", "-x2"])}
    linear, cubic = plots.releases(models, [(0.5, 1), (2, 0)], T).axes
    assert [linear.get_title(), cubic.get_title()] == ["linear\n0 of 2 blow up", "cubic\n1 of 2 blow up"]
    assert drawn(cubic, "blows up")[0].get_xydata()[0].tolist() == [2, 0]
    np.testing.assert_allclose(drawn(linear, "stays finite")[0].get_ydata(), np.exp(-T), atol=1e-6)


@pytest.mark.parametrize("plot", [plots.proof, plots.fit])
def test_the_printed_V_is_drawn_where_another_function_proves_the_region(plot):
    model = replace(proved_pendulum(), V=PENDULUM.states[1] ** 2)
    entries = legend_entries(plot(model, generate(PENDULUM, t=T[:30]), box=[(-1, 1), (-1, 1)]))
    # The region's own function falls everywhere in this box, and x2**2 does not.
    assert "dV/dt > 0 (sampled)" in entries
    assert "proved region (of the model),\nby another function than V" in entries


def test_the_samples_of_one_state_are_not_drawn_at_a_rate_of_zero():
    data = generate(CUBIC)
    [axes] = plots.phase_portrait(CUBIC, data, box=[(-2, 2)]).axes
    rug = one_drawn(axes, "data")
    positions, rates = (rug.get_transform() - axes.transData).transform(rug.get_xydata()).T
    np.testing.assert_allclose(positions, data.x[0][:, 0])
    assert (rates < 0.9 * axes.get_ylim()[0]).all()


def test_nothing_is_shaded_in_the_first_stage_of_a_target():
    system = System(["0.5 - x1"])
    target = ((0.4, 0.6),)
    region = lyapsr.Region(system.states[0] ** 2, 4.0, system.states, ((-2, 2),), (0.5,), target=target)
    # V rises between 0 and 0.5.
    for stages, is_shaded in [((), True), ((((-1, 1),), target), False)]:
        entries = legend_entries(plots.proof(system, region=replace(region, stages=stages)))
        assert any(entry.startswith("dV/dt > 0") for entry in entries) == is_shaded


def test_streamlines_end_at_a_line_of_equilibria():
    [axes] = plots.phase_portrait(System(["-x1", "0"]), box=[(-1, 1.3), (-1, 1)]).axes
    [streamlines] = axes.collections
    # Stepping to and fro across x1 = 0 would take tens of thousands of points.
    assert 100 < sum(map(len, streamlines.get_segments())) < 3000
