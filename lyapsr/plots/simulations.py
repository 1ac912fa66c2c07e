"""A model's simulation over measured data."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.checks import Array
from ..core.data import Data, as_data
from ..errors import InputError
from ..model import Model
from .portraits import draw
from .scene import make_scene, require_states
from .style import INK, MAX_POINTS, PALE, RED, envelope, label_axes, legend, new_figure
from .trajectories import full_states, simulate_run

# More would not fit a page.
_MAX_STATES = 8


def fit(
    model: Model, x: Data | ArrayLike, t: ArrayLike | None = None, *, box: ArrayLike | None = None
) -> Figure:
    """The simulation over the data, the residuals, and the proved region.

    Runs stand one after another, each simulated in one piece from its fitted first state. A run to which
    the model was not fitted starts from its first sample. Rates that were not measured are fitted.

    Parameters
    ----------
    model : Model
        The model.
    x, t : Data or array_like
        Trajectories, as for `lyapsr.fit`. A model of order 2 takes positions alone.
    box : array_like, optional
        One ``(low, high)`` per state of the model, for the picture of the region.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each of the first eight measured states, beside the region.

    Examples
    --------
    >>> from lyapsr import fit, plots, polynomial, systems
    >>> spring = systems.System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=60)
    >>> data = systems.generate(spring, noise=0.001)
    >>> model = fit(data, library=polynomial(1))
    >>> plots.fit(model, data)
    <Figure: simulation, residuals and proved region>
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a lyapsr Model, not {type(model).__name__}. The data come second.")
    data = as_data(x, t, missing=True)
    require_states(model, data)
    simulated, failures = zip(*(simulate_run(model, data, i) for i in range(len(data.x))), strict=True)
    states = tuple(full_states(model, *run) for run in zip(data.x, data.t, simulated, strict=True))
    scene = make_scene(model, replace(data, x=states, names=model.names), box)
    clocks = _end_to_end(data.t)
    rows = min(len(data.names), _MAX_STATES)
    figure = new_figure("simulation, residuals and proved region", 10, max(4.4, 2.2 * rows + 0.6))
    layout = figure.add_gridspec(2 * rows, 2, width_ratios=[3, 2], height_ratios=[5, 2] * rows)
    handles: list[Artist] = []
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
            mark = "." if len(clock) <= MAX_POINTS else "-"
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
        label_axes(above, "", scene.names[column], failure if column == 0 else "")
        above.tick_params(labelbottom=False)
        label_axes(below, time * (column == rows - 1), "residual").tick_params(labelbottom=column == rows - 1)
    title = "Proved for the model, not the plant" if scene.proved else "No region is proved"
    # With positions alone, a position and its own rate make the natural plane.
    pair = (0, len(model.states) // 2 if model.order == 2 else 1)
    estimated = tuple(f"{name} (fitted)" for name in scene.names[len(data.names) :])
    scene = replace(scene, names=scene.names[: len(data.names)] + estimated)
    handles += draw(figure.add_subplot(layout[: min(2 * rows, 4), 1]), scene, title, pair)
    legend(figure, handles)
    return figure


def _series(clock: Array, values: Array) -> tuple[Array, Array]:
    shown = envelope(values)
    return clock[shown], values[shown]


def _end_to_end(times: tuple[Array, ...]) -> list[Array]:
    clocks = [times[0]]
    for later in times[1:]:
        clocks.append(later - later[0] + clocks[-1][-1])
    return clocks
