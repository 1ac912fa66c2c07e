"""The search for V on samples, by a sequence of linear programs.

With W = -V' and the core's level c, each sample must have W > 0, or V < c, or V > 1. That is not convex. But

    W - a (V - c) + λ (V - 1) > 0,    with multipliers a, λ >= 0,

implies it, and is linear in V and c (the S-procedure). So linear programs alternate with new multipliers. For
convergence to a point, c and a are 0. The worst signals depend on V too, so their rows are cutting planes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Indices, Interval
from ...core.expressions import numeric
from ..check.equilibrium import lyapunov_matrix
from . import ties
from .margin_program import MarginProgram, Variable, orthonormal_basis
from .sampler import LOWEST_CORE, Candidate, Sampler, Samples
from .setting import Setting
from .template import Template

# The number of points that a region is asked to hold if it can. Each is a soft constraint.
_SOFT_POINTS = 300
# The effort that a linear program costs beside its columns, in columns.
_OVERHEAD = 15
# The number of violated samples that give cutting planes in one round.
_CUTS_PER_ROUND = 40

# With a core, each row keeps this margin, which leaves the proof room.
CORE_MARGIN = 0.01
# The first guess at the core's level lies in this range, and no core is higher than the last number.
_FIRST_CORE_RANGE, _HIGHEST_CORE = (0.05, 0.6), 0.8
# While a region grows, one step may raise its core by this factor.
_MOST_CORE_GROWTH = 3.0
# The signals first use this share of their ranges. The region is grown for them in this number of rounds,
# and the share is then raised in steps that are no smaller than the last number.
_FIRST_SIGNAL_STRENGTH, _ROUNDS_BEFORE_CONTINUATION, _LEAST_SIGNAL_STEP = 0.4, 3, 0.03
# What a higher core costs while the region grows, against leaving out all points by one level.
_CORE_COST = 0.05
# Only samples within this number of the target's widths bound it.
_TARGET_REACH = 2.0
# A step must narrow the target by this share. After one that does not, the rate changes by this factor.
_WORTH_A_STEP, _RATE_FACTOR = 0.01, 1.5
_TIGHTENING_STEPS = 7


@dataclass(frozen=True)
class _Goal:
    """What one linear program aims at.

    The region must hold the points in `held` `(states, points)`. Beyond that, the program seeks the greatest
    margin up to `margin`. It then holds the `wanted` points as nearly as it can, or `tightens` the target.
    """

    held: Array
    wanted: Array | None = None
    tightens: bool = False
    margin: float = 0.5


class SampledSearch(Sampler):
    """Improves candidates, one linear program at a time, while there is `effort` left."""

    def __init__(self, setting: Setting, template: Template, budget: Budget) -> None:
        super().__init__(setting, template)
        self.setting, self.budget, self.effort = setting, budget, np.inf
        self._nothing = np.empty((self.size, 0))

    def start(
        self, points: Array, guess: sympy.Expr | None = None, family: list[int] | None = None
    ) -> Candidate:
        """The V nearest to a guess, or else to the linearisation's ellipsoid, scaled to hold the points."""
        columns, system = family or self.template.families[0], self.template.system
        if guess is None:
            rays, P = sampling.directions(self.size, 8 * self.size**2), np.eye(self.size)
            if self.decay:
                P = lyapunov_matrix(self.jacobian * self.unit.T / self.unit, self.decay / 4)
            z, wanted = 0.1 * self.unit * rays, np.einsum("ik,ij,jk->k", rays, P, rays)
        else:
            z = np.hstack([points, 0.5 * sampling.kronecker(system.box, 8 * len(columns))])
            wanted = np.nan_to_num(numeric([guess], self.template.states)(system.to_x(z).T)[:, 0])
        terms = np.nan_to_num(self.template.values(columns, z))
        norms = np.abs(terms).max(axis=1) + 1e-300
        coefficients = np.linalg.lstsq(terms.T / norms, wanted, rcond=1e-9)[0] / norms
        top = np.nanmax(coefficients @ self.template.values(columns, points), initial=1e-30)
        candidate = Candidate(tuple(columns), coefficients * 0.8 / top, self.outer)
        return replace(candidate, bounding_box=self.bounding_box(candidate, points))

    def start_with_core(
        self, families: Sequence[list[int]], points: Array | None, *, may_converge: bool
    ) -> Candidate | None:
        """The first V that falls outside some core. If it `may_converge`, a tiny core is tried first."""
        found = self._from_ellipsoids(families, points, may_converge=may_converge)
        if found is None and self.setting.inclusion.signals and not may_converge:
            try:
                return self._by_continuation(families, points)
            finally:
                self.field.signal_strength = 1.0
        return found

    def _by_continuation(self, families: Sequence[list[int]], points: Array | None) -> Candidate | None:
        """Find a V for weaker signals, and follow it as they grow to their full range.

        Where the signals drive the state close to the basin's edge, no ellipsoid fits in between.
        """
        strength = self.field.signal_strength = _FIRST_SIGNAL_STRENGTH
        step = (1 - strength) / 2
        if (candidate := self._from_ellipsoids(families[:1], points, may_converge=False)) is None:
            return None
        candidate = self.grown(candidate.over(families[-1]), None, _ROUNDS_BEFORE_CONTINUATION, CORE_MARGIN)
        while strength < 1:
            if step < _LEAST_SIGNAL_STEP or self.budget.spent:
                return None
            self.field.signal_strength = min(1.0, strength + step)
            box = self.bounding_box(candidate, self._nothing)
            goal = _Goal(self._nothing, self.level_set(candidate, 50 * self.size), margin=CORE_MARGIN)
            stepped = self._step(replace(candidate, bounding_box=box), goal, old_box=candidate.bounding_box)
            if stepped and stepped[0].margin > 0 and (found := self.levelled(*stepped)):
                candidate, strength = found, self.field.signal_strength
            else:
                step /= 2
        return candidate

    def _from_ellipsoids(
        self, families: Sequence[list[int]], points: Array | None, *, may_converge: bool
    ) -> Candidate | None:
        """A V that one linear program finds from an ellipsoid.

        Signals hide a small ellipsoid, and nonlinear terms spoil a large one. So ellipsoids of several sizes
        place the samples, and several rates are asked of V.
        """
        linear = self.setting.linearisation
        for radius in dict.fromkeys(self._radii(points)):
            ellipsoid = self._ellipsoid(linear.P / radius**2)
            rates = self._rates(ellipsoid)
            # The next longer V comes after a rate that is a fifth as high.
            options = itertools.product(rates, range(len(families)))
            ranked = sorted((abs(math.log(rate / rates[0], 5)) + k, rate, k) for rate, k in options)
            likely_core = float(np.clip((linear.reach / radius) ** 2, *_FIRST_CORE_RANGE))
            for core in [LOWEST_CORE, likely_core] if may_converge else [likely_core]:
                guess = replace(ellipsoid, core=core)
                wanted = 0.95 * self.level_set(guess, 50 * self.size) if points is None else points
                goal = _Goal(self._nothing, self._nearest_the_edge(guess, wanted), margin=CORE_MARGIN)
                drawn: dict[int, Samples] = {}
                for _, rate, k in ranked:
                    if self.budget.tell("Searching for V"):
                        return None
                    # The guess keeps its own terms, since the family may lack them.
                    old = guess.over(list(dict.fromkeys([*families[k], *guess.columns])))
                    if k not in drawn:
                        drawn[k] = self.samples(old, 1)
                    samples = replace(drawn[k], fields=drawn[k].fields / rate)
                    stepped = self._step(replace(old, rate=rate), goal, samples, len(families[k]))
                    if stepped and stepped[0].margin > 0 and (found := self.levelled(*stepped)):
                        return found.over(families[k])
        return None

    def _radii(self, points: Array | None) -> list[float]:
        """Sizes for the first ellipsoid: one that fills the box or holds the points, and then others."""
        linear, (low, high) = self.setting.linearisation, self.outer
        widest = float((np.maximum(-low, high) / linear.widths).max())
        if points is None:
            room = np.where(self.barriers, high - low, np.abs(np.hstack([low, high])))
            radius = 0.9 * float((room / linear.widths).min())
            return [radius, 0.5 * radius, 0.9 * widest, 0.2 * radius, 0.05 * radius]
        radius = 1.05 * float(linear.norm(points).max()) or 0.1 * widest
        larger = [2.5 * radius]
        if linear.reach > radius / 2:
            larger = [1.5 * linear.reach, 4 * linear.reach]
        if linear.reach > 2 * radius:
            # Where the model stiffens, the signals reach less far than its linearisation says.
            larger.insert(0, 2 * radius)
        smaller = [share * radius for share in (0.5, 0.2, 0.05) if share * radius > linear.offset / 2]
        return [min(size, widest) for size in (radius, *larger, *smaller)]

    def _ellipsoid(self, P: Array) -> Candidate:
        pairs = list(itertools.combinations_with_replacement(range(self.size), 2))
        scale = self.template.system.scale
        coefficients = np.array([(1 if i == j else 2) * P[i, j] / (scale[i] * scale[j]) for i, j in pairs])
        columns = tuple(self.template.columns(pairs))
        ellipsoid = Candidate(columns, coefficients, self.outer, core=_FIRST_CORE_RANGE[0], rate=1.0)
        return replace(ellipsoid, bounding_box=self.bounding_box(ellipsoid, self._nothing))

    def _rates(self, ellipsoid: Candidate) -> list[float]:
        """The linearisation's rate, the mean rate at which the flow enters the ellipsoid, and lower ones."""
        samples = self.at(ellipsoid, self.level_set(ellipsoid, 100 * self.size, 0.6))
        V = ellipsoid.coefficients @ samples.terms
        gradient = np.tensordot(ellipsoid.coefficients, samples.gradients, 1)
        inside = (V > 0.5) & ~samples.boundary
        rises = (gradient * samples.fields[:, 0].mean(axis=0)).sum(axis=0)[inside] / V[inside]
        inflow = max(-rises.mean() / 2, 1e-4 * np.abs(rises).mean()) if inside.any() else 0.0
        # Friction takes energy out that the linearisation knows nothing of.
        decay = self.setting.linearisation.decay
        leading = [inflow, decay] if self.setting.rest.sticks else [decay, inflow]
        rates: list[float] = []
        for rate in (lead / divisor for divisor in (1, 4, 16) for lead in leading):
            if rate > 0 and not any(0.5 < rate / other < 2 for other in rates):
                rates.append(rate)
        return rates

    def enclosing(self, start: Candidate, points: Array, rounds: int) -> Candidate | None:
        """A V in the same columns with the points in V < 1, on which fresh samples agree."""
        candidate, best, reached = start, None, -np.inf
        for remaining in reversed(range(rounds)):
            boxed = replace(candidate, bounding_box=self.bounding_box(candidate, points))
            if (stepped := self._step(boxed, _Goal(points), old_box=candidate.bounding_box)) is None:
                break
            candidate, samples = stepped
            margin, gain, reached = candidate.margin, candidate.margin - reached, candidate.margin
            if margin > 1e-5 and samples.levels(candidate, margin / 4)[1] > 1 - margin / 2:
                best = candidate if best is None or margin > best.margin else best
                if margin > 0.03 or gain < 0.15 * margin:
                    break
            elif margin <= 1e-5 and margin + gain * min(remaining, 4) <= 0:
                break  # At this pace the margin will not become positive.
        return best

    def grown(self, start: Candidate, points: Array | None, rounds: int, margin: float) -> Candidate:
        """A V in the same columns whose region holds more of the points, or without them, more volume."""
        best = self.levelled(start, self.samples(start, 2))
        best_score, stalled = self.score(best, points), 0
        # A V that an earlier step accepted is mended, and not shrunk, where new samples contradict it.
        candidate = start if best is None or start.margin > 0 else best
        for _ in range(rounds):
            box = self.bounding_box(candidate, self._nothing if points is None else points)
            if points is None:
                wanted = self._nearest_the_edge(
                    candidate, sampling.kronecker(box, 10 * _SOFT_POINTS), every=3
                )
            else:
                wanted = self._nearest_the_edge(candidate, points)
            goal = _Goal(self._nothing, wanted, margin=margin)
            stepped = self._step(replace(candidate, bounding_box=box), goal, old_box=candidate.bounding_box)
            if stepped is None:
                break
            levelled = self.levelled(*stepped)
            score = self.score(levelled, points)
            stalled = 0 if score > 1.001 * best_score else stalled + 1
            if score > best_score:
                best, best_score = levelled, score
            if levelled is not None and score > 0.9 * best_score:
                candidate = levelled
            if stalled == 3 or (points is not None and best_score >= points.shape[1]):
                break
        return replace(best, margin=margin) if best else start

    def _nearest_the_edge(self, candidate: Candidate, z: Array, every: int = 1) -> Array:
        """The points whose V is nearest to 1. Those beyond the bounding box count as outside the region."""
        V = self.V(candidate, z)
        V = np.where(candidate.in_box(z), V, V.clip(1))
        order = ties.ranking(np.abs(np.log(V.clip(1e-9))))[: np.isfinite(V).sum()]
        return z[:, order[: every * _SOFT_POINTS : every]]

    def tightened(self, start: Candidate, held: Array) -> Candidate:
        """A V in the same columns that keeps these points, with a narrower target and the best rate."""
        best, widths, factor, failures = start, self.target_widths(start), 1.0, 0
        goal = _Goal(held, tightens=True, margin=CORE_MARGIN)
        for _ in range(_TIGHTENING_STEPS):
            if best.core < 4 * LOWEST_CORE or failures == 3:
                break
            stepped = self._step(replace(best, rate=factor * best.rate), goal)
            trial, ratio = stepped and self.levelled(*stepped), np.inf
            if trial and self.holds(trial, held).all():
                trial_widths = self.target_widths(trial)
                if (ratio := mean_ratio(trial_widths, widths)) < 1 - ties.TIE_WIDTH:
                    best, widths = replace(trial, margin=CORE_MARGIN), trial_widths
            if ratio < 1 - _WORTH_A_STEP:
                failures = 0
            else:
                failures += 1
                factor = _RATE_FACTOR if factor <= 1 else 1 / _RATE_FACTOR
        return best

    def shortened(self, candidate: Candidate, points: Array, most: int | None = None) -> Candidate:
        """Drop terms while a good share of the margin stays; and beyond that, down to `most`."""
        if not len(samples := self.samples(candidate, 2)):
            return candidate
        norms = np.abs(self._inner_terms(candidate, samples)).max(axis=1) + 1e-300
        program = MarginProgram(np.diag(1 / norms))
        conditions = _Conditions(self, candidate, candidate.bounding_box, samples, _Goal(points))
        program.require(*conditions.all_rows(candidate.coefficients), candidate.coefficients)
        self.effort -= 2 * (len(norms) + _OVERHEAD) * self.size
        v, kept = program.pruned(norms, most, self.budget, share=0.3, ample_margin=0.07)
        return replace(candidate, coefficients=v).over([candidate.columns[k] for k in kept])

    def _step(
        self,
        old: Candidate,
        goal: _Goal,
        samples: Samples | None = None,
        free_columns: int | None = None,
        old_box: Interval | None = None,
    ) -> tuple[Candidate, Samples] | None:
        """Solve with the old V's multipliers, adding fresh samples while they disagree with the solution.

        `old_box` is the bounding box that the old V was made for, if that was another. Only the first
        `free_columns` may be used, if that is given.
        """
        if self.effort <= 0:
            return None
        density = 1 + (goal.wanted is not None and not old.core) + (len(old.columns) > 20)
        samples = self.samples(old, density) if samples is None else samples
        if not len(samples) or not (basis := self._basis(old, samples, free_columns)).size:
            return None
        old_box, size = old_box or old.bounding_box, len(old.columns)
        conditions = _Conditions(self, old, old_box, samples, goal)
        program = self._program(old, old_box, goal, basis, conditions)
        candidate, solution = old, np.concatenate([old.coefficients, np.ones(len(conditions.variables))])

        for _ in range(3 if self.size < 3 or old.core else 2 * self.size):
            if self.budget.tell("Searching for V"):
                return None
            self.effort -= (size + _OVERHEAD) * self.size
            rows, floors = conditions.all_rows(candidate.coefficients)
            program.require(rows, floors, solution)
            program.separate = conditions.cuts if samples.has_signals else None
            solution, margin = program.solve(0.0 if old.core else -np.inf)
            if not (np.isfinite(margin) and solution[:size].any()):
                return None
            tight = ties.ranking((rows @ solution - floors)[: len(samples)])[:size]
            self.remember(samples.z[:, tight])
            candidate = replace(conditions.candidate(solution), margin=margin)
            if margin <= 0:
                break
            samples = self.samples(candidate, density)
            if samples.slack(candidate).min(initial=np.inf) > (0.0 if old.core else margin / 3):
                break
            conditions = _Conditions(self, old, old_box, samples, goal)
        return candidate, samples

    def _program(
        self, old: Candidate, old_box: Interval, goal: _Goal, basis: Array, conditions: "_Conditions"
    ) -> MarginProgram:
        if goal.wanted is None:
            return MarginProgram(basis, target_margin=goal.margin, variables=conditions.variables)
        # Far points count for less, or the furthest alone would decide.
        weights = 1 / self.V(old, goal.wanted).clip(1)
        rows = (self.template.values(old.columns, goal.wanted) * weights).T
        limits = (1 - 4 * goal.margin) * weights
        return MarginProgram(basis, rows, limits, target_margin=goal.margin, variables=conditions.variables)

    def _basis(self, old: Candidate, samples: Samples, free_columns: int | None) -> Array:
        """Combinations of the terms in which the linear program is well scaled."""
        if not old.core:
            return orthonormal_basis(self._inner_terms(old, samples))
        V = old.coefficients @ samples.terms
        near, sizes = V < 1.5, np.maximum(V, old.core)
        # With light damping only a few combinations of terms change slowly, so their rates join the basis.
        rates = np.einsum("tnp,np->tp", samples.gradients, samples.fields[0, 0])
        both = np.hstack([(part / sizes)[:free_columns, near] for part in (samples.terms, rates)])
        basis = orthonormal_basis(both)
        basis = np.pad(basis, ((0, len(old.columns) - len(basis)), (0, 0)))
        # The program bounds its variables, and a V like the old one must be well within those bounds.
        like_old = np.linalg.lstsq((samples.terms / sizes).T @ basis, V / sizes)[0]
        return basis * max(1.0, np.abs(like_old).max(initial=0.0))

    def _inner_terms(self, candidate: Candidate, samples: Samples) -> Array:
        inner = (np.abs(candidate.coefficients @ samples.terms) <= 1.5) | (samples.sizes < 1)
        return samples.terms[:, inner] if inner.sum() > 4 * len(samples.terms) else samples.terms


class _Conditions:
    """The rows of a linear program on some samples, with the multipliers that the `old` V suggests.

    The unknowns are V's coefficients, and then the `variables`. With a core, the first of those is its level
    over the old one. To tighten the target, the region's level follows, and a squared width for each side.
    """

    def __init__(
        self, search: SampledSearch, old: Candidate, old_box: Interval, samples: Samples, goal: _Goal
    ) -> None:
        self.search, self.old, self.samples, self.goal = search, old, samples, goal
        self.V = old.coefficients @ samples.terms
        self.core_multipliers, edge_multipliers = self._multipliers()
        # Beyond the old bounding box V was free, and where it dips there is no part of the region.
        was_interior = search.is_interior(replace(old, bounding_box=old_box), samples.z, 1 - ties.TIE_WIDTH)
        is_dip = ~was_interior & (self.V <= 1 + ties.TIE_WIDTH)
        # Each row is divided by 1 + λ. On the boundary, only V > 1 is left of it.
        self.edge_shares = np.where(samples.boundary | is_dip, 1.0, edge_multipliers / (1 + edge_multipliers))

    @property
    def variables(self) -> list[Variable]:
        old, goal = self.old, self.goal
        if goal.tightens:
            widths = [Variable(0.0, np.inf, cost=1.0)] * (2 * self.search.size)
            return [Variable(0.0, np.inf), Variable(0.1, 10.0), *widths]
        if not old.core:
            return []
        highest = min(_HIGHEST_CORE / old.core, _MOST_CORE_GROWTH if old.margin > 0 else 300.0)
        wanted = 1 if goal.wanted is None else max(1, goal.wanted.shape[1])
        return [Variable(0.0, highest, cost=_CORE_COST * math.sqrt(old.core) * wanted)]

    def candidate(self, solution: Array) -> Candidate:
        old, size = self.old, len(self.old.columns)
        if not old.core:
            return replace(old, coefficients=solution)
        level = solution[size + 1] if self.goal.tightens else 1.0
        core = max(old.core * max(solution[size] / level, 0.01), LOWEST_CORE)
        return replace(old, coefficients=solution[:size] / level, core=min(core, 1 - CORE_MARGIN))

    def _multipliers(self) -> tuple[Array, Array]:
        """a and λ. They keep a sample satisfied if it is so now. Otherwise λ follows Zubov's equation."""
        V, core, W = self.V, self.old.core, self.samples.decrease(self.old.coefficients)
        place, a = (V - core) / (1 - core), np.zeros_like(V)
        # Levelling puts one sample at exactly V = 1, and rounding must not decide on which side it lies.
        is_outside = V > 1 + ties.TIE_WIDTH
        with np.errstate(all="ignore"):
            if core:
                a = np.clip(1 - place, 0, 1)
            if core and self.old.margin > 0:
                # Well away from its core, a V that is valid need not fall faster than it does.
                is_away = min(4 * core, (1 + core) / 2) < V
                a = np.where(is_away, np.clip(W / (V - core) / 2, 0.05 * a, a), a)
            W = W - a * (V - core)
            zubov = np.clip(place, 0, 3) ** 2 * self.samples.sizes
            distance = np.where(is_outside, 1 - V, np.maximum(1 - V, ties.TIE_WIDTH))
            balance = np.nan_to_num(W / distance)  # With this multiplier, a row is just met.
            inside = np.where(W > 0, np.minimum(zubov, balance / 3), zubov)
            return a, ties.coarsened(np.where(is_outside, np.clip(3 * balance, zubov, 1e6), inside))

    def all_rows(self, coefficients: Array) -> tuple[Array, Array]:
        """Rows and floors, under the worst signals for these coefficients. The samples' come first."""
        samples, old = self.samples, self.old
        if old.core:
            counts = np.flatnonzero(1e-3 * old.core < self.V)[::5]
            positive = 0.2 * samples.terms[:, counts] / self.V[counts].clip(max=1)
        else:
            positive = (3 * samples.terms / samples.sizes)[:, :: 5 if self.search.decay else 1]
        holding = -self.search.template.values(old.columns, self.goal.held)
        holding = holding[:, np.isfinite(holding).all(axis=0)]
        # V > 0 follows from V' < 0. Those rows only condition the program.
        parts = [
            self._falling(coefficients, np.arange(len(samples))),
            self._rows(positive, level=0.0),
            self._rows(holding, level=-1.0),
            *(self._bounding_the_target() if self.goal.tightens else ()),
        ]
        return np.vstack([rows for rows, _ in parts]), np.concatenate([floors for _, floors in parts])

    def cuts(self, solution: Array) -> tuple[Array, Array]:
        """The rows of the samples that fail most under the signals that are worst for this solution."""
        coefficients, samples = solution[: len(self.old.columns)], self.samples
        V, W = coefficients @ samples.terms, samples.decrease(coefficients)
        core = self.old.core * solution[len(coefficients)]
        level = solution[len(coefficients) + 1] if self.goal.tightens else 1.0
        shares = self.edge_shares
        slack = (1 - shares) * (W - self.core_multipliers * (V - core)) + shares * (V - level)
        slack /= np.maximum(samples.sizes, shares)
        # The worst samples are mostly neighbours, so some of the others come along.
        short = np.flatnonzero(slack <= max(slack.min(), self.goal.margin))
        ranks = np.unique(np.geomspace(1, len(short), _CUTS_PER_ROUND).astype(int)) - 1
        return self._falling(coefficients, short[ties.ranking(slack[short])[ranks]])

    def _falling(self, coefficients: Array, chosen: Indices) -> tuple[Array, Array]:
        samples, shares, a = self.samples[chosen], self.edge_shares[chosen], self.core_multipliers[chosen]
        sizes = np.maximum(samples.sizes, shares)
        on_terms = (samples.term_decreases(coefficients) - a * samples.terms) * (
            1 - shares
        ) + samples.terms * shares
        return self._rows(on_terms / sizes, level=shares / sizes, core=(1 - shares) * a / sizes)

    def _bounding_the_target(self) -> Iterator[tuple[Array, Array]]:
        """If (V - c) / old c >= (z_i / old end)² - t at all samples, the new end is within √t old ends."""
        samples, old = self.samples, self.old
        ends = np.vstack(self.search.core_box(old, old.core))
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(np.vstack([samples.z, samples.z]) / ends, posinf=0.0, neginf=0.0).clip(0)
        is_near = shares.max(axis=0) < _TARGET_REACH
        for side in np.flatnonzero(np.abs(ends) > 1e-12):
            chosen = is_near & (shares[side] > 0)
            rows, _ = self._rows(samples.terms[:, chosen] / old.core, level=0.0, core=-1 / old.core)
            rows[:, len(old.columns) + 2 + side] = 1.0
            yield rows, shares[side, chosen] ** 2

    def _rows(self, on_terms: Array, level: Array | float, core: Array | float = 0.0) -> tuple[Array, Array]:
        """The rows and floors of: on_terms' · coefficients + core · c >= level · (the region's level)."""
        size, count = on_terms.shape
        rows, floors = np.zeros((count, size + len(self.variables))), np.zeros(count)
        rows[:, :size] = on_terms.T
        if self.old.core:
            rows[:, size] = core * self.old.core
        if self.goal.tightens:
            rows[:, size + 1] = -level
        else:
            floors[:] = level
        return rows, floors


def mean_ratio(widths: Array, other_widths: Array) -> float:
    """The geometric mean of the ratios of two boxes' sides. Sides that both lack count as equal."""
    return float(np.exp(np.log((widths + 1e-300) / (other_widths + 1e-300)).mean()))
