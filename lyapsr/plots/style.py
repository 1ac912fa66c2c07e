"""The colours, line widths, labels and legends that all figures share, and the thinning of long records.

The look is set on each axes, so that matplotlib's global settings stay the user's.
"""

import io
import math
import re
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..core.checks import Array

Style = dict[str, Any]
"""Keywords for one of matplotlib's drawing functions."""

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
INK, GREY, FLOW_GREY, PALE = "#222222", "#777777", "#B0B0B0", "#CCCCCC"
# Several methods or runs in one axes take these in turn.
SERIES_COLOURS = (ORANGE, GREEN, PURPLE, BLUE, RED, SKY, INK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

# Font sizes.
TEXT_POINTS = 10
SMALL_TEXT_POINTS = 9

# Line widths.
SAMPLE_LINE_POINTS = 0.6  # It joins measured samples.
GUIDE_LINE_POINTS = 0.8  # It only guides the eye, as a zero line or a contour does.
LIMIT_LINE_POINTS = 1.0  # It marks the end of a range.
SIMULATION_LINE_POINTS = 1.2
BOX_LINE_POINTS = 2.0

# Marker sizes.
CROWDED_DOT_POINTS = 1.5  # Samples that must not hide what lies below them.
SAMPLE_DOT_POINTS = 2.5  # Samples against time.
START_DOT_POINTS = 4  # The first state of a simulation.

PAGE_WIDTH_INCHES = 10
LEGEND_HEIGHT_INCHES = 0.6
GUIDE_LINE_STYLE: Style = {"color": PALE, "linewidth": GUIDE_LINE_POINTS}

# More points than this cannot be told apart at the figures' width.
MAX_DRAWN_POINTS = 3000
# Labels are wrapped before they are laid out, so their width is estimated from this.
_CHARACTERS_PER_INCH = 12
# A title may be wider than its axes by this factor.
_TITLE_OVERHANG = 1.2
# A longer name would wrap into lines that leave no room for the axes.
_MAX_LABEL_CHARACTERS = 80
# The grids of `new_figure_with_axes`. A narrower figure could not hold its legend in one line.
_MAX_AXES_IN_A_ROW = 3
_SINGLE_AXES_INCHES = (6.0, 4.6)
_AXES_WIDTH_INCHES = 3.1
_AXES_HEIGHT_INCHES = 2.8
_MIN_GRID_WIDTH_INCHES = 7.4

Scalar = TypeVar("Scalar", bound=np.generic)


class Picture(Figure):
    """A figure that shows itself in Jupyter without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def __repr__(self) -> str:
        return f"<Figure: {self.get_label()}>"


def new_figure(description: str, width: float, height: float) -> Picture:
    """An empty figure, with its size in inches. The description stands for it where only text is shown."""
    figure = Picture(figsize=(width, height), dpi=90, layout="constrained", facecolor="white")
    figure.set_label(description)
    return figure


def new_figure_with_axes(description: str, axes_count: int) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of equal axes, in rows of up to three. Four axes form a square."""
    column_count = 2 if axes_count == 4 else min(axes_count, _MAX_AXES_IN_A_ROW)
    row_count = math.ceil(axes_count / column_count)
    if axes_count == 1:
        width, height = _SINGLE_AXES_INCHES
    else:
        width = max(_AXES_WIDTH_INCHES * column_count, _MIN_GRID_WIDTH_INCHES)
        height = _AXES_HEIGHT_INCHES * row_count + LEGEND_HEIGHT_INCHES
    figure = new_figure(description, width, height)
    return figure, [figure.add_subplot(row_count, column_count, i + 1) for i in range(axes_count)]


def png(figure: Figure) -> bytes:
    """The figure as PNG bytes. They name no software version, so an upgrade changes no stored notebook."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def label_axes(axes: Axes, x: str = "", y: str = "", title: str = "") -> Axes:
    """Label an axes, in lines that fit it. The labels may be the user's, so they are never read as TeX."""
    width, height = (side / axes.figure.dpi for side in axes.bbox.size)
    for text in (
        axes.set_xlabel(_wrapped(x, width)),
        axes.set_ylabel(_wrapped(y, height)),
        axes.set_title(_wrapped(title, _TITLE_OVERHANG * width)),
    ):
        text.set(fontsize=TEXT_POINTS, color=INK, parse_math=False, usetex=False)
    axes.tick_params(labelsize=SMALL_TEXT_POINTS, color=GREY, length=3)
    axes.spines[:].set_color(GREY)
    return axes


def time_label(unit: str | None) -> str:
    """The label of a time axis, with the unit where the record states one."""
    return f"time ({unit})" if unit else "time"


def legend(figure: Figure, handles: Iterable[Artist]) -> None:
    """Put one legend below the whole figure, with each label once, in as many columns as fit."""
    distinct = {str(handle.get_label()): handle for handle in handles}
    # A legend's width is known only once it is made, so the widest is tried first.
    for column_count in range(len(distinct), 0, -1):
        figure.legends.clear()
        box = figure.legend(
            distinct.values(),
            distinct,
            frameon=False,
            fontsize=SMALL_TEXT_POINTS,
            ncols=column_count,
            loc="outside lower center",
        )
        for text in box.get_texts():
            text.set_parse_math(False)
        if box.get_window_extent().width < figure.bbox.width:
            break


def envelope(t: Array, values: Array) -> tuple[Array, Array]:
    """The times and values of those samples of a long series that are worth drawing.

    The series is cut into short blocks, and each block keeps its lowest and its highest value. So a long
    record draws quickly, and no peak is lost.
    """
    if len(values) <= MAX_DRAWN_POINTS:
        return t, values
    block_length = math.ceil(2 * len(values) / MAX_DRAWN_POINTS)
    # The last value is repeated to fill the last block.
    blocks = np.pad(values, (0, -len(values) % block_length), mode="edge").reshape(-1, block_length)
    lowest = np.where(np.isnan(blocks), np.inf, blocks).argmin(axis=1)
    highest = np.where(np.isnan(blocks), -np.inf, blocks).argmax(axis=1)
    block_starts = block_length * np.arange(len(blocks))
    indices = np.concatenate([block_starts + lowest, block_starts + highest])
    shown = np.unique(np.minimum(indices, len(values) - 1))
    return t[shown], values[shown]


def subsample(samples: NDArray[Scalar], max_count: int = MAX_DRAWN_POINTS) -> NDArray[Scalar]:
    """Every n-th sample, so that at most `max_count` remain. It is for what has no peaks to keep."""
    return samples[:: max(1, math.ceil(len(samples) / max_count))]


def truncated(text: str, length: int = _MAX_LABEL_CHARACTERS) -> str:
    """The text, cut to `length` characters with an ellipsis if it is longer."""
    return text if len(text) <= length else text[: length - 1] + "…"


def _wrapped(text: str, inches: float) -> str:
    """Break text into lines of about that width, and at least an inch, at spaces and after underscores."""
    width = math.ceil(_CHARACTERS_PER_INCH * max(inches, 1))
    up_to_a_break, within_a_long_word = rf".{{1,{width}}}(?:[ _]|$)", rf".{{{width}}}"
    lines = re.findall(f"{up_to_a_break}|{within_a_long_word}", text, re.MULTILINE)
    return "\n".join(map(str.strip, lines))
