"""A second look at the winner of the search, by the error of a plain simulation.

The likelihood judges predictions of the next value. If a random disturbance is really an error of the
equations, other terms and numbers may simulate far better. The blur of an exact record hides small terms
too. So the same search goes on with simulations, whose errors count for only a few independent values.
"""

from dataclasses import replace

import numpy as np

from ..core.checks import Array
from .feedback import has_feedback
from .kalman import Diverged, Linearisation
from .moves.release import on_record
from .moves.terms import change_terms, try_friction, try_laws
from .moves.timing import retime
from .score import RIVAL_MARGIN, Candidate
from .search import Search
from .structure import Structure
from .task import Task

# A model's error is smooth, so it counts for only this number of independent nodes, however long the record
# is. A term then has to remove about a third of its variance.
_INDEPENDENT_ERRORS = 40
# The best fits of this number of forms are simulated.
_FORMS = 3
# Cross-validation cuts the record into this number of stretches.
_FOLDS = 5


def second_look(ranked: list[Candidate], sharp: Task) -> list[Candidate] | None:
    """Fits of the simulation with their winner first, or None where the likelihood's winner stands.

    `ranked` are the fits of the search, and `sharp` has its record without the blur.
    """
    winner = ranked[0]
    structure = winner.structure
    is_doubtful = structure.leaves_error or structure.record.added_noise is not None
    # Under feedback, the error of a simulation is least for a biased model.
    if not is_doubtful or sharp.budget.spent or has_feedback(winner):
        return None
    task = replace(sharp, record=replace(sharp.record, is_simulated=True, most_evidence=_INDEPENDENT_ERRORS))
    search = Search(task, (change_terms, try_laws, retime))
    if (first := search.fit(on_record(structure, task))) is None:
        return None
    best = search.explore(search.improve(first), [try_friction])
    for other in _leaders_of_other_forms(ranked) if structure.leaves_error else ():
        if (start := search.fit(on_record(other.structure, task), rival=best)) is not None:
            best = min(best, search.improve(start, rival=best), key=lambda each: each.score)
    for challenger in search.ranked:
        if _overturns(challenger, first, structure):
            return [challenger, *search.ranked]
    if structure.leaves_error and not _predicts_better(first.structure, on_record(structure, sharp)):
        return None
    return [first, *search.ranked]


def _overturns(challenger: Candidate, simulated: Candidate, winner: Structure) -> bool:
    """Whether it replaces the `winner` of the search, whose own fit of the simulation is `simulated`."""
    leaves_less_error = challenger.misfit < simulated.misfit
    if not winner.leaves_error:
        # All of the winner's terms show in a plot, so none is given up for the sake of brevity.
        return leaves_less_error and challenger.score < simulated.score
    # The likelihood is the better judge of the number of states.
    may_replace = leaves_less_error or challenger.structure.form is winner.form
    return may_replace and challenger.score < simulated.score - RIVAL_MARGIN


def _leaders_of_other_forms(ranked: list[Candidate]) -> list[Candidate]:
    """The best fit of each, on the same stretch of the record as the winner."""
    leaders = {}
    for each in ranked:
        if each.structure.record is ranked[0].structure.record:
            leaders.setdefault(each.structure.form, each)
    return list(leaders.values())[1:_FORMS]


def _predicts_better(simulated: Structure, likeliest: Structure) -> bool:
    """Whether its free simulation errs less on stretches that are left out of the fit."""
    if not np.array_equal(simulated.columns, likeliest.columns):
        return False
    try:
        own = _fold_products(simulated)
        other = _fold_products(likeliest)
        judged = _fold_products(likeliest.but(disturbances=simulated.disturbances))
    except Diverged:
        return True
    return _held_out_squares(own, own) < _held_out_squares(other, judged)


def _fold_products(structure: Structure) -> Array:
    """For each fold, the products of the regression's columns, with the errors first and no first states."""
    table = Linearisation(structure, structure.columns).innovations.table
    size = len(structure.form.scale)
    parts = []
    for segment in structure.record.segments:
        rows = table[segment].reshape(-1, table.shape[2])
        by_start = rows[:, 1 : 1 + size] * structure.form.scale
        rest = np.delete(rows, np.s_[1 : 1 + size], axis=1)
        parts.append(rest - by_start @ np.linalg.lstsq(by_start, rest, rcond=1e-8)[0])
    return np.array([fold.T @ fold for fold in np.array_split(np.vstack(parts), _FOLDS)])


def _held_out_squares(fitted: Array, judged: Array) -> float:
    """The sum over the folds of `judged`, each after one Gauss-Newton step on the other folds of `fitted`."""
    norms = np.sqrt(fitted.sum(axis=0).diagonal()[1:])
    norms[norms == 0] = 1.0
    total = 0.0
    for others, own in zip(fitted.sum(axis=0) - fitted, judged, strict=True):
        normal_matrix = others[1:, 1:] / np.outer(norms, norms)
        step = -np.linalg.lstsq(normal_matrix, others[1:, 0] / norms, rcond=1e-10)[0] / norms
        total += np.append(1, step) @ own @ np.append(1, step)
    return float(total)
