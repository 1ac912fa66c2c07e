"""The whole state of a given model, from its outputs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.inputs import Inputs
from ..core.simulation import within_domain
from ..errors import InputError
from .disturbances import SensorNoise
from .estimation import estimate, loosened
from .forms import ROUGH, bare_form
from .guesses.observer import rates_needed, state_guesses, states_with_rates
from .preprocessing import plain_record
from .signals import RESOLUTION
from .structure import Structure

# The share of the outputs that Newton's method may leave, where a state exists.
_REACHED = 1e-8


def initial_state(
    model: Dynamics, y: Array, t: Array, inputs: Inputs, extent: Array | None, noise: Sequence[float]
) -> Array:
    """By the same estimation as a fit, with nothing else to estimate. `extent` has the states' usual ranges.

    A driven state stays within those, so they are a prior for what a few noisy samples leave open.
    """
    record = replace(plain_record(y, t), inputs=lambda _: inputs, u_mean=np.zeros(len(model.inputs)))
    has_prior = bool(model.inputs and extent is not None and len(noise) and np.isfinite(noise).all())
    levels = np.maximum(noise if has_prior else record.noise, RESOLUTION * record.y_scale)
    sensors = tuple(SensorNoise(i, level**2) for i, level in enumerate(levels.tolist()))
    fits = []
    for states in state_guesses(model, NO_PARAMETERS, record, None if extent is None else _usual(extent)):
        form = bare_form(model, record, states, None)
        if extent is not None:
            # A short record shows little of each state's range.
            corners = np.hstack([extent.T, form.points[:2, len(extent) :]])
            form = replace(form, points=np.vstack([form.points, corners]))
            if has_prior:
                spread = np.maximum(np.ptp(extent, axis=1) / 2, 1e-6 * form.scale)
                form = replace(form, start_prior=(extent.mean(axis=1), spread))
        structure = Structure(form, record, (), NO_PARAMETERS, states[:1], sensors)
        # Process noise first keeps a poor guess on the data, which leads it to the right optimum.
        rough = estimate(loosened(structure, ROUGH / 10), Budget(), hold_disturbances=True)
        structure = structure if rough is None else structure.but(starts=rough.structure.starts)
        fit = estimate(structure, Budget(), is_final=True, hold_disturbances=has_prior)
        fits += [fit] if fit and len(fit.structure.disturbances) == len(sensors) else []
    if not fits:
        raise InputError(
            "No trajectory of the model follows these samples. Check their units, or pass fewer of them."
        )
    return _on_the_edge(min(fits, key=lambda fit: fit.misfit).structure)


def _on_the_edge(structure: Structure) -> Array:
    """The first state. A part that lies past the edge of a root is held there, and the others adapt."""
    form, [start] = structure.form, structure.starts
    inside = within_domain(structure.dynamics, start)
    if np.array_equal(inside, start):
        return start
    mean, deviation = form.start_prior or (start, form.scale / RESOLUTION)
    is_held = inside != start
    prior = np.where(is_held, inside, mean), np.where(is_held, RESOLUTION * form.scale, deviation)
    held = structure.but(form=replace(form, start_prior=prior), starts=inside[None])
    fit = estimate(held, Budget(), is_final=True, hold_disturbances=True)
    return inside if fit is None else within_domain(structure.dynamics, fit.structure.starts[0])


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
