"""A model's linearisation, and how the uncertainty of its fitted numbers moves that.

`quantities.py` reads gains and time constants with their error bars from this. A `Family` is the set of
models that the fit's error bars allow. Its `dynamics` have the fitted numbers as parameters, with the values
`p`, and their `known` part is all of f. p[`columns`] are uncertain, with the covariance `root @ root.T`. So
each column of `root` is a change of one standard error in an independent direction.

A model's equilibrium under constant inputs, and the matrices, poles and gains of its linearisation.

`Model.linearize` and the gains and time constants of a model's summary rest on these. Each `model` here has
all of its numbers written in, so `model.f` is the whole of f. `model.variables` are its states and then
its inputs.

A model in the forms that design tools take, which have no dead times.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, null_space, schur, solve_sylvester
from scipy.optimize import root

from ..core.checks import Array, Indices, whole_number
from ..core.dynamics import NO_PARAMETERS, ClampedFunction, Dynamics
from ..core.exact_numbers import decimal, exact
from ..core.expressions import numeric, numeric_jacobian, point_text
from ..core.names import unused
from ..core.simulation import simulate
from ..core.symbolic import ELEMENTARY_FUNCTIONS, EXTREMA, States, substitute
from ..errors import InputError, LyapSRWarning
from ..validation.confidence import Family

# The equilibrium is followed from the known one, in this number of equal steps of the input.
_CONTINUATION_STEPS = 8
# The root finder goes on until its relative step is this small.
_ROOT_TOLERANCE = 1e-14
# f vanishes where it is below this share of what its linear terms contribute.
_ROOT_RESIDUAL_SHARE = 1e-8
# Where the root finder fails, the model is first simulated for this long, and to this relative tolerance.
_SIMULATED_TIME_CONSTANTS = 50
_SETTLING_TOLERANCE = 1e-6
# A pole, or an effect of an input, below this share of the largest possible one is rounding error.
_ZERO_POLE_OR_GAIN_SHARE = 1e-9
# Rounding splits a repeated pole into a pair. Below this share of its size, an imaginary part counts as that.
_SPLIT_SHARE = 1e-4


def equilibrium_at(model: Dynamics, u: Array, known: Array, known_u: Array) -> Array:
    """Return the equilibrium under the constant inputs u, given the state `known` at rest under `known_u`.

    The input moves there in small steps, so that the result lies on the same branch of equilibria.
    """
    if np.all(u == known_u):
        return known
    f = numeric(model.f, model.variables)
    slopes = numeric_jacobian(model.f, model.variables)
    size = len(known)

    def find_root(start: Array, inputs: Array) -> Array | None:
        """Return the equilibrium that the root finder reaches from this start, or None."""

        def equations(x: Array) -> tuple[Array, Array]:
            point = np.append(x, inputs)
            return f(point), slopes(point)[:, :size]

        found = np.append(root(equations, start, jac=True, tol=_ROOT_TOLERANCE).x, inputs)
        sizes = np.abs([*known, *known_u] + np.abs(found))
        linear_parts = np.nan_to_num(np.abs(slopes(found)), posinf=0) @ sizes
        return found[:size] if np.all(np.abs(f(found)) <= _ROOT_RESIDUAL_SHARE * linear_parts) else None

    def settle(start: Array, inputs: Array) -> Array:
        """Simulate for many of the slowest time constants, which brings a stable model near its rest."""
        A = np.nan_to_num(slopes(np.append(start, inputs))[:, :size], posinf=0)
        rates = np.abs(np.linalg.eigvals(A))
        times = np.array([0, _SIMULATED_TIME_CONSTANTS / (rates.min() or rates.max() or 1.0)])
        path, _ = simulate(model.fixed(NO_PARAMETERS, inputs), start, times, tolerance=_SETTLING_TOLERANCE)
        return path[-1]

    x = known
    for inputs in np.linspace(known_u, u, _CONTINUATION_STEPS + 1)[1:]:
        found = find_root(x, inputs)
        if found is None:
            found = find_root(settle(x, inputs), inputs)
        if found is None:
            raise InputError(
                f"No equilibrium was found for u = {point_text(u)}. Pass inputs nearer to the data's."
            )
        x = found
    return x


def state_space_matrices(model: Dynamics, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of the linearisation at the state x and the inputs u."""
    slopes = numeric_jacobian((*model.f, *model.outputs), model.variables)(np.append(x, u))
    if not np.isfinite(slopes).all():
        raise InputError(
            f"The model has no slope at {point_text(x)}, as at a root's edge. Choose another input."
        )
    if not len(u):
        slopes = np.pad(slopes, ((0, 0), (0, 1)))  # SciPy needs an input, so B and D get a column of zeros.
    size = len(x)
    return slopes[:size, :size], slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]


def nonzero_poles(A: Array) -> NDArray[np.complex128]:
    """Return the eigenvalues of A, the slowest first, without those of integrators and conserved sums."""
    poles = np.linalg.eigvals(A).astype(complex)
    sizes = np.abs(poles)
    poles.imag[np.abs(poles.imag) < _SPLIT_SHARE * sizes] = 0
    order = np.argsort(sizes, kind="stable")
    return poles[order[sizes[order] > _ZERO_POLE_OR_GAIN_SHARE * sizes.max()]]


def gain_series(slopes: Array, size: int, slowest: float) -> Array:
    """Expand the transfer function around s = 0: C (sI - A)⁻¹ B + D = K[0] + K[1]/s + K[2]/s² + …

    Returns K as `(terms, outputs, inputs)`. K[0] is the steady-state gain, and K[1] the rate at which an
    integrator's output changes. `slopes` is [[A, B], [C, D]], with `size` states. Poles well below the rate
    `slowest` count as zero.
    """
    A, scaling = matrix_balance(slopes[:size, :size], permute=False)
    B = slopes[:size, size:] / np.diag(scaling)[:, None]
    C = slopes[size:, :size] @ scaling
    # An ordered Schur form puts the integrators first, and a Sylvester equation decouples them.
    T, Z, count = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < slowest / 2)
    integrating, settling = T[:count, :count], T[count:, count:]
    coupling = np.zeros((count, size - count))
    if coupling.size:
        coupling = solve_sylvester(integrating, -settling, -T[:count, count:])
    B_integrating, B_settling = np.vsplit(Z.T @ B, [count])
    C_integrating, C_settling = np.hsplit(C @ Z, [count])
    B_integrating = B_integrating - coupling @ B_settling
    C_settling = C_settling + C_integrating @ coupling

    terms = [slopes[size:, size:] - C_settling @ np.linalg.solve(settling, B_settling)]
    terms += [C_integrating @ np.linalg.matrix_power(integrating, k) @ B_integrating for k in range(count)]
    # A gain far below what B and C could produce is rounding error, and becomes zero.
    largest = np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0))
    rate = np.linalg.norm(A) or 1.0
    floors = [_ZERO_POLE_OR_GAIN_SHARE * largest * rate ** (k - 1) for k in range(len(terms))]
    return np.where(np.abs(terms) > floors, terms, 0.0)


def integrator_counts(terms: Array) -> Indices:
    """Return the number of integrators from each input to each output, given their `gain_series`.

    It is the place of the last gain that is not zero, whose effect outgrows the others.
    """
    return np.asarray((np.arange(len(terms))[:, None, None] * (terms != 0)).max(axis=0))


# Slopes are compared at these two distances on either side of the point, as shares of each variable's range.
_NEAR, _FAR = 1e-7, 1e-5
# A slope that jumps by less than this share of its size is continuous.
_SMALLEST_JUMP = 1e-6
# The step of a difference by the fitted numbers, in standard errors.
_STEP = 1e-3


@dataclass(frozen=True)
class LinearModel:
    """`slopes` is [[A, B], [C, D]], with `size` states.

    `changes` has their first-order change for one standard error along each principal axis of the covariance.
    It is None where the model has no covariance.
    """

    slopes: Array
    size: int
    changes: Array | None = None

    @property
    def A(self) -> Array:
        """The slopes of f by the states, whose eigenvalues are the poles."""
        return self.slopes[: self.size, : self.size]

    def with_error_bars(self, family: Family, point: Array, *, is_at_rest: bool) -> "LinearModel":
        """With the `changes` over this family. A point that `is_at_rest` moves with the numbers too."""
        general, count = family.dynamics, len(point)
        slopes = numeric_jacobian((*general.f, *general.outputs), (*general.variables, *general.parameters))
        centre = np.append(point, family.p)
        # Each row moves the numbers by one standard error. `pushes` are the changes of f that this causes.
        moves = np.zeros((len(family.columns), len(centre)))
        moves[:, count + family.columns] = family.root.T
        pushes = slopes(centre)[: self.size, count:] @ moves[:, count:].T
        if not np.isfinite(pushes).all():
            return self
        if is_at_rest:
            moves[:, : self.size] = _shifts(self.A, pushes).T
        differences = slopes(centre + _STEP * moves) - slopes(centre - _STEP * moves)
        changes = differences[..., :count] / (2 * _STEP)
        return replace(self, changes=changes) if changes.size and np.isfinite(changes).all() else self

    def standard_errors(self, measure: Callable[[Array], Array], step: float) -> Array:
        """Of a function of the slopes, by central differences with a `step` in standard errors. Or NaN."""
        if self.changes is None:
            return np.full(np.shape(measure(self.slopes)), np.nan)
        differences = [
            measure(self.slopes + step * change) - measure(self.slopes - step * change)
            for change in self.changes
        ]
        return np.asarray(np.linalg.norm(differences, axis=0) / (2 * step))


def is_differentiable(expression: sympy.Expr, variables: States) -> bool:
    """Whether lyapsr knows all of its symbols and functions. A model built by hand may have others.

    Such a model must still print, so its summary then leaves out the gains and time constants.
    """
    functions = {node.func for node in expression.atoms(sympy.core.function.Application)}
    return expression.free_symbols <= set(variables) and functions <= {*ELEMENTARY_FUNCTIONS, *EXTREMA}


def smooth_slopes(
    sides: Sequence[sympy.Expr], variables: States, point: Array, ranges: Array
) -> Array | None:
    """The Jacobian, or None at a kink or at the edge of a root, where it would hold on one side at most."""
    slopes = numeric_jacobian(sides, variables)
    # Unequal weights keep the direction off a kink such as that of abs(x - y).
    direction = ranges * np.sqrt(np.linspace(1, 2, len(point)))
    near, far = (np.abs(slopes(point + d * direction) - slopes(point - d * direction)) for d in (_NEAR, _FAR))
    found = slopes(point)
    if not (np.isfinite(found).all() and np.isfinite(near).all()):
        return None
    # The change of a continuous slope shrinks with the distance, and a jump does not.
    jumps = (near > far / 2) & (near > _SMALLEST_JUMP * np.abs(found))
    return None if jumps.any() else found


def _shifts(A: Array, pushes: Array) -> Array:
    """How far the equilibrium moves for each column of changes in the rates. Conserved sums stay."""
    balanced, scaling = matrix_balance(A, permute=False)
    scales = np.diag(scaling)[:, None]
    conserved = np.linalg.norm(balanced) * null_space(balanced.T).T
    wanted = np.vstack([-pushes / scales, np.zeros((len(conserved), pushes.shape[1]))])
    return np.asarray(scales * np.linalg.lstsq(np.vstack([balanced, conserved]), wanted)[0])


if TYPE_CHECKING:
    from control import NonlinearIOSystem

# This order gets the phase right to 1 degree up to a lag of 160 degrees, which covers any usual crossover.
DEFAULT_PADE_ORDER = 3
# Beyond this order, the approximant's coefficients span more powers of ten than a double has digits.
_MAX_PADE_ORDER = 12


class Delayed(NamedTuple):
    """In the equations, `symbol` stands for the value that `source` had one `dead_time` earlier."""

    symbol: sympy.Symbol
    source: sympy.Expr
    dead_time: float


class PadeModel:
    """A model with a Padé approximant in place of each dead time, so that a design tool can take it.

    `dynamics` has the model's states, and then `order` more for each dead time. Order 0 drops the dead times.
    The given model has all of its numbers written in, so `model.f` is the whole of f.
    """

    def __init__(self, model: Dynamics, delayed: Sequence[Delayed], order: int) -> None:
        self._sources = numeric([signal.source for signal in delayed], model.variables)
        self._order = order
        states, added_rates = list(model.states), []
        values: dict[sympy.Expr, sympy.Expr] = {}
        for signal in delayed:
            taken = [symbol.name for symbol in (*states, *model.inputs)]
            added = [sympy.Symbol(unused(f"{signal.symbol}_pade{k + 1}", taken)) for k in range(order)]
            rates, values[signal.symbol] = _pade_filter(signal, added)
            states += added
            added_rates += rates
        f = [substitute(exact(rate), values) for rate in model.f]
        outputs = tuple(substitute(exact(output), values) for output in model.outputs)
        self.dynamics = replace(model, states=tuple(states), known_part=(*f, *added_rates), outputs=outputs)

    def at_rest(self, x: Array, u: Array) -> Array:
        """The model's state x, followed by the added states as they are when x and u have been constant."""
        sources = self._sources(np.append(x, u))
        added = np.zeros((len(sources), self._order))
        added[:, :1] = sources[:, None]
        return np.append(x, added)


def _pade_filter(signal: Delayed, states: Sequence[sympy.Symbol]) -> tuple[list[sympy.Expr], sympy.Expr]:
    """The rates of these states, and the delayed signal in terms of them.

    The approximant of exp(-τs) is P(-τs)/P(τs). With P(τs) w = source, the states are w, τw', τ²w'', …
    """
    order = len(states)
    weights = [
        sympy.Rational(math.comb(order, k), math.comb(2 * order, k) * math.factorial(k))
        for k in range(order + 1)
    ]
    lower_terms = sympy.Add(*(weight * state for weight, state in zip(weights, states, strict=False)))
    derivatives = [*states, (exact(signal.source) - lower_terms) / weights[-1]]
    rates = [derivative / decimal(signal.dead_time) for derivative in derivatives[1:]]
    return rates, sympy.Add(*((-1) ** k * weights[k] * derivatives[k] for k in range(order + 1)))


def pade_order(pade: int | None, delayed: Sequence[Delayed], default: int) -> int:
    """The order that the user asked for. If the choice is left to the default, a warning says what it is."""
    if pade is not None:
        if whole_number(pade, "pade", minimum=0) > _MAX_PADE_ORDER:
            raise InputError(f"pade is {pade}, and such an order is lost in rounding. Use 0 to 12.")
        return int(pade)
    if delayed:
        times = " and ".join(f"{signal.dead_time:g}" for signal in delayed)
        if default:
            outcome = f"is replaced by a Padé approximant, which adds {default} states after the model's"
        else:
            outcome = "is left out of this linear model, so a loop that is designed on it may be unstable"
        warnings.warn(
            f"The dead time of {times} {outcome}. Pass pade={DEFAULT_PADE_ORDER} or another order for an "
            "approximant, or pade=0 to leave it out.",
            LyapSRWarning,
            stacklevel=3,
        )
    return default


def to_control(model: Dynamics, output_names: Sequence[str]) -> "NonlinearIOSystem":
    """The equations as a python-control system in continuous time."""
    try:
        import control
    except ImportError as error:
        raise ImportError(
            "to_control needs python-control. Install lyapsr with its `control` extra, or run "
            "`pip install control`."
        ) from error

    rates = ClampedFunction(model.f, model.states, model.inputs)
    outputs = ClampedFunction(model.outputs, model.states, model.inputs)

    def update(t: float, x: Array, u: Array, params: object) -> Array:
        return np.array(rates(np.asarray(x, dtype=float), *u), dtype=float)

    def output(t: float, x: Array, u: Array, params: object) -> Array:
        return np.array(outputs(np.asarray(x, dtype=float), *u), dtype=float)

    return control.NonlinearIOSystem(
        update,
        output,
        inputs=[signal.name for signal in model.inputs],
        outputs=list(output_names),
        states=[state.name for state in model.states],
        dt=0,
    )
