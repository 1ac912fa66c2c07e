"""Tables in CSV, TSV and whitespace text."""

import csv
import io
import re
from functools import cache

import numpy as np
import pandas as pd

from ...errors import InputError
from .cells import PROBED_ROWS, TIMESTAMP, VALUES, CellKind, Cells, infer_decimal_mark, kind_of
from .decoding import decode
from .labels import RUN_NAME, may_name_time
from .layout import HEAD_ROWS, Block, find_block, read_margins
from .table import Column, Options, Table, check_cells, places, quoted

# In order of preference: a comma or a space can also stand inside a cell.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# The last lines of the head, and their first cells, are enough to try the delimiters on.
_TRIED_LINES, _TRIED_CELLS = 200, 50
_MIN_SHARE = 0.25  # A character that splits fewer of the lines is no delimiter.
_NEAR_BEST = 0.7  # A preferred delimiter wins with this share of the best score, as some lines are damaged.
_MAX_CELL_LINES = 9  # A quotation mark that stays open for longer is a slip, and no cell with line breaks.
_ONE_COLUMN = "\x1f"
_COMMENT = re.compile(r"\s*((?!#N/?[AV]\b|#[\w/]+[!?]|###+[,;\t])#+|%+|//+|!+|```)")
_TOKEN = re.compile(r'"[^"]*"|[^ \t]+')
_WIDEST = 20_000  # More than a spreadsheet has. Such a line holds a whole run.
# From 3.1 on, pandas rounds correctly by itself, and the option is deprecated.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__.split(".")[:2] < ["3", "1"] else {}


def read_text(raw: bytes, source: str, options: Options) -> Table:
    text, notes = decode(raw, source, options)
    lines = _lines(text)
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?[ ,;]*', lines[0], re.I):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = delimiter or _delimiter(lines[:HEAD_ROWS], options.decimal)

    @cache
    def sample(i: int) -> Cells:
        return [] if _COMMENT.match(lines[i]) else _split(lines[i], delimiter)

    block = find_block(sample, len(lines))
    if block is None:
        problem = "holds no rows of numbers" if text.strip() else "is empty"
        raise InputError(f"{source} {problem}. Check that it is the file of measurements.")
    first = sample(block.first)

    @cache
    def margin(i: int) -> Cells:
        return _header_cells(lines[i], delimiter, first)

    margins = read_margins(margin, len(lines), block, "line")
    notes += margins.notes
    kept = _body(lines, block, margins.header_rows, delimiter, notes)
    if len(kept) > 1 and kept[-1] == len(lines) - 1 and len(sample(kept[-1])) < len(sample(kept[-2])):
        notes.append(f"Dropped line {kept.pop() + 1}, where the file breaks off.")
    decimal = infer_decimal_mark([sample(i) for i in kept[:: len(kept) // PROBED_ROWS + 1]])
    table = Table(source, [], np.array(kept) + 1, "line", notes, decimal, margins.sampling)
    if not margins.labels:
        _refuse_mismatched_header(table, lines, block, delimiter, first)
    body = [lines[i] for i in kept]
    frame = _frame(table, body, delimiter, options.decimal or decimal or ".")
    labels = margins.labels or [""] * len(first)
    if margins.labels or delimiter == ",":
        _refuse_extra_cells(table, frame, len(labels), body)
    labels = (labels + [""] * frame.shape[1])[: max(frame.shape[1], len(labels))]
    for position, label in enumerate(labels):
        is_read = position in frame and position not in margins.settings
        cells = frame[position] if is_read else pd.Series(np.nan, frame.index)
        if cells.dtype.kind not in "iuf":  # pandas also converts True, False and very long integers.
            cells = cells.map(str, na_action="ignore").astype(object)
        table.columns.append(Column(label, cells.to_numpy()))
    return table


def _lines(text: str) -> list[str]:
    """One entry per line of the file. A quoted cell that spans lines is joined on its first."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if '"' in text:
        for i, line in enumerate(lines):
            if line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line):
                for end in range(i + 1, min(i + _MAX_CELL_LINES, len(lines))):
                    if (joined := " ".join(lines[i : end + 1])).count('"') % 2 == 0:
                        lines[i : end + 1] = [joined] + [""] * (end - i)
                        break
    if "# " in text:
        lines = [re.sub(r"(?<=[0-9])[ \t]+# .*", "", line) if "# " in line else line for line in lines]
    return lines


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [token.strip('"') for token in _TOKEN.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _delimiter(head: list[str], decimal: str | None) -> str:
    """The first of the delimiters that splits the lines of numbers into whole values."""
    head = [line for line in head if line.strip() and not _COMMENT.match(line)]
    numeric = [line for line in head if sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))]
    numeric = (numeric if len(numeric) > 2 else head)[-_TRIED_LINES:]
    if all(re.fullmatch(r"\s*[-+]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?\s*", line) for line in numeric):
        # One column with decimal commas, or two of whole numbers.
        titles = [line for line in head if re.search(r"[^\W\deE]", line)]
        padded = any(re.search(r",0[0-9]|-0,", line) for line in numeric)
        if decimal == "," or ("," not in titles[-1] if titles else padded):
            return _ONE_COLUMN

    def splits_well(line: str, delimiter: str) -> bool:
        cells = _split(line, delimiter)[:_TRIED_CELLS]
        kinds = [kind_of(cell) for cell in cells]
        has_fragment = any(
            kind is CellKind.TEXT and re.search(r"\d", cell) and not re.search(r"[^\W\deE]", cell)
            for cell, kind in zip(cells, kinds, strict=True)
        )
        return len(cells) > 1 and any(kind in VALUES for kind in kinds) and not has_fragment

    scores = {d: sum(splits_well(line, d) for line in numeric) for d in _DELIMITERS}
    if max(scores.values()) <= _MIN_SHARE * len(numeric):
        scores = {d: sum(d in line.strip() for line in numeric) for d in _DELIMITERS}
    best = max(scores.values())
    if best <= _MIN_SHARE * len(numeric):
        return _ONE_COLUMN
    return next(d for d in _DELIMITERS if scores[d] >= _NEAR_BEST * best)


def _header_cells(line: str, delimiter: str, sample: Cells) -> Cells:
    """A line above the samples, cut into as many cells as they have if there is a natural way to."""
    own = _split(line, delimiter)
    if comment := _COMMENT.match(line):
        if len(own) == len(sample) and own[0].strip() == "#":  # The name of an index column.
            return own
        line = line[comment.end() :]
        own = _split(line, delimiter)
    splits = [own]
    if delimiter == " ":
        if '"' not in line:  # A unit belongs to the name before it.
            splits.insert(0, re.split(r"(?<!/)\s+(?![(\[/\s])", line.strip()))
        splits += [re.split(r"\s{2,}|\t", line.strip()), re.findall(r".*?[)\]]|.+", line.strip())]
    if comment or (len(own) == 1 and any(map(may_name_time, re.split(r"[,;\s]", line)))):
        splits += [line.split(","), line.split(";"), line.split()]
    for cells in splits:
        if len(cells) == len(sample):
            return cells
    for cells in splits:
        if len(cells) == len(sample) - 1 and any(map(may_name_time, cells)):
            stamps = [i for i, cell in enumerate(sample) if TIMESTAMP.fullmatch(cell.strip())]
            if delimiter == " " and len(stamps) == 2:  # One name above a date and a clock reading.
                return [*cells[: stamps[0]], "date", *cells[stamps[0] :]]
            # R and pandas leave the row numbers without a name.
            if delimiter != "," and sample[0].strip() in ("0", "1") and line[:1] in ' "' and not comment:
                return ["", *cells]
    return [line] if delimiter == " " else own


def _body(lines: list[str], block: Block, header: list[int], delimiter: str, notes: list[str]) -> list[int]:
    """The lines of the block that are not blank, comments, or the heading of another run."""
    repeated = {lines[i] for i in range(block.first) if i in header or lines[i][:1].isalpha()}
    kept, remarks = [], []
    filler = f' \t"{delimiter}'
    for i in range(block.first, block.stop):
        line = lines[i]
        is_worded = not line[:1].isdigit()
        if line in repeated or (
            is_worded and (_COMMENT.match(line) or RUN_NAME.fullmatch(line.strip(filler)))
        ):
            remarks.append(i + 1)
        elif line.strip(filler):
            kept.append(i)
    if remarks:
        notes.append(f"Skipped comments or a repeated header among the samples: {places('line', remarks)}.")
    return kept or [block.first]


def _frame(table: Table, body: list[str], delimiter: str, decimal: str) -> pd.DataFrame:
    """pandas converts the columns that are plain numbers, and leaves the others as text."""
    if delimiter == " ":
        widths = np.array([len(_TOKEN.findall(line)) for line in body])
    else:
        widths = np.array([line.count(delimiter) + 1 for line in body])
    if widths.max() > _WIDEST:
        raise table.error(
            f"{table.place(widths.argmax())} has {widths.max():,} cells. Each row must be one sample, so "
            "transpose the table."
        )
    check_cells(table.source, len(body), int(widths.max()))
    if delimiter == " " and np.ptp(widths):
        body, delimiter = _by_alignment(table, body, widths), "\t"
    try:
        frame = pd.read_csv(
            io.BytesIO("\n".join(body).encode(errors="replace")),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(widths.max()),
            decimal=decimal,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "-"],
            **_EXACT_FLOATS,
            low_memory=False,
        )
    except pd.errors.ParserError:
        frame = pd.DataFrame()
    if len(frame) != len(body):
        row = next((i for i, line in enumerate(body) if line.count('"') % 2), 0)
        raise table.error(f"{table.place(row)} opens a quotation mark that is not closed. Remove it.")
    return frame


def _by_alignment(table: Table, body: list[str], widths: np.ndarray) -> list[str]:
    """Between spaces, a blank cell shows only in how the others line up."""
    width = widths.max()
    if all(line.count(" ") == width - 1 for line in body):
        return [line.replace(" ", "\t") for line in body]
    full = np.flatnonzero(widths == width)
    spans = np.array(
        [[m.span() for m in _TOKEN.finditer(body[i])] for i in full[:: len(full) // PROBED_ROWS + 1]]
    )
    left, right = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    aligned = (
        len(full) > 1 and (right[:-1] <= left[1:]).all() and any("  " in body[i] for i in full[:PROBED_ROWS])
    )
    rows = []
    for row, line in enumerate(body):
        cells = _TOKEN.findall(line)
        if len(cells) < width:
            homes = [np.flatnonzero((left < m.end()) & (m.start() < right)) for m in _TOKEN.finditer(line)]
            placed = {int(home[0]): cell for home, cell in zip(homes, cells, strict=True) if len(home) == 1}
            if not aligned or len(placed) < len(cells):
                raise table.error(
                    f"{table.place(row)} has {len(cells)} cells and {table.place(full[0])} has {width}. With "
                    "only spaces between them, it is unclear which is missing. Write NaN in the blank cells."
                )
            cells = [placed.get(i, "") for i in range(width)]
        rows.append("\t".join(cells))
    return rows


def _refuse_extra_cells(table: Table, frame: pd.DataFrame, width: int, body: list[str]) -> None:
    if (extra := frame.iloc[:, width:].notna().any(axis=1).to_numpy()).any():
        row = int(extra.argmax())
        raise table.error(
            f"{table.place(row)} ({quoted(body[row])}) has more than the table's {width} cells. If commas "
            "stand inside numbers too, save the file with semicolons or tabs between the cells."
        )


def _refuse_mismatched_header(
    table: Table, lines: list[str], block: Block, delimiter: str, first: Cells
) -> None:
    """Names that do not line up with the cells are the only sign that numbers were split at their commas."""
    above = next((line for line in reversed(lines[: block.first]) if line.strip()), "")
    names = _split(above, delimiter)
    has_no_point = delimiter == "," and "." not in lines[block.first]
    if (
        delimiter != " "
        and 1 < len(names) <= block.value_columns[-1]
        and (has_no_point or any(map(may_name_time, names)))
    ):
        raise table.error(
            f"The header {quoted(above)} has {len(names)} names, but {table.place(0)} has {len(first)} "
            "cells. If commas stand inside numbers too, save the file with semicolons or tabs between the "
            "cells. Otherwise give each column a name, or pass delimiter=."
        )
