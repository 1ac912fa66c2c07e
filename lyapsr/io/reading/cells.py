"""What a single cell looks like: blank, a number, a date or clock reading, or text."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum

import numpy as np
from numpy.typing import NDArray

Cells = Sequence[str]


class CellKind(Enum):
    BLANK = "blank"
    NUMBER = "numbers"
    TIMESTAMP = "dates or clock readings"
    TEXT = "text"


VALUES = (CellKind.NUMBER, CellKind.TIMESTAMP)

# The last alternative is a spreadsheet's error, in any language: #N/A, #DIV/0!, #WERT!, ####.
_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|∞)|n/?a|n\.a\.|<na>|nat|null|none|missing|[-—?.*]+|#n/?[av]|#[\w/]+[!?]|##+",
    re.I,
)
NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>[0-9]{1,3}(?:[ '’][0-9]{3})+(?:[.,][0-9]*)?|[.,]?[0-9][0-9.,]*)"
    r"(?:[eEdD](?P<exponent>[-+]?[0-9]+))? ?(?P<unit>(?:[^\W\d_]|[°%])(?:[^\W\d]|[°%/]){0,7})?"
)
_ACCOUNTING = re.compile(r"\([0-9.,]+\)|[0-9.,]+-")
NUMERIC_DATE = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{1,2})\.?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"[0-9]{1,4}(?P<mark>[-/.]) ?[0-9]{1,2}(?P=mark) ?(?:[0-9]{4}|[0-9]{1,2})\.?"
    r"|[0-9]{1,5} days?(?= )|[0-9]{8}(?=[ T_])"
    rf"|(?:[a-z]{{3,9}},? )?(?:[0-9]{{1,4}}[-. ]*{_MONTH}|{_MONTH} +[0-9]{{1,2}})"
    r"(?:[-, ]+[0-9]{2,4}(?![0-9:]))?"
)
_CLOCK = (
    r"(?P<first>[0-9]{1,6}):(?P<second>[0-5]?[0-9])(?::(?P<third>[0-5]?[0-9]|60))?"
    r"(?:(?:[.,]|:(?=[0-9]{3}))(?P<fraction>[0-9]+))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:Z|UTC|GMT)?(?P<zone>[-+][0-9]{2}(?::?[0-9]{2})?)?"
)
TIMESTAMP = re.compile(rf"(?=.)(?P<date>{_DATE})?(?:(?(date)[ T_,]+){_CLOCK})?", re.I)
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{3}})+") for mark in ".,"}
_LONGEST_VALUE = 400  # The largest float has 309 digits. Longer cells would only slow the patterns down.
PROBED_ROWS = 500  # A look at this many rows, spread over a table, shows how it is written.


def cell_text(cell: str) -> str:
    """A cell with ordinary digits, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    return cell.strip()


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def kind_of(cell: object) -> CellKind:
    if not isinstance(cell, str):
        return CellKind.NUMBER if cell == cell else CellKind.BLANK
    text = cell_text(cell)
    if is_missing(text):
        return CellKind.BLANK
    if len(text) > _LONGEST_VALUE:
        return CellKind.TEXT
    if TIMESTAMP.fullmatch(text):
        return CellKind.TIMESTAMP
    if (number := NUMBER.fullmatch(text)) and decimal_marks(number["digits"]) or _ACCOUNTING.fullmatch(text):
        return CellKind.NUMBER
    return CellKind.TEXT


def decimal_marks(digits: str) -> str:
    """The decimal marks under which these digits are a number: '1,5' gives ',' and '1,500' gives '.,'."""
    marks = ""
    for mark, other in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        if (not fraction or fraction.isdigit()) and (other not in whole or _GROUPED[other].fullmatch(whole)):
            marks += mark
    return marks


def infer_decimal_mark(rows: Sequence[Cells] | NDArray[np.object_]) -> str | None:
    """The decimal mark that these rows prove, or else suggest."""
    columns: defaultdict[int, list[str]] = defaultdict(list)
    for row in rows[:: len(rows) // PROBED_ROWS + 1]:
        for position, cell in enumerate(row):
            if isinstance(cell, str) and (number := NUMBER.fullmatch(cell_text(cell))):
                columns[position].append(number["digits"])
    if proved := {decimal_marks(digits) for column in columns.values() for digits in column} & {".", ","}:
        return proved.pop() if len(proved) == 1 else None
    # In 1.250 above 980, the point is likely to set thousands apart.
    for column in columns.values():
        if any("." in digits for digits in column) and any(len(digits) == 3 for digits in column):
            return ","
    return None
