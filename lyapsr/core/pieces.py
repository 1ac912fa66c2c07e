"""Right-hand sides that jump, or whose domain has an edge, in forms that an integrator can follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy

from .checks import Array
from .expressions import compiled
from .symbolic import States, apply, jacobian

Symbols = tuple[sympy.Symbol, ...]


@dataclass(frozen=True)
class Pieces:
    """Expressions in which each sign(surface) is a mode, and each root or logarithm of an edge is softened.

    An edge is a linear function of the states, such as a level above a hole. Within its `widths` of zero, a
    root turns into a line through zero and goes on as an odd function, and a logarithm stays finite.
    """

    smooth: tuple[sympy.Expr, ...]
    surfaces: tuple[sympy.Expr, ...]
    modes: Symbols
    edges: tuple[sympy.Expr, ...]
    widths: Symbols


def in_pieces(expressions: Sequence[sympy.Expr], states: States, inputs: States = ()) -> Pieces:
    """A sign that depends on an input stays as it is, since it switches at given times."""
    modes: dict[sympy.Expr, sympy.Symbol] = {}
    widths: dict[sympy.Expr, sympy.Symbol] = {}

    def squared(edge: sympy.Expr) -> sympy.Expr:
        # No user's name holds a space.
        return edge**2 + widths.setdefault(edge, sympy.Symbol(f"width {len(widths)}")) ** 2

    def rewritten(node: sympy.Expr) -> sympy.Expr | None:
        if node.func is sympy.sign and not node.has(*inputs):
            return modes.setdefault(node.args[0], sympy.Symbol(f"mode {len(modes)}"))
        if _is_root(node, states):
            return node.base * squared(node.base) ** ((node.exp - 1) / 2)
        for side in (1, -1) if node.func is sympy.log else ():
            if _is_linear(edge := node.args[0] ** side, tuple(states)):
                return side * sympy.log(squared(edge)) / 2
        return None

    smooth = tuple(_rewrite(expression, states, rewritten) for expression in expressions)
    return Pieces(smooth, tuple(modes), tuple(modes.values()), tuple(widths), tuple(widths.values()))


class Clamped:
    """Expressions that keep their value at an edge past it, as a function of the states and then of `others`.

    A tank runs dry in a finite time, and any integrator steps a little too far there.
    """

    def __init__(self, expressions: Sequence[sympy.Expr], states: States, others: States = ()) -> None:
        self.edges: list[sympy.Expr] = []

        def rewritten(node: sympy.Expr) -> sympy.Expr | None:
            if not _is_root(node, states):
                return None
            self.edges.append(node.base)
            return ((node.base + apply(sympy.Abs, node.base)) / 2) ** node.exp

        self._function = compiled(
            [_rewrite(each, states, rewritten) for each in expressions], (*states, *others)
        )
        self._low, self._high = np.full(len(states), -np.inf), np.full(len(states), np.inf)
        for edge in self.edges:
            constant, rest = edge.as_coeff_Add()
            slope, x = rest.as_coeff_Mul()
            if x in states:
                bounds, pick = (self._low, max) if slope > 0 else (self._high, min)
                bounds[states.index(x)] = pick(bounds[states.index(x)], float(-constant / slope))

    def __call__(self, x: Array, *others: float) -> list[Array]:
        """x is `(states, ...)`."""
        return self._function(*(self.within(x.T).T if self.edges else x), *others)

    def within(self, x: Array) -> Array:
        """States `(..., states)`, moved back to the edges that bound one of them."""
        return np.clip(x, self._low, self._high)


def _rewrite(node: sympy.Expr, states: States, rule: Callable[[sympy.Expr], sympy.Expr | None]) -> sympy.Expr:
    """Each outermost part that `rule` has a form for, replaced by it."""
    found = {}
    walk = sympy.preorder_traversal(node)
    for part in walk:
        if part.has(*states) and (new := rule(part)) is not None:
            found[part] = new
            walk.skip()
    return node.xreplace(found)


def _is_root(node: sympy.Expr, states: States) -> bool:
    if not node.is_Pow or node.exp.has(*states):
        return False
    fractional = not node.exp.is_Number or (node.exp > 0 and float(node.exp) % 1 != 0)
    return bool(fractional) and _is_linear(node.base, tuple(states))


@lru_cache(maxsize=1_024)
def _is_linear(node: sympy.Expr, states: Symbols) -> bool:
    """Piecewise linear counts too, as in sqrt(abs(h))."""
    if node.has(sympy.sign):
        return False
    return not any(entry != 0 for row in jacobian(jacobian([node], states)[0], states) for entry in row)
