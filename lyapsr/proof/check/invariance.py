"""What f keeps by itself, whatever V is: conserved sums, and faces of a box that nothing crosses."""

from collections.abc import Mapping, Sequence

import sympy

from ...core.checks import Box
from ...core.decimals import decimal
from ...core.symbolic import States, jacobian, substitute
from ...errors import NotProvedError
from . import positivity
from .algebra import Poly, rational
from .branch_and_bound import BoxBudget
from .inclusion import Inclusion
from .ranges import exact_range, is_root, roots
from .scaled import ScaledSystem

Face = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper."""

# How far beyond a face f is examined, as a share of the box. Any positive number would do.
_BEYOND = sympy.Rational(1, 10**9)


def barriers(inclusion: Inclusion, box: Box) -> set[Face]:
    """Faces through which no trajectory leaves the box, such as h = 0 for a tank.

    On such a face f never points outwards. That suffices where f is Lipschitz across it (Nagumo, with
    Grönwall's inequality for the distance from the box). Only a root or a sign can spoil that.
    """
    ranges, found = inclusion.ranges(box), set()
    around = dict(ranges)
    for state in inclusion.states:
        low, high = ranges[state]
        around[state] = low - _BEYOND * (high - low), high + _BEYOND * (high - low)
    rough = [*roots(inclusion.f), *sympy.Tuple(*inclusion.f).atoms(sympy.sign)]
    for axis, (state, rate) in enumerate(zip(inclusion.states, inclusion.f, strict=True)):
        for end, edge in enumerate(ranges[state]):
            beyond = around | {state: (edge, around[state][1]) if end else (around[state][0], edge)}
            arguments = [(node, *exact_range(node.args[0], beyond)) for node in rough if node.has(state)]
            # A root of what is not positive is undefined, or as zero as it is on the face.
            if all(low > 0 or high < 0 or (is_root(node) and high == 0) for node, low, high in arguments):
                least, most = exact_range(substitute(rate, {state: edge}), ranges)
                if most <= 0 if end else least >= 0:
                    found.add((axis, end))
    return found


def sum_weights(sums: Sequence[sympy.Expr], states: States) -> sympy.Matrix:
    """The weights `(sums, states)` of sums that are linear in the states."""
    weights = sympy.Matrix(jacobian(sums, states))
    if not all(weight.is_Rational for weight in weights) or list(weights @ sympy.Matrix(states)) != list(
        sums
    ):
        raise NotProvedError("A conserved sum must be a sum of states, each times a number.")
    return weights


def slab(system: ScaledSystem, conserved: Mapping[sympy.Expr, tuple[float, float]]) -> list[Poly]:
    """Polynomials that are not negative where the sums are within their ranges."""
    margins = ((total - decimal(low), decimal(high) - total) for total, (low, high) in conserved.items())
    return [system.algebra.convert(margin) for pair in margins for margin in pair]


def conserves(system: ScaledSystem, total: sympy.Expr) -> bool:
    """Whether its rate of change cancels exactly, for all signals."""
    return system.algebra.along(system.algebra.convert(total), system.field).is_zero()


def drifts(system: ScaledSystem, direction: Sequence[float], work: BoxBudget) -> bool:
    """Whether direction · z rises all over the box. Every trajectory then leaves it."""
    rates = (rational(weight) * rate for weight, rate in zip(direction, system.field, strict=True))
    return positivity.positive_outside(system, sum(rates, system.algebra.zero), None, work)
