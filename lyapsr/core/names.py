"""The names and units of states and inputs: which names are valid, and how a column's header gives both.

A label is such a header, as in "Angle (rad)". Units are only text for printing, so nothing converts a value.
"""

import keyword
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

from ..errors import InputError
from .checks import MAX_STATES, Array, PerState, by_name, real_array, refuse_set
from .exact_numbers import rounded
from .parsing import RESERVED, FieldLike, right_hand_sides

NamesLike: TypeAlias = str | sympy.Symbol | Iterable[str | sympy.Symbol] | None

# A longer name would make an equation hard to read, so it prints as one letter, with a legend.
_MAX_UNABBREVIATED_CHARACTERS = 10
# That letter is the name's first, or else the first of these that is free.
_SPARE_LETTERS = "xyzpqr"
# t is the time, V is the Lyapunov function, and the others are easily misread.
_AVOIDED_LETTERS = "tVdeloIO"


def make_states(names: NamesLike, count: int | None = None, what: str = "state") -> tuple[sympy.Symbol, ...]:
    """Return a symbol for each of the `names`, if they are valid. Without names, they are x1, x2, …

    `count` is the number of names that is needed. `what` is what an error message calls the named thing.
    """
    refuse_set(names, "names")
    if names is None:
        names = [f"x{i + 1}" for i in range(count or 0)]
    elif isinstance(names, str):
        names = names.replace(",", " ").split()
    elif not isinstance(names, Iterable):
        names = [names]
    texts = [name.name if isinstance(name, sympy.Symbol) else name for name in names]
    if count is not None and len(texts) != count:
        raise InputError(f"names has {len(texts)} entries for {count} states. Give one name per state.")
    if not 1 <= len(texts) <= MAX_STATES:
        raise InputError(f"There are {len(texts)} states, and lyapsr takes 1 to {MAX_STATES}. Choose others.")
    for text in texts:
        if not isinstance(text, str) or not re.fullmatch(r"\w+", text) or not text.isidentifier():
            raise InputError(
                f"{text!r} cannot name a {what}: use letters, digits and underscores, and start with a "
                f"letter, as in {names_from_labels([str(text)])[0]!r}."
            )
        if text in RESERVED:
            raise InputError(f"{text!r} cannot name a {what}, because it has a meaning in terms. Rename it.")
        if texts.count(text) > 1:
            raise InputError(f"The name {text!r} is given to two states. Rename one of them.")
    return tuple(sympy.Symbol(str(text)) for text in texts)


def unused(name: str, taken: Iterable[str]) -> str:
    """Return the name, with as many underscores after it as make it a new one.

    This keeps a symbol that lyapsr adds, such as a dead time or a controller's state, apart from the user's.
    """
    taken = set(taken)
    while name in taken:
        name += "_"
    return name


def states_of(f: FieldLike, names: NamesLike) -> tuple[sympy.Symbol, ...]:
    """Return the states of the equations f: as named, or else a dict's keys, or else x1, x2, …"""
    if names is None:
        return make_states(f if isinstance(f, Mapping) else None, len(right_hand_sides(f)))
    return make_states(names)


def names_from_labels(labels: Sequence[str]) -> tuple[str, ...]:
    """Turn column headers into distinct valid names without units: 'Angle (rad)' becomes 'Angle'."""
    names: list[str] = []
    for position, label in enumerate(labels, start=1):
        text = unicodedata.normalize("NFKC", label)
        # A unit stands in brackets, or after a slash between spaces.
        bare = re.sub(r"\(.*?\)|\[.*?\]|\s/\s.*", " ", text).strip() or text
        stem = "_".join(re.findall(r"[^\W_]+", bare))
        # A header without usable letters is numbered. One that is no valid name gets a prefix.
        if not stem or stem.isdigit() or not f"x{stem}".isidentifier():
            stem = f"x{position}"
        elif not stem.isidentifier() or stem in RESERVED or keyword.iskeyword(stem):
            stem = f"x_{stem}"
        name, repeat = stem, 1
        while name in names:
            repeat += 1
            name = f"{stem}_{repeat}"
        names.append(name)
    return tuple(names)


def short_names(states: Sequence[str], signals: Sequence[str]) -> tuple[str, ...]:
    """Return the states' names with a letter for each long signal, or an empty tuple if none is long.

    The signal's rates follow suit: Temperature1_dot becomes T_dot.
    """
    short = list(states)
    long_signals = [name for name in signals if len(name) > _MAX_UNABBREVIATED_CHARACTERS and name in states]
    for signal in sorted(long_signals, key=len, reverse=True):
        taken = {name.split("_")[0] for name in short} | set(_AVOIDED_LETTERS)
        letter = next((each for each in (signal[0], *_SPARE_LETTERS) if each not in taken), signal)
        is_signal_or_rate = re.compile(rf"{signal}(_d+ot_*)?").fullmatch  # as in T, T_dot and T_ddot
        short = [letter + name[len(signal) :] if is_signal_or_rate(name) else name for name in short]
    return () if short == list(states) else tuple(short)


def as_points(points: PerState, states: Sequence[sympy.Symbol], what: str) -> Array:
    """Return the points as an array `(..., states)`.

    Columns are matched with the states by name, or by the name that their header would give, or by position.
    """
    names, state_count = [state.name for state in states], len(states)
    # A Series or a DataFrame has `axes`, of which the last holds its names.
    headers = list(map(str, points.axes[-1])) if hasattr(points, "axes") else []
    by_header = dict(zip(names_from_labels(headers), headers, strict=True))
    labels = [by_header[name] for name in names] if set(names) <= set(by_header) else []
    x = real_array(by_name(points, names, what, labels), what)
    if isinstance(points, Mapping):
        x = np.moveaxis(x, 0, -1)
    elif state_count == 1 and not hasattr(points, "columns"):
        # The values of a single state need no axis for the states.
        has_state_axis = x.ndim >= 2 and x.shape[-1] == 1
        x = x if has_state_axis else x[..., None]
    if x.shape[-1:] != (state_count,):
        raise InputError(f"{what} has shape {x.shape}. Give one column for each of {', '.join(names)}.")
    return x


# In brackets at the end, as in "T (°C)", or after a spaced slash, as in "angle / rad". "x[2]" has none.
_UNIT_IN_LABEL = re.compile(r"[(\[]\s*((?:1/)?[^()\[\]\d][^()\[\]]*?)\s*[)\]]\s*$|\s/\s+(\S+)\s*$")
# Such brackets hold an argument, as in "x(t)", or say that there is no unit.
_NO_UNITS = ("t", "-", "–", "1")


class NameAndUnit(NamedTuple):
    """An output, an input or a state, as a sentence of the summary names it."""

    name: str
    unit: str = ""


def unit_of(label: str) -> str:
    """Return the unit in a column's label, such as "°C" for "T (°C)", or "" where it states none."""
    found = _UNIT_IN_LABEL.search(label)
    unit = (found[1] or found[2]) if found else ""
    return "" if unit in _NO_UNITS else unit


def with_unit(number: str, unit: str) -> str:
    """Return the number followed by its unit, if it has one."""
    return f"{number} {unit}" if unit else number


def quotient(above: str, *below: str) -> str:
    """Return one unit over others, such as "°C/W" for a gain. It is "" unless all of them are known."""
    if not above or not all(below):
        return ""
    divisor = "·".join(f"({unit})" if "/" in unit and len(below) > 1 else unit for unit in below)
    return f"{_bracketed(above)}/{_bracketed(divisor)}"


def _bracketed(unit: str) -> str:
    """Put a compound unit in brackets, so that it reads as one within a quotient."""
    return f"({unit})" if re.search(r"[/·* ]", unit) else unit


def percentage(error: float) -> str:
    """Return a relative error with two digits, such as "1.2%". Beyond 100% its value says nothing more."""
    percent = rounded(100 * error, digits=2)
    return f"{percent:.2g}%" if percent < 100 else "over 100%"
