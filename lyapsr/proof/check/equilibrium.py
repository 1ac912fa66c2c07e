"""Proofs about an equilibrium: where it is, and that the states around it converge.

`vanishes` decides whether f is exactly zero at a point. An equilibrium with no closed form is located by
Krawczyk's interval test. Where the equations are rounded, `basin` proves by Demidovich's contraction argument
that a true equilibrium lies close by, and attracts.

z is the scaled deviation from the centre of a `ScaledSystem`. That system's guards are the parts of f, such
as 1 / x, that must be defined for a result to count.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy
from flint import arb, arb_mat, fmpq_mat
from numpy.typing import ArrayLike
from scipy.linalg import solve_continuous_lyapunov

from ...core.checks import Array, Interval, Mask
from ...core.exact_numbers import Enclosed, ball, decimals, exact, rounded, to_float
from ...core.symbolic import States, is_zero, jacobian, substitute
from . import intervals
from .algebra import rational
from .branch_and_bound import BoxBounds, BoxBudget, all_positive
from .inclusion import ScaledSystem
from .intervals import Enclosure

Centre = tuple[sympy.Expr, ...]
"""A point in exact numbers."""

# A decimal with more digits than this is taken for a rounded number, which is right to at least these digits.
_TRUSTED_DIGITS = 12
# A number in V stands for a coordinate of the equilibrium if they agree to this relative tolerance.
_SAME_NUMBER_TOLERANCE = 1e-13
# An eigenvalue counts as growing, or as decaying, if its real part exceeds this share of the largest one.
_MIN_GROWTH_SHARE = 1e-9
_MIN_DECAY_SHARE = 1e-11
# The Jacobian has a jump if it changes by this share of its size over this distance in scaled states.
_JUMP_SHARE = 1e-4
_JUMP_DISTANCE = 1e-10
# The half-widths of the cubes on which contraction is tried, as shares of the distance to the box's edge.
_CUBE_SHARES = 0.5 ** np.arange(0.0, 40)
# The few calculations in plain floats err by far less than this factor leaves room for.
_SAFETY_FACTOR = 0.99
# The number of interval Newton steps that tighten the bounds on an equilibrium.
_NEWTON_STEPS = 3


def in_box(x: Iterable[sympy.Expr | float], box: ArrayLike) -> bool:
    """Whether the point lies in the box, once it is rounded to floats."""
    return all(low <= to_float(value) <= high for value, (low, high) in zip(x, np.array(box), strict=True))


def vanishes(f: Sequence[sympy.Expr], states: States, centre: Centre) -> bool:
    """Whether f is shown to be exactly zero at the centre."""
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
    """Return the end of a sentence about the linearisation's unstable eigenvalue, or None if it has none.

    This uses plain floats. That is safe, because it only ever ends an attempt at a proof.
    """
    values = np.linalg.eigvals(np.nan_to_num(system.linearisation(), posinf=0, neginf=0))
    worst = values[values.real.argmax()]
    if worst.real <= _MIN_GROWTH_SHARE * np.abs(values).max() or has_kink(
        system.linearisation, system.axis_count
    ):
        return None
    shown = f"{worst.real:.4g}"
    if worst.imag:
        shown += f" ± {abs(worst.imag):.4g}i"
    return f"is unstable: the linearisation has the eigenvalue {shown}, with a positive real part."


def centred_on_V(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, near: Centre
) -> tuple[Sequence[sympy.Expr], Centre]:
    """Return f and its true equilibrium, if V is centred on the full digits of that equilibrium.

    The equilibrium is then a point of which only tight bounds are known, and f is rewritten so that it
    visibly vanishes there. In any other case, f and `near` are returned as they are.
    """
    # V may spell the equilibrium with slightly other digits than `near`, and with either sign.
    written = sorted(side * n for n in V.atoms(sympy.Rational) if _is_rounded(n) for side in (1, -1))
    as_in_V = tuple(
        next((n for n in written if math.isclose(n, to_float(c), rel_tol=_SAME_NUMBER_TOLERANCE)), c)
        for c in near
    )
    if (centre := _krawczyk(f, states, as_in_V)) is None:
        return f, near
    at = dict(zip(states, centre, strict=True))
    if not is_zero(substitute(with_exact_centre(V, states, centre)[0], at)):
        return f, near
    # What is subtracted is zero, but only in this form does the algebra know it.
    return [rate - substitute(rate, at) for rate in f], centre


def with_exact_centre(V: sympy.Expr, states: States, centre: Centre) -> tuple[sympy.Expr, str]:
    """Return V with the equilibrium's floats read as its exact numbers, and a remark that tells the user so.

    For example, (x - 3.141592653589793)**2 becomes (x - pi)**2. A V that is already zero there is left alone.
    """
    if is_zero(substitute(V, dict(zip(states, centre, strict=True)))):
        return V, ""
    meanings = {}
    for written, meant in zip(decimals(map(to_float, centre)), centre, strict=True):
        if written != meant and _is_rounded(written) and (V.has(written) or V.has(-written)):
            meanings[written] = meant
    remark = ""
    for written, meant in meanings.items():
        name = "the exact equilibrium" if meant.is_Symbol else meant
        remark += f" In V, {float(written)!r} was read as {name}."
    negated = {-written: -meant for written, meant in meanings.items()}
    return substitute(V, meanings | negated), remark


def _is_rounded(number: sympy.Expr) -> bool:
    """Whether the number is a fraction with more digits than anyone would have typed as exact.

    Such a number probably stands for one that has no short decimal, such as pi or a root of f.
    """
    return number.is_Rational and rounded(float(number), _TRUSTED_DIGITS) != float(number)


def _krawczyk(f: Sequence[sympy.Expr], states: States, near: Centre) -> Centre | None:
    """Return `near`, with its rounded numbers replaced by constants at which f is proved to vanish, or None.

    Krawczyk's test says that a box X around the middle m holds a zero of f if m - Y f(m) + (I - Y J(X)) (X -
    m) lies inside X. Here J is the Jacobian, and Y is any matrix, best its inverse.
    """
    long = filter(_is_rounded, dict.fromkeys(near))
    unknowns = {c: Enclosed.around(float(c), 10.0**-_TRUSTED_DIGITS * abs(float(c))) for c in long}
    centre, symbols = tuple(unknowns.get(c, c) for c in near), list(unknowns.values())
    at = dict(zip(states, centre, strict=True))
    equations = [value for rate in f if not is_zero(value := substitute(rate, at))]
    if not symbols or len(equations) != len(symbols):
        return None
    J = [[ball(entry) for entry in row] for row in jacobian(equations, symbols)]
    residual = [[ball(equation, {u: u.middle for u in symbols})] for equation in equations]
    if not all(entry.is_finite() for row in (*J, *residual) for entry in row):
        return None
    Y = arb_mat(np.linalg.pinv(np.array(J, dtype=float)).tolist())
    identity = np.eye(len(J)).tolist()
    radii = arb_mat([[arb(0, u.radius)] for u in symbols])
    # This is Krawczyk's image of the box, less the middle m.
    image = (arb_mat(identity) - Y * arb_mat(J)) * radii - Y * arb_mat(residual)
    return centre if all(abs(image[i, 0]) < u.radius for i, u in enumerate(symbols)) else None


def slowest_decay_rate(jacobian: Array) -> float:
    """Estimate the slowest rate at which the linearisation decays. It is 0 if that does not decay."""
    if not np.isfinite(jacobian).all():
        return 0.0
    eigenvalues = np.linalg.eigvals(jacobian)
    slowest = float(-eigenvalues.real.max())
    return slowest if slowest > _MIN_DECAY_SHARE * np.abs(eigenvalues).max() else 0.0


def lyapunov_matrix(jacobian: Array, rate: float) -> Array:
    """Guess a matrix P such that the length sqrt(z'Pz) decays faster than `rate` under the linearisation."""
    shifted = jacobian + rate * np.eye(len(jacobian))
    matrix = solve_continuous_lyapunov(shifted.T / np.abs(shifted).max(), -np.eye(len(jacobian)))
    return (matrix + matrix.T) / np.abs(matrix).max()


def basin(system: ScaledSystem) -> tuple[float, Array] | None:
    """Prove that a cube around the centre converges to one equilibrium, or return None.

    Returns the cube's half-width in z, and bounds `(states, 1)` on that equilibrium's |z|.

    If PJ + J'P < -2 rate P for the Jacobian J all over a cube, trajectories in it approach each other. An
    ellipsoid z'Pz <= R**2 in that cube is never left if also |f(0)|_P < rate * R. The cube that is returned
    lies in this ellipsoid.
    """
    algebra, size, jacobian = system.algebra, system.axis_count, system.linearisation()
    # P is made for half the linear rate, and a quarter is asked of it. The rest is room for nonlinear terms.
    if not (rate := slowest_decay_rate(jacobian) / 4):
        return None
    matrix = lyapunov_matrix(jacobian, 2 * rate)
    if not intervals.positive_definite((matrix[None], matrix[None]))[0]:
        return None
    P = [[rational(entry) for entry in row] for row in matrix.tolist()]
    # `weighted` is P f, so its slopes are P J, and the margins are the entries of -(PJ + J'P + 2 rate P).
    weighted = [sum((p * f for p, f in zip(row, system.field, strict=True)), algebra.zero) for row in P]
    slopes = [[algebra.diff(entry, axis) for axis in range(size)] for entry in weighted]
    margins = [
        -slopes[i][j] - slopes[j][i] - 2 * rational(rate) * P[i][j] for i in range(size) for j in range(size)
    ]
    radii = _CUBE_SHARES * np.abs(system.box).min()
    cubes = np.tile(radii, (size, 1))
    low, high = Enclosure(algebra, margins, system.guards)(-cubes, cubes)
    contracts = intervals.positive_definite((low.T.reshape(-1, size, size), high.T.reshape(-1, size, size)))
    inverse = fmpq_mat(P).inv()
    # On the ellipsoid, max|z| <= R * extent. In a cube, |z|_P <= max|z| * cube_norm.
    extent = np.sqrt(max(float(inverse[i, i]) for i in range(size)))
    cube_norm = np.sqrt(np.abs(matrix).sum())
    R = _SAFETY_FACTOR * radii[contracts].max(initial=0.0) / extent
    origin = np.zeros((size, 1))
    residual = intervals.magnitude(Enclosure(algebra, system.field)(origin, origin)).max()
    if not residual * cube_norm < _SAFETY_FACTOR * rate * R:
        return None
    # The smallest of the ellipsoids that are never left holds the equilibrium too.
    offset = np.full((size, 1), residual * cube_norm / rate * extent / _SAFETY_FACTOR)
    return float(_SAFETY_FACTOR * R / cube_norm), _tightened_by_newton(system, jacobian, offset)


def contracts_at_fixed_sums(
    system: ScaledSystem, weights: sympy.Matrix, box: Interval, work: BoxBudget
) -> bool:
    """Whether trajectories with equal conserved sums approach each other, while both are in the box.

    Their difference is N d, where N spans the null space of the weights and d is its free entries. So d obeys
    the Jacobian J = (∂f/∂z)[free] N, and PJ + J'P must be negative definite.
    """
    algebra = system.algebra
    weights_in_z = weights @ sympy.diag(*algebra.scale)
    _, pivots = weights_in_z.rref()
    free = sorted(set(range(system.axis_count)) - set(pivots))
    size = len(free)
    columns = [[algebra.one * rational(entry) for entry in column] for column in weights_in_z.nullspace()]
    J = [[algebra.along(system.field[i], column) for column in columns] for i in free]
    entries = Enclosure(algebra, [entry for row in J for entry in row])
    at_centre = entries.estimate(np.zeros((system.axis_count, 1))).reshape(size, size)
    if not free or not (rate := slowest_decay_rate(at_centre)):
        return False
    matrix = lyapunov_matrix(at_centre, rate / 2)
    P = [[rational(entry) for entry in row] for row in matrix.tolist()]
    axes = range(size)
    weighted = [[sum((P[i][k] * J[k][j] for k in axes), algebra.zero) for j in axes] for i in axes]
    margins = Enclosure(
        algebra, [-weighted[i][j] - weighted[j][i] for i in axes for j in axes], system.guards
    )

    def definite(low: Array, high: Array) -> Mask:
        least, most = (side.T.reshape(-1, size, size) for side in margins(low, high))
        return intervals.positive_definite((least, most))

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        """Score each box 1 if the matrix is definite on it and else -1. Give up if a centre fails."""
        reachable = math.inf if definite(0.5 * (low + high), 0.5 * (low + high)).all() else -math.inf
        return BoxBounds(np.where(definite(low, high), 1.0, -1.0), high - low, reachable)

    P_is_definite = intervals.positive_definite((matrix[None], matrix[None]))[0]
    return P_is_definite and all_positive(bound_boxes, box, work)


def _tightened_by_newton(system: ScaledSystem, jacobian: Array, offset: Array) -> Array:
    """Return tighter bounds than `offset` on the |z| of a zero of f.

    With Y the inverse Jacobian, the zero is a fixed point of g = z - Yf. So |z| <= |g(0)| + |g'| |z|.
    """
    algebra, size = system.algebra, system.axis_count
    origin = 0 * offset
    g = [
        z - sum((rational(y) * f for y, f in zip(row, system.field, strict=True)), algebra.zero)
        for z, row in zip(algebra.generators, np.linalg.inv(jacobian).tolist(), strict=False)
    ]
    at_origin = intervals.magnitude(Enclosure(algebra, g)(origin, origin))
    slopes = Enclosure(algebra, [algebra.diff(entry, axis) for entry in g for axis in range(size)])
    for _ in range(_NEWTON_STEPS):
        steepest = intervals.magnitude(slopes(-offset, offset)).reshape(size, size)
        offset = np.fmin(offset, (at_origin + steepest @ offset) / _SAFETY_FACTOR)
    return offset
