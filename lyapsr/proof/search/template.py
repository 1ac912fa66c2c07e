"""The terms from which a Lyapunov function V is built, and the energy functions that f suggests.

A template is a list of such terms, and V is a weighted sum of some of them, which are named by their indices
in that list. A term set is a list of such indices that a search may use together. The term sets are nested,
from the quadratic terms to all, so that a search can try a short V first. W is -V'.

The terms are written in the deviations of the states from V's centre, a short decimal at or next to the
equilibrium. They are evaluated in z, the same deviations in units of a box, at points that are the columns of
an array. A monomial is given by the axes of its factors, so that (0, 0, 1) is the first deviation squared
times the second.

A `ScaledSystem` holds f as its `field`, in exact polynomials of z and of functions such as log(x). An
`Enclosure` of such polynomials evaluates them in floats with `estimate`.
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
from ...core.tolerances import ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ...errors import NotProvedError
from ..check.algebra import Poly, rational
from ..check.algebra import terms as poly_terms
from ..check.equilibrium import Centre, slowest_decay_rate, vanishes
from ..check.inclusion import ScaledSystem
from ..check.intervals import Enclosure
from .equilibria import FLOAT_RESOLUTION, SAMPLES_FOR_MAGNITUDE

# The number of monomials in two states up to degree 10. A longer V is slow to find and to prove.
_MAX_MONOMIALS_IN_V = 66
# The quadratic terms and f's energies may number up to this, since they are the only choice in many states.
_MAX_TERMS_WITH_ENERGIES = 99
# The constant and linear parts of V place its minimum, so they keep this number of digits more than the rest.
_EXTRA_DIGITS_OF_TANGENT = 4


def digit_share(digits: float) -> float:
    """Return the share of a number below which a change does not show in this number of digits."""
    return float(0.1**digits)


class Template:
    """The `terms` for V, each of which vanishes with its gradient at V's `centre`, and their `term_sets`.

    `library` replaces the default terms with the user's, and `degree` is the highest of the default
    monomials. `perturbed_f` has the inputs and uncertain numbers as symbols, and f has them at their nominal
    values. `added_later` are the functions that `add_function` may be given.

    `polys` are the terms as exact polynomials. `guards` are the functions in them whose domain must be
    checked, such as log(x). Within the distance `dead_zone` of the centre, in z, the centre's rounding may
    decide the sign of W.
    """

    def __init__(
        self,
        f: Sequence[sympy.Expr],
        states: States,
        box: Box,
        equilibrium: Centre,
        library: Sequence[sympy.Expr] | None,
        *,
        degree: int,
        budget: Budget,
        perturbed_f: Sequence[sympy.Expr],
        added_later: Sequence[sympy.Expr],
    ) -> None:
        self.f, self.states = f, tuple(states)
        self.equilibrium, self.is_default = equilibrium, library is None
        at_equilibrium = ScaledSystem(f, sympy.S.Zero, states, box, equilibrium, budget=budget)
        self.centre, self.dead_zone = _short_centre(at_equilibrium, vanishes(f, states, equilibrium))
        self.deviations = [state - value for state, value in zip(states, self.centre, strict=True)]
        self._index_of_monomial: dict[tuple[int, ...], int] = {}
        factors_of = {term: _monomial_factors(exact(term), states) for term in library or ()}
        if library is None:
            non_monomials = _potentials(f, perturbed_f, states, self.centre)
            allows_linear = True
        else:
            non_monomials = [term for term in library if factors_of[term] is None]
            allows_linear = all((axis,) in factors_of.values() for axis in range(len(states)))
        curved = (self._without_tangent(exact(term), allows_linear=allows_linear) for term in non_monomials)
        self.terms = list(dict.fromkeys(term for term in curved if term is not None))
        self.system = ScaledSystem(
            f, sympy.S.Zero, states, box, self.centre, [*self.terms, *added_later], budget=budget
        )
        self.polys, self.guards = self.system.algebra.read(self.terms)
        if library is None:
            term_sets = self._default_term_sets(degree)
        else:
            term_sets = self._library_term_sets([m for m in factors_of.values() if m and len(m) > 1])
        self.term_sets = [each for k, each in enumerate(term_sets) if each and each not in term_sets[:k]]
        if not self.term_sets:
            raise NotProvedError(
                "No term of the Lyapunov library has a minimum at the equilibrium. Add squares."
            )
        self._value_cache: dict[tuple[int, ...], Enclosure] = {}
        self._gradient_cache: dict[tuple[int, ...], Enclosure] = {}
        self._curvature_cache: dict[int, Array] = {}

    def add_function(self, V: sympy.Expr) -> tuple[int, float]:
        """Add the user's whole V, less its value at the centre, as one term. Return its index and that value.

        The search can then sample it like any other V. It must have been named in `added_later`.
        """
        (poly,), guards = self.system.algebra.read([V])
        at_centre = Enclosure(self.system.algebra, [poly], guards).estimate(np.zeros((len(self.states), 1)))
        if not np.isfinite(lowest := float(at_centre[0, 0])):
            raise NotProvedError(f"V is undefined at the equilibrium {point_text(self.equilibrium)}.")
        self.terms.append(V)
        self.polys.append(poly - rational(lowest))
        self.guards |= guards
        return len(self.terms) - 1, lowest

    def indices_of(self, monomials: Iterable[tuple[int, ...]]) -> list[int]:
        """Return the indices of these monomials, which are added to the template where they are new."""
        algebra, monomials = self.system.algebra, list(monomials)
        for factors in monomials:
            if factors not in self._index_of_monomial:
                self._index_of_monomial[factors] = len(self.terms)
                self.terms.append(sympy.Mul(*(self.deviations[i] for i in factors)))
                deviations = (algebra.generators[i] * rational(algebra.scale[i]) for i in factors)
                self.polys.append(math.prod(deviations, start=algebra.one))
        return [self._index_of_monomial[factors] for factors in monomials]

    def _default_term_sets(self, highest_degree: int) -> list[list[int]]:
        """Return the quadratic terms, then f's energies too, then all monomials up to each even degree."""
        # So far, the template's only terms are the potentials of f's functions.
        state_count, potentials = len(self.states), list(range(len(self.terms)))

        # The basin of an odd field is symmetric, so terms of odd degree would add nothing.
        z = sampling.kronecker(self.system.box, SAMPLES_FOR_MAGNITUDE) / 2
        field = Enclosure(self.system.algebra, self.system.field)
        is_odd = np.allclose(field.estimate(z), -field.estimate(-z), rtol=ROUNDING_ERROR, atol=0)

        def monomials_up_to(top: int) -> list[tuple[int, ...]]:
            return [
                factors
                for degree in range(2, top + 1, 2 if is_odd else 1)
                for factors in itertools.combinations_with_replacement(range(state_count), degree)
            ]

        # The energy of a nonlinear monomial in f is its integral along one of its own factors.
        energies = set()
        for rate in self.system.field:
            for powers, _ in poly_terms(rate):
                factors = [axis for axis in range(state_count) for _ in range(powers[axis])]
                has_only_states = sum(powers) == len(factors)
                if has_only_states and len(factors) > 1:
                    energies |= {tuple(sorted([*factors, axis])) for axis in factors}
        term_sets = [self.indices_of(monomials_up_to(2))]
        if len(term_sets[0]) + len(potentials) + len(energies) <= _MAX_TERMS_WITH_ENERGIES:
            term_sets.append(term_sets[0] + potentials + self.indices_of(sorted(energies)))
        for degree in range(2, highest_degree + 1, 2):
            if len(monomials := monomials_up_to(degree)) > _MAX_MONOMIALS_IN_V:
                break
            term_sets.append(list(dict.fromkeys(term_sets[-1] + self.indices_of(monomials))))
        return term_sets

    def _library_term_sets(self, monomials: list[tuple[int, ...]]) -> list[list[int]]:
        """Return the user's monomials up to each even degree, each time with all of the user's other terms.

        The quadratic terms alone come first, if the library has all of them.
        """
        non_monomials = list(range(len(self.terms)))
        even_degrees = sorted({2, *(len(factors) + len(factors) % 2 for factors in monomials)})
        by_degree = [
            self.indices_of(dict.fromkeys(m for m in monomials if len(m) <= top)) for top in even_degrees
        ]
        term_sets = [indices + non_monomials for indices in by_degree]
        has_all_quadratics = len(by_degree[0]) == math.comb(len(self.states) + 1, 2)
        return [by_degree[0], *term_sets] if has_all_quadratics else term_sets

    def _without_tangent(self, term: sympy.Expr, *, allows_linear: bool) -> sympy.Expr | None:
        """Subtract the term's tangent at the centre, so that it can be part of a V with a minimum there.

        Return None if the term is undefined there, is affine, or needs linear terms that are not allowed.
        """
        at_centre = dict(zip(self.states, self.centre, strict=True))
        gradient = jacobian([term], self.states)[0]
        parts = [substitute(part, at_centre) for part in (term, *gradient)]
        if not all(ball(part).is_finite() for part in parts):
            return None
        # An irrational value is cut to the 15 digits that every float keeps, so that V can be printed.
        value, *slopes = (p if p.is_Rational else sympy.Rational(f"{to_float(p):.14e}") for p in parts)
        if any(slopes) and not allows_linear:
            return None
        curved = term - value - sympy.Add(*(s * d for s, d in zip(slopes, self.deviations, strict=True)))
        is_affine = term.is_polynomial(*self.states) and all(slope.is_number for slope in gradient)
        return None if is_affine or not curved.free_symbols else curved

    def W_of_term(self, index: int) -> Poly:
        """Return minus the term's rate of change along the nominal f, as an exact polynomial."""
        return -self.system.algebra.along(self.polys[index], self.system.field)

    def values(self, indices: Sequence[int], z: Array) -> Array:
        """Return these terms at these points, as `(terms, points)`."""
        key = tuple(indices)
        if key not in self._value_cache:
            self._value_cache[key] = Enclosure(self.system.algebra, [self.polys[k] for k in key])
        return self._value_cache[key].estimate(z)

    def values_and_gradients(self, indices: Sequence[int], z: Array) -> tuple[Array, Array]:
        """Return these terms `(terms, points)`, and their gradients in z `(terms, states, points)`."""
        key, algebra = tuple(indices), self.system.algebra
        if key not in self._gradient_cache:
            slopes = [algebra.diff(self.polys[k], axis) for k in key for axis in range(len(self.states))]
            self._gradient_cache[key] = Enclosure(algebra, [*(self.polys[k] for k in key), *slopes])
        values = self._gradient_cache[key].estimate(z)
        return values[: len(key)], values[len(key) :].reshape(len(key), len(self.states), -1)

    def curvatures(self, indices: Sequence[int]) -> Array:
        """Return the matrix in z of each term's quadratic part, as `(terms, states, states)`."""
        count, cache = len(self.states), self._curvature_cache
        for k in set(indices) - set(cache):
            poly = self.polys[k]
            is_above_quadratic = all(sum(powers[:count]) > 2 for powers, _ in poly_terms(poly))
            cache[k] = np.zeros((count, count)) if is_above_quadratic else self.system.curvature(poly)
        return np.nan_to_num(np.array([cache[k] for k in indices]))

    def rounded(self, indices: Sequence[int], coefficients: Array, digits: int) -> Array:
        """Scale V so that the first state's square has the coefficient 1, and round to significant `digits`.

        That is how V is printed. If V lacks that square, the next term that curves it upwards is taken, or
        else its first term.
        """
        diagonals = np.einsum("kii->ki", self.curvatures(indices)) * coefficients[:, None]
        # The first state goes first, and for it a monomial, since those have the later indices in a template.
        curving_upwards = [(axis, -indices[k], k) for k, axis in np.argwhere(diagonals > 0).tolist()]
        if curving_upwards:
            _, _, leading = min(curving_upwards)
        else:
            leading = np.flatnonzero(coefficients)[0]
        unit = abs(coefficients[leading])
        return np.array([rounded(coefficient / unit, digits) for coefficient in coefficients])

    def expression(self, indices: Sequence[int], coefficients: Array, digits: int) -> sympy.Expr:
        """Return V as an expression, from coefficients that were rounded to `digits`.

        Terms whose tangent was subtracted leave V with constant and linear parts, which are rounded here.
        """
        pairs = zip(decimals(coefficients), indices, strict=True)
        V = sympy.Add(*(coefficient * self.terms[k] for coefficient, k in pairs))
        if not any(self.terms[k].is_Add for k in indices):
            return V
        tolerance_share, parts = digit_share(digits + _EXTRA_DIGITS_OF_TANGENT), []
        for part in sympy.Add.make_args(V):
            coefficient, factor = part.as_coeff_Mul()
            if factor == 1 or factor in self.states:
                value = float(coefficient)
                parts.append(decimal(shortest(value, abs(value) * tolerance_share)) * factor)
            else:
                parts.append(part)
        return sympy.Add(*parts)


# An exact equilibrium is short enough to be V's centre if its denominators are at most this.
_MAX_CENTRE_DENOMINATOR = 100
# V's centre may be off by this share of the box, times the damping ratio squared. A coarser centre prints
# shorter, but widens the dead zone.
_CENTRE_TOLERANCE_SHARE = 1e-4
# The same in one state, where the damping ratio is always 1 and so does not shrink the tolerance.
_CENTRE_TOLERANCE_SHARE_IN_ONE_STATE = 1e-6
# V may rise within about the centre's error over the damping ratio. The dead zone is this multiple of that.
_DEAD_ZONE_FACTOR = 100
# A wider dead zone would hide samples that shape V.
_MAX_DEAD_ZONE_IN_Z = 0.02


def _short_centre(system: ScaledSystem, is_exact_equilibrium: bool) -> tuple[Centre, float]:
    """Return V's centre, a short number next to the system's equilibrium, and its dead zone's radius in z.

    A short centre keeps the printed V readable. But the less damped the equilibrium is, the closer to it V
    must be centred.
    """
    A = system.linearisation()
    damping_ratio = slowest_decay_rate(A) / np.linalg.norm(np.nan_to_num(A), 2).clip(SMALLEST_MAGNITUDE)
    if is_exact_equilibrium:
        parts = (value.as_coeff_Mul() for value in system.algebra.centre)
        is_simple = all(
            fraction.q <= _MAX_CENTRE_DENOMINATOR and factor in (1, sympy.pi) for fraction, factor in parts
        )
        if is_simple or not damping_ratio:
            return system.algebra.centre, 0.0
    share = _CENTRE_TOLERANCE_SHARE if system.axis_count > 1 else _CENTRE_TOLERANCE_SHARE_IN_ONE_STATE
    distances_to_box = np.abs(system.bounds - system.origin[:, None]).min(axis=1)
    tolerances = max(share * damping_ratio**2, FLOAT_RESOLUTION) * distances_to_box
    centre = np.array(list(map(shortest, system.origin, tolerances)))
    error = np.linalg.norm((centre - system.origin) / system.scale)
    dead_zone = _DEAD_ZONE_FACTOR * error / max(damping_ratio, ROUNDING_ERROR)
    return decimals(centre), float(min(_MAX_DEAD_ZONE_IN_Z, dead_zone))


def _monomial_factors(term: sympy.Expr, states: States) -> tuple[int, ...] | None:
    """Return the axes of the factors, if each is a state plus a constant, or None for any other term.

    x**2*(y - 1) gives (0, 0, 1). From that, the caller rebuilds a user's monomial around V's own centre.
    """
    factors: list[int] = []
    for factor in sympy.Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        if not factor.is_number:
            axes = [axis for axis, state in enumerate(states) if (base - state).is_number]
            if not (axes and exponent.is_Integer and exponent > 0):
                return None
            factors += axes * int(exponent)
    return tuple(sorted(factors))


def _potentials(
    f: Sequence[sympy.Expr], perturbed_f: Sequence[sympy.Expr], states: States, centre: Centre
) -> list[sympy.Expr]:
    """Return the terms for V that f's functions suggest, such as cos(x) for sin(x), and log(x) for 1/x."""
    found = []
    for node in sorted(sympy.Tuple(*f).atoms(sympy.Function), key=sympy.default_sort_key):
        if (energy := potential(node)) is None:
            continue
        has_affine_argument = not any(slope.free_symbols for slope in jacobian(node.args, states)[0])
        if has_affine_argument:
            found.append(energy)
    # A logarithm keeps the region off each pole, and off each zero that a population can never cross.
    denominators = {power.base for power in sympy.Tuple(*f).atoms(sympy.Pow) if power.exp == -1}
    populations = {
        state
        for state, rate in zip(states, perturbed_f, strict=True)
        if rate.xreplace({state: sympy.S.Zero}) == 0
    }
    for argument in sorted(denominators | populations, key=sympy.default_sort_key):
        if len(argument.free_symbols) == 1 and argument.is_polynomial() and sympy.degree(argument) == 1:
            value = ball(argument.xreplace(dict(zip(states, centre, strict=True))))
            if value > 0:
                found.append(sympy.log(argument))
            elif value < 0:
                found.append(sympy.log(-argument))
    return found


# The powers of each deviation from which a V with exact cancellations is built.
_EVEN_EXPONENTS = (2, 4, 6)
# The solver's coefficients are read as fractions with at most this denominator, so that terms cancel exactly.
_MAX_COEFFICIENT_DENOMINATOR = 10**6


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
        position, velocity, speed = template.states[i], template.states[j], template.deviations[j]
        gain = sympy.cancel(template.f[i] / speed)
        force = sympy.expand(template.f[j].subs(velocity, template.centre[j]))
        works = [_work(term, position) for term in sympy.Add.make_args(force)]
        if gain.is_number and gain and None not in works:
            work = sympy.Add(*works)
            work_from_centre = work - work.subs(position, template.centre[i])
            found.append(abs(gain) * speed**2 - 2 * sympy.sign(gain) * work_from_centre)
    return found


def _work(force: sympy.Expr, x: sympy.Symbol) -> sympy.Expr | None:
    """Return a force's antiderivative in x, if it is a polynomial or a function with a known potential."""
    factor, function = force.as_independent(x, as_Add=False)
    if function.is_polynomial(x):
        return sympy.Poly(force, x).integrate().as_expr()
    if (energy := potential(function)) is not None and (slope := function.args[0].diff(x)).is_number:
        return factor * energy / slope
    return None


def _even_powers(template: Template) -> list[sympy.Expr]:
    """Return a weighted sum of even powers for which each term of W cancels or is never negative, if any.

    A linear program finds the coefficients. Each state must appear in V, and low powers cost least.
    """
    algebra, state_count = template.system.algebra, len(template.states)
    indices = template.indices_of((i,) * k for i, k in itertools.product(range(state_count), _EVEN_EXPONENTS))
    # Each monomial of W has a row, with its coefficient in the W of each of V's terms.
    rows: dict[tuple[int, ...], list[float]] = {}
    for column, index in enumerate(indices):
        for powers, coefficient in poly_terms(template.W_of_term(index)):
            rows.setdefault(powers, [0.0] * len(indices))[column] = float(coefficient)
    if not rows:
        return []
    matrix = np.array([np.array(row) / np.abs(row).max() for row in rows.values()])
    is_even = np.array([algebra.plainly_nonnegative(algebra.ring.from_dict({powers: 1})) for powers in rows])
    each_state = np.repeat(np.eye(state_count), len(_EVEN_EXPONENTS), axis=1)
    solution = linprog(
        np.tile(_EVEN_EXPONENTS, state_count),
        A_ub=-np.vstack([matrix[is_even], each_state]),
        b_ub=np.repeat([0.0, -1.0], [is_even.sum(), state_count]),
        A_eq=matrix[~is_even],
        b_eq=np.zeros((~is_even).sum()),
    )
    if not solution.success:
        return []
    fractions = [Fraction(value).limit_denominator(_MAX_COEFFICIENT_DENOMINATOR) for value in solution.x]
    pairs = zip(fractions, indices, strict=True)
    return [sympy.Add(*(sympy.Rational(fraction) * template.terms[k] for fraction, k in pairs))]
