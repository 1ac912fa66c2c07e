"""Proofs that a function of a `ScaledSystem` is positive, or not negative, on the system's whole box.

This module chooses among the methods: the signs of terms, a definite matrix, sums of squares, and halving
boxes. The functions are polynomials in z, the scaled deviation from the centre, and in atoms, which stand for
parts such as sin(x). Guards are atoms that must be defined for a result to count. An answer of False or None
only means that nothing was shown.

The system's `box` and `guards` are those of its equations f and its Lyapunov function V. A `BoxBudget` limits
the number of boxes that `all_positive` may examine as it halves them. It asks a function `bound_boxes` for a
lower bound on each box, and for each axis's smear, which is its share of that bound's slack. An `Enclosure`
bounds polynomials on boxes, with NaN where a guard may be undefined.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq_mat

from ...core.budget import Budget
from ...core.checks import Array, Mask
from .algebra import Algebra, Poly, generators_in, terms
from .branch_and_bound import BOXES_FOR_A_PROOF, BOXES_FOR_A_SCAN, BoxBounds, BoxBudget, all_positive
from .inclusion import ScaledSystem, SumOfProducts
from .intervals import Enclosure, LowerBound
from .sum_of_squares import positive_by_squares
from .taylor import QuadraticForm, complete_squares, expand, positive_neighbourhood

# A factorisation cannot be interrupted, so a longer polynomial is left whole.
_MAX_TERMS_TO_FACTOR = 400


class Semidefinite(NamedTuple):
    """Why a polynomial is not negative, and where it can be zero.

    It is not negative wherever `condition` is positive. There it is zero only where all `witnesses` are zero.
    """

    condition: Poly
    witnesses: list[Poly]


def is_positive(system: ScaledSystem, poly: Poly, work: BoxBudget, products: SumOfProducts = ()) -> bool:
    """Whether the polynomial is above zero on the box, except at the centre.

    The cheap methods come first. `products` may give the same polynomial as a sum of products, which helps
    sums of squares.
    """
    algebra, all_axes = system.algebra, list(range(system.axis_count))
    witnesses = _witnesses_of_squares(algebra, poly)
    # If the witnesses include a full set of linear forms, they all vanish only at the centre.
    if witnesses is not None and _rank_of_linear_forms(algebra, witnesses) == system.axis_count:
        return True
    if definite_throughout(system, poly, work):
        return True
    if positive_by_squares(system, products or [(poly, algebra.one)], work.find_squares, work.budget):
        return True
    radii = positive_neighbourhood(algebra, poly, system.guards, system.box, all_axes, work)
    return radii is not None and positive_outside(system, poly, radii, work)


def is_defined_throughout(system: ScaledSystem, budget: Budget) -> bool:
    """Whether f is continuous and V is smooth on the whole box. The other proofs here assume so."""
    one = Enclosure(system.algebra, [system.algebra.one], system.guards)

    def is_defined(low: Array, high: Array) -> Mask:
        # The constant 1 is enclosed by NaN wherever a guard may be undefined.
        (lower,), _ = one(low, high)
        return np.asarray(lower > 0)

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        """Score each box above zero if every guard is defined on it, and else below zero."""
        centre = 0.5 * (low + high)
        # Narrow boxes score lowest and are halved first, which finds a pole in few rounds.
        score = -1 / (high - low).max(axis=0)
        lower = np.where(is_defined(low, high), 1.0, score)
        return BoxBounds.for_sign(lower, high - low, is_defined(centre, centre))

    return all_positive(bound_boxes, system.box, BoxBudget(budget, BOXES_FOR_A_PROOF))


def term_by_term(system: ScaledSystem, poly: Poly, axes: Iterable[int]) -> bool:
    """Whether the signs of its terms show the polynomial positive, unless all of `axes` are zero.

    This holds where it is defined. No term may be negative, and each axis needs a term that is zero only
    where that axis is. This needs no series, so it also serves for a root at the centre, such as h*sqrt(h) on
    h >= 0.
    """
    algebra, monomials = system.algebra, [powers for powers, _ in terms(poly)]
    # An odd power may be negative, unless it is of an axis that the box keeps at or above zero.
    one_sided = {axis for axis in range(system.axis_count) if system.box[0][axis, 0] >= 0}
    odd = {index for powers in monomials for index, k in enumerate(powers) if k % 2}
    if min(poly.coeffs(), default=0) <= 0 or not all(map(algebra.never_negative, odd - one_sided)):
        return False

    def zeros(powers: Sequence[int]) -> set[int]:
        """Return generators of which at least one is zero wherever this monomial is."""
        found = set()
        for index in (i for i, k in enumerate(powers) if k):
            atom = algebra.atoms.get(index)
            # The absolute value or root of a single term is zero only where that term is.
            if atom is not None and atom.kind in ("Abs", "power") and len(atom.arguments[0]) == 1:
                found |= zeros(atom.arguments[0].monomial(0))
            else:
                found.add(index)
        return found

    return all({axis} in map(zeros, monomials) for axis in axes)


def definite_throughout(system: ScaledSystem, poly: Poly, work: BoxBudget) -> bool:
    """Whether the polynomial is z'M(z)z with M definite on the whole box.

    This is not tried for one or two states, where halving boxes is quicker.
    """
    if system.axis_count <= 2:
        return False
    form = QuadraticForm(system.algebra, poly, system.guards, list(range(system.axis_count)))
    return passes_matrix_test(system, form, work)


def passes_matrix_test(system: ScaledSystem, form: QuadraticForm, work: BoxBudget) -> bool:
    """Whether halving the system's box shows the form's matrix to be positive definite all over it."""
    return all_positive(form.bound_boxes, system.box, work.limited_to(BOXES_FOR_A_SCAN))


def positive_outside(system: ScaledSystem, poly: Poly, radii: Array | None, work: BoxBudget) -> bool:
    """Whether halving shows the polynomial above zero on the box, except within any `radii` of the centre.

    V and its rate are zero at the centre, where no bound could be above zero. The caller has dealt with that
    neighbourhood in another way.
    """
    bound = LowerBound(system.algebra, poly, system.guards)
    # Negative half-widths hold no box.
    exempt = np.full((system.axis_count, 1), -1.0) if radii is None else radii

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        """Bound the polynomial on each box. One that lies within the radii is settled, and gets infinity."""
        found = bound(low, high)
        is_centre_good = (found.at_centre[0] > 0) | within_radii(found.centre, found.centre, exempt)
        lower = np.where(within_radii(low, high, exempt), np.inf, found.lower)
        return BoxBounds.for_sign(lower, split_scores(low, high, exempt, found.smear), is_centre_good)

    return all_positive(bound_boxes, system.box, work)


def within_radii(low: Array, high: Array, radii: Array) -> Mask:
    """Whether each box `(axes, boxes)` lies within these half-widths of the centre.

    The radii mark a neighbourhood that is already proved, so such a box needs no bound of its own.
    """
    return np.asarray(((low >= -radii) & (high <= radii)).all(axis=0))


def split_scores(low: Array, high: Array, radii: Array, smear: Array) -> Array:
    """Return the score of each axis `(axes, boxes)`, of which the highest is halved. Mostly that is `smear`.

    A box that holds the centre is settled only by fitting within `radii`, so there the axis that sticks out
    furthest is halved.
    """
    excess = np.maximum(-low, high) / np.abs(radii)
    holds_centre = (((low <= 0) & (high >= 0)) | np.isinf(radii)).all(axis=0)
    must_shrink = holds_centre & (radii.min() > 0) & (excess.max(axis=0) > 1)
    return np.where(must_shrink, excess, smear)


def semidefinite(system: ScaledSystem, poly: Poly, work: BoxBudget) -> Semidefinite | None:
    """Try to show that the polynomial is not negative, and to find what vanishes where it is zero.

    It may be a sum of squares, or have square factors, or be positive except where only some of the states
    are zero. The energy that a damper takes out, v**2, is the typical case.
    """
    algebra = system.algebra
    poly = algebra.clean(poly)
    if (witnesses := _witnesses_of_squares(algebra, poly)) is not None:
        return Semidefinite(algebra.one, witnesses)
    zero_of_squares, cofactor = _square_factors(algebra, poly)
    # A cofactor that is positive at the centre is left to the caller, to prove wherever that is needed.
    lower_at_centre, _ = Enclosure(algebra, [cofactor]).on_one_box(system.z_at_centre, system.z_at_centre)
    if lower_at_centre > 0:
        return Semidefinite(cofactor, [zero_of_squares])
    if (witnesses := _witnesses_of_squares(algebra, cofactor)) is not None:
        return Semidefinite(algebra.one, [zero_of_squares * witness for witness in witnesses])
    # Find a smallest set of axes whose being zero makes the cofactor zero. `expand` writes its atoms as
    # series, so that the zero shows.
    local_axes = list(range(system.axis_count))
    for axis in range(system.axis_count):
        fewer = [i for i in local_axes if i != axis]
        series = expand(algebra, cofactor, fewer, taylor_order=1)
        if algebra.clean(series.subs(dict.fromkeys(fewer, 0))).is_zero():
            local_axes = fewer
    # All axes and no square factor would mean a definite polynomial, which the callers have already tried.
    if not local_axes or (zero_of_squares.is_constant() and len(local_axes) == system.axis_count):
        return None
    radii = positive_neighbourhood(algebra, cofactor, system.guards, system.box, local_axes, work)
    if radii is None or not positive_outside(system, cofactor, radii, work):
        return None
    return Semidefinite(algebra.one, [zero_of_squares * algebra.generators[axis] for axis in local_axes])


def _witnesses_of_squares(algebra: Algebra, poly: Poly) -> list[Poly] | None:
    """Return polynomials that are all zero wherever this one is, if it plainly cannot be negative.

    That is so for a semidefinite quadratic plus terms that are never negative. For any other, the result is
    None.
    """
    if (completed := complete_squares(algebra, poly, range(algebra.axis_count))) is None:
        return None
    linear_forms, other_terms = completed
    if not algebra.plainly_nonnegative(other_terms):
        return None
    # Each of the other terms is zero only where the product of its generators is.
    monomials = {tuple(i for i, k in enumerate(powers) if k) for powers, _ in terms(other_terms)}
    products = [
        _product_with_same_zeros(algebra, [algebra.generators[i] for i in indices])
        for indices in sorted(monomials)
    ]
    return [*linear_forms.values(), *products]


def _product_with_same_zeros(algebra: Algebra, factors: list[Poly]) -> Poly:
    """Return a simpler product that is zero wherever one of the factors is.

    A witness only has to vanish in the right places, and a simple one has simple derivatives.
    """
    kept: list[Poly] = []
    for factor in factors:
        atom = algebra.atoms.get(generators_in(factor)[0]) if len(factor) == 1 else None
        # The first kinds are never zero. The others are zero only where their argument is.
        if atom is not None and atom.kind in ("exp", "pi", "inverse"):
            continue
        if atom is not None and atom.kind in ("Abs", "power", "group"):
            factor = atom.arguments[0]
        if factor not in kept:
            kept.append(factor)
    return math.prod(kept, start=algebra.one)


def _square_factors(algebra: Algebra, poly: Poly) -> tuple[Poly, Poly]:
    """Take out the factors that are never negative.

    Returns a polynomial that is zero wherever one of those is, and the product of the other factors.
    """
    if len(poly) > _MAX_TERMS_TO_FACTOR:
        return algebra.one, poly
    content, factors = poly.factor()
    cofactor, removed = algebra.one * content, []
    for factor, count in factors:
        is_never_negative = len(factor) == 1 and algebra.never_negative(generators_in(factor)[0])
        if is_never_negative or count > 1:
            removed.append(factor)
        if count % 2 and not is_never_negative:
            cofactor *= factor
    return _product_with_same_zeros(algebra, removed), cofactor


def _rank_of_linear_forms(algebra: Algebra, polys: list[Poly]) -> int:
    """Return how many of the polynomials are independent linear forms in z.

    As many independent forms as there are axes are all zero only at the centre.
    """
    # Each term of a linear form has degree 1, and that in z rather than in an atom.
    linear = [p for p in polys if all(sum(k) == 1 == sum(k[: algebra.axis_count]) for k, _ in terms(p))]
    units = [generator.monoms()[0] for generator in algebra.generators[: algebra.axis_count]]
    return fmpq_mat([[p[unit] for unit in units] for p in linear]).rank() if linear else 0
