"""Samples of V and of W = -V' for the search: all over a box, on level sets, and where V fails most.

V is a weighted sum of the terms of a template, each named by its column there. Points are the columns of an
array `(states, points)`, in z, the scaled deviation from the equilibrium.

V is scaled so that the region is V <= 1. Trajectories are to reach a lower level set, the core, so V must
fall between the core's level and 1. For convergence to the equilibrium itself, the core's level is 0. The
target is the box around the core.

Signals are inputs or uncertain numbers, scaled to lie in unit balls. Where f has any, W is taken under the
signals that make it least.

`sampling.kronecker` spreads points evenly over a box. The module `ties` ranks values so that rounding errors
do not decide, by treating those within `TIE_WIDTH` as equal. The numbers of samples are tuned: more of them
make each step slower, and fewer let through a V that then fails its proof.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Indices, Interval, Mask
from ...core.expressions import numeric, numeric_jacobian
from ..check.branch_and_bound import affine_axes
from ..check.equilibrium import slowest_decay_rate
from ..check.intervals import Enclosure
from . import ties
from .equilibria import switches
from .given_v import BOX_FACTOR, short_box
from .problem import Setting
from .template import Template

FACE_TOLERANCE = 1e-12
"""The distance in z within which a point counts as lying on a face of a box."""
SMALLEST_TARGET_SHARE = 1e-4
"""The narrowest target that is sought, other than a point, as a share of the region's width."""
LOWEST_CORE = SMALLEST_TARGET_SHARE**2
"""The level of that target's core, for a quadratic V."""

# Where each ray to the level set V = 1 is sampled, as shares of its length.
_RAY_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.06])
# The same for each ray to the core's edge.
_CORE_RAY_SHARES = np.array([0.15, 0.4, 0.65, 0.85, 1.0, 1.2])
# The number of samples on each ray from the core to the edge, and again from the smallest target on.
_SAMPLES_BEYOND_THE_CORE = 3
# The steps of the random search for the worst samples, as shares of their distance from the equilibrium.
_LOCAL_STEP_SHARES = (0.2, 0.1, 0.05, 0.02, 0.007)
# Outside a core, V counts as falling where it does so at this share of the rate that is asked of it.
_LEAST_DECAY_SHARE = 0.003
# A gap between the levels at which V fails is real only if they differ by this factor.
_MIN_GAP_FACTOR = 1.08
# This share of the samples must also lie in the gap.
_MIN_SHARE_IN_A_GAP = 0.02
# The search for the ends of a gap weighs W by this factor against V, which keeps it where W is about zero.
_WEIGHT_OF_W = 30.0
# The basin is guessed from this number of paths, each with at most this number of steps.
_BASIN_PATHS = 600
_BASIN_STEPS = 800
# The length of such a step, as a share of the domain's half-width.
_BASIN_STEP_SHARE = 0.01
# The number of old samples that are kept for later linear programs.
_MAX_REMEMBERED = 1_500
# The number of random combinations that stand for a grid of more than three signals.
_RANDOM_SIGNAL_COMBINATIONS = 32


@dataclass(frozen=True)
class Candidate:
    """A V that is not yet proved, as its coefficients in some columns of a template.

    It should exceed 1 on the edge of its `bounding_box`, and fall wherever `core` < V <= 1 within it.
    `margin` is the room with which the last linear program met these conditions, and is not positive if it
    failed. Outside a core, W is asked to be about `rate` · V.
    """

    columns: tuple[int, ...]
    coefficients: Array
    bounding_box: Interval
    margin: float = -np.inf
    core: float = 0.0
    rate: float = 0.0

    def in_columns(self, columns: Sequence[int]) -> "Candidate":
        """Return the same V in more columns, or what is left of it in fewer."""
        known = dict(zip(self.columns, self.coefficients, strict=True))
        return replace(
            self, columns=tuple(columns), coefficients=np.array([known.get(k, 0.0) for k in columns])
        )

    def in_box(self, z: Array, scale: float = 1.0) -> Mask:
        """Return which points lie in the bounding box, scaled by a factor. Its faces count as inside."""
        low, high = self.bounding_box
        return sampling.inside(z, (scale * low - FACE_TOLERANCE, scale * high + FACE_TOLERANCE))


@dataclass(frozen=True)
class Samples:
    """Points z, with the values of V's `terms` `(terms, points)` and their `gradients` `(terms, states,
    points)`.

    `fields` is f, divided by the rate at which V should fall. Its shape is `(combinations, 1 + affine
    signals, states, points)`. Signals in which f is not affine are tried in fixed combinations. For each, the
    second axis has f itself, and then the change that each affine signal makes. `shares_a_ball` `(affine
    signals, affine signals)` is 1 where two of those lie in one ball.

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
        """Return the attributes whose last axis runs over the points."""
        return {name: array for name, array in vars(self).items() if name != "shares_a_ball"}

    def __add__(self, other: "Samples") -> "Samples":
        """Join two sets of samples."""
        joined = {
            name: np.concatenate([array, getattr(other, name)], axis=-1)
            for name, array in self._per_point().items()
        }
        return replace(self, **joined)

    def __getitem__(self, chosen: Mask | Indices) -> "Samples":
        """Select some of the points."""
        return replace(self, **{name: array[..., chosen] for name, array in self._per_point().items()})

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def has_signals(self) -> bool:
        return self.fields.shape[:2] != (1, 1)

    def term_decreases(self, coefficients: Array) -> Array:
        """Return each term's part of W `(terms, points)`, under the signals that are worst for this V."""
        return -np.einsum("tnp,np->tp", self.gradients, self._worst_field(coefficients)[0])

    def decrease(self, coefficients: Array) -> Array:
        """Return W at each point, for the V with these coefficients and under the worst signals."""
        field, gradient = self._worst_field(coefficients)
        return -(field * gradient).sum(axis=0)

    def _worst_field(self, coefficients: Array) -> tuple[Array, Array]:
        """Return f under the signals that raise V most, and V's gradient, both as `(states, points)`."""
        gradient = np.tensordot(coefficients, self.gradients, 1)
        if not self.has_signals:
            return self.fields[0, 0], gradient
        base, gains = self.fields[:, 0], self.fields[:, 1:]
        effects = np.einsum("ksnp,np->ksp", gains, gradient)
        # V' is affine in these signals, so each ball's worst point lies in the direction of their effects.
        signals = effects / (np.sqrt(self.shares_a_ball @ effects**2) + 1e-300)
        fields = base + np.einsum("ksnp,ksp->knp", gains, signals)
        worst = np.einsum("knp,np->kp", fields, gradient).argmax(axis=0)
        return np.take_along_axis(fields, worst[None, None], axis=0)[0], gradient

    def levels(self, candidate: Candidate, least_decay: float = 0.0) -> tuple[float, float]:
        """Return the levels of V between which no sample fails: the core's, and the region's.

        A sample fails if it lies on the boundary, or has V <= 0 or W <= least_decay · V. Without a core, the
        lower level is 0. With one, the levels are the ends of the widest gap between failures, and both are 0
        if there is no gap.
        """
        V, W = candidate.coefficients @ self.terms, self.decrease(candidate.coefficients)
        if candidate.core:
            least_decay = max(least_decay, _LEAST_DECAY_SHARE)
        fails = self.boundary | (least_decay * V >= W) | (V <= 0)
        if not candidate.core:
            return 0.0, float(V[fails].min(initial=np.inf))
        if not len(V):
            return 0.0, 0.0
        # If no trajectory can leave the box, the region ends just above the highest sample.
        top = [] if fails[V.argmax()] else [1.02 * V.max()]
        ends = np.sort(np.concatenate([[0.0], V[fails].clip(0), top]))
        # Far out the samples thin out, so a gap is measured by the number of samples in it.
        counts = np.diff(np.searchsorted(np.sort(V[~fails]), ends))
        counts[ends[1:] <= _MIN_GAP_FACTOR * ends[:-1]] = 0
        if counts.max(initial=0) < _MIN_SHARE_IN_A_GAP * len(V):
            return 0.0, 0.0
        core, level = ends[counts.argmax()], ends[counts.argmax() + 1]
        return max(float(core), LOWEST_CORE * float(level)), float(level)

    def slack(self, candidate: Candidate, weight: float = 1.0) -> Array:
        """Return how far each sample is from failing. It is negative where the sample fails.

        A sample passes if V falls there, or lies above 1, or lies below the core's level. The slack is the
        greatest of these three margins, with W multiplied by `weight`.
        """
        V = candidate.coefficients @ self.terms
        falls = np.where(self.boundary, -np.inf, weight * self.decrease(candidate.coefficients) / self.scales)
        slack = np.maximum(falls, V - 1)
        return np.maximum(slack, 1 - V / candidate.core) if candidate.core else slack


class Sampler:
    """Draws samples for the candidates of one template.

    `domain` `(states, 2)` is the box in x that holds all regions. `barriers` marks its faces that no
    trajectory crosses, such as an empty tank's level, where V need not exceed 1. `region_size` is the
    half-widths in z of the region that is hoped for. `jacobian` is f's at the equilibrium, and `decay` is the
    rate of its slowest mode, or 0 if that does not decay.
    """

    def __init__(self, setting: Setting, template: Template) -> None:
        self.template, self.size = template, len(template.states)
        self.domain, self.barriers = setting.domain(template.system, template.guards)
        self.domain_in_z: Interval = (
            template.system.to_z(self.domain[:, :1]),
            template.system.to_z(self.domain[:, 1:]),
        )
        self.region_size = np.ones((self.size, 1))
        self.jacobian = np.nan_to_num(template.system.linearisation())
        self.decay = slowest_decay_rate(self.jacobian)
        self.field = Field(setting, template, self.domain)
        self._remembered = np.empty((self.size, 0))
        self._random = np.random.default_rng(0)

    def set_region_size(self, box: Array) -> None:
        """Take the size of the region to be that of one which was proved in this box in x."""
        self.region_size = np.abs(self.template.system.to_z(box)).max(axis=1, keepdims=True) / BOX_FACTOR

    def V(self, candidate: Candidate, z: Array) -> Array:
        return candidate.coefficients @ self.template.values(candidate.columns, z)

    def holds(self, candidate: Candidate, z: Array, level: float = 1.0) -> Mask:
        """Return which points lie in the candidate's bounding box, at or below this level."""
        return candidate.in_box(z) & (self.V(candidate, z) <= level)

    def level_set(self, candidate: Candidate, count: int, level: float = 1.0) -> Array:
        """Return where about `count` rays from the equilibrium first reach a level or the bounding box."""
        curvature = np.tensordot(candidate.coefficients, self.template.curvatures(candidate.columns), 1)
        decrease = -curvature @ self.jacobian
        rays = ties.critical_directions(curvature, decrease + decrease.T, count)
        if self.size == 2:
            rays = np.hstack([rays, self.region_size * sampling.directions(2, count // 2)])

        # The rays pass through a barrier, and are then clipped. That spreads them over its face.
        low, high = box = candidate.bounding_box
        beyond = (high - low) * self._barred_faces(candidate)
        edges = sampling.to_edge(rays, (low - beyond[:, :1], high + beyond[:, 1:]))

        def is_below(z: Array) -> Mask:
            # A measured level is V at one sample, which may be among the points that are tried here.
            return self.V(candidate, z.clip(*box)) <= level * (1 + ties.TIE_WIDTH)

        # A core may be tiny, so the scan along each ray starts further in, and ends more precisely.
        least, halvings = (SMALLEST_TARGET_SHARE / 10, 11) if candidate.core else (1e-3, 6)
        return (
            edges * sampling.extent_along_rays(is_below, edges, least, scan_points=12, halvings=halvings)
        ).clip(*box)

    def core_box(self, candidate: Candidate, level: float) -> Interval:
        """Return the least box that holds the equilibrium and the sampled level set."""
        points = self.level_set(candidate, 100 * self.size, level)
        return points.min(axis=1, keepdims=True).clip(max=0), points.max(axis=1, keepdims=True).clip(min=0)

    def target_widths(self, candidate: Candidate) -> Array:
        """Return the widths in z of the box around the candidate's core."""
        low, high = self.core_box(candidate, candidate.core)
        return (high - low)[:, 0]

    def bounding_box(self, candidate: Candidate, points: Array) -> Interval:
        """Return a box that leaves room around the region and the points, and has short ends in x."""
        reach = BOX_FACTOR * np.hstack([self.level_set(candidate, 32 * min(self.size, 4)), points])
        low, high = reach.min(axis=1, keepdims=True), reach.max(axis=1, keepdims=True)
        # The equilibrium must lie well inside, however lopsided the region is.
        low, high = np.minimum(low, -0.15 * high), np.maximum(high, -0.15 * low)
        ends = self.template.system.to_z(np.array(short_box(self.template.system, (low, high), self.domain)))
        return ends[:, :1], ends[:, 1:]

    def is_interior(self, candidate: Candidate, z: Array, scale: float) -> Mask:
        """Return which points lie strictly within the scaled bounding box. A barrier is no edge of that.

        `scale` multiplies the box about the equilibrium. Just below 1, it leaves out points on the faces.
        """
        ends = np.where(
            self._barred_faces(candidate), [-np.inf, np.inf], scale * np.hstack(candidate.bounding_box)
        )
        return sampling.inside(z, (ends[:, :1], ends[:, 1:]))

    def _barred_faces(self, candidate: Candidate) -> Mask:
        """Return which faces `(states, 2)` of the bounding box lie on a barrier."""
        return np.asarray(self.barriers & (np.hstack(candidate.bounding_box) == np.hstack(self.domain_in_z)))

    def remember(self, z: Array) -> None:
        """Include these points in later samples."""
        self._remembered = np.hstack([self._remembered, z])[:, -_MAX_REMEMBERED:]

    def samples(self, candidate: Candidate, density: int) -> Samples:
        """Return fresh samples: all over the box, along rays, on the edge, and where V fails most.

        Their number grows in proportion to the `density`, of which 1 is the least.
        """
        box = candidate.bounding_box
        ray_count = density * (48 if self.size < 3 else 60 * min(self.size, 5))
        even_count = density * {1: 200, 2: 1_000}.get(self.size, 2_000)
        level_set = self.level_set(candidate, ray_count)
        even = sampling.kronecker(box, even_count, first=int(self._random.integers(1_000_000)))
        with np.errstate(invalid="ignore"):
            boundary = sampling.to_edge(np.hstack([level_set, even[:, : 3 * ray_count]]), box)
        z = np.hstack([even, sampling.along_rays(level_set, _RAY_SHARES), boundary, self._remembered])
        if candidate.core:
            z = np.hstack([z, self._around_the_core(candidate, ray_count, level_set)])
            z = np.hstack([z, self.field.beside_jumps(z[:, ::2], self._random).clip(*box)])
        samples = self.at(candidate, z[:, candidate.in_box(z, 1 + ties.TIE_WIDTH)])
        if not len(samples):
            return samples
        return samples + self._worst_near(candidate, samples, density)

    def _around_the_core(self, candidate: Candidate, rays: int, edge: Array) -> Array:
        """Return points on rays: in the core, and out to the region's `edge` on a logarithmic scale."""
        # One state has only two rays, so each is sampled many times.
        copies = rays // 2 if self.size == 1 else 1
        core, edge = np.tile(self.level_set(candidate, rays, candidate.core), copies), np.tile(edge, copies)

        def spread(count: int) -> Array:
            """For each ray, one random share from each of `count` equal parts of the range from 0 to 1."""
            return (np.arange(count)[:, None] + self._random.random((count, core.shape[1]))) / count

        ratios = (np.linalg.norm(edge, axis=0) + 1e-300) / (np.linalg.norm(core, axis=0) + 1e-300)
        near = _CORE_RAY_SHARES[:, None] + 0.2 * (spread(1) - 0.5)
        between = ratios ** spread(_SAMPLES_BEYOND_THE_CORE)
        anywhere = ratios * SMALLEST_TARGET_SHARE ** spread(_SAMPLES_BEYOND_THE_CORE)
        return (core[:, None, :] * np.vstack([near, between, anywhere])).reshape(self.size, -1)

    def _worst_near(self, candidate: Candidate, samples: Samples, density: int) -> Samples:
        """Move some samples of little slack to where V fails more, by a random local search."""
        weight = 1.0
        # In one or two states the samples are dense, so the short steps are enough.
        steps = _LOCAL_STEP_SHARES[2:] if self.size < 3 else _LOCAL_STEP_SHARES
        if candidate.core:
            # The search then narrows the gap between the failing levels from both of its ends.
            candidate = self.levelled(candidate, samples) or candidate
            weight, steps = _WEIGHT_OF_W, _LOCAL_STEP_SHARES
        slack = samples.slack(candidate, weight)
        chosen = ties.mostly_first(ties.ranking(slack)[: 600 * density], 30 * density)
        worst, slack = samples.z[:, chosen], slack[chosen]
        for step in steps:
            trials = np.tile(worst, 4 * self.size)
            noise = self._random.standard_normal(trials.shape) * self.region_size
            trials = trials + step * np.linalg.norm(trials / self.region_size, axis=0) * noise
            if candidate.core and self.field.has_jumps:
                half = trials.shape[1] // 2
                trials[:, half:] = self.field.beside_jumps(trials[:, half:], self._random)
            trials = trials.clip(*candidate.bounding_box)
            near, usable = self._evaluate(candidate, trials)
            scores = np.where(usable, near.slack(candidate, weight), np.inf).reshape(-1, len(slack))
            best = ties.first_least(scores) * len(slack) + np.arange(len(slack))
            worst = np.where(scores.min(axis=0) < slack - ties.TIE_WIDTH, trials[:, best], worst)
            slack = np.fmin(slack, scores.min(axis=0))
        return self.at(candidate, worst)

    def at(self, candidate: Candidate, z: Array) -> Samples:
        """Return the samples at these points, without those that cannot be used."""
        samples, usable = self._evaluate(candidate, z)
        return samples if usable.all() else samples[usable]

    def _evaluate(self, candidate: Candidate, z: Array) -> tuple[Samples, Mask]:
        """Return the samples at all of these points, and which of them can be used.

        A point cannot be used if V is undefined there, or if it lies so near the equilibrium that rounding
        decides the sign of W.
        """
        terms, gradients = self.template.values_and_gradients(candidate.columns, z)
        fields, lengths = self.field(z), np.linalg.norm(z / self.region_size, axis=0) + 1e-150
        usable = np.isfinite(terms).all(axis=0) & (lengths > SMALLEST_TARGET_SHARE / 10)
        terms[:, ~usable] = 0.0
        with np.errstate(all="ignore"):
            if candidate.core:
                fields = fields / candidate.rate
                scales = (candidate.coefficients @ terms).clip(candidate.core, 1)
            else:
                fields = fields / self._local_rate(fields[0, 0], lengths)
                scales = np.minimum(1.0, lengths**2)
                usable &= np.linalg.norm(z, axis=0) > self.template.dead_zone
        is_defined = np.isfinite(fields).all(axis=(0, 1, 2)) & np.isfinite(gradients).all(axis=(0, 1))
        boundary = ~(self.is_interior(candidate, z, 1 - ties.TIE_WIDTH) & is_defined)
        fields[..., boundary] = gradients[..., boundary] = 0.0
        return Samples(z, terms, gradients, fields, scales, boundary, self.field.shares_a_ball), usable

    def _local_rate(self, field: Array, lengths: Array) -> Array:
        """Return the rate by which f is divided at each point, where there is no core.

        It is the rate at which a quadratic V falls in the linearisation. It is raised where f is faster than
        that, or those samples would outweigh all others. If the linearisation does not decay, it is the local
        speed.
        """
        speed = np.linalg.norm(field / self.region_size, axis=0) / lengths
        fastest = np.linalg.norm(self.jacobian * self.region_size.T / self.region_size, 2)
        rate = 2 * self.decay * np.maximum(1, speed / fastest) if self.decay else speed
        return np.where(rate == 0, np.inf, rate)

    def basin(self, has_arrived: Callable[[Array], Mask]) -> tuple[Array, float]:
        """Return even samples of the domain whose paths arrive without leaving it, and their share of all.

        This is a rough guess at the basin of attraction. The paths are followed by the midpoint rule at a
        constant speed, so that they take the same number of steps however stiff f is.
        """
        starts = sampling.kronecker(self.domain_in_z, _BASIN_PATHS)
        z, half_widths = starts.copy(), (self.domain_in_z[1] - self.domain_in_z[0]) / 2
        arrives, moving = np.zeros(_BASIN_PATHS, dtype=bool), np.arange(_BASIN_PATHS)

        def step(z: Array) -> Array:
            field = self.field(z)[0, 0]
            with np.errstate(all="ignore"):
                return _BASIN_STEP_SHARE * field / np.linalg.norm(field / half_widths, axis=0)

        for count in range(_BASIN_STEPS):
            z = z + step(z + step(z) / 2)
            goes_on = sampling.inside(z, self.domain_in_z)
            if count % 10 == 0:
                arrives[moving] = goes_on & has_arrived(z)
                goes_on &= ~arrives[moving]
            z, moving = z[:, goes_on], moving[goes_on]
            if not moving.size:
                break
        return starts[:, arrives], float(arrives.mean())

    def levelled(self, candidate: Candidate, samples: Samples) -> Candidate | None:
        """Rescale V so that the highest level that the samples allow is 1, and take their lowest core.

        Return None if the samples allow no region.
        """
        core, level = samples.levels(candidate)
        if not 0 < level < np.inf:
            return None
        return replace(candidate, coefficients=candidate.coefficients / level, core=core / level)

    def score(self, candidate: Candidate | None, points: Array | None) -> float:
        """Return the sampled volume of the region in z, or with points the number of them in it.

        With points, the share of the domain that the region fills is added, to break ties.
        """
        if candidate is None:
            return 0.0
        low, high = candidate.bounding_box
        even = sampling.kronecker(candidate.bounding_box, 20_000 if points is None else 2_000)
        volume = float((self.V(candidate, even) <= 1).mean() * np.prod(high - low))
        if points is None:
            return volume
        return float(
            self.holds(candidate, points).sum() + volume / np.prod(self.domain_in_z[1] - self.domain_in_z[0])
        )


class Field:
    """Evaluates f in z, as the `fields` of `Samples`, but not yet divided by a rate.

    `has_jumps` says whether f has a sign in it, as dry friction does.
    """

    def __init__(self, setting: Setting, template: Template, domain: Array) -> None:
        inclusion, system = setting.inclusion, template.system
        self._system, self._domain, self._has_target = system, domain, setting.has_target
        self._in_z = Enclosure(system.algebra, system.field)
        self.shares_a_ball = np.zeros((0, 0))
        self.has_jumps = False
        self.signal_strength = 1.0  # the share of their ranges that the signals may use
        if setting.has_target:
            self._in_x = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))
            self._signals, self.shares_a_ball = _signal_combinations(setting)
            surfaces = [sign.args[0] for sign in switches(inclusion.nominal)]
            self._surfaces = numeric(surfaces, inclusion.states)
            self._normals = numeric_jacobian(surfaces, inclusion.states)
            self.has_jumps = bool(surfaces)

    def __call__(self, z: Array) -> Array:
        if not self._has_target:
            # In z, f keeps its digits next to the equilibrium, where convergence to a point is decided.
            return self._in_z.estimate(z)[None, None]
        # In x, a point can be put exactly on the edge of a root's domain.
        x = self._system.to_x(z).clip(self._domain[:, :1], self._domain[:, 1:]).T
        signals = self.signal_strength * self._signals[..., None, :]
        shape = (*self._signals.shape[:-1], len(x))
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (x, signals)]
        fields = np.swapaxes(self._in_x(np.concatenate(parts, axis=-1)) / self._system.scale, -1, -2)
        with np.errstate(invalid="ignore"):
            fields[:, 1:] -= fields[:, :1]
        return fields

    def beside_jumps(self, z: Array, random: np.random.Generator) -> Array:
        """Move each point by one Newton step to just beside a random surface on which f jumps, if any."""
        if not self.has_jumps:
            return z[:, :0]
        x, points = self._system.to_x(z).T, np.arange(z.shape[1])
        values = self._surfaces(x)
        chosen = random.integers(values.shape[1], size=len(x))
        normals = (self._normals(x)[points, chosen] * self._system.scale).T
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(normals, axis=0)
            distances = values[points, chosen] / lengths + random.choice([-1e-11, 1e-11], len(x))
            return z - np.nan_to_num(distances * normals / lengths, posinf=0.0, neginf=0.0)


def _signal_combinations(setting: Setting) -> tuple[Array, Array]:
    """Return the values of the signals at which f is evaluated, and which affine signals share a ball.

    The values have the shape `(combinations, 1 + affine signals, signals)`. Each combination fixes the
    signals in which f is not affine. The affine ones are first zero, and then each in turn is as large as its
    ball still allows.
    """
    inclusion = setting.inclusion
    size, count = len(inclusion.states), len(inclusion.perturbations)
    system = inclusion.scaled(sympy.S.Zero, setting.extent, setting.centre)
    affine = [axis - size for axis in affine_axes(system.algebra, system.field, range(size, size + count))]
    others = sorted(set(range(count)) - set(affine))
    if len(others) > 3:
        # The worst value is mostly at an end of the range, so the ends are drawn twice as often as zero.
        grid = np.random.default_rng(0).choice(
            [-1.0, -1.0, 0.0, 1.0, 1.0], (_RANDOM_SIGNAL_COMBINATIONS, len(others))
        )
    else:
        values = np.linspace(-1, 1, {1: 9, 2: 5}.get(len(others), 3))
        grid = np.array(list(itertools.product(values, repeat=len(others))))

    ball_of = np.repeat(np.arange(len(inclusion.balls)), list(map(len, inclusion.balls)))
    shares_a_ball = (ball_of[:, None] == ball_of).astype(float)
    combinations = np.zeros((len(grid), count))
    combinations[:, others] = grid
    combinations /= np.sqrt(combinations**2 @ shares_a_ball).clip(1)
    room = np.sqrt((1 - combinations**2 @ shares_a_ball).clip(0))
    steps = np.vstack([np.zeros(count), np.eye(count)[affine]])
    return combinations[:, None] + room[:, None] * steps, shares_a_ball[np.ix_(affine, affine)]
