"""Derivatives estimated from samples, on even or uneven time steps."""

import numpy as np

from .checks import Array, choice

METHODS = ("differenced", "smoothed")
_DEGREE = 3
_WINDOWS = (5, 7, 11, 17, 27, 41, 65, 101)
_CHUNK = 2_000


def differentiate(x: Array, t: Array, method: str = "differenced") -> Array:
    """Second-order differences of `x` (samples, states), or the slopes of local cubic fits."""
    if choice(method, METHODS, "derivatives") == "differenced":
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
