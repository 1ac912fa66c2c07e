"""Units for printing. They are taken from labels and treated as text, so nothing here converts a value."""

import re
from typing import NamedTuple

# In brackets at the end, as in "T (°C)", or after a spaced slash, as in "angle / rad". "x[2]" has none.
_UNIT = re.compile(r"[(\[]\s*((?:1/)?[^()\[\]\d][^()\[\]]*?)\s*[)\]]\s*$|\s/\s+(\S+)\s*$")
# Such brackets hold an argument, as in "x(t)", or say that there is no unit.
_NO_UNITS = ("t", "-", "–", "1")


class Signal(NamedTuple):
    """An output or an input, as it is named in text."""

    name: str
    unit: str = ""


def unit_of(label: str) -> str:
    """The unit in a column's label, or "" where it states none."""
    found = _UNIT.search(label)
    unit = (found[1] or found[2]) if found else ""
    return "" if unit in _NO_UNITS else unit


def with_unit(number: str, unit: str) -> str:
    """The number followed by its unit, if it has one."""
    return f"{number} {unit}" if unit else number


def quotient(above: str, *below: str) -> str:
    """One unit over others, such as "°C/W". It is "" unless all of them are known."""
    if not above or not all(below):
        return ""
    divisor = "·".join(f"({unit})" if "/" in unit and len(below) > 1 else unit for unit in below)
    return f"{_bracketed(above)}/{_bracketed(divisor)}"


def _bracketed(unit: str) -> str:
    """A compound unit in brackets, so that it reads as one within a quotient."""
    return f"({unit})" if re.search(r"[/·* ]", unit) else unit


def percentage(error: float) -> str:
    """A relative error with two digits, such as "1.2%"."""
    return f"{100 * error:.2g}%" if error < 0.995 else "over 100%"
