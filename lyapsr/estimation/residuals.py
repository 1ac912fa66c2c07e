"""What the residuals say about the measurements: autocorrelation, outliers, and noise that grows."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import median_filter

from ..core.checks import Array, Mask
from .shooting import ShootingProblem, TrajectoryFit
from .signals import robust_deviation

# An autocorrelation counts from so many of its standard errors. The first lags are also tested together.
_SIGNIFICANT, _FIRST_LAGS, _PERIOD_LAGS = 3.5, 5, 8
# Of a million Gaussian values, fewer than one lies so many deviations out.
_OUTLIER_DEVIATIONS = 5.0
# Before the variances are known, only far wilder values are left out.
_WILD_DEVIATIONS = 8.0
# An outlier stands apart from the median of so many neighbours, by half its size and this share of the scale.
_NEIGHBOURS, _LEAST_OUTLIER = 7, 1e-4
# It is also so many times the median size around it, which an error that swings fast is not.
_ABOVE_NEIGHBOURS = 4.0
# The shares of the variance that may grow with the signal, and the gain in -2 log-likelihood that shows so.
_GROWING_SHARES, _EVIDENCE_FOR_GROWTH = (0.0, 0.3, 0.6, 0.9, 0.97, 0.99, 0.999), 15.0
# With more of their variance in common, residuals show the model's error and not the noise.
_WHITE_SHARE = 0.3
# A systematic error matters from this share of the signal's standard deviation on, where it shows in a plot.
MATTERS = 0.03
# With a larger one, over the signal's scale, a model does not follow the record.
POOR_FIT = 0.15


@dataclass(frozen=True)
class Autocorrelation:
    """How far the residuals are from white noise."""

    time: float  # the integrated autocorrelation time: so many residuals tell as much as an independent one
    share: float  # of their variance, the part that neighbours have in common
    sizes: Array  # that part's root mean square in each output, over its scale

    @property
    def systematic_error(self) -> float:
        return float(self.sizes.max())


def autocorrelation(problem: ShootingProblem, fit: TrajectoryFit) -> Autocorrelation:
    """The time is Bartlett's 1 + 2 Σ ρ², over the lags at which ρ exceeds chance."""
    residual, variance = problem.residual(fit.y), problem.variance(fit.y)
    length = next_fast_len(2 * len(residual))
    # `(lags, outputs)`, from lag 1 to a quarter of the record.
    rho = irfft(np.abs(rfft(residual, length, axis=0)) ** 2, length, axis=0)[1 : max(3, len(residual) // 4)]
    rho /= variance * problem.observed
    chance, first = _SIGNIFICANT / np.sqrt(problem.observed), rho[:_FIRST_LAGS]
    # An error that swings within a few samples shows only after a period.
    peak = rho[:_PERIOD_LAGS].max(axis=0)
    share = np.maximum(peak * (peak > chance), first.mean(axis=0))
    share *= share > chance / np.sqrt(len(first))
    excess = np.cumsum(rho**2 - 2 / problem.observed, axis=0).max(axis=0)
    time = 1 + 2 * np.maximum(excess, 0) * (share > 0)
    size = np.sqrt(share) * problem.relative_error(fit.y)
    return Autocorrelation(float(time.mean()), float(share.mean()), size)


def follows(problem: ShootingProblem, fit: TrajectoryFit) -> bool:
    return autocorrelation(problem, fit).systematic_error <= POOR_FIT


def visible_error(problem: ShootingProblem, fit: TrajectoryFit) -> float:
    """The systematic error over the signal's standard deviation, unless quantisation explains it."""
    grid = problem.grid
    spread = np.sqrt(np.average((grid.y - np.average(grid.y, 0, grid.count)) ** 2, 0, grid.count))
    sizes = autocorrelation(problem, fit).sizes * grid.y_scale
    return float((sizes * (sizes > grid.quantum / 3) / spread).max())


def reweighted(problem: ShootingProblem, fit: TrajectoryFit) -> Array:
    """New weights: none for outliers, and less where white noise grows with the size of the signal."""
    grid, fitted = problem.grid, fit.y
    weight, white = grid.count.copy(), autocorrelation(problem, fit).share < _WHITE_SHARE
    for i, scale in enumerate(grid.y_scale):
        rows = np.flatnonzero((grid.count[:, i] > 0) & ~grid.frozen[:, i])
        error = grid.y[rows, i] - fitted[rows, i]
        residual = np.abs(error) * np.sqrt(grid.count[rows, i])
        # An outlier stands alone; a stretch of large residuals is the model's fault.
        apart = np.abs(error - median_filter(error, _NEIGHBOURS, mode="mirror"))
        alone = apart > np.maximum(0.5 * np.abs(error), _LEAST_OUTLIER * scale)
        alone &= np.abs(error) > _ABOVE_NEIGHBOURS * median_filter(
            np.abs(error), 3 * _NEIGHBOURS, mode="mirror"
        )
        ordinary = ~alone | (residual <= _WILD_DEVIATIONS * robust_deviation(residual))
        variance = _relative_variance(residual, fitted[rows, i], ordinary) if white else np.ones(len(rows))
        standard = residual / np.sqrt(variance)
        outlier = alone & (standard > _OUTLIER_DEVIATIONS * robust_deviation(standard))
        weight[rows, i] *= ~outlier / variance
    return weight


def _relative_variance(residual: Array, value: Array, used: Mask) -> Array:
    """a + b value², with b = 0 unless a likelihood-ratio test on the `used` residuals calls for it."""
    size = value**2 / (np.mean(value**2) + 1e-300)
    options = [1 - share + share * size for share in _GROWING_SHARES]
    misfits = [
        used.sum() * np.log(np.mean((residual**2 / variance)[used]) + 1e-300) + np.log(variance[used]).sum()
        for variance in options
    ]
    best = int(np.argmin(misfits))
    return options[best if misfits[best] < misfits[0] - _EVIDENCE_FOR_GROWTH else 0]
