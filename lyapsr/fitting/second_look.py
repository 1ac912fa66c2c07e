"""A second look at the winner of the search, by the error of a plain simulation.

The likelihood judges predictions of the next value. If a random disturbance is really an error of the
equations, other terms and numbers may simulate far better. The blur of an exact record hides small terms
too. So the same search goes on with simulations, whose errors count for only a few independent values.
"""

from dataclasses import replace

import numpy as np

from .estimation import unfitted
from .feedback import has_feedback
from .free_run import POOR_FIT, estimate_simulation, without_model_error
from .moves.noise import change_outliers, try_skew
from .moves.release import on_record
from .moves.terms import change_terms, try_friction, try_laws
from .moves.timing import retime
from .record import VISIBLE_SHARE
from .score import RIVAL_MARGIN, TYPICAL_TERM_COST, Candidate, evidence_weight, is_better
from .search import Search
from .structure import Form, Structure
from .task import Task

# A model's error is smooth, so it counts for only this number of independent nodes, however long the record
# is. A term then has to remove about a third of its variance.
_INDEPENDENT_ERRORS = 40
# The best fits of this number of forms are looked at again.
_FORMS = 3
_FAR_BEHIND = 4 * TYPICAL_TERM_COST
# A shorter model may err more than the winner by this share.
_ERROR_FOR_BREVITY = 0.05
# Under a true load, a new fit lowers the error of the simulation by up to about this share by chance.
_ERROR_FOR_NEW_NUMBERS = 0.1


def second_look(ranked: list[Candidate], sharp: Task) -> list[Candidate] | None:
    """New fits with their winner first, or None where the likelihood's winner stands.

    `ranked` are the fits of the search, and `sharp` has its record without the blur.
    """
    winner = ranked[0].structure
    if sharp.budget.spent or not (winner.leaves_error or winner.record.is_blurred):
        return None
    # A biased model simulates best under feedback, and where an integrator adds up a load.
    adds_up_a_load = winner.record.is_driven and winner.leaves_error and ranked[0].has_integrator
    if adds_up_a_load or has_feedback(ranked[0]):
        return None
    task = replace(sharp, record=replace(sharp.record, is_simulated=True, most_evidence=_INDEPENDENT_ERRORS))
    if (plain := estimate_simulation(on_record(winner, task), task.budget)) is None:
        return None
    # A simulation that has lost the record, as in chaos, says nothing about the terms.
    if plain.relative_errors.max() > 2 * POOR_FIT:
        return None
    if winner.leaves_error and winner.record.is_blurred and _has_invisible_error(plain):
        # The search has taken each curve that explains a part of this error. One more would only patch it.
        task = replace(task, most_curves=len(winner.nonlinear_terms))
    search = Search(task, (change_terms, try_laws, retime, change_outliers))
    plain = search.fit(on_record(plain.structure, task)) or plain
    others = _leaders_of_forms(ranked)[1:_FORMS] if winner.leaves_error else []
    _improve_each(search, [plain, *others])

    # The winner's own terms go first, so that others get no credit for a better timing.
    same_terms = [each for each in search.ranked if _has_same_terms(each.structure, winner)]
    again = next((each for each in same_terms if _overturns(each, plain, winner)), plain)
    chosen = next((each for each in search.ranked if _overturns(each, again, winner)), again)
    # An input lets the likelihood tell the plant from a load, so there its numbers are the more precise.
    may_be_a_load = winner.leaves_error and winner.record.is_driven
    if chosen is plain and may_be_a_load and not _simulates_better(plain, winner):
        return None
    return [chosen, *search.ranked]


def _improve_each(search: Search, leaders: list[Candidate]) -> None:
    """The search keeps what it finds. A form that is far behind is spared the last resorts."""
    best = None
    for leader in leaders:
        if (start := search.fit(on_record(leader.structure, search.task), rival=best)) is None:
            continue
        found = search.improve(start, rival=best)
        if best is None or found.score < best.score + _FAR_BEHIND:
            found = search.explore(found, [try_skew, try_friction])
        best = found if is_better(found, best) else best


def _leaders_of_forms(ranked: list[Candidate]) -> list[Candidate]:
    """The best fit of each form that has the winner's stretch of the record, and no more states."""
    leaders: dict[tuple[Form, int], Candidate] = {}
    for each in ranked:
        form = each.structure.form
        if each.structure.record is ranked[0].structure.record:
            # A user's equations have only one form, but their guesses may end in different optima.
            leaders.setdefault((form, each.structure.attempt if form.is_given else 0), each)
    # A simulation could use more states to follow a load.
    most_states = len(ranked[0].structure.form.scale)
    return [leader for leader in leaders.values() if len(leader.structure.form.scale) <= most_states]


def _has_same_terms(one: Structure, other: Structure) -> bool:
    return one.form is other.form and one.support == other.support


def _overturns(challenger: Candidate, again: Candidate, winner: Structure) -> bool:
    """Whether it replaces the `winner` of the search, whose terms have been fitted `again`."""
    gain = again.score - challenger.score
    error_gain = evidence_weight(again.structure.record) * (again.misfit - challenger.misfit)
    if not winner.leaves_error:
        # All of the winner's terms show in a plot, so none is given up for the sake of brevity.
        return gain > 0 and error_gain > 0
    if gain < error_gain:
        # A slow load has even fewer independent values, so a longer model must win on half the evidence.
        return gain > max(RIVAL_MARGIN, error_gain / 2)
    allowed = _ERROR_FOR_BREVITY
    if len(challenger.structure.form.scale) != len(winner.form.scale):
        # A short lag and a dead time simulate alike, so only the likelihood can tell them apart.
        if len(challenger.structure.delayed) > len(winner.delayed):
            return False
        # It is the better judge of any state, unless that does next to nothing for the simulation.
        allowed /= 4
    return gain > 0 and _error_ratio(challenger, again) < 1 + allowed


def _error_ratio(one: Candidate, other: Candidate) -> float:
    """The geometric mean over the signals."""
    return float(np.exp(np.mean(np.log(one.relative_errors / other.relative_errors))))


def _has_invisible_error(fit: Candidate) -> bool:
    record = fit.structure.record
    return bool(np.all(fit.relative_errors * record.y_scale < VISIBLE_SHARE * record.y.std(axis=0)))


def _simulates_better(again: Candidate, winner: Structure) -> bool:
    before = unfitted(without_model_error(winner))
    return before is None or _error_ratio(before, again) > 1 + _ERROR_FOR_NEW_NUMBERS
