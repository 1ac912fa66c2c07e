"""The paper's program on the linearised trajectory fit: terms and coefficients under Lyapunov constraints."""

from dataclasses import replace

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array
from ..core.expressions import numeric, numeric_jacobian
from ..core.sampling import sobol
from ..errors import InfeasibleError, SolverError
from ..miqcp.convex_steps import best_field
from ..miqcp.losses import SquaredLoss
from ..miqcp.program import ConstraintPoints, Program, support_of
from ..miqcp.solve import solve
from .basis import Support
from .flow import Diverged
from .search import TYPICAL_TERM_COST, Search
from .shooting import Candidate, Regression, refine

_SPARE_COLUMNS = 14
_TRAJECTORY_POINTS = 60
_ROUNDS = 4
_NODES = 60
_BOUND = 30.0
_TERM_PENALTY = 0.7 * TYPICAL_TERM_COST


class Constrained:
    """The program about one candidate, in scaled states and time, with coefficients in natural sizes."""

    def __init__(
        self,
        search: Search,
        lead: Candidate,
        equilibrium: Array,
        lyapunov_terms: tuple[sympy.Expr, ...],
        most: int | None,
    ) -> None:
        self.search, self.lead, self.rest, self.most = search, lead, equilibrium, most
        self.problem, self.basis, self.record = search.problem, search.problem.basis, search.problem.record
        self.psi = numeric(lyapunov_terms, self.basis.states)
        self.psi_slope = numeric_jacobian(lyapunov_terms, self.basis.states)
        self.psi_size = np.abs(self._lyapunov_rows(lead.nodes)[0]).max(axis=0)
        self.psi_used = self.psi_size > 1e-9 * np.abs(self.psi(lead.nodes)).max(axis=0)
        self.width = len(self.basis.terms) + self.basis.known
        self.solver_name = ""

    def solve(self, solver: str, budget: Budget, allowed: float) -> list[Candidate]:
        """Fits with a V that decreases at sampled points, and that cost about `allowed` or less.

        The first V decreases along the data. Rounds of counterexamples extend that to the level set that
        holds the data, for as long as the fit can afford it.
        """
        try:
            regression = self.search.linearise(self.lead, self._columns())
        except Diverged:
            return []
        program, found = self._program(regression, self._first_points()), []
        before = np.sum(regression.pull**2) / self.search.inflation + _TERM_PENALTY * (
            len(self.lead.support) + self.basis.known
        )
        for _ in range(_ROUNDS):
            try:
                solution = solve(program, solver, budget, gap=0.02, node_limit=_NODES)
            except (InfeasibleError, SolverError):
                break
            if solution.objective > before + 2 * allowed + 3 * _TERM_PENALTY:
                break
            self.solver_name = solution.solver
            found.append((program, solution.c, solution.v))
            counterexamples = self._counterexamples(program, solution.c, solution.v)
            if not len(counterexamples) or budget.spent:
                break
            program = program.with_points(self._at(counterexamples))
        polished = (self._polish(*solution, budget) for solution in (found[:1] + found[1:][-1:]))
        return [candidate for candidate in polished if candidate is not None]

    def _columns(self) -> np.ndarray:
        """The lead's terms, those of its rivals, and the cheapest others: the program's time grows fast."""
        rivals = [index for candidate in self.search.ranked[:6] for index in candidate.support]
        cheap = np.argsort(self.basis.prior.each(self.lead.support), kind="stable").tolist()
        order = list(dict.fromkeys([*self.lead.support, *rivals, *cheap]))
        return np.sort(order[: len(self.lead.support) + _SPARE_COLUMNS])

    def _cloud(self, count: int) -> Array:
        """Evenly spread points in [-1, 1] for every state, the same each time."""
        corner = np.ones((len(self.rest), 1))
        return sobol((-corner, corner), count).T

    def _first_points(self) -> Array:
        """Along the trajectories, on the way from them to rest, and all around rest."""
        z = (self.lead.nodes - self.rest) / self.record.scale
        travelled = np.cumsum(np.linalg.norm(np.diff(z, axis=0, prepend=z[:1]), axis=1) * ~self.record.first)
        along = z[
            np.searchsorted(travelled, np.linspace(0, travelled[-1], _TRAJECTORY_POINTS)).clip(0, len(z) - 1)
        ]
        z = np.vstack([along, 0.5 * along[::3], 0.02 * self._cloud(12 * len(self.rest))])
        return self.rest + z[np.abs(z).max(axis=1) > 1e-3] * self.record.scale

    def _lyapunov_rows(self, points: Array) -> tuple[Array, Array]:
        """V's terms less their tangent planes at rest, which no positive V can have, and their gradients."""
        tangent = self.psi_slope(self.rest)
        values = self.psi(points) - self.psi(self.rest) - (points - self.rest) @ tangent.T
        return values, (self.psi_slope(points) - tangent) * self.record.scale

    def _terms(self, points: Array) -> Array:
        """f's terms for coefficients of natural size, then the rates that order 2 fixes."""
        basis, record = self.basis, self.record
        unit = self.problem.natural[: len(basis.terms)] / (record.pace * record.scale[basis.known])
        rates = points[..., len(self.rest) - basis.known :] / (record.pace * record.scale[: basis.known])
        return np.concatenate([basis.values(points) * unit, rates], axis=-1)

    def _positions(self, columns: np.ndarray) -> np.ndarray:
        return self.basis.equation[columns] * self.width + self.basis.term[columns]

    def _loss(self, regression: Regression) -> SquaredLoss:
        matrix = np.zeros((len(regression.design), len(self.rest) * self.width))
        matrix[:, self._positions(regression.columns)] = (
            regression.design * self.problem.natural[regression.columns]
        )
        return SquaredLoss(
            matrix / np.sqrt(self.search.inflation), regression.target / np.sqrt(self.search.inflation)
        )

    def _program(self, regression: Regression, points: Array) -> Program:
        basis, columns = self.basis, regression.columns
        upper = np.zeros((len(self.rest), self.width))
        sizes = np.abs(self.lead.c / self.problem.natural)[columns]
        upper.flat[self._positions(columns)] = np.maximum(_BOUND, 3 * sizes)
        lower, known = -upper, np.arange(basis.known)
        lower[known, len(basis.terms) + known] = upper[known, len(basis.terms) + known] = 1.0
        duration = max(np.ptp(self.record.t[rows]) for rows in self.record.runs) * self.record.pace
        return Program(
            loss=self._loss(regression),
            points=(rows := self._at(points)).where(rows.defined),
            terms_at_equilibrium=np.where(np.abs(at_rest := self._terms(self.rest)) < 1e-12, 0.0, at_rest),
            lyapunov_terms_at_equilibrium=np.zeros(self.psi_used.sum()),
            lower=lower,
            upper=upper,
            min_growth=1e-3,
            min_decay=min(0.02, 0.2 / duration),
            term_penalty=_TERM_PENALTY,
            lyapunov_term_penalty=0.0,
            max_terms=self.search.most + basis.known,
            max_lyapunov_terms=self.most,
        )

    def _at(self, points: Array) -> ConstraintPoints:
        (values, gradients), used = self._lyapunov_rows(points), self.psi_used
        return ConstraintPoints(
            self._terms(points),
            values[:, used] / self.psi_size[used],
            gradients[:, used] / self.psi_size[used, None],
            (((points - self.rest) / self.record.scale) ** 2).sum(axis=1),
        )

    def _counterexamples(self, program: Program, c: Array, v: Array) -> Array:
        """Points of the level set that holds the data where V is not positive, or does not decrease."""
        reach = np.abs(self.lead.nodes - self.rest).max(axis=0)
        cloud = self._cloud(3000)
        points = self.rest + np.vstack([1.5 * cloud, 0.3 * cloud[:500]]) * reach
        rows = self._at(points)
        points, rows = points[rows.defined], rows.where(rows.defined)
        level = 1.2 * np.nanmax(self._at(self.lead.nodes).lyapunov_terms @ v)
        bad = np.flatnonzero((rows.lyapunov_terms @ v <= level) & program.violated_at(rows, c, v))
        return points[bad[:: max(1, len(bad) // 25)]]

    def _polish(self, program: Program, c: Array, v: Array, budget: Budget) -> Candidate | None:
        """Gauss-Newton on the chosen terms, with V still decreasing at every step."""
        chosen = support_of(c)

        def unscaled(scaled: Array) -> Array:
            return scaled[self.basis.known :, : len(self.basis.terms)].ravel() * self.problem.natural

        def step(local: Regression) -> Array:
            best = best_field(replace(program, loss=self._loss(local)), chosen, v)
            return local.c if best is None else unscaled(best)

        start = unscaled(c)
        support: Support = support_of(start)
        if not support:
            return None
        variance = self.problem.variance(self.lead.nodes)
        return refine(
            self.problem,
            support,
            start,
            self.lead.nodes,
            variance=variance,
            step=step,
            must_stop=lambda: budget.spent,
        )
