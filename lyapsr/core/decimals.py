"""Floats as the decimals that they print as, so that what is printed is proved. Proofs trust this file."""

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import sympy

NUMERICAL_FLOOR = 1e-6
"""A variation below this share of a quantity's size may be numerical error, and is not interpreted."""

ROUNDING_ERROR = 1e-9
"""A computed number below this share of its natural size is zero, up to rounding."""

_DOUBLE_BITS = 53
# Between these two sizes a double has all of its digits.
_TINY = 1e-300
_HUGE = 1e300
# Up to this size an integer prints no longer than a float.
_LONG_INTEGER = 1e15
# A range is shortened in steps of a power of ten, of which it spans at least this number.
_STEPS_IN_A_RANGE = 200


def decimal(value: float) -> sympy.Rational:
    """Return the fraction that a float prints as: 1/10 for 0.1."""
    return sympy.Rational(repr(float(value)))


def decimals(values: Iterable[float]) -> tuple[sympy.Expr, ...]:
    """Return the fraction that each float prints as."""
    return tuple(map(decimal, values))


def digits_of(number: sympy.Float) -> str:
    """Return a SymPy float as text, with all of its digits. It may hold more than a double does."""
    return str(number) if number._prec > _DOUBLE_BITS else repr(float(number))


def exact(expression: sympy.Expr) -> sympy.Expr:
    """Replace each float in the expression by the fraction that it prints as."""
    return expression.xreplace({n: sympy.Rational(digits_of(n)) for n in expression.atoms(sympy.Float)})


def in_decimals(expression: sympy.Expr) -> sympy.Expr:
    """Write the expression's fractions as floats, wherever `exact` would give them back.

    Exact arithmetic leaves 1/4 where a reader expects 0.25. This changes how a result prints, not its value.
    """

    def convert(node: sympy.Expr) -> sympy.Expr:
        """Rebuild one part with floats for its fractions. Exponents stay exact."""
        if node.is_Rational:
            smallest = _LONG_INTEGER if node.is_Integer else _TINY
            is_better_as_float = smallest < abs(node) < _HUGE and decimal(node) == node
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
    """Return the decimal with the fewest digits that lies within `tolerance` of `value`."""
    options = (0.0, *(rounded(value, digits) for digits in range(1, 17)))
    return next((option for option in options if abs(option - value) <= tolerance), float(value))


def shortened_range(low: float, high: float, *, outwards: bool) -> tuple[float, float]:
    """Round the ends of a range to about three digits of its width, for printing.

    Read as decimals, the result holds the given range if `outwards` is set, and otherwise lies within it.

    A proved bound is rounded outwards, and a range that the proof assumes inwards, so the claim stays true.
    """
    if not _TINY < high - low < _HUGE:
        return low, high
    step = Decimal(1).scaleb(math.floor(math.log10((high - low) / _STEPS_IN_A_RANGE)))
    directions = (ROUND_FLOOR, ROUND_CEILING) if outwards else (ROUND_CEILING, ROUND_FLOOR)
    ends = [
        Decimal(repr(float(end))).quantize(step, direction, Context())
        for end, direction in zip((low, high), directions, strict=True)
    ]
    # A decimal with many digits need not be the one that its float prints as.
    if any(Decimal(repr(float(end))) != end for end in ends):
        return low, high
    return float(ends[0]), float(ends[1])
