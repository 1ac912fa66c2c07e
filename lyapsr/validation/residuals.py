"""Residual analysis: whether a finished model's prediction errors on a record are the noise they should be.

`filter_record` gets those errors from the Kalman filter of the fit. Each run has an initial state, offsets,
drifts and hums of its own, so these are estimated. The model's numbers may move as far as their error bars
make likely. If the model is right, what is left is white noise.

`run_tests` then looks for any pattern in it. Most are score tests in Breusch and Godfrey's form: the errors
are regressed on values that were known before each error was made, such as earlier errors and inputs. If the
model is right, these explain no more than chance does, under feedback too.

An `UncertainModel` is the model's equations with their fitted numbers p. Those at its `uncertain_indices`
have the covariance R Rᵀ, where R is its `covariance_root`. Their deviations z, in standard errors, stand for
the numbers p + R z. A `Structure` is all that the filter needs: equations, numbers, initial states,
disturbances and the record. Its `ModelSet` holds the equations with what is believed of their numbers. A
`Candidate` is a fitted structure. A load is a disturbance that drives a state, and is not added to a signal.
A segment is a stretch of a run that has an initial state of its own.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import sympy
from scipy import stats

from ..core.budget import Budget
from ..core.checks import Array, Indices, Mask
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.exact_numbers import decimal
from ..core.expressions import to_text
from ..core.tolerances import SMALLEST_MAGNITUDE
from ..fitting.disturbances import Disturbance, UnknownInput
from ..fitting.estimation import estimate, with_better_initial_states
from ..fitting.initial_state import state_guesses
from ..fitting.likelihood import Diverged, FilterPass, Innovations
from ..fitting.moves.noise import add_loud_hum, change_disturbances, change_outliers, try_offsets
from ..fitting.record import Record
from ..fitting.regression import Regression, unit_columns
from ..fitting.reporting.uncertainty import disturbances_of
from ..fitting.score import Candidate, likelihood_weight
from ..fitting.search import Search
from ..fitting.selection import SENSITIVITY_ERROR
from ..fitting.specification import SearchTask, Specification, empty_model_set, sensor_noise, unknown_inputs
from ..fitting.structure import ModelSet, Parameter, Structure
from ..report import NoiseModel
from .confidence import UncertainModel

# Filtering a record

# White noise of this share of a signal's standard deviation is assumed on top of the record's own. Without
# that, a record that has no noise would be judged by the rounding of the model's numbers.
_MIN_ADDED_NOISE_SHARE = 1e-3
# The estimate of the sensor's noise starts from at least this share of that, since it could not leave zero.
_MIN_FIRST_NOISE_SHARE = 0.1
# A few runs say little about the magnitude of the next one's offset, drift or hum. Its estimate starts from a
# variance that is larger by this factor.
_NEW_RUN_VARIANCE_FACTOR = 100.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """A model's prediction errors on one record, with all that the tests need to know of them."""

    uncertain: UncertainModel  # the model's equations, with the covariance of their numbers
    structure: Structure  # the same, with the numbers and the disturbances that suit this record
    filter_pass: FilterPass  # it has the errors, with their derivatives by the uncertain numbers
    fitted_noise: NoiseModel | None  # what the fit found in its own record, where that is known

    @cached_property
    def deviations(self) -> Array:
        """How far the numbers have moved to suit this record, as independent multiples of standard errors."""
        return _deviations(self.uncertain, self.structure.p)

    @cached_property
    def is_judged(self) -> Mask:
        """`(samples, signals)`: the values that the tests count. Missing ones and outliers are not.

        No model can predict the response to an input that was not logged, so those times are left out too.
        """
        is_judged = self.structure.is_used.copy()
        for each in self.structure.disturbances:
            if isinstance(each, UnknownInput):
                is_judged &= each.shapes(self.structure.record) == 0
        return is_judged

    @property
    def expected_disturbances(self) -> tuple[Disturbance, ...]:
        """The disturbances that the fit leads one to expect, against which the errors' variance is tested.

        Stochastic ones are as they were fitted. An offset, a drift or a hum is new in each run, so it is as
        it was estimated here, but only if the fitted record had one too.
        """
        assert self.fitted_noise is not None
        fitted = disturbances_of(self.fitted_noise)
        kinds_per_run = {(type(each), each.target) for each in fitted if not each.is_stochastic}
        new = [
            each
            for each in self.structure.disturbances
            if (type(each), each.target) in kinds_per_run or isinstance(each, UnknownInput)
        ]
        return (*(each for each in fitted if each.is_stochastic), *new)


def filter_record(
    uncertain: UncertainModel, fitted_noise: NoiseModel | None, record: Record, states: Array | None
) -> Residuals | None:
    """Get the model's prediction errors on the record. None if the model cannot be followed through it.

    `states` `(samples, states)` are those of a free simulation, where that has worked. Without the
    `fitted_noise`, the disturbances are chosen on this record.
    """
    if fitted_noise is not None and not _noise_suits(fitted_noise, uncertain.dynamics):
        fitted_noise = None
    # `blur` is the noise that the fit assumed on top of a very exact record. The tests assume it too.
    blur = 0.0 if fitted_noise is None else fitted_noise.blur
    record = replace(record, added_noise=np.maximum(_MIN_ADDED_NOISE_SHARE * record.y.std(axis=0), blur))
    if states is None:
        guesses = state_guesses(uncertain.dynamics.fixed(uncertain.p), NO_PARAMETERS, record, start=None)
    else:
        guesses = [states]
    fits = filter(None, (_fit_all_but_the_model(uncertain, fitted_noise, record, guess) for guess in guesses))
    if (best := min(fits, key=lambda fit: fit.score, default=None)) is None:
        return None
    structure = best.structure
    if len(uncertain.uncertain_indices):
        structure = _with_numbers_refitted(structure, uncertain)
    try:
        filter_pass = FilterPass(structure, uncertain.uncertain_indices)
    except Diverged:
        return None
    return Residuals(uncertain, structure, filter_pass, fitted_noise)


def _noise_suits(noise: NoiseModel, dynamics: Dynamics) -> bool:
    """True if each part of the noise acts on a signal or a state that these equations still have.

    A model may have been changed since its fit. Its saved noise is then of no use for the tests.
    """
    if len(noise.blur) != len(dynamics.outputs):  # `blur` has one number for each signal that was fitted.
        return False
    # A load may drive any state whose equation is not a definition such as x' = v. That needs no record.
    disturbed_states = ModelSet(dynamics, points=np.empty(0), frequency=1.0).disturbed_states
    return all(each.target in disturbed_states for each in disturbances_of(noise) if each.is_load)


def _with_equations(model_set: ModelSet, dynamics: Dynamics, p: Array) -> ModelSet:
    """Return the model set with these equations as a grey-box model: no terms to choose, and parameters p."""
    parameters = tuple(Parameter(value, abs(value) or 1.0, is_additive=True) for value in p.tolist())
    return replace(model_set, dynamics=dynamics, parameters=parameters, is_grey_box=True)


def _fit_all_but_the_model(
    uncertain: UncertainModel, fitted_noise: NoiseModel | None, record: Record, states: Array
) -> Candidate | None:
    """Fit the initial states, the disturbances and the outliers of this record, with the equations fixed.

    `states` is a guess of the state at each sample. Returns None if the filter diverges.
    """
    # Only the dead times stay parameters, since the filter takes them so, and they are not fitted.
    general = uncertain.dynamics
    delays = uncertain.p[general.delay_indices]
    delay_symbols = general.parameters[len(uncertain.p) - len(delays) :]
    dynamics = replace(general.fixed(uncertain.p), parameters=delay_symbols, has_delays=general.has_delays)
    model_set = _with_equations(empty_model_set(dynamics, record, states, equilibrium=None), dynamics, delays)
    disturbances = (*_first_disturbances(fitted_noise, record), *unknown_inputs(model_set, record, delays))
    initial_states, no_terms = states[record.starts_segment], ()
    structure = with_better_initial_states(
        Structure(model_set, record, no_terms, delays, initial_states, disturbances, hold=record.holds[0])
    )

    task = SearchTask(record, Specification(names=(), signal_count=record.signal_count), Budget())
    # One record hardly tells the kinds of correlated noise apart, and a wrong choice among them is no fault
    # of the equations. So they are chosen again. Their variance is still tested against the fitted one.
    if fitted_noise is None or structure.may_have_model_error:
        structure = structure.with_changes(disturbances=_chosen_disturbances(structure, task))
    first = estimate(structure, task.budget)
    return None if first is None else Search(task, [change_outliers]).improve(first)


def _first_disturbances(fitted_noise: NoiseModel | None, record: Record) -> tuple[Disturbance, ...]:
    """Return the disturbances to start from: those of the fit, or else white noise as the record shows it."""
    if fitted_noise is None:
        assert record.added_noise is not None
        return sensor_noise(np.maximum(record.noise, _MIN_FIRST_NOISE_SHARE * record.added_noise))
    return tuple(
        each if each.is_stochastic else each.scaled(_NEW_RUN_VARIANCE_FACTOR)
        for each in disturbances_of(fitted_noise)
    )


def _chosen_disturbances(structure: Structure, task: SearchTask) -> tuple[Disturbance, ...]:
    """Search for the disturbances as `fit` does. To save time, a long record's runs are cut short for it."""
    structure = structure.on_beginnings()
    search = Search(task, [add_loud_hum, change_disturbances, change_outliers])
    if (first := search.fit(structure)) is None:
        return structure.disturbances
    return search.explore(search.improve(first), [try_offsets]).structure.disturbances


def _with_numbers_refitted(structure: Structure, uncertain: UncertainModel) -> Structure:
    """Refit the model's own numbers to this record, with their covariance as a prior.

    A right model's numbers are still a little off, and a good record would otherwise hold that against it.
    """
    first_delay = len(uncertain.p) - len(uncertain.dynamics.inputs)  # p ends with each input's dead time.
    with_uncertain_delay = [k - first_delay for k in uncertain.uncertain_indices.tolist() if k >= first_delay]
    with_numbers = structure.with_changes(
        model_set=_with_equations(structure.model_set, uncertain.dynamics, uncertain.p),
        p=uncertain.p,
        delayed_inputs=tuple(with_uncertain_delay),
    )
    fit = estimate(with_numbers, Budget(), update=partial(_update_under_prior, uncertain))
    return with_numbers if fit is None else fit.structure


def _update_under_prior(uncertain: UncertainModel, regression: Regression) -> Array:
    """Return p after one Gauss-Newton update of the deviations, whose prior is the standard normal.

    The `regression` is the filter's, linearised at its structure's p: residual ≈ design @ (change of p). The
    prior adds one row for each deviation, which pulls it to zero.
    """
    deviations = _deviations(uncertain, regression.structure.p)
    matrix = np.vstack([regression.design @ uncertain.covariance_root, np.eye(len(deviations))])
    update = np.linalg.lstsq(matrix, np.append(regression.residual, -deviations))[0]
    return uncertain.parameters_at(deviations + update)


def _deviations(uncertain: UncertainModel, p: Array) -> Array:
    """Return the deviations z that stand for these numbers p, by solving R z = p - (the fitted p)."""
    # Each row is divided by its standard error, since those differ vastly. One of them may be zero.
    units = uncertain.standard_errors + SMALLEST_MAGNITUDE
    changes = (p - uncertain.p)[uncertain.uncertain_indices]
    return np.asarray(np.linalg.lstsq(uncertain.covariance_root / units[:, None], changes / units)[0])


# The tests

FALSE_ALARM_RATE = 0.01
"""The chance that a right model fails any test. Each test gets an equal part of it (Bonferroni's rule)."""

# The past is looked at back to this share of a run. Beyond that, too few samples have such a past.
_MAX_LAG_IN_RUNS = 0.25
# Up to this lag each value is looked at alone, to find fast modes. Earlier ones are pooled in windows that
# double in length, so that a few regressors reach far back.
_MAX_SINGLE_LAG_IN_STEPS = 4
# The correlations for a plot reach back no further than this, so that its bars stay apart.
_MAX_PLOTTED_LAG_IN_STEPS = 50
# Terms that the model may lack are tried up to this degree, which has the first odd nonlinearity.
_MAX_TRIAL_DEGREE = 3
# A degree is left out if it would make more trial terms than this, since the filter differentiates by each.
_MAX_TRIAL_TERMS = 150
# Only this number of the nonlinear terms that promise most are fitted, since each takes a whole estimation.
_MAX_FITTED_TERMS = 2

OutcomeKind = Literal["variance", "autocorrelation", "input", "numbers", "linear term", "nonlinear term"]


@dataclass(frozen=True)
class Outcome:
    """The result of one test."""

    kind: OutcomeKind
    p_value: float
    # The share of the errors' variance that was explained. For "variance", the ratio of their standard
    # deviation to the fitted one.
    effect: float
    signal: int | None = None  # None for a test of all signals together
    cause: str = ""  # the input, or the term that explains most


class Correlations(NamedTuple):
    """The errors' correlations with their own past and the inputs'. White ones scatter by 1/√`samples`."""

    lags: Array  # in units of time
    own: Array  # (signals, lags)
    inputs: Array  # (signals, inputs, lags)
    samples: Array  # (signals,)


def run_tests(residuals: Residuals) -> tuple[list[Outcome], Correlations]:
    """Run each test that the record is long enough for. Return the outcomes, and correlations to plot."""
    tests = _ScoreTests(residuals, residuals.filter_pass.innovations)
    record, inputs = tests.record, residuals.structure.dynamics.inputs
    edges = _window_edges(record)
    past_inputs = _past_inputs(record, edges)
    outcomes = list(_variance_tests(residuals))
    for signal, errors in enumerate(tests.errors.T):
        outcomes += tests.test("autocorrelation", _past_errors(record, errors, edges), signal)
        for symbol, regressors in zip(inputs, past_inputs, strict=True):
            outcomes += tests.test("input", regressors, signal, symbol.name)
    outcomes += tests.test("numbers", tests.sensitivities)
    outcomes += _missing_term_tests(residuals, tests)
    return outcomes, _correlations(tests)


class _ScoreTests:
    """Tests of whether some regressors explain the whitened errors: each one over its standard deviation.

    What other initial states could explain, or other numbers within their error bars, is no fault of the
    model. So that is projected out, of the errors and of all regressors.

    `errors` `(samples, signals)` are what is left, `squares` their sum of squares for each signal, and
    `freedom` its degrees of freedom. `sensitivities` `(samples, signals, numbers)` are the derivatives of the
    whitened predictions by the model's numbers.
    """

    def __init__(self, residuals: Residuals, innovations: Innovations) -> None:
        self.record, self.is_judged = residuals.structure.record, residuals.is_judged
        # `whitened` has minus the error, its derivatives by the initial state, and then those by the numbers.
        state_count = len(residuals.structure.dynamics.states)
        minus_errors, by_initial_state, self.sensitivities = np.split(
            innovations.whitened * self.is_judged[:, :, None], [1, 1 + state_count], axis=2
        )
        self._initial_state_bases = [
            _reliable_basis(unit_columns(by_initial_state[segment].reshape(-1, state_count)))
            for segment in self.record.segments
        ]
        # The prior adds one row for each number, below those of the measured values.
        by_deviations = self._without_initial_states(self.sensitivities @ residuals.uncertain.covariance_root)
        self._number_basis = np.linalg.qr(np.vstack([by_deviations, np.eye(len(residuals.deviations))]))[0]
        errors = np.append(self._without_initial_states(-minus_errors), -residuals.deviations)
        self._unexplained = _projected_out(errors, self._number_basis)
        self.errors = self._unexplained[: self.is_judged.size].reshape(self.is_judged.shape)
        # The added noise is in the variances but not in the data, so its part of the squares is added here.
        added = (self.record.added_variance / innovations.variances).sum(axis=0, where=self.is_judged)
        self.squares = (self.errors**2).sum(axis=0) + added
        self._total_squares = float(self._unexplained @ self._unexplained + added.sum())
        estimated_count = sum(basis.shape[1] for basis in self._initial_state_bases)
        freedom = self.is_judged.sum(axis=0) - estimated_count / self.record.signal_count
        self.freedom = np.maximum(freedom, 1.0)

    def test(
        self, kind: OutcomeKind, regressors: Array, signal: int | None = None, cause: str = ""
    ) -> Iterator[Outcome]:
        """Yield the F test of whether these regressors explain the errors, unless the record is too short.

        They are `(samples, signals, count)`, or `(samples, count)` if they are for one `signal`.
        """
        if signal is not None:  # They become zero for all other signals.
            regressors = regressors[:, None] * np.eye(self.record.signal_count)[signal, :, None]
        basis = _reliable_basis(self._new_part(regressors))
        # A long record counts for no more samples than it does in the fit.
        freedom_left = likelihood_weight(self.record) * self.freedom.sum() - basis.shape[1]
        if not basis.shape[1] or freedom_left < 1:
            return
        explained = float(np.sum((basis.T @ self._unexplained) ** 2))
        share = explained / self._total_squares
        if kind == "autocorrelation":
            share = min(share, self._robust_share(basis))
        # Under the null hypothesis, the explained share has a beta distribution.
        p_value = stats.beta.sf(share, basis.shape[1] / 2, freedom_left / 2)
        total = self._total_squares if signal is None else self.squares[signal]
        yield Outcome(kind, float(p_value), min(explained / total, 1.0), signal, cause)

    def ranking(self, regressors: Array, beside: Array | None = None) -> Indices:
        """Rank the regressors, the best first, by what each explains alone or on top of those `beside`."""
        columns = self._new_part(regressors)
        if beside is not None:
            columns = _projected_out(columns, _reliable_basis(self._new_part(beside)))
        # A column that is no longer than the error of the filter's derivatives must not rank high by chance.
        lengths = np.linalg.norm(columns, axis=0) + SENSITIVITY_ERROR
        return np.argsort(-np.abs(self._unexplained @ columns) / lengths)

    def _robust_share(self, basis: Array) -> float:
        """Return the explained share in Wooldridge's form, which allows the errors' variance to change.

        Noise that comes in bursts puts large errors next to each other, which the plain test takes for
        autocorrelation. This form regresses a column of ones on the products of regressors and errors.
        """
        product_basis = _reliable_basis(unit_columns(basis * self._unexplained[:, None]))
        # The basis is orthonormal, so each column's sum is its coefficient in that regression.
        return float(np.sum(product_basis.sum(axis=0) ** 2) / self.freedom.sum())

    def _new_part(self, regressors: Array) -> Array:
        """Return the part of each regressor that no change of the initial states or the numbers can mimic.

        Each regressor is first scaled to a length of 1, so that the length of its column is the new share.
        """
        regressors = regressors * self.is_judged[:, :, None]
        regressors = regressors / (np.linalg.norm(regressors, axis=(0, 1)) + SMALLEST_MAGNITUDE)
        prior_rows = self._number_basis.shape[1]
        columns = np.pad(self._without_initial_states(regressors), ((0, prior_rows), (0, 0)))
        return _projected_out(columns, self._number_basis)

    def _without_initial_states(self, regressors: Array) -> Array:
        """Project each segment's initial state out of `(samples, signals, count)`, as `(values, count)`."""
        parts = []
        for segment, basis in zip(self.record.segments, self._initial_state_bases, strict=True):
            parts.append(_projected_out(regressors[segment].reshape(len(basis), regressors.shape[2]), basis))
        return np.vstack(parts)


def _variance_tests(residuals: Residuals) -> Iterator[Outcome]:
    """Yield an F test of each signal's error variance against the fitted noise, which is an estimate too."""
    if (fitted_noise := residuals.fitted_noise) is None:
        return
    record = residuals.structure.record
    innovations = residuals.filter_pass.innovations_under(residuals.expected_disturbances)
    if not np.isfinite(innovations.misfit) or not np.isfinite(innovations.whitened).all():
        # Under the fitted noise the filter loses track, which fails the test outright.
        for signal in range(record.signal_count):
            yield Outcome("variance", p_value=0.0, effect=np.inf, signal=signal)
        return
    tests = _ScoreTests(residuals, innovations)
    # A long record counts for no more samples than it does in the fit.
    ratios, max_freedom = tests.squares / tests.freedom, record.max_effective_samples
    for signal, (ratio, freedom) in enumerate(zip(ratios, tests.freedom, strict=True)):
        p_value = stats.f.sf(ratio, min(freedom, max_freedom), min(fitted_noise.freedom, max_freedom))
        yield Outcome("variance", float(p_value), float(np.sqrt(ratio)), signal)


def _missing_term_tests(residuals: Residuals, tests: _ScoreTests) -> Iterator[Outcome]:
    """Yield a test of whether constant and linear terms explain the errors, and one for a nonlinear term.

    Process noise that stands in for a missing term also hides that term from a score test. So the second test
    is of the likelihood ratio, for which the noise shrinks once the term is there.
    """
    if not residuals.structure.model_set.disturbed_states:
        return  # Every equation is a definition such as x' = v, and so takes no term.
    trials = _TrialTerms(residuals)
    try:
        sensitivities = trials.sensitivities()
    except Diverged:
        return
    by_linear, by_nonlinear = sensitivities[:, :, trials.linear], sensitivities[:, :, trials.nonlinear]
    strongest = trials.linear[tests.ranking(by_linear)[0]]
    yield from tests.test("linear term", by_linear, cause=trials.name(strongest))

    by_all_others = np.concatenate([by_linear, tests.sensitivities], axis=2)
    freedom = tests.freedom.sum()
    freedom_left = freedom - by_all_others.shape[2] - 1
    if not len(trials.nonlinear) or freedom_left < 1:
        return
    promising = trials.nonlinear[tests.ranking(by_nonlinear, beside=by_all_others)[:_MAX_FITTED_TERMS]]
    gain, best = max((trials.likelihood_gain(index), index) for index in promising.tolist())
    # Where the noise is white, this is the F test of a regression.
    share = 1 - np.exp(-gain / freedom)
    p_value = stats.beta.sf(share, 1 / 2, likelihood_weight(tests.record) * freedom_left / 2)
    # The term was the best of many, which Bonferroni's rule allows for.
    yield Outcome("nonlinear term", min(p_value * len(trials.nonlinear), 1.0), share, cause=trials.name(best))


class _TrialTerms:
    """Terms that a model may lack: the powers and products of its states and inputs, in each equation.

    `structure` is the model's, with a coefficient of zero for each of these terms. `linear` and `nonlinear`
    are the indices of those coefficients, where a constant counts as linear. The dynamics' `term_of` and
    `equation_of` say to which term and which equation each coefficient belongs.
    """

    def __init__(self, residuals: Residuals) -> None:
        own = residuals.structure
        variables, equations = own.dynamics.variables, own.model_set.disturbed_states
        # Each term is a tuple with the indices of the variables that it multiplies. The constant has none.
        self._factors: list[tuple[int, ...]] = [()]
        for degree in range(1, _MAX_TRIAL_DEGREE + 1):
            more = list(itertools.combinations_with_replacement(range(len(variables)), degree))
            if degree == 1 or (len(self._factors) + len(more)) * len(equations) <= _MAX_TRIAL_TERMS:
                self._factors += more
        # Powers of a variable that stays far from zero would all look alike, so its mean is subtracted.
        means = np.append(residuals.filter_pass.states.mean(axis=0), own.record.u_mean).tolist()
        centred = [variable - decimal(mean) for variable, mean in zip(variables, means, strict=True)]
        terms = tuple(sympy.Mul(*(centred[k] for k in factors)) for factors in self._factors)
        dynamics = replace(own.dynamics, terms=terms, learned=equations)
        p = np.pad(own.p, (dynamics.coefficient_count, 0))
        self.structure = own.with_changes(model_set=replace(own.model_set, dynamics=dynamics), p=p)
        degrees = np.array([len(factors) for factors in self._factors])[dynamics.term_of]
        self.linear: Indices = np.flatnonzero(degrees <= 1)
        self.nonlinear: Indices = np.flatnonzero(degrees > 1)

    def sensitivities(self) -> Array:
        """Return the whitened predictions' derivatives by the trial terms' coefficients, on the last axis.

        It raises `Diverged` if the filter cannot follow the record.
        """
        count = self.structure.dynamics.coefficient_count
        return FilterPass(self.structure, np.arange(count)).innovations.whitened[:, :, -count:]

    def name(self, index: int) -> str:
        """Describe the term of one coefficient for the user, as in: x**3 in v'."""
        dynamics = self.structure.dynamics
        factors = [dynamics.variables[k] for k in self._factors[dynamics.term_of[index]]]
        term = to_text(sympy.Mul(*factors)) if factors else "a constant"
        return f"{term} in {dynamics.states[dynamics.equation_of[index]]}'"

    def likelihood_gain(self, index: int) -> float:
        """Return by how much one nonlinear term lowers -2 log-likelihood, with the noise fitted anew."""
        if (shorter := self._fit_with_linear_terms) is None:
            return 0.0
        active_terms = tuple(sorted([*shorter.structure.active_terms, index]))
        longer = estimate(shorter.structure.with_changes(active_terms=active_terms), Budget(), is_final=True)
        return 0.0 if longer is None else max(shorter.misfit - longer.misfit, 0.0)

    @cached_property
    def _fit_with_linear_terms(self) -> Candidate | None:
        """The fit that a nonlinear term must beat, with all linear terms and the model's own numbers free.

        Those have made up for the missing term, so they must be able to move back.
        """
        structure = self.structure.with_changes(active_terms=tuple(self.linear.tolist()))
        return estimate(structure, Budget(), is_final=True)


# Regressors from the past


def _window_edges(record: Record) -> Indices:
    """Return the lags, in steps, that bound the windows of the past: 0, 1, 2, 3, 4, 8, 16, and so on."""
    segment = record.longest_segment
    edges, max_lag = [0, 1], int(_MAX_LAG_IN_RUNS * (segment.stop - segment.start))
    while edges[-1] < max_lag:
        following = edges[-1] + 1 if edges[-1] < _MAX_SINGLE_LAG_IN_STEPS else 2 * edges[-1]
        edges.append(min(following, max_lag))
    return np.array(edges)


def _past_errors(record: Record, errors: Array, edges: Indices) -> Array:
    """Return `(samples, windows)`: the sum of one signal's earlier errors in each window of lags.

    A window does not reach back beyond the start of its own segment.
    """
    segment_starts = np.flatnonzero(record.starts_segment)[record.segment_of_sample]
    edge_indices = np.maximum(np.arange(len(errors))[:, None] - edges, segment_starts[:, None])
    sums_before = np.append(0.0, np.cumsum(errors))
    return -np.diff(sums_before[edge_indices], axis=1)


def _past_inputs(record: Record, edges: Indices) -> Array:
    """Return `(inputs, samples, windows)`: each input's mean in each window of lags, less its overall mean.

    The inputs count as constant between their samples. A line or a spline would hold a part of the present
    sample, with which a controller has answered the present error.
    """
    if not record.is_driven:
        return np.empty((0, len(record.t), len(edges) - 1))
    inputs, times = record.inputs("step"), record.input_times - record.step * edges[:, None]
    means = np.stack([inputs.means(begin, end) for end, begin in itertools.pairwise(times)], axis=-1)
    means -= means.mean(axis=1, keepdims=True)
    # Of an input that has only one level, nothing but rounding errors are left.
    does_change = np.array(record.input_levels) > 1
    return np.asarray(means * does_change[:, None, None])


def _correlations(tests: _ScoreTests) -> Correlations:
    """Return the errors' correlations at each single lag, for a plot. The tests do not use them."""
    record = tests.record
    edges = np.arange(min(_window_edges(record)[-1], _MAX_PLOTTED_LAG_IN_STEPS) + 1)

    def correlation(errors: Array, regressors: Array) -> Array:
        lengths = np.linalg.norm(errors) * np.linalg.norm(regressors, axis=-2)
        return np.asarray(errors @ regressors / (lengths + SMALLEST_MAGNITUDE))

    past_inputs = _past_inputs(record, edges)
    own = [correlation(errors, _past_errors(record, errors, edges)) for errors in tests.errors.T]
    inputs = [correlation(errors, past_inputs) for errors in tests.errors.T]
    return Correlations(record.step * edges[1:], np.array(own), np.array(inputs), tests.is_judged.sum(axis=0))


# Linear algebra


def _reliable_basis(matrix: Array) -> Array:
    """Return orthonormal columns with the same span, without the directions that only numerical errors add.

    The given columns have a length of 1 at most, and stem from derivatives whose relative error is up to
    `SENSITIVITY_ERROR`. So any direction that is shorter than that is dropped.
    """
    axes, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(axes[:, singular_values > SENSITIVITY_ERROR])


def _projected_out(values: Array, basis: Array) -> Array:
    """Return the part of a vector, or of each column, that is orthogonal to an orthonormal basis."""
    return np.asarray(values - basis @ (basis.T @ values))
