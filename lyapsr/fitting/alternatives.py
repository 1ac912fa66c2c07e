"""The best fit of each size, from among those that the search has made."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array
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
_MOST_SIZES = 6
# A fit that needs more than ten steps from where the search left it is crawling along a valley.
_NO_CRAWLING = EarlyStop(np.inf, 2)
# A model is of no use if it errs by this share more than a shorter one does.
_CLEARLY_WORSE = 0.05
# Nor if its error, over the signal's deviation, is nearly that of a constant.
_USELESS_ERROR = 0.8


class FittedAlternative(NamedTuple):
    fit: FinalFit
    terms: int
    errors: Array  # of a free simulation, over each signal's standard deviation


@dataclass(frozen=True)
class PendingAlternative:
    """`searched` is the likelihood's best fit in the structure's form."""

    structure: Structure
    searched: Candidate
    excerpt: Task
    uses_output_error: bool

    def finished(self) -> FittedAlternative | None:
        """Fitted to the end, since the search gives up on what cannot win. None where that fails."""
        task = replace(
            self.excerpt, record=replace(self.excerpt.record, uses_output_error=self.uses_output_error)
        )
        fit = fit_numbers(on_record(self.structure, task), task.budget, _NO_CRAWLING)
        if fit is None:
            return None
        final = rounded(FinalFit(fit, self.searched, self.excerpt))
        model = final.dynamics.fixed(final.p)
        return FittedAlternative(final, count_terms(model.known, model.outputs), _free_run_errors(final))


def pending_alternatives(shortlist: Shortlist, chosen: Structure) -> list[PendingAlternative]:
    """One for each other size. This fits nothing, and keeps few fits alive."""
    winner = shortlist.ranked[0]
    record, stretches = winner.structure.record, _stretches(winner.structure)
    options = [Forecast(each.score, each.structure) for each in shortlist.every_fit]
    options = [each for each in (*options, *_pruned(winner)) if _stretches(each.structure) == stretches]
    # Scores by simulation and by the likelihood do not compare, so the winner's kind comes first.
    options.sort(
        key=lambda each: (each.structure.record.uses_output_error != record.uses_output_error, each.score)
    )
    by_size: dict[int, Structure] = {}
    for _, structure in options:
        by_size.setdefault(_size(structure), structure)
    by_size.pop(_size(chosen), None)
    nearest = sorted(by_size.values(), key=lambda each: abs(_size(each) - _size(chosen)))[:_MOST_SIZES]
    # They are finished long after the fit has returned, so its time limit and its progress do not apply.
    sharp = replace(shortlist.excerpt.record, added_noise=None)
    excerpt = replace(shortlist.excerpt, record=sharp, budget=Budget(None, None))
    uses_output_error = not simulation_is_biased(shortlist.leader)
    return [
        PendingAlternative(each, _searched(each, shortlist), excerpt, uses_output_error) for each in nearest
    ]


def count_terms(f: Sequence[sympy.Expr], outputs: Sequence[sympy.Expr]) -> int:
    """A model's size: the terms of all equations, and those of each output beyond its first."""
    in_rates = sum(len(sympy.Add.make_args(rate)) for rate in f if rate != 0)
    return in_rates + sum(len(sympy.Add.make_args(output)) - 1 for output in outputs)


def worth_showing(
    others: list[PendingAlternative], chosen_terms: int, chosen_error: float
) -> Iterator[FittedAlternative]:
    """One of each size but the chosen one, the shortest first."""
    finished = filter(None, (other.finished() for other in others))
    sizes, least_error = {chosen_terms}, _USELESS_ERROR
    for each in sorted(finished, key=lambda each: (each.terms, each.errors.max())):
        if each.terms > chosen_terms:
            least_error = min(least_error, chosen_error)
        if each.terms not in sizes and each.errors.max() < (1 + _CLEARLY_WORSE) * least_error:
            sizes.add(each.terms)
            least_error = min(least_error, each.errors.max())
            yield each


def _pruned(winner: Candidate) -> Iterator[Forecast]:
    """The search adds several terms at once, and so skips sizes. Backward elimination fills them in.

    It ends with the linear terms, without which a model is seldom of any use.
    """
    regression, structure = winner.regression, winner.structure
    model_set, active_terms = structure.model_set, structure.active_terms
    while spare := [k for k in active_terms if model_set.is_constant[k] or not model_set.is_linear[k]]:
        shorter = [tuple(k for k in active_terms if k != dropped) for dropped in spare]
        if not (active_terms := min(shorter, key=regression.least_squares)):
            return
        if (forecast := forecast_of(regression, winner, active_terms)).structure.obeys_rules:
            yield forecast


def _free_run_errors(fit: FinalFit) -> Array:
    """Of the plant alone, without any disturbance. A divergence gives infinity."""
    white = tuple(each for each in fit.structure.disturbances if each.is_white and not each.is_load)
    if (simulation := evaluate_structure(fit.structure.but(disturbances=white))) is None:
        return np.full(fit.record.signals, np.inf)
    return simulation.relative_errors * fit.record.y_scale / fit.spread


def _size(structure: Structure) -> int:
    """About `count_terms`, without the work of writing the equations. A cascade's stage has two terms."""
    known = sum(1 if rate.is_Symbol else 2 for rate in structure.dynamics.known if rate != 0)
    return len(structure.active_terms) + len(structure.feedthrough_entries) + known


def _stretches(structure: Structure) -> list[float]:
    """Errors only compare over the same times."""
    record = structure.record
    return [record.t[end] for rows in record.runs for end in rows[[0, -1]]]


def _searched(structure: Structure, shortlist: Shortlist) -> Candidate:
    in_form = (each for each in shortlist.every_fit if each.structure.model_set is structure.model_set)
    return next(each for each in in_form if not each.structure.record.uses_output_error)
