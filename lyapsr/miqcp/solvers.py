"""Choose between Gurobi and SCIP, and keep all solves of one search within its time and its nodes.

A `Subproblem` is a small mixed-integer problem in plain lists, and a `WholeProgram` is the whole program in
one piece. Nodes are those of branch and bound. A limit on them, unlike one on time, gives the same result on
every machine.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import ParamSpec, Self, TypeVar

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, Indices, choice
from ..core.dynamics import Support, support_of
from ..core.linear_program import LinearRow
from ..errors import SolverError
from .subproblem import SolverLimits, SolverResult, Subproblem, WholeProgram, no_good_cut

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

SOLVERS = ("auto", "gurobi", "scip")


class _DeferredError:
    """Holds the first exception of its callbacks, and raises it when the `with` block ends.

    An exception cannot cross a solver's C code, and a handler on its way would take it for the solver's.
    """

    error: BaseException | None = None

    def guard(self, callback: Callable[Arguments, Value], otherwise: Value) -> Callable[Arguments, Value]:
        """Wrap a callback so that it never raises. From the first exception on, it returns `otherwise`."""

        def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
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


class MixedIntegerSolver:
    """Runs subproblems on Gurobi or SCIP. With "auto", Gurobi serves until it cannot, and then SCIP."""

    def __init__(self, name: str, budget: Budget, node_limit: int | None = None) -> None:
        self._automatic = choice(name, SOLVERS, "solver") == "auto"
        self.name = "scip" if name == "scip" else "gurobi"
        self.notes: list[str] = []
        self.budget = budget
        self.nodes_left = math.inf if node_limit is None else node_limit
        self.out_of_nodes = False
        self.refused = False  # whether Gurobi was asked for by name, and could not run
        # This reports progress too. A search replaces it by one that knows the best objective.
        self.must_stop: Callable[[], bool] = lambda: budget.tell("Choosing the terms of V")

    @property
    def spent(self) -> bool:
        """Whether the nodes or the time are used up, or the user has cancelled."""
        return self.nodes_left <= 0 or self.must_stop()

    @contextmanager
    def limited_to_share_of_nodes(self, share: float) -> Iterator[None]:
        """Let the solves within the `with` block use only this share of the nodes that are left."""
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
        """Solve until the absolute `gap` is reached, the `nodes` are used, or `enough` returns True."""
        if self.spent:
            return SolverResult()
        nodes = min(nodes, self.nodes_left)
        with _DeferredError() as deferred:
            must_stop = deferred.guard(lambda: enough() or self.must_stop(), True)
            node_limit = None if nodes == math.inf else math.ceil(nodes)
            limits = SolverLimits(gap, node_limit, self.budget, must_stop, deferred.guard)
            result = self._dispatch(problem, limits)
        self.nodes_left -= max(1, result.nodes)
        self.out_of_nodes |= self.nodes_left <= 0
        return result

    def list_supports(
        self, problem: Subproblem, indicators: Indices, max_count: int, *, nodes: float = math.inf
    ) -> tuple[list[Support], bool]:
        """List the feasible settings of these binaries, each as the places of those that are on.

        Every solution is noted and then cut off, until the solver finds no more or there are over
        `max_count`. The second result says whether the list is complete.
        """
        found: set[Support] = set()

        def cut_off(x: Array) -> list[LinearRow]:
            chosen = support_of(np.round(x[indicators]))
            found.add(chosen)
            return [no_good_cut(indicators, chosen)]

        problem.on_solution = cut_off
        result = self.run(problem, nodes=nodes, enough=lambda: len(found) > max_count)
        return sorted(found), result.finished

    def _dispatch(self, problem: Subproblem | WholeProgram, limits: SolverLimits) -> SolverResult:
        """Hand the problem to an adapter. Each is imported only here, since gurobipy may be missing."""
        if self.name == "gurobi":
            try:
                return import_module(".gurobi", __package__).solve(problem, limits)
            except (ImportError, SolverError) as error:
                reason = "gurobipy is not installed" if isinstance(error, ImportError) else str(error)
            if not self._automatic:
                self.refused = True
                raise SolverError(f"Gurobi was asked for, but {reason}. Pass solver='scip' or 'auto'.")
            self.name = "scip"
            self.notes.append(f"SCIP was used because {reason}.")
        return import_module(".scip", __package__).solve(problem, limits)
