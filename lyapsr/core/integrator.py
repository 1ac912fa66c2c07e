"""The compiled integrator, which advances a state and its sensitivities from one sample to the next.

The Kalman filter corrects the state at every sample. SciPy's integrators would have to start anew each time,
and that costs more than the integration does. The method here is Dormand and Prince's Runge-Kutta pair, or
extrapolated linearly implicit Euler steps where the model is stiff.

`TapedDynamics` records the equations x' = f(x, u, p) and their derivatives on a tape, which is a list of
arithmetic instructions that fill numbered registers. The compiled functions all take `work`, a record that
holds this tape, the state and all scratch space. Its fields are listed at `_WORKSPACE`. These terms recur:

- The matrix z has a row for each state. Its first column is the state, and the others are its sensitivities:
  the derivatives by the state at the start of the interval, by each load, and by some entries of p.
- A load is a disturbance that is added to the rate of one state.
- Each input is a piecewise cubic of time. A knot is a time at which one piece gives way to the next.
- Dry friction makes f jump. Each sign(s) in f is replaced by a mode, which is -1 or 1 on either side of the
  switching surface s = 0, and 0 while the state sticks to the surface.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..errors import InputError
from .checks import MAX_COEFFICIENTS, MAX_STATES, Array
from .data import PIECE_COEFFICIENTS, SAME_TIME_IN_STEPS, STORED_NUMBER_ERROR, InputTable
from .dynamics import Dynamics, Support
from .symbolic import partial_derivative
from .tape import Registers, Tape, evaluate, kernel, subroutine

# Dormand and Prince's Butcher tableau. Its last stage is f at the end of the step, for the error estimate.
_RUNGE_KUTTA_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_RUNGE_KUTTA_WEIGHTS = np.array(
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
_RUNGE_KUTTA_ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)
_RUNGE_KUTTA_ORDER = 5
# Richardson's weights for the results of one, two, three and four Euler steps, which give fourth order. The
# error is the difference from the third-order result of the last three.
_EXTRAPOLATION_WEIGHTS = np.array([-1 / 6, 4, -27 / 2, 32 / 3])
_EXTRAPOLATION_ERROR_WEIGHTS = _EXTRAPOLATION_WEIGHTS - np.array([0, 2, -9, 8])

# Explicit steps turn unstable at about three time constants, so a step longer than this counts as stiff.
_STIFF_STEP_SIZE_IN_TIME_CONSTANTS = 1.5
# An implicit step costs about three explicit ones, and pays only where at least this number is left.
_MIN_STEPS_LEFT_FOR_IMPLICIT = 8
# A state that is nearer to a surface than this counts as on it, since no step could resolve the distance.
_ON_SURFACE_IN_TOLERANCES = 1e-3
# The step size aims a little below the tolerance, so that few steps are rejected.
_STEP_SIZE_SAFETY_FACTOR = 0.9
# It changes by a bounded factor, since one error estimate may be far too small or too large.
_MAX_STEP_SIZE_FACTOR = 5.0
_MIN_STEP_SIZE_FACTOR = 0.1
# The last step of an interval is cut short, so its error must be this small to justify a longer one.
_SMALL_ERROR_IN_TOLERANCES = 0.1
# The next step may then be longer by this factor, which is what the usual rule gives for that error.
_LAST_STEP_SIZE_FACTOR = 1.4

# The capacities of an integrator. They are generous, since memory that a model does not use is never touched.
_MAX_COLUMNS = MAX_COEFFICIENTS + 303  # with room for the first state, the loads and the named parameters
_MAX_REGISTERS = 100_000
_MAX_MODES = 64
_MAX_TAPED_INPUTS = 256

# Numba passes a record as one pointer. Separate arrays would make each call, and the compiling, far slower.
_WORKSPACE = np.dtype(
    [
        # How much of each table below is in use.
        ("state_count", np.intp),
        ("column_count", np.intp),  # of z
        ("input_count", np.intp),
        ("mode_count", np.intp),
        ("instruction_count", np.intp),
        ("df_dx_count", np.intp),
        ("df_dp_count", np.intp),
        # The tape, and the value of each register. The first registers hold the states.
        ("code", np.uint32, (_MAX_REGISTERS, 4)),
        ("values", float, _MAX_REGISTERS),
        # The registers in which the tape leaves its results.
        ("f", np.uint32, MAX_STATES),
        ("df_dx", np.uint32, (MAX_STATES**2, 3)),  # sparse, in rows of equation, state and register
        ("df_dp", np.uint32, (_MAX_REGISTERS, 3)),  # by the loads too; equation, column of z and register
        ("df_dmode", np.uint32, (_MAX_MODES, MAX_STATES)),
        ("surfaces", np.uint32, (_MAX_MODES, _MAX_COLUMNS)),  # each mode's s, then its derivatives as in z
        # The registers from which it reads the modes and the inputs.
        ("mode_registers", np.uint32, _MAX_MODES),
        ("input_registers", np.uint32, (_MAX_TAPED_INPUTS, 2)),  # each input, and its slope in time
        # What is asked of the integration.
        (
            "delay_columns",
            np.intp,
            _MAX_TAPED_INPUTS,
        ),  # the column of z for each dead time, or 0 if it has none
        ("tolerances", float, MAX_STATES),  # the error that one step may make in each state
        ("switch_precision", float),  # the share of an interval to which the time of a switch is located
        ("steps_left", np.intp),  # for the whole record, so that a hopeless model ends soon
        # Where the integration stands.
        ("z", float, (MAX_STATES, _MAX_COLUMNS)),
        ("step_size", float),  # of the next step
        ("modes", float, _MAX_MODES),
        ("event_values", float, _MAX_MODES),  # each mode's `_event_value` at the start of the step
        ("pieces", np.intp, _MAX_TAPED_INPUTS),  # the row of the `InputTable` that each input is on
        (
            "cubics",
            float,
            (_MAX_TAPED_INPUTS, PIECE_COEFFICIENTS),
        ),  # its coefficients, the highest power first
        ("cubic_origins", float, _MAX_TAPED_INPUTS),  # the time from which each of these polynomials counts
        # Scratch space for one step.
        ("trial", float, (MAX_STATES, _MAX_COLUMNS)),  # z within the step, and finally at its end
        ("runge_kutta_stages", float, (len(_RUNGE_KUTTA_TIMES), MAX_STATES, _MAX_COLUMNS)),
        ("implicit_matrix", float, (MAX_STATES, MAX_STATES)),
    ],
    align=True,
)
Integrator = Any
"""One record of the type `_WORKSPACE`: the equations, the state and all scratch space."""


@lru_cache
def taped(dynamics: Dynamics, support: Support, wrt: Support, loaded_states: Support) -> "TapedDynamics":
    """Return a `TapedDynamics` from a cache, since each iteration of a fit needs the same tape."""
    return TapedDynamics(dynamics, support, wrt, loaded_states)


class _Summand(NamedTuple):
    """One summand of f: in this equation, the value of a register times an expression."""

    equation: int
    factor_register: int
    expression: sympy.Expr


class TapedDynamics:
    """A model's equations and their derivatives on a tape, from which `integrator` makes an integrator.

    The model is f = known part + Σ coefficient × term, and the vector p holds its coefficients and then its
    parameters. The arguments say what to record:

    - `support` has the positions in p of the coefficients that are not zero.
    - `wrt` has the positions in p for which sensitivities are wanted.
    - `loaded_states` are the states to whose rate a load is added. It is read from `load_registers`.

    Running `output_code` evaluates the model's outputs. `outputs` has a row of registers for each, which
    holds its value and then its partial derivatives, in the order of the columns of z.
    """

    def __init__(self, dynamics: Dynamics, support: Support, wrt: Support, loaded_states: Support) -> None:
        self.dynamics = dynamics
        self._tape = tape = Tape(dynamics.arguments)
        # The smooth form lists the terms and then the known part, with a mode in place of each sign(s).
        form = dynamics.smooth_form
        self._terms = form.expressions[: len(dynamics.terms)]
        self._known_part = form.expressions[len(dynamics.terms) :]
        self._support = np.array(support, dtype=np.intp)
        self._coefficients = [tape.register() for _ in support]
        self._summands = self._list_summands(support)
        self.load_registers = _register_table([tape.register() for _ in loaded_states])
        state_count = len(dynamics.states)
        self._first_parameter_column = 1 + state_count + len(loaded_states)
        self._wrt = wrt
        self._input_slopes = [tape.register() for _ in dynamics.inputs]

        # f itself, with the loads added.
        f = self._record_equations()
        for state, load in zip(loaded_states, self.load_registers.tolist(), strict=True):
            f[state] = tape.total([f[state], load])
        # Its derivatives by the loads and by p, each with its equation and its column of z.
        df_dp = [(state, 1 + state_count + k, tape.one) for k, state in enumerate(loaded_states)]
        for column, position in enumerate(wrt, start=self._first_parameter_column):
            registers = self._record_derivatives_by_p(position)
            df_dp += [(i, column, register) for i, register in enumerate(registers)]
        # Its derivatives by the states, each with its equation and its state.
        df_dx = [
            (i, j, register)
            for j, state in enumerate(dynamics.states)
            for i, register in enumerate(self._record_equations(state))
        ]
        # The modes of the signs in use, with their surfaces and their effects on f. The derivative by the
        # coefficient of a sign needs its mode, even where that coefficient is zero.
        in_use = [summand.expression for summand in self._summands]
        in_use += [self._term_of(k) for k in wrt if k < dynamics.coefficient_count]
        used_modes = [k for k, mode in enumerate(form.modes) if any(part.has(mode) for part in in_use)]
        surfaces = self._record_with_derivatives([form.surfaces[k] for k in used_modes])
        df_dmode = _register_table([self._record_equations(form.modes[k]) for k in used_modes], state_count)
        inputs = [
            (tape.record(u), slope) for u, slope in zip(dynamics.inputs, self._input_slopes, strict=True)
        ]
        # The keys are fields of `_WORKSPACE`, which says what each holds.
        self._tables = {
            "code": tape.finish(),
            "f": _register_table(f),
            "df_dx": self._sparse_table(df_dx),
            "df_dp": self._sparse_table(df_dp),
            "surfaces": surfaces,
            "df_dmode": df_dmode,
            "mode_registers": _register_table([tape.record(form.modes[k]) for k in used_modes]),
            "input_registers": _register_table(inputs, width=2),
            "delay_columns": self._delay_columns(),
        }
        # The outputs are only needed at the samples, so they get instructions of their own.
        self.outputs = self._record_with_derivatives(dynamics.outputs)
        self.output_code = tape.finish()
        self._values = np.array(tape.values)

    def integrator(
        self, p: Array, widths: Array, scale: Array, tolerance: float, max_steps: int
    ) -> Integrator:
        """Return an integrator that is ready for one pass through a record, with the numbers p.

        Each root or logarithm is smoothed where its argument is within its entry of `widths` of zero. The
        `tolerance` is a share of each state's `scale`. The pass fails once it has taken `max_steps`.
        """
        work = np.empty(1, _WORKSPACE)[0]
        tables = self._tables
        for name, table in (tables | {"values": self._initial_values(p, widths)}).items():
            if any(length > room for length, room in zip(table.shape, work[name].shape, strict=True)):
                raise InputError("The equations are too large to integrate. Use fewer terms or inputs.")
            work[name][tuple(map(slice, table.shape))] = table
        work["state_count"] = len(scale)
        work["input_count"] = len(self.dynamics.inputs)
        work["mode_count"] = len(tables["surfaces"])
        work["column_count"] = self._first_parameter_column + len(self._wrt)
        work["instruction_count"] = len(tables["code"])
        work["df_dx_count"] = len(tables["df_dx"])
        work["df_dp_count"] = len(tables["df_dp"])
        work["tolerances"][: len(scale)] = tolerance * scale
        work["switch_precision"] = np.sqrt(tolerance)
        work["steps_left"] = max_steps
        work["step_size"] = np.inf  # The first step tries the whole interval.
        work["pieces"] = 0
        work["modes"] = 1.0
        return work

    def _initial_values(self, p: Array, widths: Array) -> Array:
        """Return the registers' values before a pass: the constants, p and the widths.

        The tape's first registers hold the states, the parameters, the modes, the widths and the inputs.
        """
        dynamics, values = self.dynamics, self._values.copy()
        first_parameter = len(dynamics.states)
        first_width = first_parameter + len(dynamics.parameters) + len(dynamics.smooth_form.modes)
        values[first_parameter : first_parameter + len(dynamics.parameters)] = dynamics.theta(p)
        values[first_width : first_width + len(widths)] = widths
        values[self._coefficients] = p[self._support]
        return values

    def _term_of(self, position: int) -> sympy.Expr:
        """Return the term that the coefficient p[position] multiplies."""
        return self._terms[self.dynamics.term_of[position]]

    def _list_summands(self, support: Support) -> list[_Summand]:
        """Return the summands of f. Their factors are registers, so one tape serves all values of p."""
        tape = self._tape
        summands = [_Summand(i, tape.one, rate) for i, rate in enumerate(self._known_part) if rate != 0]
        for position, coefficient in zip(support, self._coefficients, strict=True):
            for equation, factor in self._factors_by_equation(position).items():
                summands.append(
                    _Summand(equation, tape.product(coefficient, factor), self._term_of(position))
                )
        return summands

    def _factors_by_equation(self, position: int) -> dict[int, int]:
        """Return the equations in which the coefficient p[position] stands, each with its factor's register.

        Usually that is one equation, with the factor 1. A flow out of one state and into another is in two.
        """
        tape = self._tape
        factors = self.dynamics.directions[self.dynamics.row_of[position]].tolist()
        return {
            i: tape.one if factor == 1 else tape.register(factor)
            for i, factor in enumerate(factors)
            if factor
        }

    def _record_equations(self, by: sympy.Symbol | None = None) -> list[int]:
        """Record each equation, or its derivative `by` a symbol, and return their registers."""
        tape, products = self._tape, [list[int]() for _ in self.dynamics.states]
        for equation, factor, expression in self._summands:
            value = tape.record(expression if by is None else partial_derivative(expression, by))
            products[equation].append(tape.product(factor, value))
        return [tape.total(each) for each in products]

    def _record_derivatives_by_p(self, position: int) -> list[int]:
        """Record each equation's derivative by p[position]: a coefficient, a parameter or a dead time."""
        dynamics, tape = self.dynamics, self._tape
        if position < dynamics.coefficient_count:
            term = tape.record(self._term_of(position))
            factors = self._factors_by_equation(position)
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
        """Record switching surfaces or outputs with their partial derivatives, which the chain rule needs.

        Returns a row of registers for each: its value, and a derivative for each further column of z.
        """
        dynamics, tape = self.dynamics, self._tape
        table = np.full((len(expressions), self._first_parameter_column + len(self._wrt)), tape.zero)
        # A column is the derivative by a symbol, or by the dead time of an input. All others are zero.
        symbols = dict(enumerate(dynamics.states, start=1))
        delayed = {}
        for column, position in enumerate(self._wrt, start=self._first_parameter_column):
            if position in dynamics.delay_indices:
                delayed[column] = position - int(dynamics.delay_indices[0])
            elif position >= dynamics.coefficient_count:
                symbols[column] = dynamics.parameters[position - dynamics.coefficient_count]
        for row, expression in zip(table, expressions, strict=True):
            row[0] = tape.record(expression)
            for column, symbol in symbols.items():
                row[column] = tape.record(partial_derivative(expression, symbol))
            for column, j in delayed.items():
                by_input = tape.record(-partial_derivative(expression, dynamics.inputs[j]))
                row[column] = tape.product(by_input, self._input_slopes[j])
        return table.astype(np.uint32)

    def _sparse_table(self, entries: list[tuple[int, int, int]]) -> Registers:
        """Return a matrix's entries, each as (row, column, register), except those that are always 0."""
        nonzero = [
            (row, column, register) for row, column, register in entries if register != self._tape.zero
        ]
        return _register_table(nonzero, width=3)

    def _delay_columns(self) -> np.ndarray:
        """Return the column of z for each input's dead time, or 0 where that is not estimated."""
        column_of_input = np.zeros(len(self.dynamics.inputs), dtype=np.intp)
        for j, position in enumerate(self.dynamics.delay_indices.tolist()):
            if position in self._wrt:
                column_of_input[j] = self._first_parameter_column + self._wrt.index(position)
        return column_of_input


def _register_table(entries: Sequence, width: int | None = None) -> Registers:
    """Return register numbers as an array for the integrator, with `width` columns even if it is empty."""
    table = np.array(entries, dtype=np.uint32)
    return table if width is None else table.reshape(len(entries), width)


@kernel
def follow_times(work: Integrator, inputs: InputTable, t: Array, x: Array) -> int:
    """Simulate a trajectory: fill in the states x at the times t, from the first row of x on.

    Returns the number of rows that were reached, the first included. It is smaller if the integration fails.
    """
    for i in range(x.shape[1]):
        work.z[i, 0] = x[0, i]
    for k in range(1, len(t)):
        if not advance(work, inputs, t[k - 1], t[k]):
            return k
        for i in range(x.shape[1]):
            x[k, i] = work.z[i, 0]
    return len(t)


@subroutine
def advance(work: Integrator, inputs: InputTable, begin: float, end: float) -> bool:
    """Advance `work.z` from one time to a later one, and return whether that succeeded.

    No step crosses a knot, which is a time at which an input changes from one polynomial to the next.
    """
    slack = SAME_TIME_IN_STEPS * (end - begin) + STORED_NUMBER_ERROR * abs(end)
    # Input j has the table's rows from `firsts[j]` to just before `firsts[j + 1]`. Times only ever rise, so
    # each input goes on from the piece on which the last call left it.
    for j in range(work.input_count):
        _select_piece(work, inputs, j, max(work.pieces[j], inputs.firsts[j]))
    time = begin
    while time < end:
        # Move each input past the knots up to this time, and stop at the first knot that is still ahead.
        stop = end
        for j in range(work.input_count):
            while work.pieces[j] + 1 < inputs.firsts[j + 1]:
                knot = inputs.knots[work.pieces[j] + 1] + inputs.delays[j]
                if knot > time + slack:
                    stop = min(stop, knot) if knot < end - slack else stop
                    break
                # A longer dead time leaves the earlier value of the input in force for longer.
                shifts_with_delay = work.delay_columns[j] > 0 and knot > time - slack
                if shifts_with_delay:
                    _add_rate_to_column(work, time, work.delay_columns[j], 1.0)
                _select_piece(work, inputs, j, work.pieces[j] + 1)
                if shifts_with_delay:
                    _add_rate_to_column(work, time, work.delay_columns[j], -1.0)
        if not _integrate(work, time, stop):
            return False
        time = stop
    return True


@subroutine
def _select_piece(work: Integrator, inputs: InputTable, j: int, piece: int) -> None:
    """Make this row of the table the polynomial that input j follows from now on."""
    work.pieces[j] = piece
    work.cubic_origins[j] = inputs.knots[piece] + inputs.delays[j]
    for power in range(PIECE_COEFFICIENTS):
        work.cubics[j, power] = inputs.coefficients[piece, power]


@subroutine
def _add_rate_to_column(work: Integrator, time: float, column: int, sign: float) -> None:
    """Add f, with this sign, to the column of z that holds the sensitivity to an input's dead time.

    Delaying a jump of the input changes the state by f before the jump minus f after it, per unit of delay.
    So `advance` calls this once on either side of the jump.
    """
    _evaluate_field(work, work.z, time)
    for i in range(work.state_count):
        work.z[i, column] += sign * work.values[work.f[i]]


@subroutine
def _integrate(work: Integrator, begin: float, end: float) -> bool:
    """Advance `work.z` with adaptive steps, over a time in which each input is one polynomial.

    Returns False if the allowed steps run out, or become too short to advance the time.
    """
    time = begin
    precision = work.switch_precision * (end - begin)
    step_size = work.step_size
    is_stiff = False
    if work.mode_count:
        _choose_modes(work, time)
    while time < end:
        work.steps_left -= 1
        is_last = step_size >= end - time
        taken = end - time if is_last else step_size
        if work.steps_left < 0 or not time + taken > time:
            return False
        error = _implicit_step(work, time, taken) if is_stiff else _explicit_step(work, time, taken)
        if error > 1 or not is_last:
            # The error grows with a power of the step size, which gives the size that meets the tolerance.
            factor = _STEP_SIZE_SAFETY_FACTOR * error ** (-1 / _RUNGE_KUTTA_ORDER)
            step_size = taken * min(_MAX_STEP_SIZE_FACTOR, max(_MIN_STEP_SIZE_FACTOR, factor))
            work.step_size = step_size
            time_constants = step_size * _fastest_decay_rate(work)
            is_limited_by_stability = time_constants > _STIFF_STEP_SIZE_IN_TIME_CONSTANTS
            has_many_steps_left = end - time > _MIN_STEPS_LEFT_FOR_IMPLICIT * step_size
            if error <= 1 and is_limited_by_stability and has_many_steps_left:
                is_stiff = True
        elif error < _SMALL_ERROR_IN_TOLERANCES:
            work.step_size = max(work.step_size, _LAST_STEP_SIZE_FACTOR * taken)
        if error > 1:
            continue  # The step is rejected, and taken again with the new size.
        share = _share_until_switch(work)
        if (1 - share) * taken > precision:
            # The step has run too far past a switch. Take it again, to end just past it.
            step_size = share * taken + precision / 2
            continue
        _copy(work, work.z, work.trial)
        time = end if is_last else time + taken
        if work.mode_count:
            _switch_modes(work, time)
    return True


@subroutine
def _fastest_decay_rate(work: Integrator) -> float:
    """Estimate the fastest decay rate as minus the trace of ∂f/∂x, to tell whether the model is stiff.

    The trace is the sum of the eigenvalues, and in a stiff model the fastest one dominates it.
    """
    decay_rate = 0.0
    for k in range(work.df_dx_count):
        is_diagonal = work.df_dx[k, 0] == work.df_dx[k, 1]
        if is_diagonal:
            decay_rate -= work.values[work.df_dx[k, 2]]
    return decay_rate


@subroutine
def _surface_rate(work: Integrator, mode: int) -> float:
    """Return s' = ∇s·f, the rate at which the state crosses this mode's surface. It is 0 while stuck.

    `_evaluate_field` must have filled the registers.
    """
    rate = 0.0
    for i in range(work.state_count):
        rate += work.values[work.surfaces[mode, 1 + i]] * work.values[work.f[i]]
    return rate


@subroutine
def _surface_rate_by_mode(work: Integrator, mode: int) -> float:
    """Return the derivative of s' by the mode. Only where it is negative can friction hold the state."""
    rate_by_mode = 0.0
    for i in range(work.state_count):
        rate_by_mode += work.values[work.surfaces[mode, 1 + i]] * work.values[work.df_dmode[mode, i]]
    return rate_by_mode


@subroutine
def _evaluate_field(work: Integrator, z: Array, time: float) -> None:
    """Fill the registers with f and its derivatives, at the state in `z` and the inputs at this time.

    A mode that sticks takes the value between -1 and 1 that keeps its surface at zero (Filippov's solution).
    """
    values = work.values
    for i in range(work.state_count):
        values[i] = z[i, 0]
    for j in range(work.input_count):
        # Horner's scheme gives the input and its slope together.
        elapsed = time - work.cubic_origins[j]
        value = 0.0
        slope = 0.0
        for power in range(PIECE_COEFFICIENTS):
            slope = slope * elapsed + value
            value = value * elapsed + work.cubics[j, power]
        values[work.input_registers[j, 0]] = value
        values[work.input_registers[j, 1]] = slope
    stuck_count = 0
    for mode in range(work.mode_count):
        values[work.mode_registers[mode]] = work.modes[mode]
        stuck_count += work.modes[mode] == 0
    evaluate(work.code, work.instruction_count, values)
    # A Newton step on each stuck mode makes its s' zero. They may act on each other, so it is repeated.
    for _ in range(stuck_count**2):
        for mode in range(work.mode_count):
            if work.modes[mode] == 0 and _surface_rate_by_mode(work, mode) != 0:
                excess = _surface_rate(work, mode) / _surface_rate_by_mode(work, mode)
                values[work.mode_registers[mode]] -= excess
                evaluate(work.code, work.instruction_count, values)


@subroutine
def _keep_on_surfaces(work: Integrator, change: Array, column_count: int) -> None:
    """Project each column of `change`, a change of the rates, onto the surfaces on which the state sticks.

    While the state sticks, the friction takes whatever value cancels a push across the surface. The taped
    derivatives are at a fixed mode and miss that reaction, so it is added here, along ∂f/∂mode.
    """
    for mode in range(work.mode_count):
        if work.modes[mode] != 0 or _surface_rate_by_mode(work, mode) == 0:
            continue
        rate_by_mode = _surface_rate_by_mode(work, mode)
        for column in range(column_count):
            change_of_s = 0.0
            for i in range(work.state_count):
                change_of_s += work.values[work.surfaces[mode, 1 + i]] * change[i, column]
            for i in range(work.state_count):
                change[i, column] -= work.values[work.df_dmode[mode, i]] * change_of_s / rate_by_mode


@subroutine
def _evaluate_z_rate(work: Integrator, time: float, slot: int) -> None:
    """Evaluate z' at `work.trial`, and store it in this slot of `work.runge_kutta_stages`.

    The state follows f, and its sensitivities S follow the variational equation S' = (∂f/∂x) S + ∂f/∂p.
    """
    z = work.trial
    z_rate = work.runge_kutta_stages[slot]
    _evaluate_field(work, z, time)
    for i in range(work.state_count):
        z_rate[i, 0] = work.values[work.f[i]]
        for column in range(1, work.column_count):
            z_rate[i, column] = 0.0
    for k in range(work.df_dp_count):
        z_rate[work.df_dp[k, 0], work.df_dp[k, 1]] = work.values[work.df_dp[k, 2]]
    for k in range(work.df_dx_count):
        equation = work.df_dx[k, 0]
        state = work.df_dx[k, 1]
        slope = work.values[work.df_dx[k, 2]]
        for column in range(1, work.column_count):
            z_rate[equation, column] += slope * z[state, column]
    if work.mode_count:
        _keep_on_surfaces(work, z_rate, work.column_count)


@subroutine
def _add_scaled(work: Integrator, target: Array, source: Array, factor: float) -> None:
    """Add `factor` times `source` to `target`. Both are shaped like z.

    NumPy's operators would allocate an array, which the compiled loops cannot do.
    """
    for i in range(work.state_count):
        for column in range(work.column_count):
            target[i, column] += factor * source[i, column]


@subroutine
def _copy(work: Integrator, target: Array, source: Array) -> None:
    """Copy `source` to `target`, both shaped like z. Only the small part that is in use is touched."""
    for i in range(work.state_count):
        for column in range(work.column_count):
            target[i, column] = source[i, column]


@subroutine
def _step_error(work: Integrator, error_weights: Array, factor: float) -> float:
    """Return the largest error of a state in the last step, in tolerances. Above 1, the step is rejected.

    The error is `factor` times the weighted sum of the Runge-Kutta stages. If undefined, it is infinite.
    """
    worst = 0.0
    for i in range(work.state_count):
        error = 0.0
        for k in range(len(error_weights)):
            error += error_weights[k] * work.runge_kutta_stages[k, i, 0]
        error = abs(factor * error) / work.tolerances[i]
        worst = max(worst, error) if np.isfinite(error) else np.inf
    return worst


@subroutine
def _explicit_step(work: Integrator, time: float, step_size: float) -> float:
    """Take a Dormand-Prince step from `work.z` to `work.trial`, and return its error in tolerances.

    Afterwards the registers hold f at the end of the step.
    """
    for k in range(len(_RUNGE_KUTTA_TIMES)):
        for i in range(work.state_count):
            for column in range(work.column_count):
                slope = 0.0
                for earlier in range(k):
                    slope += _RUNGE_KUTTA_WEIGHTS[k, earlier] * work.runge_kutta_stages[earlier, i, column]
                work.trial[i, column] = work.z[i, column] + step_size * slope
        _evaluate_z_rate(work, time + step_size * _RUNGE_KUTTA_TIMES[k], k)
    return _step_error(work, _RUNGE_KUTTA_ERROR_WEIGHTS, step_size)


@subroutine
def _solve_implicit(work: Integrator, step_size: float, right_side: Array) -> None:
    """Solve (I - step_size ∂f/∂x) X = `right_side` in place, as a linearly implicit Euler step needs.

    It is Gauss-Jordan elimination with pivoting, since NumPy's solver would allocate memory.
    """
    matrix = work.implicit_matrix
    state_count = work.state_count
    for i in range(state_count):
        for j in range(state_count):
            matrix[i, j] = 0.0
    for k in range(work.df_dx_count):
        matrix[work.df_dx[k, 0], work.df_dx[k, 1]] = -step_size * work.values[work.df_dx[k, 2]]
    _keep_on_surfaces(work, matrix, state_count)
    for i in range(state_count):
        matrix[i, i] += 1.0
    for j in range(state_count):
        # Adding the row with the largest entry gives a safe pivot, as swapping the two rows would.
        largest = j
        for i in range(j + 1, state_count):
            if abs(matrix[i, j]) > abs(matrix[largest, j]):
                largest = i
        if largest != j:
            _add_row(work, right_side, j, largest, 1.0 if matrix[j, j] * matrix[largest, j] >= 0 else -1.0)
        for i in range(state_count):
            if i != j:
                _add_row(work, right_side, i, j, -matrix[i, j] / matrix[j, j])
    for i in range(state_count):
        for column in range(work.column_count):
            right_side[i, column] /= matrix[i, i]


@subroutine
def _add_row(work: Integrator, right_side: Array, target: int, source: int, factor: float) -> None:
    """Add a multiple of the row `source` to the row `target`, on both sides of `_solve_implicit`'s system."""
    for column in range(work.state_count):
        work.implicit_matrix[target, column] += factor * work.implicit_matrix[source, column]
    for column in range(work.column_count):
        right_side[target, column] += factor * right_side[source, column]


@subroutine
def _implicit_step(work: Integrator, time: float, step_size: float) -> float:
    """Do what `_explicit_step` does, by a method that stays stable on a stiff model.

    The step is crossed in one, two, three and four linearly implicit Euler steps. The four changes of z are
    then extrapolated to a step size of zero.
    """
    changes = work.runge_kutta_stages  # Slot k holds the change after k + 1 Euler steps.
    spare_slot = len(changes) - 1
    for k in range(len(_EXTRAPOLATION_WEIGHTS)):
        euler_step_size = step_size / (k + 1)
        _copy(work, work.trial, work.z)
        for substep in range(k + 1):
            _evaluate_z_rate(work, time + (substep + 1) * euler_step_size, spare_slot)
            _solve_implicit(work, euler_step_size, changes[spare_slot])
            _add_scaled(work, work.trial, changes[spare_slot], euler_step_size)
        _copy(work, changes[k], work.trial)
        _add_scaled(work, changes[k], work.z, -1.0)
    _copy(work, work.trial, work.z)
    for k in range(len(_EXTRAPOLATION_WEIGHTS)):
        _add_scaled(work, work.trial, changes[k], _EXTRAPOLATION_WEIGHTS[k])
    _evaluate_field(work, work.trial, time + step_size)
    return _step_error(work, _EXTRAPOLATION_ERROR_WEIGHTS, 1.0)


@subroutine
def _event_value(work: Integrator, mode: int) -> float:
    """Return a number that is positive for as long as the mode holds. The registers must be filled.

    A moving state keeps its mode until s changes sign. A stuck one breaks free where the mode that would hold
    it leaves the range from -1 to 1.
    """
    if work.modes[mode] == 0:
        return 1 - abs(work.values[work.mode_registers[mode]])
    return work.modes[mode] * work.values[work.surfaces[mode, 0]]


@subroutine
def _cross_surface(work: Integrator, time: float, mode: int) -> None:
    """Choose the next mode of a state that has arrived on this mode's surface: it sticks or crosses.

    f jumps there, and so do the derivatives (the saltation matrix). The same formula takes back the small
    distance by which the state has passed the surface.
    """
    z = work.z
    f_before = work.trial  # It is free between steps, and no array can be allocated here.
    _evaluate_field(work, z, time)
    for i in range(work.state_count):
        f_before[i, 0] = work.values[work.f[i]]
    arrival_rate = _surface_rate(work, mode)
    rate_by_mode = _surface_rate_by_mode(work, mode)
    rate_without_friction = arrival_rate - work.modes[mode] * rate_by_mode
    # The state sticks if the friction opposes the motion, and is strong enough to stop it.
    if abs(rate_without_friction) <= -rate_by_mode and rate_by_mode < 0:
        work.modes[mode] = 0.0
    else:
        work.modes[mode] = -1.0 if rate_without_friction < 0 else 1.0
    _evaluate_field(work, z, time)
    if arrival_rate == 0:
        return  # The state has not moved across the surface, so there is nothing to take back.
    for column in range(work.column_count):
        # Column 0 gives s itself. The others give its derivatives: directly, and through the state.
        is_by_state = 1 <= column <= work.state_count
        shift = 0.0 if is_by_state else work.values[work.surfaces[mode, column]]
        if column > 0:
            for i in range(work.state_count):
                shift += work.values[work.surfaces[mode, 1 + i]] * z[i, column]
        for i in range(work.state_count):
            z[i, column] += (work.values[work.f[i]] - f_before[i, 0]) * shift / arrival_rate


@subroutine
def _choose_modes(work: Integrator, time: float) -> None:
    """Set each mode by the side of its surface that the state is on. On a surface, the forces decide.

    Each interval begins with this, since the filter's correction or a jump of an input may have ended a mode.
    """
    for mode in range(work.mode_count):
        _evaluate_field(work, work.z, time)
        surface = work.values[work.surfaces[mode, 0]]
        surface_tolerance = 0.0
        for i in range(work.state_count):
            slope = work.values[work.surfaces[mode, 1 + i]]
            surface_tolerance += _ON_SURFACE_IN_TOLERANCES * work.tolerances[i] * abs(slope)
        work.modes[mode] = -1.0 if surface < -surface_tolerance else 1.0
        if abs(surface) <= surface_tolerance:
            _cross_surface(work, time, mode)
    _evaluate_field(work, work.z, time)
    for mode in range(work.mode_count):
        work.event_values[mode] = _event_value(work, mode)


@subroutine
def _share_until_switch(work: Integrator) -> float:
    """Return the share of the last step at which the first mode ended, or infinity if all still hold.

    It interpolates the event values linearly, so that the step can be taken again to end at the switch.
    """
    share = np.inf
    for mode in range(work.mode_count):
        before = work.event_values[mode]
        after = _event_value(work, mode)
        if after < min(before, 0.0):
            # A state that has just left its surface gives no slope to go by, so the step is halved.
            share = min(share, before / (before - after) if before > 0 else 0.5)
    return share


@subroutine
def _switch_modes(work: Integrator, time: float) -> None:
    """After a step, change the modes that ended within it, and keep the event values for the next step."""
    for mode in range(work.mode_count):
        if _event_value(work, mode) < min(work.event_values[mode], 0.0):
            if work.modes[mode] == 0:
                # The state breaks free, towards the side on which the friction has reached its limit.
                work.modes[mode] = np.sign(work.values[work.mode_registers[mode]])
            else:
                _cross_surface(work, time, mode)
            _evaluate_field(work, work.z, time)
    for mode in range(work.mode_count):
        work.event_values[mode] = _event_value(work, mode)
