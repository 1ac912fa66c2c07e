"""Cross-validation, for residuals that are not noise, where the score rests on judgements."""

from collections.abc import Sequence

import numpy as np

from ..core.batch_simulation import Diverged
from ..core.checks import Array
from .shooting import LinearisedFit, ShootingProblem, TrajectoryFit

# The record is cut into so many stretches. A challenger must predict so many of them better, and remove this
# share of their squared error in all.
_FOLDS, _WINS, _LEAST_GAIN = 5, 4, 0.2


def best_on_held_out(problem: ShootingProblem, fits: Sequence[TrajectoryFit]) -> TrajectoryFit:
    """The first fit, unless another predicts clearly better the stretches that are left out of its fit."""
    variance = problem.variance(fits[0].y)
    errors = np.array([_held_out_errors(problem, fit, variance) for fit in fits])
    totals = errors.sum(axis=1)
    is_better = ((errors < errors[0]).sum(axis=1) >= _WINS) & (totals < (1 - _LEAST_GAIN) * totals[0])
    return fits[int(np.argmin(np.where(is_better, totals, np.inf)))]


def _held_out_errors(problem: ShootingProblem, fit: TrajectoryFit, variance: Array) -> Array:
    """The sum of squares in each stretch, after one Gauss-Newton step on the others."""
    try:
        table = LinearisedFit(
            problem, fit.p, fit.nodes, problem.structure.columns(fit.support), variance
        ).table
    except Diverged:
        return np.full(_FOLDS, np.inf)
    table = table / np.append(np.linalg.norm(table[:, :-1], axis=0) + 1e-300, 1.0)
    errors = []
    for rows in np.array_split(np.arange(len(table)), _FOLDS):
        others = np.delete(table, rows, axis=0)
        step = np.linalg.lstsq(others[:, :-1], others[:, -1])[0]
        errors.append(np.sum((table[rows, -1] - table[rows, :-1] @ step) ** 2))
    return np.array(errors)
