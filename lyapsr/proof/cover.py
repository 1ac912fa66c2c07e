"""A short V whose proved region holds given points, such as a fitted model's trajectories."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..core.balls import to_float
from ..core.budget import Budget
from ..core.checks import Array, Box
from ..core.decimals import decimals, exact
from ..core.symbolic import States
from ..errors import NotProvedError
from . import equilibria, sampling
from .clouds import Candidate
from .families import Basis
from .forms import FormSearch
from .levels import MAX_STATES_TO_PAVE, best_level, stable_centre
from .region import Region
from .rounding import Rounder
from .search import Search

_ROOM = 6.0
_MAX_TARGETS = 240
MAX_STATES_TO_SEARCH = 8
_MARGIN = 0.004
_BOXES_PER_STATE = 20_000
# The search's work, in columns of linear programs times states.
_EFFORT = 2_400


def cover(
    f: Sequence[sympy.Expr],
    states: States,
    equilibrium: Any,
    points: Any,
    budget: Budget,
    *,
    V: sympy.Expr | None = None,
    terms: Sequence[sympy.Expr] | None = None,
    max_terms: int | None = None,
    within: Box | None = None,
) -> Region:
    """The proved region of the shortest V found that holds all `points` `(count, states)`; failing that,
    the one that holds most.

    With `V`, its best level. `terms` replace the default terms of V, and `max_terms` limits their number.
    """
    f = [exact(rate) for rate in f]
    x, box, centre = _setting(f, states, equilibrium, points)
    room = np.array(box).mean(axis=1, keepdims=True) + _ROOM * np.ptp(box, axis=1)[:, None] * [-0.5, 0.5]
    room = room if within is None else np.array(within)
    boxes = _BOXES_PER_STATE * len(states)
    if V is not None:
        return best_level(f, V, states, room, centre, budget, boxes=boxes)
    basis = Basis(f, states, box, centre, terms, budget=budget)
    rounder = Rounder(Search(basis, room, budget), boxes)
    attempts = _Attempts(rounder, basis.problem.to_z(x.T), max_terms, own_terms=terms is None)
    best, most = None, -1.0
    for regions in (attempts, attempts.last_resorts()):
        try:
            for region in (region for region in regions if _length(region) <= (max_terms or math.inf)):
                held = float(np.mean(region.contains(x)))
                if held == 1:
                    return region
                # A longer V must earn its length.
                if best is None or held > most + 0.01 * (_length(region) > _length(best)):
                    best, most = region, held
        except NotProvedError:
            if best is None:
                raise
        if best is not None:
            return best
    if (max_terms is None and terms is None) or budget.spent:
        raise rounder.why_not()
    limits = f" of at most {max_terms} terms" * bool(max_terms) + " from the Lyapunov library" * bool(terms)
    raise NotProvedError(f"No V{limits} could be proved, even near the equilibrium. Allow more terms.")


def _setting(
    f: Sequence[sympy.Expr], states: States, equilibrium: Any, points: Any
) -> tuple[Array, Box, equilibria.Centre]:
    """The finite points, a box around the equilibrium that just holds them, and that equilibrium."""
    near = np.array([to_float(value) for value in np.atleast_1d(np.array(equilibrium, dtype=object))])
    x = np.array(points, dtype=float).reshape(-1, len(states))
    x = x[np.isfinite(x).all(axis=1)]
    x = x if len(x) else near[None]
    centre = stable_centre(f, states, decimals(near), _around(near, x, 2.0))
    return x, _around(np.array([to_float(value) for value in centre]), x, 1.0), centre


def _around(centre: Array, x: Array, factor: float) -> Box:
    reach = np.abs(x - centre).max(axis=0)
    # A state that never moves gives no scale of its own.
    fallback = np.where(centre != 0, 0.1 * np.abs(centre), reach.max() or 1.0)
    reach = factor * np.where(reach > 1e-12 * np.abs(centre), reach, fallback)
    return tuple(zip((centre - reach).tolist(), (centre + reach).tolist(), strict=True))


class _Attempts:
    """Proved regions for the points `z`, the most desirable first."""

    def __init__(self, rounder: Rounder, z: Array, max_terms: int | None, *, own_terms: bool) -> None:
        self.rounder, self.z, self.own_terms = rounder, z, own_terms
        search = self.search = rounder.search
        self.most = max_terms or len(search.basis.terms)
        self.families = search.basis.families if search.size <= MAX_STATES_TO_SEARCH else []
        self.targets, self.rounds = _outermost(z, search.outer), 8 if search.size < 3 else 5
        self.start = search.ellipsoid(self.targets)

    def __iter__(self) -> Iterator[Region]:
        rounder, search, size = self.rounder, self.search, self.search.size
        if self.own_terms and not search.decay and size <= self.most:
            yield from rounder.cancelling()
        # The ellipsoid is sure to be proved, so it comes before whatever may take long.
        sure = self.own_terms and search.decay > 0 and len(self.start.columns) <= self.most
        ellipsoid = rounder.linearised(self.start) if sure else iter(())
        if size > 3:
            for share in (1.0,) if size <= MAX_STATES_TO_PAVE else (1.0, 0.7, 0.45):
                if found := list(self._by_form(share)):
                    yield from found
                    break
            yield from ellipsoid
        if size > MAX_STATES_TO_PAVE:
            return
        search.effort = _EFFORT
        for family in self.families[: 3 if size < 4 else 2]:
            yield from self._holding(self.start.over(family), self.targets)
        yield from ellipsoid
        search.effort = _EFFORT * min(size, 3) / 2
        yield from self._grown()

    def last_resorts(self) -> Iterator[Region]:
        """Where the user's limits rule out the ellipsoid: a weak V, or any V for a small region."""
        if self.own_terms and self.search.size <= self.most:
            yield from self.rounder.cancelling()
        for share in (0.2, 0.02):
            self.search.effort, targets = _EFFORT / 8, share * self.targets
            if self.search.size > MAX_STATES_TO_PAVE:
                yield from self._by_form(share)
            else:
                yield from self._holding(self.search.ellipsoid(targets), targets)

    def _by_form(self, share: float) -> Iterator[Region]:
        if self.families and self.search.decay and not self.search.budget.spent:
            yield from self.rounder.by_form(self._forms, share * self.targets, self.most)

    @cached_property
    def _forms(self) -> FormSearch:
        return FormSearch(self.search, self.families[:2][-1])

    def _holding(self, start: Candidate, targets: Array) -> Iterator[Region]:
        if (found := self.search.holding(start, targets, self.rounds)) is None:
            return
        short = self.search.shortened(found, targets, self.most)
        if short.columns != found.columns:
            self.search.effort = max(self.search.effort, _EFFORT / 8)
            if (again := self.search.holding(short, targets, 3)) is not None:
                yield from self.rounder.proved(again, targets)
        if len(found.columns) <= self.most:
            yield from self.rounder.proved(found, targets)

    def _grown(self) -> Iterator[Region]:
        """Aiming at all of the points at once has failed, so grow towards them from what is known to work."""
        search, z, targets = self.search, self.z, self.targets
        counted = np.hstack(
            [z[:, :: 1 + z.shape[1] // _MAX_TARGETS], targets[:, :: 1 + targets.shape[1] // 60]]
        )
        counted = counted[:, ((counted > search.outer[0]) & (counted < search.outer[1])).all(axis=0)]
        grown, partial = self.start, [(0.0, self.start)]
        for family in self.families[: None if search.size < 4 else 2] if counted.size else ():
            if search.effort <= 0 or (len(family) > 5 * self.most and len(partial) > 1):
                break
            grown = search.grown(grown.over(family), counted, self.rounds, _MARGIN)
            share = search.score(grown, counted) / counted.shape[1] if grown.margin > 0 else 0.0
            if share > 0.99:
                yield from self._holding(grown, targets)
            if share > partial[-1][0] + 0.01:
                partial.append((share, grown))
        for share, grown in partial[:0:-1][:2]:
            search.effort = _EFFORT / 3
            held = counted[:, grown.in_frame(counted) & (search.V(grown, counted) < 0.97)]
            short = search.grown(search.shortened(grown, held, self.most), counted, 3, _MARGIN)
            keep = search.score(short, counted) > 0.98 * share * counted.shape[1]
            for region in self.rounder.proved(
                short if keep or len(grown.columns) > self.most else grown, counted
            ):
                yield region
                if np.mean(region.contains(search.basis.problem.to_x(counted).T)) > 0.96 * share:
                    return


def _length(region: Region) -> int:
    return sum(not term.is_number for term in sympy.Add.make_args(region.V))


def _outermost(z: Array, outer: tuple[Array, Array]) -> Array:
    """A few of the points that stand for all: one in each cell of a fine grid, and the extreme ones."""
    z = z[:, ((z > outer[0]) & (z < outer[1])).all(axis=0)]
    z = z if np.abs(z).max(initial=0.0) > 0.1 else 0.1 * sampling.directions(len(z), 16)
    extremes = (sampling.directions(len(z), 128).T @ z).argmax(axis=1)
    for cells in (400, 150, 60, 25, 10, 4):
        chosen = np.unique(np.rint(z * cells), axis=1, return_index=True)[1]
        if len(chosen) <= 4 * _MAX_TARGETS:
            break
    return z[:, np.union1d(chosen, extremes)]
