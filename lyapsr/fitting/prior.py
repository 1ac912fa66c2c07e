"""What is believed of a model's terms before any data are seen.

- `TermPrior` prefers few and simple terms.
- `LawPrior` asks more evidence of a physical law than of a polynomial.
- `CoefficientRules` are what the user knows for certain.

A cost is -2 log of a prior probability. A coefficient is one term of the library in one equation, and
`active_terms` are the numbers of the coefficients that are not zero.

For a coefficient k, `dynamics.term_of[k]` is its term, `equation_of[k]` is the state in whose rate it stands,
and `row_of[k]` is its row of `directions`, which weighs it in each state's rate. A law is a term with a
physical meaning, such as a root or a sine. A cascade is a chain of hidden states between an input and the
signals. The record's `frequency` is in radians per unit of time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Dynamics, Support
from ..core.exact_numbers import exact, rounded
from ..core.symbolic import Max, States
from ..core.tolerances import MAX_CACHED_EXPRESSIONS

SIGNIFICANCE_COST = 6.0
"""The cost of odds of 1 to 20, which is the usual 5% level. Any claim beyond a plain model must pay it."""

# Before any term is chosen, the odds for the only term of its kind are α : β. For a linear one they are even.
_ALPHA_LINEAR = 1.0
# Any other term is half as likely. Its β is its degree times the number of variables in it.
_ALPHA_NONLINEAR = 0.5
# A function such as a sine is as likely as the simplest polynomial that bends, and counts as of this degree.
_DEGREE_OF_A_FUNCTION = 2
# β is larger by this factor for a function that nothing about the signal suggests, since it fits much else.
_SPECULATIVE_FACTOR = 8
# A law explains how a rate depends on a variable, so it is seldom a small correction to other terms in that
# variable. It has this cost for each factor of e by which their sum outweighs it.
_MINOR_LAW_COST = 10.0

Bounds = Mapping[tuple[sympy.Symbol, sympy.Expr], tuple[float, float]]
"""For a state and a term, the `(low, high)` of that term's coefficient in the state's equation."""


def degree(term: sympy.Expr, states: States) -> int | None:
    """Return the total degree of a polynomial term, or None for any other."""
    return _cached_degree(term, tuple(states))


@lru_cache(maxsize=MAX_CACHED_EXPRESSIONS)
def _cached_degree(term: sympy.Expr, states: tuple[sympy.Symbol, ...]) -> int | None:
    """Do the work of `degree`, which the search asks of the same terms again and again."""
    return int(sympy.total_degree(term, *states)) if term.is_polynomial(*states) else None


class _TermKind(NamedTuple):
    """Coefficients that agree in all of these are equally likely to be active."""

    degree: int | None  # None for a term that is no polynomial
    variable_count: int  # the number of different states and inputs in it
    has_own_state: bool  # whether it holds the state in whose equation it stands
    has_input: bool
    jumps: bool  # as dry friction does
    is_speculative: bool  # whether it is a law that nothing about the signals suggests

    @property
    def alpha(self) -> float:
        """The beta prior's α. The larger it is, the likelier is a term of this kind."""
        return _ALPHA_LINEAR if self.degree == 1 else _ALPHA_NONLINEAR

    @property
    def beta(self) -> int:
        """The beta prior's β. It grows with the term's complexity, which makes the term less likely."""
        power = _DEGREE_OF_A_FUNCTION if self.degree is None else max(self.degree, 1)
        return power * max(self.variable_count, 1) * (_SPECULATIVE_FACTOR if self.is_speculative else 1)


class TermPrior:
    """A beta-binomial prior for each kind of term, which corrects for multiplicity (Scott and Berger).

    The first term of a kind is dear, the more so the more there are to choose from, and the next is cheaper.
    `speculative` terms cost more, and only the `allowed` coefficients count as choices.
    """

    def __init__(self, dynamics: Dynamics, speculative: Sequence[sympy.Expr], allowed: Mask) -> None:
        variables = set(dynamics.variables)
        variables_in_term = [term.free_symbols & variables for term in dynamics.terms]
        term_kinds = [
            _TermKind(
                degree=degree(term, dynamics.variables),
                variable_count=len(symbols),
                has_own_state=False,
                has_input=term.has(*dynamics.inputs),
                jumps=term.has(sympy.sign),
                is_speculative=term in speculative,
            )
            for term, symbols in zip(dynamics.terms, variables_in_term, strict=True)
        ]
        kinds = []
        for direction in dynamics.directions:
            own_states = {dynamics.states[i] for i in np.flatnonzero(direction)}
            for kind, symbols in zip(term_kinds, variables_in_term, strict=True):
                kinds.append(kind._replace(has_own_state=bool(symbols & own_states)))
        distinct = list(dict.fromkeys(kinds))
        self._kind = np.array([distinct.index(kind) for kind in kinds], dtype=np.intp)
        self._count_of_kind = np.maximum(np.bincount(self._kind, allowed)[self._kind], 1)
        self._alpha = np.array([kind.alpha for kind in kinds])
        self._beta = np.array([kind.beta for kind in kinds])

    def cost(self, active_terms: Sequence[int]) -> float:
        """Return the cost of these terms together, by adding them one after the other."""
        chosen = np.array(active_terms, dtype=int)
        is_same_kind = self._kind[chosen, None] == self._kind[chosen]
        earlier_of_its_kind = np.tril(is_same_kind, k=-1).sum(axis=1)
        return float(self._cost_after(earlier_of_its_kind, chosen).sum())

    def marginal_costs(self, active_terms: Sequence[int]) -> Array:
        """Return what each coefficient costs on top of the other active ones, to rank changes of one term."""
        others = np.bincount(self._kind[list(active_terms)], minlength=len(self._kind))[self._kind]
        others[list(active_terms)] -= 1
        return self._cost_after(others, np.arange(len(others)))

    def _cost_after(self, others: Indices, coefficients: Indices) -> Array:
        """Return the cost of these coefficients, each with this number of `others` of its kind active.

        With k others active out of m, a term's odds are (α + k) : (β + m - 1 - k). No cost is negative.
        """
        inactive = np.maximum(self._count_of_kind[coefficients] - 1 - others, 0)
        odds = (self._alpha[coefficients] + others) / (self._beta[coefficients] + inactive)
        return np.maximum(-2 * np.log(odds), 0.0)


class LawPrior:
    """The extra cost of the default library's nonlinear terms as claims about physics.

    A power only says that the plant bends. A root, a sine or a saturation says why, and is believed beyond
    the data. So it has to fit clearly better than the polynomial that bends in the same way.

    `laws` are such terms. `doubtful_zeros` are variables that may be counted from an arbitrary level, as a
    temperature in °C is. A model whose nonlinear terms rest on such a zero must beat one that does not.
    """

    def __init__(
        self, dynamics: Dynamics, laws: Sequence[sympy.Expr], doubtful_zeros: Sequence[sympy.Symbol]
    ) -> None:
        terms, variables, doubtful = dynamics.terms, set(dynamics.variables), set(doubtful_zeros)

        def by_coefficient(by_term: list[bool]) -> Mask:
            """Repeat a property of each term for each equation in which it may stand."""
            return np.array(by_term, dtype=bool)[dynamics.term_of]

        # Friction and end stops add to other forces by their nature, so they may be small at no cost.
        self._is_law = by_coefficient(
            [term in laws and not term.has(sympy.sign, sympy.Abs, Max) for term in terms]
        )
        self._has_parameter = by_coefficient([bool(term.free_symbols - variables) for term in terms])
        self._is_wave = by_coefficient([term.has(sympy.sin, sympy.cos) for term in terms])
        self._is_root = by_coefficient([term.is_Pow for term in terms])
        self._rests_on_zero = by_coefficient(
            [bool(doubtful and doubtful & _counted_from_zero(term)) for term in terms]
        )
        self._equation = dynamics.row_of.tolist()
        self._variables = [terms[term].free_symbols & variables for term in dynamics.term_of.tolist()]

    def cost(self, active_terms: Support, strengths: Array) -> float:
        """Return the cost of these terms. `strengths` say how much each varies over the data, as fitted."""
        chosen = np.array(active_terms, dtype=np.intp)
        of_laws = self.term_costs(active_terms, strengths)[chosen].sum()
        return float(of_laws + SIGNIFICANCE_COST * self._rests_on_zero[chosen].any())

    def term_costs(self, active_terms: Support, strengths: Array) -> Array:
        """Return the cost of each coefficient of the library as a law.

        A law can imitate any slight bend if it has a parameter of its own, or another term in its variable
        beside it. Then it pays `SIGNIFICANCE_COST`, and more if those other terms outweigh it.
        """
        costs = np.where(self._is_law & self._has_parameter, SIGNIFICANCE_COST, 0.0)
        for law in (k for k in active_terms if self._is_law[k]):
            in_equation = [k for k in active_terms if self._equation[k] == self._equation[law]]
            if self._is_root[law] and in_equation == [law]:
                # In x' = -a sqrt(x - c), the parameter c is only the equilibrium, which every model has.
                costs[law] = 0.0
            in_variable = [k for k in in_equation if self._variables[k] == self._variables[law]]
            # A sine and a cosine are one law with a phase, and share its cost.
            parts = [k for k in in_variable if self._is_wave[k]] if self._is_wave[law] else [law]
            own_strength = strengths[parts].sum()
            if len(in_variable) > len(parts) and own_strength > 0:
                for_being_minor = _MINOR_LAW_COST * np.log(strengths[in_variable].sum() / own_strength)
                costs[law] = (SIGNIFICANCE_COST + for_being_minor) / len(parts)
        return costs


def _counted_from_zero(term: sympy.Expr) -> set[sympy.Symbol]:
    """Return the symbols whose zero matters to a term: x for x**2, but none for x, exp(x) or (x - 1)**2."""
    if term.is_Symbol or term.func is sympy.exp:
        return set()
    without_sums = term.replace(lambda part: part.is_Add, lambda part: sympy.S.One)
    return without_sums.free_symbols


class _Limit(NamedTuple):
    """Bounds on one coefficient. They do not apply while the coefficient `unless` is active."""

    coefficient: int
    low: float
    high: float
    unless: int | None = None


@dataclass(frozen=True, eq=False)
class CoefficientRules:
    """The user's `coefficient_bounds` and `integrating=False`, as rules on the coefficients of one model set.

    A bound is on a coefficient as it is printed. Where the data call for hidden states, the term may move to
    another equation, or act through a stage of a cascade. It then only keeps its sign, since its value has
    another unit there.

    A restoring term is one in which a state acts on its own highest derivative, as -k x does in x'' = -k x.
    A plant that must not integrate needs enough of these for ∂f/∂x to have full rank.
    """

    dynamics: Dynamics
    allowed: Mask  # for each coefficient, whether the model set offers it
    bounds: Bounds
    stands_for: Mapping[sympy.Symbol, sympy.Symbol]  # for the last stage of a cascade, the input behind it
    min_decay_rate: float  # of a plant that must not integrate, per unit of time; 0 if it may
    frequency: float  # the record's characteristic frequency, in radians per unit of time
    _cached_limits: dict[Support, Array] = field(default_factory=dict, repr=False)

    @cached_property
    def forbidden(self) -> Mask:
        """For each coefficient, whether the user has ruled it out, by the bounds (0, 0)."""
        mask = np.zeros(self.dynamics.coefficient_count, dtype=bool)
        mask[[each.coefficient for each in self._user_limits if each.low == each.high == 0]] = True
        return mask

    @cached_property
    def required(self) -> Support:
        """The coefficients that every model must have, since their bounds exclude zero."""
        return tuple(
            sorted({each.coefficient for each in self._user_limits if not each.low <= 0 <= each.high})
        )

    @property
    def is_possible(self) -> bool:
        """Whether the model set has a coefficient for each term that the user requires."""
        return len(self.required) == sum(not low <= 0 <= high for low, high in self.bounds.values())

    def completed(self, active_terms: Support) -> Support:
        """Return these terms with the required ones, and with restoring terms where a state lacks one."""
        found = {*active_terms, *self.required}
        if self.min_decay_rate:
            for k in self._restoring_terms:
                if self._structural_rank(found | {k}) > self._structural_rank(found):
                    found.add(k)
        return tuple(sorted(found))

    def limits(self, active_terms: Support) -> Array:
        """Return `(2, coefficients)`: the lower and upper bounds while these terms are active."""
        if active_terms not in self._cached_limits:
            limits = np.tile([[-np.inf], [np.inf]], self.dynamics.coefficient_count)
            for coefficient, low, high, unless in (*self._restoring_limits(active_terms), *self._user_limits):
                if unless not in active_terms:
                    limits[:, coefficient] = np.clip(limits[:, coefficient], low, high)
            self._cached_limits[active_terms] = limits
        return self._cached_limits[active_terms]

    @cached_property
    def _user_limits(self) -> list[_Limit]:
        """The user's bounds, as limits on this model set's coefficients."""
        return [
            limit
            for (state, term), (low, high) in self.bounds.items()
            if state in self.dynamics.states
            for limit in self._limits_of(state, term, low, high)
        ]

    def _limits_of(self, state: sympy.Symbol, term: sympy.Expr, low: float, high: float) -> Iterator[_Limit]:
        """Yield the limits that one bound gives, in the equation of `state` and in those of its derivatives.

        Only the very coefficient that the user named gets the bound itself. Wherever else the term may act,
        it gets the bound's sign, unless the named coefficient is active.
        """
        dynamics, named = self.dynamics, None
        signs = (-np.inf if low < 0 else 0.0, np.inf if high > 0 else 0.0)
        for i in self._derivative_chain(dynamics.states.index(state)):
            is_named_equation = dynamics.states[i] == state
            if not is_named_equation and (dynamics.states[i], term) in self.bounds:
                # The user has given this equation a bound of its own.
                return
            weight_in_rate = dynamics.directions[dynamics.row_of, i]
            for k in np.flatnonzero(self.allowed & (weight_in_rate != 0)).tolist():
                written = self._terms_as_written[dynamics.term_of[k]]
                if written == term and is_named_equation and dynamics.flows is None:
                    named = k
                    yield _Limit(k, low, high)
                elif written.xreplace(self.stands_for) == term:
                    lower, upper = sorted(end * weight_in_rate[k] for end in signs)
                    yield _Limit(k, lower, upper, unless=named)

    @cached_property
    def _terms_as_written(self) -> list[sympy.Expr]:
        """Each term as a user would name it."""
        return [as_written(term, self.dynamics) for term in self.dynamics.terms]

    def _derivative_chain(self, i: int) -> list[int]:
        """Return the numbers of state i, of the state that is its derivative, and so on: x, x_dot, x_ddot."""
        states, rate = self.dynamics.states, self.dynamics.known_part[i]
        return [i, *self._derivative_chain(states.index(rate))] if rate in states[i + 1 :] else [i]

    @cached_property
    def _restoring_terms(self) -> dict[int, float]:
        """The coefficients of the restoring terms, each with the least magnitude that decays fast enough."""
        dynamics, found = self.dynamics, {}
        for k in np.flatnonzero(self.allowed & ~self.forbidden).tolist():
            states = np.flatnonzero(self._depends_on[dynamics.term_of[k]]).tolist()
            if len(states) != 1:
                continue
            chain = self._derivative_chain(states[0])
            if chain[-1] == dynamics.equation_of[k]:
                # A term in a higher derivative's equation needs one more factor of a frequency for each.
                found[k] = rounded(self.min_decay_rate * self.frequency ** (len(chain) - 1), digits=1)
        return found

    def _restoring_limits(self, active_terms: Support) -> Iterator[_Limit]:
        """Yield an upper bound for each linear term that alone keeps a state from integrating."""
        if not self.min_decay_rate:
            return
        active = set(active_terms)
        for k in active & set(self._restoring_terms):
            is_linear = self._terms_as_written[self.dynamics.term_of[k]].is_Symbol
            if is_linear and self._structural_rank(active - {k}) < self._structural_rank(active):
                yield _Limit(k, -np.inf, -self._restoring_terms[k])

    @cached_property
    def _depends_on(self) -> Mask:
        """`(terms + states, states)`: which states each term holds, and then each equation's known part."""
        dynamics = self.dynamics
        return np.array(
            [[each.has(x) for x in dynamics.states] for each in (*dynamics.terms, *dynamics.known_part)]
        )

    def _structural_rank(self, active_terms: set[int]) -> int:
        """Return the rank of ∂f/∂x for almost all coefficients. If it is not full, the plant integrates."""
        dynamics = self.dynamics
        pattern = self._depends_on[len(dynamics.terms) :].copy()
        for k in active_terms:
            pattern[dynamics.equation_of[k]] |= self._depends_on[dynamics.term_of[k]]
        return int(structural_rank(csr_array(pattern)))


def as_written(term: sympy.Expr, dynamics: Dynamics) -> sympy.Expr:
    """Return the term as a user would name it: with exact numbers, and T for the linear term T - 300.

    A user's bound applies to the term for which this gives the same expression.
    """
    plain = without_centre(term, dynamics)
    return plain if plain.is_Symbol else exact(term)


def without_centre(term: sympy.Expr, dynamics: Dynamics) -> sympy.Expr:
    """Return a monomial in deviations without its centre: T**2 for (T - 300)**2. Any other term stays."""
    if not term.is_polynomial(*dynamics.variables):
        return term
    parts = {part: part.as_independent(*dynamics.variables)[1] for part in term.atoms(sympy.Add)}
    return term.xreplace({part: x for part, x in parts.items() if x in dynamics.states})


def apart_from_bounds(dynamics: Dynamics, bounds: Bounds) -> tuple[sympy.Expr, ...]:
    """Return the library's terms, without a centre wherever that would hide a bounded term.

    Q*(T - 300) hides a multiple of Q, which a bound on Q would not reach. So it becomes Q*T.
    """
    bounded, terms = {term for _, term in bounds}, []
    for term in dynamics.terms:
        plain = without_centre(term, dynamics)
        parts = sympy.Add.make_args(sympy.expand(term)) if plain != term else ()
        hidden = {part.as_independent(*dynamics.variables, as_Add=False)[1] for part in parts}
        terms.append(plain if hidden & bounded else term)
    return tuple(terms)
