"""Signals against time: a record, a simulation over it, a response within its bounds, and a closed loop.

A `SimulatedRun` has the measured signals `y`, the `simulated` ones, and the states `x`. If it `is_fitted`,
the slice `used` is the samples that the fit used. Otherwise it is those that gave the first state. The error
is taken on the slice `judged`.

A loop's `wiring` says how it was closed: the plant's `output` and `input`, the actuator's `limits`, any
`dead_time`, and the `setpoint`. That holds one number, or two for a range, in which case the set point is
the loop's first input.

A row is one of the axes that stand above each other and share the time. Most figures have a plane of two
states beside their rows, which `draw_scene` fills. Functions that draw return the entries for the legend.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..core.checks import Array, PerState, non_negative_number
from ..core.data import Data, InputLike, RunsLike, as_driven_data, check_times
from ..core.names import percentage
from ..core.tolerances import DEFAULT_CONFIDENCE
from ..errors import InputError, LyapSRWarning
from ..loops.loop import Loop, response_and_actuator
from ..model import Model, output_names, proved_region, simulator_of
from ..validation.check import Validation, errors_in_words, evidence_of
from ..validation.prediction import SimulatedRun, simulate_runs, simulation_errors
from .portraits import draw_scene
from .scene import (
    TIGHT_PADDING_SHARE,
    axis_name,
    box_around,
    estimated_states,
    make_scene,
    output_axis_names,
    with_measured_outputs,
)
from .style import (
    BLUE,
    GREEN,
    GREY,
    GUIDE_LINE_POINTS,
    GUIDE_LINE_STYLE,
    INK,
    LEGEND_HEIGHT_INCHES,
    LIMIT_LINE_POINTS,
    MAX_DRAWN_POINTS,
    ORANGE,
    PAGE_WIDTH_INCHES,
    PALE,
    RED,
    SAMPLE_DOT_POINTS,
    SAMPLE_LINE_POINTS,
    SERIES_COLOURS,
    SIMULATION_LINE_POINTS,
    START_DOT_POINTS,
    Style,
    envelope,
    label_axes,
    legend,
    new_figure,
    subsample,
    time_label,
    truncated,
)

# More rows would not fit a page.
_MAX_SIGNAL_ROWS = 8
_MAX_INPUT_ROWS = 4
# More than these would not leave the file panel, which shows a record, on one screen.
_MAX_INPUTS_OF_RECORD = 2
_MAX_RUNS_OF_RECORD = 30
_MAX_CURVES_IN_ONE_COLUMN = 3
# The height of each kind of axes.
_SIGNAL_INCHES = 1.575
_RESIDUAL_INCHES = 0.63
_INPUT_INCHES = 0.7875
_CORRELATION_INCHES = 1.7
_BOUNDED_ROW_INCHES = 1.2
_RECORD_ROW_INCHES = 1.3
# The rows stand at the left of a plane, which stays about square if it spans no more rows than this.
_MAX_ROWS_BESIDE_PLANE = 4
_WIDTH_RATIOS = (3, 2)
_MIN_FIGURE_HEIGHT_INCHES = 4.4
# A longer name would not fit the title of a correlation's narrow axes.
_MAX_SHORT_NAME_CHARACTERS = 20
# The correlations of white noise keep within the shaded range at this share of the lags.
_SHARE_OF_LAGS_IN_RANGE = 0.99
# A band takes hundreds of simulations of each run. Beyond these sizes, a picture would wait for seconds.
_MAX_SAMPLES_FOR_BAND = 20_000
_MAX_RUNS_FOR_BAND = 20

_SIMULATION_STYLE: Style = {"color": RED, "linewidth": SIMULATION_LINE_POINTS, "label": "simulation"}
_LOOP_STYLE: Style = {"color": RED, "linewidth": 1.4, "label": "the model's loop"}
_TRUE_LOOP_STYLE: Style = _SIMULATION_STYLE | {
    "color": INK,
    "linestyle": (0, (4, 3)),
    "label": "the true plant's loop",
}
_PROVED_BOUNDS_STYLE: Style = {"fc": to_rgba(GREEN, 0.15), "ec": GREEN, "label": "proved bounds"}
_LIMIT_STYLE: Style = {"color": GREY, "linewidth": LIMIT_LINE_POINTS, "linestyle": ":"}
_FITTED_RANGE_STYLE: Style = _LIMIT_STYLE | {
    "color": RED,
    "linestyle": "--",
    "label": "end of the fitted range",
}
_LEFT_OUT_STYLE: Style = {"color": PALE, "alpha": 0.6, "linewidth": 0}
_KEPT_FOR_CHECK_STYLE: Style = {"color": ORANGE, "alpha": 0.25, "linewidth": 0}
# The band lies just above the lines, whose zorder is 2, so that dense data do not hide it.
_BAND_STYLE: Style = {"color": RED, "alpha": 0.3, "linewidth": 0, "zorder": 2.1}
_RECORD_STYLE: Style = {"linewidth": SAMPLE_LINE_POINTS, "markersize": SAMPLE_DOT_POINTS}
_CORRELATION_STYLE: Style = {"linewidth": 0.8, "markersize": 4}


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
    model = with_measured_outputs(model, data)
    runs = simulate_runs(simulator_of(model), data)
    scene = make_scene(model, box=box, samples=estimated_states(model, runs))

    heights = _row_heights(model)
    figure = _page_wide_figure("simulation, residuals and proved region", sum(heights) + LEGEND_HEIGHT_INCHES)
    layout = figure.add_gridspec(len(heights), 2, width_ratios=_WIDTH_RATIOS, height_ratios=heights)
    rows = [figure.add_subplot(layout[0, 0])]
    rows += [figure.add_subplot(layout[i, 0], sharex=rows[0]) for i in range(1, len(heights))]
    handles = _draw_runs(rows, model, runs, _prediction_title(runs), data.time_unit)

    names = tuple(
        name if state in model.outputs else f"{name} (fitted)"
        for name, state in zip(scene.names, model.states, strict=True)
    )
    title = "Proved for the model, not the plant" if scene.proved else "No region is proved"
    plane = figure.add_subplot(layout[:_MAX_ROWS_BESIDE_PLANE, 1])
    handles += draw_scene(plane, replace(scene, names=names), title, _natural_plane(model))
    legend(figure, handles)
    return figure


def validation(check: Validation) -> Figure:
    """The prediction over the data, and the residuals' correlations with their own past and with the inputs.

    The correlations are those of the errors that remain once the fitted disturbances are allowed for. For a
    right model they keep to the shaded range, apart from a lag in a hundred.

    Parameters
    ----------
    check : Validation
        What `Model.validate` returned.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each of the first eight signals and four inputs, beside the correlations.

    Examples
    --------
    >>> from lyapsr import fit, plots, polynomial, systems
    >>> spring = systems.System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=60)
    >>> model = fit(systems.generate(spring, noise=0.001), library=polynomial(1))
    >>> plots.validation(model.validate(systems.generate(spring, (0, 1), noise=0.001, seed=1)))
    <Figure: prediction and the residuals' correlations>
    """
    if not isinstance(check, Validation):
        raise InputError(f"check must be what model.validate returns, not {type(check).__name__}.")
    model = evidence_of(check).model
    assert isinstance(model, Model)
    heights = _row_heights(model)
    signal_count = _drawn_signal_count(model)
    # Each signal has an axes for its residuals' own past, and with inputs another for theirs.
    correlation_count = 2 * signal_count if model.inputs else signal_count
    height = max(sum(heights) + LEGEND_HEIGHT_INCHES, _CORRELATION_INCHES * correlation_count)
    figure = _page_wide_figure("prediction and the residuals' correlations", height)
    # Subfigures would be simpler, but under matplotlib 3.9 a figure's legend cannot show what stands in one.
    layout = figure.add_gridspec(1, 2, width_ratios=_WIDTH_RATIOS)

    left = layout[0].subgridspec(len(heights), 1, height_ratios=heights)
    rows = list(left.subplots(sharex=True, squeeze=False)[:, 0])
    verdict = "Passed" if check.passed else "Not passed"
    title = f"{verdict}. Error of the simulation: {errors_in_words(check, check.error)}"
    handles = _draw_runs(rows, model, evidence_of(check).runs, title)

    right = layout[1].subgridspec(correlation_count, 1).subplots(squeeze=False)
    for signal, signal_axes in enumerate(right.reshape(signal_count, -1)):
        is_last = signal == signal_count - 1
        handles += _draw_correlations(list(signal_axes), model, check, signal, label_lags=is_last)
    legend(figure, handles)
    return figure


def bounds(model: Model, t: ArrayLike, u: InputLike, *, box: ArrayLike | None = None) -> Figure:
    """A driven model's response from its region's equilibrium, within the bounds that are proved for it.

    Parameters
    ----------
    model : Model
        A model with inputs and a proved region. For another region, pass
        ``dataclasses.replace(model, region=region)``.
    t, u : array_like
        The times and the inputs, as for `Model.simulate`. The bounds hold while these keep to their ranges.
    box : array_like, optional
        One ``(low, high)`` per state, for the picture of the region.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each output and each input, beside the region and its target.

    Examples
    --------
    >>> from lyapsr import fit, plots, systems
    >>> lag = systems.System(["u - x"], ["x"], inputs=["u"], start=[0], step=0.2, samples=60)
    >>> data = systems.generate(lag, u=[1] * 30 + [0] * 30, noise=0.001)
    >>> model = fit(data, library=["x", "u"], order=1, hold="step", delay=0)
    >>> plots.bounds(model, range(20), [0, 0, 1, 1] * 5)
    <Figure: response within the proved bounds>
    """
    if not isinstance(model, Model) or not model.inputs:
        raise InputError("model must be a lyapsr Model with inputs. For any other, use plots.proof.")
    region, output_bounds = model.region, model.output_bounds
    if region is None or output_bounds is None:
        raise InputError("No bounds are proved for this model's outputs. Its summary says why.")
    times = check_times(t, "t")
    x, simulator = model.simulate(region.equilibrium, times, u), simulator_of(model)
    # The schedule has the inputs at these times, which an output may depend on directly.
    schedule = simulator.schedule(u, times)
    y = schedule.observe(simulator.dynamics, x)

    ratios = [2] * len(model.outputs) + [1] * len(model.inputs)  # An output's row is twice as high.
    height = _BOUNDED_ROW_INCHES * len(ratios) + LEGEND_HEIGHT_INCHES
    figure = _page_wide_figure("response within the proved bounds", height)
    layout = figure.add_gridspec(len(ratios), 2, width_ratios=_WIDTH_RATIOS, height_ratios=ratios)
    rows = [figure.add_subplot(layout[i, 0]) for i in range(len(ratios))]
    output_rows, input_rows = rows[: len(model.outputs)], rows[len(model.outputs) :]
    handles: list[Artist] = []
    for axes, values, ends in zip(output_rows, y.T, output_bounds, strict=True):
        handles.append(axes.axhspan(*ends, **_PROVED_BOUNDS_STYLE))
        handles += axes.plot(times, values, **_SIMULATION_STYLE)
    for axes, symbol, values in zip(input_rows, model.inputs, schedule.samples.T, strict=True):
        if allowed := region.uncertain.get(symbol.name):
            handles.append(axes.axhspan(*allowed, color=PALE, alpha=0.4, lw=0, label="range of the proof"))
        handles += axes.plot(times, values, **_input_style(model))
    names = [*output_axis_names(model), *_input_axis_names(model)]
    _label_rows(rows, names, time_label(model.report.time_unit))
    for axes in rows:
        axes.use_sticky_edges = False  # Otherwise the bounds would lie on the frame.
        axes.set_xlim(times[0], times[-1])
    band = _sampled_band(model, region.equilibrium, times, u) if _can_afford_bands([times]) else None
    if band is not None:
        handles += [_draw_band(axes, times, band[:, :, k]) for k, axes in enumerate(output_rows)]

    plane, pair = figure.add_subplot(layout[:, 1]), _natural_plane(model)
    scene = replace(make_scene(model, box=box), V=None)
    handles += draw_scene(plane, scene, "Proved for the model, not the plant", pair)
    if len(model.states) > 1:
        plane.plot(*x[:, pair].T, **_SIMULATION_STYLE)
    legend(figure, handles)
    return figure


def step_response(
    loop: Model,
    t: ArrayLike,
    *,
    x0: PerState | None = None,
    u: InputLike | None = None,
    true_loop: Model | None = None,
) -> Figure:
    """A loop's output and its actuator over time, and its trajectory through the proved region.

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
    times, wiring = check_times(t, "t"), loop.wiring
    # The index of the controlled output. Without one, the first is drawn.
    output = output_names(loop).index(wiring.output) if wiring.output in output_names(loop) else 0

    figure = _page_wide_figure("step response of a loop")
    layout = figure.add_gridspec(2, 2, width_ratios=_WIDTH_RATIOS, height_ratios=[2, 1])
    output_axes, input_axes = figure.add_subplot(layout[0, 0]), figure.add_subplot(layout[1, 0])
    handles = _draw_set_point_and_limits(output_axes, input_axes, loop, output, times, u)
    response, applied = response_and_actuator(loop, x0, times, u)
    handles += output_axes.plot(times, response.y[:, output], **_LOOP_STYLE)
    input_axes.plot(times, applied, **_LOOP_STYLE)
    if true_loop is not None:
        true_response, true_applied = response_and_actuator(true_loop, x0, times, u)
        handles += output_axes.plot(times, true_response.y[:, output], **_TRUE_LOOP_STYLE)
        input_axes.plot(times, true_applied, **_TRUE_LOOP_STYLE)
    label_axes(output_axes, "", output_axis_names(loop)[output]).tick_params(labelbottom=False)
    label_axes(input_axes, time_label(loop.report.time_unit), wiring.input)
    for axes in (output_axes, input_axes):
        axes.set_xlim(times[0], times[-1])
    handles += _draw_trajectory(figure.add_subplot(layout[:, 1]), loop, output, response.x)
    legend(figure, handles)
    return figure


def draw_record(data: Data, start: float | None, stop: float | None, split: float | None = None) -> Figure:
    """A first look at a record: its signals and inputs against the time since each run's first sample.

    What a crop from `start` to `stop` would cut off is grey. The stretch from `split` on is orange, since it
    is kept for checking the model.
    """
    duration = max(t[-1] - t[0] for t in data.t)
    first = 0.0 if start is None else min(non_negative_number(start, "start"), duration)
    last = duration if stop is None else min(non_negative_number(stop, "stop"), duration)
    shades = [(0.0, first, _LEFT_OUT_STYLE), (last, duration, _LEFT_OUT_STYLE)]
    caption = f"time from the first sample ({data.time_unit or 's'})"
    if first > 0 or last < duration:
        caption += "; grey is cropped"
    if split is not None:
        shades.append((split, last, _KEPT_FOR_CHECK_STYLE))
        caption += "; orange is kept for the check"

    curves = _curves_of_record(data)
    column_count = 1 if len(curves) <= _MAX_CURVES_IN_ONE_COLUMN else 2
    row_count = math.ceil(len(curves) / column_count)
    figure = new_figure("the record against time", PAGE_WIDTH_INCHES, 0.5 + _RECORD_ROW_INCHES * row_count)
    for k, (label, runs) in enumerate(curves):
        axes = figure.add_subplot(row_count, column_count, k + 1, sharex=figure.axes[0] if k else None)
        for number, (t, values) in enumerate(zip(data.t[:_MAX_RUNS_OF_RECORD], runs, strict=False)):
            colour = BLUE if len(runs) == 1 else SERIES_COLOURS[number % len(SERIES_COLOURS)]
            axes.plot(*envelope(t - t[0], values), ".-", color=colour, **_RECORD_STYLE)
        for begin, end, style in shades:
            if end > begin:
                axes.axvspan(begin, end, **style)
        is_lowest = k >= len(curves) - column_count
        label_axes(axes, caption if is_lowest else "", truncated(label))
        axes.tick_params(labelbottom=is_lowest)
    return figure


def _curves_of_record(data: Data) -> list[tuple[str, list[Array]]]:
    """The label of each signal and input that `draw_record` has room for, and its values in each run."""
    curves = [(label, [x[:, k] for x in data.x]) for k, label in enumerate(data.labels[:_MAX_SIGNAL_ROWS])]
    for k, label in enumerate(data.input_labels[:_MAX_INPUTS_OF_RECORD]):
        curves.append((f"input {label}", [u[:, k] for u in data.u or ()]))
    return curves


def _page_wide_figure(description: str, height: float = 0.0) -> Figure:
    """An empty figure of at least this height in inches, which is high enough for a plane beside the rows."""
    return new_figure(description, PAGE_WIDTH_INCHES, max(height, _MIN_FIGURE_HEIGHT_INCHES))


def _natural_plane(model: Model) -> tuple[int, int]:
    """The indices of the two states that are best drawn against each other.

    One is the first measured state. The other is its rate if that is a state, or else the first other state.
    """
    measured = next((model.states.index(y) for y in model.outputs if y in model.states), 0)
    rate = model.f[measured]
    if rate in model.states and rate != model.states[measured]:
        return measured, model.states.index(rate)
    return (0, 1) if measured == 0 else (0, measured)


# The rows of signals, residuals and inputs


def _drawn_signal_count(model: Model) -> int:
    return min(len(model.outputs), _MAX_SIGNAL_ROWS)


def _row_heights(model: Model) -> list[float]:
    """The heights in inches of a row for each signal and its residuals, and then of one for each input."""
    input_count = min(len(model.inputs), _MAX_INPUT_ROWS)
    return [_SIGNAL_INCHES, _RESIDUAL_INCHES] * _drawn_signal_count(model) + [_INPUT_INCHES] * input_count


def _draw_runs(
    rows: Sequence[Axes], model: Model, runs: Sequence[SimulatedRun], title: str, time_unit: str = ""
) -> list[Artist]:
    """Draw the runs end to end. In `rows`, each signal is followed by its residuals, and inputs come last."""
    signal_count = _drawn_signal_count(model)
    signal_rows, residual_rows = rows[0 : 2 * signal_count : 2], rows[1 : 2 * signal_count : 2]
    input_rows = rows[2 * signal_count :]
    times = _end_to_end([run.t for run in runs])

    handles: list[Artist] = []
    for signal in range(signal_count):
        handles += _draw_signal(signal_rows[signal], residual_rows[signal], times, runs, signal)
    if _can_afford_bands(times):
        for t, run in zip(times, runs, strict=True):
            handles += _draw_bands_of_run(signal_rows, residual_rows, model, t, run)
    for index, axes in enumerate(input_rows):
        handles += _draw_input(axes, times, runs, model, index)
    for axes in rows:
        handles += _mark_what_was_fitted(axes, times, runs)

    names = []
    for name in output_axis_names(model)[:signal_count]:
        names += [name, "residual"]
    names += _input_axis_names(model)[:_MAX_INPUT_ROWS]
    time = time_label(time_unit or model.report.time_unit)
    _label_rows(rows, names, time if len(runs) == 1 else f"{time}, with the runs end to end", title)
    return handles


def _label_rows(rows: Sequence[Axes], names: Sequence[str], time: str, title: str = "") -> None:
    """Name each row. Only the first bears the title, and only the last shows the time."""
    for axes, name in zip(rows, names, strict=True):
        is_first, is_last = axes is rows[0], axes is rows[-1]
        label_axes(axes, time if is_last else "", name, title if is_first else "")
        axes.tick_params(labelbottom=is_last)


def _input_axis_names(model: Model) -> list[str]:
    """The caption of each input's axis, from its symbol and the heading that its column had in the file."""
    labels = model.report.input_labels or ("",) * len(model.inputs)
    return [axis_name(u.name, label) for u, label in zip(model.inputs, labels, strict=False)]


def _input_style(model: Model) -> Style:
    """The line of an input. It is a staircase if the model holds its inputs between samples."""
    drawstyle = "steps-post" if model.hold == "step" else "default"
    return {"color": BLUE, "linewidth": 1.0, "drawstyle": drawstyle, "label": "input"}


def _draw_signal(
    above: Axes, below: Axes, times: list[Array], runs: Sequence[SimulatedRun], signal: int
) -> list[Artist]:
    """Draw one signal and its simulation on the axes `above`, and their difference on the one `below`."""
    handles: list[Artist] = []
    for t, run in zip(times, runs, strict=True):
        measured, simulated = run.y[:, signal], run.simulated[:, signal]
        # A long record is thinned to its envelope, which only a line fills in.
        mark = "." if len(t) <= MAX_DRAWN_POINTS else "-"
        dots: Style = {"color": INK, "markersize": SAMPLE_DOT_POINTS}
        # The data's line is the wider, so that it shows on both sides of a simulation that matches it.
        handles += above.plot(*envelope(t, measured), mark, lw=2.2, label="data", **dots)
        handles += above.plot(*envelope(t, simulated), **_SIMULATION_STYLE)
        below.plot(*envelope(t, measured - simulated), mark, lw=SAMPLE_LINE_POINTS, label="residual", **dots)
    below.axhline(0, zorder=1, **GUIDE_LINE_STYLE)

    # A simulation that runs away must not flatten the data, so the axes end a span beyond them.
    values = np.concatenate([run.y[:, signal] for run in runs])
    values = values[np.isfinite(values)]
    span = np.ptp(values) if len(values) else 0.0
    if span > 0:
        above.set_ylim(*np.clip(above.get_ylim(), values.min() - span, values.max() + span))
        # A simulation within those limits misses the data by at most two spans.
        below.set_ylim(*np.clip(below.get_ylim(), -2 * span, 2 * span))
    return handles


def _draw_input(
    axes: Axes, times: list[Array], runs: Sequence[SimulatedRun], model: Model, index: int
) -> list[Artist]:
    """Draw an input as measured, without its dead time. An end of the fitted range is marked if passed."""
    handles: list[Artist] = []
    low, high = model.report.input_ranges[index] if model.report.input_ranges else (-np.inf, np.inf)
    for t, run in zip(times, runs, strict=True):
        assert run.u is not None
        u = run.u[:, index]
        handles += axes.plot(*envelope(t, u), **_input_style(model))
        if np.nanmin(u) < low:
            handles.append(axes.axhline(low, **_FITTED_RANGE_STYLE))
        if np.nanmax(u) > high:
            handles.append(axes.axhline(high, **_FITTED_RANGE_STYLE))
    return handles


def _mark_what_was_fitted(axes: Axes, times: list[Array], runs: Sequence[SimulatedRun]) -> list[Artist]:
    """Separate the runs, and shade what the fit left out. Mark where an unfitted run's prediction begins."""
    handles: list[Artist] = []
    for t, run in zip(times, runs, strict=True):
        if t is not times[0]:
            axes.axvline(t[0], **GUIDE_LINE_STYLE)
        first_used, last_used = t[run.used.start], t[max(run.used.stop - 1, 0)]
        if not run.is_fitted:
            handles.append(axes.axvline(last_used, label="prediction begins", **_LIMIT_STYLE))
            continue
        for begin, end in ((t[0], first_used), (last_used, t[-1])):
            if end > begin:
                handles.append(axes.axvspan(begin, end, label="not fitted", **_LEFT_OUT_STYLE))
    return handles


def _prediction_title(runs: Sequence[SimulatedRun]) -> str:
    """The title of `fit`: why a simulation failed, or else the error on any runs that were not fitted."""
    for run in runs:
        if run.failure:
            return run.failure
    predicted = [run for run in runs if not run.is_fitted and len(run.t[run.judged])]
    if not predicted:
        return ""
    _, relative_errors = simulation_errors(predicted)
    if np.isnan(relative_errors).any():
        return ""
    return f"Error of the prediction: {', '.join(map(percentage, relative_errors[:_MAX_SIGNAL_ROWS]))}"


def _end_to_end(times: Sequence[Array]) -> list[Array]:
    """Shift each run's times so that it begins where the run before it ends."""
    shifted = [times[0]]
    for t in times[1:]:
        shifted.append(t - t[0] + shifted[-1][-1])
    return shifted


# The band of `Model.band`, within which most simulations of models drawn from the error bars stay


def _can_afford_bands(times: Sequence[Array]) -> bool:
    """True if the runs with these times are few and short enough to draw their bands without a long wait."""
    return len(times) <= _MAX_RUNS_FOR_BAND and sum(map(len, times)) <= _MAX_SAMPLES_FOR_BAND


def _sampled_band(model: Model, x0: PerState, t: Array, u: InputLike | None) -> Array | None:
    """The band's two edges `(2, times, outputs)`. None if the model has no error bars or `x0` is unknown."""
    with warnings.catch_warnings():
        # The picture itself shows an input beyond its range, and a simulation that fails.
        warnings.simplefilter("ignore", LyapSRWarning)
        try:
            return np.array(model.band(x0, t, u, confidence=DEFAULT_CONFIDENCE))
        except InputError:
            return None


def _draw_bands_of_run(
    signal_rows: Sequence[Axes], residual_rows: Sequence[Axes], model: Model, t: Array, run: SimulatedRun
) -> list[Artist]:
    """Draw the band around each simulation, and around zero in its residuals, where a narrow one shows."""
    first = run.used.start  # The simulation begins at this sample.
    u = None if run.u is None else run.u[first:]
    band = _sampled_band(model, run.x[first], run.t[first:], u)
    if band is None:
        return []
    handles = []
    for k, (above, below) in enumerate(zip(signal_rows, residual_rows, strict=True)):
        handles.append(_draw_band(above, t[first:], band[:, :, k]))
        _draw_band(below, t[first:], band[:, :, k] - run.simulated[first:, k])
    return handles


def _draw_band(axes: Axes, t: Array, edges: Array) -> Artist:
    """Fill between the `edges` `(2, times)`. They are cut off at the axes' limits, which stay as they are."""
    limits, shown = axes.get_ylim(), subsample(np.arange(len(t)))
    low, high = np.clip(edges[:, shown], *limits)
    label = f"{DEFAULT_CONFIDENCE:.0%} band (sampled)"
    patch = axes.fill_between(t[shown], low, high, label=label, **_BAND_STYLE)
    axes.set_ylim(limits)
    return patch


# The correlations of the residuals


def _draw_correlations(
    signal_axes: list[Axes], model: Model, check: Validation, signal: int, *, label_lags: bool
) -> list[Artist]:
    """Draw how one signal's residuals correlate with their own past and, on any second axes, with inputs."""
    names = output_axis_names(model)
    subject = "Residuals"
    if len(names) > 1:
        subject += f" of {truncated(names[signal], _MAX_SHORT_NAME_CHARACTERS)}"
    lag = f"lag in {time_label(model.report.time_unit)}"
    for axes, past in zip(signal_axes, ["their own past", "past inputs"], strict=False):
        is_lowest = label_lags and axes is signal_axes[-1]
        label_axes(axes, lag if is_lowest else "", "correlation", f"{subject} against {past}")
    correlations = evidence_of(check).correlations
    if correlations is None:  # The Kalman filter lost track, and so left no residuals to correlate.
        return []

    handles: list[Artist] = []
    lags = correlations.lags
    signal_axes[0].plot(lags, correlations.own[signal], ".-", color=INK, **_CORRELATION_STYLE)
    inputs = model.inputs[:_MAX_INPUT_ROWS]
    for u, curve, colour in zip(inputs, correlations.inputs[signal], (BLUE, *SERIES_COLOURS), strict=False):
        label = f"correlation with {truncated(u.name, _MAX_SHORT_NAME_CHARACTERS)}"
        handles += signal_axes[1].plot(lags, curve, ".-", color=colour, label=label, **_CORRELATION_STYLE)
    # A correlation of n samples of white noise is normal, with a deviation of 1/√n.
    limit = ndtri((1 + _SHARE_OF_LAGS_IN_RANGE) / 2) / np.sqrt(correlations.samples[signal])
    return handles + [_shade_range_of_white_noise(axes, limit) for axes in signal_axes]


def _shade_range_of_white_noise(axes: Axes, limit: float) -> Artist:
    """Shade ±`limit`, within which a correlation may be chance. It fills at most half of the height."""
    height = max(2 * limit, *np.abs(axes.get_ylim()))
    axes.set(xlim=(0, None), ylim=(-height, height))
    axes.axhline(0, color=GREY, linewidth=0.6)
    label = f"{_SHARE_OF_LAGS_IN_RANGE:.0%} range for white noise"
    return axes.axhspan(-limit, limit, color=PALE, alpha=0.5, lw=0, zorder=0, label=label)


# The parts of a step response


def _draw_set_point_and_limits(
    output_axes: Axes, input_axes: Axes, loop: Loop, output: int, times: Array, u: InputLike | None
) -> list[Artist]:
    """Draw what a loop's response is judged by: the proved bounds, the set point and the limits."""
    wiring, handles = loop.wiring, list[Artist]()
    if loop.output_bounds is not None:
        handles.append(output_axes.axhspan(*loop.output_bounds[output], **_PROVED_BOUNDS_STYLE))
        output_axes.use_sticky_edges = False  # Otherwise the bounds would lie on the frame.
    if wiring.setpoint:
        if len(wiring.setpoint) == 2:  # It has a range, and so is the loop's first input.
            values = simulator_of(loop).schedule(u, times).samples[:, 0]
        else:
            values = np.full(len(times), wiring.setpoint[0])
        handles += output_axes.step(
            times, values, where="post", color=GREY, linewidth=GUIDE_LINE_POINTS, label="set point"
        )
    for limit in filter(np.isfinite, wiring.limits):
        handles.append(input_axes.axhline(limit, label="limits", **_LIMIT_STYLE))
    return handles


def _draw_trajectory(axes: Axes, loop: Loop, output: int, x: Array) -> list[Artist]:
    """Draw the loop's simulated states `x` over its proved region. `output` is the controlled one's index."""
    region = proved_region(loop)
    corners = [] if region is None else [np.transpose(region.box)]
    box = box_around(np.vstack([x[np.isfinite(x).all(axis=1)], *corners]), TIGHT_PADDING_SHARE)
    scene = replace(make_scene(replace(loop, region=region, V=None), box=box), V=None)
    across, up = _plane_of_loop(loop, output)
    title = "Nothing is proved" if region is None else "Proved for the model"
    # With a dead time, the motion at a state depends on the past, so there is no flow to draw.
    has_flow = loop.wiring.dead_time is None
    scene = scene if has_flow else replace(scene, input_values={})
    handles = draw_scene(axes, scene, title, (across, up), flow=has_flow)
    if len(loop.states) > 1:
        axes.plot(
            x[:, across], x[:, up], marker="o", markevery=[0], markersize=START_DOT_POINTS, **_LOOP_STYLE
        )
    return handles


def _plane_of_loop(loop: Loop, output: int) -> tuple[int, int]:
    """The indices of the two states to draw: the first in the controlled output, and the controller's first.

    The controller's states come last, and only the first of them enters the control law. So it is the last
    state in the law. If the law has no other state, the loop's first other one is taken.
    """
    across = next((i for i, state in enumerate(loop.states) if loop.outputs[output].has(state)), 0)
    others = [i for i in range(len(loop.states)) if i != across]
    in_law = [i for i in others if loop.control_law.has(loop.states[i])]
    return across, max(in_law) if in_law else min(others, default=0)
