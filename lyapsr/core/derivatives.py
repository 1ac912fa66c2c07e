"""Derivatives estimated from samples, on even or uneven time steps, and how well a model predicts them.

`fit_miqcp` regresses on these estimates, and `Model.score` compares a model with them. Each `model` here has
all of its numbers written into its right-hand sides `model.f`. Its `variables` are its states and then its
inputs, and its `outputs` are the measured signals in terms of those.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .checks import Array, one_of
from .data import Data, Inputs
from .dynamics import Dynamics
from .expressions import numeric

DERIVATIVE_METHODS = ("differenced", "smoothed")

# Smoothing fits a cubic around each sample, since a line or a parabola would flatten the steepest slopes.
_SMOOTHING_DEGREE = 3
# It tries these windows. Each is odd, so that it has a middle, and about half as long again as the last.
_WINDOWS_IN_SAMPLES = (5, 7, 11, 17, 27, 41, 65, 101)
# No more than this number of samples is fitted at once, which bounds the memory.
_CHUNK_SAMPLES = 2_000


def differentiate(x: Array, t: Array, method: str = "differenced") -> Array:
    """Estimate the derivatives of `x` `(samples, states)`.

    "differenced" takes second-order differences, which suit clean data and magnify noise. "smoothed" suits
    noisy data, at the price of blunting fast changes.
    """
    if one_of(method, DERIVATIVE_METHODS, "derivatives") == "differenced":
        return np.gradient(x, t, axis=0, edge_order=2)
    return smooth(x, t)[1]


def smooth(x: Array, t: Array, *, widest: float = np.inf) -> tuple[Array, Array]:
    """Return noisy samples smoothed, and their derivatives, from a cubic that is fitted around each sample.

    Each state gets the window that cross-validates best. It spans at most `widest` samples, or else five.
    """
    widest = max(min(len(t), widest), _WINDOWS_IN_SAMPLES[0])
    windows = [window for window in _WINDOWS_IN_SAMPLES if window <= widest]
    probes = np.unique(np.linspace(0, len(t) - 1, min(len(t), _CHUNK_SAMPLES)).astype(int))
    errors = []
    for window in windows:
        value, _, leverage = _local_cubics(x, t, probes, window)
        # This is the error of generalised cross-validation.
        errors.append(np.mean((x[probes] - value) ** 2, axis=0) / (1 - leverage.mean()) ** 2)
    window_of_state = np.take(windows, np.argmin(errors, axis=0))
    values, slopes = np.empty_like(x), np.empty_like(x)
    for window in np.unique(window_of_state):
        state_indices = np.flatnonzero(window_of_state == window)
        chosen = x[:, state_indices]
        for first in range(0, len(t), _CHUNK_SAMPLES):
            samples = np.arange(first, min(first + _CHUNK_SAMPLES, len(t)))
            block = np.ix_(samples, state_indices)
            values[block], slopes[block], _ = _local_cubics(chosen, t, samples, window)
    return values, slopes


def _local_cubics(x: Array, t: Array, samples: np.ndarray, window: int) -> tuple[Array, Array, Array]:
    """Fit a cubic to the window around each of these `samples` of x.

    Returns its value and its slope there, and the leverage, which is the sample's weight in its own value.
    Cross-validation needs that to allow for a narrow window, which follows the noise.
    """
    neighbours = np.clip(samples - window // 2, 0, len(t) - window)[:, None] + np.arange(window)
    offsets = t[neighbours] - t[samples, None]
    span = np.abs(offsets).max(axis=1, keepdims=True)
    powers = np.polynomial.polynomial.polyvander(offsets / span, _SMOOTHING_DEGREE)
    inverse = np.linalg.pinv(powers.mT @ powers, hermitian=True)
    coefficients = inverse @ (powers.mT @ x[neighbours])
    # Each cubic counts time from its own sample, so its value there is its constant, and its slope the next.
    value, slope, leverage = coefficients[:, 0], coefficients[:, 1] / span, inverse[:, 0, 0]
    return value, slope, leverage


def needs_simulation(model: Dynamics, data: Data) -> bool:
    """Return whether the data must be scored by a simulation, because they do not give the model's states.

    They do give them if they hold every state, or if the other states are the measured signals' rates.
    """
    signal_count = len(model.outputs)
    holds_only_outputs = len(data.names) == signal_count and signal_count != len(model.states)
    # In companion form the outputs are the first states, and each rate but the last ones is a later state.
    are_other_states_rates = (*model.outputs, *model.f[:-signal_count]) == model.states
    return holds_only_outputs and not are_other_states_rates


def simulation_score(data: Data, simulated: Sequence[Array]) -> float:
    """Return R² of the simulated outputs' derivatives against the data's, averaged over the outputs.

    It stands in for `derivative_score` where f cannot be evaluated at the data, because states are hidden.
    """
    predicted = np.vstack([differentiate(y, t) for y, t in zip(simulated, data.t, strict=True)])
    if not np.isfinite(predicted).all():
        return -np.inf  # The simulation has failed.
    return _r_squared(np.vstack(_measured_rates(data.x, data.t, data.x_dot)), predicted)


def derivative_score(model: Dynamics, data: Data, inputs: Sequence[Inputs]) -> float:
    """Return R² of f against the data's derivatives, averaged over the states, as PySINDy scores a model.

    States that are the rates of the measured signals are filled in by differences.
    """
    runs, rates = list(data.x), data.x_dot
    state_count, signal_count = len(model.states), len(model.outputs)
    while len(data.names) == signal_count and runs[0].shape[1] < state_count:
        newest_states = [run[:, -signal_count:] for run in runs]
        next_states = _measured_rates(newest_states, data.t, rates)
        runs = [np.hstack(pair) for pair in zip(runs, next_states, strict=True)]
        rates = None  # The given derivatives have become states, so the next ones must be estimated.
    if runs[0].shape[1] != state_count:
        names = ", ".join(map(str, model.states))
        raise InputError(f"x has shape {runs[0].shape}. Give one column for each of {names}.")
    # `u.common_time(t)` converts a run's own times to the clock on which its `Inputs` are evaluated.
    points = [np.hstack([run, u(u.common_time(t)).T]) for run, t, u in zip(runs, data.t, inputs, strict=True)]
    predicted = numeric(model.f, model.variables)(np.vstack(points))
    return _r_squared(np.vstack(_measured_rates(runs, data.t, rates)), predicted)


def _measured_rates(
    runs: Sequence[Array], times: Sequence[Array], given: Sequence[Array] | None
) -> Sequence[Array]:
    """Return each run's derivatives: the `given` ones, or else differences."""
    return given or [differentiate(run, t) for run, t in zip(runs, times, strict=True)]


def _r_squared(measured: Array, predicted: Array) -> float:
    """Return the mean R² of the columns. A constant column scores 1 if it is met exactly, and otherwise 0."""
    error = np.mean((measured - predicted) ** 2, axis=0)
    variance = measured.var(axis=0)
    unexplained = np.divide(error, variance, out=np.where(error > 0, 1.0, 0.0), where=variance > 0)
    return float(np.mean(1 - unexplained))
