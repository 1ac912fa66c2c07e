"""The sequence in which V is proposed, from short to long, and the choice of the best proved region.

There are three searches. `LargestRegion` and `RegionAroundPoints` prove convergence to the equilibrium.
`RegionWithTarget` proves that trajectories reach a box around it, the target, which holds a low level set of
V, the inner set. That is for equations with friction, or with perturbations: inputs or uncertain numbers.

V is a weighted sum of the terms of a template, and a term set is a list of their indices: the quadratic terms
first, and then ever more. A candidate is a V that samples support but that is not yet proved, scaled so that
its region is V <= 1. Candidates live in z, the scaled deviation from the equilibrium, where points are the
columns of an array `(states, points)`.

`sampled` finds candidates by linear programs, and `certifier` rounds and proves them. `sampled.start` is the
linearisation's V, scaled to hold some points. From there, `enclosing` seeks a V that holds all of them,
`grown` one that holds more, and `shortened` one with fewer terms. `score` is the number of points that a
candidate holds, or without points its volume, and `outline` is points on its region's edge. `sampled.effort`
is the work that the linear programs may still take. `sampled.decay_rate` is that of the linearisation's
slowest mode, or 0 if that does not decay.

`wide_target` is a region's target, or None if trajectories converge to a point. `mean_ratio` compares two
boxes by the geometric mean of the ratios of their sides. An equilibrium `sticks` if dry friction acts there.

The constants trade time against the extent of the region. They cannot make a claim false, since every region
is checked.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Interval, Mask
from ...core.expressions import numeric
from ...core.symbolic import Max, substitute
from ...errors import NotProvedError
from ..check.branch_and_bound import BOXES_FOR_A_TRY
from ..check.region import Region, wide_target
from . import ties
from .certifier import Certifier
from .given_v import BOXES_FOR_A_LARGE_REGION, MAX_STATES_TO_SAMPLE, RAYS_FOR_EXTENT
from .invariant_sets import InvariantSetSearch, linear_response, with_narrow_target
from .linear_programs import SLACK_WITH_TARGET
from .problem import RegionProblem, is_linear_in_states
from .sampler import CandidateV, in_box_up_to_rounding
from .semidefinite import MAX_STATES_TO_SUBDIVIDE
from .synthesis import (
    MAX_ATTEMPTS_WITHOUT_GAIN,
    MENDING_ROUNDS,
    MIN_WORTHWHILE_GAIN_SHARE,
    SMALL_BALL_RADIUS,
    MatrixSearch,
    SampledSearch,
    mean_ratio,
)
from .template import Template

# Beyond this number of states, even the linear programs are too large, and V is the linearisation's.
_MAX_STATES_TO_SEARCH = 8
# The highest degree of V for the largest region, and for given points, where a short V matters more.
_MAX_DEGREE_FOR_LARGEST = 10
_MAX_DEGREE_WITH_POINTS = 8
# This number of term sets are short enough to try in turn: quadratics, with energies, and with quartics.
_SHORT_TERM_SET_COUNT = 3
# One attempt to grow a region takes this number of linear programs in the plane, and in more states.
_ROUNDS_IN_THE_PLANE = 8
_ROUNDS_IN_SPACE = 5
# The linear programs leave the proof this slack, for the largest region and for one that holds points.
_SLACK_FOR_LARGEST = 0.002
_SLACK_FOR_POINTS = 0.004
# A region with this share of another's points or volume holds about as much.
_ABOUT_AS_MUCH_SHARE = 0.98
# With a target, a longer V is dear to prove, and must improve the volume or the target by this share.
_MIN_GAIN_SHARE_WITH_TARGET = 0.03
# A region for given points is printed with a model, so a longer V must narrow its target by this share.
_MIN_NARROWING_SHARE_WITH_POINTS = 0.15


class RegionSearch(ABC):
    """A search that proves one region after another, and keeps the best.

    The `merit` of the `best` region is the share of the user's `points` that it holds, or without points its
    volume. Subclasses yield regions from generators. Each region is judged before its generator goes on, so
    the generator can look at `best` to choose what it tries next.
    """

    def __init__(self, problem: RegionProblem, budget: Budget) -> None:
        self.problem, self.request, self.budget = problem, problem.request, budget
        self.points = self.request.holding
        self.state_count = len(problem.centre)
        self.samples_are_sparse = self.state_count > MAX_STATES_TO_SAMPLE
        self.rounds = _ROUNDS_IN_THE_PLANE if self.state_count <= 2 else _ROUNDS_IN_SPACE
        self.best: Region | None = None
        self.merit = 0.0

    @abstractmethod
    def _regions(self) -> Iterator[Region]:
        """Yield proved regions, those with the shortest V first."""

    def best_region(self) -> Region | None:
        """Run the search, and return the best region, or None if none was proved.

        A `NotProvedError` that ends the search is passed on only if there is no region yet.
        """
        try:
            for region in self._regions():
                if _length_of(region.V) > (self.request.max_terms or math.inf):
                    continue
                merit = region.volume if self.points is None else float(np.mean(region.contains(self.points)))
                if self._is_better(region, merit):
                    self.best, self.merit = region, merit
                # Nothing improves on convergence to the equilibrium itself from all of the points.
                if self.points is not None and merit == 1 and wide_target(region) is None:
                    return region
        except NotProvedError:
            if self.best is None:
                raise
        return self.best

    def _is_better(self, region: Region, merit: float) -> bool:
        """Return whether the region holds more than the best one, or as much with a narrower target."""
        if self.best is None:
            return True
        if self.points is None:
            holds_more = merit > self._volume_to_beat
            holds_as_much = merit > _ABOUT_AS_MUCH_SHARE * self.merit
        else:
            is_longer = _length_of(region.V) > _length_of(self.best.V)
            needed_gain = MIN_WORTHWHILE_GAIN_SHARE if is_longer else 0.0
            is_first_to_hold_all = self.merit < merit == 1
            holds_more = merit > self.merit + needed_gain or is_first_to_hold_all
            holds_as_much = merit >= self.merit
        if region.target is None or self.best.target is None:
            return holds_more
        ratio = mean_ratio(np.ptp(region.target, axis=1), np.ptp(self.best.target, axis=1))
        return holds_more or (holds_as_much and ratio < 1 - self._min_narrowing_share)

    def why_not(self) -> NotProvedError:
        """Return the error for a search that proved nothing. It blames the user's limits on V, if any."""
        terms, max_terms = self.request.terms, self.request.max_terms
        if (max_terms is None and terms is None) or self.budget.spent:
            return self.certifier.why_not()
        length = f" of at most {max_terms} terms" if max_terms else ""
        library = " from the Lyapunov library" if terms else ""
        return NotProvedError(
            f"No V{length}{library} could be proved, even near the equilibrium. Allow more terms."
        )

    @property
    def max_boxes(self) -> int:
        """The number of boxes that the checker may examine in one proof."""
        if self.points is None:
            return BOXES_FOR_A_LARGE_REGION
        return BOXES_FOR_A_TRY * len(self.request.states)

    @property
    def max_degree(self) -> int:
        """The highest degree of V's monomials."""
        return _MAX_DEGREE_FOR_LARGEST if self.points is None else _MAX_DEGREE_WITH_POINTS

    @cached_property
    def sampled(self) -> SampledSearch:
        """The search by linear programs. It takes a while to set up, and some regions do not need it."""
        problem, inclusion = self.problem, self.problem.inclusion
        template = Template(
            inclusion.nominal,
            inclusion.states,
            problem.extent,
            problem.centre,
            self.request.terms,
            degree=self.max_degree,
            budget=self.budget,
            perturbed_f=inclusion.f,
            added_later=[] if self.request.V is None else [self._in_kept_states(self.request.V)],
        )
        return SampledSearch(problem, template, self.budget)

    @cached_property
    def certifier(self) -> Certifier:
        return Certifier(self.sampled, self.max_boxes)

    @cached_property
    def max_terms(self) -> int:
        """The most terms that V may have: the user's limit, or else all of the template's."""
        return self.request.max_terms or len(self.sampled.template.terms)

    @property
    def term_sets(self) -> list[list[int]]:
        """The term sets in which V may be sought. Where samples are sparse, only quadratics and energies."""
        if self.state_count > _MAX_STATES_TO_SEARCH:
            return []
        all_sets = self.sampled.template.term_sets
        return all_sets[:2] if self.samples_are_sparse else all_sets

    @property
    def sampled_term_sets(self) -> list[list[int]]:
        """The term sets for a V from samples. There are none where halving boxes could not prove it."""
        return self.term_sets if self.state_count <= MAX_STATES_TO_SUBDIVIDE else []

    @property
    def _volume_to_beat(self) -> float:
        """The volume above which a region replaces the best one, although its V may be longer."""
        return (1 + MIN_WORTHWHILE_GAIN_SHARE) * self.merit

    @property
    def _min_narrowing_share(self) -> float:
        """The share by which a longer V that holds no more must narrow the target."""
        return _MIN_GAIN_SHARE_WITH_TARGET if self.points is None else _MIN_NARROWING_SHARE_WITH_POINTS

    def _in_z(self, points: Array) -> Array:
        """Convert the user's points to z, without their last digits. A point on a face stays on it."""
        domain = self.sampled.domain_in_z
        z = self.sampled.template.system.to_z(points.T[self.problem.reduction.kept_axes])
        snapped = ties.snapped(z)
        return np.where(in_box_up_to_rounding(z, domain), snapped.clip(*domain), snapped)

    def _in_kept_states(self, V: sympy.Expr) -> sympy.Expr:
        """Write V without the states that conserved sums eliminate, with each sum at its range's middle."""
        lifted = dict(zip(self.request.states, self.problem.reduction.lifted, strict=True))
        at_middles = dict.fromkeys(self.problem.inclusion.perturbations, sympy.S.Zero)
        return substitute(substitute(V, lifted), at_middles)

    @contextmanager
    def _leaving_time_to_prove(self) -> Iterator[None]:
        """Let the linear programs in this block take only half of the time that is left."""
        self.sampled.budget = self.budget.part(self.budget.remaining / 2)
        try:
            yield
        finally:
            self.sampled.budget = self.budget

    def _by_matrix_inequality(self, points: Array) -> Iterator[Region]:
        """Yield a region around points in z, whose V solves a matrix inequality and needs no samples."""
        if self.term_sets and self.sampled.decay_rate and not self.sampled.budget.spent:
            yield from self.certifier.from_matrix_inequality(
                self._matrix_search, points, self.max_terms, at_highest_level=self.points is None
            )

    @cached_property
    def _matrix_search(self) -> MatrixSearch:
        """The search by a matrix inequality, in the longest term set."""
        return MatrixSearch(self.sampled, self.term_sets[-1])

    def _by_squares(self, ellipsoid: CandidateV, points: Array | None, max_programs: int) -> Iterator[Region]:
        """Yield an ellipsoid that semidefinite programs grow, in states too many for halving boxes."""
        if self.state_count <= MAX_STATES_TO_SUBDIVIDE:
            return
        quadratic_term_count = math.comb(self.state_count + 1, 2)
        allows_any_quadratic = self.sampled.template.is_default and quadratic_term_count <= self.max_terms
        if allows_any_quadratic and self.term_sets and self.sampled.decay_rate:
            yield from self.certifier.from_squares(ellipsoid, points, max_programs)


# A first V is scaled to hold a ball that this number of rays outline.
_START_RAYS = 8
# The linear programs start from this share of the first region's extent, where V is sure to fall.
_START_EXTENT_SHARE = 0.3
# The largest ellipsoid is sought with this number of semidefinite programs.
_SEMIDEFINITE_PROGRAMS_FOR_LARGEST = 24
# The matrix inequality is solved for these multiples of the first region's extent, in turn.
_MATRIX_EXTENT_FACTORS = (1.0, 1.5, 2.5, 4.0)
# Each term set gets this number of linear programs to grow the region in the plane, and in more states.
_ROUNDS_FOR_LARGEST_IN_THE_PLANE = 20
_ROUNDS_FOR_LARGEST_IN_SPACE = 10
# In three states each program is slow, so mending V gets only this number of them.
_MENDING_ROUNDS_IN_SPACE = 2
# The search starts afresh from the simulated basin if its volume exceeds the best region's by this factor.
_FAR_LARGER_FACTOR = 3.0
# It then aims at this share of that basin's extent, since no V reaches the very edge.
_BASIN_EXTENT_SHARE = 0.75


class LargestRegion(RegionSearch):
    """Seeks the greatest volume from which trajectories converge to the equilibrium."""

    def _regions(self) -> Iterator[Region]:
        """Yield the linearisation's ellipsoid, and then ever larger regions while that pays."""
        search, rays = self.sampled, sampling.directions(self.state_count, _START_RAYS)
        if search.decay_rate:
            yield from self.certifier.from_linearisation(search.start(SMALL_BALL_RADIUS * rays))
        else:
            yield from self.certifier.from_energies()
        if self.best is not None:
            # The box may be far larger than the basin, so the first region sets the scale.
            search.expect_region_in(np.array(self.best.box))
        first_region, first_volume = self.best, self.merit
        ellipsoid = search.start(search.expected_extent * rays)
        yield from self._by_squares(ellipsoid, None, _SEMIDEFINITE_PROGRAMS_FOR_LARGEST)
        # Once sums of squares have gained, a matrix inequality can only add a V that is not quadratic.
        if self.samples_are_sparse and (self.best is first_region or len(self.term_sets) > 1):
            yield from self._by_ever_larger_boxes(first_volume)
        yield from self._by_linear_programs(search.start(_START_EXTENT_SHARE * search.expected_extent * rays))
        if (candidate := self._around_the_basin()) is not None:
            yield from self._by_linear_programs(candidate)

    def _by_ever_larger_boxes(self, volume: float) -> Iterator[Region]:
        """Solve the matrix inequality on growing boxes, until one adds nothing to the `volume` so far."""
        rays = self.sampled.expected_extent * sampling.directions(self.state_count, RAYS_FOR_EXTENT)
        for factor in _MATRIX_EXTENT_FACTORS:
            regions = list(self._by_matrix_inequality(factor * rays))
            yield from regions
            previous = volume
            volume = max([volume, *(region.volume for region in regions)])
            # The first box is only as large as the first region, so it need not gain.
            if volume <= (1 + MIN_WORTHWHILE_GAIN_SHARE) * previous and factor > 1:
                return

    def _by_linear_programs(self, candidate: CandidateV) -> Iterator[Region]:
        """Grow the region through ever longer V, until several in a row gain nothing or the box is full."""
        search, term_sets_without_gain = self.sampled, 0
        domain_volume = np.prod(np.ptp(search.domain, axis=1))
        # A proof that falls short has found counterexamples, which join the samples. So further attempts may
        # mend V. They are fewer in more states, where proofs are dear.
        if self.state_count <= 2:
            rounds_of_attempts = [_ROUNDS_FOR_LARGEST_IN_THE_PLANE, MENDING_ROUNDS, MENDING_ROUNDS]
        elif self.samples_are_sparse:
            rounds_of_attempts = [_ROUNDS_FOR_LARGEST_IN_SPACE]
        else:
            rounds_of_attempts = [_ROUNDS_FOR_LARGEST_IN_SPACE, _MENDING_ROUNDS_IN_SPACE]
        for term_set in _term_sets_containing(candidate, self.sampled_term_sets):
            fills_the_domain = self._volume_to_beat > _ABOUT_AS_MUCH_SHARE * domain_volume
            if self.budget.spent or term_sets_without_gain == MAX_ATTEMPTS_WITHOUT_GAIN or fills_the_domain:
                return
            before = self.best
            for rounds in rounds_of_attempts:
                with self._leaving_time_to_prove():
                    candidate = search.grown(candidate.with_terms(term_set), None, rounds, _SLACK_FOR_LARGEST)
                sampled_volume = search.score(candidate, None) * np.prod(search.template.system.scale)
                if sampled_volume > self._volume_to_beat:
                    yield from self.certifier.from_samples(candidate, None)
                if self._volume_to_beat > sampled_volume:
                    break
            term_sets_without_gain = term_sets_without_gain + 1 if self.best is before else 0

    def _around_the_basin(self) -> CandidateV | None:
        """Return a V for most of the simulated basin, if that is far larger than the best region.

        Growth from within can stall where f almost vanishes, as where a saturated input barely beats gravity.
        """
        search, system, best = self.sampled, self.sampled.template.system, self.best
        needed_share = _FAR_LARGER_FACTOR * self.merit / np.prod(np.ptp(search.domain, axis=1))
        if best is None or self.samples_are_sparse or needed_share > 1 or self.budget.spent:
            return None
        V = numeric([best.V], best.states)
        box = system.to_z(np.array(best.box))

        def is_in_best_region(z: Array) -> Mask:
            is_below = V(system.to_x(z).T)[:, 0] <= best.level
            return is_below & sampling.inside(z, (box[:, :1], box[:, 1:]))

        basin, share_of_domain = search.simulated_basin(is_in_best_region)
        if share_of_domain < needed_share:
            return None
        points = _BASIN_EXTENT_SHARE * basin
        search.expect_region_in(system.to_x(np.column_stack([points.min(axis=1), points.max(axis=1)])))
        candidate = search.start(points)
        with self._leaving_time_to_prove():
            for term_set in self.sampled_term_sets[:_SHORT_TERM_SET_COUNT]:
                candidate = search.grown(
                    candidate.with_terms(term_set), points, self.rounds, _SLACK_FOR_POINTS
                )
        return candidate


# One phase of holding points may take this effort, in terms of V times states over all linear programs.
_EFFORT_PER_PHASE = 2_400
# Refitting a V and the last resort each get this effort, and shortening a V gets the larger one.
_EFFORT_FOR_A_QUICK_TRY = 300
_EFFORT_FOR_A_SHORT_V = 800
# An ellipsoid around the points is sought with this number of semidefinite programs.
_SEMIDEFINITE_PROGRAMS_FOR_POINTS = 8
# A region with this share of the points that it could have holds nearly all of them.
_NEARLY_ALL_SHARE = 0.95
# No second candidate is tried once the proof has kept this share of the points that the first one held.
_ENOUGH_PROVED_SHARE = 0.96
# If the matrix inequality fails for the points, it is tried for copies that are shrunk by these factors.
_MATRIX_SHRINK_FACTORS = (0.7, 0.45)
# If nothing else is proved, any V is sought for copies that are shrunk by these factors.
_LAST_RESORT_SHRINK_FACTORS = (0.2, 0.02)
# The share of the points that is held is measured on this number of them.
_COUNTED_POINTS = 240
# This number of the representative points are added, which bring in the outliers.
_COUNTED_OUTLIERS = 60
# A term set of this multiple of the user's limit would lose all of its gain when it is shortened.
_FAR_TOO_LONG_FACTOR = 5
# A shortened V must hold the points below this level, and may lose those at the very edge.
_WELL_INSIDE_LEVEL = 0.97


class RegionAroundPoints(RegionSearch):
    """Seeks the shortest V that proves convergence from all of the points, or else from most of them."""

    def _regions(self) -> Iterator[Region]:
        """Aim at all of the points first, then at most of them, and at last at any region at all."""
        assert self.points is not None
        search, certifier = self.sampled, self.certifier
        all_points = self._in_z(self.points)
        in_domain = all_points[:, sampling.inside(all_points, search.domain_in_z)]
        points = _representative_points(in_domain, search.domain_in_z)
        start = search.start(points)
        allows_energies = search.template.is_default and self.state_count <= self.max_terms
        if allows_energies and not search.decay_rate:
            yield from certifier.from_energies()

        # The linearisation's ellipsoid is the fallback that is sure to be proved. This generator is used up
        # by whichever `yield from` comes first.
        ellipsoid: Iterator[Region] = iter(())
        if allows_energies and search.decay_rate and len(start.term_indices) <= self.max_terms:
            ellipsoid = certifier.from_linearisation(start)
        if self.samples_are_sparse:
            yield from self._without_samples(start, points)
            yield from ellipsoid
        search.effort = _EFFORT_PER_PHASE
        for term_set in self.sampled_term_sets[:_SHORT_TERM_SET_COUNT]:
            if self.request.guess is None:
                first = start.with_terms(term_set)
            else:
                first = search.start(points, self.request.guess, term_set)
            yield from self._holding_all(first, points)
        yield from ellipsoid
        # Growing takes more linear programs with each state, as far as samples reach.
        search.effort = _EFFORT_PER_PHASE * min(self.state_count, MAX_STATES_TO_SAMPLE) / 2
        yield from self._holding_most(start, all_points, points)

        if self.best is None:
            # The user's limits on V rule out the ellipsoid. Try a weak V, and any V for a small region.
            if allows_energies:
                yield from certifier.from_energies()
            for factor in _LAST_RESORT_SHRINK_FACTORS:
                search.effort = _EFFORT_FOR_A_QUICK_TRY
                if self.state_count > MAX_STATES_TO_SUBDIVIDE:
                    yield from self._by_matrix_inequality(factor * points)
                else:
                    yield from self._holding_all(search.start(factor * points), factor * points)

    def _without_samples(self, ellipsoid: CandidateV, points: Array) -> Iterator[Region]:
        """Try a matrix inequality and sums of squares. If they hold too few points, aim at shrunken ones."""
        regions = list(self._by_matrix_inequality(points))
        yield from regions
        yield from self._by_squares(ellipsoid, points, _SEMIDEFINITE_PROGRAMS_FOR_POINTS)
        if self.state_count > MAX_STATES_TO_SUBDIVIDE and not regions and self.merit < _NEARLY_ALL_SHARE:
            for factor in _MATRIX_SHRINK_FACTORS:
                if regions := list(self._by_matrix_inequality(factor * points)):
                    yield from regions
                    return

    def _holding_all(self, start: CandidateV, points: Array) -> Iterator[Region]:
        """Aim at all of the points at once. The V without its needless terms comes first."""
        search = self.sampled
        if (found := search.enclosing(start, points, self.rounds)) is None:
            return
        short = search.shortened(found, points, self.max_terms)
        if short.term_indices != found.term_indices:
            search.effort = max(search.effort, _EFFORT_FOR_A_QUICK_TRY)
            if (refitted := search.enclosing(short, points, MENDING_ROUNDS)) is not None:
                yield from self.certifier.from_samples(refitted, points)
        if len(found.term_indices) <= self.max_terms:
            yield from self.certifier.from_samples(found, points)

    def _holding_most(self, candidate: CandidateV, all_points: Array, thinned: Array) -> Iterator[Region]:
        """Grow the candidate towards the points through ever longer V, and prove the two that hold most.

        `thinned` are the representative points. They have lost the density of `all_points`, so the share that
        is held is counted mostly on the latter. A V that holds nearly all is then aimed at all.
        """
        search = self.sampled
        counted = np.hstack([_every_nth(all_points, _COUNTED_POINTS), _every_nth(thinned, _COUNTED_OUTLIERS)])
        counted = counted[:, sampling.inside(counted, search.domain_in_z)]
        if not counted.size:
            return
        improvements: list[tuple[float, CandidateV]] = []
        best_share = 0.0
        for term_set in self.sampled_term_sets:
            is_far_too_long = len(term_set) > _FAR_TOO_LONG_FACTOR * self.max_terms
            if search.effort <= 0 or (is_far_too_long and improvements):
                break
            candidate = search.grown(candidate.with_terms(term_set), counted, self.rounds, _SLACK_FOR_POINTS)
            share = search.score(candidate, counted) / counted.shape[1] if candidate.slack > 0 else 0.0
            if share > 1 - MIN_WORTHWHILE_GAIN_SHARE:
                yield from self._holding_all(candidate, thinned)
            if share > best_share + MIN_WORTHWHILE_GAIN_SHARE:
                improvements.append((share, candidate))
                best_share = share
        for share, candidate in reversed(improvements[-2:]):
            for region in self.certifier.from_samples(self._shorter(candidate, counted, share), counted):
                yield region
                proved_share = np.mean(region.contains(search.template.system.to_x(counted).T))
                if proved_share > _ENOUGH_PROVED_SHARE * share:
                    return

    def _shorter(self, candidate: CandidateV, points: Array, share: float) -> CandidateV:
        """Drop terms, if the user's limit demands it or the region keeps about its `share` of the points."""
        search = self.sampled
        search.effort = _EFFORT_FOR_A_SHORT_V
        well_inside = points[:, search.holds(candidate, points, _WELL_INSIDE_LEVEL)]
        short = search.shortened(candidate, well_inside, self.max_terms)
        short = search.grown(short, points, MENDING_ROUNDS, _SLACK_FOR_POINTS)
        is_as_good = search.score(short, points) > _ABOUT_AS_MUCH_SHARE * share * points.shape[1]
        return short if is_as_good or len(candidate.term_indices) > self.max_terms else candidate


# A proof with a target must cover the perturbations too, and may examine this multiple of the usual boxes.
_BOXES_FACTOR_WITH_TARGET = 3
# For the same reason, V's degree is at most this in three states.
_MAX_DEGREE_WITH_TARGET_IN_SPACE = 4
# An invariant set that spans this share of the box in each state leaves little to gain.
_FILLED_WIDTH_SHARE = 0.9
# No longer V is sought for a target within this factor of the linearisation's response to the perturbations.
_TIGHT_TARGET_FACTOR = 1.15
# Nor is one sought for a target below this share of its region's width.
_SMALL_TARGET_SHARE = 0.1
# While the largest region's target is narrowed, the region's edge may move in to this share of its distance.
_KEPT_RADIUS_SHARE = 0.96
# Only points below this level must be kept then, since a point on the very edge would leave no slack.
_MAX_LEVEL_OF_KEPT_POINTS = 0.995
# Narrowing is slow, so it ends after this number of term sets in a row that gain too little.
_MAX_NARROWINGS_WITHOUT_GAIN = 2


class RegionWithTarget(RegionSearch):
    """Seeks a region that holds the points, or else a large one, and then a narrow target in it."""

    @property
    def max_boxes(self) -> int:
        return _BOXES_FACTOR_WITH_TARGET * super().max_boxes

    @property
    def max_degree(self) -> int:
        """The highest degree of V's monomials. It is lower, since perturbations make the proof dearer."""
        if self.state_count <= 2:
            return super().max_degree - 2  # This is the next even degree down.
        return 2 if self.samples_are_sparse else _MAX_DEGREE_WITH_TARGET_IN_SPACE

    def _regions(self) -> Iterator[Region]:
        """Yield each proved region with its target narrowed further, by arguments that need no V."""
        for region in self._regions_by_V():
            yield with_narrow_target(region, self.budget)

    def _regions_by_V(self) -> Iterator[Region]:
        """Yield the region of the user's V, or else an invariant set and then what linear programs find."""
        problem, request = self.problem, self.request
        if request.V is not None:
            yield from self.certifier.from_given_V(request.V, self._in_kept_states(request.V))
            return
        # Where no perturbation moves the equilibrium, trajectories may converge. No invariant set shows that.
        is_fixed = problem.linearisation.equilibrium_is_fixed
        suits_invariant_sets = request.uncertainty and not is_fixed and not problem.conserved
        if suits_invariant_sets and request.terms is None:
            sets = InvariantSetSearch(problem, self.budget)
            for region in sets.regions():
                yield region
                if self.best is not None and sets.holds_all(self.best):
                    break
            if self.best is not None and self._is_good_enough(self.best, sets):
                return

        template = self.sampled.template
        lowest_corner, _ = self.sampled.domain_in_z
        drains_to_empty = problem.equilibrium.is_nonsmooth and not lowest_corner.any()
        if template.is_default and self.state_count > 1 and drains_to_empty:
            # Where tanks drain into each other, a weighted sum of their levels falls term by term.
            linear_terms = template.indices_of((axis,) for axis in range(self.state_count))
            yield from self._by_linear_programs([linear_terms], expects_convergence=False)
            if self.best is not None:
                return
        expects_convergence = is_fixed and not problem.equilibrium.sticks
        yield from self._by_linear_programs(self.term_sets, expects_convergence=expects_convergence)

    def _is_good_enough(self, region: Region, sets: InvariantSetSearch) -> bool:
        """Return whether the linear programs, which take seconds, have little to add to an invariant set."""
        if self.state_count > MAX_STATES_TO_SUBDIVIDE:
            return True  # Their V could not be proved.
        # On sparse samples they seldom do better, and a linear plant's target is already about exact.
        if self.samples_are_sparse or is_linear_in_states(self.problem.inclusion):
            return self.points is None or sets.holds_all(region)
        if self.points is None:
            return bool(self.merit > np.prod(_FILLED_WIDTH_SHARE * np.ptp(sets.limits, axis=1)))
        return sets.holds_all(region) and self._has_tight_target(region)

    def _has_tight_target(self, region: Region) -> bool:
        """Return whether the target is about as narrow as any can be, or too small to matter."""
        # In one state, the stages of narrowing lead to the exact bound.
        if (target := wide_target(region)) is None or (self.state_count == 1 and region.stages):
            return True
        widths = np.ptp(target, axis=1)
        if mean_ratio(widths, np.ptp(region.box, axis=1)) < _SMALL_TARGET_SHARE:
            return True
        response = self._response_widths
        return response is not None and mean_ratio(widths, response) < _TIGHT_TARGET_FACTOR

    @cached_property
    def _response_widths(self) -> Array | None:
        """The widths of the box that perturbations can reach in the linearisation, where that is a guide."""
        equilibrium = self.problem.equilibrium
        scale = self.request.half_widths(equilibrium.centre)
        response = linear_response(self.request.inclusion, equilibrium.position, scale, self.budget)
        return None if response is None or equilibrium.sticks else np.ptp(response, axis=1)

    def _by_linear_programs(
        self, term_sets: list[list[int]], *, expects_convergence: bool
    ) -> Iterator[Region]:
        """Find any V with an inner set, grow its region, and then narrow its target."""
        search, points = self.sampled, None
        if self.points is not None:
            z = self._in_z(self.points)
            in_domain = z[:, in_box_up_to_rounding(z, search.domain_in_z)]
            points = _representative_points(in_domain, search.domain_in_z)
        with self._leaving_time_to_prove():
            first = search.start_with_inner_set(
                term_sets[:_SHORT_TERM_SET_COUNT], points, expects_convergence=expects_convergence
            )
            if first is None:
                return
            grown = self._grown(first, term_sets, points)

        is_proved = False
        for region in self._with_ever_narrower_targets(grown, term_sets, points):
            yield region
            is_proved = self.best is not None
        # A V that was not narrowed leaves its proof more room.
        for fallback in (grown, first):
            if not is_proved:
                regions = list(self.certifier.from_samples(fallback, points))
                yield from regions
                is_proved = bool(regions) and self.best is not None

    def _grown(self, best: CandidateV, term_sets: list[list[int]], points: Array | None) -> CandidateV:
        """Try ever longer V, and keep each that holds another point or gains enough volume."""
        search = self.sampled
        for term_set in _term_sets_containing(best, term_sets):
            score = search.score(best, points)
            if points is not None and score >= points.shape[1]:
                break
            larger = search.grown(best.with_terms(term_set), points, self.rounds, SLACK_WITH_TARGET)
            needed = (1 + _MIN_GAIN_SHARE_WITH_TARGET) * score if points is None else int(score) + 1
            if search.score(larger, points) > needed:
                best = larger
        return best

    def _with_ever_narrower_targets(
        self, candidate: CandidateV, term_sets: list[list[int]], points: Array | None
    ) -> Iterator[Region]:
        """Narrow the target with ever longer V, while the region keeps its points or most of its extent."""
        search = self.sampled
        kept = _KEPT_RADIUS_SHARE * search.outline(candidate) if points is None else points
        kept = kept[:, search.holds(candidate, kept, _MAX_LEVEL_OF_KEPT_POINTS)]
        proved_widths, term_sets_without_gain = None, 0
        for term_set in _term_sets_containing(candidate, term_sets):
            with self._leaving_time_to_prove():
                narrower = search.with_narrower_target(candidate.with_terms(term_set), kept)
            widths = search.target_widths(narrower)
            ratio = 0.0 if proved_widths is None else mean_ratio(widths, proved_widths)
            if ratio > 1 - self._min_narrowing_share:
                term_sets_without_gain += 1
                if term_sets_without_gain == _MAX_NARROWINGS_WITHOUT_GAIN:
                    return
                continue
            regions = list(self.certifier.from_samples(narrower, None if points is None else kept))
            yield from regions
            # There is no best region yet if this V has more terms than the user allows.
            if not regions or self.best is None:
                return
            candidate, proved_widths, term_sets_without_gain = narrower, widths, 0
            if self.best.target is not None:
                # The next V must also beat what stages, or an earlier region, have made of the target.
                best_widths = np.ptp(self.best.target, axis=1)[self.problem.reduction.kept_axes]
                proved_widths = np.minimum(widths, best_widths / search.template.system.scale)
            is_dear_to_go_on = self.state_count > 2 and points is not None
            if self._has_tight_target(self.best) or is_dear_to_go_on:
                return


def _term_sets_containing(candidate: CandidateV, term_sets: list[list[int]]) -> list[list[int]]:
    """Return the term sets that have all of the candidate's terms, so that its V can be improved in them."""
    return [term_set for term_set in term_sets if set(candidate.term_indices) <= set(term_set)]


def _length_of(V: sympy.Expr) -> int:
    """Count V's terms as the user's limit does: those of a sum, or of a maximum, that are not constant."""
    terms = V.args if isinstance(V, Max) else sympy.Add.make_args(V)
    return sum(bool(term.free_symbols) for term in terms)


def _every_nth(z: Array, count: int) -> Array:
    """Return at most `count` of the points, evenly spaced in their sequence."""
    return z[:, :: 1 + z.shape[1] // count]


# This number of rays outline the ball that stands in for points next to the equilibrium.
_BALL_RAYS = 16
# The outermost point is kept along each of this number of directions, since those decide the region's shape.
_OUTERMOST_DIRECTIONS = 128
# The others are thinned to one in each cell of a grid. Ever coarser grids are tried, in cells per unit of z.
_CELLS_PER_UNIT = (400, 150, 60, 25, 10, 4)
# The first grid that leaves at most this number of points is taken, which keeps the linear programs small.
_MAX_REPRESENTATIVE_POINTS = 960


def _representative_points(z: Array, domain: Interval) -> Array:
    """Return a few points that stand for all: one in each cell of a grid, and the outermost ones."""
    if np.abs(z).max(initial=0.0) <= SMALL_BALL_RADIUS:
        # Points that all lie next to the equilibrium give the region no shape, so a small ball replaces them.
        z = (SMALL_BALL_RADIUS * sampling.directions(len(z), _BALL_RAYS)).clip(*domain)
    outermost = ties.first_least(-z.T @ sampling.directions(len(z), _OUTERMOST_DIRECTIONS))
    for cells_per_unit in _CELLS_PER_UNIT:
        chosen = np.unique(np.rint(z * cells_per_unit), axis=1, return_index=True)[1]
        if len(chosen) <= _MAX_REPRESENTATIVE_POINTS:
            break
    return z[:, np.union1d(chosen, outermost)]
