"""Rows to runs: times put in order, repeats resolved, and the record cropped."""

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.data import MIN_SAMPLES
from .table import Table

Run = tuple[Array, Array]  # Times, and values with a column for each state and then each input.

# A few repeated times are slips. More than this share come from a coarse clock, or are replicates.
_MAX_SLIPS = 0.2
_CROP_TOLERANCE = 1e-6  # In steps. It keeps a sample at either end although 0.3 - 0.1 < 0.2 in floats.


def split_runs(table: Table, t: Array, x: Array, from_timestamps: bool, repeats: str | None) -> list[Run]:
    """Runs with strictly rising times."""
    rows = np.flatnonzero(np.isfinite(t))
    if len(lost := np.flatnonzero(~np.isfinite(t) & np.isfinite(x).any(axis=1))):
        table.notes.append(f"Dropped {table.place(lost)}, where the time is missing.")
    steps = np.diff(t[rows])
    if (steps <= 0).all() and (steps < 0).any():
        table.notes.append("The rows run from the last sample to the first. Reversed them.")
        rows, steps = rows[::-1], -steps[::-1]
    restarts = np.flatnonzero(steps < 0) + 1
    runs = np.split(rows, restarts)
    for restart, before, run in zip(restarts, runs, runs[1:], strict=False):
        if t[run[0]] != t[rows[0]] or min(len(before), len(run)) < MIN_SAMPLES:
            raise table.column_error(
                f"Time runs backwards on {table.place(rows[restart])} ({t[before[-1]]:.9g} s, then "
                f"{t[run[0]]:.9g} s). Sort the rows, put each run in its own file, or choose another "
                "column with time=."
            )
    if len(restarts):
        table.notes.append(f"Time starts again on {table.place(rows[restarts])}. Read {len(runs)} runs.")
    return [_without_repeats(table, run, t[run], x[run], from_timestamps, repeats) for run in runs]


def crop(table: Table, run: Run, start: float | None, stop: float | None, states: int) -> Run:
    """The samples from `start` to `stop` that hold a value. An input's counts, as it acts on later states."""
    t, x = run
    keep = np.ones(len(t), dtype=bool)
    if len(t) > 1 and (start is not None or stop is not None):
        elapsed = t - t[0]
        slack = _CROP_TOLERANCE * np.median(np.diff(t)) + 2 * np.spacing(np.abs(t).max())
        keep = (elapsed >= (start or 0) - slack) & (elapsed <= (np.inf if stop is None else stop) + slack)
        if keep.sum() < MIN_SAMPLES <= len(t):
            raise table.error(
                f"start= and stop= leave {keep.sum()} samples, and a run needs {MIN_SAMPLES}. They count "
                f"seconds from the first sample, and this record lasts {elapsed[-1]:.6g} s."
            )
        if not keep.all():
            table.notes.append(f"Cropped to {keep.sum():,} of {len(t):,} samples.")
    if (empty := keep & np.isnan(x).all(axis=1)).any():
        table.notes.append(
            f"Dropped {empty.sum():,} of {keep.sum():,} rows, which have no value in the chosen columns "
            f"(the first at t = {t[empty][0]:.9g})."
        )
        keep &= ~empty
    if (measured := np.isfinite(x[keep, :states]).any(axis=1).sum()) < MIN_SAMPLES:
        raise table.column_error(f"There are {measured} samples with values, and a run needs {MIN_SAMPLES}.")
    if not np.isfinite(x[keep, states:]).any(axis=0).all():
        raise table.column_error("An input has no value in the rows that are kept. Choose other inputs=.")
    return t[keep], x[keep]


def _without_repeats(
    table: Table, rows: np.ndarray, t: Array, x: Array, from_timestamps: bool, how: str | None
) -> Run:
    repeated = np.flatnonzero(np.diff(t) == 0) + 1
    if not len(repeated):
        return t, x
    where = table.place(rows[repeated])
    groups = pd.DataFrame(x).groupby(t)
    differ = bool((groups.max() > groups.min()).any(axis=None))
    if how is None:
        is_systematic = differ and len(repeated) > _MAX_SLIPS * len(t)
        if is_systematic and not from_timestamps:
            raise table.column_error(
                f"Times repeat with different values, on {where}. Pass repeats='spread' if the clock is "
                "coarser than the sampling, repeats='mean' for replicates, or another time=."
            )
        how = "spread" if is_systematic else "first"
    if how == "spread":
        table.notes.append(f"Times repeat on {where}. Spread the samples evenly between the clock's ticks.")
        return _spread(table, t), x
    merged = groups.mean() if how == "mean" else groups.first()
    action = "Averaged their values" if how == "mean" else "Kept the first value at each time"
    table.notes.append(f"Times repeat on {where}. {action}.")
    return merged.index.to_numpy(dtype=float), merged.to_numpy(dtype=float)


def _spread(table: Table, t: Array) -> Array:
    """Each tick is the time of the first sample that shows it. The first tick may have begun earlier."""
    ticks = np.flatnonzero(np.diff(t) > 0) + 1
    if len(ticks) < 2:
        raise table.column_error("The clock hardly moves. Give the time between samples with step=.")
    index = np.arange(len(t))
    step, offset = np.polyfit(ticks, t[ticks] - t[0], 1)
    even = t[0] + offset + step * index
    if np.abs(even[ticks] - t[ticks]).max() <= step:
        return np.asarray(even)
    # The rate is not steady, or there are pauses: a tick lasts no longer than usual.
    length = np.median(np.diff(t[ticks]))
    firsts = np.concatenate([[0], ticks])
    counts = np.diff(firsts, append=len(t))
    usual = np.median(counts)
    slots = counts.astype(float)
    slots[[0, -1]] = np.maximum(slots[[0, -1]], usual)
    spans = np.minimum(np.diff(t[firsts], append=np.inf), length)
    within = index - np.repeat(firsts, counts) + np.where(index < ticks[0], slots[0] - counts[0], 0)
    return np.asarray(t + within * np.repeat(spans / slots, counts))
