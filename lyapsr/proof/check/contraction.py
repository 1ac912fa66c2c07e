"""Demidovich's contraction argument, for equilibria that are no exact numbers."""

import math

import numpy as np
import sympy
from flint import fmpq_mat
from scipy.linalg import solve_continuous_lyapunov

from ...core.checks import Array, Interval, Mask
from . import intervals
from .algebra import rational
from .branch_and_bound import BoxBounds, BoxBudget, all_positive
from .enclosure import Enclosure
from .scaled import ScaledSystem

_RADII = 0.5 ** np.arange(0.0, 40)


def decay_rate(jacobian: Array) -> float:
    """The slowest rate of the linearisation, or 0 where it does not decay."""
    if not np.isfinite(jacobian).all():
        return 0.0
    values = np.linalg.eigvals(jacobian)
    return float(-values.real.max()) if -values.real.max() > 1e-11 * np.abs(values).max() else 0.0


def lyapunov_matrix(jacobian: Array, rate: float) -> Array:
    """P, such that the length sqrt(z'Pz) decays faster than `rate` under the linearisation."""
    shifted = jacobian + rate * np.eye(len(jacobian))
    matrix = solve_continuous_lyapunov(shifted.T / np.abs(shifted).max(), -np.eye(len(jacobian)))
    return (matrix + matrix.T) / np.abs(matrix).max()


def basin(system: ScaledSystem) -> tuple[float, Array] | None:
    """A half-width such that all of max|z| <= half-width converges to one equilibrium, and bounds
    `(states, 1)` on that equilibrium's |z|.

    If PJ + J'P < -2 rate P for the Jacobian J all over a cube, trajectories in it approach each other. An
    ellipsoid z'Pz <= R**2 in that cube is never left if also |f(0)|_P < rate * R.
    """
    algebra, size, jacobian = system.algebra, system.size, system.linearisation()
    if not (rate := decay_rate(jacobian) / 4):
        return None
    matrix = lyapunov_matrix(jacobian, 2 * rate)
    if not intervals.positive_definite((matrix[None], matrix[None]))[0]:
        return None
    P = [[rational(entry) for entry in row] for row in matrix.tolist()]
    pushed = [sum((p * f for p, f in zip(row, system.field, strict=True)), algebra.zero) for row in P]
    slopes = [[algebra.diff(entry, axis) for axis in range(size)] for entry in pushed]
    margins = [
        -slopes[i][j] - slopes[j][i] - 2 * rational(rate) * P[i][j] for i in range(size) for j in range(size)
    ]
    radii = _RADII * np.abs(system.box).min()
    cubes = np.tile(radii, (size, 1))
    low, high = Enclosure(algebra, margins, system.guards)(-cubes, cubes)
    contracts = intervals.positive_definite((low.T.reshape(-1, size, size), high.T.reshape(-1, size, size)))
    inverse = fmpq_mat(P).inv()
    # Each float below errs by far less than the factor 0.99.
    widest = np.sqrt(max(float(inverse[i, i]) for i in range(size)))
    R = 0.99 * radii[contracts].max(initial=0.0) / widest
    origin, total = np.zeros((size, 1)), np.sqrt(np.abs(matrix).sum())
    residual = intervals.magnitude(Enclosure(algebra, system.field)(origin, origin)).max()
    if not residual * total < 0.99 * rate * R:
        return None
    # The least of these ellipsoids holds the equilibrium too.
    offset = np.full((size, 1), residual * total / rate * widest / 0.99)
    return float(0.99 * R / total), _narrowed(system, jacobian, offset)


def contracts_at_fixed_sums(
    system: ScaledSystem, weights: sympy.Matrix, box: Interval, work: BoxBudget
) -> bool:
    """Whether trajectories with equal conserved sums approach each other, while both are in the box.

    Their difference is N d, where N spans the null space of the weights and d is its free entries. So d obeys
    the Jacobian J = (∂f/∂z)[free] N, and PJ + J'P must be negative definite.
    """
    algebra, in_z = system.algebra, weights @ sympy.diag(*system.algebra.scale)
    free, basis = sorted(set(range(system.size)) - set(in_z.rref()[1])), in_z.nullspace()
    columns = [[algebra.one * rational(entry) for entry in column] for column in basis]
    J, size = [[algebra.along(system.field[i], column) for column in columns] for i in free], len(free)
    entries = Enclosure(algebra, [entry for row in J for entry in row])
    at_centre = entries.estimate(np.zeros((system.size, 1))).reshape(size, size)
    if not free or not (rate := decay_rate(at_centre)):
        return False
    matrix = lyapunov_matrix(at_centre, rate / 2)
    P, places = [[rational(entry) for entry in row] for row in matrix.tolist()], range(size)
    pushed = [[sum((P[i][k] * J[k][j] for k in places), algebra.zero) for j in places] for i in places]
    margins = Enclosure(
        algebra, [-pushed[i][j] - pushed[j][i] for i in places for j in places], system.guards
    )

    def definite(low: Array, high: Array) -> Mask:
        least, most = (side.T.reshape(-1, size, size) for side in margins(low, high))
        return intervals.positive_definite((least, most))

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        reachable = math.inf if definite(0.5 * (low + high), 0.5 * (low + high)).all() else -math.inf
        return BoxBounds(np.where(definite(low, high), 1.0, -1.0), high - low, reachable)

    return intervals.positive_definite((matrix[None], matrix[None]))[0] and all_positive(
        bound_boxes, box, work
    )


def _narrowed(system: ScaledSystem, jacobian: Array, offset: Array) -> Array:
    """Tighter bounds on a zero of f. It is a fixed point of g = z - Yf, so |z| <= |g(0)| + |g'| |z|."""
    algebra, size, origin = system.algebra, system.size, 0 * offset
    g = [
        z - sum((rational(y) * f for y, f in zip(row, system.field, strict=True)), algebra.zero)
        for z, row in zip(algebra.generators, np.linalg.inv(jacobian).tolist(), strict=False)
    ]
    first = intervals.magnitude(Enclosure(algebra, g)(origin, origin))
    slopes = Enclosure(algebra, [algebra.diff(entry, axis) for entry in g for axis in range(size)])
    for _ in range(3):
        steepest = intervals.magnitude(slopes(-offset, offset)).reshape(size, size)
        offset = np.fmin(offset, (first + steepest @ offset) / 0.99)
    return offset
