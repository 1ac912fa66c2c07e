"""Rigorous values of SymPy expressions at single points. Proofs trust this file.

The values are balls of the Arb library: a midpoint and a radius, between which the true value is sure to lie.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, reduce

import sympy
from flint import arb, ctx, fmpq
from sympy.printing.printer import Printer

from .checks import MAX_EXPONENT

# Each precision is tried in turn, until cancellation leaves the wanted bits, a few more than a double has.
_PRECISIONS_IN_BITS = (512, 4_096, 32_768)
_WANTED_BITS = 60
_ARB_FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sinh", "cosh", "tanh", "atan")


class Constant(sympy.AtomicExpr):
    """An exact number that SymPy must treat as a symbol, and whose sign it learns from Arb alone.

    SymPy takes the sign of a number from a few floating-point digits, and so finds log(cosh(1e-20)) = 0.
    """

    is_number = False
    is_commutative = True
    definition: sympy.Expr

    def __new__(cls, definition: sympy.Expr) -> "Constant":
        constant = super().__new__(cls)
        constant.definition = definition
        return constant

    # SymPy and pickle fix the names of the methods below. SymPy reads None as "not known".
    def __getnewargs__(self) -> tuple[sympy.Expr]:
        return (self.definition,)

    def __getstate__(self) -> None:
        return None

    def _hashable_content(self) -> tuple[sympy.Expr]:
        return (self.definition,)

    @cached_property
    def _value(self) -> arb:
        return ball(self.definition)

    def _eval_is_real(self) -> bool | None:
        return self._value.is_finite() or None

    def _eval_is_extended_positive(self) -> bool | None:
        return self._value > 0 or None

    def _eval_is_extended_negative(self) -> bool | None:
        return self._value < 0 or None

    def _eval_evalf(self, bits: int) -> sympy.Expr:
        return sympy.Float(tuple(map(int, self._value.mid().man_exp())), precision=bits)

    def _sympystr(self, printer: Printer) -> str:
        return f"({printer._print(self.definition)})"

    _latex = _sympystr

    def _numpycode(self, _: Printer) -> str:
        return f"({float(self._value)!r})"

    _pythoncode = _mpmathcode = _ccode = _numpycode


class Enclosed(sympy.Dummy):
    """A real constant of which only this is known: it lies within `radius` of `middle`."""

    middle: float
    radius: float

    @classmethod
    def around(cls, middle: float, radius: float) -> "Enclosed":
        """Return a new symbol for the constant. It stands for a coordinate of an equilibrium."""
        constant = cls("equilibrium", real=True)
        constant.middle, constant.radius = middle, radius
        return constant


@contextmanager
def precision(bits: int = _PRECISIONS_IN_BITS[0]) -> Iterator[None]:
    """Let Arb compute with this number of bits within the `with` block."""
    before, ctx.prec = ctx.prec, bits
    try:
        yield
    finally:
        ctx.prec = before


def ball(expression: sympy.Expr, point: Mapping[sympy.Symbol, float] | None = None) -> arb:
    """Return a ball that holds the value at the point. It is not finite where that may be undefined."""
    values = {state: arb(float(value)) for state, value in (point or {}).items()}
    for bits in _PRECISIONS_IN_BITS:
        with precision(bits):
            value = _ball(expression, values)
        if value.rel_accuracy_bits() >= _WANTED_BITS:
            break
    return value


def to_float(number: sympy.Expr | float) -> float:
    """Return a constant's value by Arb, where `float` would trust SymPy. It is NaN where undefined.

    A value that cannot be told from zero comes back as 0.
    """
    if not isinstance(number, sympy.Expr) or number.is_Number:
        return float(number)
    value = ball(number)
    return (0.0 if value.contains(0) else float(value)) if value.is_finite() else math.nan


def _ball(node: sympy.Expr, point: Mapping[sympy.Symbol, arb]) -> arb:
    """Evaluate the expression recursively, at the current precision. What is unknown gives NaN."""
    if node.is_Rational:
        return arb(fmpq(node.p, node.q))
    if isinstance(node, Constant):
        return _ball(node.definition, point)
    if isinstance(node, Enclosed) and node not in point:
        return arb(node.middle, node.radius)
    if node.is_Symbol:
        return point[node]
    if node.is_Atom:
        if node is sympy.pi:
            return arb.pi()
        return arb(1).exp() if node is sympy.E else arb("nan")
    values = [_ball(argument, point) for argument in node.args]
    if not all(value.is_finite() for value in values):
        return arb("nan")
    if node.is_Add:
        return sum(values, arb(0))
    if node.is_Mul:
        return math.prod(values, start=arb(1))
    if node.is_Pow and node.exp.is_Integer and abs(node.exp) <= MAX_EXPONENT:
        # A product is defined for a base of any sign, also for a ball around zero.
        product = math.prod([values[0]] * abs(int(node.exp)), start=arb(1))
        return product if node.exp > 0 else 1 / product
    if node.is_Pow:
        return values[0] ** values[1]
    name = type(node).__name__
    if name in ("Min", "Max"):
        return reduce(arb.min if name == "Min" else arb.max, values)
    if name in ("Abs", "sign"):
        return abs(values[0]) if name == "Abs" else values[0].sgn()
    return getattr(values[0], name)() if name in _ARB_FUNCTIONS else arb("nan")
