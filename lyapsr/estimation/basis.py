"""The coefficients that a fit may use: one for each equation and term."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..core.checks import Array
from ..core.expressions import compiled, numeric
from ..core.library import combine
from ..core.symbolic import States, jacobian
from .prior import Prior

Support = tuple[int, ...]


class Basis:
    """Coefficient `i * len(terms) + k` multiplies term k in the i-th learned equation.

    With order 2 the first half of the equations is known, x' = v, and only the second is learned.
    """

    def __init__(
        self,
        terms: Sequence[sympy.Expr],
        states: States,
        order: int,
        *,
        name: str,
        guessed: Sequence[sympy.Expr] = (),
        equilibrium: Array | None = None,
        centred: bool = False,
    ) -> None:
        self.terms, self.states, self.name, self.equilibrium = tuple(terms), tuple(states), name, equilibrium
        self.known = len(states) // 2 if order == 2 else 0
        self.learned = len(states) - self.known
        self.size = self.learned * len(terms)
        self.equation = self.known + np.arange(self.size) // len(terms)
        self.term = np.arange(self.size) % len(terms)
        # A centre that was taken from the data does the work of the constants, and is as uncertain.
        constants = np.flatnonzero([self.terms[k].is_number for k in self.term])
        self.implied = constants if centred and equilibrium is None else constants[:0]
        self.prior = Prior(self.terms, self.states, self.states[self.known :], guessed)
        self.values = numeric(self.terms, self.states)
        self._compiled: dict[int, tuple[Callable[..., list[Any]], list[int]]] = {}

    def with_gradient(self, term: int) -> tuple[Callable[..., list[Any]], list[int]]:
        """A function that gives a term and then its derivatives, and the states that these are by."""
        if term not in self._compiled:
            gradient = jacobian([self.terms[term]], self.states)[0]
            by = [i for i, entry in enumerate(gradient) if entry != 0]
            self._compiled[term] = compiled([self.terms[term], *(gradient[i] for i in by)], self.states), by
        return self._compiled[term]

    @cached_property
    def at_rest(self) -> Array:
        """Rows `(learned, size)` whose product with c is f at the given equilibrium; none without one."""
        if self.equilibrium is None:
            return np.zeros((0, self.size))
        return np.kron(np.eye(self.learned), self.values(self.equilibrium)).astype(float)

    def field(self, c: Array) -> tuple[sympy.Expr, ...]:
        rows = c.reshape(self.learned, -1)
        return (*self.states[len(self.states) - self.known :], *(combine(row, self.terms) for row in rows))
