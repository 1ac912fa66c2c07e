"""A finished model's free simulation: from a user's arguments, or beside measured runs.

A free simulation runs from one initial state, and is never corrected by the measurements. A `Simulator` makes
one from what a user passes. To simulate a record, its columns are first matched to the model's signals and
inputs. Each run then starts from the state that the fit found for it, or that its first samples give.

The signals are the model's measured outputs. Each has a name, which is that of a symbol, and a label, which
is its header in the file that was fitted. So has each input.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, Box, Indices, PerState, as_point, by_name, entry_count
from ..core.data import MIN_SAMPLES, Data, InputLike, as_driven_data, check_times
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.expressions import numeric_jacobian
from ..core.names import names_from_labels, unused
from ..core.simulation import InputSchedule
from ..errors import InputError
from ..proof.check.region import Region
from ..report import Report

# A cubic spline's overshoot is sought at this number of points between each two samples.
_POINTS_PER_SPLINE_PIECE = 8
# At most this share of a run sets its initial state, so that the remainder is a prediction.
_MAX_LEADING_SHARE = 0.1
# An initial state from a few samples follows their noise. So it only displaces the one that the fit found if
# its error is smaller by this factor.
_CLEARLY_BETTER_FACTOR = 4
# Two simulations of the same runs may differ in their outliers and their integrator. Their errors then agree
# to this share, apart from the integration error.
_SAME_ERROR_SHARE = 0.01
# The integration error of a whole run stays below this share of the signal's standard deviation.
_INTEGRATION_ERROR_SHARE = 1e-5

# What a column is called when nobody has named it. Such a name says nothing about what it holds.
_UNNAMED = re.compile(r"[xyu]?\d*")


class ModelLike(Protocol):
    """The public attributes of `Model`. `Model` imports this file, so this file cannot import `Model`."""

    @property
    def states(self) -> tuple[sympy.Symbol, ...]: ...
    @property
    def f(self) -> tuple[sympy.Expr, ...]: ...
    @property
    def V(self) -> sympy.Expr | None: ...
    @property
    def equilibrium(self) -> tuple[float, ...] | None: ...
    @property
    def region(self) -> Region | None: ...
    @property
    def report(self) -> Report: ...
    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def order(self) -> int: ...
    @property
    def outputs(self) -> tuple[sympy.Expr, ...]: ...
    @property
    def inputs(self) -> tuple[sympy.Symbol, ...]: ...
    @property
    def hold(self) -> str | None: ...
    @property
    def delays(self) -> tuple[float, ...]: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def output_bounds(self) -> Box | None: ...


def output_names(model: ModelLike) -> tuple[str, ...]:
    """The name under which each output is printed, and found among a table's columns.

    An output that is just a state has the state's name. Any other takes one from its label, or else is y1,
    y2 and so on. If a state already has that name, "_measured" is added.
    """
    has_labels = len(model.labels) == len(model.outputs)
    labels = model.labels if has_labels else [f"y{k + 1}" for k in range(len(model.outputs))]
    names = []
    for output, name in zip(model.outputs, names_from_labels(labels), strict=True):
        if output in model.states:
            names.append(output.name)
        else:
            names.append(unused(f"{name}_measured", model.names) if name in model.names else name)
    return tuple(names)


def fitted_extent(model: ModelLike) -> Array | None:
    """Each state's `(low, high)` along the fitted trajectories. None if the report does not have them all."""
    return np.array(model.report.extent) if len(model.report.extent) == len(model.states) else None


def in_state_order(model: ModelLike, x: Any) -> Any:
    """Sort a DataFrame or Series, or a list of DataFrames, by the states' names. Anything else stays."""
    if isinstance(x, list | tuple) and x and hasattr(x[0], "columns"):
        return [in_state_order(model, run) for run in x]
    return by_name(x, model.names, "x", model.labels) if hasattr(x, "axes") else x


def _in_output_order(model: ModelLike, y: Any) -> Any:
    """Sort a DataFrame or Series by the outputs' names. Anything else stays."""
    return by_name(y, output_names(model), "y", model.labels) if hasattr(y, "axes") else y


# Simulating from a user's arguments


class Response(NamedTuple):
    """A simulation. The states and the outputs are NaN from where it fails."""

    x: Array  # (times, states)
    y: Array  # (times, outputs)
    doubts: tuple[str, ...]  # what `Model.simulate` warns of, with a failure last


class Simulator:
    """Runs a model on arguments in any form that `Model.simulate` takes.

    It returns its doubts and does not warn of them, so that plots and validation can simulate too.
    """

    def __init__(self, model: ModelLike) -> None:
        self.model = model

    @property
    def dynamics(self) -> Dynamics:
        """The model's equations, as the integrators take them."""
        model = self.model
        return Dynamics(model.states, model.f, inputs=model.inputs, outputs=model.outputs)

    @property
    def dead_times(self) -> Array:
        """The dead time of each input. A model that lists none has zeros."""
        return np.array(self.model.delays or [0.0] * len(self.model.inputs))

    def respond(self, x0: PerState, t: ArrayLike, u: InputLike | None = None) -> Response:
        """Simulate the states and the outputs from x0 at the times t, under the inputs u."""
        dynamics, schedule = self.dynamics, self.schedule(u, check_times(t, "t"))
        x, failure = schedule.simulate(dynamics, self.whole_state(x0, schedule))
        y = schedule.observe(dynamics, x)
        # An input beyond its fitted range already explains any output beyond its bounds.
        doubts = self.extrapolation_warnings(schedule) or self._bound_warnings(schedule, y)
        if failure:
            doubts.append(f"The simulation {failure}. Later states are NaN.")
        return Response(x, y, tuple(doubts))

    def schedule(self, u: InputLike | None, t: Array) -> InputSchedule:
        """Check a user's inputs u for the times t, and give them the model's hold and dead times."""
        model = self.model
        return InputSchedule.from_argument(
            u, t, model.inputs, model.report.input_labels, model.hold or "step", self.dead_times
        )

    def whole_state(self, x0: PerState, schedule: InputSchedule) -> Array:
        """Check a user's initial state. If it has only the signals, add the hidden states of a plant at rest.

        That is a release, as of a pendulum that is held aside and let go: the signals' rates are zero.
        """
        model = self.model
        if entry_count(x0) == len(model.outputs) < len(model.states):
            y = as_point(_in_output_order(model, x0), output_names(model), "x0")
            # This import waits until here, so that the paper's program runs without loading `fitting`.
            from ..fitting.initial_state import released_from_rest

            first_inputs = schedule.inputs(np.zeros(1))[:, 0]  # The inputs count time from the run's start.
            undriven = self.dynamics.fixed(NO_PARAMETERS, first_inputs)
            return released_from_rest(undriven, y, fitted_extent(model))
        return as_point(in_state_order(model, x0), model.states, f"x0 ({', '.join(model.names)})")

    def initial_state(self, y: Data | ArrayLike, t: ArrayLike | None, u: InputLike | None) -> Array:
        """Estimate the state at the first time from one run of the signals, for `Model.initial_state`."""
        model = self.model
        data = as_driven_data(_in_output_order(model, y), t)
        if len(data.x) > 1 or len(data.names) != len(model.outputs):
            raise InputError(
                f"y has {len(data.x)} runs of {len(data.names)} signals. Give one run, with a column for "
                f"each of {', '.join(output_names(model))}."
            )
        inputs = self.schedule(self.inputs_of_runs(data)[0] if u is None else u, data.t[0]).inputs
        # This import waits until here, so that the paper's program runs without loading `fitting`.
        from ..fitting.initial_state import initial_state

        extent, noise = fitted_extent(model), model.report.noise
        return initial_state(self.dynamics, data.x[0], data.t[0], inputs, extent, noise)

    def inputs_of_runs(self, data: Data) -> list[Any]:
        """Each run's inputs in the model's order, or None. They are matched by name, or else by position."""
        for own in (tuple(map(str, self.model.inputs)), self.model.report.input_labels):
            for theirs in (data.input_names, data.input_labels):
                if data.u and own and sorted(own) == sorted(theirs):
                    return [run[:, list(map(theirs.index, own))] for run in data.u]
        return list(data.u or [None] * len(data.x))

    def extrapolation_warnings(self, schedule: InputSchedule) -> list[str]:
        """A warning for each input whose samples leave the range in which the model was fitted."""
        inputs = zip(self.model.inputs, schedule.samples.T, self.model.report.input_ranges, strict=False)
        return [
            f"The input {u} spans {np.nanmin(values):.4g} to {np.nanmax(values):.4g}, and was fitted from "
            f"{low:g} to {high:g}. Outside that, the model is extrapolated. Fit a record that covers it."
            for u, values, (low, high) in inputs
            if np.nanmin(values) < low or np.nanmax(values) > high
        ]

    def _bound_warnings(self, schedule: InputSchedule, y: Array) -> list[str]:
        """Explain why the outputs y leave their proved bounds: an input has left the range of the proof.

        Without this, the proof would seem to be wrong. A spline can leave the range between samples that all
        lie within it. There is no warning while the outputs stay within their bounds.
        """
        model = self.model
        if model.region is None or not model.inputs:
            return []
        values, between = schedule.samples, ""
        if model.hold == "smooth" and schedule.function is None:
            shares = np.linspace(0, 1, _POINTS_PER_SPLINE_PIECE, endpoint=False)
            times = (schedule.t[:-1, None] + np.diff(schedule.t)[:, None] * shares).ravel()
            values = np.vstack([values, schedule.inputs(schedule.inputs.common_time(times)).T])
            between = " with the spline between its samples"
        doubts = []
        for u, least, most in zip(model.inputs, np.nanmin(values, 0), np.nanmax(values, 0), strict=True):
            low, high = model.region.uncertain.get(u.name, (-np.inf, np.inf))
            if least < low or most > high:
                doubts.append(
                    f"The response leaves output_bounds, which hold for {u} from {low:g} to {high:g}. This "
                    f"input spans {least:.4g} to {most:.4g}{between}. Prove a wider range with "
                    "region_of_attraction."
                )
        if not doubts or (bounds := model.output_bounds) is None:
            return []
        lowest, highest = np.transpose(bounds)
        is_outside = ((y < lowest) | (y > highest)).any(axis=1)
        # A start outside the bounds is only a transient, which the proof allows.
        leaves_bounds = np.any(is_outside[1:] & ~is_outside[:-1])
        return doubts if leaves_bounds else []


# Matching a record's columns


class _Headings(NamedTuple):
    """The two ways to call some columns. A model that was built by hand has no labels."""

    labels: Sequence[str]
    names: Sequence[str]


def with_model_columns(simulator: Simulator, data: Data) -> Data:
    """Return the data with the model's signals and inputs alone, in its order and under its names.

    Columns are matched by name where the data have the model's names, and by position where one side has
    none.
    """
    model, input_names = simulator.model, tuple(u.name for u in simulator.dynamics.inputs)
    signals = _Headings(model.labels, output_names(model))
    inputs = _Headings(model.report.input_labels or input_names, input_names)
    if input_names and not data.u:
        # A table that was read without `inputs=` has them among its other columns.
        if (found := _indices_by_name(inputs, _Headings(data.labels, data.names))) is None:
            raise InputError(f"This model needs its inputs. Pass u=, with {', '.join(input_names)}.")
        data = _with_inputs_apart(data, found)
    if data.u and not input_names:
        raise InputError(
            f"The data are driven by {', '.join(data.input_labels)}, and this model has no inputs. Leave "
            "them out."
        )
    indices = _column_indices("signals", signals, _Headings(data.labels, data.names))
    data = replace(
        data,
        x=tuple(run[:, indices] for run in data.x),
        x_dot=data.x_dot and tuple(run[:, indices] for run in data.x_dot),
        names=tuple(signals.names),
        labels=tuple(data.labels[k] for k in indices),
    )
    if not data.u:
        return data
    indices = _column_indices("inputs", inputs, _Headings(data.input_labels, data.input_names))
    u = tuple(run[:, indices] for run in data.u)
    return replace(data, u=u, input_names=input_names, input_labels=tuple(inputs.labels))


def _indices_by_name(expected: _Headings, given: _Headings) -> list[int] | None:
    """Return the index among the `given` columns of each `expected` one, or None if one is missing.

    Labels or names will do, on either side, as long as they tell all of the expected columns apart.
    """
    for own in expected:
        for theirs in given:
            if len(set(own)) == len(expected.names) and set(own) <= set(theirs):
                return [theirs.index(name) for name in own]
    return None


def _column_indices(what: str, expected: _Headings, given: _Headings) -> list[int]:
    """Find the `expected` columns by name, or else take them as they come if that contradicts no name.

    `what` is "signals" or "inputs", for the error that is raised where neither works.
    """
    if (found := _indices_by_name(expected, given)) is not None:
        return found
    own, theirs = list(expected.labels or expected.names), list(given.labels)
    is_unnamed = all(map(_UNNAMED.fullmatch, own)) or all(map(_UNNAMED.fullmatch, theirs))
    if len(theirs) == len(expected.names) and (is_unnamed or own == theirs):
        return list(range(len(theirs)))
    raise InputError(
        f"The data's {what} are {theirs}, and the model's are {own}. Give one column for each of the "
        "model's: under its name, or in its order as a plain array."
    )


def _with_inputs_apart(data: Data, input_indices: list[int]) -> Data:
    """Return the data with these columns moved from its signals to its inputs."""
    signal_indices = [k for k in range(len(data.names)) if k not in input_indices]
    return replace(
        data,
        x=tuple(np.delete(run, input_indices, axis=1) for run in data.x),
        x_dot=None,
        names=tuple(data.names[k] for k in signal_indices),
        labels=tuple(data.labels[k] for k in signal_indices),
        u=tuple(run[:, input_indices] for run in data.x),
        input_names=tuple(data.names[k] for k in input_indices),
        input_labels=tuple(data.labels[k] for k in input_indices),
    )


# Simulating a record's runs


class _MeasuredRun(NamedTuple):
    t: Array
    y: Array  # the signals, with NaN for a missing value
    u: Array | None


@dataclass(frozen=True)
class SimulatedRun:
    """One measured run beside the model's simulation of it, which is NaN where there is none."""

    t: Array
    y: Array  # the measured signals
    u: Array | None
    x: Array  # the simulated states
    simulated: Array  # the simulated outputs
    used: slice  # the samples that the model was fitted to, or else those that set the initial state
    is_fitted: bool  # whether the model was fitted to this very run
    doubts: tuple[str, ...] = ()  # what `Model.simulate` would warn of
    failure: str = ""  # why the simulation ended early, if it did

    @property
    def judged(self) -> slice:
        """The samples on which the error is taken. In a prediction, those that set the state do not count."""
        return self.used if self.is_fitted else slice(self.used.stop, None)


def simulate_runs(simulator: Simulator, data: Data) -> list[SimulatedRun]:
    """Simulate a record: from the fitted initial states if it is the fitted one, and else as a prediction.

    A model does not keep its data. So the fitted record is recognised by its times, and by giving the errors
    that the fit reported.
    """
    report, runs = simulator.model.report, list(_from_fitted_starts(simulator, data))
    if len(runs) < len(data.x):  # These are not the fitted times.
        return predict_runs(simulator, data)
    if not (report.fitted and report.noise):  # The report has no errors to recognise the record by.
        return [_with_better_start(*pair) for pair in zip(runs, predict_runs(simulator, data), strict=True)]
    errors, _ = simulation_errors(runs)
    integration_errors = _INTEGRATION_ERROR_SHARE * np.nanstd(data.samples, axis=0)
    are_fitted = np.isclose(errors, report.noise, rtol=_SAME_ERROR_SHARE, atol=integration_errors).all()
    return runs if are_fitted else predict_runs(simulator, data)


def predict_runs(simulator: Simulator, data: Data, samples: int | None = None) -> list[SimulatedRun]:
    """Simulate each run from the state that its first `samples` give.

    By default those span one period of the slowest mode, but at most a tenth of the run.
    """
    return [_predicted(simulator, run, samples) for run in _measured_runs(simulator, data)]


def simulation_errors(runs: Sequence[SimulatedRun]) -> tuple[Array, Array]:
    """Return each output's root mean square error, and the same over the signal's standard deviation.

    The error is infinite where a simulation has failed. The deviation includes the samples that set the
    initial state, since a decay moves most in those.
    """
    y = np.vstack([run.y[run.judged] for run in runs])
    simulated = np.vstack([run.simulated[run.judged] for run in runs])
    with_leading = np.ma.masked_invalid(np.vstack([run.y[run.used.start : run.judged.stop] for run in runs]))
    squares = np.nan_to_num((y - simulated) ** 2, nan=np.inf, posinf=np.inf)
    with np.errstate(all="ignore"):
        error = np.sqrt(squares.sum(axis=0, where=np.isfinite(y)) / np.isfinite(y).sum(axis=0))
        return error, error / np.ma.filled(with_leading.std(axis=0), np.nan)


def split_into_periods(simulator: Simulator, t: Array, indices: Indices) -> list[Indices]:
    """Split these indices of the times t into stretches that last about 2π/|p|, for the slowest pole p.

    A stretch is long enough to show every mode, and so to set a state. A prediction takes its initial state
    from the first stretch. A plot simulates anew each stretch on which the free simulation has drifted.
    """
    model, dynamics, extent = simulator.model, simulator.dynamics, fitted_extent(simulator.model)
    state_count = len(model.states)
    # The poles are those at the equilibrium, or else in the middle of the data, under the mean inputs.
    u = model.report.input_means or np.zeros(len(model.inputs))
    x = model.equilibrium or (np.zeros(state_count) if extent is None else extent.mean(axis=1))
    A = numeric_jacobian(model.f, dynamics.variables)(np.append(x, u))[:, :state_count]
    slowest_pole = np.abs(np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0))).min()
    period_count = slowest_pole * (t[indices[-1]] - t[indices[0]]) / (2 * np.pi)
    return np.array_split(indices, int(np.clip(period_count, 1, len(indices) // MIN_SAMPLES)))


def _measured_runs(simulator: Simulator, data: Data) -> list[_MeasuredRun]:
    return [_MeasuredRun(*run) for run in zip(data.t, data.x, simulator.inputs_of_runs(data), strict=True)]


def _from_fitted_starts(simulator: Simulator, data: Data) -> Iterator[SimulatedRun]:
    """Simulate each run that may be a fitted one, from the initial state that the fit found for it.

    `report.starts` has those states, and `report.fitted` the first and last time that was fitted of each run.
    A run is left out if it has no sample at the first time.
    """
    report = simulator.model.report
    if len(report.starts) != len(data.x):
        return
    for k, run in enumerate(_measured_runs(simulator, data)):
        first, last = report.fitted[k] if len(report.fitted) == len(data.x) else (run.t[0], run.t[-1])
        if first in run.t:
            used = slice(np.searchsorted(run.t, first), np.searchsorted(run.t, last, "right"))
            yield _simulated(simulator, run, np.array(report.starts[k]), used, is_fitted=True)


def _with_better_start(fitted: SimulatedRun, predicted: SimulatedRun) -> SimulatedRun:
    """Choose between two simulations of a run, where the report cannot tell whether that run was fitted.

    The one from the fitted state stays, unless it follows the first samples clearly worse.
    """

    def error_on_first_samples(run: SimulatedRun) -> float:
        _, relative_errors = simulation_errors([replace(run, used=predicted.used, is_fitted=True)])
        return float(relative_errors.mean())

    attainable = max(error_on_first_samples(predicted), _INTEGRATION_ERROR_SHARE)
    return predicted if error_on_first_samples(fitted) > _CLEARLY_BETTER_FACTOR * attainable else fitted


def _predicted(simulator: Simulator, run: _MeasuredRun, samples: int | None) -> SimulatedRun:
    """Simulate one run from the state that its first `samples` give.

    If no such state is found, a model whose states are all measured starts from the first sample itself.
    """
    model, (t, y, u) = simulator.model, run

    def not_simulated(used: slice, reason: str) -> SimulatedRun:
        x, simulated = np.full((len(t), len(model.states)), np.nan), np.full(y.shape, np.nan)
        return SimulatedRun(t, y, u, x, simulated, used, is_fitted=False, doubts=(reason,), failure=reason)

    measured = np.flatnonzero(np.isfinite(y).any(axis=1))
    if len(measured) < MIN_SAMPLES:
        return not_simulated(slice(0, 0), "A run has too few values to start a simulation from.")
    if samples is None:
        samples = _leading_sample_count(simulator, t, measured)
    used = slice(measured[0], measured[:samples][-1] + 1)
    try:
        start = simulator.initial_state(y[used], t[used], None if u is None else u[used])
    except InputError as error:
        start = y[measured[0]]
        if model.outputs != model.states or not np.isfinite(start).all():
            return not_simulated(used, str(error))
    return _simulated(simulator, run, start, used, is_fitted=False)


def _leading_sample_count(simulator: Simulator, t: Array, measured: Indices) -> int:
    """The number of samples that set a run's initial state by default, among those that were `measured`.

    They span one period of the slowest mode if the run can spare that, and are at least twice the model's
    order, so that they can fix the hidden states.
    """
    model, first_period = simulator.model, split_into_periods(simulator, t, measured)[0]
    count = min(len(first_period), int(_MAX_LEADING_SHARE * len(measured)))
    count = max(count, MIN_SAMPLES, 2 * model.order)
    # For as long as the dead time, the plant answers inputs from before the log, which nobody knows. Those
    # samples come on top, as long as half of the run is left.
    within_dead_time = int(np.sum(t[measured] < t[0] + max(model.delays, default=0.0)))
    return max(count, min(count + within_dead_time, len(measured) // 2))


def _simulated(
    simulator: Simulator, run: _MeasuredRun, start: Array, used: slice, *, is_fitted: bool
) -> SimulatedRun:
    """Simulate one run to its end from `start`, which is the state at the first of the `used` samples."""
    t, y, u = run
    x, simulated = np.full((len(t), len(simulator.model.states)), np.nan), np.full(y.shape, np.nan)
    onwards = slice(used.start, None)
    response = simulator.respond(start, t[onwards], None if u is None else u[onwards])
    x[onwards], simulated[onwards] = response.x, response.y
    has_failed = response.doubts and np.isnan(x[-1]).any()
    failure = response.doubts[-1] if has_failed else ""
    return SimulatedRun(t, y, u, x, simulated, used, is_fitted, response.doubts, failure)
