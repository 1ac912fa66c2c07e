"""A lower bound on a polynomial over boxes of states, for all signals in their balls and all values of sign.

Where p = p₀ + Σ eⱼ pⱼ, its least value over a ball of radius R is p₀ - R ‖(p₁, p₂, …)‖, so those signals need
no halving. The other signals are halved like states, and take their share of the radius.
"""

import itertools
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ...core.checks import Array, Mask
from . import intervals
from .algebra import Algebra, Poly, used
from .enclosure import Bound, Enclosure, LowerBound
from .intervals import ROUNDING, TINY

# Each doubles the work. Any further signs are bounded by their range.
_MAX_SIGNS = 3


def affine_axes(algebra: Algebra, polys: Sequence[Poly], signals: Iterable[int]) -> list[int]:
    """Signals that are in no atom, and in which the polynomials are affine all at once."""
    in_atoms = frozenset().union(*(atom.states for atom in algebra.atoms.values()))
    found: list[int] = []
    for axis in sorted(set(signals) - in_atoms, reverse=True):
        if all(p.derivative(axis).derivative(other).is_zero() for p in polys for other in (axis, *found)):
            found.append(axis)
    return found


class WorstCase:
    """Like `LowerBound`. A box's extent along the `affine` axes is ignored, and should be zero.

    Like `Modes`, it bounds the value at a box's centre from below only.
    """

    def __init__(
        self,
        algebra: Algebra,
        poly: Poly,
        guards: Iterable[int],
        balls: Sequence[Sequence[int]],
        affine: list[int],
    ) -> None:
        parts = [poly.subs(dict.fromkeys(affine, 0)), *map(poly.derivative, affine)]
        # For each ball: the places of its affine signals in `parts`, and the axes of its other signals.
        self._balls = [
            ([1 + affine.index(j) for j in ball if j in affine], list(set(ball) - set(affine)))
            for ball in balls
        ]
        self._axes, self._count = sorted(frozenset().union(*map(algebra.states_of, parts))), len(parts)
        slopes = [algebra.diff(part, axis) for part in parts for axis in self._axes]
        self._at_centre = Enclosure(algebra, parts, guards)
        self._on_box = Enclosure(algebra, [*parts, *slopes], guards)
        self._corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(self._axes))))
        # Covers the rounding of a sum over the axes or over the signals.
        self._error = (len(self._axes) + algebra.size + 8) * ROUNDING

    def __call__(self, low: Array, high: Array) -> Bound:
        centre, widths = intervals.midpoint_radius((low, high))
        centre, radius, count = np.clip(centre, low, high), widths[self._axes], self._count
        with np.errstate(all="ignore"):
            at, at_error = intervals.midpoint_radius(self._at_centre(centre, centre))
            middle, spread = intervals.midpoint_radius(self._on_box(low, high))
            shape = (count, len(self._axes), low.shape[1])
            slope = middle[count:].reshape(shape) * radius
            slope_error = spread[count:].reshape(shape) * radius
            # By the mean value theorem, each part is within `error` of at + slope · d, for a d in [-1, 1]ⁿ.
            error = at_error + slope_error.sum(axis=1) + self._error * np.abs(slope).sum(axis=1)
            corners = at + np.einsum("ca,pab->cpb", self._corners, slope)  # (corners, parts, boxes)
            # A part that may jump, or has no bounded slope, is taken by its range alone.
            smooth = np.isfinite(error)
            corners = np.where(smooth, corners, middle[:count])
            error = np.where(smooth, error, spread[:count])
            # The worst case of affine parts is concave in d, so it is least at a corner.
            by_slopes = self._least(corners, error + self._error * np.abs(at), low, high).min(axis=0)
            by_ranges = self._least(middle[None, :count], spread[:count], low, high)[0]
            lower = np.where(np.isnan(by_ranges), -np.inf, np.fmax(by_slopes, by_ranges))
            at_centre = self._least(at[None], at_error, centre, centre)[0]
            smear = np.zeros_like(low)
            smear[self._axes] = (np.abs(slope) + slope_error).sum(axis=0)
            smear /= smear.sum(axis=0)
            smear = np.where(np.isfinite(smear).all(axis=0), smear, widths / widths.sum(axis=0))
        return Bound(lower, centre, (at_centre, np.full_like(at_centre, np.inf)), smear)

    def _least(self, values: Array, error: Array, low: Array, high: Array) -> Array:
        """The worst case `(cases, boxes)` of parts within `error` of `values` `(cases, parts, boxes)`."""
        error = error * (1 + self._error) + self._error * np.abs(values) + TINY
        sizes, loss = np.abs(values) + error, error[:, 0]
        outside = np.zeros(low.shape[1], dtype=bool)
        for parts, halved in self._balls:
            nearest = intervals.absolute((low[halved], high[halved]))[0]
            radius_squared = 1 - (nearest**2).sum(axis=0) + self._error
            outside |= radius_squared < 0
            loss = loss + np.sqrt(radius_squared) * np.sqrt((sizes[:, parts] ** 2).sum(axis=1))
        return np.where(outside, np.inf, values[:, 0] - loss * (1 + 2 * self._error))


class Modes:
    """The least of a polynomial's bounds on either side of each surface where a sign in it jumps.

    On one side of p = 0, sign(p) is s = ±1 and |p| is s·p, which leaves a smooth polynomial. On the surface
    it is affine in sign(p), so it lies between its values for the two sides.
    """

    def __init__(
        self, algebra: Algebra, poly: Poly, guards: Collection[int], balls: Sequence[Sequence[int]]
    ) -> None:
        degrees = poly.degrees()
        signs = [i for i, atom in algebra.atoms.items() if atom.kind == "sign" and degrees[i] == 1]
        signs = signs[:_MAX_SIGNS]
        self._signs = Enclosure(algebra, [algebra.generators[index] for index in signs]) if signs else None
        self._sides = np.array(list(itertools.product((-1, 1), repeat=len(signs))))[:, :, None]
        self._bounds: list[WorstCase | LowerBound] = []
        self.affine = affine_axes(algebra, [poly], itertools.chain(*balls))
        for sides in self._sides[:, :, 0].tolist():
            images = list(algebra.generators)
            for index, side in zip(signs, sides, strict=True):
                (argument,) = algebra.atoms[index].arguments
                (size,) = used(algebra.atom("Abs", argument))
                images[index], images[size] = side * algebra.one, side * argument
            smooth = poly.compose(*images) if signs else poly
            self._bounds.append(
                WorstCase(algebra, smooth, guards, balls, self.affine)
                if balls
                else LowerBound(algebra, smooth, guards)
            )

    def __call__(self, low: Array, high: Array) -> Bound:
        if self._signs is None:
            return self._bounds[0](low, high)
        centre = np.clip(intervals.midpoint_radius((low, high))[0], low, high)
        lower, at_centre, smear = *np.full((2, low.shape[1]), np.inf), np.zeros_like(low)
        cases = zip(self._bounds, self._possible(low, high), self._possible(centre, centre), strict=True)
        for bound, in_box, in_centre in cases:
            if in_box.any():
                found = bound(low[:, in_box], high[:, in_box])
                smear[:, in_box] = np.where(found.lower <= lower[in_box], found.smear, smear[:, in_box])
                lower[in_box] = np.minimum(lower[in_box], found.lower)
                there = np.where(in_centre[in_box], found.at_centre[0], np.inf)
                at_centre[in_box] = np.minimum(at_centre[in_box], there)
        return Bound(lower, centre, (at_centre, np.full_like(at_centre, np.inf)), smear)

    def _possible(self, low: Array, high: Array) -> Mask:
        """`(modes, boxes)`. A sign that may be undefined rules out no side."""
        assert self._signs is not None
        least, most = self._signs(low, high)
        return np.asarray(~((self._sides < least) | (self._sides > most)).any(axis=1))
