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

from ..core.checks import Array, Indices, Interval
from ..core.linear_program import LinearRow
from .convex_steps import least_cost
from .formulation import COARSE_POINTS, worst_of_each_stretch
from .program import Program
from .subproblem import FRACTIONAL_TOLERANCE, TOLERANCE, Subproblem, row

# Each ratio takes several dense linear programs. Beyond so many variables × ratios, branching is faster.
_MOST_WORK = 100
# A refutation that takes more rounds of lazy constraints is given up.
_ROUNDS = 30
# A face is shaved in whole cells, of which it has so many.
_CELLS = 256
# A coefficient that keeps this share of its greatest size serves as the denominator of all ratios.
_STEADY = 0.25


def few_ratios(program: Program, terms: int) -> bool:
    """Whether `promising_cones` pays for an f of so many terms."""
    return (terms - 1) * math.comb(terms + 1, 2) * len(program.term_sizes) <= _MOST_WORK


def promising_cones(
    program: Program, bounds: Interval, too_costly: Callable[[Array], bool], must_stop: Callable[[], bool]
) -> list[Array]:
    """Cones that hold every f ≠ 0 within the flattened bounds that has a V, and is not too costly.

    A cone is a matrix of cuts, `cuts @ c.ravel() <= 0`. `too_costly` is asked about a whole cone.
    """
    unit = np.eye(program.lower.size)
    varies = np.tile(program.field_rows.any(axis=0), len(program.lower))
    moving = np.flatnonzero(varies & np.any(bounds, axis=0))
    if not len(moving) or not few_ratios(program, len(moving)):
        return [unit[:0]]

    def shaved_cone(pivot: int, end: float, face: Array) -> Array | None:
        others = unit[moving[moving != pivot]]

        def cone(part: Array) -> Array:
            scale = unit[pivot] / end  # c is `scale @ c` times a point of the face.
            return np.vstack([-scale, np.outer(part[0], scale) - others, others - np.outer(part[1], scale)])

        def refuted(part: Array) -> bool:
            # Of all multiples of an f, the largest decreases V fastest. So the face stands for its cone.
            edges = np.vstack([end * unit[pivot] + part[0] @ others, np.ptp(part, axis=0)[:, None] * others])
            return not must_stop() and (too_costly(cone(part)) or no_lyapunov_function(program, edges))

        left = _shaved(face @ others.T, refuted)
        return None if left is None else cone(left)

    cones = itertools.starmap(shaved_cone, _far_faces(np.array(bounds), moving))
    return [cone for cone in cones if cone is not None]


def _far_faces(box: Array, moving: Indices) -> list[tuple[int, float, Array]]:
    """Faces that the box's c meet when scaled up: the fixed coefficient, its value, and a box."""
    sizes = np.abs(box).max(axis=0)
    steadiness = np.maximum(box[0], -box[1])[moving] / sizes[moving]
    if steadiness.max() < _STEADY:
        ends = [(m, sign, box[side, m]) for m in moving.tolist() for side, sign in enumerate((-1, 1))]
        return [(m, end, box) for m, sign, end in ends if sign * end > 0]
    # One face, made wide enough, keeps the branch in one piece.
    pivot = int(moving[steadiness.argmax()])
    corners = np.vstack([box, box / steadiness.max()])
    face = np.array([corners.min(axis=0), corners.max(axis=0)])
    return [(pivot, math.copysign(sizes[pivot], box[0, pivot]), face)]


def _shaved(face: Array, refuted: Callable[[Array], bool]) -> Array | None:
    """Shaving: drop slices from each side of a face `(2, ratios)` while they are refuted. None if all are."""
    if refuted(face):
        return None
    ratios = face.shape[1]
    slices = round(_CELLS ** (1 / max(1, ratios)))
    left, step = np.outer([0, slices], np.ones(ratios, dtype=int)), np.ptp(face, axis=0) / slices
    for ratio, (side, inwards) in itertools.product(range(ratios), enumerate((1, -1))):
        # The thinnest slice goes first, as it shows at once that a side will not give. Then bisection.
        count, first = 1, True
        while count:
            width, part = np.ptp(left[:, ratio]), left.copy()
            count = min(count, width)
            part[1 - side, ratio] = left[side, ratio] + inwards * count
            if not refuted(face[0] + step * part):
                count //= 2
            elif count == width:
                return None
            else:
                left[side, ratio] = part[1 - side, ratio]
                count, first = slices // 2 if first else count, False
    return face[0] + step * left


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
    # Any positive V makes this feasible, so a verdict of infeasible is not believed.
    return TOLERANCE < least_cost(problem, _ROUNDS) < math.inf
