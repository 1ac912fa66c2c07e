"""What a support costs before any data are seen, as -2 log of its prior probability."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from ..core.checks import Array, Indices, Mask
from ..core.decimals import exact, rounded
from ..core.dynamics import Dynamics, Support
from ..core.symbolic import Max, States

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

    def __init__(self, dynamics: Dynamics, speculative: Sequence[sympy.Expr], allowed: Mask) -> None:
        states, variables = dynamics.states, dynamics.variables
        shapes = [
            (
                degree(term, variables),
                term.free_symbols & set(variables),
                term in speculative,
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

    def cost(self, active_terms: Sequence[int]) -> float:
        chosen = np.array(active_terms, dtype=int)
        earlier = np.tril(self._kind[chosen, None] == self._kind[chosen], -1).sum(axis=1)
        return float(self._cost_after(earlier, chosen).sum())

    def marginal_costs(self, active_terms: Sequence[int]) -> Array:
        """What each coefficient costs on top of the others in `support`."""
        others = np.bincount(self._kind[list(active_terms)], minlength=len(self._kind))[self._kind]
        others[list(active_terms)] -= 1
        return self._cost_after(others, np.arange(len(others)))

    def _cost_after(self, others: Indices, index: Indices) -> Array:
        """With k others of its kind in use out of m, a term's odds are (α + k) : (β + m - 1 - k)."""
        odds = (self._alpha[index] + others) / (
            self._beta[index] + np.maximum(self._members[index] - 1 - others, 0)
        )
        return np.maximum(-2 * np.log(odds), 0.0)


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

    def cost(self, active_terms: Support, strengths: Array) -> float:
        """`strengths` say how much each term varies over the data, with its coefficient."""
        chosen = np.array(active_terms, dtype=np.intp)
        own = self.term_costs(active_terms, strengths)[chosen].sum()
        return float(own + _ARBITRARY_ZERO_COST * self._rests_on_zero[chosen].any())

    def term_costs(self, active_terms: Support, strengths: Array) -> Array:
        """For each coefficient. Only a law that is in the `support` can be known to be minor."""
        costs = np.where(self._is_law & self._has_constant, _FITTED_SHAPE_COST, 0.0)
        for law in (k for k in active_terms if self._is_law[k]):
            row, _ = self._places[law]
            if self._is_root[law] and sum(self._places[k][0] == row for k in active_terms) == 1:
                # The constant of a root that stands alone is no shape, but the level at which it rests.
                costs[law] = 0.0
            beside = [k for k in active_terms if self._places[k] == self._places[law]]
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

    def completed(self, active_terms: Support) -> Support:
        """With the terms that are required, and with a pull on each state that nothing else pulls back."""
        found = {*active_terms, *self.required}
        for pull in self._pulls if self.least_pull else ():
            if self._rank(found | {pull}) > self._rank(found):
                found.add(pull)
        return tuple(sorted(found))

    def limits(self, active_terms: Support) -> Array:
        """`(2, coefficients)`: the bounds where these terms are in use."""
        if active_terms not in self._kept_limits:
            limits = np.tile([[-np.inf], [np.inf]], self.dynamics.coefficient_count)
            for coefficient, low, high, unless in (*self._on_lone_pulls(active_terms), *self._stated):
                if unless not in active_terms:
                    limits[:, coefficient] = np.clip(limits[:, coefficient], low, high)
            self._kept_limits[active_terms] = limits
        return self._kept_limits[active_terms]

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

    def _on_lone_pulls(self, active_terms: Support) -> Iterator[_Limit]:
        """A linear term that alone keeps a state from integrating must really pull it back."""
        for k in set(active_terms) & set(self._pulls) if self.least_pull else ():
            is_linear = self._written[self.dynamics.term_of[k]].is_Symbol
            if is_linear and self._rank(set(active_terms) - {k}) < self._rank(set(active_terms)):
                yield _Limit(k, -np.inf, -self._pulls[k])

    @cached_property
    def _holds(self) -> Mask:
        """`(terms + known rates, states)`."""
        dynamics = self.dynamics
        return np.array(
            [[each.has(x) for x in dynamics.states] for each in (*dynamics.terms, *dynamics.known)]
        )

    def _rank(self, active_terms: set[int]) -> int:
        """That of ∂f/∂x for almost all numbers. Below the number of states, the plant integrates."""
        dynamics = self.dynamics
        pattern = self._holds[len(dynamics.terms) :].copy()
        for k in active_terms:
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
