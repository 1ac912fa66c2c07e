"""From a search's candidate to a proved region. V is rounded first, so that the V shown is the V proved.

A candidate is a weighted sum of the terms of a template, scaled so that its region is V <= 1. It lives in z,
the scaled deviation from the equilibrium, where points are the columns of an array. W is -V'. The inner set
is a low level set that trajectories are to reach, and the target is a box around it. For convergence to the
equilibrium itself, the inner level is 0. A term's curvature is the matrix of its quadratic part.

`establish` and `best_level` hand a claim to the checker, and return the proved region or raise
`NotProvedError`. Both may lower the level. A candidate's `slack` is the room with which it passed its
samples, and `levelled` rescales it to the levels that samples allow. `search.score` is the number of points
that it holds, or without points its volume. `search.decay_rate` is that of the linearisation's slowest mode,
or 0 if that does not decay. `search.outline` is points on a level set, and `search.remember` adds points to
all later samples. `digit_share(digits)` is 10 to the power of minus `digits`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Box, Interval
from ...core.exact_numbers import exact, shortest
from ...core.expressions import point_text
from ...core.tolerances import ALL_DIGITS, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import has_kink, vanishes
from ..check.region import Region
from .equilibria import SAMPLES_FOR_MAGNITUDE
from .given_v import MAX_STATES_TO_SAMPLE, best_level, establish
from .sampler import MIN_INNER_LEVEL, CandidateV, levelled
from .semidefinite import MAX_STATES_TO_SUBDIVIDE, grown_ellipsoid
from .synthesis import (
    DECAY_SHARE_AFTER_ROUNDING,
    MIN_FIRST_INNER_LEVEL,
    MatrixSearch,
    SampledSearch,
    mean_ratio,
)
from .template import digit_share, energy_functions

# Rounding V may distort an ellipsoid, or widen a target, by this factor.
_MAX_DISTORTION_FACTOR = 1.02
# A V that more digits than these would improve leaves its proof no room.
_ENOUGH_DIGITS_OF_V = 7
# Rounding a V from samples must keep this share of the region's volume.
_KEPT_VOLUME_SHARE = 0.995
# It must also keep this share of the candidate's slack, to leave the proof room.
_SLACK_SHARE_FOR_PROOF = 0.2
# But V need never fall faster than this share of the rate that was asked of it.
_MAX_DECAY_SHARE_FOR_PROOF = 0.02
# Rounding is judged on samples of this density, since no linear program follows that could mend a fault.
_ROUNDING_SAMPLE_DENSITY = 4
# Rounding the linearisation's V must keep this share of its decay. Less gives a shorter V, and less room.
_KEPT_LINEAR_DECAY_SHARE = 0.7
# An ellipsoid from sums of squares is proved at this multiple of the level of the furthest point.
_LEVEL_ABOVE_POINTS_FACTOR = 1.03
# The user's own V is asked to fall at only this share of the linearisation's rate, since any fall will do.
_GIVEN_V_DECAY_SHARE = 0.01
# If the linearisation is zero, it is asked for this rate. That is next to nothing, yet f over it is finite.
_DECAY_RATE_WITHOUT_TIME_SCALE = 1e-100
# This number of the last samples, which are where V fails most, are kept for the next measurement.
_KEPT_WORST_SAMPLES = 100

# An inner level within this factor of the least that is sought suggests that no target is needed.
_NEGLIGIBLE_INNER_LEVEL_FACTOR = 100
# The inner level is placed above its sampled value by these shares in turn, until the proof has room enough.
_INNER_LEVEL_PADDING_SHARES = (0.02, 0.15, 0.6)
# The same where samples are sparse, and a thin padding takes too many boxes.
_INNER_LEVEL_PADDING_SHARES_IN_MANY_STATES = (0.3, 1.0)
# A proof that loses more than this share of the levels above the inner one is tried with a wider target.
_MAX_LOST_LEVELS_SHARE = 0.3
# One search may try to prove this number of targets, and the second number where each proof is dear.
_MAX_TARGET_PROOFS = 12
_MAX_TARGET_PROOFS_IN_MANY_STATES = 2


class Certifier:
    """Rounds and proves candidates. Each `from_...` method yields the regions that it proves, if any.

    The checker may examine `max_boxes` boxes in one proof.
    """

    def __init__(self, search: SampledSearch, max_boxes: int) -> None:
        self.search, self.problem, self.template = search, search.problem, search.template
        self.max_boxes = max_boxes
        subdivides = search.state_count <= MAX_STATES_TO_SUBDIVIDE
        self._target_proofs_left = _MAX_TARGET_PROOFS if subdivides else _MAX_TARGET_PROOFS_IN_MANY_STATES
        self._last_failure = ""
        self._tried: set[tuple[sympy.Expr, Box]] = set()

    def why_not(self) -> NotProvedError:
        """Return the error for a search that proved nothing, with the most likely cause."""
        if self.search.budget.spent:
            return NotProvedError("No region was proved before the work was stopped.")
        equilibrium = point_text(self.problem.equilibrium.centre)
        last = f" With the last V tried: {self._last_failure}" if self._last_failure else ""
        if self.problem.has_target and self.problem.request.V is not None:
            return NotProvedError(
                f"No level of this V was proved to keep trajectories around {equilibrium}.{last}"
            )
        if self.problem.has_target:
            return NotProvedError(f"No V was found that keeps trajectories around {equilibrium}.{last}")
        start = f"No V could be proved around the equilibrium {equilibrium}"
        if has_kink(self.template.system.linearisation, self.search.state_count):
            return NotProvedError(
                f"{start}, where f has a kink, and so no linearisation. If you know a V, pass it."
            )
        if not self.search.decay_rate:
            return NotProvedError(
                f"{start}, where the linearisation does not decay. If you know a V, pass it."
            )
        return NotProvedError(f"{start}.{last}")

    def from_samples(self, candidate: CandidateV, points: Array | None) -> Iterator[Region]:
        """Prove the candidate with the fewest digits that keep its points or its volume, and its target."""
        search, template = self.search, self.template
        samples = search.samples(candidate, _ROUNDING_SAMPLE_DENSITY)
        unrounded = levelled(candidate, samples)
        score = search.score(unrounded, points)
        if unrounded is None or not score:
            return
        needed_score = _KEPT_VOLUME_SHARE * score if points is None else int(score)
        min_decay = min(_SLACK_SHARE_FOR_PROOF * max(0.0, candidate.slack), _MAX_DECAY_SHARE_FOR_PROOF)
        for digits in range(1, ALL_DIGITS):
            notable = self._notable_coefficients(candidate, digits)
            coefficients = template.rounded(candidate.term_indices, notable, digits)
            as_printed = replace(candidate, coefficients=coefficients)
            inner_level, level = samples.levels(as_printed, min_decay)
            level /= 1 + min_decay
            if not 0 < level < np.inf:
                continue
            short = replace(candidate, coefficients=coefficients / level, inner_level=inner_level / level)
            if digits >= _ENOUGH_DIGITS_OF_V:
                break
            if search.score(short, points) >= needed_score and self._keeps_target(short, unrounded):
                break

        V = template.expression(candidate.term_indices, coefficients, digits)
        if candidate.inner_level:
            if level:  # It is 0 if the samples allow the rounded V no region.
                yield from self._measured_and_proved(short, V, lowest=0.0, rise=level)
        elif search.state_count > MAX_STATES_TO_SAMPLE:
            yield from self._at_best_level(V)
        else:
            _, highest_level = samples.levels(as_printed)
            yield from self._proved(candidate, V, lowest=0.0, rise=highest_level)

    def _notable_coefficients(self, candidate: CandidateV, digits: int) -> Array:
        """Return the coefficients, with zeros for the terms whose share of V does not show at these digits.

        Without an inner set, any term may matter next to the equilibrium, so all are kept.
        """
        if not candidate.inner_level:
            return candidate.coefficients
        z = np.hstack([self.search.outline(candidate, level) for level in (candidate.inner_level, 1.0)])
        V = self.search.V(candidate, z).clip(candidate.inner_level)
        magnitudes = np.abs(self.template.values(candidate.term_indices, z)) / V
        shares = np.abs(candidate.coefficients) * np.nan_to_num(magnitudes).max(axis=1)
        # The limit lies well below the last digit, so dropping a term changes V less than rounding does.
        return np.where(shares > digit_share(digits + 0.5), candidate.coefficients, 0.0)

    def _keeps_target(self, short: CandidateV, unrounded: CandidateV) -> bool:
        """Return whether rounding has left the target about as narrow, or as narrow as any that is sought."""
        if short.has_narrowest_target:
            return True
        ratio = mean_ratio(self.search.target_widths(short), self.search.target_widths(unrounded))
        return ratio < _MAX_DISTORTION_FACTOR

    def from_given_V(self, V: sympy.Expr, reduced_V: sympy.Expr) -> Iterator[Region]:
        """Find and prove a level and a target for the user's V.

        `reduced_V` is the same V without the states that conserved sums eliminate.
        """
        search, linear = self.search, self.problem.linearisation
        index, lowest = self.template.add_function(reduced_V)
        decay_rate = (
            _GIVEN_V_DECAY_SHARE * (linear.decay_rate or linear.speed) or _DECAY_RATE_WITHOUT_TIME_SCALE
        )
        candidate = CandidateV(
            (index,), np.ones(1), search.domain_in_z, inner_level=MIN_FIRST_INNER_LEVEL, decay_rate=decay_rate
        )
        directions = sampling.directions(search.state_count, SAMPLES_FOR_MAGNITUDE)
        V_on_faces = search.V(candidate, sampling.to_edge(directions, search.domain_in_z))
        highest = np.nanmax(np.abs(V_on_faces), keepdims=True) + SMALLEST_MAGNITUDE
        candidate = replace(candidate, coefficients=1 / highest)
        # Each measurement narrows the box for the next.
        for _ in range(2):
            if (measured := levelled(candidate, search.samples(candidate, density=2))) is None:
                return
            candidate = search.with_new_box(measured)
        yield from self._measured_and_proved(candidate, V, lowest, rise=1 / candidate.coefficients[0])

    def _measured_and_proved(
        self, candidate: CandidateV, V: sympy.Expr, lowest: float, rise: float
    ) -> Iterator[Region]:
        """Measure the candidate's two levels twice more on fresh samples, and then prove V at them.

        V is `lowest` plus `rise` times the candidate's function. The samples gather around the last levels,
        so each measurement is more exact.
        """
        search, measured = self.search, candidate
        for _ in range(2):
            samples = search.samples(measured, density=2)
            search.remember(samples.z[:, -_KEPT_WORST_SAMPLES:])
            if (remeasured := levelled(measured, samples)) is None:
                return
            measured = remeasured
        # Measuring has rescaled the candidate, by a factor that any of its coefficients shows.
        largest = np.abs(candidate.coefficients).argmax()
        rise = rise * candidate.coefficients[largest] / measured.coefficients[largest]
        yield from self._proved(measured, V, lowest, rise)

    def _proved(self, candidate: CandidateV, V: sympy.Expr, lowest: float, rise: float) -> Iterator[Region]:
        """Prove the region V <= `lowest` + `rise`, or a lower level, with the narrowest target that works.

        The candidate is the same function, scaled to run from 0 to 1. It gives the box and the targets.
        """
        search, request, system = self.search, self.problem.request, self.template.system
        box = self._box_in_x(candidate.bounding_box, ROUNDING_ERROR * system.scale[:, None])
        # A search that has stalled proposes the same again, and its proof would end as before.
        if (V, box) in self._tried:
            return
        self._tried.add((V, box))
        high_enough = lowest + rise * (1 - _MAX_LOST_LEVELS_SHARE * (1 - candidate.inner_level))
        regions: list[Region] = []
        for target in self._targets(candidate):
            work = BoxBudget(search.budget, self.max_boxes, "Proving a region")
            try:
                regions.append(establish(request.f, self.problem.claim(V, lowest + rise, box, target), work))
            except NotProvedError as error:
                self._last_failure = str(error)
            # The next linear program includes what the samples missed.
            for counterexample in work.counterexamples:
                search.remember(system.to_z(counterexample[self.problem.reduction.kept_axes]))
            if not regions:
                continue
            holds_all = request.holding is not None and np.all(regions[-1].contains(request.holding))
            if holds_all or regions[-1].level > high_enough:
                yield regions[-1]
                return
        if regions:
            yield max(regions, key=lambda region: region.level)

    def _targets(self, candidate: CandidateV) -> Iterator[Box | None]:
        """Yield the targets to try: the equilibrium itself if the samples allow that, then ever wider boxes.

        None stands for plain convergence to the equilibrium. With uncertainty or friction, the same claim is
        written as a target of no width. Each target counts against the proofs that one search may try.
        """
        if not candidate.inner_level:
            yield None
            return
        equilibrium, request = self.problem.equilibrium, self.problem.request
        targets: list[Box | None] = []
        is_negligible = candidate.inner_level < _NEGLIGIBLE_INNER_LEVEL_FACTOR * MIN_INNER_LEVEL
        # Each value of a conserved sum has an equilibrium of its own.
        suggests_convergence = is_negligible and not self.problem.conserved
        if suggests_convergence and vanishes(request.inclusion.nominal, request.states, equilibrium.centre):
            point = tuple((x, x) for x in equilibrium.position.tolist())
            targets.append(point if equilibrium.sticks or request.uncertainty else None)
        is_dense = self.search.state_count <= MAX_STATES_TO_SAMPLE
        for share in _INNER_LEVEL_PADDING_SHARES if is_dense else _INNER_LEVEL_PADDING_SHARES_IN_MANY_STATES:
            if (inner_level := candidate.inner_level * (1 + share)) < 1:
                targets.append(self._box_in_x(self.search.target_box(candidate, inner_level), 0.0))
        for target in targets[: self._target_proofs_left]:
            self._target_proofs_left -= 1
            yield target

    def _box_in_x(self, box: Interval, tolerances: Array | float) -> Box:
        """Convert a box in z to one in all of the user's states, with ends rounded within the tolerances.

        An end on a face of the domain stays exactly there, since that face may be where a root in f ends.
        """
        ends, domain = self.template.system.to_x(np.hstack(box)), self.search.domain
        short = np.vectorize(shortest)(ends, tolerances).clip(domain[:, :1], domain[:, 1:])
        is_on_face = np.abs(ends - domain) <= ROUNDING_ERROR * np.ptp(ends, axis=1, keepdims=True)
        sides = tuple(map(tuple, np.where(is_on_face, domain, short).tolist()))
        return self.problem.reduction.lift(sides, self.problem.limits)

    def from_matrix_inequality(
        self, matrix_search: MatrixSearch, points: Array, max_terms: int, *, at_highest_level: bool
    ) -> Iterator[Region]:
        """Find V from a matrix inequality, and prove a level that holds the points, or else its highest."""
        if (candidate := matrix_search.enclosing(points, max_terms)) is not None:
            coefficients, digits, level = matrix_search.rounded(candidate, points)
            V = self.template.expression(candidate.term_indices, coefficients, digits)
            yield from self._at_best_level(V, enough=None if at_highest_level else level)

    def from_linearisation(self, ellipsoid: CandidateV) -> Iterator[Region]:
        """Prove the linearisation's V, with the fewest digits that keep most of its decay rate."""
        indices = ellipsoid.term_indices
        curvatures = self.template.curvatures(indices)

        def decay_rate(coefficients: Array) -> float:
            """Return the least W/V under the linearisation, or minus infinity if V is not positive."""
            P = np.tensordot(coefficients, curvatures, 1)
            if not np.linalg.eigvalsh(P).min() > 0:
                return -np.inf
            return min(_ratio_range(self.search.W_matrix(P), P))

        needed_rate = _KEPT_LINEAR_DECAY_SHARE * decay_rate(ellipsoid.coefficients)
        for coefficients, digits in self._roundings(indices, ellipsoid.coefficients):
            if decay_rate(coefficients) > needed_rate:
                yield from self._at_best_level(self.template.expression(indices, coefficients, digits))
                return

    def from_squares(
        self, ellipsoid: CandidateV, points: Array | None, max_programs: int
    ) -> Iterator[Region]:
        """Grow the ellipsoid by semidefinite programs, round it, and prove it by sums of squares."""
        search, indices = self.search, ellipsoid.term_indices
        curvatures = self.template.curvatures(indices)
        if (start := levelled(ellipsoid, search.samples(ellipsoid, density=1))) is None:
            return
        first_P = np.tensordot(start.coefficients, curvatures, 1)
        P = grown_ellipsoid(
            self.template, search.domain_in_z, search.decay_rate, first_P, points, max_programs, search.budget
        )
        if P is None:
            return
        # These are the coefficients of the terms whose sum is z'Pz.
        unrounded = np.linalg.lstsq(curvatures.reshape(len(indices), -1).T, P.ravel())[0].astype(float)
        for coefficients, digits in self._roundings(indices, unrounded):
            short_P = np.tensordot(coefficients, curvatures, 1)
            least_V_ratio, greatest_V_ratio = _ratio_range(short_P, P)
            least_W_ratio, _ = _ratio_range(search.W_matrix(short_P), search.W_matrix(P))
            keeps_shape = greatest_V_ratio < _MAX_DISTORTION_FACTOR * least_V_ratio
            keeps_decay = least_W_ratio > DECAY_SHARE_AFTER_ROUNDING * least_V_ratio
            if not (keeps_shape and keeps_decay):
                continue
            enough = None
            if points is not None:
                furthest = float(np.einsum("ik,ij,jk->k", points, short_P, points).max())
                # Below the least ratio, the points lie within the ellipsoid that was found.
                enough = _LEVEL_ABOVE_POINTS_FACTOR * furthest if furthest < least_V_ratio else None
            V = self.template.expression(indices, coefficients, digits)
            yield from self._at_best_level(V, enough, by_squares=True)
            return

    def _roundings(self, indices: Sequence[int], coefficients: Array) -> Iterator[tuple[Array, int]]:
        """Yield a quadratic V's coefficients with ever more digits, less the terms too small to show."""
        magnitudes = np.abs(coefficients) * np.abs(self.template.curvatures(indices)).max(axis=(1, 2))
        for digits in range(1, ALL_DIGITS):
            kept = np.where(magnitudes > digit_share(digits + 1) * magnitudes.max(), coefficients, 0.0)
            yield self.template.rounded(indices, kept, digits), digits

    def from_energies(self) -> Iterator[Region]:
        """Prove the energy functions that f suggests. They need no rounding, and may have only W >= 0."""
        for V in energy_functions(self.template):
            yield from self._at_best_level(V)

    def _at_best_level(
        self, V: sympy.Expr, enough: float | None = None, *, by_squares: bool = False
    ) -> Iterator[Region]:
        """Prove convergence at the highest level of V, or at one that is `enough`.

        A failure is kept for `why_not`. `by_squares` allows sums of squares, which are slow.
        """
        try:
            yield best_level(
                self.template.f,
                exact(V),
                self.template.states,
                tuple(map(tuple, self.search.domain.tolist())),
                self.template.equilibrium,
                self.search.budget,
                max_boxes=self.max_boxes,
                enough=enough,
                by_squares=by_squares,
            )
        except NotProvedError as error:
            self._last_failure = str(error)


def _ratio_range(numerator: Array, denominator: Array) -> tuple[float, float]:
    """Return the least and the greatest ratio of two quadratic forms, of which the second is definite."""
    to_ellipsoid = sampling.ellipsoid_map(denominator)
    ratios = np.linalg.eigvalsh(to_ellipsoid.T @ numerator @ to_ellipsoid)
    return float(ratios[0]), float(ratios[-1])
