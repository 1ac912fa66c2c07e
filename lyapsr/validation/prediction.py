"""What this package needs of a `Model`, which is built on it and so cannot be imported here."""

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


class Response(NamedTuple):
    """A simulation. The states and the outputs are NaN from where it fails."""

    x: Array  # (times, states)
    y: Array  # (times, outputs)
    doubts: tuple[str, ...]  # what `simulate` warns of, with a failure last


class Subject(Protocol):
    """The members are those of `Model`."""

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


# What a column is called when nobody has named it. Such a name says nothing about what it holds.
_UNNAMED = re.compile(r"[xyu]?\d*")


def matched(model: Subject, data: Data) -> Data:
    """With the model's columns alone, in its order and under its names.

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
    """Each side has the headers of its columns, and then their names."""
    for own in expected:
        for theirs in given:
            if len(set(own)) == len(expected[-1]) and set(own) <= set(theirs):
                return [theirs.index(name) for name in own]
    return None


def _positions(what: str, expected: Sequence[Sequence[str]], given: Sequence[Sequence[str]]) -> list[int]:
    if (found := _by_name(expected, given)) is not None:
        return found
    own, theirs = expected[0] or expected[-1], given[0]
    is_unnamed = any(all(map(_UNNAMED.fullmatch, side)) for side in (own, theirs))
    if len(theirs) == len(expected[-1]) and (is_unnamed or tuple(own) == tuple(theirs)):
        return list(range(len(theirs)))
    raise InputError(
        f"The data's {what} are {list(theirs)}, and the model's are {list(own)}. Give one column for each of "
        "the model's: under its name, or in its order as a plain array."
    )


def _with_inputs_apart(data: Data, columns: list[int]) -> Data:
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


# A start from a few samples follows their noise, so it must do clearly better to displace the fitted one.
_CLEARLY_BETTER = 4
# At most this share of a run sets its first state, so that the remainder is a prediction.
_LEADING_SHARE = 0.1
# Two simulations of the same runs differ by less: relative to their residuals, and to the signal.
_SAME_RESIDUALS, _INTEGRATION_ERROR = 0.01, 1e-5


@dataclass(frozen=True)
class SimulatedRun:
    """Measured signals `y` and inputs `u`, and the states `x` and outputs of a simulation, or NaN.

    The rows `used` are those that the model was fitted to, or else those that set the first state.
    """

    t: Array
    y: Array
    u: Array | None
    x: Array
    simulated: Array
    used: slice
    is_fitted: bool
    doubts: tuple[str, ...] = ()
    failure: str = ""

    @property
    def judged(self) -> slice:
        """The rows on which the simulation's error is taken."""
        return self.used if self.is_fitted else slice(self.used.stop, None)


def simulate_runs(model: Subject, data: Data) -> list[SimulatedRun]:
    """Each in one piece: from its fitted first state if it has one, and else as `predict_runs` does."""
    report, runs = model.report, list(_from_fitted_starts(model, data))
    if len(runs) < len(data.x):
        return predict_runs(model, data)
    # These may be other runs than those fitted. Only those give the report's residuals again.
    if report.fitted and report.noise:
        slack = _INTEGRATION_ERROR * np.nanstd(data.samples, axis=0)
        is_own = np.isclose(simulation_errors(runs)[0], report.noise, _SAME_RESIDUALS, slack).all()
        return runs if is_own else predict_runs(model, data)
    return [_likelier(*pair) for pair in zip(runs, predict_runs(model, data), strict=True)]


def predict_runs(model: Subject, data: Data, samples: int | None = None) -> list[SimulatedRun]:
    """Each from the state that its first `samples` give. By default they span a period, or a tenth of it."""
    runs = zip(data.t, data.x, model._inputs_of(data), strict=True)
    return [_predicted(model, t, y, u, samples) for t, y, u in runs]


def simulation_errors(runs: Sequence[SimulatedRun]) -> tuple[Array, Array]:
    """For each output, the root mean square error, and that over the standard deviation.

    The deviation includes the samples that set the first state, since a decay moves most in those.
    """
    y = np.vstack([run.y[run.judged] for run in runs])
    simulated = np.vstack([run.simulated[run.judged] for run in runs])
    whole = np.ma.masked_invalid(np.vstack([run.y[run.used.start : run.judged.stop] for run in runs]))
    squares = np.nan_to_num((y - simulated) ** 2, nan=np.inf, posinf=np.inf)
    with np.errstate(all="ignore"):
        error = np.sqrt(squares.sum(axis=0, where=np.isfinite(y)) / np.isfinite(y).sum(axis=0))
        return error, error / np.ma.filled(whole.std(axis=0), np.nan)


def _from_fitted_starts(model: Subject, data: Data) -> Iterator[SimulatedRun]:
    """The runs that have a sample at the time of their fitted first state."""
    report = model.report
    if len(report.starts) == len(data.x):
        for i, (t, y, u) in enumerate(zip(data.t, data.x, model._inputs_of(data), strict=True)):
            first, last = report.fitted[i] if len(report.fitted) == len(data.x) else (t[0], t[-1])
            if first in t:
                used = slice(np.searchsorted(t, first), np.searchsorted(t, last, "right"))
                yield _simulated(model, t, y, u, np.array(report.starts[i]), used, is_fitted=True)


def _likelier(fitted: SimulatedRun, predicted: SimulatedRun) -> SimulatedRun:
    """Where the report cannot tell, the start that follows the first samples better does."""
    own, rival = (
        simulation_errors([replace(run, used=predicted.used, is_fitted=True)])[1].mean()
        for run in (fitted, predicted)
    )
    return predicted if own > _CLEARLY_BETTER * max(rival, _INTEGRATION_ERROR) else fitted


def _predicted(model: Subject, t: Array, y: Array, u: Array | None, samples: int | None) -> SimulatedRun:
    rows = np.flatnonzero(np.isfinite(y).any(axis=1))
    nothing = np.full((len(t), len(model._dynamics.states)), np.nan), np.full(y.shape, np.nan)
    if len(rows) < MIN_SAMPLES:
        failure = "A run has too few values to start a simulation from."
        return SimulatedRun(t, y, u, *nothing, slice(0, 0), False, (failure,), failure)
    if samples is None:
        samples = min(len(periods(model, t, rows)[0]), int(_LEADING_SHARE * len(rows)))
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
    x, rows = np.full((len(t), len(model._dynamics.states)), np.nan), slice(used.start, None)
    simulated = np.full(y.shape, np.nan)
    x[rows], simulated[rows], doubts = model._respond(start, t[rows], None if u is None else u[rows])
    failure = doubts[-1] if doubts and np.isnan(x[-1]).any() else ""
    return SimulatedRun(t, y, u, x, simulated, used, is_fitted, doubts, failure)


def periods(model: Subject, t: Array, rows: Indices) -> list[Indices]:
    """These rows, in stretches of about one period of the slowest mode."""
    extent, inputs = model._extent, model.report.input_means or np.zeros(len(model._dynamics.inputs))
    centre = model.equilibrium or (
        np.zeros(len(model._dynamics.states)) if extent is None else extent.mean(axis=1)
    )
    jacobian = numeric_jacobian(model._dynamics.known, model._dynamics.variables)(np.append(centre, inputs))
    jacobian = np.nan_to_num(jacobian[:, : len(model._dynamics.states)], posinf=0, neginf=0)
    count = np.abs(np.linalg.eigvals(jacobian)).min() * (t[rows[-1]] - t[rows[0]]) / (2 * np.pi)
    return np.array_split(rows, int(np.clip(count, 1, len(rows) // MIN_SAMPLES)))
