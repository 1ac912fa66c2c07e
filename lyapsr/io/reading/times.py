"""The time of each row of a table, in seconds.

It comes from the user's options, or else from what the file's format defines. Only where both are silent is
the time column guessed, from labels and values.

A table's `sampling` is the time step that its file states, if any. `format_defines_time` says that the format
fixes the time, as `time_column` or else by that step. A column's `variable` is the MATLAB or NumPy array that
it comes from, and is empty for other files.
"""

import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.checks import Array
from ...errors import InputError
from .labels import (
    SECONDS_PER_UNIT,
    calendar_unit_of,
    caseless,
    may_name_time,
    names_index,
    names_sample_time,
    names_time,
    stated_unit,
    time_unit_named,
    time_unit_of,
    words_of,
)
from .table import (
    TIMESTAMP,
    CellKind,
    Column,
    ReadOptions,
    Sampling,
    Table,
    cell_text,
    column_values,
    is_missing,
    quoted,
)

NANOSECONDS_PER_SECOND = 10**9
SECONDS_PER_DAY = 86_400
SERIAL_DAY_RANGE = (32_874, 73_051)  # The years 1990 to 2100, in the day numbers of spreadsheets.
_SERIAL_DAY_ERROR_SECONDS = 0.01  # Day numbers with seven or more decimals are this exact.
_UNIX_SECONDS_RANGE = (1e9, 4e9)  # The years 2001 to 2096.
_UNIX_UNITS = ("ms", "us", "ns")

# Steps within this share of each other count as equal. A logger jitters less, and a decay slows down more.
RELATIVE_STEP_TOLERANCE = 0.1
# A column that is not named like a time passes for one if it has the stated step to within this share.
_RELATIVE_STATED_STEP_TOLERANCE = 1e-3
_MIN_SHARE_OF_REGULAR_STEPS = 0.75  # Restarts, slips and lost rows make up the others.
_MAX_SEARCHED_COLUMNS = 200  # Further right, only a name marks the time, since parsing every column is slow.
_PROBED_TIMESTAMPS = 50  # The first cells of a column show how its timestamps are written.
_MAX_DECIMALS_OF_SECONDS = 15  # Down to femtoseconds, which is finer than any instrument's clock.

_NUMERIC_DATE = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{1,2})\.?")
_REMEDY = "Choose the time column with time=, or give the time between samples with step=."


class Times(NamedTuple):
    """The times of a table's rows, and where they came from."""

    seconds: Array  # One for each row, and NaN where a row has none.
    columns: list[int]  # The columns that they came from.
    from_timestamps: bool = False
    unit: str = "s"  # Or a calendar unit, in which times stay as written; or "" where none was stated.


def read_times(table: Table, options: ReadOptions) -> Times:
    """The time of each row: from `step=`, or else from the time column, or else from the file's own step."""
    row_numbers = np.arange(len(table.row_numbers), dtype=float)
    if options.step is not None:
        seconds = row_numbers * options.step * SECONDS_PER_UNIT[options.time_unit or "s"]
        return Times(seconds, [], unit="s" if options.time_unit else "")

    position = _time_column(table, options)
    if position is None:
        if table.sampling is None:
            raise table.column_error(f"It is unclear which column holds the time. {_REMEDY}")
        return Times(_from_sampling(table, table.sampling, row_numbers, options), [])

    if table.columns[position].kind is CellKind.TIMESTAMP:
        positions = _date_and_clock(table, position)
        times = Times(_from_timestamps(table, positions, options), positions, from_timestamps=True)
    elif table.sampling and _is_sample_counter(table, position, options):
        sample_numbers = column_values(table, position, options)[0]
        return Times(_from_sampling(table, table.sampling, sample_numbers, options), [position])
    else:
        times = _from_numbers(table, position, options)
    if table.sampling:
        times = times._replace(seconds=_reconciled(table, position, times.seconds, table.sampling))
    return times


def is_clock_or_index(table: Table, position: int, values: Array) -> bool:
    """Whether a column with these finite values is a second clock or an index, and so no state."""
    label = table.columns[position].label
    if _is_counter(values):
        return True
    if not _has_even_steps(values):
        return False
    if names_sample_time(label) or (names_time(label) and not table.format_defines_time):
        return True
    # The number of every tenth sample is still an index. A population N that grows about evenly is none.
    share_of_exact_steps = np.mean(np.diff(values) == _usual_step(values))
    has_stride = _are_whole(values) and share_of_exact_steps > _MIN_SHARE_OF_REGULAR_STEPS
    return bool(label and names_index(label) and has_stride)


# Which column holds the time


def _time_column(table: Table, options: ReadOptions) -> int | None:
    """The position of the time column, or None if the table has none that can be told."""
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
    if position is not None and not names_time(_own_name(table.columns[position])):
        table.notes.append(f"Took {table.title(position)} as the time.")
    return position


def _guess_time_column(table: Table, options: ReadOptions) -> int | None:
    """The column that is named like a time or holds timestamps, or else one that rises like a clock."""
    searched = range(min(len(table.columns), _MAX_SEARCHED_COLUMNS))
    values = {i: found for i in searched if (found := _finite_values(table, i, options)) is not None}
    ordered = [i for i in values if _is_mostly_monotone(values[i])]
    names = [_own_name(column) for column in table.columns]
    named = [i for i, column in enumerate(table.columns) if column.kind is CellKind.NUMBER]
    named = [i for i in named if names_time(names[i])]

    # The evidence, from the strongest to the weakest. A time column that cannot be parsed, or is out of
    # order, is still the time column, and reading it will say what is wrong.
    candidates = (
        [i for i in named if i in ordered or i not in values]
        or [i for i, column in enumerate(table.columns) if column.kind is CellKind.TIMESTAMP]
        or [i for i in ordered if may_name_time(names[i]) and _has_even_steps(values[i])]
        or [i for i in named if names_sample_time(names[i]) or table.sampling is None]
        or [i for i in ordered if calendar_unit_of(names[i])]
    )
    if not candidates:
        rising = {i: values[i] for i in ordered if values[i][-1] > values[i][0]}
        return _guess_unnamed_time_column(table, rising)

    first, *others = _without_timers(candidates, names, values)
    are_copies = all(table.columns[i].equals(table.columns[first]) for i in others)
    if not are_copies and [first, *others] != sorted(_date_and_clock(table, first)):
        listing = ", ".join(map(str, candidates))
        raise table.column_error(f"The columns {listing} could each be the time. {_REMEDY}")
    return first


def _without_timers(candidates: list[int], names: list[str], values: dict[int, Array]) -> list[int]:
    """Drop the columns that keep starting again, such as 'Step time', if another column runs throughout."""
    if any(i not in values for i in candidates):
        return candidates
    clocks = [i for i in candidates if (np.diff(values[i]) >= 0).all()]
    if len(clocks) != 1 or any(len(values[i]) < 2 for i in candidates):
        return candidates
    [clock] = clocks
    # A column of the same name, or with another step, times another channel or run.
    for i in set(candidates) - {clock}:
        steps = _usual_step(values[i]), _usual_step(values[clock])
        if names[i] == names[clock] or not math.isclose(*steps, rel_tol=RELATIVE_STEP_TOLERANCE):
            return candidates
    return clocks


def _guess_unnamed_time_column(table: Table, rising: dict[int, Array]) -> int | None:
    """One of these rising columns whose steps are even. Where there are several, time usually comes first."""
    if len(table.columns) == 1:
        return None
    counters = [i for i in rising if _is_counter(rising[i])]
    even = [i for i in rising if i not in counters and _has_even_steps(rising[i])]
    first = next((i for i, column in enumerate(table.columns) if column.kind is CellKind.NUMBER), None)

    if table.sampling:  # The step is known, so a ramp among the channels need not be the time.
        for i in even:
            is_channel = _names_channel(table.columns[i])
            tolerance = _RELATIVE_STATED_STEP_TOLERANCE if is_channel else RELATIVE_STEP_TOLERANCE
            if math.isclose(_usual_step(rising[i]), table.sampling.step, rel_tol=tolerance):
                return i
        if first in counters or (first in even and not _names_channel(table.columns[first])):
            return first
        return None

    if len(even) == 1:
        return even[0]
    if any(column.label and not column.variable for column in table.columns):
        return None  # There is a header, and it names no time.
    is_one_matrix = len({column.variable for column in table.columns}) == 1
    if first in even and is_one_matrix:
        # A second clock like the first may belong to another run, or to another channel.
        has_twin = any(_are_like_clocks(rising[first], rising[i]) for i in even if i != first)
        return None if has_twin else first
    # A count of rows is the time only where the next column cannot be.
    next_may_be_time = len(table.columns) > 2 and 1 in rising
    return 0 if counters == [0] and not even and not next_may_be_time else None


def _own_name(column: Column) -> str:
    """A column's label, without the path of the MATLAB structure that it is a field of."""
    return column.label.split(".")[-1] if column.variable else column.label


def _names_channel(column: Column) -> bool:
    """Whether a column has a name of its own, other than X for the horizontal axis."""
    is_part_of_matrix = column.label.startswith(f"{column.variable}[")
    return bool(column.label) and not is_part_of_matrix and words_of(_own_name(column))[:1] != ["x"]


def _finite_values(table: Table, position: int, options: ReadOptions) -> Array | None:
    """A column's finite values, or None if it does not hold numbers throughout."""
    if table.columns[position].kind is not CellKind.NUMBER:
        return None
    try:
        values = column_values(table, position, options)[0]
    except InputError:
        return None
    return values[np.isfinite(values)]


def _are_whole(values: Array) -> bool:
    return bool((values % 1 == 0).all())


def _usual_step(values: Array) -> float:
    """The median size of the steps, which a few pauses or restarts do not move."""
    return float(np.median(np.abs(np.diff(values))))


def _is_counter(values: Array) -> bool:
    """Whether values count rows: they are whole and rise by one, except where a few rows were removed."""
    steps = np.diff(values)
    if len(steps) < 2 or not _are_whole(values) or (steps < 0).any():
        return False
    return bool(np.mean(steps == 1) > _MIN_SHARE_OF_REGULAR_STEPS)


def _is_mostly_monotone(values: Array) -> bool:
    """Whether most steps go one way. Restarts and slips are dealt with once the column is chosen."""
    steps = np.diff(values)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) > _MIN_SHARE_OF_REGULAR_STEPS * (rises + falls))


def _has_even_steps(values: Array) -> bool:
    """Whether the steps are alike at the start, middle and end, as a clock's are and a decay's are not."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < 3 or not _is_mostly_monotone(values):
        return False
    # The median is not moved by pauses and restarts, and the mean hardly by jitter.
    for average in (np.median, np.mean):
        start, middle, end = (average(third) for third in np.array_split(steps, 3))
        if np.ptp([start, middle, end]) <= RELATIVE_STEP_TOLERANCE * abs(middle):
            return True
    return False


def _are_like_clocks(first: Array, second: Array) -> bool:
    """Whether two columns start together and rise at the same rate."""
    step = _usual_step(first)
    has_same_step = math.isclose(_usual_step(second), step, rel_tol=RELATIVE_STEP_TOLERANCE)
    return has_same_step and abs(second[0] - first[0]) < step


# Times from a stated step


def _is_sample_counter(table: Table, position: int, options: ReadOptions) -> bool:
    """Whether the time column holds the numbers of the samples, which the stated step turns into times."""
    name = _own_name(table.columns[position])
    if position == table.time_column or may_name_time(name) or calendar_unit_of(name):
        return False
    values, unit_in_cells = column_values(table, position, options)
    return not unit_in_cells and _is_counter(values[np.isfinite(values)])


def _from_sampling(table: Table, sampling: Sampling, sample_numbers: Array, options: ReadOptions) -> Array:
    """The seconds at which these samples were taken, by the step that the file states. A note says so."""
    unit = options.time_unit or sampling.unit
    table.notes.append(f"Took the stored time step, {sampling.step:g} {unit}.")
    return (sampling.origin + sample_numbers * sampling.step) * SECONDS_PER_UNIT[unit]


def _reconciled(table: Table, position: int, seconds: Array, sampling: Sampling) -> Array:
    """The times of a file that has both a time column and a stated step.

    If the column differs from that step only by its own rounding, the step is the more exact. Otherwise the
    column counts, because it alone shows lost rows, jitter, and samples that were not saved.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    readings, step = seconds[rows], sampling.step_in_seconds
    if len(rows) < 2:
        return seconds
    float_error = 8 * np.spacing(np.abs(readings).max())  # That of a few operations on the readings.
    mismatch = np.ptp(readings - rows * step)
    if mismatch <= float_error:
        return seconds

    # Small values may be written with more decimals than large ones, so the later half shows the rounding.
    resolution = _resolution(readings[len(rows) // 2 :], float_error)
    step_needs_rounding = not math.isclose(step / resolution, round(step / resolution))
    if step_needs_rounding and mismatch <= resolution + float_error:
        table.notes.append(
            f"Took the stored time step, {sampling.step:g} {sampling.unit}, since the times in "
            f"{table.title(position)} are rounded to {resolution:g} s."
        )
        return np.asarray(readings[0] + (np.arange(len(seconds)) - rows[0]) * step)

    own_step = _usual_step(readings)
    if own_step > 0 and not math.isclose(own_step, step, rel_tol=RELATIVE_STEP_TOLERANCE):
        table.notes.append(
            f"The file states a step of {step:g} s, but {table.title(position)} has steps of {own_step:g} s. "
            "Took the column; pass step= if it is wrong."
        )
    return seconds


def _resolution(readings: Array, float_error: float) -> float:
    """The last decimal place that the readings use, in seconds: 0.01 for 1.25, 1.5 and 1.75."""
    for decimals in range(_MAX_DECIMALS_OF_SECONDS):
        if np.abs(readings - np.round(readings, decimals)).max() <= float_error:
            return 10.0**-decimals
    return 10.0**-_MAX_DECIMALS_OF_SECONDS


# Times from a column of numbers


def _from_numbers(table: Table, position: int, options: ReadOptions) -> Times:
    """The times in a column of numbers. They become seconds if their unit is known, and otherwise stay."""
    column, title = table.columns[position], table.title(position)
    values, unit_in_cells = column_values(table, position, options)
    finite = values[np.isfinite(values)]
    if not len(finite):
        raise table.column_error(f"The time {title} is empty. {_REMEDY}")

    unit = options.time_unit or time_unit_named(unit_in_cells) or _stated_time_unit(table, position)
    unit = unit or _unix_unit(finite)
    if unit is None:
        _refuse_disguised_dates(table, position, finite)
        return Times(values, [position], unit=_unconverted_unit(table, position, unit_in_cells))

    factor = SECONDS_PER_UNIT[unit]
    is_unix_time = unit in _UNIX_UNITS and finite[0] * factor > _UNIX_SECONDS_RANGE[0]
    is_serial_day = unit == "d" and finite[0] > SERIAL_DAY_RANGE[0]
    if is_unix_time or is_serial_day:  # Count from the first sample, so that no digits are lost.
        if column.cells.dtype.kind == "i":  # Nanoseconds since 1970 have more digits than a float.
            values = (column.cells - column.cells[0]).astype(float)
        else:
            values = values - finite[0]
    if unit != "s":
        table.notes.append(f"Converted the times in {title} from {unit} to seconds.")
    # Dividing by 1000 rounds once, and multiplying by 0.001 twice.
    return Times(values * factor if factor >= 1 else values / round(1 / factor), [position])


def _stated_time_unit(table: Table, position: int) -> str | None:
    """The unit of time in a column's label, or else the one that the file states for its time axis."""
    column = table.columns[position]
    if column.variable:
        # The end of a variable's name may mean anything. t_ms is clear, but t_d may time a disturbance.
        last_word = "".join(words_of(column.label)[-1:])
        own_unit = last_word if last_word in SECONDS_PER_UNIT and len(last_word) > 1 else None
    else:
        own_unit = time_unit_of(column.label)
    is_time_axis = table.time_column in (None, position)
    return own_unit or (table.time_unit if is_time_axis else None)


def _unix_unit(values: Array) -> str | None:
    """The unit, finer than seconds, in which all values are Unix times of our own century."""
    earliest, latest = _UNIX_SECONDS_RANGE
    for unit in _UNIX_UNITS:
        if (
            earliest < values.min() * SECONDS_PER_UNIT[unit]
            and values.max() * SECONDS_PER_UNIT[unit] < latest
        ):
            return unit
    return None


def _unconverted_unit(table: Table, position: int, unit_in_cells: str) -> str:
    """The calendar unit of times that stay as written, or an empty string. Any stated unit gets a note."""
    column = table.columns[position]
    stated = unit_in_cells or stated_unit(column.label)
    if calendar_unit := calendar_unit_of(f"{column.label} ({stated})"):
        table.notes.append(
            f"The times in {table.title(position)} stay in {calendar_unit}s, so a model's rates are per "
            f"{calendar_unit}."
        )
    elif stated not in ("", "-", "–", "1") and not column.variable:
        table.notes.append(
            f"{quoted(stated)} is no unit of time that lyapsr knows, so times are left as written."
        )
    return calendar_unit or ""


def _refuse_disguised_dates(table: Table, position: int, values: Array) -> None:
    """Refuse times without a unit that may be dates or clock readings, written as plain numbers."""
    title = table.title(position)
    if len(values) < 2:
        return
    if _may_be_serial_days(values, table.columns[position].label):
        raise table.column_error(
            f"The times in {title}, such as {values[0]:.10g}, are ambiguous. Pass time_unit='d' if they "
            "are a spreadsheet's day numbers, or time_unit='s' if they are seconds."
        )
    if _are_whole(values) and (_are_packed_dates(values) or _are_packed_clock_readings(values)):
        raise table.column_error(
            f"The times in {title}, such as {values[0]:.0f}, look like clock readings or dates without "
            "separators. Write them as 12:00:59 or 2024-01-31, or pass time_unit='s' if they are seconds."
        )


def _may_be_serial_days(values: Array, label: str) -> bool:
    """Whether values lie among a spreadsheet's day numbers, and their label or their step suggests days."""
    if values.min() <= SERIAL_DAY_RANGE[0] or values.max() >= SERIAL_DAY_RANGE[1]:
        return False
    # A step of 0.00069444 is no round number itself, but that share of a day is 60 s.
    step = _usual_step(values)
    seconds = step * SECONDS_PER_DAY
    is_round_if_days = abs(seconds - round(seconds)) < _SERIAL_DAY_ERROR_SECONDS
    # A step that needs no more than four decimals was probably chosen in its own unit.
    is_round_itself = round(step, 8) == round(step, 4)
    return (is_round_if_days and not is_round_itself) or re.search("dat|stamp", caseless(label)) is not None


def _are_packed_dates(values: Array) -> bool:
    """Whether whole numbers read as dates from 1990 to 2099, as 20240131 and 20240201 do."""
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    is_valid = (year >= 1990) & (year < 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(is_valid.all())


def _are_packed_clock_readings(values: Array) -> bool:
    """Whether whole numbers count as 120059 and 120100 do, which skip 40 at each full minute."""
    hour, minute, second = values // 10_000, values // 100 % 100, values % 100
    steps = np.diff(values)
    if hour.min() < 1 or minute.max() >= 60 or second.max() >= 60 or steps.min() <= 0:
        return False
    passes_minute = np.diff(values // 100) > 0
    return bool(np.isin(steps[passes_minute] - 40, steps[~passes_minute]).any())


# Times from dates and clock readings. They are counted in whole nanoseconds, so that no digits are lost.


def _date_and_clock(table: Table, position: int) -> list[int]:
    """The positions of a column of dates and one of clock readings if this is either, or else just this."""
    stamped = [i for i, column in enumerate(table.columns) if column.kind is CellKind.TIMESTAMP]
    parts = {i: _timestamp_parts(table.columns[i]) for i in stamped}
    dates = [i for i, (has_date, has_clock) in parts.items() if has_date and not has_clock]
    clocks = [i for i, (has_date, has_clock) in parts.items() if has_clock and not has_date]
    if len(dates) == len(clocks) == 1 and position in dates + clocks:
        return dates + clocks
    return [position]


def _timestamp_parts(column: Column) -> tuple[bool, bool]:
    """Whether a column's timestamps have a date, and whether they have a clock reading."""
    texts = [cell_text(cell) for cell in column.cells[:_PROBED_TIMESTAMPS] if isinstance(cell, str)]
    stamps = [stamp for text in texts if (stamp := TIMESTAMP.fullmatch(text))]
    has_date = any(stamp["date"] for stamp in stamps)
    # A spreadsheet adds 00:00:00 to a plain date.
    if has_date and all(
        re.fullmatch(r"[0:]*", stamp.string[stamp.end("date") :].strip()) for stamp in stamps
    ):
        return True, False
    return has_date, any(stamp["first"] for stamp in stamps)


def _from_timestamps(table: Table, positions: Sequence[int], options: ReadOptions) -> Array:
    """Seconds from the first timestamp, and NaN where there is none. Two positions are a date and a clock."""
    cells = table.columns[positions[0]].cells
    if cells.dtype.kind in "Mm":
        return np.asarray((cells - cells[~np.isnat(cells)][:1]) / np.timedelta64(1, "s"))
    title = table.title(positions[-1])
    texts = _timestamp_texts([table.columns[position] for position in positions])
    short_unit = _unit_of_short_readings(table.columns[positions[-1]].label, texts, options)

    rows, dates, clock_readings = [], [], []
    period_seconds = SECONDS_PER_DAY  # After this long, a clock without a date starts again.
    for row, text in enumerate(texts):
        stamp = TIMESTAMP.fullmatch(text)
        if stamp is None and is_missing(text):
            continue
        if stamp is None:
            raise table.column_error(
                f"{quoted(text)} in {title}, {table.place(row)}, is no date or clock reading. Mend the cell, "
                "or choose another column with time=."
            )
        is_short = stamp["first"] and not (stamp["third"] or stamp["date"] or stamp["am_pm"])  # As in 10:05.
        if is_short and not stamp["fraction"] and short_unit is None:
            raise table.column_error(
                f"{quoted(text)} in {title} is ambiguous. Pass time_unit='min' if it is hours and "
                "minutes, or time_unit='s' if it is minutes and seconds."
            )
        lacks_hours = bool(is_short and (stamp["fraction"] or short_unit == "s"))
        if lacks_hours:
            period_seconds = 3600
        rows.append(row)
        dates.append(stamp["date"] or "")
        clock_readings.append(_clock_nanoseconds(stamp, lacks_hours))

    seconds = np.full(len(texts), np.nan)
    clock = np.array(clock_readings, dtype=np.int64)
    if any(dates):
        seconds[rows] = _seconds_with_dates(table, title, dates, clock, options.day_first)
    elif rows:
        seconds[rows] = _seconds_without_dates(table, rows, clock, period_seconds)
    return seconds


def _timestamp_texts(columns: list[Column]) -> list[str]:
    """The text of each row's timestamp, from one column, or joined from a date and a clock reading."""
    texts = [cell_text(str(cell)) for cell in columns[-1].cells]
    if len(columns) == 1:
        return texts
    dates = [cell_text(str(cell)).removesuffix(" 00:00:00") for cell in columns[0].cells]
    return [
        "" if is_missing(date) or is_missing(clock) else f"{date} {clock}"
        for date, clock in zip(dates, texts, strict=True)
    ]


def _unit_of_short_readings(label: str, texts: list[str], options: ReadOptions) -> str | None:
    """The unit of the 05 in a reading such as 10:05: "min" or "s", or None if nothing tells."""
    if options.time_unit in ("min", "s"):
        return options.time_unit
    if "h:mm" in caseless(label):
        return "min"
    if "m:ss" in caseless(label) or any("." in text for text in texts[:_PROBED_TIMESTAMPS]):
        return "s"
    return None


def _clock_nanoseconds(stamp: re.Match[str], lacks_hours: bool) -> int:
    """The time of day of a timestamp, in UTC if it has a time zone."""
    first, second, third = (int(part or 0) for part in stamp.group("first", "second", "third"))
    hours, minutes, seconds = (0, first, second) if lacks_hours else (first, second, third)
    if stamp["am_pm"]:
        hours = hours % 12 + (12 if stamp["am_pm"].lower() == "p" else 0)
    if zone := stamp["zone"]:
        zone_minutes = int(zone[1:3]) * 60 + int(zone[3:].lstrip(":") or 0)
        minutes += zone_minutes if zone.startswith("-") else -zone_minutes
    nanoseconds = int((stamp["fraction"] or "")[:9].ljust(9, "0"))
    return ((hours * 60 + minutes) * 60 + seconds) * NANOSECONDS_PER_SECOND + nanoseconds


def _seconds_without_dates(
    table: Table, rows: list[int], clock: NDArray[np.int64], period_seconds: int
) -> Array:
    """Seconds from the first reading. A clock that drops by most of its period has started again."""
    period = period_seconds * NANOSECONDS_PER_SECOND
    restarts = np.flatnonzero(np.diff(clock) < -period // 2) + 1
    if len(restarts) and clock.max() < period:
        clock = clock + period * np.searchsorted(restarts, np.arange(len(clock)), side="right")
        table.notes.append(f"The clock starts again on {table.place(np.array(rows)[restarts])}; counted on.")
    return np.asarray((clock - clock[0]) / NANOSECONDS_PER_SECOND)


def _seconds_with_dates(
    table: Table, title: str, dates: list[str], clock: NDArray[np.int64], day_first: bool | None
) -> Array:
    """Seconds from the first timestamp. Each order of day and month is tried, and they must not disagree."""
    date_of_row, distinct_dates = pd.factorize(np.array(dates, dtype=object))
    whole_seconds, nanoseconds = np.divmod(clock - clock[0], NANOSECONDS_PER_SECOND)
    candidates = []
    for order in {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}[day_first]:
        try:
            # A single date cancels, and so need not be understood.
            days = [_day_number(date, order) for date in distinct_dates] if len(distinct_dates) > 1 else [0]
        except (ValueError, OverflowError):
            continue
        elapsed_days = np.array(days, dtype=float)[date_of_row] - days[0]
        candidates.append(
            elapsed_days * SECONDS_PER_DAY + whole_seconds + nanoseconds / NANOSECONDS_PER_SECOND
        )

    examples = f"{quoted(distinct_dates[0])} and {quoted(distinct_dates[-1])}"
    if not candidates:
        raise table.column_error(
            f"The dates in {title}, such as {examples}, are not all valid in one order of day and month. "
            "Write them as 2024-01-31."
        )
    monotone = [t for t in candidates if (np.diff(t) >= 0).all() or (np.diff(t) <= 0).all()]
    if not all(np.array_equal(t, monotone[0]) for t in monotone):
        raise table.column_error(
            f"The dates {examples} in {title} are ambiguous. Pass day_first=True if the day comes before "
            "the month, or day_first=False."
        )
    return np.asarray((monotone or candidates)[0])


def _day_number(date: str, order: str) -> int:
    """A count of days. `order`, such as "dmy", applies where the date does not show its own."""
    if not date:
        raise ValueError("a clock reading without a date")
    if duration := re.fullmatch(r"([0-9]+) days?", date):
        return int(duration[1])
    numeric = _NUMERIC_DATE.fullmatch(date)
    if numeric is None:
        return int(pd.Timestamp(date).toordinal())
    if len(numeric[1]) == 4:
        order = "ymd"
    elif numeric[2] == ".":
        order = "dmy"
    parts = dict(zip(order, map(int, numeric.group(1, 3, 4)), strict=True))
    year = parts["y"] + 2000 if parts["y"] < 100 else parts["y"]
    return datetime.date(year, parts["m"], parts["d"]).toordinal()
