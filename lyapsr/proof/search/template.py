"""The terms from which a Lyapunov function V is built, and the energy functions that f suggests.

A template is a list of such terms, and V is a weighted sum of some of them. A term is named by its column,
which is its index in that list. A family is a list of columns that a search may use together. The families
are nested, from the quadratic terms to all.

The terms are written in the deviations of the states from V's centre, a short decimal at or next to the
equilibrium. They are evaluated in z, the same deviations scaled to a box. A monomial is given by the axes of
its factors, so that (0, 0, 1) is the first deviation squared times the second.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
import sympy
from scipy.optimize import linprog

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Box
from ...core.exact_numbers import ball, decimal, decimals, exact, rounded, shortest, to_float
from ...core.expressions import point_text
from ...core.library import potential
from ...core.symbolic import States, jacobian, substitute
from ...errors import NotProvedError
from ..check.algebra import Poly, rational
from ..check.algebra import terms as poly_terms
from ..check.equilibrium import Centre, slowest_decay_rate, vanishes
from ..check.inclusion import ScaledSystem
from ..check.intervals import Enclosure

# The number of monomials in two states up to degree 10. A longer V is slow to find and to prove.
_MAX_TERMS = 66
# The powers of each deviation from which a V with exact cancellations is built.
_EVEN_EXPONENTS = (2, 4, 6)


class Template:
    """The terms for V, each of which vanishes with its gradient at V's `centre`, and their `families`.

    `library` replaces the default terms with the user's, and `degree` is the highest of the default
    monomials. f is the nominal case of `f_with_signals`, which has the inputs and uncertain numbers too.
    `added_later` are the functions that `add_function` may be given.

    `polys` are the terms as exact polynomials in z and in functions such as log(x). `guards` are those of the
    functions whose domain must be checked. Within the distance `dead_zone` of the centre, in z, the centre's
    rounding may decide the sign of V'.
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
        f_with_signals: Sequence[sympy.Expr] = (),
        added_later: Sequence[sympy.Expr] = (),
    ) -> None:
        self.f, self.states = f, tuple(states)
        self.equilibrium, self.is_default = equilibrium, library is None
        around = ScaledSystem(f, sympy.S.Zero, states, box, equilibrium, budget=budget)
        self.centre, self.dead_zone = _short_centre(around, vanishes(f, states, equilibrium))
        self.deviations = [state - c for state, c in zip(states, self.centre, strict=True)]
        self._monomials: dict[tuple[int, ...], int] = {}
        products = {term: _factors(exact(term), states) for term in library or ()}
        if library is None:
            others = _potentials(f, f_with_signals or f, states, self.centre)
            allows_linear = True
        else:
            others = [term for term in library if products[term] is None]
            allows_linear = all((axis,) in products.values() for axis in range(len(states)))
        flattened = (self._without_tangent(exact(term), allows_linear=allows_linear) for term in others)
        self.terms = list(dict.fromkeys(term for term in flattened if term is not None))
        self.system = ScaledSystem(
            f, sympy.S.Zero, states, box, self.centre, [*self.terms, *added_later], budget=budget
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
        """Add a whole V, less its value at the centre, as one term. Return its column and that value.

        It must have been named in `added_later`.
        """
        (poly,), guards = self.system.algebra.read([V])
        at_centre = Enclosure(self.system.algebra, [poly], guards).estimate(np.zeros((len(self.states), 1)))
        if not np.isfinite(lowest := float(at_centre[0, 0])):
            raise NotProvedError(f"V is undefined at the equilibrium {point_text(self.equilibrium)}.")
        self.terms.append(V)
        self.polys.append(poly - rational(lowest))
        self.guards |= guards
        return len(self.terms) - 1, lowest

    def columns(self, products: Iterable[tuple[int, ...]]) -> list[int]:
        """Return the columns of these monomials, which are added to the template where they are new."""
        algebra, products = self.system.algebra, list(products)
        for factors in products:
            if factors not in self._monomials:
                self._monomials[factors] = len(self.terms)
                self.terms.append(sympy.Mul(*(self.deviations[i] for i in factors)))
                deviations = (algebra.generators[i] * rational(algebra.scale[i]) for i in factors)
                self.polys.append(math.prod(deviations, start=algebra.one))
        return [self._monomials[factors] for factors in products]

    def _default_families(self, highest_degree: int) -> list[list[int]]:
        """Return the quadratic terms, then f's energies too, then all monomials up to each even degree."""
        size, potentials = len(self.states), list(range(len(self.terms)))

        # The basin of an odd field is symmetric, so terms of odd degree would add nothing.
        z = 0.5 * sampling.kronecker(self.system.box, 16)
        field = Enclosure(self.system.algebra, self.system.field)
        is_odd = np.allclose(field.estimate(z), -field.estimate(-z), rtol=1e-9, atol=0)

        def monomials_up_to(top: int) -> list[tuple[int, ...]]:
            return [
                factors
                for degree in range(2, top + 1, 2 if is_odd else 1)
                for factors in itertools.combinations_with_replacement(range(size), degree)
            ]

        # The energy of a nonlinear monomial in f is its integral along one of its own factors.
        nonlinear = {
            tuple(i for i in range(size) for _ in range(powers[i]))
            for rate in self.system.field
            for powers, _ in poly_terms(rate)
            if sum(powers) == sum(powers[:size]) > 1
        }
        energies = sorted({tuple(sorted((*factors, i))) for factors in nonlinear for i in factors})
        families = [self.columns(monomials_up_to(2))]
        if len(families[0]) + len(potentials) + len(energies) <= 1.5 * _MAX_TERMS:
            families.append(families[0] + potentials + self.columns(energies))
        for degree in range(4, highest_degree + 1, 2):
            if len(monomials := monomials_up_to(degree)) > _MAX_TERMS:
                break
            families.append(list(dict.fromkeys(families[-1] + self.columns(monomials))))
        return families

    def _library_families(self, products: list[tuple[int, ...]]) -> list[list[int]]:
        """Return the user's monomials up to each even degree, each time with all of the user's other terms.

        The quadratic terms alone come first, if the library has all of them.
        """
        others = list(range(len(self.terms)))
        even_degrees = sorted({2, *(len(factors) + len(factors) % 2 for factors in products)})
        columns = [self.columns(dict.fromkeys(p for p in products if len(p) <= top)) for top in even_degrees]
        families = [monomials + others for monomials in columns]
        has_all_quadratics = len(columns[0]) == math.comb(len(self.states) + 1, 2)
        return [columns[0], *families] if has_all_quadratics else families

    def _without_tangent(self, term: sympy.Expr, *, allows_linear: bool) -> sympy.Expr | None:
        """Subtract the term's tangent at the centre, so that it can be part of a V with a minimum there.

        Return None if the term is undefined there, is affine, or needs linear terms that are not allowed.
        """
        at_centre = dict(zip(self.states, self.centre, strict=True))
        gradient = jacobian([term], self.states)[0]
        parts = [substitute(part, at_centre) for part in (term, *gradient)]
        if not all(ball(part).is_finite() for part in parts):
            return None
        value, *slopes = (p if p.is_Rational else sympy.Rational(f"{to_float(p):.14e}") for p in parts)
        if any(slopes) and not allows_linear:
            return None
        curved = term - value - sympy.Add(*(s * d for s, d in zip(slopes, self.deviations, strict=True)))
        is_affine = term.is_polynomial(*self.states) and all(slope.is_number for slope in gradient)
        return None if is_affine or not curved.free_symbols else curved

    def decrease(self, column: int) -> Poly:
        """Return minus the term's rate of change along the nominal f, as an exact polynomial."""
        if column not in self._decrease:
            self._decrease[column] = -self.system.algebra.along(self.polys[column], self.system.field)
        return self._decrease[column]

    def values(self, columns: Sequence[int], z: Array) -> Array:
        """Return the terms at these points, as `(terms, points)`."""
        key = tuple(columns)
        if key not in self._values:
            self._values[key] = Enclosure(self.system.algebra, [self.polys[k] for k in key])
        return self._values[key].estimate(z)

    def values_and_gradients(self, columns: Sequence[int], z: Array) -> tuple[Array, Array]:
        """Return the terms `(terms, points)`, and their gradients in z `(terms, states, points)`."""
        key, algebra = tuple(columns), self.system.algebra
        if key not in self._gradients:
            slopes = [algebra.diff(self.polys[k], axis) for k in key for axis in range(len(self.states))]
            self._gradients[key] = Enclosure(algebra, [*(self.polys[k] for k in key), *slopes])
        values = self._gradients[key].estimate(z)
        return values[: len(key)], values[len(key) :].reshape(len(key), len(self.states), -1)

    def curvatures(self, columns: Sequence[int]) -> Array:
        """Return half of each term's Hessian in z at the centre, as `(terms, states, states)`."""
        size = len(self.states)
        for k in set(columns) - set(self._curvatures):
            flat = all(sum(powers[:size]) > 2 for powers, _ in poly_terms(self.polys[k]))
            self._curvatures[k] = np.zeros((size, size)) if flat else self.system.curvature(self.polys[k])
        return np.nan_to_num(np.array([self._curvatures[k] for k in columns]))

    def rounded(self, columns: Sequence[int], coefficients: Array, digits: int) -> Array:
        """Scale V so that the first state's square has the coefficient 1, and round to significant `digits`.

        If V lacks that square, the next term that curves it upwards is taken, or else its first term.
        """
        diagonals = np.einsum("kii->ki", self.curvatures(columns)) * coefficients[:, None]
        # Each pair is a term and a state along which it curves upwards. Monomials have the later columns.
        pairs = np.argwhere(diagonals > 0).tolist()
        if pairs:
            leading, _ = min(pairs, key=lambda pair: (pair[1], -columns[pair[0]]))
        else:
            leading = np.flatnonzero(coefficients)[0]
        unit = abs(coefficients[leading])
        return np.array([rounded(c / unit, digits) for c in coefficients])

    def expression(self, columns: Sequence[int], coefficients: Array, digits: int) -> sympy.Expr:
        """Return V as an expression, from coefficients that were rounded to `digits`.

        Subtracting tangents leaves constant and linear parts. They place V's minimum, and keep four more
        digits.
        """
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


def _short_centre(around: ScaledSystem, is_exact_equilibrium: bool) -> tuple[Centre, float]:
    """Return V's centre, a short number next to the equilibrium, and the radius in z of its dead zone.

    The less damped the equilibrium is, the closer to it V must be centred.
    """
    A = around.linearisation()
    damping = slowest_decay_rate(A) / np.linalg.norm(np.nan_to_num(A), 2).clip(1e-300)
    if is_exact_equilibrium:
        parts = (value.as_coeff_Mul() for value in around.algebra.centre)
        # Keep the exact number if it is a simple fraction or one of pi, or if there is no damping.
        if not damping or all(fraction.q <= 100 and factor in (1, sympy.pi) for fraction, factor in parts):
            return around.algebra.centre, 0.0
    # The factors are tuned. A coarser centre prints shorter, but widens the dead zone.
    share = max((1e-4 if around.axis_count > 1 else 1e-6) * damping**2, 1e-15)
    distances_to_box = np.abs(around.bounds - around.origin[:, None]).min(axis=1)
    centre = np.array(list(map(shortest, around.origin, share * distances_to_box)))
    offset = np.linalg.norm((centre - around.origin) / around.scale)
    return decimals(centre), float(min(0.02, 100 * offset / max(damping, 1e-9)))


def _factors(term: sympy.Expr, states: States) -> tuple[int, ...] | None:
    """Return the axes of a monomial's factors, whichever centre it has, or None for any other term."""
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
    f: Sequence[sympy.Expr], f_with_signals: Sequence[sympy.Expr], states: States, centre: Centre
) -> list[sympy.Expr]:
    """Return the terms for V that f's functions suggest, such as cos(x) for sin(x), and log(x) for 1/x."""
    found = []
    for node in sorted(set().union(*(rate.atoms(sympy.Function) for rate in f)), key=sympy.default_sort_key):
        if (energy := potential(node)) is None:
            continue
        has_affine_argument = not any(slope.free_symbols for slope in jacobian(node.args, states)[0])
        if has_affine_argument:
            found.append(energy)
    # A logarithmic barrier for each pole, and for each axis that no signal makes a population cross.
    poles = {p.base for rate in f for p in rate.atoms(sympy.Pow) if p.exp == -1}
    axes = {
        state
        for state, rate in zip(states, f_with_signals, strict=True)
        if rate.xreplace({state: sympy.S.Zero}) == 0
    }
    for u in sorted(poles | axes, key=sympy.default_sort_key):
        if len(u.free_symbols) == 1 and u.is_polynomial() and sympy.degree(u) == 1:
            value = ball(u.xreplace(dict(zip(states, centre, strict=True))))
            if value > 0:
                found.append(sympy.log(u))
            elif value < 0:
                found.append(sympy.log(-u))
    return found


def energy_functions(template: Template) -> list[sympy.Expr]:
    """Return guesses at V: a mechanical energy, a weighted sum of even powers, and the sum of squares.

    They are for an equilibrium whose linearisation does not decay. There V' needs exact cancellations, which
    a search in floats would spoil.
    """
    squares = sympy.Add(*(deviation**2 for deviation in template.deviations))
    return list(dict.fromkeys([*_mechanical_energies(template), *_even_powers(template), squares]))


def _mechanical_energies(template: Template) -> list[sympy.Expr]:
    """For x' = a v and v' = force(x) + friction(x, v), return a v² less twice the force's work."""
    if len(template.states) != 2:
        return []
    found = []
    # Either state may be the position.
    for i, j in ((0, 1), (1, 0)):
        x, v, speed = template.states[i], template.states[j], template.deviations[j]
        gain = sympy.cancel(template.f[i] / speed)
        force = sympy.expand(template.f[j].subs(v, template.centre[j]))
        works = [_work(term, x) for term in sympy.Add.make_args(force)]
        if gain.is_number and gain and None not in works:
            work = sympy.Add(*works)
            found.append(
                abs(gain) * speed**2 - 2 * sympy.sign(gain) * (work - work.subs(x, template.centre[i]))
            )
    return found


def _work(term: sympy.Expr, x: sympy.Symbol) -> sympy.Expr | None:
    """Return an antiderivative of a term that is a polynomial or a function with a known potential."""
    factor, function = term.as_independent(x, as_Add=False)
    if function.is_polynomial(x):
        return sympy.Poly(term, x).integrate().as_expr()
    if (energy := potential(function)) is not None and (slope := function.args[0].diff(x)).is_number:
        return factor * energy / slope
    return None


def _even_powers(template: Template) -> list[sympy.Expr]:
    """Return a weighted sum of even powers for which each term of -V' cancels or is never negative, if any.

    A linear program finds the weights. Each state must have some weight, and low powers cost least.
    """
    algebra, size = template.system.algebra, len(template.states)
    columns = template.columns((i,) * k for i, k in itertools.product(range(size), _EVEN_EXPONENTS))
    rows: dict[tuple[int, ...], list[float]] = {}
    for place, column in enumerate(columns):
        for powers, c in poly_terms(template.decrease(column)):
            rows.setdefault(powers, [0.0] * len(columns))[place] = float(c)
    if not rows:
        return []
    matrix = np.array([np.array(row) / np.abs(row).max() for row in rows.values()])
    even = np.array([algebra.plainly_nonnegative(algebra.ring.from_dict({powers: 1})) for powers in rows])
    each_state = np.repeat(np.eye(size), len(_EVEN_EXPONENTS), axis=1)
    solution = linprog(
        np.tile(_EVEN_EXPONENTS, size),
        A_ub=-np.vstack([matrix[even], each_state]),
        b_ub=np.repeat([0.0, -1.0], [even.sum(), size]),
        A_eq=matrix[~even],
        b_eq=np.zeros((~even).sum()),
    )
    if not solution.success:
        return []
    weights = (sympy.Rational(Fraction(w).limit_denominator(10**6)) for w in solution.x)
    return [sympy.Add(*(w * template.terms[k] for w, k in zip(weights, columns, strict=True)))]
