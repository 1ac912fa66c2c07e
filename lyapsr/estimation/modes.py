"""Three and four states for each signal, from the poles that the record shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from ..core.checks import Array, Mask
from ..core.dynamics import Dynamics
from ..core.names import unused
from .grid import ShootingGrid

# The Hankel matrix: its most rows for each signal and its most columns; and its span and shift in radians.
_LAGS, _COLUMNS, _SPAN, _SHIFT = 60, 6_000, 40.0, 0.15
# States are guessed in windows of so many radians of the slowest pole, or of the slowest beat.
_RADIANS_PER_WINDOW = 8.0
# A pair of poles that turns through less than this angle while it decays by e is two lags and no mode.
_LEAST_TURN = 1.0


def poles_and_gains(grid: ShootingGrid, size: int) -> tuple[Array, Array] | None:
    """A linear model y = gains @ exp(poles t) + constant, both complex, or None if the record is too short.

    It is the eigensystem realisation algorithm of Juang and Pappa.
    """
    step = float(np.median(np.diff(grid.t)[~grid.segment_start[1:]]))
    runs = []
    for segment in grid.segments:
        if len(t := grid.t[segment]) > 4 * size:
            even = np.arange(t[0], min(t[-1], t[0] + _COLUMNS * step), step)
            runs.append(CubicSpline(t, grid.signals[segment] / grid.y_scale)(even))
    if not runs or (span := int(min(min(map(len, runs)) / 3, _SPAN / (grid.frequency * step)))) < size:
        return None
    lags = np.unique(np.linspace(0, span, _LAGS).round().astype(int))
    shift = int(np.clip(_SHIFT / (grid.frequency * step), 1, span))

    def hankel(offset: int) -> Array:
        """Without each row's mean, which removes the constant."""
        blocks = [
            y[np.arange(len(y) - span - shift)[: _COLUMNS // len(runs) + 1, None] + lags + offset]
            for y in runs
        ]
        matrix = np.concatenate(blocks).reshape(-1, len(lags) * len(grid.y_scale))
        return (matrix - matrix.mean(axis=0)).T

    left, values, right = np.linalg.svd(hankel(0), full_matrices=False)
    if len(values) < size or not values[size - 1] > 0:
        return None
    factors, shapes = np.linalg.eig(left[:, :size].T @ hankel(shift) @ right[:size].T / values[:size])
    # A factor on the negative axis is noise, and stands for a fast decay.
    factors = np.where(factors.imag == 0, np.abs(factors) * np.where(factors.real < 0, 0.1, 1), factors)
    poles = np.log(factors.astype(complex)) / (shift * step)
    return -np.abs(poles.real) + 1j * poles.imag, left[: len(grid.y_scale), :size] @ shapes * grid.y_scale[
        :, None
    ]


def has_modes(poles: Array, signals: int) -> bool:
    """Whether the signal reads better as a sum of modes and lags than by its rates."""
    turns = np.abs(poles.imag) > _LEAST_TURN * np.abs(poles.real)
    return bool(signals == 1 and turns.any() and np.all(turns | (poles.imag == 0)))


def modal_frame(poles: Array, offset: float, taken: Sequence[str]) -> tuple[Dynamics, Array]:
    """The signal as offset + modes + lags, the slowest first; and the matrix of their linear model."""
    blocks, states, known, learned, parts = [], [], [], [], []
    for kind, own in (("mode", poles[poles.imag > 0]), ("lag", poles[poles.imag == 0])):
        for number, pole in enumerate(sorted(own, key=abs), start=1):
            parts.append(sympy.Symbol(unused(f"{kind}{number}", taken)))
            states.append(parts[-1])
            if kind == "mode":
                states.append(sympy.Symbol(f"{parts[-1].name}_dot"))
                known.append(states[-1])
            known.append(sympy.S.Zero)
            learned.append(len(states) - 1)
            blocks.append([[0, 1], [-(abs(pole) ** 2), 2 * pole.real]] if kind == "mode" else [[pole.real]])
    output = sympy.Add(*parts, sympy.Float(offset) if offset else 0)
    return Dynamics(tuple(states), tuple(known), (), tuple(learned), outputs=(output,)), block_diag(*blocks)


def uncoupled(frame: Dynamics, terms: Sequence[sympy.Expr]) -> tuple[Dynamics, Mask]:
    """With these terms; and those to exclude. A linear coupling or second constant only renames modes."""
    excluded = np.zeros((len(frame.learned), len(terms)), dtype=bool)
    for row, (first, last) in enumerate(zip((-1, *frame.learned), frame.learned, strict=False)):
        others = set(frame.states) - set(frame.states[first + 1 : last + 1])
        excluded[row] = [term in others or (row > 0 and term == 1) for term in terms]
    return replace(frame, terms=tuple(terms)), excluded


def companion_matrix(poles: Array, gains: Array) -> Array:
    """The linear model whose states are the signals and their rates."""
    order, unit = len(poles) // len(gains), np.abs(poles).max()
    # In the time of the fastest pole, so that the rows are alike in size.
    rates = np.vstack([gains * (poles / unit) ** k for k in range(order)])
    sizes = np.repeat(unit ** np.arange(order), len(gains))
    return ((rates * poles) @ np.linalg.pinv(rates)).real * sizes[:, None] / sizes


def states_in_windows(grid: ShootingGrid, matrix: Array, outputs: Array, level: Array) -> Array:
    """`(nodes, states)` for x' = matrix x and y = level + outputs x, fitted anew in overlapping windows.

    A nonlinear record drifts out of phase with any one linear trajectory, but not within a window.
    """
    poles, shapes = np.linalg.eig(matrix)
    gaps = np.abs(poles[:, None] - poles)[np.triu_indices(len(poles), 1)]
    window = _RADIANS_PER_WINDOW / max(min(np.abs(poles).min(), gaps.min()), 1e-300)
    gains, guess = outputs @ shapes / grid.y_scale[:, None], np.zeros((len(grid.t), len(matrix)))
    for segment in grid.segments:
        t, y = grid.t[segment], (grid.signals[segment] - level) / grid.y_scale
        parts = int(np.clip(2 * (t[-1] - t[0]) / window, 1, max(1, len(t) // (2 * len(poles)))))
        for rows in np.array_split(np.arange(len(t)), parts):
            wider = slice(max(rows[0] - len(rows) // 2, 0), rows[-1] + 1 + len(rows) // 2)
            waves = np.exp(np.outer(t[wider] - t[wider.start], poles))
            design = (waves[:, None] * gains).reshape(-1, len(poles))
            norms = np.linalg.norm(design, axis=0) + 1e-300
            amplitudes = np.linalg.lstsq(design / norms, y[wider].ravel(), rcond=1e-6)[0] / norms
            guess[segment.start + rows] = (waves[rows - wider.start] * amplitudes @ shapes.T).real
    return guess
