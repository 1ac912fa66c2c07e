"""The states that measured runs did not measure, for a picture of them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core.checks import Array, Indices
from ..core.data import MIN_SAMPLES, Data
from ..errors import InputError
from ..model import Model
from ..validation.prediction import SimulatedRun, periods
from .style import subsample

# Bounds on the cost of a long record. A picture could not show more.
_MAX_SEGMENTS, _SEGMENT_SAMPLES = 16, 200


def measuring(model: Model, data: Data) -> Model:
    """The model with the data's columns as its outputs. They may also be all states, or all but the rates."""
    signals, size = len(data.names), len(model.states)
    if len(data.input_names) != len(model.inputs):
        own = ", ".join(map(str, model.inputs)) or "none"
        raise InputError(
            f"The data have {len(data.input_names)} inputs and the model has {own}. They must agree. Name "
            "the inputs' columns with read(inputs=...), or pass their samples to plots.fit as u=."
        )
    if signals == len(model.outputs):
        return model
    if signals not in (size, size / model.order):
        raise InputError(
            f"The data have {signals} states and the model has {size}. Give a column for each of "
            f"{', '.join(model._signals)}."
        )
    return replace(model, outputs=model.states[:signals], labels=(), report=replace(model.report, noise=()))


def full_states(model: Model, runs: Sequence[SimulatedRun]) -> Array:
    """The measured states beside the model's estimate of the others, which is NaN where there is none.

    Differences of a coarse or noisy signal scatter widely, so the estimate is the simulation.
    """
    parts, is_measured = [], set(model.states) <= set(model.outputs)
    for run in runs:
        most = max(_MAX_SEGMENTS // len(runs), 1)
        # Inputs keep a driven simulation in phase.
        x = run.x.copy() if is_measured or model.inputs else _in_phase(model, run, most)
        for k, output in enumerate(model.outputs):
            if output in model.states:
                x[:, model.states.index(output)] = run.y[:, k]
        parts.append(x[run.used] if run.is_fitted else x)
    return np.vstack(parts)


def _in_phase(model: Model, run: SimulatedRun, most: int) -> Array:
    """Over many periods a simulation drifts. There up to `most` segments get first states of their own."""
    x, errors = run.x.copy(), np.abs(run.y - run.simulated)
    rows = _complete(run.y)
    rows = rows[rows >= run.used.start]
    segments = periods(model, run.t, rows) if len(rows) >= MIN_SAMPLES else []
    drifted = [
        rows for rows in segments if not np.all(np.median(errors[rows], axis=0) <= (model.report.noise or 0))
    ]
    for rows in drifted:
        x[rows] = np.nan
    for index in subsample(np.arange(len(drifted)), most):
        rows = subsample(drifted[index], _SEGMENT_SAMPLES)
        with suppress(InputError):
            x[rows] = model._respond(model.initial_state(run.y[rows], run.t[rows]), run.t[rows]).x
    return x


def _complete(y: Array) -> Indices:
    return np.flatnonzero(np.isfinite(y).all(axis=1))
