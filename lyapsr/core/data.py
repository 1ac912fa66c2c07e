"""Trajectories in every shape that users pass, checked and brought to one form."""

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

# A local cubic, which judges the noise and smooths, needs four neighbours.
MIN_SAMPLES = 5


InputLike: TypeAlias = PerState | Callable[[float], PerState | ArrayLike]
"""Samples at the given times, constants, or a function of time."""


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
        runs = f"{len(self.x)} run{'s' * (len(self.x) > 1)}"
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
    """Check the arguments of a fit. With `missing`, NaN is allowed in `x`. Inputs need `as_driven_data`."""
    if isinstance(x, Data) and x.u:
        raise InputError(
            f"These data are driven by {', '.join(x.input_names)}, and this takes free motion only. Use "
            "lyapsr.fit, or read them without inputs."
        )
    labels: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    has_start = isinstance(x, Data) and x.has_start
    time_unit = x.time_unit if isinstance(x, Data) else _time_unit(x, t)
    if isinstance(x, Data):
        if t is not None:
            raise InputError("x is a Data object, which holds its own times. Leave t out.")
        names, x_dot = x.names if names is None else names, x.x_dot if x_dot is None else x_dot
        t, labels, notes, x = list(x.t), x.labels, x.notes, list(x.x)
    tables = _runs(x)
    if tables and all(hasattr(table, "columns") for table in tables):
        tables, t, labels = _from_frames(tables, t)
        names = names_from_labels(labels) if names is None else names
    runs = [_states_array(table, run_name("x", i, tables)) for i, table in enumerate(tables)]
    if not runs:
        raise InputError("x holds no runs. Pass an array of shape (samples, states), or a list of them.")
    for i, run in enumerate(runs):
        if run.shape[1] != runs[0].shape[1]:
            raise InputError(
                f"x[{i}] has {run.shape[1]} states and x[0] has {runs[0].shape[1]}. They must agree."
            )
    names = tuple(state.name for state in make_states(names, runs[0].shape[1]))
    for i, run in enumerate(runs):
        _require_finite(run, run_name("x", i, runs), names, missing)
    times = _times(t, runs)
    derivatives = None if x_dot is None else _derivatives(x_dot, runs, names, labels or ())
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
    """Refuse states from which nothing can be learned."""
    for column, name in enumerate(data.names):
        runs = [run[:, column][np.isfinite(run[:, column])] for run in data.x]
        if sum(map(len, runs)) < MIN_SAMPLES:
            raise InputError(
                f"State {name} has fewer than {MIN_SAMPLES} values. Leave it out, or record more."
            )
        if all(np.ptp(run) <= 1e-14 * np.abs(run).max() for run in runs if len(run)):
            raise InputError(
                f"State {name} is constant, so it shows no dynamics. Leave it out, or record the system "
                "while it moves."
            )


def check_times(t: Any, what: str) -> Array:
    """Finite, strictly rising times. Dates and durations become seconds."""
    if getattr(getattr(t, "dtype", None), "kind", "") in ("M", "m"):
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
    if (steps := np.diff(times) <= 0).any():
        i = int(np.argmax(steps)) + 1
        raise InputError(
            f"{what} must rise, but {'repeats' if times[i] == times[i - 1] else 'runs backwards'} at sample "
            f"{i} ({times[i - 1]:.9g}, then {times[i]:.9g}). Sort the samples, or pass runs as a list."
        )
    return times


def run_name(what: str, index: int, runs: Sequence[object]) -> str:
    return what if len(runs) == 1 else f"{what}[{index}]"


def _runs(x: Any) -> list[Any]:
    """A list of tables or of long 1-D arrays is several runs. A list of rows is one."""
    if isinstance(x, np.ndarray) and (x.ndim == 3 or (x.dtype == object and x.size and np.ndim(x.flat[0]))):
        return list(x if x.ndim == 3 else x.ravel())
    if not isinstance(x, list | tuple):
        return [x]
    if not x:
        return []
    first = real_array(x[0], "x") if not hasattr(x[0], "shape") else x[0]
    if first.ndim == 2 or (first.ndim == 1 and (len(first) > MAX_STATES or len(first) > len(x))):
        return list(x)
    return [x]


def _time_unit(x: Any, t: Any) -> str:
    """What the name of the first run's times states. Dates and durations become seconds."""
    table, times = (part[0] if isinstance(part, list | tuple) and part else part for part in (x, t))
    if hasattr(table, "columns") and (t is None or isinstance(t, str)):
        times = table.index if t is None else table.get(t)
    if getattr(getattr(times, "dtype", None), "kind", "") in ("M", "m"):
        return "s"
    return unit_of(str(getattr(times, "name", "")))


def _from_frames(frames: list[Any], t: Any) -> tuple[list[Any], Any, tuple[str, ...]]:
    """Times may be a column, named by `t`, or an index that is more than a row count."""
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
        t = [frame.index for frame in frames]
    for label, dtype in frames[0].dtypes.items():
        if dtype.kind in "Mm":
            raise InputError(f"Column {label!r} holds times, and is no state. Pass t={label!r}.")
    return frames, t, tuple(map(str, frames[0].columns))


def _states_array(table: ArrayLike, what: str) -> Array:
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
    bad = np.isinf(run) if missing else ~np.isfinite(run)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        remedy = "Mark it as missing with NaN." if missing else "Remove that sample from x and t."
        raise InputError(f"{what} is {run[row, column]} at sample {row} of state {names[column]}. {remedy}")


def _times(t: Any, runs: list[Array]) -> list[Array]:
    if t is None:
        raise InputError("t is missing. Pass the time step, or the time of each sample.")
    if isinstance(t, list | tuple) and t and (np.ndim(t[0]) > 0 or len(t) == len(runs) != len(runs[0])):
        given = list(t)
    elif isinstance(t, np.ndarray) and (t.dtype == object or (t.ndim == 2 and len(t) == len(runs))):
        given = list(t.ravel() if t.dtype == object else t)
    else:
        given = [t] * len(runs)
    if len(given) != len(runs):
        raise InputError(f"t has {len(given)} entries for {len(runs)} runs. Give one per run.")
    times = []
    for i, (entry, run) in enumerate(zip(given, runs, strict=True)):
        what = run_name("t", i, runs)
        if np.ndim(entry) == 0:
            entry = np.arange(len(run)) * positive(np.asarray(entry).item(), f"The time step {what}")
        times.append(check_times(entry, what))
        if len(times[-1]) != len(run):
            raise InputError(
                f"{what} has {len(times[-1])} times, but {run_name('x', i, runs)} has {len(run)} samples. "
                "Give one time per row of x."
            )
    return times


def _derivatives(
    x_dot: RunsLike, runs: list[Array], names: tuple[str, ...], labels: tuple[str, ...]
) -> tuple[Array, ...]:
    tables = [by_name(table, labels or names, "x_dot", names) for table in _runs(x_dot)]
    rates = [_states_array(table, run_name("x_dot", i, tables)) for i, table in enumerate(tables)]
    if (shapes := [rate.shape for rate in rates]) != (wanted := [run.shape for run in runs]):
        raise InputError(f"x_dot has the shapes {shapes}, but x has {wanted}. They must agree.")
    for i, rate in enumerate(rates):
        _require_finite(rate, run_name("x_dot", i, rates), names, missing=False)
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
    """Like `as_data`, with inputs if there are any. NaN marks a missing value, of an input too.

    Where x is a DataFrame, u may name its columns.
    """
    labels: Sequence[str] = ()
    if isinstance(x, Data) and x.u:
        if u is not None:
            raise InputError("x is a Data object, which holds its own inputs. Leave u out.")
        input_names = x.input_names if input_names is None else input_names
        u, labels, x = list(x.u), x.input_labels, replace(x, u=None)
    elif columns := _column_names(u):
        x, u = _split_frames(x, columns)
    data = as_data(x, t, x_dot=x_dot, missing=missing)
    if u is None:
        if input_names is not None:
            raise InputError("input_names names inputs, but there are none. Pass their samples as u=.")
        return data
    tables = _input_tables(u, data)
    if not labels and (labels := _headers(tables[0])):
        tables = [_in_order(table, labels, "u") for table in tables]
    runs = [
        _input_samples(table, len(times), run_name("u", i, tables))
        for i, (table, times) in enumerate(zip(tables, data.t, strict=True))
    ]
    if len(sizes := {run.shape[1] for run in runs}) > 1:
        raise InputError(f"The runs of u have {sorted(sizes)} inputs. They must agree.")
    if input_names is None:
        own = ["u"] if sizes == {1} else [f"u{j + 1}" for j in range(max(sizes))]
        input_names = [unused(name, data.names) for name in (names_from_labels(labels) or own)]
    names = tuple(symbol.name for symbol in make_states(input_names, what="signal"))
    if {len(names)} != sizes:
        raise InputError(f"input_names has {len(names)} entries for {max(sizes)} inputs. Give one for each.")
    for run in runs:
        run.setflags(write=False)
    return replace(data, u=tuple(runs), input_names=names, input_labels=tuple(labels or names))


def input_values(u: Any, names: Sequence[str], labels: Sequence[str], samples: int) -> Array:
    """`(samples, inputs)`, from that or from one constant for each input."""
    values = real_array(_in_order(u, names, "u", labels), "u")
    if isinstance(u, dict):
        values = values.T
    if values.ndim < 2 and values.size == len(names):
        values = np.broadcast_to(values, (samples, len(names)))
    values = _input_samples(values, samples, "u")
    if values.shape[1] != len(names):
        raise InputError(f"u has {values.shape[1]} columns. Give one for each of {', '.join(names)}.")
    return values


def _in_order(table: Any, names: Sequence[str], what: str, labels: Sequence[str] = ()) -> Any:
    """A Series with a row for each sample is one input, and its index says nothing of names."""
    is_column = hasattr(table, "axes") and table.ndim == 1 and len(table) != len(names)
    if isinstance(table, dict):
        return np.broadcast_arrays(*(real_array(v, what) for v in by_name(table, names, what, labels)))
    return table if is_column else by_name(table, names, what, labels)


def _column_names(u: Any) -> list[str]:
    if isinstance(u, str):
        return [u]
    return list(u) if isinstance(u, list | tuple) and u and all(isinstance(name, str) for name in u) else []


def _split_frames(x: Any, columns: list[str]) -> tuple[list[Any], list[Any]]:
    frames = list(x) if isinstance(x, list | tuple) else [x]
    for frame in frames:
        if missing := [name for name in columns if name not in getattr(frame, "columns", ())]:
            raise InputError(
                f"u names {missing[0]!r}, which is no column of x. Pass a DataFrame that has it, or the "
                "input's samples."
            )
    return [frame.drop(columns=columns) for frame in frames], [frame[columns] for frame in frames]


def _headers(table: Any) -> tuple[str, ...]:
    if isinstance(table, dict) or hasattr(table, "columns"):
        return tuple(map(str, table))
    return (table.name,) if isinstance(getattr(table, "name", None), str) else ()


def _input_tables(u: Any, data: Data) -> list[Any]:
    """One for each run."""
    if callable(u):
        raise InputError("u must hold the input's samples, and is a function. Evaluate it at the times t.")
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
    values = real_array(table, what)
    values = values.T if isinstance(table, tuple) and values.shape[-1:] == (count,) else values
    values = values[:, None] if values.ndim == 1 else values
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
