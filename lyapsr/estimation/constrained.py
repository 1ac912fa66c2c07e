"""The paper's program on the linearised trajectory fit: terms and coefficients under Lyapunov constraints."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from ..core.batch_simulation import Diverged
from ..core.budget import Budget
from ..core.checks import Array, Indices
from ..core.dynamics import support_of
from ..core.expressions import numeric, numeric_jacobian
from ..core.sampling import kronecker
from ..errors import InfeasibleError, SolverError
from ..miqcp.convex_steps import best_field
from ..miqcp.losses import SquaredLoss
from ..miqcp.program import ConstraintPoints, Program
from ..miqcp.solve import ProgramSolution, solve
from .shooting import LinearisedFit, TrajectoryFit, gauss_newton
from .term_selection import TYPICAL_TERM_COST, TermSearch

# The program's time grows fast, so it gets the lead's terms, those of so many rivals, and cheap ones to fill.
_SPARE_COLUMNS, _RIVALS = 14, 6
# It stops on counts, so that its result repeats. The choice is refitted and scored in full afterwards.
_ROUNDS, _NODE_LIMIT, _GAP = 4, 60, 0.02
# The regression has no Occam factor, so a term costs about what its prior does.
_TERM_PENALTY = 0.7 * TYPICAL_TERM_COST
# The bound on a coefficient, in units of `c_scale`, unless the lead's own is near that.
_BOUND = 30.0
# The paper's α₁; and its α₂, which asks a long record for no more than so much decay over its length.
_MIN_GROWTH, _MIN_DECAY, _DECAY_OVER_RECORD = 1e-3, 0.02, 0.2
# The first constraint points: along the data, and for each state in a cube of this size at the equilibrium.
_TRAJECTORY_POINTS, _NEAR_POINTS, _NEAR = 60, 12, 0.02
# Counterexamples are sought in cubes of these sizes over the data's, up to this multiple of V on the data.
_SCANS, _LEVEL_MARGIN, _COUNTEREXAMPLES = ((1.5, 3_000), (0.3, 500)), 1.2, 25


class StableFit(NamedTuple):
    """A fit, and the V that decreases along it at sampled points, where the program found one."""

    fit: TrajectoryFit
    V: sympy.Expr | None = None
    solver: str = ""


class ConstrainedFit:
    """The program about one fit, in scaled states and time, and with coefficients in units of `c_scale`."""

    def __init__(
        self,
        search: TermSearch,
        lead: TrajectoryFit,
        equilibrium: Array,
        lyapunov_terms: Sequence[sympy.Expr],
        max_lyapunov_terms: int | None,
    ) -> None:
        self.search, self.lead, self.equilibrium, self.most = search, lead, equilibrium, max_lyapunov_terms
        self.problem, self.dynamics, self.grid = search.problem, search.problem.dynamics, search.problem.grid
        # The parameters stay at the lead's values.
        states, self.count = self.dynamics.states, self.dynamics.coefficient_count
        self.c_scale = self.problem.p_scale(lead.p)[: self.count]
        # No positive V has a slope at the equilibrium, so each term loses its tangent plane there.
        values, slopes = numeric(lyapunov_terms, states), numeric_jacobian(lyapunov_terms, states)
        curved = [
            term - value - sympy.Add(*(slope * (np.array(states) - equilibrium)))
            for term, value, slope in zip(
                lyapunov_terms, values(equilibrium), slopes(equilibrium), strict=True
            )
        ]
        sizes = np.abs(numeric(curved, states)(lead.nodes)).max(axis=0)
        kept = np.flatnonzero(sizes > 1e-9 * np.abs(values(lead.nodes)).max(axis=0))
        self.psi = [curved[k] / sizes[k] for k in kept]
        self._psi, self._psi_gradient = numeric(self.psi, states), numeric_jacobian(self.psi, states)
        # A known right-hand side is one more term, whose coefficient is fixed at 1 in its own equation.
        self.known = [i for i, rate in enumerate(self.dynamics.known) if rate != 0]
        self.shape = len(states), len(self.dynamics.terms) + len(self.known)
        self.place = np.ravel_multi_index((self.dynamics.equation_of, self.dynamics.term_of), self.shape)

    def solve(self, solver: str, budget: Budget, allowed: float) -> list[StableFit]:
        """The fits of the first and the last round, of those that cost about `allowed` or less.

        The first V decreases along the data. Rounds of counterexamples extend that to the level set that
        holds the data, for as long as the fit can afford it.
        """
        try:
            local = self.search.linearise(self.lead, self._columns())
        except Diverged:
            return []
        program, found = self._program(local), []
        terms = len(self.lead.support) + len(self.known)
        # The objective only approximates the score, so the limit is generous: twice, and three more terms.
        limit = (
            local.residual @ local.residual / self.search.inflation
            + 2 * allowed
            + (terms + 3) * _TERM_PENALTY
        )
        for _ in range(_ROUNDS):
            try:
                solution = solve(program, solver, budget, gap=_GAP, node_limit=_NODE_LIMIT)
            except (InfeasibleError, SolverError):
                break
            if solution.objective > limit:
                break
            found.append((program, solution))
            counterexamples = self._counterexamples(program, solution)
            if not len(counterexamples) or budget.spent:
                break
            program = program.with_points(self._at(counterexamples))
        return list(filter(None, (self._refitted(*each, budget) for each in found[:1] + found[1:][-1:])))

    def _columns(self) -> Indices:
        rivals = [index for fit in self.search.ranked[:_RIVALS] for index in fit.support]
        cheap = np.argsort(self.problem.structure.prior.marginal_costs(self.lead.support), kind="stable")
        order = list(dict.fromkeys([*self.lead.support, *rivals, *cheap.tolist()]))
        order = [index for index in order if self.problem.structure.allowed[index]]
        return np.sort(order[: len(self.lead.support) + _SPARE_COLUMNS])

    def _cube(self, count: int) -> Array:
        corner = np.ones((len(self.equilibrium), 1))
        return kronecker((-corner, corner), count).T

    def _first_points(self) -> Array:
        """Evenly along the trajectories, half way from them to the equilibrium, and all around that."""
        z = (self.lead.nodes - self.equilibrium) / self.grid.scale
        length = np.cumsum(
            np.linalg.norm(np.diff(z, axis=0, prepend=z[:1]), axis=1) * ~self.grid.segment_start
        )
        along = z[np.searchsorted(length, np.linspace(0, length[-1], _TRAJECTORY_POINTS)).clip(0, len(z) - 1)]
        z = np.vstack([along, 0.5 * along[::3], _NEAR * self._cube(_NEAR_POINTS * z.shape[1])])
        return self.equilibrium + z[np.abs(z).max(axis=1) > _NEAR / 20] * self.grid.scale

    def _phi(self, points: Array) -> Array:
        """The library's terms in scaled units, which are the same in each equation; then the known ones."""
        rate, terms = self.grid.frequency * self.grid.scale, len(self.dynamics.terms)
        parts = self.dynamics.part_values(points, self.lead.p)
        learned = parts[..., :terms] * self.c_scale[:terms] / rate[self.dynamics.learned[0]]
        return np.concatenate([learned, parts[..., terms:][..., self.known] / rate[self.known]], axis=-1)

    def _at(self, points: Array) -> ConstraintPoints:
        distances = (((points - self.equilibrium) / self.grid.scale) ** 2).sum(axis=1)
        gradients = self._psi_gradient(points) * self.grid.scale
        return ConstraintPoints(self._phi(points), self._psi(points), gradients, distances)

    def _loss(self, local: LinearisedFit) -> SquaredLoss:
        matrix, deviation = np.zeros((len(local.design), np.prod(self.shape))), np.sqrt(self.search.inflation)
        columns = local.columns[local.columns < self.count]
        matrix[:, self.place[columns]] = local.design[:, : len(columns)] * self.c_scale[columns]
        return SquaredLoss(matrix / deviation, local.target / deviation)

    def _program(self, local: LinearisedFit) -> Program:
        upper, own = np.zeros(self.shape), np.abs(self.lead.p[: self.count] / self.c_scale)[local.columns]
        upper.flat[self.place[local.columns]] = np.maximum(_BOUND, 3 * own)
        lower, fixed = -upper, (self.known, len(self.dynamics.terms) + np.arange(len(self.known)))
        lower[fixed] = upper[fixed] = 1.0
        points, at_equilibrium = self._at(self._first_points()), self._phi(self.equilibrium)
        duration = max(np.ptp(self.grid.t[rows]) for rows in self.grid.runs) * self.grid.frequency
        return Program(
            loss=self._loss(local),
            points=points.where(points.defined),
            terms_at_equilibrium=np.where(np.abs(at_equilibrium) < 1e-12, 0.0, at_equilibrium),
            lyapunov_terms_at_equilibrium=np.zeros(len(self.psi)),
            lower=lower,
            upper=upper,
            min_growth=_MIN_GROWTH,
            min_decay=min(_MIN_DECAY, _DECAY_OVER_RECORD / duration),
            term_penalty=_TERM_PENALTY,
            lyapunov_term_penalty=0.0,
            max_terms=self.search.most + len(self.known),
            max_lyapunov_terms=self.most,
        )

    def _counterexamples(self, program: Program, solution: ProgramSolution) -> Array:
        """Points of the level set that holds the data where V is not positive, or does not decrease."""
        extent = np.abs(self.lead.nodes - self.equilibrium).max(axis=0)
        points = self.equilibrium + np.vstack([size * self._cube(count) for size, count in _SCANS]) * extent
        rows = self._at(points)
        points, rows = points[rows.defined], rows.where(rows.defined)
        inside = rows.lyapunov_terms @ solution.v <= _LEVEL_MARGIN * np.nanmax(
            self._psi(self.lead.nodes) @ solution.v
        )
        failing = points[inside & program.violated_at(rows, solution.c, solution.v)]
        return failing[:: max(1, len(failing) // _COUNTEREXAMPLES)]

    def _numbers(self, c: Array) -> Array:
        """p, from the program's coefficients."""
        return np.append(c.flat[self.place] * self.c_scale, self.dynamics.theta(self.lead.p))

    def _refitted(self, program: Program, solution: ProgramSolution, budget: Budget) -> StableFit | None:
        """Gauss-Newton on the chosen terms, with V still decreasing at every step."""

        def step(local: LinearisedFit) -> Array:
            best = best_field(replace(program, loss=self._loss(local)), support_of(solution.c), solution.v)
            return local.p if best is None else self._numbers(best)

        p, variance = self._numbers(solution.c), self.problem.variance(self.lead.y)
        if not (support := self.problem.structure.support(p)):
            return None
        fit = gauss_newton(
            self.problem, support, p, self.lead.nodes, lambda: budget.spent, variance=variance, step=step
        )
        return (
            None
            if fit is None
            else StableFit(fit, sympy.Add(*(solution.v * np.array(self.psi))), solution.solver)
        )
