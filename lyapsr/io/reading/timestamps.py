"""Dates and clock readings as seconds. They are counted in whole nanoseconds, so that none are lost."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.checks import Array
from .cells import NUMERIC_DATE, TIMESTAMP, cell_text, is_missing
from .table import Table, caseless, quoted

SECOND = 10**9  # In nanoseconds.
DAY = 86_400  # In seconds.
SERIAL_DAYS = (32_874, 73_051)  # 1990 to 2100, as spreadsheets count them.
_PROBED_CELLS = 50  # The first cells of a column show how its timestamps are written.


def timestamp_parts(cells: np.ndarray) -> tuple[bool, bool]:
    """Whether a column's timestamps have a date, and whether they have a clock reading."""
    found = [TIMESTAMP.fullmatch(cell_text(cell)) for cell in cells[:_PROBED_CELLS] if isinstance(cell, str)]
    stamps = [stamp for stamp in found if stamp]
    midnight = all(re.fullmatch(r"[0:]*", stamp.string[stamp.end("date") :].strip()) for stamp in stamps)
    has_date = any(stamp["date"] for stamp in stamps)
    return has_date, any(stamp["first"] for stamp in stamps) and not (has_date and midnight)


def timestamp_seconds(
    table: Table, positions: Sequence[int], unit: str | None, day_first: bool | None
) -> Array:
    """Seconds from the first timestamp, NaN where there is none. Two positions are a date and a clock."""
    title = table.title(positions[-1])
    columns = [table.columns[position].cells for position in positions]
    if columns[0].dtype.kind in "Mm":
        return np.asarray((columns[0] - columns[0][~np.isnat(columns[0])][:1]) / np.timedelta64(1, "s"))
    texts = [cell_text(str(cell)) for cell in columns[-1]]
    if len(columns) == 2:
        days = [cell_text(str(cell)).removesuffix(" 00:00:00") for cell in columns[0]]
        texts = [
            "" if is_missing(a) or is_missing(b) else f"{a} {b}" for a, b in zip(days, texts, strict=True)
        ]
    label = caseless(table.columns[positions[-1]].label)
    unit = unit or ("min" if "h:mm" in label else "s" if "m:ss" in label else None)
    rows, dates, clocks, period = [], [], [], DAY * SECOND
    for row, text in enumerate(texts):
        stamp = TIMESTAMP.fullmatch(text)
        if stamp is None:
            if is_missing(text):
                continue
            raise table.column_error(
                f"{quoted(text)} in {title}, {table.place(row)}, is no date or clock reading. Mend the cell, "
                "or choose another column with time=."
            )
        date, _, first, second, third, fraction, half, zone = stamp.groups()
        if first and not third and not date and not half:
            if (
                not fraction
                and unit not in ("s", "min")
                and not any("." in other for other in texts[:_PROBED_CELLS])
            ):
                raise table.column_error(
                    f"{quoted(text)} in {title} is ambiguous. Pass time_unit='min' if it is hours and "
                    "minutes, or time_unit='s' if it is minutes and seconds."
                )
            if fraction or unit != "min":
                first, second, third, period = "0", first, second, 3600 * SECOND
        rows.append(row)
        dates.append(date or "")
        clocks.append(_nanoseconds(first, second, third, fraction, half, zone))
    seconds = np.full(len(texts), np.nan)
    if not rows:
        return seconds
    clock = np.array(clocks, dtype=np.int64)
    if not any(dates):
        # A clock that drops by most of a period has passed midnight, or the full hour.
        wraps = np.flatnonzero(np.diff(clock) < -period // 2) + 1
        if len(wraps) and clock.max() < period:
            clock = clock + period * np.searchsorted(wraps, np.arange(len(clock)), side="right")
            table.notes.append(f"The clock starts again on {table.place(np.array(rows)[wraps])}; counted on.")
        seconds[rows] = (clock - clock[0]) / SECOND
    else:
        seconds[rows] = _with_dates(table, title, dates, clock, day_first)
    return seconds


def _nanoseconds(first: str, second: str, third: str, fraction: str, half: str, zone: str) -> int:
    hours = int(first or 0)
    if half:
        hours = hours % 12 + 12 * (half in "pP")
    minutes = hours * 60 + int(second or 0)
    if zone:
        minutes -= int(zone[0] + "1") * (int(zone[1:3]) * 60 + int(zone[3:].lstrip(":") or 0))
    return (minutes * 60 + int(third or 0)) * SECOND + (int(fraction[:9].ljust(9, "0")) if fraction else 0)


def _with_dates(
    table: Table, title: str, dates: list[str], clock: NDArray[np.int64], day_first: bool | None
) -> Array:
    """Try each order of day and month. The order matters only if they give different times."""
    codes, distinct = pd.factorize(np.array(dates, dtype=object))
    candidates = []
    for order in ("dmy", "mdy", "ymd") if day_first is None else ("dmy",) if day_first else ("mdy",):
        try:
            days = np.array([_day(date, order) for date in distinct] if len(distinct) > 1 else [0])
        except (ValueError, OverflowError):
            continue
        elapsed = (days[codes] - days[0]) * float(DAY) + (clock - clock[0]) // SECOND
        candidates.append(elapsed + (clock - clock[0]) % SECOND / SECOND)
    examples = " and ".join(quoted(date) for date in (distinct[0], distinct[-1]))
    if not candidates:
        raise table.column_error(
            f"The dates in {title}, such as {examples}, are not all valid in one order of day and month. "
            "Write them as 2024-01-31."
        )
    ordered = [t for t in candidates if (np.diff(t) >= 0).all() or (np.diff(t) <= 0).all()] or candidates[:1]
    if not all(np.array_equal(t, ordered[0]) for t in ordered):
        raise table.column_error(
            f"The dates {examples} in {title} are ambiguous. Pass day_first=True if the day comes before "
            "the month, or day_first=False."
        )
    return np.asarray(ordered[0])


def _day(date: str, order: str) -> int:
    if duration := re.fullmatch(r"([0-9]+) days?", date):
        return int(duration[1])
    numeric = NUMERIC_DATE.fullmatch(date)
    if numeric is None:
        if not date:
            raise ValueError("a clock reading without a date")
        return int(pd.Timestamp(date).toordinal())
    if len(numeric[1]) == 4:
        order = "ymd"
    elif numeric[2] == ".":
        order = "dmy"
    part = dict(zip(order, map(int, numeric.group(1, 3, 4)), strict=True))
    return datetime.date(part["y"] + 2000 * (part["y"] < 100), part["m"], part["d"]).toordinal()
