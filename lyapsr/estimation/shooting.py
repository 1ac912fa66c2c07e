"""The maximum-likelihood fit of given terms, by Gauss-Newton steps that are each a linear regression."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.checks import Array, Indices
from ..core.dynamics import Dynamics, Support
from ..core.simulation import Diverged
from .grid import ShootingGrid
from .sensitivity import sensitivities
from .signals import RESOLUTION
from .structure import ModelStructure
from .subsets import triangular_factor

_MAX_ITERATIONS = 25
# The trust region: in one step, no node moves further than this share of its state's scale.
_LARGEST_MOVE = 0.5
# Before there are residuals, the noise is taken to be 1% of each output's scale.
_FIRST_VARIANCE = 1e-4
# The integrator's tolerance is this share of the residuals, within these limits.
_ERROR_SHARE, _TOLERANCES = 1e-4, (1e-10, 1e-6)
# A change in -2 log-likelihood that no choice of terms depends on.
_CONVERGED = 0.05
# What a last step neglects stays below this share of the noise.
_NEGLECTED = 0.01
# A fit is given up if so many more steps like its last one would not reach the misfit asked for.
_STEPS_AHEAD = 3
# Rows that impose a given equilibrium outweigh the data by this factor.
_CONSTRAINT_WEIGHT = 1e4
# Singular values below this share of the largest are rounding.
_RANK_TOLERANCE = 1e-13


@dataclass(frozen=True)
class ShootingProblem:
    """What is fitted. `weight` `(nodes, outputs)` is each value's precision, up to one factor per output."""

    structure: ModelStructure
    grid: ShootingGrid
    weight: Array
    c_scale: Array  # for each coefficient, the size at which its term alone would give the observed rates
    variation: Array  # for each coefficient, how much its term varies, over those rates

    @classmethod
    def of(cls, structure: ModelStructure, grid: ShootingGrid) -> "ShootingProblem":
        dynamics = structure.dynamics
        values, rate = dynamics.term_values(grid.guess), 2 * grid.frequency * grid.scale[dynamics.equation_of]
        largest, spread = (
            np.abs(values).max(axis=0)[dynamics.term_of],
            np.ptp(values, axis=0)[dynamics.term_of],
        )
        return cls(structure, grid, grid.count, rate / np.where(largest > 0, largest, 1.0), spread / rate)

    @property
    def dynamics(self) -> Dynamics:
        return self.structure.dynamics

    @property
    def observed(self) -> Array:
        """How many values of each output count."""
        return (self.weight > 0).sum(axis=0)

    def residual(self, nodes: Array) -> Array:
        """Weighted, in units of each output's scale."""
        return (self.grid.y - self.dynamics.observe(nodes)) / self.grid.y_scale * np.sqrt(self.weight)

    def variance(self, nodes: Array) -> Array:
        floor = RESOLUTION**2 * self.weight.sum(axis=0)
        return ((self.residual(nodes) ** 2).sum(axis=0) + floor) / self.observed

    def relative_error(self, nodes: Array) -> Array:
        """The root mean square of each output's residuals, over its scale."""
        return np.sqrt(self.variance(nodes) * self.observed / self.weight.sum(axis=0))


@dataclass(frozen=True)
class TrajectoryFit:
    """Fitted coefficients, and the states that they give at the nodes. `misfit` is -2 log-likelihood."""

    support: Support
    c: Array
    nodes: Array
    misfit: float
    design: Array  # of the last regression, on the support
    information: Array  # the eigenvalues of Fisher's information, for coefficients in units of `c_scale`


class LinearisedFit:
    """The fit about a trajectory, as a regression: minimise |design c[columns] - target|² + unexplained.

    The segments' first states are projected out, and the rows are in units of the noise.
    """

    def __init__(
        self, problem: ShootingProblem, c: Array, nodes: Array, columns: Indices, variance: Array
    ) -> None:
        grid, dynamics, n = problem.grid, problem.dynamics, nodes.shape[1]
        self.problem, self.c, self.nodes, self.columns = problem, c, nodes, columns
        least_error = np.sqrt(variance * problem.observed / problem.weight.sum(axis=0)).min()
        tolerance = np.clip(_ERROR_SHARE * least_error, *_TOLERANCES)
        self._sensitivities = sensitivities(
            dynamics, grid, c, nodes, columns, problem.c_scale[columns], tolerance
        )
        # rows = (∂y/∂x) sensitivities / σ is `(nodes, outputs, 1 + states + columns)`.
        by_state = dynamics.output_jacobian(nodes) * grid.scale / grid.y_scale[:, None]
        rows = (by_state * np.sqrt(problem.weight / variance)[:, :, None]) @ self._sensitivities
        error = problem.residual(nodes) / np.sqrt(variance) - rows[:, :, 0]
        by_start, table = (
            rows[:, :, 1 : 1 + n],
            np.concatenate([rows[:, :, 1 + n :], error[:, :, None]], axis=2),
        )
        # In each segment, regress the table's columns on the first state, and keep what is left.
        self._segment, firsts = np.cumsum(grid.segment_start) - 1, np.flatnonzero(grid.segment_start)
        inverse = np.linalg.pinv(
            np.add.reduceat(by_start.mT @ by_start, firsts), _RANK_TOLERANCE, hermitian=True
        )
        self._starts = inverse @ np.add.reduceat(by_start.mT @ table, firsts)
        table -= by_start @ self._starts[self._segment]
        factor = triangular_factor(table.reshape(-1, len(columns) + 1))
        self._scaled_design = factor[:-1, :-1] * problem.c_scale[columns]
        self._norms = np.linalg.norm(factor[:, :-1], axis=0)
        self._norms[self._norms == 0] = 1.0
        if problem.structure.equilibrium is not None:
            factor = triangular_factor(
                np.vstack([self._equilibrium_rows(problem.structure.equilibrium), factor])
            )
        self.design, self.residual = factor[:-1, :-1], factor[:-1, -1]
        self.target = self.residual + self.design @ c[columns]
        floor = float((RESOLUTION**2 * problem.weight.sum(axis=0) / variance).sum())
        self.unexplained = factor[-1, -1] ** 2 + floor

    def _equilibrium_rows(self, equilibrium: Array) -> Array:
        """f = 0 there, as one heavy row for each learned equation."""
        dynamics, grid, columns = self.problem.dynamics, self.problem.grid, self.columns
        learned = np.array(dynamics.learned)[:, None]
        rows = (dynamics.equation_of[columns] == learned) * dynamics.term_values(equilibrium)[
            dynamics.term_of[columns]
        ]
        rows *= _CONSTRAINT_WEIGHT * (self._norms * self.problem.c_scale[columns]).max()
        rows /= grid.frequency * grid.scale[learned]
        return np.column_stack([rows, -rows @ self.c[columns]])

    def best(self, support: Support) -> Array:
        """The coefficients that fit best when only `support` may differ from zero."""
        chosen = np.isin(self.columns, support)
        c = np.zeros_like(self.c)
        c[self.columns[chosen]] = self.c[self.columns[chosen]]
        residual = self.residual + self.design[:, ~chosen] @ self.c[self.columns[~chosen]]
        step = np.linalg.lstsq(self.design[:, chosen] / self._norms[chosen], residual, rcond=_RANK_TOLERANCE)[
            0
        ]
        c[self.columns[chosen]] += step / self._norms[chosen]
        return c

    def information(self, support: Support) -> Array:
        return np.linalg.svd(self._scaled_design[:, np.isin(self.columns, support)], compute_uv=False) ** 2

    def move(self, c: Array) -> Array:
        """How far each node goes with these coefficients, in units of the states' scales."""
        change, n = (c - self.c)[self.columns], self.nodes.shape[1]
        start = self._starts[:, :, -1] - self._starts[:, :, :-1] @ change
        by_start = np.einsum("jik,jk->ji", self._sensitivities[:, :, 1 : 1 + n], start[self._segment])
        return self._sensitivities[:, :, 0] + by_start + self._sensitivities[:, :, 1 + n :] @ change


def gauss_newton(
    problem: ShootingProblem,
    support: Support,
    c: Array,
    nodes: Array,
    must_stop: Callable[[], bool],
    *,
    variance: Array | None = None,
    give_up_above: float = np.inf,
    step: Callable[[LinearisedFit], Array] | None = None,
) -> TrajectoryFit | None:
    """The fit from `c` and `nodes`, or None if it does not converge or cannot reach the misfit asked for.

    `step` replaces the free regression, for example by a constrained one.
    """
    columns, scale = np.array(support, dtype=np.intp), problem.grid.scale
    variance = np.full(problem.weight.shape[1], _FIRST_VARIANCE) if variance is None else variance
    damping, last_move, last_misfit = 1.0, np.zeros_like(nodes), np.inf
    for iteration in range(_MAX_ITERATIONS):
        if must_stop():
            return None
        try:
            local = LinearisedFit(problem, c, nodes, columns, variance)
        except Diverged:
            return None
        proposal = local.best(support) if step is None else step(local)
        move = local.move(proposal)
        distance, arrived = np.abs(move).max(), nodes + move * scale
        variance = problem.variance(arrived)
        misfit = float(problem.observed @ np.log(variance))
        change = abs(misfit - last_misfit)
        # What a step neglects is of second order. Where that is far below the noise, it lands on a true
        # trajectory. On exact data the misfit goes on changing with the integrator's own error.
        short = distance**2 < _NEGLECTED * np.sqrt(variance.min() / problem.weight.max())
        if short and change < _CONVERGED + _ERROR_SHARE * problem.observed.sum() * (distance < _ERROR_SHARE):
            return TrajectoryFit(support, proposal, arrived, misfit, local.design, local.information(support))
        if iteration >= 2 and misfit - _STEPS_AHEAD * change > give_up_above:
            return None
        # A step that takes back half of the last one shows an overshoot, and halves the step length.
        overshot = np.vdot(move, last_move) < -0.5 * np.vdot(last_move, last_move)
        damping = damping / 2 if overshot else min(1.0, 1.5 * damping)
        share = min(damping, _LARGEST_MOVE / max(distance, 1e-300))
        c, nodes, last_move, last_misfit = (
            c + share * (proposal - c),
            nodes + share * move * scale,
            move,
            misfit,
        )
    return None
