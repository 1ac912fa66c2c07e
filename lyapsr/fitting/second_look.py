"""A second look at the winner of the search, by the error of a plain simulation.

The likelihood judges predictions of the next value. If a random disturbance is really an error of the
equations, other terms and numbers may simulate far better. The blur of an exact record hides small terms
too. So the same search goes on with simulations, whose errors count for only a few independent values.
"""

from dataclasses import replace

import numpy as np

from .estimation import unfitted
from .feedback import has_feedback
from .free_run import without_model_error
from .moves.noise import change_outliers
from .moves.release import on_record
from .moves.terms import change_terms, try_friction, try_laws
from .moves.timing import retime
from .score import RIVAL_MARGIN, Candidate
from .search import Search
from .structure import Form, Structure
from .task import Task

# A model's error is smooth, so it counts for only this number of independent nodes, however long the record
# is. A term then has to remove about a third of its variance.
_INDEPENDENT_ERRORS = 40
# The best fits of this number of forms are looked at again.
_FORMS = 3


def second_look(ranked: list[Candidate], sharp: Task) -> list[Candidate] | None:
    """New fits with their winner first, or None where the likelihood's winner stands.

    `ranked` are the fits of the search, and `sharp` has its record without the blur.
    """
    winner = ranked[0].structure
    if sharp.budget.spent or not (winner.leaves_error or winner.record.is_blurred):
        return None
    # Under feedback a biased model simulates best, and so it does where the plant adds its errors up.
    if has_feedback(ranked[0]) or _adds_errors_up(ranked[0]):
        return None
    task = replace(sharp, record=replace(sharp.record, is_simulated=True, most_evidence=_INDEPENDENT_ERRORS))
    search = Search(task, (change_terms, try_laws, retime, change_outliers))
    best = None
    for leader in _leaders_of_forms(ranked)[: _FORMS if winner.leaves_error else 1]:
        if (start := search.fit(on_record(leader.structure, task), rival=best)) is not None:
            found = search.improve(start, rival=best)
            if best is None or found.score < best.score + _INDEPENDENT_ERRORS:
                found = search.explore(found, [try_friction])
            best = found if best is None or found.score < best.score else best

    again = [each for each in search.ranked if _has_same_terms(each.structure, winner)]
    for challenger in search.ranked:
        if not again or _overturns(challenger, again[0], winner):
            return [challenger, *search.ranked] if again or winner.leaves_error else None
    if not again or (winner.leaves_error and not _simulates_better(again[0], winner)):
        return None
    return [again[0], *search.ranked]


def _adds_errors_up(fit: Candidate) -> bool:
    """Whether it is a driven plant that integrates, so that the effect of a load never fades."""
    record = fit.structure.record
    integrates = np.abs(fit.poles).min() < 1e-9 * record.frequency
    return bool(record.is_driven and integrates and fit.structure.leaves_error)


def _leaders_of_forms(ranked: list[Candidate]) -> list[Candidate]:
    """The best fit of each form, on the same stretch of the record as the winner."""
    leaders: dict[Form, Candidate] = {}
    for each in ranked:
        if each.structure.record is ranked[0].structure.record:
            leaders.setdefault(each.structure.form, each)
    return list(leaders.values())


def _has_same_terms(one: Structure, other: Structure) -> bool:
    return one.form is other.form and one.support == other.support


def _overturns(challenger: Candidate, again: Candidate, winner: Structure) -> bool:
    """Whether it replaces the `winner` of the search, whose terms have been fitted `again`."""
    leaves_less_error = challenger.misfit < again.misfit
    if not winner.leaves_error:
        # All of the winner's terms show in a plot, so none is given up for the sake of brevity.
        return leaves_less_error and challenger.score < again.score
    # The likelihood is the better judge of the number of states.
    keeps_states = challenger.structure.form.order == winner.form.order
    return (leaves_less_error or keeps_states) and challenger.score < again.score - RIVAL_MARGIN


def _simulates_better(again: Candidate, winner: Structure) -> bool:
    """Whether the new numbers lower the simulation's error by more than any new fit does (Akaike's rule)."""
    if (before := unfitted(without_model_error(winner))) is None:
        return True
    gain = _INDEPENDENT_ERRORS * 2 * np.log(before.relative_errors / again.relative_errors).sum()
    return bool(gain > 2 * len(winner.columns))
