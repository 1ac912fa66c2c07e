"""A `Dynamics` with its derivatives on a tape, in the form that the compiled integrator takes.

A tape is a list of arithmetic instructions that fill numbered registers. So "recording" an expression gives
the number of the register that will hold its value.

The `smooth_form` of a `Dynamics` lists the library's terms and then the known right-hand sides, with a
symbol, the mode, in place of each sign(s). `term_of` and `row_of` say which term a coefficient multiplies,
and which row of `directions` spreads it over the equations.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy

from ..errors import InputError
from .checks import Array
from .dynamics import Dynamics, Support
from .integrator import INTEGRATOR, Integrator
from .tape import Registers, Tape, derivative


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
        if position not in dynamics.delay_columns:
            return self._record_equations(dynamics.parameters[position - dynamics.coefficient_count])
        # With u(t - delay), ∂f/∂delay = -(∂f/∂u) u'. The integrator adds what the jumps of u contribute.
        j = position - int(dynamics.delay_columns[0])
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
            if position in dynamics.delay_columns:
                delayed[column] = position - int(dynamics.delay_columns[0])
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
        for j, position in enumerate(self.dynamics.delay_columns.tolist()):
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
