"""From a search's candidate to a proved region: round V first, and prove what is left."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.balls import to_float
from ...core.checks import Array, Box
from ...core.decimals import exact, shortest
from ...core.expressions import show
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.region import Region
from . import energies
from .ellipsoids import grown_ellipsoid
from .levels import best_level, establish
from .matrix import MatrixSearch
from .sampler import Candidate
from .synthesis import SampledSearch

# Rounding an ellipsoid's V may change it, and lessen -V' next to the equilibrium, by these shares.
_V_CHANGE, _W_CHANGE = 0.02, 0.2


class Certifier:
    """Each method yields one region, or none; `why_not` then says why."""

    def __init__(self, search: SampledSearch, boxes: int) -> None:
        self.search, self.template, self.domain, self.boxes = search, search.template, search.domain, boxes
        self._failure = ""
        self._tried: set[tuple[sympy.Expr, Box]] = set()

    def why_not(self) -> NotProvedError:
        if self.search.budget.spent:
            return NotProvedError("No region was proved before the work was stopped.")
        start = f"No V could be proved around the equilibrium {show(self.template.equilibrium)}"
        if not self.search.decay:
            return NotProvedError(
                f"{start}, where the linearisation does not decay. If you know a V, pass it."
            )
        return NotProvedError(
            f"{start}. {self._failure and 'With the last one tried: '}{self._failure}".strip()
        )

    def rounded(self, candidate: Candidate, targets: Array | None) -> Iterator[Region]:
        """With the fewest digits that keep the targets, or without them nearly all of the volume."""
        search, template = self.search, self.template
        samples = search.samples(candidate, 4)
        if not (score := search.score(search.levelled(candidate, samples), targets)):
            return
        least_decay = 0.2 * max(0.0, min(0.1, candidate.margin))
        for digits in range(1, 13):
            coefficients = template.rounded(candidate.columns, candidate.coefficients, digits)
            level = samples.level(coefficients, least_decay) / (1 + least_decay)
            if 0 < level < np.inf:
                kept = search.score(replace(candidate, coefficients=coefficients / level), targets)
                if kept >= (0.995 * score if targets is None else int(score)) or digits > 6:
                    break
        V = template.expression(candidate.columns, coefficients, digits)
        if search.size > 3:
            yield from self.best_level(V)
            return
        ends, widths = template.system.to_x(np.hstack(candidate.bounding_box)), 1e-9 * template.system.scale
        box = tuple(
            (max(shortest(a, width), low), min(shortest(b, width), high))
            for (a, b), width, (low, high) in zip(ends, widths, self.domain.tolist(), strict=True)
        )
        work = BoxBudget(search.budget, self.boxes, "Proving a region")
        claim = Region(
            V, samples.level(coefficients), template.states, box, tuple(map(to_float, template.equilibrium))
        )
        # A search that has stalled proposes the same again, and its proof would end as before.
        if (V, box) in self._tried:
            return
        self._tried.add((V, box))
        try:
            yield establish(template.f, claim, work)
        except NotProvedError as error:
            self._failure = str(error)
        # The next linear program includes what the samples missed.
        for counterexample in work.counterexamples:
            search.remember(template.system.to_z(counterexample))

    def by_matrix(
        self, matrix_search: MatrixSearch, targets: Array, most: int, highest: bool
    ) -> Iterator[Region]:
        """A V made for the matrix test, at a level that holds the targets, or at its `highest`."""
        if (candidate := matrix_search.enclosing(targets, most)) is not None:
            coefficients, digits, level = matrix_search.rounded(candidate, targets)
            V = self.template.expression(candidate.columns, coefficients, digits)
            yield from self.best_level(V, None if highest else level)

    def linearised(self, ellipsoid: Candidate) -> Iterator[Region]:
        """The linearisation's V, with the fewest digits that keep most of its decay rate."""
        template = self.template
        curvatures = template.curvatures(ellipsoid.columns)

        def rate(coefficients: Array) -> float:
            matrix = np.tensordot(coefficients, curvatures, 1)
            shape = sampling.ellipsoid_map(matrix)
            decrease = shape.T @ self._decrease(matrix) @ shape
            definite = np.linalg.eigvalsh(matrix)[0] > 0
            return float(np.linalg.eigvalsh(decrease)[0]) if definite else -np.inf

        full = rate(ellipsoid.coefficients)
        for coefficients, digits in self._roundings(ellipsoid.columns, ellipsoid.coefficients):
            if rate(coefficients) > 0.7 * full:
                yield from self.best_level(template.expression(ellipsoid.columns, coefficients, digits))
                return

    def by_squares(self, ellipsoid: Candidate, targets: Array | None, steps: int) -> Iterator[Region]:
        """A quadratic V made for sums of squares, grown from the linearisation's in so many steps."""
        search, columns = self.search, ellipsoid.columns
        curvatures = self.template.curvatures(columns)
        if (start := search.levelled(ellipsoid, search.samples(ellipsoid, 1))) is None:
            return
        if (
            P := grown_ellipsoid(search, np.tensordot(start.coefficients, curvatures, 1), targets, steps)
        ) is None:
            return
        found = np.linalg.lstsq(curvatures.reshape(len(columns), -1).T, P.ravel())[0].astype(float)
        for coefficients, digits in self._roundings(columns, found):
            rounded = np.tensordot(coefficients, curvatures, 1)
            # The eigenvalues of the rounded V, and of its -V', in units of those that were found.
            V, W = (
                np.linalg.eigvalsh(sampling.ellipsoid_map(before).T @ after @ sampling.ellipsoid_map(before))
                for before, after in ((P, rounded), (self._decrease(P), self._decrease(rounded)))
            )
            if V[-1] < (1 + _V_CHANGE) * V[0] and W[0] > (1 - _W_CHANGE) * V[0]:
                held = None if targets is None else np.einsum("ik,ij,jk->k", targets, rounded, targets).max()
                enough = 1.03 * float(held) if held is not None and held < V[0] else None
                V_short = self.template.expression(columns, coefficients, digits)
                yield from self.best_level(V_short, enough, squares=True)
                return

    def _decrease(self, P: Array) -> Array:
        """The matrix of -V' under the linearisation."""
        return -P @ self.search.jacobian - self.search.jacobian.T @ P

    def _roundings(self, columns: Sequence[int], coefficients: Array) -> Iterator[tuple[Array, int]]:
        """A quadratic V with ever more digits, and without the terms that are small at that precision."""
        shares = np.abs(coefficients) * np.abs(self.template.curvatures(columns)).max(axis=(1, 2))
        for digits in range(1, 16):
            kept = np.where(shares > 0.1 ** (digits + 1) * shares.max(), coefficients, 0.0)
            yield self.template.rounded(columns, kept, digits), digits

    def energies(self) -> Iterator[Region]:
        """The regions of those V that need no rounding, and may be weak."""
        for V in energies.candidates(self.template):
            yield from self.best_level(V)

    def best_level(
        self, V: sympy.Expr, enough: float | None = None, *, squares: bool = False
    ) -> Iterator[Region]:
        template, budget, box = self.template, self.search.budget, tuple(map(tuple, self.domain.tolist()))
        try:
            f, states, centre = template.f, template.states, template.equilibrium
            yield best_level(
                f, exact(V), states, box, centre, budget, boxes=self.boxes, enough=enough, squares=squares
            )
        except NotProvedError as error:
            self._failure = str(error)
