"""Tables in xlsx workbooks. Formulas are not worked out: their stored results are read."""

import datetime
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .cells import shown_decimal
from .layout import Row, find_block, find_header, margin_notes
from .table import Column, Options, Table, check_cells, folded, shown


def read_spreadsheet(path: Path, source: str, options: Options) -> Table:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, which are not read.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        chosen = titles if options.sheet is None else [_sheet(options.sheet, titles, source)]
        tables = {title: table for title in chosen if (table := _table(book[title], source))}
    tables = {title: table for title, table in tables.items() if len(table.rows) >= MIN_SAMPLES} or tables
    if not tables:
        raise InputError(
            f"{source} holds no rows of numbers in {', '.join(map(shown, chosen))}. If the cells are "
            "formulas, open the workbook and save it, so that their results are stored."
        )
    if len(tables) > 1:
        raise InputError(
            f"{source} has numbers in the sheets {', '.join(map(shown, tables))}. Choose one with sheet=."
        )
    [(title, table)] = tables.items()
    if len(chosen) > 1:
        table.notes.insert(0, f"Read the sheet {shown(title)}, the only one with a table of numbers.")
    return table


def _sheet(key: str | int, titles: list[str], source: str) -> str:
    for position, title in enumerate(titles):
        if folded(title) == folded(key) if isinstance(key, str) else key == position:
            return title
    if isinstance(key, str) and key.isascii() and key.isdigit():
        return _sheet(int(key), titles, source)
    listing = ", ".join(f"{position}: {shown(title)}" for position, title in enumerate(titles))
    raise InputError(f"{source} has no sheet {key!r}. The sheets are {listing}.")


def _table(sheet: Any, source: str) -> Table | None:
    sheet.reset_dimensions()  # Some programs store a wrong size, and rows would be lost.
    grid = [[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    used = {i for cells in grid for i, cell in enumerate(cells) if cell != ""}
    if not used:
        return None
    span = range(min(used), max(used) + 1)
    check_cells(source, len(grid), len(span))
    grid = [[cells[i] if i < len(cells) else "" for i in span] for cells in grid]

    def row(i: int) -> Row:
        return [str(cell) for cell in grid[i]]

    block = find_block(row, len(grid))
    if block is None:
        return None
    header = find_header(row, block)
    kept = [i for i in range(block.first, block.stop) if any(str(cell).strip() for cell in grid[i])]
    cells = np.array([grid[i] for i in kept], dtype=object)
    labels = header.labels if header else [""] * len(span)
    return Table(
        source,
        [Column(label, cells[:, i]) for i, label in enumerate(labels)],
        np.array(kept) + 1,
        "row",
        margin_notes(row, len(grid), block, header, "row"),
        shown_decimal(cells[:500]),
    )


def _cell(value: Any) -> float | str:
    """A number, or text as a CSV file would hold it."""
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {(datetime.datetime.min + value % datetime.timedelta(1)).time()}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)
