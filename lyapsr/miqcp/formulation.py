"""The parts of the program as variables and rows. Every subproblem is assembled from these."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..core.checks import Array
from .problem import ROUGH_TOLERANCE, Columns, Problem, Row, other_than, row
from .statement import Form, Program

_FIRST_POINTS = 12
_STRETCHES = 6
_POSITIVE_SHARE = 0.05
_COARSE_POINTS = 1_000

# How far x breaks the row of each point, and the row of one point.
_PointRows = tuple[Callable[[Array], Array], Callable[[int], Row]]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The variables of c (flattened) or of v. Only the `live` ones have any; the rest are zero."""

    live: Columns
    columns: Columns
    units: Array
    switches: Columns
    size: int

    def read(self, x: Array) -> Array:
        values = np.zeros(self.size)
        values[self.live] = x[self.columns] * self.units
        return values

    def chosen(self, x: Array) -> Form:
        """The terms that are switched on."""
        return tuple((self.live[x[self.switches] > 0.5] if len(self.switches) else self.live).tolist())


def add_field(
    problem: Problem,
    program: Program,
    lower: Array,
    upper: Array,
    *,
    choose: bool,
    ceiling: float = math.inf,
    near: Array | None = None,
) -> Coefficients:
    """c within flattened bounds, f = 0 at rest, and the loss, which is of no interest above `ceiling`.

    With `choose`, binaries carry the term penalty and the term limit. `near` is where the optimum may be.
    """
    loss = program.loss
    live = np.flatnonzero((lower != 0) | (upper != 0))
    units = loss.units[live]
    low, high = lower[live] / units, upper[live] / units
    columns = problem.add(low, high)
    switches = columns[:0]
    if choose:
        switches = _add_switches(problem, columns, low, high, program.term_penalty, priority=2)
        _add_partners(problem, switches, balances(program)[:, live])
        if program.max_terms is not None:
            problem.rows.append(row(switches, np.ones(len(live)), upper=program.max_terms))
    c = Coefficients(live, columns, units, switches, len(lower))
    for balance in balances(program)[:, live] * units:
        _add_equality(problem, columns, balance)
    blocks = problem.add(np.zeros(len(loss.weights)), math.inf, cost=loss.weights)
    if math.isfinite(ceiling):
        problem.rows.append(
            row(blocks, loss.weights / loss.weights.max(), upper=ceiling / loss.weights.max())
        )
    listed, block_list = columns.tolist(), blocks.tolist()

    def tangents(point: Array, heights: Array, tolerance: float) -> list[Row]:
        slopes, offsets = loss.tangents(point, ceiling)
        broken = np.flatnonzero(slopes @ point + offsets - heights > tolerance * np.maximum(1, abs(offsets)))
        scaled = slopes[broken][:, live] * units
        return [
            Row(
                [k for k, a in zip(listed, slope, strict=True) if a] + [block_list[b]],
                [a for a in slope if a] + [-1.0],
                -math.inf,
                -offset,
            )
            for b, slope, offset in zip(
                broken.tolist(), scaled.tolist(), offsets[broken].tolist(), strict=True
            )
        ]

    if near is not None:
        problem.rows += tangents(near.ravel(), np.zeros(len(blocks)), 0.0)
    problem.separators.append(lambda x, tolerance: tangents(c.read(x), x[blocks], tolerance))
    return c


def add_lyapunov(
    problem: Problem,
    program: Program,
    form: Form | None = None,
    *,
    terms: tuple[int, int] | None = None,
    ranges: tuple[Array, Array] | None = None,
    excluded: Sequence[Array] | None = None,
    clearance: float = 0.0,
) -> Coefficients:
    """v on a form, or on all terms, with V = 0 at rest and V positive. `ranges` bound `program.shares(v)`.

    With `terms`, binaries choose between so many terms, and carry the penalty and the integer cuts.
    `excluded` replaces the program's exclusions, and `clearance` shrinks V's bound by that share.

    Multiples of V decrease alike, so the variables are the shares, and V/size has mean 1. Some multiple
    meets both min_growth and the bound exactly if V/size ≥ floor and |v| ≤ floor·bound/min_growth.
    """
    size = len(program.term_sizes)
    live = np.arange(size) if form is None else np.array(form, dtype=np.intp)
    units = 1 / program.term_sizes[live]
    reach = (1 - clearance) * program.lyapunov_bound / program.min_growth / units
    low, high = (-reach, reach) if ranges is None else (ranges[0][live], ranges[1][live])
    columns = problem.add(low, high, priority=1)
    (floor,) = problem.add(0.0, 1.0)
    for column, limit in zip(columns, reach, strict=True):
        problem.rows += [row([column, floor], [sign, -limit], upper=0) for sign in (1, -1)]
    problem.rows.append(row(columns, program.mean_growth[live] * units, 1, 1))
    for balance in program.rest_rows[:, live] * units:
        _add_equality(problem, columns, balance)
    for rows, share in ((program.growth_rows, 1.0), (program.positive_rows, _POSITIVE_SHARE)):
        if rows is not None:
            growth = np.column_stack([-rows[:, live] * units, np.full(len(rows), share)])
            add_point_rows(problem, np.append(columns, floor), growth)
    switches = columns[:0]
    if terms is not None:
        switches = _add_switches(problem, columns, low, high, program.lyapunov_term_penalty, priority=3)
        problem.rows.append(row(switches, np.ones(len(live)), *terms))
        _add_partners(problem, switches, program.rest_rows[:, live])
        for cut in program.cut_forms:
            if set(cut) <= set(live.tolist()):
                problem.rows.append(other_than(switches, np.searchsorted(live, cut)))
    for centre in map(program.shares, program.excluded if excluded is None else excluded):
        if np.all(np.abs(np.delete(centre, live)) < program.exclusion_radius):
            _add_exclusion(problem, columns, low, high, centre[live], program.exclusion_radius)
    return Coefficients(live, columns, units, switches, size)


def add_decrease(problem: Problem, program: Program, c: Coefficients, v: Coefficients) -> None:
    """V̇ ≤ -min_decay·V with both c and v free: linear rows in the products of their coefficients."""
    states, terms = np.divmod(c.live, program.terms.shape[1])
    # A constant adds nothing to V̇, so it needs no products.
    moving_c = np.flatnonzero(program.flow_rows[:, terms].any(axis=0))
    moving_v = np.flatnonzero(program.growth_rows[:, v.live].any(axis=0))
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    products = np.empty((len(moving_v), len(moving_c)), dtype=np.intp)
    for k, a in enumerate(v.columns[moving_v]):
        b = c.columns[moving_c]
        corners = [end[a] * other[b] for end in (lower, upper) for other in (lower, upper)]
        products[k] = problem.add(np.min(corners, axis=0), np.max(corners, axis=0))
        problem.products += [(int(w), int(a), int(other)) for w, other in zip(products[k], b, strict=True)]
    # The mean of V/size is 1. Multiplied by each coefficient of f, that tightens the relaxation.
    mean = (program.mean_growth[v.live] * v.units)[moving_v]
    for column, own in zip(c.columns[moving_c], products.T, strict=True):
        problem.rows.append(row([*own, column], [*mean, -1], 0, 0))

    owners, columns = states[moving_c], np.concatenate([products.ravel(), v.columns])

    def at(points: slice) -> _PointRows:
        gradients = program.lyapunov_gradients[points, v.live[moving_v]] * v.units[moving_v, None]
        gradients = np.ascontiguousarray(gradients.transpose(2, 1, 0))
        flows = (program.flow_rows[points, terms[moving_c]] * c.units[moving_c]).T.copy()
        decay = program.decay_rows[points, v.live] * v.units
        parts = [(gradients[i], owners == i, flows[owners == i]) for i in np.unique(owners)]

        def excess(x: Array) -> Array:
            total, w = decay @ x[v.columns], x[products]
            for gradient, own, flow in parts:
                total += np.einsum("kp,kp->p", gradient, w[:, own] @ flow)
            return total

        def point_row(p: int) -> Row:
            return row(columns, np.append(gradients[owners, :, p].T * flows[:, p], decay[p]), upper=0)

        return excess, point_row

    _add_lazily(problem, len(program.sizes), at)


def add_decrease_in_v(problem: Problem, program: Program, c: Array, v: Coefficients) -> None:
    """The same with c fixed."""
    rows = program.rows_in_v(c)[:, v.live] * v.units
    add_point_rows(problem, v.columns, rows / (np.abs(rows).mean() or 1.0))


def add_point_rows(problem: Problem, columns: Columns, matrix: Array, limits: Array | None = None) -> None:
    """`matrix @ x[columns] <= limits`, one row a point. Most are added only once they are broken."""
    ends = np.zeros(len(matrix)) if limits is None else limits

    def at(points: slice) -> _PointRows:
        own, own_ends = np.ascontiguousarray(matrix[points]), ends[points]
        return lambda x: own @ x[columns] - own_ends, lambda p: row(columns, own[p], upper=own_ends[p])

    _add_lazily(problem, len(matrix), at)


def balances(program: Program) -> Array:
    """f vanishes at the equilibrium where `balances @ c.ravel() == 0`."""
    return np.kron(np.eye(len(program.lower)), program.terms_at_rest).astype(float)


def _add_equality(problem: Problem, columns: Columns, values: Array) -> None:
    if values.any():
        problem.rows.append(row(columns, values / np.abs(values).max(), 0, 0))


def _add_switches(
    problem: Problem, columns: Columns, low: Array, high: Array, penalty: float, priority: int
) -> Columns:
    switches = problem.add((low > 0) | (high < 0), 1, cost=penalty, binary=True, priority=priority)
    for pair, least, most in zip(zip(columns, switches, strict=True), low, high, strict=True):
        problem.rows += [row(pair, [1, -most], upper=0), row(pair, [1, -least], lower=0)]
    return switches


def _add_partners(problem: Problem, switches: Columns, equalities: Array) -> None:
    """A term that does not vanish at rest is of no use without another to balance it."""
    for equality in equalities:
        involved = switches[equality != 0]
        problem.rows += [row(involved, np.where(involved == own, -1, 1), lower=0) for own in involved]


def _add_exclusion(
    problem: Problem, columns: Columns, low: Array, high: Array, centre: Array, radius: float
) -> None:
    """Some share lies a radius above the centre's, or a radius below."""
    above, below = (problem.add(np.zeros(len(columns)), 1, binary=True, priority=2) for _ in range(2))
    for k, column in enumerate(columns):
        problem.rows.append(row([column, above[k]], [1, low[k] - centre[k] - radius], lower=low[k]))
        problem.rows.append(row([column, below[k]], [1, high[k] - centre[k] + radius], upper=high[k]))
    problem.rows.append(row([*above, *below], np.ones(2 * len(columns)), lower=1))


def _add_lazily(problem: Problem, points: int, at: Callable[[slice], _PointRows]) -> None:
    """A few rows now, and the rest when broken. All points are scanned only if a subset finds nothing."""
    step = max(1, points // _COARSE_POINTS)
    coarse, everywhere = at(slice(0, points, step)), cache(lambda: at(slice(None)))
    first = {p * (points // step) // _FIRST_POINTS for p in range(_FIRST_POINTS)}
    problem.rows += map(coarse[1], sorted(first))

    def separate(x: Array, tolerance: float) -> list[Row]:
        excess, point_row = coarse
        worst = _worst(excess(x), tolerance)
        if not worst and step > 1 and tolerance < ROUGH_TOLERANCE:
            excess, point_row = everywhere()
            worst = _worst(excess(x), tolerance)
        return list(map(point_row, worst))

    problem.separators.append(separate)


def _worst(excess: Array, tolerance: float) -> list[int]:
    """The worst point of each stretch, since neighbours give nearly the same row."""
    length = -(-len(excess) // _STRETCHES)
    peaks = (first + int(excess[first : first + length].argmax()) for first in range(0, len(excess), length))
    return [p for p in peaks if excess[p] > tolerance]
