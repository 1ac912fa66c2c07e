"""Exact Taylor expansion of the atoms, with remainders, around the set where some states are zero."""

import math
from collections.abc import Collection
from functools import lru_cache

import sympy

from ...core.symbolic import is_zero, substitute
from ...errors import NotProvedError
from .algebra import MAX_TERMS, Algebra, Atom, Poly, atom_expression, terms
from .enclosure import Enclosure

T = sympy.Symbol("t")


def expand(algebra: Algebra, poly: Poly, local_axes: Collection[int], order: int) -> Poly:
    """The same function, with each atom g(p + q) written as a series in q, the part in `local_axes`.

    The series ends on q**order times a "remainder" atom, so it is an identity wherever that atom is finite.
    """
    images = list(algebra.generators)
    kinks: list[int] = []
    for index in algebra.atoms_of([poly]):
        atom = algebra.atoms[index]
        if atom.states.isdisjoint(local_axes):
            continue
        argument = atom.arguments[0].compose(*images)
        if atom.kind == "group":
            images[index] = argument
            continue
        base = argument.subs(dict.fromkeys([*local_axes, *kinks], 0))
        at, varying = algebra.to_sympy(base), algebra.states_of(base)
        if atom.kind == "dirac" or (atom.kind in ("Abs", "sign", "power") and (varying or is_zero(at))):
            # Not smooth there, so it stays as it is.
            kinks += [] if varying else [index]
        else:
            images[index] = _series(algebra, atom, base, argument - base, at, order)
    # The count of products of so many terms, which the series can only fall short of.
    sizes = (
        math.prod(math.comb(len(images[i]) + k - 1, k) for i, k in enumerate(p) if k)
        for p, _ in algebra.timed(terms(poly))
    )
    if sum(sizes) > MAX_TERMS:
        raise NotProvedError("The series of f and V have too many terms for the prover.")
    return poly.compose(*images) if algebra.atoms else poly


def _series(algebra: Algebra, atom: Atom, base: Poly, step: Poly, at: sympy.Expr, order: int) -> Poly:
    function = atom_expression(atom, T)
    total, power, k = algebra.zero, algebra.one, 0
    while True:
        derivative, enclosure = taylor_term(function, k)
        coefficient = substitute(derivative, {T: at})
        # A remainder that starts at zero would be enclosed loosely, so take one more term then.
        if k > order or (k == order and coefficient != 0):
            return total + power * algebra.atom("remainder", base, atom.arguments[0], detail=enclosure)
        total += algebra.convert(coefficient) * power
        power, k = algebra.times(power, step), k + 1


@lru_cache(maxsize=256)
def taylor_term(function: sympy.Expr, k: int) -> tuple[sympy.Expr, Enclosure]:
    """The k-th derivative over k!, of a function of T."""
    line = Algebra([T], [function])
    (poly,), guards = line.read([function])
    for _ in range(k):
        poly = line.diff(poly, 0)
    poly /= math.factorial(k)
    return line.to_sympy(poly), Enclosure(line, [poly], guards)
