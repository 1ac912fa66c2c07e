"""Branch and bound: halve boxes until a bound settles each of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...core.budget import Budget
from ...core.checks import Array, Interval
from .gram import FindSquares

_BATCH = 1024
_FEW = 24
# A side of this relative width is not halved again: a double has few points in it.
_NARROWEST = 2.0**-46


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
