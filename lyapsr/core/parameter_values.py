"""Equations with values in place of their parameters, in numbers that are short enough to read."""

from collections.abc import Mapping

import sympy

from .balls import to_float
from .decimals import decimal, exact, rounded
from .symbolic import apply, shield, substitute, unshielded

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
