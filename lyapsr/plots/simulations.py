"""A model's simulation over measured data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.checks import Array
from ..core.data import Data, RunsLike, as_driven_data
from ..errors import InputError
from ..model import Model
from ..printing import percentage
from ..validation.prediction import SimulatedRun, simulate_runs, simulation_errors
from .bands import band_for_picture, can_afford_bands, draw_band
from .portraits import draw
from .scene import axis_name, make_scene, signal_names
from .style import BLUE, GREY, INK, MAX_POINTS, PALE, RED, envelope, label_axes, legend, new_figure
from .trajectories import full_states, measuring

# More would not fit a page.
MAX_SIGNALS, MAX_INPUTS = 8, 4
# The heights of a signal's axes, of its residuals' and of an input's; and the inches in one unit of them.
_SIGNAL, _RESIDUAL, _INPUT, _INCHES = 5, 2, 2.5, 0.315


def fit(
    model: Model,
    x: Data | ArrayLike,
    t: ArrayLike | None = None,
    *,
    u: RunsLike | None = None,
    box: ArrayLike | None = None,
) -> Figure:
    """The simulation over the data, the residuals, the inputs, and the proved region.

    Runs stand one after another, each simulated in one piece from its fitted first state. What the fit left
    out is grey. A run to which the model was not fitted starts from the state that its first samples give,
    and the title has the error on the others. States that were not measured are the model's estimates.
    A model with error bars has its 95% `Model.band` around the simulation.

    Parameters
    ----------
    model : Model
        The model.
    x, t, u : Data or array_like
        The measured signals, their times and any inputs, as for `lyapsr.fit`.
    box : array_like, optional
        One ``(low, high)`` per state of the model, for the picture of the region.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each of the first eight signals and four inputs, beside the region.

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
    data = as_driven_data(x, t, u)
    model = measuring(model, data)
    return draw_runs(model, simulate_runs(model, data), box)


def draw_runs(model: Model, runs: Sequence[SimulatedRun], box: ArrayLike | None = None) -> Figure:
    scene, heights = make_scene(model, box=box, samples=full_states(model, runs)), row_heights(model)
    figure = new_figure("simulation, residuals and proved region", 10, max(4.4, sum(heights) + 0.6))
    layout = figure.add_gridspec(len(heights), 2, width_ratios=[3, 2], height_ratios=heights)
    rows = [figure.add_subplot(layout[0, 0])]
    rows += [figure.add_subplot(layout[i, 0], sharex=rows[0]) for i in range(1, len(heights))]
    handles = draw_in_time(rows, model, runs, _title(runs))
    title = "Proved for the model, not the plant" if scene.proved else "No region is proved"
    estimated = [" (fitted)" * (state not in model.outputs) for state in model.states]
    scene = replace(scene, names=tuple(map(str.__add__, scene.names, estimated)))
    handles += draw(figure.add_subplot(layout[:4, 1]), scene, title, natural_plane(model))
    legend(figure, handles)
    return figure


def row_heights(model: Model) -> list[float]:
    """In inches: for each signal and its residuals, and then for each input."""
    signals, inputs = min(len(model.outputs), MAX_SIGNALS), min(len(model.inputs), MAX_INPUTS)
    return [_INCHES * height for height in [_SIGNAL, _RESIDUAL] * signals + [_INPUT] * inputs]


def draw_in_time(
    rows: Sequence[Axes], model: Model, runs: Sequence[SimulatedRun], title: str
) -> list[Artist]:
    """On one axes for each of the `row_heights`."""
    signals, inputs = min(len(model.outputs), MAX_SIGNALS), min(len(model.inputs), MAX_INPUTS)
    clocks = _end_to_end([run.t for run in runs])
    handles: list[Artist] = []
    for k in range(signals):
        pairs = [(run.y[:, k], run.simulated[:, k]) for run in runs]
        handles += _draw_signal(rows[2 * k], rows[2 * k + 1], clocks, pairs)
    handles += _draw_bands(rows[: 2 * signals], model, clocks, runs)
    for j in range(inputs):
        handles += _draw_input(rows[2 * signals + j], clocks, runs, model, j)
    labels = model.report.input_labels or ("",) * inputs
    names = [text for name in signal_names(model)[:signals] for text in (name, "residual")]
    names += [axis_name(u.name, label) for u, label in zip(model.inputs[:inputs], labels, strict=False)]
    time = "time" if len(clocks) == 1 else "time, with the runs end to end"
    for axes, name in zip(rows, names, strict=True):
        handles += _mark_stretches(axes, clocks, runs)
        label_axes(axes, time * (axes is rows[-1]), name, title * (axes is rows[0]))
        axes.tick_params(labelbottom=axes is rows[-1])
    return handles


def _draw_bands(
    rows: Sequence[Axes], model: Model, clocks: list[Array], runs: Sequence[SimulatedRun]
) -> list[Artist]:
    """Around each signal's simulation, and around zero in its residuals, where a narrow band shows better."""
    handles: list[Artist] = []
    if not can_afford_bands([run.t for run in runs]):
        return handles
    for clock, run in zip(clocks, runs, strict=True):
        own = slice(run.used.start, None)
        band = band_for_picture(model, run.x[own][0], run.t[own], None if run.u is None else run.u[own])
        if band is None:
            continue
        for k, (above, below) in enumerate(zip(rows[::2], rows[1::2], strict=True)):
            ends = band[:, :, k]
            handles.append(draw_band(above, clock[own], ends))
            draw_band(below, clock[own], ends - run.simulated[own, k])
    return handles


def _draw_signal(
    above: Axes, below: Axes, clocks: list[Array], pairs: list[tuple[Array, Array]]
) -> list[Artist]:
    """`pairs` are the measured and the simulated values of each run."""
    handles: list[Artist] = []
    for clock, (measured, computed) in zip(clocks, pairs, strict=True):
        # A long record is thinned to its envelope, which only a line fills in.
        look: dict[str, Any] = {"color": INK, "ms": 2.5}
        mark = "." if len(clock) <= MAX_POINTS else "-"
        handles += above.plot(*_series(clock, measured), mark, label="data", lw=2.2, **look)
        handles += above.plot(*_series(clock, computed), color=RED, linewidth=1.2, label="simulation")
        below.plot(*_series(clock, measured - computed), mark, label="residual", lw=0.6, **look)
    below.axhline(0, color=PALE, linewidth=0.8, zorder=1)
    # A simulation that runs away must not flatten the data.
    values = np.concatenate([measured[np.isfinite(measured)] for measured, _ in pairs])
    if len(values) and (high := values.max()) > (low := values.min()):
        above.set_ylim(*np.clip(above.get_ylim(), 2 * low - high, 2 * high - low))
        below.set_ylim(*np.clip(below.get_ylim(), 2 * (low - high), 2 * (high - low)))
    return handles


def _draw_input(
    axes: Axes, clocks: list[Array], runs: Sequence[SimulatedRun], model: Model, j: int
) -> list[Artist]:
    """As it was measured, before its dead time. The fitted range shows where the input leaves it."""
    handles: list[Artist] = []
    style = "steps-post" if model.hold == "step" else "default"
    low, high = model.report.input_ranges[j] if model.report.input_ranges else (-np.inf, np.inf)
    for clock, run in zip(clocks, runs, strict=True):
        assert run.u is not None
        u = run.u[:, j]
        handles += axes.plot(*_series(clock, u), color=BLUE, linewidth=1.0, drawstyle=style, label="input")
        for end in [low] * bool(np.nanmin(u) < low) + [high] * bool(np.nanmax(u) > high):
            handles.append(axes.axhline(end, color=RED, lw=1.0, ls="--", label="end of the fitted range"))
    return handles


def _mark_stretches(axes: Axes, clocks: list[Array], runs: Sequence[SimulatedRun]) -> list[Artist]:
    handles: list[Artist] = []
    for clock, run in zip(clocks, runs, strict=True):
        if clock is not clocks[0]:
            axes.axvline(clock[0], color=PALE, linewidth=0.8)
        first, last = clock[run.used.start], clock[max(run.used.stop - 1, 0)]
        if not run.is_fitted:
            handles.append(axes.axvline(last, color=GREY, lw=1.0, ls=":", label="prediction begins"))
            continue
        for begin, end in ((clock[0], first), (last, clock[-1])):
            if end > begin:
                handles.append(axes.axvspan(begin, end, color=PALE, alpha=0.6, lw=0, label="not fitted"))
    return handles


def _title(runs: Sequence[SimulatedRun]) -> str:
    if failure := next((run.failure for run in runs if run.failure), ""):
        return failure
    predicted = [run for run in runs if not run.is_fitted and len(run.t[run.judged])]
    if not predicted or np.isnan(errors := simulation_errors(predicted)[1]).any():
        return ""
    return f"Error of the prediction: {', '.join(map(percentage, errors[:MAX_SIGNALS]))}"


def natural_plane(model: Model) -> tuple[int, int]:
    """The first measured state, with its rate if that is a state, or else with the first other."""
    first = next((model.states.index(y) for y in model.outputs if y in model.states), 0)
    if model.f[first] in set(model.states) - {model.states[first]}:
        return first, model.states.index(model.f[first])
    return 0, first or 1


def _series(clock: Array, values: Array) -> tuple[Array, Array]:
    shown = envelope(values)
    return clock[shown], values[shown]


def _end_to_end(times: Sequence[Array]) -> list[Array]:
    clocks = [times[0]]
    for later in times[1:]:
        clocks.append(later - later[0] + clocks[-1][-1])
    return clocks
