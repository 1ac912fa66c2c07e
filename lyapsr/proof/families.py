"""The terms from which a V is built, from the fewest and plainest to the most."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy

from ..core.balls import ball, to_float
from ..core.budget import Budget
from ..core.checks import Array, Box
from ..core.decimals import decimals, exact, rounded, shortest
from ..core.symbolic import States, jacobian, substitute
from ..errors import NotProvedError
from . import contraction, equilibria, sampling
from .algebra import Poly, rational
from .algebra import terms as poly_terms
from .enclosure import Enclosure
from .equilibria import Centre
from .problem import Problem

_MAX_TERMS = 66
# Antiderivatives, of the functions in f whose energy often makes a short V.
POTENTIALS = {
    sympy.sin: lambda u: -sympy.cos(u),
    sympy.cos: sympy.sin,
    sympy.exp: sympy.exp,
    sympy.sinh: sympy.cosh,
    sympy.tanh: lambda u: sympy.log(sympy.cosh(u)),
}


class Basis:
    """Terms that vanish to second order at a short decimal next to the equilibrium.

    `families` lists growing sets of their columns. `library` replaces the default terms with the user's.
    Within `blur` of the centre, in z, its rounding may decide the sign of V'.
    """

    def __init__(
        self,
        f: Sequence[sympy.Expr],
        states: States,
        box: Box,
        equilibrium: Centre,
        library: Sequence[sympy.Expr] | None = None,
        *,
        degree: int = 8,
        budget: Budget | None = None,
    ) -> None:
        self.f, self.states = f, tuple(states)
        self.equilibrium = tuple(map(to_float, equilibrium))
        around = Problem(f, sympy.S.Zero, states, box, equilibrium, budget=budget)
        self.centre, self.blur = _short_centre(around, equilibria.vanishes(f, states, equilibrium))
        self.deviations = [state - c for state, c in zip(states, self.centre, strict=True)]
        self._monomials: dict[tuple[int, ...], int] = {}
        products = {term: _factors(exact(term), states) for term in library or ()}
        others = (
            _potentials(f, states, self.centre)
            if library is None
            else [t for t in library if products[t] is None]
        )
        linear = library is None or all((i,) in products.values() for i in range(len(states)))
        flattened = (self._flattened(exact(term), linear=linear) for term in others)
        self.terms = list(dict.fromkeys(term for term in flattened if term is not None))
        self.problem = Problem(f, sympy.S.Zero, states, box, self.centre, self.terms, budget=budget)
        self.polys, self.guards = self.problem.space.read(self.terms)
        if library is None:
            families = self._own_families(degree)
        else:
            families = self._library_families([p for p in products.values() if p and len(p) > 1])
        self.families = [family for k, family in enumerate(families) if family and family not in families[:k]]
        if not self.families:
            raise NotProvedError(
                "No term of the Lyapunov library has a minimum at the equilibrium. Add squares."
            )
        self._enclosures: dict[tuple[int, ...], Enclosure] = {}
        self._values: dict[tuple[int, ...], Enclosure] = {}
        self._curvatures: dict[int, Array] = {}
        self._falls: dict[int, Poly] = {}

    def columns(self, products: Iterable[tuple[int, ...]]) -> list[int]:
        """The columns of these products of deviations, which are added where they are new."""
        space, products = self.problem.space, list(products)
        for factors in products:
            if factors not in self._monomials:
                self._monomials[factors] = len(self.terms)
                self.terms.append(sympy.Mul(*(self.deviations[i] for i in factors)))
                self.polys.append(math.prod(space.generators[i] * rational(space.scale[i]) for i in factors))
        return [self._monomials[factors] for factors in products]

    def _own_families(self, highest: int) -> list[list[int]]:
        """Squares; then the energies of f's nonlinear terms too; then all monomials up to even degrees."""
        size, potentials = len(self.states), list(range(len(self.terms)))

        # The basin of an odd field is symmetric, so odd terms would add nothing.
        z, field = (
            0.5 * sampling.spread(self.problem.box, 16),
            Enclosure(self.problem.space, self.problem.field),
        )
        stride = 2 if np.allclose(field.estimate(z), -field.estimate(-z), rtol=1e-9, atol=0) else 1

        def up_to(top: int) -> list[int]:
            sets = (
                itertools.combinations_with_replacement(range(size), d) for d in range(2, top + 1, stride)
            )
            return self.columns(itertools.chain(*sets))

        nonlinear = {
            tuple(i for i in range(size) for _ in range(powers[i]))
            for rate in self.problem.field
            for powers, _ in poly_terms(rate)
            if sum(powers) == sum(powers[:size]) > 1
        }
        energies = sorted({tuple(sorted((*factors, i))) for factors in nonlinear for i in factors})
        families = [up_to(2)]
        if len(families[0]) + len(potentials) + len(energies) <= 1.5 * _MAX_TERMS:
            families.append(families[0] + potentials + self.columns(energies))
        for degree in range(4, highest + 1, 2):
            if sum(math.comb(size + d - 1, d) for d in range(2, degree + 1, stride)) <= _MAX_TERMS:
                families.append(list(dict.fromkeys(families[-1] + up_to(degree))))
        return families

    def _library_families(self, products: list[tuple[int, ...]]) -> list[list[int]]:
        others = list(range(len(self.terms)))
        tops = sorted({2, *(len(factors) + len(factors) % 2 for factors in products)})
        columns = [self.columns(dict.fromkeys(p for p in products if len(p) <= top)) for top in tops]
        complete = len(columns[0]) == math.comb(len(self.states) + 1, 2)
        return [columns[0] if complete else [], *(monomials + others for monomials in columns)]

    def _flattened(self, term: sympy.Expr, *, linear: bool) -> sympy.Expr | None:
        """The term less its tangent, if that leaves anything and linear terms are allowed where needed."""
        at = dict(zip(self.states, self.centre, strict=True))
        value, *slopes = (substitute(part, at) for part in (term, *jacobian([term], self.states)[0]))
        if not all(ball(part).is_finite() for part in (value, *slopes)):
            return None
        value, *slopes = (
            p if p.is_Rational else sympy.Rational(f"{to_float(p):.14e}") for p in (value, *slopes)
        )
        if any(slopes) and not linear:
            return None
        rest = term - value - sympy.Add(*(s * d for s, d in zip(slopes, self.deviations, strict=True)))
        affine = term.is_polynomial(*self.states) and all(
            slope.is_number for slope in jacobian([term], self.states)[0]
        )
        return None if affine or rest.is_number else rest

    def fall(self, column: int) -> Poly:
        """Minus the term's rate of change."""
        if column not in self._falls:
            self._falls[column] = -self.problem.space.along(self.polys[column], self.problem.field)
        return self._falls[column]

    def sample(self, columns: Sequence[int], z: Array) -> tuple[Array, Array, Array]:
        """The terms and minus their rates of change `(terms, points)`, and the field."""
        key = tuple(columns)
        if key not in self._enclosures:
            polys = [*(self.polys[k] for k in key), *map(self.fall, key), *self.problem.field]
            self._enclosures[key] = Enclosure(self.problem.space, polys)
        values = self._enclosures[key].estimate(z)
        return values[: len(key)], values[len(key) : 2 * len(key)], values[2 * len(key) :]

    def value(self, columns: Sequence[int], coefficients: Array) -> Callable[[Array], Array]:
        """V as a function of points."""
        key = tuple(columns)
        if key not in self._values:
            self._values[key] = Enclosure(self.problem.space, [self.polys[k] for k in key])
        return lambda z: coefficients @ self._values[key].estimate(z)

    def curvatures(self, columns: Sequence[int]) -> Array:
        """Half of each term's Hessian at the centre."""
        size = len(self.states)
        for k in set(columns) - set(self._curvatures):
            flat = all(sum(powers[:size]) > 2 for powers, _ in poly_terms(self.polys[k]))
            self._curvatures[k] = np.zeros((size, size)) if flat else self.problem.curvature(self.polys[k])
        return np.nan_to_num(np.array([self._curvatures[k] for k in columns]))

    def rounded(self, columns: Sequence[int], coefficients: Array, digits: int) -> Array:
        """Scaled so that the first square has the coefficient 1, and cut to so many digits."""
        traces = np.einsum("kii->ki", self.curvatures(columns)) * coefficients[:, None]
        squares = sorted(np.argwhere(traces > 0).tolist(), key=lambda place: (place[1], -columns[place[0]]))
        unit = abs(coefficients[squares[0][0] if squares else np.flatnonzero(coefficients)[0]])
        return np.array([rounded(c / unit, digits) for c in coefficients])

    def expression(self, columns: Sequence[int], coefficients: Array, digits: int) -> sympy.Expr:
        """V. The constant and linear parts that tangents leave are cut a little later than the rest."""
        parts = zip(decimals(coefficients), columns, strict=True)
        V = sympy.Add(*(c * self.terms[k] for c, k in parts))
        if not any(term.is_Add for term in (self.terms[k] for k in columns)):
            return V
        kept = []
        for part in sympy.Add.make_args(V):
            c, rest = part.as_coeff_Mul()
            tangent = rest == 1 or rest in self.states
            kept.append(
                sympy.Rational(repr(shortest(float(c), abs(float(c)) * 0.1 ** (digits + 4)))) * rest
                if tangent
                else part
            )
        return sympy.Add(*kept)


def _short_centre(around: Problem, at_rest: bool) -> tuple[Centre, float]:
    """V's centre, and its blur. The more lightly damped the equilibrium, the closer to it V is centred."""
    jacobian = around.linearisation()
    ratio = contraction.decay(jacobian) / np.linalg.norm(np.nan_to_num(jacobian), 2).clip(1e-300)
    parts = (c.as_coeff_Mul() for c in around.space.centre)
    if at_rest and (not ratio or all(c.q <= 100 and rest in (1, sympy.pi) for c, rest in parts)):
        return around.space.centre, 0.0
    tolerances = max((1e-4 if around.size > 1 else 1e-6) * ratio**2, 1e-15) * np.abs(
        around.bounds - around.origin[:, None]
    ).min(axis=1)
    centre = np.array(list(map(shortest, around.origin, tolerances)))
    offset = np.linalg.norm((centre - around.origin) / around.scale)
    return decimals(centre), float(min(0.02, 100 * offset / max(ratio, 1e-9)))


def _factors(term: sympy.Expr, states: States) -> tuple[int, ...] | None:
    """The states in a monomial, around whichever centre it is written; None for any other term."""
    factors: list[int] = []
    for factor in sympy.Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        if not factor.is_number:
            shifted = [i for i, state in enumerate(states) if (base - state).is_number]
            if not (shifted and exponent.is_Integer and exponent > 0):
                return None
            factors += shifted * int(exponent)
    return tuple(sorted(factors))


def _potentials(f: Sequence[sympy.Expr], states: States, centre: Centre) -> list[sympy.Expr]:
    """Terms for V that f suggests."""
    found = []
    for node in sorted(set().union(*(rate.atoms(sympy.Function) for rate in f)), key=sympy.default_sort_key):
        u = node.args[0]
        if node.func in POTENTIALS and u.free_symbols and all(d.is_number for d in jacobian([u], states)[0]):
            found.append(POTENTIALS[node.func](u))
    # A logarithm walls off a pole, or an axis that a population never crosses.
    poles = {p.base for rate in f for p in rate.atoms(sympy.Pow) if p.exp == -1}
    axes = {state for state, rate in zip(states, f, strict=True) if rate.xreplace({state: sympy.S.Zero}) == 0}
    for u in sorted(poles | axes, key=sympy.default_sort_key):
        if len(u.free_symbols) == 1 and u.is_polynomial() and sympy.degree(u) == 1:
            value = ball(u.xreplace(dict(zip(states, centre, strict=True))))
            found += [sympy.log(u if value > 0 else -u)] if value > 0 or value < 0 else []
    return found
