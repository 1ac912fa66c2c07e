"""The whole state of a given model, from its outputs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy
from scipy.interpolate import CubicSpline

from ..core.budget import Budget
from ..core.checks import Array
from ..core.derivatives import smooth
from ..core.dynamics import NO_PARAMETERS, NO_WIDTH, Dynamics, StateFunction
from ..core.inputs import Inputs
from ..core.simulation import simulate_driven, within_domain
from ..core.symbolic import jacobian
from ..errors import InputError
from .disturbances import SensorNoise
from .estimation import estimate, with_process_noise
from .model_sets import INITIAL_PROCESS_NOISE, empty_model_set
from .preprocessing import plain_record
from .record import Record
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
        model_set = empty_model_set(model, record, states, None)
        if extent is not None:
            # A short record shows little of each state's range.
            corners = np.hstack([extent.T, model_set.points[:2, len(extent) :]])
            model_set = replace(model_set, points=np.vstack([model_set.points, corners]))
            if has_prior:
                spread = np.maximum(np.ptp(extent, axis=1) / 2, 1e-6 * model_set.scale)
                model_set = replace(model_set, start_prior=(extent.mean(axis=1), spread))
        structure = Structure(model_set, record, (), NO_PARAMETERS, states[:1], sensors)
        # Process noise first keeps a poor guess on the data, which leads it to the right optimum.
        rough = estimate(
            with_process_noise(structure, INITIAL_PROCESS_NOISE / 10), Budget(), hold_disturbances=True
        )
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
    model_set, [start] = structure.model_set, structure.starts
    inside = within_domain(structure.dynamics, start)
    if np.array_equal(inside, start):
        return start
    mean, deviation = model_set.start_prior or (start, model_set.scale / RESOLUTION)
    is_held = inside != start
    prior = np.where(is_held, inside, mean), np.where(is_held, RESOLUTION * model_set.scale, deviation)
    held = structure.but(model_set=replace(model_set, start_prior=prior), starts=inside[None])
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


# Newton's method takes at most this number of steps, and tries these shares of each.
_STEPS = 30
_SHARES = (1.0, 0.5, 0.1, 0.01)
# Rates are smoothed over this many radians of the characteristic frequency at most.
_RADIANS_PER_WINDOW = 1.5


def rates_needed(dynamics: Dynamics) -> int:
    """The number of the values y, y', y'', … that can fix the state."""
    return math.ceil(len(dynamics.states) / len(dynamics.outputs))


def states_with_rates(
    dynamics: Dynamics, p: Array, rates: Array, near: Array, units: Array, u: Array | None = None
) -> Array:
    """`(points, states)` at which y, y', … are `rates`, side by side and each of about the size `units`.

    This inverts the observability map, the outputs' Lie derivatives, by Newton's method from `near`.
    The inputs `u` `(points, inputs)` count as constant.
    """
    pieces, size = dynamics.smooth_form, len(dynamics.states)
    plain = {mode: sympy.sign(surface) for mode, surface in zip(pieces.modes, pieces.surfaces, strict=True)}
    plain |= dict.fromkeys(pieces.widths, sympy.Float(NO_WIDTH))
    f, derivatives = [rate.xreplace(plain) for rate in pieces.expressions[-size:]], list(dynamics.outputs)
    while len(derivatives) < rates.shape[1]:
        slopes = jacobian(derivatives[-len(dynamics.outputs) :], dynamics.states)
        derivatives += [sympy.Add(*(a * b for a, b in zip(row, f, strict=True))) for row in slopes]
    function, x = StateFunction(dynamics, derivatives), np.array(np.broadcast_to(near, (len(rates), size)))
    inputs = np.empty((len(x), 0)) if u is None else u

    def at(states: Array) -> Array:
        return np.concatenate(
            [states, np.broadcast_to(inputs, (*states.shape[:-1], inputs.shape[1]))], axis=-1
        )

    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            slope = np.nan_to_num(
                function.jacobian(at(x), p)[:, :, :size] / units[:, None], posinf=0, neginf=0
            )
            norms = np.linalg.norm(slope, axis=1, keepdims=True) + 1e-300
            error = np.nan_to_num((rates - function(at(x), p)) / units, posinf=0, neginf=0)
            step = (np.linalg.pinv(slope / norms, 1e-8) @ error[:, :, None])[:, :, 0] / norms[:, 0]
            trials = x + np.array([0.0, *_SHARES])[:, None, None] * step
            misfits = np.nan_to_num(
                (((rates - function(at(trials), p)) / units) ** 2).sum(axis=2), nan=np.inf
            )
            if not (best := misfits.argmin(axis=0)).any():
                break
            x = trials[best, np.arange(len(x))]
    return x


def state_guesses(dynamics: Dynamics, p: Array, record: Record, start: Array | None) -> list[Array]:
    """Each `(nodes, states)`: from the smoothed rates, and by simulation where states are hidden.

    Inputs pull a simulation towards the true motion, so with them it comes first.
    """
    levels, y = rates_needed(dynamics), record.smooth
    near = np.full(len(dynamics.states), np.abs(y).mean()) if start is None else start
    inputs = record.inputs(record.holds[0])
    u_at_samples = inputs(record.input_times).T
    near = states_with_rates(dynamics, p, y, near, record.y_scale, u_at_samples)
    if levels == 1:
        return [near]
    rates = np.vstack([_rates(record.t[rows], y[rows], levels, record.frequency) for rows in record.segments])
    units = np.concatenate([record.y_scale * record.frequency**k for k in range(levels)])
    u = record.input_values(np.zeros(len(dynamics.inputs)))
    from_rates = states_with_rates(dynamics, p, rates, near, units, u)
    paths, model = [], dynamics.fixed(p)
    for rows in record.segments:
        first = start if start is not None else (near if record.is_driven else from_rates)[rows.start]
        paths.append(
            simulate_driven(model, first, record.t[rows], inputs, record.run[rows.start], tolerance=1e-6)[0]
        )
    if not np.isfinite(simulated := np.vstack(paths)).all():
        return [from_rates]
    simulated = states_with_rates(dynamics, p, y, simulated, record.y_scale, u_at_samples)
    return [simulated, from_rates] if record.is_driven else [from_rates, simulated]


def _rates(t: Array, y: Array, levels: int, frequency: float) -> Array:
    columns = [y]
    while len(columns) < levels:
        if len(t) < 5:
            columns.append(CubicSpline(t, columns[-1])(t, 1) if len(t) > 1 else 0 * y)
        else:
            widest = _RADIANS_PER_WINDOW / (frequency * np.median(np.diff(t)))
            columns.append(smooth(columns[-1], t, widest=widest)[1])
    return np.hstack(columns)
