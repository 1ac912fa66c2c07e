"""Positivity by sums of squares, for more states than halving boxes can reach.

Sums of squares apply to polynomials alone, so the system is first lifted. A `ScaledSystem` is given in the
scaled states z and in atoms, which stand for parts such as sin(x). Each atom becomes a variable of its own,
tied to the states by polynomial facts such as a sector bound. The lifted variables y are the z, and each
atom's scaled deviation from its value at the centre. So y = 0 at the centre, and |y| is about 1 or less on
the box.

The question is then whether a polynomial p is positive wherever some facts g_i >= 0 and h_j = 0 hold. A
certificate writes p = m'Gm + Σ (m_i'G_i m_i) g_i + Σ λ_j h_j. Here m and the m_i are vectors of monomials,
the Gram matrix G is positive definite, the G_i are semidefinite, and the λ_j are any polynomials. The right
side is then positive unless all of m is zero.

A numerical solver, `find_squares`, proposes the certificate in floats, and nothing about it is trusted.
`certifies` checks it in FLINT's exact fractions (`fmpq`), by Peyrl and Parrilo's rounding and projection.

The proofs here assume that f, V and V's gradient are defined on the system's whole box. They answer False
without a solver.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy
from flint import fmpq, fmpq_mat, fmpq_mpoly_ctx

from ...core.budget import Budget
from ...core.checks import Array, Interval
from ...core.symbolic import substitute
from ...errors import NotProvedError
from . import intervals
from .algebra import Poly, atom_expression, generators_in, rational, terms
from .inclusion import ScaledSystem, SumOfProducts
from .intervals import Enclosure, T, taylor_term

Monomial: TypeAlias = tuple[int, ...]
"""The power of each variable."""

# The number of cells into which an atom's argument is cut. A power of two keeps the cells' weights exact.
_CELL_COUNT = 64
# The least uncertainty of a coefficient, as a share of the largest. Less would only lengthen the fractions.
_MIN_RELATIVE_RADIUS = 2.0**-70
# A certificate's numbers are rounded to fractions with this denominator, far below a solver's error.
_DENOMINATOR = 2**48
# The exact test of a Gram matrix with more rows than this would take too long.
MAX_MONOMIALS = 80
# A certificate with a higher power than this is refused, so that a broken one cannot stall the check.
_MAX_CERTIFICATE_DEGREE = 32
# For the same reason, its numbers must be below this magnitude.
_MAX_CERTIFICATE_ENTRY = 1e15


class IntervalPolynomial(NamedTuple):
    """A polynomial whose coefficients are known only within bounds. Each has its `middle` and `radius`."""

    middle: Poly
    radius: Poly


class Question(NamedTuple):
    """Is `positive` above zero wherever the facts hold?

    The facts are that each of `nonnegative` is at least zero, and that each of `zero` is zero. Points at
    which all monomials in `unless_zero` vanish are exempt, so listing the states exempts the origin.
    """

    positive: IntervalPolynomial
    nonnegative: Sequence[IntervalPolynomial]
    zero: Sequence[IntervalPolynomial]
    unless_zero: Sequence[Monomial]


class MonomialForm(NamedTuple):
    """Monomials m, with a matrix G for the polynomial m'Gm or a vector c for the polynomial c'm."""

    monomials: Sequence[Monomial]
    values: Array


class Certificate(NamedTuple):
    """The Gram matrix, and a multiplier for each fact of a question."""

    gram: MonomialForm
    nonnegative: Sequence[MonomialForm]
    zero: Sequence[MonomialForm]


FindSquares: TypeAlias = Callable[[Question, Budget], Certificate | None]
"""A solver that proposes a certificate within a time budget, or returns None."""


def positive_by_squares(
    system: ScaledSystem,
    products: SumOfProducts,
    find_squares: FindSquares | None,
    budget: Budget,
    level: float | None = None,
    inner_radius: float = 0.0,
) -> bool:
    """Whether the sum of the products is above zero on the box, except at the centre.

    Only points with V <= `level` and max|z| > `inner_radius` count. The function comes as products, because
    each factor's zero at the centre then shows in the lifted polynomial.
    """
    if find_squares is None:
        return False
    algebra = system.algebra
    within_level = [] if level is None else [rational(level) - system.V]
    with suppress(NotProvedError):
        lifting = Lifting(system, [*(factor for pair in products for factor in pair), *within_level])
        total = sum((algebra.times(lifting.lift(a), lifting.lift(b)) for a, b in products), algebra.zero)
        low_order_terms, total = lifting.split(total, degree=2)
        if inner_radius:
            # Beyond the inner radius r, 1 <= |y|² / r² and |y_i| <= |y|² / r. So a multiple of |y|² covers
            # the terms below second order.
            monomials, coefficients = lifting.bounds(low_order_terms)
            divisors = [inner_radius if any(powers) else inner_radius * inner_radius for powers in monomials]
            slack = float((intervals.magnitude(coefficients) / divisors).sum()) * intervals.ROUND_UP
            if not np.isfinite(slack):
                return False
            total -= rational(slack) * sum(algebra.generators[i] ** 2 for i in lifting.variables)
        # Without an inner radius, the centre must be a minimum of value zero.
        elif not algebra.clean(low_order_terms).is_zero():
            return False
        facts = [lifting.lift(poly) for poly in within_level]
        return _is_certified(
            lifting, lifting.enclose(total), facts, lifting.state_monomials, find_squares, budget
        )
    return False


def exceeds_on_faces(
    system: ScaledSystem, level: float, find_squares: FindSquares | None, budget: Budget
) -> bool:
    """Whether sums of squares show V > level on each face of the box.

    No trajectory can then leave the level set through the box's edge, as long as V does not rise.
    """
    if find_squares is None:
        return False
    # A face is known only to rounding, so all that lies beyond its inner bound is taken.
    ends = zip(system.algebra.generators, np.hstack(system.inner_box).tolist(), strict=False)
    faces = [face for z, (low, high) in ends for face in (rational(low) - z, z - rational(high))]
    with suppress(NotProvedError):
        lifting = Lifting(system, [system.V])
        excess = lifting.enclose(lifting.lift(system.V) - rational(level))
        # The monomial 1 is never zero, so no point is exempt.
        one = (0,) * len(lifting.variables)
        return all(_is_certified(lifting, excess, [face], [one], find_squares, budget) for face in faces)
    return False


class Lifting:
    """The atoms of `polys` as variables, with facts that hold on the system's whole box.

    The facts are polynomials that are `nonnegative` or `zero` there. `variables` are the generators that are
    y, and `state_monomials` are the z among them, as monomials in y.

    A lifted polynomial is still one of the system's algebra, but an atom's generator stands for its y. Atoms
    that are constants stay as they are, until `enclose` bounds them.
    """

    def __init__(self, system: ScaledSystem, polys: Sequence[Poly]) -> None:
        algebra = self._algebra = system.algebra
        self._box, self._origin = system.box, np.zeros((system.axis_count, 1))
        if any(algebra.atoms[i].kind in ("sign", "dirac", "remainder") for i in algebra.atoms_of(polys)):
            raise NotProvedError("Sums of squares need continuous functions.")
        # `_images` holds what each generator becomes in y. `_seen` are the atoms that are lifted so far.
        self._images = list(algebra.generators)
        self._seen: set[int] = set()
        self.variables = list(range(system.axis_count))
        self.nonnegative = [
            _between(rational(low), z, rational(high))
            for z, (low, high) in zip(algebra.generators, np.hstack(system.box).tolist(), strict=False)
        ]
        for poly in polys:
            self._add_atoms(poly)
        # An identity holds at the centre too, so its constant is zero, though the algebra may not see that.
        self.zero = []
        for identity in filter(self._needs_no_new_variable, self._identities()):
            _, change = self.split(self.lift(identity), degree=1)
            self.zero.append(change)
        self._ring = fmpq_mpoly_ctx.get(("y", len(self.variables)), "lex")
        self.state_monomials = [next(terms(y))[0] for y in self._ring.gens()[: system.axis_count]]

    def lift(self, poly: Poly) -> Poly:
        """Return the polynomial in the variables y."""
        return poly.compose(*self._images) if self._seen else poly

    def split(self, lifted: Poly, degree: int) -> tuple[Poly, Poly]:
        """Return the terms below this degree in y, and the others.

        Degree 1 separates the value at the centre from the change. Degree 2 separates the terms that no
        positive definite form can have.
        """
        low = {powers: c for powers, c in terms(lifted) if sum(powers[i] for i in self.variables) < degree}
        below = self._algebra.ring.from_dict(low)
        return below, lifted - below

    def bounds(self, lifted: Poly) -> tuple[list[Monomial], Interval]:
        """Return the monomials in y, and bounds on their coefficients, which may hold sin(1) or the like."""
        groups: dict[Monomial, dict[Monomial, fmpq]] = defaultdict(dict)
        for powers, c in self._algebra.timed(terms(lifted)):
            constants = tuple(0 if i in self.variables else k for i, k in enumerate(powers))
            groups[tuple(powers[i] for i in self.variables)][constants] = c
        low, high = self._enclose_constants(
            [self._algebra.ring.from_dict(group) for group in groups.values()]
        )
        return list(groups), (low, high)

    def enclose(self, lifted: Poly) -> IntervalPolynomial:
        """Return a positive multiple of the polynomial, with bounded coefficients of magnitude at most 1.

        This is the form in which a solver and `certifies` take it. Constants such as sin(1) become bounds.
        """
        monomials, bounds = self.bounds(lifted)
        middle, radius = intervals.midpoint_radius(bounds)
        divisor = _power_of_two(np.abs(middle).max(initial=0.0))
        radius = np.maximum(radius, _MIN_RELATIVE_RADIUS * float(divisor))
        middles, radii = (
            self._ring.from_dict(dict(zip(monomials, map(rational, side.tolist()), strict=True)))
            for side in (middle, radius)
        )
        return IntervalPolynomial(middles / divisor, radii / divisor)

    def _add_atoms(self, poly: Poly) -> None:
        """Give each atom of the polynomial a variable, unless it has one or is a constant."""
        algebra = self._algebra
        for index in generators_in(poly):
            atom = algebra.atoms.get(index)
            if atom is None or not atom.axes or index in self._seen:
                continue
            self._seen.add(index)
            if atom.kind == "group":
                self._add_atoms(atom.arguments[0])
                # A group is only a sum that was kept whole, so it is multiplied out.
                self._images[index] = self.lift(atom.arguments[0])
            elif len(atom.axes) == 1:
                # As a function of its one state, it needs no variables for the atoms inside it.
                (axis,) = atom.axes
                x = {algebra.states[axis]: algebra.centre[axis] + algebra.scale[axis] * T}
                function = substitute(algebra.to_sympy(algebra.generators[index]), x)
                self._add_function(index, function, algebra.generators[axis])
            else:
                self._add_atoms(atom.arguments[0])
                self._add_function(index, atom_expression(atom, T), atom.arguments[0])

    def _add_function(self, index: int, function: sympy.Expr, argument: Poly) -> None:
        """Add a variable for the change g(p + q) - g(p), where p is the argument's value at the centre.

        g is the `function` of T that the atom `index` applies to its `argument`. The facts bound g by two
        constants, by two lines through the centre (a sector), and by two parabolas.
        """
        algebra = self._algebra
        base, q = self.split(self.lift(argument), degree=1)
        at, p = {T: algebra.to_sympy(base)}, self._enclose_constants([base])
        q_range = Enclosure(algebra, [argument - base])(*self._box)
        knots = np.linspace(min(q_range[0].item(), 0.0), max(q_range[1].item(), 0.0), _CELL_COUNT + 1)
        value = algebra.convert(substitute(function, at))
        # Taylor's remainders of order 0, 1 and 2 bound g, its slope from the centre, and its bend.
        g_range = _remainder_bounds(function, 0, p, knots)
        sector = _remainder_bounds(function, 1, p, knots)
        parabolas = _remainder_bounds(function, 2, p, knots)
        if g_range is None or sector is None:
            raise NotProvedError("Sums of squares need functions with a bounded slope.")
        scale = _power_of_two(float(g_range[1] - g_range[0]) / 2)
        change = scale * algebra.generators[index]
        self.variables.append(index)
        self._images[index] = value + change
        self.nonnegative += [
            _between(g_range[0], value + change, g_range[1]),
            _between(sector[0] * q, change, sector[1] * q),
        ]
        if parabolas is not None:
            slope, _ = taylor_term(function, 1)
            bend = change - algebra.convert(substitute(slope, at)) * q
            below, above = bend - parabolas[0] * q**2, parabolas[1] * q**2 - bend
            self.nonnegative += [below, above, below * above]

    def _identities(self) -> Iterator[Poly]:
        """Yield polynomials in the states and the lifted atoms that are always zero, such as sin² + cos² - 1.

        Lifting makes the atoms independent variables, and these facts tie them together again.
        """
        atoms, generators = self._algebra.atoms, self._algebra.generators
        lifted = self.variables[self._algebra.axis_count :]
        for index in lifted:
            atom, value = atoms[index], generators[index]
            (argument,) = atom.arguments
            if atom.kind == "inverse":
                yield value * argument - 1
            elif atom.kind == "Abs":
                yield value**2 - argument**2
            elif atom.kind == "power" and atom.detail == fmpq(1, 2):
                yield value**2 - argument
            elif atom.kind == "sin":
                for other in lifted:
                    if atoms[other].kind == "cos" and atoms[other].arguments == atom.arguments:
                        yield value**2 + generators[other] ** 2 - 1

    def _needs_no_new_variable(self, poly: Poly) -> bool:
        """Whether the polynomial can be lifted with the variables so far. Only such an identity is used.

        Its groups, which are sums that were kept whole, need no variable. They are made ready for `lift`
        here.
        """
        atoms = self._algebra.atoms
        new = [i for i in generators_in(poly) if i in atoms and atoms[i].axes and i not in self._seen]
        if not all(
            atoms[i].kind == "group" and self._needs_no_new_variable(atoms[i].arguments[0]) for i in new
        ):
            return False
        self._add_atoms(poly)
        return True

    def _enclose_constants(self, constants: Sequence[Poly]) -> Interval:
        """Return bounds on polynomials that depend on no state."""
        if not constants:
            return np.empty(0), np.empty(0)
        low, high = Enclosure(self._algebra, constants)(self._origin, self._origin)
        if not np.isfinite([low, high]).all():
            raise NotProvedError("A constant is undefined, or too large for floating point.")
        return low[:, 0], high[:, 0]


def _is_certified(
    lifting: Lifting,
    claim: IntervalPolynomial,
    facts: Sequence[Poly],
    unless_zero: Sequence[Monomial],
    find_squares: FindSquares,
    budget: Budget,
) -> bool:
    """Ask the solver why `claim` is positive where the facts are not negative, and check its answer."""
    nonnegative = [lifting.enclose(fact) for fact in (*facts, *lifting.nonnegative)]
    question = Question(claim, nonnegative, list(map(lifting.enclose, lifting.zero)), unless_zero)
    certificate = find_squares(question, budget)
    return certificate is not None and certifies(certificate, question)


def _between(low: Poly | fmpq, value: Poly, high: Poly | fmpq) -> Poly:
    """Return a polynomial that is not negative where the value lies between the two ends, in either order."""
    return (value - low) * (high - value)


def _power_of_two(magnitude: float) -> fmpq:
    """Return the least power of two above this magnitude. Scaling by it causes no rounding."""
    return fmpq(2) ** math.frexp(magnitude)[1]


def _remainder_bounds(function: sympy.Expr, k: int, p: Interval, knots: Array) -> tuple[fmpq, fmpq] | None:
    """Bound r in g(p + q) = (Taylor's terms below order k) + r q**k, for q within the knots.

    g is the `function` of T, and the knots cut q's range into cells that are bounded one by one.

    For k = 0, r is g itself. Otherwise Taylor's integral form makes r the mean of g⁽ᵏ⁾(p + tq) / k! over t in
    [0, 1], with the weight k (1 - t)**(k - 1). That mean is far tighter than the range of the derivative. The
    result is None if r has no finite bound.
    """
    if k:
        t = np.arange(_CELL_COUNT + 1.0)[:, None] / _CELL_COUNT
        cell_weights = -np.diff((1 - t[:, 0]) ** k)
    else:
        t, cell_weights = np.ones((2, 1)), np.ones(1)
    with np.errstate(all="ignore"):
        offsets = intervals.multiply((t[:-1], t[1:]), (knots[:-1], knots[1:]))  # (cells of t, cells of q)
        cells = intervals.widen(p[0] + offsets[0].reshape(1, -1), p[1] + offsets[1].reshape(1, -1))
        _, enclose_derivative = taylor_term(function, k)
        low, high = (side.reshape(len(cell_weights), -1) for side in enclose_derivative(*cells))
        # This covers the rounding of the weighted sums.
        largest = intervals.magnitude((low, high)).max()
        error = (_CELL_COUNT + 4) * intervals.ROUNDING * largest + intervals.UNDERFLOW_ERROR
        ends = float((cell_weights @ low).min() - error), float((cell_weights @ high).max() + error)
    return (rational(ends[0]), rational(ends[1])) if math.isfinite(ends[1] - ends[0]) else None


def certifies(certificate: Certificate, question: Question) -> bool:
    """Whether the certificate proves that the answer to the question is yes.

    Its floats are rounded to fractions, so p = m'Gm + Σ multiplier · fact holds only nearly. G is corrected
    until that is exact, and must then still be positive definite.
    """
    ring = question.positive.middle.context()
    if not _is_well_formed(certificate, question, ring.nvars()):
        return False
    squares = [(part.monomials, _symmetric(part.values)) for part in certificate.nonnegative]
    if not all(is_definite(matrix, strictly=False) for _, matrix in squares):
        return False
    multipliers = [_quadratic_form(ring, *square) for square in squares] + [
        ring.from_dict(dict(zip(part.monomials, map(_as_short_fraction, part.values), strict=True)))
        for part in certificate.zero
    ]
    basis, gram = certificate.gram.monomials, _symmetric(certificate.gram.values)
    # What the identity leaves over is `residual`, and each of its coefficients is uncertain by `radius`.
    residual, radius = question.positive.middle - _quadratic_form(ring, basis, gram), question.positive.radius
    for multiplier, fact in zip(multipliers, (*question.nonnegative, *question.zero), strict=True):
        residual -= multiplier * fact.middle
        radius += ring.from_dict({powers: abs(c) for powers, c in terms(multiplier)}) * fact.radius

    entries = _entries_by_monomial(basis)
    if any(powers not in entries for poly in (residual, radius) for powers, _ in terms(poly)):
        return False
    # Spreading the residual evenly over the entries of G makes the identity exact with the least change.
    for powers, c in terms(residual):
        for entry in entries[powers]:
            gram[entry] += c / len(entries[powers])
    # A radius c leaves at most c |m_i m_j| <= c (m_i² + m_j²) / 2 open, which is taken off the diagonal.
    for powers, c in terms(radius):
        for i in entries[powers][0]:
            gram[i, i] -= fmpq((c * _DENOMINATOR).ceil(), 2 * _DENOMINATOR)
    return is_definite(gram, strictly=True)


def monomial_product(a: Monomial, b: Monomial) -> Monomial:
    """Multiply two monomials, by adding their powers."""
    return tuple(i + j for i, j in zip(a, b, strict=True))


def _entries_by_monomial(basis: Sequence[Monomial]) -> dict[Monomial, list[tuple[int, int]]]:
    """Return, for each monomial of m'Gm, the entries (i, j) of G that add up to its coefficient."""
    found = defaultdict(list)
    for i, a in enumerate(basis):
        for j, b in enumerate(basis):
            found[monomial_product(a, b)].append((i, j))
    return dict(found)


def _is_well_formed(certificate: Certificate, question: Question, variables: int) -> bool:
    """Whether the certificate has the types and shapes that the question calls for, within the limits.

    The solver is not trusted, so this comes before any use of its answer. The Gram matrix must also have each
    monomial of `unless_zero`, or its square form could vanish at other points.
    """

    def is_monomial(powers: object) -> bool:
        if not isinstance(powers, tuple) or len(powers) != variables:
            return False
        return all(type(k) is int and 0 <= k <= _MAX_CERTIFICATE_DEGREE for k in powers)

    def fits(part: MonomialForm, axes: int) -> bool:
        """Whether it is a valid vector (one axis) or matrix (two axes). NaN fails the last test."""
        monomials, values = part
        return (
            len(monomials) ** axes <= MAX_MONOMIALS**2
            and all(map(is_monomial, monomials))
            and len(set(monomials)) == len(monomials)
            and isinstance(values, np.ndarray)
            and values.dtype == float
            and values.shape == (len(monomials),) * axes
            and bool((np.abs(values) < _MAX_CERTIFICATE_ENTRY).all())
        )

    gram, nonnegative, zero = certificate
    return (
        (len(nonnegative), len(zero)) == (len(question.nonnegative), len(question.zero))
        and all(fits(part, 2) for part in (gram, *nonnegative))
        and all(fits(part, 1) for part in zero)
        and set(question.unless_zero) <= set(gram.monomials)
    )


def _as_short_fraction(value: float) -> fmpq:
    """Round a float to a fraction with the common denominator, which keeps exact sums short."""
    return fmpq(round(float(value) * _DENOMINATOR), _DENOMINATOR)


def _symmetric(values: Array) -> fmpq_mat:
    """Round a matrix to fractions, and return its symmetric part."""
    matrix = fmpq_mat(len(values), len(values), list(map(_as_short_fraction, values.ravel())))
    return (matrix + matrix.transpose()) / 2


def _quadratic_form(ring: fmpq_mpoly_ctx, basis: Sequence[Monomial], matrix: fmpq_mat) -> Poly:
    """Return the polynomial m'Gm, for the monomials m of the basis and the matrix G."""
    sums = {
        powers: sum((matrix[p] for p in where), fmpq(0))
        for powers, where in _entries_by_monomial(basis).items()
    }
    return ring.from_dict(sums)


def is_definite(matrix: fmpq_mat, *, strictly: bool) -> bool:
    """Whether a symmetric matrix G is positive semidefinite, or `strictly` definite. The test is exact.

    The roots of det(tI + G) are the negated eigenvalues, and are real. By Descartes' rule of signs, none is
    positive exactly if no coefficient is negative. The constant coefficient is the determinant.
    """
    coefficients = (-matrix).numer_denom()[0].charpoly().coeffs()
    return all(c >= 0 for c in coefficients) and (coefficients[0] > 0 or not strictly)
