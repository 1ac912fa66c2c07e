"""`Model.validate`: it simulates a model on a record, tests the residuals, and puts the outcome in words.

A `Simulator` runs the model. A `SimulatedRun` is a measured run beside its simulation, and its `used` samples
are those that were fitted, or else those that set its initial state. A `Record` is the data as the Kalman
filter takes them, and `Residuals` are that filter's errors.

The last part serves the command line and the file panel. They still hold the fitted data, which a `Model`
does not keep, and compare a second file with those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, whole_number
from ..core.data import MIN_SAMPLES, Data
from ..core.library import polynomial
from ..core.names import percentage
from ..errors import InputError
from ..fitting.disturbances import descriptions
from ..fitting.preprocessing import data_without_outliers, make_record
from ..fitting.record import Record
from ..fitting.selection import select_model
from ..fitting.specification import FIT_TIME_LIMIT_IN_SECONDS, SearchTask, Specification
from ..report import Report
from .confidence import UncertainModel
from .prediction import (
    ModelLike,
    SimulatedRun,
    Simulator,
    predict_runs,
    simulate_runs,
    simulation_errors,
    with_model_columns,
)
from .residuals import FALSE_ALARM_RATE, Correlations, Outcome, Residuals, filter_record, run_tests

# From this ratio of the residuals to the fitted noise on, the filter has lost track, and no figure is given.
_FAR_LARGER_RATIO = 100.0

FLATTERED = "The model was fitted to this record, which flatters it. Another record is the better test."
_LOST = "The model cannot be followed through this record. Check the record's units, and the model's range."


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How a model does on a record. It prints, and `lyapsr.plots.validation` draws it.

    Attributes
    ----------
    error : tuple of float
        For each output, the root mean square error of a free simulation, over its standard deviation.
    passed : bool
        False where the residuals hold more than the fitted noise and disturbances explain, or depend on past
        inputs. The tests are set for 1% of false alarms.
    findings : tuple of str
        Why it did not pass. There are none if it did.
    notes : tuple of str
        What else to know of this test, such as an input beyond its fitted range.
    linear_error : tuple of float
        The `error` of the best linear model of this record. That is fitted when it is first asked for or
        printed, which may take as long as a fit.
    """

    error: tuple[float, ...]
    passed: bool
    findings: tuple[str, ...]
    notes: tuple[str, ...]
    _model: ModelLike = field(kw_only=True)
    _data: Data = field(kw_only=True)  # the stretches that were judged, without their outliers
    _runs: tuple[SimulatedRun, ...] = field(kw_only=True)
    _correlations: Correlations | None = field(kw_only=True)

    @cached_property
    def linear_error(self) -> tuple[float, ...]:
        """The `error` of the best linear model of this record, or NaN where none could be fitted."""
        if (linear := _best_linear_model(self._model, self._data)) is None:
            return (np.nan,) * len(self.error)
        linear_runs = []
        for k, run in enumerate(self._runs):
            # It takes its initial state from the same samples, and is judged on the same ones.
            samples = _measured_sample_count(run.y[run.used])
            [linear_run] = predict_runs(Simulator(linear), _one_run(self._data, k), samples)
            linear_runs.append(replace(linear_run, is_fitted=run.is_fitted))
        return _relative_errors(linear_runs)

    def __repr__(self) -> str:
        """The errors and the verdict. The first call is slow, since it fits the model for `linear_error`."""
        errors = errors_in_words(self, self.error)
        first = f"Error of a free simulation: {errors} (root mean square, over the standard deviation)"
        return "\n".join([first, *verdict_lines(self), *(f"Note: {note}" for note in self.notes)])


def validate(simulator: Simulator, data: Data, samples: int | None) -> Validation:
    """Simulate the model on a record, and test its residuals.

    The first `samples` of each run set its initial state. If the model was fitted to this very record, only
    the stretches that were fitted are judged. Outliers are left out of the error.
    """
    model, data = simulator.model, replace(with_model_columns(simulator, data), x_dot=None)
    if samples is not None:
        require_samples_left(data, samples, what="samples")
    runs = _simulate_record(simulator, data, samples)
    is_fitted = all(run.is_fitted for run in runs)
    if is_fitted:
        data = _stretches_of(data, [run.used for run in runs])

    record, uncertain = make_record(data, model.hold or "step"), _with_any_error_bars(simulator)
    residuals = filter_record(uncertain, model.report.noise_model, record, _states_at_samples(runs, record))
    findings, correlations = [_LOST], None
    if residuals is not None:
        outcomes, correlations = run_tests(residuals)
        # The tests share the rate of false alarms equally (Bonferroni's rule).
        failed = [each for each in outcomes if each.p_value < FALSE_ALARM_RATE / len(outcomes)]
        findings = [_finding(outcome, data.names) for outcome in failed]
        cleaned = data_without_outliers(data, record, residuals.structure.is_outlier)
        if cleaned is not data:  # There were outliers, so the error is taken again without them.
            data = cleaned
            runs = _with_measurements(runs, data) if is_fitted else _simulate_record(simulator, data, samples)
    doubts = dict.fromkeys(doubt for run in runs for doubt in run.doubts)
    return Validation(
        error=_relative_errors(runs),
        passed=not findings,
        findings=tuple(findings),
        notes=(*doubts, *_notes_on_tests(residuals, data, is_fitted=all(run.is_fitted for run in runs))),
        _model=model,
        _data=data,
        _runs=tuple(runs),
        _correlations=correlations,
    )


def require_samples_left(data: Data, samples: int, what: str) -> None:
    """Refuse a number of leading samples that leaves a run nothing to predict. `what` names the argument."""
    shortest = min(map(_measured_sample_count, data.x))
    if whole_number(samples, what, minimum=MIN_SAMPLES) >= shortest:
        raise InputError(f"{what} {samples} leaves none of {shortest} to predict. Lower it.")


def _measured_sample_count(y: Array) -> int:
    """The number of samples at which any signal has a value. A missing one is NaN."""
    return int(np.isfinite(y).any(axis=1).sum())


def _relative_errors(runs: Sequence[SimulatedRun]) -> tuple[float, ...]:
    """Each signal's root mean square error over its standard deviation."""
    _, relative_errors = simulation_errors(runs)
    return tuple(relative_errors.tolist())


def _simulate_record(simulator: Simulator, data: Data, samples: int | None) -> list[SimulatedRun]:
    """Simulate each run. The fitted record starts from its fitted states, unless `samples` is given."""
    return simulate_runs(simulator, data) if samples is None else predict_runs(simulator, data, samples)


def _with_any_error_bars(simulator: Simulator) -> UncertainModel:
    """Return the model with its covariance if it has a valid one, so that any model can be validated."""
    try:
        return UncertainModel.from_covariance(simulator)
    except InputError:
        return UncertainModel.without_error_bars(simulator)


def _stretches_of(data: Data, stretches: Sequence[slice]) -> Data:
    """Return the data with each run cropped to its own stretch of samples."""

    def crop(runs: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(run[stretch] for run, stretch in zip(runs, stretches, strict=True))

    return replace(data, x=crop(data.x), t=crop(data.t), u=data.u and crop(data.u))


def _one_run(data: Data, k: int) -> Data:
    """Return the data of run k alone."""
    return replace(data, x=data.x[k : k + 1], t=data.t[k : k + 1], u=data.u and data.u[k : k + 1])


def _with_measurements(fitted_runs: Sequence[SimulatedRun], cleaned: Data) -> list[SimulatedRun]:
    """Put the measurements without their outliers into the fitted stretches of these runs.

    They start from their fitted states, which the outliers have not moved. So they need no new simulation.
    """
    runs = [replace(run, y=run.y.copy()) for run in fitted_runs]
    for run, y in zip(runs, cleaned.x, strict=True):
        run.y[run.used] = y
    return runs


def _states_at_samples(runs: Sequence[SimulatedRun], record: Record) -> Array | None:
    """Interpolate the simulated states to the record's times, as a first guess for the Kalman filter.

    The record may have averaged its samples, so its times need not be the runs'. None if a simulation failed.
    """
    parts = []
    for run, indices in zip(runs, record.runs, strict=True):
        t, x = run.t[run.used.start :], run.x[run.used.start :]
        if not np.isfinite(x).all():
            return None
        parts.append(np.column_stack([np.interp(record.t[indices], t, state) for state in x.T]))
    return np.vstack(parts)


def _best_linear_model(model: ModelLike, data: Data) -> ModelLike | None:
    """Fit the best linear model of a record, as a yardstick for the model's error. None if none fits.

    The search of `fit` chooses its states, dead times and hold. Nothing is proved. It is fitted to the very
    record on which it is judged, since a model does not keep its own data.
    """
    unknown_delays = np.full(len(model.inputs), np.nan)
    specification = Specification(
        data.names, len(data.names), library=polynomial(1), inputs=model.inputs, delays=unknown_delays
    )
    task = SearchTask(make_record(data), specification, Budget(FIT_TIME_LIMIT_IN_SECONDS))
    if (shortlist := select_model(task, prefer_one_state=False)) is None:
        return None
    fit = shortlist.best
    input_means = tuple(fit.record.u_mean.tolist())
    report = Report(method="fit", status="converged", extent=fit.extent, input_means=input_means)
    fields = fit.model_fields() | {"V": None, "equilibrium": None, "region": None, "report": report}
    # The class is `Model`, which is built on this package and so cannot be imported here.
    return type(model)(**fields)


# The outcome in words, and for a plot


class Evidence(NamedTuple):
    """What a `Validation` rests on."""

    model: ModelLike
    runs: tuple[SimulatedRun, ...]
    correlations: Correlations | None  # those of the residuals, unless the filter lost track


def evidence_of(validation: Validation) -> Evidence:
    """Give a plot or the command line the parts of a `Validation` that its users do not see."""
    return Evidence(validation._model, validation._runs, validation._correlations)


def errors_in_words(validation: Validation, errors: Sequence[float]) -> str:
    """Write an error for each signal of this validation in per cent, with their names if it has several."""
    texts = ["unknown" if np.isnan(error) else percentage(error) for error in errors]
    if len(texts) == 1:
        return texts[0]
    return ", ".join(f"{text} in {name}" for text, name in zip(texts, validation._data.names, strict=True))


def verdict_lines(validation: Validation) -> list[str]:
    """The lines that follow the error: that of the best linear model, whether it passed, and any findings.

    The first call on a validation fits that linear model.
    """
    linear_errors = errors_in_words(validation, validation.linear_error)
    on_linear = f"The best linear model, fitted to this record: {linear_errors}"
    on_alarms = f"The tests are set for {FALSE_ALARM_RATE:.0%} of false alarms."
    if validation.passed:
        passed = "Passed: the residuals show nothing but the noise and disturbances that were fitted."
        return [on_linear, f"{passed} {on_alarms}"]
    return [on_linear, f"Not passed. {on_alarms}", *(f"  {finding}" for finding in validation.findings)]


def _finding(outcome: Outcome, signal_names: Sequence[str]) -> str:
    """Return the sentence that tells the user what a failed test has found.

    The outcome's `effect` is the share of the residuals' variance that the test explained. For the test of
    that variance itself, it is the ratio of their standard deviation to the fitted one.
    """
    subject = "The residuals" + ("" if outcome.signal is None else f" of {signal_names[outcome.signal]}")
    if outcome.kind == "variance":
        is_far = outcome.effect >= _FAR_LARGER_RATIO
        times = "far larger than" if is_far else f"{outcome.effect:.3g} times as large as"
        return f"{subject} are {times} the fitted noise and disturbances explain."
    share = f"{outcome.effect:.0%} of their variance"
    sentences = {
        "autocorrelation": f"are autocorrelated: earlier ones explain {share}. A state or a disturbance may "
        "be missing.",
        "input": f"depend on past values of the input {outcome.cause}, which explain {share}. A state, a "
        "term or a dead time may be missing or wrong.",
        "numbers": f"call for numbers beyond the model's error bars, which would explain {share}.",
        "linear term": f"depend on the model's motion: other constant and linear terms would explain "
        f"{share}, most of all {outcome.cause}.",
        "nonlinear term": f"show a missing term: one like {outcome.cause} would explain {share}.",
    }
    return f"{subject} {sentences[outcome.kind]}"


def _notes_on_tests(residuals: Residuals | None, data: Data, *, is_fitted: bool) -> Iterator[str]:
    """Yield the notes of a validation: what the tests had to assume, and what they left out."""
    if is_fitted:
        yield FLATTERED
    if residuals is None:
        return
    structure = residuals.structure  # It has the disturbances and the outliers that suit this record.
    if not len(residuals.uncertain.uncertain_indices):
        yield "The model has no error bars, so its numbers were taken as exact."
    if residuals.fitted_noise is None:
        states = [state.name for state in structure.dynamics.states]
        kinds = "; ".join(["white noise", *descriptions(structure.disturbances, states, data)])
        yield f"No fitted noise is known for the model, so it was estimated from this record: {kinds}."
    if outlier_count := structure.record.spike_count + len(structure.outliers):
        yield f"Values left out as outliers: {outlier_count}."


# A second file, beside the one that was fitted


def matched_to(fitted: Data, data: Data) -> Data:
    """Return the data with a column for each `fitted` one: by header if those agree, or else by position.

    A match by position leaves a note for the user. Another number of columns or inputs is refused.
    """
    are_headers_distinct = len(set(fitted.labels)) == len(fitted.labels)
    if are_headers_distinct and set(fitted.labels) <= set(data.labels):
        indices = [data.labels.index(label) for label in fitted.labels]
        data = replace(data, x=tuple(x[:, indices] for x in data.x), names=fitted.names, labels=fitted.labels)
    for option, own, wanted in (
        ("columns", data.labels, fitted.labels),
        ("inputs", data.input_labels, fitted.input_labels),
    ):
        if len(own) != len(wanted):
            raise InputError(
                f"Its {option} are {list(own)}, and the fit's are {list(wanted)}. Choose with {option}=."
            )
        if sorted(own) != sorted(wanted):
            data = replace(data, notes=(*data.notes, f"Took {list(own)} for {list(wanted)}."))
    return data


def named_like(fitted: Data, data: Data) -> Data:
    """Return data from `matched_to` under the `fitted` headers, since `Model.validate` refuses other names.

    Inputs that have the fitted headers stay as they are, since they may come in another sequence.
    """
    data = replace(data, names=fitted.names, labels=fitted.labels)
    if sorted(data.input_labels) == sorted(fitted.input_labels):
        return data
    return replace(data, input_names=fitted.input_names, input_labels=fitted.input_labels)


def reasons_for_doubt(model: ModelLike, fitted: Data, data: Data) -> Iterator[str]:
    """Yield reasons why a check on these data may mislead: they were fitted too, or may open with a wait."""
    for fitted_t, fitted_y in zip(fitted.t, fitted.x, strict=True):
        for t, y in zip(data.t, data.x, strict=True):
            shared_times, indices, fitted_indices = np.intersect1d(t, fitted_t, return_indices=True)
            are_equal = np.array_equal(y[indices], fitted_y[fitted_indices], equal_nan=True)
            if len(shared_times) >= MIN_SAMPLES and are_equal:
                yield "Some of these samples were fitted, which flatters the model. Crop them with start=."
    # `report.fitted` has the first and the last time that the fit used of each run. A fit of free motion cuts
    # off a wait before the release, and a validation does not.
    had_wait = any(first > t[0] for (first, _), t in zip(model.report.fitted, fitted.t, strict=False))
    if had_wait and not (fitted.u or data.has_start):
        yield "The fitted record began before its release. If this one does too, give its release as start=."
