"""How well a model predicts measured derivatives, as PySINDy scores it."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .checks import Array
from .data import Data
from .derivatives import differentiate
from .dynamics import Dynamics
from .expressions import numeric
from .inputs import Inputs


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
