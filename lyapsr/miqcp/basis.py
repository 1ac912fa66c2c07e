"""From trajectories and libraries to a `Program`, and from its coefficients back to exact expressions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import sympy

from ..core.checks import Array
from ..core.decimals import exact
from ..core.expressions import numeric, to_text
from ..core.library import Library, polynomial, term_gradients, term_values
from ..core.symbolic import States, jacobian
from ..errors import InputError
from .losses import AbsoluteLoss
from .statement import Program, form_of

# Closer than this share of the data's extent, a sample is the equilibrium: 1 - cos x has no digits left.
_AT_REST = 1e-6
_HEADROOM = 100.0
_GROWTH_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Basis:
    """The terms of f and V in the user's states, and the equilibrium as exact numbers."""

    states: tuple[sympy.Symbol, ...]
    rest: tuple[sympy.Expr, ...]
    terms: tuple[sympy.Expr, ...]
    lyapunov_terms: tuple[sympy.Expr, ...]
    size_weights: Array
    extent: Array

    @property
    def equilibrium(self) -> tuple[float, ...]:
        return tuple(map(float, self.rest))

    def away(self, points: Array) -> Array:
        """The points that are not the equilibrium."""
        return points[np.abs((points - self.equilibrium) / self.extent).max(axis=1) > _AT_REST]

    def at(self, points: Array) -> dict[str, Array]:
        """The fields of a `Program` that have a row for each point."""
        return {
            "terms": term_values(self.terms, self.states, points),
            "lyapunov_terms": term_values(self.lyapunov_terms, self.states, points),
            "lyapunov_gradients": term_gradients(self.lyapunov_terms, self.states, points),
            "sizes": (points - self.equilibrium) ** 2 @ self.size_weights,
        }

    def with_points(self, program: Program, points: Array, margin: float = 0.0) -> Program:
        """The program with the Lyapunov conditions at more points. They need no measurement."""
        rows = self.at(self.away(points))
        grown = {name: np.concatenate([getattr(program, name), more]) for name, more in rows.items()}
        margins = program.margins + (margin,) * len(rows["sizes"])
        return replace(program, margins=margins, **grown)  # type: ignore[arg-type]

    def flat_at_rest(self, program: Program) -> Program:
        """The program with V's gradient zero at the equilibrium, as it is for every V that can be proved."""
        place = dict(zip(self.states, self.rest, strict=True))
        slopes = [
            [slope.xreplace(place) for slope in gradient]
            for gradient in jacobian([exact(term) for term in self.lyapunov_terms], self.states)
        ]
        values = [[float(slope) if slope.is_real else 0.0 for slope in gradient] for gradient in slopes]
        return replace(program, lyapunov_slopes_at_rest=np.array(values))

    def field(self, c: Array, *, exactly: bool = False) -> tuple[sympy.Expr, ...]:
        return tuple(self._vanishing(coefficients, self.terms, exactly) for coefficients in c)

    def lyapunov(self, v: Array, *, exactly: bool = False) -> sympy.Expr:
        return self._vanishing(v, self.lyapunov_terms, exactly)

    def _vanishing(self, coefficients: Array, terms: Sequence[sympy.Expr], exactly: bool) -> sympy.Expr:
        """The sum of the terms, with one coefficient worked out so that the sum is zero at rest.

        Where that takes an unwieldy number, only `exactly` keeps it. Otherwise it becomes a float.
        """
        values = {terms[k]: _decimal(coefficients[k]) for k in form_of(coefficients)}
        place = dict(zip(self.states, self.rest, strict=True))
        at_rest = {term: exact(term).xreplace(place) for term in values}
        balancing = [term for term in values if at_rest[term] != 0]
        if len(balancing) > 1:
            # The same choice as in `rounding`, which leaves that coefficient unrounded.
            pivot = balancing[balancing_term(np.array([float(at_rest[term]) for term in balancing]))]
            others = sympy.Add(*(values[term] * at_rest[term] for term in balancing if term != pivot))
            value = -others / at_rest[pivot]
            plain = value.has(sympy.pi) and not value.atoms(sympy.Function)
            values[pivot] = value if exactly or plain else _decimal(float(value))
        # Multiplied in fractions, since SymPy spreads a factor over a sum and would round the products.
        return _readable(sympy.Add(*(value * exact(term) for term, value in values.items())))


def balancing_term(at_rest: Array) -> int:
    """Of the terms that are not zero at rest, the one whose coefficient follows from the others."""
    with np.errstate(divide="ignore"):
        return int(np.abs(np.log(np.abs(at_rest))).argmin())


def make_basis(
    states: States,
    samples: Array,
    equilibrium: Array,
    library: Library,
    lyapunov_library: Library,
    *,
    scaled_sizes: bool,
) -> Basis:
    """With `scaled_sizes`, distance from rest counts each state relative to its extent in the data."""
    rest = tuple(map(_exact_number, equilibrium))
    extent = np.abs(samples - equilibrium).max(axis=0)
    weights = (extent.min() / extent) ** 2 if scaled_sizes else np.ones(len(states))
    centre = [_readable(value) for value in rest]
    return Basis(
        tuple(states), rest, library.terms(states), lyapunov_library.terms(states, centre), weights, extent
    )


def make_program(
    basis: Basis,
    samples: Array,
    rates: Array,
    *,
    coefficient_bound: float | None,
    lyapunov_bound: float,
    min_growth: float | None,
    min_decay: float,
    term_penalty: float,
    lyapunov_term_penalty: float,
    max_terms: int | None,
    max_lyapunov_terms: int | None,
) -> Program:
    design = term_values(basis.terms, basis.states, samples)
    terms_at_rest = _values_at_rest(basis.terms, basis)
    if coefficient_bound is None:
        upper = _roomy_bounds(design - terms_at_rest, terms_at_rest, rates)
    else:
        upper = np.full((len(basis.states), len(basis.terms)), coefficient_bound)
    # A term that is alone in not vanishing at rest can never be balanced.
    if np.count_nonzero(terms_at_rest) == 1:
        upper[:, terms_at_rest != 0] = 0
    return Program(
        loss=AbsoluteLoss(design, rates),
        **basis.at(basis.away(samples)),  # type: ignore[arg-type]
        terms_at_rest=terms_at_rest,
        lyapunov_terms_at_rest=_values_at_rest(basis.lyapunov_terms, basis),
        lower=0.0 - upper,
        upper=upper,
        lyapunov_bound=lyapunov_bound,
        min_growth=_GROWTH_SHARE * lyapunov_bound if min_growth is None else min_growth,
        min_decay=min_decay,
        term_penalty=term_penalty,
        lyapunov_term_penalty=lyapunov_term_penalty,
        max_terms=max_terms,
        max_lyapunov_terms=max_lyapunov_terms,
    )


def energy_library(library: Library, states: States, equilibrium: Array) -> Library:
    """Quadratic terms, and the potential of each of f's terms that is a power, wave or exponential."""
    centre = {s: _readable(_exact_number(value)) for s, value in zip(states, equilibrium, strict=True)}
    waves = {sympy.sin: sympy.cos, sympy.cos: sympy.sin, sympy.exp: sympy.exp}
    potentials = []
    for term in library.terms(states):
        if term.func in waves:
            potentials.append(waves[term.func](*term.args))
        elif term.is_Pow and term.base in centre and term.exp.is_Integer and term.exp > 1:
            potentials.append((term.base - centre[term.base]) ** (term.exp + 1))
    return polynomial(2) + potentials


def _values_at_rest(terms: Sequence[sympy.Expr], basis: Basis) -> Array:
    """Zero exactly where the term is, as sin is at π."""
    values = numeric(terms, basis.states)(np.array(basis.equilibrium))
    place = dict(zip(basis.states, basis.rest, strict=True))
    for k, term in enumerate(terms):
        value = exact(term).xreplace(place)
        if not (np.isfinite(values[k]) and value.is_real):
            raise InputError(
                f"The term {to_text(term)} is undefined at the equilibrium {basis.equilibrium}. "
                "Remove it from the library, or pass the right equilibrium=."
            )
        if value == 0:
            values[k] = 0
    return values


def _roomy_bounds(changes: Array, at_rest: Array, rates: Array) -> Array:
    """Each term may be far larger than the rate that it explains, and a constant may balance them all."""
    sizes = np.abs(changes).mean(axis=0)
    moving = sizes > 0
    bounds = np.zeros((rates.shape[1], len(sizes)))
    bounds[:, moving] = _HEADROOM * np.outer(np.abs(rates).mean(axis=0), 1 / sizes[moving])
    constant = ~moving & (at_rest != 0)
    bounds[:, constant] = np.outer(bounds @ np.abs(at_rest), 1 / np.abs(at_rest[constant]))
    return bounds


def _exact_number(value: float) -> sympy.Expr:
    """The decimal that a float prints as, or the multiple of π that it stands for."""
    turns = Fraction(value / math.pi).limit_denominator(12)
    if turns and abs(turns) < 100 and math.isclose(value, turns * math.pi, rel_tol=1e-15):
        return sympy.Rational(turns) * sympy.pi
    return _decimal(value)


def _decimal(value: float) -> sympy.Expr:
    return sympy.Rational(repr(float(value)))


def _readable(value: sympy.Expr) -> sympy.Expr:
    """Fractions become decimals wherever that loses nothing."""
    if value.is_Rational and not value.is_Integer:
        decimal = sympy.Float(float(value))
        return decimal if exact(decimal) == value else value
    if value.is_Atom or (value.is_number and not (value.is_Add or value.is_Mul)):
        return value
    if value.is_Pow:
        return _readable(value.base) ** value.exp
    return value.func(*map(_readable, value.args))
