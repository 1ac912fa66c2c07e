"""Tables in CSV, TSV and whitespace text."""

import csv
import io
import re
from functools import cache

import numpy as np
import pandas as pd

from ...errors import InputError
from .cells import STAMP, VALUES, Kind, kind_of, shown_decimal
from .decoding import decode
from .headings import time_likeness
from .layout import HEAD_ROWS, Block, Header, Row, find_block, find_header, margin_notes
from .table import Column, Options, Table, check_cells, places, shown

# In order of trust: a comma or a space can also stand inside a cell.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_ONE_COLUMN = "\x1f"
_COMMENT = re.compile(r"\s*((?!#N/?[AV]\b|#[\w/]+[!?]|###+[,;\t])#+|%+|//+|!+|```)")
_TOKEN = re.compile(r'"[^"]*"|[^ \t]+')
_WIDEST = 20_000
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
    def sample(i: int) -> Row:
        return [] if _COMMENT.match(lines[i]) else _split(lines[i], delimiter)

    block = find_block(sample, len(lines))
    if block is None:
        problem = "holds no rows of numbers" if text.strip() else "is empty"
        raise InputError(f"{source} {problem}. Check that it is the file of measurements.")
    first = sample(block.first)

    @cache
    def margin(i: int) -> Row:
        return _header_cells(lines[i], delimiter, first)

    header = find_header(margin, block)
    notes += margin_notes(margin, len(lines), block, header, "line")
    kept = _body(lines, block, header, delimiter, notes)
    if len(kept) > 1 and kept[-1] == len(lines) - 1 and len(sample(kept[-1])) < len(sample(kept[-2])):
        notes.append(f"Dropped line {kept.pop() + 1}, where the file breaks off.")
    decimal = shown_decimal([sample(i) for i in kept[:: len(kept) // 500 + 1]])
    table = Table(source, [], np.array(kept) + 1, "line", notes, decimal)
    if header is None:
        _refuse_mismatched_header(table, lines, block, delimiter, first)
    body = [lines[i] for i in kept]
    frame = _frame(table, body, delimiter, options.decimal or decimal or ".")
    labels = header.labels if header else [""] * len(first)
    if header or delimiter == ",":
        _refuse_extra_cells(table, frame, len(labels), body)
    labels = (labels + [""] * frame.shape[1])[: max(frame.shape[1], len(labels))]
    for position, label in enumerate(labels):
        cells = frame[position] if position in frame else pd.Series(np.nan, frame.index)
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
                for end in range(i + 1, min(i + 9, len(lines))):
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
    """The most trusted delimiter that cuts the lines of figures into whole values."""
    head = [line for line in head if line.strip() and not _COMMENT.match(line)]
    figures = [line for line in head if sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))]
    figures = (figures if len(figures) > 2 else head)[-200:]
    if all(re.fullmatch(r"\s*[-+]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?\s*", line) for line in figures):
        # One column with decimal commas, or two of whole numbers.
        titles = [line for line in head if re.search(r"[^\W\deE]", line)]
        padded = any(re.search(r",0[0-9]|-0,", line) for line in figures)
        if decimal == "," or ("," not in titles[-1] if titles else padded):
            return _ONE_COLUMN

    def is_cut_well(line: str, delimiter: str) -> bool:
        cells = _split(line, delimiter)[:50]
        kinds = [kind_of(cell) for cell in cells]
        torn = any(
            kind is Kind.TEXT and re.search(r"\d", cell) and not re.search(r"[^\W\deE]", cell)
            for cell, kind in zip(cells, kinds, strict=True)
        )
        return len(cells) > 1 and any(kind in VALUES for kind in kinds) and not torn

    scores = {d: sum(is_cut_well(line, d) for line in figures) for d in _DELIMITERS}
    if max(scores.values()) <= len(figures) / 4:
        scores = {d: sum(d in line.strip() for line in figures) for d in _DELIMITERS}
    best = max(scores.values())
    return next(d for d in _DELIMITERS if scores[d] >= 0.7 * best) if best > len(figures) / 4 else _ONE_COLUMN


def _header_cells(line: str, delimiter: str, sample: Row) -> Row:
    """A line above the samples, cut into as many cells as they have if there is a natural way to."""
    own = _split(line, delimiter)
    if comment := _COMMENT.match(line):
        if len(own) == len(sample) and own[0].strip() == "#":  # The name of an index column.
            return own
        line = line[comment.end() :]
        own = _split(line, delimiter)
    ways = [own]
    if delimiter == " ":
        if '"' not in line:  # A unit belongs to the name before it.
            ways.insert(0, re.split(r"(?<!/)\s+(?![(\[/\s])", line.strip()))
        ways += [re.split(r"\s{2,}|\t", line.strip()), re.findall(r".*?[)\]]|.+", line.strip())]
    if comment or (len(own) == 1 and any(map(time_likeness, re.split(r"[,;\s]", line)))):
        ways += [line.split(","), line.split(";"), line.split()]
    for cells in ways:
        if len(cells) == len(sample):
            return cells
    for cells in ways:
        if len(cells) == len(sample) - 1 and any(map(time_likeness, cells)):
            stamps = [i for i, cell in enumerate(sample) if STAMP.fullmatch(cell.strip())]
            if delimiter == " " and len(stamps) == 2:  # One name above a date and a clock reading.
                return [*cells[: stamps[0]], "date", *cells[stamps[0] :]]
            # R and pandas leave the row numbers without a name.
            if delimiter != "," and sample[0].strip() in ("0", "1") and line[:1] in ' "' and not comment:
                return ["", *cells]
    return [line] if delimiter == " " else own


def _body(
    lines: list[str], block: Block, header: Header | None, delimiter: str, notes: list[str]
) -> list[int]:
    """The lines of the block that are neither blank nor remarks."""
    repeated = {lines[i] for i in header.rows} if header else set()
    kept, remarks = [], []
    filler = f' \t"{delimiter}'
    for i in range(block.first, block.stop):
        line = lines[i]
        if line in repeated or (not line[:1].isdigit() and _COMMENT.match(line)):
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
    spans = np.array([[m.span() for m in _TOKEN.finditer(body[i])] for i in full[:: len(full) // 500 + 1]])
    left, right = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    aligned = len(full) > 1 and (right[:-1] <= left[1:]).all() and any("  " in body[i] for i in full[:500])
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
            f"{table.place(row)} ({shown(body[row])}) has more than the table's {width} cells. If commas "
            "stand inside numbers too, save the file with semicolons or tabs between the cells."
        )


def _refuse_mismatched_header(
    table: Table, lines: list[str], block: Block, delimiter: str, first: Row
) -> None:
    """Names that do not line up with the cells are the only sign that numbers were torn at their commas."""
    above = next((line for line in reversed(lines[: block.first]) if line.strip()), "")
    names = _split(above, delimiter)
    torn = delimiter == "," and "." not in lines[block.first]
    if delimiter != " " and 1 < len(names) <= block.core[-1] and (torn or any(map(time_likeness, names))):
        raise table.error(
            f"The header {shown(above)} has {len(names)} names, but {table.place(0)} has {len(first)} cells. "
            "If commas stand inside numbers too, save the file with semicolons or tabs between the cells. "
            "Otherwise give each column a name, or pass delimiter=."
        )
