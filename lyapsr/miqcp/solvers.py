"""Choose a solver, and keep one search within its time and its nodes."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, choice
from ..errors import SolverError
from .callbacks import DeferredError
from .problem import Columns, Limits, Outcome, Problem, Row, other_than
from .statement import Form, form_of

SOLVERS = ("auto", "gurobi", "scip")


class Solver:
    """Gurobi or SCIP. With "auto", Gurobi serves until it cannot, and SCIP from then on."""

    def __init__(self, name: str, budget: Budget, node_limit: int | None = None) -> None:
        self._automatic = choice(name, SOLVERS, "solver") == "auto"
        self.name = "scip" if name == "scip" else "gurobi"
        self.notes: list[str] = []
        self.budget = budget
        self.nodes_left = math.inf if node_limit is None else node_limit
        self.cut_short = self.refused = False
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
        problem: Problem,
        *,
        gap: float = 0.0,
        nodes: float = math.inf,
        enough: Callable[[], bool] = lambda: False,
    ) -> Outcome:
        """Solve to an absolute gap, in at most so many nodes, or until the caller has `enough`."""
        if self.spent:
            return Outcome(None, -math.inf, False, 0)
        nodes = min(nodes, self.nodes_left)
        with DeferredError() as deferred:
            limits = Limits(
                gap,
                None if nodes == math.inf else math.ceil(nodes),
                self.budget.remaining,
                deferred.guard(lambda: enough() or self.must_stop(), True),
            )
            outcome = self._translate(problem, limits)
        self.nodes_left -= max(1, outcome.nodes)
        self.cut_short |= self.nodes_left <= 0
        return outcome

    def choices(
        self, problem: Problem, switches: Columns, most: int, *, nodes: float = math.inf
    ) -> tuple[list[Form], bool]:
        """The settings of these binaries that the problem allows, sorted, and whether that is all of them."""
        found: set[Form] = set()

        def refuse(x: Array) -> list[Row]:
            chosen = form_of(np.round(x[switches]))
            found.add(chosen)
            return [other_than(switches, chosen)]

        problem.on_candidate = refuse
        outcome = self.run(problem, nodes=nodes, enough=lambda: len(found) > most)
        return sorted(found), outcome.finished

    def _translate(self, problem: Problem, limits: Limits) -> Outcome:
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
