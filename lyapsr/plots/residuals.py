"""The picture of a validation: the prediction, and what its residuals are correlated with."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from ..errors import InputError
from ..model import Model
from ..validation.check import Validation
from .scene import signal_names
from .simulations import MAX_INPUTS, MAX_SIGNALS, draw_in_time, row_heights
from .style import BLUE, GREY, INK, PALE, SERIES, label_axes, legend, new_figure, truncated

# White noise keeps within the shaded range at this share of the lags.
_SHARE_WITHIN = 0.99
_INCHES_PER_CORRELATION = 1.7
# Longer names would not fit the title of a narrow axes.
_LONGEST_NAME = 20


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
    model, found = check._model, check._correlations
    assert isinstance(model, Model)
    names, heights = signal_names(model)[:MAX_SIGNALS], row_heights(model)
    inputs = [u.name for u in model.inputs[:MAX_INPUTS]]
    count = len(names) * (1 + bool(inputs))
    height = max(4.4, sum(heights) + 0.6, _INCHES_PER_CORRELATION * count)
    figure = new_figure("prediction and the residuals' correlations", 10, height)
    # Under matplotlib 3.9, a figure's legend cannot show what stands in a subfigure.
    grid = figure.add_gridspec(1, 2, width_ratios=[3, 2])
    left = grid[0].subgridspec(len(heights), 1, height_ratios=heights)
    rows = list(left.subplots(sharex=True, squeeze=False)[:, 0])
    errors = check._for_each_signal(check.error)
    title = f"{'Passed' if check.passed else 'Not passed'}. Error of the simulation: {errors}"
    handles = draw_in_time(rows, model, check._runs, title)
    cells = grid[1].subgridspec(count, 1).subplots(squeeze=False).reshape(len(names), -1)
    for k, (name, own) in enumerate(zip(names, cells, strict=True)):
        of = "Residuals" + f" of {truncated(name, _LONGEST_NAME)}" * (len(names) > 1)
        for axes, past in zip(own, ["their own past", "past inputs"], strict=False):
            label_axes(axes, "lag in time" * (axes is cells.flat[-1]), "correlation", f"{of} against {past}")
        if found is None:
            continue
        limit = stats.norm.ppf((1 + _SHARE_WITHIN) / 2) / np.sqrt(found.samples[k])
        own[0].plot(found.lags, found.own[k], ".-", color=INK, ms=4, lw=0.8)
        for u, curve, colour in zip(inputs, found.inputs[k], (BLUE, *SERIES), strict=False):
            label = f"correlation with {truncated(u, _LONGEST_NAME)}"
            handles += own[1].plot(found.lags, curve, ".-", color=colour, ms=4, lw=0.8, label=label)
        handles += [_shade_noise(axes, limit) for axes in own]
    legend(figure, handles)
    return figure


def _shade_noise(axes: Axes, limit: float) -> Artist:
    reach = max(2 * limit, *np.abs(axes.get_ylim()))
    axes.set(xlim=(0, None), ylim=(-reach, reach))
    axes.axhline(0, color=GREY, linewidth=0.6)
    label = f"{_SHARE_WITHIN:.0%} range for white noise"
    return axes.axhspan(-limit, limit, color=PALE, alpha=0.5, lw=0, zorder=0, label=label)
