"""The likelihood of a structure, by the extended Kalman filter (the prediction-error method).

    dx = (f(x, u, p) + loads) dt        y = h(x, u, p) + disturbances

The filter predicts each value from those before it. The prediction errors e are independent, with variances
S, so -2 log-likelihood is Σ log S + e²/S. Without loads the filter never corrects the state, and the
prediction is a plain simulation.

One pass integrates the equations, and keeps their linearisation along the way. Other disturbances can then
be tried on that linear model, which is several times cheaper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, Indices, Mask
from ..core.inputs import InputTable
from ..core.integrator import Integrator, advance
from ..core.jit import kernel
from ..core.tape import Registers, evaluate
from ..core.taped_dynamics import taped
from ..core.vector_field import edge_sizes
from .disturbances import Disturbance, SensorNoise
from .structure import Structure

# One step of the integrator may err by this share of the sensors' noise, within these shares of the scale.
# Its errors do not add up where the filter corrects the state.
_ERROR_SHARE = 1e-3
_ERROR_SHARE_WITH_LOADS = 0.1
_TOLERANCES = (1e-11, 1e-5)
# The edge of a root is softened over this multiple of the tolerance, which keeps its slope finite.
_SOFTENING_IN_TOLERANCES = 100.0
# A model that needs more integration steps than this for each node, or for each radian, is hopeless. A finer
# tolerance than the coarsest is allowed the steps that it takes.
_STEPS_PER_NODE = 12
# The budget is polled after this number of nodes.
_NODES_PER_POLL = 100_000


class Diverged(Exception):
    """The model cannot be followed through the record, or the work was stopped on the way."""


class _Noise(NamedTuple):
    """The disturbances in plain arrays. Each amplitude with a memory is a state of the filter."""

    white: Array  # (nodes, signals): the variance of the white noise on each value
    kicks: Array  # (nodes, loads): that of the white load on the interval before each node
    shapes: Array  # (nodes, amplitudes)
    targets: Indices  # (amplitudes,): the number of a signal, or -1 less the number of a load
    variances: Array
    rates: Array


class _LinearModel(NamedTuple):
    """Deviations from the predicted states. The last axes have the columns of the integrator's z."""

    intervals: Array
    starts_segment: Mask
    is_used: Mask
    transitions: Array  # (nodes, states, columns): column 0 is the deviation that the interval adds
    outputs: Array  # (nodes, signals, columns): column 0 is the plant's output less the measured value


class _Filter(NamedTuple):
    """The filter's states are the plant's, and then the amplitudes."""

    mean: Array  # (states, 1 + derivatives): the estimate, and its derivatives by the first state and by p
    covariance: Array
    transition: Array  # (plant's states, states)
    scratch: Array
    gain: Array
    table: Array  # (nodes, signals, 1 + derivatives): -e and its derivatives, over √S
    errors: Array  # (nodes, signals): e
    variances: Array  # (nodes, signals): S


@dataclass(frozen=True)
class Innovations:
    """The prediction errors, also at values that are left out. In `table` such values have rows of zeros."""

    table: Array
    errors: Array
    variances: Array
    is_used: Mask
    added_noise_squares: float  # what the record's blur would add to Σ e²/S

    @cached_property
    def misfit(self) -> float:
        """-2 log-likelihood, without the constant."""
        whitened = self.table[:, :, 0].ravel()
        total = np.log(self.variances[self.is_used]).sum() + whitened @ whitened + self.added_noise_squares
        return float(total) if np.isfinite(total) else np.inf


class Linearisation:
    """One pass of the filter, with the derivatives by each segment's first state and by p[`columns`]."""

    def __init__(self, structure: Structure, columns: Indices, budget: Budget | None = None) -> None:
        model_set, record = structure.model_set, structure.record
        self.structure, self.columns = structure, columns
        tape = taped(
            model_set.dynamics, structure.active_terms, tuple(columns.tolist()), model_set.disturbed_states
        )
        nodes, size, width = len(record.t), len(model_set.scale), tape.outputs.shape[1]
        # The compiled loops check no index.
        assert len(tape.outputs) == record.signals
        self.states = np.empty((nodes, size))
        self.states[record.starts_segment] = structure.starts
        transitions, outputs = np.zeros((nodes, size, width)), np.empty((nodes, record.signals, width))
        self._model = _LinearModel(
            record.intervals, record.starts_segment, structure.is_used, transitions, outputs
        )
        self._shapes: dict[tuple[type, int, float], Array] = {}

        tolerance, inputs = _tolerance(structure), structure.inputs.table
        widths = np.empty(0)
        if model_set.dynamics.smooth_form.edges:
            sizes = edge_sizes(model_set.dynamics, structure.p, structure.starts[0], model_set.scale)
            widths = max(_SOFTENING_IN_TOLERANCES * tolerance, 1e-7) * sizes
        steps = _STEPS_PER_NODE * np.maximum(record.intervals * record.frequency, 1).sum()
        steps = steps * (_TOLERANCES[1] / tolerance) ** 0.2 + 2 * len(inputs.knots) + 1_000
        work = tape.integrator(structure.p, widths, model_set.scale, tolerance, int(steps))
        noise = self._noise(structure.disturbances)
        state = self._new_filter(noise, 1 + size + len(columns))
        plant = (work, inputs, tape.load_registers, tape.output_code, tape.outputs, _fed_inputs(structure))
        for first in range(0, nodes, _NODES_PER_POLL):
            if first and budget is not None and budget.tell("Fitting the whole record"):
                raise Diverged
            rows = (first, min(first + _NODES_PER_POLL, nodes))
            if not _extended_filter(
                *plant, record.input_times, record.y, self.states, self._model, noise, state, *rows
            ):
                raise Diverged
        self.innovations = self._innovations(noise, state)
        if not np.isfinite(state.table).all():
            raise Diverged

    def under(self, disturbances: Sequence[Disturbance], *, derivatives: bool = True) -> Innovations:
        """The innovations of the linear model under other disturbances."""
        noise = self._noise(disturbances)
        state = self._new_filter(noise, self.innovations.table.shape[2] if derivatives else 1)
        _linear_filter(self._model, noise, state)
        return self._innovations(noise, state)

    def _innovations(self, noise: _Noise, state: _Filter) -> Innovations:
        used = self._model.is_used
        added_noise_squares = float((self.structure.record.added_variance / noise.white).sum(where=used))
        return Innovations(state.table, state.errors, state.variances, used, added_noise_squares)

    def _noise(self, disturbances: Sequence[Disturbance]) -> _Noise:
        record, disturbed_states = self.structure.record, self.structure.model_set.disturbed_states
        white = record.fixed_variances()
        kicks = np.zeros((len(record.t), len(disturbed_states)))
        shapes, amplitudes = [kicks[:, :0]], []
        for each in disturbances:
            key = (type(each), each.target, each.frequency)
            if key not in self._shapes:
                self._shapes[key] = each.shapes(record)
            shape = self._shapes[key]
            place = disturbed_states.index(each.target) if each.is_load else each.target
            if each.is_white:
                (kicks if each.is_load else white)[:, place] += each.variance * shape[:, 0] ** 2
            else:
                shapes.append(shape)
                amplitudes += [
                    (-1 - place if each.is_load else place, each.variance, each.rate)
                ] * shape.shape[1]
        targets, variances, rates = np.array(amplitudes, dtype=float).reshape(-1, 3).T.copy()
        return _Noise(
            white, kicks, np.ascontiguousarray(np.hstack(shapes)), targets.astype(np.intp), variances, rates
        )

    def _new_filter(self, noise: _Noise, width: int) -> _Filter:
        plant = self.states.shape[1]
        size = plant + len(noise.targets)
        return _Filter(
            mean=np.zeros((size, width)),
            covariance=np.zeros((size, size)),
            transition=np.zeros((plant, size)),
            scratch=np.zeros((size, max(size, width))),
            gain=np.zeros((2, size)),
            table=np.empty((*noise.white.shape, width)),
            errors=np.empty(noise.white.shape),
            variances=np.empty(noise.white.shape),
        )


def _fed_inputs(structure: Structure) -> Array:
    """`(nodes, inputs, 2)`: each input and its slope as the outputs see them. Without feedthrough, none."""
    axis = structure.record.input_times
    if not structure.dynamics.fed_through:
        return np.empty((len(axis), 0, 2))
    inputs = structure.inputs.fine
    return np.ascontiguousarray(np.transpose([inputs(axis), inputs(axis, derivative=1)]))


def _tolerance(structure: Structure) -> float:
    """A power of ten, so that small changes of the noise leave the integrator's steps as they are."""
    record = structure.record
    variances = record.noise**2
    for each in structure.disturbances:
        if isinstance(each, SensorNoise):
            variances[each.target] = max(each.variance, 1e-6 * variances[each.target])
    least = (np.sqrt(variances + record.added_variance.min(axis=0)) / record.y_scale).min()
    share = _ERROR_SHARE_WITH_LOADS if structure.may_have_model_error else _ERROR_SHARE
    return float(10 ** np.round(np.log10(np.clip(share * least, *_TOLERANCES))))


@kernel
def _filter_nodes(model: _LinearModel, noise: _Noise, state: _Filter, first: int, end: int) -> None:
    """The linear Kalman filter: for each node, predict across the interval, and correct by each value."""
    mean, covariance, transition, scratch = state.mean, state.covariance, state.transition, state.scratch
    plant, size = transition.shape
    width = mean.shape[1]
    loads = noise.kicks.shape[1]
    for k in range(first, end):
        if model.starts_segment[k]:
            for i in range(size):
                for j in range(size):
                    covariance[i, j] = noise.variances[i - plant] if i == j and i >= plant else 0.0
                for column in range(width):
                    mean[i, column] = 1.0 if column == 1 + i and i < plant else 0.0
        else:
            # Each amplitude forgets a part of itself, and then acts on the plant throughout the interval.
            for j in range(plant, size):
                kept = np.exp(-noise.rates[j - plant] * model.intervals[k])
                for column in range(width):
                    mean[j, column] *= kept
                for i in range(size):
                    covariance[i, j] *= kept
                    covariance[j, i] *= kept
                covariance[j, j] += (1 - kept**2) * noise.variances[j - plant]
            for i in range(plant):
                for j in range(plant):
                    transition[i, j] = model.transitions[k, i, 1 + j]
                for j in range(plant, size):
                    target = noise.targets[j - plant]
                    if target < 0:
                        transition[i, j] = (
                            model.transitions[k, i, plant - target] * noise.shapes[k, j - plant]
                        )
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
                        push = model.transitions[k, i, column] * model.transitions[k, j, column]
                        total += noise.kicks[k, load] * push
                    covariance[i, j] = covariance[j, i] = total
        for signal in range(noise.white.shape[1]):
            # `gain` has how the value depends on the states, and then its covariance with them.
            gain = state.gain
            for j in range(plant):
                gain[0, j] = model.outputs[k, signal, 1 + j]
            for j in range(plant, size):
                gain[0, j] = noise.shapes[k, j - plant] if noise.targets[j - plant] == signal else 0.0
            uncertainty = 0.0
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += covariance[i, j] * gain[0, j]
                gain[1, i] = total
                uncertainty += gain[0, i] * total
            variance = max(uncertainty, 0.0) + noise.white[k, signal]
            state.variances[k, signal] = variance
            weight = 1 / variance if model.is_used[k, signal] else 0.0
            root = np.sqrt(weight)
            for column in range(width):
                total = model.outputs[k, signal, 0] if column == 0 else 0.0
                if column > plant:
                    total = model.outputs[k, signal, column + loads]
                for j in range(size):
                    total += gain[0, j] * mean[j, column]
                if column == 0:
                    state.errors[k, signal] = -total
                state.table[k, signal, column] = total * root
                for i in range(size):
                    mean[i, column] -= gain[1, i] * weight * total
            for i in range(size):
                for j in range(size):
                    covariance[i, j] -= gain[1, i] * gain[1, j] * weight


def _linear_filter(model: _LinearModel, noise: _Noise, state: _Filter) -> None:
    _filter_nodes(model, noise, state, 0, len(model.intervals))


@kernel
def _extended_filter(
    work: Integrator,
    inputs: InputTable,
    load_registers: Registers,
    output_code: Registers,
    output_registers: Registers,
    fed_inputs: Array,
    t: Array,
    y: Array,
    states: Array,
    model: _LinearModel,
    noise: _Noise,
    state: _Filter,
    first: int,
    end: int,
) -> bool:
    """Integrate from each corrected state to the next node, and filter there. Returns whether that worked."""
    size = work.states
    for k in range(first, end):
        if not model.starts_segment[k]:
            for i in range(size):
                for column in range(work.columns):
                    work.z[i, column] = 1.0 if column == 1 + i else 0.0
                work.z[i, 0] = states[k - 1, i] + state.mean[i, 0]
            for load in range(len(load_registers)):
                total = 0.0
                for j in range(len(noise.targets)):
                    if noise.targets[j] == -1 - load:
                        kept = np.exp(-noise.rates[j] * model.intervals[k])
                        total += kept * noise.shapes[k, j] * state.mean[size + j, 0]
                work.values[load_registers[load]] = total
            if not advance(work, inputs, t[k - 1], t[k]):
                return False
            for i in range(size):
                states[k, i] = work.z[i, 0]
                # The correction and the loads are already in the new state, so they must cause no deviation.
                known = 0.0
                for j in range(size):
                    known += work.z[i, 1 + j] * state.mean[j, 0]
                for load in range(len(load_registers)):
                    known += work.z[i, 1 + size + load] * work.values[load_registers[load]]
                model.transitions[k, i, 0] = -known
                for column in range(1, work.columns):
                    model.transitions[k, i, column] = work.z[i, column]
        for i in range(size):
            work.values[i] = states[k, i]
        for j in range(fed_inputs.shape[1]):
            for derivative in range(2):
                work.values[work.input_registers[j, derivative]] = fed_inputs[k, j, derivative]
        evaluate(output_code, len(output_code), work.values)
        for signal in range(y.shape[1]):
            for column in range(work.columns):
                model.outputs[k, signal, column] = work.values[output_registers[signal, column]]
            model.outputs[k, signal, 0] -= y[k, signal]
        _filter_nodes(model, noise, state, k, k + 1)
    return True
