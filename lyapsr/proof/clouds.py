"""Samples of a candidate V and of its fall, placed where they tell most."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.checks import Array
from . import contraction, sampling
from .families import Basis
from .intervals import Interval, Mask
from .levels import domain, short_box

_RAY_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.06])
_MAX_REMEMBERED = 1_500
_FRAME_MARGIN = 1.3


@dataclass(frozen=True)
class Candidate:
    """V's coefficients in some columns of a basis, and the frame whose edge should have V > 1."""

    columns: tuple[int, ...]
    coefficients: Array
    frame: Interval
    margin: float = -np.inf

    def over(self, columns: Sequence[int]) -> "Candidate":
        """The same V in more columns, or what is left of it in fewer."""
        known = dict(zip(self.columns, self.coefficients, strict=True))
        return replace(
            self, columns=tuple(columns), coefficients=np.array([known.get(k, 0.0) for k in columns])
        )

    def in_frame(self, z: Array, slack: float = 1.0) -> Mask:
        return np.asarray(((z > slack * self.frame[0]) & (z < slack * self.frame[1])).all(axis=0))


@dataclass(frozen=True)
class Cloud:
    """Samples, with the terms' values and their rates of fall in units of the local time scale.

    `sizes` is about what V should be at each, and `wall` marks those that must have V > 1.
    """

    z: Array
    terms: Array
    falls: Array
    sizes: Array
    wall: Mask

    def __add__(self, other: "Cloud") -> "Cloud":
        return Cloud(*(np.hstack([part, vars(other)[name]]) for name, part in vars(self).items()))

    def level(self, coefficients: Array, least_fall: float = 0.0) -> float:
        """The least V on the edge, or where V does not fall by `least_fall` of itself."""
        V = coefficients @ self.terms
        failing = self.wall | (coefficients @ self.falls <= least_fall * V) | (V <= 0)
        return float(V[failing].min(initial=np.inf))

    def slack(self, coefficients: Array) -> Array:
        """How far each sample is from having both V <= 1 and V' >= 0."""
        falling = np.where(self.wall, -np.inf, coefficients @ self.falls / self.sizes)
        return np.maximum(falling, coefficients @ self.terms - 1)


class Sampler:
    """Samples V in a basis, inside `room` (`outer` in z). `unit` is the size of the region hoped for."""

    def __init__(self, basis: Basis, room: Array) -> None:
        room = domain(basis.problem, basis.guards, room)
        self.basis, self.room, self.size = basis, room, len(basis.states)
        self.outer = basis.problem.to_z(room[:, :1]), basis.problem.to_z(room[:, 1:])
        self._remembered = np.empty((self.size, 0))
        self.unit = np.ones((self.size, 1))
        self.jacobian = np.nan_to_num(basis.problem.linearisation())
        self.decay = contraction.decay(self.jacobian)
        self._random = np.random.default_rng(0)

    def V(self, candidate: Candidate, z: Array) -> Array:
        return self.basis.value(candidate.columns, candidate.coefficients)(z)

    def rim(self, candidate: Candidate, count: int) -> Array:
        """Where rays from the equilibrium first reach V = 1, or the frame."""
        curvature = np.tensordot(candidate.coefficients, self.basis.curvatures(candidate.columns), 1)
        falling = -curvature @ self.jacobian
        rays = sampling.telling_rays(curvature, falling + falling.T, count)
        if self.size == 2:
            rays = np.hstack([rays, self.unit * sampling.directions(2, count // 2)])
        edges, V = (
            sampling.to_edge(rays, candidate.frame),
            self.basis.value(candidate.columns, candidate.coefficients),
        )
        return edges * sampling.crossing(lambda z: V(z) <= 1, edges, 1e-3, 12, 6)

    def frame(self, candidate: Candidate, targets: Array) -> Interval:
        """A box that leaves room around the region and the targets."""
        points = _FRAME_MARGIN * np.hstack([self.rim(candidate, 32 * min(self.size, 4)), targets])
        low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        low, high = np.minimum(low, -0.15 * high), np.maximum(high, -0.15 * low)
        ends = self.basis.problem.to_z(np.array(short_box(self.basis.problem, (low, high), self.room)))
        return ends[:, :1], ends[:, 1:]

    def remember(self, z: Array) -> None:
        """Make these telling points part of later clouds."""
        self._remembered = np.hstack([self._remembered, z])[:, -_MAX_REMEMBERED:]

    def cloud(self, candidate: Candidate, density: int) -> Cloud:
        """Fresh samples all over the frame, along rays in the region, on the edge, and where V fails most."""
        frame, count = candidate.frame, density * (48 if self.size < 3 else 60 * min(self.size, 5))
        rim, first = self.rim(candidate, count), int(self._random.integers(1_000_000))
        even = sampling.spread(frame, density * {1: 200, 2: 1_000}.get(self.size, 2_000), first)
        wall = sampling.to_edge(np.hstack([rim, even[:, : 3 * count]]), frame)
        z = np.hstack([even, sampling.shells(rim, _RAY_SHARES), wall, self._remembered])
        cloud = self.at(candidate, z[:, candidate.in_frame(z, 1.000001)])
        if not cloud.wall.size:
            return cloud
        ranks = np.unique(np.geomspace(1, min(600 * density, len(cloud.wall)), 30 * density).astype(int)) - 1
        slack = cloud.slack(candidate.coefficients)
        chosen = np.argsort(slack, kind="stable")[ranks]
        worst, slack = cloud.z[:, chosen], slack[chosen]
        for step in (0.2, 0.1, 0.05, 0.02, 0.007)[2 * (self.size < 3) :]:
            trials = np.tile(worst, 4 * self.size)
            noise = self._random.standard_normal(trials.shape) * self.unit
            trials = np.clip(trials + step * np.linalg.norm(trials / self.unit, axis=0) * noise, *frame)
            near, usable = self._evaluate(candidate, trials)
            scores = np.where(usable, near.slack(candidate.coefficients), np.inf).reshape(-1, len(slack))
            best = scores.argmin(axis=0) * len(slack) + np.arange(len(slack))
            worst, slack = (
                np.where(scores.min(0) < slack, trials[:, best], worst),
                np.fmin(slack, scores.min(0)),
            )
        return cloud + self.at(candidate, worst)

    def at(self, candidate: Candidate, z: Array) -> Cloud:
        cloud, usable = self._evaluate(candidate, z)
        return cloud if usable.all() else Cloud(*(part[..., usable] for part in vars(cloud).values()))

    def _evaluate(self, candidate: Candidate, z: Array) -> tuple[Cloud, Mask]:
        terms, falls, field = self.basis.sample(candidate.columns, z)
        lengths = np.linalg.norm(z / self.unit, axis=0) + 1e-150
        with np.errstate(all="ignore"):
            # Where the field is faster than anywhere near rest, V gets no more credit, or blame, for that.
            speed = np.linalg.norm(field / self.unit, axis=0) / lengths
            fastest = np.linalg.norm(self.jacobian * self.unit.T / self.unit, 2)
            rate = 2 * self.decay * np.maximum(1, speed / fastest) if self.decay else speed
            falls = falls / np.where(rate > 0, rate, np.inf)
        wall = ~(candidate.in_frame(z, 0.999999) & np.isfinite(falls.sum(axis=0) + speed))
        falls[:, wall] = 0.0
        usable = (
            np.isfinite(terms.sum(axis=0)) & (lengths > 1e-5) & (np.linalg.norm(z, axis=0) > self.basis.blur)
        )
        terms[:, ~usable] = 0.0
        return Cloud(z, terms, falls, np.minimum(1.0, lengths**2), wall), usable

    def levelled(self, candidate: Candidate, cloud: Cloud) -> Candidate | None:
        """Scaled so that the highest level which the cloud allows is 1."""
        level = cloud.level(candidate.coefficients)
        return replace(candidate, coefficients=candidate.coefficients / level) if 0 < level < np.inf else None

    def score(self, candidate: Candidate | None, targets: Array | None) -> float:
        """The volume in z of V <= 1 in the frame; or the targets in it, with volume to break ties."""
        if candidate is None:
            return 0.0
        low, high = candidate.frame
        inside = (
            self.V(candidate, sampling.spread(candidate.frame, 20_000 if targets is None else 2_000)) <= 1
        )
        volume = float(inside.mean() * np.prod(high - low))
        if targets is None:
            return volume
        held = candidate.in_frame(targets) & (self.V(candidate, targets) <= 1)
        return float(held.sum() + volume / np.prod(self.outer[1] - self.outer[0]))
