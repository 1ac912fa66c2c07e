"""The best model of each size, from among the fits that the search has made.

`pending_alternatives` only picks them. They are fitted to the end when a user first asks to see them.

A `Shortlist` is the search's outcome, and its `excerpt` is the part of the record that the search saw. A fit
by output error minimises the error of a plain simulation, and one by the likelihood that of a Kalman filter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import count_terms
from .estimation import EarlyStop, evaluate_structure, fit_numbers
from .moves.release import on_record
from .moves.terms import Forecast, forecast_of
from .refinement import FinalFit
from .score import Candidate
from .selection import Shortlist, simulation_is_biased
from .specification import Task
from .stability.assess import rounded
from .structure import Structure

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
    excerpt: Task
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
        return FittedAlternative(final, count_terms(model.known, model.outputs), _free_run_errors(final))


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
    known = sum(1 if rate.is_Symbol else 2 for rate in structure.dynamics.known if rate != 0)
    return len(structure.active_terms) + len(structure.feedthrough_entries) + known


def _backward_elimination(winner: Candidate) -> Iterator[Forecast]:
    """Drop the winner's least useful terms one by one, to fill in the sizes that the search has skipped.

    The linear terms stay, since a model is seldom of any use without them.
    """
    regression, model_set = winner.regression, winner.structure.model_set
    terms = winner.structure.active_terms
    while spare := [k for k in terms if model_set.is_constant[k] or not model_set.is_linear[k]]:
        shorter = [tuple(k for k in terms if k != dropped) for dropped in spare]
        terms = min(shorter, key=regression.least_squares)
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
    if (simulation := evaluate_structure(fit.structure.but(disturbances=white))) is None:
        return np.full(fit.record.signals, np.inf)
    return simulation.relative_errors * fit.record.y_scale / fit.spread


def _fitted_times(structure: Structure) -> list[float]:
    """Return the first and the last time that is fitted of each run."""
    record = structure.record
    return [record.t[end] for rows in record.runs for end in rows[[0, -1]]]


def _best_by_likelihood(structure: Structure, shortlist: Shortlist) -> Candidate:
    """Return the search's best fit by the likelihood in this structure's model set."""
    in_model_set = (each for each in shortlist.every_fit if each.structure.model_set is structure.model_set)
    return next(each for each in in_model_set if not each.structure.record.uses_output_error)
