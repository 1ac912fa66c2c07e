"""Proofs that a polynomial of a `Problem` is positive, or not negative, on its whole box."""

import math
from typing import NamedTuple

import numpy as np
from flint import fmpq_mat

from ..core.checks import Array
from .algebra import Poly, Space, terms, used
from .enclosure import Enclosure, LowerBound
from .expansion import expand
from .intervals import Mask
from .local import QuadraticForm, complete_squares, neighbourhood
from .problem import Problem
from .subdivision import Finding, Work, settles

_MAX_TERMS_TO_FACTOR = 400


class Semidefinite(NamedTuple):
    """A polynomial is not negative wherever `condition` is positive, and is zero only where all of the
    `witnesses` are."""

    condition: Poly
    witnesses: list[Poly]


def inside(low: Array, high: Array, radii: Array) -> Mask:
    return np.asarray(((low >= -radii) & (high <= radii)).all(axis=0))


def defined(problem: Problem, work: Work) -> bool:
    """Whether f, V and V's gradient have a value everywhere in the box. The other proofs here assume so."""
    check = Enclosure(problem.space, [problem.space.one], problem.guards)

    def examine(low: Array, high: Array) -> Finding:
        centre = 0.5 * (low + high)
        reachable = math.inf if (check(centre, centre)[0] > 0).all() else -math.inf
        # Wide boxes get the higher score and wait, so a pole is tracked down and not paved.
        score = -1 / (high - low).max(axis=0)
        return Finding(np.where(check(low, high)[0][0] > 0, 1.0, score), high - low, reachable)

    return settles(examine, problem.box, work)


def positive(problem: Problem, poly: Poly, work: Work) -> bool:
    """Whether it is above zero on the box, the centre aside."""
    space, every = problem.space, list(range(problem.size))
    witnesses = _sum_of_squares(space, poly)
    if witnesses is not None and _rank(space, witnesses) == problem.size:
        return True
    if problem.size > 2:
        form = QuadraticForm(space, poly, problem.guards, every)
        if settles(form.examine, problem.box, work.limited_to(4_000)):
            return True
    radii = neighbourhood(space, poly, problem.guards, problem.box, every, work)
    return radii is not None and positive_outside(problem, poly, radii, work)


def positive_outside(problem: Problem, poly: Poly, radii: Array | None, work: Work) -> bool:
    """Whether it is above zero on the box, apart from the part within `radii` of the centre."""
    bound = LowerBound(problem.space, poly, problem.guards)
    reach = np.full((problem.size, 1), -1.0) if radii is None else radii

    def examine(low: Array, high: Array) -> Finding:
        found = bound(low, high)
        fine = (found.at_centre[0] > 0) | inside(found.centre, found.centre, reach)
        lower = np.where(inside(low, high, reach), np.inf, found.lower)
        return Finding(lower, towards(low, high, reach, found.doubt), math.inf if fine.all() else -math.inf)

    return settles(examine, problem.box, work)


def towards(low: Array, high: Array, radii: Array, doubt: Array) -> Array:
    """A box that holds the centre is settled only by fitting within `radii`, so halve what sticks out."""
    excess = np.maximum(-low, high) / np.abs(radii)
    central = (((low <= 0) & (high >= 0)) | np.isinf(radii)).all(axis=0) & (radii.min() > 0)
    return np.where(central & (excess.max(axis=0) > 1), excess, doubt)


def semidefinite(problem: Problem, poly: Poly, work: Work) -> Semidefinite | None:
    """Show that it is not negative: as a sum of squares, or by taking out square factors, or as a form in
    only some of the states."""
    space = problem.space
    poly = space.clean(poly)
    if (witnesses := _sum_of_squares(space, poly)) is not None:
        return Semidefinite(space.one, witnesses)
    root, rest = _square_factors(space, poly)
    origin = np.zeros((problem.size, 1))
    if Enclosure(space, [rest])(origin, origin)[0][0, 0] > 0:
        return Semidefinite(rest, [root])
    if (witnesses := _sum_of_squares(space, rest)) is not None:
        return Semidefinite(space.one, [root * witness for witness in witnesses])
    small = list(range(problem.size))
    for axis in range(problem.size):
        fewer = [i for i in small if i != axis]
        if space.clean(expand(space, rest, fewer, 1).subs(dict.fromkeys(fewer, 0))).is_zero():
            small = fewer
    if not small or (root.is_constant() and len(small) == problem.size):
        return None
    radii = neighbourhood(space, rest, problem.guards, problem.box, small, work)
    if radii is None or not positive_outside(problem, rest, radii, work):
        return None
    return Semidefinite(space.one, [root * space.generators[axis] for axis in small])


def _sum_of_squares(space: Space, poly: Poly) -> list[Poly] | None:
    """The witnesses, if it is a semidefinite quadratic plus terms that are never negative."""
    squares = complete_squares(space, poly, range(space.size))
    if squares is None or not space.plainly_nonnegative(squares[1]):
        return None
    monomials = {tuple(i for i, k in enumerate(powers) if k) for powers, _ in terms(squares[1])}
    products = [_common_zeros(space, [space.generators[i] for i in indices]) for indices in sorted(monomials)]
    return [*squares[0].values(), *products]


def _common_zeros(space: Space, factors: list[Poly]) -> Poly:
    """A simpler product that is zero wherever one of the factors is."""
    kept: list[Poly] = []
    for factor in factors:
        atom = space.atoms.get(used(factor)[0]) if len(factor) == 1 else None
        if atom is not None and atom.kind in ("exp", "pi", "inverse"):
            continue
        if atom is not None and atom.kind in ("Abs", "power", "group"):
            factor = atom.arguments[0]
        if factor not in kept:
            kept.append(factor)
    return math.prod(kept, start=space.one)


def _square_factors(space: Space, poly: Poly) -> tuple[Poly, Poly]:
    """The zeros of the factors that are never negative, and the product of the other factors."""
    if len(poly) > _MAX_TERMS_TO_FACTOR:
        return space.one, poly
    content, factors = poly.factor()
    rest, removed = space.one * content, []
    for factor, count in factors:
        harmless = len(factor) == 1 and space.never_negative(used(factor)[0])
        if harmless or count > 1:
            removed.append(factor)
        if count % 2 and not harmless:
            rest *= factor
    return _common_zeros(space, removed), rest


def _rank(space: Space, polys: list[Poly]) -> int:
    """Of those that are linear forms in the states."""
    linear = [p for p in polys if all(sum(k) == 1 == sum(k[: space.size]) for k, _ in terms(p))]
    units = [generator.monoms()[0] for generator in space.generators[: space.size]]
    return fmpq_mat([[p[unit] for unit in units] for p in linear]).rank() if linear else 0
