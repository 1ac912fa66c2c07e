"""What a support costs before any data are seen, as -2 log of its prior probability."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Dynamics
from ..core.symbolic import States

# The beta prior's α, for linear terms and for others. Its β is the degree times the number of states mixed.
_ALPHA_LINEAR, _ALPHA = 1.0, 0.5
# A function such as a sine counts as of this degree, and β is multiplied where nobody asked for it.
_DEGREE_OF_FUNCTIONS, _UNREQUESTED = 2, 8


def degree(term: sympy.Expr, states: States) -> int | None:
    """The total degree of a polynomial term, or None for any other."""
    return _degree(term, tuple(states))


@lru_cache(maxsize=4_096)
def _degree(term: sympy.Expr, states: tuple[sympy.Symbol, ...]) -> int | None:
    return int(sympy.total_degree(term, *states)) if term.is_polynomial(*states) else None


class TermPrior:
    """A beta-binomial prior for each kind of term, which corrects for multiplicity (Scott and Berger).

    A kind is a degree, a number of variables mixed, whether one is the equation's own, whether one is an
    input, and whether the term jumps. So the first term of a kind is dear, the more so the more there are to
    choose from, and the next is cheaper.
    """

    def __init__(self, dynamics: Dynamics, unrequested: Sequence[sympy.Expr], allowed: Mask) -> None:
        states, variables = dynamics.states, dynamics.variables
        shapes = [
            (
                degree(term, variables),
                term.free_symbols & set(variables),
                term in unrequested,
                (term.has(sympy.sign), term.has(*dynamics.inputs)),
            )
            for term in dynamics.terms
        ]
        keys = [
            (power, len(used), any(states[i] in used for i in np.flatnonzero(direction)), guessed, other)
            for direction in dynamics.directions
            for power, used, guessed, other in shapes
        ]
        kinds = list(dict.fromkeys(keys))
        self._kind = np.array([kinds.index(key) for key in keys], dtype=np.intp)
        self._members = np.maximum(np.bincount(self._kind, allowed)[self._kind], 1)
        self._alpha = np.array([_ALPHA_LINEAR if power == 1 else _ALPHA for power, *_ in keys])
        self._beta = np.array(
            [
                (_DEGREE_OF_FUNCTIONS if power is None else max(power, 1))
                * max(mixed, 1)
                * _UNREQUESTED**guessed
                for power, mixed, _, guessed, _ in keys
            ]
        )

    def cost(self, support: Sequence[int]) -> float:
        chosen = np.array(support, dtype=int)
        earlier = np.tril(self._kind[chosen, None] == self._kind[chosen], -1).sum(axis=1)
        return float(self._cost_after(earlier, chosen).sum())

    def marginal_costs(self, support: Sequence[int]) -> Array:
        """What each coefficient costs on top of the others in `support`."""
        others = np.bincount(self._kind[list(support)], minlength=len(self._kind))[self._kind]
        others[list(support)] -= 1
        return self._cost_after(others, np.arange(len(others)))

    def _cost_after(self, others: Indices, index: Indices) -> Array:
        """With k others of its kind in use out of m, a term's odds are (α + k) : (β + m - 1 - k)."""
        odds = (self._alpha[index] + others) / (
            self._beta[index] + np.maximum(self._members[index] - 1 - others, 0)
        )
        return np.maximum(-2 * np.log(odds), 0.0)
