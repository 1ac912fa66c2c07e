"""Pictures of state space: the flow, the level sets of V, the sign of V̇, and what was proved."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..core.checks import Array
from ..core.expressions import numeric, numeric_jacobian
from ..core.parsing import parse, parse_field
from ..errors import InputError
from ..metrics import grid
from ..model import Model
from ..systems import System
from .scene import Scene, gather
from .style import BLUE, FLOW, GREY, INK, ORANGE, PALE, PURPLE, RED, SKY, dress, legend, picture

_PIXELS = 161
_MOST_SLICES = 6
_MOST_ROUNDS = 6
_PROVED: dict[str, Any] = {
    "facecolor": to_rgba(SKY, 0.35),
    "edgecolor": BLUE,
    "label": "proved region (of the model)",
}
_RISING: dict[str, Any] = {"facecolor": to_rgba(ORANGE, 0.55), "label": "dV/dt > 0 (sampled)"}
_NEGATIVE: dict[str, Any] = {"facecolor": to_rgba(PURPLE, 0.55), "label": "V < 0 (sampled)"}


def phase_portrait(system: Model | System, data: Any = None, *, box: Any = None) -> Figure:
    """The flow, with the data over it.

    Parameters
    ----------
    system
        A `Model` or a `System`.
    data
        A `Data` object, or the states as an array or a list of arrays.
    box
        One `(low, high)` per state. By default a little more than the data cover.
    """
    return _portrait("phase portrait", replace(gather(system, data, box), V=None, region=None))


def proof(
    model: Model | System,
    data: Any = None,
    *,
    box: Any = None,
    V: Any = None,
    region: Any = None,
    equilibrium: Any = None,
    counterexamples: Any = None,
) -> Figure:
    """The level sets of V, where the Lyapunov conditions fail, and the proved region, over the flow.

    One state gives a line plot. Three or more give up to six slices through the equilibrium, on which
    data and counterexamples are projected.

    Parameters
    ----------
    model
        A `Model`, or a `System` for equations that were not learned.
    data, box
        As for `phase_portrait`. Without either, the picture spans the region's box.
    V, region, equilibrium
        By default the model's own. A region brings its equilibrium, and the V that proves it.
    counterexamples
        Points to mark, such as `verdict.counterexample`.
    """
    scene = gather(
        model, data, box, V=V, region=region, equilibrium=equilibrium, counterexamples=counterexamples
    )
    return _portrait("Lyapunov conditions over the phase portrait", scene)


def rounds(model: Model, data: Any = None, *, box: Any = None) -> Figure:
    """The history of a repair: each candidate with its verdict. Of more than six, six are spread evenly.

    Parameters
    ----------
    model
        A model that was fitted with repair.
    data, box
        As for `phase_portrait`.
    """
    base, history = gather(model, data, box), model.report.rounds
    if not history:
        raise InputError("This model has no rounds to show. Fit it with repair.")
    shown = np.unique(np.linspace(0, len(history) - 1, _MOST_ROUNDS).round().astype(int))
    figure, cells = _cells("rounds of a repair", len(shown))
    handles = []
    for axes, index in zip(cells, shown, strict=True):
        step = history[index]
        scene = replace(
            base,
            f=parse_field(step.f, model.states),
            V=parse(step.V, model.states),
            region=None,
            counterexamples=np.reshape(step.counterexample or (), (-1, len(model.states))),
        )
        handles += draw(axes, scene, f"Round {index + 1}: {step.verdict}", flow=False)
    legend(figure, handles)
    return figure


def draw(
    axes: Axes, scene: Scene, title: str = "", pair: tuple[int, int] = (0, 1), *, flow: bool = True
) -> list[Any]:
    """Draw the plane of two states, or the line of one. Returns the legend's entries."""
    if len(scene.states) == 1:
        return _draw_line(axes, scene, title)
    shown = list(pair)
    centre = scene.box.mean(axis=1) if scene.equilibrium is None else scene.equilibrium
    points = np.tile(centre, (_PIXELS, _PIXELS, 1))
    points[..., shown] = grid(scene.box[shown], 2, _PIXELS).transpose(1, 0, 2)
    across, up = points[0, :, pair[0]], points[:, 0, pair[1]]
    rates = numeric(scene.f, scene.states)(points)
    handles: list[Any] = []
    if flow:
        u, v = (np.ma.masked_invalid(rates[..., i]) for i in pair)
        axes.streamplot(across, up, u, v, color=FLOW, density=0.6, linewidth=0.7, arrowsize=0.8, zorder=1.5)
    if scene.region is not None and (depth := _depth(scene, points)).max() > 0:
        axes.contourf(across, up, depth, [0, np.inf], colors=[_PROVED["facecolor"]])
        if depth.min() < 0:
            axes.contour(across, up, depth, [0], colors=BLUE, linewidths=1.8)
        handles.append(Patch(**_PROVED))
    if scene.V is not None:
        value, change = _lyapunov(scene, points, rates)
        for excess, look in ((change, _RISING), (-value, _NEGATIVE)):
            if (excess > 0).any():
                axes.contourf(across, up, excess, [0, np.inf], colors=[look["facecolor"]])
                handles.append(Patch(**look))
        if len(np.unique(finite := value[np.isfinite(value)])) > 1:
            levels = np.unique(np.quantile(finite, np.linspace(0.12, 0.92, 6) ** 2))
            axes.contour(across, up, value, levels, colors=GREY, linewidths=0.8, linestyles="dashed")
            handles.append(Line2D([], [], color=GREY, linewidth=0.8, linestyle="--", label="level sets of V"))
    if len(scene.states) > 2:
        through = "middle" if scene.equilibrium is None else "equilibrium"
        title = f"{title}\nslice through the {through}".strip()
    dress(axes, scene.names[pair[0]], scene.names[pair[1]], title)
    axes.set(xlim=scene.box[pair[0]], ylim=scene.box[pair[1]])
    return handles + _draw_points(axes, scene, lambda rows: rows[:, shown].T)


def _portrait(description: str, scene: Scene) -> Figure:
    pairs = sorted(itertools.combinations(range(max(2, len(scene.states))), 2), key=lambda p: p[1] - p[0])
    figure, cells = _cells(description, min(len(pairs), _MOST_SLICES))
    handles = [h for axes, pair in zip(cells, pairs, strict=False) for h in draw(axes, scene, pair=pair)]
    legend(figure, handles)
    return figure


def _cells(description: str, number: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if number == 4 else min(number, 3)
    rows = -(-number // columns)
    width, height = (6.0, 4.6) if number == 1 else (max(3.1 * columns, 7.4), 2.8 * rows + 0.6)
    figure = picture(description, width, height)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(number)]


def _lyapunov(scene: Scene, points: Array, rates: Array) -> tuple[Array, Array]:
    """V and V̇. What is zero but for rounding becomes slightly safe, so that it is not drawn as a failure."""
    value = numeric([scene.V], scene.states)(points)[..., 0]
    with np.errstate(all="ignore"):
        parts = numeric_jacobian([scene.V], scene.states)(points)[..., 0, :] * rates
        change = parts.sum(axis=-1) - 1e-12 * np.abs(parts).sum(axis=-1) - 1e-20 * _typical(parts)
    return value + 1e-12 * _typical(value), change


def _typical(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if len(finite) else 0.0


def _depth(scene: Scene, points: Array) -> Array:
    """Positive exactly inside the region, and smooth across its edge."""
    region = scene.region
    inside = np.reshape(region.contains(points.reshape(-1, len(scene.states))), points.shape[:-1])
    distance = np.abs(region.level - numeric([region.V], scene.states)(points)[..., 0])
    return np.where(inside, 1, -1) * np.nan_to_num(distance, nan=region.level, posinf=region.level)


def _draw_points(axes: Axes, scene: Scene, place: Any) -> list[Any]:
    projected = " (projected)" * (len(scene.states) > 2)
    rest = np.empty((0, len(scene.states))) if scene.equilibrium is None else scene.equilibrium[None]
    kinds: list[tuple[Array, str, dict[str, Any]]] = [
        (scene.samples, f"data{projected}", {"marker": ".", "ms": 3 if len(scene.samples) < 1500 else 1.5}),
        (rest, "equilibrium", {"marker": "o", "ms": 6, "mfc": "white"}),
        (
            scene.counterexamples,
            f"counterexample{projected}",
            {"marker": "X", "ms": 10, "mfc": RED, "mec": "white", "clip_on": False},
        ),
    ]
    return [
        axes.plot(*place(rows), linestyle="", color=INK, label=label, zorder=4, **look)[0]
        for rows, label, look in kinds
        if len(rows)
    ]


def _draw_line(axes: Axes, scene: Scene, title: str) -> list[Any]:
    points = grid(scene.box, 1, 801)
    x, rates = points[:, 0], numeric(scene.f, scene.states)(points)
    rate = f"d{scene.states[0]}/dt"
    axes.axhline(0, color=PALE, linewidth=0.8)
    handles: list[Any] = [*axes.plot(x, rates, color=INK, label=rate)]
    bands = [] if scene.region is None else [(_depth(scene, points) > 0, _PROVED)]
    if scene.V is not None:
        value, change = _lyapunov(scene, points, rates)
        bands += [(change > 0, _RISING), (value < 0, _NEGATIVE)]
        # V and its rate have units of their own, so they are scaled to the height of f.
        height = np.abs(rates[np.isfinite(rates)]).max(initial=0.0) or 1.0
        for curve, name, look in ((value, "V", (GREY, "--")), (change, "dV/dt", (RED, "-."))):
            scale = height / (np.abs(curve[np.isfinite(curve)]).max(initial=0.0) or 1.0)
            handles += axes.plot(x, scale * curve, color=look[0], linestyle=look[1], label=f"{name} (scaled)")
    for where, band in bands:
        if where.any():
            handles.append(axes.fill_between(x, 0, 1, where, transform=axes.get_xaxis_transform(), **band))
    dress(axes, scene.names[0], rate, title).set_xlim(*scene.box[0])
    return handles + _draw_points(axes, scene, lambda rows: (rows[:, 0], np.zeros(len(rows))))
