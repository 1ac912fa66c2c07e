"""The exact check of a sum-of-squares certificate (Peyrl and Parrilo's rounding and projection).

To show p > 0 where all g_i >= 0 and all h_j = 0, write p = m'Gm + Σ (m_i'G_i m_i) g_i + Σ λ_j h_j, with
vectors of monomials m, a positive definite G and semidefinite G_i. The matrices come from a search, in
floats, and may be anything at all.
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

# A certificate's numbers are rounded to multiples of 1 / _GRID.
_GRID = 2**48
# Limits on work, whatever the certificate holds.
MAX_MONOMIALS, _MAX_DEGREE, _MAX_ENTRY = 80, 32, 1e15


class IntervalPolynomial(NamedTuple):
    """A polynomial whose every coefficient is within that of `radius` from that of `middle`."""

    middle: Poly
    radius: Poly


class Question(NamedTuple):
    """Is `positive` above zero wherever the facts hold, and a monomial in `unless_zero` is not zero?"""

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
    """Whether it proves that the answer is yes."""
    ring = question.positive.middle.context()
    if not _is_well_formed(certificate, question, ring.nvars()):
        return False
    squares = [(part.monomials, _symmetric(part.values)) for part in certificate.nonnegative]
    if not all(is_definite(matrix, strictly=False) for _, matrix in squares):
        return False
    multipliers = [_form(ring, *square) for square in squares] + [
        ring.from_dict(dict(zip(part.monomials, map(_rounded, part.values), strict=True)))
        for part in certificate.zero
    ]
    basis, gram = certificate.gram.monomials, _symmetric(certificate.gram.values)
    residual, radius = question.positive.middle - _form(ring, basis, gram), question.positive.radius
    for multiplier, fact in zip(multipliers, (*question.nonnegative, *question.zero), strict=True):
        residual -= multiplier * fact.middle
        radius += ring.from_dict({powers: abs(c) for powers, c in terms(multiplier)}) * fact.radius

    entries = places(basis)
    if any(powers not in entries for poly in (residual, radius) for powers, _ in terms(poly)):
        return False
    # The orthogonal projection onto the matrices for which the identity is exact.
    for powers, c in terms(residual):
        for place in entries[powers]:
            gram[place] += c / len(entries[powers])
    # What the coefficients leave open is at most c |m_i m_j| <= c (m_i² + m_j²) / 2.
    for powers, c in terms(radius):
        for i in entries[powers][0]:
            gram[i, i] -= fmpq((c * _GRID).ceil(), 2 * _GRID)
    return is_definite(gram, strictly=True)


def monomial_product(a: Monomial, b: Monomial) -> Monomial:
    return tuple(i + j for i, j in zip(a, b, strict=True))


def places(basis: Sequence[Monomial]) -> dict[Monomial, list[tuple[int, int]]]:
    """The entries of a Gram matrix that add to each monomial."""
    found = defaultdict(list)
    for i, a in enumerate(basis):
        for j, b in enumerate(basis):
            found[monomial_product(a, b)].append((i, j))
    return dict(found)


def _is_well_formed(certificate: Certificate, question: Question, variables: int) -> bool:
    def is_monomial(powers: object) -> bool:
        if not isinstance(powers, tuple) or len(powers) != variables:
            return False
        return all(type(k) is int and 0 <= k <= _MAX_DEGREE for k in powers)

    def fits(part: Weights, axes: int) -> bool:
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
    return fmpq(round(float(value) * _GRID), _GRID)


def _symmetric(values: Array) -> fmpq_mat:
    matrix = fmpq_mat(len(values), len(values), list(map(_rounded, values.ravel())))
    return (matrix + matrix.transpose()) / 2


def _form(ring: fmpq_mpoly_ctx, basis: Sequence[Monomial], matrix: fmpq_mat) -> Poly:
    sums = {powers: sum((matrix[p] for p in where), fmpq(0)) for powers, where in places(basis).items()}
    return ring.from_dict(sums)


def is_definite(matrix: fmpq_mat, *, strictly: bool) -> bool:
    """Its eigenvalues are real, so by Descartes' rule the signs in det(tI + G) tell theirs."""
    coefficients = (-matrix).numer_denom()[0].charpoly().coeffs()
    return all(c >= 0 for c in coefficients) and (coefficients[0] > 0 or not strictly)
