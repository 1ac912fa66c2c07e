"""Whether a point is exactly an equilibrium, and Krawczyk's test for those that have no closed form.

Demidovich's contraction argument, for equilibria that are no exact numbers.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy
from flint import arb, arb_mat, fmpq_mat
from numpy.typing import ArrayLike
from scipy.linalg import solve_continuous_lyapunov

from ...core.balls import Enclosed, ball, to_float
from ...core.checks import Array, Interval, Mask
from ...core.decimals import decimals, exact, rounded
from ...core.symbolic import States, is_zero, jacobian, substitute
from . import intervals
from .algebra import rational
from .branch_and_bound import BoxBounds, BoxBudget, all_positive
from .enclosure import Enclosure
from .inclusion import ScaledSystem

Centre = tuple[sympy.Expr, ...]
"""A point in exact numbers."""

# A decimal with more digits than this is taken for a rounded number, and to be right to so many.
_DIGITS = 12
# A real part below this share of the largest eigenvalue may be rounding.
_NEUTRAL = 1e-9
# The Jacobian has a jump if it changes by this share of its size over this distance in scaled states.
_JUMP_SHARE = 1e-4
_JUMP_DISTANCE = 1e-10


_RADII = 0.5 ** np.arange(0.0, 40)


def in_box(x: Iterable[sympy.Expr | float], box: ArrayLike) -> bool:
    """Up to rounding."""
    return all(low <= to_float(value) <= high for value, (low, high) in zip(x, np.array(box), strict=True))


def vanishes(f: Sequence[sympy.Expr], states: States, centre: Centre) -> bool:
    """Whether f is exactly zero there."""
    at = dict(zip(states, centre, strict=True))
    return all(is_zero(substitute(exact(rate), at)) for rate in f)


def has_kink(slopes: Callable[[Array], Array], size: int) -> bool:
    """Whether a Jacobian jumps, or is not finite, at the origin of `size` scaled states.

    Its eigenvalues then say nothing: the mean of two Jacobians can be unstable at a stable focus.
    """
    # Unequal weights keep the step off a kink such as that of abs(x - y).
    step = _JUMP_DISTANCE * np.sqrt(np.linspace(1, 2, size))
    middle, before, after = (slopes(side * step) for side in (0, -1, 1))
    if not np.isfinite(middle).all():
        return True
    # Beyond the edge of a root's domain the slopes are NaN, which is no jump.
    changes = np.abs([before - middle, after - middle])
    return bool((changes > _JUMP_SHARE * (np.abs(middle).max() or 1.0)).any())


def instability(system: ScaledSystem) -> str | None:
    """A sentence on the linearisation's unstable eigenvalue, if it has one. It only ever ends an attempt."""
    values = np.linalg.eigvals(np.nan_to_num(system.linearisation(), posinf=0, neginf=0))
    worst = values[values.real.argmax()]
    if worst.real <= _NEUTRAL * np.abs(values).max() or has_kink(system.linearisation, system.size):
        return None
    shown = f"{worst.real:.4g}" + (f" ± {abs(worst.imag):.4g}i" if worst.imag else "")
    return f"is unstable: the linearisation has the eigenvalue {shown}, with a positive real part."


def centred_on_V(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, near: Centre
) -> tuple[Sequence[sympy.Expr], Centre]:
    """The same f and its true equilibrium, if V is centred on all the digits of that. Else f and `near`."""
    written = sorted(side * n for n in V.atoms(sympy.Rational) if _is_long(n) for side in (1, -1))
    as_in_V = tuple(
        next((n for n in written if math.isclose(n, to_float(c), rel_tol=1e-13)), c) for c in near
    )
    if (centre := _krawczyk(f, states, as_in_V)) is None:
        return f, near
    at = dict(zip(states, centre, strict=True))
    if not is_zero(substitute(with_exact_centre(V, states, centre)[0], at)):
        return f, near
    # What is subtracted is zero, but only in this form does the algebra know it.
    return [rate - substitute(rate, at) for rate in f], centre


def with_exact_centre(V: sympy.Expr, states: States, centre: Centre) -> tuple[sympy.Expr, str]:
    """Where V repeats the float of an equilibrium such as pi, it means pi. The remark says so."""
    if is_zero(substitute(V, dict(zip(states, centre, strict=True)))):
        return V, ""
    pairs = zip(decimals(map(to_float, centre)), centre, strict=True)
    meanings = {d: c for d, c in pairs if d != c and _is_long(d) and (V.has(d) or V.has(-d))}
    names = {d: "the exact equilibrium" if c.is_Symbol else c for d, c in meanings.items()}
    remark = "".join(f" In V, {float(d)!r} was read as {name}." for d, name in names.items())
    return substitute(V, {**meanings, **{-d: -c for d, c in meanings.items()}}), remark


def _is_long(number: sympy.Expr) -> bool:
    return number.is_Rational and rounded(float(number), _DIGITS) != float(number)


def _krawczyk(f: Sequence[sympy.Expr], states: States, near: Centre) -> Centre | None:
    """`near`, with its long decimals replaced by constants at which f is proved to vanish.

    A box X around the middle m holds a zero if m - Y f(m) + (I - Y J(X)) (X - m) lies inside X, for any Y.
    """
    long = filter(_is_long, dict.fromkeys(near))
    unknowns = {c: Enclosed.around(float(c), 10.0**-_DIGITS * abs(float(c))) for c in long}
    centre, symbols = tuple(unknowns.get(c, c) for c in near), list(unknowns.values())
    at = dict(zip(states, centre, strict=True))
    equations = [value for rate in f if not is_zero(value := substitute(rate, at))]
    if not symbols or len(equations) != len(symbols):
        return None
    J = [[ball(entry) for entry in row] for row in jacobian(equations, symbols)]
    residual = [[ball(equation, {u: u.middle for u in symbols})] for equation in equations]
    if not all(entry.is_finite() for row in (*J, *residual) for entry in row):
        return None
    Y, identity = arb_mat(np.linalg.pinv(np.array(J, dtype=float)).tolist()), np.eye(len(J)).tolist()
    radii = arb_mat([[arb(0, u.radius)] for u in symbols])
    image = (arb_mat(identity) - Y * arb_mat(J)) * radii - Y * arb_mat(residual)
    return centre if all(abs(image[i, 0]) < u.radius for i, u in enumerate(symbols)) else None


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
