"""A model's free simulation beside measured runs, and its error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.checks import Array, Indices
from ..core.data import MIN_SAMPLES, Data
from ..core.expressions import numeric_jacobian
from ..errors import InputError
from .subject import Subject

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
