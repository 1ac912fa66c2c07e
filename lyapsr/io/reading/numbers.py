"""A column's cells as numbers. A cell that could mean two things stops the reading."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .cells import NUMBER, cell_text, decimal_marks, is_missing
from .table import Options, Table, quoted

# What SCPI instruments write for an overload, and for no reading.
_OVERLOAD = (9.9e37, 9.91e37)


class _Numeral(NamedTuple):
    sign: str
    digits: str
    exponent: str
    marks: str  # The decimal marks under which the digits are a number.


def column_values(table: Table, position: int, options: Options) -> tuple[Array, str]:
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
    markers = {cell_text(marker).casefold() for marker in options.missing}
    numerals: dict[int, _Numeral] = {}
    units: dict[str, int] = {}
    usual = options.decimal or table.decimal or "."
    ordinary = re.compile(rf"[-+]?[0-9]+\{usual}[0-9]+(?:[eE][-+]?[0-9]+)?")
    marks_confirmed = False
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            values[row] = cell
            continue
        if marks_confirmed and ordinary.fullmatch(cell):
            values[row] = float(cell.replace(",", "."))
            continue
        text = cell_text(cell)
        if is_missing(text) or text.casefold() in markers:
            continue
        number = NUMBER.fullmatch(text)
        if not number or not (marks := decimal_marks(number["digits"])):
            raise table.column_error(
                f"{quoted(cell)} in {table.title(position)}, {table.place(row)}, is no number. Mend the "
                f"cell, choose other columns, or pass missing={quoted(cell)} if it marks a missing value."
            )
        numerals[row] = _Numeral(number["sign"], number["digits"], number["exponent"] or "0", marks)
        units.setdefault(number["unit"] or "", row)
        # Once a cell proves the usual mark, more cells like it need none of this care.
        marks_confirmed = marks_confirmed or (marks == usual and not number["unit"])
    if len(units) > 1:
        first, second, *_ = units.values()
        raise table.error(
            f"{table.title(position)} mixes units: {quoted(cells[first])} on {table.place(first)} and "
            f"{quoted(cells[second])} on {table.place(second)}. Write it in one unit."
        )
    mark = _decimal_mark(table, position, numerals, options.decimal)
    separators = re.compile(f"[^0-9{mark}]")
    for row, (sign, digits, exponent, _) in numerals.items():
        values[row] = float(f"{sign}{separators.sub('', digits).replace(',', '.')}e{exponent}")
    return values, next(iter(units), "")


def _decimal_mark(table: Table, position: int, numerals: dict[int, _Numeral], given: str | None) -> str:
    """The column's own cells decide, then the rest of the file."""
    cells = table.columns[position].cells
    proved = next((marks for *_, marks in numerals.values() if len(marks) == 1), None)
    mark = given or proved or table.decimal or "."
    other = "," if mark == "." else "."
    # Only a cell such as 1,234.5 shows that thousands are set apart.
    grouped = given or any(other in digits and marks == mark for _, digits, _, marks in numerals.values())
    for row, (_, digits, _, marks) in numerals.items():
        if mark in marks and (grouped or other not in digits):
            continue
        cell = f"{quoted(cells[row])} in {table.title(position)}, {table.place(row)},"
        if mark not in marks:
            raise table.error(
                f"{cell} does not go with the decimal mark {mark!r} "
                + ("that was asked for. Change decimal=." if given else "of the other cells. Mend the cell.")
            )
        raise table.column_error(
            f"{cell} is ambiguous: {other!r} may be its decimal mark, or set thousands apart. "
            "Pass decimal=',' or decimal='.'."
        )
    return mark
