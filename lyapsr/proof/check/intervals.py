"""Interval arithmetic on NumPy arrays, rounded outwards. NaN stands for "may be undefined".

It trusts that + - * / are IEEE 754 doubles, and that NumPy's elementary functions are right to a relative
2**-42. That is over a thousand units in the last place, where common libraries err by at most four.

Interval arithmetic in fractions. It is crude, but it keeps a bound of exactly zero, which floats blur.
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

# Four times the error of one rounding, so that it also covers the rounding of the widening itself.
ROUNDING = 2.0**-51
LIBRARY_ERROR = 2.0**-40
# Far above any underflow, and its square is no subnormal, which would be slow.
TINY = 2.0**-500


Range = tuple[sympy.Expr, sympy.Expr]
"""Two fractions or infinities."""

_ZERO, _ONE, _ANY = sympy.S.Zero, sympy.S.One, (-sympy.oo, sympy.oo)


def widen(low: Array, high: Array, error: float = ROUNDING) -> Interval:
    return low - (np.abs(low) * error + TINY), high + (np.abs(high) * error + TINY)


def multiply(a: Interval, b: Interval) -> Interval:
    p, q, r, s = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    return widen(
        np.minimum(np.minimum(p, q), np.minimum(r, s)), np.maximum(np.maximum(p, q), np.maximum(r, s))
    )


def midpoint_radius(a: Interval) -> Interval:
    middle = 0.5 * a[0] + 0.5 * a[1]
    return middle, np.maximum(a[1] - middle, middle - a[0]) * (1 + ROUNDING) + TINY


def magnitude(a: Interval) -> Array:
    return np.maximum(np.abs(a[0]), np.abs(a[1]))


def powers(a: Interval, highest: int) -> Interval:
    """The powers 1 to `highest`, along a new first axis."""
    low, high = np.empty((2, highest, *a[0].shape))
    low[0], high[0] = a
    for k in range(1, highest):
        low[k], high[k] = low[k - 1] * a[0], high[k - 1] * a[1]
    first, second = low[1::2], high[1::2]
    least = np.where((a[0] < 0) & (a[1] > 0), 0.0, np.minimum(first, second))
    high[1::2], low[1::2] = np.maximum(first, second), least
    return widen(low, high, highest * ROUNDING)


def absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), magnitude(a)


def sign(a: Interval) -> Interval:
    """At zero it takes every slope that |x| has there."""
    known = 0 * magnitude(a)
    return np.where(a[0] > 0, 1.0, -1.0) + known, np.where(a[1] < 0, -1.0, 1.0) + known


def dirac(a: Interval) -> Interval:
    """The derivative of the sign."""
    value = np.where((a[0] > 0) | (a[1] < 0), 0.0, np.nan)
    return value, value


def inverse(a: Interval) -> Interval:
    known = dirac(a)[0]
    return widen(1 / a[1] + known, 1 / a[0] + known)


def log(a: Interval) -> Interval:
    known = np.where(a[0] > 0, 0.0, np.nan)
    return widen(np.log(a[0]) + known, np.log(a[1]) + known, LIBRARY_ERROR)


def power(a: Interval, exponent: float) -> Interval:
    """A fractional power. Rounding the exponent costs at most a relative 745 * 2**-53."""
    known = np.where(a[0] >= 0 if exponent > 0 else a[0] > 0, 0.0, np.nan)
    ends = np.power(a[0], exponent) + known, np.power(a[1], exponent) + known
    low, high = widen(np.minimum(*ends), np.maximum(*ends), LIBRARY_ERROR)
    return np.maximum(low, 0.0), high


def _increasing(function: Callable[[Array], Array], least: float) -> Callable[[Interval], Interval]:
    def enclose(a: Interval) -> Interval:
        low, high = widen(function(a[0]), function(a[1]), LIBRARY_ERROR)
        return np.maximum(low, least), high

    return enclose


def _sinusoid(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    """`crest` is where it peaks, in turns."""

    def enclose(a: Interval) -> Interval:
        ends = function(a[0]), function(a[1])
        low, high = widen(np.minimum(*ends), np.maximum(*ends), LIBRARY_ERROR)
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
    """Whether every symmetric matrix between the bounds `(count, n, n)` is positive definite."""
    size = a[0].shape[-1]
    eye, error = np.eye(size), (2 * size + 4) * ROUNDING
    with np.errstate(all="ignore"):
        diagonal = np.einsum("kii->ki", a[0])
        usable = (np.isfinite(a[0]) & np.isfinite(a[1])).all(axis=(1, 2)) & (diagonal > TINY).all(axis=1)
        weight = 1 / np.sqrt(np.where(usable[:, None], diagonal, 1.0))
        # A larger diagonal only helps, so its lower end stands for all of it.
        middle, radius = midpoint_radius((a[0], np.where(eye > 0, a[0], a[1])))
        # |x'Ex| <= sum of x_i**2 * radius_ij * weight_j / weight_i, for any positive weights.
        loss = np.einsum("kij,kj->ki", radius, weight) / weight * (1 + error)
        floor = middle - eye * (loss + error * np.abs(diagonal))[:, None, :]
        scaled = floor * weight[:, :, None] * weight[:, None, :]
        usable &= np.isfinite(scaled).all(axis=(1, 2))
        # The eigenvectors are only a guess. The proof is that X'MX is diagonally dominant.
        values, vectors = np.linalg.eigh(np.where(usable[:, None, None], scaled, eye))
        basis = weight[:, :, None] * vectors / np.sqrt(np.abs(values))[:, None, :]
        product = basis.mT @ floor @ basis
        slack = error * (np.abs(basis).mT @ np.abs(floor) @ np.abs(basis))
        return usable & ((np.abs(product - eye) + slack).sum(axis=2) < 0.9).all(axis=1)


def ranges_of(states: States, box: Box) -> dict[sympy.Symbol, Range]:
    return {state: (decimal(low), decimal(high)) for state, (low, high) in zip(states, box, strict=True)}


def is_root(node: sympy.Expr) -> bool:
    """Whether it is a fractional power."""
    return bool(node.is_Pow and node.exp.is_Rational and not node.exp.is_Integer)


def roots(expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """Their fractional powers, other than constants."""
    found = {node for e in expressions for node in e.atoms(sympy.Pow) if is_root(node) and node.free_symbols}
    return sorted(found, key=sympy.default_sort_key)


def exact_range(node: sympy.Expr, ranges: Mapping[sympy.Symbol, Range]) -> Range:
    """Bounds on the values that it takes, at those points of the ranges where it is defined."""
    if node.is_Rational:
        return node, node
    if not node.free_symbols:
        return _constant(node)
    if node.is_Symbol:
        return ranges.get(node, _ANY)
    parts = [exact_range(argument, ranges) for argument in node.args]
    lows, highs = zip(*parts, strict=True)
    if node.is_Add:
        return sum(lows), sum(highs)
    if node.is_Mul:
        return reduce(_product, parts)
    if isinstance(node, Extremum):
        return (max(lows), max(highs)) if isinstance(node, Max) else (min(lows), min(highs))
    if node.is_Pow and node.exp.is_Integer:
        return _whole_power(parts[0], int(node.exp))
    if is_root(node) and node.exp > 0 and highs[0] <= 0:
        return _ZERO, _ZERO
    if is_root(node) or isinstance(node, sympy.Abs | sympy.exp):
        return _ZERO, sympy.oo
    return (-_ONE, _ONE) if isinstance(node, sympy.sin | sympy.cos | sympy.tanh | sympy.sign) else _ANY


def _constant(node: sympy.Expr) -> Range:
    value = ball(node)
    ends = math.nextafter(float(value.lower()), -math.inf), math.nextafter(float(value.upper()), math.inf)
    return (sympy.Rational(ends[0]), sympy.Rational(ends[1])) if all(map(math.isfinite, ends)) else _ANY


def _product(first: Sequence[sympy.Expr], second: Sequence[sympy.Expr]) -> Range:
    # An infinite end is never reached, so zero times it is zero.
    corners = [_ZERO if 0 in (a, b) else a * b for a in first for b in second]
    return min(corners), max(corners)


def _whole_power(base: Range, exponent: int) -> Range:
    low, high = base
    if low <= 0 <= high and exponent < 0:
        return _ANY
    ends = [low**exponent, high**exponent] + [_ZERO] * bool(low <= 0 <= high)
    return min(ends), max(ends)
