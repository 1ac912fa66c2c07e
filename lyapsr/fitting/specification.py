"""What the user has said about the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import sympy

from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.library import Library
from ..core.names import make_states, unused
from .rules import Bounds

MAX_ORDER = 4
"""The most states for each signal."""

Switch = bool | Literal["auto"]
"""What the user knows to be so or not so, or leaves to the data."""

_RATES = ("_dot", "_ddot", "_dddot")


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
    labels: tuple[str, ...] = ()  # what the signals were called at their source, perhaps with a unit
    delays: Array = field(default_factory=lambda: np.empty(0))  # NaN where a dead time is to be found
    find_release: bool = False
    feedthrough: Switch = False
    integrating: Switch = "auto"
    integrator: int = 0  # the signal that integrates, where one is known to
    bounds: Bounds = field(default_factory=dict)

    @property
    def may_feed_through(self) -> bool:
        """Whether the search may put inputs into the outputs. A user's own outputs stay as they are."""
        return bool(self.feedthrough and self.inputs and self.equations is None)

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
