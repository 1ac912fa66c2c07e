"""The synthesis of a Lyapunov function V by a sequence of linear programs. Nothing here is proved.

V is a weighted sum of the terms of a `Template`, and a term set is a list of their indices. Points are the
columns of an array `(states, points)`, in z, the scaled deviation from the equilibrium.

The region is V <= 1. W = -V' must be positive in it, apart from the inner set, a low level set that
trajectories are to reach. The target is the box around the inner set. For convergence to the equilibrium
itself, the inner level is 0. An inner set is needed where f has friction, or perturbations such as bounded
inputs.

`SampledSearch` asks this at samples. The conditions are not convex in V, so each iteration fixes the
multipliers of the S-procedure from the last V, and solves a linear program for the next. Its slack is the
room with which all samples pass, and a V with a positive slack is valid on them. A `Goal` names the points
that the program must hold, and those that it should hold if it can. From `Sampler` come `samples`, `outline`
(points on a level set) and `score` (the points held, or the volume). `levelled` rescales V to the levels that
its samples allow, and a `SlackProgram` is `pruned` to drop terms from its V.

`MatrixSearch` is for many states, where samples are too sparse to tell whether V falls. It writes
W = z'M(z)z, and asks that M be positive definite all over a box, which is just what a proof will need. M is
linear in V's coefficients, so Kelley's cutting planes solve this: each failing eigenvector gives a
constraint.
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
from ...core.tolerances import ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ..check.equilibrium import lyapunov_matrix
from ..check.taylor import QuadraticForm
from . import ties
from .linear_programs import (
    AMPLE_SLACK,
    SLACK_WITH_TARGET,
    Goal,
    SampledConstraints,
    SlackProgram,
    orthonormal_combinations,
)
from .problem import ROOM_FACTOR, RegionProblem
from .sampler import FINE_RAYS_PER_STATE, MIN_INNER_LEVEL, CandidateV, Sampler, SamplesOfV, levelled
from .template import Template

MIN_WORTHWHILE_GAIN_SHARE = 0.01
"""A gain below this share of the points held, the volume or the target's width is not worth pursuing."""
MAX_ATTEMPTS_WITHOUT_GAIN = 3
"""An improvement is given up after this number of attempts in a row that gain too little."""
MENDING_ROUNDS = 3
"""This number of linear programs is enough to mend a V that is nearly right."""
MIN_FIRST_INNER_LEVEL = 0.05
"""A first guess at the inner level is at least this, so that the samples around the inner set show it."""
DECAY_SHARE_AFTER_ROUNDING = 0.8
"""Rounding a V whose region was fitted to its decay must keep this share of that decay."""
SMALL_BALL_RADIUS = 0.1
"""A ball of this share of the expected extent lies next to the equilibrium, where f is about linear."""

# A first V is fitted to this number of samples for each coefficient.
_START_SAMPLES_PER_TERM = 8
# The linearisation's V is made to fall at this share of its rate. Asking for less keeps its shape rounder.
_START_DECAY_SHARE = 0.25
# A first V is scaled to have this level at the furthest point.
_START_LEVEL_OF_POINTS = 0.8

# A first guess at the inner level is at most this, which leaves a band around the inner set to sample.
_MAX_FIRST_INNER_LEVEL = 0.6
# A first ellipsoid that is to fill the domain reaches this share of the way to its faces.
_DOMAIN_FILLING_SHARE = 0.9
# If the first ellipsoid fails, one that is larger by this factor is tried.
_LARGER_RADIUS_FACTOR = 2.5
# Or, if perturbations drive the state about that far, ones of these multiples of their reach are.
_PERTURBED_RADIUS_FACTORS = (1.5, 4)
# Smaller ones come last, with these shares of the first radius.
_SMALLER_RADIUS_SHARES = (0.5, 0.2, 0.05)
# Without points, the region is asked to fill this share of the first ellipsoid's radius.
_WANTED_RADIUS_SHARE = 0.95
# The flow into an ellipsoid is sampled at this level, which lies well inside its box.
_INFLOW_LEVEL = 0.6
# If little flows in on average, this share of the mean flow either way still gives a time scale.
_MIN_INFLOW_SHARE = 1e-4
# Each likely decay rate is also tried divided by these.
_DECAY_RATE_DIVISORS = (1, 4, 16)
# Going on to a longer term set ranks as low as changing the decay rate by this factor.
_DECAY_FACTOR_PER_TERM_SET = 5
# If no V is found at once, the perturbations first use only this share of their ranges.
_FIRST_PERTURBATION_SHARE = 0.4
# That share is then raised by increments, and the search gives up on any smaller than this.
_MIN_PERTURBATION_INCREMENT = 0.03

# A slack below this is taken for none, since V is 1 at the region's edge.
_MIN_SLACK = 1e-5
# With this slack a V that holds all points is easy to prove, so the search for one ends.
_ENOUGH_SLACK = 0.03
# It also ends once a round adds less than this share of the slack.
_MIN_SLACK_GAIN_SHARE = 0.15
# A negative slack is extrapolated over at most this number of rounds, since its gains soon dwindle.
_MAX_EXTRAPOLATED_ROUNDS = 4
# On fresh samples, V must still fall at this share of its slack.
_CONFIRMED_DECAY_SHARE = 0.25
# A linear program is solved again until fresh samples keep this share of its slack.
_CONFIRMED_SLACK_SHARE = 1 / 3
# Dropping terms must keep this share of the slack.
_KEPT_SLACK_SHARE = 0.3
# Any slack above this does not count there, and may be given up for a shorter V.
_MAX_SLACK_TO_KEEP = 0.07

# A growing region is asked to hold this number of points if it can. Each is a soft constraint.
_MAX_WANTED_POINTS = 300
# Without the user's points, they are taken from this number of even samples of the box.
_SAMPLES_FOR_GROWTH = 3_000
# Of those nearest to the edge, one in this number is taken, so that they form a band of some width.
_GROWTH_STRIDE = 3
# A round that raises the score by less than this factor has gained nothing.
_MIN_GROWTH_FACTOR = 1.001
# A V with this share of the best score is still followed, since the next round may gain more from it.
_FOLLOWED_SCORE_SHARE = 0.9
# This number of linear programs may narrow a target.
_NARROWING_ROUNDS = 7
# After one that gains too little, V is asked for a decay rate that is higher or lower by this factor.
_DECAY_RATE_CHANGE_FACTOR = 1.5

# A linear program costs as much effort as this number of terms, beside its own.
_OVERHEAD_IN_TERMS = 15
# A V of more terms than this is quick to exploit the gaps between samples, and gets more of them.
_MAX_TERMS_OF_SHORT_V = 20
# A sample counts as near the region up to this value of V.
_NEAR_LEVEL = 1.5
# Scaling the terms takes at least this number of samples for each.
_MIN_SAMPLES_PER_TERM = 4


def mean_ratio(widths: Array, other_widths: Array) -> float:
    """Return the geometric mean of the ratios of two boxes' sides. Two sides of no width count as equal."""
    return float(np.exp(np.log((widths + SMALLEST_MAGNITUDE) / (other_widths + SMALLEST_MAGNITUDE)).mean()))


class SampledSearch(Sampler):
    """Improves candidates for V, one linear program at a time.

    `effort` is the work that is left, in terms of V times states, summed over the linear programs. It is a
    count and not a time, so the result repeats on any machine.
    """

    def __init__(self, problem: RegionProblem, template: Template, budget: Budget) -> None:
        super().__init__(problem, template)
        self.problem, self.budget, self.effort = problem, budget, np.inf
        self._no_points = np.empty((self.state_count, 0))

    def start(
        self, points: Array, guess: sympy.Expr | None = None, term_set: list[int] | None = None
    ) -> CandidateV:
        """Return a first V, scaled to hold the points.

        It is the least-squares fit, in the term set, to the `guess`, or else to the linearisation's Lyapunov
        function. The default term set is the template's first, which is the quadratic terms.
        """
        indices = term_set or self.template.term_sets[0]
        system, count = self.template.system, self.state_count
        if guess is None:
            rays, P = sampling.directions(count, _START_SAMPLES_PER_TERM * count**2), np.eye(count)
            if self.decay_rate:
                P = lyapunov_matrix(self.scaled_jacobian, _START_DECAY_SHARE * self.decay_rate)
            z = SMALL_BALL_RADIUS * self.expected_extent * rays
            wanted = np.einsum("ik,ij,jk->k", rays, P, rays)
        else:
            z = np.hstack(
                [points, sampling.kronecker(system.box, _START_SAMPLES_PER_TERM * len(indices)) / 2]
            )
            wanted = np.nan_to_num(numeric([guess], self.template.states)(system.to_x(z).T)[:, 0])
        terms = np.nan_to_num(self.template.values(indices, z))
        norms = np.abs(terms).max(axis=1) + SMALLEST_MAGNITUDE
        coefficients = np.linalg.lstsq(terms.T / norms, wanted, rcond=ROUNDING_ERROR)[0] / norms
        top = np.nanmax(coefficients @ self.template.values(indices, points), initial=0.0) or 1.0
        coefficients = coefficients * _START_LEVEL_OF_POINTS / top
        return self.with_new_box(CandidateV(tuple(indices), coefficients, self.domain_in_z), points)

    def start_with_inner_set(
        self, term_sets: Sequence[list[int]], points: Array | None, *, expects_convergence: bool
    ) -> CandidateV | None:
        """Return a first V that falls outside some inner set, or None if none is found.

        Its region should hold the `points`, or else fill the domain, but need not do so yet. With
        `expects_convergence` to the equilibrium itself, the least inner set is tried first.
        """
        found = self._from_ellipsoids(term_sets, points, expects_convergence=expects_convergence)
        if found is None and self.problem.inclusion.perturbations and not expects_convergence:
            try:
                return self._by_continuation(term_sets, points)
            finally:
                self.field.perturbation_share = 1.0
        return found

    def _by_continuation(self, term_sets: Sequence[list[int]], points: Array | None) -> CandidateV | None:
        """Find a V for weaker perturbations, and follow it as they grow to their full range.

        Where the perturbations drive the state close to the basin's edge, no ellipsoid fits in between.
        """
        share = self.field.perturbation_share = _FIRST_PERTURBATION_SHARE
        increment = (1 - share) / 2
        if (candidate := self._from_ellipsoids(term_sets[:1], points, expects_convergence=False)) is None:
            return None
        candidate = self.grown(candidate.with_terms(term_sets[-1]), None, MENDING_ROUNDS, SLACK_WITH_TARGET)
        while share < 1:
            if increment < _MIN_PERTURBATION_INCREMENT or self.budget.spent:
                return None
            self.field.perturbation_share = min(1.0, share + increment)
            goal = Goal(self._no_points, self.outline(candidate), slack=SLACK_WITH_TARGET)
            result = self._iterate(self.with_new_box(candidate), goal, old_box=candidate.bounding_box)
            if found := _if_valid(result):
                candidate, share = found, self.field.perturbation_share
            else:
                increment /= 2
        return candidate

    def _from_ellipsoids(
        self, term_sets: Sequence[list[int]], points: Array | None, *, expects_convergence: bool
    ) -> CandidateV | None:
        """Return the first valid V that a single linear program finds from an ellipsoid, or None.

        Perturbations hide a small ellipsoid, and nonlinear terms spoil a large one. So ellipsoids of several
        radii place the samples, each with the inner level that the linearisation predicts.
        """
        linear = self.problem.linearisation
        for radius in dict.fromkeys(self._radii(points)):
            ellipsoid = self._ellipsoid(linear.P / radius**2)
            decay_rates = self._decay_rates(ellipsoid)
            predicted = (linear.perturbed_reach / radius) ** 2
            likely_level = float(np.clip(predicted, MIN_FIRST_INNER_LEVEL, _MAX_FIRST_INNER_LEVEL))
            for inner_level in [MIN_INNER_LEVEL, likely_level] if expects_convergence else [likely_level]:
                guess = replace(ellipsoid, inner_level=inner_level)
                found = self._from_guess(guess, term_sets, decay_rates, points)
                if found or self.budget.spent:
                    return found
        return None

    def _from_guess(
        self,
        guess: CandidateV,
        term_sets: Sequence[list[int]],
        decay_rates: list[float],
        points: Array | None,
    ) -> CandidateV | None:
        """Return the first valid V that a linear program finds from the guess, in any term set at any rate.

        The first decay rate and the first term set are the most likely, and are tried first.
        """
        wanted = _WANTED_RADIUS_SHARE * self.outline(guess) if points is None else points
        goal = Goal(self._no_points, self._nearest_the_edge(guess, wanted), slack=SLACK_WITH_TARGET)
        attempts = []
        for decay_rate, k in itertools.product(decay_rates, range(len(term_sets))):
            unlikeliness = k + abs(math.log(decay_rate / decay_rates[0], _DECAY_FACTOR_PER_TERM_SET))
            attempts.append((unlikeliness, decay_rate, k))
        samples_by_term_set: dict[int, SamplesOfV] = {}
        for _, decay_rate, k in sorted(attempts):
            if self.budget.tell("Searching for V"):
                return None
            # The guess keeps its own terms, since the term set may lack them.
            old = guess.with_terms(list(dict.fromkeys([*term_sets[k], *guess.term_indices])))
            if k not in samples_by_term_set:
                samples_by_term_set[k] = self.samples(old, density=1)
            # The samples hold f over the decay rate, which is 1 for the guess. So they serve for every rate.
            samples = replace(samples_by_term_set[k], fields=samples_by_term_set[k].fields / decay_rate)
            old = replace(old, decay_rate=decay_rate)
            result = self._iterate(old, goal, samples, usable_term_count=len(term_sets[k]))
            if found := _if_valid(result):
                return found.with_terms(term_sets[k])
        return None

    def _radii(self, points: Array | None) -> list[float]:
        """Return radii for the first ellipsoid, in the norm of the linearisation's Lyapunov function.

        The first fills the domain or holds the points. Larger ones follow that hold all that perturbations
        can reach, and then smaller ones.
        """
        linear, (low, high) = self.problem.linearisation, self.domain_in_z
        widest = float((np.maximum(-low, high) / linear.half_widths).max())
        if points is None:
            room = np.where(self.barriers, high - low, np.abs(np.hstack([low, high])))
            radius = _DOMAIN_FILLING_SHARE * float((room / linear.half_widths).min())
            smaller = [share * radius for share in _SMALLER_RADIUS_SHARES]
            return [radius, smaller[0], _DOMAIN_FILLING_SHARE * widest, *smaller[1:]]
        radius = ROOM_FACTOR * float(linear.norm(points).max())
        larger = [_LARGER_RADIUS_FACTOR * radius]
        if linear.perturbed_reach > radius / 2:
            larger = [factor * linear.perturbed_reach for factor in _PERTURBED_RADIUS_FACTORS]
        if linear.perturbed_reach > 2 * radius:
            # Where the model stiffens, the perturbations reach less far than its linearisation says.
            larger.insert(0, 2 * radius)
        smaller = [share * radius for share in _SMALLER_RADIUS_SHARES]
        # An ellipsoid is of no use if constant perturbations move the equilibrium far out of it.
        smaller = [each for each in smaller if each > linear.equilibrium_shift / 2]
        return [min(each, widest) for each in (radius, *larger, *smaller)]

    def _ellipsoid(self, P: Array) -> CandidateV:
        """Return V = z'Pz as a candidate, whose terms are products of the deviations in x."""
        pairs = list(itertools.combinations_with_replacement(range(self.state_count), 2))
        scale = self.template.system.scale
        coefficients = np.array([(1 if i == j else 2) * P[i, j] / (scale[i] * scale[j]) for i, j in pairs])
        indices = tuple(self.template.indices_of(pairs))
        ellipsoid = CandidateV(
            indices, coefficients, self.domain_in_z, inner_level=MIN_FIRST_INNER_LEVEL, decay_rate=1.0
        )
        return self.with_new_box(ellipsoid)

    def _decay_rates(self, ellipsoid: CandidateV) -> list[float]:
        """Return the decay rates to ask of V, the most likely first.

        They are the linearisation's rate, the mean rate at which the flow enters the ellipsoid, and fractions
        of both. A rate within a factor of 2 of an earlier one is left out.
        """
        z = self.level_set(ellipsoid, FINE_RAYS_PER_STATE * self.state_count, _INFLOW_LEVEL)
        samples = self.samples_at(ellipsoid, z)
        V = ellipsoid.coefficients @ samples.terms
        gradient = np.tensordot(ellipsoid.coefficients, samples.gradients, 1)
        # A ray that a barrier has cut short ends at a far lower V.
        is_on_level = (V > 0.5) & ~samples.boundary
        mean_field = samples.fields[:, 0].mean(axis=0)  # The mean is over the perturbations.
        rises = (gradient * mean_field).sum(axis=0)[is_on_level] / V[is_on_level]
        # A quadratic V falls at twice the rate at which the state does.
        inflow = max(-rises.mean() / 2, _MIN_INFLOW_SHARE * np.abs(rises).mean()) if rises.size else 0.0
        # Friction takes energy out that the linearisation knows nothing of.
        linear_rate = self.problem.linearisation.decay_rate
        likely = [inflow, linear_rate] if self.problem.equilibrium.sticks else [linear_rate, inflow]
        decay_rates: list[float] = []
        for divisor, full_rate in itertools.product(_DECAY_RATE_DIVISORS, likely):
            decay_rate = full_rate / divisor
            if decay_rate > 0 and not any(0.5 < decay_rate / other < 2 for other in decay_rates):
                decay_rates.append(decay_rate)
        return decay_rates

    def enclosing(self, start: CandidateV, points: Array, rounds: int) -> CandidateV | None:
        """Return a V in the same terms that has all points in V < 1, if fresh samples confirm one.

        Each of the `rounds` is a linear program that raises the slack. The V with the most slack is taken.
        """
        candidate, last_slack = start, -np.inf
        best: CandidateV | None = None
        for rounds_left in reversed(range(rounds)):
            boxed = self.with_new_box(candidate, points)
            if (result := self._iterate(boxed, Goal(points), old_box=candidate.bounding_box)) is None:
                break
            candidate, samples = result
            slack = candidate.slack
            gain, last_slack = slack - last_slack, slack
            if slack <= _MIN_SLACK:
                if slack + gain * min(rounds_left, _MAX_EXTRAPOLATED_ROUNDS) <= 0:
                    break  # At this pace the slack will not become positive.
                continue
            _, sampled_level = samples.levels(candidate, min_decay=_CONFIRMED_DECAY_SHARE * slack)
            if sampled_level > 1 - slack / 2:
                if best is None or slack > best.slack:
                    best = candidate
                if slack > _ENOUGH_SLACK or gain < _MIN_SLACK_GAIN_SHARE * slack:
                    break
        return best

    def grown(self, start: CandidateV, points: Array | None, rounds: int, slack: float) -> CandidateV:
        """Return a V in the same terms whose region holds more of the points, or without them more volume.

        Each round asks the region to take in the points that lie nearest to its edge, while it keeps `slack`.
        If the samples allow no region in any round, the result is the `start` itself.
        """
        best = levelled(start, self.samples(start, density=2))
        best_score, rounds_without_gain = self.score(best, points), 0
        # A V that an earlier program accepted is mended, and not shrunk, where new samples contradict it.
        candidate = start if best is None or start.slack > 0 else best
        for _ in range(rounds):
            boxed = self.with_new_box(candidate, points)
            if points is None:
                even = sampling.kronecker(boxed.bounding_box, _SAMPLES_FOR_GROWTH)
                wanted = self._nearest_the_edge(candidate, even, _GROWTH_STRIDE)
            else:
                wanted = self._nearest_the_edge(candidate, points)
            goal = Goal(self._no_points, wanted, slack=slack)
            if (result := self._iterate(boxed, goal, old_box=candidate.bounding_box)) is None:
                break
            trial = levelled(*result)
            score = self.score(trial, points)
            rounds_without_gain = 0 if score > _MIN_GROWTH_FACTOR * best_score else rounds_without_gain + 1
            if score > best_score:
                best, best_score = trial, score
            if trial is not None and score > _FOLLOWED_SCORE_SHARE * best_score:
                candidate = trial
            holds_all = points is not None and best_score >= points.shape[1]
            if holds_all or rounds_without_gain == MAX_ATTEMPTS_WITHOUT_GAIN:
                break
        return replace(best, slack=slack) if best else start

    def _nearest_the_edge(self, candidate: CandidateV, z: Array, stride: int = 1) -> Array:
        """Return the points whose V is nearest to 1, which the next V can win or lose most easily.

        A `stride` skips points, for a wider band around the edge. A point beyond the bounding box is outside
        the region, so its V counts as at least 1.
        """
        V = self.V(candidate, z)
        V = np.where(candidate.in_box(z), V, V.clip(1))
        ranking = ties.ranking(np.abs(np.log(V.clip(ROUNDING_ERROR))))[: np.isfinite(V).sum()]
        return z[:, ranking[::stride][:_MAX_WANTED_POINTS]]

    def with_narrower_target(self, start: CandidateV, points: Array) -> CandidateV:
        """Return a V in the same terms whose region keeps these points, and whose target is narrower.

        The decay rate that is asked of V decides how narrow the target can be. So where a round gains too
        little, the next tries a higher or a lower rate, by turns.
        """
        best, widths = start, self.target_widths(start)
        rate_factor, rounds_without_gain = 1.0, 0
        goal = Goal(points, narrows=True, slack=SLACK_WITH_TARGET)
        for _ in range(_NARROWING_ROUNDS):
            if best.has_narrowest_target or rounds_without_gain == MAX_ATTEMPTS_WITHOUT_GAIN:
                break
            result = self._iterate(replace(best, decay_rate=rate_factor * best.decay_rate), goal)
            trial = None if result is None else levelled(*result)
            ratio = np.inf
            if trial and self.holds(trial, points).all():
                trial_widths = self.target_widths(trial)
                ratio = mean_ratio(trial_widths, widths)
                if ratio < 1 - ties.TIE_WIDTH:
                    best, widths = replace(trial, slack=SLACK_WITH_TARGET), trial_widths
            if ratio < 1 - MIN_WORTHWHILE_GAIN_SHARE:
                rounds_without_gain = 0
            else:
                rounds_without_gain += 1
                rate_factor = _DECAY_RATE_CHANGE_FACTOR if rate_factor <= 1 else 1 / _DECAY_RATE_CHANGE_FACTOR
        return best

    def shortened(self, candidate: CandidateV, points: Array, max_terms: int) -> CandidateV:
        """Drop terms while the region holds the points with a good slack, and then down to `max_terms`.

        No fresh samples confirm the result, so the caller must refit it.
        """
        if not len(samples := self.samples(candidate, density=2)):
            return candidate
        norms = np.abs(_terms_near_region(candidate, samples)).max(axis=1) + SMALLEST_MAGNITUDE
        program = SlackProgram(np.diag(1 / norms))
        constraints = SampledConstraints(self, candidate, candidate.bounding_box, samples, Goal(points))
        program.require(*constraints.rows_and_floors(candidate.coefficients), candidate.coefficients)
        self.effort -= 2 * (len(norms) + _OVERHEAD_IN_TERMS) * self.state_count
        coefficients, kept = program.pruned(
            norms, max_terms, self.budget, share=_KEPT_SLACK_SHARE, ample_slack=_MAX_SLACK_TO_KEEP
        )
        kept_indices = [candidate.term_indices[k] for k in kept]
        return replace(candidate, coefficients=coefficients).with_terms(kept_indices)

    def _iterate(
        self,
        old: CandidateV,
        goal: Goal,
        samples: SamplesOfV | None = None,
        usable_term_count: int | None = None,
        old_box: Interval | None = None,
    ) -> tuple[CandidateV, SamplesOfV] | None:
        """Solve one linear program with the old V's multipliers. Return the new V and fresh samples of it.

        While the fresh samples contradict the solution, their constraints are added and the program is solved
        again. The result is None if the program fails, or if the effort or the budget is spent.

        `old_box` is the bounding box that the old V was made for, if that was another. With a
        `usable_term_count`, only that number of the first terms may be used.
        """
        if self.effort <= 0:
            return None
        old_box, term_count = old_box or old.bounding_box, len(old.term_indices)
        # A region that is pushed outwards is quick to exploit the gaps between samples, as is a long V.
        is_pushed_outwards = goal.wanted is not None and not old.inner_level
        density = 1 + int(is_pushed_outwards) + int(term_count > _MAX_TERMS_OF_SHORT_V)
        samples = self.samples(old, density) if samples is None else samples
        if not len(samples) or not (basis := _scaled_basis(old, samples, usable_term_count)).size:
            return None
        constraints = SampledConstraints(self, old, old_box, samples, goal)
        program = constraints.program(basis)
        candidate = old
        solution = np.concatenate([old.coefficients, np.ones(len(constraints.extra_unknowns))])

        # Outside the plane, fresh samples go on finding faults in a V that must fall everywhere.
        max_solves = MENDING_ROUNDS if self.state_count <= 2 or old.inner_level else 2 * self.state_count
        for _ in range(max_solves):
            if self.budget.tell("Searching for V"):
                return None
            self.effort -= (term_count + _OVERHEAD_IN_TERMS) * self.state_count
            rows, floors = constraints.rows_and_floors(candidate.coefficients)
            program.require(rows, floors, solution)
            program.cuts = constraints.cuts if samples.is_perturbed else None
            solution, slack = program.solve(min_slack=0.0 if old.inner_level else -np.inf)
            if not (np.isfinite(slack) and solution[:term_count].any()):
                return None
            # The samples that bind this solution will probably bind later ones too.
            tightest = ties.ranking((rows @ solution - floors)[: len(samples)])[:term_count]
            self.remember(samples.z[:, tightest])
            candidate = replace(constraints.candidate(solution), slack=slack)
            if slack <= 0:
                break
            samples = self.samples(candidate, density)
            needed_slack = 0.0 if old.inner_level else _CONFIRMED_SLACK_SHARE * slack
            if samples.slack(candidate).min(initial=np.inf) > needed_slack:
                break
            constraints = SampledConstraints(self, old, old_box, samples, goal)
        return candidate, samples


def _if_valid(result: tuple[CandidateV, SamplesOfV] | None) -> CandidateV | None:
    """Return a linear program's V at the levels that its samples allow, if its slack is positive."""
    if result is None:
        return None
    candidate, samples = result
    return levelled(candidate, samples) if candidate.slack > 0 else None


def _scaled_basis(old: CandidateV, samples: SamplesOfV, usable_term_count: int | None) -> Array:
    """Return combinations of the usable terms, as columns, in which the linear program is well scaled."""
    if not old.inner_level:
        return orthonormal_combinations(_terms_near_region(old, samples))
    V = old.coefficients @ samples.terms
    is_near, magnitudes = V < _NEAR_LEVEL, np.maximum(V, old.inner_level)
    # With light damping only a few combinations of terms change slowly, so their rates join the basis.
    rates = np.einsum("tnp,np->tp", samples.gradients, samples.fields[0, 0])
    both = np.hstack([(part / magnitudes)[:usable_term_count, is_near] for part in (samples.terms, rates)])
    basis = orthonormal_combinations(both)
    basis = np.pad(basis, ((0, len(old.term_indices) - len(basis)), (0, 0)))
    # The program bounds its unknowns, and a V like the old one must be well within those bounds.
    like_old = np.linalg.lstsq((samples.terms / magnitudes).T @ basis, V / magnitudes)[0]
    return basis * max(1.0, np.abs(like_old).max(initial=0.0))


def _terms_near_region(candidate: CandidateV, samples: SamplesOfV) -> Array:
    """Return the terms at the samples in and near the region, or at all samples if those are too few.

    They scale the linear program, which far larger values from outside the region would spoil.
    """
    # A sample's scale is the V that it should have. Below 1, it lies within the region that is hoped for.
    is_near = (np.abs(candidate.coefficients @ samples.terms) <= _NEAR_LEVEL) | (samples.scales < 1)
    are_enough = is_near.sum() > _MIN_SAMPLES_PER_TERM * len(samples.terms)
    return samples.terms[:, is_near] if are_enough else samples.terms


# M is tested on the box's corners, edges and inside, as found from these numbers of even samples.
_CORNER_SAMPLES = 100
_EDGE_SAMPLES = 400
_INSIDE_SAMPLES = 40
# Each test point costs an eigendecomposition in every round, so only this number of them are kept.
_MAX_TEST_POINTS = 300
# Cutting planes close in slowly, so they get this number of rounds.
_MAX_CUTTING_ROUNDS = 60
# Each round adds this number of them.
_EIGENVECTORS_PER_ROUND = 60
# They come from this number of the least eigenvalues at each point.
_EIGENVALUES_PER_POINT = 3
# A state in which the points hardly spread gets this share of the widest one's extent.
_MIN_EXTENT_SHARE = 0.05
# The first box is wider than the points by this factor. M must be definite on all of it.
_FIRST_BOX_FACTOR = 1.2
# A box must be wider than the ellipsoid of V's quadratic part by this factor, for the proof of its faces.
_ELLIPSOID_BOX_FACTOR = 1.1
# The rounds end early once the slack is below this, which would leave the proof no room.
_MIN_MATRIX_SLACK = 1e-4
# A box that is too small is enlarged to this multiple of what V needs, since the next V will need more.
_BOX_ENLARGEMENT_FACTOR = 1.08
# That is done at most this number of times.
_MAX_BOX_ENLARGEMENTS = 4
# V is rounded to the fewest digits that keep M positive definite, and to at most this number.
_MAX_DIGITS_FOR_MATRIX = 8
# Dropping terms must keep this share of the slack, since M is only tested at some points.
_KEPT_MATRIX_SLACK_SHARE = 0.65


class MatrixSearch:
    """Seeks a V in one term set whose M is positive definite on a box that holds its region.

    Below, `at_points` `(terms, points)` is the values of V's terms at the points that it is to hold.
    """

    def __init__(self, search: SampledSearch, term_set: list[int]) -> None:
        self.search, self.term_set = search, term_set
        template, count = search.template, search.state_count
        # Each form writes one term's W as z'M(z)z, and `estimate` gives that M at some points.
        # The inner radius allows for the terms below second order that a rounded centre leaves in W.
        algebra, axes = template.system.algebra, list(range(count))
        self._forms = [
            QuadraticForm(algebra, template.W_of_term(k), guards=(), local_axes=axes, inner_radius=1.0)
            for k in term_set
        ]
        self._curvatures = template.curvatures(term_set)
        # The box of the test, and each term's M at the test points in it.
        self._half_widths = np.ones((count, 1))
        self._matrices = np.empty(0)

        # The test points lie in the unit cube: at its middle, on its faces, corners and edges, and inside.
        even, eye = sampling.kronecker((-self._half_widths, self._half_widths), _EDGE_SAMPLES), np.eye(count)
        self._corners = np.sign(even[:, :_CORNER_SAMPLES])
        tested = np.hstack(
            [np.zeros((count, 1)), eye, -eye, self._corners, np.rint(even), even[:, :_INSIDE_SAMPLES]]
        )
        # M hardly depends on the states in which f is linear.
        tested[sorted(algebra.linear_axes)] = 0.0
        # Adding zero makes -0.0 equal to 0.0.
        distinct = np.sort(np.unique(tested + 0.0, axis=1, return_index=True)[1])
        self._test_points = tested[:, distinct[:_MAX_TEST_POINTS]]

    def enclosing(self, points: Array, max_terms: int) -> CandidateV | None:
        """Return a V of at most `max_terms` that has the points in V < 1, and a definite M around them."""
        search, template = self.search, self.search.template
        at_points = np.nan_to_num(template.values(self.term_set, points))
        extent = np.abs(points).max(axis=1, keepdims=True).clip(_MIN_EXTENT_SHARE * np.abs(points).max())
        at_corners = template.values(self.term_set, extent * self._corners)
        norms = np.abs(at_corners).max(axis=1) + SMALLEST_MAGNITUDE
        self._set_box(_FIRST_BOX_FACTOR * extent)
        program = SlackProgram(np.diag(1 / np.nan_to_num(norms, nan=1.0)), cuts=self._cuts)
        coefficients = search.start(points).with_terms(self.term_set).coefficients
        program.require(-at_points.T, -np.ones(at_points.shape[1]), coefficients)
        program.require(*self._cuts(coefficients), coefficients)
        # The region of each solution may need a larger box, on which the program is solved again.
        for _ in range(_MAX_BOX_ENLARGEMENTS):
            coefficients, slack = program.solve(min_slack=_MIN_MATRIX_SLACK, max_rounds=_MAX_CUTTING_ROUNDS)
            if slack <= 0 or search.budget.tell("Searching for V"):
                return None
            needed, present = self._needed_half_widths(coefficients, at_points), self._half_widths
            if (needed <= present).all():
                break
            self._set_box(np.clip(_BOX_ENLARGEMENT_FACTOR * needed, present, 2 * present))
        box = -self._half_widths, self._half_widths
        candidate = CandidateV(tuple(self.term_set), coefficients, box, slack)
        program.cuts = self._cuts_in_fixed_box
        short, kept = program.pruned(
            norms, max_terms, search.budget, share=_KEPT_MATRIX_SLACK_SHARE, ample_slack=AMPLE_SLACK
        )
        if len(self.term_set) <= max_terms and self._least_eigenvalue(short, at_points) <= 0:
            return candidate  # The short V fails on the box that it needs, and the long one is allowed.
        return replace(candidate, coefficients=short).with_terms([self.term_set[k] for k in kept])

    def rounded(self, candidate: CandidateV, points: Array) -> tuple[Array, int, float]:
        """Round V to the fewest digits that keep most of M's least eigenvalue.

        Return the coefficients, the number of digits, and a level that holds the points.
        """
        template = self.search.template
        at_points = np.nan_to_num(template.values(self.term_set, points))
        unrounded = self._least_eigenvalue(candidate.with_terms(self.term_set).coefficients, at_points)
        for digits in range(1, _MAX_DIGITS_FOR_MATRIX + 1):
            short = template.rounded(candidate.term_indices, candidate.coefficients, digits)
            in_all_terms = replace(candidate, coefficients=short).with_terms(self.term_set).coefficients
            if self._least_eigenvalue(in_all_terms, at_points) > DECAY_SHARE_AFTER_ROUNDING * unrounded:
                break
        return short, digits, ROOM_FACTOR * float((in_all_terms @ at_points).max())

    def _least_eigenvalue(self, coefficients: Array, at_points: Array) -> float:
        """Return M's least eigenvalue on the box that V needs, with V scaled to 1 at the furthest point."""
        matrices = self._matrices_on(self._needed_half_widths(coefficients, at_points))
        least = np.linalg.eigvalsh(np.tensordot(coefficients, matrices, 1))[:, 0].min()
        return float(least / (coefficients @ at_points).max())

    def _needed_half_widths(self, coefficients: Array, at_points: Array) -> Array:
        """Return the half-widths of a box on whose faces V's quadratic part exceeds V at all points."""
        shape = sampling.ellipsoid_map(np.tensordot(coefficients, self._curvatures, 1))
        at_level_one = _ELLIPSOID_BOX_FACTOR * np.linalg.norm(shape, axis=1, keepdims=True)
        return np.asarray(at_level_one * np.sqrt(abs((coefficients @ at_points).max())))

    def _set_box(self, half_widths: Array) -> None:
        """Take later cutting planes from the box with these half-widths."""
        self._half_widths, self._matrices = half_widths, self._matrices_on(half_widths)

    def _matrices_on(self, half_widths: Array) -> Array:
        """Return each term's M at the test points of a box, in units of that box and of the linear decay."""
        matrices = np.nan_to_num([form.estimate(half_widths * self._test_points) for form in self._forms])
        # A quadratic V falls at up to twice the rate of the slowest mode.
        return np.asarray(matrices * (half_widths * half_widths.T) / (2 * self.search.decay_rate))

    def _cuts(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the rows and floors of u'Mu >= 0, for the eigenvectors u of this V's least eigenvalues."""
        values, vectors = np.linalg.eigh(np.tensordot(coefficients, self._matrices, 1))
        ranking = ties.ranking(values[:, :_EIGENVALUES_PER_POINT].ravel())
        point, which = np.divmod(ties.mostly_first(ranking, _EIGENVECTORS_PER_ROUND), _EIGENVALUES_PER_POINT)
        u = vectors[point, :, which]
        return np.einsum("ci,kcij,cj->ck", u, self._matrices[:, point], u), np.zeros(len(u))

    def _cuts_in_fixed_box(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the cuts for M, and those that keep a shortened V's ellipsoid inside the present box."""
        rows, floors = self._cuts(coefficients)
        # The ellipsoid z'Cz <= 1 lies in the unit cube if C - e e' is semidefinite for each axis e.
        curvatures = self._curvatures * (self._half_widths * self._half_widths.T)
        eye = np.eye(self.search.state_count)
        differences = np.tensordot(coefficients, curvatures, 1) - eye[:, :, None] * eye[:, None, :]
        u = np.linalg.eigh(differences).eigenvectors[:, :, 0]
        box_rows = np.einsum("ci,kij,cj->ck", u, curvatures, u)
        return np.vstack([rows, box_rows]), np.append(floors, u.diagonal() ** 2)
