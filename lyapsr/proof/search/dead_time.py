"""The search for a region that holds with a dead time inside the loop.

The controller sees a signal s as it was one dead time ago. The gap is the difference between that and the
present s, and is at most the dead time times the greatest |s'|. So the loop is treated as one without delay,
in which the gap is one more perturbation, beside any inputs and uncertain numbers.

The proof needs a ladder, which samples propose here and the checker's `prove_ladder` decides. Each rung is a
level of V, with a bound on the gap below that level. The bound drives trajectories to a lower level, where s
moves more slowly, which gives the next rung a smaller gap. The last rung's gap must be within the range for
which the region was proved.

A height is V less its value at the equilibrium, and a radius is the square root of a height.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Box
from ...core.exact_numbers import exact, rounded, shortened_range
from ...core.expressions import numeric, numeric_jacobian
from ...core.symbolic import States, jacobian
from ...errors import NotProvedError
from ...report import Covariance, DeadTime
from ..check.branch_and_bound import BoxBudget
from ..check.dead_time import RegionWithDeadTime, Rung, delayed_inclusion, longest_duration, prove_ladder
from ..check.equilibrium import Centre
from ..check.inclusion import Uncertainty
from ..check.region import Region, uncertainty_of
from .equilibria import position_of
from .given_v import BOXES_FOR_A_LARGE_REGION
from .regions import find_region
from .sampler import FINE_RAYS_PER_STATE

# A rung's gap, and the radius of its level set, exceed what the samples need by this factor. That leaves the
# checker room.
_RUNG_PADDING_FACTOR = 1.06
# The region's range for the gap is this factor wider than the last rung's, so that other samples reach it.
_GAP_PADDING_FACTOR = 1.1
# A ladder descends at most to this share of its first radius, below which the gap is of no interest.
_MIN_RADIUS_SHARE = 0.01
# The samples reach further in, to this share, so that the lowest rung has some below it.
_MIN_SAMPLED_RADIUS_SHARE = _MIN_RADIUS_SHARE / 3
# Each ray from the equilibrium has this number of samples, at radii in a geometric sequence.
_SAMPLES_PER_RAY = 50
# A gap that changes by less than this share has settled.
_SETTLED_GAP_SHARE = 0.02
# A first gap that has not settled in this number of rounds is taken to grow without bound.
_MAX_GAP_ROUNDS = 12
# A ladder is good enough if it narrows the region to this share of its radius.
_GOOD_NARROWING_SHARE = 0.5
# Any other is only used if the dead time widens the target by less than this factor.
_MAX_TARGET_WIDENING_FACTOR = 3.0
# V is sought for the points to hold, and then for copies that are shrunk by these factors, where s is slower.
_SHRINK_FACTORS = (1.0, 0.4, 0.15)
# For each V, ladders are tried from these shares of its region's radius.
_TOP_RADIUS_SHARES = (1.0, 0.9, 0.8, 0.65, 0.5)


def find_region_with_dead_time(
    dead_time: DeadTime,
    f: Sequence[sympy.Expr],
    states: States,
    near: Centre | None,
    budget: Budget,
    *,
    box: Box | None = None,
    holding: Array | None = None,
    V: sympy.Expr | None = None,
    uncertain: Mapping[str, tuple[float, float]],
    confidence: float | None = None,
    covariance: Covariance | None = None,
) -> RegionWithDeadTime:
    """Return a proved region as `find_region` does, for equations that have the gap of a dead time in them.

    The gap's range is chosen here, from the first ladder that is good enough, or else the one that narrows
    the region most.
    """
    if near is None:
        raise NotProvedError("The loop has no known equilibrium. Pass equilibrium=.")
    loop = _LoopWithGap(dead_time, f, states, Uncertainty(uncertain, confidence, covariance))
    plans: list[_Plan] = []
    for plan in loop.plans(near, budget, box, holding, V):
        plans.append(plan)
        if plan.narrowing < _GOOD_NARROWING_SHARE:
            break
    if not plans and budget.spent:
        raise NotProvedError("No region was proved before the work was stopped.")
    if not plans:
        raise NotProvedError(
            f"No region was found that holds with a dead time of {loop.longest_dead_time:.3g}. "
            "The argument is made for up to a third of the delay margin, so the loop may still be stable. "
            "Try a lower gain."
        )
    best = min(plans, key=lambda plan: plan.narrowing)
    region = loop.region(best.gap, near, budget, box=best.box, V=best.V)
    return cover_dead_time(region, f, dead_time, budget)


def cover_dead_time(
    region: Region, f: Sequence[sympy.Expr], dead_time: DeadTime, budget: Budget
) -> RegionWithDeadTime:
    """Prove that the dead time keeps the gap within the range for which the region is already proved.

    That takes a ladder from the region's level. Raise `NotProvedError` if none is found and proved.
    """
    samples = _LadderSamples(_LoopWithGap(dead_time, f, region.states, uncertainty_of(region)), region)
    allowed_gap = region.uncertain.get(dead_time.gap, (0.0, 0.0))[1]
    ladder = []
    for rung in samples.rungs(region.level):
        ladder.append(rung)
        if rung.gap <= allowed_gap:
            work = BoxBudget(budget, BOXES_FOR_A_LARGE_REGION, "Proving the dead time")
            return prove_ladder(region, f, dead_time, ladder, work)
    raise NotProvedError(f"The dead time could not be shown to keep {dead_time.gap} within its range.")


class _Plan(NamedTuple):
    """A level set of V that fills the `box` and has a ladder, before either is proved.

    The ladder ends at the `gap`, and at the share `narrowing` of the level set's radius.
    """

    V: sympy.Expr
    box: Box
    gap: float
    narrowing: float


@dataclass
class _LoopWithGap:
    """The loop's equations, with the gap as their first perturbation.

    `longest_dead_time` is the longest that the uncertainty allows, and `speed` is s' as an expression.
    """

    dead_time: DeadTime
    f: Sequence[sympy.Expr]
    states: States
    uncertainty: Uncertainty

    def __post_init__(self) -> None:
        self.longest_dead_time = longest_duration(self.dead_time, self.uncertainty)
        # With a range of ±1, the gap is the first perturbation itself.
        self.inclusion, s = delayed_inclusion(self.dead_time, self.f, self.states, self.uncertainty, gap=1.0)
        self.speed = self.rate_of(s)
        self.variables = (*self.states, *self.inclusion.perturbations)

    def rate_of(self, function: sympy.Expr) -> sympy.Expr:
        """Return the time derivative of a function of the states, along the loop's trajectories."""
        [slopes] = jacobian([function], self.states)
        return sympy.Add(*(slope * rate for slope, rate in zip(slopes, self.inclusion.f, strict=True)))

    def region(
        self,
        gap: float,
        near: Centre,
        budget: Budget,
        *,
        box: Box | None,
        holding: Array | None = None,
        V: sympy.Expr | None = None,
    ) -> Region:
        """Prove a region for all gaps up to this magnitude.

        V is quadratic, since the ladder needs one shape at every level.
        """
        squares = [a * b for a, b in itertools.combinations_with_replacement(self.states, 2)]
        return find_region(
            self.f,
            self.states,
            near,
            budget,
            box=box,
            holding=holding,
            V=V,
            terms=squares if V is None else None,
            uncertain={**self.uncertainty.ranges, self.dead_time.gap: (-gap, gap)},
            confidence=self.uncertainty.confidence,
            covariance=self.uncertainty.covariance,
        )

    def plans(
        self, near: Centre, budget: Budget, box: Box | None, holding: Array | None, V: sympy.Expr | None
    ) -> Iterator[_Plan]:
        """Yield the level sets that have a ladder, from the largest region to the smallest.

        Each V is found for the gap that the speed of s at the points to hold would cause.
        """
        centre = position_of(near)
        if holding is None:
            assert box is not None
            # Points halfway to the faces stand for the box.
            holding = centre + np.vstack([np.diag(end - centre) for end in np.transpose(box)]) / 2
        speed = numeric([self.speed], self.variables)
        # A given V keeps its shape whatever the gap, so only the least gap, which is easiest, is tried.
        for factor in _SHRINK_FACTORS if V is None else _SHRINK_FACTORS[-1:]:
            points = centre + factor * (holding - centre)
            speeds = speed(np.pad(points, ((0, 0), (0, len(self.inclusion.perturbations)))))
            gap = rounded(self.longest_dead_time * np.nan_to_num(np.abs(speeds)).max(), 2)
            try:
                region = self.region(gap, near, budget, box=box, holding=points if V is None else None, V=V)
            except NotProvedError:
                continue
            yield from _LadderSamples(self, region).plans()


class _LadderSamples:
    """`points` all over a region, from which ladders are guessed. `heights` are V's heights there.

    `lowest` is V at the equilibrium, and `rates` evaluates V' and s' for rows of states and perturbations.
    """

    def __init__(self, loop: _LoopWithGap, region: Region) -> None:
        self.loop, self.region, V = loop, region, exact(region.V)
        self.centre, state_count = np.array(region.equilibrium), len(region.states)
        self.V = numeric([V], region.states)
        self.lowest = float(self.V(self.centre)[0])
        self.rates = numeric([loop.rate_of(V), loop.speed], loop.variables)

        offsets = np.array(region.box) - self.centre[:, None]
        widths = np.ptp(offsets, axis=1)
        curvature = numeric_jacobian(jacobian([V], region.states)[0], region.states)(self.centre)
        shape = sampling.ellipsoid_map(curvature * np.outer(widths, widths))
        rays = widths[:, None] * (shape @ sampling.directions(state_count, FINE_RAYS_PER_STATE * state_count))
        # A single state has only two rays, which are repeated for as many samples as two states get.
        rays = np.tile(rays, FINE_RAYS_PER_STATE) if state_count == 1 else rays
        self.rays = sampling.to_edge(rays, (offsets[:, :1], offsets[:, 1:]))
        # Each ray has other radii, so that no level of V is far from a sample.
        edge = self.edge(region.level)
        count = edge.shape[1]
        indices = np.arange(_SAMPLES_PER_RAY)[:, None] + np.random.default_rng(0).random(count)
        radii = _MIN_SAMPLED_RADIUS_SHARE ** (indices / _SAMPLES_PER_RAY)
        inside = (edge[:, None, :] * radii).reshape(state_count, -1)
        # Rounding must not put a sample past a face, where a root may end.
        self.points = np.clip(self.centre + np.hstack([edge, inside]).T, *np.transpose(region.box))
        self.heights = self.V(self.points)[:, 0] - self.lowest

    def edge(self, level: float) -> Array:
        """Return where each ray leaves the level set or the box, as offsets `(states, rays)`."""
        return self.rays * sampling.extent_along_rays(
            lambda z: self.V(self.centre + z.T)[:, 0] <= level, self.rays
        )

    def plans(self) -> Iterator[_Plan]:
        """Yield the level sets of this region that have a useful ladder, from the highest level down."""
        for radius in _TOP_RADIUS_SHARES:
            height = radius**2 * (self.region.level - self.lowest)
            ladder = list(self.rungs(self.lowest + height))
            # A box sets the level only roughly, so it is drawn between two levels that both have a ladder.
            if not (ladder and any(self.rungs(self.lowest + height / _RUNG_PADDING_FACTOR**2))):
                continue
            bottom = ladder[-1].level - self.lowest
            narrowing = (bottom / height) ** 0.5
            # Limits bound even a loop that its dead time makes swing, and that bound is not worth reporting.
            without_gap = self._inner_height(height, gap=0.0, floor=_MIN_RADIUS_SHARE**2 * height)
            if narrowing < _GOOD_NARROWING_SHARE or bottom < _MAX_TARGET_WIDENING_FACTOR**2 * without_gap:
                gap = rounded(_GAP_PADDING_FACTOR * ladder[-1].gap, 2)
                box = self._box(self.lowest + height / _RUNG_PADDING_FACTOR)
                yield _Plan(self.region.V, box, gap, narrowing)

    def rungs(self, level: float) -> Iterator[Rung]:
        """Yield the ladder from this level while the gap shrinks, or nothing if V may rise there."""
        height = level - self.lowest
        floor, gap = _MIN_RADIUS_SHARE**2 * height, self._first_gap(height)
        if not (0 < gap < np.inf and self._inner_height(height, gap, floor) < height):
            return
        while True:
            yield Rung(level, gap)
            height = min(height, self._inner_height(height, gap, floor))
            level, needed = min(level, self.lowest + height), self._gap_needed(height, gap)
            if not 0 < needed < (1 - _SETTLED_GAP_SHARE) * gap:
                return
            gap = needed

    def _first_gap(self, height: float) -> float:
        """Return a bound on the gap that holds below this height of V, or infinity if none is found.

        A larger gap makes s move faster, which in turn widens the gap. So the bound is a fixed point.
        """
        gap = 0.0
        for _ in range(_MAX_GAP_ROUNDS):
            if (needed := self._gap_needed(height, gap)) <= (1 + _SETTLED_GAP_SHARE) * gap:
                return needed
            gap = needed
        return np.inf

    def _gap_needed(self, height: float, gap: float) -> float:
        """Return how far s can move in one dead time, below this height and with gaps up to `gap`."""
        _, speeds = self._worst_rates(self.points[self.heights <= height], gap)
        return float(_RUNG_PADDING_FACTOR * self.loop.longest_dead_time * speeds.max(initial=0.0))

    def _inner_height(self, height: float, gap: float, floor: float) -> float:
        """Return the height, above the `floor`, to which V falls from this one with gaps up to `gap`."""
        between = (floor <= self.heights) & (self.heights <= height)
        rises, _ = self._worst_rates(self.points[between], gap)
        may_rise = ~(rises < 0)
        return float(_RUNG_PADDING_FACTOR**2 * self.heights[between][may_rise].max(initial=floor))

    def _worst_rates(self, points: Array, gap: float) -> tuple[Array, Array]:
        """Return the greatest V' and |s'| at each point, for gaps up to `gap` and all other perturbations.

        Those lie in unit balls, which follow the gap's own in `ball_axes`. Each ball adds its worst effect.
        """
        count, state_count = len(self.loop.inclusion.perturbations), len(self.centre)
        worst = []
        for side in (-gap, gap):
            base = np.pad(points, ((0, 0), (0, count)))
            base[:, state_count] = side
            middle = self.rates(base)
            total = np.column_stack([middle[:, 0], np.abs(middle[:, 1])])
            for axes in self.loop.inclusion.ball_axes[1:]:
                moves = np.eye(state_count + count)[axes][:, None, :]
                changes = np.array([self.rates(base + moves), self.rates(base - moves)]) - middle
                total += np.linalg.norm(changes.max(axis=0).clip(min=0), axis=0)
            worst.append(total)
        rises, speeds = np.max(worst, axis=0).T
        return rises, speeds

    def _box(self, level: float) -> Box:
        """Return a box with short ends around a level set, which then limits the region to about that set."""
        points = self.centre + self.edge(level).T
        sides = zip(points.min(axis=0).tolist(), points.max(axis=0).tolist(), self.region.box, strict=True)
        box = []
        for low, high, (least, most) in sides:
            low, high = shortened_range(low, high, outwards=True)
            box.append((max(low, least), min(high, most)))
        return tuple(box)
