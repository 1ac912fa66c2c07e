"""How the fitted trajectory moves when its first state and its coefficients move.

This is multiple shooting with a node at every sample. All intervals are integrated at once, each from its own
node, and one banded solve chains them. So a poor model never drifts away from the data, and no Python loop
runs over time.
"""

from functools import partial

import numpy as np

from ..core.batch_simulation import Diverged, chain, shoot
from ..core.checks import Array, Indices
from ..core.dynamics import Dynamics
from ..core.inputs import Inputs
from ..core.vector_field import NOTHING, VectorField
from .grid import ShootingGrid

# So many values of one batch of intervals stay in the processor's cache.
_VALUES_PER_BATCH = 100_000
# A segment that magnifies a change of its first state so much leaves the regression no digits.
_MAX_GROWTH = 1e8
# In radians between nodes.
_COARSE = 0.4
# A dead time stands in no equation. It is differenced over this share of the inputs' step.
_DIFFERENCE = 0.02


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
    across = partial(shoot, dynamics, scale=grid.scale, tolerance=tolerance, is_coarse=is_coarse)
    inputs = grid.inputs_for(dynamics, p)
    per_batch, difference = max(8, _VALUES_PER_BATCH // steps[0].size), _DIFFERENCE * inputs.step
    for batch in np.split(ends, range(per_batch, len(ends), per_batch)):
        starts, times = nodes[batch - 1], (grid.axis[batch - 1], grid.axis[batch])
        steps[batch] = across(starts, times, p, wrt, inputs, p_scale=p_scale)
        for k in np.flatnonzero(np.isin(wrt, dynamics.delay_columns)):
            if len(dynamics.inputs) == 1:
                # Delaying the only input is shifting time: ∂x₁/∂delay = (∂x₁/∂x₀) f₀ - f₁.
                first = _rates(dynamics, p, starts, times[0], inputs, grid.scale)
                last = _rates(dynamics, p, steps[batch, :, 0] * grid.scale, times[1], inputs, grid.scale)
                steps[batch, :, 1 + n + k] = (steps[batch, :, 1 : 1 + n] @ first[:, :, None])[:, :, 0] - last
                continue
            later = inputs.delayed(inputs.delays + difference * (dynamics.delay_columns == wrt[k]))
            moved = across(starts, times, p, NOTHING, later, p_scale=p_scale[:0])
            steps[batch, :, 1 + n + k] = (moved[:, :, 0] - steps[batch, :, 0]) / difference
    steps[ends, :, 0] -= nodes[ends] / grid.scale
    chained = chain(steps, grid.segment_start)
    if not (np.isfinite(chained).all() and np.abs(chained[:, :, : 1 + n]).max() < _MAX_GROWTH):
        raise Diverged
    return chained


def _rates(dynamics: Dynamics, p: Array, x: Array, t: Array, inputs: Inputs, scale: Array) -> Array:
    """f over the scales, as `(points, states)`. An input may jump at t, and then its earlier value counts."""
    field, u = VectorField(dynamics, p), inputs.means(t - _DIFFERENCE * inputs.step, t)
    with np.errstate(all="ignore"):
        return field(x.T, u, field.first_modes(x.T, u, scale)).f.T / scale
