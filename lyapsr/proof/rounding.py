"""From a search's candidate to a proved region: round V first, and prove what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy

from ..core.checks import Array
from ..core.decimals import shortest
from ..core.expressions import show
from ..errors import NotProvedError
from . import cancelling, sampling
from .clouds import Candidate
from .forms import FormSearch
from .levels import best_level
from .region import Region, establish
from .search import Search
from .subdivision import Work


class Rounder:
    """Each method yields one region, or none; `why_not` then says why."""

    def __init__(self, search: Search, boxes: int) -> None:
        self.search, self.basis, self.room, self.boxes = search, search.basis, search.room, boxes
        self._failure = ""

    def why_not(self) -> NotProvedError:
        if self.search.budget.spent:
            return NotProvedError("No region was proved before the work was stopped.")
        start = f"No V could be proved around the equilibrium {show(self.basis.equilibrium)}"
        if not self.search.decay:
            return NotProvedError(
                f"{start}, where the linearisation does not decay. If you know a V, pass it."
            )
        return NotProvedError(
            f"{start}. {self._failure and 'With the last one tried: '}{self._failure}".strip()
        )

    def proved(self, candidate: Candidate, targets: Array | None) -> Iterator[Region]:
        """With the fewest digits that keep the targets, or without them nearly all of the volume."""
        search, basis = self.search, self.basis
        cloud = search.cloud(candidate, 4)
        if not (score := search.score(search.levelled(candidate, cloud), targets)):
            return
        least_fall = 0.2 * max(0.0, min(0.1, candidate.margin))
        for digits in range(1, 13):
            coefficients = basis.rounded(candidate.columns, candidate.coefficients, digits)
            level = cloud.level(coefficients, least_fall) / (1 + least_fall)
            if 0 < level < np.inf:
                kept = search.score(replace(candidate, coefficients=coefficients / level), targets)
                if kept >= (0.995 * score if targets is None else int(score)) or digits > 6:
                    break
        V = basis.expression(candidate.columns, coefficients, digits)
        if search.size > 3:
            yield from self.best_level(V)
            return
        ends, widths = basis.problem.to_x(np.hstack(candidate.frame)), 1e-9 * basis.problem.scale
        box = tuple(
            (max(shortest(a, width), low), min(shortest(b, width), high))
            for (a, b), width, (low, high) in zip(ends, widths, self.room.tolist(), strict=True)
        )
        work = Work(search.budget, self.boxes, "Proving a region")
        claim = Region(V, cloud.level(coefficients), basis.states, box, basis.equilibrium)
        try:
            yield establish(basis.f, claim, work)
        except NotProvedError as error:
            self._failure = str(error)
        # What the samples missed, the next step of the search will know.
        for obstacle in work.obstacles:
            search.remember(basis.problem.to_z(obstacle))

    def by_form(
        self, forms: FormSearch, targets: Array, most: int, *, highest: bool = False
    ) -> Iterator[Region]:
        """A V made for the matrix test, at a level that holds the targets, or at its `highest`."""
        if (candidate := forms.holding(targets, most)) is not None:
            coefficients, digits, level = forms.rounded(candidate, targets)
            V = self.basis.expression(candidate.columns, coefficients, digits)
            yield from self.best_level(V, None if highest else level)

    def linearised(self, ellipsoid: Candidate) -> Iterator[Region]:
        """The linearisation's V, with the fewest digits that keep most of its rate of fall."""
        search, basis = self.search, self.basis
        curvatures = basis.curvatures(ellipsoid.columns)

        def rate(coefficients: Array) -> float:
            matrix = np.tensordot(coefficients, curvatures, 1)
            shape = sampling.stretch(matrix)
            falling = -shape.T @ matrix @ search.jacobian @ shape
            definite = np.linalg.eigvalsh(matrix)[0] > 0
            return float(np.linalg.eigvalsh(falling + falling.T)[0]) if definite else -np.inf

        shares = np.abs(ellipsoid.coefficients) * np.abs(curvatures).max(axis=(1, 2))
        full = rate(ellipsoid.coefficients)
        for digits in range(1, 16):
            kept = np.where(shares > 0.1 ** (digits + 1) * shares.max(), ellipsoid.coefficients, 0.0)
            coefficients = basis.rounded(ellipsoid.columns, kept, digits)
            if rate(coefficients) > 0.7 * full:
                yield from self.best_level(basis.expression(ellipsoid.columns, coefficients, digits))
                return

    def cancelling(self) -> Iterator[Region]:
        """The regions of those V that need no rounding, and may be weak."""
        for V in cancelling.candidates(self.basis):
            yield from self.best_level(V)

    def best_level(self, V: sympy.Expr, enough: float | None = None) -> Iterator[Region]:
        basis, budget = self.basis, self.search.budget
        try:
            yield best_level(
                basis.f,
                V,
                basis.states,
                self.room,
                basis.equilibrium,
                budget,
                boxes=self.boxes,
                enough=enough,
            )
        except NotProvedError as error:
            self._failure = str(error)
