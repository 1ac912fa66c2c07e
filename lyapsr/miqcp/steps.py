"""The convex steps: the best c on given terms for a fixed v, and the best v on given terms for a fixed c."""

import math

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import nnls

from ..core.checks import Array
from .formulation import Coefficients, add_field, add_lyapunov, add_point_rows, balances
from .highs import LinearProgram
from .losses import SquaredLoss
from .problem import Problem
from .statement import Form, Program, form_of

# Kept clear of each limit, so that neither a solver's tolerance nor rounding carries a solution over it.
_CLEARANCE = 2e-8


def best_field(program: Program, form: Form, v: Array | None = None) -> Array | None:
    """The c of least loss on these terms (positions in `c.ravel()`), or None if there is none.

    Given v, V must decrease along f at every point.
    """
    lower, upper = bounds_on(program, form)
    if np.any(lower > upper):
        return None
    if isinstance(program.loss, SquaredLoss):
        c = _least_squares(program, program.loss, lower, upper, v)
    else:
        problem = Problem()
        field = add_field(problem, program, lower, upper, choose=False)
        if v is not None:
            add_decrease_in_c(problem, program, field, v)
        x = LinearProgram(problem).minimise()
        c = None if x is None else field.read(x)
    if c is None:
        return None
    c[np.abs(c) < 1e-13 * program.loss.units] = 0
    return _balanced(np.clip(c, lower, upper).reshape(program.lower.shape), program.terms_at_rest)


def best_lyapunov(program: Program, c: Array, form: Form | None = None) -> tuple[Array, float] | None:
    """The positive V on these terms that decreases along f by the widest margin, and that margin.

    The margin is the least of -(V̇ + min_decay·V)/size, for a V/size of mean 1. It is negative where
    no V on these terms decreases. None means that none is even positive.
    """
    if form == ():
        return None
    # Each exclusion costs binaries, so it joins only once it is broken.
    excluded: list[Array] = []
    for _ in range(len(program.excluded) + 1):
        found = _widest_margin(program, c, form, excluded)
        if found is None or not (broken := program.exclusions_broken(found[0])):
            return found
        excluded += broken
    return None


def _widest_margin(
    program: Program, c: Array, form: Form | None, excluded: list[Array]
) -> tuple[Array, float] | None:
    problem = Problem()
    v = add_lyapunov(problem, program, form, excluded=excluded, clearance=1e-6)
    rows = program.rows_in_v(c)[:, v.live] * v.units
    rate = float(np.abs(rows).mean()) if rows.any() else 1.0
    margin = problem.add(-math.inf, math.inf, cost=-1.0)
    add_point_rows(problem, np.append(v.columns, margin), np.column_stack([rows / rate, np.ones(len(rows))]))
    x = LinearProgram(problem).minimise()
    return None if x is None else (_read_lyapunov(program, v, x), float(x[margin[0]] * rate))


def joint_step(program: Program, c: Array, v: Array, radius: float) -> tuple[Array, float] | None:
    """The v near this one that allows the least loss, to first order, and that loss."""
    problem, shares = Problem(), program.shares(v)
    field = add_field(problem, program, *bounds_on(program, form_of(c)), choose=False, near=c)
    ranges = shares - radius, shares + radius
    lyapunov = add_lyapunov(problem, program, form_of(v), ranges=ranges, excluded=(), clearance=1e-6)
    in_c, in_v = program.rows_in_c(shares / program.term_sizes)[0], program.rows_in_v(c)
    rows = np.hstack([in_c[:, field.live] * field.units, in_v[:, lyapunov.live] * lyapunov.units])
    sizes = np.abs(rows).mean(axis=1) + 1e-300
    columns = np.append(field.columns, lyapunov.columns)
    add_point_rows(problem, columns, rows / sizes[:, None], in_c @ c.ravel() / sizes)
    x = LinearProgram(problem).minimise()
    return None if x is None else (_read_lyapunov(program, lyapunov, x), float(problem.cost @ x))


def bounds_on(program: Program, form: Form) -> tuple[Array, Array]:
    """Flattened bounds that keep c to these terms. They cross if a term that must be there is left out."""
    used = np.isin(np.arange(program.lower.size), form)
    lower, upper = program.lower.ravel(), program.upper.ravel()
    return np.where(used, lower, np.maximum(lower, 0)), np.where(used, upper, np.minimum(upper, 0))


def add_decrease_in_c(problem: Problem, program: Program, c: Coefficients, v: Array) -> None:
    rows, limits = _decrease_in_c(program, v, c.live)
    add_point_rows(problem, c.columns, rows * c.units, limits)


def _decrease_in_c(program: Program, v: Array, live: np.ndarray) -> tuple[Array, Array]:
    rows, limits = program.rows_in_c(v)
    rows = rows[:, live]
    sizes = np.abs(rows) @ program.loss.units[live] / max(1, len(live)) + np.abs(limits)
    sizes[sizes == 0] = 1
    return rows / sizes[:, None], limits / sizes - _CLEARANCE * rows.any(axis=1)


def _read_lyapunov(program: Program, v: Coefficients, x: Array) -> Array:
    values = _balanced(v.read(np.where(np.abs(x) < 1e-12, 0.0, x))[None], program.lyapunov_terms_at_rest)[0]
    return values * (program.lyapunov_bound / np.abs(values).max())


def _balanced(values: Array, at_rest: Array) -> Array:
    """Take up what a solver's tolerance left of each row's value at rest in its largest contribution."""
    for coefficients in values:
        parts = coefficients * at_rest
        if parts.any():
            k = np.abs(parts).argmax()
            coefficients[k] = 0.0 - np.delete(parts, k).sum() / at_rest[k]
    return values


def _least_squares(
    program: Program, loss: SquaredLoss, lower: Array, upper: Array, v: Array | None
) -> Array | None:
    """Lawson and Hanson's reduction of least squares under inequalities to non-negative least squares."""
    free, size = lower < upper, len(lower)
    c = np.where(free, 0.0, lower)
    equalities = balances(program)
    c[free] = np.linalg.lstsq(equalities[:, free], -equalities @ c)[0]
    if np.any(np.abs(equalities @ c) > 1e-9 * (np.abs(equalities) @ np.abs(c))):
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
    whitened = solve_triangular(r, basis.T, trans="T").T
    c = c + whitened @ (q[: len(matrix)].T @ (loss.target - loss.matrix @ c))
    normals = rows @ whitened
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    excess = (rows @ c - limits) / lengths
    if excess.max() > 0:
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
