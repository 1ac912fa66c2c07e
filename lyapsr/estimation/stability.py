"""From the best free fit to one with a Lyapunov function over the data, or to the reason why not."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array
from ..core.decimals import decimals
from ..core.library import Library
from ..errors import NotProvedError, NotStableError
from ..miqcp.basis import energy_library
from ..proof.check.region import Region
from ..proof.search.regions import find_region
from .constrained import Constrained
from .noise import structure
from .search import RIVAL_MARGIN, Search
from .settling import Destination, Ending, destination
from .shooting import Candidate
from .trust import rounded_coefficients

# In the criterion's units, -2 log odds: the data then favour an unstable model by millions to one.
_CONTRADICTION = 30.0
_POINTS_TO_COVER = 2_000
_RIVALS_TRIED = 20
_POOR_FIT = 0.05


@dataclass(frozen=True)
class Assessed:
    """A fit with its coefficients rounded, and what could be proved of it."""

    candidate: Candidate
    f: tuple[sympy.Expr, ...]
    destination: Destination
    region: Region | None = None
    held: float = 0.0  # the share of the fitted trajectories in the region
    reason: str = ""
    solver: str = ""


@dataclass(frozen=True)
class Stabiliser:
    search: Search
    ending: Ending
    lyapunov_library: Library | None
    max_lyapunov_terms: int | None
    solver: str
    budget: Budget

    def assess(self, candidate: Candidate) -> Assessed:
        """Round first and prove afterwards, so that the model shown is the model proved."""
        basis, record = self.search.problem.basis, self.search.problem.record
        candidate = replace(candidate, c=rounded_coefficients(self.search, candidate))
        f = basis.field(candidate.c)
        goal = destination(f, basis.states, candidate.nodes, record, basis.equilibrium)
        if goal.fault or goal.equilibrium is None:
            return Assessed(candidate, f, goal, reason=f"the model {goal.fault}.")
        stride = -(-len(candidate.nodes) // _POINTS_TO_COVER)
        points = np.vstack([candidate.nodes[::stride], candidate.nodes[record.first][:200], goal.onward])
        terms = None if self.lyapunov_library is None else self._lyapunov_terms(goal.equilibrium)
        try:
            region = find_region(
                f,
                basis.states,
                decimals(goal.equilibrium),
                self.budget,
                holding=points,
                terms=terms,
                max_terms=self.max_lyapunov_terms,
            )
        except NotProvedError as error:
            return Assessed(candidate, f, goal, reason=str(error))
        return Assessed(
            candidate, f, goal, region, float(np.mean(region.contains(points[: -len(goal.onward)])))
        )

    def impose(self, free: Assessed) -> Assessed:
        """The best fit with a Lyapunov function over the data, if the data allow one."""
        fault = free.destination.fault
        found = structure(self.search.problem, free.candidate.nodes)
        if self.ending.doubt and (fault or found.size > _POOR_FIT):
            raise not_stable(
                f"{self.ending.doubt}, and "
                + (f"the best model {fault}" if fault else "no stable model follows it")
            )
        if free.held == 1 or (free.region is not None and not self._has_room(free)):
            return free
        # A model that converges is given up only for one that the data cannot tell from it.
        allowed = RIVAL_MARGIN if free.region is not None else _CONTRADICTION
        if self.ending.at_rest and fault:
            allowed = np.inf
        best, floor = free, self.search.score(free.candidate)
        for candidate, solver in self._alternatives(free, floor + allowed):
            if self.budget.spent or best.held == 1:
                break
            other = replace(self.assess(candidate), solver=solver)
            # A proof that misses the data is worth a worse fit only where the free one is unstable.
            if other.region is not None and (
                other.held > best.held + 0.002 or (fault and best.region is None)
            ):
                best = other
        # Where the runs plainly die down together, the fault is the model's and not the data's.
        settles = self.ending.at_rest or (self.ending.dying and not free.destination.parted)
        if best is free and fault and not settles and not self.budget.spent:
            raise not_stable(f"the best model {fault}, and no stable one was found that fits nearly as well")
        return best

    def _has_room(self, free: Assessed) -> bool:
        """Exact data pin the coefficients; and past four states it is the prover that falls short."""
        problem = self.search.problem
        return len(problem.basis.states) <= 4 and problem.relative_error(free.candidate.nodes).max() > 1e-4

    def _alternatives(self, free: Assessed, ceiling: float) -> list[tuple[Candidate, str]]:
        """The program's choices and the free fits that converge, best first, each with its solver."""
        search, basis, record = self.search, self.search.problem.basis, self.search.problem.record
        leads = [(free.candidate, place) for place in self._places_of_rest(free)]
        options: list[tuple[Candidate, str]] = []
        for rival in search.ranked[1:_RIVALS_TRIED]:
            if search.score(rival) <= ceiling and len(options) < 3:
                goal = destination(basis.field(rival.c), basis.states, rival.nodes, record, basis.equilibrium)
                if not goal.fault and goal.equilibrium is not None:
                    options.append((rival, ""))
                    if free.destination.fault and len(options) == 1:
                        leads.append((rival, goal.equilibrium))
        share = self.budget.part(self.budget.remaining / 2)
        for lead, rest in leads:
            if share.spent:
                break
            program = Constrained(search, lead, rest, self._lyapunov_terms(rest), self.max_lyapunov_terms)
            for candidate in program.solve(self.solver, share, ceiling - search.score(lead)):
                if search.score(candidate) <= ceiling:
                    options.append((candidate, program.solver_name))
        return sorted(options, key=lambda option: search.score(option[0]))

    def _places_of_rest(self, free: Assessed) -> Iterator[Array]:
        """The program needs its equilibrium: the one given, or else each likely one in turn."""
        record, goal = self.search.problem.record, free.destination
        if goal.equilibrium is not None and (
            not goal.fault or self.search.problem.basis.equilibrium is not None
        ):
            yield goal.equilibrium
            return
        reach = 0.1 if self.ending.at_rest else 5.0
        tried: list[Array] = []
        for place in (np.zeros(len(record.scale)), goal.equilibrium, self.ending.place):
            if place is None or np.abs((place - self.ending.place) / record.scale).max() > reach:
                continue
            if all(np.abs((place - other) / record.scale).max() > 0.02 for other in tried):
                tried.append(place)
                yield place

    def _lyapunov_terms(self, rest: Array) -> tuple[sympy.Expr, ...]:
        basis = self.search.problem.basis
        library = self.lyapunov_library
        if library is None:
            used = sorted({int(basis.term[index]) for index in self.search.best.support})
            library = energy_library(
                Library(expressions=tuple(basis.terms[k] for k in used)), basis.states, rest
            )
        return library.terms(basis.states, [sympy.Float(value) if value else 0 for value in rest.tolist()])


def not_stable(reason: str) -> NotStableError:
    return NotStableError(
        f"The data do not settle to one stable equilibrium: {reason}. If the system does settle, record "
        "it for longer, crop any driven part, or fit each basin on its own. To see the best model "
        "regardless, pass constrain=False."
    )
