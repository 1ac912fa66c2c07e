"""Models against the truth and against each other, always on shared scales."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from ..core.checks import Array
from ..errors import InputError
from ..metrics import true_field, vector_field_error
from ..model import Model
from .portraits import draw
from .scene import Scene, gather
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
    dress,
    legend,
    picture,
    shortened,
)

if TYPE_CHECKING:
    from ..studies import ComplexitySweep, NoiseStudy

_PIXELS = 60
_DECADES = 6
_ROUNDING = 1e-12
_LEAST_ERROR = 1e-4
_OUTCOMES = {"true": SKY, "fitted": SKY, "wrong": ORANGE, "infeasible": PALE}


def field_error(model: Model, truth: Any, data: Any = None, *, box: Any = None) -> Figure:
    """The true phase portrait with the data, beside the error of the learned vector field.

    Parameters
    ----------
    model
        A model of two states.
    truth
        A `System`, a `Model`, or one expression per state.
    data, box
        As for `phase_portrait`.
    """
    scene = _plane(model, data, box)
    figure = picture("true flow and vector-field error", 9, 3.9)
    left, right = figure.subplots(1, 2)
    true = replace(scene, f=true_field(truth, model.states), V=None, region=None)
    legend(figure, draw(left, true, "True flow"))
    error = vector_field_error(model, truth, scene.box, points=_PIXELS)
    _draw_maps(
        figure,
        [
            (
                dress(
                    right,
                    scene.names[0],
                    scene.names[1],
                    f"Error of the learned flow (up to {np.nanmax(error):.2g})",
                ),
                error,
            )
        ],
        scene,
    )
    return figure


def error_maps(models: Mapping[str, Model], truth: Any, data: Any = None, *, box: Any = None) -> Figure:
    """The vector-field errors of several models, on one colour scale.

    Parameters
    ----------
    models
        Models of two states, by name.
    truth, data, box
        As for `field_error`.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must map names to models, as in {'SSR': model}.")
    scene = _plane(next(iter(models.values())), data, box)
    figure = picture("vector-field error by method", min(10, 3.2 * len(models) + 1.2), 3.1)
    cells = figure.subplots(1, len(models), sharey=True, squeeze=False)[0]
    maps = []
    for axes, (name, model) in zip(cells, models.items(), strict=True):
        dress(axes, scene.names[0], scene.names[1] * (axes is cells[0]), str(name))
        maps.append((axes, vector_field_error(model, truth, scene.box, points=_PIXELS)))
    _draw_maps(figure, maps, scene)
    return figure


def noise_maps(study: "NoiseStudy", data: Any = None, *, box: Any = None) -> Figure:
    """The vector-field error by method and noise level: at each point, its median over the seeds.

    Parameters
    ----------
    study
        A noise study of two states.
    data, box
        As for `phase_portrait`.
    """
    groups = _groups(study)
    methods, levels = list(groups), study.values("noise")
    scene = _plane(next(cell.model for cell in study.cells if cell.model is not None), data, box)
    figure = picture(
        "vector-field error by method and noise", 2 * len(levels) + 1.6, 1.7 * len(methods) + 0.7
    )
    cells = figure.subplots(len(methods), len(levels), sharex=True, sharey=True, squeeze=False)
    maps = []
    for (row, column), axes in np.ndenumerate(cells):
        dress(
            axes,
            scene.names[0] * (row == len(methods) - 1),
            f"{methods[row]}\n{scene.names[1]}" * (column == 0),
            f"σ = {levels[column]:g}" * (row == 0),
        )
        if fits := groups[methods[row]][levels[column]]:
            errors = [vector_field_error(cell.model, cell.truth, scene.box, points=_PIXELS) for cell in fits]
            maps.append((axes, np.median(errors, axis=0)))
        else:
            axes.text(0.5, 0.5, "no model", transform=axes.transAxes, ha="center", fontsize=SMALL)
    _draw_maps(figure, maps, scene)
    return figure


def noise_errors(study: "NoiseStudy") -> Figure:
    """The coefficient error of every seed, with a line through the medians. True terms are filled in.

    Parameters
    ----------
    study
        A noise study.
    """
    groups, levels = _groups(study), study.values("noise")
    figure = picture("coefficient error by method and noise", 7, 4)
    least = min(cell.error for cell in study.cells if np.isfinite(cell.error))
    title = "Filled: true terms. Hollow: wrong terms." + f" Cut off at {_LEAST_ERROR:g}." * (
        least < _LEAST_ERROR
    )
    axes = dress(figure.subplots(), "noise σ", "relative coefficient error", title)
    handles = []
    for i, (method, by_level) in enumerate(groups.items()):
        colour, marker = SERIES[i % len(SERIES)], MARKERS[i % len(MARKERS)]
        places = np.arange(len(levels)) + 0.4 * ((i + 0.5) / len(groups) - 0.5)
        medians = [np.median([c.error for c in fits]) if fits else np.nan for fits in by_level.values()]
        axes.plot(places, np.maximum(medians, _LEAST_ERROR), color=colour)
        handles += axes.plot([], [], color=colour, marker=marker, label=shortened(method))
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
    sweep
        A complexity sweep.
    chosen
        The `(max_terms, max_lyapunov_terms)` of a cell to outline.
    """
    columns, rows = sweep.values("max_terms"), sweep.values("max_lyapunov_terms")
    figure = picture("outcomes by term limits, and accuracy against size", 9.5, 3.9)
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    handles: list[Any] = []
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
    dress(left, "most terms in f", "most terms in V", "Outcome")
    left.set(xlim=(-0.5, len(columns) - 0.5), ylim=(-0.5, len(rows) - 0.5))
    left.set_xticks(range(len(columns)), map(str, columns))
    left.set_yticks(range(len(rows)), map(str, rows))
    front = sweep.front()
    handles += right.plot(front["size"], front["loss"], color=BLUE, drawstyle="steps-post", label="front")
    for outcome, fits in sweep.table().dropna(subset="loss").groupby("outcome"):
        look = {"marker": "o" if outcome == "wrong" else "D", "mfc": _OUTCOMES[str(outcome)], "mec": INK}
        sizes = fits["terms"] + fits["lyapunov_terms"]
        handles += right.plot(sizes, fits["loss"], linestyle="", label=outcome, **look)
    dress(right, "terms used, in f and V together", "loss", "Accuracy against size")
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(figure, handles)
    return figure


def _plane(model: Model, data: Any, box: Any) -> Scene:
    scene = gather(model, data, box)
    if len(scene.states) != 2:
        raise InputError(
            f"An error map needs two states, not {len(scene.states)}. Use metrics.vector_field_error instead."
        )
    return scene


def _groups(study: "NoiseStudy") -> dict[str, dict[float, list[Any]]]:
    """The cells that have an error, by method and noise. A method without any is left out."""
    groups: dict[str, dict[float, list[Any]]] = {}
    for cell in study.cells:
        if np.isfinite(cell.error):
            by_level = groups.setdefault(
                cell.settings["method"], {level: [] for level in study.values("noise")}
            )
            by_level[cell.settings["noise"]].append(cell)
    if not groups:
        raise InputError(f"No fit of this study gave a model to draw. It has {study}")
    return groups


def _draw_maps(figure: Figure, maps: list[tuple[Axes, Array]], scene: Scene) -> None:
    values = np.concatenate([error[np.isfinite(error)] for _, error in maps] + [[_ROUNDING]])
    top = np.ceil(np.log10(values.max()))
    bottom = np.clip(np.floor(np.log10(max(np.quantile(values, 0.02), _ROUNDING))), top - _DECADES, top - 1)
    scale = LogNorm(10**bottom, 10**top, clip=True)
    colours = colormaps[ERROR_COLOURS].resampled(3 * int(top - bottom))
    for axes, error in maps:
        shown = np.maximum(error.T, 10**bottom)
        extent: Any = tuple(scene.box.ravel())
        axes.imshow(shown, colours, scale, aspect="auto", origin="lower", extent=extent)
        axes.plot(*scene.samples.T, ".", color="white", markersize=1.5, scalex=False, scaley=False)
    bar = figure.colorbar(
        ScalarMappable(scale, colours), ax=[axes for axes, _ in maps], extend="min", aspect=30
    )
    dress(bar.ax, "", "vector-field error")
