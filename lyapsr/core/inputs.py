"""Inputs between their samples: held, joined by lines or by a spline, and delayed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from .checks import Array, Indices

Input = Callable[[Array], Array]
"""From times `(points,)` to the inputs `(inputs, points)`."""

_DEGREES = {"step": 0, "linear": 1, "smooth": 3}
HOLDS = tuple(_DEGREES)
# Times that differ by less than this share of an interval, or by rounding, are one.
_SAME_TIME, _ROUNDING = 1e-7, 8 * np.finfo(float).eps


def no_input(t: Array) -> Array:
    return np.empty((0, len(t)))


class InputTable(NamedTuple):
    """Piecewise cubic inputs in plain arrays. Input j has the rows from `firsts[j]` to `firsts[j + 1]`."""

    knots: Array  # the time at which each piece begins
    coefficients: Array  # (pieces, 4), with the highest power first
    firsts: Indices
    delays: Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """One piecewise polynomial for each input. The runs follow each other on one axis of time.

    Before a run and after it, an input keeps its first and its last value.
    """

    pieces: tuple[PPoly, ...]
    delays: Array
    firsts: Array  # each run's first time
    origins: Array  # where that lies on the axis
    hold: str = ""
    step: float = 0.0  # the usual time between samples
    duration: float = 0.0  # of the longest run
    original: "Inputs | None" = None  # where these are coarsened
    # These are worked out once, and shared with the copies that have other dead times.
    _shared_integrals: list[PPoly] = field(default_factory=list)
    _shared_table: list[InputTable] = field(default_factory=list)

    @classmethod
    def from_samples(cls, u: Sequence[Array], t: Sequence[Array], hold: str) -> "Inputs":
        """From one `(samples, inputs)` array for each run. NaN marks a missing value."""
        spans = np.array([times[-1] - times[0] for times in t])
        gap = spans.max() or 1.0
        origins = np.cumsum(spans + 2 * gap) - spans - 2 * gap
        pieces = []
        for j in range(u[0].shape[1]):
            runs = zip(u, t, origins, strict=True)
            parts = [_held(run[:, j], times - times[0] + origin, hold, gap) for run, times, origin in runs]
            knots, coefficients = (np.hstack(each) for each in zip(*parts, strict=True))
            pieces.append(PPoly.construct_fast(coefficients, np.append(knots, knots[-1] + gap)))
        firsts, steps = np.array([times[0] for times in t]), np.concatenate([np.diff(times) for times in t])
        step = float(np.median(steps)) if len(steps) else 0.0
        return cls(tuple(pieces), np.zeros(len(pieces)), firsts, origins, hold, step, float(gap))

    @property
    def size(self) -> int:
        """The most pieces that an input has."""
        return max((len(each.x) for each in self.pieces), default=0)

    def delayed(self, delays: Array) -> "Inputs":
        return replace(self, delays=delays)

    @property
    def fine(self) -> "Inputs":
        """With all knots. A state only feels an input's mean, but an output shows its very value."""
        return self if self.original is None else self.original.delayed(self.delays)

    def axis(self, t: Array, run: Indices | int = 0) -> Array:
        """Where these times of these runs lie on the axis. All other methods take such times."""
        return t - self.firsts[run] + self.origins[run] if self.pieces else t

    def __call__(self, t: Array, derivative: int = 0) -> Array:
        """`(inputs, times)`. At a knot, also to within rounding, an input has its new value."""
        values = np.empty((len(self.pieces), len(t)))
        slack = _SAME_TIME * self.step + _ROUNDING * np.abs(t)
        for row, each, delay in zip(values, self.pieces, self.delays, strict=True):
            piece = np.searchsorted(each.x[1:-1], t - delay + slack, "right")
            row[:] = each(np.maximum(t - delay, np.where(piece > 0, each.x[piece], -np.inf)), derivative)
        return values

    def means(self, begin: Array, end: Array) -> Array:
        """`(inputs, intervals)`."""
        changes = [f(end - d) - f(begin - d) for f, d in zip(self._integrals, self.delays, strict=True)]
        return np.reshape(changes, (len(changes), len(begin))) / (end - begin)

    def stretches(self, begin: float, end: float) -> Iterator[tuple[float, float, Input]]:
        """The time from `begin` to `end`, cut at each knot, since no integrator should step across a jump."""
        slack = _SAME_TIME * min(end - begin, self.step) + _ROUNDING * abs(end)
        while begin < end:
            stop, parts = end, []
            for each, delay in zip(self.pieces, self.delays, strict=True):
                last = len(each.x) - 2
                k = int(np.clip(np.searchsorted(each.x, begin - delay + slack, "right") - 1, 0, last))
                parts.append((each.c[:, k], each.x[k] + delay))
                if k < last and each.x[k + 1] + delay < end - slack:
                    stop = min(stop, each.x[k + 1] + delay)
            yield begin, stop, partial(_polynomials_at, parts)
            begin = stop

    @property
    def table(self) -> InputTable:
        """For the compiled integrator."""
        if not self._shared_table:
            knots = [each.x[:-1] for each in self.pieces]
            cubics = [np.pad(each.c.T, ((0, 0), (4 - len(each.c), 0))) for each in self.pieces]
            firsts = np.cumsum([0, *map(len, knots)])
            coefficients = np.ascontiguousarray(np.vstack([np.empty((0, 4)), *cubics]))
            self._shared_table.append(InputTable(np.hstack([[], *knots]), coefficients, firsts, self.delays))
        return self._shared_table[0]._replace(delays=np.array(self.delays, dtype=float))

    def coarsened(self, t: Array) -> "Inputs":
        """With knots at these rising times alone. Each new line has the same mean and first moment."""
        t = np.union1d(t, self.origins - self.duration)
        pieces, widths = [], np.diff(t)
        for each, integral in zip(self.pieces, self._integrals, strict=True):
            if len(each.x) <= len(t):
                pieces.append(each)
                continue
            once = integral(t)
            # The moment ∫ (t - middle) u dt, by parts.
            twice = np.diff(integral.antiderivative()(t))
            slopes = 12 * ((once[1:] + once[:-1]) / 2 - twice / widths) / widths**2
            lines = np.array([slopes, np.diff(once) / widths - slopes * widths / 2])
            pieces.append(PPoly.construct_fast(lines, t))
        return replace(self, pieces=tuple(pieces), original=self.fine, _shared_integrals=[], _shared_table=[])

    @property
    def _integrals(self) -> list[PPoly]:
        if not self._shared_integrals:
            self._shared_integrals.extend(each.antiderivative() for each in self.pieces)
        return self._shared_integrals


NO_INPUTS = Inputs((), np.empty(0), np.zeros(1), np.zeros(1))


def _polynomials_at(parts: Sequence[tuple[Array, float]], t: Array) -> Array:
    """Each part has a polynomial's coefficients, and the time from which it counts."""
    return np.array([np.polyval(coefficients, t - origin) for coefficients, origin in parts])


def _held(values: Array, t: Array, hold: str, lead: float) -> tuple[Array, Array]:
    """The knots and coefficients of one input in one run, with a constant piece at either end."""
    there = np.isfinite(values)
    first, values, t = t[0] - lead, values[there], t[there]
    if hold == "step" or len(t) < 2:
        inner = np.pad(values[None, :-1], ((_DEGREES[hold], 0), (0, 0)))
    elif hold == "linear":
        inner = np.array([np.diff(values) / np.diff(t), values[:-1]])
    else:
        inner = CubicSpline(t, values).c
    coefficients = np.pad(inner, ((0, 0), (1, 1)))
    coefficients[-1, [0, -1]] = values[[0, -1]]
    # A constant that only goes on needs no knot.
    is_constant = np.count_nonzero(coefficients[:-1], axis=0) == 0
    repeats = np.append(False, is_constant[1:] & is_constant[:-1] & (np.diff(coefficients[-1]) == 0))
    return np.append(first, t)[~repeats], coefficients[:, ~repeats]
