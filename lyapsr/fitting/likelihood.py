"""The likelihood of a structure by the extended Kalman filter.

    dx = (f(x, u, p) + loads) dt        y = h(x, u, p) + disturbances

A structure is a choice of terms and disturbances for a record. Its vector p holds the library's coefficients,
and then the parameters. Each disturbance is a random amplitude times a shape in time, and a load is one that
drives a state. Each segment of the record, which is usually a run, has an initial state of its own. A state's
scale is half of its range, and one radian is the time 1 / `frequency`.

`FilterPass` predicts each value from those before it. The prediction errors e, or innovations, are
independent, with variances S, so -2 log-likelihood is Σ log S + e²/S. Without loads the filter never corrects
the state, and the prediction is a plain simulation. The filter's state is the plant's, followed by the
amplitude of each disturbance that has a memory. A pass keeps the equations' linearisation, so other
disturbances can then be tried without integrating again, which is several times cheaper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, Indices, Mask
from ..core.data import InputTable
from ..core.dynamics import edge_scales
from ..core.integrator import Integrator, advance, taped
from ..core.tape import Registers, evaluate, kernel
from ..core.tolerances import NUMERICAL_FLOOR
from .disturbances import Disturbance, SensorNoise
from .record import RESOLUTION_SHARE, Record
from .structure import Structure

MAX_TOLERANCE_IN_SCALES = 1e-5
"""However noisy the data, the integrator is at least this exact, and so are the derivatives that it gives."""

# One step of the integrator may err by this share of the sensors' noise, so that even many stay unseen.
_INTEGRATION_ERROR_IN_NOISE = 1e-3
# It may err by more where loads make the filter correct the state, since the errors then do not add up.
_INTEGRATION_ERROR_IN_NOISE_WITH_LOADS = 0.1
# The edge of a square root is rounded off over this multiple of the tolerance, which keeps its slope finite.
_SOFTENING_IN_TOLERANCES = 100.0
# At the coarsest tolerance, a model that needs more integration steps for each sample is too stiff for the
# data to fix, and is given up.
_MAX_INTEGRATION_STEPS_PER_SAMPLE = 12
# Each pass gets this number of steps on top, so that a short record can still have a fast transient.
_SPARE_INTEGRATION_STEPS = 1_000
# The compiled loop returns after this number of samples, so that a very long record can be interrupted.
_SAMPLES_PER_BUDGET_CHECK = 100_000


class Diverged(Exception):
    """The model cannot be followed through the record, or the work was stopped on the way."""


class _Noise(NamedTuple):
    """The disturbances in plain arrays, as the compiled loops take them."""

    measurement: Array  # (samples, signals): the variance of the white noise on each value
    process: Array  # (samples, loads): the variance of the white load on the interval before each sample
    shapes: Array  # (samples, amplitudes): what each amplitude with a memory is multiplied by
    targets: Indices  # (amplitudes,): k for an amplitude on signal k, and -1 - k for one on load k
    variances: Array  # (amplitudes,)
    decay_rates: Array  # (amplitudes,): at which each forgets its past


class _LinearisedPlant(NamedTuple):
    """The equations, linearised along the predicted states.

    The last axis of `transitions` and `outputs` has a constant, and then the derivatives by the states, by
    the loads and by the estimated entries of p.
    """

    intervals: Array
    starts_segment: Mask
    is_used: Mask
    transitions: Array  # (samples, states, columns): the constant is the deviation that the interval adds
    outputs: Array  # (samples, signals, columns): the constant is the plant's output less the measured value


class _Workspace(NamedTuple):
    """The filter's working arrays and its results. The compiled loops allocate nothing themselves."""

    # (filter's states, 1 + derivatives): the estimated deviation from the predicted states, and its
    # derivatives by the initial state and by p
    mean: Array
    covariance: Array  # P
    transition: Array  # (plant's states, filter's states): A
    scratch: Array
    output_row: Array  # (filter's states,): the row of C for one signal
    cross_covariance: Array  # (filter's states,): P Cᵀ, which over S is Kalman's gain
    whitened: Array  # (samples, signals, 1 + derivatives): -e and its derivatives, over √S
    errors: Array  # (samples, signals): e
    variances: Array  # (samples, signals): S


@dataclass(frozen=True)
class Innovations:
    """The prediction errors e of one pass, and their variances S. Each is `(samples, signals)`."""

    # (samples, signals, 1 + derivatives): -e / √S, and its derivatives by the initial state and by p. A value
    # that is left out has a row of zeros here, although `errors` has its prediction error.
    whitened: Array
    errors: Array
    variances: Array
    is_used: Mask  # False for a value that is missing or an outlier
    # A very exact record is assumed to hold more noise than it does. This is what that would add to Σ e²/S.
    added_noise_squares: float

    @cached_property
    def misfit(self) -> float:
        """-2 log-likelihood, without its constant. It is infinite where the filter has failed."""
        whitened = self.whitened[:, :, 0].ravel()
        total = np.log(self.variances[self.is_used]).sum() + whitened @ whitened + self.added_noise_squares
        return float(total) if np.isfinite(total) else np.inf


class FilterPass:
    """One pass of the extended Kalman filter. It raises `Diverged` if the model cannot be followed.

    It gives the predicted `states`, and the `innovations` with their derivatives by each segment's initial
    state and by p[`p_indices`].
    """

    def __init__(self, structure: Structure, p_indices: Indices, budget: Budget | None = None) -> None:
        model_set, record = structure.model_set, structure.record
        self.structure, self.p_indices = structure, p_indices
        # A tape is the equations and their derivatives, as instructions for the compiled loops.
        tape = taped(
            model_set.dynamics, structure.active_terms, tuple(p_indices.tolist()), model_set.disturbed_states
        )
        sample_count, state_count, column_count = len(record.t), model_set.state_count, tape.outputs.shape[1]
        # The compiled loops check no index.
        assert len(tape.outputs) == record.signal_count
        self.states = np.empty((sample_count, state_count))
        self.states[record.starts_segment] = structure.initial_states
        self._model = _LinearisedPlant(
            record.intervals,
            record.starts_segment,
            structure.is_used,
            transitions=np.zeros((sample_count, state_count, column_count)),
            outputs=np.empty((sample_count, record.signal_count, column_count)),
        )
        self._cached_shapes: dict[tuple[type, int, float], Array] = {}

        tolerance, inputs = _integration_tolerance(structure), structure.inputs.table
        widths = _root_softening(structure, tolerance)
        max_steps = _max_integration_steps(record, tolerance, len(inputs.knots))
        integrator = tape.integrator(structure.p, widths, model_set.scale, tolerance, max_steps)
        noise = self._noise_arrays(structure.disturbances)
        work = self._new_workspace(noise, derivative_count=state_count + len(p_indices))
        plant = (integrator, inputs, tape.load_registers, tape.output_code, tape.outputs)
        data = (_feedthrough_inputs(structure), record.input_times, record.y)
        for first in range(0, sample_count, _SAMPLES_PER_BUDGET_CHECK):
            # `tell` reports the progress, and is True once the time is up.
            if first > 0 and budget is not None and budget.tell("Fitting the whole record"):
                raise Diverged
            end = min(first + _SAMPLES_PER_BUDGET_CHECK, sample_count)
            if not _extended_filter(*plant, *data, self.states, self._model, noise, work, first, end):
                raise Diverged
        self.innovations = self._collected(noise, work)
        if not np.isfinite(work.whitened).all():
            raise Diverged

    def innovations_under(
        self, disturbances: Sequence[Disturbance], *, derivatives: bool = True
    ) -> Innovations:
        """Return the innovations of the linearised model under other disturbances, without integrating."""
        noise = self._noise_arrays(disturbances)
        derivative_count = self.states.shape[1] + len(self.p_indices) if derivatives else 0
        work = self._new_workspace(noise, derivative_count)
        _linear_filter(self._model, noise, work, 0, len(self.states))
        return self._collected(noise, work)

    def _collected(self, noise: _Noise, work: _Workspace) -> Innovations:
        """Return the results that a compiled loop has left in the workspace."""
        used = self._model.is_used
        added_squares = float((self.structure.record.added_variance / noise.measurement).sum(where=used))
        return Innovations(work.whitened, work.errors, work.variances, used, added_squares)

    def _noise_arrays(self, disturbances: Sequence[Disturbance]) -> _Noise:
        """Sort the disturbances into white measurement noise, white process noise, and filter states."""
        record, disturbed_states = self.structure.record, self.structure.model_set.disturbed_states
        measurement = record.fixed_variances()
        process = np.zeros((len(record.t), len(disturbed_states)))
        shapes, targets, variances, decay_rates = [np.empty((len(record.t), 0))], [], [], []
        for each in disturbances:
            key = (type(each), each.target, each.frequency)
            if key not in self._cached_shapes:
                self._cached_shapes[key] = each.shapes(record)
            shape = self._cached_shapes[key]
            index = disturbed_states.index(each.target) if each.is_load else each.target
            if each.is_white:
                white = process if each.is_load else measurement
                white[:, index] += each.variance * shape[:, 0] ** 2
                continue
            shapes.append(shape)
            # Each column of the shape has an amplitude of its own, as a hum's cosine and sine do.
            for _ in range(shape.shape[1]):
                targets.append(-1 - index if each.is_load else index)
                variances.append(each.variance)
                decay_rates.append(each.rate)
        return _Noise(
            measurement,
            process,
            np.ascontiguousarray(np.hstack(shapes)),
            np.array(targets, dtype=np.intp),
            np.array(variances, dtype=float),
            np.array(decay_rates, dtype=float),
        )

    def _new_workspace(self, noise: _Noise, derivative_count: int) -> _Workspace:
        """Allocate the arrays for a pass that carries this number of derivatives beside the estimate."""
        plant_count, width = self.states.shape[1], 1 + derivative_count
        total_count = plant_count + len(noise.targets)
        return _Workspace(
            mean=np.zeros((total_count, width)),
            covariance=np.zeros((total_count, total_count)),
            transition=np.zeros((plant_count, total_count)),
            scratch=np.zeros((total_count, max(total_count, width))),
            output_row=np.zeros(total_count),
            cross_covariance=np.zeros(total_count),
            whitened=np.empty((*noise.measurement.shape, width)),
            errors=np.empty(noise.measurement.shape),
            variances=np.empty(noise.measurement.shape),
        )


def _feedthrough_inputs(structure: Structure) -> Array:
    """Return `(samples, inputs, 2)`: each input and its slope, for outputs that hold an input directly.

    The slope gives the derivative by a dead time. If the outputs hold no input, there are no columns.
    """
    times = structure.record.input_times
    if not structure.dynamics.feedthrough_indices:
        return np.empty((len(times), 0, 2))
    inputs = structure.inputs.uncoarsened
    return np.ascontiguousarray(np.transpose([inputs(times), inputs(times, derivative=1)]))


def _integration_tolerance(structure: Structure) -> float:
    """Return the integrator's tolerance in scales, well below the noise of the most exact sensor.

    It is a power of ten, so that small changes of the noise leave the integrator's steps as they are.
    """
    record = structure.record
    variances = record.noise**2
    for each in structure.disturbances:
        if isinstance(each, SensorNoise):
            # Another disturbance may have taken the sensor's place, so its fitted noise counts only so far.
            variances[each.target] = max(each.variance, NUMERICAL_FLOOR * variances[each.target])
    # The added variance is never zero, so the tolerance stays above the rounding errors.
    noise_in_scales = (np.sqrt(variances + record.added_variance.min(axis=0)) / record.y_scale).min()
    has_loads = structure.may_have_model_error
    share = _INTEGRATION_ERROR_IN_NOISE_WITH_LOADS if has_loads else _INTEGRATION_ERROR_IN_NOISE
    return float(10 ** np.round(np.log10(min(share * noise_in_scales, MAX_TOLERANCE_IN_SCALES))))


def _root_softening(structure: Structure, tolerance: float) -> Array:
    """Return the width over which each root in the equations is rounded off where its argument is zero.

    The slope would be infinite there, and stall the integrator. `edge_scales` is each argument's range.
    """
    dynamics = structure.dynamics
    if not dynamics.smooth_form.edges:
        return np.empty(0)
    ranges = edge_scales(dynamics, structure.p, structure.initial_states[0], structure.model_set.scale)
    return max(_SOFTENING_IN_TOLERANCES * tolerance, RESOLUTION_SHARE) * ranges


def _max_integration_steps(record: Record, tolerance: float, input_knots: int) -> int:
    """Return the number of integration steps after which a pass counts as diverged, so that none hangs."""
    # An interval that spans several radians of the motion counts as that number of samples.
    count = _MAX_INTEGRATION_STEPS_PER_SAMPLE * np.maximum(record.intervals * record.frequency, 1).sum()
    # The integrator's error grows with the fifth power of its step size.
    count = count * (MAX_TOLERANCE_IN_SCALES / tolerance) ** (1 / 5)
    # Each change of an input, at a knot, ends a step early.
    return int(count + 2 * input_knots + _SPARE_INTEGRATION_STEPS)


@kernel
def _linear_filter(model: _LinearisedPlant, noise: _Noise, work: _Workspace, first: int, end: int) -> None:
    """Run the Kalman filter of the linear model from sample `first` up to `end`.

    Column 0 of the mean is the estimate. Its other columns are derivatives, and go through the same filter.
    The matrix products are written as loops, because the matrices are tiny and nothing may be allocated.
    Of the filter's `total_count` states, the first `plant_count` are the plant's and the others amplitudes.
    The mean has no columns for the loads, so its column for an entry of p is `load_count` further in `model`.
    """
    mean, covariance, transition, scratch = work.mean, work.covariance, work.transition, work.scratch
    output_row, cross_covariance = work.output_row, work.cross_covariance
    plant_count, total_count = transition.shape
    width = mean.shape[1]
    load_count = noise.process.shape[1]
    for k in range(first, end):
        if model.starts_segment[k]:
            # The initial state is a fitted number, so only the amplitudes are uncertain.
            for i in range(total_count):
                for j in range(total_count):
                    covariance[i, j] = (
                        noise.variances[i - plant_count] if i == j and i >= plant_count else 0.0
                    )
                for column in range(width):
                    mean[i, column] = 1.0 if column == 1 + i and i < plant_count else 0.0
        else:
            # Time update of the amplitudes: each forgets a part of itself, and gains as much new variance.
            for j in range(plant_count, total_count):
                kept = np.exp(-noise.decay_rates[j - plant_count] * model.intervals[k])
                for column in range(width):
                    mean[j, column] *= kept
                for i in range(total_count):
                    covariance[i, j] *= kept
                    covariance[j, i] *= kept
                covariance[j, j] += (1 - kept**2) * noise.variances[j - plant_count]
            # A: how the plant's next state depends on its present one, and on the amplitudes of the loads.
            for i in range(plant_count):
                for j in range(plant_count):
                    transition[i, j] = model.transitions[k, i, 1 + j]
                for j in range(plant_count, total_count):
                    target = noise.targets[j - plant_count]
                    if target < 0:
                        load = -1 - target
                        by_load = model.transitions[k, i, 1 + plant_count + load]
                        transition[i, j] = by_load * noise.shapes[k, j - plant_count]
            # Time update of the mean: x = A x + constant. A derivative by p gains the interval's own.
            for i in range(plant_count):
                for column in range(width):
                    total = model.transitions[k, i, 0] if column == 0 else 0.0
                    if column > plant_count:
                        total = model.transitions[k, i, column + load_count]
                    for j in range(total_count):
                        total += transition[i, j] * mean[j, column]
                    scratch[i, column] = total
            for i in range(plant_count):
                for column in range(width):
                    mean[i, column] = scratch[i, column]
            # Time update of the covariance: P = A P Aᵀ + B Q Bᵀ, with A P in `scratch`.
            for i in range(plant_count):
                for j in range(total_count):
                    total = 0.0
                    for other in range(total_count):
                        total += transition[i, other] * covariance[other, j]
                    scratch[i, j] = total
            for i in range(plant_count):
                for j in range(plant_count, total_count):
                    covariance[i, j] = covariance[j, i] = scratch[i, j]
                for j in range(i + 1):
                    total = 0.0
                    for other in range(total_count):
                        total += scratch[i, other] * transition[j, other]
                    for load in range(load_count):
                        column = 1 + plant_count + load
                        effect = model.transitions[k, i, column] * model.transitions[k, j, column]
                        total += noise.process[k, load] * effect
                    covariance[i, j] = covariance[j, i] = total
        # The measurement update takes one signal at a time, so that no matrix has to be inverted.
        for signal in range(noise.measurement.shape[1]):
            for j in range(plant_count):
                output_row[j] = model.outputs[k, signal, 1 + j]
            for j in range(plant_count, total_count):
                output_row[j] = (
                    noise.shapes[k, j - plant_count] if noise.targets[j - plant_count] == signal else 0.0
                )
            # S = C P Cᵀ + R
            uncertainty = 0.0
            for i in range(total_count):
                total = 0.0
                for j in range(total_count):
                    total += covariance[i, j] * output_row[j]
                cross_covariance[i] = total
                uncertainty += output_row[i] * total
            variance = max(uncertainty, 0.0) + noise.measurement[k, signal]
            work.variances[k, signal] = variance
            precision = 1 / variance if model.is_used[k, signal] else 0.0
            whitening = np.sqrt(precision)
            # `total` is the prediction less the measurement, -e. Then x = x + P Cᵀ e / S.
            for column in range(width):
                total = model.outputs[k, signal, 0] if column == 0 else 0.0
                if column > plant_count:
                    total = model.outputs[k, signal, column + load_count]
                for j in range(total_count):
                    total += output_row[j] * mean[j, column]
                if column == 0:
                    work.errors[k, signal] = -total
                work.whitened[k, signal, column] = total * whitening
                for i in range(total_count):
                    mean[i, column] -= cross_covariance[i] * precision * total
            # P = P - P Cᵀ C P / S
            for i in range(total_count):
                for j in range(total_count):
                    covariance[i, j] -= cross_covariance[i] * cross_covariance[j] * precision


@kernel
def _extended_filter(
    integrator: Integrator,
    inputs: InputTable,
    load_registers: Registers,
    output_code: Registers,
    output_registers: Registers,
    feedthrough_inputs: Array,
    t: Array,
    y: Array,
    states: Array,
    model: _LinearisedPlant,
    noise: _Noise,
    work: _Workspace,
    first: int,
    end: int,
) -> bool:
    """For each sample: integrate from the last corrected state, linearise there, and run the linear filter.

    It fills in `states` and `model`, and returns False if the integration fails. The integrator's z has the
    state in column 0, and its sensitivities in the others. Its `values` are the registers of the equations.
    """
    state_count, z, values = integrator.state_count, integrator.z, integrator.values
    for k in range(first, end):
        if not model.starts_segment[k]:
            for i in range(state_count):
                for column in range(integrator.column_count):
                    z[i, column] = 1.0 if column == 1 + i else 0.0
                z[i, 0] = states[k - 1, i] + work.mean[i, 0]
            # Each load is held at its predicted value throughout the interval.
            for load in range(len(load_registers)):
                total = 0.0
                for j in range(len(noise.targets)):
                    if noise.targets[j] == -1 - load:
                        kept = np.exp(-noise.decay_rates[j] * model.intervals[k])
                        total += kept * noise.shapes[k, j] * work.mean[state_count + j, 0]
                values[load_registers[load]] = total
            if not advance(integrator, inputs, t[k - 1], t[k]):
                return False
            for i in range(state_count):
                states[k, i] = z[i, 0]
                # The correction and the loads are already in the new state. The linear filter will add their
                # effect again, so its constant takes that away.
                included = 0.0
                for j in range(state_count):
                    included += z[i, 1 + j] * work.mean[j, 0]
                for load in range(len(load_registers)):
                    included += z[i, 1 + state_count + load] * values[load_registers[load]]
                model.transitions[k, i, 0] = -included
                for column in range(1, integrator.column_count):
                    model.transitions[k, i, column] = z[i, column]
        # The outputs and their derivatives, at the predicted state.
        for i in range(state_count):
            values[i] = states[k, i]
        for j in range(feedthrough_inputs.shape[1]):
            for derivative in range(2):
                values[integrator.input_registers[j, derivative]] = feedthrough_inputs[k, j, derivative]
        evaluate(output_code, len(output_code), values)
        for signal in range(y.shape[1]):
            for column in range(integrator.column_count):
                model.outputs[k, signal, column] = values[output_registers[signal, column]]
            model.outputs[k, signal, 0] -= y[k, signal]
        _linear_filter(model, noise, work, k, k + 1)
    return True
