"""Trajectories and their inputs, in every shape that users pass, checked and brought to one form: `Data`.

A run is one experiment, with its own times. An argument named `what` is what an error message calls a value.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .checks import MAX_STATES, Array, PerState, by_name, positive, real_array
from .names import NamesLike, make_states, names_from_labels, unused
from .units import unit_of

RunsLike: TypeAlias = ArrayLike | Sequence[ArrayLike]
"""An array or a DataFrame, or one for each run."""
InputLike: TypeAlias = PerState | Callable[[float], PerState | ArrayLike]
"""Samples at the given times, constants, or a function of time."""

MIN_SAMPLES = 5
"""The fewest samples in a run. A local cubic, which judges the noise and smooths, needs four neighbours."""

# A state that varies by less than this share of its size only shows rounding.
_CONSTANT_SHARE = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Runs of one system.

    Attributes
    ----------
    x : tuple of numpy.ndarray
        One `(samples, states)` array per run. NaN marks a missing value.
    t : tuple of numpy.ndarray
        One array of rising times per run.
    names : tuple of str
        A valid symbol name per state.
    labels : tuple of str
        What each state was called at its source, such as a column header.
    x_dot : tuple of numpy.ndarray or None
        Derivatives, shaped like `x`, where they are known.
    notes : tuple of str
        What was dropped or assumed while the data were read.
    has_start : bool
        Whether you chose where the runs begin. `fit` then looks for no later release.
    u : tuple of numpy.ndarray or None
        One `(samples, inputs)` array per run, where the system was driven.
    input_names, input_labels : tuple of str
        Like `names` and `labels`, for the inputs.
    time_unit : str
        The unit of `t`, such as "s", where the source stated one.

    Examples
    --------
    >>> from lyapsr.systems import PENDULUM, generate
    >>> generate(PENDULUM)
    Data: 400 samples of x1, x2 in 1 run
    """

    x: tuple[Array, ...]
    t: tuple[Array, ...]
    names: tuple[str, ...]
    labels: tuple[str, ...]
    x_dot: tuple[Array, ...] | None = None
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    has_start: bool = False
    u: tuple[Array, ...] | None = None
    input_names: tuple[str, ...] = ()
    input_labels: tuple[str, ...] = ()
    time_unit: str = ""

    @property
    def samples(self) -> Array:
        """All runs, one below the other."""
        return np.concatenate(self.x)

    def __repr__(self) -> str:
        runs = f"{len(self.x)} runs" if len(self.x) > 1 else f"{len(self.x)} run"
        head = f"Data: {sum(map(len, self.x)):,} samples of {', '.join(self.names)} in {runs}"
        driven = f", driven by {', '.join(self.input_names)}" if self.u else ""
        return "\n  ".join([head + driven, *self.notes])


def as_data(
    x: Data | RunsLike,
    t: RunsLike | None = None,
    names: NamesLike = None,
    *,
    x_dot: RunsLike | None = None,
    missing: bool = False,
) -> Data:
    """Check trajectories of free motion, and return them as read-only `Data`.

    With `missing`, NaN is allowed in `x`. Data with inputs are refused, and need `as_driven_data`.
    """
    if isinstance(x, Data) and x.u:
        raise InputError(
            f"These data are driven by {', '.join(x.input_names)}, and this takes free motion only. Use "
            "lyapsr.fit, or read them without inputs."
        )
    labels: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    if isinstance(x, Data):
        if t is not None:
            raise InputError("x is a Data object, which holds its own times. Leave t out.")
        names = x.names if names is None else names
        x_dot = x.x_dot if x_dot is None else x_dot
        labels, notes, has_start, time_unit = x.labels, x.notes, x.has_start, x.time_unit
        t, x = list(x.t), list(x.x)
    else:
        has_start, time_unit = False, _time_unit(x, t)
    tables = _split_into_runs(x)
    if tables and all(hasattr(table, "columns") for table in tables):
        tables, t, labels = _from_frames(tables, t)
        names = names_from_labels(labels) if names is None else names
    runs = [_states_array(table, _run_name("x", i, tables)) for i, table in enumerate(tables)]
    if not runs:
        raise InputError("x holds no runs. Pass an array of shape (samples, states), or a list of them.")
    for i, run in enumerate(runs):
        if run.shape[1] != runs[0].shape[1]:
            raise InputError(
                f"x[{i}] has {run.shape[1]} states and x[0] has {runs[0].shape[1]}. They must agree."
            )
    names = tuple(state.name for state in make_states(names, runs[0].shape[1]))
    for i, run in enumerate(runs):
        _require_finite(run, _run_name("x", i, runs), names, missing)
    times = _checked_times(t, runs)
    derivatives = None if x_dot is None else _checked_derivatives(x_dot, runs, names, labels or ())
    for array in (*runs, *times, *(derivatives or ())):
        array.setflags(write=False)
    return Data(
        tuple(runs),
        tuple(times),
        names,
        labels or names,
        derivatives,
        notes,
        has_start=has_start,
        time_unit=time_unit,
    )


def require_motion(data: Data) -> None:
    """Raise `InputError` if a state is constant or has too few values, so that nothing can be learned."""
    for column, name in enumerate(data.names):
        runs = [run[:, column][np.isfinite(run[:, column])] for run in data.x]
        if sum(map(len, runs)) < MIN_SAMPLES:
            raise InputError(
                f"State {name} has fewer than {MIN_SAMPLES} values. Leave it out, or record more."
            )
        if all(np.ptp(run) <= _CONSTANT_SHARE * np.abs(run).max() for run in runs if len(run)):
            raise InputError(
                f"State {name} is constant, so it shows no dynamics. Leave it out, or record the system "
                "while it moves."
            )


def check_times(t: Any, what: str) -> Array:
    """Return the times as a flat array, if they are finite and rise. Dates and durations become seconds."""
    if _holds_dates_or_durations(t):
        stamps = np.asarray(t, dtype="datetime64[ns]" if t.dtype.kind == "M" else "timedelta64[ns]")
        t = (stamps - stamps[:1]) / np.timedelta64(1, "s")
    times = real_array(t, what)
    if times.ndim == 2 and 1 in times.shape:
        times = times.ravel()
    if times.ndim != 1 or not len(times):
        raise InputError(f"{what} must be a flat array of times, but has shape {times.shape}.")
    if not np.isfinite(times).all():
        raise InputError(
            f"{what} is not finite at sample {np.argmin(np.isfinite(times))}. Remove that sample."
        )
    does_not_rise = np.diff(times) <= 0
    if does_not_rise.any():
        i = int(np.argmax(does_not_rise)) + 1
        raise InputError(
            f"{what} must rise, but {'repeats' if times[i] == times[i - 1] else 'runs backwards'} at sample "
            f"{i} ({times[i - 1]:.9g}, then {times[i]:.9g}). Sort the samples, or pass runs as a list."
        )
    return times


def _run_name(what: str, index: int, runs: Sequence[object]) -> str:
    """Return what an error message calls one run of an argument: x[2], or just x if there is only one."""
    return what if len(runs) == 1 else f"{what}[{index}]"


def _split_into_runs(x: Any) -> list[Any]:
    """Return a list with one table for each run, whether x holds one run or several."""
    if isinstance(x, np.ndarray):
        if x.ndim == 3:
            return list(x)
        is_array_of_arrays = x.dtype == object and x.size and np.ndim(x.flat[0])  # as MATLAB's cells load
        return list(x.ravel()) if is_array_of_arrays else [x]
    if not isinstance(x, list | tuple):
        return [x]
    if not x:
        return []
    first = x[0] if hasattr(x[0], "shape") else real_array(x[0], "x")
    # A flat entry is a row of a single run, unless it is too long for that. Then it is a run of one state.
    is_too_long_for_a_row = first.ndim == 1 and len(first) > min(MAX_STATES, len(x))
    return list(x) if first.ndim == 2 or is_too_long_for_a_row else [x]


def _holds_dates_or_durations(values: Any) -> bool:
    """Return whether NumPy or pandas stores these as dates (kind "M") or as durations (kind "m")."""
    return getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m")


def _time_unit(x: Any, t: Any) -> str:
    """Return the unit in the name of the first run's times, or "". Dates and durations become seconds."""

    def first_run(values: Any) -> Any:
        return values[0] if isinstance(values, list | tuple) and values else values

    table, times = first_run(x), first_run(t)
    if hasattr(table, "columns") and t is None:
        times = table.index
    elif hasattr(table, "columns") and isinstance(t, str):
        times = table.get(t)
    if _holds_dates_or_durations(times):
        return "s"
    return unit_of(str(getattr(times, "name", "")))


def _from_frames(frames: list[Any], t: Any) -> tuple[list[Any], Any, tuple[str, ...]]:
    """Return DataFrames with the states alone and in one order, the times, and the states' headers.

    The times may be a column that `t` names, or the index. Otherwise `t` comes back as it is.
    """
    columns = list(frames[0].columns)
    for i, frame in enumerate(frames):
        if sorted(map(str, frame.columns)) != sorted(map(str, columns)):
            raise InputError(f"x[{i}] has the columns {list(frame.columns)}, not {columns}. They must agree.")
    frames = [frame if list(frame.columns) == columns else frame[columns] for frame in frames]
    if isinstance(t, str):
        if t not in columns:
            raise InputError(f"t={t!r} is no column of x. The columns are {columns}.")
        t, frames = [frame[t] for frame in frames], [frame.drop(columns=t) for frame in frames]
    elif t is None and all(frame.index.dtype.kind in "fMm" for frame in frames):
        # An index of floats, dates or durations holds times. One of integers only counts the rows.
        t = [frame.index for frame in frames]
    for label, dtype in frames[0].dtypes.items():
        if dtype.kind in "Mm":
            raise InputError(f"Column {label!r} holds times, and is no state. Pass t={label!r}.")
    return frames, t, tuple(map(str, frames[0].columns))


def _states_array(table: ArrayLike, what: str) -> Array:
    """Return one run as a `(samples, states)` array, if its size is one that lyapsr can take."""
    run = real_array(table, what)
    if run.ndim == 1:
        run = run[:, None]
    if run.ndim != 2:
        raise InputError(f"{what} must have shape (samples, states), but has shape {run.shape}.")
    if len(run) < MIN_SAMPLES or run.shape[1] > MAX_STATES:
        remedy = "Transpose it if its rows are states." if run.shape[1] > len(run) else ""
        raise InputError(
            f"{what} has {len(run)} samples of {run.shape[1]} states. A run needs at least {MIN_SAMPLES} "
            f"samples, of at most {MAX_STATES} states. {remedy}".strip()
        )
    return run


def _require_finite(run: Array, what: str, names: tuple[str, ...], missing: bool) -> None:
    """Raise `InputError` at the first value that is not finite. With `missing`, NaN may pass."""
    bad = np.isinf(run) if missing else ~np.isfinite(run)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        remedy = "Mark it as missing with NaN." if missing else "Remove that sample from x and t."
        raise InputError(f"{what} is {run[row, column]} at sample {row} of state {names[column]}. {remedy}")


def _checked_times(t: Any, runs: list[Array]) -> list[Array]:
    """Return the time of each sample of each run, from times or from time steps."""
    if t is None:
        raise InputError("t is missing. Pass the time step, or the time of each sample.")
    given = _times_by_run(t, runs)
    if len(given) != len(runs):
        raise InputError(f"t has {len(given)} entries for {len(runs)} runs. Give one per run.")
    times = []
    for i, (entry, run) in enumerate(zip(given, runs, strict=True)):
        what = _run_name("t", i, runs)
        if np.ndim(entry) == 0:
            entry = np.arange(len(run)) * positive(np.asarray(entry).item(), f"The time step {what}")
        times.append(check_times(entry, what))
        if len(times[-1]) != len(run):
            raise InputError(
                f"{what} has {len(times[-1])} times, but {_run_name('x', i, runs)} has {len(run)} samples. "
                "Give one time per row of x."
            )
    return times


def _times_by_run(t: Any, runs: list[Array]) -> list[Any]:
    """Return a list with each run's times or its time step, whether t has one for each run or one for all."""
    if isinstance(t, list | tuple) and t:
        # A flat list holds time steps if it has an entry for each run, and not one for each sample.
        holds_time_steps = len(t) == len(runs) and len(t) != len(runs[0])
        if np.ndim(t[0]) > 0 or holds_time_steps:
            return list(t)
    if isinstance(t, np.ndarray) and t.dtype == object:
        return list(t.ravel())
    if isinstance(t, np.ndarray) and t.ndim == 2 and len(t) == len(runs):
        return list(t)
    return [t] * len(runs)


def _checked_derivatives(
    x_dot: RunsLike, runs: list[Array], names: tuple[str, ...], labels: tuple[str, ...]
) -> tuple[Array, ...]:
    """Return the given derivatives by run, with their columns in the order of the states."""
    tables = [by_name(table, labels or names, "x_dot", names) for table in _split_into_runs(x_dot)]
    rates = [_states_array(table, _run_name("x_dot", i, tables)) for i, table in enumerate(tables)]
    shapes, wanted = [rate.shape for rate in rates], [run.shape for run in runs]
    if shapes != wanted:
        raise InputError(f"x_dot has the shapes {shapes}, but x has {wanted}. They must agree.")
    for i, rate in enumerate(rates):
        _require_finite(rate, _run_name("x_dot", i, rates), names, missing=False)
    return tuple(rates)


def as_driven_data(
    x: Data | RunsLike,
    t: RunsLike | None = None,
    u: Any = None,
    input_names: NamesLike = None,
    *,
    x_dot: RunsLike | None = None,
    missing: bool = True,
) -> Data:
    """Do what `as_data` does, and attach the inputs `u` if there are any.

    NaN marks a missing value, also of an input. Where x is a DataFrame, u may name some of its columns.
    """
    labels: Sequence[str] = ()
    if isinstance(x, Data) and x.u:
        if u is not None:
            raise InputError("x is a Data object, which holds its own inputs. Leave u out.")
        input_names = x.input_names if input_names is None else input_names
        u, labels = list(x.u), x.input_labels
        x = replace(x, u=None)
    elif columns := _input_column_names(u):
        x, u = _split_off_inputs(x, columns)
    data = as_data(x, t, x_dot=x_dot, missing=missing)
    if u is None:
        if input_names is not None:
            raise InputError("input_names names inputs, but there are none. Pass their samples as u=.")
        return data
    tables = _input_tables(u, data)
    if not labels:
        # The first run's headers, if it has any, set the order of the other runs' columns.
        labels = _headers(tables[0])
        if labels:
            tables = [_inputs_in_order(table, labels, "u") for table in tables]
    runs = [
        _input_samples(table, len(times), _run_name("u", i, tables))
        for i, (table, times) in enumerate(zip(tables, data.t, strict=True))
    ]
    sizes = {run.shape[1] for run in runs}
    if len(sizes) > 1:
        raise InputError(f"The runs of u have {sorted(sizes)} inputs. They must agree.")
    (size,) = sizes
    if input_names is None:
        default_names = ["u"] if size == 1 else [f"u{j + 1}" for j in range(size)]
        input_names = [unused(name, data.names) for name in (names_from_labels(labels) or default_names)]
    names = tuple(symbol.name for symbol in make_states(input_names, what="signal"))
    if len(names) != size:
        raise InputError(f"input_names has {len(names)} entries for {size} inputs. Give one for each.")
    for run in runs:
        run.setflags(write=False)
    return replace(data, u=tuple(runs), input_names=names, input_labels=tuple(labels or names))


def input_values(u: Any, names: Sequence[str], labels: Sequence[str], samples: int) -> Array:
    """Return a model's inputs as `(samples, inputs)`, from samples or from one constant for each input.

    Columns that bear the inputs' `names` or `labels` are put in their order.

    This reads the `u` of a simulation. `as_driven_data` reads that of a fit.
    """
    values = real_array(_inputs_in_order(u, names, "u", labels), "u")
    if isinstance(u, dict):
        values = values.T
    if values.ndim < 2 and values.size == len(names):
        values = np.broadcast_to(values, (samples, len(names)))
    values = _input_samples(values, samples, "u")
    if values.shape[1] != len(names):
        raise InputError(f"u has {values.shape[1]} columns. Give one for each of {', '.join(names)}.")
    return values


def _inputs_in_order(table: Any, names: Sequence[str], what: str, labels: Sequence[str] = ()) -> Any:
    """Put the inputs of a dict, DataFrame or Series in the order of their names.

    A Series with a row for each sample is a single input, so its index is not read as names.
    """
    is_column = hasattr(table, "axes") and table.ndim == 1 and len(table) != len(names)
    if isinstance(table, dict):
        return np.broadcast_arrays(*(real_array(v, what) for v in by_name(table, names, what, labels)))
    return table if is_column else by_name(table, names, what, labels)


def _input_column_names(u: Any) -> list[str]:
    """Return the columns of x that u names, or an empty list if u holds numbers."""
    if isinstance(u, str):
        return [u]
    is_list_of_names = isinstance(u, list | tuple) and all(isinstance(name, str) for name in u)
    return list(u) if is_list_of_names else []


def _split_off_inputs(x: Any, columns: list[str]) -> tuple[list[Any], list[Any]]:
    """Split each run's DataFrame into the states and these columns, which are the inputs."""
    frames = list(x) if isinstance(x, list | tuple) else [x]
    for frame in frames:
        if missing := [name for name in columns if name not in getattr(frame, "columns", ())]:
            raise InputError(
                f"u names {missing[0]!r}, which is no column of x. Pass a DataFrame that has it, or the "
                "input's samples."
            )
    return [frame.drop(columns=columns) for frame in frames], [frame[columns] for frame in frames]


def _headers(table: Any) -> tuple[str, ...]:
    """Return the names that a dict, DataFrame or Series gives its inputs. An array has none."""
    if isinstance(table, dict) or hasattr(table, "columns"):
        return tuple(map(str, table))
    return (table.name,) if isinstance(getattr(table, "name", None), str) else ()


def _input_tables(u: Any, data: Data) -> list[Any]:
    """Return a list with one table of inputs for each run of the data."""
    if callable(u):
        raise InputError("u must hold the input's samples, and is a function. Evaluate it at the times t.")
    # The entries of a list are runs if they are as long as a run, and otherwise the rows of a single run.
    is_list = isinstance(u, list | tuple) and len(u) and np.size(u[0]) >= len(data.t[0])
    is_stack = isinstance(u, np.ndarray) and (u.ndim == 3 or u.dtype == object)
    tables = list(u) if is_list or is_stack else [u]
    if len(tables) != len(data.x):
        raise InputError(
            f"u has {len(tables)} runs, and x has {len(data.x)}. Give one array (samples, inputs) for each "
            "run, with several inputs as its columns."
        )
    return tables


def _input_samples(table: Any, count: int, what: str) -> Array:
    """Return one run's inputs as `(count, inputs)`. NaN may stand for some values, but not for all."""
    values = real_array(table, what)
    if isinstance(table, tuple) and values.shape[-1:] == (count,):
        values = values.T  # A tuple holds one array for each input.
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) != count or not values.shape[1]:
        raise InputError(
            f"{what} has shape {np.shape(table)} for {count} times. Give one row for each time, and one "
            "column for each input."
        )
    if np.isinf(values).any():
        row = int(np.argwhere(np.isinf(values))[0, 0])
        raise InputError(f"{what} is infinite at sample {row}. Mark it as missing with NaN.")
    if not np.isfinite(values).any(axis=0).all():
        raise InputError(f"An input in {what} has no value at all. Leave that input or that run out.")
    return values
