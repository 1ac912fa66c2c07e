"""Phase portraits: the flow, the level sets of V, the sign of V̇, and what was proved.

A `Scene` holds all that one picture shows: the equations `f`, V, the region, the data's `samples`, and the
`box` of the axes. Each function that draws returns the entries for the legend.

Two more boxes may be outlined. `stable_on` is the box of starts that the user asked the fit to prove stable.
The target is a box around the equilibrium that all trajectories of the region approach, where inputs, error
bars or friction keep them from converging to a point.
"""

import itertools
from collections.abc import Mapping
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
from ..core.data import Data, check_times
from ..core.expressions import numeric, numeric_jacobian
from ..core.names import as_points
from ..core.parsing import ExpressionLike, parse, parse_field
from ..core.symbolic import States
from ..core.tolerances import LAST_DIGITS_ERROR
from ..errors import InputError
from ..metrics import grid
from ..model import Model, simulator_of
from ..proof.check.region import Region, wide_target
from ..systems import System
from .scene import Scene, box_around, make_scene, slice_through
from .style import (
    BLUE,
    BOX_LINE_POINTS,
    CROWDED_DOT_POINTS,
    FLOW_GREY,
    GREEN,
    GREY,
    GUIDE_LINE_POINTS,
    GUIDE_LINE_STYLE,
    INK,
    MAX_DRAWN_POINTS,
    ORANGE,
    PALE,
    PURPLE,
    RED,
    SIMULATION_LINE_POINTS,
    SKY,
    START_DOT_POINTS,
    Style,
    label_axes,
    legend,
    new_figure_with_axes,
    truncated,
)

# Both counts are odd, so that the middle of the box is a grid point.
_POINTS_PER_SIDE_OF_PLANE = 161
_POINTS_ON_LINE = 801
# Two rows of three axes fill a page's width.
_MAX_AXES = 6
# A list of values in a title is cut off at this length.
_MAX_VALUES_CHARACTERS = 60
# Where all terms of V̇ vanish, its rounding error is taken as this share of their usual magnitude.
_ROUNDING_FLOOR_SHARE = 1e-20
# On this share of a line, a curve is taken to be far from any pole.
_SHARE_AWAY_FROM_POLES = 0.95
# A curve that grows to more than this multiple of its height on that share is cut off.
_MAX_GROWTH_NEAR_POLES = 2
# The axes reach this multiple of a curve's height, so that its peak does not touch the frame.
_HEADROOM_FACTOR = 1.1
# The share of the picture that lies within each contour of V. Squaring spaces those of a quadratic V evenly.
_SHARES_BELOW_CONTOURS = np.linspace(0.12, 0.92, 6) ** 2
# A target that spans less than this share of the axes would hide under the equilibrium, and gets a marker.
_MIN_VISIBLE_SHARE = 0.04
# The space around the starts of `releases`, as a share of their range.
_PADDING_SHARE_AROUND_STARTS = 0.3
# With one state, the samples are ticks at the foot of the axes, at this share of its height.
_RUG_HEIGHT_SHARE = 0.025

# The data crowd around the equilibrium, and would hide a target that was drawn below them.
_DATA_ZORDER = 4
_TARGET_ZORDER = 5
# The shades are translucent, so that the flow shows through them.
_REGION_OPACITY = 0.35
_VIOLATION_OPACITY = 0.55
_TARGET_STYLE: Style = {
    "facecolor": "none",
    "edgecolor": GREEN,
    "linewidth": BOX_LINE_POINTS,
    "label": "target",
    "zorder": _TARGET_ZORDER,
}
_STABLE_ON_STYLE: Style = _TARGET_STYLE | {"edgecolor": PURPLE, "linestyle": "--", "label": "stable_on"}
_NEGATIVE_V_STYLE: Style = {"facecolor": to_rgba(PURPLE, _VIOLATION_OPACITY), "label": "V < 0 (sampled)"}
_FLOW_STYLE: Style = {"color": FLOW_GREY, "density": 0.6, "linewidth": 0.7, "arrowsize": 0.8, "zorder": 1.5}
_SMALL_TARGET_STYLE: Style = {
    "ms": 12,
    "mfc": "none",
    "mec": GREEN,
    "mew": BOX_LINE_POINTS,
    "label": "target (smaller than its marker)",
    "zorder": _TARGET_ZORDER,
}
_RELEASE_STYLE: Style = {"markevery": [0], "ms": START_DOT_POINTS, "lw": SIMULATION_LINE_POINTS}
_DATA_STYLE: Style = {"linestyle": "", "color": INK, "zorder": _DATA_ZORDER}
_EQUILIBRIUM_STYLE: Style = _DATA_STYLE | {"marker": "o", "ms": 6, "mfc": "white", "label": "equilibrium"}
_COUNTEREXAMPLE_STYLE: Style = _DATA_STYLE | {
    "marker": "X",
    "ms": 10,
    "mfc": RED,
    "mec": "white",
    "clip_on": False,
}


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
    their mean if the region's ranges hold that. Otherwise each is at the middle of its range, as
    is any uncertain number.

    Parameters
    ----------
    model : Model or System
        A model, or a system for equations that were not learned.
    data, box : array_like, optional
        As for `phase_portrait`. Without either, the picture spans the region's box.
    V : str or sympy.Expr, optional
        By default the one that proves `region` if that is given, or else the one that the model prints. The
        legend says if the region rests on another function.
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
    common = make_scene(model, data, box)
    history = model.report.rounds if isinstance(model, Model) else ()
    if not history:
        raise InputError("This model has no rounds to show. Fit it with repair.")
    # Of a short history, this picks some rounds twice, and `unique` leaves each once.
    shown = np.unique(np.linspace(0, len(history) - 1, _MAX_AXES).round().astype(int))
    figure, all_axes = new_figure_with_axes("rounds of a repair", len(shown))
    handles = []
    for axes, index in zip(all_axes, shown, strict=True):
        candidate = history[index]
        scene = replace(
            common,
            f=parse_field(candidate.f, model.states),
            V=parse(candidate.V, model.states),
            region=None,
            counterexamples=np.reshape(candidate.counterexample or (), (-1, len(model.states))),
        )
        handles += draw_scene(axes, scene, f"Round {index + 1}: {candidate.verdict}", flow=False)
    legend(figure, handles)
    return figure


def releases(
    models: Mapping[str, Model],
    starts: ArrayLike,
    t: ArrayLike,
    data: Data | ArrayLike | None = None,
    *,
    box: ArrayLike | None = None,
) -> Figure:
    """Each model's simulations from the same starts, over its flow and its proved region.

    Parameters
    ----------
    models : dict
        Models of two states and no inputs, by name.
    starts : array_like
        First states `(starts, 2)`.
    t : array_like
        The times of each simulation. It blows up if it cannot be continued to the last.
    data : Data or array_like, optional
        As for `phase_portrait`.
    box : array_like, optional
        One ``(low, high)`` per state. By default a little more than the starts and the data cover.

    Returns
    -------
    matplotlib.figure.Figure
        One plane for each model, whose title counts the simulations that blow up.

    Examples
    --------
    >>> from lyapsr import fit, plots, polynomial, systems
    >>> spring = systems.System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=60)
    >>> model = fit(systems.generate(spring, noise=0.001), library=polynomial(1))
    >>> plots.releases({"fit": model}, [(2, 2), (-2, 0)], [0.1 * i for i in range(100)])
    <Figure: simulations from other starts>
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must map names to models, as in {'SSR': model}.")
    for name, model in models.items():
        if not isinstance(model, Model) or len(model.states) != 2 or model.inputs:
            raise InputError(f"{name} is not a Model of two states without inputs. Leave it out.")
    first_model, times = next(iter(models.values())), check_times(t, "t")
    points = as_points(starts, first_model.states, "starts").reshape(-1, 2)
    if not len(points) or not np.isfinite(points).all():
        raise InputError("starts must be one or more finite states.")
    if box is None:
        # Only the data's states are wanted here, for which any box will do.
        samples = make_scene(first_model, data, box_around(points)).samples
        box = box_around(np.vstack([points, samples]), _PADDING_SHARE_AROUND_STARTS)

    figure, planes = new_figure_with_axes("simulations from other starts", len(models))
    handles: list[Artist] = []
    for axes, (name, model) in zip(planes, models.items(), strict=True):
        # `respond` simulates without a warning, and gives NaN from where a run blows up.
        runs = [simulator_of(model).respond(start, times).x for start in points]
        blown_up = [bool(np.isnan(run[-1]).any()) for run in runs]
        title = f"{truncated(str(name))}\n{sum(blown_up)} of {len(runs)} blow up"
        handles += draw_scene(axes, replace(make_scene(model, data, box), V=None), title)
        for run, blows_up in zip(runs, blown_up, strict=True):
            colour, label = (RED, "blows up") if blows_up else (GREEN, "stays finite")
            handles += axes.plot(*run.T, "o-", color=colour, label=label, **_RELEASE_STYLE)
    legend(figure, handles)
    return figure


def draw_scene(
    axes: Axes, scene: Scene, title: str = "", pair: tuple[int, int] = (0, 1), *, flow: bool = True
) -> list[Artist]:
    """Draw the plane of the two states in `pair`, or the line of a single state, on the caller's axes."""
    if len(scene.states) == 1:
        return _draw_line(axes, scene, title)
    return _draw_plane(axes, scene, title, pair, flow)


def _portrait(description: str, scene: Scene) -> Figure:
    """A figure with one axes for each of up to six pairs of states, or for the line of a single state.

    Neighbouring states, such as x and its rate, come first.
    """
    pairs = list(itertools.combinations(range(len(scene.states)), 2)) or [(0, 1)]
    pairs = sorted(pairs, key=lambda pair: pair[1] - pair[0])[:_MAX_AXES]
    figure, all_axes = new_figure_with_axes(description, len(pairs))
    handles = []
    for axes, pair in zip(all_axes, pairs, strict=True):
        handles += draw_scene(axes, scene, pair=pair)
    legend(figure, handles)
    return figure


# The plane of two states


def _draw_plane(axes: Axes, scene: Scene, title: str, pair: tuple[int, int], flow: bool) -> list[Artist]:
    """Draw the flow, the region and V for the two states in `pair`, on a slice through any others."""
    points, constants = slice_through(scene, pair, _POINTS_PER_SIDE_OF_PLANE)
    across, up = points[0, :, pair[0]], points[:, 0, pair[1]]
    rates = numeric(scene.f, scene.states)(points)
    handles: list[Artist] = []
    if flow:
        _draw_streamlines(axes, across, up, rates[..., list(pair)])
    if scene.region is not None:
        depth = _depth_in_region(scene.region, scene.states, points)
        handles += _draw_region(axes, across, up, depth, _region_style(scene))
    if scene.V is not None:
        V, V_dot = _V_and_V_dot(scene.V, scene.states, points, rates)
        for violation, style in _violations(scene, points, V, V_dot):
            if (violation > 0).any():
                axes.contourf(across, up, violation, [0, np.inf], colors=[style["facecolor"]])
                handles.append(Patch(**style))
        handles += _draw_level_sets(axes, across, up, V)

    title = _title_with_values(title, "slice at", constants)
    title = _title_with_values(title, "flow for", scene.input_values)
    label_axes(axes, scene.names[pair[0]], scene.names[pair[1]], title)
    axes.set(xlim=scene.box[pair[0]], ylim=scene.box[pair[1]])
    return handles + _draw_boxes(axes, scene, list(pair)) + _draw_points(axes, scene, list(pair))


def _draw_streamlines(axes: Axes, across: Array, up: Array, rates: Array) -> None:
    """Draw the flow whose `rates` are `(up, across, 2)`.

    A streamline ends where the flow turns back between two grid points, as on a line of equilibria or under
    dry friction. Matplotlib would step to and fro there for seconds.
    """
    stops = np.asarray(~np.isfinite(rates).all(axis=-1))
    with np.errstate(all="ignore"):
        stops[1:] |= (rates[1:] * rates[:-1]).sum(axis=-1) <= 0
        stops[:, 1:] |= (rates[:, 1:] * rates[:, :-1]).sum(axis=-1) <= 0
    rate_across, rate_up = (np.ma.masked_where(stops, rates[..., i]) for i in range(2))
    axes.streamplot(across, up, rate_across, rate_up, **_FLOW_STYLE)


def _draw_region(axes: Axes, across: Array, up: Array, depth: Array, style: Style) -> list[Artist]:
    """Fill the part of the plane where `depth` is positive, and outline it if its edge is in view."""
    if not depth.max() > 0:
        return []
    axes.contourf(across, up, depth, [0, np.inf], colors=[style["facecolor"]])
    if depth.min() < 0:
        axes.contour(across, up, depth, [0], colors=style["edgecolor"], linewidths=1.8)
    return [Patch(**style)]


def _draw_level_sets(axes: Axes, across: Array, up: Array, V: Array) -> list[Artist]:
    """Draw contours at quantiles of V, so that they spread over the picture however steep V is."""
    finite = V[np.isfinite(V)]
    if len(np.unique(finite)) < 2:
        return []  # A constant V has no contours.
    levels = np.unique(np.quantile(finite, _SHARES_BELOW_CONTOURS))
    axes.contour(across, up, V, levels, colors=GREY, linewidths=GUIDE_LINE_POINTS, linestyles="dashed")
    return [Line2D([], [], color=GREY, linewidth=GUIDE_LINE_POINTS, linestyle="--", label="level sets of V")]


def _draw_points(axes: Axes, scene: Scene, shown: list[int]) -> list[Artist]:
    """Mark the samples, the equilibrium and the counterexamples, projected on the two `shown` states."""
    projected = " (projected)" if len(scene.states) > 2 else ""
    handles: list[Artist] = []
    if len(scene.samples):
        is_crowded = len(scene.samples) >= MAX_DRAWN_POINTS / 2
        dots: Style = {"marker": ".", "ms": CROWDED_DOT_POINTS if is_crowded else 3}
        handles += axes.plot(*scene.samples[:, shown].T, label=f"data{projected}", **dots, **_DATA_STYLE)
    if scene.equilibrium is not None:
        handles += axes.plot(*scene.equilibrium[shown], **_EQUILIBRIUM_STYLE)
    if len(scene.counterexamples):
        label = f"counterexample{projected}"
        handles += axes.plot(*scene.counterexamples[:, shown].T, label=label, **_COUNTEREXAMPLE_STYLE)
    return handles


# The line of one state


def _draw_line(axes: Axes, scene: Scene, title: str) -> list[Artist]:
    """Draw the rate against the state. The region, and where V fails, are vertical bands."""
    points = grid(scene.box, _POINTS_ON_LINE)
    x, rates = points[:, 0], numeric(scene.f, scene.states)(points)
    rate_name, height = f"d{scene.states[0]}/dt", _height_without_poles(rates)
    axes.axhline(0, **GUIDE_LINE_STYLE)
    handles: list[Artist] = [*axes.plot(x, rates, color=INK, label=rate_name)]

    bands = []
    if scene.region is not None:
        bands.append((_depth_in_region(scene.region, scene.states, points) > 0, _region_style(scene)))
    if scene.V is not None:
        V, V_dot = _V_and_V_dot(scene.V, scene.states, points, rates)
        bands += [(violation > 0, style) for violation, style in _violations(scene, points, V, V_dot)]
        # V and its rate have units of their own, so they are scaled to the height of f.
        for curve, name, colour, dashes in ((V, "V", GREY, "--"), (V_dot, "dV/dt", RED, "-.")):
            scaled = curve * height / _height_without_poles(curve)
            handles += axes.plot(x, scaled, color=colour, linestyle=dashes, label=f"{name} (scaled)")
    for where, style in bands:
        if where.any():
            handles.append(axes.fill_between(x, 0, 1, where, transform=axes.get_xaxis_transform(), **style))

    label_axes(axes, scene.names[0], rate_name, _title_with_values(title, "flow for", scene.input_values))
    axes.set_xlim(*scene.box[0])
    axes.set_ylim(*np.clip(axes.get_ylim(), -_HEADROOM_FACTOR * height, _HEADROOM_FACTOR * height))
    return handles + _draw_boxes(axes, scene, [0]) + _draw_points_on_line(axes, scene)


def _draw_points_on_line(axes: Axes, scene: Scene) -> list[Artist]:
    """Mark the samples, the equilibrium and the counterexamples of a single state.

    The samples' rates were not measured, so they are ticks at the foot of the axes. On the line of zero rate
    they would seem to be at rest.
    """
    handles: list[Artist] = []
    at_foot = axes.get_xaxis_transform()
    for points, style in (
        (scene.samples, _DATA_STYLE | {"marker": "|", "ms": 8, "mew": 0.6, "label": "data"}),
        (scene.counterexamples, _COUNTEREXAMPLE_STYLE | {"label": "counterexample"}),
    ):
        if len(points):
            heights = np.full(len(points), _RUG_HEIGHT_SHARE)
            handles += axes.plot(points[:, 0], heights, transform=at_foot, **style)
    if scene.equilibrium is not None:
        handles += axes.plot(scene.equilibrium[0], 0.0, **_EQUILIBRIUM_STYLE)
    return handles


def _height_without_poles(curve: Array) -> float:
    """The curve's largest magnitude away from any pole, which would flatten the rest. It is never zero."""
    magnitudes = np.abs(curve[np.isfinite(curve)])
    if not len(magnitudes):
        return 1.0
    away_from_poles = np.quantile(magnitudes, _SHARE_AWAY_FROM_POLES)
    return min(magnitudes.max(), _MAX_GROWTH_NEAR_POLES * away_from_poles) or 1.0


# What the plane and the line share


def _draw_boxes(axes: Axes, scene: Scene, shown: list[int]) -> list[Artist]:
    """Outline the box of `stable_on`, and the region's target. A target too small to see gets a marker."""
    handles = []
    if scene.stable_on is not None:
        handles.append(_draw_box(axes, scene.stable_on[shown], _STABLE_ON_STYLE))
    if scene.region is None or scene.region.target is None:
        return handles
    target = np.array(scene.region.target)[shown]
    if (np.ptp(target, axis=1) >= _MIN_VISIBLE_SHARE * np.ptp(scene.box[shown], axis=1)).any():
        return [*handles, _draw_box(axes, target, _TARGET_STYLE)]
    middle = target.mean(axis=1)
    x, y = middle if len(shown) == 2 else (middle[0], 0.0)
    return [*handles, *axes.plot(x, y, "s", **_SMALL_TARGET_STYLE)]


def _draw_box(axes: Axes, box: Array, style: Style) -> Artist:
    """Draw a rectangle in the plane of two states, or a band on the line of one."""
    if len(box) == 1:
        return axes.axvspan(*box[0], **style)
    (left, right), (bottom, top) = box
    return axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, **style))


def _region_style(scene: Scene) -> Style:
    """The region's colours and label, which say whether it is proved, and whether V proves it."""
    if not scene.proved:
        return {
            "facecolor": to_rgba(PALE, _REGION_OPACITY),
            "edgecolor": GREY,
            "label": "region (not proved)",
        }
    label = "proved region (of the model)"
    if scene.V is not None and scene.region_has_other_function:
        label += ",\nby another function than V"
    return {"facecolor": to_rgba(SKY, _REGION_OPACITY), "edgecolor": BLUE, "label": label}


def _rising_V_style(scene: Scene) -> Style:
    """The colour of V̇ > 0, with a label that says where it was sought, and under which inputs."""
    inputs = f" at {_values_text(scene.input_values)}" if scene.input_values else ""
    label = f"dV/dt > 0{inputs} (sampled)"
    if _has_wide_target(scene):
        label += ";\nexpected in or near the target, unshaded"
    return {"facecolor": to_rgba(ORANGE, _VIOLATION_OPACITY), "label": label}


def _title_with_values(title: str, opening: str, values: Mapping[Any, float]) -> str:
    """The title with a further line such as "slice at z = 0", if there are any values."""
    return f"{title}\n{opening} {_values_text(values)}".strip() if values else title


def _values_text(values: Mapping[Any, float]) -> str:
    """A text such as "u = 1, z = 0", which is short enough for a title or a legend."""
    text = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
    return truncated(text, _MAX_VALUES_CHARACTERS)


def _has_wide_target(scene: Scene) -> bool:
    """True if the region's trajectories are proved to approach only a box, and not the equilibrium itself."""
    return scene.region is not None and wide_target(scene.region) is not None


def _V_and_V_dot(V: sympy.Expr, states: States, points: Array, rates: Array) -> tuple[Array, Array]:
    """V and V̇ = ∇V·f at the points.

    V is raised and V̇ is lowered by their rounding errors, so that an exact zero is not drawn as a failure.
    """
    values = numeric([V], states)(points)[..., 0]
    with np.errstate(all="ignore"):
        terms = numeric_jacobian([V], states)(points)[..., 0, :] * rates
        floor = _ROUNDING_FLOOR_SHARE * _median_magnitude(terms)
        V_dot = terms.sum(axis=-1) - (LAST_DIGITS_ERROR * np.abs(terms).sum(axis=-1) + floor)
    return values + LAST_DIGITS_ERROR * _median_magnitude(values), V_dot


def _median_magnitude(values: Array) -> float:
    """The median magnitude of the finite values, which a pole cannot inflate. It is 0 if there are none."""
    magnitudes = np.abs(values[np.isfinite(values)])
    return float(np.median(magnitudes)) if len(magnitudes) else 0.0


def _violations(scene: Scene, points: Array, V: Array, V_dot: Array) -> list[tuple[Array, Style]]:
    """For each Lyapunov condition, values that are positive where it fails, and the shade for that.

    Where a failure is not to be shaded, the value is made negative and not zero, to keep contours smooth.
    """
    # A function that only brings the motion into a target may have any sign.
    if _has_wide_target(scene) and not scene.region_has_other_function:
        conditions = [(V_dot, _rising_V_style(scene))]
    else:
        # Where both fail, only V < 0 is shaded, as the mixed colour would be in no legend.
        rise = np.where(V < 0, -np.abs(V_dot), V_dot)
        conditions = [(rise, _rising_V_style(scene)), (-V, _NEGATIVE_V_STYLE)]
    is_exempt = _where_V_is_exempt(scene, points)
    return [(np.where(is_exempt, -np.abs(values), values), style) for values, style in conditions]


def _where_V_is_exempt(scene: Scene, points: Array) -> Mask:
    """True for the points at which the proof asks nothing of V, so that nothing is shaded there.

    They are those in the region's target. A proof may narrow its target through a sequence of boxes, the
    region's `stages`, each with a function of its own. V then only has to bring the motion into the first.
    """
    region = scene.region
    if region is None or region.target is None:
        return np.zeros(points.shape[:-1], dtype=bool)
    low, high = np.transpose(region.stages[0] if region.stages else region.target)
    return np.asarray(((low <= points) & (points <= high)).all(axis=-1))


def _depth_in_region(region: Region, states: States, points: Array) -> Array:
    """How far the region's function is from its level: positive inside the region, and negative outside.

    Its zero contour is a smooth outline, where that of `region.contains` would be a staircase. The sign still
    comes from `contains`, since a point below the level may lie outside the box on which the proof holds.
    """
    inside = np.reshape(region.contains(points.reshape(-1, points.shape[-1])), points.shape[:-1])
    distance = np.abs(region.level - numeric([region.V], states)(points)[..., 0])
    # Where the function is not finite, only the sign matters, and the level stands in for the distance.
    return np.where(inside, 1, -1) * np.nan_to_num(distance, nan=region.level, posinf=region.level)
