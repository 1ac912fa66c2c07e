"""The convex parts of the program: the best c for a fixed v, the best v for a fixed c, and bounds.

c holds the coefficients of the vector field f, and v those of the Lyapunov function V. A support is the set
of terms in use, and r is the distance from the equilibrium. Once the supports are chosen, only constraint
(14) of Li and Mitrai's paper, V̇ ≤ -α₂·V at every sample, is not convex, and it is linear in either of c and
v. `program.rows_in_v(c)` and `program.rows_in_c(v)` write it in those two ways, with a row for each point.

A `Subproblem` collects variables and rows. `add_field` adds c with the loss as the cost, and `add_lyapunov`
adds v with V's positivity. A variable times its entry of `units` is a coefficient. Those of v are V's shares:
the part of V that each term makes up. Most rows are lazy, which means that they are added once violated.

These problems run on HiGHS whichever mixed-integer solver was chosen, so that both end on the same numbers.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import nnls

from ..core.checks import Array, Indices, Interval
from ..core.dynamics import Support, support_of
from ..core.linear_program import LazyLinearProgram, LinearRow
from ..core.tolerances import LAST_DIGITS_ERROR, NUMERICAL_FLOOR, ROUNDING_ERROR
from .formulation import CoefficientVariables, add_field, add_lyapunov, add_point_rows
from .program import Program, SquaredLoss, breaks_equalities
from .solvers import LYAPUNOV_CHOICE_NODES, SEPARATION_IN_TOLERANCES, Subproblem

# The ridge of least squares, as a share of the matrix's magnitude. It only settles what the loss cannot.
_RIDGE_SHARE = 1e-8

# In rows that are scaled to about 1, (14) is kept by this much. That exceeds the tolerance of HiGHS, so that
# the results pass the program's check, which allows only for rounding.
_DECREASE_CLEARANCE = 2e-8
# The limits on rounds and iterations are far above the usual need. They only end a stall.
_MAX_LAZY_ROUNDS = 300
_NNLS_ITERATIONS_PER_ROW = 30
# The tolerances are tighter than those of the mixed-integer solvers, since these results are the final ones.
_LINEAR_PROGRAM_OPTIONS = {
    "primal_feasibility_tolerance": ROUNDING_ERROR,
    "dual_feasibility_tolerance": ROUNDING_ERROR,
    "mip_feasibility_tolerance": ROUNDING_ERROR,
    "mip_rel_gap": NUMERICAL_FLOOR,
    "mip_max_nodes": LYAPUNOV_CHOICE_NODES,
    "mip_heuristic_effort": 0.0,
    "simplex_iteration_limit": 50_000,
    "small_matrix_value": LAST_DIGITS_ERROR,
}


class LyapunovCandidate(NamedTuple):
    """A positive V, and its margin along some f: the least of -(V̇ + α₂V)/r², for a V/r² of mean 1."""

    v: Array
    margin: float

    @property
    def decreases(self) -> bool:
        """Whether V meets (14) at every point."""
        return self.margin >= 0


def best_field(program: Program, support: Support, v: Array | None = None) -> Array | None:
    """Return the c of least loss on this support, or None. If v is given, that V must decrease along f."""
    lower, upper = bounds_on(program, support)
    if np.any(lower > upper):
        return None
    if isinstance(program.loss, SquaredLoss):
        c = _least_squares(program, program.loss, lower, upper, v)
    else:
        c = _least_absolute_errors(program, lower, upper, v)
    if c is None:
        return None
    # What the solver's rounding leaves of a zero would count as a term.
    c[np.abs(c) < LAST_DIGITS_ERROR * program.loss.units] = 0
    c = np.clip(c, lower, upper).reshape(program.lower.shape)
    return _cancel_at_equilibrium(c, program.terms_at_equilibrium)


def best_lyapunov(program: Program, c: Array, support: Support | None = None) -> LyapunovCandidate | None:
    """Return the positive V on this support that decreases along f by the widest margin.

    The margin is negative where no V on this support decreases. None means that none is even positive.
    """
    if support == ():
        return None
    # V must keep away from the rejected values in `program.excluded`. Each costs binary variables, so it
    # joins the problem only once it is violated.
    excluded: list[Array] = []
    for _ in range(len(program.excluded) + 1):
        problem = Subproblem()
        variables = add_lyapunov(problem, program, support, excluded=excluded, clearance=NUMERICAL_FLOOR)
        decrease = program.rows_in_v(c)[:, variables.positions] * variables.units
        row_unit = float(np.abs(decrease).mean()) if decrease.any() else 1.0
        # Maximise the margin m, subject to decrease @ v + m <= 0 at every point.
        (margin_column,) = problem.add_variables(-math.inf, math.inf, cost=-1.0)
        rows = np.column_stack([decrease / row_unit, np.ones(len(decrease))])
        add_point_rows(problem, np.append(variables.columns, margin_column), rows)
        x = _minimise(problem)
        if x is None:
            break
        v = _read_lyapunov(program, variables, x)
        violated = program.exclusions_violated(v)
        if not violated:
            return LyapunovCandidate(v, float(x[margin_column] * row_unit))
        excluded += violated
    return None


def linearised_update(program: Program, c: Array, v: Array, radius: float) -> tuple[Array, float] | None:
    """Move c and v together, with (14) linearised about them. Returns the new v and the predicted loss.

    The supports stay, and no share of V moves by more than `radius`, which is the trust region. Such
    updates polish a solution where improving c and v in turn has stalled. None means that the solver failed.
    """
    problem = Subproblem()
    shares = program.shares(v)
    new_c = add_field(problem, program, bounds_on(program, support_of(c)), tangent_point=c)
    trust_region = shares - radius, shares + radius
    new_v = add_lyapunov(
        problem, program, support_of(v), share_bounds=trust_region, excluded=(), clearance=NUMERICAL_FLOOR
    )
    # For a bilinear g, g(c', v') ≈ g(c', v) + g(c, v') - g(c, v).
    v_at_solver_scale = shares / program.lyapunov_scales
    in_c, _ = program.rows_in_c(v_at_solver_scale)
    in_v = program.rows_in_v(c)
    rows = np.hstack([in_c[:, new_c.positions] * new_c.units, in_v[:, new_v.positions] * new_v.units])
    row_units = np.abs(rows).mean(axis=1) + np.finfo(float).tiny
    columns = np.append(new_c.columns, new_v.columns)
    add_point_rows(problem, columns, rows / row_units[:, None], in_c @ c.ravel() / row_units)
    x = _minimise(problem)
    if x is None:
        return None
    return _read_lyapunov(program, new_v, x), float(problem.cost @ x)


def tightened_bounds(
    problem: Subproblem, columns: Indices, rounds: int, must_stop: Callable[[], bool]
) -> Interval | None:
    """Tighten the bounds of these variables by minimising and maximising each. None means infeasible.

    Each solve gets a number of `rounds` of lazy constraints. Stopping early only leaves the bounds wider.
    Branch and bound needs narrow bounds on c and v, which tighten the relaxation of their products.
    """
    linear = _linear_program(problem)
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    for column, sign in itertools.product(columns, (1.0, -1.0)):
        if lower[column] == upper[column] or must_stop():
            continue
        linear.set_cost(sign * (np.arange(len(lower)) == column))
        x = linear.solve(_separator(problem), rounds)
        if x is None and linear.infeasible:
            return None
        if x is not None:
            # The new bound is moved outwards by what the solver may be wrong.
            end = x[column] - sign * NUMERICAL_FLOOR * (1 + abs(x[column]))
            side = lower if sign > 0 else upper
            side[column] = np.clip(end, lower[column], upper[column])
    return lower[columns], upper[columns]


def cost_lower_bound(problem: Subproblem, rounds: int) -> float:
    """Return a lower bound on the problem's cost, after a number of `rounds` of lazy constraints.

    It is ∞ if the problem is infeasible, and -∞ if the solver fails.
    Branch and bound discards a whole range of c where this bound shows that it holds no better model.
    """
    linear = _linear_program(problem)
    linear.set_cost(np.array(problem.cost) * problem.cost_scale)
    x = linear.solve(_separator(problem), rounds)
    if x is None:
        return math.inf if linear.infeasible else -math.inf
    return float(problem.cost @ x)


def bounds_on(program: Program, support: Support) -> Interval:
    """Return flattened bounds that keep c to this support.

    If it leaves out a term whose own bounds do not allow zero, that term's bounds cross, so no c meets them.
    """
    used = np.isin(np.arange(program.lower.size), support)
    lower, upper = program.lower.ravel(), program.upper.ravel()
    return np.where(used, lower, np.maximum(lower, 0)), np.where(used, upper, np.minimum(upper, 0))


def add_decrease_in_c(problem: Subproblem, program: Program, c: CoefficientVariables, v: Array) -> None:
    """Add the decrease of V (14) for a fixed v, where it is linear in c, so that f is fitted to suit V."""
    rows, limits = _scaled_decrease_rows(program, v, c.positions)
    add_point_rows(problem, c.columns, rows * c.units, limits)


def _scaled_decrease_rows(program: Program, v: Array, positions: Indices) -> tuple[Array, Array]:
    """Write (14) as `rows @ c[positions] <= limits`, with a small clearance.

    Each row is scaled to about 1, so that a solver's absolute tolerance means the same at every point.
    """
    rows, limits = program.rows_in_c(v)
    rows = rows[:, positions]
    row_units = np.abs(rows) @ program.loss.units[positions] / max(1, len(positions)) + np.abs(limits)
    row_units[row_units == 0] = 1
    return rows / row_units[:, None], limits / row_units - _DECREASE_CLEARANCE * rows.any(axis=1)


def _minimise(problem: Subproblem) -> Array | None:
    """Solve a subproblem without products on HiGHS. Returns its optimal point, or None."""
    linear = _linear_program(problem)
    linear.set_cost(np.array(problem.cost) * problem.cost_scale)
    return linear.solve(_separator(problem), _MAX_LAZY_ROUNDS)


def _linear_program(problem: Subproblem) -> LazyLinearProgram:
    """Hand the subproblem's variables and rows to HiGHS. The caller sets the cost."""
    bounds = np.array(problem.lower), np.array(problem.upper)
    linear = LazyLinearProgram(*bounds, _LINEAR_PROGRAM_OPTIONS, integers=np.flatnonzero(problem.binary))
    linear.add_rows(problem.rows)
    return linear


def _separator(problem: Subproblem) -> Callable[[Array], list[LinearRow]]:
    """Return the function with which HiGHS finds the lazy constraints that a point violates.

    Where the last rows did not move the point, HiGHS takes them as met, so the function gives no more.
    """
    last = np.empty(0)

    def separate(x: Array) -> list[LinearRow]:
        nonlocal last
        has_stalled = np.array_equal(x, last)
        last = x
        return [] if has_stalled else problem.separate(x, SEPARATION_IN_TOLERANCES * ROUNDING_ERROR)

    return separate


def _read_lyapunov(program: Program, variables: CoefficientVariables, x: Array) -> Array:
    """Return v from a solver's point, scaled so that its largest coefficient lies on the bound.

    The solver's V has a fixed scale. Of all its multiples, this one clears V ≥ α₁·r² by the most.
    """
    v = variables.read(np.where(np.abs(x) < LAST_DIGITS_ERROR, 0.0, x))
    v = _cancel_at_equilibrium(v[None], program.lyapunov_terms_at_equilibrium)[0]
    return v * (program.lyapunov_bound / np.abs(v).max())


def _cancel_at_equilibrium(coefficients: Array, terms_at_equilibrium: Array) -> Array:
    """Make each row's sum of terms zero at the equilibrium, in place. A solver leaves it only nearly so.

    The term that is largest there takes up the difference, since that changes its coefficient least.
    """
    for row in coefficients:
        parts = row * terms_at_equilibrium
        if parts.any():
            k = np.abs(parts).argmax()
            row[k] = 0.0 - np.delete(parts, k).sum() / terms_at_equilibrium[k]
    return coefficients


def _least_absolute_errors(program: Program, lower: Array, upper: Array, v: Array | None) -> Array | None:
    """Return the flattened c of `best_field` for the paper's loss, which is a linear program."""
    problem = Subproblem()
    c = add_field(problem, program, (lower, upper))
    if v is not None:
        add_decrease_in_c(problem, program, c, v)
    x = _minimise(problem)
    return None if x is None else c.read(x)


def _least_squares(
    program: Program, loss: SquaredLoss, lower: Array, upper: Array, v: Array | None
) -> Array | None:
    """Return the flattened c of `best_field` for a squared loss, by Lawson and Hanson's reduction.

    The equalities are eliminated, and the loss is whitened. What is left is the shortest move from the
    unconstrained optimum that meets the inequalities.
    """
    identity = np.eye(len(lower))
    free = lower < upper
    # The equalities say that f vanishes at the equilibrium. Every c + basis @ y meets them.
    equalities = program.field_equalities
    c = np.where(free, 0.0, lower)
    c[free] = np.linalg.lstsq(equalities[:, free], -equalities @ c)[0]
    if breaks_equalities(equalities, c):
        return None
    basis = identity[:, free] @ null_space(equalities[:, free]) if free.any() else identity[:, :0]

    # The inequalities are rows @ c <= limits.
    rows = np.vstack([identity[free], -identity[free]])
    limits = np.concatenate([upper[free], -lower[free]])
    if v is not None:
        decrease_rows, decrease_limits = _scaled_decrease_rows(program, v, np.arange(len(c)))
        rows = np.vstack([rows, decrease_rows])
        limits = np.concatenate([limits, decrease_limits])

    if basis.shape[1]:  # Otherwise the equalities and the bounds leave no choice.
        matrix = loss.matrix @ basis
        ridge = _RIDGE_SHARE * (np.abs(matrix).max() or 1.0) * np.eye(basis.shape[1])
        q, r = np.linalg.qr(np.vstack([matrix, ridge]))
        # c becomes the unconstrained optimum, and a move of -whitened @ z from there raises the loss by |z|².
        whitened = solve_triangular(r, basis.T, trans="T").T
        c = c + whitened @ (q[: len(matrix)].T @ (loss.target - loss.matrix @ c))
        violations = rows @ c - limits
        if violations.max() > 0:
            z = _least_distance(rows @ whitened, violations)
            if z is None:
                return None
            c = c - whitened @ z
    return c if np.all(rows @ c <= limits + _DECREASE_CLEARANCE) else None


def _least_distance(normals: Array, violations: Array) -> Array | None:
    """Return the shortest z with `normals @ z >= violations`, or None. Some violation must be positive.

    It follows from the residual of the dual problem, which is non-negative least squares. Where that
    residual vanishes, the inequalities contradict each other. If it only nearly does, z is huge and
    unreliable, so the caller must check it.
    """
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    distances = violations / lengths
    system = np.vstack([-(normals / lengths[:, None]).T, distances / distances.max()])
    target = np.eye(len(system))[-1]
    try:
        multipliers, _ = nnls(system, target, maxiter=_NNLS_ITERATIONS_PER_ROW * len(distances))
    except RuntimeError:
        return None
    residual = system @ multipliers - target
    if residual[-1] >= 0:
        return None
    return residual[:-1] / residual[-1] * distances.max()
