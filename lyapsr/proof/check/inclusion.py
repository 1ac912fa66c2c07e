"""The equations that a proof is about, and the scaled form in which it works on them.

Inputs and error bars are treated alike, as a differential inclusion: x' = f(x, e) for any perturbations e(t),
which come in groups that each lie in a unit ball. A range is its middle plus half its width times one
perturbation. A confidence ellipsoid has one perturbation for each fitted number. `Uncertainty` holds what the
user stated, and turns it into an `Inclusion`.

A `ScaledSystem` has f, V and W = -V' as exact polynomials. Their variables are z = (x - centre) / scale, and
atoms, which stand for parts such as sin(x). Guards are atoms that must be defined for a result to count, even
if they have cancelled. An `Enclosure` bounds such polynomials on boxes, and its `estimate` evaluates them in
plain floats.

`decimal` reads a float as the fraction that it prints as, and `exact` does that throughout an expression.
`ball` encloses a constant with a proved error. A `Covariance` comes from a fit. It has the fitted numbers'
`names`, `values` and covariance `matrix`, and the equations `f` as text in those names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from scipy.special import fdtri

from ...core.budget import Budget
from ...core.checks import Array, Box, Interval
from ...core.exact_numbers import ball, decimal, decimals, exact, to_float
from ...core.parsing import parse_field
from ...core.symbolic import Max, States, exact_power, is_zero, jacobian, substitute
from ...errors import InputError, NotProvedError
from ...report import Covariance
from . import intervals
from .algebra import Algebra, Poly, rational, terms
from .intervals import Enclosure, Range, exact_range, is_fractional_power, ranges_of, roots_in

SumOfProducts = Sequence[tuple[Poly, Poly]]
"""A polynomial, as a sum of products of two."""

RightHandSides = tuple[sympy.Expr, ...]
"""The equations x' = f(x), as one expression for each state."""

# This is added to the correlation matrix's diagonal. It makes a singular one definite, and is far more than
# the rounding in its Cholesky factor, so the ellipsoid that is proved holds the one that is stated.
_CORRELATION_WIDENING = 1e-10


class ScaledSystem:
    """f, V and W = -V' on a box, in coordinates z that put the centre at 0 and the box within [-1, 1].

    `bounds` is the box in x, and `origin` the centre in floats. `box` is the box in z, rounded outwards,
    `z_at_centre` a column of zeros, and `field` has the rates z'. There are three sets of guards:

    - Where the `V_guards` are defined, V has a value.
    - Where the `guards` are defined, f is continuous and V is smooth.
    - The `domain` is the same, but lets f jump, as dry friction does.

    `more` are expressions that the caller will read into the same algebra. Long work ends with the `budget`.
    """

    def __init__(
        self,
        f: Sequence[sympy.Expr],
        V: sympy.Expr,
        states: States,
        box: Box,
        centre: Sequence[sympy.Expr],
        more: Sequence[sympy.Expr] = (),
        *,
        budget: Budget | None = None,
    ) -> None:
        self.bounds = np.array(box)
        self.origin = np.array([to_float(c) for c in centre])
        if not np.isfinite(self.origin).all():
            raise NotProvedError("The equilibrium is undefined, or too large for floating point.")
        self.scale = np.abs(self.bounds - self.origin[:, None]).max(axis=1)
        self.axis_count = len(states)
        self.z_at_centre = np.zeros((self.axis_count, 1))

        # A root whose argument is never negative on the box stays defined, whatever rounding says.
        bases = (root.base for root in roots_in([*f, V, *more]))
        nonnegative = [base for base in bases if exact_range(base, ranges_of(states, box))[0] >= 0]
        algebra = self.algebra = Algebra(states, [*f, V, *more], centre, self.scale, nonnegative, budget)
        (self.V,), self.V_guards = algebra.read([V])
        rates, f_guards = algebra.read(f)
        self.field = [rate / rational(scale) for rate, scale in zip(rates, algebra.scale, strict=False)]
        algebra.linear_axes = _linear_axes(algebra, rates)

        gradient = [algebra.diff(self.V, axis) for axis in range(self.axis_count)]
        smooth_V = self.V_guards | set(algebra.atoms_of(gradient))
        self.guards = f_guards | smooth_V
        self.domain = {index for index in f_guards if algebra.atoms[index].kind != "sign"} | smooth_V

        # This bounds how far the floats in `origin` lie from the exact centre.
        radii = [float(ball(c).rad()) for c in centre]
        self._centre_error = 2 * (intervals.ROUNDING * np.abs(self.origin) + radii)[:, None]
        low, high = self.enclose(self.bounds[:, :1], self.bounds[:, 1:])
        # An edge that is exactly the centre stays there. One that merely rounds to it may lie beyond.
        on_edge = np.array(
            [[is_zero(c - decimal(end)) for end in ends] for c, ends in zip(centre, box, strict=True)]
        )
        self.box = np.where(on_edge[:, :1], 0.0, low), np.where(on_edge[:, 1:], 0.0, high)

    @cached_property
    def inner_box(self) -> Interval:
        """The box in z, rounded inwards, so that each of its points is truly in the box. It may be empty."""
        low, high = self.enclose(self.bounds, self.bounds)
        return high[:, :1], low[:, 1:]

    @cached_property
    def W(self) -> Poly:
        """The rate at which V falls, -V'."""
        return -self.algebra.along(self.V, self.field)

    @property
    def W_products(self) -> SumOfProducts:
        """W before it is multiplied out: the pairs of -∂V/∂z and z' for each axis.

        Sums of squares need this form, in which it shows that each factor is zero at the centre.
        """
        return [(-self.algebra.diff(self.V, axis), rate) for axis, rate in enumerate(self.field)]

    @cached_property
    def values(self) -> Enclosure:
        """V and W, ready to be evaluated or bounded."""
        return Enclosure(self.algebra, [self.V, self.W], self.guards)

    def enclose(self, low: Array, high: Array) -> Interval:
        """Enclose boxes `(states, boxes)` in z, whether their ends in x are read as binary or decimal."""
        origin, scale = self.origin[:, None], self.scale[:, None]
        error = self._centre_error
        with np.errstate(all="ignore"):
            low, high = intervals.widen(low, high)
            low, high = intervals.widen(low - origin, high - origin)
            return intervals.widen((low - error) / scale, (high + error) / scale, 2 * intervals.ROUNDING)

    def to_z(self, x: Array) -> Array:
        """Convert points `(states, points)` from x to z. A proof uses `enclose`, which bounds rounding."""
        return (x - self.origin[:, None]) / self.scale[:, None]

    def to_x(self, z: Array) -> Array:
        """Convert points `(states, points)` from z to x, in plain floats."""
        return self.origin[:, None] + self.scale[:, None] * z

    def linearisation(self, z: Array | None = None) -> Array:
        """Estimate the Jacobian of the scaled field at z, which by default is the centre."""
        entries = [self.algebra.diff(rate, axis) for rate in self.field for axis in range(self.axis_count)]
        point = self.z_at_centre if z is None else z[:, None]
        return Enclosure(self.algebra, entries).estimate(point).reshape(self.axis_count, self.axis_count)

    def curvature(self, poly: Poly) -> Array:
        """Estimate half the Hessian at the centre. It gives the shape of the level sets there."""
        slopes = [self.algebra.diff(poly, axis) for axis in range(self.axis_count)]
        entries = [self.algebra.diff(slope, axis) for slope in slopes for axis in range(self.axis_count)]
        at_centre = Enclosure(self.algebra, entries).estimate(self.z_at_centre)
        return at_centre.reshape(self.axis_count, self.axis_count) / 2


def _linear_axes(algebra: Algebra, rates: Sequence[Poly]) -> frozenset[int]:
    """Return the axes that occur in no nonlinear term of the rates.

    A test of a matrix M(z) can keep these axes out of M, and then need not halve along them.
    """
    nonlinear_terms = [
        algebra.ring.from_dict({powers: 1})
        for rate in rates
        for powers, _ in algebra.timed(terms(rate))
        if sum(powers) > 1 or any(powers[algebra.axis_count :])
    ]
    return frozenset(range(algebra.axis_count)).difference(*map(algebra.axes_of, nonlinear_terms))


@dataclass(frozen=True)
class Inclusion:
    """x' = f(x, e), for any perturbations e(t) such that each group in `balls` has a length of at most 1.

    Where its argument is 0, sign may take any value in [-1, 1].
    """

    f: RightHandSides
    states: tuple[sympy.Symbol, ...]
    balls: tuple[tuple[sympy.Symbol, ...], ...] = ()

    @property
    def perturbations(self) -> tuple[sympy.Symbol, ...]:
        """The perturbations of all balls, in the order of their axes."""
        return tuple(perturbation for group in self.balls for perturbation in group)

    @property
    def nominal(self) -> RightHandSides:
        """f with every uncertain number at its middle."""
        middle = dict.fromkeys(self.perturbations, sympy.S.Zero)
        return tuple(substitute(rate, middle) for rate in self.f) if middle else self.f

    @property
    def ball_axes(self) -> list[list[int]]:
        """The axes of each ball's perturbations in a scaled system, where they follow the states."""
        return [
            [len(self.states) + self.perturbations.index(perturbation) for perturbation in group]
            for group in self.balls
        ]

    def ranges(self, box: Box) -> dict[sympy.Symbol, Range]:
        """Return the exact range of each state in the box, and [-1, 1] for each perturbation."""
        return ranges_of((*self.states, *self.perturbations), self._with_perturbations(box))

    def scaled(
        self,
        V: sympy.Expr,
        box: Box,
        centre: Sequence[sympy.Expr],
        more: Sequence[sympy.Expr] = (),
        budget: Budget | None = None,
    ) -> ScaledSystem:
        """Return f and V as a `ScaledSystem` on the box, which is the form that the proofs work on.

        Each perturbation is one more axis, with centre 0, scale 1 and rate 0.
        """
        zeros, axes = [sympy.S.Zero] * len(self.perturbations), (*self.states, *self.perturbations)
        return ScaledSystem(
            [*self.f, *zeros], V, axes, self._with_perturbations(box), [*centre, *zeros], more, budget=budget
        )

    def _with_perturbations(self, box: Box) -> Box:
        """Return the box with one more side, from -1 to 1, for each perturbation."""
        return (*box, *[(-1.0, 1.0)] * len(self.perturbations))


@dataclass(frozen=True)
class Uncertainty:
    """What the user says is uncertain. It is false if nothing is.

    Named inputs and parameters lie within `ranges`. Fitted numbers lie within the ellipsoid that `covariance`
    gives for this `confidence`.
    """

    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    confidence: float | None = None
    covariance: Covariance | None = None

    def __post_init__(self) -> None:
        if (self.confidence is None) != (self.covariance is None):
            raise InputError("A region's confidence and covariance belong together. Give both, or neither.")

    def __bool__(self) -> bool:
        return bool(self.ranges) or self.covariance is not None

    def equations(self, f: Sequence[sympy.Expr], states: States) -> RightHandSides:
        """Return the equations in which the uncertain numbers have names: the covariance's, or else f."""
        if self.covariance is None:
            return tuple(map(exact, f))
        names = [*self.ranges, *self.covariance.names]
        return parse_field(self.covariance.f, states, others=tuple(map(sympy.Symbol, names)), exactly=True)

    def inclusion(self, f: Sequence[sympy.Expr], states: States) -> Inclusion:
        """Return the equations with each uncertain number written in perturbations that lie in unit balls."""
        equations = self.equations(f, states)
        values, balls = {}, []
        for name, ends in self.ranges.items():
            (low, high), perturbation = decimals(ends), sympy.Dummy(name)
            values[sympy.Symbol(name)] = (low + high) / 2 + (high - low) / 2 * perturbation
            balls.append((perturbation,))
        if self.covariance is not None and self.confidence is not None:
            numbers, perturbations = _ellipsoid(self.covariance, self.confidence, equations)
            equations = tuple(_with_clipped_roots(rate, set(numbers)) for rate in equations)
            values, balls = values | numbers, [*balls, perturbations]
        names = [*(state.name for state in states), *self.ranges, *self._fitted]
        if len(set(names)) < len(names):
            raise NotProvedError("A state, a signal or a fitted number shares its name with another.")
        if unknown := set().union(*(rate.free_symbols for rate in equations)) - {*states, *values}:
            raise NotProvedError(f"No range is given for {', '.join(sorted(map(str, unknown)))}.")
        rates = substitute_within_domain(equations, values)
        return Inclusion(rates, tuple(states), tuple(balls))

    def admits(self, f: Sequence[sympy.Expr], equations: Sequence[sympy.Expr], states: States) -> bool:
        """Whether f is one of the uncertain equations, so that a proof about them covers it.

        The uncertain equations are the covariance's, or else `equations`. f must equal them with the fitted
        numbers at their values. Inputs and parameters that f does not name must be either all at the middles
        of their ranges, or all as near to zero as those allow.
        """
        named = set().union(*(rate.free_symbols for rate in f))
        absent = {s: decimals(ends) for n, ends in self.ranges.items() if (s := sympy.Symbol(n)) not in named}
        fitted = {sympy.Symbol(name): decimal(value) for name, value in self._fitted.items()}
        middles = {symbol: (low + high) / 2 for symbol, (low, high) in absent.items()}
        nearest_zero = {symbol: min(max(low, sympy.S.Zero), high) for symbol, (low, high) in absent.items()}
        general, exact_f = self.equations(equations, states), [exact(rate) for rate in f]
        return any(
            _same_equations(exact_f, [substitute(rate, fitted | values) for rate in general])
            for values in (middles, nearest_zero)
        )

    @property
    def _fitted(self) -> dict[str, float]:
        """The value of each fitted number, by name."""
        fit = self.covariance
        return {} if fit is None else dict(zip(fit.names, fit.values, strict=True))


class LevelClaim(NamedTuple):
    """What is to be proved of one V. The fields are those of a `Region`, with exact expressions.

    Trajectories that start in the `box`, outside its `holes`, with V <= `level` and with the `conserved` sums
    in their ranges, stay in that set. They approach the `target`, or the `equilibrium` if there is none.
    """

    V: sympy.Expr
    level: float
    box: Box
    holes: Sequence[Box]
    equilibrium: Sequence[float]
    target: Box | None
    conserved: Mapping[sympy.Expr, tuple[float, float]]


def substitute_within_domain(
    f: Sequence[sympy.Expr], values: Mapping[sympy.Expr, sympy.Expr]
) -> RightHandSides:
    """Return f with the values for its symbols, or raise NotProvedError if they leave a function's domain.

    SymPy would go on with complex numbers, and take sqrt(-1)*sqrt(-1) for -1.
    """
    if not values:
        return tuple(f)
    for node in sympy.Tuple(*f).atoms(sympy.Pow, sympy.Function):
        if node.free_symbols and node.free_symbols <= set(values):
            value = substitute(node, values)
            if not value.free_symbols and not ball(value).is_finite():
                given = ", ".join(f"{s} = {float(values[s]):g}" for s in sorted(node.free_symbols, key=str))
                raise NotProvedError(f"{node} is not defined for {given}. Check that value.")
    return tuple(substitute(rate, values) for rate in f)


def half_widths(covariance: Covariance, confidence: float) -> Array:
    """Return how far each fitted number ranges within the joint confidence ellipsoid.

    That is the set of deviations d with d' C⁻¹ d <= p F. Here C is the covariance, p counts the numbers, and
    F is the quantile of Fisher's distribution with p and `covariance.freedom` degrees of freedom.
    """
    variances = np.diagonal(covariance.matrix)
    count = max(1, np.count_nonzero(variances))
    with np.errstate(invalid="ignore"):
        return np.sqrt(count * fdtri(count, covariance.freedom, confidence) * variances)


def _ellipsoid(
    covariance: Covariance, confidence: float, equations: RightHandSides
) -> tuple[dict[sympy.Symbol, sympy.Expr], tuple[sympy.Symbol, ...]]:
    """Return each fitted number as its value plus a row of L e, and the perturbations e.

    L is a Cholesky factor, scaled so that the unit ball of e maps onto the confidence ellipsoid.
    """
    names, widths = list(map(sympy.Symbol, covariance.names)), half_widths(covariance, confidence)
    if (unbounded := ~np.isfinite(widths)).any():
        raise NotProvedError(f"The data do not determine {covariance.labels[unbounded.argmax()]}.")
    # The factor is triangular. With the numbers in which f is not affine first, few perturbations reach
    # them, and only those must be halved.
    slopes = jacobian(equations, names)
    is_affine_in = [not any(row[k].has(name) for row in slopes) for k, name in enumerate(names)]
    ranking = sorted(np.flatnonzero(widths), key=lambda k: is_affine_in[k])
    matrix = np.array(covariance.matrix)[np.ix_(ranking, ranking)]
    errors = np.sqrt(np.diagonal(matrix))
    correlation = (matrix + matrix.T) / 2 / np.outer(errors, errors)
    try:
        factor = widths[ranking, None] * np.linalg.cholesky(
            correlation + _CORRELATION_WIDENING * np.eye(len(ranking))
        )
    except np.linalg.LinAlgError:
        raise NotProvedError("The covariance is not positive semidefinite.") from None
    numbers = dict(zip(names, decimals(covariance.values), strict=True))
    perturbations = tuple(sympy.Dummy(covariance.names[k]) for k in ranking)
    for k, row in zip(ranking, factor, strict=True):
        numbers[names[k]] += sympy.Add(
            *(entry * e for entry, e in zip(decimals(row), perturbations, strict=True))
        )
    return numbers, perturbations


def _with_clipped_roots(node: sympy.Expr, numbers: set[sympy.Symbol]) -> sympy.Expr:
    """Replace each root that holds a fitted number by the root of max(its argument, 0).

    The number moves the edge of the root's domain, so some models in the ellipsoid would be undefined
    otherwise.
    """
    if numbers.isdisjoint(node.free_symbols) or not node.args:
        return node
    arguments = [_with_clipped_roots(argument, numbers) for argument in node.args]
    if is_fractional_power(node) and node.exp > 0 and not isinstance(node.base, Max):
        return exact_power(Max(arguments[0], 0), node.exp)
    return node.func(*arguments)


def _same_equations(f: Sequence[sympy.Expr], g: Sequence[sympy.Expr]) -> bool:
    """Whether f and g are equal when multiplied out, and f is defined wherever g is.

    A proof about g then holds for f too, however differently the two are written.
    """
    if list(f) == list(g):
        return True
    symbols = sorted(set().union(*(rate.free_symbols for rate in (*f, *g))), key=str)
    algebra = Algebra(symbols or [sympy.Dummy()], [*f, *g])
    (first, first_guards), (second, second_guards) = algebra.read(f), algebra.read(g)
    return first == second and first_guards <= second_guards
