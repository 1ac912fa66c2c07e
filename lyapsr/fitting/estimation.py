"""Fit the numbers of one structure, by maximum likelihood or by the error of a plain simulation.

Two updates alternate: Fisher's scoring for the disturbances, and Levenberg and Marquardt's for the plant.
A poor plant calls for much process noise, which keeps the filter on the data, and the plant's update is then
a regression of rates. As the plant improves the noise shrinks, and the fit turns into that of a simulation.

- A *structure* is a choice of terms and disturbances, with its numbers p. A `Candidate` is a fitted one.
- The *misfit* is -2 log-likelihood. `likelihood_weight` converts a gain in it to one in the *score*, by which
  the search compares structures. Lower is better in both.
- A `FilterPass` is one pass of the Kalman filter. Its `innovations` are the prediction errors with their
  variances, and `innovations_under` gives those for other disturbances without a new integration.
- A `Regression` is the fit, linearised about one pass. Solving it is a Gauss-Newton update of p.
- A *load* is a disturbance that drives a state. A disturbance `may_be_model_error` if a missing term would
  look the same, as with process noise. Its `fitted` fields are the ones that are estimated.
- A *scale* is half of a range, and `relative_errors` are a fit's prediction errors in scales.
- `budget` is the time limit. Its `tell` reports progress, and is True once the work has to stop.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import VectorField, edge_scales
from ..core.tolerances import DIFFERENCE_INCREMENT, NUMERICAL_FLOOR
from .disturbances import Disturbance, GrowingNoise, SensorNoise, UnknownInput
from .likelihood import Diverged, FilterPass, Innovations
from .record import RESOLUTION_SHARE, Record, cached_while_alive
from .regression import Regression, bounded_least_squares
from .score import NEGLIGIBLE_GAIN, Candidate, likelihood_weight
from .structure import GUIDING_PROCESS_NOISE_IN_SCALES, Structure, with_process_noise

MAX_FIT_ITERATIONS = 40
"""A fit that has not converged after this number of iterations is crawling along a valley, and is ended."""

GUIDED_ITERATIONS = 6
"""A simulation that has lost the data finds them again in this number of iterations with process noise."""

QUICK_ITERATIONS = 2
"""This number of iterations lets a good fit adapt to a small change of its structure."""

POOR_FIT_IN_SCALES = 0.15
"""With a systematic error of this share of a signal's scale, a model does not follow the record."""

NOISE_PAST_A_ROOT_IN_RANGES = 0.05
"""Noise may carry a state out of the domain of a root or a logarithm by this share of its range."""

# The equations themselves may only carry it this much further out, which allows for the softened edge.
_MOTION_PAST_A_ROOT_IN_RANGES = 1e-3
# A first guess that diverges is tried again with this much process noise.
_RESCUING_PROCESS_NOISE_IN_SCALES = 0.1
# A simulation that has lost the record is led back to it with this much.
_SIMULATION_PROCESS_NOISE_IN_SCALES = 0.02
# A final fit goes on until an iteration gains less than this in the misfit, times the root of the number of
# samples. The numbers are then within a small part of their standard errors.
_FINAL_TOLERANCE_PER_ROOT_SAMPLE = 5e-4
# A final fit by output error goes on until it gains less than this in the score, for the same reason.
_FINAL_TOLERANCE_IN_SCORE = 0.02
# A fit that may stop early is ended in any case after this multiple of the iterations that it looks ahead.
_MAX_ITERATIONS_IN_LOOKAHEADS = 5
# Marquardt's dampings, from a Gauss-Newton update to a short one along the gradient. They are tried in turn.
_DAMPINGS = (0.0, 1e-5, 1e-3, 0.03, 1.0, 30.0)

UpdateRule = Callable[[Regression], Array]
"""A rule that gives the next p from the regression about the present fit."""


class EarlyStop(NamedTuple):
    """Ends a fit once this number of `iterations`, each as good as its last, would not reach `score`.

    Most structures that the search tries are hopeless, and this keeps them cheap.
    """

    score: float
    iterations: int


def fit_numbers(
    structure: Structure, budget: Budget, early_stop: EarlyStop | None = None, *, is_final: bool = False
) -> Candidate | None:
    """Fit the structure by the criterion that its record names: prediction error or output error."""
    method = estimate_by_output_error if structure.record.uses_output_error else estimate
    return method(structure, budget, early_stop, is_final=is_final)


# The prediction-error method


def estimate(
    structure: Structure,
    budget: Budget,
    early_stop: EarlyStop | None = None,
    *,
    update: UpdateRule | None = None,
    is_final: bool = False,
    fix_disturbances: bool = False,
    max_iterations: int = MAX_FIT_ITERATIONS,
) -> Candidate | None:
    """Maximise the likelihood, from the structure's own numbers. None if the model cannot follow the record.

    The work ends early if the budget is spent, or if `early_stop` says that the fit cannot win.
    `update` replaces the free regression, for example by a constrained one. A fit that `is_final` converges
    to a small part of its standard errors, and always completes its first pass, so that there is a model.
    """
    if (current := _first_pass(structure, None if is_final else budget)) is None:
        return None
    tolerance = _misfit_tolerance(structure.record, is_final)
    damping_index = 0
    if early_stop is not None:
        max_iterations = min(max_iterations, _MAX_ITERATIONS_IN_LOOKAHEADS * early_stop.iterations)
    for iteration in range(max_iterations):
        if budget.tell("Choosing terms"):
            break
        disturbances, innovations = current.structure.disturbances, current.innovations
        if not fix_disturbances:
            disturbances, innovations = _improved_disturbances(current, tolerance)
        with_new_disturbances = current.structure.with_changes(disturbances=disturbances)
        regression = Regression(with_new_disturbances, current.p_indices, innovations)
        # The first constrained update only moves onto the constraints, and may well make the misfit worse.
        enters_constraints = update is not None and iteration == 0
        if update is None:
            noise_gain = current.innovations.misfit - innovations.misfit
            trial, damping_index = _damped_update(
                current, regression, noise_gain, tolerance, damping_index, budget
            )
        else:
            trial = _filter_pass(regression.structure_at(update(regression), structure.active_terms), budget)
            if trial is None and enters_constraints:
                return None
            if trial is not None and not enters_constraints and _misfit(trial) > _misfit(current) - tolerance:
                break
        if trial is None:
            break
        gain, current = _misfit(current) - _misfit(trial), trial
        # An update that had to meet a constraint says nothing about convergence.
        if enters_constraints or _misses_equilibrium(regression):
            continue
        if gain < tolerance or (iteration > 0 and _cannot_win(current, gain, early_stop)):
            break
    return _as_candidate(current) if _stays_in_domain(current) else None


def evaluate_structure(structure: Structure) -> Candidate | None:
    """Return the candidate with the structure's numbers as they are, without a fit. None if it diverges."""
    found = _filter_pass(structure, budget=None)
    return None if found is None else _as_candidate(found)


def with_better_initial_states(structure: Structure) -> Structure:
    """Fit the initial states under some process noise, which leads a poor guess to the right optimum."""
    guided = with_process_noise(structure, GUIDING_PROCESS_NOISE_IN_SCALES)
    fit = estimate(guided, Budget(), fix_disturbances=True)
    return structure if fit is None else structure.with_changes(initial_states=fit.structure.initial_states)


def _misfit_tolerance(record: Record, is_final: bool) -> float:
    """Return the gain in the misfit below which a fit has converged.

    During the search only the score has to be right. The final numbers are printed, and need more.
    """
    if not is_final:
        return NEGLIGIBLE_GAIN / likelihood_weight(record)
    if record.uses_output_error:
        return _FINAL_TOLERANCE_IN_SCORE / likelihood_weight(record)
    return float(_FINAL_TOLERANCE_PER_ROOT_SAMPLE * np.sqrt(len(record.t)))


def _cannot_win(current: FilterPass, gain: float, early_stop: EarlyStop | None) -> bool:
    """True if more iterations that each gain as much in the misfit would not reach the needed score."""
    if early_stop is None or not np.isfinite(early_stop.score):
        return False
    to_come = early_stop.iterations * gain * likelihood_weight(current.structure.record)
    return _as_candidate(current).score - to_come > early_stop.score


def _misses_equilibrium(regression: Regression) -> bool:
    """True if f does not yet vanish at the equilibrium that the user gave, so that the fit has to go on."""
    return regression.equilibrium_error > RESOLUTION_SHARE


def _filter_pass(structure: Structure, budget: Budget | None) -> FilterPass | None:
    """Run the Kalman filter over the record once. None if the model diverges."""
    try:
        return FilterPass(structure, structure.estimated_indices, budget)
    except Diverged:
        return None


def _first_pass(structure: Structure, budget: Budget | None) -> FilterPass | None:
    """Run the filter. A guess that diverges is tried again with process noise, which keeps it on the data."""
    found = _filter_pass(structure, budget)
    if found is None and not structure.record.uses_output_error:
        return _filter_pass(with_process_noise(structure, _RESCUING_PROCESS_NOISE_IN_SCALES), budget)
    return found


def _misfit(filter_pass: FilterPass) -> float:
    """Return -2 log-likelihood, with the prior on the initial states where the model set has one."""
    structure, misfit = filter_pass.structure, filter_pass.innovations.misfit
    if structure.model_set.initial_state_prior is None:
        return misfit
    mean, deviation = structure.model_set.initial_state_prior
    return misfit + float((((structure.initial_states - mean) / deviation) ** 2).sum())


def _as_candidate(filter_pass: FilterPass) -> Candidate:
    """Keep what the search needs of a pass of the filter, without the pass's large arrays of derivatives."""
    structure, innovations = filter_pass.structure, filter_pass.innovations
    regression = Regression(structure, filter_pass.p_indices, innovations)
    misfit = _misfit(filter_pass)
    return Candidate(
        structure, misfit, regression, filter_pass.states, innovations.errors, innovations.variances
    )


def _damped_update(
    current: FilterPass,
    regression: Regression,
    noise_gain: float,
    tolerance: float,
    first_index: int,
    budget: Budget,
) -> tuple[FilterPass | None, int]:
    """Make one Levenberg-Marquardt update of the plant, trying `_DAMPINGS` from `first_index` on.

    The regression has the new disturbances, which are forecast to lower the misfit by `noise_gain`. The
    result is the pass after the update, and the index to begin with next time. The pass is None if neither
    the plant nor the disturbances can be improved.
    """
    structure, active_terms = regression.structure, regression.structure.active_terms
    must_move = _misses_equilibrium(regression)
    for index in range(first_index, len(_DAMPINGS)):
        p = regression.solve(active_terms, _DAMPINGS[index])
        gain_from_p = regression.sum_of_squares(structure.p) - regression.sum_of_squares(p)
        if (gain_from_p + regression.initial_state_gain < tolerance and not must_move) or budget.spent:
            break
        moved = regression.structure_at(p, active_terms, share=1 / (1 + _DAMPINGS[index]))
        trial = _filter_pass(moved, budget)
        # The gain from the disturbances is only a forecast, so half of it is asked for.
        if trial is not None and (must_move or _misfit(trial) < _misfit(current) - noise_gain / 2):
            return trial, max(index - 1, 0)
    # The plant stays as it is, but the new disturbances may still be worth having.
    if structure.disturbances != current.structure.disturbances:
        trial = _filter_pass(structure, budget)
        if trial is not None and _misfit(trial) < _misfit(current) + tolerance:
            return trial, 0
    return None, 0


def _stays_in_domain(fit: FilterPass) -> bool:
    """True if no root in the fitted equations has a clearly negative argument along the trajectory.

    Roots are continued past their domain while the fit searches, but the result must not need that.
    `dynamics.edges` gives the arguments of the roots and logarithms.
    """
    structure = fit.structure
    dynamics, p, record = structure.dynamics, structure.p, structure.record
    # An initial state that is all there is to fit can be moved into the domain afterwards.
    if not len(structure.estimated_indices) or not dynamics.smooth_form.edges:
        return True
    roots = VectorField(dynamics, p).edge_indices
    if not len(roots):
        return True
    points = np.hstack([fit.states, structure.inputs(record.input_times).T])
    ranges = edge_scales(dynamics, p, fit.states[0], structure.model_set.scale)[roots]
    depths = -dynamics.edges(points, p)[:, roots] / ranges
    is_within_noise = bool(depths.max() < NOISE_PAST_A_ROOT_IN_RANGES)
    if structure.may_have_model_error:
        return is_within_noise
    # Without process noise, only the equations can have carried the state further out than it started.
    initial_depths = np.maximum(depths[record.starts_segment].max(axis=0), 0)
    return is_within_noise and bool((depths - initial_depths).max() < _MOTION_PAST_A_ROOT_IN_RANGES)


# Fisher's scoring for the disturbances. Its unknowns are relative changes of their fitted fields.

# One update changes a variance by at most this factor, since its quadratic forecast holds no further.
_MAX_VARIANCE_FACTOR = 100.0
# The misfit is less regular in a decay rate or a frequency, which therefore changes by at most this factor.
_MAX_DECAY_RATE_FACTOR = 3.0
# This share of its diagonal is added to the information, in case the data cannot tell two disturbances apart.
_INFORMATION_RIDGE_SHARE = 1e-8
# These shares of the update are tried in turn, until one lowers the misfit.
_UPDATE_SHARES = (1.0, 0.5, 0.15)
# A variance that one update would cut by more than this share of itself is on its way to zero.
_VANISHING_SHARE = 0.9
# The best predictions are taken at this quantile of their variances, so that no single one decides.
_BEST_PREDICTIONS_QUANTILE = 0.1
# A sensor's noise keeps this share of their variance. From far below it, it could not come back.
_MIN_SENSOR_SHARE_OF_PREDICTION = 0.01
# Beside process noise, it also keeps this share of the variance that was estimated without a model.
_MIN_SENSOR_SHARE_OF_ESTIMATE = 0.5


def _improved_disturbances(
    current: FilterPass, tolerance: float
) -> tuple[tuple[Disturbance, ...], Innovations]:
    """Update the disturbances once, on the linearised model, and return them with their innovations.

    A disturbance that the data hardly see, and that the update would all but remove, is dropped.
    """
    structure, innovations = current.structure, current.innovations
    disturbances = structure.disturbances
    if not (fields := _fitted_fields(disturbances)):
        return disturbances, innovations
    information, gradient = _information_and_gradient(current)
    if not np.isfinite(information).all():
        return disturbances, innovations
    changes = _solved_within(information, gradient, *_change_limits(current))

    # Below 1 in both, removing the disturbance altogether changes the misfit by only a few units.
    is_hardly_seen = (information.diagonal() < 1) & (np.abs(gradient) < 1)
    is_vanishing = is_hardly_seen & (changes < -_VANISHING_SHARE)
    vanished = {
        k
        for (k, name), vanishes in zip(fields, is_vanishing, strict=True)
        if vanishes and name == "variance" and _may_be_dropped(disturbances[k], structure)
    }
    forecast_gain = 2 * gradient @ changes - changes @ information @ changes
    if forecast_gain < tolerance and not vanished:
        return disturbances, innovations
    # Being rid of a disturbance is worth a negligible loss.
    acceptable = innovations.misfit + (tolerance if vanished else 0.0)
    for share in _UPDATE_SHARES:
        dropped = vanished if share == 1 else set()
        changed = _with_relative_changes(disturbances, share * changes)
        proposal = tuple(each for k, each in enumerate(changed) if k not in dropped)
        if (trial := current.innovations_under(proposal)).misfit < acceptable:
            return proposal, trial
    return disturbances, innovations


def _fitted_fields(disturbances: Sequence[Disturbance]) -> list[tuple[int, str]]:
    """List the unknowns, each as the position of a disturbance and the name of one of its fields."""
    return [(k, name) for k, each in enumerate(disturbances) for name in each.fitted]


def _with_relative_changes(disturbances: Sequence[Disturbance], changes: Array) -> list[Disturbance]:
    """Return the disturbances with each fitted field multiplied by one plus its relative change."""
    result = list(disturbances)
    for (k, name), change in zip(_fitted_fields(disturbances), changes.tolist(), strict=True):
        if change:
            result[k] = replace(result[k], **{name: getattr(result[k], name) * (1 + change)})
    return result


def _information_and_gradient(current: FilterPass) -> tuple[Array, Array]:
    """Return the expected Hessian of the misfit by the relative changes, and its negative gradient.

    They are those of a regression with two rows for each value: one for its error and one for its variance.
    The derivatives are finite differences.
    """
    disturbances, innovations = current.structure.disturbances, current.innovations
    used, unknown_count = innovations.is_used, len(_fitted_fields(disturbances))
    errors, variances = innovations.errors[used], innovations.variances[used]
    error_weights = np.sqrt(2 / variances)
    design = np.empty((unknown_count, 2, len(errors)))
    added_noise_slopes = []
    for row, changes in zip(design, DIFFERENCE_INCREMENT * np.eye(unknown_count), strict=True):
        other = current.innovations_under(_with_relative_changes(disturbances, changes), derivatives=False)
        row[0] = (other.errors[used] - errors) * error_weights
        row[1] = other.variances[used] / variances - 1
        # The misfit also holds a part for noise that is only assumed, which is in neither row.
        added_noise_change = other.added_noise_squares - innovations.added_noise_squares
        added_noise_slopes.append(added_noise_change / DIFFERENCE_INCREMENT)
    design = design.reshape(unknown_count, -1) / DIFFERENCE_INCREMENT
    gradient = design @ np.append(-errors * error_weights, errors**2 / variances - 1) - added_noise_slopes
    return design @ design.T, gradient


def _solved_within(information: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Solve information @ changes = gradient as nearly as the limits on the changes allow.

    Cholesky's factor turns that into a least-squares problem. A faint ridge keeps the factor from failing.
    """
    norms = np.sqrt(information.diagonal()) + NUMERICAL_FLOOR
    ridge = _INFORMATION_RIDGE_SHARE * np.eye(len(norms))
    root: np.ndarray = np.linalg.cholesky(information / np.outer(norms, norms) + ridge).T
    target = np.linalg.solve(root.T, gradient / norms)
    return bounded_least_squares(root, target, low * norms, high * norms) / norms


def _change_limits(current: FilterPass) -> tuple[Array, Array]:
    """Return the lowest and the highest relative change of each fitted field in one update.

    A field changes by a limited factor, stays within its own `limits`, and a sensor's noise above its floor.
    """
    disturbances, record = current.structure.disturbances, current.structure.record
    fields = _fitted_fields(disturbances)
    values = np.array([getattr(disturbances[k], name) for k, name in fields])
    is_variance = [name == "variance" for _, name in fields]
    factors = np.where(is_variance, _MAX_VARIANCE_FACTOR, _MAX_DECAY_RATE_FACTOR)
    lowest, highest = np.transpose([disturbances[k].limits(name, record) for k, name in fields]) / values
    low, high = np.clip(1 / factors, lowest, highest) - 1, np.clip(factors, lowest, highest) - 1
    for j, (k, _) in enumerate(fields):
        if isinstance(disturbances[k], SensorNoise):
            floor = _min_sensor_variance(current, disturbances[k].target)
            low[j] = min(max(low[j], floor / disturbances[k].variance - 1), high[j])
    return low, high


def _min_sensor_variance(current: FilterPass, signal: int) -> float:
    """Return a floor for a sensor's noise. From far below the other disturbances it could not come back."""
    structure, record = current.structure, current.structure.record
    variances = np.sort((current.innovations.variances - record.added_variance)[:, signal])
    floor = _MIN_SENSOR_SHARE_OF_PREDICTION * variances[int(_BEST_PREDICTIONS_QUANTILE * len(variances))]
    # Process noise behind a fast pole could mimic the sensor's noise, and would then hold the fit there.
    others_are_loads = all(each.is_load or type(each) is SensorNoise for each in structure.disturbances)
    if structure.may_have_model_error and others_are_loads and not structure.outliers:
        floor = max(floor, _MIN_SENSOR_SHARE_OF_ESTIMATE * record.noise[signal] ** 2)
    return float(floor)


def _may_be_dropped(disturbance: Disturbance, structure: Structure) -> bool:
    """True if the structure can do without this disturbance once the data no longer show it."""
    if isinstance(disturbance, UnknownInput):
        # Other process noise hides an input that was not logged only for as long as the plant is poor.
        return not structure.may_have_model_error
    return not isinstance(disturbance, SensorNoise)


# The output-error method: a plain simulation, with no filter to keep it on the data


def estimate_by_output_error(
    structure: Structure, budget: Budget, early_stop: EarlyStop | None = None, *, is_final: bool = False
) -> Candidate | None:
    """Do as `estimate` does, but minimise the error of the plain simulation.

    That is the error which a user sees, and no disturbance can hide a missing term from it.
    """
    plain = without_model_error(structure)
    if structure.may_have_model_error:
        # The simulation's error will count as noise, and it need not grow with the signal as the noise did.
        kept = tuple(each for each in plain.disturbances if not isinstance(each, GrowingNoise))
        plain = plain.with_changes(disturbances=kept)
    first = evaluate_structure(plain)
    if first is None or first.relative_errors.max() > POOR_FIT_IN_SCALES:
        first = _guided_back_to_the_data(plain, first, budget)
    if first is None or budget.spent:
        return first
    start = first.structure
    was_guided = start is not plain
    if structure.may_have_model_error or was_guided:
        # What process noise explained until now is left to the sensors' noise.
        start = _with_sensor_noise(start, first.relative_errors)
    return estimate(start, budget, early_stop, is_final=is_final)


def _guided_back_to_the_data(
    plain: Structure, simulation: Candidate | None, budget: Budget
) -> Candidate | None:
    """Return a better start for a `simulation` of `plain` that is far off, or None if that cannot be fitted.

    From far off, a fit by output error would end in a local optimum. A few iterations with process noise lead
    it back to the data. `simulation` is None if it diverged, and is returned if they do not help.
    """
    errors = np.minimum(POOR_FIT_IN_SCALES, np.inf if simulation is None else simulation.relative_errors)
    guided = with_process_noise(_with_sensor_noise(plain, errors), _SIMULATION_PROCESS_NOISE_IN_SCALES)
    if (halfway := estimate(guided, budget, fix_disturbances=True, max_iterations=GUIDED_ITERATIONS)) is None:
        return None
    starts = filter(None, [simulation, evaluate_structure(without_model_error(halfway.structure))])
    return min(starts, key=lambda each: each.relative_errors.max(), default=None)


def without_model_error(structure: Structure) -> Structure:
    """Drop each disturbance that could hide an error of the equations, so that the filter only simulates."""
    kept = tuple(each for each in structure.disturbances if not each.may_be_model_error)
    return structure.with_changes(disturbances=kept)


def _with_sensor_noise(structure: Structure, deviations_in_scales: Array) -> Structure:
    """Raise each sensor's noise to at least this much, so that it covers the error of a simulation."""
    variances = (deviations_in_scales * structure.record.y_scale) ** 2
    disturbances = []
    for each in structure.disturbances:
        if type(each) is SensorNoise:
            each = replace(each, variance=max(each.variance, variances[each.target]))
        disturbances.append(each)
    return structure.with_changes(disturbances=tuple(disturbances))


def systematic_error(
    fit: Candidate, likeliest: Candidate | None = None, *, plant_only: bool = False
) -> Array:
    """Return, for each signal, the root mean square of what a plain simulation leaves beyond the white noise.

    The simulation includes the fitted offsets, drifts and hums, unless it is of the `plant_only`. If `fit`
    was made by output error, `likeliest` is the fit that knows the true noise. A divergence gives infinity.
    """
    structure = without_model_error(fit.structure)
    record, used = structure.record, structure.is_used
    with_noise = (likeliest or fit).structure
    if plant_only:
        stochastic = tuple(each for each in structure.disturbances if each.is_stochastic)
        structure = structure.with_changes(disturbances=stochastic)
    is_unchanged = len(structure.disturbances) == len(fit.structure.disturbances)
    if is_unchanged and not with_noise.may_have_model_error:
        # The fit is a plain simulation already, and has found nothing but white noise beside it.
        return np.zeros(record.signal_count)
    if (simulation := evaluate_structure(structure)) is None:
        return np.full(record.signal_count, np.inf)
    excess = ((simulation.errors**2 - with_noise.white_variances) * used).sum(axis=0) / used.sum(axis=0)
    return np.sqrt(np.maximum(excess, 0))


@cached_while_alive
def follows_record(candidate: Candidate) -> bool:
    """True if a plain simulation of the plant stays near the data, without the help of any disturbance."""
    errors = systematic_error(candidate, plant_only=True)
    return bool(np.all(errors <= POOR_FIT_IN_SCALES * candidate.structure.record.y_scale))
