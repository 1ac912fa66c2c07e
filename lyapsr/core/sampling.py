"""Fixed, evenly spread sample points, which guide the searches and prove nothing.

Points are the columns of an array `(states, points)`, and a box is its two corners, each `(states, 1)`. A ray
runs from the origin to a point.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .checks import Array, Interval, Mask
from .tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR

# A ray is scanned geometrically up to this share of its length, since a region may be tiny beside its box.
_GEOMETRIC_SHARE_OF_RAY = 0.2


def kronecker(box: Interval, count: int, first: int = 1) -> Array:
    """Return `count` points that fill the box evenly, from number `first` of a low-discrepancy sequence.

    Its increments are the powers of a generalised golden ratio. `scipy.stats.qmc` would serve as well, but
    loading it takes half as long as a whole fit.
    """
    state_count = len(box[0])
    # This iteration rises to the root of ratio**(state_count + 1) = 1 + ratio.
    ratio = 1.0
    while (closer := (1 + ratio) ** (1 / (state_count + 1))) > ratio:
        ratio = closer
    unit = (0.5 + np.outer(ratio ** -np.arange(1.0, state_count + 1), np.arange(first, first + count))) % 1
    return box[0] + (box[1] - box[0]) * unit


def inside(points: Array, box: Interval) -> Mask:
    """Return which points lie strictly inside the box."""
    return np.asarray(((points > box[0]) & (points < box[1])).all(axis=0))


@lru_cache
def directions(state_count: int, count: int) -> Array:
    """Return about `count` unit vectors: evenly spaced in the plane, or else the axes and random ones.

    They are the rays along which a region is explored. The array is cached, so do not change it.
    """
    if state_count == 1:
        return np.array([[-1.0, 1.0]])
    if state_count == 2:
        angles = np.arange(count) * (2 * np.pi / count)
        # Rounding off the last digit puts the rays along the axes exactly on them.
        return np.array([np.cos(angles), np.sin(angles)]).round(np.finfo(float).precision)
    random_rays = np.random.default_rng(seed=0).standard_normal((state_count, count))
    rays = np.hstack([np.eye(state_count), -np.eye(state_count), random_rays])
    return rays / np.linalg.norm(rays, axis=0)


def to_edge(rays: Array, box: Interval) -> Array:
    """Scale each ray so that it ends on the edge of the box, which must hold the origin."""
    with np.errstate(all="ignore"):
        lengths = np.where(rays > 0, box[1] / rays, np.where(rays < 0, box[0] / rays, np.inf))
    return rays * lengths.min(axis=0)


def along_rays(rays: Array, radii: Array) -> Array:
    """Return the points at these multiples of each ray. All points of the first radius come first."""
    return (rays[:, None, :] * radii[:, None]).reshape(len(rays), -1)


def lattice(box: Interval, side: int) -> Array:
    """Return a regular grid on the box, with `side` points along each state. Two give its corners."""
    axes = np.linspace(box[0][:, 0], box[1][:, 0], side, axis=1)
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def principal_axes(matrix: Array) -> Array:
    """Return a symmetric matrix's eigenvectors and their negatives, or no points if it is not finite.

    A quadratic form is least and greatest along these, so a search for counterexamples tries them as rays.
    """
    if not np.isfinite(matrix).all():
        return np.empty((len(matrix), 0))
    vectors = np.linalg.eigh(matrix)[1]
    return np.hstack([vectors, -vectors])


def ellipsoid_map(curvature: Array, eigh: Callable[[Array], tuple[Array, Array]] | None = None) -> Array:
    """Return a matrix that maps the unit ball to z'Cz <= 1, or the identity where that is no ellipsoid.

    C is the `curvature` of a Lyapunov function V. Rays that are mapped this way also fill a long, thin level
    set of V evenly. `eigh` replaces NumPy's routine, whose eigenvectors have arbitrary signs.
    """
    if np.isfinite(curvature).all():
        values, vectors = (eigh or np.linalg.eigh)(curvature)
        if values[0] > LAST_DIGITS_ERROR * values[-1] > 0:
            return vectors / np.sqrt(values)
    return np.eye(len(curvature))


def extent_along_rays(
    holds: Callable[[Array], Mask],
    rays: Array,
    first_share: float = NUMERICAL_FLOOR,
    scan_points: int = 24,
    halvings: int = 10,
) -> Array:
    """Return the share of each ray up to which a condition `holds` without a break.

    The searches estimate with this how far a level set or a region extends in each direction.

    Each ray is scanned outwards from `first_share`, since the condition may hold again after it has failed.
    The outer part gets `scan_points` evenly spaced points, and the inner part a third as many. The first
    failure is then located by a number of `halvings`. The defaults give about three digits. A ray that
    fails at once still gets `first_share`.
    """
    inner = np.geomspace(first_share, _GEOMETRIC_SHARE_OF_RAY, scan_points // 3, endpoint=False)
    shares = np.concatenate([inner, np.linspace(_GEOMETRIC_SHARE_OF_RAY, 1, scan_points)])
    holds_at = holds(along_rays(rays, shares)).reshape(len(shares), -1)
    first_failure = np.where(holds_at.all(axis=0), len(shares), holds_at.argmin(axis=0))
    low = shares[np.maximum(first_failure - 1, 0)]
    high = shares[np.minimum(first_failure, len(shares) - 1)]
    for _ in range(halvings):
        middle = np.sqrt(low * high)  # The geometric mean also suits a tiny share.
        passed = holds(rays * middle)
        low, high = np.where(passed, middle, low), np.where(passed, high, middle)
    return low
