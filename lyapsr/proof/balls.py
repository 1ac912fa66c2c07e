"""Rigorous values of SymPy expressions at single points, in Arb's ball arithmetic."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import sympy
from flint import arb, arb_mat, ctx, fmpq

_BITS = 512


class Enclosed(sympy.Dummy):
    """A real constant of which only this is known: it lies within `radius` of `middle`."""

    middle: float
    radius: float

    @classmethod
    def around(cls, middle: float, radius: float) -> "Enclosed":
        constant = cls("equilibrium", real=True)
        constant.middle, constant.radius = middle, radius
        return constant

    def __float__(self) -> float:
        return self.middle


@contextmanager
def _precisely() -> Iterator[None]:
    before, ctx.prec = ctx.prec, _BITS
    try:
        yield
    finally:
        ctx.prec = before


def ball(expression: sympy.Expr, point: Mapping[sympy.Symbol, float] | None = None) -> arb:
    """An enclosure of the value, which is not finite where the expression may be undefined."""
    with _precisely():
        return _ball(expression, {state: arb(float(value)) for state, value in (point or {}).items()})


def newton_step(
    f: Sequence[sympy.Expr], slopes: Sequence[Sequence[sympy.Expr]], point: Mapping[sympy.Symbol, float]
) -> list[float]:
    """What Newton's iteration subtracts at this point; NaN where the Jacobian is singular or undefined."""
    matrix = arb_mat([[ball(entry, point) for entry in row] for row in slopes])
    with _precisely():
        step = matrix.solve(arb_mat([[ball(rate, point)] for rate in f]), nonstop=True)
    return [float(entry) if entry.is_finite() else math.nan for entry in step.entries()]


def is_zero(constant: sympy.Expr) -> bool:
    """True only where the constant is shown to be exactly zero. A small value is not enough."""
    if constant.is_Rational:
        return bool(constant == 0)
    value = ball(constant)
    if not value.is_finite() or not value.contains(0):
        return False
    return bool(sympy.expand(constant) == 0 or sympy.simplify(constant) == 0)


def _ball(node: sympy.Expr, point: Mapping[sympy.Symbol, arb]) -> arb:
    if node.is_Rational:
        return arb(fmpq(node.p, node.q))
    if node.is_Symbol:
        return (
            arb(node.middle, node.radius) if isinstance(node, Enclosed) and node not in point else point[node]
        )
    if node.is_Atom:
        return arb.pi() if node is sympy.pi else arb(1).exp() if node is sympy.E else arb("nan")
    values = [_ball(argument, point) for argument in node.args]
    if not all(value.is_finite() for value in values):
        return arb("nan")
    if node.is_Add:
        return sum(values, arb(0))
    if node.is_Mul:
        return math.prod(values, start=arb(1))
    if node.is_Pow and node.exp.is_Integer:
        product = math.prod([values[0]] * abs(int(node.exp)), start=arb(1))
        return product if node.exp > 0 else 1 / product
    if node.is_Pow:
        return values[0] ** values[1]
    name = type(node).__name__
    if name in ("Abs", "sign"):
        return abs(values[0]) if name == "Abs" else values[0].sgn()
    known = name in ("sin", "cos", "tan", "exp", "log", "sinh", "cosh", "tanh", "atan")
    return getattr(values[0], name)() if known else arb("nan")
