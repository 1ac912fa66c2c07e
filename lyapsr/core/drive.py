"""The inputs of one simulation, as a user gives them: samples, constants or a function of time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .checks import Array
from .driven_data import InputLike, input_values
from .driven_simulation import simulate_driven
from .dynamics import Dynamics
from .inputs import NO_INPUTS, Input, Inputs
from .pieces import Symbols
from .simulation import Failure, simulate


@dataclass(frozen=True)
class Drive:
    """`samples` `(times, inputs)` are as they were given. The other two are delayed."""

    t: Array
    samples: Array
    inputs: Inputs = NO_INPUTS
    function: Input | None = None

    @classmethod
    def of(
        cls, u: InputLike | None, t: Array, symbols: Symbols, labels: Sequence[str], hold: str, delays: Array
    ) -> "Drive":
        """Before the first time, each input has its first value."""
        names = [symbol.name for symbol in symbols]
        if u is not None and not names:
            raise InputError("These equations have no inputs. Leave out u.")
        if u is None and names:
            raise InputError(f"These equations need their inputs. Pass u=, with {', '.join(names)}.")
        if u is None:
            return cls(t, np.empty((len(t), 0)))
        if not callable(u):
            samples = input_values(u, names, labels, len(t))
            return cls(t, samples, Inputs.from_samples([samples], [t], hold).delayed(delays))

        def at(time: float) -> Array:
            return input_values(u(float(time)), names, labels, 1)[0]

        def delayed(times: Array) -> Array:
            values = {d: at(max(times[0] - d, t[0])) for d in set(delays.tolist())}
            return np.array([[values[d][j]] for j, d in enumerate(delays.tolist())])

        samples = np.array([at(time) for time in t])
        return cls(t, samples, Inputs.from_samples([samples], [t], hold).delayed(delays), delayed)

    def simulate(self, model: Dynamics, x0: Array) -> tuple[Array, Failure | None]:
        if self.function is None or len(self.t) < 2:
            return simulate_driven(model, x0, self.t, self.inputs)
        return simulate(model, x0, self.t, u=self.function, longest_step=self.inputs.step)

    @property
    def acting(self) -> Array:
        """`(times, inputs)`: the inputs as the equations see them, which is held and delayed."""
        if self.function is None:
            return self.inputs(self.inputs.axis(self.t)).T
        return np.hstack([self.function(time) for time in self.t[:, None]]).T

    def observe(self, model: Dynamics, x: Array) -> Array:
        """The outputs for a state at each time. They are NaN where that is, which min(x, 10) could hide."""
        y = model.observe(np.hstack([x, self.acting]) if model.fed_through else x)
        return np.where(np.isfinite(x).all(axis=1, keepdims=True), y, np.nan)
