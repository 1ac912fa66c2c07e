"""What a user knows of the terms, as rules on the coefficients of one form.

A bound is on a coefficient as it is printed. Where the data call for hidden states, the term may move to
another equation, or act through a stage. It then keeps its sign, since its size has another unit there.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from ..core.checks import Array, Mask
from ..core.decimals import exact, rounded
from ..core.dynamics import Dynamics, Support

Bounds = Mapping[tuple[sympy.Symbol, sympy.Expr], tuple[float, float]]
"""The `(low, high)` of a term in the equation of a state."""


class _Limit(NamedTuple):
    """On one coefficient. It does not apply while the coefficient `unless` is in use."""

    coefficient: int
    low: float
    high: float
    unless: int | None = None


@dataclass(frozen=True, eq=False)
class Rules:
    """With a `least_pull`, the plant must settle. That is the rate of the slowest decay which counts."""

    dynamics: Dynamics
    allowed: Mask
    bounds: Bounds
    stands_for: Mapping[sympy.Symbol, sympy.Symbol]  # the input behind the last stage of a cascade
    least_pull: float
    frequency: float
    _kept_limits: dict[Support, Array] = field(default_factory=dict, repr=False)

    @cached_property
    def forbidden(self) -> Mask:
        """For each coefficient."""
        mask = np.zeros(self.dynamics.coefficient_count, dtype=bool)
        mask[[each.coefficient for each in self._stated if each.low == each.high == 0]] = True
        return mask

    @cached_property
    def required(self) -> Support:
        """The coefficients whose bounds exclude zero."""
        return tuple(sorted({each.coefficient for each in self._stated if not each.low <= 0 <= each.high}))

    @property
    def is_possible(self) -> bool:
        """Whether the form has a place for each term that is required."""
        return len(self.required) == sum(not low <= 0 <= high for low, high in self.bounds.values())

    def completed(self, support: Support) -> Support:
        """With the terms that are required, and with a pull on each state that nothing else pulls back."""
        found = {*support, *self.required}
        for pull in self._pulls if self.least_pull else ():
            if self._rank(found | {pull}) > self._rank(found):
                found.add(pull)
        return tuple(sorted(found))

    def limits(self, support: Support) -> Array:
        """`(2, coefficients)`: the bounds where these terms are in use."""
        if support not in self._kept_limits:
            limits = np.tile([[-np.inf], [np.inf]], self.dynamics.coefficient_count)
            for coefficient, low, high, unless in (*self._on_lone_pulls(support), *self._stated):
                if unless not in support:
                    limits[:, coefficient] = np.clip(limits[:, coefficient], low, high)
            self._kept_limits[support] = limits
        return self._kept_limits[support]

    @cached_property
    def _stated(self) -> list[_Limit]:
        return [
            limit
            for (state, term), (low, high) in self.bounds.items()
            if state in self.dynamics.states
            for limit in self._limits_of(state, term, low, high)
        ]

    def _limits_of(self, state: sympy.Symbol, term: sympy.Expr, low: float, high: float) -> Iterator[_Limit]:
        """In the equation that is named, and then in those of its hidden rates."""
        dynamics, direct = self.dynamics, None
        signs = (-np.inf if low < 0 else 0.0, np.inf if high > 0 else 0.0)
        for i in self._chain(dynamics.states.index(state)):
            if (dynamics.states[i], term) in self.bounds and dynamics.states[i] != state:
                return
            weights = dynamics.directions[dynamics.row_of, i]
            for k in np.flatnonzero(self.allowed & (weights != 0)).tolist():
                own = self._written[dynamics.term_of[k]]
                if own == term and dynamics.states[i] == state and dynamics.flows is None:
                    direct = k
                    yield _Limit(k, low, high)
                elif own.xreplace(self.stands_for) == term:
                    least, most = sorted(end * weights[k] for end in signs)
                    yield _Limit(k, least, most, unless=direct)

    @cached_property
    def _written(self) -> list[sympy.Expr]:
        """Each term as a user names it. T - 300 is printed as T and a constant."""
        return [as_written(term, self.dynamics) for term in self.dynamics.terms]

    def _chain(self, i: int) -> list[int]:
        """This state, its rate, and so on."""
        states, rate = self.dynamics.states, self.dynamics.known[i]
        return [i, *self._chain(states.index(rate))] if rate in states[i + 1 :] else [i]

    @cached_property
    def _pulls(self) -> dict[int, float]:
        """The terms in which a state acts on its own last rate, each with the least size that counts."""
        dynamics, found = self.dynamics, {}
        for k in np.flatnonzero(self.allowed & ~self.forbidden).tolist():
            held = np.flatnonzero(self._holds[dynamics.term_of[k]]).tolist()
            if len(held) == 1 and (chain := self._chain(held[0]))[-1] == dynamics.equation_of[k]:
                found[k] = rounded(self.least_pull * self.frequency ** (len(chain) - 1), 1)
        return found

    def _on_lone_pulls(self, support: Support) -> Iterator[_Limit]:
        """A linear term that alone keeps a state from integrating must really pull it back."""
        for k in set(support) & set(self._pulls) if self.least_pull else ():
            is_linear = self._written[self.dynamics.term_of[k]].is_Symbol
            if is_linear and self._rank(set(support) - {k}) < self._rank(set(support)):
                yield _Limit(k, -np.inf, -self._pulls[k])

    @cached_property
    def _holds(self) -> Mask:
        """`(terms + known rates, states)`."""
        dynamics = self.dynamics
        return np.array(
            [[each.has(x) for x in dynamics.states] for each in (*dynamics.terms, *dynamics.known)]
        )

    def _rank(self, support: set[int]) -> int:
        """That of ∂f/∂x for almost all numbers. Below the number of states, the plant integrates."""
        dynamics = self.dynamics
        pattern = self._holds[len(dynamics.terms) :].copy()
        for k in support:
            pattern[dynamics.equation_of[k]] |= self._holds[dynamics.term_of[k]]
        return int(structural_rank(csr_array(pattern)))


def as_written(term: sympy.Expr, dynamics: Dynamics) -> sympy.Expr:
    """With exact numbers, and without the centre of a linear term."""
    plain = without_centre(term, dynamics)
    return plain if plain.is_Symbol else exact(term)


def without_centre(term: sympy.Expr, dynamics: Dynamics) -> sympy.Expr:
    """The monomial in the states themselves, for one in their deviations. Any other term stays."""
    if not term.is_polynomial(*dynamics.variables):
        return term
    parts = {part: part.as_independent(*dynamics.variables)[1] for part in term.atoms(sympy.Add)}
    return term.xreplace({part: x for part, x in parts.items() if x in dynamics.states})


def apart_from_bounds(dynamics: Dynamics, bounds: Bounds) -> tuple[sympy.Expr, ...]:
    """The terms, without a centre wherever that would hide a bounded term, as Q*(T - 300) hides Q."""
    bounded, terms = {term for _, term in bounds}, []
    for term in dynamics.terms:
        plain = without_centre(term, dynamics)
        parts = sympy.Add.make_args(sympy.expand(term)) if plain != term else ()
        hidden = {part.as_independent(*dynamics.variables, as_Add=False)[1] for part in parts}
        terms.append(plain if hidden & bounded else term)
    return tuple(terms)
