"""Building, substituting into and differentiating expressions by exact rules. Proofs trust this file.

SymPy simplifies a function or a root as it builds it, and asks floating point for the signs that this needs.
So each argument is shielded first: any constant in it whose sign is not plain is wrapped in a `Constant`,
which SymPy treats as a symbol. `ball` gives a rigorous enclosure of a constant's value.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import sympy

from .checks import MAX_EXPONENT
from .exact_numbers import Constant, ball, exact
from .tolerances import MAX_CACHED_EXPRESSIONS

States = Sequence[sympy.Symbol]
Function = Callable[[sympy.Expr], sympy.Expr]

# A constant with more terms than this is not multiplied out, since that cannot be interrupted.
_MAX_TERMS_OF_A_CONSTANT = 2_000


class Extremum(sympy.Function):
    """The least or the greatest of two or more arguments.

    SymPy's own `Min` and `Max` compare their arguments in floating point, and drop those that seem to lose.
    The subclasses bear their names, so that its printers know them.
    """

    side: int  # -1 for the least, and 1 for the greatest

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        """Work out an extremum of constants. SymPy calls this, and None leaves the expression as it is."""
        if len(arguments) == 1:
            return arguments[0]
        if all(argument.is_Number and argument.is_finite for argument in arguments):
            return max(arguments, key=lambda argument: cls.side * exact(argument))
        if any(argument.free_symbols for argument in arguments):
            return None
        # For other constants, max(a, b) = (a + b + |a - b|)/2 needs no comparison.
        first, others = shield(exact(arguments[0])), shield(exact(cls(*arguments[1:])))
        return _expanded((first + others + cls.side * apply(sympy.Abs, first - others)) / 2)

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        return _derivative(self, x)


class Min(Extremum):
    side = -1


class Max(Extremum):
    side = 1


EXTREMA: dict[type, type[Extremum]] = {Min: Min, Max: Max, sympy.Min: Min, sympy.Max: Max}


def apply(function: Function, argument: sympy.Expr) -> sympy.Expr:
    """Return `function(argument)` for an elementary function, without a simplification that may be false."""
    if function is sympy.sqrt:
        return exact_power(argument, sympy.S.Half)
    if not argument.free_symbols and not _is_plain(argument):
        argument = _expanded(exact(argument))
        if ball(argument).is_finite() and (undone := _inverse_rule(function, argument)) is not None:
            return undone
    return as_real(function(_shield_argument(argument)))


def exact_power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return `base**exponent`, without a simplification that may be false or take very long."""
    factor, other = base.as_coeff_Mul()
    is_unwieldy = exponent.is_Rational and max(exponent.q, abs(exponent)) > MAX_EXPONENT
    if is_unwieldy and factor.is_Rational and abs(factor) not in (0, 1):
        # SymPy would work out factor**exponent, or factorise it, though it may have millions of digits.
        magnitude = sympy.exp(_shield_argument(exponent * sympy.log(abs(factor))))
        return magnitude * exact_power(sympy.sign(factor) * other, exponent)
    if exponent.is_Integer:
        return base**exponent
    is_positive_constant = not (base.free_symbols or exponent.free_symbols) and ball(exact(base)) > 0
    if is_positive_constant and (isinstance(base, sympy.exp) or not _is_plain(exponent)):
        return apply(sympy.exp, exponent * apply(sympy.log, base))
    return _shield_argument(base) ** _shield_argument(exponent)


def as_real(node: sympy.Expr) -> sympy.Expr:
    """Replace re(a) by a and im(a) by 0, since all states are real.

    SymPy takes a plain symbol to be complex, and so writes abs(exp(x)) as exp(re(x)).
    """
    if not node.has(sympy.re, sympy.im):
        return node
    return node.replace(sympy.im, lambda _: sympy.S.Zero).replace(sympy.re, lambda argument: argument)


def unshielded(node: sympy.Expr) -> sympy.Expr:
    """Return the expression without its `Constant` wrappers, or unchanged if SymPy would then misjudge it.

    The plain form is the one to print and to compare. The test is that shielding the plain form again gives
    back the same expression.
    """
    exponents = (term for each in node.atoms(sympy.exp) for term in sympy.Add.make_args(each.args[0]))
    if any(term.has(Constant) and not term.free_symbols for term in exponents):
        return node  # It may be a power that `exact_power` kept SymPy from working out.
    plain = node
    while constants := plain.atoms(Constant):
        plain = plain.xreplace({constant: constant.definition for constant in constants})
    if plain is node:
        return node
    has_only_known_functions = all(
        f.func in (*ELEMENTARY_FUNCTIONS, Min, Max) for f in plain.atoms(sympy.Function)
    )
    return plain if has_only_known_functions and shield(plain) == node else node


def substitute(node: sympy.Expr, values: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Build the expression anew by exact rules, with these values in place of some of its symbols."""
    if not node.args:
        return shield(values[node]) if node in values else node
    arguments = [substitute(argument, values) for argument in node.args]
    if node.is_Add or node.is_Mul:
        return node.func(*arguments)
    if node.func in EXTREMA:
        return EXTREMA[node.func](*arguments)
    return exact_power(*arguments) if node.is_Pow else apply(node.func, *arguments)


def shield(node: sympy.Expr) -> sympy.Expr:
    """Return the same expression in the shielded form that `apply` and `exact_power` need."""
    return substitute(node, {})


def is_zero(constant: sympy.Expr) -> bool:
    """Return True only if the constant cancels exactly when multiplied out. Being small is not enough.

    A proof needs this to show that f and V vanish exactly at the equilibrium.
    """
    if constant.is_Rational:
        return bool(constant == 0)
    value = ball(constant)
    if not value.is_finite() or not value.contains(0):
        return False
    constant = _unfolded(shield(constant))
    constant = constant.xreplace({n: _IDENTITIES[n.func](*n.args) for n in constant.atoms(*_IDENTITIES)})
    numerator = _expanded(constant.as_numer_denom()[0])
    # Powers of sines become cosines, by sin² + cos² = 1.
    sines = {
        n: (1 - apply(sympy.cos, *n.base.args) ** 2) ** (n.exp // 2) * n.base ** (n.exp % 2)
        for n in numerator.atoms(sympy.Pow)
        if n.base.func is sympy.sin and n.exp.is_Integer and n.exp > 1
    }
    return bool(_expanded(numerator.xreplace(sines)) == 0)


# These write functions in terms of sin, cos and exp, so that equal constants are spelt alike.
_IDENTITIES: dict[Function, Function] = {
    sympy.tan: lambda u: apply(sympy.sin, u) / apply(sympy.cos, u),
    sympy.sinh: lambda u: (apply(sympy.exp, u) - apply(sympy.exp, -u)) / 2,
    sympy.cosh: lambda u: (apply(sympy.exp, u) + apply(sympy.exp, -u)) / 2,
    sympy.tanh: lambda u: 1 - 2 / (apply(sympy.exp, 2 * u) + 1),
}


def jacobian(expressions: Sequence[sympy.Expr], states: States) -> list[list[sympy.Expr]]:
    """Return the exact derivatives by real states, with one row for each expression."""
    shielded = (shield(sympy.sympify(expression, strict=True)) for expression in expressions)
    return [[_derivative(expression, state) for state in states] for expression in shielded]


@lru_cache(maxsize=MAX_CACHED_EXPRESSIONS)
def partial_derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Return one entry of `jacobian`. It is cached, since the same terms recur throughout a search."""
    return jacobian([expression], [symbol])[0][0] if expression.has(symbol) else sympy.S.Zero


_DERIVATIVES: dict[Function, Function] = {
    sympy.sin: lambda u: apply(sympy.cos, u),
    sympy.cos: lambda u: -apply(sympy.sin, u),
    sympy.tan: lambda u: 1 + apply(sympy.tan, u) ** 2,
    sympy.exp: lambda u: apply(sympy.exp, u),
    sympy.log: lambda u: 1 / u,
    sympy.sinh: lambda u: apply(sympy.cosh, u),
    sympy.cosh: lambda u: apply(sympy.sinh, u),
    sympy.tanh: lambda u: 1 - apply(sympy.tanh, u) ** 2,
    sympy.atan: lambda u: 1 / (1 + u**2),
    sympy.Abs: lambda u: apply(sympy.sign, u),
    sympy.sign: lambda _: sympy.S.Zero,  # wherever it has a derivative at all
}
ELEMENTARY_FUNCTIONS = tuple(_DERIVATIVES)


def _derivative(node: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
    """Differentiate by x. SymPy's chain rule would drop an inner derivative that floats take for zero."""
    if node == x or x not in node.free_symbols:
        return sympy.Integer(node == x)
    if isinstance(node, Extremum):
        first, others = node.args[0], node.func(*node.args[1:])
        # This is 1 where the first argument is the extremum, and -1 where another is.
        selector = node.side * apply(sympy.sign, first - others)
        return ((1 + selector) * _derivative(first, x) + (1 - selector) * _derivative(others, x)) / 2
    inner = [_derivative(argument, x) for argument in node.args]
    if node.is_Add:
        return sympy.Add(*inner)
    if node.is_Mul:
        return sympy.Add(*(sympy.Mul(*node.args[:i], d, *node.args[i + 1 :]) for i, d in enumerate(inner)))
    if node.is_Pow:
        by_exponent = 0 if inner[1] == 0 else node * apply(sympy.log, node.base) * inner[1]
        return sympy.Mul(node.exp, exact_power(node.base, node.exp - 1), inner[0]) + by_exponent
    return _DERIVATIVES[node.func](node.args[0]) * inner[0]


def _inverse_rule(function: Function, argument: sympy.Expr) -> sympy.Expr | None:
    """Simplify a function of a constant that it undoes, as in exp(log(2)), or return None.

    Shielding the argument would hide the cancellation from SymPy.
    """
    if function is sympy.exp:
        # exp(a + c·log(b)) = exp(a)·b**c
        logs, powers = [], []
        for term in sympy.Add.make_args(argument):
            exponent, log = term.as_coeff_Mul()
            if isinstance(log, sympy.log):
                logs.append(term)
                powers.append(exact_power(log.args[0], exponent))
        return sympy.Mul(*powers, apply(sympy.exp, argument - sympy.Add(*logs))) if logs else None
    if function is sympy.log and isinstance(argument, sympy.exp):
        return argument.args[0]
    if function is sympy.log and argument.is_Mul and all(ball(part) > 0 for part in argument.args):
        return sympy.Add(*(apply(sympy.log, part) for part in argument.args))
    # The sine, cosine and tangent of ±atan(a) are algebraic in a.
    factor, inner = argument.as_coeff_Mul()
    if function in (sympy.sin, sympy.cos, sympy.tan) and isinstance(inner, sympy.atan) and abs(factor) == 1:
        tangent = factor * inner.args[0]
        cosine = exact_power(1 + tangent**2, -sympy.S.Half)
        return {sympy.sin: tangent * cosine, sympy.cos: cosine, sympy.tan: tangent}[function]
    if function is not sympy.atan:
        return None
    # atan(tan(a)) = a, for a between -π/2 and π/2.
    for node in argument.atoms(sympy.sin, sympy.tan):
        for angle in (node.args[0], -node.args[0]):
            if ball((sympy.pi / 2) ** 2 - angle**2) > 0 and is_zero(argument - apply(sympy.tan, angle)):
                return angle
    return None


def _is_plain(node: sympy.Expr) -> bool:
    """Return whether this is a number times powers of π, e and integers.

    SymPy cannot mistake the sign of such a constant, so it needs no shield.
    """
    return all(
        factor.is_Number
        or factor in (sympy.pi, sympy.E)
        or (factor.is_Pow and factor.exp.is_Rational and (factor.base.is_Integer or factor.base is sympy.pi))
        for factor in sympy.Mul.make_args(node)
    )


def _shield_argument(node: sympy.Expr) -> sympy.Expr:
    """Wrap each constant of a function's argument in a `Constant`, unless SymPy cannot mistake its sign."""
    if _is_plain(node):
        return node
    if not node.free_symbols:
        node = _expanded(exact(node))
        if _is_plain(node):
            return node
        # All multiples of a constant share one `Constant`, so that they still cancel.
        factor, primitive = node.primitive()
        sign = -1 if primitive.could_extract_minus_sign() else 1
        return sign * factor * Constant(sign * primitive)
    if node.is_Add or node.is_Mul:
        constant = node.func(*(argument for argument in node.args if not argument.free_symbols))
        varying = [argument for argument in node.args if argument.free_symbols]
        return node.func(*map(_shield_argument, [constant, *varying]))
    return _shield_argument(node.base) ** node.exp if node.is_Pow and node.exp.is_Integer else node


def _expanded(constant: sympy.Expr) -> sympy.Expr:
    """Multiply a constant out, so that equal parts cancel. One that would grow too long is only unfolded."""
    unfolded = _unfolded(constant)
    if _expanded_term_count(unfolded) > _MAX_TERMS_OF_A_CONSTANT:
        return unfolded
    expanded = sympy.expand(unfolded)
    # Multiplying sqrt(c) by sqrt(c) brings a wrapped c out of its root, which must then be unfolded too.
    return expanded if _unfolded(expanded) == expanded else _expanded(expanded)


def _unfolded(node: sympy.Expr) -> sympy.Expr:
    """Replace each `Constant` by its definition, so that it can cancel against others.

    One inside a function or a root stays wrapped, since SymPy would judge its sign there.
    """
    if isinstance(node, Constant):
        return _unfolded(node.definition)
    if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
        return node.func(*map(_unfolded, node.args))
    return node


def _expanded_term_count(node: sympy.Expr) -> int:
    """Return an upper estimate of the number of terms that multiplying out would give.

    `_expanded` asks first, since SymPy cannot be interrupted once it has begun.
    """
    counts = [min(_expanded_term_count(argument), _MAX_TERMS_OF_A_CONSTANT + 1) for argument in node.args]
    if node.is_Pow and node.exp.is_Rational:
        whole = math.ceil(abs(node.exp))
        return math.comb(counts[0] + whole - 1, whole)
    return sum(counts) if node.is_Add else math.prod(counts)
