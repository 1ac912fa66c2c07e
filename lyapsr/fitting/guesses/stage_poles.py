"""Whether a cascade stands in front of the signals, and a first guess at its poles.

For trial poles, the filtered input is one more regressor of the integrated equations, so only the poles and
the dead time are searched (variable projection, after G. Golub and V. Pereyra).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from ...core.budget import Budget
from ...core.checks import Array, Mask
from ..record import Record
from .stretches import Stretch, even_stretches, filtered

# The guess looks at this number of nodes. It takes at most this number of signals and inputs, since its
# regression holds all of their products.
_NODES = 1_500
_MAX_VARIABLES = 5
# One more state helps if it leaves less than this share of the error.
_ERROR_LEFT_BY_A_STATE = 0.9
# The equations are integrated over this time, which averages the noise and is under a period.
_WINDOW_IN_RADIANS = 4.0
# Poles lie between this share of the characteristic frequency, and this multiple of one over the step.
_SLOWEST = 0.1
_FASTEST = 1.5
# Trial poles are these factors apart. A mode must be hit more closely, and is tried with this damping ratio.
_BETWEEN_LAGS = 2.0
_BETWEEN_MODES = 1.25
_DAMPING = 0.15
_DAMPING_LIMITS = (0.005, 0.9)
# The best trial is refined in at most this number of steps.
_EVALUATIONS = 8


@dataclass(frozen=True)
class Cascade:
    """The input number `source`, after its dead time, passes through one stage for each pole.

    A real pole is a lag, z' = a (feed - z). A complex one is a mode, z'' = ω² (feed - z) - d z'.
    """

    source: int
    poles: tuple[complex, ...]
    delays: Array

    @property
    def size(self) -> int:
        return sum(2 if pole.imag else 1 for pole in self.poles)

    def response(self, u: Array, step: float) -> tuple[list[Array], Array]:
        """From the input's means over the intervals, to each state at their ends and the last stage's means.

        The stages start at rest.
        """
        states, feed = list[Array](), u - u[0]
        for pole in self.poles:
            x = filtered(feed[:, None], np.array([pole]), step)[:, 0, 0]
            # With this gain, the stage's state is the imaginary part of gain × x.
            gain = abs(pole) ** 2 / pole.imag if pole.imag else -1j * pole.real
            z = (gain * x).imag
            states.append(z + u[0])
            if pole.imag:
                states.append(np.asarray((gain * pole * x).imag, dtype=float))
            feed = (z[1:] + z[:-1]) / 2
        return states, feed + u[0]

    def states(self, record: Record) -> Array:
        """`(nodes, states)`: the stages' response to the record's input."""
        found = np.zeros((len(record.t), self.size))
        for segment, stretch in zip(record.segments, even_stretches(record, least=2), strict=True):
            u = stretch.inputs(record, self.delays)[:, self.source] + record.u_mean[self.source]
            states, _ = self.response(u, stretch.step)
            found[segment] = np.transpose([np.interp(record.axis[segment], stretch.t, z) for z in states])
        return found


def likely_cascade(record: Record, delays: Array, given: Array, budget: Budget) -> Cascade | None:
    """None where a dead time or a linear model does as well.

    `delays` are a guess at the dead times. Those that are NaN in `given` may change.
    """
    part = record.excerpt(_NODES)
    if record.signals + len(delays) > _MAX_VARIABLES or not (stretches := even_stretches(part)):
        return None
    fit, found = _EquationError(part, stretches, np.isnan(given)), []
    for candidate in itertools.chain(*(fit.candidates(source, delays) for source in range(len(delays)))):
        if budget.tell("Guessing hidden stages"):
            return None
        found.append(candidate)
    error, best = min(found, key=lambda each: each[0] / _ERROR_LEFT_BY_A_STATE ** each[1].size)
    # One signal of a linear plant cannot tell which stage comes first, and its rates serve as well.
    linear_error = np.linalg.norm(fit.residuals(best, is_linear=True))
    is_linear = record.signals == 1 and error > _ERROR_LEFT_BY_A_STATE * linear_error
    return best if best.poles and not is_linear else None


class _EquationError:
    """What polynomials in the signals and a cascade's response leave of the signals' changes."""

    def __init__(self, record: Record, stretches: list[Stretch], is_free: Mask) -> None:
        self.record, self.is_free, self.stretches = record, is_free, stretches
        self.step = max(stretch.step for stretch in self.stretches)
        self.limits = _SLOWEST * min(record.frequency, 1 / self.step), _FASTEST / self.step
        self.windows = [
            int(np.clip(_WINDOW_IN_RADIANS / (record.frequency * s.step), 5, max(5, len(s.t) // 3))) | 1
            for s in stretches
        ]
        self.changes = np.vstack([np.diff(s.y, axis=0) for s in self.stretches]).T
        self.changes /= (
            np.linalg.norm(self._windowed(self.changes, (), self.changes[:0]), axis=1, keepdims=True) + 1e-300
        )
        self.signals = np.vstack([(s.y[1:] + s.y[:-1]) / 2 for s in self.stretches]).T

    def candidates(self, source: int, delays: Array) -> Iterator[tuple[float, Cascade]]:
        """No stage, a lag, a mode, and a lag before each of them; with their errors."""
        low, high = self.limits
        lags, modes = (
            np.exp(np.arange(np.log(low), np.log(high), np.log(apart)))
            for apart in (_BETWEEN_LAGS, _BETWEEN_MODES)
        )
        modes = modes * (-_DAMPING + 1j * np.sqrt(1 - _DAMPING**2))
        error, plain = self._refined(Cascade(source, (), delays))
        yield error, plain
        # The dead time of a model without these stages may only stand in for them.
        delays = np.where(self.is_free & (np.arange(len(self.is_free)) == source), 0.0, plain.delays)
        error, lag = self._best([Cascade(source, (-rate,), delays) for rate in lags])
        yield error, lag
        yield self._best([Cascade(source, (mode,), delays) for mode in modes])
        yield self._best([Cascade(source, (*lag.poles, -rate), delays) for rate in lags])
        rates = (*lag.poles, -self.record.frequency)
        yield self._best([Cascade(source, poles, delays) for poles in itertools.product(rates, modes)])

    def residuals(self, cascade: Cascade, *, is_linear: bool = False) -> Array:
        inputs = [stretch.inputs(self.record, cascade.delays) for stretch in self.stretches]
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
        """The best of these, refined."""
        return self._refined(min(trials, key=lambda each: float(np.linalg.norm(self.residuals(each)))))

    def _refined(self, first: Cascade) -> tuple[float, Cascade]:
        """The unknowns are the logarithms of each pole's size and damping ratio, and the free dead times."""
        poles, unit = np.array(first.poles, dtype=complex), self.record.frequency
        is_mode = poles.imag != 0
        parts = [
            np.log(np.abs(poles)),
            np.log(-poles.real / np.abs(poles))[is_mode],
            unit * first.delays[self.is_free],
        ]
        limits = np.vstack([np.log([self.limits, _DAMPING_LIMITS]), [0, unit * self.record.duration]])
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
        # SciPy needs the start strictly inside its bounds.
        bounds = np.minimum(low - start, -1e-4), np.maximum(high - start, 1e-4)
        found = least_squares(
            lambda move: self.residuals(at(move)),
            0 * start,
            bounds=bounds,
            ftol=1e-2,
            max_nfev=_EVALUATIONS,
        )
        return float(np.linalg.norm(found.fun)), at(found.x)


def _regression_residuals(regressors: Array, targets: Array) -> Array:
    """The residuals of least squares, with one row for each variable."""
    gram = regressors @ regressors.T
    # A faint ridge keeps alike regressors from making the normal equations singular.
    gram += (1e-10 * np.trace(gram) + 1e-300) * np.eye(len(gram))
    return targets - np.linalg.solve(gram, regressors @ targets.T).T @ regressors
