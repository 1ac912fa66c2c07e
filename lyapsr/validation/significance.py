"""Tests of whether a model's prediction errors are the white noise that they should be.

Most are score tests in Breusch and Godfrey's form. The errors are regressed on columns that were known before
each error was made, such as earlier errors and inputs. If the model is right, these explain no more than
chance does, under feedback too. The initial states, and the model's numbers under their prior, are columns of
every regression, so that their errors are not held against the model.

The errors are the Kalman filter's innovations, whitened by dividing each by its standard deviation.
`innovations.table` holds their negatives, and then the derivatives of those by the initial state and by the
model's numbers. The covariance of those numbers is `family.root @ family.root.T`. A segment is a stretch of a
run that has an initial state of its own. The 1e-300 in some divisors only avoids 0/0.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..core.checks import Array, Indices
from ..fitting.kalman import Diverged, Innovations
from ..fitting.record import Record
from ..fitting.refinement import SENSITIVITY_ERROR
from ..fitting.score import likelihood_weight
from .residuals import Residuals, TrialTerms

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
        table, states = innovations.table * self.used[:, :, None], found.structure.starts.shape[1]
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
        self.freedom = np.maximum(self.used.sum(axis=0) - starts / self.record.signals, 1.0)

    def test(
        self, kind: str, columns: Array, signal: int | None = None, cause: str = ""
    ) -> Iterator[Outcome]:
        """Yield the F test of whether these columns explain the errors, unless the record is too short.

        `columns` are `(samples, signals, count)`, or `(samples, count)` if they are for one `signal`.
        """
        if signal is not None:
            columns = columns[:, None] * np.eye(self.record.signals)[signal, :, None]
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
    innovations = found.linear.under(found.expected_disturbances)
    if not np.isfinite(innovations.misfit) or not np.isfinite(innovations.table).all():
        yield from (Outcome("size", 0.0, np.inf, signal) for signal in range(record.signals))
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
