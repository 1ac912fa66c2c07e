"""Whether a record was taken under feedback.

The prediction errors are what is new in the signals. In open loop, no later input can depend on them. So
feedback shows where they help to predict an input beyond that input's own past (Granger's test).
"""

import itertools
from enum import Enum, auto
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.checks import Array, Mask
from .record import Record
from .score import Candidate
from .signals import SIGNIFICANT_DEVIATIONS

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
    inputs = record.inputs(structure.hold)(record.input_times[:_NODES] + 1e-6 * record.step)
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


# Each value is predicted from this number of earlier nodes. That takes this number of rows for each weight.
_ROWS_PER_WEIGHT = 3
# What is new in an input is a jump, such as a change of the set point, from this multiple of its median on.
# That is five deviations of Gaussian noise.
_JUMP_IN_MEDIANS = 7.5
_PASSES = 3
# A signal that is predicted to this share of its deviation has no noise to pass on.
_EXACT = 1e-3
# Less than this share of an input's deviation is rounding.
_ROUNDING = 1e-6
# With this correlation, what is new in the input is four fifths of what is new in the signal.
_NEARLY_WHOLE = 0.9
# The signals steer an input if their past removes this share of what its own past leaves.
_STEERED_SHARE = 0.1


class Cause(Enum):
    """Of whatever a signal and an input have in common at the same sample."""

    PLANT = auto()
    CONTROLLER = auto()
    EITHER = auto()


@lru_cache(maxsize=8)
def causes(record: Record) -> tuple[Cause, ...]:
    """For each entry of the feedthrough D, row by row. A record too short to show a controller has none."""
    table = np.hstack([record.y, record.inputs(record.holds[0]).fine(record.input_times).T])
    table = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)
    windows = [
        sliding_window_view(table[rows], _LAGS + 1, axis=0)[record.count[rows][_LAGS:].all(axis=1)]
        for rows in record.segments
        if rows.stop - rows.start > _LAGS
    ]
    pairs = list(itertools.product(range(record.signals), range(record.signals, table.shape[1])))
    if sum(map(len, windows)) < _ROWS_PER_WEIGHT * _LAGS * table.shape[1]:
        return (Cause.PLANT,) * len(pairs)
    history = np.concatenate(windows)
    return tuple(_cause(history, signal, driver, record.signals) for signal, driver in pairs)


def _cause(history: Array, signal: int, driver: int, signals: int) -> Cause:
    """`history` is `(rows, columns, lags + 1)`, with the signals before the inputs and the present last."""
    past, y, u = history[:, :, :-1], history[:, signal, -1], history[:, driver, -1]
    calm = np.ones(len(u), dtype=bool)
    for _ in range(_PASSES):
        new_u = _unpredicted(u, past, calm)
        calm = np.abs(new_u) <= _JUMP_IN_MEDIANS * np.median(np.abs(new_u)) + _ROUNDING
    new_y, jumps = _unpredicted(y, past, calm), ~calm
    if (noise := new_y[calm].std()) < _EXACT:
        return Cause.PLANT
    # No noise explains a signal that leaps whenever the input does.
    if jumps.any() and abs(np.median((new_y * np.sign(new_u))[jumps])) > SIGNIFICANT_DEVIATIONS * noise:
        return Cause.PLANT
    # A relay reacts only where it switches, so all rows count here.
    if _is_steered(u, past, signals) and _correlation(new_y, new_u):
        return Cause.CONTROLLER
    if new_u[calm].std() < _ROUNDING or not (side := _correlation(new_y[calm], new_u[calm])):
        return Cause.PLANT
    if jumps.any() and np.median((new_y * np.sign(new_u))[jumps]) * side < noise:
        return Cause.CONTROLLER
    # An input that passed on a signal nearly whole would have that signal's memory.
    if side * np.corrcoef(new_y, new_u)[0, 1] > _NEARLY_WHOLE and not _correlation(u, past[:, driver, -1]):
        return Cause.PLANT
    # Feedback is negative, so a controller can only mimic a feedthrough that opposes the later response.
    return Cause.PLANT if side * _later_response(history, signal, driver) > 0 else Cause.EITHER


def _unpredicted(target: Array, past: Array, rows: Mask | slice = slice(None)) -> Array:
    """What is left after a regression that is fitted on these rows."""
    design = np.column_stack([past.reshape(len(past), -1), np.ones(len(past))])
    return np.asarray(target - design @ np.linalg.lstsq(design[rows], target[rows], rcond=1e-8)[0])


def _correlation(one: Array, other: Array) -> int:
    """Its sign, or 0 where it may be chance."""
    cosine = one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300)
    return int(np.sign(cosine)) if abs(cosine) * np.sqrt(len(one)) > SIGNIFICANT_DEVIATIONS else 0


def _is_steered(u: Array, past: Array, signals: int) -> bool:
    """Granger's test: whether the signals' past helps to predict the input."""
    alone, helped = _unpredicted(u, past[:, signals:]), _unpredicted(u, past)
    by_chance = SIGNIFICANT_DEVIATIONS * _LAGS * signals / len(u)
    return bool(helped @ helped < (1 - max(_STEERED_SHARE, by_chance)) * (alone @ alone))


def _later_response(history: Array, signal: int, driver: int) -> float:
    """How far the signal moves after a step of the input, beyond its jump, by a regression on both."""
    design = np.column_stack([history[:, driver], history[:, signal, :-1], np.ones(len(history))])
    weights = np.linalg.lstsq(design, history[:, signal, -1], rcond=1e-8)[0]
    of_input, of_signal = weights[: _LAGS + 1], weights[_LAGS + 1 : -1]
    y = np.zeros(2 * _LAGS + 1)
    for k in range(_LAGS + 1):
        y[_LAGS + k] = of_input[_LAGS - k :].sum() + of_signal @ y[k : _LAGS + k]
    return float(y[-1] - y[_LAGS])
