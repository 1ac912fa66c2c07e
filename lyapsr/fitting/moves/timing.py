"""The move among the inputs' timings: their dead times, and how they behave between samples."""

from collections.abc import Iterator

import numpy as np

from ..kalman import Diverged, Linearisation
from ..regression import Regression
from ..score import Candidate
from ..structure import Structure
from ..task import Task

# How far each hold lags behind the samples.
_LAGS_IN_STEPS = {"step": 0.5, "linear": 0.0, "smooth": 0.0}
# What is left of a dead time under another hold counts as none below this.
_LEAST_DELAY_IN_STEPS = 0.1


def retime(best: Candidate, task: Task) -> Iterator[Structure]:
    """Each dead time in turn is dropped, or freed. Then each other hold is tried, at the same mean lag."""
    structure = best.structure
    if not structure.record.is_driven:
        return
    step, is_open = structure.inputs.step, np.isnan(task.wanted.delays)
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
    p = regression.solve(free.support)
    delayed = [j for j in open_inputs if j in structure.delayed or p[free.dynamics.delay_columns[j]] > 0]
    return delayed if regression.squares(free.p) - regression.squares(p) > 2 else []
