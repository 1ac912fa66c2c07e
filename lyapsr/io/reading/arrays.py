"""Tables in MATLAB and NumPy files. Nothing is unpickled."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.data import MIN_SAMPLES
from ...core.limits import MAX_FILE_BYTES
from ...errors import InputError
from .headings import time_likeness
from .table import Column, Options, Table, folded, shown

_STEP_NAMES = ("dt", "delta_t", "deltat", "time_step", "timestep")

Runs = list[NDArray[Any]]


def read_matlab(path: Path, source: str, options: Options) -> list[Table]:
    from scipy.io import matlab

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if matlab.matfile_version(file)[0] == 2:
            raise InputError(f"{source} is a version 7.3 MAT file. In MATLAB, save it again with '-v7'.")
        if sum(8 * math.prod(shape) for _, shape, _ in matlab.whosmat(file)) > MAX_FILE_BYTES:
            raise InputError(f"{source} unpacks to over {MAX_FILE_BYTES:,} bytes. Save a part of it.")
        contents = {name: value for name, value in matlab.loadmat(file).items() if not name.startswith("__")}
    return _tables(contents, source, options)


def read_numpy(path: Path, source: str, options: Options) -> list[Table]:
    try:
        with path.open("rb") as file:
            stored = np.load(file, allow_pickle=False)
            contents = {"": stored} if isinstance(stored, np.ndarray) else dict(stored)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError(
            f"{source} holds Python objects, and loading those could run code. Save plain arrays of "
            "numbers, one file per run."
        ) from None
    return _tables(contents, source, options)


def _tables(contents: dict[str, Any], source: str, options: Options) -> list[Table]:
    """Variables with the same numbers of samples stand side by side, in one table per run."""
    variables = dict(pair for name, value in contents.items() for pair in _variables(name, value))
    steps = {
        name: float(runs[0].item())
        for name, runs in variables.items()
        if len(runs) == 1 and runs[0].size == 1 and runs[0].dtype.kind in "iuf"
    }
    series = {name: runs for name, runs in variables.items() if max(map(len, runs)) >= MIN_SAMPLES}
    if not series:
        raise InputError(f"{source} holds no array of real numbers with {MIN_SAMPLES} or more samples.")
    # One vector of times can serve every run.
    for name, runs in series.items():
        if len(runs) == 1 and _is_time(name, runs):
            sharing = [other for other in series.values() if {len(run) for run in other} == {len(runs[0])}]
            series[name] = max((runs * len(other) for other in sharing), key=len)
    group = _group(series, source, options.wanted)
    notes = []
    if others := [
        name for name in contents if not any(f"{n}.".startswith(f"{name}.") for n in group) and name
    ]:
        notes.append(f"Left out the variables {', '.join(map(shown, others))}.")
    step = next((value for name, value in steps.items() if folded(name.split(".")[-1]) in _STEP_NAMES), None)
    count = len(series[group[0]])
    tables = []
    for run in range(count):
        columns = [
            Column(f"{name}[{i}]" if name and series[name][run].shape[1] > 1 else name, cells, name)
            for name in group
            for i, cells in enumerate(series[name][run].T)
        ]
        where = f"{source}, run {run}" if count > 1 else source
        tables.append(Table(where, columns, np.arange(len(columns[0].cells)), "sample", [*notes], step=step))
    return tables


def _group(series: dict[str, Runs], source: str, wanted: tuple[str, ...]) -> list[str]:
    """The variables that go with those asked for. Times come last, so that positions count the states."""
    groups: dict[tuple[int, ...], list[str]] = {}
    for name, runs in sorted(series.items(), key=lambda item: _is_time(*item)):
        groups.setdefault(tuple(map(len, runs)), []).append(name)
    asked = {folded(key.partition("[")[0]) for key in wanted}
    found = [group for group in groups.values() if asked & set(map(folded, group))]
    if len(found or groups) == 1:
        return (found or list(groups.values()))[0]
    listing = "; ".join(
        f"{shown(name)}: {len(runs)} run{'s' * (len(runs) > 1)} of {len(runs[0]):,} x {runs[0].shape[1]}"
        for name, runs in series.items()
    )
    problem = "The variables asked for differ in length" if found else "It holds several records"
    raise InputError(
        f"{source}: {problem}. Name variables that go together in time= and columns=: {listing}."
    )


def _is_time(name: str, runs: Runs) -> bool:
    return runs[0].shape[1] == 1 and time_likeness(name.split(".")[-1]) > 0


def _variables(name: str, value: Any) -> Iterator[tuple[str, Runs]]:
    """Each variable as runs of shape (samples, columns). A structure gives one variable per field."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names:
        for key in value.dtype.names:
            field = value[key]
            if field.dtype == object:
                field = field.flat[0] if field.size == 1 else field.reshape(-1, 1)
            yield from _variables(f"{name}.{key}" if name else key, field)
    elif value.dtype == object and all(np.asarray(cell).dtype.names for cell in value.flat):
        if len({cell.dtype for cell in value.flat}) == 1:
            yield from _variables(name, np.concatenate([cell.ravel() for cell in value.flat]))
    elif runs := _runs(value):
        yield name, runs


def _runs(value: Any) -> Runs:
    if not isinstance(value, np.ndarray) or not value.size:
        return []
    if value.dtype == object:
        return _cell_runs(value)
    if value.dtype.kind not in "iufMm":
        return []
    value = np.squeeze(value)
    if value.ndim == 3:
        # Runs come first in NumPy, and last in MATLAB, whose samples then come first.
        stack = np.moveaxis(value, -1, 0) if np.argmax(value.shape) == 0 else value
        return [run for part in stack for run in _runs(part)]
    if value.ndim > 3:
        return []
    matrix = np.atleast_2d(value)
    return [matrix.T if matrix.shape[1] > matrix.shape[0] else matrix]


def _cell_runs(cells: NDArray[Any]) -> Runs:
    """A list of cells is runs. In a grid, each row is a run such as {t, x}."""
    if all(np.size(cell) == 1 and np.asarray(cell).dtype.kind in "iuf" for cell in cells.flat):
        return _runs(np.array([np.asarray(cell).item() for cell in cells.flat]).reshape(cells.shape))
    parts = [_runs(cell) for cell in cells.flat]
    if not all(parts):
        return []
    if cells.ndim == 2 and all(len(part) == 1 for part in parts):
        grid = np.arange(cells.size).reshape(cells.shape)
        for rows in (grid, grid.T):
            runs = [[parts[i][0] for i in row] for row in rows]
            if len(runs[0]) > 1 and all(_is_timed_run(run) for run in runs):
                return [np.hstack(run) for run in runs]
    return [run for part in parts for run in part] if cells.size == max(cells.shape) else []


def _is_timed_run(parts: Runs) -> bool:
    """Whether cells are times followed by states, and not runs of a state that happens to rise."""
    if len({len(part) for part in parts}) > 1 or parts[0].shape[1] > 1 or len(parts[0]) < 2:
        return False
    steps = [np.diff(part[:, 0].astype(float)) for part in parts]
    rises = [bool((step >= 0).all()) for step in steps]
    is_even = [np.ptp(step) < 0.1 * step.mean() for step in steps]
    return rises[0] and (not all(rises) or (is_even[0] and not any(is_even[1:])))
