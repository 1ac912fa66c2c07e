"""Samples of V and of W = -V' for the search: all over a box, on level sets, and where V fails most.

V is a weighted sum of the terms of a `Template`, which are named by their indices there. Points are the
columns of an array `(states, points)`, in z, the scaled deviation from the equilibrium. A ray runs from the
equilibrium to such a point.

V is scaled so that the region is V <= 1. Trajectories are to reach a lower level set, the inner set, so V
must fall between the inner level and 1. The target is the box around the inner set. For convergence to the
equilibrium itself, the inner level is 0.

Perturbations are inputs or uncertain numbers, scaled to lie in unit balls. Where f has any, W is taken under
the perturbations that make it least.

`sampling.kronecker` spreads points evenly over a box. The module `ties` ranks values so that rounding errors
do not decide, by treating those within `TIE_WIDTH` as equal. The numbers of samples are tuned: more of them
make each linear program slower, and fewer let through a V that then fails its proof.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Indices, Interval, Mask
from ...core.expressions import numeric, numeric_jacobian
from ...core.tolerances import LAST_DIGITS_ERROR, SAMPLES_PER_BOX, SMALLEST_MAGNITUDE
from ..check.branch_and_bound import affine_axes
from ..check.equilibrium import slowest_decay_rate
from ..check.intervals import Enclosure
from . import ties
from .equilibria import sign_terms
from .given_v import BOX_FACTOR, short_box
from .problem import RegionProblem
from .semidefinite import MAX_STATES_TO_SUBDIVIDE
from .template import Template

# The narrowest target that is sought, other than a point, as a share of the region's width.
_MIN_TARGET_SHARE = 1e-4
MIN_INNER_LEVEL = _MIN_TARGET_SHARE**2
"""The inner level of the narrowest target that is sought, for a quadratic V."""
FINE_RAYS_PER_STATE = 100
"""This number of rays for each state measures a level set to about a percent."""

# An inner level within this factor of the least is as low as the search can make it.
_NEAR_MIN_INNER_LEVEL_FACTOR = 4
# Outside an inner set, V counts as falling where it does so at this share of the rate that is asked of it.
_MIN_DECAY_SHARE = 0.003
# A gap between the levels at which V fails is real only if they differ by this factor.
_MIN_GAP_FACTOR = 1.08
# This share of the samples must also lie in the gap.
_MIN_SHARE_IN_A_GAP = 0.02
# If no trajectory can leave the box, the region ends above the highest sample by this factor.
_TOP_LEVEL_FACTOR = 1.02


def in_box_up_to_rounding(z: Array, box: Interval) -> Mask:
    """Return which points lie in the box or, up to rounding, on its faces."""
    return sampling.inside(z, (box[0] - LAST_DIGITS_ERROR, box[1] + LAST_DIGITS_ERROR))


@dataclass(frozen=True)
class CandidateV:
    """A V that is not yet proved, as the coefficients of some terms of a template.

    It should exceed 1 on the faces of its `bounding_box`, and fall wherever `inner_level` < V <= 1 within it.
    `slack` is the room with which the last linear program met these conditions, and is not positive if it
    failed. Outside an inner set, W is asked to be about `decay_rate` · V.
    """

    term_indices: tuple[int, ...]
    coefficients: Array
    bounding_box: Interval
    slack: float = -np.inf
    inner_level: float = 0.0
    decay_rate: float = 0.0

    def with_terms(self, term_indices: Sequence[int]) -> "CandidateV":
        """Return the same V written in more terms, or what is left of it in fewer."""
        coefficient_of = dict(zip(self.term_indices, self.coefficients, strict=True))
        coefficients = np.array([coefficient_of.get(k, 0.0) for k in term_indices])
        return replace(self, term_indices=tuple(term_indices), coefficients=coefficients)

    def in_box(self, z: Array, factor: float = 1.0) -> Mask:
        """Return which points lie in the bounding box, enlarged by a factor. Its faces count as inside."""
        low, high = self.bounding_box
        return in_box_up_to_rounding(z, (factor * low, factor * high))

    @property
    def has_narrowest_target(self) -> bool:
        """Whether the inner level is about as low as any that is sought."""
        return self.inner_level < _NEAR_MIN_INNER_LEVEL_FACTOR * MIN_INNER_LEVEL


@dataclass(frozen=True)
class SamplesOfV:
    """Points z, with all that it takes to judge any V in the same terms there.

    `terms` `(terms, points)` are the terms' values, and `gradients` `(terms, states, points)` their slopes.

    `fields` is f, divided by the rate at which V should fall. Its shape is `(combinations, 1 + affine
    perturbations, states, points)`. Perturbations in which f is not affine are tried in fixed combinations.
    For each, the second axis has f itself, and then the change that each affine perturbation makes. Without
    perturbations, `fields[0, 0]` is all there is. The square matrix `shares_a_ball` is 1 where two affine
    perturbations lie in one ball.

    `scales` is about what V should be at each point, so that conditions near to and far from the equilibrium
    can be compared. `boundary` marks the points that must have V > 1: those on the bounding box, and those
    where f is undefined.
    """

    z: Array
    terms: Array
    gradients: Array
    fields: Array
    scales: Array
    boundary: Mask
    shares_a_ball: Array

    def _per_point(self) -> dict[str, np.ndarray]:
        """Return the attributes whose last axis runs over the points, for joining and selecting."""
        return {name: array for name, array in vars(self).items() if name != "shares_a_ball"}

    def __add__(self, other: "SamplesOfV") -> "SamplesOfV":
        """Join two sets of samples."""
        joined = {
            name: np.concatenate([array, getattr(other, name)], axis=-1)
            for name, array in self._per_point().items()
        }
        return replace(self, **joined)

    def __getitem__(self, chosen: Mask | Indices) -> "SamplesOfV":
        """Select some of the points."""
        return replace(self, **{name: array[..., chosen] for name, array in self._per_point().items()})

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def is_perturbed(self) -> bool:
        return self.fields.shape[:2] != (1, 1)

    def W(self, coefficients: Array) -> Array:
        """Return W at each point, for the V with these coefficients and under the worst perturbations."""
        field, gradient = self._worst_field(coefficients)
        return -(field * gradient).sum(axis=0)

    def W_of_terms(self, coefficients: Array) -> Array:
        """Return each term's own W `(terms, points)`, under the perturbations that are worst for this V."""
        return -np.einsum("tnp,np->tp", self.gradients, self._worst_field(coefficients)[0])

    def _worst_field(self, coefficients: Array) -> tuple[Array, Array]:
        """Return f under the perturbations that raise V most, and V's gradient, as `(states, points)`."""
        gradient = np.tensordot(coefficients, self.gradients, 1)
        if not self.is_perturbed:
            return self.fields[0, 0], gradient
        base, gains = self.fields[:, 0], self.fields[:, 1:]
        effects = np.einsum("ksnp,np->ksp", gains, gradient)
        # V' is affine in these perturbations, so a ball's worst point lies in the direction of their effects.
        perturbations = effects / (np.sqrt(self.shares_a_ball @ effects**2) + SMALLEST_MAGNITUDE)
        fields = base + np.einsum("ksnp,ksp->knp", gains, perturbations)
        worst = np.einsum("knp,np->kp", fields, gradient).argmax(axis=0)
        return np.take_along_axis(fields, worst[None, None], axis=0)[0], gradient

    def levels(self, candidate: CandidateV, min_decay: float = 0.0) -> tuple[float, float]:
        """Return the levels of V between which no sample fails: the inner level, and the region's.

        A sample fails if it lies on the boundary, or has V <= 0 or W <= min_decay · V. If the candidate has
        an inner set, the levels are the ends of the widest gap between failures, and both are 0 if there is
        no gap. Otherwise the inner level is 0.
        """
        V, W = candidate.coefficients @ self.terms, self.W(candidate.coefficients)
        if candidate.inner_level:
            min_decay = max(min_decay, _MIN_DECAY_SHARE)
        fails = self.boundary | (min_decay * V >= W) | (V <= 0)
        if not candidate.inner_level:
            return 0.0, float(V[fails].min(initial=np.inf))
        if not len(V):
            return 0.0, 0.0
        # If the highest sample passes, no failure ends the last gap.
        top = [] if fails[V.argmax()] else [_TOP_LEVEL_FACTOR * V.max()]
        ends = np.sort(np.concatenate([[0.0], V[fails].clip(0), top]))
        # Far out the samples thin out, so a gap is measured by the number of samples in it.
        counts = np.diff(np.searchsorted(np.sort(V[~fails]), ends))
        counts[ends[1:] <= _MIN_GAP_FACTOR * ends[:-1]] = 0
        if counts.max(initial=0) < _MIN_SHARE_IN_A_GAP * len(V):
            return 0.0, 0.0
        inner_level, level = float(ends[counts.argmax()]), float(ends[counts.argmax() + 1])
        return max(inner_level, MIN_INNER_LEVEL * level), level

    def slack(self, candidate: CandidateV, W_weight: float = 1.0) -> Array:
        """Return how far each sample is from failing. It is negative where the sample fails.

        A sample passes if V falls there, or lies above 1, or lies below the inner level. The slack is the
        greatest room in these three conditions, with W multiplied by `W_weight`.
        """
        V = candidate.coefficients @ self.terms
        falls = np.where(self.boundary, -np.inf, W_weight * self.W(candidate.coefficients) / self.scales)
        slack = np.maximum(falls, V - 1)
        return np.maximum(slack, 1 - V / candidate.inner_level) if candidate.inner_level else slack


def levelled(candidate: CandidateV, samples: SamplesOfV) -> CandidateV | None:
    """Rescale V so that the highest level that the samples allow is 1, and take their lowest inner level.

    Return None if the samples allow no region.
    """
    inner_level, level = samples.levels(candidate)
    if not 0 < level < np.inf:
        return None
    return replace(candidate, coefficients=candidate.coefficients / level, inner_level=inner_level / level)


# No sample lies nearer to the equilibrium than this share of the region's width, well inside any target.
_MIN_DISTANCE_SHARE = _MIN_TARGET_SHARE / 10
# A level set is found by scanning each ray at about this number of points, and then halving.
_SCAN_POINTS = 12
# Without an inner set, the scan starts at this share of the ray, since no region of interest is smaller.
_FIRST_SCAN_SHARE = 1e-3
# This number of halvings then places a level set well enough to sample it.
_SCAN_HALVINGS = 6
# An inner set becomes a printed target, so it is placed more precisely.
_SCAN_HALVINGS_WITH_INNER_SET = 11
# The number of rays for each state that outline a level set, and that only place a box around it.
_OUTLINE_RAYS_PER_STATE = 50
_BOX_RAYS_PER_STATE = 32
# However lopsided a region is, its box reaches at least this share as far to one side as to the other.
_MIN_BOX_BALANCE_SHARE = 0.15

# The number of rays that are sampled in one or two states, and for each state in more.
_SAMPLED_RAYS_IN_THE_PLANE = 48
_SAMPLED_RAYS_PER_STATE = 60
# The number of even samples of the box in one and in two states, where fewer than usual are enough.
_EVEN_SAMPLES_BY_STATE_COUNT = {1: 200, 2: 1_000}
# The even samples start at a random index of their sequence below this, so that they are fresh each time.
_MAX_FIRST_SAMPLE_INDEX = 1_000_000
# For each ray, this number of even samples are also moved out to the box's faces.
_FACE_SAMPLES_PER_RAY = 3
# Each ray to the level set V = 1 is sampled at these shares of its length, most densely near its end.
_RAY_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.06])
# The same for each ray to the inner set's edge.
_INNER_RAY_SHARES = np.array([0.15, 0.4, 0.65, 0.85, 1.0, 1.2])
# Those are shifted at random within this share of the ray, which fills the gaps between them.
_INNER_RAY_JITTER_SHARE = 0.2
# The number of samples on each ray from the inner set to the edge, and again from the narrowest target on.
_SAMPLES_BEYOND_THE_INNER_SET = 3
# Only this number of old samples are kept for later linear programs, which they would otherwise slow down.
_MAX_REMEMBERED_SAMPLES = 1_500

# A local search moves this number of samples to where V fails more.
_LOCAL_SEARCH_STARTS = 30
# They are chosen among this number of the samples with the least slack.
_LOCAL_SEARCH_POOL = 600
# It tries this number of random moves for each state, of each length.
_LOCAL_MOVES_PER_STATE = 4
# The lengths of those moves, in turn, as shares of a sample's distance from the equilibrium.
_LOCAL_MOVE_SHARES = (0.2, 0.1, 0.05, 0.02, 0.007)
# The search for the ends of a gap weighs W by this factor against V, which keeps it where W is about zero.
_W_WEIGHT_IN_A_GAP = 30.0

# This number of samples measures a volume to within about half a percent.
_SAMPLES_FOR_VOLUME = 20_000
# The basin is guessed from this number of trajectories.
_BASIN_TRAJECTORIES = 600
# They advance by this share of the domain's half-width at a time.
_BASIN_INCREMENT_SHARE = 0.01
# They are given up after this number of increments, which is about a lap around the domain.
_MAX_BASIN_INCREMENTS = 800
# The test whether one has arrived costs more than an increment, so it comes only once in this number of them.
_INCREMENTS_PER_ARRIVAL_TEST = 10


class Sampler:
    """Draws samples for the candidates of one template.

    `domain` `(states, 2)` is the box in x that holds all regions. `barriers` marks its faces that no
    trajectory crosses, such as an empty tank's level, where V need not exceed 1. `expected_extent` is the
    half-widths in z of the region that is hoped for. `jacobian` is f's at the equilibrium, and `decay_rate`
    is that of its slowest mode, or 0 if that does not decay.
    """

    def __init__(self, problem: RegionProblem, template: Template) -> None:
        self.template, self.state_count = template, len(template.states)
        self.domain, self.barriers = problem.domain(template.system, template.guards)
        self.domain_in_z: Interval = (
            template.system.to_z(self.domain[:, :1]),
            template.system.to_z(self.domain[:, 1:]),
        )
        self.expected_extent = np.ones((self.state_count, 1))
        self.jacobian = np.nan_to_num(template.system.linearisation())
        self.decay_rate = slowest_decay_rate(self.jacobian)
        self.field = _PerturbedField(problem, template, self.domain)
        self._remembered = np.empty((self.state_count, 0))
        self._random = np.random.default_rng(0)

    def expect_region_in(self, box: Array) -> None:
        """Scale later samples and starts to a region whose bounding box in x is this one."""
        self.expected_extent = np.abs(self.template.system.to_z(box)).max(axis=1, keepdims=True) / BOX_FACTOR

    @property
    def scaled_jacobian(self) -> Array:
        """f's Jacobian at the equilibrium, with each state in units of the expected extent."""
        return self.jacobian * self.expected_extent.T / self.expected_extent

    def W_matrix(self, P: Array) -> Array:
        """Return the matrix of the quadratic W under the linearisation, for V = z'Pz."""
        half = -P @ self.jacobian
        return half + half.T

    def V(self, candidate: CandidateV, z: Array) -> Array:
        return candidate.coefficients @ self.template.values(candidate.term_indices, z)

    def holds(self, candidate: CandidateV, z: Array, level: float = 1.0) -> Mask:
        """Return which points lie in the candidate's bounding box, at or below this level."""
        return candidate.in_box(z) & (self.V(candidate, z) <= level)

    def score(self, candidate: CandidateV | None, points: Array | None) -> float:
        """Return what the search maximises: the region's volume in z, or the number of `points` in it.

        With points, the share of the domain that the region fills is added, to break ties.
        """
        if candidate is None:
            return 0.0
        low, high = candidate.bounding_box
        even = sampling.kronecker((low, high), _SAMPLES_FOR_VOLUME if points is None else SAMPLES_PER_BOX)
        volume = float((self.V(candidate, even) <= 1).mean() * np.prod(high - low))
        if points is None:
            return volume
        domain_volume = np.prod(self.domain_in_z[1] - self.domain_in_z[0])
        return float(self.holds(candidate, points).sum() + volume / domain_volume)

    def level_set(self, candidate: CandidateV, ray_count: int, level: float = 1.0) -> Array:
        """Return where about this number of rays first reach a level of V, or else the bounding box."""
        curvature = np.tensordot(candidate.coefficients, self.template.curvatures(candidate.term_indices), 1)
        rays = ties.critical_directions(curvature, self.W_matrix(curvature), ray_count)
        if self.state_count == 2:
            # Those rays follow V's quadratic part, and a V of high degree may have quite another shape.
            rays = np.hstack([rays, self.expected_extent * sampling.directions(2, ray_count // 2)])

        # The rays pass through a barrier, and are then clipped. That spreads them over its face.
        low, high = box = candidate.bounding_box
        beyond = (high - low) * self._faces_on_barriers(box)
        edges = sampling.to_edge(rays, (low - beyond[:, :1], high + beyond[:, 1:]))

        def is_below(z: Array) -> Mask:
            # A measured level is V at one sample, which may be among the points that are tried here.
            return self.V(candidate, z.clip(*box)) <= level * (1 + ties.TIE_WIDTH)

        if candidate.inner_level:
            first_share, halvings = _MIN_DISTANCE_SHARE, _SCAN_HALVINGS_WITH_INNER_SET
        else:
            first_share, halvings = _FIRST_SCAN_SHARE, _SCAN_HALVINGS
        shares = sampling.extent_along_rays(is_below, edges, first_share, _SCAN_POINTS, halvings)
        return (edges * shares).clip(*box)

    def outline(self, candidate: CandidateV, level: float = 1.0) -> Array:
        """Return a few points on a level set, enough to stand for it in a linear program."""
        return self.level_set(candidate, _OUTLINE_RAYS_PER_STATE * self.state_count, level)

    def target_box(self, candidate: CandidateV, level: float) -> Interval:
        """Return the least box that holds the equilibrium and the sampled level set."""
        points = self.level_set(candidate, FINE_RAYS_PER_STATE * self.state_count, level)
        return points.min(axis=1, keepdims=True).clip(max=0), points.max(axis=1, keepdims=True).clip(min=0)

    def target_widths(self, candidate: CandidateV) -> Array:
        """Return the widths in z of the box around the candidate's inner set."""
        low, high = self.target_box(candidate, candidate.inner_level)
        return (high - low)[:, 0]

    def with_new_box(self, candidate: CandidateV, points: Array | None = None) -> CandidateV:
        """Give the candidate a bounding box that prints short, with room for its region and the points."""
        system = self.template.system
        edge = self.level_set(candidate, _BOX_RAYS_PER_STATE * min(self.state_count, MAX_STATES_TO_SUBDIVIDE))
        reach = BOX_FACTOR * (edge if points is None else np.hstack([edge, points]))
        low, high = reach.min(axis=1, keepdims=True), reach.max(axis=1, keepdims=True)
        box = np.minimum(low, -_MIN_BOX_BALANCE_SHARE * high), np.maximum(high, -_MIN_BOX_BALANCE_SHARE * low)
        ends = system.to_z(np.array(short_box(system, box, self.domain)))
        return replace(candidate, bounding_box=(ends[:, :1], ends[:, 1:]))

    def is_interior(self, z: Array, box: Interval) -> Mask:
        """Return which points lie clearly off the faces of a bounding box, on which V must exceed 1.

        A face on a barrier does not count, since V need not exceed 1 there.
        """
        shrunk = (1 - ties.TIE_WIDTH) * np.hstack(box)
        ends = np.where(self._faces_on_barriers(box), [-np.inf, np.inf], shrunk)
        return sampling.inside(z, (ends[:, :1], ends[:, 1:]))

    def _faces_on_barriers(self, box: Interval) -> Mask:
        """Return which faces `(states, 2)` of a bounding box lie on a barrier."""
        return np.asarray(self.barriers & (np.hstack(box) == np.hstack(self.domain_in_z)))

    def remember(self, z: Array) -> None:
        """Include these points in later samples, since V has been close to failing there."""
        self._remembered = np.hstack([self._remembered, z])[:, -_MAX_REMEMBERED_SAMPLES:]

    def samples(self, candidate: CandidateV, density: int) -> SamplesOfV:
        """Return fresh samples: all over the box, along rays, on its faces, and where V fails most.

        Those where it fails most come last. The number of samples grows in proportion to the `density`, of
        which 1 is the least.
        """
        box, count = candidate.bounding_box, self.state_count
        if count <= 2:
            ray_count = density * _SAMPLED_RAYS_IN_THE_PLANE
        else:
            # Beyond halving boxes, samples only scale a first ellipsoid, so their number stops growing.
            ray_count = density * _SAMPLED_RAYS_PER_STATE * min(count, MAX_STATES_TO_SUBDIVIDE + 1)
        even_count = density * _EVEN_SAMPLES_BY_STATE_COUNT.get(count, SAMPLES_PER_BOX)
        edge = self.level_set(candidate, ray_count)
        even = sampling.kronecker(box, even_count, first=int(self._random.integers(_MAX_FIRST_SAMPLE_INDEX)))
        with np.errstate(invalid="ignore"):
            faces = sampling.to_edge(np.hstack([edge, even[:, : _FACE_SAMPLES_PER_RAY * ray_count]]), box)
        z = np.hstack([even, sampling.along_rays(edge, _RAY_SHARES), faces, self._remembered])
        if candidate.inner_level:
            z = np.hstack([z, self._around_the_inner_set(candidate, ray_count, edge)])
            z = np.hstack([z, self.field.beside_jumps(z[:, ::2], self._random).clip(*box)])
        samples = self.samples_at(candidate, z[:, candidate.in_box(z, 1 + ties.TIE_WIDTH)])
        if not len(samples):
            return samples
        return samples + self._worst_near(candidate, samples, density)

    def _around_the_inner_set(self, candidate: CandidateV, ray_count: int, edge: Array) -> Array:
        """Return points on rays: in the inner set, and out to the region's `edge` on a logarithmic scale.

        Even samples would miss an inner set that is far smaller than the region.
        """
        # One state has only two rays, so each is sampled many times.
        copies = ray_count // 2 if self.state_count == 1 else 1
        inner_edge = np.tile(self.level_set(candidate, ray_count, candidate.inner_level), copies)
        inner_lengths = np.linalg.norm(inner_edge, axis=0)
        outer_lengths = np.linalg.norm(np.tile(edge, copies), axis=0)

        def stratified(count: int) -> Array:
            """For each ray, draw one share from each of `count` equal parts of the range from 0 to 1."""
            return (np.arange(count)[:, None] + self._random.random((count, inner_edge.shape[1]))) / count

        ratios = (outer_lengths + SMALLEST_MAGNITUDE) / (inner_lengths + SMALLEST_MAGNITUDE)
        near = _INNER_RAY_SHARES[:, None] + _INNER_RAY_JITTER_SHARE * (stratified(1) - 0.5)
        between = ratios ** stratified(_SAMPLES_BEYOND_THE_INNER_SET)
        anywhere = ratios * _MIN_TARGET_SHARE ** stratified(_SAMPLES_BEYOND_THE_INNER_SET)
        return (inner_edge[:, None, :] * np.vstack([near, between, anywhere])).reshape(self.state_count, -1)

    def _worst_near(self, candidate: CandidateV, samples: SamplesOfV, density: int) -> SamplesOfV:
        """Move some samples of little slack to where V fails more, by a random local search.

        A linear program exploits the gaps between its samples, and this finds the faults that it left there.
        """
        W_weight = 1.0
        # In one or two states the samples are dense, so the short moves are enough.
        move_shares = _LOCAL_MOVE_SHARES[2:] if self.state_count <= 2 else _LOCAL_MOVE_SHARES
        if candidate.inner_level:
            # The search then narrows the gap between the failing levels from both of its ends.
            candidate = levelled(candidate, samples) or candidate
            W_weight, move_shares = _W_WEIGHT_IN_A_GAP, _LOCAL_MOVE_SHARES
        slack = samples.slack(candidate, W_weight)
        pool = ties.ranking(slack)[: _LOCAL_SEARCH_POOL * density]
        chosen = ties.mostly_first(pool, _LOCAL_SEARCH_STARTS * density)
        worst, slack = samples.z[:, chosen], slack[chosen]
        for share in move_shares:
            trials = np.tile(worst, _LOCAL_MOVES_PER_STATE * self.state_count)
            noise = self._random.standard_normal(trials.shape) * self.expected_extent
            trials = trials + share * np.linalg.norm(trials / self.expected_extent, axis=0) * noise
            if candidate.inner_level and self.field.has_jumps:
                half = trials.shape[1] // 2
                trials[:, half:] = self.field.beside_jumps(trials[:, half:], self._random)
            trials = trials.clip(*candidate.bounding_box)
            moved, is_usable = self._evaluate(candidate, trials)
            # Each column has the moves of one sample.
            slacks = np.where(is_usable, moved.slack(candidate, W_weight), np.inf).reshape(-1, len(slack))
            best = ties.first_least(slacks) * len(slack) + np.arange(len(slack))
            worst = np.where(slacks.min(axis=0) < slack - ties.TIE_WIDTH, trials[:, best], worst)
            slack = np.fmin(slack, slacks.min(axis=0))
        return self.samples_at(candidate, worst)

    def samples_at(self, candidate: CandidateV, z: Array) -> SamplesOfV:
        """Return the samples at these points, without those that cannot be used."""
        samples, is_usable = self._evaluate(candidate, z)
        return samples if is_usable.all() else samples[is_usable]

    def _evaluate(self, candidate: CandidateV, z: Array) -> tuple[SamplesOfV, Mask]:
        """Return the samples at all of these points, and which of them can be used.

        A point cannot be used if V is undefined there, or if it lies so near the equilibrium that rounding,
        of floats or of V's centre, decides the sign of W.
        """
        terms, gradients = self.template.values_and_gradients(candidate.term_indices, z)
        fields, distances = self.field(z), np.linalg.norm(z / self.expected_extent, axis=0)
        is_usable = np.isfinite(terms).all(axis=0) & (distances > _MIN_DISTANCE_SHARE)
        distances = distances.clip(_MIN_DISTANCE_SHARE)
        terms[:, ~is_usable] = 0.0
        with np.errstate(all="ignore"):
            if candidate.inner_level:
                fields = fields / candidate.decay_rate
                scales = (candidate.coefficients @ terms).clip(candidate.inner_level, 1)
            else:
                fields = fields / self._local_decay_rate(fields[0, 0], distances)
                scales = np.minimum(1.0, distances**2)
                is_usable &= np.linalg.norm(z, axis=0) > self.template.dead_zone
        is_defined = np.isfinite(fields).all(axis=(0, 1, 2)) & np.isfinite(gradients).all(axis=(0, 1))
        boundary = ~(self.is_interior(z, candidate.bounding_box) & is_defined)
        fields[..., boundary] = gradients[..., boundary] = 0.0
        return SamplesOfV(z, terms, gradients, fields, scales, boundary, self.field.shares_a_ball), is_usable

    def _local_decay_rate(self, field: Array, distances: Array) -> Array:
        """Return the rate by which f is divided at each point, where there is no inner set.

        It is the rate at which a quadratic V falls in the linearisation. It is raised where f is faster than
        that, or those samples would outweigh all others. If the linearisation does not decay, it is the local
        speed.
        """
        speed = np.linalg.norm(field / self.expected_extent, axis=0) / distances
        if not self.decay_rate:
            return np.where(speed == 0, np.inf, speed)
        return np.asarray(
            2 * self.decay_rate * np.maximum(1, speed / np.linalg.norm(self.scaled_jacobian, 2))
        )

    def simulated_basin(self, has_arrived: Callable[[Array], Mask]) -> tuple[Array, float]:
        """Return the even samples of the domain whose trajectories arrive within it, and their share of all.

        This is a rough guess at the basin of attraction. The trajectories are followed by the midpoint rule
        at a constant speed, so that they take the same work however stiff f is.
        """
        starts = sampling.kronecker(self.domain_in_z, _BASIN_TRAJECTORIES)
        z, half_widths = starts.copy(), (self.domain_in_z[1] - self.domain_in_z[0]) / 2
        arrives, moving = np.zeros(_BASIN_TRAJECTORIES, dtype=bool), np.arange(_BASIN_TRAJECTORIES)

        def increment(z: Array) -> Array:
            field = self.field(z)[0, 0]
            with np.errstate(all="ignore"):
                return _BASIN_INCREMENT_SHARE * field / np.linalg.norm(field / half_widths, axis=0)

        for count in range(_MAX_BASIN_INCREMENTS):
            z = z + increment(z + increment(z) / 2)
            goes_on = sampling.inside(z, self.domain_in_z)
            if count % _INCREMENTS_PER_ARRIVAL_TEST == 0:
                arrives[moving] = goes_on & has_arrived(z)
                goes_on &= ~arrives[moving]
            z, moving = z[:, goes_on], moving[goes_on]
            if not moving.size:
                break
        return starts[:, arrives], float(arrives.mean())


# Perturbations in which f is not affine are tried on a grid. It has these sides, by their number.
_GRID_SIDES_BY_PERTURBATION_COUNT = {0: 1, 1: 9, 2: 5, 3: 3}
# For more of them, this number of random combinations stands for the grid.
_RANDOM_COMBINATIONS = 32
# A sample beside a jump of f lies this far from it, which is just enough for rounding not to change its side.
_JUMP_CLEARANCE_IN_Z = 1e-11


class _PerturbedField:
    """Evaluates f in z, as the `fields` of `SamplesOfV`, but not yet divided by a decay rate.

    `has_jumps` says whether f has a sign in it, as dry friction does. `perturbation_share` is the share of
    their ranges that the perturbations may use, which a search lowers to find a first V.
    """

    def __init__(self, problem: RegionProblem, template: Template, domain: Array) -> None:
        inclusion, system = problem.inclusion, template.system
        self._system, self._domain, self._has_target = system, domain, problem.has_target
        self._f_in_z = Enclosure(system.algebra, system.field)
        self.shares_a_ball = np.zeros((0, 0))
        self.has_jumps = False
        self.perturbation_share = 1.0
        if problem.has_target:
            self._f_in_x = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))
            self._combinations, self.shares_a_ball = _perturbation_combinations(problem)
            surfaces = [sign.args[0] for sign in sign_terms(inclusion.nominal)]
            self._surfaces = numeric(surfaces, inclusion.states)
            self._normals = numeric_jacobian(surfaces, inclusion.states)
            self.has_jumps = bool(surfaces)

    def __call__(self, z: Array) -> Array:
        """Return z' at these points, as `(combinations, 1 + affine perturbations, states, points)`."""
        if not self._has_target:
            # In z, f keeps its digits next to the equilibrium, where convergence to a point is decided.
            return self._f_in_z.estimate(z)[None, None]
        # In x, a point can be put exactly on the edge of a root's domain.
        x = self._system.to_x(z).clip(self._domain[:, :1], self._domain[:, 1:]).T
        perturbations = self.perturbation_share * self._combinations[..., None, :]
        shape = (*self._combinations.shape[:-1], len(x))
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (x, perturbations)]
        fields = np.swapaxes(self._f_in_x(np.concatenate(parts, axis=-1)) / self._system.scale, -1, -2)
        with np.errstate(invalid="ignore"):
            fields[:, 1:] -= fields[:, :1]
        return fields

    def beside_jumps(self, z: Array, random: np.random.Generator) -> Array:
        """Move each point to just beside a random surface on which f jumps, by one Newton update.

        Dry friction holds the state on such a surface, which other samples never hit. Without jumps, no
        points are returned.
        """
        if not self.has_jumps:
            return z[:, :0]
        x, indices = self._system.to_x(z).T, np.arange(z.shape[1])
        values = self._surfaces(x)
        chosen = random.integers(values.shape[1], size=len(x))
        normals = (self._normals(x)[indices, chosen] * self._system.scale).T
        to_either_side = random.choice([-_JUMP_CLEARANCE_IN_Z, _JUMP_CLEARANCE_IN_Z], len(x))
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(normals, axis=0)
            distances = values[indices, chosen] / lengths + to_either_side
            return z - np.nan_to_num(distances * normals / lengths, posinf=0.0, neginf=0.0)


def _perturbation_combinations(problem: RegionProblem) -> tuple[Array, Array]:
    """Return the values of the perturbations at which f is evaluated, and which affine ones share a ball.

    The values have the shape `(combinations, 1 + affine perturbations, perturbations)`. Each combination
    fixes those in which f is not affine. The affine ones are first zero, and then each in turn is as large as
    its ball still allows.
    """
    inclusion = problem.inclusion
    state_count, count = len(inclusion.states), len(inclusion.perturbations)
    # The perturbations are further axes of this system, after the states.
    system = inclusion.scaled(sympy.S.Zero, problem.extent, problem.centre)
    axes = range(state_count, state_count + count)
    affine = [axis - state_count for axis in affine_axes(system.algebra, system.field, axes)]
    others = sorted(set(range(count)) - set(affine))
    if len(others) in _GRID_SIDES_BY_PERTURBATION_COUNT:
        values = np.linspace(-1, 1, _GRID_SIDES_BY_PERTURBATION_COUNT[len(others)])
        grid = np.array(list(itertools.product(values, repeat=len(others))))
    else:
        # The worst value is mostly at an end of the range, so the ends are drawn twice as often as zero.
        grid = np.random.default_rng(0).choice(
            [-1.0, -1.0, 0.0, 1.0, 1.0], (_RANDOM_COMBINATIONS, len(others))
        )

    ball_of = np.repeat(np.arange(len(inclusion.balls)), list(map(len, inclusion.balls)))
    shares_a_ball = (ball_of[:, None] == ball_of).astype(float)
    combinations = np.zeros((len(grid), count))
    combinations[:, others] = grid
    combinations /= np.sqrt(combinations**2 @ shares_a_ball).clip(1)
    room = np.sqrt((1 - combinations**2 @ shares_a_ball).clip(0))
    directions = np.vstack([np.zeros(count), np.eye(count)[affine]])
    return combinations[:, None] + room[:, None] * directions, shares_a_ball[np.ix_(affine, affine)]
