"""The one look. It is set on each axes, so that matplotlib's global settings stay the user's."""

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
TEXT, SMALL = 10, 9

# More than this cannot be told apart at the figures' width.
MAX_POINTS = 3000
_CHARACTERS_PER_INCH = 12
# A title may be this much wider than its axes.
_TITLE_OVERHANG = 1.2
# Beyond this, a name's lines would leave no room for the axes.
_LONGEST_NAME = 80

Scalar = TypeVar("Scalar", bound=np.generic)


class Picture(Figure):
    """A figure that shows itself in Jupyter without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def __repr__(self) -> str:
        return f"<Figure: {self.get_label()}>"


def new_figure(description: str, width: float, height: float) -> Picture:
    figure = Picture(figsize=(width, height), dpi=90, layout="constrained", facecolor="white")
    figure.set_label(description)
    return figure


def png(figure: Figure) -> bytes:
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
    """The indices worth drawing of a long series: the lowest and highest of each stretch."""
    if len(values) <= MAX_POINTS:
        return np.arange(len(values))
    stretch = -(-2 * len(values) // MAX_POINTS)
    blocks = np.pad(values, (0, -len(values) % stretch), mode="edge").reshape(-1, stretch)
    low = np.where(np.isnan(blocks), np.inf, blocks).argmin(axis=1)
    high = np.where(np.isnan(blocks), -np.inf, blocks).argmax(axis=1)
    firsts = stretch * np.arange(len(blocks))
    return np.unique(np.minimum(np.concatenate([firsts + low, firsts + high]), len(values) - 1))


def subsample(rows: NDArray[Scalar], most: int = MAX_POINTS) -> NDArray[Scalar]:
    """Every n-th row, so that at most `most` remain."""
    return rows[:: max(1, math.ceil(len(rows) / most))]


def _wrapped(text: str, inches: float) -> str:
    """Lines of about that length, but at least an inch. They also break after an underscore."""
    width = math.ceil(_CHARACTERS_PER_INCH * max(inches, 1))
    lines = re.findall(rf".{{1,{width}}}(?:[ _]|$)|.{{{width}}}", text, re.MULTILINE)
    return "\n".join(map(str.strip, lines))


def truncated(text: str, length: int = _LONGEST_NAME) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
