"""The maximum-likelihood fit of given terms, by Gauss-Newton steps that are each a linear regression."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.optimize import lsq_linear

from ..core.batch_simulation import Diverged
from ..core.checks import Array, Indices
from ..core.dynamics import Dynamics, Support
from ..core.vector_field import VectorField, edge_sizes
from .grid import ShootingGrid
from .sensitivity import sensitivities
from .signals import RESOLUTION
from .structure import ModelStructure
from .subsets import triangular_factor

_MAX_ITERATIONS, _POINTS_FOR_SIZES = 25, 20_000
# The trust region: in one step, no node moves further than this share of its state's scale.
_LARGEST_MOVE = 0.5
# Shares of a step, to fall back on from last to first.
_RETREATS = (0.05, 0.25, 1.0)
# A law that nobody asked for is given up after so many of those, since each failure is slow.
_RETREATS_FOR_A_LAW = 3
# Before there are residuals, the noise is taken to be 1% of each output's scale.
_FIRST_VARIANCE = 1e-4
# The integrator's tolerance is this share of the residuals, within these limits.
_ERROR_SHARE, _LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-4, 1e-10, 1e-6
# A driven record passes each kink again and again, which is slow.
# A free decay needs the finer tolerance to tell dry friction from a saturation.
_MOST_DRIVEN_TOLERANCE = 1e-5
# A change in -2 log-likelihood that no choice of terms depends on.
_CONVERGED = 0.05
# After so many steps that allowance doubles with each, since the optimum may lie on a kink.
_PATIENCE = 10
# What a last step neglects stays below this share of the noise.
_NEGLECTED = 0.01
# A fit is given up if so many more steps like its last one would not reach the misfit asked for.
_STEPS_AHEAD = 3
# Rows that impose a given equilibrium outweigh the data by this factor.
_CONSTRAINT_WEIGHT = 1e4
# Singular values below this share of the largest are rounding.
_RANK_TOLERANCE = 1e-13
# Marquardt's damping of a parameter, as a share of its column. It exceeds the sensitivities' own error.
_DAMPING = 1e-5
# A term that varies by so many times the observed rates is on its way to infinity, and ever stiffer.
_RUNAWAY = 1e4
# As shares of how much an edge varies: its softening at a single point, and how far a fit may lie past it.
_SOFTENING, _PAST_THE_EDGE = 1e-6, 1e-3


@dataclass(frozen=True)
class ShootingProblem:
    """What is fitted. `weight` `(nodes, outputs)` is each value's precision, up to one factor per output."""

    structure: ModelStructure
    grid: ShootingGrid
    weight: Array
    resolution: Array | float = RESOLUTION  # no residual counts as smaller, over its output's scale
    start: tuple[Array, Array] | None = None  # the mean and deviation of a prior on the first states

    def p_scale(self, p: Array) -> Array:
        """The size at which each term alone would give the observed rates; and each parameter's own."""
        return np.append(self._term_sizes(p)[0], self.structure.sizes(p))

    def strengths(self, p: Array) -> Array:
        """How much each term varies with its coefficient, over the observed rates."""
        return np.abs(p[: self.dynamics.coefficient_count]) * self._term_sizes(p)[1]

    def _term_sizes(self, p: Array) -> tuple[Array, Array]:
        """A parameter that stands in no term, such as a dead time, does not spoil the cache."""
        return self._term_sizes_at(
            tuple(self.dynamics.theta(p) * self.structure.parameters_in_terms.any(axis=1))
        )

    @cached_property
    def _term_sizes_at(self) -> Callable[[tuple[float, ...]], tuple[Array, Array]]:
        dynamics, grid = self.dynamics, self.grid
        weight = np.abs(dynamics.directions[dynamics.row_of, dynamics.equation_of])
        rate = 2 * grid.frequency * grid.scale[dynamics.equation_of] / weight
        points = grid.points(grid.guess)[:: 1 + len(grid.t) // _POINTS_FOR_SIZES]

        @cache
        def at(theta: tuple[float, ...]) -> tuple[Array, Array]:
            values = dynamics.term_values(points, np.append(0 * rate, theta))
            values = np.nan_to_num(values, posinf=0, neginf=0)
            largest, spread = (
                np.abs(values).max(axis=0)[dynamics.term_of],
                np.ptp(values, axis=0)[dynamics.term_of],
            )
            return rate / np.where(largest > 0, largest, 1.0), spread / rate

        return at

    @property
    def dynamics(self) -> Dynamics:
        return self.structure.dynamics

    @cached_property
    def observed(self) -> Array:
        """How many values of each output count."""
        return ((self.weight > 0) & ~self.grid.frozen).sum(axis=0)

    def residual(self, y: Array) -> Array:
        """Of the outputs y: weighted, and in units of each one's scale."""
        return (self.grid.y - y) / self.grid.y_scale * np.sqrt(self.weight)

    def variance(self, y: Array) -> Array:
        floor = self.resolution**2 * self.weight.sum(axis=0)
        return ((self.residual(y) ** 2).sum(axis=0) + floor) / self.observed

    def relative_error(self, y: Array) -> Array:
        """The root mean square of each output's residuals, over its scale."""
        return np.sqrt(self.variance(y) * self.observed / self.weight.sum(axis=0))


@dataclass(frozen=True)
class TrajectoryFit:
    """Fitted numbers, with their states and outputs at the nodes. `misfit` is -2 log-likelihood."""

    support: Support
    p: Array
    nodes: Array
    y: Array
    misfit: float
    design: Array  # of the last regression, on the structure's columns for this support
    scaled_design: Array  # the same in units of `p_scale`, and without the rows of a given equilibrium
    start_information: Array  # the eigenvalues of Fisher's information on the segments' first states

    @cached_property
    def information(self) -> Array:
        return _information(self.scaled_design)


def _information(scaled_design: Array) -> Array:
    """The eigenvalues of Fisher's information."""
    return np.linalg.svd(scaled_design, compute_uv=False) ** 2


def output_sensitivities(
    problem: ShootingProblem, p: Array, nodes: Array, columns: Indices, variance: Array, tolerance: float
) -> tuple[Array, Array]:
    """((∂y/∂x) S + ∂y/∂θ) / σ as `(nodes, outputs, 1 + states + columns)`, and the states' own S."""
    grid, dynamics, n = problem.grid, problem.dynamics, nodes.shape[1]
    of_states = sensitivities(dynamics, grid, p, nodes, columns, problem.p_scale(p)[columns], tolerance)
    slopes = dynamics.observe.jacobian(nodes, p)
    slopes *= (np.sqrt(problem.weight / variance) / grid.y_scale)[:, :, None]
    rows = (slopes[:, :, :n] * grid.scale) @ of_states
    named = np.flatnonzero(columns >= dynamics.coefficient_count)
    rows[:, :, 1 + n + named] += slopes[:, :, n + columns[named] - dynamics.coefficient_count]
    return rows, of_states


class LinearisedFit:
    """The fit about a trajectory, as a regression: minimise |design step[columns] - residual|² + unexplained.

    The segments' first states are projected out, and the rows are in units of the noise.
    """

    def __init__(
        self, problem: ShootingProblem, p: Array, nodes: Array, columns: Indices, variance: Array
    ) -> None:
        grid, dynamics, n = problem.grid, problem.dynamics, nodes.shape[1]
        self.problem, self.p, self.nodes, self.columns = problem, p, nodes, columns
        self._p_scale = problem.p_scale(p)[columns]
        self._is_named = columns >= dynamics.coefficient_count
        least_error = np.sqrt(variance * problem.observed / problem.weight.sum(axis=0)).min()
        most = _MOST_DRIVEN_TOLERANCE if grid.is_driven else _MOST_TOLERANCE
        tolerance = np.clip(_ERROR_SHARE * least_error, _LEAST_TOLERANCE, most)
        rows, self._sensitivities = output_sensitivities(problem, p, nodes, columns, variance, tolerance)
        error = problem.residual(dynamics.observe(nodes, p)) / np.sqrt(variance) - rows[:, :, 0]
        by_start, table = (
            rows[:, :, 1 : 1 + n],
            np.concatenate([rows[:, :, 1 + n :], error[:, :, None]], axis=2),
        )
        if not np.isfinite(table).all():
            raise Diverged
        # In each segment, regress the table's columns on the first state, and keep what is left.
        self._segment, firsts = np.cumsum(grid.segment_start) - 1, np.flatnonzero(grid.segment_start)
        self.start_precision = np.add.reduceat(by_start.mT @ by_start, firsts)
        products = np.add.reduceat(by_start.mT @ table, firsts)
        if problem.start is not None:
            mean, deviation = problem.start
            self.start_precision += np.diag((grid.scale / deviation) ** 2)
            products[:, :, -1] += (mean - nodes[firsts]) * grid.scale / deviation**2
        self._starts = np.linalg.pinv(self.start_precision, _RANK_TOLERANCE, hermitian=True) @ products
        table -= by_start @ self._starts[self._segment]
        self.table = table.reshape(-1, len(columns) + 1)
        factor = triangular_factor(self.table)
        self.scaled_design = factor[:-1, :-1] * self._p_scale
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        if problem.structure.equilibrium is not None and len(columns):
            factor = triangular_factor(
                np.vstack([self._equilibrium_rows(problem.structure.equilibrium), factor])
            )
        self.design, self.residual = factor[:-1, :-1], factor[:-1, -1]
        # The regression on the coefficients themselves, and on the parameters' steps.
        self.target = self.residual + self.design @ np.where(self._is_named, 0.0, p[columns])
        floor = float((problem.resolution**2 * problem.weight.sum(axis=0) / variance).sum())
        self.unexplained = factor[-1, -1] ** 2 + floor

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """f = 0 there, at the inputs' mean, as one heavy row for each equation."""
        dynamics, grid, x = self.problem.dynamics, self.problem.grid, equilibrium[:, None]
        widths = _SOFTENING * edge_sizes(dynamics, self.p, equilibrium, grid.scale)
        field = VectorField(dynamics, self.p, self.columns, widths)
        local = field.with_modes(x, grid.u_mean[:, None], field.sides(x))
        rows = np.column_stack([np.zeros((len(x), len(self.columns))), -local.f])
        rows[field.rows, field.columns] = local.by_p[:, 0]
        weight = _CONSTRAINT_WEIGHT * (self._norms * self._p_scale).max()
        return rows * weight / (grid.frequency * grid.scale[:, None])

    def best(self, support: Support, *, hold_parameters: bool = False) -> Array:
        """The p that fits best when only `support` may differ from zero. No φ moves by more than 1."""
        structure, count = self.problem.structure, self.problem.dynamics.coefficient_count
        chosen = np.isin(self.columns, support if hold_parameters else structure.columns(support))
        step = np.zeros_like(self.p)
        step[:count], step[self.columns[chosen]] = -self.p[:count], 0.0
        norms, named = self._norms[chosen], self._is_named[chosen]
        design, residual = self.design[:, chosen] / norms, self.residual - self.design @ step[self.columns]
        low, high = np.full(len(norms), -np.inf), np.full(len(norms), np.inf)
        linear = self.columns[chosen][~named]
        low[~named], high[~named] = (structure.coefficient_bounds[:, linear] - self.p[linear]) * norms[~named]
        if named.any():
            which = self.columns[chosen][named] - count
            unit, (down, up) = structure.sizes(self.p)[which] * norms[named], structure.limits(self.p)
            low[named], high[named] = unit * np.maximum(down[which], -1), unit * np.minimum(up[which], 1)
            design = np.vstack([design, np.eye(len(norms))[named] * (1 / unit + _DAMPING)[:, None]])
            residual = np.append(residual, np.zeros(len(which)))
        solution = np.linalg.lstsq(design, residual, rcond=_RANK_TOLERANCE)[0]
        if np.any((solution < low) | (solution > high)):
            solution = lsq_linear(design, residual, (low, high), method="bvls").x
        step[self.columns[chosen]] = solution / norms
        return structure.moved(self.p, step)

    def squares(self, p: Array) -> float:
        """The sum of squares that the regression forecasts."""
        left = self.residual - self.design @ self.problem.structure.step_between(self.p, p)[self.columns]
        return float(left @ left + self.unexplained)

    def information(self, support: Support) -> Array:
        return _information(
            self.scaled_design[:, np.isin(self.columns, self.problem.structure.columns(support))]
        )

    def move(self, p: Array) -> Array:
        """How far each node goes with these numbers, in units of the states' scales."""
        change, n = self.problem.structure.step_between(self.p, p)[self.columns], self.nodes.shape[1]
        start = self._starts[:, :, -1] - self._starts[:, :, :-1] @ change
        by_start = np.einsum("jik,jk->ji", self._sensitivities[:, :, 1 : 1 + n], start[self._segment])
        return self._sensitivities[:, :, 0] + by_start + self._sensitivities[:, :, 1 + n :] @ change


def gauss_newton(
    problem: ShootingProblem,
    support: Support,
    p: Array,
    nodes: Array,
    must_stop: Callable[[], bool],
    *,
    variance: Array | None = None,
    inflation: float = 1.0,
    give_up_above: float = np.inf,
    step: Callable[[LinearisedFit], Array] | None = None,
) -> TrajectoryFit | None:
    """The fit from `p` and `nodes`, or None if it does not converge or cannot reach the misfit asked for.

    `step` replaces the free regression, for example by a constrained one. The misfit counts for less by the
    factor `inflation`.
    """
    structure, dynamics, scale = problem.structure, problem.dynamics, problem.grid.scale
    columns = structure.columns(support)
    variance = np.full(problem.weight.shape[1], _FIRST_VARIANCE) if variance is None else variance
    damping, last_move, last_misfit, stalled = 1.0, np.zeros_like(nodes), np.inf, False
    retreats: list[tuple[Array, Array]] = []
    retreats_left = _MAX_ITERATIONS if structure.stands_alone else _RETREATS_FOR_A_LAW
    # The parameters' first guesses may be far off, and each step multiplies them by e at most.
    for iteration in range(_MAX_ITERATIONS * (1 + (len(columns) > len(support)))):
        if must_stop() or np.any(problem.strengths(p) > _RUNAWAY):
            return None
        try:
            local = LinearisedFit(problem, p, nodes, columns, variance)
        except Diverged:
            # A step of the parameters can do far more than its linearisation says.
            if not retreats or (retreats_left := retreats_left - 1) < 0:
                return None
            p, nodes = retreats.pop()
            continue
        proposal = local.best(support, hold_parameters=stalled) if step is None else step(local)
        move, change = local.move(proposal), structure.step_between(p, proposal)
        distance, arrived = np.abs(move).max(), nodes + move * scale
        y = dynamics.observe(arrived, proposal)
        variance = problem.variance(y)
        if not np.isfinite(misfit := float(problem.observed @ np.log(variance))):
            return None
        gain = abs(misfit - last_misfit)
        # What a step neglects is of second order. Where that is far below the noise, it lands on a true
        # trajectory. On exact data the misfit goes on changing with the integrator's own error.
        short = np.sqrt(_NEGLECTED * np.sqrt(variance.min() / problem.weight.max()))
        negligible = _CONVERGED * inflation * 2 ** max(0, iteration - _PATIENCE)
        negligible += _ERROR_SHARE * problem.observed.sum() * (distance < _ERROR_SHARE)
        # Parameters that the data hardly fix go on drifting, so a last step is made without them.
        stalled = bool(distance < short and gain < negligible)
        if stalled and np.all(np.abs(dynamics.theta(change)) < short * structure.sizes(p)):
            return (
                _result(local, support, proposal, arrived, y)
                if _is_defined(problem, proposal, arrived)
                else None
            )
        if iteration >= 2 and misfit - _STEPS_AHEAD * gain > give_up_above:
            return None
        # A step that takes back half of the last one shows an overshoot, and halves the step length.
        overshot = np.vdot(move, last_move) < -0.5 * np.vdot(last_move, last_move)
        damping = damping / 2 if overshot else min(1.0, 1.5 * damping)
        share = min(damping, _LARGEST_MOVE / max(distance, 1e-300))
        shares = share * np.array(_RETREATS if len(columns) > len(support) else _RETREATS[-1:])
        *retreats, (p, nodes) = [
            (structure.moved(p, part * change), nodes + part * move * scale) for part in shares
        ]
        last_move, last_misfit = move, misfit
    return None


def fit_at(problem: ShootingProblem, p: Array, nodes: Array) -> TrajectoryFit | None:
    """The known equations alone, on a trajectory that another method has fitted."""
    y = problem.dynamics.observe(nodes, p)
    try:
        local = LinearisedFit(problem, p, nodes, problem.structure.columns(()), problem.variance(y))
    except Diverged:
        return None
    return _result(local, (), p, nodes, y)


def _result(local: LinearisedFit, support: Support, p: Array, nodes: Array, y: Array) -> TrajectoryFit:
    misfit = float(local.problem.observed @ np.log(local.problem.variance(y)))
    starts = np.linalg.eigvalsh(local.start_precision).ravel().clip(0)
    return TrajectoryFit(support, p, nodes, y, misfit, local.design, local.scaled_design, starts)


def _is_defined(problem: ShootingProblem, p: Array, nodes: Array) -> bool:
    """Roots go on past their edge while the fit searches, but the result must not need that."""
    dynamics = problem.dynamics
    if not dynamics.pieces.edges:
        return True
    slack = _PAST_THE_EDGE * edge_sizes(dynamics, p, nodes[0], problem.grid.scale)
    lowest = dynamics.edges(problem.grid.points(nodes), p).min(axis=0)
    return bool(np.all((lowest > -slack)[VectorField(dynamics, p).edges]))
