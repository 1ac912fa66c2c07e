"""SymPy expressions as text, as functions on arrays, and with numbers in place of their parameters."""

import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy.printing.numpy import NumPyPrinter
from sympy.printing.str import StrPrinter

from .checks import Array
from .exact_numbers import decimal, digits_of, exact, rounded, to_float
from .symbolic import States, apply, jacobian, shield, substitute, unshielded
from .tolerances import ALL_DIGITS, FULL_DIGITS

# A point is shown to this share of its box's width, so that a narrow box far from zero does not hide it.
_SHOWN_SHARE_OF_BOX = 1e-4
# This matches a factor of one that opens a product, and is no part of a name, a number, a power or a divisor.
_UNIT_FACTOR = re.compile(r"(?<![\w.*/])1(?:\.0)?\*(?!\*)")

# Up to this power, repeated multiplication is faster than NumPy's general power.
_MAX_MULTIPLIED_POWER = 12


def to_text(expression: sympy.Expr, digits: int | None = None) -> str:
    """Return text that `parse` reads back as the same expression, unless `digits` shortens its floats."""
    text = str(_TextPrinter(digits).doprint(expression))
    return text if digits is None else _UNIT_FACTOR.sub("", text)


def to_display(expression: sympy.Expr) -> str:
    """Return the text for a reader: without factors of 1.0, and with 2.5e+06 for 2500000.0.

    Written out, four or more zeros would look like known digits.
    """
    return re.sub(
        r"(?<![\w.])(\d+0{4})\.0\b",
        lambda found: np.format_float_scientific(float(found[1]), trim="-"),
        _UNIT_FACTOR.sub("", to_text(expression)),
    )


def point_text(
    point: Iterable[float | sympy.Expr], box: ArrayLike | None = None, digits: int = FULL_DIGITS
) -> str:
    """Return a point as text, with this number of significant digits.

    If the point is shown with a `box`, each coordinate gets as many more as it takes to place it in there.
    """
    values = [to_float(value) + 0.0 for value in point]  # Adding zero turns -0.0 into 0.0.
    widths = np.full(len(values), np.inf) if box is None else np.ptp(box, axis=1)

    def text(value: float, width: float) -> str:
        """Return one coordinate, with the fewest digits that resolve the box's width along it."""
        for length in range(digits, ALL_DIGITS):
            shown = f"{value:.{length}g}"
            if abs(float(shown) - value) <= _SHOWN_SHARE_OF_BOX * width:
                return shown
        return repr(value)

    return f"({', '.join(map(text, values, widths))})"


def compiled(expressions: Sequence[sympy.Expr], symbols: States) -> Callable[..., list[Array]]:
    """Return a NumPy function that takes one argument for each symbol, and lists each expression's value.

    It suits a solver's inner loop. Unlike `numeric`, it builds no array, and leaves a constant a scalar.
    """
    # Generated code sees only these names, and never the user's.
    plain = {symbol: sympy.Symbol(f"s{i}") for i, symbol in enumerate(symbols)}
    bodies = [exact(sympy.sympify(e, strict=True)).xreplace(plain) for e in expressions]
    modules = [{"whole_power": _whole_power, "minimum": np.minimum, "maximum": np.maximum}, "numpy"]
    printer = _CodePrinter({"fully_qualified_modules": False, "inline": True})
    return sympy.lambdify(list(plain.values()), bodies, modules, printer, docstring_limit=0)


def numeric(expressions: Sequence[sympy.Expr], states: States) -> Callable[[ArrayLike], Array]:
    """Return a function from points `(..., states)` to values `(..., expressions)`, NaN where undefined."""
    function = compiled(expressions, states)

    def evaluate(points: ArrayLike) -> Array:
        points = np.asarray(points, dtype=float)
        values = np.empty((*points.shape[:-1], len(expressions)))
        with np.errstate(all="ignore"):
            for k, column in enumerate(function(*np.moveaxis(points, -1, 0))):
                values[..., k] = column
        return values

    return evaluate


def numeric_jacobian(expressions: Sequence[sympy.Expr], states: States) -> Callable[[ArrayLike], Array]:
    """Return a function from points `(..., states)` to derivatives `(..., expressions, states)`."""
    flat = numeric([entry for row in jacobian(expressions, states) for entry in row], states)
    return lambda points: flat(points).reshape(*np.shape(points)[:-1], len(expressions), len(states))


def _whole_power(base: Array, exponent: int) -> Array:
    """Raise to a whole power of 2 or more by multiplying, which is many times faster than `**`."""
    result = base * base
    for _ in range(exponent - 2):
        result = result * base
    return result


class _CodePrinter(NumPyPrinter):
    """Writes an expression as NumPy code. SymPy calls `_print_X` for each node of the type X."""

    def _print(self, node: object, **settings: object) -> str:
        # Worked out in doubles, a constant such as cosh(1e-20) - 1 would lose all of its digits.
        if isinstance(node, sympy.Expr) and node.args and not node.free_symbols:
            return f"({to_float(node)!r})"
        return str(super()._print(node, **settings))

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        # NumPy is quick at squares, but not at higher powers.
        if power.exp.is_Integer and 2 < power.exp <= _MAX_MULTIPLIED_POWER:
            return f"whole_power({self._print(power.base)}, {power.exp})"
        return str(super()._print_Pow(power, rational))

    def _print_Min(self, node: sympy.Expr) -> str:
        """Write min or max by NumPy's `minimum` or `maximum`, which take only two arguments at a time."""
        name = f"{type(node).__name__.lower()}imum"
        return reduce(lambda first, second: f"{name}({first}, {second})", map(self._print, node.args))

    _print_Max = _print_Min

    def _print_Integer(self, number: sympy.Integer) -> str:
        # NumPy has no sine or root of an integer beyond 64 bits.
        return str(number.p) if abs(number.p) < 2**sys.float_info.mant_dig else repr(float(number))


class _TextPrinter(StrPrinter):
    """Writes an expression in the notation that `parse` reads, with floats to `digits` or in full.

    SymPy calls `_print_X` for each node of the type X.
    """

    def __init__(self, digits: int | None) -> None:
        super().__init__()
        self.digits = digits

    def _print_Float(self, number: sympy.Float) -> str:
        return digits_of(number) if self.digits is None else f"{float(number):.{self.digits}g}"

    def _print_Min(self, node: sympy.Expr) -> str:
        return f"{type(node).__name__.lower()}({', '.join(map(self._print, node.args))})"

    _print_Max = _print_Min

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"  # SymPy would write E, which may be the name of a state.


# A number that is worked out from parameters has at least these digits, since 0.5 may be exact to many.
_MIN_DIGITS = 5
# It is not rounded at all if it ends within this number of digits more than the longest parameter.
_EXTRA_EXACT_DIGITS = 5
# Parameters with up to this number of digits mostly come from exact data.
_ROUND_PARAMETER_DIGITS = 2
# A fraction of such parameters stays exact, as in x/3, if its numerator and denominator are below this.
_SHORT_FRACTION_LIMIT = 1_000
# Up to this magnitude, the exponential of a constant is a double with room to spare.
_MAX_EXP_ARGUMENT = 300


def with_numbers(
    expression: sympy.Expr, values: Mapping[sympy.Symbol, float], min_digits: int = _MIN_DIGITS
) -> sympy.Expr:
    """Put values in place of parameters, and keep the numbers that result short enough to read.

    The arithmetic is exact. A long result is rounded to one digit more than the longest parameter or number
    in the expression has, and to at least `min_digits`. So k*(p - 101325.25) keeps its zero to those
    eight digits, however short k is.
    """
    used = {symbol: value for symbol, value in values.items() if symbol in expression.free_symbols}
    if not used:
        return expression
    longest = max(map(_significant_digits, used.values()))
    written = [_significant_digits(float(n)) for n in expression.atoms(sympy.Float, sympy.Integer)]
    digits = min(max(max([longest, *written]) + 1, min_digits), ALL_DIGITS)
    exact_digits = min(max(longest + _EXTRA_EXACT_DIGITS, digits), ALL_DIGITS)

    def number(constant: sympy.Expr) -> sympy.Expr:
        """Return a constant as an exact short decimal, as a short fraction, or else rounded."""
        value = rounded(to_float(constant), exact_digits)
        if decimal(value) == constant:
            return sympy.Float(value)
        is_short_fraction = constant.is_Rational and max(abs(constant.p), constant.q) < _SHORT_FRACTION_LIMIT
        if is_short_fraction and longest <= _ROUND_PARAMETER_DIGITS:
            return constant
        return sympy.Float(rounded(value, digits))

    def in_floats(node: sympy.Expr) -> sympy.Expr:
        """Rebuild the expression with each of its constants as one `number`."""
        if not node.free_symbols:
            return node if node.is_Integer and abs(node) <= 1 else number(node)
        if node.is_Add or node.is_Mul:
            constant, varying = _split_off_constant(node, as_sum=node.is_Add)
            if node.is_Mul and varying.is_Add:
                # SymPy would multiply a float into the sum after the rounding, and keep all digits.
                return sympy.Add(*(in_floats(constant * part) for part in varying.args))
            return node.func(in_floats(constant), *map(in_floats, node.func.make_args(varying)))
        if isinstance(node, sympy.exp):
            # A constant that is still here is too large to take out. As a fraction, SymPy leaves it alone.
            constant, varying = _split_off_constant(node.args[0], as_sum=True)
            return sympy.exp(constant + in_floats(varying))
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2:
            return in_floats(node.base) ** node.exp  # A square or a square root keeps its exact exponent.
        return node.func(*map(in_floats, node.args)) if node.args else node

    numbers = {symbol: decimal(value) for symbol, value in used.items()}
    # Shielding hides constants such as sin(1) from SymPy's automatic rewriting while the numbers go in.
    with_values = substitute(shield(exact(expression)), numbers)
    return in_floats(unshielded(with_values.replace(sympy.exp, _with_its_factor_outside)))


def _significant_digits(value: float) -> int:
    """Return the fewest digits that give the value back, which show how exactly it was stated or rounded."""
    return next(digits for digits in range(1, ALL_DIGITS + 1) if rounded(value, digits) == value)


def _with_its_factor_outside(exponent: sympy.Expr) -> sympy.Expr:
    """Write exp(a - E/T) as exp(a)*exp(-E/T), so that exp(a) joins the coefficient before it is rounded.

    Given a float for a, SymPy would do the same afterwards, and keep sixteen digits.
    """
    constant, varying = _split_off_constant(exponent, as_sum=True)
    if not exponent.free_symbols or abs(to_float(constant)) > _MAX_EXP_ARGUMENT:
        return sympy.exp(exponent)
    return apply(sympy.exp, constant) * apply(sympy.exp, varying)


def _split_off_constant(node: sympy.Expr, *, as_sum: bool) -> tuple[sympy.Expr, sympy.Expr]:
    """Return the constant term of a sum, or the constant factor of a product, and the part that varies."""
    constant, varying = node.as_independent(*node.free_symbols, as_Add=as_sum)
    return constant, varying
