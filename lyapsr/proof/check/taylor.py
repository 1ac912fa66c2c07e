"""Exact Taylor expansion of the atoms, with remainders, around the set where some states are zero.

Positivity next to the equilibrium, where no box can be settled by its values alone.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import sympy
from flint import fmpq

from ...core.checks import Array, Interval, Mask
from ...core.symbolic import is_zero, substitute
from ...errors import NotProvedError
from . import intervals
from .algebra import MAX_TERMS, Algebra, Atom, Poly, atom_expression, terms, used
from .branch_and_bound import BoxBounds, BoxBudget, all_positive
from .enclosure import Enclosure, LowerBound

T = sympy.Symbol("t")


_RADII = 0.5 ** np.arange(-0.5, 44, 0.5)
_BLOW_UP_TERMS = 600
_BLOW_UP_BOXES = 20_000


def expand(algebra: Algebra, poly: Poly, local_axes: Collection[int], order: int) -> Poly:
    """The same function, with each atom g(p + q) written as a series in q, the part in `local_axes`.

    The series ends on q**order times a "remainder" atom, so it is an identity wherever that atom is finite.
    """
    images = list(algebra.generators)
    kinks: list[int] = []
    for index in algebra.atoms_of([poly]):
        atom = algebra.atoms[index]
        if atom.states.isdisjoint(local_axes):
            continue
        argument = atom.arguments[0].compose(*images)
        if atom.kind == "group":
            images[index] = argument
            continue
        base = argument.subs(dict.fromkeys([*local_axes, *kinks], 0))
        at, varying = algebra.to_sympy(base), algebra.states_of(base)
        if atom.kind == "dirac" or (atom.kind in ("Abs", "sign", "power") and (varying or is_zero(at))):
            # Not smooth there, so it stays as it is.
            kinks += [] if varying else [index]
        else:
            images[index] = _series(algebra, atom, base, argument - base, at, order)
    # The count of products of so many terms, which the series can only fall short of.
    sizes = (
        math.prod(math.comb(len(images[i]) + k - 1, k) for i, k in enumerate(p) if k)
        for p, _ in algebra.timed(terms(poly))
    )
    if sum(sizes) > MAX_TERMS:
        raise NotProvedError("The series of f and V have too many terms for the prover.")
    return poly.compose(*images) if algebra.atoms else poly


def _series(algebra: Algebra, atom: Atom, base: Poly, step: Poly, at: sympy.Expr, order: int) -> Poly:
    function = atom_expression(atom, T)
    total, power, k = algebra.zero, algebra.one, 0
    while True:
        derivative, enclosure = taylor_term(function, k)
        coefficient = substitute(derivative, {T: at})
        # A remainder that starts at zero would be enclosed loosely, so take one more term then.
        if k > order or (k == order and coefficient != 0):
            return total + power * algebra.atom("remainder", base, atom.arguments[0], detail=enclosure)
        total += algebra.convert(coefficient) * power
        power, k = algebra.times(power, step), k + 1


@lru_cache(maxsize=256)
def taylor_term(function: sympy.Expr, k: int) -> tuple[sympy.Expr, Enclosure]:
    """The k-th derivative over k!, of a function of T."""
    line = Algebra([T], [function])
    (poly,), guards = line.read([function])
    for _ in range(k):
        poly = line.diff(poly, 0)
    poly /= math.factorial(k)
    return line.to_sympy(poly), Enclosure(line, [poly], guards)


class QuadraticForm:
    """A polynomial as z'M(z)z in the local states. It is positive for z != 0 wherever M is definite.

    With a `core` above zero, terms below second order are allowed, and the claim is for max|z| >= core.
    """

    def __init__(
        self,
        algebra: Algebra,
        poly: Poly,
        guards: Collection[int],
        local_axes: Sequence[int],
        core: float = 0.0,
    ) -> None:
        series = expand(algebra, poly, local_axes, 3)
        series = series if core else algebra.clean(series)
        self._size, self._core = len(local_axes), core
        entries: dict[tuple[int, ...], dict[tuple[int, ...], fmpq]] = defaultdict(dict)
        for powers, c in algebra.timed(terms(series)):
            for place, share in _places(powers, local_axes, algebra.linear_states).items():
                entries[place][tuple(k - place.count(i) for i, k in enumerate(powers))] = c * share
        self.usable = bool(core) or all(len(place) == 2 for place in entries)
        order = [*itertools.product(local_axes, repeat=2), (), *((i,) for i in local_axes)]
        polys = [algebra.ring.from_dict(entries[place]) for place in order]
        self._entries = Enclosure(algebra, polys, guards)
        self._influence = np.zeros((algebra.size, 1))
        for powers, c in algebra.timed(term for entry in polys for term in terms(entry)):
            for index in (i for i, k in enumerate(powers) if k):
                axes = list(algebra.atoms[index].states) if index in algebra.atoms else index
                self._influence[axes] += abs(float(c)) * powers[index]

    def definite(self, low: Array, high: Array) -> Mask:
        size, count = self._size, low.shape[1]
        bounds = self._entries(low, high)
        least, most = (side[: size * size].T.reshape(count, size, size) for side in bounds)
        if self._core:
            with np.errstate(all="ignore"):
                lesser = intervals.magnitude(bounds)[size * size :]
                shift = (lesser[0] / self._core + lesser[1:].sum(0)) / self._core * (1 + 1e-12)
                least = intervals.widen(least - shift[:, None, None] * np.eye(size), most)[0]
        return intervals.positive_definite((least, most)) & self.usable

    def estimate(self, points: Array) -> Array:
        """M at these points, in plain floating point."""
        return self._entries.estimate(points)[: self._size**2].T.reshape(-1, self._size, self._size)

    def radius(self, box: Interval, local_axes: Sequence[int]) -> float:
        """The largest half-width of the local states, within the box, on which M is definite in one piece."""
        low, high = (np.repeat(side, len(_RADII), axis=1) for side in box)
        low[local_axes], high[local_axes] = (
            np.maximum(low[local_axes], -_RADII),
            np.minimum(high[local_axes], _RADII),
        )
        return float(_RADII[self.definite(low, high)].max(initial=0.0))

    def bound_boxes(self, low: Array, high: Array) -> BoxBounds:
        """For `all_positive`. Only the states on which M depends are halved."""
        count, centre = low.shape[1], 0.5 * (low + high)
        good = self.definite(np.hstack([low, centre]), np.hstack([high, centre]))
        smear = (self._influence + 1e-9 * self._influence.max() + 1e-300) * (high - low)
        return BoxBounds(
            np.where(good[:count], 1.0, -1.0), smear, math.inf if good[count:].all() else -math.inf
        )


def _places(
    powers: Sequence[int], local_axes: Sequence[int], linear: Collection[int]
) -> dict[tuple[int, ...], fmpq]:
    """The entries of M among which a term is shared: as in the Hessian, which keeps convex forms definite."""
    present = [i for i in local_axes if powers[i]]
    ways = {(i, j): count for i in present for j in present if (count := powers[i] * (powers[j] - (i == j)))}
    if not ways:
        return {tuple(present): fmpq(1)}
    # States in which f is linear are kept out of M, which then has fewer axes to halve.
    most = max((i in linear) + (j in linear) for i, j in ways)
    ways = {(i, j): count for (i, j), count in ways.items() if (i in linear) + (j in linear) == most}
    return {place: fmpq(count, sum(ways.values())) for place, count in ways.items()}


def neighbourhood(
    algebra: Algebra,
    poly: Poly,
    guards: Collection[int],
    box: Interval,
    local_axes: Sequence[int],
    work: BoxBudget,
) -> Array | None:
    """Half-widths `(states, 1)` within which the polynomial is positive, unless all local states are zero."""
    form = QuadraticForm(algebra, poly, guards, local_axes)
    radii = np.full((algebra.size, 1), np.inf)
    radii[local_axes] = form.radius(box, local_axes)
    if radii.min() > 0:
        return radii
    if len(local_axes) < algebra.size:
        # The other states range over the whole box, which may have to be cut up.
        for radius in _RADII[4:44:8]:
            radii[local_axes] = radius
            if all_positive(form.bound_boxes, within(box, radii), work.limited_to(2_000)):
                return radii
    # A series that is too long to bound is one more way of not finding a neighbourhood.
    with suppress(NotProvedError):
        for order in (3, 5, 9) if algebra.atoms_of([poly]) else (3,):
            if work.budget.spent or len(series := expand(algebra, poly, local_axes, order)) > _BLOW_UP_TERMS:
                break
            found = _blow_up(
                algebra, algebra.clean(series), guards, box, local_axes, work.limited_to(_BLOW_UP_BOXES)
            )
            if found is not None:
                return found
    return None


def within(box: Interval, radii: Array) -> Interval:
    return np.maximum(box[0], -radii), np.minimum(box[1], radii)


def complete_squares(
    algebra: Algebra, poly: Poly, local_axes: Sequence[int]
) -> tuple[dict[int, Poly], Poly] | None:
    """Write the part of second degree as a sum of squares with positive weights, if it is one.

    Returns the linear form that each square puts in place of a state, and the terms of other degrees.
    """
    quadratic = algebra.ring.from_dict(
        {powers: c for powers, c in terms(poly) if sum(powers) == 2 == sum(powers[i] for i in local_axes)}
    )
    forms, left = {}, quadratic
    for axis in local_axes:
        slope = left.derivative(axis)
        curve = slope.derivative(axis)
        if not curve.is_zero() and (weight := curve.leading_coefficient()) > 0:
            forms[axis] = slope / weight
            left -= weight / 2 * forms[axis] ** 2
    return (forms, poly - quadratic) if left.is_zero() else None


def _blow_up(
    algebra: Algebra,
    series: Poly,
    guards: Collection[int],
    box: Interval,
    local_axes: Sequence[int],
    work: BoxBudget,
) -> Array | None:
    """Where the quadratic part is only semidefinite: put y_i = r**w_i * u_i with u on the unit cube's
    surface, divide by the lowest power of r, and show that what is left is positive down to r = 0."""
    forms = (complete_squares(algebra, series, local_axes) or ({}, None))[0]
    mixing = np.eye(algebra.size)
    for axis, form in forms.items():
        images = list(algebra.generators)
        images[axis] = 2 * images[axis] - form
        series = series.compose(*images)
        for powers, c in terms(form):
            mixing[axis, powers.index(1)] = abs(float(c))
    unmixed = [i for i in local_axes if np.count_nonzero(mixing[i]) == 1]
    divided = _divided(algebra, series, local_axes, unmixed)
    if divided is None:
        return None
    bound, weights, others = divided
    # On the box's edge, a state has one sign only.
    ends = np.array(
        [(box[0][i, 0] < 0, box[1][i, 0] > 0) if i in unmixed else (1, 1) for i in local_axes], float
    )
    cube = ends * [-1, 1]
    faces = [(k, end) for k in range(len(local_axes)) for end in cube[k] if end]
    ranges = Enclosure(algebra, [algebra.one, *(algebra.generators[i] for i in others)], guards)

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        found = bound(low, high)
        return BoxBounds(found.lower, found.smear, math.inf if (found.at_centre[0] > 0).all() else -math.inf)

    # The lowest terms alone come first: where they fail, no neighbourhood is small enough.
    for reach in (0.0, 1.01, 0.5, 0.25, 2.0**-4, 2.0**-8, 2.0**-16):
        r = reach ** (1 / weights.min())
        shares = np.full(algebra.size, np.inf)
        shares[local_axes] = r**weights * (1 - 1e-9) / np.count_nonzero(mixing[local_axes], axis=1)
        radii = np.divide(shares[:, None], mixing, np.full_like(mixing, np.inf), where=mixing > 0).min(0)[
            :, None
        ]
        least, most = ranges(*within(box, radii))
        least[0], most[0] = 0 * least[0], 0 * most[0] + r
        low = np.repeat(np.vstack([cube[:, :1], least]), len(faces), axis=1)
        high = np.repeat(np.vstack([cube[:, 1:], most]), len(faces), axis=1)
        for column, (k, end) in enumerate(faces):
            low[k, column] = high[k, column] = end
        holds = bool(np.isfinite(high - low).all()) and all_positive(bound_boxes, (low, high), work)
        if holds == bool(reach):
            return radii if holds else None
    return None


def _divided(
    algebra: Algebra, series: Poly, local_axes: Sequence[int], unmixed: Sequence[int]
) -> tuple[LowerBound, Array, list[int]] | None:
    """The blown-up polynomial in (u, r, the other generators), the weights, and those generators."""
    abs_axes = {
        index: axis
        for index in used(series)
        if index in algebra.atoms and algebra.atoms[index].kind == "Abs"
        for axis in unmixed
        if algebra.atoms[index].arguments[0] == algebra.generators[axis]
    }
    rows = [
        ([powers[i] + sum(powers[k] for k in abs_axes if abs_axes[k] == i) for i in local_axes], powers, c)
        for powers, c in terms(series)
    ]
    lowest = [
        min((d[k] for d, _, _ in rows if 0 < d[k] == sum(d)), default=0) for k in range(len(local_axes))
    ]
    if not all(lowest):
        return None
    degree = math.lcm(*lowest)
    weights = np.array([degree // order for order in lowest])
    if any(weights @ d < degree for d, _, _ in rows):
        return None
    others = [i for i in used(series) if i not in local_axes and i not in abs_axes]
    symbols = sympy.symbols(f"u:{len(local_axes) + 1 + len(others)}")
    absolutes = [sympy.Abs(symbols[local_axes.index(axis)]) for axis in abs_axes.values()]
    blown = Algebra(symbols, absolutes)
    factors = [*blown.generators[: len(symbols)], *map(blown.convert, absolutes)]
    total = blown.zero
    for d, powers, c in rows:
        exponents = [powers[i] for i in local_axes] + [int(weights @ d) - degree]
        exponents += [powers[i] for i in (*others, *abs_axes)]
        total += c * math.prod(factor**k for factor, k in zip(factors, exponents, strict=True))
    return LowerBound(blown, total), weights, others
