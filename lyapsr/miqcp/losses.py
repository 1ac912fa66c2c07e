"""The two measures of misfit. Each is a weighted sum of convex blocks, which solvers see through tangents."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.checks import Array, Indices

# More blocks need fewer tangents, but Gurobi's free licence counts each as a variable.
_BLOCKS, _FEWEST_PER_EQUATION = 32, 4


@dataclass(frozen=True, eq=False)
class AbsoluteLoss:
    """The paper's loss: the absolute residuals of `rates ≈ design @ c.T`, summed and divided by the samples.

    `design` is `(samples, terms)` and `rates` is `(samples, states)`.
    """

    design: Array
    rates: Array

    def __call__(self, c: Array) -> float:
        return float(np.abs(self.rates - self.design @ c.T).sum() / len(self.rates))

    @cached_property
    def units(self) -> Array:
        """For each coefficient, flattened, the size at which its term alone is as large as the rate."""
        return np.outer(self._scales, 1 / typical_sizes(self.design)).ravel()

    @cached_property
    def weights(self) -> Array:
        blocks = len(self._blocks[0])
        return np.tile(self._scales / blocks, blocks)

    @cached_property
    def parts(self) -> Indices:
        """A label for each block. Blocks with different labels share no coefficient."""
        return np.arange(len(self.weights)) % self.rates.shape[1]

    def tangents(self, c: Array, ceiling: float) -> tuple[Array, Array]:
        """`(slopes, offsets)`: block b is at least `slopes[b] @ c + offsets[b]`, with equality at this c."""
        spans, design, rates = self._blocks
        states, samples = rates.shape
        # With s the residuals' signs at c, a block Σ|ẋ - φ·c| is at least Σ s·ẋ - (Σ s·φ)·c.
        signs = np.sign(rates - c.reshape(states, -1) @ design.T)
        share = len(spans) / (samples * self._scales)
        slopes = np.zeros((len(spans), states, states, design.shape[1]))  # (group, equation, *c.shape)
        sums = np.array([signs[:, span] @ design[span] for span in spans])
        slopes[:, range(states), range(states)] = -sums * share[:, None]
        offsets = np.add.reduceat(signs * rates, [span.start for span in spans], axis=1).T * share
        return slopes.reshape(offsets.size, -1), offsets.ravel()

    @cached_property
    def squared(self) -> "SquaredLoss":
        """Least squares on the same samples, up to a constant."""
        q, r = np.linalg.qr(self.design)
        return SquaredLoss(np.kron(np.eye(self.rates.shape[1]), r), (self.rates.T @ q).ravel())

    @cached_property
    def _scales(self) -> Array:
        return typical_sizes(self.rates)

    @cached_property
    def _blocks(self) -> tuple[list[slice], Array, Array]:
        """Where each block lies in the reordered design and (transposed) rates, and those two."""
        groups = _parallel_groups(
            self.design, max(_FEWEST_PER_EQUATION, _BLOCKS // max(2, self.rates.shape[1]))
        )
        order, ends = np.concatenate(groups), np.cumsum([0, *map(len, groups)]).tolist()
        return list(map(slice, ends, ends[1:])), self.design[order], self.rates[order].T.copy()


@dataclass(frozen=True, eq=False)
class SquaredLoss:
    """`|matrix @ c.ravel() - target|²`, which may couple all equations. Coefficients should be of order 1."""

    matrix: Array
    target: Array

    def __call__(self, c: Array) -> float:
        return float(np.sum((self.matrix @ c.ravel() - self.target) ** 2))

    @cached_property
    def units(self) -> Array:
        return np.ones(self.matrix.shape[1])

    @cached_property
    def weights(self) -> Array:
        return np.ones(len(self.target))

    @cached_property
    def parts(self) -> Indices:
        return np.zeros(len(self.target), dtype=np.intp)

    def tangents(self, c: Array, ceiling: float) -> tuple[Array, Array]:
        """As for `AbsoluteLoss`. Far above `ceiling` a flatter tangent rules c out too, and is safer."""
        reach = 2 * np.sqrt(max(ceiling, 1.0))
        residuals = np.clip(self.matrix @ c.ravel() - self.target, -reach, reach)
        return 2 * residuals[:, None] * self.matrix, -residuals * (2 * self.target + residuals)

    @property
    def squared(self) -> "SquaredLoss":
        return self


def typical_sizes(columns: Array) -> Array:
    sizes = np.abs(columns).mean(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _parallel_groups(design: Array, count: int) -> list[Indices]:
    """Groups of samples whose rows point in nearly one direction, by divisive clustering.

    The loss of such a group is nearly a function of one number, which a few tangents describe.
    """
    moving = design[:, np.ptp(design, axis=0) > 0] if np.ptp(design, axis=0).any() else design
    directions, strengths, _ = np.linalg.svd(moving / typical_sizes(moving), full_matrices=False)
    rows = (directions * np.sqrt(strengths))[:, :_BLOCKS]
    rows = np.pad(rows, ((0, 0), (0, 2)))  # So that there are two axes, even for one term.

    def split(group: Indices) -> tuple[float, Indices, Indices]:
        """How far the group lies off its principal axis, and its halves on either side of that axis."""
        own = rows[group]
        axes = np.linalg.eigh(own.T @ own)[1]
        along, across = own @ axes[:, -1], own @ axes[:, -2]
        off = np.linalg.norm(own - np.outer(along, axes[:, -1]), axis=1).sum()
        side = along * across > 0
        return (off if 0 < side.sum() < len(side) else 0.0), group[side], group[~side]

    groups = [split(np.arange(len(rows)))]
    while len(groups) < count and max(off for off, *_ in groups) > 0:
        _, *halves = groups.pop(int(np.argmax([off for off, *_ in groups])))
        groups += map(split, halves)
    return [np.sort(np.concatenate(halves)) for _, *halves in groups]
