"""The move among the inputs that the outputs hold (direct feedthrough)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..estimation import estimate
from ..guesses.simultaneity import Cause, causes
from ..kalman import Diverged, Linearisation
from ..regression import Regression
from ..score import RIVAL_MARGIN, TYPICAL_TERM_COST, Candidate, evidence_weight
from ..structure import Structure
from ..task import Task
from .timing import retime

# The plant adapts to another timing in about this number of Gauss-Newton steps.
_SETTLING_STEPS = 2


def open_feedthrough(task: Task) -> tuple[int, ...]:
    """The entries of D that may be fitted. A user who knows of feedthrough need not fear a controller."""
    record, wanted = task.record, task.wanted
    if not wanted.may_feed_through:
        return ()
    if wanted.feedthrough == "auto":
        return tuple(entry for entry, cause in enumerate(causes(record)) if cause is Cause.PLANT)
    return tuple(range(record.signals * len(wanted.inputs)))


def change_feedthrough(best: Candidate, task: Task) -> Iterator[Structure]:
    """Each entry of D in turn is dropped, and the most promising one is added."""
    structure = best.structure
    if not structure.form.feedthrough_count:
        return
    may_drop = len(structure.fed) > 1 or task.wanted.feedthrough == "auto"
    for entry in structure.fed if may_drop else ():
        without = structure.with_feedthrough(set(structure.fed) - {entry})
        yield without
        # Half a step of lag or lead looks like a small feedthrough, so another timing may do without it.
        setting = structure.form, structure.record, structure.kinds, structure.hold, structure.delayed
        if not task.is_new(("without feedthrough", entry, *setting)):
            continue
        for other in retime(replace(best, structure=without), task):
            # Left free, the noise would grow to cover the change before the plant had made up for it.
            settled = estimate(other, task.budget, hold_disturbances=True, most_steps=_SETTLING_STEPS)
            yield other if settled is None else settled.structure
    gains = feedthrough_gains(structure, open_feedthrough(task))
    if gains and max(gains.values()) > TYPICAL_TERM_COST - RIVAL_MARGIN:
        yield structure.with_feedthrough({*structure.fed, max(gains, key=gains.__getitem__)})


def feedthrough_gains(structure: Structure, entries: tuple[int, ...]) -> dict[int, float]:
    """For each of these entries that is not fitted yet, a linear forecast of its gain in the score."""
    if not (new := sorted(set(entries) - set(structure.fed))):
        return {}
    free = structure.with_feedthrough({*structure.fed, *new})
    try:
        regression = Regression(free, free.columns, Linearisation(free, free.columns).innovations)
    except Diverged:
        return {}

    def squares(held: list[int]) -> float:
        return regression.squares(regression.solve(free.support, held=free.form.feedthrough_columns[held]))

    evidence, now = evidence_weight(free.record) * regression.values, squares(new)
    return {
        entry: float(evidence * np.log(now / squares([other for other in new if other != entry])))
        for entry in new
    }
