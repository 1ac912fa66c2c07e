"""What a panel's solve hands back, and how that becomes text and a picture."""

import html
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .. import printing
from ..core.budget import Callback
from ..errors import InputError, LyapSRWarning
from ..model import Model
from .brief import shortened

IMPORTS = "import lyapsr\nfrom lyapsr import polynomial, trigonometric\n"
_BASELINE_DIGITS = 4


@dataclass(frozen=True)
class Result:
    """What a panel shows.

    Parameters
    ----------
    value
        What `Panel.wait` returns. A `Model` is shown with its equations and its verdict.
    figure
        A matplotlib figure.
    notes
        Lines of plain text.
    code
        Python that reproduces the value. It is shown, and never run.
    model
        A model to show where the value is something else.
    """

    value: Any
    figure: Any = None
    notes: Sequence[str] = ()
    code: str = ""
    model: Model | None = None


@dataclass(frozen=True)
class View:
    """A result that is ready for the widgets."""

    value: Any = None
    equations: str = ""
    text: str = ""
    png: bytes = b""
    code: str = ""


def view(solve: Callable[..., Result], settings: dict[str, Any], progress: Callback) -> View:
    """Solve and draw. Both are slow, so this runs in the worker."""
    from ..plots.style import png

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapSRWarning)
        result = solve(progress=progress, **settings)
    if not isinstance(result, Result):
        raise InputError(f"A panel's solve must return a lyapsr.widgets.Result, not {type(result).__name__}.")
    model = result.value if isinstance(result.value, Model) else result.model
    equations, lines = "", list(result.notes)
    if model is not None:
        # Where there is a proof, every digit belongs to it.
        shown = model if model.region is not None else shortened(model, _BASELINE_DIGITS)
        latex = printing.latex_equations(shown.states, shown.f, shown.V)
        equations = html.escape(f"$${latex}$$")
        lines = model._verdict() + lines
    doubts = [str(each.message) for each in caught if issubclass(each.category, LyapSRWarning)]
    lines += [f"Warning: {doubt}" for doubt in doubts if not any(doubt in line for line in lines)]
    text = "".join(f"<p>{html.escape(line)}</p>" for line in dict.fromkeys(lines))
    drawn = View(result.value, equations, text, code=result.code)
    return drawn if result.figure is None else replace(drawn, png=png(result.figure))


def call(function: str, *arguments: str, options: dict[str, Any] | None = None) -> str:
    """The text of a call. `arguments` are written as they are, and `options` as their `repr`."""
    parts = [*arguments, *(f"{name}={value!r}" for name, value in (options or {}).items())]
    line = f"{function}({', '.join(parts)})"
    return line if len(line) <= 90 else "\n    ".join([f"{function}(", *(f"{p}," for p in parts)]) + "\n)"
