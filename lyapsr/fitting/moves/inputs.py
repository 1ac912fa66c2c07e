"""The move among the inputs' timings: their dead times, and how they behave between samples."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..estimation import estimate
from ..feedback import Cause, causes
from ..kalman import Diverged, Linearisation
from ..regression import Regression
from ..score import RIVAL_MARGIN, TYPICAL_TERM_COST, Candidate, likelihood_weight
from ..specification import Task
from ..structure import Structure

# How far each hold lags behind the samples.
_LAGS_IN_STEPS = {"step": 0.5, "linear": 0.0, "smooth": 0.0}
# What is left of a dead time under another hold counts as none below this.
_LEAST_DELAY_IN_STEPS = 0.1


def retime(best: Candidate, task: Task) -> Iterator[Structure]:
    """Each dead time in turn is dropped, or freed. Then each other hold is tried, at the same mean lag."""
    structure = best.structure
    if not structure.record.is_driven:
        return
    step, is_open = structure.inputs.step, np.isnan(task.spec.delays)
    for j in structure.delayed:
        # With one input, a long dead time has already beaten the guess without it.
        if len(is_open) > 1 or structure.delays[j] * structure.record.frequency < 1:
            others = np.arange(len(is_open)) != j
            yield structure.with_delays(structure.delays * others, set(structure.delayed) - {j})
    if freed := _promising_delays(structure, np.flatnonzero(is_open).tolist()):
        yield structure.with_delays(structure.delays, freed)
    for hold in structure.record.holds:
        if hold != structure.hold:
            shifted = structure.delays + step * (_LAGS_IN_STEPS[structure.hold] - _LAGS_IN_STEPS[hold])
            delays = np.where(is_open, shifted * (shifted > _LEAST_DELAY_IN_STEPS * step), structure.delays)
            yield structure.with_delays(delays, np.flatnonzero(is_open & (delays > 0)).tolist()).but(
                hold=hold
            )


def _promising_delays(structure: Structure, open_inputs: list[int]) -> list[int]:
    """The inputs to delay, if a Gauss-Newton step with all dead times free would lengthen a new one."""
    if set(open_inputs) == set(structure.delayed):
        return []
    free = structure.with_delays(structure.delays, open_inputs)
    try:
        regression = Regression(free, free.columns, Linearisation(free, free.columns).innovations)
    except Diverged:
        return []
    p = regression.solve(free.active_terms)
    delayed = [j for j in open_inputs if j in structure.delayed or p[free.dynamics.delay_columns[j]] > 0]
    return delayed if regression.squares(free.p) - regression.squares(p) > 2 else []


# The plant adapts to another timing in about this number of Gauss-Newton steps.
_SETTLING_STEPS = 2


def allowed_feedthrough(task: Task) -> tuple[int, ...]:
    """The entries of D that may be fitted. A user who knows of feedthrough need not fear a controller."""
    record, spec = task.record, task.spec
    if not spec.may_feed_through:
        return ()
    if spec.feedthrough == "auto":
        return tuple(entry for entry, cause in enumerate(causes(record)) if cause is Cause.PLANT)
    return tuple(range(record.signals * len(spec.inputs)))


def change_feedthrough(best: Candidate, task: Task) -> Iterator[Structure]:
    """Each entry of D in turn is dropped, and the most promising one is added."""
    structure = best.structure
    if not structure.model_set.feedthrough_count:
        return
    may_drop = len(structure.feedthrough_entries) > 1 or task.spec.feedthrough == "auto"
    for entry in structure.feedthrough_entries if may_drop else ():
        without = structure.with_feedthrough(set(structure.feedthrough_entries) - {entry})
        yield without
        # Half a step of lag or lead looks like a small feedthrough, so another timing may do without it.
        setting = structure.model_set, structure.record, structure.kinds, structure.hold, structure.delayed
        if not task.is_first_time(("without feedthrough", entry, *setting)):
            continue
        for other in retime(replace(best, structure=without), task):
            # Left free, the noise would grow to cover the change before the plant had made up for it.
            settled = estimate(other, task.budget, hold_disturbances=True, most_steps=_SETTLING_STEPS)
            yield other if settled is None else settled.structure
    gains = feedthrough_gains(structure, allowed_feedthrough(task))
    if gains and max(gains.values()) > TYPICAL_TERM_COST - RIVAL_MARGIN:
        yield structure.with_feedthrough({*structure.feedthrough_entries, max(gains, key=gains.__getitem__)})


def feedthrough_gains(structure: Structure, entries: tuple[int, ...]) -> dict[int, float]:
    """For each of these entries that is not fitted yet, a linear forecast of its gain in the score."""
    if not (new := sorted(set(entries) - set(structure.feedthrough_entries))):
        return {}
    free = structure.with_feedthrough({*structure.feedthrough_entries, *new})
    try:
        regression = Regression(free, free.columns, Linearisation(free, free.columns).innovations)
    except Diverged:
        return {}

    def squares(held: list[int]) -> float:
        return regression.squares(
            regression.solve(free.active_terms, held=free.model_set.feedthrough_columns[held])
        )

    evidence, now = likelihood_weight(free.record) * regression.values, squares(new)
    return {
        entry: float(evidence * np.log(now / squares([other for other in new if other != entry])))
        for entry in new
    }
