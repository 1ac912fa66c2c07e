"""Whether a point is exactly an equilibrium, and Krawczyk's test for those that have no closed form."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy
from flint import arb, arb_mat
from numpy.typing import ArrayLike

from ...core.balls import Enclosed, ball, to_float
from ...core.checks import Array
from ...core.decimals import decimals, exact, rounded
from ...core.symbolic import States, is_zero, jacobian, substitute
from .scaled import ScaledSystem

Centre = tuple[sympy.Expr, ...]
"""A point in exact numbers."""

# A decimal with more digits than this is taken for a rounded number, and to be right to so many.
_DIGITS = 12
# A real part below this share of the largest eigenvalue may be rounding.
_NEUTRAL = 1e-9
# The Jacobian has a jump if it changes by this share of its size over this distance in scaled states.
_JUMP_SHARE = 1e-4
_JUMP_DISTANCE = 1e-10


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
