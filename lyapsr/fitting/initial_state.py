"""The states of given equations, from their outputs: first guesses, and the likeliest initial state.

A fit only finds the optimum next to its start, and hidden states have no measured value to start from. So
they are guessed here, by solving the outputs and their derivatives for the states.

An `extent` is `(states, 2)`: the `(low, high)` of each state in the data that the model was fitted to. A
state's scale is half of its range, and one radian is the time 1 / `frequency` of the record. The vector p
holds the equations' free numbers, and is `NO_PARAMETERS` for a model that has been fitted.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy
from scipy.interpolate import CubicSpline

from ..core.budget import Budget
from ..core.checks import Array
from ..core.data import MIN_SAMPLES, Inputs
from ..core.derivatives import smooth
from ..core.dynamics import NO_PARAMETERS, NO_WIDTH, Dynamics, StateFunction
from ..core.simulation import simulate_driven, within_domain
from ..core.symbolic import jacobian
from ..core.tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ..errors import InputError
from .estimation import MAX_FIT_ITERATIONS, estimate, with_better_initial_states
from .preprocessing import plain_record
from .record import RESOLUTION_SHARE, Record
from .specification import empty_model_set, sensor_noise
from .structure import ModelSet, Structure

# These shares of each update are tried, since far from the solution a whole one may overshoot.
_NEWTON_UPDATE_SHARES = (0.0, 1.0, 0.5, 0.1, 0.01)
# A state gives the wanted outputs if it misses them by less than this share of their magnitude.
_MAX_OUTPUT_ERROR_SHARE = 1e-8
# Derivatives are smoothed over at most this time, a quarter of a period, so that an oscillation survives it.
_MAX_SMOOTHING_IN_RADIANS = 1.5
# A first guess lies at this share of each state's range. In the middle, a symmetric output has no slope.
_GUESS_POSITION_IN_RANGES = 0.6


def initial_state(
    model: Dynamics, y: Array, t: Array, inputs: Inputs, extent: Array | None, noise: Sequence[float]
) -> Array:
    """Return the likeliest state at the first of these samples, by a fit with nothing else to estimate.

    `noise` is the standard deviation of each sensor, if it is known. A driven state stays within its extent,
    so that serves as a prior for whatever a few noisy samples leave open.
    """
    record = replace(plain_record(y, t), inputs=lambda _: inputs, u_mean=np.zeros(len(model.inputs)))
    knows_noise = len(noise) > 0 and np.isfinite(noise).all()
    has_prior = bool(model.inputs and extent is not None and knows_noise)
    deviations = np.maximum(noise if has_prior else record.noise, RESOLUTION_SHARE * record.y_scale)
    sensors = sensor_noise(deviations)
    start = None if extent is None else _typical_state(extent)
    fits = []
    for states in state_guesses(model, NO_PARAMETERS, record, start):
        model_set = empty_model_set(model, record, states)
        if extent is not None:
            model_set = _with_extent(model_set, extent, as_prior=has_prior)
        structure = Structure(
            model_set,
            record,
            active_terms=(),
            p=NO_PARAMETERS,
            initial_states=states[:1],
            disturbances=sensors,
        )
        structure = with_better_initial_states(structure)
        fit = estimate(structure, Budget(), is_final=True, fix_disturbances=has_prior)
        # A fit that has had to take on process noise is no trajectory of the model.
        if fit is not None and len(fit.structure.disturbances) == len(sensors):
            fits.append(fit)
    if not fits:
        raise InputError(
            "No trajectory of the model follows these samples. Check their units, or pass fewer of them."
        )
    return _start_within_domain(min(fits, key=lambda fit: fit.misfit).structure)


def _with_extent(model_set: ModelSet, extent: Array, *, as_prior: bool) -> ModelSet:
    """Give the states their scales from the extent, since a short record shows little of their ranges.

    With `as_prior`, the initial state is also expected to lie within the extent.
    """
    # The scales come from the typical `points` of states and inputs, so the extent's two corners join those.
    some_inputs = model_set.points[:2, len(extent) :]
    model_set = replace(model_set, points=np.vstack([model_set.points, np.hstack([extent.T, some_inputs])]))
    if not as_prior:
        return model_set
    deviation = np.maximum(np.ptp(extent, axis=1) / 2, NUMERICAL_FLOOR * model_set.scale)
    return replace(model_set, initial_state_prior=(extent.mean(axis=1), deviation))


def _start_within_domain(structure: Structure) -> Array:
    """Return the fitted initial state, where the equations are defined.

    A state that would make a root's argument negative is fixed at the edge, and the others are fitted again.
    """
    model_set, [start] = structure.model_set, structure.initial_states
    inside = within_domain(structure.dynamics, start)
    if np.array_equal(inside, start):
        return start
    # A state is fixed by a very narrow prior. Without a prior of their own, the others get a very wide one.
    mean, deviation = model_set.initial_state_prior or (start, model_set.scale / RESOLUTION_SHARE)
    is_fixed = inside != start
    prior = (
        np.where(is_fixed, inside, mean),
        np.where(is_fixed, RESOLUTION_SHARE * model_set.scale, deviation),
    )
    model_set = replace(model_set, initial_state_prior=prior)
    at_the_edge = structure.with_changes(model_set=model_set, initial_states=inside[None])
    fit = estimate(at_the_edge, Budget(), is_final=True, fix_disturbances=True)
    return inside if fit is None else within_domain(structure.dynamics, fit.structure.initial_states[0])


def released_from_rest(model: Dynamics, y: Array, extent: Array | None) -> Array:
    """Return the state at which the outputs are y, and enough of their derivatives are zero to fix it.

    This lets a user start a model with hidden states from the signals alone.
    """
    at_rest = np.pad(y, (0, len(y) * (_derivatives_needed(model) - 1)))[None]
    guess = np.ones(len(model.states)) if extent is None else _typical_state(extent)
    [state] = states_from_outputs(model, NO_PARAMETERS, at_rest, guess, units=np.ones(at_rest.shape[1]))
    typical_output = np.abs(model.observe(guess)).max()
    error_near_zero = _MAX_OUTPUT_ERROR_SHARE * typical_output
    if not np.allclose(model.observe(state), y, rtol=_MAX_OUTPUT_ERROR_SHARE, atol=error_near_zero):
        raise InputError(f"No state at rest gives the signals {y.tolist()}. Pass one number for each state.")
    # What rounding has left of a zero is cleared, since friction tells a tiny speed from none.
    return np.where(np.abs(state) < LAST_DIGITS_ERROR * np.abs(guess), 0.0, state)


def _typical_state(extent: Array) -> Array:
    """Return a state within the extent, from which Newton's method can start."""
    return extent @ [1 - _GUESS_POSITION_IN_RANGES, _GUESS_POSITION_IN_RANGES]


def _derivatives_needed(dynamics: Dynamics) -> int:
    """Return how many of y, y', y'', … it takes to have as many numbers as there are states."""
    return math.ceil(len(dynamics.states) / len(dynamics.outputs))


def states_from_outputs(
    dynamics: Dynamics, p: Array, targets: Array, guess: Array, units: Array, u: Array | None = None
) -> Array:
    """Return the `(points, states)` at which the outputs and their derivatives take given values.

    Each row of `targets` has y, y', … side by side, and `units` has the typical magnitude of each column.
    This inverts the observability map, the outputs' Lie derivatives, by Newton's method from `guess`. The
    inputs `u` `(points, inputs)` count as constant. Where no state fits, the nearest one found is returned.
    """
    state_count = len(dynamics.states)
    function = StateFunction(dynamics, _lie_derivatives(dynamics, targets.shape[1]))
    x = np.array(np.broadcast_to(guess, (len(targets), state_count)))
    inputs = np.empty((len(x), 0)) if u is None else u

    def with_inputs(states: Array) -> Array:
        """Append each point's inputs to its states, as `function` takes them."""
        repeated = np.broadcast_to(inputs, (*states.shape[:-1], inputs.shape[1]))
        return np.concatenate([states, repeated], axis=-1)

    def errors_at(states: Array) -> Array:
        """Return how far the outputs and their derivatives miss the targets, in `units`."""
        return np.asarray((targets - function(with_inputs(states), p)) / units)

    with np.errstate(all="ignore"):
        for _ in range(MAX_FIT_ITERATIONS):
            slope = function.jacobian(with_inputs(x), p)[:, :, :state_count] / units[:, None]
            slope = np.nan_to_num(slope, posinf=0, neginf=0)
            # Each state's column is scaled to a length of one, so that its unit cannot hide it.
            norms = np.linalg.norm(slope, axis=1) + SMALLEST_MAGNITUDE
            inverse = np.linalg.pinv(slope / norms[:, None], rcond=ROUNDING_ERROR)
            error = np.nan_to_num(errors_at(x), posinf=0, neginf=0)
            update = (inverse @ error[:, :, None])[:, :, 0] / norms
            # Each point takes the share of its update that is best for it. The first share is zero.
            trials = x + np.array(_NEWTON_UPDATE_SHARES)[:, None, None] * update
            best = np.nan_to_num((errors_at(trials) ** 2).sum(axis=2), nan=np.inf).argmin(axis=0)
            if not best.any():
                break
            x = trials[best, np.arange(len(x))]
    return x


def _lie_derivatives(dynamics: Dynamics, count: int) -> list[sympy.Expr]:
    """Return `count` expressions in the states: the outputs, then their time derivatives, and so on.

    Together they are the observability map, from which hidden states can be solved for.
    """
    smooth_form = dynamics.smooth_form
    # In that form, a symbol called a mode stands for each sign(surface), and each root is rounded off over a
    # width. With the signs put back and a negligible width, its slopes are finite even where a root is zero.
    values = dict(zip(smooth_form.modes, map(sympy.sign, smooth_form.surfaces), strict=True))
    values |= dict.fromkeys(smooth_form.widths, sympy.Float(NO_WIDTH))
    right_hand_sides = smooth_form.expressions[-len(dynamics.states) :]  # Any library terms come first.
    f = [rate.xreplace(values) for rate in right_hand_sides]
    derivatives = list(dynamics.outputs)
    while len(derivatives) < count:
        slopes = jacobian(derivatives[-len(dynamics.outputs) :], dynamics.states)
        derivatives += [sympy.Add(*(a * b for a, b in zip(row, f, strict=True))) for row in slopes]
    return derivatives


def state_guesses(dynamics: Dynamics, p: Array, record: Record, start: Array | None) -> list[Array]:
    """Return one or two guesses at the states along a record, each `(samples, states)`, the likelier first.

    Where states are hidden, one guess comes from the signals' smoothed derivatives, and one from a
    simulation. Inputs pull a simulation towards the true motion, so in a driven record that comes first.
    `start` is a guess at the initial state, if there is one.
    """
    derivative_count, y = _derivatives_needed(dynamics), record.smooth
    guess = np.full(len(dynamics.states), np.abs(y).mean()) if start is None else start
    inputs = record.inputs(record.holds[0])
    u_at_samples = inputs(record.input_times).T
    from_signals = states_from_outputs(dynamics, p, y, guess, record.y_scale, u_at_samples)
    if derivative_count == 1:
        return [from_signals]

    derivatives = np.vstack(
        [
            _smoothed_derivatives(record.t[rows], y[rows], derivative_count, record.frequency)
            for rows in record.segments
        ]
    )
    units = np.concatenate([record.y_scale * record.frequency**k for k in range(derivative_count)])
    u_averaged = record.input_values(delays=np.zeros(len(dynamics.inputs)))
    from_derivatives = states_from_outputs(dynamics, p, derivatives, from_signals, units, u_averaged)

    solved = from_signals if record.is_driven else from_derivatives
    trajectories, model = [], dynamics.fixed(p)
    for rows in record.segments:
        first = solved[rows.start] if start is None else start
        trajectory, _ = simulate_driven(
            model, first, record.t[rows], inputs, record.run[rows.start], tolerance=NUMERICAL_FLOOR
        )
        trajectories.append(trajectory)
    simulated = np.vstack(trajectories)
    if not np.isfinite(simulated).all():
        return [from_derivatives]
    # The simulation only supplies what the signals leave open.
    simulated = states_from_outputs(dynamics, p, y, simulated, record.y_scale, u_at_samples)
    return [simulated, from_derivatives] if record.is_driven else [from_derivatives, simulated]


def _smoothed_derivatives(t: Array, y: Array, derivative_count: int, frequency: float) -> Array:
    """Return y, y', y'', … side by side, `derivative_count` in all, with less noise than differences have."""
    derivatives = [y]
    while len(derivatives) < derivative_count:
        if len(t) < MIN_SAMPLES:
            # These are too few to smooth.
            rates = CubicSpline(t, derivatives[-1])(t, nu=1) if len(t) > 1 else np.zeros_like(y)
        else:
            widest_in_samples = _MAX_SMOOTHING_IN_RADIANS / (frequency * np.median(np.diff(t)))
            _, rates = smooth(derivatives[-1], t, widest=widest_in_samples)
        derivatives.append(rates)
    return np.hstack(derivatives)
