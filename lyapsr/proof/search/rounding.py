"""From a search's candidate to a proved region: round V first, and prove what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.balls import to_float
from ...core.checks import Array
from ...core.decimals import exact, shortest
from ...core.expressions import show
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.region import Region
from . import energies
from .levels import best_level, establish
from .matrix import MatrixSearch
from .sampler import Candidate
from .synthesis import SampledSearch


class Certifier:
    """Each method yields one region, or none; `why_not` then says why."""

    def __init__(self, search: SampledSearch, boxes: int) -> None:
        self.search, self.template, self.domain, self.boxes = search, search.template, search.domain, boxes
        self._failure = ""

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
        search, template = self.search, self.template
        curvatures = template.curvatures(ellipsoid.columns)

        def rate(coefficients: Array) -> float:
            matrix = np.tensordot(coefficients, curvatures, 1)
            shape = sampling.stretch(matrix)
            decrease = -shape.T @ matrix @ search.jacobian @ shape
            definite = np.linalg.eigvalsh(matrix)[0] > 0
            return float(np.linalg.eigvalsh(decrease + decrease.T)[0]) if definite else -np.inf

        shares = np.abs(ellipsoid.coefficients) * np.abs(curvatures).max(axis=(1, 2))
        full = rate(ellipsoid.coefficients)
        for digits in range(1, 16):
            kept = np.where(shares > 0.1 ** (digits + 1) * shares.max(), ellipsoid.coefficients, 0.0)
            coefficients = template.rounded(ellipsoid.columns, kept, digits)
            if rate(coefficients) > 0.7 * full:
                yield from self.best_level(template.expression(ellipsoid.columns, coefficients, digits))
                return

    def energies(self) -> Iterator[Region]:
        """The regions of those V that need no rounding, and may be weak."""
        for V in energies.candidates(self.template):
            yield from self.best_level(V)

    def best_level(self, V: sympy.Expr, enough: float | None = None) -> Iterator[Region]:
        template, budget, box = self.template, self.search.budget, tuple(map(tuple, self.domain.tolist()))
        try:
            f, states, centre = template.f, template.states, template.equilibrium
            yield best_level(f, exact(V), states, box, centre, budget, boxes=self.boxes, enough=enough)
        except NotProvedError as error:
            self._failure = str(error)
