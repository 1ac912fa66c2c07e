"""Candidates for V whose V' has exact cancellations, which a rounded search would spoil.

They are needed where the linearisation does not decay.
"""

import itertools
from fractions import Fraction

import numpy as np
import sympy
from scipy.optimize import linprog

from ...core.library import potential
from ..check.algebra import terms
from .template import Template

_EXPONENTS = (2, 4, 6)


def candidates(template: Template) -> list[sympy.Expr]:
    """A mechanical energy, a weighted sum of even powers, and the plain sum of squares."""
    squares = sympy.Add(*(deviation**2 for deviation in template.deviations))
    return list(dict.fromkeys([*_energies(template), *_even_powers(template), squares]))


def _energies(template: Template) -> list[sympy.Expr]:
    """For x' = a v and v' = force(x) + friction(x, v) in two states: a v**2 less twice the work."""
    found = []
    for i, j in ((0, 1), (1, 0)) if len(template.states) == 2 else ():
        x, v, speed = template.states[i], template.states[j], template.deviations[j]
        gain, force = (
            sympy.cancel(template.f[i] / speed),
            sympy.expand(template.f[j].subs(v, template.centre[j])),
        )
        works = [_work(term, x) for term in sympy.Add.make_args(force)]
        if gain.is_number and gain and None not in works:
            work = sympy.Add(*works)
            found.append(
                abs(gain) * speed**2 - 2 * sympy.sign(gain) * (work - work.subs(x, template.centre[i]))
            )
    return found


def _work(term: sympy.Expr, x: sympy.Symbol) -> sympy.Expr | None:
    """An antiderivative of one term, where it is a power or one of the plain functions."""
    factor, function = term.as_independent(x, as_Add=False)
    if function.is_polynomial(x):
        return sympy.Poly(term, x).integrate().as_expr()
    if (energy := potential(function)) is not None and (slope := function.args[0].diff(x)).is_number:
        return factor * energy / slope
    return None


def _even_powers(template: Template) -> list[sympy.Expr]:
    """Weights for which every term of -V' is either absent or never negative."""
    algebra, size = template.system.algebra, len(template.states)
    columns = template.columns((i,) * k for i, k in itertools.product(range(size), _EXPONENTS))
    rows: dict[tuple[int, ...], list[float]] = {}
    for place, column in enumerate(columns):
        for powers, c in terms(template.decrease(column)):
            rows.setdefault(powers, [0.0] * len(columns))[place] = float(c)
    if not rows:
        return []
    matrix = np.array([np.array(row) / np.abs(row).max() for row in rows.values()])
    even = np.array([algebra.plainly_nonnegative(algebra.ring.from_dict({powers: 1})) for powers in rows])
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
    return [sympy.Add(*(w * template.terms[k] for w, k in zip(weights, columns, strict=True)))]
