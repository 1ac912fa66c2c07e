"""The linear program behind each iteration of the search for V: its constraints, and their solution on HiGHS.

V is a sum of terms, and their coefficients are the unknowns. The region is V <= 1, and trajectories are to
reach the inner set V <= c, around which the target is the least box. With W = -V', each sample must have
W > 0, or V < c, or V > 1. That is not convex. But

    W - a (V - c) + λ (V - 1) > 0,    with multipliers a, λ >= 0,

implies it, and is linear in V and c (the S-procedure). The multipliers come from the last V. For convergence
to the equilibrium itself, c and a are 0. Where f has perturbations, such as bounded inputs, the worst of them
depend on V too, so their constraints are added as cutting planes.

A constraint is a row r of a matrix with a floor b, and asks r · unknowns >= b. The slack is the amount by
which all rows exceed their floors. Samples are points in z, the scaled deviation from the equilibrium. Time
is scaled too, so that W is about as large as V.

`SamplesOfV` holds V's `terms` at each point, and `scales`, which is about the V that the point should have.
Its `boundary` marks the points on the bounding box or where f is undefined, which must have V > 1. A
`CandidateV` is a V with its `inner_level` c, and with the `slack` of the program that found it. The module
`ties` keeps rounding errors from steering the search: its rankings treat values within `TIE_WIDTH` of each
other as equal.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...core.budget import Budget
from ...core.checks import Array, Indices, Interval
from ...core.linear_program import LazyLinearProgram, LinearRow
from ...core.tolerances import LAST_DIGITS_ERROR, SMALLEST_MAGNITUDE
from . import ties
from .sampler import MIN_INNER_LEVEL, CandidateV, Sampler, SamplesOfV

SLACK_WITH_TARGET = 0.01
"""Where there is an inner set, each constraint keeps this slack, which leaves the proof room."""
AMPLE_SLACK = 0.5
"""More slack than this gains nothing, since V is 1 at the region's edge."""

# The bound on each unknown in the scaled basis. It only keeps a program with few constraints bounded.
_MAX_UNKNOWN = 300.0
# The slack weighs this multiple of all other costs together, so that it comes first.
_SLACK_PRIORITY_FACTOR = 100.0
# Violated constraints are added at most this number of times in one solve.
_MAX_CONSTRAINT_ROUNDS = 30
# Each time, the solver is handed this number of constraints more than it has unknowns.
_EXTRA_CONSTRAINTS_PER_ROUND = 20
# The first time, it also gets constraints from all over: two for each unknown, and this number more.
_EXTRA_FIRST_CONSTRAINTS = 10
# Constraints that it has not seen may fall short of its slack by this share, which saves rounds.
_SHORTFALL_SHARE = 0.1
# The same with cutting planes, which close in on the optimum only slowly.
_SHORTFALL_SHARE_WITH_CUTS = 0.3
# Backward elimination first tries to drop this share of the terms at once.
_FIRST_BATCH_SHARE = 0.25
# It ends once this number of terms have proved to be needed.
_MAX_FAILED_DROPS = 10
# This number of the last drops down to the user's limit matter most.
_CAREFUL_DROPS = 3
# For each of them, this number of terms is compared.
_CHOICES_FOR_LAST_DROPS = 5
# A combination of terms with less than this share of the greatest variance is only rounding.
_MIN_VARIANCE_SHARE = 1e-13
# The rows are scaled already, and a program that takes longer than this is not worth its answer.
_SIMPLEX_OPTIONS = {
    "simplex_iteration_limit": 3_000,
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
}


class _ExtraUnknown(NamedTuple):
    """An unknown beside V's coefficients, with its bounds and its factor in what is minimised."""

    low: float
    high: float
    cost: float = 0.0


class SlackProgram:
    """Maximises the slack t in `rows @ x >= floors + t`, where x = `basis` @ y and y is well scaled.

    t is capped at `wanted_slack`. Once it has reached that, the program minimises the total violation of the
    soft constraints `soft_rows @ x <= soft_limits`, plus the cost of any `extra_unknowns`. These follow x in
    the rows and in the solution.

    There are thousands of constraints, so each reaches the solver only once a solution violates it. `cuts`
    may give further rows and floors for a solution, as cutting planes.
    """

    def __init__(
        self,
        basis: Array,
        soft_rows: Array | None = None,
        soft_limits: Array | None = None,
        *,
        wanted_slack: float = AMPLE_SLACK,
        cuts: Callable[[Array], tuple[Array, Array]] | None = None,
        extra_unknowns: Sequence[_ExtraUnknown] = (),
    ) -> None:
        self._basis = block_diag(basis, np.eye(len(extra_unknowns))) if extra_unknowns else basis
        count = self._unknown_count = self._basis.shape[1]
        self._rows, self._floors = np.empty((0, count)), np.empty(0)
        self._is_in_solver = np.empty(0, dtype=bool)
        self.cuts = cuts
        soft_count = 0 if soft_rows is None else len(soft_rows)
        # The solver's unknowns are y, the extra ones, t, and the violation of each soft constraint.
        lower = np.concatenate([np.full(count, -_MAX_UNKNOWN), [-np.inf], np.zeros(soft_count)])
        upper = np.concatenate([np.full(count, _MAX_UNKNOWN), [wanted_slack], np.full(soft_count, np.inf)])
        other_costs = soft_count + sum(unknown.cost for unknown in extra_unknowns)
        slack_cost = -max(_SLACK_PRIORITY_FACTOR * other_costs, 1.0)
        costs = np.concatenate([np.zeros(count), [slack_cost], np.ones(soft_count)])
        for index, unknown in enumerate(extra_unknowns, basis.shape[1]):
            lower[index], upper[index], costs[index] = unknown
        self._solver = LazyLinearProgram(lower, upper, _SIMPLEX_OPTIONS)
        self._solver.set_cost(costs)
        if soft_rows is not None and soft_limits is not None:
            rows = np.pad(-soft_rows @ basis, ((0, 0), (0, len(extra_unknowns))))
            violation_indices = count + 1 + np.arange(soft_count)
            self._solver.add_rows(self._for_solver(rows, violation_indices, 1.0, -soft_limits))

    def require(self, rows: Array, floors: Array, guess: Array) -> None:
        """Add constraints. The tightest at `guess` reach the solver at once, and the others when violated."""
        stored_before = len(self._floors)
        self._store(rows, floors)
        chosen = self._one_round_of(ties.ranking(rows @ guess - floors))
        if not stored_before:
            # Without constraints from all over, the first solution would be far off.
            spread_count = 2 * self._unknown_count + _EXTRA_FIRST_CONSTRAINTS
            chosen = np.union1d(chosen, np.linspace(0, len(rows) - 1, spread_count).astype(int))
        self._solver.add_rows(self._hand_over(stored_before + chosen))

    def solve(
        self, min_slack: float = -np.inf, max_rounds: int = _MAX_CONSTRAINT_ROUNDS
    ) -> tuple[Array, float]:
        """Return x and its least slack, which is minus infinity if it cannot reach `min_slack`."""
        y, slack = np.zeros(self._unknown_count), -np.inf

        def violated(solution: Array) -> list[LinearRow]:
            """Note the solver's latest solution, and return some stored constraints that it violates."""
            nonlocal y, slack
            y, solver_slack = solution[: self._unknown_count], solution[self._unknown_count]
            if solver_slack < min_slack:
                slack = -np.inf
                return []
            if self.cuts is not None:
                self._store(*self.cuts(self._basis @ y))
            slacks = self._rows @ y - self._floors
            slack = float(slacks.min())
            shortfall = (_SHORTFALL_SHARE_WITH_CUTS if self.cuts else _SHORTFALL_SHARE) * abs(solver_slack)
            new = np.flatnonzero((slacks < solver_slack - shortfall - ties.TIE_WIDTH) & ~self._is_in_solver)
            if not new.size:
                return []
            return self._hand_over(self._one_round_of(new[ties.ranking(slacks[new])]))

        self._solver.solve(violated, max_rounds)
        return self._basis @ y, slack

    def pruned(
        self, magnitudes: Array, max_terms: int, budget: Budget, *, share: float, ample_slack: float
    ) -> tuple[Array, list[int]]:
        """Shorten V by backward elimination. Return its coefficients x, and the indices of those left.

        The terms whose coefficients times their `magnitudes` are least go first. They go while a `share` of
        the slack stays, or of `ample_slack` if that is less. After that, more go until only `max_terms` are
        left, unless the budget is spent. The basis must be diagonal.
        """
        x, slack = self.solve()
        min_slack = share * min(slack, ample_slack) if slack > 0 else np.inf
        left = set(range(len(x)))
        needed: set[int] = set()
        batch = max(1, int(_FIRST_BATCH_SHARE * len(x)))

        def least_first(indices: set[int]) -> list[int]:
            return sorted(indices, key=lambda k: (abs(x[k]) * magnitudes[k], k))

        while left - needed and len(left) > 1 and len(needed) < _MAX_FAILED_DROPS:
            if budget.tell("Shortening V"):
                break
            dropped = least_first(left - needed)[: min(batch, len(left) - 1)]
            self._bound(dropped, 0.0)
            trial, slack = self.solve(min_slack)
            if slack >= min_slack:
                left, x = left - set(dropped), trial
                continue
            self._bound(dropped, _MAX_UNKNOWN)
            if batch == 1:
                needed.update(dropped)
            batch = max(1, batch // 2)

        while len(left) > max_terms and not budget.tell("Shortening V"):
            is_nearly_short_enough = len(left) - max_terms <= _CAREFUL_DROPS
            trials = []
            for k in least_first(left)[: _CHOICES_FOR_LAST_DROPS if is_nearly_short_enough else 1]:
                self._bound([k], 0.0)
                trial, slack = self.solve()
                trials.append((slack, trial, k))
                self._bound([k], _MAX_UNKNOWN)
            _, x, k = max(trials, key=lambda each: each[0])
            self._bound([k], 0.0)
            left.remove(k)
        return x, sorted(left)

    def _store(self, rows: Array, floors: Array) -> None:
        """Keep these constraints, in terms of y, without handing them to the solver yet."""
        self._rows = np.vstack([self._rows, rows @ self._basis])
        self._floors = np.concatenate([self._floors, floors])
        self._is_in_solver = np.concatenate([self._is_in_solver, np.zeros(len(rows), dtype=bool)])

    def _bound(self, indices: Sequence[int], magnitude: float) -> None:
        """Limit these entries of y to a magnitude. Zero drops their terms from V."""
        for index in indices:
            self._solver.set_bounds(index, -magnitude, magnitude)

    def _one_round_of(self, ranked: Indices) -> Indices:
        """Choose the constraints for one round, mostly from the top of their ranking."""
        return ties.mostly_first(ranked, self._unknown_count + _EXTRA_CONSTRAINTS_PER_ROUND)

    def _hand_over(self, indices: Indices) -> list[LinearRow]:
        """Return these stored constraints as `row @ y - t >= floor`, and note that the solver has them."""
        self._is_in_solver[indices] = True
        index_of_t = np.full(len(indices), self._unknown_count)
        return self._for_solver(self._rows[indices], index_of_t, -1.0, self._floors[indices])

    def _for_solver(self, rows: Array, indices: Indices, sign: float, floors: Array) -> list[LinearRow]:
        """Write `row @ y + sign * s >= floor` for each row, where s is the solver's unknown at its index."""
        return [
            LinearRow([*range(self._unknown_count), index], [*row, sign], floor, np.inf)
            for row, index, floor in zip(rows.tolist(), indices.tolist(), floors.tolist(), strict=True)
        ]


def orthonormal_combinations(terms: Array) -> Array:
    """Return combinations of the terms `(terms, points)` that are uncorrelated and of magnitude 1 there.

    Monomials of high degree are nearly dependent, and a linear program in them would be badly conditioned.
    """
    # Unlike a sum of squares, hypot neither overflows nor underflows.
    norms = np.hypot.reduce(terms, axis=1, keepdims=True) / np.sqrt(terms.shape[1]) + SMALLEST_MAGNITUDE
    values, vectors = ties.eigenvectors((terms / norms) @ (terms / norms).T / terms.shape[1])
    kept = values > _MIN_VARIANCE_SHARE * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / norms)


# No program may raise the inner level above this, or hardly any region would be left around it.
_MAX_INNER_LEVEL = 0.8
# Once V is valid, one program may raise its inner level by this factor.
_MAX_INNER_GROWTH_FACTOR = 3.0
# It may lower it to this share, since the samples say little about levels far below the old one.
_MIN_INNER_SHRINK_SHARE = 0.01
# What a higher inner level costs while the region grows, against leaving out all points by one level.
_INNER_LEVEL_COST = 0.05
# While the target is narrowed, the region's level may change by this factor either way.
_MAX_LEVEL_CHANGE_FACTOR = 10.0
# Only samples within this multiple of the old target's extent bound the new target.
_TARGET_REACH_FACTOR = 2.0
# Points are wanted this multiple of the slack inside the edge, since the proof may lower the level.
_WANTED_DEPTH_IN_SLACKS = 4
# This number of the samples that fail most give cutting planes in one round.
_WORST_SAMPLES_PER_ROUND = 40

# From this multiple of the inner level on, a V that is valid need not fall faster than it does.
_AWAY_FROM_INNER_SET_FACTOR = 4
# The multiplier a is lowered there, but keeps this share of its default, so that V still has to fall.
_MIN_INNER_MULTIPLIER_SHARE = 0.05
# The default λ stops growing at this multiple of the region's height, which keeps it moderate far outside.
_MAX_HEIGHT_FOR_MULTIPLIER = 3
# λ stays this factor on the passing side of where the old V just passes. At 1 that V would have no slack, and
# far from 1 a sample could hardly change sides of the edge.
_BREAK_EVEN_FACTOR = 3

# Where the constraints for V > 0 only steady the program, one in this number will do.
_POSITIVITY_STRIDE = 5
# These factors weigh V > 0, without and with an inner set. The smaller, the larger V must be for a slack.
_POSITIVITY_FACTOR = 3
_POSITIVITY_FACTOR_WITH_TARGET = 0.2
# Below this share of the inner level, V is too near its minimum to be asked to stay positive.
_MIN_POSITIVE_LEVEL_SHARE = 1e-3


@dataclass(frozen=True)
class Goal:
    """What one linear program aims at.

    The region must hold the `required` points `(states, points)`. Beyond that, the program seeks the greatest
    slack up to `slack`. It then holds the `wanted` points as nearly as it can, or `narrows` the target.
    """

    required: Array
    wanted: Array | None = None
    narrows: bool = False
    slack: float = AMPLE_SLACK


class SampledConstraints:
    """The constraints of a linear program on some samples, with the multipliers that the `old` V suggests.

    The unknowns are V's coefficients, and then the `extra_unknowns`. `old_box` is the bounding box that the
    old V was made for, which may be smaller than the one that it has now.

    The S-procedure's inequality is divided by 1 + λ, so V - 1 gets the weight λ / (1 + λ), which is in
    `edge_weights`. At the weight 1, only V > 1 is left. `inner_multipliers` are a.
    """

    def __init__(
        self, sampler: Sampler, old: CandidateV, old_box: Interval, samples: SamplesOfV, goal: Goal
    ) -> None:
        self.sampler, self.old, self.samples, self.goal = sampler, old, samples, goal
        self.old_V, self.term_count = old.coefficients @ samples.terms, len(old.term_indices)
        self.inner_multipliers, edge_multipliers = self._multipliers()
        # Beyond the old bounding box V was free. Where it dips below 1 there, it must be raised.
        is_dip = ~sampler.is_interior(samples.z, old_box) & (self.old_V <= 1 + ties.TIE_WIDTH)
        self.edge_weights = np.where(
            samples.boundary | is_dip, 1.0, edge_multipliers / (1 + edge_multipliers)
        )

    @property
    def extra_unknowns(self) -> list[_ExtraUnknown]:
        """The unknowns beside V's coefficients, of which there are none without an inner set.

        The first is the inner level, as a multiple of the old one. To narrow the target, the region's level
        follows, and then the squared distance of each of the target's faces, as a multiple of the old one.
        """
        old, goal = self.old, self.goal
        if goal.narrows:
            level = _ExtraUnknown(1 / _MAX_LEVEL_CHANGE_FACTOR, _MAX_LEVEL_CHANGE_FACTOR)
            faces = [_ExtraUnknown(0.0, np.inf, cost=1.0)] * (2 * self.sampler.state_count)
            return [_ExtraUnknown(0.0, np.inf), level, *faces]
        if not old.inner_level:
            return []
        # Until V is valid, the old inner level is only a guess, and hardly limits the new one.
        max_growth = _MAX_INNER_GROWTH_FACTOR if old.slack > 0 else _MAX_UNKNOWN
        wanted_count = 1 if goal.wanted is None else max(1, goal.wanted.shape[1])
        cost = _INNER_LEVEL_COST * math.sqrt(old.inner_level) * wanted_count
        return [_ExtraUnknown(0.0, min(_MAX_INNER_LEVEL / old.inner_level, max_growth), cost)]

    def program(self, basis: Array) -> SlackProgram:
        """Return a program for the goal that has only the wanted points so far, as soft constraints."""
        old, goal = self.old, self.goal
        if goal.wanted is None:
            return SlackProgram(basis, wanted_slack=goal.slack, extra_unknowns=self.extra_unknowns)
        # Far points count for less, or the furthest alone would decide.
        point_weights = 1 / self.sampler.V(old, goal.wanted).clip(1)
        rows = (self.sampler.template.values(old.term_indices, goal.wanted) * point_weights).T
        limits = (1 - _WANTED_DEPTH_IN_SLACKS * goal.slack) * point_weights
        return SlackProgram(basis, rows, limits, wanted_slack=goal.slack, extra_unknowns=self.extra_unknowns)

    def candidate(self, solution: Array) -> CandidateV:
        """Read V and its inner level from a solution, scaled so that the region's level is 1."""
        old, count = self.old, self.term_count
        if not old.inner_level:
            return replace(old, coefficients=solution)
        inner_factor, level = self._levels_in(solution)
        inner_level = old.inner_level * max(inner_factor / level, _MIN_INNER_SHRINK_SHARE)
        inner_level = min(max(inner_level, MIN_INNER_LEVEL), 1 - SLACK_WITH_TARGET)
        return replace(old, coefficients=solution[:count] / level, inner_level=inner_level)

    def _levels_in(self, solution: Array) -> tuple[float, float]:
        """Return a solution's inner level as a multiple of the old one, and its region's level."""
        inner_factor, *other_unknowns = solution[self.term_count :]
        return inner_factor, other_unknowns[0] if self.goal.narrows else 1.0

    def _multipliers(self) -> tuple[Array, Array]:
        """Return a and λ at each sample. They are chosen so that a sample that passes now still passes.

        By default a falls from 1 at the inner set to 0 at the edge. λ rises from 0 as in Zubov's equation
        W = λ (1 - V), whose solution has the whole basin as its region.
        """
        V, inner_level, W = self.old_V, self.old.inner_level, self.samples.W(self.old.coefficients)
        height = (V - inner_level) / (1 - inner_level)  # It is 0 at the inner level, and 1 at the region's.
        # Rescaling V puts one sample at exactly V = 1, and rounding must not decide on which side it lies.
        is_outside = V > 1 + ties.TIE_WIDTH
        with np.errstate(all="ignore"):
            a = np.clip(1 - height, 0, 1) if inner_level else np.zeros_like(V)
            if inner_level and self.old.slack > 0:
                # Well away from the inner set, a is lowered to ask for only half of the present W.
                is_away = min(_AWAY_FROM_INNER_SET_FACTOR * inner_level, (1 + inner_level) / 2) < V
                lowered = np.clip(W / (V - inner_level) / 2, _MIN_INNER_MULTIPLIER_SHARE * a, a)
                a = np.where(is_away, lowered, a)
            surplus = W - a * (V - inner_level)
            default = np.clip(height, 0, _MAX_HEIGHT_FOR_MULTIPLIER) ** 2 * self.samples.scales
            below_edge = np.where(is_outside, 1 - V, np.maximum(1 - V, ties.TIE_WIDTH))
            # With this λ the old V just passes. It is the most that passes inside, and the least outside.
            break_even = np.nan_to_num(surplus / below_edge)
            inside = np.where(surplus > 0, np.minimum(default, break_even / _BREAK_EVEN_FACTOR), default)
            # Beyond this cap, the solver could not tell the weight that is left to W from zero.
            outside = np.clip(_BREAK_EVEN_FACTOR * break_even, default, 1 / ties.TIE_WIDTH)
            # λ is rounded, or it would magnify the last program's rounding errors.
            return a, ties.coarsened(np.where(is_outside, outside, inside))

    def rows_and_floors(self, coefficients: Array) -> tuple[Array, Array]:
        """Return all constraints, under the worst perturbations for these coefficients.

        The first are those of the S-procedure, one for each sample. The others keep V positive, hold the
        required points, and tie the target to the inner set if the goal is to narrow it.
        """
        at_required = self.sampler.template.values(self.old.term_indices, self.goal.required)
        at_required = at_required[:, np.isfinite(at_required).all(axis=0)]
        parts = [
            self._falling(coefficients, np.arange(len(self.samples))),
            self._positive(),
            self._constraints(-at_required, on_level=-1.0),
        ]
        if self.goal.narrows:
            parts += self._bounding_the_target()
        return np.vstack([rows for rows, _ in parts]), np.concatenate([floors for _, floors in parts])

    def cuts(self, solution: Array) -> tuple[Array, Array]:
        """Return the constraints of the samples that fail most, under this solution's worst perturbations."""
        samples, edge_weights, coefficients = self.samples, self.edge_weights, solution[: self.term_count]
        V, W = coefficients @ samples.terms, samples.W(coefficients)
        inner_factor, level = self._levels_in(solution)
        surplus = W - self.inner_multipliers * (V - inner_factor * self.old.inner_level)
        slack = (1 - edge_weights) * surplus + edge_weights * (V - level)
        slack /= np.maximum(samples.scales, edge_weights)
        lacking = np.flatnonzero(slack <= max(slack.min(), self.goal.slack))
        worst_first = lacking[ties.ranking(slack[lacking])]
        return self._falling(coefficients, ties.mostly_first(worst_first, _WORST_SAMPLES_PER_ROUND))

    def _falling(self, coefficients: Array, chosen: Indices) -> tuple[Array, Array]:
        """Return the S-procedure's constraints at the chosen samples, scaled to a magnitude of about 1."""
        samples, edge_weights = self.samples[chosen], self.edge_weights[chosen]
        a, scales = self.inner_multipliers[chosen], np.maximum(samples.scales, edge_weights)
        surplus = samples.W_of_terms(coefficients) - a * samples.terms
        on_terms = surplus * (1 - edge_weights) + samples.terms * edge_weights
        return self._constraints(
            on_terms / scales, on_level=edge_weights / scales, on_inner_level=(1 - edge_weights) * a / scales
        )

    def _positive(self) -> tuple[Array, Array]:
        """Return constraints for V > 0, each divided by about the V that its sample should have."""
        samples, inner_level = self.samples, self.old.inner_level
        if inner_level:
            # A proof with an inner set does not need V > 0, so these constraints only steady the program. V's
            # minimum need not lie at the centre there, so its size is taken from the old V.
            is_off_minimum = _MIN_POSITIVE_LEVEL_SHARE * inner_level < self.old_V
            chosen = np.flatnonzero(is_off_minimum)[::_POSITIVITY_STRIDE]
            on_terms = _POSITIVITY_FACTOR_WITH_TARGET * samples.terms[:, chosen]
            return self._constraints(on_terms / self.old_V[chosen].clip(max=1))
        # V > 0 follows from W > 0 only if the equilibrium is known to attract. It is if the linearisation
        # decays, and otherwise `decay_rate` is 0.
        stride = _POSITIVITY_STRIDE if self.sampler.decay_rate else 1
        return self._constraints((_POSITIVITY_FACTOR * samples.terms / samples.scales)[:, ::stride])

    def _bounding_the_target(self) -> Iterator[tuple[Array, Array]]:
        """Yield, for each face of the target, the constraints that tie its unknown s to the inner set.

        They ask (V - c) / old c + s >= (z / old face)², where z is the face's state. In the inner set V <= c,
        so the new face lies within √s times the old one's distance.
        """
        samples, old = self.samples, self.old
        faces = np.vstack(self.sampler.target_box(old, old.inner_level))
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(np.vstack([samples.z, samples.z]) / faces, posinf=0.0, neginf=0.0).clip(0)
        is_near = shares.max(axis=0) < _TARGET_REACH_FACTOR
        for face in np.flatnonzero(np.abs(faces) > LAST_DIGITS_ERROR):
            chosen = is_near & (shares[face] > 0)
            on_terms = samples.terms[:, chosen] / old.inner_level
            rows, _ = self._constraints(on_terms, on_inner_level=-1 / old.inner_level)
            rows[:, self.term_count + 2 + face] = 1.0  # The faces' unknowns follow the two levels.
            yield rows, shares[face, chosen] ** 2

    def _constraints(
        self, on_terms: Array, on_level: Array | float = 0.0, on_inner_level: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return rows and floors for: coefficients @ on_terms + on_inner_level · c >= on_level · level.

        The region's level is 1, unless the goal makes it an unknown.
        """
        term_count, row_count = on_terms.shape
        rows, floors = np.zeros((row_count, term_count + len(self.extra_unknowns))), np.zeros(row_count)
        rows[:, :term_count] = on_terms.T
        if self.old.inner_level:
            rows[:, term_count] = on_inner_level * self.old.inner_level
        if self.goal.narrows:
            rows[:, term_count + 1] = -on_level
        else:
            floors[:] = on_level
        return rows, floors
