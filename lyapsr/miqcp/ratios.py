"""Bound tightening on the ratios of f's coefficients: for which of them could any V decrease?

Scaling f only scales V̇, so the ratios decide. For one f, Farkas' lemma refutes every V at once, by weights
on the points under which no V̇ averages low enough. Here the weights may vary linearly with the ratios, which
is the second level of Sherali and Adams' hierarchy. That refutes a whole range of undamped oscillators in one
linear program. Each misses (14) by α₂ alone, so spatial branching would need ranges about as narrow as α₂.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from ..core.checks import Array, Interval
from ..core.linear_program import LinearRow
from .convex_steps import least_cost
from .formulation import COARSE_POINTS, worst_of_each_stretch
from .program import Program
from .subproblem import FRACTIONAL_TOLERANCE, TOLERANCE, Subproblem, row

# Each ratio takes several dense linear programs. Beyond so many variables × ratios, branching is faster.
_MOST_WORK = 100
# A refutation that takes more rounds of lazy constraints is given up.
_ROUNDS = 30
# Each range is shaved in whole slices, of which it has so many.
_SLICES = 16


def ratio_cuts(program: Program, bounds: Interval, must_stop: Callable[[], bool]) -> Array | None:
    """`cuts @ c.ravel() <= 0` for every c within the flattened bounds that has a V. None if no c has one."""
    lower, upper = bounds
    sizes = np.maximum(-lower, upper)
    moving = np.flatnonzero((sizes > 0) & np.tile(program.field_rows.any(axis=0), len(program.lower)))
    # Each coefficient's least size over its greatest. It is positive only if the sign is settled.
    steadiness = np.maximum(lower, -upper)[moving] / sizes[moving]
    variables = math.comb(len(moving) + 1, 2) * len(program.term_sizes)
    if variables * (len(moving) - 1) > _MOST_WORK or not np.any(steadiness > 0):
        return np.empty((0, len(sizes)))
    pivot = moving[steadiness.argmax()]
    others, unit = moving[moving != pivot], np.eye(len(sizes))
    along = np.sign(upper[pivot]) * unit[pivot]  # along @ c is |c_pivot|, the ratios' denominator.
    corners = np.array([top[others] / abs(bottom[pivot]) for top in bounds for bottom in bounds])
    start, step = corners.min(axis=0), np.ptp(corners, axis=0) / _SLICES

    def refuted(slices: Array) -> bool:
        low, high = start + step * slices
        # Of all multiples of an f, the largest decreases V fastest, so it stands for them all.
        edges = np.vstack([along + low @ unit[others], (high - low)[:, None] * unit[others]])
        return not must_stop() and no_lyapunov_function(program, sizes[pivot] * edges)

    if (slices := _shaved(len(others), refuted)) is None:
        return None
    low, high = start + step * slices
    return np.vstack([np.outer(low, along) - unit[others], unit[others] - np.outer(high, along)])


def _shaved(ratios: int, refuted: Callable[[Array], bool]) -> Array | None:
    """Shaving: drop slices from both ends of each range while they are refuted. Returns what is left."""
    left = np.outer([0, _SLICES], np.ones(ratios))  # (lower and upper end, ratios)
    if refuted(left):
        return None
    for ratio, (end, inwards) in itertools.product(range(ratios), enumerate((1, -1))):
        count = 1
        while count:
            width, piece = int(np.ptp(left[:, ratio])), left.copy()
            count = min(count, width)
            piece[1 - end, ratio] = left[end, ratio] + inwards * count
            if not refuted(piece):
                count //= 4
            elif count == width:
                return None
            else:
                left[end, ratio], count = piece[1 - end, ratio], 4 * count
    return left


def no_lyapunov_function(program: Program, edges: Array) -> bool:
    """Whether it is certain that no V, of any length, decreases along any c = t @ edges.

    t = (1, θ), with θ in the unit cube. The linear program's variables z[a, b] stand for t_a·t_b·v. (14) is
    multiplied by each factor θ_a ≥ 0 and 1 - θ_a ≥ 0, and V's positivity by each pair of factors. Its cost is
    how far V̇ falls short of (14), and its dual solution holds Farkas' weights.
    """
    # Any subset of the points gives a relaxation, so a long record is thinned.
    every = slice(None, None, max(1, len(program.growth_rows) // COARSE_POINTS))
    growth, reach = program.growth_rows[every], program.lyapunov_bound / program.min_growth
    # v = basis @ y meets the equalities, and the terms' collinearity does not reach the simplex method.
    basis = null_space(program.lyapunov_equalities / program.term_sizes) / program.term_sizes[:, None]
    triangle = np.linalg.qr(np.vstack([growth @ basis / math.sqrt(len(growth)), basis / reach]), mode="r")
    basis = basis @ np.linalg.inv(triangle)
    growth, limits = growth @ basis, reach * np.abs(np.linalg.pinv(basis, 0)).sum(axis=1)
    # change[p, a] @ y is V̇/r² at point p along edge a. The first also carries α₂V/r².
    change = np.stack([program.rows_in_v(c.reshape(program.lower.shape))[every] for c in edges], axis=1)
    change[:, 1:] -= program.decay_rows[every, None]
    change = change @ basis
    change /= np.abs(change).mean() or 1.0

    problem, unit = Subproblem(), np.eye(len(edges))
    z = np.empty((len(edges), len(edges), len(limits)), dtype=np.intp)
    for a, b in itertools.combinations_with_replacement(range(len(edges)), 2):
        z[a, b] = z[b, a] = problem.add(-limits, limits)
    (shortfall,) = problem.add(-1.0, math.inf, cost=1.0)
    problem.rows.append(row(z[0, 0], program.mean_growth @ basis, 1, 1))
    factors = np.vstack([unit[1:], unit[0] - unit[1:]]) if len(edges) > 1 else unit

    def lifted(values: Array, slack: float) -> LinearRow:
        """Σ values[a, b] @ z[a, b] ≤ slack·shortfall."""
        totals = np.append(np.bincount(z.ravel(), values.ravel()), -slack)
        return row(np.arange(len(totals)), totals, upper=0)

    def separate(x: Array, _: float) -> list[LinearRow]:
        if x[shortfall] > TOLERANCE:
            return []  # More rows could only raise it.
        rows = []
        for factor in factors:
            excess = np.tensordot(change, np.tensordot(factor, x[z], 1), 2) - x[shortfall]
            worst = worst_of_each_stretch(excess, TOLERANCE)
            rows += [lifted(np.multiply.outer(factor, change[p]), 1.0) for p in worst]
        for first, second in itertools.combinations_with_replacement(factors, 2):
            # Some multiple of V meets both α₁ and the bound only if |v_k| ≤ reach·V/r² for all k and points.
            pair = np.outer(first, second)
            y = np.tensordot(pair, x[z], 2)
            largest = basis[np.abs(basis @ y).argmax()]
            cone = np.sign(largest @ y) * largest / reach - growth[(growth @ y).argmin()]
            if cone @ y > FRACTIONAL_TOLERANCE:
                rows.append(lifted(np.multiply.outer(pair, cone), 0.0))
        return rows

    problem.separators.append(separate)
    return least_cost(problem, _ROUNDS) > TOLERANCE
