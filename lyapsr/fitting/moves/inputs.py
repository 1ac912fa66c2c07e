"""The moves that change when the inputs act: their timing, and direct feedthrough.

The timing is the inputs' dead times and their hold, which says how an input behaves between its samples. A
structure's `delayed_inputs` are those whose dead times are fitted. In `spec.delays`, NaN marks a dead time
that the user left open. A time in radians is a time multiplied by the record's characteristic `frequency`.

With direct feedthrough the outputs are y = x + D u. The entries of D are numbered row by row.

`task.is_first_time` is True only once for each key, which keeps a move from being repeated.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..estimation import QUICK_ITERATIONS, estimate
from ..experiment import FeedthroughCause, feedthrough_causes
from ..regression import linearised_regression
from ..score import RIVAL_SCORE_GAP, TYPICAL_TERM_COST, Candidate, likelihood_weight
from ..specification import (
    SearchTask,
)
from ..structure import Structure

# What is left of a dead time under another hold counts as none below this, and needs no fit.
_MIN_DELAY_IN_STEPS = 0.1


def change_timing(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose to drop each dead time, to fit new ones, and to use each other hold at the same mean lag."""
    structure, record = best.structure, best.structure.record
    if not record.is_driven:
        return
    step, is_unknown = structure.inputs.step, np.isnan(task.spec.delays)
    for j in structure.delayed_inputs:
        # An only input keeps a dead time of a radian or more, which has beaten a first guess without it.
        if len(is_unknown) > 1 or structure.delays[j] * record.frequency < 1:
            without_delay = np.where(np.arange(len(is_unknown)) == j, 0.0, structure.delays)
            yield structure.with_delays(without_delay, set(structure.delayed_inputs) - {j})
    if delayed := _promising_delays(structure, np.flatnonzero(is_unknown).tolist()):
        yield structure.with_delays(structure.delays, delayed)
    for hold in record.holds:
        if hold != structure.hold:
            # The open dead times make up for the difference between the two holds' lags.
            lost_lag_in_steps = _mean_lag_in_steps(structure.hold) - _mean_lag_in_steps(hold)
            shifted = structure.delays + step * lost_lag_in_steps
            shifted = shifted * (shifted > _MIN_DELAY_IN_STEPS * step)
            delays = np.where(is_unknown, shifted, structure.delays)
            delayed = np.flatnonzero(is_unknown & (delays > 0)).tolist()
            yield structure.with_delays(delays, delayed).with_changes(hold=hold)


def _mean_lag_in_steps(hold: str) -> float:
    """A zero-order hold lags half a step behind the samples on average, and an interpolation does not lag."""
    return 0.5 if hold == "step" else 0.0


def _promising_delays(structure: Structure, unknown: list[int]) -> list[int]:
    """Return the inputs whose dead times are worth fitting, or none if a new one promises nothing.

    They are those that one Gauss-Newton update would delay, if the dead times of all `unknown` inputs were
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


# Direct feedthrough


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


def allowed_feedthrough(task: SearchTask) -> tuple[int, ...]:
    """Return the entries of D that may be fitted.

    With "auto", an entry is barred if a controller could mimic it. With True, the user has ruled that out.
    """
    record, spec = task.record, task.spec
    if not spec.may_feed_through:
        return ()
    if spec.feedthrough == "auto":
        causes = feedthrough_causes(record)
        return tuple(entry for entry, cause in enumerate(causes) if cause is FeedthroughCause.PLANT)
    return tuple(range(record.signal_count * len(spec.inputs)))


def _without_entry(entry: int, best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Yield the structure without one entry of D, and then the same under each other timing of the inputs.

    Half a step of lag or lead looks like a small feedthrough, so another timing may do without it.
    """
    structure = best.structure
    without = structure.with_feedthrough(set(structure.feedthrough_entries) - {entry})
    yield without
    timing = structure.hold, structure.delayed_inputs
    situation = structure.model_set, structure.record, structure.kinds, timing
    if task.is_first_time(("without feedthrough", entry, *situation)):
        for other in change_timing(replace(best, structure=without), task):
            # Left free, the noise would grow to cover the change before the plant had made up for it.
            adapted = estimate(other, task.budget, fix_disturbances=True, max_iterations=QUICK_ITERATIONS)
            yield other if adapted is None else adapted.structure


def feedthrough_gains(structure: Structure, entries: tuple[int, ...]) -> dict[int, float]:
    """For each of these entries of D that is not fitted yet, forecast what it would gain in the score.

    One linear regression gives all forecasts, which is far cheaper than a fit for each entry.
    """
    if not (new := sorted(set(entries) - set(structure.feedthrough_entries))):
        return {}
    free = structure.with_feedthrough({*structure.feedthrough_entries, *new})
    if (regression := linearised_regression(free, free.estimated_indices)) is None:
        return {}

    def squares(zero_entries: list[int]) -> float:
        """Return the least sum of squares that is left while these entries stay at zero."""
        fixed = free.model_set.feedthrough_indices[zero_entries]
        return regression.sum_of_squares(regression.solve(free.active_terms, fixed=fixed))

    samples, without_any = likelihood_weight(free.record) * regression.value_count, squares(new)
    return {
        entry: float(samples * np.log(without_any / squares([other for other in new if other != entry])))
        for entry in new
    }
