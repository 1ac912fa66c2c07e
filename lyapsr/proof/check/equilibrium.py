"""Proofs about an equilibrium: where it is, and that the states around it converge.

`vanishes` decides whether f is exactly zero at a point. An equilibrium with no closed form is located by
Krawczyk's interval test. Where the equations are rounded, `basin` proves by Demidovich's contraction argument
that a true equilibrium lies close by, and attracts.

z is the scaled deviation from the centre of a `ScaledSystem`. That system's guards are the parts of f, such
as 1 / x, that must be defined for a result to count.

The system's `field` has the rates z' as exact polynomials, and its `linearisation` is their Jacobian in
floats. An `Enclosure` bounds polynomials on boxes. `ball` encloses a constant by the library Arb, and an
`Enclosed` is a symbol for a number that is only known to lie within `radius` of its `middle`.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy
from flint import arb, arb_mat, fmpq_mat
from numpy.typing import ArrayLike
from scipy.linalg import solve_continuous_lyapunov

from ...core.checks import Array, Box, Interval, Mask
from ...core.exact_numbers import Enclosed, ball, decimals, exact, rounded, to_float
from ...core.symbolic import States, is_zero, jacobian, substitute
from ...core.tolerances import ROUNDING_ERROR
from . import intervals
from .algebra import rational
from .branch_and_bound import BoxBounds, BoxBudget, all_positive
from .inclusion import ScaledSystem
from .intervals import Enclosure

Centre = tuple[sympy.Expr, ...]
"""A point in exact numbers."""

# A decimal with more digits than this is taken for a rounded number, which is right to at least these digits.
_TRUSTED_DIGITS = 12
# A number in V stands for a coordinate of the equilibrium if they differ by less than this share.
_SAME_NUMBER_SHARE = 1e-13
# An eigenvalue counts as decaying if its real part is below minus this share of the largest one's magnitude.
_MIN_DECAYING_EIGENVALUE_SHARE = 1e-11
# A jump of the Jacobian is sought over this distance in scaled states, which is well above rounding.
_JUMP_DISTANCE_IN_Z = 1e-10
# A smooth Jacobian changes by far less than this share of its magnitude over that distance.
_MIN_JUMP_SHARE = 1e-4
# Contraction is tried on cubes of these half-widths, as shares of the distance to the edge of the box.
_CUBE_SHARES = 0.5 ** np.arange(0.0, 40)
# The few calculations in plain floats err by far less than this factor leaves room for.
_SAFETY_FACTOR = 0.99
# Interval Newton iterations converge quickly, so this number of them is enough.
_TIGHTENING_ITERATIONS = 3


def in_box(x: Iterable[sympy.Expr | float], box: ArrayLike) -> bool:
    """Whether the point lies in the box, once it is rounded to floats."""
    return all(low <= to_float(value) <= high for value, (low, high) in zip(x, np.array(box), strict=True))


def in_interior(x: Sequence[float], box: Box) -> bool:
    """Whether the point lies in the box, and on none of its faces."""
    return all(low < value < high for value, (low, high) in zip(x, box, strict=True))


def vanishes(f: Sequence[sympy.Expr], states: States, centre: Centre) -> bool:
    """Whether f is shown to be exactly zero at the centre."""
    at = dict(zip(states, centre, strict=True))
    return all(is_zero(substitute(exact(rate), at)) for rate in f)


def has_kink(slopes: Callable[[Array], Array], axis_count: int) -> bool:
    """Whether a Jacobian jumps, or is not finite, at the origin of `axis_count` scaled states.

    `slopes` gives the Jacobian at a point. At a kink its eigenvalues say nothing about stability: the mean of
    two Jacobians can be unstable at a stable focus.
    """
    # Unequal entries keep the increment off a kink such as that of abs(x - y).
    increment = _JUMP_DISTANCE_IN_Z * np.sqrt(np.linspace(1, 2, axis_count))
    middle, before, after = (slopes(side * increment) for side in (0, -1, 1))
    if not np.isfinite(middle).all():
        return True
    # Beyond the edge of a root's domain the slopes are NaN, which is no jump.
    changes = np.abs([before - middle, after - middle])
    return bool((changes > _MIN_JUMP_SHARE * (np.abs(middle).max() or 1.0)).any())


def instability(system: ScaledSystem) -> str | None:
    """Return the end of a sentence about the linearisation's unstable eigenvalue, or None if it has none.

    This uses plain floats. That is safe, because it only ever ends an attempt at a proof.
    """
    eigenvalues = np.linalg.eigvals(np.nan_to_num(system.linearisation(), posinf=0, neginf=0))
    worst = eigenvalues[eigenvalues.real.argmax()]
    has_no_growth = worst.real <= ROUNDING_ERROR * np.abs(eigenvalues).max()
    if has_no_growth or has_kink(system.linearisation, system.axis_count):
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
        next((n for n in written if math.isclose(n, to_float(c), rel_tol=_SAME_NUMBER_SHARE)), c)
        for c in near
    )
    if (centre := _krawczyk(f, states, as_in_V)) is None:
        return f, near
    at = dict(zip(states, centre, strict=True))
    centred_V, _ = with_exact_centre(V, states, centre)
    if not is_zero(substitute(centred_V, at)):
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

    Let J be the Jacobian, and Y any matrix, best its inverse. Krawczyk's test says that a box X around the
    middle m holds a zero of f if m - Y f(m) + (I - Y J(X)) (X - m) lies inside X. That lets `verify` prove a
    V around an equilibrium with no closed form.
    """
    rounded_numbers = filter(_is_rounded, dict.fromkeys(near))
    unknowns = {c: Enclosed.around(float(c), 10.0**-_TRUSTED_DIGITS * abs(float(c))) for c in rounded_numbers}
    centre, symbols = tuple(unknowns.get(c, c) for c in near), list(unknowns.values())
    at = dict(zip(states, centre, strict=True))
    equations = [value for rate in f if not is_zero(value := substitute(rate, at))]
    # The test needs one equation for each unknown.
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
    """Estimate the slowest rate at which the linearisation decays. It is 0 if that does not decay.

    The estimate only guides the choice of a matrix or a time scale, which a proof then checks.
    """
    if not np.isfinite(jacobian).all():
        return 0.0
    eigenvalues = np.linalg.eigvals(jacobian)
    slowest = float(-eigenvalues.real.max())
    return slowest if slowest > _MIN_DECAYING_EIGENVALUE_SHARE * np.abs(eigenvalues).max() else 0.0


def lyapunov_matrix(jacobian: Array, decay_rate: float) -> Array:
    """Guess a matrix P such that sqrt(z'Pz) decays faster than `decay_rate` under the linearisation.

    It solves Lyapunov's equation for the Jacobian shifted by that rate. The scalings only keep the numbers
    near 1.
    """
    shifted = jacobian + decay_rate * np.eye(len(jacobian))
    matrix = solve_continuous_lyapunov(shifted.T / np.abs(shifted).max(), -np.eye(len(jacobian)))
    return (matrix + matrix.T) / np.abs(matrix).max()


def basin(system: ScaledSystem) -> tuple[float, Array] | None:
    """Prove that a cube around the centre converges to one equilibrium, or return None.

    Returns the cube's half-width in z, and bounds `(states, 1)` on that equilibrium's |z|. Where f or V is
    rounded, V need not fall right next to the equilibrium, and this takes over there.

    If PJ + J'P < -2μP for the Jacobian J all over a cube, trajectories in it approach each other. An
    ellipsoid z'Pz <= R**2 in that cube is never left if also |f(0)|_P < μR, where |z|_P is sqrt(z'Pz). The
    cube that is returned lies in this ellipsoid.
    """
    algebra, n, jacobian = system.algebra, system.axis_count, system.linearisation()
    if (metric := _contraction_metric(jacobian)) is None:
        return None
    matrix, linear_decay_rate = metric
    # Half of that is asked of the whole equations, which leaves room for their nonlinear terms.
    mu = linear_decay_rate / 2
    P = [[rational(entry) for entry in row] for row in matrix.tolist()]
    # `weighted` is P f, so its slopes are P J, and `entries` are those of -(PJ + J'P + 2μP).
    weighted = [sum((p * f for p, f in zip(row, system.field, strict=True)), algebra.zero) for row in P]
    slopes = [[algebra.diff(entry, axis) for axis in range(n)] for entry in weighted]
    entries = [-slopes[i][j] - slopes[j][i] - 2 * rational(mu) * P[i][j] for i in range(n) for j in range(n)]
    radii = _CUBE_SHARES * np.abs(system.box).min()
    cubes = np.tile(radii, (n, 1))
    low, high = Enclosure(algebra, entries, system.guards)(-cubes, cubes)
    contracts = intervals.positive_definite((low.T.reshape(-1, n, n), high.T.reshape(-1, n, n)))
    inverse = fmpq_mat(P).inv()
    # On the ellipsoid, max|z| <= R * extent. In a cube, |z|_P <= max|z| * cube_norm.
    extent = np.sqrt(max(float(inverse[i, i]) for i in range(n)))
    cube_norm = np.sqrt(np.abs(matrix).sum())
    R = _SAFETY_FACTOR * radii[contracts].max(initial=0.0) / extent
    at_centre = Enclosure(algebra, system.field)(system.z_at_centre, system.z_at_centre)
    residual = intervals.magnitude(at_centre).max()
    if not residual * cube_norm < _SAFETY_FACTOR * mu * R:
        return None
    # The smallest of the ellipsoids that are never left holds the equilibrium too.
    offset = np.full((n, 1), residual * cube_norm / mu * extent / _SAFETY_FACTOR)
    return float(_SAFETY_FACTOR * R / cube_norm), _tightened_by_newton(system, jacobian, offset)


def contracts_at_fixed_sums(
    system: ScaledSystem, sum_weights: sympy.Matrix, box: Interval, work: BoxBudget
) -> bool:
    """Whether trajectories with equal conserved sums approach each other, while both are in the box.

    If so, each value of the sums has just one equilibrium there. `sum_weights` `(sums, states)` has each
    state's factor in each sum.

    The difference of two such trajectories is N d, where N spans the null space of those factors and d is its
    free entries. So d obeys the Jacobian J = (∂f/∂z)[free] N, and PJ + J'P must be negative definite.
    """
    algebra = system.algebra
    weights_in_z = sum_weights @ sympy.diag(*algebra.scale)
    _, pivots = weights_in_z.rref()
    free = sorted(set(range(system.axis_count)) - set(pivots))
    n = len(free)
    null_vectors = [
        [algebra.one * rational(entry) for entry in vector] for vector in weights_in_z.nullspace()
    ]
    J = [[algebra.along(system.field[i], vector) for vector in null_vectors] for i in free]
    entries = Enclosure(algebra, [entry for row in J for entry in row])
    at_centre = entries.estimate(system.z_at_centre).reshape(n, n)
    if not free or (metric := _contraction_metric(at_centre)) is None:
        return False
    matrix, _ = metric
    P = [[rational(entry) for entry in row] for row in matrix.tolist()]
    axes = range(n)
    weighted = [[sum((P[i][k] * J[k][j] for k in axes), algebra.zero) for j in axes] for i in axes]
    contraction = Enclosure(
        algebra, [-weighted[i][j] - weighted[j][i] for i in axes for j in axes], system.guards
    )

    def definite(low: Array, high: Array) -> Mask:
        """Whether -(PJ + J'P) is proved positive definite on each box."""
        least, most = (side.T.reshape(-1, n, n) for side in contraction(low, high))
        return intervals.positive_definite((least, most))

    def bound_boxes(low: Array, high: Array) -> BoxBounds:
        """Score each box 1 if the matrix is definite on it and else -1. Give up if a centre fails."""
        centre = 0.5 * (low + high)
        scores = np.where(definite(low, high), 1.0, -1.0)
        return BoxBounds.for_sign(scores, high - low, definite(centre, centre))

    return all_positive(bound_boxes, box, work)


def _contraction_metric(jacobian: Array) -> tuple[Array, float] | None:
    """Return a matrix P that is proved positive definite, and the decay rate for which it was made.

    That is half the slowest decay rate of the linearisation, which leaves Lyapunov's equation well
    conditioned. The result is None if the linearisation does not decay.
    """
    if not (decay_rate := slowest_decay_rate(jacobian) / 2):
        return None
    matrix = lyapunov_matrix(jacobian, decay_rate)
    return (matrix, decay_rate) if intervals.positive_definite((matrix[None], matrix[None]))[0] else None


def _tightened_by_newton(system: ScaledSystem, jacobian: Array, offset: Array) -> Array:
    """Return tighter bounds than `offset` on the |z| of a zero of f.

    With Y the inverse Jacobian, the zero is a fixed point of g = z - Yf. So |z| <= |g(0)| + |g'| |z|.

    The bound from contraction alone is often too wide to confirm the digits of the printed equilibrium.
    """
    algebra, n = system.algebra, system.axis_count
    g = [
        z - sum((rational(y) * f for y, f in zip(row, system.field, strict=True)), algebra.zero)
        for z, row in zip(algebra.generators, np.linalg.inv(jacobian).tolist(), strict=False)
    ]
    at_centre = intervals.magnitude(Enclosure(algebra, g)(system.z_at_centre, system.z_at_centre))
    slopes = Enclosure(algebra, [algebra.diff(entry, axis) for entry in g for axis in range(n)])
    for _ in range(_TIGHTENING_ITERATIONS):
        steepest = intervals.magnitude(slopes(-offset, offset)).reshape(n, n)
        offset = np.fmin(offset, (at_centre + steepest @ offset) / _SAFETY_FACTOR)
    return offset
