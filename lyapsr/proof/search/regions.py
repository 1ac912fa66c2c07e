"""The one search for a region: propose V from cheap to dear, prove each, and keep the best.

With points to hold, the best is the shortest V that holds them all. Without, it is the largest region.
Equations that call for a target go to `targets`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import sympy

from ...core import sampling
from ...core.balls import to_float
from ...core.budget import Budget
from ...core.checks import Array, Box, Interval
from ...core.decimals import decimals, exact
from ...core.symbolic import States
from ...errors import NotProvedError
from ...report import Covariance
from ..check import records
from ..check.equilibrium import Centre
from ..check.inclusion import Uncertainty
from ..check.ranges import roots
from ..check.region import Region
from . import obstacles, ties
from .equilibria import locate, stable_centre
from .levels import MAX_STATES_TO_SUBDIVIDE, best_level
from .matrix import MatrixSearch
from .request import REACH, Request
from .rounding import Certifier
from .sampler import Candidate
from .setting import Rest, conserved_sums, find_rest, switches, within_roots
from .synthesis import SampledSearch
from .targets import region_with_target
from .template import Template

# Beyond this many states, even the linear programs are too large, and V is the linearisation's.
_MAX_STATES_TO_SEARCH = 8
# A longer V must hold this much more of the points, or of the volume.
_WORTH_A_LONGER_V = 0.01
_MAX_TARGETS = 240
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
    `near` may be left out where there is a box.
    """
    if holding is not None:
        holding = holding[np.isfinite(holding).all(axis=1)]
        holding = holding if len(holding) else np.array([[to_float(value) for value in near or ()]])
    uncertainty = Uncertainty(records.signal_ranges(uncertain or {}, states), confidence, covariance)
    f, V = [exact(rate) for rate in f], None if V is None else exact(V)
    request = Request(f, states, uncertainty, box, holding, V, guess, terms, max_terms)
    sums = conserved_sums(request.inclusion)
    if not (uncertainty or sums or switches(f) or roots(f)):
        return _to_equilibrium(request, near, budget)
    try:
        defined = within_roots(request.inclusion, box or request.around(near, 2.0))
        if near is None and sums and holding is not None:
            near = decimals(holding.mean(axis=0))
        rest = find_rest(request.inclusion, sums, near, defined)
        near = near or rest.centre
        if uncertainty or sums or rest.sticks or rest.is_on_edge(defined):
            return region_with_target(request, rest, sums, budget)
        return _past_roots_and_jumps(request, rest, rest.centre if switches(f) else near, budget)
    except NotProvedError as error:
        if not uncertainty.ranges or covariance is not None or budget.spent:
            raise
        not_shown = f"{error} That does not show that no bounded region exists."
        raise NotProvedError(obstacles.escape(request, near, budget) or not_shown) from None


def _past_roots_and_jumps(request: Request, rest: Rest, near: Centre, budget: Budget) -> Region:
    """Convergence to the equilibrium itself, unless a root or a sign at or next to it gets in the way."""
    try:
        region = _to_equilibrium(request, near, budget)
    except NotProvedError:
        if not rest.is_rough:
            raise
        return region_with_target(request, rest, (), budget)
    points = request.holding if request.V is None and roots(request.f) else None
    if points is not None and np.mean(region.contains(points)) < _MOST:
        with suppress(NotProvedError):
            other = region_with_target(request, rest, (), budget)
            if np.mean(other.contains(points)) >= _MOST:
                return other
    return region


def _to_equilibrium(request: Request, near: Centre | None, budget: Budget) -> Region:
    """For equations that are certain, and smooth around an isolated equilibrium."""
    f, states, box, holding, V = request.f, request.states, request.box, request.holding, request.V
    terms, max_terms, scene = request.terms, request.max_terms, box or request.around(near, 2.0)
    centre = stable_centre(f, states, near or locate(f, states, scene, V, edge=False), scene, V)
    domain = box or request.around(centre, REACH)
    boxes = _LARGEST_BOXES if holding is None else _BOXES_PER_STATE * len(states)
    if V is not None:
        return best_level(f, V, states, domain, centre, budget, boxes=boxes)
    degree = _LARGEST_DEGREE if holding is None else _DEGREE
    template = Template(f, states, request.extent(centre), centre, terms, degree=degree, budget=budget)
    certifier = Certifier(SampledSearch(template, np.array(domain), budget), boxes)
    if (region := _Proposals(certifier, holding, request.guess, max_terms).best_region()) is not None:
        return region
    if not budget.spent and (reason := obstacles.continuum(f, states, centre, scene)):
        raise NotProvedError(reason)
    if (max_terms is None and terms is None) or budget.spent:
        raise certifier.why_not()
    limits = f" of at most {max_terms} terms" * bool(max_terms) + " from the Lyapunov library" * bool(terms)
    raise NotProvedError(f"No V{limits} could be proved, even near the equilibrium. Allow more terms.")


class _Proposals:
    """Each generator yields proved regions, and may look at the `best` so far to choose its next step."""

    def __init__(
        self, certifier: Certifier, points: Array | None, guess: sympy.Expr | None, max_terms: int | None
    ) -> None:
        self.certifier, self.points, self.guess = certifier, points, guess
        search = self.search = certifier.search
        self.size, self.max_terms = search.size, max_terms or math.inf
        self.most = max_terms or len(search.template.terms)
        self.families = search.template.families if self.size <= _MAX_STATES_TO_SEARCH else []
        # Samples thin out as states are added: four states get quadratics and energies, and more get none.
        self.sampled_families = (
            self.families if self.size < 4 else self.families[:2] if self.size == 4 else []
        )
        self.rounds = 8 if self.size < 3 else 5
        self.best: Region | None = None
        self.merit = 0.0

    def best_region(self) -> Region | None:
        try:
            for region in self._largest() if self.points is None else self._covering(self.points):
                if _length(region) > self.max_terms:
                    continue
                if self.points is None:
                    merit, needed = region.volume, self._volume_to_beat
                elif (merit := float(np.mean(region.contains(self.points)))) == 1:
                    return region
                else:
                    longer = self.best is not None and _length(region) > _length(self.best)
                    needed = self.merit + _WORTH_A_LONGER_V * longer
                if self.best is None or merit > needed:
                    self.best, self.merit = region, merit
        except NotProvedError:
            if self.best is None:
                raise
        return self.best

    @property
    def _volume_to_beat(self) -> float:
        return (1 + _WORTH_A_LONGER_V) * self.merit

    def _largest(self) -> Iterator[Region]:
        """The linearisation's ellipsoid, then ever larger regions while that pays."""
        search, certifier, rays = self.search, self.certifier, sampling.directions(self.size, 8)
        yield from certifier.linearised(search.start(0.1 * rays)) if search.decay else certifier.energies()
        if self.best is not None:
            # The box may be far larger than the basin, so the first region sets the scale.
            search.set_unit(self.best.box)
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
        candidate, budget, idle = search.start(0.3 * search.unit * rays), search.budget, 0
        for family in self.sampled_families:
            if (
                budget.spent
                or idle == 3
                or self._volume_to_beat > 0.98 * np.prod(np.ptp(search.domain, axis=1))
            ):
                return
            before = self.best
            for rounds in (20, 3, 3) if self.size < 3 else (10, 2)[: 5 - self.size]:
                # Half of the time is kept for the proof.
                search.budget = budget.part(budget.remaining / 2)
                candidate = search.grown(candidate.over(family), None, rounds, _LARGEST_MARGIN)
                search.budget = budget
                sampled_volume = search.score(candidate, None) * np.prod(search.template.system.scale)
                if sampled_volume > self._volume_to_beat:
                    yield from certifier.rounded(candidate, None)
                # Otherwise the proof found counterexamples, which the next round's samples include.
                if self._volume_to_beat > sampled_volume:
                    break
            idle = idle + 1 if self.best is before else 0

    def _covering(self, points: Array) -> Iterator[Region]:
        """Regions for the points, the most desirable first."""
        search, certifier = self.search, self.certifier
        z = ties.snapped(search.template.system.to_z(points.T))
        targets = _thinned(z, search.outer)
        start, own_terms = search.start(targets), search.template.is_default and self.size <= self.most
        if own_terms and not search.decay:
            yield from certifier.energies()
        # The ellipsoid is the fallback that is sure to be proved. This generator yields it at most once.
        sure = own_terms and search.decay and len(start.columns) <= self.most
        ellipsoid = certifier.linearised(start) if sure else iter(())
        if self.size > 3:
            yield from (regions := list(self._by_matrix(targets)))
            yield from self._by_squares(start, targets)
            if self.size > MAX_STATES_TO_SUBDIVIDE and not regions and self.merit < _NEARLY_ALL:
                yield from next(filter(None, (list(self._by_matrix(s * targets)) for s in (0.7, 0.45))), ())
            yield from ellipsoid
        search.effort = _EFFORT
        for family in self.sampled_families[:3]:
            first = start.over(family) if self.guess is None else search.start(targets, self.guess, family)
            yield from self._enclosing(first, targets)
        yield from ellipsoid
        search.effort = _EFFORT * min(self.size, 3) / 2
        yield from self._growing(start, z, targets)
        if self.best is None:
            # The user's limits rule out the ellipsoid: try a weak V, and any V for a small region.
            yield from certifier.energies() if own_terms else ()
            for share in (0.2, 0.02):
                search.effort = _EFFORT / 8
                if self.size > MAX_STATES_TO_SUBDIVIDE:
                    yield from self._by_matrix(share * targets)
                else:
                    yield from self._enclosing(search.start(share * targets), share * targets)

    def _by_matrix(self, targets: Array) -> Iterator[Region]:
        if self.families and self.search.decay and not self.search.budget.spent:
            yield from self.certifier.by_matrix(self._matrix_search, targets, self.most, self.points is None)

    def _by_squares(self, ellipsoid: Candidate, targets: Array | None) -> Iterator[Region]:
        quadratics = math.comb(self.size + 1, 2)
        has_them = self.search.template.is_default and quadratics <= self.most
        if self.size > MAX_STATES_TO_SUBDIVIDE and has_them and self.families and self.search.decay:
            yield from self.certifier.by_squares(
                ellipsoid, targets, _LARGEST_STEPS if targets is None else _STEPS
            )

    @cached_property
    def _matrix_search(self) -> MatrixSearch:
        return MatrixSearch(self.search, self.families[:2][-1])

    def _enclosing(self, start: Candidate, targets: Array) -> Iterator[Region]:
        """Aim at all of the targets at once. The V without its needless terms comes first."""
        if (found := self.search.enclosing(start, targets, self.rounds)) is None:
            return
        short = self.search.shortened(found, targets, self.most)
        if short.columns != found.columns:
            self.search.effort = max(self.search.effort, _EFFORT / 8)
            if (again := self.search.enclosing(short, targets, 3)) is not None:
                yield from self.certifier.rounded(again, targets)
        if len(found.columns) <= self.most:
            yield from self.certifier.rounded(found, targets)

    def _growing(self, candidate: Candidate, z: Array, targets: Array) -> Iterator[Region]:
        """Grow from the ellipsoid towards the points, and settle for the two V that hold most."""
        search = self.search
        counted = np.hstack(
            [z[:, :: 1 + z.shape[1] // _MAX_TARGETS], targets[:, :: 1 + targets.shape[1] // 60]]
        )
        counted = counted[:, sampling.inside(counted, search.outer)]
        partial = [(0.0, candidate)]
        for family in self.sampled_families if counted.size else ():
            if search.effort <= 0 or (len(family) > 5 * self.most and len(partial) > 1):
                break
            candidate = search.grown(candidate.over(family), counted, self.rounds, _MARGIN)
            share = search.score(candidate, counted) / counted.shape[1] if candidate.margin > 0 else 0.0
            if share > 0.99:
                yield from self._enclosing(candidate, targets)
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
    return sum(bool(term.free_symbols) for term in sympy.Add.make_args(region.V))


def _thinned(z: Array, outer: Interval) -> Array:
    """A few of the points that stand for all: one in each cell of a fine grid, and the extreme ones."""
    z = z[:, sampling.inside(z, outer)]
    z = z if np.abs(z).max(initial=0.0) > 0.1 else 0.1 * sampling.directions(len(z), 16)
    extremes = ties.first_least(-z.T @ sampling.directions(len(z), 128))
    for cells in (400, 150, 60, 25, 10, 4):
        chosen = np.unique(np.rint(z * cells), axis=1, return_index=True)[1]
        if len(chosen) <= 4 * _MAX_TARGETS:
            break
    return z[:, np.union1d(chosen, extremes)]
