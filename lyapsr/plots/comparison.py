"""Models against the truth and against each other, always on shared scales.

A study has one `Cell` for each combination of its `settings`. A cell holds the `model`, if its fit gave one,
that model's coefficient `error` against the `truth`, and the `outcome` in a word, such as "true" or "wrong"
for its terms. A `Scene` holds the limits and names of the axes, and the data's `samples`. Functions that draw
return the entries for the legend.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from ..core.checks import Array, real_array
from ..core.data import Data
from ..errors import InputError
from ..metrics import Truth, true_field, vector_field_error
from ..model import Model
from ..model.model import Alternatives, total_terms, unproved_models
from .portraits import draw_scene
from .scene import Scene, make_scene, with_constant_inputs
from .style import (
    BLUE,
    BOX_LINE_POINTS,
    CROWDED_DOT_POINTS,
    GREY,
    INK,
    MARKERS,
    ORANGE,
    PAGE_WIDTH_INCHES,
    PALE,
    PURPLE,
    SERIES_COLOURS,
    SKY,
    SMALL_TEXT_POINTS,
    label_axes,
    legend,
    new_figure,
    truncated,
)

if TYPE_CHECKING:
    from ..studies import Cell, ComplexitySweep, NoiseStudy

# An error map is smooth, so a coarse grid shows it.
_PIXELS_PER_SIDE = 60
# A few distinct colours can be read off the colour bar, and a continuous scale cannot.
_COLOURS_PER_DECADE = 3
# The eye could not tell the colours of more decades apart.
_MAX_DECADES = 6
# The colour scale ignores this share of the smallest errors, in the narrow valleys where two fields cross.
_SHARE_IN_VALLEYS = 0.02
# A smaller error of a vector field is rounding.
_MIN_FIELD_ERROR = 1e-12
# Smaller errors, of fits without noise, would take up most of a logarithmic axis.
_MIN_COEFFICIENT_ERROR = 1e-4
# At each noise level, the methods stand side by side over this share of the distance to the next level.
_METHOD_SPREAD_SHARE = 0.4
# The axis of the alternatives' errors spans at least this ratio. On a narrower one, errors that hardly differ
# would look far apart.
_MIN_ERROR_RATIO = 3
# Beyond this ratio, only whole decades get a tick.
_MAX_RATIO_FOR_FINE_TICKS = 100
_OUTCOME_COLOURS = {"true": SKY, "fitted": SKY, "wrong": ORANGE, "infeasible": PALE}


def field_error(
    model: Model,
    truth: Truth,
    data: Data | ArrayLike | None = None,
    *,
    box: ArrayLike | None = None,
    scale: tuple[float, float] | None = None,
) -> Figure:
    """The true phase portrait with the data, beside the error of the learned vector field.

    Parameters
    ----------
    model : Model
        A model of two states.
    truth : System, Model or list of str
        The true equations.
    data, box : array_like, optional
        As for `phase_portrait`.
    scale : (float, float), optional
        The errors at the two ends of the colour scale. By default it spans this figure's errors, so give
        one to compare several figures.

    Returns
    -------
    matplotlib.figure.Figure
        The portrait, and ‖f − f_true‖ on a logarithmic colour scale.

    Examples
    --------
    >>> from lyapsr import fit, plots, polynomial, systems
    >>> spring = systems.System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=60)
    >>> data = systems.generate(spring, noise=0.001)
    >>> model = fit(data, library=polynomial(1))
    >>> plots.field_error(model, spring, data)
    <Figure: true flow and vector-field error>
    """
    scene = _planar_scene(model, data, box)
    figure = new_figure("true flow and vector-field error", 9, 3.9)
    left, right = figure.subplots(1, 2)
    error = vector_field_error(model, truth, scene.box, points=_PIXELS_PER_SIDE)
    f = with_constant_inputs(true_field(truth, model.states, model.inputs), scene.input_values)
    legend(figure, draw_scene(left, replace(scene, f=f, V=None, region=None, stable_on=None), "True flow"))
    title = f"Error of the learned flow (up to {np.nanmax(error):.2g})"
    label_axes(right, scene.names[0], scene.names[1], title)
    _draw_error_maps(figure, [(right, error)], scene, scale)
    return figure


def error_maps(
    models: Mapping[str, Model],
    truth: Truth,
    data: Data | ArrayLike | None = None,
    *,
    box: ArrayLike | None = None,
    scale: tuple[float, float] | None = None,
) -> Figure:
    """The vector-field errors of several models, on one colour scale.

    Parameters
    ----------
    models : dict
        Models of two states, by name.
    truth, data, box, scale
        As for `field_error`.

    Returns
    -------
    matplotlib.figure.Figure
        One map for each model.

    Examples
    --------
    >>> from lyapsr import fit, plots, polynomial, systems
    >>> spring = systems.System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=60)
    >>> data = systems.generate(spring, noise=0.001)
    >>> model = fit(data, library=polynomial(1))
    >>> plots.error_maps({"fit": model}, spring, data)
    <Figure: vector-field error by method>
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must map names to models, as in {'SSR': model}.")
    scene = _planar_scene(next(iter(models.values())), data, box)
    width = min(PAGE_WIDTH_INCHES, 3.2 * len(models) + 1.2)
    figure = new_figure("vector-field error by method", width, 3.1)
    all_axes = figure.subplots(1, len(models), sharey=True, squeeze=False)[0]
    maps = []
    for axes, (name, model) in zip(all_axes, models.items(), strict=True):
        label_axes(axes, scene.names[0], scene.names[1] if axes is all_axes[0] else "", str(name))
        maps.append((axes, vector_field_error(model, truth, scene.box, points=_PIXELS_PER_SIDE)))
    _draw_error_maps(figure, maps, scene, scale)
    return figure


def noise_maps(
    study: "NoiseStudy", data: Data | ArrayLike | None = None, *, box: ArrayLike | None = None
) -> Figure:
    """The vector-field error by method and noise level: at each point, its median over the seeds.

    Parameters
    ----------
    study : NoiseStudy
        A noise study of two states.
    data, box : array_like, optional
        As for `phase_portrait`.

    Returns
    -------
    matplotlib.figure.Figure
        A row of maps for each method, on one colour scale.

    Examples
    --------
    >>> from lyapsr import fit, plots, polynomial, studies, systems
    >>> spring = systems.System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=60)
    >>> options = {"methods": {"fit": fit}, "library": polynomial(1), "n_jobs": 1, "cache": None}
    >>> study = studies.noise_study(spring, noise=[0.001, 0.01], seeds=1, **options)
    >>> plots.noise_maps(study, box=[(-1, 1), (-1, 1)])
    <Figure: vector-field error by method and noise>
    """
    groups = _fits_by_method_and_noise(study)
    methods, noise_levels = list(groups), study.values("noise")
    scene = _planar_scene(next(cell.model for cell in study.cells if cell.model is not None), data, box)
    figure = new_figure(
        "vector-field error by method and noise", 2 * len(noise_levels) + 1.6, 1.7 * len(methods) + 0.7
    )
    all_axes = figure.subplots(len(methods), len(noise_levels), sharex=True, sharey=True, squeeze=False)
    maps = []
    for (row, column), axes in np.ndenumerate(all_axes):
        method, noise = methods[row], noise_levels[column]
        label_axes(
            axes,
            x=scene.names[0] if row == len(methods) - 1 else "",
            y=f"{method}\n{scene.names[1]}" if column == 0 else "",
            title=f"σ = {noise:g}" if row == 0 else "",
        )
        errors = [
            vector_field_error(cell.model, cell.truth, scene.box, points=_PIXELS_PER_SIDE)
            for cell in groups[method][noise]
            if cell.model is not None and cell.truth is not None
        ]
        if errors:
            maps.append((axes, np.median(errors, axis=0)))
        else:
            axes.text(0.5, 0.5, "no model", transform=axes.transAxes, ha="center", fontsize=SMALL_TEXT_POINTS)
    _draw_error_maps(figure, maps, scene, scale=None)
    return figure


def noise_errors(study: "NoiseStudy") -> Figure:
    """The coefficient error of every seed, with a line through the medians.

    Parameters
    ----------
    study : NoiseStudy
        A noise study.

    Returns
    -------
    matplotlib.figure.Figure
        Error against noise. A fit with the true terms has a filled marker.

    Examples
    --------
    >>> from lyapsr import fit, plots, polynomial, studies, systems
    >>> spring = systems.System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=60)
    >>> options = {"methods": {"fit": fit}, "library": polynomial(1), "n_jobs": 1, "cache": None}
    >>> study = studies.noise_study(spring, noise=[0.001, 0.01], seeds=1, **options)
    >>> plots.noise_errors(study)
    <Figure: coefficient error by method and noise>
    """
    groups, noise_levels = _fits_by_method_and_noise(study), study.values("noise")
    figure = new_figure("coefficient error by method and noise", 7, 4)
    title = "Filled: true terms. Hollow: wrong terms."
    if any(cell.error < _MIN_COEFFICIENT_ERROR for cell in study.cells):
        title += f" Cut off at {_MIN_COEFFICIENT_ERROR:g}."
    axes = label_axes(figure.subplots(), "noise σ", "relative coefficient error", title)
    handles = []
    for i, (method, by_noise) in enumerate(groups.items()):
        colour, marker = SERIES_COLOURS[i % len(SERIES_COLOURS)], MARKERS[i % len(MARKERS)]
        # Each method stands a little to the side of the last, so that their markers do not overlap.
        positions = np.arange(len(noise_levels)) + _METHOD_SPREAD_SHARE * ((i + 0.5) / len(groups) - 0.5)
        medians = [np.median([cell.error for cell in fits]) if fits else np.nan for fits in by_noise.values()]
        axes.plot(positions, np.maximum(medians, _MIN_COEFFICIENT_ERROR), color=colour)
        handles += axes.plot([], [], color=colour, marker=marker, label=truncated(method))
        for position, fits in zip(positions, by_noise.values(), strict=True):
            for cell in fits:
                error = max(cell.error, _MIN_COEFFICIENT_ERROR)
                fill = colour if cell.outcome == "true" else "white"
                axes.plot(position, error, marker=marker, color=colour, mfc=fill, ms=6)
    axes.set_yscale("log")
    axes.set_xticks(range(len(noise_levels)), [f"{noise:g}" for noise in noise_levels])
    axes.grid(axis="y", color=PALE, linewidth=0.5)
    legend(figure, handles)
    return figure


def complexity_map(sweep: "ComplexitySweep", *, chosen: tuple[int, int] | None = None) -> Figure:
    """The outcome under each pair of term limits, beside the front of accuracy against size.

    Parameters
    ----------
    sweep : ComplexitySweep
        A complexity sweep.
    chosen : tuple of int, optional
        The ``(max_terms, max_lyapunov_terms)`` of a cell to outline.

    Returns
    -------
    matplotlib.figure.Figure
        The map of outcomes, and the Pareto front.

    Examples
    --------
    >>> from lyapsr import plots, studies, systems
    >>> cubic = systems.System(["-x1 - x1**3"], start=[2], samples=40)
    >>> data = systems.generate(cubic, derivatives="exact")
    >>> options = {"library": ["x1", "x1**3"], "prove": False}
    >>> sweep = studies.complexity_sweep(
    ...     data, max_terms=[1, 2], max_lyapunov_terms=[1], options=options, truth=cubic, n_jobs=1, cache=None
    ... )
    >>> plots.complexity_map(sweep, chosen=(2, 1))
    <Figure: outcomes by term limits, and accuracy against size>
    """
    figure = new_figure("outcomes by term limits, and accuracy against size", 9.5, 3.9)
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    legend(figure, _draw_outcomes(left, sweep, chosen) + _draw_pareto_front(right, sweep))
    return figure


def alternatives(model: Model | Alternatives) -> Figure:
    """The error of a free simulation against the number of terms, for the best model of each size.

    Parameters
    ----------
    model : Model
        A model from `fit`, or its `alternatives`.

    Returns
    -------
    matplotlib.figure.Figure
        Each point bears its position in `Model.alternatives`. With several signals, it is the worst one's.

    Examples
    --------
    >>> from lyapsr import fit, plots, systems
    >>> plots.alternatives(fit(systems.generate(systems.PENDULUM, noise=0.01)))
    <Figure: error against size>
    """
    table = model.alternatives if isinstance(model, Model) else model
    if not isinstance(table, Alternatives):
        raise InputError(f"model must be a Model or its alternatives, not {type(model).__name__}.")
    # Taking a model from the table would prove its region, which this picture does not need.
    models = unproved_models(table)
    if not all(each.report.error for each in models):
        raise InputError("This model's report has no error of a simulation. Pass a model from lyapsr.fit.")
    terms = np.array([total_terms(each) for each in models])
    percentages = np.array([100 * max(each.report.error) for each in models])
    state_counts = np.array([len(each.states) for each in models])

    figure = new_figure("error against size", 6, 3.8)
    axes = figure.subplots()
    axes.plot(terms, percentages, color=GREY, linewidth=1)
    handles = []
    for i, count in enumerate(np.unique(state_counts)):
        label = "1 state" if count == 1 else f"{count} states"
        has_count, marker = state_counts == count, MARKERS[i % len(MARKERS)]
        handles += axes.plot(terms[has_count], percentages[has_count], marker, color=BLUE, label=label)
    chosen = terms[table.chosen], percentages[table.chosen]
    handles += axes.plot(*chosen, "o", color=ORANGE, markersize=14, fillstyle="none", label="chosen")
    for number, point in enumerate(zip(terms, percentages, strict=True)):
        axes.annotate(
            f"[{number}]", point, (7, 8), textcoords="offset points", fontsize=SMALL_TEXT_POINTS, color=INK
        )

    _scale_percentages_against_terms(axes)
    label_axes(axes, "terms", "error of a free simulation")
    legend(figure, handles)
    return figure


def _scale_percentages_against_terms(axes: Axes) -> None:
    """Scale the axes of `alternatives`: whole numbers across, and per cent on a logarithmic axis."""
    axes.set_yscale("log")
    axes.margins(0.1, 0.15)
    low, high = axes.get_ylim()
    axes.set_ylim(low / 1.2, max(high, _MIN_ERROR_RATIO * low))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ticks_in_decade = (1, 2, 5) if high < _MAX_RATIO_FOR_FINE_TICKS * low else (1,)
    axes.yaxis.set_major_locator(LogLocator(subs=ticks_in_decade))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axes.yaxis.set_minor_formatter(NullFormatter())


# Maps of the vector-field error


def _planar_scene(model: Model, data: Data | ArrayLike | None, box: ArrayLike | None) -> Scene:
    """The model's scene, which must have two states for its error to be a map."""
    scene = make_scene(model, data, box)
    if len(scene.states) != 2:
        raise InputError(
            f"An error map needs two states, not {len(scene.states)}. Use metrics.vector_field_error instead."
        )
    return scene


def _draw_error_maps(
    figure: Figure, maps: list[tuple[Axes, Array]], scene: Scene, scale: tuple[float, float] | None
) -> None:
    """Draw each grid of errors on its axes, with the data in white, and one colour bar for them all."""
    finite_errors = [error[np.isfinite(error)] for _, error in maps]
    # The added error gives a logarithmic scale even where all others are zero, or none is finite.
    errors = np.concatenate([*finite_errors, [_MIN_FIELD_ERROR]])
    low, high = _whole_decades(errors) if scale is None else _checked_scale(scale)
    norm = LogNorm(low, high, clip=True)
    colour_count = max(round(_COLOURS_PER_DECADE * np.log10(high / low)), _COLOURS_PER_DECADE)
    colours = colormaps["viridis"].resampled(colour_count)
    extent = (*scene.box[0], *scene.box[1])
    for axes, error in maps:
        axes.imshow(np.maximum(error.T, low), colours, norm, aspect="auto", origin="lower", extent=extent)
        axes.plot(*scene.samples.T, ".", color="white", ms=CROWDED_DOT_POINTS, scalex=False, scaley=False)
    # The colour bar gets an arrow at each end that errors may pass.
    extend = "min" if scale is None else "both"
    all_axes = [axes for axes, _ in maps]
    bar = figure.colorbar(ScalarMappable(norm, colours), ax=all_axes, extend=extend, aspect=30)
    label_axes(bar.ax, "", "vector-field error")


def _whole_decades(errors: Array) -> tuple[float, float]:
    """The ends of a colour scale: powers of ten that hold all but the very smallest of these errors."""
    top = np.ceil(np.log10(errors.max()))
    smallest = max(np.quantile(errors, _SHARE_IN_VALLEYS), _MIN_FIELD_ERROR)
    bottom = np.clip(np.floor(np.log10(smallest)), top - _MAX_DECADES, top - 1)
    return 10**bottom, 10**top


def _checked_scale(scale: ArrayLike) -> tuple[float, float]:
    """The user's two ends of the colour scale, which must be positive since the scale is logarithmic."""
    ends = real_array(scale, "scale")
    if ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf:
        raise InputError(f"scale must be two errors with 0 < low < high, as in (0.01, 100), not {scale!r}.")
    return float(ends[0]), float(ends[1])


# Studies


def _fits_by_method_and_noise(study: "NoiseStudy") -> dict[str, dict[object, list["Cell"]]]:
    """The cells with a finite error, as `groups[method][noise]`. A method without any is left out."""
    groups: dict[str, dict[object, list[Cell]]] = {}
    for cell in study.cells:
        if not np.isfinite(cell.error):
            continue
        method = str(cell.settings["method"])
        if method not in groups:
            groups[method] = {noise: [] for noise in study.values("noise")}
        groups[method][cell.settings["noise"]].append(cell)
    if not groups:
        raise InputError(f"No fit of this study gave a model to draw. It has {study}")
    return groups


def _draw_outcomes(axes: Axes, sweep: "ComplexitySweep", chosen: tuple[int, int] | None) -> list[Artist]:
    """Draw a tile for each pair of term limits, with its outcome and its loss. Outline the `chosen` one."""
    f_limits, V_limits = sweep.values("max_terms"), sweep.values("max_lyapunov_terms")
    handles: list[Artist] = []
    for cell in sweep.cells:
        f_limit, V_limit = cell.settings["max_terms"], cell.settings["max_lyapunov_terms"]
        x, y = f_limits.index(f_limit), V_limits.index(V_limit)
        colour = to_rgba(_OUTCOME_COLOURS.get(cell.outcome, PURPLE), 0.75)
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=colour, ec="white", lw=BOX_LINE_POINTS))
        if (f_limit, V_limit) == chosen:
            # The outline lies just inside the tile, so that it does not reach into the neighbours.
            axes.add_patch(Rectangle((x - 0.47, y - 0.47), 0.94, 0.94, fill=False, linewidth=2.5, zorder=3))
        words = cell.outcome
        report = None if cell.model is None else cell.model.report
        if report is not None and report.loss is not None:
            if report.gap and report.status != "optimal":  # The solver stopped at a limit.
                words += "*"
                handles.append(Patch(color="none", label="* best found, not proved optimal"))
            words += f"\nloss {report.loss:.2g}"
        axes.text(x, y, words, ha="center", va="center", fontsize=SMALL_TEXT_POINTS - 1)
    label_axes(axes, "most terms in f", "most terms in V", "Outcome")
    axes.set(xlim=(-0.5, len(f_limits) - 0.5), ylim=(-0.5, len(V_limits) - 0.5))
    axes.set_xticks(range(len(f_limits)), map(str, f_limits))
    axes.set_yticks(range(len(V_limits)), map(str, V_limits))
    return handles


def _draw_pareto_front(axes: Axes, sweep: "ComplexitySweep") -> list[Artist]:
    """Draw each model's loss against its number of terms, and the front of the least losses."""
    front = sweep.front()
    handles: list[Artist] = []
    handles += axes.plot(front["size"], front["loss"], color=BLUE, drawstyle="steps-post", label="front")
    for outcome, fits in sweep.table().dropna(subset="loss").groupby("outcome"):
        marker = "o" if outcome == "wrong" else "D"
        term_counts = fits["terms"] + fits["lyapunov_terms"]
        fill = _OUTCOME_COLOURS[str(outcome)]
        handles += axes.plot(term_counts, fits["loss"], marker, mfc=fill, mec=INK, label=outcome)
    label_axes(axes, "terms used, in f and V together", "loss", "Accuracy against size")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return handles
