"""The error of the best model of each size."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..alternatives import Alternatives, size
from ..errors import InputError
from ..model import Model
from .style import BLUE, GREY, INK, MARKERS, ORANGE, SMALL, label_axes, legend, new_figure


def alternatives(model: Model | Alternatives[Model]) -> Figure:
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
    models = table._unproved
    if not all(each.report.error for each in models):
        raise InputError("This model's report has no error of a simulation. Pass a model from lyapsr.fit.")
    terms = np.array([size(each) for each in models])
    errors = np.array([100 * max(each.report.error) for each in models])
    states = np.array([len(each.states) for each in models])

    figure = new_figure("error against size", 6, 3.8)
    axes = figure.subplots()
    axes.plot(terms, errors, color=GREY, linewidth=1)
    handles = []
    for count, marker in zip(np.unique(states).tolist(), MARKERS * 2, strict=False):
        label = f"{count} state{'s' * (count > 1)}"
        handles += axes.plot(terms[states == count], errors[states == count], marker, color=BLUE, label=label)
    chosen = terms[table.chosen], errors[table.chosen]
    handles += axes.plot(*chosen, "o", color=ORANGE, markersize=14, fillstyle="none", label="chosen")
    for number, point in enumerate(zip(terms, errors, strict=True)):
        axes.annotate(f"[{number}]", point, (7, 8), textcoords="offset points", fontsize=SMALL, color=INK)

    axes.set_yscale("log")
    axes.margins(0.1, 0.15)
    low, high = axes.get_ylim()
    # On a narrow range, errors that hardly differ would look far apart.
    axes.set_ylim(low / 1.2, max(high, 3 * low))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    label_axes(axes, "terms", "error of a free simulation")
    legend(figure, handles)
    return figure
