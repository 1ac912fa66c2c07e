"""Fixed, evenly spread samples `(states, points)`, which guide the searches and prove nothing."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .checks import Array, Interval, Mask


def kronecker(box: Interval, count: int, first: int = 1) -> Array:
    """Points of a low-discrepancy sequence, whose steps are the powers of a generalised golden ratio.

    `scipy.stats.qmc` would serve as well, but loading it takes half as long as a whole fit.
    """
    size, ratio = len(box[0]), 1.5
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    unit = (0.5 + np.outer(ratio ** -np.arange(1.0, size + 1), np.arange(first, first + count))) % 1
    return box[0] + (box[1] - box[0]) * unit


def inside(points: Array, box: Interval) -> Mask:
    return np.asarray(((points > box[0]) & (points < box[1])).all(axis=0))


@lru_cache(maxsize=32)
def directions(size: int, count: int) -> Array:
    """Unit vectors, the axes among them."""
    if size == 1:
        return np.array([[-1.0, 1.0]])
    if size == 2:
        angles = np.arange(count) * (2 * np.pi / count)
        return np.array([np.cos(angles), np.sin(angles)]).round(15)
    rays = np.hstack([np.eye(size), -np.eye(size), np.random.default_rng(0).standard_normal((size, count))])
    return rays / np.linalg.norm(rays, axis=0)


def to_edge(rays: Array, box: Interval) -> Array:
    """The rays, each scaled to end on the box's edge."""
    with np.errstate(all="ignore"):
        lengths = np.where(rays > 0, box[1] / rays, np.where(rays < 0, box[0] / rays, np.inf))
    return rays * lengths.min(axis=0)


def along_rays(rays: Array, radii: Array) -> Array:
    """Each ray at each radius, one radius after the other."""
    return (rays[:, None, :] * radii[:, None]).reshape(len(rays), -1)


def lattice(box: Interval, side: int) -> Array:
    axes = np.linspace(box[0][:, 0], box[1][:, 0], side, axis=1)
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def principal_axes(matrix: Array) -> Array:
    """A symmetric matrix's eigenvectors, both ways, or nothing where it is undefined."""
    if not np.isfinite(matrix).all():
        return np.empty((len(matrix), 0))
    vectors = np.linalg.eigh(matrix)[1]
    return np.hstack([vectors, -vectors])


def ellipsoid_map(curvature: Array) -> Array:
    """A map from the unit ball to the ellipsoid z'Cz <= 1, or the identity where that is no ellipsoid."""
    if np.isfinite(curvature).all():
        values, vectors = np.linalg.eigh(curvature)
        if values[0] > 1e-12 * values[-1] > 0:
            return vectors / np.sqrt(values)
    return np.eye(len(curvature))


def critical_directions(V_curvature: Array, W_curvature: Array, count: int) -> Array:
    """Even directions on V's ellipsoid, those where it reaches furthest, and those of least -V'."""
    shape = ellipsoid_map(V_curvature)
    furthest = shape.T / np.linalg.norm(shape, axis=1)
    slowest = principal_axes(shape.T @ W_curvature @ shape)
    return shape @ np.hstack([directions(len(shape), count), furthest, -furthest, slowest])


def reach(
    holds: Callable[[Array], Mask], rays: Array, least: float = 1e-6, steps: int = 24, halvings: int = 10
) -> Array:
    """The share of each ray, from `least` on, up to which a condition holds without a break."""
    shares = np.concatenate(
        [np.geomspace(least, 0.2, steps // 3, endpoint=False), np.linspace(0.2, 1, steps)]
    )
    good = holds(along_rays(rays, shares)).reshape(len(shares), -1)
    first = np.where(good.all(axis=0), len(shares), good.argmin(axis=0))
    low, high = shares[np.maximum(first - 1, 0)], shares[np.minimum(first, len(shares) - 1)]
    for _ in range(halvings):
        middle = np.sqrt(low * high)
        passed = holds(rays * middle)
        low, high = np.where(passed, middle, low), np.where(passed, high, middle)
    return low
