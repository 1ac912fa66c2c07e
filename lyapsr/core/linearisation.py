"""A model's equilibrium under constant inputs, and its matrices there."""

import numpy as np
from scipy.optimize import root

from ..errors import InputError
from .checks import Array
from .dynamics import NO_PARAMETERS, Dynamics
from .expressions import numeric, numeric_jacobian, show
from .simulation import simulate

# The equilibrium is followed from the known one, in so many steps of the input.
_STEPS = 8
# f vanishes where it is below this share of what its linear terms contribute.
_VANISHING = 1e-8
# Where Newton's method fails, the model runs for so many of its slowest time constants first.
_TIME_CONSTANTS = 50


def equilibrium_at(model: Dynamics, u: Array, known: Array, known_u: Array) -> Array:
    """By continuation from a state that is an equilibrium under `known_u`."""
    f, slopes = numeric(model.known, model.variables), numeric_jacobian(model.known, model.variables)
    x, size = known, len(known)

    def solved(start: Array, now: Array) -> Array | None:
        def equations(x: Array) -> tuple[Array, Array]:
            return f(np.append(x, now)), slopes(np.append(x, now))[:, :size]

        found = np.append(root(equations, start, jac=True, tol=1e-14).x, now)
        parts = np.nan_to_num(np.abs(slopes(found)), posinf=0) @ np.abs([*known, *known_u] + np.abs(found))
        return found[:size] if np.all(np.abs(f(found)) <= _VANISHING * parts) else None

    for now in np.linspace(known_u, u, _STEPS + 1)[1:] if np.any(u != known_u) else ():
        if (found := solved(x, now)) is None:
            rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes(np.append(x, now))[:, :size], posinf=0)))
            times = np.array([0, _TIME_CONSTANTS / (rates.min() or rates.max() or 1.0)])
            found = solved(simulate(model.fixed(NO_PARAMETERS, now), x, times, tolerance=1e-6)[0][-1], now)
        if found is None:
            raise InputError(f"No equilibrium was found for u = {show(u)}. Pass inputs nearer to the data's.")
        x = found
    return x


def matrices(model: Dynamics, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D. Without inputs, B and D have one column of zeros, as SciPy needs one."""
    slopes = numeric_jacobian((*model.known, *model.outputs), model.variables)(np.append(x, u))
    if not np.isfinite(slopes).all():
        raise InputError(f"The model has no slope at {show(x)}, as at a root's edge. Choose another input.")
    slopes, size = np.pad(slopes, ((0, 0), (0, int(not len(u))))), len(x)
    return slopes[:size, :size], slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]
