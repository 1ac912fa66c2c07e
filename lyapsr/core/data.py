"""Sampled data: the runs that a user passes, and the inputs between their samples.

A run is one experiment, with its own times. `as_data` and `as_driven_data` take runs in every shape that
users pass, check them, and bring them to one form, `Data`. An argument named `what` is what an error message
calls a value.

An integrator needs the inputs at all times. `Inputs` joins their samples by a hold, and delays them. Each
input is then a piecewise polynomial of time, and a knot is a time at which one piece gives way to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PPoly

from ..errors import InputError
from .checks import MAX_STATES, Array, Indices, PerState, by_name, positive_number, real_array
from .names import NamesLike, make_states, names_from_labels, unit_of, unused

RunsLike: TypeAlias = ArrayLike | Sequence[ArrayLike]
"""An array or a DataFrame, or one for each run."""
InputLike: TypeAlias = PerState | Callable[[float], PerState | ArrayLike]
"""Samples at the given times, constants, or a function of time."""

MIN_SAMPLES = 5
"""The fewest samples in a run. A local cubic, which judges the noise and smooths, needs four neighbours."""

# The integrator compiles the next two in, so delete its cache in `__pycache__` after changing them.
STORED_NUMBER_ERROR = 1e-14
"""A sample or a time may have been rounded often, so it is only known to this share of its magnitude."""
SAME_TIME_IN_STEPS = 1e-7
"""Two times are the same if they differ by less than this, after allowing for `STORED_NUMBER_ERROR`."""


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
        _require_finite_samples(run, _run_name("x", i, runs), names, missing)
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
        present = [run[:, column][np.isfinite(run[:, column])] for run in data.x]
        if sum(map(len, present)) < MIN_SAMPLES:
            raise InputError(
                f"State {name} has fewer than {MIN_SAMPLES} values. Leave it out, or record more."
            )
        if all(np.ptp(run) <= STORED_NUMBER_ERROR * np.abs(run).max() for run in present if len(run)):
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
    """Return a list with one table for each run, whether x holds one run or several.

    Several runs may come as a list, as a 3-D array `(runs, samples, states)`, or as an array of arrays.
    """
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
    """Return the unit of time for printed results, or "" where the data state none.

    It is read from the name of the first run's times, as in "t (min)". Dates and durations become seconds.
    """

    def first_run(values: Any) -> Any:
        """Return the first entry of a list of runs, or the argument itself if it is a single run."""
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
    headers = list(frames[0].columns)
    for i, frame in enumerate(frames):
        if sorted(map(str, frame.columns)) != sorted(map(str, headers)):
            raise InputError(f"x[{i}] has the columns {list(frame.columns)}, not {headers}. They must agree.")
    frames = [frame if list(frame.columns) == headers else frame[headers] for frame in frames]
    if isinstance(t, str):
        if t not in headers:
            raise InputError(f"t={t!r} is no column of x. The columns are {headers}.")
        time_header = t
        t = [frame[time_header] for frame in frames]
        frames = [frame.drop(columns=time_header) for frame in frames]
    elif t is None and all(frame.index.dtype.kind in "fMm" for frame in frames):
        # An index of floats, dates or durations holds times. One of integers only counts the rows.
        t = [frame.index for frame in frames]
    for label, dtype in frames[0].dtypes.items():
        if dtype.kind in "Mm":
            raise InputError(f"Column {label!r} holds times, and is no state. Pass t={label!r}.")
    return frames, t, tuple(map(str, frames[0].columns))


def _states_array(table: ArrayLike, what: str) -> Array:
    """Return one run as a `(samples, states)` array, if it has enough samples and not too many states."""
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


def _require_finite_samples(run: Array, what: str, names: tuple[str, ...], missing: bool) -> None:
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
            entry = np.arange(len(run)) * positive_number(np.asarray(entry).item(), f"The time step {what}")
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
    shapes, wanted = [run_rates.shape for run_rates in rates], [run.shape for run in runs]
    if shapes != wanted:
        raise InputError(f"x_dot has the shapes {shapes}, but x has {wanted}. They must agree.")
    for i, run_rates in enumerate(rates):
        _require_finite_samples(run_rates, _run_name("x_dot", i, rates), names, missing=False)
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
    elif input_headers := _input_column_names(u):
        x, u = _split_off_inputs(x, input_headers)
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
            tables = [_inputs_in_order(table, labels) for table in tables]
    runs = [
        _checked_input_run(table, len(times), _run_name("u", i, tables))
        for i, (table, times) in enumerate(zip(tables, data.t, strict=True))
    ]
    input_counts = {run.shape[1] for run in runs}
    if len(input_counts) > 1:
        raise InputError(f"The runs of u have {sorted(input_counts)} inputs. They must agree.")
    (input_count,) = input_counts
    if input_names is None:
        default_names = ["u"] if input_count == 1 else [f"u{j + 1}" for j in range(input_count)]
        input_names = [unused(name, data.names) for name in (names_from_labels(labels) or default_names)]
    names = tuple(symbol.name for symbol in make_states(input_names, what="signal"))
    if len(names) != input_count:
        raise InputError(f"input_names has {len(names)} entries for {input_count} inputs. Give one for each.")
    for run in runs:
        run.setflags(write=False)
    return replace(data, u=tuple(runs), input_names=names, input_labels=tuple(labels or names))


def as_input_samples(u: Any, names: Sequence[str], labels: Sequence[str], sample_count: int) -> Array:
    """Return a model's inputs as `(samples, inputs)`, from samples or from one constant for each input.

    This reads the `u` of a simulation, as `as_driven_data` reads that of a fit. Columns that bear the inputs'
    `names` or `labels` are put in their order.
    """
    values = real_array(_inputs_in_order(u, names, labels), "u")
    if isinstance(u, dict):
        values = values.T  # It gave a row for each input.
    holds_constants = values.ndim < 2 and values.size == len(names)
    if holds_constants:
        values = np.broadcast_to(values, (sample_count, len(names)))
    values = _checked_input_run(values, sample_count, "u")
    if values.shape[1] != len(names):
        raise InputError(f"u has {values.shape[1]} columns. Give one for each of {', '.join(names)}.")
    return values


def _inputs_in_order(table: Any, names: Sequence[str], labels: Sequence[str] = ()) -> Any:
    """Put the inputs of a dict, DataFrame or Series in the order of their names.

    A dict may mix constants with samples, and becomes a tuple of equally long arrays. A Series with a row
    for each sample is a single input, so its index is not read as names.
    """
    if isinstance(table, dict):
        return np.broadcast_arrays(*(real_array(each, "u") for each in by_name(table, names, "u", labels)))
    is_single_input = hasattr(table, "axes") and table.ndim == 1 and len(table) != len(names)
    return table if is_single_input else by_name(table, names, "u", labels)


def _input_column_names(u: Any) -> list[str]:
    """Return the columns of x that u names, or an empty list if u holds numbers."""
    if isinstance(u, str):
        return [u]
    is_list_of_names = isinstance(u, list | tuple) and all(isinstance(name, str) for name in u)
    return list(u) if is_list_of_names else []


def _split_off_inputs(x: Any, input_headers: list[str]) -> tuple[list[Any], list[Any]]:
    """Split each run's DataFrame into the states and the inputs, which have these headers."""
    frames = list(x) if isinstance(x, list | tuple) else [x]
    for frame in frames:
        if missing := [name for name in input_headers if name not in getattr(frame, "columns", ())]:
            raise InputError(
                f"u names {missing[0]!r}, which is no column of x. Pass a DataFrame that has it, or the "
                "input's samples."
            )
    return [frame.drop(columns=input_headers) for frame in frames], [frame[input_headers] for frame in frames]


def _headers(table: Any) -> tuple[str, ...]:
    """Return the names that a dict, DataFrame or Series gives its inputs. An array has none.

    They become the inputs' labels, from which their names and units are taken.
    """
    if isinstance(table, dict) or hasattr(table, "columns"):
        return tuple(map(str, table))
    return (table.name,) if isinstance(getattr(table, "name", None), str) else ()


def _input_tables(u: Any, data: Data) -> list[Any]:
    """Return a list with one table of inputs for each run of the data, whether u holds one or several."""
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


def _checked_input_run(table: Any, sample_count: int, what: str) -> Array:
    """Return one run's inputs as `(samples, inputs)`. NaN may stand for some values, but not for all."""
    values = real_array(table, what)
    if isinstance(table, tuple) and values.shape[-1:] == (sample_count,):
        values = values.T  # A tuple holds one array for each input.
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) != sample_count or not values.shape[1]:
        raise InputError(
            f"{what} has shape {np.shape(table)} for {sample_count} times. Give one row for each time, and "
            "one column for each input."
        )
    if np.isinf(values).any():
        row = int(np.argwhere(np.isinf(values))[0, 0])
        raise InputError(f"{what} is infinite at sample {row}. Mark it as missing with NaN.")
    if not np.isfinite(values).any(axis=0).all():
        raise InputError(f"An input in {what} has no value at all. Leave that input or that run out.")
    return values


Input = Callable[[Array], Array]
"""From times `(points,)` to the inputs `(inputs, points)`."""

_DEGREE_OF_HOLD = {"step": 0, "linear": 1, "smooth": 3}
HOLDS = tuple(_DEGREE_OF_HOLD)
"""The ways to join an input's samples: a zero-order hold, straight lines, or a cubic spline."""
PIECE_COEFFICIENTS = _DEGREE_OF_HOLD["smooth"] + 1
"""The number of coefficients of a cubic, which is enough for a piece of any hold."""


def no_input(t: Array) -> Array:
    """The `Input` of a system that has none."""
    return np.empty((0, len(t)))


class InputTable(NamedTuple):
    """Piecewise cubic inputs in plain arrays, since the compiled integrator cannot take SciPy's objects.

    Input j has the rows from `firsts[j]` to just before `firsts[j + 1]`.
    """

    knots: Array  # the time at which each piece begins
    coefficients: Array  # (pieces, PIECE_COEFFICIENTS), with the highest power first
    firsts: Indices
    delays: Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """All inputs of all runs. The runs follow each other on one common axis of time, with gaps between.

    Before a run and after it, an input keeps its first and its last value. Each input is one of SciPy's
    `PPoly`, whose `x` are the knots and whose `c` are the coefficients, with a column for each piece.
    """

    polynomials: tuple[PPoly, ...]
    delays: Array  # the dead time of each input
    first_times: Array  # of each run, on its own clock
    origins: Array  # where each run begins on the common axis
    step: float = 0.0  # the median time between samples
    duration: float = 0.0  # of the longest run
    original: "Inputs | None" = None  # if these inputs are `coarsened`, those that they were made from
    # A fit of the dead times makes many copies. These lists start empty, and are filled once for all of them.
    _shared_integrals: list[PPoly] = field(default_factory=list)
    _shared_table: list[InputTable] = field(default_factory=list)

    @classmethod
    def from_samples(cls, u: Sequence[Array], t: Sequence[Array], hold: str) -> "Inputs":
        """Join the samples by this hold. `u` has one `(samples, inputs)` array for each run.

        NaN marks a missing value, which the hold bridges.
        """
        spans = np.array([times[-1] - times[0] for times in t])
        longest = spans.max() or 1.0
        # Between two runs lies twice the longest one, so that no dead time reaches into the run before.
        origins = np.cumsum(spans + 2 * longest) - spans - 2 * longest
        polynomials = []
        for j in range(u[0].shape[1]):
            parts = [
                _run_pieces(run[:, j], times - times[0] + origin, hold, time_before=longest)
                for run, times, origin in zip(u, t, origins, strict=True)
            ]
            knots, coefficients = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
            polynomials.append(PPoly.construct_fast(coefficients, np.append(knots, knots[-1] + longest)))
        first_times = np.array([times[0] for times in t])
        steps = np.concatenate([np.diff(times) for times in t])
        step = float(np.median(steps)) if len(steps) else 0.0
        no_delays = np.zeros(len(polynomials))
        return cls(tuple(polynomials), no_delays, first_times, origins, step, duration=float(longest))

    @property
    def knot_count(self) -> int:
        """The number of knots of the input that has the most. An integrator must stop at each."""
        return max((len(polynomial.x) for polynomial in self.polynomials), default=0)

    def delayed(self, delays: Array) -> "Inputs":
        """Return the same inputs with these dead times."""
        return replace(self, delays=delays)

    @property
    def uncoarsened(self) -> "Inputs":
        """The inputs as they were before `coarsened`, with the present dead times.

        A state only feels an input's mean, but an output with feedthrough shows its value at an instant.
        """
        return self if self.original is None else self.original.delayed(self.delays)

    def common_time(self, t: Array, run: Indices | int = 0) -> Array:
        """Convert times on these runs' own clocks to the common axis, which all other methods take."""
        return (t - self.first_times[run] + self.origins[run]) if self.polynomials else t

    def __call__(self, t: Array, derivative: int = 0) -> Array:
        """Return the delayed inputs, or a derivative of them, as `(inputs, times)`.

        At a knot, also to within rounding, an input has its new value.
        """
        values = np.empty((len(self.polynomials), len(t)))
        slack = SAME_TIME_IN_STEPS * self.step + STORED_NUMBER_ERROR * np.abs(t)
        for row, polynomial, delay in zip(values, self.polynomials, self.delays, strict=True):
            piece = np.searchsorted(polynomial.x[1:-1], t - delay + slack, "right")
            # A time that falls just short of its piece's knot is moved onto it.
            earliest = np.where(piece > 0, polynomial.x[piece], -np.inf)
            row[:] = polynomial(np.maximum(t - delay, earliest), derivative)
        return values

    def means(self, begin: Array, end: Array) -> Array:
        """Return the mean of each delayed input over each interval, as `(inputs, intervals)`.

        A state's change over an interval depends on this mean, more than on the value at either end.
        """
        changes = [
            integral(end - delay) - integral(begin - delay)
            for integral, delay in zip(self._integrals, self.delays, strict=True)
        ]
        return np.reshape(changes, (len(changes), len(begin))) / (end - begin)

    def smooth_intervals(self, begin: float, end: float) -> Iterator[tuple[float, float, Input]]:
        """Cut the time from `begin` to `end` at each knot, since no integrator should step across a jump.

        Yields the two ends of each interval, and the inputs within it as a function of time.
        """
        # A knot this near to either end would only leave a sliver of an interval, so it is passed over.
        slack = SAME_TIME_IN_STEPS * min(end - begin, self.step) + STORED_NUMBER_ERROR * abs(end)
        while begin < end:
            stop, pieces = end, []
            for polynomial, delay in zip(self.polynomials, self.delays, strict=True):
                last_piece = len(polynomial.x) - 2
                knots_passed = int(np.searchsorted(polynomial.x, begin - delay + slack, "right"))
                k = min(max(knots_passed - 1, 0), last_piece)
                pieces.append((polynomial.c[:, k], polynomial.x[k] + delay))
                if k < last_piece and polynomial.x[k + 1] + delay < end - slack:
                    stop = min(stop, polynomial.x[k + 1] + delay)
            yield begin, stop, partial(_polynomials_at, pieces)
            begin = stop

    @property
    def table(self) -> InputTable:
        """The same inputs in plain arrays, for the compiled integrator."""
        if not self._shared_table:
            knots = [polynomial.x[:-1] for polynomial in self.polynomials]
            cubics = [  # A piece of a lower degree gets leading zeros.
                np.pad(polynomial.c.T, ((0, 0), (PIECE_COEFFICIENTS - len(polynomial.c), 0)))
                for polynomial in self.polynomials
            ]
            firsts = np.cumsum([0, *map(len, knots)])
            coefficients = np.ascontiguousarray(np.vstack([np.empty((0, PIECE_COEFFICIENTS)), *cubics]))
            self._shared_table.append(InputTable(np.hstack([[], *knots]), coefficients, firsts, self.delays))
        return self._shared_table[0]._replace(delays=np.array(self.delays, dtype=float))

    def coarsened(self, t: Array) -> "Inputs":
        """Return the inputs with knots at these rising times alone, so that an integrator takes fewer steps.

        A fit needs this where it works on a thinned copy of a long record. On each new interval an input is
        the line that has the same mean and first moment as before. One with no more knots than that stays.
        """
        # Each run keeps the knot that parts it from the run before.
        t = np.union1d(t, self.origins - self.duration)
        widths = np.diff(t)
        polynomials = []
        for polynomial, integral in zip(self.polynomials, self._integrals, strict=True):
            if len(polynomial.x) <= len(t):
                polynomials.append(polynomial)
                continue
            at_knots = integral(t)
            means = np.diff(at_knots) / widths
            # Integration by parts gives each moment ∫ (t - middle) u dt, here divided by the width.
            moments = (at_knots[1:] + at_knots[:-1]) / 2 - np.diff(integral.antiderivative()(t)) / widths
            slopes = 12 * moments / widths**2  # For a line, that quotient is slope × width²/12.
            lines = np.array([slopes, means - slopes * widths / 2])
            polynomials.append(PPoly.construct_fast(lines, t))
        return replace(
            self,
            polynomials=tuple(polynomials),
            original=self.uncoarsened,
            _shared_integrals=[],
            _shared_table=[],
        )

    @property
    def _integrals(self) -> list[PPoly]:
        """The integral of each input over time, without its dead time."""
        if not self._shared_integrals:
            self._shared_integrals.extend(polynomial.antiderivative() for polynomial in self.polynomials)
        return self._shared_integrals


NO_INPUTS = Inputs(polynomials=(), delays=np.empty(0), first_times=np.zeros(1), origins=np.zeros(1))


def _polynomials_at(pieces: Sequence[tuple[Array, float]], t: Array) -> Array:
    """Evaluate one piece of each input, given as its coefficients and the time of its knot.

    Unlike the whole input, a piece has no jump at the end of its interval, where an integrator evaluates it.
    """
    return np.array([np.polyval(coefficients, t - origin) for coefficients, origin in pieces])


def _run_pieces(values: Array, t: Array, hold: str, time_before: float) -> tuple[Array, Array]:
    """Return the knots and the coefficients of one input in one run, with a constant piece at either end.

    The first of those begins `time_before` the run, so that a delayed input has a value from the start.
    """
    first_knot = t[0] - time_before
    is_present = np.isfinite(values)
    values, t = values[is_present], t[is_present]
    if hold == "step" or len(t) < 2:
        higher_powers = np.zeros((_DEGREE_OF_HOLD[hold], len(t) - 1))
        inner = np.vstack([higher_powers, values[:-1]])
    elif hold == "linear":
        inner = np.array([np.diff(values) / np.diff(t), values[:-1]])
    else:
        inner = CubicSpline(t, values).c
    # The rows are the powers, with the constant last. The two added pieces hold the first and the last value.
    coefficients = np.pad(inner, ((0, 0), (1, 1)))
    coefficients[-1, [0, -1]] = values[[0, -1]]
    # A constant piece that only continues the one before needs no knot.
    is_constant = np.count_nonzero(coefficients[:-1], axis=0) == 0
    repeats = np.append(False, is_constant[1:] & is_constant[:-1] & (np.diff(coefficients[-1]) == 0))
    return np.append(first_knot, t)[~repeats], coefficients[:, ~repeats]
