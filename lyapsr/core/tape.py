"""Expressions as a tape: a list of arithmetic instructions, which one compiled loop evaluates.

A search fits hundreds of different equations. Compiling each would take longer than fitting it, so the
equations are data for a loop that Numba compiles once, on first use, and then keeps on disk.

A register is a position in one array of floats. An instruction reads two registers and writes a third. To
record an expression is to append the instructions that compute it. The decorators `kernel` and `subroutine`
compile this loop and all others of the package.
"""

import zlib
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum, auto
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numba
import numpy as np
import sympy
from numpy.typing import NDArray

from .checks import Array
from .exact_numbers import to_float
from .symbolic import EXTREMA, Min

# Numba's cache notices a change only in the file of the function that it holds, and not in the files of the
# functions that this one calls. So their checksum goes into every cached name.
_CALLED_FILES = ("tape.py", "integrator.py")
_CHECKSUM = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _CALLED_FILES))
# The loops allocate nothing, so they need no reference counts, which would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "_nrt": False}
# A function that Python never calls compiles faster without the code that converts its arguments.
_WITHOUT_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep its machine code on disk for later processes."""
    function.__qualname__ += f"_{_CHECKSUM:x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder can be written, so each process compiles for itself.
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It is kept on disk as a part of them."""
    return numba.njit(**_OPTIONS, **_WITHOUT_WRAPPERS)(function)


Registers = NDArray[np.uint32]
"""Positions in the array of values that a tape works on."""


class _Operation(IntEnum):
    """What an instruction does. A function of one argument ignores the second operand."""

    MULTIPLY = auto()
    ADD = auto()
    DIVIDE = auto()
    SQRT = auto()
    POWER = auto()
    MIN = auto()
    MAX = auto()
    ABS = auto()
    SIGN = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    EXP = auto()
    LOG = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ATAN = auto()


_OPERATION_OF_FUNCTION = {
    sympy.Abs: _Operation.ABS,
    sympy.sign: _Operation.SIGN,
    sympy.sin: _Operation.SIN,
    sympy.cos: _Operation.COS,
    sympy.tan: _Operation.TAN,
    sympy.exp: _Operation.EXP,
    sympy.log: _Operation.LOG,
    sympy.sinh: _Operation.SINH,
    sympy.cosh: _Operation.COSH,
    sympy.tanh: _Operation.TANH,
    sympy.atan: _Operation.ATAN,
}


class Tape:
    """Records instructions on numbered registers. The first registers hold the `arguments`, in order."""

    def __init__(self, arguments: Sequence[sympy.Symbol]) -> None:
        self.values = [0.0] * len(arguments)  # what each register holds before the tape is run
        # These give the register of each argument, of each recorded expression, and of each instruction.
        self._arguments: dict[sympy.Expr, int] = {symbol: k for k, symbol in enumerate(arguments)}
        self._expressions = dict(self._arguments)
        self._instructions: dict[tuple[int, int, int], int] = {}
        # The registers of the constants 0 and 1.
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
        return self._apply(_Operation.MULTIPLY, left, right)

    def total(self, registers: Iterable[int]) -> int:
        """Return the register of a sum of registers. A summand of zero costs no instruction."""
        parts = [register for register in registers if register != self.zero]
        return reduce(partial(self._apply, _Operation.ADD), parts) if parts else self.zero

    def finish(self) -> Registers:
        """Return the instructions so far, and begin a new list that works on the same registers.

        Each row holds an operation, the registers of its two operands, and the register of its result. The
        new list reuses no result of the old one, so that either can be run alone.
        """
        instructions = [(*instruction, result) for instruction, result in self._instructions.items()]
        self._instructions = {}
        self._expressions = dict(self._arguments)
        return np.array(instructions, dtype=np.uint32).reshape(-1, 4)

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
        if node.func in EXTREMA:  # min or max, of any number of arguments
            operation = _Operation.MIN if EXTREMA[node.func] is Min else _Operation.MAX
            return reduce(partial(self._apply, operation), operands)
        return self._apply(_OPERATION_OF_FUNCTION[node.func], operands[0])

    def _power(self, base: int, exponent: sympy.Expr) -> int:
        """Record a power, by products and square roots where possible, as they are many times faster."""
        is_multiple_of_a_quarter = exponent.is_Number and float(4 * exponent) % 1 == 0
        if not is_multiple_of_a_quarter or exponent.is_zero:
            return self._apply(_Operation.POWER, base, self.record(exponent))
        # Each square root of the base doubles the exponent, until that is whole: x**1.5 is sqrt(x)**3.
        factor_count = abs(float(exponent))
        while factor_count % 1:
            base = self._apply(_Operation.SQRT, base)
            factor_count *= 2
        result = reduce(self.product, [base] * int(factor_count))
        return result if exponent > 0 else self._apply(_Operation.DIVIDE, self.one, result)


@subroutine
def evaluate(code: Registers, count: int, values: Array) -> None:
    """Carry out the first `count` instructions of a tape's `code` on the registers `values`.

    Each row of `code` holds the operation, the registers of its two operands, and the register of its result.
    """
    for k in range(count):
        operation = code[k, 0]
        left = values[code[k, 1]]
        right = values[code[k, 2]]
        if operation == _Operation.MULTIPLY:
            result = left * right
        elif operation == _Operation.ADD:
            result = left + right
        elif operation == _Operation.DIVIDE:
            result = left / right
        elif operation == _Operation.SQRT:
            result = np.sqrt(left)
        elif operation == _Operation.POWER:
            result = left**right
        elif operation == _Operation.MIN:
            result = min(left, right)
        elif operation == _Operation.MAX:
            result = max(left, right)
        elif operation == _Operation.ABS:
            result = abs(left)
        elif operation == _Operation.SIGN:
            result = np.sign(left)
        elif operation == _Operation.SIN:
            result = np.sin(left)
        elif operation == _Operation.COS:
            result = np.cos(left)
        elif operation == _Operation.TAN:
            result = np.tan(left)
        elif operation == _Operation.EXP:
            result = np.exp(left)
        elif operation == _Operation.LOG:
            result = np.log(left)
        elif operation == _Operation.SINH:
            result = np.sinh(left)
        elif operation == _Operation.COSH:
            result = np.cosh(left)
        elif operation == _Operation.TANH:
            result = np.tanh(left)
        else:
            result = np.arctan(left)
        values[code[k, 3]] = result


class TapedFunction:
    """Expressions as a function from points `(points, arguments)` to values `(points, expressions)`.

    It is far quicker to set up than SymPy's generated code, which matters for a library of many terms.
    """

    def __init__(self, expressions: Sequence[sympy.Expr], arguments: Sequence[sympy.Symbol]) -> None:
        tape = Tape(arguments)
        self._result_registers = np.array([tape.record(each) for each in expressions], dtype=np.uint32)
        self._code = tape.finish()
        self._values = np.array(tape.values)

    def __call__(self, points: Array) -> Array:
        results = np.empty((len(points), len(self._result_registers)))
        _evaluate_at(
            self._code, self._values.copy(), np.array(points, order="C"), self._result_registers, results
        )
        return results


@kernel
def _evaluate_at(
    code: Registers, values: Array, points: Array, result_registers: Registers, results: Array
) -> None:
    """Run the tape at each point, and copy the `result_registers` into that point's row of `results`."""
    for k in range(len(points)):
        for j in range(points.shape[1]):
            values[j] = points[k, j]
        evaluate(code, len(code), values)
        for j in range(len(result_registers)):
            results[k, j] = values[result_registers[j]]
