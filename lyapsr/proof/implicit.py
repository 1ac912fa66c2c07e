"""Equilibria that have no closed form, as constants known to lie next to the floats that were given."""

from collections.abc import Sequence

import numpy as np
import sympy
from flint import arb, arb_mat

from ..core.balls import Enclosed, ball
from ..core.decimals import rounded
from ..core.symbolic import States, is_zero, jacobian, substitute
from .equilibria import Centre

_RELATIVE_RADIUS = 1e-12


def enclosed_equilibrium(f: Sequence[sympy.Expr], states: States, near: Centre) -> Centre | None:
    """`near`, with its long decimals replaced by constants at which f is proved to vanish (Krawczyk)."""
    long = [c for c in dict.fromkeys(near) if c.is_Rational and rounded(float(c), 12) != float(c)]
    unknowns = {c: Enclosed.around(float(c), _RELATIVE_RADIUS * abs(float(c))) for c in long}
    centre, symbols = tuple(unknowns.get(c, c) for c in near), list(unknowns.values())
    at = dict(zip(states, centre, strict=True))
    equations = [value for rate in f if not is_zero(value := substitute(rate, at))]
    if not symbols or len(equations) != len(symbols):
        return None
    slopes = [[ball(entry) for entry in row] for row in jacobian(equations, symbols)]
    values = [[ball(equation, {u: u.middle for u in symbols})] for equation in equations]
    if not all(entry.is_finite() for row in (*slopes, *values) for entry in row):
        return None
    guess = arb_mat(np.linalg.pinv(np.array(slopes, dtype=float)).tolist())
    spread = arb_mat([[arb(0, u.radius)] for u in symbols])
    image = (arb_mat(np.eye(len(symbols)).tolist()) - guess * arb_mat(slopes)) * spread - guess * arb_mat(
        values
    )
    return centre if all(abs(image[i, 0]) < u.radius for i, u in enumerate(symbols)) else None
