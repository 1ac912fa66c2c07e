"""A first look at a record: its rows as they were understood, and its course in time."""

import html

import numpy as np
from matplotlib.figure import Figure

from ..core.checks import positive
from ..core.data import Data, as_driven_data
from ..io.reading.table import Table
from ..plots.style import BLUE, PALE, SERIES, envelope, label_axes, new_figure, truncated

# As much as leaves the panel on one screen.
_ROWS, _COLUMNS, _STATES, _INPUTS, _RUNS = 4, 12, 4, 2, 30


def preview(data: Data, *, start: float | None = None, stop: float | None = None) -> Figure:
    """The first four states and two inputs against the time since each run's first sample.

    Parameters
    ----------
    data : Data
        As `lyapsr.read` returns it.
    start, stop : float, optional
        A crop to try out. What it would cut off is shaded.

    Returns
    -------
    matplotlib.figure.Figure
        One axes for each.

    Examples
    --------
    >>> from lyapsr import systems, widgets
    >>> widgets.preview(systems.generate(systems.PENDULUM), stop=10)
    <Figure: the record against time>
    """
    data = as_driven_data(data)
    labels = [*data.labels[:_STATES], *(f"input {label}" for label in data.input_labels[:_INPUTS])]
    runs = [x[:, :_STATES] for x in data.x[:_RUNS]]
    runs = [np.hstack(pair) for pair in zip(runs, data.u, strict=False)] if data.u else runs
    length = max(t[-1] - t[0] for t in data.t)
    first = 0.0 if start is None else positive(start, "start", zero=True)
    last = length if stop is None else positive(stop, "stop", zero=True)
    figure = new_figure("the record against time", 10, 0.5 + 1.5 * len(labels))
    rows = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    for column, (axes, label) in enumerate(zip(rows, labels, strict=True)):
        for run, (t, x) in enumerate(zip(data.t, runs, strict=False)):
            shown = envelope(x[:, column])
            colour = BLUE if len(data.x) == 1 else SERIES[run % len(SERIES)]
            axes.plot(t[shown] - t[0], x[shown, column], ".-", color=colour, linewidth=0.6, markersize=2.5)
        for low, high in ((0, min(first, length)), (last, length)):
            if high > low:
                axes.axvspan(low, high, color=PALE, alpha=0.6, linewidth=0)
        cut = "; grey is cropped" * bool(first > 0 or last < length)
        label_axes(
            axes,
            f"seconds from the first sample{cut}" * (axes is rows[-1]),
            truncated(label),
        )
    return figure


def first_rows(table: Table) -> str:
    """An HTML table, in which all of the file's text stays text."""
    columns = table.columns[:_COLUMNS]
    head = [table.row_word, *(column_title(table, i) for i in range(len(columns)))]
    rows = [
        [str(table.rows[i]), *(_cell(column.cells[i]) for column in columns)]
        for i in range(min(_ROWS, len(table.rows)))
    ]
    markup = [
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
        for tag, cells in [("th", head), *(("td", row) for row in rows)]
    ]
    return f'<table class="lyapsr-rows">{"".join(markup)}</table>'


def column_title(table: Table, position: int) -> str:
    return f"{position}: {truncated(table.columns[position].label or 'no name', 40)}"


def _cell(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else f"{cell:.10g}"
    return truncated(str(cell), 40)
