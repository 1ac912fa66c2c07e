"""Tables from the variables of MATLAB and NumPy files. Nothing is unpickled.

A file is first loaded into the form that SciPy's `loadmat` gives, in which a structure is an array with named
fields, and a cell array is an array of objects. Both are then flattened into variables. Those that have the
same numbers of samples can be one record, and stand side by side in a table. A record has one run or more.

Simulink and dSPACE save a list of channels, which is a structure array with an element for each measured
signal. The elements of any other structure array are runs. `wanted` holds the names that the user asked for,
and `notes` collects what is left out, for the user.
"""

import math
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.lib import format as npy
from scipy.io import matlab

from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .labels import RUN_NAME, labelled, may_name_time, names_time, time_unit_named
from .layout import stated_timing
from .table import BYTES_PER_NUMBER, Column, ReadOptions, Table, check_bytes, quoted
from .times import STEP_TOLERANCE_SHARE

if TYPE_CHECKING:
    import h5py

Matrices = list[np.ndarray]  # One of shape (samples, columns) for each run.

_NUMERIC_CLASSES = (b"double", b"single", b"int", b"uint", b"logical")
# The fields of a list of channels, in lower case and in order of preference. Simulink has `values`, `label`,
# `title` and `blockName`. dSPACE has `Data`, `Name`, `Path` and `Unit`.
_VALUE_FIELDS = ("values", "data", "value", "samples")
_LABEL_FIELDS = ("label", "name", "title")
_NAME_FIELDS = (*_LABEL_FIELDS, "blockname")
_UNIT_FIELDS = ("unit", "units")


@dataclass(eq=False)
class _FileVariable:
    """An array of numbers, or one channel of a list of channels."""

    full_name: str  # As MATLAB would write it, such as 'rec.Y.Data'. The array of an .npy file has none.
    runs: Matrices
    index: int | None = None  # Its position in a list of channels.
    channel_name: str = ""
    unit: str = ""
    is_time_axis: bool = False  # Whether the layout defines it as the time of a list of channels.

    @property
    def name(self) -> str:
        """What the user calls it: a channel's own name, or else its full name."""
        return self.channel_name or self.full_name

    @property
    def top_name(self) -> str:
        """The name of the file's own variable that holds it: 'rec' for 'rec.Y.Data'."""
        return self.full_name.split(".")[0]

    @property
    def lengths(self) -> tuple[int, ...]:
        """The number of samples in each run. Variables that agree in these can be one record."""
        return tuple(map(len, self.runs))

    @property
    def is_vector(self) -> bool:
        return self.runs[0].shape[1] == 1

    @property
    def is_flag(self) -> bool:
        """Whether it holds booleans, such as the position of a switch."""
        return self.runs[0].dtype.kind == "b"

    @property
    def is_time(self) -> bool:
        """Whether the layout or its name clearly makes it a time."""
        return self.is_time_axis or names_time(self.name.split(".")[-1])

    @property
    def may_be_time(self) -> bool:
        """Whether it is a time axis, or a vector whose name could mean a time, as T could."""
        return self.is_time_axis or (self.is_vector and may_name_time(self.name.split(".")[-1]))

    def columns(self, run: int) -> list[Column]:
        """Its columns in one run. The user may also choose a channel as 'rec.Y.Data' or 'rec.Y.Data[2]'."""
        aliases = () if self.index is None else (self.full_name, f"{self.full_name}[{self.index}]")
        cells = self.runs[run].T
        if self.channel_name and len(cells) == 1:
            return [Column(labelled(self.name, self.unit), cells[0], aliases=aliases)]
        if len(cells) == 1 or not self.name:
            return [Column(self.name, each, self.name, aliases) for each in cells]
        return [Column(f"{self.name}[{i}]", each, self.name, aliases) for i, each in enumerate(cells)]


def array_tables(contents: dict[str, object], source: str, options: ReadOptions) -> list[Table]:
    """A table for each run of the record among a file's variables."""
    notes: list[str] = []
    variables = [found for name, value in contents.items() for found in _flatten(name, value, notes)]
    # A scalar such as dt or fs states the step, as an instrument's setting does.
    scalars = [variable for variable in variables if variable.runs[0].size == 1]
    sampling, _ = stated_timing(f"{v.full_name.split('.')[-1]}={v.runs[0].item()}" for v in scalars)
    if sampling:
        sampling = replace(sampling, origin=0.0)  # A variable called start could be anything.

    sampled = [variable for variable in variables if _has_samples(variable.runs)]
    # Booleans may be the inputs of a record, but are no record by themselves.
    numeric_lengths = {variable.lengths for variable in sampled if not variable.is_flag}
    sampled = [variable for variable in sampled if variable.lengths in numeric_lengths]
    if not sampled:
        raise InputError(
            f"{source} holds no array of real numbers with {MIN_SAMPLES} or more samples. If they are in an "
            "object, such as a MATLAB table or timeseries, save its columns as arrays, or export it as CSV."
        )
    _share_times(sampled)
    record = _choose_record(sampled, source, options.wanted)
    if unused := _unused_names(contents, sampled, record):
        notes.append(f"Left out the variables {', '.join(map(quoted, unused))}.")

    run_count = len(record[0].runs)
    tables = []
    for run in range(run_count):
        columns = [column for variable in record for column in variable.columns(run)]
        where = f"{source}, run {run}" if run_count > 1 else source
        table = Table(where, columns, np.arange(len(columns[0].cells)), "sample", [*notes], sampling=sampling)
        _set_time_axis(table, record, run)
        tables.append(table)
    return tables


# Which variables are the record


def _share_times(sampled: list[_FileVariable]) -> None:
    """Repeat a lone vector of times, in place, for each run of its length, so that they form one record."""
    for variable in sampled:
        if len(variable.runs) == 1 and variable.may_be_time:
            run_counts = [len(other.runs) for other in sampled if set(other.lengths) == set(variable.lengths)]
            variable.runs = variable.runs * max(run_counts)


def _choose_record(sampled: list[_FileVariable], source: str, wanted: tuple[str, ...]) -> list[_FileVariable]:
    """The variables that form the record: those of the same lengths as the ones that the user asked for.

    Where the user named none, it is the only group of equal lengths that has a time. Any doubt is refused.
    """
    by_lengths: dict[tuple[int, ...], list[_FileVariable]] = {}
    # Times come after the states, and booleans last, so that columns=0 chooses the first state.
    for variable in sorted(sampled, key=lambda variable: (variable.is_flag, variable.may_be_time)):
        by_lengths.setdefault(variable.lengths, []).append(variable)
    records = list(by_lengths.values())

    # Channels with different steps share a name, such as 'rec.X.Data', so a record may have only some.
    names_found = [_wanted_names_in(record, wanted) for record in records]
    all_found = set().union(*names_found)
    asked = [record for record, names in zip(records, names_found, strict=True) if names == all_found]
    if len(asked) == 1:
        return asked[0]

    # Beside one record, a workspace holds parameters and results. A rising vector could time another record.
    timed = [record for record in records if len(record) > 1 and any(map(_could_time_record, record))]
    if not all_found and len(timed) == 1 and any(variable.is_time for variable in timed[0]):
        return timed[0]
    problem = "The variables asked for differ in length" if all_found else "It holds several records"
    listing = "; ".join(map(_name_and_shape, sampled))
    raise InputError(
        f"{source}: {problem}. Name variables that go together in time= and columns=: {listing}."
    )


def _wanted_names_in(record: list[_FileVariable], wanted: tuple[str, ...]) -> set[str]:
    """Those of the wanted names that choose a column of this record."""
    table = Table.for_lookup([column for variable in record for column in variable.columns(run=0)])
    return {name for name in wanted if table.named(name)}


def _could_time_record(variable: _FileVariable) -> bool:
    """Whether a variable could be the time of a record: by its name, or because it rises throughout."""
    values = variable.runs[0]
    return variable.may_be_time or (variable.is_vector and bool((values[1:] > values[:-1]).all()))


def _name_and_shape(variable: _FileVariable) -> str:
    """A variable's name and shape, for the error that asks the user to choose among them."""
    runs = "1 run" if len(variable.runs) == 1 else f"{len(variable.runs)} runs"
    sample_count, column_count = variable.runs[0].shape
    return f"{quoted(variable.name)}: {runs} of {sample_count:,} x {column_count}"


def _unused_names(
    contents: dict[str, object], sampled: list[_FileVariable], record: list[_FileVariable]
) -> list[str]:
    """The names of the file's variables and fields that the record leaves out, for a note to the user."""
    used = {variable.top_name for variable in record} | {variable.full_name for variable in record}
    unused = [name for name in contents if name and name not in used]
    for variable in sampled:
        is_listed = variable.full_name in unused or variable.top_name in unused
        if variable not in record and not is_listed:
            unused.append(variable.name)
    return unused


def _set_time_axis(table: Table, record: list[_FileVariable], run: int) -> None:
    """Mark the time that Simulink or dSPACE stored beside the channels, so that it need not be guessed.

    Nothing is marked where the channels have several times that differ.
    """
    axes = [variable for variable in record if variable.is_time_axis and variable.is_vector]
    if axes and all(np.array_equal(axis.runs[run], axes[0].runs[run]) for axis in axes):
        table.format_defines_time = True
        table.time_column = table.find(axes[0].full_name)[0]
        table.time_unit = time_unit_named(axes[0].unit)


# From structures and cell arrays to variables


def _flatten(full_name: str, value: object, notes: list[str]) -> Iterator[_FileVariable]:
    """The arrays of numbers in a value. A structure gives one variable for each field."""
    # The fields of an object only point into MATLAB's own storage.
    if not isinstance(value, np.ndarray) or isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction):
        return
    if not value.size:
        return
    if value.size > 1 and _is_channel_list(value):
        yield from _channel_variables(full_name, value, notes)
    elif value.dtype.names:
        yield from _field_variables(full_name, value, notes)
    elif value.dtype == object and all(np.asarray(cell).dtype.names for cell in value.flat):
        yield from _cells_of_structures(full_name, list(value.flat), notes)
    elif runs := _runs_in_array(full_name, value, notes):
        yield _FileVariable(full_name, runs)


def _field_variables(full_name: str, structure: np.ndarray, notes: list[str]) -> Iterator[_FileVariable]:
    """The variables in the fields of a structure. The elements of a structure array are runs."""
    fields = {}
    for name in structure.dtype.names or ():
        field = structure[name]
        if field.dtype == object:
            field = field.flat[0] if field.size == 1 else field.reshape(-1, 1)
        fields[name] = field
    is_simulink = _is_channel_list(fields.get("signals"))
    is_dspace = _is_channel_list(fields.get("Y")) and bool(_field_called(fields.get("X"), ("data",)))
    for name, field in fields.items():
        full_field_name = f"{full_name}.{name}" if full_name else name
        if (is_simulink and name == "signals") or (is_dspace and name == "Y"):
            yield from _channel_variables(full_field_name, field, notes)
        elif is_simulink and name == "time":
            for axis in _flatten(full_field_name, field, notes):
                yield replace(axis, is_time_axis=True)
        elif is_dspace and name == "X":  # It has a time axis for each step at which channels were sampled.
            for axis in _channel_variables(full_field_name, field, notes):
                yield replace(axis, channel_name="", is_time_axis=True)
        else:
            yield from _flatten(full_field_name, field, notes)


def _cells_of_structures(
    full_name: str, cells: list[np.ndarray], notes: list[str]
) -> Iterator[_FileVariable]:
    """The variables in a cell array of structures, in which each cell is a run or a channel.

    There are none if the structures have different fields, or are MATLAB's objects.
    """
    if len({cell.dtype for cell in cells}) > 1 or isinstance(cells[0], matlab.MatlabOpaque):
        return
    if len(cells) > 1 and all(map(_is_channel_list, cells)):
        runs = [list(_channel_variables(full_name, cell, notes)) for cell in cells]
        if len({tuple(channel.name for channel in run) for run in runs}) == 1:  # Each has the same channels.
            for channel_in_each_run in zip(*runs, strict=True):
                matrices = [matrix for channel in channel_in_each_run for matrix in channel.runs]
                yield replace(channel_in_each_run[0], runs=matrices)
            return
    # Otherwise the cells are like the elements of one structure array.
    yield from _flatten(full_name, np.concatenate([cell.ravel() for cell in cells]), notes)


def _is_channel_list(value: object) -> bool:
    """Whether the elements of a structure array are the named channels of one record, and not runs."""
    value_field = _field_called(value, _VALUE_FIELDS)
    if not isinstance(value, np.ndarray) or not value_field or not _field_called(value, _NAME_FIELDS):
        return False
    if any(RUN_NAME.search(_field_text(element, _NAME_FIELDS)) for element in value.flat):
        return False
    # Further fields of samples mark a run, unless they are the times of a channel that also states its unit.
    other_sampled_fields = [
        name
        for name in value.dtype.names or ()
        if name != value_field
        and any(_has_samples(_runs_in_array(name, cell, notes=[])) for cell in value[name].flat)
    ]
    are_timed_channels = _field_called(value, _UNIT_FIELDS) and all(map(may_name_time, other_sampled_fields))
    if other_sampled_fields and not are_timed_channels:
        return False
    if value_field == "values" and "dimensions" in (value.dtype.names or ()):  # These are Simulink's.
        return True
    # Elsewhere a matrix is a run with a column for each state, and elements of the same name are repeats.
    are_vectors = all(np.squeeze(cell).ndim <= 1 for cell in value[value_field].flat)
    names = {(_field_text(element, _NAME_FIELDS), _field_text(element, ("path",))) for element in value.flat}
    return are_vectors and (value.size == 1 or len(names) > 1)


def _channel_variables(full_name: str, channels: np.ndarray, notes: list[str]) -> Iterator[_FileVariable]:
    """A variable for each element of a list of channels, and for any times that it has of its own."""
    value_field = _field_called(channels, _VALUE_FIELDS)
    names = _channel_names(full_name, channels)
    for index, element in enumerate(channels.flat):
        values = np.asarray(element[value_field])
        if values.ndim == 3:  # Simulink logs a matrix signal with the samples along its last axis.
            values = values.reshape(-1, values.shape[-1]).T
        if runs := _runs_in_array(names[index], values, notes):
            unit = _field_text(element, _UNIT_FIELDS)
            yield _FileVariable(f"{full_name}.{value_field}", runs, index, names[index], unit)
        for name in filter(may_name_time, channels.dtype.names or ()):
            if _has_samples(times := _runs_in_array(name, element[name], notes)):
                yield _FileVariable(f"{full_name}.{name}", times, index, is_time_axis=True)


def _channel_names(full_name: str, channels: np.ndarray) -> list[str]:
    """A distinct name for each channel, as far as the file has them."""
    names = []
    for index, element in enumerate(channels.flat):
        # Simulink's block names are paths, such as 'model/Scope', and its inherited labels are '<speed>'.
        block = _field_text(element, ("blockname",)).split("/")[-1]
        name = _field_text(element, _LABEL_FIELDS) or block
        names.append(name.strip("<>") or f"{full_name.split('.')[-1]}{index + 1}")
    # dSPACE calls many channels 'Out1' or 'Value'. The last block in their paths tells them apart.
    counts = Counter(names)
    blocks = [_field_text(element, ("path",)).split("/")[-1] for element in channels.flat]
    return [
        f"{block} {name}".strip() if counts[name] > 1 else name
        for block, name in zip(blocks, names, strict=True)
    ]


def _field_called(structure: object, names: tuple[str, ...]) -> str:
    """A structure's own spelling of the first of these lower-case field names that it has, if any."""
    if not isinstance(structure, np.ndarray | np.void) or not structure.dtype.hasobject:
        return ""
    fields = {field.lower(): field for field in structure.dtype.names or ()}
    return next((fields[name] for name in names if name in fields), "")


def _field_text(element: np.void, names: tuple[str, ...]) -> str:
    """A channel's name, unit or path, from the first of the fields `names` that holds text, or else "".

    MATLAB may store a text as several padded rows. They are joined into one line, so that it can be a label.
    """
    for name in names:
        if field := _field_called(element, (name,)):
            rows = np.asarray(element[field])
            if rows.dtype.kind == "U" and (words := " ".join(rows.flat).split()):
                return " ".join(words)
    return ""


def _has_samples(runs: Matrices) -> bool:
    """Whether some run is long enough to be measurements. Shorter arrays are parameters or settings."""
    return any(len(run) >= MIN_SAMPLES for run in runs)


def _runs_in_array(full_name: str, value: object, notes: list[str]) -> Matrices:
    """The runs in an array or a cell array. An array's longer side is taken as its samples."""
    if not isinstance(value, np.ndarray) or not value.size:
        return []
    if value.dtype == object:
        return _runs_in_cells(full_name, value, notes)
    array = np.squeeze(value)
    if array.dtype.kind not in "biufMm" or array.ndim > 3:
        return []
    if array.ndim == 3:
        # NumPy's users put the runs first. MATLAB's put the samples first, and the runs last.
        runs = np.moveaxis(array, -1, 0) if np.argmax(array.shape) == 0 else array
        return [matrix for run in runs for matrix in _runs_in_array(full_name, run, notes)]
    matrix = np.atleast_2d(array)
    return [matrix.T if matrix.shape[1] > matrix.shape[0] else matrix]


def _runs_in_cells(full_name: str, cells: np.ndarray, notes: list[str]) -> Matrices:
    """The runs in a MATLAB cell array, or none if it has none of these three layouts.

    - {1, 2, 3}: each cell holds one number, so they are read as an ordinary array.
    - {t1, x1; t2, x2}, or its transpose: the times and states of each run are joined into one matrix.
    - {x1, x2, x3}: a single row or column, with a run in each cell.
    """
    if all(np.size(cell) == 1 and np.asarray(cell).dtype.kind in "iuf" for cell in cells.flat):
        numbers = [np.asarray(cell).item() for cell in cells.flat]
        return _runs_in_array(full_name, np.reshape(numbers, cells.shape), notes)

    runs_by_cell = [_runs_in_array(full_name, cell, notes) for cell in cells.flat]
    grid = np.arange(cells.size).reshape(len(cells), -1)  # Indices into `runs_by_cell`.
    # Whole rows or columns of parameters, remarks or empty cells belong to no run.
    has_samples = np.reshape([_has_samples(runs) for runs in runs_by_cell], grid.shape)
    grid = grid[np.ix_(has_samples.any(axis=1), has_samples.any(axis=0))]
    if not grid.size or not all(runs_by_cell[i] for i in grid.flat):
        return []
    if grid.size < cells.size:
        notes.append(f"Left out the cells of {quoted(full_name)} that hold fewer than {MIN_SAMPLES} numbers.")

    if all(len(runs_by_cell[i]) == 1 for i in grid.flat):
        for oriented_grid in (grid, grid.T):
            parts_by_run = [[runs_by_cell[i][0] for i in row] for row in oriented_grid]
            if all(map(_are_times_and_states, parts_by_run)):
                return [np.hstack(parts) for parts in parts_by_run]
    is_list = 1 in grid.shape
    return [run for i in grid.flat for run in runs_by_cell[i]] if is_list else []


def _are_times_and_states(cells: Matrices) -> bool:
    """Whether cells are times followed by states, as in {t, x}, and not runs of a state that happens to rise.

    The first must rise. If all do, it must be the only one that rises in even steps.
    """
    sample_count, column_count = cells[0].shape
    have_equal_lengths = all(len(cell) == sample_count for cell in cells)
    if len(cells) < 2 or sample_count < 2 or column_count > 1 or not have_equal_lengths:
        return False
    increments = [np.diff(cell[:, 0].astype(float)) for cell in cells]
    first_rises, *others_rise = [bool((each >= 0).all()) for each in increments]
    if not first_rises:
        return False
    if not all(others_rise):
        return True
    are_even = [np.ptp(each) < STEP_TOLERANCE_SHARE * each.mean() for each in increments]
    return bool(are_even[0]) and not any(are_even[1:])


# Loading


def load_numpy(path: Path, source: str) -> dict[str, object]:
    """The arrays of an .npz file by name, or the array of an .npy file under an empty name.

    All headers are checked before any array is read. An array of small integers grows up to eightfold when
    its values become floats, so the length of the file is no limit.
    """
    with path.open("rb") as file:
        if file.peek().startswith(npy.MAGIC_PREFIX):
            parts: dict[str, IO[bytes]] = {"": file}
        else:
            archive = zipfile.ZipFile(file)
            parts = {name.removesuffix(".npy"): archive.open(name) for name in archive.namelist()}
        value_count = sum(_npy_value_count(part, source) for part in parts.values())
        check_bytes(BYTES_PER_NUMBER * value_count, f"{source} unpacks to")
        return {name: npy.read_array(part, allow_pickle=False) for name, part in parts.items()}


def _npy_value_count(file: IO[bytes], source: str) -> int:
    """The number of values in an .npy file, from its header, so that one too large is refused unread.

    An array of pickled objects is refused here. Otherwise the file is rewound, so that it can be read next.
    """
    is_version_1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = npy.read_array_header_1_0(file) if is_version_1 else npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(
            f"{source} holds Python objects, and loading those could run code. Save plain arrays of "
            "numbers, one file per run."
        )
    file.seek(0)
    return math.prod(shape) * _values_per_element(dtype)


def _values_per_element(dtype: np.dtype) -> int:
    """The numbers in one element of an array: 1, or for a structured array the total of all its fields."""
    fields = [dtype[name] for name in dtype.names or ()]
    return sum(math.prod(field.shape) * _values_per_element(field.base) for field in fields) or 1


def load_matlab(path: Path, source: str) -> dict[str, object]:
    """The variables of a MAT file of any version, by name."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern variables that are left out, with a note.
        version = matlab.matfile_version(file)[0]  # 0 is version 4, 1 is versions 5 to 7, and 2 is 7.3.
        if version == 2:
            return _load_hdf5(path, source)
        # Load one variable at a time, since SciPy calls every object 'None' and would keep only the last.
        parts = [part for _, part in matlab.varmats_from_mat(file)] if version == 1 else [file]
        check_bytes(sum(map(_unpacked_bytes, parts)), f"{source} unpacks to")
        variables: dict[str, object] = {}
        for part in parts:
            for name, value in matlab.loadmat(part).items():
                if name == "None" and isinstance(value, matlab.MatlabOpaque):
                    name = value.item(0)[0].decode("latin-1")  # An object's first field has its true name.
                if not name.startswith("__"):  # SciPy adds entries such as __header__.
                    variables[name] = value
    return variables


def _unpacked_bytes(part: BinaryIO) -> int:
    """Estimate from their shapes alone how much memory the variables would take as doubles.

    A compressed file can be far smaller than that, so its own size is no limit.
    """
    try:
        return sum(BYTES_PER_NUMBER * math.prod(shape) for _, shape, _ in matlab.whosmat(part))
    except TypeError:  # A string, datetime or table is an object, which has no shape.
        return 0


def _load_hdf5(path: Path, source: str) -> dict[str, object]:
    """The variables of a version 7.3 file, which is in the format HDF5."""
    import h5py

    with h5py.File(path, "r") as file:
        element_counts: list[int] = []
        file.visititems(lambda _, node: element_counts.append(getattr(node, "size", 0) or 0))
        check_bytes(BYTES_PER_NUMBER * sum(element_counts), f"{source} unpacks to")
        return _hdf5_members(file)


def _hdf5_members(group: "h5py.Group") -> dict[str, object]:
    """The values in a group, by name.

    Names that begin with # are MATLAB's own, and links may lead to other files. Both are left out.
    """
    import h5py

    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: _hdf5_value(group[name]) for name in names if not name.startswith("#")}


def _hdf5_value(node: "h5py.Group | h5py.Dataset") -> object:
    """A node of a version 7.3 file in the form that SciPy's `loadmat` gives, or None if it is of no use.

    It may hold numbers, text, a structure or a cell array. HDF5 lists MATLAB's axes in reverse, so arrays are
    transposed.
    """
    import h5py

    matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "cell"))
    if isinstance(node, h5py.Group):
        return _hdf5_structure(node) if matlab_class == b"struct" else None
    is_in_other_files = node.external or node.is_virtual
    if node.attrs.get("MATLAB_empty") or is_in_other_files:
        return None
    if h5py.check_ref_dtype(node.dtype):  # A cell array holds references to its cells.
        references = node[()].T
        cells = np.empty(references.shape, dtype=object)
        for index, reference in np.ndenumerate(references):
            cells[index] = _hdf5_value(node.file[reference])
        return cells
    if matlab_class == b"char":
        return np.array([node[()].T.astype("<u2").tobytes().decode("utf-16-le", errors="replace")])
    is_complex = bool(node.dtype.names)  # It is stored as a compound of two parts.
    return node[()].T if matlab_class.startswith(_NUMERIC_CLASSES) and not is_complex else None


def _hdf5_structure(group: "h5py.Group") -> np.ndarray | None:
    """A MATLAB structure in the form that SciPy's `loadmat` gives, or None if it has no fields."""
    fields = _hdf5_members(group)
    if not fields:
        return None
    # Each field of a structure array has no class, and is stored like a cell array over its elements.
    is_array = all("MATLAB_class" not in group[name].attrs for name in fields)
    values = {name: np.ravel(np.asarray(value)) if is_array else [value] for name, value in fields.items()}
    structure = np.empty(max(map(len, values.values())), dtype=[(name, object) for name in fields])
    for name, elements in values.items():
        for index, element in enumerate(elements):
            structure[name][index] = element
    return structure
