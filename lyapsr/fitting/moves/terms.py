"""The moves that keep the states and change the terms: other subsets of the library, or another library.

About the best fit, the derivatives by every coefficient of the library give one linear regression. Its
subsets forecast the score of every other choice of terms, and only the promising ones are fitted.

Two moves write the library in another way. `recentre` takes powers of the deviations from the equilibrium.
Those suit a spring with an offset, whereas powers of the states themselves suit mass action. `conserve` takes
flows between the states, where a weighted sum of the signals stays constant.

A coefficient is one term of the library in one equation, and is named by its position in the vector p, which
ends with the parameters. `active_terms` are the coefficients in use. A law is a term such as a root or a
saturation, which may have a parameter of its own. Occam's factor is what the score charges for a fitted
number, and grows with how sharply the data fix it. A state's scale is half of its range.

Bare dynamics and an empty model set have states, but no library yet. `inheriting` gives a new structure what
the best one has learned of the sensors. `task.is_first_time` is True only once for each key, which keeps a
move from being repeated.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from scipy.linalg import qr

from ...core.checks import Array, Indices
from ...core.dynamics import Support
from ...core.exact_numbers import decimal, rounded
from ...core.library import polynomial
from ...core.tolerances import ALL_DIGITS, NUMERICAL_FLOOR, ROUNDING_ERROR
from ..default_library import MAX_VARIABLES_FOR_CUBIC_PRODUCTS, takes_both_signs
from ..free_response import settling
from ..prior import degree
from ..record import Record
from ..regression import Regression, SubsetCriterion, best_subsets, linearised_regression
from ..score import (
    MAX_CONTENDERS,
    RIVAL_SCORE_GAP,
    TYPICAL_TERM_COST,
    Candidate,
    likelihood_weight,
    nonlinearity_cost,
    occam_factors,
    score,
)
from ..specification import (
    SearchTask,
    empty_model_set,
    first_structure,
    inheriting,
    with_library,
    with_sensor_limits,
)
from ..structure import LARGE_PROCESS_NOISE_IN_SCALES, ModelSet, Structure, with_process_noise

# A forecast in full costs time, so only this number of the best subsets gets one.
_MAX_FORECASTS = 12
# A fit costs far more, and this number of those is fitted.
_MAX_SUBSETS_FITTED = 4
# The search over subsets goes on past a local optimum for this number of visits, to find the close rivals.
_SUBSET_VISITS = 20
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


def change_terms(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose the subsets of the whole library that promise most.

    Where a disturbance may stand in for a missing term, a longer subset is proposed too.
    """
    structure = best.structure
    usable = np.flatnonzero(structure.model_set.allowed)
    if (regression := regression_on(structure, usable)) is None:
        return
    # The search over subsets knows no bounds. A term that it takes with the wrong sign is barred, and it is
    # run again.
    while subsets := _ranked_subsets(regression, best, task, usable)[:_MAX_FORECASTS]:
        if not (barred := _stopped_at_zero(regression, subsets[0])):
            break
        usable = np.setdiff1d(usable, barred)
    forecasts = [forecast_of(regression, best, each) for each in subsets if each != structure.active_terms]
    forecasts.sort(key=lambda forecast: forecast.score)
    # A subset is fitted if it comes near the lowest score. That of `best` counts only within the term limit.
    lowest = forecasts[0].score if forecasts else np.inf
    if len(structure.active_terms) <= task.term_limit(structure):
        lowest = min(lowest, best.score)
    for forecast in forecasts[:_MAX_SUBSETS_FITTED]:
        if forecast.score < lowest + RIVAL_SCORE_GAP:
            yield forecast.structure
    has_more_than_sensor_noise = len(structure.disturbances) > structure.record.signal_count
    if has_more_than_sensor_noise:
        for longer in _ranked_subsets(regression, best, task, usable, gain_factor=_HIDDEN_GAIN_FACTOR)[:1]:
            yield forecast_of(regression, best, longer).structure


def try_laws(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose each likely law in place of the powers, from the best of the trial values for its parameter.

    With the wrong parameter a law fits worse than a few powers do, so `change_terms` would never take it.
    """
    structure = best.structure
    model_set, active = structure.model_set, structure.active_terms
    laws = _laws_worth_trying(structure)
    # The laws are tried again only once the nonlinear terms, or a hum, a drift or an offset, have changed.
    deterministic = frozenset(type(each) for each in structure.disturbances if not each.is_stochastic)
    situation = ("laws", model_set, structure.record, deterministic, *structure.nonlinear_terms)
    if not len(laws) or not task.is_first_time(situation):
        return
    linear = np.flatnonzero(model_set.allowed & model_set.is_linear)
    coefficients = np.union1d(np.union1d(linear, laws), active).astype(np.intp)
    # For each law: its least sum of squares, the regression that gave it, and the terms that may join it.
    best_trials: dict[int, tuple[float, Regression, Indices]] = {}
    for trial in _with_trial_parameters(structure):
        regression = regression_on(trial, coefficients)
        if regression is None or task.budget.spent:
            continue
        for law in laws.tolist():
            dependence = _dependence(structure, law)
            elsewhere = [k for k in active if _dependence(structure, k) != dependence]
            companions = np.union1d(linear, elsewhere).astype(np.intp)
            # A linear term in the law's own variable would make up for a wrong parameter, so it is left out.
            others = [k for k in companions.tolist() if _dependence(structure, k) != dependence]
            squares = regression.min_sum_of_squares([*others, law])
            if law not in best_trials or squares < best_trials[law][0]:
                best_trials[law] = squares, regression, companions
    forecasts = []
    for law, (_, regression, companions) in best_trials.items():
        for subset in _ranked_subsets(regression, best, task, companions, law=law)[:1]:
            forecasts.append(forecast_of(regression, best, subset))
    for forecast in sorted(forecasts, key=lambda each: each.score)[:MAX_CONTENDERS]:
        yield forecast.structure


def try_lower_degree(best: Candidate, task: SearchTask) -> Iterator[Structure]:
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


def try_friction(best: Candidate, task: SearchTask) -> Iterator[Structure]:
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
                structure.with_changes(active_terms=tuple(sorted(terms)), p=p), LARGE_PROCESS_NOISE_IN_SCALES
            )


def regression_on(structure: Structure, coefficients: Indices) -> Regression | None:
    """Return the regression on these coefficients and on the structure's estimated parameters.

    It is linearised about the structure's own trajectory. None if there is no coefficient, or if it diverges.
    """
    if not len(coefficients):
        return None
    parameters = structure.estimated_indices[len(structure.active_terms) :]
    return linearised_regression(structure, np.append(coefficients, parameters))


def forecast_of(regression: Regression, best: Candidate, active_terms: Support) -> Forecast:
    """Solve the regression with these terms, and forecast their score from the misfit of `best`."""
    p = regression.solve(active_terms)
    # The noise's variance adapts to the errors, so the misfit moves with the logarithm of their squares.
    ratio = regression.sum_of_squares(p) / regression.sum_of_squares(regression.structure.p)
    misfit = best.misfit + regression.value_count * np.log(ratio)
    return Forecast(score(misfit, regression, p, active_terms), regression.structure_at(p, active_terms))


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
    in_use = set((structure.estimated_indices - structure.dynamics.coefficient_count).tolist())
    trials = [() if k in in_use else each.trials for k, each in enumerate(model_set.parameters)]
    for values in itertools.zip_longest(*trials):
        p = structure.p.copy()
        for k, value in enumerate(values):
            if value is not None:
                structure.dynamics.theta(p)[k] = value
        yield structure.with_changes(p=p)


def _stopped_at_zero(regression: Regression, active_terms: Support) -> list[int]:
    """Return those of these coefficients that would take the wrong sign, and that a bound stops at zero."""
    model_set = regression.structure.model_set
    has_bound_at_zero = (model_set.coefficient_bounds == 0).any(axis=0)
    bounded = [k for k in active_terms if has_bound_at_zero[k]]
    if not bounded:
        return []
    p = regression.solve(active_terms)
    is_zero = np.abs(p) < ROUNDING_ERROR * model_set.natural_magnitudes(p)
    return [k for k in bounded if is_zero[k]]


def _ranked_subsets(
    regression: Regression,
    best: Candidate,
    task: SearchTask,
    among: Indices,
    *,
    gain_factor: float = 1.0,
    law: int | None = None,
) -> list[Support]:
    """Return good subsets of the coefficients `among`, the best first, by an approximation to the score.

    Each gain in the misfit is multiplied by `gain_factor`, so one above 1 favours longer subsets. The search
    starts from the active terms, or if a `law` is given from that alone, and each subset then holds it.
    """
    structure = regression.structure
    model_set, active, record = structure.model_set, structure.active_terms, structure.record
    is_parameter = regression.p_indices >= structure.dynamics.coefficient_count
    usable = np.isin(regression.p_indices, among) | (regression.p_indices == law) | is_parameter
    indices, is_parameter = regression.p_indices[usable], is_parameter[usable]
    coefficients, parameter_count = indices[~is_parameter], int(is_parameter.sum())

    # A term costs its prior, and about the mean of Occam's factors of the terms that are in use.
    occam = occam_factors(best.regression.information(active), record)
    costs = model_set.prior.marginal_costs(active)
    costs += model_set.law_prior.term_costs(active, model_set.strengths(structure.p))
    costs += _OCCAM_SHARE * (occam.mean() if len(occam) else TYPICAL_TERM_COST)
    # A parameter is a column like any other here, but one that is already paid for. So is the law.
    penalty = np.append(costs[coefficients], np.zeros(parameter_count))
    penalty[indices == law] = 0.0
    # The nonlinear terms also cost as a group, by their number. A limit on them is an infinite cost.
    counts = np.arange(len(indices) + 2)
    if np.isfinite(task.max_empirical_terms):
        group = model_set.is_empirical
        group_penalty = np.where(counts > task.max_empirical_terms, np.inf, 0.0)
    else:
        group = ~model_set.is_linear
        group_penalty = np.array([nonlinearity_cost(structure, count) for count in counts.tolist()])
    max_terms = task.term_limit(structure)
    criterion = SubsetCriterion(
        samples=gain_factor * likelihood_weight(record) * regression.value_count,
        penalty=penalty,
        group=np.append(group[coefficients], np.zeros(parameter_count, dtype=bool)),
        group_penalty=group_penalty,
        max_size=max_terms + parameter_count,
    )

    seed = np.flatnonzero(np.isin(indices, active if law is None else [law]) | is_parameter)
    # With a law or a gain factor only the best subset is used, so the search may stop at a local optimum.
    visits = _SUBSET_VISITS if law is None and gain_factor == 1 else 2
    ranked = best_subsets(
        regression.design[:, usable],
        regression.target,
        regression.unexplained,
        criterion,
        seeds=[tuple(seed.tolist())],
        visits=visits,
    )
    found = dict.fromkeys(
        tuple(int(indices[k]) for k in chosen if not is_parameter[k]) for _, chosen in ranked
    )
    min_terms = 0 if model_set.is_grey_box else 1
    subsets = [subset for subset in found if min_terms <= len(subset) <= max_terms]
    return subsets if law is None else [subset for subset in subsets if law in subset]


# Powers about a centre

ROUGH_POSITION_ERROR_IN_SCALES = 0.05
"""A position of rest that is read off a motion, and not solved for, is only known to within this distance."""

# Farther from zero than this, plain powers are too alike over the data to be told apart.
_FAR_FROM_ZERO_IN_SCALES = 10.0
# A centre is printed in each term, so it is rounded to this number of decimal places below its state's scale.
_CENTRE_DECIMALS = 3


def recentre(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose the default library about the equilibrium of a free response, which is then fitted too.

    That may help if the best model has nonlinear terms that are no law, or a centre that was only read off.
    """
    structure, spec = best.structure, task.spec
    model_set, record = structure.model_set, structure.record
    if record.is_driven or spec.library or model_set.is_grey_box:
        return
    bare = spec.bare_dynamics(model_set.order)
    if model_set.dynamics.flows is not None or model_set.dynamics.states != bare.states:
        # Flows and modes have no centre.
        return
    suggested_laws = set(model_set.laws) - set(model_set.speculative)
    if set(structure.nonlinear_terms) <= suggested_laws and not model_set.numbers_read_off:
        return
    empty = empty_model_set(bare, record, best.states, model_set.equilibrium)
    centre = _rest_position(empty, record)
    if centre.any() and task.is_first_time(("centre", model_set.order, record)):
        centred = with_library(empty, record, spec, centre, fit_centre=model_set.equilibrium is None)
        yield inheriting(first_structure(centred, record, spec, structure.initial_states), structure)


def first_centre(empty: ModelSet, record: Record) -> Array | None:
    """Return a centre for a new library's powers if some state stays far from zero, and otherwise None.

    A temperature in kelvin is such a state. `empty.points` are guesses at the states along the record.
    """
    distances = np.abs(empty.points[:, : empty.state_count]).min(axis=0)
    if np.all(distances <= _FAR_FROM_ZERO_IN_SCALES * empty.scale):
        return None
    return _rest_position(empty, record)


def rounded_centre(state: Array, scale: Array) -> Array:
    """Round a centre to a few digits of each state's scale, or to zero, so that the terms are short."""
    decimals = (_CENTRE_DECIMALS - np.floor(np.log10(scale))).astype(int).tolist()
    short = [round(value, digits) for value, digits in zip(state.tolist(), decimals, strict=True)]
    return np.where(np.abs(state) > ROUGH_POSITION_ERROR_IN_SCALES * scale, short, 0.0)


def _rest_position(empty: ModelSet, record: Record) -> Array:
    """Return the given equilibrium, or else the state in which the signals end and their rates are zero."""
    if empty.equilibrium is not None:
        return empty.equilibrium
    final = settling(record).final_state
    return rounded_centre(np.pad(final, (0, empty.state_count - len(final))), empty.scale)


# Flows that conserve a sum

# Stoichiometric weights are whole numbers up to this. Other weights of a sum are fitted as decimals.
_MAX_WHOLE_WEIGHT = 6
# A sum is constant if its variance is below this multiple of that of its noise, which is only estimated.
_MAX_VARIANCE_RATIO = 1.5
# A sum that varies far less than its noise is no better for it, so this is added to that ratio.
_MIN_VARIANCE_RATIO = 1e-2
# Simpler weights are taken unless they raise -2 log-likelihood by more than this: one time in a thousand.
_MAX_MISFIT_OF_SIMPLER_WEIGHTS = 11.0
# More states have too many flows between them.
_MAX_STATES_FOR_FLOWS = 6
# With fewer samples for each signal, some sum may be constant by chance.
_MIN_SAMPLES_PER_SIGNAL = 10


def conserve(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose a model in which each term moves an amount between states, if the record conserves some sum.

    Separate equations for each state would need more numbers, and would let that sum drift.
    """
    model_set, record, spec = best.structure.model_set, best.structure.record, task.spec
    if model_set.order > 1 or model_set.is_grey_box:
        return
    # Two signals that have only begun to move lie on some line in any case.
    has_moved = settling(record).has_died_down or len(record.runs) > 1 or record.is_driven
    if not has_moved or not task.is_first_time(("flows", record)):
        return
    # In a model of flows, a printed coefficient is a sum of several, so only its sign can be bounded.
    bounds_a_magnitude = any(np.isfinite(end) and end != 0 for ends in spec.bounds.values() for end in ends)
    if bounds_a_magnitude or (sums := _constant_sums(record)) is None:
        return
    directions = _flows(sums)
    # Each flow is a row of coefficients for the library's terms. `learned` names a state for each such row,
    # which here is the first state that the flow changes.
    learned = tuple((directions != 0).argmax(axis=1).tolist())
    bare = replace(with_sensor_limits(spec.bare_dynamics(1), record), flows=directions, learned=learned)
    if len(bare.states) > MAX_VARIABLES_FOR_CUBIC_PRODUCTS:
        # Many states have many flows, so the library is kept to the products of mass action.
        spec = replace(spec, library=spec.library or polynomial(2))
    balanced = with_library(empty_model_set(bare, record, record.smooth, model_set.equilibrium), record, spec)
    first = first_structure(balanced, record, spec, best.structure.initial_states, best.structure.delays)
    # Some flows are sums of others, and with all of them the first fit would have no single answer.
    *_, pivots = qr(directions.T, pivoting=True)
    independent = pivots[: len(bare.states) - len(sums)]
    active_terms = tuple(k for k in first.active_terms if balanced.dynamics.row_of[k] in independent)
    yield inheriting(first.with_changes(active_terms=active_terms), best.structure)


def _constant_sums(record: Record) -> Array | None:
    """Return `(sums, signals)` weights with which the signals add up to a constant in each run, or None.

    Total least squares finds them. Two signals that merely decay at one rate have a constant difference too,
    so there must be a sum without negative weights, as a balance of mass or energy is.
    """
    readings = record.reading_counts.min(axis=1)
    is_complete = readings > 0
    has_enough_samples = is_complete.sum() >= _MIN_SAMPLES_PER_SIGNAL * record.signal_count
    if not (has_enough_samples and 2 <= record.signal_count <= _MAX_STATES_FOR_FLOWS):
        return None
    noise = np.maximum(record.noise, NUMERICAL_FLOOR * record.y_scale)
    parts = []
    for run in record.runs:
        if len(samples := run[is_complete[run]]):
            mean = np.average(record.y[samples], axis=0, weights=readings[samples])
            parts.append((record.y[samples] - mean) * np.sqrt(readings[samples, None]))
    variations = np.vstack(parts)
    # In units of the noise, a direction along which the variance is about 1 holds nothing but noise.
    _, deviations, axes = np.linalg.svd(variations / noise / np.sqrt(len(variations)), full_matrices=False)
    basis = axes[deviations**2 < _MAX_VARIANCE_RATIO]
    if not 0 < len(basis) < record.signal_count:
        return None

    def misfit(signal_weights: Array) -> float:
        """Return -2 log-likelihood, up to a constant, of the claim that this sum varies only by noise."""
        variance_ratio = np.mean((variations @ signal_weights) ** 2) / np.sum((signal_weights * noise) ** 2)
        return float(len(variations) * np.log(variance_ratio + _MIN_VARIANCE_RATIO))

    def simplest(signal_weights: Array) -> Array:
        """Return the shortest rounding of the weights that the data cannot tell from them."""
        acceptable = misfit(signal_weights) + _MAX_MISFIT_OF_SIMPLER_WEIGHTS
        return next(each for each in _roundings(signal_weights, record.y_scale) if misfit(each) < acceptable)

    # In reduced echelon form, each sum has as few signals as it can.
    *_, pivots = qr(basis, pivoting=True)
    echelon = np.linalg.solve(basis[:, pivots[: len(basis)]], basis)
    sums = np.array([simplest(row) for row in echelon / noise])
    # Some combination of the sums must be a balance, with two or more weights and no negative one.
    for signs in itertools.product((1, 0, -1), repeat=len(sums)):
        combined = np.array(signs) @ sums
        if combined.min() >= 0 and (combined > 0).sum() > 1:
            return sums
    return None


def _roundings(signal_weights: Array, scale: Array) -> Iterator[Array]:
    """Yield a sum's weights as small whole numbers, then with ever more digits, and at last unrounded.

    The caller takes the first that the data allow, so that the sum is written as simply as it can be.
    """
    relative = signal_weights / signal_weights[np.abs(signal_weights).argmax()]
    for largest in range(1, _MAX_WHOLE_WEIGHT + 1):
        yield np.round(relative * largest)
    # A signal whose part in the sum is below the last digit is left out.
    shares = np.abs(signal_weights) * scale / (np.abs(signal_weights) * scale).max()
    for digits in range(1, ALL_DIGITS):
        yield np.array([rounded(weight, digits) for weight in relative]) * (shares > 10.0**-digits)
    yield relative


def _flows(sums: Array) -> Array:
    """Return `(flows, states)`: the changes of as few states as possible that keep all sums.

    They are the elementary vectors of the null space. For one sum, each moves an amount between two states.
    Their entries are exact decimals, so that the printed equations conserve the sums exactly.
    """
    matrix, found = sympy.Matrix(sums.tolist()).applyfunc(decimal), []
    for length in range(1, len(sums) + 2):
        for subset in itertools.combinations(range(sums.shape[1]), length):
            null = matrix[:, list(subset)].nullspace()
            if len(null) == 1 and all(null[0]):
                whole = null[0] * sympy.ilcm(1, *(entry.q for entry in null[0]))
                # The decimal point is moved, so that the largest entry has one digit before it.
                digits = len(str(max(abs(whole))))
                flow = np.zeros(sums.shape[1])
                flow[list(subset)] = list(whole / 10 ** (digits - 1))
                found.append(flow)
    return np.array(found)
