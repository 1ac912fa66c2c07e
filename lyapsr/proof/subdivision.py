"""Branch and bound: halve boxes until a bound settles each of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from .intervals import Interval

_BATCH = 1024
_FEW = 24
_NARROWEST = 2.0**-46


class Finding(NamedTuple):
    """A lower bound on each box, how much each axis needs halving, and a goal that is still within reach."""

    lower: Array
    doubt: Array
    reachable: float = math.inf


@dataclass
class Work:
    """The boxes that one search may examine. The count makes results repeat; the clock is a safety net.

    A region's proof leaves in `obstacles` the states at which it had to lower the level.
    """

    budget: Budget
    boxes: int
    stage: str = "Proving"
    obstacles: list[Array] = field(default_factory=list)

    def limited_to(self, boxes: int) -> "Work":
        return Work(self.budget, boxes, self.stage, self.obstacles)


def subdivide(
    examine: Callable[[Array, Array], Finding], boxes: Interval, goal: float, work: Work, *, floor: float
) -> float:
    """A number, at most `goal`, that the quantity which `examine` bounds exceeds on all of the boxes.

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
        found = examine(a, b)
        examined += now.size
        lower = np.fmax(found.lower, inherited[now])
        halvable = b - a > _NARROWEST * np.maximum(np.maximum(np.abs(a), np.abs(b)), _NARROWEST)
        doubt = np.where(halvable, found.doubt, 0.0)
        stuck = lower[~(doubt.max(axis=0) > 1e-3 * found.doubt.max(axis=0))]
        goal = min(goal, found.reachable, math.nextafter(stuck.min(initial=math.inf), -math.inf))
        if goal < floor or goal == -math.inf:
            return -math.inf
        keep, later = lower <= goal, later[inherited[later] <= goal]
        a, b, doubt, lower = a[:, keep], b[:, keep], doubt[:, keep], lower[keep]
        # A round costs about the same for one box as for a hundred, so few boxes are cut several times.
        for _ in range(3 if lower.size < _FEW and not later.size else 1):
            a, b, doubt = _halves(a, b, doubt)
            lower = np.tile(lower, 2)
        low, high = np.hstack([low[:, later], a]), np.hstack([high[:, later], b])
        inherited = np.concatenate([inherited[later], lower])
    goal = min(goal, math.nextafter(inherited.min(), -math.inf)) if inherited.size else goal
    return goal if goal >= floor else -math.inf


def settles(examine: Callable[[Array, Array], Finding], boxes: Interval, work: Work) -> bool:
    """Whether the quantity is above zero on all of the boxes."""
    return subdivide(examine, boxes, 0.0, work, floor=0.0) == 0


def _halves(low: Array, high: Array, doubt: Array) -> tuple[Array, Array, Array]:
    cut = np.arange(len(low))[:, None] == doubt.argmax(axis=0)
    middle = np.clip(0.5 * low + 0.5 * high, low, high)
    return (
        np.hstack([low, np.where(cut, middle, low)]),
        np.hstack([np.where(cut, middle, high), high]),
        np.tile(np.where(cut, 0.4 * doubt, doubt), 2),
    )
