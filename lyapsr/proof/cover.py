"""A short V whose proved region holds given points, such as a fitted model's trajectories."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ..budget import Budget
from ..checks import Array
from ..errors import NotProvedError
from ..expressions import States, exact
from . import contraction, equilibria, sampling
from .families import Basis
from .levels import MAX_STATES_TO_PAVE, best_level, short_box, stable_centre
from .linear import MarginProgram, orthonormal_units
from .problem import Box, Problem
from .region import Region, establish
from .clouds import Candidate, Sampler
from .rounding import Rounder
from .search import Search

_ROOM = 6.0
_MAX_TARGETS = 240
MAX_STATES_TO_SEARCH = 8
_MARGIN = 0.004
_BOXES = 60_000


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
    if V is not None:
        return best_level(f, V, states, room, centre, budget, boxes=_BOXES)
    basis = Basis(f, states, box, centre, terms)
    problem = basis.problem
    rounder = Rounder(Search(basis, room, budget), _BOXES)
    best, most = None, (-1, 0.0)
    for region in _regions(rounder, problem.to_z(x.T), max_terms, own_terms=terms is None):
        held = int(np.sum(region.contains(x)))
        if held == len(x):
            return region
        # A longer V must earn its length.
        if held > most[0] + 0.01 * len(x) * (len(sympy.Add.make_args(region.V)) > most[1]):
            best, most = region, (held, len(sympy.Add.make_args(region.V)))
    if best is None:
        raise rounder.failure
    return best


def has_sampled_lyapunov(
    f: Sequence[sympy.Expr],
    states: States,
    equilibrium: Any,
    points: Any,
    *,
    terms: Sequence[sympy.Expr] | None = None,
) -> bool:
    """Whether some V in `cover`'s families is positive and falls at these points, and around the
    equilibrium. This is sampled, and no proof."""
    f = [exact(rate) for rate in f]
    try:
        x, box, centre = _setting(f, states, equilibrium, points)
        basis = Basis(f, states, box, centre, terms, degree=6)
    except NotProvedError:
        return False
    size, problem = len(states), basis.problem
    sampler, frame = Sampler(basis, problem.bounds), (2 * problem.box[0], 2 * problem.box[1])
    z = problem.to_z(x.T)[:, :: 1 + len(x) // 2_000]
    z = np.hstack([z[:, np.linalg.norm(z, axis=0) > 0.03], 0.03 * sampling.directions(size, 16 * size)])
    for family in basis.families:
        cloud = sampler.at(Candidate(tuple(family), np.zeros(len(family)), frame), z)
        rows = np.hstack([cloud.falls / cloud.sizes, cloud.terms / cloud.sizes, -cloud.terms]).T
        program = MarginProgram(orthonormal_units(cloud.terms))
        program.require(rows, np.repeat([0.0, 0.0, -1.0], len(cloud.sizes)), np.ones(len(family)))
        if program.solve(1e-6)[1] > 1e-6:
            return True
    return False


def _setting(
    f: Sequence[sympy.Expr], states: States, equilibrium: Any, points: Any
) -> tuple[Array, Box, equilibria.Centre]:
    """The finite points, a box around the equilibrium that just holds them, and that equilibrium."""
    near = np.array([float(value) for value in np.atleast_1d(np.array(equilibrium, dtype=object))])
    x = np.array(points, dtype=float).reshape(-1, len(states))
    x = x[np.isfinite(x).all(axis=1)]
    x = x if len(x) else near[None]
    centre = stable_centre(f, states, equilibria.decimals(near), _around(near, x, 2.0))
    return x, _around(np.array([float(value) for value in centre]), x, 1.0), centre


def _around(centre: Array, x: Array, factor: float) -> Box:
    reach = np.abs(x - centre).max(axis=0)
    # A state that never moves gives no scale of its own.
    fallback = np.where(centre != 0, 0.1 * np.abs(centre), reach.max() or 1.0)
    reach = factor * np.where(reach > 1e-12 * np.abs(centre), reach, fallback)
    return tuple(zip((centre - reach).tolist(), (centre + reach).tolist(), strict=True))


def _regions(rounder: Rounder, z: Array, max_terms: int | None, *, own_terms: bool) -> Iterator[Region]:
    """Proved regions, the most desirable attempt first."""
    search = rounder.search
    size, most = search.size, max_terms or len(search.basis.terms)
    families = search.basis.families if size <= MAX_STATES_TO_SEARCH else []
    targets, rounds = _outermost(z, search.outer), 8 if size < 3 else 5
    start = search.ellipsoid(targets)

    def holding(start: Candidate) -> Iterator[Region]:
        if (found := search.holding(start, targets, rounds)) is None:
            return
        short = search.shortened(found, targets, max_terms)
        if short.columns != found.columns and (again := search.holding(short, targets, 3)) is not None:
            yield from rounder.proved(again, targets)
        if len(found.columns) <= most:
            yield from rounder.proved(found, targets)

    if own_terms and not search.decay and size <= most:
        yield from rounder.conserved()
    # The ellipsoid is sure to be proved, so it comes before whatever may take long.
    sure = own_terms and search.decay > 0 and len(start.columns) <= most
    if sure and size > 3:
        yield from rounder.linearised(start)
    for family in families[: 3 if size < 4 else 2]:
        yield from holding(start.over(family))
    if sure and size <= 3:
        yield from rounder.linearised(start)
    # Aiming at all of the points at once has failed, so grow towards them from what is known to work.
    counted = np.hstack([z[:, :: 1 + z.shape[1] // _MAX_TARGETS], targets[:, :: 1 + targets.shape[1] // 60]])
    counted = counted[:, ((counted > search.outer[0]) & (counted < search.outer[1])).all(axis=0)]
    grown, partial = start, [(0.0, start)]
    for family in families[: None if size < 4 else 2] if counted.size else ():
        grown = search.grown(grown.over(family), counted, rounds, _MARGIN)
        share = search.score(grown, counted) / counted.shape[1] if grown.margin > 0 else 0.0
        if share > 0.99:
            yield from holding(grown)
        if share > partial[-1][0] + 0.01:
            partial.append((share, grown))
    for share, grown in partial[:0:-1][:2]:
        held = counted[:, grown.in_frame(counted) & (search.V(grown, counted) < 0.97)]
        short = search.grown(search.shortened(grown, held, max_terms), counted, 3, _MARGIN)
        keep = search.score(short, counted) > 0.98 * share * counted.shape[1] or len(grown.columns) > most
        yield from rounder.proved(short if keep else grown, counted)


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
