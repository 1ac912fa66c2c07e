"""The moves among the library's terms.

About the best fit, the derivatives by every coefficient of the library give one linear regression. Its
subsets forecast the score of every other choice of terms, and only the promising ones are fitted.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from ...core.checks import Indices
from ...core.dynamics import Support
from ..default_library import takes_both_signs
from ..estimation import with_process_noise
from ..kalman import Diverged, Linearisation
from ..model_sets import INITIAL_PROCESS_NOISE
from ..prior import degree
from ..regression import Regression, best_subsets
from ..score import (
    RIVAL_MARGIN,
    TYPICAL_TERM_COST,
    Candidate,
    likelihood_weight,
    nonlinearity_cost,
    occam_factors,
    score,
)
from ..specification import Task
from ..structure import Structure

# Limits on work: the subsets whose score is forecast in full, those that are fitted, and the same for laws.
_FORECASTS = 12
_FITS = 4
_LAWS_FITTED = 3
# Subsets are ranked with this share of the Occam factor, so that none that scores well in full is missed.
_OCCAM_SHARE = 0.6
# A disturbance that stands in for a missing term hides up to this factor of what that term would gain.
_HIDDEN_GAIN = 4.0
# With fewer nonlinear terms, the walk over subsets reaches any other choice by itself.
_MANY_NONLINEAR_TERMS = 4


class Forecast(NamedTuple):
    score: float
    structure: Structure


def change_terms(best: Candidate, task: Task) -> Iterator[Structure]:
    """The subsets of the whole library that promise most."""
    structure = best.structure
    if (regression := regression_on(structure, np.flatnonzero(structure.model_set.allowed))) is None:
        return
    usable = np.flatnonzero(structure.model_set.allowed)
    while supports := _ranked_supports(regression, best, task, structure.active_terms, among=usable)[
        :_FORECASTS
    ]:
        # The walk knows no bounds, so a term that it takes with the wrong sign is barred from the next one.
        if not (barred := _on_their_bounds(regression, supports[0])):
            break
        usable = np.setdiff1d(usable, barred)
    forecasts = [forecast_of(regression, best, each) for each in supports if each != structure.active_terms]
    forecasts.sort(key=lambda forecast: forecast.score)
    least = forecasts[0].score if forecasts else np.inf
    if len(structure.active_terms) <= task.most_terms(structure):
        least = min(least, best.score)
    for forecast in forecasts[:_FITS]:
        if forecast.score < least + RIVAL_MARGIN:
            yield forecast.structure
    if len(structure.disturbances) > structure.record.signals:
        for longer in _ranked_supports(regression, best, task, structure.active_terms, _HIDDEN_GAIN, usable)[
            :1
        ]:
            yield forecast_of(regression, best, longer).structure


def try_laws(best: Candidate, task: Task) -> Iterator[Structure]:
    """Each likely law in place of the powers, from the best of the trial values for its constant.

    With the wrong constant a law fits worse than a few powers do, so `change_terms` would never take it.
    """
    structure = best.structure
    model_set, dynamics = structure.model_set, structure.dynamics
    has_trials = np.array([len(each.trials) > 1 for each in model_set.parameters], dtype=bool)
    has_constant = model_set.parameters_in_terms[has_trials].any(axis=0)[dynamics.term_of] & model_set.allowed
    curves = {_place(structure, k) for k in structure.active_terms if not model_set.is_linear[k]}
    unused = np.setdiff1d(np.flatnonzero(has_constant), structure.active_terms).tolist()
    laws = np.array(
        [k for k in unused if _place(structure, k) in curves or structure.may_have_model_error], dtype=np.intp
    )
    steady = frozenset(type(each) for each in structure.disturbances if not each.is_stochastic)
    if not len(laws) or not task.is_first_time(
        ("laws", model_set, structure.record, steady, *structure.nonlinear_terms)
    ):
        return
    linear = np.flatnonzero(model_set.allowed & model_set.is_linear)
    found: dict[int, tuple[float, Regression, Indices]] = {}
    for trial in _with_trial_constants(structure):
        regression = regression_on(
            trial, np.union1d(np.union1d(linear, laws), structure.active_terms).astype(np.intp)
        )
        if regression is None or task.budget.spent:
            continue
        for law in laws.tolist():
            elsewhere = [k for k in structure.active_terms if _place(structure, k) != _place(structure, law)]
            companions = np.union1d(linear, elsewhere).astype(np.intp)
            # A straight line can stand beside any law, so without one the trial values differ more.
            own = [k for k in companions.tolist() if _place(structure, k) != _place(structure, law)]
            squares = regression.least_squares([*own, law])
            if law not in found or squares < found[law][0]:
                found[law] = squares, regression, companions
    forecasts = []
    for law, (_, regression, companions) in found.items():
        for active_terms in _ranked_supports(regression, best, task, (law,), among=companions, law=law)[:1]:
            forecasts.append(forecast_of(regression, best, active_terms))
    for forecast in sorted(forecasts, key=lambda each: each.score)[:_LAWS_FITTED]:
        yield forecast.structure


def try_lower_degree(best: Candidate, task: Task) -> Iterator[Structure]:
    """The best subset without cubic or higher terms, in place of one with several that leaves an error.

    High powers are often taken early, when they best patch a poor fit, and no single swap then undoes them.
    """
    structure = best.structure
    model_set, dynamics = structure.model_set, structure.dynamics
    if not structure.may_have_model_error or len(structure.nonlinear_terms) < _MANY_NONLINEAR_TERMS:
        return
    degrees = np.array([degree(term, dynamics.variables) or 0 for term in dynamics.terms])
    is_high = degrees[dynamics.term_of] > 2
    has_several = is_high[list(structure.active_terms)].sum() > 1
    if not has_several or not task.is_first_time(("lower degree", model_set, structure.record)):
        return
    if (regression := regression_on(structure, np.flatnonzero(model_set.allowed))) is None:
        return
    low = np.flatnonzero(model_set.allowed & ~is_high)
    for active_terms in _ranked_supports(regression, best, task, structure.active_terms, among=low)[:1]:
        yield forecast_of(regression, best, active_terms).structure


def try_friction(best: Candidate, task: Task) -> Iterator[Structure]:
    """Dry and viscous friction in place of the curved terms in a speed, and of the constant.

    It brings a motion to a stop, which no linearisation about a smooth model's trajectory can foresee.
    """
    structure = best.structure
    model_set, dynamics = structure.model_set, structure.dynamics
    terms = [dynamics.terms[k] for k in dynamics.term_of]
    for friction in np.flatnonzero(model_set.allowed).tolist():
        if terms[friction] not in map(sympy.sign, dynamics.states):
            continue
        place = _place(structure, friction)
        own = [k for k in np.flatnonzero(model_set.allowed).tolist() if _place(structure, k) == place]
        curves = [
            k for k in structure.active_terms if k in own and k != friction and not model_set.is_linear[k]
        ]
        [speed] = place[1]
        # For a speed that never turns, friction is the constant.
        turns = takes_both_signs(best.states[:, dynamics.states.index(speed)])
        constants = [
            k for k in structure.active_terms if not turns and _place(structure, k) == (place[0], frozenset())
        ]
        has_rivals = curves or (constants and friction in structure.active_terms)
        if not has_rivals or not task.is_first_time(("friction", model_set, friction, structure.record)):
            continue
        p = structure.p.copy()
        viscous = [k for k in own if model_set.is_linear[k]]
        active_terms = {*structure.active_terms, *viscous, friction} - {*curves, *constants}
        p[curves + constants] = 0.0
        yield with_process_noise(
            structure.but(active_terms=tuple(sorted(active_terms)), p=p), INITIAL_PROCESS_NOISE
        )


def regression_on(structure: Structure, coefficients: Indices) -> Regression | None:
    """About the structure's own trajectory, on these coefficients and on the parameters that now act."""
    columns = np.append(coefficients, structure.columns[len(structure.active_terms) :])
    if not len(coefficients):
        return None
    try:
        return Regression(structure, columns, Linearisation(structure, columns).innovations)
    except Diverged:
        return None


def _on_their_bounds(regression: Regression, active_terms: Support) -> list[int]:
    """The coefficients that a bound of zero keeps from doing anything."""
    model_set = regression.structure.model_set
    is_bounded = (model_set.coefficient_bounds[:, list(active_terms)] == 0).any(axis=0)
    if not is_bounded.any():
        return []
    p = regression.solve(active_terms)
    is_idle = np.abs(p) < 1e-9 * model_set.natural_sizes(p)
    return [k for k, has_bound in zip(active_terms, is_bounded, strict=True) if has_bound and is_idle[k]]


def _with_trial_constants(structure: Structure) -> Iterator[Structure]:
    """No two laws share a constant, so each structure tries a value for all that are not in use."""
    model_set = structure.model_set
    in_use = set((structure.columns - structure.dynamics.coefficient_count).tolist())
    trials = [() if k in in_use else each.trials for k, each in enumerate(model_set.parameters)]
    for values in itertools.zip_longest(*trials):
        p = structure.p.copy()
        for k, value in enumerate(values):
            if value is not None:
                structure.dynamics.theta(p)[k] = value
        yield structure.but(p=p)


def _place(structure: Structure, coefficient: int) -> tuple[int, frozenset]:
    """The equation and the variables of a term. A law can only stand for powers in the same place."""
    dynamics = structure.dynamics
    symbols = dynamics.terms[dynamics.term_of[coefficient]].free_symbols
    return int(dynamics.row_of[coefficient]), frozenset(symbols.intersection(dynamics.variables))


def _ranked_supports(
    regression: Regression,
    best: Candidate,
    task: Task,
    seed: Support,
    boost: float = 1.0,
    among: Indices | None = None,
    law: int | None = None,
) -> list[Support]:
    """The best subsets of the regression, with the evidence multiplied by `boost`. Each holds the `law`."""
    structure = regression.structure
    count, record = structure.dynamics.coefficient_count, structure.record
    is_parameter = regression.columns >= count
    usable = np.ones(len(is_parameter), bool)
    if among is not None:
        usable = np.isin(regression.columns, among) | (regression.columns == law) | is_parameter
    columns, is_parameter = regression.columns[usable], is_parameter[usable]
    occam = occam_factors(best.regression.information(structure.active_terms), record)
    costs = structure.model_set.prior.marginal_costs(structure.active_terms)
    costs += structure.model_set.law_prior.term_costs(
        structure.active_terms, structure.model_set.strengths(structure.p)
    )
    costs += _OCCAM_SHARE * (occam.mean() if len(occam) else TYPICAL_TERM_COST)
    # In the walk, a parameter is a column like any other, but one that is already paid for.
    penalty = np.append(costs[columns[~is_parameter]], np.zeros(is_parameter.sum()))
    penalty[columns == law] = 0.0
    most, sizes = task.most_terms(structure), np.arange(len(columns) + 2)
    if np.isfinite(task.max_empirical_terms):
        group, group_penalty = (
            structure.model_set.is_empirical,
            np.where(sizes > task.max_empirical_terms, np.inf, 0.0),
        )
    else:
        group = ~structure.model_set.is_linear
        group_penalty = np.array([nonlinearity_cost(structure, size) for size in sizes.tolist()])
    ranked = best_subsets(
        regression.design[:, usable],
        regression.target,
        regression.unexplained,
        samples=boost * likelihood_weight(record) * regression.values,
        penalty=penalty,
        most=most + int(is_parameter.sum()),
        group=np.append(group[columns[~is_parameter]], np.zeros(is_parameter.sum(), dtype=bool)),
        group_penalty=group_penalty,
        seeds=[tuple(np.flatnonzero(np.isin(columns, seed) | is_parameter).tolist())],
        visits=20 if law is None and boost == 1 else 2,
    )
    supports = (tuple(int(columns[k]) for k in chosen if not is_parameter[k]) for _, chosen in ranked)
    return [
        active_terms
        for active_terms in dict.fromkeys(supports)
        if len(active_terms) <= most
        and (active_terms or structure.model_set.is_grey_box)
        and law in (*active_terms, None)
    ]


def forecast_of(regression: Regression, best: Candidate, active_terms: Support) -> Forecast:
    """The regression knows a subset's misfit only relative to that of the fit about which it was made."""
    p = regression.solve(active_terms)
    change = regression.values * np.log(regression.squares(p) / regression.squares(regression.structure.p))
    return Forecast(
        score(best.misfit + change, regression, p, active_terms), regression.moved(p, active_terms)
    )
