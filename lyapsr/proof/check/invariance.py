"""Invariance without a smooth V: faces that f never crosses, sums that it conserves, and nested boxes.

Between an outer box and an inner one lie the boxes X(s) = inner + s · (outer - inner), for s from 0 to 1.
Suppose that f points strictly inwards on each face that moves with s, for all s and all signals. The least s
whose box holds the state then falls at a rate that is bounded away from zero. So a trajectory that stays in
the outer box enters the inner one in finite time, and never leaves it again.

Networks of lags, tanks and heat capacities are cooperative systems. For them such boxes reach all the way to
the two extreme equilibria, and so the bound is exact.

Signals are the inputs and uncertain numbers of an `Inclusion`. z is the scaled state of a `ScaledSystem`.
"""

from collections.abc import Collection, Mapping, Sequence

import sympy

from ...core.checks import Box
from ...core.exact_numbers import decimal, decimals
from ...core.symbolic import Max, States, jacobian, substitute
from ...errors import NotProvedError
from . import positivity
from .algebra import Poly, rational
from .branch_and_bound import BoxBudget, least_value
from .inclusion import Claim, Inclusion, ScaledSystem
from .intervals import Range, exact_range, float_above, float_below, is_root, roots

Face = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper."""

# How far beyond a face f is examined, as a share of the box. Any positive number would do.
_MARGIN_BEYOND_FACE = sympy.Rational(1, 10**9)


ExactBox = Sequence[Sequence[sympy.Rational]]
"""The `(low, high)` of each state, as fractions."""


def barriers(inclusion: Inclusion, box: Box) -> set[Face]:
    """Return the faces through which no trajectory leaves the box, such as h = 0 for a tank.

    On such a face f never points outwards. That suffices where f is Lipschitz across it (Nagumo, with
    Grönwall's inequality for the distance from the box). Only a root or a sign can spoil that.
    """
    ranges = inclusion.ranges(box)
    widened = dict(ranges)
    for state in inclusion.states:
        low, high = ranges[state]
        margin = _MARGIN_BEYOND_FACE * (high - low)
        widened[state] = low - margin, high + margin
    roots_and_signs = [*roots(inclusion.f), *sympy.Tuple(*inclusion.f).atoms(sympy.sign)]

    found = set()
    for axis, (state, rate) in enumerate(zip(inclusion.states, inclusion.f, strict=True)):
        for end, edge in enumerate(ranges[state]):
            strip = (edge, widened[state][1]) if end else (widened[state][0], edge)
            beyond = widened | {state: strip}
            if not all(_is_harmless(node, beyond) for node in roots_and_signs if node.has(state)):
                continue
            least, most = exact_range(substitute(rate, {state: edge}), ranges)
            never_points_outwards = most <= 0 if end else least >= 0
            if never_points_outwards:
                found.add((axis, end))
    return found


def _is_harmless(root_or_sign: sympy.Expr, beyond: Mapping[sympy.Symbol, Range]) -> bool:
    """Whether a root or a sign leaves f Lipschitz in the strip just beyond a face."""
    low, high = exact_range(root_or_sign.args[0], beyond)
    keeps_away_from_zero = low > 0 or high < 0
    # A root of what is not positive is undefined, or as zero as it is on the face.
    return bool(keeps_away_from_zero or (is_root(root_or_sign) and high == 0))


def sum_weights(sums: Sequence[sympy.Expr], states: States) -> sympy.Matrix:
    """Return the weights `(sums, states)` of weighted sums of the states. Others raise NotProvedError."""
    weights = sympy.Matrix(jacobian(sums, states))
    are_numbers = all(weight.is_Rational for weight in weights)
    if not (are_numbers and list(weights @ sympy.Matrix(states)) == list(sums)):
        raise NotProvedError("A conserved sum must be a sum of states, each times a number.")
    return weights


def slab(system: ScaledSystem, conserved: Mapping[sympy.Expr, tuple[float, float]]) -> list[Poly]:
    """Return polynomials that are all at least zero exactly where the sums are within their ranges."""
    margins = ((total - decimal(low), decimal(high) - total) for total, (low, high) in conserved.items())
    return [system.algebra.convert(margin) for pair in margins for margin in pair]


def conserves(system: ScaledSystem, total: sympy.Expr) -> bool:
    """Whether the rate of change of the sum cancels exactly, for all signals."""
    return system.algebra.along(system.algebra.convert(total), system.field).is_zero()


def drifts(system: ScaledSystem, direction: Sequence[float], work: BoxBudget) -> bool:
    """Whether direction · z rises all over the box. Every trajectory then leaves it."""
    rates = (rational(weight) * rate for weight, rate in zip(direction, system.field, strict=True))
    return positivity.positive_outside(system, sum(rates, system.algebra.zero), None, work)


def exact_box(box: Box) -> ExactBox:
    """Return the box with each end read as the decimal that it prints as."""
    return [decimals(side) for side in box]


def box_contains(outer: ExactBox, inner: ExactBox) -> bool:
    """Whether the inner box lies within the outer one. They may share faces."""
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
    """Return V's slope and intercept on each face if its level sets are boxes, and otherwise None.

    Such a V is the greatest of several terms. Each is affine in one state, or the absolute value of that.
    """
    terms = []
    for term in V.args if isinstance(V, Max) else [V]:
        factor, rest = term.as_coeff_Mul()
        is_absolute_value = isinstance(rest, sympy.Abs) and factor > 0
        if is_absolute_value:
            terms += [factor * rest.args[0], -factor * rest.args[0]]
        else:
            terms.append(term)

    functions = {}
    for term in terms:
        if len(term.free_symbols) != 1 or not term.is_polynomial() or term.has(sympy.Pow):
            return None
        (state,) = term.free_symbols
        slope, intercept = jacobian([term], [state])[0][0], substitute(term, {state: sympy.S.Zero})
        if not (slope.is_Rational and intercept.is_Rational) or slope == 0:
            return None
        # A rising term bounds the state from above, and a falling one from below.
        end = 1 if slope > 0 else 0
        functions[list(states).index(state), end] = (slope, intercept)
    has_one_term_per_face = len(functions) == len(terms)
    return functions if has_one_term_per_face else None


def prove_box_levels(
    inclusion: Inclusion, claim: Claim, work: BoxBudget, *, lower_it: bool
) -> tuple[float, float]:
    """Prove the claim for a V whose level sets are boxes, or raise NotProvedError.

    Returns the lowest and the highest level at which it holds. The highest is the claim's own. With
    `lower_it`, it is lowered until the level set fits in the claim's box. The lowest is that of the core, the
    largest level set within the target. A face of the claim's box for which V has no term must be a barrier,
    as an empty tank is.
    """
    functions = face_functions(claim.V, inclusion.states)
    assert functions is not None
    assert claim.target is not None
    box, target = exact_box(claim.box), exact_box(claim.target)

    def values_on(sides: ExactBox) -> list[sympy.Rational]:
        """Return the value of each term of V on its own face of this box."""
        return [slope * sides[axis][end] + intercept for (axis, end), (slope, intercept) in functions.items()]

    def level_set(level: sympy.Rational) -> ExactBox:
        """Return the box on which V <= level. A face with no term stays that of the claim's box."""
        sides = [list(side) for side in box]
        for (axis, end), (slope, intercept) in functions.items():
            sides[axis][end] = (level - intercept) / slope
        return sides

    level = claim.level
    if lower_it and decimal(level) > min(values_on(box)):
        level = float_below(float(min(values_on(box))))
    core_level = min(decimal(level), *values_on(target))
    region, core = level_set(decimal(level)), level_set(core_level)
    if not box_contains(box, region):
        raise NotProvedError("It could not be proved V > level on the edge of the box.")
    if not (box_contains(target, core) and box_contains(core, [(x, x) for x in decimals(claim.equilibrium)])):
        raise NotProvedError("It could not be proved that the target holds a level set of V.")

    open_faces = {(axis, end) for axis in range(len(box)) for end in (0, 1)} - set(functions)
    if open_faces and not open_faces <= barriers(inclusion, claim.box):
        raise NotProvedError("It could not be proved that nothing leaves the box where V has no term.")
    system = inclusion.scaled(sympy.S.Zero, claim.box, decimals(claim.equilibrium), budget=work.budget)
    # The constant 1 has no lower bound where a part of f may be undefined.
    if least_value(system, inclusion.ball_axes, system.algebra.one, system.box, work) < 0:
        raise NotProvedError("It could not be proved that f is defined throughout the region.")
    if not flows_inwards(inclusion, region, core, functions, work):
        raise NotProvedError("It could not be proved that V falls throughout the region, outside the target.")
    return float_above(float(core_level)), level
