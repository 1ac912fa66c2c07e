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
from .linear import MarginProgram
from .problem import Box, Problem
from .region import Region, establish
from .search import Candidate, Search
from .subdivision import Work

_ROOM = 6.0
_MAX_TARGETS = 240
MAX_STATES_TO_SEARCH = 8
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
    outer = problem.to_z(room[:, :1]), problem.to_z(room[:, 1:])
    search = Search(basis, outer, np.ones((len(states), 1)), budget)
    prover = Prover(search, room, _BOXES)
    best, most = None, (-1, 0.0)
    for region in _regions(prover, problem.to_z(x.T), max_terms, own_terms=terms is None):
        held = int(np.sum(region.contains(x)))
        if held == len(x):
            return region
        # A longer V must earn its length.
        if held > most[0] + 0.01 * len(x) * (len(sympy.Add.make_args(region.V)) > most[1]):
            best, most = region, (held, len(sympy.Add.make_args(region.V)))
    if best is None:
        raise prover.failure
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
    search = Search(basis, problem.box, np.ones((size, 1)), Budget())
    z = problem.to_z(x.T)[:, :: 1 + len(x) // 2_000]
    z = np.hstack([z[:, np.linalg.norm(z, axis=0) > 0.01], 0.01 * sampling.directions(size, 16 * size)])
    for family in basis.families:
        cloud = search.at(
            Candidate(tuple(family), np.zeros(len(family)), (2 * problem.box[0], 2 * problem.box[1])), z
        )
        norms = np.abs(cloud.terms).max(axis=1, initial=1e-300)
        rows = (
            np.vstack([(cloud.falls / cloud.sizes).T, (cloud.terms / cloud.sizes).T, -cloud.terms.T]) / norms
        )
        floors = np.repeat([0.0, 0.0, -1.0], len(cloud.sizes))
        if MarginProgram(rows, floors, np.ones(len(family))).solve(1e-6)[1] > 1e-6:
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


def _regions(prover: "Prover", z: Array, max_terms: int | None, *, own_terms: bool) -> Iterator[Region]:
    """Proved regions, the most desirable attempt first."""
    search = prover.search
    basis, size = search.basis, search.size
    targets = _outermost(z, search.outer)
    start = search.ellipsoid(targets)
    fits = own_terms and (max_terms is None or max_terms >= len(start.columns))
    # This one is quick and sure, so it comes first where the search may not finish.
    if fits and size > 3:
        yield from prover.level_of(start)
    if own_terms and not search.decay and (max_terms is None or max_terms >= size):
        yield from prover.sum_of_squares()
    tried = []
    for family in basis.families if size <= MAX_STATES_TO_SEARCH else ():
        found, holds = search.holding(start.over(family), targets, 8 if size < 3 else 5 * size)
        tried.append(found)
        if holds:
            short = search.shortened(found, targets, max_terms)
            short, agreed = search.holding(
                replace(short, margin=-np.inf), targets, 4 if size < 3 else 3 * size
            )
            if agreed:
                yield from prover.holding(short, targets)
            if short.columns != found.columns and (max_terms is None or len(family) <= max_terms):
                yield from prover.holding(found, targets)
        if search.budget.spent:
            return
    if fits and size <= 3:
        yield from prover.level_of(start)
    spaced = z[:, :: 1 + z.shape[1] // _MAX_TARGETS]
    grown = start
    for family in basis.families[: 4 if size < 3 else 2] if size <= MAX_STATES_TO_SEARCH else ():
        grown = search.grown(grown.over(family), spaced, 8, 0.01)
        held = spaced[:, search.V(grown, spaced) < 0.97]
        held = held[:, ((held > grown.frame[0]) & (held < grown.frame[1])).all(axis=0)]
        short = search.shortened(grown, held, max_terms) if held.size else grown
        if max_terms is None or len(short.columns) <= max_terms:
            yield from prover.holding(search.grown(short, spaced, 2, 0.01), None)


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


class Prover:
    """Rounds a search's candidates, and proves what is left. `failure` is why the last one gave nothing."""

    def __init__(self, search: Search, room: Array, boxes: int) -> None:
        self.search, self.room, self.boxes = search, room, boxes
        self.failure = NotProvedError(
            "No V was found that falls around the equilibrium"
            + ("." if search.decay else ", where the linearisation does not decay.")
        )

    def holding(self, candidate: Candidate, targets: Array | None) -> Iterator[Region]:
        """With the fewest digits that keep the targets, or nearly all of the region, inside."""
        search, basis = self.search, self.search.basis
        if not candidate.coefficients.any():
            return
        cloud = search.cloud(candidate, 3)
        exact_V = candidate.coefficients @ cloud.terms
        inner = exact_V < cloud.level(candidate.coefficients)
        if not inner.any():
            return
        least_fall = 0.4 * max(0.0, min(0.1, candidate.margin))
        wanted = None if targets is None else basis.sample(candidate.columns, targets)[0]
        for digits in range(1, 13):
            coefficients = basis.rounded(candidate.columns, candidate.coefficients, digits)
            level = cloud.level(coefficients, least_fall / 2)
            if wanted is not None:
                if level > (coefficients @ wanted).max() * (1 + least_fall):
                    break
            elif np.mean((coefficients @ cloud.terms)[inner] < cloud.level(coefficients)) > 0.99:
                break
        V = basis.expression(candidate.columns, coefficients, digits)
        if search.size > 3:
            yield from self.best_level(V)
            return
        box = short_box(basis.problem, candidate.frame, self.room)
        claim = Region(V, cloud.level(coefficients), basis.states, box, basis.equilibrium)
        try:
            yield establish(basis.f, claim, Work(search.budget, self.boxes, "Proving a region"))
        except NotProvedError as error:
            self.failure = error

    def level_of(self, ellipsoid: Candidate) -> Iterator[Region]:
        """The linearisation's V, with the fewest digits that keep half of its rate of fall."""
        search, basis = self.search, self.search.basis
        curvatures = basis.curvatures(ellipsoid.columns)

        def rate(coefficients: Array) -> float:
            matrix = np.tensordot(coefficients, curvatures, 1)
            shape = sampling.stretch(matrix)
            falling = -shape.T @ matrix @ search.jacobian @ shape
            definite = np.linalg.eigvalsh(matrix)[0] > 0
            return float(np.linalg.eigvalsh(falling + falling.T)[0]) if definite else -np.inf

        shares = np.abs(ellipsoid.coefficients) * np.abs(curvatures).max(axis=(1, 2))
        full = rate(ellipsoid.coefficients)
        for digits in range(1, 16) if search.decay else ():
            kept = np.where(shares > 0.1 ** (digits + 1) * shares.max(), ellipsoid.coefficients, 0.0)
            coefficients = basis.rounded(ellipsoid.columns, kept, digits)
            if rate(coefficients) > 0.7 * full:
                yield from self.best_level(basis.expression(ellipsoid.columns, coefficients, digits))
                return

    def sum_of_squares(self) -> Iterator[Region]:
        """Without a decaying linearisation V' needs exact cancellations, which plain weights often give."""
        basis = self.search.basis
        yield from self.best_level(
            sympy.Add(*((s - c) ** 2 for s, c in zip(basis.states, basis.centre, strict=True)))
        )

    def best_level(self, V: sympy.Expr) -> Iterator[Region]:
        basis = self.search.basis
        try:
            yield best_level(
                basis.f, V, basis.states, self.room, basis.equilibrium, self.search.budget, boxes=self.boxes
            )
        except NotProvedError as error:
            self.failure = error
