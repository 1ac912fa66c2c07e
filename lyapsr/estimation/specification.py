"""What the user has said about the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.library import Library
from ..core.names import make_states, unused
from ..core.vector_field import VectorField
from .grid import ShootingGrid
from .structure import ModelStructure, Parameter

_RATES = ("_dot", "_ddot", "_dddot")
# A parameter moves by factors down to this share of its guess, and can change its sign below that.
_SMALL = 0.03


@dataclass(frozen=True)
class KnownEquations:
    """A user's equations, with `(guess, low, high)` for each parameter, and perhaps a first state."""

    dynamics: Dynamics
    parameters: Mapping[sympy.Symbol, tuple[float, float, float]]
    start: Array | None

    @property
    def guess(self) -> Array:
        return np.array([guess for guess, _, _ in self.parameters.values()])

    def with_guesses(self, values: Array) -> "KnownEquations":
        """With other guesses. Values beyond the parameters, such as dead times, are ignored."""
        pairs = zip(self.parameters.items(), values.tolist(), strict=False)
        return replace(self, parameters={name: (value, low, high) for (name, (_, low, high)), value in pairs})

    def structure(
        self, grid: ShootingGrid, library: Library | None, equilibrium: Array | None
    ) -> ModelStructure:
        """A library adds its terms to each equation, apart from those that only name a rate."""
        dynamics, description = self.dynamics, "the equations given"
        parameters = [
            Parameter(guess, _SMALL * abs(guess) or min(unit, high - low), low, high)
            for (guess, low, high), unit in zip(self.parameters.values(), self._units(grid), strict=True)
        ]
        if library is not None:
            learned = tuple(i for i, rate in enumerate(dynamics.known) if rate not in dynamics.states)
            dynamics = replace(dynamics, terms=library.terms(dynamics.variables), learned=learned)
            description += f" + {library!r}"
        return ModelStructure(dynamics, description, equilibrium, tuple(parameters), stands_alone=True)

    def _units(self, grid: ShootingGrid) -> Array:
        """For a guess of zero: the size at which the parameter would change a rate or an output in full."""
        wrt, size = np.arange(len(self.parameters)), len(grid.scale)
        x, u = np.split(grid.points(grid.guess).T, [size])
        field, effect = VectorField(self.dynamics, self.guess, wrt), np.zeros(len(wrt))
        with np.errstate(all="ignore"):
            by_p = field.with_modes(x, u, field.sides(x)).by_p / (
                grid.frequency * grid.scale[field.rows, None]
            )
        np.maximum.at(effect, field.columns, np.abs(np.nan_to_num(by_p, posinf=0, neginf=0)).mean(axis=1))
        seen = self.dynamics.observe.jacobian(grid.guess, self.guess)[:, :, size:] / grid.y_scale[:, None]
        effect = np.maximum(effect, np.abs(np.nan_to_num(seen)).mean(axis=0).max(axis=0))
        return 1 / np.where(effect > 0, effect, 1.0)


@dataclass(frozen=True)
class Specification:
    """`names` are those of the signals, and then of as many of their rates as the user has named."""

    names: tuple[str, ...]
    signals: int
    order: int | None = None  # None where the data are to choose it
    library: Library | None = None
    equations: KnownEquations | None = None
    equilibrium: Array | None = None  # of the first states; the others rest at zero
    max_terms: int | None = None
    inputs: tuple[sympy.Symbol, ...] = ()

    def frame(self, order: int | None = None) -> Dynamics:
        """The states and the outputs, without any term: a user's, or else the signals and their rates."""
        if self.equations is not None:
            return self.equations.dynamics
        order = order or self.order or 1
        states = companion_states(self.names, self.signals, order, [u.name for u in self.inputs])
        return replace(Dynamics.from_library((), states, order), inputs=self.inputs)

    def equilibrium_of(self, size: int) -> Array | None:
        return (
            None if self.equilibrium is None else np.pad(self.equilibrium, (0, size - len(self.equilibrium)))
        )


def companion_states(
    names: Sequence[str], signals: int, order: int, taken: Sequence[str] = ()
) -> tuple[sympy.Symbol, ...]:
    names = list(names)
    for k in range(len(names), order * signals):
        names.append(unused(names[k % signals] + _RATES[k // signals - 1], [*names, *taken]))
    return make_states(names, order * signals)
