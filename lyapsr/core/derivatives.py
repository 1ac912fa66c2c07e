"""Derivatives estimated from samples, on even or uneven time steps."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .checks import Array, choice
from .data import Data
from .dynamics import Dynamics
from .expressions import numeric
from .inputs import Inputs

DERIVATIVE_METHODS = ("differenced", "smoothed")
_DEGREE = 3
_WINDOWS = (5, 7, 11, 17, 27, 41, 65, 101)
_CHUNK = 2_000


def differentiate(x: Array, t: Array, method: str = "differenced") -> Array:
    """Second-order differences of `x` (samples, states), or the slopes of local cubic fits."""
    if choice(method, DERIVATIVE_METHODS, "derivatives") == "differenced":
        return np.gradient(x, t, axis=0, edge_order=2)
    return smooth(x, t)[1]


def smooth(x: Array, t: Array, *, widest: float = np.inf) -> tuple[Array, Array]:
    """Values and slopes of local cubic fits, each state with the window that cross-validates best."""
    windows = [window for window in _WINDOWS if window <= max(min(len(t), widest), _WINDOWS[0])]
    probes = np.unique(np.linspace(0, len(t) - 1, min(len(t), _CHUNK)).astype(int))
    errors = []
    for window in windows:
        value, _, leverage = _local_cubics(x, t, probes, window)
        errors.append(np.mean((x[probes] - value) ** 2, axis=0) / (1 - leverage.mean()) ** 2)
    best = np.take(windows, np.argmin(errors, axis=0))
    values, slopes = np.empty_like(x), np.empty_like(x)
    for window in np.unique(best):
        columns = np.flatnonzero(best == window)
        chosen = x[:, columns]
        for first in range(0, len(t), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(t)))
            block = np.ix_(rows, columns)
            values[block], slopes[block], _ = _local_cubics(chosen, t, rows, window)
    return values, slopes


def _local_cubics(x: Array, t: Array, rows: np.ndarray, window: int) -> tuple[Array, Array, Array]:
    """Value, slope, and the weight that each sample has on its own value."""
    neighbours = np.clip(rows - window // 2, 0, len(t) - window)[:, None] + np.arange(window)
    offsets = t[neighbours] - t[rows, None]
    span = np.abs(offsets).max(axis=1, keepdims=True)
    powers = np.polynomial.polynomial.polyvander(offsets / span, _DEGREE)
    inverse = np.linalg.pinv(powers.mT @ powers, hermitian=True)
    coefficients = inverse @ (powers.mT @ x[neighbours])
    return coefficients[:, 0], coefficients[:, 1] / span, inverse[:, 0, 0]


def needs_simulation(model: Dynamics, data: Data) -> bool:
    """Whether the data are the model's outputs, and neither these nor their rates are its states."""
    signals = len(model.outputs)
    is_companion = (*model.outputs, *model.known[:-signals]) == model.states
    return len(data.names) == signals != len(model.states) and not is_companion


def simulation_score(data: Data, simulated: Sequence[Array]) -> float:
    """R² of the simulated outputs' derivatives, averaged over the outputs."""
    predicted = np.vstack([differentiate(y, t) for y, t in zip(simulated, data.t, strict=True)])
    return (
        _r_squared(_measured(data.x, data.t, data.x_dot), predicted)
        if np.isfinite(predicted).all()
        else -np.inf
    )


def derivative_score(model: Dynamics, data: Data, inputs: Sequence[Inputs]) -> float:
    """R², averaged over the states. Hidden states that are rates are differenced too."""
    runs, rates, size = list(data.x), data.x_dot, len(model.states)
    if len(data.names) == (signals := len(model.outputs)) < size:
        while runs[0].shape[1] < size:
            speeds = rates or [differentiate(r[:, -signals:], t) for r, t in zip(runs, data.t, strict=True)]
            runs, rates = [np.hstack(pair) for pair in zip(runs, speeds, strict=True)], None
    if runs[0].shape[1] != size:
        names = ", ".join(map(str, model.states))
        raise InputError(f"x has shape {runs[0].shape}. Give one column for each of {names}.")
    points = [np.hstack([run, u(u.axis(t)).T]) for run, t, u in zip(runs, data.t, inputs, strict=True)]
    return _r_squared(
        _measured(runs, data.t, rates), numeric(model.known, model.variables)(np.vstack(points))
    )


def _measured(runs: Sequence[Array], times: Sequence[Array], rates: Sequence[Array] | None) -> Array:
    return np.vstack(rates or [differentiate(run, t) for run, t in zip(runs, times, strict=True)])


def _r_squared(measured: Array, predicted: Array) -> float:
    error = np.mean((measured - predicted) ** 2, axis=0)
    spread = measured.var(axis=0)
    return float(np.mean(1 - np.divide(error, spread, out=1.0 * (error > 0), where=spread > 0)))
