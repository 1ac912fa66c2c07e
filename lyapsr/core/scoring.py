"""How well a model predicts measured derivatives, as PySINDy scores it."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .data import Data
from .derivatives import differentiate
from .dynamics import Dynamics
from .expressions import numeric
from .inputs import Inputs


def derivative_score(model: Dynamics, data: Data, inputs: Sequence[Inputs]) -> float:
    """R², averaged over the states. Hidden states that are rates are differenced too."""
    runs, rates, size = list(data.x), data.x_dot, len(model.states)
    if len(data.names) == (signals := len(model.outputs)) < size:
        if (*model.outputs, *model.known[:-signals]) != model.states:
            raise InputError(
                "x lacks this model's hidden states. Compare observe(simulate(...)) with it instead."
            )
        while runs[0].shape[1] < size:
            speeds = rates or [differentiate(r[:, -signals:], t) for r, t in zip(runs, data.t, strict=True)]
            runs, rates = [np.hstack(pair) for pair in zip(runs, speeds, strict=True)], None
    if runs[0].shape[1] != size:
        names = ", ".join(map(str, model.states))
        raise InputError(f"x has shape {runs[0].shape}. Give one column for each of {names}.")
    measured = np.vstack(rates or [differentiate(run, t) for run, t in zip(runs, data.t, strict=True)])
    points = [np.hstack([run, u(u.axis(t)).T]) for run, t, u in zip(runs, data.t, inputs, strict=True)]
    error = np.mean((measured - numeric(model.known, model.variables)(np.vstack(points))) ** 2, axis=0)
    spread = measured.var(axis=0)
    return float(np.mean(1 - np.divide(error, spread, out=1.0 * (error > 0), where=spread > 0)))
