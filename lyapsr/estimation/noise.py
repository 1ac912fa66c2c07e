"""What the residuals say about the measurements: outliers, noise that grows with the signal, structure."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import median_filter

from ..core.checks import Array
from .shooting import Problem
from .signal import robust_deviation

_OUTLIER_DEVIATIONS = 5.0
_EVIDENCE_FOR_GROWTH = 15.0


@dataclass(frozen=True)
class Structure:
    """How far residuals are from white noise."""

    memory: float  # residuals that together tell as much as one independent one
    share: float  # of their variance, the part that neighbours have in common
    size: float  # that part's root mean square, over the states' scale


def structure(problem: Problem, nodes: Array) -> Structure:
    """Bartlett's sum of squared autocorrelations, over the lags at which they exceed chance."""
    residual, variance = problem.residual(nodes), problem.variance(nodes)
    count = len(residual)
    spectrum = np.abs(rfft(residual, next_fast_len(2 * count), axis=0)) ** 2
    correlation = irfft(spectrum, next_fast_len(2 * count), axis=0)[1 : max(3, count // 4)]
    correlation /= variance * problem.observed
    chance = 3.5 / np.sqrt(problem.observed)
    early = correlation[: min(5, len(correlation))]
    shared = np.maximum(correlation[0] * (correlation[0] > chance), early.mean(axis=0))
    shared *= shared > chance / np.sqrt(len(early))
    excess = np.cumsum(correlation**2 - 2 / problem.observed, axis=0).max(axis=0)
    memory = 1 + 2 * np.maximum(excess, 0) * (shared > 0)
    size = np.sqrt(shared) * problem.relative_error(nodes)
    return Structure(float(memory.mean()), float(shared.mean()), float(size.max()))


def reweighted(problem: Problem, nodes: Array, *, white: bool) -> Array:
    """New weights: none for outliers, and less where white noise grows with the size of the signal."""
    record = problem.record
    weight = record.count.copy()
    for i, scale in enumerate(record.scale[: weight.shape[1]]):
        rows = np.flatnonzero(record.count[:, i] > 0)
        error = record.y[rows, i] - nodes[rows, i]
        residual = error * np.sqrt(record.count[rows, i])
        # An outlier stands alone; a stretch of large residuals is the model's fault.
        alone = np.abs(error - median_filter(error, 7, mode="mirror")) > np.maximum(
            0.5 * np.abs(error), 1e-4 * scale
        )
        spread = np.ones(len(rows))
        if white:
            ordinary = ~alone | (np.abs(residual) <= 8 * robust_deviation(residual))
            spread = _spread(residual, nodes[rows, i], ordinary)
        standard = np.abs(residual) / np.sqrt(spread)
        wild = alone & (standard > _OUTLIER_DEVIATIONS * robust_deviation(standard))
        weight[rows, i] *= ~wild / spread
    return weight


def _spread(residual: Array, value: Array, ordinary: np.ndarray) -> Array:
    """Relative variances a + b value², with b = 0 unless the residuals clearly call for it."""
    size = value**2 / (np.mean(value**2) + 1e-300)
    options = [1 - share + share * size for share in (0.0, 0.3, 0.6, 0.9, 0.97, 0.99, 0.999)]
    misfits = [
        ordinary.sum() * np.log(np.mean((residual**2 / spread)[ordinary]) + 1e-300)
        + np.log(spread[ordinary]).sum()
        for spread in options
    ]
    best = int(np.argmin(misfits))
    return options[best if misfits[best] < misfits[0] - _EVIDENCE_FOR_GROWTH else 0]
