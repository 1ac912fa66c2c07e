"""Expressions as a list of arithmetic instructions, which one compiled loop evaluates.

A search fits hundreds of different equations. Compiling each would take longer than fitting it, so the
equations are data for a loop that is compiled once.

The few loops that Numba compiles. They are compiled on first use, and then kept on disk.
"""

import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

import numba
import numpy as np
import sympy
from numpy.typing import NDArray

from .checks import Array
from .exact_numbers import to_float
from .symbolic import EXTREMA, Min, jacobian

# Numba's cache notices a change only in the file of the function that it holds, and not in the files of the
# functions that this one calls. So their checksum goes into every cached name.
_CALLED_FILES = ("tape.py", "integrator.py")
_CHECKSUM = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _CALLED_FILES))
# The loops allocate nothing, so they need no reference counts, which would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "_nrt": False}
# A function that Python never calls compiles faster without the code that converts its arguments.
_WITHOUT_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls."""
    function.__qualname__ += f"_{_CHECKSUM:x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder can be written, so each process compiles for itself.
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_OPTIONS, **_WITHOUT_WRAPPERS)(function)


Registers = NDArray[np.uint32]
"""Positions in the array of values that a tape works on."""

# The operations. An instruction is one of them, two registers to read, and one register to write.
(MULTIPLY, ADD, DIVIDE, SQRT, POWER, MIN, MAX, ABS, SIGN) = range(9)
(SIN, COS, TAN, EXP, LOG, SINH, COSH, TANH, ATAN) = range(9, 18)
_FUNCTIONS = {
    sympy.Abs: ABS,
    sympy.sign: SIGN,
    sympy.sin: SIN,
    sympy.cos: COS,
    sympy.tan: TAN,
    sympy.exp: EXP,
    sympy.log: LOG,
    sympy.sinh: SINH,
    sympy.cosh: COSH,
    sympy.tanh: TANH,
    sympy.atan: ATAN,
}


class Tape:
    """Records instructions on numbered registers. The first registers hold the `arguments`, in order."""

    def __init__(self, arguments: Sequence[sympy.Symbol]) -> None:
        self.values = [0.0] * len(arguments)
        self._arguments: dict[sympy.Expr, int] = {symbol: k for k, symbol in enumerate(arguments)}
        self._expressions = dict(self._arguments)
        self._instructions: dict[tuple[int, int, int], int] = {}
        self.zero = self.register(0.0)
        self.one = self.register(1.0)

    def register(self, value: float = 0.0) -> int:
        """Return a new register, which holds this value until something else is written there."""
        self.values.append(value)
        return len(self.values) - 1

    def record(self, expression: sympy.Expr) -> int:
        """Record an expression, and return the register of its value. Shared parts are recorded once."""
        if expression not in self._expressions:
            self._expressions[expression] = self._record_new(expression)
        return self._expressions[expression]

    def product(self, left: int, right: int) -> int:
        """Return the register of a product of two registers. A factor of zero or one costs no instruction."""
        if self.zero in (left, right):
            return self.zero
        if self.one in (left, right):
            return left if right == self.one else right
        return self._apply(MULTIPLY, left, right)

    def total(self, registers: Iterable[int]) -> int:
        """Return the register of a sum of registers."""
        parts = [register for register in registers if register != self.zero]
        return reduce(lambda left, right: self._apply(ADD, left, right), parts) if parts else self.zero

    def finish(self) -> Registers:
        """Return the instructions so far, and begin a new list that works on the same registers.

        Each row holds an operation, the registers of its two operands, and the register of its result.
        """
        rows = [(*instruction, result) for instruction, result in self._instructions.items()]
        self._instructions = {}
        self._expressions = dict(self._arguments)
        return np.array(rows, dtype=np.uint32).reshape(-1, 4)

    def _apply(self, operation: int, left: int, right: int = 0) -> int:
        """Return the register of an operation's result. An instruction that exists already is reused."""
        instruction = (operation, left, right)
        if instruction not in self._instructions:
            self._instructions[instruction] = self.register()
        return self._instructions[instruction]

    def _record_new(self, node: sympy.Expr) -> int:
        """Record an expression that the tape has not seen, and return the register of its value."""
        if node.is_Number or not node.free_symbols:
            value = float(node) if node.is_Number else to_float(node)
            if value == 0:
                return self.zero
            return self.one if value == 1 else self.register(value)
        if node.is_Pow:
            return self._power(self.record(node.base), node.exp)
        operands = [self.record(argument) for argument in node.args]
        if node.is_Add:
            return self.total(operands)
        if node.is_Mul:
            return reduce(self.product, operands)
        if node.func in EXTREMA:
            operation = MIN if EXTREMA[node.func] is Min else MAX
            return reduce(lambda left, right: self._apply(operation, left, right), operands)
        return self._apply(_FUNCTIONS[node.func], operands[0])

    def _power(self, base: int, exponent: sympy.Expr) -> int:
        """Record a power, by products and square roots where possible, as they are many times faster."""
        is_multiple_of_a_quarter = exponent.is_Number and float(4 * exponent) % 1 == 0
        if not is_multiple_of_a_quarter or exponent.is_zero:
            return self._apply(POWER, base, self.record(exponent))
        count = abs(float(exponent))
        while count % 1:
            base = self._apply(SQRT, base)
            count *= 2
        result = reduce(self.product, [base] * int(count))
        return result if exponent > 0 else self._apply(DIVIDE, self.one, result)


@lru_cache(maxsize=65_536)
def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Differentiate an expression. The result is cached, as the same terms recur throughout a search."""
    return jacobian([expression], [symbol])[0][0] if expression.has(symbol) else sympy.S.Zero


@subroutine
def evaluate(code: Registers, count: int, values: Array) -> None:
    """Carry out the first `count` instructions on the registers `values`."""
    for k in range(count):
        operation = code[k, 0]
        left = values[code[k, 1]]
        right = values[code[k, 2]]
        if operation == MULTIPLY:
            result = left * right
        elif operation == ADD:
            result = left + right
        elif operation == DIVIDE:
            result = left / right
        elif operation == SQRT:
            result = np.sqrt(left)
        elif operation == POWER:
            result = left**right
        elif operation == MIN:
            result = min(left, right)
        elif operation == MAX:
            result = max(left, right)
        elif operation == ABS:
            result = abs(left)
        elif operation == SIGN:
            result = np.sign(left)
        elif operation == SIN:
            result = np.sin(left)
        elif operation == COS:
            result = np.cos(left)
        elif operation == TAN:
            result = np.tan(left)
        elif operation == EXP:
            result = np.exp(left)
        elif operation == LOG:
            result = np.log(left)
        elif operation == SINH:
            result = np.sinh(left)
        elif operation == COSH:
            result = np.cosh(left)
        elif operation == TANH:
            result = np.tanh(left)
        else:
            result = np.arctan(left)
        values[code[k, 3]] = result


class TapedFunction:
    """Expressions as a function from points `(points, arguments)` to values `(points, expressions)`."""

    def __init__(self, expressions: Sequence[sympy.Expr], arguments: Sequence[sympy.Symbol]) -> None:
        tape = Tape(arguments)
        self._results = np.array([tape.record(each) for each in expressions], dtype=np.uint32)
        self._code = tape.finish()
        self._values = np.array(tape.values)

    def __call__(self, points: Array) -> Array:
        found = np.empty((len(points), len(self._results)))
        _evaluate_at(self._code, self._values.copy(), np.array(points, order="C"), self._results, found)
        return found


@kernel
def _evaluate_at(code: Registers, values: Array, points: Array, results: Registers, found: Array) -> None:
    """Run the tape at each point, and copy the registers `results` into that point's row of `found`."""
    for k in range(len(points)):
        for j in range(points.shape[1]):
            values[j] = points[k, j]
        evaluate(code, len(code), values)
        for j in range(len(results)):
            found[k, j] = values[results[j]]
