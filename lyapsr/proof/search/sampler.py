"""Samples of V and of W = -V' for the search: all over a box, on level sets, and where V fails most."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core import sampling
from ...core.checks import Array, Box, Interval, Mask
from ..check import contraction
from . import ties
from .levels import BOX_MARGIN, short_box, where_defined
from .template import Template

# Where each ray to the level set V = 1 is sampled, as shares of its length.
_RAY_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.06])
_MAX_REMEMBERED = 1_500


@dataclass(frozen=True)
class Candidate:
    """V's coefficients in some columns of a template, and the bounding box whose edge should have V > 1."""

    columns: tuple[int, ...]
    coefficients: Array
    bounding_box: Interval
    margin: float = -np.inf

    def over(self, columns: Sequence[int]) -> "Candidate":
        """The same V in more columns, or what is left of it in fewer."""
        known = dict(zip(self.columns, self.coefficients, strict=True))
        return replace(
            self, columns=tuple(columns), coefficients=np.array([known.get(k, 0.0) for k in columns])
        )

    def in_box(self, z: Array, slack: float = 1.0) -> Mask:
        return sampling.inside(z, (slack * self.bounding_box[0], slack * self.bounding_box[1]))


@dataclass(frozen=True)
class Samples:
    """Points z, with each term's value and its -V' `(terms, points)`, in units of the local time scale.

    `sizes` is about what V should be at each, and `boundary` marks those that must have V > 1.
    """

    z: Array
    terms: Array
    decrease: Array
    sizes: Array
    boundary: Mask

    def __add__(self, other: "Samples") -> "Samples":
        return Samples(*(np.hstack([part, vars(other)[name]]) for name, part in vars(self).items()))

    def level(self, coefficients: Array, least_decay: float = 0.0) -> float:
        """The least V on the edge, or where -V' <= least_decay * V."""
        V = coefficients @ self.terms
        failing = self.boundary | (coefficients @ self.decrease <= least_decay * V) | (V <= 0)
        return float(V[failing].min(initial=np.inf))

    def slack(self, coefficients: Array) -> Array:
        """How far each sample is from having both V <= 1 and V' >= 0."""
        decrease_rate = np.where(self.boundary, -np.inf, coefficients @ self.decrease / self.sizes)
        return np.maximum(decrease_rate, coefficients @ self.terms - 1)


class Sampler:
    """Samples V in a template, inside `domain` (`outer` in z). `unit` is the size of the region hoped for."""

    def __init__(self, template: Template, domain: Array) -> None:
        domain = where_defined(template.system, template.guards, domain)
        self.template, self.domain, self.size = template, domain, len(template.states)
        self.outer: Interval = template.system.to_z(domain[:, :1]), template.system.to_z(domain[:, 1:])
        self._remembered = np.empty((self.size, 0))
        self.unit = np.ones((self.size, 1))
        self.jacobian = np.nan_to_num(template.system.linearisation())
        self.decay = contraction.decay_rate(self.jacobian)
        self._random = np.random.default_rng(0)

    def set_unit(self, box: Box) -> None:
        """Take the size of the region to be that of one which was proved in this box."""
        ends = self.template.system.to_z(np.array(box))
        self.unit = np.abs(ends).max(axis=1, keepdims=True) / BOX_MARGIN

    def V(self, candidate: Candidate, z: Array) -> Array:
        return self.template.value(candidate.columns, candidate.coefficients)(z)

    def level_set(self, candidate: Candidate, count: int) -> Array:
        """Where rays from the equilibrium first reach V = 1, or the bounding box."""
        curvature = np.tensordot(candidate.coefficients, self.template.curvatures(candidate.columns), 1)
        decrease_rate = -curvature @ self.jacobian
        rays = ties.critical_directions(curvature, decrease_rate + decrease_rate.T, count)
        if self.size == 2:
            rays = np.hstack([rays, self.unit * sampling.directions(2, count // 2)])
        edges, V = (
            sampling.to_edge(rays, candidate.bounding_box),
            self.template.value(candidate.columns, candidate.coefficients),
        )
        # A levelled V is exactly 1 at one sample, which may be among the points that are tried here.
        return edges * sampling.reach(lambda z: V(z) <= 1 + ties.TIE_WIDTH, edges, 1e-3, 12, 6)

    def bounding_box(self, candidate: Candidate, targets: Array) -> Interval:
        """A box that leaves room around the region and the targets."""
        points = BOX_MARGIN * np.hstack([self.level_set(candidate, 32 * min(self.size, 4)), targets])
        low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        low, high = np.minimum(low, -0.15 * high), np.maximum(high, -0.15 * low)
        ends = self.template.system.to_z(np.array(short_box(self.template.system, (low, high), self.domain)))
        return ends[:, :1], ends[:, 1:]

    def remember(self, z: Array) -> None:
        """Include these points in later samples."""
        self._remembered = np.hstack([self._remembered, z])[:, -_MAX_REMEMBERED:]

    def samples(self, candidate: Candidate, density: int) -> Samples:
        """Fresh samples all over the box, along rays in the region, on the edge, and where V fails most."""
        bounding_box, count = (
            candidate.bounding_box,
            density * (48 if self.size < 3 else 60 * min(self.size, 5)),
        )
        level_set, first = self.level_set(candidate, count), int(self._random.integers(1_000_000))
        even = sampling.kronecker(bounding_box, density * {1: 200, 2: 1_000}.get(self.size, 2_000), first)
        boundary = sampling.to_edge(np.hstack([level_set, even[:, : 3 * count]]), bounding_box)
        z = np.hstack([even, sampling.along_rays(level_set, _RAY_SHARES), boundary, self._remembered])
        samples = self.at(candidate, z[:, candidate.in_box(z, 1.000001)])
        if not samples.boundary.size:
            return samples
        ranks = (
            np.unique(np.geomspace(1, min(600 * density, len(samples.boundary)), 30 * density).astype(int))
            - 1
        )
        slack = samples.slack(candidate.coefficients)
        chosen = ties.ranking(slack)[ranks]
        worst, slack = samples.z[:, chosen], slack[chosen]
        # A random local search then moves the worst samples to where V fails more.
        for step in (0.2, 0.1, 0.05, 0.02, 0.007)[2 * (self.size < 3) :]:
            trials = np.tile(worst, 4 * self.size)
            noise = self._random.standard_normal(trials.shape) * self.unit
            trials = np.clip(
                trials + step * np.linalg.norm(trials / self.unit, axis=0) * noise, *bounding_box
            )
            near, usable = self._evaluate(candidate, trials)
            scores = np.where(usable, near.slack(candidate.coefficients), np.inf).reshape(-1, len(slack))
            best = ties.first_least(scores) * len(slack) + np.arange(len(slack))
            worst, slack = (
                np.where(scores.min(0) < slack - ties.TIE_WIDTH, trials[:, best], worst),
                np.fmin(slack, scores.min(0)),
            )
        return samples + self.at(candidate, worst)

    def at(self, candidate: Candidate, z: Array) -> Samples:
        samples, usable = self._evaluate(candidate, z)
        return samples if usable.all() else Samples(*(part[..., usable] for part in vars(samples).values()))

    def _evaluate(self, candidate: Candidate, z: Array) -> tuple[Samples, Mask]:
        terms, decrease, field = self.template.sample(candidate.columns, z)
        lengths = np.linalg.norm(z / self.unit, axis=0) + 1e-150
        with np.errstate(all="ignore"):
            # Time is rescaled where f outruns its linearisation, or those samples would outweigh the others.
            speed = np.linalg.norm(field / self.unit, axis=0) / lengths
            fastest = np.linalg.norm(self.jacobian * self.unit.T / self.unit, 2)
            rate = 2 * self.decay * np.maximum(1, speed / fastest) if self.decay else speed
            decrease = decrease / np.where(rate > 0, rate, np.inf)
        boundary = ~(candidate.in_box(z, 0.999999) & np.isfinite(decrease.sum(axis=0) + speed))
        decrease[:, boundary] = 0.0
        usable = (
            np.isfinite(terms.sum(axis=0))
            & (lengths > 1e-5)
            & (np.linalg.norm(z, axis=0) > self.template.dead_zone)
        )
        terms[:, ~usable] = 0.0
        return Samples(z, terms, decrease, np.minimum(1.0, lengths**2), boundary), usable

    def levelled(self, candidate: Candidate, samples: Samples) -> Candidate | None:
        """Scaled so that the highest level which the samples allow is 1."""
        level = samples.level(candidate.coefficients)
        return replace(candidate, coefficients=candidate.coefficients / level) if 0 < level < np.inf else None

    def score(self, candidate: Candidate | None, targets: Array | None) -> float:
        """The volume in z of V <= 1 in the bounding box; or the targets in it, with volume to break ties."""
        if candidate is None:
            return 0.0
        low, high = candidate.bounding_box
        inside = (
            self.V(
                candidate, sampling.kronecker(candidate.bounding_box, 20_000 if targets is None else 2_000)
            )
            <= 1
        )
        volume = float(inside.mean() * np.prod(high - low))
        if targets is None:
            return volume
        held = candidate.in_box(targets) & (self.V(candidate, targets) <= 1)
        return float(held.sum() + volume / np.prod(self.outer[1] - self.outer[0]))
