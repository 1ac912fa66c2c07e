"""What a picture of state space shows, taken from a model or a system and checked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, PerState, as_box, point, real_array
from ..core.data import Data, as_data
from ..core.decimals import decimal
from ..core.parsing import ExpressionLike, parse
from ..core.symbolic import substitute
from ..errors import InputError
from ..model import Model
from ..proof.arguments import with_parameters
from ..proof.check.region import Region, is_proved_for
from ..report import Report
from ..systems import System
from ..validation.prediction import simulate_runs
from .style import subsample, truncated
from .trajectories import full_states, measuring

# The space around the data, as a share of their range.
_MARGIN = 0.2
# A box that is this many times wider than the data shrinks them to a speck.
_MAX_ZOOM = 4


@dataclass(frozen=True)
class Scene:
    """Everything that is drawn. `samples` and `counterexamples` are `(points, states)`."""

    states: tuple[sympy.Symbol, ...]
    names: tuple[str, ...]
    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    region: Region | None
    equilibrium: Array | None
    box: Array
    samples: Array
    counterexamples: Array
    # A region can also be written down, or belong to other equations.
    proved: bool
    # The box that the region was asked to hold.
    stable_on: Array | None
    # The value at which each input or uncertain signal stands in f.
    held: dict[sympy.Symbol, float]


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
    """A model supplies whatever is left out. Its region is not shown with another V.

    `samples` are the data's states, where they are known already.
    """
    if not isinstance(subject, Model | System):
        raise InputError(
            f"A Model or a System is needed, not {type(subject).__name__}. Use System(f, names)."
        )
    states, size = subject.states, len(subject.states)
    labels: dict[sympy.Expr, str] = {}
    stable_on = None
    if isinstance(subject, Model):
        labels = dict(zip(subject.outputs, subject.labels, strict=False))
        stable_on = np.array(subject.report.stable_on) if subject.report.stable_on else None
        if V is None and region is None:
            # A region may rest on another function than the model's V, and is drawn with that one.
            region = subject.region
            V = subject.V if region is None else None
        if equilibrium is None and (region is None or _holds_means(region.uncertain, subject)):
            equilibrium = subject.equilibrium
    if V is None and region is not None:
        V = region.V
    if equilibrium is None and region is not None:
        equilibrium = region.equilibrium
    centre = None if equilibrium is None else point(equilibrium, states, "equilibrium")
    samples = _samples(subject, data) if samples is None else samples
    samples = samples[np.isfinite(samples).all(axis=1)]
    marked = real_array([] if counterexamples is None else counterexamples, "counterexamples")
    if marked.size % size:
        raise InputError(f"counterexamples has shape {marked.shape}. Give {size} numbers for each.")
    marked = marked.reshape(-1, size)
    if box is None:
        target = None if region is None else region.target
        claimed = [np.transpose(each) for each in (stable_on, target) if each is not None]
        points = np.vstack([samples, marked, *claimed, *([] if centre is None else [centre])])
        if len(samples):
            box = around(points)
            if region is not None:
                # Show the region's edge too, if the data stay visible.
                edges = around(np.vstack([points, np.transpose(region.box)]), _MARGIN / 4)
                box = edges if (np.ptp(edges, axis=1) < _MAX_ZOOM * np.ptp(box, axis=1)).all() else box
        elif region is not None:
            box = (
                region.box if stable_on is None else around(np.vstack([points, np.transpose(region.box)]), 0)
            )
        elif isinstance(subject, Model) and subject._extent is not None:
            box = around(np.vstack([points, subject._extent.T]))
        else:
            raise InputError("There are no data and no region to set the axes by. Pass box=.")
    ranges = {} if region is None else region.uncertain
    f = with_parameters(subject, ranges) if isinstance(subject, System) and subject.parameters else subject.f
    held = _held(subject, f, data, ranges)
    return Scene(
        states,
        tuple(axis_name(state.name, labels.get(state, "")) for state in states),
        with_held(f, held),
        None if V is None else parse(V, states, what="V"),
        region,
        centre,
        np.array(as_box(box, states)),
        subsample(samples),
        marked,
        is_proved_for(region, f, states),
        stable_on,
        held,
    )


def with_held(f: Sequence[sympy.Expr], held: Mapping[sympy.Symbol, float]) -> tuple[sympy.Expr, ...]:
    values = {signal: decimal(value) for signal, value in held.items()}
    return tuple(substitute(rate, values) if held else rate for rate in f)


def _held(
    subject: Model | System, f: Sequence[sympy.Expr], data: object, ranges: Mapping[str, tuple[float, float]]
) -> dict[sympy.Symbol, float]:
    """A model's inputs at their mean, like its equilibrium. Else the middles of the ranges, or zero."""
    values: dict[str, float] = {}
    if isinstance(data, Data) and data.u:
        means = np.nanmean(np.vstack(data.u), axis=0).tolist()
        values |= zip(map(str, subject.inputs), means, strict=False)
    values |= {name: (low + high) / 2 for name, (low, high) in ranges.items()}
    if isinstance(subject, Model) and _holds_means(ranges, subject):
        values |= zip(map(str, subject.inputs), subject.report.input_means, strict=False)
    signals = sympy.Tuple(*f, *subject.inputs).free_symbols - set(subject.states)
    return {signal: values.get(signal.name, 0.0) for signal in sorted(signals, key=str)}


def _holds_means(ranges: Mapping[str, tuple[float, float]], model: Model) -> bool:
    """If not, a region for these ranges says nothing of the flow under the model's mean inputs."""
    means = zip(map(str, model.inputs), model.report.input_means, strict=False)
    return all(ranges[name][0] <= mean <= ranges[name][1] for name, mean in means if name in ranges)


def _samples(subject: Model | System, source: Data | ArrayLike | None) -> Array:
    """The data's states. Those that were not measured come from a simulation."""
    size = len(subject.states)
    if source is None:
        return np.empty((0, size))
    if not isinstance(source, Data):
        if (samples := as_data(source, 1.0, missing=True).samples).shape[1] != size:
            raise InputError(
                f"The data have {samples.shape[1]} states and the model has {size}. Signals alone need their "
                "times: pass a Data object, or use plots.fit."
            )
        return samples
    if len(source.names) == size and (subject.outputs == subject.states or len(subject.outputs) != size):
        return source.samples
    model = measuring(subject if isinstance(subject, Model) else _as_model(subject), source)
    return full_states(model, simulate_runs(model, source))


def _as_model(system: System) -> Model:
    dynamics, report = system._dynamics, Report("written", "finished")
    return Model(
        system.states,
        dynamics.known,
        None,
        None,
        None,
        report,
        outputs=dynamics.outputs,
        inputs=system.inputs,
    )


def signal_names(model: Model) -> list[str]:
    """For the axes of the outputs."""
    labels = model.labels + ("",) * len(model.outputs)
    return [axis_name(name, label) for name, label in zip(model._signals, labels, strict=False)]


def axis_name(name: str, label: str) -> str:
    """A symbol as the equations call it, with its source's label where that says more."""
    spelt_out = re.sub(r"[\W_]", "", label).startswith(name.replace("_", ""))
    return truncated(label if spelt_out else f"{name}: {label}" if label else name)


def around(points: Array, share: float = _MARGIN) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = share * np.where(high > low, high - low, np.maximum(np.abs(high), 1.0))
    return np.column_stack([low - margin, high + margin])
