"""The moves among the library's terms.

About the best fit, the derivatives by every coefficient of the library give one linear regression. Its
subsets forecast the score of every other choice of terms, and only the promising ones are fitted.

A coefficient is one term of the library in one equation, and is named by its position in p. A law is a term
such as a root or a saturation, which may have a parameter of its own.

Occam's factor is what the score charges for a fitted number, and grows with how sharply the data fix it.
`task.is_first_time` is True only once for each key, which keeps a move from being repeated.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from ...core.checks import Indices
from ...core.decimals import ROUNDING_ERROR
from ...core.dynamics import Support
from ..default_library import takes_both_signs
from ..estimation import INITIAL_PROCESS_NOISE, with_process_noise
from ..prior import degree
from ..regression import Regression, SubsetCriterion, best_subsets, linearised_regression
from ..score import (
    MAX_CONTENDERS,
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

# Limits on work: the number of subsets whose score is forecast in full, and the number that is then fitted.
_MAX_FORECASTS = 12
_MAX_SUBSETS_FITTED = 4
# Subsets are ranked with this share of Occam's factor, so that none that scores well in full is missed.
_OCCAM_SHARE = 0.6
# A disturbance that stands in for a missing term hides up to this factor of what that term would gain.
_HIDDEN_GAIN_FACTOR = 4.0
# With fewer nonlinear terms, the search over subsets reaches any other choice by itself.
_MANY_NONLINEAR_TERMS = 4


class Forecast(NamedTuple):
    """A structure that has not been fitted yet, and the score that a linear regression expects of it."""

    score: float
    structure: Structure


def change_terms(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose the subsets of the whole library that promise most."""
    structure = best.structure
    usable = np.flatnonzero(structure.model_set.allowed)
    if (regression := regression_on(structure, usable)) is None:
        return
    # The search over subsets knows no bounds. A term that it takes with the wrong sign is barred, and it is
    # run again.
    while subsets := _ranked_subsets(regression, best, task, usable)[:_MAX_FORECASTS]:
        if not (barred := _held_at_zero(regression, subsets[0])):
            break
        usable = np.setdiff1d(usable, barred)
    forecasts = [forecast_of(regression, best, each) for each in subsets if each != structure.active_terms]
    forecasts.sort(key=lambda forecast: forecast.score)
    lowest = forecasts[0].score if forecasts else np.inf
    if len(structure.active_terms) <= task.most_terms(structure):
        lowest = min(lowest, best.score)
    for forecast in forecasts[:_MAX_SUBSETS_FITTED]:
        if forecast.score < lowest + RIVAL_MARGIN:
            yield forecast.structure
    has_more_than_sensor_noise = len(structure.disturbances) > structure.record.signals
    if has_more_than_sensor_noise:
        for longer in _ranked_subsets(regression, best, task, usable, gain_factor=_HIDDEN_GAIN_FACTOR)[:1]:
            yield forecast_of(regression, best, longer).structure


def try_laws(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose each likely law in place of the powers, from the best of the trial values for its parameter.

    With the wrong parameter a law fits worse than a few powers do, so `change_terms` would never take it.
    """
    structure = best.structure
    model_set, active = structure.model_set, structure.active_terms
    laws = _laws_worth_trying(structure)
    deterministic = frozenset(type(each) for each in structure.disturbances if not each.is_stochastic)
    situation = ("laws", model_set, structure.record, deterministic, *structure.nonlinear_terms)
    if not len(laws) or not task.is_first_time(situation):
        return
    linear = np.flatnonzero(model_set.allowed & model_set.is_linear)
    columns = np.union1d(np.union1d(linear, laws), active).astype(np.intp)
    # For each law: its least sum of squares, the regression that gave it, and the terms that may join it.
    best_trials: dict[int, tuple[float, Regression, Indices]] = {}
    for trial in _with_trial_parameters(structure):
        regression = regression_on(trial, columns)
        if regression is None or task.budget.spent:
            continue
        for law in laws.tolist():
            dependence = _dependence(structure, law)
            elsewhere = [k for k in active if _dependence(structure, k) != dependence]
            companions = np.union1d(linear, elsewhere).astype(np.intp)
            # A linear term in the law's own variable would make up for a wrong parameter, so it is left out.
            others = [k for k in companions.tolist() if _dependence(structure, k) != dependence]
            squares = regression.least_squares([*others, law])
            if law not in best_trials or squares < best_trials[law][0]:
                best_trials[law] = squares, regression, companions
    forecasts = []
    for law, (_, regression, companions) in best_trials.items():
        for subset in _ranked_subsets(regression, best, task, companions, law=law)[:1]:
            forecasts.append(forecast_of(regression, best, subset))
    for forecast in sorted(forecasts, key=lambda each: each.score)[:MAX_CONTENDERS]:
        yield forecast.structure


def try_lower_degree(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose the best subset without cubic or higher terms, where several of those still leave an error.

    This restarts a greedy search that is stuck. High powers are often taken early, when they best patch a
    poor fit, and no single swap then undoes them.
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
    for subset in _ranked_subsets(regression, best, task, np.flatnonzero(model_set.allowed & ~is_high))[:1]:
        yield forecast_of(regression, best, subset).structure


def try_friction(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose dry and viscous friction in place of the nonlinear terms in a speed, and of the constant.

    Dry friction brings a motion to a stop, which no linearisation about a smooth trajectory can foresee.
    """
    structure = best.structure
    model_set, dynamics, active = structure.model_set, structure.dynamics, structure.active_terms
    allowed, signs = np.flatnonzero(model_set.allowed).tolist(), list(map(sympy.sign, dynamics.states))
    for friction in (k for k in allowed if dynamics.terms[dynamics.term_of[k]] in signs):
        dependence = _dependence(structure, friction)
        [speed] = dependence.variables
        in_speed = [k for k in allowed if _dependence(structure, k) == dependence]
        nonlinear = [k for k in active if k in in_speed and k != friction and not model_set.is_linear[k]]
        constants = []
        if not takes_both_signs(best.states[:, dynamics.states.index(speed)]):
            # For a speed that never reverses, dry friction is the constant.
            constants = [k for k in active if _dependence(structure, k) == (dependence.equation, frozenset())]
        is_doubled_by_constant = bool(constants) and friction in active
        if not (nonlinear or is_doubled_by_constant):
            continue
        if task.is_first_time(("friction", model_set, friction, structure.record)):
            viscous = [k for k in in_speed if model_set.is_linear[k]]
            terms = {*active, *viscous, friction} - {*nonlinear, *constants}
            p = structure.p.copy()
            p[nonlinear + constants] = 0.0
            yield with_process_noise(
                structure.but(active_terms=tuple(sorted(terms)), p=p), INITIAL_PROCESS_NOISE
            )


def regression_on(structure: Structure, coefficients: Indices) -> Regression | None:
    """Return the regression on these coefficients and on the structure's estimated parameters.

    It is linearised about the structure's own trajectory. None if there is no coefficient, or if it diverges.
    """
    if not len(coefficients):
        return None
    parameters = structure.columns[len(structure.active_terms) :]
    return linearised_regression(structure, np.append(coefficients, parameters))


def forecast_of(regression: Regression, best: Candidate, active_terms: Support) -> Forecast:
    """Solve the regression with these terms, and forecast their score from the misfit of `best`."""
    p = regression.solve(active_terms)
    change = regression.values * np.log(regression.squares(p) / regression.squares(regression.structure.p))
    return Forecast(
        score(best.misfit + change, regression, p, active_terms), regression.moved(p, active_terms)
    )


class _Dependence(NamedTuple):
    """What a term says: that the rate in one equation depends on some variables."""

    equation: int
    variables: frozenset[sympy.Symbol]


def _dependence(structure: Structure, coefficient: int) -> _Dependence:
    """Return a term's equation and variables. A law can only replace terms that agree with it in both."""
    dynamics = structure.dynamics
    symbols = dynamics.terms[dynamics.term_of[coefficient]].free_symbols
    return _Dependence(int(dynamics.row_of[coefficient]), frozenset(symbols.intersection(dynamics.variables)))


def _laws_worth_trying(structure: Structure) -> Indices:
    """Return the inactive laws that have trial values, and that could replace an active nonlinear term.

    If the equations may be in error, any such law could be what they lack.
    """
    model_set, active = structure.model_set, structure.active_terms
    has_trials = np.array([len(each.trials) > 1 for each in model_set.parameters], dtype=bool)
    is_law = model_set.parameters_in_terms[has_trials].any(axis=0)[structure.dynamics.term_of]
    laws = np.setdiff1d(np.flatnonzero(is_law & model_set.allowed), active).tolist()
    if not structure.may_have_model_error:
        nonlinear = {_dependence(structure, k) for k in active if not model_set.is_linear[k]}
        laws = [k for k in laws if _dependence(structure, k) in nonlinear]
    return np.array(laws, dtype=np.intp)


def _with_trial_parameters(structure: Structure) -> Iterator[Structure]:
    """Yield the structure with the first trial value of each unused parameter, then the second, and so on.

    No two laws share a parameter, so one pass of the filter tries a value for all of them.
    """
    model_set = structure.model_set
    in_use = set((structure.columns - structure.dynamics.coefficient_count).tolist())
    trials = [() if k in in_use else each.trials for k, each in enumerate(model_set.parameters)]
    for values in itertools.zip_longest(*trials):
        p = structure.p.copy()
        for k, value in enumerate(values):
            if value is not None:
                structure.dynamics.theta(p)[k] = value
        yield structure.but(p=p)


def _held_at_zero(regression: Regression, active_terms: Support) -> list[int]:
    """Return those of these coefficients that a bound on their sign keeps at zero."""
    model_set = regression.structure.model_set
    has_bound_at_zero = (model_set.coefficient_bounds == 0).any(axis=0)
    bounded = [k for k in active_terms if has_bound_at_zero[k]]
    if not bounded:
        return []
    p = regression.solve(active_terms)
    is_zero = np.abs(p) < ROUNDING_ERROR * model_set.natural_sizes(p)
    return [k for k in bounded if is_zero[k]]


def _ranked_subsets(
    regression: Regression,
    best: Candidate,
    task: Task,
    among: Indices,
    *,
    gain_factor: float = 1.0,
    law: int | None = None,
) -> list[Support]:
    """Return good subsets of the coefficients `among`, the best first, by an approximation to the score.

    Each gain in the misfit is multiplied by `gain_factor`. The search starts from the active terms, or else
    from the `law`, which each subset then holds.
    """
    structure = regression.structure
    model_set, active, record = structure.model_set, structure.active_terms, structure.record
    is_parameter = regression.columns >= structure.dynamics.coefficient_count
    usable = np.isin(regression.columns, among) | (regression.columns == law) | is_parameter
    columns, is_parameter = regression.columns[usable], is_parameter[usable]
    coefficients, parameter_count = columns[~is_parameter], int(is_parameter.sum())

    occam = occam_factors(best.regression.information(active), record)
    costs = model_set.prior.marginal_costs(active)
    costs += model_set.law_prior.term_costs(active, model_set.strengths(structure.p))
    costs += _OCCAM_SHARE * (occam.mean() if len(occam) else TYPICAL_TERM_COST)
    # A parameter is a column like any other here, but one that is already paid for. So is the law.
    penalty = np.append(costs[coefficients], np.zeros(parameter_count))
    penalty[columns == law] = 0.0
    sizes = np.arange(len(columns) + 2)
    if np.isfinite(task.max_empirical_terms):
        group, group_penalty = model_set.is_empirical, np.where(sizes > task.max_empirical_terms, np.inf, 0.0)
    else:
        group = ~model_set.is_linear
        group_penalty = np.array([nonlinearity_cost(structure, size) for size in sizes.tolist()])
    max_terms = task.most_terms(structure)
    criterion = SubsetCriterion(
        samples=gain_factor * likelihood_weight(record) * regression.values,
        penalty=penalty,
        group=np.append(group[coefficients], np.zeros(parameter_count, dtype=bool)),
        group_penalty=group_penalty,
        max_size=max_terms + parameter_count,
    )

    seed = np.flatnonzero(np.isin(columns, active if law is None else [law]) | is_parameter)
    # With a law or a gain factor only the best subset is used, so the search may stop at a local optimum.
    visits = 20 if law is None and gain_factor == 1 else 2
    ranked = best_subsets(
        regression.design[:, usable],
        regression.target,
        regression.unexplained,
        criterion,
        seeds=[tuple(seed.tolist())],
        visits=visits,
    )
    found = dict.fromkeys(
        tuple(int(columns[k]) for k in chosen if not is_parameter[k]) for _, chosen in ranked
    )
    min_terms = 0 if model_set.is_grey_box else 1
    subsets = [subset for subset in found if min_terms <= len(subset) <= max_terms]
    return subsets if law is None else [subset for subset in subsets if law in subset]
