"""Known systems, and simulated data from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .core.checks import by_name, choice, count, point, positive, real_array
from .core.data import Data, as_data, check_times
from .core.derivatives import METHODS, differentiate
from .core.expressions import numeric
from .core.names import states_of
from .core.parsing import parse_field
from .core.simulation import integrate
from .errors import InputError

__all__ = ["OSCILLATOR", "PENDULUM", "System", "generate"]


@dataclass(frozen=True, init=False)
class System:
    """Differential equations, with the experiment that `generate` runs by default.

    Parameters
    ----------
    f
        One expression per state.
    names
        The states' names; x1, x2, … by default.
    start, step, samples
        The default first state, time step and number of samples.
    """

    f: tuple[sympy.Expr, ...]
    states: tuple[sympy.Symbol, ...]
    start: tuple[float, ...] | None
    step: float
    samples: int

    def __init__(
        self,
        f: Sequence[Any],
        names: Any = None,
        *,
        start: Sequence[float] | None = None,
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
    starts: Any = None,
    t: Any = None,
    *,
    noise: float = 0.0,
    noise_on: str = "states",
    derivatives: str = "differenced",
    seed: int = 0,
) -> Data:
    """Simulate a system and measure it.

    Parameters
    ----------
    system
        `PENDULUM`, `OSCILLATOR`, or your own `System`.
    starts
        A first state, or a list of them for several runs. By default the system's own.
    t
        The sample times of every run, even or not. By default the system's own.
    noise
        The standard deviation of added Gaussian noise.
    noise_on
        "states" adds it before derivatives are estimated, "derivatives" adds it to them alone.
    derivatives
        "exact" (of the noise-free run), "differenced" or "smoothed".
    seed
        The same seed gives the same noise.
    """
    noise = positive(noise, "noise", zero=True)
    choice(noise_on, ("states", "derivatives"), "noise_on")
    choice(derivatives, ("exact", *METHODS), "derivatives")
    if starts is None and system.start is None:
        raise InputError("This system has no default start. Pass starts=.")
    firsts = real_array(
        system.start if starts is None else by_name(starts, system.states, "starts"), "starts"
    )
    firsts = firsts.reshape(-1, 1) if len(system.states) == 1 else np.atleast_2d(firsts)
    times = check_times(np.arange(system.samples) * system.step if t is None else t, "t")
    clean = []
    for first in firsts:
        run, failure = integrate(system.f, system.states, point(first, system.states, "A start"), times)
        if failure:
            raise InputError(f"The run from {first.tolist()} {failure}. Start elsewhere, or stop earlier.")
        clean.append(run)
    random = np.random.default_rng(count(seed, "seed", least=0))
    field = numeric(system.f, system.states)
    runs, rates = [], []
    for run in as_data(clean, times).x:
        error = noise * random.standard_normal(run.shape)
        measured = run + error if noise_on == "states" else run
        rate = field(run) if derivatives == "exact" else differentiate(measured, times, derivatives)
        runs.append(measured)
        rates.append(rate + error if noise_on == "derivatives" else rate)
    return as_data(runs, times, system.states, x_dot=rates)
