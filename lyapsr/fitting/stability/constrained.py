"""The paper's program on the linearised trajectory fit: terms and coefficients under Lyapunov constraints.

The paper is Li and Mitrai's. Its mixed-integer program chooses f = c·φ and V = v·ψ together, with V > 0 and
V' < 0 at a finite set of points. φ are the terms of f and ψ those of V. A cut adds points at which the last
solution fails. `best_field` solves for f's coefficients with V fixed, and `best_lyapunov` for V's with f
fixed. Nothing here is proved: the prover checks each result afterwards.

A fit's vector p holds a coefficient for each term in each equation, and then the parameters. A coefficient's
natural magnitude is that at which its term alone would give the observed rates. A state's scale is half of
its range, and a time in radians is a time multiplied by the record's characteristic `frequency`. A model with
dry friction or inputs has a target, which is a set around the equilibrium that its states only approach.
"""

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
from ...core.sampling import kronecker
from ...core.tolerances import LAST_DIGITS_ERROR, ROUNDING_ERROR
from ...errors import InfeasibleError, SolverError
from ...miqcp.convex import best_field, best_lyapunov
from ...miqcp.decomposition import solve_program
from ...miqcp.program import ConstraintPoints, Program, SquaredLoss
from ..estimation import estimate
from ..moves.terms import regression_on
from ..prior import degree
from ..regression import Regression
from ..score import TYPICAL_TERM_COST, likelihood_weight
from ..selection import MAX_RIVALS, FinalFit, Shortlist
from .long_run import SAME_POINT_IN_SCALES, OperatingRange, evenly_sampled, outermost

# One fit solves the program up to this number of times, each time with more counterexamples.
_MAX_PROGRAM_ROUNDS = 4
# The program's time grows fast, so it gets the base fit's terms and only this number of others.
_SPARE_TERMS = 14
# The work ends on counts and not on the clock, so that its result repeats. This limits the cuts in a round.
_MAX_CUTS = 12
# This limits the nodes of the solver's branch and bound.
_MAX_NODES_PER_ROUND = 60
# The solver may stop this share above the optimum, since its choice is refitted and scored in full.
_GAP_SHARE = 0.02
# The regression has no Occam factor, so a term costs about what its prior does.
_TERM_PENALTY = 0.7 * TYPICAL_TERM_COST
# The objective only approximates the score, so a solution may cost this number of terms more than is allowed.
_SLACK_IN_TERMS = 3
# The program needs a bound on each coefficient, and only terms that cancel each other would reach this one.
_BOUND_IN_NATURAL_MAGNITUDES = 30.0
# If the base fit has a large coefficient, its bound is this multiple of that, to leave it room to move.
_BOUND_IN_BASE_COEFFICIENTS = 3.0
# At its bound a coefficient costs the square of this, in place of the score's charge on terms that cancel.
_RIDGE_AT_BOUND = 3.0
# Li and Mitrai's α₁, in V >= α₁·|x|². The states are measured from the equilibrium, in their own scales.
_MIN_GROWTH = 1e-3
# Their α₂, in V' <= -α₂·V.
_MIN_DECAY_PER_RADIAN = 0.02
# A long record lowers α₂, so that V need not fall by more than this share over its whole length.
_DECAY_SHARE_OVER_RECORD = 0.2
# Where the prover has failed, V must fall faster, by this multiple of α₂.
_DECAY_FACTOR_AT_FAILURES = 3.0

# Each constraint point slows the solver, so the first ones are few. This number lies along the data.
_TRAJECTORY_POINTS = 60
# One in this number of them is repeated half way to the equilibrium, which a short record does not reach.
_HALF_WAY_STRIDE = 3
# This number fills the operating range.
_RANGE_POINTS = 150
# One in this number of the points on its faces joins them.
_SURFACE_STRIDE = 4
# This number for each state lies around the equilibrium, and makes the linearisation stable.
_NEAR_POINTS_PER_STATE = 12
# They lie within this distance of it, where the linear terms prevail.
_NEAR_IN_SCALES = 0.02
# The slowest mode is sampled at this number of its phases.
_MODE_PHASES = 8
# Counterexamples are sought in three cubes, since a level set may be long and thin. This gives the number of
# points in each, by the cube's width as a multiple of what the region must hold.
_SCAN_POINTS_BY_WIDTH = {3.0: 2_000, 1.5: 3_000, 0.3: 500}
# A counterexample counts up to this multiple of the largest V that the region must hold, to leave some slack.
_MAX_LEVEL_FACTOR = 1.2
# V cannot fall within a target, so then a counterexample only counts from this multiple on.
_MIN_LEVEL_FACTOR_WITH_TARGET = 0.6
# A cut adds about this number of them, since neighbours say much the same.
_COUNTEREXAMPLES_PER_CUT = 25
# The worst inputs drive a model further than the data show, so its region must be larger by this factor.
_WIDENING_FACTOR_IF_DRIVEN = 1.5


class StableFit(NamedTuple):
    """A fit that may be stable. If the program made it, V decreases along it at sampled points."""

    fit: FinalFit
    V: sympy.Expr | None = None
    solver: str = ""


class ConstrainedFit:
    """The paper's program, with the trajectory fit linearised about a `base` fit as its loss.

    States and time are scaled. c has a row for each equation, and is in units of each coefficient's natural
    magnitude. The constants within terms stay at the base's values. V's level set is to hold the data and the
    `box`, for all inputs within their `(low, high)`.
    """

    def __init__(
        self,
        shortlist: Shortlist,
        base: FinalFit,
        equilibrium: Array,
        lyapunov_terms: Sequence[sympy.Expr],
        max_lyapunov_terms: int | None,
        box: OperatingRange | None,
        input_ranges: Array,
    ) -> None:
        """Lay out c, prepare V's terms, and choose the points that V's level set must hold."""
        self.shortlist, self.base, self.equilibrium, self.box = shortlist, base, equilibrium, box
        self.max_lyapunov_terms = max_lyapunov_terms
        self.dynamics, self.record, self.scale = base.dynamics, base.record, base.scale
        self.extreme_inputs = np.array(list(itertools.product(*input_ranges)))
        self.solver_notes: list[str] = []
        dynamics, states = self.dynamics, self.dynamics.states

        # The program takes each term to have the same magnitude in all equations, in units of their rates.
        self.coefficient_count = dynamics.coefficient_count
        rescale = (self.scale / base.model_set.scale)[dynamics.equation_of]
        magnitudes = base.model_set.natural_magnitudes(base.p)
        self.natural_magnitudes = magnitudes[: self.coefficient_count] * rescale
        # A known right-hand side is one more term, whose coefficient is fixed at 1 in its own equation.
        self.known_equations = [i for i, rate in enumerate(dynamics.known_part) if rate != 0]
        self.c_shape = len(states), len(dynamics.terms) + len(self.known_equations)
        self.position_in_c = np.ravel_multi_index((dynamics.equation_of, dynamics.term_of), self.c_shape)

        self.psi = _without_tangent_planes(lyapunov_terms, base, equilibrium)
        self._psi, self._psi_gradient = numeric(self.psi, states), numeric_jacobian(self.psi, states)

        # With dry friction or inputs, the states only approach a target around the equilibrium.
        has_friction = any(rate.has(sympy.sign) for rate in dynamics.equations(base.p))
        self.has_target = has_friction or self.record.is_driven
        points = evenly_sampled(base.states)
        if box is not None:
            points = np.vstack([points, box.surface])
        widening = _WIDENING_FACTOR_IF_DRIVEN if self.record.is_driven else 1.0
        self.points_to_hold = equilibrium + widening * (points - equilibrium)

    def solve(self, solver: str, budget: Budget, max_loss: float, failures: Array | None) -> list[StableFit]:
        """Return stable fits that score up to about `max_loss` worse than the base.

        Each round solves the mixed-integer program, and then keeps its terms while sampled counterexamples
        are added. Without a box, the first round's own fit counts too, whose V decreases only along the data.
        `failures` are states at which the prover has refuted an earlier V.
        """
        regression = regression_on(self.base.structure, self._candidate_terms())
        if regression is None:
            return []
        program, found = self._program(regression), []
        if failures is not None and len(failures):
            points = self._constraints_at(failures)
            faster = _DECAY_FACTOR_AT_FAILURES * program.min_decay
            program = program.with_points(points.where(points.defined), faster)
        # A solution above this limit is not worth a refit. It is generous, and allows twice the loss.
        term_count = len(self.base.active_terms) + len(self.known_equations)
        misfit = regression.residual @ regression.residual * likelihood_weight(self.record)
        limit = misfit + 2 * max_loss + (term_count + _SLACK_IN_TERMS) * _TERM_PENALTY

        for number in range(_MAX_PROGRAM_ROUNDS):
            try:
                solution = solve_program(
                    program, solver, budget, gap=_GAP_SHARE, node_limit=_MAX_NODES_PER_ROUND
                )
            except (InfeasibleError, SolverError):
                break  # There is no stable model within the limits on terms, nodes and time.
            self.solver_notes += solution.notes
            if solution.objective > limit:
                break
            if number == 0 and self.box is None:
                found.append(
                    self._refitted(program, solution.c, solution.v, solution.solver, budget, max_cuts=0)
                )
            points_before = len(program.points.terms)
            program, c, v = self._with_cuts(program, solution.c, solution.v, _MAX_CUTS, may_change_V=True)
            if c is not None:
                # Without a cut, the first round's solution is the one that was just refitted.
                is_new = len(program.points.terms) > points_before or not found
                if is_new and program.objective(c, v) <= limit:
                    found.append(self._refitted(program, c, v, solution.solver, budget, _MAX_CUTS))
                if program.objective(c, v) < solution.objective + _TERM_PENALTY:
                    break  # The cuts cost less than a term, so other terms would gain nothing.
            if budget.spent:
                break
        return [fit for fit in found if fit is not None]

    def _with_cuts(
        self, program: Program, c: Array, v: Array, max_cuts: int, *, may_change_V: bool
    ) -> tuple[Program, Array | None, Array]:
        """Add counterexamples, and mend v or else c after each batch. Return the program, c and v.

        The terms of f stay, so each repair is a quick convex problem. Another V is tried first, since it
        costs the fit nothing. c is None if no coefficients of these terms will do.
        """
        terms = support_of(c)
        for _ in range(max_cuts):
            failing = self._counterexamples(program, c, v)
            if not len(failing.terms):
                break
            program = program.with_points(failing, program.min_decay)
            trial_Vs = [v]
            if may_change_V:
                # V keeps its terms only if the user has limited their number.
                other = best_lyapunov(program, c, support_of(v) if self.max_lyapunov_terms else None)
                # With a positive margin, that V meets all conditions for the present c.
                if other is not None and other.margin > 0:
                    v = other.v
                    continue
                if other is not None:
                    trial_Vs.append(other.v)
            mended = [(best_field(program, terms, trial), trial) for trial in trial_Vs]
            feasible = [(field, trial) for field, trial in mended if field is not None]
            if not feasible:
                return program, None, v
            c, v = min(feasible, key=lambda pair: program.loss(pair[0]))
        return program, c, v

    def _candidate_terms(self) -> Indices:
        """Return the coefficients that the program may use: the base's, its rivals', and the cheapest others.

        Far from the data only odd powers can hold a state back, so for a box those come before even ones.
        """
        dynamics, model_set, own = self.dynamics, self.base.model_set, self.base.active_terms
        rivals = self.shortlist.ranked[: 1 + MAX_RIVALS]
        of_rivals = [index for fit in rivals for index in fit.structure.active_terms]
        is_odd = np.array([(degree(term, dynamics.states) or 0) % 2 == 1 for term in dynamics.terms])
        comes_last = ~is_odd[dynamics.term_of] & (self.box is not None)
        cheapest_first = np.lexsort([model_set.prior.marginal_costs(own), comes_last]).tolist()
        ranked = dict.fromkeys([*own, *of_rivals, *cheapest_first])
        return np.sort([index for index in ranked if model_set.allowed[index]][: len(own) + _SPARE_TERMS])

    def _points_in_cube(self, count: int) -> Array:
        """Return evenly spread points `(count, states)` between -1 and 1."""
        corner = np.ones((len(self.equilibrium), 1))
        return kronecker((-corner, corner), count).T

    def _first_points(self) -> Array:
        """Return the states at which the Lyapunov conditions are imposed before any counterexample is known.

        They lie along the trajectories, half way from those to the equilibrium, around that, and in the box.
        With a target, they are only the outermost of the points to hold.
        """
        if self.has_target:
            z = (self.points_to_hold - self.equilibrium) / self.scale
            return self.points_to_hold[outermost(z, _TRAJECTORY_POINTS)]
        z = (self.base.states - self.equilibrium) / self.scale
        lengths = np.linalg.norm(np.diff(z, axis=0, prepend=z[:1]), axis=1) * ~self.record.starts_segment
        arc_length = np.cumsum(lengths)
        evenly_spaced = np.searchsorted(arc_length, np.linspace(0, arc_length[-1], _TRAJECTORY_POINTS))
        along = z[evenly_spaced.clip(0, len(z) - 1)]
        near = _NEAR_IN_SCALES * self._points_in_cube(_NEAR_POINTS_PER_STATE * len(self.equilibrium))
        z = np.vstack([along, 0.5 * along[::_HALF_WAY_STRIDE], near])
        if self.box is not None:
            in_box = np.vstack([self.box.surface[::_SURFACE_STRIDE], self.box.filled(_RANGE_POINTS)])
            z = np.vstack([z, (in_box - self.equilibrium) / self.scale])
        # At the equilibrium itself the conditions are 0 <= 0, and would only trouble the solver.
        return self.equilibrium + z[np.abs(z).max(axis=1) > SAME_POINT_IN_SCALES] * self.scale

    def _phi(self, points: Array) -> Array:
        """Return φ at these states and inputs, in the program's units, so that c·φ are the scaled rates.

        φ is the library's terms, and then the known right-hand sides.
        """
        rate_units, term_count = self.record.frequency * self.scale, len(self.dynamics.terms)
        parts = self.dynamics.part_values(points, self.base.p)
        # In these units a term is the same in every equation, so those of the first learned one will do.
        magnitudes = self.natural_magnitudes[:term_count]
        learned = parts[..., :term_count] * magnitudes / rate_units[self.dynamics.learned[0]]
        known_part = parts[..., term_count:][..., self.known_equations] / rate_units[self.known_equations]
        return np.concatenate([learned, known_part], axis=-1)

    def _constraints_at(self, x: Array) -> ConstraintPoints:
        """Return the Lyapunov conditions at each of these states, with each combination of extreme inputs."""
        u = np.tile(self.extreme_inputs, (len(x), 1))
        x = np.repeat(x, len(self.extreme_inputs), axis=0)
        squared_distances = (((x - self.equilibrium) / self.scale) ** 2).sum(axis=1)
        gradients = self._psi_gradient(x) * self.scale
        return ConstraintPoints(self._phi(np.hstack([x, u])), self._psi(x), gradients, squared_distances)

    def _loss(self, regression: Regression) -> SquaredLoss:
        """Return the program's loss: the regression's weighted sum of squares as a function of c.

        A faint ridge keeps terms from growing large only to cancel each other.
        """
        coefficients = regression.p_indices[regression.p_indices < self.coefficient_count]
        positions, deviation = self.position_in_c[coefficients], likelihood_weight(self.record) ** -0.5
        matrix = np.zeros((len(regression.design), np.prod(self.c_shape)))
        design = regression.design[:, : len(coefficients)]
        matrix[:, positions] = design * self.natural_magnitudes[coefficients]
        ridge = np.zeros((len(coefficients), matrix.shape[1]))
        ridge[np.arange(len(coefficients)), positions] = _RIDGE_AT_BOUND / self._max_magnitudes(coefficients)
        target = np.append(regression.target / deviation, np.zeros(len(coefficients)))
        return SquaredLoss(np.vstack([matrix / deviation, ridge]), target)

    def _max_magnitudes(self, coefficients: Indices) -> Array:
        """Return how large each of these coefficients may be in c, with ample room for the base's own."""
        own = np.abs(self.base.p[: self.coefficient_count] / self.natural_magnitudes)[coefficients]
        return np.maximum(_BOUND_IN_NATURAL_MAGNITUDES, _BOUND_IN_BASE_COEFFICIENTS * own)

    def _bounds_on_c(self, regression: Regression) -> tuple[Array, Array]:
        """Return the lower and the upper bounds on c, within any that the user has stated.

        Both are 0 for a term that is not offered, and 1 for a known right-hand side in its own equation.
        """
        coefficients = regression.p_indices[regression.p_indices < self.coefficient_count]
        positions, upper = self.position_in_c[coefficients], np.zeros(self.c_shape)
        upper.flat[positions] = self._max_magnitudes(coefficients)
        lower = -upper
        of_known_part = self.known_equations, len(self.dynamics.terms) + np.arange(len(self.known_equations))
        lower[of_known_part] = upper[of_known_part] = 1.0
        if (rules := self.base.model_set.rules) is not None:
            stated_in_p = rules.limits(self.base.active_terms)[:, coefficients]
            stated = stated_in_p / self.natural_magnitudes[coefficients]
            for ends in (lower, upper):
                ends.flat[positions] = ends.flat[positions].clip(*stated)
        return lower, upper

    def _program(self, regression: Regression) -> Program:
        """Return the mixed-integer program that minimises this linearised loss, with a V that falls.

        It has the first constraint points, and allows as many terms as the free search could have used.
        """
        lower, upper = self._bounds_on_c(regression)
        points = self._constraints_at(self._first_points())
        at_equilibrium = self._phi(np.append(self.equilibrium, self.record.u_mean))
        radians = max(np.ptp(self.record.t[samples]) for samples in self.record.runs) * self.record.frequency
        return Program(
            loss=self._loss(regression),
            points=points.where(points.defined),
            terms_at_equilibrium=np.where(np.abs(at_equilibrium) < LAST_DIGITS_ERROR, 0.0, at_equilibrium),
            lyapunov_terms_at_equilibrium=np.zeros(len(self.psi)),
            lower=lower,
            upper=upper,
            min_growth=_MIN_GROWTH,
            min_decay=min(_MIN_DECAY_PER_RADIAN, _DECAY_SHARE_OVER_RECORD / radians),
            term_penalty=_TERM_PENALTY,
            lyapunov_term_penalty=0.0,
            max_terms=self.shortlist.whole_task.term_limit(self.base.structure) + len(self.known_equations),
            max_lyapunov_terms=self.max_lyapunov_terms,
        )

    @cached_property
    def _scan(self) -> ConstraintPoints:
        """The conditions at a dense, fixed set of points. Each cut seeks its counterexamples among them."""
        extent = np.abs(self.points_to_hold - self.equilibrium).max(axis=0)
        extent = np.maximum(extent, _NEAR_IN_SCALES * self.scale)
        cubes = [width * self._points_in_cube(count) for width, count in _SCAN_POINTS_BY_WIDTH.items()]
        points = self._constraints_at(self.equilibrium + np.vstack(cubes) * extent)
        return points.where(points.defined)

    def _counterexamples(self, program: Program, c: Array, v: Array) -> ConstraintPoints:
        """Return the next cut: points of the level set to hold, where V is not positive or does not fall."""
        # V at each scanned point, over the largest V that the region must hold.
        levels = self._scan.lyapunov_terms @ v / np.nanmax(self._psi(self.points_to_hold) @ v)
        matters = levels <= _MAX_LEVEL_FACTOR
        if self.has_target:
            matters &= (levels > _MIN_LEVEL_FACTOR_WITH_TARGET) | (levels < 0)
        points = self._scan.where(matters)
        if not self.has_target and (slow := self._along_slowest_mode(c)).defined.all():
            points = ConstraintPoints(*map(np.concatenate, zip(slow, points, strict=True)))
        failing = np.flatnonzero(program.violated_at(points, c, v))
        chosen = failing[:: max(1, len(failing) // _COUNTEREXAMPLES_PER_CUT)]
        return points.where(np.isin(np.arange(len(points.terms)), chosen))

    def _along_slowest_mode(self, c: Array) -> ConstraintPoints:
        """Return the conditions next to the equilibrium, along the linearisation's slowest mode.

        A lopsided V may fail only along a mode that does not decay, and the fixed points would miss that.
        """
        increments = SAME_POINT_IN_SCALES * np.diag(self.scale)
        slopes = np.nan_to_num(
            self._phi(self.equilibrium + increments) - self._phi(self.equilibrium - increments)
        )
        eigenvalues, modes = np.linalg.eig(c @ slopes.T)
        phases = np.exp(2j * np.pi * np.arange(_MODE_PHASES) / _MODE_PHASES)
        shapes = (modes[:, eigenvalues.real.argmax()] * phases[:, None]).real
        # At some phases a real mode passes through the equilibrium itself.
        shapes = shapes[np.abs(shapes).max(axis=1) > _NEAR_IN_SCALES]
        return self._constraints_at(self.equilibrium + shapes @ increments)

    def _as_p(self, c: Array) -> Array:
        """Convert the program's c to the fit's p, whose parameters stay those of the base."""
        coefficients = c.flat[self.position_in_c] * self.natural_magnitudes
        return np.append(coefficients, self.dynamics.theta(self.base.p))

    def _refitted(
        self, program: Program, c: Array, v: Array, solver: str, budget: Budget, max_cuts: int
    ) -> StableFit | None:
        """Fit the chosen terms to the trajectories by Gauss-Newton, with V decreasing at every iteration.

        The program's loss is only a linearisation, so its own numbers are not yet the best. None if this
        fails. Each iteration may add up to `max_cuts` cuts, and `solver` is only passed on to the result.
        """

        def constrained_update(regression: Regression) -> Array:
            """Return the p that minimises this linearised loss under the constraints, or else the old p."""
            nonlocal program
            program = replace(program, loss=self._loss(regression))
            best = best_field(program, support_of(c), v)
            if best is not None:
                program, best, _ = self._with_cuts(program, best, v, max_cuts, may_change_V=False)
            return regression.structure.p if best is None else self._as_p(best)

        p = self._as_p(c)
        terms = support_of(p[: self.coefficient_count])
        if not terms:
            return None
        # The first update is that about the base's trajectory, which the program itself has used.
        old_and_new = np.union1d(terms, self.base.active_terms).astype(np.intp)
        about_base = regression_on(self.base.structure, old_and_new)
        if about_base is None:
            return None
        fit = estimate(
            about_base.structure_at(p, terms), budget, update=constrained_update, fix_disturbances=True
        )
        if fit is None or budget.spent or not fit.structure.obeys_rules:
            return None
        return StableFit(replace(self.base, candidate=fit), sympy.Add(*(v * np.array(self.psi))), solver)


def _without_tangent_planes(
    terms: Sequence[sympy.Expr], fit: FinalFit, equilibrium: Array
) -> list[sympy.Expr]:
    """Return V's terms less their value and slope at the equilibrium, where a positive V has neither.

    Each is scaled to a magnitude of 1 on the data. A term of which nothing is left is dropped.
    """
    states = fit.dynamics.states
    values, slopes = numeric(terms, states), numeric_jacobian(terms, states)
    curved = [
        term - value - sympy.Add(*(slope * (np.array(states) - equilibrium)))
        for term, value, slope in zip(terms, values(equilibrium), slopes(equilibrium), strict=True)
    ]
    magnitudes = np.abs(numeric(curved, states)(fit.states)).max(axis=0)
    kept = np.flatnonzero(magnitudes > ROUNDING_ERROR * np.abs(values(fit.states)).max(axis=0))
    return [curved[k] / magnitudes[k] for k in kept]
