"""What the default library's nonlinear terms cost as claims about physics, as -2 log of their prior odds.

A power only says that the plant bends. A root, a sine or a saturation says why, and is believed beyond the
data. So it has to earn its place against the polynomial that bends in the same way.
"""

from collections.abc import Sequence

import numpy as np
import sympy

from ..core.checks import Array, Mask
from ..core.dynamics import Dynamics, Support
from ..core.symbolic import Max

# With a constant of its own, or with another term in its variable beside it, a law can take any slight bend.
# It must then beat a polynomial by 20 to 1.
_FITTED_SHAPE_COST = 6.0
# A law explains how a rate depends on a variable, so it is seldom a small correction to other terms in that
# variable. It has this cost for each factor of e by which their sum outweighs it.
_MINOR_LAW_COST = 10.0
# A signal may be counted from an arbitrary level, as a temperature in °C is. A model that rests on such a
# zero must beat one that does not, such as a linear one with one more state, by 20 to 1.
_ARBITRARY_ZERO_COST = 6.0


class LawPrior:
    """`laws` are terms of the dynamics, and `doubtful_zeros` variables whose zero may be arbitrary."""

    def __init__(
        self, dynamics: Dynamics, laws: Sequence[sympy.Expr], doubtful_zeros: Sequence[sympy.Symbol]
    ) -> None:
        terms, variables, doubtful = dynamics.terms, set(dynamics.variables), set(doubtful_zeros)

        def by_coefficient(by_term: list[bool]) -> Mask:
            return np.array(by_term, dtype=bool)[dynamics.term_of]

        # Friction and stops add to other forces by their nature, so they may be small.
        self._is_law = by_coefficient(
            [term in laws and not term.has(sympy.sign, sympy.Abs, Max) for term in terms]
        )
        self._has_constant = by_coefficient([bool(term.free_symbols - variables) for term in terms])
        self._is_wave = by_coefficient([term.has(sympy.sin, sympy.cos) for term in terms])
        self._is_root = by_coefficient([term.is_Pow for term in terms])
        self._rests_on_zero = by_coefficient(
            [bool(doubtful and doubtful & _counted_from_zero(term)) for term in terms]
        )
        self._places = [
            (row, terms[term].free_symbols & variables)
            for row, term in zip(dynamics.row_of.tolist(), dynamics.term_of.tolist(), strict=True)
        ]

    def cost(self, support: Support, strengths: Array) -> float:
        """`strengths` say how much each term varies over the data, with its coefficient."""
        chosen = np.array(support, dtype=np.intp)
        own = self.term_costs(support, strengths)[chosen].sum()
        return float(own + _ARBITRARY_ZERO_COST * self._rests_on_zero[chosen].any())

    def term_costs(self, support: Support, strengths: Array) -> Array:
        """For each coefficient. Only a law that is in the `support` can be known to be minor."""
        costs = np.where(self._is_law & self._has_constant, _FITTED_SHAPE_COST, 0.0)
        for law in (k for k in support if self._is_law[k]):
            row, _ = self._places[law]
            if self._is_root[law] and sum(self._places[k][0] == row for k in support) == 1:
                # The constant of a root that stands alone is no shape, but the level at which it rests.
                costs[law] = 0.0
            beside = [k for k in support if self._places[k] == self._places[law]]
            # A sine and a cosine are one law with a phase.
            parts = [k for k in beside if self._is_wave[k]] if self._is_wave[law] else [law]
            if len(beside) > len(parts) and (own := strengths[parts].sum()) > 0:
                minor = _MINOR_LAW_COST * np.log(strengths[beside].sum() / own)
                costs[law] = (_FITTED_SHAPE_COST + minor) / len(parts)
        return costs


def _counted_from_zero(term: sympy.Expr) -> set[sympy.Symbol]:
    """The symbols that a nonlinear term holds as they are, and not as a difference from some level."""
    if term.is_Symbol or term.func is sympy.exp:
        return set()
    return term.replace(lambda part: part.is_Add, lambda part: sympy.S.One).free_symbols
