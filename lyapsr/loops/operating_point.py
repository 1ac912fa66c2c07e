"""Where a loop rests, whether it is stable there, and the steps that its region is to hold.

The loads are the plant's inputs that the controller does not set. Each `Dynamics` here has all of its numbers
written in, so its `known` part is the whole of f. `plant._extent` is each state's `(low, high)` in the data.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.optimize import root

from ..core.checks import Array
from ..core.decimals import rounded
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.expressions import numeric, numeric_jacobian
from ..core.simulation import simulate
from .connection import Connection

# An equilibrium keeps this number of digits. Below the same share of its guess, a state is zero.
_DIGITS = 13
# f vanishes where it is below this share of what its linear terms contribute.
_VANISHING_SHARE = 1e-9
# A simulation that needs more steps than this is taken not to come to rest.
_MAX_STEPS = 10_000
# Slopes are differences over this share of each state. They have a kink if their sides differ by the second.
_DIFFERENCE_SHARE, _KINK_SHARE = 1e-6, 1e-3
# A pole is zero, or on the imaginary axis, to within this share of the largest pole.
_ZERO_SHARE = 1e-7
# A step response is simulated for this number of the loop's slowest time constants, at this number of times.
_SETTLING_IN_TIME_CONSTANTS, _STEP_SAMPLES = 20, 100
# It has come back if it ends within this share of its greatest distance from the equilibrium.
_RETURNED_SHARE = 0.2
# A step from which the loop does not come back is tried at these shares of its size.
_STEP_SHARES = (1.0, 0.7, 0.4, 0.15)


class OperatingPoint:
    """The loop without its dead time, under constant `inputs`, which are the set point and then the loads.

    `equilibrium` is None where none was found. `tracking_rate` is that of the slowest pole within the limits.
    """

    def __init__(self, connection: Connection, inputs: Array, guesses: Iterable[Array]) -> None:
        self.connection, self.inputs = connection, inputs
        guesses = [np.pad(guess, (0, len(connection.states) - len(guess))) for guess in guesses]
        # The anti-windup needs a rate before the limits can be written. So the loop is first closed without
        # them, and its slowest pole gives that rate, to two digits.
        unlimited, _ = self._equations(None)
        free = _find_equilibrium(unlimited, guesses, inputs)
        sizes = np.abs(poles(unlimited, guesses[0] if free is None else free, inputs))
        self.tracking_rate = rounded(min(sizes[sizes > 0], default=1.0), 2)
        self.dynamics, self._law = self._equations(self.tracking_rate)
        self.equilibrium = _find_equilibrium(self.dynamics, guesses if free is None else [free], inputs)

    def _equations(self, tracking_rate: float | None) -> tuple[Dynamics, sympy.Expr]:
        """The loop's equations and its control law. Without a `tracking_rate`, the actuator has no limits."""
        connection, plant = self.connection, self.connection.plant
        closed = connection.close(
            plant.f,
            plant.outputs,
            reference=connection.reference,
            gap=sympy.S.Zero,
            tracking_rate=tracking_rate,
        )
        inputs = (connection.reference, *connection.loads)
        return Dynamics(connection.states, closed.f, inputs=inputs, outputs=closed.outputs), closed.law

    @property
    def resting_input(self) -> float:
        """The plant's input at the equilibrium."""
        assert self.equilibrium is not None
        return float(
            numeric([self._law], self.dynamics.variables)(np.append(self.equilibrium, self.inputs))[0]
        )

    def step_responses(self) -> list[Array]:
        """Trajectories `(times, states)` that come back to the equilibrium, from as far out as the data."""
        if self.equilibrium is None:
            return []
        decay_rates = -poles(self.dynamics, self.equilibrium, self.inputs).real
        slowest = min(decay_rates[decay_rates > 0], default=self.tracking_rate)
        # The cube crowds the times towards the start, where the fast modes move.
        t = _SETTLING_IN_TIME_CONSTANTS / slowest * np.linspace(0, 1, _STEP_SAMPLES) ** 3
        held, responses = self.dynamics.fixed(NO_PARAMETERS, self.inputs), []
        for start in self._starts(self.equilibrium):
            for share in _STEP_SHARES:
                nearer = start + (1 - share) * (self.equilibrium - start)
                x, failure = simulate(held, nearer, t, tolerance=1e-6, max_steps=_MAX_STEPS)
                distances = np.abs(x - self.equilibrium)
                moved = np.ptp(x, axis=0) > 0
                has_returned = distances[-1] <= _RETURNED_SHARE * distances.max(axis=0)
                if failure is None and moved.any() and has_returned[moved].all():
                    responses.append(x)
                    break
        return responses

    def _starts(self, equilibrium: Array) -> Iterator[Array]:
        """At rest under set points at both ends of the data. Where there are none, the plant's own starts."""
        connection, plant = self.connection, self.connection.plant
        setpoints = list(connection.setpoint) if len(connection.setpoint) == 2 else []
        if plant._extent is not None and connection.setpoint and connection.output is not None:
            inputs = np.tile(plant.report.input_means or np.zeros(len(plant.inputs)), (2, 1))
            corners = np.hstack([plant._extent.T, inputs])
            setpoints += plant._dynamics.observe(corners)[:, connection.output].tolist()
        else:
            for start in plant.report.starts:
                yield np.pad(start, (0, len(connection.controller_states)))
            for axis, ends in enumerate([] if plant._extent is None else plant._extent):
                yield from (np.where(np.arange(len(equilibrium)) == axis, end, equilibrium) for end in ends)
        for setpoint in setpoints:
            rest = _find_equilibrium(self.dynamics, [equilibrium], np.append(setpoint, self.inputs[1:]))
            if rest is not None:
                yield rest


def poles(dynamics: Dynamics, x: Array, u: Array) -> NDArray[np.complex128]:
    """The linearisation's poles. A kink or friction gives none, since they would decide nothing there."""
    f, sizes = numeric(dynamics.known, dynamics.variables), np.where(x != 0, np.abs(x), 1.0)
    point, steps = np.append(x, u), np.pad(np.diag(_DIFFERENCE_SHARE * sizes), ((0, 0), (0, len(u))))
    ahead, behind = f(point + steps) - f(point), f(point) - f(point - steps)
    is_smooth = np.abs(ahead - behind) <= _KINK_SHARE * np.abs(ahead + behind).max(axis=0)
    if not is_smooth.all() or any(rate.has(sympy.sign) for rate in dynamics.known):
        return np.empty(0, dtype=np.complex128)
    slopes = (ahead + behind).T / (2 * _DIFFERENCE_SHARE * sizes)
    found = np.linalg.eigvals(slopes).astype(np.complex128)
    found.real[np.abs(found.real) < _ZERO_SHARE * np.abs(found).max()] = 0.0
    return found


def is_unstable(dynamics: Dynamics, x: Array, u: Array) -> bool:
    """Whether a pole lies in the right half-plane. False does not show stability, which needs the proof."""
    return bool((poles(dynamics, x, u).real > 0).any())


def _find_equilibrium(dynamics: Dynamics, guesses: Iterable[Array], u: Array) -> Array | None:
    """The first stable equilibrium to which a guess leads, or else the first of any kind, or None."""
    held = dynamics.fixed(NO_PARAMETERS, u)
    variants = [held]
    if signs := dict.fromkeys(sympy.Tuple(*held.known).atoms(sympy.sign), sympy.S.Zero):
        # Friction is zero at a standstill, and Newton's method would only jump across that.
        variants.append(replace(held, known=tuple(rate.xreplace(signs) for rate in held.known)))
    unstable = None
    for guess, variant in itertools.product(guesses, variants):
        if (x := _zero_near(variant, guess)) is not None:
            if not is_unstable(dynamics, x, u):
                return x
            unstable = x if unstable is None else unstable
    return unstable


def _zero_near(dynamics: Dynamics, guess: Array) -> Array | None:
    """A zero of f by Newton's method: from the guess, or else from where a simulation from it ends."""
    f, slopes = numeric(dynamics.known, dynamics.states), numeric_jacobian(dynamics.known, dynamics.states)

    def solved(start: Array) -> Array | None:
        """The rounded zero that is reached from this start, or None if f does not vanish there."""
        found = root(f, start, jac=slopes, tol=1e-14).x
        negligible = 10.0**-_DIGITS * max(np.abs(found).max(), np.abs(start).max())
        x = np.array([0.0 if abs(value) < negligible else rounded(value, _DIGITS) for value in found])
        linear_terms = np.abs(np.nan_to_num(slopes(x), posinf=0.0, neginf=0.0)) @ np.abs(x)
        return x if np.all(np.abs(f(x)) <= _VANISHING_SHARE * linear_terms) else None

    if (x := solved(guess)) is not None:
        return x
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes(guess), posinf=0.0, neginf=0.0)))
    duration = _SETTLING_IN_TIME_CONSTANTS / min(rates[rates > 0], default=1.0)
    path, failure = simulate(dynamics, guess, np.array([0.0, duration]), tolerance=1e-6, max_steps=_MAX_STEPS)
    return None if failure else solved(path[-1])
