"""Rankings and eigenvectors that do not depend on rounding errors.

Ties are the rule in the search for a Lyapunov function V. An odd field gives a sample and its mirror image
the same value, and a linear program meets all of its active rows equally. If the last bits decided which
comes first, then each processor would draw other samples, solve other programs and print another V. So values
that are nearly equal count as equal here, and a fixed order decides between them.

A function's curvature is the matrix C of its quadratic part z'Cz, where z is the scaled deviation from the
equilibrium.
"""

import numpy as np

from ...core import sampling
from ...core.checks import Array, Indices

# Values of about size 1 are tied if they differ by less than this. It is ten times the tolerance to which
# HiGHS meets a row, and far below any margin that the search cares about.
TIE_WIDTH = 1e-6
# The search reads the points to hold to this many binary places, which is 1.5e-5 of their extent.
_BINARY_PLACES = 16
# Multipliers are rounded to steps of about 2%. Any multiplier is valid, so this costs no soundness.
_STEPS_PER_DOUBLING = 32
# A curvature describes an ellipsoid only if its least eigenvalue exceeds this share of its greatest.
_MIN_EIGENVALUE_RATIO = 1e-12


def ranking(values: Array) -> Indices:
    """Return the indices from the least value to the greatest. Tied values keep their original order."""
    order = np.argsort(values)
    ascending = values[order]
    # Gaps separate the groups. Rounding to a grid would split any tie that happens to lie on a grid line.
    starts_group = np.ones(len(values), dtype=bool)
    starts_group[1:] = ~(ascending[1:] <= ascending[:-1] + TIE_WIDTH)
    groups = np.cumsum(starts_group)
    return order[np.argsort(groups * len(values) + order, kind="stable")]


def mostly_first(ranked: Indices, count: int) -> Indices:
    """Return at most `count` entries of a ranking: all of the first few, and ever fewer further down.

    The worst samples are mostly neighbours, which all say the same. So some of the others come along.
    """
    return ranked[np.unique(np.geomspace(1, len(ranked), count).astype(int)) - 1]


def first_least(values: Array) -> Indices:
    """Return, for each column, the first row whose value is tied with the least."""
    return np.asarray((values <= values.min(axis=0) + TIE_WIDTH).argmax(axis=0))


def snapped(values: Array) -> Array:
    """Round values of about size 1 to a grid that is fine for the search and coarse for rounding errors.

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
        steps = np.rint(_STEPS_PER_DOUBLING * np.log2(multipliers))
    return np.asarray(np.exp2(steps / _STEPS_PER_DOUBLING))


def eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix, as from `eigh`, but with one fixed choice.

    An eigenvector's sign is arbitrary, and so is the basis for a repeated eigenvalue. Each eigenspace gets
    the orthonormal basis that is nearest to some fixed vectors in general position.
    """
    values, vectors = np.linalg.eigh(matrix)
    size = len(values)
    reference = np.sin(np.arange(1.0, size**2 + 1) ** 2).reshape(size, size)
    is_distinct = np.diff(values) > TIE_WIDTH * np.abs(values[1:])
    if is_distinct.all():
        return values, vectors * np.copysign(1.0, (vectors * reference).sum(axis=0))
    for space in np.split(np.arange(size), np.flatnonzero(is_distinct) + 1):
        left, _, right = np.linalg.svd(vectors[:, space].T @ reference[:, space])
        vectors[:, space] = vectors[:, space] @ left @ right
    return values, vectors


def _ellipsoid_map(curvature: Array) -> Array:
    """A map from the unit ball to the ellipsoid z'Cz <= 1, or the identity where that is no ellipsoid.

    Unlike `sampling.ellipsoid_map`, it sends a given direction to the same point on every processor.
    """
    if np.isfinite(curvature).all():
        values, vectors = eigenvectors(curvature)
        if values[0] > _MIN_EIGENVALUE_RATIO * values[-1] > 0:
            return vectors / np.sqrt(values)
    return np.eye(len(curvature))


def critical_directions(V_curvature: Array, W_curvature: Array, count: int) -> Array:
    """Return rays to V's ellipsoid along which a proof is most likely to fail, as `(states, rays)`.

    They are `count` evenly spread ones, those that reach furthest in each state, and the principal axes of W
    = -V' on the ellipsoid, among which V decays most slowly.
    """
    to_ellipsoid = _ellipsoid_map(V_curvature)
    furthest = to_ellipsoid.T / np.linalg.norm(to_ellipsoid, axis=1)
    rays = [sampling.directions(len(V_curvature), count), furthest, -furthest]
    decrease = to_ellipsoid.T @ W_curvature @ to_ellipsoid
    if np.isfinite(decrease).all():
        slowest = eigenvectors(decrease)[1]
        rays += [slowest, -slowest]
    return to_ellipsoid @ np.hstack(rays)
