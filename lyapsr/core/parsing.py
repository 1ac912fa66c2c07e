"""Read mathematics from text, without ever running it as code. Proofs trust this file.

SymPy's own parser calls `eval`, and its simplifications trust the signs that floating point computes. So
expressions are built here with `apply` and `exact_power`, which make no simplification that may be false.
They shield each doubtful number as a `Constant`, which SymPy must treat as a symbol. `ball` gives a rigorous
enclosure of a constant.
"""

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
from .checks import MAX_EXPONENT, MAX_EXPRESSION_CHARACTERS, by_name, quoted_text
from .exact_numbers import Constant, ball, exact
from .symbolic import (
    ELEMENTARY_FUNCTIONS,
    EXTREMA,
    Function,
    Max,
    Min,
    States,
    apply,
    as_real,
    exact_power,
    substitute,
    unshielded,
)

ExpressionLike: TypeAlias = str | sympy.Expr | float
FieldLike: TypeAlias = ExpressionLike | Sequence[ExpressionLike] | Mapping[str, ExpressionLike]
"""A vector field f: one right-hand side for each state, by position or by name."""

_FUNCTIONS_BY_NAME: dict[str, Function] = {function.__name__: function for function in ELEMENTARY_FUNCTIONS}
_FUNCTIONS_BY_NAME |= {"abs": sympy.Abs, "ln": sympy.log, "sqrt": sympy.sqrt}
RESERVED = frozenset({*_FUNCTIONS_BY_NAME, "pi"})
"""The names that no state may have."""
# These are functions only before a bracket, so they may also name states.
_EXTREMA_BY_NAME = {"min": Min, "max": Max, "Min": Min, "Max": Max}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<operator>\*\*|[-+*/^(),])|(?P<other>\S)"
)
# A fraction that is worked out may be this long. Exact arithmetic on longer ones could not be interrupted.
_MAX_NUMBER_BITS = 20_000
# The same limit on a number as it is written, for its length and its exponent. It admits every double.
_MAX_DIGITS = 400
# SymPy's time to build a function doubles with each one inside it.
_MAX_CALL_DEPTH = 8


def parse(
    source: ExpressionLike, states: States, *, what: str = "The expression", exactly: bool = False
) -> sympy.Expr:
    """Return an expression in `states`, from a string, a number or a SymPy expression.

    With `exactly`, decimals become the fractions that they spell, before any arithmetic rounds them, and the
    result is undefined wherever the text is: sqrt(h)*sqrt(h) is h only for h >= 0. `what` is what an error
    message calls the expression.
    """
    description = f"{what} {quoted_text(source)}"
    try:
        if isinstance(source, str):
            expression = _Parser(states, description, exactly).read(source)
        elif isinstance(source, sympy.Expr | Real):
            expression = sympy.sympify(source, strict=True)
        else:
            raise InputError(f"{description} must be a string or a SymPy expression.")
        expression = _checked_in_states(expression, states, description)
    except (RecursionError, MemoryError, OverflowError):
        raise InputError(f"{description} is too large or too deeply nested. Write it more simply.") from None
    return exact(expression) if exactly else expression


def right_hand_sides(f: FieldLike, states: States | None = None) -> list[ExpressionLike]:
    """Return the entries of f as a list, still unread. Those of a dict are put in the states' order."""
    if isinstance(f, str | sympy.Expr) and not isinstance(f, sympy.MatrixBase):
        return [f]
    try:
        return list(f if states is None else by_name(f, states, "f"))  # type: ignore[arg-type]
    except TypeError:
        raise InputError(f"f must be a list of expressions, one per state, not {quoted_text(f)}.") from None


def parse_field(
    f: FieldLike, states: States, *, others: States = (), exactly: bool = False
) -> tuple[sympy.Expr, ...]:
    """Read one right-hand side for each state. `others` are further symbols, such as the inputs."""
    sources = right_hand_sides(f, states)
    if len(sources) != len(states):
        raise InputError(f"f has {len(sources)} equations for {len(states)} states. Give one per state.")
    return tuple(
        parse(source, (*states, *others), what=f"The equation for {state}", exactly=exactly)
        for source, state in zip(sources, states, strict=True)
    )


def _checked_in_states(expression: sympy.Expr, states: States, description: str) -> sympy.Expr:
    """Match symbols to states by name, and refuse everything that is not plain real mathematics.

    A user's SymPy expression may hold anything, and its symbols may carry assumptions that the states lack.
    """
    named = {state.name: state for state in states}
    expression = as_real(expression)
    for node in sympy.preorder_traversal(expression):
        if isinstance(node, sympy.Symbol):
            if node.name not in named:
                raise _unknown_name(node.name, states, description)
        elif node.is_Atom:
            if not node.is_real:
                raise InputError(f"{description} is not a finite real value. Look for a division by zero.")
        elif type(node) not in (sympy.Add, sympy.Mul, sympy.Pow, *ELEMENTARY_FUNCTIONS, *EXTREMA):
            raise _unknown_name(type(node).__name__, states, description)
        elif node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_EXPONENT:
            raise InputError(f"{description} has a power above {MAX_EXPONENT}. Use a smaller one.")
    return unshielded(
        substitute(expression, {symbol: named[symbol.name] for symbol in expression.free_symbols})
    )


def _unknown_name(name: str, states: States, description: str) -> InputError:
    """Return the error for a name that is neither a state nor a function, with the names that are."""
    functions = sorted(RESERVED - {"Abs"} | {"min(a, b)", "max(a, b)"})
    return InputError(
        f"{description} uses the unknown name {name!r}. The states are {', '.join(s.name for s in states)} "
        f"(set them with names=), and terms may also use {', '.join(functions)}."
    )


def _domain(node: sympy.Expr) -> set[tuple[sympy.Expr, str]]:
    """Return what the outermost operation needs to be defined, as pairs of an argument and a condition.

    Comparing these before and after SymPy's simplification shows whether it has hidden an undefined point.
    """
    if isinstance(node, sympy.log) or (node.is_Pow and not node.exp.is_Number):
        return {(node.args[0], "not negative"), (node.args[0], "not zero")}
    if isinstance(node, sympy.tan):
        return {(node.args[0], "no pole")}
    conditions = set()
    if node.is_Pow and node.exp.q > 1:  # a root
        conditions.add((node.base, "not negative"))
    if node.is_Pow and node.exp < 0:  # a division
        conditions.add((node.base, "not zero"))
    return conditions


def _refuse_deep_calls(node: ast.AST) -> None:
    """Raise `RecursionError` if the calls are nested too deeply. `parse` turns it into a message."""
    if _call_depth(node) > _MAX_CALL_DEPTH:
        raise RecursionError


def _call_depth(node: ast.AST) -> int:
    """Return how deeply the function calls in this tree are nested."""
    return isinstance(node, ast.Call) + max(map(_call_depth, ast.iter_child_nodes(node)), default=0)


class _Parser:
    """Reads one text, with Python's own grammar.

    Each name and number is first replaced by a placeholder, so that Python sees nothing but arithmetic. The
    tree that it returns is then built into a SymPy expression, node by node.
    """

    def __init__(self, states: States, description: str, exactly: bool) -> None:
        self.description = description  # what an error message calls the text
        self.states = states
        self.exactly = exactly
        self.symbols = {"pi": sympy.pi, **{state.name: state for state in states}}
        self.tokens: list[str] = []  # the names and numbers; the placeholder t3 stands for tokens[3]
        self.operations: list[sympy.Expr] = []  # each function, power and division, as it was built

    def read(self, text: str) -> sympy.Expr:
        """Return the expression that the text spells."""
        if len(text) > MAX_EXPRESSION_CHARACTERS:
            raise InputError(
                f"{self.description} is longer than {MAX_EXPRESSION_CHARACTERS:,} characters. Shorten it."
            )
        tokens = [self._placeholder(match) for match in _TOKEN.finditer(text.replace("−", "-"))]
        try:
            expression = self._build(ast.parse(" ".join(tokens), mode="eval").body, self.exactly)
        except SyntaxError:
            raise self._not_mathematics() from None
        # SymPy cancels x/x to 1, which hides that it is undefined at 0. So each such operation is added
        # again, times a zero that SymPy cannot see.
        return sympy.Add(expression, *(Constant(sympy.S.Zero) * lost for lost in self._cancelled(expression)))

    def _cancelled(self, expression: sympy.Expr) -> Iterator[sympy.Expr]:
        """Yield the operations that are undefined somewhere, where the expression no longer shows that."""
        if not self.exactly:
            return  # Only a proof must know of them.
        visible = set().union(*map(_domain, sympy.preorder_traversal(expression)))
        for operation in self.operations:
            for node in sympy.preorder_traversal(operation):
                if _domain(node) <= visible:
                    continue
                may_be_undefined = node.free_symbols or not ball(node).is_finite()
                if may_be_undefined:
                    visible |= _domain(node)
                    yield node

    def _not_mathematics(self) -> InputError:
        """Return the error for text that is no arithmetic, with an example of how to write it."""
        return InputError(
            f"{self.description} cannot be read as mathematics. Use numbers, names, brackets and + - * / **, "
            "and write every product with *, as in '2*x*sin(y)'."
        )

    def _placeholder(self, match: re.Match[str]) -> str:
        """Return what Python's grammar is to see of one token: an operator, or a placeholder."""
        token = match.group()
        if match.lastgroup == "operator":
            return "**" if token == "^" else token
        if match.lastgroup == "other":
            raise self._not_mathematics()
        is_known_name = token in self.symbols or token in _FUNCTIONS_BY_NAME or token in _EXTREMA_BY_NAME
        if match.lastgroup == "name" and not is_known_name:
            raise _unknown_name(token, self.states, self.description)
        self.tokens.append(token)
        return f"t{len(self.tokens) - 1}"

    def _token(self, placeholder: str) -> str:
        """Return the name or the number that a placeholder stands for."""
        return self.tokens[int(placeholder[1:])]

    def _atom(self, token: str, exactly: bool) -> sympy.Expr:
        """Return the symbol or the number that a token spells.

        A huge number raises `OverflowError`, which `parse` turns into a message.
        """
        if token in self.symbols:
            return self.symbols[token]
        if token in _EXTREMA_BY_NAME:
            raise _unknown_name(token, self.states, self.description)
        # The slice keeps `int` quick on an absurdly long exponent.
        exponent = int(token.lower().partition("e")[2][:_MAX_DIGITS] or 0)
        if max(len(token), abs(exponent)) > _MAX_DIGITS or math.isinf(float(token)):
            raise OverflowError
        return sympy.Rational(Fraction(token)) if token.isdigit() or exactly else sympy.Float(float(token))

    def _build(self, node: ast.expr, exactly: bool) -> sympy.Expr:
        """Build the expression of one node of Python's tree. Anything but arithmetic is refused."""
        match node:
            case ast.Name(id=name) if self._token(name) not in _FUNCTIONS_BY_NAME:
                return self._atom(self._token(name), exactly)
            case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if (
                self._token(name) in _FUNCTIONS_BY_NAME
            ):
                _refuse_deep_calls(node)
                argument = self._build(inner, exactly)
                if not exactly and not argument.free_symbols:
                    # A constant argument is read exactly, since a function would magnify any rounding.
                    argument = self._build(inner, exactly=True)
                return self._checked(apply(_FUNCTIONS_BY_NAME[self._token(name)], argument))
            case ast.Call(func=ast.Name(id=name), args=inners, keywords=[]) if (
                self._token(name) in _EXTREMA_BY_NAME
            ):
                if len(inners) < 2:
                    raise InputError(
                        f"{self.description} needs two or more arguments in min and max: 'max(x, 0)'."
                    )
                _refuse_deep_calls(node)
                extremum = _EXTREMA_BY_NAME[self._token(name)]
                return self._checked(extremum(*(self._build(inner, exactly) for inner in inners)))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                # A loop takes a long sum, which would be too deep for recursion.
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
                return self._checked(exact_power(base, exponent))
        raise self._not_mathematics()

    def _factors(self, node: ast.expr, exactly: bool) -> list[sympy.Expr]:
        """Return the factors of a product.

        Multiplying them all at once keeps SymPy from expanding 0.1*(x - 3)*y, which would round.
        """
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
        """Keep an operation's result for `_cancelled` and return it, or raise if it is huge or not real.

        This stops a tower such as exp(exp(exp(99))) before it is worked out.
        """
        for number in value.atoms(sympy.Rational):
            if number.p.bit_length() + number.q.bit_length() > _MAX_NUMBER_BITS:
                raise OverflowError
        if not value.free_symbols and abs(ball(exact(value))) > sys.float_info.max:
            raise OverflowError
        if value.has(sympy.I, sympy.zoo):
            raise InputError(f"{self.description} is not a finite real value. Look for a division by zero.")
        self.operations.append(value)
        return value
