"""The paper's program on the linearised trajectory fit: terms and coefficients under Lyapunov constraints."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from ...core.budget import Budget
from ...core.checks import Array, Indices
from ...core.dynamics import support_of
from ...core.expressions import numeric, numeric_jacobian
from ...core.sampling import directions, kronecker
from ...errors import InfeasibleError, SolverError
from ...miqcp.convex_steps import best_field, best_lyapunov
from ...miqcp.program import ConstraintPoints, Program, SquaredLoss
from ...miqcp.solve import solve
from ..estimation import estimate
from ..moves.terms import regression_on
from ..prior import degree
from ..refinement import FinalFit
from ..regression import Regression
from ..score import TYPICAL_TERM_COST, likelihood_weight
from ..selection import Shortlist
from .operating_range import OperatingRange

# The program's time grows fast, so it gets the lead's terms and a few more: its rivals', then cheap ones.
_SPARE_COLUMNS = 14
_RIVALS = 6
# It stops on counts, so that its result repeats. The choice is refitted and scored in full afterwards.
_ROUNDS = 4
_CUTS = 12
_NODE_LIMIT = 60
_GAP = 0.02
# The regression has no Occam factor, so a term costs about what its prior does.
_TERM_PENALTY = 0.7 * TYPICAL_TERM_COST
# The bound on a coefficient, in units of `c_scale`, unless the lead's own is near that.
_BOUND = 30.0
# At that bound a coefficient costs the square of this, in place of the score's charge on terms that cancel.
_RIDGE = 3.0
# The paper's α₁ and α₂, in scaled states and time.
_MIN_GROWTH = 1e-3
_MIN_DECAY = 0.02
# A long record lowers α₂, so that V need not fall by more than this share over its whole length.
_DECAY_OVER_RECORD = 0.2
# The first constraint points lie along the data, in the operating range, and near the equilibrium.
_TRAJECTORY_POINTS = 60
_RANGE_POINTS = 150
_NEAR_POINTS_PER_STATE = 12
_NEAR_IN_SCALES = 0.02
# Within this distance of the equilibrium, f is linear.
_LINEAR_IN_SCALES = 1e-3
# Counterexamples are sought in cubes: their sizes over what the region must hold, and their points.
_SCANS = ((3.0, 2_000), (1.5, 3_000), (0.3, 500))
# A counterexample counts up to this multiple of the largest V that the region must hold.
_LEVEL_MARGIN = 1.2
_COUNTEREXAMPLES_PER_CUT = 25
# V cannot fall within a target, so then only a shell counts, from this share of the level on.
_SHELL = 0.6
# The worst inputs drive a model further than the data show, so its region must be larger by this factor.
_DRIVEN_ROOM = 1.5
# Where the prover has failed, V must fall faster, by this multiple of α₂.
_PROVER_MARGIN = 3.0


class StableFit(NamedTuple):
    """A fit, and the V that decreases along it at sampled points, where the program found one."""

    fit: FinalFit
    V: sympy.Expr | None = None
    solver: str = ""


class ConstrainedFit:
    """The program about one fit, in scaled states and time, and with coefficients in units of `c_scale`.

    V's level set is to hold the data and the `wanted` range, for all inputs within their `(low, high)`.
    """

    def __init__(
        self,
        shortlist: Shortlist,
        lead: FinalFit,
        equilibrium: Array,
        lyapunov_terms: Sequence[sympy.Expr],
        max_lyapunov_terms: int | None,
        wanted: OperatingRange | None,
        input_ranges: Array,
    ) -> None:
        self.wanted = wanted
        self.extreme_inputs = np.array(list(itertools.product(*input_ranges)))
        self.shortlist, self.lead, self.equilibrium, self.most = (
            shortlist,
            lead,
            equilibrium,
            max_lyapunov_terms,
        )
        self.dynamics, self.record, self.scale = lead.dynamics, lead.record, lead.scale
        # The parameters stay at the lead's values.
        states, self.count = self.dynamics.states, self.dynamics.coefficient_count
        # The program takes each term to have the same size in all equations, in units of their rates.
        rescale = (self.scale / lead.model_set.scale)[self.dynamics.equation_of]
        self.c_scale = lead.model_set.natural_sizes(lead.p)[: self.count] * rescale
        # No positive V has a slope at the equilibrium, so each term loses its tangent plane there.
        values, slopes = numeric(lyapunov_terms, states), numeric_jacobian(lyapunov_terms, states)
        curved = [
            term - value - sympy.Add(*(slope * (np.array(states) - equilibrium)))
            for term, value, slope in zip(
                lyapunov_terms, values(equilibrium), slopes(equilibrium), strict=True
            )
        ]
        sizes = np.abs(numeric(curved, states)(lead.states)).max(axis=0)
        kept = np.flatnonzero(sizes > 1e-9 * np.abs(values(lead.states)).max(axis=0))
        self.psi = [curved[k] / sizes[k] for k in kept]
        self._psi, self._psi_gradient = numeric(self.psi, states), numeric_jacobian(self.psi, states)
        # A known right-hand side is one more term, whose coefficient is fixed at 1 in its own equation.
        self.known = [i for i, rate in enumerate(self.dynamics.known) if rate != 0]
        self.shape = len(states), len(self.dynamics.terms) + len(self.known)
        self.place = np.ravel_multi_index((self.dynamics.equation_of, self.dynamics.term_of), self.shape)
        sticks = any(rate.has(sympy.sign) for rate in self.dynamics.equations(lead.p))
        self.has_target = sticks or self.record.is_driven
        held = np.vstack(
            [lead.states[:: 1 + len(lead.states) // 2_000], *([wanted.surface] if wanted else [])]
        )
        self.held = equilibrium + (_DRIVEN_ROOM if self.record.is_driven else 1.0) * (held - equilibrium)

    def solve(self, solver: str, budget: Budget, allowed: float, failures: Array | None) -> list[StableFit]:
        """Fits that cost about `allowed` or less. `failures` are counterexamples from the prover.

        Each round's terms are kept through sampled counterexamples for as long as that is cheap. Without a
        range, the first round's own fit counts too, whose V decreases only along the data.
        """
        if (local := regression_on(self.lead.structure, self._columns())) is None:
            return []
        program, found = self._program(local), []
        if failures is not None and len(failures):
            rows = self._at(failures)
            program = program.with_points(rows.where(rows.defined), _PROVER_MARGIN * program.min_decay)
        terms = len(self.lead.active_terms) + len(self.known)
        # The objective only approximates the score, so the limit is generous: twice, and three more terms.
        misfit = local.residual @ local.residual * likelihood_weight(self.record)
        limit = misfit + 2 * allowed + (terms + 3) * _TERM_PENALTY
        for number in range(_ROUNDS):
            try:
                solution = solve(program, solver, budget, gap=_GAP, node_limit=_NODE_LIMIT)
            except (InfeasibleError, SolverError):
                break
            if solution.objective > limit:
                break
            if number == 0 and self.wanted is None:
                found.append(self._refitted(program, solution.c, solution.v, solution.solver, budget, 0))
            points = len(program.margins)
            program, c, v = self._cut(program, solution.c, solution.v, _CUTS, move_v=True)
            is_new = len(program.margins) > points or not found
            if c is not None and is_new and program.objective(c, v) <= limit:
                found.append(self._refitted(program, c, v, solution.solver, budget, _CUTS))
            if budget.spent or (
                c is not None and program.objective(c, v) < solution.objective + _TERM_PENALTY
            ):
                break
        return list(filter(None, found))

    def _cut(
        self, program: Program, c: Array, v: Array, cuts: int, *, move_v: bool
    ) -> tuple[Program, Array | None, Array]:
        """Add counterexamples, and mend V or else the coefficients. No c means that these terms fail."""
        support = support_of(c)
        for _ in range(cuts):
            if not len((rows := self._counterexamples(program, c, v)).terms):
                break
            program = program.with_points(rows, program.min_decay)
            other = best_lyapunov(program, c, support_of(v) if self.most else None) if move_v else None
            if other is not None and other[1] > 0:
                v = other[0]
                continue
            mended = [(best_field(program, support, each), each) for each in (v, *(other or ())[:1])]
            if not (feasible := [(c, v) for c, v in mended if c is not None]):
                return program, None, v
            c, v = min(feasible, key=lambda pair: program.loss(pair[0]))
        return program, c, v

    def _columns(self) -> Indices:
        """Far from the data only odd powers can hold a state back, so they come before other spare terms."""
        dynamics, form = self.dynamics, self.lead.model_set
        rivals = [index for fit in self.shortlist.ranked[:_RIVALS] for index in fit.structure.active_terms]
        is_odd = np.array([(degree(term, dynamics.states) or 0) % 2 == 1 for term in dynamics.terms])
        late = ~is_odd[dynamics.term_of] * (self.wanted is not None)
        cheap = np.lexsort([form.prior.marginal_costs(self.lead.active_terms), late])
        order = list(dict.fromkeys([*self.lead.active_terms, *rivals, *cheap.tolist()]))
        order = [index for index in order if form.allowed[index]]
        return np.sort(order[: len(self.lead.active_terms) + _SPARE_COLUMNS])

    def _cube(self, count: int) -> Array:
        corner = np.ones((len(self.equilibrium), 1))
        return kronecker((-corner, corner), count).T

    def _first_points(self) -> Array:
        """Along the trajectories, half way from them to the equilibrium, around that, and in the range."""
        if self.has_target:
            z = (self.held - self.equilibrium) / self.scale
            return self.held[np.unique((z @ directions(z.shape[1], _TRAJECTORY_POINTS)).argmax(axis=0))]
        z = (self.lead.states - self.equilibrium) / self.scale
        length = np.cumsum(
            np.linalg.norm(np.diff(z, axis=0, prepend=z[:1]), axis=1) * ~self.record.starts_segment
        )
        along = z[np.searchsorted(length, np.linspace(0, length[-1], _TRAJECTORY_POINTS)).clip(0, len(z) - 1)]
        z = np.vstack(
            [along, 0.5 * along[::3], _NEAR_IN_SCALES * self._cube(_NEAR_POINTS_PER_STATE * z.shape[1])]
        )
        if self.wanted is not None:
            inner = np.vstack([self.wanted.surface[::4], self.wanted.filled(_RANGE_POINTS)])
            z = np.vstack([z, (inner - self.equilibrium) / self.scale])
        return self.equilibrium + z[np.abs(z).max(axis=1) > _NEAR_IN_SCALES / 20] * self.scale

    def _phi(self, points: Array) -> Array:
        """The library's terms in scaled units, which are the same in each equation; then the known ones."""
        rate, terms = self.record.frequency * self.scale, len(self.dynamics.terms)
        parts = self.dynamics.part_values(points, self.lead.p)
        learned = parts[..., :terms] * self.c_scale[:terms] / rate[self.dynamics.learned[0]]
        return np.concatenate([learned, parts[..., terms:][..., self.known] / rate[self.known]], axis=-1)

    def _at(self, x: Array) -> ConstraintPoints:
        """Each state with each combination of extreme inputs."""
        u, x = np.tile(self.extreme_inputs, (len(x), 1)), np.repeat(x, len(self.extreme_inputs), axis=0)
        distances = (((x - self.equilibrium) / self.scale) ** 2).sum(axis=1)
        gradients = self._psi_gradient(x) * self.scale
        return ConstraintPoints(self._phi(np.hstack([x, u])), self._psi(x), gradients, distances)

    def _loss(self, local: Regression) -> SquaredLoss:
        matrix, deviation = (
            np.zeros((len(local.design), np.prod(self.shape))),
            likelihood_weight(self.record) ** -0.5,
        )
        columns = local.columns[local.columns < self.count]
        matrix[:, self.place[columns]] = local.design[:, : len(columns)] * self.c_scale[columns]
        ridge = np.zeros((len(columns), matrix.shape[1]))
        ridge[np.arange(len(columns)), self.place[columns]] = _RIDGE / self._bounds(columns)
        target = np.append(local.target / deviation, np.zeros(len(columns)))
        return SquaredLoss(np.vstack([matrix / deviation, ridge]), target)

    def _bounds(self, columns: Indices) -> Array:
        return np.maximum(_BOUND, 3 * np.abs(self.lead.p[: self.count] / self.c_scale)[columns])

    def _program(self, local: Regression) -> Program:
        upper = np.zeros(self.shape)
        columns = local.columns[local.columns < self.count]
        upper.flat[self.place[columns]] = self._bounds(columns)
        lower, fixed = -upper, (self.known, len(self.dynamics.terms) + np.arange(len(self.known)))
        lower[fixed] = upper[fixed] = 1.0
        if (rules := self.lead.model_set.rules) is not None:
            stated = rules.limits(self.lead.active_terms)[:, columns] / self.c_scale[columns]
            for ends in (lower, upper):
                ends.flat[self.place[columns]] = ends.flat[self.place[columns]].clip(*stated)
        points = self._at(self._first_points())
        at_equilibrium = self._phi(np.append(self.equilibrium, self.record.u_mean))
        duration = max(np.ptp(self.record.t[rows]) for rows in self.record.runs) * self.record.frequency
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
            max_terms=self.shortlist.whole.most_terms(self.lead.structure) + len(self.known),
            max_lyapunov_terms=self.most,
        )

    @cached_property
    def _scan(self) -> ConstraintPoints:
        extent = np.maximum(np.abs(self.held - self.equilibrium).max(axis=0), _NEAR_IN_SCALES * self.scale)
        rows = self._at(self.equilibrium + np.vstack([size * self._cube(n) for size, n in _SCANS]) * extent)
        return rows.where(rows.defined)

    def _counterexamples(self, program: Program, c: Array, v: Array) -> ConstraintPoints:
        """Points of the level set that is wanted where V is not positive, or does not decrease."""
        share = self._scan.lyapunov_terms @ v / np.nanmax(self._psi(self.held) @ v)
        rows = self._scan.where(
            (share <= _LEVEL_MARGIN) & ((share > _SHELL) | (share < 0) | ~np.bool_(self.has_target))
        )
        if not self.has_target and (slow := self._slowest_modes(c)).defined.all():
            rows = ConstraintPoints(*map(np.concatenate, zip(slow, rows, strict=True)))
        failing = np.flatnonzero(program.violated_at(rows, c, v))
        return rows.where(
            np.isin(np.arange(len(rows.terms)), failing[:: max(1, len(failing) // _COUNTEREXAMPLES_PER_CUT)])
        )

    def _slowest_modes(self, c: Array) -> ConstraintPoints:
        """Next to the equilibrium. A lopsided V may fail only along a mode that does not decay."""
        steps = _LINEAR_IN_SCALES * np.diag(self.scale)
        slopes = np.nan_to_num(self._phi(self.equilibrium + steps) - self._phi(self.equilibrium - steps))
        rates, modes = np.linalg.eig(c @ slopes.T)
        turns = (modes[:, rates.real.argmax()] * np.exp(1j * np.pi * np.arange(8) / 4)[:, None]).real
        return self._at(self.equilibrium + turns[np.abs(turns).max(axis=1) > _NEAR_IN_SCALES] @ steps)

    def _numbers(self, c: Array) -> Array:
        """p, from the program's coefficients."""
        return np.append(c.flat[self.place] * self.c_scale, self.dynamics.theta(self.lead.structure.p))

    def _refitted(
        self, program: Program, c: Array, v: Array, solver: str, budget: Budget, cuts: int
    ) -> StableFit | None:
        """Gauss-Newton on the chosen terms, with V still decreasing at every step."""

        def step(local: Regression) -> Array:
            nonlocal program
            program = replace(program, loss=self._loss(local))
            if (best := best_field(program, support_of(c), v)) is not None:
                program, best, _ = self._cut(program, best, v, cuts, move_v=False)
            return local.structure.p if best is None else self._numbers(best)

        p = self._numbers(c)
        if not (support := support_of(p[: self.count])):
            return None
        # The first step is that about the lead's trajectory, which the program itself has used.
        lead = self.lead.structure
        if (
            about_lead := regression_on(lead, np.union1d(support, lead.active_terms).astype(np.intp))
        ) is None:
            return None
        fit = estimate(about_lead.moved(p, support), budget, step=step, hold_disturbances=True)
        if fit is None or budget.spent or not fit.structure.obeys_rules:
            return None
        return StableFit(replace(self.lead, fit=fit), sympy.Add(*(v * np.array(self.psi))), solver)
