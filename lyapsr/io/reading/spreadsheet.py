"""Tables in xlsx and xls workbooks. Formulas are not worked out: their stored results are read."""

import datetime
import io
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import openpyxl
from openpyxl.styles.numbers import is_date_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .cells import Cells, infer_decimal_mark
from .layout import find_block, read_margins
from .table import Column, Options, Table, check_cells, chosen_sheets, quoted
from .timestamps import DAY, SECOND, SERIAL_DAYS

# A sheet's rows. Each cell is a number, or text as a CSV file would hold it.
Grid = list[list[float | str]]

_PHANTOM_LEAP_DAY = 60  # Excel counts 29 February 1900, which never was.
_LAST_DAY = 2_900_000  # Dates end with the year 9999.


def read_xlsx(path: Path, source: str, options: Options) -> list[Table]:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, which are not read.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        # openpyxl rounds times to milliseconds. This is its only way to give the stored day numbers instead.
        book._date_formats = set()
        grids: dict[str, Grid] = {}
        for title in chosen_sheets([sheet.title for sheet in book.worksheets], options.sheet, source):
            book[title].reset_dimensions()  # Some programs store a wrong size, and rows would be lost.
            grids[title] = [
                [_cell(cell.value, cell.number_format, book.epoch) for cell in row] for row in book[title]
            ]
    return [_only_table(grids, source)]


def read_xls(path: Path, source: str, options: Options) -> list[Table]:
    import xlrd

    try:
        book = xlrd.open_workbook(path, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    except xlrd.XLRDError as error:
        raise InputError(
            f"{source} is password-protected, or no workbook ({error}). Save it as xlsx or CSV."
        ) from None

    def cells(row: list[xlrd.sheet.Cell]) -> Iterator[float | str]:
        for cell in row:
            if cell.ctype == xlrd.XL_CELL_ERROR:  # Errors and flags are stored as small whole numbers.
                yield "#N/A"
            elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                yield str(bool(cell.value))
            else:
                style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
                # A date format that depends on the language is stored without its text.
                form = (style and style.format_str) or ("y" if cell.ctype == xlrd.XL_CELL_DATE else None)
                yield _cell(cell.value, form, MAC_EPOCH if book.datemode else WINDOWS_EPOCH)

    titles = chosen_sheets(book.sheet_names(), options.sheet, source)
    grids = {title: [list(cells(row)) for row in book.sheet_by_name(title).get_rows()] for title in titles}
    return [_only_table(grids, source)]


def _only_table(grids: dict[str, Grid], source: str) -> Table:
    tables = {title: table for title, grid in grids.items() if (table := _table(grid, source))}
    tables = {title: table for title, table in tables.items() if len(table.rows) >= MIN_SAMPLES} or tables
    if not tables:
        raise InputError(
            f"{source} holds no rows of numbers in {', '.join(map(quoted, grids))}. If the cells are "
            "formulas, open the workbook and save it, so that their results are stored."
        )
    if len(tables) > 1:
        raise InputError(
            f"{source} has numbers in the sheets {', '.join(map(quoted, tables))}. Choose one with sheet=."
        )
    [(title, table)] = tables.items()
    if len(grids) > 1:
        table.notes.insert(0, f"Read the sheet {quoted(title)}, the only one with a table of numbers.")
    return table


def _table(grid: Grid, source: str) -> Table | None:
    used = {i for cells in grid for i, cell in enumerate(cells) if cell != ""}
    if not used:
        return None
    span = range(min(used), max(used) + 1)
    check_cells(source, len(grid), len(span))
    grid = [[cells[i] if i < len(cells) else "" for i in span] for cells in grid]

    def row(i: int) -> Cells:
        return [str(cell) for cell in grid[i]]

    block = find_block(row, len(grid))
    if block is None:
        return None
    margins = read_margins(row, len(grid), block, "row")
    kept = [i for i in range(block.first, block.stop) if any(str(cell).strip() for cell in grid[i])]
    cells = np.array([grid[i] for i in kept], dtype=object)
    columns = [
        Column.blank(len(kept)) if i in margins.settings else Column(label, cells[:, i])
        for i, label in enumerate(margins.labels or [""] * len(span))
    ]
    decimal = infer_decimal_mark(cells)
    return Table(source, columns, np.array(kept) + 1, "row", margins.notes, decimal, margins.sampling)


def _cell(value: object, form: str | None, epoch: datetime.datetime) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if form not in (None, "General") and is_date_format(form):
        return _timestamp(value, "y" in str(form).lower(), epoch)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _timestamp(days: float, has_year: bool, epoch: datetime.datetime) -> str:
    """A day number as a date and a clock reading, or as a duration whose hours count on past 24."""
    if not 0 <= days < _LAST_DAY:
        return f"{days} days"  # No date, so it is refused if it is used.
    # The shortest decimal that the day number cannot tell from its own value: 0.1 s, and not 0.0999999 s.
    seconds, error = days % 1 * DAY, 2 * math.ulp(days) * DAY
    seconds = next(
        (round(seconds, n) for n in range(9) if abs(round(seconds, n) - seconds) <= error), seconds
    )
    whole, nanoseconds = divmod(int(days) * DAY * SECOND + round(seconds * SECOND), SECOND)
    fraction = f".{nanoseconds:09}".rstrip("0") if nanoseconds else ""
    if not has_year and days < SERIAL_DAYS[0]:
        return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}{fraction}"
    shift = epoch == WINDOWS_EPOCH and days < _PHANTOM_LEAP_DAY
    return f"{epoch + datetime.timedelta(days=shift, seconds=whole)}{fraction}"
