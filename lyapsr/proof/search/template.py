"""The template of V: the terms from which it is built, in nested families from short to long."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import sympy

from ...core import sampling
from ...core.balls import ball, to_float
from ...core.budget import Budget
from ...core.checks import Array, Box
from ...core.decimals import decimal, decimals, exact, rounded, shortest
from ...core.expressions import show
from ...core.library import potential
from ...core.symbolic import States, jacobian, substitute
from ...errors import NotProvedError
from ..check.algebra import Poly, rational
from ..check.algebra import terms as poly_terms
from ..check.enclosure import Enclosure
from ..check.equilibrium import Centre, decay_rate, vanishes
from ..check.inclusion import ScaledSystem

# All monomials of two states up to degree 10. Longer V are slow to find and to prove.
_MAX_TERMS = 66


class Template:
    """Terms that vanish to second order at a short decimal next to the equilibrium.

    `families` lists growing sets of their columns. `library` replaces the default terms with the user's.
    Within `dead_zone` of the centre, in z, the centre's rounding may decide the sign of V'.
    """

    def __init__(
        self,
        f: Sequence[sympy.Expr],
        states: States,
        box: Box,
        equilibrium: Centre,
        library: Sequence[sympy.Expr] | None = None,
        *,
        degree: int,
        budget: Budget,
        with_signals: Sequence[sympy.Expr] = (),
        more: Sequence[sympy.Expr] = (),
    ) -> None:
        """`with_signals` are the equations of which f is the nominal case."""
        self.f, self.states = f, tuple(states)
        self.equilibrium, self.is_default = equilibrium, library is None
        around = ScaledSystem(f, sympy.S.Zero, states, box, equilibrium, budget=budget)
        self.centre, self.dead_zone = _short_centre(around, vanishes(f, states, equilibrium))
        self.deviations = [state - c for state, c in zip(states, self.centre, strict=True)]
        self._monomials: dict[tuple[int, ...], int] = {}
        products = {term: _factors(exact(term), states) for term in library or ()}
        others = (
            _potentials(f, with_signals or f, states, self.centre)
            if library is None
            else [t for t in library if products[t] is None]
        )
        linear = library is None or all((i,) in products.values() for i in range(len(states)))
        flattened = (self._without_tangent(exact(term), linear=linear) for term in others)
        self.terms = list(dict.fromkeys(term for term in flattened if term is not None))
        self.system = ScaledSystem(
            f, sympy.S.Zero, states, box, self.centre, [*self.terms, *more], budget=budget
        )
        self.polys, self.guards = self.system.algebra.read(self.terms)
        if library is None:
            families = self._default_families(degree)
        else:
            families = self._library_families([p for p in products.values() if p and len(p) > 1])
        self.families = [family for k, family in enumerate(families) if family and family not in families[:k]]
        if not self.families:
            raise NotProvedError(
                "No term of the Lyapunov library has a minimum at the equilibrium. Add squares."
            )
        self._gradients: dict[tuple[int, ...], Enclosure] = {}
        self._values: dict[tuple[int, ...], Enclosure] = {}
        self._curvatures: dict[int, Array] = {}
        self._decrease: dict[int, Poly] = {}

    def add_function(self, V: sympy.Expr) -> tuple[int, float]:
        """The column of a whole function less its value at the centre, and that value.

        The template must have been made with room for it, as one of its `more` expressions.
        """
        (poly,), guards = self.system.algebra.read([V])
        at_centre = Enclosure(self.system.algebra, [poly], guards).estimate(np.zeros((len(self.states), 1)))
        if not np.isfinite(lowest := float(at_centre[0, 0])):
            raise NotProvedError(f"V is undefined at the equilibrium {show(self.equilibrium)}.")
        self.terms.append(V)
        self.polys.append(poly - rational(lowest))
        self.guards |= guards
        return len(self.terms) - 1, lowest

    def columns(self, products: Iterable[tuple[int, ...]]) -> list[int]:
        """The columns of these products of deviations, which are added where they are new."""
        algebra, products = self.system.algebra, list(products)
        for factors in products:
            if factors not in self._monomials:
                self._monomials[factors] = len(self.terms)
                self.terms.append(sympy.Mul(*(self.deviations[i] for i in factors)))
                self.polys.append(
                    math.prod(
                        (algebra.generators[i] * rational(algebra.scale[i]) for i in factors),
                        start=algebra.one,
                    )
                )
        return [self._monomials[factors] for factors in products]

    def _default_families(self, highest: int) -> list[list[int]]:
        """Squares; then the energies of f's nonlinear terms too; then all monomials up to even degrees."""
        size, potentials = len(self.states), list(range(len(self.terms)))

        # The basin of an odd field is symmetric, so odd terms would add nothing.
        z, field = (
            0.5 * sampling.kronecker(self.system.box, 16),
            Enclosure(self.system.algebra, self.system.field),
        )
        stride = 2 if np.allclose(field.estimate(z), -field.estimate(-z), rtol=1e-9, atol=0) else 1

        def up_to(top: int) -> list[int]:
            sets = (
                itertools.combinations_with_replacement(range(size), d) for d in range(2, top + 1, stride)
            )
            return self.columns(itertools.chain(*sets))

        nonlinear = {
            tuple(i for i in range(size) for _ in range(powers[i]))
            for rate in self.system.field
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

    def _without_tangent(self, term: sympy.Expr, *, linear: bool) -> sympy.Expr | None:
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
        curved = term - value - sympy.Add(*(s * d for s, d in zip(slopes, self.deviations, strict=True)))
        affine = term.is_polynomial(*self.states) and all(
            slope.is_number for slope in jacobian([term], self.states)[0]
        )
        return None if affine or not curved.free_symbols else curved

    def decrease(self, column: int) -> Poly:
        """Minus the term's rate of change."""
        if column not in self._decrease:
            self._decrease[column] = -self.system.algebra.along(self.polys[column], self.system.field)
        return self._decrease[column]

    def values(self, columns: Sequence[int], z: Array) -> Array:
        """The terms at these points, `(terms, points)`."""
        key = tuple(columns)
        if key not in self._values:
            self._values[key] = Enclosure(self.system.algebra, [self.polys[k] for k in key])
        return self._values[key].estimate(z)

    def values_and_gradients(self, columns: Sequence[int], z: Array) -> tuple[Array, Array]:
        """The terms `(terms, points)`, and their gradients `(terms, states, points)`."""
        key, algebra = tuple(columns), self.system.algebra
        if key not in self._gradients:
            slopes = [algebra.diff(self.polys[k], axis) for k in key for axis in range(len(self.states))]
            self._gradients[key] = Enclosure(algebra, [*(self.polys[k] for k in key), *slopes])
        values = self._gradients[key].estimate(z)
        return values[: len(key)], values[len(key) :].reshape(len(key), len(self.states), -1)

    def curvatures(self, columns: Sequence[int]) -> Array:
        """Half of each term's Hessian at the centre."""
        size = len(self.states)
        for k in set(columns) - set(self._curvatures):
            flat = all(sum(powers[:size]) > 2 for powers, _ in poly_terms(self.polys[k]))
            self._curvatures[k] = np.zeros((size, size)) if flat else self.system.curvature(self.polys[k])
        return np.nan_to_num(np.array([self._curvatures[k] for k in columns]))

    def rounded(self, columns: Sequence[int], coefficients: Array, digits: int) -> Array:
        """Scaled so that the first square has the coefficient 1, and cut to so many digits."""
        traces = np.einsum("kii->ki", self.curvatures(columns)) * coefficients[:, None]
        squares = sorted(np.argwhere(traces > 0).tolist(), key=lambda place: (place[1], -columns[place[0]]))
        unit = abs(coefficients[squares[0][0] if squares else np.flatnonzero(coefficients)[0]])
        return np.array([rounded(c / unit, digits) for c in coefficients])

    def expression(self, columns: Sequence[int], coefficients: Array, digits: int) -> sympy.Expr:
        """V. The constant and linear parts that tangents leave keep four more digits."""
        parts = zip(decimals(coefficients), columns, strict=True)
        V = sympy.Add(*(c * self.terms[k] for c, k in parts))
        if not any(term.is_Add for term in (self.terms[k] for k in columns)):
            return V
        kept = []
        for part in sympy.Add.make_args(V):
            c, factor = part.as_coeff_Mul()
            tangent = factor == 1 or factor in self.states
            short = decimal(shortest(float(c), abs(float(c)) * 0.1 ** (digits + 4)))
            kept.append(short * factor if tangent else part)
        return sympy.Add(*kept)


def _short_centre(around: ScaledSystem, at_equilibrium: bool) -> tuple[Centre, float]:
    """V's centre, and its dead zone. The less damped the equilibrium, the closer to it V is centred."""
    jacobian = around.linearisation()
    ratio = decay_rate(jacobian) / np.linalg.norm(np.nan_to_num(jacobian), 2).clip(1e-300)
    parts = (c.as_coeff_Mul() for c in around.algebra.centre)
    if at_equilibrium and (not ratio or all(c.q <= 100 and factor in (1, sympy.pi) for c, factor in parts)):
        return around.algebra.centre, 0.0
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


def _potentials(
    f: Sequence[sympy.Expr], with_signals: Sequence[sympy.Expr], states: States, centre: Centre
) -> list[sympy.Expr]:
    """Terms for V that f suggests."""
    found = []
    for node in sorted(set().union(*(rate.atoms(sympy.Function) for rate in f)), key=sympy.default_sort_key):
        if (energy := potential(node)) is not None and not any(
            slope.free_symbols for slope in jacobian(node.args, states)[0]
        ):
            found.append(energy)
    # A logarithmic barrier for each pole, and for each axis that no signal makes a population cross.
    poles = {p.base for rate in f for p in rate.atoms(sympy.Pow) if p.exp == -1}
    axes = {
        state
        for state, rate in zip(states, with_signals, strict=True)
        if rate.xreplace({state: sympy.S.Zero}) == 0
    }
    for u in sorted(poles | axes, key=sympy.default_sort_key):
        if len(u.free_symbols) == 1 and u.is_polynomial() and sympy.degree(u) == 1:
            value = ball(u.xreplace(dict(zip(states, centre, strict=True))))
            found += [sympy.log(u if value > 0 else -u)] if value > 0 or value < 0 else []
    return found
