"""The prediction errors of a finished model on a record, by the Kalman filter of the fit.

Each run has an initial state, offsets, drifts and hums of its own, so these are estimated. The model's
numbers may move as far as their error bars make likely. If the model is right, what is left is white noise.
`TrialTerms` then asks whether a term that the model lacks would explain it.

A `Family` is the model's equations with their fitted numbers `p`. Those at its `columns` have the covariance
`root @ root.T`, and its `numbers` turns deviations in standard errors into a p. A `Structure` is all that the
filter needs: equations, numbers, initial states, disturbances and the record. Its `but` makes a changed copy.
A load is a disturbance that drives a state, and is not added to a signal.

Tests of whether a model's prediction errors are the white noise that they should be.

Most are score tests in Breusch and Godfrey's form. The errors are regressed on columns that were known before
each error was made, such as earlier errors and inputs. If the model is right, these explain no more than
chance does, under feedback too. The initial states, and the model's numbers under their prior, are columns of
every regression, so that their errors are not held against the model.

The errors are the Kalman filter's innovations, whitened by dividing each by its standard deviation.
`innovations.whitened` holds their negatives, and then the derivatives of those by the initial state and by
the model's numbers. The covariance of those numbers is `family.root @ family.root.T`. A segment is a stretch
of a run that has an initial state of its own. The 1e-300 in some divisors only avoids 0/0.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy
from scipy import stats

from ..core.budget import Budget
from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Dynamics
from ..core.exact_numbers import decimal
from ..core.expressions import to_text
from ..fitting.disturbances import Disturbance, UnknownInput
from ..fitting.estimation import estimate, with_better_initial_states
from ..fitting.initial_state import state_guesses
from ..fitting.likelihood import Diverged, FilterPass, Innovations, Regression
from ..fitting.moves.noise import add_loud_hum, change_disturbances, change_outliers, try_offsets
from ..fitting.record import VISIBLE_SHARE, Record
from ..fitting.reporting.uncertainty import disturbances_of
from ..fitting.score import Candidate, likelihood_weight
from ..fitting.search import Search
from ..fitting.selection import SENSITIVITY_ERROR
from ..fitting.specification import SearchTask, Specification, empty_model_set, sensor_noise, unknown_inputs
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
    linear: FilterPass  # the filter's pass, which has the errors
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
        return Residuals(family, structure, FilterPass(structure, family.columns), noise)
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
    delays = family.p[general.delay_indices]
    names = general.parameters[len(family.p) - len(delays) :]
    dynamics = replace(general.fixed(family.p), parameters=names, has_delays=general.has_delays)
    model_set = _model_set(dynamics, delays, empty_model_set(dynamics, record, states, None))
    disturbances = (*_first_disturbances(noise, record), *unknown_inputs(model_set, record, delays))
    starts = states[record.starts_segment]
    structure = with_better_initial_states(
        Structure(model_set, record, (), delays, starts, disturbances, record.holds[0])
    )

    task = SearchTask(record, Specification((), record.signal_count), Budget())
    # One record hardly tells the kinds of noise with a memory apart, and a wrong choice among them is no
    # fault of the equations. So they are chosen again. Their size is still tested against the fitted one.
    if noise is None or structure.may_have_model_error:
        structure = structure.with_changes(disturbances=_chosen_disturbances(structure, task))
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


def _chosen_disturbances(structure: Structure, task: SearchTask) -> tuple[Disturbance, ...]:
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
    free = structure.with_changes(model_set=model_set, p=family.p, delayed_inputs=delayed)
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
        self.structure = own.with_changes(model_set=replace(own.model_set, dynamics=dynamics), p=p)
        degrees = np.array([len(factors) for factors in self._factors])[dynamics.term_of]
        self.linear: Indices = np.flatnonzero(degrees <= 1)
        self.nonlinear: Indices = np.flatnonzero(degrees > 1)

    def slopes(self) -> Array:
        """Return `(samples, signals, terms)`: the whitened predictions' derivatives. May raise `Diverged`."""
        count = self.structure.dynamics.coefficient_count
        return FilterPass(self.structure, np.arange(count)).innovations.whitened[:, :, -count:]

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
        longer = estimate(without.structure.with_changes(active_terms=active_terms), Budget(), is_final=True)
        return 0.0 if longer is None else max(without.misfit - longer.misfit, 0.0)

    @cached_property
    def _with_linear_terms(self) -> Candidate | None:
        """The fit that a nonlinear term must beat, with all linear terms and the model's own numbers free.

        Those have made up for the missing term, so they must be able to move back.
        """
        return estimate(
            self.structure.with_changes(active_terms=tuple(self.linear.tolist())), Budget(), is_final=True
        )


FALSE_ALARM_RATE = 0.01
"""The chance that a right model fails any test. Each test gets an equal part of it (Bonferroni's rule)."""

# The past is looked at in windows that double in length, back to this share of a run.
_MAX_LAG_IN_RUNS = 0.25
# This number of the latest values have a window each.
_SINGLE_LAGS = 4
# This number of the nonlinear terms that promise most are fitted.
_TERMS_FITTED = 2
# The correlations for a picture reach back by at most this number of steps.
_LAGS_SHOWN = 50


@dataclass(frozen=True)
class Outcome:
    """The result of one test."""

    kind: str  # "size", "memory", "input", "numbers", "linear term" or "nonlinear term"
    p_value: float
    effect: float  # the share of the errors' variance that was explained, or for "size" a ratio of deviations
    signal: int | None = None  # None for a test of all signals together
    cause: str = ""  # the input, or the term that explains most


class Correlations(NamedTuple):
    """The errors' correlations with their own past and the inputs'. White ones scatter by 1/√`samples`."""

    lags: Array  # in units of time
    own: Array  # (signals, lags)
    inputs: Array  # (signals, inputs, lags)
    samples: Array  # (signals,)


class _Regressions:
    """Regressions of the whitened errors, once the initial states and the model's numbers are projected out.

    `errors` are what is left, `squares` their sum of squares for each signal, and `freedom` its degrees of
    freedom. `slopes` are the whitened predictions' derivatives by the model's numbers.
    """

    def __init__(self, found: Residuals, innovations: Innovations) -> None:
        self.record, self.used = found.structure.record, found.is_judged
        table, states = innovations.whitened * self.used[:, :, None], found.structure.initial_states.shape[1]
        self._start_bases = [
            _basis(table[rows, :, 1 : 1 + states].reshape(-1, states)) for rows in self.record.segments
        ]
        self.slopes = table[:, :, 1 + states :]
        # The prior adds one row for each number, below those of the measured values.
        by_deviations = self._without_starts(self.slopes @ found.family.root)
        self._number_basis = np.linalg.qr(np.vstack([by_deviations, np.eye(len(found.deviations))]))[0]
        errors = np.append(self._without_starts(-table[:, :, :1]), -found.deviations)
        self._target = errors - self._number_basis @ (self._number_basis.T @ errors)
        self.errors = self._target[: self.used.size].reshape(self.used.shape)
        # The added noise is in the variances but not in the data, so its part of the squares is added here.
        added = (self.record.added_variance / innovations.variances).sum(axis=0, where=self.used)
        self.squares = (self.errors**2).sum(axis=0) + added
        self._total_squares = float(self._target @ self._target + added.sum())
        starts = sum(basis.shape[1] for basis in self._start_bases)
        self.freedom = np.maximum(self.used.sum(axis=0) - starts / self.record.signal_count, 1.0)

    def test(
        self, kind: str, columns: Array, signal: int | None = None, cause: str = ""
    ) -> Iterator[Outcome]:
        """Yield the F test of whether these columns explain the errors, unless the record is too short.

        `columns` are `(samples, signals, count)`, or `(samples, count)` if they are for one `signal`.
        """
        if signal is not None:
            columns = columns[:, None] * np.eye(self.record.signal_count)[signal, :, None]
        basis = _basis(self._remainder(columns), is_scaled=True)
        # A long record counts for no more samples than it does in the fit.
        spare = likelihood_weight(self.record) * self.freedom.sum() - basis.shape[1]
        if not basis.shape[1] or spare < 1:
            return
        explained = float(np.sum((basis.T @ self._target) ** 2))
        share = explained / self._total_squares
        if kind == "memory":
            share = min(share, self._robust_share(basis))
        # Under the null hypothesis, the explained share has a beta distribution.
        p_value = stats.beta.sf(share, basis.shape[1] / 2, spare / 2)
        total = self._total_squares if signal is None else self.squares[signal]
        yield Outcome(kind, float(p_value), min(explained / total, 1.0), signal, cause)

    def ranked(self, columns: Array, beside: Array | None = None) -> Indices:
        """Rank the columns, the best first, by what each explains alone or on top of those `beside`."""
        remainder = self._remainder(columns)
        if beside is not None:
            basis = _basis(self._remainder(beside), is_scaled=True)
            remainder -= basis @ (basis.T @ remainder)
        lengths = np.linalg.norm(remainder, axis=0) + SENSITIVITY_ERROR
        return np.argsort(-np.abs(self._target @ remainder) / lengths)

    def _robust_share(self, basis: Array) -> float:
        """Return the explained share in Wooldridge's form, which allows the errors' variance to change.

        Noise that comes in bursts makes the products of neighbouring errors scatter more than their variance
        would have it, without any autocorrelation.
        """
        return float(np.sum(_basis(basis * self._target[:, None]).sum(axis=0) ** 2) / self.freedom.sum())

    def _remainder(self, columns: Array) -> Array:
        """Scale the columns to unit length, and project out the initial states and the model's numbers."""
        columns = columns * self.used[:, :, None]
        columns = columns / (np.linalg.norm(columns, axis=(0, 1)) + 1e-300)
        rows = np.pad(self._without_starts(columns), ((0, self._number_basis.shape[1]), (0, 0)))
        return np.asarray(rows - self._number_basis @ (self._number_basis.T @ rows))

    def _without_starts(self, columns: Array) -> Array:
        """Project each segment's initial state out of `(samples, signals, count)`, as `(values, count)`."""
        parts = []
        for rows, basis in zip(self.record.segments, self._start_bases, strict=True):
            part = columns[rows].reshape(len(basis), columns.shape[2])
            parts.append(part - basis @ (basis.T @ part))
        return np.vstack(parts)


def examine(found: Residuals) -> tuple[list[Outcome], Correlations]:
    """Run each test that the record is long enough for. Return the outcomes, and correlations to plot."""
    regressions = _Regressions(found, found.linear.innovations)
    record, inputs = regressions.record, found.structure.dynamics.inputs
    edges = _window_edges(record)
    past_inputs = _past_inputs(record, edges)
    outcomes = list(_variance_tests(found))
    for signal, errors in enumerate(regressions.errors.T):
        outcomes += regressions.test("memory", _past_errors(record, errors, edges), signal)
        for symbol, columns in zip(inputs, past_inputs, strict=True):
            outcomes += regressions.test("input", columns, signal, symbol.name)
    outcomes += regressions.test("numbers", regressions.slopes)
    outcomes += _missing_term_tests(found, regressions)
    return outcomes, _correlations(regressions)


def _variance_tests(found: Residuals) -> Iterator[Outcome]:
    """Yield an F test of each signal's error variance against the fitted noise, which is an estimate too."""
    if found.noise is None:
        return
    record = found.structure.record
    innovations = found.linear.innovations_under(found.expected_disturbances)
    if not np.isfinite(innovations.misfit) or not np.isfinite(innovations.whitened).all():
        yield from (Outcome("size", 0.0, np.inf, signal) for signal in range(record.signal_count))
        return
    regressions = _Regressions(found, innovations)
    ratios, max_freedom = regressions.squares / regressions.freedom, record.max_effective_samples
    for signal, (ratio, freedom) in enumerate(zip(ratios, regressions.freedom, strict=True)):
        p_value = stats.f.sf(ratio, min(freedom, max_freedom), min(found.noise.freedom, max_freedom))
        yield Outcome("size", float(p_value), float(np.sqrt(ratio)), signal)


def _missing_term_tests(found: Residuals, regressions: _Regressions) -> Iterator[Outcome]:
    """Yield a test of whether constant and linear terms explain the errors, and one for a nonlinear term.

    Process noise that stands in for a missing term also hides that term from a score test. So the second test
    is of the likelihood ratio, for which the noise shrinks once the term is there.
    """
    if not found.structure.model_set.disturbed_states:
        return
    trials = TrialTerms(found)
    try:
        slopes = trials.slopes()
    except Diverged:
        return
    linear = slopes[:, :, trials.linear]
    strongest = trials.linear[regressions.ranked(linear)[0]]
    yield from regressions.test("linear term", linear, cause=trials.name(strongest))

    free = np.concatenate([linear, regressions.slopes], axis=2)
    values = regressions.freedom.sum()
    if not len(trials.nonlinear) or (spare := values - free.shape[2] - 1) < 1:
        return
    promising = trials.nonlinear[regressions.ranked(slopes[:, :, trials.nonlinear], free)[:_TERMS_FITTED]]
    gain, best = max((trials.gain(index), index) for index in promising.tolist())
    # This is the F test of a regression, where the noise is white. The term was the best of many.
    share = 1 - np.exp(-gain / values)
    p_value = stats.beta.sf(share, 1 / 2, likelihood_weight(regressions.record) * spare / 2)
    yield Outcome("nonlinear term", min(p_value * len(trials.nonlinear), 1.0), share, cause=trials.name(best))


def _window_edges(record: Record) -> Indices:
    """Return the lags, in steps, that bound the windows of the past: 0, 1, 2, 3, 4, 8, 16, and so on."""
    rows = record.longest_segment
    edges, max_lag = [0, 1], int(_MAX_LAG_IN_RUNS * (rows.stop - rows.start))
    while edges[-1] < max_lag:
        following = edges[-1] + 1 if edges[-1] < _SINGLE_LAGS else 2 * edges[-1]
        edges.append(min(following, max_lag))
    return np.array(edges)


def _past_errors(record: Record, errors: Array, edges: Indices) -> Array:
    """Return `(samples, windows)`: the sum of the errors in each window, as far as it is in the same run."""
    firsts = np.flatnonzero(record.starts_segment)[np.cumsum(record.starts_segment) - 1]
    sums = np.append(0.0, np.cumsum(errors))
    return -np.diff(sums[np.maximum(np.arange(len(errors))[:, None] - edges, firsts[:, None])], axis=1)


def _past_inputs(record: Record, edges: Indices) -> Array:
    """Return `(inputs, samples, windows)`: each input's mean in each window, less its overall mean.

    The samples count as held. A line or a spline between them would hold a part of the present sample, with
    which a controller has answered the present error.
    """
    if not record.is_driven:
        return np.empty((0, len(record.t), len(edges) - 1))
    inputs, times = record.inputs("step"), record.input_times - record.step * edges[:, None]
    means = np.stack([inputs.means(begin, end) for end, begin in itertools.pairwise(times)], axis=-1)
    means -= means.mean(axis=1, keepdims=True)
    # Of an input that never changes, only rounding errors are left.
    return np.asarray(means * (np.array(record.input_levels) > 1)[:, None, None])


def _correlations(regressions: _Regressions) -> Correlations:
    """Return the errors' correlations at each single lag, for a picture. The tests do not use them."""
    record = regressions.record
    edges = np.arange(min(_window_edges(record)[-1], _LAGS_SHOWN) + 1)

    def correlation(errors: Array, columns: Array) -> Array:
        return np.asarray(
            errors @ columns / (np.linalg.norm(errors) * np.linalg.norm(columns, axis=-2) + 1e-300)
        )

    past_inputs = _past_inputs(record, edges)
    own = [correlation(errors, _past_errors(record, errors, edges)) for errors in regressions.errors.T]
    inputs = [correlation(errors, past_inputs) for errors in regressions.errors.T]
    return Correlations(
        record.step * edges[1:], np.array(own), np.array(inputs), regressions.used.sum(axis=0)
    )


def _basis(columns: Array, *, is_scaled: bool = False) -> Array:
    """Return orthonormal columns with the same span, without the directions that only numerical errors add.

    Columns that come `is_scaled` keep their lengths, so that one which has all but vanished is dropped.
    """
    if not is_scaled:
        columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    # The columns have a length of 1 at most, and the filter's derivatives are exact only to this share.
    return np.asarray(axes[:, sizes > SENSITIVITY_ERROR])
