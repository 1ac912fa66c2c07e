"""A model's free simulation beside measured runs, and its error.

A record's columns are first matched to the model's signals and inputs. Each run is then simulated in one
piece, from an initial state that was fitted before or that its first samples give.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, Indices, PerState
from ..core.data import MIN_SAMPLES, Data, InputLike
from ..core.dynamics import Dynamics
from ..core.expressions import numeric_jacobian
from ..errors import InputError
from ..report import Report

# A start from a few samples follows their noise, so it only displaces the fitted one if it errs less by this
# factor.
_CLEARLY_BETTER_FACTOR = 4
# At most this share of a run sets its initial state, so that the remainder is a prediction.
_MAX_LEADING_SHARE = 0.1
# The errors of two simulations of the same runs agree to this share of their size, plus this share of the
# signal's standard deviation.
_SAME_ERROR_SHARE = 0.01
_INTEGRATION_ERROR_SHARE = 1e-5

# What a column is called when nobody has named it. Such a name says nothing about what it holds.
_UNNAMED = re.compile(r"[xyu]?\d*")


class Response(NamedTuple):
    """A simulation. The states and the outputs are NaN from where it fails."""

    x: Array  # (times, states)
    y: Array  # (times, outputs)
    doubts: tuple[str, ...]  # what `simulate` warns of, with a failure last


class Subject(Protocol):
    """What this package needs of a `Model`, which is built on it and so cannot be imported here.

    `_signals` are the outputs' names, and `labels` their headers in the fitted file. `_dynamics` has the
    equations, with all of f as its `known` part. `_extent` is each state's `(low, high)` in the fit.
    `_respond` simulates without warning, and `_inputs_of` gives each run's inputs in the model's order.
    """

    @property
    def report(self) -> Report: ...
    @property
    def equilibrium(self) -> tuple[float, ...] | None: ...
    @property
    def order(self) -> int: ...
    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[sympy.Expr, ...]: ...
    @property
    def hold(self) -> str | None: ...
    @property
    def delays(self) -> tuple[float, ...]: ...
    @property
    def _signals(self) -> tuple[str, ...]: ...
    @property
    def _dynamics(self) -> Dynamics: ...
    @property
    def _extent(self) -> Array | None: ...

    def initial_state(self, y: ArrayLike, t: ArrayLike, u: InputLike | None) -> Array: ...
    def _respond(self, x0: PerState, t: ArrayLike, u: InputLike | None) -> Response: ...
    def _inputs_of(self, data: Data) -> list[Any]: ...


# Matching a record's columns


def matched(model: Subject, data: Data) -> Data:
    """Return the data with the model's columns alone, in its order and under its names.

    Columns count by name where the data have the model's names, and by position where one side has none.
    """
    signals, inputs = model._signals, tuple(u.name for u in model._dynamics.inputs)
    input_labels = model.report.input_labels or inputs
    if inputs and not data.u:
        # A table that was read without `inputs=` has them among its other columns.
        if (found := _by_name((input_labels, inputs), (data.labels, data.names))) is None:
            raise InputError(f"This model needs its inputs. Pass u=, with {', '.join(inputs)}.")
        data = _with_inputs_apart(data, found)
    if data.u and not inputs:
        raise InputError(
            f"The data are driven by {', '.join(data.input_labels)}, and this model has no inputs. Leave "
            "them out."
        )
    order = _positions("signals", (model.labels, signals), (data.labels, data.names))
    labels = tuple(data.labels[k] for k in order)
    x_dot = data.x_dot and tuple(run[:, order] for run in data.x_dot)
    data = replace(data, x=tuple(run[:, order] for run in data.x), x_dot=x_dot, names=signals, labels=labels)
    if not data.u:
        return data
    order = _positions("inputs", (input_labels, inputs), (data.input_labels, data.input_names))
    u = tuple(run[:, order] for run in data.u)
    return replace(data, u=u, input_names=inputs, input_labels=input_labels)


def _by_name(expected: Sequence[Sequence[str]], given: Sequence[Sequence[str]]) -> list[int] | None:
    """Return the position among the `given` columns of each `expected` one, or None if one is missing.

    Each argument has two ways to name its columns: by their headers, and by their symbols' names. Any pair of
    ways will do.
    """
    for own in expected:
        for theirs in given:
            if len(set(own)) == len(expected[-1]) and set(own) <= set(theirs):
                return [theirs.index(name) for name in own]
    return None


def _positions(what: str, expected: Sequence[Sequence[str]], given: Sequence[Sequence[str]]) -> list[int]:
    """Do as `_by_name` does, but fall back on the columns' order if that contradicts no name."""
    if (found := _by_name(expected, given)) is not None:
        return found
    (model_headers, model_names), (headers, _) = expected, given
    model_headers = model_headers or model_names
    is_unnamed = any(all(map(_UNNAMED.fullmatch, side)) for side in (model_headers, headers))
    if len(headers) == len(model_names) and (is_unnamed or tuple(model_headers) == tuple(headers)):
        return list(range(len(headers)))
    raise InputError(
        f"The data's {what} are {list(headers)}, and the model's are {list(model_headers)}. Give one column "
        "for each of the model's: under its name, or in its order as a plain array."
    )


def _with_inputs_apart(data: Data, columns: list[int]) -> Data:
    """Return the data with these columns moved from its signals to its inputs."""
    others = [k for k in range(len(data.names)) if k not in columns]
    return replace(
        data,
        x=tuple(np.delete(run, columns, axis=1) for run in data.x),
        x_dot=None,
        names=tuple(data.names[k] for k in others),
        labels=tuple(data.labels[k] for k in others),
        u=tuple(run[:, columns] for run in data.x),
        input_names=tuple(data.names[k] for k in columns),
        input_labels=tuple(data.labels[k] for k in columns),
    )


# Simulating its runs


@dataclass(frozen=True)
class SimulatedRun:
    """One measured run beside the model's simulation of it, which is NaN where there is none."""

    t: Array
    y: Array  # the measured signals
    u: Array | None
    x: Array  # the simulated states
    simulated: Array  # the simulated outputs
    used: slice  # the rows that the model was fitted to, or else those that set the initial state
    is_fitted: bool  # whether the model was fitted to this very run
    doubts: tuple[str, ...] = ()  # what `simulate` would warn of
    failure: str = ""  # why the simulation ended early, if it did

    @property
    def judged(self) -> slice:
        """The rows on which the simulation's error is taken."""
        return self.used if self.is_fitted else slice(self.used.stop, None)


def simulate_runs(model: Subject, data: Data) -> list[SimulatedRun]:
    """Simulate the fitted runs from their fitted initial states, and any others as `predict_runs` does."""
    report, runs = model.report, list(_from_fitted_starts(model, data))
    if len(runs) < len(data.x):
        return predict_runs(model, data)
    if not (report.fitted and report.noise):
        return [_better_start(*pair) for pair in zip(runs, predict_runs(model, data), strict=True)]
    # Other runs may have the same times. Only the fitted ones give the report's errors again.
    slack = _INTEGRATION_ERROR_SHARE * np.nanstd(data.samples, axis=0)
    are_fitted = np.isclose(simulation_errors(runs)[0], report.noise, _SAME_ERROR_SHARE, slack).all()
    return runs if are_fitted else predict_runs(model, data)


def predict_runs(model: Subject, data: Data, samples: int | None = None) -> list[SimulatedRun]:
    """Simulate each run from the state that its first `samples` give.

    By default those span one period of the slowest mode, but at most a tenth of the run.
    """
    runs = zip(data.t, data.x, model._inputs_of(data), strict=True)
    return [_predicted(model, t, y, u, samples) for t, y, u in runs]


def simulation_errors(runs: Sequence[SimulatedRun]) -> tuple[Array, Array]:
    """Return each output's root mean square error, and the same over the signal's standard deviation.

    The deviation includes the samples that set the initial state, since a decay moves most in those.
    """
    y = np.vstack([run.y[run.judged] for run in runs])
    simulated = np.vstack([run.simulated[run.judged] for run in runs])
    whole = np.ma.masked_invalid(np.vstack([run.y[run.used.start : run.judged.stop] for run in runs]))
    squares = np.nan_to_num((y - simulated) ** 2, nan=np.inf, posinf=np.inf)
    with np.errstate(all="ignore"):
        error = np.sqrt(squares.sum(axis=0, where=np.isfinite(y)) / np.isfinite(y).sum(axis=0))
        return error, error / np.ma.filled(whole.std(axis=0), np.nan)


def _from_fitted_starts(model: Subject, data: Data) -> Iterator[SimulatedRun]:
    """Simulate, from its fitted initial state, each run that has a sample at that state's time."""
    report = model.report
    if len(report.starts) == len(data.x):
        for i, (t, y, u) in enumerate(zip(data.t, data.x, model._inputs_of(data), strict=True)):
            first, last = report.fitted[i] if len(report.fitted) == len(data.x) else (t[0], t[-1])
            if first in t:
                used = slice(np.searchsorted(t, first), np.searchsorted(t, last, "right"))
                yield _simulated(model, t, y, u, np.array(report.starts[i]), used, is_fitted=True)


def _better_start(fitted: SimulatedRun, predicted: SimulatedRun) -> SimulatedRun:
    """Choose between two simulations of a run, where the report cannot tell whether that run was fitted.

    The one from the fitted state stays, unless it follows the first samples clearly worse.
    """
    fitted_error, predicted_error = (
        simulation_errors([replace(run, used=predicted.used, is_fitted=True)])[1].mean()
        for run in (fitted, predicted)
    )
    is_worse = fitted_error > _CLEARLY_BETTER_FACTOR * max(predicted_error, _INTEGRATION_ERROR_SHARE)
    return predicted if is_worse else fitted


def _predicted(model: Subject, t: Array, y: Array, u: Array | None, samples: int | None) -> SimulatedRun:
    """Simulate one run from the state that its first samples give.

    If no state is found, a model whose states are all measured starts from the first sample itself.
    """
    rows = np.flatnonzero(np.isfinite(y).any(axis=1))
    nothing = np.full((len(t), len(model._dynamics.states)), np.nan), np.full(y.shape, np.nan)
    if len(rows) < MIN_SAMPLES:
        failure = "A run has too few values to start a simulation from."
        return SimulatedRun(t, y, u, *nothing, slice(0, 0), False, (failure,), failure)
    if samples is None:
        samples = min(len(periods(model, t, rows)[0]), int(_MAX_LEADING_SHARE * len(rows)))
        samples = max(samples, MIN_SAMPLES, 2 * model.order)
        # For as long as the dead time, the plant answers inputs from before the log, which nobody knows.
        unlogged = int(np.sum(t[rows] < t[0] + max(model.delays, default=0.0)))
        samples = max(samples, min(samples + unlogged, len(rows) // 2))
    used = slice(rows[0], rows[:samples][-1] + 1)
    try:
        start = model.initial_state(y[used], t[used], None if u is None else u[used])
    except InputError as error:
        if model.outputs != model._dynamics.states or not np.isfinite(y[rows[0]]).all():
            return SimulatedRun(t, y, u, *nothing, used, False, (str(error),), str(error))
        start = y[rows[0]]
    return _simulated(model, t, y, u, start, used, is_fitted=False)


def _simulated(
    model: Subject, t: Array, y: Array, u: Array | None, start: Array, used: slice, *, is_fitted: bool
) -> SimulatedRun:
    """Simulate one run from `start`, which is the state at the first of the `used` rows."""
    x, rows = np.full((len(t), len(model._dynamics.states)), np.nan), slice(used.start, None)
    simulated = np.full(y.shape, np.nan)
    x[rows], simulated[rows], doubts = model._respond(start, t[rows], None if u is None else u[rows])
    failure = doubts[-1] if doubts and np.isnan(x[-1]).any() else ""
    return SimulatedRun(t, y, u, x, simulated, used, is_fitted, doubts, failure)


def periods(model: Subject, t: Array, rows: Indices) -> list[Indices]:
    """Split these rows into stretches of about 2π over the size of the model's slowest pole.

    A stretch is long enough to show every mode, and so to set a state. A prediction takes its initial state
    from the first stretch. A plot simulates anew each stretch on which the free simulation has drifted.
    """
    dynamics, extent = model._dynamics, model._extent
    states, inputs = len(dynamics.states), model.report.input_means or np.zeros(len(dynamics.inputs))
    centre = model.equilibrium or (np.zeros(states) if extent is None else extent.mean(axis=1))
    jacobian = numeric_jacobian(dynamics.f, dynamics.variables)(np.append(centre, inputs))
    slowest = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian[:, :states], posinf=0, neginf=0))).min()
    count = slowest * (t[rows[-1]] - t[rows[0]]) / (2 * np.pi)
    return np.array_split(rows, int(np.clip(count, 1, len(rows) // MIN_SAMPLES)))
