"""What this package needs of a `Model`, which is built on it and so cannot be imported here."""

from typing import Any, NamedTuple, Protocol

import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, PerState
from ..core.data import Data, InputLike
from ..core.dynamics import Dynamics
from ..report import Report


class Response(NamedTuple):
    """A simulation. The states and the outputs are NaN from where it fails."""

    x: Array  # (times, states)
    y: Array  # (times, outputs)
    doubts: tuple[str, ...]  # what `simulate` warns of, with a failure last


class Subject(Protocol):
    """The members are those of `Model`."""

    @property
    def report(self) -> Report: ...
    @property
    def equilibrium(self) -> tuple[float, ...] | None: ...
    @property
    def order(self) -> int: ...
    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[sympy.Expr, ...]: ...
    @property
    def hold(self) -> str | None: ...
    @property
    def delays(self) -> tuple[float, ...]: ...
    @property
    def _signals(self) -> tuple[str, ...]: ...
    @property
    def _dynamics(self) -> Dynamics: ...
    @property
    def _extent(self) -> Array | None: ...

    def initial_state(self, y: ArrayLike, t: ArrayLike, u: InputLike | None) -> Array: ...
    def _respond(self, x0: PerState, t: ArrayLike, u: InputLike | None) -> Response: ...
    def _inputs_of(self, data: Data) -> list[Any]: ...
