"""Tables in xlsx and xls workbooks. Formulas are not worked out: their stored results are read.

`layout.py` finds the block of samples on a sheet, and its surroundings, which are the header and an
instrument's settings. A workbook stores a date or a duration as a number of days from its epoch. Such a cell
is turned into text here, so that it is parsed like the timestamps of a CSV file.
"""

import datetime
import io
import math
import warnings
from pathlib import Path

import numpy as np
import openpyxl
from openpyxl.styles.numbers import is_date_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .layout import find_block, read_surroundings
from .table import (
    Cells,
    Column,
    ReadOptions,
    Table,
    check_cells,
    chosen_sheets,
    infer_decimal_mark,
    probed_rows,
    quoted,
    sheets_with_columns,
)
from .times import EARLIEST_SERIAL_DAY, NANOSECONDS_PER_SECOND, SECONDS_PER_DAY, SECONDS_PER_HOUR

# A sheet's rows. Each cell is a number, or text as a CSV file would hold it.
Grid = list[list[float | str]]

# Spreadsheets store dates and times as a number of days.
_PHANTOM_LEAP_DAY = 60  # Excel counts 29 February 1900, which never was.
_MAX_SERIAL_DAY = 2_900_000  # Dates end with the year 9999.
_MAX_EXACT_INTEGER = 2**53  # Above it, a float cannot hold every whole number.


def read_xlsx(path: Path, source: str, options: ReadOptions) -> Table:
    """The table of samples in a workbook of Excel 2007 or later."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, which are not read.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        # openpyxl rounds times to milliseconds. This is its only way to give the stored day numbers instead.
        book._date_formats = set()
        grids: dict[str, Grid] = {}
        for title in chosen_sheets([sheet.title for sheet in book.worksheets], options.sheet, source):
            book[title].reset_dimensions()  # Some programs store a wrong extent, and rows would be lost.
            grids[title] = [
                [_grid_cell(cell.value, cell.number_format, book.epoch) for cell in row]
                for row in book[title]
            ]
    return _only_table(grids, source, options)


def read_xls(path: Path, source: str, options: ReadOptions) -> Table:
    """The table of samples in a workbook of the older, binary format. It needs the optional xlrd."""
    import xlrd

    try:
        book = xlrd.open_workbook(path, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    except xlrd.XLRDError as error:
        raise InputError(
            f"{source} is password-protected, or no workbook ({error}). Save it as xlsx or CSV."
        ) from None
    epoch = MAC_EPOCH if book.datemode else WINDOWS_EPOCH

    def convert(cell: xlrd.sheet.Cell) -> float | str:
        """One of xlrd's cells as a number or as text, in the form that an xlsx file gives."""
        if cell.ctype == xlrd.XL_CELL_ERROR:  # Errors and booleans are stored as small whole numbers.
            return "#N/A"
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        number_format = style.format_str if style else None
        if not number_format and cell.ctype == xlrd.XL_CELL_DATE:
            number_format = "yyyy-mm-dd"  # A date format that depends on the language is stored without text.
        return _grid_cell(cell.value, number_format, epoch)

    grids = {
        title: [list(map(convert, row)) for row in book.sheet_by_name(title).get_rows()]
        for title in chosen_sheets(book.sheet_names(), options.sheet, source)
    }
    return _only_table(grids, source, options)


def _only_table(grids: dict[str, Grid], source: str, options: ReadOptions) -> Table:
    """The table of the only sheet that has samples, or of the only one that has the columns asked for."""
    tables = {title: table for title, grid in grids.items() if (table := _sheet_table(grid, source))}
    # A sheet with a few numbers is a cover or a summary, unless there is no other.
    long_tables = {title: table for title, table in tables.items() if len(table.row_numbers) >= MIN_SAMPLES}
    tables = long_tables or tables
    if not tables:
        raise InputError(
            f"{source} holds no rows of numbers in {', '.join(map(quoted, grids))}. If the cells are "
            "formulas, open the workbook and save it, so that their results are stored."
        )
    candidates = sheets_with_columns(tables, options.wanted)
    if len(candidates) > 1:
        listing = ", ".join(map(quoted, candidates))
        raise InputError(f"{source} has numbers in the sheets {listing}. Choose one with sheet=.")
    [(title, table)] = candidates.items()
    if len(grids) > 1:
        feature = "the columns asked for" if len(tables) > 1 else "a table of numbers"
        table.notes.insert(0, f"Read the sheet {quoted(title)}, the only one with {feature}.")
    return table


def _sheet_table(grid: Grid, source: str) -> Table | None:
    """The samples on a sheet, or None if it has none. Positions count from its first column in use."""
    used_columns = {i for cells in grid for i, cell in enumerate(cells) if cell != ""}
    if not used_columns:
        return None
    span = range(min(used_columns), max(used_columns) + 1)
    check_cells(source, len(grid), len(span))
    grid = [[cells[i] if i < len(cells) else "" for i in span] for cells in grid]

    def row(i: int) -> Cells:
        return [str(cell) for cell in grid[i]]

    block = find_block(row, len(grid))
    if block is None:
        return None
    surroundings = read_surroundings(row, len(grid), block, row_word="row")
    kept = [i for i in range(block.first, block.stop) if any(str(cell).strip() for cell in grid[i])]
    cells = np.array([grid[i] for i in kept], dtype=object)
    columns = [
        Column.blank(len(kept)) if i in surroundings.setting_columns else Column(label, cells[:, i])
        for i, label in enumerate(surroundings.labels or [""] * len(span))
    ]
    return Table(
        source,
        columns,
        row_numbers=np.array(kept) + 1,
        row_word="row",
        notes=surroundings.notes,
        decimal=infer_decimal_mark(probed_rows(cells)),
        sampling=surroundings.sampling,
        time_unit=surroundings.time_unit,
    )


def _grid_cell(value: object, number_format: str | None, epoch: datetime.datetime) -> float | str:
    """A cell as a number, or as text. Only its format tells a date from a number."""
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if number_format not in (None, "General") and is_date_format(number_format):
        return _timestamp_text(value, shows_year="y" in str(number_format).lower(), epoch=epoch)
    if isinstance(value, float) and value.is_integer() and abs(value) < _MAX_EXACT_INTEGER:
        return int(value)  # So that a header cell reads 1, and not 1.0.
    return value


def _timestamp_text(days: float, shows_year: bool, epoch: datetime.datetime) -> str:
    """A number of days as a date and a clock reading, or as a duration whose hours count on past 24."""
    if not 0 <= days < _MAX_SERIAL_DAY:
        return f"{days} days"  # It is no date, so it is refused if it is used.
    # Take the shortest decimal that the day number cannot tell from its own value: 0.1 s, not 0.0999999 s.
    time_of_day = days % 1 * SECONDS_PER_DAY
    float_error = 2 * math.ulp(days) * SECONDS_PER_DAY
    roundings = (round(time_of_day, decimals) for decimals in range(9))  # Down to nanoseconds.
    time_of_day = next((each for each in roundings if abs(each - time_of_day) <= float_error), time_of_day)

    seconds, nanoseconds = divmod(round(time_of_day * NANOSECONDS_PER_SECOND), NANOSECONDS_PER_SECOND)
    seconds += int(days) * SECONDS_PER_DAY
    fraction = f".{nanoseconds:09}".rstrip("0") if nanoseconds else ""
    is_duration = not shows_year and days < EARLIEST_SERIAL_DAY
    if is_duration:
        return f"{seconds // SECONDS_PER_HOUR}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"
    if epoch == WINDOWS_EPOCH and days < _PHANTOM_LEAP_DAY:  # The epoch is only right for the days after it.
        seconds += SECONDS_PER_DAY
    return f"{epoch + datetime.timedelta(seconds=seconds)}{fraction}"
