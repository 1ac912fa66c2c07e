"""Mathematics from text. No text is ever run as code. Proofs trust this file to read what was written."""

import ast
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from numbers import Real
from typing import TypeAlias

import sympy

from ..errors import InputError
from .balls import Constant, ball
from .checks import MAX_EXPONENT, MAX_EXPRESSION_LENGTH, by_name
from .decimals import exact
from .symbolic import (
    EXTREMA,
    FUNCTIONS,
    Function,
    Max,
    Min,
    States,
    apply,
    as_real,
    power,
    substitute,
    unshielded,
)

ExpressionLike: TypeAlias = str | sympy.Expr | float
FieldLike: TypeAlias = ExpressionLike | Sequence[ExpressionLike] | Mapping[str, ExpressionLike]

_NAMED: dict[str, Function] = {function.__name__: function for function in FUNCTIONS}
_NAMED |= {"abs": sympy.Abs, "ln": sympy.log, "sqrt": sympy.sqrt}
RESERVED = frozenset({*_NAMED, "pi"})
# These are functions only before a bracket, so they may also name states.
_EXTREMA = {"min": Min, "max": Max, "Min": Min, "Max": Max}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<operator>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_MAX_NUMBER_BITS = 20_000
_MAX_DIGITS = 400
# SymPy's time to build a function doubles with each one inside it.
_MAX_NESTING = 8


def parse(
    source: ExpressionLike, states: States, *, what: str = "The expression", exactly: bool = False
) -> sympy.Expr:
    """An expression in `states` from a string, a number or a SymPy expression.

    With `exactly`, decimals become the fractions that they spell, before any arithmetic rounds them, and
    the result is undefined wherever the text is: sqrt(h)*sqrt(h) is h only for h >= 0.
    """
    shown = f"{what} {_shorten(source)}"
    try:
        if isinstance(source, str):
            expression = _Parser(states, shown, exactly).read(source)
        elif isinstance(source, sympy.Expr | Real):
            expression = sympy.sympify(source, strict=True)
        else:
            raise InputError(f"{shown} must be a string or a SymPy expression.")
        expression = _in_states(expression, states, shown)
    except (RecursionError, MemoryError, OverflowError):
        raise InputError(f"{shown} is too large or too deeply nested. Write it more simply.") from None
    return exact(expression) if exactly else expression


def right_hand_sides(f: FieldLike, states: States | None = None) -> list[ExpressionLike]:
    """The entries of f, still unread. Those of a dict are put in the order of the states."""
    if isinstance(f, str | sympy.Expr) and not isinstance(f, sympy.MatrixBase):
        return [f]
    try:
        return list(f if states is None else by_name(f, states, "f"))  # type: ignore[arg-type]
    except TypeError:
        raise InputError(f"f must be a list of expressions, one per state, not {_shorten(f)}.") from None


def parse_field(
    f: FieldLike, states: States, *, others: States = (), exactly: bool = False
) -> tuple[sympy.Expr, ...]:
    """One right-hand side per state. `others` are further symbols that they may use, such as inputs."""
    sources = right_hand_sides(f, states)
    if len(sources) != len(states):
        raise InputError(f"f has {len(sources)} equations for {len(states)} states. Give one per state.")
    return tuple(
        parse(source, (*states, *others), what=f"The equation for {state}", exactly=exactly)
        for source, state in zip(sources, states, strict=True)
    )


def _shorten(source: object) -> str:
    text = str(source)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _in_states(expression: sympy.Expr, states: States, shown: str) -> sympy.Expr:
    """Match symbols to states by name, and refuse everything that is not plain real mathematics."""
    named = {state.name: state for state in states}
    expression = as_real(expression)
    for node in sympy.preorder_traversal(expression):
        if isinstance(node, sympy.Symbol):
            if node.name not in named:
                raise _unknown_name(node.name, states, shown)
        elif node.is_Atom:
            if not node.is_real:
                raise InputError(f"{shown} is not a finite real value. Look for a division by zero.")
        elif type(node) not in (sympy.Add, sympy.Mul, sympy.Pow, *FUNCTIONS, *EXTREMA):
            raise _unknown_name(type(node).__name__, states, shown)
        elif node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_EXPONENT:
            raise InputError(f"{shown} has a power above {MAX_EXPONENT}. Use a smaller one.")
    return unshielded(
        substitute(expression, {symbol: named[symbol.name] for symbol in expression.free_symbols})
    )


def _unknown_name(name: str, states: States, shown: str) -> InputError:
    functions = sorted(RESERVED - {"Abs"} | {"min(a, b)", "max(a, b)"})
    return InputError(
        f"{shown} uses the unknown name {name!r}. The states are {', '.join(s.name for s in states)} "
        f"(set them with names=), and terms may also use {', '.join(functions)}."
    )


def _domain(node: sympy.Expr) -> set[tuple[sympy.Expr, str]]:
    """What the outermost operation requires of its argument."""
    if isinstance(node, sympy.log) or (node.is_Pow and not node.exp.is_Number):
        return {(node.args[0], "not negative"), (node.args[0], "not zero")}
    if isinstance(node, sympy.tan):
        return {(node.args[0], "no pole")}
    needs = {"not negative": node.exp.q > 1, "not zero": node.exp < 0} if node.is_Pow else {}
    return {(node.base, need) for need, needed in needs.items() if needed}


def _nesting(node: ast.AST) -> int:
    return isinstance(node, ast.Call) + max(map(_nesting, ast.iter_child_nodes(node)), default=0)


class _Parser:
    """Python's grammar gives the tree, from text in which every name and number is a placeholder."""

    def __init__(self, states: States, shown: str, exactly: bool) -> None:
        self.shown, self.states, self.exactly = shown, states, exactly
        self.symbols = {"pi": sympy.pi, **{state.name: state for state in states}}
        self.tokens: list[str] = []
        self.operations: list[sympy.Expr] = []

    def read(self, text: str) -> sympy.Expr:
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise InputError(f"{self.shown} is longer than {MAX_EXPRESSION_LENGTH:,} characters. Shorten it.")
        tokens = [self._placeholder(match) for match in _TOKEN.finditer(text.replace("−", "-"))]
        try:
            expression = self._build(ast.parse(" ".join(tokens), mode="eval").body, self.exactly)
        except SyntaxError:
            raise self._not_mathematics() from None
        # What SymPy has cancelled comes back, times a zero that it cannot see.
        return sympy.Add(expression, *(Constant(sympy.S.Zero) * lost for lost in self._cancelled(expression)))

    def _cancelled(self, expression: sympy.Expr) -> Iterator[sympy.Expr]:
        """The operations that are undefined somewhere, unless the expression still shows that."""
        if self.exactly:
            kept = set().union(*map(_domain, sympy.preorder_traversal(expression)))
            for operation in self.operations:
                for node in sympy.preorder_traversal(operation):
                    if not _domain(node) <= kept and (node.free_symbols or not ball(node).is_finite()):
                        kept |= _domain(node)
                        yield node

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
        if match.lastgroup == "name" and not any(
            token in known for known in (self.symbols, _NAMED, _EXTREMA)
        ):
            raise _unknown_name(token, self.states, self.shown)
        self.tokens.append(token)
        return f"t{len(self.tokens) - 1}"

    def _atom(self, token: str, exactly: bool) -> sympy.Expr:
        if token in self.symbols:
            return self.symbols[token]
        if token in _EXTREMA:
            raise _unknown_name(token, self.states, self.shown)
        exponent = int(token.lower().partition("e")[2][:_MAX_DIGITS] or 0)
        if max(len(token), abs(exponent)) > _MAX_DIGITS or math.isinf(float(token)):
            raise OverflowError
        return sympy.Rational(Fraction(token)) if token.isdigit() or exactly else sympy.Float(float(token))

    def _build(self, node: ast.expr, exactly: bool) -> sympy.Expr:
        match node:
            case ast.Name(id=name) if (token := self.tokens[int(name[1:])]) not in _NAMED:
                return self._atom(token, exactly)
            case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if function := _NAMED.get(
                self.tokens[int(name[1:])]
            ):
                if _nesting(node) > _MAX_NESTING:
                    raise RecursionError
                argument = self._build(inner, exactly)
                if not (exactly or argument.free_symbols):
                    argument = self._build(inner, True)  # A function would magnify any rounding.
                return self._checked(apply(function, argument))
            case ast.Call(func=ast.Name(id=name), args=inners, keywords=[]) if extremum := _EXTREMA.get(
                self.tokens[int(name[1:])]
            ):
                if len(inners) < 2:
                    raise InputError(f"{self.shown} needs two or more arguments in min and max: 'max(x, 0)'.")
                if _nesting(node) > _MAX_NESTING:
                    raise RecursionError
                return self._checked(extremum(*(self._build(inner, exactly) for inner in inners)))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    sign = [sympy.S.NegativeOne] if isinstance(node.op, ast.Sub) else []
                    terms.append(sympy.Mul(*sign, *self._factors(node.right, exactly)))
                    node = node.left
                return sympy.Add(self._build(node, exactly), *terms)
            case ast.BinOp(op=ast.Mult() | ast.Div()) | ast.UnaryOp():
                return sympy.Mul(*self._factors(node, exactly))
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                base, exponent = self._build(left, exactly), self._build(right, exactly)
                if exponent.is_Number and exponent.is_finite and abs(exponent) > MAX_EXPONENT:
                    raise OverflowError
                return self._checked(power(base, exponent))
        raise self._not_mathematics()

    def _factors(self, node: ast.expr, exactly: bool) -> list[sympy.Expr]:
        """Multiplying all at once keeps 0.1*(x - 3)*y from being expanded, and so rounded."""
        match node:
            case ast.BinOp(op=ast.Mult(), left=left, right=right):
                return self._factors(left, exactly) + self._factors(right, exactly)
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                inverses = [self._checked(1 / factor) for factor in self._factors(right, exactly)]
                return self._factors(left, exactly) + inverses
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return [sympy.S.NegativeOne, *self._factors(operand, exactly)]
            case ast.UnaryOp(operand=operand):
                return self._factors(operand, exactly)
        return [self._build(node, exactly)]

    def _checked(self, value: sympy.Expr) -> sympy.Expr:
        """Stop towers such as exp(exp(exp(99))) before they are worked out."""
        for number in value.atoms(sympy.Rational):
            if number.p.bit_length() + number.q.bit_length() > _MAX_NUMBER_BITS:
                raise OverflowError
        if not value.free_symbols and abs(ball(exact(value))) > sys.float_info.max:
            raise OverflowError
        if value.has(sympy.I, sympy.zoo):
            raise InputError(f"{self.shown} is not a finite real value. Look for a division by zero.")
        self.operations.append(value)
        return value
