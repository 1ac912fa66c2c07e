"""From the winner of the search to the numbers that are reported: a fit to the whole record, and rounding.

The search saw at most an excerpt of the record, and may have assumed added noise on a very exact one.

A fit by output error minimises the error of a plain simulation, and one by the likelihood that of a Kalman
filter. `on_record` moves a structure to the same stretches of another task's record.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.decimals import NUMERICAL_FLOOR, shortest
from ..core.dynamics import Dynamics, Support
from .disturbances import Drift, Offset
from .estimation import (
    GUIDED_STEPS,
    INITIAL_PROCESS_NOISE,
    MAX_ITERATIONS,
    QUICK_STEPS,
    estimate,
    fit_numbers,
    with_process_noise,
)
from .initial_state import states_from_outputs
from .moves.noise import change_disturbances, change_outliers
from .moves.release import free_stretches, move_release, on_record
from .moves.terms import change_terms
from .record import MAX_SEARCH_SAMPLES, Record
from .score import Candidate
from .search import Move, Search
from .specification import Task
from .structure import ModelSet, Structure

SENSITIVITY_ERROR = 1e-4
"""Columns of the regression that cancel to this share cannot be told from dependent ones."""

# Rounding may move a number by this share of its standard error, and a parameter by this share of its size.
_ROUNDING_IN_STANDARD_ERRORS = 0.1
_ROUNDING_IN_PARAMETER_SIZES = 0.003
# No parameter's standard error counts as more than this multiple of its natural size.
_MAX_ERROR_IN_PARAMETER_SIZES = 100.0


@dataclass(frozen=True, eq=False)
class FinalFit:
    """A model that has been fitted to the whole record."""

    fit: Candidate  # has the numbers that are reported, which may have been fitted by output error
    searched: Candidate  # the search's best fit by the likelihood, in the same model set
    whole: Task

    @cached_property
    def likeliest(self) -> Candidate:
        """The maximum-likelihood fit with all disturbances, from which the error bars come.

        It is `fit` itself, unless that was made by output error and the record holds more than white noise.
        """
        if not self.record.uses_output_error:
            return self.fit
        searched, task = self.searched.structure, self.whole
        if searched.may_have_model_error:
            task = replace(task, record=replace(task.record, added_noise=searched.record.added_noise))
            found_later = self.structure.kinds - searched.kinds
            new = [each for each in self.structure.disturbances if (type(each), each.target) in found_later]
            disturbed = on_record(self.structure, task).but(disturbances=(*searched.disturbances, *new))
        else:
            disturbed = _with_disturbances_chosen_again(on_record(self.structure, task), task)
            if disturbed.kinds == self.structure.kinds:
                return self.fit
        # Error bars need no exact optimum, so a long record gets only a few steps.
        steps = QUICK_STEPS if len(self.record.t) > MAX_SEARCH_SAMPLES else MAX_ITERATIONS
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

    def model_fields(self) -> dict[str, Any]:
        """Return the fitted equations, with their numbers written in, as keyword arguments of a `Model`."""
        dynamics = self.dynamics.fixed(self.p)
        return {
            "states": dynamics.states,
            "f": dynamics.known,
            "order": self.model_set.order,
            "outputs": dynamics.outputs,
            "inputs": dynamics.inputs,
            "hold": self.structure.hold or None,
            "delays": tuple(self.structure.delays.tolist()),
        }

    def with_numbers(self, p: Array) -> "FinalFit":
        """Return the fit with a rounded p. The states stay, since rounding is too small to move them."""
        return replace(self, fit=replace(self.fit, structure=self.structure.but(p=p)))


def refined(
    candidate: Candidate, searched: Candidate, whole: Task, *, is_rival: bool = False
) -> FinalFit | None:
    """Fit a candidate of the search to the whole record. None if the model cannot be followed through that.

    `searched` is the best fit by the likelihood in the candidate's model set. A rival keeps its terms.
    """
    structure, seen = candidate.structure, candidate.structure.record
    whole = _final_task(structure, searched.structure, whole)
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
    return None if fit is None else FinalFit(fit, searched, whole)


def _final_task(structure: Structure, searched: Structure, whole: Task) -> Task:
    """Return the task with the whole record, less the detail that would not make the numbers any better."""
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


def _with_disturbances_chosen_again(structure: Structure, task: Task) -> Structure:
    """Search again for the disturbances. In a long record they are chosen on the beginnings of its runs."""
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
    return structure.but(disturbances=(*others, *slow))


def _beyond_the_excerpt(candidate: Candidate, whole: Task) -> Structure:
    """Return the candidate's structure on the whole record, as a start for the final fit.

    Runs that the search has seen keep their initial states. For the others, the signals give a guess.
    """
    structure, excerpt = candidate.structure, candidate.structure.record
    record = free_stretches(whole)[0] if excerpt.left_out else whole.record
    known = dict(zip(_beginnings(excerpt), structure.starts, strict=True))
    signals, typical = record.smooth[record.starts_segment], candidate.states.mean(axis=0)
    guesses = states_from_outputs(structure.dynamics, structure.p, signals, typical, record.y_scale)
    starts = [known.get(key, guess) for key, guess in zip(_beginnings(record), guesses, strict=True)]
    longer = structure.but(record=record, starts=np.array(starts), outliers=())
    has_new_runs = not set(_beginnings(record)) <= set(known)
    if record.is_driven or not (has_new_runs or record.duration > excerpt.duration):
        return longer
    # Without inputs, nothing but process noise keeps a long simulation in phase with the data.
    longer = with_process_noise(longer, INITIAL_PROCESS_NOISE / 10)
    guided = estimate(longer, whole.budget, most_steps=GUIDED_STEPS) if record.uses_output_error else None
    return longer if guided is None else guided.structure


def _beginnings(record: Record) -> list[tuple[int, float]]:
    """Return the run and the time at which each segment begins."""
    return list(
        zip(record.run[record.starts_segment].tolist(), record.t[record.starts_segment].tolist(), strict=True)
    )


# How sharply the data fix the numbers, and so how many digits each deserves


def rounded_numbers(fit: Candidate, max_share: float) -> Array:
    """Return p with no more digits than the data fix. Rounding moves no coefficient by more than `max_share`.

    The least certain number is rounded first, and the others make up for it, as in Babai's rounding.
    """
    structure = fit.structure
    fitted, columns, theta = structure.p, structure.columns, structure.dynamics.theta
    p, design, changes = fitted.copy(), regularised_design(fit), np.zeros(len(columns))
    limits = np.append(
        max_share * np.abs(p[list(structure.active_terms)]),
        _ROUNDING_IN_PARAMETER_SIZES * parameter_sizes(fit),
    )
    significance = np.abs(p[columns]) / np.linalg.norm(covariance_root(design), axis=1)
    order = np.argsort(significance, kind="stable")
    for position, k in enumerate(order):
        # The numbers that are rounded already count as fixed. Row 0 of the root belongs to number k.
        done, root = order[:position], covariance_root(design[:, order[position:]])
        # This is the least-squares answer to the roundings so far. It is capped, because between nearly
        # dependent terms it could be far larger than any rounding.
        compensation = np.clip(-root[0] @ (design[:, done] @ changes[done]), -5 * limits[k], 5 * limits[k])
        tolerance = min(_ROUNDING_IN_STANDARD_ERRORS * np.linalg.norm(root[0]), limits[k])
        p[columns[k]] = shortest(fitted[columns[k]] + compensation, tolerance)
        theta(p)[:] = structure.model_set.within_bounds(theta(p))
        changes[k] = p[columns[k]] - fitted[columns[k]]
    return p


def parameter_sizes(fit: Candidate) -> Array:
    """Return the natural size of each estimated parameter, which is its value if it moves by factors."""
    structure = fit.structure
    return structure.model_set.natural_sizes(structure.p)[structure.columns[len(structure.active_terms) :]]


def regularised_design(fit: Candidate) -> Array:
    """Return the regression's design, with a row for a weak prior on each parameter.

    Without that, one parameter that the data do not fix would spoil the error bars of all others.
    """
    terms, design = len(fit.structure.active_terms), fit.regression.design
    norms = np.linalg.norm(design, axis=0)
    prior = (
        1 / (_MAX_ERROR_IN_PARAMETER_SIZES * parameter_sizes(fit)) + SENSITIVITY_ERROR / 100 * norms[terms:]
    )
    return np.vstack([design, np.eye(len(norms))[terms:] * prior[:, None]])


def covariance_root(design: Array) -> Array:
    """Return R for which R Rᵀ is the covariance (DᵀD)⁻¹ of a regression with the design D."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    return np.linalg.pinv(design / norms, 1e-15) / norms[:, None]
