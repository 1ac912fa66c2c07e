"""Proved bounds on polynomials, over many boxes at once.

The polynomials are those of `algebra`. Their generators are the scaled states z, and atoms, which stand for
parts such as sin(x). Guards are atoms that must be defined for a result to count, even if they have
cancelled. Boxes are given as two arrays `(axes, boxes)` of lower and upper ends in z. NaN stands for "may be
undefined".

Two kinds of atom are no ordinary functions. A "remainder" is the last factor of a Taylor series: a derivative
at an unknown point between the atom's two arguments, which its `detail` encloses. A "dirac" is the derivative
of sign, which is zero away from the jump and undefined on it.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...core.balls import ball
from ...core.checks import Array, Interval
from ...errors import NotProvedError
from . import intervals
from .algebra import Algebra, Poly, terms, used
from .intervals import ROUNDING, TINY

# Boxes are taken in chunks of about this number of monomial values, to keep the arrays small.
_VALUES_PER_CHUNK = 100_000
_MIN_BOXES_PER_CHUNK = 64
# With more monomials than this, one evaluation may outlast a time limit, so it checks the budget as it goes.
_MAX_MONOMIALS_UNTIMED = 2_000
# A coefficient's size must lie between these, so that its float has a small relative error.
_MIN_COEFFICIENT = 1e-300
_MAX_COEFFICIENT = 1e300


class _PolynomialTable:
    """Polynomials in floats, as one sparse matrix of coefficients times the monomials that they share."""

    def __init__(self, algebra: Algebra, polys: Sequence[Poly]) -> None:
        self.generators = sorted({index for poly in polys for index in used(poly)})
        columns: dict[tuple[int, ...], int] = {}
        # These are the compressed rows of the matrix. Each monomial gets a column when it is first met.
        starts, places, values = [0], [], []
        for poly in polys:
            for powers, c in algebra.timed(terms(poly)):
                places.append(columns.setdefault(powers, len(columns)))
                try:
                    values.append(int(c.p) / int(c.q))
                except OverflowError:
                    values.append(math.inf)
                if not _MIN_COEFFICIENT < abs(values[-1]) < _MAX_COEFFICIENT:
                    raise NotProvedError("A coefficient is too large or too small for floating point.")
            starts.append(len(places))
        self.matrix = csr_array(
            (values, places, starts), shape=(len(polys), max(1, len(columns))), dtype=float
        )
        self.sizes = abs(self.matrix)
        # This relative error covers the rounding of the coefficients, and of products and sums in any order.
        self.error = (max(np.diff(starts), default=0) + 4) * ROUNDING
        # Each monomial is a product of rows of a table of powers. Row 0 is all ones. Then come the first
        # powers of all generators, their squares, and so on.
        count = len(self.generators)
        factors = [
            [1 + (powers[g] - 1) * count + k for k, g in enumerate(self.generators) if powers[g]]
            for powers in algebra.timed(columns)
        ] or [[]]
        width = max(1, *map(len, factors))
        # Short products are padded with row 0, so that all have the same number of factors.
        self.factors = np.array([row + [0] * (width - len(row)) for row in factors]).T
        self.degree = max((max(powers, default=0) for powers in columns), default=0)

    def enclose(self, known: dict[int, Interval], count: int) -> Interval:
        """Enclose the polynomials on `count` boxes, given an interval for each generator in `known`."""
        low = high = np.ones((1, count))
        if self.generators:
            bases = np.array([known[index] for index in self.generators])
            table = intervals.powers((bases[:, 0], bases[:, 1]), self.degree)
            low, high = (np.concatenate([low, np.concatenate(side)]) for side in table)
        product = low[self.factors[0]], high[self.factors[0]]
        for rows in self.factors[1:]:
            product = intervals.multiply(product, (low[rows], high[rows]))
        middle, radius = intervals.midpoint_radius(product)
        value = self.matrix @ middle
        spread = (self.sizes @ (radius + self.error * np.abs(middle))) * (1 + self.error)
        return intervals.widen(value - spread, value + spread)

    def estimate(self, known: dict[int, Array], count: int) -> Array:
        """Evaluate the polynomials at `count` points in plain floats, given each generator's values."""
        rows = [np.ones((1, count))]
        if self.generators:
            rows.append(np.array([known[index] for index in self.generators]))
            for _ in range(1, self.degree):
                rows.append(rows[-1] * rows[1])
        table = np.concatenate(rows)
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

    def estimate(self, points: Array) -> Array:
        """Return plain floating-point values `(polys, points)`, which guide searches and prove nothing."""
        with np.errstate(all="ignore"):
            return np.hstack([self._estimate(points[:, part]) for part in self._chunks(points)])

    def _chunks(self, points: Array) -> Iterable[slice]:
        """Cut the columns into chunks that are evaluated one after another."""
        step = self._boxes_per_chunk
        chunks = [slice(first, first + step) for first in range(0, points.shape[1] or 1, step)]
        is_slow = self._table.matrix.shape[1] > _MAX_MONOMIALS_UNTIMED
        return self._algebra.timed(chunks, every=1) if is_slow else chunks

    def _enclose(self, low: Array, high: Array) -> Interval:
        """Enclose each atom from the innermost outwards, and then the polynomials."""
        count = low.shape[1]
        known = dict(enumerate(zip(low, high, strict=True)))
        nan_if_undefined = np.zeros(count)
        for index, table in self._arguments.items():
            value = known[index] = self._enclose_atom(index, table.enclose(known, count), count)
            if index not in self._guards:
                continue
            if self._atoms[index].kind == "sign":
                nan_if_undefined += np.where(value[0] == value[1], 0.0, np.nan)
            else:
                nan_if_undefined += 0 * (value[0] + value[1])
        bounds = self._table.enclose(known, count)
        return bounds[0] + nan_if_undefined, bounds[1] + nan_if_undefined

    def _estimate(self, points: Array) -> Array:
        """Evaluate each atom as the middle of its enclosure at the points, and then the polynomials."""
        count = points.shape[1]
        known = dict(enumerate(points))
        for index, table in self._arguments.items():
            arguments = table.estimate(known, count)
            value = 0.5 * np.add(*self._enclose_atom(index, (arguments, arguments), count))
            # A root of zero is enclosed by [0, TINY]. Its middle would pass for a slope, or a rate of decay.
            is_zero = (np.abs(value) <= TINY) | (self._atoms[index].kind == "dirac")
            known[index] = np.where(is_zero, 0.0, value)
        # Zero times a guard is NaN where that is undefined, and changes nothing elsewhere.
        return self._table.estimate(known, count) + sum(0 * known[index] for index in self._guards)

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
            low = np.maximum(low, 0.0) if atom.nonnegative_argument else low
            return intervals.power((low, high), int(atom.detail.p) / int(atom.detail.q))
        return intervals.FUNCTIONS[atom.kind]((low, high))


def _enclose_constant(algebra: Algebra, index: int) -> Interval:
    """Enclose a constant atom by Arb, since doubles leave nothing of one such as log(cosh(1e-20))."""
    value = ball(algebra.to_sympy(algebra.generators[index]))
    ends = (value.lower(), value.upper()) if value.is_finite() else (math.nan, math.nan)
    with np.errstate(all="ignore"):
        return intervals.widen(*np.array(ends, dtype=float))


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
        self._axes = sorted(algebra.states_of(poly))
        slopes = [algebra.diff(poly, axis) for axis in self._axes]
        self._pairs = np.triu_indices(len(slopes))
        second_derivatives = [
            algebra.diff(slopes[i], self._axes[j]) for i, j in zip(*self._pairs, strict=True)
        ]
        self._at_centre = Enclosure(algebra, [poly, *slopes], guards)
        self._on_box = Enclosure(algebra, [poly, *slopes, *second_derivatives], guards)

    def __call__(self, low: Array, high: Array) -> Bound:
        centre, widths = intervals.midpoint_radius((low, high))
        centre = np.clip(centre, low, high)
        size, radius = len(self._axes), widths[self._axes]
        # The rows of both are the value and then the slopes. On the box, the second derivatives follow.
        point, box = self._at_centre(centre, centre), self._on_box(low, high)
        rows, columns = self._pairs
        with np.errstate(all="ignore"):
            sizes = intervals.magnitude(box)
            # The most that each term of Taylor's formula can change the value within the box.
            first_order = sizes[1 : size + 1] * radius
            second_order = sizes[size + 1 :] * radius[rows] * radius[columns]
            # Along each axis, the least of -slope * d + curve * d**2 for d in [0, 1].
            slope = intervals.magnitude(point)[1:] * radius
            curve = 0.5 * box[0][size + 1 :][rows == columns] * radius**2
            least_change = np.where(slope < 2 * curve, slope * (slope / (4 * curve)), slope - curve)
            # The relative error counts the roundings in the sums below, with some to spare.
            value, error = point[0][0], (len(rows) + 2 * size + 16) * ROUNDING
            first = value - first_order.sum(0) - error * (np.abs(value) + first_order.sum(0))
            second = value - least_change.sum(0) - second_order[rows != columns].sum(0)
            second -= error * (np.abs(value) + slope.sum(0) + second_order.sum(0))
            # A derivative's bound says nothing where the function itself may be undefined.
            taylor = np.where(np.isnan(box[0][0]), np.nan, np.fmax(first, second) - TINY)
            lower = np.fmax(box[0][0], taylor)

            # Where a derivative is unbounded, the axes are ranked by their slopes, or else by their widths.
            shares = slope.copy()
            np.add.at(shares, rows, second_order)
            np.add.at(shares, columns, second_order)
            smear = np.zeros_like(low)
            smear[self._axes] = np.where(np.isfinite(shares).all(0), shares, first_order)
            smear /= smear.sum(0)
            smear = np.where(np.isfinite(smear).all(0), smear, widths / widths.sum(0))
        return Bound(np.where(np.isnan(lower), -np.inf, lower), centre, (point[0][0], point[1][0]), smear)
