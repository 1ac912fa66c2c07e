"""A first look at a record: its rows as they were understood, and its course in time."""

import html
import math

import numpy as np
from matplotlib.figure import Figure

from ..core.checks import Array, positive_number
from ..core.data import Data, as_driven_data
from ..io.reading.table import Table
from ..plots.style import BLUE, ORANGE, PALE, SERIES, envelope, label_axes, new_figure, truncated

# More than these would not leave the panel on one screen.
_MOST_ROWS, _MOST_COLUMNS, _MOST_SIGNALS, _MOST_INPUTS, _MOST_RUNS = 4, 12, 8, 2, 30
# More curves than this stand in two columns.
_MOST_CURVES_IN_A_COLUMN = 3
_LONGEST_CELL_IN_CHARACTERS = 40


def preview(data: Data, *, start: float | None = None, stop: float | None = None) -> Figure:
    """The first eight states and two inputs against the time since each run's first sample.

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
    return draw_record(as_driven_data(data), start, stop, split=None)


def draw_record(data: Data, start: float | None, stop: float | None, split: float | None) -> Figure:
    """The picture of `preview`. The stretch from `split` on is marked as kept for the check."""
    length = max(t[-1] - t[0] for t in data.t)
    first = 0.0 if start is None else min(positive_number(start, "start", zero=True), length)
    last = length if stop is None else min(positive_number(stop, "stop", zero=True), length)
    shades = [(0.0, first, PALE), (last, length, PALE)]
    caption = f"time from the first sample ({data.time_unit or 's'})"
    if first > 0 or last < length:
        caption += "; grey is cropped"
    if split is not None:
        shades.append((split, last, ORANGE))
        caption += "; orange is kept for the check"

    curves = _curves(data)
    columns = 1 if len(curves) <= _MOST_CURVES_IN_A_COLUMN else 2
    rows = math.ceil(len(curves) / columns)
    figure = new_figure("the record against time", 10, 0.5 + 1.3 * rows)
    for place, (label, runs) in enumerate(curves):
        axes = figure.add_subplot(rows, columns, place + 1, sharex=figure.axes[0] if place else None)
        for number, (t, values) in enumerate(zip(data.t[:_MOST_RUNS], runs, strict=False)):
            shown = envelope(values)
            colour = BLUE if len(runs) == 1 else SERIES[number % len(SERIES)]
            axes.plot(t[shown] - t[0], values[shown], ".-", color=colour, linewidth=0.6, markersize=2.5)
        for low, high, colour in shades:
            if high > low:
                axes.axvspan(low, high, color=colour, alpha=0.6 if colour == PALE else 0.25, linewidth=0)
        is_lowest = place >= len(curves) - columns
        label_axes(axes, caption if is_lowest else "", truncated(label))
        axes.tick_params(labelbottom=is_lowest)
    return figure


def _curves(data: Data) -> list[tuple[str, list[Array]]]:
    """The label of each signal and input that is drawn, and its values in each run."""
    curves = [(label, [x[:, k] for x in data.x]) for k, label in enumerate(data.labels[:_MOST_SIGNALS])]
    for k, label in enumerate(data.input_labels[:_MOST_INPUTS]):
        curves.append((f"input {label}", [u[:, k] for u in data.u or ()]))
    return curves


def first_rows(table: Table) -> str:
    """The first rows as an HTML table, in which all of the file's text stays text."""
    columns = table.columns[:_MOST_COLUMNS]
    head = [table.row_word, *(column_title(table, i) for i in range(len(columns)))]
    rows = [
        [str(table.row_numbers[i]), *(_cell(column.cells[i]) for column in columns)]
        for i in range(min(_MOST_ROWS, len(table.row_numbers)))
    ]
    markup = [
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
        for tag, cells in [("th", head), *(("td", row) for row in rows)]
    ]
    return f'<table class="lyapsr-rows">{"".join(markup)}</table>'


def column_title(table: Table, position: int) -> str:
    return f"{position}: {truncated(table.columns[position].label or 'no name', _LONGEST_CELL_IN_CHARACTERS)}"


def _cell(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else f"{cell:.10g}"
    return truncated(str(cell), _LONGEST_CELL_IN_CHARACTERS)
