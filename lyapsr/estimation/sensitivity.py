"""How the fitted trajectory moves when its first state and its coefficients move.

This is multiple shooting with a node at every sample. All intervals are integrated at once, each from its own
node, and one banded solve chains them. So a poor model never drifts away from the data, and no Python loop
runs over time.
"""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..core.batch_simulation import Diverged, shoot
from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Dynamics
from .grid import ShootingGrid

# So many values of one batch of intervals stay in the processor's cache.
_VALUES_PER_BATCH = 100_000
# A segment that magnifies a change of its first state so much leaves the regression no digits.
_MAX_GROWTH = 1e8
# In radians between nodes.
_COARSE = 0.4


def sensitivities(
    dynamics: Dynamics,
    grid: ShootingGrid,
    p: Array,
    nodes: Array,
    wrt: Indices,
    p_scale: Array,
    tolerance: float,
) -> Array:
    """`(nodes, states, 1 + states + wrt)`, in units of each state's scale.

    The last axis holds the shift that closes the gaps between intervals, then the derivatives by the first
    state of the node's segment, then those by p[wrt].
    """
    size, n = nodes.shape
    steps, ends = np.zeros((size, n, 1 + n + len(wrt))), np.flatnonzero(~grid.segment_start)
    is_coarse = grid.radians_per_step > _COARSE
    per_batch = max(8, _VALUES_PER_BATCH // steps[0].size)
    for batch in np.split(ends, range(per_batch, len(ends), per_batch)):
        starts, times = nodes[batch - 1], (grid.t[batch - 1], grid.t[batch])
        steps[batch] = shoot(
            dynamics,
            starts,
            times,
            p,
            wrt,
            scale=grid.scale,
            p_scale=p_scale,
            tolerance=tolerance,
            is_coarse=is_coarse,
        )
    steps[ends, :, 0] -= nodes[ends] / grid.scale
    return _chain(steps, grid.segment_start)


def _chain(steps: Array, segment_start: Mask) -> Array:
    """Solve s[j] = transition[j] s[j - 1] + steps[j], a unit lower triangular band system."""
    size, n, _ = steps.shape
    band = np.zeros((size, n, 2 * n))
    for i in range(n):
        for j in range(n):
            band[:-1, j, n + i - j] = -steps[1:, i, 1 + j]
    steps[:, :, 1 : 1 + n] = 0.0
    steps[segment_start, :, 1 : 1 + n] = np.eye(n)
    chained, _ = dtbtrs(band.reshape(-1, 2 * n).T, steps.reshape(size * n, -1), uplo="L", diag="U")
    if not (np.isfinite(chained).all() and np.abs(chained[:, : 1 + n]).max() < _MAX_GROWTH):
        raise Diverged
    return np.ascontiguousarray(chained).reshape(steps.shape)
