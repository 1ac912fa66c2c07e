"""What a model does away from its data: from other starts, and under other inputs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.data import Data, InputLike, check_times
from ..core.names import as_points
from ..errors import InputError
from ..model import Model
from .bands import band_for_picture, can_afford_bands, draw_band
from .portraits import draw, new_cells
from .scene import around, make_scene, signal_names
from .simulations import natural_plane
from .style import BLUE, GREEN, PALE, RED, label_axes, legend, new_figure, truncated

# The space around the starts, as a share of their range.
_MARGIN = 0.3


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
    first, times = next(iter(models.values())), check_times(t, "t")
    points = as_points(starts, first.states, "starts").reshape(-1, 2)
    if not len(points) or not np.isfinite(points).all():
        raise InputError("starts must be one or more finite states.")
    if box is None:
        box = around(np.vstack([points, make_scene(first, data, around(points)).samples]), _MARGIN)
    figure, planes = new_cells("simulations from other starts", len(models))
    handles: list[Artist] = []
    for axes, (name, model) in zip(planes, models.items(), strict=True):
        runs = [model._respond(start, times).x for start in points]
        lost = [bool(np.isnan(run[-1]).any()) for run in runs]
        title = f"{truncated(str(name))}\n{sum(lost)} of {len(runs)} blow up"
        handles += draw(axes, replace(make_scene(model, data, box), V=None), title)
        for run, blows_up in zip(runs, lost, strict=True):
            colour, label = (RED, "blows up") if blows_up else (GREEN, "stays finite")
            handles += axes.plot(*run.T, "o-", markevery=[0], ms=4, lw=1.2, color=colour, label=label)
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
    region, limits = model.region, model.output_bounds
    if region is None or limits is None:
        raise InputError("No bounds are proved for this model's outputs. Its summary says why.")
    times = check_times(t, "t")
    x, schedule = model.simulate(region.equilibrium, times, u), model._schedule(u, times)
    count = len(model.outputs) + len(model.inputs)
    figure = new_figure("response within the proved bounds", 10, max(4.4, 1.2 * count + 0.6))
    layout = figure.add_gridspec(
        count, 2, width_ratios=[3, 2], height_ratios=[2] * len(model.outputs) + [1] * len(model.inputs)
    )
    rows = [figure.add_subplot(layout[i, 0]) for i in range(count)]
    handles: list[Artist] = []
    for axes, y, ends in zip(rows, schedule.observe(model._dynamics, x).T, limits, strict=False):
        handles.append(axes.axhspan(*ends, fc=to_rgba(GREEN, 0.15), ec=GREEN, label="proved bounds"))
        handles += axes.plot(times, y, color=RED, linewidth=1.2, label="simulation")
    band = band_for_picture(model, region.equilibrium, times, u) if can_afford_bands([times]) else None
    style = "steps-post" if model.hold == "step" else "default"
    for axes, signal, values in zip(rows[len(limits) :], model.inputs, schedule.samples.T, strict=True):
        if allowed := region.uncertain.get(signal.name):
            handles.append(axes.axhspan(*allowed, color=PALE, alpha=0.4, lw=0, label="range of the proof"))
        handles += axes.plot(times, values, color=BLUE, linewidth=1.0, drawstyle=style, label="input")
    for axes, name in zip(rows, [*signal_names(model), *map(str, model.inputs)], strict=True):
        axes.use_sticky_edges = False
        label_axes(axes, "time" * (axes is rows[-1]), name).set_xlim(times[0], times[-1])
        axes.tick_params(labelbottom=axes is rows[-1])
    if band is not None:
        handles += [draw_band(rows[k], times, band[:, :, k]) for k in range(len(limits))]
    plane, pair = figure.add_subplot(layout[:, 1]), natural_plane(model)
    scene = replace(make_scene(model, box=box), V=None)
    handles += draw(plane, scene, "Proved for the model, not the plant", pair)
    if len(model.states) > 1:
        plane.plot(*x[:, pair].T, color=RED, linewidth=1.2)
    legend(figure, handles)
    return figure
