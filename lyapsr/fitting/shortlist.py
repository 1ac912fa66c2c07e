"""The outcome of the search: the fit that is wanted, and the rivals that it had."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.budget import Budget
from ..core.dynamics import Support
from ..errors import InputError
from .free_run import follows_record
from .moves.release import with_resting_level
from .record import EXCERPT_NODES
from .refinement import FinalFit, refined
from .score import TYPICAL_TERM_COST, Candidate
from .search import Search
from .size import choose_size
from .task import Task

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
            if fit := self.whole.once(("refined", candidate), refine):
                yield fit


def shortlist(whole: Task, *, prefer_one_state: bool) -> Shortlist | None:
    """None if no model could be fitted. With `prefer_one_state`, order 1 wins where it will do."""
    whole = with_resting_level(whole)
    sharp = whole.record.excerpt(EXCERPT_NODES)
    excerpt = replace(whole, record=sharp.blurred())
    found = [each for each in Search(excerpt).run() if each.structure.support or each.structure.form.is_given]
    if not found:
        return None
    leaders = _of_order_one(found) if prefer_one_state and not whole.record.is_driven else found
    for leader in leaders[:_LEADERS_TRIED]:
        by_likelihood = [leader, *leaders]
        chosen, simulations = choose_size(by_likelihood, replace(whole, record=sharp))
        ranked = _in_same_form([chosen, *simulations, *leaders])
        searched = next(each for each in by_likelihood if each.structure.form is ranked[0].structure.form)
        if (best := refined(ranked[0], searched, whole)) is not None:
            return Shortlist(best, ranked, leader, found[0], [*simulations, *found], excerpt, whole)
    return None


def _of_order_one(ranked: list[Candidate]) -> list[Candidate]:
    """Those with a state for each signal, if the best of them will do. Otherwise all."""
    best = ranked[0].structure
    plain = [
        each for each in ranked if each.structure.form.order == 1 and each.structure.record is best.record
    ]
    if not plain or not follows_record(plain[0]):
        return ranked
    # Nonlinear terms in one state can trace any sum of exponentials, and would then be wrong physics.
    only_traces = best.form.is_default and plain[0].structure.nonlinear_terms and not best.nonlinear_terms
    return ranked if only_traces else plain


def _in_same_form(candidates: list[Candidate]) -> list[Candidate]:
    """For each choice of terms in the form of the first candidate, the first that has it."""
    own = candidates[0].structure
    by_terms: dict[Support, Candidate] = {}
    for each in candidates:
        if each.structure.form is own.form and each.structure.record is own.record:
            by_terms.setdefault(each.structure.support, each)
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
