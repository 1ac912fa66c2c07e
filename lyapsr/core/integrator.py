"""The compiled integrator, which crosses one interval between samples with the state's derivatives.

SciPy's integrators would have to start anew at each sample, and that costs more than the steps do. Here the
steps are Dormand and Prince's, or extrapolated linearly implicit Euler steps where the model is stiff.

The array `z` has a row for each state. Its first column is the state, and the other columns are its
derivatives: by the state at the start of the interval, and then by whatever `Field.forcing` names.
sign(s) is a mode of -1 or 1 on either side of the surface s = 0, and 0 where the state sticks to it.
"""

from typing import Any

import numpy as np

from .checks import Array
from .inputs import InputTable
from .jit import subroutine
from .limits import MAX_COEFFICIENTS, MAX_STATES
from .tape import evaluate

# Dormand and Prince's tableau: the times of the stages, their weights, and the weights of the error.
_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# The weights that extrapolate one to four Euler steps to fourth order, and those of the error.
_EXTRAPOLATION = np.array([-1 / 6, 4, -27 / 2, 32 / 3])
_EXTRAPOLATION_ERROR = _EXTRAPOLATION - np.array([0, 2, -9, 8])
# Explicit steps turn unstable at about three time constants. From this many on, a step counts as stiff.
_STIFF_STEP_IN_TIME_CONSTANTS = 1.5
# An implicit step costs about three explicit ones, and pays only where at least this many are left.
_STEPS_WORTH_SAVING = 8
# Times closer than this share of an interval are the same time.
_SAME_TIME = 1e-7
# A state within this share of the tolerance of a surface is on it.
_ON_SURFACE = 1e-3


# The capacities of an integrator. Memory that a model does not use is never touched.
_COLUMNS = MAX_COEFFICIENTS + 303
_REGISTERS = 100_000
_MODES = 64
_INPUTS = 256

# Numba passes a record as one pointer. Separate arrays made each call, and the compiling, far slower.
INTEGRATOR = np.dtype(
    [
        # The counts of what the tables below hold.
        *[(name, np.intp) for name in ("states", "columns", "inputs", "modes")],
        *[(name, np.intp) for name in ("instructions", "slope_count", "forcing_count")],
        # The taped f. The first registers hold the states.
        ("code", np.uint32, (_REGISTERS, 4)),
        ("values", float, _REGISTERS),
        ("rates", np.uint32, MAX_STATES),  # the register of each equation
        ("slopes", np.uint32, (MAX_STATES**2, 3)),  # ∂f/∂x, in rows of equation, state and register
        ("forcing", np.uint32, (_REGISTERS, 3)),  # its other derivatives: equation, column of z, register
        ("surfaces", np.uint32, (_MODES, _COLUMNS)),  # each mode's s, and the derivatives of that
        ("pushes", np.uint32, (_MODES, MAX_STATES)),  # ∂f/∂mode
        ("mode_registers", np.uint32, _MODES),
        ("input_registers", np.uint32, (_INPUTS, 2)),  # each input, and its slope in time
        ("delay_columns", np.intp, _INPUTS),  # the column of z for each dead time, or 0
        # What is asked of the integration.
        ("tolerances", float, MAX_STATES),  # the error that one step may make in each state
        ("precision", float),  # the share of an interval to which a switch is located
        ("steps_left", np.intp),  # for the whole pass, so that a hopeless model ends soon
        # Where the integration stands.
        ("z", float, (MAX_STATES, _COLUMNS)),
        ("step", float),  # the length of the next step
        ("mode", float, _MODES),
        ("margins", float, _MODES),  # at the start of the step
        ("pieces", np.intp, _INPUTS),  # the piece that each input is on
        ("cubics", float, (_INPUTS, 4)),  # its coefficients
        ("origins", float, _INPUTS),  # and the time from which they count
        # Room for one step.
        ("trial", float, (MAX_STATES, _COLUMNS)),
        ("stages", float, (len(_TIMES), MAX_STATES, _COLUMNS)),
        ("matrix", float, (MAX_STATES, MAX_STATES)),
    ],
    align=True,
)
Integrator = Any
"""One record of the type `INTEGRATOR`."""


@subroutine
def _speed(work: Integrator, mode: int) -> float:
    """How fast the surface's s changes, after the field was evaluated."""
    speed = 0.0
    for i in range(work.states):
        speed += work.values[work.surfaces[mode, 1 + i]] * work.values[work.rates[i]]
    return speed


@subroutine
def _grip(work: Integrator, mode: int) -> float:
    """How that speed changes with the mode. It is negative where friction opposes the motion."""
    grip = 0.0
    for i in range(work.states):
        grip += work.values[work.surfaces[mode, 1 + i]] * work.values[work.pushes[mode, i]]
    return grip


@subroutine
def _evaluate_field(work: Integrator, z: Array, time: float) -> None:
    """Fill the registers. A mode that sticks takes the value that keeps its surface at zero (Filippov)."""
    values = work.values
    for i in range(work.states):
        values[i] = z[i, 0]
    for j in range(work.inputs):
        since = time - work.origins[j]
        value = 0.0
        slope = 0.0
        for power in range(4):
            slope = slope * since + value
            value = value * since + work.cubics[j, power]
        values[work.input_registers[j, 0]] = value
        values[work.input_registers[j, 1]] = slope
    sticking = 0
    for mode in range(work.modes):
        values[work.mode_registers[mode]] = work.mode[mode]
        sticking += work.mode[mode] == 0
    evaluate(work.code, work.instructions, values)
    # Several surfaces may push on each other, so each is corrected in turn, in several sweeps.
    for _ in range(sticking**2):
        for mode in range(work.modes):
            if work.mode[mode] == 0 and _grip(work, mode) != 0:
                values[work.mode_registers[mode]] -= _speed(work, mode) / _grip(work, mode)
                evaluate(work.code, work.instructions, values)


@subroutine
def _keep_on_surfaces(work: Integrator, change: Array, columns: int) -> None:
    """Remove from each column of `change` what would leave a surface on which the state sticks."""
    for mode in range(work.modes):
        if work.mode[mode] != 0 or _grip(work, mode) == 0:
            continue
        grip = _grip(work, mode)
        for column in range(columns):
            across = 0.0
            for i in range(work.states):
                across += work.values[work.surfaces[mode, 1 + i]] * change[i, column]
            for i in range(work.states):
                change[i, column] -= work.values[work.pushes[mode, i]] * across / grip


@subroutine
def _rates(work: Integrator, time: float, stage: int) -> None:
    """z' at `work.trial`, into a stage: f itself, and S' = (∂f/∂x) S + ∂f/∂p for the derivatives S."""
    z = work.trial
    rates = work.stages[stage]
    _evaluate_field(work, z, time)
    for i in range(work.states):
        rates[i, 0] = work.values[work.rates[i]]
        for column in range(1, work.columns):
            rates[i, column] = 0.0
    for k in range(work.forcing_count):
        rates[work.forcing[k, 0], work.forcing[k, 1]] = work.values[work.forcing[k, 2]]
    for k in range(work.slope_count):
        equation = work.slopes[k, 0]
        state = work.slopes[k, 1]
        slope = work.values[work.slopes[k, 2]]
        for column in range(1, work.columns):
            rates[equation, column] += slope * z[state, column]
    if work.modes:
        _keep_on_surfaces(work, rates, work.columns)


@subroutine
def _add_scaled(work: Integrator, target: Array, source: Array, factor: float) -> None:
    for i in range(work.states):
        for column in range(work.columns):
            target[i, column] += factor * source[i, column]


@subroutine
def _copy(work: Integrator, target: Array, source: Array) -> None:
    for i in range(work.states):
        for column in range(work.columns):
            target[i, column] = source[i, column]


@subroutine
def _step_error(work: Integrator, weights: Array, factor: float) -> float:
    """The largest weighted sum of the stages, in units of the tolerance. It is infinite where undefined."""
    worst = 0.0
    for i in range(work.states):
        error = 0.0
        for stage in range(len(weights)):
            error += weights[stage] * work.stages[stage, i, 0]
        error = abs(factor * error) / work.tolerances[i]
        worst = max(worst, error) if np.isfinite(error) else np.inf
    return worst


@subroutine
def _explicit_step(work: Integrator, time: float, step: float) -> float:
    """One step from `work.z` to `work.trial`. Returns its error, and leaves the registers at its end."""
    for stage in range(len(_TIMES)):
        for i in range(work.states):
            for column in range(work.columns):
                slope = 0.0
                for earlier in range(stage):
                    slope += _WEIGHTS[stage, earlier] * work.stages[earlier, i, column]
                work.trial[i, column] = work.z[i, column] + step * slope
        _rates(work, time + step * _TIMES[stage], stage)
    return _step_error(work, _ERROR_WEIGHTS, step)


@subroutine
def _solve_implicit(work: Integrator, step: float, right: Array) -> None:
    """Solve (I - step ∂f/∂x) X = `right` in place, by Gauss-Jordan elimination with pivoting."""
    matrix = work.matrix
    size = work.states
    for i in range(size):
        for j in range(size):
            matrix[i, j] = 0.0
    for k in range(work.slope_count):
        matrix[work.slopes[k, 0], work.slopes[k, 1]] = -step * work.values[work.slopes[k, 2]]
    _keep_on_surfaces(work, matrix, size)
    for i in range(size):
        matrix[i, i] += 1.0
    for j in range(size):
        # Adding the row with the largest entry gives a safe pivot, as swapping the two rows would.
        largest = j
        for i in range(j + 1, size):
            if abs(matrix[i, j]) > abs(matrix[largest, j]):
                largest = i
        if largest != j:
            _add_row(work, right, j, largest, 1.0 if matrix[j, j] * matrix[largest, j] >= 0 else -1.0)
        for i in range(size):
            if i != j:
                _add_row(work, right, i, j, -matrix[i, j] / matrix[j, j])
    for i in range(size):
        for column in range(work.columns):
            right[i, column] /= matrix[i, i]


@subroutine
def _add_row(work: Integrator, right: Array, target: int, source: int, factor: float) -> None:
    for column in range(work.states):
        work.matrix[target, column] += factor * work.matrix[source, column]
    for column in range(work.columns):
        right[target, column] += factor * right[source, column]


@subroutine
def _implicit_step(work: Integrator, time: float, step: float) -> float:
    """The same as `_explicit_step`, for a stiff model. Stage k holds the result of k + 1 Euler steps."""
    spare = len(_TIMES) - 1
    for stage in range(len(_EXTRAPOLATION)):
        part = step / (stage + 1)
        _copy(work, work.trial, work.z)
        for k in range(stage + 1):
            _rates(work, time + (k + 1) * part, spare)
            _solve_implicit(work, part, work.stages[spare])
            _add_scaled(work, work.trial, work.stages[spare], part)
        _copy(work, work.stages[stage], work.trial)
        _add_scaled(work, work.stages[stage], work.z, -1.0)
    _copy(work, work.trial, work.z)
    for stage in range(len(_EXTRAPOLATION)):
        _add_scaled(work, work.trial, work.stages[stage], _EXTRAPOLATION[stage])
    _evaluate_field(work, work.trial, time + step)
    return _step_error(work, _EXTRAPOLATION_ERROR, 1.0)


@subroutine
def _margin(work: Integrator, mode: int) -> float:
    """Positive for as long as the mode holds, after the field was evaluated."""
    if work.mode[mode] == 0:
        return 1 - abs(work.values[work.mode_registers[mode]])
    return work.mode[mode] * work.values[work.surfaces[mode, 0]]


@subroutine
def _cross(work: Integrator, time: float, mode: int) -> None:
    """Take up the mode that follows where the state arrives on its surface.

    f jumps there, and so do the derivatives (the saltation matrix). The same formula takes back the small
    distance by which the state has passed the surface.
    """
    z = work.z
    before = work.trial
    _evaluate_field(work, z, time)
    for i in range(work.states):
        before[i, 0] = work.values[work.rates[i]]
    arrival = _speed(work, mode)
    grip = _grip(work, mode)
    without_mode = arrival - work.mode[mode] * grip
    if abs(without_mode) <= -grip and grip < 0:
        work.mode[mode] = 0.0
    else:
        work.mode[mode] = -1.0 if without_mode < 0 else 1.0
    _evaluate_field(work, z, time)
    if arrival == 0:
        return
    for column in range(work.columns):
        is_by_state = 1 <= column <= work.states
        shift = 0.0 if is_by_state else work.values[work.surfaces[mode, column]]
        for i in range(work.states if column else 0):
            shift += work.values[work.surfaces[mode, 1 + i]] * z[i, column]
        for i in range(work.states):
            z[i, column] += (work.values[work.rates[i]] - before[i, 0]) * shift / arrival


@subroutine
def _choose_modes(work: Integrator, time: float) -> None:
    """Set each mode by the side that the state is on. On a surface, the forces decide."""
    for mode in range(work.modes):
        _evaluate_field(work, work.z, time)
        surface = work.values[work.surfaces[mode, 0]]
        near = 0.0
        for i in range(work.states):
            near += _ON_SURFACE * work.tolerances[i] * abs(work.values[work.surfaces[mode, 1 + i]])
        work.mode[mode] = -1.0 if surface < -near else 1.0
        if abs(surface) <= near:
            _cross(work, time, mode)
    _evaluate_field(work, work.z, time)
    for mode in range(work.modes):
        work.margins[mode] = _margin(work, mode)


@subroutine
def _share_until_switch(work: Integrator) -> float:
    """The share of the last step after which the first mode ended, or infinity if all still hold."""
    share = np.inf
    for mode in range(work.modes):
        before = work.margins[mode]
        after = _margin(work, mode)
        if after < min(before, 0.0):
            # A state that has just left its surface gives no slope to go by.
            share = min(share, before / (before - after) if before > 0 else 0.5)
    return share


@subroutine
def _switch_modes(work: Integrator, time: float) -> None:
    """After a step, change the modes that ended within it, and keep the margins for the next step."""
    for mode in range(work.modes):
        if _margin(work, mode) < min(work.margins[mode], 0.0):
            if work.mode[mode] == 0:
                work.mode[mode] = np.sign(work.values[work.mode_registers[mode]])
            else:
                _cross(work, time, mode)
            _evaluate_field(work, work.z, time)
    for mode in range(work.modes):
        work.margins[mode] = _margin(work, mode)


@subroutine
def _decay_rate(work: Integrator) -> float:
    """Minus the trace of ∂f/∂x. Where one decay is far faster than the rest, this is its rate."""
    rate = 0.0
    for k in range(work.slope_count):
        if work.slopes[k, 0] == work.slopes[k, 1]:
            rate -= work.values[work.slopes[k, 2]]
    return rate


@subroutine
def _integrate(work: Integrator, begin: float, end: float) -> bool:
    """Advance `work.z` over a time in which each input is one polynomial. Returns whether that succeeded."""
    time = begin
    precision = work.precision * (end - begin)
    step = work.step
    is_stiff = False
    if work.modes:
        _choose_modes(work, time)
    while time < end:
        work.steps_left -= 1
        is_last = step >= end - time
        taken = end - time if is_last else step
        if work.steps_left < 0 or not time + taken > time:
            return False
        error = _implicit_step(work, time, taken) if is_stiff else _explicit_step(work, time, taken)
        if error > 1 or not is_last:
            step = taken * min(5.0, max(0.1, 0.9 * error**-0.2))
            work.step = step
            is_long = step * _decay_rate(work) > _STIFF_STEP_IN_TIME_CONSTANTS
            is_stiff |= is_long and error <= 1 and end - time > _STEPS_WORTH_SAVING * step
        elif error < 0.1:
            work.step = max(work.step, 1.4 * taken)
        if error > 1:
            continue
        share = _share_until_switch(work)
        if (1 - share) * taken > precision:
            # Aim just past the switch, so that the next attempt sees it.
            step = share * taken + precision / 2
            continue
        _copy(work, work.z, work.trial)
        time = end if is_last else time + taken
        if work.modes:
            _switch_modes(work, time)
    return True


@subroutine
def _add_jump(work: Integrator, time: float, column: int, sign: float) -> None:
    _evaluate_field(work, work.z, time)
    for i in range(work.states):
        work.z[i, column] += sign * work.values[work.rates[i]]


@subroutine
def _take_piece(work: Integrator, inputs: InputTable, j: int, piece: int) -> None:
    work.pieces[j] = piece
    work.origins[j] = inputs.knots[piece] + inputs.delays[j]
    for power in range(4):
        work.cubics[j, power] = inputs.coefficients[piece, power]


@subroutine
def advance(work: Integrator, inputs: InputTable, begin: float, end: float) -> bool:
    """Advance `work.z` from one time to a later one, stopping at each knot of an input on the way."""
    slack = _SAME_TIME * (end - begin) + 2e-15 * abs(end)
    for j in range(work.inputs):
        _take_piece(work, inputs, j, max(work.pieces[j], inputs.firsts[j]))
    time = begin
    while time < end:
        stop = end
        for j in range(work.inputs):
            while work.pieces[j] + 1 < inputs.firsts[j + 1]:
                knot = inputs.knots[work.pieces[j] + 1] + inputs.delays[j]
                if knot > time + slack:
                    stop = min(stop, knot) if knot < end - slack else stop
                    break
                # A longer dead time leaves the earlier value of the input in force for longer.
                jumps = work.delay_columns[j] > 0 and knot > time - slack
                if jumps:
                    _add_jump(work, time, work.delay_columns[j], 1.0)
                _take_piece(work, inputs, j, work.pieces[j] + 1)
                if jumps:
                    _add_jump(work, time, work.delay_columns[j], -1.0)
        if not _integrate(work, time, stop):
            return False
        time = stop
    return True
