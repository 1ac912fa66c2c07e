"""The search for V, on samples. It proposes, and proves nothing.

Each sample must have V' < 0 or V > 1. That is not convex, but W + weight * (V - 1) > 0, with W = -V' and a
weight of zero or more, implies it and is linear in V. So linear programs alternate with new weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..budget import Budget
from ..checks import Array
from . import contraction, sampling
from .families import Basis
from .intervals import Interval, Mask
from .linear import MarginProgram

_INSIDE_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.06])
_MAX_KEPT = 1_500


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


@dataclass
class Cloud:
    """Samples with the terms' values, and their rates of fall in units of the local time scale."""

    z: Array
    terms: Array
    falls: Array
    sizes: Array
    wall: Mask

    def level(self, coefficients: Array, least_fall: float = 0.0) -> float:
        """The least V on the edge, or where V does not fall."""
        V = coefficients @ self.terms
        failing = self.wall | (coefficients @ self.falls <= least_fall * np.minimum(V, self.sizes * V.max()))
        return float(V[failing | (V <= 0)].min(initial=np.inf))


class Search:
    """Looks for V in a basis, inside the `outer` box. `unit` is the size of the region hoped for."""

    def __init__(self, basis: Basis, outer: Interval, unit: Array, budget: Budget) -> None:
        self.basis, self.outer, self.unit, self.budget = basis, outer, unit, budget
        self.size = len(unit)
        self.jacobian = np.nan_to_num(basis.problem.linearisation())
        self.decay = contraction.decay(self.jacobian)
        self.kept = np.empty((self.size, 0))
        self._random = np.random.default_rng(0)

    def ellipsoid(self, targets: Array) -> Candidate:
        """The V nearest to the linearisation's own, scaled to hold the targets."""
        columns = self.basis.families[0]
        matrix = np.eye(self.size)
        if self.decay:
            matrix = contraction.lyapunov_matrix(self.jacobian * self.unit.T / self.unit, self.decay / 4)
        z = sampling.directions(self.size, 8 * self.size**2)
        terms = np.nan_to_num(self.basis.sample(columns, 0.1 * self.unit * z)[0])
        norms = np.abs(terms).max(axis=1) + 1e-300
        wanted = np.einsum("ik,ij,jk->k", z, matrix, z)
        coefficients = np.linalg.lstsq(terms.T / norms, wanted, rcond=1e-9)[0] / norms
        top = np.nanmax(coefficients @ self.basis.sample(columns, targets)[0], initial=1e-300)
        return self.framed(Candidate(tuple(columns), coefficients * 0.9 / top, self.outer), targets)

    def V(self, candidate: Candidate, z: Array) -> Array:
        return candidate.coefficients @ self.basis.sample(candidate.columns, z)[0]

    def rim(self, candidate: Candidate, count: int, box: Interval) -> Array:
        """Where rays from the equilibrium first reach V = 1, or the box's edge."""
        curvature = np.tensordot(candidate.coefficients, self.basis.curvatures(candidate.columns), 1)
        falling = -curvature @ self.jacobian
        rays = sampling.telling_rays(curvature, falling + falling.T, count)
        if self.size == 2:
            rays = np.hstack([rays, self.unit * sampling.directions(2, count // 2)])
        edges = sampling.to_edge(rays, box)
        return edges * sampling.crossing(lambda z: self.V(candidate, z) <= 1, edges, 1e-3, 9)

    def framed(self, candidate: Candidate, targets: Array) -> Candidate:
        """With a frame that leaves room around its region and the targets."""
        points = np.hstack([self.rim(candidate, 32 * min(self.size, 4), candidate.frame), targets])
        low, high = 1.3 * points.min(axis=1, keepdims=True), 1.3 * points.max(axis=1, keepdims=True)
        low, high = np.minimum(low, -0.15 * high), np.maximum(high, -0.15 * low)
        return replace(candidate, frame=(np.maximum(low, self.outer[0]), np.minimum(high, self.outer[1])))

    def cloud(self, candidate: Candidate, density: int = 1) -> Cloud:
        """Samples all over the frame, along rays in the region, on the frame's edge, and where V fails."""
        frame, count = candidate.frame, density * (48 if self.size < 3 else 80 * min(self.size, 5))
        rim = self.rim(candidate, count, frame)
        even = sampling.spread(frame, density * 500 * min(self.size, 4) ** 2 // 2)
        wall = sampling.to_edge(np.hstack([rim, even[:, : 3 * count]]), frame)
        z = np.hstack([even, sampling.shells(rim, _INSIDE_SHARES), self.kept, wall])
        cloud = self.at(
            candidate, z[:, ((z >= frame[0] * 1.000001) & (z <= frame[1] * 1.000001)).all(axis=0)]
        )
        for step in (0.2, 0.06, 0.02) if self.size > 2 else (0.03,):
            rows, floors = self._conditions(cloud, candidate.coefficients)
            worst = cloud.z[:, np.argsort(rows @ candidate.coefficients - floors, kind="stable")[:40]]
            worst = np.repeat(worst, 3 * self.size, axis=1)
            noise = self._random.standard_normal(worst.shape) * self.unit
            near = np.clip(worst + step * np.linalg.norm(worst / self.unit, axis=0) * noise, *frame)
            more = self.at(candidate, near)
            cloud = Cloud(
                *(np.hstack(pair) for pair in zip(vars(cloud).values(), vars(more).values(), strict=True))
            )
        return cloud

    def at(self, candidate: Candidate, z: Array) -> Cloud:
        terms, falls, field = self.basis.sample(candidate.columns, z)
        lengths = np.linalg.norm(z / self.unit, axis=0)
        with np.errstate(all="ignore"):
            # Slow places are judged by their own speed, and fast ones get no more credit than rest.
            speed = np.linalg.norm(field / self.unit, axis=0) / lengths
            fastest = np.linalg.norm(self.jacobian * self.unit.T / self.unit, 2)
            rate = np.minimum(speed, 2 * self.decay * np.maximum(1, speed / fastest)) if self.decay else speed
            falls = falls / np.where(rate > 0, rate, np.inf)
        wall = ((z <= 0.999999 * candidate.frame[0]) | (z >= 0.999999 * candidate.frame[1])).any(axis=0)
        wall |= ~(np.isfinite(falls).all(axis=0) & np.isfinite(speed))
        usable = (
            np.isfinite(terms).all(axis=0) & (lengths > 1e-5) & (np.linalg.norm(z, axis=0) > self.basis.blur)
        )
        sizes = np.minimum(1.0, lengths**2)
        return Cloud(
            z[:, usable], terms[:, usable], np.where(wall, 0.0, falls)[:, usable], sizes[usable], wall[usable]
        )

    def _conditions(self, cloud: Cloud, coefficients: Array, pull: float = 1.0) -> tuple[Array, Array]:
        """Each weight keeps its sample satisfied if it is so now, and is otherwise as in Zubov's equation."""
        V, W = coefficients @ cloud.terms, coefficients @ cloud.falls
        with np.errstate(all="ignore"):
            usual = pull * np.clip(V, 0, 3) ** 2 * cloud.sizes
            balance = W / (1 - V)
            inside = np.where(W > 0, np.minimum(usual, balance / 3), usual)
            weights = np.where(V >= 1, np.clip(3 * np.nan_to_num(balance), usual, 1e6), inside)
        share = np.where(cloud.wall, 1.0, weights / (1 + weights))
        sizes = np.maximum(cloud.sizes, share)
        return ((cloud.falls * (1 - share) + cloud.terms * share) / sizes).T, share / sizes

    def _program(
        self,
        candidate: Candidate,
        cloud: Cloud,
        held: Array,
        wishes: Array | None = None,
        enough: float = 0.5,
    ) -> tuple[MarginProgram, Array]:
        """The program, and the size in which it measures each coefficient."""
        rows, floors = self._conditions(cloud, candidate.coefficients)
        positive = (3 * cloud.terms / cloud.sizes).T[:: 1 if not self.decay else 5]
        rows = np.vstack([rows, positive, -self.basis.sample(candidate.columns, held)[0].T])
        floors = np.concatenate([floors, np.zeros(len(positive)), -np.ones(held.shape[1])])
        inner = (candidate.coefficients @ cloud.terms <= 1.2) | (cloud.sizes < 1)
        norms = np.abs(cloud.terms[:, inner]).max(axis=1, initial=1e-300)
        soft = None if wishes is None else self.basis.sample(candidate.columns, wishes)[0].T / norms
        guess = candidate.coefficients * norms
        return MarginProgram(rows / norms, floors, guess, soft, wished=1 - 4 * enough, enough=enough), norms

    def _remember(self, cloud: Cloud, before: Array, after: Array) -> None:
        rows, floors = self._conditions(cloud, before)
        tight = np.argsort(rows @ after - floors, kind="stable")[: len(after) + 10]
        self.kept = np.hstack([self.kept, cloud.z[:, tight]])[:, -_MAX_KEPT:]

    def holding(self, start: Candidate, targets: Array, rounds: int) -> tuple[Candidate, bool]:
        """A V in the same columns with the targets in V < 1, and whether fresh samples agree."""
        candidate, best, stalled = start, start, 0
        cloud = self.cloud(candidate)
        for _ in range(rounds):
            if self.budget.tell("Searching for V"):
                break
            program, norms = self._program(candidate, cloud, targets)
            v, margin = program.solve()
            if not (np.isfinite(margin) and v.any()):
                break
            self._remember(cloud, candidate.coefficients, v / norms)
            gained = margin > best.margin + 0.15 * abs(best.margin) or not np.isfinite(best.margin)
            candidate = self.framed(replace(candidate, coefficients=v / norms, margin=margin), targets)
            cloud = self.cloud(candidate)
            if margin > 1e-5 and cloud.level(candidate.coefficients, margin / 4) > 1 - margin / 2:
                if margin > 0.02 or not gained:
                    return candidate, True
                best = candidate
                continue
            stalled = 0 if gained or margin > 1e-5 else stalled + 1
            best = candidate if margin > best.margin else best
            if stalled == 2:
                break
        agreed = candidate.margin > 1e-5 and cloud.level(candidate.coefficients) > 1 - candidate.margin
        return (candidate, True) if agreed else (best, False)

    def shortened(self, candidate: Candidate, targets: Array, most: int | None = None) -> Candidate:
        """Drop terms, the least first, while a good share of the margin stays; and beyond that down to `most`."""
        cloud = self.cloud(candidate, 2)
        program, norms = self._program(candidate, cloud, targets)
        v, margin = program.solve()
        needed = min(0.25 * margin, 0.02) if margin > 0 else np.inf
        free, kept = set(range(len(v))), set()
        count = max(1, len(v) // 4)
        while free - kept and len(free) > 1 and not self.budget.spent:
            dropped = sorted(free - kept, key=lambda k: abs(v[k]))[: min(count, len(free) - 1)]
            program.allow(dropped, False)
            trial, reached = program.solve(needed)
            if reached >= needed:
                free, v, margin = free - set(dropped), trial, reached
            else:
                program.allow(dropped, True)
                kept |= set(dropped) if count == 1 else set()
                count = max(1, count // 2)
        while most is not None and len(free) > most and not self.budget.spent:
            trials = []
            for k in sorted(free, key=lambda k: abs(v[k]))[:6]:
                program.allow([k], False)
                trials.append((*program.solve(), k))
                program.allow([k], True)
            v, margin, k = max(trials, key=lambda trial: trial[1])
            program.allow([k], False)
            free.remove(k)
        result = replace(candidate, coefficients=v / norms, margin=margin)
        return result.over([candidate.columns[k] for k in sorted(free)])

    def grown(self, start: Candidate, targets: Array | None, rounds: int, margin: float) -> Candidate:
        """A V in the same columns whose region holds more of the targets, or without them, more volume."""
        nothing = np.empty((self.size, 0))
        candidate = self.framed(start, nothing)
        cloud = self.cloud(candidate, 2)
        best, most = self._normalised(candidate, cloud, targets)
        stalled = 0
        for _ in range(rounds):
            if self.budget.tell("Growing the region"):
                break
            wishes = sampling.spread(candidate.frame, 3_000) if targets is None else targets
            values = self.V(candidate, wishes)
            wishes = wishes[:, np.argsort(np.abs(values - 1), kind="stable")[: np.isfinite(values).sum()]]
            wishes = wishes[:, : 900 if targets is None else 240 : 3 if wishes.shape[1] > 240 else 1]
            program, norms = self._program(candidate, cloud, nothing, wishes, margin)
            v, reached = program.solve()
            if not (np.isfinite(reached) and v.any()):
                break
            self._remember(cloud, candidate.coefficients, v / norms)
            candidate = self.framed(replace(candidate, coefficients=v / norms, margin=reached), nothing)
            cloud = self.cloud(candidate, 2)
            scaled, score = self._normalised(candidate, cloud, targets)
            stalled = 0 if score > 1.003 * most else stalled + 1
            best, most = (scaled, score) if score > most else (best, most)
            if stalled == (3 if self.size < 3 else 6):
                break
        return best

    def _normalised(
        self, candidate: Candidate, cloud: Cloud, targets: Array | None
    ) -> tuple[Candidate, float]:
        """Scaled so that its sampled level is 1, and how much that level holds."""
        level = cloud.level(candidate.coefficients)
        if not 0 < level < np.inf:
            return candidate, 0.0
        scaled = replace(candidate, coefficients=candidate.coefficients / level)
        return scaled, self.score(scaled, targets)

    def score(self, candidate: Candidate, targets: Array | None) -> float:
        """The volume of V <= 1 in the frame, or the targets in it, with volume to break ties."""
        low, high = candidate.frame
        volume = np.mean(self.V(candidate, sampling.spread(candidate.frame, 8_000)) <= 1) * np.prod(
            high - low
        )
        if targets is None:
            return float(volume)
        inside = ((targets > low) & (targets < high)).all(axis=0) & (self.V(candidate, targets) <= 1)
        return float(inside.sum() + volume / np.prod(self.outer[1] - self.outer[0]))
