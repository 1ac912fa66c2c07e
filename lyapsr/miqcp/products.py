"""The decrease of V (14) with both c and v free. It is linear in the products w_km = v_k·c_m.

A solver bounds each product by its McCormick envelope, which knows only the ranges of the two factors. So
the relaxation can give each term of V an f of its own, at no cost. The rows here limit that. Each is a
constraint on one side times a bound on the other: Sherali and Adams' reformulation-linearisation technique.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.checks import Array, Indices
from ..core.linear_program import LinearRow
from .formulation import COARSE_POINTS, CoefficientVariables, PointRows, add_equalities, add_lazily
from .program import Program
from .subproblem import FRACTIONAL_TOLERANCE, Subproblem, row

# Splitting a range of v tightens all of its products, so it comes first, unless c was cut down to a cone.
_V_COEFFICIENTS = 1
# Each cut is dense, so a round adds only the most violated of those that keep V positive.
_POSITIVITY_CUTS = 8


def add_decrease(
    problem: Subproblem,
    program: Program,
    c: CoefficientVariables,
    v: CoefficientVariables,
    ceiling: float,
    cone: Array,
) -> None:
    """V̇ ≤ -α₂V at every point, and its cuts.

    The loss is of no interest above `ceiling`, and the problem's rows already say `cone @ x[c.columns] <= 0`.
    """
    # A constant adds nothing to V̇, so V's needs no products.
    moving = np.flatnonzero(program.growth_rows[:, v.live].any(axis=0))
    ends = np.array([problem.lower, problem.upper])
    corners = ends[:, None, v.columns[moving], None] * ends[None, :, None, c.columns]  # (2, 2, k, m)
    w = problem.add(corners.min(axis=(0, 1)).ravel(), corners.max(axis=(0, 1)).ravel())
    w = w.reshape(len(moving), len(c.live))
    for own, factor in zip(w, v.columns[moving].tolist(), strict=True):
        problem.products += [(k, factor, m) for k, m in zip(own.tolist(), c.columns.tolist(), strict=True)]
        problem.priority[factor] = 0 if len(cone) else _V_COEFFICIENTS
        # f = 0 at the equilibrium, times v_k.
        add_equalities(problem, own, program.field_equalities[:, c.live] * c.units)
    mean = (program.mean_growth[v.live] * v.units)[moving]
    for own, factor in zip(w.T, c.columns, strict=True):
        # mean(V/r²) = 1, times c_m.
        problem.rows.append(row([*own, factor], [*mean, -1], 0, 0))
    products = _Products(program, c, v, moving, w, ceiling, cone)
    add_lazily(problem, len(program.points.terms), products.decrease_rows)
    problem.cut_generators.append(products.loss_cuts)
    # While f's terms are open, the ranges of c are too wide to be worth multiplying by.
    if not len(c.indicators):
        problem.cut_generators.append(products.positivity_cuts)


@dataclass(frozen=True, eq=False)
class _Products:
    """`w[k, m]` is the column of the product of `v.columns[moving[k]]` and `c.columns[m]`."""

    program: Program
    c: CoefficientVariables
    v: CoefficientVariables
    moving: Indices
    w: Indices
    ceiling: float
    cone: Array

    def decrease_rows(self, points: slice) -> PointRows:
        """At point p: Σ_km gradients[equation of m, k, p]·fields[m, p]·w_km + decay[p] @ v ≤ 0."""
        program, c, v, moving = self.program, self.c, self.v, self.moving
        equation, terms = np.divmod(c.live, program.lower.shape[1])
        gradients = program.points.lyapunov_gradients[points, v.live[moving]] * v.units[moving, None]
        gradients = np.ascontiguousarray(gradients.transpose(2, 1, 0))
        fields = (program.field_rows[points, terms] * c.units).T.copy()
        decay = program.decay_rows[points, v.live] * v.units
        parts = [(gradients[i], equation == i, fields[equation == i]) for i in np.unique(equation)]
        columns = np.append(self.w, v.columns)

        def excess(x: Array) -> Array:
            total, w = decay @ x[v.columns], x[self.w]
            for gradient, own, field in parts:
                total += np.einsum("kp,kp->p", gradient, w[:, own] @ field)
            return total

        def point_row(p: int) -> LinearRow:
            return row(columns, np.append(gradients[equation, :, p].T * fields[:, p], decay[p]), upper=0)

        return excess, point_row

    def loss_cuts(self, x: Array, lower: Array, upper: Array) -> list[LinearRow]:
        """Perspective cuts: the f that a term of V sees at either end of its range must pay its own loss.

        For l ≤ v_k ≤ u, a tangent `block ≥ s·c + o` times v_k - l, plus another times u - v_k, is linear:
        (u - l)·block ≥ s·(w_k - l·c) + o·(v_k - l) + s'·(u·c - w_k) + o'·(u - v_k).
        """
        c, loss, factors = self.c, self.program.loss, self.v.columns[self.moving]
        errors = np.abs(x[self.w] - np.outer(x[factors], x[c.columns])).sum(axis=1)
        k = int(errors.argmax())
        low, value, high = lower[factors[k]], x[factors[k]], upper[factors[k]]
        if min(value - low, high - value, errors[k]) < FRACTIONAL_TOLERANCE:
            return []

        def tangents(end: float) -> tuple[Array, Array]:
            """At (w_k - end·c) / (v_k - end), where the cut is deepest. That is c if w_k = v_k·c."""
            point = np.zeros(c.size)
            point[c.live] = (x[self.w[k]] - end * x[c.columns]) / (value - end) * c.units
            slopes, offsets = loss.tangents(point, self.ceiling)
            return slopes[:, c.live] * c.units / (high - low), offsets / (high - low)

        (s, o), (s_, o_) = tangents(low), tangents(high)
        columns = np.concatenate([self.w[k], c.columns, factors[[k]]])
        matrix, offsets = np.column_stack([s - s_, high * s_ - low * s, o - o_]), high * o_ - low * o
        violated = matrix @ x[columns] + offsets - x[c.blocks] > FRACTIONAL_TOLERANCE
        # One row for each part of the loss. One for each block would slow the LP more than it helps.
        return [
            row(
                [*columns, *c.blocks[own]],
                [*matrix[own].sum(0), *-np.ones(own.sum())],
                upper=-sum(offsets[own]),
            )
            for own in (violated & (loss.parts == part) for part in np.unique(loss.parts[violated]))
        ]

    def positivity_cuts(self, x: Array, lower: Array, upper: Array) -> list[LinearRow]:
        """Where a·c + b ≥ 0, as for a bound on c, (a·c + b)·V is a multiple of V and so positive like it.

        That is, it meets |v_k|·α₁/bound ≤ V/r² for every term k and every point, as in `add_lyapunov`.
        """
        (growth, weights), unit = self._positivity, np.eye(len(self.c.live))
        offsets = np.concatenate([-lower[self.c.columns], upper[self.c.columns], np.zeros(len(self.cone))])
        factors = np.column_stack([np.vstack([unit, -unit, -self.cone]), offsets])  # Each row is (a, b).
        columns = np.column_stack([self.w, self.v.columns[self.moving]])  # Row k is v_k·(c, 1).
        multiples = x[columns] @ factors.T
        values, sizes = growth @ multiples, weights[:, None] * np.abs(multiples)
        excess, rows = sizes.max(axis=0) - values.min(axis=0), []
        for j in np.argsort(-excess)[:_POSITIVITY_CUTS]:
            if excess[j] > FRACTIONAL_TOLERANCE:
                k, normal = sizes[:, j].argmax(), growth[values[:, j].argmin()].copy()
                normal[k] -= np.sign(multiples[k, j]) * weights[k]
                rows.append(row(columns.ravel(), np.outer(normal, factors[j]).ravel(), lower=0))
        return rows

    @cached_property
    def _positivity(self) -> tuple[Array, Array]:
        """V/r² at some of the points, and α₁/bound, both for the variables of the moving terms."""
        program, units = self.program, self.v.units[self.moving]
        growth = program.growth_rows[:: max(1, len(program.growth_rows) // COARSE_POINTS)]
        return growth[
            :, self.v.live[self.moving]
        ] * units, units * program.min_growth / program.lyapunov_bound
