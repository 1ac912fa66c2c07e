"""The whole state of a given model, from its outputs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.checks import Array
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.inputs import Inputs
from ..errors import InputError
from .observer import rates_needed, state_guesses, states_with_rates
from .output_error import OutputError
from .preprocessing import plain_grid
from .shooting import ShootingProblem, fit_at, gauss_newton
from .structure import ModelStructure

# Of the outputs: what Newton's method may leave, where a state exists.
_REACHED = 1e-8
# Samples within a dead time of the first are left out, up to this share of them.
_MOST_LEFT_OUT = 0.5


def initial_state(
    model: Dynamics, y: Array, t: Array, inputs: Inputs, extent: Array | None, noise: Sequence[float]
) -> Array:
    """By the same shooting as a fit, with nothing else to estimate. `extent` has the states' usual ranges.

    A driven state stays within those, so they are a prior for what a few noisy samples leave open.
    """
    grid, structure, fits = replace(plain_grid(y, t), inputs=inputs), ModelStructure(model, ""), []
    grid = grid.after(inputs.delays.max(initial=0.0), _MOST_LEFT_OUT)
    for guess in state_guesses(model, NO_PARAMETERS, grid, None if extent is None else _usual(extent)):
        own = grid.with_guess(guess)
        # A short record shows little of each state's range.
        own = own if extent is None else replace(own, scale=np.maximum(own.scale, np.ptp(extent, axis=1) / 2))
        problem = ShootingProblem(structure, own, own.count)
        if model.inputs and extent is not None and len(noise) and np.isfinite(noise).all():
            spread = np.maximum(np.ptp(extent, axis=1) / 2, 1e-6 * own.scale)
            problem = replace(problem, resolution=noise / own.y_scale, start=(extent.mean(axis=1), spread))
        if fit := gauss_newton(problem, (), NO_PARAMETERS, guess, lambda: False):
            fits.append(fit)
        elif model.inputs and (found := OutputError(problem, lambda: False).minimum()):
            fits += filter(None, [fit_at(problem, *found)])
    if not fits:
        raise InputError(
            "No trajectory of the model follows these samples. Check their units, or pass fewer of them."
        )
    return min(fits, key=lambda fit: fit.misfit).nodes[0]


def released_from_rest(model: Dynamics, y: Array, extent: Array | None) -> Array:
    """The state at which the outputs are y, and as many of their rates are zero as that takes."""
    rates = np.pad(y, (0, len(y) * (rates_needed(model) - 1)))[None]
    near = np.ones(len(model.states)) if extent is None else _usual(extent)
    state = states_with_rates(model, NO_PARAMETERS, rates, near, np.ones(rates.shape[1]))[0]
    if not np.allclose(
        model.observe(state), y, rtol=_REACHED, atol=_REACHED * np.abs(model.observe(near)).max()
    ):
        raise InputError(f"No state at rest gives the signals {y.tolist()}. Pass one number for each state.")
    return np.where(np.abs(state) < 1e-12 * np.abs(near), 0.0, state)


def _usual(extent: Array) -> Array:
    """Within the ranges, and off their middle, where a symmetric output has no slope."""
    return extent @ [0.4, 0.6]
