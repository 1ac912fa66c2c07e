"""From a search's candidate to a proved region. V is rounded first, so that the V shown is the V proved.

A candidate is a weighted sum of the terms of a template, scaled so that its region is V <= 1. It lives in z,
the scaled deviation from the equilibrium, where points are the columns of an array. W is -V'. The core is a
low level set that trajectories are to reach, and the target is a box around it. For convergence to the
equilibrium itself, the core's level is 0.

`establish` and `best_level` hand a claim to the checker, and return the proved region or raise
`NotProvedError`. Both may lower the level. A candidate's `margin` is the room with which it passed its
samples, and `search.score` is the number of points that it holds, or without points its volume.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Box, Interval
from ...core.exact_numbers import exact, shortest
from ...core.expressions import point_text
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import has_kink, vanishes
from ..check.region import Region
from .given_v import best_level, establish
from .matrix_inequalities import MatrixSearch, grown_ellipsoid
from .sampler import LOWEST_CORE, Candidate
from .semidefinite import MAX_STATES_TO_SUBDIVIDE
from .synthesis import SampledSearch, mean_ratio
from .template import energy_functions

# Rounding an ellipsoid's V may change it by this share.
_MAX_V_CHANGE_SHARE = 0.02
# It may lessen W next to the equilibrium by this share.
_MAX_W_LOSS_SHARE = 0.2
# Rounding any other V must keep this share of the region's volume.
_KEPT_VOLUME_SHARE = 0.995
# It may widen the target by this factor.
_MAX_TARGET_GROWTH_FACTOR = 1.02
# Beyond this number of digits, any V that still has a region is taken.
_ENOUGH_DIGITS = 6
# The shares by which the core is placed above its sampled level, in turn, until the proof has room enough.
_CORE_SLACK_SHARES = (0.02, 0.15, 0.6)
# The same from four states on, where a thin margin takes too many boxes.
_CORE_SLACK_SHARES_IN_MANY_STATES = (0.3, 1.0)
# A proof that keeps less than this share of the levels above the core is tried again with a higher core.
_KEPT_LEVELS_SHARE = 0.7
# The number of targets that a search may try to prove, and that number where each proof is dear.
_PROOFS = 12
_PROOFS_IN_MANY_STATES = 2
# The user's own V is asked to fall at this share of the linearisation's rate.
_GIVEN_V_RATE_SHARE = 0.01


class Certifier:
    """Rounds and proves candidates. Each method yields the regions that it proves, which may be none.

    A proof by halving may examine the number of `boxes`.
    """

    def __init__(self, search: SampledSearch, boxes: int) -> None:
        self.search, self.setting, self.template = search, search.setting, search.template
        self.domain, self.boxes = search.domain, boxes
        self.proofs_left = _PROOFS if search.size <= MAX_STATES_TO_SUBDIVIDE else _PROOFS_IN_MANY_STATES
        self._failure = ""
        self._tried: set[tuple[sympy.Expr, Box]] = set()

    def why_not(self) -> NotProvedError:
        """Return the error for a search that proved nothing, with the most likely cause."""
        if self.search.budget.spent:
            return NotProvedError("No region was proved before the work was stopped.")
        equilibrium = point_text(self.setting.rest.centre)
        last = f" With the last V tried: {self._failure}" if self._failure else ""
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
        """Prove the candidate with the fewest digits that keep its points or its volume, and its target."""
        search, template = self.search, self.template
        samples = search.samples(candidate, density=4)
        unrounded = search.levelled(candidate, samples)
        score = search.score(unrounded, points)
        if unrounded is None or not score:
            return
        needed_score = _KEPT_VOLUME_SHARE * score if points is None else int(score)
        # A fifth of the candidate's margin must survive the rounding, to leave the proof room.
        least_decay = 0.2 * max(0.0, min(0.1, candidate.margin))
        for digits in range(1, 13):
            coefficients = template.rounded(candidate.columns, self._notable(candidate, digits), digits)
            unscaled = replace(candidate, coefficients=coefficients)
            core, level = samples.levels(unscaled, least_decay)
            level /= 1 + least_decay
            if not 0 < level < np.inf:
                continue
            short = replace(candidate, coefficients=coefficients / level, core=core / level)
            if digits > _ENOUGH_DIGITS:
                break
            if search.score(short, points) >= needed_score and self._is_as_tight(short, unrounded):
                break

        V = template.expression(candidate.columns, coefficients, digits)
        if candidate.core:
            if level:
                yield from self._measured_and_proved(short, V, 0.0, level)
        elif search.size > 3:
            # Samples are too sparse in many states to tell the level.
            yield from self._at_best_level(V)
        else:
            _, highest_level = samples.levels(unscaled)
            yield from self._proved(candidate, V, 0.0, highest_level)

    def _notable(self, candidate: Candidate, digits: int) -> Array:
        """Return the coefficients, with zeros for the terms whose share of V does not show at these digits.

        Without a core, any term may matter next to the equilibrium, so all are kept.
        """
        if not candidate.core:
            return candidate.coefficients
        search = self.search
        edges = [search.level_set(candidate, 50 * search.size, level) for level in (candidate.core, 1.0)]
        z = np.hstack(edges)
        V = search.V(candidate, z).clip(candidate.core)
        sizes = np.abs(self.template.values(candidate.columns, z)) / V
        shares = np.abs(candidate.coefficients) * np.nan_to_num(sizes).max(axis=1)
        # The limit lies well below the last digit, so dropping a term changes V less than rounding does.
        return np.where(shares > 0.1 ** (digits + 0.5), candidate.coefficients, 0.0)

    def _is_as_tight(self, short: Candidate, unrounded: Candidate) -> bool:
        """Return whether rounding has left the target about as narrow, or as narrow as any that is sought."""
        if short.core < 4 * LOWEST_CORE:
            return True
        ratio = mean_ratio(self.search.target_widths(short), self.search.target_widths(unrounded))
        return ratio < _MAX_TARGET_GROWTH_FACTOR

    def given(self, V: sympy.Expr, reduced_V: sympy.Expr) -> Iterator[Region]:
        """Find and prove a level and a target for the user's V.

        `reduced_V` is the same V without the states that conserved sums eliminate.
        """
        search, linear = self.search, self.setting.linearisation
        column, lowest = self.template.add_function(reduced_V)
        # Any fall will do, so hardly any rate is asked.
        rate = _GIVEN_V_RATE_SHARE * (linear.decay or linear.speed) or 1e-100
        candidate = Candidate((column,), np.ones(1), search.domain_in_z, core=0.05, rate=rate)
        edges = sampling.to_edge(sampling.directions(search.size, 64), search.domain_in_z)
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
        """Measure the candidate's levels on fresh samples, and then prove V at them.

        V is `lowest` plus `rise` times the candidate's function.
        """
        search, measured = self.search, candidate
        for _ in range(2):
            samples = search.samples(measured, 2)
            search.remember(samples.z[:, -100:])
            if (levelled := search.levelled(measured, samples)) is None:
                return
            measured = levelled
        largest = np.abs(candidate.coefficients).argmax()
        rise = rise * candidate.coefficients[largest] / measured.coefficients[largest]
        yield from self._proved(measured, V, lowest, rise)

    def _proved(self, candidate: Candidate, V: sympy.Expr, lowest: float, rise: float) -> Iterator[Region]:
        """Prove the region V <= `lowest` + `rise`, or a lower level, with the narrowest target that works.

        The candidate is the same function, scaled to run from 0 to 1. It gives the box and the targets.
        """
        search, request = self.search, self.setting.request
        box = self._box_in_x(candidate.bounding_box, 1e-9 * self.template.system.scale[:, None])
        # A search that has stalled proposes the same again, and its proof would end as before.
        if (V, box) in self._tried:
            return
        self._tried.add((V, box))
        high_enough = lowest + rise * (1 - (1 - _KEPT_LEVELS_SHARE) * (1 - candidate.core))
        regions: list[Region] = []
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
            if not regions:
                continue
            holds_all = request.holding is not None and np.all(regions[-1].contains(request.holding))
            if holds_all or regions[-1].level > high_enough:
                yield regions[-1]
                return
        if regions:
            yield max(regions, key=lambda region: region.level)

    def _targets(self, candidate: Candidate) -> Iterator[Box | None]:
        """Yield the targets to try: the equilibrium itself if the samples allow that, then ever wider boxes.

        None stands for plain convergence to the equilibrium. With signals or friction, the same claim is
        written as a target of no width.
        """
        setting, rest, request = self.setting, self.setting.rest, self.setting.request
        if not candidate.core:
            yield None
            return
        options: list[Box | None] = []
        # `LOWEST_CORE` is the floor of the search. A core near it suggests that none is needed.
        is_tiny = candidate.core < 100 * LOWEST_CORE
        may_converge = is_tiny and not setting.conserved
        if may_converge and vanishes(request.inclusion.nominal, request.states, rest.centre):
            point = tuple((x, x) for x in rest.position.tolist())
            options.append(point if rest.sticks or request.uncertainty else None)
        for slack in _CORE_SLACK_SHARES if self.search.size < 4 else _CORE_SLACK_SHARES_IN_MANY_STATES:
            if (core := candidate.core * (1 + slack)) < 1:
                options.append(self._box_in_x(self.search.core_box(candidate, core), 0.0))
        for target in options[: self.proofs_left]:
            self.proofs_left -= 1
            yield target

    def _box_in_x(self, box: Interval, tolerances: Array | float) -> Box:
        """Convert a box in z to one in all of the user's states, with ends rounded within the tolerances."""
        ends = self.template.system.to_x(np.hstack(box))
        short = np.vectorize(shortest)(ends, tolerances).clip(self.domain[:, :1], self.domain[:, 1:])
        is_at_edge = np.abs(ends - self.domain) <= 1e-9 * np.ptp(ends, axis=1, keepdims=True)
        sides = tuple(map(tuple, np.where(is_at_edge, self.domain, short).tolist()))
        return self.setting.reduction.lift(sides, self.setting.limits)

    def by_matrix(
        self, matrix_search: MatrixSearch, points: Array, max_terms: int, *, at_highest_level: bool
    ) -> Iterator[Region]:
        """Find V from a matrix inequality, and prove a level that holds the points, or else its highest."""
        if (candidate := matrix_search.enclosing(points, max_terms)) is not None:
            coefficients, digits, level = matrix_search.rounded(candidate, points)
            V = self.template.expression(candidate.columns, coefficients, digits)
            yield from self._at_best_level(V, enough=None if at_highest_level else level)

    def linearised(self, ellipsoid: Candidate) -> Iterator[Region]:
        """Prove the linearisation's V, with the fewest digits that keep most of its decay rate."""
        template = self.template
        curvatures = template.curvatures(ellipsoid.columns)

        def rate(coefficients: Array) -> float:
            """Return the least W/V under the linearisation, or minus infinity if V is not positive."""
            matrix = np.tensordot(coefficients, curvatures, 1)
            shape = sampling.ellipsoid_map(matrix)
            decrease = shape.T @ self._W_matrix(matrix) @ shape
            definite = np.linalg.eigvalsh(matrix)[0] > 0
            return float(np.linalg.eigvalsh(decrease)[0]) if definite else -np.inf

        full = rate(ellipsoid.coefficients)
        for coefficients, digits in self._roundings(ellipsoid.columns, ellipsoid.coefficients):
            # The share is tuned: a lower one gives a shorter V, and leaves the proof less room.
            if rate(coefficients) > 0.7 * full:
                yield from self._at_best_level(template.expression(ellipsoid.columns, coefficients, digits))
                return

    def by_squares(self, ellipsoid: Candidate, points: Array | None, programs: int) -> Iterator[Region]:
        """Grow the ellipsoid by a number of semidefinite `programs`, and prove it by sums of squares."""
        search, columns = self.search, ellipsoid.columns
        curvatures = self.template.curvatures(columns)
        if (start := search.levelled(ellipsoid, search.samples(ellipsoid, density=1))) is None:
            return
        P = grown_ellipsoid(search, np.tensordot(start.coefficients, curvatures, 1), points, programs)
        if P is None:
            return
        unrounded = np.linalg.lstsq(curvatures.reshape(len(columns), -1).T, P.ravel())[0].astype(float)
        for coefficients, digits in self._roundings(columns, unrounded):
            short_P = np.tensordot(coefficients, curvatures, 1)
            least_V_ratio, greatest_V_ratio = _ratio_range(short_P, P)
            least_W_ratio, _ = _ratio_range(self._W_matrix(short_P), self._W_matrix(P))
            keeps_shape = greatest_V_ratio < (1 + _MAX_V_CHANGE_SHARE) * least_V_ratio
            keeps_decay = least_W_ratio > (1 - _MAX_W_LOSS_SHARE) * least_V_ratio
            if not (keeps_shape and keeps_decay):
                continue
            enough = None
            if points is not None:
                furthest = float(np.einsum("ik,ij,jk->k", points, short_P, points).max())
                # Below the least ratio, the points lie within the ellipsoid that was found.
                enough = 1.03 * furthest if furthest < least_V_ratio else None
            V = self.template.expression(columns, coefficients, digits)
            yield from self._at_best_level(V, enough, squares=True)
            return

    def _W_matrix(self, P: Array) -> Array:
        """Return the matrix of the quadratic W under the linearisation, for V = z'Pz."""
        return -P @ self.search.jacobian - self.search.jacobian.T @ P

    def _roundings(self, columns: Sequence[int], coefficients: Array) -> Iterator[tuple[Array, int]]:
        """Yield a quadratic V's coefficients with ever more digits, less the terms too small to show."""
        shares = np.abs(coefficients) * np.abs(self.template.curvatures(columns)).max(axis=(1, 2))
        for digits in range(1, 16):
            kept = np.where(shares > 0.1 ** (digits + 1) * shares.max(), coefficients, 0.0)
            yield self.template.rounded(columns, kept, digits), digits

    def energies(self) -> Iterator[Region]:
        """Prove the energy functions that f suggests. They need no rounding, and may have only W >= 0."""
        for V in energy_functions(self.template):
            yield from self._at_best_level(V)

    def _at_best_level(
        self, V: sympy.Expr, enough: float | None = None, *, squares: bool = False
    ) -> Iterator[Region]:
        """Prove convergence at the highest level of V, or at one that is `enough`. Note any failure."""
        template, budget, box = self.template, self.search.budget, tuple(map(tuple, self.domain.tolist()))
        try:
            f, states, centre = template.f, template.states, template.equilibrium
            yield best_level(
                f, exact(V), states, box, centre, budget, boxes=self.boxes, enough=enough, squares=squares
            )
        except NotProvedError as error:
            self._failure = str(error)


def _ratio_range(numerator: Array, denominator: Array) -> tuple[float, float]:
    """Return the least and the greatest ratio of two quadratic forms, of which the second is definite."""
    to_ellipsoid = sampling.ellipsoid_map(denominator)
    ratios = np.linalg.eigvalsh(to_ellipsoid.T @ numerator @ to_ellipsoid)
    return float(ratios[0]), float(ratios[-1])
