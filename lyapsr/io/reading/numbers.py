"""A column's cells as numbers. A cell that could mean two things stops the reading."""

import contextlib
import re

import numpy as np

from ...core.checks import Array
from .cells import NUMBER, decimal_marks, is_missing, plain
from .table import Options, Table, shown

# What SCPI instruments write for an overload, and for no reading.
_OVERLOAD = (9.9e37, 9.91e37)


def numbers(table: Table, position: int, options: Options) -> tuple[Array, str]:
    """The values, NaN where one is missing or infinite, and the unit that is typed beside them, if any."""
    column = table.columns[position]
    if column.cells.dtype.kind in "iuf":
        values, unit = column.cells.astype(float), ""
    else:
        values, unit = column.parsed = column.parsed or _parse(table, position, options)
    values[np.isinf(values) | np.isin(np.abs(values), _OVERLOAD)] = np.nan
    for marker in options.missing:
        with contextlib.suppress(ValueError):
            values[values == float(marker.replace(",", "."))] = np.nan
    return values, unit


def _parse(table: Table, position: int, options: Options) -> tuple[Array, str]:
    cells = table.columns[position].cells
    values = np.full(len(cells), np.nan)
    markers = {plain(marker).casefold() for marker in options.missing}
    written: dict[int, tuple[str, str, str, str]] = {}
    units: dict[str, int] = {}
    usual = options.decimal or table.decimal or "."
    ordinary = re.compile(rf"[-+]?[0-9]+\{usual}[0-9]+(?:[eE][-+]?[0-9]+)?")
    settled = False
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            values[row] = cell
            continue
        if settled and ordinary.fullmatch(cell):
            values[row] = float(cell.replace(",", "."))
            continue
        text = plain(cell)
        if is_missing(text) or text.casefold() in markers:
            continue
        number = NUMBER.fullmatch(text)
        if not number or not (marks := decimal_marks(number["digits"])):
            raise table.unclear(
                f"{shown(cell)} in {table.title(position)}, {table.place(row)}, is no number. Mend the cell, "
                f"choose other columns, or pass missing={shown(cell)} if it marks a missing value."
            )
        written[row] = number["sign"], number["digits"], number["exponent"] or "0", marks
        units.setdefault(number["unit"] or "", row)
        # Once a cell proves the usual mark, more cells like it need none of this care.
        settled = settled or (marks == usual and not number["unit"])
    if len(units) > 1:
        first, second, *_ = units.values()
        raise table.error(
            f"{table.title(position)} mixes units: {shown(cells[first])} on {table.place(first)} and "
            f"{shown(cells[second])} on {table.place(second)}. Write it in one unit."
        )
    mark = _decimal_mark(table, position, written, options.decimal)
    separators = re.compile(f"[^0-9{mark}]")
    for row, (sign, digits, exponent, _) in written.items():
        values[row] = float(f"{sign}{separators.sub('', digits).replace(',', '.')}e{exponent}")
    return values, next(iter(units), "")


def _decimal_mark(
    table: Table, position: int, written: dict[int, tuple[str, str, str, str]], given: str | None
) -> str:
    """The column's own cells decide, then the rest of the file."""
    cells = table.columns[position].cells
    proved = next((marks for *_, marks in written.values() if len(marks) == 1), None)
    mark = given or proved or table.decimal or "."
    other = "," if mark == "." else "."
    # Only a cell such as 1,234.5 shows that thousands are set apart.
    grouped = given or any(other in digits and marks == mark for _, digits, _, marks in written.values())
    for row, (_, digits, _, marks) in written.items():
        if mark in marks and (grouped or other not in digits):
            continue
        cell = f"{shown(cells[row])} in {table.title(position)}, {table.place(row)},"
        if mark not in marks:
            raise table.error(
                f"{cell} does not go with the decimal mark {mark!r} "
                + ("that was asked for. Change decimal=." if given else "of the other cells. Mend the cell.")
            )
        raise table.unclear(
            f"{cell} is ambiguous: {other!r} may be its decimal mark, or set thousands apart. "
            "Pass decimal=',' or decimal='.'."
        )
    return mark
