"""Pictures of state space: the flow, the level sets of V, the sign of V̇, and what was proved."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from numpy.typing import ArrayLike

from ..core.checks import Array, Mask, PerState
from ..core.data import Data
from ..core.expressions import numeric, numeric_jacobian
from ..core.parsing import ExpressionLike, parse, parse_field
from ..core.symbolic import States
from ..errors import InputError
from ..metrics import grid
from ..model import Model
from ..proof.check.region import Region
from ..systems import System
from .scene import Scene, make_scene
from .slices import slice_through
from .style import (
    BLUE,
    FLOW,
    GREEN,
    GREY,
    INK,
    MAX_POINTS,
    ORANGE,
    PALE,
    PURPLE,
    RED,
    SKY,
    label_axes,
    legend,
    new_figure,
    truncated,
)

# Odd, so that the middle of the box is a grid point.
_PIXELS, _LINE_POINTS = 161, 801
# Two rows of three fill a page's width.
_MAX_CELLS = 6
# Characters of a title that may go to a list of values.
_LONGEST_VALUES = 60
# Rounding error relative to a sum's terms, and a floor for where they all vanish.
_ROUNDING, _FLOOR = 1e-12, 1e-20
# On this share of a line, a curve is taken to be far from any pole.
_BELOW_POLES = 0.95
# Quantiles of V for its contours. Squared, they are evenly spaced for a quadratic V.
_LEVELS = np.linspace(0.12, 0.92, 6) ** 2
# The order of drawing. Data crowd around the equilibrium, and would hide a target below them.
_DATA, _ABOVE_DATA = 4, 5
_PROVED: dict[str, Any] = {
    "facecolor": to_rgba(SKY, 0.35),
    "edgecolor": BLUE,
    "label": "proved region (of the model)",
}
_UNPROVED = _PROVED | {"facecolor": to_rgba(PALE, 0.35), "edgecolor": GREY, "label": "region (not proved)"}
_TARGET: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": GREEN,
    "linewidth": 2.0,
    "label": "target",
    "zorder": _ABOVE_DATA,
}
_STABLE_ON: dict[str, Any] = _TARGET | {"edgecolor": PURPLE, "linestyle": "--", "label": "stable_on"}
# A target that spans less than this share of the axes would hide under the equilibrium, and gets a marker.
_VISIBLE = 0.04
_RISING: dict[str, Any] = {"facecolor": to_rgba(ORANGE, 0.55)}
_NEGATIVE: dict[str, Any] = {"facecolor": to_rgba(PURPLE, 0.55), "label": "V < 0 (sampled)"}


def phase_portrait(
    system: Model | System, data: Data | ArrayLike | None = None, *, box: ArrayLike | None = None
) -> Figure:
    """The flow, with the data over it.

    Parameters
    ----------
    system : Model or System
        The equations.
    data : Data or array_like, optional
        Trajectories, or their states as an array or a list of arrays.
    box : array_like, optional
        One ``(low, high)`` per state. By default a little more than the data cover.

    Returns
    -------
    matplotlib.figure.Figure
        A line for one state, a plane for two, and up to six slices for more.

    Examples
    --------
    >>> from lyapsr import plots, systems
    >>> plots.phase_portrait(systems.PENDULUM, box=[(-3, 3), (-3, 3)])
    <Figure: phase portrait>
    """
    return _portrait("phase portrait", replace(make_scene(system, data, box), V=None, region=None))


def proof(
    model: Model | System,
    data: Data | ArrayLike | None = None,
    *,
    box: ArrayLike | None = None,
    V: ExpressionLike | None = None,
    region: Region | None = None,
    equilibrium: PerState | None = None,
    counterexamples: ArrayLike | None = None,
) -> Figure:
    """The level sets of V, where the Lyapunov conditions fail, and the proved region, over the flow.

    A region's target and a model's `stable_on` are outlined. In the flow and in V̇, a model's inputs are at
    their mean if the region's ranges hold that. Otherwise uncertain signals are at their middles.

    Parameters
    ----------
    model : Model or System
        A model, or a system for equations that were not learned.
    data, box : array_like, optional
        As for `phase_portrait`. Without either, the picture spans the region's box.
    V : str or sympy.Expr, optional
        By default the model's own, or the one that proves `region`.
    region : Region, optional
        By default the model's own, unless `V` is given.
    equilibrium : array_like, optional
        By default the model's or the region's.
    counterexamples : array_like, optional
        Points to mark, such as ``verdict.counterexample``.

    Returns
    -------
    matplotlib.figure.Figure
        As for `phase_portrait`. Slices pass through the equilibrium and keep any conserved sums. Points are
        projected on them.

    Examples
    --------
    >>> from lyapsr import plots, systems
    >>> plots.proof(systems.PENDULUM, box=[(-3, 3), (-3, 3)], V="x1**2 + x2**2")
    <Figure: Lyapunov conditions over the phase portrait>
    """
    scene = make_scene(
        model, data, box, V=V, region=region, equilibrium=equilibrium, counterexamples=counterexamples
    )
    return _portrait("Lyapunov conditions over the phase portrait", scene)


def rounds(model: Model, data: Data | ArrayLike | None = None, *, box: ArrayLike | None = None) -> Figure:
    """The history of a repair: each candidate with its verdict.

    Parameters
    ----------
    model : Model
        A model that was fitted with repair.
    data, box : array_like, optional
        As for `phase_portrait`.

    Returns
    -------
    matplotlib.figure.Figure
        One axes for each round. Of more than six, six are spread evenly.

    Examples
    --------
    >>> from lyapsr import fit_miqcp, plots, systems
    >>> data = systems.generate(systems.System(["-x1"], start=[1], samples=20), derivatives="exact")
    >>> model = fit_miqcp(data, library=["x1"], repair="counterexamples", box=[(-2, 2)])
    >>> plots.rounds(model, data)
    <Figure: rounds of a repair>
    """
    base, history = make_scene(model, data, box), model.report.rounds if isinstance(model, Model) else ()
    if not history:
        raise InputError("This model has no rounds to show. Fit it with repair.")
    shown = np.unique(np.linspace(0, len(history) - 1, _MAX_CELLS).round().astype(int))
    figure, cells = new_cells("rounds of a repair", len(shown))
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
) -> list[Artist]:
    """Draw the plane of two states, or the line of one. Returns the legend's entries."""
    if len(scene.states) == 1:
        return _draw_line(axes, scene, title)
    shown = list(pair)
    points, constant = slice_through(scene, pair, _PIXELS)
    across, up = points[0, :, pair[0]], points[:, 0, pair[1]]
    rates = numeric(scene.f, scene.states)(points)
    handles: list[Artist] = []
    if flow:
        u, v = (np.ma.masked_invalid(rates[..., i]) for i in pair)
        axes.streamplot(across, up, u, v, color=FLOW, density=0.6, linewidth=0.7, arrowsize=0.8, zorder=1.5)
    if scene.region is not None and (margin := _level_margin(scene.region, scene.states, points)).max() > 0:
        look = _PROVED if scene.proved else _UNPROVED
        axes.contourf(across, up, margin, [0, np.inf], colors=[look["facecolor"]])
        if margin.min() < 0:
            axes.contour(across, up, margin, [0], colors=look["edgecolor"], linewidths=1.8)
        handles.append(Patch(**look))
    if scene.V is not None:
        value, V_dot = _lyapunov(scene.V, scene.states, points, rates)
        for excess, look in ((V_dot, _rising(scene)), (-value, _NEGATIVE)):
            excess = np.where(_in_target(scene, points), -np.abs(excess), excess)
            if (excess > 0).any():
                axes.contourf(across, up, excess, [0, np.inf], colors=[look["facecolor"]])
                handles.append(Patch(**look))
        if len(np.unique(finite := value[np.isfinite(value)])) > 1:
            levels = np.unique(np.quantile(finite, _LEVELS))
            axes.contour(across, up, value, levels, colors=GREY, linewidths=0.8, linestyles="dashed")
            handles.append(Line2D([], [], color=GREY, linewidth=0.8, linestyle="--", label="level sets of V"))
    title = _with_values(title, "slice at", constant)
    label_axes(axes, scene.names[pair[0]], scene.names[pair[1]], _with_values(title, "flow for", scene.held))
    axes.set(xlim=scene.box[pair[0]], ylim=scene.box[pair[1]])
    handles += _draw_boxes(axes, scene, shown)
    return handles + _draw_points(axes, scene, lambda rows: rows[:, shown].T)


def _with_values(title: str, lead: str, values: Mapping[Any, float]) -> str:
    text = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
    return f"{title}\n{lead} {truncated(text, _LONGEST_VALUES)}".strip() if text else title


def _rising(scene: Scene) -> dict[str, Any]:
    """The look of V̇ > 0, with a label that says where it was sought, and under which signals."""
    label = _with_values("dV/dt > 0", "at", scene.held).replace("\n", " ") + " (sampled)"
    if scene.region is not None and scene.region._wide_target is not None:
        label += ";\nexpected in the target, unshaded"
    return _RISING | {"label": label}


def _draw_boxes(axes: Axes, scene: Scene, shown: list[int]) -> list[Artist]:
    """The box that was asked for, and the target."""
    handles = [] if scene.stable_on is None else [_draw_box(axes, scene.stable_on[shown], _STABLE_ON)]
    if scene.region is None or scene.region.target is None:
        return handles
    target = np.array(scene.region.target)[shown]
    if (np.ptp(target, axis=1) < _VISIBLE * np.ptp(scene.box[shown], axis=1)).all():
        x, y = [*target.mean(axis=1), 0.0][:2]
        look: dict[str, Any] = {"mfc": "none", "mec": GREEN, "mew": 2.0, "zorder": _ABOVE_DATA}
        return [*handles, *axes.plot(x, y, "s", ms=12, label="target (smaller than its marker)", **look)]
    return [*handles, _draw_box(axes, target, _TARGET)]


def _draw_box(axes: Axes, box: Array, look: dict[str, Any]) -> Artist:
    """A rectangle in the plane of two states, or a band on the line of one."""
    if len(box) == 1:
        return axes.axvspan(*box[0], **look)
    return axes.add_patch(Rectangle(tuple(box[:, 0]), *np.ptp(box, axis=1), **look))


def _portrait(description: str, scene: Scene) -> Figure:
    pairs = sorted(itertools.combinations(range(max(2, len(scene.states))), 2), key=lambda p: p[1] - p[0])
    figure, cells = new_cells(description, min(len(pairs), _MAX_CELLS))
    handles = [h for axes, pair in zip(cells, pairs, strict=False) for h in draw(axes, scene, pair=pair)]
    legend(figure, handles)
    return figure


def new_cells(description: str, number: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if number == 4 else min(number, 3)
    rows = -(-number // columns)
    width, height = (6.0, 4.6) if number == 1 else (max(3.1 * columns, 7.4), 2.8 * rows + 0.6)
    figure = new_figure(description, width, height)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(number)]


def _lyapunov(V: sympy.Expr, states: States, points: Array, rates: Array) -> tuple[Array, Array]:
    """V and V̇. What is zero but for rounding becomes slightly safe, so that it is not drawn as a failure."""
    value = numeric([V], states)(points)[..., 0]
    with np.errstate(all="ignore"):
        parts = numeric_jacobian([V], states)(points)[..., 0, :] * rates
        V_dot = parts.sum(axis=-1) - _ROUNDING * np.abs(parts).sum(axis=-1) - _FLOOR * _typical(parts)
    return value + _ROUNDING * _typical(value), V_dot


def _in_target(scene: Scene, points: Array) -> Mask:
    """There the proof asks nothing of V, so nothing fails."""
    if scene.region is None or scene.region.target is None:
        return np.zeros(points.shape[:-1], dtype=bool)
    low, high = np.transpose(scene.region.target)
    return np.asarray(((low <= points) & (points <= high)).all(axis=-1))


def _typical(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if len(finite) else 0.0


def _level_margin(region: Region, states: States, points: Array) -> Array:
    """Positive exactly inside the region, and smooth across its edge."""
    inside = np.reshape(region.contains(points.reshape(-1, points.shape[-1])), points.shape[:-1])
    distance = np.abs(region.level - numeric([region.V], states)(points)[..., 0])
    return np.where(inside, 1, -1) * np.nan_to_num(distance, nan=region.level, posinf=region.level)


def _draw_points(axes: Axes, scene: Scene, place: Callable[[Array], Iterable[Array]]) -> list[Artist]:
    projected = " (projected)" * (len(scene.states) > 2)
    centre = np.empty((0, len(scene.states))) if scene.equilibrium is None else scene.equilibrium[None]
    kinds: list[tuple[Array, str, dict[str, Any]]] = [
        (
            scene.samples,
            f"data{projected}",
            {"marker": ".", "ms": 3 if len(scene.samples) < MAX_POINTS / 2 else 1.5},
        ),
        (centre, "equilibrium", {"marker": "o", "ms": 6, "mfc": "white"}),
        (
            scene.counterexamples,
            f"counterexample{projected}",
            {"marker": "X", "ms": 10, "mfc": RED, "mec": "white", "clip_on": False},
        ),
    ]
    return [
        axes.plot(*place(rows), linestyle="", color=INK, label=label, zorder=_DATA, **look)[0]
        for rows, label, look in kinds
        if len(rows)
    ]


def _height(curve: Array) -> float:
    """Its largest size, but for a pole, which would flatten all else."""
    sizes = np.abs(curve[np.isfinite(curve)])
    return (min(sizes.max(), 2 * np.quantile(sizes, _BELOW_POLES)) if len(sizes) else 0.0) or 1.0


def _draw_line(axes: Axes, scene: Scene, title: str) -> list[Artist]:
    points = grid(scene.box, _LINE_POINTS)
    x, rates = points[:, 0], numeric(scene.f, scene.states)(points)
    rate, height = f"d{scene.states[0]}/dt", _height(rates)
    axes.axhline(0, color=PALE, linewidth=0.8)
    handles: list[Artist] = [*axes.plot(x, rates, color=INK, label=rate)]
    bands = []
    if scene.region is not None:
        inside = _level_margin(scene.region, scene.states, points) > 0
        bands.append((inside, _PROVED if scene.proved else _UNPROVED))
    if scene.V is not None:
        value, V_dot = _lyapunov(scene.V, scene.states, points, rates)
        outside = ~_in_target(scene, points)
        bands += [(outside & (V_dot > 0), _rising(scene)), (outside & (value < 0), _NEGATIVE)]
        # V and its rate have units of their own, so they are scaled to the height of f.
        for curve, name, look in ((value, "V", (GREY, "--")), (V_dot, "dV/dt", (RED, "-."))):
            scale = height / _height(curve)
            handles += axes.plot(x, scale * curve, color=look[0], linestyle=look[1], label=f"{name} (scaled)")
    for where, band in bands:
        if where.any():
            handles.append(axes.fill_between(x, 0, 1, where, transform=axes.get_xaxis_transform(), **band))
    label_axes(axes, scene.names[0], rate, _with_values(title, "flow for", scene.held)).set_xlim(
        *scene.box[0]
    )
    axes.set_ylim(*np.clip(axes.get_ylim(), -1.1 * height, 1.1 * height))
    handles += _draw_boxes(axes, scene, [0])
    return handles + _draw_points(axes, scene, lambda rows: (rows[:, 0], np.zeros(len(rows))))
