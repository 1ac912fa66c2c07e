"""Potentials of the terms of f. An energy built from them often makes a short Lyapunov function."""

import sympy

from .symbolic import Function, apply, shield

_ANTIDERIVATIVES: dict[Function, Function] = {
    sympy.sin: lambda u: -apply(sympy.cos, u),
    sympy.cos: lambda u: apply(sympy.sin, u),
    sympy.exp: lambda u: apply(sympy.exp, u),
    sympy.sinh: lambda u: apply(sympy.cosh, u),
    sympy.tanh: lambda u: apply(sympy.log, apply(sympy.cosh, u)),
}


def potential(term: sympy.Expr) -> sympy.Expr | None:
    """The integral of g(u) over u, where the term is one of the usual functions g, or else None."""
    known = term.func in _ANTIDERIVATIVES and term.free_symbols
    return _ANTIDERIVATIVES[term.func](shield(term.args[0])) if known else None
