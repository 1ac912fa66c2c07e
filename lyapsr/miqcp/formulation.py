"""The constraints of `paper.py`, in a form that stays small for any number of samples.

Every subproblem of the decomposition is assembled from these parts. c holds the coefficients of the vector
field f, and v those of the Lyapunov function V. A support is the set of terms in use, and r is the distance
from the equilibrium. Numbers in brackets are the equations of Li and Mitrai's paper. The two that must hold
at every sample are

    V ≥ α₁·r²      (12), with α₁ = `min_growth`
    V̇ ≤ -α₂·V      (14)

Their rows are lazy constraints: a solver gets one only after its solution has violated it. A `Subproblem`
collects the variables, the rows, and the `separators` that find violated lazy constraints. A "column" is the
position of a variable in the solver's vector x.

A `Program` holds its data as matrices with a row for each point. Times v, `growth_rows` gives V/r² and
`decay_rows` gives α₂·V/r². Times c, `field_rows` gives f/r². Its `field_equalities` and `lyapunov_equalities`
give what must be zero at the equilibrium. V's shares are v without its scale: the part of V that each term
makes up. The loss is a weighted sum of a few convex blocks, which a solver knows only by their tangents.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..core.checks import Array, Indices, Interval
from ..core.dynamics import Support
from ..core.linear_program import LinearRow
from .program import Program
from .solvers import FRACTIONAL_TOLERANCE, Subproblem, linear_row, no_good_cut

# The rows of this number of points are stated from the start, so that the first relaxation is not far off.
_INITIAL_POINTS = 12
# A round of lazy constraints adds one row from each of this number of segments of the points.
_SEGMENTS = 6
# A long record is thinned to about this number of points wherever a subset will do.
_THINNED_POINTS = 1_000
# Where V need only be positive, it keeps this share of its least V/r² at the samples, clear of tolerances.
_POSITIVE_SHARE = 0.05
# A positivity cut has an entry for every product, so a round adds only this number, the most violated.
_POSITIVITY_CUTS_PER_ROUND = 8

_NO_COLUMNS = np.empty(0, dtype=np.intp)


class _Priority(IntEnum):
    """The kinds of variable on which a solver branches before all others, from the last to the first."""

    V_COEFFICIENT = auto()  # Splitting its range tightens all of its products.
    F_INDICATOR = auto()
    V_INDICATOR = auto()  # The choice of V's terms settles most.


@dataclass(frozen=True, eq=False)
class CoefficientVariables:
    """Where a subproblem keeps the flattened c, or v. The coefficients that have no variable are zero."""

    positions: Indices  # of the coefficients that have a variable
    columns: Indices  # of those variables
    units: Array  # a coefficient is its variable times its unit
    indicators: Indices  # the columns of the binaries that switch the terms on; empty for a fixed support
    coefficient_count: int  # with those that have no variable
    loss_blocks: Indices  # the columns of the blocks of the loss; empty for v

    def read(self, x: Array) -> Array:
        """Return all coefficients in their own units, from the scaled variables of a solver's point."""
        values = np.zeros(self.coefficient_count)
        values[self.positions] = x[self.columns] * self.units
        return values

    def support(self, x: Array) -> Support:
        """Return the positions of the terms that a solver's point has switched on."""
        if not len(self.indicators):
            return tuple(self.positions.tolist())
        return tuple(self.positions[x[self.indicators] > 0.5].tolist())


class _PointRows(NamedTuple):
    """A constraint that holds at each of some points."""

    violations: Callable[[Array], Array]  # from a solver's x to how far it violates each point's row
    row_at: Callable[[int], LinearRow]  # from the number of a point to its row


def add_field(
    problem: Subproblem,
    program: Program,
    bounds: Interval | None = None,
    *,
    max_loss: float = math.inf,
    tangent_point: Array | None = None,
    choose_terms: bool = False,
) -> CoefficientVariables:
    """Add the variables of c, the condition f = 0 at the equilibrium (15), and the loss (20) as the cost.

    `bounds` replace the program's, and are flattened. The loss may not exceed `max_loss`. With
    `choose_terms`, indicator variables carry the penalty and the limit on f's terms (6, 16).

    The loss is an outer approximation. Each of its blocks is a variable that must lie above the block's
    tangents. These are lazy constraints, except for those at the coefficients `tangent_point`.
    """
    loss = program.loss
    lower, upper = bounds or (program.lower.ravel(), program.upper.ravel())
    positions = np.flatnonzero((lower != 0) | (upper != 0))
    units = loss.units[positions]
    low, high = lower[positions] / units, upper[positions] / units
    columns = problem.add_variables(low, high)
    indicators = _NO_COLUMNS
    if choose_terms:
        indicators = _add_indicators(problem, columns, low, high, program.term_penalty, _Priority.F_INDICATOR)
        _add_cancellation_cuts(problem, indicators, program.field_equalities[:, positions])
        if program.max_terms is not None:
            problem.rows.append(linear_row(indicators, np.ones(len(positions)), upper=program.max_terms))
    _add_equalities(problem, columns, program.field_equalities[:, positions] * units)
    blocks = problem.add_variables(np.zeros(len(loss.weights)), math.inf, cost=loss.weights)
    c = CoefficientVariables(positions, columns, units, indicators, len(lower), blocks)
    if math.isfinite(max_loss):
        heaviest = loss.weights.max()
        problem.rows.append(linear_row(blocks, loss.weights / heaviest, upper=max_loss / heaviest))

    # This is the solver's inner loop, so the rows are built from plain lists.
    column_list, block_list = columns.tolist(), blocks.tolist()

    def violated_tangents(point: Array, block_values: Array, tolerance: float) -> list[LinearRow]:
        """Return `slope @ c + offset <= block` for each block that lies below its tangent at this c."""
        slopes, offsets = loss.tangents(point, max_loss)
        shortfalls = slopes @ point + offsets - block_values
        violated = np.flatnonzero(shortfalls > tolerance * np.maximum(1, abs(offsets)))
        scaled = slopes[violated][:, positions] * units
        rows = []
        for b, slope, offset in zip(
            violated.tolist(), scaled.tolist(), offsets[violated].tolist(), strict=True
        ):
            used = [column for column, value in zip(column_list, slope, strict=True) if value]
            values = [value for value in slope if value]
            rows.append(LinearRow([*used, block_list[b]], [*values, -1.0], -math.inf, -offset))
        return rows

    if tangent_point is not None:
        problem.rows += violated_tangents(tangent_point.ravel(), np.zeros(len(blocks)), tolerance=0.0)
    problem.separators.append(lambda x, tolerance: violated_tangents(c.read(x), x[blocks], tolerance))
    return c


def add_lyapunov(
    problem: Subproblem,
    program: Program,
    support: Support | None = None,
    *,
    term_range: tuple[int, int] | None = None,
    share_bounds: Interval | None = None,
    excluded: Sequence[Array] | None = None,
    clearance: float = 0.0,
) -> CoefficientVariables:
    """Add the variables of v, with V positive (12) and zero at the equilibrium (13).

    Only the terms in `support` get a variable, by default all. With `term_range`, indicator variables choose
    a number of terms within it, and carry the penalty (9, 17). `excluded` replaces the program's list of
    rejected v. `clearance` is the share by which V's bound is tightened.

    All multiples of V decrease alike, so V is scaled until V/r² has the mean 1. The variables are then
    `program.shares(v)`, within `share_bounds`. Some multiple of this V meets both α₁ and the bound on v
    exactly if there is a number, the floor, for which V/r² ≥ floor and |v| ≤ floor·bound/α₁.
    """
    coefficient_count = program.lyapunov_library_size
    positions = np.arange(coefficient_count) if support is None else np.array(support, dtype=np.intp)
    units = 1 / program.lyapunov_scales[positions]
    limits = (1 - clearance) * program.lyapunov_bound / program.min_growth / units
    if share_bounds is None:
        low, high = -limits, limits
    else:
        low, high = share_bounds[0][positions], share_bounds[1][positions]
    columns = problem.add_variables(low, high)
    (floor,) = problem.add_variables(lower=0.0, upper=1.0)  # The least V/r² cannot exceed its mean.
    for column, limit in zip(columns, limits, strict=True):
        problem.rows += [linear_row([column, floor], [sign, -limit], upper=0) for sign in (1, -1)]
    problem.rows.append(linear_row(columns, program.mean_growth[positions] * units, lower=1, upper=1))
    _add_equalities(problem, columns, program.lyapunov_equalities[:, positions] * units)

    def require_growth(rows: Array, share_of_floor: float) -> None:
        """Add that V/r², which is `rows @ v`, is at least this share of the floor at each point."""
        matrix = np.column_stack([-rows[:, positions] * units, np.full(len(rows), share_of_floor)])
        add_point_rows(problem, np.append(columns, floor), matrix)

    require_growth(program.growth_rows, share_of_floor=1.0)
    if program.positive_rows is not None:
        require_growth(program.positive_rows, _POSITIVE_SHARE)

    indicators = _NO_COLUMNS
    if term_range is not None:
        penalty = program.lyapunov_term_penalty
        indicators = _add_indicators(problem, columns, low, high, penalty, _Priority.V_INDICATOR)
        problem.rows.append(linear_row(indicators, np.ones(len(positions)), *term_range))
        _add_cancellation_cuts(problem, indicators, program.lyapunov_equalities[:, positions])
        for forbidden in program.cut_supports:
            if set(forbidden) <= set(positions.tolist()):
                problem.rows.append(no_good_cut(indicators, np.searchsorted(positions, forbidden)))
    for centre in map(program.shares, program.excluded if excluded is None else excluded):
        # A rejected V that leans on a term outside this support is far enough away already.
        if np.all(np.abs(np.delete(centre, positions)) < program.exclusion_radius):
            _add_exclusion(problem, columns, low, high, centre[positions], program.exclusion_radius)
    return CoefficientVariables(
        positions, columns, units, indicators, coefficient_count, loss_blocks=_NO_COLUMNS
    )


def add_decrease_in_v(problem: Subproblem, program: Program, c: Array, v: CoefficientVariables) -> None:
    """Add the decrease of V (14) for a fixed c, where it is linear in v.

    With this, a solver can choose the terms of V for an f that is already fitted.
    """
    rows = program.rows_in_v(c)[:, v.positions] * v.units
    add_point_rows(problem, v.columns, rows / (np.abs(rows).mean() or 1.0))


def add_bilinear_decrease(
    problem: Subproblem,
    program: Program,
    c: CoefficientVariables,
    v: CoefficientVariables,
    max_loss: float,
    cone: Array,
) -> None:
    """Add the decrease of V (14) with both c and v free. It is linear in the products w_km = v_k·c_m.

    A solver bounds each product by its McCormick envelope, which knows only the ranges of the two factors.
    So the relaxation can give each term of V an f of its own, at no cost. The further rows and cuts here
    limit that. Each multiplies a constraint on one factor by the other factor, or by a bound on it, which is
    Sherali and Adams' reformulation-linearisation technique.

    `max_loss` is as in `add_field`. The problem's rows must already say that `cone @ x[c.columns] <= 0`.
    """
    # A constant in V adds nothing to V̇, so it needs no products.
    varying = np.flatnonzero(program.growth_rows[:, v.positions].any(axis=0))
    # Each product lies between the least and the greatest product of its factors' bounds.
    ends = np.array([problem.lower, problem.upper])
    corners = ends[:, None, v.columns[varying], None] * ends[None, :, None, c.columns]  # (2, 2, k, m)
    w = problem.add_variables(corners.min(axis=(0, 1)).ravel(), corners.max(axis=(0, 1)).ravel())
    w = w.reshape(len(varying), len(c.positions))
    for w_k, v_k in zip(w, v.columns[varying].tolist(), strict=True):
        for w_km, c_m in zip(w_k.tolist(), c.columns.tolist(), strict=True):
            problem.products.append((w_km, v_k, c_m))
        # Where c has been cut down to a cone, splitting its ranges pays as well as splitting those of v.
        problem.priority[v_k] = 0 if len(cone) else _Priority.V_COEFFICIENT
        # This is "f = 0 at the equilibrium", times v_k.
        _add_equalities(problem, w_k, program.field_equalities[:, c.positions] * c.units)
    mean_growth = (program.mean_growth[v.positions] * v.units)[varying]
    for w_m, c_m in zip(w.T, c.columns, strict=True):
        # This is "V/r² has the mean 1", times c_m.
        problem.rows.append(linear_row([*w_m, c_m], [*mean_growth, -1], lower=0, upper=0))
    products = _ProductConstraints(program, c, v, varying, w, max_loss, cone)
    _add_lazily(problem, len(program.points.terms), products.decrease_rows)
    problem.cut_generators.append(products.perspective_cuts)
    # While f's terms are still to be chosen, the ranges of c are too wide to be worth multiplying by.
    if not len(c.indicators):
        problem.cut_generators.append(products.positivity_cuts)


def add_point_rows(problem: Subproblem, columns: Indices, matrix: Array, limits: Array | None = None) -> None:
    """Add `matrix @ x[columns] <= limits` as lazy constraints, a row for each point. Limits default to 0."""
    all_limits = np.zeros(len(matrix)) if limits is None else limits

    def rows_of(points: slice) -> _PointRows:
        """Return the constraint at this slice of the points."""
        rows, row_limits = np.ascontiguousarray(matrix[points]), all_limits[points]
        return _PointRows(
            violations=lambda x: rows @ x[columns] - row_limits,
            row_at=lambda point: linear_row(columns, rows[point], upper=row_limits[point]),
        )

    _add_lazily(problem, len(matrix), rows_of)


def thinning_stride(point_count: int) -> int:
    """Return the stride that thins this number of points to about `_THINNED_POINTS`, to save time."""
    return max(1, point_count // _THINNED_POINTS)


def worst_of_each_segment(violations: Array, tolerance: float) -> list[int]:
    """Cut the points into segments, and return the most violated of each, if that exceeds the tolerance.

    Neighbouring points give nearly the same row, so these make a better batch than the worst of all would.
    """
    length = math.ceil(len(violations) / _SEGMENTS)
    firsts = range(0, len(violations), length)
    peaks = [first + int(violations[first : first + length].argmax()) for first in firsts]
    return [point for point in peaks if violations[point] > tolerance]


def _add_lazily(problem: Subproblem, point_count: int, rows_of: Callable[[slice], _PointRows]) -> None:
    """Add the rows of a few evenly spread points now, and those of the others once they are violated.

    Violations are sought among the thinned points first. All points are scanned only for a would-be
    solution, which comes with a tighter tolerance than the relaxed point of a node.
    """
    stride = thinning_stride(point_count)
    thinned = rows_of(slice(0, point_count, stride))
    all_points = cache(lambda: rows_of(slice(None)))
    initial = {k * (point_count // stride) // _INITIAL_POINTS for k in range(_INITIAL_POINTS)}
    problem.rows += map(thinned.row_at, sorted(initial))

    def separate(x: Array, tolerance: float) -> list[LinearRow]:
        """Return a batch of the rows that x violates by more than the tolerance."""
        scanned = thinned
        worst = worst_of_each_segment(scanned.violations(x), tolerance)
        if not worst and stride > 1 and tolerance < FRACTIONAL_TOLERANCE:
            scanned = all_points()
            worst = worst_of_each_segment(scanned.violations(x), tolerance)
        return list(map(scanned.row_at, worst))

    problem.separators.append(separate)


def _add_equalities(problem: Subproblem, columns: Indices, matrix: Array) -> None:
    """Add `matrix @ x[columns] == 0`, with each row scaled to a largest entry of 1."""
    for values in matrix:
        if values.any():
            problem.rows.append(linear_row(columns, values / np.abs(values).max(), lower=0, upper=0))


def _add_indicators(
    problem: Subproblem, columns: Indices, low: Array, high: Array, penalty: float, priority: int
) -> Indices:
    """Add a binary z for each column, with low·z ≤ x ≤ high·z, and return the columns of the binaries.

    A coefficient can then only differ from zero if its z is 1, which costs the penalty for a term.
    """
    is_required = (low > 0) | (high < 0)
    indicators = problem.add_variables(is_required, 1, cost=penalty, binary=True, priority=priority)
    for column, indicator, least, most in zip(columns, indicators, low, high, strict=True):
        problem.rows.append(linear_row([column, indicator], [1, -most], upper=0))
        problem.rows.append(linear_row([column, indicator], [1, -least], lower=0))
    return indicators


def _add_cancellation_cuts(problem: Subproblem, indicators: Indices, equalities: Array) -> None:
    """Add that a term which is not zero at the equilibrium can only be used with another that cancels it.

    The equalities imply this, but saying it of the indicators tightens the relaxation.
    """
    for equality in equalities:
        involved = indicators[equality != 0]
        for indicator in involved:
            problem.rows.append(linear_row(involved, np.where(involved == indicator, -1, 1), lower=0))


def _add_exclusion(
    problem: Subproblem, columns: Indices, low: Array, high: Array, centre: Array, radius: float
) -> None:
    """Keep V away from a rejected one, whose shares are `centre`.

    Some share must lie a radius above the centre's or a radius below. This is a big-M disjunction, with a
    binary for each share and side. `low` and `high` are the bounds of the shares.
    """
    above = problem.add_variables(np.zeros_like(low), 1, binary=True, priority=_Priority.F_INDICATOR)
    below = problem.add_variables(np.zeros_like(low), 1, binary=True, priority=_Priority.F_INDICATOR)
    for k, column in enumerate(columns):
        problem.rows.append(linear_row([column, above[k]], [1, low[k] - centre[k] - radius], lower=low[k]))
        problem.rows.append(linear_row([column, below[k]], [1, high[k] - centre[k] + radius], upper=high[k]))
    problem.rows.append(linear_row([*above, *below], np.ones(2 * len(columns)), lower=1))


@dataclass(frozen=True, eq=False)
class _ProductConstraints:
    """The rows and cuts of `add_bilinear_decrease`, which are linear in the products w_km = v_k·c_m."""

    program: Program
    c: CoefficientVariables
    v: CoefficientVariables
    varying: Indices  # which of v's variables belong to terms that are not constant
    w: Indices  # w[k, m] is the column of the product of `v.columns[varying[k]]` and `c.columns[m]`
    max_loss: float  # a higher loss is of no interest
    cone: Array  # c's variables are known to meet `cone @ x[c.columns] <= 0`

    def decrease_rows(self, points: slice) -> _PointRows:
        """Return (14) at these points.

        At point p it reads Σ_km gradients[equation of m, k, p]·field_terms[m, p]·w_km + decay[p] @ v ≤ 0.
        """
        program, c, v, varying = self.program, self.c, self.v, self.varying
        equation, term = np.divmod(c.positions, program.lower.shape[1])  # of each variable of c
        gradients = program.points.lyapunov_gradients[points, v.positions[varying]] * v.units[varying, None]
        gradients = np.ascontiguousarray(gradients.transpose(2, 1, 0))
        field_terms = (program.field_rows[points, term] * c.units).T.copy()
        decay = program.decay_rows[points, v.positions] * v.units
        by_equation = [(gradients[i], equation == i, field_terms[equation == i]) for i in np.unique(equation)]
        columns = np.append(self.w, v.columns)

        def violations(x: Array) -> Array:
            """Return the left side at every point, without forming all of the rows."""
            total, w = decay @ x[v.columns], x[self.w]
            for gradient, in_equation, its_terms in by_equation:
                total += np.einsum("kp,kp->p", gradient, w[:, in_equation] @ its_terms)
            return total

        def row_at(p: int) -> LinearRow:
            """Return the row of point p, in the products and v."""
            values = np.append(gradients[equation, :, p].T * field_terms[:, p], decay[p])
            return linear_row(columns, values, upper=0)

        return _PointRows(violations, row_at)

    def perspective_cuts(self, x: Array, lower: Array, upper: Array) -> list[LinearRow]:
        """Return cuts which say that the f that a term of V sees in its products must pay its own loss.

        They are for the v_k whose products are furthest off at x, and hold between these bounds. For
        l ≤ v_k ≤ u, a tangent `block ≥ s·c + o` times v_k - l, plus another times u - v_k, is linear:

            (u - l)·block ≥ s·(w_k - l·c) + o·(v_k - l) + s'·(u·c - w_k) + o'·(u - v_k)
        """
        c, loss = self.c, self.program.loss
        v_columns = self.v.columns[self.varying]
        product_errors = np.abs(x[self.w] - np.outer(x[v_columns], x[c.columns])).sum(axis=1)
        k = int(product_errors.argmax())
        low, value, high = lower[v_columns[k]], x[v_columns[k]], upper[v_columns[k]]
        # Nothing is to be cut where the products are right, as they are with v_k on one of its bounds.
        if min(value - low, high - value, product_errors[k]) < FRACTIONAL_TOLERANCE:
            return []

        def tangents(end: float) -> tuple[Array, Array]:
            """Return the tangents at (w_k - end·c) / (v_k - end), where the cut is deepest."""
            point = np.zeros(c.coefficient_count)
            point[c.positions] = (x[self.w[k]] - end * x[c.columns]) / (value - end) * c.units
            slopes, offsets = loss.tangents(point, self.max_loss)
            return slopes[:, c.positions] * c.units / (high - low), offsets / (high - low)

        low_slopes, low_offsets = tangents(low)
        high_slopes, high_offsets = tangents(high)
        columns = np.concatenate([self.w[k], c.columns, v_columns[[k]]])
        matrix = np.column_stack(
            [low_slopes - high_slopes, high * high_slopes - low * low_slopes, low_offsets - high_offsets]
        )
        offsets = high * high_offsets - low * low_offsets
        violated = matrix @ x[columns] + offsets - x[c.loss_blocks] > FRACTIONAL_TOLERANCE
        # The cuts of blocks with the same label are summed. One for each would only slow the linear program.
        cuts = []
        for label in np.unique(loss.block_labels[violated]):
            summed = violated & (loss.block_labels == label)
            values = [*matrix[summed].sum(0), *-np.ones(summed.sum())]
            cuts.append(linear_row([*columns, *c.loss_blocks[summed]], values, upper=-sum(offsets[summed])))
        return cuts

    def positivity_cuts(self, x: Array, lower: Array, upper: Array) -> list[LinearRow]:
        """Return cuts which say that the V that a term of f sees in its products must be positive.

        Each bound on c, and each face of the cone, has the form a·c + b ≥ 0. So (a·c + b)·V is a multiple of
        V, and meets |v_k|·α₁/bound ≤ V/r² for every term k and every point, as V does in `add_lyapunov`.
        """
        growth, bound_factors = self._positivity_rows
        identity = np.eye(len(self.c.positions))
        offsets = np.concatenate([-lower[self.c.columns], upper[self.c.columns], np.zeros(len(self.cone))])
        factors = np.column_stack([np.vstack([identity, -identity, -self.cone]), offsets])  # rows of (a, b)
        columns = np.column_stack([self.w, self.v.columns[self.varying]])  # Row k is v_k·(c, 1).
        multiples = x[columns] @ factors.T  # Column j holds the coefficients of V times factor j.
        values = growth @ multiples
        magnitudes = bound_factors[:, None] * np.abs(multiples)
        violations = magnitudes.max(axis=0) - values.min(axis=0)
        cuts = []
        for j in np.argsort(-violations)[:_POSITIVITY_CUTS_PER_ROUND]:
            if violations[j] > FRACTIONAL_TOLERANCE:
                # The cut is for the largest term, and for the point at which this multiple is least.
                k = magnitudes[:, j].argmax()
                normal = growth[values[:, j].argmin()].copy()
                normal[k] -= np.sign(multiples[k, j]) * bound_factors[k]
                cuts.append(linear_row(columns.ravel(), np.outer(normal, factors[j]).ravel(), lower=0))
        return cuts

    @cached_property
    def _positivity_rows(self) -> tuple[Array, Array]:
        """What both sides of a positivity cut are made of, for the variables of V's varying terms.

        The matrix takes them to V/r² at the thinned points, and the vector takes each to v_k·α₁/bound.
        """
        program, units = self.program, self.v.units[self.varying]
        thinned = program.growth_rows[:: thinning_stride(len(program.growth_rows))]
        growth = thinned[:, self.v.positions[self.varying]] * units
        return growth, units * program.min_growth / program.lyapunov_bound
