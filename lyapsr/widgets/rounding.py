"""Models to a few digits, for reading side by side."""

from dataclasses import dataclass, replace

import sympy

from ..core.checks import count
from ..core.decimals import rounded
from ..errors import InputError
from ..model import Model

# Beyond this, an exponent reads better than a row of zeros.
_LONGEST_INTEGER = 1e6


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
    short = rounded_model(model, count(digits, "digits"))._printed
    return Equations("\n".join(short.lines()), short.latex())


def rounded_model(model: Model, digits: int) -> Model:
    """The model with rounded numbers, and so without its proof."""

    def short_number(number: sympy.Float) -> sympy.Number:
        value = rounded(float(number), digits)
        # As an integer, a factor of 1.0 is not printed at all.
        if value.is_integer() and abs(value) < _LONGEST_INTEGER:
            return sympy.Integer(int(value))
        return sympy.Float(value)

    def shorten(expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace({number: short_number(number) for number in expression.atoms(sympy.Float)})

    V = None if model.V is None else shorten(model.V)
    f, outputs = (tuple(map(shorten, part)) for part in (model.f, model.outputs))
    return replace(model, f=f, outputs=outputs, V=V, region=None)
