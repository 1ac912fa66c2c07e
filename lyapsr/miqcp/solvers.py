"""Choose a solver, and keep one search within its time and its nodes."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, Indices, choice
from ..core.dynamics import Support, support_of
from ..core.linear_program import LinearRow
from ..errors import SolverError
from .callbacks import DeferredError
from .subproblem import SolverLimits, SolverResult, Subproblem, WholeProgram, no_good_cut

SOLVERS = ("auto", "gurobi", "scip")


class MixedIntegerSolver:
    """Gurobi or SCIP. With "auto", Gurobi serves until it cannot, and SCIP from then on."""

    def __init__(self, name: str, budget: Budget, node_limit: int | None = None) -> None:
        self._automatic = choice(name, SOLVERS, "solver") == "auto"
        self.name = "scip" if name == "scip" else "gurobi"
        self.notes: list[str] = []
        self.budget = budget
        self.nodes_left = math.inf if node_limit is None else node_limit
        self.out_of_nodes = self.refused = False
        self.must_stop: Callable[[], bool] = lambda: budget.tell("Choosing the terms of V")

    @property
    def spent(self) -> bool:
        return self.nodes_left <= 0 or self.must_stop()

    @contextmanager
    def sharing(self, share: float) -> Iterator[None]:
        """Hold back all but this share of the nodes that are left."""
        held = 0 if self.nodes_left == math.inf else int(self.nodes_left * (1 - share))
        self.nodes_left -= held
        try:
            yield
        finally:
            self.nodes_left += held

    def run(
        self,
        problem: Subproblem | WholeProgram,
        *,
        gap: float = 0.0,
        nodes: float = math.inf,
        enough: Callable[[], bool] = lambda: False,
    ) -> SolverResult:
        """Solve to an absolute gap, in at most so many nodes, or until the caller has `enough`."""
        if self.spent:
            return SolverResult()
        nodes = min(nodes, self.nodes_left)
        with DeferredError() as deferred:
            must_stop = deferred.guard(lambda: enough() or self.must_stop(), True)
            most = None if nodes == math.inf else math.ceil(nodes)
            result = self._dispatch(problem, SolverLimits(gap, most, self.budget, must_stop, deferred.guard))
        self.nodes_left -= max(1, result.nodes)
        self.out_of_nodes |= self.nodes_left <= 0
        return result

    def supports(
        self, problem: Subproblem, indicators: Indices, most: int, *, nodes: float = math.inf
    ) -> tuple[list[Support], bool]:
        """Enumerate the feasible settings of these indicators by no-good cuts. Also says if that is all."""
        found: set[Support] = set()

        def cut_off(x: Array) -> list[LinearRow]:
            chosen = support_of(np.round(x[indicators]))
            found.add(chosen)
            return [no_good_cut(indicators, chosen)]

        problem.on_solution = cut_off
        result = self.run(problem, nodes=nodes, enough=lambda: len(found) > most)
        return sorted(found), result.finished

    def _dispatch(self, problem: Subproblem | WholeProgram, limits: SolverLimits) -> SolverResult:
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
