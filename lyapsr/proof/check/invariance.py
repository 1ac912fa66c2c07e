"""Sets that trajectories enter and never leave, proved without halving the level sets of a smooth V.

Halving reaches about four states. These arguments reach many more:

- A barrier is a face of a box that f never crosses, and a conserved sum never leaves its range.
- Nested boxes. Between an outer box and an inner one lie the boxes X(s) = inner + s · (outer - inner), for s
  from 0 to 1. Suppose that f points strictly inwards on each face that moves with s. The least s whose box
  holds the state then falls at a rate that is bounded away from zero. So a trajectory that stays in the outer
  box enters the inner one in finite time, and never leaves it again. For cooperative systems, such as
  networks of lags and tanks, the bound is exact.
- The linear part. On a box, f is written as z' = A z + c + B w, as in a Lur'e system. Each entry of w is a
  disturbance, which collects the terms of f that push in one direction. An ellipsoid is then never left if a
  matrix inequality holds (the S-procedure), and each state is bounded by the L1 norms of its impulse
  responses.

`prove_box_levels` and `prove_ellipsoid_levels` prove a region whose V has such level sets. A `LevelClaim`
says that the states in its `box` with V <= `level` stay there. Its `target` is the box that all their
trajectories approach, and `Narrowing` shrinks that in stages, with no help from V.

An `Inclusion` is x' = f(x, e), where the perturbations e are inputs and uncertain numbers. Each argument
holds for all of them. A `ScaledSystem` has the rates, its `field`, as exact polynomials in the scaled
deviation z. `least_value` proves a lower bound on such a polynomial by halving, within the budget `work`.
`fmpq` and `fmpq_mat` are FLINT's exact fractions, and `arb` and `arb_mat` its numbers with a proved error.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import sympy
from flint import arb, arb_mat, fmpq, fmpq_mat
from scipy.optimize import lsq_linear

from ...core import sampling
from ...core.checks import Array, Box
from ...core.exact_numbers import decimal, decimals, precision, rounded
from ...core.symbolic import Max, States, jacobian, substitute
from ...errors import NotProvedError
from . import positivity
from .algebra import Poly, rational, sympy_fraction, terms
from .branch_and_bound import BOXES_FOR_A_TRY, BoxBudget, least_value
from .equilibrium import slowest_decay_rate
from .inclusion import Inclusion, LevelClaim, ScaledSystem
from .intervals import Enclosure, Range, exact_range, float_above, float_below, is_fractional_power, roots_in
from .sum_of_squares import is_definite

BoxFace = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper."""

ExactBox = Sequence[Sequence[sympy.Rational]]
"""The `(low, high)` of each state, as fractions."""

# How far beyond a face f is examined, as a share of the box. Any positive number would do.
_STRIP_WIDTH_SHARE = sympy.Rational(1, 10**9)

# A Lyapunov equation has the square of this number of unknowns, and more would take too long to enclose.
_MAX_LINEAR_STATES = 16
# Each disturbance costs two bounds by halving and one Lyapunov equation, so their number is limited too.
_MAX_DISTURBANCES = 24
# The guesses multiply up to four numbers in floating point. Up to this magnitude, that does not overflow.
_MAX_MATRIX_ENTRY = 10**75
# A disturbance's straight line is fitted to this number of samples. A rough slope does nearly as well.
_SAMPLES_FOR_A_SLOPE = 256
# The slope has this number of digits, and a range is bounded with this number of boxes. A saved target is
# proved again with the same two, so other values could fail to prove it.
_SLOPE_DIGITS = 5
_BOXES_PER_RANGE = 4_000
# The proved range of a disturbance may exceed its true range by this share, which saves most of the halving.
_RANGE_EXCESS_SHARE = 2e-3
# An impulse response is integrated over intervals that double in length after this number of them. That
# keeps the bound within a few percent.
_INTERVALS_PER_DOUBLING = 16
# After this number of its slowest time constants it has all but died out, and one interval covers the tail.
_HORIZON_IN_TIME_CONSTANTS = 16
# The decay rates that are tried for an ellipsoid's V, as shares of the highest that the matrix allows. They
# crowd towards that, where the level changes fastest.
_DECAY_RATE_SHARES = np.concatenate([np.linspace(0.02, 0.9, 45), 1 - np.geomspace(0.09, 1e-3, 30)])


def prove_box_levels(
    inclusion: Inclusion, claim: LevelClaim, work: BoxBudget, *, may_lower_level: bool
) -> tuple[float, float]:
    """Prove the claim for a V whose level sets are boxes, or raise NotProvedError.

    Returns the lowest and the highest level at which it holds. The highest is the claim's own. With
    `may_lower_level`, it is lowered until the level set fits in the claim's box. The lowest is that of the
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
    if may_lower_level and decimal(level) > min(values_on(box)):
        level = float_below(float(min(values_on(box))))
    inner_level = min(decimal(level), *values_on(target))
    outer_set, inner_set = level_set(decimal(level)), level_set(inner_level)
    if not box_contains(box, outer_set):
        raise NotProvedError("It could not be proved V > level on the edge of the box.")
    if not (
        box_contains(target, inner_set)
        and box_contains(inner_set, [(x, x) for x in decimals(claim.equilibrium)])
    ):
        raise NotProvedError("It could not be proved that the target holds a level set of V.")

    open_faces = {(axis, end) for axis in range(len(box)) for end in (0, 1)} - set(functions)
    if open_faces and not open_faces <= barriers(inclusion, claim.box):
        raise NotProvedError("It could not be proved that nothing leaves the box where V has no term.")
    system = inclusion.scaled(sympy.S.Zero, claim.box, decimals(claim.equilibrium), budget=work.budget)
    # The constant 1 has no lower bound where a part of f may be undefined.
    if least_value(system, inclusion.ball_axes, system.algebra.one, system.box, work) < 0:
        raise NotProvedError("It could not be proved that f is defined throughout the region.")
    if not _flows_inwards(inclusion, outer_set, inner_set, functions, work):
        raise NotProvedError("It could not be proved that V falls throughout the region, outside the target.")
    return float_above(float(inner_level)), level


def face_functions(
    V: sympy.Expr, states: States
) -> dict[BoxFace, tuple[sympy.Rational, sympy.Rational]] | None:
    """Return V's slope and intercept on each face if its level sets are boxes, and otherwise None.

    Such a V is the greatest of several terms. Each is affine in one state, or the absolute value of that.
    """
    affine_terms = []
    for term in V.args if isinstance(V, Max) else [V]:
        factor, cofactor = term.as_coeff_Mul()
        is_absolute_value = isinstance(cofactor, sympy.Abs) and factor > 0
        if is_absolute_value:
            affine_terms += [factor * cofactor.args[0], -factor * cofactor.args[0]]
        else:
            affine_terms.append(term)

    functions = {}
    for term in affine_terms:
        if len(term.free_symbols) != 1 or not term.is_polynomial() or term.has(sympy.Pow):
            return None
        (state,) = term.free_symbols
        slope, intercept = jacobian([term], [state])[0][0], substitute(term, {state: sympy.S.Zero})
        if not (slope.is_Rational and intercept.is_Rational) or slope == 0:
            return None
        # A rising term bounds the state from above, and a falling one from below.
        end = 1 if slope > 0 else 0
        functions[list(states).index(state), end] = (slope, intercept)
    has_one_term_per_face = len(functions) == len(affine_terms)
    return functions if has_one_term_per_face else None


def _flows_inwards(
    inclusion: Inclusion, outer: ExactBox, inner: ExactBox, faces: Collection[BoxFace], work: BoxBudget
) -> bool:
    """Whether f points strictly inwards on these faces of both boxes, and of every box between them.

    A trajectory that stays in the outer box then enters the inner one, and never leaves it.
    """
    # New coordinates turn the boxes into one unit cube: s picks the box, and a share the position along a
    # side. The rates stay those of x, since only their signs matter.
    s = sympy.Dummy("s")
    shares = [sympy.Dummy(state.name) for state in inclusion.states]
    positions = {}
    for state, share, (outer_low, outer_high), (low, high) in zip(
        inclusion.states, shares, outer, inner, strict=True
    ):
        low, high = low + s * (outer_low - low), high + s * (outer_high - high)
        positions[state] = low + share * (high - low)
    rates = tuple(substitute(rate, positions) for rate in inclusion.f)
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


def prove_ellipsoid_levels(
    inclusion: Inclusion, claim: LevelClaim, work: BoxBudget, *, may_lower_level: bool
) -> tuple[float, float]:
    """Prove the claim for a quadratic V. Return the lowest and the highest level at which it holds.

    The highest is the claim's own. With `may_lower_level`, it is lowered until the ellipsoid fits in the
    claim's box. Any other V raises NotProvedError, as does a failed proof.

    Let y be the deviation from V's minimum V₀. Then V = V₀ + y'Py and y' = A y + D v, where each entry of v
    lies between -1 and 1. If Q = -(PA + A'P + αP) is definite for a decay rate α, then

        V' <= -α (V - V₀) + v'(D'P Q⁻¹ P D)v.

    So V falls wherever V - V₀ exceeds the greatest value of that last form, divided by α.
    """
    assert claim.target is not None
    system = inclusion.scaled(claim.V, claim.box, decimals(claim.equilibrium), budget=work.budget)
    P, minimum, V_minimum, V_start = _read_quadratic_V(system, len(inclusion.states))
    part = LinearPart.of(inclusion, system, work)
    # `pushes` is D. Its first column is the constant push at the minimum, and each other is one disturbance.
    steady = part.offset + part.A * minimum + part.B * part.middles
    pushes = fmpq_mat(
        [
            [steady[i, 0], *(entry * radius for entry, radius in zip(row, part.radii, strict=True))]
            for i, row in enumerate(part.B.tolist())
        ]
    )
    _, best_decay_rate = least_invariant_level(*map(to_float_matrix, (part.A, P, pushes)))
    alpha = rational(best_decay_rate)
    Q = -(P * part.A + part.A.transpose() * P + alpha * P)
    if not (alpha > 0 and is_definite(Q, strictly=True)):
        raise NotProvedError("V does not fall along the linear part of f.")
    form = (P * pushes).transpose() * Q.solve(P * pushes)
    # The inner set must also hold the equilibrium, so that a start there never leaves the target.
    inner_level = max(V_start, V_minimum + sum(map(abs, form.entries())) / alpha)

    def highest_level_within(box: Box) -> fmpq:
        """Return the level at which the ellipsoid first touches a face of the box."""
        rises, inverse = [], P.inv()
        for i, side in enumerate(exact_box(box)):
            low, high = (rational((end - system.algebra.centre[i]) / system.algebra.scale[i]) for end in side)
            distance = max(fmpq(0), min(minimum[i, 0] - low, high - minimum[i, 0]))
            rises.append(distance**2 / inverse[i, i])
        return V_minimum + min(rises)

    # A level stands for its float and for its decimal, so each comparison leaves the room of one float.
    level, highest = claim.level, float_below(_float(highest_level_within(claim.box)))
    if level > highest and not may_lower_level:
        raise NotProvedError("It could not be proved V > level on the edge of the box.")
    level, lowest = min(level, highest), float_above(_float(inner_level))
    if not (lowest <= level and inner_level < highest_level_within(claim.target)):
        raise NotProvedError("It could not be proved that V falls throughout the region, outside the target.")
    return lowest, level


def _read_quadratic_V(system: ScaledSystem, state_count: int) -> tuple[fmpq_mat, fmpq_mat, fmpq, fmpq]:
    """Return the matrix P of a quadratic V, the z of its minimum, its value there, and its value at z = 0."""
    P, slope, at_zero = fmpq_mat(state_count, state_count), fmpq_mat(state_count, 1), fmpq(0)
    for powers, coefficient in terms(system.V):
        # The list names each axis as often as the term holds it.
        match [axis for axis, power in enumerate(powers) for _ in range(power)]:
            case []:
                at_zero = coefficient
            case [i] if i < state_count:
                slope[i, 0] = coefficient
            case [i, j] if j < state_count:
                P[i, j] = P[j, i] = coefficient if i == j else coefficient / 2
            case _:
                raise NotProvedError("V is not quadratic.")
    if system.V_guards or not is_definite(P, strictly=True):
        raise NotProvedError("The level sets of V are no ellipsoids.")
    minimum = -P.solve(slope) / 2
    return P, minimum, at_zero + (slope.transpose() * minimum)[0, 0] / 2, at_zero


def least_invariant_level(A: Array, P: Array, pushes: Array) -> tuple[float, float]:
    """Guess the lowest level of y'Py that y' = A y + pushes · v never leaves, and its best decay rate α.

    Each entry of v lies between -1 and 1. The results are infinity and 0 if y'Py does not fall without
    pushes. This is the argument of `prove_ellipsoid_levels` in plain floats. That function checks it exactly
    for this α, and the search uses it to compare candidates for P.
    """
    try:
        root = np.linalg.cholesky(P).T
        on_the_sphere = root @ A @ np.linalg.inv(root)
        decays, axes = np.linalg.eigh(-on_the_sphere - on_the_sphere.T)
    except np.linalg.LinAlgError:
        return math.inf, 0.0
    if not decays[0] > 0:
        return math.inf, 0.0
    # In these axes the matrix Q of `prove_ellipsoid_levels` is diagonal, so all rates are tried at once.
    alphas, along_axes = decays[0] * _DECAY_RATE_SHARES, axes.T @ root @ pushes
    forms = np.einsum("ik,ri,il->rkl", along_axes, 1 / (decays - alphas[:, None]), along_axes)
    levels = np.abs(forms).sum(axis=(1, 2)) / alphas
    return float(levels.min()), float(alphas[levels.argmin()])


class Narrowing:
    """A target that is narrowed in stages. `stages` holds the ever smaller boxes that are proved so far.

    The caller has proved the first, `target`: trajectories enter it for good, and the one from the
    equilibrium never leaves it. Each stage shows the same of a smaller box, given the box before it.
    """

    def __init__(
        self, inclusion: Inclusion, target: Box, equilibrium: Sequence[float], work: BoxBudget
    ) -> None:
        self.inclusion, self.equilibrium = inclusion, equilibrium
        # A face that needs more boxes than this has almost no clearance, and is not worth the time.
        self.work = work.limited_to(min(work.boxes, BOXES_FOR_A_TRY))
        self.stages = [target]
        self._reachable: dict[Box, ExactBox | None] = {}

    def reachable_box(self) -> ExactBox | None:
        """Return the bound that the impulse responses give from the last stage, or None if they give none."""
        last = self.stages[-1]
        if last not in self._reachable:
            self._reachable[last] = None
            with suppress(NotProvedError):
                self._reachable[last] = reachable_box(self.inclusion, last, self.equilibrium, self.work)
        return self._reachable[last]

    def add_by_impulse_response(self, box: Box) -> bool:
        """Add the box as a stage if each face that it moves lies strictly beyond the reachable box."""
        if not self._may_follow(box) or (reachable := self.reachable_box()) is None:
            return False
        inner = exact_box(box)
        for axis, end in self._moved_faces(box):
            difference = inner[axis][end] - reachable[axis][end]
            lies_beyond = difference > 0 if end else difference < 0
            if not lies_beyond:
                return False
        self.stages.append(box)
        return True

    def add_by_nested_boxes(self, box: Box) -> bool:
        """Add the box as a stage if f points inwards on each face that it moves, all along the way."""
        if not self._may_follow(box):
            return False
        outer, inner = exact_box(self.stages[-1]), exact_box(box)
        if not _flows_inwards(self.inclusion, outer, inner, self._moved_faces(box), self.work):
            return False
        self.stages.append(box)
        return True

    def _may_follow(self, box: Box) -> bool:
        """Whether the box has some width, lies in the last stage, and holds the equilibrium."""
        inner, start = exact_box(box), [(x, x) for x in decimals(self.equilibrium)]
        has_width = all(low < high for low, high in box)
        return has_width and box_contains(exact_box(self.stages[-1]), inner) and box_contains(inner, start)

    def _moved_faces(self, box: Box) -> list[BoxFace]:
        """Return the faces that differ from the last stage's. Only those need a new proof."""
        last = self.stages[-1]
        return [
            (axis, end) for axis in range(len(box)) for end in (0, 1) if box[axis][end] != last[axis][end]
        ]


def barriers(inclusion: Inclusion, box: Box) -> set[BoxFace]:
    """Return the faces through which no trajectory leaves the box, such as h = 0 for a tank.

    On such a face f never points outwards. That suffices where f is Lipschitz across it (Nagumo, with
    Grönwall's inequality for the distance from the box). Only a root or a sign can spoil that.
    """
    ranges = inclusion.ranges(box)
    widened = dict(ranges)
    for state in inclusion.states:
        low, high = ranges[state]
        strip_width = _STRIP_WIDTH_SHARE * (high - low)
        widened[state] = low - strip_width, high + strip_width
    roots_and_signs = [*roots_in(inclusion.f), *sympy.Tuple(*inclusion.f).atoms(sympy.sign)]

    found = set()
    for axis, (state, rate) in enumerate(zip(inclusion.states, inclusion.f, strict=True)):
        for end, edge in enumerate(ranges[state]):
            strip = (edge, widened[state][1]) if end else (widened[state][0], edge)
            beyond = widened | {state: strip}
            if not all(_keeps_f_lipschitz(node, beyond) for node in roots_and_signs if node.has(state)):
                continue
            least, most = exact_range(substitute(rate, {state: edge}), ranges)
            never_points_outwards = most <= 0 if end else least >= 0
            if never_points_outwards:
                found.add((axis, end))
    return found


def _keeps_f_lipschitz(root_or_sign: sympy.Expr, beyond: Mapping[sympy.Symbol, Range]) -> bool:
    """Whether a root or a sign leaves f Lipschitz in the ranges `beyond`, a thin strip outside a face."""
    low, high = exact_range(root_or_sign.args[0], beyond)
    keeps_away_from_zero = low > 0 or high < 0
    # A root of what is not positive is undefined, or as zero as it is on the face.
    return bool(keeps_away_from_zero or (is_fractional_power(root_or_sign) and high == 0))


def sum_weights(sums: Sequence[sympy.Expr], states: States) -> sympy.Matrix:
    """Return each state's factor in each weighted sum, as `(sums, states)`.

    The argument for conserved sums needs them to be linear, so any other expression raises NotProvedError.
    """
    factors = sympy.Matrix(jacobian(sums, states))
    are_numbers = all(factor.is_Rational for factor in factors)
    if not (are_numbers and list(factors @ sympy.Matrix(states)) == list(sums)):
        raise NotProvedError("A conserved sum must be a sum of states, each times a number.")
    return factors


def sum_range_constraints(
    system: ScaledSystem, conserved: Mapping[sympy.Expr, tuple[float, float]]
) -> list[Poly]:
    """Return polynomials that are all at least zero exactly where the sums are within their ranges.

    A region with conserved sums holds only such states, so its proof may skip a box on which one of these is
    negative.
    """
    pairs = ((total - decimal(low), decimal(high) - total) for total, (low, high) in conserved.items())
    return [system.algebra.convert(constraint) for pair in pairs for constraint in pair]


def conserves(system: ScaledSystem, total: sympy.Expr) -> bool:
    """Whether the rate of change of the sum cancels exactly, for all perturbations."""
    return system.algebra.along(system.algebra.convert(total), system.field).is_zero()


def drifts(system: ScaledSystem, direction: Sequence[float], work: BoxBudget) -> bool:
    """Whether direction · z rises all over the box.

    Every trajectory then leaves the box, which proves to the user that no region exists in it.
    """
    rates = (rational(weight) * rate for weight, rate in zip(direction, system.field, strict=True))
    return positivity.positive_outside(system, sum(rates, system.algebra.zero), radii=None, work=work)


@dataclass(frozen=True)
class LinearPart:
    """z' = A z + offset + B w, with each entry of w between `low` and `high`. It holds on a system's box."""

    A: fmpq_mat
    offset: fmpq_mat
    B: fmpq_mat
    low: list[fmpq]
    high: list[fmpq]

    @classmethod
    def of(cls, inclusion: Inclusion, system: ScaledSystem, work: BoxBudget) -> "LinearPart":
        """Split the system's equations in this way, and prove the range of each disturbance on its box."""
        state_count = len(inclusion.states)
        A, offset, disturbances = _split_terms(system, state_count)
        if state_count > _MAX_LINEAR_STATES or len(disturbances) > _MAX_DISTURBANCES:
            raise NotProvedError("f has too many states or nonlinear terms to be bounded by its linear part.")
        directions = [entry for direction in disturbances for entry in direction]
        B = fmpq_mat(len(disturbances), state_count, directions).transpose()
        low, high = [], []
        work = work.limited_to(_BOXES_PER_RANGE)
        for direction, poly in disturbances.items():
            # Moving a straight line from the disturbance into A leaves it a narrower range.
            slopes, spread = _straight_line(system, poly, state_count)
            A = A + fmpq_mat(state_count, 1, direction) * fmpq_mat(1, state_count, slopes)
            for slope, z in zip(slopes, system.algebra.generators, strict=False):
                poly = poly - slope * z
            # `least_value` proves a lower bound, so the upper one comes from the negated polynomial.
            least, minus_most = (
                least_value(system, inclusion.ball_axes, side, system.box, work, _RANGE_EXCESS_SHARE * spread)
                for side in (poly, -poly)
            )
            if not math.isfinite(least + minus_most):
                raise NotProvedError("A term of f could not be bounded on the box.")
            low.append(rational(least))
            high.append(-rational(minus_most))
        # `domain` has the parts of f that may be undefined. Only the bound on a disturbance has checked them.
        if not disturbances and system.domain:
            raise NotProvedError("A term of f that cancels may be undefined on the box.")
        return cls(A, offset, B, low, high)

    @property
    def middles(self) -> fmpq_mat:
        """The middle of each disturbance's range, as a column."""
        return _column([(low + high) / 2 for low, high in zip(self.low, self.high, strict=True)])

    @property
    def radii(self) -> list[fmpq]:
        """Half the width of each disturbance's range."""
        return [(high - low) / 2 for low, high in zip(self.low, self.high, strict=True)]


def _split_terms(
    system: ScaledSystem, state_count: int
) -> tuple[fmpq_mat, fmpq_mat, dict[tuple[fmpq, ...], Poly]]:
    """Return the matrix of f's linear terms, its constant, and its disturbances.

    A term's coefficients in the rates form a column. Terms whose columns are parallel push in one direction,
    and are summed into one disturbance, under that direction as its key.
    """
    column_of_term: dict[tuple[int, ...], list[fmpq]] = {}
    for row, rate in enumerate(system.field[:state_count]):
        for powers, coefficient in terms(rate):
            column_of_term.setdefault(powers, [fmpq(0)] * state_count)[row] = coefficient

    A, offset = fmpq_mat(state_count, state_count), fmpq_mat(state_count, 1)
    disturbances: dict[tuple[fmpq, ...], Poly] = {}
    for powers, column in column_of_term.items():
        if not any(powers):
            offset = _column(column)
        elif sum(powers) == sum(powers[:state_count]) == 1:
            A = A + _column(column) * fmpq_mat(1, state_count, powers[:state_count])
        else:
            largest = max(column, key=abs)
            direction = tuple(entry / largest for entry in column)
            term = system.algebra.ring.from_dict({powers: largest})
            disturbances[direction] = disturbances.get(direction, system.algebra.zero) + term
    return A, offset, disturbances


def _straight_line(system: ScaledSystem, poly: Poly, state_count: int) -> tuple[list[fmpq], float]:
    """Guess the slopes that leave least of a disturbance, and the width of the range that is then left.

    The slopes are a least-squares fit on samples, with the perturbations at zero. Any slopes would be sound,
    since what they leave is bounded afterwards.
    """
    z = sampling.kronecker(system.box, _SAMPLES_FOR_A_SLOPE)
    unperturbed = z * (np.arange(system.axis_count) < state_count)[:, None]
    estimates = Enclosure(system.algebra, [poly]).estimate(np.hstack([z, unperturbed]))[0]
    values, nominal = np.split(estimates, 2)
    if not np.isfinite([values, nominal]).all():
        raise NotProvedError("A term of f is undefined on the box.")
    axes = [axis for axis in sorted(system.algebra.axes_of(poly)) if axis < state_count]
    slopes = np.zeros(state_count)
    regressors = np.column_stack([z[axes].T, np.ones(len(nominal))])
    slopes[axes] = np.linalg.lstsq(regressors, nominal)[0][:-1]
    short = [rational(rounded(slope, _SLOPE_DIGITS)) for slope in slopes]
    return short, float(np.ptp(values - slopes @ z[:state_count]))


def reachable_box(inclusion: Inclusion, box: Box, start: Sequence[float], work: BoxBudget) -> ExactBox:
    """Return a box that each trajectory within `box` approaches, and that the one from `start` never leaves.

    With z = 0 at the start, z(t) is the integral of the impulse responses h times the disturbances. If the
    range of each disturbance holds zero, no part of that integral can exceed the bound on the whole: the
    middle of the range times ∫h, plus its radius times ∫|h|.
    """
    system = inclusion.scaled(sympy.S.Zero, box, decimals(start), budget=work.budget)
    part = LinearPart.of(inclusion, system, work)
    n = part.A.nrows()
    # Rounding can move an eigenvalue of zero to the left, so a singular matrix is ruled out exactly.
    if not slowest_decay_rate(to_float_matrix(part.A)) or part.A.det() == 0:
        raise NotProvedError("The linear part of f does not decay.")

    # Each disturbance is counted from a value within its range. What remains of the offset is one more
    # disturbance, which is always 1 and so lies between 0 and 1.
    at_rest = _column(_values_at_rest(part))
    remainder = part.offset + part.B * at_rest
    B = fmpq_mat([[*row, remainder[i, 0]] for i, row in enumerate(part.B.tolist())])
    middles = _column([*(part.middles - at_rest).entries(), fmpq(1, 2)])
    radii = _column([*part.radii, fmpq(1, 2)])

    # The integral of h is -A⁻¹B.
    centres, reaches = -part.A.solve(B * middles), _impulse_norms(part.A, B) * radii
    sides = []
    for i in range(n):
        ends = (centres[i, 0] - reaches[i, 0], centres[i, 0] + reaches[i, 0])
        origin, scale = system.algebra.centre[i], system.algebra.scale[i]
        sides.append([origin + scale * sympy_fraction(end) for end in ends])
    return sides


def _values_at_rest(part: LinearPart) -> list[fmpq]:
    """Guess the disturbances, within their ranges, that come closest to keeping the state at z = 0.

    `reachable_box` counts the disturbances from these values. Any values in the ranges are sound, and these
    keep its bound tight.
    """
    if not part.radii:
        return []
    gains = to_float_matrix(part.A.solve(part.B)) * [float(radius) for radius in part.radii]
    wanted = -to_float_matrix(part.A.solve(part.offset + part.B * part.middles))[:, 0]
    shares = np.nan_to_num(lsq_linear(gains, wanted, bounds=(-1, 1), method="bvls").x).clip(-1, 1)
    return [
        middle + radius * rational(share)
        for middle, radius, share in zip(part.middles.entries(), part.radii, shares.tolist(), strict=True)
    ]


def _impulse_norms(A: fmpq_mat, B: fmpq_mat) -> fmpq_mat:
    """Bound the integral of |h| over all time, as `(states, columns of B)`, for h(t) = exp(A t) B.

    With a rate σ, the Cauchy-Schwarz inequality bounds the integral over any stretch of time by the root of
    ∫ h² exp(2σt) times ∫ exp(-2σt). The first factor has a closed form: from t on, it is the diagonal of
    Φ(t) G Φ(t)', where G is the controllability Gramian of A + σ, and Φ its transition matrix.
    """
    n, identity = A.nrows(), _identity(A.nrows())
    slowest = slowest_decay_rate(to_float_matrix(A))
    fastest = float(np.abs(np.linalg.eigvals(to_float_matrix(A))).max())
    # Any σ below the slowest decay rate would do, and a short fraction keeps the arithmetic quick.
    sigma = rational(rounded(slowest / 2, digits=2))
    input_vectors = [_column(column) for column in B.transpose().tolist()]
    with precision():
        shifted = arb_mat(A + sigma * identity)
        sources = [identity, *(b * b.transpose() for b in input_vectors)]
        for_identity, *gramians = _solve_lyapunov(shifted, sources)
        # A matrix decays if its Lyapunov equation has a definite solution. Sylvester's criterion tests that.
        minors = (arb_mat([row[:k] for row in for_identity.tolist()[:k]]).det() for k in range(1, n + 1))
        if not all(minor > 0 for minor in minors):
            raise NotProvedError("The linear part of f could not be proved to decay.")

        def tails() -> Iterator[tuple[arb, list[arb]]]:
            """Yield ∫ exp(-2σt) and each ∫ h² exp(2σt) from each time on, and finally zeros for infinity."""
            for t, transition in _transitions(shifted, 1 / fastest, _HORIZON_IN_TIME_CONSTANTS / slowest):
                transposed = transition.transpose()
                energies = [transition * gramian * transposed for gramian in gramians]
                weight = (-2 * arb(sigma) * t).exp() / (2 * arb(sigma))
                yield weight, [energy[i, i] for i in range(n) for energy in energies]
            yield arb(0), [arb(0)] * (n * len(input_vectors))

        norms = [arb(0)] * (n * len(input_vectors))
        for (weight, energies), (next_weight, next_energies) in pairwise(tails()):
            for k, (energy, next_energy) in enumerate(zip(energies, next_energies, strict=True)):
                norms[k] += ((energy - next_energy) * (weight - next_weight)).abs_upper().sqrt()
        bounds = [math.nextafter(float(norm.upper()), math.inf) for norm in norms]
    if not np.isfinite(bounds).all():
        raise NotProvedError("The impulse responses of the linear part of f could not be bounded.")
    return fmpq_mat(n, len(input_vectors), list(map(rational, bounds)))


def _solve_lyapunov(A: arb_mat, sources: Sequence[fmpq_mat]) -> list[arb_mat]:
    """For each source S, enclose the G with A G + G A' + S = 0. It is NaN if there may be none.

    It is solved as a linear system in the entries of G, since Arb can prove bounds on the solution of that.
    """
    n = A.nrows()
    operator = arb_mat(n * n, n * n)
    for i, j, k in np.ndindex(n, n, n):
        operator[i * n + j, k * n + j] += A[i, k]
        operator[i * n + j, i * n + k] += A[j, k]
    right_sides = arb_mat(fmpq_mat([(-source).entries() for source in sources]).transpose())
    solutions = operator.solve(right_sides, nonstop=True).transpose()
    return [arb_mat(n, n, entries) for entries in solutions.tolist()]


def _transitions(A: arb_mat, first: float, last: float) -> Iterator[tuple[arb, arb_mat]]:
    """Yield times t with exp(A t), from 0 on, as the grid on which impulse responses are integrated.

    The intervals are equal up to `first`, the fastest time constant, and then grow until `last`. So even a
    stiff system needs few of them.
    """
    interval = arb(2) ** math.floor(math.log2(first / _INTERVALS_PER_DOUBLING))
    over_one_interval, start = (A * interval).exp(), 0
    while start * interval < last:
        # Starting each stretch from a power keeps the enclosures from widening over a long chain of products.
        transition = over_one_interval**start
        for count in range(start, 2 * _INTERVALS_PER_DOUBLING):
            yield count * interval, transition
            transition = over_one_interval * transition
        # Counted in intervals of twice the length, the time reached is half as many.
        interval, start = 2 * interval, _INTERVALS_PER_DOUBLING
        over_one_interval = over_one_interval * over_one_interval


def exact_box(box: Box) -> ExactBox:
    """Return the box with each end read as the decimal that it prints as, since that is what is claimed."""
    return [decimals(side) for side in box]


def box_contains(outer: ExactBox, inner: ExactBox) -> bool:
    """Whether the inner box lies within the outer one. They may share faces."""
    return all(a <= low <= high <= b for (a, b), (low, high) in zip(outer, inner, strict=True))


def to_float_matrix(matrix: fmpq_mat) -> Array:
    """Round a matrix of fractions to floats, or raise NotProvedError if an entry is too large."""
    return np.reshape(list(map(_float, matrix.entries())), (matrix.nrows(), matrix.ncols()))


def _float(value: fmpq) -> float:
    """Round a fraction to a float, or raise NotProvedError if products of such floats could overflow."""
    if abs(value) > _MAX_MATRIX_ENTRY:
        raise NotProvedError("A coefficient is too large for floating point.")
    return float(value)


def _column(entries: Sequence[fmpq]) -> fmpq_mat:
    return fmpq_mat(len(entries), 1, list(entries))


def _identity(state_count: int) -> fmpq_mat:
    return fmpq_mat(np.eye(state_count, dtype=int).tolist())
