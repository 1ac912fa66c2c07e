"""The linear program behind each step of the search for V: its rows, and their solution on HiGHS.

V is a sum of terms, and their coefficients are the unknowns. The region is V <= 1, and trajectories are to
reach its core V <= c, around which the target is the least box. With W = -V', each sample must have W > 0, or
V < c, or V > 1. That is not convex. But

    W - a (V - c) + λ (V - 1) > 0,    with multipliers a, λ >= 0,

implies it, and is linear in V and c (the S-procedure). The multipliers come from the last V. For convergence
to the equilibrium itself, c and a are 0. Where f has signals, such as bounded inputs, the worst of them
depend on V too, so their rows are added as cutting planes.

A row r with the floor b asks r · unknowns >= b. The margin is the amount by which all rows exceed their
floors. Samples are points in z, the scaled deviation from the equilibrium. Time is scaled too, so that W is
about as large as V. A sample's `scales` entry is about the V that it should have, and divides its row.

`Samples` holds V's `terms` at each point, and gives W as `decrease`. Its `boundary` marks the points on the
bounding box or where f is undefined, which must have V > 1. The module `ties` keeps rounding errors from
steering the search: its rankings treat values within `TIE_WIDTH` of each other as equal.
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
from . import ties
from .sampler import FACE_TOLERANCE, LOWEST_CORE, Candidate, Sampler, Samples

CORE_MARGIN = 0.01
"""The margin that each row keeps where there is a core, which leaves the proof room. V is 1 at the edge."""

# No program may raise the core above this level.
_HIGHEST_CORE = 0.8
# Once V is valid, one program may raise its core by this factor.
_MAX_CORE_GROWTH_FACTOR = 3.0
# What a higher core costs while the region grows, against leaving out all points by one level.
_CORE_COST = 0.05
# Only samples within this multiple of the old target's extent bound the new target.
_TARGET_REACH_FACTOR = 2.0
# The number of violated samples that give cutting planes in one round.
_CUTS_PER_ROUND = 40

# The bound on each unknown in the scaled basis. It only keeps a program with few rows bounded.
_BOUND = 300.0
# The number of times that violated rows are added in one solve.
_ROUNDS = 30
# Backward elimination ends once this number of terms have proved to be needed.
_MAX_FAILED_DROPS = 10
# The rows are scaled already, and a program that takes longer than this is not worth its answer.
_HIGHS_OPTIONS = {
    "simplex_iteration_limit": 3_000,
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
}


class Variable(NamedTuple):
    """An unknown beside V's coefficients, with its bounds and its weight in what is minimised."""

    low: float
    high: float
    cost: float = 0.0


class MarginProgram:
    """Maximises the margin t in `rows @ v >= floors + t`, where v = `basis` @ y and y is of moderate size.

    t is capped at `target_margin`. Once it has reached that, the program minimises the total violation of the
    soft constraints `soft_rows @ v <= soft_limits`, plus the cost of any further `variables`. These follow v
    in the rows and in the solution.

    There are thousands of rows, so each reaches the solver only once a solution violates it. `separate` may
    give further rows and floors for a solution, as cutting planes.
    """

    def __init__(
        self,
        basis: Array,
        soft_rows: Array | None = None,
        soft_limits: Array | None = None,
        *,
        target_margin: float = 0.5,
        separate: Callable[[Array], tuple[Array, Array]] | None = None,
        variables: Sequence[Variable] = (),
    ) -> None:
        self._basis = block_diag(basis, np.eye(len(variables))) if variables else basis
        self._size = self._basis.shape[1]
        self._rows, self._floors = np.empty((0, self._size)), np.empty(0)
        self.separate = separate
        self._added = np.empty(0, dtype=bool)
        size, count = self._size, 0 if soft_rows is None else len(soft_rows)
        # The solver's unknowns are y, the further variables, t, and the violation of each soft constraint.
        lower = np.concatenate([np.full(size, -_BOUND), [-np.inf], np.zeros(count)])
        upper = np.concatenate([np.full(size, _BOUND), [target_margin], np.full(count, np.inf)])
        # The margin comes before all else that is minimised.
        others = count + sum(variable.cost for variable in variables)
        costs = np.concatenate([np.zeros(size), [-100.0 * max(others, 0.01)], np.ones(count)])
        for column, variable in enumerate(variables, basis.shape[1]):
            lower[column], upper[column], costs[column] = variable
        self._lp = LazyLinearProgram(lower, upper, _HIGHS_OPTIONS)
        self._lp.set_cost(costs)
        if soft_rows is not None and soft_limits is not None:
            rows = np.pad(-soft_rows @ basis, ((0, 0), (0, len(variables))))
            self._lp.add_rows(self._with_extra(rows, size + 1 + np.arange(count), 1.0, -soft_limits))

    def require(self, rows: Array, floors: Array, guess: Array) -> None:
        """Add rows. The tightest at `guess` reach the solver at once, and the rest when violated."""
        stored_before = len(self._floors)
        self._store(rows, floors)
        chosen = self._some_of(ties.ranking(rows @ guess - floors))
        if not stored_before:
            # The first solve also gets rows from all over, or its solution would be far off.
            chosen = np.union1d(chosen, np.linspace(0, len(rows) - 1, 2 * self._size + 10).astype(int))
        self._lp.add_rows(self._take(stored_before + chosen))

    def solve(self, needed: float = -np.inf, rounds: int = _ROUNDS) -> tuple[Array, float]:
        """Return v and its margin over all rows. The margin is minus infinity if it cannot reach `needed`."""
        y, margin = np.zeros(self._size), -np.inf

        def violated(solution: Array) -> list[LinearRow]:
            nonlocal y, margin
            y, relaxed_margin = solution[: self._size], solution[self._size]
            if relaxed_margin < needed:
                margin = -np.inf
                return []
            if self.separate is not None:
                self._store(*self.separate(self._basis @ y))
            margins = self._rows @ y - self._floors
            margin = float(margins.min())
            # The solver has seen only some rows. The others may fall short of its margin by a share of that.
            allowed_share = 0.3 if self.separate else 0.1
            is_violated = margins < relaxed_margin - allowed_share * abs(relaxed_margin) - ties.TIE_WIDTH
            new = np.flatnonzero(is_violated & ~self._added)
            if not new.size:
                return []
            return self._take(self._some_of(new[ties.ranking(margins[new])]))

        self._lp.solve(violated, rounds)
        return self._basis @ y, margin

    def pruned(
        self, sizes: Array, max_terms: int, budget: Budget, *, share: float, ample_margin: float
    ) -> tuple[Array, list[int]]:
        """Set entries of v to zero by backward elimination. Return v, and the indices of those that are left.

        The entries that are least when multiplied by `sizes` go first. They go while a `share` of the margin
        stays, or of `ample_margin` if that is less. After that, more go until only `max_terms` are left,
        unless the budget is spent. The basis must be diagonal.
        """
        v, margin = self.solve()
        needed_margin = share * min(margin, ample_margin) if margin > 0 else np.inf
        left = set(range(len(v)))
        needed: set[int] = set()
        batch = max(1, len(v) // 4)

        def least_first(indices: set[int]) -> list[int]:
            return sorted(indices, key=lambda k: (abs(v[k]) * sizes[k], k))

        while left - needed and len(left) > 1 and len(needed) < _MAX_FAILED_DROPS:
            if budget.tell("Shortening V"):
                break
            dropped = least_first(left - needed)[: min(batch, len(left) - 1)]
            self._allow(dropped, False)
            trial, margin = self.solve(needed_margin)
            if margin >= needed_margin:
                left, v = left - set(dropped), trial
                continue
            self._allow(dropped, True)
            if batch == 1:
                needed.update(dropped)
            batch = max(1, batch // 2)

        while len(left) > max_terms and not budget.tell("Shortening V"):
            # The last few choices matter most, so five entries are then tried in place of one.
            is_nearly_short_enough = len(left) < max_terms + 4
            trials = []
            for k in least_first(left)[: 5 if is_nearly_short_enough else 1]:
                self._allow([k], False)
                trials.append((*self.solve(), k))
                self._allow([k], True)
            v, _, k = max(trials, key=lambda trial: trial[1])
            self._allow([k], False)
            left.remove(k)
        return v, sorted(left)

    def _store(self, rows: Array, floors: Array) -> None:
        """Keep these rows, in terms of y, without handing them to the solver yet."""
        self._rows = np.vstack([self._rows, rows @ self._basis])
        self._floors = np.concatenate([self._floors, floors])
        self._added = np.concatenate([self._added, np.zeros(len(rows), dtype=bool)])

    def _allow(self, columns: Sequence[int], allowed: bool) -> None:
        """Free these entries of y, or fix them at zero."""
        for column in columns:
            self._lp.set_bounds(column, -_BOUND * allowed, _BOUND * allowed)

    def _some_of(self, ranked: Indices) -> Indices:
        """Choose a few more rows than there are unknowns, mostly from the top of the ranking."""
        return ties.mostly_first(ranked, self._size + 20)

    def _take(self, indices: Indices) -> list[LinearRow]:
        """Return these stored rows as `row @ y - t >= floor` for the solver, and mark them as added."""
        self._added[indices] = True
        margin = np.full(len(indices), self._size)
        return self._with_extra(self._rows[indices], margin, -1.0, self._floors[indices])

    def _with_extra(self, rows: Array, extras: Indices, sign: float, floors: Array) -> list[LinearRow]:
        """Return `row @ y + sign * extra >= floor` for each row. `extras` are indices of unknowns."""
        return [
            LinearRow([*range(self._size), extra], [*row, sign], floor, np.inf)
            for row, extra, floor in zip(rows.tolist(), extras.tolist(), floors.tolist(), strict=True)
        ]


def orthonormal_basis(terms: Array) -> Array:
    """Return combinations of the terms `(terms, points)` that are uncorrelated and of size 1 there."""
    # Unlike a sum of squares, hypot neither overflows nor underflows.
    norms = np.hypot.reduce(terms, axis=1, keepdims=True) / np.sqrt(terms.shape[1]) + 1e-300
    values, vectors = ties.eigenvectors((terms / norms) @ (terms / norms).T / terms.shape[1])
    kept = values > 1e-13 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / norms)


@dataclass(frozen=True)
class Goal:
    """What one linear program aims at.

    The region must hold the points in `held` `(states, points)`. Beyond that, the program seeks the greatest
    margin up to `margin`. It then holds the `wanted` points as nearly as it can, or `tightens` the target.
    """

    held: Array
    wanted: Array | None = None
    tightens: bool = False
    margin: float = 0.5


class Conditions:
    """The rows of a linear program on some samples, with the multipliers that the `old` V suggests.

    The unknowns are V's coefficients, and then the `variables`. `old_box` is the bounding box that the old V
    was made for, which may be smaller than the one that it has now.
    """

    def __init__(
        self, sampler: Sampler, old: Candidate, old_box: Interval, samples: Samples, goal: Goal
    ) -> None:
        self.sampler, self.old, self.samples, self.goal = sampler, old, samples, goal
        self.old_V = old.coefficients @ samples.terms
        self.core_multipliers, edge_multipliers = self._multipliers()
        # Beyond the old bounding box V was free. Where it dips below 1 there, it must be raised.
        # The last argument shrinks that box by a hair, so that a sample on a face is not interior.
        was_interior = sampler.is_interior(replace(old, bounding_box=old_box), samples.z, 1 - ties.TIE_WIDTH)
        is_dip = ~was_interior & (self.old_V <= 1 + ties.TIE_WIDTH)
        # Each row is divided by 1 + λ, so V - 1 has the weight λ / (1 + λ). At 1, only V > 1 is left.
        self.edge_weights = np.where(
            samples.boundary | is_dip, 1.0, edge_multipliers / (1 + edge_multipliers)
        )

    @property
    def variables(self) -> list[Variable]:
        """The unknowns beside V's coefficients, of which there are none without a core.

        The first is the core's level, as a multiple of the old one. To tighten the target, the region's level
        follows, and then the squared distance of each of the target's faces, as a multiple of the old one.
        """
        old, goal = self.old, self.goal
        if goal.tightens:
            faces = [Variable(0.0, np.inf, cost=1.0)] * (2 * self.sampler.size)
            return [Variable(0.0, np.inf), Variable(0.1, 10.0), *faces]
        if not old.core:
            return []
        # Until V is valid, the old core is only a guess, and hardly limits the new one.
        highest = min(_HIGHEST_CORE / old.core, _MAX_CORE_GROWTH_FACTOR if old.margin > 0 else _BOUND)
        wanted_count = 1 if goal.wanted is None else max(1, goal.wanted.shape[1])
        return [Variable(0.0, highest, cost=_CORE_COST * math.sqrt(old.core) * wanted_count)]

    def program(self, basis: Array) -> MarginProgram:
        """Return a program for the goal that has no rows yet, with the wanted points as soft constraints."""
        old, goal = self.old, self.goal
        if goal.wanted is None:
            return MarginProgram(basis, target_margin=goal.margin, variables=self.variables)
        # Far points count for less, or the furthest alone would decide.
        weights = 1 / self.sampler.V(old, goal.wanted).clip(1)
        rows = (self.sampler.template.values(old.columns, goal.wanted) * weights).T
        # The points are wanted a few margins inside the edge, since the proof may lower the level.
        limits = (1 - 4 * goal.margin) * weights
        return MarginProgram(basis, rows, limits, target_margin=goal.margin, variables=self.variables)

    def candidate(self, solution: Array) -> Candidate:
        """Read V and its core from a solution, scaled so that the region's level is 1."""
        old, count = self.old, len(self.old.columns)
        if not old.core:
            return replace(old, coefficients=solution)
        level = solution[count + 1] if self.goal.tightens else 1.0
        # The samples say little about levels far below the old core.
        core_factor = max(solution[count] / level, 0.01)
        core = min(max(old.core * core_factor, LOWEST_CORE), 1 - CORE_MARGIN)
        return replace(old, coefficients=solution[:count] / level, core=core)

    def _multipliers(self) -> tuple[Array, Array]:
        """Return a and λ at each sample. They are chosen so that a sample that passes now still passes.

        By default a falls from 1 at the core to 0 at the edge. λ rises from 0 as in Zubov's equation W = λ (1
        - V), whose solution has the whole basin as its region.
        """
        V, core, W = self.old_V, self.old.core, self.samples.decrease(self.old.coefficients)
        height = (V - core) / (1 - core)  # It is 0 at the core's edge, and 1 at the region's.
        # Rescaling V puts one sample at exactly V = 1, and rounding must not decide on which side it lies.
        is_outside = V > 1 + ties.TIE_WIDTH
        with np.errstate(all="ignore"):
            a = np.clip(1 - height, 0, 1) if core else np.zeros_like(V)
            if core and self.old.margin > 0:
                # Well away from its core, a V that is valid need not fall faster than it does.
                is_away = min(4 * core, (1 + core) / 2) < V
                # So a is lowered to ask for half of the present W, but keeps at least 5% of its default.
                a = np.where(is_away, np.clip(W / (V - core) / 2, 0.05 * a, a), a)
            surplus = W - a * (V - core)
            # The default λ is 0 at the core, where W must be positive, and grows towards the edge, where V >
            # 1 may do instead. The cap keeps it moderate far outside.
            zubov = np.clip(height, 0, 3) ** 2 * self.samples.scales
            below_edge = np.where(is_outside, 1 - V, np.maximum(1 - V, ties.TIE_WIDTH))
            # With this λ a row is just met. It is the most that passes inside, and the least outside.
            break_even = np.nan_to_num(surplus / below_edge)
            # λ stays a factor of 3 on the passing side of that. The factor is tuned: at 1, the old V would
            # pass with no margin, and far from 1 a sample could hardly change sides of the edge.
            inside = np.where(surplus > 0, np.minimum(zubov, break_even / 3), zubov)
            outside = np.clip(3 * break_even, zubov, 1e6)
            # λ is rounded to steps of about 2%, or it would magnify the last program's rounding errors.
            return a, ties.coarsened(np.where(is_outside, outside, inside))

    def all_rows(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the rows and floors, under the worst signals for these coefficients.

        The first rows are those of the S-procedure, one for each sample.
        """
        held = self.sampler.template.values(self.old.columns, self.goal.held)
        held = held[:, np.isfinite(held).all(axis=0)]
        parts = [
            self._falling(coefficients, np.arange(len(self.samples))),
            self._positive(),
            self._rows(-held, level=-1.0),
        ]
        if self.goal.tightens:
            parts += self._bounding_the_target()
        return np.vstack([rows for rows, _ in parts]), np.concatenate([floors for _, floors in parts])

    def cuts(self, solution: Array) -> tuple[Array, Array]:
        """Return the rows of the samples that fail most, under this solution's worst signals."""
        count, samples, weights = len(self.old.columns), self.samples, self.edge_weights
        coefficients = solution[:count]
        V, W = coefficients @ samples.terms, samples.decrease(coefficients)
        core = self.old.core * solution[count]
        level = solution[count + 1] if self.goal.tightens else 1.0
        slack = (1 - weights) * (W - self.core_multipliers * (V - core)) + weights * (V - level)
        slack /= np.maximum(samples.scales, weights)
        short = np.flatnonzero(slack <= max(slack.min(), self.goal.margin))
        worst_first = short[ties.ranking(slack[short])]
        return self._falling(coefficients, ties.mostly_first(worst_first, _CUTS_PER_ROUND))

    def _falling(self, coefficients: Array, chosen: Indices) -> tuple[Array, Array]:
        """Return the S-procedure's rows at the chosen samples, each scaled to a size of about 1."""
        samples, weights, a = self.samples[chosen], self.edge_weights[chosen], self.core_multipliers[chosen]
        scales = np.maximum(samples.scales, weights)
        surplus = samples.term_decreases(coefficients) - a * samples.terms
        on_terms = surplus * (1 - weights) + samples.terms * weights
        return self._rows(on_terms / scales, level=weights / scales, core=(1 - weights) * a / scales)

    def _positive(self) -> tuple[Array, Array]:
        """Return rows for V > 0.

        Mostly that follows from W > 0, and the rows only steady the program, so every fifth sample will do.
        """
        samples, core = self.samples, self.old.core
        # The factors 0.2 and 3 are tuned. The smaller they are, the larger V must be for a given margin.
        if core:
            chosen = np.flatnonzero(1e-3 * core < self.old_V)[::5]
            return self._rows(0.2 * samples.terms[:, chosen] / self.old_V[chosen].clip(max=1), level=0.0)
        stride = 5 if self.sampler.decay else 1
        return self._rows((3 * samples.terms / samples.scales)[:, ::stride], level=0.0)

    def _bounding_the_target(self) -> Iterator[tuple[Array, Array]]:
        """Yield, for each face of the target, the rows that tie its variable s to the core.

        They ask (V - c) / old c + s >= (z / old face)², where z is the face's state. In the core V <= c, so
        the new face lies within √s times the old one's distance.
        """
        samples, old = self.samples, self.old
        faces = np.vstack(self.sampler.core_box(old, old.core))
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(np.vstack([samples.z, samples.z]) / faces, posinf=0.0, neginf=0.0).clip(0)
        is_near = shares.max(axis=0) < _TARGET_REACH_FACTOR
        for face in np.flatnonzero(np.abs(faces) > FACE_TOLERANCE):
            chosen = is_near & (shares[face] > 0)
            rows, _ = self._rows(samples.terms[:, chosen] / old.core, level=0.0, core=-1 / old.core)
            rows[:, len(old.columns) + 2 + face] = 1.0
            yield rows, shares[face, chosen] ** 2

    def _rows(self, on_terms: Array, level: Array | float, core: Array | float = 0.0) -> tuple[Array, Array]:
        """Return rows and floors for: coefficients @ on_terms + core · c >= level · (region's level)."""
        term_count, row_count = on_terms.shape
        rows, floors = np.zeros((row_count, term_count + len(self.variables))), np.zeros(row_count)
        rows[:, :term_count] = on_terms.T
        if self.old.core:
            rows[:, term_count] = core * self.old.core
        if self.goal.tightens:
            rows[:, term_count + 1] = -level
        else:
            floors[:] = level
        return rows, floors
