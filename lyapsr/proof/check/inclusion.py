"""A vector field and a candidate V on a box, in the prover's scaled coordinates.

What a claim is about: a differential inclusion, in which inputs and error bars are the same thing.

Every uncertain number is written in terms of signals e, in groups that each lie in a unit ball. A range is
its middle plus half its width times one signal. A confidence ellipsoid has one signal per fitted number.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from scipy.special import fdtri

from ...core.balls import ball, to_float
from ...core.budget import Budget
from ...core.checks import Array, Box, Interval
from ...core.decimals import decimal, decimals, exact
from ...core.parsing import parse_field
from ...core.symbolic import Max, States, is_zero, jacobian, power, substitute
from ...errors import InputError, NotProvedError
from ...report import Covariance
from . import intervals
from .algebra import Algebra, Poly, rational, terms
from .enclosure import Enclosure
from .intervals import Range, exact_range, is_root, ranges_of, roots

Products = Sequence[tuple[Poly, Poly]]
"""A polynomial, as a sum of products of two."""


Field = tuple[sympy.Expr, ...]

# Added to the diagonal of the correlation matrix. That makes a singular one definite, and is far more than
# the rounding in its Cholesky factor, so the ellipsoid that is proved holds the one that is stated.
_WIDENING = 1e-10


class ScaledSystem:
    """f, V and W = -V' in z = (x - centre) / scale, where the box lies within [-1, 1] on each axis.

    `more` are expressions that the caller will read into the same algebra. Long work on it ends with the
    `budget`. Where the `guards` are defined, f is continuous and V is smooth. The `domain` lets f jump.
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
        self.size = len(states)
        bases = (root.base for root in roots([*f, V, *more]))
        nonnegative = [base for base in bases if exact_range(base, ranges_of(states, box))[0] >= 0]
        algebra = self.algebra = Algebra(states, [*f, V, *more], centre, self.scale, nonnegative, budget)
        (self.V,), self.V_guards = algebra.read([V])
        rates, f_guards = algebra.read(f)
        self.field = [rate / rational(scale) for rate, scale in zip(rates, algebra.scale, strict=False)]
        bent = [
            algebra.ring.from_dict({k: 1})
            for rate in rates
            for k, _ in algebra.timed(terms(rate))
            if sum(k) > 1 or any(k[self.size :])
        ]
        algebra.linear_states = frozenset(range(self.size)).difference(*map(algebra.states_of, bent))
        slopes = [algebra.diff(self.V, axis) for axis in range(self.size)]
        smooth_V = self.V_guards | set(algebra.atoms_of(slopes))
        self.guards = f_guards | smooth_V
        self.domain = {index for index in f_guards if algebra.atoms[index].kind != "sign"} | smooth_V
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
        """The box in z, rounded inwards. It may be empty."""
        low, high = self.enclose(self.bounds, self.bounds)
        return high[:, :1], low[:, 1:]

    @cached_property
    def W(self) -> Poly:
        return -self.algebra.along(self.V, self.field)

    @property
    def W_products(self) -> Products:
        return [(-self.algebra.diff(self.V, axis), rate) for axis, rate in enumerate(self.field)]

    @cached_property
    def values(self) -> Enclosure:
        """V and W."""
        return Enclosure(self.algebra, [self.V, self.W], self.guards)

    def enclose(self, low: Array, high: Array) -> Interval:
        """The z of boxes `(states, boxes)` in x, whether their ends are read as binary or as decimal."""
        origin, scale = self.origin[:, None], self.scale[:, None]
        error = self._centre_error
        with np.errstate(all="ignore"):
            low, high = intervals.widen(low, high)
            low, high = intervals.widen(low - origin, high - origin)
            return intervals.widen((low - error) / scale, (high + error) / scale, 2 * intervals.ROUNDING)

    def to_z(self, x: Array) -> Array:
        """`(states, points)`, up to rounding."""
        return (x - self.origin[:, None]) / self.scale[:, None]

    def to_x(self, z: Array) -> Array:
        return self.origin[:, None] + self.scale[:, None] * z

    def linearisation(self, z: Array | None = None) -> Array:
        """The Jacobian of the scaled field at z, which by default is the centre."""
        entries = [self.algebra.diff(rate, axis) for rate in self.field for axis in range(self.size)]
        point = np.zeros(self.size) if z is None else z
        return Enclosure(self.algebra, entries).estimate(point[:, None]).reshape(self.size, self.size)

    def curvature(self, poly: Poly) -> Array:
        """Half the Hessian at the centre."""
        slopes = [self.algebra.diff(poly, axis) for axis in range(self.size)]
        entries = [self.algebra.diff(slope, axis) for slope in slopes for axis in range(self.size)]
        return self._at_centre(entries).reshape(self.size, self.size) / 2

    def _at_centre(self, polys: Sequence[Poly]) -> Array:
        return Enclosure(self.algebra, polys).estimate(np.zeros((self.size, 1)))


@dataclass(frozen=True)
class Inclusion:
    """x' = f(x, e), for any signals e(t) in the `balls`. Where its argument is 0, sign is any of [-1, 1]."""

    f: Field
    states: tuple[sympy.Symbol, ...]
    balls: tuple[tuple[sympy.Symbol, ...], ...] = ()

    @property
    def signals(self) -> tuple[sympy.Symbol, ...]:
        return tuple(signal for ball in self.balls for signal in ball)

    @property
    def nominal(self) -> Field:
        """f with every uncertain number at its middle."""
        middle = dict.fromkeys(self.signals, sympy.S.Zero)
        return tuple(substitute(rate, middle) for rate in self.f) if middle else self.f

    @property
    def ball_axes(self) -> list[list[int]]:
        """Where each ball's signals stand, after the states."""
        return [[len(self.states) + self.signals.index(signal) for signal in ball] for ball in self.balls]

    def ranges(self, box: Box) -> dict[sympy.Symbol, Range]:
        return ranges_of((*self.states, *self.signals), self._with_signals(box))

    def scaled(
        self,
        V: sympy.Expr,
        box: Box,
        centre: Sequence[sympy.Expr],
        more: Sequence[sympy.Expr] = (),
        budget: Budget | None = None,
    ) -> ScaledSystem:
        """Each signal is one more axis, with centre 0 and scale 1. V does not depend on it."""
        zeros, axes = [sympy.S.Zero] * len(self.signals), (*self.states, *self.signals)
        return ScaledSystem(
            [*self.f, *zeros], V, axes, self._with_signals(box), [*centre, *zeros], more, budget=budget
        )

    def _with_signals(self, box: Box) -> Box:
        return (*box, *[(-1.0, 1.0)] * len(self.signals))


@dataclass(frozen=True)
class Uncertainty:
    """Named signals within `ranges`, and fitted numbers within the `confidence` ellipsoid of `covariance`."""

    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    confidence: float | None = None
    covariance: Covariance | None = None

    def __post_init__(self) -> None:
        if (self.confidence is None) != (self.covariance is None):
            raise InputError("A region's confidence and covariance belong together. Give both, or neither.")

    def __bool__(self) -> bool:
        return bool(self.ranges) or self.covariance is not None

    def equations(self, f: Sequence[sympy.Expr], states: States) -> Field:
        """The equations in which the uncertain numbers have names: the covariance's, or else f."""
        if self.covariance is None:
            return tuple(map(exact, f))
        names = [*self.ranges, *self.covariance.names]
        return parse_field(self.covariance.f, states, others=tuple(map(sympy.Symbol, names)), exactly=True)

    def inclusion(self, f: Sequence[sympy.Expr], states: States) -> Inclusion:
        equations, values, balls = self.equations(f, states), {}, []
        for name, ends in self.ranges.items():
            (low, high), signal = decimals(ends), sympy.Dummy(name)
            values[sympy.Symbol(name)] = (low + high) / 2 + (high - low) / 2 * signal
            balls.append((signal,))
        if self.covariance is not None and self.confidence is not None:
            numbers, signals = _ellipsoid(self.covariance, self.confidence, equations)
            equations = tuple(_clipped(rate, set(numbers)) for rate in equations)
            values, balls = values | numbers, [*balls, signals]
        names = [*(state.name for state in states), *self.ranges, *self._fitted]
        if len(set(names)) < len(names):
            raise NotProvedError("A state, a signal or a fitted number shares its name with another.")
        if unknown := set().union(*(rate.free_symbols for rate in equations)) - {*states, *values}:
            raise NotProvedError(f"No range is given for {', '.join(sorted(map(str, unknown)))}.")
        rates = with_values(equations, values)
        return Inclusion(rates, tuple(states), tuple(balls))

    def admits(self, f: Sequence[sympy.Expr], equations: Sequence[sympy.Expr], states: States) -> bool:
        """Whether f is one of these equations: with the numbers as they were fitted, and with the signals
        that f does not name at their middles, or else as near to zero as they can be."""
        named = set().union(*(rate.free_symbols for rate in f))
        absent = {s: decimals(ends) for n, ends in self.ranges.items() if (s := sympy.Symbol(n)) not in named}
        fitted = {sympy.Symbol(name): decimal(value) for name, value in self._fitted.items()}
        middles = {signal: (low + high) / 2 for signal, (low, high) in absent.items()}
        smallest = {signal: min(max(low, sympy.S.Zero), high) for signal, (low, high) in absent.items()}
        general = self.equations(equations, states)
        return any(
            _same([exact(rate) for rate in f], [substitute(rate, fitted | values) for rate in general])
            for values in (middles, smallest)
        )

    @property
    def _fitted(self) -> dict[str, float]:
        fit = self.covariance
        return {} if fit is None else dict(zip(fit.names, fit.values, strict=True))


class Claim(NamedTuple):
    """As in `Region`, with exact expressions. Without a `target`, the goal is the equilibrium."""

    V: sympy.Expr
    level: float
    box: Box
    holes: Sequence[Box]
    equilibrium: Sequence[float]
    target: Box | None
    conserved: Mapping[sympy.Expr, tuple[float, float]]


def with_values(f: Sequence[sympy.Expr], values: Mapping[sympy.Expr, sympy.Expr]) -> Field:
    """f with these values in place of its symbols, or NotProvedError if they leave a function's domain.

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
    """How far each number ranges within the joint confidence ellipsoid d' C⁻¹ d <= p F(p, freedom)."""
    variances = np.diagonal(covariance.matrix)
    count = max(1, np.count_nonzero(variances))
    with np.errstate(invalid="ignore"):
        return np.sqrt(count * fdtri(count, covariance.freedom, confidence) * variances)


def _ellipsoid(
    covariance: Covariance, confidence: float, equations: Field
) -> tuple[dict[sympy.Symbol, sympy.Expr], tuple[sympy.Symbol, ...]]:
    """Each fitted number in terms of signals, and those signals."""
    names, widths = list(map(sympy.Symbol, covariance.names)), half_widths(covariance, confidence)
    if (unbounded := ~np.isfinite(widths)).any():
        raise NotProvedError(f"The data do not determine {covariance.labels[unbounded.argmax()]}.")
    # The factor is triangular. With the numbers in which f is not affine first, few signals reach them.
    slopes = jacobian(equations, names)
    order = sorted(np.flatnonzero(widths), key=lambda k: not any(row[k].has(names[k]) for row in slopes))
    matrix = np.array(covariance.matrix)[np.ix_(order, order)]
    errors = np.sqrt(np.diagonal(matrix))
    correlation = (matrix + matrix.T) / 2 / np.outer(errors, errors)
    try:
        factor = widths[order, None] * np.linalg.cholesky(correlation + _WIDENING * np.eye(len(order)))
    except np.linalg.LinAlgError:
        raise NotProvedError("The covariance is not positive semidefinite.") from None
    numbers = dict(zip(names, decimals(covariance.values), strict=True))
    signals = tuple(sympy.Dummy(covariance.names[k]) for k in order)
    for k, row in zip(order, factor, strict=True):
        numbers[names[k]] += sympy.Add(*(entry * e for entry, e in zip(decimals(row), signals, strict=True)))
    return numbers, signals


def _clipped(node: sympy.Expr, numbers: set[sympy.Symbol]) -> sympy.Expr:
    """Where fitted numbers move the edge of a root's domain, the root is continued by zero beyond it."""
    if numbers.isdisjoint(node.free_symbols) or not node.args:
        return node
    arguments = [_clipped(argument, numbers) for argument in node.args]
    if is_root(node) and node.exp > 0 and not isinstance(node.base, Max):
        return power(Max(arguments[0], 0), node.exp)
    return node.func(*arguments)


def _same(f: Sequence[sympy.Expr], g: Sequence[sympy.Expr]) -> bool:
    """Whether they are equal when multiplied out, and f is defined wherever g is."""
    if list(f) == list(g):
        return True
    symbols = sorted(set().union(*(rate.free_symbols for rate in (*f, *g))), key=str)
    algebra = Algebra(symbols or [sympy.Dummy()], [*f, *g])
    (first, first_guards), (second, second_guards) = algebra.read(f), algebra.read(g)
    return first == second and first_guards <= second_guards
