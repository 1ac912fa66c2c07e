"""Numbers without rounding errors. Proofs trust this file.

A float counts as the decimal that it prints as, so that what is printed is what is proved. The first half of
the file converts between the two, and rounds numbers for printing.

The second half evaluates SymPy expressions rigorously. The values are balls of the Arb library: a midpoint
and a radius, within which the true value is sure to lie.
"""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import cached_property, reduce

import sympy
from flint import arb, ctx, fmpq
from sympy.printing.printer import Printer

from .checks import MAX_EXPONENT
from .tolerances import ALL_DIGITS, SMALLEST_MAGNITUDE

# Up to this magnitude an integer prints no longer than a float.
_MAX_PRINTED_INTEGER = 1e15
# A range is rounded to a power of ten that it spans at least this often, so it changes by at most 1%.
_MIN_INCREMENTS_IN_A_RANGE = 200


def decimal(value: float) -> sympy.Rational:
    """Return the fraction that a float prints as: 1/10 for 0.1, and not the nearest binary fraction."""
    return sympy.Rational(repr(float(value)))


def decimals(values: Iterable[float]) -> tuple[sympy.Expr, ...]:
    """Return the fraction that each float prints as."""
    return tuple(map(decimal, values))


def digits_of(number: sympy.Float) -> str:
    """Return a SymPy float as text, with all of its digits. It may hold more than a double does."""
    return str(number) if number._prec > sys.float_info.mant_dig else repr(float(number))


def exact(expression: sympy.Expr) -> sympy.Expr:
    """Replace each float in the expression by the fraction that it prints as, so that nothing rounds."""
    return expression.xreplace({n: sympy.Rational(digits_of(n)) for n in expression.atoms(sympy.Float)})


def in_decimals(expression: sympy.Expr) -> sympy.Expr:
    """Write the expression's fractions as floats, wherever `exact` would give them back.

    Exact arithmetic leaves 1/4 where a reader expects 0.25. This changes how a result prints, not its value.
    """

    def convert(node: sympy.Expr) -> sympy.Expr:
        """Rebuild one part with floats for its fractions. Exponents stay exact."""
        if node.is_Rational:
            smallest = _MAX_PRINTED_INTEGER if node.is_Integer else SMALLEST_MAGNITUDE
            is_better_as_float = smallest < abs(node) < 1 / SMALLEST_MAGNITUDE and decimal(node) == node
            return sympy.Float(float(node)) if is_better_as_float else node
        # Inside a constant such as sqrt(1/2), a float would make SymPy work out the value and round it.
        if not node.args or not (node.free_symbols or node.is_Mul):
            return node
        if node.is_Pow:
            return convert(node.base) ** node.exp
        return node.func(*map(convert, node.args))

    result = convert(expression)
    return result if exact(result) == expression else expression


def rounded(value: float, digits: int) -> float:
    """Round a value to this number of significant digits."""
    return float(f"{value:.{digits - 1}e}")


def shortest(value: float, tolerance: float) -> float:
    """Return the decimal with the fewest digits that lies within `tolerance` of `value`.

    A fitted number is printed this way, so that it shows no digits that its error makes meaningless.
    """
    options = (0.0, *(rounded(value, digits) for digits in range(1, ALL_DIGITS)))
    return next((option for option in options if abs(option - value) <= tolerance), float(value))


def shortened_range(low: float, high: float, *, outwards: bool) -> tuple[float, float]:
    """Round the ends of a range to about three digits of its width, for printing.

    Read as decimals, the result holds the given range if `outwards` is set, and otherwise lies within it.
    A proved bound is rounded outwards, and a range that the proof assumes inwards, so the claim stays true.
    A range that cannot be rounded safely comes back as it is.
    """
    if not SMALLEST_MAGNITUDE < high - low < 1 / SMALLEST_MAGNITUDE:
        return low, high
    increment = Decimal(1).scaleb(math.floor(math.log10((high - low) / _MIN_INCREMENTS_IN_A_RANGE)))
    directions = (ROUND_FLOOR, ROUND_CEILING) if outwards else (ROUND_CEILING, ROUND_FLOOR)
    ends = [
        Decimal(repr(float(end))).quantize(increment, direction, Context())
        for end, direction in zip((low, high), directions, strict=True)
    ]
    # A decimal with many digits need not be the one that its float prints as.
    if any(Decimal(repr(float(end))) != end for end in ends):
        return low, high
    return float(ends[0]), float(ends[1])


# Each precision is tried in turn, since cancellation may use up any number of bits.
_PRECISIONS_IN_BITS = (512, 4_096, 32_768)
# A value is exact enough once it has a few more correct bits than a double holds.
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

    # An Arb comparison is True only if it holds for the whole ball. Otherwise SymPy is told nothing.
    def _eval_is_real(self) -> bool | None:
        return self._value.is_finite() or None

    def _eval_is_extended_positive(self) -> bool | None:
        return self._value > 0 or None

    def _eval_is_extended_negative(self) -> bool | None:
        return self._value < 0 or None

    def _eval_evalf(self, bits: int) -> sympy.Expr:
        """Give SymPy the midpoint of the ball, where it asks for a floating-point value."""
        return sympy.Float(tuple(map(int, self._value.mid().man_exp())), precision=bits)

    # These print it, as text, as LaTeX and as generated code.
    def _sympystr(self, printer: Printer) -> str:
        return f"({printer._print(self.definition)})"

    _latex = _sympystr

    def _numpycode(self, _: Printer) -> str:
        return f"({float(self._value)!r})"

    _pythoncode = _mpmathcode = _ccode = _numpycode


class Enclosed(sympy.Dummy):
    """A real constant of which only this is known: it lies within `radius` of `middle`.

    A proof can then work about an equilibrium that has no closed form.
    """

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
            value = _evaluate_ball(expression, values)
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
    if not value.is_finite():
        return math.nan
    return 0.0 if value.contains(0) else float(value)


def _evaluate_ball(node: sympy.Expr, point: Mapping[sympy.Symbol, arb]) -> arb:
    """Evaluate the expression recursively, at the current precision.

    An undefined value or an unknown function gives NaN, from which no proof can conclude anything.
    """
    if node.is_Rational:
        return arb(fmpq(node.p, node.q))
    if isinstance(node, Constant):
        return _evaluate_ball(node.definition, point)
    if isinstance(node, Enclosed) and node not in point:
        return arb(node.middle, node.radius)
    if node.is_Symbol:
        return point[node]
    if node.is_Atom:
        if node is sympy.pi:
            return arb.pi()
        return arb(1).exp() if node is sympy.E else arb("nan")
    values = [_evaluate_ball(argument, point) for argument in node.args]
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
