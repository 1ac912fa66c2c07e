"""Which columns are the states and the inputs, and what they are called."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.checks import MAX_STATES
from ...core.data import MIN_SAMPLES
from ...core.names import names_from_labels
from .cells import CellKind
from .labels import names_time
from .numbers import column_values
from .table import Column, Key, Options, Table, caseless, without_unit
from .timing import is_time_like


def chosen_states(table: Table, keys: Sequence[Key], time: list[int], inputs: list[int]) -> list[int]:
    """The columns that the user named. Naming a whole array leaves out its time and its inputs."""
    positions = _chosen(table, keys, time, inputs, "a state")
    _check_count(table, positions)
    return positions


def chosen_inputs(table: Table, keys: Sequence[Key], time: list[int]) -> list[int]:
    positions = _chosen(table, keys, time, [], "an input")
    if len(positions) > MAX_STATES:
        raise table.column_error(
            f"There are {len(positions):,} inputs, and lyapsr takes up to {MAX_STATES}. Name fewer."
        )
    return positions


def _chosen(table: Table, keys: Sequence[Key], time: list[int], inputs: list[int], role: str) -> list[int]:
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
        if kind in (CellKind.BLANK, CellKind.TIMESTAMP):
            raise table.column_error(
                f"{title} holds {'no values' if kind is CellKind.BLANK else kind.value}."
            )
    return positions


def without_inputs(table: Table, keys: Sequence[Key]) -> Table:
    """The table in which to look for the time, so that an input that is a ramp does not pass for a clock."""
    columns = list(table.columns)
    for found in map(table.find, keys):
        column = columns[found[0]]
        if len(found) == 1 and column.kind is CellKind.NUMBER and not names_time(column.label):
            columns[found[0]] = replace(Column.blank(len(table.rows)), label=column.label)
    return replace(table, columns=columns)


def guess_states(table: Table, time: list[int], inputs: list[int], options: Options) -> list[int]:
    """Every column of measurements. The notes say why each of the others is none."""
    candidates = [i for i in range(len(table.columns)) if i not in time + inputs]
    arrays = Counter(table.columns[i].variable for i in candidates if table.columns[i].variable)
    if len(arrays) > 1 and max(arrays.values()) > 1:
        raise table.column_error("Several arrays could hold the states. Choose with columns=.")
    positions = []
    for position in candidates:
        column, reason = table.columns[position], ""
        if column.kind is CellKind.BLANK:
            if not column.label:
                continue
            reason = "is empty"
        elif column.kind is not CellKind.NUMBER:
            reason = f"holds {column.kind.value}"
        else:
            values = column_values(table, position, options)[0]
            values = values[np.isfinite(values)]
            if len(values) < min(MIN_SAMPLES, len(table.rows)):
                reason = f"has only {len(values)} values"
            elif is_time_like(table, position, values) or any(column.equals(table.columns[i]) for i in time):
                reason = "counts rows or time"
        if reason:
            table.notes.append(f"Left out {table.title(position)}, which {reason}.")
        else:
            positions.append(position)
    _check_count(table, positions)
    return positions


def in_order_of(first: Table, wanted: list[int], table: Table, positions: list[int]) -> list[int]:
    """Another table's states, in the order of the first table's."""
    labels = [caseless(first.columns[i].label) for i in wanted]
    own = [caseless(table.columns[i].label) for i in positions]
    if own == labels or (len(own) == len(labels) and not (any(own) and any(labels))):
        return positions
    if sorted(own) == sorted(labels) and len(set(own)) == len(own):
        return [positions[own.index(label)] for label in labels]
    titles = ", ".join(first.title(i) for i in wanted)
    raise table.column_error(
        f"Its states differ from those of {first.source} ({titles}). Choose with columns=."
    )


def names_and_labels(
    table: Table, states: list[int], inputs: list[int]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the states and then the inputs. An array's columns are numbered from 1, as x1 and x2 are."""
    stems = _stems(table, states, [f"x{k + 1}" for k in range(len(states))])
    stems += _stems(table, inputs, [f"u{k + 1}" for k in range(len(inputs))] if inputs[1:] else ["u"])
    names = names_from_labels(stems)
    return names, tuple(
        table.columns[i].label or name for i, name in zip(states + inputs, names, strict=True)
    )


def _stems(table: Table, positions: list[int], defaults: list[str]) -> list[str]:
    columns, stems = [table.columns[i] for i in positions], []
    for column, default in zip(columns, defaults, strict=False):
        siblings = [other for other in columns if column.variable and other.variable == column.variable]
        stem = without_unit(column.label) + str(siblings.index(column) + 1) if siblings[1:] else column.label
        stems.append(stem or default)
    return stems


def _check_count(table: Table, positions: list[int]) -> None:
    if not positions:
        raise table.column_error("No column of measurements is left beside the time. Choose with columns=.")
    if len(positions) > MAX_STATES:
        raise table.column_error(
            f"There are {len(positions):,} states, and lyapsr takes up to {MAX_STATES}. Choose some with "
            "columns=, or transpose the table if its rows are states."
        )
