"""The paper's program on the linearised trajectory fit: terms and coefficients under Lyapunov constraints."""

from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array
from ..core.expressions import numeric, numeric_jacobian
from ..core.sampling import sobol
from ..errors import InfeasibleError, SolverError
from ..miqcp.losses import SquaredLoss
from ..miqcp.search import solve
from ..miqcp.statement import Program, form_of
from ..miqcp.steps import best_field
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
        points, found = self._first_points(), []
        before = np.sum(regression.pull**2) / self.search.inflation + _TERM_PENALTY * (
            len(self.lead.support) + self.basis.known
        )
        for _ in range(_ROUNDS):
            program = self._program(regression, points)
            try:
                solution = solve(program, solver, budget, gap=0.02, node_limit=_NODES)
            except (InfeasibleError, SolverError):
                break
            if solution.objective > before + 2 * allowed + 3 * _TERM_PENALTY:
                break
            self.solver_name = solution.solver
            found.append((program, solution.c, solution.v))
            counterexamples = self._counterexamples(regression, solution.c, solution.v)
            if not len(counterexamples) or budget.spent:
                break
            points = np.vstack([points, counterexamples])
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
            terms_at_rest=np.where(np.abs(at_rest := self._terms(self.rest)) < 1e-12, 0.0, at_rest),
            lyapunov_terms_at_rest=np.zeros(self.psi_used.sum()),
            lower=lower,
            upper=upper,
            min_growth=1e-3,
            min_decay=min(0.02, 0.2 / duration),
            term_penalty=_TERM_PENALTY,
            lyapunov_term_penalty=0.0,
            max_terms=self.search.most + basis.known,
            max_lyapunov_terms=self.most,
            **self._rows(points),
        )

    def _rows(self, points: Array) -> dict[str, Any]:
        values, gradients = self._lyapunov_rows(points)
        terms, used = self._terms(points), self.psi_used
        ok = (
            np.isfinite(terms).all(axis=1)
            & np.isfinite(gradients).all(axis=(1, 2))
            & np.isfinite(values).all(axis=1)
        )
        return {
            "terms": terms[ok],
            "lyapunov_terms": values[ok][:, used] / self.psi_size[used],
            "lyapunov_gradients": gradients[ok][:, used] / self.psi_size[used, None],
            "sizes": (((points[ok] - self.rest) / self.record.scale) ** 2).sum(axis=1),
        }

    def _counterexamples(self, regression: Regression, c: Array, v: Array) -> Array:
        """Points of the level set that holds the data where V is not positive, or does not decrease."""
        reach = np.abs(self.lead.nodes - self.rest).max(axis=0)
        cloud = self._cloud(3000)
        points = self.rest + np.vstack([1.5 * cloud, 0.3 * cloud[:500]]) * reach
        points = points[
            np.isfinite(self._terms(points)).all(axis=1) & np.isfinite(self.psi(points)).all(axis=1)
        ]
        program = self._program(regression, points)
        level = 1.2 * (self._rows(self.lead.nodes)["lyapunov_terms"] @ v).max()
        excess = np.maximum(program.rows_in_v(c) @ v, program.min_growth - program.growth_rows @ v)
        bad = np.flatnonzero((program.lyapunov_terms @ v <= level) & (excess > 0))
        return points[bad[:: max(1, len(bad) // 25)]]

    def _polish(self, program: Program, c: Array, v: Array, budget: Budget) -> Candidate | None:
        """Gauss-Newton on the chosen terms, with V still decreasing at every step."""
        form = form_of(c)

        def unscaled(scaled: Array) -> Array:
            return scaled[self.basis.known :, : len(self.basis.terms)].ravel() * self.problem.natural

        def step(local: Regression) -> Array:
            best = best_field(replace(program, loss=self._loss(local)), form, v)
            return local.c if best is None else unscaled(best)

        start = unscaled(c)
        support: Support = form_of(start)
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
