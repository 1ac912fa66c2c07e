"""The libraries that are tried when the user names none."""

import numpy as np
import sympy

from ..core.checks import Array
from ..core.expressions import to_text
from ..core.library import polynomial
from ..core.symbolic import States
from .basis import Basis
from .record import Record

_FAR_FROM_ZERO = 10.0


def default_basis(
    states: States, order: int, record: Record, equilibrium: Array | None, centre: Array | None
) -> Basis:
    """Polynomials, about `centre` if there is one, and the waves of states that could be angles."""
    library = polynomial(5 if len(states) == 1 else 3 if len(states) <= 6 else 2)
    name, shifts = repr(library), None
    if centre is not None:
        places = 4 - np.floor(np.log10(record.scale)).astype(int)
        shifts = [
            sympy.Float(round(float(value), int(p))) if value else 0
            for value, p in zip(centre, places, strict=True)
        ]
        name += f" about ({', '.join(f'{float(shift):.12g}' for shift in shifts)})"
    largest = np.abs(record.guess).max(axis=0)
    angles = [
        state
        for i, state in enumerate(states[: len(states) // order])
        if len(states) <= 4 and 0.25 <= record.scale[i] <= 4 * np.pi and largest[i] <= 8 * np.pi
    ]
    waves = [wave(state) for state in angles for wave in (sympy.sin, sympy.cos)]
    if waves:
        name += f" + {[to_text(wave) for wave in waves]}"
    terms = [*library.terms(states, shifts), *waves]
    return Basis(
        terms,
        states,
        order,
        name=f"{name} (the default)",
        guessed=waves,
        equilibrium=equilibrium,
        centred=centre is not None,
    )


def far_from_zero(record: Record) -> bool:
    """Whether plain powers of some state are too much alike over the data to be told apart."""
    return bool(np.any(np.abs(record.guess).min(axis=0) > _FAR_FROM_ZERO * record.scale))
