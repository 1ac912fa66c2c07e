"""`read`: from files to the data of a fit."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ...core.checks import Array, choice, positive
from ...core.data import Data, as_data
from ...errors import InputError
from .formats import read_tables
from .headings import SECONDS
from .numbers import numbers
from .runs import Run, crop, split_runs
from .states import chosen_states, guess_states, in_order_of, names_and_labels
from .table import Options, Table, folded, shown
from .timing import Clock, read_times

__all__ = ["read"]

PathLike = str | os.PathLike[str]


def read(
    path: PathLike | Iterable[PathLike],
    time: str | int | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    start: float | None = None,
    stop: float | None = None,
    *,
    runs: int | Sequence[int] | None = None,
    step: float | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    repeats: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Data:
    """Read measurements from CSV, TSV or whitespace text, xlsx, .mat, .npy or .npz files.

    Times come back in seconds, and missing values as NaN. The result's `notes` say what was dropped or
    assumed. Where a file can be read in two ways, an `InputError` names the option that settles it.

    Parameters
    ----------
    path
        A file, or several. Each gives one run or more.
    time
        The time column, by name or by position from 0. By default it is recognised.
    columns
        The states, by name or by position from 0. In .mat and .npz files, a variable's name stands for all
        of its columns. By default, every column of measurements.
    start, stop
        The part of each run to keep, in seconds from its first sample, both ends included.
    runs
        The runs to keep, by position from 0. By default all.
    step
        The time between samples, for a file without times.
    time_unit
        "ps", "ns", "us", "ms", "s", "min", "h" or "d". By default the header's unit, or else seconds.
    day_first
        Whether 01/02/2024 is the first of February.
    repeats
        What to do where a time repeats: keep the "first" values, take their "mean", or "spread" the samples
        evenly between the ticks of a coarse clock.
    missing
        More ways in which the file marks a missing value, such as "OVER" or -9999.
    decimal
        The decimal mark, "." or ",". The other one then sets thousands apart.
    delimiter
        The character between cells. " " stands for any run of spaces and tabs.
    encoding
        The text encoding, such as "cp1251".
    sheet
        The sheet of a workbook, by name or by position from 0.
    """
    keys = None if columns is None else _listed(columns)
    clock = _clock(time, step, time_unit, day_first)
    options = _options(encoding, delimiter, decimal, sheet, missing, [time, *(keys or ())])
    choice(repeats, (None, "first", "mean", "spread"), "repeats")
    start = None if start is None else positive(start, "start", zero=True)
    stop = None if stop is None or stop == np.inf else positive(stop, "stop")
    if stop is not None and stop <= (start or 0):
        raise InputError(f"stop={stop:g} must come after start={start:g}.")

    tables = [table for file in _paths(path) for table in read_tables(file, options)]
    found: list[tuple[Table, Run]] = []
    states: list[list[int]] = []
    for table in tables:
        t, used, stamped = read_times(table, clock, options)
        own = guess_states(table, used, options) if keys is None else chosen_states(table, keys, used)
        if states and (keys is None or len(own) != len(states[0])):
            own = in_order_of(tables[0], states[0], table, own)
        elif states:
            _note_other_labels(tables[0], states[0], table, own)
        states.append(own)
        found += [
            (table, run) for run in split_runs(table, t, _values(table, own, options), stamped, repeats)
        ]
    found = found if runs is None else _picked(found, _listed(runs))
    t_runs, x_runs = zip(*(crop(table, run, start, stop) for table, run in found), strict=True)
    moving = list(range(len(states[0]))) if keys is not None else _moving(tables[0], states[0], x_runs)
    names, labels = names_and_labels(tables[0], [states[0][k] for k in moving])
    data = as_data([x[:, moving] for x in x_runs], list(t_runs), names, missing=True)
    return replace(data, labels=labels, notes=_notes(tables))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def _paths(path: Any) -> list[PathLike]:
    paths = [] if hasattr(path, "read") else _listed(path)
    if not paths or not all(isinstance(entry, str | os.PathLike) for entry in paths):
        raise InputError(f"path must be the name of a file, or a list of names, not {shown(path)}.")
    return paths


def _clock(time: Any, step: Any, unit: Any, day_first: Any) -> Clock:
    if time is not None and step is not None:
        raise InputError("Pass time= or step=, not both.")
    return Clock(
        time,
        None if step is None else positive(step, "step"),
        choice(unit, (None, *SECONDS), "time_unit"),
        choice(day_first, (None, True, False), "day_first"),
    )


def _options(
    encoding: Any, delimiter: Any, decimal: Any, sheet: Any, missing: Any, keys: list[Any]
) -> Options:
    if not isinstance(encoding, str | None):
        raise InputError(f"encoding must be a name such as 'cp1252', not {encoding!r}.")
    usable = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii()
    if delimiter is not None and (not usable or delimiter.isalnum() or delimiter in '"\r\n\0'):
        raise InputError(f"delimiter must be one character such as ';' or '\\t', not {delimiter!r}.")
    return Options(
        encoding,
        delimiter,
        choice(decimal, (None, ".", ","), "decimal"),
        sheet,
        tuple(str(marker) for marker in _listed(missing)),
        tuple(key for key in keys if isinstance(key, str)),
    )


def _values(table: Table, positions: list[int], options: Options) -> Array:
    columns = []
    for position in positions:
        values, unit = numbers(table, position, options)
        if unit:
            table.notes.append(f"Read {table.title(position)} without the unit {unit!r} in its cells.")
        if len(gaps := np.flatnonzero(np.isnan(values))):
            ends = gaps[0] == len(values) - len(gaps) and len(gaps) > 1
            where = f"from {table.place(gaps[0])} on" if ends else f"on {table.place(gaps)}"
            table.notes.append(f"There is no finite value in {table.title(position)} {where}.")
        columns.append(values)
    return np.column_stack(columns)


def _note_other_labels(first: Table, wanted: list[int], table: Table, positions: list[int]) -> None:
    for i, k in zip(wanted, positions, strict=True):
        if folded(first.columns[i].label) != folded(table.columns[k].label):
            table.notes.append(f"Took {table.title(k)} for {first.title(i)} of {first.source}.")


def _picked(found: list[tuple[Table, Run]], picks: list[Any]) -> list[tuple[Table, Run]]:
    if not picks or not all(isinstance(i, Integral) and -len(found) <= int(i) < len(found) for i in picks):
        raise InputError(f"runs must be positions from 0 to {len(found) - 1}, not {picks}.")
    return [found[i] for i in picks]


def _moving(table: Table, positions: list[int], runs: Sequence[Array]) -> list[int]:
    """A setting or a run number is constant within each run, and is no state."""
    moving = []
    for k, position in enumerate(positions):
        filled = [run[np.isfinite(run[:, k]), k] for run in runs]
        if any(len(values) and np.ptp(values) for values in filled):
            moving.append(k)
        else:
            table.notes.append(f"Left out {table.title(position)}, which is constant.")
    if not moving:
        raise table.unclear("Every column is constant, so the record shows no dynamics.")
    return moving


def _notes(tables: list[Table]) -> tuple[str, ...]:
    """A note that holds for every table is said once."""
    shared = [note for note in tables[0].notes if all(note in table.notes for table in tables)]
    own = [f"{table.source}: {note}" for table in tables for note in table.notes if note not in shared]
    return tuple(dict.fromkeys(shared + own))
