"""The one description of a model, `Dynamics`, and the evaluation of its right-hand side f.

Two things keep f from being smooth, and most of this file deals with them:

- f may jump, as dry friction does. Each sign(s) in f is replaced by a symbol, its mode, which is -1 or 1 on
  either side of the switching surface s = 0. Where both sides push towards the surface, the state slides
  along it, with the value between -1 and 1 that keeps s at 0 (Filippov's solution). A mode of 0 stands for
  that.
- f may hold a root or a logarithm whose domain ends, as a tank's outflow does. Its argument is called an
  edge, since the domain ends where that is zero.

`SmoothForm` and `ClampedFunction` restate such equations so that an integrator can follow them. `VectorField`
evaluates f and its derivatives at many points at once, and decides which modes hold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from .checks import Array, Indices, Mask
from .exact_numbers import decimal, exact, in_decimals
from .expressions import compiled, numeric, numeric_jacobian, with_numbers
from .library import combine
from .names import unused
from .symbolic import States, apply, jacobian, substitute
from .tolerances import MAX_CACHED_EXPRESSIONS

Symbols = tuple[sympy.Symbol, ...]
Support = tuple[int, ...]
"""The positions of the coefficients that are not zero, in rising order."""

NO_PARAMETERS: Array = np.empty(0)
"""The vector p of a model whose equations hold all of their numbers."""
# A state within this share of its scale of a switching surface is on it. That is finer than any simulation.
_ON_SURFACE_SHARE = 1e-11
# Added to a divisor or to a matrix, this avoids a division by zero, and changes no other result.
_NEGLIGIBLE = 1e-100
NO_WIDTH = _NEGLIGIBLE
"""A width for `SmoothForm` that changes no value, yet avoids 0/0. Only derivatives need a real one."""


def support_of(coefficients: Array | Mask) -> Support:
    """Return the `Support` of these coefficients, which names a choice of terms and can be a cache's key."""
    return tuple(np.flatnonzero(coefficients).tolist())


def count_terms(f: Sequence[sympy.Expr], outputs: Sequence[sympy.Expr]) -> int:
    """Return a model's length: the terms of all equations, and those of each output beyond its first.

    `Model.alternatives` keeps the best model of each length.
    """
    in_rates = sum(len(sympy.Add.make_args(rate)) for rate in f if rate != 0)
    return in_rates + sum(len(sympy.Add.make_args(output)) - 1 for output in outputs)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The equations x' = known_part(x, u, θ) + Dᵀ C terms(x, u, θ), with the outputs y = outputs(x, u, θ).

    A `System` or a `Model` has only a known part. A library adds `terms`, each with a coefficient in each row
    of C. D says on which equations a row acts. Usually that is the equation of one state, and `learned` has
    that state's index for each row. If `flows` is given, it is D, and a row moves a quantity between states
    so that their sum is conserved.

    The vector p holds all that can be estimated: C, row by row, and then the parameters θ. With `has_delays`,
    the last parameters are the inputs' dead times, which stand in no expression.
    """

    states: Symbols
    known_part: tuple[sympy.Expr, ...]
    terms: tuple[sympy.Expr, ...] = ()
    learned: tuple[int, ...] = ()
    inputs: Symbols = ()
    parameters: Symbols = ()
    outputs: tuple[sympy.Expr, ...] = ()
    flows: Array | None = None
    has_delays: bool = False

    @classmethod
    def from_library(cls, terms: Sequence[sympy.Expr], states: States, order: int) -> "Dynamics":
        """Return a model of this order in companion form, whose highest derivatives are sums of the terms.

        The states are the measured signals, then their rates, and so on.
        """
        signal_count = len(states) // order
        known_part = (*states[signal_count:], *[sympy.S.Zero] * signal_count)
        learned = tuple(range(len(states) - signal_count, len(states)))
        return cls(tuple(states), known_part, tuple(terms), learned, outputs=tuple(states[:signal_count]))

    @property
    def f(self) -> tuple[sympy.Expr, ...]:
        """The right-hand sides of a model without library terms, for which the known part is all of them."""
        assert not self.terms
        return self.known_part

    @property
    def coefficient_count(self) -> int:
        """The number of entries of C, which come first in p."""
        return len(self.learned) * len(self.terms)

    @property
    def variables(self) -> Symbols:
        """The states and then the inputs. A point holds a value for each."""
        return (*self.states, *self.inputs)

    @cached_property
    def feedthrough_indices(self) -> tuple[int, ...]:
        """The positions of the inputs that appear in an output (direct feedthrough)."""
        return tuple(j for j, u in enumerate(self.inputs) if any(y.has(u) for y in self.outputs))

    @property
    def delay_indices(self) -> Indices:
        """The positions of the dead times in p."""
        end = self.coefficient_count + len(self.parameters)
        count = len(self.inputs) if self.has_delays else 0
        return np.arange(end - count, end)

    @cached_property
    def directions(self) -> Array:
        """The matrix D, as `(rows of C, states)`: the factor with which each row acts on each equation."""
        return np.eye(len(self.states))[list(self.learned)] if self.flows is None else self.flows

    @cached_property
    def row_of(self) -> Indices:
        """For each coefficient in p, the index of its row of C."""
        return np.repeat(np.arange(len(self.learned)), len(self.terms))

    @cached_property
    def equation_of(self) -> Indices:
        """For each coefficient in p, the index of the equation in which it stands with the factor 1."""
        return np.array(self.learned, dtype=np.intp)[self.row_of]

    @cached_property
    def term_of(self) -> Indices:
        """For each coefficient in p, the index of the term that it multiplies."""
        return np.tile(np.arange(len(self.terms)), len(self.learned))

    def coefficients(self, p: Array) -> Array:
        """Return the matrix C that p holds."""
        return p[: self.coefficient_count].reshape(len(self.learned), len(self.terms))

    def theta(self, p: Array) -> Array:
        """Return the parameters θ that p holds."""
        return p[self.coefficient_count :]

    def with_numbers(self, expressions: Sequence[sympy.Expr], p: Array) -> tuple[sympy.Expr, ...]:
        """Return the expressions with p's values in place of the parameters."""
        values = dict(zip(self.parameters, self.theta(p).tolist(), strict=True))
        return tuple(with_numbers(expression, values) for expression in expressions)

    def equations(self, p: Array = NO_PARAMETERS) -> tuple[sympy.Expr, ...]:
        """Return the whole right-hand sides, with p's values for the coefficients and parameters."""
        f = list(self.with_numbers(self.known_part, p))
        used = np.flatnonzero(p[: self.coefficient_count])
        terms = self.with_numbers([self.terms[k] for k in self.term_of[used]], p)
        for i, factors in enumerate(self.directions[self.row_of[used]].T):
            # Each used coefficient acts on equation i with its factor from D, which is mostly 0 or 1.
            coefficients, summands = [1.0], [f[i]]  # The sum begins with the known part.
            for k in np.flatnonzero(factors):
                coefficients.append(p[used[k]])
                summands.append(terms[k] if factors[k] == 1 else decimal(factors[k]) * exact(terms[k]))
            if factors.any():
                f[i] = combine(coefficients, summands)
        return tuple(f)

    def fixed(self, p: Array, u: Array | None = None) -> "Dynamics":
        """Return the model with p's numbers written into its equations, so that nothing is left to estimate.

        If `u` is given, the inputs are fixed at these values too, and the result has none.
        """
        f, outputs = self.equations(p), self.with_numbers(self.outputs, p)
        if u is None:
            return Dynamics(self.states, f, inputs=self.inputs, outputs=outputs)
        values = dict(zip(self.inputs, map(decimal, u), strict=True))

        def with_constant_inputs(expression: sympy.Expr) -> sympy.Expr:
            """Put the inputs' values in by exact arithmetic, so that no rounding moves an equilibrium."""
            return in_decimals(substitute(exact(expression), values)) if values else expression

        outputs = tuple(map(with_constant_inputs, outputs)) if self.feedthrough_indices else outputs
        return Dynamics(self.states, tuple(map(with_constant_inputs, f)), outputs=outputs)

    @cached_property
    def smooth_form(self) -> "SmoothForm":
        """The smooth form of the terms, followed by that of the known right-hand sides."""
        return _smooth_form_of((*self.terms, *self.known_part), self.states, self.inputs)

    @property
    def arguments(self) -> Symbols:
        """The symbols in the expressions of `smooth_form`, in the order in which their code takes them."""
        form = self.smooth_form
        return (*self.states, *self.parameters, *form.modes, *form.widths, *self.inputs)

    @cached_property
    def smooth_function(self) -> Callable[..., list[Array]]:
        """The expressions of `smooth_form` as one NumPy function of the `arguments`."""
        return compiled(self.smooth_form.expressions, self.arguments)

    def part_values(self, points: Array, p: Array) -> Array:
        """Evaluate the terms and then the known part's equations, at points `(..., variables)`.

        f is linear in these values, so a regression or a constraint on the coefficients is built from them.
        Past the edge of its domain, a root goes on as an odd function.
        """
        modes = np.sign(self.surfaces(points, p))
        widths = [NO_WIDTH] * len(self.smooth_form.widths)
        values = np.empty((*np.shape(points)[:-1], len(self.smooth_form.expressions)))
        x, u = np.split(np.moveaxis(points, -1, 0), [len(self.states)])
        with np.errstate(all="ignore"):
            parts = self.smooth_function(*x, *self.theta(p), *np.moveaxis(modes, -1, 0), *widths, *u)
        for k, part in enumerate(parts):
            values[..., k] = part
        return values

    def term_values(self, points: Array, p: Array) -> Array:
        """Evaluate the terms at points `(..., variables)`, as `(..., terms)`."""
        return self.part_values(points, p)[..., : len(self.terms)]

    @cached_property
    def surfaces(self) -> "StateFunction":
        """The function that gives the argument of each sign(…). f jumps where one of them is zero."""
        return StateFunction(self, self.smooth_form.surfaces)

    @cached_property
    def edges(self) -> "StateFunction":
        """The function that gives the argument of each root and logarithm, whose domain ends at zero."""
        return StateFunction(self, self.smooth_form.edges)

    @cached_property
    def observe(self) -> "StateFunction":
        """The function that gives the outputs. With feedthrough, its points must hold the delayed inputs."""
        return StateFunction(self, self.outputs)


def with_delay_parameters(dynamics: Dynamics) -> Dynamics:
    """Append one parameter for each input's dead time, named as in u_delay.

    A dead time then has an entry in p, so it is fitted and gets an error bar like any other number.
    """
    taken = [symbol.name for symbol in (*dynamics.variables, *dynamics.parameters)]
    symbols = [sympy.Symbol(unused(f"{u.name}_delay", taken)) for u in dynamics.inputs]
    return replace(dynamics, parameters=(*dynamics.parameters, *symbols), has_delays=bool(symbols))


class StateFunction:
    """Evaluates expressions, such as the outputs, at points `(..., variables)` and for a model's numbers p.

    A point may leave out the inputs, which then count as zero. Code is generated only on first use, since a
    search makes many models whose outputs or surfaces it never evaluates.
    """

    def __init__(self, dynamics: Dynamics, expressions: Sequence[sympy.Expr]) -> None:
        self._expressions = expressions
        self._coefficient_count = dynamics.coefficient_count
        self._symbols = (*dynamics.states, *dynamics.parameters, *dynamics.inputs)
        self._state_count = len(dynamics.states)
        self._input_count = len(dynamics.inputs)

    def __call__(self, points: Array, p: Array = NO_PARAMETERS) -> Array:
        """Return the values, as `(..., expressions)`."""
        if not self._expressions:
            return np.empty((*np.shape(points)[:-1], 0))
        return self._values(self._symbol_values(points, p))

    def jacobian(self, points: Array, p: Array = NO_PARAMETERS) -> Array:
        """Return the derivatives by the states and then the parameters, along a last axis."""
        by_all_symbols = self._jacobian(self._symbol_values(points, p))
        return by_all_symbols[..., : len(self._symbols) - self._input_count]

    @cached_property
    def _values(self) -> Callable[[Array], Array]:
        return numeric(self._expressions, self._symbols)

    @cached_property
    def _jacobian(self) -> Callable[[Array], Array]:
        return numeric_jacobian(self._expressions, self._symbols)

    def _symbol_values(self, points: Array, p: Array) -> Array:
        """Return the states, the parameters and the inputs of each point, in the order of `_symbols`."""
        if len(self._symbols) == self._state_count:
            return points  # The model has neither parameters nor inputs.
        shape = np.shape(points)[:-1]
        theta = p[self._coefficient_count :]
        x, u = np.split(points, [self._state_count], axis=-1)
        if not u.shape[-1]:
            u = np.zeros((*shape, self._input_count))
        return np.concatenate([x, np.broadcast_to(theta, (*shape, len(theta))), u], axis=-1)


@dataclass(frozen=True)
class SmoothForm:
    """Expressions that were rewritten to have derivatives everywhere.

    Each sign(s) is replaced by a symbol, its mode, which the integrator sets to -1 or 1. s is the mode's
    switching surface.

    An edge is the argument of a root or a logarithm that is linear in the states, such as a level above a
    hole. Within a width of zero, a root turns into a line through zero, and then goes on as an odd function.
    A logarithm stays finite there.
    """

    expressions: tuple[sympy.Expr, ...]
    surfaces: tuple[sympy.Expr, ...]
    modes: Symbols  # one for each surface
    edges: tuple[sympy.Expr, ...]
    widths: Symbols  # one for each edge


def _smooth_form_of(expressions: Sequence[sympy.Expr], states: States, inputs: States = ()) -> SmoothForm:
    """Return the expressions' `SmoothForm`, which the integrators and the fit can differentiate.

    A sign that depends on an input stays as it is. It switches at given times, so there is no surface to
    watch.
    """
    modes: dict[sympy.Expr, sympy.Symbol] = {}
    widths: dict[sympy.Expr, sympy.Symbol] = {}

    def softened_square(edge: sympy.Expr) -> sympy.Expr:
        """Return edge² + width², which stands in for edge² and is never zero."""
        # These symbols cannot clash with the user's, whose names hold no space.
        return edge**2 + widths.setdefault(edge, sympy.Symbol(f"width {len(widths)}")) ** 2

    def rewritten(node: sympy.Expr) -> sympy.Expr | None:
        """Return the smooth form of a sign, a root or a logarithm, or None for anything else."""
        if node.func is sympy.sign and not node.has(*inputs):
            return modes.setdefault(node.args[0], sympy.Symbol(f"mode {len(modes)}"))
        if _is_root_of_affine(node, states):
            # edge**a becomes edge * |edge|**(a - 1), with the magnitude softened.
            return node.base * softened_square(node.base) ** ((node.exp - 1) / 2)
        if node.func is sympy.log:
            for power in (1, -1):  # log(edge), or log(1/edge)
                edge = node.args[0] ** power
                if _is_affine(edge, tuple(states)):
                    return power * sympy.log(softened_square(edge)) / 2
        return None

    smooth = tuple(_replace_parts(expression, states, rewritten) for expression in expressions)
    return SmoothForm(smooth, tuple(modes), tuple(modes.values()), tuple(widths), tuple(widths.values()))


class ClampedFunction:
    """Evaluates expressions with each root taken as zero past the edge of its domain.

    A tank runs dry in a finite time, and any integrator steps a little too far there. The arguments are the
    states, and then the symbols in `others`. `edges` holds the roots' arguments.
    """

    def __init__(self, expressions: Sequence[sympy.Expr], states: States, others: States = ()) -> None:
        self.edges: list[sympy.Expr] = []

        def rewritten(node: sympy.Expr) -> sympy.Expr | None:
            """Return a root in its clamped form, and note its edge. Anything else gives None."""
            if not _is_root_of_affine(node, states):
                return None
            self.edges.append(node.base)
            return ((node.base + apply(sympy.Abs, node.base)) / 2) ** node.exp  # The base is max(base, 0).

        self._function = compiled(
            [_replace_parts(each, states, rewritten) for each in expressions], (*states, *others)
        )
        # An edge in a single state, such as h - 5, is a bound on that state.
        self._low = np.full(len(states), -np.inf)
        self._high = np.full(len(states), np.inf)
        for edge in self.edges:
            constant, varying = edge.as_coeff_Add()
            slope, x = varying.as_coeff_Mul()
            if x not in states:
                continue
            i, bound = states.index(x), float(-constant / slope)
            if slope > 0:
                self._low[i] = max(self._low[i], bound)
            else:
                self._high[i] = min(self._high[i], bound)

    def __call__(self, x: Array, *others: float) -> list[Array]:
        """Return each expression's value, for x as `(states, ...)`."""
        return self._function(*(self.within(x.T).T if self.edges else x), *others)

    def within(self, x: Array) -> Array:
        """Return the states `(..., states)`, each clipped to where the roots of it alone are defined."""
        return np.clip(x, self._low, self._high)


def _replace_parts(
    node: sympy.Expr, states: States, rule: Callable[[sympy.Expr], sympy.Expr | None]
) -> sympy.Expr:
    """Replace each outermost part that depends on a state and for which `rule` gives a new form.

    The parts inside a replaced one are not visited, so that an edge or a surface stays as it was written.
    """
    found = {}
    walk = sympy.preorder_traversal(node)
    for part in walk:
        if part.has(*states) and (new := rule(part)) is not None:
            found[part] = new
            walk.skip()
    return node.xreplace(found)


def _is_root_of_affine(node: sympy.Expr, states: States) -> bool:
    """Return whether this is a fractional power of an affine function of the states, such as sqrt(h - 5).

    A trajectory can reach the end of such a root's domain, unlike that of sqrt(1 + x²), so it needs care.
    """
    if not node.is_Pow or node.exp.has(*states):
        return False
    # An exponent that holds a parameter may turn out to be a fraction.
    may_be_fractional = not node.exp.is_Number or (node.exp > 0 and float(node.exp) % 1 != 0)
    return bool(may_be_fractional) and _is_affine(node.base, tuple(states))


@lru_cache(maxsize=MAX_CACHED_EXPRESSIONS)
def _is_affine(node: sympy.Expr, states: Symbols) -> bool:
    """Return whether all second derivatives by the states vanish. So abs(h) counts, but a jump does not.

    Only a root or a logarithm of such an argument is treated as having an edge.
    """
    if node.has(sympy.sign):
        return False
    hessian = jacobian(jacobian([node], states)[0], states)
    return all(entry == 0 for row in hessian for entry in row)


class FieldValues(NamedTuple):
    """f and its derivatives. The last axis of each array runs over the points."""

    f: Array  # (states, points)
    df_dx: Array  # (states, states, points)
    df_dmode: Array  # (states, modes, points)
    df_dp: Array  # (entries, points); see `VectorField.equation_indices`
    modes: Array  # for a sliding mode, the value that keeps the state on its surface
    projection: Array | None = None  # (states, states, points), onto the surfaces on which the state slides


class Crossing(NamedTuple):
    """What follows a switch. A state that has passed the surface is put right by `saltation * surface`."""

    modes: Array
    saltation: Array  # (states, points): the jump in f, over the speed at which the state arrives
    surface: Array  # (points,): the value of s


class VectorField:
    """f(x, u, p), with x as `(states, points)`, u as `(inputs, points)`, and modes as `(modes, points)`.

    p holds the coefficients of the terms, and then the parameters. f is differentiated by the positions `wrt`
    in it. `widths` soften the edges of the roots' domains. Of a large library, only the terms in use are
    differentiated by x.

    `switches` are the indices of the modes that the terms in use hold, and `edge_indices` those of the edges.
    """

    def __init__(
        self, dynamics: Dynamics, p: Array, wrt: Indices | None = None, widths: Array | None = None
    ) -> None:
        self.dynamics = dynamics
        self.p = p
        form, state_count = dynamics.smooth_form, len(dynamics.states)
        self._widths = [NO_WIDTH] * len(form.widths) if widths is None else widths.tolist()

        # f = factors @ terms, where each equation of the known part is one more term, with the factor 1.
        known_factors = np.diag([float(rate != 0) for rate in dynamics.known_part])
        self._factors = np.hstack([dynamics.directions.T @ dynamics.coefficients(p), known_factors])
        self._used = np.flatnonzero(self._factors.any(axis=0)).tolist()
        self._gradient_length = state_count + len(dynamics.parameters) + len(form.modes)
        self._functions = [
            _with_gradient(form.expressions[k], dynamics.arguments, self._gradient_length) for k in self._used
        ]
        self._equations_of_terms = [np.flatnonzero(self._factors[:, k]).tolist() for k in self._used]

        symbols = set().union(*(form.expressions[k].free_symbols for k in self._used))
        self.switches: Indices = np.flatnonzero([mode in symbols for mode in form.modes])
        self.edge_indices: Indices = np.flatnonzero([width in symbols for width in form.widths])
        self._list_entries_of_df_dp(np.arange(0) if wrt is None else wrt)

    def _list_entries_of_df_dp(self, wrt: Indices) -> None:
        """Work out which entries of ∂f/∂p can be other than zero, so that only those are computed.

        A coefficient acts on few equations, while a parameter may act on all. Entry e of `df_dp` is the
        derivative of f[equation_indices[e]] by p[wrt[wrt_indices[e]]].
        """
        dynamics, state_count = self.dynamics, len(self.dynamics.states)
        of_coefficients = np.flatnonzero(wrt < dynamics.coefficient_count)
        of_parameters = np.flatnonzero(wrt >= dynamics.coefficient_count)
        directions = dynamics.directions[dynamics.row_of[wrt[of_coefficients]]]
        coefficients, equations = np.nonzero(directions)  # the pairs in which the one acts on the other
        self.equation_indices = np.concatenate(
            [equations, np.repeat(np.arange(state_count), len(of_parameters))]
        )
        self.wrt_indices = np.concatenate(
            [of_coefficients[coefficients], np.tile(of_parameters, state_count)]
        )
        # A derivative by a coefficient is its term times a factor. One by a parameter is in the gradient.
        self._wrt_terms = dynamics.term_of[wrt[of_coefficients[coefficients]]]
        self._wrt_factors = None if dynamics.flows is None else directions[coefficients, equations][:, None]
        self._wrt_parameters = state_count + wrt[of_parameters] - dynamics.coefficient_count
        self._needs_all_terms = not np.isin(self._wrt_terms, self._used).all()

    def __call__(self, x: Array, u: Array, modes: Array) -> FieldValues:
        """Evaluate f, with each mode of 0 replaced by the value that keeps the state on its surface."""
        values = self.with_modes(x, u, modes)
        is_sliding = modes[self.switches] == 0
        if not is_sliding.any():
            return values
        # With the surfaces' normals N and G = ∂f/∂modes, the modes that make N f = 0 are -(N G)⁻¹ N f.
        # The modes that do not slide are masked out, and get rows of the identity in place of N G.
        normals = self._normals(x) * is_sliding.T[:, :, None]
        df_dmode = values.df_dmode[:, self.switches].transpose(2, 0, 1) * is_sliding.T[:, None, :]
        identity = np.eye(len(is_sliding))
        matrix = normals @ df_dmode + identity * ~is_sliding.T[:, :, None]
        # Where a mode has no effect across its surface, its value comes out huge, and so the sliding ends.
        solved = np.linalg.solve(matrix - _NEGLIGIBLE * identity, normals)
        sliding_modes = modes.copy()
        sliding_modes[self.switches] -= np.einsum("bki,ib->kb", solved, values.f)
        projection = (np.eye(len(x)) - df_dmode @ solved).transpose(1, 2, 0)
        return self.with_modes(x, u, sliding_modes)._replace(projection=projection)

    def with_modes(self, x: Array, u: Array, modes: Array) -> FieldValues:
        """Evaluate f and its derivatives with the modes as they are given, also between -1 and 1."""
        state_count, point_count = x.shape
        theta = self.dynamics.theta(self.p)
        arguments = (*x, *theta, *modes, *self._widths, *u)
        terms = np.zeros((self._factors.shape[1], point_count))
        # Each equation's derivatives by the states, the parameters and the modes.
        gradients = np.zeros((state_count, self._gradient_length, point_count))
        if self._needs_all_terms:  # ∂f/∂p is asked for a coefficient that is zero, whose term is not in use.
            for k, value in enumerate(self.dynamics.smooth_function(*arguments)):
                terms[k] = value
        for k, (function, nonzero_indices), equations in zip(
            self._used, self._functions, self._equations_of_terms, strict=True
        ):
            terms[k], *gradient = function(*arguments)
            for i in equations:
                for j, derivative in zip(nonzero_indices, gradient, strict=True):
                    gradients[i, j] += self._factors[i, k] * derivative
        df_dp = terms[self._wrt_terms]
        if self._wrt_factors is not None:
            df_dp = df_dp * self._wrt_factors
        if len(self._wrt_parameters):
            df_dp = np.vstack([df_dp, gradients[:, self._wrt_parameters].reshape(-1, point_count)])
        f = self._factors[:, self._used] @ terms[self._used]
        df_dx, df_dmode = gradients[:, :state_count], gradients[:, state_count + len(theta) :]
        return FieldValues(f, df_dx, df_dmode, df_dp, modes)

    def modes_by_sign(self, x: Array) -> Array:
        """Return each mode as the sign of its surface at these states, which is right unless they slide."""
        return np.sign(self._surface_values(x))

    def first_modes(self, x: Array, u: Array, scale: Array) -> Array:
        """Return the modes in which trajectories leave these states.

        On a surface, up to rounding relative to the states' `scale`, the forces decide.
        """
        modes = self.modes_by_sign(x)
        if not len(self.switches):
            return modes
        tolerances = _ON_SURFACE_SHARE * np.abs(self._normals(x)) @ scale
        is_on_surface = np.abs(self._surface_values(x)[self.switches]) <= tolerances.T
        # Such a state is treated as if it had just arrived from the positive side.
        modes[self.switches] = np.where(is_on_surface, 1.0, modes[self.switches])
        for k, points in enumerate(is_on_surface):
            if points.any():
                switch = np.full(points.sum(), k)
                modes[:, points] = self.cross(x[:, points], u[:, points], modes[:, points], switch).modes
        return modes

    def event_values(self, x: Array, u: Array, modes: Array) -> Array:
        """Return numbers `(switches, points)` that are positive for as long as each mode holds.

        A simulation watches them for a change of sign, to find the next switch. A moving state keeps its mode
        until s changes sign. A sliding one breaks free where the mode that would hold it on the surface
        leaves the range from -1 to 1.
        """
        in_use = modes[self.switches]
        moving_values = in_use * self._surface_values(x)[self.switches]
        if (in_use != 0).all():  # Nothing slides, so f need not be evaluated.
            return moving_values
        sliding_values = 1 - np.abs(self(x, u, modes).modes[self.switches])
        return np.where(in_use != 0, moving_values, sliding_values)

    def cross(self, x: Array, u: Array, modes: Array, switch: Indices) -> Crossing:
        """Choose the next modes, for states that have reached a surface or are breaking free of one.

        For each point, `switch` says which of the `switches` has ended. An arriving state sticks if f pushes
        it back from both sides. Otherwise it goes on, to the side towards which f drives it.
        """
        points = np.arange(x.shape[1])
        ended = self.switches[switch], points  # the positions of those modes
        normal = self._normals(x)[points, switch].T

        def try_mode(mode: Array | float) -> tuple[Array, Array, Array]:
            """Return all modes with this one in place of the ended one, f, and the rate of s."""
            trial = modes.copy()
            trial[ended] = mode
            f = self(x, u, trial).f
            return trial, f, np.sum(normal * f, axis=0)

        _, _, rate_above = try_mode(1.0)
        _, _, rate_below = try_mode(-1.0)
        _, f_before, arrival_rate = try_mode(modes[ended])
        was_moving = modes[ended] != 0
        both_sides_push_back = (rate_above <= 0) & (rate_below >= 0) & (rate_above < rate_below)
        side = np.where(rate_above + rate_below < 0, -1.0, 1.0)
        new_modes, f_after, _ = try_mode(np.where(was_moving & both_sides_push_back, 0.0, side))
        # f does not jump where sliding ends.
        jumps = was_moving & (arrival_rate != 0)
        saltation = np.divide(f_after - f_before, arrival_rate, out=np.zeros_like(x), where=jumps)
        return Crossing(new_modes, saltation, self._surface_values(x)[ended])

    def _surface_values(self, x: Array) -> Array:
        """Return s for each mode, as `(modes, points)`."""
        return self.dynamics.surfaces(x.T, self.p).T

    def _normals(self, x: Array) -> Array:
        """Return ∇s for each surface in use, as `(points, switches, states)`. The rate of s is ∇s·f."""
        return self.dynamics.surfaces.jacobian(x.T, self.p)[:, self.switches][:, :, : len(x)]


def edge_scales(dynamics: Dynamics, p: Array, x: Array, scale: Array) -> Array:
    """Return how much each root's argument changes as the states move from x by their scales.

    The width over which a root is softened, and how far a state may pass its edge, are shares of this. So
    neither depends on the states' units.
    """
    moved = dynamics.edges(x + np.vstack([np.diag(scale), -np.diag(scale)]), p)
    return np.abs(moved - dynamics.edges(x, p)).max(axis=0) + NO_WIDTH


@lru_cache(maxsize=MAX_CACHED_EXPRESSIONS)
def _with_gradient(
    term: sympy.Expr, arguments: Symbols, gradient_length: int
) -> tuple[Callable[..., list[Array]], list[int]]:
    """Compile a term together with its derivatives by the first `gradient_length` arguments.

    The function gives the term, and then the derivatives that are not zero. The list says which those are.
    It is cached by term, since the models of one search share most of their terms.
    """
    gradient = jacobian([term], arguments[:gradient_length])[0]
    nonzero_indices = [j for j, entry in enumerate(gradient) if entry != 0]
    return compiled([term, *(gradient[j] for j in nonzero_indices)], arguments), nonzero_indices
