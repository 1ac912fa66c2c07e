"""What every file format is brought to: labelled columns of cells, and how a user picks among them."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.limits import MAX_FILE_BYTES
from ...core.names import names_from_labels
from ...errors import InputError
from .cells import Kind, kind_of

_LISTED_COLUMNS = 40
_MAX_CELLS = MAX_FILE_BYTES // 8


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that say how a file is written."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    missing: tuple[str, ...] = ()
    wanted: tuple[str, ...] = ()  # The column names asked for, which also tell code pages apart.


@dataclass(eq=False)
class Column:
    """Cells are numbers already, or objects as the file had them. `variable` is the array it came from."""

    label: str
    cells: NDArray[Any]
    variable: str = ""
    parsed: tuple[Array, str] | None = None  # Kept by `numbers`, as text is slow to convert.

    @cached_property
    def kind(self) -> Kind:
        """What most of its filled cells are."""
        if self.cells.dtype.kind in "iuf":
            return Kind.NUMBER if np.isfinite(self.cells).any() else Kind.BLANK
        filled = self.cells[(self.cells == self.cells) & (self.cells != "")]
        kinds = [kind_of(cell) for cell in filled[:: len(filled) // 200 + 1]]
        best = max((Kind.NUMBER, Kind.STAMP, Kind.TEXT), key=kinds.count)
        return best if best in kinds else Kind.BLANK


@dataclass(eq=False)
class Table:
    """One block of samples. `rows` numbers them as the user's editor does."""

    source: str
    columns: list[Column]
    rows: NDArray[np.int64]
    row_word: str
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None  # The mark that the file as a whole shows.
    step: float | None = None  # A time step that the file stores in place of times.

    def title(self, position: int) -> str:
        label = self.columns[position].label
        return f"column {shown(label)}" if label else f"column {position}"

    def place(self, rows: Any) -> str:
        """'line 4', or 'lines 4, 9, 12 and 5 more', from indices into the table."""
        return places(self.row_word, self.rows[np.atleast_1d(rows)])

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}: {problem}")

    def unclear(self, problem: str) -> InputError:
        """An error that the user mends by choosing columns, and so lists them."""
        entries = [
            f"{i}: {shown(column.label) if column.label else 'no name'}"
            for i, column in enumerate(self.columns[:_LISTED_COLUMNS])
        ]
        if len(self.columns) > _LISTED_COLUMNS:
            entries.append(f"and {len(self.columns) - _LISTED_COLUMNS:,} more")
        return self.error(f"{problem} The columns are {', '.join(entries)}.")

    def find(self, key: Any) -> list[int]:
        """The position of the column with this name or position, or those of an array's columns."""
        if isinstance(key, str):
            if found := self._named(key):
                return found
            if not re.fullmatch(r"-?[0-9]{1,9}", key.strip()):
                raise self.unclear(f"There is no column {shown(key)}.")
        elif isinstance(key, bool) or not isinstance(key, Integral):
            raise self.unclear(f"A column is chosen by its name or its position, not by {key!r}.")
        if not -len(self.columns) <= int(key) < len(self.columns):
            raise self.unclear(f"There is no column {key}; positions count from 0.")
        return [int(key) % len(self.columns)]

    def _named(self, key: str) -> list[int]:
        labels = [column.label for column in self.columns]
        for spell in (str, tidy, folded):
            if found := [
                i for i, c in enumerate(self.columns) if c.variable and spell(c.variable) == spell(key)
            ]:
                return found
        symbols = names_from_labels(labels)
        for spell in (str, tidy, folded):
            for names in (labels, [without_unit(label) for label in labels], symbols):
                found = [i for i, name in enumerate(names) if labels[i] and spell(name) == spell(key)]
                if len(found) > 1:
                    raise self.unclear(f"{len(found)} columns are called {shown(key)}. Choose by position.")
                if found:
                    return found
        return []


def check_cells(source: str, rows: int, columns: int) -> None:
    """One stray cell far to the right makes a small file a huge table."""
    if rows * columns > _MAX_CELLS:
        raise InputError(
            f"{source} spans {rows:,} rows and {columns:,} columns, and lyapsr reads up to {_MAX_CELLS:,} "
            "cells. Look for stray cells, or save a part of it."
        )


def tidy(text: str) -> str:
    """Text without the differences that a reader does not see."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def folded(text: str) -> str:
    return tidy(text).casefold()


def without_unit(label: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]|/.*", " ", tidy(label)).strip()


def shown(cell: Any) -> str:
    """A user's text, quoted and short. `repr` keeps control characters off the terminal."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def places(word: str, numbers: Any) -> str:
    listed = ", ".join(str(number) for number in numbers[:3])
    return f"{word}{'s' * (len(numbers) > 1)} {listed}" + f" and {len(numbers) - 3:,} more" * (
        len(numbers) > 3
    )
