"""A guess at the poles and dead times of a record, from a linear model of each signal.

It is S. Grivet-Talocia's time-domain vector fitting: filter the inputs and the signal by trial poles,
regress, and move the poles to the zeros of the fitted denominator. A free decay is the case without inputs.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import block_diag

from ..core.budget import Budget
from ..core.checks import Array
from ..core.jit import kernel
from .record import Record

# The guess looks at this number of nodes, and moves the poles this number of times.
_NODES = 1_500
_RELOCATIONS = 5
# Trial dead times reach up to this share of a run, and are at least this far apart.
_LONGEST_DELAY = 0.27
_DELAYS_APART_IN_RADIANS = 0.15
# Poles stay between this share of one over the duration, and this multiple of one over the step.
_SLOWEST = 0.02
_FASTEST = 2.8


class LinearGuess(NamedTuple):
    poles: list[Array]  # for each signal, with both of each complex pair
    delays: Array
    misfit: float  # the mean logarithm of the variances that are left
    feedthrough_entries: tuple[int, ...] = ()  # the entries of the feedthrough D that it has, row by row


def linear_guesses(
    record: Record, poles: int, delays: Array, budget: Budget, feedthrough_entries: tuple[int, ...] = ()
) -> list[LinearGuess]:
    """Without the dead times that are NaN, and then with them, where they make the model better."""
    fit = _VectorFit(record.excerpt(_NODES))
    if not fit.stretches:
        return []
    first = -record.frequency * np.geomspace(0.3, 3, poles + 2)[1:-1].astype(complex)
    start = LinearGuess([first] * record.signals, np.nan_to_num(delays), np.inf, feedthrough_entries)
    plain = best = fit.relocated(start)
    # The poles that suit no dead time may be meaningless, so the first scan begins with the trial poles.
    for _ in range(2 if np.isnan(delays).any() else 0):
        found = start.delays.copy()
        for j in np.flatnonzero(np.isnan(delays)).tolist():
            if not budget.tell("Guessing the dead times"):
                found[j] = fit.best_delay(start._replace(delays=found), j)
        if np.array_equal(found, start.delays):
            break
        start = fit.relocated(start._replace(delays=found))
        best = min(best, start, key=lambda guess: guess.misfit)
    return [plain] if best is plain else [best, plain]


class _VectorFit:
    def __init__(self, record: Record) -> None:
        self.record, self.stretches = record, even_stretches(record)

    def relocated(self, guess: LinearGuess) -> LinearGuess:
        inputs = [stretch.inputs(self.record, guess.delays) for stretch in self.stretches]
        moved, misfits = [], []
        for signal, poles in enumerate(guess.poles):
            direct = self._direct(guess.delays, self._shown(guess, signal))
            for _ in range(_RELOCATIONS):
                y, design = self._regression(signal, poles, inputs, direct)
                solution = np.linalg.lstsq(design, y, rcond=1e-10)[0]
                poles = self._zeros(poles, solution[: len(poles)] * np.abs(poles[poles.imag >= 0]).max())
            moved.append(poles)
            misfits.append(np.log(np.mean((y - design @ solution) ** 2) + 1e-300))
        return LinearGuess(moved, guess.delays, float(np.mean(misfits)), guess.feedthrough_entries)

    def best_delay(self, guess: LinearGuess, j: int) -> float:
        """Of input j, with the poles held. A dead time only shifts that input's columns, so all are tried."""
        record, step = self.record, self.stretches[0].step
        stride = max(1, int(_DELAYS_APART_IN_RADIANS / (record.frequency * step)))
        longest = int(_LONGEST_DELAY * record.duration / step)
        undelayed = np.where(np.arange(len(guess.delays)) == j, 0.0, guess.delays)
        inputs = [stretch.inputs(record, undelayed) for stretch in self.stretches]
        misfits = np.zeros(longest // stride + 1)
        for signal, poles in enumerate(guess.poles):
            shown = self._shown(guess, signal)
            direct = self._direct(undelayed, [other for other in shown if other != j])
            y, others = self._regression(signal, poles, [np.delete(u, j, axis=1) for u in inputs], direct)
            axes, sizes, _ = np.linalg.svd(others, full_matrices=False)
            basis = axes[:, sizes > 1e-10 * sizes[0]]
            y = y - basis @ (basis.T @ y)
            shifted = []
            for stretch, u in zip(self.stretches, inputs, strict=True):
                # Before the stretch, the input is taken to rest at its first value.
                padded = np.vstack([np.zeros((longest, 1)), u[:, [j]] - u[0, j]])
                rest = np.tile(-u[0, j] / poles, (len(padded) + 1, 1))
                modes = _real_columns(filtered(padded, poles, stretch.step)[:, :, 0] + rest, poles)
                if j in shown:
                    samples = stretch.input_samples(record, undelayed)[:, j] / np.abs(poles).max()
                    modes = np.column_stack([modes, np.pad(samples, (longest, 0), "edge")])
                shifted.append(sliding_window_view(modes, len(stretch.t), axis=0)[::-stride])
            columns = np.concatenate(shifted, axis=2)
            along = columns @ basis
            gram = columns @ columns.mT - along @ along.mT
            ridge = 1e-10 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
            gram += ridge * np.eye(gram.shape[1])
            products = (columns @ y)[:, :, None]
            explained = (products * np.linalg.solve(gram, products)).sum(axis=(1, 2))
            misfits += np.log(np.maximum(y @ y - explained, 1e-300))
        return float(misfits.argmin() * stride * step)

    @staticmethod
    def _shown(guess: LinearGuess, signal: int) -> list[int]:
        """The inputs that this signal holds."""
        count = len(guess.delays)
        return [entry % count for entry in guess.feedthrough_entries if entry // count == signal]

    def _direct(self, delays: Array, shown: list[int]) -> Array:
        """`(times, shown)`: the regressors of these inputs' feedthrough."""
        if not shown:
            return np.empty((sum(len(stretch.t) for stretch in self.stretches), 0))
        samples = [stretch.input_samples(self.record, delays)[:, shown] for stretch in self.stretches]
        return np.vstack(samples) / self._spread(samples)

    def _regression(
        self, signal: int, poles: Array, inputs: list[Array], direct: Array
    ) -> tuple[Array, Array]:
        """The signal, and its regressors: itself and the inputs filtered, free responses, `direct`, and 1."""
        fastest, filters, starts = np.abs(poles).max(), [], []
        for stretch, u in zip(self.stretches, inputs, strict=True):
            own = (stretch.y[1:, signal] + stretch.y[:-1, signal]) / 2
            signals = np.column_stack([self._mean(signal) - own, u / self._spread(inputs)])
            modes = fastest * filtered(signals, poles, stretch.step)
            filters.append(_real_columns(modes.mT, poles).reshape(len(stretch.t), -1))
            starts.append(_real_columns(stretch.free_response(poles), poles))
        y = np.concatenate([stretch.y[:, signal] for stretch in self.stretches]) - self._mean(signal)
        return y, np.column_stack([np.vstack(filters), block_diag(*starts), direct, np.ones(len(y))])

    def _mean(self, signal: int) -> float:
        return float(self.stretches[0].y[:, signal].mean())

    @staticmethod
    def _spread(inputs: list[Array]) -> Array:
        return np.abs(np.vstack(inputs)).max(axis=0) + 1e-300

    def _zeros(self, poles: Array, weights: Array) -> Array:
        """Of 1 + Σ residue / (s - pole), where `weights` are those of the real columns. All are stable."""
        is_real, is_upper = poles.imag == 0, poles.imag > 0
        lags, cosines, sines = np.split(weights, np.cumsum([is_real.sum(), is_upper.sum()]))
        residues = np.concatenate([lags, (cosines - 1j * sines) / 2, (cosines + 1j * sines) / 2])
        ordered = np.concatenate([poles[is_real], poles[is_upper], poles[is_upper].conj()])
        # The polynomial is real up to rounding, which keeps its roots in exact pairs.
        fastest = np.abs(poles).max()
        zeros = fastest * np.roots(np.poly((np.diag(ordered) - residues) / fastest).real).astype(complex)
        most = _FASTEST / self.stretches[0].step
        decay = np.abs(zeros.real).clip(_SLOWEST / self.record.duration, most)
        # Equal poles would give equal columns.
        apart = 1 + 1e-3 * np.argsort(np.argsort(decay)) * (zeros.imag == 0)
        return -decay * apart + 1j * zeros.imag.clip(-most, most)


def _real_columns(modes: Array, poles: Array) -> Array:
    """Along the last axis: the real poles' modes, and then the real and imaginary parts of each pair's."""
    upper = modes[..., poles.imag > 0]
    return np.concatenate([modes[..., poles.imag == 0].real, upper.real, upper.imag], axis=-1)


class Stretch(NamedTuple):
    """A segment at even times of the inputs' axis."""

    t: Array
    y: Array  # (times, signals), over their scales

    @property
    def step(self) -> float:
        return float(self.t[1] - self.t[0])

    def free_response(self, poles: Array) -> Array:
        """`(times, poles)`: exp(pole t), from the first time."""
        return np.exp(np.outer(self.t - self.t[0], poles))

    def inputs(self, record: Record, delays: Array) -> Array:
        """`(intervals, inputs)`: their means, less those of the whole record."""
        inputs = record.inputs(record.holds[0]).delayed(delays)
        return inputs.means(self.t[:-1], self.t[1:]).T - record.u_mean

    def input_samples(self, record: Record, delays: Array) -> Array:
        """`(times, inputs)`: as an output shows them at the nodes, and in between on lines as y is."""
        at_nodes = record.inputs(record.holds[0]).delayed(delays).fine(record.input_times)
        return np.transpose([np.interp(self.t, record.input_times, u) for u in at_nodes]) - record.u_mean


def even_stretches(record: Record, least: int = 3) -> list[Stretch]:
    """Of the segments with at least this number of nodes."""
    found = []
    for segment in record.segments:
        if len(t := record.input_times[segment]) >= least:
            even = np.linspace(
                t[0], t[-1], min(round((t[-1] - t[0]) / record.step), 4 * len(t)) + 1 + (len(t) < 3)
            )
            y = [np.interp(even, t, column) for column in (record.y[segment] / record.y_scale).T]
            found.append(Stretch(even, np.transpose(y)))
    return found


def filtered(means: Array, poles: Array, step: float) -> Array:
    """From `(intervals, signals)` to complex `(times, poles, signals)`: z' = pole z + signal, from z = 0."""
    poles = np.asarray(poles, dtype=complex)
    z = np.zeros((len(means) + 1, len(poles), means.shape[1]), dtype=complex)
    _recur(np.array(means, order="C"), np.expm1(poles * step) / poles, np.exp(poles * step), z)
    return z


@kernel
def _recur(means: Array, gains: Array, factors: Array, z: Array) -> None:
    """SciPy's `lfilter` does the same, but loading it takes as long as a whole fit."""
    for k in range(len(means)):
        for pole in range(len(gains)):
            for signal in range(means.shape[1]):
                z[k + 1, pole, signal] = factors[pole] * z[k, pole, signal] + gains[pole] * means[k, signal]
