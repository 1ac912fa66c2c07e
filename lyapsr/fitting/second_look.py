"""A second look at the winner's terms, by the error of a plain simulation.

The search sees a blurred record, since a very exact sensor would make ever more terms significant. So it
cannot see a small term in exact data. And process noise can hide the difference between two laws. Here a
choice of terms is judged by the share of the simulation's error that it removes.
"""

from dataclasses import replace

import numpy as np

from .estimation import estimate
from .feedback import has_feedback
from .free_run import systematic_error, without_model_error
from .moves.release import on_record
from .moves.terms import change_terms, try_friction, try_laws
from .moves.timing import retime
from .record import VISIBLE_SHARE
from .score import RIVAL_MARGIN, Candidate
from .search import Search
from .task import Task

# A model's error is smooth, so it counts for only this number of independent values, however long the
# record is. A term then has to remove about a third of its variance.
_INDEPENDENT_ERRORS = 40
# A limit on work.
_RIVALS_SIMULATED = 4


def by_simulation(ranked: list[Candidate], sharp: Task) -> list[Candidate]:
    """The fits of one form, perhaps with another winner. `sharp` has the search's record without its blur."""
    winner = ranked[0]
    structure, record = winner.structure, sharp.record
    if sharp.budget.spent or has_feedback(winner):
        return ranked
    task = replace(sharp, record=replace(record, most_evidence=_INDEPENDENT_ERRORS))
    is_small = np.all(systematic_error(winner) < 2 * VISIBLE_SHARE * record.y.std(axis=0))
    if is_small and structure.record.added_noise is not None:
        return _with_finer_terms(winner, task) or ranked
    return _with_tie_broken(ranked, task) if structure.leaves_error else ranked


def _simulated(candidate: Candidate, task: Task) -> Candidate | None:
    return estimate(on_record(without_model_error(candidate.structure), task), task.budget)


def _with_finer_terms(winner: Candidate, task: Task) -> list[Candidate]:
    """The winner's terms show in a plot, so they are only given up for others that leave less error."""
    if (first := _simulated(winner, task)) is None:
        return []
    search = Search(task)
    best = search.improve(first, (change_terms, try_laws, try_friction, retime))
    best = best if best.misfit < first.misfit else first
    rivals = {each.structure.support: each for each in reversed(search.ranked) if each.score > best.score}
    rivals.pop(best.structure.support, None)
    return [best, *sorted(rivals.values(), key=lambda rival: rival.score)]


def _with_tie_broken(ranked: list[Candidate], task: Task) -> list[Candidate]:
    """Among the fits that the likelihood cannot tell apart, the winner gives way to a clearly better one."""
    tied = [each for each in ranked[:_RIVALS_SIMULATED] if each.score < ranked[0].score + RIVAL_MARGIN]
    if len(tied) == 1:
        return ranked
    scores = [np.inf if (fit := _simulated(each, task)) is None else fit.score for each in tied]
    scores[0] -= RIVAL_MARGIN
    chosen = tied[int(np.argmin(scores))]
    return [chosen, *(each for each in ranked if each is not chosen)]
