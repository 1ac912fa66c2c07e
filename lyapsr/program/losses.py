"""The two measures of misfit. Each is a weighted sum of convex blocks, which solvers see through tangents."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..checks import Array

# More blocks need fewer tangents, but Gurobi's free licence counts each as a variable.
_BLOCKS = 32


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
        return np.outer(self._scales, 1 / _typical(self.design)).ravel()

    @cached_property
    def weights(self) -> Array:
        blocks, length, _ = self._blocks[0].shape
        return np.tile(self._scales * length / len(self.rates), blocks)

    def tangents(self, c: Array, ceiling: float) -> tuple[Array, Array]:
        """`(slopes, offsets)`: block b is at least `slopes[b] @ c + offsets[b]`, with equality at this c."""
        design, rates = self._blocks
        blocks, length, terms = design.shape
        states = len(self._scales)
        signs = np.sign(rates - c.reshape(states, terms) @ design.mT)
        share = 1 / (length * self._scales)
        slopes = np.zeros((blocks, states, states, terms))
        slopes[:, range(states), range(states)] = -(signs @ design) * share[:, None]
        offsets = np.einsum("bsj,bsj->bs", signs, rates) * share
        return slopes.reshape(blocks * states, -1), offsets.ravel()

    def thinned(self) -> "AbsoluteLoss":
        """About the same loss from a few thousand samples."""
        step = -(-len(self.rates) // 2_000)
        return AbsoluteLoss(self.design[::step], self.rates[::step])

    def squared(self) -> "SquaredLoss":
        """Least squares on the same samples, up to a constant."""
        q, r = np.linalg.qr(self.design)
        return SquaredLoss(np.kron(np.eye(self.rates.shape[1]), r), (self.rates.T @ q).ravel())

    @cached_property
    def _scales(self) -> Array:
        return _typical(self.rates)

    @cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """Consecutive samples, padded with zeros: `(blocks, length, terms)`, `(blocks, states, length)`."""
        samples, states = self.rates.shape
        blocks = min(samples, max(4, _BLOCKS // states))
        padding = ((0, -samples % blocks), (0, 0))
        design = np.pad(self.design, padding).reshape(blocks, -1, self.design.shape[1])
        return design, np.pad(self.rates, padding).reshape(blocks, -1, states).mT.copy()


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

    def tangents(self, c: Array, ceiling: float) -> tuple[Array, Array]:
        """As for `AbsoluteLoss`. Far above `ceiling` a flatter tangent rules c out too, and is safer."""
        reach = 2 * np.sqrt(max(ceiling, 1.0))
        residuals = np.clip(self.matrix @ c.ravel() - self.target, -reach, reach)
        return 2 * residuals[:, None] * self.matrix, -residuals * (2 * self.target + residuals)

    def thinned(self) -> "SquaredLoss":
        return self

    def squared(self) -> "SquaredLoss":
        return self


def _typical(columns: Array) -> Array:
    sizes = np.abs(columns).mean(axis=0)
    return np.where(sizes > 0, sizes, 1.0)
