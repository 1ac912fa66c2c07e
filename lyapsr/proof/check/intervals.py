"""Interval arithmetic: quickly on NumPy arrays, and exactly on SymPy expressions.

An `Interval` is a pair of arrays `(low, high)`. Each result is rounded outwards, so it holds the true value.
NaN stands for "may be undefined", and spreads to whatever is computed from it. This trusts that + - * / are
those of IEEE 754 doubles, and that NumPy's elementary functions are right to a relative 2**-42. That is over
a thousand units in the last place, where common libraries err by at most four.

A `Range` is a pair of fractions. `exact_range` is crude, but it keeps a bound of exactly zero, which rounding
outwards would lose.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce

import numpy as np
import sympy

from ...core.balls import ball
from ...core.checks import Array, Box, Interval, Mask
from ...core.decimals import decimal
from ...core.symbolic import Extremum, Max, States

# A relative error of four roundings, so that it also covers the rounding of the widening itself.
ROUNDING = 2.0**-51
# This factor covers the rounding of a short sum of positive floats.
ROUND_UP = 1 + 1e-12
# The relative error that is allowed for in NumPy's elementary functions.
LIBRARY_ERROR = 2.0**-40
# An absolute error far above any underflow. Its square is no subnormal number, which would be slow.
TINY = 2.0**-500
# A matrix is definite if each row differs from the identity's by less than 1 in sum. This leaves room for the
# rounding of that sum.
_MAX_ROW_DEVIATION = 0.9

Range = tuple[sympy.Expr, sympy.Expr]
"""A lower and an upper bound, each a fraction or infinite."""

_ZERO = sympy.S.Zero
_ONE = sympy.S.One
_UNBOUNDED = (-sympy.oo, sympy.oo)


def widen(low: Array, high: Array, error: float = ROUNDING) -> Interval:
    """Move both ends outwards by the relative `error`, to cover the rounding that made them."""
    return low - (np.abs(low) * error + TINY), high + (np.abs(high) * error + TINY)


def float_below(value: float) -> float:
    """Step down by two floats: one for the rounding of `value`, and one for reading it as a decimal."""
    return math.nextafter(math.nextafter(value, -math.inf), -math.inf)


def float_above(value: float) -> float:
    """Step up by two floats, for the same reasons as `float_below`."""
    return math.nextafter(math.nextafter(value, math.inf), math.inf)


def multiply(a: Interval, b: Interval) -> Interval:
    """Enclose the product, whose extremes are among the four products of the ends."""
    p, q, r, s = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    return widen(
        np.minimum(np.minimum(p, q), np.minimum(r, s)), np.maximum(np.maximum(p, q), np.maximum(r, s))
    )


def midpoint_radius(a: Interval) -> Interval:
    """Return a midpoint, and a radius around it that covers the interval."""
    middle = 0.5 * a[0] + 0.5 * a[1]
    return middle, np.maximum(a[1] - middle, middle - a[0]) * (1 + ROUNDING) + TINY


def magnitude(a: Interval) -> Array:
    """Return the greatest absolute value in the interval."""
    return np.maximum(np.abs(a[0]), np.abs(a[1]))


def powers(a: Interval, highest: int) -> Interval:
    """Enclose the powers 1 to `highest`, along a new first axis."""
    low, high = np.empty((2, highest, *a[0].shape))
    low[0], high[0] = a
    for k in range(1, highest):
        low[k], high[k] = low[k - 1] * a[0], high[k - 1] * a[1]
    # Odd powers keep the order of the ends. Even ones may swap them, and reach 0 if the interval holds it.
    of_low, of_high = low[1::2], high[1::2]
    least = np.where((a[0] < 0) & (a[1] > 0), 0.0, np.minimum(of_low, of_high))
    high[1::2], low[1::2] = np.maximum(of_low, of_high), least
    return widen(low, high, highest * ROUNDING)


def absolute(a: Interval) -> Interval:
    """Enclose the absolute value."""
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), magnitude(a)


def sign(a: Interval) -> Interval:
    """Enclose the sign. At zero it may be anything in [-1, 1], as dry friction is."""
    nan_if_undefined = 0 * magnitude(a)
    return np.where(a[0] > 0, 1.0, -1.0) + nan_if_undefined, np.where(a[1] < 0, -1.0, 1.0) + nan_if_undefined


def dirac(a: Interval) -> Interval:
    """Enclose the derivative of the sign. It is 0, but undefined on an interval that holds zero."""
    value = np.where((a[0] > 0) | (a[1] < 0), 0.0, np.nan)
    return value, value


def inverse(a: Interval) -> Interval:
    """Enclose 1 / a, which is undefined on an interval that holds zero."""
    nan_if_undefined = dirac(a)[0]
    return widen(1 / a[1] + nan_if_undefined, 1 / a[0] + nan_if_undefined)


def log(a: Interval) -> Interval:
    """Enclose the logarithm, which is undefined unless the whole interval is positive."""
    nan_if_undefined = np.where(a[0] > 0, 0.0, np.nan)
    return widen(np.log(a[0]) + nan_if_undefined, np.log(a[1]) + nan_if_undefined, LIBRARY_ERROR)


def power(a: Interval, exponent: float) -> Interval:
    """Enclose a fractional power. Rounding the exponent costs at most a relative 745 * 2**-53."""
    is_defined = a[0] >= 0 if exponent > 0 else a[0] > 0
    nan_if_undefined = np.where(is_defined, 0.0, np.nan)
    ends = np.power(a[0], exponent) + nan_if_undefined, np.power(a[1], exponent) + nan_if_undefined
    low, high = widen(np.minimum(*ends), np.maximum(*ends), LIBRARY_ERROR)
    return np.maximum(low, 0.0), high


def _increasing(function: Callable[[Array], Array], least: float) -> Callable[[Interval], Interval]:
    """Return the interval form of an increasing function that is never below `least`."""

    def enclose(a: Interval) -> Interval:
        low, high = widen(function(a[0]), function(a[1]), LIBRARY_ERROR)
        return np.maximum(low, least), high

    return enclose


def _sinusoid(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    """Return the interval form of sin or cos. `crest` is where the function peaks, in turns of 2π."""

    def enclose(a: Interval) -> Interval:
        ends = function(a[0]), function(a[1])
        low, high = widen(np.minimum(*ends), np.maximum(*ends), LIBRARY_ERROR)
        # Counted in turns from a crest, the crests are at whole numbers, and the troughs halfway between.
        slack = (magnitude(a) + 1) * LIBRARY_ERROR
        first, last = a[0] / (2 * np.pi) - crest - slack, a[1] / (2 * np.pi) - crest + slack
        high = np.where(np.ceil(first) <= last, 1.0, high + ROUNDING)
        low = np.where(np.ceil(first - 0.5) <= last - 0.5, -1.0, low - ROUNDING)
        return np.maximum(low, -1.0), np.minimum(high, 1.0)

    return enclose


FUNCTIONS: dict[str, Callable[[Interval], Interval]] = {
    "sin": _sinusoid(np.sin, 0.25),
    "cos": _sinusoid(np.cos, 0.0),
    "exp": _increasing(np.exp, 0.0),
    "tanh": _increasing(np.tanh, -1.0),
    "atan": _increasing(np.arctan, -2.0),
    "log": log,
    "Abs": absolute,
    "sign": sign,
    "dirac": dirac,
    "inverse": inverse,
    "group": lambda a: a,
}


def positive_definite(a: Interval) -> Mask:
    """Whether every symmetric matrix between the bounds `(count, n, n)` is proved positive definite.

    The uncertainty is first taken off the diagonal, which leaves one matrix M below all of them. M is
    definite if X'MX is close to the identity for some X, by Gershgorin's theorem.
    """
    size = a[0].shape[-1]
    eye, error = np.eye(size), (2 * size + 4) * ROUNDING
    with np.errstate(all="ignore"):
        diagonal = np.einsum("kii->ki", a[0])
        usable = (np.isfinite(a[0]) & np.isfinite(a[1])).all(axis=(1, 2)) & (diagonal > TINY).all(axis=1)
        weight = 1 / np.sqrt(np.where(usable[:, None], diagonal, 1.0))
        # A larger diagonal only helps, so its lower end stands for all of it.
        middle, radius = midpoint_radius((a[0], np.where(eye > 0, a[0], a[1])))
        # For a deviation E from the middle, |x'Ex| <= sum of x_i**2 * radius_ij * weight_j / weight_i, for
        # any positive weights.
        loss = np.einsum("kij,kj->ki", radius, weight) / weight * (1 + error)
        lowest = middle - eye * (loss + error * np.abs(diagonal))[:, None, :]
        scaled = lowest * weight[:, :, None] * weight[:, None, :]
        usable &= np.isfinite(scaled).all(axis=(1, 2))
        # X is made of scaled eigenvectors. They are only a guess, so their errors do no harm.
        values, vectors = np.linalg.eigh(np.where(usable[:, None, None], scaled, eye))
        basis = weight[:, :, None] * vectors / np.sqrt(np.abs(values))[:, None, :]
        product = basis.mT @ lowest @ basis
        slack = error * (np.abs(basis).mT @ np.abs(lowest) @ np.abs(basis))
        return usable & ((np.abs(product - eye) + slack).sum(axis=2) < _MAX_ROW_DEVIATION).all(axis=1)


def ranges_of(states: States, box: Box) -> dict[sympy.Symbol, Range]:
    """Return each state's range in the box, whose ends are read as the decimals that they print as."""
    return {state: (decimal(low), decimal(high)) for state, (low, high) in zip(states, box, strict=True)}


def is_root(node: sympy.Expr) -> bool:
    """Whether the expression is a fractional power, such as sqrt(h)."""
    return bool(node.is_Pow and node.exp.is_Rational and not node.exp.is_Integer)


def roots(expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """Return the fractional powers in the expressions, other than constants, in a fixed order."""
    found = {node for e in expressions for node in e.atoms(sympy.Pow) if is_root(node) and node.free_symbols}
    return sorted(found, key=sympy.default_sort_key)


def exact_range(node: sympy.Expr, ranges: Mapping[sympy.Symbol, Range]) -> Range:
    """Bound the values that the expression takes, at those points of the ranges where it is defined."""
    if node.is_Rational:
        return node, node
    if not node.free_symbols:
        return _constant_range(node)
    if node.is_Symbol:
        return ranges.get(node, _UNBOUNDED)
    parts = [exact_range(argument, ranges) for argument in node.args]
    lows, highs = zip(*parts, strict=True)
    if node.is_Add:
        return sum(lows), sum(highs)
    if node.is_Mul:
        return reduce(_product_range, parts)
    if isinstance(node, Extremum):
        return (max(lows), max(highs)) if isinstance(node, Max) else (min(lows), min(highs))
    if node.is_Pow and node.exp.is_Integer:
        return _whole_power_range(parts[0], int(node.exp))
    # A root of what is never positive is zero wherever it is defined.
    if is_root(node) and node.exp > 0 and highs[0] <= 0:
        return _ZERO, _ZERO
    if is_root(node) or isinstance(node, sympy.Abs | sympy.exp):
        return _ZERO, sympy.oo
    if isinstance(node, sympy.sin | sympy.cos | sympy.tanh | sympy.sign):
        return -_ONE, _ONE
    return _UNBOUNDED


def _constant_range(node: sympy.Expr) -> Range:
    """Bound a constant such as sqrt(2) between two fractions, by Arb's ball arithmetic."""
    value = ball(node)
    ends = math.nextafter(float(value.lower()), -math.inf), math.nextafter(float(value.upper()), math.inf)
    return (sympy.Rational(ends[0]), sympy.Rational(ends[1])) if all(map(math.isfinite, ends)) else _UNBOUNDED


def _product_range(first: Sequence[sympy.Expr], second: Sequence[sympy.Expr]) -> Range:
    """Bound a product by the four products of the ends."""
    # An infinite end is never reached, so zero times it is zero.
    corners = [_ZERO if 0 in (a, b) else a * b for a in first for b in second]
    return min(corners), max(corners)


def _whole_power_range(base: Range, exponent: int) -> Range:
    """Bound a power with a whole exponent. Its extremes lie at the ends, or at zero."""
    low, high = base
    if low <= 0 <= high and exponent < 0:
        return _UNBOUNDED
    ends = [low**exponent, high**exponent]
    if low <= 0 <= high:
        ends.append(_ZERO)
    return min(ends), max(ends)
