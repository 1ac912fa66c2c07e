"""Floats as the decimals that they print as, so that what is printed is what is proved."""

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import sympy

_DOUBLE_BITS = 53
# Within these sizes a double has all of its digits, and up to 1e15 an integer prints no longer than a float.
_TINY, _LONG_INTEGER, _HUGE = 1e-300, 1e15, 1e300
# A range is shortened in steps of a power of ten, of which it spans at least this number.
_STEPS_IN_A_RANGE = 200


def decimal(value: float) -> sympy.Rational:
    """The number that a float prints as: 1/10 for 0.1."""
    return sympy.Rational(repr(float(value)))


def decimals(values: Iterable[float]) -> tuple[sympy.Expr, ...]:
    return tuple(map(decimal, values))


def digits_of(number: sympy.Float) -> str:
    """A SymPy float may hold more digits than a double."""
    return str(number) if number._prec > _DOUBLE_BITS else repr(float(number))


def exact(expression: sympy.Expr) -> sympy.Expr:
    """Each float replaced by the decimal that it prints as."""
    return expression.xreplace({n: sympy.Rational(digits_of(n)) for n in expression.atoms(sympy.Float)})


def in_decimals(expression: sympy.Expr) -> sympy.Expr:
    """Fractions as floats, wherever `exact` would give them back."""

    def convert(node: sympy.Expr) -> sympy.Expr:
        if node.is_Rational:
            shorter = (_LONG_INTEGER if node.is_Integer else _TINY) < abs(node) < _HUGE
            return sympy.Float(float(node)) if shorter and decimal(node) == node else node
        if not node.args or not (node.free_symbols or node.is_Mul):
            return node
        if node.is_Pow:
            return convert(node.base) ** node.exp
        return node.func(*map(convert, node.args))

    result = convert(expression)
    return result if exact(result) == expression else expression


def rounded(value: float, digits: int) -> float:
    """`value` to so many significant digits."""
    return float(f"{value:.{digits - 1}e}")


def shortest(value: float, tolerance: float) -> float:
    """The decimal with the fewest digits within `tolerance` of `value`."""
    options = (0.0, *(rounded(value, digits) for digits in range(1, 17)))
    return next((option for option in options if abs(option - value) <= tolerance), float(value))


def shortened_range(low: float, high: float, *, outwards: bool) -> tuple[float, float]:
    """To about three digits of its width. As decimals, it holds the given range, or lies within it."""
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
