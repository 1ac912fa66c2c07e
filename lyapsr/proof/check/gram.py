"""The exact check of a sum-of-squares certificate, by Peyrl and Parrilo's rounding and projection.

The aim is to show that a polynomial p is positive wherever some facts g_i >= 0 and h_j = 0 hold. A
certificate writes p = m'Gm + Σ (m_i'G_i m_i) g_i + Σ λ_j h_j. Here m and the m_i are vectors of monomials,
the Gram matrix G is positive definite, the G_i are semidefinite, and the λ_j are any polynomials. The right
side is then positive unless all of m is zero.

The certificate comes from a numerical solver, in floats, and nothing about it is trusted.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly_ctx

from ...core.budget import Budget
from ...core.checks import Array
from .algebra import Poly, terms

Monomial: TypeAlias = tuple[int, ...]
"""The power of each variable."""

# A certificate's numbers are rounded to fractions with this denominator.
_DENOMINATOR = 2**48
# These limit the work of the check, whatever the certificate holds.
MAX_MONOMIALS = 80
_MAX_DEGREE = 32
_MAX_ENTRY = 1e15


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


class Weights(NamedTuple):
    """Monomials m, with a matrix G for the polynomial m'Gm or a vector c for the polynomial c'm."""

    monomials: Sequence[Monomial]
    values: Array


class Certificate(NamedTuple):
    """The Gram matrix, and a multiplier for each fact of a question."""

    gram: Weights
    nonnegative: Sequence[Weights]
    zero: Sequence[Weights]


FindSquares: TypeAlias = Callable[[Question, Budget], Certificate | None]


def certifies(certificate: Certificate, question: Question) -> bool:
    """Whether the certificate proves that the answer to the question is yes."""
    ring = question.positive.middle.context()
    if not _is_well_formed(certificate, question, ring.nvars()):
        return False
    squares = [(part.monomials, _symmetric(part.values)) for part in certificate.nonnegative]
    if not all(is_definite(matrix, strictly=False) for _, matrix in squares):
        return False
    multipliers = [_quadratic_form(ring, *square) for square in squares] + [
        ring.from_dict(dict(zip(part.monomials, map(_rounded, part.values), strict=True)))
        for part in certificate.zero
    ]
    basis, gram = certificate.gram.monomials, _symmetric(certificate.gram.values)
    # What the identity leaves over is `residual`, and each of its coefficients is uncertain by `radius`.
    residual, radius = question.positive.middle - _quadratic_form(ring, basis, gram), question.positive.radius
    for multiplier, fact in zip(multipliers, (*question.nonnegative, *question.zero), strict=True):
        residual -= multiplier * fact.middle
        radius += ring.from_dict({powers: abs(c) for powers, c in terms(multiplier)}) * fact.radius

    entries = places(basis)
    if any(powers not in entries for poly in (residual, radius) for powers, _ in terms(poly)):
        return False
    # Spreading the residual evenly over the entries of G makes the identity exact with the least change.
    for powers, c in terms(residual):
        for place in entries[powers]:
            gram[place] += c / len(entries[powers])
    # A radius c leaves at most c |m_i m_j| <= c (m_i² + m_j²) / 2 open, which is taken off the diagonal.
    for powers, c in terms(radius):
        for i in entries[powers][0]:
            gram[i, i] -= fmpq((c * _DENOMINATOR).ceil(), 2 * _DENOMINATOR)
    return is_definite(gram, strictly=True)


def monomial_product(a: Monomial, b: Monomial) -> Monomial:
    """Multiply two monomials, by adding their powers."""
    return tuple(i + j for i, j in zip(a, b, strict=True))


def places(basis: Sequence[Monomial]) -> dict[Monomial, list[tuple[int, int]]]:
    """Return, for each monomial of m'Gm, the entries (i, j) of G that add up to its coefficient."""
    found = defaultdict(list)
    for i, a in enumerate(basis):
        for j, b in enumerate(basis):
            found[monomial_product(a, b)].append((i, j))
    return dict(found)


def _is_well_formed(certificate: Certificate, question: Question, variables: int) -> bool:
    """Whether the certificate has the types and shapes that the question calls for, within the limits."""

    def is_monomial(powers: object) -> bool:
        if not isinstance(powers, tuple) or len(powers) != variables:
            return False
        return all(type(k) is int and 0 <= k <= _MAX_DEGREE for k in powers)

    def fits(part: Weights, axes: int) -> bool:
        """Whether it is a valid vector (one axis) or matrix (two axes). NaN fails the last test."""
        monomials, values = part
        return (
            len(monomials) ** axes <= MAX_MONOMIALS**2
            and all(map(is_monomial, monomials))
            and len(set(monomials)) == len(monomials)
            and isinstance(values, np.ndarray)
            and values.dtype == float
            and values.shape == (len(monomials),) * axes
            and bool((np.abs(values) < _MAX_ENTRY).all())
        )

    gram, nonnegative, zero = certificate
    return (
        (len(nonnegative), len(zero)) == (len(question.nonnegative), len(question.zero))
        and all(fits(part, 2) for part in (gram, *nonnegative))
        and all(fits(part, 1) for part in zero)
        and set(question.unless_zero) <= set(gram.monomials)
    )


def _rounded(value: float) -> fmpq:
    """Round a float to a fraction with the common denominator, which keeps exact sums short."""
    return fmpq(round(float(value) * _DENOMINATOR), _DENOMINATOR)


def _symmetric(values: Array) -> fmpq_mat:
    """Round a matrix to fractions, and return its symmetric part."""
    matrix = fmpq_mat(len(values), len(values), list(map(_rounded, values.ravel())))
    return (matrix + matrix.transpose()) / 2


def _quadratic_form(ring: fmpq_mpoly_ctx, basis: Sequence[Monomial], matrix: fmpq_mat) -> Poly:
    """Return the polynomial m'Gm, for the monomials m of the basis and the matrix G."""
    sums = {powers: sum((matrix[p] for p in where), fmpq(0)) for powers, where in places(basis).items()}
    return ring.from_dict(sums)


def is_definite(matrix: fmpq_mat, *, strictly: bool) -> bool:
    """Whether a symmetric matrix G is positive semidefinite, or `strictly` definite. The test is exact.

    The roots of det(tI + G) are the negated eigenvalues, and are real. By Descartes' rule of signs, none is
    positive exactly if no coefficient is negative. The constant coefficient is the determinant.
    """
    coefficients = (-matrix).numer_denom()[0].charpoly().coeffs()
    return all(c >= 0 for c in coefficients) and (coefficients[0] > 0 or not strictly)
