"""A first model for a user's driven equations, by single shooting within a trust region.

Guesses may be far off, and limits such as an overflow put kinks in the way. Gauss-Newton may then circle,
but here every step lowers the error of a true simulation. A driven plant forgets its start, so that is safe.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from ..core.batch_simulation import Diverged
from ..core.checks import Array
from ..core.driven_simulation import simulate_driven
from ..core.sampling import kronecker
from .shooting import ShootingProblem, output_sensitivities

_EVALUATIONS, _SMALLEST_GAIN, _TOLERANCE = 60, 1e-3, 1e-6
# Other guesses: so many, within so many factors of e.
_OTHER_GUESSES, _SPREAD = 12, 1.2


class OutputError:
    """The unknowns are the parameters' φ, and then each segment's first state over the states' scales."""

    def __init__(self, problem: ShootingProblem, must_stop: Callable[[], bool]) -> None:
        self.problem, self.must_stop, self.columns = problem, must_stop, problem.structure.columns(())
        self.guess, self.nodes = problem.structure.guess, problem.grid.guess
        self._own = self.columns - problem.dynamics.coefficient_count
        self._sizes = problem.structure.sizes(self.guess)[self._own]
        self._last: tuple[bytes, Array] = b"", self.nodes

    def minimum(self, *, elsewhere: bool = False) -> tuple[Array, Array] | None:
        """p and the nodes; from the guesses, or from the best of some other ones."""
        grid, count = self.problem.grid, len(self.columns)
        first = np.append(np.zeros(count), grid.guess[grid.segment_start] / grid.scale)
        low, high = (
            np.pad(limit[self._own], (0, len(first) - count), constant_values=end)
            for limit, end in zip(self.problem.structure.limits(self.guess), (-np.inf, np.inf), strict=True)
        )
        if elsewhere and count and not self.must_stop():
            moves = kronecker((np.full((count, 1), -_SPREAD), np.full((count, 1), _SPREAD)), _OTHER_GUESSES).T
            trials = (first + np.pad(moves, ((0, 0), (0, len(first) - count)))).clip(low, high)
            first = min(trials, key=lambda z: np.nan_to_num(np.linalg.norm(self._residuals(z)), nan=np.inf))
        # The trust region's first radius is the start's length, so the unknowns count from there.
        best = first

        def residuals(step: Array) -> Array:
            if self.must_stop():
                raise Diverged
            return self._residuals(first + step)

        def jacobian(step: Array) -> Array:
            nonlocal best
            best = first + step  # It is only asked for at a point that was accepted.
            return self._jacobian(best)

        if not np.isfinite(self._residuals(first)).all():
            return None
        with suppress(Diverged), np.errstate(all="ignore"):
            # SciPy moves a start on a bound inwards by a hair, and would then take that for its radius.
            bounds = np.minimum(low - first, -_TOLERANCE), np.maximum(high - first, _TOLERANCE)
            least_squares(residuals, 0 * first, jacobian, bounds, ftol=_SMALLEST_GAIN, max_nfev=_EVALUATIONS)
        return self._numbers(best), self._simulated(best)

    def _numbers(self, z: Array) -> Array:
        step = np.zeros_like(self.guess)
        step[self.columns] = z[: len(self.columns)] * self._sizes
        return self.problem.structure.moved(self.guess, step)

    def _simulated(self, z: Array) -> Array:
        if self._last[0] != z.tobytes():
            dynamics, grid, p = self.problem.dynamics, self.problem.grid, self._numbers(z)
            starts = z[len(self.columns) :].reshape(-1, len(grid.scale)) * grid.scale
            inputs, paths = grid.inputs_for(dynamics, p), []
            for start, rows in zip(starts, grid.segments, strict=True):
                at = dynamics, start, grid.t[rows], inputs, int(grid.run[rows.start]), p
                paths.append(simulate_driven(*at, tolerance=_TOLERANCE, guess=self.nodes[rows])[0])
            self._last = z.tobytes(), np.vstack(paths)
        return self._last[1]

    def _residuals(self, z: Array) -> Array:
        return self.problem.residual(
            self.problem.dynamics.observe(self._simulated(z), self._numbers(z))
        ).ravel()

    def _jacobian(self, z: Array) -> Array:
        problem, p, self.nodes = self.problem, self._numbers(z), self._simulated(z)
        size, outputs = self.nodes.shape[1], problem.weight.shape[1]
        rows = output_sensitivities(problem, p, self.nodes, self.columns, np.ones(outputs), _TOLERANCE)[0]
        segment = np.cumsum(problem.grid.segment_start) - 1
        by_start = np.zeros((len(rows), outputs, segment[-1] + 1, size))
        by_start[np.arange(len(rows)), :, segment] = rows[:, :, 1 : 1 + size]
        by_phi = rows[:, :, 1 + size :] * problem.structure.sizes(p)[self._own]
        table = np.concatenate([by_phi, by_start.reshape(len(rows), outputs, -1)], axis=2)
        return -np.nan_to_num(table.reshape(len(rows) * outputs, -1), posinf=0, neginf=0)
