"""What f keeps by itself, whatever V is: conserved sums, and faces of a box that nothing crosses.

Nested boxes that a trajectory can only cross inwards.

Between an outer box and an inner one lie the boxes X(s) = inner + s · (outer - inner), for s from 0 to 1.
Suppose that f points strictly inwards on each face that moves with s, for all s and all signals. The least s
whose box holds the state then falls at a least rate. So a trajectory that stays in the outer box enters the
inner one in finite time, and never leaves it again.

Networks of lags, tanks and heat capacities are cooperative systems. For them such boxes reach all the way to
the two extreme equilibria, and so the bound is exact.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import sympy

from ...core.checks import Box
from ...core.decimals import decimal, decimals
from ...core.symbolic import Max, States, jacobian, substitute
from ...errors import NotProvedError
from . import positivity
from .algebra import Poly, rational
from .branch_and_bound import BoxBudget, least_value
from .inclusion import Claim, Inclusion, ScaledSystem
from .intervals import exact_range, is_root, roots

Face = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper."""

# How far beyond a face f is examined, as a share of the box. Any positive number would do.
_BEYOND = sympy.Rational(1, 10**9)


ExactBox = Sequence[Sequence[sympy.Rational]]
"""The `(low, high)` of each state, as fractions."""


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


def exact_box(box: Box) -> ExactBox:
    """The box that the floats spell as decimals."""
    return [decimals(side) for side in box]


def box_contains(outer: ExactBox, inner: ExactBox) -> bool:
    return all(a <= low <= high <= b for (a, b), (low, high) in zip(outer, inner, strict=True))


def flows_inwards(
    inclusion: Inclusion, outer: ExactBox, inner: ExactBox, faces: Collection[Face], work: BoxBudget
) -> bool:
    """Whether f points strictly inwards on these faces of both boxes, and of every box between them."""
    # New coordinates turn the boxes into one unit cube: s picks the box, and a share the place along a side.
    s = sympy.Dummy("s")
    shares = [sympy.Dummy(state.name) for state in inclusion.states]
    places = {}
    for state, share, (outer_low, outer_high), (low, high) in zip(
        inclusion.states, shares, outer, inner, strict=True
    ):
        low, high = low + s * (outer_low - low), high + s * (outer_high - high)
        places[state] = low + share * (high - low)
    rates = tuple(substitute(rate, places) for rate in inclusion.f)
    in_cube = Inclusion((*rates, sympy.S.Zero), (*shares, s), inclusion.balls)
    corner = (sympy.S.Zero,) * len(in_cube.states)
    system = in_cube.scaled(sympy.S.Zero, ((0.0, 1.0),) * len(corner), corner, budget=work.budget)

    for axis, end in faces:
        low, high = system.box[0].copy(), system.box[1].copy()
        low[axis] = high[axis] = end
        inflow = -system.field[axis] if end else system.field[axis]
        if least_value(system, in_cube.ball_axes, inflow, (low, high), work) < 0:
            return False
    return True


def face_functions(V: sympy.Expr, states: States) -> dict[Face, tuple[sympy.Rational, sympy.Rational]] | None:
    """If the level sets of V are boxes, the slope and the intercept of V on each face. Otherwise None.

    Such a V is the greatest of several terms. Each is affine in one state, or the absolute value of that.
    """
    terms = []
    for term in V.args if isinstance(V, Max) else [V]:
        factor, rest = term.as_coeff_Mul()
        is_absolute_value = isinstance(rest, sympy.Abs) and factor > 0
        terms += [factor * rest.args[0], -factor * rest.args[0]] if is_absolute_value else [term]

    functions = {}
    for term in terms:
        if len(term.free_symbols) != 1 or not term.is_polynomial() or term.has(sympy.Pow):
            return None
        (state,) = term.free_symbols
        slope, intercept = jacobian([term], [state])[0][0], substitute(term, {state: sympy.S.Zero})
        if not (slope.is_Rational and intercept.is_Rational) or slope == 0:
            return None
        functions[list(states).index(state), int(bool(slope > 0))] = (slope, intercept)
    return functions if len(functions) == len(terms) else None


def prove_box_levels(
    inclusion: Inclusion, claim: Claim, work: BoxBudget, *, lower_it: bool
) -> tuple[float, float]:
    """Two levels between which the claim holds, for a V whose level sets are boxes.

    A face of the claim's box for which V has no term must be a barrier, as an empty tank is.
    """
    functions = face_functions(claim.V, inclusion.states)
    assert functions is not None
    assert claim.target is not None
    box, target = exact_box(claim.box), exact_box(claim.target)

    def values_on(sides: ExactBox) -> list[sympy.Rational]:
        return [slope * sides[axis][end] + intercept for (axis, end), (slope, intercept) in functions.items()]

    def level_set(level: sympy.Rational) -> ExactBox:
        sides = [list(side) for side in box]
        for (axis, end), (slope, intercept) in functions.items():
            sides[axis][end] = (level - intercept) / slope
        return sides

    level = claim.level
    if lower_it and decimal(level) > min(values_on(box)):
        level = math.nextafter(math.nextafter(float(min(values_on(box))), -math.inf), -math.inf)
    core_level = min(decimal(level), *values_on(target))
    region, core = level_set(decimal(level)), level_set(core_level)
    if not box_contains(box, region):
        raise NotProvedError("It could not be proved V > level on the edge of the box.")
    if not (box_contains(target, core) and box_contains(core, [(x, x) for x in decimals(claim.equilibrium)])):
        raise NotProvedError("It could not be proved that the target holds a level set of V.")

    unguarded = {(axis, end) for axis in range(len(box)) for end in (0, 1)} - set(functions)
    if unguarded and not unguarded <= barriers(inclusion, claim.box):
        raise NotProvedError("It could not be proved that nothing leaves the box where V has no term.")
    system = inclusion.scaled(sympy.S.Zero, claim.box, decimals(claim.equilibrium), budget=work.budget)
    if least_value(system, inclusion.ball_axes, system.algebra.one, system.box, work) < 0:
        raise NotProvedError("It could not be proved that f is defined throughout the region.")
    if not flows_inwards(inclusion, region, core, functions, work):
        raise NotProvedError("It could not be proved that V falls throughout the region, outside the target.")
    return math.nextafter(math.nextafter(float(core_level), math.inf), math.inf), level
