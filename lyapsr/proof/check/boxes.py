"""Nested boxes that a trajectory can only cross inwards.

Between an outer box and an inner one lie the boxes X(s) = inner + s · (outer - inner), for s from 0 to 1.
Suppose that f points strictly inwards on each face that moves with s, for all s and all signals. The least s
whose box holds the state then falls at a least rate. So a trajectory that stays in the outer box enters the
inner one in finite time, and never leaves it again.

Networks of lags, tanks and heat capacities are cooperative systems. For them such boxes reach all the way to
the two extreme equilibria, and so the bound is exact.
"""

import math
from collections.abc import Collection, Sequence

import sympy

from ...core.checks import Box
from ...core.decimals import decimal, decimals
from ...core.symbolic import Max, States, jacobian, substitute
from ...errors import NotProvedError
from .branch_and_bound import BoxBudget
from .certificate import Claim
from .inclusion import Inclusion
from .invariance import Face, barriers
from .worst_case import least_value

ExactBox = Sequence[Sequence[sympy.Rational]]
"""The `(low, high)` of each state, as fractions."""


def exact_box(box: Box) -> ExactBox:
    """The box that the floats spell as decimals."""
    return [decimals(side) for side in box]


def holds(outer: ExactBox, inner: ExactBox) -> bool:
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
    if not holds(box, region):
        raise NotProvedError("It could not be proved V > level on the edge of the box.")
    if not (holds(target, core) and holds(core, [(x, x) for x in decimals(claim.equilibrium)])):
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
