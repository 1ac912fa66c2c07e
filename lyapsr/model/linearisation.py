"""A model as design tools take it: its equilibria, its linearisation, and Padé approximants for dead times.

`Model.linearize`, `Model.to_control`, the figures of a model's summary and the analysis of a closed loop rest
on these. Each `Dynamics` here has all of its numbers written in. Its `variables` are its states x and then
its inputs u.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy
from scipy.optimize import root

from ..core.checks import Array, whole_number
from ..core.dynamics import NO_PARAMETERS, ClampedFunction, Dynamics
from ..core.exact_numbers import decimal, exact, rounded
from ..core.expressions import numeric, numeric_jacobian, point_text
from ..core.names import unused
from ..core.simulation import simulate
from ..core.symbolic import ELEMENTARY_FUNCTIONS, EXTREMA, States, substitute
from ..core.tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR, ROUNDING_ERROR
from ..errors import InputError, LyapSRWarning

if TYPE_CHECKING:
    from control import NonlinearIOSystem

# Equilibria

# An equilibrium is rounded to this number of digits, so that one at a round number comes out exactly.
_EQUILIBRIUM_DIGITS = 13
# The inputs move to their new values in this number of equal increments, each a short way for Newton.
_CONTINUATION_INCREMENTS = 8
# Where Newton's method fails, the model is first simulated for this time of its slowest mode. That is
# long, since a lightly damped mode decays far more slowly than it turns.
_SIMULATED_TIME_IN_RADIANS = 50


class EquilibriumFinder:
    """Finds states x at which f(x, u) vanishes, under constant inputs u."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._f = numeric(dynamics.f, dynamics.variables)
        self._jacobian = numeric_jacobian(dynamics.f, dynamics.variables)

    def by_newton(self, guess: Array, u: Array) -> Array | None:
        """The equilibrium that Newton's method reaches from the guess, rounded. None if it reaches none."""

        def f_and_slopes(x: Array) -> tuple[Array, Array]:
            return self._f(np.append(x, u)), self._jacobian(np.append(x, u))[:, : len(x)]

        # Without a tolerance, it goes on until it makes no more progress.
        found = root(f_and_slopes, guess, jac=True, tol=0.0).x
        found = np.array([rounded(value, _EQUILIBRIUM_DIGITS) for value in found])
        # The guess counts too, since near an equilibrium at the origin f shrinks as fast as x does.
        magnitudes = np.maximum(np.abs(found), np.abs(guess))
        # A state that is tiny beside the others is most likely zero. But it may just have a large unit.
        with_zeros = np.where(np.abs(found) < LAST_DIGITS_ERROR * magnitudes.max(), 0.0, found)
        for x in (with_zeros, found):
            if self.is_at_rest(x, u, errors=ROUNDING_ERROR * np.append(magnitudes, np.abs(u))):
                return x
        return None

    def by_newton_or_settling(self, guess: Array, u: Array) -> Array | None:
        """As `by_newton`. If that fails, it starts again from where a long simulation from the guess ends."""
        if (x := self.by_newton(guess, u)) is not None:
            return x
        A = self._finite_slopes(guess, u)[:, : len(guess)]
        slowest_pole = min((abs(pole) for pole in np.linalg.eigvals(A) if pole != 0), default=1.0)
        duration = _SIMULATED_TIME_IN_RADIANS / slowest_pole
        undriven = self._dynamics.fixed(NO_PARAMETERS, u)
        trajectory, failure = simulate(undriven, guess, np.array([0.0, duration]), tolerance=NUMERICAL_FLOOR)
        return None if failure else self.by_newton(trajectory[-1], u)

    def by_continuation(self, x: Array, old_u: Array, u: Array) -> Array:
        """The equilibrium under u, given the equilibrium x under `old_u`. Raises `InputError` if it is lost.

        The inputs move there in small increments, so that the result lies on the same branch of equilibria.
        """
        if np.all(u == old_u):
            return x
        for inputs in np.linspace(old_u, u, _CONTINUATION_INCREMENTS + 1)[1:]:
            if (found := self.by_newton_or_settling(x, inputs)) is None:
                raise InputError(
                    f"No equilibrium was found for u = {point_text(u)}. Pass inputs nearer to the data's."
                )
            x = found
        return x

    def is_at_rest(self, x: Array, u: Array, *, errors: Array) -> bool:
        """Whether f(x, u) is as near zero as it can be if the states and the inputs are off by `errors`."""
        allowed = np.abs(self._finite_slopes(x, u)) @ errors
        return bool(np.all(np.abs(self._f(np.append(x, u))) <= allowed))

    def _finite_slopes(self, x: Array, u: Array) -> Array:
        """The Jacobian of f by x and u, with zero for a slope that does not exist, as at a root's edge."""
        return np.nan_to_num(self._jacobian(np.append(x, u)), posinf=0.0, neginf=0.0)


def updated_equilibrium(
    dynamics: Dynamics, stored: Sequence[float], input_means: Sequence[float]
) -> tuple[float, ...] | None:
    """The `stored` equilibrium if it still is one under the mean inputs, or else one next to it, or None.

    After a model or its file was edited, its equations need no longer vanish there. An input without a mean
    counts as zero.
    """
    if not all(is_differentiable(rate, dynamics.variables) for rate in dynamics.f):
        return None  # Such equations cannot be evaluated, so the equilibrium cannot be confirmed.
    finder, x, u = EquilibriumFinder(dynamics), np.array(stored), np.zeros(len(dynamics.inputs))
    u[: len(input_means)] = input_means[: len(u)]
    with np.errstate(all="ignore"):
        if finder.is_at_rest(x, u, errors=NUMERICAL_FLOOR * np.abs(np.append(x, u))):
            return tuple(stored)
        found = finder.by_newton(x, u)
    return None if found is None else tuple(found.tolist())


# The linearisation


def state_space_matrices(dynamics: Dynamics, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of the linearisation at the state x and the inputs u."""
    slopes = numeric_jacobian((*dynamics.f, *dynamics.outputs), dynamics.variables)(np.append(x, u))
    if not np.isfinite(slopes).all():
        raise InputError(
            f"The model has no slope at {point_text(x)}, as at a root's edge. Choose another input."
        )
    if not len(u):
        slopes = np.pad(slopes, ((0, 0), (0, 1)))  # SciPy needs an input, so B and D get a column of zeros.
    n = len(x)
    return slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:]


def is_differentiable(expression: sympy.Expr, variables: States) -> bool:
    """Whether lyapsr knows all of its symbols and functions. A model built by hand may have others.

    Such a model must still print, so its summary then leaves out the gains and time constants.
    """
    functions = {node.func for node in expression.atoms(sympy.core.function.Application)}
    return expression.free_symbols <= set(variables) and functions <= {*ELEMENTARY_FUNCTIONS, *EXTREMA}


# Dead times

# This order gets the phase right to 1 degree up to a lag of 160 degrees, which covers any usual crossover.
DEFAULT_PADE_ORDER = 3
# Beyond this order, the approximant's coefficients span more powers of ten than a double has digits.
_MAX_PADE_ORDER = 12


class Delay(NamedTuple):
    """In the equations, `symbol` stands for the value that `source` had one `dead_time` earlier."""

    symbol: sympy.Symbol
    source: sympy.Expr
    dead_time: float


@dataclass(frozen=True)
class DelayedDynamics:
    """Equations with dead times. A design tool cannot take those, so each becomes a Padé approximant.

    That is a linear filter with nearly the same phase lag. One of order 0 just drops the dead time.
    """

    dynamics: Dynamics
    delays: Sequence[Delay]

    def checked_pade_order(self, pade: int | None, default: int) -> int:
        """The order that the user asked for. If that is left to the default, a warning says what it does."""
        if pade is not None:
            if whole_number(pade, "pade", minimum=0) > _MAX_PADE_ORDER:
                raise InputError(
                    f"pade is {pade}, and such an order is lost in rounding. Use 0 to {_MAX_PADE_ORDER}."
                )
            return int(pade)
        if self.delays:
            times = " and ".join(f"{delay.dead_time:g}" for delay in self.delays)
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

    def with_pade(self, pade_order: int) -> Dynamics:
        """Ordinary differential equations: the model's states, and then `pade_order` for each dead time."""
        states, added_rates = list(self.dynamics.states), []
        delayed_values: dict[sympy.Expr, sympy.Expr] = {}
        for delay in self.delays:
            taken = [symbol.name for symbol in (*states, *self.dynamics.inputs)]
            added = [sympy.Symbol(unused(f"{delay.symbol}_pade{k + 1}", taken)) for k in range(pade_order)]
            rates, delayed_values[delay.symbol] = _pade_filter(delay, added)
            states += added
            added_rates += rates
        f = [substitute(exact(rate), delayed_values) for rate in self.dynamics.f]
        outputs = tuple(substitute(exact(output), delayed_values) for output in self.dynamics.outputs)
        return replace(self.dynamics, states=tuple(states), known_part=(*f, *added_rates), outputs=outputs)

    def with_pade_states(self, x: Array, u: Array, pade_order: int) -> Array:
        """The state x, followed by those that `with_pade` adds, as they are when x and u have been constant.

        The first state of each approximant then equals what it delays, and the others are zero.
        """
        sources = numeric([delay.source for delay in self.delays], self.dynamics.variables)(np.append(x, u))
        added = np.zeros((len(sources), pade_order))
        added[:, :1] = sources[:, None]
        return np.append(x, added)


def _pade_filter(delay: Delay, states: Sequence[sympy.Symbol]) -> tuple[list[sympy.Expr], sympy.Expr]:
    """The state equations of a Padé approximant: the rates of these states, and the delayed value.

    The approximant of exp(-τs) is P(-τs)/P(τs), for a polynomial P whose degree is the number of states. With
    P(τs) w = source, the states are w, τw', τ²w'' and so on, and the delayed value is P(-τs) w.
    """
    n = len(states)
    P = [sympy.Rational(math.comb(n, k), math.comb(2 * n, k) * math.factorial(k)) for k in range(n + 1)]
    lower_terms = sympy.Add(*(P[k] * states[k] for k in range(n)))
    derivatives = [*states, (exact(delay.source) - lower_terms) / P[n]]
    rates = [derivative / decimal(delay.dead_time) for derivative in derivatives[1:]]
    return rates, sympy.Add(*((-1) ** k * P[k] * derivatives[k] for k in range(n + 1)))


def control_system(dynamics: Dynamics, output_names: Sequence[str]) -> "NonlinearIOSystem":
    """The equations as a python-control system in continuous time, for `Model.to_control`."""
    try:
        import control
    except ImportError as error:
        raise ImportError(
            "to_control needs python-control. Install lyapsr with its `control` extra, or run "
            "`pip install control`."
        ) from error

    # In these functions a root is zero past its edge, so that a tank can run dry.
    rates = ClampedFunction(dynamics.f, dynamics.states, dynamics.inputs)
    outputs = ClampedFunction(dynamics.outputs, dynamics.states, dynamics.inputs)

    def update(t: float, x: Array, u: Array, params: object) -> Array:
        return np.array(rates(np.asarray(x, dtype=float), *u), dtype=float)

    def output(t: float, x: Array, u: Array, params: object) -> Array:
        return np.array(outputs(np.asarray(x, dtype=float), *u), dtype=float)

    return control.NonlinearIOSystem(
        update,
        output,
        inputs=[u.name for u in dynamics.inputs],
        outputs=list(output_names),
        states=[x.name for x in dynamics.states],
        dt=0,
    )
