"""Mathematics from text and back, and its evaluation on arrays. No text is ever run as code."""

import ast
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import sympy
from sympy.printing.numpy import NumPyPrinter
from sympy.printing.str import StrPrinter

from ..errors import InputError
from .checks import Array
from .limits import MAX_EXPONENT, MAX_EXPRESSION_LENGTH

States = Sequence[sympy.Symbol]

_SYMPY_NAMES = ("sin", "cos", "tan", "exp", "log", "sinh", "cosh", "tanh", "atan", "Abs", "sign")
_FUNCTION_TYPES = tuple(getattr(sympy, name) for name in _SYMPY_NAMES)
FUNCTIONS: dict[str, Callable[[sympy.Expr], sympy.Expr]] = {
    **dict(zip(_SYMPY_NAMES, _FUNCTION_TYPES, strict=True)),
    "abs": sympy.Abs,
    "ln": sympy.log,
    "sqrt": sympy.sqrt,
}
RESERVED = frozenset({*FUNCTIONS, "pi"})

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<operator>\*\*|[-+*/^()])|(?P<other>\S)"
)
_MAX_NUMBER_BITS = 20_000


def parse(source: Any, states: States, *, what: str = "The expression", exactly: bool = False) -> sympy.Expr:
    """An expression in `states` from a string, a number or a SymPy expression.

    With `exactly`, decimals become the fractions that they spell, before any arithmetic rounds them.
    """
    shown = f"{what} {_shorten(source)}"
    try:
        if isinstance(source, str):
            expression = _Reader(states, shown, exactly).read(source)
        elif isinstance(source, sympy.Expr | Real):
            expression = sympy.sympify(source, strict=True)
        else:
            raise InputError(f"{shown} must be a string or a SymPy expression.")
        expression = _in_states(expression, states, shown)
    except (RecursionError, MemoryError, OverflowError):
        raise InputError(f"{shown} is too large or too deeply nested. Write it more simply.") from None
    return exact(expression) if exactly else expression


def parse_field(f: Any, states: States, *, exactly: bool = False) -> tuple[sympy.Expr, ...]:
    """One right-hand side per state."""
    try:
        sources = [f] if isinstance(f, str | sympy.Expr) and not isinstance(f, sympy.MatrixBase) else list(f)
    except TypeError:
        raise InputError(f"f must be a list of expressions, one per state, not {_shorten(f)}.") from None
    if len(sources) != len(states):
        raise InputError(f"f has {len(sources)} equations for {len(states)} states. Give one per state.")
    return tuple(
        parse(source, states, what=f"The equation for {state}", exactly=exactly)
        for source, state in zip(sources, states, strict=True)
    )


def exact(expression: sympy.Expr) -> sympy.Expr:
    """Replace each float by the decimal that it prints as, so that what is printed is what is proved."""
    return expression.xreplace({n: sympy.Rational(_decimal(n)) for n in expression.atoms(sympy.Float)})


def _decimal(number: sympy.Float) -> str:
    """A SymPy float may hold more digits than a double."""
    return str(number) if number._prec > 53 else repr(float(number))


def rounded(value: float, digits: int) -> float:
    """`value` to so many significant digits."""
    return float(f"{value:.{digits - 1}e}")


def to_text(expression: sympy.Expr, digits: int | None = None) -> str:
    """Text that `parse` reads back as the same expression, unless `digits` shortens its floats."""
    return str(_TextPrinter(digits).doprint(expression))


def jacobian(expressions: Sequence[sympy.Expr], states: States) -> list[list[sympy.Expr]]:
    """Exact derivatives, one row per expression, for real states."""
    real = {state: sympy.Dummy(real=True) for state in states}
    back = {dummy: state for state, dummy in real.items()}
    rows = []
    for expression in expressions:
        body = sympy.sympify(expression, strict=True).xreplace(real)
        used = body.free_symbols
        row = [body.diff(real[state]) if real[state] in used else sympy.S.Zero for state in states]
        # sign() is flat wherever it has a derivative at all.
        rows.append([d.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero).xreplace(back) for d in row])
    return rows


def compiled(expressions: Sequence[sympy.Expr], states: States) -> Callable[..., list[Any]]:
    """A NumPy function with one argument per state, and one result per expression."""
    # Generated code sees only these names, and never the user's.
    plain = {state: sympy.Symbol(f"s{i}") for i, state in enumerate(states)}
    bodies = [exact(sympy.sympify(e, strict=True)).xreplace(plain) for e in expressions]
    modules = [{"whole_power": _whole_power}, "numpy"]
    printer = _CodePrinter({"fully_qualified_modules": False, "inline": True})
    return sympy.lambdify(list(plain.values()), bodies, modules, printer, docstring_limit=0)


def numeric(expressions: Sequence[sympy.Expr], states: States) -> Callable[[Any], Array]:
    """A function from points `(..., states)` to values `(..., expressions)`; NaN where undefined."""
    function = compiled(expressions, states)

    def evaluate(points: Any) -> Array:
        points = np.asarray(points, dtype=float)
        values = np.empty((*points.shape[:-1], len(expressions)))
        with np.errstate(all="ignore"):
            for k, column in enumerate(function(*np.moveaxis(points, -1, 0))):
                values[..., k] = column
        return values

    return evaluate


def numeric_jacobian(expressions: Sequence[sympy.Expr], states: States) -> Callable[[Any], Array]:
    """A function from points `(..., states)` to derivatives `(..., expressions, states)`."""
    flat = numeric([entry for row in jacobian(expressions, states) for entry in row], states)
    return lambda points: flat(points).reshape(*np.shape(points)[:-1], len(expressions), len(states))


def _shorten(source: Any) -> str:
    text = source if isinstance(source, str) else str(source)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _in_states(expression: sympy.Expr, states: States, shown: str) -> sympy.Expr:
    """Match symbols to states by name, and refuse everything that is not plain real mathematics."""
    by_name = {state.name: state for state in states}
    if expression.has(sympy.re, sympy.im):
        # SymPy allows for complex states, and so writes abs(exp(x)) as exp(re(x)).
        expression = expression.replace(sympy.im, lambda _: sympy.S.Zero).replace(sympy.re, lambda a: a)
    for node in sympy.preorder_traversal(expression):
        if isinstance(node, sympy.Symbol):
            if node.name not in by_name:
                raise _unknown_name(node.name, states, shown)
        elif node.is_Atom:
            if not (node.is_number and node.is_real):
                raise InputError(f"{shown} is not a finite real value. Look for a division by zero.")
        elif type(node) not in (sympy.Add, sympy.Mul, sympy.Pow, *_FUNCTION_TYPES):
            raise _unknown_name(type(node).__name__, states, shown)
        elif node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_EXPONENT:
            raise InputError(f"{shown} has a power above {MAX_EXPONENT}. Use a smaller one.")
    return expression.xreplace({symbol: by_name[symbol.name] for symbol in expression.free_symbols})


def _unknown_name(name: str, states: States, shown: str) -> InputError:
    return InputError(
        f"{shown} uses the unknown name {name!r}. The states are {', '.join(s.name for s in states)} "
        f"(set them with names=), and terms may also use {', '.join(sorted(RESERVED - {'Abs'}))}."
    )


class _Reader:
    """Python's grammar gives the tree, from text in which every name and number is a placeholder."""

    def __init__(self, states: States, shown: str, exactly: bool) -> None:
        self.states, self.shown, self.exactly = states, shown, exactly
        self.meanings: list[Any] = []

    def read(self, text: str) -> sympy.Expr:
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise InputError(f"{self.shown} is longer than {MAX_EXPRESSION_LENGTH:,} characters. Shorten it.")
        tokens = [self._placeholder(match) for match in _TOKEN.finditer(text.replace("−", "-"))]
        try:
            return self._build(ast.parse(" ".join(tokens), mode="eval").body)
        except SyntaxError:
            raise self._not_mathematics() from None

    def _not_mathematics(self) -> InputError:
        return InputError(
            f"{self.shown} cannot be read as mathematics. Use numbers, names, brackets and + - * / **, "
            "and write every product with *, as in '2*x*sin(y)'."
        )

    def _placeholder(self, match: re.Match[str]) -> str:
        token = match.group()
        if match.lastgroup == "operator":
            return "**" if token == "^" else token
        if match.lastgroup == "other":
            raise self._not_mathematics()
        if match.lastgroup == "number":
            self.meanings.append(self._number(token))
        else:
            known = {**FUNCTIONS, "pi": sympy.pi, **{state.name: state for state in self.states}}
            if token not in known:
                raise _unknown_name(token, self.states, self.shown)
            self.meanings.append(known[token])
        return f"t{len(self.meanings) - 1}"

    def _number(self, token: str) -> sympy.Expr:
        exponent = token.lower().partition("e")[2]
        if len(token) > 400 or abs(int(exponent or 0)) > 400 or not np.isfinite(float(token)):
            raise OverflowError
        if token.isdigit() or self.exactly:
            return sympy.Rational(Fraction(token))
        return sympy.Float(float(token))

    def _build(self, node: ast.expr) -> sympy.Expr:
        match node:
            case ast.Name(id=name) if isinstance(self.meanings[int(name[1:])], sympy.Expr):
                return self.meanings[int(name[1:])]
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                function = self.meanings[int(name[1:])]
                if not isinstance(function, sympy.Expr):
                    return self._moderate(function(self._build(argument)))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    sign = [sympy.S.NegativeOne] if isinstance(node.op, ast.Sub) else []
                    terms.append(sympy.Mul(*sign, *self._factors(node.right)))
                    node = node.left
                return sympy.Add(self._build(node), *terms)
            case ast.BinOp(op=ast.Mult() | ast.Div()) | ast.UnaryOp():
                return sympy.Mul(*self._factors(node))
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                base, power = self._build(left), self._build(right)
                if power.is_Number and power.is_finite and abs(power) > MAX_EXPONENT:
                    raise OverflowError
                return self._moderate(base**power)
        raise self._not_mathematics()

    def _factors(self, node: ast.expr) -> list[sympy.Expr]:
        """Multiplying all at once keeps 0.1*(x - 3)*y from being expanded, and so rounded."""
        match node:
            case ast.BinOp(op=ast.Mult(), left=left, right=right):
                return self._factors(left) + self._factors(right)
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                return self._factors(left) + [1 / factor for factor in self._factors(right)]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return [sympy.S.NegativeOne, *self._factors(operand)]
            case ast.UnaryOp(operand=operand):
                return self._factors(operand)
        return [self._build(node)]

    @staticmethod
    def _moderate(value: sympy.Expr) -> sympy.Expr:
        """Stop towers such as exp(exp(exp(99))) before they are worked out."""
        for number in value.atoms(sympy.Rational):
            if number.p.bit_length() + number.q.bit_length() > _MAX_NUMBER_BITS:
                raise OverflowError
        if value.is_number and value.is_real and not np.isfinite(float(value)):
            raise OverflowError
        return value


def _whole_power(base: Any, exponent: int) -> Any:
    """Many times faster than NumPy's general power."""
    result = base * base
    for _ in range(exponent - 2):
        result = result * base
    return result


class _CodePrinter(NumPyPrinter):
    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        if power.exp.is_Integer and 3 <= power.exp <= 12:
            return f"whole_power({self._print(power.base)}, {power.exp})"
        return str(super()._print_Pow(power, rational))

    def _print_Integer(self, number: sympy.Integer) -> str:
        # NumPy has no sine or root of an integer beyond 64 bits.
        return str(number.p) if abs(number.p) < 2**53 else repr(float(number))


class _TextPrinter(StrPrinter):
    def __init__(self, digits: int | None) -> None:
        super().__init__()
        self.digits = digits

    def _print_Float(self, number: sympy.Float) -> str:
        return _decimal(number) if self.digits is None else f"{float(number):.{self.digits}g}"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"
