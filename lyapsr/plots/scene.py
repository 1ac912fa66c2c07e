"""What a picture of state space shows, taken from a model or a system and checked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, PerState, as_box, point, real_array
from ..core.data import Data, as_data
from ..core.decimals import decimal
from ..core.parsing import ExpressionLike, parse
from ..core.symbolic import States, substitute
from ..errors import InputError
from ..model import Model
from ..proof.arguments import with_parameters
from ..proof.check.region import Region, is_proved
from ..systems import System
from .style import subsample, truncated
from .trajectories import full_states, simulate_run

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


def make_scene(
    subject: Model | System,
    data: Data | ArrayLike | None = None,
    box: ArrayLike | None = None,
    *,
    V: ExpressionLike | None = None,
    region: Region | None = None,
    equilibrium: PerState | None = None,
    counterexamples: ArrayLike | None = None,
) -> Scene:
    """A model supplies whatever is left out. Its region is not shown with another V."""
    if not isinstance(subject, Model | System):
        raise InputError(
            f"A Model or a System is needed, not {type(subject).__name__}. Use System(f, names)."
        )
    states, size = subject.states, len(subject.states)
    labels: tuple[str, ...] = ()
    if isinstance(subject, Model):
        labels = subject.labels
        equilibrium = subject.equilibrium if equilibrium is None else equilibrium
        if V is None and region is None:
            # A region may rest on another function than the model's V, and is drawn with that one.
            region = subject.region
            V = subject.V if region is None else None
    if V is None and region is not None:
        V = region.V
    if equilibrium is None and region is not None:
        equilibrium = region.equilibrium
    centre = None if equilibrium is None else point(equilibrium, states, "equilibrium")
    samples = _samples(subject, data)
    marked = real_array([] if counterexamples is None else counterexamples, "counterexamples")
    if marked.size % size:
        raise InputError(f"counterexamples has shape {marked.shape}. Give {size} numbers for each.")
    marked = marked.reshape(-1, size)
    if box is None:
        if len(samples):
            box = _around(np.vstack([samples, marked, *([] if centre is None else [centre])]))
            if region is not None:
                # Show the region's edge too, if the data stay visible.
                edges = _around(np.vstack([samples, marked, np.transpose(region.box)]), _MARGIN / 4)
                box = edges if (np.ptp(edges, axis=1) < _MAX_ZOOM * np.ptp(box, axis=1)).all() else box
        elif region is not None:
            box = region.box
        else:
            raise InputError("There are no data and no region to set the axes by. Pass box=.")
    ranges = {} if region is None else region.uncertain
    f = with_parameters(subject, ranges) if getattr(subject, "parameters", None) else subject.f
    return Scene(
        states,
        tuple(_axis_name(state, label) for state, label in zip(states, labels + ("",) * size, strict=False)),
        _at_middles(f, states, ranges),
        None if V is None else parse(V, states, what="V"),
        region,
        centre,
        np.array(as_box(box, states)),
        subsample(samples),
        marked,
        is_proved(region, f),
    )


def _at_middles(
    f: tuple[sympy.Expr, ...], states: States, ranges: Mapping[str, tuple[float, float]]
) -> tuple[sympy.Expr, ...]:
    """The flow is drawn with each signal at the middle of its range, or at zero if it has none."""
    signals = sympy.Tuple(*f).free_symbols - set(states)
    middles = {signal: decimal(sum(ranges.get(signal.name, (0, 0))) / 2) for signal in signals}
    return tuple(substitute(rate, middles) for rate in f) if signals else f


def require_states(subject: Model | System, data: Data) -> None:
    """The data must hold every state, or the positions of a model of order 2."""
    measured, size = len(data.names), len(subject.states)
    if measured not in (size, size // getattr(subject, "order", 1)):
        raise InputError(f"The data have {measured} states and the model has {size}. They must agree.")


def _samples(subject: Model | System, source: Data | ArrayLike | None) -> Array:
    if source is None:
        return np.empty((0, len(subject.states)))
    data = source if isinstance(source, Data) else as_data(source, 1.0, missing=True)
    require_states(subject, data)
    runs = list(data.x)
    if isinstance(subject, Model) and len(data.names) < len(subject.states):
        if data is not source:
            raise InputError("Positions alone need their times. Pass a Data object, or use plots.fit.")
        runs = [
            full_states(subject, data.x[i], t, simulate_run(subject, data, i)[0])
            for i, t in enumerate(data.t)
        ]
    samples = np.vstack(runs)
    return samples[np.isfinite(samples).all(axis=1)]


def _axis_name(state: sympy.Symbol, label: str) -> str:
    """The state as the equations call it, with its source's label where that says more."""
    spelt_out = re.sub(r"[\W_]", "", label).startswith(state.name.replace("_", ""))
    return truncated(label if spelt_out else f"{state.name}: {label}" if label else state.name)


def _around(points: Array, share: float = _MARGIN) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = share * np.where(high > low, high - low, np.maximum(np.abs(high), 1.0))
    return np.column_stack([low - margin, high + margin])
