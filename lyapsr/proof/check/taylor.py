"""Positivity next to the equilibrium, by Taylor series.

V and -V' are zero at the equilibrium, so no box around it can be settled by bounding their values. Instead,
`positive_neighbourhood` expands the function in a series with an exact remainder, and tries two tests:

1. The function is z'M(z)z, and the matrix M is positive definite.
2. Its quadratic part is singular, as in x**2 + y**4, but the lowest terms outweigh the others in every
   direction. This is shown by a change of coordinates that is called a blow-up.

Here z is the scaled deviation from the equilibrium. The functions are polynomials in z and in atoms, which
stand for parts such as sin(x). Guards are atoms that must be defined for a result to count. The `local_axes`
are those that are taken near zero. Any others, such as perturbations, range over the whole box.

An atom has a `kind`, polynomials as its `arguments`, and the `axes` on which it depends. A
"group" is a sum that is kept whole, and a "dirac" is the derivative of sign. An `Enclosure` bounds
polynomials on boxes `(axes, boxes)`. `all_positive` halves boxes until the scores that a function
`bound_boxes` gives them are all above zero.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import sympy
from flint import fmpq

from ...core.checks import Array, Interval, Mask
from ...core.symbolic import is_zero, substitute
from ...core.tolerances import ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ...errors import NotProvedError
from . import intervals
from .algebra import MAX_EXPANDED_TERMS, Algebra, Atom, Poly, atom_expression, generators_in, terms
from .branch_and_bound import BOXES_FOR_A_TRY, BoxBounds, BoxBudget, all_positive
from .intervals import Enclosure, LowerBound, T, taylor_term

# The half-widths in z that are tried for a neighbourhood, all at once. The first covers the whole box.
_RADII = 0.5 ** np.arange(-0.5, 44, 0.5)
# Where the other axes must be halved too, only every eighth is tried, each with this number of boxes.
_RADII_WITH_HALVING = _RADII[4:44:8]
_BOXES_PER_RADIUS = 2_000
# The half-widths that a blow-up tries in turn, in the coordinate that shrinks most slowly.
_BLOW_UP_RADII = (1.01, 0.5, 0.25, 2.0**-4, 2.0**-8, 2.0**-16)
# The orders of the remainder that a blow-up tries in turn. The lowest leaves the quadratic terms exact, which
# is all that a quadratic form needs.
_TAYLOR_ORDERS = (3, 5, 9)
# A longer series than this takes too long to bound in a blow-up.
_MAX_BLOW_UP_TERMS = 600


def positive_neighbourhood(
    algebra: Algebra,
    poly: Poly,
    guards: Collection[int],
    box: Interval,
    local_axes: Sequence[int],
    work: BoxBudget,
) -> Array | None:
    """Return half-widths `(axes, 1)` within which the polynomial is positive unless all local axes are zero.

    The other axes get an infinite half-width. The result is None if no neighbourhood is found.
    """
    form = QuadraticForm(algebra, poly, guards, local_axes)
    radii = np.full((algebra.axis_count, 1), np.inf)
    radii[local_axes] = form.radius(box, local_axes)
    if radii.min() > 0:
        return radii
    if len(local_axes) < algebra.axis_count:
        # The other states range over the whole box, which may have to be cut up.
        for radius in _RADII_WITH_HALVING:
            radii[local_axes] = radius
            if all_positive(form.bound_boxes, _cut_to_radii(box, radii), work.limited_to(_BOXES_PER_RADIUS)):
                return radii
    # A series that is too long to bound is one more way of not finding a neighbourhood.
    with suppress(NotProvedError):
        # Without atoms the polynomial is its own series, so a higher order adds nothing.
        for taylor_order in _TAYLOR_ORDERS if algebra.atoms_of([poly]) else _TAYLOR_ORDERS[:1]:
            if work.budget.spent:
                break
            series = expand(algebra, poly, local_axes, taylor_order)
            if len(series) > _MAX_BLOW_UP_TERMS:
                break
            found = _blow_up(
                algebra, algebra.clean(series), guards, box, local_axes, work.limited_to(BOXES_FOR_A_TRY)
            )
            if found is not None:
                return found
    return None


def _cut_to_radii(box: Interval, radii: Array) -> Interval:
    """Return the part of the box that lies within these half-widths of z = 0."""
    return np.maximum(box[0], -radii), np.minimum(box[1], radii)


def expand(algebra: Algebra, poly: Poly, local_axes: Collection[int], taylor_order: int) -> Poly:
    """Return the same function, with each atom g(p + q) written as a series in q.

    q is the part of the argument that vanishes with the `local_axes`. The series ends on q**taylor_order
    times a "remainder" atom, so it equals the function exactly, wherever that atom is finite. In this form it
    shows how fast the function vanishes at the centre: 1 - cos(z) becomes z**2 / 2 and higher powers.
    """
    images = list(algebra.generators)
    # These atoms have no series at the centre. `images` holds what replaces each generator.
    kinks: list[int] = []
    for index in algebra.atoms_of([poly]):
        atom = algebra.atoms[index]
        if atom.axes.isdisjoint(local_axes):
            continue
        argument = atom.arguments[0].compose(*images)
        if atom.kind == "group":
            images[index] = argument
            continue
        base = argument.subs(dict.fromkeys([*local_axes, *kinks], 0))
        # The base p may vary with the other axes, and then pass through a kink.
        at, varying = algebra.to_sympy(base), algebra.axes_of(base)
        may_be_at_kink = atom.kind in ("Abs", "sign", "power") and (varying or is_zero(at))
        if not (atom.kind == "dirac" or may_be_at_kink):
            images[index] = _series(algebra, atom, base, argument - base, at, taylor_order)
        elif not varying:
            # The atom stays as it is. In the atoms that hold it, it counts as part of q.
            kinks.append(index)
    # A sum of n terms, raised to the power k, has at most comb(n + k - 1, k) terms.
    term_counts = (
        math.prod(math.comb(len(images[i]) + k - 1, k) for i, k in enumerate(p) if k)
        for p, _ in algebra.timed(terms(poly))
    )
    if sum(term_counts) > MAX_EXPANDED_TERMS:
        raise NotProvedError("The series of f and V have too many terms for the prover.")
    return poly.compose(*images) if algebra.atoms else poly


def _series(algebra: Algebra, atom: Atom, base: Poly, q: Poly, at: sympy.Expr, taylor_order: int) -> Poly:
    """Return the Taylor series of an atom g(base + q) in q, with Lagrange's remainder.

    `at` is `base` as a SymPy expression. The remainder is one more atom, which stands for a derivative of g
    somewhere between `base` and the atom's argument.
    """
    function = atom_expression(atom, T)
    total, power, k = algebra.zero, algebra.one, 0
    while True:
        derivative, enclosure = taylor_term(function, k)
        coefficient = substitute(derivative, {T: at})
        # A remainder that starts at zero would be enclosed loosely, so take one more term then.
        if k > taylor_order or (k == taylor_order and coefficient != 0):
            return total + power * algebra.atom("remainder", base, atom.arguments[0], detail=enclosure)
        total += algebra.convert(coefficient) * power
        power, k = algebra.times(power, q), k + 1


class QuadraticForm:
    """A polynomial written as z'M(z)z in the local axes. It is positive for z != 0 wherever M is definite.

    That needs a polynomial with no terms below second order. With an `inner_radius` above zero such terms are
    allowed, and the claim is only for max|z| >= inner_radius. They are then charged to the diagonal of M.
    """

    def __init__(
        self,
        algebra: Algebra,
        poly: Poly,
        guards: Collection[int],
        local_axes: Sequence[int],
        inner_radius: float = 0.0,
    ) -> None:
        series = expand(algebra, poly, local_axes, _TAYLOR_ORDERS[0])
        # Terms that are zero in truth must go, unless an inner radius allows for low orders anyway.
        series = series if inner_radius else algebra.clean(series)
        self._axis_count, self._inner_radius = len(local_axes), inner_radius
        # The key (i, j) holds an entry of M, (i,) the factor of z_i alone, and () what has no local axis.
        entries: dict[tuple[int, ...], dict[tuple[int, ...], fmpq]] = defaultdict(dict)
        for powers, c in algebra.timed(terms(series)):
            for key, share in _shares_among_entries(powers, local_axes, algebra.linear_axes).items():
                powers_left = tuple(k - key.count(i) for i, k in enumerate(powers))
                entries[key][powers_left] = c * share
        # Without an inner radius, a term below second order means that no such M exists.
        self._is_usable = bool(inner_radius) or all(len(key) == 2 for key in entries)
        keys = [*itertools.product(local_axes, repeat=2), (), *((i,) for i in local_axes)]
        polys = [algebra.ring.from_dict(entries[key]) for key in keys]
        self._entries = Enclosure(algebra, polys, guards)
        # How strongly M depends on each axis. This only chooses the axes to halve.
        self._influence = np.zeros((algebra.axis_count, 1))
        for powers, c in algebra.timed(term for entry in polys for term in terms(entry)):
            for index in (i for i, k in enumerate(powers) if k):
                axes = list(algebra.atoms[index].axes) if index in algebra.atoms else index
                self._influence[axes] += abs(float(c)) * powers[index]

    def definite(self, low: Array, high: Array) -> Mask:
        """Whether M is proved positive definite on each of the boxes `(axes, boxes)`."""
        n, count = self._axis_count, low.shape[1]
        bounds = self._entries(low, high)
        least, most = (side[: n * n].T.reshape(count, n, n) for side in bounds)
        if self._inner_radius:
            with np.errstate(all="ignore"):
                # Beyond the inner radius r, 1 <= |z|² / r² and |z_i| <= |z|² / r.
                low_order_terms = intervals.magnitude(bounds)[n * n :]
                constant, linear = low_order_terms[0], low_order_terms[1:].sum(0)
                shift = (constant / self._inner_radius + linear) / self._inner_radius * intervals.ROUND_UP
                least = intervals.widen(least - shift[:, None, None] * np.eye(n), most)[0]
        return intervals.positive_definite((least, most)) & self._is_usable

    def estimate(self, points: Array) -> Array:
        """Return M `(points, axes, axes)` at these points in plain floats, by which a search shapes V."""
        n = self._axis_count
        return self._entries.estimate(points)[: n * n].T.reshape(-1, n, n)

    def radius(self, box: Interval, local_axes: Sequence[int]) -> float:
        """Return the largest half-width of the local axes on which M is definite without halving, or 0."""
        low, high = (np.repeat(side, len(_RADII), axis=1) for side in box)
        low[local_axes] = np.maximum(low[local_axes], -_RADII)
        high[local_axes] = np.minimum(high[local_axes], _RADII)
        return float(_RADII[self.definite(low, high)].max(initial=0.0))

    def bound_boxes(self, low: Array, high: Array) -> BoxBounds:
        """Score each box 1 if M is definite on it and else -1, for `all_positive`.

        The proof is given up as soon as M is not definite at the centre of a box.
        """
        count, centre = low.shape[1], 0.5 * (low + high)
        is_definite = self.definite(np.hstack([low, centre]), np.hstack([high, centre]))
        # An axis on which M does not depend keeps a trace of influence, so that it can still be halved.
        influence = self._influence + ROUNDING_ERROR * self._influence.max() + SMALLEST_MAGNITUDE
        scores = np.where(is_definite[:count], 1.0, -1.0)
        return BoxBounds.for_sign(scores, influence * (high - low), is_definite[count:])


def _shares_among_entries(
    powers: Sequence[int], local_axes: Sequence[int], linear: Collection[int]
) -> dict[tuple[int, ...], fmpq]:
    """Return the entries (i, j) of M among which a term with these powers is shared, and the share of each.

    The shares are those of the Hessian, which keeps a convex form definite. A term below second order goes
    wholly to the key () or (i,).
    """
    present = [i for i in local_axes if powers[i]]
    # The number of ways to take a factor z_i, and then a factor z_j, out of the term.
    ways = {(i, j): powers[i] * (powers[j] - (i == j)) for i in present for j in present}
    ways = {entry: count for entry, count in ways.items() if count}
    if not ways:
        return {tuple(present): fmpq(1)}
    # f is linear in the axes `linear`. They are taken out first, so that M has fewer axes to halve.
    most = max((i in linear) + (j in linear) for i, j in ways)
    ways = {(i, j): count for (i, j), count in ways.items() if (i in linear) + (j in linear) == most}
    return {entry: fmpq(count, sum(ways.values())) for entry, count in ways.items()}


def complete_squares(
    algebra: Algebra, poly: Poly, local_axes: Sequence[int]
) -> tuple[dict[int, Poly], Poly] | None:
    """Write the part of second degree as a positive sum of squares, or return None if it is none.

    Returns the linear form that each square puts in place of a state, and the terms of other degrees. This
    decides exactly whether that part is semidefinite, and shows the directions in which it is zero.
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
    """Return half-widths within which a series is positive, if its quadratic part is only semidefinite.

    In coordinates y that make that part diagonal, put y_i = r**w_i * u_i, with u on the surface of the unit
    cube. The exponents w_i give the lowest power of each y_i the same degree in r. After dividing by that
    power of r, nothing vanishes at r = 0 any more, so halving boxes can show that the rest is positive.
    """
    series, mixing = _diagonalised(algebra, series, local_axes)
    # On these axes y is z itself.
    unmixed = [i for i in local_axes if np.count_nonzero(mixing[i]) == 1]
    divided = _divided_by_lowest_power(algebra, series, local_axes, unmixed)
    if divided is None:
        return None
    bound, w, others = divided
    # If the centre is on the box's edge, that state has one sign only.
    has_side = [(box[0][i, 0] < 0, box[1][i, 0] > 0) if i in unmixed else (True, True) for i in local_axes]
    # Each row has the range of one u_i. A face of the cube is a row's index, with an end that is not zero.
    cube = np.array(has_side, float) * [-1, 1]
    faces = [(k, end) for k in range(len(local_axes)) for end in cube[k] if end]
    # The first row stands in for r. It is NaN where a guard may be undefined.
    ranges = Enclosure(algebra, [algebra.one, *(algebra.generators[i] for i in others)], guards)

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        found = bound(low, high)
        return BoxBounds.for_sign(found.lower, found.smear, found.at_centre[0] > 0)

    def proved_radii(radius: float) -> Array | None:
        """Return the half-widths in z that this radius in y covers, if the series is positive there."""
        r = radius ** (1 / w.min())
        # Each y is a sum of multiples of the z, and its range |y| <= r**w is split equally among those terms.
        # A z may occur in several y, so its radius is the least that any of them allows.
        shares = np.full(algebra.axis_count, np.inf)
        shares[local_axes] = (
            r**w * (1 - intervals.FORMULA_ERROR) / np.count_nonzero(mixing[local_axes], axis=1)
        )
        limits = np.divide(shares[:, None], mixing, np.full_like(mixing, np.inf), where=mixing > 0)
        radii = limits.min(0)[:, None]
        # The axes of these boxes are u, r and the other generators. There is one for each face of the cube.
        least, most = ranges(*_cut_to_radii(box, radii))
        least[0], most[0] = 0 * least[0], 0 * most[0] + r  # Multiplying by zero keeps a NaN.
        low = np.repeat(np.vstack([cube[:, :1], least]), len(faces), axis=1)
        high = np.repeat(np.vstack([cube[:, 1:], most]), len(faces), axis=1)
        for column, (k, end) in enumerate(faces):
            low[k, column] = high[k, column] = end
        is_positive = np.isfinite(high - low).all() and all_positive(bound_boxes, (low, high), work)
        return radii if is_positive else None

    # At r = 0 only the lowest terms are left. Where they fail, no neighbourhood is small enough.
    if proved_radii(0.0) is None:
        return None
    for radius in _BLOW_UP_RADII:
        if (radii := proved_radii(radius)) is not None:
            return radii
    return None


def _diagonalised(algebra: Algebra, series: Poly, local_axes: Sequence[int]) -> tuple[Poly, Array]:
    """Return the series in coordinates y that complete its squares, and a matrix with |y| <= matrix @ |z|.

    The quadratic part then holds only pure squares, as a blow-up needs. The matrix turns a neighbourhood in y
    back into one in z.
    """
    completed = complete_squares(algebra, series, local_axes)
    forms = {} if completed is None else completed[0]
    mixing = np.eye(algebra.axis_count)
    for axis, form in forms.items():
        # The form is y = z + (other axes), so z = y - (other axes), which is this expression.
        images = list(algebra.generators)
        images[axis] = 2 * images[axis] - form
        series = series.compose(*images)
        for powers, c in terms(form):
            mixing[axis, powers.index(1)] = abs(float(c))
    return series, mixing


def _divided_by_lowest_power(
    algebra: Algebra, series: Poly, local_axes: Sequence[int], unmixed: Sequence[int]
) -> tuple[LowerBound, Array, list[int]] | None:
    """Put y_i = r**w_i * u_i into the series, and divide by the lowest power of r.

    Returns a bound on the result, the exponents w, and the other generators of the series. The bound's axes
    are u, r and those generators. The result is None unless pure powers of each y_i are the lowest terms.
    """
    # An atom |y_i| scales with r as y_i does, so it counts towards the degree in that axis.
    abs_axes = {
        index: axis
        for index in generators_in(series)
        if index in algebra.atoms and algebra.atoms[index].kind == "Abs"
        for axis in unmixed
        if algebra.atoms[index].arguments[0] == algebra.generators[axis]
    }

    def degrees_of(powers: Sequence[int]) -> list[int]:
        """Return a term's degree in each local axis, with |y_i| counted as y_i."""
        return [powers[i] + sum(powers[k] for k in abs_axes if abs_axes[k] == i) for i in local_axes]

    all_degrees = [degrees_of(powers) for powers, _ in terms(series)]
    lowest_pure_powers = [
        min((degrees[k] for degrees in all_degrees if 0 < degrees[k] == sum(degrees)), default=0)
        for k in range(len(local_axes))
    ]
    if not all(lowest_pure_powers):
        return None
    degree_in_r = math.lcm(*lowest_pure_powers)
    w = np.array([degree_in_r // power for power in lowest_pure_powers])
    if any(w @ degrees < degree_in_r for degrees in all_degrees):
        return None

    others = [i for i in generators_in(series) if i not in local_axes and i not in abs_axes]
    symbols = sympy.symbols(f"u:{len(local_axes) + 1 + len(others)}")
    absolutes = [sympy.Abs(symbols[local_axes.index(axis)]) for axis in abs_axes.values()]
    blown_up = Algebra(symbols, absolutes)
    factors = [*blown_up.generators[: len(symbols)], *map(blown_up.convert, absolutes)]
    total = blown_up.zero
    for degrees, (powers, c) in zip(all_degrees, terms(series), strict=True):
        exponents = [powers[i] for i in local_axes] + [int(w @ degrees) - degree_in_r]
        exponents += [powers[i] for i in (*others, *abs_axes)]
        total += c * math.prod(factor**k for factor, k in zip(factors, exponents, strict=True))
    return LowerBound(blown_up, total), w, others
