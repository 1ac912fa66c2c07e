"""Rankings and eigenvectors that do not depend on rounding errors.

Ties are the rule in the search for a Lyapunov function V. An odd field gives a sample and its mirror image
the same value, and a linear program meets all of its active constraints equally. If the last bits decided
which comes first, then each processor would draw other samples, solve other programs and print another V. So
values that are nearly equal count as equal here, and a fixed order decides between them.

W is -V'. A function's curvature is the matrix C of its quadratic part z'Cz, where z is the scaled deviation
from the equilibrium.
"""

import numpy as np

from ...core import sampling
from ...core.checks import Array, Indices
from ...core.tolerances import NUMERICAL_FLOOR

TIE_WIDTH = NUMERICAL_FLOOR
"""Values of magnitude about 1 are tied if they differ by less than this, which is a solver's accuracy."""

# The search reads the user's points to this number of binary places, which is 1.5e-5 of their extent.
_BINARY_PLACES = 16
# Multipliers are rounded to increments of about 2%. Any multiplier is valid, so this costs no soundness.
_INCREMENTS_PER_DOUBLING = 32


def ranking(values: Array) -> Indices:
    """Return the indices from the least value to the greatest. Tied values keep their original order."""
    permutation = np.argsort(values)
    ascending = values[permutation]
    # Gaps separate the groups. Rounding to a grid would split any tie that happens to lie on a grid line.
    starts_group = np.ones(len(values), dtype=bool)
    starts_group[1:] = ~(ascending[1:] <= ascending[:-1] + TIE_WIDTH)
    groups = np.cumsum(starts_group)
    return permutation[np.argsort(groups * len(values) + permutation, kind="stable")]


def mostly_first(ranked: Indices, count: int) -> Indices:
    """Return at most `count` entries of a ranking: all of the first few, and ever fewer further down.

    The worst samples are mostly neighbours, which all say the same. So some of the others come along.
    """
    return ranked[np.unique(np.geomspace(1, len(ranked), count).astype(int)) - 1]


def first_least(values: Array) -> Indices:
    """Return, for each column, the first row whose value is tied with the least."""
    return np.asarray((values <= values.min(axis=0) + TIE_WIDTH).argmax(axis=0))


def snapped(values: Array) -> Array:
    """Round values of magnitude about 1 to a grid that is fine for the search and coarse for rounding errors.

    A long chain of linear programs magnifies any change in its input, so the last digits are kept out of it.
    """
    return np.asarray(np.ldexp(np.rint(np.ldexp(values, _BINARY_PLACES)), -_BINARY_PLACES))


def coarsened(multipliers: Array) -> Array:
    """Round multipliers that are not negative to the nearest term of a fixed geometric sequence.

    A multiplier of the S-procedure is a quotient whose denominator vanishes on the region's edge. Unless it
    is rounded, it magnifies an error in one program's V up to a thousand times, and hands it on to the next
    program.
    """
    with np.errstate(divide="ignore"):
        increments = np.rint(_INCREMENTS_PER_DOUBLING * np.log2(multipliers))
    return np.asarray(np.exp2(increments / _INCREMENTS_PER_DOUBLING))


def eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues and eigenvectors as `eigh` does, but with one fixed choice.

    An eigenvector's sign is arbitrary, and so is the basis for a repeated eigenvalue. Each eigenspace gets
    the orthonormal basis that is nearest to some fixed vectors in general position.
    """
    values, vectors = np.linalg.eigh(matrix)
    count = len(values)
    reference = np.sin(np.arange(1.0, count**2 + 1) ** 2).reshape(count, count)
    is_distinct = np.diff(values) > TIE_WIDTH * np.abs(values[1:])
    if is_distinct.all():
        return values, vectors * np.copysign(1.0, (vectors * reference).sum(axis=0))
    for space in np.split(np.arange(count), np.flatnonzero(is_distinct) + 1):
        left, _, right = np.linalg.svd(vectors[:, space].T @ reference[:, space])
        vectors[:, space] = vectors[:, space] @ left @ right
    return values, vectors


def critical_directions(V_curvature: Array, W_curvature: Array, count: int) -> Array:
    """Return rays to V's ellipsoid along which a proof is most likely to fail, as `(states, rays)`.

    They are `count` evenly spread ones, those that reach furthest in each state, and the principal axes of W
    on the ellipsoid, among which V decays most slowly.
    """
    to_ellipsoid = sampling.ellipsoid_map(V_curvature, eigh=eigenvectors)
    furthest = to_ellipsoid.T / np.linalg.norm(to_ellipsoid, axis=1)
    rays = [sampling.directions(len(V_curvature), count), furthest, -furthest]
    decrease = to_ellipsoid.T @ W_curvature @ to_ellipsoid
    if np.isfinite(decrease).all():
        slowest = eigenvectors(decrease)[1]
        rays += [slowest, -slowest]
    return to_ellipsoid @ np.hstack(rays)
