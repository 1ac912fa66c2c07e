"""The problem that the search is given: what the user has said about the model, the record, and the time."""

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
"""The largest number of states for each signal."""

Switch = bool | Literal["auto"]
"""What the user knows to be so or not so, or leaves to the data."""

Result = TypeVar("Result")

_DERIVATIVE_SUFFIXES = ("_dot", "_ddot", "_dddot")
# A model may have one active term for this number of measured values.
_MIN_VALUES_PER_TERM = 3


@dataclass(frozen=True)
class GreyBox:
    """Equations that the user wrote, whose parameters are to be estimated."""

    dynamics: Dynamics
    parameters: Mapping[sympy.Symbol, tuple[float, float, float]]  # (guess, low, high) for each
    start: Array | None  # a guess at the initial state

    @property
    def guess(self) -> Array:
        """The guess at each parameter."""
        return np.array([guess for guess, _, _ in self.parameters.values()])

    def with_guesses(self, values: Array) -> "GreyBox":
        """Return the equations with other guesses. Further values, such as dead times, are ignored."""
        pairs = zip(self.parameters.items(), values.tolist(), strict=False)
        return replace(self, parameters={name: (value, low, high) for (name, (_, low, high)), value in pairs})


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit` that describe the model, after they have been checked."""

    names: tuple[str, ...]  # of the signals, and then of as many of their derivatives as the user has named
    signals: int
    order: int | None = None  # the states for each signal, or None where the data are to choose
    library: Library | None = None  # None for the default one
    equations: GreyBox | None = None
    equilibrium: Array | None = None  # of the first states; the others rest at zero
    max_terms: int | None = None
    inputs: tuple[sympy.Symbol, ...] = ()
    labels: tuple[str, ...] = ()  # what the signals were called at their source, perhaps with a unit
    delays: Array = field(default_factory=lambda: np.empty(0))  # NaN where a dead time is to be found
    find_release: bool = False  # whether a wait, a push or braking may be cut off a free response
    feedthrough: Switch = False
    integrating: Switch = "auto"
    integrator: int = 0  # the signal that integrates, if `integrating` is True
    bounds: Bounds = field(default_factory=dict)

    @property
    def may_feed_through(self) -> bool:
        """Whether the search may put inputs into the outputs. A user's own outputs stay as they are."""
        return bool(self.feedthrough and self.inputs and self.equations is None)

    def frame(self, order: int | None = None) -> Dynamics:
        """Return the states and outputs, without any term of a library.

        They are those of the user's equations, or else the signals and their derivatives up to this order.
        """
        if self.equations is not None:
            return self.equations.dynamics
        order = order or self.order or 1
        states = companion_states(self.names, self.signals, order, [u.name for u in self.inputs])
        return replace(Dynamics.from_library((), states, order), inputs=self.inputs)

    def equilibrium_of(self, size: int) -> Array | None:
        """Return the given equilibrium, filled up with zeros to this number of states."""
        if self.equilibrium is None:
            return None
        return np.pad(self.equilibrium, (0, size - len(self.equilibrium)))


def companion_states(
    names: Sequence[str], signals: int, order: int, taken: Sequence[str] = ()
) -> tuple[sympy.Symbol, ...]:
    """Return the states of the companion form: the signals, then their derivatives, and so on.

    States beyond the given `names` are called x_dot, x_ddot, …, but by no name that is `taken`.
    """
    names = list(names)
    for k in range(len(names), order * signals):
        names.append(unused(names[k % signals] + _DERIVATIVE_SUFFIXES[k // signals - 1], [*names, *taken]))
    return make_states(names, order * signals)


@dataclass(frozen=True, eq=False)
class Task:
    """All that a move of the search may ask about, and a cache for what the moves work out on the way."""

    record: Record  # as much of the data as this search can afford to look at
    spec: Specification
    budget: Budget
    max_empirical_terms: float = math.inf  # a limit on the nonlinear terms that are no law of physics
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def most_terms(self, structure: Structure) -> int:
        """Return the largest number of active terms that the data can bear and the user allows."""
        spare_values = int(structure.is_used.sum()) - structure.starts.size
        states = len(structure.model_set.scale)
        supported = max(states + 1, spare_values // _MIN_VALUES_PER_TERM)
        return min(supported, self.spec.max_terms or supported)

    def with_criterion_of(self, other: Record) -> "Task":
        """Return this task, fitted by output error if the `other` record is, with as much weight to a run."""
        if not other.uses_output_error:
            return self
        # The errors of different runs are independent, so more runs count for more.
        effective = other.max_effective_samples * len(self.record.runs) / len(other.runs)
        record = replace(self.record, uses_output_error=True, max_effective_samples=effective)
        return self.cached(("output error", effective), lambda: replace(self, record=record))

    def cached(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """Call `make` the first time that this key is asked for, and return that result ever after.

        Model sets and records compare by identity, so the search only recognises one that comes from here.
        """
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def is_first_time(self, key: Hashable) -> bool:
        """True only the first time that it is asked about this key. It keeps a move from being repeated."""
        is_first_time = key not in self._cache
        self._cache[key] = None
        return is_first_time
