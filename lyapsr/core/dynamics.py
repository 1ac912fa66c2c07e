"""The one description of a model: states, inputs, parameters, right-hand sides and outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from .checks import Array, Indices, Mask
from .decimals import decimal
from .expressions import compiled, numeric, numeric_jacobian
from .library import combine
from .symbolic import States, jacobian, substitute

Symbols = tuple[sympy.Symbol, ...]
Support = tuple[int, ...]
"""The positions of the coefficients that are not zero, in rising order."""

NO_PARAMETERS: Array = np.empty(0)


def support_of(coefficients: Array | Mask) -> Support:
    return tuple(np.flatnonzero(coefficients).tolist())


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x' = known(x, u, θ) + C terms(x, u, θ), and y = outputs(x).

    A `System` or a `Model` has only a known part. A library adds `terms`, each with a coefficient in each
    of the `learned` equations. The vector p of all that can be estimated is C, row by row, and then θ.
    """

    states: Symbols
    known: tuple[sympy.Expr, ...]
    terms: tuple[sympy.Expr, ...] = ()
    learned: tuple[int, ...] = ()
    inputs: Symbols = ()
    parameters: Symbols = ()
    outputs: tuple[sympy.Expr, ...] = ()

    @classmethod
    def from_library(cls, terms: Sequence[sympy.Expr], states: States, order: int) -> "Dynamics":
        """In companion form: the measured signals, then their rates. Only the highest rates are learned."""
        size, measured = len(states), len(states) // order
        known = (*states[measured:], *[sympy.S.Zero] * measured)
        learned = tuple(range(size - measured, size))
        return cls(tuple(states), known, tuple(terms), learned, outputs=tuple(states[:measured]))

    @property
    def coefficient_count(self) -> int:
        return len(self.learned) * len(self.terms)

    @cached_property
    def equation_of(self) -> Indices:
        """For each coefficient, the state in whose equation it stands."""
        return np.repeat(np.array(self.learned, dtype=np.intp), len(self.terms))

    @cached_property
    def term_of(self) -> Indices:
        """For each coefficient, the term that it multiplies."""
        return np.tile(np.arange(len(self.terms)), len(self.learned))

    def equations(self, p: Array = NO_PARAMETERS) -> tuple[sympy.Expr, ...]:
        """The right-hand sides, with these numbers for the coefficients and parameters."""
        f = list(self.known)
        for i, row in zip(self.learned, self._coefficients(p), strict=True):
            f[i] += combine(row, self.terms)
        values = dict(zip(self.parameters, map(decimal, p[self.coefficient_count :]), strict=True))
        return tuple(substitute(rate, values) if values else rate for rate in f)

    @cached_property
    def term_values(self) -> Callable[[Array], Array]:
        """From the values of x, u and θ side by side `(..., arguments)` to `(..., terms)`."""
        return numeric(self.terms, self._arguments)

    @cached_property
    def observe(self) -> Callable[[Array], Array]:
        """From `(..., states)` to `(..., outputs)`."""
        return numeric(self.outputs, self.states)

    @cached_property
    def output_jacobian(self) -> Callable[[Array], Array]:
        """From `(..., states)` to `(..., outputs, states)`."""
        return numeric_jacobian(self.outputs, self.states)

    def linearisation(self, p: Array, wrt: Indices) -> Callable[[Array, Array], "Linearisation"]:
        """A function from x `(states, points)` and u `(inputs, points)` to f and its derivatives there.

        `wrt` are the positions in p by which f is differentiated. Of a large library, only the terms in use
        are differentiated by x.
        """
        size, theta = len(self.states), p[self.coefficient_count :]
        # A known right-hand side is one more term, with the coefficient 1 in its own equation.
        parts = (*self.terms, *self.known)
        weights = np.hstack([np.zeros((size, len(self.terms))), np.diag([float(e != 0) for e in self.known])])
        weights[list(self.learned), : len(self.terms)] = self._coefficients(p)
        used = np.flatnonzero(weights.any(axis=0)).tolist()
        functions = [_with_gradient(parts[k], self._arguments, len(self.inputs), size) for k in used]
        linear = np.flatnonzero(wrt < self.coefficient_count)
        named = np.flatnonzero(wrt >= self.coefficient_count)
        terms = self.term_of[wrt[linear]]
        needs_all_terms = not np.isin(terms, used).all()
        # ∂f/∂p is sparse: a coefficient acts on one equation, and a named parameter may act on all.
        rows = np.concatenate([self.equation_of[wrt[linear]], np.repeat(np.arange(size), len(named))])
        columns = np.concatenate([linear, np.tile(named, size)])

        def linearise(x: Array, u: Array) -> Linearisation:
            count = x.shape[1]
            arguments = np.vstack([x, u, np.repeat(theta[:, None], count, axis=1)])
            values, slopes = np.zeros((len(parts), count)), np.zeros((size, size + len(theta), count))
            if needs_all_terms:
                values[: len(self.terms)] = self.term_values(arguments.T).T
            for k, (function, by) in zip(used, functions, strict=True):
                values[k], *gradient = function(*arguments)
                for i in np.flatnonzero(weights[:, k]).tolist():
                    for j, derivative in zip(by, gradient, strict=True):
                        slopes[i, j] += weights[i, k] * derivative
            by_theta = slopes[:, size + wrt[named] - self.coefficient_count].reshape(-1, count)
            by_p = np.vstack([values[terms], by_theta])
            return Linearisation(weights[:, used] @ values[used], slopes[:, :size], by_p, rows, columns)

        return linearise

    @property
    def _arguments(self) -> Symbols:
        return (*self.states, *self.inputs, *self.parameters)

    def _coefficients(self, p: Array) -> Array:
        return p[: self.coefficient_count].reshape(len(self.learned), len(self.terms))


class Linearisation(NamedTuple):
    """The last axis of each array runs over the points. ∂f[rows]/∂p[wrt[columns]] is `by_p`, or else 0."""

    f: Array
    by_x: Array
    by_p: Array
    rows: Indices
    columns: Indices


@lru_cache(maxsize=4_096)
def _with_gradient(
    term: sympy.Expr, arguments: Symbols, inputs: int, states: int
) -> tuple[Callable[..., list[Array]], list[int]]:
    """A function that gives the term and then its derivatives, and their positions among x and θ."""
    gradient = jacobian([term], (*arguments[:states], *arguments[states + inputs :]))[0]
    by = [j for j, entry in enumerate(gradient) if entry != 0]
    return compiled([term, *(gradient[j] for j in by)], arguments), by
