"""The colours, labels and legends that all figures share.

They are set on each axes, so that matplotlib's global settings stay the user's.
"""

import io
import math
import re
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..core.checks import Array, Indices

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
INK, GREY, FLOW, PALE = "#222222", "#777777", "#B0B0B0", "#CCCCCC"
SERIES = (ORANGE, GREEN, PURPLE, BLUE, RED, SKY, INK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
ERROR_COLOURS = "viridis"
# Font sizes, in points.
TEXT, SMALL = 10, 9

# More points than this cannot be told apart at the figures' width.
MAX_POINTS = 3000
_CHARACTERS_PER_INCH = 12
# A title may be wider than its axes by this factor.
_TITLE_OVERHANG = 1.2
# A longer name would wrap into lines that leave no room for the axes.
_MAX_NAME_CHARACTERS = 80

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


def new_cells(description: str, number: int) -> tuple[Figure, list[Axes]]:
    """A figure with `number` axes, in rows of up to three. Four axes form a square."""
    columns = 2 if number == 4 else min(number, 3)
    rows = math.ceil(number / columns)
    if number == 1:
        figure = new_figure(description, 6.0, 4.6)
    else:
        figure = new_figure(description, max(3.1 * columns, 7.4), 2.8 * rows + 0.6)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(number)]


def png(figure: Figure) -> bytes:
    """The figure as a PNG file. It names no software version, so a stored notebook does not change."""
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
        text.set(fontsize=TEXT, color=INK, parse_math=False, usetex=False)
    axes.tick_params(labelsize=SMALL, color=GREY, length=3)
    axes.spines[:].set_color(GREY)
    return axes


def time_label(unit: str | None) -> str:
    """The label of a time axis, with the unit where the record states one."""
    return f"time ({unit})" if unit else "time"


def legend(figure: Figure, handles: Iterable[Artist]) -> None:
    """One legend below the whole figure, with each label once, in as many columns as fit."""
    distinct = {str(handle.get_label()): handle for handle in handles}
    for columns in range(len(distinct), 0, -1):
        figure.legends.clear()
        box = figure.legend(
            distinct.values(),
            distinct,
            frameon=False,
            fontsize=SMALL,
            ncols=columns,
            loc="outside lower center",
        )
        for text in box.get_texts():
            text.set_parse_math(False)
        if box.get_window_extent().width < figure.bbox.width:
            break


def envelope(values: Array) -> Indices:
    """The indices of a long series that are worth drawing.

    The series is cut into short blocks, and each block keeps its lowest and its highest value, so that no
    peak is lost.
    """
    if len(values) <= MAX_POINTS:
        return np.arange(len(values))
    block_length = math.ceil(2 * len(values) / MAX_POINTS)
    blocks = np.pad(values, (0, -len(values) % block_length), mode="edge").reshape(-1, block_length)
    lowest = np.where(np.isnan(blocks), np.inf, blocks).argmin(axis=1)
    highest = np.where(np.isnan(blocks), -np.inf, blocks).argmax(axis=1)
    block_starts = block_length * np.arange(len(blocks))
    indices = np.concatenate([block_starts + lowest, block_starts + highest])
    return np.unique(np.minimum(indices, len(values) - 1))


def subsample(rows: NDArray[Scalar], most: int = MAX_POINTS) -> NDArray[Scalar]:
    """Every n-th row, so that at most `most` remain."""
    return rows[:: max(1, math.ceil(len(rows) / most))]


def truncated(text: str, length: int = _MAX_NAME_CHARACTERS) -> str:
    """The text, cut to `length` characters with an ellipsis if it is longer."""
    return text if len(text) <= length else text[: length - 1] + "…"


def _wrapped(text: str, inches: float) -> str:
    """Break text into lines of about that width, and at least an inch, at spaces and after underscores."""
    width = math.ceil(_CHARACTERS_PER_INCH * max(inches, 1))
    lines = re.findall(rf".{{1,{width}}}(?:[ _]|$)|.{{{width}}}", text, re.MULTILINE)
    return "\n".join(map(str.strip, lines))
