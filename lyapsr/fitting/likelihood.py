"""The likelihood of a structure by the extended Kalman filter, and its linearisation as a regression.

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

`Regression` is the whitened errors e / √S, linearised in p. Solving it is a Gauss-Newton update. Solving it
on subsets of its columns, as `best_subsets` does, forecasts how other terms would fit.
"""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import lsq_linear

from ..core.budget import Budget
from ..core.checks import Array, Indices, Mask
from ..core.data import InputTable
from ..core.dynamics import Support, VectorField, edge_scales
from ..core.integrator import Integrator, advance, taped
from ..core.tape import Registers, evaluate, kernel
from ..core.tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from .disturbances import Disturbance, SensorNoise
from .record import RESOLUTION_SHARE, Record
from .structure import Structure

# One step of the integrator may err by this share of the sensors' noise, so that even many stay unseen.
_INTEGRATION_ERROR_IN_NOISE = 1e-3
# It may err by more where loads make the filter correct the state, since the errors then do not add up.
_INTEGRATION_ERROR_IN_NOISE_WITH_LOADS = 0.1
# However noisy the data, the integrator is at least this exact, and so are the derivatives that it gives.
_MAX_TOLERANCE_IN_SCALES = 1e-5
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
    return float(10 ** np.round(np.log10(min(share * noise_in_scales, _MAX_TOLERANCE_IN_SCALES))))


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
    count = count * (_MAX_TOLERANCE_IN_SCALES / tolerance) ** (1 / 5)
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


# The regression

# An initial state that the data do not fix moves by about this much in one update at most.
_MAX_INITIAL_STATE_UPDATE_IN_SCALES = 3.0
# The rows that impose a given equilibrium outweigh the data by this factor, so that they hold almost exactly.
_CONSTRAINT_WEIGHT_FACTOR = 1e4


class Regression:
    """Minimise |design @ update - residual|² + unexplained, over an update of p[p_indices].

    The rows are the whitened prediction errors, compressed to a triangular matrix. The initial states are
    projected out: they follow the update, and `initial_state_gain` is what moving them alone would gain.
    `value_count` is the number of measured values. `equilibrium_error` is how far f misses an equilibrium
    that the user gave, in scales per radian.
    """

    def __init__(self, structure: Structure, p_indices: Indices, innovations: Innovations) -> None:
        model_set = structure.model_set
        self.structure, self.p_indices = structure, p_indices
        self.value_count = int(innovations.is_used.sum())

        # The first rows of each segment's factor say how its initial state follows p.
        factors = self._segment_factors(innovations)
        of_states, of_p = np.split(factors, [model_set.state_count], axis=1)
        self._initial_state_factors, coupling = np.split(of_states, [model_set.state_count], axis=2)
        self._initial_state_updates = -np.linalg.solve(self._initial_state_factors, coupling)
        self.initial_state_gain = float((coupling[:, :, -1] ** 2).sum())
        # What is left of all segments is one regression on p.
        factor = of_p[:, :, model_set.state_count :].reshape(-1, len(p_indices) + 1)
        if len(factors) > 1:
            factor = _triangular_factor(factor)

        self._magnitudes = model_set.natural_magnitudes(structure.p)[p_indices]
        self._scaled_design = factor[:-1, :-1] * self._magnitudes
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        self.equilibrium_error = 0.0
        if model_set.equilibrium is not None and len(p_indices):
            rows = self._equilibrium_rows(model_set.equilibrium)
            self.equilibrium_error = float(np.abs(rows[:, -1]).max())
            constraint_weight = _CONSTRAINT_WEIGHT_FACTOR * (self._norms * self._magnitudes).max()
            factor = _triangular_factor(np.vstack([constraint_weight * rows, factor]))
        self.design, self.residual = factor[:-1, :-1], -factor[:-1, -1]
        self.unexplained = float(factor[-1, -1] ** 2 + innovations.added_noise_squares)

    @property
    def target(self) -> Array:
        """The right-hand side if the unknowns are the coefficients themselves, and not their updates."""
        is_coefficient = self.p_indices < self.structure.dynamics.coefficient_count
        return self.residual + self.design @ (is_coefficient * self.structure.p[self.p_indices])

    def solve(self, active_terms: Support, damping: float = 0.0, fixed: Indices | None = None) -> Array:
        """Return the best p within its bounds, with these active terms and Marquardt's `damping`.

        All other coefficients become zero. The entries of p that are `fixed` keep their values.
        """
        structure, model_set, p = self.structure, self.structure.model_set, self.structure.p
        is_parameter = np.arange(len(p)) >= structure.dynamics.coefficient_count
        is_free = np.zeros(len(p), dtype=bool)
        is_free[structure.estimated_indices_with(active_terms)] = True
        is_inactive_coefficient = ~is_free & ~is_parameter
        update = np.where(is_inactive_coefficient, -p, 0.0)
        if fixed is not None:
            is_free[fixed] = False
        chosen = is_free[self.p_indices]
        free, norms = self.p_indices[chosen], self._norms[chosen]
        # A ridge keeps a parameter about where it is if the data hardly fix it, or only seem to because of
        # the integrator's error. Coefficients need none.
        ridge = is_parameter[free] * (1 / (self._magnitudes[chosen] * norms) + _MAX_TOLERANCE_IN_SCALES)
        design = np.vstack([self.design[:, chosen] / norms, np.diag(np.hypot(ridge, np.sqrt(damping)))])
        residual = np.append(self.residual - self.design @ update[self.p_indices], np.zeros(len(norms)))
        low, high = model_set.update_limits(p, structure.limits(active_terms))[:, free] * norms
        update[free] = bounded_least_squares(design, residual, low, high) / norms
        return model_set.updated(p, update)

    def structure_at(self, p: Array, active_terms: Support, share: float = 1.0) -> Structure:
        """Return the structure with this p and these terms, and with the initial states that suit them.

        A damped update takes only a `share` of the move that the initial states would make by themselves.
        """
        following_p = self._initial_state_updates[:, :, :-1] @ self._update_to(p)
        by_themselves = self._initial_state_updates[:, :, -1]
        initial_states = self.structure.initial_states + (following_p + share * by_themselves)
        return self.structure.with_changes(active_terms=active_terms, p=p, initial_states=initial_states)

    def sum_of_squares(self, p: Array) -> float:
        """Return the sum of squared whitened errors that the regression forecasts at this p."""
        left = self.residual - self.design @ self._update_to(p)
        return float(left @ left + self.unexplained)

    def min_sum_of_squares(self, coefficients: Sequence[int]) -> float:
        """Return the least sum of squares with these coefficients and all parameters, without any bound.

        It is cheaper than `solve`, and good enough to rank choices of terms.
        """
        is_parameter = self.p_indices >= self.structure.dynamics.coefficient_count
        chosen = np.isin(self.p_indices, coefficients) | is_parameter
        design, target = self.design[:, chosen] / self._norms[chosen], self.target
        left = target - design @ np.linalg.lstsq(design, target, rcond=ROUNDING_ERROR)[0]
        return float(left @ left + self.unexplained)

    def information(self, active_terms: Support) -> Array:
        """Return the eigenvalues of Fisher's information on the estimated numbers, in natural magnitudes.

        They say how sharply the data fix those numbers, for which the score charges.
        """
        chosen = np.isin(self.p_indices, self.structure.estimated_indices_with(active_terms))
        return np.linalg.svd(self._scaled_design[:, chosen], compute_uv=False) ** 2

    @cached_property
    def initial_state_information(self) -> Array:
        """The eigenvalues of Fisher's information on the initial states of all segments, in their scales."""
        in_scales = self._initial_state_factors * self.structure.model_set.scale
        return np.linalg.svd(in_scales, compute_uv=False).ravel() ** 2

    def _update_to(self, p: Array) -> Array:
        """Return the values of the regression's unknowns that lead to this p."""
        return self.structure.model_set.update_between(self.structure.p, p)[self.p_indices]

    def _segment_factors(self, innovations: Innovations) -> Array:
        """Return a triangular factor of each segment's regression, stacked along the first axis.

        Its columns are the initial state, p and the errors. In that order, its lower rows are free of the
        initial state.
        """
        structure, column_count = self.structure, innovations.whitened.shape[2]
        errors_last = np.roll(np.arange(column_count), -1)
        factors = []
        for segment, initial_state in zip(structure.record.segments, structure.initial_states, strict=True):
            rows = innovations.whitened[segment].reshape(-1, column_count)[:, errors_last]
            factors.append(
                _triangular_factor(np.vstack([self._prior_rows(initial_state, column_count), rows]))
            )
        return np.array(factors)

    def _prior_rows(self, initial_state: Array, column_count: int) -> Array:
        """Return the rows of the prior on an initial state.

        Where the model set has none, a wide prior about the present value damps the update.
        """
        model_set = self.structure.model_set
        wide_prior = initial_state, _MAX_INITIAL_STATE_UPDATE_IN_SCALES * model_set.scale
        mean, deviation = model_set.initial_state_prior or wide_prior
        rows = np.eye(len(initial_state), column_count)
        rows[:, -1] = initial_state - mean
        return rows / deviation[:, None]

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """Return the rows for f(equilibrium) = 0 at the mean input: ∂f/∂p and f, in scales per radian."""
        model_set, p, x = self.structure.model_set, self.structure.p, equilibrium[:, None]
        # The equilibrium may lie where a root's argument is zero, so the roots are softened a little.
        widths = NUMERICAL_FLOOR * edge_scales(model_set.dynamics, p, equilibrium, model_set.scale)
        field = VectorField(model_set.dynamics, p, self.p_indices, widths)
        local = field.with_modes(x, self.structure.record.u_mean[:, None], field.modes_by_sign(x))
        rows = np.column_stack([np.zeros((len(x), len(self.p_indices))), local.f])
        rows[field.equation_indices, field.wrt_indices] = local.df_dp[:, 0]
        return rows / (model_set.frequency * model_set.scale[:, None])


def linearised_regression(structure: Structure, p_indices: Indices) -> Regression | None:
    """Run the filter, and return the regression on these entries of p. None if the model diverges.

    They may include terms that are not active, so that the search can forecast their gain without a fit.
    """
    try:
        return Regression(structure, p_indices, FilterPass(structure, p_indices).innovations)
    except Diverged:
        return None


def bounded_least_squares(design: Array, target: Array, low: Array, high: Array) -> Array:
    """Solve a least-squares problem within bounds. They seldom matter, so it is first tried without them."""
    solution = np.asarray(np.linalg.lstsq(design, target, rcond=LAST_DIGITS_ERROR)[0], dtype=float)
    if np.any((solution < low) | (solution > high)):
        # SciPy needs each upper bound strictly above its lower one.
        high = np.maximum(high, np.nextafter(low, np.inf))
        return lsq_linear(design, target, bounds=(low, high), method="bvls").x
    return solution


def unit_columns(matrix: Array) -> Array:
    """Scale each column to a length of 1, so that its unit does not matter. A column of zeros stays."""
    return np.asarray(matrix / (np.linalg.norm(matrix, axis=0) + SMALLEST_MAGNITUDE))


def _triangular_factor(table: Array) -> Array:
    """Return a square triangular R with RᵀR = tableᵀ table, which is all that a regression needs."""
    factor = np.zeros((table.shape[1],) * 2)
    _, upper_rows = qr(table, mode="raw", check_finite=False)
    factor[: len(table)] = upper_rows
    return factor


# The best subsets of a regression's columns

# The search queues only this number of each subset's neighbours, since it would never come to worse ones.
_QUEUED_NEIGHBOURS = 12


@dataclass(frozen=True)
class SubsetCriterion:
    """An information criterion for subsets of a regression's columns.

    It is samples × log(sum of squares), plus the `penalty` of each column that is taken. A subset with k
    columns of the `group` also pays `group_penalty[k]`. No subset has more than `max_size` columns.
    """

    samples: float
    penalty: Array
    group: Mask
    group_penalty: Array
    max_size: int


def best_subsets(
    design: Array,
    target: Array,
    unexplained: float,
    criterion: SubsetCriterion,
    *,
    seeds: Iterable[Support] = (),
    visits: int,
) -> list[tuple[float, Support]]:
    """Return good subsets of the columns with their values of the criterion, the best first.

    A best-first search adds, drops or swaps one column at a time. It starts from each seed and from the empty
    set, and may make about `visits` moves that are no improvement. It is a heuristic, and proves nothing.
    `unexplained` is the part of the sum of squares that no column can reach.
    """
    design = unit_columns(design)
    scores: dict[Support, float] = {}
    starts = dict.fromkeys([*seeds, ()])
    for start in starts:
        queue: list[tuple[float, Support]] = [(0.0, start)]
        visits_left = visits // len(starts) + 1
        while queue and visits_left > 0:
            _, subset = heapq.heappop(queue)
            if subset in scores:
                continue
            scores[subset], neighbours = _neighbours(design, target, unexplained, subset, criterion)
            for entry in neighbours:
                heapq.heappush(queue, entry)
            # Going downhill is free, so that a long way to a large subset is not cut short.
            best_score, best = neighbours[0] if neighbours else (np.inf, subset)
            if best_score >= scores[subset] or best in scores:
                visits_left -= 1
    return sorted((score, subset) for subset, score in scores.items() if len(subset) <= criterion.max_size)


def _neighbours(
    design: Array, target: Array, unexplained: float, subset: Support, criterion: SubsetCriterion
) -> tuple[float, list[tuple[float, Support]]]:
    """Return a subset's score, and the best subsets that are one addition, removal or swap away.

    All are scored at once, in a table. Its entry (i, j) drops the subset's column i, and adds the design's
    column j. Its last row drops none, and its last column adds none.
    """
    chosen = list(subset)
    if (squares := _squares_after_swaps(design, target, chosen)) is None:
        return np.inf, []
    penalty, group = criterion.penalty, criterion.group
    table = (
        criterion.samples * np.log(squares + unexplained)
        + penalty[chosen].sum()
        + np.append(penalty, 0)
        - np.append(penalty[chosen], 0)[:, None]
    )
    count_in_group = group[chosen].sum() + np.append(group, 0) - np.append(group[chosen], 0)[:, None]
    table += criterion.group_penalty[count_in_group]
    own_score = float(table[-1, -1])

    # No column is taken twice. A full subset cannot grow, and one that is too large can only shrink.
    table[:, chosen] = table[-1, -1] = np.inf
    if len(chosen) >= criterion.max_size:
        table[-1] = np.inf
    if len(chosen) > criterion.max_size:
        table[:, :-1] = np.inf
    neighbours = []
    for flat in np.argsort(table, axis=None, kind="stable")[:_QUEUED_NEIGHBOURS]:
        i, j = divmod(int(flat), table.shape[1])
        if np.isfinite(table[i, j]):
            added = [j] if j < len(penalty) else []
            neighbours.append((float(table[i, j]), tuple(sorted(chosen[:i] + chosen[i + 1 :] + added))))
    return own_score, neighbours


def _squares_after_swaps(design: Array, target: Array, chosen: list[int]) -> Array | None:
    """Return the least sum of squares for each entry of the table in `_neighbours`, by one factorisation.

    The design's columns have a length of one. The result is None if the chosen ones are linearly dependent.
    """
    q, r = np.linalg.qr(design[:, chosen])
    if len(r) < len(chosen) or (chosen and np.abs(np.diag(r)).min() < LAST_DIGITS_ERROR):
        return None
    inverse, inside = np.linalg.inv(r), q.T @ design
    outside, residual = design - q @ inside, target - q @ (q.T @ target)
    # Dropping a column frees one direction of the subset's span. These are the parts of the target, and of
    # each column of the design, along that direction.
    lengths = np.linalg.norm(inverse, axis=1)
    freed_target = np.append(inverse @ (q.T @ target) / lengths, 0.0)[:, None]
    freed_design = np.vstack([inverse @ inside / lengths[:, None], np.zeros(design.shape[1])])
    # Adding a column gains the square of the residual's part along whatever is new in that column.
    new_squares = np.einsum("ij,ij->j", outside, outside) + freed_design**2
    products = residual @ outside + freed_design * freed_target
    is_independent = new_squares > LAST_DIGITS_ERROR**2
    gain = np.divide(products**2, new_squares, out=np.zeros_like(new_squares), where=is_independent)
    gain = np.column_stack([gain, np.zeros(len(gain))])
    return np.asarray(np.maximum(residual @ residual + freed_target**2 - gain, 0.0))
