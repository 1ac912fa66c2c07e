"""The search for V, on samples. It proposes, and proves nothing.

Each sample must have V' < 0 or V > 1. That is not convex, but W + weight * (V - 1) > 0, with W = -V' and a
weight of zero or more, implies it and is linear in V. So linear programs alternate with new weights.
"""

from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from . import contraction, sampling
from .clouds import Candidate, Cloud, Sampler
from .families import Basis
from .intervals import Interval
from .linear import MarginProgram, orthonormal_units

_WISHES = 300
# What a linear program costs beside its columns, in columns.
_OVERHEAD = 15


class Search(Sampler):
    """Improves candidates, one linear program at a time, while there is `effort` left."""

    def __init__(self, basis: Basis, room: Array, budget: Budget) -> None:
        super().__init__(basis, room)
        self.budget, self.effort = budget, np.inf
        self._nothing = np.empty((self.size, 0))

    def ellipsoid(self, targets: Array) -> Candidate:
        """The V nearest to the linearisation's own, scaled to hold the targets."""
        columns, matrix = self.basis.families[0], np.eye(self.size)
        if self.decay:
            matrix = contraction.lyapunov_matrix(self.jacobian * self.unit.T / self.unit, self.decay / 4)
        z = sampling.directions(self.size, 8 * self.size**2)
        terms = np.nan_to_num(self.basis.sample(columns, 0.1 * self.unit * z)[0])
        norms = np.abs(terms).max(axis=1) + 1e-300
        wanted = np.einsum("ik,ij,jk->k", z, matrix, z)
        coefficients = np.linalg.lstsq(terms.T / norms, wanted, rcond=1e-9)[0] / norms
        top = np.nanmax(coefficients @ self.basis.sample(columns, targets)[0], initial=1e-30)
        candidate = Candidate(tuple(columns), coefficients * 0.8 / top, self.outer)
        return replace(candidate, frame=self.frame(candidate, targets))

    def holding(self, start: Candidate, targets: Array, rounds: int) -> Candidate | None:
        """A V in the same columns with the targets in V < 1, on which fresh samples agree."""
        candidate, best, reached = start, None, -np.inf
        for remaining in reversed(range(rounds)):
            stepped = self._step(candidate, self.frame(candidate, targets), targets)
            if stepped is None:
                break
            candidate, cloud = stepped
            margin, gain, reached = candidate.margin, candidate.margin - reached, candidate.margin
            if margin > 1e-5 and cloud.level(candidate.coefficients, margin / 4) > 1 - margin / 2:
                best = candidate if best is None or margin > best.margin else best
                if margin > 0.03 or gain < 0.15 * margin:
                    break
            elif margin <= 1e-5 and margin + gain * min(remaining, 4) <= 0:
                break
        return best

    def grown(self, start: Candidate, targets: Array | None, rounds: int, margin: float) -> Candidate:
        """A V in the same columns whose region holds more of the targets, or without them, more volume."""
        best = self.levelled(start, self.cloud(start, 2))
        most, stalled = self.score(best, targets), 0
        # A V that an earlier step accepted is mended, and not shrunk, where new samples contradict it.
        candidate = start if best is None or start.margin > 0 else best
        for _ in range(rounds):
            frame = self.frame(candidate, self._nothing if targets is None else targets)
            wishes = sampling.spread(frame, 10 * _WISHES) if targets is None else targets
            values = np.where(
                candidate.in_frame(wishes), self.V(candidate, wishes), self.V(candidate, wishes).clip(1)
            )
            order = np.argsort(np.abs(np.log(values.clip(1e-9))), kind="stable")[: np.isfinite(values).sum()]
            order = order[: 3 * _WISHES : 3] if targets is None else order[:_WISHES]
            stepped = self._step(candidate, frame, self._nothing, (wishes[:, order], values[order]), margin)
            if stepped is None:
                break
            levelled = self.levelled(*stepped)
            score = self.score(levelled, targets)
            stalled = 0 if score > 1.001 * most else stalled + 1
            best, most = (levelled, score) if score > most else (best, most)
            candidate = levelled if levelled is not None and score > 0.9 * most else candidate
            if stalled == 3 or (targets is not None and most >= targets.shape[1]):
                break
        return replace(best, margin=margin) if best else start

    def shortened(self, candidate: Candidate, targets: Array, most: int | None = None) -> Candidate:
        """Drop terms while a good share of the margin stays; and beyond that, down to `most`."""
        if not (cloud := self.cloud(candidate, 2)).wall.size:
            return candidate
        norms = np.abs(self._inner_terms(candidate, cloud)).max(axis=1) + 1e-300
        program = MarginProgram(np.diag(1 / norms))
        program.require(*self._conditions(candidate, cloud, targets), candidate.coefficients)
        self.effort -= 2 * (len(norms) + _OVERHEAD) * self.size
        v, kept = program.pruned(norms, most, self.budget, share=0.3, ample=0.07)
        return replace(candidate, coefficients=v).over([candidate.columns[k] for k in kept])

    def _step(
        self,
        old: Candidate,
        frame: Interval,
        held: Array,
        wishes: tuple[Array, Array] | None = None,
        enough: float = 0.5,
    ) -> tuple[Candidate, Cloud] | None:
        """Solve with the old V's weights in a new frame, adding fresh samples while they disagree."""
        if self.effort <= 0:
            return None
        candidate = replace(old, frame=frame)
        density = (1 if wishes is None else 2) + (len(old.columns) > 20)
        cloud = self.cloud(candidate, density)
        if not cloud.wall.size or not (units := orthonormal_units(self._inner_terms(old, cloud))).size:
            return None
        if wishes is None:
            program = MarginProgram(units)
        else:
            # Far targets count for less, or the furthest alone would decide.
            weights = 1 / wishes[1].clip(1)
            rows = (self.basis.sample(old.columns, wishes[0])[0] * weights).T
            program = MarginProgram(units, rows, (1 - 4 * enough) * weights, enough=enough)
        for _ in range(3 if self.size < 3 else 2 * self.size):
            if self.budget.tell("Searching for V"):
                return None
            self.effort -= (len(old.columns) + _OVERHEAD) * self.size
            rows, floors = self._conditions(old, cloud, held)
            program.require(rows, floors, candidate.coefficients)
            v, margin = program.solve()
            if not (np.isfinite(margin) and v.any()):
                return None
            tight = np.argsort((rows @ v - floors)[: cloud.wall.size], kind="stable")[: len(v)]
            self.remember(cloud.z[:, tight])
            candidate = replace(candidate, coefficients=v, margin=margin)
            if margin <= 0:
                break
            cloud = self.cloud(candidate, density)
            if cloud.slack(v).min(initial=np.inf) > margin / 3:
                break
        return candidate, cloud

    def _inner_terms(self, candidate: Candidate, cloud: Cloud) -> Array:
        inner = (np.abs(candidate.coefficients @ cloud.terms) <= 1.5) | (cloud.sizes < 1)
        return cloud.terms[:, inner] if inner.sum() > 4 * len(cloud.terms) else cloud.terms

    def _conditions(self, old: Candidate, cloud: Cloud, held: Array) -> tuple[Array, Array]:
        """Each weight keeps its sample satisfied if it is so now, and is otherwise as in Zubov's equation."""
        V, W = old.coefficients @ cloud.terms, old.coefficients @ cloud.falls
        with np.errstate(all="ignore"):
            usual = np.clip(V, 0, 3) ** 2 * cloud.sizes
            balance = np.nan_to_num(W / (1 - V))
            inside = np.where(W > 0, np.minimum(usual, balance / 3), usual)
            weights = np.where(V >= 1, np.clip(3 * balance, usual, 1e6), inside)
        # Beyond the old frame V was free, and where it dips there is no part of the region.
        share = np.where(cloud.wall | (~old.in_frame(cloud.z) & (V < 1)), 1.0, weights / (1 + weights))
        sizes = np.maximum(cloud.sizes, share)
        falling = (cloud.falls * (1 - share) + cloud.terms * share) / sizes
        # Positivity follows from the fall, and only steadies the program.
        positive = (3 * cloud.terms / cloud.sizes)[:, :: 5 if self.decay else 1]
        holding = -self.basis.sample(old.columns, held)[0]
        holding = holding[:, np.isfinite(holding).all(axis=0)]
        floors = [share / sizes, np.zeros(positive.shape[1]), -np.ones(holding.shape[1])]
        return np.hstack([falling, positive, holding]).T, np.concatenate(floors)
