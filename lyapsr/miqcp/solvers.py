"""One interface to the mixed-integer solvers Gurobi and SCIP: the problems, the limits, and the results.

`MixedIntegerSolver` chooses between the two, and keeps all solves of one search within its time and its
nodes. Nodes are those of branch and bound. A limit on them, unlike one on time, gives the same result on
every machine. The adapters in `gurobi.py` and `scip.py` do the translating.

A `Subproblem` is a small problem in plain lists, so that it is written once for both solvers. A "column" is
the position of a variable in the solver's vector x, and a "row" is a linear constraint. A lazy constraint is
a row that the solver gets only once a point has violated it. A `WholeProgram` is the whole program of
`paper.py` in one piece.

The binary variables, or indicators, switch the terms of a sum on and off. A support is the set that is on.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..core.budget import Budget
from ..core.checks import Array, Indices, one_of
from ..core.dynamics import Support, support_of
from ..core.linear_program import LinearRow
from ..errors import SolverError

SOLVERS = ("auto", "gurobi", "scip")

CallbackArguments = ParamSpec("CallbackArguments")
CallbackResult = TypeVar("CallbackResult")

Expression = Any
"""A variable or an expression of gurobipy or PySCIPOpt. They share their operators, but no type."""

FEASIBILITY_TOLERANCE = 1e-7
"""How far a mixed-integer solver may violate a row. Rows are scaled to about 1."""
FRACTIONAL_TOLERANCE = 1e-4
"""At a node's relaxed solution, which branching will move anyway, smaller violations are not worth a row."""
SEPARATION_IN_TOLERANCES = 3
"""A lazy constraint counts as violated beyond this multiple of the solver's tolerance.

A smaller violation may be that of a row which the solver already has.
"""
MAX_FALSE_SUPPORTS = 5
"""A solver may choose terms that win only by its tolerance. This number of such choices is cut off."""
QUICK_TRY_NODES = 100
"""Most subproblems close within this number of nodes. It is the limit where there are many to try."""
LYAPUNOV_CHOICE_NODES = 2_000
"""Choosing V's terms for a given f gets this number of nodes, so that a hard case holds up nothing else."""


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
    priority: list[int] = field(default_factory=list)  # for branching, the highest first
    rows: list[LinearRow] = field(default_factory=list)
    products: list[tuple[int, int, int]] = field(default_factory=list)
    separators: list[Callable[[Array, float], list[LinearRow]]] = field(default_factory=list)
    cut_generators: list[Callable[[Array, Array, Array], list[LinearRow]]] = field(default_factory=list)
    on_solution: Callable[[Array], list[LinearRow]] | None = None
    cutoff: float = math.inf

    def add_variables(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        cost: ArrayLike = 0,
        binary: bool = False,
        priority: int = 0,
    ) -> Indices:
        """Add a variable for each entry of the bounds, and return their columns.

        A solver branches first on the variables of the highest priority.
        """
        lower, upper, cost = np.broadcast_arrays(np.atleast_1d(lower), upper, cost)
        first = len(self.lower)
        self.lower += lower.astype(float).tolist()
        self.upper += upper.astype(float).tolist()
        self.cost += cost.astype(float).tolist()
        self.binary += [binary] * len(lower)
        self.priority += [priority] * len(lower)
        return np.arange(first, len(self.lower))

    def separate(self, x: Array, tolerance: float) -> list[LinearRow]:
        """Return some of the lazy constraints that x violates by more than the tolerance, to be added."""
        return [violated for separator in self.separators for violated in separator(x, tolerance)]

    def cuts(self, x: Array, lower: Array, upper: Array) -> list[LinearRow]:
        """Return rows that cut off x, and that hold for every solution between these bounds."""
        return [cut for generator in self.cut_generators for cut in generator(x, lower, upper)]

    def rows_against(self, x: Array, *, separate: bool = True) -> list[LinearRow]:
        """Return the rows that rule out a solver's would-be solution. Without any, it is accepted.

        With `separate` off, the lazy constraints are taken as met, and only `on_solution` is asked.
        """
        rows = self.separate(x, SEPARATION_IN_TOLERANCES * FEASIBILITY_TOLERANCE) if separate else []
        if rows or self.on_solution is None:
            return rows
        return self.on_solution(x)

    @property
    def cost_scale(self) -> float:
        """The factor that brings the costs' geometric mean to 1, since solvers' tolerances are absolute."""
        return 1 / geometric_mean(self.cost)


class WholeProgram(NamedTuple):
    """A program that states itself in a solver's own expressions, as `paper.miqcp` does."""

    # It takes the solver's functions that add a variable, add a constraint and sum. It returns the objective,
    # and the variables whose values `on_solution` is to get.
    state: Callable[..., tuple[Expression, list[Expression]]]
    on_solution: Callable[[Array], None]
    on_bound: Callable[[float], None]  # is told each new lower bound


class StatingStopped(Exception):
    """The work had to stop before the whole program was stated."""


class SolverLimits(NamedTuple):
    """What ends one run of a solver: a gap, a number of nodes, the time, or `must_stop`."""

    absolute_gap: float
    nodes: int | None
    budget: Budget
    must_stop: Callable[[], bool]
    guard: Callable[..., Callable]  # wraps a callback, so that its exception waits until the solver returns

    def stoppable(self, function: Callable[..., Expression]) -> Callable[..., Expression]:
        """Wrap a solver's function so that it raises `StatingStopped` once the work must stop.

        Stating the program on many samples takes long, and no callback of the solver runs meanwhile.
        """

        def checked(*arguments: object) -> Expression:
            if self.must_stop():
                raise StatingStopped
            return function(*arguments)

        return checked


class SolverResult(NamedTuple):
    """The best point found, if any, and a bound below which there is none."""

    x: Array | None = None
    bound: float = -math.inf
    finished: bool = False  # whether the solver reached its gap, or showed that there is no point
    nodes: int = 0


class MixedIntegerSolver:
    """Runs subproblems on Gurobi or SCIP. With "auto", Gurobi serves until it cannot, and then SCIP."""

    def __init__(self, name: str, budget: Budget, node_limit: int | None = None) -> None:
        self._automatic = one_of(name, SOLVERS, "solver") == "auto"
        self.name = "scip" if name == "scip" else "gurobi"
        self.notes: list[str] = []  # sentences for the user, such as why SCIP took over
        self.budget = budget
        self.nodes_left = math.inf if node_limit is None else node_limit
        self.out_of_nodes = False
        self.refused = False  # whether Gurobi was asked for by name, and could not run
        # This reports progress too. A search replaces it by one that knows the best objective.
        self.must_stop: Callable[[], bool] = lambda: budget.tell("Choosing the terms of V")

    @property
    def spent(self) -> bool:
        """Whether the nodes or the time are used up, or the user has cancelled. Asking reports progress."""
        return self.nodes_left <= 0 or self.must_stop()

    @contextmanager
    def limited_to_share_of_nodes(self, share: float) -> Iterator[None]:
        """Let the solves within the `with` block use only this share of the nodes that are left.

        This keeps an early phase of a search from using up the nodes of the later ones.
        """
        reserved = 0 if self.nodes_left == math.inf else int(self.nodes_left * (1 - share))
        self.nodes_left -= reserved
        try:
            yield
        finally:
            self.nodes_left += reserved

    def run(
        self,
        problem: Subproblem | WholeProgram,
        *,
        gap: float = 0.0,
        nodes: float = math.inf,
        enough: Callable[[], bool] = lambda: False,
    ) -> SolverResult:
        """Solve until the absolute `gap` is reached, the `nodes` are used, or `enough` returns True.

        The nodes are charged to the whole search. Once that is spent, the result is empty.
        """
        if self.spent:
            return SolverResult()
        nodes = min(nodes, self.nodes_left)
        with _DeferredError() as deferred:
            must_stop = deferred.guard(lambda: enough() or self.must_stop(), otherwise=True)
            node_limit = None if nodes == math.inf else math.ceil(nodes)
            limits = SolverLimits(gap, node_limit, self.budget, must_stop, deferred.guard)
            result = self._dispatch(problem, limits)
        self.nodes_left -= max(1, result.nodes)
        self.out_of_nodes |= self.nodes_left <= 0
        return result

    def list_supports(
        self, problem: Subproblem, indicators: Indices, max_count: int, *, nodes: float = math.inf
    ) -> tuple[list[Support], bool]:
        """List the supports that the problem allows, each as the positions of the `indicators` that are on.

        A search makes a branch of each, or chooses among equally good ones. Every solution is noted and then
        cut off, until the solver finds no more, the nodes run out, or there are over `max_count`. The second
        result says whether the list is complete. The problem's `on_solution` is replaced.
        """
        found: set[Support] = set()

        def cut_off(x: Array) -> list[LinearRow]:
            """Note this solution's support, and reject it so that the solver goes on to another."""
            chosen = support_of(np.round(x[indicators]))
            found.add(chosen)
            return [no_good_cut(indicators, chosen)]

        problem.on_solution = cut_off
        result = self.run(problem, nodes=nodes, enough=lambda: len(found) > max_count)
        return sorted(found), result.finished

    def _dispatch(self, problem: Subproblem | WholeProgram, limits: SolverLimits) -> SolverResult:
        """Hand the problem to the chosen solver. With "auto", SCIP takes over for good if Gurobi cannot run.

        The adapters are imported only here, since gurobipy may be missing.
        """
        if self.name == "gurobi":
            try:
                return import_module(".gurobi", __package__).solve_on_gurobi(problem, limits)
            except (ImportError, SolverError) as error:
                reason = "gurobipy is not installed" if isinstance(error, ImportError) else str(error)
            if not self._automatic:
                self.refused = True
                raise SolverError(f"Gurobi was asked for, but {reason}. Pass solver='scip' or 'auto'.")
            self.name = "scip"
            self.notes.append(f"SCIP was used because {reason}.")
        return import_module(".scip", __package__).solve_on_scip(problem, limits)


def linear_row(
    columns: ArrayLike, values: ArrayLike, lower: float = -math.inf, upper: float = math.inf
) -> LinearRow:
    """Return the constraint `lower <= values @ x[columns] <= upper`, without its entries of zero."""
    values = np.asarray(values, dtype=float)
    used = values != 0
    return LinearRow(np.asarray(columns)[used].tolist(), values[used].tolist(), float(lower), float(upper))


def geometric_mean(costs: Iterable[float]) -> float:
    """Return the geometric mean of the costs' magnitudes, without the zeros, or 1 if all are zero.

    It serves as their unit, since it keeps both the smallest and the largest cost near 1.
    """
    return float(np.exp(np.log(np.abs([cost for cost in costs if cost] or [1.0])).mean()))


def no_good_cut(indicators: Indices, chosen: Iterable[int]) -> LinearRow:
    """Return the row that rules out exactly one setting of these binaries: the `chosen` on, all others off.

    The binaries switch terms on, so adding this row makes a solver look for another set of terms.
    """
    # The binaries that differ from the setting are counted, as z if off and 1 - z if on. One at least must.
    signs = np.ones(len(indicators))
    signs[list(chosen)] = -1
    return linear_row(indicators, signs, lower=1 - int(np.sum(signs < 0)))


class _DeferredError:
    """Holds the first exception of its callbacks, and raises it when the `with` block ends.

    An exception cannot cross a solver's C code, and a handler on its way would take it for the solver's.
    """

    error: BaseException | None = None

    def guard(
        self, callback: Callable[CallbackArguments, CallbackResult], otherwise: CallbackResult
    ) -> Callable[CallbackArguments, CallbackResult]:
        """Wrap a callback so that it never raises. From the first exception on, it returns `otherwise`."""

        def guarded(*args: CallbackArguments.args, **kwargs: CallbackArguments.kwargs) -> CallbackResult:
            try:
                return callback(*args, **kwargs) if self.error is None else otherwise
            except BaseException as error:
                self.error = error
                return otherwise

        return guarded

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.error is not None:
            raise self.error from self.error.__cause__
