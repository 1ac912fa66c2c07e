"""What a panel's solve hands back, and how that becomes text and a picture."""

import html
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from ..core.budget import Callback
from ..errors import InputError, LyapSRWarning
from ..model import Model
from ..plots.html_report import paragraphs, with_remarks
from ..plots.style import png
from .rounding import rounded_model

_DIGITS_WITHOUT_PROOF = 4


@dataclass(frozen=True)
class Result:
    """What a panel shows.

    Parameters
    ----------
    value : object
        What `Panel.wait` returns. A `Model` is shown with its equations and its verdict.
    figure : matplotlib.figure.Figure, optional
        A picture to show.
    notes : list of str, optional
        Lines of plain text. Those that begin with "Warning:" are marked as warnings.
    code : str, optional
        Python that reproduces the value. It is shown, and never run.
    model : Model, optional
        A model to show where the value is something else.

    Examples
    --------
    >>> from lyapsr.widgets import Result
    >>> Result(4, notes=["The square of 2"], code="2**2").value
    4
    """

    value: Any
    figure: Figure | None = None
    notes: Sequence[str] = ()
    code: str = ""
    model: Model | None = None


@dataclass(frozen=True)
class View:
    """A result that is ready for the widgets. `equations` and `text` are HTML."""

    value: Any = None
    equations: str = ""
    text: str = ""
    png: bytes = b""
    code: str = ""


def view(solve: Callable[..., Result], settings: dict[str, object], progress: Callback) -> View:
    """Solve and draw. Both are slow, so this runs in the worker."""
    with collected_warnings() as doubts:
        result = solve(progress=progress, **settings)
    if not isinstance(result, Result):
        raise InputError(f"A panel's solve must return a lyapsr.widgets.Result, not {type(result).__name__}.")
    model = result.value if isinstance(result.value, Model) else result.model
    lines = list(dict.fromkeys([*result.notes, *doubts]))
    picture = b"" if result.figure is None else png(result.figure)
    if model is None:
        return View(result.value, "", paragraphs(lines), picture, result.code)
    layout = with_remarks(model._layout, lines)
    return View(result.value, typeset(model), layout.html_of_words(), picture, result.code)


def typeset(model: Model) -> str:
    """The model's equations for an `HTMLMath` widget. A long V is left to the text below them."""
    # Where there is a proof, every digit belongs to it.
    shown = model if model.region is not None else rounded_model(model, _DIGITS_WITHOUT_PROOF)
    equations, _ = shown._printed.with_long_V_apart()
    return html.escape(f"$${equations.latex()}$$")


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that, when the block ends, holds a line for each of lyapsr's warnings within it."""
    lines: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapSRWarning)
        yield lines
    lines += [f"Warning: {each.message}" for each in caught if issubclass(each.category, LyapSRWarning)]
