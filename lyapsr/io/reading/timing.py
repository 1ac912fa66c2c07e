"""Which column holds the time, and its values in seconds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.checks import Array
from ...errors import InputError
from .cells import Kind
from .headings import SECONDS, is_index, stated_unit, time_likeness, time_unit_named, time_unit_of
from .numbers import numbers
from .stamps import stamp_parts, stamp_seconds
from .table import Options, Table, folded, shown

_CHOOSE = "Choose the time column with time=, or give the time between samples with step=."
# Unix times from 2001 to 2096, in each unit.
_UNIX_RANGES = {unit: (1e9 / SECONDS[unit], 4e9 / SECONDS[unit]) for unit in ("ms", "us", "ns")}
_SERIAL_DAYS = (32_874, 73_051)  # 1990 to 2100, as spreadsheets count them.


@dataclass(frozen=True)
class Clock:
    """The arguments of `read` that say how time is written."""

    column: Any = None
    step: float | None = None
    unit: str | None = None
    day_first: bool | None = None


def read_times(table: Table, clock: Clock, options: Options) -> tuple[Array, list[int], bool]:
    """Seconds per row, the columns that they came from, and whether those hold dates or clock readings."""
    step = clock.step
    stored = table.step is not None and table.step > 0
    if step is None and not (stored and isinstance(clock.column, str) and folded(clock.column) == "dt"):
        try:
            position = guess_time(table, options) if clock.column is None else _chosen(table, clock.column)
        except InputError:
            if clock.column is not None or not stored:
                raise
        else:
            return _from_column(table, position, clock, options)
    if step is None:
        step = table.step
        table.notes.append(f"Took the stored time step, {step:g}.")
    assert step is not None
    return np.arange(len(table.rows)) * step * SECONDS[clock.unit or "s"], [], False


def guess_time(table: Table, options: Options) -> int:
    """The column that is named like a time or holds dates, or else one that rises like a clock."""
    values = {
        i: v for i in range(min(len(table.columns), 200)) if (v := _filled(table, i, options)) is not None
    }
    likeness = {}
    for i, column in enumerate(table.columns):
        rank = time_likeness(column.label.split(".")[-1] if column.variable else column.label)
        if column.cells.dtype.kind in "Mm" or column.kind is Kind.STAMP:
            likeness[i] = 1.5
        elif column.kind is Kind.NUMBER and rank > 1:
            # A damaged time column is still the time column: reading it will say what is wrong.
            likeness[i] = 2 if i not in values or _is_ordered(values[i]) else 0.5
        elif rank and i in values and _is_steady(values[i]):
            likeness[i] = 1
    if likeness:
        best = [i for i, rank in likeness.items() if rank == max(likeness.values())]
        same = all(np.array_equal(table.columns[i].cells, table.columns[best[0]].cells) for i in best[1:])
        if len(best) == 1 or same or sorted(best) == sorted(_date_and_clock(table, best[0])):
            return best[0]
        raise table.unclear(f"The columns {', '.join(map(str, best))} could each be the time. {_CHOOSE}")
    rising = [i for i, column in values.items() if _is_ordered(column) and column[-1] > column[0]]
    counters = [i for i in rising if is_counter(values[i])]
    steady = [i for i in rising if i not in counters and _is_steady(values[i])]
    headed = any(column.label and not column.variable for column in table.columns)
    if len(steady) == 1 and len(table.columns) > 1:
        return steady[0]
    # Without names, a count is the time only where the next column cannot be.
    next_may_be = len(table.columns) > 2 and 1 in rising
    if not headed and not steady and counters == [0] and len(table.columns) > 1 and not next_may_be:
        return 0
    raise table.unclear(f"It is unclear which column holds the time. {_CHOOSE}")


def is_counter(values: Array) -> bool:
    """Whether values count rows: whole numbers that rise by one, but for a few rows that were removed."""
    steps = np.diff(values)
    return len(steps) > 1 and bool(
        (values % 1 == 0).all() and (steps >= 0).all() and np.mean(steps == 1) > 0.75
    )


def is_time_like(table: Table, position: int, values: Array) -> bool:
    """Whether a column of numbers is a second clock or an index, and so no state."""
    label = table.columns[position].label
    named = time_likeness(label) > 1 or (bool(label) and is_index(label) and (values % 1 == 0).all())
    return is_counter(values) or bool(named and _is_ordered(values) and _is_steady(values))


def _filled(table: Table, position: int, options: Options) -> Array | None:
    if table.columns[position].kind is not Kind.NUMBER:
        return None
    try:
        values = numbers(table, position, options)[0]
    except InputError:
        return None
    return values[np.isfinite(values)]


def _is_ordered(values: Array) -> bool:
    """Whether it mostly runs one way. Restarts and slips are dealt with once the column is chosen."""
    steps = np.diff(values)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) > 3 * min(rises, falls))


def _is_steady(values: Array) -> bool:
    """Whether it keeps its pace, as a clock does and a state that settles does not."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < 3 or not _is_ordered(values):
        return False
    paces = [np.median(part) for part in np.array_split(steps, 3)]
    return bool(np.ptp(paces) <= 0.1 * abs(paces[1]))


def _chosen(table: Table, key: Any) -> int:
    found = table.find(key)
    if len(found) > 1:
        raise table.unclear(f"time={key!r} has {len(found)} columns. Choose one of them.")
    return found[0]


def _date_and_clock(table: Table, position: int) -> list[int]:
    """A column of dates and one of clock readings belong together."""
    parts = {i: stamp_parts(c.cells) for i, c in enumerate(table.columns) if c.kind is Kind.STAMP}
    pair = [[i for i in parts if parts[i] == wanted] for wanted in ((True, False), (False, True))]
    if all(len(found) == 1 for found in pair) and [position] in pair:
        return [pair[0][0], pair[1][0]]
    return [position]


def _from_column(
    table: Table, position: int, clock: Clock, options: Options
) -> tuple[Array, list[int], bool]:
    column, title = table.columns[position], table.title(position)
    if clock.column is None and time_likeness(column.label) < 2:
        table.notes.append(f"Took {title} as the time.")
    if column.cells.dtype.kind in "Mm" or column.kind is Kind.STAMP:
        positions = _date_and_clock(table, position)
        return stamp_seconds(table, positions, clock.unit, clock.day_first), positions, True
    values, typed = numbers(table, position, options)
    filled = values[np.isfinite(values)]
    if not len(filled):
        raise table.unclear(f"The time {title} is empty. {_CHOOSE}")
    unit = clock.unit or time_unit_named(typed) or (None if column.variable else time_unit_of(column.label))
    if unit is None:
        unit = _unstated_unit(table, position, filled, typed or stated_unit(column.label))
    if (
        unit in _UNIX_RANGES
        and filled[0] > _UNIX_RANGES[unit][0]
        or unit == "d"
        and filled[0] > _SERIAL_DAYS[0]
    ):
        whole = column.cells.dtype.kind == "i"  # Nanoseconds since 1970 have more digits than a float.
        values = (column.cells - column.cells[0]).astype(float) if whole else values - filled[0]
    if unit != "s":
        table.notes.append(f"Converted the times in {title} from {unit} to seconds.")
    factor = SECONDS[unit]
    return values * factor if factor >= 1 else values / round(1 / factor), [position], False


def _unstated_unit(table: Table, position: int, values: Array, stated: str) -> str:
    """Seconds, unless the values look like a count of something else since an epoch."""
    column, title = table.columns[position], table.title(position)
    for unit, (low, high) in _UNIX_RANGES.items():
        if low < values.min() and values.max() < high:
            return unit
    if len(values) > 1 and _SERIAL_DAYS[0] < values.min() and values.max() < _SERIAL_DAYS[1]:
        step = float(np.median(np.abs(np.diff(values))))
        whole_seconds = abs(step * 86_400 - round(step * 86_400)) < 0.01 and abs(step - round(step, 4)) > 1e-8
        if whole_seconds or any(word in folded(column.label) for word in ("dat", "stamp")):
            raise table.unclear(
                f"The times in {title}, such as {values[0]:.10g}, are ambiguous. Pass time_unit='d' if they "
                "are a spreadsheet's day numbers, or time_unit='s' if they are seconds."
            )
    if _is_packed(values):
        raise table.unclear(
            f"The times in {title}, such as {values[0]:.0f}, look like clock readings or dates without "
            "separators. Write them as 12:00:59 or 2024-01-31, or pass time_unit='s' if they are seconds."
        )
    if stated and not column.variable and stated not in "-–1":
        table.notes.append(
            f"{shown(stated)} is no unit of time that lyapsr knows, so times are left as written."
        )
    return "s"


def _is_packed(values: Array) -> bool:
    """Whether numbers count as 120059, 120100 or as 20240131, 20240201 do."""
    if len(values) < 2 or (values % 1).any():
        return False
    last, middle = values % 100, values // 100 % 100
    if values.min() > 19_900_000 and values.max() < 21_000_000:
        return bool(((last >= 1) & (last <= 31) & (middle >= 1) & (middle <= 12)).all())
    steps = np.diff(values)
    leaps = np.diff(values // 100) > 0
    is_clock = values.min() >= 10_000 and last.max() < 60 and middle.max() < 60 and leaps.any()
    return bool(is_clock and steps.min() > 0 and np.isin(steps[leaps] - 40, steps[~leaps]).any())
