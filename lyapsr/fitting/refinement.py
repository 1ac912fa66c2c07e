"""From the winner of the search to the numbers that are reported, by a fit to the whole record."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.checks import Array
from ..core.decimals import shortest
from ..core.dynamics import Dynamics, Support
from .disturbances import Drift, Offset
from .estimation import GUIDED_STEPS, MAX_ITERATIONS, estimate, fit_numbers, with_process_noise
from .initial_state import states_with_rates
from .model_sets import INITIAL_PROCESS_NOISE
from .moves.noise import change_disturbances, change_outliers
from .moves.release import free_stretches, move_release, on_record
from .moves.terms import change_terms
from .record import MAX_SEARCH_SAMPLES, Record
from .score import Candidate
from .search import Move, Search
from .specification import Task
from .structure import ModelSet, Structure

# On a long record, a fit that only gives error bars takes this number of steps.
_STEPS_FOR_ERROR_BARS = 2


@dataclass(frozen=True, eq=False)
class FinalFit:
    """`fit` has the numbers that are reported. `searched` is the likelihood's best in the same form."""

    fit: Candidate
    searched: Candidate
    whole: Task

    @cached_property
    def likeliest(self) -> Candidate:
        """The fit with all disturbances, for the error bars. It differs where `fit` is a simulation."""
        if not self.record.uses_output_error:
            return self.fit
        searched, task = self.searched.structure, self.whole
        if searched.may_have_model_error:
            task = replace(task, record=replace(task.record, added_noise=searched.record.added_noise))
            found_later = self.structure.kinds - searched.kinds
            new = [each for each in self.structure.disturbances if (type(each), each.target) in found_later]
            disturbed = on_record(self.structure, task).but(disturbances=(*searched.disturbances, *new))
        else:
            disturbed = _with_its_disturbances(on_record(self.structure, task), task)
            if disturbed.kinds == self.structure.kinds:
                return self.fit
        steps = _STEPS_FOR_ERROR_BARS if len(self.record.t) > MAX_SEARCH_SAMPLES else MAX_ITERATIONS
        return estimate(disturbed, task.budget, most_steps=steps) or self.fit

    @property
    def score(self) -> float:
        return self.fit.score

    @property
    def structure(self) -> Structure:
        return self.fit.structure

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
        return self.fit.states

    @cached_property
    def scale(self) -> Array:
        """Half of each state's range, or for one that hardly moves the form's."""
        half = np.ptp(self.states, axis=0) / 2
        return np.where(half > 1e-6 * self.model_set.scale, half, self.model_set.scale)

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        """The `(low, high)` of each state along the fitted trajectories."""
        return tuple(zip(self.states.min(axis=0).tolist(), self.states.max(axis=0).tolist(), strict=True))

    @property
    def spread(self) -> Array:
        """Each signal's standard deviation, without its outliers."""
        return self.record.y.std(axis=0, where=self.structure.is_used)

    def with_numbers(self, p: Array) -> "FinalFit":
        """After rounding, which is too small to move the states."""
        return replace(self, fit=replace(self.fit, structure=self.structure.but(p=p)))


def refined(
    candidate: Candidate, searched: Candidate, whole: Task, *, is_rival: bool = False
) -> FinalFit | None:
    """`whole` has the entire record. None if the model cannot be followed through that."""
    structure, budget = candidate.structure, whole.budget
    seen = structure.record
    if seen.uses_output_error and searched.structure.may_have_model_error and not seen.is_driven:
        # The error is smooth, so samples closer than those of the search add nothing but work.
        stride = round(seen.step / whole.record.step)
        whole = whole.cached(("thinned", stride), lambda: replace(whole, record=whole.record.thinned(stride)))
    if structure.may_have_model_error and seen.has_added_noise:
        # The equations may be in error, and then what no plot would show must not decide their numbers.
        noisier = replace(whole.record, added_noise=seen.added_noise)
        whole = whole.cached("blurred", lambda: replace(whole, record=noisier))
    task = whole.judged_like(seen)
    moves: list[Move] = []
    if seen.total_samples == len(whole.record.t):
        longer = on_record(structure, task)
    else:
        longer = _beyond_the_excerpt(candidate, task)
        moves = [move_release, change_outliers] if structure.outliers else [move_release]
        is_longer_decay = not seen.is_driven and longer.record.duration > seen.duration
        if seen.uses_output_error and is_longer_decay and not is_rival:
            # A small term may only show in the phase of a long decay.
            moves.append(change_terms)
    # Blur and thinning hide noise with a short memory.
    is_finer = seen.has_added_noise != longer.record.has_added_noise or longer.record.step < seen.step
    if not seen.uses_output_error and (is_finer or longer.disturbances != structure.disturbances):
        longer = _with_its_disturbances(longer, task)
    fit = fit_numbers(longer, budget, is_final=True)
    if fit is not None and (moved := Search(task, moves).improve(fit)) is not fit:
        fit = fit_numbers(moved.structure, budget, is_final=True)
    if fit is None and seen.total_samples == len(whole.record.t):
        fit = candidate
    return None if fit is None else FinalFit(fit, searched, whole)


def _with_its_disturbances(structure: Structure, task: Task) -> Structure:
    """With the disturbances chosen again. In a long record they are chosen on the beginnings of its runs."""
    part = structure.on_beginnings()
    search = Search(task, [change_disturbances])
    if (first := search.fit(part)) is None:
        return structure
    found = search.improve(first).structure
    if part is structure:
        return found
    # An offset or a drift hardly shows in the beginnings, so the search's verdict on those stands.
    steady = [each for each in structure.disturbances if isinstance(each, (Offset, Drift))]
    others = [each for each in found.disturbances if not isinstance(each, (Offset, Drift))]
    return structure.but(disturbances=(*others, *steady))


def _beyond_the_excerpt(candidate: Candidate, whole: Task) -> Structure:
    """Runs that the search has seen keep their first states. For the others, the signals give a guess."""
    structure = candidate.structure
    excerpt = structure.record
    record = free_stretches(whole)[0] if excerpt.left_out else whole.record
    seen = dict(zip(_beginnings(excerpt), structure.starts, strict=True))
    signals, typical = record.smooth[record.starts_segment], candidate.states.mean(axis=0)
    guesses = states_with_rates(structure.dynamics, structure.p, signals, typical, record.y_scale)
    starts = [seen.get(key, guess) for key, guess in zip(_beginnings(record), guesses, strict=True)]
    longer = structure.but(record=record, starts=np.array(starts), outliers=())
    reaches_further = not set(_beginnings(record)) <= set(seen) or record.duration > excerpt.duration
    if not reaches_further or record.is_driven:
        return longer
    # Without inputs, nothing but process noise keeps a long simulation in phase with the data.
    longer = with_process_noise(longer, INITIAL_PROCESS_NOISE / 10)
    guided = estimate(longer, whole.budget, most_steps=GUIDED_STEPS) if record.uses_output_error else None
    return longer if guided is None else guided.structure


def _beginnings(record: Record) -> list[tuple[int, float]]:
    """The run and the time at which each segment begins."""
    return list(
        zip(record.run[record.starts_segment].tolist(), record.t[record.starts_segment].tolist(), strict=True)
    )


SENSITIVITY_ERROR = 1e-4
"""Columns of the regression that cancel to this share cannot be told from dependent ones."""

# Rounding may move a number by this share of its standard error, and a parameter by this share of its size.
_ROUNDING_IN_STANDARD_ERRORS = 0.1
_PARAMETER_ROUNDING = 0.003
# No parameter's standard error counts as more than this number of factors of e.
_MOST_E_FOLDINGS = 100.0


def rounded_numbers(fit: Candidate, most: float) -> Array:
    """p, with no more digits than the data fix. No coefficient moves by more than the share `most`.

    The least certain number is rounded first, and the others make up for it, as in Babai's rounding.
    """
    model_set, fitted, columns = fit.structure.model_set, fit.structure.p, fit.structure.columns
    p, design, shift = fitted.copy(), regularised_design(fit), np.zeros(len(columns))
    limits = np.append(
        most * np.abs(p[list(fit.structure.active_terms)]), _PARAMETER_ROUNDING * parameter_sizes(fit)
    )
    order = np.argsort(np.abs(p[columns]) / np.linalg.norm(covariance_root(design), axis=1), kind="stable")
    for place, k in enumerate(order):
        done, root = order[:place], covariance_root(design[:, order[place:]])
        making_up = np.clip(-root[0] @ (design[:, done] @ shift[done]), -5 * limits[k], 5 * limits[k])
        p[columns[k]] = shortest(
            fitted[columns[k]] + making_up,
            min(_ROUNDING_IN_STANDARD_ERRORS * np.linalg.norm(root[0]), limits[k]),
        )
        model_set.dynamics.theta(p)[:] = model_set.within_bounds(model_set.dynamics.theta(p))
        shift[k] = p[columns[k]] - fitted[columns[k]]
    return p


def parameter_sizes(fit: Candidate) -> Array:
    """Of the parameters that are estimated."""
    structure = fit.structure
    return structure.model_set.natural_sizes(structure.p)[structure.columns[len(structure.active_terms) :]]


def regularised_design(fit: Candidate) -> Array:
    """With a faint prior on each parameter, so that one which the data do not fix spoils no other."""
    named, design = len(fit.structure.active_terms), fit.regression.design
    norms = np.linalg.norm(design, axis=0)
    faint = 1 / (_MOST_E_FOLDINGS * parameter_sizes(fit)) + SENSITIVITY_ERROR / 100 * norms[named:]
    return np.vstack([design, np.eye(len(norms))[named:] * faint[:, None]])


def covariance_root(design: Array) -> Array:
    """R with the covariance R Rᵀ, which is (DᵀD)⁻¹."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    return np.linalg.pinv(design / norms, 1e-15) / norms[:, None]
