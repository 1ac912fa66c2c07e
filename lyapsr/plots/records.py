"""A model's simulation over the record that it was fitted to."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.checks import Array
from ..core.data import Data, as_data
from ..core.simulation import integrate
from ..errors import InputError
from ..model import Model
from .portraits import draw
from .scene import full_states, gather
from .style import INK, MOST_POINTS, PALE, RED, dress, legend, picture, thinned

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
    scene = gather(model, data, box)
    simulated, failures = zip(*(_simulate(model, data, i) for i in range(len(data.x))), strict=True)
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
        dress(above, "", scene.names[column], failure if column == 0 else "").tick_params(labelbottom=False)
        dress(below, time * (column == rows - 1), "residual").tick_params(labelbottom=column == rows - 1)
    title = "No region is proved" if model.region is None else "Proved for the model, not the plant"
    # With positions alone, a position and its own rate make the natural plane.
    pair = (0, len(model.states) // 2 if model.order == 2 else 1)
    handles += draw(figure.add_subplot(layout[: min(2 * rows, 4), 1]), scene, title, pair)
    legend(figure, handles, 7)
    return figure


def _series(clock: Array, values: Array) -> tuple[Array, Array]:
    shown = thinned(values)
    return clock[shown], values[shown]


def _end_to_end(times: tuple[Array, ...]) -> list[Array]:
    clocks = [times[0]]
    for later in times[1:]:
        clocks.append(later - later[0] + clocks[-1][-1])
    return clocks


def _simulate(model: Model, data: Data, index: int) -> tuple[Array, str | None]:
    run, times = data.x[index], data.t[index]
    simulation = np.full((len(times), len(model.states)), np.nan)
    states, when = full_states(model, run, times)
    if not len(states):
        return simulation, f"has no complete sample to start from in run {index + 1}"
    first, start = int(np.searchsorted(times, when[0])), states[0]
    if len(model.report.starts) == len(data.x):
        fitted, _ = integrate(model.f, model.states, np.array(model.report.starts[index]), times)
        other, _ = integrate(model.f, model.states, start, times[first:][:200])
        # These may be other runs than those fitted. The start that follows the data better tells.
        if _misfit(fitted[first:][:200], run[first:][:200]) <= 4 * _misfit(other, run[first:][:200]):
            return fitted, None if np.isfinite(fitted).all() else "diverges"
    simulation[first:], failure = integrate(model.f, model.states, start, times[first:])
    return simulation, None if failure is None else str(failure)


def _misfit(simulation: Array, run: Array) -> float:
    errors = np.nan_to_num(simulation[:, : run.shape[1]], nan=np.inf) - run
    return float(np.nanmean(np.abs(errors) / (np.nanstd(run, axis=0) + 1e-300)))
