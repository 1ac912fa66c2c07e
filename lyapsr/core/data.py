"""Trajectories in every shape that users pass, checked and brought to one form."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .checks import Array, by_name, positive, real_array
from .limits import MAX_STATES
from .names import NamesLike, make_states, names_from_labels
from .units import unit_of

RunsLike: TypeAlias = ArrayLike | Sequence[ArrayLike]
"""An array or a DataFrame, or one for each run."""

# A local cubic, which judges the noise and smooths, needs four neighbours.
MIN_SAMPLES = 5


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
