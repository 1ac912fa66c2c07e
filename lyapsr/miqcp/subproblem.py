"""What a solver's adapter is handed, and what it hands back."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.budget import Budget
from ..core.checks import Array, Indices
from ..core.linear_program import LinearRow

Expression = Any
"""A variable or an expression of gurobipy or PySCIPOpt. They share their operators, but no type."""

TOLERANCE = 1e-7
"""The feasibility tolerance of the mixed-integer solvers."""
FRACTIONAL_TOLERANCE = 1e-4
"""At a node's relaxed solution, which branching will move anyway, smaller violations are not worth a row."""


def row(
    columns: ArrayLike, values: ArrayLike, lower: float = -math.inf, upper: float = math.inf
) -> LinearRow:
    values = np.asarray(values, dtype=float)
    used = values != 0
    return LinearRow(np.asarray(columns)[used].tolist(), values[used].tolist(), float(lower), float(upper))


def geometric_mean(costs: Iterable[float]) -> float:
    """Of the sizes that are not zero."""
    return float(np.exp(np.log(np.abs([cost for cost in costs if cost] or [1.0])).mean()))


def no_good_cut(indicators: Indices, chosen: Iterable[int]) -> LinearRow:
    """The row that rules out exactly this choice among the indicator variables."""
    signs = np.ones(len(indicators))
    signs[list(chosen)] = -1
    return row(indicators, signs, lower=1 - int(np.sum(signs < 0)))


@dataclass
class Subproblem:
    """Minimise `cost @ x` below `cutoff`, subject to bounds, rows, products and lazy constraints.

    `products` holds triples (w, a, b) that mean x[w] = x[a]·x[b]; the solver relaxes them by McCormick
    envelopes. A separator takes a point and a tolerance, and gives some lazy constraints that it violates.
    A cut generator takes a point and bounds, and gives violated rows that hold between those bounds. They
    only tighten the relaxation. `on_solution` sees each point that passes all else, and may reject it
    with more rows.
    """

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    cost: list[float] = field(default_factory=list)
    binary: list[bool] = field(default_factory=list)
    priority: list[int] = field(default_factory=list)
    rows: list[LinearRow] = field(default_factory=list)
    products: list[tuple[int, int, int]] = field(default_factory=list)
    separators: list[Callable[[Array, float], list[LinearRow]]] = field(default_factory=list)
    cut_generators: list[Callable[[Array, Array, Array], list[LinearRow]]] = field(default_factory=list)
    on_solution: Callable[[Array], list[LinearRow]] | None = None
    cutoff: float = math.inf

    def add(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        cost: ArrayLike = 0,
        binary: bool = False,
        priority: int = 0,
    ) -> Indices:
        """New variables, one for each entry of the bounds. Those of higher priority are branched on first."""
        lower, upper, cost = np.broadcast_arrays(np.atleast_1d(lower), upper, cost)
        first = len(self.lower)
        self.lower += lower.astype(float).tolist()
        self.upper += upper.astype(float).tolist()
        self.cost += cost.astype(float).tolist()
        self.binary += [binary] * len(lower)
        self.priority += [priority] * len(lower)
        return np.arange(first, len(self.lower))

    def separate(self, x: Array, tolerance: float) -> list[LinearRow]:
        return [violated for separator in self.separators for violated in separator(x, tolerance)]

    def cuts(self, x: Array, lower: Array, upper: Array) -> list[LinearRow]:
        return [cut for generator in self.cut_generators for cut in generator(x, lower, upper)]

    def reject(self, x: Array, *, separate: bool = True) -> list[LinearRow]:
        """The lazy constraints that rule out a solver's would-be solution, if any."""
        # Looser than the solver, so that a row which it already holds is never handed to it again.
        rows = self.separate(x, 3 * TOLERANCE) if separate else []
        return rows if rows or self.on_solution is None else self.on_solution(x)

    @property
    def cost_scale(self) -> float:
        """The factor that brings the costs' geometric mean to 1."""
        return 1 / geometric_mean(self.cost)


class WholeProgram(NamedTuple):
    """A program that states itself in a solver's own expressions, as `paper.miqcp` does."""

    state: Callable[..., tuple[Expression, list[Expression]]]
    on_solution: Callable[[Array], None]
    on_bound: Callable[[float], None]


class StatingStopped(Exception):
    """The work had to stop before the whole program was stated."""


class SolverLimits(NamedTuple):
    """When a solver stops. Its callbacks go through `DeferredError.guard`, and an error means stop."""

    absolute_gap: float
    nodes: int | None
    budget: Budget
    must_stop: Callable[[], bool]
    guard: Callable[..., Callable]

    def stoppable(self, function: Callable[..., Expression]) -> Callable[..., Expression]:
        """Stating the program on many samples takes long, so one of its steps looks at the clock."""

        def checked(*arguments: object) -> Expression:
            if self.must_stop():
                raise StatingStopped
            return function(*arguments)

        return checked


class SolverResult(NamedTuple):
    """The best point found, if any, and a bound below which there is none."""

    x: Array | None = None
    bound: float = -math.inf
    finished: bool = False
    nodes: int = 0
