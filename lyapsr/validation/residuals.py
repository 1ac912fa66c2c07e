"""The prediction errors of a finished model on a record, by the Kalman filter of the fit.

Each run has an initial state, offsets, drifts and hums of its own, so these are estimated. The model's
numbers may move as far as their error bars make likely. If the model is right, what is left is white noise.
`TrialTerms` then asks whether a term that the model lacks would explain it.

A `Family` is the model's equations with their fitted numbers `p`. Those at its `columns` have the covariance
`root @ root.T`, and its `numbers` turns deviations in standard errors into a p. A `Structure` is all that the
filter needs: equations, numbers, initial states, disturbances and the record. Its `but` makes a changed copy.
A load is a disturbance that drives a state, and is not added to a signal.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array, Indices, Mask
from ..core.decimals import decimal
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..fitting.disturbances import Disturbance, UnknownInput
from ..fitting.estimation import estimate, with_better_starts
from ..fitting.initial_state import state_guesses
from ..fitting.kalman import Diverged, Linearisation
from ..fitting.model_sets import empty_model_set, sensor_noise, unknown_inputs
from ..fitting.moves.noise import add_loud_hum, change_disturbances, change_outliers, try_offsets
from ..fitting.record import VISIBLE_SHARE, Record
from ..fitting.regression import Regression
from ..fitting.reporting.uncertainty import disturbances_of
from ..fitting.score import Candidate
from ..fitting.search import Search
from ..fitting.specification import Specification, Task
from ..fitting.structure import ModelSet, Parameter, Structure
from ..report import NoiseModel
from .confidence import Family

# White noise of this share of a signal's standard deviation is assumed on top of the record's own. Without
# that, a record that has no noise would be judged by the rounding of the model's numbers.
_NEGLIGIBLE_SHARE = VISIBLE_SHARE / 10
# A few runs say little about the size of the next one's offset, drift or hum. Its estimate starts from a
# variance that is larger by this factor.
_NEW_RUN_VARIANCE_FACTOR = 100.0
# The trial terms go up to this degree, but a degree is left out if it would make them more than this number.
_MAX_TRIAL_DEGREE = 3
_MAX_TRIAL_TERMS = 150


@dataclass(frozen=True, eq=False)
class Residuals:
    """A model's prediction errors on one record, with all that the tests need to know of them."""

    family: Family  # the model's equations, with the covariance of their numbers
    structure: Structure  # the same, with the numbers and the disturbances that suit this record
    linear: Linearisation  # the filter's pass, which has the errors
    noise: NoiseModel | None  # that of the fit, where it is known

    @cached_property
    def deviations(self) -> Array:
        """How far the numbers have moved to suit this record, as independent multiples of standard errors."""
        return _deviations(self.family, self.structure.p)

    @cached_property
    def is_judged(self) -> Mask:
        """`(samples, signals)`: the values that the tests count.

        No model can predict the response to an input that was not logged, so those times are left out.
        """
        judged = self.structure.is_used.copy()
        for each in self.structure.disturbances:
            if isinstance(each, UnknownInput):
                judged &= each.shapes(self.structure.record) == 0
        return judged

    @property
    def expected_disturbances(self) -> tuple[Disturbance, ...]:
        """The stochastic disturbances as they were fitted, and those that are new in each run as here."""
        assert self.noise is not None
        fitted = disturbances_of(self.noise)
        kinds = {(type(each), each.target) for each in fitted if not each.is_stochastic}
        new = [
            each
            for each in self.structure.disturbances
            if (type(each), each.target) in kinds or isinstance(each, UnknownInput)
        ]
        return (*(each for each in fitted if each.is_stochastic), *new)


def residuals(
    family: Family, noise: NoiseModel | None, record: Record, states: Array | None
) -> Residuals | None:
    """Filter the record with the model. None if the model cannot be followed through it.

    `states` `(samples, states)` are those of a free simulation, where that has worked. Without the `noise` of
    the fit, the disturbances are chosen on this record.
    """
    # `blur` is the noise that the fit assumed on top of a very exact record. The tests assume it too.
    added = np.maximum(_NEGLIGIBLE_SHARE * record.y.std(axis=0), 0.0 if noise is None else noise.blur)
    record = replace(record, added_noise=added)
    if states is None:
        guesses = state_guesses(family.dynamics.fixed(family.p), np.empty(0), record, None)
    else:
        guesses = [states]
    fits = filter(None, (_fit_to_record(family, noise, record, guess) for guess in guesses))
    if (best := min(fits, key=lambda fit: fit.score, default=None)) is None:
        return None
    structure = _with_numbers_free(best.structure, family) if len(family.columns) else best.structure
    try:
        return Residuals(family, structure, Linearisation(structure, family.columns), noise)
    except Diverged:
        return None


def suits(noise: NoiseModel | None, dynamics: Dynamics) -> bool:
    """True if each part of the noise acts on a signal or a state that these equations still have.

    A model may have been changed since its fit. Its saved noise is then of no use for the tests.
    """
    if noise is None or len(noise.blur) != len(dynamics.outputs):
        return False
    disturbed_states = ModelSet(dynamics, np.empty(0), 1.0).disturbed_states
    return all(each.target in disturbed_states for each in disturbances_of(noise) if each.is_load)


def _model_set(dynamics: Dynamics, p: Array, like: ModelSet) -> ModelSet:
    """Return a model set with these equations and parameters, and the typical points of another."""
    parameters = tuple(Parameter(value, abs(value) or 1.0, is_additive=True) for value in p.tolist())
    return replace(like, dynamics=dynamics, parameters=parameters, is_grey_box=True)


def _fit_to_record(
    family: Family, noise: NoiseModel | None, record: Record, states: Array
) -> Candidate | None:
    """Fit the initial states, the disturbances and the outliers of this record, with the equations fixed."""
    # Only the dead times stay parameters, and they are not fitted.
    general = family.dynamics
    delays = family.p[general.delay_columns]
    names = general.parameters[len(family.p) - len(delays) :]
    dynamics = replace(general.fixed(family.p), parameters=names, has_delays=general.has_delays)
    model_set = _model_set(dynamics, delays, empty_model_set(dynamics, record, states, None))
    disturbances = (*_first_disturbances(noise, record), *unknown_inputs(model_set, record, delays))
    starts = states[record.starts_segment]
    structure = with_better_starts(
        Structure(model_set, record, (), delays, starts, disturbances, record.holds[0])
    )

    task = Task(record, Specification((), record.signals), Budget())
    # One record hardly tells the kinds of noise with a memory apart, and a wrong choice among them is no
    # fault of the equations. So they are chosen again. Their size is still tested against the fitted one.
    if noise is None or structure.may_have_model_error:
        structure = structure.but(disturbances=_chosen_disturbances(structure, task))
    first = estimate(structure, task.budget)
    return None if first is None else Search(task, [change_outliers]).improve(first)


def _first_disturbances(noise: NoiseModel | None, record: Record) -> tuple[Disturbance, ...]:
    """Return the disturbances to start from: those of the fit, or else white noise as the record shows it."""
    if noise is None:
        assert record.added_noise is not None
        return sensor_noise(np.maximum(record.noise, record.added_noise / 10))
    return tuple(
        each if each.is_stochastic else each.scaled(_NEW_RUN_VARIANCE_FACTOR)
        for each in disturbances_of(noise)
    )


def _chosen_disturbances(structure: Structure, task: Task) -> tuple[Disturbance, ...]:
    """Search for the disturbances as `fit` does. In a long record, only its runs' beginnings are used."""
    structure = structure.on_beginnings()
    search = Search(task, [add_loud_hum, change_disturbances, change_outliers])
    if (first := search.fit(structure)) is None:
        return structure.disturbances
    return search.explore(search.improve(first), [try_offsets]).structure.disturbances


def _with_numbers_free(structure: Structure, family: Family) -> Structure:
    """Refit the model's own numbers to this record, with their covariance as a prior."""
    model_set = _model_set(family.dynamics, family.p, structure.model_set)
    first_delay = len(family.p) - len(family.dynamics.inputs)
    delayed = tuple((family.columns[family.columns >= first_delay] - first_delay).tolist())
    free = structure.but(model_set=model_set, p=family.p, delayed=delayed)
    fit = estimate(free, Budget(), step=partial(_step_under_prior, family))
    return free if fit is None else fit.structure


def _step_under_prior(family: Family, regression: Regression) -> Array:
    """Return p after a Gauss-Newton step in the deviations, whose prior is the standard normal."""
    now, design = _deviations(family, regression.structure.p), regression.design @ family.root
    rows = np.vstack([design, np.eye(len(now))])
    return family.numbers(now + np.linalg.lstsq(rows, np.append(regression.residual, -now))[0])


def _deviations(family: Family, p: Array) -> Array:
    """Return the deviations for which `family.numbers` gives this p."""
    # Each row is divided by its standard error, since their sizes differ vastly. 1e-300 only avoids 0/0.
    units = np.linalg.norm(family.root, axis=1) + 1e-300
    return np.asarray(
        np.linalg.lstsq(family.root / units[:, None], (p - family.p)[family.columns] / units)[0]
    )


class TrialTerms:
    """Terms that a model may lack: the powers and products of its states and inputs, in each equation.

    `structure` is the model's, with a coefficient of zero for each of these terms. `linear` and `nonlinear`
    are the numbers of those coefficients, where a constant counts as linear.
    """

    def __init__(self, found: Residuals) -> None:
        own = found.structure
        variables, disturbed_states = own.dynamics.variables, own.model_set.disturbed_states
        self._factors: list[tuple[int, ...]] = [()]
        for degree in range(1, _MAX_TRIAL_DEGREE + 1):
            more = list(itertools.combinations_with_replacement(range(len(variables)), degree))
            if degree == 1 or (len(self._factors) + len(more)) * len(disturbed_states) <= _MAX_TRIAL_TERMS:
                self._factors += more
        # Powers of a variable that stays far from zero would all look alike.
        centre = np.append(found.linear.states.mean(axis=0), own.record.u_mean).tolist()
        centred = [variable - decimal(value) for variable, value in zip(variables, centre, strict=True)]
        terms = tuple(sympy.Mul(*(centred[k] for k in factors)) for factors in self._factors)
        dynamics = replace(own.dynamics, terms=terms, learned=disturbed_states)
        p = np.pad(own.p, (dynamics.coefficient_count, 0))
        self.structure = own.but(model_set=replace(own.model_set, dynamics=dynamics), p=p)
        degrees = np.array([len(factors) for factors in self._factors])[dynamics.term_of]
        self.linear: Indices = np.flatnonzero(degrees <= 1)
        self.nonlinear: Indices = np.flatnonzero(degrees > 1)

    def slopes(self) -> Array:
        """Return `(samples, signals, terms)`: the whitened predictions' derivatives. May raise `Diverged`."""
        count = self.structure.dynamics.coefficient_count
        return Linearisation(self.structure, np.arange(count)).innovations.table[:, :, -count:]

    def name(self, index: int) -> str:
        """Describe one trial term for the user, as in: x**3 in v'."""
        dynamics = self.structure.dynamics
        factors = [dynamics.variables[k] for k in self._factors[dynamics.term_of[index]]]
        term = to_text(sympy.Mul(*factors)) if factors else "a constant"
        return f"{term} in {dynamics.states[dynamics.equation_of[index]]}'"

    def gain(self, index: int) -> float:
        """Return by how much one nonlinear term lowers -2 log-likelihood, with the noise fitted anew."""
        if (without := self._with_linear_terms) is None:
            return 0.0
        active_terms = tuple(sorted([*without.structure.active_terms, index]))
        longer = estimate(without.structure.but(active_terms=active_terms), Budget(), is_final=True)
        return 0.0 if longer is None else max(without.misfit - longer.misfit, 0.0)

    @cached_property
    def _with_linear_terms(self) -> Candidate | None:
        """The fit that a nonlinear term must beat, with all linear terms and the model's own numbers free.

        Those have made up for the missing term, so they must be able to move back.
        """
        return estimate(self.structure.but(active_terms=tuple(self.linear.tolist())), Budget(), is_final=True)
