"""`read`: from files to the data of a fit.

A reader for each format turns a file into tables (`table.py`). Each table then gives its times (`times.py`),
its states and inputs (`columns.py`), and one run or more (`runs.py`).

Which columns are the states and the inputs, what they are called, and how those of two runs match.

A key is a column's name or position, as the user gives it, and `table.find` turns it into positions. A
column's `variable` is the MATLAB or NumPy array that it comes from, and its `kind` is what most of its cells
hold.
"""

import os
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ...core.checks import MAX_STATES, Array, PathLike, one_of, positive_number
from ...core.data import MIN_SAMPLES, Data, as_data, as_driven_data
from ...core.names import names_from_labels
from ...errors import InputError
from .labels import (
    SECONDS_PER_UNIT,
    caseless,
    conversion_exponent,
    is_unit,
    names_time,
    stated_unit,
    without_unit,
)
from .labview import lvm_delimiter, read_lvm, read_tdms
from .runs import Run, crop, split_at_restarts, split_side_by_side
from .table import (
    CellKind,
    Column,
    ColumnKey,
    ReadOptions,
    Table,
    check_bytes,
    column_values,
    flag_meanings,
    quoted,
)
from .text import decode_lines, read_text
from .times import Times, is_clock_or_index, read_times

# Choosing columns. `time` and `inputs` are the positions of the columns that already have those roles.


def chosen_inputs(table: Table, keys: Sequence[ColumnKey], time: list[int]) -> list[int]:
    """The positions of the columns that the user named in `inputs=`."""
    positions = _chosen(table, keys, time, [], "an input")
    if len(positions) > MAX_STATES:
        raise table.column_error(
            f"There are {len(positions):,} inputs, and lyapsr takes up to {MAX_STATES}. Name fewer."
        )
    return positions


def chosen_states(table: Table, keys: Sequence[ColumnKey], time: list[int], inputs: list[int]) -> list[int]:
    """The positions of the columns that the user named in `columns=`."""
    positions = _chosen(table, keys, time, inputs, "a state")
    _check_state_count(table, positions)
    return positions


def guess_states(table: Table, time: list[int], inputs: list[int], options: ReadOptions) -> list[int]:
    """Every column of measurements. The notes say why each of the others is left out."""
    candidates = [i for i in range(len(table.columns)) if i not in (*time, *inputs, table.time_column)]
    columns_per_array = Counter(
        column.variable
        for column in (table.columns[i] for i in candidates)
        if column.variable and column.kind is not CellKind.FLAG
    )
    if len(columns_per_array) > 1 and max(columns_per_array.values()) > 1:
        raise table.column_error("Several arrays could hold the states. Choose with columns=.")
    positions = []
    for position in candidates:
        column = table.columns[position]
        if column.kind is CellKind.BLANK and not column.label:
            continue
        if reason := _why_no_state(table, position, time, options):
            table.notes.append(f"Left out {table.title(position)}, which {reason}.")
        else:
            positions.append(position)
    _check_state_count(table, positions)
    return positions


def without_inputs(table: Table, input_keys: Sequence[ColumnKey]) -> Table:
    """The table in which to look for the time, so that an input that is a ramp does not pass for a clock."""
    columns = list(table.columns)
    for position, *others in map(table.find, input_keys):
        column = columns[position]
        is_time = position == table.time_column or names_time(column.label)
        if column.kind is CellKind.NUMBER and not others and not is_time:
            columns[position] = replace(Column.blank(len(table.row_numbers)), label=column.label)
    return replace(table, columns=columns)


def varying_states(table: Table, positions: list[int], runs: Sequence[Array]) -> list[int]:
    """The indices of the states that move in some run. A setting or a run number does not."""
    varying = []
    for state, position in enumerate(positions):
        filled = [run[np.isfinite(run[:, state]), state] for run in runs]
        if any(len(values) and np.ptp(values) > 0 for values in filled):
            varying.append(state)
        else:
            table.notes.append(f"Left out {table.title(position)}, which is constant.")
    if not varying:
        raise table.column_error("Every column is constant, so the record shows no dynamics.")
    return varying


def _chosen(
    table: Table, keys: Sequence[ColumnKey], time: list[int], inputs: list[int], role: str
) -> list[int]:
    """The columns that the user named. Naming a whole array leaves out its time and its inputs."""
    positions: list[int] = []
    for key in keys:
        found = table.find(key)
        positions += [i for i in found if i not in time + inputs] or found
    for position in positions:
        title, kind = table.title(position), table.columns[position].kind
        if position in time:
            raise table.column_error(
                f"{title} is the time, and cannot be {role} too. Positions count from 0."
            )
        if position in inputs:
            raise table.column_error(f"{title} is in both columns= and inputs=. Leave it out of one.")
        if positions.count(position) > 1:
            raise table.column_error(f"{title} is chosen twice.")
        if kind is CellKind.BLANK:
            raise table.column_error(f"{title} holds no values.")
        if kind is CellKind.TIMESTAMP:
            raise table.column_error(f"{title} holds {kind.value}.")
    return positions


def _why_no_state(table: Table, position: int, time: list[int], options: ReadOptions) -> str:
    """The reason to leave a column out, such as 'is empty', or an empty string if it is a measurement."""
    column = table.columns[position]
    if column.kind is CellKind.BLANK:
        return "is empty"
    if column.kind is not CellKind.NUMBER:
        return f"holds {column.kind.value}"
    values = column_values(table, position, options)[0]
    values = values[np.isfinite(values)]
    if len(values) < min(MIN_SAMPLES, len(table.row_numbers)):
        return f"has only {len(values)} values"
    if is_clock_or_index(table, position, values) or any(column.equals(table.columns[i]) for i in time):
        return "counts rows or time"
    return ""


def _check_state_count(table: Table, positions: list[int]) -> None:
    """Refuse a choice of no states, or of more than lyapsr can take."""
    if not positions:
        raise table.column_error("No column of measurements is left beside the time. Choose with columns=.")
    if len(positions) > MAX_STATES:
        raise table.column_error(
            f"There are {len(positions):,} states, and lyapsr takes up to {MAX_STATES}. Choose some with "
            "columns=, or transpose the table if its rows are states."
        )


# Their values and names


def values_of(table: Table, position: int, options: ReadOptions) -> Array:
    """A chosen column's values, with notes on how they were read and where they are missing."""
    column, title = table.columns[position], table.title(position)
    values, unit_in_cells = column_values(table, position, options)
    if unit_in_cells:
        table.notes.append(f"Read {title} without the unit {unit_in_cells!r} in its cells.")
    if column.kind is CellKind.FLAG and (meanings := flag_meanings(column)):
        table.notes.append(f"In {title}, read {meanings}.")
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps):
        ends_early = len(gaps) > 1 and gaps[0] == len(values) - len(gaps)
        where = f"from {table.place(gaps[0])} on" if ends_early else f"on {table.place(gaps)}"
        table.notes.append(f"There is no finite value in {title} {where}.")
    return values


def names_and_labels(
    table: Table, states: list[int], inputs: list[int]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The symbols and the labels of the states and then the inputs."""
    default_states = [f"x{k + 1}" for k in range(len(states))]
    default_inputs = ["u"] if len(inputs) == 1 else [f"u{k + 1}" for k in range(len(inputs))]
    names = names_from_labels(_stems(table, states, default_states) + _stems(table, inputs, default_inputs))
    labels = [table.columns[i].label or name for i, name in zip(states + inputs, names, strict=True)]
    return names, tuple(labels)


def _stems(table: Table, positions: list[int], defaults: list[str]) -> list[str]:
    """The text from which each symbol is made. Several columns of an array x become x1, x2 and so on."""
    columns = [table.columns[i] for i in positions]
    stems = []
    for column, default in zip(columns, defaults, strict=True):
        siblings = [other for other in columns if column.variable and other.variable == column.variable]
        if len(siblings) > 1:
            stems.append(f"{without_unit(column.label)}{siblings.index(column) + 1}")
        else:
            stems.append(column.label or default)
    return stems


# Matching the columns of a later run to those of the first


def in_order_of(first: Table, first_states: list[int], table: Table, states: list[int]) -> list[int]:
    """The states of a later table, in the order of the first table's. They are matched by their labels."""
    for simplified in (caseless, _name_without_unit):
        wanted = [simplified(first.columns[i].label) for i in first_states]
        own = [simplified(table.columns[i].label) for i in states]
        lacks_header = not any(own) or not any(wanted)
        if own == wanted or (lacks_header and len(own) == len(wanted)):
            return states
        if sorted(own) == sorted(wanted) and len(set(own)) == len(own):
            return [states[own.index(label)] for label in wanted]
    titles = ", ".join(first.title(i) for i in first_states)
    raise table.column_error(
        f"Its states differ from those of {first.source} ({titles}). Choose with columns=."
    )


def values_in_unit_of(
    first: Table, first_position: int, table: Table, position: int, options: ReadOptions
) -> Array:
    """The values of a later table's column, in the unit of the column that it continues in the first table.

    Units that differ by an SI prefix are converted, and other differences are refused.
    """
    values, title = values_of(table, position, options), table.title(position)
    counterpart = f"{first.title(first_position)} of {first.source}"
    unit, target = _unit(table, position, options), _unit(first, first_position, options)
    label, first_label = table.columns[position].label, first.columns[first_position].label
    if unit and target:
        exponent = conversion_exponent(unit, target)
        if exponent is None and (is_unit(unit) or is_unit(target)):  # Brackets can also hold remarks.
            raise table.error(
                f"{title} is in {quoted(unit)}, but {counterpart} is in {quoted(target)}. Save all runs in "
                "one unit, and spell it alike."
            )
    else:  # The last word may be a unit, as in 'y_mV'. It counts only if it is convertible.
        unit, target = (text.replace(" ", "_").rpartition("_")[2] for text in (label, first_label))
        have_same_name = label.removesuffix(unit) == first_label.removesuffix(target) != ""
        exponent = conversion_exponent(unit, target) if have_same_name else None
    if exponent:
        table.notes.append(f"Converted {title} from {unit} to {target}, the unit of {counterpart}.")
        # Dividing by 1000 rounds once, and multiplying by 0.001 twice.
        return values * 10.0**exponent if exponent > 0 else values / 10.0**-exponent
    if caseless(label) != caseless(first_label):
        table.notes.append(f"Took {title} for {counterpart}.")
    return values


def _name_without_unit(label: str) -> str:
    """A label as it is compared between runs in different units. Brackets that hold no unit stay."""
    return caseless(without_unit(label) or label) if is_unit(stated_unit(label)) else caseless(label)


def _unit(table: Table, position: int, options: ReadOptions) -> str:
    """The unit that is typed in a column's cells, or else stated in its label."""
    return column_values(table, position, options)[1] or stated_unit(table.columns[position].label)


__all__ = ["read"]

_Item = TypeVar("_Item")

# A file's first bytes tell its format, since instruments choose extensions freely.
_ZIP = b"PK\x03\x04"  # xlsx and .npz files are zip archives.
_NPY = b"\x93NUMPY"
_XLS = b"\xd0\xcf\x11\xe0"
_TDMS = b"TDSm"
_MATLAB = (b"MATLAB 5.0", b"MATLAB 7.0", b"MATLAB 7.3")
_REFUSED = {
    b"\x89HDF": "an HDF5 file, but no MAT file. Export it as CSV",
    b"TDSh": "the index of a TDMS file. Name the .tdms file itself",
    b"\x1f\x8b": "compressed. Unpack it first",
}
_OPTIONAL_LIBRARIES = {"h5py": "a version 7.3 MAT file", "nptdms": "a TDMS file", "xlrd": "an xls workbook"}


class _Selection(NamedTuple):
    """A table with its times, and the positions of its states and inputs."""

    table: Table
    times: Times
    states: list[int]
    inputs: list[int]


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
    state_keys: list[ColumnKey] | None = None if columns is None else _listed(columns)
    input_keys: list[ColumnKey] = [] if inputs is None else _listed(inputs)
    markers: list[object] = _listed(missing)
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
    start = None if start is None else positive_number(start, "start", zero=True)
    stop = None if stop is None or stop == np.inf else positive_number(stop, "stop")
    if stop is not None and stop <= (start or 0):
        raise InputError(f"stop={stop:g} must come after start={start:g}.")

    selections = [
        _select(table, state_keys, input_keys, own_options)
        for file in _paths(path)
        for whole_table in read_tables(file, options)
        for table, own_options in split_side_by_side(whole_table, state_keys, input_keys, options)
    ]
    first = selections[0]
    found = []
    for selection in selections:
        values = _matched_values(first, selection, options, are_states_guessed=state_keys is None)
        for run in split_at_restarts(selection.table, selection.times, values, repeats):
            found.append((selection.table, run))
    if runs is not None:
        found = _picked(found, _listed(runs))
    kept = [crop(table, run, start, stop, len(first.states)) for table, run in found]
    return replace(
        _as_data(first, kept, drop_constant_states=state_keys is None),
        notes=_joined_notes([selection.table for selection in selections]),
        has_start=start is not None,
        time_unit=_common_time_unit(selections),
    )


# The arguments


def _listed(value: _Item | Iterable[_Item]) -> list[_Item]:
    """An argument that is one item or several, as a list."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [cast(_Item, value)]


def _paths(path: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """The argument `path` as a list of file names. Anything else is refused."""
    is_open_file = hasattr(path, "read")  # Its lines would pass for a list of names.
    paths: list[PathLike] = [] if is_open_file else _listed(path)
    if not paths or not all(isinstance(entry, str | os.PathLike) for entry in paths):
        raise InputError(f"path must be the name of a file, or a list of names, not {quoted(path)}.")
    return paths


def _can_delimit(delimiter: object) -> bool:
    """Whether this is one ASCII character that is no letter, digit, quotation mark, line break or NUL."""
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        return False
    return delimiter.isascii() and not delimiter.isalnum() and delimiter not in '"\r\n\0'


def _picked(found: list[tuple[Table, Run]], picks: list[int]) -> list[tuple[Table, Run]]:
    """The runs that the user chose with `runs=`, in the order given."""
    if not picks or not all(isinstance(i, Integral) and -len(found) <= int(i) < len(found) for i in picks):
        raise InputError(f"runs must be positions from 0 to {len(found) - 1}, not {picks}.")
    return [found[i] for i in picks]


# From a file to tables


def read_tables(path: PathLike, options: ReadOptions) -> list[Table]:
    """The tables of one file. A MATLAB, NumPy or LabVIEW file has one for each run, and others have one."""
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
        if error.name not in _OPTIONAL_LIBRARIES:
            raise
        raise InputError(
            f"{source} is {_OPTIONAL_LIBRARIES[error.name]}, and reading it needs {error.name}. Run "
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
        head = file.read(16)
    for signature, advice in _REFUSED.items():
        if head.startswith(signature):
            raise InputError(f"{source} is {advice}.")

    is_matlab_4 = path.suffix.lower() == ".mat" and b"\0" in head  # That version has no signature.
    if is_matlab_4 or head.startswith((_ZIP, _NPY, _XLS, _TDMS, *_MATLAB)):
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
    if head.startswith(_TDMS):
        return read_tdms(path, source, options)
    if head.startswith(_XLS):
        from .spreadsheet import read_xls

        return [read_xls(path, source, options)]
    if head.startswith(_ZIP):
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

    load = load_numpy if head.startswith((_ZIP, _NPY)) else load_matlab
    return array_tables(load(path, source), source, options)


# From tables to data


def _select(
    table: Table, state_keys: list[ColumnKey] | None, input_keys: list[ColumnKey], options: ReadOptions
) -> _Selection:
    """Give a table's columns their roles: first the time, then the inputs, and then the states."""
    times = read_times(without_inputs(table, input_keys) if options.time is None else table, options)
    inputs = chosen_inputs(table, input_keys, times.columns)
    if state_keys is None:
        states = guess_states(table, times.columns, inputs, options)
    else:
        states = chosen_states(table, state_keys, times.columns, inputs)
    return _Selection(table, times, states, inputs)


def _matched_values(
    first: _Selection, selection: _Selection, options: ReadOptions, *, are_states_guessed: bool
) -> np.ndarray:
    """A table's states and then its inputs, in the order and the units of the first table's."""
    table, _, states, inputs = selection
    if selection is first:
        return np.column_stack([values_of(table, position, options) for position in states + inputs])
    if are_states_guessed or len(states) != len(first.states):
        states = in_order_of(first.table, first.states, table, states)
    if len(inputs) != len(first.inputs):
        raise table.column_error(
            f"It has {len(inputs)} inputs, and {first.table.source} has {len(first.inputs)}."
        )
    pairs = zip(first.states + first.inputs, states + inputs, strict=True)
    return np.column_stack([values_in_unit_of(first.table, i, table, k, options) for i, k in pairs])


def _as_data(first: _Selection, runs: list[Run], *, drop_constant_states: bool) -> Data:
    """The runs as `Data`, with the names and labels of the first table."""
    kept = list(range(len(first.states)))
    if drop_constant_states:
        kept = varying_states(first.table, first.states, [run.values for run in runs])
    names, labels = names_and_labels(first.table, [first.states[k] for k in kept], first.inputs)
    size = len(kept)
    data = as_data([run.values[:, kept] for run in runs], [run.t for run in runs], names[:size], missing=True)
    if first.inputs:
        data = as_driven_data(data, None, [run.values[:, len(first.states) :] for run in runs], names[size:])
    return replace(data, labels=labels[:size], input_labels=labels[size:])


def _common_time_unit(selections: list[_Selection]) -> str:
    """The unit of all times, or an empty string unless each table states it. Months and years do not mix."""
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
