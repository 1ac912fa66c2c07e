"""With the terms chosen, the best c for a fixed v and the best v for a fixed c are convex problems.

They run on HiGHS whichever solver was chosen, so that both end on the same numbers.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import nnls

from ..core.checks import Array, Indices, Interval
from ..core.dynamics import Support, support_of
from ..core.linear_program import LazyLinearProgram, LinearRow
from .formulation import CoefficientVariables, add_field, add_lyapunov, add_point_rows
from .losses import SquaredLoss
from .program import EQUALITY_TOLERANCE, Program
from .subproblem import Subproblem

# Tighter than the mixed-integer solvers', since these solutions go to the program's check.
_TOLERANCE = 1e-9
# Kept clear of (14) and of the other limits, so that no tolerance or rounding carries a solution over.
_CLEARANCE, BOUND_CLEARANCE = 2e-8, 1e-6
# Below these, a scaled coefficient of f or a share of V is the simplex method's rounding error.
_ZERO_IN_F, _ZERO_IN_V = 1e-13, 1e-12
# The limits on rounds, nodes and iterations are far above the usual need. They only end a stall.
_ROUNDS = 300
_OPTIONS = {
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "mip_feasibility_tolerance": _TOLERANCE,
    "mip_rel_gap": 1e-6,
    "mip_max_nodes": 2_000,
    "mip_heuristic_effort": 0.0,
    "simplex_iteration_limit": 50_000,
    "small_matrix_value": 1e-12,
}


def best_field(program: Program, support: Support, v: Array | None = None) -> Array | None:
    """The c of least loss on this support, or None if there is none. Given v, V must decrease along f."""
    lower, upper = bounds_on(program, support)
    if np.any(lower > upper):
        return None
    if isinstance(program.loss, SquaredLoss):
        c = _least_squares(program, program.loss, lower, upper, v)
    else:
        problem = Subproblem()
        field = add_field(problem, program, (lower, upper))
        if v is not None:
            add_decrease_in_c(problem, program, field, v)
        c = None if (x := _minimise(problem)) is None else field.read(x)
    if c is None:
        return None
    c[np.abs(c) < _ZERO_IN_F * program.loss.units] = 0
    return _vanishing(np.clip(c, lower, upper).reshape(program.lower.shape), program.terms_at_equilibrium)


def best_lyapunov(program: Program, c: Array, support: Support | None = None) -> tuple[Array, float] | None:
    """The positive V on this support that decreases along f by the widest margin, and that margin.

    The margin is the least of -(V̇ + α₂V)/r², for a V/r² of mean 1. It is negative where no V on this
    support decreases. None means that none is even positive.
    """
    if support == ():
        return None
    # Each exclusion costs binaries, so it joins only once it is violated.
    excluded: list[Array] = []
    for _ in range(len(program.excluded) + 1):
        problem = Subproblem()
        variables = add_lyapunov(problem, program, support, excluded=excluded, clearance=BOUND_CLEARANCE)
        rows = program.rows_in_v(c)[:, variables.live] * variables.units
        rate = float(np.abs(rows).mean()) if rows.any() else 1.0
        margin = problem.add(-math.inf, math.inf, cost=-1.0)
        rows = np.column_stack([rows / rate, np.ones(len(rows))])
        add_point_rows(problem, np.append(variables.columns, margin), rows)
        if (x := _minimise(problem)) is None:
            break
        v = _read_lyapunov(program, variables, x)
        if not (violated := program.exclusions_violated(v)):
            return v, float(x[margin[0]] * rate)
        excluded += violated
    return None


def linearised_step(program: Program, c: Array, v: Array, radius: float) -> tuple[Array, float] | None:
    """The v within a trust region that allows the least loss, with (14) linearised, and that loss."""
    problem, shares = Subproblem(), program.shares(v)
    field = add_field(problem, program, bounds_on(program, support_of(c)), near=c)
    ranges = shares - radius, shares + radius
    new = add_lyapunov(problem, program, support_of(v), ranges=ranges, excluded=(), clearance=BOUND_CLEARANCE)
    # For the bilinear g, g(c', v') ≈ g(c', v) + g(c, v') - g(c, v).
    in_c, in_v = program.rows_in_c(shares / program.term_sizes)[0], program.rows_in_v(c)
    rows = np.hstack([in_c[:, field.live] * field.units, in_v[:, new.live] * new.units])
    sizes = np.abs(rows).mean(axis=1) + np.finfo(float).tiny
    add_point_rows(
        problem, np.append(field.columns, new.columns), rows / sizes[:, None], in_c @ c.ravel() / sizes
    )
    x = _minimise(problem)
    return None if x is None else (_read_lyapunov(program, new, x), float(problem.cost @ x))


def tightened_bounds(
    problem: Subproblem, columns: Indices, rounds: int, must_stop: Callable[[], bool]
) -> Interval | None:
    """Optimisation-based bound tightening: minimise and maximise each variable. None if infeasible."""
    linear, lower, upper = _linear_program(problem), np.array(problem.lower), np.array(problem.upper)
    for column, sign in itertools.product(columns, (1.0, -1.0)):
        if lower[column] == upper[column] or must_stop():
            continue
        linear.set_cost(sign * (np.arange(len(lower)) == column))
        x = linear.solve(_separator(problem), rounds)
        if x is None and linear.infeasible:
            return None
        if x is not None:
            end = x[column] - sign * BOUND_CLEARANCE * (1 + abs(x[column]))
            (lower if sign > 0 else upper)[column] = np.clip(end, lower[column], upper[column])
    return lower[columns], upper[columns]


def least_cost(problem: Subproblem, rounds: int) -> float:
    """A lower bound on the cost, after so many rounds of lazy constraints. It is -∞ if the solver fails."""
    linear = _linear_program(problem)
    linear.set_cost(np.array(problem.cost) * problem.cost_scale)
    if (x := linear.solve(_separator(problem), rounds)) is None:
        return math.inf if linear.infeasible else -math.inf
    return float(problem.cost @ x)


def bounds_on(program: Program, support: Support) -> Interval:
    """Flattened bounds that keep c to this support. They cross if a term that must be there is left out."""
    used = np.isin(np.arange(program.lower.size), support)
    lower, upper = program.lower.ravel(), program.upper.ravel()
    return np.where(used, lower, np.maximum(lower, 0)), np.where(used, upper, np.minimum(upper, 0))


def add_decrease_in_c(problem: Subproblem, program: Program, c: CoefficientVariables, v: Array) -> None:
    """(14) with v fixed."""
    rows, limits = _decrease_in_c(program, v, c.live)
    add_point_rows(problem, c.columns, rows * c.units, limits)


def _decrease_in_c(program: Program, v: Array, live: Indices) -> tuple[Array, Array]:
    """`program.rows_in_c`, with each row scaled to about 1."""
    rows, limits = program.rows_in_c(v)
    rows = rows[:, live]
    sizes = np.abs(rows) @ program.loss.units[live] / max(1, len(live)) + np.abs(limits)
    sizes[sizes == 0] = 1
    return rows / sizes[:, None], limits / sizes - _CLEARANCE * rows.any(axis=1)


def _minimise(problem: Subproblem) -> Array | None:
    linear = _linear_program(problem)
    linear.set_cost(np.array(problem.cost) * problem.cost_scale)
    return linear.solve(_separator(problem), _ROUNDS)


def _linear_program(problem: Subproblem) -> LazyLinearProgram:
    bounds = np.array(problem.lower), np.array(problem.upper)
    linear = LazyLinearProgram(*bounds, _OPTIONS, integers=np.flatnonzero(problem.binary))
    linear.add_rows(problem.rows)
    return linear


def _separator(problem: Subproblem) -> Callable[[Array], list[LinearRow]]:
    """The violated lazy constraints, or none where the last ones did not move the point."""
    last = np.empty(0)

    def separate(x: Array) -> list[LinearRow]:
        nonlocal last
        stalled, last = np.array_equal(x, last), x
        return [] if stalled else problem.separate(x, 3 * _TOLERANCE)

    return separate


def _read_lyapunov(program: Program, v: CoefficientVariables, x: Array) -> Array:
    """v, scaled so that its largest coefficient meets the bound."""
    values = v.read(np.where(np.abs(x) < _ZERO_IN_V, 0.0, x))
    values = _vanishing(values[None], program.lyapunov_terms_at_equilibrium)[0]
    return values * (program.lyapunov_bound / np.abs(values).max())


def _vanishing(sums: Array, at_equilibrium: Array) -> Array:
    """Each row's largest part takes up what the tolerance left of the row's value at the equilibrium."""
    for coefficients in sums:
        parts = coefficients * at_equilibrium
        if parts.any():
            k = np.abs(parts).argmax()
            coefficients[k] = 0.0 - np.delete(parts, k).sum() / at_equilibrium[k]
    return sums


def _least_squares(
    program: Program, loss: SquaredLoss, lower: Array, upper: Array, v: Array | None
) -> Array | None:
    """Lawson and Hanson's reduction of least squares under inequalities to non-negative least squares."""
    free, size = lower < upper, len(lower)
    # The equalities go first: every c + basis @ y meets them.
    c, equalities = np.where(free, 0.0, lower), program.field_equalities
    c[free] = np.linalg.lstsq(equalities[:, free], -equalities @ c)[0]
    if np.any(np.abs(equalities @ c) > EQUALITY_TOLERANCE * (np.abs(equalities) @ np.abs(c))):
        return None
    basis = np.eye(size)[:, free] @ null_space(equalities[:, free]) if free.any() else np.zeros((size, 0))
    rows = np.vstack([np.eye(size)[free], -np.eye(size)[free]])
    limits = np.concatenate([upper[free], -lower[free]])
    if v is not None:
        decrease, ends = _decrease_in_c(program, v, np.arange(size))
        rows, limits = np.vstack([rows, decrease]), np.concatenate([limits, ends])
    if not basis.shape[1]:
        return c if np.all(rows @ c <= limits + _CLEARANCE) else None
    matrix = loss.matrix @ basis
    # The ridge only settles directions that the loss cannot see.
    ridge = 1e-8 * (np.abs(matrix).max() or 1.0) * np.eye(basis.shape[1])
    q, r = np.linalg.qr(np.vstack([matrix, ridge]))
    # c becomes the unconstrained optimum, and a step of whitened @ z from there raises the loss by |z|².
    whitened = solve_triangular(r, basis.T, trans="T").T
    c = c + whitened @ (q[: len(matrix)].T @ (loss.target - loss.matrix @ c))
    normals = rows @ whitened
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    excess = (rows @ c - limits) / lengths
    if excess.max() > 0:
        # The shortest feasible z follows from the residual of its dual. There is none if that vanishes.
        system = np.vstack([-(normals / lengths[:, None]).T, excess / excess.max()])
        target = np.eye(len(system))[-1]
        try:
            residual = system @ nnls(system, target, maxiter=30 * len(excess))[0] - target
        except RuntimeError:
            return None
        if residual[-1] > -1e-14:
            return None
        c = c - whitened @ (residual[:-1] / residual[-1] * excess.max())
    return c if np.all(rows @ c <= limits + _CLEARANCE) else None
