"""`Model.validate` and its result.

A `Subject` is a `Model`, as far as this package needs one. A `Family` is its equations with the covariance of
their fitted numbers, of which those at `columns` are uncertain. A `Record` is the data as the Kalman filter
takes them. A simulated run's `used` rows are those that were fitted, or else those that set its initial
state.

A record that is read to check a model, compared with the record that was fitted.

The command line and the panel use this, since they still hold the fitted data, which a `Model` does not keep.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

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
from ..fitting.specification import SearchTask, Specification
from ..report import Report
from .confidence import Family, exact_family, fitted_family
from .prediction import SimulatedRun, Subject, matched, predict_runs, simulate_runs, simulation_errors
from .residuals import FALSE_ALARM_RATE, Correlations, Outcome, Residuals, examine, residuals, suits

# From this ratio of the residuals to the fitted noise on, the finding gives no figure.
_FAR_LARGER_RATIO = 100.0
# As in a fit, the search for the best linear model takes the best so far after this time.
_LINEAR_FIT_SECONDS = 120.0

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
        The `error` of the best linear model of this record. That is fitted when it is first asked for.
    """

    error: tuple[float, ...]
    passed: bool
    findings: tuple[str, ...]
    notes: tuple[str, ...]
    _model: Subject = field(kw_only=True)
    _data: Data = field(kw_only=True)  # the stretches that were judged, without their outliers
    _runs: tuple[SimulatedRun, ...] = field(kw_only=True)
    _correlations: Correlations | None = field(kw_only=True)

    @cached_property
    def linear_error(self) -> tuple[float, ...]:
        """NaN where no linear model could be fitted."""
        if (linear := _best_linear_model(self._model, self._data)) is None:
            return (np.nan,) * len(self.error)
        runs = []
        for k, run in enumerate(self._runs):
            # It takes its initial state from the same samples, and is judged on the same ones.
            samples = int(np.isfinite(run.y[run.used]).any(axis=1).sum())
            [own] = predict_runs(linear, _one_run(self._data, k), samples)
            runs.append(replace(own, is_fitted=run.is_fitted))
        return tuple(simulation_errors(runs)[1].tolist())

    def __repr__(self) -> str:
        errors = self._for_each_signal(self.error)
        lead = f"Error of a free simulation: {errors} (root mean square, over the standard deviation)"
        return "\n".join([lead, *self._verdict(), *(f"Note: {note}" for note in self.notes)])

    def _verdict(self) -> list[str]:
        """The lines after the error: that of the best linear model, whether it passed, and any findings."""
        linear = f"The best linear model, fitted to this record: {self._for_each_signal(self.linear_error)}"
        rate = f"The tests are set for {FALSE_ALARM_RATE:.0%} of false alarms."
        if self.passed:
            passed = "Passed: the residuals show nothing but the noise and disturbances that were fitted."
            return [linear, f"{passed} {rate}"]
        return [linear, f"Not passed. {rate}", *(f"  {finding}" for finding in self.findings)]

    def _for_each_signal(self, errors: Sequence[float]) -> str:
        """The errors as percentages, with the signals' names where there are several."""
        shown = ["unknown" if np.isnan(error) else percentage(error) for error in errors]
        if len(shown) == 1:
            return shown[0]
        return ", ".join(f"{error} in {name}" for error, name in zip(shown, self._data.names, strict=True))


def validate(model: Subject, data: Data, samples: int | None) -> Validation:
    """Simulate the model on a record, and test its residuals.

    The first `samples` of each run set its initial state. If the model was fitted to this very record, only
    the stretches that were fitted are judged. Outliers are left out of the error.
    """
    data = replace(matched(model, data), x_dot=None)
    if samples is not None:
        require_samples_left(data, samples, "samples")
    runs = _simulate_record(model, data, samples)
    is_fitted = all(run.is_fitted for run in runs)
    if is_fitted:
        data = _cropped(data, [run.used for run in runs])

    record = make_record(data, model.hold or "step")
    family, noise = _family(model), model.report.noise_model
    noise = noise if suits(noise, family.dynamics) else None
    found = residuals(family, noise, record, _states_at_samples(runs, record))
    findings, correlations = [_LOST], None
    if found is not None:
        outcomes, correlations = examine(found)
        # The tests share the rate of false alarms equally (Bonferroni's rule).
        failed = [each for each in outcomes if each.p_value < FALSE_ALARM_RATE / len(outcomes)]
        findings = [_finding(outcome, data.names) for outcome in failed]
        if (cleaned := data_without_outliers(data, record, found.structure.is_outlier)) is not data:
            data = cleaned
            runs = _without_outliers(runs, data) if is_fitted else _simulate_record(model, data, samples)
    doubts = dict.fromkeys(doubt for run in runs for doubt in run.doubts)
    return Validation(
        tuple(simulation_errors(runs)[1].tolist()),
        not findings,
        tuple(findings),
        (*doubts, *_notes(found, data, is_fitted=all(run.is_fitted for run in runs))),
        _model=model,
        _data=data,
        _runs=tuple(runs),
        _correlations=correlations,
    )


def require_samples_left(data: Data, samples: int, what: str) -> None:
    """Refuse a number of leading samples that leaves a run nothing to predict. `what` names the argument."""
    shortest = min(np.isfinite(run).any(axis=1).sum() for run in data.x)
    if whole_number(samples, what, minimum=MIN_SAMPLES) >= shortest:
        raise InputError(f"{what} {samples} leaves none of {shortest} to predict. Lower it.")


def _simulate_record(model: Subject, data: Data, samples: int | None) -> list[SimulatedRun]:
    """Simulate each run. The fitted record starts from its fitted states, unless `samples` is given."""
    return simulate_runs(model, data) if samples is None else predict_runs(model, data, samples)


def _family(model: Subject) -> Family:
    """Return the models that the error bars allow, or the model alone if it has no valid error bars."""
    try:
        return fitted_family(model)
    except InputError:
        return exact_family(model)


def _cropped(data: Data, rows: Sequence[slice]) -> Data:
    """Return the data with only these rows of each run."""

    def crop(runs: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(run[own] for run, own in zip(runs, rows, strict=True))

    return replace(data, x=crop(data.x), t=crop(data.t), u=data.u and crop(data.u))


def _one_run(data: Data, k: int) -> Data:
    """Return the data of run k alone."""
    return replace(data, x=data.x[k : k + 1], t=data.t[k : k + 1], u=data.u and data.u[k : k + 1])


def _without_outliers(fitted: Sequence[SimulatedRun], cleaned: Data) -> list[SimulatedRun]:
    """Put the cleaned values into runs that start from their fitted states, and need no new simulation."""
    runs = [replace(run, y=run.y.copy()) for run in fitted]
    for run, y in zip(runs, cleaned.x, strict=True):
        run.y[run.used] = y
    return runs


def _states_at_samples(runs: Sequence[SimulatedRun], record: Record) -> Array | None:
    """Interpolate the simulated states to the record's samples. None if a simulation has failed."""
    parts = []
    for run, rows in zip(runs, record.runs, strict=True):
        t, x = run.t[run.used.start :], run.x[run.used.start :]
        if not np.isfinite(x).all():
            return None
        parts.append(np.column_stack([np.interp(record.t[rows], t, state) for state in x.T]))
    return np.vstack(parts)


def _finding(outcome: Outcome, signals: Sequence[str]) -> str:
    """Return the sentence that tells the user what a failed test has found."""
    subject = "The residuals" + ("" if outcome.signal is None else f" of {signals[outcome.signal]}")
    if outcome.kind == "size":
        is_far = outcome.effect >= _FAR_LARGER_RATIO
        times = "far larger than" if is_far else f"{outcome.effect:.3g} times as large as"
        return f"{subject} are {times} the fitted noise and disturbances explain."
    share = f"{outcome.effect:.0%} of their variance"
    sentences = {
        "memory": f"are autocorrelated: earlier ones explain {share}. A state or a disturbance may be "
        "missing.",
        "input": f"depend on past values of the input {outcome.cause}, which explain {share}. A state, a "
        "term or a dead time may be missing or wrong.",
        "numbers": f"call for numbers beyond the model's error bars, which would explain {share}.",
        "linear term": f"depend on the model's motion: other constant and linear terms would explain "
        f"{share}, most of all {outcome.cause}.",
        "nonlinear term": f"show a missing term: one like {outcome.cause} would explain {share}.",
    }
    return f"{subject} {sentences[outcome.kind]}"


def _notes(found: Residuals | None, data: Data, *, is_fitted: bool) -> Iterator[str]:
    """Yield what else the user should know: what the tests had to assume, and what they left out."""
    if is_fitted:
        yield FLATTERED
    if found is None:
        return
    structure = found.structure
    if not len(found.family.columns):
        yield "The model has no error bars, so its numbers were taken as exact."
    if found.noise is None:
        states = [state.name for state in structure.dynamics.states]
        kinds = "; ".join(["white noise", *descriptions(structure.disturbances, states, data)])
        yield f"No fitted noise is known for the model, so it was estimated from this record: {kinds}."
    if outliers := structure.record.spike_count + len(structure.outliers):
        yield f"Values left out as outliers: {outliers}."


def _best_linear_model(like: Subject, data: Data) -> Subject | None:
    """Fit the best linear model of a record, as a yardstick for the error of the model `like`.

    The search of `fit` chooses its states, dead times and hold. Nothing is proved. It is fitted to the very
    record on which it is judged, since a model does not keep its own data.
    """
    inputs = like._dynamics.inputs
    delays = np.full(len(inputs), np.nan)
    spec = Specification(data.names, len(data.names), library=polynomial(1), inputs=inputs, delays=delays)
    found = select_model(
        SearchTask(make_record(data), spec, Budget(_LINEAR_FIT_SECONDS)), prefer_one_state=False
    )
    if found is None:
        return None
    fit = found.best
    report = Report("fit", "converged", extent=fit.extent, input_means=tuple(fit.record.u_mean.tolist()))
    fields = fit.model_fields() | {"V": None, "equilibrium": None, "region": None, "report": report}
    # `Model` is built on this package, and cannot be imported here.
    return type(like)(**fields)


def matched_to(fitted: Data, data: Data) -> Data:
    """Return the record with a column for each fitted one: by header if those agree, or by position."""
    if len(set(fitted.labels)) == len(fitted.labels) and set(fitted.labels) <= set(data.labels):
        order = [data.labels.index(label) for label in fitted.labels]
        data = replace(data, x=tuple(x[:, order] for x in data.x), names=fitted.names, labels=fitted.labels)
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
    """Return a matched record under the fitted headers, so that `Model.validate` accepts its columns."""
    data = replace(data, names=fitted.names, labels=fitted.labels)
    if sorted(data.input_labels) == sorted(fitted.input_labels):
        return data
    return replace(data, input_names=fitted.input_names, input_labels=fitted.input_labels)


def reasons_for_doubt(model: Subject, fitted: Data, data: Data) -> Iterator[str]:
    """Yield reasons why a check on this record may mislead: it was fitted too, or may open with a wait."""
    for own_t, own_x in zip(fitted.t, fitted.x, strict=True):
        for t, x in zip(data.t, data.x, strict=True):
            _, rows, own_rows = np.intersect1d(t, own_t, return_indices=True)
            if len(rows) >= MIN_SAMPLES and np.array_equal(x[rows], own_x[own_rows], equal_nan=True):
                yield "Some of these samples were fitted, which flatters the model. Crop them with start=."
    # `report.fitted` has the first and the last time that the fit used of each run.
    waited = any(first > t[0] for (first, _), t in zip(model.report.fitted, fitted.t, strict=False))
    if waited and not (fitted.u or data.has_start):
        yield "The fitted record began before its release. If this one does too, give its release as start=."
