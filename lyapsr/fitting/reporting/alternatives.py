"""The other models that a report shows beside the chosen one: its rivals, and its alternatives.

A rival has other terms, and the data allow it about as well. An alternative is the best model with another
number of terms, which lets a user trade accuracy for a shorter equation. Both come from the fits that the
search has made. `pending_alternatives` only picks them, and they are finished when a user first asks.

A `Shortlist` is the search's outcome. Its `ranked` are the best fits of each choice of terms, and its excerpt
is the part of the record that the search saw. A fit by output error minimises the error of a plain
simulation, and one by the likelihood that of a Kalman filter. A lower score is better.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...core.budget import Budget
from ...core.checks import Array
from ...core.dynamics import Dynamics, count_terms
from ...core.expressions import to_text
from ...core.tolerances import BRIEF_DIGITS, SMALLEST_MAGNITUDE
from ...report import Rival
from ..estimation import EarlyStop, estimate, evaluate_structure, fit_numbers
from ..moves.noise import on_record
from ..moves.terms import Forecast, forecast_of
from ..record import VISIBLE_SHARE
from ..score import RIVAL_SCORE_GAP, Candidate
from ..selection import MAX_RIVALS, FinalFit, Shortlist, simulation_is_biased
from ..specification import SearchTask
from ..stability.long_run import OPERATING_RANGE_FACTOR, evenly_sampled
from ..structure import Structure
from .uncertainty import rival_covariance

# A longer table is no help, so this number of alternatives is kept, those nearest to the chosen model.
_MAX_ALTERNATIVES = 6
# A model is of no use, and is not shown, if its error is larger by this share than that of a shorter one.
_CLEARLY_WORSE_SHARE = 0.05
# A model that errs by this share of the signal's standard deviation is hardly better than a constant.
_USELESS_ERROR_SHARE = 0.8
# With no score to reach, this only ends a fit that keeps crawling along a valley.
_STOP_CRAWLING = EarlyStop(np.inf, 2)
# A rival starts from nearly the right numbers, so its error bars need only this number of iterations.
_ITERATIONS_FOR_ERROR_BARS = 3


def rivals(
    shortlist: Shortlist, fit: FinalFit, equilibrium: Array | None, freedom: float
) -> tuple[Rival, ...]:
    """Return the rivals of the chosen fit, each with its own covariance, which has these degrees of freedom.

    A fit that only adds terms to the chosen one, or restates its terms, is no rival. The search's best fit
    always is one, where stability has replaced it by other terms.
    """
    search_best, own_terms = shortlist.ranked[0], set(fit.active_terms)
    # The search may have seen only a part of the record, so the chosen fit's score is put on its scale.
    score = search_best.score + fit.score - shortlist.best.score

    def is_rival(other: Candidate) -> bool:
        """Whether this fit scores nearly as well as the chosen one, and says something else of the plant."""
        terms = set(other.structure.active_terms)
        if other is search_best:
            return terms != own_terms and set(shortlist.best.active_terms) != own_terms
        if other.score >= score + RIVAL_SCORE_GAP or terms >= own_terms:
            return False
        return not _restates(other.structure, fit, equilibrium)

    return tuple(
        Rival(
            short_equations(fit.dynamics, other.structure.p),
            other.score - score,
            rival_covariance(_with_disturbances_of(fit, other), freedom),
        )
        for other in islice(filter(is_rival, shortlist.ranked), MAX_RIVALS)
    )


def short_equations(dynamics: Dynamics, p: Array) -> tuple[str, ...]:
    """Write the equations with the numbers p and few digits, to name another model in a message."""
    sides = zip(dynamics.states, dynamics.equations(p), strict=True)
    return tuple(f"{state.name}' = {to_text(rate, BRIEF_DIGITS)}" for state, rate in sides)


def _with_disturbances_of(fit: FinalFit, rival: Candidate) -> Candidate:
    """Refit a rival under the chosen fit's disturbances, if it lacks some of them.

    Error bars need all disturbances, and the search may have scored the rival by a plain simulation.
    """
    disturbed, own = fit.likeliest.structure, rival.structure
    if own.kinds >= disturbed.kinds:
        return rival
    start = disturbed.on_beginnings().with_changes(p=own.p, active_terms=own.active_terms)
    refitted = estimate(
        start, fit.whole_task.budget, fix_disturbances=True, max_iterations=_ITERATIONS_FOR_ERROR_BARS
    )
    return refitted or rival


def _restates(rival: Structure, fit: FinalFit, equilibrium: Array | None) -> bool:
    """True if, in each equation, the rival's terms can stand in for all of the fit's.

    So x*abs(x) restates x**2 where x is never negative, and a tanh that hardly bends restates a cubic. They
    are compared as far beyond the data as a fit is examined for stability, since rivals that part company
    there are worth knowing of. The rival must come from the fit's model set.
    """
    dynamics = fit.dynamics
    x, u = evenly_sampled(fit.states), evenly_sampled(fit.record.input_values(fit.structure.delays))
    centre = x.mean(axis=0) if equilibrium is None else equilibrium
    points = np.block([[x, u], [centre + OPERATING_RANGE_FACTOR * (x - centre), u]])

    def values_by_equation(structure: Structure) -> list[Array]:
        """Return, for each equation, the values `(points, terms)` of the structure's terms in it."""
        values, active = dynamics.term_values(points, structure.p), list(structure.active_terms)
        rows, terms = dynamics.row_of[active], dynamics.term_of[active]
        return [values[:, terms[rows == row]] for row in range(len(dynamics.learned))]

    for theirs, ours in zip(values_by_equation(rival), values_by_equation(fit.structure), strict=True):
        is_defined = np.isfinite(theirs).all(axis=1) & np.isfinite(ours).all(axis=1)
        if not _can_stand_in(theirs[is_defined], ours[is_defined]):
            return False
    return True


def _can_stand_in(terms: Array, others: Array) -> bool:
    """Whether each column of `others` is a weighted sum of the columns of `terms`, as far as a plot shows."""
    terms = terms / (np.linalg.norm(terms, axis=0) + SMALLEST_MAGNITUDE)
    errors = others - terms @ np.linalg.lstsq(terms, others)[0]
    return bool(np.all(np.linalg.norm(errors, axis=0) <= VISIBLE_SHARE * np.linalg.norm(others, axis=0)))


# The best model with each number of terms


class FittedAlternative(NamedTuple):
    """A model with more or fewer terms than the chosen one, fitted and rounded."""

    fit: FinalFit
    term_count: int
    errors: Array  # of a plain simulation, over each signal's standard deviation


@dataclass(frozen=True)
class PendingAlternative:
    """A structure with more or fewer terms than the chosen one, with all that it takes to fit it later."""

    structure: Structure
    search_fit: Candidate  # the search's best fit by the likelihood, in the structure's model set
    task: SearchTask  # with the search's excerpt of the record
    uses_output_error: bool

    def finished(self) -> FittedAlternative | None:
        """Fit it to the end, since the search gave up on what could not win. None if that fails."""
        record = replace(self.task.record, uses_output_error=self.uses_output_error)
        task = replace(self.task, record=record)
        if (fit := fit_numbers(on_record(self.structure, task), task.budget, _STOP_CRAWLING)) is None:
            return None
        final = FinalFit(fit, self.search_fit, self.task).rounded()
        model = final.dynamics.fixed(final.p)
        return FittedAlternative(final, count_terms(model.f, model.outputs), _free_run_errors(final))


def pending_alternatives(shortlist: Shortlist, chosen: Structure) -> list[PendingAlternative]:
    """Pick the best structure for each number of terms but the chosen one's, without fitting anything."""
    best = shortlist.ranked[0]
    options = [Forecast(each.score, each.structure) for each in shortlist.every_fit]
    options += _with_fewer_terms(best)
    # Errors only compare over the same times.
    times = _fitted_times(best.structure)
    options = [each for each in options if _fitted_times(each.structure) == times]
    # Scores by output error and by the likelihood do not compare, so those of the best fit's kind come first.
    kind_of_best = best.structure.record.uses_output_error
    options.sort(key=lambda each: (each.structure.record.uses_output_error != kind_of_best, each.score))
    by_count: dict[int, Structure] = {}
    for _, structure in options:
        by_count.setdefault(_estimated_term_count(structure), structure)
    chosen_count = _estimated_term_count(chosen)
    by_count.pop(chosen_count, None)
    nearest = sorted(by_count, key=lambda count: abs(count - chosen_count))[:_MAX_ALTERNATIVES]
    # They are finished long after the fit has returned, so its time limit and its progress do not apply.
    as_measured = replace(shortlist.excerpt_task.record, added_noise=None)
    excerpt = replace(shortlist.excerpt_task, record=as_measured, budget=Budget(None, None))
    by_output_error = not simulation_is_biased(shortlist.best_by_likelihood)
    return [
        PendingAlternative(
            by_count[count], _best_by_likelihood(by_count[count], shortlist), excerpt, by_output_error
        )
        for count in nearest
    ]


def worth_showing(
    others: list[PendingAlternative], chosen_term_count: int, chosen_error: float
) -> Iterator[FittedAlternative]:
    """Fit the alternatives, and yield one for each number of terms, the shortest first.

    One is left out if a shorter model, which may be the chosen one, simulates clearly better. So is one that
    is hardly better than a constant.
    """
    finished = filter(None, (other.finished() for other in others))
    # `min_error` is the least of all shorter models.
    term_counts, min_error = {chosen_term_count}, _USELESS_ERROR_SHARE
    for each in sorted(finished, key=lambda each: (each.term_count, each.errors.max())):
        if each.term_count > chosen_term_count:
            min_error = min(min_error, chosen_error)
        if each.term_count not in term_counts and each.errors.max() < (1 + _CLEARLY_WORSE_SHARE) * min_error:
            term_counts.add(each.term_count)
            min_error = min(min_error, each.errors.max())
            yield each


def _estimated_term_count(structure: Structure) -> int:
    """Estimate `count_terms` without writing the equations out, which for hundreds of fits would be slow."""
    # A known part is the name of a derivative, or else the two terms of a cascade's stage.
    in_known_part = sum(1 if rate.is_Symbol else 2 for rate in structure.dynamics.known_part if rate != 0)
    return len(structure.active_terms) + len(structure.feedthrough_entries) + in_known_part


def _with_fewer_terms(best: Candidate) -> Iterator[Forecast]:
    """Drop the best fit's least useful terms one by one, to fill in the lengths that the search has skipped.

    This is backward elimination. The linear terms stay, since a model is seldom of any use without them.
    """
    regression, model_set = best.regression, best.structure.model_set
    terms = best.structure.active_terms
    while spare := [k for k in terms if model_set.is_constant[k] or not model_set.is_linear[k]]:
        shorter = [tuple(k for k in terms if k != dropped) for dropped in spare]
        terms = min(shorter, key=regression.min_sum_of_squares)
        if not terms:
            return
        forecast = forecast_of(regression, best, terms)
        if forecast.structure.obeys_rules:
            yield forecast


def _free_run_errors(fit: FinalFit) -> Array:
    """Return the error of the plant's simulation without any disturbance, over each signal's deviation.

    That is the error that a user would see, and it compares across all models. A divergence gives infinity.
    """
    white = tuple(each for each in fit.structure.disturbances if each.is_white and not each.is_load)
    if (simulation := evaluate_structure(fit.structure.with_changes(disturbances=white))) is None:
        return np.full(fit.record.signal_count, np.inf)
    return simulation.relative_errors * fit.record.y_scale / fit.spread


def _fitted_times(structure: Structure) -> list[float]:
    """Return the first and the last fitted time of each run, to tell whether two fits saw the same data."""
    record = structure.record
    return [record.t[end] for samples in record.runs for end in samples[[0, -1]]]


def _best_by_likelihood(structure: Structure, shortlist: Shortlist) -> Candidate:
    """Return the search's best fit by the likelihood in this structure's model set.

    It has the disturbances that the structure's error bars need.
    """
    in_model_set = (each for each in shortlist.every_fit if each.structure.model_set is structure.model_set)
    return next(each for each in in_model_set if not each.structure.record.uses_output_error)
