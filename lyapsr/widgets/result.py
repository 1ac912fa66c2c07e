"""What a panel's solve hands back: a value, a figure, and the Python that makes the value again.

A solve calls lyapsr through a `Script`, which writes that Python, and returns a `Result`. The worker process
then turns the result into a `View`, in which the equations are typeset and the figure is drawn, so that the
kernel has only to show it. `text_of(model)` gives a model's printed text in parts.
"""

import html
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, TypeVar

import sympy
from matplotlib.figure import Figure

import lyapsr

from ..core.budget import Callback
from ..core.checks import whole_number
from ..core.exact_numbers import rounded
from ..core.tolerances import BRIEF_DIGITS
from ..errors import InputError, LyapSRWarning
from ..model import Model, text_of
from ..plots.html_report import paragraphs, with_remarks
from ..plots.style import png

# Beyond this, an exponent reads better than a row of zeros.
_MAX_PLAIN_INTEGER = 1e6
# A call whose function and arguments are longer than this is written with one argument to a line.
_MAX_CALL_CHARACTERS = 90

Value = TypeVar("Value")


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


def solve_and_draw(solve: Callable[..., Result], settings: dict[str, object], progress: Callback) -> View:
    """Run a panel's solve, and turn its result and its warnings into HTML and a picture.

    Both are slow, so this runs in the worker process.
    """
    with collected_warnings() as warning_lines:
        result = solve(progress=progress, **settings)
    if not isinstance(result, Result):
        raise InputError(f"A panel's solve must return a lyapsr.widgets.Result, not {type(result).__name__}.")
    model = result.value if isinstance(result.value, Model) else result.model
    lines = list(dict.fromkeys([*result.notes, *warning_lines]))
    picture = b"" if result.figure is None else png(result.figure)
    if model is None:
        return View(result.value, text=paragraphs(lines), png=picture, code=result.code)
    layout = with_remarks(text_of(model).layout, lines)
    return View(result.value, typeset(model), layout.html_of_words(), picture, result.code)


def typeset(model: Model) -> str:
    """The model's equations for an `HTMLMath` widget. A long V is left to the text below them."""
    # A proof is about the exact numbers, so only a model without a region is rounded.
    shown = model if model.region is not None else _rounded_model(model, BRIEF_DIGITS)
    equations, _ = text_of(shown).equations.with_long_V_apart()
    return html.escape(f"$${equations.latex()}$$")


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that, when the block ends, holds a line for each of lyapsr's warnings within it.

    Nobody sees what the worker process prints, so its warnings must travel with the result.
    """
    lines: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapSRWarning)
        yield lines
    lines += [f"Warning: {each.message}" for each in caught if issubclass(each.category, LyapSRWarning)]


# Equations to a few digits


@dataclass(frozen=True, repr=False)
class Equations:
    """Equations that show as LaTeX in Jupyter, and as plain text elsewhere."""

    text: str
    latex: str

    def __repr__(self) -> str:
        return self.text

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


def equations(model: Model, *, digits: int = 3) -> Equations:
    """A model's equations, rounded for reading. A proof is about the digits that ``print(model)`` shows.

    Parameters
    ----------
    model : Model
        The model.
    digits : int, default 3
        Significant digits of each coefficient.

    Returns
    -------
    object
        It shows as LaTeX in Jupyter, and as plain text elsewhere.

    Examples
    --------
    >>> from lyapsr import fit, systems, widgets
    >>> model = fit(systems.generate(systems.System(["-2.34*x"], ["x"], start=[1], samples=50)))
    >>> widgets.equations(model, digits=2)
    x' = -2.3*x
    V = ...
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a lyapsr Model, not {type(model).__name__}.")
    short = text_of(_rounded_model(model, whole_number(digits, "digits"))).equations
    return Equations("\n".join(short.lines()), short.latex())


def _rounded_model(model: Model, digits: int) -> Model:
    """The model with rounded numbers, for reading. It has no region, since the proof is of other numbers."""

    def short_number(number: sympy.Float) -> sympy.Number:
        value = rounded(float(number), digits)
        # As an integer, a factor of 1.0 is not printed at all.
        if value.is_integer() and abs(value) < _MAX_PLAIN_INTEGER:
            return sympy.Integer(int(value))
        return sympy.Float(value)

    def shorten(expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace({number: short_number(number) for number in expression.atoms(sympy.Float)})

    V = None if model.V is None else shorten(model.V)
    f, outputs = (tuple(map(shorten, part)) for part in (model.f, model.outputs))
    return replace(model, f=f, outputs=outputs, V=V, region=None)


# The Python that a panel shows


class Script:
    """Calls lyapsr's public functions, and keeps each call as a line of Python in `text`.

    One call both does the work and writes it down, so the Python that a panel shows cannot drift from what
    the panel did.
    """

    def __init__(self, progress: Callback) -> None:
        self._progress = progress
        self.text = "import lyapsr\nfrom lyapsr import polynomial, trigonometric\n"
        # Pairs of the Python that names a value, and that very object.
        self._named = [
            (f"lyapsr.systems.{name}", getattr(lyapsr.systems, name)) for name in lyapsr.systems.__all__
        ]

    def name(self, source: str, value: Value) -> Value:
        """From now on write `source`, and not the `repr`, wherever `value` is passed. Returns the value."""
        self._named.append((source, value))
        return value

    def times(self, step: float, samples: int) -> list[float]:
        """Even times from zero, which are written as a rule and not one by one."""
        return self.name(f"[{step} * i for i in range({samples})]", [step * i for i in range(samples)])

    def call(self, variable: str, function: str, /, *arguments: object, **options: object) -> Any:
        """Run and write `variable = lyapsr.function(…)`. Any `progress` is passed, but not written."""
        target = attrgetter(function)(lyapsr)
        unwritten = {"progress": self._progress} if "progress" in inspect.signature(target).parameters else {}
        value = target(*arguments, **options, **unwritten)
        self.write_call(variable, function, *arguments, **options)
        return self.name(variable, value)

    def write_call(self, variable: str, function: str, /, *arguments: object, **options: object) -> None:
        """Write `variable = lyapsr.function(…)` without running it, as for a result that was cached."""
        parts = [self.source_of(argument) for argument in arguments]
        parts += [f"{keyword}={self.source_of(value)}" for keyword, value in options.items()]
        inside = ", ".join(parts)
        if len(function) + len(inside) > _MAX_CALL_CHARACTERS:
            inside = "".join(f"\n    {part}," for part in parts) + "\n"
        self.add(f"{variable} = lyapsr.{function}({inside})")

    def add(self, line: str) -> None:
        """Write a line of Python without running it."""
        self.text += f"\n{line}"

    def source_of(self, value: object) -> str:
        """The Python for a value: its name if it has one, and else its `repr`."""
        # A dictionary that would fill half of a line is written with one entry to a line.
        if isinstance(value, dict) and len(repr(value)) > _MAX_CALL_CHARACTERS / 2:
            return "{" + "".join(f"\n        {key!r}: {item!r}," for key, item in value.items()) + "\n    }"
        return next((source for source, named in self._named if named is value), None) or repr(value)
