"""The maximum-likelihood fit of given terms, as a sequence of linear regressions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.checks import Array
from .basis import Basis, Support
from .flow import Diverged, sensitivities
from .record import Record
from .signal import RESOLUTION
from .subsets import triangular_factor

_MAX_ITERATIONS = 25
_LARGEST_MOVE = 0.5


@dataclass(frozen=True)
class Problem:
    """What is fitted. `weight` is each value's precision, up to one factor per state."""

    basis: Basis
    record: Record
    weight: Array
    natural: Array  # for each coefficient, the size at which its term alone would set the pace
    strength: Array  # per unit coefficient, how much its term varies, over the pace

    @classmethod
    def of(cls, basis: Basis, record: Record) -> "Problem":
        values, rate = basis.values(record.guess), 2 * record.pace * record.scale[basis.equation]
        reach, variation = np.abs(values).max(axis=0)[basis.term], np.ptp(values, axis=0)[basis.term]
        return cls(basis, record, record.count, rate / np.where(reach > 0, reach, 1.0), variation / rate)

    @property
    def observed(self) -> Array:
        return (self.weight > 0).sum(axis=0)

    def residual(self, nodes: Array) -> Array:
        """Weighted, in units of each state's scale."""
        measured = self.weight.shape[1]
        return (self.record.y - nodes[:, :measured]) / self.record.scale[:measured] * np.sqrt(self.weight)

    def variance(self, nodes: Array) -> Array:
        floor = RESOLUTION**2 * self.weight.sum(axis=0)
        return ((self.residual(nodes) ** 2).sum(axis=0) + floor) / self.observed

    def relative_error(self, nodes: Array) -> Array:
        """The root mean square of each state's residuals, over its scale."""
        return np.sqrt(self.variance(nodes) * self.observed / self.weight.sum(axis=0))


@dataclass(frozen=True)
class Candidate:
    """Fitted coefficients, and the trajectory that they give. `misfit` is -2 log-likelihood."""

    support: Support
    c: Array
    nodes: Array
    misfit: float
    design: Array  # of the last regression, on the support
    information: Array  # the eigenvalues of Fisher's, for coefficients in their natural sizes


class Regression:
    """The fit, linearised about a trajectory: minimise |design c - target|² + rest over c[columns].

    The first states of the pieces are projected out, and the rows are in units of the noise.
    """

    def __init__(
        self, problem: Problem, c: Array, nodes: Array, columns: np.ndarray, variance: Array
    ) -> None:
        record, n, measured = problem.record, nodes.shape[1], len(variance)
        self.problem, self.c, self.nodes, self.columns = problem, c, nodes, columns
        typical = np.sqrt(variance * problem.observed / problem.weight.sum(axis=0)).min()
        tolerance = np.clip(1e-4 * typical, 1e-10, 1e-6)
        self.flow = sensitivities(
            problem.basis, record, c, nodes, columns, problem.natural[columns], tolerance
        )
        rows = self.flow[:, :measured] * np.sqrt(problem.weight / variance)[:, :, None]
        error = problem.residual(nodes) / np.sqrt(variance) - rows[:, :, 0]
        by_start, table = (
            rows[:, :, 1 : 1 + n],
            np.concatenate([rows[:, :, 1 + n :], error[:, :, None]], axis=2),
        )
        self.piece = np.cumsum(record.first) - 1
        firsts = np.flatnonzero(record.first)
        gram = np.add.reduceat(by_start.mT @ by_start, firsts)
        self.starts = np.linalg.pinv(gram, 1e-13, hermitian=True) @ np.add.reduceat(
            by_start.mT @ table, firsts
        )
        table -= by_start @ self.starts[self.piece]
        table = table.reshape(-1, len(columns) + 1)
        factor = triangular_factor(table)
        self._by_data = factor[:-1, :-1] * problem.natural[columns]
        self.sizes = np.linalg.norm(factor[:, :-1], axis=0)
        self.sizes[self.sizes == 0] = 1.0
        if problem.basis.equilibrium is not None:
            factor = triangular_factor(np.vstack([self._rest_rows(), factor]))
        self.design, self.pull = factor[:-1, :-1], factor[:-1, -1]
        self.target = self.pull + self.design @ c[columns]
        self.rest = factor[-1, -1] ** 2 + float((RESOLUTION**2 * problem.weight.sum(axis=0) / variance).sum())

    def _rest_rows(self) -> Array:
        """f = 0 at a given equilibrium, as rows that outweigh the data."""
        basis, natural = self.problem.basis, self.problem.natural[self.columns]
        rows = basis.at_rest[:, self.columns] / (
            self.problem.record.pace * self.problem.record.scale[basis.known :, None]
        )
        rows *= 1e4 * (self.sizes * natural).max()
        return np.column_stack([rows, -rows @ self.c[self.columns]])

    def best(self, support: Support) -> Array:
        """The coefficients that fit best when only `support` may differ from zero."""
        chosen = np.isin(self.columns, support)
        c = np.zeros_like(self.c)
        c[self.columns[chosen]] = self.c[self.columns[chosen]]
        pull = self.pull + self.design[:, ~chosen] @ self.c[self.columns[~chosen]]
        step = np.linalg.lstsq(self.design[:, chosen] / self.sizes[chosen], pull, rcond=1e-13)[0]
        c[self.columns[chosen]] += step / self.sizes[chosen]
        return c

    def information(self, support: Support) -> Array:
        return np.linalg.svd(self._by_data[:, np.isin(self.columns, support)], compute_uv=False) ** 2

    def squares(self, c: Array) -> float:
        return float(np.sum((self.design @ (c - self.c)[self.columns] - self.pull) ** 2) + self.rest)

    def move(self, c: Array) -> Array:
        """How far each node goes with these coefficients, in units of the states' scales."""
        change = (c - self.c)[self.columns]
        start = self.starts[:, :, -1] - self.starts[:, :, :-1] @ change
        n = self.nodes.shape[1]
        by_start = np.einsum("jik,jk->ji", self.flow[:, :, 1 : 1 + n], start[self.piece])
        return self.flow[:, :, 0] + by_start + self.flow[:, :, 1 + n :] @ change


def refine(
    problem: Problem,
    support: Support,
    c: Array,
    nodes: Array,
    *,
    variance: Array | None = None,
    give_up_above: float = np.inf,
    step: Callable[[Regression], Array] | None = None,
    must_stop: Callable[[], bool] = lambda: False,
) -> Candidate | None:
    """Gauss-Newton steps from `c` and `nodes`; None if they do not settle, or cannot reach the misfit asked.

    `step` replaces the free regression, for example by a constrained one.
    """
    columns, scale = np.array(support, dtype=int), problem.record.scale
    variance = np.ones(problem.weight.shape[1]) * 1e-4 if variance is None else variance
    damping, last_move, last_misfit = 1.0, np.zeros_like(nodes), np.inf
    retreat: tuple[Array, Array] | None = None
    for iteration in range(_MAX_ITERATIONS):
        if must_stop():
            return None
        try:
            regression = Regression(problem, c, nodes, columns, variance)
        except Diverged:
            if retreat is None or damping < 0.1:
                return None
            c, nodes, damping = (c + retreat[0]) / 2, (nodes + retreat[1]) / 2, damping / 2
            continue
        proposal = regression.best(support) if step is None else step(regression)
        move = regression.move(proposal)
        distance, arrived = np.abs(move).max(), nodes + move * scale
        variance = problem.variance(arrived)
        misfit = float(problem.observed @ np.log(variance))
        # What a step neglects is of second order, so a short one lands on a true trajectory.
        small = distance**2 < 0.01 * np.sqrt(variance.min() / problem.weight.max())
        if small and abs(misfit - last_misfit) < 0.05 + 1e-4 * problem.observed.sum() * (distance < 1e-4):
            return Candidate(
                support, proposal, arrived, misfit, regression.design, regression.information(support)
            )
        if iteration >= 2 and misfit - 3 * abs(misfit - last_misfit) > give_up_above:
            return None
        # A move that turns back on the last one has overshot.
        turned = np.vdot(move, last_move) < -0.5 * np.vdot(last_move, last_move)
        damping = damping / 2 if turned else min(1.0, 1.5 * damping)
        share = min(damping, _LARGEST_MOVE / max(distance, 1e-300))
        retreat, last_move, last_misfit = (c, nodes), move, misfit
        c, nodes = c + share * (proposal - c), nodes + share * move * scale
    return None
