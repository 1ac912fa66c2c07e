"""Models against the truth and against each other, always on shared scales."""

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
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..core.checks import Array
from ..core.data import Data
from ..errors import InputError
from ..metrics import Truth, true_field, vector_field_error
from ..model import Model
from .portraits import draw
from .scene import Scene, make_scene, with_held
from .style import (
    BLUE,
    ERROR_COLOURS,
    INK,
    MARKERS,
    ORANGE,
    PALE,
    PURPLE,
    SERIES,
    SKY,
    SMALL,
    label_axes,
    legend,
    new_figure,
    truncated,
)

if TYPE_CHECKING:
    from ..studies import Cell, ComplexitySweep, NoiseStudy

_PIXELS = 60
# The colour scale spans at most six decades, and ignores the narrow valleys where two fields cross.
_DECADES, _LOW_QUANTILE = 6, 0.02
_ROUNDING = 1e-12
# The errors of noise-free fits would otherwise take most of a logarithmic axis.
_LEAST_ERROR = 1e-4
_OUTCOMES = {"true": SKY, "fitted": SKY, "wrong": ORANGE, "infeasible": PALE}


def field_error(
    model: Model, truth: Truth, data: Data | ArrayLike | None = None, *, box: ArrayLike | None = None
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
    scene = _plane(model, data, box)
    figure = new_figure("true flow and vector-field error", 9, 3.9)
    left, right = figure.subplots(1, 2)
    error = vector_field_error(model, truth, scene.box, points=_PIXELS)
    f = with_held(true_field(truth, model.states, model.inputs), scene.held)
    legend(figure, draw(left, replace(scene, f=f, V=None, region=None, stable_on=None), "True flow"))
    label_axes(
        right, scene.names[0], scene.names[1], f"Error of the learned flow (up to {np.nanmax(error):.2g})"
    )
    _draw_maps(figure, [(right, error)], scene)
    return figure


def error_maps(
    models: Mapping[str, Model],
    truth: Truth,
    data: Data | ArrayLike | None = None,
    *,
    box: ArrayLike | None = None,
) -> Figure:
    """The vector-field errors of several models, on one colour scale.

    Parameters
    ----------
    models : dict
        Models of two states, by name.
    truth, data, box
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
    scene = _plane(next(iter(models.values())), data, box)
    figure = new_figure("vector-field error by method", min(10, 3.2 * len(models) + 1.2), 3.1)
    cells = figure.subplots(1, len(models), sharey=True, squeeze=False)[0]
    maps = []
    for axes, (name, model) in zip(cells, models.items(), strict=True):
        label_axes(axes, scene.names[0], scene.names[1] * (axes is cells[0]), str(name))
        maps.append((axes, vector_field_error(model, truth, scene.box, points=_PIXELS)))
    _draw_maps(figure, maps, scene)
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
    groups = _groups(study)
    methods, levels = list(groups), study.values("noise")
    scene = _plane(next(cell.model for cell in study.cells if cell.model is not None), data, box)
    figure = new_figure(
        "vector-field error by method and noise", 2 * len(levels) + 1.6, 1.7 * len(methods) + 0.7
    )
    cells = figure.subplots(len(methods), len(levels), sharex=True, sharey=True, squeeze=False)
    maps = []
    for (row, column), axes in np.ndenumerate(cells):
        label_axes(
            axes,
            scene.names[0] * (row == len(methods) - 1),
            f"{methods[row]}\n{scene.names[1]}" * (column == 0),
            f"σ = {levels[column]:g}" * (row == 0),
        )
        if fits := groups[methods[row]][levels[column]]:
            errors = [
                vector_field_error(c.model, c.truth, scene.box, points=_PIXELS)
                for c in fits
                if c.model and c.truth is not None
            ]
            maps.append((axes, np.median(errors, axis=0)))
        else:
            axes.text(0.5, 0.5, "no model", transform=axes.transAxes, ha="center", fontsize=SMALL)
    _draw_maps(figure, maps, scene)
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
    groups, levels = _groups(study), study.values("noise")
    figure = new_figure("coefficient error by method and noise", 7, 4)
    least = min(cell.error for cell in study.cells if np.isfinite(cell.error))
    title = "Filled: true terms. Hollow: wrong terms." + f" Cut off at {_LEAST_ERROR:g}." * (
        least < _LEAST_ERROR
    )
    axes = label_axes(figure.subplots(), "noise σ", "relative coefficient error", title)
    handles = []
    for i, (method, by_level) in enumerate(groups.items()):
        colour, marker = SERIES[i % len(SERIES)], MARKERS[i % len(MARKERS)]
        places = np.arange(len(levels)) + 0.4 * ((i + 0.5) / len(groups) - 0.5)
        medians = [np.median([c.error for c in fits]) if fits else np.nan for fits in by_level.values()]
        axes.plot(places, np.maximum(medians, _LEAST_ERROR), color=colour)
        handles += axes.plot([], [], color=colour, marker=marker, label=truncated(method))
        for place, fits in zip(places, by_level.values(), strict=True):
            for cell in fits:
                fill = colour if cell.outcome == "true" else "white"
                axes.plot(place, max(cell.error, _LEAST_ERROR), marker=marker, color=colour, mfc=fill, ms=6)
    axes.set_yscale("log")
    axes.set_xticks(range(len(levels)), [f"{level:g}" for level in levels])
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
    columns, rows = sweep.values("max_terms"), sweep.values("max_lyapunov_terms")
    figure = new_figure("outcomes by term limits, and accuracy against size", 9.5, 3.9)
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    handles: list[Artist] = []
    for cell in sweep.cells:
        limits = tuple(cell.settings.values())
        x, y = columns.index(limits[0]), rows.index(limits[1])
        colour = to_rgba(_OUTCOMES.get(cell.outcome, PURPLE), 0.75)
        left.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=colour, edgecolor="white", linewidth=2))
        if limits == chosen:
            left.add_patch(Rectangle((x - 0.47, y - 0.47), 0.94, 0.94, fill=False, linewidth=2.5, zorder=3))
        words = cell.outcome
        if cell.model is not None and (report := cell.model.report).loss is not None:
            unfinished = bool(report.gap) and report.status != "optimal"
            words += f"{'*' * unfinished}\nloss {report.loss:.2g}"
            if unfinished:
                handles.append(Patch(color="none", label="* best found, not proved optimal"))
        left.text(x, y, words, ha="center", va="center", fontsize=SMALL - 1)
    label_axes(left, "most terms in f", "most terms in V", "Outcome")
    left.set(xlim=(-0.5, len(columns) - 0.5), ylim=(-0.5, len(rows) - 0.5))
    left.set_xticks(range(len(columns)), map(str, columns))
    left.set_yticks(range(len(rows)), map(str, rows))
    front = sweep.front()
    handles += right.plot(front["size"], front["loss"], color=BLUE, drawstyle="steps-post", label="front")
    for outcome, fits in sweep.table().dropna(subset="loss").groupby("outcome"):
        look = {"marker": "o" if outcome == "wrong" else "D", "mfc": _OUTCOMES[str(outcome)], "mec": INK}
        sizes = fits["terms"] + fits["lyapunov_terms"]
        handles += right.plot(sizes, fits["loss"], linestyle="", label=outcome, **look)
    label_axes(right, "terms used, in f and V together", "loss", "Accuracy against size")
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(figure, handles)
    return figure


def _plane(model: Model, data: Data | ArrayLike | None, box: ArrayLike | None) -> Scene:
    scene = make_scene(model, data, box)
    if len(scene.states) != 2:
        raise InputError(
            f"An error map needs two states, not {len(scene.states)}. Use metrics.vector_field_error instead."
        )
    return scene


def _groups(study: "NoiseStudy") -> dict[str, dict[object, list["Cell"]]]:
    """The cells that have an error, by method and noise. A method without any is left out."""
    groups: dict[str, dict[object, list[Cell]]] = {}
    for cell in study.cells:
        if np.isfinite(cell.error):
            by_level = groups.setdefault(
                str(cell.settings["method"]), {level: [] for level in study.values("noise")}
            )
            by_level[cell.settings["noise"]].append(cell)
    if not groups:
        raise InputError(f"No fit of this study gave a model to draw. It has {study}")
    return groups


def _draw_maps(figure: Figure, maps: list[tuple[Axes, Array]], scene: Scene) -> None:
    values = np.concatenate([error[np.isfinite(error)] for _, error in maps] + [[_ROUNDING]])
    top = np.ceil(np.log10(values.max()))
    bottom = np.clip(
        np.floor(np.log10(max(np.quantile(values, _LOW_QUANTILE), _ROUNDING))), top - _DECADES, top - 1
    )
    scale = LogNorm(10**bottom, 10**top, clip=True)
    colours = colormaps[ERROR_COLOURS].resampled(3 * int(top - bottom))
    for axes, error in maps:
        shown = np.maximum(error.T, 10**bottom)
        axes.imshow(
            shown, colours, scale, aspect="auto", origin="lower", extent=(*scene.box[0], *scene.box[1])
        )
        axes.plot(*scene.samples.T, ".", color="white", markersize=1.5, scalex=False, scaley=False)
    bar = figure.colorbar(
        ScalarMappable(scale, colours), ax=[axes for axes, _ in maps], extend="min", aspect=30
    )
    label_axes(bar.ax, "", "vector-field error")
