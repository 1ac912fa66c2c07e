"""`read`: from files, as instruments and people save them, to the data of a fit.

The reader of each format (`text.py`, `spreadsheet.py`, `arrays.py`, `labview.py`) turns a file into tables
(`table.py`). `columns.py` then picks a table's time, inputs and states, which together are its `Selection`.
`times.py` converts the time to seconds, and `runs.py` splits the samples into runs, which are the separate
experiments. A table's `source` names its file, and its `notes` say what was dropped or assumed.
"""

import os
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from ...core.checks import PathLike, non_negative_number, one_of, positive_number
from ...core.data import Data, as_data, as_driven_data
from ...errors import InputError
from .columns import Selection, names_and_labels, select_columns, varying_states
from .labels import SECONDS_PER_UNIT
from .labview import lvm_delimiter, read_lvm, read_tdms
from .runs import RunSamples, cropped_run, matched_values, split_at_restarts, split_side_by_side
from .table import ColumnKey, ReadOptions, Table, check_bytes, quoted
from .text import decode_lines, read_text

__all__ = ["read"]

_Entry = TypeVar("_Entry")

# A file's first bytes, its signature, tell its format, since instruments choose extensions freely.
_SIGNATURE_BYTES = 16  # More than the longest has.
_ZIP_SIGNATURE = b"PK\x03\x04"  # xlsx and .npz files are zip archives.
_NPY_SIGNATURE = b"\x93NUMPY"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_TDMS_SIGNATURE = b"TDSm"
_MATLAB_SIGNATURES = (b"MATLAB 5.0", b"MATLAB 7.0", b"MATLAB 7.3")
_ADVICE_BY_REFUSED_SIGNATURE = {
    b"\x89HDF": "an HDF5 file, but no MAT file. Export it as CSV",
    b"TDSh": "the index of a TDMS file. Name the .tdms file itself",
    b"\x1f\x8b": "compressed. Unpack it first",
}
_FORMAT_BY_OPTIONAL_LIBRARY = {
    "h5py": "a version 7.3 MAT file",
    "nptdms": "a TDMS file",
    "xlrd": "an xls workbook",
}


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
    """Read measurements from text (such as CSV), xlsx, xls, MAT, npy, npz, LVM or TDMS files.

    Most files need no options. Where one can be read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path-like, or a list of them
        A file, or several. Each gives one run or more, in the units of the first.
    time : str or int, optional
        The time column, by name or by position from 0. By default it is recognised.
    columns : str or int, or a list of them, optional
        The states, by name or by position from 0. In MAT and npz files, a variable's name stands for all
        of its columns. By default, every column of measurements that is no input.
    start, stop : float, optional
        The part of each run to keep, in seconds from its first sample, both ends included.
    inputs : str or int, or a list of them, optional
        The columns that drive the system, chosen as `columns` are. By default there are none. Words such as
        ON and OFF are read as 1 and 0.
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
        The sheet of a workbook or the group of a TDMS file, by name or by position from 0. By default, the
        only one that has the columns asked for.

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
    state_keys: list[ColumnKey] | None = None if columns is None else _as_list(columns)
    input_keys: list[ColumnKey] = [] if inputs is None else _as_list(inputs)
    markers: list[object] = _as_list(missing)
    if time is not None and step is not None:
        raise InputError("Pass time= or step=, not both.")
    if not isinstance(encoding, str | None):
        raise InputError(f"encoding must be a name such as 'cp1252', not {encoding!r}.")
    if delimiter is not None and not _can_delimit(delimiter):
        raise InputError(f"delimiter must be one character such as ';' or '\\t', not {delimiter!r}.")
    options = ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=one_of(decimal, (None, ".", ","), "decimal"),
        sheet=sheet,
        missing=tuple(map(str, markers)),
        wanted=tuple(key for key in (time, *(state_keys or ()), *input_keys) if isinstance(key, str)),
        time=time,
        step=None if step is None else positive_number(step, "step"),
        time_unit=one_of(time_unit, (None, *SECONDS_PER_UNIT), "time_unit"),
        day_first=one_of(day_first, (None, True, False), "day_first"),
    )
    one_of(repeats, (None, "first", "mean", "spread"), "repeats")
    start = None if start is None else non_negative_number(start, "start")
    stop = None if stop is None or stop == np.inf else positive_number(stop, "stop")
    if stop is not None and stop <= (start or 0):
        raise InputError(f"stop={stop:g} must come after start={start:g}.")

    selections = [
        select_columns(table, state_keys, input_keys, own_options)
        for file in _paths(path)
        for whole_table in read_tables(file, options)
        for table, own_options in split_side_by_side(whole_table, state_keys, input_keys, options)
    ]
    first = selections[0]  # It gives the data their names and units.
    runs_with_tables = []
    for selection in selections:
        values = matched_values(first, selection, options, are_states_guessed=state_keys is None)
        for run in split_at_restarts(selection.table, selection.times, values, repeats):
            runs_with_tables.append((selection.table, run))
    if runs is not None:
        runs_with_tables = _picked_runs(runs_with_tables, _as_list(runs))
    kept = [cropped_run(table, run, start, stop, len(first.states)) for table, run in runs_with_tables]
    return replace(
        _data_from_runs(first, kept, drop_constant_states=state_keys is None),
        notes=_joined_notes([selection.table for selection in selections]),
        has_start=start is not None,
        time_unit=_common_time_unit(selections),
    )


# The arguments


def _as_list(value: _Entry | Iterable[_Entry]) -> list[_Entry]:
    """An argument that is one item or several, as a list."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [cast(_Entry, value)]


def _paths(path: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """The argument `path` as a list of file names. Anything else is refused."""
    is_open_file = hasattr(path, "read")  # Its lines would pass for a list of names.
    paths: list[PathLike] = [] if is_open_file else _as_list(path)
    if not paths or not all(isinstance(entry, str | os.PathLike) for entry in paths):
        raise InputError(f"path must be the name of a file, or a list of names, not {quoted(path)}.")
    return paths


def _can_delimit(delimiter: object) -> bool:
    """Whether this is one ASCII character that is no letter, digit, quotation mark, line break or NUL."""
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        return False
    return delimiter.isascii() and not delimiter.isalnum() and delimiter not in '"\r\n\0'


def _picked_runs(found: list[tuple[Table, RunSamples]], picks: list[int]) -> list[tuple[Table, RunSamples]]:
    """The runs that the user chose with `runs=`, in the order given."""
    if not picks or not all(isinstance(i, Integral) and -len(found) <= int(i) < len(found) for i in picks):
        raise InputError(f"runs must be positions from 0 to {len(found) - 1}, not {picks}.")
    return [found[i] for i in picks]


# From a file to tables


def read_tables(path: PathLike, options: ReadOptions) -> list[Table]:
    """The tables of one file. A MATLAB, NumPy or LabVIEW file has one for each run, and others have one.

    Whatever keeps the file from being read becomes an `InputError` that names the file and a remedy.
    """
    source = os.fspath(path)
    try:
        return _read_any_format(Path(path).expanduser(), source, options)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{source} does not exist. Check the name and the folder.") from None
    except MemoryError:
        raise InputError(f"{source} needs more memory than there is. Save a part of it.") from None
    except ModuleNotFoundError as error:
        if error.name not in _FORMAT_BY_OPTIONAL_LIBRARY:
            raise
        raise InputError(
            f"{source} is {_FORMAT_BY_OPTIONAL_LIBRARY[error.name]}, and reading it needs {error.name}. Run "
            f"'pip install {error.name}', or install lyapsr with its extra 'formats'."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _read_any_format(path: Path, source: str, options: ReadOptions) -> list[Table]:
    """Tell the format from the file's first bytes, and call its reader. What is not binary is text."""
    check_bytes(path.stat().st_size, f"{source} has")
    if not path.is_file():
        raise InputError(f"{source} is a folder or a device. Name a file, or a list of files.")
    with path.open("rb") as file:
        head = file.read(_SIGNATURE_BYTES)
    for signature, advice in _ADVICE_BY_REFUSED_SIGNATURE.items():
        if head.startswith(signature):
            raise InputError(f"{source} is {advice}.")

    is_matlab_4 = path.suffix.lower() == ".mat" and b"\0" in head  # That version has no signature.
    signatures = (_ZIP_SIGNATURE, _NPY_SIGNATURE, _XLS_SIGNATURE, _TDMS_SIGNATURE, *_MATLAB_SIGNATURES)
    if is_matlab_4 or head.startswith(signatures):
        try:
            return _read_binary(path, head, source, options)
        except (InputError, MemoryError, ModuleNotFoundError):
            raise
        except Exception as error:  # What the libraries raise for a damaged file is not documented.
            problem = f"{type(error).__name__}: {error}"
            raise InputError(f"{source} is damaged ({problem}). Save it again.") from error

    lines, notes = decode_lines(path.read_bytes(), source, options)
    if delimiter := lvm_delimiter(lines):
        return read_lvm(lines, options.delimiter or delimiter, source, options, notes)
    return [read_text(lines, source, options, notes)]


def _read_binary(path: Path, head: bytes, source: str, options: ReadOptions) -> list[Table]:
    """Call the reader of the format that `head` shows. An archive's unpacked size is checked first.

    Some readers are imported only here, since their libraries are slow to load.
    """
    if head.startswith(_TDMS_SIGNATURE):
        return read_tdms(path, source, options)
    if head.startswith(_XLS_SIGNATURE):
        from .spreadsheet import read_xls

        return [read_xls(path, source, options)]
    if head.startswith(_ZIP_SIGNATURE):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        check_bytes(sum(member.file_size for member in members), f"{source} unpacks to")
        if any(member.filename.startswith("xl/") for member in members):
            from .spreadsheet import read_xlsx

            return [read_xlsx(path, source, options)]
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(
                f"{source} is an archive, but no xlsx or .npz file. Unpack it, or save it as CSV."
            )
    from .arrays import array_tables, load_matlab, load_numpy

    load = load_numpy if head.startswith((_ZIP_SIGNATURE, _NPY_SIGNATURE)) else load_matlab
    return array_tables(load(path, source), source, options)


# From tables to data


def _data_from_runs(first: Selection, runs: list[RunSamples], *, drop_constant_states: bool) -> Data:
    """The runs as `Data`, with the names and labels of the first table.

    Each run's `values` has a column for each state, and then one for each input.
    """
    kept = list(range(len(first.states)))
    if drop_constant_states:  # The states were guessed, and a constant is more likely a setting.
        kept = varying_states(first.table, first.states, [run.values for run in runs])
    names, labels = names_and_labels(first.table, [first.states[k] for k in kept], first.inputs)
    state_count = len(kept)
    x = [run.values[:, kept] for run in runs]
    data = as_data(x, [run.t for run in runs], names[:state_count], missing=True)
    if first.inputs:
        u = [run.values[:, len(first.states) :] for run in runs]
        data = as_driven_data(data, None, u, names[state_count:])
    return replace(data, labels=labels[:state_count], input_labels=labels[state_count:])


def _common_time_unit(selections: list[Selection]) -> str:
    """The unit of the times of all tables, or an empty string if some table states none.

    Times in calendar units are not converted, so tables in months and in years, for example, are refused.
    """
    sources = {selection.times.unit: selection.table.source for selection in selections}
    stated = [unit for unit in sources if unit]
    if len(stated) > 1:
        one, other, *_ = stated
        raise InputError(
            f"The times of {sources[one]} have the unit {one!r}, and those of {sources[other]} {other!r}. "
            "Save all runs with one unit of time."
        )
    return next(iter(sources)) if len(sources) == 1 else ""


def _joined_notes(tables: list[Table]) -> tuple[str, ...]:
    """The notes of all tables. One that holds for all is said once, and the others name their table."""
    shared = [note for note in tables[0].notes if all(note in table.notes for table in tables)]
    own = [f"{table.source}: {note}" for table in tables for note in table.notes if note not in shared]
    return tuple(dict.fromkeys(shared + own))
