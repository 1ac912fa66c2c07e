"""Which column holds the time, and its values in seconds."""

import math
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...errors import InputError
from .cells import CellKind
from .labels import (
    SECONDS,
    calendar_unit_of,
    is_index,
    may_name_time,
    names_time,
    stated_unit,
    time_unit_named,
    time_unit_of,
)
from .numbers import column_values
from .table import Key, Options, Sampling, Table, caseless, quoted
from .timestamps import DAY, SERIAL_DAYS, timestamp_parts, timestamp_seconds

_CHOOSE = "Choose the time column with time=, or give the time between samples with step=."
# Unix times from 2001 to 2096, in each unit.
_UNIX_RANGES = {unit: (1e9 / SECONDS[unit], 4e9 / SECONDS[unit]) for unit in ("ms", "us", "ns")}
# Steps within this share of each other count as equal. A logger jitters less, and a decay slows down more.
STEP_TOLERANCE = 0.1
_MAJORITY = 0.75  # The share of steps that must be regular. Restarts, slips and lost rows make up the others.
_SERIAL_ERROR = 0.01  # In seconds. Day numbers with seven or more decimals are this exact.
_SEARCHED_COLUMNS = 200  # Further right, only a name marks the time, since parsing every column is slow.


class Times(NamedTuple):
    seconds: Array  # One per row.
    columns: list[int]  # Where they came from.
    from_timestamps: bool = False
    unit: str = "s"  # Or a calendar unit, in which times stay as written; or "" where none was stated.


def read_times(table: Table, options: Options) -> Times:
    indices = np.arange(len(table.rows), dtype=float)
    if options.step is not None:
        return Times(
            indices * options.step * SECONDS[options.time_unit or "s"],
            [],
            unit="s" if options.time_unit else "",
        )
    if options.time is None:
        position = _guess_time(table, options)
    elif table.sampling and caseless(str(options.time)) == "dt":  # It names the stored step.
        position = None
    else:
        position = _chosen(table, options.time)
    if table.sampling and position is None:
        return Times(_sampled_times(table, table.sampling, indices, options), [])
    if position is None:
        raise table.column_error(f"It is unclear which column holds the time. {_CHOOSE}")
    if options.time is None and not names_time(table.columns[position].label):
        table.notes.append(f"Took {table.title(position)} as the time.")
    return _from_column(table, position, options)


def is_time_like(table: Table, position: int, values: Array) -> bool:
    """Whether a column of numbers is a second clock or an index, and so no state."""
    label = table.columns[position].label
    if _is_counter(values):
        return True
    if not _is_uniform(values):
        return False
    # Every tenth sample's number is still an index. A population N that grows about evenly is none.
    is_strided = (values % 1 == 0).all() and np.mean(np.diff(values) == _usual_step(values)) > _MAJORITY
    return names_time(label) or bool(label and is_index(label) and is_strided)


def _guess_time(table: Table, options: Options) -> int | None:
    """The column that is named like a time or holds timestamps, or else one that rises like a clock."""
    searched = range(min(len(table.columns), _SEARCHED_COLUMNS))
    values = {i: v for i in searched if (v := _finite_values(table, i, options)) is not None}
    ordered = [i for i in values if _is_ordered(values[i])]
    labels = [c.label.split(".")[-1] if c.variable else c.label for c in table.columns]
    named = [i for i, c in enumerate(table.columns) if c.kind is CellKind.NUMBER and names_time(labels[i])]
    # From the strongest evidence to the weakest. A damaged time column is still the time column, and
    # reading it will say what is wrong.
    best = (
        [i for i in named if i in ordered or i not in values]
        or [i for i, column in enumerate(table.columns) if column.kind is CellKind.TIMESTAMP]
        or [i for i in ordered if may_name_time(labels[i]) and _is_uniform(values[i])]
        or named
        or [i for i in ordered if calendar_unit_of(labels[i])]
    )
    if not best:
        return _guess_unnamed_time(table, {i: values[i] for i in ordered if values[i][-1] > values[i][0]})
    is_copied = all(table.columns[i].equals(table.columns[best[0]]) for i in best[1:])
    if is_copied or best == sorted(_date_and_clock(table, best[0])):
        return best[0]
    raise table.column_error(f"The columns {', '.join(map(str, best))} could each be the time. {_CHOOSE}")


def _guess_unnamed_time(table: Table, rising: dict[int, Array]) -> int | None:
    """A column that rises in equal steps. Where several do, it is the custom that time comes first."""
    if len(table.columns) == 1:
        return None
    counters = [i for i in rising if _is_counter(rising[i])]
    uniform = [i for i in rising if i not in counters and _is_uniform(rising[i])]
    first = next((i for i, column in enumerate(table.columns) if column.kind is CellKind.NUMBER), None)
    if table.sampling:  # With a stored step, a ramp among the channels need not be the time.
        agreeing = [i for i in uniform if _has_step(rising[i], table.sampling.step)]
        return next(iter(agreeing), first if first in counters + uniform else None)
    if len(uniform) == 1:
        return uniform[0]
    if any(column.label and not column.variable for column in table.columns):
        return None  # There is a header, and it names no time.
    if first in uniform and len({column.variable for column in table.columns}) == 1:
        # A second clock like the first may belong to another run, or to another channel.
        start, step = rising[first][0], _usual_step(rising[first])
        clocks = [i for i in uniform if abs(rising[i][0] - start) < step and _has_step(rising[i], step)]
        return first if clocks == [first] else None
    # A count of rows is the time only where the next column cannot be.
    next_may_be = len(table.columns) > 2 and 1 in rising
    return 0 if not uniform and counters == [0] and not next_may_be else None


def _finite_values(table: Table, position: int, options: Options) -> Array | None:
    if table.columns[position].kind is not CellKind.NUMBER:
        return None
    try:
        values = column_values(table, position, options)[0]
    except InputError:
        return None
    return values[np.isfinite(values)]


def _is_counter(values: Array) -> bool:
    """Whether values count rows: whole numbers that rise by one, but for a few rows that were removed."""
    steps = np.diff(values)
    return len(steps) > 1 and bool(
        (values % 1 == 0).all() and (steps >= 0).all() and np.mean(steps == 1) > _MAJORITY
    )


def _is_ordered(values: Array) -> bool:
    """Whether it mostly runs one way. Restarts and slips are dealt with once the column is chosen."""
    steps = np.diff(values)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) > _MAJORITY * (rises + falls))


def _is_uniform(values: Array) -> bool:
    """Whether its steps are alike at the start, middle and end, as a clock's are and a decay's are not."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < 3 or not _is_ordered(values):
        return False
    # The median is not moved by pauses and restarts, and the mean hardly by jitter.
    averages = [[average(third) for third in np.array_split(steps, 3)] for average in (np.median, np.mean)]
    return any(np.ptp(thirds) <= STEP_TOLERANCE * abs(thirds[1]) for thirds in averages)


def _usual_step(values: Array) -> float:
    return float(np.median(np.abs(np.diff(values))))


def _has_step(values: Array, step: float) -> bool:
    return math.isclose(_usual_step(values), step, rel_tol=STEP_TOLERANCE)


def _chosen(table: Table, key: Key) -> int:
    found = table.find(key)
    if len(found) > 1:
        raise table.column_error(f"time={key!r} has {len(found)} columns. Choose one of them.")
    return found[0]


def _date_and_clock(table: Table, position: int) -> list[int]:
    """A column of dates and one of clock readings belong together."""
    parts = {i: timestamp_parts(c.cells) for i, c in enumerate(table.columns) if c.kind is CellKind.TIMESTAMP}
    pair = [[i for i in parts if parts[i] == wanted] for wanted in ((True, False), (False, True))]
    if all(len(found) == 1 for found in pair) and [position] in pair:
        return [pair[0][0], pair[1][0]]
    return [position]


def _sampled_times(table: Table, sampling: Sampling, indices: Array, options: Options) -> Array:
    unit = options.time_unit or sampling.unit
    table.notes.append(f"Took the stored time step, {sampling.step:g} {unit}.")
    return (sampling.origin + indices * sampling.step) * SECONDS[unit]


def _from_column(table: Table, position: int, options: Options) -> Times:
    column, title = table.columns[position], table.title(position)
    if column.kind is CellKind.TIMESTAMP:
        positions = _date_and_clock(table, position)
        return Times(
            timestamp_seconds(table, positions, options.time_unit, options.day_first), positions, True
        )
    values, typed = column_values(table, position, options)
    finite = values[np.isfinite(values)]
    if not len(finite):
        raise table.column_error(f"The time {title} is empty. {_CHOOSE}")
    is_named = may_name_time(column.label.split(".")[-1]) or calendar_unit_of(column.label) or typed
    if table.sampling and not is_named and _is_counter(finite):
        return Times(_sampled_times(table, table.sampling, values, options), [position])
    unit = (
        options.time_unit
        or time_unit_named(typed)
        or (None if column.variable else time_unit_of(column.label))
    )
    stated = typed or stated_unit(column.label)
    is_known = bool(unit)
    unit = unit or _unstated_unit(table, position, finite, stated)
    final_unit = "s" if is_known or unit != "s" else calendar_unit_of(f"{column.label} ({stated})") or ""
    is_unix = unit in _UNIX_RANGES and finite[0] > _UNIX_RANGES[unit][0]
    if is_unix or (unit == "d" and finite[0] > SERIAL_DAYS[0]):
        whole = column.cells.dtype.kind == "i"  # Nanoseconds since 1970 have more digits than a float.
        values = (column.cells - column.cells[0]).astype(float) if whole else values - finite[0]
    if unit != "s":
        table.notes.append(f"Converted the times in {title} from {unit} to seconds.")
    factor = SECONDS[unit]
    # Dividing by 1000 rounds once, and multiplying by 0.001 twice.
    return Times(values * factor if factor >= 1 else values / round(1 / factor), [position], unit=final_unit)


def _unstated_unit(table: Table, position: int, values: Array, stated: str) -> str:
    """Seconds, unless the values look like a count of something else since an epoch."""
    column, title = table.columns[position], table.title(position)
    for unit, (low, high) in _UNIX_RANGES.items():
        if low < values.min() and values.max() < high:
            return unit
    if len(values) > 1 and SERIAL_DAYS[0] < values.min() and values.max() < SERIAL_DAYS[1]:
        # As days, a step of 0.00069444 is a round number of seconds. As seconds, it is not a round number.
        step = _usual_step(values)
        is_round_in_days = abs(step * DAY - round(step * DAY)) < _SERIAL_ERROR and round(step, 8) != round(
            step, 4
        )
        if is_round_in_days or any(word in caseless(column.label) for word in ("dat", "stamp")):
            raise table.column_error(
                f"The times in {title}, such as {values[0]:.10g}, are ambiguous. Pass time_unit='d' if they "
                "are a spreadsheet's day numbers, or time_unit='s' if they are seconds."
            )
    if _is_packed(values):
        raise table.column_error(
            f"The times in {title}, such as {values[0]:.0f}, look like clock readings or dates without "
            "separators. Write them as 12:00:59 or 2024-01-31, or pass time_unit='s' if they are seconds."
        )
    if calendar := calendar_unit_of(f"{column.label} ({stated})"):
        table.notes.append(
            f"The times in {title} stay in {calendar}s, so a model's rates are per {calendar}."
        )
    elif stated and not column.variable and stated not in "-–1":
        table.notes.append(
            f"{quoted(stated)} is no unit of time that lyapsr knows, so times are left as written."
        )
    return "s"


def _is_packed(values: Array) -> bool:
    """Whether numbers count as 120059, 120100 or as 20240131, 20240201 do."""
    if len(values) < 2 or (values % 1).any():
        return False
    # The last two pairs of digits are day and month, or second and minute. After second 59, 40 are skipped.
    last, middle = values % 100, values // 100 % 100
    if values.min() > 19_900_000 and values.max() < 21_000_000:
        return bool(((last >= 1) & (last <= 31) & (middle >= 1) & (middle <= 12)).all())
    steps = np.diff(values)
    leaps = np.diff(values // 100) > 0
    is_clock = values.min() >= 10_000 and last.max() < 60 and middle.max() < 60 and leaps.any()
    return bool(is_clock and steps.min() > 0 and np.isin(steps[leaps] - 40, steps[~leaps]).any())
