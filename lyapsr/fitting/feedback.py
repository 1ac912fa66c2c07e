"""Whether a record was taken under feedback.

The prediction errors are what is new in the signals. In open loop, no later input can depend on them. So
feedback shows where they help to predict an input beyond that input's own past (Granger's test).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.checks import Array
from .score import Candidate

# An input is predicted from this number of its own earlier values, and of the errors.
_LAGS = 6
# A wrong hold or a missing term ties the errors to the input a little in open loop too. So they must remove
# this share of what the input's past leaves, besides being significant at one in ten thousand.
_LEAST_SHARE = 0.1
_CHI_SQUARED_PER_LAG = 5.0
_NODES = 20_000


def has_feedback(fit: Candidate) -> bool:
    structure = fit.structure
    record = structure.record
    if not record.is_driven or len(record.t) < 10 * _LAGS * record.signals:
        return False
    errors = (fit.errors * structure.is_used / record.y_scale)[:_NODES]
    # An input may jump at a node, and the value that counts is the one just after it.
    inputs = record.inputs(structure.hold)(record.axis[:_NODES] + 1e-6 * record.step)
    return any(_depends_on(u, errors) for u in inputs)


def _depends_on(u: Array, errors: Array) -> bool:
    own = sliding_window_view((u - u.mean()) / (u.std() + 1e-300), _LAGS + 1)
    target, past = own[:, -1], np.column_stack([own[:, :-1], np.ones(len(own))])
    recent = sliding_window_view(errors / (errors.std(axis=0) + 1e-300), _LAGS + 1, axis=0).reshape(
        len(own), -1
    )
    # A change of the set point moves the input far, and nothing predicts it. Such rows are left out.
    rows = np.ones(len(own), dtype=bool)
    for _ in range(3):
        alone = target - past @ np.linalg.lstsq(past[rows], target[rows])[0]
        rows = np.abs(alone) <= 5 * np.median(np.abs(alone))
    if not np.median(np.abs(alone)) > 1e-6:
        return False
    both = np.hstack([past, recent])[rows]
    helped = target[rows] - both @ np.linalg.lstsq(both, target[rows])[0]
    share = 1 - (helped @ helped) / (alone[rows] @ alone[rows])
    return bool(share > max(_LEAST_SHARE, _CHI_SQUARED_PER_LAG * recent.shape[1] / rows.sum()))
