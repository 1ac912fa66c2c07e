"""The likelihood of a structure, by the extended Kalman filter (the prediction-error method).

    dx = (f(x, u, p) + loads) dt        y = h(x, u, p) + disturbances

The filter predicts each value from those before it. The prediction errors e, or innovations, are independent,
with variances S, so -2 log-likelihood is Σ log S + e²/S. Without loads the filter never corrects the state,
and the prediction is a plain simulation. The filter's state is the plant's, followed by the amplitude of each
disturbance that has a memory.

One pass integrates the equations, and keeps their linearisation along the way. Other disturbances can then
be tried on that linear model, which is several times cheaper.

The fit, linearised about one trajectory, as a linear regression.

Solving it is a Gauss-Newton step. Solving it on subsets of its columns forecasts how other terms would fit.
The vector p holds the library's coefficients, and then the parameters.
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
from ..core.tolerances import NUMERICAL_FLOOR
from .disturbances import Disturbance, SensorNoise
from .record import RESOLUTION_SHARE, Record
from .structure import Structure

# One step of the integrator may err by this share of the sensors' noise. It may err by more where loads make
# the filter correct the state, since the errors then do not add up.
_STEP_ERROR_IN_NOISE = 1e-3
_STEP_ERROR_IN_NOISE_WITH_LOADS = 0.1
# The finest and the coarsest tolerance of the integrator, as shares of a state's scale.
_TOLERANCE_LIMITS = (1e-11, 1e-5)
# The edge of a square root is rounded off over this multiple of the tolerance, which keeps its slope finite.
_SOFTENING_IN_TOLERANCES = 100.0
# At the coarsest tolerance, a model that needs more integration steps for each sample is given up.
_MAX_STEPS_PER_SAMPLE = 12
# The time limit is checked after this number of samples.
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
    rates: Array  # (amplitudes,): at which each forgets its past


class _LinearModel(NamedTuple):
    """The equations, linearised along the predicted states.

    The last axis of `transitions` and `outputs` has a constant, and then the derivatives by the states, by
    the loads and by the estimated entries of p.
    """

    intervals: Array
    starts_segment: Mask
    is_used: Mask
    transitions: Array  # (samples, states, columns): the constant is the deviation that the interval adds
    outputs: Array  # (samples, signals, columns): the constant is the plant's output less the measured value


class _Filter(NamedTuple):
    """The filter's working arrays and its results. The compiled loops allocate nothing themselves."""

    # (filter's states, 1 + derivatives): the estimated deviation from the predicted states, and its
    # derivatives by the initial state and by p
    mean: Array
    covariance: Array  # P
    transition: Array  # (plant's states, filter's states): A
    scratch: Array
    output_row: Array  # (filter's states,): the row of C for one signal
    cross_covariance: Array  # (filter's states,): P Cᵀ, which over S is Kalman's gain
    table: Array  # (samples, signals, 1 + derivatives): -e and its derivatives, over √S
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
    is_used: Mask
    added_noise_squares: float  # what the record's added noise would add to Σ e²/S, if it were in the data

    @cached_property
    def misfit(self) -> float:
        """-2 log-likelihood, without its constant. It is infinite where the filter has failed."""
        whitened = self.whitened[:, :, 0].ravel()
        total = np.log(self.variances[self.is_used]).sum() + whitened @ whitened + self.added_noise_squares
        return float(total) if np.isfinite(total) else np.inf


class FilterPass:
    """One pass of the extended Kalman filter. It raises `Diverged` if the model cannot be followed.

    The innovations come with their derivatives by each segment's initial state and by p[`columns`].
    """

    def __init__(self, structure: Structure, columns: Indices, budget: Budget | None = None) -> None:
        model_set, record = structure.model_set, structure.record
        self.structure, self.p_indices = structure, columns
        tape = taped(
            model_set.dynamics, structure.active_terms, tuple(columns.tolist()), model_set.disturbed_states
        )
        samples, size, width = len(record.t), model_set.state_count, tape.outputs.shape[1]
        # The compiled loops check no index.
        assert len(tape.outputs) == record.signal_count
        self.states = np.empty((samples, size))
        self.states[record.starts_segment] = structure.initial_states
        self._model = _LinearModel(
            record.intervals,
            record.starts_segment,
            structure.is_used,
            transitions=np.zeros((samples, size, width)),
            outputs=np.empty((samples, record.signal_count, width)),
        )
        self._shapes: dict[tuple[type, int, float], Array] = {}

        tolerance, inputs = _tolerance(structure), structure.inputs.table
        widths = _root_softening(structure, tolerance)
        max_steps = _max_integration_steps(record, tolerance, len(inputs.knots))
        integrator = tape.integrator(structure.p, widths, model_set.scale, tolerance, max_steps)
        noise = self._noise(structure.disturbances)
        state = self._new_filter(noise, 1 + size + len(columns))
        plant = (integrator, inputs, tape.load_registers, tape.output_code, tape.outputs)
        data = (_feedthrough_inputs(structure), record.input_times, record.y)
        for first in range(0, samples, _SAMPLES_PER_BUDGET_CHECK):
            if first and budget is not None and budget.tell("Fitting the whole record"):
                raise Diverged
            end = min(first + _SAMPLES_PER_BUDGET_CHECK, samples)
            if not _extended_filter(*plant, *data, self.states, self._model, noise, state, first, end):
                raise Diverged
        self.innovations = self._innovations(noise, state)
        if not np.isfinite(state.table).all():
            raise Diverged

    def innovations_under(
        self, disturbances: Sequence[Disturbance], *, derivatives: bool = True
    ) -> Innovations:
        """Return the innovations of the linearised model under other disturbances, without integrating."""
        noise = self._noise(disturbances)
        state = self._new_filter(noise, self.innovations.whitened.shape[2] if derivatives else 1)
        _linear_filter(self._model, noise, state, 0, len(self.states))
        return self._innovations(noise, state)

    def _innovations(self, noise: _Noise, state: _Filter) -> Innovations:
        """Collect the results of a pass."""
        used = self._model.is_used
        added_squares = float((self.structure.record.added_variance / noise.measurement).sum(where=used))
        return Innovations(state.table, state.errors, state.variances, used, added_squares)

    def _noise(self, disturbances: Sequence[Disturbance]) -> _Noise:
        """Sort the disturbances into white measurement noise, white process noise, and filter states."""
        record, disturbed_states = self.structure.record, self.structure.model_set.disturbed_states
        measurement = record.fixed_variances()
        process = np.zeros((len(record.t), len(disturbed_states)))
        shapes, amplitudes = [process[:, :0]], []
        for each in disturbances:
            key = (type(each), each.target, each.frequency)
            if key not in self._shapes:
                self._shapes[key] = each.shapes(record)
            shape = self._shapes[key]
            index = disturbed_states.index(each.target) if each.is_load else each.target
            if each.is_white:
                white = process if each.is_load else measurement
                white[:, index] += each.variance * shape[:, 0] ** 2
            else:
                shapes.append(shape)
                target = -1 - index if each.is_load else index
                amplitudes += [(target, each.variance, each.rate)] * shape.shape[1]
        targets, variances, rates = np.array(amplitudes, dtype=float).reshape(-1, 3).T.copy()
        all_shapes = np.ascontiguousarray(np.hstack(shapes))
        return _Noise(measurement, process, all_shapes, targets.astype(np.intp), variances, rates)

    def _new_filter(self, noise: _Noise, width: int) -> _Filter:
        """Allocate the arrays for a pass. `width` is one more than the number of derivatives."""
        plant = self.states.shape[1]
        size = plant + len(noise.targets)
        return _Filter(
            mean=np.zeros((size, width)),
            covariance=np.zeros((size, size)),
            transition=np.zeros((plant, size)),
            scratch=np.zeros((size, max(size, width))),
            output_row=np.zeros(size),
            cross_covariance=np.zeros(size),
            table=np.empty((*noise.measurement.shape, width)),
            errors=np.empty(noise.measurement.shape),
            variances=np.empty(noise.measurement.shape),
        )


def _feedthrough_inputs(structure: Structure) -> Array:
    """Return `(samples, inputs, 2)`: each input and its slope, or no inputs if the outputs hold none."""
    times = structure.record.input_times
    if not structure.dynamics.feedthrough_indices:
        return np.empty((len(times), 0, 2))
    inputs = structure.inputs.uncoarsened
    return np.ascontiguousarray(np.transpose([inputs(times), inputs(times, derivative=1)]))


def _tolerance(structure: Structure) -> float:
    """Return the integrator's tolerance, well below the noise of the most exact sensor.

    It is a power of ten, so that small changes of the noise leave the integrator's steps as they are.
    """
    record = structure.record
    variances = record.noise**2
    for each in structure.disturbances:
        if isinstance(each, SensorNoise):
            variances[each.target] = max(each.variance, 1e-6 * variances[each.target])
    noise_in_scales = (np.sqrt(variances + record.added_variance.min(axis=0)) / record.y_scale).min()
    share = _STEP_ERROR_IN_NOISE_WITH_LOADS if structure.may_have_model_error else _STEP_ERROR_IN_NOISE
    return float(10 ** np.round(np.log10(np.clip(share * noise_in_scales, *_TOLERANCE_LIMITS))))


def _root_softening(structure: Structure, tolerance: float) -> Array:
    """Return the width over which the edge of each root in the equations is rounded off."""
    dynamics = structure.dynamics
    if not dynamics.smooth_form.edges:
        return np.empty(0)
    sizes = edge_scales(dynamics, structure.p, structure.initial_states[0], structure.model_set.scale)
    return max(_SOFTENING_IN_TOLERANCES * tolerance, RESOLUTION_SHARE) * sizes


def _max_integration_steps(record: Record, tolerance: float, input_knots: int) -> int:
    """Return the number of integration steps after which a pass counts as diverged."""
    # An interval that spans several radians of the motion counts as that number of samples.
    steps = _MAX_STEPS_PER_SAMPLE * np.maximum(record.intervals * record.frequency, 1).sum()
    # A method of order five takes steps in proportion to the fifth root of its tolerance.
    steps = steps * (_TOLERANCE_LIMITS[1] / tolerance) ** 0.2
    # Each change of an input ends a step, and a short record gets some spare ones.
    return int(steps + 2 * input_knots + 1_000)


@kernel
def _linear_filter(model: _LinearModel, noise: _Noise, state: _Filter, first: int, end: int) -> None:
    """Run the Kalman filter of the linear model from sample `first` up to `end`.

    Column 0 of the mean is the estimate. Its other columns are derivatives, and go through the same filter.
    The matrix products are written as loops, because the matrices are tiny and nothing may be allocated.
    """
    mean, covariance, transition, scratch = state.mean, state.covariance, state.transition, state.scratch
    output_row, cross_covariance = state.output_row, state.cross_covariance
    plant, size = transition.shape
    width = mean.shape[1]
    loads = noise.process.shape[1]
    for k in range(first, end):
        if model.starts_segment[k]:
            # The initial state is a fitted number, so only the amplitudes are uncertain.
            for i in range(size):
                for j in range(size):
                    covariance[i, j] = noise.variances[i - plant] if i == j and i >= plant else 0.0
                for column in range(width):
                    mean[i, column] = 1.0 if column == 1 + i and i < plant else 0.0
        else:
            # Time update of the amplitudes: each forgets a part of itself, and gains as much new variance.
            for j in range(plant, size):
                kept = np.exp(-noise.rates[j - plant] * model.intervals[k])
                for column in range(width):
                    mean[j, column] *= kept
                for i in range(size):
                    covariance[i, j] *= kept
                    covariance[j, i] *= kept
                covariance[j, j] += (1 - kept**2) * noise.variances[j - plant]
            # A: how the plant's next state depends on its present one, and on the amplitudes of the loads.
            for i in range(plant):
                for j in range(plant):
                    transition[i, j] = model.transitions[k, i, 1 + j]
                for j in range(plant, size):
                    target = noise.targets[j - plant]
                    if target < 0:
                        by_load = model.transitions[k, i, plant - target]
                        transition[i, j] = by_load * noise.shapes[k, j - plant]
            # Time update of the mean: x = A x + constant. A derivative by p gains the interval's own.
            for i in range(plant):
                for column in range(width):
                    total = model.transitions[k, i, 0] if column == 0 else 0.0
                    if column > plant:
                        total = model.transitions[k, i, column + loads]
                    for j in range(size):
                        total += transition[i, j] * mean[j, column]
                    scratch[i, column] = total
            for i in range(plant):
                for column in range(width):
                    mean[i, column] = scratch[i, column]
            # Time update of the covariance: P = A P Aᵀ + B Q Bᵀ, with A P in `scratch`.
            for i in range(plant):
                for j in range(size):
                    total = 0.0
                    for other in range(size):
                        total += transition[i, other] * covariance[other, j]
                    scratch[i, j] = total
            for i in range(plant):
                for j in range(plant, size):
                    covariance[i, j] = covariance[j, i] = scratch[i, j]
                for j in range(i + 1):
                    total = 0.0
                    for other in range(size):
                        total += scratch[i, other] * transition[j, other]
                    for load in range(loads):
                        column = 1 + plant + load
                        effect = model.transitions[k, i, column] * model.transitions[k, j, column]
                        total += noise.process[k, load] * effect
                    covariance[i, j] = covariance[j, i] = total
        # The measurement update takes one signal at a time, so that no matrix has to be inverted.
        for signal in range(noise.measurement.shape[1]):
            for j in range(plant):
                output_row[j] = model.outputs[k, signal, 1 + j]
            for j in range(plant, size):
                output_row[j] = noise.shapes[k, j - plant] if noise.targets[j - plant] == signal else 0.0
            # S = C P Cᵀ + R
            uncertainty = 0.0
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += covariance[i, j] * output_row[j]
                cross_covariance[i] = total
                uncertainty += output_row[i] * total
            variance = max(uncertainty, 0.0) + noise.measurement[k, signal]
            state.variances[k, signal] = variance
            weight = 1 / variance if model.is_used[k, signal] else 0.0
            root = np.sqrt(weight)
            # `total` is the prediction less the measurement, -e. Then x = x + P Cᵀ e / S.
            for column in range(width):
                total = model.outputs[k, signal, 0] if column == 0 else 0.0
                if column > plant:
                    total = model.outputs[k, signal, column + loads]
                for j in range(size):
                    total += output_row[j] * mean[j, column]
                if column == 0:
                    state.errors[k, signal] = -total
                state.table[k, signal, column] = total * root
                for i in range(size):
                    mean[i, column] -= cross_covariance[i] * weight * total
            # P = P - P Cᵀ C P / S
            for i in range(size):
                for j in range(size):
                    covariance[i, j] -= cross_covariance[i] * cross_covariance[j] * weight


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
    model: _LinearModel,
    noise: _Noise,
    state: _Filter,
    first: int,
    end: int,
) -> bool:
    """For each sample: integrate from the last corrected state, linearise there, and run the linear filter.

    It fills in `states` and `model`, and returns False if the integration fails. The integrator's z has the
    state in column 0, and its sensitivities in the others. Its `values` are the registers of the equations.
    """
    size, z, values = integrator.state_count, integrator.z, integrator.values
    for k in range(first, end):
        if not model.starts_segment[k]:
            for i in range(size):
                for column in range(integrator.column_count):
                    z[i, column] = 1.0 if column == 1 + i else 0.0
                z[i, 0] = states[k - 1, i] + state.mean[i, 0]
            # Each load is held at its predicted value throughout the interval.
            for load in range(len(load_registers)):
                total = 0.0
                for j in range(len(noise.targets)):
                    if noise.targets[j] == -1 - load:
                        kept = np.exp(-noise.rates[j] * model.intervals[k])
                        total += kept * noise.shapes[k, j] * state.mean[size + j, 0]
                values[load_registers[load]] = total
            if not advance(integrator, inputs, t[k - 1], t[k]):
                return False
            for i in range(size):
                states[k, i] = z[i, 0]
                # The correction and the loads are already in the new state. The linear filter will add their
                # effect again, so its constant takes that away.
                included = 0.0
                for j in range(size):
                    included += z[i, 1 + j] * state.mean[j, 0]
                for load in range(len(load_registers)):
                    included += z[i, 1 + size + load] * values[load_registers[load]]
                model.transitions[k, i, 0] = -included
                for column in range(1, integrator.column_count):
                    model.transitions[k, i, column] = z[i, column]
        # The outputs and their derivatives, at the predicted state.
        for i in range(size):
            values[i] = states[k, i]
        for j in range(feedthrough_inputs.shape[1]):
            for derivative in range(2):
                values[integrator.input_registers[j, derivative]] = feedthrough_inputs[k, j, derivative]
        evaluate(output_code, len(output_code), values)
        for signal in range(y.shape[1]):
            for column in range(integrator.column_count):
                model.outputs[k, signal, column] = values[output_registers[signal, column]]
            model.outputs[k, signal, 0] -= y[k, signal]
        _linear_filter(model, noise, state, k, k + 1)
    return True


# An initial state that the data do not fix moves by about this much in one step at most.
_START_STEP_IN_SCALES = 3.0
# The rows that impose a given equilibrium outweigh the data by this factor.
_CONSTRAINT_WEIGHT = 1e4
# The derivatives are accurate to about this share, so a parameter is always damped by as much.
_DERIVATIVE_ERROR = 1e-5
# The search over subsets queues this number of each subset's best neighbours.
_QUEUED_NEIGHBOURS = 12


class Regression:
    """Minimise |design @ step - residual|² + unexplained, over a step of p[columns].

    The rows are the whitened prediction errors, compressed to a triangular matrix. The initial states are
    projected out: they follow the step, and `initial_state_gain` is what moving them alone would gain.
    `values` is the number of measured values. `violation` is how far f misses a given equilibrium, in
    observed rates.
    """

    def __init__(self, structure: Structure, columns: Indices, innovations: Innovations) -> None:
        model_set, record = structure.model_set, structure.record
        self.structure, self.p_indices = structure, columns
        # For each value, `table` has the whitened error, and then its derivatives by the initial state and p.
        size, table = model_set.state_count, innovations.whitened
        self.value_count = int(innovations.is_used.sum())
        # The initial state comes first and the errors last, so that a triangular factor projects it out.
        order = np.roll(np.arange(table.shape[2]), -1)
        factors = []
        for segment, start in zip(record.segments, structure.initial_states, strict=True):
            rows = table[segment].reshape(-1, len(order))[:, order]
            factors.append(_triangular_factor(np.vstack([self._start_rows(start, len(order)), rows])))
        stacked = np.array(factors)
        self._start_factors = stacked[:, :size, :size]
        self._start_steps = -np.linalg.solve(self._start_factors, stacked[:, :size, size:])
        self.initial_state_gain = float((stacked[:, :size, -1] ** 2).sum())
        # What is left of all segments is one regression on p.
        factor = stacked[0, size:, size:]
        if len(stacked) > 1:
            factor = _triangular_factor(stacked[:, size:, size:].reshape(-1, len(columns) + 1))

        self._sizes = model_set.natural_magnitudes(structure.p)[columns]
        self._scaled_design = factor[:-1, :-1] * self._sizes
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        self.equilibrium_error = 0.0
        if model_set.equilibrium is not None and len(columns):
            rows = self._equilibrium_rows(model_set.equilibrium)
            self.equilibrium_error = float(np.abs(rows[:, -1]).max())
            weight = _CONSTRAINT_WEIGHT * (self._norms * self._sizes).max()
            factor = _triangular_factor(np.vstack([weight * rows, factor]))
        self.design, self.residual = factor[:-1, :-1], -factor[:-1, -1]
        self.unexplained = float(factor[-1, -1] ** 2 + innovations.added_noise_squares)

    @property
    def target(self) -> Array:
        """The right-hand side if the unknowns are the coefficients themselves, and not their steps."""
        is_coefficient = self.p_indices < self.structure.dynamics.coefficient_count
        return self.residual + self.design @ (is_coefficient * self.structure.p[self.p_indices])

    def solve(self, active_terms: Support, damping: float = 0.0, fixed: Indices | None = None) -> Array:
        """Return the best p within its bounds, with these active terms and Marquardt's `damping`.

        All other coefficients become zero. The entries of p that are `fixed` keep their values.
        """
        structure, model_set = self.structure, self.structure.model_set
        coefficients, p = structure.dynamics.coefficient_count, structure.p
        is_free = np.zeros(len(p), dtype=bool)
        is_free[structure.estimated_indices_with(active_terms)] = True
        is_dropped = ~is_free & (np.arange(len(p)) < coefficients)
        step = np.where(is_dropped, -p, 0.0)
        if fixed is not None:
            is_free[fixed] = False
        chosen = is_free[self.p_indices]
        columns, norms = self.p_indices[chosen], self._norms[chosen]
        # A ridge keeps a parameter that the data hardly fix about where it is. Coefficients need none.
        ridge = (columns >= coefficients) * (1 / (self._sizes[chosen] * norms) + _DERIVATIVE_ERROR)
        design = np.vstack([self.design[:, chosen] / norms, np.diag(np.hypot(ridge, np.sqrt(damping)))])
        residual = np.append(self.residual - self.design @ step[self.p_indices], np.zeros(len(norms)))
        low, high = model_set.update_limits(p, structure.limits(active_terms))[:, columns] * norms
        step[columns] = bounded_least_squares(design, residual, low, high) / norms
        return model_set.updated(p, step)

    def structure_at(self, p: Array, active_terms: Support, share: float = 1.0) -> Structure:
        """Return the structure with this p and these terms, and with the initial states that suit them.

        A damped step takes only a `share` of the move that the initial states would make by themselves.
        """
        step = self._step_to(p)
        change = self._start_steps[:, :, :-1] @ step + share * self._start_steps[:, :, -1]
        return self.structure.with_changes(
            active_terms=active_terms, p=p, initial_states=self.structure.initial_states + change
        )

    def sum_of_squares(self, p: Array) -> float:
        """Return the sum of squared whitened errors that the regression forecasts at this p."""
        left = self.residual - self.design @ self._step_to(p)
        return float(left @ left + self.unexplained)

    def min_sum_of_squares(self, coefficients: Sequence[int]) -> float:
        """Return the least sum of squares with these coefficients and all parameters, without any bound."""
        is_parameter = self.p_indices >= self.structure.dynamics.coefficient_count
        chosen = np.isin(self.p_indices, coefficients) | is_parameter
        design, target = self.design[:, chosen] / self._norms[chosen], self.target
        left = target - design @ np.linalg.lstsq(design, target, rcond=1e-10)[0]
        return float(left @ left + self.unexplained)

    def information(self, active_terms: Support) -> Array:
        """Return the eigenvalues of Fisher's information on the estimated numbers, in their natural sizes."""
        chosen = np.isin(self.p_indices, self.structure.estimated_indices_with(active_terms))
        return np.linalg.svd(self._scaled_design[:, chosen], compute_uv=False) ** 2

    @cached_property
    def initial_state_information(self) -> Array:
        """The eigenvalues of Fisher's information on the initial states of all segments, in their scales."""
        return (
            np.linalg.svd(self._start_factors * self.structure.model_set.scale, compute_uv=False).ravel() ** 2
        )

    def _step_to(self, p: Array) -> Array:
        """Return the step of the regression's columns that leads to this p."""
        return self.structure.model_set.update_between(self.structure.p, p)[self.p_indices]

    def _start_rows(self, start: Array, width: int) -> Array:
        """Return the rows of the prior on an initial state.

        Where the model set has none, a wide prior about the present value damps the step.
        """
        model_set = self.structure.model_set
        mean, deviation = model_set.initial_state_prior or (start, _START_STEP_IN_SCALES * model_set.scale)
        rows = np.eye(len(start), width)
        rows[:, -1] = start - mean
        return rows / deviation[:, None]

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """Return the rows for f(equilibrium) = 0 at the mean input: ∂f/∂p and f, in observed rates."""
        model_set, p, x = self.structure.model_set, self.structure.p, equilibrium[:, None]
        widths = NUMERICAL_FLOOR * edge_scales(model_set.dynamics, p, equilibrium, model_set.scale)
        field = VectorField(model_set.dynamics, p, self.p_indices, widths)
        local = field.with_modes(x, self.structure.record.u_mean[:, None], field.modes_by_sign(x))
        rows = np.column_stack([np.zeros((len(x), len(self.p_indices))), local.f])
        rows[field.equation_indices, field.wrt_indices] = local.df_dp[:, 0]
        return rows / (model_set.frequency * model_set.scale[:, None])


def linearised_regression(structure: Structure, columns: Indices) -> Regression | None:
    """Run the filter, and return the regression on these entries of p. None if the model diverges."""
    try:
        return Regression(structure, columns, FilterPass(structure, columns).innovations)
    except Diverged:
        return None


def bounded_least_squares(design: Array, target: Array, low: Array, high: Array) -> Array:
    """Solve a least-squares problem within bounds. They seldom matter, so it is first tried without them."""
    solution = np.asarray(np.linalg.lstsq(design, target, rcond=1e-13)[0], dtype=float)
    if np.any((solution < low) | (solution > high)):
        return lsq_linear(design, target, (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls").x
    return solution


def _triangular_factor(table: Array) -> Array:
    """Return a square triangular R with RᵀR = tableᵀ table, which is all that a regression needs."""
    factor = np.zeros((table.shape[1],) * 2)
    factor[: len(table)] = qr(table, mode="raw", check_finite=False)[1]
    return factor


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
    visits: int = 60,
) -> list[tuple[float, Support]]:
    """Return good subsets of the columns with their values of the criterion, the best first.

    A best-first search adds, drops or swaps one column at a time. It starts from each seed and from the empty
    set, and may make about `visits` steps that are no improvement. It is a heuristic, and proves nothing.
    `unexplained` is the part of the sum of squares that no column can reach.
    """
    sizes = np.linalg.norm(design, axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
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

    All are scored from one QR factorisation, in a table. Its entry (i, j) drops the subset's column i, and
    adds the design's column j. Its last row drops none, and its last column adds none.
    """
    chosen = list(subset)
    q, r = np.linalg.qr(design[:, chosen])
    is_singular = len(r) < len(chosen) or (chosen and np.abs(np.diag(r)).min() < 1e-12)
    if is_singular:
        return np.inf, []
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
    gain = np.where(new_squares > 1e-22, products**2 / np.maximum(new_squares, 1e-22), 0.0)
    gain = np.column_stack([gain, np.zeros(len(gain))])
    squares = np.maximum(residual @ residual + freed_target**2 - gain, 0.0)

    penalty, group = criterion.penalty, criterion.group
    table = (
        criterion.samples * np.log(squares + unexplained)
        + penalty[chosen].sum()
        + np.append(penalty, 0)
        - np.append(penalty[chosen], 0)[:, None]
    )
    members = group[chosen].sum() + np.append(group, 0) - np.append(group[chosen], 0)[:, None]
    table += criterion.group_penalty[members]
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
