"""Samples of V and of its worst rate of change, and the shell of levels in which V falls for all signals."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Interval, Mask
from ...core.expressions import numeric, numeric_jacobian
from ..check.algebra import Poly
from ..check.enclosure import Enclosure
from ..check.inclusion import Inclusion
from ..check.scaled import ScaledSystem
from ..check.worst_case import affine_axes
from . import ties
from .setting import switches

# The least target that is sought, as a share of the region's width, and its level for a quadratic V.
LEAST_RADIUS = 1e-4
LEAST_LEVEL = LEAST_RADIUS**2
# V counts as falling where it does so at this share of the rate that was asked of it.
_MARGIN = 0.003
# A shell is real, and no gap between samples, if its levels differ by this factor.
_THINNEST = 1.08
# Limits on work: rays by the number of states, settings of the signals that are not affine, and old samples.
_RAYS, _MOST_RAYS, _SETTINGS, _REMEMBERED = {1: 60, 2: 120, 3: 400}, 800, 32, 800


@dataclass(frozen=True)
class Shell:
    """A V, in some columns, that should fall where `inner` <= V <= 1 in the `box`, at about this `rate`."""

    columns: tuple[int, ...]
    coefficients: Array
    box: Interval
    inner: float
    rate: float

    def over(self, columns: Sequence[int]) -> Array:
        """Its coefficients in more columns."""
        known = dict(zip(self.columns, self.coefficients, strict=True))
        return np.array([known.get(column, 0.0) for column in columns])


@dataclass(frozen=True)
class Cloud:
    """Points z, with the `terms` of V `(terms, points)` and their `gradients` `(terms, states, points)`.

    For each setting of the other signals, the field is `base` `(settings, states, points)` plus the affine
    signals times `gains` `(settings, signals, states, points)`. `balls` `(signals, signals)` is 1 where two
    of them share a ball. On the `boundary`, V must be above its level.
    """

    z: Array
    terms: Array
    gradients: Array
    base: Array
    gains: Array
    balls: Array
    boundary: Mask

    def worst(self, coefficients: Array) -> tuple[Array, Array]:
        """W = -V' under the worst signals, and the field `(states, points)` that they give."""
        slope = np.tensordot(coefficients, self.gradients, 1)
        pushes = np.einsum("ksnp,np->ksp", self.gains, slope)
        signals = pushes / (np.sqrt(self.balls @ pushes**2) + 1e-300)
        fields = self.base + np.einsum("ksnp,ksp->knp", self.gains, signals)
        rises = np.einsum("knp,np->kp", fields, slope)
        return -rises.max(axis=0), np.take_along_axis(fields, rises.argmax(axis=0)[None, None], axis=0)[0]


class ShellSampler:
    """Samples in the z of a `system`, for V made of `polys`, which are zero at its centre.

    `domain` `(states, 2)` is in x. `barriers` `(states, 2)` marks its faces that V need not guard.
    """

    def __init__(
        self, inclusion: Inclusion, system: ScaledSystem, polys: list[Poly], domain: Array, barriers: Mask
    ) -> None:
        self.system, self.polys, self.domain, self.barriers = system, polys, domain, barriers
        self.size, self.outer = system.size, (system.to_z(domain[:, :1]), system.to_z(domain[:, 1:]))
        self._field = numeric(inclusion.f, (*inclusion.states, *inclusion.signals))
        self._signals, self._balls = _signal_settings(inclusion, system)
        surfaces = [sign.args[0] for sign in switches(inclusion.nominal)]
        self._surfaces = numeric(surfaces, inclusion.states), numeric_jacobian(surfaces, inclusion.states)
        self._surface_count = len(surfaces)
        self._enclosures: dict[tuple[tuple[int, ...], bool], Enclosure] = {}
        self._remembered = np.empty((self.size, 0))
        self._random = np.random.default_rng(0)

    def V(self, shell: Shell, z: Array) -> Array:
        return shell.coefficients @ self.terms(shell.columns, z)

    def terms(self, columns: tuple[int, ...], z: Array) -> Array:
        return self._enclosure(columns, slopes=False).estimate(z)

    def field(self, z: Array, signals: Array) -> Array:
        """`(..., states, points)` in z, for signals `(..., signals)`."""
        x = np.clip(self.system.to_x(z), self.domain[:, :1], self.domain[:, 1:]).T
        shape = (*signals.shape[:-1], len(x))
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (x, signals[..., None, :])]
        return np.swapaxes(self._field(np.concatenate(parts, axis=-1)) / self.system.scale, -1, -2)

    def remember(self, z: Array) -> None:
        """Include these points in later samples."""
        self._remembered = np.hstack([self._remembered, z])[:, -_REMEMBERED:]

    def level_set(self, shell: Shell, level: float) -> Array:
        """Where rays from the centre first reach a level, or the box."""
        rays = self._rays(shell)
        return np.clip(rays * self._crossing(shell, rays, level), *shell.box)

    def extent(self, shell: Shell, level: float) -> Interval:
        points = self.level_set(shell, level)
        return points.min(axis=1, keepdims=True).clip(max=0), points.max(axis=1, keepdims=True).clip(min=0)

    def boxed(self, shell: Shell, room: float) -> Shell:
        """With a box that is `room` times as wide as its region."""
        low, high = self.extent(shell, 1.0)
        low, high = np.minimum(low, -0.1 * high), np.maximum(high, -0.1 * low)
        return replace(
            shell, box=(np.maximum(room * low, self.outer[0]), np.minimum(room * high, self.outer[1]))
        )

    def holds(self, shell: Shell, z: Array, level: float = 1.0) -> Mask:
        return within(z, shell.box) & (self.V(shell, z) <= level)

    def cloud(self, shell: Shell, columns: Sequence[int]) -> Cloud:
        """Fresh samples: in the core, in the shell and on the box along rays, and all over the box."""
        rays = self._rays(shell)
        inner, outer = self._crossing(shell, rays, shell.inner), self._crossing(shell, rays, 1.0)

        def spread(count: int) -> Array:
            return (np.arange(count)[:, None] + self._random.random((count, rays.shape[1]))) / count

        shares = [
            outer * LEAST_RADIUS ** spread(4),
            inner * (0.1 + 1.2 * spread(5)),
            inner * (outer / inner) ** spread(3),
            outer * (0.3 + 0.85 * spread(5)),
            np.ones((1, rays.shape[1])),
        ]
        along = (rays[:, None, :] * np.vstack(shares)).reshape(self.size, -1)
        even = sampling.kronecker(shell.box, 4 * rays.shape[1], int(self._random.integers(1_000_000)))
        faces = sampling.to_edge(even[:, : rays.shape[1]], shell.box)
        return self.at(shell, columns, np.hstack([along, even, faces, self._remembered]))

    def measured(self, shell: Shell) -> Shell | None:
        """Scaled so that the widest gap between the levels at which V fails ends at 1, if there is a gap."""
        seen = self._judged(shell, self.cloud(shell, shell.columns))
        # A random local search narrows the gap from both ends, and looks for failures within it.
        for step in (0.15, 0.05, 0.02, 0.007, 0.0):
            z, V, slack = seen[: self.size], seen[-2], seen[-1]
            if (gap := _gap(V, slack <= 0)) is None:
                return None
            low, high = gap
            # A core may be far lower than the width of a tie, so levels are compared by their ratios.
            log_V = np.log(V.clip(1e-300))
            keys = [
                np.where((slack <= 0) & (low >= V), -log_V, np.inf),
                np.where((slack <= 0) & (high <= V), log_V, np.inf),
                np.where((low < V) & (high > V), slack, np.inf),
            ]
            critical = z[:, np.concatenate([ties.ranking(key)[: 8 * self.size] for key in keys])]
            if step:
                trials, shape = np.tile(critical, 6 * self.size), self._shape(shell)
                lengths = np.linalg.norm(np.linalg.solve(shape, trials), axis=0)
                trials = trials + step * lengths * (shape @ self._random.standard_normal(trials.shape))
                seen = np.hstack([seen, self._judged(shell, self.at(shell, shell.columns, trials))])
        self.remember(critical)
        return replace(shell, coefficients=shell.coefficients / high, inner=max(low / high, LEAST_LEVEL))

    def _judged(self, shell: Shell, cloud: Cloud) -> Array:
        """Rows of z, V, and how much faster V falls than it must."""
        V, W = shell.coefficients @ cloud.terms, cloud.worst(shell.coefficients)[0]
        slack = W / (shell.rate * np.abs(V) + 1e-300) - _MARGIN
        return np.vstack([cloud.z, V, np.where(cloud.boundary | (V <= 0), -np.inf, slack)])

    def at(self, shell: Shell, columns: Sequence[int], z: Array) -> Cloud:
        z = np.clip(np.hstack([z, *self._astride(z[:, :: 2 + self._surface_count])]), *shell.box)
        values = (
            self._enclosure(tuple(columns), slopes=True).estimate(z).reshape(len(columns), -1, z.shape[1])
        )
        z, values = (part[..., np.isfinite(values).all(axis=(0, 1))] for part in (z, values))
        fields = self.field(z, self._signals)
        guarded = ~(self.barriers & (np.hstack(shell.box) == np.hstack(self.outer)))
        on_faces = (z <= shell.box[0] * (1 - 1e-9)) & guarded[:, :1] | (
            z >= shell.box[1] * (1 - 1e-9)
        ) & guarded[:, 1:]
        boundary = on_faces.any(axis=0) | ~np.isfinite(fields).all(axis=(0, 1, 2))
        fields[..., boundary] = 0.0
        return Cloud(
            z, values[:, 0], values[:, 1:], fields[:, 0], fields[:, 1:] - fields[:, :1], self._balls, boundary
        )

    def _astride(self, z: Array) -> list[Array]:
        """Points just on either side of each surface where f jumps, by one Newton step from these."""
        found, x = [], self.system.to_x(z).T
        for k in range(self._surface_count):
            value, normal = self._surfaces[0](x)[:, k], (self._surfaces[1](x)[:, k] * self.system.scale).T
            with np.errstate(all="ignore"):
                length = np.linalg.norm(normal, axis=0)
                found += [z - (value / length + side) * normal / length for side in (-1e-11, 1e-11)]
        return found

    def _enclosure(self, columns: tuple[int, ...], *, slopes: bool) -> Enclosure:
        if (columns, slopes) not in self._enclosures:
            algebra, axes = self.system.algebra, range(self.size * slopes)
            rows = ([self.polys[k], *(algebra.diff(self.polys[k], axis) for axis in axes)] for k in columns)
            self._enclosures[columns, slopes] = Enclosure(algebra, list(itertools.chain(*rows)))
        return self._enclosures[columns, slopes]

    def _shape(self, shell: Shell) -> Array:
        """A map from the unit ball to about the level sets near the centre."""
        steps = np.diag(0.02 * (shell.box[1] - shell.box[0])[:, 0])
        values = self._enclosure(shell.columns, slopes=True).estimate(np.hstack([steps, -steps]))
        slopes = np.tensordot(shell.coefficients, values.reshape(len(shell.columns), -1, 2 * self.size), 1)[
            1:
        ]
        curvature = steps @ (slopes[:, : self.size] - slopes[:, self.size :])
        return steps @ ties.stretch(curvature + curvature.T)

    def _rays(self, shell: Shell) -> Array:
        """Rays to the box's edge. They pass through a barrier, so that clipping them samples that face."""
        count, (low, high), shape = _RAYS.get(self.size, _MOST_RAYS), shell.box, self._shape(shell)
        furthest = shape @ shape.T
        rays = np.hstack([shape @ sampling.directions(self.size, count), furthest, -furthest])
        rays = np.tile(rays, count // 4) if self.size == 1 else rays
        beyond = (high - low) * (self.barriers & (np.hstack(shell.box) == np.hstack(self.outer)))
        return sampling.to_edge(rays, (low - beyond[:, :1], high + beyond[:, 1:]))

    def _crossing(self, shell: Shell, rays: Array, level: float) -> Array:
        def below(z: Array) -> Mask:
            # A measured level is V at one sample, which may be among the points that are tried here.
            return self.V(shell, np.clip(z, *shell.box)) <= level * (1 + ties.TIE_WIDTH)

        return sampling.reach(below, rays, LEAST_RADIUS / 10, 12, 11)


def within(z: Array, box: Interval) -> Mask:
    """With the faces, up to rounding."""
    return sampling.inside(z, (box[0] - 1e-12, box[1] + 1e-12))


def _gap(V: Array, fails: Mask) -> tuple[float, float] | None:
    """The levels between which no sample fails. Those on the boundary count as failing."""
    levels = np.sort(np.concatenate([[0.0], V[fails].clip(0), [] if fails[V.argmax()] else [1.02 * V.max()]]))
    # Far out the samples thin out, so a gap counts by the samples in it.
    counts = np.diff(np.searchsorted(np.sort(V[~fails]), levels)) * (levels[1:] > _THINNEST * levels[:-1])
    if counts.max(initial=0) < 0.02 * len(V):
        return None
    return float(levels[counts.argmax()]), float(levels[counts.argmax() + 1])


def _signal_settings(inclusion: Inclusion, system: ScaledSystem) -> tuple[Array, Array]:
    """Values of the signals `(settings, 1 + affine signals, signals)`, and the affine ones' shared balls.

    Each setting fixes the signals that are not affine. The affine ones are zero, and then in turn as large as
    their ball still allows.
    """
    size, count = system.size, len(inclusion.signals)
    whole = inclusion.scaled(sympy.S.Zero, tuple(map(tuple, system.bounds.tolist())), system.algebra.centre)
    affine = [axis - size for axis in affine_axes(whole.algebra, whole.field, range(size, size + count))]
    others = sorted(set(range(count)) - set(affine))
    labels = np.repeat(np.arange(len(inclusion.balls)), list(map(len, inclusion.balls)))
    shared = (labels[:, None] == labels).astype(float)
    side = {1: 9, 2: 5}.get(len(others), 3)
    grid = np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=min(len(others), 3))))
    if len(others) > 3:
        grid = np.random.default_rng(0).choice([-1.0, -1.0, 0.0, 1.0, 1.0], (_SETTINGS, len(others)))
    settings = np.zeros((len(grid), count))
    settings[:, others] = grid
    settings /= np.sqrt(settings**2 @ shared).clip(1)
    room = np.sqrt((1 - settings**2 @ shared).clip(0))
    steps = np.vstack([np.zeros(count), np.eye(count)[affine]])
    return settings[:, None] + room[:, None] * steps, shared[np.ix_(affine, affine)]
