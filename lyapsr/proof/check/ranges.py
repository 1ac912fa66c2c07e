"""Interval arithmetic in fractions. It is crude, but it keeps a bound of exactly zero, which floats blur."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

import sympy

from ...core.balls import ball
from ...core.checks import Box
from ...core.decimals import decimal
from ...core.symbolic import Extremum, Max, States

Range = tuple[sympy.Expr, sympy.Expr]
"""Two fractions or infinities."""

_ZERO, _ONE, _ANY = sympy.S.Zero, sympy.S.One, (-sympy.oo, sympy.oo)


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
