"""The plane in state space on which a picture of two states is drawn."""

import itertools

import numpy as np
import sympy

from ..core.checks import Array
from ..core.expressions import to_text
from ..metrics import grid
from .scene import Scene

# A value below this share of its axis is zero but for rounding.
_ROUNDING = 1e-9


def slice_through(scene: Scene, pair: tuple[int, int], pixels: int) -> tuple[Array, dict[str, float]]:
    """Points `(up, across, states)` on a plane through the equilibrium, and what is constant on it.

    The other states stand still, but for one in each conserved sum, which moves so as to keep that sum. A
    region is thin across a sum, so any other plane would cut a sliver from it.
    """
    shown, widths = list(pair), np.ptp(scene.box, axis=1)
    centre = scene.box.mean(axis=1) if scene.equilibrium is None else scene.equilibrium
    centre = np.where(np.abs(centre) < _ROUNDING * widths, 0.0, centre)
    points = np.tile(centre, (pixels, pixels, 1))
    points[..., shown] = grid(scene.box[shown], pixels).transpose(1, 0, 2)
    others = [i for i in range(len(centre)) if i not in pair]
    constant = {scene.states[i].name: centre[i] for i in others}
    if scene.region is not None and (sums := list(scene.region.conserved)):
        weights = np.array(sympy.Matrix(sums).jacobian(scene.region.states), dtype=float)
        kept, moved = _pivots(weights * widths, others)
        # W_moved Δx_moved = −W_shown Δx_shown, for the sums that are kept.
        slopes = -np.linalg.solve(weights[np.ix_(kept, moved)], weights[np.ix_(kept, shown)])
        points[..., moved] += (points[..., shown] - centre[shown]) @ slopes.T
        constant = {to_text(sums[k]): weights[k] @ centre for k in kept}
        constant |= {scene.states[i].name: centre[i] for i in others if i not in moved}
    return points, constant


def _pivots(weights: Array, free: list[int]) -> tuple[list[int], list[int]]:
    """Rows, and as many of the `free` columns, that form a regular matrix. The largest entries come first."""
    rows: list[int] = []
    columns: list[int] = []
    for row, column in sorted(itertools.product(range(len(weights)), free), key=lambda at: -abs(weights[at])):
        if np.linalg.matrix_rank(weights[np.ix_([*rows, row], [*columns, column])]) > len(rows):
            rows, columns = [*rows, row], [*columns, column]
    return rows, columns
