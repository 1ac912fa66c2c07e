"""Averaging of densely sampled runs, so that the cost of a fit follows the dynamics and not the logger."""

import numpy as np

from ..core.checks import Array, Indices

# A run with fewer bins is left as it is. At its start, a bin grows by one in so many samples.
_LEAST_BINS, _GROWTH = 12, 8


def bin_run(y: Array, t: Array, width: int, noise: Array) -> tuple[Array, Array, Array]:
    """Times, values and sample counts of bins of up to `width` samples. NaN in `y` is missing.

    A bin's mean is corrected for slope and curvature, so that it stands for the value at one time.
    Where that would still bias it by more than its noise, the bin's middle sample stands alone.
    """
    present = np.isfinite(y)
    if width < 2 or len(t) < _LEAST_BINS * width:
        return t, y, present.astype(float)
    firsts = _bin_starts(t, width)
    sizes = np.diff(firsts, append=len(t))
    middles = firsts + sizes // 2
    offsets = t - np.repeat(t[middles], sizes)
    values, counts = y[middles].copy(), present[middles].astype(float)
    for column in range(y.shape[1]):
        there = present[:, column]
        count = np.add.reduceat(there.astype(float), firsts)
        full = np.flatnonzero(count > 0)
        if len(full) < 5:
            continue
        mean, lead, spread = (
            np.add.reduceat(np.where(there, quantity, 0.0), firsts)[full] / count[full]
            for quantity in (y[:, column], offsets, offsets**2)
        )
        centres = t[middles[full]] + lead
        slope = np.gradient(mean, centres, edge_order=2)
        curvature_shift = np.gradient(slope, centres, edge_order=2) * (spread - 2 * lead**2) / 2
        bias = 0.5 * np.abs(np.gradient(np.gradient(curvature_shift)))
        averaged = (bias < noise[column] / np.sqrt(count[full])) | (counts[full, column] == 0)
        values[full[averaged], column] = (mean - slope * lead - curvature_shift)[averaged]
        counts[full[averaged], column] = count[full][averaged]
    return t[middles], values, counts


def _bin_starts(t: Array, width: int) -> Indices:
    """Bins grow from one sample, since runs often open with their fastest motion, and span no gap."""
    starts = [0]
    while (size := 1 + starts[-1] // _GROWTH) < width:
        starts.append(starts[-1] + size)
    steps = np.diff(t)
    gaps = np.flatnonzero(steps > width * np.median(steps)) + 1
    return np.union1d(np.concatenate([starts, np.arange(starts[-1], len(t), width)]), gaps).astype(int)
