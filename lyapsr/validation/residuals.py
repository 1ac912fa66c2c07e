"""The prediction errors of a finished model on a record, by the Kalman filter of the fit.

Each run has a first state, offsets, drifts and hums of its own, so these are estimated. The model's numbers
may move as far as their error bars make likely. If the model is right, what is left is white noise.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array, Indices, Mask
from ..core.decimals import decimal
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..fitting.disturbances import Disturbance, SensorNoise, UnknownInput
from ..fitting.estimation import estimate, with_process_noise
from ..fitting.initial_state import state_guesses
from ..fitting.kalman import Diverged, Linearisation
from ..fitting.model_sets import INITIAL_PROCESS_NOISE, empty_model_set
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

# Errors below this share of a signal's deviation count as noise, whatever their shape. Without that, a
# record that has no noise would be judged by the rounding of the model's numbers.
_NEGLIGIBLE_SHARE = VISIBLE_SHARE / 10
# A few runs say little about the size of the next one's offset, drift or hum. Its estimate starts from a
# variance that is larger by this factor.
_ROOM_FOR_A_NEW_RUN = 100.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """`structure` has the family's numbers and the noise, both as they suit this record."""

    family: Family
    structure: Structure
    linear: Linearisation
    noise: NoiseModel | None  # that of the fit, where it is known

    @cached_property
    def deviations(self) -> Array:
        """How far the numbers have moved, in multiples of the columns of the family's root."""
        return _deviations(self.family, self.structure.p)

    @cached_property
    def is_judged(self) -> Mask:
        """`(nodes, signals)`. No model can predict the response to an input that was not logged."""
        judged = self.structure.is_used.copy()
        for each in self.structure.disturbances:
            if isinstance(each, UnknownInput):
                judged &= each.shapes(self.structure.record) == 0
        return judged

    @property
    def expected_disturbances(self) -> tuple[Disturbance, ...]:
        """The random ones as they were fitted, and those that are new in each run as they are here."""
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
    """None if the model cannot be followed through the record. Without `noise`, the record chooses one.

    `states` `(nodes, states)` are those of a free simulation, where that has worked.
    """
    blur = np.maximum(_NEGLIGIBLE_SHARE * record.y.std(axis=0), 0.0 if noise is None else noise.blur)
    record = replace(record, added_noise=blur)
    guesses = [states] if states is not None else state_guesses(_fixed(family), np.empty(0), record, None)
    fits = [_with_own_noise(family, noise, record, guess) for guess in guesses]
    if not (found := [each for each in fits if each is not None]):
        return None
    structure = min(found, key=lambda pair: pair[0])[1]
    if len(family.columns):
        structure = _with_numbers_free(structure, family)
    try:
        return Residuals(family, structure, Linearisation(structure, family.columns), noise)
    except Diverged:
        return None


def suits(noise: NoiseModel | None, dynamics: Dynamics) -> bool:
    """Whether each part of the noise has its place in these equations, which may have been replaced."""
    if noise is None or len(noise.blur) != len(dynamics.outputs):
        return False
    disturbed_states = ModelSet(dynamics, np.empty(0), 1.0).disturbed_states
    return all(each.target in disturbed_states for each in disturbances_of(noise) if each.is_load)


def _fixed(family: Family) -> Dynamics:
    return family.dynamics.fixed(family.p)


def _form(dynamics: Dynamics, p: Array, like: ModelSet) -> ModelSet:
    """With these equations and numbers, and the typical points of another form."""
    parameters = tuple(Parameter(value, abs(value) or 1.0, is_additive=True) for value in p.tolist())
    return replace(like, dynamics=dynamics, parameters=parameters, is_grey_box=True)


def _with_own_noise(
    family: Family, noise: NoiseModel | None, record: Record, states: Array
) -> tuple[float, Structure] | None:
    """The misfit and the structure, with the first states, the noise and the outliers of this record."""
    general = family.dynamics
    delays = family.p[general.delay_columns]
    names = general.parameters[len(family.p) - len(delays) :]
    dynamics = replace(_fixed(family), parameters=names, has_delays=general.has_delays)
    model_set = _form(dynamics, delays, empty_model_set(dynamics, record, states, None))
    disturbances = tuple(_first_disturbances(noise, model_set, record, float(delays.max(initial=0.0))))
    structure = Structure(
        model_set, record, (), delays, states[record.starts_segment], disturbances, record.holds[0]
    )

    # Process noise first keeps a poor guess on the data, which leads it to the right optimum.
    rough = estimate(
        with_process_noise(structure, INITIAL_PROCESS_NOISE / 10), Budget(), hold_disturbances=True
    )
    structure = structure if rough is None else structure.but(starts=rough.structure.starts)
    task = Task(record, Specification((), record.signals), Budget())
    # One record hardly tells the kinds of noise with a memory apart, and a wrong choice among them is no
    # fault of the equations. So they are chosen again. Their size is still held to the fitted one.
    if noise is None or structure.may_have_model_error:
        structure = structure.but(disturbances=_chosen_disturbances(structure, task))
    if (first := estimate(structure, task.budget)) is None:
        return None
    best = Search(task, [change_outliers]).improve(first)
    return best.score, best.structure


def _first_disturbances(
    noise: NoiseModel | None, model_set: ModelSet, record: Record, delay: float
) -> Iterator[Disturbance]:
    if noise is None:
        assert record.added_noise is not None
        levels = np.maximum(record.noise, record.added_noise / 10)
        yield from (SensorNoise(signal, level**2) for signal, level in enumerate(levels.tolist()))
    else:
        for each in disturbances_of(noise):
            yield each if each.is_stochastic else each.scaled(_ROOM_FOR_A_NEW_RUN)
    for state in model_set.disturbed_states if record.is_driven else ():
        unknown = UnknownInput(state, model_set.scale[state] ** 2 * model_set.frequency, delay=delay)
        if unknown.shapes(record).any():
            yield unknown


def _chosen_disturbances(structure: Structure, task: Task) -> tuple[Disturbance, ...]:
    """By the moves of the fit. In a long record, they are chosen on the beginnings of its runs."""
    structure = structure.on_beginnings()
    search = Search(task, [add_loud_hum, change_disturbances, change_outliers])
    if (first := search.fit(structure)) is None:
        return structure.disturbances
    return search.explore(search.improve(first), [try_offsets]).structure.disturbances


def _with_numbers_free(structure: Structure, family: Family) -> Structure:
    """With the likeliest numbers, given this record and the covariance as their prior."""
    model_set = _form(family.dynamics, family.p, structure.model_set)
    first_delay = len(family.p) - len(family.dynamics.inputs)
    delayed = tuple((family.columns[family.columns >= first_delay] - first_delay).tolist())
    free = structure.but(model_set=model_set, p=family.p, delayed=delayed)
    fit = estimate(free, Budget(), step=partial(_step_under_prior, family))
    return free if fit is None else fit.structure


def _step_under_prior(family: Family, regression: Regression) -> Array:
    """A Gauss-Newton step in the deviations, on which the prior is the standard normal."""
    now, design = _deviations(family, regression.structure.p), regression.design @ family.root
    rows = np.vstack([design, np.eye(len(now))])
    return family.numbers(now + np.linalg.lstsq(rows, np.append(regression.residual, -now))[0])


def _deviations(family: Family, p: Array) -> Array:
    units = np.linalg.norm(family.root, axis=1) + 1e-300
    return np.asarray(
        np.linalg.lstsq(family.root / units[:, None], (p - family.p)[family.columns] / units)[0]
    )


# The terms are of the highest degree, up to the first number, that gives no more of them than the second.
_HIGHEST_DEGREE = 3
_MOST_TERMS = 150


class TrialTerms:
    """`structure` is the model's, with a coefficient of zero for each of these terms."""

    def __init__(self, found: Residuals) -> None:
        own = found.structure
        variables, disturbed_states = own.dynamics.variables, own.model_set.disturbed_states
        self._factors: list[tuple[int, ...]] = [()]
        for degree in range(1, _HIGHEST_DEGREE + 1):
            more = list(itertools.combinations_with_replacement(range(len(variables)), degree))
            if degree == 1 or (len(self._factors) + len(more)) * len(disturbed_states) <= _MOST_TERMS:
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
        """`(nodes, signals, terms)`: how each term would change the predictions. It may raise `Diverged`."""
        count = self.structure.dynamics.coefficient_count
        return Linearisation(self.structure, np.arange(count)).innovations.table[:, :, -count:]

    def name(self, index: int) -> str:
        dynamics = self.structure.dynamics
        factors = [dynamics.variables[k] for k in self._factors[dynamics.term_of[index]]]
        term = to_text(sympy.Mul(*factors)) if factors else "a constant"
        return f"{term} in {dynamics.states[dynamics.equation_of[index]]}'"

    def gain(self, index: int) -> float:
        """By how much one nonlinear term lowers -2 log-likelihood, with the noise fitted anew."""
        if (without := self._with_linear_terms) is None:
            return 0.0
        active_terms = tuple(sorted([*without.structure.active_terms, index]))
        longer = estimate(without.structure.but(active_terms=active_terms), Budget(), is_final=True)
        return 0.0 if longer is None else max(without.misfit - longer.misfit, 0.0)

    @cached_property
    def _with_linear_terms(self) -> Candidate | None:
        """These and the model's own numbers have made up for a missing term, so they must be free to move."""
        return estimate(self.structure.but(active_terms=tuple(self.linear.tolist())), Budget(), is_final=True)
