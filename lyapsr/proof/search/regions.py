"""The one search for a region: propose V from plain to long, prove each, and keep the best.

With points to hold, the best is the plainest V that holds them all. Without, it is the largest region. Where
trajectories only reach a target, a longer V is also taken if it narrows that target much.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from ...core import sampling
from ...core.balls import to_float
from ...core.budget import Budget
from ...core.checks import Array, Box, Interval, Mask
from ...core.decimals import decimals, exact, shortest
from ...core.expressions import numeric
from ...core.symbolic import Max, States, substitute
from ...errors import NotProvedError
from ...report import Covariance
from ..check.claim_text import signal_ranges
from ..check.equilibrium import Centre
from ..check.inclusion import Inclusion, Uncertainty
from ..check.intervals import roots
from ..check.region import Region
from . import obstacles, ties
from .certifier import Certifier
from .equilibria import Rest, find_rest, locate, stable_centre, switches
from .levels import MAX_STATES_TO_SUBDIVIDE, best_level
from .matrix import MatrixSearch
from .plain import PlainSearch, is_linear, linear_response, with_narrow_target
from .sampler import Candidate
from .setting import Request, Setting, conserved_sums, within_roots
from .synthesis import CORE_MARGIN, SampledSearch, mean_ratio
from .template import Template

# Beyond this number of states, even the linear programs are too large, and V is the linearisation's.
_MAX_STATES_TO_SEARCH = 8
# A longer V must hold this share more of the points, or of the volume.
_WORTH_A_LONGER_V = 0.01
# Or it must narrow the target by this share: where it is printed with a model, and in the largest region.
_WORTH_A_LONGER_PRINT, _WORTH_A_NARROWER_TARGET = 0.15, 0.03
# No longer V is sought for a target within this factor of the linearisation's response, or below this share
# of its region's width.
_TIGHT_ENOUGH, _SMALL_TARGET = 1.15, 0.1
# While the largest region's target is tightened, its edge may move in to this share of its distance.
_ROOM_AT_THE_EDGE = 0.96
# The points that a region is to hold are thinned to about this number.
_MAX_POINTS = 240
# A simulated basin that is this factor larger than the best region is aimed at, shrunk by that factor.
_FAR_LARGER, _BASIN_SCALE = 3.0, 0.75
# Once this share of the points is held, no V is sought for a shrunken copy of them.
_NEARLY_ALL = 0.95
# Convergence to a point is given up for a target only if that makes the region hold this share of the points.
_MOST = 0.8
# The work allowed for holding points, in columns of linear programs times states.
_EFFORT = 2_400
# For holding points, and for the largest region: boxes per proof, V's degree, and the sampled margin.
_BOXES_PER_STATE, _DEGREE, _MARGIN = 20_000, 8, 0.004
_LARGEST_BOXES, _LARGEST_DEGREE, _LARGEST_MARGIN = 400_000, 10, 0.002
# And the semidefinite programs that may be solved for an ellipsoid.
_STEPS, _LARGEST_STEPS = 8, 24
# The proof of a target has signals to cover, so it gets more boxes by this factor, and V a lower degree.
_MORE_BOXES_FOR_A_TARGET, _LOWER_DEGREE_FOR_A_TARGET = 3, 2
# A conserved sum may differ by this share of the states' extent, to allow for noisy samples; or else that.
_SUM_SHARES = (0.05, 0.002)
# Without a box or points, an equilibrium is sought in boxes of these half-widths, in turn.
_TRIAL_HALF_WIDTHS = (1e1, 1e3, 1e6, 1e9)


def find_region(
    f: Sequence[sympy.Expr],
    states: States,
    near: Centre | None,
    budget: Budget,
    *,
    box: Box | None = None,
    holding: Array | None = None,
    V: sympy.Expr | None = None,
    guess: sympy.Expr | None = None,
    terms: Sequence[sympy.Expr] | None = None,
    max_terms: int | None = None,
    uncertain: Mapping[str, tuple[float, float]] | None = None,
    confidence: float | None = None,
    covariance: Covariance | None = None,
) -> Region:
    """A proved region around the equilibrium next to `near`, in the box, or around the points `holding`.

    With `V`, its best level. A `guess` at V only starts the search. `terms` replace the default terms of V,
    and `max_terms` limits their number. `uncertain`, `confidence` and `covariance` are as in `Region`.
    `near` may be left out where there is a box. With signals, so may the box and the points.
    """
    uncertainty = Uncertainty(signal_ranges(uncertain or {}, states), confidence, covariance)
    f, V = [exact(rate) for rate in f], None if V is None else exact(V)
    if box is None and (holding is None or near is None):
        near, response = _response_to_signals(uncertainty.inclusion(f, states), near, budget)
        holding = response if holding is None else holding
    if holding is not None:
        holding = holding[np.isfinite(holding).all(axis=1)]
        holding = holding if len(holding) else np.array([[to_float(value) for value in near or ()]])
    request = Request(f, states, uncertainty, box, holding, V, guess, terms, max_terms)
    sums = conserved_sums(request.inclusion)
    if not (uncertainty or sums or switches(f) or roots(f)):
        return _to_equilibrium(request, near, budget)
    try:
        if near is None and sums and holding is not None:
            near = decimals(holding.mean(axis=0))
        rest, defined = _rest(request, sums, near)
        near = near or rest.centre
        if uncertainty or sums or rest.sticks or rest.is_on_edge(defined):
            return _to_target(request, rest, sums, budget)
        return _past_roots_and_jumps(request, rest, rest.centre if switches(f) else near, budget)
    except NotProvedError as error:
        if not uncertainty.ranges or budget.spent:
            raise
        if reason := _box_is_too_small(request, near, budget):
            raise NotProvedError(reason) from None
        if covariance is not None:
            raise
        not_shown = f"{error} That does not show that no bounded region exists."
        raise NotProvedError(obstacles.escape(request, near, budget) or not_shown) from None


def _rest(request: Request, sums: Sequence[sympy.Expr], near: Centre | None) -> tuple[Rest, Box]:
    """Where the equations rest, and the box in which that was sought.

    Signals other than those of a fit move the equilibrium away from its data, so an open box is widened.
    """
    if request.box is None:
        with suppress(NotProvedError):
            box = within_roots(request.inclusion, request.around(near, 2.0))
            return find_rest(request.inclusion, sums, near, box), box
    box = within_roots(request.inclusion, request.box or request.around(near, 100.0))
    return find_rest(request.inclusion, sums, near, box), box


def _response_to_signals(inclusion: Inclusion, near: Centre | None, budget: Budget) -> tuple[Centre, Array]:
    """An equilibrium, and points `(count, states)` as far from it as the linearisation's states can get."""
    middle = (
        np.zeros(len(inclusion.states)) if near is None else np.array([to_float(value) for value in near])
    )
    for half_width in _TRIAL_HALF_WIDTHS:
        with suppress(NotProvedError):
            box = within_roots(inclusion, tuple((x - half_width, x + half_width) for x in middle.tolist()))
            rest = find_rest(inclusion, (), near, box)
            scale = np.where(rest.place == 0, 1.0, np.abs(rest.place))
            if (response := linear_response(inclusion, rest.place, scale, budget)) is not None:
                return rest.centre, rest.place + np.vstack([np.diag(end - rest.place) for end in response.T])
    raise NotProvedError(
        "No box could be chosen from the equations, since no equilibrium with a decaying linearisation was "
        "found. Pass a box, with one (low, high) per state."
    )


def _box_is_too_small(request: Request, near: Centre | None, budget: Budget) -> str | None:
    """In words, the box in which a plain region is proved, where the user's own gave none."""
    if request.box is None or request.V is not None:
        return None
    with suppress(NotProvedError):
        centre, holding = _response_to_signals(request.inclusion, near, budget)
        setting = Setting(replace(request, box=None, holding=holding), Rest(centre, False, False), True)
        for region in PlainSearch(setting, budget).regions():
            if any(a < low or high < b for (a, b), (low, high) in zip(region.box, request.box, strict=True)):
                return (
                    "The box is too small: no region was proved in it, but one is in "
                    f"{region._shown_domain}. Widen the box, or leave it out."
                )
    return None


def _past_roots_and_jumps(request: Request, rest: Rest, near: Centre, budget: Budget) -> Region:
    """Convergence to the equilibrium itself, unless a root or a sign at or next to it gets in the way."""
    try:
        region = _to_equilibrium(request, near, budget)
    except NotProvedError:
        if not rest.is_rough:
            raise
        return _to_target(request, rest, (), budget)
    points = request.holding if request.V is None and roots(request.f) else None
    if points is not None and np.mean(region.contains(points)) < _MOST:
        with suppress(NotProvedError):
            other = _to_target(request, rest, (), budget)
            if np.mean(other.contains(points)) >= _MOST:
                return other
    return region


def _to_equilibrium(request: Request, near: Centre | None, budget: Budget) -> Region:
    """For equations that are certain, and smooth around an isolated equilibrium."""
    f, states, V, scene = request.f, request.states, request.V, request.box or request.around(near, 2.0)
    centre = stable_centre(f, states, near or locate(f, states, scene, V, edge=False), scene, V)
    search = _Search(Setting(request, Rest(centre, sticks=False, is_rough=False), has_target=False), budget)
    if V is not None:
        return best_level(f, V, states, search.setting.limits, centre, budget, boxes=search.boxes)
    if (region := search.best_region()) is not None:
        return region
    if not budget.spent and (reason := obstacles.continuum(f, states, centre, scene)):
        raise NotProvedError(reason)
    raise search.why_not()


def _to_target(request: Request, rest: Rest, sums: Sequence[sympy.Expr], budget: Budget) -> Region:
    """For equations with signals, friction, a root at rest or conserved sums."""
    for share in _SUM_SHARES if sums else _SUM_SHARES[:1]:
        conserved = {total: _sum_range(request, rest, total, share) for total in sums}
        search = _Search(Setting(request, rest, has_target=True, conserved=conserved), budget)
        if (region := search.best_region()) is not None:
            return region
    raise search.why_not()


def _sum_range(request: Request, rest: Rest, total: sympy.Expr, share: float) -> tuple[float, float]:
    """The values of a conserved sum at rest and at the points, padded by a share of the states' extent."""
    value = numeric([total], request.states)
    pad = share * float(np.abs(value(np.diag(request.reach(rest.centre)))).max())
    seen = value(rest.place[None] if request.holding is None else np.vstack([rest.place, request.holding]))
    return shortest(seen.min() - 1.1 * pad, 0.1 * pad), shortest(seen.max() + 1.1 * pad, 0.1 * pad)


class _Search:
    """Each generator yields proved regions, and may look at the `best` so far to choose its next step.

    The `merit` of the best is the share of the points that it holds, or without points its volume.
    """

    def __init__(self, setting: Setting, budget: Budget) -> None:
        request = self.request = setting.request
        self.setting, self.budget, self.points = setting, budget, request.holding
        self.size, self.max_terms = len(setting.centre), request.max_terms or math.inf
        self.boxes = _LARGEST_BOXES if self.points is None else _BOXES_PER_STATE * len(request.states)
        self.boxes *= _MORE_BOXES_FOR_A_TARGET if setting.has_target else 1
        self.rounds = 8 if self.size < 3 else 5
        self.best: Region | None = None
        self.merit = 0.0

    @cached_property
    def sampled(self) -> SampledSearch:
        """The linear programs. They take a while to set up, and a plain certificate needs none."""
        setting, inclusion = self.setting, self.setting.inclusion
        degree = _LARGEST_DEGREE if self.points is None else _DEGREE
        if setting.has_target:
            degree = {
                1: degree - _LOWER_DEGREE_FOR_A_TARGET,
                2: degree - _LOWER_DEGREE_FOR_A_TARGET,
                3: 4,
            }.get(self.size, 2)
        template = Template(
            inclusion.nominal,
            inclusion.states,
            setting.extent,
            setting.centre,
            self.request.terms,
            degree=degree,
            budget=self.budget,
            with_signals=inclusion.f,
            more=[] if self.request.V is None else [self._reduced(self.request.V)],
        )
        return SampledSearch(setting, template, self.budget)

    @cached_property
    def certifier(self) -> Certifier:
        return Certifier(self.sampled, self.boxes)

    @cached_property
    def most(self) -> int:
        """The most terms that V may have."""
        return self.request.max_terms or len(self.sampled.template.terms)

    @property
    def families(self) -> list[list[int]]:
        return self.sampled.template.families if self.size <= _MAX_STATES_TO_SEARCH else []

    @property
    def sampled_families(self) -> list[list[int]]:
        """Samples thin out as states are added: four get quadratics and energies, and more get none."""
        if self.size < 4:
            return self.families
        return self.families[:2] if self.size == 4 else []

    def best_region(self) -> Region | None:
        if self.setting.has_target:
            regions = (with_narrow_target(region, self.budget) for region in self._bounding())
        else:
            regions = (
                region for region in (self._largest() if self.points is None else self._covering(self.points))
            )
        try:
            for region in regions:
                if _length(region) > self.max_terms:
                    continue
                merit = region.volume if self.points is None else float(np.mean(region.contains(self.points)))
                if self._is_better(region, merit):
                    self.best, self.merit = region, merit
                if self.points is not None and merit == 1 and region._wide_target is None:
                    return region
        except NotProvedError:
            if self.best is None:
                raise
        return self.best

    def _is_better(self, region: Region, merit: float) -> bool:
        if self.best is None:
            return True
        if self.points is None:
            holds_more, holds_as_much = (
                merit > self._volume_to_beat,
                merit > (1 - 2 * _WORTH_A_LONGER_V) * self.merit,
            )
        else:
            is_longer = _length(region) > _length(self.best)
            holds_more = merit > self.merit + _WORTH_A_LONGER_V * is_longer or self.merit < merit == 1
            holds_as_much = merit >= self.merit
        if region.target is None or self.best.target is None:
            return holds_more
        ratio = mean_ratio(*(np.ptp(each.target, axis=1) for each in (region, self.best)))  # type: ignore[arg-type]
        return holds_more or (holds_as_much and ratio < 1 - self._worth_narrowing)

    def why_not(self) -> NotProvedError:
        terms, max_terms = self.request.terms, self.request.max_terms
        if (max_terms is None and terms is None) or self.budget.spent:
            return self.certifier.why_not()
        length = f" of at most {max_terms} terms" if max_terms else ""
        library = " from the Lyapunov library" if terms else ""
        return NotProvedError(
            f"No V{length}{library} could be proved, even near the equilibrium. Allow more terms."
        )

    @property
    def _volume_to_beat(self) -> float:
        return (1 + _WORTH_A_LONGER_V) * self.merit

    @property
    def _worth_narrowing(self) -> float:
        return _WORTH_A_NARROWER_TARGET if self.points is None else _WORTH_A_LONGER_PRINT

    def _bounding(self) -> Iterator[Region]:
        """Regions with a target: an ellipsoid or a box, and then what the linear programs find."""
        setting, request = self.setting, self.request
        if request.V is not None:
            yield from self.certifier.given(request.V, self._reduced(request.V))
            return
        # Where no signal moves the equilibrium, the trajectories may converge to it, which no plain V shows.
        may_converge = setting.linearisation.has_one_rest
        if not (may_converge or setting.conserved) and request.uncertainty and request.terms is None:
            plain = PlainSearch(setting, self.budget)
            for region in plain.regions():
                yield region
                if self.best is not None and plain.holds_all(self.best):
                    break
            if self.best is not None and self._is_enough(self.best, plain):
                return

        template, families = self.sampled.template, self.families[: 2 if self.size > 3 else None]
        runs_dry = setting.rest.is_rough and not self.sampled.outer[0].any()
        if template.is_default and self.size > 1 and runs_dry:
            # Where tanks drain into each other, a weighted sum of their levels falls term by term.
            yield from self._by_programs([template.columns((axis,) for axis in range(self.size))], False)
            if self.best is not None:
                return
        yield from self._by_programs(families, may_converge and not setting.rest.sticks)

    def _is_enough(self, region: Region, plain: PlainSearch) -> bool:
        """Whether the linear programs, which take seconds, have little to add to a plain region."""
        if self.size > 3 or is_linear(self.setting.inclusion):
            return self.points is None or self.size > MAX_STATES_TO_SUBDIVIDE or plain.holds_all(region)
        if self.points is None:
            return bool(self.merit > 0.9**self.size * np.prod(np.ptp(plain.limits, axis=1)))
        return plain.holds_all(region) and self._is_tight(region)

    def _is_tight(self, region: Region) -> bool:
        """Whether the target is about as narrow as any can be, or too small to matter."""
        if region._wide_target is None or (self.size == 1 and region.stages):
            return True
        widths = np.ptp(region._wide_target, axis=1)
        if mean_ratio(widths, np.ptp(region.box, axis=1)) < _SMALL_TARGET:
            return True
        return self._response_widths is not None and mean_ratio(widths, self._response_widths) < _TIGHT_ENOUGH

    @cached_property
    def _response_widths(self) -> Array | None:
        rest = self.setting.rest
        response = linear_response(
            self.request.inclusion, rest.place, self.request.reach(rest.centre), self.budget
        )
        return None if response is None or rest.sticks else np.ptp(response, axis=1)

    def _by_programs(self, families: list[list[int]], may_converge: bool) -> Iterator[Region]:
        """Find any V with a core, grow its region, and then tighten its target with ever longer V."""
        search, certifier, kept = self.sampled, self.certifier, self.setting.reduction.kept
        points = None if self.points is None else _thinned(self._in_z(self.points), search.outer, closed=True)
        with self._leaving_time_to_prove():
            if (first := search.start_with_core(families[:3], points, may_converge=may_converge)) is None:
                return
            grown = self._grown(first, families, points)

        held = _ROOM_AT_THE_EDGE * search.level_set(grown, 50 * self.size) if points is None else points
        held, best, idle = held[:, search.holds(grown, held, 0.995)], grown, 0
        widths, proved = search.target_widths(grown), False
        for family in self._longer(families, grown):
            with self._leaving_time_to_prove():
                tight = search.tightened(best.over(family), held)
            if proved and mean_ratio(search.target_widths(tight), widths) > 1 - self._worth_narrowing:
                if (idle := idle + 1) == 2:
                    break
                continue
            regions = list(certifier.rounded(tight, None if points is None else held))
            yield from regions
            if not regions:
                break
            best, idle, proved = tight, 0, True
            widths = search.target_widths(tight)
            assert self.best is not None
            if self.best.target is not None:
                widths = np.minimum(
                    widths, np.ptp(self.best.target, axis=1)[kept] / search.template.system.scale
                )
            if self._is_tight(self.best) or (self.size > 2 and points is not None):
                break
        for fallback in (grown, first):
            if not proved:
                yield from (regions := list(certifier.rounded(fallback, points)))
                proved = bool(regions)

    def _grown(self, best: Candidate, families: list[list[int]], points: Array | None) -> Candidate:
        """Through ever longer V, for as long as the region misses points or gains volume."""
        search = self.sampled
        for family in self._longer(families, best):
            score = search.score(best, points)
            if points is not None and score >= points.shape[1]:
                break
            larger = search.grown(best.over(family), points, self.rounds, CORE_MARGIN)
            needed = (1 + _WORTH_A_NARROWER_TARGET) * score if points is None else int(score) + 1
            best = larger if search.score(larger, points) > needed else best
        return best

    def _in_z(self, points: Array) -> Array:
        """`(states, points)`, without the last digits. A point on a barrier stays on it."""
        search = self.sampled
        z = search.template.system.to_z(points.T[self.setting.reduction.kept])
        is_inside = sampling.inside(z, (search.outer[0] - 1e-12, search.outer[1] + 1e-12))
        return np.where(is_inside, ties.snapped(z).clip(*search.outer), ties.snapped(z))

    def _reduced(self, V: sympy.Expr) -> sympy.Expr:
        """V in the states of the search, with each conserved sum at the middle of its range."""
        lifted = dict(zip(self.request.states, self.setting.reduction.lifted, strict=True))
        return substitute(substitute(V, lifted), dict.fromkeys(self.setting.inclusion.signals, sympy.S.Zero))

    def _largest(self) -> Iterator[Region]:
        """The linearisation's ellipsoid, then ever larger regions while that pays."""
        search, certifier, rays = self.sampled, self.certifier, sampling.directions(self.size, 8)
        yield from certifier.linearised(search.start(0.1 * rays)) if search.decay else certifier.energies()
        if self.best is not None:
            # The box may be far larger than the basin, so the first region sets the scale.
            search.set_unit(np.array(self.best.box))
        linearised, largest = self.best, self.merit
        yield from self._by_squares(search.start(search.unit * rays), None)
        # After squares, the matrix test can only gain by a V that is not quadratic.
        if self.size > 3 and (self.best is linearised or len(self.families) > 1):
            for share in (1.0, 1.5, 2.5, 4.0):
                regions = list(self._by_matrix(share * (search.unit * sampling.directions(self.size, 200))))
                yield from regions
                previous, largest = largest, max([largest, *(region.volume for region in regions)])
                if largest <= (1 + _WORTH_A_LONGER_V) * previous and share > 1:
                    break
        yield from self._growing_volume(search.start(0.3 * search.unit * rays))
        if (candidate := self._around_the_basin()) is not None:
            yield from self._growing_volume(candidate)

    def _growing_volume(self, candidate: Candidate) -> Iterator[Region]:
        """Grow the region through ever longer V, until three in a row gain nothing or the box is full."""
        search, idle = self.sampled, 0
        whole_volume = np.prod(np.ptp(search.domain, axis=1))
        for family in self._longer(self.sampled_families, candidate):
            if self.budget.spent or idle == 3 or self._volume_to_beat > 0.98 * whole_volume:
                return
            before = self.best
            for rounds in (20, 3, 3) if self.size < 3 else (10, 2)[: 5 - self.size]:
                with self._leaving_time_to_prove():
                    candidate = search.grown(candidate.over(family), None, rounds, _LARGEST_MARGIN)
                sampled_volume = search.score(candidate, None) * np.prod(search.template.system.scale)
                if sampled_volume > self._volume_to_beat:
                    yield from self.certifier.rounded(candidate, None)
                # Otherwise the proof found counterexamples, which the next round's samples include.
                if self._volume_to_beat > sampled_volume:
                    break
            idle = idle + 1 if self.best is before else 0

    def _around_the_basin(self) -> Candidate | None:
        """A V that holds most of the simulated basin at once, where that is far larger than the best region.

        Growth from within can stall where f almost vanishes, as where a saturated input barely beats gravity.
        """
        search, best = self.sampled, self.best
        share_proved = self.merit / np.prod(np.ptp(search.domain, axis=1))
        if best is None or self.size > 3 or share_proved * _FAR_LARGER > 1 or self.budget.spent:
            return None
        V = numeric([best.V], best.states)
        box = search.template.system.to_z(np.array(best.box))

        def has_arrived(z: Array) -> Mask:
            is_below = V(search.template.system.to_x(z).T)[:, 0] <= best.level
            return is_below & sampling.inside(z, (box[:, :1], box[:, 1:]))

        basin, share = search.basin(has_arrived)
        if share < _FAR_LARGER * share_proved:
            return None
        points = _BASIN_SCALE * basin
        search.set_unit(
            search.template.system.to_x(np.column_stack([points.min(axis=1), points.max(axis=1)]))
        )
        candidate = search.start(points)
        with self._leaving_time_to_prove():
            for family in self.sampled_families[:3]:
                candidate = search.grown(candidate.over(family), points, self.rounds, _MARGIN)
        return candidate

    @contextmanager
    def _leaving_time_to_prove(self) -> Iterator[None]:
        """Within it, the linear programs may take only half of the time that is left."""
        self.sampled.budget = self.budget.part(self.budget.remaining / 2)
        try:
            yield
        finally:
            self.sampled.budget = self.budget

    @staticmethod
    def _longer(families: list[list[int]], candidate: Candidate) -> list[list[int]]:
        """The families that have all of the candidate's terms."""
        return [family for family in families if set(candidate.columns) <= set(family)]

    def _covering(self, all_points: Array) -> Iterator[Region]:
        """Regions for the points, the most desirable first."""
        search, certifier = self.sampled, self.certifier
        z = self._in_z(all_points)
        points = _thinned(z, search.outer)
        start, own_terms = search.start(points), search.template.is_default and self.size <= self.most
        if own_terms and not search.decay:
            yield from certifier.energies()
        # The ellipsoid is the fallback that is sure to be proved. This generator yields it at most once.
        sure = own_terms and search.decay and len(start.columns) <= self.most
        ellipsoid = certifier.linearised(start) if sure else iter(())
        if self.size > 3:
            yield from (regions := list(self._by_matrix(points)))
            yield from self._by_squares(start, points)
            if self.size > MAX_STATES_TO_SUBDIVIDE and not regions and self.merit < _NEARLY_ALL:
                yield from next(filter(None, (list(self._by_matrix(s * points)) for s in (0.7, 0.45))), ())
            yield from ellipsoid
        search.effort = _EFFORT
        for family in self.sampled_families[:3]:
            first = (
                start.over(family)
                if self.request.guess is None
                else search.start(points, self.request.guess, family)
            )
            yield from self._enclosing(first, points)
        yield from ellipsoid
        search.effort = _EFFORT * min(self.size, 3) / 2
        yield from self._growing(start, z, points)
        if self.best is None:
            # The user's limits rule out the ellipsoid: try a weak V, and any V for a small region.
            yield from certifier.energies() if own_terms else ()
            for share in (0.2, 0.02):
                search.effort = _EFFORT / 8
                if self.size > MAX_STATES_TO_SUBDIVIDE:
                    yield from self._by_matrix(share * points)
                else:
                    yield from self._enclosing(search.start(share * points), share * points)

    def _by_matrix(self, points: Array) -> Iterator[Region]:
        if self.families and self.sampled.decay and not self.sampled.budget.spent:
            yield from self.certifier.by_matrix(self._matrix_search, points, self.most, self.points is None)

    def _by_squares(self, ellipsoid: Candidate, points: Array | None) -> Iterator[Region]:
        quadratics = math.comb(self.size + 1, 2)
        has_them = self.sampled.template.is_default and quadratics <= self.most
        if self.size > MAX_STATES_TO_SUBDIVIDE and has_them and self.families and self.sampled.decay:
            yield from self.certifier.by_squares(
                ellipsoid, points, _LARGEST_STEPS if points is None else _STEPS
            )

    @cached_property
    def _matrix_search(self) -> MatrixSearch:
        return MatrixSearch(self.sampled, self.families[:2][-1])

    def _enclosing(self, start: Candidate, points: Array) -> Iterator[Region]:
        """Aim at all of the points at once. The V without its needless terms comes first."""
        if (found := self.sampled.enclosing(start, points, self.rounds)) is None:
            return
        short = self.sampled.shortened(found, points, self.most)
        if short.columns != found.columns:
            self.sampled.effort = max(self.sampled.effort, _EFFORT / 8)
            if (again := self.sampled.enclosing(short, points, 3)) is not None:
                yield from self.certifier.rounded(again, points)
        if len(found.columns) <= self.most:
            yield from self.certifier.rounded(found, points)

    def _growing(self, candidate: Candidate, z: Array, points: Array) -> Iterator[Region]:
        """Grow from the ellipsoid towards the points, and settle for the two V that hold most."""
        search = self.sampled
        counted = np.hstack([z[:, :: 1 + z.shape[1] // _MAX_POINTS], points[:, :: 1 + points.shape[1] // 60]])
        counted = counted[:, sampling.inside(counted, search.outer)]
        partial = [(0.0, candidate)]
        for family in self.sampled_families if counted.size else ():
            if search.effort <= 0 or (len(family) > 5 * self.most and len(partial) > 1):
                break
            candidate = search.grown(candidate.over(family), counted, self.rounds, _MARGIN)
            share = search.score(candidate, counted) / counted.shape[1] if candidate.margin > 0 else 0.0
            if share > 0.99:
                yield from self._enclosing(candidate, points)
            if share > partial[-1][0] + _WORTH_A_LONGER_V:
                partial.append((share, candidate))
        for share, candidate in partial[:0:-1][:2]:
            search.effort = _EFFORT / 3
            held = counted[:, candidate.in_box(counted) & (search.V(candidate, counted) < 0.97)]
            short = search.grown(search.shortened(candidate, held, self.most), counted, 3, _MARGIN)
            as_good = search.score(short, counted) > 0.98 * share * counted.shape[1]
            chosen = short if as_good or len(candidate.columns) > self.most else candidate
            for region in self.certifier.rounded(chosen, counted):
                yield region
                if np.mean(region.contains(search.template.system.to_x(counted).T)) > 0.96 * share:
                    return


def _length(region: Region) -> int:
    """The number of terms in V."""
    terms = region.V.args if isinstance(region.V, Max) else sympy.Add.make_args(region.V)
    return sum(bool(term.free_symbols) for term in terms)


def _thinned(z: Array, outer: Interval, *, closed: bool = False) -> Array:
    """A few of the points that stand for all: one in each cell of a fine grid, and the extreme ones.

    Only those in the outer box count, and with `closed` those on its faces too.
    """
    z = z[:, sampling.inside(z, (outer[0] - 1e-12, outer[1] + 1e-12) if closed else outer)]
    if np.abs(z).max(initial=0.0) <= 0.1:
        z = (0.1 * sampling.directions(len(z), 16)).clip(*outer)
    extremes = ties.first_least(-z.T @ sampling.directions(len(z), 128))
    for cells in (400, 150, 60, 25, 10, 4):
        chosen = np.unique(np.rint(z * cells), axis=1, return_index=True)[1]
        if len(chosen) <= 4 * _MAX_POINTS:
            break
    return z[:, np.union1d(chosen, extremes)]
