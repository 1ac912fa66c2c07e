"""All runs as one table of nodes, at which the fit tracks the state."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from ..core.checks import Array
from ..core.data import Data
from ..core.derivatives import smooth
from . import signal
from .binning import bin_run
from .cleaning import clean, present
from .signal import Mask

_NODES_BEFORE_BINNING = 1_500
_RADIANS_PER_BIN = 0.15
_RADIANS_PER_WINDOW = 1.0
_RADIANS_PER_GAP = 6.0


@dataclass(frozen=True)
class Record:
    """Nodes of all runs, one below the other. A piece is a stretch with a first state of its own."""

    t: Array
    y: Array  # (nodes, measured states)
    count: Array  # samples behind each value; 0 where it is missing
    guess: Array  # (nodes, states): where the search starts
    run: np.ndarray
    first: Mask  # where a piece begins
    scale: Array  # (states,): half of each state's range
    noise: Array  # (measured states,): of one sample, judged without a model
    digit: Array  # (measured states,): the least step between two values, where many repeat
    pace: float
    spikes: int

    @property
    def pieces(self) -> list[slice]:
        starts = np.flatnonzero(self.first)
        return [slice(a, b) for a, b in zip(starts, [*starts[1:], len(self.t)], strict=True)]

    @property
    def runs(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.t)), np.flatnonzero(np.diff(self.run)) + 1)

    def cut(self, length: int) -> "Record":
        """The same nodes, in pieces of about `length`."""
        first = self.first.copy()
        for piece in self.pieces:
            parts = max(1, round((piece.stop - piece.start) / length))
            first[np.linspace(piece.start, piece.stop, parts, endpoint=False).astype(int)] = True
        return replace(self, first=first)

    def at_most(self, nodes: int) -> "Record":
        """Evenly chosen runs, or their openings, that together have no more than so many nodes."""
        if len(self.t) <= nodes:
            return self
        runs = self.runs
        wanted = max(min(len(runs), 8), len(runs) * nodes // len(self.t))
        chosen = np.unique(np.linspace(0, len(runs) - 1, wanted).round().astype(int))
        keep = np.concatenate([runs[i][: nodes // len(chosen)] for i in chosen])
        columns = {name: getattr(self, name)[keep] for name in ("t", "y", "count", "guess", "run", "first")}
        return replace(self, **columns)


def make_record(data: Data, order: int) -> Record:
    """Drop spikes, pool long rests, bin dense samples, and guess the state at every node."""
    measured = range(len(data.names))
    runs, noise, spikes = clean(data)
    digit = np.array([signal.last_digit(present(*runs[0], i)[0]) for i in measured])
    lengths = [_kept_length(y, t, noise) for y, t in runs]
    moving = [(y[:length], t[:length]) for (y, t), length in zip(runs, lengths, strict=True)]
    pace = max(signal.pace([present(y, t, i) for y, t in moving], noise[i]) for i in measured)
    pace = max(pace, 1 / max(t[-1] - t[0] for _, t in moving))
    most = sum(lengths) // _NODES_BEFORE_BINNING
    parts = []
    for (y, t), length in zip(runs, lengths, strict=True):
        width = min(most, int(_RADIANS_PER_BIN / (pace * np.median(np.diff(t[:length])))))
        times, values, count = bin_run(y[:length], t[:length], width, noise)
        if length < len(t):
            # A system at rest is the same at any later time, so one node stands for all that follows.
            rest = np.isfinite(y[length:]).sum(axis=0)
            times = np.append(times, 2 * times[-1] - times[-2])
            values = np.vstack([values, np.nansum(y[length:], axis=0) / np.maximum(rest, 1)])
            count = np.vstack([count, rest])
        parts.append((times, np.where(count > 0, values, np.nan), count))
    return _assemble(parts, order, noise, digit, pace, spikes)


def _kept_length(y: Array, t: Array, noise: Array) -> int:
    """Twice as long as the motion can be seen, since it goes on beneath the noise."""
    longest = 0
    for i, level in enumerate(noise):
        rows = np.flatnonzero(np.isfinite(y[:, i]))
        longest = max(longest, rows[min(max(2 * signal.moving_length(y[rows, i], level), 50), len(rows) - 1)])
    return len(t) if len(t) - longest < 200 else int(longest)


def _assemble(
    parts: list[tuple[Array, Array, Array]], order: int, noise: Array, digit: Array, pace: float, spikes: int
) -> Record:
    t, y, count = (np.concatenate(column) for column in zip(*parts, strict=True))
    reach = (np.nanmax(y, axis=0) - np.nanmin(y, axis=0)) / 2
    guess = np.vstack(
        [_guess(values, times, counts, order, noise / reach, pace) for times, values, counts in parts]
    )
    first = np.concatenate([np.concatenate([[True], _long_gaps(times, pace)]) for times, _, _ in parts])
    return Record(
        t=t,
        y=np.where(count > 0, y, guess[:, : y.shape[1]]),
        count=count,
        guess=guess,
        run=np.repeat(np.arange(len(parts)), [len(times) for times, _, _ in parts]),
        first=first,
        scale=np.ptp(guess, axis=0) / 2,
        noise=noise,
        digit=digit,
        pace=pace,
        spikes=spikes,
    )


def _long_gaps(t: Array, pace: float) -> Mask:
    steps = np.diff(t)
    return (steps * pace > _RADIANS_PER_GAP) & (steps > 10 * np.append(steps[0], steps[:-1]))


def _guess(y: Array, t: Array, count: Array, order: int, relative_noise: Array, pace: float) -> Array:
    """Smoothed values, then their slopes for order 2, with missing ones filled in."""
    values, slopes = np.empty_like(y), np.empty_like(y)
    for i, level in enumerate(relative_noise):
        known, times = present(y, t, i)
        widest = _RADIANS_PER_WINDOW / (pace * np.median(np.diff(times)))
        noisy = level / np.sqrt(max(np.median(count[:, i]), 1)) > (0.01 if order == 1 else 1e-4)
        # Smoothing would flatten motion that only a few samples resolve.
        if noisy and widest > 2 and len(times) >= 5:
            known, slope = (column[:, 0] for column in smooth(known[:, None], times, widest=widest))
        else:
            slope = CubicSpline(times, known)(times, 1)
        inside = np.clip(t, times[0], times[-1])
        values[:, i], slopes[:, i] = PchipInterpolator(times, np.column_stack([known, slope]))(inside).T
    return values if order == 1 else np.hstack([values, slopes])
