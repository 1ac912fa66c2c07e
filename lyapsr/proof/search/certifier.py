"""From a search's candidate to a proved region: round V first, and prove what is left."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Box, Interval
from ...core.decimals import exact, shortest
from ...core.expressions import show
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import has_kink, vanishes
from ..check.region import Region
from . import energies
from .ellipsoids import grown_ellipsoid
from .levels import MAX_STATES_TO_SUBDIVIDE, best_level, establish
from .matrix import MatrixSearch
from .sampler import LOWEST_CORE, Candidate
from .synthesis import SampledSearch, mean_ratio

# Rounding an ellipsoid's V may change it, and lessen -V' next to the equilibrium, by these shares.
_V_CHANGE, _W_CHANGE = 0.02, 0.2
# Rounding any other V must keep this share of the region's volume, and may widen its target by this factor.
_KEPT_VOLUME, _TARGET_COST_OF_ROUNDING = 0.995, 1.02
# The shares by which the core is placed above its sampled level, in turn, until the proof has room enough.
# From four states on, a thin margin takes too many boxes.
_CORE_SLACKS, _CORE_SLACKS_IN_MANY_STATES = (0.02, 0.15, 0.6), (0.3, 1.0)
# A proof that keeps less than this share of the levels above the core is tried again with a higher core.
_KEPT_LEVELS = 0.7
# The number of targets that a search may try to prove.
_PROOFS, _PROOFS_IN_MANY_STATES = 12, 2
# The user's own V is asked to fall at this share of the linearisation's rate.
_RATE_OF_A_GIVEN_V = 0.01


class Certifier:
    """Each method yields the regions that it proves. Where there are none, `why_not` says why.

    A proof by halving may examine the number of `boxes`.
    """

    def __init__(self, search: SampledSearch, boxes: int) -> None:
        self.search, self.setting, self.template = search, search.setting, search.template
        self.domain, self.boxes = search.domain, boxes
        self.proofs_left = _PROOFS if search.size <= MAX_STATES_TO_SUBDIVIDE else _PROOFS_IN_MANY_STATES
        self._failure = ""
        self._tried: set[tuple[sympy.Expr, Box]] = set()

    def why_not(self) -> NotProvedError:
        if self.search.budget.spent:
            return NotProvedError("No region was proved before the work was stopped.")
        equilibrium = show(self.setting.rest.centre)
        last = self._failure and f" With the last V tried: {self._failure}"
        if self.setting.has_target and self.setting.request.V is not None:
            return NotProvedError(
                f"No level of this V was proved to keep trajectories around {equilibrium}.{last}"
            )
        if self.setting.has_target:
            return NotProvedError(f"No V was found that keeps trajectories around {equilibrium}.{last}")
        start = f"No V could be proved around the equilibrium {equilibrium}"
        if has_kink(self.template.system.linearisation, self.search.size):
            return NotProvedError(
                f"{start}, where f has a kink, and so no linearisation. If you know a V, pass it."
            )
        if not self.search.decay:
            return NotProvedError(
                f"{start}, where the linearisation does not decay. If you know a V, pass it."
            )
        return NotProvedError(f"{start}.{last}")

    def rounded(self, candidate: Candidate, points: Array | None) -> Iterator[Region]:
        """With the fewest digits that keep the points or the volume, and about the same target."""
        search, template = self.search, self.template
        samples = search.samples(candidate, 4)
        if (unrounded := search.levelled(candidate, samples)) is None or not (
            score := search.score(unrounded, points)
        ):
            return
        needed_score = _KEPT_VOLUME * score if points is None else int(score)
        least_decay = 0.2 * max(0.0, min(0.1, candidate.margin))
        for digits in range(1, 13):
            coefficients = template.rounded(candidate.columns, self._notable(candidate, digits), digits)
            core, level = samples.levels(replace(candidate, coefficients=coefficients), least_decay)
            level /= 1 + least_decay
            if 0 < level < np.inf:
                short = replace(candidate, coefficients=coefficients / level, core=core / level)
                if (
                    search.score(short, points) >= needed_score and self._is_as_tight(short, unrounded)
                ) or digits > 6:
                    break
        V = template.expression(candidate.columns, coefficients, digits)
        if search.size > 3 and not candidate.core:
            yield from self.best_level(V)
        elif not candidate.core:
            yield from self._proved(
                candidate, V, 0.0, samples.levels(replace(candidate, coefficients=coefficients))[1]
            )
        elif level:
            yield from self._measured_and_proved(short, V, 0.0, level)

    def _notable(self, candidate: Candidate, digits: int) -> Array:
        """The coefficients, with zeros for the terms that do not show at this number of digits.

        Without a core, any term may matter next to the equilibrium, and `shortened` drops those that do not.
        """
        if not candidate.core:
            return candidate.coefficients
        search = self.search
        z = np.hstack(
            [search.level_set(candidate, 50 * search.size, level) for level in (candidate.core, 1.0)]
        )
        sizes = np.abs(self.template.values(candidate.columns, z)) / search.V(candidate, z).clip(
            candidate.core
        )
        shares = np.abs(candidate.coefficients) * np.nan_to_num(sizes).max(axis=1)
        return np.where(shares > 0.1 ** (digits + 0.5), candidate.coefficients, 0.0)

    def _is_as_tight(self, short: Candidate, unrounded: Candidate) -> bool:
        if short.core < 4 * LOWEST_CORE:
            return True
        return mean_ratio(*map(self.search.target_widths, (short, unrounded))) < _TARGET_COST_OF_ROUNDING

    def given(self, V: sympy.Expr, reduced_V: sympy.Expr) -> Iterator[Region]:
        """A target and a level for the user's V. `reduced_V` is the same in the states of the search."""
        search, linear = self.search, self.setting.linearisation
        column, lowest = self.template.add_function(reduced_V)
        # Any fall will do, so hardly any rate is asked.
        rate = _RATE_OF_A_GIVEN_V * (linear.decay or linear.speed) or 1e-100
        candidate = Candidate((column,), np.ones(1), search.outer, core=0.05, rate=rate)
        edges = sampling.to_edge(sampling.directions(search.size, 64), search.outer)
        highest = np.nanmax(np.abs(search.V(candidate, edges)), keepdims=True) + 1e-300
        candidate = replace(candidate, coefficients=1 / highest)
        # Each measurement narrows the box for the next.
        for _ in range(2):
            if (measured := search.levelled(candidate, search.samples(candidate, 2))) is None:
                return
            candidate = replace(measured, bounding_box=search.bounding_box(measured, edges[:, :0]))
        yield from self._measured_and_proved(candidate, V, lowest, 1 / candidate.coefficients[0])

    def _measured_and_proved(
        self, candidate: Candidate, V: sympy.Expr, lowest: float, rise: float
    ) -> Iterator[Region]:
        """V is `lowest` plus `rise` times the candidate. Fresh samples first measure its levels."""
        search, measured = self.search, candidate
        for _ in range(2):
            samples = search.samples(measured, 2)
            search.remember(samples.z[:, -100:])
            if (levelled := search.levelled(measured, samples)) is None:
                return
            measured = levelled
        largest = np.abs(candidate.coefficients).argmax()
        yield from self._proved(
            measured, V, lowest, rise * candidate.coefficients[largest] / measured.coefficients[largest]
        )

    def _proved(self, candidate: Candidate, V: sympy.Expr, lowest: float, rise: float) -> Iterator[Region]:
        """The region V <= `lowest` + `rise`, or a little less, with the narrowest target that is proved."""
        search, request = self.search, self.setting.request
        box = self._in_all_states(candidate.bounding_box, 1e-9 * self.template.system.scale[:, None])
        # A search that has stalled proposes the same again, and its proof would end as before.
        if (V, box) in self._tried:
            return
        self._tried.add((V, box))
        enough, regions = lowest + rise * (1 - (1 - _KEPT_LEVELS) * (1 - candidate.core)), []
        for target in self._targets(candidate):
            work = BoxBudget(search.budget, self.boxes, "Proving a region")
            try:
                region = establish(request.f, self.setting.claim(V, lowest + rise, box, target), work)
            except NotProvedError as error:
                self._failure = str(error)
            else:
                regions.append(region)
            # The next linear program includes what the samples missed.
            for counterexample in work.counterexamples:
                search.remember(self.template.system.to_z(counterexample[self.setting.reduction.kept]))
            holds_all = (
                regions and request.holding is not None and np.all(regions[-1].contains(request.holding))
            )
            if holds_all or (regions and regions[-1].level > enough):
                yield regions[-1]
                return
        if regions:
            yield max(regions, key=lambda region: region.level)

    def _targets(self, candidate: Candidate) -> Iterator[Box | None]:
        """The equilibrium itself, if the samples allow that, and then ever wider boxes. None is no target."""
        setting, rest, request = self.setting, self.setting.rest, self.setting.request
        if not candidate.core:
            yield None
            return
        options: list[Box | None] = []
        is_tiny = candidate.core < 100 * LOWEST_CORE
        if (
            is_tiny
            and not setting.conserved
            and vanishes(request.inclusion.nominal, request.states, rest.centre)
        ):
            point = tuple((x, x) for x in rest.place.tolist())
            options.append(point if rest.sticks or request.uncertainty else None)
        for slack in _CORE_SLACKS if self.search.size < 4 else _CORE_SLACKS_IN_MANY_STATES:
            if (core := candidate.core * (1 + slack)) < 1:
                options.append(self._in_all_states(self.search.core_box(candidate, core), 0.0))
        for target in options[: self.proofs_left]:
            self.proofs_left -= 1
            yield target

    def _in_all_states(self, box: Interval, tolerances: Array | float) -> Box:
        """A box in z as one in x, with ends that are short to within the tolerances."""
        ends = self.template.system.to_x(np.hstack(box))
        short = np.vectorize(shortest)(ends, tolerances).clip(self.domain[:, :1], self.domain[:, 1:])
        is_at_edge = np.abs(ends - self.domain) <= 1e-9 * np.ptp(ends, axis=1, keepdims=True)
        sides = tuple(map(tuple, np.where(is_at_edge, self.domain, short).tolist()))
        return self.setting.reduction.lift(sides, self.setting.limits)

    def by_matrix(
        self, matrix_search: MatrixSearch, points: Array, most: int, highest: bool
    ) -> Iterator[Region]:
        """A V made for the matrix test, at a level that holds the points, or at its `highest`."""
        if (candidate := matrix_search.enclosing(points, most)) is not None:
            coefficients, digits, level = matrix_search.rounded(candidate, points)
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

    def by_squares(self, ellipsoid: Candidate, points: Array | None, steps: int) -> Iterator[Region]:
        """A quadratic V made for sums of squares, grown from the linearisation's in a number of `steps`."""
        search, columns = self.search, ellipsoid.columns
        curvatures = self.template.curvatures(columns)
        if (start := search.levelled(ellipsoid, search.samples(ellipsoid, 1))) is None:
            return
        if (
            P := grown_ellipsoid(search, np.tensordot(start.coefficients, curvatures, 1), points, steps)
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
                held = None if points is None else np.einsum("ik,ij,jk->k", points, rounded, points).max()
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
