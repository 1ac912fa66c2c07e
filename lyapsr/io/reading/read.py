"""`read`: from files to the data of a fit."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TypeVar, cast

import numpy as np

from ...core.checks import Array, PathLike, choice, positive
from ...core.data import Data, as_data, as_driven_data
from ...errors import InputError
from .formats import read_tables
from .labels import SECONDS
from .numbers import column_values
from .runs import Run, crop, split_runs
from .side_by_side import split_side_by_side
from .states import chosen_inputs, chosen_states, guess_states, in_order_of, names_and_labels, without_inputs
from .table import Key, Options, Table, caseless, quoted
from .timing import read_times

__all__ = ["read"]

_Item = TypeVar("_Item")


def read(
    path: PathLike | Iterable[PathLike],
    time: str | int | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    start: float | None = None,
    stop: float | None = None,
    *,
    inputs: str | int | Sequence[str | int] | None = None,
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
    """Read measurements from text (such as CSV), xlsx, xls, MAT, npy, npz or TDMS files.

    Most files need no options. Where one can be read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path-like, or a list of them
        A file, or several. Each gives one run or more.
    time : str or int, optional
        The time column, by name or by position from 0. By default it is recognised.
    columns : str or int, or a list of them, optional
        The states, by name or by position from 0. In MAT and npz files, a variable's name stands for all
        of its columns. By default, every column of measurements that is no input.
    start, stop : float, optional
        The part of each run to keep, in seconds from its first sample, both ends included.
    inputs : str or int, or a list of them, optional
        The columns that drive the system, chosen as `columns` are. By default there are none.
    runs : int or list of int, optional
        The runs to keep, by position from 0. By default all.
    step : float, optional
        The time between samples, for a file without times.
    time_unit : {"ps", "ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of the file's times, or of `step`. By default the one that the file states, or else seconds.
    day_first : bool, optional
        Whether 01/02/2024 is the first of February.
    repeats : {"first", "mean", "spread"}, optional
        What to do where a time repeats: keep the first values, take their mean, or spread the samples
        evenly between the ticks of a coarse clock.
    missing : str or float, or a list of them, optional
        More ways in which the file marks a missing value, such as "OVER" or -9999.
    decimal : {".", ","}, optional
        The decimal mark. The other one then sets thousands apart.
    delimiter : str, optional
        The character between cells. " " stands for any run of spaces and tabs.
    encoding : str, optional
        The text encoding, such as "cp1251".
    sheet : str or int, optional
        The sheet of a workbook or the group of a TDMS file, by name or by position from 0.

    Returns
    -------
    Data
        Times, states and inputs for each run, with NaN for missing values. Times are in seconds, but
        years, months, weeks and generations stay as written. Its `notes` say what was dropped or assumed.

    Raises
    ------
    InputError
        If a file is missing, damaged or ambiguous, or needs a library of the extra `formats`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import lyapsr
    >>> rows = ["Time (min);Tea (°C)", "0;81,0", "1;73,9", "2;67,7", "3;62,2", "4;57,4"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tea.csv")
    ...     _ = path.write_text("\\n".join(rows), encoding="utf-8")
    ...     data = lyapsr.read(path)
    >>> data
    Data: 5 samples of Tea in 1 run
      Converted the times in column 'Time (min)' from min to seconds.
    >>> data.t[0]
    array([  0.,  60., 120., 180., 240.])
    """
    keys: list[Key] | None = None if columns is None else _listed(columns)
    input_keys: list[Key] = [] if inputs is None else _listed(inputs)
    markers: list[object] = _listed(missing)
    if time is not None and step is not None:
        raise InputError("Pass time= or step=, not both.")
    if not isinstance(encoding, str | None):
        raise InputError(f"encoding must be a name such as 'cp1252', not {encoding!r}.")
    if delimiter is not None and not _can_delimit(delimiter):
        raise InputError(f"delimiter must be one character such as ';' or '\\t', not {delimiter!r}.")
    options = Options(
        encoding=encoding,
        delimiter=delimiter,
        decimal=choice(decimal, (None, ".", ","), "decimal"),
        sheet=sheet,
        missing=tuple(map(str, markers)),
        wanted=tuple(key for key in (time, *(keys or ()), *input_keys) if isinstance(key, str)),
        time=time,
        step=None if step is None else positive(step, "step"),
        time_unit=choice(time_unit, (None, *SECONDS), "time_unit"),
        day_first=choice(day_first, (None, True, False), "day_first"),
    )
    choice(repeats, (None, "first", "mean", "spread"), "repeats")
    start = None if start is None else positive(start, "start", zero=True)
    stop = None if stop is None or stop == np.inf else positive(stop, "stop")
    if stop is not None and stop <= (start or 0):
        raise InputError(f"stop={stop:g} must come after start={start:g}.")

    tables = [table for file in _paths(path) for table in read_tables(file, options)]
    parts = [part for table in tables for part in split_side_by_side(table, keys, input_keys, options)]
    states, drivers, found, final_unit = _read_runs(parts, keys, input_keys, repeats)
    found = found if runs is None else _picked(found, _listed(runs))
    t_runs, x_runs = zip(*(crop(table, run, start, stop, len(states)) for table, run in found), strict=True)
    first = parts[0][0]
    varying = list(range(len(states))) if keys is not None else _varying(first, states, x_runs)
    names, labels = names_and_labels(first, [states[k] for k in varying], drivers)
    size = len(varying)
    data = as_data([x[:, varying] for x in x_runs], list(t_runs), names[:size], missing=True)
    if drivers:
        data = as_driven_data(data, None, [x[:, len(states) :] for x in x_runs], names[size:])
    notes = _notes([table for table, _ in parts])
    return replace(
        data,
        labels=labels[:size],
        input_labels=labels[size:],
        notes=notes,
        has_start=start is not None,
        time_unit=final_unit,
    )


def _listed(value: _Item | Iterable[_Item]) -> list[_Item]:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [cast(_Item, value)]


def _paths(path: PathLike | Iterable[PathLike]) -> list[PathLike]:
    paths: list[PathLike] = [] if hasattr(path, "read") else _listed(path)
    if not paths or not all(isinstance(entry, str | os.PathLike) for entry in paths):
        raise InputError(f"path must be the name of a file, or a list of names, not {quoted(path)}.")
    return paths


def _can_delimit(delimiter: object) -> bool:
    is_character = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii()
    return is_character and not str(delimiter).isalnum() and delimiter not in ('"', "\r", "\n", "\0")


def _read_runs(
    parts: list[tuple[Table, Options]], keys: list[Key] | None, input_keys: list[Key], repeats: str | None
) -> tuple[list[int], list[int], list[tuple[Table, Run]], str]:
    """The positions of the first table's states and inputs; all runs, with their values in that order; and
    the unit of time, if all tables state the same one."""
    first = parts[0][0]
    states: list[int] = []
    inputs: list[int] = []
    runs, time_units = [], set()
    for table, options in parts:
        timed = without_inputs(table, input_keys) if options.time is None else table
        t, used, from_timestamps, time_unit = read_times(timed, options)
        time_units.add(time_unit)
        drivers = chosen_inputs(table, input_keys, used)
        own = (
            guess_states(table, used, drivers, options)
            if keys is None
            else chosen_states(table, keys, used, drivers)
        )
        if table is first:
            states, inputs = own, drivers
        elif keys is None or len(own) != len(states):
            own = in_order_of(first, states, table, own)
        else:
            _note_other_labels(first, states, table, own)
        if len(drivers) != len(inputs):
            raise table.column_error(f"It has {len(drivers)} inputs, and {first.source} has {len(inputs)}.")
        _note_other_labels(first, inputs, table, drivers)
        x = _values(table, own + drivers, options)
        runs += [(table, run) for run in split_runs(table, t, x, from_timestamps, repeats)]
    return states, inputs, runs, time_units.pop() if len(time_units) == 1 else ""


def _values(table: Table, positions: list[int], options: Options) -> Array:
    columns = []
    for position in positions:
        values, unit = column_values(table, position, options)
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
        if caseless(first.columns[i].label) != caseless(table.columns[k].label):
            table.notes.append(f"Took {table.title(k)} for {first.title(i)} of {first.source}.")


def _picked(found: list[tuple[Table, Run]], picks: list[int]) -> list[tuple[Table, Run]]:
    if not picks or not all(isinstance(i, Integral) and -len(found) <= int(i) < len(found) for i in picks):
        raise InputError(f"runs must be positions from 0 to {len(found) - 1}, not {picks}.")
    return [found[i] for i in picks]


def _varying(table: Table, positions: list[int], runs: Sequence[Array]) -> list[int]:
    """A setting or a run number is constant within each run, and is no state."""
    varying = []
    for k, position in enumerate(positions):
        filled = [run[np.isfinite(run[:, k]), k] for run in runs]
        if any(len(values) and np.ptp(values) for values in filled):
            varying.append(k)
        else:
            table.notes.append(f"Left out {table.title(position)}, which is constant.")
    if not varying:
        raise table.column_error("Every column is constant, so the record shows no dynamics.")
    return varying


def _notes(tables: list[Table]) -> tuple[str, ...]:
    """A note that holds for every table is said once."""
    shared = [note for note in tables[0].notes if all(note in table.notes for table in tables)]
    own = [f"{table.source}: {note}" for table in tables for note in table.notes if note not in shared]
    return tuple(dict.fromkeys(shared + own))
