"""The compiled integrator, which crosses one interval between samples with the state's sensitivities.

SciPy's integrators would have to start anew at each sample, and that costs more than the steps do. Here the
steps are Dormand and Prince's, or extrapolated linearly implicit Euler steps where the model is stiff.

The equations come as a tape: instructions that fill numbered registers (see `tape.py`). The array `z` has a
row for each state. Its first column is the state, and the other columns are its derivatives: by the state at
the start of the interval, and then by the loads and parameters that `TapedDynamics` was asked for.

Dry friction makes f jump. Each sign(s) in f is replaced by a mode, which is -1 or 1 on either side of the
switching surface s = 0, and 0 while the state sticks to the surface.

A `Dynamics` with its derivatives on a tape, in the form that the compiled integrator takes.

A tape is a list of arithmetic instructions that fill numbered registers. So "recording" an expression gives
the number of the register that will hold its value.

The `smooth_form` of a `Dynamics` lists the library's terms and then the known right-hand sides, with a
symbol, the mode, in place of each sign(s). `term_of` and `row_of` say which term a coefficient multiplies,
and which row of `directions` spreads it over the equations.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from ..errors import InputError
from .checks import MAX_COEFFICIENTS, MAX_STATES, Array
from .data import InputTable
from .dynamics import Dynamics, Support
from .tape import Registers, Tape, derivative, evaluate, kernel, subroutine

# Dormand and Prince's tableau: the times of the stages, their weights, and the weights of the error.
_STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGE_WEIGHTS = np.array(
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
# Explicit steps turn unstable at about three time constants, so a step longer than this counts as stiff.
_STIFF_STEP_IN_TIME_CONSTANTS = 1.5
# An implicit step costs about three explicit ones, and pays only where at least this number is left.
_STEPS_WORTH_SAVING = 8
# Times closer than this share of an interval are the same time.
_SAME_TIME_SHARE = 1e-7
# A time is only known to this share of its own size, which is about ten roundings.
_TIME_ROUNDING_SHARE = 2e-15
# A state that is nearer to a surface than this counts as on it.
_ON_SURFACE_IN_TOLERANCES = 1e-3
# The usual control of the step: aim a little below the tolerance, and change by a bounded factor.
_STEP_SAFETY_FACTOR = 0.9
_MAX_STEP_FACTOR = 5.0
_MIN_STEP_FACTOR = 0.1
# The last step of an interval is cut short. Where its error is small, the next may be longer by this factor.
_SMALL_ERROR_IN_TOLERANCES = 0.1
_LAST_STEP_FACTOR = 1.4

# The capacities of an integrator. Memory that a model does not use is never touched.
_MAX_COLUMNS = MAX_COEFFICIENTS + 303  # with room for the first state, the loads and the named parameters
_MAX_REGISTERS = 100_000
_MAX_MODES = 64
_MAX_INPUTS = 256

# Numba passes a record as one pointer. Separate arrays made each call, and the compiling, far slower.
INTEGRATOR = np.dtype(
    [
        # The counts of what the tables below hold.
        *[(name, np.intp) for name in ("states", "columns", "inputs", "modes")],
        *[(name, np.intp) for name in ("instructions", "slope_count", "forcing_count")],
        # The taped f. The first registers hold the states.
        ("code", np.uint32, (_MAX_REGISTERS, 4)),
        ("values", float, _MAX_REGISTERS),
        ("rates", np.uint32, MAX_STATES),  # the register of each equation
        ("slopes", np.uint32, (MAX_STATES**2, 3)),  # ∂f/∂x, in rows of equation, state and register
        ("forcing", np.uint32, (_MAX_REGISTERS, 3)),  # its other derivatives: equation, column of z, register
        ("surfaces", np.uint32, (_MAX_MODES, _MAX_COLUMNS)),  # each mode's s, and the derivatives of that
        ("pushes", np.uint32, (_MAX_MODES, MAX_STATES)),  # the registers of ∂f/∂mode
        ("mode_registers", np.uint32, _MAX_MODES),
        ("input_registers", np.uint32, (_MAX_INPUTS, 2)),  # each input, and its slope in time
        ("delay_columns", np.intp, _MAX_INPUTS),  # the column of z for each dead time, or 0
        # What is asked of the integration.
        ("tolerances", float, MAX_STATES),  # the error that one step may make in each state
        ("precision", float),  # the share of an interval to which a switch is located
        ("steps_left", np.intp),  # for the whole pass, so that a hopeless model ends soon
        # Where the integration stands.
        ("z", float, (MAX_STATES, _MAX_COLUMNS)),
        ("step", float),  # the length of the next step
        ("mode", float, _MAX_MODES),
        ("margins", float, _MAX_MODES),  # see `_margin`; these are at the start of the step
        ("pieces", np.intp, _MAX_INPUTS),  # the row of the `InputTable` that each input is on
        ("cubics", float, (_MAX_INPUTS, 4)),  # its coefficients
        ("origins", float, _MAX_INPUTS),  # and the time from which they count
        # Room for one step.
        ("trial", float, (MAX_STATES, _MAX_COLUMNS)),
        ("stages", float, (len(_STAGE_TIMES), MAX_STATES, _MAX_COLUMNS)),
        ("matrix", float, (MAX_STATES, MAX_STATES)),
    ],
    align=True,
)
Integrator = Any
"""One record of the type `INTEGRATOR`: the equations, the state and all scratch space."""


@subroutine
def _surface_rate(work: Integrator, mode: int) -> float:
    """Return ds/dt for this mode's surface. `_evaluate_field` must have filled the registers."""
    rate = 0.0
    for i in range(work.states):
        rate += work.values[work.surfaces[mode, 1 + i]] * work.values[work.rates[i]]
    return rate


@subroutine
def _surface_rate_by_mode(work: Integrator, mode: int) -> float:
    """Return the derivative of ds/dt by the mode. It is negative where friction opposes the motion."""
    rate_by_mode = 0.0
    for i in range(work.states):
        rate_by_mode += work.values[work.surfaces[mode, 1 + i]] * work.values[work.pushes[mode, i]]
    return rate_by_mode


@subroutine
def _evaluate_field(work: Integrator, z: Array, time: float) -> None:
    """Fill the registers with f and its derivatives, at the state in `z` and the inputs at this time.

    A mode that sticks takes the value between -1 and 1 that keeps its surface at zero (Filippov's solution).
    """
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
            if work.mode[mode] == 0 and _surface_rate_by_mode(work, mode) != 0:
                excess = _surface_rate(work, mode) / _surface_rate_by_mode(work, mode)
                values[work.mode_registers[mode]] -= excess
                evaluate(work.code, work.instructions, values)


@subroutine
def _keep_on_surfaces(work: Integrator, change: Array, columns: int) -> None:
    """Remove from each column of `change` what would leave a surface on which the state sticks."""
    for mode in range(work.modes):
        if work.mode[mode] != 0 or _surface_rate_by_mode(work, mode) == 0:
            continue
        rate_by_mode = _surface_rate_by_mode(work, mode)
        for column in range(columns):
            across = 0.0
            for i in range(work.states):
                across += work.values[work.surfaces[mode, 1 + i]] * change[i, column]
            for i in range(work.states):
                change[i, column] -= work.values[work.pushes[mode, i]] * across / rate_by_mode


@subroutine
def _evaluate_stage(work: Integrator, time: float, stage: int) -> None:
    """Store z' at `work.trial` as a stage: f for the state, and (∂f/∂x) S + ∂f/∂p for its derivatives S."""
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
    """Add `factor` times `source` to `target`. Both are shaped like z."""
    for i in range(work.states):
        for column in range(work.columns):
            target[i, column] += factor * source[i, column]


@subroutine
def _copy(work: Integrator, target: Array, source: Array) -> None:
    """Copy the part of `source` that is in use to `target`. Both are shaped like z."""
    for i in range(work.states):
        for column in range(work.columns):
            target[i, column] = source[i, column]


@subroutine
def _step_error(work: Integrator, weights: Array, factor: float) -> float:
    """Return the largest error of a state, in tolerances, or infinity where it is undefined.

    The error is `factor` times the weighted sum of the stages.
    """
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
    """Take a Dormand-Prince step from `work.z` to `work.trial`, and return its error in tolerances.

    Afterwards the registers hold f at the end of the step.
    """
    for stage in range(len(_STAGE_TIMES)):
        for i in range(work.states):
            for column in range(work.columns):
                slope = 0.0
                for earlier in range(stage):
                    slope += _STAGE_WEIGHTS[stage, earlier] * work.stages[earlier, i, column]
                work.trial[i, column] = work.z[i, column] + step * slope
        _evaluate_stage(work, time + step * _STAGE_TIMES[stage], stage)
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
    """Add a multiple of the row `source` to the row `target`, on both sides of the linear system."""
    for column in range(work.states):
        work.matrix[target, column] += factor * work.matrix[source, column]
    for column in range(work.columns):
        right[target, column] += factor * right[source, column]


@subroutine
def _implicit_step(work: Integrator, time: float, step: float) -> float:
    """Do what `_explicit_step` does, by a method that stays stable on a stiff model.

    The step is crossed in one, two, three and four linearly implicit Euler steps. Stage k holds the change
    after k + 1 of them, and the four changes are extrapolated to a step length of zero.
    """
    spare = len(_STAGE_TIMES) - 1
    for stage in range(len(_EXTRAPOLATION)):
        part = step / (stage + 1)
        _copy(work, work.trial, work.z)
        for k in range(stage + 1):
            _evaluate_stage(work, time + (k + 1) * part, spare)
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
    """Return a number that is positive for as long as the mode holds. The registers must be filled.

    A moving state keeps its mode until s changes sign. A stuck one breaks free where the mode that would hold
    it leaves the range from -1 to 1.
    """
    if work.mode[mode] == 0:
        return 1 - abs(work.values[work.mode_registers[mode]])
    return work.mode[mode] * work.values[work.surfaces[mode, 0]]


@subroutine
def _cross_surface(work: Integrator, time: float, mode: int) -> None:
    """Choose the next mode of a state that has arrived on this mode's surface: it sticks or crosses.

    f jumps there, and so do the derivatives (the saltation matrix). The same formula takes back the small
    distance by which the state has passed the surface.
    """
    z = work.z
    before = work.trial
    _evaluate_field(work, z, time)
    for i in range(work.states):
        before[i, 0] = work.values[work.rates[i]]
    arrival_rate = _surface_rate(work, mode)
    rate_by_mode = _surface_rate_by_mode(work, mode)
    rate_without_friction = arrival_rate - work.mode[mode] * rate_by_mode
    # The state sticks if the friction opposes the motion, and is strong enough to stop it.
    if abs(rate_without_friction) <= -rate_by_mode and rate_by_mode < 0:
        work.mode[mode] = 0.0
    else:
        work.mode[mode] = -1.0 if rate_without_friction < 0 else 1.0
    _evaluate_field(work, z, time)
    if arrival_rate == 0:
        return
    for column in range(work.columns):
        # Column 0 gives s itself. The others give its derivatives: directly, and through the state.
        is_by_state = 1 <= column <= work.states
        shift = 0.0 if is_by_state else work.values[work.surfaces[mode, column]]
        for i in range(work.states if column else 0):
            shift += work.values[work.surfaces[mode, 1 + i]] * z[i, column]
        for i in range(work.states):
            z[i, column] += (work.values[work.rates[i]] - before[i, 0]) * shift / arrival_rate


@subroutine
def _choose_modes(work: Integrator, time: float) -> None:
    """Set each mode by the side that the state is on. On a surface, the forces decide."""
    for mode in range(work.modes):
        _evaluate_field(work, work.z, time)
        surface = work.values[work.surfaces[mode, 0]]
        near = 0.0
        for i in range(work.states):
            near += (
                _ON_SURFACE_IN_TOLERANCES * work.tolerances[i] * abs(work.values[work.surfaces[mode, 1 + i]])
            )
        work.mode[mode] = -1.0 if surface < -near else 1.0
        if abs(surface) <= near:
            _cross_surface(work, time, mode)
    _evaluate_field(work, work.z, time)
    for mode in range(work.modes):
        work.margins[mode] = _margin(work, mode)


@subroutine
def _share_until_switch(work: Integrator) -> float:
    """Return the share of the last step at which the first mode ended, or infinity if all still hold."""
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
                _cross_surface(work, time, mode)
            _evaluate_field(work, work.z, time)
    for mode in range(work.modes):
        work.margins[mode] = _margin(work, mode)


@subroutine
def _decay_rate(work: Integrator) -> float:
    """Return minus the trace of ∂f/∂x. Where one decay is far faster than the rest, this is its rate."""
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
            # The error grows with the fifth power of the step.
            factor = _STEP_SAFETY_FACTOR * error**-0.2
            step = taken * min(_MAX_STEP_FACTOR, max(_MIN_STEP_FACTOR, factor))
            work.step = step
            is_long = step * _decay_rate(work) > _STIFF_STEP_IN_TIME_CONSTANTS
            has_many_steps_left = end - time > _STEPS_WORTH_SAVING * step
            if error <= 1 and is_long and has_many_steps_left:
                is_stiff = True
        elif error < _SMALL_ERROR_IN_TOLERANCES:
            work.step = max(work.step, _LAST_STEP_FACTOR * taken)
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
def _add_rate_to_column(work: Integrator, time: float, column: int, sign: float) -> None:
    """Add f, with this sign, to a column of z. Calls before and after a jump of f add its size."""
    _evaluate_field(work, work.z, time)
    for i in range(work.states):
        work.z[i, column] += sign * work.values[work.rates[i]]


@subroutine
def _take_piece(work: Integrator, inputs: InputTable, j: int, piece: int) -> None:
    """Make this row of the table the polynomial that input j follows from now on."""
    work.pieces[j] = piece
    work.origins[j] = inputs.knots[piece] + inputs.delays[j]
    for power in range(4):
        work.cubics[j, power] = inputs.coefficients[piece, power]


@subroutine
def advance(work: Integrator, inputs: InputTable, begin: float, end: float) -> bool:
    """Advance `work.z` from one time to a later one, and return whether that succeeded.

    No step crosses a knot, which is a time at which an input changes from one polynomial to the next.
    """
    slack = _SAME_TIME_SHARE * (end - begin) + _TIME_ROUNDING_SHARE * abs(end)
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
                    _add_rate_to_column(work, time, work.delay_columns[j], 1.0)
                _take_piece(work, inputs, j, work.pieces[j] + 1)
                if jumps:
                    _add_rate_to_column(work, time, work.delay_columns[j], -1.0)
        if not _integrate(work, time, stop):
            return False
        time = stop
    return True


@kernel
def follow_times(work: Integrator, inputs: InputTable, t: Array, x: Array) -> int:
    """Fill in the states x at the times t, from the first row of x on.

    Returns the number of rows that were reached, the first included.
    """
    for i in range(x.shape[1]):
        work.z[i, 0] = x[0, i]
    for k in range(1, len(t)):
        if not advance(work, inputs, t[k - 1], t[k]):
            return k
        for i in range(x.shape[1]):
            x[k, i] = work.z[i, 0]
    return len(t)


class TapedDynamics:
    """The equations with the coefficients in `support`, and their derivatives by p[`columns`].

    p holds the coefficients and then the parameters. A load is a disturbance that is added to the rate of one
    of the `loaded` states. The integrator advances a matrix z with these columns: the state, and its
    derivatives by the first state, by each load, and by p[`columns`].
    """

    def __init__(self, dynamics: Dynamics, support: Support, columns: Support, loaded: Support) -> None:
        self.dynamics = dynamics
        self._tape = tape = Tape(dynamics.arguments)
        self._support = np.array(support, dtype=np.intp)
        self._coefficients = [tape.register() for _ in support]
        self._parts = self._weighted_parts(support)
        self.load_registers = _table([tape.register() for _ in loaded])
        size = len(dynamics.states)
        self._first_parameter_column = 1 + size + len(loaded)
        self._columns = columns
        self._input_slopes = [tape.register() for _ in dynamics.inputs]

        # f itself, with the loads added.
        rates = self._record_equations(None)
        for state, load in zip(loaded, self.load_registers.tolist(), strict=True):
            rates[state] = tape.total([rates[state], load])
        # Its derivatives by the loads and by p, each with its equation and its column of z.
        forcing = [(state, 1 + size + k, tape.one) for k, state in enumerate(loaded)]
        for column, position in enumerate(columns, start=self._first_parameter_column):
            registers = self._record_derivatives_by_p(position)
            forcing += [(i, column, register) for i, register in enumerate(registers)]
        # Its derivatives by the states, each with its equation and its state.
        slopes = [
            (i, j, register)
            for j, state in enumerate(dynamics.states)
            for i, register in enumerate(self._record_equations(state))
        ]
        # The modes of the signs in use, with their surfaces and their effects on f. The derivative by the
        # coefficient of a sign needs its mode, even where that coefficient is zero.
        form = dynamics.smooth_form
        in_use = [part for _, _, part in self._parts]
        in_use += [form.expressions[dynamics.term_of[k]] for k in columns if k < dynamics.coefficient_count]
        used = [k for k, mode in enumerate(form.modes) if any(part.has(mode) for part in in_use)]
        surfaces = self._record_with_derivatives([form.surfaces[k] for k in used])
        pushes = _table([self._record_equations(form.modes[k]) for k in used], size)
        inputs = [
            (tape.record(u), slope) for u, slope in zip(dynamics.inputs, self._input_slopes, strict=True)
        ]
        # The keys are fields of `INTEGRATOR`, which says what each holds.
        self._tables = {
            "code": tape.finish(),
            "rates": _table(rates),
            "slopes": _table([entry for entry in slopes if entry[2] != tape.zero], 3),
            "forcing": _table([entry for entry in forcing if entry[2] != tape.zero], 3),
            "surfaces": surfaces,
            "pushes": pushes,
            "mode_registers": _table([tape.record(form.modes[k]) for k in used]),
            "input_registers": _table(inputs, 2),
            "delay_columns": self._delay_columns(),
        }
        # The outputs are only needed at the samples, so they get instructions of their own.
        self.outputs = self._record_with_derivatives(dynamics.outputs)
        self.output_code = tape.finish()
        self._values = np.array(tape.values)

    def integrator(self, p: Array, widths: Array, scale: Array, tolerance: float, steps: int) -> Integrator:
        """Return an integrator that is ready for one pass with the numbers p.

        The edge of each root is softened over its entry of `widths`. The `tolerance` is a share of each
        state's `scale`. The pass fails after this number of `steps`.
        """
        work = np.empty(1, INTEGRATOR)[0]
        tables = self._tables
        for name, table in (tables | {"values": self._initial_values(p, widths)}).items():
            if any(size > room for size, room in zip(table.shape, work[name].shape, strict=True)):
                raise InputError("The equations are too large to integrate. Use fewer terms or inputs.")
            work[name][tuple(map(slice, table.shape))] = table
        work["states"] = len(scale)
        work["inputs"] = len(self.dynamics.inputs)
        work["modes"], work["columns"] = tables["surfaces"].shape
        work["instructions"] = len(tables["code"])
        work["slope_count"] = len(tables["slopes"])
        work["forcing_count"] = len(tables["forcing"])
        work["tolerances"][: len(scale)] = tolerance * scale
        work["precision"] = np.sqrt(tolerance)
        work["steps_left"] = steps
        work["step"] = np.inf
        work["pieces"] = 0
        work["mode"] = 1.0
        return work

    def _initial_values(self, p: Array, widths: Array) -> Array:
        """Return the registers' values before a pass: the constants, p and the widths."""
        dynamics, values = self.dynamics, self._values.copy()
        first_parameter = len(dynamics.states)
        first_width = first_parameter + len(dynamics.parameters) + len(dynamics.smooth_form.modes)
        values[first_parameter : first_parameter + len(dynamics.parameters)] = dynamics.theta(p)
        values[first_width : first_width + len(widths)] = widths
        values[self._coefficients] = p[self._support]
        return values

    def _weighted_parts(self, support: Support) -> list[tuple[int, int, sympy.Expr]]:
        """Return f as a list of summands, each as its equation, the register of its weight, and itself."""
        dynamics, tape = self.dynamics, self._tape
        known = dynamics.smooth_form.expressions[len(dynamics.terms) :]
        parts = [(i, tape.one, rate) for i, rate in enumerate(known) if rate != 0]
        for position, coefficient in zip(support, self._coefficients, strict=True):
            term = dynamics.smooth_form.expressions[dynamics.term_of[position]]
            parts += [(i, tape.product(coefficient, w), term) for i, w in self._equations_of(position)]
        return parts

    def _equations_of(self, position: int) -> list[tuple[int, int]]:
        """Return the equations that the coefficient p[position] is in, each with its factor's register."""
        weights = self.dynamics.directions[self.dynamics.row_of[position]].tolist()
        tape = self._tape
        return [(i, tape.one if w == 1 else tape.register(w)) for i, w in enumerate(weights) if w]

    def _record_equations(self, by: sympy.Symbol | None) -> list[int]:
        """Record each equation, or its derivative `by` a symbol, and return their registers."""
        tape, summands = self._tape, [list[int]() for _ in self.dynamics.states]
        for equation, weight, part in self._parts:
            value = tape.record(part if by is None else derivative(part, by))
            summands[equation].append(tape.product(weight, value))
        return [tape.total(each) for each in summands]

    def _record_derivatives_by_p(self, position: int) -> list[int]:
        """Record each equation's derivative by p[position]: a coefficient, a parameter or a dead time."""
        dynamics, tape = self.dynamics, self._tape
        if position < dynamics.coefficient_count:
            term = tape.record(dynamics.smooth_form.expressions[dynamics.term_of[position]])
            factors = dict(self._equations_of(position))
            return [tape.product(factors.get(i, tape.zero), term) for i in range(len(dynamics.states))]
        if position not in dynamics.delay_indices:
            return self._record_equations(dynamics.parameters[position - dynamics.coefficient_count])
        # With u(t - delay), ∂f/∂delay = -(∂f/∂u) u'. The integrator adds what the jumps of u contribute.
        j = position - int(dynamics.delay_indices[0])
        input_by_delay = tape.product(tape.record(sympy.S.NegativeOne), self._input_slopes[j])
        return [
            tape.product(register, input_by_delay) for register in self._record_equations(dynamics.inputs[j])
        ]

    def _record_with_derivatives(self, expressions: Sequence[sympy.Expr]) -> Registers:
        """Record each expression and its partial derivatives. Returns a register for each column of z."""
        dynamics, tape = self.dynamics, self._tape
        table = np.full((len(expressions), self._first_parameter_column + len(self._columns)), tape.zero)
        # A column is the derivative by a symbol, or by the dead time of an input. All others are zero.
        symbols = dict(enumerate(dynamics.states, start=1))
        delayed = {}
        for column, position in enumerate(self._columns, start=self._first_parameter_column):
            if position in dynamics.delay_indices:
                delayed[column] = position - int(dynamics.delay_indices[0])
            elif position >= dynamics.coefficient_count:
                symbols[column] = dynamics.parameters[position - dynamics.coefficient_count]
        for row, expression in zip(table, expressions, strict=True):
            row[0] = tape.record(expression)
            for column, symbol in symbols.items():
                row[column] = tape.record(derivative(expression, symbol))
            for column, j in delayed.items():
                by_input = tape.record(-derivative(expression, dynamics.inputs[j]))
                row[column] = tape.product(by_input, self._input_slopes[j])
        return table.astype(np.uint32)

    def _delay_columns(self) -> np.ndarray:
        """Return the column of z for each input's dead time, or 0 where that is not estimated."""
        found = np.zeros(len(self.dynamics.inputs), dtype=np.intp)
        for j, position in enumerate(self.dynamics.delay_indices.tolist()):
            if position in self._columns:
                found[j] = self._first_parameter_column + self._columns.index(position)
        return found


@lru_cache(maxsize=64)
def taped(dynamics: Dynamics, support: Support, columns: Support, loaded: Support) -> TapedDynamics:
    """Return a `TapedDynamics` from a cache, since each step of a fit needs the same tape."""
    return TapedDynamics(dynamics, support, columns, loaded)


def _table(entries: Sequence, width: int | None = None) -> Registers:
    """Return register numbers as an array for the integrator, with `width` columns even if it is empty."""
    table = np.array(entries, dtype=np.uint32)
    return table if width is None else table.reshape(len(entries), width)
