"""Branch and bound: halve boxes until a bound settles each of them.

A lower bound on a polynomial over boxes of states, for all signals in their balls and all values of sign.

Where p = p₀ + Σ eⱼ pⱼ, its least value over a ball of radius R is p₀ - R ‖(p₁, p₂, …)‖, so those signals need
no halving. The other signals are halved like states, and take their share of the radius.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...core.budget import Budget
from ...core.checks import Array, Interval, Mask
from . import intervals
from .algebra import Algebra, Poly, used
from .enclosure import Bound, Enclosure, LowerBound
from .gram import FindSquares
from .inclusion import ScaledSystem
from .intervals import ROUNDING, TINY

_BATCH = 1024
_FEW = 24
# A side of this relative width is not halved again: a double has few points in it.
_NARROWEST = 2.0**-46


# Each doubles the work. Any further signs are bounded by their range.
_MAX_SIGNS = 3
# So are the kinks beyond this number of jumps and kinks together.
_MAX_SURFACES = 5


class BoxBounds(NamedTuple):
    """A lower bound on each box, and the highest goal that the values at their centres leave possible.

    `smear` `(states, boxes)` is each axis's share of the bound's width. The largest is halved (Kearfott).
    """

    lower: Array
    smear: Array
    reachable: float = math.inf


@dataclass
class BoxBudget:
    """The boxes that one search may examine. The count makes results repeat; the clock is a safety net.

    A region's proof leaves in `counterexamples` the states at which it had to lower the level.
    With `find_squares`, sums of squares are tried too. Its answers are guesses.
    """

    budget: Budget
    boxes: int
    stage: str = "Proving"
    counterexamples: list[Array] = field(default_factory=list)
    find_squares: FindSquares | None = None

    def limited_to(self, boxes: int) -> "BoxBudget":
        return replace(self, boxes=boxes)


def branch_and_bound(
    bound_boxes: Callable[[Array, Array], BoxBounds],
    boxes: Interval,
    goal: float,
    work: BoxBudget,
    *,
    floor: float,
) -> float:
    """A number, at most `goal`, that the quantity which `bound_boxes` bounds exceeds on all of the boxes.

    It gives up, with minus infinity, once that number would be below `floor`.
    """
    low, high = boxes
    inherited = np.full(low.shape[1], -np.inf)
    examined = 0
    while inherited.size and examined < work.boxes and not work.budget.tell(work.stage):
        # The lowest bounds go first, so that stopping early loses least.
        batch = max(_BATCH, min(inherited.size // 16, 8 * _BATCH))
        order = np.argpartition(inherited, batch) if inherited.size > batch else np.arange(inherited.size)
        now, later = order[:batch], order[batch:]
        a, b = low[:, now], high[:, now]
        found = bound_boxes(a, b)
        examined += now.size
        lower = np.fmax(found.lower, inherited[now])
        halvable = b - a > _NARROWEST * np.maximum(np.maximum(np.abs(a), np.abs(b)), _NARROWEST)
        smear = np.where(halvable, found.smear, 0.0)
        stuck = lower[~(smear.max(axis=0) > 1e-3 * found.smear.max(axis=0))]
        goal = min(goal, found.reachable, math.nextafter(stuck.min(initial=math.inf), -math.inf))
        if goal < floor or goal == -math.inf:
            return -math.inf
        keep, later = lower <= goal, later[inherited[later] <= goal]
        a, b, smear, lower = a[:, keep], b[:, keep], smear[:, keep], lower[keep]
        # A round costs about the same for one box as for a hundred, so few boxes are cut several times.
        for _ in range(3 if lower.size < _FEW and not later.size else 1):
            a, b, smear = _halves(a, b, smear)
            lower = np.tile(lower, 2)
        low, high = np.hstack([low[:, later], a]), np.hstack([high[:, later], b])
        inherited = np.concatenate([inherited[later], lower])
    goal = min(goal, math.nextafter(inherited.min(), -math.inf)) if inherited.size else goal
    return goal if goal >= floor else -math.inf


def all_positive(bound_boxes: Callable[[Array, Array], BoxBounds], boxes: Interval, work: BoxBudget) -> bool:
    """Whether the quantity is above zero on all of the boxes."""
    return branch_and_bound(bound_boxes, boxes, 0.0, work, floor=0.0) == 0


def _halves(low: Array, high: Array, smear: Array) -> tuple[Array, Array, Array]:
    cut = np.arange(len(low))[:, None] == smear.argmax(axis=0)
    middle = np.clip(0.5 * low + 0.5 * high, low, high)
    return (
        np.hstack([low, np.where(cut, middle, low)]),
        np.hstack([np.where(cut, middle, high), high]),
        np.tile(np.where(cut, 0.4 * smear, smear), 2),
    )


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


def _kinks(algebra: Algebra, poly: Poly) -> list[Poly]:
    """Each sum p whose |p| is in the polynomial, or within another such atom. Outer ones come first."""
    found, reached = [], set(used(poly))
    for index, atom in reversed(algebra.atoms.items()):
        if index in reached and atom.kind == "Abs" and len(atom.arguments[0]) > 1:
            found.append(atom.arguments[0])
            reached.update(used(atom.arguments[0]))
    return found


class Modes:
    """The least of a polynomial's bounds on either side of each surface where it jumps or has a kink.

    On one side of p = 0, sign(p) is s = ±1 and |p| is s·p, which leaves a smooth polynomial. On the surface
    it is affine in sign(p), so it lies between its values for the two sides. A saturation is a sum of nested
    |p| that mostly cancel, and they only do so exactly once their sides are fixed.
    """

    def __init__(
        self, algebra: Algebra, poly: Poly, guards: Collection[int], balls: Sequence[Sequence[int]]
    ) -> None:
        self._algebra, self._poly, self._guards, self._balls = algebra, poly, guards, balls
        degrees = poly.degrees()
        jumps = [i for i, atom in algebra.atoms.items() if atom.kind == "sign" and degrees[i] == 1]
        self._jumps = jumps[:_MAX_SIGNS]
        surfaces = [algebra.atoms[index].arguments[0] for index in self._jumps]
        surfaces += [argument for argument in _kinks(algebra, poly) if argument not in surfaces]
        self._surfaces = surfaces[:_MAX_SURFACES]
        signs = [algebra.atom("sign", argument) for argument in self._surfaces]
        self._signs = Enclosure(algebra, signs) if signs else None
        self._sides = np.array(list(itertools.product((-1, 1), repeat=len(signs))))[:, :, None]
        self._bounds: dict[int, WorstCase | LowerBound] = {}
        self.affine = affine_axes(algebra, [poly], itertools.chain(*balls))

    def _bound(self, mode: int) -> WorstCase | LowerBound:
        """For one side of each surface. It is built when a box first needs it."""
        if mode not in self._bounds:
            algebra, sides = self._algebra, self._sides[mode, :, 0].tolist()
            signs = {index: side * algebra.one for index, side in zip(self._jumps, sides, strict=False)}
            sizes = {
                used(algebra.atom("Abs", argument))[0]: side * argument
                for argument, side in zip(self._surfaces, sides, strict=True)
            }
            smooth = self._poly
            # An atom's argument holds only earlier atoms, so the latest |p| goes first.
            for index, image in [*signs.items(), *sorted(sizes.items(), key=lambda item: -item[0])]:
                smooth = smooth.compose(*algebra.generators[:index], image, *algebra.generators[index + 1 :])
            self._bounds[mode] = (
                WorstCase(algebra, smooth, self._guards, self._balls, self.affine)
                if self._balls
                else LowerBound(algebra, smooth, self._guards)
            )
        return self._bounds[mode]

    def __call__(self, low: Array, high: Array) -> Bound:
        if self._signs is None:
            return self._bound(0)(low, high)
        centre = np.clip(intervals.midpoint_radius((low, high))[0], low, high)
        lower, at_centre, smear = *np.full((2, low.shape[1]), np.inf), np.zeros_like(low)
        cases = zip(self._possible(low, high), self._possible(centre, centre), strict=True)
        for mode, (in_box, in_centre) in enumerate(cases):
            if in_box.any():
                found = self._bound(mode)(low[:, in_box], high[:, in_box])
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


def least_value(
    system: ScaledSystem,
    balls: Sequence[Sequence[int]],
    poly: Poly,
    box: Interval,
    work: BoxBudget,
    tolerance: float | None = None,
) -> float:
    """A number that the polynomial exceeds all over one box `(axes, 1)`, for all signals in their balls.

    With a `tolerance`, the number is about that close to the least value. Without, the only question is
    whether the polynomial is positive, and the answer is 0 if it is. It is minus infinity where nothing was
    shown, as where f may be undefined.
    """
    signals = list(itertools.chain(*balls))
    low, high = box[0].copy(), box[1].copy()
    low[signals], high[signals] = -1.0, 1.0

    # Once f is known to be defined on the whole box, a state that the polynomial lacks needs no halving.
    if Enclosure(system.algebra, [system.algebra.one], system.domain)(low, high)[0][0, 0] > 0:
        unused = sorted(set(range(system.size)) - system.algebra.states_of(poly) - set(signals))
        high[unused] = low[unused]

    # Along a state in which the polynomial only rises or only falls, its least value lies at one end.
    states = sorted(system.algebra.states_of(poly) - set(signals))
    if states:
        slopes = [system.algebra.diff(poly, axis) for axis in states]
        least_slope, greatest_slope = Enclosure(system.algebra, slopes, system.domain)(low, high)
        high[states] = np.where(least_slope > 0, low[states], high[states])
        low[states] = np.where(greatest_slope < 0, high[states], low[states])

    bound = Modes(system.algebra, poly, system.domain, balls)
    low[bound.affine] = high[bound.affine] = 0.0

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        found = bound(low, high)
        least_seen = float(
            np.nan_to_num(found.at_centre[0], nan=-np.inf, posinf=np.inf, neginf=-np.inf).min()
        )
        return BoxBounds(found.lower, found.smear, least_seen - (tolerance or 0.0))

    if tolerance is None:
        return branch_and_bound(bound_boxes, (low, high), 0.0, work, floor=0.0)
    return branch_and_bound(bound_boxes, (low, high), math.inf, work, floor=-math.inf)
