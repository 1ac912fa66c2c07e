"""Checks on plain arguments, the limits on their size, and the type names that the whole package uses.

Each check returns its value in a standard form, or raises an `InputError` that names the remedy. An argument
named `what` is what that message calls the value.
"""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .tolerances import MAX_QUOTED_CHARACTERS

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Interval = tuple[Array, Array]
"""Lower and upper bounds, in two arrays of one shape."""
Box = tuple[tuple[float, float], ...]
"""One `(low, high)` for each state."""
PerState = ArrayLike | Sequence[object] | Mapping[str, object]
"""One entry per state, by position or by name."""
PathLike = str | os.PathLike[str]
Option = TypeVar("Option")

# Past these limits lyapsr refuses at once, rather than exhaust time or memory.
MAX_FILE_BYTES = 1_000_000_000
MAX_MODEL_BYTES = 50_000_000  # of a saved model
MAX_STATES = 32
MAX_LIBRARY_TERMS = 2_000
MAX_COEFFICIENTS = 5_000
MAX_EXPRESSION_CHARACTERS = 200_000
MAX_EXPONENT = 200  # the highest power in an expression


def quoted_text(source: object) -> str:
    """Return the user's text in quotes, cut to a length that suits an error message."""
    text = str(source)
    if len(text) > MAX_QUOTED_CHARACTERS:
        text = text[: MAX_QUOTED_CHARACTERS - len("...")] + "..."
    return repr(text)


def refuse_set(values: object, what: str) -> None:
    """Refuse a set, since its entries could not be matched with the states."""
    if isinstance(values, set | frozenset):
        raise InputError(f"{what} is a set, which has no order. Pass a list.")


def by_name(values: Any, states: Iterable[object], what: str, labels: Sequence[str] = ()) -> Any:
    """Put a dict, Series or DataFrame in the order of the states, if it bears their names or `labels`.

    Anything else comes back as it is, and counts by position.
    """
    refuse_set(values, what)
    names = list(map(str, states))
    is_dict = isinstance(values, Mapping)
    # A Series or a DataFrame has `axes`, of which the last holds its names.
    if not (is_dict or hasattr(values, "axes")):
        return values
    given = list(values if is_dict else values.axes[-1])
    keys = {str(key): key for key in given}  # A key may be a SymPy symbol, or a number.
    for wanted in (names, labels):
        is_unambiguous = len(set(wanted)) == len(wanted) and len(keys) == len(given)
        if wanted and is_unambiguous and set(wanted) <= set(keys):
            # Any further entries follow at the end, where the caller's check of the count will find them.
            ordered_keys = [keys[name] for name in dict.fromkeys([*wanted, *keys])]
            return [values[key] for key in ordered_keys] if is_dict else values[ordered_keys]
    # Other headers count by position, unless one of them is the name of a state in another position.
    has_misplaced_name = any(
        key in names and names.index(key) != position for position, key in enumerate(keys)
    )
    if is_dict or has_misplaced_name:
        raise InputError(
            f"{what} names {', '.join(keys)}, but the states are {', '.join(names)}. They must agree."
        )
    return values


def real_array(values: Any, what: str) -> Array:
    """Return a copy of `values` as an array of floats. Masked entries become NaN."""
    try:
        if np.iscomplexobj(values):
            raise InputError(
                f"{what} holds complex numbers. Pass real and imaginary parts as separate states."
            )
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float)
    except InputError:  # It is a `ValueError` too, and must keep its own message.
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be a rectangular array of numbers ({error}).") from None


def entry_count(values: PerState) -> int:
    """Count an argument's entries, numbers or not, to tell if it is about the states or the signals."""
    return len(values) if isinstance(values, Mapping) else np.size(np.array(values, dtype=object))


def as_point(values: PerState, names: Sequence[object], what: str) -> Array:
    """Return one finite number for each state, as an array in the order of `names`."""
    result = np.atleast_1d(real_array(by_name(values, names, what), what))
    if result.shape != (len(names),) or not np.isfinite(result).all():
        raise InputError(f"{what} must hold {len(names)} finite numbers, one per state, but is {values!r}.")
    return result


def as_box(box: PerState, names: Sequence[object], what: str = "box") -> Box:
    """Return one finite `(low, high)` for each state, in the order of `names`."""
    given: Any = box
    if hasattr(given, "columns"):  # The states may name a DataFrame's columns, or else its rows.
        has_states_as_columns = set(map(str, given.columns)) == set(map(str, names))
        given = by_name(given if has_states_as_columns else given.T, names, what).T
    else:
        given = by_name(given, names, what)
    bounds = np.atleast_2d(real_array(given, what))
    if bounds.shape != (len(names), 2):
        raise InputError(
            f"{what} must hold one (low, high) for each of {', '.join(map(str, names))}, but is {box!r}."
        )
    for name, (low, high) in zip(names, bounds.tolist(), strict=True):
        if not (low < high and np.isfinite(high - low)):
            raise InputError(f"{what} gives {name} the range ({low:g}, {high:g}). Use finite low < high.")
    return tuple((low, high) for low, high in bounds.tolist())


def positive_number(value: object, what: str) -> float:
    """Return the value as a float, if it is finite and above 0."""
    if _is_number(value) and 0 < float(value) < math.inf:
        return float(value)
    raise InputError(f"{what} must be a finite number above 0, not {value!r}.")


def non_negative_number(value: object, what: str) -> float:
    """Return the value as a float, if it is finite and 0 or more."""
    if _is_number(value) and 0 <= float(value) < math.inf:
        return float(value)
    raise InputError(f"{what} must be a finite number of 0 or more, not {value!r}.")


def _is_number(value: object) -> TypeGuard[Real]:
    """Return whether this is a real number. Python counts True as one, but here it would be a mistake."""
    return isinstance(value, Real) and not isinstance(value, bool)


def whole_number(value: object, what: str, *, minimum: int = 1) -> int:
    """Return the value as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise InputError(f"{what} must be a whole number of {minimum} or more, not {value!r}.")


def one_of(value: Option, options: Sequence[object], what: str) -> Option:
    """Return the value, if it is one of the options. An array is refused before it could be compared."""
    if not isinstance(value, str | Integral | None) or value not in options:
        raise InputError(f"{what} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value
