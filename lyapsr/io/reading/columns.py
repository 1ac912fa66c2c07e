"""Which columns are the states and the inputs, what they are called, and how those of two runs match.

A key is a column's name or position, as the user gives it, and `table.find` turns it into positions. A
column's `variable` is the MATLAB or NumPy array that it comes from, and its `kind` is what most of its cells
hold.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.checks import MAX_STATES, Array
from ...core.data import MIN_SAMPLES
from ...core.names import names_from_labels
from .labels import caseless, conversion_exponent, is_unit, names_time, stated_unit, without_unit
from .table import CellKind, Column, Key, Options, Table, column_values, flag_meanings, quoted
from .times import is_clock_or_index

# Choosing columns. `time` and `inputs` are the positions of the columns that already have those roles.


def chosen_inputs(table: Table, keys: Sequence[Key], time: list[int]) -> list[int]:
    """The positions of the columns that the user named in `inputs=`."""
    positions = _chosen(table, keys, time, [], "an input")
    if len(positions) > MAX_STATES:
        raise table.column_error(
            f"There are {len(positions):,} inputs, and lyapsr takes up to {MAX_STATES}. Name fewer."
        )
    return positions


def chosen_states(table: Table, keys: Sequence[Key], time: list[int], inputs: list[int]) -> list[int]:
    """The positions of the columns that the user named in `columns=`."""
    positions = _chosen(table, keys, time, inputs, "a state")
    _check_state_count(table, positions)
    return positions


def guess_states(table: Table, time: list[int], inputs: list[int], options: Options) -> list[int]:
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


def without_inputs(table: Table, input_keys: Sequence[Key]) -> Table:
    """The table in which to look for the time, so that an input that is a ramp does not pass for a clock."""
    columns = list(table.columns)
    for position, *others in map(table.find, input_keys):
        column = columns[position]
        is_time = position == table.time_column or names_time(column.label)
        if column.kind is CellKind.NUMBER and not others and not is_time:
            columns[position] = replace(Column.blank(len(table.rows)), label=column.label)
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


def _chosen(table: Table, keys: Sequence[Key], time: list[int], inputs: list[int], role: str) -> list[int]:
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


def _why_no_state(table: Table, position: int, time: list[int], options: Options) -> str:
    """The reason to leave a column out, such as 'is empty', or an empty string if it is a measurement."""
    column = table.columns[position]
    if column.kind is CellKind.BLANK:
        return "is empty"
    if column.kind is not CellKind.NUMBER:
        return f"holds {column.kind.value}"
    values = column_values(table, position, options)[0]
    values = values[np.isfinite(values)]
    if len(values) < min(MIN_SAMPLES, len(table.rows)):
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


def values_of(table: Table, position: int, options: Options) -> Array:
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
    first: Table, first_position: int, table: Table, position: int, options: Options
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


def _unit(table: Table, position: int, options: Options) -> str:
    """The unit that is typed in a column's cells, or else stated in its label."""
    return column_values(table, position, options)[1] or stated_unit(table.columns[position].label)
