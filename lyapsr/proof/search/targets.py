"""Regions with a target, for equations with signals, friction, a root at rest or conserved sums."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Box, Interval, Mask
from ...core.decimals import exact, shortest
from ...core.expressions import numeric, show
from ...core.symbolic import substitute
from ...errors import NotProvedError
from ..check.algebra import Poly, rational
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import vanishes
from ..check.invariance import barriers
from ..check.region import Region
from ..check.scaled import ScaledSystem
from . import ties
from .boundedness import Linearisation, ShellSearch
from .levels import MAX_STATES_TO_SUBDIVIDE, establish, where_defined
from .request import REACH, Request
from .setting import Reduction, Rest, short_of_poles, within_roots
from .shells import LEAST_LEVEL, Shell, ShellSampler, within
from .template import Template

# V's degree by the number of states, and the boxes per proof: for holding points, and for the largest region.
_DEGREE, _LARGEST_DEGREE = {1: 6, 2: 6, 3: 4}, {1: 8, 2: 8, 3: 4}
_BOXES_PER_STATE, _LARGEST_BOXES = 80_000, 800_000
# How far above its sampled level the core is placed, in turn, until the proof has room enough. From four
# states on, a thin margin takes too many boxes.
_SLACKS, _SLACKS_IN_MANY_STATES = (0.02, 0.15, 0.6), (0.3, 1.0)
# The proofs tried before giving up.
_TRIES, _TRIES_IN_MANY_STATES = 10, 2
# A proof that keeps less than this share of the sampled shell is tried again with a higher core.
_KEPT = 0.7
# A conserved sum may differ by this share of the states' extent, to allow for noisy samples; or else that.
_SUM_SHARES = (0.05, 0.002)


def region_with_target(request: Request, rest: Rest, sums: Sequence[sympy.Expr], budget: Budget) -> Region:
    failure = ""
    for share in _SUM_SHARES if sums else _SUM_SHARES[:1]:
        prover = _Prover(
            request, rest, {total: _sum_range(request, rest, total, share) for total in sums}, budget
        )
        regions = prover.searched() if request.V is None else prover.given(request.V)
        if (region := next(regions, None)) is not None:
            return region
        failure = prover.failure and f" With the last V tried: {prover.failure}"
    if budget.spent:
        raise NotProvedError("No region was proved before the work was stopped.")
    subject = "No V was found that keeps" if request.V is None else "No level of this V was proved to keep"
    raise NotProvedError(f"{subject} trajectories around {show(rest.centre)}.{failure}")


def _sum_range(request: Request, rest: Rest, total: sympy.Expr, share: float) -> tuple[float, float]:
    value = numeric([total], request.states)
    pad = share * float(np.abs(value(np.diag(_reach(request, rest)))).max())
    seen = value(np.vstack([rest.place, *([] if request.holding is None else [request.holding])]))
    return shortest(seen.min() - 1.1 * pad, 0.1 * pad), shortest(seen.max() + 1.1 * pad, 0.1 * pad)


def _reach(request: Request, rest: Rest) -> Array:
    return np.abs(np.array(request.extent(rest.centre)) - rest.place[:, None]).max(axis=1)


class _Prover:
    """From candidates in the reduced states to proved regions in all of them. `failure` is the last one's."""

    def __init__(
        self, request: Request, rest: Rest, conserved: dict[sympy.Expr, tuple[float, float]], budget: Budget
    ) -> None:
        self.request, self.rest, self.conserved, self.budget = request, rest, conserved, budget
        self.reduction, self.failure = Reduction.of(request.inclusion, conserved), ""
        self.tries_left = _TRIES if len(request.states) <= MAX_STATES_TO_SUBDIVIDE else _TRIES_IN_MANY_STATES
        self.inclusion, kept = self.reduction.inclusion, self.reduction.kept
        self.centre = tuple(rest.centre[axis] for axis in kept)
        self.extent = tuple(request.extent(rest.centre)[axis] for axis in kept)
        system = ScaledSystem(
            self.inclusion.nominal, sympy.S.Zero, self.inclusion.states, self.extent, self.centre
        )
        self.linear = Linearisation(self.inclusion, system)
        self.limits = self._where_defined(request.box or self._default_box(system))

    def searched(self) -> Iterator[Region]:
        request, f, states = self.request, self.inclusion.nominal, self.inclusion.states
        degree = (_LARGEST_DEGREE if request.holding is None else _DEGREE).get(len(states), 2)
        template = Template(
            f,
            states,
            self.extent,
            self.centre,
            request.terms,
            degree=degree,
            budget=self.budget,
            with_signals=self.inclusion.f,
        )
        sampler = self._sampler(template.system, template.polys, template.guards)
        points = None
        if request.holding is not None:
            z = template.system.to_z(request.holding.T[self.reduction.kept])
            # A point on a barrier, such as an empty tank, must not be rounded to the other side of it.
            points = ties.snapped(z)
            points = np.where(within(z, sampler.outer), np.clip(points, *sampler.outer), points)
        attempts = [(template.families[: 2 if len(states) > 3 else None], self.linear.has_one_rest)]
        if template.is_default and len(states) > 1 and not sampler.outer[0].any() and self.rest.is_rough:
            # Where tanks drain into each other, a weighted sum of their levels falls term by term.
            attempts.insert(0, ([template.columns((axis,) for axis in range(len(states)))], False))
        for families, has_one_rest in attempts:
            # Half of the time is kept for the proof.
            search = ShellSearch(
                sampler, template, families, points, self.budget.part(self.budget.remaining / 2)
            )
            for shell in search.shells(self.linear, sticks=self.rest.sticks, has_one_rest=has_one_rest):
                for short, V, level in itertools.islice(search.rounded(shell), 2):
                    if sum(bool(term.free_symbols) for term in sympy.Add.make_args(V)) > (
                        request.max_terms or np.inf
                    ):
                        self.failure = f"It has more than {request.max_terms} terms. Allow more terms."
                        break
                    yield from self._proved(sampler, short, V, (0.0, level))

    def given(self, V: sympy.Expr) -> Iterator[Region]:
        lifted = dict(zip(self.request.states, self.reduction.lifted, strict=True))
        reduced = substitute(substitute(V, lifted), dict.fromkeys(self.inclusion.signals, sympy.S.Zero))
        system = ScaledSystem(
            self.inclusion.nominal,
            reduced,
            self.inclusion.states,
            self.extent,
            self.centre,
            budget=self.budget,
        )
        if not np.isfinite(lowest := float(numeric([V], self.request.states)(self.rest.place)[0])):
            raise NotProvedError(f"V is undefined at the equilibrium {show(self.rest.centre)}.")
        sampler = self._sampler(system, [system.V - rational(lowest)], system.V_guards)
        # Any fall will do, so hardly any rate is asked. Each measurement narrows the box for the next.
        shell = Shell((0,), np.ones(1), sampler.outer, 0.05, 1e-6 * self.linear.speed or 1e-100)
        edges = sampling.to_edge(sampling.directions(sampler.size, 64), sampler.outer)
        shell = replace(
            shell, coefficients=1 / (np.nanmax(np.abs(sampler.V(shell, edges)), keepdims=True) + 1e-300)
        )
        for _ in range(3):
            if (measured := sampler.measured(sampler.boxed(shell, 1.3))) is None:
                return
            shell = measured
        yield from self._proved(sampler, shell, V, (lowest, lowest + 1 / shell.coefficients[0]))

    def _where_defined(self, box: Box) -> Box:
        whole = self.request.inclusion
        return short_of_poles(whole, within_roots(whole, box), self.rest.place, self.request.holding)

    def _default_box(self, system: ScaledSystem) -> Box:
        """Around the points, and around the linearisation's response to the signals."""
        assert self.request.holding is not None
        points = system.to_z(self.request.holding.T[self.reduction.kept])
        radius = max(self.linear.reach, float(self.linear.norm(points).max()))
        reach = _reach(self.request, self.rest) * max(1.0, radius * float(self.linear.widths.max()))
        sides = zip(self.rest.place, reach, strict=True)
        return tuple((shortest(x - REACH * r, r / 10), shortest(x + REACH * r, r / 10)) for x, r in sides)

    def _sampler(self, system: ScaledSystem, polys: list[Poly], guards: set[int]) -> ShellSampler:
        domain = where_defined(system, guards, np.array(self.limits)[self.reduction.kept])
        barred = self._barriers(domain)
        if ((domain == self.rest.place[self.reduction.kept, None]) & ~barred).any():
            raise NotProvedError(
                f"The equilibrium {show(self.rest.centre)} is not strictly inside the box or f's domain, and "
                "trajectories may cross that edge. Widen the box."
            )
        return ShellSampler(self.inclusion, system, polys, domain, barred)

    def _barriers(self, domain: Array) -> Mask:
        """Only where a state runs out: at zero, at the edge of f's domain, or at the equilibrium.

        Elsewhere V is left to guard the face, which gives its level a meaning.
        """
        whole, kept = self.request.inclusion, self.reduction.kept
        wide = self._where_defined(tuple((2 * low - high, 2 * high - low) for low, high in self.limits))
        barred = np.zeros((len(kept), 2), dtype=bool)
        for axis, end in barriers(whole, self.limits):
            if axis in kept:
                natural = (0.0, wide[axis][end], self.rest.place[axis])
                barred[kept.index(axis), end] = domain[kept.index(axis), end] in natural
        return barred

    def _proved(
        self, sampler: ShellSampler, shell: Shell, V: sympy.Expr, levels: tuple[float, float]
    ) -> Iterator[Region]:
        """With the narrowest target that is proved. `levels` are V's at the centre and at the edge."""
        request, uncertainty, (lowest, level) = self.request, self.request.uncertainty, levels
        claim = Region(
            exact(V),
            float(level),
            tuple(request.states),
            self._lifted(sampler, shell.box, 1e-3),
            tuple(self.rest.place.tolist()),
            uncertain=dict(uncertainty.ranges),
            confidence=uncertainty.confidence,
            covariance=uncertainty.covariance,
            conserved=self.conserved,
        )
        boxes = _LARGEST_BOXES if request.holding is None else _BOXES_PER_STATE * len(request.states)
        enough, thin = level - (1 - _KEPT) * (1 - shell.inner) * (level - lowest), []
        for target in itertools.islice(self._targets(sampler, shell), self.tries_left):
            self.tries_left -= 1
            try:
                region = establish(
                    request.f,
                    replace(claim, target=target),
                    BoxBudget(self.budget, boxes, "Proving a region"),
                )
            except NotProvedError as error:
                self.failure = str(error)
                continue
            holds_all = request.holding is not None and np.all(region.contains(request.holding))
            if holds_all or region.level > enough:
                yield region
            thin.append(region)
        yield from sorted(thin, key=lambda region: -region.level)

    def _targets(self, sampler: ShellSampler, shell: Shell) -> Iterator[Box | None]:
        """The equilibrium itself, if the samples allow that, and then ever wider boxes."""
        request, rest = self.request, self.rest
        is_exact = vanishes(request.inclusion.nominal, request.states, rest.centre)
        if shell.inner < 100 * LEAST_LEVEL and is_exact and not self.conserved:
            yield tuple((x, x) for x in rest.place.tolist()) if rest.sticks or request.uncertainty else None
        for slack in _SLACKS if sampler.size < 4 else _SLACKS_IN_MANY_STATES:
            if (core := shell.inner * (1 + slack)) < 1:
                yield self._lifted(sampler, sampler.extent(shell, core), 0.0)

    def _lifted(self, sampler: ShellSampler, box: Interval, pad: float) -> Box:
        """In x and in all states, with ends that are short to within this share of the width."""
        ends = sampler.system.to_x(np.hstack(box))
        widths = np.ptp(ends, axis=1, keepdims=True)
        short = np.vectorize(shortest)(ends + pad * widths * [-1, 1], pad * widths)
        short = np.where(np.abs(ends - sampler.domain) <= (3 * pad + 1e-9) * widths, sampler.domain, short)
        return self.reduction.lift(tuple(map(tuple, short.tolist())), self.limits)
