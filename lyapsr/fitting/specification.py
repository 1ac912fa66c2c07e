"""What the user has said about the model."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.library import Library
from ..core.names import make_states, unused
from .prior import Bounds
from .record import Record
from .structure import Structure

MAX_ORDER = 4
"""The most states for each signal."""

Switch = bool | Literal["auto"]
"""What the user knows to be so or not so, or leaves to the data."""

_RATES = ("_dot", "_ddot", "_dddot")


@dataclass(frozen=True)
class GreyBox:
    """A user's equations, with `(guess, low, high)` for each parameter, and perhaps a first state."""

    dynamics: Dynamics
    parameters: Mapping[sympy.Symbol, tuple[float, float, float]]
    start: Array | None

    @property
    def guess(self) -> Array:
        return np.array([guess for guess, _, _ in self.parameters.values()])

    def with_guesses(self, values: Array) -> "GreyBox":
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
    equations: GreyBox | None = None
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


Result = TypeVar("Result")

# A model may have one coefficient for this number of values.
_VALUES_PER_TERM = 3


@dataclass(frozen=True, eq=False)
class Task:
    """`record` is as much of the data as the search can afford to look at."""

    record: Record
    spec: Specification
    budget: Budget
    max_empirical_terms: float = math.inf  # a limit on the nonlinear terms that are no law of physics
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def most_terms(self, structure: Structure) -> int:
        spare = int(structure.is_used.sum()) - structure.starts.size
        supported = max(len(structure.model_set.scale) + 1, spare // _VALUES_PER_TERM)
        return min(supported, self.spec.max_terms or supported)

    def judged_like(self, other: Record) -> "Task":
        """With this task's record fitted by simulation if the other one is, and as much evidence in a run."""
        if not other.uses_output_error:
            return self
        # The errors of different runs are independent.
        evidence = other.max_effective_samples * len(self.record.runs) / len(other.runs)
        record = replace(self.record, uses_output_error=True, max_effective_samples=evidence)
        return self.cached(("simulated", evidence), lambda: replace(self, record=record))

    def cached(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """The result of `make`, which is kept. Forms and records are told apart by their identity."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def is_first_time(self, key: Hashable) -> bool:
        """True only the first time that it is asked about this key."""
        is_first_time = key not in self._kept
        self._kept[key] = None
        return is_first_time
