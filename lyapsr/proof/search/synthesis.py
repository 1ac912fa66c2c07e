"""The search for V on samples, by a sequence of linear programs.

V is a weighted sum of the terms of a template, each named by its column there, and a family is a list of
columns. Points are the columns of an array `(states, points)`, in z, the scaled deviation from the
equilibrium.

The region is V <= 1. W = -V' must be positive in it, apart from the core, a low level set that trajectories
are to reach. The target is the box around the core. For convergence to the equilibrium itself, the core's
level is 0. A core is needed where f has signals, such as bounded inputs, or friction.

These conditions are not convex in V. So each step fixes the multipliers of the S-procedure from the last V,
and solves a linear program for the next. Its margin is the room with which all samples pass, and a V with a
positive margin is valid on them. Nothing here is proved.

From `Sampler` come `samples`, `level_set`, `levelled` (V rescaled to the levels that its samples allow) and
`score` (the points held, or the volume). A `Goal` names the points that a step must hold, and then those that
it should hold if it can. The unnamed factors below are tuned. They trade the number of linear programs
against the size of the region.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Interval
from ...core.expressions import numeric
from ..check.equilibrium import lyapunov_matrix
from . import ties
from .linear_programs import CORE_MARGIN, Conditions, Goal, MarginProgram, orthonormal_basis
from .problem import Setting
from .sampler import LOWEST_CORE, Candidate, Sampler, Samples
from .template import Template

# The number of points that a region is asked to hold if it can. Each is a soft constraint.
_SOFT_POINTS = 300
# The effort that a linear program costs beside its columns, in columns.
_OVERHEAD_IN_COLUMNS = 15
# A margin below this is taken for none, since V is 1 at the region's edge.
_LEAST_MARGIN = 1e-5
# Growing a region, or tightening its target, ends after this number of steps in a row that gain too little.
_MAX_STEPS_WITHOUT_GAIN = 3

# The first guess at the core's level lies in this range.
_FIRST_CORE_RANGE = (0.05, 0.6)
# If no V is found at once, the signals first use only this share of their ranges.
_FIRST_SIGNAL_SHARE = 0.4
# That share is then raised in steps, which may be no smaller than this.
_LEAST_SIGNAL_STEP = 0.03
# A step gains enough if it narrows the target by this share.
_MIN_TIGHTENING_SHARE = 0.01
# After a step that does not, V is asked for a rate that is higher or lower by this factor.
_RATE_FACTOR = 1.5
# The number of linear programs that may tighten a target.
_TIGHTENING_STEPS = 7
# A sample counts as near the region up to this value of V.
_NEAR_LEVEL = 1.5


class SampledSearch(Sampler):
    """Improves candidates for V, one linear program at a time.

    `effort` is the work that is left, in columns of linear programs times states. It is a count, so the
    result repeats on any machine.
    """

    def __init__(self, setting: Setting, template: Template, budget: Budget) -> None:
        super().__init__(setting, template)
        self.setting, self.budget, self.effort = setting, budget, np.inf
        self._no_points = np.empty((self.size, 0))

    def start(
        self, points: Array, guess: sympy.Expr | None = None, family: list[int] | None = None
    ) -> Candidate:
        """Return a first V, scaled to hold the points.

        It is the least-squares fit, in the family's terms, to the `guess`, or else to the linearisation's
        Lyapunov function. The default family is the template's first.
        """
        columns, system = family or self.template.families[0], self.template.system
        if guess is None:
            rays, P = sampling.directions(self.size, 8 * self.size**2), np.eye(self.size)
            if self.decay:
                P = lyapunov_matrix(self.jacobian * self.region_size.T / self.region_size, self.decay / 4)
            z = 0.1 * self.region_size * rays
            wanted = np.einsum("ik,ij,jk->k", rays, P, rays)
        else:
            z = np.hstack([points, 0.5 * sampling.kronecker(system.box, 8 * len(columns))])
            wanted = np.nan_to_num(numeric([guess], self.template.states)(system.to_x(z).T)[:, 0])
        terms = np.nan_to_num(self.template.values(columns, z))
        norms = np.abs(terms).max(axis=1) + 1e-300
        coefficients = np.linalg.lstsq(terms.T / norms, wanted, rcond=1e-9)[0] / norms
        top = np.nanmax(coefficients @ self.template.values(columns, points), initial=1e-30)
        candidate = Candidate(tuple(columns), coefficients * 0.8 / top, self.domain_in_z)
        return replace(candidate, bounding_box=self.bounding_box(candidate, points))

    def start_with_core(
        self, families: Sequence[list[int]], points: Array | None, *, may_converge: bool
    ) -> Candidate | None:
        """Return a first V that falls outside some core. With `may_converge`, a tiny core is tried first."""
        found = self._from_ellipsoids(families, points, may_converge=may_converge)
        if found is None and self.setting.inclusion.perturbations and not may_converge:
            try:
                return self._by_continuation(families, points)
            finally:
                self.field.signal_strength = 1.0
        return found

    def _by_continuation(self, families: Sequence[list[int]], points: Array | None) -> Candidate | None:
        """Find a V for weaker signals, and follow it as they grow to their full range.

        Where the signals drive the state close to the basin's edge, no ellipsoid fits in between.
        """
        strength = self.field.signal_strength = _FIRST_SIGNAL_SHARE
        step = (1 - strength) / 2
        if (candidate := self._from_ellipsoids(families[:1], points, may_converge=False)) is None:
            return None
        candidate = self.grown(candidate.in_columns(families[-1]), None, rounds=3, margin=CORE_MARGIN)
        while strength < 1:
            if step < _LEAST_SIGNAL_STEP or self.budget.spent:
                return None
            self.field.signal_strength = min(1.0, strength + step)
            box = self.bounding_box(candidate, self._no_points)
            goal = Goal(self._no_points, self.level_set(candidate, 50 * self.size), margin=CORE_MARGIN)
            stepped = self._step(replace(candidate, bounding_box=box), goal, old_box=candidate.bounding_box)
            if found := self._if_valid(stepped):
                candidate, strength = found, self.field.signal_strength
            else:
                step /= 2
        return candidate

    def _from_ellipsoids(
        self, families: Sequence[list[int]], points: Array | None, *, may_converge: bool
    ) -> Candidate | None:
        """Return the first valid V that a single step finds from an ellipsoid, or None.

        Signals hide a small ellipsoid, and nonlinear terms spoil a large one. So ellipsoids of several sizes
        place the samples, and several rates and families are tried on each.
        """
        linear = self.setting.linearisation
        for radius in dict.fromkeys(self._radii(points)):
            ellipsoid = self._ellipsoid(linear.P / radius**2)
            rates = self._rates(ellipsoid)
            # The first rate and the first family come first. A step to the next family k ranks as a factor of
            # 5 in the rate.
            options = itertools.product(rates, range(len(families)))
            ranked = sorted((abs(math.log(rate / rates[0], 5)) + k, rate, k) for rate, k in options)
            likely_core = float(np.clip((linear.signal_reach / radius) ** 2, *_FIRST_CORE_RANGE))
            for core in [LOWEST_CORE, likely_core] if may_converge else [likely_core]:
                guess = replace(ellipsoid, core=core)
                wanted = 0.95 * self.level_set(guess, 50 * self.size) if points is None else points
                goal = Goal(self._no_points, self._nearest_the_edge(guess, wanted), margin=CORE_MARGIN)
                drawn: dict[int, Samples] = {}
                for _, rate, k in ranked:
                    if self.budget.tell("Searching for V"):
                        return None
                    # The guess keeps its own terms, since the family may lack them.
                    old = guess.in_columns(list(dict.fromkeys([*families[k], *guess.columns])))
                    if k not in drawn:
                        drawn[k] = self.samples(old, 1)
                    samples = replace(drawn[k], fields=drawn[k].fields / rate)
                    stepped = self._step(
                        replace(old, rate=rate), goal, samples, free_columns=len(families[k])
                    )
                    if found := self._if_valid(stepped):
                        return found.in_columns(families[k])
        return None

    def _if_valid(self, stepped: tuple[Candidate, Samples] | None) -> Candidate | None:
        """Return a step's V at the levels that its samples allow, if its margin is positive."""
        if stepped is not None and stepped[0].margin > 0:
            return self.levelled(*stepped)
        return None

    def _radii(self, points: Array | None) -> list[float]:
        """Return sizes for the first ellipsoid, in the norm of the linearisation's Lyapunov function.

        The first fills the domain or holds the points. Larger ones follow that hold what the signals can
        reach, and then smaller ones.
        """
        linear, (low, high) = self.setting.linearisation, self.domain_in_z
        widest = float((np.maximum(-low, high) / linear.half_widths).max())
        if points is None:
            room = np.where(self.barriers, high - low, np.abs(np.hstack([low, high])))
            radius = 0.9 * float((room / linear.half_widths).min())
            return [radius, 0.5 * radius, 0.9 * widest, 0.2 * radius, 0.05 * radius]
        radius = 1.05 * float(linear.norm(points).max()) or 0.1 * widest
        larger = [2.5 * radius]
        if linear.signal_reach > radius / 2:
            larger = [1.5 * linear.signal_reach, 4 * linear.signal_reach]
        if linear.signal_reach > 2 * radius:
            # Where the model stiffens, the signals reach less far than its linearisation says.
            larger.insert(0, 2 * radius)
        smaller = [share * radius for share in (0.5, 0.2, 0.05) if share * radius > linear.offset / 2]
        return [min(size, widest) for size in (radius, *larger, *smaller)]

    def _ellipsoid(self, P: Array) -> Candidate:
        """Return V = z'Pz as a candidate, whose terms are products of the deviations in x."""
        pairs = list(itertools.combinations_with_replacement(range(self.size), 2))
        scale = self.template.system.scale
        coefficients = np.array([(1 if i == j else 2) * P[i, j] / (scale[i] * scale[j]) for i, j in pairs])
        columns = tuple(self.template.columns(pairs))
        ellipsoid = Candidate(columns, coefficients, self.domain_in_z, core=_FIRST_CORE_RANGE[0], rate=1.0)
        return replace(ellipsoid, bounding_box=self.bounding_box(ellipsoid, self._no_points))

    def _rates(self, ellipsoid: Candidate) -> list[float]:
        """Return the rates of decay to ask of V, the most likely first.

        They are the linearisation's rate, the mean rate at which the flow enters the ellipsoid, and fractions
        of both. A rate within a factor of 2 of an earlier one is left out.
        """
        # The flow is sampled where V is 0.6, well inside the box, and averaged over the signals' settings.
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
        for divisor, full_rate in itertools.product((1, 4, 16), leading):
            rate = full_rate / divisor
            if rate > 0 and not any(0.5 < rate / other < 2 for other in rates):
                rates.append(rate)
        return rates

    def enclosing(self, start: Candidate, points: Array, rounds: int) -> Candidate | None:
        """Return a V in the same columns that has all points in V < 1, if fresh samples confirm one."""
        candidate, last_margin = start, -np.inf
        best: Candidate | None = None
        for rounds_left in reversed(range(rounds)):
            boxed = replace(candidate, bounding_box=self.bounding_box(candidate, points))
            if (stepped := self._step(boxed, Goal(points), old_box=candidate.bounding_box)) is None:
                break
            candidate, samples = stepped
            margin = candidate.margin
            gain, last_margin = margin - last_margin, margin
            if margin <= _LEAST_MARGIN:
                if margin + gain * min(rounds_left, 4) <= 0:
                    break  # At this pace the margin will not become positive.
                continue
            _, sampled_level = samples.levels(candidate, least_decay=margin / 4)
            if sampled_level > 1 - margin / 2:
                if best is None or margin > best.margin:
                    best = candidate
                is_ample, has_levelled_off = margin > 0.03, gain < 0.15 * margin
                if is_ample or has_levelled_off:
                    break
        return best

    def grown(self, start: Candidate, points: Array | None, rounds: int, margin: float) -> Candidate:
        """Return a V in the same columns whose region holds more of the points, or without them more volume.

        Each round asks the region to take in the points that lie nearest to its edge.
        """
        best = self.levelled(start, self.samples(start, density=2))
        best_score, steps_without_gain = self.score(best, points), 0
        # A V that an earlier step accepted is mended, and not shrunk, where new samples contradict it.
        candidate = start if best is None or start.margin > 0 else best
        for _ in range(rounds):
            box = self.bounding_box(candidate, self._no_points if points is None else points)
            if points is None:
                even = sampling.kronecker(box, 10 * _SOFT_POINTS)
                wanted = self._nearest_the_edge(candidate, even, every=3)
            else:
                wanted = self._nearest_the_edge(candidate, points)
            goal = Goal(self._no_points, wanted, margin=margin)
            stepped = self._step(replace(candidate, bounding_box=box), goal, old_box=candidate.bounding_box)
            if stepped is None:
                break
            levelled = self.levelled(*stepped)
            score = self.score(levelled, points)
            steps_without_gain = 0 if score > 1.001 * best_score else steps_without_gain + 1
            if score > best_score:
                best, best_score = levelled, score
            # A slightly worse V is followed too, since the next step may gain more from it.
            if levelled is not None and score > 0.9 * best_score:
                candidate = levelled
            holds_all = points is not None and best_score >= points.shape[1]
            if holds_all or steps_without_gain == _MAX_STEPS_WITHOUT_GAIN:
                break
        return replace(best, margin=margin) if best else start

    def _nearest_the_edge(self, candidate: Candidate, z: Array, every: int = 1) -> Array:
        """Return the points whose V is nearest to 1, or every n-th of them for a wider band around the edge.

        A point beyond the bounding box is outside the region, so its V counts as at least 1.
        """
        V = self.V(candidate, z)
        V = np.where(candidate.in_box(z), V, V.clip(1))
        order = ties.ranking(np.abs(np.log(V.clip(1e-9))))[: np.isfinite(V).sum()]
        return z[:, order[: every * _SOFT_POINTS : every]]

    def tightened(self, start: Candidate, held: Array) -> Candidate:
        """Return a V in the same columns whose region keeps these points, and whose target is narrower.

        The rate that is asked of V decides how narrow the target can be. So where a step gains too little,
        the next tries a higher or a lower rate, by turns.
        """
        best, widths = start, self.target_widths(start)
        rate_factor, steps_without_gain = 1.0, 0
        goal = Goal(held, tightens=True, margin=CORE_MARGIN)
        for _ in range(_TIGHTENING_STEPS):
            if best.core < 4 * LOWEST_CORE or steps_without_gain == _MAX_STEPS_WITHOUT_GAIN:
                break
            stepped = self._step(replace(best, rate=rate_factor * best.rate), goal)
            trial = None if stepped is None else self.levelled(*stepped)
            ratio = np.inf
            if trial and self.holds(trial, held).all():
                trial_widths = self.target_widths(trial)
                ratio = mean_ratio(trial_widths, widths)
                if ratio < 1 - ties.TIE_WIDTH:
                    best, widths = replace(trial, margin=CORE_MARGIN), trial_widths
            if ratio < 1 - _MIN_TIGHTENING_SHARE:
                steps_without_gain = 0
            else:
                steps_without_gain += 1
                rate_factor = _RATE_FACTOR if rate_factor <= 1 else 1 / _RATE_FACTOR
        return best

    def shortened(self, candidate: Candidate, points: Array, max_terms: int) -> Candidate:
        """Drop terms while the region holds the points with a good margin, and then down to `max_terms`."""
        if not len(samples := self.samples(candidate, 2)):
            return candidate
        norms = np.abs(self._inner_terms(candidate, samples)).max(axis=1) + 1e-300
        program = MarginProgram(np.diag(1 / norms))
        conditions = Conditions(self, candidate, candidate.bounding_box, samples, Goal(points))
        program.require(*conditions.all_rows(candidate.coefficients), candidate.coefficients)
        self.effort -= 2 * (len(norms) + _OVERHEAD_IN_COLUMNS) * self.size
        v, kept = program.pruned(norms, max_terms, self.budget, share=0.3, ample_margin=0.07)
        return replace(candidate, coefficients=v).in_columns([candidate.columns[k] for k in kept])

    def _step(
        self,
        old: Candidate,
        goal: Goal,
        samples: Samples | None = None,
        free_columns: int | None = None,
        old_box: Interval | None = None,
    ) -> tuple[Candidate, Samples] | None:
        """Solve one linear program with the old V's multipliers. Return the new V and fresh samples of it.

        While the fresh samples contradict the solution, their rows are added and the program is solved again.
        The result is None if the program fails, or if the effort or the budget is spent.

        `old_box` is the bounding box that the old V was made for, if that was another. Only the first
        `free_columns` may be used, if that is given.
        """
        if self.effort <= 0:
            return None
        # A region that is pushed outwards, or a long V, is quick to exploit the gaps between samples.
        is_pushed_outwards = goal.wanted is not None and not old.core
        is_long = len(old.columns) > 20
        density = 1 + int(is_pushed_outwards) + int(is_long)
        samples = self.samples(old, density) if samples is None else samples
        if not len(samples) or not (basis := self._basis(old, samples, free_columns)).size:
            return None
        old_box, term_count = old_box or old.bounding_box, len(old.columns)
        conditions = Conditions(self, old, old_box, samples, goal)
        program = conditions.program(basis)
        candidate, solution = old, np.concatenate([old.coefficients, np.ones(len(conditions.variables))])

        max_solves = 3 if self.size < 3 or old.core else 2 * self.size
        for _ in range(max_solves):
            if self.budget.tell("Searching for V"):
                return None
            self.effort -= (term_count + _OVERHEAD_IN_COLUMNS) * self.size
            rows, floors = conditions.all_rows(candidate.coefficients)
            program.require(rows, floors, solution)
            program.separate = conditions.cuts if samples.has_signals else None
            solution, margin = program.solve(needed=0.0 if old.core else -np.inf)
            if not (np.isfinite(margin) and solution[:term_count].any()):
                return None
            # The samples that bind this solution will probably bind later ones too.
            tightest = ties.ranking((rows @ solution - floors)[: len(samples)])[:term_count]
            self.remember(samples.z[:, tightest])
            candidate = replace(conditions.candidate(solution), margin=margin)
            if margin <= 0:
                break
            samples = self.samples(candidate, density)
            needed_slack = 0.0 if old.core else margin / 3
            if samples.slack(candidate).min(initial=np.inf) > needed_slack:
                break
            conditions = Conditions(self, old, old_box, samples, goal)
        return candidate, samples

    def _basis(self, old: Candidate, samples: Samples, free_columns: int | None) -> Array:
        """Return combinations of the terms, as columns, in which the linear program is well scaled."""
        if not old.core:
            return orthonormal_basis(self._inner_terms(old, samples))
        V = old.coefficients @ samples.terms
        near, sizes = V < _NEAR_LEVEL, np.maximum(V, old.core)
        # With light damping only a few combinations of terms change slowly, so their rates join the basis.
        rates = np.einsum("tnp,np->tp", samples.gradients, samples.fields[0, 0])
        both = np.hstack([(part / sizes)[:free_columns, near] for part in (samples.terms, rates)])
        basis = orthonormal_basis(both)
        basis = np.pad(basis, ((0, len(old.columns) - len(basis)), (0, 0)))
        # The program bounds its variables, and a V like the old one must be well within those bounds.
        like_old = np.linalg.lstsq((samples.terms / sizes).T @ basis, V / sizes)[0]
        return basis * max(1.0, np.abs(like_old).max(initial=0.0))

    def _inner_terms(self, candidate: Candidate, samples: Samples) -> Array:
        """Return the terms at the samples in and near the region, or at all samples if those are too few.

        They scale the linear program, which far larger values from outside the region would spoil.
        """
        # A sample's scale is the V that it should have. Below 1, it lies within the region that is hoped for.
        inner = (np.abs(candidate.coefficients @ samples.terms) <= _NEAR_LEVEL) | (samples.scales < 1)
        return samples.terms[:, inner] if inner.sum() > 4 * len(samples.terms) else samples.terms


def mean_ratio(widths: Array, other_widths: Array) -> float:
    """Return the geometric mean of the ratios of two boxes' sides. Two sides of no width count as equal."""
    return float(np.exp(np.log((widths + 1e-300) / (other_widths + 1e-300)).mean()))
