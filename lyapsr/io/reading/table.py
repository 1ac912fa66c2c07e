"""What every file format is brought to: labelled columns of cells, and how a user picks among them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core.checks import MAX_FILE_BYTES, Array
from ...core.names import names_from_labels
from ...errors import InputError
from .cells import PROBED_ROWS, CellKind, kind_of

Key = str | int  # A name, or a position from 0.

# How much a message shows, so that it fits a screen.
_LISTED_COLUMNS, _LISTED_ROWS, _QUOTED_CHARACTERS = 40, 3, 60
_MAX_CELLS = MAX_FILE_BYTES // 8  # As floats, they fill as much memory as the largest file.


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that say how a file is written."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: Key | None = None
    missing: tuple[str, ...] = ()
    wanted: tuple[str, ...] = ()  # The column names asked for, which also tell code pages apart.
    time: Key | None = None
    step: float | None = None
    time_unit: str | None = None
    day_first: bool | None = None


@dataclass(frozen=True)
class Sampling:
    """What a file stores in place of times: sample k was taken at `origin + k * step`."""

    step: float
    origin: float = 0.0
    unit: str = "s"


@dataclass(eq=False)
class Column:
    """Cells are numbers already, or objects as the file had them. `variable` is the array it came from."""

    label: str
    cells: np.ndarray
    variable: str = ""
    parsed: tuple[Array, str] | None = None  # Kept by `column_values`, as text is slow to convert.

    @classmethod
    def blank(cls, length: int) -> "Column":
        """It stands for a column that is not read, so that the others keep their positions."""
        return cls("", np.full(length, np.nan))

    @property
    def filled(self) -> NDArray[np.bool_]:
        return np.asarray((self.cells == self.cells) & (self.cells != ""))

    def equals(self, other: "Column") -> bool:
        rows = self.filled | other.filled
        return np.array_equal(self.cells[rows], other.cells[rows])

    @cached_property
    def kind(self) -> CellKind:
        """What most of its filled cells are."""
        if self.cells.dtype.kind in "Mm":
            return CellKind.TIMESTAMP
        if self.cells.dtype.kind in "iuf":
            return CellKind.NUMBER if np.isfinite(self.cells).any() else CellKind.BLANK
        filled = self.cells[self.filled]
        kinds = [kind_of(cell) for cell in filled[:: len(filled) // PROBED_ROWS + 1]]
        best = max((CellKind.NUMBER, CellKind.TIMESTAMP, CellKind.TEXT), key=kinds.count)
        return best if best in kinds else CellKind.BLANK


@dataclass(eq=False)
class Table:
    """One block of samples. `rows` numbers them as the user's editor does."""

    source: str
    columns: list[Column]
    rows: NDArray[np.int64]
    row_word: str
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None  # The mark that the file as a whole shows.
    sampling: Sampling | None = None

    def title(self, position: int) -> str:
        label = self.columns[position].label
        return f"column {quoted(label)}" if label else f"column {position}"

    def place(self, rows: ArrayLike) -> str:
        """Rows of the table, by their numbers in the file."""
        return places(self.row_word, self.rows[np.atleast_1d(rows)])

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}: {problem}")

    def column_error(self, problem: str) -> InputError:
        """An error that the user mends by choosing columns, and so lists them."""
        entries = [
            f"{i}: {quoted(column.label) if column.label else 'no name'}"
            for i, column in enumerate(self.columns)
            if column.label or column.kind is not CellKind.BLANK
        ]
        if len(entries) > _LISTED_COLUMNS:
            entries[_LISTED_COLUMNS:] = [f"and {len(entries) - _LISTED_COLUMNS:,} more"]
        return self.error(f"{problem} The columns are {', '.join(entries)}.")

    def find(self, key: Key) -> list[int]:
        """The position of the column with this name or position, or those of an array's columns."""
        if isinstance(key, str):
            if found := self._named(key):
                return found
            if not re.fullmatch(r"-?[0-9]{1,9}", key.strip()):
                raise self.column_error(f"There is no column {quoted(key)}.")
        elif isinstance(key, bool) or not isinstance(key, Integral):
            raise self.column_error(f"A column is chosen by its name or its position, not by {key!r}.")
        if not -len(self.columns) <= int(key) < len(self.columns):
            raise self.column_error(f"There is no column {key}; positions count from 0.")
        return [int(key) % len(self.columns)]

    def _named(self, key: str) -> list[int]:
        labels = [column.label for column in self.columns]
        for spell in (str, normalized, caseless):
            if found := [
                i for i, c in enumerate(self.columns) if c.variable and spell(c.variable) == spell(key)
            ]:
                return found
        symbols = names_from_labels(labels)
        for spell in (str, normalized, caseless):
            for names in (labels, [without_unit(label) for label in labels], symbols):
                found = [i for i, name in enumerate(names) if labels[i] and spell(name) == spell(key)]
                if len(found) > 1:
                    raise self.column_error(
                        f"{len(found)} columns are called {quoted(key)}. Choose by position."
                    )
                if found:
                    return found
        return []


def chosen_sheets(titles: list[str], key: Key | None, source: str) -> list[str]:
    """The sheet with this name or position, or all of them."""
    if key is None:
        return titles
    for position, title in enumerate(titles):
        if caseless(title) == caseless(key) if isinstance(key, str) else key == position:
            return [title]
    if isinstance(key, str) and key.isascii() and key.isdigit():
        return chosen_sheets(titles, int(key), source)
    listing = ", ".join(f"{position}: {quoted(title)}" for position, title in enumerate(titles))
    raise InputError(f"{source} has no sheet {key!r}. The sheets are {listing}.")


def check_bytes(size: int, what: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{what} {size:,} bytes, and lyapsr reads up to {MAX_FILE_BYTES:,}. Save a part of it."
        )


def check_cells(source: str, rows: int, columns: int) -> None:
    """One stray cell far to the right makes a small file a huge table."""
    if rows * columns > _MAX_CELLS:
        raise InputError(
            f"{source} spans {rows:,} rows and {columns:,} columns, and lyapsr reads up to {_MAX_CELLS:,} "
            "cells. Look for stray cells, or save a part of it."
        )


def normalized(text: str) -> str:
    """Text without the differences that a reader does not see."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def caseless(text: str) -> str:
    return normalized(text).casefold()


def without_unit(label: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]|/.*", " ", normalized(label)).strip()


def quoted(cell: object) -> str:
    """A user's text, quoted and short. `repr` keeps control characters off the terminal."""
    text = str(cell).strip()
    return repr(text if len(text) <= _QUOTED_CHARACTERS else text[: _QUOTED_CHARACTERS - 3] + "...")


def places(word: str, numbers: Sequence[int] | NDArray[np.int64]) -> str:
    """'line 4', or 'lines 4, 9, 12 and 5 more'."""
    listed = ", ".join(str(number) for number in numbers[:_LISTED_ROWS])
    more = f" and {len(numbers) - _LISTED_ROWS:,} more" if len(numbers) > _LISTED_ROWS else ""
    return f"{word}{'s' * (len(numbers) > 1)} {listed}{more}"
