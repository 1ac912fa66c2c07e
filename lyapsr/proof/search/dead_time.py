"""The search for a region that holds with a dead time inside the loop. Samples propose the ladder.

The controller sees a signal s as it was one dead time ago. The gap is the difference between that and the
present s, and is at most the dead time times the greatest |s'|. So the loop is treated as one without delay,
which the gap disturbs.

Each rung of the ladder is a level of V, with a bound on the gap below that level. The bound drives
trajectories to a lower level, where s moves more slowly, which gives the next rung a smaller gap. A radius is
the square root of V's height above its value at the equilibrium.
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
from ...core.exact_numbers import exact, rounded, shortened_range, to_float
from ...core.expressions import numeric, numeric_jacobian
from ...core.symbolic import States, jacobian
from ...errors import NotProvedError
from ...report import Covariance, DeadTime
from ..check.branch_and_bound import BoxBudget
from ..check.dead_time import RegionWithDeadTime, Rung, delayed_inclusion, longest_duration, prove_ladder
from ..check.equilibrium import Centre
from ..check.inclusion import Uncertainty
from ..check.region import Region, uncertainty_of
from .regions import find_region

# A rung's gap, and the radius of its level set, exceed what the samples need by this factor. That leaves the
# checker room.
_SLACK = 1.06
# A ladder descends at most to this share of its first radius.
_SMALLEST_RADIUS = 0.01
# It ends where the gap would shrink by less than this share.
_LEAST_GAIN = 0.02
# The region's range for the gap is this factor wider than the last rung's, so that other samples reach it.
_FINAL_SLACK = 1.1
# A ladder is good enough if it narrows the region to this share of its radius.
_GOOD_NARROWING = 0.5
# Any other is only used if the dead time widens the target by less than this factor.
_MOST_WIDENING = 3.0
# V is sought for the points to hold, and then for copies of them that are shrunk by these factors.
_SHRINKAGES = (1.0, 0.4, 0.15)
# For each V, ladders are tried from these shares of its region's radius.
_TOP_RADII = (1.0, 0.9, 0.8, 0.65, 0.5)
# The samples lie on rays from the equilibrium.
_RAYS_PER_STATE, _SAMPLES_PER_RAY = 100, 50
# Limits on work: the rounds in which the first gap must settle, and the boxes for each fact of the proof.
_SETTLING_ROUNDS, _BOXES = 12, 400_000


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
    """As `find_region`, for equations that hold the gap of a dead time. The gap's range is chosen here."""
    if near is None:
        raise NotProvedError("The loop has no known equilibrium. Pass equilibrium=.")
    loop = _DelayedLoop(dead_time, f, states, Uncertainty(uncertain, confidence, covariance))
    plans: list[_Plan] = []
    for plan in loop.plans(near, budget, box, holding, V):
        plans.append(plan)
        if plan.narrowing < _GOOD_NARROWING:
            break
    if not plans and budget.spent:
        raise NotProvedError("No region was proved before the work was stopped.")
    if not plans:
        raise NotProvedError(
            f"No region was found that holds with a dead time of {loop.longest:.3g}. The argument is made "
            "for up to a third of the delay margin, so the loop may still be stable. Try a lower gain."
        )
    best = min(plans, key=lambda plan: plan.narrowing)
    region = loop.region(best.gap, near, budget, box=best.box, V=best.V)
    return cover_dead_time(region, f, dead_time, budget)


def cover_dead_time(
    region: Region, f: Sequence[sympy.Expr], dead_time: DeadTime, budget: Budget
) -> RegionWithDeadTime:
    """Find and check a ladder for a region that is proved for a range of the gap. Or NotProvedError."""
    samples = _Samples(_DelayedLoop(dead_time, f, region.states, uncertainty_of(region)), region)
    covered_gap = region.uncertain.get(dead_time.gap, (0.0, 0.0))[1]
    ladder = []
    for rung in samples.rungs(region.level):
        ladder.append(rung)
        if rung.gap <= covered_gap:
            return prove_ladder(
                region, f, dead_time, ladder, BoxBudget(budget, _BOXES, "Proving the dead time")
            )
    raise NotProvedError(f"The dead time could not be shown to keep {dead_time.gap} within its range.")


class _Plan(NamedTuple):
    """A level set of V that fills the `box`. Its ladder ends at the `gap`, and at a share of its radius."""

    V: sympy.Expr
    box: Box
    gap: float
    narrowing: float


@dataclass
class _DelayedLoop:
    """The loop's equations, with the gap as their first signal.

    `longest` is the longest dead time that the uncertainty allows, and `speed` is s' as an expression.
    """

    dead_time: DeadTime
    f: Sequence[sympy.Expr]
    states: States
    uncertainty: Uncertainty

    def __post_init__(self) -> None:
        self.longest = longest_duration(self.dead_time, self.uncertainty)
        # With a range of ±1, the gap is the first signal itself.
        self.inclusion, signal = delayed_inclusion(self.dead_time, self.f, self.states, self.uncertainty, 1.0)
        self.speed = self.rate_of(signal)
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
        """Prove a region for all gaps up to this size.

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
        """Yield the level sets that have a ladder, from the largest region to the smallest."""
        centre = np.array([to_float(value) for value in near])
        if holding is None:
            assert box is not None
            # Points halfway to the faces stand for the box.
            holding = centre + np.vstack([np.diag(end - centre) for end in np.transpose(box)]) / 2
        speed = numeric([self.speed], self.variables)
        for shrinkage in _SHRINKAGES if V is None else _SHRINKAGES[-1:]:
            points = centre + shrinkage * (holding - centre)
            speeds = speed(np.pad(points, ((0, 0), (0, len(self.inclusion.perturbations)))))
            gap = rounded(self.longest * np.nan_to_num(np.abs(speeds)).max(), 2)
            try:
                region = self.region(gap, near, budget, box=box, holding=points if V is None else None, V=V)
            except NotProvedError:
                continue
            yield from _Samples(self, region).plans()


class _Samples:
    """Points all over a region. `heights` are V's values there, above its value at the equilibrium."""

    def __init__(self, loop: _DelayedLoop, region: Region) -> None:
        self.loop, self.region, V = loop, region, exact(region.V)
        self.centre, size = np.array(region.equilibrium), len(region.states)
        self.V = numeric([V], region.states)
        self.lowest = float(self.V(self.centre)[0])
        self.rates = numeric([loop.rate_of(V), loop.speed], loop.variables)

        offsets = np.array(region.box) - self.centre[:, None]
        widths = np.ptp(offsets, axis=1)
        curvature = numeric_jacobian(jacobian([V], region.states)[0], region.states)(self.centre)
        shape = sampling.ellipsoid_map(curvature * np.outer(widths, widths))
        rays = widths[:, None] * (shape @ sampling.directions(size, _RAYS_PER_STATE * size))
        # A single state has only two rays, which are repeated for as many samples as two states get.
        rays = np.tile(rays, _RAYS_PER_STATE) if size == 1 else rays
        self.rays = sampling.to_edge(rays, (offsets[:, :1], offsets[:, 1:]))
        # Each ray has other radii, so that no level of V is far from a sample.
        edge = self.edge(region.level)
        count = edge.shape[1]
        steps = np.arange(_SAMPLES_PER_RAY)[:, None] + np.random.default_rng(0).random(count)
        radii = (_SMALLEST_RADIUS / 3) ** (steps / _SAMPLES_PER_RAY)
        inside = (edge[:, None, :] * radii).reshape(size, -1)
        # Rounding must not put a sample past a face, where a root may end.
        self.points = np.clip(self.centre + np.hstack([edge, inside]).T, *np.transpose(region.box))
        self.heights = self.V(self.points)[:, 0] - self.lowest

    def edge(self, level: float) -> Array:
        """Where each ray leaves the level set or the box, as offsets `(states, rays)` from the centre."""
        return self.rays * sampling.extent_along_rays(
            lambda z: self.V(self.centre + z.T)[:, 0] <= level, self.rays
        )

    def plans(self) -> Iterator[_Plan]:
        """Yield the level sets of this region that have a useful ladder, from the highest level down."""
        for radius in _TOP_RADII:
            height = radius**2 * (self.region.level - self.lowest)
            ladder = list(self.rungs(self.lowest + height))
            # A box sets the level only roughly, so it is drawn between two levels that both have a ladder.
            if not (ladder and any(self.rungs(self.lowest + height / _SLACK**2))):
                continue
            bottom = ladder[-1].level - self.lowest
            narrowing = (bottom / height) ** 0.5
            # Limits bound even a loop that its dead time makes swing, and that bound is not worth reporting.
            without_gap = self._core(height, 0.0, _SMALLEST_RADIUS**2 * height)
            if narrowing < _GOOD_NARROWING or bottom < _MOST_WIDENING**2 * without_gap:
                gap = rounded(_FINAL_SLACK * ladder[-1].gap, 2)
                yield _Plan(self.region.V, self._box(self.lowest + height / _SLACK), gap, narrowing)

    def rungs(self, level: float) -> Iterator[Rung]:
        """The ladder from this level, while the gap shrinks. It is empty if V may rise at that level."""
        height = level - self.lowest
        floor, gap = _SMALLEST_RADIUS**2 * height, self._first_gap(height)
        if not (0 < gap < np.inf and self._core(height, gap, floor) < height):
            return
        while True:
            yield Rung(level, gap)
            height = min(height, self._core(height, gap, floor))
            level, needed = min(level, self.lowest + height), self._gap_needed(height, gap)
            if not 0 < needed < (1 - _LEAST_GAIN) * gap:
                return
            gap = needed

    def _first_gap(self, height: float) -> float:
        """Return a bound on the gap that holds below this height of V, or infinity if none is found.

        A larger gap makes s move faster, which in turn widens the gap. So the bound is a fixed point.
        """
        gap = 0.0
        for _ in range(_SETTLING_ROUNDS):
            if (needed := self._gap_needed(height, gap)) <= (1 + _LEAST_GAIN) * gap:
                return needed
            gap = needed
        return np.inf

    def _gap_needed(self, height: float, gap: float) -> float:
        """How far the delayed signal moves in one dead time, below this height and with gaps up to `gap`."""
        speeds = self._worst(self.points[self.heights <= height], gap)[1]
        return float(_SLACK * self.loop.longest * speeds.max(initial=0.0))

    def _core(self, height: float, gap: float, floor: float) -> float:
        """The height down to which V falls from this one, with gaps up to `gap`. It is above the `floor`."""
        between = (floor <= self.heights) & (self.heights <= height)
        may_rise = ~(self._worst(self.points[between], gap)[0] < 0)
        return float(_SLACK**2 * self.heights[between][may_rise].max(initial=floor))

    def _worst(self, points: Array, gap: float) -> tuple[Array, Array]:
        """The greatest V' and |s'| at each point. Each ball of signals adds its own worst effect."""
        count, size = len(self.loop.inclusion.perturbations), len(self.centre)
        worst = []
        for side in (-gap, gap):
            base = np.pad(points, ((0, 0), (0, count)))
            base[:, size] = side
            middle = self.rates(base)
            total = np.column_stack([middle[:, 0], np.abs(middle[:, 1])])
            for axes in self.loop.inclusion.ball_axes[1:]:
                steps = np.eye(size + count)[axes][:, None, :]
                changes = np.array([self.rates(base + steps), self.rates(base - steps)]) - middle
                total += np.linalg.norm(changes.max(axis=0).clip(min=0), axis=0)
            worst.append(total)
        rises, speeds = np.max(worst, axis=0).T
        return rises, speeds

    def _box(self, level: float) -> Box:
        """Return a box with short ends around a level set, cut to the region's own box."""
        points = self.centre + self.edge(level).T
        sides = zip(points.min(axis=0).tolist(), points.max(axis=0).tolist(), self.region.box, strict=True)
        box = []
        for low, high, (least, most) in sides:
            low, high = shortened_range(low, high, outwards=True)
            box.append((max(low, least), min(high, most)))
        return tuple(box)
