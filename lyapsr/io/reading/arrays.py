"""Tables from the variables of MATLAB and NumPy files. Nothing is unpickled."""

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .labels import may_name_time, names_time
from .settings import stated_sampling
from .table import Column, Options, Table, caseless, quoted
from .timing import STEP_TOLERANCE

Matrices = list[np.ndarray]  # One of shape (samples, columns) per run.


def load_numpy(path: Path, source: str) -> dict[str, object]:
    """The array of an .npy file has no name."""

    def load(file: IO[bytes]) -> np.ndarray:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        if read_header(file)[2].hasobject:
            raise InputError(
                f"{source} holds Python objects, and loading those could run code. Save plain arrays of "
                "numbers, one file per run."
            )
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)

    with path.open("rb") as file:
        if file.peek().startswith(npy.MAGIC_PREFIX):
            return {"": load(file)}
        archive = zipfile.ZipFile(file)
        return {name.removesuffix(".npy"): load(archive.open(name)) for name in archive.namelist()}


def array_tables(contents: dict[str, object], source: str, options: Options) -> list[Table]:
    """Variables with the same numbers of samples stand side by side, in one table per run."""
    notes: list[str] = []
    variables = dict(pair for name, value in contents.items() for pair in _variables(name, value, notes))
    sampling = stated_sampling(
        f"{name.split('.')[-1]}={runs[0].item()}" for name, runs in variables.items() if runs[0].size == 1
    )
    sampling = sampling and replace(sampling, origin=0.0)  # A variable called start could be anything.
    series = {name: runs for name, runs in variables.items() if _has_samples(runs)}
    if not series:
        raise InputError(
            f"{source} holds no array of real numbers with {MIN_SAMPLES} or more samples. If they are in an "
            "object, such as a MATLAB table or timeseries, save its columns as arrays, or export it as CSV."
        )
    # One vector of times can serve every run.
    for name, runs in series.items():
        if len(runs) == 1 and _may_be_time(name, runs):
            sharing = [other for other in series.values() if {len(run) for run in other} == {len(runs[0])}]
            series[name] = max((runs * len(other) for other in sharing), key=len)
    group = _group(series, source, options.wanted)
    unused = [name for name in contents if name and not any(f"{n}.".startswith(f"{name}.") for n in group)]
    unused += [name for name in series if name not in group and name.split(".")[0] not in unused]
    if unused:
        notes.append(f"Left out the variables {', '.join(map(quoted, unused))}.")
    count = len(series[group[0]])
    tables = []
    for run in range(count):
        columns = [
            Column(f"{name}[{i}]" if name and series[name][run].shape[1] > 1 else name, cells, name)
            for name in group
            for i, cells in enumerate(series[name][run].T)
        ]
        where = f"{source}, run {run}" if count > 1 else source
        rows = np.arange(len(columns[0].cells))
        tables.append(Table(where, columns, rows, "sample", [*notes], sampling=sampling))
    return tables


def _group(series: dict[str, Matrices], source: str, wanted: tuple[str, ...]) -> list[str]:
    """The variables that go with those asked for, or else with the only vector of times."""
    groups: dict[tuple[int, ...], list[str]] = {}
    # Times come last, so that positions count the states.
    for name, runs in sorted(series.items(), key=lambda item: _may_be_time(*item)):
        groups.setdefault(tuple(map(len, runs)), []).append(name)
    asked = {caseless(key.partition("[")[0]) for key in wanted}
    found = [group for group in groups.values() if asked & set(map(caseless, group))]
    candidates = found or list(groups.values())
    if len(candidates) == 1:
        return candidates[0]
    # Beside one record, a workspace holds parameters and results. A rising vector could time another record.
    timed = [
        group
        for group in candidates
        if len(group) > 1
        and any(_is_rising(series[name]) or _may_be_time(name, series[name]) for name in group)
    ]
    if not found and len(timed) == 1 and any(names_time(name.split(".")[-1]) for name in timed[0]):
        return timed[0]
    listing = "; ".join(
        f"{quoted(name)}: {len(runs)} run{'s' * (len(runs) > 1)} of {len(runs[0]):,} x {runs[0].shape[1]}"
        for name, runs in series.items()
    )
    problem = "The variables asked for differ in length" if found else "It holds several records"
    raise InputError(
        f"{source}: {problem}. Name variables that go together in time= and columns=: {listing}."
    )


def _may_be_time(name: str, runs: Matrices) -> bool:
    return runs[0].shape[1] == 1 and may_name_time(name.split(".")[-1])


def _is_rising(runs: Matrices) -> bool:
    return runs[0].shape[1] == 1 and bool((runs[0][1:] > runs[0][:-1]).all())


def _has_samples(runs: Matrices) -> bool:
    return any(len(run) >= MIN_SAMPLES for run in runs)


def _variables(name: str, value: object, notes: list[str]) -> Iterator[tuple[str, Matrices]]:
    """A structure gives one variable per field. An object's fields only point into MATLAB's own storage."""
    if (
        not isinstance(value, np.ndarray)
        or isinstance(value, MatlabOpaque | MatlabFunction)
        or not value.size
    ):
        return
    if value.dtype.names:
        for key in value.dtype.names:
            field = value[key]
            if field.dtype == object:
                field = field.flat[0] if field.size == 1 else field.reshape(-1, 1)
            yield from _variables(f"{name}.{key}" if name else key, field, notes)
    elif value.dtype == object and all(np.asarray(cell).dtype.names for cell in value.flat):
        if len({cell.dtype for cell in value.flat}) == 1 and not isinstance(value.flat[0], MatlabOpaque):
            yield from _variables(name, np.concatenate([cell.ravel() for cell in value.flat]), notes)
    elif runs := _matrices(name, value, notes):
        yield name, runs


def _matrices(name: str, value: object, notes: list[str]) -> Matrices:
    if not isinstance(value, np.ndarray) or not value.size:
        return []
    if value.dtype == object:
        return _cell_matrices(name, value, notes)
    array = np.squeeze(value)
    if array.dtype.kind not in "iufMm" or array.ndim > 3:
        return []
    if array.ndim == 3:
        # Runs come first in NumPy, and last in MATLAB, whose samples then come first.
        stack = np.moveaxis(array, -1, 0) if np.argmax(array.shape) == 0 else array
        return [run for part in stack for run in _matrices(name, part, notes)]
    matrix = np.atleast_2d(array)
    return [matrix.T if matrix.shape[1] > matrix.shape[0] else matrix]


def _cell_matrices(name: str, cells: np.ndarray, notes: list[str]) -> Matrices:
    """A list of cells is runs. In a grid, each row or each column is a run such as {t, x}."""
    if all(np.size(cell) == 1 and np.asarray(cell).dtype.kind in "iuf" for cell in cells.flat):
        return _matrices(
            name, np.reshape([np.asarray(cell).item() for cell in cells.flat], cells.shape), notes
        )
    parts = [_matrices(name, cell, notes) for cell in cells.flat]
    grid = np.arange(cells.size).reshape(len(cells), -1)  # Indices into `parts`.
    # Whole rows or columns of parameters, remarks or empty cells belong to no run.
    sampled = np.reshape([_has_samples(part) for part in parts], grid.shape)
    grid = grid[np.ix_(sampled.any(axis=1), sampled.any(axis=0))]
    if not grid.size or not all(parts[i] for i in grid.flat):
        return []
    if grid.size < cells.size:
        notes.append(f"Left out the cells of {quoted(name)} that hold fewer than {MIN_SAMPLES} numbers.")
    if all(len(parts[i]) == 1 for i in grid.flat):
        for rows in (grid, grid.T):
            runs = [[parts[i][0] for i in row] for row in rows]
            if len(runs[0]) > 1 and all(_is_timed_run(run) for run in runs):
                return [np.hstack(run) for run in runs]
    return [run for i in grid.flat for run in parts[i]] if 1 in grid.shape else []


def _is_timed_run(parts: Matrices) -> bool:
    """Whether cells are times followed by states, and not runs of a state that happens to rise."""
    if len({len(part) for part in parts}) > 1 or parts[0].shape[1] > 1 or len(parts[0]) < 2:
        return False
    steps = [np.diff(part[:, 0].astype(float)) for part in parts]
    rises = [bool((step >= 0).all()) for step in steps]
    is_even = [np.ptp(step) < STEP_TOLERANCE * step.mean() for step in steps]
    return rises[0] and (not all(rises) or (is_even[0] and not any(is_even[1:])))
