"""Proofs that a polynomial of a `ScaledSystem` is positive, or not negative, on its whole box."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq_mat

from ...core.budget import Budget
from ...core.checks import Array, Mask
from .algebra import Algebra, Poly, terms, used
from .branch_and_bound import BoxBounds, BoxBudget, all_positive
from .enclosure import Enclosure, LowerBound
from .inclusion import Products, ScaledSystem
from .sum_of_squares import positive_by_squares
from .taylor import QuadraticForm, complete_squares, expand, neighbourhood

# Limits on work. Beyond them the answer is that nothing was shown.
_DOMAIN_BOXES, _FORM_BOXES = 100_000, 8_000
_MAX_TERMS_TO_FACTOR = 400


class Semidefinite(NamedTuple):
    """A polynomial is not negative wherever `condition` is positive, and is zero only where all of the
    `witnesses` are."""

    condition: Poly
    witnesses: list[Poly]


def inside(low: Array, high: Array, radii: Array) -> Mask:
    return np.asarray(((low >= -radii) & (high <= radii)).all(axis=0))


def defined(system: ScaledSystem, budget: Budget) -> bool:
    """Whether f, V and V's gradient have a value everywhere in the box. The other proofs here assume so."""
    check = Enclosure(system.algebra, [system.algebra.one], system.guards)

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        centre = 0.5 * (low + high)
        reachable = math.inf if (check(centre, centre)[0] > 0).all() else -math.inf
        # Wide boxes get the higher score and wait, so a pole is tracked down and not paved.
        score = -1 / (high - low).max(axis=0)
        return BoxBounds(np.where(check(low, high)[0][0] > 0, 1.0, score), high - low, reachable)

    return all_positive(bound_boxes, system.box, BoxBudget(budget, _DOMAIN_BOXES))


def positive(system: ScaledSystem, poly: Poly, work: BoxBudget, products: Products = ()) -> bool:
    """Whether it is above zero on the box, the centre aside. `products` may give the same in factors."""
    algebra, every = system.algebra, list(range(system.size))
    witnesses = _sum_of_squares(algebra, poly)
    if witnesses is not None and _rank(algebra, witnesses) == system.size:
        return True
    if definite_throughout(system, poly, work):
        return True
    if positive_by_squares(system, products or [(poly, algebra.one)], work):
        return True
    radii = neighbourhood(algebra, poly, system.guards, system.box, every, work)
    return radii is not None and positive_outside(system, poly, radii, work)


def term_by_term(system: ScaledSystem, poly: Poly, axes: Iterable[int]) -> bool:
    """Whether, where it is defined, no term is negative and each axis has one that is zero only with it.

    This needs no series, so it also serves for a root at the centre, such as h*sqrt(h) on h >= 0.
    """
    algebra, rows = system.algebra, [powers for powers, _ in terms(poly)]
    one_sided = {axis for axis in range(system.size) if system.box[0][axis, 0] >= 0}
    odd = {index for powers in rows for index, k in enumerate(powers) if k % 2}
    if min(poly.coeffs(), default=0) <= 0 or not all(map(algebra.never_negative, odd - one_sided)):
        return False

    def zeros(powers: Sequence[int]) -> set[int]:
        """Generators of which one is zero wherever this monomial is."""
        found = set()
        for index in (i for i, k in enumerate(powers) if k):
            atom = algebra.atoms.get(index)
            if atom is not None and atom.kind in ("Abs", "power") and len(atom.arguments[0]) == 1:
                found |= zeros(atom.arguments[0].monomial(0))
            else:
                found.add(index)
        return found

    return all({axis} in map(zeros, rows) for axis in axes)


def definite_throughout(system: ScaledSystem, poly: Poly, work: BoxBudget) -> bool:
    """Whether it is z'M(z)z with M definite on the whole box. In two states, plain bounds are quicker."""
    every = list(range(system.size))
    return system.size > 2 and passes_matrix_test(
        system, QuadraticForm(system.algebra, poly, system.guards, every), work
    )


def passes_matrix_test(system: ScaledSystem, form: QuadraticForm, work: BoxBudget) -> bool:
    return all_positive(form.bound_boxes, system.box, work.limited_to(_FORM_BOXES))


def positive_outside(system: ScaledSystem, poly: Poly, radii: Array | None, work: BoxBudget) -> bool:
    """Whether it is above zero on the box, apart from the part within `radii` of the centre."""
    bound = LowerBound(system.algebra, poly, system.guards)
    reach = np.full((system.size, 1), -1.0) if radii is None else radii

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        found = bound(low, high)
        fine = (found.at_centre[0] > 0) | inside(found.centre, found.centre, reach)
        lower = np.where(inside(low, high, reach), np.inf, found.lower)
        return BoxBounds(
            lower, split_scores(low, high, reach, found.smear), math.inf if fine.all() else -math.inf
        )

    return all_positive(bound_boxes, system.box, work)


def split_scores(low: Array, high: Array, radii: Array, smear: Array) -> Array:
    """A box that holds the centre is settled only by fitting within `radii`, so halve what sticks out."""
    excess = np.maximum(-low, high) / np.abs(radii)
    central = (((low <= 0) & (high >= 0)) | np.isinf(radii)).all(axis=0) & (radii.min() > 0)
    return np.where(central & (excess.max(axis=0) > 1), excess, smear)


def semidefinite(system: ScaledSystem, poly: Poly, work: BoxBudget) -> Semidefinite | None:
    """Show that it is not negative: as a sum of squares, or by taking out square factors, or as a form in
    only some of the states."""
    algebra = system.algebra
    poly = algebra.clean(poly)
    if (witnesses := _sum_of_squares(algebra, poly)) is not None:
        return Semidefinite(algebra.one, witnesses)
    root, cofactor = _square_factors(algebra, poly)
    origin = np.zeros((system.size, 1))
    if Enclosure(algebra, [cofactor])(origin, origin)[0][0, 0] > 0:
        return Semidefinite(cofactor, [root])
    if (witnesses := _sum_of_squares(algebra, cofactor)) is not None:
        return Semidefinite(algebra.one, [root * witness for witness in witnesses])
    local_axes = list(range(system.size))
    for axis in range(system.size):
        fewer = [i for i in local_axes if i != axis]
        if algebra.clean(expand(algebra, cofactor, fewer, 1).subs(dict.fromkeys(fewer, 0))).is_zero():
            local_axes = fewer
    if not local_axes or (root.is_constant() and len(local_axes) == system.size):
        return None
    radii = neighbourhood(algebra, cofactor, system.guards, system.box, local_axes, work)
    if radii is None or not positive_outside(system, cofactor, radii, work):
        return None
    return Semidefinite(algebra.one, [root * algebra.generators[axis] for axis in local_axes])


def _sum_of_squares(algebra: Algebra, poly: Poly) -> list[Poly] | None:
    """The witnesses, if it is a semidefinite quadratic plus terms that are never negative."""
    completed = complete_squares(algebra, poly, range(algebra.size))
    if completed is None or not algebra.plainly_nonnegative(completed[1]):
        return None
    monomials = {tuple(i for i, k in enumerate(powers) if k) for powers, _ in terms(completed[1])}
    products = [
        _reduced_product(algebra, [algebra.generators[i] for i in indices]) for indices in sorted(monomials)
    ]
    return [*completed[0].values(), *products]


def _reduced_product(algebra: Algebra, factors: list[Poly]) -> Poly:
    """A simpler product that is zero wherever one of the factors is."""
    kept: list[Poly] = []
    for factor in factors:
        atom = algebra.atoms.get(used(factor)[0]) if len(factor) == 1 else None
        if atom is not None and atom.kind in ("exp", "pi", "inverse"):
            continue
        if atom is not None and atom.kind in ("Abs", "power", "group"):
            factor = atom.arguments[0]
        if factor not in kept:
            kept.append(factor)
    return math.prod(kept, start=algebra.one)


def _square_factors(algebra: Algebra, poly: Poly) -> tuple[Poly, Poly]:
    """The zeros of the factors that are never negative, and the product of the other factors."""
    if len(poly) > _MAX_TERMS_TO_FACTOR:
        return algebra.one, poly
    content, factors = poly.factor()
    cofactor, removed = algebra.one * content, []
    for factor, count in factors:
        harmless = len(factor) == 1 and algebra.never_negative(used(factor)[0])
        if harmless or count > 1:
            removed.append(factor)
        if count % 2 and not harmless:
            cofactor *= factor
    return _reduced_product(algebra, removed), cofactor


def _rank(algebra: Algebra, polys: list[Poly]) -> int:
    """Of those that are linear forms in the states."""
    linear = [p for p in polys if all(sum(k) == 1 == sum(k[: algebra.size]) for k, _ in terms(p))]
    units = [generator.monoms()[0] for generator in algebra.generators[: algebra.size]]
    return fmpq_mat([[p[unit] for unit in units] for p in linear]).rank() if linear else 0
