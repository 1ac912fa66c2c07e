"""The form to which every file is brought: a table of labelled columns, whose cells become numbers.

A label is a column's header with its unit, such as 'Speed (m/s)'. Names are compared in three spellings, the
strictest first: as written; `normalized`, which evens out spaces and Unicode's variants of a character; and
`caseless`, which also ignores capitals. So 'T' and 't' can name two columns, and 'time' still finds 'Time'.

A flag is a column that holds the two positions of a switch, such as ON and OFF.
"""

import contextlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from numbers import Integral
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core.checks import MAX_FILE_BYTES, Array
from ...core.names import names_from_labels
from ...core.tolerances import MAX_QUOTED_CHARACTERS
from ...errors import InputError
from .labels import SECONDS_PER_UNIT, caseless, normalized, without_last_bracket, without_unit

ColumnKey = str | int  # How the user chooses a column or a sheet: by name, or by position from 0.
Cells = Sequence[str]  # One row of a file.
_AnyRow = TypeVar("_AnyRow")

# A message shows no more than this, so that it fits a screen.
_MAX_LISTED_COLUMNS = 40
_MAX_LISTED_ROWS = 3

BYTES_PER_NUMBER = np.dtype(float).itemsize  # Every value becomes a float, however the file stores it.
_MAX_CELLS = MAX_FILE_BYTES // BYTES_PER_NUMBER  # They fill as much memory as the largest file.
_MAX_VALUE_CHARACTERS = 400  # The largest float has 309 digits. Longer cells would only slow the patterns.
_PROBED_ROW_COUNT = 500  # This number of rows is enough to show how a table is written.
_SCPI_NON_VALUES = (9.9e37, 9.91e37)  # What instruments write for an overload, and for no reading.

_MISSING_CELL = re.compile(
    r"|[-+]?(nan|inf|infinity|∞)|n/?a|n\.a\.|<na>|nat|null|none|missing|[-—?.*]+"
    r"|#n/?[av]|#[\w/]+[!?]|##+",  # A spreadsheet's errors, in any language: #N/A, #DIV/0!, #WERT!, ####.
    re.I,
)
_NUMBER_CELL = re.compile(
    r"(?P<sign>[-+]?) ?"
    # Digits in groups of three between spaces or apostrophes, or else with any points and commas.
    r"(?P<digits>[0-9]{1,3}(?:[ '’][0-9]{3})+(?:[.,][0-9]*)?|[.,]?[0-9][0-9.,]*)"
    r"(?:[eEdD](?P<exponent>[-+]?[0-9]+))? ?"
    r"(?P<unit>(?:[^\W\d_]|[°%])(?:[^\W\d]|[°%/]){0,7})?"
)
# Accountants write -5 as (5) or 5-. Such a cell marks a row of samples, but is refused as a value.
_ACCOUNTING_NUMBER = re.compile(r"\([0-9.,]+\)|[0-9.,]+-")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"[0-9]{1,4}(?P<mark>[-/.]) ?[0-9]{1,2}(?P=mark) ?(?:[0-9]{4}|[0-9]{1,2})\.?"  # 2024-01-31, 31.1.24
    r"|[0-9]{1,5} days?(?= )|[0-9]{8}(?=[ T_])"  # "2 days" or 20240131, before a clock reading
    rf"|(?:[a-z]{{3,9}},? )?(?:[0-9]{{1,4}}[-. ]*{_MONTH}|{_MONTH} +[0-9]{{1,2}})"  # Wed, 31 Jan
    r"(?:[-, ]+[0-9]{2,4}(?![0-9:]))?"  # The year after a month's name
)
_CLOCK = (
    r"(?P<first>[0-9]{1,6}):(?P<second>[0-5]?[0-9])(?::(?P<third>[0-5]?[0-9]|60))?"
    r"(?:(?:[.,]|:(?=[0-9]{3}))(?P<fraction>[0-9]+))? ?(?:(?P<am_pm>[ap])\.?m\.?)?"
    r" ?(?:Z|UTC|GMT)?(?P<zone>[-+][0-9]{2}(?::?[0-9]{2})?)?"
)
TIMESTAMP = re.compile(rf"(?=.)(?P<date>{_DATE})?(?:(?(date)[ T_,]+){_CLOCK})?", re.I)
_THOUSANDS = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{3}})+") for mark in ".,"}
# How loggers and spreadsheets write the two positions of a switch.
_ON_WORDS = ("true", "on", "yes", "high", "open", "wahr", "ein", "an", "ja", "vrai", "verdadero", "vero")
_OFF_WORDS = ("false", "off", "no", "low", "closed", "falsch", "aus", "nein", "faux", "falso")
_FLAG_VALUES = dict.fromkeys(_ON_WORDS, 1.0) | dict.fromkeys(_OFF_WORDS, 0.0)


class CellKind(Enum):
    """What a cell holds. The values are the words that messages use."""

    BLANK = "blank"
    NUMBER = "numbers"
    TIMESTAMP = "dates or clock readings"
    FLAG = "words for on and off"  # Only a whole column has this kind. A single such word is text.
    TEXT = "text"


VALUE_KINDS = (CellKind.NUMBER, CellKind.TIMESTAMP)


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read` that say how a file is written."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: ColumnKey | None = None
    missing: tuple[str, ...] = ()
    wanted: tuple[str, ...] = ()  # The names asked for. They also single out a sheet or a code page.
    time: ColumnKey | None = None
    step: float | None = None
    time_unit: str | None = None
    day_first: bool | None = None


@dataclass(frozen=True)
class Sampling:
    """A time step that a file states: sample k was taken at `origin + k * step`, in `unit`."""

    step: float
    origin: float = 0.0
    unit: str = "s"

    @property
    def step_in_seconds(self) -> float:
        return self.step * SECONDS_PER_UNIT[self.unit]


@dataclass(eq=False)
class Column:
    """A label and its cells. These are numbers already, or objects as the file had them."""

    label: str
    cells: np.ndarray
    variable: str = ""  # The MATLAB or NumPy array that it is a column of.
    aliases: tuple[str, ...] = ()  # More names that choose it, such as its path in a MATLAB structure.
    parsed: tuple[Array, str] | None = None  # Kept by `column_values`, since text is slow to convert.

    @classmethod
    def blank(cls, length: int, label: str = "") -> "Column":
        """A stand-in for a column that is not read, so that the others keep their positions."""
        return cls(label, np.full(length, np.nan))

    @property
    def own_name(self) -> str:
        """Its label without the MATLAB structures that hold it: 'time' for the field 'log.time'."""
        return self.label.split(".")[-1] if self.variable else self.label

    @property
    def is_filled(self) -> NDArray[np.bool_]:
        """For each cell, whether it is neither NaN, which differs from itself, nor empty."""
        return np.asarray((self.cells == self.cells) & (self.cells != ""))

    def equals(self, other: "Column") -> bool:
        """Whether both hold the same cells, as a time column and its copy do. Gaps in both count as equal."""
        rows = self.is_filled | other.is_filled
        return np.array_equal(self.cells[rows], other.cells[rows])

    @cached_property
    def kind(self) -> CellKind:
        """What most of its filled cells hold, so that a few remarks or slips do not change its role."""
        if self.cells.dtype.kind in "Mm":  # NumPy's dates and durations.
            return CellKind.TIMESTAMP
        if self.cells.dtype.kind == "b":
            return CellKind.FLAG
        if self.cells.dtype.kind in "iuf":
            return CellKind.NUMBER if np.isfinite(self.cells).any() else CellKind.BLANK
        cells: Sequence[object] = probed_rows(self.cells[self.is_filled])
        kinds = [CellKind.FLAG if _flag_word(cell) else kind_of(cell) for cell in cells]
        commonest = max((*VALUE_KINDS, CellKind.FLAG, CellKind.TEXT), key=kinds.count)
        return commonest if commonest in kinds else CellKind.BLANK


@dataclass(eq=False)
class Table:
    """One block of samples, with what its file states about them."""

    source: str  # How messages name it: the file, and the run or group if there are several.
    columns: list[Column]
    row_numbers: NDArray[np.int64]  # As the user's editor shows them.
    row_word: str  # What messages call a row: "line", "row" or "sample".
    notes: list[str] = field(default_factory=list)  # What was dropped or assumed, for the user.
    decimal: str | None = None  # The decimal mark that the file as a whole shows.
    sampling: Sampling | None = None  # The time step that the file states, if any.
    time_unit: str | None = None  # The unit that the file states for times whose label has none.
    # Some formats define where the time is, and then nothing is guessed. It is `time_column` if there is
    # one, and otherwise follows from `sampling`.
    format_defines_time: bool = False
    time_column: int | None = None

    @classmethod
    def for_lookup(cls, columns: list[Column]) -> "Table":
        """A table without rows, only to ask with `named` which columns the user's names would choose."""
        return cls(source="", columns=columns, row_numbers=np.arange(0), row_word="sample")

    def title(self, position: int) -> str:
        """How messages name a column: by its label, as in "column 'Speed'", or else by its position."""
        label = self.columns[position].label
        return f"column {quoted(label)}" if label else f"column {position}"

    def locate(self, rows: ArrayLike) -> str:
        """How messages name the rows with these indices: by their numbers in the file, as in 'line 4'."""
        return numbered(self.row_word, self.row_numbers[np.atleast_1d(rows)])

    def error(self, problem: str) -> InputError:
        """An error that opens with the file's name, since several files may be read at once."""
        return InputError(f"{self.source}: {problem}")

    def column_error(self, problem: str) -> InputError:
        """An error that lists the columns, since the user mends it by choosing among them."""
        entries = [
            f"{i}: {quoted(column.label) if column.label else 'no name'}"
            for i, column in enumerate(self.columns)
            if column.label or column.kind is not CellKind.BLANK
        ]
        if len(entries) > _MAX_LISTED_COLUMNS:
            entries[_MAX_LISTED_COLUMNS:] = [f"and {len(entries) - _MAX_LISTED_COLUMNS:,} more"]
        return self.error(f"{problem} The columns are {', '.join(entries)}.")

    def find(self, key: ColumnKey) -> list[int]:
        """The position of the column that the key chooses, or the positions of all columns of an array."""
        if isinstance(key, str):
            if found := self._of_variable(key):
                return found
            found = self._labelled(key)
            if len(found) > 1:
                raise self.column_error(f"{len(found)} columns are called {quoted(key)}. Choose by position.")
            if found:
                return found
            if not is_position(key):
                raise self.column_error(f"There is no column {quoted(key)}.")
        elif isinstance(key, bool) or not isinstance(key, Integral):
            raise self.column_error(f"A column is chosen by its name or its position, not by {key!r}.")
        if not -len(self.columns) <= int(key) < len(self.columns):
            raise self.column_error(f"There is no column {key}; positions count from 0.")
        return [int(key) % len(self.columns)]

    def named(self, name: str) -> list[int]:
        """The positions of all columns that answer to a name. There may be none."""
        return self._of_variable(name) or self._labelled(name)

    def _of_variable(self, name: str) -> list[int]:
        """The positions of all columns of the MATLAB or NumPy array with this name or alias.

        This lets one name choose a whole matrix of states. The strictest spelling that finds any counts.
        """
        for spelling in (str, normalized, caseless):
            found = [
                i
                for i, column in enumerate(self.columns)
                if any(own and spelling(own) == spelling(name) for own in (column.variable, *column.aliases))
            ]
            if found:
                return found
        return []

    def _labelled(self, name: str) -> list[int]:
        """The columns whose labels match a name best, so that the user need not type a label exactly.

        A whole label counts before a part of it, and a stricter spelling before a looser one.
        """
        labels = [column.label for column in self.columns]
        whole_names = (  # For 'Oil temp (°C)': itself, 'Oil temp' twice, and its symbol 'Oil_temp'.
            labels,
            [without_unit(label) for label in labels],
            [without_last_bracket(label) for label in labels],
            names_from_labels(labels),
        )
        # CASSY labels a column with a name, a symbol and a unit, as in 'Kraft F / N'.
        parts = [without_unit(label).rpartition(" ") if " / " in label else ("", "", "") for label in labels]
        partial_names = ([quantity for quantity, _, _ in parts], [symbol for _, _, symbol in parts])
        for forms in (whole_names, partial_names):
            for spelling in (str, normalized, caseless):
                for names in forms:
                    found = [i for i, own in enumerate(names) if own and spelling(own) == spelling(name)]
                    if found := [i for i in found if labels[i]]:  # A made-up symbol such as x1 is no name.
                        return found
        return []


def is_position(key: str) -> bool:
    """Whether a key is a position that was given as text, as the command line gives it."""
    return re.fullmatch(r"-?[0-9]{1,9}", key.strip()) is not None


def chosen_sheets(titles: list[str], key: ColumnKey | None, source: str) -> list[str]:
    """The title of the sheet that the key chooses, or all titles if there is no key."""
    if key is None:
        return titles
    for position, title in enumerate(titles):
        if key == position or (isinstance(key, str) and caseless(key) == caseless(title)):
            return [title]
    if isinstance(key, str) and key.isascii() and key.isdigit():
        return chosen_sheets(titles, int(key), source)
    listing = ", ".join(f"{position}: {quoted(title)}" for position, title in enumerate(titles))
    raise InputError(f"{source} has no sheet {key!r}. The sheets are {listing}.")


def sheets_with_columns(sheets: dict[str, Table], wanted: Sequence[str]) -> dict[str, Table]:
    """The sheets that have every column that was asked for by name. If none has, all are returned.

    This spares the user the option `sheet=` where the names already single one out.
    """
    names = [name for name in wanted if not is_position(name)]
    return {title: table for title, table in sheets.items() if all(map(table.named, names))} or sheets


def check_bytes(byte_count: int, what: str) -> None:
    """Refuse a file that is too large. `what` opens the message, as in 'a.mat unpacks to'."""
    if byte_count > MAX_FILE_BYTES:
        raise InputError(
            f"{what} {byte_count:,} bytes, and lyapsr reads up to {MAX_FILE_BYTES:,}. Save a part of it."
        )


def check_cells(source: str, row_count: int, column_count: int) -> None:
    """Refuse a table that is too large. One stray cell far to the right can make it so in a small file."""
    if row_count * column_count > _MAX_CELLS:
        raise InputError(
            f"{source} spans {row_count:,} rows and {column_count:,} columns, and lyapsr reads up to "
            f"{_MAX_CELLS:,} cells. Look for stray cells, or save a part of it."
        )


def quoted(cell: object) -> str:
    """A user's text, quoted and short. `repr` keeps control characters off the terminal."""
    text = str(cell).strip()
    if len(text) > MAX_QUOTED_CHARACTERS:
        text = text[: MAX_QUOTED_CHARACTERS - len("...")] + "..."
    return repr(text)


def numbered(word: str, numbers: Sequence[int] | NDArray[np.int64]) -> str:
    """A phrase such as 'line 4', or 'lines 4, 9, 12 and 5 more'."""
    if len(numbers) == 1:
        return f"{word} {numbers[0]}"
    phrase = f"{word}s {', '.join(map(str, numbers[:_MAX_LISTED_ROWS]))}"
    unlisted = len(numbers) - _MAX_LISTED_ROWS
    return f"{phrase} and {unlisted:,} more" if unlisted > 0 else phrase


def probed_rows(rows: Sequence[_AnyRow] | np.ndarray) -> Sequence[_AnyRow]:
    """A few hundred of the rows, evenly spread, which are enough to see how all are written."""
    return list(rows[:: len(rows) // _PROBED_ROW_COUNT + 1])


# Single cells


def cell_text(cell: str) -> str:
    """The cell stripped, and with ASCII's digits, spaces and minus signs, which the patterns here expect."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    return cell.strip()


def is_missing(text: str) -> bool:
    """Whether the text is empty, or a usual mark for a missing value."""
    return _MISSING_CELL.fullmatch(text) is not None


def kind_of(cell: object) -> CellKind:
    """What one cell holds. The readers tell samples from headers and remarks by this."""
    if not isinstance(cell, str):
        return CellKind.NUMBER if cell == cell else CellKind.BLANK  # NaN differs from itself.
    text = cell_text(cell)
    if is_missing(text):
        return CellKind.BLANK
    if len(text) > _MAX_VALUE_CHARACTERS:
        return CellKind.TEXT
    if TIMESTAMP.fullmatch(text):
        return CellKind.TIMESTAMP
    number = _NUMBER_CELL.fullmatch(text)
    if (number and _possible_marks(number["digits"])) or _ACCOUNTING_NUMBER.fullmatch(text):
        return CellKind.NUMBER
    return CellKind.TEXT


def _flag_word(cell: object) -> str:
    """The cell in lower case if it is a word for on or off, and otherwise an empty string."""
    word = cell.strip().casefold() if isinstance(cell, str) else ""
    return word if word in _FLAG_VALUES else ""


def _possible_marks(digits: str) -> str:
    """The decimal marks under which these digits are a number: '1,5' gives ',' and '1,500' gives '.,'."""
    marks = ""
    for mark, thousands_mark in ((".", ","), (",", ".")):
        whole, _, fraction = digits.partition(mark)
        has_valid_fraction = not fraction or fraction.isdigit()
        has_valid_groups = thousands_mark not in whole or _THOUSANDS[thousands_mark].fullmatch(whole)
        if has_valid_fraction and has_valid_groups:
            marks += mark
    return marks


def infer_decimal_mark(rows: Sequence[Cells], stated: str | None = None) -> str | None:
    """The decimal mark of a file with these rows, or None if they show none or both.

    A cell such as 1,5 proves the mark, since it is a number under no other. Failing that, the mark that the
    file states counts, and then the one that the cells suggest.
    """
    digits_by_column: defaultdict[int, list[str]] = defaultdict(list)
    for row in rows:
        for position, cell in enumerate(row):
            if isinstance(cell, str) and (number := _NUMBER_CELL.fullmatch(cell_text(cell))):
                digits_by_column[position].append(number["digits"])
    possible = {_possible_marks(digits) for column in digits_by_column.values() for digits in column}
    proved = possible & {".", ","}
    if proved:
        return proved.pop() if len(proved) == 1 else None
    if stated:
        return stated
    # Where 1.250 stands above 980, the point is likely to set thousands apart.
    for column in digits_by_column.values():
        if any("." in digits for digits in column) and any(len(digits) == 3 for digits in column):
            return ","
    return None


# A column's cells as numbers. A cell that could mean two things stops the reading.


class _Numeral(NamedTuple):
    """A cell whose value has to wait until the column's decimal mark is known."""

    sign: str
    digits: str
    exponent: str
    possible_marks: str


def column_values(table: Table, position: int, options: ReadOptions) -> tuple[Array, str]:
    """A column's values as floats, and the unit that is typed in its cells, as in '5 V', if any.

    A value is NaN where it is missing, infinite, or one of the user's marks for a missing value.
    """
    column = table.columns[position]
    if column.cells.dtype.kind in "biuf":
        values, unit = column.cells.astype(float), ""
    else:
        column.parsed = column.parsed or _parse_column(table, position, options)
        values, unit = column.parsed
    values[np.isinf(values) | np.isin(np.abs(values), _SCPI_NON_VALUES)] = np.nan
    for marker in options.missing:
        with contextlib.suppress(ValueError):  # A marker that is a word was dealt with in parsing.
            values[values == float(marker.replace(",", "."))] = np.nan
    return values, unit


def flag_meanings(column: Column) -> str:
    """For a note: how a column's words for on and off are read, as in "'on' as 1 and 'off' as 0"."""
    used = set(map(_flag_word, set(column.cells.tolist())))
    return " and ".join(f"{word!r} as {value:g}" for word, value in _FLAG_VALUES.items() if word in used)


def _parse_column(table: Table, position: int, options: ReadOptions) -> tuple[Array, str]:
    """Convert a column of text to numbers, and return them with the unit that is typed in its cells.

    A cell such as 1,500 has a value only once the decimal mark is known. So such cells are collected first,
    and converted when the whole column has been seen.
    """
    column = table.columns[position]
    values = np.full(len(column.cells), np.nan)
    markers = {cell_text(marker).casefold() for marker in options.missing}
    numerals: dict[int, _Numeral] = {}
    first_row_by_unit: dict[str, int] = {}
    # Once a cell proves the expected decimal mark, plain numbers with that mark take a faster path.
    expected_mark = options.decimal or table.decimal or "."
    plain_number = re.compile(rf"[-+]?[0-9]+\{expected_mark}[0-9]+(?:[eE][-+]?[0-9]+)?")
    is_mark_proved = False
    for row, cell in enumerate(column.cells):
        if not isinstance(cell, str):
            values[row] = cell
            continue
        if is_mark_proved and plain_number.fullmatch(cell):
            values[row] = float(cell.replace(",", "."))
            continue
        text = cell_text(cell)
        if is_missing(text) or text.casefold() in markers:
            continue
        if column.kind is CellKind.FLAG and (word := _flag_word(text)):
            values[row] = _FLAG_VALUES[word]
            continue
        number = _NUMBER_CELL.fullmatch(text)
        if not number or not (marks := _possible_marks(number["digits"])):
            raise table.column_error(
                f"{quoted(cell)} in {table.title(position)}, {table.locate(row)}, is no number. Mend the "
                f"cell, choose other columns, or pass missing={quoted(cell)} if it marks a missing value."
            )
        numerals[row] = _Numeral(number["sign"], number["digits"], number["exponent"] or "0", marks)
        first_row_by_unit.setdefault(number["unit"] or "", row)
        if marks == expected_mark and not number["unit"]:
            is_mark_proved = True
    if len(first_row_by_unit) > 1:
        first, second, *_ = first_row_by_unit.values()
        raise table.error(
            f"{table.title(position)} mixes units: {quoted(column.cells[first])} on {table.locate(first)} "
            f"and {quoted(column.cells[second])} on {table.locate(second)}. Write it in one unit."
        )
    mark = _column_decimal_mark(table, position, numerals, options.decimal)
    thousands_marks = re.compile(f"[^0-9{mark}]")
    for row, numeral in numerals.items():
        digits = thousands_marks.sub("", numeral.digits).replace(",", ".")
        values[row] = float(f"{numeral.sign}{digits}e{numeral.exponent}")
    return values, next(iter(first_row_by_unit), "")


def _column_decimal_mark(
    table: Table, position: int, numerals: dict[int, _Numeral], given: str | None
) -> str:
    """A column's decimal mark: the one `given` by the user, or else that a cell proves, or else the file's.

    A cell that does not go with it, or that could mean two things, is refused. `numerals` holds the cells by
    row.
    """
    proved = next((n.possible_marks for n in numerals.values() if len(n.possible_marks) == 1), None)
    mark = given or proved or table.decimal or "."
    other = "," if mark == "." else "."
    # Only the user, or a cell with both marks such as 1,234.5, can say that thousands are set apart.
    has_thousands = given or any(other in n.digits and n.possible_marks == mark for n in numerals.values())

    def describe(row: int) -> str:
        cell = table.columns[position].cells[row]
        return f"{quoted(cell)} in {table.title(position)}, {table.locate(row)},"

    for row, numeral in numerals.items():
        if mark not in numeral.possible_marks:
            remedy = "that was asked for. Change decimal=." if given else "of the other cells. Mend the cell."
            raise table.error(f"{describe(row)} does not go with the decimal mark {mark!r} {remedy}")
        if other in numeral.digits and not has_thousands:
            raise table.column_error(
                f"{describe(row)} is ambiguous: {other!r} may be its decimal mark, or set thousands apart. "
                "Pass decimal=',' or decimal='.'."
            )
    return mark
