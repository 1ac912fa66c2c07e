"""Samples of V and of W = -V' for the search: all over a box, on level sets, and where V fails most.

V must fall between two levels: that of its core, and 1. For convergence to a point, the core's level is 0.
Where f holds signals, W is taken under the signals that make it least.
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
from ..check.enclosure import Enclosure
from ..check.equilibrium import decay_rate
from . import ties
from .equilibria import switches
from .levels import BOX_MARGIN, short_box
from .setting import Setting
from .template import Template

SMALLEST_TARGET = 1e-4
"""The narrowest target that is sought, other than a point, as a share of the region's width."""
LOWEST_CORE = SMALLEST_TARGET**2
"""The level of that target's core, for a quadratic V."""

# Where each ray to the level set V = 1 is sampled, as shares of its length, and each ray to the core's edge.
_RAY_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.06])
_CORE_RAY_SHARES = np.array([0.15, 0.4, 0.65, 0.85, 1.0, 1.2])
# The number of samples on each ray from the core to the edge, and again from the smallest target on.
_SAMPLES_BEYOND_THE_CORE = 3
# The steps of the random search for the worst samples, as shares of their distance from the equilibrium.
_LOCAL_STEPS = (0.2, 0.1, 0.05, 0.02, 0.007)
# Outside a core, V counts as falling where it does so at this share of the rate that is asked of it.
_LEAST_DECAY = 0.003
# A gap between the levels at which V fails is real if they differ by this factor, and if this share of the
# samples lies in it.
_THINNEST_GAP, _LEAST_SHARE_IN_A_GAP = 1.08, 0.02
# The search for the ends of a gap weighs W this much more than V, which keeps it where W is about zero.
_WEIGHT_OF_W = 30.0
# The basin is guessed from this number of paths, with this number of steps. A step's length is a share of
# the domain's half-width.
_BASIN_SAMPLES, _BASIN_STEPS, _BASIN_STEP = 600, 800, 0.01
# Limits on work: old samples that are kept, and combinations of the signals in which f is not affine.
_MAX_REMEMBERED = 1_500
_MAX_SIGNAL_SETTINGS = 32


@dataclass(frozen=True)
class Candidate:
    """A V, as its coefficients in some columns of a template.

    It should exceed 1 on the edge of its `bounding_box`, and fall wherever `core` < V <= 1 within it. The
    last linear program found that with this `margin`. Outside a core, V is asked to fall at about `rate`.
    """

    columns: tuple[int, ...]
    coefficients: Array
    bounding_box: Interval
    margin: float = -np.inf
    core: float = 0.0
    rate: float = 0.0

    def over(self, columns: Sequence[int]) -> "Candidate":
        """The same V in more columns, or what is left of it in fewer."""
        known = dict(zip(self.columns, self.coefficients, strict=True))
        return replace(
            self, columns=tuple(columns), coefficients=np.array([known.get(k, 0.0) for k in columns])
        )

    def in_box(self, z: Array, scale: float = 1.0) -> Mask:
        """Whether each point is in the bounding box, scaled by a factor. The faces count, up to rounding."""
        low, high = self.bounding_box
        return sampling.inside(z, (scale * low - 1e-12, scale * high + 1e-12))


@dataclass(frozen=True)
class Samples:
    """Points z, with the `terms` of V `(terms, points)` and their `gradients` `(terms, states, points)`.

    `fields` `(settings, 1 + signals, states, points)` is f in units of the rate at which V should fall. For
    each setting of the signals in which f is not affine, it has f itself, and then the change that each other
    signal makes. `shares_a_ball` `(signals, signals)` is 1 where two of those lie in one ball.
    `sizes` is about what V should be at each point, and `boundary` marks the points that must have V > 1.
    """

    z: Array
    terms: Array
    gradients: Array
    fields: Array
    sizes: Array
    boundary: Mask
    shares_a_ball: Array

    def _per_point(self) -> tuple[np.ndarray, ...]:
        return self.z, self.terms, self.gradients, self.fields, self.sizes, self.boundary

    def __add__(self, other: "Samples") -> "Samples":
        pairs = zip(self._per_point(), other._per_point(), strict=True)
        return Samples(*(np.concatenate(pair, axis=-1) for pair in pairs), shares_a_ball=self.shares_a_ball)  # type: ignore[misc]

    def __getitem__(self, chosen: Mask | Indices) -> "Samples":
        return Samples(*(part[..., chosen] for part in self._per_point()), shares_a_ball=self.shares_a_ball)  # type: ignore[misc]

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def has_signals(self) -> bool:
        return self.fields.shape[:2] != (1, 1)

    def term_decreases(self, coefficients: Array) -> Array:
        """Minus each term's rate of change `(terms, points)`, under the signals that are worst for this V."""
        return -np.einsum("tnp,np->tp", self.gradients, self._worst_field(coefficients)[0])

    def decrease(self, coefficients: Array) -> Array:
        """W under the worst signals."""
        field, gradient = self._worst_field(coefficients)
        return -(field * gradient).sum(axis=0)

    def _worst_field(self, coefficients: Array) -> tuple[Array, Array]:
        """The field under the signals that raise V most, and V's gradient, as `(states, points)`."""
        gradient = np.tensordot(coefficients, self.gradients, 1)
        if not self.has_signals:
            return self.fields[0, 0], gradient
        base, gains = self.fields[:, 0], self.fields[:, 1:]
        effects = np.einsum("ksnp,np->ksp", gains, gradient)
        signals = effects / (np.sqrt(self.shares_a_ball @ effects**2) + 1e-300)
        fields = base + np.einsum("ksnp,ksp->knp", gains, signals)
        worst = np.einsum("knp,np->kp", fields, gradient).argmax(axis=0)
        return np.take_along_axis(fields, worst[None, None], axis=0)[0], gradient

    def levels(self, candidate: Candidate, least_decay: float = 0.0) -> tuple[float, float]:
        """The levels between which no sample fails: by lying on the edge, or by W <= least_decay · V.

        Without a core, the lower level is 0. With one, they are the ends of the widest gap between failures,
        and both are 0 if there is no gap.
        """
        V, W = candidate.coefficients @ self.terms, self.decrease(candidate.coefficients)
        if not candidate.core:
            fails = self.boundary | (least_decay * V >= W) | (V <= 0)
            return 0.0, float(V[fails].min(initial=np.inf))
        if not len(V):
            return 0.0, 0.0
        fails = self.boundary | (max(least_decay, _LEAST_DECAY) * V >= W) | (V <= 0)
        # Barriers may close the whole box. The region then ends a little above the highest sample.
        top = [] if fails[V.argmax()] else [1.02 * V.max()]
        ends = np.sort(np.concatenate([[0.0], V[fails].clip(0), top]))
        # Far out the samples thin out, so a gap is measured by the samples in it.
        counts = np.diff(np.searchsorted(np.sort(V[~fails]), ends)) * (ends[1:] > _THINNEST_GAP * ends[:-1])
        if counts.max(initial=0) < _LEAST_SHARE_IN_A_GAP * len(V):
            return 0.0, 0.0
        core, level = ends[counts.argmax()], ends[counts.argmax() + 1]
        return max(float(core), LOWEST_CORE * float(level)), float(level)

    def slack(self, candidate: Candidate, weight: float = 1.0) -> Array:
        """How far each sample is from failing between the core and the level 1. `weight` is that of W."""
        V = candidate.coefficients @ self.terms
        falls = np.where(self.boundary, -np.inf, weight * self.decrease(candidate.coefficients) / self.sizes)
        slack = np.maximum(falls, V - 1)
        return np.maximum(slack, 1 - V / candidate.core) if candidate.core else slack


class Sampler:
    """Samples the V of a template, in its z.

    `domain` `(states, 2)` holds all regions, and `outer` is the same in z. V need not guard the faces of it
    that are `barriers`. `unit` is the size of the region that is hoped for.
    """

    def __init__(self, setting: Setting, template: Template) -> None:
        self.template, self.size = template, len(template.states)
        self.domain, self.barriers = setting.domain(template.system, template.guards)
        self.outer: Interval = (
            template.system.to_z(self.domain[:, :1]),
            template.system.to_z(self.domain[:, 1:]),
        )
        self.unit = np.ones((self.size, 1))
        self.jacobian = np.nan_to_num(template.system.linearisation())
        self.decay = decay_rate(self.jacobian)
        self.field = Field(setting, template, self.domain)
        self._remembered = np.empty((self.size, 0))
        self._random = np.random.default_rng(0)

    def set_unit(self, box: Array) -> None:
        """Take the size of the region to be that of one which was proved in this box."""
        self.unit = np.abs(self.template.system.to_z(box)).max(axis=1, keepdims=True) / BOX_MARGIN

    def V(self, candidate: Candidate, z: Array) -> Array:
        return candidate.coefficients @ self.template.values(candidate.columns, z)

    def holds(self, candidate: Candidate, z: Array, level: float = 1.0) -> Mask:
        return candidate.in_box(z) & (self.V(candidate, z) <= level)

    def level_set(self, candidate: Candidate, count: int, level: float = 1.0) -> Array:
        """Where about `count` rays from the equilibrium first reach a level of V, or the bounding box."""
        curvature = np.tensordot(candidate.coefficients, self.template.curvatures(candidate.columns), 1)
        decrease = -curvature @ self.jacobian
        rays = ties.critical_directions(curvature, decrease + decrease.T, count)
        if self.size == 2:
            rays = np.hstack([rays, self.unit * sampling.directions(2, count // 2)])

        # The rays pass through a barrier, and are then clipped. That spreads them over its face.
        low, high = box = candidate.bounding_box
        beyond = (high - low) * self._barred_faces(candidate)
        edges = sampling.to_edge(rays, (low - beyond[:, :1], high + beyond[:, 1:]))

        def is_below(z: Array) -> Mask:
            # A measured level is V at one sample, which may be among the points that are tried here.
            return self.V(candidate, z.clip(*box)) <= level * (1 + ties.TIE_WIDTH)

        least, halvings = (SMALLEST_TARGET / 10, 11) if candidate.core else (1e-3, 6)
        return (edges * sampling.reach(is_below, edges, least, 12, halvings)).clip(*box)

    def core_box(self, candidate: Candidate, level: float) -> Interval:
        """The box around a level set, and around the equilibrium."""
        points = self.level_set(candidate, 100 * self.size, level)
        return points.min(axis=1, keepdims=True).clip(max=0), points.max(axis=1, keepdims=True).clip(min=0)

    def target_widths(self, candidate: Candidate) -> Array:
        low, high = self.core_box(candidate, candidate.core)
        return (high - low)[:, 0]

    def bounding_box(self, candidate: Candidate, points: Array) -> Interval:
        """A box that leaves room around the region and the points."""
        reach = BOX_MARGIN * np.hstack([self.level_set(candidate, 32 * min(self.size, 4)), points])
        low, high = reach.min(axis=1, keepdims=True), reach.max(axis=1, keepdims=True)
        low, high = np.minimum(low, -0.15 * high), np.maximum(high, -0.15 * low)
        ends = self.template.system.to_z(np.array(short_box(self.template.system, (low, high), self.domain)))
        return ends[:, :1], ends[:, 1:]

    def is_interior(self, candidate: Candidate, z: Array, scale: float) -> Mask:
        """Whether each point lies within the scaled bounding box. A barrier is no edge of that."""
        ends = np.where(
            self._barred_faces(candidate), [-np.inf, np.inf], scale * np.hstack(candidate.bounding_box)
        )
        return sampling.inside(z, (ends[:, :1], ends[:, 1:]))

    def _barred_faces(self, candidate: Candidate) -> Mask:
        return np.asarray(self.barriers & (np.hstack(candidate.bounding_box) == np.hstack(self.outer)))

    def remember(self, z: Array) -> None:
        """Include these points in later samples."""
        self._remembered = np.hstack([self._remembered, z])[:, -_MAX_REMEMBERED:]

    def samples(self, candidate: Candidate, density: int) -> Samples:
        """Fresh samples all over the box, along rays in the region, on the edge, and where V fails most."""
        box = candidate.bounding_box
        rays = density * (48 if self.size < 3 else 60 * min(self.size, 5))
        level_set, first = self.level_set(candidate, rays), int(self._random.integers(1_000_000))
        even = sampling.kronecker(box, density * {1: 200, 2: 1_000}.get(self.size, 2_000), first)
        with np.errstate(invalid="ignore"):
            boundary = sampling.to_edge(np.hstack([level_set, even[:, : 3 * rays]]), box)
        z = np.hstack([even, sampling.along_rays(level_set, _RAY_SHARES), boundary, self._remembered])
        if candidate.core:
            z = np.hstack([z, self._around_the_core(candidate, rays, level_set)])
            z = np.hstack([z, self.field.beside_jumps(z[:, ::2], self._random).clip(*box)])
        samples = self.at(candidate, z[:, candidate.in_box(z, 1.000001)])
        return samples + self._worst_near(candidate, samples, density) if len(samples) else samples

    def _around_the_core(self, candidate: Candidate, rays: int, edge: Array) -> Array:
        """Points along rays: in the core, and then spread evenly in the logarithm of their distance."""
        # One state has only two rays, so each is sampled many times.
        copies = rays // 2 if self.size == 1 else 1
        core, edge = np.tile(self.level_set(candidate, rays, candidate.core), copies), np.tile(edge, copies)

        def spread(count: int) -> Array:
            """For each ray, one random share from each of `count` equal parts of the range from 0 to 1."""
            return (np.arange(count)[:, None] + self._random.random((count, core.shape[1]))) / count

        ratios = (np.linalg.norm(edge, axis=0) + 1e-300) / (np.linalg.norm(core, axis=0) + 1e-300)
        near = _CORE_RAY_SHARES[:, None] + 0.2 * (spread(1) - 0.5)
        between = ratios ** spread(_SAMPLES_BEYOND_THE_CORE)
        anywhere = ratios * SMALLEST_TARGET ** spread(_SAMPLES_BEYOND_THE_CORE)
        return (core[:, None, :] * np.vstack([near, between, anywhere])).reshape(self.size, -1)

    def _worst_near(self, candidate: Candidate, samples: Samples, density: int) -> Samples:
        """A random local search moves the samples with the least slack to where V fails more."""
        weight, steps = 1.0, _LOCAL_STEPS[2:] if self.size < 3 else _LOCAL_STEPS
        if candidate.core:
            # The search then narrows the gap between the failing levels from both of its ends.
            candidate = self.levelled(candidate, samples) or candidate
            weight, steps = _WEIGHT_OF_W, _LOCAL_STEPS
        ranks = np.unique(np.geomspace(1, min(600 * density, len(samples)), 30 * density).astype(int)) - 1
        slack = samples.slack(candidate, weight)
        chosen = ties.ranking(slack)[ranks]
        worst, slack = samples.z[:, chosen], slack[chosen]
        for step in steps:
            trials = np.tile(worst, 4 * self.size)
            noise = self._random.standard_normal(trials.shape) * self.unit
            trials = trials + step * np.linalg.norm(trials / self.unit, axis=0) * noise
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
        samples, usable = self._evaluate(candidate, z)
        return samples if usable.all() else samples[usable]

    def _evaluate(self, candidate: Candidate, z: Array) -> tuple[Samples, Mask]:
        """The samples, and which of them can be used."""
        terms, gradients = self.template.values_and_gradients(candidate.columns, z)
        fields, lengths = self.field(z), np.linalg.norm(z / self.unit, axis=0) + 1e-150
        usable = np.isfinite(terms).all(axis=0) & (lengths > SMALLEST_TARGET / 10)
        terms[:, ~usable] = 0.0
        with np.errstate(all="ignore"):
            if candidate.core:
                fields = fields / candidate.rate
                sizes = (candidate.coefficients @ terms).clip(candidate.core, 1)
            else:
                fields = fields / self._local_rate(fields[0, 0], lengths)
                sizes = np.minimum(1.0, lengths**2)
                usable &= np.linalg.norm(z, axis=0) > self.template.dead_zone
        is_defined = np.isfinite(fields).all(axis=(0, 1, 2)) & np.isfinite(gradients).all(axis=(0, 1))
        boundary = ~(self.is_interior(candidate, z, 0.999999) & is_defined)
        fields[..., boundary] = gradients[..., boundary] = 0.0
        return Samples(z, terms, gradients, fields, sizes, boundary, self.field.shares_a_ball), usable

    def _local_rate(self, field: Array, lengths: Array) -> Array:
        """The linearisation's rate. It is raised where f is faster, or those samples would outweigh all."""
        speed = np.linalg.norm(field / self.unit, axis=0) / lengths
        fastest = np.linalg.norm(self.jacobian * self.unit.T / self.unit, 2)
        rate = 2 * self.decay * np.maximum(1, speed / fastest) if self.decay else speed
        return np.where(rate == 0, np.inf, rate)

    def basin(self, has_arrived: Callable[[Array], Mask]) -> tuple[Array, float]:
        """Even samples of the domain that arrive without leaving it, and their share. It is a rough guess.

        The paths are followed at a constant speed, in the same number of steps, however stiff f is.
        """
        starts = sampling.kronecker(self.outer, _BASIN_SAMPLES)
        z, half_widths = starts.copy(), (self.outer[1] - self.outer[0]) / 2
        arrives, moving = np.zeros(_BASIN_SAMPLES, dtype=bool), np.arange(_BASIN_SAMPLES)

        def step(z: Array) -> Array:
            field = self.field(z)[0, 0]
            with np.errstate(all="ignore"):
                return _BASIN_STEP * field / np.linalg.norm(field / half_widths, axis=0)

        for count in range(_BASIN_STEPS):
            z = z + step(z + step(z) / 2)
            goes_on = sampling.inside(z, self.outer)
            if count % 10 == 0:
                arrives[moving] = goes_on & has_arrived(z)
                goes_on &= ~arrives[moving]
            z, moving = z[:, goes_on], moving[goes_on]
            if not moving.size:
                break
        return starts[:, arrives], float(arrives.mean())

    def levelled(self, candidate: Candidate, samples: Samples) -> Candidate | None:
        """With the lowest core that the samples allow, and scaled so that their highest level is 1."""
        core, level = samples.levels(candidate)
        if not 0 < level < np.inf:
            return None
        return replace(candidate, coefficients=candidate.coefficients / level, core=core / level)

    def score(self, candidate: Candidate | None, points: Array | None) -> float:
        """The volume in z of the region. With points, the number of them in it, with volume to break ties."""
        if candidate is None:
            return 0.0
        low, high = candidate.bounding_box
        even = sampling.kronecker(candidate.bounding_box, 20_000 if points is None else 2_000)
        volume = float((self.V(candidate, even) <= 1).mean() * np.prod(high - low))
        if points is None:
            return volume
        return float(self.holds(candidate, points).sum() + volume / np.prod(self.outer[1] - self.outer[0]))


class Field:
    """f in the z of a template, for the settings of the signals that `Samples` describes."""

    def __init__(self, setting: Setting, template: Template, domain: Array) -> None:
        inclusion, system = setting.inclusion, template.system
        self._system, self._domain, self._has_target = system, domain, setting.has_target
        self._in_z = Enclosure(system.algebra, system.field)
        self.shares_a_ball = np.zeros((0, 0))
        self.has_jumps = False
        self.signal_strength = 1.0  # the share of their ranges that the signals may use
        if setting.has_target:
            self._in_x = numeric(inclusion.f, (*inclusion.states, *inclusion.signals))
            self._signals, self.shares_a_ball = _signal_settings(setting)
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
        signals, shape = (
            self.signal_strength * self._signals[..., None, :],
            (*self._signals.shape[:-1], len(x)),
        )
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (x, signals)]
        fields = np.swapaxes(self._in_x(np.concatenate(parts, axis=-1)) / self._system.scale, -1, -2)
        with np.errstate(invalid="ignore"):
            fields[:, 1:] -= fields[:, :1]
        return fields

    def beside_jumps(self, z: Array, random: np.random.Generator) -> Array:
        """Each point moved by one Newton step to just beside a random surface on which f jumps, if any."""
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


def _signal_settings(setting: Setting) -> tuple[Array, Array]:
    """Values of the signals `(settings, 1 + affine signals, signals)`, and which affine ones share a ball.

    Each setting fixes the signals in which f is not affine. The others are zero, and then each in turn is as
    large as its ball still allows.
    """
    inclusion = setting.inclusion
    size, count = len(inclusion.states), len(inclusion.signals)
    system = inclusion.scaled(sympy.S.Zero, setting.extent, setting.centre)
    affine = [axis - size for axis in affine_axes(system.algebra, system.field, range(size, size + count))]
    others = sorted(set(range(count)) - set(affine))
    if len(others) > 3:
        grid = np.random.default_rng(0).choice(
            [-1.0, -1.0, 0.0, 1.0, 1.0], (_MAX_SIGNAL_SETTINGS, len(others))
        )
    else:
        values = np.linspace(-1, 1, {1: 9, 2: 5}.get(len(others), 3))
        grid = np.array(list(itertools.product(values, repeat=len(others))))

    ball_of = np.repeat(np.arange(len(inclusion.balls)), list(map(len, inclusion.balls)))
    shares_a_ball = (ball_of[:, None] == ball_of).astype(float)
    settings = np.zeros((len(grid), count))
    settings[:, others] = grid
    settings /= np.sqrt(settings**2 @ shares_a_ball).clip(1)
    room = np.sqrt((1 - settings**2 @ shares_a_ball).clip(0))
    steps = np.vstack([np.zeros(count), np.eye(count)[affine]])
    return settings[:, None] + room[:, None] * steps, shares_a_ball[np.ix_(affine, affine)]
