"""The best model of each size, from among the fits that the search has made.

`pending_alternatives` only picks them. They are fitted to the end when a user first asks to see them.

A `Shortlist` is the search's outcome, and its `excerpt` is the part of the record that the search saw. A fit
by output error minimises the error of a plain simulation, and one by the likelihood that of a Kalman filter.

A model's rivals: free fits of other terms that the data allow about as well.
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
from ...report import Rival
from ..estimation import EarlyStop, estimate, evaluate_structure, fit_numbers
from ..moves.noise import on_record
from ..moves.terms import Forecast, forecast_of
from ..score import RIVAL_SCORE_GAP, Candidate
from ..selection import FinalFit, Shortlist, simulation_is_biased
from ..specification import SearchTask
from ..stability.long_run import BEYOND
from ..stability.stabilise import rounded
from ..structure import Structure
from .uncertainty import rival_covariance

# A longer table is no help, so this number of sizes is kept, those nearest to the chosen model's.
_MAX_SIZES = 6
# With no score to reach, this only ends a fit that is still crawling along a valley after ten steps.
_STOP_CRAWLING = EarlyStop(np.inf, 2)
# A model is not shown if its error is larger by this share than that of a shorter one.
_CLEARLY_WORSE_SHARE = 0.05
# Nor is it shown if it errs by this share of the signal's standard deviation, nearly as a constant does.
_USELESS_ERROR = 0.8


class FittedAlternative(NamedTuple):
    """A model of another size than the chosen one, fitted and rounded."""

    fit: FinalFit
    terms: int
    errors: Array  # of a plain simulation, over each signal's standard deviation


@dataclass(frozen=True)
class PendingAlternative:
    """A structure of another size than the chosen one, with all that it takes to fit it later."""

    structure: Structure
    searched: Candidate  # the search's best fit by the likelihood, in the structure's model set
    excerpt: SearchTask
    uses_output_error: bool

    def finished(self) -> FittedAlternative | None:
        """Fit it to the end, since the search gave up on what could not win. None if that fails."""
        task = replace(
            self.excerpt, record=replace(self.excerpt.record, uses_output_error=self.uses_output_error)
        )
        fit = fit_numbers(on_record(self.structure, task), task.budget, _STOP_CRAWLING)
        if fit is None:
            return None
        final = rounded(FinalFit(fit, self.searched, self.excerpt))
        model = final.dynamics.fixed(final.p)
        return FittedAlternative(final, count_terms(model.f, model.outputs), _free_run_errors(final))


def pending_alternatives(shortlist: Shortlist, chosen: Structure) -> list[PendingAlternative]:
    """Pick the best structure of each size but the chosen one, without fitting anything."""
    winner = shortlist.ranked[0]
    options = [Forecast(each.score, each.structure) for each in shortlist.every_fit]
    options += _backward_elimination(winner)
    # Errors only compare over the same times.
    times = _fitted_times(winner.structure)
    options = [each for each in options if _fitted_times(each.structure) == times]
    # Scores by output error and by the likelihood do not compare, so those of the winner's kind come first.
    criterion = winner.structure.record.uses_output_error
    options.sort(key=lambda each: (each.structure.record.uses_output_error != criterion, each.score))
    by_size: dict[int, Structure] = {}
    for _, structure in options:
        by_size.setdefault(_estimated_size(structure), structure)
    chosen_size = _estimated_size(chosen)
    by_size.pop(chosen_size, None)
    nearest = sorted(by_size, key=lambda size: abs(size - chosen_size))[:_MAX_SIZES]
    # They are finished long after the fit has returned, so its time limit and its progress do not apply.
    as_measured = replace(shortlist.excerpt.record, added_noise=None)
    excerpt = replace(shortlist.excerpt, record=as_measured, budget=Budget(None, None))
    by_output_error = not simulation_is_biased(shortlist.leader)
    return [
        PendingAlternative(
            by_size[size], _best_by_likelihood(by_size[size], shortlist), excerpt, by_output_error
        )
        for size in nearest
    ]


def worth_showing(
    others: list[PendingAlternative], chosen_terms: int, chosen_error: float
) -> Iterator[FittedAlternative]:
    """Fit the alternatives, and yield one of each size, the shortest first.

    One is left out if a shorter model, which may be the chosen one, simulates clearly better.
    """
    finished = filter(None, (other.finished() for other in others))
    sizes, least_error = {chosen_terms}, _USELESS_ERROR
    for each in sorted(finished, key=lambda each: (each.terms, each.errors.max())):
        if each.terms > chosen_terms:
            least_error = min(least_error, chosen_error)
        if each.terms not in sizes and each.errors.max() < (1 + _CLEARLY_WORSE_SHARE) * least_error:
            sizes.add(each.terms)
            least_error = min(least_error, each.errors.max())
            yield each


def _estimated_size(structure: Structure) -> int:
    """Estimate `count_terms` without writing the equations out, which for hundreds of fits would be slow."""
    # A known part is the name of a derivative, or else the two terms of a cascade's stage.
    known = sum(1 if rate.is_Symbol else 2 for rate in structure.dynamics.known_part if rate != 0)
    return len(structure.active_terms) + len(structure.feedthrough_entries) + known


def _backward_elimination(winner: Candidate) -> Iterator[Forecast]:
    """Drop the winner's least useful terms one by one, to fill in the sizes that the search has skipped.

    The linear terms stay, since a model is seldom of any use without them.
    """
    regression, model_set = winner.regression, winner.structure.model_set
    terms = winner.structure.active_terms
    while spare := [k for k in terms if model_set.is_constant[k] or not model_set.is_linear[k]]:
        shorter = [tuple(k for k in terms if k != dropped) for dropped in spare]
        terms = min(shorter, key=regression.min_sum_of_squares)
        if not terms:
            return
        forecast = forecast_of(regression, winner, terms)
        if forecast.structure.obeys_rules:
            yield forecast


def _free_run_errors(fit: FinalFit) -> Array:
    """Return the error of the plant's simulation without any disturbance, over each signal's deviation.

    A divergence gives infinity.
    """
    white = tuple(each for each in fit.structure.disturbances if each.is_white and not each.is_load)
    if (simulation := evaluate_structure(fit.structure.with_changes(disturbances=white))) is None:
        return np.full(fit.record.signal_count, np.inf)
    return simulation.relative_errors * fit.record.y_scale / fit.spread


def _fitted_times(structure: Structure) -> list[float]:
    """Return the first and the last time that is fitted of each run."""
    record = structure.record
    return [record.t[end] for rows in record.runs for end in rows[[0, -1]]]


def _best_by_likelihood(structure: Structure, shortlist: Shortlist) -> Candidate:
    """Return the search's best fit by the likelihood in this structure's model set."""
    in_model_set = (each for each in shortlist.every_fit if each.structure.model_set is structure.model_set)
    return next(each for each in in_model_set if not each.structure.record.uses_output_error)


_MOST_RIVALS = 5
_DIGITS_SHOWN = 4
# A rival starts from nearly the right numbers, so its error bars need only this number of steps.
_STEPS_FOR_ERROR_BARS = 3
# Some terms stand in for another if they leave less than this share of it, too little to show in a plot.
_LARGEST_SHARE_LEFT = 0.01
# The terms are compared at about this number of the fitted states.
_POINTS_COMPARED = 2_000


def rivals(
    shortlist: Shortlist, fit: FinalFit, equilibrium: Array | None, freedom: float
) -> tuple[Rival, ...]:
    """The rivals of the chosen fit, each with its own covariance, which has these degrees of freedom.

    A fit that only adds terms to the chosen one, or restates its terms, is no rival. The search's winner
    always is one, where stability has replaced it by other terms.
    """
    winner, own_terms = shortlist.ranked[0], set(fit.active_terms)
    # The search may have seen only a part of the record, so the chosen fit's score is put on its scale.
    score = winner.score + fit.score - shortlist.best.score

    def is_rival(other: Candidate) -> bool:
        terms = set(other.structure.active_terms)
        if other is winner:
            return terms != own_terms and set(shortlist.best.active_terms) != own_terms
        if other.score >= score + RIVAL_SCORE_GAP or terms >= own_terms:
            return False
        return not restates(other.structure, fit, equilibrium)

    return tuple(
        Rival(
            short_equations(fit.dynamics, other.structure.p),
            other.score - score,
            rival_covariance(_with_disturbances_of(fit, other), freedom),
        )
        for other in islice(filter(is_rival, shortlist.ranked), _MOST_RIVALS)
    )


def _with_disturbances_of(fit: FinalFit, rival: Candidate) -> Candidate:
    """Error bars need all disturbances, and the search may have scored the rival by a plain simulation."""
    disturbed, own = fit.likeliest.structure, rival.structure
    if own.kinds >= disturbed.kinds:
        return rival
    start = disturbed.on_beginnings().with_changes(p=own.p, active_terms=own.active_terms)
    refitted = estimate(start, fit.whole.budget, fix_disturbances=True, max_iterations=_STEPS_FOR_ERROR_BARS)
    return refitted or rival


def short_equations(dynamics: Dynamics, p: Array) -> tuple[str, ...]:
    """The equations with these numbers, as text with few digits."""
    sides = zip(dynamics.states, dynamics.equations(p), strict=True)
    return tuple(f"{state.name}' = {to_text(rate, _DIGITS_SHOWN)}" for state, rate in sides)


def restates(rival: Structure, fit: FinalFit, equilibrium: Array | None) -> bool:
    """True if, in each equation, the rival's terms can stand in for all of the fit's.

    So x*abs(x) restates x**2 where x is never negative, and a tanh that hardly bends restates a cubic. They
    are compared as far beyond the data as a fit is examined for stability, since rivals that part company
    there are worth knowing of. The rival must come from the fit's model set.
    """
    dynamics, stride = fit.dynamics, 1 + len(fit.states) // _POINTS_COMPARED
    x, u = fit.states[::stride], fit.record.input_values(fit.structure.delays)[::stride]
    centre = x.mean(axis=0) if equilibrium is None else equilibrium
    points = np.block([[x, u], [centre + BEYOND * (x - centre), u]])

    def values_by_equation(structure: Structure) -> list[Array]:
        values, active = dynamics.term_values(points, structure.p), list(structure.active_terms)
        rows, terms = dynamics.row_of[active], dynamics.term_of[active]
        return [values[:, terms[rows == row]] for row in range(len(dynamics.learned))]

    for theirs, ours in zip(values_by_equation(rival), values_by_equation(fit.structure), strict=True):
        is_defined = np.isfinite(theirs).all(axis=1) & np.isfinite(ours).all(axis=1)
        if not _can_stand_in(theirs[is_defined], ours[is_defined]):
            return False
    return True


def _can_stand_in(terms: Array, others: Array) -> bool:
    """Whether each column of `others` is nearly a weighted sum of the columns of `terms`."""
    terms = terms / (np.linalg.norm(terms, axis=0) + 1e-300)
    left = others - terms @ np.linalg.lstsq(terms, others)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) <= _LARGEST_SHARE_LEFT * np.linalg.norm(others, axis=0)))
