"""A model in the forms that design tools take, which have no dead times."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy

from ..core.checks import Array, count
from ..core.decimals import decimal, exact
from ..core.dynamics import ClampedFunction, Dynamics
from ..core.expressions import numeric
from ..core.names import unused
from ..core.symbolic import substitute
from ..errors import InputError, LyapSRWarning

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
    The given model has all of its numbers written in, so `model.known` is the whole of f.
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
        f = [substitute(exact(rate), values) for rate in model.known]
        outputs = tuple(substitute(exact(output), values) for output in model.outputs)
        self.dynamics = replace(model, states=tuple(states), known=(*f, *added_rates), outputs=outputs)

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
        if count(pade, "pade", least=0) > _MAX_PADE_ORDER:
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

    rates = ClampedFunction(model.known, model.states, model.inputs)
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
