"""The time of each row of a table, in seconds: from a step, from numbers, or from dates and clock readings.

`columns.py` has already chosen the time column. A table's `sampling` is the time step that its file states,
if any, and its `time_column` is the column that the file's format defines as the time. A column's `variable`
is the MATLAB or NumPy array that it comes from, and is empty for other files.

A timestamp is a date, a clock reading, or both. The pattern `TIMESTAMP` splits one into the groups `date`;
`first`, `second` and `third`, which are the numbers between the colons; `fraction`, `am_pm` and `zone`. A
serial day is the number under which a spreadsheet stores a date, and a Unix time counts from 1970.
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
from .labels import (
    SECONDS_PER_UNIT,
    calendar_unit_of,
    caseless,
    may_name_time,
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

_NANOSECOND_DECIMALS = 9
NANOSECONDS_PER_SECOND = 1_000_000_000
SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86_400

# A plain number is suspected to be a date only if that date would lie between the starts of these years.
_EARLIEST_YEAR = 1990
_LATEST_YEAR = 2100
_SERIAL_DAY_ZERO = datetime.date(1899, 12, 30)
EARLIEST_SERIAL_DAY = (datetime.date(_EARLIEST_YEAR, 1, 1) - _SERIAL_DAY_ZERO).days
_LATEST_SERIAL_DAY = (datetime.date(_LATEST_YEAR, 1, 1) - _SERIAL_DAY_ZERO).days
_SERIAL_DAY_ERROR_SECONDS = 0.01  # Serial days with seven or more decimals are this exact.
_MAX_DECIMALS_OF_ROUND_STEP = 4  # A step with no more than these was probably chosen in its own unit.

_EARLIEST_UNIX_SECONDS = 1e9  # The year 2001.
_LATEST_UNIX_SECONDS = 4e9  # The year 2096.
_UNIX_UNITS = ("ms", "us", "ns")

# Steps within this share of each other count as equal. A logger jitters less, and a decay slows down more.
STEP_TOLERANCE_SHARE = 0.1
MIN_SHARE_OF_REGULAR_STEPS = 0.75  # Restarts, slips and lost rows make up the others.
_READING_ERROR_IN_ULPS = 8  # A few operations on a reading lose up to this many units in its last place.
_MAX_DECIMALS_OF_SECONDS = 15  # Down to femtoseconds, which is finer than any instrument's clock.
_PROBED_TIMESTAMPS = 50  # This number of a column's first cells show how its timestamps are written.

_NUMERIC_DATE = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{1,2})\.?")
TIME_REMEDY = "Choose the time column with time=, or give the time between samples with step=."


class Times(NamedTuple):
    """The times of a table's rows, and where they came from."""

    seconds: Array  # One for each row, and NaN where a row has none.
    columns: list[int]  # The columns that they came from.
    from_timestamps: bool = False
    unit: str = "s"  # Or a calendar unit, in which times stay as written; or "" where none was stated.


def read_times(table: Table, position: int | None, options: ReadOptions) -> Times:
    """The time of each row: from `step=`, or else from the column at `position`, or else the file's step."""
    row_indices = np.arange(len(table.row_numbers), dtype=float)
    if options.step is not None:
        seconds = row_indices * options.step * SECONDS_PER_UNIT[options.time_unit or "s"]
        return Times(seconds, columns=[], unit="s" if options.time_unit else "")

    if position is None:
        if table.sampling is None:
            raise table.column_error(f"It is unclear which column holds the time. {TIME_REMEDY}")
        return Times(_from_stated_step(table, table.sampling, row_indices, options), columns=[])

    if table.columns[position].kind is CellKind.TIMESTAMP:
        positions = date_and_clock(table, position)
        times = Times(_from_timestamps(table, positions, options), positions, from_timestamps=True)
    elif table.sampling and _is_sample_counter(table, position, options):
        sample_numbers = column_values(table, position, options)[0]
        return Times(_from_stated_step(table, table.sampling, sample_numbers, options), [position])
    else:
        times = _from_numbers(table, position, options)
    if table.sampling:
        times = times._replace(seconds=_reconciled(table, position, times.seconds, table.sampling))
    return times


def are_whole(values: Array) -> bool:
    return bool((values % 1 == 0).all())


def usual_step(values: Array) -> float:
    """The median distance between neighbouring values, which a few pauses or restarts do not move."""
    return float(np.median(np.abs(np.diff(values))))


def is_counter(values: Array) -> bool:
    """Whether values count rows: they are whole and rise by one, except where a few rows were removed."""
    increments = np.diff(values)
    if len(increments) < 2 or not are_whole(values) or (increments < 0).any():
        return False
    return bool(np.mean(increments == 1) > MIN_SHARE_OF_REGULAR_STEPS)


# Times from a stated step


def _is_sample_counter(table: Table, position: int, options: ReadOptions) -> bool:
    """Whether the time column holds the numbers of the samples, which the stated step turns into times."""
    name = table.columns[position].own_name
    if position == table.time_column or may_name_time(name) or calendar_unit_of(name):
        return False
    values, unit_in_cells = column_values(table, position, options)
    return not unit_in_cells and is_counter(values[np.isfinite(values)])


def _from_stated_step(table: Table, sampling: Sampling, sample_numbers: Array, options: ReadOptions) -> Array:
    """The seconds at which the samples with these numbers were taken, by the file's own start and step.

    The user's `time_unit` overrides the file's unit for both. A note in the table says which step was used.
    """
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
    float_error = _READING_ERROR_IN_ULPS * np.spacing(np.abs(readings).max())
    mismatch = np.ptp(readings - rows * step)
    if mismatch <= float_error:  # The column and the step agree.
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

    own_step = usual_step(readings)
    if own_step > 0 and not math.isclose(own_step, step, rel_tol=STEP_TOLERANCE_SHARE):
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
    """The times in a column of numbers. They become seconds if their unit is known, and otherwise stay.

    The unit is the user's, or else that in the cells, in the label or the settings, or that of a Unix time.
    """
    column, title = table.columns[position], table.title(position)
    values, unit_in_cells = column_values(table, position, options)
    finite = values[np.isfinite(values)]
    if not len(finite):
        raise table.column_error(f"The time {title} is empty. {TIME_REMEDY}")

    unit = options.time_unit or time_unit_named(unit_in_cells) or _stated_time_unit(table, position)
    unit = unit or _unix_unit(finite)
    if unit is None:
        _refuse_disguised_dates(table, position, finite)
        return Times(values, [position], unit=_unconverted_unit(table, position, unit_in_cells))

    factor = SECONDS_PER_UNIT[unit]
    is_unix_time = unit in _UNIX_UNITS and finite[0] * factor > _EARLIEST_UNIX_SECONDS
    is_serial_day = unit == "d" and finite[0] > EARLIEST_SERIAL_DAY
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
    """The unit, finer than seconds, in which all values are Unix times of our own century, if there is one.

    Loggers write such times without a unit, and only their magnitude shows it.
    """
    for unit in _UNIX_UNITS:
        earliest, latest = values.min() * SECONDS_PER_UNIT[unit], values.max() * SECONDS_PER_UNIT[unit]
        if earliest > _EARLIEST_UNIX_SECONDS and latest < _LATEST_UNIX_SECONDS:
            return unit
    return None


def _unconverted_unit(table: Table, position: int, unit_in_cells: str) -> str:
    """For times that cannot become seconds: their calendar unit, or else an empty string.

    If any unit is stated, a note in the table tells the user that the times were left as written.
    """
    column = table.columns[position]
    stated = unit_in_cells or stated_unit(column.label)
    if calendar_unit := calendar_unit_of(f"{column.label} ({stated})"):
        table.notes.append(
            f"The times in {table.title(position)} stay in {calendar_unit}s, so a model's rates are per "
            f"{calendar_unit}."
        )
    elif stated not in ("", "-", "–", "1") and not column.variable:  # These signs mean "no unit".
        table.notes.append(
            f"{quoted(stated)} is no unit of time that lyapsr knows, so times are left as written."
        )
    return calendar_unit or ""


def _refuse_disguised_dates(table: Table, position: int, values: Array) -> None:
    """Refuse times without a unit that may be dates or clock readings, written as plain numbers.

    Taken as seconds, they would give a model with the wrong time scale, and nothing would show it.
    """
    title = table.title(position)
    if len(values) < 2:
        return
    if _may_be_serial_days(values, table.columns[position].label):
        raise table.column_error(
            f"The times in {title}, such as {values[0]:.10g}, are ambiguous. Pass time_unit='d' if they "
            "are a spreadsheet's day numbers, or time_unit='s' if they are seconds."
        )
    if are_whole(values) and (_are_packed_dates(values) or _are_packed_clock_readings(values)):
        raise table.column_error(
            f"The times in {title}, such as {values[0]:.0f}, look like clock readings or dates without "
            "separators. Write them as 12:00:59 or 2024-01-31, or pass time_unit='s' if they are seconds."
        )


def _may_be_serial_days(values: Array, label: str) -> bool:
    """Whether values lie among a spreadsheet's day numbers, and their label or their step suggests days."""
    if values.min() <= EARLIEST_SERIAL_DAY or values.max() >= _LATEST_SERIAL_DAY:
        return False
    # A step of 0.00069444 is no round number itself, but that share of a day is 60 s.
    step = usual_step(values)
    seconds = step * SECONDS_PER_DAY
    is_round_if_days = abs(seconds - round(seconds)) < _SERIAL_DAY_ERROR_SECONDS
    # The first rounding removes the error of the subtraction that gave the step.
    is_round_itself = round(step, 8) == round(step, _MAX_DECIMALS_OF_ROUND_STEP)
    is_named_like_date = re.search("dat|stamp", caseless(label)) is not None
    return (is_round_if_days and not is_round_itself) or is_named_like_date


def _unpacked_fields(values: Array) -> tuple[Array, Array, Array]:
    """Split numbers before their last two pairs of digits: 20240131 gives 2024, 1 and 31."""
    leading, last = np.divmod(values, 100)
    first, middle = np.divmod(leading, 100)
    return first, middle, last


def _are_packed_dates(values: Array) -> bool:
    """Whether whole numbers all read as dates of our time, as 20240131 and 20240201 do."""
    year, month, day = _unpacked_fields(values)
    is_recent = (year >= _EARLIEST_YEAR) & (year < _LATEST_YEAR)
    return bool((is_recent & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _are_packed_clock_readings(values: Array) -> bool:
    """Whether whole numbers count as 120059 and 120100 do, which skip 40 at each full minute."""
    hour, minute, second = _unpacked_fields(values)
    steps = np.diff(values)
    if hour.min() < 1 or minute.max() >= 60 or second.max() >= 60 or steps.min() <= 0:
        return False
    passes_minute = np.diff(values // 100) > 0
    return bool(np.isin(steps[passes_minute] - 40, steps[~passes_minute]).any())


# Times from dates and clock readings. They are counted in whole nanoseconds, so that no digits are lost.


def date_and_clock(table: Table, position: int) -> list[int]:
    """The positions of the columns that make up the timestamps of the column at `position`.

    Some loggers write the date and the clock reading in two columns. If this is one of such a pair, both are
    returned, with the date first.
    """
    stamped = [i for i, column in enumerate(table.columns) if column.kind is CellKind.TIMESTAMP]
    parts = {i: _has_date_and_clock(table.columns[i]) for i in stamped}
    dates = [i for i, (has_date, has_clock) in parts.items() if has_date and not has_clock]
    clocks = [i for i, (has_date, has_clock) in parts.items() if has_clock and not has_date]
    if len(dates) == len(clocks) == 1 and position in dates + clocks:
        return dates + clocks
    return [position]


def _has_date_and_clock(column: Column) -> tuple[bool, bool]:
    """Two answers: whether a column's timestamps have a date, and whether they have a clock reading."""
    texts = [cell_text(cell) for cell in column.cells[:_PROBED_TIMESTAMPS] if isinstance(cell, str)]
    stamps = [stamp for text in texts if (stamp := TIMESTAMP.fullmatch(text))]
    has_date = any(stamp["date"] for stamp in stamps)
    # A spreadsheet adds 00:00:00 to a plain date.
    after_dates = (stamp.string[stamp.end("date") :].strip() for stamp in stamps)
    if has_date and all(re.fullmatch(r"[0:]*", text) for text in after_dates):
        return True, False
    return has_date, any(stamp["first"] for stamp in stamps)


def _from_timestamps(table: Table, positions: Sequence[int], options: ReadOptions) -> Array:
    """Seconds from the first timestamp, and NaN where there is none. Two positions are a date and a clock."""
    cells = table.columns[positions[0]].cells
    if cells.dtype.kind in "Mm":  # NumPy's own dates and durations need no parsing.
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
                f"{quoted(text)} in {title}, {table.locate(row)}, is no date or clock reading. Mend the "
                "cell, or choose another column with time=."
            )
        is_short = stamp["first"] and not (stamp["third"] or stamp["date"] or stamp["am_pm"])  # As in 10:05.
        if is_short and not stamp["fraction"] and short_unit is None:
            raise table.column_error(
                f"{quoted(text)} in {title} is ambiguous. Pass time_unit='min' if it is hours and "
                "minutes, or time_unit='s' if it is minutes and seconds."
            )
        lacks_hours = bool(is_short and (stamp["fraction"] or short_unit == "s"))
        if lacks_hours:
            period_seconds = SECONDS_PER_HOUR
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
    """The nanoseconds since midnight of a timestamp, in UTC if it has a time zone.

    `lacks_hours` says that a reading such as 10:05 holds minutes and seconds.
    """
    first, second, third = (int(part or 0) for part in stamp.group("first", "second", "third"))
    hours, minutes, seconds = (0, first, second) if lacks_hours else (first, second, third)
    if stamp["am_pm"]:
        hours = hours % 12 + (12 if stamp["am_pm"].lower() == "p" else 0)
    if zone := stamp["zone"]:  # As in +01, +0100 or +01:00.
        zone_minutes = int(zone[1:3]) * 60 + int(zone[3:].lstrip(":") or 0)
        minutes += zone_minutes if zone.startswith("-") else -zone_minutes
    nanoseconds = int((stamp["fraction"] or "")[:_NANOSECOND_DECIMALS].ljust(_NANOSECOND_DECIMALS, "0"))
    return ((hours * 60 + minutes) * 60 + seconds) * NANOSECONDS_PER_SECOND + nanoseconds


def _seconds_without_dates(
    table: Table, rows: list[int], clock: NDArray[np.int64], period_seconds: int
) -> Array:
    """Seconds from the first of these clock readings, which are in nanoseconds and come without dates.

    Such a clock starts again at midnight, or at the full hour if it shows no hours. A drop by more than half
    of that period is taken as such a restart, and the time counts on.
    """
    period = period_seconds * NANOSECONDS_PER_SECOND
    restarts = np.flatnonzero(np.diff(clock) < -period // 2) + 1
    if len(restarts) and clock.max() < period:
        restarts_so_far = np.searchsorted(restarts, np.arange(len(clock)), side="right")
        clock = clock + period * restarts_so_far
        table.notes.append(f"The clock starts again on {table.locate(np.array(rows)[restarts])}; counted on.")
    return np.asarray((clock - clock[0]) / NANOSECONDS_PER_SECOND)


def _seconds_with_dates(
    table: Table, title: str, dates: list[str], clock: NDArray[np.int64], day_first: bool | None
) -> Array:
    """Seconds from the first timestamp, given each row's date as text and its clock reading in nanoseconds.

    A date such as 01/02/03 can be read with its day, month and year in several sequences. Each is tried, and
    those under which the times run one way must agree, or else the user has to choose.
    """
    date_of_row, distinct_dates = pd.factorize(np.array(dates, dtype=object))
    whole_seconds, nanoseconds = np.divmod(clock - clock[0], NANOSECONDS_PER_SECOND)
    candidates = []
    has_one_date = len(distinct_dates) == 1  # It then cancels, and so need not be understood.
    for sequence in {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}[day_first]:
        try:
            days = [0] if has_one_date else [_day_number(date, sequence) for date in distinct_dates]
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


def _day_number(date: str, sequence: str) -> int:
    """A date as a count of days, so that dates can be subtracted. An impossible one raises ValueError.

    `sequence`, such as "dmy" for day, month and year, applies where the date does not show its own.
    """
    if not date:
        raise ValueError("a clock reading without a date")
    if duration := re.fullmatch(r"([0-9]+) days?", date):
        return int(duration[1])
    numeric = _NUMERIC_DATE.fullmatch(date)
    if numeric is None:  # It names its month, or has no separators.
        return int(pd.Timestamp(date).toordinal())
    first, separator, second, third = numeric.groups()
    if len(first) == 4:  # Only a year has four digits.
        sequence = "ymd"
    elif separator == ".":  # Where dates are written with points, the day comes first.
        sequence = "dmy"
    parts = dict(zip(sequence, map(int, (first, second, third)), strict=True))
    year = parts["y"] + 2000 if parts["y"] < 100 else parts["y"]
    return datetime.date(year, parts["m"], parts["d"]).toordinal()
