"""The one look. It is set on each axes, so that matplotlib's global settings stay the user's."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.checks import Array

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
INK, GREY, FLOW, PALE = "#222222", "#777777", "#B0B0B0", "#CCCCCC"
SERIES = (ORANGE, GREEN, PURPLE, BLUE, RED, SKY, INK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
ERROR_COLOURS = "viridis"
TEXT, SMALL = 10, 9

MOST_POINTS = 3000


class Picture(Figure):
    """A figure that shows itself in Jupyter without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def __repr__(self) -> str:
        return f"<Figure: {self.get_label()}>"


def picture(description: str, width: float, height: float) -> Picture:
    figure = Picture(figsize=(width, height), dpi=90, layout="constrained", facecolor="white")
    figure.set_label(description)
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def dress(axes: Axes, x: Any = "", y: Any = "", title: str = "") -> Axes:
    """Label an axes. The labels may be the user's, so they are never read as TeX."""
    plain: dict[str, Any] = {"fontsize": TEXT, "color": INK, "parse_math": False, "usetex": False}
    axes.set_xlabel(str(x), **plain)
    axes.set_ylabel(str(y), **plain)
    axes.set_title(title, **plain)
    axes.tick_params(labelsize=SMALL, color=GREY, length=3)
    axes.spines[:].set_color(GREY)
    return axes


def legend(figure: Figure, handles: Iterable[Any], columns: int = 4) -> None:
    """One legend below the whole figure, with each label once."""
    distinct = {handle.get_label(): handle for handle in handles}
    if distinct:
        options = {"frameon": False, "fontsize": SMALL, "ncols": columns, "loc": "outside lower center"}
        for text in figure.legend(distinct.values(), distinct, **options).get_texts():  # type: ignore[call-overload]
            text.set_parse_math(False)


def thinned(values: Array) -> Any:
    """The indices worth drawing of a long series: the lowest and highest of each stretch."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values))
    stretch = -(-2 * len(values) // MOST_POINTS)
    blocks = np.pad(values, (0, -len(values) % stretch), mode="edge").reshape(-1, stretch)
    low = np.where(np.isnan(blocks), np.inf, blocks).argmin(axis=1)
    high = np.where(np.isnan(blocks), -np.inf, blocks).argmax(axis=1)
    firsts = stretch * np.arange(len(blocks))
    return np.unique(np.minimum(np.concatenate([firsts + low, firsts + high]), len(values) - 1))


def spaced(points: Array) -> Array:
    """Evenly chosen rows, few enough to draw."""
    return points[:: max(1, len(points) // MOST_POINTS)]


def axis_name(state: sympy.Symbol, label: str = "") -> str:
    """The state as the equations call it, with its source's label where that says more."""
    if not label or label.startswith(state.name):
        return label or str(state.name)
    return f"{state.name}: {label if len(label) <= 30 else label[:29] + '…'}"
