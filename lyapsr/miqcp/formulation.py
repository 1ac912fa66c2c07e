"""The constraints of `paper.py` in a form that stays small for any number of samples.

Every subproblem of the decomposition is assembled from these parts. Numbers in brackets are the paper's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..core.checks import Array, Indices, Interval
from ..core.dynamics import Support
from ..core.linear_program import LinearRow
from .program import Program
from .subproblem import FRACTIONAL_TOLERANCE, Subproblem, no_good_cut, row

# So many points' rows are stated at once, so that the first relaxation is not far off.
_FIRST_POINTS = 12
# Neighbouring points give nearly the same row, so a round adds the worst of each of so many stretches.
_STRETCHES = 6
# Separation scans about so many points, and all of them only where these show no violation.
COARSE_POINTS = 1_000
# Where V need only be positive, it keeps this share of its least size at the samples, clear of tolerances.
_POSITIVE_SHARE = 0.05
# Branching priorities. The terms of V settle most. Both come before the splitting of ranges.
_V_INDICATORS, _F_INDICATORS = 3, 2

# For some points: how far x violates the row of each, and the row of one of them.
PointRows = tuple[Callable[[Array], Array], Callable[[int], LinearRow]]


@dataclass(frozen=True, eq=False)
class CoefficientVariables:
    """The variables of c (flattened) or of v, in `units`. Entries that are not `live` are zero."""

    live: Indices
    columns: Indices
    units: Array
    indicators: Indices
    size: int
    blocks: Indices  # The variables of the loss. V has none.

    def read(self, x: Array) -> Array:
        values = np.zeros(self.size)
        values[self.live] = x[self.columns] * self.units
        return values

    def support(self, x: Array) -> Support:
        return tuple((self.live[x[self.indicators] > 0.5] if len(self.indicators) else self.live).tolist())


def add_field(
    problem: Subproblem,
    program: Program,
    bounds: Interval | None = None,
    *,
    ceiling: float = math.inf,
    near: Array | None = None,
    choose: bool = False,
) -> CoefficientVariables:
    """c within flattened bounds, f = 0 at the equilibrium, and the loss, of no interest above `ceiling`.

    With `choose`, indicator variables carry the term penalty and limit (6, 16). The loss (20) is an outer
    approximation: a variable for each block, above tangents that are added lazily, and at `near` at once.
    """
    loss, (lower, upper) = program.loss, bounds or (program.lower.ravel(), program.upper.ravel())
    live = np.flatnonzero((lower != 0) | (upper != 0))
    units = loss.units[live]
    low, high = lower[live] / units, upper[live] / units
    columns = problem.add(low, high)
    indicators = columns[:0]
    if choose:
        indicators = _add_indicators(problem, columns, low, high, program.term_penalty, _F_INDICATORS)
        _add_partners(problem, indicators, program.field_equalities[:, live])
        if program.max_terms is not None:
            problem.rows.append(row(indicators, np.ones(len(live)), upper=program.max_terms))
    add_equalities(problem, columns, program.field_equalities[:, live] * units)  # (15)
    blocks = problem.add(np.zeros(len(loss.weights)), math.inf, cost=loss.weights)
    c = CoefficientVariables(live, columns, units, indicators, len(lower), blocks)
    if math.isfinite(ceiling):
        heaviest = loss.weights.max()
        problem.rows.append(row(blocks, loss.weights / heaviest, upper=ceiling / heaviest))
    listed, block_list = columns.tolist(), blocks.tolist()

    def tangents(point: Array, heights: Array, tolerance: float) -> list[LinearRow]:
        """slope @ c + offset <= block, where `point` violates it. Plain lists, as this is the inner loop."""
        slopes, offsets = loss.tangents(point, ceiling)
        cut = np.flatnonzero(slopes @ point + offsets - heights > tolerance * np.maximum(1, abs(offsets)))
        scaled = slopes[cut][:, live] * units
        return [
            LinearRow(
                [k for k, a in zip(listed, slope, strict=True) if a] + [block_list[b]],
                [a for a in slope if a] + [-1.0],
                -math.inf,
                -offset,
            )
            for b, slope, offset in zip(cut.tolist(), scaled.tolist(), offsets[cut].tolist(), strict=True)
        ]

    if near is not None:
        problem.rows += tangents(near.ravel(), np.zeros(len(blocks)), 0.0)
    problem.separators.append(lambda x, tolerance: tangents(c.read(x), x[blocks], tolerance))
    return c


def add_lyapunov(
    problem: Subproblem,
    program: Program,
    support: Support | None = None,
    *,
    terms: tuple[int, int] | None = None,
    ranges: Interval | None = None,
    excluded: Sequence[Array] | None = None,
    clearance: float = 0.0,
) -> CoefficientVariables:
    """v on a support, or on all terms, with V positive (12) and zero at the equilibrium (13).

    With `terms`, indicator variables choose between so many terms, and carry the penalty (9, 17).
    `ranges` bound the shares, `excluded` replaces the program's, and `clearance` shrinks V's bound.

    Multiples of V decrease alike, so the variables are `program.shares(v)`, and V/r² has mean 1. A multiple
    meets both α₁ and the bound exactly if, for some floor, V/r² ≥ floor and |v| ≤ floor·bound/α₁.
    """
    size = len(program.term_sizes)
    live = np.arange(size) if support is None else np.array(support, dtype=np.intp)
    units = 1 / program.term_sizes[live]
    reach = (1 - clearance) * program.lyapunov_bound / program.min_growth / units
    low, high = (-reach, reach) if ranges is None else (ranges[0][live], ranges[1][live])
    columns = problem.add(low, high)
    (floor,) = problem.add(0.0, 1.0)
    for column, limit in zip(columns, reach, strict=True):
        problem.rows += [row([column, floor], [sign, -limit], upper=0) for sign in (1, -1)]
    problem.rows.append(row(columns, program.mean_growth[live] * units, 1, 1))
    add_equalities(problem, columns, program.lyapunov_equalities[:, live] * units)
    for rows, share in ((program.growth_rows, 1.0), (program.positive_rows, _POSITIVE_SHARE)):
        if rows is not None:
            growth = np.column_stack([-rows[:, live] * units, np.full(len(rows), share)])
            add_point_rows(problem, np.append(columns, floor), growth)
    indicators = columns[:0]
    if terms is not None:
        indicators = _add_indicators(
            problem, columns, low, high, program.lyapunov_term_penalty, _V_INDICATORS
        )
        problem.rows.append(row(indicators, np.ones(len(live)), *terms))
        _add_partners(problem, indicators, program.lyapunov_equalities[:, live])
        for cut in program.cut_supports:
            if set(cut) <= set(live.tolist()):
                problem.rows.append(no_good_cut(indicators, np.searchsorted(live, cut)))
    for centre in map(program.shares, program.excluded if excluded is None else excluded):
        if np.all(np.abs(np.delete(centre, live)) < program.exclusion_radius):
            _add_exclusion(problem, columns, low, high, centre[live], program.exclusion_radius)
    return CoefficientVariables(live, columns, units, indicators, size, columns[:0])


def add_decrease_in_v(problem: Subproblem, program: Program, c: Array, v: CoefficientVariables) -> None:
    """(14) with c fixed."""
    rows = program.rows_in_v(c)[:, v.live] * v.units
    add_point_rows(problem, v.columns, rows / (np.abs(rows).mean() or 1.0))


def add_point_rows(problem: Subproblem, columns: Indices, matrix: Array, limits: Array | None = None) -> None:
    """`matrix @ x[columns] <= limits`, one row a point, as lazy constraints."""
    ends = np.zeros(len(matrix)) if limits is None else limits

    def at(points: slice) -> PointRows:
        own, own_ends = np.ascontiguousarray(matrix[points]), ends[points]
        return lambda x: own @ x[columns] - own_ends, lambda p: row(columns, own[p], upper=own_ends[p])

    add_lazily(problem, len(matrix), at)


def add_equalities(problem: Subproblem, columns: Indices, matrix: Array) -> None:
    problem.rows += [row(columns, values / np.abs(values).max(), 0, 0) for values in matrix if values.any()]


def _add_indicators(
    problem: Subproblem, columns: Indices, low: Array, high: Array, penalty: float, priority: int
) -> Indices:
    """low·z ≤ x ≤ high·z."""
    indicators = problem.add((low > 0) | (high < 0), 1, cost=penalty, binary=True, priority=priority)
    for pair, least, most in zip(zip(columns, indicators, strict=True), low, high, strict=True):
        problem.rows += [row(pair, [1, -most], upper=0), row(pair, [1, -least], lower=0)]
    return indicators


def _add_partners(problem: Subproblem, indicators: Indices, equalities: Array) -> None:
    """Valid inequalities: a term that is not zero at the equilibrium needs another to cancel it."""
    for equality in equalities:
        involved = indicators[equality != 0]
        problem.rows += [row(involved, np.where(involved == own, -1, 1), lower=0) for own in involved]


def _add_exclusion(
    problem: Subproblem, columns: Indices, low: Array, high: Array, centre: Array, radius: float
) -> None:
    """A big-M disjunction: some share lies a radius above the centre's, or a radius below."""
    above, below = (problem.add(0 * low, 1, binary=True, priority=_F_INDICATORS) for _ in range(2))
    for k, column in enumerate(columns):
        problem.rows.append(row([column, above[k]], [1, low[k] - centre[k] - radius], lower=low[k]))
        problem.rows.append(row([column, below[k]], [1, high[k] - centre[k] + radius], upper=high[k]))
    problem.rows.append(row([*above, *below], np.ones(2 * len(columns)), lower=1))


def add_lazily(problem: Subproblem, points: int, at: Callable[[slice], PointRows]) -> None:
    """A few of the points' rows now, and the others once they are violated."""
    step = max(1, points // COARSE_POINTS)
    coarse, everywhere = at(slice(0, points, step)), cache(lambda: at(slice(None)))
    first = {p * (points // step) // _FIRST_POINTS for p in range(_FIRST_POINTS)}
    problem.rows += map(coarse[1], sorted(first))

    def separate(x: Array, tolerance: float) -> list[LinearRow]:
        excess, point_row = coarse
        worst = worst_of_each_stretch(excess(x), tolerance)
        if not worst and step > 1 and tolerance < FRACTIONAL_TOLERANCE:
            excess, point_row = everywhere()
            worst = worst_of_each_stretch(excess(x), tolerance)
        return list(map(point_row, worst))

    problem.separators.append(separate)


def worst_of_each_stretch(excess: Array, tolerance: float) -> list[int]:
    length = math.ceil(len(excess) / _STRETCHES)
    peaks = (first + int(excess[first : first + length].argmax()) for first in range(0, len(excess), length))
    return [p for p in peaks if excess[p] > tolerance]
