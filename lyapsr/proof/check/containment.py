"""What follows from a proved region for a box of starts, and for the outputs."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy

from ...core.budget import Budget
from ...core.checks import Array, Box
from ...core.decimals import decimal, decimals, exact, shortest
from ...core.symbolic import substitute
from ...errors import NotProvedError
from .algebra import rational
from .branch_and_bound import BoxBounds, BoxBudget, all_positive
from .enclosure import Enclosure, LowerBound
from .invariance import slab
from .ranges import exact_range, ranges_of
from .region import Region
from .scaled import ScaledSystem

_BOXES = 200_000
# A bound on an output is moved outwards by about this share of its width, to a short decimal.
_OUTWARDS = 2e-3


def holds_box(region: Region, box: Box) -> bool:
    """Whether every point of the closed box is proved to lie in the region."""
    (low, high), (least, most) = np.transpose(box), np.transpose(region.box)
    if not np.all((least <= low) & (low <= high) & (high <= most)):
        return False
    if any(np.all((low <= ends[1]) & (ends[0] <= high)) for ends in map(np.transpose, region.holes)):
        return False
    system = region._evaluator[0]
    # The level is read as a binary and as a decimal number.
    level = min(rational(region.level), rational(decimal(region.level)))
    start = system.enclose(low[:, None], high[:, None])
    # Rounding outwards must not leave the region's own box, where a root may end.
    start = np.maximum(start[0], system.box[0]), np.minimum(start[1], system.box[1])

    def is_positive(bound: LowerBound) -> bool:
        def bound_boxes(a: Array, b: Array) -> BoxBounds:
            found = bound(a, b)
            return BoxBounds(found.lower, found.smear, float(np.nan_to_num(found.at_centre[1], nan=-1).min()))

        return all_positive(bound_boxes, start, BoxBudget(Budget(None, lambda _: None), _BOXES))

    margins = [level - system.V, *(slab(system, region.conserved) if region.conserved else ())]
    return all(is_positive(LowerBound(system.algebra, margin, system.V_guards)) for margin in margins)


def bounds_on_target(region: Region, outputs: Sequence[sympy.Expr]) -> Box | None:
    """Each output's `(low, high)` at the region's states in the target. None where one cannot be bounded.

    An input that an output holds may have any value in its range, whatever the state is.
    """
    if region.target is None:
        return None
    try:
        return tuple(_bounds(region, region.target, exact(output)) for output in outputs)
    except NotProvedError:
        return None


def _bounds(region: Region, target: Box, output: sympy.Expr) -> tuple[float, float]:
    states = region.states
    if output in states:
        return target[states.index(output)]
    box, centre = region.box, region.equilibrium
    for name, (low, high) in region.uncertain.items():
        if not output.has(signal := sympy.Symbol(name)):
            continue
        if low == high:
            output = substitute(output, {signal: decimal(low)})
        else:
            states, centre = (*states, signal), (*centre, (low + high) / 2)
            box, target = (*box, (low, high)), (*target, (low, high))
    if not output.free_symbols <= set(states):
        raise NotProvedError(f"{output} depends on more than the states and the inputs of the proof.")
    still = [sympy.S.Zero] * len(states)
    system = ScaledSystem(still, output, states, box, decimals(centre))
    ends = system.enclose(*np.transpose(target)[:, :, None])
    low, high = (float(end[0, 0]) for end in Enclosure(system.algebra, [system.V], system.V_guards)(*ends))
    if not np.isfinite(pad := _OUTWARDS * (high - low)):
        raise NotProvedError(f"{output} may be undefined in the target.")
    low, high = min(low, shortest(low - pad, pad / 2)), max(high, shortest(high + pad, pad / 2))
    if output.is_polynomial(*states):
        return low, high
    # The enclosure reads min and max through abs, and so misses their limits.
    least, most = exact_range(output, ranges_of(states, target))
    return _if_decimal(least, low, max), _if_decimal(most, high, min)


def _if_decimal(bound: sympy.Expr, other: float, tighter: Callable[[float, float], float]) -> float:
    """The tighter of two bounds, where a float spells the exact one."""
    return tighter(float(bound), other) if bound.is_Rational and decimal(float(bound)) == bound else other
