"""Interval arithmetic: proved bounds on numbers, on expressions, and on polynomials over many boxes at once.

An `Interval` is a pair of arrays `(low, high)`. Each result is rounded outwards, so it holds the true value.
NaN stands for "may be undefined", and spreads to whatever is computed from it. This trusts that + - * / are
those of IEEE 754 doubles, and that NumPy's elementary functions are right to a relative 2**-42. That is over
a thousand units in the last place, where common libraries err by at most four.

A `Range` is a pair of fractions, which `exact_range` finds for a SymPy expression. It is crude, but it keeps
a bound of exactly zero, which rounding outwards would lose. Constants are bounded by `ball`, which calls the
library Arb for a midpoint and a proved radius.

`Enclosure` and `LowerBound` bound the polynomials of an `Algebra`. Their variables, or generators, are the
scaled states z, and atoms, which stand for parts such as sin(x). Guards are atoms that must be defined for a
result to count, even if they have cancelled. Boxes are given as two arrays `(axes, boxes)` of lower and upper
ends in z.

Three kinds of atom are no ordinary functions. A "remainder" is the last factor of a Taylor series: a
derivative at an unknown point between the atom's two arguments, which its `detail` encloses. A "dirac" is the
derivative of sign, which is zero away from the jump and undefined on it. A "group" is just its argument, a
sum that is kept whole.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse import csr_array

from ...core.checks import Array, Box, Interval, Mask
from ...core.exact_numbers import ball, decimal
from ...core.symbolic import Extremum, Max, States
from ...errors import NotProvedError
from .algebra import Algebra, Poly, generators_in, terms

# A relative error of four roundings, so that it also covers the rounding of the widening itself.
ROUNDING = 2.0**-51
# This factor covers the rounding of a short sum of positive floats.
ROUND_UP = 1 + 1e-12
# The relative error that is allowed for in a formula of a few plain floats, with powers or roots among them.
FORMULA_ERROR = 1e-9
# The relative error that is allowed for in NumPy's elementary functions.
LIBRARY_ERROR = 2.0**-40
# An absolute error far above any underflow. Its square is no subnormal number, which would be slow.
UNDERFLOW_ERROR = 2.0**-500
# A matrix is definite if each row differs from the identity's by less than 1 in sum. This leaves room for the
# rounding of that sum.
_MAX_ROW_DEVIATION = 0.9
# A coefficient's magnitude must lie between these, so that its float has a small relative error.
_MIN_COEFFICIENT = 1e-300
_MAX_COEFFICIENT = 1e300

# Boxes are taken in chunks of about this number of monomial values, to keep the arrays small.
_VALUES_PER_CHUNK = 100_000
# With fewer boxes in a chunk than this, calling NumPy would cost more than the arithmetic.
_MIN_BOXES_PER_CHUNK = 64

Range = tuple[sympy.Expr, sympy.Expr]
"""A lower and an upper bound, each a fraction or infinite."""

T = sympy.Symbol("t")
"""The variable of a function of one argument."""

_ZERO = sympy.S.Zero
_ONE = sympy.S.One
_WHOLE_LINE = (-sympy.oo, sympy.oo)


def widen(low: Array, high: Array, error: float = ROUNDING) -> Interval:
    """Move both ends outwards by the relative `error`, to cover the rounding that made them."""
    return low - (np.abs(low) * error + UNDERFLOW_ERROR), high + (np.abs(high) * error + UNDERFLOW_ERROR)


def float_below(value: float) -> float:
    """Return a float safely below a bound that was rounded to `value`.

    It is two floats lower: one for that rounding, and one because a level is also read as the decimal that it
    prints as.
    """
    return math.nextafter(math.nextafter(value, -math.inf), -math.inf)


def float_above(value: float) -> float:
    """Return a float safely above a bound that was rounded to `value`, as `float_below` does below."""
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
    return middle, np.maximum(a[1] - middle, middle - a[0]) * (1 + ROUNDING) + UNDERFLOW_ERROR


def magnitude(a: Interval) -> Array:
    """Return the greatest absolute value in the interval."""
    return np.maximum(np.abs(a[0]), np.abs(a[1]))


def powers(a: Interval, highest: int) -> Interval:
    """Enclose the powers 1 to `highest`, along a new first axis.

    This is tighter than multiplying the interval by itself, which would let a square be negative.
    """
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


def fractional_power(a: Interval, exponent: float) -> Interval:
    """Enclose a fractional power, which is undefined below zero, and also at zero if it is negative.

    The exponent is a rounded fraction. Every double has |log x| < 745, so that rounding costs a relative
    error of at most 745 * 2**-53, which `LIBRARY_ERROR` covers too.
    """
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


# The interval form of each kind of atom. The numbers are the crests in turns, and floors under the values.
INTERVAL_FORMS: dict[str, Callable[[Interval], Interval]] = {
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
    n = a[0].shape[-1]
    # The relative error covers the rounding of a product of three matrices.
    eye, error = np.eye(n), (2 * n + 4) * ROUNDING
    with np.errstate(all="ignore"):
        diagonal = np.einsum("kii->ki", a[0])
        usable = (np.isfinite(a[0]) & np.isfinite(a[1])).all(axis=(1, 2))
        usable &= (diagonal > UNDERFLOW_ERROR).all(axis=1)
        scaling = 1 / np.sqrt(np.where(usable[:, None], diagonal, 1.0))
        # A larger diagonal only helps, so its lower end stands for all of it.
        middle, radius = midpoint_radius((a[0], np.where(eye > 0, a[0], a[1])))
        # For a deviation E from the middle, |x'Ex| <= sum of x_i**2 * radius_ij * scaling_j / scaling_i, for
        # any positive scaling.
        loss = np.einsum("kij,kj->ki", radius, scaling) / scaling * (1 + error)
        lowest = middle - eye * (loss + error * np.abs(diagonal))[:, None, :]
        scaled = lowest * scaling[:, :, None] * scaling[:, None, :]
        usable &= np.isfinite(scaled).all(axis=(1, 2))
        # X is made of scaled eigenvectors. They are only a guess, so their errors do no harm.
        values, vectors = np.linalg.eigh(np.where(usable[:, None, None], scaled, eye))
        basis = scaling[:, :, None] * vectors / np.sqrt(np.abs(values))[:, None, :]
        product = basis.mT @ lowest @ basis
        slack = error * (np.abs(basis).mT @ np.abs(lowest) @ np.abs(basis))
        return usable & ((np.abs(product - eye) + slack).sum(axis=2) < _MAX_ROW_DEVIATION).all(axis=1)


def ranges_of(states: States, box: Box) -> dict[sympy.Symbol, Range]:
    """Return each state's range in the box, whose ends are read as the decimals that they print as."""
    return {state: (decimal(low), decimal(high)) for state, (low, high) in zip(states, box, strict=True)}


def is_fractional_power(node: sympy.Expr) -> bool:
    """Whether the expression is a root: a power whose exponent is a fraction, and not a whole number.

    Examples are sqrt(h) and h**(-3/2). Unlike a whole power, a root is undefined where its base is negative.
    """
    return bool(node.is_Pow and node.exp.is_Rational and not node.exp.is_Integer)


def roots_in(expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """Return the roots in the expressions, other than constants, in a fixed order.

    A root ends at zero, where it may be infinitely steep, so several proofs treat each one specially.
    """
    found = {
        node
        for e in expressions
        for node in e.atoms(sympy.Pow)
        if is_fractional_power(node) and node.free_symbols
    }
    return sorted(found, key=sympy.default_sort_key)


def exact_range(node: sympy.Expr, ranges: Mapping[sympy.Symbol, Range]) -> Range:
    """Bound the values that the expression takes, at those points of the ranges where it is defined.

    Each part is bounded on its own, in fractions. That shows, for example, that h - 5 is never negative on a
    box that starts at h = 5, where outward rounding would leave doubt.
    """
    if node.is_Rational:
        return node, node
    if not node.free_symbols:
        return _constant_range(node)
    if node.is_Symbol:
        return ranges.get(node, _WHOLE_LINE)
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
    if is_fractional_power(node) and node.exp > 0 and highs[0] <= 0:
        return _ZERO, _ZERO
    if is_fractional_power(node) or isinstance(node, sympy.Abs | sympy.exp):
        return _ZERO, sympy.oo
    if isinstance(node, sympy.sin | sympy.cos | sympy.tanh | sympy.sign):
        return -_ONE, _ONE
    return _WHOLE_LINE


def _constant_range(node: sympy.Expr) -> Range:
    """Bound a constant such as sqrt(2) between two fractions, by Arb's ball arithmetic."""
    value = ball(node)
    ends = math.nextafter(float(value.lower()), -math.inf), math.nextafter(float(value.upper()), math.inf)
    return (
        (sympy.Rational(ends[0]), sympy.Rational(ends[1])) if all(map(math.isfinite, ends)) else _WHOLE_LINE
    )


def _product_range(first: Sequence[sympy.Expr], second: Sequence[sympy.Expr]) -> Range:
    """Bound a product by the four products of the ends."""
    # An infinite end is never reached, so zero times it is zero.
    corners = [_ZERO if 0 in (a, b) else a * b for a in first for b in second]
    return min(corners), max(corners)


def _whole_power_range(base: Range, exponent: int) -> Range:
    """Bound a power with a whole exponent. Its extremes lie at the ends, or at zero."""
    low, high = base
    if low <= 0 <= high and exponent < 0:
        return _WHOLE_LINE
    ends = [low**exponent, high**exponent]
    if low <= 0 <= high:
        ends.append(_ZERO)
    return min(ends), max(ends)


class _PolynomialTable:
    """Polynomials in floats, as one sparse matrix of coefficients times the monomials that they share."""

    def __init__(self, algebra: Algebra, polys: Sequence[Poly]) -> None:
        self.generators = sorted({index for poly in polys for index in generators_in(poly)})
        column_of_monomial: dict[tuple[int, ...], int] = {}
        # These are the compressed rows of the matrix. Each monomial gets a column when it is first met.
        starts, column_indices, values = [0], [], []
        for poly in polys:
            for powers, c in algebra.timed(terms(poly)):
                column_indices.append(column_of_monomial.setdefault(powers, len(column_of_monomial)))
                try:
                    values.append(int(c.p) / int(c.q))
                except OverflowError:
                    values.append(math.inf)
                if not _MIN_COEFFICIENT < abs(values[-1]) < _MAX_COEFFICIENT:
                    raise NotProvedError("A coefficient is too large or too small for floating point.")
            starts.append(len(column_indices))
        self.matrix = csr_array(
            (values, column_indices, starts), shape=(len(polys), max(1, len(column_of_monomial))), dtype=float
        )
        self.magnitudes = abs(self.matrix)
        # This relative error covers the rounding of the coefficients, and of products and sums in any order.
        self.error = (max(np.diff(starts), default=0) + 4) * ROUNDING
        # Each monomial is a product of rows of a table of powers. Row 0 is all ones. Then come the first
        # powers of all generators, their squares, and so on.
        count = len(self.generators)
        factors = [
            [1 + (powers[g] - 1) * count + k for k, g in enumerate(self.generators) if powers[g]]
            for powers in algebra.timed(column_of_monomial)
        ] or [[]]
        width = max(1, *map(len, factors))
        # Short products are padded with row 0, so that all have the same number of factors.
        self.factors = np.array([row + [0] * (width - len(row)) for row in factors]).T
        self.degree = max((max(powers, default=0) for powers in column_of_monomial), default=0)

    def enclose(self, generator_values: dict[int, Interval], count: int) -> Interval:
        """Enclose the polynomials on `count` boxes, given an interval for each generator, by its index.

        The monomials are enclosed first. Their midpoints and radii then go through the matrix separately.
        """
        low = high = np.ones((1, count))
        if self.generators:
            bases = np.array([generator_values[index] for index in self.generators])
            table = powers((bases[:, 0], bases[:, 1]), self.degree)
            low, high = (np.concatenate([low, np.concatenate(side)]) for side in table)
        product = low[self.factors[0]], high[self.factors[0]]
        for table_rows in self.factors[1:]:
            product = multiply(product, (low[table_rows], high[table_rows]))
        middle, radius = midpoint_radius(product)
        value = self.matrix @ middle
        spread = (self.magnitudes @ (radius + self.error * np.abs(middle))) * (1 + self.error)
        return widen(value - spread, value + spread)

    def estimate(self, generator_values: dict[int, Array], count: int) -> Array:
        """Evaluate the polynomials at `count` points in plain floats, given each generator's values."""
        table_rows = [np.ones((1, count))]
        if self.generators:
            table_rows.append(np.array([generator_values[index] for index in self.generators]))
            for _ in range(1, self.degree):
                table_rows.append(table_rows[-1] * table_rows[1])
        table = np.concatenate(table_rows)
        product = table[self.factors[0]]
        for factor in self.factors[1:]:
            product *= table[factor]
        return self.matrix @ product


class Enclosure:
    """Polynomials that can be bounded on boxes.

    A call with the boxes' ends returns lower and upper bounds `(polys, boxes)`. They are NaN where one of the
    `guards` may be undefined, or is a sign that may jump.
    """

    def __init__(self, algebra: Algebra, polys: Sequence[Poly], guards: Iterable[int] = ()) -> None:
        # The other kinds of atom are defined and continuous everywhere.
        self._guards = {i for i in guards if algebra.atoms[i].kind in ("inverse", "log", "power", "sign")}
        # Each atom's arguments get a table of their own, since they must be bounded before it.
        self._atoms = {i: algebra.atoms[i] for i in algebra.atoms_of(polys, self._guards)}
        self._arguments = {i: _PolynomialTable(algebra, atom.arguments) for i, atom in self._atoms.items()}
        self._constants = {
            i: _enclose_constant(algebra, i) for i, atom in self._atoms.items() if atom.is_constant
        }
        self._algebra, self._table = algebra, _PolynomialTable(algebra, polys)
        self._boxes_per_chunk = max(_MIN_BOXES_PER_CHUNK, _VALUES_PER_CHUNK // self._table.matrix.shape[1])

    def __call__(self, low: Array, high: Array) -> Interval:
        with np.errstate(all="ignore"):
            parts = [self._enclose(low[:, part], high[:, part]) for part in self._chunks(low)]
        return np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])

    def on_one_box(self, low: Array, high: Array) -> tuple[float, float]:
        """Return the lower and the upper bound on a single polynomial, over a single box `(axes, 1)`."""
        lower, upper = self(low, high)
        return lower.item(), upper.item()

    def estimate(self, points: Array) -> Array:
        """Return plain floating-point values `(polys, points)`, which guide searches and prove nothing."""
        with np.errstate(all="ignore"):
            return np.hstack([self._estimate(points[:, part]) for part in self._chunks(points)])

    def _chunks(self, points: Array) -> Iterable[slice]:
        """Return slices of the points or boxes, to be evaluated one after another in small arrays."""
        length = self._boxes_per_chunk
        chunks = [slice(first, first + length) for first in range(0, points.shape[1] or 1, length)]
        # Only a very long polynomial has the smallest chunks. One call may then outlast a time limit, so the
        # budget is checked after each chunk.
        is_slow = length == _MIN_BOXES_PER_CHUNK
        return self._algebra.timed(chunks, every=1) if is_slow else chunks

    def _enclose(self, low: Array, high: Array) -> Interval:
        """Enclose each atom from the innermost outwards, and then the polynomials.

        A box on which a guard may be undefined, or is a sign that may jump, gets NaN for all of them.
        """
        count = low.shape[1]
        generator_values = dict(enumerate(zip(low, high, strict=True)))
        nan_if_undefined = np.zeros(count)
        for index, table in self._arguments.items():
            arguments = table.enclose(generator_values, count)
            value = generator_values[index] = self._enclose_atom(index, arguments, count)
            if index not in self._guards:
                continue
            if self._atoms[index].kind == "sign":
                nan_if_undefined += np.where(value[0] == value[1], 0.0, np.nan)
            else:
                nan_if_undefined += 0 * (value[0] + value[1])
        bounds = self._table.enclose(generator_values, count)
        return bounds[0] + nan_if_undefined, bounds[1] + nan_if_undefined

    def _estimate(self, points: Array) -> Array:
        """Evaluate each atom as the middle of its enclosure at the points, and then the polynomials."""
        count = points.shape[1]
        generator_values = dict(enumerate(points))
        for index, table in self._arguments.items():
            arguments = table.estimate(generator_values, count)
            value = 0.5 * np.add(*self._enclose_atom(index, (arguments, arguments), count))
            # A root of zero is enclosed by [0, UNDERFLOW_ERROR]. Its middle would pass for a slope, or a rate
            # of decay.
            is_zero = (np.abs(value) <= UNDERFLOW_ERROR) | (self._atoms[index].kind == "dirac")
            generator_values[index] = np.where(is_zero, 0.0, value)
        # Zero times a guard is NaN where that is undefined, and changes nothing elsewhere.
        return self._table.estimate(generator_values, count) + sum(
            0 * generator_values[index] for index in self._guards
        )

    def _enclose_atom(self, index: int, arguments: Interval, count: int) -> Interval:
        """Enclose an atom's values, given its arguments. A remainder may lie anywhere between its two."""
        atom = self._atoms[index]
        if index in self._constants:
            return np.full(count, self._constants[index][0]), np.full(count, self._constants[index][1])
        low, high = arguments[0].min(axis=0), arguments[1].max(axis=0)
        if atom.kind == "remainder":
            low, high = atom.detail(low[None], high[None])
            return low[0], high[0]
        if atom.kind == "power":
            # If the argument is proved never to be negative, a lower end below zero is only slack.
            low = np.maximum(low, 0.0) if atom.nonnegative_argument else low
            return fractional_power((low, high), int(atom.detail.p) / int(atom.detail.q))
        return INTERVAL_FORMS[atom.kind]((low, high))


def _enclose_constant(algebra: Algebra, index: int) -> Interval:
    """Enclose a constant atom by Arb, since doubles leave nothing of one such as log(cosh(1e-20))."""
    value = ball(algebra.to_sympy(algebra.generators[index]))
    ends = (value.lower(), value.upper()) if value.is_finite() else (math.nan, math.nan)
    with np.errstate(all="ignore"):
        return widen(*np.array(ends, dtype=float))


class Bound(NamedTuple):
    """What is known of a function on each box: a `lower` bound, and an enclosure at the box's `centre`.

    `smear` `(axes, boxes)` is each axis's share of the bound's slack, which tells along which to halve the
    box.
    """

    lower: Array
    centre: Array
    at_centre: Interval
    smear: Array


class LowerBound:
    """A polynomial that can be bounded from below on boxes. A call with their ends returns a `Bound`.

    It takes the best of three bounds: the interval value, and Taylor's forms of first and second order around
    the centre. Their slack shrinks faster than the box does. The bound is minus infinity where a guard may be
    undefined.
    """

    def __init__(self, algebra: Algebra, poly: Poly, guards: Iterable[int] = ()) -> None:
        self._axes = sorted(algebra.axes_of(poly))
        slopes = [algebra.diff(poly, axis) for axis in self._axes]
        self._pairs = np.triu_indices(len(slopes))
        second_derivatives = [
            algebra.diff(slopes[i], self._axes[j]) for i, j in zip(*self._pairs, strict=True)
        ]
        self._at_centre = Enclosure(algebra, [poly, *slopes], guards)
        self._on_box = Enclosure(algebra, [poly, *slopes, *second_derivatives], guards)

    def __call__(self, low: Array, high: Array) -> Bound:
        """Bound the polynomial from below on each box, and say along which axes halving would help."""
        centre, widths = midpoint_radius((low, high))
        centre = np.clip(centre, low, high)
        n, radius = len(self._axes), widths[self._axes]
        # The rows of both are the value and then the slopes. On the box, the second derivatives follow.
        point, box = self._at_centre(centre, centre), self._on_box(low, high)
        # These are the two axes of each second derivative.
        first_axes, second_axes = self._pairs
        with np.errstate(all="ignore"):
            magnitudes = magnitude(box)
            # The most that each term of Taylor's formula can change the value within the box.
            first_order = magnitudes[1 : n + 1] * radius
            second_order = magnitudes[n + 1 :] * radius[first_axes] * radius[second_axes]
            # Along each axis, the most that -slope * d + curve * d**2 falls below zero for d in [0, 1].
            slope = magnitude(point)[1:] * radius
            curve = 0.5 * box[0][n + 1 :][first_axes == second_axes] * radius**2
            greatest_fall = np.where(slope < 2 * curve, slope * (slope / (4 * curve)), slope - curve)
            # The relative error counts the roundings in the sums below, with some to spare.
            value, error = point[0][0], (len(first_axes) + 2 * n + 16) * ROUNDING
            first = value - first_order.sum(0) - error * (np.abs(value) + first_order.sum(0))
            second = value - greatest_fall.sum(0) - second_order[first_axes != second_axes].sum(0)
            second -= error * (np.abs(value) + slope.sum(0) + second_order.sum(0))
            # A derivative's bound says nothing where the function itself may be undefined.
            taylor = np.where(np.isnan(box[0][0]), np.nan, np.fmax(first, second) - UNDERFLOW_ERROR)
            lower = np.fmax(box[0][0], taylor)

            # Where a derivative is unbounded, the axes are ranked by their slopes, or else by their widths.
            shares = slope.copy()
            np.add.at(shares, first_axes, second_order)
            np.add.at(shares, second_axes, second_order)
            smear = np.zeros_like(low)
            smear[self._axes] = np.where(np.isfinite(shares).all(0), shares, first_order)
            smear /= smear.sum(0)
            smear = np.where(np.isfinite(smear).all(0), smear, widths / widths.sum(0))
        return Bound(np.where(np.isnan(lower), -np.inf, lower), centre, (point[0][0], point[1][0]), smear)


@lru_cache
def taylor_term(function: sympy.Expr, k: int) -> tuple[sympy.Expr, Enclosure]:
    """Return the k-th derivative of a function of T, divided by k!, as an expression and as an enclosure.

    The expression gives a coefficient of the function's Taylor series. The enclosure bounds the remainder of
    a series that ends there.
    """
    line = Algebra([T], [function])
    (poly,), guards = line.read([function])
    for _ in range(k):
        poly = line.diff(poly, 0)
    poly /= math.factorial(k)
    return line.to_sympy(poly), Enclosure(line, [poly], guards)
