"""Tests of whether a record was taken in closed loop.

A signal's innovations are the part of it that the past does not predict. In open loop, no later input can
depend on them. So feedback shows where a signal's past helps to predict an input, beyond what that input's
own past does (Granger's test).

`has_feedback` asks this of a fitted model's prediction errors. `causes` asks it before there is a model. A
controller passes the sensor's noise on to the input at once, and the likelihood cannot tell that from direct
feedthrough: it would end at the controller's inverse.
"""

import itertools
from enum import Enum, auto
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.checks import Array, Mask
from ..core.tolerances import NUMERICAL_FLOOR
from .record import SIGNIFICANT_DEVIATIONS, Record
from .score import Candidate

# Each value is predicted from this number of earlier samples.
_LAGS = 6
# A wrong hold or a missing term ties a signal to the input a little in open loop too. So besides being
# significant, the signal must remove this share of the variance that the input's own past leaves.
_MIN_EXPLAINED_SHARE = 0.1
# The prediction errors are significant from this χ² for each regressor, which is about one in ten thousand.
_CHI_SQUARED_PER_REGRESSOR = 5.0
# `has_feedback` looks at the first samples only, up to this number.
_MAX_SAMPLES = 20_000
# `causes` needs this number of samples for each regressor.
_MIN_SAMPLES_PER_REGRESSOR = 3
# An input's innovation is a jump, such as a change of the set point, from this multiple of the median size
# on. For Gaussian noise that is five standard deviations. The jumps are sought in this number of passes.
_JUMP_IN_MEDIANS = 7.5
_JUMP_PASSES = 3
# A signal whose innovations are below this share of its standard deviation has no noise to pass on.
_NOISELESS_SHARE = 1e-3
# From this correlation on, the innovations of an input and a signal share four fifths of their variance.
_HIGH_CORRELATION = 0.9


def has_feedback(fit: Candidate) -> bool:
    """True if the fit's prediction errors help to predict an input, which shows a closed loop."""
    structure = fit.structure
    record = structure.record
    # A short record cannot tell: the test needs ten samples for each lag of each signal.
    if not record.is_driven or len(record.t) < 10 * _LAGS * record.signals:
        return False
    errors = (fit.errors * structure.is_used / record.y_scale)[:_MAX_SAMPLES]
    # An input may jump at a sample, and the value that counts is the one just after it.
    just_after = record.input_times[:_MAX_SAMPLES] + NUMERICAL_FLOOR * record.step
    return any(_responds_to_errors(u, errors) for u in record.inputs(structure.hold)(just_after))


def _responds_to_errors(u: Array, errors: Array) -> bool:
    """Granger's test of one input against the present and recent prediction errors `(samples, signals)`."""
    windows = sliding_window_view((u - u.mean()) / (u.std() + 1e-300), _LAGS + 1)
    present, past = windows[:, -1], windows[:, :-1]
    scaled_errors = errors / (errors.std(axis=0) + 1e-300)
    recent_errors = sliding_window_view(scaled_errors, _LAGS + 1, axis=0).reshape(len(windows), -1)
    # This test does not look at the jumps themselves, so it can afford to leave out smaller ones too.
    alone, calm = _innovations_between_jumps(present, past, jump_in_medians=5)
    if np.median(np.abs(alone)) <= NUMERICAL_FLOOR:
        # The input's own past predicts it exactly, so it follows a schedule.
        return False
    helped = _residuals(present, np.hstack([past, recent_errors]), calm)
    chance_share = _CHI_SQUARED_PER_REGRESSOR * recent_errors.shape[1] / calm.sum()
    return _helps_to_predict(alone[calm], helped[calm], chance_share)


class Cause(Enum):
    """Why a signal and an input may move together at the very same sample."""

    PLANT = auto()  # nothing points to a controller, so any such motion is direct feedthrough
    CONTROLLER = auto()
    EITHER = auto()  # the record cannot tell


@lru_cache(maxsize=8)
def causes(record: Record) -> tuple[Cause, ...]:
    """Return the `Cause` for each entry of the feedthrough matrix D, row by row.

    A record that is too short to show a controller is taken to have none.
    """
    table = np.hstack([record.y, record.inputs(record.holds[0]).fine(record.input_times).T])
    table = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)
    windows = [
        sliding_window_view(table[rows], _LAGS + 1, axis=0)[record.count[rows][_LAGS:].all(axis=1)]
        for rows in record.segments
        if rows.stop - rows.start > _LAGS
    ]
    pairs = list(itertools.product(range(record.signals), range(record.signals, table.shape[1])))
    if sum(map(len, windows)) < _MIN_SAMPLES_PER_REGRESSOR * _LAGS * table.shape[1]:
        return (Cause.PLANT,) * len(pairs)
    history = np.concatenate(windows)
    return tuple(_cause(history, y_column, u_column, record.signals) for y_column, u_column in pairs)


def _cause(history: Array, y_column: int, u_column: int, signals: int) -> Cause:
    """Judge one signal and one input, by the first of several tests that gives an answer.

    `history` is `(rows, columns, lags + 1)`, with the signals before the inputs and the present value last.
    """
    past, y, u = history[:, :, :-1], history[:, y_column, -1], history[:, u_column, -1]
    new_u, calm = _innovations_between_jumps(u, past, _JUMP_IN_MEDIANS)
    new_y = _residuals(y, past, calm)
    noise = new_y[calm].std()
    if noise < _NOISELESS_SHARE:
        return Cause.PLANT

    # No noise explains a signal that leaps whenever the input jumps.
    has_jumps = not calm.all()
    leap = np.median((new_y * np.sign(new_u))[~calm]) if has_jumps else 0.0
    if abs(leap) > SIGNIFICANT_DEVIATIONS * noise:
        return Cause.PLANT

    # A relay reacts only where it switches, so the jumps count in this test too.
    if _responds_to_signals(u, past, signals) and _correlation_sign(new_y, new_u):
        return Cause.CONTROLLER

    # A controller would pass the noise on between the jumps.
    if new_u[calm].std() < NUMERICAL_FLOOR:
        return Cause.PLANT
    sign = _correlation_sign(new_y[calm], new_u[calm])
    if not sign:
        return Cause.PLANT

    # Feedthrough would act at the jumps as it does between them.
    if has_jumps and leap * sign < noise:
        return Cause.CONTROLLER

    # An input that passed a signal on nearly whole would be autocorrelated, as that signal is.
    is_white = not _correlation_sign(u, past[:, u_column, -1])
    if is_white and sign * np.corrcoef(new_y, new_u)[0, 1] > _HIGH_CORRELATION:
        return Cause.PLANT

    # Feedback is negative, so a controller can only mimic a feedthrough that opposes the later response.
    return Cause.PLANT if sign * _later_response(history, y_column, u_column) > 0 else Cause.EITHER


def _responds_to_signals(u: Array, past: Array, signals: int) -> bool:
    """Granger's test of one input against the signals, which are the first columns of `past`."""
    alone, helped = _residuals(u, past[:, signals:]), _residuals(u, past)
    return _helps_to_predict(alone, helped, SIGNIFICANT_DEVIATIONS * _LAGS * signals / len(u))


def _helps_to_predict(alone: Array, helped: Array, chance_share: float) -> bool:
    """Compare the residuals of a regression without and with some regressors. True if those matter.

    `chance_share` is the largest share of the variance that they might remove by chance.
    """
    return bool(helped @ helped < (1 - max(_MIN_EXPLAINED_SHARE, chance_share)) * (alone @ alone))


def _innovations_between_jumps(u: Array, past: Array, jump_in_medians: float) -> tuple[Array, Mask]:
    """Return what `past` does not predict of an input, and the rows at which that is no jump.

    Nothing predicts a change of the set point, so the regression is repeated without such rows.
    """
    calm = np.ones(len(u), dtype=bool)
    for _ in range(_JUMP_PASSES):
        innovations = _residuals(u, past, calm)
        calm = np.abs(innovations) <= jump_in_medians * np.median(np.abs(innovations)) + NUMERICAL_FLOOR
    return innovations, calm


def _residuals(target: Array, past: Array, rows: Mask | slice = slice(None)) -> Array:
    """Regress `target` on `past` and a constant over these rows, and return the residuals of all rows."""
    design = np.column_stack([past.reshape(len(past), -1), np.ones(len(past))])
    return np.asarray(target - design @ np.linalg.lstsq(design[rows], target[rows], rcond=1e-8)[0])


def _correlation_sign(one: Array, other: Array) -> int:
    """Return the sign of the correlation of two series with zero mean, or 0 if it is not significant."""
    cosine = one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300)
    return int(np.sign(cosine)) if abs(cosine) * np.sqrt(len(one)) > SIGNIFICANT_DEVIATIONS else 0


def _later_response(history: Array, y_column: int, u_column: int) -> float:
    """Return how far the signal moves after a unit step of the input, beyond its jump, by an ARX model."""
    design = np.column_stack([history[:, u_column], history[:, y_column, :-1], np.ones(len(history))])
    weights = np.linalg.lstsq(design, history[:, y_column, -1], rcond=1e-8)[0]
    of_input, of_signal = weights[: _LAGS + 1], weights[_LAGS + 1 : -1]
    # The step comes at position _LAGS, after zeros that stand for the past.
    y = np.zeros(2 * _LAGS + 1)
    for k in range(_LAGS + 1):
        y[_LAGS + k] = of_input[_LAGS - k :].sum() + of_signal @ y[k : _LAGS + k]
    return float(y[-1] - y[_LAGS])
