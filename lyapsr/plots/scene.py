"""What a picture of state space shows, gathered from a model or a system and checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ..core.checks import Array, point, real_array
from ..core.data import Data, as_data
from ..core.derivatives import smooth
from ..core.parsing import parse
from ..errors import InputError
from ..metrics import limits
from ..model import Model
from ..systems import System
from .style import axis_name, spaced

_MARGIN = 0.2
_MOST_ZOOM = 4
_MOST_RATES = 20_000


@dataclass(frozen=True)
class Scene:
    """Everything that is drawn. `samples` and `counterexamples` are `(points, states)`."""

    states: tuple[sympy.Symbol, ...]
    names: tuple[str, ...]
    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    region: Any
    equilibrium: Array | None
    box: Array
    samples: Array
    counterexamples: Array


def gather(
    subject: Model | System,
    data: Any = None,
    box: Any = None,
    *,
    V: Any = None,
    region: Any = None,
    equilibrium: Any = None,
    counterexamples: Any = None,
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
    rest = None if equilibrium is None else point(equilibrium, states, "equilibrium")
    samples = _samples(subject, data)
    crosses = real_array([] if counterexamples is None else counterexamples, "counterexamples")
    if crosses.size % size:
        raise InputError(f"counterexamples has shape {crosses.shape}. Give {size} numbers for each.")
    crosses = crosses.reshape(-1, size)
    if box is None:
        if len(samples):
            box = _around(np.vstack([samples, crosses, *([] if rest is None else [rest])]))
            if region is not None:
                # Show the region's edge too, unless the data would shrink to a speck.
                edges = _around(np.vstack([samples, crosses, np.transpose(region.box)]), _MARGIN / 4)
                box = edges if (np.ptp(edges, axis=1) < _MOST_ZOOM * np.ptp(box, axis=1)).all() else box
        elif region is not None:
            box = region.box
        else:
            raise InputError("There are no data and no region to set the axes by. Pass box=.")
    return Scene(
        states,
        tuple(axis_name(state, label) for state, label in zip(states, labels + ("",) * size, strict=False)),
        subject.f,
        None if V is None else parse(V, states, what="V"),
        region,
        rest,
        limits(box, size),
        spaced(samples),
        crosses,
    )


def full_states(subject: Model | System, run: Array, times: Array) -> tuple[Array, Array]:
    """The complete samples of a run and their times, with estimated rates where it holds only positions."""
    size = len(subject.states)
    complete = np.isfinite(run).all(axis=1)
    run, times = run[complete], times[complete]
    if run.shape[1] == size:
        return run, times
    if getattr(subject, "order", 1) != 2 or 2 * run.shape[1] != size:
        raise InputError(f"The data have {run.shape[1]} states and the model has {size}. They must agree.")
    if len(run) < 5:
        return np.empty((0, size)), times[:0]
    step = -(-len(run) // _MOST_RATES)
    # Means of neighbours shorten a long record and average its noise.
    means = (
        np.column_stack([times, run])[: len(run) // step * step].reshape(-1, step, 1 + size // 2).mean(axis=1)
    )
    return np.hstack(smooth(means[:, 1:], means[:, 0])), means[:, 0]


def _samples(subject: Model | System, data: Any) -> Array:
    if data is None:
        return np.empty((0, len(subject.states)))
    if not isinstance(data, Data):
        data = as_data(data, 1.0, missing=True)
        if len(data.names) < len(subject.states) and getattr(subject, "order", 1) == 2:
            raise InputError("Positions alone need their times. Pass a Data object, or use plots.fit.")
    return np.vstack([full_states(subject, run, t)[0] for run, t in zip(data.x, data.t, strict=True)])


def _around(points: Array, share: float = _MARGIN) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = share * np.where(high > low, high - low, np.maximum(np.abs(high), 1.0))
    return np.column_stack([low - margin, high + margin])
