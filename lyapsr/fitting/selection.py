"""The outcome of the search: the fit that is wanted, and the rivals that it had."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.dynamics import Support
from ..errors import InputError
from .estimation import (
    POOR_FIT,
    estimate,
    estimate_simulation,
    evaluate_structure,
    follows_record,
    without_model_error,
)
from .feedback import has_feedback
from .moves.inputs import retime
from .moves.noise import change_outliers, try_skew
from .moves.release import on_record, with_resting_level
from .moves.terms import change_terms, try_friction, try_laws
from .record import MAX_SEARCH_SAMPLES, VISIBLE_ERROR, VISIBLE_SHARE
from .refinement import FinalFit, refined
from .score import NEGLIGIBLE_GAIN, TYPICAL_TERM_COST, Candidate, is_better, likelihood_weight
from .search import Search
from .specification import Task
from .structure import ModelSet, Structure

# A model explains nothing if it leaves this share of every variance, and gains less than four terms cost.
_UNEXPLAINED = 0.7
# Where the winner cannot be followed through the whole record, the next ones are tried, up to this number.
_LEADERS_TRIED = 3


@dataclass(frozen=True)
class Shortlist:
    """`ranked` are the best fits of each choice of terms in the winner's form, with the winner first."""

    best: FinalFit
    ranked: list[Candidate]
    leader: Candidate  # of the search, in the order that is wanted
    overall: Candidate  # the best of any order
    every_fit: list[Candidate]  # of any form, by the likelihood or by simulation
    excerpt: Task  # what the search saw
    whole: Task

    def with_budget(self, budget: Budget) -> "Shortlist":
        """For the work that follows the search: fits of the rivals, and of the disturbances."""
        best = replace(self.best, whole=replace(self.best.whole, budget=budget))
        return replace(self, best=best, whole=replace(self.whole, budget=budget))

    def rivals(self, margin: float) -> Iterator[FinalFit]:
        """Those that scored within this margin of the winner, each fitted to the whole record."""
        for candidate in self.ranked[1:]:
            if candidate.score > self.ranked[0].score + margin or self.whole.budget.spent:
                return
            refine = partial(refined, candidate, self.best.searched, self.whole, is_rival=True)
            if fit := self.whole.cached(("refined", candidate), refine):
                yield fit


def shortlist(whole: Task, *, prefer_one_state: bool) -> Shortlist | None:
    """None if no model could be fitted. With `prefer_one_state`, order 1 wins where it will do."""
    whole = with_resting_level(whole)
    sharp = whole.record.excerpt(MAX_SEARCH_SAMPLES)
    excerpt = replace(whole, record=sharp.with_added_noise())
    found = [
        each
        for each in Search(excerpt).run()
        if each.structure.active_terms or each.structure.model_set.is_grey_box
    ]
    if not found:
        return None
    leaders = _of_order_one(found) if prefer_one_state and not whole.record.is_driven else found
    for leader in leaders[:_LEADERS_TRIED]:
        by_likelihood = [leader, *leaders]
        chosen, simulations = choose_size(by_likelihood, replace(whole, record=sharp))
        ranked = _in_same_form([chosen, *simulations, *leaders])
        searched = next(
            each for each in by_likelihood if each.structure.model_set is ranked[0].structure.model_set
        )
        if (best := refined(ranked[0], searched, whole)) is not None:
            return Shortlist(best, ranked, leader, found[0], [*simulations, *found], excerpt, whole)
    return None


def _of_order_one(ranked: list[Candidate]) -> list[Candidate]:
    """Those with a state for each signal, if the best of them will do. Otherwise all."""
    best = ranked[0].structure
    plain = [
        each
        for each in ranked
        if each.structure.model_set.order == 1 and each.structure.record is best.record
    ]
    if not plain or not follows_record(plain[0]):
        return ranked
    # Nonlinear terms in one state can trace any sum of exponentials, and would then be wrong physics.
    only_traces = (
        best.model_set.is_default and plain[0].structure.nonlinear_terms and not best.nonlinear_terms
    )
    return ranked if only_traces else plain


def _in_same_form(candidates: list[Candidate]) -> list[Candidate]:
    """For each choice of terms in the form of the first candidate, the first that has it."""
    own = candidates[0].structure
    by_terms: dict[Support, Candidate] = {}
    for each in candidates:
        if each.structure.model_set is own.model_set and each.structure.record is own.record:
            by_terms.setdefault(each.structure.active_terms, each)
    return list(by_terms.values())


def require_explanation(fit: FinalFit) -> None:
    """Refuse data that no model predicts better than a constant does."""
    record, used = fit.searched.structure.record, fit.searched.structure.is_used
    about_mean = ((record.y - np.average(record.y, axis=0, weights=used)) ** 2 * used).sum(axis=0)
    unexplained = (fit.searched.errors**2 * used).sum(axis=0) / about_mean + 1e-300
    if -used.sum(axis=0) @ np.log(unexplained) < 4 * TYPICAL_TERM_COST and unexplained.min() > _UNEXPLAINED:
        raise InputError(
            "No model explains the data better than a constant does. Crop any part that is driven, pass "
            "order='auto' if some states were not measured, or try another library."
        )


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
    may_lack_terms = winner.may_have_model_error or winner.record.has_added_noise
    # In much noise, whatever is significant also matters.
    may_have_patches = bool(winner.nonlinear_terms) and evidence < len(winner.record.t)
    if sharp.budget.spent or not (may_lack_terms or may_have_patches):
        return Sized(ranked[0], [])
    if simulation_is_biased(ranked[0]):
        return Sized(_without_faint_curves(ranked[0], sharp.budget), [])

    task = replace(
        sharp, record=replace(sharp.record, uses_output_error=True, max_effective_samples=evidence)
    )
    plain = estimate_simulation(on_record(winner, task), task.budget)
    # A simulation that has lost the record, as in chaos, says nothing about the terms.
    if plain is None or plain.relative_errors.max() > 2 * POOR_FIT:
        return Sized(ranked[0], [])
    if winner.may_have_model_error and winner.record.has_added_noise and _has_invisible_error(plain):
        # The search has taken each curve that explains a part of this error. One more would only patch it.
        task = replace(task, max_empirical_terms=len(winner.nonlinear_terms))

    if may_lack_terms:
        search = Search(task, (change_terms, try_laws, retime, change_outliers))
        plain = search.fit(on_record(plain.structure, task)) or plain
        others = _leaders_of_forms(ranked)[1:_FORMS] if winner.may_have_model_error or winner.delayed else []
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
    adds_up_a_load = structure.record.is_driven and structure.may_have_model_error and winner.has_integrator
    return adds_up_a_load or has_feedback(winner)


def _without_faint_curves(winner: Candidate, budget: Budget) -> Candidate:
    """Where no simulation can judge, a curve matters if it is visible beside its equation's largest term."""
    structure = winner.structure
    model_set, dynamics, p = structure.model_set, structure.dynamics, structure.p.copy()
    strengths, rows = model_set.strengths(p), dynamics.row_of
    curves = [k for k in structure.active_terms if model_set.is_empirical[k]]
    faint = [k for k in curves if strengths[k] < VISIBLE_ERROR * strengths[rows == rows[k]].max()]
    if not faint:
        return winner
    # A constant takes over their mean.
    constants = np.flatnonzero(
        model_set.is_constant & model_set.allowed & np.isin(rows, rows[faint])
    ).tolist()
    p[faint] = 0.0
    plainer = structure.but(
        active_terms=tuple(sorted({*structure.active_terms, *constants} - set(faint))), p=p
    )
    return estimate(plainer.obeying_rules(), budget) or winner


def _evidence_against_noise(structure: Structure) -> float:
    """The independent errors with which a term that removes a visible error matters, in any noise."""
    record = structure.record
    variances = np.maximum(structure.white_variances - record.added_variance, 0).mean(axis=0)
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
    leaders: dict[tuple[ModelSet, int], Candidate] = {}
    for each in ranked:
        model_set = each.structure.model_set
        if each.structure.record is winner.record:
            # A user's equations have only one form, but their guesses may end in different optima.
            leaders.setdefault((model_set, each.structure.attempt if model_set.is_grey_box else 0), each)
    # A simulation could use more states to follow a load.
    most_states = len(winner.model_set.scale) if winner.may_have_model_error else np.inf
    return [leader for leader in leaders.values() if len(leader.structure.model_set.scale) <= most_states]


def _has_same_terms(one: Structure, other: Structure) -> bool:
    return one.model_set is other.model_set and one.active_terms == other.active_terms


def _best_challenger(holder: Candidate, challengers: list[Candidate], winner: Structure) -> Candidate:
    """The `holder` stays unless one has a real advantage over it."""
    best = max(challengers, key=lambda each: _advantage(each, holder, winner), default=holder)
    return best if _advantage(best, holder, winner) > 2 * NEGLIGIBLE_GAIN else holder


def _advantage(challenger: Candidate, holder: Candidate, winner: Structure) -> float:
    """The gain in the score, where a smaller error counts for less than a larger one does."""
    weight = likelihood_weight(holder.structure.record)
    misfit_gain = holder.misfit - challenger.misfit
    saving = holder.score - challenger.score - weight * misfit_gain
    if misfit_gain > 0:
        # A slow load has even fewer independent values than an error of the equations has.
        return saving + weight * misfit_gain / (2 if winner.may_have_model_error else 1)
    if len(challenger.structure.model_set.scale) < len(winner.model_set.scale):
        # A short lag and a dead time simulate alike, so only the likelihood can tell them apart.
        adds_dead_time = len(challenger.structure.delayed) > len(winner.delayed)
        if adds_dead_time or _error_ratio(challenger, holder) > 1 + _ERROR_FOR_A_STATE:
            return -np.inf
    evidence = _evidence_to_keep(holder.structure, challenger.structure)
    return saving + min(evidence / holder.structure.record.total_samples, 1.0) * misfit_gain


def _evidence_to_keep(holder: Structure, shorter: Structure) -> float:
    record = holder.record
    is_expected = not holder.model_set.is_default or shorter.nonlinear_terms == holder.nonlinear_terms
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
    if not winner.may_have_model_error:
        return not winner.record.has_added_noise
    # An input lets the likelihood tell the plant from a load, so there its numbers are the more precise.
    before = evaluate_structure(without_model_error(winner)) if winner.record.is_driven else None
    return before is not None and _error_ratio(before, plain) <= 1 + _ERROR_FOR_NEW_NUMBERS
