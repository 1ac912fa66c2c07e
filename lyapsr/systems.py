"""Known systems, and simulated data from them."""

from dataclasses import dataclass, replace

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .core.checks import PerState, by_name, choice, count, point, positive, real_array
from .core.data import Data, as_data, check_times
from .core.derivatives import METHODS, differentiate
from .core.dynamics import Dynamics
from .core.expressions import numeric
from .core.names import NamesLike, states_of
from .core.parsing import FieldLike, parse_field
from .core.simulation import simulate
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

    Examples
    --------
    >>> from lyapsr.systems import System
    >>> System(["v", "-4*x - 0.2*v"], ["x", "v"], start=(1, 0)).f
    (v, -0.2*v - 4*x)
    """

    f: tuple[sympy.Expr, ...]
    states: tuple[sympy.Symbol, ...]
    start: tuple[float, ...] | None
    step: float
    samples: int

    def __init__(
        self,
        f: FieldLike,
        names: NamesLike = None,
        *,
        start: PerState | None = None,
        step: float = 0.01,
        samples: int = 1000,
    ) -> None:
        states = states_of(f, names)
        vars(self).update(
            f=parse_field(f, states),
            states=states,
            start=None if start is None else tuple(point(start, states, "start").tolist()),
            step=positive(step, "step"),
            samples=count(samples, "samples"),
        )


PENDULUM = System(["x2", "-sin(x1) - x2"], start=(-2, -1.5), step=0.05, samples=400)
OSCILLATOR = System(["-x1 + x2 - 2*x1**3", "-3*x1 - x2 - 2*x2**3"], start=(2, 1.5), step=0.01, samples=600)


def generate(
    system: System,
    starts: PerState | None = None,
    t: ArrayLike | None = None,
    *,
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
        One run for each start, with its derivatives.

    Examples
    --------
    >>> from lyapsr.systems import System, generate
    >>> generate(System(["-x"], ["x"]), starts=[1, 2], t=range(20), noise=0.01)
    Data: 40 samples of x in 2 runs
    """
    noise = positive(noise, "noise", zero=True)
    if starts is None and system.start is None:
        raise InputError("This system has no default start. Pass starts=.")
    firsts = real_array(
        system.start if starts is None else by_name(starts, system.states, "starts"), "starts"
    )
    firsts = firsts.reshape(-1, 1) if len(system.states) == 1 else np.atleast_2d(firsts)
    times = check_times(np.arange(system.samples) * system.step if t is None else t, "t")
    dynamics, clean = Dynamics(system.states, system.f), []
    for first in firsts:
        run, failure = simulate(dynamics, point(first, system.states, "A start"), times)
        if failure:
            raise InputError(f"The run from {first.tolist()} {failure}. Start elsewhere, or stop earlier.")
        clean.append(run)
    exact = as_data(clean, times, system.states, x_dot=list(map(numeric(system.f, system.states), clean)))
    return as_data(with_noise(exact, noise, noise_on, derivatives, count(seed, "seed", least=0)))


def with_noise(data: Data, noise: float, noise_on: str, derivatives: str, seed: int) -> Data:
    """The same runs with Gaussian noise. The arguments are those of `generate`."""
    on_states = choice(noise_on, ("states", "derivatives"), "noise_on") == "states"
    if choice(derivatives, ("exact", *METHODS), "derivatives") == "exact" and data.x_dot is None:
        raise InputError("These trajectories carry no exact derivatives. Use 'differenced' or 'smoothed'.")
    random = np.random.default_rng(seed)
    errors = [noise * random.standard_normal(run.shape) for run in data.x]
    runs = tuple(run + on_states * error for run, error in zip(data.x, errors, strict=True))
    if np.isnan(data.samples).any():
        if not on_states:
            raise InputError("Trajectories with missing values have no derivatives. Use noise_on='states'.")
        return replace(data, x=runs, x_dot=None)
    rates = data.x_dot or ()
    if derivatives != "exact":
        rates = tuple(differentiate(run, times, derivatives) for run, times in zip(runs, data.t, strict=True))
    return replace(
        data, x=runs, x_dot=tuple(r + (not on_states) * e for r, e in zip(rates, errors, strict=True))
    )
