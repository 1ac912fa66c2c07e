"""The order in which V is proposed, from short to long, and the choice of the best proved region.

There are three searches. `LargestRegion` and `RegionAroundPoints` prove convergence to the equilibrium.
`RegionWithTarget` proves that trajectories reach a box around it, the target, which holds a low level set of
V, the core.

V is a weighted sum of the terms of a template. A term is named by its column there, and a family is a list of
columns: the quadratic terms first, and then ever more. A candidate is a V that samples support but that is
not yet proved. Candidates live in z, the scaled deviation from the equilibrium, where points are the columns
of an array `(states, points)`.

`sampled` finds candidates by linear programs, and `certifier` rounds and proves them. `sampled.decay` is the
rate of the linearisation's slowest mode, or 0 if that does not decay. A region's `_wide_target` is its
target, or None if trajectories converge to a point. `mean_ratio` compares two boxes by the geometric mean of
the ratios of their sides.

The numbers of rounds and the factors on sizes are tuned. They trade time against the size of the region, and
cannot make a claim false, since every region is checked.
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
from ..check.region import Region, wide_target
from . import ties
from .certifier import Certifier
from .invariant_sets import InvariantSetSearch, linear_response, with_narrow_target
from .linear_programs import CORE_MARGIN
from .matrix_inequalities import MatrixSearch
from .problem import Setting, is_linear
from .sampler import FACE_TOLERANCE, Candidate
from .semidefinite import MAX_STATES_TO_SUBDIVIDE
from .synthesis import SampledSearch, mean_ratio
from .template import Template

# Beyond this number of states, even the linear programs are too large, and V is the linearisation's.
_MAX_STATES_TO_SEARCH = 8
# A longer V must hold this share more of the points, or of the volume.
_MIN_GAIN_SHARE = 0.01
# While a region with a target grows, its V is not yet proved, and must gain this share of the volume.
_MIN_GROWTH_SHARE = 0.03
# A longer V that holds no more must narrow the target by this share.
_MIN_NARROWING_SHARE = 0.03
# A region for given points is printed with a model, so its V must gain more.
_MIN_NARROWING_SHARE_WITH_POINTS = 0.15
# No longer V is sought for a target within this factor of the linearisation's response to the signals.
_TIGHT_TARGET_FACTOR = 1.15
# Nor is one sought for a target below this share of its region's width.
_SMALL_TARGET_SHARE = 0.1
# While the largest region's target is narrowed, the region's edge may move in to this share of its distance.
_KEPT_RADIUS_SHARE = 0.96
# A linear program is shown about this number of the points to hold, and at most four times as many.
_POINTS_PER_PROGRAM = 240
# The search starts afresh from the simulated basin if its volume exceeds the best region's by this factor.
_FAR_LARGER_FACTOR = 3.0
# It then aims at that basin, with all lengths multiplied by this factor.
_BASIN_SHRINK_FACTOR = 0.75
# Once this share of the points is held, no V is sought for a shrunken copy of them.
_NEARLY_ALL_SHARE = 0.95
# The work that one stage of holding points may take, in columns of linear programs times states.
_EFFORT = 2_400
# The number of boxes that a proof may examine, for the largest region and for a region that holds points.
_BOXES_FOR_LARGEST = 400_000
_BOXES_PER_STATE = 20_000
# The margin that the linear programs leave for the proof, where V is 1 on the region's edge.
_MARGIN_FOR_LARGEST = 0.002
_MARGIN_FOR_POINTS = 0.004


class RegionSearch(ABC):
    """A search that proves one region after another, and keeps the best.

    The `merit` of the `best` region is the share of the points that it holds, or without points its volume.
    Subclasses yield regions from generators. Each region is judged before its generator goes on, so the
    generator can look at `best` to choose its next step.
    """

    def __init__(self, setting: Setting, budget: Budget) -> None:
        self.setting, self.request, self.budget = setting, setting.request, budget
        self.points = self.request.holding
        self.size = len(setting.centre)
        self.rounds = 8 if self.size < 3 else 5  # The linear programs in one attempt to grow a region.
        self.best: Region | None = None
        self.merit = 0.0

    @abstractmethod
    def _regions(self) -> Iterator[Region]:
        """Yield proved regions, those with the shortest V first."""

    def best_region(self) -> Region | None:
        """Run the search, and return the best region, or None if none was proved."""
        try:
            for region in self._regions():
                if _count_terms(region.V) > (self.request.max_terms or math.inf):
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
            holds_as_much = merit > (1 - 2 * _MIN_GAIN_SHARE) * self.merit
        else:
            is_longer = _count_terms(region.V) > _count_terms(self.best.V)
            needed_gain = _MIN_GAIN_SHARE if is_longer else 0.0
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
    def boxes(self) -> int:
        """The number of boxes that one proof may examine."""
        return _BOXES_FOR_LARGEST if self.points is None else _BOXES_PER_STATE * len(self.request.states)

    @property
    def degree(self) -> int:
        """The highest degree of V. It is lower for given points, where a short V matters more."""
        return 10 if self.points is None else 8

    @cached_property
    def sampled(self) -> SampledSearch:
        """The search by linear programs. It takes a while to set up, and some regions do not need it."""
        setting, inclusion = self.setting, self.setting.inclusion
        template = Template(
            inclusion.nominal,
            inclusion.states,
            setting.extent,
            setting.centre,
            self.request.terms,
            degree=self.degree,
            budget=self.budget,
            f_with_signals=inclusion.f,
            added_later=[] if self.request.V is None else [self._in_kept_states(self.request.V)],
        )
        return SampledSearch(setting, template, self.budget)

    @cached_property
    def certifier(self) -> Certifier:
        return Certifier(self.sampled, self.boxes)

    @cached_property
    def max_terms(self) -> int:
        """The most terms that V may have: the user's limit, or else all of the template's."""
        return self.request.max_terms or len(self.sampled.template.terms)

    @property
    def families(self) -> list[list[int]]:
        """The families in which V may be sought. There are none in too many states."""
        return self.sampled.template.families if self.size <= _MAX_STATES_TO_SEARCH else []

    @property
    def sampled_families(self) -> list[list[int]]:
        """The families that samples can judge: in four states only quadratics and energies, in more none."""
        if self.size < 4:
            return self.families
        return self.families[:2] if self.size == 4 else []

    @property
    def _volume_to_beat(self) -> float:
        return (1 + _MIN_GAIN_SHARE) * self.merit

    @property
    def _min_narrowing_share(self) -> float:
        return _MIN_NARROWING_SHARE if self.points is None else _MIN_NARROWING_SHARE_WITH_POINTS

    def _in_z(self, points: Array) -> Array:
        """Convert the user's points to z, without their last digits. A point on a face stays on it."""
        search = self.sampled
        z = search.template.system.to_z(points.T[self.setting.reduction.kept])
        snapped = ties.snapped(z)
        return np.where(_in_closed_box(z, search.domain_in_z), snapped.clip(*search.domain_in_z), snapped)

    def _in_kept_states(self, V: sympy.Expr) -> sympy.Expr:
        """Write V in the states of the search, with each conserved sum at the middle of its range."""
        lifted = dict(zip(self.request.states, self.setting.reduction.lifted, strict=True))
        return substitute(
            substitute(V, lifted), dict.fromkeys(self.setting.inclusion.perturbations, sympy.S.Zero)
        )

    @contextmanager
    def _leaving_time_to_prove(self) -> Iterator[None]:
        """Let the linear programs in this block take only half of the time that is left."""
        self.sampled.budget = self.budget.part(self.budget.remaining / 2)
        try:
            yield
        finally:
            self.sampled.budget = self.budget

    def _by_matrix(self, points: Array) -> Iterator[Region]:
        """Yield a region around points in z, whose V solves a matrix inequality on a box."""
        if self.families and self.sampled.decay and not self.sampled.budget.spent:
            yield from self.certifier.by_matrix(
                self._matrix_search, points, self.max_terms, at_highest_level=self.points is None
            )

    @cached_property
    def _matrix_search(self) -> MatrixSearch:
        quadratics_and_any_energies = self.families[:2][-1]
        return MatrixSearch(self.sampled, quadratics_and_any_energies)

    def _by_squares(self, ellipsoid: Candidate, points: Array | None, programs: int) -> Iterator[Region]:
        """Yield an ellipsoid that sums of squares prove, grown by a number of semidefinite `programs`."""
        if self.size <= MAX_STATES_TO_SUBDIVIDE:
            return
        quadratic_terms = math.comb(self.size + 1, 2)
        allows_any_quadratic = self.sampled.template.is_default and quadratic_terms <= self.max_terms
        if allows_any_quadratic and self.families and self.sampled.decay:
            yield from self.certifier.by_squares(ellipsoid, points, programs)


class LargestRegion(RegionSearch):
    """Seeks the greatest volume from which trajectories converge to the equilibrium."""

    def _regions(self) -> Iterator[Region]:
        """Yield the linearisation's ellipsoid, and then ever larger regions while that pays."""
        search, rays = self.sampled, sampling.directions(self.size, 8)
        if search.decay:
            yield from self.certifier.linearised(search.start(0.1 * rays))
        else:
            yield from self.certifier.energies()
        if self.best is not None:
            # The box may be far larger than the basin, so the first region sets the scale.
            search.set_region_size(np.array(self.best.box))
        first, first_volume = self.best, self.merit
        yield from self._by_squares(search.start(search.region_size * rays), None, programs=24)
        # Once sums of squares have gained, a matrix inequality can only add a V that is not quadratic.
        if self.size > 3 and (self.best is first or len(self.families) > 1):
            yield from self._by_ever_larger_boxes(first_volume)
        yield from self._by_linear_programs(search.start(0.3 * search.region_size * rays))
        if (candidate := self._around_the_basin()) is not None:
            yield from self._by_linear_programs(candidate)

    def _by_ever_larger_boxes(self, volume: float) -> Iterator[Region]:
        """Solve the matrix inequality at several sizes, until one adds nothing to the `volume` so far."""
        for factor in (1.0, 1.5, 2.5, 4.0):
            points = factor * (self.sampled.region_size * sampling.directions(self.size, 200))
            regions = list(self._by_matrix(points))
            yield from regions
            previous = volume
            volume = max([volume, *(region.volume for region in regions)])
            if volume <= (1 + _MIN_GAIN_SHARE) * previous and factor > 1:
                return

    def _by_linear_programs(self, candidate: Candidate) -> Iterator[Region]:
        """Grow the region through ever longer V, until three in a row gain nothing or the box is full."""
        search, families_without_gain = self.sampled, 0
        domain_volume = np.prod(np.ptp(search.domain, axis=1))
        # Each attempt has this number of rounds. The later ones only mend what a proof found wrong.
        attempts = {1: (20, 3, 3), 2: (20, 3, 3), 3: (10, 2)}.get(self.size, (10,))
        for family in _families_containing(candidate, self.sampled_families):
            fills_the_domain = self._volume_to_beat > 0.98 * domain_volume
            if self.budget.spent or families_without_gain == 3 or fills_the_domain:
                return
            before = self.best
            for rounds in attempts:
                with self._leaving_time_to_prove():
                    candidate = search.grown(candidate.in_columns(family), None, rounds, _MARGIN_FOR_LARGEST)
                sampled_volume = search.score(candidate, None) * np.prod(search.template.system.scale)
                if sampled_volume > self._volume_to_beat:
                    yield from self.certifier.rounded(candidate, None)
                # A proof that falls short has found counterexamples, which join the next samples.
                if self._volume_to_beat > sampled_volume:
                    break
            families_without_gain = families_without_gain + 1 if self.best is before else 0

    def _around_the_basin(self) -> Candidate | None:
        """Return a V for most of the simulated basin, if that is far larger than the best region.

        Growth from within can stall where f almost vanishes, as where a saturated input barely beats gravity.
        """
        search, system, best = self.sampled, self.sampled.template.system, self.best
        proved_share = self.merit / np.prod(np.ptp(search.domain, axis=1))
        if best is None or self.size > 3 or proved_share * _FAR_LARGER_FACTOR > 1 or self.budget.spent:
            return None
        V = numeric([best.V], best.states)
        box = system.to_z(np.array(best.box))

        def is_in_best_region(z: Array) -> Mask:
            is_below = V(system.to_x(z).T)[:, 0] <= best.level
            return is_below & sampling.inside(z, (box[:, :1], box[:, 1:]))

        basin, basin_share = search.basin(is_in_best_region)
        if basin_share < _FAR_LARGER_FACTOR * proved_share:
            return None
        points = _BASIN_SHRINK_FACTOR * basin
        search.set_region_size(system.to_x(np.column_stack([points.min(axis=1), points.max(axis=1)])))
        candidate = search.start(points)
        with self._leaving_time_to_prove():
            for family in self.sampled_families[:3]:
                candidate = search.grown(
                    candidate.in_columns(family), points, self.rounds, _MARGIN_FOR_POINTS
                )
        return candidate


class RegionAroundPoints(RegionSearch):
    """Seeks the shortest V that proves convergence from all of the points, or else from most of them."""

    def _regions(self) -> Iterator[Region]:
        """Aim at all of the points first, then at most of them, and at last at any region at all."""
        assert self.points is not None
        search, certifier = self.sampled, self.certifier
        all_points = self._in_z(self.points)
        points = _thinned(all_points[:, sampling.inside(all_points, search.domain_in_z)], search.domain_in_z)
        start = search.start(points)
        allows_energies = search.template.is_default and self.size <= self.max_terms
        if allows_energies and not search.decay:
            yield from certifier.energies()

        # The linearisation's ellipsoid is the fallback that is sure to be proved. This generator is used up
        # by whichever `yield from` comes first.
        ellipsoid: Iterator[Region] = iter(())
        if allows_energies and search.decay and len(start.columns) <= self.max_terms:
            ellipsoid = certifier.linearised(start)
        if self.size > 3:
            yield from self._in_many_states(start, points)
            yield from ellipsoid
        search.effort = _EFFORT
        for family in self.sampled_families[:3]:
            if self.request.guess is None:
                first = start.in_columns(family)
            else:
                first = search.start(points, self.request.guess, family)
            yield from self._holding_all(first, points)
        yield from ellipsoid
        search.effort = _EFFORT * min(self.size, 3) / 2
        yield from self._holding_most(start, all_points, points)

        if self.best is None:
            # The user's limits on V rule out the ellipsoid. Try a weak V, and any V for a small region.
            if allows_energies:
                yield from certifier.energies()
            for factor in (0.2, 0.02):
                search.effort = _EFFORT / 8
                if self.size > MAX_STATES_TO_SUBDIVIDE:
                    yield from self._by_matrix(factor * points)
                else:
                    yield from self._holding_all(search.start(factor * points), factor * points)

    def _in_many_states(self, ellipsoid: Candidate, points: Array) -> Iterator[Region]:
        """Try the two methods that need no samples. If they hold too few points, aim at a shrunken copy."""
        regions = list(self._by_matrix(points))
        yield from regions
        yield from self._by_squares(ellipsoid, points, programs=8)
        if self.size > MAX_STATES_TO_SUBDIVIDE and not regions and self.merit < _NEARLY_ALL_SHARE:
            yield from list(self._by_matrix(0.7 * points)) or list(self._by_matrix(0.45 * points))

    def _holding_all(self, start: Candidate, points: Array) -> Iterator[Region]:
        """Aim at all of the points at once. The V without its needless terms comes first."""
        search = self.sampled
        if (found := search.enclosing(start, points, self.rounds)) is None:
            return
        short = search.shortened(found, points, self.max_terms)
        if short.columns != found.columns:
            search.effort = max(search.effort, _EFFORT / 8)
            if (refitted := search.enclosing(short, points, rounds=3)) is not None:
                yield from self.certifier.rounded(refitted, points)
        if len(found.columns) <= self.max_terms:
            yield from self.certifier.rounded(found, points)

    def _holding_most(self, candidate: Candidate, all_points: Array, thinned: Array) -> Iterator[Region]:
        """Grow the candidate towards the points through ever longer V, and prove the two that hold most."""
        search = self.sampled
        # An even choice of all points measures the share that is held. The thinned ones add the outliers.
        counted = np.hstack([_every_nth(all_points, _POINTS_PER_PROGRAM), _every_nth(thinned, 60)])
        counted = counted[:, sampling.inside(counted, search.domain_in_z)]
        if not counted.size:
            return
        improvements: list[tuple[float, Candidate]] = []
        best_share = 0.0
        for family in self.sampled_families:
            is_far_too_long = len(family) > 5 * self.max_terms
            if search.effort <= 0 or (is_far_too_long and improvements):
                break
            candidate = search.grown(candidate.in_columns(family), counted, self.rounds, _MARGIN_FOR_POINTS)
            share = search.score(candidate, counted) / counted.shape[1] if candidate.margin > 0 else 0.0
            if share > 0.99:
                yield from self._holding_all(candidate, thinned)
            if share > best_share + _MIN_GAIN_SHARE:
                improvements.append((share, candidate))
                best_share = share
        for share, candidate in reversed(improvements[-2:]):
            for region in self.certifier.rounded(self._shorter(candidate, counted, share), counted):
                yield region
                proved_share = np.mean(region.contains(search.template.system.to_x(counted).T))
                if proved_share > 0.96 * share:
                    return

    def _shorter(self, candidate: Candidate, points: Array, share: float) -> Candidate:
        """Drop terms, if the user's limit demands it or the region keeps about its `share` of the points."""
        search = self.sampled
        search.effort = _EFFORT / 3
        well_inside = points[:, candidate.in_box(points) & (search.V(candidate, points) < 0.97)]
        short = search.shortened(candidate, well_inside, self.max_terms)
        short = search.grown(short, points, rounds=3, margin=_MARGIN_FOR_POINTS)
        is_as_good = search.score(short, points) > 0.98 * share * points.shape[1]
        return short if is_as_good or len(candidate.columns) > self.max_terms else candidate


class RegionWithTarget(RegionSearch):
    """Seeks a region that holds the points, or else a large one, and then a narrow target in it."""

    @property
    def boxes(self) -> int:
        """The number of boxes for one proof. It is higher, since the proof must cover the signals too."""
        return 3 * super().boxes

    @property
    def degree(self) -> int:
        """The highest degree of V. It is lower, since signals make the proof dearer."""
        if self.size <= 2:
            return super().degree - 2
        return 4 if self.size == 3 else 2

    def _regions(self) -> Iterator[Region]:
        for region in self._before_narrowing():
            yield with_narrow_target(region, self.budget)

    def _before_narrowing(self) -> Iterator[Region]:
        """Yield an invariant ellipsoid or box, and then what the linear programs find."""
        setting, request = self.setting, self.request
        if request.V is not None:
            yield from self.certifier.given(request.V, self._in_kept_states(request.V))
            return
        # Where no signal moves the equilibrium, trajectories may converge, which no invariant set shows.
        may_converge = setting.linearisation.signals_keep_equilibrium
        suits_invariant_sets = request.uncertainty and not may_converge and not setting.conserved
        if suits_invariant_sets and request.terms is None:
            sets = InvariantSetSearch(setting, self.budget)
            for region in sets.regions():
                yield region
                if self.best is not None and sets.holds_all(self.best):
                    break
            if self.best is not None and self._is_good_enough(self.best, sets):
                return

        template = self.sampled.template
        families = self.families[:2] if self.size > 3 else self.families
        rests_at_every_floor = setting.rest.is_nonsmooth and not self.sampled.domain_in_z[0].any()
        if template.is_default and self.size > 1 and rests_at_every_floor:
            # Where tanks drain into each other, a weighted sum of their levels falls term by term.
            linear_terms = template.columns((axis,) for axis in range(self.size))
            yield from self._by_linear_programs([linear_terms], may_converge=False)
            if self.best is not None:
                return
        yield from self._by_linear_programs(families, may_converge=may_converge and not setting.rest.sticks)

    def _is_good_enough(self, region: Region, sets: InvariantSetSearch) -> bool:
        """Return whether the linear programs, which take seconds, have little to add to an invariant set."""
        if self.size > MAX_STATES_TO_SUBDIVIDE:
            return True
        if self.size > 3 or is_linear(self.setting.inclusion):
            return self.points is None or sets.holds_all(region)
        if self.points is None:
            nearly_the_whole_box = 0.9**self.size * np.prod(np.ptp(sets.limits, axis=1))
            return bool(self.merit > nearly_the_whole_box)
        return sets.holds_all(region) and self._has_tight_target(region)

    def _has_tight_target(self, region: Region) -> bool:
        """Return whether the target is about as narrow as any can be, or too small to matter."""
        # In one state, narrowing leads to the exact bound.
        if (target := wide_target(region)) is None or (self.size == 1 and region.stages):
            return True
        widths = np.ptp(target, axis=1)
        if mean_ratio(widths, np.ptp(region.box, axis=1)) < _SMALL_TARGET_SHARE:
            return True
        response = self._response_widths
        return response is not None and mean_ratio(widths, response) < _TIGHT_TARGET_FACTOR

    @cached_property
    def _response_widths(self) -> Array | None:
        """The widths of the box that the signals can reach in the linearisation, where that is a guide."""
        rest = self.setting.rest
        scale = self.request.half_widths(rest.centre)
        response = linear_response(self.request.inclusion, rest.position, scale, self.budget)
        return None if response is None or rest.sticks else np.ptp(response, axis=1)

    def _by_linear_programs(self, families: list[list[int]], *, may_converge: bool) -> Iterator[Region]:
        """Find any V with a core, grow its region, and then narrow its target."""
        search, points = self.sampled, None
        if self.points is not None:
            z = self._in_z(self.points)
            points = _thinned(z[:, _in_closed_box(z, search.domain_in_z)], search.domain_in_z)
        with self._leaving_time_to_prove():
            if (first := search.start_with_core(families[:3], points, may_converge=may_converge)) is None:
                return
            grown = self._grown(first, families, points)

        is_proved = False
        for region in self._with_ever_narrower_targets(grown, families, points):
            yield region
            is_proved = self.best is not None
        # A V that was not narrowed leaves its proof more room.
        for fallback in (grown, first):
            if not is_proved:
                regions = list(self.certifier.rounded(fallback, points))
                yield from regions
                is_proved = bool(regions) and self.best is not None

    def _grown(self, best: Candidate, families: list[list[int]], points: Array | None) -> Candidate:
        """Try ever longer V, and keep each that holds another point or gains enough volume."""
        search = self.sampled
        for family in _families_containing(best, families):
            score = search.score(best, points)
            if points is not None and score >= points.shape[1]:
                break
            larger = search.grown(best.in_columns(family), points, self.rounds, CORE_MARGIN)
            needed = (1 + _MIN_GROWTH_SHARE) * score if points is None else int(score) + 1
            if search.score(larger, points) > needed:
                best = larger
        return best

    def _with_ever_narrower_targets(
        self, candidate: Candidate, families: list[list[int]], points: Array | None
    ) -> Iterator[Region]:
        """Narrow the target with ever longer V, while the region keeps its points or most of its size."""
        search = self.sampled
        held = _KEPT_RADIUS_SHARE * search.level_set(candidate, 50 * self.size) if points is None else points
        held = held[:, search.holds(candidate, held, level=0.995)]
        proved_widths, families_without_gain = None, 0
        for family in _families_containing(candidate, families):
            with self._leaving_time_to_prove():
                tight = search.tightened(candidate.in_columns(family), held)
            widths = search.target_widths(tight)
            if (
                proved_widths is not None
                and mean_ratio(widths, proved_widths) > 1 - self._min_narrowing_share
            ):
                families_without_gain += 1
                if families_without_gain == 2:
                    return
                continue
            regions = list(self.certifier.rounded(tight, None if points is None else held))
            yield from regions
            # There is no best region yet if this V has more terms than the user allows.
            if not regions or self.best is None:
                return
            candidate, proved_widths, families_without_gain = tight, widths, 0
            if self.best.target is not None:
                best_widths = np.ptp(self.best.target, axis=1)[self.setting.reduction.kept]
                proved_widths = np.minimum(widths, best_widths / search.template.system.scale)
            is_dear_to_go_on = self.size > 2 and points is not None
            if self._has_tight_target(self.best) or is_dear_to_go_on:
                return


def _families_containing(candidate: Candidate, families: list[list[int]]) -> list[list[int]]:
    """Return the families that have all of the candidate's terms."""
    return [family for family in families if set(candidate.columns) <= set(family)]


def _count_terms(V: sympy.Expr) -> int:
    """Count the terms of a sum, or the arguments of a maximum, that are not constant."""
    terms = V.args if isinstance(V, Max) else sympy.Add.make_args(V)
    return sum(bool(term.free_symbols) for term in terms)


def _in_closed_box(z: Array, box: Interval) -> Mask:
    """Return which points lie in the box or, up to rounding, on its faces."""
    return sampling.inside(z, (box[0] - FACE_TOLERANCE, box[1] + FACE_TOLERANCE))


def _every_nth(z: Array, count: int) -> Array:
    """Return at most `count` of the points, evenly spaced in their order."""
    return z[:, :: 1 + z.shape[1] // count]


def _thinned(z: Array, domain: Interval) -> Array:
    """Return a few points that stand for all: one in each cell of a grid, and the outermost ones."""
    if np.abs(z).max(initial=0.0) <= 0.1:
        # Points that all lie next to the equilibrium give the region no shape, so a small ball replaces them.
        z = (0.1 * sampling.directions(len(z), 16)).clip(*domain)
    outermost = ties.first_least(-z.T @ sampling.directions(len(z), 128))
    for cells_per_unit in (400, 150, 60, 25, 10, 4):
        chosen = np.unique(np.rint(z * cells_per_unit), axis=1, return_index=True)[1]
        if len(chosen) <= 4 * _POINTS_PER_PROGRAM:
            break
    return z[:, np.union1d(chosen, outermost)]
