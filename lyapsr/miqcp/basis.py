"""From libraries to the arrays of a `Program`, and from its coefficients back to exact expressions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import sympy

from ..core.balls import to_float
from ..core.checks import Array
from ..core.decimals import decimal, exact, in_decimals
from ..core.dynamics import support_of
from ..core.expressions import numeric, numeric_jacobian, to_text
from ..core.library import Library, polynomial, potential, term_gradients, term_values
from ..core.symbolic import States, jacobian, substitute
from ..errors import InputError
from .program import ConstraintPoints, Program

# Closer than this share of the data's extent, a sample is the equilibrium: 1 - cos x has no digits left.
_AT_EQUILIBRIUM = 1e-6
# A float is read as kπ/n for n up to this, as in 15°, and for multiples of π below this.
_LARGEST_DENOMINATOR, _LARGEST_MULTIPLE = 12, 100


@dataclass(frozen=True, eq=False)
class BasisFunctions:
    """The terms of f and V in the user's states, and the equilibrium as exact numbers."""

    states: tuple[sympy.Symbol, ...]
    exact_equilibrium: tuple[sympy.Expr, ...]
    terms: tuple[sympy.Expr, ...]
    lyapunov_terms: tuple[sympy.Expr, ...]
    distance_weights: Array  # of each state, in the squared distance from the equilibrium
    extent: Array  # how far each state's samples reach from the equilibrium

    @property
    def equilibrium(self) -> tuple[float, ...]:
        return tuple(map(float, self.exact_equilibrium))

    def at(self, points: Array) -> ConstraintPoints:
        """Leaves out the equilibrium. Raises `InputError` where a term is undefined."""
        points = self._off_equilibrium(points)
        return ConstraintPoints(
            term_values(self.terms, self.states, points),
            term_values(self.lyapunov_terms, self.states, points),
            term_gradients(self.lyapunov_terms, self.states, points),
            (points - self.equilibrium) ** 2 @ self.distance_weights,
        )

    def usable(self, points: Array) -> Array:
        """The points that are not the equilibrium, and at which every term is defined."""
        points = self._off_equilibrium(points)
        terms = numeric(self.terms + self.lyapunov_terms, self.states)(points)
        gradients = numeric_jacobian(self.lyapunov_terms, self.states)(points)
        return points[np.isfinite(terms).all(axis=1) & np.isfinite(gradients).all(axis=(1, 2))]

    def at_equilibrium(self, terms: Sequence[sympy.Expr]) -> Array:
        """Zero exactly where the term is, as sin is at π."""
        values = numeric(terms, self.states)(np.array(self.equilibrium))
        for k, term in enumerate(terms):
            value = self._substituted(term)
            if not (np.isfinite(values[k]) and value.is_real):
                raise InputError(
                    f"The term {to_text(term)} is undefined at the equilibrium {self.equilibrium}. "
                    "Remove it from the library, or pass the right equilibrium=."
                )
            if value == 0:
                values[k] = 0
        return values

    def flat_at_equilibrium(self, program: Program) -> Program:
        """The program with V's gradient zero at the equilibrium, as it is for every V that can be proved."""
        gradients = jacobian([exact(term) for term in self.lyapunov_terms], self.states)
        slopes = [map(self._substituted, gradient) for gradient in gradients]
        values = [[to_float(slope) if slope.is_real else 0.0 for slope in gradient] for gradient in slopes]
        return replace(program, gradients_at_equilibrium=np.array(values))

    def vanishing_sum(self, coefficients: Array, terms: Sequence[sympy.Expr], *, exactly: bool) -> sympy.Expr:
        """The sum of the terms, with one coefficient worked out so that the sum is zero at the equilibrium.

        Where that takes an unwieldy number, only `exactly` keeps it. Otherwise it becomes a float.
        """
        values = {terms[k]: decimal(coefficients[k]) for k in support_of(coefficients)}
        nonzero = {term: value for term in values if (value := self._substituted(term)) != 0}
        if len(nonzero) > 1:
            dependent = list(nonzero)[
                dependent_term(np.array([to_float(value) for value in nonzero.values()]))
            ]
            others = sympy.Add(*(values[term] * nonzero[term] for term in nonzero if term != dependent))
            value = -others / nonzero[dependent]
            plain = value.has(sympy.pi) and not value.atoms(sympy.Function)
            values[dependent] = value if exactly or plain else decimal(to_float(value))
        # Multiplied in fractions, since SymPy spreads a factor over a sum and would round the products.
        return in_decimals(sympy.Add(*(value * exact(term) for term, value in values.items())))

    def _off_equilibrium(self, points: Array) -> Array:
        return points[np.abs((points - self.equilibrium) / self.extent).max(axis=1) > _AT_EQUILIBRIUM]

    def _substituted(self, term: sympy.Expr) -> sympy.Expr:
        return substitute(exact(term), dict(zip(self.states, self.exact_equilibrium, strict=True)))


def dependent_term(at_equilibrium: Array) -> int:
    """The term whose coefficient follows from the others: the one nearest to ±1, such as a constant."""
    with np.errstate(divide="ignore"):
        return int(np.abs(np.log(np.abs(at_equilibrium))).argmin())


def make_basis(
    states: States,
    samples: Array,
    equilibrium: Array,
    library: Library,
    lyapunov_library: Library,
    scaled: bool,
) -> BasisFunctions:
    """Where `scaled`, the distance from the equilibrium counts each state relative to its extent."""
    centre = tuple(map(_exact_number, equilibrium))
    extent = np.abs(samples - equilibrium).max(axis=0)
    weights = (extent.min() / extent) ** 2 if scaled else np.ones(len(states))
    lyapunov_terms = lyapunov_library.terms(states, [in_decimals(value) for value in centre])
    return BasisFunctions(tuple(states), centre, library.terms(states), lyapunov_terms, weights, extent)


def energy_library(library: Library, states: States, equilibrium: Array) -> Library:
    """Quadratic terms, and the potential of each of f's terms that has one."""
    centre = {s: in_decimals(_exact_number(value)) for s, value in zip(states, equilibrium, strict=True)}
    potentials = []
    for term in library.terms(states):
        if (energy := potential(term)) is not None:
            potentials.append(energy.as_coeff_Mul()[1])
        elif term.is_Pow and term.base in centre and term.exp.is_Integer and term.exp > 1:
            potentials.append((term.base - centre[term.base]) ** (term.exp + 1))
    return polynomial(2) + potentials


def _exact_number(value: float) -> sympy.Expr:
    """The decimal that a float prints as, or the multiple of π that it stands for."""
    turns = Fraction(value / math.pi).limit_denominator(_LARGEST_DENOMINATOR)
    if turns and abs(turns) < _LARGEST_MULTIPLE and math.isclose(value, turns * math.pi, rel_tol=1e-15):
        return sympy.Rational(turns) * sympy.pi
    return decimal(value)
