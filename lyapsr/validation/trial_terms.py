"""Terms that a model may lack: the powers and products of its states and inputs, in each equation."""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array, Indices
from ..core.decimals import decimal
from ..core.expressions import to_text
from ..fitting.estimation import estimate
from ..fitting.kalman import Linearisation
from ..fitting.score import Candidate
from .residuals import Residuals

# The terms are of the highest degree, up to the first number, that gives no more of them than the second.
_HIGHEST_DEGREE = 3
_MOST_TERMS = 150


class TrialTerms:
    """`structure` is the model's, with a coefficient of zero for each of these terms."""

    def __init__(self, found: Residuals) -> None:
        own = found.structure
        variables, loaded = own.dynamics.variables, own.form.loaded
        self._factors: list[tuple[int, ...]] = [()]
        for degree in range(1, _HIGHEST_DEGREE + 1):
            more = list(itertools.combinations_with_replacement(range(len(variables)), degree))
            if degree == 1 or (len(self._factors) + len(more)) * len(loaded) <= _MOST_TERMS:
                self._factors += more
        # Powers of a variable that stays far from zero would all look alike.
        centre = np.append(found.linear.states.mean(axis=0), own.record.u_mean).tolist()
        centred = [variable - decimal(value) for variable, value in zip(variables, centre, strict=True)]
        terms = tuple(sympy.Mul(*(centred[k] for k in factors)) for factors in self._factors)
        dynamics = replace(own.dynamics, terms=terms, learned=loaded)
        p = np.pad(own.p, (dynamics.coefficient_count, 0))
        self.structure = own.but(form=replace(own.form, dynamics=dynamics), p=p)
        degrees = np.array([len(factors) for factors in self._factors])[dynamics.term_of]
        self.linear: Indices = np.flatnonzero(degrees <= 1)
        self.nonlinear: Indices = np.flatnonzero(degrees > 1)

    def slopes(self) -> Array:
        """`(nodes, signals, terms)`: how each term would change the predictions. It may raise `Diverged`."""
        count = self.structure.dynamics.coefficient_count
        return Linearisation(self.structure, np.arange(count)).innovations.table[:, :, -count:]

    def name(self, index: int) -> str:
        dynamics = self.structure.dynamics
        factors = [dynamics.variables[k] for k in self._factors[dynamics.term_of[index]]]
        term = to_text(sympy.Mul(*factors)) if factors else "a constant"
        return f"{term} in {dynamics.states[dynamics.equation_of[index]]}'"

    def gain(self, index: int) -> float:
        """By how much one nonlinear term lowers -2 log-likelihood, with the noise fitted anew."""
        if (without := self._with_linear_terms) is None:
            return 0.0
        support = tuple(sorted([*without.structure.support, index]))
        longer = estimate(without.structure.but(support=support), Budget(), is_final=True)
        return 0.0 if longer is None else max(without.misfit - longer.misfit, 0.0)

    @cached_property
    def _with_linear_terms(self) -> Candidate | None:
        """These and the model's own numbers have made up for a missing term, so they must be free to move."""
        return estimate(self.structure.but(support=tuple(self.linear.tolist())), Budget(), is_final=True)
