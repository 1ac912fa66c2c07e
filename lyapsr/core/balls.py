"""Rigorous values of SymPy expressions at single points, in Arb's ball arithmetic. Proofs trust this file."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, reduce

import sympy
from flint import arb, ctx, fmpq
from sympy.printing.printer import Printer

from .checks import MAX_EXPONENT

# Each is tried in turn while cancellation leaves fewer bits than a double has.
_PRECISIONS = (512, 4_096, 32_768)
_DOUBLE_BITS = 60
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
        constant = cls("equilibrium", real=True)
        constant.middle, constant.radius = middle, radius
        return constant


@contextmanager
def precision(bits: int = _PRECISIONS[0]) -> Iterator[None]:
    before, ctx.prec = ctx.prec, bits
    try:
        yield
    finally:
        ctx.prec = before


def ball(expression: sympy.Expr, point: Mapping[sympy.Symbol, float] | None = None) -> arb:
    """An enclosure of the value, which is not finite where the expression may be undefined."""
    values = {state: arb(float(value)) for state, value in (point or {}).items()}
    for bits in _PRECISIONS:
        with precision(bits):
            value = _ball(expression, values)
        if value.rel_accuracy_bits() >= _DOUBLE_BITS:
            break
    return value


def to_float(number: sympy.Expr | float) -> float:
    """A constant's value, where `float` would ask SymPy. NaN where it is undefined."""
    if not isinstance(number, sympy.Expr) or number.is_Number:
        return float(number)
    value = ball(number)
    return (0.0 if value.contains(0) else float(value)) if value.is_finite() else math.nan


def _ball(node: sympy.Expr, point: Mapping[sympy.Symbol, arb]) -> arb:
    if node.is_Rational:
        return arb(fmpq(node.p, node.q))
    if isinstance(node, Constant):
        return _ball(node.definition, point)
    if isinstance(node, Enclosed) and node not in point:
        return arb(node.middle, node.radius)
    if node.is_Symbol:
        return point[node]
    if node.is_Atom:
        return arb.pi() if node is sympy.pi else arb(1).exp() if node is sympy.E else arb("nan")
    values = [_ball(argument, point) for argument in node.args]
    if not all(value.is_finite() for value in values):
        return arb("nan")
    if node.is_Add:
        return sum(values, arb(0))
    if node.is_Mul:
        return math.prod(values, start=arb(1))
    if node.is_Pow and node.exp.is_Integer and abs(node.exp) <= MAX_EXPONENT:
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
