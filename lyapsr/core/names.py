"""State names: which are valid, and how a column header becomes one."""

import keyword
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import sympy

from ..errors import InputError
from .checks import MAX_STATES, Array, PerState, by_name, real_array, require_order
from .parsing import RESERVED, FieldLike, right_hand_sides

NamesLike: TypeAlias = str | sympy.Symbol | Iterable[str | sympy.Symbol] | None

# A header with more characters prints as one letter, with a legend.
_LONG_NAME = 10


def make_states(names: NamesLike, size: int | None = None, what: str = "state") -> tuple[sympy.Symbol, ...]:
    """Symbols for `names` (strings or symbols), or x1, x2, … when there are none."""
    require_order(names, "names")
    if names is None:
        names = [f"x{i + 1}" for i in range(size or 0)]
    elif isinstance(names, str):
        names = names.replace(",", " ").split()
    elif not isinstance(names, Iterable):
        names = [names]
    texts = [name.name if isinstance(name, sympy.Symbol) else name for name in names]
    if size is not None and len(texts) != size:
        raise InputError(f"names has {len(texts)} entries for {size} states. Give one name per state.")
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
    """The name, with as many underscores after it as make it a new one."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name


def states_of(f: FieldLike, names: NamesLike) -> tuple[sympy.Symbol, ...]:
    """The states of these equations: as named, or a dict's keys, or x1, x2, …"""
    if names is None:
        return make_states(f if isinstance(f, Mapping) else None, len(right_hand_sides(f)))
    return make_states(names)


def names_from_labels(labels: Sequence[str]) -> tuple[str, ...]:
    """Distinct valid names for column headers, without their units: 'Angle (rad)' becomes 'Angle'."""
    names: list[str] = []
    for position, label in enumerate(labels, start=1):
        text = unicodedata.normalize("NFKC", label)
        bare = re.sub(r"\(.*?\)|\[.*?\]|\s/\s.*", " ", text).strip() or text
        stem = "_".join(re.findall(r"[^\W_]+", bare))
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
    """A letter for each signal whose name is long, also within its rates' names. Nothing where none is."""
    short = list(states)
    for signal in sorted((s for s in signals if len(s) > _LONG_NAME and s in states), key=len, reverse=True):
        # t is the time, V the Lyapunov function, and d, e, l and o are easily misread.
        letters = (letter for letter in (signal[0], *"xyzpqr") if letter not in "tVdeloIO")
        letter = next(
            (each for each in letters if not any(name.split("_")[0] == each for name in short)), signal
        )
        short = [
            letter + name[len(signal) :] if re.fullmatch(rf"{signal}(_d+ot_*)?", name) else name
            for name in short
        ]
    return () if short == list(states) else tuple(short)


def as_points(points: PerState, states: Sequence[sympy.Symbol], what: str) -> Array:
    """`(..., states)`. Columns count by name, or by the name that their header would give, or by position."""
    names, size = [state.name for state in states], len(states)
    headers = list(map(str, getattr(points, "axes", [()])[-1]))
    by_header = dict(zip(names_from_labels(headers), headers, strict=True))
    labels = [by_header[name] for name in names] if set(names) <= set(by_header) else []
    x = real_array(by_name(points, names, what, labels), what)
    if isinstance(points, Mapping):
        x = np.moveaxis(x, 0, -1)
    elif size == 1 and not hasattr(points, "columns") and (x.ndim < 2 or x.shape[-1] != 1):
        x = x[..., None]
    if x.shape[-1:] != (size,):
        raise InputError(f"{what} has shape {x.shape}. Give one column for each of {', '.join(names)}.")
    return x
