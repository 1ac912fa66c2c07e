"""What a picture of state space shows: the flow, V, the region and the data, gathered and checked.

Nothing is drawn here. `make_scene` fills in whatever the caller left out, `estimated_states` supplies the
states that were not measured, and `slice_through` picks the plane on which more than two states are drawn.

A region is a level set of a Lyapunov function, within a box. Three of its attributes matter here.
`uncertain` has the range of each perturbation, which is an input or an uncertain number. `target` is a box
that all trajectories approach, where they need not converge to a point. `conserved` lists the sums of states
that never change. A model's `stable_on` is the box of starts that the user asked the fit to prove stable.

A `SimulatedRun` has a run's measured signals `y` beside the `simulated` ones and the simulated states `x`.
Its slice `used` holds the samples that were fitted if it `is_fitted`, and else those that set its start.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, PerState, as_box, as_point, real_array
from ..core.data import MIN_SAMPLES, Data, as_data
from ..core.exact_numbers import decimal, exact
from ..core.expressions import to_text
from ..core.parsing import ExpressionLike, parse
from ..core.symbolic import substitute
from ..core.tolerances import ROUNDING_ERROR
from ..errors import InputError
from ..metrics import grid
from ..model import Model, fitted_extent, output_names, proved_region, simulator_of
from ..proof.arguments import with_parameters
from ..proof.check.region import Region, is_proved_for
from ..report import Report
from ..systems import System, system_dynamics
from ..validation.prediction import SimulatedRun, simulate_runs, split_into_periods
from .style import subsample, truncated

# The space around the data, as a share of their range.
_PADDING_SHARE = 0.2
# The same around a region, whose edge need only be in view.
TIGHT_PADDING_SHARE = 0.05
# Axes that are wider than the data by this factor shrink them to a speck.
_MAX_ZOOM_OUT = 4
# These two limit the cost of estimating the states of a long record. A picture could not show more.
_MAX_SEGMENTS = 16
_MAX_SAMPLES_PER_SEGMENT = 200


@dataclass(frozen=True)
class Scene:
    """Everything that a picture of state space shows."""

    states: tuple[sympy.Symbol, ...]
    names: tuple[str, ...]  # the label of each state's axis
    f: tuple[sympy.Expr, ...]  # with `input_values` put in
    V: sympy.Expr | None
    region: Region | None
    equilibrium: Array | None
    box: Array  # the limits of the axes, `(states, 2)`
    samples: Array  # `(points, states)`
    counterexamples: Array  # `(points, states)`
    # False for a region that was only written down, or that belongs to other equations.
    proved: bool
    # True where the region is not a level set of V. The model's text calls the region's function W.
    region_has_other_function: bool
    # The box that the region was asked to hold.
    stable_on: Array | None
    # The constant value of each perturbation, for which the flow is drawn.
    input_values: dict[sympy.Symbol, float]


def make_scene(
    subject: Model | System,
    data: Data | ArrayLike | None = None,
    box: ArrayLike | None = None,
    *,
    V: ExpressionLike | None = None,
    region: Region | None = None,
    equilibrium: PerState | None = None,
    counterexamples: ArrayLike | None = None,
    samples: Array | None = None,
) -> Scene:
    """Check a plot's arguments, and take whatever they leave out from the model or the region.

    A model's own V and region are shown only if neither is given. `samples` are the data's states, for a
    caller that has estimated them already.
    """
    if not isinstance(subject, Model | System):
        raise InputError(
            f"A Model or a System is needed, not {type(subject).__name__}. Use System(f, names)."
        )
    states = subject.states
    labels: dict[sympy.Expr, str] = {}
    stable_on = None
    if isinstance(subject, Model):
        labels = dict(zip(subject.outputs, subject.labels, strict=False))
        if subject.report.stable_on:
            stable_on = np.array(subject.report.stable_on)
        if V is None and region is None:
            V, region = subject.V, subject.region
        # The model's equilibrium is that under its mean inputs, which a region's ranges may leave out.
        if equilibrium is None and (region is None or _covers_mean_inputs(region.uncertain, subject)):
            equilibrium = subject.equilibrium
    if region is not None:
        V = region.V if V is None else V
        equilibrium = region.equilibrium if equilibrium is None else equilibrium
    V_expression = None if V is None else parse(V, states, what="V")
    centre = None if equilibrium is None else as_point(equilibrium, states, "equilibrium")

    if samples is None:
        samples = _states_of_data(subject, data)
    samples = samples[np.isfinite(samples).all(axis=1)]
    marked = _checked_counterexamples(counterexamples, len(states))
    if box is None:
        landmarks = [marked] if centre is None else [marked, centre]
        box = _default_box(subject, samples, landmarks, region, stable_on)

    ranges = {} if region is None else region.uncertain
    f = with_parameters(subject, ranges) if isinstance(subject, System) and subject.parameters else subject.f
    input_values = _constant_input_values(subject, f, data, ranges)
    return Scene(
        states=states,
        names=tuple(axis_name(state.name, labels.get(state, "")) for state in states),
        f=with_constant_inputs(f, input_values),
        V=V_expression,
        region=region,
        equilibrium=centre,
        box=np.array(as_box(box, states)),
        samples=subsample(samples),
        counterexamples=marked,
        proved=_is_proved_for_subject(region, subject, f),
        region_has_other_function=_is_level_set_of_another_function(region, V_expression),
        stable_on=stable_on,
        input_values=input_values,
    )


def _is_proved_for_subject(region: Region | None, subject: Model | System, f: Sequence[sympy.Expr]) -> bool:
    """True if the region is proved for the subject, whose equations are `f`, as its legend will say."""
    if isinstance(subject, Model):
        # For a loop with a dead time, the proof must cover that too, which `f` alone does not show.
        return proved_region(replace(subject, region=region)) is not None
    return is_proved_for(region, f, subject.states)


def _is_level_set_of_another_function(region: Region | None, V: sympy.Expr | None) -> bool:
    """True if the region is a level set of another function than the V that is drawn."""
    return region is not None and V is not None and exact(V) != exact(region.V)


def _checked_counterexamples(counterexamples: ArrayLike | None, state_count: int) -> Array:
    """The user's points as an array `(points, states)`, which is empty if there are none."""
    points = real_array([] if counterexamples is None else counterexamples, "counterexamples")
    if points.size % state_count:
        raise InputError(f"counterexamples has shape {points.shape}. Give {state_count} numbers for each.")
    return points.reshape(-1, state_count)


# The axes


def output_axis_names(model: Model) -> list[str]:
    """The label of each output's axis."""
    labels = model.labels + ("",) * len(model.outputs)  # A model may have no labels.
    return [axis_name(name, label) for name, label in zip(output_names(model), labels, strict=False)]


def axis_name(name: str, label: str) -> str:
    """The label of an axis, from a symbol's name and the heading of the column that it was read from.

    A heading that begins with the name stands alone, as "Tip (mm)" does for Tip. Any other follows the name.
    """
    if not label:
        return truncated(name)
    begins_with_name = re.sub(r"[\W_]", "", label).startswith(name.replace("_", ""))
    return truncated(label if begins_with_name else f"{name}: {label}")


def box_around(points: Array, padding_share: float = _PADDING_SHARE) -> Array:
    """Limits for the axes, one `(low, high)` per state, which hold the points with some space around them.

    A state that does not vary has no range to take a share of, so its magnitude, or 1, stands in.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    padding = padding_share * np.where(high > low, high - low, np.maximum(np.abs(high), 1.0))
    return np.column_stack([low - padding, high + padding])


def _default_box(
    subject: Model | System,
    samples: Array,
    landmarks: list[Array],
    region: Region | None,
    stable_on: Array | None,
) -> Array:
    """Limits for the axes, where the user gave none.

    They hold the data, the target, the box of `stable_on`, and the `landmarks`, which are the equilibrium and
    the counterexamples. Without data, the region's box is taken, or else the fitted trajectories' range.
    """
    target = None if region is None else region.target
    corners = [np.transpose(each) for each in (stable_on, target) if each is not None]
    points = np.vstack([samples, *landmarks, *corners])
    if region is None:
        if len(samples):
            return box_around(points)
        if isinstance(subject, Model) and (extent := fitted_extent(subject)) is not None:
            return box_around(np.vstack([points, extent.T]))
        raise InputError("There are no data and no region to set the axes by. Pass box=.")

    points_and_region = np.vstack([points, np.transpose(region.box)])
    if not len(samples):
        return np.array(region.box) if stable_on is None else box_around(points_and_region, padding_share=0)
    # The region's edge is shown too, unless that would make the data too small to see.
    close, wide = box_around(points), box_around(points_and_region, TIGHT_PADDING_SHARE)
    return wide if (np.ptp(wide, axis=1) < _MAX_ZOOM_OUT * np.ptp(close, axis=1)).all() else close


# The inputs, which must stand still for a flow to be drawn


def with_constant_inputs(
    f: Sequence[sympy.Expr], input_values: Mapping[sympy.Symbol, float]
) -> tuple[sympy.Expr, ...]:
    """The equations with a number in place of each input."""
    if not input_values:
        return tuple(f)
    numbers = {symbol: decimal(value) for symbol, value in input_values.items()}
    return tuple(substitute(rate, numbers) for rate in f)


def _constant_input_values(
    subject: Model | System, f: Sequence[sympy.Expr], data: object, ranges: Mapping[str, tuple[float, float]]
) -> dict[sympy.Symbol, float]:
    """A constant value for each perturbation, since a flow can be drawn only while they stand still.

    In order of preference, it is the mean that the model was fitted at, the middle of the region's range,
    the mean of the data, or zero.
    """
    values: dict[str, float] = {}
    if isinstance(data, Data) and data.u:
        means = np.nanmean(np.vstack(data.u), axis=0).tolist()
        values |= zip(map(str, subject.inputs), means, strict=False)
    values |= {name: (low + high) / 2 for name, (low, high) in ranges.items()}
    if isinstance(subject, Model) and _covers_mean_inputs(ranges, subject):
        values |= zip(map(str, subject.inputs), subject.report.input_means, strict=False)
    perturbations = sympy.Tuple(*f, *subject.inputs).free_symbols - set(subject.states)
    return {symbol: values.get(symbol.name, 0.0) for symbol in sorted(perturbations, key=str)}


def _covers_mean_inputs(ranges: Mapping[str, tuple[float, float]], model: Model) -> bool:
    """True if each range holds its input's mean. Only then does a region speak of the flow at the means."""
    means = zip(map(str, model.inputs), model.report.input_means, strict=False)
    return all(ranges[name][0] <= mean <= ranges[name][1] for name, mean in means if name in ranges)


# The data's states, of which some may not have been measured


def with_measured_outputs(model: Model, data: Data) -> Model:
    """The model, with one output for each column of the data.

    It can then be simulated against them. The columns may be the model's own outputs, all its states, or
    its positions without their rates.
    """
    signal_count, state_count = len(data.names), len(model.states)
    if len(data.input_names) != len(model.inputs):
        own = ", ".join(map(str, model.inputs)) or "none"
        raise InputError(
            f"The data have {len(data.input_names)} inputs and the model has {own}. They must agree. Name "
            "the inputs' columns with read(inputs=...), or pass their samples to plots.fit as u=."
        )
    if signal_count == len(model.outputs):
        return model
    position_count = state_count / model.order
    if signal_count not in (state_count, position_count):
        raise InputError(
            f"The data have {signal_count} states and the model has {state_count}. Give a column for each of "
            f"{', '.join(output_names(model))}."
        )
    # The labels and the noise levels belong to the former outputs.
    return replace(
        model, outputs=model.states[:signal_count], labels=(), report=replace(model.report, noise=())
    )


def estimated_states(model: Model, runs: Sequence[SimulatedRun]) -> Array:
    """All runs' states `(samples, states)`: the measured ones, and the model's estimate of the others.

    Differences of a coarse or noisy signal scatter widely, so the estimate is a simulation. It is NaN where
    there is none.
    """
    all_are_measured = set(model.states) <= set(model.outputs)
    segments_per_run = max(_MAX_SEGMENTS // len(runs), 1)
    parts = []
    for run in runs:
        # Inputs keep a driven simulation in phase with the data, while a free one drifts.
        may_drift = not all_are_measured and not model.inputs
        x = _restarted_where_drifted(model, run, segments_per_run) if may_drift else run.x.copy()
        for k, output in enumerate(model.outputs):
            if output in model.states:
                x[:, model.states.index(output)] = run.y[:, k]
        parts.append(x[run.used] if run.is_fitted else x)
    return np.vstack(parts)


def _restarted_where_drifted(model: Model, run: SimulatedRun, max_segments: int) -> Array:
    """The run's simulated states, simulated afresh in the segments where they miss the data.

    Over many periods a simulation drifts out of phase. A segment has drifted if its error exceeds the noise.
    Up to `max_segments` of those start anew from their own samples, and the rest of those become NaN.
    """
    x, errors = run.x.copy(), np.abs(run.y - run.simulated)
    complete = np.flatnonzero(np.isfinite(run.y).all(axis=1))
    complete = complete[complete >= run.used.start]
    if len(complete) < MIN_SAMPLES:
        return x  # Too few samples have all signals to estimate a state from.
    simulator, noise = simulator_of(model), model.report.noise or 0
    # Each segment holds the indices of the samples in about one period of the model's slowest pole.
    segments = split_into_periods(simulator, run.t, complete)
    drifted = [segment for segment in segments if not np.all(np.median(errors[segment], axis=0) <= noise)]
    for segment in drifted:
        x[segment] = np.nan
    for index in subsample(np.arange(len(drifted)), max_segments):
        segment = subsample(drifted[index], _MAX_SAMPLES_PER_SEGMENT)
        t = run.t[segment]
        with suppress(InputError):  # A segment that gives no first state stays left out.
            x[segment] = simulator.respond(model.initial_state(run.y[segment], t), t).x
    return x


def _states_of_data(subject: Model | System, data: Data | ArrayLike | None) -> Array:
    """The data's states `(samples, states)`. Those that were not measured come from a simulation."""
    state_count = len(subject.states)
    if data is None:
        return np.empty((0, state_count))
    if not isinstance(data, Data):
        samples = as_data(data, t=1.0, missing=True).samples  # Only the states are drawn, so any step serves.
        if samples.shape[1] != state_count:
            raise InputError(
                f"The data have {samples.shape[1]} states and the model has {state_count}. Signals alone "
                "need their times: pass a Data object, or use plots.fit."
            )
        return samples
    # With one column for each state, the columns are the states, unless they match other outputs as well.
    could_be_outputs = len(subject.outputs) == state_count and subject.outputs != subject.states
    if len(data.names) == state_count and not could_be_outputs:
        return data.samples
    model = with_measured_outputs(subject if isinstance(subject, Model) else _as_model(subject), data)
    return estimated_states(model, simulate_runs(simulator_of(model), data))


def _as_model(system: System) -> Model:
    """Wrap a system as a model without V or a region, since only a model can estimate its states."""
    dynamics = system_dynamics(system)
    return Model(
        system.states,
        dynamics.f,
        V=None,
        equilibrium=None,
        region=None,
        report=Report(method="written", status="finished"),
        outputs=dynamics.outputs,
        inputs=system.inputs,
    )


# The plane on which two of the states are drawn


def slice_through(scene: Scene, pair: tuple[int, int], pixels: int) -> tuple[Array, dict[str, float]]:
    """A grid of points `(up, across, states)` on a plane through the equilibrium, and what is constant on it.

    The two states in `pair` vary over the box. The others stand still, but for one in each conserved sum,
    which moves so as to keep that sum. A region is thin across such a sum, so any other plane would cut only
    a sliver from it.
    """
    shown, widths = list(pair), np.ptp(scene.box, axis=1)
    centre = scene.box.mean(axis=1) if scene.equilibrium is None else scene.equilibrium
    # The title names these coordinates, and should say 0 and not 1e-17.
    centre = np.where(np.abs(centre) < ROUNDING_ERROR * widths, 0.0, centre)
    points = np.tile(centre, (pixels, pixels, 1))
    points[..., shown] = grid(scene.box[shown], pixels).transpose(1, 0, 2)
    others = [i for i in range(len(centre)) if i not in pair]
    if scene.region is None or not scene.region.conserved:
        return points, {scene.states[i].name: centre[i] for i in others}

    sums = list(scene.region.conserved)
    # The sums are W x. A sum is `kept` if one of the other states can be `moved` to keep it.
    W = np.array(sympy.Matrix(sums).jacobian(scene.region.states), dtype=float)
    kept, moved = _pivots(W * widths, others)
    # Each sum that is kept requires W_moved Δx_moved = −W_shown Δx_shown.
    slopes = -np.linalg.solve(W[np.ix_(kept, moved)], W[np.ix_(kept, shown)])
    points[..., moved] += (points[..., shown] - centre[shown]) @ slopes.T
    constants = {to_text(sums[k]): W[k] @ centre for k in kept}
    constants |= {scene.states[i].name: centre[i] for i in others if i not in moved}
    return points, constants


def _pivots(matrix: Array, allowed_columns: list[int]) -> tuple[list[int], list[int]]:
    """The rows and columns of an invertible submatrix, chosen greedily from the largest entry down.

    Large entries let a state keep a sum by a small move, so that the slice stays within the box.
    """
    entries = itertools.product(range(len(matrix)), allowed_columns)
    rows: list[int] = []
    columns: list[int] = []
    for row, column in sorted(entries, key=lambda entry: -abs(matrix[entry])):
        if np.linalg.matrix_rank(matrix[np.ix_([*rows, row], [*columns, column])]) > len(rows):
            rows.append(row)
            columns.append(column)
    return rows, columns
