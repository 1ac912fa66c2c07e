"""The model structure: the dynamics whose numbers are estimated, and what is believed of them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Dynamics, Support
from .prior import TermPrior


@dataclass(frozen=True)
class Parameter:
    """A number that may enter the equations in any way.

    It is estimated as φ = asinh(θ / unit), so it moves evenly within a `unit` of zero, and by factors
    beyond. That straightens valleys such as the one of k and E in k exp(-E/T). A level or an exponent
    `is_additive`: it moves evenly everywhere, with φ = θ / unit.
    """

    guess: float
    unit: float
    low: float = -np.inf
    high: float = np.inf
    trials: tuple[float, ...] = ()  # other guesses, of which the data pick one to start from
    is_additive: bool = False


@dataclass(frozen=True, eq=False)
class ModelStructure:
    """`description` names the library. f must vanish at `equilibrium`, where the user has given one."""

    dynamics: Dynamics
    description: str
    equilibrium: Array | None = None
    parameters: tuple[Parameter, ...] = ()
    laws: Sequence[sympy.Expr] = ()  # terms that may each stand for many powers, and get a start of their own
    unrequested: Sequence[sympy.Expr] = ()  # terms that were only guessed at, and so cost more
    excluded: Mask | None = None  # (rows, terms): coefficients that stay zero
    stands_alone: bool = False  # whether the known part is a model without any term, as a user's is
    # These were guessed by their known equations, and so hint at no term.
    simulated_states: tuple[int, ...] = ()
    bounds: Mapping[sympy.Expr, tuple[float, float]] = field(default_factory=dict)  # on terms' coefficients

    @cached_property
    def prior(self) -> TermPrior:
        return TermPrior(self.dynamics, self.unrequested, self.allowed)

    @cached_property
    def allowed(self) -> Mask:
        """For each coefficient."""
        return (
            np.ones(self.dynamics.coefficient_count, bool)
            if self.excluded is None
            else ~self.excluded.ravel()
        )

    @cached_property
    def coefficient_bounds(self) -> Array:
        """`(2, coefficients)`."""
        each = [self.bounds.get(term, (-np.inf, np.inf)) for term in self.dynamics.terms]
        return np.reshape(each, (-1, 2)).T[:, self.dynamics.term_of]

    @property
    def guess(self) -> Array:
        """p, without any term."""
        return np.append(np.zeros(self.dynamics.coefficient_count), self._of_each("guess"))

    @cached_property
    def parameters_in_terms(self) -> Mask:
        """`(parameters, terms)`."""
        dynamics = self.dynamics
        found = [[term.has(symbol) for term in dynamics.terms] for symbol in dynamics.parameters]
        return np.array(found, dtype=bool).reshape(len(dynamics.parameters), len(dynamics.terms))

    @cached_property
    def _always_estimated(self) -> Mask:
        dynamics = self.dynamics
        given = (*dynamics.known, *dynamics.outputs)
        acts = np.array([any(e.has(symbol) for e in given) for symbol in dynamics.parameters], dtype=bool)
        acts[dynamics.delay_columns - dynamics.coefficient_count] = True
        return acts & (self._of_each("low") < self._of_each("high"))

    def columns(self, support: Support | Indices) -> Indices:
        """What is estimated with this support: its coefficients, and the parameters that then act."""
        chosen = np.array(support, dtype=np.intp)
        acting = self._always_estimated | self.parameters_in_terms[:, self.dynamics.term_of[chosen]].any(
            axis=1
        )
        return np.append(chosen, self.dynamics.coefficient_count + np.flatnonzero(acting))

    def support(self, p: Array) -> Support:
        return tuple(np.flatnonzero(p[: self.dynamics.coefficient_count]).tolist())

    def trials(self, p: Array) -> Iterator[Array]:
        """p with other guesses at the parameters. No two laws share one, so each p tries a value for all."""
        for values in itertools.zip_longest(*(parameter.trials for parameter in self.parameters)):
            tried = [
                old if new is None else new for new, old in zip(values, self.dynamics.theta(p), strict=True)
            ]
            yield np.append(p[: self.dynamics.coefficient_count], tried)

    def sizes(self, p: Array) -> Array:
        """dθ/dφ."""
        return np.hypot(
            self._of_each("unit"), np.where(self._of_each("is_additive"), 0, self.dynamics.theta(p))
        )

    def limits(self, p: Array) -> tuple[Array, Array]:
        """How far each φ may go down and up."""
        now = self._phi(self.dynamics.theta(p))
        return self._phi(self._of_each("low")) - now, self._phi(self._of_each("high")) - now

    def moved(self, p: Array, step: Array) -> Array:
        """p + step, to first order. The parameters go along φ."""
        result, theta = p + step, self.dynamics.theta
        phi = self._phi(theta(p)) + theta(step) / self.sizes(p)
        along = self._of_each("unit") * np.sinh(phi, out=phi, where=self._of_each("is_additive") == 0)
        theta(result)[:] = np.where(theta(step) == 0, theta(p), self.within_bounds(along))
        return result

    def step_between(self, p: Array, other: Array) -> Array:
        """The inverse of `moved`."""
        step, theta = other - p, self.dynamics.theta
        theta(step)[:] = (self._phi(theta(other)) - self._phi(theta(p))) * self.sizes(p)
        return step

    def within_bounds(self, theta: Array) -> Array:
        return np.clip(theta, self._of_each("low"), self._of_each("high"))

    def _phi(self, theta: Array) -> Array:
        units = theta / self._of_each("unit")
        return np.where(self._of_each("is_additive"), units, np.arcsinh(units))

    def _of_each(self, name: str) -> Array:
        return np.array([getattr(parameter, name) for parameter in self.parameters], dtype=float)
