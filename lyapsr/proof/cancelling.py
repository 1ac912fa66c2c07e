"""Candidates for V whose V' has exact cancellations, which a rounded search would spoil.

They are needed where the linearisation does not decay.
"""

import itertools
from fractions import Fraction

import numpy as np
import sympy

from .algebra import terms
from .families import POTENTIALS, Basis

_EXPONENTS = (2, 4, 6)


def candidates(basis: Basis) -> list[sympy.Expr]:
    """A mechanical energy, a weighted sum of even powers, and the plain sum of squares."""
    squares = sympy.Add(*(deviation**2 for deviation in basis.deviations))
    return list(dict.fromkeys([*_energies(basis), *_even_powers(basis), squares]))


def _energies(basis: Basis) -> list[sympy.Expr]:
    """For x' = a v and v' = force(x) + friction(x, v) in two states: a v**2 less twice the work."""
    found = []
    for i, j in ((0, 1), (1, 0)) if len(basis.states) == 2 else ():
        x, v, speed = basis.states[i], basis.states[j], basis.deviations[j]
        gain, force = sympy.cancel(basis.f[i] / speed), sympy.expand(basis.f[j].subs(v, basis.centre[j]))
        works = [_work(term, x) for term in sympy.Add.make_args(force)]
        if gain.is_number and gain and None not in works:
            work = sympy.Add(*works)
            found.append(abs(gain) * speed**2 - 2 * sympy.sign(gain) * (work - work.subs(x, basis.centre[i])))
    return found


def _work(term: sympy.Expr, x: sympy.Symbol) -> sympy.Expr | None:
    """An antiderivative of one term, where it is a power or one of the plain functions."""
    factor, rest = term.as_independent(x, as_Add=False)
    if rest.is_polynomial(x):
        return sympy.Poly(term, x).integrate().as_expr()
    if rest.func in POTENTIALS and (slope := rest.args[0].diff(x)).is_number:
        return factor * POTENTIALS[rest.func](rest.args[0]) / slope
    return None


def _even_powers(basis: Basis) -> list[sympy.Expr]:
    """Weights for which every term of -V' is either absent or never negative."""
    from scipy.optimize import linprog

    space, size = basis.problem.space, len(basis.states)
    columns = basis.columns((i,) * k for i, k in itertools.product(range(size), _EXPONENTS))
    rows: dict[tuple[int, ...], list[float]] = {}
    for place, column in enumerate(columns):
        for powers, c in terms(basis.fall(column)):
            rows.setdefault(powers, [0.0] * len(columns))[place] = float(c)
    if not rows:
        return []
    matrix = np.array([np.array(row) / np.abs(row).max() for row in rows.values()])
    even = np.array([space.plainly_nonnegative(space.ring.from_dict({powers: 1})) for powers in rows])
    each_state = np.repeat(np.eye(size), len(_EXPONENTS), axis=1)
    solution = linprog(
        np.tile(_EXPONENTS, size),
        A_ub=-np.vstack([matrix[even], each_state]),
        b_ub=np.repeat([0.0, -1.0], [even.sum(), size]),
        A_eq=matrix[~even],
        b_eq=np.zeros((~even).sum()),
    )
    if not solution.success:
        return []
    weights = (sympy.Rational(Fraction(w).limit_denominator(10**6)) for w in solution.x)
    return [sympy.Add(*(w * basis.terms[k] for w, k in zip(weights, columns, strict=True)))]
