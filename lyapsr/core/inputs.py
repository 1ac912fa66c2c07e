"""Inputs between their samples: held, joined by lines or by a spline, and delayed.

Each input is a piecewise polynomial of time. A knot is a time at which one piece gives way to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from .checks import Array, Indices

Input = Callable[[Array], Array]
"""From times `(points,)` to the inputs `(inputs, points)`."""

_DEGREE_OF_HOLD = {"step": 0, "linear": 1, "smooth": 3}
HOLDS = tuple(_DEGREE_OF_HOLD)
"""The ways to join an input's samples: a zero-order hold, straight lines, or a cubic spline."""

# Two times are the same if they differ by less than this share of the time step, plus the second share of
# their own size, which allows for rounding.
_SAME_TIME_SHARE = 1e-7
_TIME_ROUNDING_SHARE = 8 * np.finfo(float).eps


def no_input(t: Array) -> Array:
    """The `Input` of a system that has none."""
    return np.empty((0, len(t)))


class InputTable(NamedTuple):
    """Piecewise cubic inputs in plain arrays. Input j has the rows from `firsts[j]` to `firsts[j + 1]`."""

    knots: Array  # the time at which each piece begins
    coefficients: Array  # (pieces, 4), with the highest power first
    firsts: Indices
    delays: Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """All inputs of all runs. The runs follow each other on one common axis of time, with gaps between.

    Before a run and after it, an input keeps its first and its last value.
    """

    polynomials: tuple[PPoly, ...]
    delays: Array  # the dead time of each input
    first_times: Array  # of each run, on its own clock
    origins: Array  # where each run begins on the common axis
    step: float = 0.0  # the median time between samples
    duration: float = 0.0  # of the longest run
    original: "Inputs | None" = None  # if these inputs are `coarsened`, those that they were made from
    # These are worked out once, and shared with the copies that have other dead times.
    _shared_integrals: list[PPoly] = field(default_factory=list)
    _shared_table: list[InputTable] = field(default_factory=list)

    @classmethod
    def from_samples(cls, u: Sequence[Array], t: Sequence[Array], hold: str) -> "Inputs":
        """Join the samples by this hold. `u` has one `(samples, inputs)` array for each run.

        NaN marks a missing value, which the hold bridges.
        """
        spans = np.array([times[-1] - times[0] for times in t])
        gap = spans.max() or 1.0
        # Between two runs lies twice the longest one, so that no dead time reaches into the run before.
        origins = np.cumsum(spans + 2 * gap) - spans - 2 * gap
        polynomials = []
        for j in range(u[0].shape[1]):
            runs = zip(u, t, origins, strict=True)
            parts = [
                _run_pieces(run[:, j], times - times[0] + origin, hold, gap) for run, times, origin in runs
            ]
            knots, coefficients = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
            polynomials.append(PPoly.construct_fast(coefficients, np.append(knots, knots[-1] + gap)))
        first_times = np.array([times[0] for times in t])
        steps = np.concatenate([np.diff(times) for times in t])
        step = float(np.median(steps)) if len(steps) else 0.0
        return cls(tuple(polynomials), np.zeros(len(polynomials)), first_times, origins, step, float(gap))

    @property
    def size(self) -> int:
        """The number of knots of the input that has the most."""
        return max((len(polynomial.x) for polynomial in self.polynomials), default=0)

    def delayed(self, delays: Array) -> "Inputs":
        """Return the same inputs with these dead times."""
        return replace(self, delays=delays)

    @property
    def fine(self) -> "Inputs":
        """The inputs before any coarsening.

        A state only feels an input's mean, but an output shows its value at an instant.
        """
        return self if self.original is None else self.original.delayed(self.delays)

    def axis(self, t: Array, run: Indices | int = 0) -> Array:
        """Convert times on these runs' own clocks to the common axis, which all other methods take."""
        return t - self.first_times[run] + self.origins[run] if self.polynomials else t

    def __call__(self, t: Array, derivative: int = 0) -> Array:
        """Return the delayed inputs, or a derivative of them, as `(inputs, times)`.

        At a knot, also to within rounding, an input has its new value.
        """
        values = np.empty((len(self.polynomials), len(t)))
        slack = _SAME_TIME_SHARE * self.step + _TIME_ROUNDING_SHARE * np.abs(t)
        for row, polynomial, delay in zip(values, self.polynomials, self.delays, strict=True):
            piece = np.searchsorted(polynomial.x[1:-1], t - delay + slack, "right")
            # A time that falls just short of its piece's knot is moved onto it.
            earliest = np.where(piece > 0, polynomial.x[piece], -np.inf)
            row[:] = polynomial(np.maximum(t - delay, earliest), derivative)
        return values

    def means(self, begin: Array, end: Array) -> Array:
        """Return the mean of each delayed input over each interval, as `(inputs, intervals)`."""
        changes = [
            integral(end - delay) - integral(begin - delay)
            for integral, delay in zip(self._integrals, self.delays, strict=True)
        ]
        return np.reshape(changes, (len(changes), len(begin))) / (end - begin)

    def smooth_intervals(self, begin: float, end: float) -> Iterator[tuple[float, float, Input]]:
        """Cut the time from `begin` to `end` at each knot, since no integrator should step across a jump.

        Yields the two ends of each interval, and the inputs within it as a function of time.
        """
        slack = _SAME_TIME_SHARE * min(end - begin, self.step) + _TIME_ROUNDING_SHARE * abs(end)
        while begin < end:
            stop, parts = end, []
            for polynomial, delay in zip(self.polynomials, self.delays, strict=True):
                last = len(polynomial.x) - 2
                k = int(np.clip(np.searchsorted(polynomial.x, begin - delay + slack, "right") - 1, 0, last))
                parts.append((polynomial.c[:, k], polynomial.x[k] + delay))
                if k < last and polynomial.x[k + 1] + delay < end - slack:
                    stop = min(stop, polynomial.x[k + 1] + delay)
            yield begin, stop, partial(_polynomials_at, parts)
            begin = stop

    @property
    def table(self) -> InputTable:
        """The same inputs in plain arrays, for the compiled integrator."""
        if not self._shared_table:
            knots = [polynomial.x[:-1] for polynomial in self.polynomials]
            cubics = [
                np.pad(polynomial.c.T, ((0, 0), (4 - len(polynomial.c), 0)))
                for polynomial in self.polynomials
            ]
            firsts = np.cumsum([0, *map(len, knots)])
            coefficients = np.ascontiguousarray(np.vstack([np.empty((0, 4)), *cubics]))
            self._shared_table.append(InputTable(np.hstack([[], *knots]), coefficients, firsts, self.delays))
        return self._shared_table[0]._replace(delays=np.array(self.delays, dtype=float))

    def coarsened(self, t: Array) -> "Inputs":
        """Return the inputs with knots at these rising times alone, so that an integrator takes fewer steps.

        On each new interval an input is the line that has the same mean and first moment as before.

        A fit needs this where it works on a thinned copy of a long record.
        """
        t = np.union1d(t, self.origins - self.duration)
        widths = np.diff(t)
        polynomials = []
        for polynomial, integral in zip(self.polynomials, self._integrals, strict=True):
            if len(polynomial.x) <= len(t):
                polynomials.append(polynomial)
                continue
            once = integral(t)
            # The slope follows from the moment ∫ (t - middle) u dt, which is integrated by parts.
            twice = np.diff(integral.antiderivative()(t))
            slopes = 12 * ((once[1:] + once[:-1]) / 2 - twice / widths) / widths**2
            lines = np.array([slopes, np.diff(once) / widths - slopes * widths / 2])
            polynomials.append(PPoly.construct_fast(lines, t))
        return replace(
            self, polynomials=tuple(polynomials), original=self.fine, _shared_integrals=[], _shared_table=[]
        )

    @property
    def _integrals(self) -> list[PPoly]:
        """The integral of each input over time, without its dead time."""
        if not self._shared_integrals:
            self._shared_integrals.extend(polynomial.antiderivative() for polynomial in self.polynomials)
        return self._shared_integrals


NO_INPUTS = Inputs((), np.empty(0), np.zeros(1), np.zeros(1))


def _polynomials_at(parts: Sequence[tuple[Array, float]], t: Array) -> Array:
    """Evaluate one piece of each input. A part holds its coefficients, and the time of its knot."""
    return np.array([np.polyval(coefficients, t - origin) for coefficients, origin in parts])


def _run_pieces(values: Array, t: Array, hold: str, time_before: float) -> tuple[Array, Array]:
    """Return the knots and the coefficients of one input in one run, with a constant piece at either end.

    The first of those begins `time_before` the run.
    """
    first_knot = t[0] - time_before
    is_known = np.isfinite(values)
    values, t = values[is_known], t[is_known]
    if hold == "step" or len(t) < 2:
        inner = np.pad(values[None, :-1], ((_DEGREE_OF_HOLD[hold], 0), (0, 0)))
    elif hold == "linear":
        inner = np.array([np.diff(values) / np.diff(t), values[:-1]])
    else:
        inner = CubicSpline(t, values).c
    coefficients = np.pad(inner, ((0, 0), (1, 1)))
    coefficients[-1, [0, -1]] = values[[0, -1]]
    # A constant piece that only continues the one before needs no knot.
    is_constant = np.count_nonzero(coefficients[:-1], axis=0) == 0
    repeats = np.append(False, is_constant[1:] & is_constant[:-1] & (np.diff(coefficients[-1]) == 0))
    return np.append(first_knot, t)[~repeats], coefficients[:, ~repeats]
