"""All that a move may ask about: the record, what the user has said, and the time that is left."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from ..core.budget import Budget
from .record import Record
from .specification import Specification
from .structure import Structure

Result = TypeVar("Result")

# A model may have one coefficient for this number of values.
_VALUES_PER_TERM = 3


@dataclass(frozen=True, eq=False)
class Task:
    """`record` is as much of the data as the search can afford to look at."""

    record: Record
    wanted: Specification
    budget: Budget
    most_curves: float = math.inf  # a limit on the nonlinear terms that are no law of physics
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def most_terms(self, structure: Structure) -> int:
        spare = int(structure.is_used.sum()) - structure.starts.size
        supported = max(len(structure.form.scale) + 1, spare // _VALUES_PER_TERM)
        return min(supported, self.wanted.max_terms or supported)

    def judged_like(self, other: Record) -> "Task":
        """With this task's record fitted by simulation if the other one is, and as much evidence in a run."""
        if not other.is_simulated:
            return self
        # The errors of different runs are independent.
        evidence = other.most_evidence * len(self.record.runs) / len(other.runs)
        record = replace(self.record, is_simulated=True, most_evidence=evidence)
        return self.once(("simulated", evidence), lambda: replace(self, record=record))

    def once(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """The result of `make`, which is kept. Forms and records are told apart by their identity."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def is_new(self, key: Hashable) -> bool:
        """True only the first time that it is asked about this key."""
        is_new = key not in self._kept
        self._kept[key] = None
        return is_new
