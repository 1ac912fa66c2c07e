"""The moves among the ways in which the inputs act: their dead times, their hold, and direct feedthrough.

The hold says how an input behaves between its samples. With feedthrough the outputs are y = x + D u, and the
entries of D are numbered row by row.

A structure's `delayed` inputs are those whose dead times are fitted. In `spec.delays`, NaN marks a dead time
that the user left open. A dead time times the record's `frequency` is its length in radians of the motion.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..estimation import QUICK_ITERATIONS, estimate
from ..experiment import FeedthroughCause, feedthrough_causes
from ..likelihood import linearised_regression
from ..score import RIVAL_SCORE_GAP, TYPICAL_TERM_COST, Candidate, likelihood_weight
from ..specification import SearchTask
from ..structure import Structure

# How far each hold lags behind the samples, on average.
_HOLD_LAGS_IN_STEPS = {"step": 0.5, "linear": 0.0, "smooth": 0.0}
# What is left of a dead time under another hold counts as none below this.
_MIN_DELAY_IN_STEPS = 0.1


def change_timing(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose to drop each dead time, to fit new ones, and to use each other hold at the same mean lag."""
    structure, record = best.structure, best.structure.record
    if not record.is_driven:
        return
    step, is_unknown = structure.inputs.step, np.isnan(task.spec.delays)
    for j in structure.delayed_inputs:
        # With one input, a dead time of a radian of the motion has already beaten the guess without it.
        if len(is_unknown) > 1 or structure.delays[j] * record.frequency < 1:
            others = np.arange(len(is_unknown)) != j
            yield structure.with_delays(structure.delays * others, set(structure.delayed_inputs) - {j})
    if delayed := _promising_delays(structure, np.flatnonzero(is_unknown).tolist()):
        yield structure.with_delays(structure.delays, delayed)
    for hold in record.holds:
        if hold != structure.hold:
            shifted = structure.delays + step * (
                _HOLD_LAGS_IN_STEPS[structure.hold] - _HOLD_LAGS_IN_STEPS[hold]
            )
            shifted = shifted * (shifted > _MIN_DELAY_IN_STEPS * step)
            delays = np.where(is_unknown, shifted, structure.delays)
            delayed = np.flatnonzero(is_unknown & (delays > 0)).tolist()
            yield structure.with_delays(delays, delayed).with_changes(hold=hold)


def _promising_delays(structure: Structure, unknown: list[int]) -> list[int]:
    """Return the inputs whose dead times are worth fitting, or none if a new one promises nothing.

    They are those that one Gauss-Newton step would delay, if the dead times of all `unknown` inputs were
    free.
    """
    if set(unknown) == set(structure.delayed_inputs):
        return []
    free = structure.with_delays(structure.delays, unknown)
    if (regression := linearised_regression(free, free.estimated_indices)) is None:
        return []
    p = regression.solve(free.active_terms)
    delayed = [j for j in unknown if j in structure.delayed_inputs or p[free.dynamics.delay_indices[j]] > 0]
    # By Akaike's criterion, one more number must gain 2.
    return delayed if regression.sum_of_squares(free.p) - regression.sum_of_squares(p) > 2 else []


def allowed_feedthrough(task: SearchTask) -> tuple[int, ...]:
    """Return the entries of D that may be fitted.

    With "auto", an entry is barred if a controller could mimic it. With True, the user has ruled that out.
    """
    record, spec = task.record, task.spec
    if not spec.may_feed_through:
        return ()
    if spec.feedthrough == "auto":
        return tuple(
            entry for entry, cause in enumerate(feedthrough_causes(record)) if cause is FeedthroughCause.PLANT
        )
    return tuple(range(record.signal_count * len(spec.inputs)))


def change_feedthrough(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose to drop each entry of D in turn, and to add the most promising one."""
    structure, entries = best.structure, best.structure.feedthrough_entries
    if not structure.model_set.feedthrough_count:
        return
    # A user who has said that there is feedthrough gets at least one entry.
    if len(entries) > 1 or task.spec.feedthrough == "auto":
        for entry in entries:
            yield from _without_entry(entry, best, task)
    gains = feedthrough_gains(structure, allowed_feedthrough(task))
    # The entry is worth a fit if it may score nearly as well as the best, after paying what a term costs.
    if gains and max(gains.values()) > TYPICAL_TERM_COST - RIVAL_SCORE_GAP:
        yield structure.with_feedthrough({*entries, max(gains, key=gains.__getitem__)})


def _without_entry(entry: int, best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Yield the structure without one entry of D, and then the same under each other timing of the inputs.

    Half a step of lag or lead looks like a small feedthrough, so another timing may do without it.
    """
    structure = best.structure
    without = structure.with_feedthrough(set(structure.feedthrough_entries) - {entry})
    yield without
    situation = (
        structure.model_set,
        structure.record,
        structure.kinds,
        structure.hold,
        structure.delayed_inputs,
    )
    if task.is_first_time(("without feedthrough", entry, *situation)):
        for other in change_timing(replace(best, structure=without), task):
            # Left free, the noise would grow to cover the change before the plant had made up for it.
            adapted = estimate(other, task.budget, fix_disturbances=True, max_iterations=QUICK_ITERATIONS)
            yield other if adapted is None else adapted.structure


def feedthrough_gains(structure: Structure, entries: tuple[int, ...]) -> dict[int, float]:
    """For each of these entries of D that is not fitted yet, forecast what it would gain in the score."""
    if not (new := sorted(set(entries) - set(structure.feedthrough_entries))):
        return {}
    free = structure.with_feedthrough({*structure.feedthrough_entries, *new})
    if (regression := linearised_regression(free, free.estimated_indices)) is None:
        return {}

    def squares(held_at_zero: list[int]) -> float:
        held = free.model_set.feedthrough_indices[held_at_zero]
        return regression.sum_of_squares(regression.solve(free.active_terms, fixed=held))

    samples, without_any = likelihood_weight(free.record) * regression.value_count, squares(new)
    return {
        entry: float(samples * np.log(without_any / squares([other for other in new if other != entry])))
        for entry in new
    }
