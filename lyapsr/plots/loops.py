"""The response of a closed loop, beside the region that is proved for it.

A loop's `_wiring` says how it was closed: the plant's `output` and `input`, the actuator's `limits`, any
`dead_time`, and the `setpoint`. That is one number, or two for a range, in which case the set point is the
loop's first input. `_actuation` simulates the loop, and also returns what the actuator applied.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.checks import Array, PerState
from ..core.data import InputLike, check_times
from ..errors import InputError
from ..loops.loop import Loop
from ..model import Model
from .portraits import draw
from .scene import box_around, make_scene, signal_names
from .style import GREEN, GREY, INK, RED, label_axes, legend, new_figure, time_label

_SIMULATION_STYLE: dict[str, Any] = {"color": RED, "linewidth": 1.4, "label": "the model's loop"}
_TRUE_STYLE: dict[str, Any] = {
    "color": INK,
    "linewidth": 1.2,
    "linestyle": (0, (4, 3)),
    "label": "the true plant's loop",
}
# The space around the region and the trajectory, as a share of their extent.
_MARGIN_SHARE = 0.05


def step_response(
    loop: Model,
    t: ArrayLike,
    *,
    x0: PerState | None = None,
    u: InputLike | None = None,
    true_loop: Model | None = None,
) -> Figure:
    """A loop's output and its actuator over time, and its path through the proved region.

    Parameters
    ----------
    loop : Model
        From `feedback`.
    t : array_like
        The times.
    x0 : array_like or dict, optional
        The first state. By default the first of `loop.report.starts`, which is at the low end of the data.
    u : array_like, dict or callable, optional
        The loop's inputs, as for `Model.simulate`. By default they stay at their means.
    true_loop : Model, optional
        The same controller around the true plant, with the same states and inputs, to draw for comparison.

    Returns
    -------
    matplotlib.figure.Figure
        The plane shows the controlled state and the controller's first.

    Examples
    --------
    >>> from lyapsr import feedback, plots, systems
    >>> lag = systems.System(["2*u - x"], ["x"], inputs=["u"], start=[0])
    >>> loop = feedback(lag, ([1, 2], [1, 0]), setpoint=1, limits=(0, 1))
    >>> plots.step_response(loop, [0.1 * i for i in range(60)])
    <Figure: step response of a loop>
    """
    if not isinstance(loop, Loop) or not isinstance(true_loop, Loop | None):
        raise InputError("loop and true_loop must be closed loops from lyapsr.feedback.")
    if true_loop is not None and (true_loop.names, true_loop.inputs) != (loop.names, loop.inputs):
        raise InputError(f"true_loop must have the loop's inputs, and its states {', '.join(loop.names)}.")
    if x0 is None and not loop.report.starts:
        raise InputError("No start is known from which this loop comes to rest. Pass x0=.")
    x0 = loop.report.starts[0] if x0 is None else x0
    u = np.array(loop.report.input_means) if u is None and loop.inputs else u
    times, wiring = check_times(t, "t"), loop._wiring
    output = loop._signals.index(wiring.output) if wiring.output in loop._signals else 0

    figure = new_figure("step response of a loop", 10, 4.4)
    layout = figure.add_gridspec(2, 2, width_ratios=[3, 2], height_ratios=[2, 1])
    output_axes, input_axes = figure.add_subplot(layout[0, 0]), figure.add_subplot(layout[1, 0])
    handles = _draw_aims(output_axes, input_axes, loop, output, times, u)
    response, applied = loop._actuation(x0, times, u)
    handles += output_axes.plot(times, response.y[:, output], **_SIMULATION_STYLE)
    input_axes.plot(times, applied, **_SIMULATION_STYLE)
    if true_loop is not None:
        true_response, true_applied = true_loop._actuation(x0, times, u)
        handles += output_axes.plot(times, true_response.y[:, output], **_TRUE_STYLE)
        input_axes.plot(times, true_applied, **_TRUE_STYLE)
    label_axes(output_axes, "", signal_names(loop)[output]).tick_params(labelbottom=False)
    label_axes(input_axes, time_label(loop.report.time_unit), wiring.input)
    for axes in (output_axes, input_axes):
        axes.set_xlim(times[0], times[-1])
    handles += _draw_path(figure.add_subplot(layout[:, 1]), loop, output, response.x)
    legend(figure, handles)
    return figure


def _draw_aims(
    output_axes: Axes, input_axes: Axes, loop: Loop, output: int, times: Array, u: InputLike | None
) -> list[Artist]:
    """The set point, the proved bounds and the actuator's limits."""
    wiring, handles = loop._wiring, list[Artist]()
    if (bounds := loop.output_bounds) is not None:
        fill = to_rgba(GREEN, 0.15)
        handles.append(output_axes.axhspan(*bounds[output], fc=fill, ec=GREEN, label="proved bounds"))
        output_axes.use_sticky_edges = False
    if wiring.setpoint:
        is_input = len(wiring.setpoint) == 2
        values = loop._schedule(u, times).samples[:, 0] if is_input else np.full(len(times), wiring.setpoint)
        handles += output_axes.step(times, values, where="post", color=GREY, linewidth=0.8, label="set point")
    for limit in filter(np.isfinite, wiring.limits):
        handles.append(input_axes.axhline(limit, color=GREY, linewidth=1.0, linestyle=":", label="limits"))
    return handles


def _draw_path(axes: Axes, loop: Loop, output: int, x: Array) -> list[Artist]:
    """The trajectory over the region, in the plane of the controlled state and the controller's first."""
    region = loop._proved_region
    corners = [] if region is None else [np.transpose(region.box)]
    box = box_around(np.vstack([x[np.isfinite(x).all(axis=1)], *corners]), _MARGIN_SHARE)
    scene = replace(make_scene(replace(loop, region=region, V=None), box=box), V=None)
    across = next((i for i, state in enumerate(loop.states) if loop.outputs[output].has(state)), 0)
    others = [i for i in range(len(loop.states)) if i != across]
    # The controller's states come last, and its law holds the first of them.
    up = max((i for i in others if loop._law.has(loop.states[i])), default=min(others, default=0))
    title = "Nothing is proved" if region is None else "Proved for the model"
    # With a dead time, the motion at a state depends on the past, so there is no flow to draw.
    has_flow = loop._wiring.dead_time is None
    scene = scene if has_flow else replace(scene, input_values={})
    handles = draw(axes, scene, title, (across, up), flow=has_flow)
    if others:
        axes.plot(x[:, across], x[:, up], marker="o", markevery=[0], markersize=4, **_SIMULATION_STYLE)
    return handles
