"""The roles of a table's columns: which is the time, which are the inputs, and which are the states.

The user's choice counts first, and then what the file's format defines. Only where both are silent is a role
guessed, from the labels and the values. Inputs are never guessed.

A key is a column's name or position as the user gives it, and `table.find` turns it into positions. A
column's `kind` is what most of its cells hold. Its `variable` is the MATLAB or NumPy array that it comes
from, and is empty for other files. A table's `sampling` is the time step that its file states, if any. A
counter is a column that numbers the rows.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.checks import MAX_STATES, Array
from ...core.data import MIN_SAMPLES
from ...core.names import names_from_labels
from ...errors import InputError
from .labels import (
    calendar_unit_of,
    caseless,
    may_name_time,
    names_index,
    names_sample_time,
    names_time,
    without_unit,
    words_of,
)
from .table import CellKind, Column, ColumnKey, ReadOptions, Table, column_values
from .times import (
    MIN_SHARE_OF_REGULAR_STEPS,
    STEP_TOLERANCE_SHARE,
    TIME_REMEDY,
    Times,
    are_whole,
    date_and_clock,
    is_counter,
    read_times,
    usual_step,
)

# A named channel may be a ramp by chance. It is the time only if it has the stated step to within this share.
_STATED_STEP_TOLERANCE_SHARE = 1e-3
_MAX_SEARCHED_COLUMNS = 200  # Further right, only a name marks the time, since parsing every column is slow.


class Selection(NamedTuple):
    """A table with the time of each row, and the positions of its states and inputs."""

    table: Table
    times: Times
    states: list[int]
    inputs: list[int]


def select_columns(
    table: Table, state_keys: list[ColumnKey] | None, input_keys: list[ColumnKey], options: ReadOptions
) -> Selection:
    """Give a table's columns their roles: first the time, then the inputs, and then the states."""
    searched = _without_inputs(table, input_keys) if options.time is None else table
    times = read_times(searched, _time_column(searched, options), options)

    inputs = _chosen_positions(table, input_keys, times.columns, inputs=[], role="an input")
    if len(inputs) > MAX_STATES:
        raise table.column_error(
            f"There are {len(inputs):,} inputs, and lyapsr takes up to {MAX_STATES}. Name fewer."
        )

    if state_keys is None:
        states = _guess_states(table, times.columns, inputs, options)
    else:
        states = _chosen_positions(table, state_keys, times.columns, inputs, role="a state")
    _check_state_count(table, states)
    return Selection(table, times, states, inputs)


# The time


def _without_inputs(table: Table, input_keys: Sequence[ColumnKey]) -> Table:
    """A copy of the table with its inputs blanked, so that an input that is a ramp is not taken for time."""
    columns = list(table.columns)
    for position, *others in map(table.find, input_keys):
        column = columns[position]
        is_time = position == table.time_column or names_time(column.label)
        is_whole_array = bool(others)  # One of its columns may be the time.
        if column.kind is CellKind.NUMBER and not is_whole_array and not is_time:
            columns[position] = Column.blank(len(table.row_numbers), column.label)
    return replace(table, columns=columns)


def _time_column(table: Table, options: ReadOptions) -> int | None:
    """The position of the time column. It is None if a step gives the times, or if no column can be told."""
    if options.step is not None:
        return None
    if options.time is not None:
        if table.sampling and caseless(str(options.time)) == "dt":  # It names the stated step.
            return None
        found = table.find(options.time)
        if len(found) > 1:
            raise table.column_error(f"time={options.time!r} has {len(found)} columns. Choose one of them.")
        return found[0]
    if table.format_defines_time:
        return table.time_column
    position = _guess_time_column(table, options)
    if position is not None and not names_time(table.columns[position].own_name):
        table.notes.append(f"Took {table.title(position)} as the time.")
    return position


def _guess_time_column(table: Table, options: ReadOptions) -> int | None:
    """The column that is named like a time or holds timestamps, or else one that rises like a clock.

    Several different candidates are refused, since a wrong time would spoil the model unnoticed.
    """
    searched = range(min(len(table.columns), _MAX_SEARCHED_COLUMNS))
    values = {i: found for i in searched if (found := _finite_values(table, i, options)) is not None}
    monotone = [i for i in values if _is_mostly_monotone(values[i])]
    names = [column.own_name for column in table.columns]
    numeric = [i for i, column in enumerate(table.columns) if column.kind is CellKind.NUMBER]
    named_like_time = [i for i in numeric if names_time(names[i])]

    # The evidence, from the strongest to the weakest. A time column that cannot be parsed, or is out of
    # order, is still the time column, and reading it will say what is wrong.
    candidates = (
        [i for i in named_like_time if i in monotone or i not in values]
        or [i for i, column in enumerate(table.columns) if column.kind is CellKind.TIMESTAMP]
        or [i for i in monotone if may_name_time(names[i]) and _has_even_steps(values[i])]
        or [i for i in named_like_time if names_sample_time(names[i]) or table.sampling is None]
        or [i for i in monotone if calendar_unit_of(names[i])]
    )
    if not candidates:
        rising = {i: values[i] for i in monotone if values[i][-1] > values[i][0]}
        return _guess_unnamed_time_column(table, rising)

    first, *others = _without_timers(candidates, names, values)
    are_copies = all(table.columns[i].equals(table.columns[first]) for i in others)
    if not are_copies and [first, *others] != sorted(date_and_clock(table, first)):  # That pair is one time.
        listing = ", ".join(map(str, candidates))
        raise table.column_error(f"The columns {listing} could each be the time. {TIME_REMEDY}")
    return first


def _without_timers(candidates: list[int], names: list[str], values: dict[int, Array]) -> list[int]:
    """Drop the columns that keep starting again, such as 'Step time', if another column runs throughout.

    A machine often logs such a timer beside the true time, and the user should not have to choose.
    """
    if any(i not in values or len(values[i]) < 2 for i in candidates):
        return candidates
    never_falling = [i for i in candidates if (np.diff(values[i]) >= 0).all()]
    if len(never_falling) != 1:
        return candidates
    [clock] = never_falling
    # A column of the same name, or with another step, times another channel or run.
    for i in set(candidates) - {clock}:
        if names[i] == names[clock] or not _have_same_step(values[i], values[clock]):
            return candidates
    return [clock]


def _guess_unnamed_time_column(table: Table, rising: dict[int, Array]) -> int | None:
    """The time column of a table whose labels name none, or None if the values leave it in doubt.

    `rising` holds the values of the rising columns by position. A clock rises in even steps, and usually
    stands before the measurements.
    """
    if len(table.columns) == 1:  # It must be the measurement.
        return None
    counters = [i for i in rising if is_counter(rising[i])]
    even = [i for i in rising if i not in counters and _has_even_steps(rising[i])]
    leftmost = next((i for i, column in enumerate(table.columns) if column.kind is CellKind.NUMBER), None)

    if table.sampling:  # The step is stated, so a ramp among the channels need not be the time.
        for i in even:
            is_channel = _is_named_channel(table.columns[i])
            tolerance = _STATED_STEP_TOLERANCE_SHARE if is_channel else STEP_TOLERANCE_SHARE
            if math.isclose(usual_step(rising[i]), table.sampling.step, rel_tol=tolerance):
                return i
        if leftmost in counters or (leftmost in even and not _is_named_channel(table.columns[leftmost])):
            return leftmost
        return None

    if len(even) == 1:
        return even[0]
    if any(column.label and not column.variable for column in table.columns):
        return None  # There is a header, and it names no time.
    is_one_matrix = len({column.variable for column in table.columns}) == 1
    if leftmost in even and is_one_matrix:
        # A second clock like the first may belong to another run, or to another channel.
        has_twin = any(_are_like_clocks(rising[leftmost], rising[i]) for i in even if i != leftmost)
        return None if has_twin else leftmost
    # A count of rows is the time only where the next column cannot be.
    next_may_be_time = len(table.columns) > 2 and 1 in rising
    return 0 if counters == [0] and not even and not next_may_be_time else None


def _is_named_channel(column: Column) -> bool:
    """Whether a column has a name of its own, which suggests a measurement. X is only the horizontal axis."""
    is_part_of_matrix = column.label.startswith(f"{column.variable}[")
    return bool(column.label) and not is_part_of_matrix and words_of(column.own_name)[:1] != ["x"]


def _finite_values(table: Table, position: int, options: ReadOptions) -> Array | None:
    """A column's finite values, or None if it does not hold numbers throughout."""
    if table.columns[position].kind is not CellKind.NUMBER:
        return None
    try:
        values = column_values(table, position, options)[0]
    except InputError:
        return None
    return values[np.isfinite(values)]


def _is_mostly_monotone(values: Array) -> bool:
    """Whether the values mostly move one way, as a time does that has a few restarts or slips."""
    increments = np.diff(values)
    rises, falls = (increments > 0).sum(), (increments < 0).sum()
    return bool(max(rises, falls) > MIN_SHARE_OF_REGULAR_STEPS * (rises + falls))


def _has_even_steps(values: Array) -> bool:
    """Whether values move equally fast at the start, middle and end, as a clock does and a decay does not."""
    increments = np.diff(values)
    thirds = np.array_split(increments[increments != 0], 3)
    if not all(map(len, thirds)) or not _is_mostly_monotone(values):
        return False
    # The median is not moved by pauses and restarts, and the mean hardly by jitter.
    for average in (np.median, np.mean):
        start, middle, end = map(average, thirds)
        if np.ptp([start, middle, end]) <= STEP_TOLERANCE_SHARE * abs(middle):
            return True
    return False


def _have_same_step(first: Array, second: Array) -> bool:
    return math.isclose(usual_step(first), usual_step(second), rel_tol=STEP_TOLERANCE_SHARE)


def _are_like_clocks(first: Array, second: Array) -> bool:
    """Whether two columns start together and have the same step, so that either could be the time."""
    return _have_same_step(first, second) and abs(second[0] - first[0]) < usual_step(first)


# The states and the inputs. `time` and `inputs` are the positions of the columns that have those roles.


def _chosen_positions(
    table: Table, keys: Sequence[ColumnKey], time: list[int], inputs: list[int], role: str
) -> list[int]:
    """The positions of the columns that the user named for a `role`, which is 'a state' or 'an input'.

    Naming a whole array leaves out its time and its inputs. Any other clash of roles is refused.
    """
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


def _guess_states(table: Table, time: list[int], inputs: list[int], options: ReadOptions) -> list[int]:
    """The states where the user named none: every column of measurements. Notes say why others are not."""
    candidates = [i for i in range(len(table.columns)) if i not in (*time, *inputs, table.time_column)]
    columns_per_array = Counter(
        column.variable
        for column in (table.columns[i] for i in candidates)
        if column.variable and column.kind is not CellKind.FLAG
    )
    # Several vectors are one state each. Beside a matrix, another array may hold anything, such as rates.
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
    return positions


def _why_no_state(table: Table, position: int, time: list[int], options: ReadOptions) -> str:
    """The reason to leave a column out, such as 'is empty', or an empty string if it is a measurement."""
    column = table.columns[position]
    if column.kind is CellKind.BLANK:
        return "is empty"
    if column.kind is not CellKind.NUMBER:
        return f"holds {column.kind.value}"
    values = column_values(table, position, options)[0]
    values = values[np.isfinite(values)]
    if len(values) < min(MIN_SAMPLES, len(table.row_numbers)):
        return f"has only {len(values)} values"
    if _is_clock_or_index(table, position, values) or any(column.equals(table.columns[i]) for i in time):
        return "counts rows or time"
    return ""


def _is_clock_or_index(table: Table, position: int, values: Array) -> bool:
    """Whether a column with these finite values is a second clock or an index, and so no state."""
    label = table.columns[position].label
    if is_counter(values):
        return True
    if not _has_even_steps(values):
        return False
    if names_sample_time(label) or (names_time(label) and not table.format_defines_time):
        return True
    # 'N' over 0, 10, 20 numbers every tenth sample. A population N that grows only about evenly is a state.
    share_of_exact_steps = np.mean(np.diff(values) == usual_step(values))
    has_stride = are_whole(values) and share_of_exact_steps > MIN_SHARE_OF_REGULAR_STEPS
    return bool(label and names_index(label) and has_stride)


def _check_state_count(table: Table, positions: list[int]) -> None:
    """Refuse a choice of no states, or of more than lyapsr can take."""
    if not positions:
        raise table.column_error("No column of measurements is left beside the time. Choose with columns=.")
    if len(positions) > MAX_STATES:
        raise table.column_error(
            f"There are {len(positions):,} states, and lyapsr takes up to {MAX_STATES}. Choose some with "
            "columns=, or transpose the table if its rows are states."
        )


def varying_states(table: Table, positions: list[int], runs: Sequence[Array]) -> list[int]:
    """The indices of the states that move in some run. A constant column is a setting or a run's number.

    State k stands at `positions[k]` in the table, and in column k of each run's values.
    """
    varying = []
    for state, position in enumerate(positions):
        values_by_run = [run[np.isfinite(run[:, state]), state] for run in runs]
        if any(len(values) and np.ptp(values) > 0 for values in values_by_run):
            varying.append(state)
        else:
            table.notes.append(f"Left out {table.title(position)}, which is constant.")
    if not varying:
        raise table.column_error("Every column is constant, so the record shows no dynamics.")
    return varying


def names_and_labels(
    table: Table, states: list[int], inputs: list[int]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names for the equations and the labels for the plots, of the states and then the inputs."""
    default_states = [f"x{k + 1}" for k in range(len(states))]
    default_inputs = ["u"] if len(inputs) == 1 else [f"u{k + 1}" for k in range(len(inputs))]
    texts = _texts_for_names(table, states, default_states) + _texts_for_names(table, inputs, default_inputs)
    names = names_from_labels(texts)
    labels = [table.columns[i].label or name for i, name in zip(states + inputs, names, strict=True)]
    return names, tuple(labels)


def _texts_for_names(table: Table, positions: list[int], defaults: list[str]) -> list[str]:
    """The text to name each column after: its label or default, or x1, x2 and so on within an array x."""
    columns = [table.columns[i] for i in positions]
    texts = []
    for column, default in zip(columns, defaults, strict=True):
        siblings = [other for other in columns if column.variable and other.variable == column.variable]
        if len(siblings) > 1:
            texts.append(f"{without_unit(column.label)}{siblings.index(column) + 1}")
        else:
            texts.append(column.label or default)
    return texts
