"""The search for V in many states, where samples are too sparse and only the matrix test gives a proof.

So it asks for just what that test needs: -V' = z'M(z)z with M definite all over a box. M is linear in V, so
this is a linear matrix inequality. Kelley's cutting planes solve it: each failing eigenvector gives a row.
"""

from dataclasses import replace

import numpy as np

from ...core import sampling
from ...core.checks import Array
from ..check.taylor import QuadraticForm
from . import ties
from .margin_program import MarginProgram
from .sampler import Candidate
from .synthesis import SampledSearch

_CUTS = 60
_MAX_POINTS = 300
_ROUNDS = 60


class MatrixSearch:
    """Looks for V in some columns of the search's template."""

    def __init__(self, search: SampledSearch, columns: list[int]) -> None:
        self.search, self.columns, self.size = search, columns, search.size
        template, every = search.template, list(range(search.size))
        self._forms = [
            QuadraticForm(template.system.algebra, template.decrease(k), (), every, 1.0) for k in columns
        ]
        self._curvatures = template.curvatures(columns)
        cube = -np.ones((self.size, 1)), np.ones((self.size, 1))
        inner, eye = sampling.kronecker(cube, 400), np.eye(self.size)
        self._half_widths, self._matrices, self._box_is_fixed = cube[1], np.empty(0), False
        self._corners = np.sign(inner[:, :100])
        tested = np.hstack([0 * cube[0], eye, -eye, self._corners, np.rint(inner), inner[:, :40]])
        # M hardly depends on the states in which f is linear.
        tested[sorted(template.system.algebra.linear_states)] = 0.0
        self._test_points = tested[
            :, np.sort(np.unique(tested + 0.0, axis=1, return_index=True)[1])[:_MAX_POINTS]
        ]

    def enclosing(self, points: Array, most: int) -> Candidate | None:
        """A V of at most `most` terms that has the points in V < 1, and passes the test around them."""
        search = self.search
        held = np.nan_to_num(search.template.values(self.columns, points))
        extent = np.abs(points).max(axis=1, keepdims=True).clip(0.05 * np.abs(points).max())
        norms = np.abs(search.template.values(self.columns, extent * self._corners)).max(axis=1) + 1e-300
        self._move_to(1.2 * extent)
        self._box_is_fixed = False
        program = MarginProgram(np.diag(1 / np.nan_to_num(norms, nan=1.0)), separate=self._cuts)
        v = search.start(points).over(self.columns).coefficients
        program.require(-held.T, -np.ones(held.shape[1]), v)
        program.require(*self._cuts(v), v)
        for _ in range(4):
            v, margin = program.solve(1e-4, _ROUNDS)
            if margin <= 0 or search.budget.tell("Searching for V"):
                return None
            if ((needed := self._reach(v, held)) <= self._half_widths).all():
                break
            self._move_to(np.maximum(self._half_widths, np.minimum(1.08 * needed, 2 * self._half_widths)))
        candidate = Candidate(tuple(self.columns), v, (-self._half_widths, self._half_widths), margin)
        # From here on the box is fixed, and a shorter V must keep its ellipsoid inside.
        self._box_is_fixed = True
        short, kept = program.pruned(norms, most, search.budget, share=0.65, ample_margin=0.5)
        if len(candidate.columns) <= most and self.margin(short, held) <= 0:
            return candidate
        return replace(candidate, coefficients=short).over([self.columns[k] for k in kept])

    def rounded(self, candidate: Candidate, points: Array) -> tuple[Array, int, float]:
        """The fewest digits that keep most of the margin, with the coefficients and the level needed."""
        template = self.search.template
        held = np.nan_to_num(template.values(self.columns, points))
        full = self.margin(candidate.over(self.columns).coefficients, held)
        for digits in range(1, 9):
            short = template.rounded(candidate.columns, candidate.coefficients, digits)
            v = replace(candidate, coefficients=short).over(self.columns).coefficients
            if self.margin(v, held) > 0.8 * full:
                break
        return short, digits, 1.05 * float((v @ held).max())

    def margin(self, v: Array, held: Array) -> float:
        """M's least eigenvalue in the box that V needs, with V scaled to 1 at the furthest point."""
        before = self._half_widths, self._matrices
        self._move_to(self._reach(v, held))
        least = np.linalg.eigvalsh(np.tensordot(v, self._matrices, 1))[:, 0].min() / (v @ held).max()
        self._half_widths, self._matrices = before
        return float(least)

    def _reach(self, v: Array, held: Array) -> Array:
        """The half-widths of the box that the test of the faces needs."""
        shape = sampling.ellipsoid_map(np.tensordot(v, self._curvatures, 1))
        return np.asarray(1.1 * np.linalg.norm(shape, axis=1, keepdims=True) * np.sqrt(abs((v @ held).max())))

    def _move_to(self, half_widths: Array) -> None:
        self._half_widths = half_widths
        matrices = np.array([form.estimate(half_widths * self._test_points) for form in self._forms])
        self._matrices = np.nan_to_num(matrices) * (half_widths * half_widths.T) / (2 * self.search.decay)

    def _cuts(self, v: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(np.tensordot(v, self._matrices, 1))
        ranked = ties.ranking(values[:, :3].ravel())
        point, which = np.divmod(ranked[np.unique(np.geomspace(1, len(ranked), _CUTS).astype(int)) - 1], 3)
        u = vectors[point, :, which]
        rows, floors = np.einsum("ci,kcij,cj->ck", u, self._matrices[:, point], u), np.zeros(len(u))
        if not self._box_is_fixed:
            return rows, floors
        squares, eye = self._curvatures * (self._half_widths * self._half_widths.T), np.eye(self.size)
        u = np.linalg.eigh(np.tensordot(v, squares, 1) - eye[:, :, None] * eye[:, None, :])[1][:, :, 0]
        return np.vstack([rows, np.einsum("ci,kij,cj->ck", u, squares, u)]), np.append(
            floors, u.diagonal() ** 2
        )
