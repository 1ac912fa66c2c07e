"""The terms from which a V is built, from the fewest and plainest to the most."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy
from flint import fmpq

from ..checks import Array
from ..errors import NotProvedError
from ..expressions import States, exact, jacobian, rounded
from . import contraction, equilibria
from .algebra import Poly
from .algebra import terms as poly_terms
from .balls import ball
from .enclosure import Enclosure
from .equilibria import Centre
from .problem import Box, Problem
from .region import shortest

# Antiderivatives, of the functions in f whose energy often makes a short V.
_POTENTIALS = {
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
        most: int = 66,
    ) -> None:
        self.f, self.states = f, tuple(states)
        self.equilibrium = tuple(float(value) for value in equilibrium)
        around = Problem(f, sympy.S.Zero, states, box, equilibrium)
        self.centre, self.blur = _short_centre(around, equilibria.vanishes(f, states, equilibrium))
        self._deviations = [state - c for state, c in zip(states, self.centre, strict=True)]
        self._scale = around.scale
        if library is None:
            special = [
                self._flattened(term, linear=True) for term in _potentials(f, states, self.equilibrium)
            ]
        else:
            linear = all(any((exact(term) - s).is_number for term in library) for s in states)
            special = [self._flattened(exact(term), linear=linear) for term in library]
        self.terms = list(dict.fromkeys(term for term in special if term is not None))
        problem = self.problem = Problem(f, sympy.S.Zero, states, box, self.centre, self.terms)
        self.polys, self._guards = problem.space.read(self.terms)
        self.families = self._own_families(degree, most) if library is None else self._library_families()
        self._enclosures: dict[tuple[int, ...], Enclosure] = {}
        self._values: dict[tuple[int, ...], Enclosure] = {}
        self._curvatures: dict[int, Array] = {}
        self._falls: dict[int, Poly] = {}

    def _own_families(self, highest: int, most: int) -> list[list[int]]:
        problem, size = self.problem, len(self.states)
        potentials = list(range(len(self.terms)))
        columns: dict[tuple[int, ...], int] = {}

        def monomials(factor_lists: Sequence[tuple[int, ...]]) -> list[int]:
            for factors in factor_lists:
                if factors not in columns:
                    columns[factors] = len(self.terms)
                    self.terms.append(sympy.Mul(*(self._deviations[i] for i in factors)))
                    scaled = (problem.space.generators[i] * fmpq(*self._scale_of(i)) for i in factors)
                    self.polys.append(math.prod(scaled))
            return [columns[factors] for factors in factor_lists]

        def up_to(degree: int) -> list[int]:
            sets = (itertools.combinations_with_replacement(range(size), d) for d in range(2, degree + 1))
            return monomials(list(itertools.chain(*sets)))

        nonlinear = {
            tuple(i for i in range(size) for _ in range(powers[i]))
            for rate in problem.field
            for powers, _ in poly_terms(rate)
            if sum(powers) == sum(powers[:size]) > 1
        }
        energies = sorted({tuple(sorted((*factors, i))) for factors in nonlinear for i in factors})
        families = [up_to(2)]
        if len(families[0]) + len(potentials) + len(energies) <= 2 * most:
            families.append(families[0] + potentials + monomials(energies))
        for degree in range(4, highest + 1, 2):
            if math.comb(size + degree, size) - size - 1 <= most:
                families.append(list(dict.fromkeys(families[-1] + up_to(degree))))
        return [family for k, family in enumerate(families) if k == 0 or family != families[k - 1]]

    def _scale_of(self, axis: int) -> tuple[int, int]:
        return float(self.problem.scale[axis]).as_integer_ratio()

    def _library_families(self) -> list[list[int]]:
        if not self.terms:
            raise NotProvedError(
                "No term of the Lyapunov library has a minimum at the equilibrium. Add squares."
            )
        size = len(self.states)
        degrees = [int(poly.total_degree()) if not any(poly.degrees()[size:]) else 3 for poly in self.polys]
        tops = sorted({degree if degree < 4 else degree + degree % 2 for degree in degrees})
        return [[k for k, degree in enumerate(degrees) if degree <= top] for top in tops]

    def _flattened(self, term: sympy.Expr, *, linear: bool) -> sympy.Expr | None:
        """The term less its tangent, if that leaves anything and linear terms are allowed where needed."""
        at = dict(zip(self.states, self.centre, strict=True))
        value, *slopes = (part.xreplace(at) for part in (term, *jacobian([term], self.states)[0]))
        if not all(ball(part).is_finite() for part in (value, *slopes)):
            return None
        value, *slopes = (
            p if p.is_Rational else sympy.Rational(f"{float(p):.14e}") for p in (value, *slopes)
        )
        if any(slopes) and not linear:
            return None
        rest = term - value - sympy.Add(*(s * d for s, d in zip(slopes, self._deviations, strict=True)))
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

    def energy(self) -> list[sympy.Expr]:
        """For x' = a v and v' = force(x) + friction(x, v) in two states: a v**2 less twice the force's work."""
        found = []
        for i, j in ((0, 1), (1, 0)) if len(self.states) == 2 else ():
            x, v, speed = self.states[i], self.states[j], self._deviations[j]
            gain, force = sympy.cancel(self.f[i] / speed), sympy.expand(self.f[j].subs(v, self.centre[j]))
            works = [_work(term, x) for term in sympy.Add.make_args(force)]
            if gain.is_number and gain and None not in works:
                work = sympy.Add(*works)
                found.append(
                    abs(gain) * speed**2 - 2 * sympy.sign(gain) * (work - work.subs(x, self.centre[i]))
                )
        return found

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
        parts = zip(equilibria.decimals(coefficients), columns, strict=True)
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
    tolerances = max(1e-4 * ratio**2, 1e-15) * np.abs(around.bounds - around.origin[:, None]).min(axis=1)
    centre = np.array(list(map(shortest, around.origin, tolerances)))
    offset = np.linalg.norm((centre - around.origin) / around.scale)
    return equilibria.decimals(centre), float(min(0.02, 100 * offset / max(ratio, 1e-9)))


def _work(term: sympy.Expr, x: sympy.Symbol) -> sympy.Expr | None:
    """An antiderivative of one term, where it is a power or one of the plain functions."""
    factor, rest = term.as_independent(x, as_Add=False)
    if rest.is_polynomial(x):
        return sympy.Poly(term, x).integrate().as_expr()
    if rest.func in _POTENTIALS and (slope := rest.args[0].diff(x)).is_number:
        return factor * _POTENTIALS[rest.func](rest.args[0]) / slope
    return None


def _potentials(f: Sequence[sympy.Expr], states: States, equilibrium: Sequence[float]) -> list[sympy.Expr]:
    found = []
    for node in sorted(set().union(*(rate.atoms(sympy.Function) for rate in f)), key=sympy.default_sort_key):
        u = node.args[0]
        if node.func in _POTENTIALS and u.free_symbols and all(d.is_number for d in jacobian([u], states)[0]):
            found.append(_POTENTIALS[node.func](u))
    return found
