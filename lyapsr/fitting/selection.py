"""Model selection: from the search's candidates to one chosen model, fitted to the whole record and rounded.

The search fits by the likelihood, which uses the errors of a Kalman filter, and says which terms are
significant. Its best structure is the first choice. But no short equation is exact, so a significant term may
only patch an error that nobody would see. And a random disturbance may hide a term that a simulation needs.
So the search goes on by output error, which is the error of a plain simulation. That error is smooth, and
counts for only a few independent samples. The burden of proof is on whatever would replace the first choice.

The search sees at most an excerpt of the record. A record `has_added_noise` if it is so exact that the search
assumed some noise on it. `on_record` moves a structure to the same stretches of another task's record.

A score is -2 log of a posterior probability, and a misfit is -2 log-likelihood. A structure
`may_have_model_error` if it has a disturbance, such as process noise, that could be an error of its
equations. A term is empirical if it is nonlinear and stands for no law of physics, as a power or a product
does. The vector p holds all coefficients and then all parameters, and `active_terms` are the coefficients in
use.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import Dynamics, Support
from ..core.exact_numbers import shortest
from ..core.tolerances import NUMERICAL_FLOOR, SMALLEST_MAGNITUDE
from ..errors import InputError
from .disturbances import Drift, Offset
from .estimation import (
    GUIDED_ITERATIONS,
    MAX_FIT_ITERATIONS,
    POOR_FIT_IN_SCALES,
    QUICK_ITERATIONS,
    estimate,
    estimate_by_output_error,
    evaluate_structure,
    fit_numbers,
    follows_record,
    without_model_error,
)
from .experiment import has_feedback
from .initial_state import states_from_outputs
from .moves.inputs import change_timing
from .moves.noise import (
    change_disturbances,
    change_outliers,
    free_stretches,
    move_release,
    on_record,
    try_skew,
    with_resting_level,
)
from .moves.terms import change_terms, try_friction, try_laws
from .preprocessing import with_added_noise
from .prior import degree
from .record import MAX_SEARCH_SAMPLES, OBVIOUS_ERROR_SHARE, VISIBLE_SHARE, Record
from .score import DECISIVE_GAIN, MAX_CONTENDERS, NEGLIGIBLE_GAIN, Candidate, is_better, likelihood_weight
from .search import Move, Search
from .specification import SearchTask
from .structure import GUIDING_PROCESS_NOISE_IN_SCALES, ModelSet, Structure, with_process_noise

MAX_RIVALS = 5
"""This number of the next best choices of terms is reported, and lends its terms to a constrained fit."""

# A model that leaves more than this share of a signal's variance is hardly better than a constant.
_MAX_UNEXPLAINED_SHARE = 0.7

SENSITIVITY_ERROR = 1e-4
"""The filter's derivatives are exact to this share, so columns that cancel to it may be dependent."""

# A simulation's error counts for this number of independent samples, however long the record is. A new term
# then has to remove about a third of its variance.
_SAMPLES_TO_ADD_A_TERM = 40
# The more samples an error counts for, the smaller the cut in it that pays for a term. With this number, a
# term that the likelihood has chosen stays if it cuts the error by about a sixth.
_SAMPLES_TO_KEEP_A_TERM = 60
# A linear term, or one from the user's library, is to be expected. About half of that cut is enough for it.
_SAMPLES_TO_KEEP_AN_EXPECTED_TERM = 120
# A short lag hardly shows in a simulation, so a state is only given up if the error grows by less than this.
_MAX_ERROR_GROWTH_SHARE_WITHOUT_A_STATE = 0.0125
# Under a true load, a fit by output error lowers the simulation's error by up to this share by chance.
_CHANCE_ERROR_REDUCTION_SHARE = 0.1

# Rounding may move a number by this share of its standard error, which adds nothing to its uncertainty.
_ROUNDING_IN_STANDARD_ERRORS = 0.1
# However uncertain a coefficient is, rounding moves it by at most this share, so that it keeps two digits.
_COEFFICIENT_ROUNDING_SHARE = 0.02
# A parameter may act far more strongly, as in an exponent, and moves by this share of its natural magnitude.
_PARAMETER_ROUNDING_SHARE = 0.003
# A number makes up for the rounding of others by at most this multiple of its own largest rounding. Between
# nearly dependent terms, the best compensation could be far larger than any rounding.
_MAX_COMPENSATION_IN_ROUNDINGS = 5.0
# No parameter's standard error counts as more than this multiple of its natural magnitude.
_MAX_ERROR_IN_PARAMETER_MAGNITUDES = 100.0


def select_model(task: SearchTask, *, prefer_one_state: bool) -> "Shortlist | None":
    """Search, choose the terms that matter, and fit them to the whole record. None if all fits fail.

    With `prefer_one_state`, a free response gets one state for each signal wherever that will do.
    """
    whole = with_resting_level(task)
    as_measured = whole.record.excerpt(MAX_SEARCH_SAMPLES)
    excerpt = replace(whole, record=with_added_noise(as_measured))
    found = [each for each in Search(excerpt).run() if _has_equations(each.structure)]
    if not found:
        return None
    preferred = _of_order_one(found) if prefer_one_state and not whole.record.is_driven else found
    # A model may fail on the part of the record that the search has not seen. Then the next one is tried.
    for first in preferred[:MAX_CONTENDERS]:
        by_likelihood = [first, *preferred]
        chosen, by_output_error = _choose_terms(by_likelihood, replace(whole, record=as_measured))
        ranked = _distinct_in_model_set([chosen, *by_output_error, *preferred])
        search_fit = next(
            each for each in by_likelihood if each.structure.model_set is chosen.structure.model_set
        )
        if (best := _final_fit(chosen, search_fit, whole)) is not None:
            return Shortlist(best, ranked, first, found[0], [*by_output_error, *found], excerpt, whole)
    return None


@dataclass(frozen=True, eq=False)
class FinalFit:
    """A model that has been fitted to the whole record."""

    candidate: Candidate  # has the numbers that are reported, which may have been fitted by output error
    search_fit: Candidate  # the search's best fit by the likelihood, in the same model set
    whole_task: SearchTask  # with the whole record

    @cached_property
    def likeliest(self) -> Candidate:
        """The maximum-likelihood fit with all disturbances, from which the error bars come.

        It is `candidate` itself, unless that was fitted by output error and the record holds more than white
        noise.
        """
        if not self.record.uses_output_error:
            return self.candidate
        searched, task = self.search_fit.structure, self.whole_task
        if searched.may_have_model_error:
            task = replace(task, record=replace(task.record, added_noise=searched.record.added_noise))
            found_later = self.structure.kinds - searched.kinds
            new = [each for each in self.structure.disturbances if (type(each), each.target) in found_later]
            disturbances = (*searched.disturbances, *new)
            disturbed = on_record(self.structure, task).with_changes(disturbances=disturbances)
        else:
            disturbed = _with_disturbances_chosen_again(on_record(self.structure, task), task)
            if disturbed.kinds == self.structure.kinds:
                return self.candidate
        # Error bars need no exact optimum, so a long record gets only a few iterations.
        iterations = QUICK_ITERATIONS if len(self.record.t) > MAX_SEARCH_SAMPLES else MAX_FIT_ITERATIONS
        return estimate(disturbed, task.budget, max_iterations=iterations) or self.candidate

    @property
    def score(self) -> float:
        return self.candidate.score

    @property
    def structure(self) -> Structure:
        return self.candidate.structure

    @property
    def model_set(self) -> ModelSet:
        return self.structure.model_set

    @property
    def record(self) -> Record:
        return self.structure.record

    @property
    def dynamics(self) -> Dynamics:
        return self.structure.dynamics

    @property
    def active_terms(self) -> Support:
        return self.structure.active_terms

    @property
    def p(self) -> Array:
        return self.structure.p

    @property
    def states(self) -> Array:
        """`(samples, states)`: the fitted trajectories."""
        return self.candidate.states

    @cached_property
    def scale(self) -> Array:
        """Half of each fitted state's range. A state that hardly moves takes the model set's scale."""
        half = np.ptp(self.states, axis=0) / 2
        return np.where(half > NUMERICAL_FLOOR * self.model_set.scale, half, self.model_set.scale)

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        """The `(low, high)` of each state along the fitted trajectories."""
        return tuple(zip(self.states.min(axis=0).tolist(), self.states.max(axis=0).tolist(), strict=True))

    @property
    def spread(self) -> Array:
        """Each signal's standard deviation, without its outliers."""
        return self.record.y.std(axis=0, where=self.structure.is_used)

    @property
    def is_linear(self) -> bool:
        """Whether the equations are linear in the states, for any constant input."""
        return all(degree(rate, self.dynamics.states) in (0, 1) for rate in self.dynamics.equations(self.p))

    def at_mean_input(self) -> Dynamics:
        """Return the equations with their numbers written in, and with each input constant at its mean."""
        return self.dynamics.fixed(self.p, self.record.u_mean)

    def model_fields(self) -> dict[str, Any]:
        """Return the fitted equations, with their numbers written in, as keyword arguments of a `Model`."""
        dynamics = self.dynamics.fixed(self.p)
        return {
            "states": dynamics.states,
            "f": dynamics.known_part,
            "order": self.model_set.order,
            "outputs": dynamics.outputs,
            "inputs": dynamics.inputs,
            "hold": self.structure.hold or None,
            "delays": tuple(self.structure.delays.tolist()),
        }

    def rounded(self, max_share: float = _COEFFICIENT_ROUNDING_SHARE) -> "FinalFit":
        """Return the fit with no more digits than the data fix. No single rounding exceeds `max_share`.

        The states stay as they are, since rounding is too small to move them.
        """
        p = self.structure.within_limits(_rounded_numbers(self.candidate, max_share))
        return replace(self, candidate=replace(self.candidate, structure=self.structure.with_changes(p=p)))


@dataclass(frozen=True)
class Shortlist:
    """The outcome of the search: the chosen fit, and the rivals that it had."""

    best: FinalFit  # the chosen model, fitted to the whole record
    ranked: list[Candidate]  # the best fit of each choice of terms in its model set, the chosen one first
    best_by_likelihood: Candidate  # among the models of the preferred order
    best_of_any_order: Candidate  # also by the likelihood
    every_fit: list[Candidate]  # of any model set: first those by output error, then those by the likelihood
    excerpt_task: SearchTask  # with the part of the record that the search saw
    whole_task: SearchTask  # with the whole record

    def with_budget(self, budget: Budget) -> "Shortlist":
        """Return the shortlist with another time limit for the fits that follow, such as the rivals'."""
        best = replace(self.best, whole_task=replace(self.best.whole_task, budget=budget))
        return replace(self, best=best, whole_task=replace(self.whole_task, budget=budget))

    def rivals(self, max_score_gap: float) -> Iterator[FinalFit]:
        """Yield the models that scored at most this much worse than the chosen one, the best first.

        They are its possible replacements, so each is fitted to the whole record, but only on demand.
        """
        task = self.whole_task
        for candidate in self.ranked[1:]:
            if candidate.score > self.ranked[0].score + max_score_gap or task.budget.spent:
                return
            refit = partial(_final_fit, candidate, self.best.search_fit, task, is_rival=True)
            if fit := task.cached(("final fit", candidate), refit):
                yield fit


def require_explanation(fit: FinalFit) -> None:
    """Refuse data that the best model predicts hardly better than a constant does, such as pure noise.

    The model passes if its gain is significant, or if it explains a good share of any one signal.
    """
    record, used = fit.search_fit.structure.record, fit.search_fit.structure.is_used
    about_mean = ((record.y - np.average(record.y, axis=0, weights=used)) ** 2 * used).sum(axis=0)
    unexplained = (fit.search_fit.errors**2 * used).sum(axis=0) / about_mean + SMALLEST_MAGNITUDE
    misfit_gain = -used.sum(axis=0) @ np.log(unexplained)
    if misfit_gain < DECISIVE_GAIN and unexplained.min() > _MAX_UNEXPLAINED_SHARE:
        raise InputError(
            "No model explains the data better than a constant does. Crop any part that is driven, pass "
            "order='auto' if some states were not measured, or try another library."
        )


def _has_equations(structure: Structure) -> bool:
    """False for a structure that has neither a term nor equations from the user, and so says only x' = 0."""
    return bool(structure.active_terms) or structure.model_set.is_grey_box


def _of_order_one(ranked: list[Candidate]) -> list[Candidate]:
    """Return the candidates with one state for each signal, if the best of them will do. Otherwise all.

    A user who has not asked for hidden states expects equations in the measured signals alone.
    """
    best = ranked[0].structure
    simple = [
        each
        for each in ranked
        if each.structure.model_set.order == 1 and each.structure.record is best.record
    ]
    if not simple or not follows_record(simple[0]):
        return ranked
    # Nonlinear terms in one state can trace any sum of exponentials, and would then be wrong physics.
    mimics_linear_states = simple[0].structure.nonlinear_terms and not best.nonlinear_terms
    return ranked if mimics_linear_states and best.model_set.is_default else simple


def _distinct_in_model_set(candidates: list[Candidate]) -> list[Candidate]:
    """Return, for each choice of terms in the first candidate's model set, the first candidate that has it.

    Fits that differ only in their timing or their disturbances are no rivals to each other.
    """
    own = candidates[0].structure
    by_terms: dict[Support, Candidate] = {}
    for each in candidates:
        if each.structure.model_set is own.model_set and each.structure.record is own.record:
            by_terms.setdefault(each.structure.active_terms, each)
    return list(by_terms.values())


# Which terms matter in a simulation


def _choose_terms(ranked: list[Candidate], task: SearchTask) -> tuple[Candidate, list[Candidate]]:
    """Return the fit whose terms matter in a simulation, and all fits by output error that were made.

    `ranked` are the search's fits, the first choice first. `task` has the search's record without added
    noise.
    """
    likeliest, first_choice = ranked[0], ranked[0].structure
    samples = max(_SAMPLES_TO_ADD_A_TERM, _samples_needed_in_noise(first_choice))
    may_lack_terms = first_choice.may_have_model_error or first_choice.record.has_added_noise
    # In much noise the simulation counts for all of its samples, so whatever is significant also matters.
    may_have_spare_terms = bool(first_choice.nonlinear_terms) and samples < len(first_choice.record.t)
    if task.budget.spent or not (may_lack_terms or may_have_spare_terms):
        return likeliest, []
    if simulation_is_biased(likeliest):
        return _without_weak_empirical_terms(likeliest, task.budget), []

    task = replace(task, record=replace(task.record, uses_output_error=True, max_effective_samples=samples))
    refitted = estimate_by_output_error(on_record(first_choice, task), task.budget)
    # A simulation that has lost the record, as in chaos, says nothing about the terms.
    if refitted is None or refitted.relative_errors.max() > 2 * POOR_FIT_IN_SCALES:
        return likeliest, []
    is_inexact_on_exact_data = first_choice.may_have_model_error and first_choice.record.has_added_noise
    if is_inexact_on_exact_data and _has_invisible_error(refitted):
        # The search has taken each term that explains a part of this error. One more would only patch it.
        task = replace(task, max_empirical_terms=len(first_choice.nonlinear_terms))

    if may_lack_terms:
        search = Search(task, (change_terms, try_laws, change_timing, change_outliers))
        refitted = search.fit(on_record(refitted.structure, task)) or refitted
        starts = [refitted]
        if first_choice.may_have_model_error or first_choice.delayed_inputs:
            # Process noise or a dead time may have decided between the model sets, so others get a chance.
            starts += _best_of_each_model_set(ranked)[1:MAX_CONTENDERS]
        _improve_each(search, starts)
    else:
        search = Search(task, (change_terms, try_laws))
        search.improve(refitted)

    # The same terms go first, so that other terms get no credit for a better timing.
    same_terms = [each for each in search.ranked if _has_same_terms(each.structure, first_choice)]
    chosen = _after_challenges(refitted, same_terms, first_choice)
    chosen = _after_challenges(chosen, search.ranked, first_choice)
    if chosen is refitted and _likelihood_has_better_numbers(refitted, first_choice):
        chosen = likeliest
    return chosen, search.ranked


def simulation_is_biased(fit: Candidate) -> bool:
    """True where a wrong model simulates best: in closed loop, and where an integrator adds up a load.

    In both cases a plain simulation blames the plant for a disturbance, so its error cannot judge the terms.
    """
    structure = fit.structure
    has_load = structure.record.is_driven and structure.may_have_model_error
    return (has_load and fit.has_integrator) or has_feedback(fit.structure, fit.errors)


def _without_weak_empirical_terms(fit: Candidate, budget: Budget) -> Candidate:
    """Refit without each empirical term that is negligible beside the largest term of its equation.

    This stands in for the test by output error, where no simulation can judge whether a term matters.
    """
    structure = fit.structure
    model_set, p = structure.model_set, structure.p.copy()
    # A term's strength is how much it varies over the data, times its coefficient.
    strengths, equation_of = model_set.strengths(p), structure.dynamics.row_of
    empirical = [k for k in structure.active_terms if model_set.is_empirical[k]]
    strongest = {k: strengths[equation_of == equation_of[k]].max() for k in empirical}
    weak = [k for k in empirical if strengths[k] < OBVIOUS_ERROR_SHARE * strongest[k]]
    if not weak:
        return fit
    # A constant takes over their mean.
    is_in_their_equation = np.isin(equation_of, equation_of[weak])
    constants = np.flatnonzero(model_set.is_constant & model_set.allowed & is_in_their_equation)
    active_terms = {*structure.active_terms, *constants.tolist()} - set(weak)
    p[weak] = 0.0
    plainer = structure.with_changes(active_terms=tuple(sorted(active_terms)), p=p)
    return estimate(plainer.obeying_rules(), budget) or fit


def _samples_needed_in_noise(structure: Structure) -> float:
    """Return the samples that a simulation must count for if a visible error is to matter in this noise.

    Much white noise dwarfs the error of a missing term, which a count of only a few samples would then
    overlook. But such noise does average out, so the more there is of it, the more samples may count.
    """
    record = structure.record
    variances = np.maximum(structure.white_variances - record.added_variance, 0).mean(axis=0)
    # The count grows with the ratio of the noise's variance to that of a just visible error.
    return float(_SAMPLES_TO_ADD_A_TERM * (variances / record.y.var(axis=0)).min() / OBVIOUS_ERROR_SHARE**2)


def _improve_each(search: Search, starts: list[Candidate]) -> None:
    """Refit each start by the search's criterion, and improve it. The search keeps the results.

    One that comes near the best so far is also tried with dry friction, and with a shift between its signals.
    """
    best = None
    for start in starts:
        if (refitted := search.fit(on_record(start.structure, search.task), rival=best)) is None:
            continue
        found = search.improve(refitted, rival=best)
        if best is None or found.score < best.score + DECISIVE_GAIN:
            found = search.explore(found, [try_skew, try_friction])
        if is_better(found, best):
            best = found


def _best_of_each_model_set(ranked: list[Candidate]) -> list[Candidate]:
    """Return the best fit of each model set, as further starts for the search by output error.

    Only fits to the same stretch as the first choice count, since the errors of others do not compare.
    """
    first_choice = ranked[0].structure
    best: dict[tuple[ModelSet, int], Candidate] = {}
    for each in ranked:
        model_set = each.structure.model_set
        if each.structure.record is first_choice.record:
            # A user's equations are only one model set, but their guesses may end in different optima.
            best.setdefault((model_set, each.structure.attempt if model_set.is_grey_box else 0), each)
    # A simulation could misuse more states to follow a load.
    max_states = first_choice.model_set.state_count if first_choice.may_have_model_error else np.inf
    return [each for each in best.values() if each.structure.model_set.state_count <= max_states]


def _has_same_terms(one: Structure, other: Structure) -> bool:
    """True if two structures differ at most in their numbers, timing and disturbances."""
    return one.model_set is other.model_set and one.active_terms == other.active_terms


def _after_challenges(
    incumbent: Candidate, challengers: list[Candidate], first_choice: Structure
) -> Candidate:
    """Return the challenger with the largest advantage, or the incumbent if none has a real one.

    An advantage is real if the incomplete convergence of the two fits cannot explain it.
    """
    best = max(challengers, key=lambda each: _advantage(each, incumbent, first_choice), default=incumbent)
    return best if _advantage(best, incumbent, first_choice) > 2 * NEGLIGIBLE_GAIN else incumbent


def _advantage(challenger: Candidate, incumbent: Candidate, first_choice: Structure) -> float:
    """Return what the challenger gains in the score, with the benefit of the doubt for the incumbent.

    A smaller error of the challenger counts for few samples, and a larger error counts for more. The result
    is minus infinity for a challenger that gives up a state which it should keep.
    """
    record = incumbent.structure.record
    weight = likelihood_weight(record)
    misfit_gain = incumbent.misfit - challenger.misfit
    # A score is the weighted misfit plus the cost of the terms, so this is what the challenger's terms save.
    cost_saved = incumbent.score - challenger.score - weight * misfit_gain
    if misfit_gain > 0:
        # A slow load has even fewer independent values than an error of the equations has.
        return cost_saved + weight * misfit_gain / (2 if first_choice.may_have_model_error else 1)
    if challenger.structure.model_set.state_count < first_choice.model_set.state_count:
        # A short lag and a dead time simulate alike, so only the likelihood can tell them apart.
        adds_dead_time = len(challenger.structure.delayed_inputs) > len(first_choice.delayed_inputs)
        errs_more = _error_ratio(challenger, incumbent) > 1 + _MAX_ERROR_GROWTH_SHARE_WITHOUT_A_STATE
        if adds_dead_time or errs_more:
            return -np.inf
    samples = _samples_to_keep(incumbent.structure, challenger.structure)
    return cost_saved + min(samples / record.total_samples, 1.0) * misfit_gain


def _samples_to_keep(incumbent: Structure, shorter: Structure) -> float:
    """Return the number of samples for which the larger error of a shorter model counts against it.

    The more there are, the harder it is to drop a term, so terms that are to be expected get the most.
    """
    record, samples = incumbent.record, float(_SAMPLES_TO_KEEP_A_TERM)
    drops_only_linear_terms = shorter.nonlinear_terms == incumbent.nonlinear_terms
    if drops_only_linear_terms or not incumbent.model_set.is_default:
        samples = _SAMPLES_TO_KEEP_AN_EXPECTED_TERM
    elif record.is_driven:
        # Each half period of a driven record tests the equations anew, whereas a decay's error only adds up.
        half_periods = record.intervals.sum() * record.frequency / np.pi
        samples = np.clip(half_periods, _SAMPLES_TO_KEEP_A_TERM, _SAMPLES_TO_KEEP_AN_EXPECTED_TERM)
    return max(samples, _samples_needed_in_noise(incumbent))


def _error_ratio(one: Candidate, other: Candidate) -> float:
    """Return one fit's error over the other's, as a geometric mean over the signals, whose units differ."""
    return float(np.exp(np.mean(np.log(one.relative_errors / other.relative_errors))))


def _has_invisible_error(fit: Candidate) -> bool:
    """True if no signal's error would show in a plot."""
    record = fit.structure.record
    return bool(np.all(fit.relative_errors * record.y_scale < VISIBLE_SHARE * record.y.std(axis=0)))


def _likelihood_has_better_numbers(refitted: Candidate, first_choice: Structure) -> bool:
    """True if the first choice's own numbers are to be preferred to those of its refit by output error."""
    if not first_choice.may_have_model_error:
        # Both criteria then agree, unless added noise has dulled the likelihood.
        return not first_choice.record.has_added_noise
    if not first_choice.record.is_driven:
        return False
    # An input lets the likelihood tell the plant from a load, so its numbers are the more precise. They stay
    # unless they simulate clearly worse.
    simulation = evaluate_structure(without_model_error(first_choice))
    return simulation is not None and _error_ratio(simulation, refitted) <= 1 + _CHANCE_ERROR_REDUCTION_SHARE


# The fit to the whole record


def _final_fit(
    candidate: Candidate, search_fit: Candidate, whole: SearchTask, *, is_rival: bool = False
) -> FinalFit | None:
    """Fit a candidate of the search to the whole record. None if the model cannot be followed through that.

    `search_fit` is the best fit by the likelihood in the candidate's model set. What the excerpt could not
    show is searched again: the ends of the free motion, the outliers and the noise. A rival keeps its terms.
    """
    structure, seen = candidate.structure, candidate.structure.record
    whole = _without_useless_detail(structure, search_fit.structure, whole)
    task = whole.with_criterion_of(seen)
    saw_everything = seen.total_samples == len(whole.record.t)
    moves: list[Move] = []
    if saw_everything:
        longer = on_record(structure, task)
    else:
        longer = _beyond_the_excerpt(candidate, task)
        moves = [move_release, change_outliers] if structure.outliers else [move_release]
        is_longer_decay = not seen.is_driven and longer.record.duration > seen.duration
        if seen.uses_output_error and is_longer_decay and not is_rival:
            # A small term may only show in the phase of a long decay.
            moves.append(change_terms)
    # Added noise and thinning have hidden any noise with a short memory from the search.
    is_finer = seen.has_added_noise != longer.record.has_added_noise or longer.record.step < seen.step
    if not seen.uses_output_error and (is_finer or longer.disturbances != structure.disturbances):
        longer = _with_disturbances_chosen_again(longer, task)
    fit = fit_numbers(longer, whole.budget, is_final=True)
    if fit is not None and (improved := Search(task, moves).improve(fit)) is not fit:
        fit = fit_numbers(improved.structure, whole.budget, is_final=True)
    if fit is None and saw_everything:
        fit = candidate
    return None if fit is None else FinalFit(fit, search_fit, whole)


def _without_useless_detail(structure: Structure, searched: Structure, whole: SearchTask) -> SearchTask:
    """Return the task for the final fit, with its record thinned or blurred where detail would not help.

    `searched` is the best structure by the likelihood, which shows whether the equations may be in error.
    """
    seen = structure.record
    if seen.uses_output_error and searched.may_have_model_error and not seen.is_driven:
        # The error is smooth, so samples closer than those of the search add nothing but work.
        stride = round(seen.step / whole.record.step)
        whole = whole.cached(("thinned", stride), lambda: replace(whole, record=whole.record.thinned(stride)))
    if structure.may_have_model_error and seen.has_added_noise:
        # The equations may be in error, and then what no plot would show must not decide their numbers.
        noisier = replace(whole.record, added_noise=seen.added_noise)
        whole = whole.cached("added noise", lambda: replace(whole, record=noisier))
    return whole


def _with_disturbances_chosen_again(structure: Structure, task: SearchTask) -> Structure:
    """Search again for the disturbances, on a record that shows more detail than the search saw.

    To save time, in a long record they are chosen on the beginnings of its runs.
    """
    part = structure.on_beginnings()
    search = Search(task, [change_disturbances])
    if (first := search.fit(part)) is None:
        return structure
    found = search.improve(first).structure
    if part is structure:
        return found
    # An offset or a drift hardly shows in the beginnings, so the search's verdict on those stands.
    slow = [each for each in structure.disturbances if isinstance(each, (Offset, Drift))]
    others = [each for each in found.disturbances if not isinstance(each, (Offset, Drift))]
    return structure.with_changes(disturbances=(*others, *slow))


def _beyond_the_excerpt(candidate: Candidate, whole: SearchTask) -> Structure:
    """Return the candidate's structure on the whole record, as a start for the final fit.

    Runs that the search has seen keep their initial states. For the others, the signals give a guess.
    """
    structure, excerpt = candidate.structure, candidate.structure.record
    record = free_stretches(whole)[0] if excerpt.left_out_count else whole.record
    fitted_starts = dict(zip(_beginnings(excerpt), structure.initial_states, strict=True))
    signals, typical = record.smooth[record.starts_segment], candidate.states.mean(axis=0)
    guesses = states_from_outputs(structure.dynamics, structure.p, signals, typical, record.y_scale)
    starts = [fitted_starts.get(key, guess) for key, guess in zip(_beginnings(record), guesses, strict=True)]
    longer = structure.with_changes(record=record, initial_states=np.array(starts), outliers=())
    has_new_runs = not set(_beginnings(record)) <= set(fitted_starts)
    if record.is_driven or not (has_new_runs or record.duration > excerpt.duration):
        return longer
    # Without inputs, nothing but process noise keeps a long simulation in phase with the data.
    longer = with_process_noise(longer, GUIDING_PROCESS_NOISE_IN_SCALES)
    if not record.uses_output_error:
        return longer
    # A fit by output error drops that noise, so it is used here first.
    guided = estimate(longer, whole.budget, max_iterations=GUIDED_ITERATIONS)
    return longer if guided is None else guided.structure


def _beginnings(record: Record) -> list[tuple[int, float]]:
    """Return the run and the time at which each segment begins, which identify it in any excerpt."""
    is_first = record.starts_segment
    return list(zip(record.run[is_first].tolist(), record.t[is_first].tolist(), strict=True))


# How sharply the data fix the numbers, and so how many digits each deserves


def _rounded_numbers(fit: Candidate, max_share: float) -> Array:
    """Return p with no more digits than the data fix. Rounding moves no coefficient by more than `max_share`.

    The least certain number is rounded first, and the others make up for it, as in Babai's rounding.
    """
    structure = fit.structure
    fitted, estimated, theta = structure.p, structure.estimated_indices, structure.dynamics.theta
    p, design, changes = fitted.copy(), regularised_design(fit), np.zeros(len(estimated))
    max_roundings = np.append(
        max_share * np.abs(p[list(structure.active_terms)]),
        _PARAMETER_ROUNDING_SHARE * parameter_magnitudes(fit),
    )
    significance = np.abs(p[estimated]) / np.linalg.norm(covariance_root(design), axis=1)
    ranking = np.argsort(significance, kind="stable")
    for position, k in enumerate(ranking):
        # The numbers that are rounded already count as fixed. Row 0 of the root belongs to number k.
        done, root = ranking[:position], covariance_root(design[:, ranking[position:]])
        # The compensation is the least-squares answer to the roundings so far.
        limit = _MAX_COMPENSATION_IN_ROUNDINGS * max_roundings[k]
        compensation = np.clip(-root[0] @ (design[:, done] @ changes[done]), -limit, limit)
        tolerance = min(_ROUNDING_IN_STANDARD_ERRORS * np.linalg.norm(root[0]), max_roundings[k])
        p[estimated[k]] = shortest(fitted[estimated[k]] + compensation, tolerance)
        # Rounding may have carried a parameter past its bound. `theta` is a view of the parameters in p.
        theta(p)[:] = structure.model_set.within_bounds(theta(p))
        changes[k] = p[estimated[k]] - fitted[estimated[k]]
    return p


def parameter_magnitudes(fit: Candidate) -> Array:
    """Return a unit for each estimated parameter, in which errors of different parameters compare.

    For a parameter that is estimated by factors, that natural magnitude is about its own value.
    """
    structure = fit.structure
    parameter_indices = structure.estimated_indices[len(structure.active_terms) :]
    return structure.model_set.natural_magnitudes(structure.p)[parameter_indices]


def regularised_design(fit: Candidate) -> Array:
    """Return the design matrix of the linearised fit, with a row for a weak prior on each parameter.

    Without that, one parameter that the data do not fix would spoil the error bars of all others.
    """
    term_count, design = len(fit.structure.active_terms), fit.regression.design
    norms = np.linalg.norm(design, axis=0)
    max_errors = _MAX_ERROR_IN_PARAMETER_MAGNITUDES * parameter_magnitudes(fit)
    # Beside a very long column, the prior must still stand out from the column's numerical error.
    prior = 1 / max_errors + NUMERICAL_FLOOR * norms[term_count:]
    return np.vstack([design, np.eye(len(norms))[term_count:] * prior[:, None]])


def covariance_root(design: Array) -> Array:
    """Return R for which R Rᵀ is the covariance (DᵀD)⁻¹ of a regression with the design D.

    The columns are scaled first, since their units differ vastly. A row's norm is a standard error.
    """
    norms = np.linalg.norm(design, axis=0) + SMALLEST_MAGNITUDE
    return np.linalg.pinv(design / norms) / norms[:, None]
