"""Expressions as text, and as functions on arrays."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy.printing.numpy import NumPyPrinter
from sympy.printing.str import StrPrinter

from .balls import to_float
from .checks import Array
from .decimals import decimal, digits_of, exact, rounded
from .symbolic import States, apply, jacobian, shield, substitute, unshielded

# A point is shown to this share of its box's width.
_RESOLUTION = 1e-4
# A factor of one that opens a product. It is no part of a name, a longer number, a power or a divisor.
_UNIT_FACTOR = re.compile(r"(?<![\w.*/])1(?:\.0)?\*(?!\*)")


ALL_DIGITS = 17
"""Those of a double."""

# A number that is worked out from parameters has this many digits more than the longest of them.
_MORE_DIGITS = 1
# It has at least this many, since a parameter may be short by chance, and far more exact than it looks.
_LEAST_DIGITS = 5
# It is kept whole if it ends within this many digits more than the longest parameter.
_EXACT_DIGITS = 5
# Parameters with up to this many digits mostly come from exact data. A fraction of such numbers stays exact,
# as in x/3, if it is written with numbers below the second constant.
_ROUND_DIGITS = 2
_SMALL_INTEGER = 1_000
# Up to this size, the exponential of a constant is a double with room to spare.
_LARGEST_EXPONENT = 300


def to_text(expression: sympy.Expr, digits: int | None = None) -> str:
    """Text that `parse` reads back as the same expression, unless `digits` shortens its floats."""
    text = str(_TextPrinter(digits).doprint(expression))
    return text if digits is None else _UNIT_FACTOR.sub("", text)


def to_display(expression: sympy.Expr) -> str:
    """The same text with no factor of 1.0, and with an exponent where zeros would look like known digits."""
    return re.sub(
        r"(?<![\w.])(\d+0{4})\.0\b",
        lambda found: np.format_float_scientific(float(found[1]), trim="-"),
        _UNIT_FACTOR.sub("", to_text(expression)),
    )


def show(point: Iterable[float | sympy.Expr], box: ArrayLike | None = None, digits: int = 6) -> str:
    """A point with so many digits, or with as many more as place it within the box that it is shown with."""
    values = [to_float(value) + 0.0 for value in point]
    widths = np.full(len(values), np.inf) if box is None else np.ptp(box, axis=1)

    def text(value: float, width: float) -> str:
        options = (f"{value:.{more}g}" for more in range(digits, 17))
        return next((o for o in options if abs(float(o) - value) <= _RESOLUTION * width), repr(value))

    return f"({', '.join(map(text, values, widths))})"


def compiled(expressions: Sequence[sympy.Expr], states: States) -> Callable[..., list[Array]]:
    """A NumPy function with one argument per state, and one result per expression."""
    # Generated code sees only these names, and never the user's.
    plain = {state: sympy.Symbol(f"s{i}") for i, state in enumerate(states)}
    bodies = [exact(sympy.sympify(e, strict=True)).xreplace(plain) for e in expressions]
    modules = [{"whole_power": _whole_power, "minimum": np.minimum, "maximum": np.maximum}, "numpy"]
    printer = _CodePrinter({"fully_qualified_modules": False, "inline": True})
    return sympy.lambdify(list(plain.values()), bodies, modules, printer, docstring_limit=0)


def numeric(expressions: Sequence[sympy.Expr], states: States) -> Callable[[ArrayLike], Array]:
    """A function from points `(..., states)` to values `(..., expressions)`; NaN where undefined."""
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
    """A function from points `(..., states)` to derivatives `(..., expressions, states)`."""
    flat = numeric([entry for row in jacobian(expressions, states) for entry in row], states)
    return lambda points: flat(points).reshape(*np.shape(points)[:-1], len(expressions), len(states))


def _whole_power(base: Array, exponent: int) -> Array:
    """Many times faster than NumPy's general power."""
    result = base * base
    for _ in range(exponent - 2):
        result = result * base
    return result


class _CodePrinter(NumPyPrinter):
    def _print(self, node: object, **settings: object) -> str:
        # Worked out in doubles, a constant such as cosh(1e-20) - 1 would lose all of its digits.
        if isinstance(node, sympy.Expr) and node.args and not node.free_symbols:
            return f"({to_float(node)!r})"
        return str(super()._print(node, **settings))

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        if power.exp.is_Integer and 3 <= power.exp <= 12:
            return f"whole_power({self._print(power.base)}, {power.exp})"
        return str(super()._print_Pow(power, rational))

    def _print_Min(self, node: sympy.Expr) -> str:
        name = f"{type(node).__name__.lower()}imum"
        return reduce(lambda first, second: f"{name}({first}, {second})", map(self._print, node.args))

    _print_Max = _print_Min

    def _print_Integer(self, number: sympy.Integer) -> str:
        # NumPy has no sine or root of an integer beyond 64 bits.
        return str(number.p) if abs(number.p) < 2**53 else repr(float(number))


class _TextPrinter(StrPrinter):
    def __init__(self, digits: int | None) -> None:
        super().__init__()
        self.digits = digits

    def _print_Float(self, number: sympy.Float) -> str:
        return digits_of(number) if self.digits is None else f"{float(number):.{self.digits}g}"

    def _print_Min(self, node: sympy.Expr) -> str:
        return f"{type(node).__name__.lower()}({', '.join(map(self._print, node.args))})"

    _print_Max = _print_Min

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"


def with_numbers(
    expression: sympy.Expr, values: Mapping[sympy.Symbol, float], least_digits: int = _LEAST_DIGITS
) -> sympy.Expr:
    """Symbols replaced by decimals. Arithmetic on them is exact, and a result that has no end is rounded."""
    used = {symbol: value for symbol, value in values.items() if symbol in expression.free_symbols}
    if not used:
        return expression
    longest = max(next(n for n in range(1, ALL_DIGITS + 1) if rounded(v, n) == v) for v in used.values())
    digits = min(max(longest + _MORE_DIGITS, least_digits), ALL_DIGITS)
    exact_digits = min(max(longest + _EXACT_DIGITS, digits), ALL_DIGITS)

    def number(constant: sympy.Expr) -> sympy.Expr:
        value = rounded(to_float(constant), exact_digits)
        if decimal(value) == constant:
            return sympy.Float(value)
        is_short_fraction = constant.is_Rational and max(abs(constant.p), constant.q) < _SMALL_INTEGER
        if is_short_fraction and longest <= _ROUND_DIGITS:
            return constant
        return sympy.Float(rounded(value, digits))

    def in_floats(node: sympy.Expr) -> sympy.Expr:
        if not node.free_symbols:
            return node if node.is_Integer and abs(node) <= 1 else number(node)
        if node.is_Add or node.is_Mul:
            constant, rest = _split(node, as_sum=node.is_Add)
            if node.is_Mul and rest.is_Add:
                # SymPy would multiply a float into the sum after the rounding, and keep all digits.
                return sympy.Add(*(in_floats(constant * part) for part in rest.args))
            return node.func(in_floats(constant), *map(in_floats, node.func.make_args(rest)))
        if isinstance(node, sympy.exp):
            # A constant that is still here is too large to take out. As a fraction, SymPy leaves it alone.
            constant, rest = _split(node.args[0], as_sum=True)
            return sympy.exp(constant + in_floats(rest))
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2:
            return in_floats(node.base) ** node.exp
        return node.func(*map(in_floats, node.args)) if node.args else node

    numbers = {symbol: decimal(value) for symbol, value in used.items()}
    with_values = substitute(shield(exact(expression)), numbers)
    return in_floats(unshielded(with_values.replace(sympy.exp, _with_its_factor_outside)))


def _with_its_factor_outside(exponent: sympy.Expr) -> sympy.Expr:
    """exp(a - E/T) as exp(a)*exp(-E/T), so that exp(a) joins the term's coefficient before that is rounded.

    Given a float for a, SymPy would do the same afterwards, and keep sixteen digits.
    """
    constant, rest = _split(exponent, as_sum=True)
    if not exponent.free_symbols or abs(to_float(constant)) > _LARGEST_EXPONENT:
        return sympy.exp(exponent)
    return apply(sympy.exp, constant) * apply(sympy.exp, rest)


def _split(node: sympy.Expr, *, as_sum: bool) -> tuple[sympy.Expr, sympy.Expr]:
    """The constant term or factor, and the rest."""
    constant, rest = node.as_independent(*node.free_symbols, as_Add=as_sum)
    return constant, rest
