"""What a solver adapter is handed, and what it hands back."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array

Columns = NDArray[np.intp]

TOLERANCE = 1e-7
"""The feasibility tolerance of the mixed-integer solvers."""

ROUGH_TOLERANCE = 1e-4
"""At a point that is no candidate yet, rows that are broken by less are not worth adding."""


class Row(NamedTuple):
    """`lower <= values @ x[columns] <= upper`."""

    columns: list[int]
    values: list[float]
    lower: float
    upper: float


def row(columns: Any, values: Any, lower: float = -math.inf, upper: float = math.inf) -> Row:
    values = np.asarray(values, dtype=float)
    used = values != 0
    return Row(np.asarray(columns)[used].tolist(), values[used].tolist(), float(lower), float(upper))


Separator = Callable[[Array, float], list[Row]]
"""Given a point and a tolerance, some of the rows that the point breaks."""


@dataclass
class Problem:
    """Minimise `cost @ x` below `cutoff`, subject to bounds, rows, products and lazy rows.

    `products` holds triples (w, a, b) that mean x[w] = x[a]·x[b]. Separators supply rows that are too
    many to list. `on_candidate` sees each point that passes all else, and may refuse it with more rows.
    """

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    cost: list[float] = field(default_factory=list)
    binary: list[bool] = field(default_factory=list)
    priority: list[int] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    products: list[tuple[int, int, int]] = field(default_factory=list)
    separators: list[Separator] = field(default_factory=list)
    on_candidate: Callable[[Array], list[Row]] | None = None
    cutoff: float = math.inf

    def add(
        self, lower: Any, upper: Any, *, cost: Any = 0.0, binary: bool = False, priority: int = 0
    ) -> Columns:
        """New variables, one for each entry of the bounds."""
        lower, upper, cost = np.broadcast_arrays(np.atleast_1d(lower), upper, cost)
        first = len(self.lower)
        self.lower += lower.astype(float).tolist()
        self.upper += upper.astype(float).tolist()
        self.cost += cost.astype(float).tolist()
        self.binary += [binary] * len(lower)
        self.priority += [priority] * len(lower)
        return np.arange(first, len(self.lower))

    def relaxed(self, column: int, sign: int) -> "Problem":
        """Minimise `sign * x[column]` over the points below the cutoff, with the binaries made continuous."""
        size, scale = len(self.cost), max(self.cost)
        return replace(
            self,
            cost=[float(sign * (k == column)) for k in range(size)],
            binary=[False] * size,
            priority=[0 if binary else rank for rank, binary in zip(self.priority, self.binary, strict=True)],
            rows=[*self.rows, row(range(size), np.array(self.cost) / scale, upper=self.cutoff / scale)],
            cutoff=math.inf,
        )

    def broken_rows(self, x: Array, tolerance: float) -> list[Row]:
        return [broken for separate in self.separators for broken in separate(x, tolerance)]

    def refusals(self, x: Array, *, lenient: bool = False) -> list[Row]:
        """The rows that rule out a solver's candidate. `lenient` overlooks the lazy ones."""
        # Looser than the solver, so that a row which it already holds is never handed to it again.
        rows = [] if lenient else self.broken_rows(x, 3 * TOLERANCE)
        return rows if rows or self.on_candidate is None else self.on_candidate(x)

    @property
    def cost_scale(self) -> float:
        """The factor that brings the costs to about 1."""
        sizes = np.abs([cost for cost in self.cost if cost] or [1.0])
        return float(np.exp(-np.log(sizes).mean()))


@dataclass(frozen=True)
class Outcome:
    """The best point found, if any, and a bound below which there is none."""

    x: Array | None
    bound: float
    finished: bool
    nodes: int


@dataclass(frozen=True)
class Limits:
    """When a solver stops: at an absolute gap, a node count, a time, or when `must_stop` says so."""

    gap: float
    nodes: int | None
    seconds: float
    must_stop: Callable[[], bool]


def other_than(switches: Columns, chosen: Iterable[int]) -> Row:
    """The integer cut that rules out exactly this choice among the binaries."""
    signs = np.ones(len(switches))
    signs[list(chosen)] = -1
    return row(switches, signs, lower=1 - int(np.sum(signs < 0)))
