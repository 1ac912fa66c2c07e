"""Runs without their spikes, with each state's noise level, or the reason why they cannot be fitted."""

from dataclasses import replace

import numpy as np

from ..core.checks import Array
from ..core.data import MIN_SAMPLES, Data, require_motion
from ..errors import InputError
from . import signal

Run = tuple[Array, Array]

# Fifth powers of such numbers can still be squared.
_EXTREME = 1e25


def clean(data: Data) -> tuple[list[Run], Array, int]:
    """Each run's values and times, the noise of each state, and the number of spikes that became NaN."""
    runs = [
        _with_values(y, t, index, data.names) for index, (y, t) in enumerate(zip(data.x, data.t, strict=True))
    ]
    _require_moderate(max(t[-1] - t[0] for _, t in runs), "The time")
    noise, spikes = np.zeros(len(data.names)), 0
    for i, name in enumerate(data.names):
        _require_moderate(max(np.nanmax(np.abs(y[:, i])) for y, _ in runs), f"State {name}")
        noise[i] = signal.noise_level([present(y, t, i) for y, t in runs])
        for y, _ in runs:
            rows = np.flatnonzero(np.isfinite(y[:, i]))
            found = rows[signal.spikes(y[rows, i], noise[i])]
            y[found, i] = np.nan
            spikes += len(found)
    require_motion(replace(data, x=tuple(y for y, _ in runs)))
    for i, name in enumerate(data.names):
        values = np.concatenate([present(y, t, i)[0] for y, t in runs])
        if len(values) >= 50 and values.std() < 1.2 * noise[i] and not signal.moving_length(values, noise[i]):
            raise InputError(
                f"State {name} shows no motion that stands out from its noise. Leave it out, or record the "
                "system after a larger disturbance."
            )
    return runs, noise, spikes


def present(y: Array, t: Array, column: int) -> Run:
    """One state's values and their times, without the missing ones."""
    rows = np.isfinite(y[:, column])
    return y[rows, column], t[rows]


def _with_values(y: Array, t: Array, index: int, names: tuple[str, ...]) -> Run:
    """A copy of the run, without the rows in which everything is missing."""
    there = np.isfinite(y)
    if (sizes := there.sum(axis=0)).min() < MIN_SAMPLES:
        raise InputError(
            f"Run {index} has {sizes.min()} values of {names[sizes.argmin()]}, and needs at least "
            f"{MIN_SAMPLES}. Leave that run out."
        )
    rows = there.any(axis=1)
    return y[rows], t[rows]


def _require_moderate(size: float, what: str) -> None:
    if not 1 / _EXTREME < size < _EXTREME:
        raise InputError(f"{what} is of size {size:.1g}, and fit takes 1e-25 to 1e25. Choose other units.")
