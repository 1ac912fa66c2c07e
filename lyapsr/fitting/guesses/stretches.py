"""A record at even times, where a linear filter takes microseconds."""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.jit import kernel
from ..record import Record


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
        at_nodes = record.inputs(record.holds[0]).delayed(delays).fine(record.axis)
        return np.transpose([np.interp(self.t, record.axis, u) for u in at_nodes]) - record.u_mean


def even_stretches(record: Record, least: int = 3) -> list[Stretch]:
    """Of the segments with at least this number of nodes."""
    found = []
    for segment in record.segments:
        if len(t := record.axis[segment]) >= least:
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
