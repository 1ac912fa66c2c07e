"""Known systems, and simulated data from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .core.checks import (
    Array,
    PerState,
    as_point,
    by_name,
    non_negative_number,
    one_of,
    positive_number,
    real_array,
    whole_number,
)
from .core.data import HOLDS, Data, InputLike, as_data, as_driven_data, check_times
from .core.derivatives import DERIVATIVE_METHODS, differentiate
from .core.dynamics import Dynamics
from .core.expressions import numeric, numeric_jacobian, with_numbers
from .core.names import NamesLike, make_states, states_of
from .core.parsing import FieldLike, parse, parse_field, right_hand_sides
from .core.simulation import InputSchedule
from .core.symbolic import States
from .core.tolerances import ALL_DIGITS
from .errors import InputError

__all__ = ["OSCILLATOR", "PENDULUM", "System", "generate"]


@dataclass(frozen=True, init=False)
class System:
    """Differential equations, with the experiment that `generate` runs by default.

    Parameters
    ----------
    f : sequence or dict of str or sympy.Expr
        One expression per state.
    names : sequence of str, optional
        The states' names; x1, x2, … by default.
    start : array_like or dict, optional
        The default first state.
    step : float, default 0.01
        The default time step.
    samples : int, default 1000
        The default number of samples.
    parameters : dict, optional
        Names in the equations that `fit` is to estimate. Each has a guess, or `(guess, low, high)`.
        Equal bounds pin a parameter, so that `fit` leaves it at that value. Elsewhere, as in `generate`,
        the guess is its value.
    outputs : sequence of str or sympy.Expr, optional
        What is measured, in terms of the states, inputs and parameters. By default the states.
    inputs : sequence of str, optional
        Names in the equations that stand for inputs from outside.

    Examples
    --------
    >>> from lyapsr.systems import System
    >>> System(["v", "-4*x - 0.2*v"], ["x", "v"], start=(1, 0)).f
    (v, -0.2*v - 4*x)
    >>> System(["-a*sqrt(h)"], ["h"], parameters={"a": (0.1, 0, 1)}).parameters
    {'a': 0.1}
    """

    f: tuple[sympy.Expr, ...]
    states: tuple[sympy.Symbol, ...]
    start: tuple[float, ...] | None
    step: float
    samples: int
    outputs: tuple[sympy.Expr, ...]
    parameters: dict[str, float] = field(hash=False)
    bounds: dict[str, tuple[float, float]] = field(hash=False, repr=False)
    inputs: tuple[sympy.Symbol, ...]

    def __init__(
        self,
        f: FieldLike,
        names: NamesLike = None,
        *,
        start: PerState | None = None,
        step: float = 0.01,
        samples: int = 1000,
        parameters: Mapping[str, float | Sequence[float]] | None = None,
        outputs: FieldLike | None = None,
        inputs: NamesLike = None,
    ) -> None:
        states = states_of(f, names)
        has_no_inputs = inputs is None or (isinstance(inputs, list | tuple) and not inputs)
        input_symbols = () if has_no_inputs else make_states(inputs, what="signal")
        if shared := set(states) & set(input_symbols):
            raise InputError(f"The name {shared.pop()} is given to a state and to an input. Rename one.")
        given = _checked_parameters({} if parameters is None else parameters, (*states, *input_symbols))
        inputs_and_parameters = (*input_symbols, *map(sympy.Symbol, given))
        symbols = (*states, *inputs_and_parameters)
        rates = parse_field(f, states, others=inputs_and_parameters)
        measured = states if outputs is None else right_hand_sides(outputs)
        # The class is frozen, so its fields cannot be assigned in the usual way.
        vars(self).update(
            f=rates,
            states=states,
            start=None if start is None else tuple(as_point(start, states, "start").tolist()),
            step=positive_number(step, "step"),
            samples=whole_number(samples, "samples"),
            outputs=tuple(parse(output, symbols, what="The output") for output in measured),
            parameters={name: guess for name, (guess, _, _) in given.items()},
            bounds={name: (low, high) for name, (_, low, high) in given.items()},
            inputs=input_symbols,
        )
        if not self.outputs or not all(output.has(*states) for output in self.outputs):
            raise InputError("outputs must be one or more expressions, each of which holds a state.")
        for symbol in inputs_and_parameters:
            if not any(each.has(symbol) for each in (*self.f, *self.outputs)):
                kind = "input" if symbol in input_symbols else "parameter"
                raise InputError(f"The {kind} {symbol} is in no equation and no output. Leave it out.")

    def __setstate__(self, state: dict[str, object]) -> None:
        """Open a pickle, also an early one from before a system had outputs, parameters or inputs."""
        vars(self).update({"outputs": state["states"], "parameters": {}, "bounds": {}, "inputs": ()} | state)


def system_dynamics(system: System) -> Dynamics:
    """Return the system as the simulator takes it, with the guesses put in and nothing rounded."""
    guesses = {sympy.Symbol(name): guess for name, guess in system.parameters.items()}
    f = tuple(with_numbers(rate, guesses, ALL_DIGITS) for rate in system.f)
    outputs = tuple(with_numbers(output, guesses, ALL_DIGITS) for output in system.outputs)
    return Dynamics(system.states, f, inputs=system.inputs, outputs=outputs)


def _checked_parameters(
    given: Mapping[str, float | Sequence[float]], taken: States
) -> dict[str, tuple[float, float, float]]:
    """Return `(guess, low, high)` by name. No parameter may have the name of a symbol in `taken`."""
    if not isinstance(given, Mapping):
        raise InputError(
            "parameters must be a dict from names to guesses, such as {'k': 0.5, 'm': (1, 0, 10)}."
        )
    result = {}
    for key, value in given.items():
        [symbol] = make_states([key], what="parameter")
        if symbol in taken or symbol.name in result:
            raise InputError(f"The name {symbol} is given to a parameter and to something else. Rename one.")
        numbers = real_array(value, f"The parameter {symbol}")
        if numbers.ndim == 0:
            numbers = np.array([numbers, -np.inf, np.inf])
        guess, low, high = numbers.tolist() if numbers.shape == (3,) else (np.nan, np.nan, np.nan)
        if not (np.isfinite(guess) and low <= guess <= high):
            raise InputError(
                f"The parameter {symbol} is {value!r}. Give a finite guess, or (guess, low, high) with the "
                "guess between the two."
            )
        result[symbol.name] = guess, low, high
    return result


def with_pinned_parameters(system: System, expressions: Sequence[sympy.Expr]) -> tuple[sympy.Expr, ...]:
    """Return the expressions with a number in place of each parameter whose two bounds are equal.

    `fit` has nothing to estimate about those, so it writes them into the equations first. The values keep
    their digits. A number that follows from them, such as 1/7.3, is rounded as the model will print it.
    """
    pinned = {
        sympy.Symbol(name): system.parameters[name]
        for name, (low, high) in system.bounds.items()
        if low == high
    }
    return tuple(with_numbers(expression, pinned) for expression in expressions)


# These are the two cases of Li and Mitrai's paper: a damped pendulum, and a cross-coupled oscillator.
PENDULUM = System(["x2", "-sin(x1) - x2"], start=(-2, -1.5), step=0.05, samples=400)
OSCILLATOR = System(["-x1 + x2 - 2*x1**3", "-3*x1 - x2 - 2*x2**3"], start=(2, 1.5), step=0.01, samples=600)


def generate(
    system: System,
    starts: PerState | None = None,
    t: ArrayLike | None = None,
    *,
    u: InputLike | None = None,
    hold: str = "step",
    noise: float = 0.0,
    noise_on: str = "states",
    derivatives: str = "differenced",
    seed: int = 0,
) -> Data:
    """Simulate a system and measure it.

    Parameters
    ----------
    system : System
        `PENDULUM`, `OSCILLATOR`, or your own `System`.
    starts : array_like, optional
        A first state, or a list of them for several runs. By default the system's own.
    t : array_like, optional
        The sample times of every run, even or not. By default the system's own.
    u : array_like, dict or callable, optional
        The inputs of every run, where the system has any: as for `Model.simulate`.
    hold : {"step", "linear", "smooth"}, default "step"
        How samples of the inputs are joined.
    noise : float, default 0
        The standard deviation of added Gaussian noise.
    noise_on : {"states", "derivatives"}, default "states"
        "states" adds it before derivatives are estimated, "derivatives" adds it to them alone.
    derivatives : {"differenced", "smoothed", "exact"}, default "differenced"
        "exact" (of the noise-free run), "differenced" or "smoothed".
    seed : int, default 0
        The same seed gives the same noise.

    Returns
    -------
    Data
        One run of the outputs for each start, with their derivatives.

    Examples
    --------
    >>> from lyapsr.systems import System, generate
    >>> generate(System(["-x"], ["x"]), starts=[1, 2], t=range(20), noise=0.01)
    Data: 40 samples of x in 2 runs
    """
    noise = non_negative_number(noise, "noise")
    if starts is None and system.start is None:
        raise InputError("This system has no default start. Pass starts=.")
    first_states = real_array(
        system.start if starts is None else by_name(starts, system.states, "starts"), "starts"
    )
    first_states = first_states.reshape(-1, 1) if len(system.states) == 1 else np.atleast_2d(first_states)
    times = check_times(np.arange(system.samples) * system.step if t is None else t, "t")
    dynamics = system_dynamics(system)
    schedule = InputSchedule.from_argument(
        u,
        times,
        system.inputs,
        labels=(),
        hold=one_of(hold, HOLDS, "hold"),
        delays=np.zeros(len(system.inputs)),
    )
    state_runs = []
    for first_state in first_states:
        run, failure = schedule.simulate(dynamics, as_point(first_state, system.states, "A start"))
        if failure:
            raise InputError(
                f"The run from {first_state.tolist()} {failure}. Start elsewhere, or stop earlier."
            )
        state_runs.append(run)
    rates = [_output_rates(dynamics, run, schedule) for run in state_runs]
    names = [y if y in system.states else f"y{k + 1}" for k, y in enumerate(system.outputs)]
    exact = as_data([schedule.observe(dynamics, run) for run in state_runs], times, names, x_dot=rates)
    data = with_noise(exact, noise, noise_on, derivatives, whole_number(seed, "seed", minimum=0))
    if not system.inputs:
        return as_driven_data(data)
    return as_driven_data(data, u=[schedule.samples] * len(state_runs), input_names=system.inputs)


def _output_rates(dynamics: Dynamics, x: Array, schedule: InputSchedule) -> Array:
    """Return the outputs' exact derivatives along the states x, by the chain rule.

    They are what `derivatives="exact"` gives. An input's rate is the slope between its samples, so a jump
    in it adds nothing.
    """
    points = np.hstack([x, schedule.delayed_samples])
    state_rates = np.nan_to_num(numeric(dynamics.f, dynamics.variables)(points))
    input_rates = schedule.inputs(schedule.inputs.common_time(schedule.t), derivative=1).T
    slopes = numeric_jacobian(dynamics.outputs, dynamics.variables)(points)
    return np.asarray(np.einsum("tij,tj->ti", slopes, np.hstack([state_rates, input_rates])))


def with_noise(data: Data, noise: float, noise_on: str, derivatives: str, seed: int) -> Data:
    """Return the same runs with Gaussian noise, and with derivatives. The arguments are as in `generate`.

    The studies use this to measure one clean record again at each noise level and seed.
    """
    on_states = one_of(noise_on, ("states", "derivatives"), "noise_on") == "states"
    if one_of(derivatives, ("exact", *DERIVATIVE_METHODS), "derivatives") == "exact" and data.x_dot is None:
        raise InputError("These trajectories carry no exact derivatives. Use 'differenced' or 'smoothed'.")
    random = np.random.default_rng(seed)
    errors = [noise * random.standard_normal(run.shape) for run in data.x]
    runs = _with_errors(data.x, errors if on_states else None)
    if np.isnan(data.samples).any():  # Differences cannot be taken across missing values.
        if not on_states:
            raise InputError("Trajectories with missing values have no derivatives. Use noise_on='states'.")
        return replace(data, x=runs, x_dot=None)
    rates = data.x_dot or ()
    if derivatives != "exact":
        rates = tuple(differentiate(run, times, derivatives) for run, times in zip(runs, data.t, strict=True))
    return replace(data, x=runs, x_dot=_with_errors(rates, None if on_states else errors))


def _with_errors(runs: Sequence[Array], errors: Sequence[Array] | None) -> tuple[Array, ...]:
    """Return a copy of each run, with its errors added if there are any. The clean runs stay unchanged."""
    if errors is None:
        return tuple(run.copy() for run in runs)
    return tuple(run + error for run, error in zip(runs, errors, strict=True))
