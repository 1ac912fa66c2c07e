"""The search for a V with a target: find one that works, grow its region, and then tighten its target."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array
from ...core.expressions import numeric
from ..check import contraction
from ..check.inclusion import Inclusion
from ..check.scaled import ScaledSystem
from . import ties
from .dissipation import ShellProgram
from .setting import switches
from .shells import LEAST_LEVEL, Shell, ShellSampler, within
from .template import Template

# A box is this much wider than its region, and a region tries to grow by that much in a step.
_ROOM, _GROWTH = 1.25, 1.2
# The first guess at the core's level lies between these.
_FIRST_CORES = (0.05, 0.6)
# A step, or a longer V, must gain this share of the region or of the target's width.
_WORTH_A_STEP, _WORTH_A_LONGER_V = 0.01, 0.03
# A core below this level is too small to be worth a longer V.
_SMALL_CORE = 0.01
# Where points are held, V is printed with a model, and a longer one must narrow the target by this share.
_WORTH_A_LONGER_PRINT = 0.15
# Limits on work.
_MOST_POINTS, _GROWING_STEPS, _TIGHTENING_STEPS = 100, 6, 7


class Linearisation:
    """The first ellipsoid z'Pz <= 1 with its half-`widths`, and the `reach` of the signals in its norm.

    `system` has the nominal equations. Constant signals move their equilibrium by up to `offset`, and
    `has_one_rest` says that none does.
    """

    def __init__(self, inclusion: Inclusion, system: ScaledSystem) -> None:
        jacobian, count = system.linearisation(), len(inclusion.signals)
        jacobian = jacobian if np.isfinite(jacobian).all() else np.zeros_like(jacobian)
        values, self.decay = np.linalg.eigvals(jacobian), contraction.decay_rate(jacobian)
        self.speed, self.P = float(np.abs(values).max()), np.eye(system.size)
        if self.speed:
            # Undamped, the shape is that of the energy, which slight damping of every state reveals.
            rate = self.decay / 2 or -values.real.max() - self.speed / 100
            self.P = contraction.lyapunov_matrix(jacobian, rate)
        self.widths = np.sqrt(np.diag(np.linalg.inv(self.P)))[:, None]
        signals = sampling.directions(count, 64).T if count else np.empty((1, 0))
        field = numeric(inclusion.f, (*inclusion.states, *inclusion.signals))
        pushes = field(np.hstack([np.tile(system.origin, (len(signals), 1)), signals])) / system.scale
        push = float(self.norm(np.nan_to_num(pushes).T).max())
        self.offset = float(self.norm(np.linalg.pinv(jacobian) @ np.nan_to_num(pushes).T).max())
        self.has_one_rest = push <= 1e-9 * self.speed
        # Friction holds the state as far out as a constant force of its size would push it.
        pulled = [rate.xreplace(dict.fromkeys(switches([rate]), sympy.S.One)) for rate in inclusion.nominal]
        force = np.nan_to_num(numeric(pulled, inclusion.states)(system.origin)) / system.scale
        band = float(self.norm(np.linalg.pinv(jacobian) @ force[:, None])[0]) if system.size > 1 else 0.0
        self.reach = max(push / self.decay if self.decay else 0.0, band)

    def norm(self, z: Array) -> Array:
        return np.sqrt(np.einsum("ip,ij,jp->p", z, self.P, z))


class ShellSearch:
    """With `points` `(states, points)` in z, the shortest V that holds them. Without, the largest region."""

    def __init__(
        self,
        sampler: ShellSampler,
        template: Template,
        families: list[list[int]],
        points: Array | None,
        budget: Budget,
    ) -> None:
        self.sampler, self.template, self.families = sampler, template, families
        if points is not None:
            points = points[:, within(points, sampler.outer)]
            points = points if points.size else np.zeros((sampler.size, 1))
        self.points, self.budget, self.size = points, budget, sampler.size

    def shells(self, linear: Linearisation, *, sticks: bool, has_one_rest: bool) -> list[Shell]:
        """Candidates that pass on samples, the best first."""
        if (first := next(self._first(linear, sticks, has_one_rest), None)) is None:
            return []
        grown = self._grown(first)
        found = [self._tightened(grown), grown, first]
        return [shell for k, shell in enumerate(found) if all(shell is not other for other in found[:k])]

    def _first(self, linear: Linearisation, sticks: bool, has_one_rest: bool) -> Iterator[Shell]:
        """Ellipsoids of several sizes place the samples, and several rates are asked of V."""
        for radius in dict.fromkeys(self._radii(linear)):
            ellipsoid = self._ellipsoid(linear.P / radius**2)
            rates = self._rates(ellipsoid, linear, sticks)
            # The next longer V comes after a rate that is a fifth as high.
            options = itertools.product(rates, range(len(self.families[:3])))
            ranked = sorted((abs(math.log(rate / rates[0], 5)) + k, rate, k) for rate, k in options)
            likely_core = np.clip((linear.reach / radius) ** 2, *_FIRST_CORES)
            for core in [LEAST_LEVEL, likely_core] if has_one_rest and not sticks else [likely_core]:
                programs: dict[int, ShellProgram] = {}
                for _, rate, k in ranked:
                    if self.budget.tell("Searching for V"):
                        return
                    guess = replace(ellipsoid, inner=core, rate=rates[0])
                    if k not in programs:
                        programs[k] = ShellProgram(self.sampler, guess, self.families[k], is_valid=False)
                    if shell := self._measured(programs[k].holding(self._wanted(guess, 0.95), rate)):
                        yield shell

    def _radii(self, linear: Linearisation) -> list[float]:
        """From the likeliest on: one that fills the box or holds the points, then larger and smaller ones."""
        low, high = self.sampler.outer
        widest = float((np.maximum(-low, high) / linear.widths).max())
        if self.points is None:
            room = np.where(self.sampler.barriers, high - low, np.abs(np.hstack([low, high])))
            radius = 0.9 * float((room / linear.widths).min())
            return [radius, 0.5 * radius, 0.9 * widest, 0.2 * radius, 0.05 * radius]
        radius = 1.05 * float(linear.norm(self.points).max()) or 0.1 * widest
        # Where the model stiffens, the signals reach less far than its linearisation says.
        far = [2 * radius] * (linear.reach > 2 * radius) + [1.5 * linear.reach, 4 * linear.reach]
        larger = far if linear.reach > radius / 2 else [2.5 * radius]
        smaller = [share * radius for share in (0.5, 0.2, 0.05) if share * radius > linear.offset / 2]
        return [min(r, widest) for r in (radius, *larger, *smaller)]

    def _ellipsoid(self, P: Array) -> Shell:
        pairs = list(itertools.combinations_with_replacement(range(self.size), 2))
        scale = self.sampler.system.scale
        coefficients = np.array([(2 - (i == j)) * P[i, j] / (scale[i] * scale[j]) for i, j in pairs])
        shell = Shell(
            tuple(self.template.columns(pairs)), coefficients, self.sampler.outer, _FIRST_CORES[0], 1.0
        )
        return self.sampler.boxed(shell, _ROOM)

    def _rates(self, ellipsoid: Shell, linear: Linearisation, sticks: bool) -> list[float]:
        """The linearisation's rate, the mean rate at which the flow enters the ellipsoid, and lower ones."""
        cloud = self.sampler.at(ellipsoid, ellipsoid.columns, self.sampler.level_set(ellipsoid, 0.6))
        V = ellipsoid.coefficients @ cloud.terms
        slope = np.tensordot(ellipsoid.coefficients, cloud.gradients, 1)
        inside = (V > 0.5) & ~cloud.boundary
        rises = (slope * cloud.base.mean(axis=0)).sum(axis=0)[inside] / V[inside]
        flux = max(-rises.mean() / 2, 1e-4 * np.abs(rises).mean()) if inside.any() else 0.0
        leading = [flux, linear.decay] if sticks else [linear.decay, flux]
        rates: list[float] = []
        for rate in (lead / divisor for divisor in (1, 4, 16) for lead in leading):
            rates += [rate] * bool(rate > 0 and all(not 0.5 < rate / other < 2 for other in rates))
        return rates

    def _measured(self, shell: Shell | None) -> Shell | None:
        return None if shell is None else self.sampler.measured(shell)

    def _wanted(self, shell: Shell, growth: float) -> Array:
        """For the next region to hold: the outermost of the points, or else some beyond this one's edge."""
        if self.points is None:
            edge = np.clip(growth * self.sampler.level_set(shell, 1.0), *(0.99 * end for end in shell.box))
            return edge[:, :: 1 + edge.shape[1] // (_MOST_POINTS * self.size // 2)]
        points = self.points[:, self.sampler.holds(shell, self.points, np.inf)]
        order = ties.ranking(-self.sampler.V(shell, points))[: 4 * _MOST_POINTS]
        return points[:, order[:: 1 + len(order) // _MOST_POINTS]]

    def held(self, shell: Shell) -> float:
        """The share of the points in the region."""
        return 0.0 if self.points is None else float(self.sampler.holds(shell, self.points, 0.995).mean())

    def volume(self, shell: Shell) -> float:
        share = self.sampler.holds(shell, sampling.kronecker(shell.box, 5_000 * self.size)).mean()
        return float(share * np.prod(shell.box[1] - shell.box[0]))

    def widths(self, shell: Shell) -> Array:
        """Of the target."""
        low, high = self.sampler.extent(shell, shell.inner)
        return high - low

    def _longer(self, shell: Shell) -> list[list[int]]:
        return [family for family in self.families if set(shell.columns) <= set(family)]

    def _grown(self, best: Shell) -> Shell:
        for family in self._longer(best):
            shell = best
            for _ in range(_GROWING_STEPS):
                if self.held(shell) == 1 or (larger := self._growing_step(shell, family)) is None:
                    break
                shell = larger
            is_larger = self.points is None and self._gains(shell, best, _WORTH_A_LONGER_V)
            best = shell if is_larger or self.held(shell) > self.held(best) else best
        return best

    def _growing_step(self, shell: Shell, family: list[int]) -> Shell | None:
        """A larger region at the same rate, or else at a lower one."""
        if self.budget.tell("Searching for V"):
            return None
        old = self.sampler.boxed(shell, _ROOM * _GROWTH)
        program = ShellProgram(self.sampler, old, family, is_valid=True)
        for rate in (old.rate, old.rate / 3):
            trial = self._measured(program.holding(self._wanted(old, _GROWTH), rate))
            if trial and self._gains(trial, shell, _WORTH_A_STEP):
                return trial
        return None

    def _gains(self, new: Shell, old: Shell, share: float) -> bool:
        if self.held(new) != self.held(old):
            return self.held(new) > self.held(old)
        return self.volume(new) > (1 + share) * self.volume(old)

    def _tightened(self, best: Shell) -> Shell:
        """For each family, a line search on the rate."""
        kept = 0.95 * self.sampler.level_set(best, 1.0) if self.points is None else self.points
        kept, idle = kept[:, self.sampler.holds(best, kept, 0.995)], 0
        worth = _WORTH_A_LONGER_V if self.points is None else _WORTH_A_LONGER_PRINT
        for family in self._longer(best):
            shell, factor, failures = best, 1.0, 0
            for _ in range(_TIGHTENING_STEPS):
                is_done = shell.inner < 4 * LEAST_LEVEL or failures == 3
                if is_done or self.budget.tell("Tightening the target"):
                    break
                program = ShellProgram(self.sampler, shell, family, is_valid=True)
                trial = self._measured(program.tightening(kept, factor * shell.rate))
                trial = trial if trial and self.held(trial) >= self.held(shell) else None
                ratio = self._narrowing(trial, shell) if trial else np.inf
                shell = trial if trial and ratio < 1 - ties.TIE_WIDTH else shell
                failures = 0 if ratio < 1 - _WORTH_A_STEP else failures + 1
                factor = factor if not failures else 1.5 if factor <= 1 else 1 / 1.5
            is_better = self._narrowing(shell, best) < 1 - worth * (shell.columns != best.columns)
            best, idle = (shell, 0) if is_better else (best, idle + 1)
            if best.inner < _SMALL_CORE or idle == 2:
                break
        return best

    def _narrowing(self, new: Shell, old: Shell) -> float:
        """The geometric mean of the ratios of their targets' widths."""
        return float(np.exp(np.log(self.widths(new) / self.widths(old)).mean()))

    def rounded(self, shell: Shell) -> Iterator[tuple[Shell, sympy.Expr, float]]:
        """With the fewest digits that do about as well, and then with more; as printed; and its level."""
        # The best of many trials was also measured with luck, so the standard is a fresh measurement.
        snug = self.sampler.boxed(shell, _ROOM).box
        box = np.maximum(snug[0], shell.box[0]), np.minimum(snug[1], shell.box[1])
        shell = self.sampler.measured(replace(shell, box=box)) or shell
        z = sampling.along_rays(self.sampler.level_set(shell, 1.0), np.array([shell.inner**0.5, 1.0]))
        terms = np.abs(self.sampler.terms(shell.columns, z)) / self.sampler.V(shell, z).clip(shell.inner)
        shares = np.abs(shell.coefficients) * np.nan_to_num(terms).max(axis=1)
        # On an ellipse, both squares have the same share.
        largest = ties.ranking(-shares)[0]
        enough = (1 - _WORTH_A_LONGER_V) * self.volume(shell)
        for digits in range(1, 11):
            kept = np.where(shares > 0.1 ** (digits + 0.5), shell.coefficients, 0.0)
            short = self.template.rounded(shell.columns, kept, digits)
            scaled = short * shell.coefficients[largest] / short[largest]
            if (trial := self.sampler.measured(replace(shell, coefficients=scaled))) is None:
                continue
            as_large = self.held(trial) >= self.held(shell) and self.volume(trial) > enough
            as_tight = trial.inner < 4 * LEAST_LEVEL or self._narrowing(trial, shell) < 1 + 2 * _WORTH_A_STEP
            if (as_large and as_tight) or digits > 6:
                V = self.template.expression(shell.columns, short, digits)
                yield trial, V, short[largest] / trial.coefficients[largest]
