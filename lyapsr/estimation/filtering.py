"""A driven record at even times, where a linear filter of its inputs takes microseconds."""

from typing import NamedTuple

import numpy as np

from ..core.checks import Array
from .grid import ShootingGrid


class Stretch(NamedTuple):
    """A segment at even times of the inputs' axis."""

    t: Array
    y: Array  # (times, outputs), over their scales

    @property
    def step(self) -> float:
        return float(self.t[1] - self.t[0])

    def free_response(self, poles: Array) -> Array:
        """`(times, poles)`: exp(pole t), from the first time."""
        return np.exp(np.outer(self.t - self.t[0], poles))

    def inputs(self, grid: ShootingGrid, delays: Array) -> Array:
        """`(intervals, inputs)`: their means, less those of the whole record."""
        return grid.inputs.delayed(delays).means(self.t[:-1], self.t[1:]).T - grid.u_mean


def even_stretches(grid: ShootingGrid, least: int = 3) -> list[Stretch]:
    """Of the segments with at least so many nodes."""
    found = []
    for segment in grid.segments:
        if len(t := grid.axis[segment]) >= least:
            even = np.linspace(t[0], t[-1], len(t))
            y = [np.interp(even, t, column) for column in (grid.y[segment] / grid.y_scale).T]
            found.append(Stretch(even, np.transpose(y)))
    return found


def filtered(means: Array, poles: Array, step: float) -> Array:
    """From `(intervals, signals)` to `(times, poles, signals)`: z' = pole z + signal, from z = 0."""
    from scipy.signal import lfilter  # Loading it takes as long as a whole fit without inputs.

    padded = np.vstack([0 * means[:1], means])
    gains, factors = np.expm1(poles * step) / poles, np.exp(poles * step)
    return np.stack([lfilter([g], [1, -a], padded, axis=0) for g, a in zip(gains, factors, strict=True)], 1)
