"""Branch and bound: prove a lower bound on a function by halving boxes until each is settled.

Boxes are two arrays `(axes, boxes)` of ends in the scaled states z. The functions are polynomials in z and in
atoms, which stand for parts such as sin(x). Both kinds of variable are the generators of the polynomial ring.
Guards are the atoms that must be defined for a bound to count.

Some axes may be perturbations e, such as inputs and uncertain parameters. They come in groups that each lie
in a unit ball, and `balls` lists the axes of each group. Where p = p₀ + Σ eⱼ pⱼ, its least value over a ball
of radius R is p₀ - R ‖(p₁, p₂, …)‖, so such affine perturbations need no halving. The other perturbations are
halved like states, and use up their share of the radius.

An axis's smear is its share of the slack in a box's bound. Halving the axis of largest smear gains most.

`Enclosure` bounds polynomials on boxes from both sides, with NaN where they may be undefined. `LowerBound`
bounds one more tightly from below, and returns a `Bound`: that bound, the centre of the box, an enclosure of
the value there, and the smear.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...core.budget import Budget
from ...core.checks import Array, Indices, Interval, Mask
from . import intervals
from .algebra import Algebra, Poly, generators_in
from .inclusion import ScaledSystem
from .intervals import ROUNDING, UNDERFLOW_ERROR, Bound, Enclosure, LowerBound
from .sum_of_squares import FindSquares

# The numbers of boxes that one branch and bound may examine. They limit effort, and no proof rests on them.
# This is for a test that is run many times over, on one radius, range or candidate after another.
BOXES_FOR_A_SCAN = 8_000
# This is for an attempt whose failure leaves another argument to try, or a weaker result.
BOXES_FOR_A_TRY = 20_000
# This is enough for nearly every true claim in a few states.
BOXES_FOR_A_PROOF = 200_000
# This is for a proof whose failure is final, such as that of a saved region. The time limit usually ends it.
BOXES_FOR_A_LONG_PROOF = 50_000_000

# A round examines at least this number of boxes if it has them, since NumPy is only quick on long arrays.
_MIN_BOXES_PER_ROUND = 1024
# It examines one in this number of the waiting boxes, so that copying the others takes little of the time.
_WAITING_PER_EXAMINED_BOX = 16
# It examines at most this number, so that the time limit is checked often.
_MAX_BOXES_PER_ROUND = 8192
# A round costs about the same for one box as for a hundred, so fewer boxes than this are halved repeatedly.
_FEW_BOXES = 24
# This number of halvings turns a few boxes into about a hundred.
_HALVINGS_OF_FEW_BOXES = 3
# Halving an axis is expected to leave this share of its smear. Just under a half lets other axes take turns.
_SMEAR_LEFT_BY_HALVING = 0.4
# A side of this relative width is not halved again, because it holds only a few doubles.
_MIN_RELATIVE_WIDTH = 2.0**-46
# A box is given up if the sides that can still be halved have less than this share of its largest smear.
_MIN_USEFUL_SMEAR_SHARE = 1e-3

# Each surface on which a function jumps or has a kink doubles the work. Those beyond this number are bounded
# by plain intervals.
_MAX_SURFACES = 5
# At most this number of them are jumps, which leaves room for the two kinks of a saturation.
_MAX_JUMPS = 3


class BoxBounds(NamedTuple):
    """What one round of branch and bound learns about its boxes.

    `lower` bounds the function on each. `smear` `(axes, boxes)` is each axis's share of that bound's slack,
    and the axis with the largest is halved (Kearfott's rule). `reachable` is the highest bound that is still
    worth trying to prove, given the values at the boxes' centres.
    """

    lower: Array
    smear: Array
    reachable: float = math.inf

    @classmethod
    def for_sign(cls, lower: Array, smear: Array, centres_pass: Mask) -> "BoxBounds":
        """Return bounds for `all_positive`, which end the proof unless the centre of every box passes.

        No halving can settle a box whose very centre fails.
        """
        return cls(lower, smear, math.inf if centres_pass.all() else -math.inf)


@dataclass
class BoxBudget:
    """The work that a proof may do. Each branch and bound may examine the number of `boxes`.

    Counting boxes makes results repeat, and the time limit in `budget` is only a safety net. `progress_text`
    is the text that progress reports show. A region's proof adds to `counterexamples` the states at which it
    had to lower the level. With a solver in `find_squares`, sums of squares are tried too, and its answers
    are checked.
    """

    budget: Budget
    boxes: int
    progress_text: str = "Proving"
    counterexamples: list[Array] = field(default_factory=list)
    find_squares: FindSquares | None = None

    def limited_to(self, boxes: int) -> "BoxBudget":
        """Return the same budget with another number of boxes. The counterexamples are shared."""
        return replace(self, boxes=boxes)


def branch_and_bound(
    bound_boxes: Callable[[Array, Array], BoxBounds],
    boxes: Interval,
    goal: float,
    work: BoxBudget,
    *,
    floor: float,
) -> float:
    """Return a number, at most `goal`, that a function is proved to exceed on all of the boxes.

    `bound_boxes` bounds the function on a batch of boxes. The goal is lowered whenever it turns out to be out
    of reach, or the work runs out. Once it falls below `floor`, the result is minus infinity.
    """
    low, high = boxes
    # Each waiting box has the lower bound of the box from which it was cut.
    inherited = np.full(low.shape[1], -np.inf)
    examined = 0
    # `tell` reports progress, and returns True once the time is up or the user has stopped the work.
    while inherited.size and examined < work.boxes and not work.budget.tell(work.progress_text):
        now, later = _next_batch(inherited)
        batch_low, batch_high = low[:, now], high[:, now]
        found = bound_boxes(batch_low, batch_high)
        examined += now.size
        lower = np.fmax(found.lower, inherited[now])

        # A box that halving cannot improve limits the goal to its present bound.
        smear = np.where(_can_be_halved(batch_low, batch_high), found.smear, 0.0)
        can_improve = smear.max(axis=0) > _MIN_USEFUL_SMEAR_SHARE * found.smear.max(axis=0)
        goal = min(goal, found.reachable, _just_below_all(lower[~can_improve]))
        if goal < floor or goal == -math.inf:
            return -math.inf

        # Boxes whose bound exceeds the goal are settled. The others are halved, and wait for their turn.
        later = later[inherited[later] <= goal]
        is_open = lower <= goal
        batch_low, batch_high = batch_low[:, is_open], batch_high[:, is_open]
        smear, lower = smear[:, is_open], lower[is_open]
        are_few = lower.size < _FEW_BOXES and not later.size
        for _ in range(_HALVINGS_OF_FEW_BOXES if are_few else 1):
            batch_low, batch_high, smear = _halves(batch_low, batch_high, smear)
            lower = np.tile(lower, 2)
        low, high = np.hstack([low[:, later], batch_low]), np.hstack([high[:, later], batch_high])
        inherited = np.concatenate([inherited[later], lower])

    if inherited.size:
        goal = min(goal, _just_below_all(inherited))
    return goal if goal >= floor else -math.inf


def all_positive(bound_boxes: Callable[[Array, Array], BoxBounds], boxes: Interval, work: BoxBudget) -> bool:
    """Whether the function that `bound_boxes` bounds is proved to be above zero on all of the boxes."""
    return branch_and_bound(bound_boxes, boxes, 0.0, work, floor=0.0) == 0


def _next_batch(bounds: Array) -> tuple[Indices, Indices]:
    """Return the indices of the boxes to examine now, and of those that wait.

    The lowest bounds go first, so that stopping early loses least.
    """
    count = max(_MIN_BOXES_PER_ROUND, min(bounds.size // _WAITING_PER_EXAMINED_BOX, _MAX_BOXES_PER_ROUND))
    ranking = np.argpartition(bounds, count) if bounds.size > count else np.arange(bounds.size)
    return ranking[:count], ranking[count:]


def _can_be_halved(low: Array, high: Array) -> Mask:
    """Whether each side is wide enough for floating point to cut it."""
    magnitude = np.maximum(intervals.magnitude((low, high)), _MIN_RELATIVE_WIDTH)
    return high - low > _MIN_RELATIVE_WIDTH * magnitude


def _just_below_all(bounds: Array) -> float:
    """Return the float below the least bound. A function may equal its bound, but exceeds this."""
    return math.nextafter(bounds.min(initial=math.inf), -math.inf)


def _halves(low: Array, high: Array, smear: Array) -> tuple[Array, Array, Array]:
    """Halve each box across its axis of largest smear. Return the new ends, and a guess at their smear.

    All lower halves come first. The guess lets the halves be cut again before they are bounded.
    """
    cut = np.arange(len(low))[:, None] == smear.argmax(axis=0)
    middle = np.clip(0.5 * low + 0.5 * high, low, high)
    return (
        np.hstack([low, np.where(cut, middle, low)]),
        np.hstack([np.where(cut, middle, high), high]),
        np.tile(np.where(cut, _SMEAR_LEFT_BY_HALVING * smear, smear), 2),
    )


def least_value(
    system: ScaledSystem,
    balls: Sequence[Sequence[int]],
    poly: Poly,
    box: Interval,
    work: BoxBudget,
    tolerance: float | None = None,
) -> float:
    """Return a number that the polynomial exceeds on one box `(axes, 1)`, for all perturbations.

    With a `tolerance`, the number is about that close to the least value. Without one, the only question is
    whether the polynomial is positive, and the answer is 0 if it is. The answer is minus infinity if nothing
    was shown, for example because the system's equations may be undefined in the box.
    """
    perturbations = list(itertools.chain(*balls))
    low, high = box[0].copy(), box[1].copy()
    low[perturbations], high[perturbations] = -1.0, 1.0

    # `system.domain` has the guards of its equations f. Once they are known to be defined on the whole box, a
    # state that the polynomial lacks needs no halving. The constant 1 is enclosed by NaN unless they are.
    lower_on_one, _ = Enclosure(system.algebra, [system.algebra.one], system.domain).on_one_box(low, high)
    if lower_on_one > 0:
        unused = sorted(set(range(system.axis_count)) - system.algebra.axes_of(poly) - set(perturbations))
        high[unused] = low[unused]

    # Along a state in which the polynomial only rises or only falls, its least value lies at one end.
    states = sorted(system.algebra.axes_of(poly) - set(perturbations))
    if states:
        slopes = [system.algebra.diff(poly, axis) for axis in states]
        least_slope, greatest_slope = Enclosure(system.algebra, slopes, system.domain)(low, high)
        high[states] = np.where(least_slope > 0, low[states], high[states])
        low[states] = np.where(greatest_slope < 0, high[states], low[states])

    bound = Modes(system.algebra, poly, system.domain, balls)
    # `Modes` covers the affine perturbations by a formula, so the box needs no width along them.
    low[bound.affine] = high[bound.affine] = 0.0

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        """Bound the boxes, and aim no higher than the least value at their centres, less the tolerance."""
        found = bound(low, high)
        at_centres = np.nan_to_num(found.at_centre[0], nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        return BoxBounds(found.lower, found.smear, reachable=float(at_centres.min()) - (tolerance or 0.0))

    if tolerance is None:
        return branch_and_bound(bound_boxes, (low, high), 0.0, work, floor=0.0)
    return branch_and_bound(bound_boxes, (low, high), math.inf, work, floor=-math.inf)


class _WorstCase:
    """A lower bound on a polynomial over boxes, for the worst perturbations in their balls.

    The polynomial is split into parts: p₀, which has the `affine` perturbations at zero, and the factor pⱼ of
    each of them. A box's extent along those axes is ignored, and should be zero. The value at a box's centre
    is bounded from below only.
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
        # For each ball: the indices of its affine perturbations in `parts`, and the axes of its other
        # perturbations.
        self._balls = [
            ([1 + affine.index(j) for j in ball if j in affine], list(set(ball) - set(affine)))
            for ball in balls
        ]
        self._axes = sorted(frozenset().union(*map(algebra.axes_of, parts)))
        self._part_count = len(parts)
        slopes = [algebra.diff(part, axis) for part in parts for axis in self._axes]
        self._at_centre = Enclosure(algebra, parts, guards)
        self._on_box = Enclosure(algebra, [*parts, *slopes], guards)
        self._corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(self._axes))))
        # This relative error covers the rounding of a sum over the axes or over the perturbations.
        self._error = (len(self._axes) + algebra.axis_count + 8) * ROUNDING

    def __call__(self, low: Array, high: Array) -> Bound:
        """Bound the polynomial on each box, by the better of the mean value form and the parts' ranges."""
        centre, widths = intervals.midpoint_radius((low, high))
        centre = np.clip(centre, low, high)
        radius, count = widths[self._axes], self._part_count
        with np.errstate(all="ignore"):
            # The parts at the centre, and then the parts and their slopes on the whole box.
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
        """Return a lower bound `(cases, boxes)` on p₀ - R ‖(p₁, p₂, …)‖, with one such loss for each ball.

        The parts are within `error` of `values` `(cases, parts, boxes)`. A box that lies outside a ball holds
        no perturbation that counts, so its bound is infinity.
        """
        error = error * (1 + self._error) + self._error * np.abs(values) + UNDERFLOW_ERROR
        magnitudes, loss = np.abs(values) + error, error[:, 0]
        outside = np.zeros(low.shape[1], dtype=bool)
        for parts, halved in self._balls:
            # The halved perturbations use up at least this much of the unit radius, and the affine ones get
            # the rest.
            nearest = intervals.absolute((low[halved], high[halved]))[0]
            radius_squared = 1 - (nearest**2).sum(axis=0) + self._error
            outside |= radius_squared < 0
            loss = loss + np.sqrt(radius_squared) * np.sqrt((magnitudes[:, parts] ** 2).sum(axis=1))
        return np.where(outside, np.inf, values[:, 0] - loss * (1 + 2 * self._error))


class Modes:
    """A lower bound over boxes and perturbations, for a polynomial with jumps or kinks on surfaces p = 0.

    A mode is a choice of one side of each surface. There sign(p) is s = ±1 and |p| is s·p, which leaves a
    smooth polynomial. The bound is the least over the modes that a box may touch. On a surface, the
    polynomial is affine in sign(p), so it lies between its values for the two sides. This also helps with a
    saturation: that is a sum of nested |p| that mostly cancel, and they only do so exactly once their sides
    are fixed.

    The value at a box's centre is bounded from below only. `affine` lists the perturbations that need no
    halving.
    """

    def __init__(
        self, algebra: Algebra, poly: Poly, guards: Collection[int], balls: Sequence[Sequence[int]]
    ) -> None:
        self._algebra = algebra
        self._poly = poly
        self._guards = guards
        self._balls = balls
        degrees = poly.degrees()
        jumps = [i for i, atom in algebra.atoms.items() if atom.kind == "sign" and degrees[i] == 1]
        # These are the sign atoms in which the polynomial is affine. Their surfaces come before the kinks.
        self._jumps = jumps[:_MAX_JUMPS]
        surfaces = [algebra.atoms[index].arguments[0] for index in self._jumps]
        surfaces += [argument for argument in _kinks(algebra, poly) if argument not in surfaces]
        self._surfaces = surfaces[:_MAX_SURFACES]
        signs = [algebra.atom("sign", argument) for argument in self._surfaces]
        self._signs = Enclosure(algebra, signs) if signs else None
        # The side, -1 or 1, as an array `(modes, surfaces, 1)`.
        self._sides = np.array(list(itertools.product((-1, 1), repeat=len(signs))))[:, :, None]
        self._bounds: dict[int, _WorstCase | LowerBound] = {}
        self.affine = affine_axes(algebra, [poly], itertools.chain(*balls))

    def _bound(self, mode: int) -> _WorstCase | LowerBound:
        """Return the function that bounds one mode's polynomial, in which sign(p) is ±1 and |p| is ±p.

        It is built when a box first needs it, since most boxes touch few of the modes.
        """
        if mode not in self._bounds:
            algebra, sides = self._algebra, self._sides[mode, :, 0].tolist()
            signs = {index: side * algebra.one for index, side in zip(self._jumps, sides, strict=False)}
            absolutes = {
                generators_in(algebra.atom("Abs", argument))[0]: side * argument
                for argument, side in zip(self._surfaces, sides, strict=True)
            }
            smooth = self._poly
            # An atom's argument holds only earlier atoms, so the latest |p| goes first.
            for index, image in [*signs.items(), *sorted(absolutes.items(), key=lambda item: -item[0])]:
                smooth = smooth.compose(*algebra.generators[:index], image, *algebra.generators[index + 1 :])
            self._bounds[mode] = (
                _WorstCase(algebra, smooth, self._guards, self._balls, self.affine)
                if self._balls
                else LowerBound(algebra, smooth, self._guards)
            )
        return self._bounds[mode]

    def __call__(self, low: Array, high: Array) -> Bound:
        """Bound the polynomial on each box, by the least bound among the modes that the box may touch."""
        if self._signs is None:
            return self._bound(0)(low, high)
        centre = np.clip(intervals.midpoint_radius((low, high))[0], low, high)
        lower, at_centre = np.full((2, low.shape[1]), np.inf)
        smear = np.zeros_like(low)
        cases = zip(self._possible(low, high), self._possible(centre, centre), strict=True)
        for mode, (in_box, in_centre) in enumerate(cases):
            if in_box.any():
                found = self._bound(mode)(low[:, in_box], high[:, in_box])
                # The mode with the lowest bound chooses the axis to halve.
                smear[:, in_box] = np.where(found.lower <= lower[in_box], found.smear, smear[:, in_box])
                lower[in_box] = np.minimum(lower[in_box], found.lower)
                there = np.where(in_centre[in_box], found.at_centre[0], np.inf)
                at_centre[in_box] = np.minimum(at_centre[in_box], there)
        return Bound(lower, centre, (at_centre, np.full_like(at_centre, np.inf)), smear)

    def _possible(self, low: Array, high: Array) -> Mask:
        """Whether each box may touch each mode, as `(modes, boxes)`. An undefined sign allows both."""
        assert self._signs is not None
        least, most = self._signs(low, high)
        return np.asarray(~((self._sides < least) | (self._sides > most)).any(axis=1))


def _kinks(algebra: Algebra, poly: Poly) -> list[Poly]:
    """Return each sum p whose |p| occurs in the polynomial, or within another such |p|, outermost first.

    The polynomial has a kink on each surface p = 0. `Modes` bounds it on the two sides separately.
    """
    found, reached = [], set(generators_in(poly))
    for index, atom in reversed(algebra.atoms.items()):
        if index in reached and atom.kind == "Abs" and len(atom.arguments[0]) > 1:
            found.append(atom.arguments[0])
            reached.update(generators_in(atom.arguments[0]))
    return found


def affine_axes(algebra: Algebra, polys: Sequence[Poly], perturbations: Iterable[int]) -> list[int]:
    """Return perturbations that occur in no atom, and in which the polynomials are affine all at once.

    Their worst values have a closed form, so boxes need not be halved along these axes.
    """
    in_atoms = frozenset().union(*(atom.axes for atom in algebra.atoms.values()))
    found: list[int] = []
    for axis in sorted(set(perturbations) - in_atoms, reverse=True):
        if all(p.derivative(axis).derivative(other).is_zero() for p in polys for other in (axis, *found)):
            found.append(axis)
    return found
