"""A first guess at a record's poles and dead times, from a linear model of each signal.

The method is S. Grivet-Talocia's time-domain vector fitting: filter the inputs and the signal by trial poles,
regress, and move the poles to the zeros of the fitted denominator. A free decay is the case without inputs.
The record is first resampled to even times, where a linear filter takes microseconds.

The guess is needed because the likelihood has many local optima in the poles and the dead times.

The record's `frequency` is in radians per unit of time, and says how fast its signals typically move. A
signal's scale is half of its range. With feedthrough, a signal also holds the inputs directly, as D u.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import block_diag

from ..core.budget import Budget
from ..core.checks import Array
from ..core.tape import kernel
from ..core.tolerances import ROUNDING_ERROR, SMALLEST_MAGNITUDE
from .record import TIME_RESOLUTION_IN_RADIANS, Record

MAX_GUESS_SAMPLES = 1_500
"""A first guess need not be exact, so it looks at an excerpt of at most this number of samples."""

# The poles are moved this number of times, after which they hardly change.
_RELOCATION_COUNT = 5
# The first poles are real, and lie between these multiples of the record's frequency.
_MIN_TRIAL_POLE_IN_FREQUENCIES = 0.3
_MAX_TRIAL_POLE_IN_FREQUENCIES = 3.0
# Trial dead times reach up to this share of a run, which leaves most of it to show the response.
_MAX_TRIAL_DELAY_IN_RUNS = 0.27
# A slower pole cannot be told from an integrator, and its regressor from the constant.
_MIN_DECAY_RATE_PER_DURATION = 0.02
# A pole stays a little below the Nyquist frequency, which is π per step.
_MAX_POLE_PER_STEP = 2.8
# Equal real poles would give equal regressors, so they are moved this share apart.
_POLE_SPACING_SHARE = 1e-3


class LinearGuess(NamedTuple):
    """The poles and dead times of a linear model of the record."""

    poles: list[Array]  # for each signal, with both of each complex pair
    delays: Array  # for each input
    misfit: float  # the logarithm of the residual variance in squared scales, averaged over the signals
    # The entries of the feedthrough matrix D that it has, counted row by row.
    feedthrough_entries: tuple[int, ...] = ()


def linear_guesses(
    record: Record, pole_count: int, delays: Array, budget: Budget, feedthrough_entries: tuple[int, ...] = ()
) -> list[LinearGuess]:
    """Return linear models with this number of poles for each signal, the best first.

    The dead times that are NaN in `delays` are zero in the last model. If other values for them fit better, a
    model with those comes before it. There is none if every segment of the record is too short.
    """
    fit = _VectorFit(record.excerpt(MAX_GUESS_SAMPLES))
    if not fit.stretches:
        return []
    # The ends of the ladder are left out, so that a single pole lies in its middle.
    ladder = np.geomspace(_MIN_TRIAL_POLE_IN_FREQUENCIES, _MAX_TRIAL_POLE_IN_FREQUENCIES, pole_count + 2)
    trial_poles = -record.frequency * ladder[1:-1].astype(complex)
    poles = [trial_poles] * record.signal_count
    current = LinearGuess(
        poles, np.nan_to_num(delays), misfit=np.inf, feedthrough_entries=feedthrough_entries
    )
    undelayed = best = fit.relocated(current)
    # Dead times and poles are fitted in turn, twice. The poles that suit no dead time may be meaningless, so
    # the first scan begins with the trial poles.
    for _ in range(2):
        found = current.delays.copy()
        for j in np.flatnonzero(np.isnan(delays)).tolist():
            if not budget.tell("Guessing the dead times"):
                found[j] = fit.best_delay(current._replace(delays=found), j)
        if np.array_equal(found, current.delays):
            break
        current = fit.relocated(current._replace(delays=found))
        best = min(best, current, key=lambda guess: guess.misfit)
    return [undelayed] if best is undelayed else [best, undelayed]


class _VectorFit:
    """The regressions of vector fitting on one record."""

    def __init__(self, record: Record) -> None:
        self.record, self.stretches = record, even_stretches(record)

    def relocated(self, guess: LinearGuess) -> LinearGuess:
        """Return the guess with its poles moved to where they fit best, at the same dead times.

        The first coefficients of each regression are those of the filtered signal. They are the residues of
        a denominator, whose zeros are better poles.
        """
        inputs = [stretch.inputs(self.record, guess.delays) for stretch in self.stretches]
        moved, misfits = [], []
        for signal, poles in enumerate(guess.poles):
            direct = self._feedthrough_regressors(guess.delays, self._inputs_fed_through(guess, signal))
            for _ in range(_RELOCATION_COUNT):
                y, design = self._regression(signal, poles, inputs, direct)
                solution = np.linalg.lstsq(design, y, rcond=ROUNDING_ERROR)[0]
                # The regressors were multiplied by the fastest pole, which the residues get back.
                poles = self._next_poles(poles, solution[: len(poles)] * np.abs(poles).max())
            moved.append(poles)
            misfits.append(np.log(np.mean((y - design @ solution) ** 2) + SMALLEST_MAGNITUDE))
        return LinearGuess(moved, guess.delays, float(np.mean(misfits)), guess.feedthrough_entries)

    def best_delay(self, guess: LinearGuess, j: int) -> float:
        """Return the dead time of input j that fits best, with the poles fixed.

        A dead time only shifts that input's regressors, so the others are projected out once, and all trial
        values are then scored together.
        """
        record, step = self.record, self.stretches[0].step
        stride = max(1, int(TIME_RESOLUTION_IN_RADIANS / (record.frequency * step)))
        max_delay_in_steps = int(_MAX_TRIAL_DELAY_IN_RUNS * record.duration / step)
        undelayed = np.where(np.arange(len(guess.delays)) == j, 0.0, guess.delays)
        inputs = [stretch.inputs(record, undelayed) for stretch in self.stretches]
        misfits = np.zeros(max_delay_in_steps // stride + 1)
        for signal, poles in enumerate(guess.poles):
            fed_through = self._inputs_fed_through(guess, signal)
            direct = self._feedthrough_regressors(undelayed, [other for other in fed_through if other != j])
            y, others = self._regression(signal, poles, [np.delete(u, j, axis=1) for u in inputs], direct)
            shifted = []
            for stretch, u in zip(self.stretches, inputs, strict=True):
                modes = _modes_after_rest(u[:, j], poles, stretch.step, max_delay_in_steps)
                if j in fed_through:
                    samples = stretch.input_samples(record, undelayed)[:, j] / np.abs(poles).max()
                    modes = np.column_stack([modes, np.pad(samples, (max_delay_in_steps, 0), mode="edge")])
                # Each window begins one more stride before the stretch does, and so is one trial dead time.
                shifted.append(sliding_window_view(modes, len(stretch.t), axis=0)[::-stride])
            misfits += np.log(_squares_left_by_each_trial(y, others, np.concatenate(shifted, axis=2)))
        return float(misfits.argmin() * stride * step)

    @staticmethod
    def _inputs_fed_through(guess: LinearGuess, signal: int) -> list[int]:
        """Return the inputs that have direct feedthrough to this signal, which is its row of D."""
        count = len(guess.delays)
        return [entry % count for entry in guess.feedthrough_entries if entry // count == signal]

    def _feedthrough_regressors(self, delays: Array, fed_through: list[int]) -> Array:
        """Return the samples of these inputs as `(times, inputs)`, scaled to a magnitude of one."""
        if not fed_through:
            return np.empty((sum(len(stretch.t) for stretch in self.stretches), 0))
        samples = [stretch.input_samples(self.record, delays)[:, fed_through] for stretch in self.stretches]
        return np.vstack(samples) / self._largest_magnitudes(samples)

    def _regression(
        self, signal: int, poles: Array, inputs: list[Array], direct: Array
    ) -> tuple[Array, Array]:
        """Return the signal, and the matrix of its regressors.

        Those are, in this order: the signal itself and the inputs, each filtered by each pole; the poles'
        free responses in each stretch; the regressors of the feedthrough, `direct`; and a constant.
        """
        fastest, filters, free_responses = np.abs(poles).max(), [], []
        for stretch, u in zip(self.stretches, inputs, strict=True):
            y_in_intervals = (stretch.y[1:, signal] + stretch.y[:-1, signal]) / 2 - self._level(signal)
            filter_inputs = np.column_stack([-y_in_intervals, u / self._largest_magnitudes(inputs)])
            modes = fastest * first_order_response(filter_inputs, poles, stretch.step)
            filters.append(_real_columns(modes.mT, poles).reshape(len(stretch.t), -1))
            free_responses.append(_real_columns(stretch.free_response(poles), poles))
        y = np.concatenate([stretch.y[:, signal] for stretch in self.stretches]) - self._level(signal)
        return y, np.column_stack([np.vstack(filters), block_diag(*free_responses), direct, np.ones(len(y))])

    def _level(self, signal: int) -> float:
        """Return the level that is subtracted from a signal, to keep the regression well conditioned."""
        return float(self.stretches[0].y[:, signal].mean())

    @staticmethod
    def _largest_magnitudes(inputs: list[Array]) -> Array:
        """Return the largest magnitude of each input over all stretches, by which its regressor is scaled."""
        return np.abs(np.vstack(inputs)).max(axis=0) + SMALLEST_MAGNITUDE

    def _next_poles(self, poles: Array, real_residues: Array) -> Array:
        """Return the zeros of 1 + Σ residue / (s - pole), mirrored into the left half plane.

        They are the next poles. `real_residues` are the residues in the real form that `_real_columns` gives.
        """
        is_real, is_upper = poles.imag == 0, poles.imag > 0
        lags, cosines, sines = np.split(real_residues, np.cumsum([is_real.sum(), is_upper.sum()]))
        residues = np.concatenate([lags, (cosines - 1j * sines) / 2, (cosines + 1j * sines) / 2])
        ordered = np.concatenate([poles[is_real], poles[is_upper], poles[is_upper].conj()])
        # The polynomial is real up to rounding. Making it so keeps its roots in exact pairs.
        fastest = np.abs(poles).max()
        zeros = fastest * np.roots(np.poly((np.diag(ordered) - residues) / fastest).real).astype(complex)
        limit = _MAX_POLE_PER_STEP / self.stretches[0].step
        decay = np.abs(zeros.real).clip(_MIN_DECAY_RATE_PER_DURATION / self.record.duration, limit)
        ranks = np.argsort(np.argsort(decay))
        spacing = 1 + _POLE_SPACING_SHARE * ranks * (zeros.imag == 0)
        return -decay * spacing + 1j * zeros.imag.clip(-limit, limit)


def _modes_after_rest(u: Array, poles: Array, step: float, resting_steps: int) -> Array:
    """Return `(times, poles)`: each pole's response to one input, as real columns.

    The times begin `resting_steps` early, while the input rests at its first value. So a delayed response is
    only an earlier window of the result.
    """
    changes = np.append(np.zeros(resting_steps), u - u[0])
    at_rest = -u[0] / poles
    return _real_columns(first_order_response(changes[:, None], poles, step)[:, :, 0] + at_rest, poles)


def _squares_left_by_each_trial(y: Array, common: Array, trials: Array) -> Array:
    """Regress y on the `common` regressors and on those of each trial, and return each sum of squares.

    `common` is `(times, regressors)`, and `trials` is `(trials, regressors, times)`. The common ones are
    projected out once, so that each trial only has a small system of normal equations.
    """
    axes, singular_values, _ = np.linalg.svd(common, full_matrices=False)
    basis = axes[:, singular_values > ROUNDING_ERROR * singular_values[0]]
    y = y - basis @ (basis.T @ y)
    in_basis = trials @ basis
    gram = trials @ trials.mT - in_basis @ in_basis.mT
    ridge = ROUNDING_ERROR * np.trace(gram, axis1=1, axis2=2)[:, None, None] + SMALLEST_MAGNITUDE
    gram += ridge * np.eye(gram.shape[1])
    products = (trials @ y)[:, :, None]
    explained = (products * np.linalg.solve(gram, products)).sum(axis=(1, 2))
    return np.asarray(np.maximum(y @ y - explained, SMALLEST_MAGNITUDE))


def _real_columns(modes: Array, poles: Array) -> Array:
    """Make the last axis real: first the real poles' modes, then each pair's real and imaginary parts.

    A regression on these columns has real coefficients, so complex poles stay in conjugate pairs.
    """
    upper = modes[..., poles.imag > 0]
    return np.concatenate([modes[..., poles.imag == 0].real, upper.real, upper.imag], axis=-1)


class Stretch(NamedTuple):
    """One segment of a record, resampled to even times."""

    t: Array  # on the inputs' own time axis
    y: Array  # (times, signals), each over half of its range

    @property
    def step(self) -> float:
        return float(self.t[1] - self.t[0])

    def free_response(self, poles: Array) -> Array:
        """Return `(times, poles)`: exp(pole × t), with t counted from the first time."""
        return np.exp(np.outer(self.t - self.t[0], poles))

    def inputs(self, record: Record, delays: Array) -> Array:
        """Return `(intervals, inputs)`: each delayed input's mean in each interval, less its overall mean."""
        inputs = record.inputs(record.holds[0]).delayed(delays)
        return inputs.means(self.t[:-1], self.t[1:]).T - record.u_mean

    def input_samples(self, record: Record, delays: Array) -> Array:
        """Return `(times, inputs)`: the delayed inputs less their means, interpolated as y was."""
        at_samples = record.inputs(record.holds[0]).delayed(delays).uncoarsened(record.input_times)
        return np.transpose([np.interp(self.t, record.input_times, u) for u in at_samples]) - record.u_mean


def even_stretches(record: Record, min_samples: int = 3) -> list[Stretch]:
    """Resample each segment of the record to even times, on which a linear filter is a plain recursion.

    A segment is a run or a part of one. Those with fewer than `min_samples` are left out.
    """
    found = []
    for segment in record.segments:
        t = record.input_times[segment]
        if len(t) < min_samples:
            continue
        intervals = record.even_interval_count(t)
        if len(t) <= 2:
            # Two samples get at least one time between them.
            intervals += 1
        # A densely sampled run may be shorter than the usual step of the others, and still keeps both ends.
        even = np.linspace(t[0], t[-1], max(intervals, 1) + 1)
        y = [np.interp(even, t, column) for column in (record.y[segment] / record.y_scale).T]
        found.append(Stretch(even, np.transpose(y)))
    return found


def first_order_response(means: Array, poles: Array, step: float) -> Array:
    """Solve z' = pole × z + signal from z = 0, for each pole and signal, as `(times, poles, signals)`.

    `means` `(intervals, signals)` are the signals' values, held over each interval of length `step`.
    """
    poles = np.asarray(poles, dtype=complex)
    z = np.zeros((len(means) + 1, len(poles), means.shape[1]), dtype=complex)
    _first_order_recursion(
        np.array(means, order="C"), np.expm1(poles * step) / poles, np.exp(poles * step), z
    )
    return z


@kernel
def _first_order_recursion(means: Array, gains: Array, factors: Array, z: Array) -> None:
    """Fill in z[k + 1] = factor × z[k] + gain × mean[k].

    SciPy's `lfilter` does the same, but loading it takes as long as a whole fit.
    """
    for k in range(len(means)):
        for pole in range(len(gains)):
            for signal in range(means.shape[1]):
                z[k + 1, pole, signal] = factors[pole] * z[k, pole, signal] + gains[pole] * means[k, signal]
