"""Whether the inputs make an informative experiment, from which the plant can be told.

- They must vary enough for their effects to be told apart. See `require_excitation`.
- If a controller set them, a fit may mistake its action for the plant's. See `has_feedback`, which looks at a
  fit, and `feedthrough_causes`, which needs none.

A structure is a model with its fitted numbers. A hold says how the inputs behave between samples, and
`record.holds[0]` is the likeliest one. `record.segments` has the rows of each unbroken stretch of samples.
"""

import itertools
from enum import Enum, auto

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.checks import Array, Mask
from ..core.data import Data
from ..core.exact_numbers import shortest
from ..core.tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ..errors import InputError
from ..report import listed
from .record import (
    MIN_VALUES_PER_COEFFICIENT,
    SIGNIFICANT_DEVIATIONS,
    Record,
    cached_while_alive,
)
from .structure import Structure

# Excitation

MIN_SHARE_IN_COMBINATION = 0.1
"""A quantity is named as a part of a unit-length combination if its coefficient there exceeds this."""

# Each end of an input's range moves outwards by up to twice this share of its width, to a short decimal.
_INPUT_RANGE_PADDING_SHARE = 2e-3
# An end that is short already must stay within reach of the padded one, however that is rounded.
_ROUNDING_TOLERANCE_IN_PADDINGS = 1.001


def require_excitation(data: Data) -> None:
    """Refuse inputs whose effects cannot be learned: one that is constant, or several that are collinear."""
    for name, values in _inputs_by_name(data).items():
        if np.nanmax(values) - np.nanmin(values) <= LAST_DIGITS_ERROR * np.nanmax(np.abs(values)):
            raise InputError(
                f"The input {name} never varies, so its effect cannot be told from a constant. Leave it out, "
                "or begin the record before its step."
            )
    if names := moving_together(data, NUMERICAL_FLOOR):
        raise InputError(
            f"The inputs {names} move together, so their effects cannot be told apart. Leave one out, or "
            "vary each on its own."
        )


def moving_together(data: Data, share: float) -> str | None:
    """Name the inputs that are collinear, as in "a and b", for a message. None if there are none.

    They are collinear if one is a linear function of the others, up to this share of its variance.
    """
    if len(data.input_names) < 2 or not data.u:
        return None
    u = np.vstack(data.u)
    u = u[np.isfinite(u).all(axis=1)]
    if len(u) <= u.shape[1] or not np.ptp(u, axis=0).all():
        # With so few complete rows, or with a constant input, a correlation means nothing.
        return None
    variances, axes = np.linalg.eigh(np.corrcoef(u.T))
    # For two inputs, the least eigenvalue is half of the share that one leaves of the other's variance.
    if 2 * variances[0] >= share:
        return None
    takes_part = np.abs(axes[:, 0]) > MIN_SHARE_IN_COMBINATION
    return listed(list(itertools.compress(data.input_names, takes_part)))


def recorded_input_ranges(data: Data) -> dict[str, tuple[float, float]]:
    """Return each input's `(low, high)`, for which the model's bounds are proved and printed.

    The ranges are widened a little, so that both ends are short decimals.
    """
    ranges = {}
    for name, values in _inputs_by_name(data).items():
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        padding = _INPUT_RANGE_PADDING_SHARE * (high - low)
        tolerance = _ROUNDING_TOLERANCE_IN_PADDINGS * padding
        ranges[name] = (
            min(low, shortest(low - padding, tolerance)),
            max(high, shortest(high + padding, tolerance)),
        )
    return ranges


def _inputs_by_name(data: Data) -> dict[str, Array]:
    """Return each input's values in all runs."""
    return dict(zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True))


# Feedback
#
# A series' innovations are the part of it that the past does not predict. In open loop, no later input can
# depend on a signal's innovations. So feedback shows where a signal's past helps to predict an input, beyond
# what that input's own past does. This is Granger's test.

# Each value is predicted from this number of earlier samples, which covers a plant and a simple controller.
_LAG_COUNT = 6
# The test of a fit's errors needs this number of samples for each lag of each signal.
_MIN_SAMPLES_PER_LAG = 10
# A missing term, or a wrong guess at the input between its samples, ties a signal to the input a little in
# open loop too. So the signal must remove this share of the variance that the input's own past leaves.
_MIN_EXPLAINED_SHARE = 0.1
# A fit's errors must also remove this χ² for each regressor, which chance does about once in ten thousand.
_CHI_SQUARED_PER_LAGGED_ERROR = 5.0
# The signals themselves need less, since a second test has to agree before a controller is assumed.
_CHI_SQUARED_PER_LAGGED_SIGNAL = 4.0
# More samples than this would make the test slower, but no surer.
_MAX_FEEDBACK_TEST_SAMPLES = 20_000
# An input's innovation is a jump, such as a change of the set point, from this multiple of the median
# magnitude on. For Gaussian noise that is five standard deviations.
_JUMP_IN_MEDIANS = 7.5
# A test that does not look at the jumps themselves can afford to leave out smaller ones too.
_SMALL_JUMP_IN_MEDIANS = 5.0
# Large jumps bend the regression and hide smaller ones, so they are sought this number of times.
_JUMP_ITERATIONS = 3
# A signal whose innovations are below this share of its standard deviation has no noise to pass on.
_NOISELESS_SHARE = 1e-3
# From this correlation on, the innovations of an input and a signal share four fifths of their variance.
_HIGH_CORRELATION = 0.9


def has_feedback(structure: Structure, errors: Array) -> bool:
    """True if a fitted structure's prediction errors help to predict an input, which shows a closed loop."""
    record, tested = structure.record, slice(_MAX_FEEDBACK_TEST_SAMPLES)
    if not record.is_driven or len(record.t) < _MIN_SAMPLES_PER_LAG * _LAG_COUNT * record.signal_count:
        return False
    errors = (errors * structure.is_used / record.y_scale)[tested]
    # An input may jump at a sample, and the value that counts is the one just after it.
    just_after = record.input_times[tested] + NUMERICAL_FLOOR * record.step
    return any(_responds_to_errors(u, errors) for u in record.inputs(structure.hold)(just_after))


def _responds_to_errors(u: Array, errors: Array) -> bool:
    """Granger's test of one input against the present and recent prediction errors `(samples, signals)`."""
    windows = sliding_window_view(_standardised(u), _LAG_COUNT + 1)
    present, past = windows[:, -1], windows[:, :-1]
    error_windows = sliding_window_view(_standardised(errors), _LAG_COUNT + 1, axis=0)
    recent_errors = error_windows.reshape(len(windows), -1)
    alone, is_calm = _innovations_between_jumps(present, past, _SMALL_JUMP_IN_MEDIANS)
    if np.median(np.abs(alone)) <= NUMERICAL_FLOOR:
        # The input's own past predicts it exactly, so it follows a schedule.
        return False
    helped = _unpredicted(present, np.hstack([past, recent_errors]), is_calm)
    min_chi_squared = _CHI_SQUARED_PER_LAGGED_ERROR * recent_errors.shape[1]
    return _helps_to_predict(alone[is_calm], helped[is_calm], min_chi_squared)


class FeedthroughCause(Enum):
    """Why a signal and an input may move together at the very same sample."""

    PLANT = auto()  # nothing points to a controller, so any such motion is direct feedthrough
    CONTROLLER = auto()
    EITHER = auto()  # the record cannot tell


@cached_while_alive
def feedthrough_causes(record: Record) -> tuple[FeedthroughCause, ...]:
    """Return the cause for each entry of the feedthrough matrix D in y = x + D u, row by row.

    A controller passes the sensor's noise on to the input at once. The likelihood cannot tell that from
    feedthrough, and would end at the controller's inverse. So this is judged before there is a model. A
    record that is too short to show a controller is taken to have none.
    """
    u_as_logged = record.inputs(record.holds[0]).uncoarsened(record.input_times).T
    table = _standardised(np.hstack([record.y, u_as_logged]))
    signal_count, column_count = record.signal_count, table.shape[1]
    windows = []
    for rows in record.segments:
        if rows.stop - rows.start > _LAG_COUNT:
            is_complete = record.reading_counts[rows][_LAG_COUNT:].all(axis=1)
            windows.append(sliding_window_view(table[rows], _LAG_COUNT + 1, axis=0)[is_complete])
    pairs = list(itertools.product(range(signal_count), range(signal_count, column_count)))
    if sum(map(len, windows)) < MIN_VALUES_PER_COEFFICIENT * _LAG_COUNT * column_count:
        return (FeedthroughCause.PLANT,) * len(pairs)
    history = np.concatenate(windows)
    return tuple(
        _feedthrough_cause(history, y_column, u_column, signal_count) for y_column, u_column in pairs
    )


def _feedthrough_cause(history: Array, y_column: int, u_column: int, signal_count: int) -> FeedthroughCause:
    """Judge one signal and one input, by the first of several tests that gives an answer.

    `history` is `(rows, columns, lags + 1)`, with the signals before the inputs and the present value last.
    """
    past, y, u = history[:, :, :-1], history[:, y_column, -1], history[:, u_column, -1]
    u_innovations, is_calm = _innovations_between_jumps(u, past, _JUMP_IN_MEDIANS)
    y_innovations = _unpredicted(y, past, is_calm)
    noise = y_innovations[is_calm].std()
    if noise < _NOISELESS_SHARE:
        # A controller would have no noise to pass on.
        return FeedthroughCause.PLANT

    # No noise explains a signal that leaps whenever the input jumps.
    has_jumps = not is_calm.all()
    leap = np.median((y_innovations * np.sign(u_innovations))[~is_calm]) if has_jumps else 0.0
    if abs(leap) > SIGNIFICANT_DEVIATIONS * noise:
        return FeedthroughCause.PLANT

    # A relay reacts only where it switches, so the jumps count in this test too.
    if _responds_to_signals(u, past, signal_count) and _correlation_sign(y_innovations, u_innovations):
        return FeedthroughCause.CONTROLLER

    # A controller would pass the noise on between the jumps.
    if u_innovations[is_calm].std() < NUMERICAL_FLOOR:
        return FeedthroughCause.PLANT
    sign = _correlation_sign(y_innovations[is_calm], u_innovations[is_calm])
    if not sign:
        return FeedthroughCause.PLANT

    # Feedthrough would act at the jumps as it does between them.
    if has_jumps and leap * sign < noise:
        return FeedthroughCause.CONTROLLER

    # An input that passed a signal on nearly whole would be autocorrelated, as that signal is.
    is_white = not _correlation_sign(u, past[:, u_column, -1])
    if is_white and sign * np.corrcoef(y_innovations, u_innovations)[0, 1] > _HIGH_CORRELATION:
        return FeedthroughCause.PLANT

    # Feedback is negative, so a controller can only mimic a feedthrough that opposes the later response.
    agrees_with_later_response = sign * _later_step_response(history, y_column, u_column) > 0
    return FeedthroughCause.PLANT if agrees_with_later_response else FeedthroughCause.EITHER


def _responds_to_signals(u: Array, past: Array, signal_count: int) -> bool:
    """Granger's test of one input against the signals, which are the first columns of `past`."""
    alone, helped = _unpredicted(u, past[:, signal_count:]), _unpredicted(u, past)
    return _helps_to_predict(alone, helped, _CHI_SQUARED_PER_LAGGED_SIGNAL * _LAG_COUNT * signal_count)


def _helps_to_predict(alone: Array, helped: Array, min_chi_squared: float) -> bool:
    """Compare the residuals of a regression without and with some more regressors. True if those matter."""
    chance_share = min_chi_squared / len(alone)
    return bool(helped @ helped < (1 - max(_MIN_EXPLAINED_SHARE, chance_share)) * (alone @ alone))


def _innovations_between_jumps(u: Array, past: Array, jump_in_medians: float) -> tuple[Array, Mask]:
    """Return what `past` does not predict of an input, and the calm rows, at which that is no jump.

    Nothing predicts a change of the set point, so the regression is repeated without such rows.
    """
    is_calm = np.ones(len(u), dtype=bool)
    for _ in range(_JUMP_ITERATIONS):
        innovations = _unpredicted(u, past, is_calm)
        is_calm = np.abs(innovations) <= jump_in_medians * np.median(np.abs(innovations)) + NUMERICAL_FLOOR
    return innovations, is_calm


def _unpredicted(present: Array, past: Array, rows: Mask | slice = slice(None)) -> Array:
    """Regress `present` on `past` and a constant over these rows, and return the residuals of all rows."""
    design = np.column_stack([past.reshape(len(past), -1), np.ones(len(past))])
    return np.asarray(
        present - design @ np.linalg.lstsq(design[rows], present[rows], rcond=ROUNDING_ERROR)[0]
    )


def _correlation_sign(one: Array, other: Array) -> int:
    """Return the sign of the correlation of two series with zero mean, or 0 if it is not significant."""
    cosine = one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + SMALLEST_MAGNITUDE)
    return int(np.sign(cosine)) if abs(cosine) * np.sqrt(len(one)) > SIGNIFICANT_DEVIATIONS else 0


def _later_step_response(history: Array, y_column: int, u_column: int) -> float:
    """Return how far the signal moves after a unit step of the input, beyond its jump, by an ARX model.

    Its sign is that of the plant's gain. `history` is `(rows, columns, lags + 1)`, the present value last.
    """
    design = np.column_stack([history[:, u_column], history[:, y_column, :-1], np.ones(len(history))])
    coefficients = np.linalg.lstsq(design, history[:, y_column, -1], rcond=ROUNDING_ERROR)[0]
    of_input, of_signal = coefficients[: _LAG_COUNT + 1], coefficients[_LAG_COUNT + 1 : -1]
    # The input rises at position `_LAG_COUNT`, after zeros that stand for the past.
    y = np.zeros(2 * _LAG_COUNT + 1)
    for k in range(_LAG_COUNT + 1):
        y[_LAG_COUNT + k] = of_input[_LAG_COUNT - k :].sum() + of_signal @ y[k : _LAG_COUNT + k]
    return float(y[-1] - y[_LAG_COUNT])


def _standardised(values: Array) -> Array:
    """Return each column with a mean of 0 and a standard deviation of 1. A constant one becomes zero."""
    return (values - values.mean(axis=0)) / (values.std(axis=0) + SMALLEST_MAGNITUDE)
