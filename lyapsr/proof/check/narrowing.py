"""A target narrowed in stages, with no help from V.

V shows that trajectories enter a first box for good, and that the one from the equilibrium never leaves it.
Each stage shows the same of a smaller box, given the box before it. It does so by nested boxes, or by the
impulse responses of the linear part of f.
"""

from collections.abc import Sequence
from contextlib import suppress

from ...core.checks import Box
from ...core.decimals import decimals
from ...errors import NotProvedError
from . import linear
from .boxes import ExactBox, exact_box, flows_inwards, holds
from .branch_and_bound import BoxBudget
from .inclusion import Inclusion

# The number of boxes that the proof of one face may examine. A face that needs more has almost no margin.
_BOXES_PER_FACE = 20_000


class Narrowing:
    """The `stages` that are proved so far. The caller has proved the first, which is `core`."""

    def __init__(
        self, inclusion: Inclusion, core: Box, equilibrium: Sequence[float], work: BoxBudget
    ) -> None:
        self.inclusion, self.equilibrium = inclusion, equilibrium
        self.work = work.limited_to(min(work.boxes, _BOXES_PER_FACE))
        self.stages = [core]
        self._reachable: dict[Box, ExactBox | None] = {}

    def reachable_box(self) -> ExactBox | None:
        """The bound that the impulse responses give from the last stage, if they give one."""
        last = self.stages[-1]
        if last not in self._reachable:
            self._reachable[last] = None
            with suppress(NotProvedError):
                self._reachable[last] = linear.reachable_box(
                    self.inclusion, last, self.equilibrium, self.work
                )
        return self._reachable[last]

    def add_by_impulse_response(self, box: Box) -> bool:
        """Add the box as a stage if each face that it moves lies strictly beyond the reachable box."""
        if not self._may_follow(box) or (reachable := self.reachable_box()) is None:
            return False
        inner = exact_box(box)
        for axis, end in self._moved_faces(box):
            room = inner[axis][end] - reachable[axis][end]
            if not (room > 0 if end else room < 0):
                return False
        self.stages.append(box)
        return True

    def add_by_nested_boxes(self, box: Box) -> bool:
        """Add the box as a stage if f points inwards on each face that it moves, all along the way."""
        if not self._may_follow(box):
            return False
        outer, inner = exact_box(self.stages[-1]), exact_box(box)
        if not flows_inwards(self.inclusion, outer, inner, self._moved_faces(box), self.work):
            return False
        self.stages.append(box)
        return True

    def _may_follow(self, box: Box) -> bool:
        """Whether it has some width, lies in the last stage, and holds the equilibrium."""
        inner, start = exact_box(box), [(x, x) for x in decimals(self.equilibrium)]
        has_width = all(low < high for low, high in box)
        return has_width and holds(exact_box(self.stages[-1]), inner) and holds(inner, start)

    def _moved_faces(self, box: Box) -> list[tuple[int, int]]:
        last = self.stages[-1]
        return [
            (axis, end) for axis in range(len(box)) for end in (0, 1) if box[axis][end] != last[axis][end]
        ]
