"""First models, from a regression on the integrated equations (the weak form, with box windows)."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d

from ..core.checks import Array
from ..core.dynamics import Dynamics
from .grid import ShootingGrid
from .prior import degree
from .structure import ModelStructure
from .subsets import best_subsets, triangular_factor

# In radians of the characteristic frequency: long enough to average the noise, and under a period.
_RADIANS_PER_WINDOW = 4.0
# Noise in the terms correlates this regression's errors, so the number of independent rows is unknown.
# Each guess at it gives one model, from short to long.
_EFFECTIVE_SAMPLES = (8, 25, 80, 400)
# What a term costs beside its prior, in place of the Occam factor; and the most terms in an equation.
_TERM_COST, _MAX_TERMS = 3.0, 15
_VISITS = 6
# An interval counts half at this quadrature error, or at so many times the median one if that is more.
_RESOLVED, _RESOLVED_MEDIANS = 0.003, 5.0


def first_models(structure: ModelStructure, grid: ShootingGrid, most: int) -> list[Array]:
    """The coefficients of a few sparse models, and then of the linear one."""
    dynamics = structure.dynamics
    table, shape = _integrated(dynamics, grid), (len(dynamics.learned), len(dynamics.terms))
    equations, size = shape
    factor = triangular_factor(table)
    design, targets = factor[:size, :size], factor[:size, size:].T
    unexplained = (
        (factor[size:, size:] ** 2).sum(axis=0) + 1e-14 * (factor[:, size:] ** 2).sum(axis=0) + 1e-300
    )
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    penalties = structure.prior.marginal_costs(()).reshape(shape) + _TERM_COST
    longest = max(1, min(most // equations, len(table) // 4, _MAX_TERMS))

    def sparse(i: int, samples: int) -> list[int]:
        regression, rows = (design, targets[i], unexplained[i]), min(samples, len(table))
        ranked = best_subsets(*regression, samples=rows, penalty=penalties[i], most=longest, visits=_VISITS)
        return list(next((support for _, support in ranked if support), ()))

    choices = [[sparse(i, samples) for i in range(equations)] for samples in _EFFECTIVE_SAMPLES]
    linear = [k for k, term in enumerate(dynamics.terms) if degree(term, dynamics.states) in (0, 1)]
    if 0 < len(linear) * equations <= most:
        choices.append([linear] * equations)
    models = np.zeros((len(choices), *shape))
    for c, choice in zip(models, choices, strict=True):
        for i, chosen in enumerate(choice):
            c[i, chosen] = np.linalg.lstsq(design[:, chosen] / norms[chosen], targets[i])[0] / norms[chosen]
    return list(models.reshape(len(choices), -1))


def _integrated(dynamics: Dynamics, grid: ShootingGrid) -> Array:
    """Columns ∫term dt, then the learned states, each less its moving mean, which removes the constant."""
    values, blocks = dynamics.term_values(grid.guess), []
    usual = np.abs(values).max(axis=0) / grid.frequency + 1e-300
    for segment in grid.segments:
        t, terms = grid.t[segment], values[segment]
        if len(t) < 4:
            continue
        integrals, steps = np.diff(CubicSpline(t, terms).antiderivative()(t), axis=0), np.diff(t)
        # An interval that the samples do not resolve would spoil every window that holds it. The trapezoidal
        # rule disagrees with the spline there, and the interval gets a Cauchy weight.
        error = (np.abs(integrals - (terms[1:] + terms[:-1]) / 2 * steps[:, None]) / usual).max(axis=1)
        weight = 1 / (1 + (error / max(_RESOLVED, _RESOLVED_MEDIANS * np.median(error))) ** 2)
        increments = np.hstack([integrals, np.diff(grid.guess[segment, dynamics.learned], axis=0)])
        block = np.vstack([0 * increments[:1], np.cumsum(increments * weight[:, None], axis=0)])
        window = int(
            np.clip(_RADIANS_PER_WINDOW / (grid.frequency * np.median(steps)), 5, max(5, len(t) // 3))
        )
        blocks.append(block - uniform_filter1d(block, window | 1, axis=0, mode="mirror"))
    return np.vstack(blocks)
