"""Tables in text files, such as CSV: their encoding, their delimiter, and their cells.

`layout.py` finds the `Block`, which is the rows of samples from `first` up to `stop`, and its surroundings,
which are the header and an instrument's settings. `probed_rows` picks a few hundred rows that stand for all.
"""

import codecs
import csv
import io
import json
import re
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from ...errors import InputError
from .labels import RUN_NAME, caseless, may_name_time
from .layout import MAX_ROWS_ABOVE_SAMPLES, Block, find_block, read_surroundings
from .table import (
    TIMESTAMP,
    VALUE_KINDS,
    CellKind,
    Cells,
    Column,
    ReadOptions,
    Table,
    check_cells,
    infer_decimal_mark,
    kind_of,
    numbered,
    probed_rows,
    quoted,
)

# UTF-32 comes first, because its mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encodings from before Unicode, of which a file may have one.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "euc_jp", "koi8_r", "cp850", "cp866", "mac_roman"),
)
# This much of a file is enough to tell its encoding and its delimiter.
_PROBED_BYTES = 4096
_PROBED_LINES = 200
_PROBED_CELLS_PER_LINE = 50
# In UTF-16, half of the bytes of digits are zero. Asking for a third allows some other characters.
_MIN_SHARE_OF_ZEROS_IN_UTF16 = 1 / 3

# In order of preference, since a comma or a space can also stand inside a cell.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NO_DELIMITER = "\x1f"  # A control character that no file uses, so that each line is one cell.
_MIN_SHARE_OF_LINES_SPLIT = 0.25  # A character that splits fewer of the lines is no delimiter.
_MIN_SHARE_OF_BEST_SCORE = 0.7  # A preferred delimiter wins with this much, as some lines are damaged.
_MAX_LINES_PER_CELL = 9  # A quotation mark that stays open for longer is a slip.
_MAX_CELLS_PER_LINE = 20_000  # More than a spreadsheet has. Such a line holds a whole run.

# A line that opens with #, %, //, ! or a code fence, but not with a spreadsheet's error such as #N/A.
_COMMENT = re.compile(r"\s*((?!#N/?[AV]\b|#[\w/]+[!?]|###+[,;\t])#+|%+|//+|!+|```)")
_CELL_BETWEEN_SPACES = re.compile(r'"[^"]*"|[^ \t]+')
_LETTER_BUT_E = re.compile(r"[^\W\deE]")  # An e may belong to a number's exponent.
_ONE_NUMBER_WITH_COMMA = re.compile(r"\s*[-+]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?\s*")
# From 3.1 on, pandas rounds correctly by itself, and the option is deprecated.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__.split(".")[:2] < ["3", "1"] else {}


def read_text(lines: list[str], source: str, options: ReadOptions, notes: list[str]) -> Table:
    """The table in the lines of a text file. `notes` holds what has been noted about the file so far."""
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?[ ,;]*', lines[0], re.I):  # A line that Excel understands.
        delimiter = delimiter or declared[1]
        lines = ["", *lines[1:]]  # It is blanked, so that line numbers hold.
    # Leybold's CASSY loggers put DEF= in front of their header.
    head = [re.sub(r'^DEF=(?=")', "", line) for line in lines[:MAX_ROWS_ABOVE_SAMPLES]]
    lines = head + lines[len(head) :]
    delimiter = delimiter or _guess_delimiter(head, options.decimal)

    @cache
    def sample_cells(i: int) -> Cells:
        """The cells of line i if it is read as a sample. A comment has none."""
        return [] if _COMMENT.match(lines[i]) else split_line(lines[i], delimiter)

    block = find_block(sample_cells, len(lines))
    _refuse_document(lines, block, source)
    if block is None:
        problem = "holds no rows of numbers" if any(map(str.strip, lines)) else "is empty"
        raise InputError(f"{source} {problem}. Check that it is the file of measurements.")
    first_sample = sample_cells(block.first)

    @cache
    def header_cells(i: int) -> Cells:
        """The cells of line i if it is read as a header, which may be split in other ways."""
        return _split_like_sample(lines[i], delimiter, first_sample)

    surroundings = read_surroundings(header_cells, len(lines), block, row_word="line")
    notes = notes + surroundings.notes
    kept = _sample_lines(lines, block, surroundings.header_rows, delimiter, notes)
    lacks_line_end = kept[-1] == len(lines) - 1
    if lacks_line_end and len(kept) > 1 and len(sample_cells(kept[-1])) < len(sample_cells(kept[-2])):
        notes.append(f"Dropped line {kept.pop() + 1}, where the file breaks off.")

    decimal = infer_decimal_mark([sample_cells(i) for i in probed_rows(kept)])
    table = Table(source, [], row_numbers=np.array(kept) + 1, row_word="line", notes=notes, decimal=decimal)
    table.sampling, table.time_unit = surroundings.sampling, surroundings.time_unit
    if not surroundings.labels:
        _refuse_mismatched_header(table, lines, block, delimiter, first_sample)
    labels = surroundings.labels or [""] * len(first_sample)
    # Without a header, a longer row is suspect only where its commas may be decimal marks.
    allow_extra_cells = not surroundings.labels and delimiter != ","
    columns = read_columns(table, [lines[i] for i in kept], labels, delimiter, options, allow_extra_cells)
    for position, column in enumerate(columns):
        # A column of the instrument's settings holds no samples. It is blanked, so that column numbers hold.
        is_setting = position in surroundings.setting_columns
        table.columns.append(Column.blank(len(kept), column.label) if is_setting else column)
    return table


def _refuse_document(lines: list[str], block: Block | None, source: str) -> None:
    """Refuse XML, HTML and JSON. They list one column after another, which would pass for one long column."""
    filled = [line for line in lines if line and not line.isspace()]
    if not filled:
        return
    opening, closing = filled[0].lstrip(), filled[-1].rstrip()
    if opening.startswith("<") and re.search(r"</[\w:.-]+>$", closing):
        # Some instruments only wrap an ordinary table in tags.
        sample_lines = lines[block.first : block.stop] if block and len(block.value_columns) > 1 else []
        if sample_lines and not any("<" in line for line in sample_lines):
            return
        kind = "an XML or HTML document"
    elif opening.startswith(("{", "[")) and closing.endswith(("}", "]")) and _is_json("".join(filled)):
        kind = "a JSON document"
    else:
        return
    raise InputError(f"{source} is {kind}, and no table. In the program that wrote it, export it as CSV.")


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


# From bytes to lines


def decode_lines(raw: bytes, source: str, options: ReadOptions) -> tuple[list[str], list[str]]:
    """The lines of a text file, and a note if its encoding had to be guessed."""
    notes = []
    encoding = options.encoding or _unicode_encoding(raw)
    if encoding is None:
        encoding = _guess_code_page(raw, options.wanted)
        notes.append(f"The file is not Unicode. Read it as {encoding}; pass encoding= if names look wrong.")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
    except UnicodeError as error:
        raise InputError(
            f"{source} is not valid {encoding} text ({error}). Pass another encoding=."
        ) from None
    # Loggers pad their files with zeros, and DOS programs end them with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            f"{source} holds binary data, and is in no format that lyapsr reads. Export it as CSV."
        )
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if '"' in text:
        _join_quoted_line_breaks(lines)
    if "# " in text:  # A comment may follow the last number of a line.
        lines = [re.sub(r"(?<=[0-9])[ \t]+# .*", "", line) if "# " in line else line for line in lines]
    return lines, notes


def _unicode_encoding(raw: bytes) -> str | None:
    """The encoding if a byte order mark, the zero bytes of UTF-16 or valid UTF-8 show it, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:_PROBED_BYTES].rstrip(b"\0")
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > _MIN_SHARE_OF_ZEROS_IN_UTF16 * len(head):
            return encoding
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _guess_code_page(raw: bytes, wanted: Sequence[str]) -> str:
    """The likeliest encoding of a file that is not Unicode.

    Digits are the same in all of these encodings, so a wrong guess spoils only names. `wanted` holds the
    names of the columns that the user asked for.
    """
    from charset_normalizer import from_bytes

    excerpt = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:_PROBED_LINES])
    readings = {}
    for page in _CODE_PAGES:
        try:
            readings[page] = excerpt.decode(page)
        except UnicodeDecodeError:
            continue
    # The right code page shows the names that the user asked for.
    if names := [caseless(name) for name in wanted if not name.isascii()]:
        for page, text in readings.items():
            if all(name in caseless(text) for name in names):
                return page
    # A detector has too little to go on in a lone ° or é, and these are nearly always Western.
    if "cp1252" in readings and not re.search(rb"[\x80-\xff]{3}|[\x80-\x9f]", excerpt):
        return "cp1252"
    best = from_bytes(excerpt, cp_isolation=list(readings)).best()
    return best.encoding if best else next(iter(readings))


def _join_quoted_line_breaks(lines: list[str]) -> None:
    """Join a quoted cell that spans lines onto its first. Blank lines remain, so that line numbers hold."""
    for i, line in enumerate(lines):
        leaves_cell_open = line.count('"') % 2 == 1 and re.search(r'(^|[,;\t])"[^"]*$', line)
        if not leaves_cell_open:
            continue
        for last in range(i + 1, min(i + _MAX_LINES_PER_CELL, len(lines))):
            joined = " ".join(lines[i : last + 1])
            if joined.count('"') % 2 == 0:
                lines[i : last + 1] = [joined] + [""] * (last - i)
                break


# From lines to cells


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of a line. A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        return [cell.strip('"') for cell in _CELL_BETWEEN_SPACES.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _guess_delimiter(head: list[str], decimal: str | None) -> str:
    """The first of the usual delimiters that splits the lines of numbers into whole values.

    `head` is the file's first lines, and `decimal` is the decimal mark if the user gave one. Titles and
    settings may use other delimiters than the samples, so the last lines of `head` that are mostly digits
    decide.
    """
    head = [line for line in head if line.strip() and not _COMMENT.match(line)]
    mostly_digits = [line for line in head if sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))]
    lines = (mostly_digits if len(mostly_digits) > 2 else head)[-_PROBED_LINES:]
    if _is_one_column_with_decimal_commas(lines, head, decimal):
        return _NO_DELIMITER
    too_few = _MIN_SHARE_OF_LINES_SPLIT * len(lines)
    scores = {each: sum(_splits_into_values(line, each) for line in lines) for each in _DELIMITERS}
    if max(scores.values()) <= too_few:
        # The cells are damaged. Any frequent delimiter will do, and the error will then name a cell.
        scores = {each: sum(each in line.strip() for line in lines) for each in _DELIMITERS}
    best = max(scores.values())
    if best <= too_few:
        return _NO_DELIMITER
    return next(each for each in _DELIMITERS if scores[each] >= _MIN_SHARE_OF_BEST_SCORE * best)


def _is_one_column_with_decimal_commas(lines: list[str], head: list[str], decimal: str | None) -> bool:
    """Whether lines such as '12,5' hold one number each, and not two whole numbers."""
    if not all(map(_ONE_NUMBER_WITH_COMMA.fullmatch, lines)):
        return False
    if decimal == ",":
        return True
    if worded_lines := [line for line in head if _LETTER_BUT_E.search(line)]:
        return "," not in worded_lines[-1]  # The header of two columns would have a comma too.
    # Nobody writes the whole numbers 05 or -0.
    return any(re.search(r",0[0-9]|-0,", line) for line in lines)


def _splits_into_values(line: str, delimiter: str) -> bool:
    """Whether a delimiter gives several cells, with a value among them and no fragment such as '5;3'."""
    cells = split_line(line, delimiter)[:_PROBED_CELLS_PER_LINE]
    kinds = [kind_of(cell) for cell in cells]
    has_fragment = any(
        kind is CellKind.TEXT and re.search(r"\d", cell) and not _LETTER_BUT_E.search(cell)
        for cell, kind in zip(cells, kinds, strict=True)
    )
    return len(cells) > 1 and any(kind in VALUE_KINDS for kind in kinds) and not has_fragment


def _split_like_sample(line: str, delimiter: str, sample: Cells) -> Cells:
    """Cut a line that may be the header into as many cells as a sample has, if there is a natural way to.

    A header is often written differently from the samples: behind a comment sign, with another delimiter, or
    with spaces inside its names. Each way of splitting it is tried in turn.
    """
    plain_split = split_line(line, delimiter)
    comment = _COMMENT.match(line)
    if comment:
        if len(plain_split) == len(sample) and plain_split[0].strip() == "#":  # The name of an index.
            return plain_split
        line = line[comment.end() :]
        plain_split = split_line(line, delimiter)

    splits = [plain_split]
    if delimiter == " ":
        if '"' not in line:  # Keep a unit in brackets or after a slash with the name before it.
            splits.insert(0, re.split(r"(?<!/)\s+(?![(\[/\s])", line.strip()))
        splits.append(re.split(r"\s{2,}|\t", line.strip()))  # Names hold single spaces.
        splits.append(re.findall(r".*?[)\]]|.+", line.strip()))  # Each name ends with its unit.
    mentions_time = len(plain_split) == 1 and any(map(may_name_time, re.split(r"[,;\s]", line)))
    if comment or mentions_time:  # The header may have another delimiter than the samples.
        splits += [line.split(","), line.split(";"), line.split()]
    for cells in splits:
        if len(cells) == len(sample):
            return cells

    # Two kinds of header are one name short.
    for cells in splits:
        if len(cells) != len(sample) - 1 or not any(map(may_name_time, cells)):
            continue
        stamps = [i for i, cell in enumerate(sample) if TIMESTAMP.fullmatch(cell.strip())]
        if delimiter == " " and len(stamps) == 2:  # One name stands above a date and a clock reading.
            return [*cells[: stamps[0]], "date", *cells[stamps[0] :]]
        has_row_numbers = sample[0].strip() in ("0", "1")  # R and pandas leave them without a name.
        if has_row_numbers and delimiter != "," and line.startswith((" ", '"')) and not comment:
            return ["", *cells]
    return [line] if delimiter == " " else plain_split


def _sample_lines(
    lines: list[str], block: Block, header_rows: list[int], delimiter: str, notes: list[str]
) -> list[int]:
    """The indices of the block's lines that hold samples. Comments and repeated headings go into `notes`."""
    headings = {lines[i] for i in range(block.first) if i in header_rows or lines[i][:1].isalpha()}
    padding = f' \t"{delimiter}'

    def is_remark(line: str) -> bool:
        """Whether a line among the samples repeats a heading, is a comment, or only names a run."""
        if line in headings:
            return True
        if line[:1].isdigit():  # Nearly all lines end here, which saves time.
            return False
        return bool(_COMMENT.match(line) or RUN_NAME.fullmatch(line.strip(padding)))

    kept, skipped = [], []
    for i in range(block.first, block.stop):
        if is_remark(lines[i]):
            skipped.append(i + 1)
        elif lines[i].strip(padding):
            kept.append(i)
    if skipped:
        notes.append(f"Skipped comments or a repeated header among the samples: {numbered('line', skipped)}.")
    return kept or [block.first]


def read_columns(
    table: Table,
    lines: list[str],
    labels: list[str],
    delimiter: str,
    options: ReadOptions,
    allow_extra_cells: bool = False,
) -> list[Column]:
    """Split these lines, which are the table's rows, into labelled columns.

    Columns of plain numbers are converted, and the others stay text. A line with more cells than labels is
    refused unless `allow_extra_cells`, since its numbers may have been split at their decimal commas.
    """
    frame = _parse_lines(table, lines, delimiter, options.decimal or table.decimal or ".")
    has_extra_cells = frame.iloc[:, len(labels) :].notna().any(axis=1).to_numpy()
    if has_extra_cells.any() and not allow_extra_cells:
        row = int(has_extra_cells.argmax())
        raise table.error(
            f"{table.locate(row)} ({quoted(lines[row])}) has more than the table's {len(labels)} cells. If "
            "commas stand inside numbers too, save the file with semicolons or tabs between the cells."
        )
    columns = []
    for position in range(max(frame.shape[1], len(labels))):
        cells = frame[position] if position in frame else pd.Series(np.nan, frame.index)
        if cells.dtype.kind not in "iuf":  # pandas also converts True, False and very long integers.
            cells = cells.map(str, na_action="ignore").astype(object)
        columns.append(Column(labels[position] if position < len(labels) else "", cells.to_numpy()))
    return columns


def _parse_lines(table: Table, lines: list[str], delimiter: str, decimal: str) -> pd.DataFrame:
    """Let pandas split the lines. It converts the columns of plain numbers, and leaves the others as text."""
    if delimiter == " ":
        cell_counts = np.array([len(_CELL_BETWEEN_SPACES.findall(line)) for line in lines])
    else:
        cell_counts = np.array([line.count(delimiter) + 1 for line in lines])
    width = int(cell_counts.max())
    if width > _MAX_CELLS_PER_LINE:
        raise table.error(
            f"{table.locate(cell_counts.argmax())} has {width:,} cells. Each row must be one sample, so "
            "transpose the table."
        )
    check_cells(table.source, len(lines), width)
    if delimiter == " " and cell_counts.min() < width:
        lines, delimiter = _with_tabs_by_alignment(table, lines, cell_counts), "\t"
    try:
        frame = pd.read_csv(
            io.BytesIO("\n".join(lines).encode(errors="replace")),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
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
    if len(frame) != len(lines):  # An open quotation mark has swallowed the lines after it.
        row = next((i for i, line in enumerate(lines) if line.count('"') % 2), 0)
        raise table.error(f"{table.locate(row)} opens a quotation mark that is not closed. Remove it.")
    return frame


def _with_tabs_by_alignment(table: Table, lines: list[str], cell_counts: np.ndarray) -> list[str]:
    """Put tabs between the cells of lines that spaces set apart, where some lines have too few cells.

    A blank cell leaves no trace between spaces. Only how the others line up with those of the complete lines
    can show which one is missing, and a file that is not aligned is refused.
    """
    width = cell_counts.max()
    if all(line.count(" ") == width - 1 for line in lines):  # Each single space is a delimiter.
        return [line.replace(" ", "\t") for line in lines]

    # The complete lines show the characters between which each column lies.
    complete_rows = np.flatnonzero(cell_counts == width)
    complete_lines = probed_rows([lines[i] for i in complete_rows])
    spans = np.array(
        [[cell.span() for cell in _CELL_BETWEEN_SPACES.finditer(line)] for line in complete_lines]
    )
    left, right = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    is_padded = any("  " in line for line in complete_lines)
    is_aligned = len(complete_rows) > 1 and is_padded and (right[:-1] <= left[1:]).all()

    tabbed = []
    for row, line in enumerate(lines):
        cells = _CELL_BETWEEN_SPACES.findall(line)
        if len(cells) < width:
            cell_by_column = {}
            for cell in _CELL_BETWEEN_SPACES.finditer(line):
                overlapped = np.flatnonzero((left < cell.end()) & (cell.start() < right))
                if len(overlapped) == 1:
                    cell_by_column[int(overlapped[0])] = cell[0]
            if not is_aligned or len(cell_by_column) < len(cells):
                raise table.error(
                    f"{table.locate(row)} has {len(cells)} cells and {table.locate(complete_rows[0])} has "
                    f"{width}. With only spaces between them, it is unclear which is missing. Write NaN in "
                    "the blank cells."
                )
            cells = [cell_by_column.get(i, "") for i in range(width)]
        tabbed.append("\t".join(cells))
    return tabbed


def _refuse_mismatched_header(
    table: Table, lines: list[str], block: Block, delimiter: str, first_sample: Cells
) -> None:
    """Refuse a header with too few names, which is the only sign that numbers were split at their commas."""
    line_above = next((line for line in reversed(lines[: block.first]) if line.strip()), "")
    names = split_line(line_above, delimiter)
    has_too_few_names = 1 < len(names) <= block.value_columns[-1]
    if delimiter == " " or not has_too_few_names:  # Spaces split any title, so their count shows nothing.
        return
    may_have_decimal_commas = delimiter == "," and "." not in lines[block.first]
    if may_have_decimal_commas or any(map(may_name_time, names)):  # Otherwise the line is a title.
        raise table.error(
            f"The header {quoted(line_above)} has {len(names)} names, but {table.locate(0)} has "
            f"{len(first_sample)} cells. If commas stand inside numbers too, save the file with semicolons "
            "or tabs between the cells. Otherwise give each column a name, or pass delimiter=."
        )
