"""Inputs in every shape that users pass, checked and brought to one form."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .checks import Array, PerState, by_name, real_array
from .data import Data, RunsLike, as_data, run_name
from .names import NamesLike, make_states, names_from_labels, unused

InputLike: TypeAlias = PerState | Callable[[float], PerState | ArrayLike]
"""Samples at the given times, constants, or a function of time."""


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
    tables = _tables(u, data)
    if not labels and (labels := _headers(tables[0])):
        tables = [_in_order(table, labels, "u") for table in tables]
    runs = [
        _samples(table, len(times), run_name("u", i, tables))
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
    values = _samples(values, samples, "u")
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


def _tables(u: Any, data: Data) -> list[Any]:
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


def _samples(table: Any, count: int, what: str) -> Array:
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
