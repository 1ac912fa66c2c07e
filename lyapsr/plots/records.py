"""A model's simulation over the record that it was fitted to."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.checks import Array
from ..core.data import as_data
from ..errors import InputError
from ..model import Model
from .portraits import draw
from .scene import gather, require_states
from .style import INK, MOST_POINTS, PALE, RED, dress, legend, picture, thinned
from .trajectories import full_states, simulate_run

_MOST_STATES = 8


def fit(model: Model, x: Any, t: Any = None, *, box: Any = None) -> Figure:
    """The simulation over the data, the residuals, and the proved region.

    Runs stand one after another. Each is simulated in one piece, from its fitted first state, or from
    its first sample if the model was not fitted to it. Of more than eight states, the first eight show.

    Parameters
    ----------
    model
        The model.
    x, t
        Trajectories, as for `fit`. A model of order 2 takes positions alone.
    box
        One `(low, high)` per state of the model, for the picture of the region.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a lyapsr Model, not {type(model).__name__}. The data come second.")
    data = as_data(x, t, missing=True)
    require_states(model, data)
    simulated, failures = zip(*(simulate_run(model, data, i) for i in range(len(data.x))), strict=True)
    states = tuple(full_states(model, *run) for run in zip(data.x, data.t, simulated, strict=True))
    scene = gather(model, replace(data, x=states, names=model.names), box)
    clocks = _end_to_end(data.t)
    rows = min(len(data.names), _MOST_STATES)
    figure = picture("simulation, residuals and proved region", 10, max(4.4, 2.2 * rows + 0.6))
    layout = figure.add_gridspec(2 * rows, 2, width_ratios=[3, 2], height_ratios=[5, 2] * rows)
    handles: list[Any] = []
    first = None
    for column in range(rows):
        above = figure.add_subplot(layout[2 * column, 0], sharex=first)
        first = first or above
        below = figure.add_subplot(layout[2 * column + 1, 0], sharex=first)
        below.axhline(0, color=PALE, linewidth=0.8)
        for clock, run, simulation in zip(clocks, data.x, simulated, strict=True):
            measured, computed = run[:, column], simulation[:, column]
            # A long record is thinned to its envelope, which only a line fills in.
            look: dict[str, Any] = {"color": INK, "ms": 2.5}
            mark = "." if len(clock) <= MOST_POINTS else "-"
            handles += above.plot(*_series(clock, measured), mark, label="data", lw=2.2, **look)
            handles += above.plot(*_series(clock, computed), color=RED, linewidth=1.2, label="simulation")
            below.plot(*_series(clock, measured - computed), mark, lw=0.6, **look)
            if clock is not clocks[0]:
                for axes in (above, below):
                    axes.axvline(clock[0], color=PALE, linewidth=0.8)
        # A simulation that runs away must not flatten the data.
        low, high = np.nanmin(data.samples[:, column]), np.nanmax(data.samples[:, column])
        if high > low:
            above.set_ylim(*np.clip(above.get_ylim(), 2 * low - high, 2 * high - low))
            below.set_ylim(*np.clip(below.get_ylim(), 2 * (low - high), 2 * (high - low)))
        failure = next((f"The simulation {text}" for text in failures if text), "")
        time = "time" if len(clocks) == 1 else "time, with the runs end to end"
        dress(above, "", scene.names[column], failure if column == 0 else "")
        above.tick_params(labelbottom=False)
        dress(below, time * (column == rows - 1), "residual").tick_params(labelbottom=column == rows - 1)
    title = "No region is proved" if model.region is None else "Proved for the model, not the plant"
    # With positions alone, a position and its own rate make the natural plane.
    pair = (0, len(model.states) // 2 if model.order == 2 else 1)
    estimated = tuple(f"{name} (fitted)" for name in scene.names[len(data.names) :])
    scene = replace(scene, names=scene.names[: len(data.names)] + estimated)
    handles += draw(figure.add_subplot(layout[: min(2 * rows, 4), 1]), scene, title, pair)
    legend(figure, handles)
    return figure


def _series(clock: Array, values: Array) -> tuple[Array, Array]:
    shown = thinned(values)
    return clock[shown], values[shown]


def _end_to_end(times: tuple[Array, ...]) -> list[Array]:
    clocks = [times[0]]
    for later in times[1:]:
        clocks.append(later - later[0] + clocks[-1][-1])
    return clocks
