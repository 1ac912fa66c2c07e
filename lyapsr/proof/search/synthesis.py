"""The search for V on samples, by a sequence of linear programs.

Each sample must have W = -V' > 0 or V > 1. That is not convex. But W + λ (V - 1) > 0, with a multiplier
λ >= 0, implies it and is linear in V (the S-procedure). So linear programs alternate with new multipliers.
"""

from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Interval
from ...core.expressions import numeric
from ..check import contraction
from . import ties
from .linear import MarginProgram, orthonormal_basis
from .sampler import Candidate, Sampler, Samples
from .template import Template

# The points that a region should hold if it can. Each is a soft constraint.
_SOFT_POINTS = 300
# What a linear program costs beside its columns, in columns.
_OVERHEAD = 15


class SampledSearch(Sampler):
    """Improves candidates, one linear program at a time, while there is `effort` left."""

    def __init__(self, template: Template, domain: Array, budget: Budget) -> None:
        super().__init__(template, domain)
        self.budget, self.effort = budget, np.inf
        self._nothing = np.empty((self.size, 0))

    def start(
        self, targets: Array, guess: sympy.Expr | None = None, family: list[int] | None = None
    ) -> Candidate:
        """The V nearest to a guess, or else to the linearisation's ellipsoid, scaled to hold the targets."""
        columns, system = family or self.template.families[0], self.template.system
        if guess is None:
            rays, P = sampling.directions(self.size, 8 * self.size**2), np.eye(self.size)
            if self.decay:
                P = contraction.lyapunov_matrix(self.jacobian * self.unit.T / self.unit, self.decay / 4)
            z, wanted = 0.1 * self.unit * rays, np.einsum("ik,ij,jk->k", rays, P, rays)
        else:
            z = np.hstack([targets, 0.5 * sampling.kronecker(system.box, 8 * len(columns))])
            wanted = np.nan_to_num(numeric([guess], self.template.states)(system.to_x(z).T)[:, 0])
        terms = np.nan_to_num(self.template.sample(columns, z)[0])
        norms = np.abs(terms).max(axis=1) + 1e-300
        coefficients = np.linalg.lstsq(terms.T / norms, wanted, rcond=1e-9)[0] / norms
        top = np.nanmax(coefficients @ self.template.sample(columns, targets)[0], initial=1e-30)
        candidate = Candidate(tuple(columns), coefficients * 0.8 / top, self.outer)
        return replace(candidate, bounding_box=self.bounding_box(candidate, targets))

    def enclosing(self, start: Candidate, targets: Array, rounds: int) -> Candidate | None:
        """A V in the same columns with the targets in V < 1, on which fresh samples agree."""
        candidate, best, reached = start, None, -np.inf
        for remaining in reversed(range(rounds)):
            stepped = self._step(candidate, self.bounding_box(candidate, targets), targets)
            if stepped is None:
                break
            candidate, samples = stepped
            margin, gain, reached = candidate.margin, candidate.margin - reached, candidate.margin
            if margin > 1e-5 and samples.level(candidate.coefficients, margin / 4) > 1 - margin / 2:
                best = candidate if best is None or margin > best.margin else best
                if margin > 0.03 or gain < 0.15 * margin:
                    break
            elif margin <= 1e-5 and margin + gain * min(remaining, 4) <= 0:
                break
        return best

    def grown(self, start: Candidate, targets: Array | None, rounds: int, margin: float) -> Candidate:
        """A V in the same columns whose region holds more of the targets, or without them, more volume."""
        best = self.levelled(start, self.samples(start, 2))
        best_score, stalled = self.score(best, targets), 0
        # A V that an earlier step accepted is mended, and not shrunk, where new samples contradict it.
        candidate = start if best is None or start.margin > 0 else best
        for _ in range(rounds):
            bounding_box = self.bounding_box(candidate, self._nothing if targets is None else targets)
            soft = sampling.kronecker(bounding_box, 10 * _SOFT_POINTS) if targets is None else targets
            values = np.where(
                candidate.in_box(soft), self.V(candidate, soft), self.V(candidate, soft).clip(1)
            )
            order = ties.ranking(np.abs(np.log(values.clip(1e-9))))[: np.isfinite(values).sum()]
            order = order[: 3 * _SOFT_POINTS : 3] if targets is None else order[:_SOFT_POINTS]
            stepped = self._step(
                candidate, bounding_box, self._nothing, (soft[:, order], values[order]), margin
            )
            if stepped is None:
                break
            levelled = self.levelled(*stepped)
            score = self.score(levelled, targets)
            stalled = 0 if score > 1.001 * best_score else stalled + 1
            best, best_score = (levelled, score) if score > best_score else (best, best_score)
            candidate = levelled if levelled is not None and score > 0.9 * best_score else candidate
            if stalled == 3 or (targets is not None and best_score >= targets.shape[1]):
                break
        return replace(best, margin=margin) if best else start

    def shortened(self, candidate: Candidate, targets: Array, most: int | None = None) -> Candidate:
        """Drop terms while a good share of the margin stays; and beyond that, down to `most`."""
        if not (samples := self.samples(candidate, 2)).boundary.size:
            return candidate
        norms = np.abs(self._inner_terms(candidate, samples)).max(axis=1) + 1e-300
        program = MarginProgram(np.diag(1 / norms))
        program.require(*self._conditions(candidate, samples, targets), candidate.coefficients)
        self.effort -= 2 * (len(norms) + _OVERHEAD) * self.size
        v, kept = program.pruned(norms, most, self.budget, share=0.3, ample_margin=0.07)
        return replace(candidate, coefficients=v).over([candidate.columns[k] for k in kept])

    def _step(
        self,
        old: Candidate,
        bounding_box: Interval,
        held: Array,
        soft: tuple[Array, Array] | None = None,
        target_margin: float = 0.5,
    ) -> tuple[Candidate, Samples] | None:
        """Solve with the old V's multipliers in a new box, adding fresh samples while they disagree."""
        if self.effort <= 0:
            return None
        candidate = replace(old, bounding_box=bounding_box)
        density = (1 if soft is None else 2) + (len(old.columns) > 20)
        samples = self.samples(candidate, density)
        if (
            not samples.boundary.size
            or not (basis := orthonormal_basis(self._inner_terms(old, samples))).size
        ):
            return None
        if soft is None:
            program = MarginProgram(basis)
        else:
            # Far targets count for less, or the furthest alone would decide.
            weights = 1 / soft[1].clip(1)
            rows = (self.template.sample(old.columns, soft[0])[0] * weights).T
            program = MarginProgram(
                basis, rows, (1 - 4 * target_margin) * weights, target_margin=target_margin
            )
        for _ in range(3 if self.size < 3 else 2 * self.size):
            if self.budget.tell("Searching for V"):
                return None
            self.effort -= (len(old.columns) + _OVERHEAD) * self.size
            rows, floors = self._conditions(old, samples, held)
            program.require(rows, floors, candidate.coefficients)
            v, margin = program.solve()
            if not (np.isfinite(margin) and v.any()):
                return None
            tight = ties.ranking((rows @ v - floors)[: samples.boundary.size])[: len(v)]
            self.remember(samples.z[:, tight])
            candidate = replace(candidate, coefficients=v, margin=margin)
            if margin <= 0:
                break
            samples = self.samples(candidate, density)
            if samples.slack(v).min(initial=np.inf) > margin / 3:
                break
        return candidate, samples

    def _inner_terms(self, candidate: Candidate, samples: Samples) -> Array:
        inner = (np.abs(candidate.coefficients @ samples.terms) <= 1.5) | (samples.sizes < 1)
        return samples.terms[:, inner] if inner.sum() > 4 * len(samples.terms) else samples.terms

    def _conditions(self, old: Candidate, samples: Samples, held: Array) -> tuple[Array, Array]:
        """A multiplier keeps its sample satisfied if it is so now, and otherwise follows Zubov's equation."""
        V, W = old.coefficients @ samples.terms, old.coefficients @ samples.decrease
        # Levelling puts one sample at exactly V = 1, and rounding must not decide on which side it lies.
        is_outside = V > 1 + ties.TIE_WIDTH
        with np.errstate(all="ignore"):
            zubov = np.clip(V, 0, 3) ** 2 * samples.sizes
            distance = np.where(is_outside, 1 - V, np.maximum(1 - V, ties.TIE_WIDTH))
            balance = np.nan_to_num(W / distance)  # with this multiplier, a row is just met
            inside = np.where(W > 0, np.minimum(zubov, balance / 3), zubov)
            multipliers = ties.coarsened(np.where(is_outside, np.clip(3 * balance, zubov, 1e6), inside))
        # Beyond the old bounding box V was free, and where it dips there is no part of the region.
        is_dip = ~old.in_box(samples.z, 1 - ties.TIE_WIDTH) & ~is_outside
        share = np.where(samples.boundary | is_dip, 1.0, multipliers / (1 + multipliers))
        sizes = np.maximum(samples.sizes, share)
        s_procedure = (samples.decrease * (1 - share) + samples.terms * share) / sizes
        # V > 0 follows from V' < 0. These rows only condition the program.
        positive = (3 * samples.terms / samples.sizes)[:, :: 5 if self.decay else 1]
        holding = -self.template.sample(old.columns, held)[0]
        holding = holding[:, np.isfinite(holding).all(axis=0)]
        floors = [share / sizes, np.zeros(positive.shape[1]), -np.ones(holding.shape[1])]
        return np.hstack([s_procedure, positive, holding]).T, np.concatenate(floors)
