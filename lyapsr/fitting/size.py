"""The size of the model, chosen by the error of a plain simulation: a term must matter.

The likelihood says which terms are significant. But no short equation is exact, so a significant term may
only patch an error that nobody would see. And a random disturbance may hide a term that a simulation needs.
So the same search goes on with simulations (the output-error method). Their errors are smooth, and count
for only a few independent values. The burden of proof is on whatever would replace the likelihood's winner.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from .estimation import estimate, unfitted
from .feedback import has_feedback
from .free_run import POOR_FIT, estimate_simulation, without_model_error
from .moves.noise import change_outliers, try_skew
from .moves.release import on_record
from .moves.terms import change_terms, try_friction, try_laws
from .moves.timing import retime
from .record import VISIBLE_ERROR, VISIBLE_SHARE
from .score import NEGLIGIBLE_GAIN, TYPICAL_TERM_COST, Candidate, evidence_weight, is_better
from .search import Search
from .structure import Form, Structure
from .task import Task

# A simulation's error counts for this number of independent values, however long the record is. A new term
# then has to remove about a third of its variance.
_INDEPENDENT_ERRORS = 40
# A term that the likelihood has chosen stays on less: where it cuts the error by about a sixth. Half of that
# is enough for one that is to be expected, which is a linear term or one from the user's library.
_ERRORS_TO_KEEP_A_TERM = 60
_ERRORS_TO_KEEP_AN_EXPECTED_TERM = 120
# The likelihood is the better judge of a state, unless the simulation errs by less than this share more.
_ERROR_FOR_A_STATE = 0.0125
# Under a true load, a new fit lowers the error of the simulation by up to about this share by chance.
_ERROR_FOR_NEW_NUMBERS = 0.1
# Limits on work: the number of forms that are simulated, and the gap beyond which one gets no last resorts.
_FORMS = 3
_FAR_BEHIND = 4 * TYPICAL_TERM_COST


class Sized(NamedTuple):
    """`simulations` are all fits by plain simulation, the best first. `chosen` may be one of them."""

    chosen: Candidate
    simulations: list[Candidate]


def choose_size(ranked: list[Candidate], sharp: Task) -> Sized:
    """`ranked` are the fits of the search, and `sharp` has its record without the blur."""
    winner = ranked[0].structure
    evidence = max(_INDEPENDENT_ERRORS, _evidence_against_noise(winner))
    may_lack_terms = winner.leaves_error or winner.record.is_blurred
    # In much noise, whatever is significant also matters.
    may_have_patches = bool(winner.nonlinear_terms) and evidence < len(winner.record.t)
    if sharp.budget.spent or not (may_lack_terms or may_have_patches):
        return Sized(ranked[0], [])
    if simulation_is_biased(ranked[0]):
        return Sized(_without_faint_curves(ranked[0], sharp.budget), [])

    task = replace(sharp, record=replace(sharp.record, is_simulated=True, most_evidence=evidence))
    plain = estimate_simulation(on_record(winner, task), task.budget)
    # A simulation that has lost the record, as in chaos, says nothing about the terms.
    if plain is None or plain.relative_errors.max() > 2 * POOR_FIT:
        return Sized(ranked[0], [])
    if winner.leaves_error and winner.record.is_blurred and _has_invisible_error(plain):
        # The search has taken each curve that explains a part of this error. One more would only patch it.
        task = replace(task, most_curves=len(winner.nonlinear_terms))

    if may_lack_terms:
        search = Search(task, (change_terms, try_laws, retime, change_outliers))
        plain = search.fit(on_record(plain.structure, task)) or plain
        others = _leaders_of_forms(ranked)[1:_FORMS] if winner.leaves_error or winner.delayed else []
        _improve_each(search, [plain, *others])
    else:
        search = Search(task, (change_terms, try_laws))
        search.improve(plain)

    # The winner's own terms go first, so that others get no credit for a better timing.
    same_terms = [each for each in search.ranked if _has_same_terms(each.structure, winner)]
    chosen = _best_challenger(_best_challenger(plain, same_terms, winner), search.ranked, winner)
    if chosen is plain and _likelihood_has_better_numbers(plain, winner):
        chosen = ranked[0]
    return Sized(chosen, search.ranked)


def simulation_is_biased(winner: Candidate) -> bool:
    """A biased model simulates best under feedback, and where an integrator adds up a load."""
    structure = winner.structure
    adds_up_a_load = structure.record.is_driven and structure.leaves_error and winner.has_integrator
    return adds_up_a_load or has_feedback(winner)


def _without_faint_curves(winner: Candidate, budget: Budget) -> Candidate:
    """Where no simulation can judge, a curve matters if it is visible beside its equation's largest term."""
    structure = winner.structure
    form, dynamics, p = structure.form, structure.dynamics, structure.p.copy()
    strengths, rows = form.strengths(p), dynamics.row_of
    curves = [k for k in structure.support if form.is_curve[k]]
    faint = [k for k in curves if strengths[k] < VISIBLE_ERROR * strengths[rows == rows[k]].max()]
    if not faint:
        return winner
    # A constant takes over their mean.
    constants = np.flatnonzero(form.is_constant & form.allowed & np.isin(rows, rows[faint])).tolist()
    p[faint] = 0.0
    plainer = structure.but(support=tuple(sorted({*structure.support, *constants} - set(faint))), p=p)
    return estimate(plainer.obeying_rules(), budget) or winner


def _evidence_against_noise(structure: Structure) -> float:
    """The independent errors with which a term that removes a visible error matters, in any noise."""
    record = structure.record
    variances = np.maximum(structure.white_variances - record.blur, 0).mean(axis=0)
    return float(_INDEPENDENT_ERRORS * (variances / record.y.var(axis=0)).min() / VISIBLE_ERROR**2)


def _improve_each(search: Search, leaders: list[Candidate]) -> None:
    """The search keeps what it finds."""
    best = None
    for leader in leaders:
        if (start := search.fit(on_record(leader.structure, search.task), rival=best)) is None:
            continue
        found = search.improve(start, rival=best)
        if best is None or found.score < best.score + _FAR_BEHIND:
            found = search.explore(found, [try_skew, try_friction])
        best = found if is_better(found, best) else best


def _leaders_of_forms(ranked: list[Candidate]) -> list[Candidate]:
    """The best fit of each form that has the winner's stretch of the record."""
    winner = ranked[0].structure
    leaders: dict[tuple[Form, int], Candidate] = {}
    for each in ranked:
        form = each.structure.form
        if each.structure.record is winner.record:
            # A user's equations have only one form, but their guesses may end in different optima.
            leaders.setdefault((form, each.structure.attempt if form.is_given else 0), each)
    # A simulation could use more states to follow a load.
    most_states = len(winner.form.scale) if winner.leaves_error else np.inf
    return [leader for leader in leaders.values() if len(leader.structure.form.scale) <= most_states]


def _has_same_terms(one: Structure, other: Structure) -> bool:
    return one.form is other.form and one.support == other.support


def _best_challenger(holder: Candidate, challengers: list[Candidate], winner: Structure) -> Candidate:
    """The `holder` stays unless one has a real advantage over it."""
    best = max(challengers, key=lambda each: _advantage(each, holder, winner), default=holder)
    return best if _advantage(best, holder, winner) > 2 * NEGLIGIBLE_GAIN else holder


def _advantage(challenger: Candidate, holder: Candidate, winner: Structure) -> float:
    """The gain in the score, where a smaller error counts for less than a larger one does."""
    weight = evidence_weight(holder.structure.record)
    misfit_gain = holder.misfit - challenger.misfit
    saving = holder.score - challenger.score - weight * misfit_gain
    if misfit_gain > 0:
        # A slow load has even fewer independent values than an error of the equations has.
        return saving + weight * misfit_gain / (2 if winner.leaves_error else 1)
    if len(challenger.structure.form.scale) < len(winner.form.scale):
        # A short lag and a dead time simulate alike, so only the likelihood can tell them apart.
        adds_dead_time = len(challenger.structure.delayed) > len(winner.delayed)
        if adds_dead_time or _error_ratio(challenger, holder) > 1 + _ERROR_FOR_A_STATE:
            return -np.inf
    evidence = _evidence_to_keep(holder.structure, challenger.structure)
    return saving + min(evidence / holder.structure.record.nodes_in_all, 1.0) * misfit_gain


def _evidence_to_keep(holder: Structure, shorter: Structure) -> float:
    record = holder.record
    is_expected = not holder.form.is_default or shorter.nonlinear_terms == holder.nonlinear_terms
    # Each swing of a driven record tests the equations anew, whereas a decay's error only adds up.
    swings = record.intervals.sum() * record.frequency / np.pi if record.is_driven else 0.0
    evidence = np.clip(swings, _ERRORS_TO_KEEP_A_TERM, _ERRORS_TO_KEEP_AN_EXPECTED_TERM)
    return max(_ERRORS_TO_KEEP_AN_EXPECTED_TERM if is_expected else evidence, _evidence_against_noise(holder))


def _error_ratio(one: Candidate, other: Candidate) -> float:
    """The geometric mean over the signals."""
    return float(np.exp(np.mean(np.log(one.relative_errors / other.relative_errors))))


def _has_invisible_error(fit: Candidate) -> bool:
    record = fit.structure.record
    return bool(np.all(fit.relative_errors * record.y_scale < VISIBLE_SHARE * record.y.std(axis=0)))


def _likelihood_has_better_numbers(plain: Candidate, winner: Structure) -> bool:
    """For the same terms. `plain` has the numbers that simulate best."""
    if not winner.leaves_error:
        return not winner.record.is_blurred
    # An input lets the likelihood tell the plant from a load, so there its numbers are the more precise.
    before = unfitted(without_model_error(winner)) if winner.record.is_driven else None
    return before is not None and _error_ratio(before, plain) <= 1 + _ERROR_FOR_NEW_NUMBERS
