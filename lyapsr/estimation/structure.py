"""The model structure: the dynamics whose coefficients are estimated, and what is believed of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from ..core.checks import Array, Indices
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..core.library import polynomial
from ..core.symbolic import States
from .grid import ShootingGrid
from .prior import TermPrior

# A signal could be an angle in radians if it swings enough for its sine to bend, and stays within four turns.
_LEAST_ANGLE_SCALE, _LARGEST_ANGLE = 0.25, 8 * np.pi
# With more states, default sines and then cubic terms are too many to tell apart.
_MAX_STATES_FOR_SINES, _MAX_STATES_FOR_CUBICS = 4, 6
# A centre is written to so many digits of its state's scale.
_CENTRE_DIGITS = 4


@dataclass(frozen=True, eq=False)
class ModelStructure:
    """`description` names the library. f must vanish at `equilibrium`, where the user has given one."""

    dynamics: Dynamics
    description: str
    equilibrium: Array | None = None
    unrequested: Sequence[sympy.Expr] = ()  # terms that were only guessed at, and so cost more
    is_centred: bool = False  # whether the monomials are about a point other than the origin

    @cached_property
    def prior(self) -> TermPrior:
        return TermPrior(self.dynamics, self.unrequested)

    @property
    def implied_constants(self) -> Indices:
        """A centre that was taken from the data does the work of these coefficients, and is as uncertain."""
        constant = np.array([not term.free_symbols for term in self.dynamics.terms])[self.dynamics.term_of]
        return np.flatnonzero(constant & (self.is_centred and self.equilibrium is None))


def default_structure(
    states: States, order: int, grid: ShootingGrid, equilibrium: Array | None, centre: Array | None
) -> ModelStructure:
    """Polynomials, about `centre` if there is one, and the sine and cosine of what could be an angle."""
    library = polynomial(5 if len(states) == 1 else 3 if len(states) <= _MAX_STATES_FOR_CUBICS else 2)
    description, shifts = repr(library), None
    if centre is not None:
        places = (_CENTRE_DIGITS - np.floor(np.log10(grid.scale))).astype(int).tolist()
        shifts = [sympy.Float(round(c, p)) if c else 0 for c, p in zip(centre.tolist(), places, strict=True)]
        description += f" about ({', '.join(f'{float(shift):.12g}' for shift in shifts)})"
    largest = np.abs(grid.guess).max(axis=0)
    angles = [
        states[i]
        for i, scale in enumerate(grid.y_scale if len(states) <= _MAX_STATES_FOR_SINES else ())
        if _LEAST_ANGLE_SCALE <= scale <= _LARGEST_ANGLE / 2 and largest[i] <= _LARGEST_ANGLE
    ]
    trigonometric = [function(angle) for angle in angles for function in (sympy.sin, sympy.cos)]
    if trigonometric:
        description += f" + {list(map(to_text, trigonometric))}"
    dynamics = Dynamics.from_library([*library.terms(states, shifts), *trigonometric], states, order)
    return ModelStructure(
        dynamics, f"{description} (the default)", equilibrium, trigonometric, centre is not None
    )
