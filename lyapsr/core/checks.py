"""Checks on plain arguments, shared by the entry points."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[np.float64]


def real_array(values: Any, what: str) -> Array:
    """A float copy of `values`. Masked entries become NaN."""
    try:
        if np.iscomplexobj(values):
            raise InputError(
                f"{what} holds complex numbers. Pass real and imaginary parts as separate states."
            )
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a rectangular array of numbers ({error}).") from None


def point(values: Any, size: int, what: str) -> Array:
    """One finite number per state."""
    result = np.atleast_1d(real_array(values, what))
    if result.shape != (size,) or not np.isfinite(result).all():
        raise InputError(f"{what} must hold {size} finite numbers, one per state, but is {values!r}.")
    return result


def positive(value: Any, what: str, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero on."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    raise InputError(
        f"{what} must be a finite number {'of 0 or more' if zero else 'above 0'}, not {value!r}."
    )


def count(value: Any, what: str, *, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{what} must be a whole number of {least} or more, not {value!r}.")


def choice(value: Any, options: Sequence[Any], what: str) -> Any:
    """One of a few options."""
    if not isinstance(value, str | Integral | None) or value not in options:
        raise InputError(f"{what} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value
