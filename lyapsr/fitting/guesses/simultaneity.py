"""Whether a signal and an input that move at the same sample show feedthrough, or a controller.

A controller passes the sensor's noise on to the input at once. The likelihood cannot tell that from an output
that holds the input, and would end at the controller's inverse. So this is judged first, and without a model:
from what is new in both, which is what a long autoregression leaves.
"""

import itertools
from enum import Enum, auto
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.checks import Array, Mask
from ..record import Record
from ..signals import CLEAR_IN_DEVIATIONS

# Each value is predicted from this number of earlier nodes. That takes this number of rows for each weight.
_LAGS = 6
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
    table = np.hstack([record.y, record.inputs(record.holds[0]).fine(record.axis).T])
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
    if jumps.any() and abs(np.median((new_y * np.sign(new_u))[jumps])) > CLEAR_IN_DEVIATIONS * noise:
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
    return int(np.sign(cosine)) if abs(cosine) * np.sqrt(len(one)) > CLEAR_IN_DEVIATIONS else 0


def _is_steered(u: Array, past: Array, signals: int) -> bool:
    """Granger's test: whether the signals' past helps to predict the input."""
    alone, helped = _unpredicted(u, past[:, signals:]), _unpredicted(u, past)
    by_chance = CLEAR_IN_DEVIATIONS * _LAGS * signals / len(u)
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
