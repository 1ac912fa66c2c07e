"""The one description of a model: states, inputs, parameters, right-hand sides and outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy

from .checks import Array, Indices, Mask
from .decimals import decimal, exact, in_decimals
from .expressions import compiled, numeric, numeric_jacobian, with_numbers
from .library import combine
from .symbolic import States, apply, jacobian, substitute

Support = tuple[int, ...]
"""The positions of the coefficients that are not zero, in rising order."""

NO_PARAMETERS: Array = np.empty(0)
# A width that softens no value. Only derivatives need a real one.
NO_WIDTH = 1e-100


Symbols = tuple[sympy.Symbol, ...]


def support_of(coefficients: Array | Mask) -> Support:
    return tuple(np.flatnonzero(coefficients).tolist())


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x' = known(x, u, θ) + Dᵀ C terms(x, u, θ), and y = outputs(x, u, θ).

    A `System` or a `Model` has only a known part. A library adds `terms`, each with a coefficient in each
    row of C. A row acts on the equation of one `learned` state. With `flows`, which are then the rows of D,
    it acts on several, so that a sum of the states is conserved.

    The vector p of all that can be estimated is C, row by row, and then θ. With `has_delays`, the last
    parameters are the inputs' dead times, which stand in no expression.
    """

    states: Symbols
    known: tuple[sympy.Expr, ...]
    terms: tuple[sympy.Expr, ...] = ()
    learned: tuple[int, ...] = ()
    inputs: Symbols = ()
    parameters: Symbols = ()
    outputs: tuple[sympy.Expr, ...] = ()
    flows: Array | None = None
    has_delays: bool = False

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

    @property
    def variables(self) -> Symbols:
        """What a term may depend on. A point holds a value for each."""
        return (*self.states, *self.inputs)

    @cached_property
    def fed_through(self) -> tuple[int, ...]:
        """The inputs that an output holds (direct feedthrough)."""
        return tuple(j for j, u in enumerate(self.inputs) if any(y.has(u) for y in self.outputs))

    @property
    def delay_columns(self) -> Indices:
        """Their positions in p."""
        end = self.coefficient_count + len(self.parameters)
        return np.arange(end - len(self.inputs) * self.has_delays, end)

    @cached_property
    def directions(self) -> Array:
        """D, as `(rows, states)`."""
        return np.eye(len(self.states))[list(self.learned)] if self.flows is None else self.flows

    @cached_property
    def row_of(self) -> Indices:
        """For each coefficient, its row of C."""
        return np.repeat(np.arange(len(self.learned)), len(self.terms))

    @cached_property
    def equation_of(self) -> Indices:
        """For each coefficient, the state in whose equation it stands as it is."""
        return np.array(self.learned, dtype=np.intp)[self.row_of]

    @cached_property
    def term_of(self) -> Indices:
        """For each coefficient, the term that it multiplies."""
        return np.tile(np.arange(len(self.terms)), len(self.learned))

    def coefficients(self, p: Array) -> Array:
        """C."""
        return p[: self.coefficient_count].reshape(len(self.learned), len(self.terms))

    def theta(self, p: Array) -> Array:
        return p[self.coefficient_count :]

    def with_numbers(self, expressions: Sequence[sympy.Expr], p: Array) -> tuple[sympy.Expr, ...]:
        """The expressions, with p's values in place of the parameters."""
        values = dict(zip(self.parameters, self.theta(p).tolist(), strict=True))
        return tuple(with_numbers(expression, values) for expression in expressions)

    def equations(self, p: Array = NO_PARAMETERS) -> tuple[sympy.Expr, ...]:
        """The right-hand sides, with these numbers for the coefficients and parameters."""
        f, used = list(self.with_numbers(self.known, p)), np.flatnonzero(p[: self.coefficient_count])
        terms = self.with_numbers([self.terms[k] for k in self.term_of[used]], p)
        for i, weights in enumerate(self.directions[self.row_of[used]].T):
            parts = [(c, w, term) for c, w, term in zip(p[used], weights, terms, strict=True) if w]
            if parts:
                learned = [term if w == 1 else decimal(w) * exact(term) for _, w, term in parts]
                f[i] = combine([1.0, *(c for c, _, _ in parts)], [f[i], *learned])
        return tuple(f)

    def fixed(self, p: Array, u: Array | None = None) -> "Dynamics":
        """With these numbers in the equations; and with constant inputs, if they are given."""
        f, outputs = self.equations(p), self.with_numbers(self.outputs, p)
        if u is None:
            return Dynamics(self.states, f, inputs=self.inputs, outputs=outputs)
        values = dict(zip(self.inputs, map(decimal, u), strict=True))

        def held(expression: sympy.Expr) -> sympy.Expr:
            return in_decimals(substitute(exact(expression), values)) if values else expression

        outputs = tuple(map(held, outputs)) if self.fed_through else outputs
        return Dynamics(self.states, tuple(map(held, f)), outputs=outputs)

    @cached_property
    def smooth_form(self) -> "SmoothForm":
        """Of the terms, and then of the known right-hand sides."""
        return smooth_form_of((*self.terms, *self.known), self.states, self.inputs)

    @property
    def arguments(self) -> Symbols:
        """Those of the smooth pieces."""
        return (
            *self.states,
            *self.parameters,
            *self.smooth_form.modes,
            *self.smooth_form.widths,
            *self.inputs,
        )

    @cached_property
    def smooth_function(self) -> Callable[..., list[Array]]:
        return compiled(self.smooth_form.expressions, self.arguments)

    def part_values(self, points: Array, p: Array) -> Array:
        """From `(..., variables)` to the terms and the known right-hand sides. Roots go on past an edge."""
        modes, widths = np.sign(self.surfaces(points, p)), [NO_WIDTH] * len(self.smooth_form.widths)
        values = np.empty((*np.shape(points)[:-1], len(self.smooth_form.expressions)))
        x, u = np.split(np.moveaxis(points, -1, 0), [len(self.states)])
        with np.errstate(all="ignore"):
            columns = self.smooth_function(*x, *self.theta(p), *np.moveaxis(modes, -1, 0), *widths, *u)
        for k, column in enumerate(columns):
            values[..., k] = column
        return values

    def term_values(self, points: Array, p: Array) -> Array:
        """From `(..., variables)` to `(..., terms)`."""
        return self.part_values(points, p)[..., : len(self.terms)]

    @cached_property
    def surfaces(self) -> "StateFunction":
        return StateFunction(self, self.smooth_form.surfaces)

    @cached_property
    def edges(self) -> "StateFunction":
        return StateFunction(self, self.smooth_form.edges)

    @cached_property
    def observe(self) -> "StateFunction":
        """The outputs. With feedthrough, a point must hold the inputs as f sees them at that time."""
        return StateFunction(self, self.outputs)


class StateFunction:
    """Expressions as a function of p and of x `(..., variables)`. Inputs that are left out count as zero."""

    def __init__(self, dynamics: Dynamics, expressions: Sequence[sympy.Expr]) -> None:
        self._expressions, self._first = expressions, dynamics.coefficient_count
        self._variables = (*dynamics.states, *dynamics.parameters, *dynamics.inputs)
        self._states, self._inputs = len(dynamics.states), len(dynamics.inputs)

    def __call__(self, x: Array, p: Array = NO_PARAMETERS) -> Array:
        """`(..., expressions)`."""
        if not self._expressions:
            return np.empty((*np.shape(x)[:-1], 0))
        return self._values(self._points(x, p))

    def jacobian(self, x: Array, p: Array = NO_PARAMETERS) -> Array:
        """`(..., expressions, states + parameters)`."""
        return self._jacobian(self._points(x, p))[..., : len(self._variables) - self._inputs]

    @cached_property
    def _values(self) -> Callable[[Array], Array]:
        return numeric(self._expressions, self._variables)

    @cached_property
    def _jacobian(self) -> Callable[[Array], Array]:
        return numeric_jacobian(self._expressions, self._variables)

    def _points(self, x: Array, p: Array) -> Array:
        if len(self._variables) == self._states:
            return x
        (x, u), shape, theta = np.split(x, [self._states], axis=-1), np.shape(x)[:-1], p[self._first :]
        u = u if u.shape[-1] else np.zeros((*shape, self._inputs))
        return np.concatenate([x, np.broadcast_to(theta, (*shape, len(theta))), u], axis=-1)


@dataclass(frozen=True)
class SmoothForm:
    """Expressions in which each sign(surface) is a mode, and each root or logarithm of an edge is softened.

    An edge is a linear function of the states, such as a level above a hole. Within its `widths` of zero, a
    root turns into a line through zero and goes on as an odd function, and a logarithm stays finite.
    """

    expressions: tuple[sympy.Expr, ...]
    surfaces: tuple[sympy.Expr, ...]
    modes: Symbols
    edges: tuple[sympy.Expr, ...]
    widths: Symbols


def smooth_form_of(expressions: Sequence[sympy.Expr], states: States, inputs: States = ()) -> SmoothForm:
    """A sign that depends on an input stays as it is, since it switches at given times."""
    modes: dict[sympy.Expr, sympy.Symbol] = {}
    widths: dict[sympy.Expr, sympy.Symbol] = {}

    def squared(edge: sympy.Expr) -> sympy.Expr:
        # No user's name holds a space.
        return edge**2 + widths.setdefault(edge, sympy.Symbol(f"width {len(widths)}")) ** 2

    def rewritten(node: sympy.Expr) -> sympy.Expr | None:
        if node.func is sympy.sign and not node.has(*inputs):
            return modes.setdefault(node.args[0], sympy.Symbol(f"mode {len(modes)}"))
        if _is_root(node, states):
            return node.base * squared(node.base) ** ((node.exp - 1) / 2)
        for side in (1, -1) if node.func is sympy.log else ():
            if _is_linear(edge := node.args[0] ** side, tuple(states)):
                return side * sympy.log(squared(edge)) / 2
        return None

    smooth = tuple(_rewrite(expression, states, rewritten) for expression in expressions)
    return SmoothForm(smooth, tuple(modes), tuple(modes.values()), tuple(widths), tuple(widths.values()))


class ClampedFunction:
    """Expressions that keep their value at an edge past it, as a function of the states and then of `others`.

    A tank runs dry in a finite time, and any integrator steps a little too far there.
    """

    def __init__(self, expressions: Sequence[sympy.Expr], states: States, others: States = ()) -> None:
        self.edges: list[sympy.Expr] = []

        def rewritten(node: sympy.Expr) -> sympy.Expr | None:
            if not _is_root(node, states):
                return None
            self.edges.append(node.base)
            return ((node.base + apply(sympy.Abs, node.base)) / 2) ** node.exp

        self._function = compiled(
            [_rewrite(each, states, rewritten) for each in expressions], (*states, *others)
        )
        self._low, self._high = np.full(len(states), -np.inf), np.full(len(states), np.inf)
        for edge in self.edges:
            constant, rest = edge.as_coeff_Add()
            slope, x = rest.as_coeff_Mul()
            if x in states:
                bounds, pick = (self._low, max) if slope > 0 else (self._high, min)
                bounds[states.index(x)] = pick(bounds[states.index(x)], float(-constant / slope))

    def __call__(self, x: Array, *others: float) -> list[Array]:
        """x is `(states, ...)`."""
        return self._function(*(self.within(x.T).T if self.edges else x), *others)

    def within(self, x: Array) -> Array:
        """States `(..., states)`, moved back to the edges that bound one of them."""
        return np.clip(x, self._low, self._high)


def _rewrite(node: sympy.Expr, states: States, rule: Callable[[sympy.Expr], sympy.Expr | None]) -> sympy.Expr:
    """Each outermost part that `rule` has a form for, replaced by it."""
    found = {}
    walk = sympy.preorder_traversal(node)
    for part in walk:
        if part.has(*states) and (new := rule(part)) is not None:
            found[part] = new
            walk.skip()
    return node.xreplace(found)


def _is_root(node: sympy.Expr, states: States) -> bool:
    if not node.is_Pow or node.exp.has(*states):
        return False
    fractional = not node.exp.is_Number or (node.exp > 0 and float(node.exp) % 1 != 0)
    return bool(fractional) and _is_linear(node.base, tuple(states))


@lru_cache(maxsize=1_024)
def _is_linear(node: sympy.Expr, states: Symbols) -> bool:
    """Piecewise linear counts too, as in sqrt(abs(h))."""
    if node.has(sympy.sign):
        return False
    return not any(entry != 0 for row in jacobian(jacobian([node], states)[0], states) for entry in row)
