"""Whether a cascade stands in front of the signals, and a first guess at its poles.

For trial poles, the filtered input is one more regressor of the integrated equations, so only the poles and
the dead time are searched (variable projection, after G. Golub and V. Pereyra).
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d
from scipy.optimize import least_squares

from ..core.checks import Array
from .cascade import Cascade
from .filtering import Stretch, even_stretches
from .grid import ShootingGrid
from .initialisation import window_length
from .linear_response import ERROR_RATIO_PER_STATE

_NODES = 2_000
# A cascade is sought among so many signals and inputs at most, as the regression holds all their products.
_MAX_VARIABLES = 5
# Poles lie between this share of the characteristic frequency, and so many times one over the step.
_SLOWEST, _FASTEST = 0.1, 1.5
# Trial poles are so many times apart. A mode must be hit more closely, and is tried with this damping ratio.
_BETWEEN_LAGS, _BETWEEN_MODES, _DAMPING, _DAMPING_LIMITS = 1.5, 1.2, 0.15, (0.005, 0.9)
# Limits on work: the trials that are refined, and how far. A start keeps the last distance from its bounds.
_STARTS, _EVALUATIONS, _SMALLEST_GAIN, _OFF_THE_BOUND = 2, 12, 1e-2, 1e-4
# This ridge only keeps alike regressors from making the normal equations singular.
_RIDGE = 1e-10


def likely_cascade(grid: ShootingGrid, delays: Array) -> Cascade | None:
    """`delays` are NaN where they are to be found. None where a dead time or a linear model does as well."""
    if len(grid.y_scale) + len(delays) > _MAX_VARIABLES:
        return None
    part = grid.at_most(_NODES)
    if not (stretches := even_stretches(part)):
        return None
    fit = _EquationError(part, stretches, delays)
    found = itertools.chain(*map(fit.candidates, range(len(delays))))
    # Each state must help.
    error, best = min(found, key=lambda each: each[0] / ERROR_RATIO_PER_STATE ** each[1].size)
    # One signal of a linear plant cannot tell which stage comes first, and its rates serve as well.
    is_linear = len(grid.y_scale) == 1 and error > ERROR_RATIO_PER_STATE * np.linalg.norm(
        fit.residuals(best, is_linear=True)
    )
    return best if best.poles and not is_linear else None


class _EquationError:
    """What polynomials in the signals and a cascade's response leave of the signals' changes."""

    def __init__(self, grid: ShootingGrid, stretches: list[Stretch], delays: Array) -> None:
        self.grid, self.is_free, self.stretches = grid, np.isnan(delays), stretches
        self.step = max(stretch.step for stretch in self.stretches)
        self.limits = _SLOWEST * min(grid.frequency, 1 / self.step), _FASTEST / self.step
        self.windows = [window_length(stretch.t, grid) for stretch in self.stretches]
        self.changes = np.vstack([np.diff(s.y, axis=0) for s in self.stretches]).T
        self.changes /= (
            np.linalg.norm(self._windowed(self.changes, (), self.changes[:0]), axis=1, keepdims=True) + 1e-300
        )
        self.signals = np.vstack([(s.y[1:] + s.y[:-1]) / 2 for s in self.stretches]).T

    def candidates(self, source: int) -> Iterator[tuple[float, Cascade]]:
        """No stage, a lag, a mode, and a lag before each of them; with their errors."""
        low, high = self.limits
        lags, modes = (
            np.exp(np.arange(np.log(low), np.log(high), np.log(apart)))
            for apart in (_BETWEEN_LAGS, _BETWEEN_MODES)
        )
        modes = modes * (-_DAMPING + 1j * np.sqrt(1 - _DAMPING**2))
        error, plain = self._refined(Cascade(source, (), self.grid.inputs.delays))
        yield error, plain
        # The dead time of a model without these stages may only stand in for them.
        delays = np.where(self.is_free & (np.arange(len(self.is_free)) == source), 0.0, plain.delays)
        error, lag = self._best([Cascade(source, (-rate,), delays) for rate in lags])
        yield error, lag
        yield self._best([Cascade(source, (mode,), delays) for mode in modes])
        yield self._best([Cascade(source, (*lag.poles, -rate), delays) for rate in lags])
        rates = (*lag.poles, -self.grid.frequency)
        yield self._best([Cascade(source, poles, delays) for poles in itertools.product(rates, modes)])

    def residuals(self, cascade: Cascade, *, is_linear: bool = False) -> Array:
        inputs = [stretch.inputs(self.grid, cascade.delays) for stretch in self.stretches]
        for stretch, u in zip(self.stretches, inputs, strict=True):
            u[:, cascade.source] = cascade.response(u[:, cascade.source], stretch.step)[1]
        x = np.vstack([self.signals, np.vstack(inputs).T])
        x = (x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + 1e-300)
        first, second = np.triu_indices(0 if is_linear else len(x))
        squares = x[first] * x[second]
        cubes = squares[first == second] * x[first[first == second]]
        linear = np.vstack([np.ones(x.shape[1]), x])
        table = self._windowed(np.vstack([self.changes, linear, squares, cubes]), cascade.poles, linear)
        changes, columns = np.split(table, [len(self.changes)])
        return _regression_residuals(columns, changes).ravel()

    def _windowed(self, rates: Array, poles: tuple[complex, ...], factors: Array) -> Array:
        """From `(columns, intervals)` to their integrals, each less its moving mean.

        The stages' first states are unknown, so their free motion times the `factors` is projected out.
        """
        blocks, first = [], 0
        for stretch, window in zip(self.stretches, self.windows, strict=True):
            free = stretch.free_response(np.array(poles))[:-1].T
            own = slice(first, first := first + free.shape[1])
            free = np.vstack([free.real, free.imag[np.iscomplex(poles)]])[:, None] * factors[:, own]
            sums = np.cumsum(np.vstack([rates[:, own], *free]), axis=1)
            sums -= uniform_filter1d(sums, window, mode="mirror")
            blocks.append(_regression_residuals(sums[len(rates) :], sums[: len(rates)]))
        return np.hstack(blocks)

    def _best(self, trials: list[Cascade]) -> tuple[float, Cascade]:
        """From the lowest local minima along this list."""
        errors = np.array([np.linalg.norm(self.residuals(each)) for each in trials])
        minima = np.flatnonzero(errors == minimum_filter1d(errors, 3))
        starts = minima[np.argsort(errors[minima])[:_STARTS]]
        return min((self._refined(trials[k]) for k in starts), key=lambda each: each[0])

    def _refined(self, first: Cascade) -> tuple[float, Cascade]:
        """The unknowns are the logarithms of each pole's size and damping ratio, and the free dead times."""
        poles, unit = np.array(first.poles, dtype=complex), self.grid.frequency
        is_mode = poles.imag != 0
        parts = [
            np.log(np.abs(poles)),
            np.log(-poles.real / np.abs(poles))[is_mode],
            unit * first.delays[self.is_free],
        ]
        limits = np.vstack([np.log([self.limits, _DAMPING_LIMITS]), [0, unit * self.grid.inputs.duration]])
        low, high = np.repeat(limits, list(map(len, parts)), axis=0).T
        start = np.concatenate(parts).clip(low, high)

        def at(move: Array) -> Cascade:
            sizes, ratios, lates = np.split(start + move, np.cumsum([len(poles), is_mode.sum()]))
            damping, delays = np.ones(len(poles)), first.delays.copy()
            damping[is_mode], delays[self.is_free] = np.exp(ratios), np.maximum(lates, 0) / unit
            moved = np.exp(sizes) * (-damping + 1j * np.sqrt(1 - damping**2))
            return Cascade(first.source, tuple(moved.tolist()), delays)

        if not len(start):
            return float(np.linalg.norm(self.residuals(first))), first
        bounds = np.minimum(low - start, -_OFF_THE_BOUND), np.maximum(high - start, _OFF_THE_BOUND)
        found = least_squares(
            lambda move: self.residuals(at(move)),
            0 * start,
            bounds=bounds,
            ftol=_SMALLEST_GAIN,
            max_nfev=_EVALUATIONS,
        )
        return float(np.linalg.norm(found.fun)), at(found.x)


def _regression_residuals(regressors: Array, targets: Array) -> Array:
    """The residuals of least squares, with one row for each variable."""
    gram = regressors @ regressors.T
    gram += (_RIDGE * np.trace(gram) + 1e-300) * np.eye(len(gram))
    return targets - np.linalg.solve(gram, regressors @ targets.T).T @ regressors
