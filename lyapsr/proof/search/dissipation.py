"""Linear programs for a V that falls outside a core, whatever the signals do.

With the core's level c and the region's level L, each sample must meet

    W >= rate · (a · (V - c) + b · (L - V)),    a, b >= 0,

which makes W = -V' positive between the two levels (the S-procedure). The multipliers a and b come from the
last V. The worst signals depend on V too, so their rows are added as cutting planes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.checks import Array, Indices
from ...core.linear_program import LazyLinearProgram, LinearRow
from . import ties
from .linear import orthonormal_basis
from .shells import Shell, ShellSampler

# Each row keeps this margin, in units of the last V, to leave the proof room.
_MARGIN = 0.01
# Points to hold are asked to be below this level, and the core below that one.
_HELD, _HIGHEST_CORE = 0.95, 0.8
# V stays above this share of the last V. That keeps it positive, and the program well scaled.
_LEAST_SHARE = 0.05
# What a higher core costs while the region grows, against leaving out all points by one level.
_CORE_COST = 0.05
# Only samples within so many widths of the target bound it.
_TARGET_REACH = 2.0
# Limits on work, and a bound on each variable that keeps a program with few rows bounded.
_ROUNDS, _ROWS_PER_ROUND, _BOUND = 40, 40, 300.0
_OPTIONS = {"simplex_iteration_limit": 3_000}


class ShellProgram:
    """The programs for a new V in some columns, on samples placed by the `old` one.

    The variables are V's coordinates in a basis, c over the old c, L, and those of the objective. If the old
    V `is_valid`, the multipliers are adapted so that it meets the rows away from its core.
    """

    def __init__(self, sampler: ShellSampler, old: Shell, columns: Sequence[int], *, is_valid: bool) -> None:
        self.sampler, self.old, self.columns, self.is_valid = sampler, old, tuple(columns), is_valid
        cloud = self.cloud = sampler.cloud(old, columns)
        self.heights = sampler.V(old, cloud.z)
        self.sizes = np.maximum(self.heights, old.inner)
        self.W = cloud.worst(old.over(columns))[0] if is_valid else None
        # With light damping only a few combinations of terms change slowly, so their rates join the basis.
        rates = np.einsum("tnp,np->tp", cloud.gradients, cloud.base[0]) / old.rate
        near = self.heights < 1.5
        self.basis = orthonormal_basis(
            np.hstack([(part / self.sizes)[:, near] for part in (cloud.terms, rates)])
        )
        like_old = np.linalg.lstsq((cloud.terms / self.sizes).T @ self.basis, self.heights / self.sizes)[0]
        self.bound = _BOUND * max(1.0, np.abs(like_old).max(initial=0.0))

    def holding(self, points: Array, rate: float) -> Shell | None:
        """The V that comes nearest to holding the points, and then has the lowest core."""
        weights = 1 / self.sampler.V(self.old, points).clip(1)
        count, highest = len(weights), _HIGHEST_CORE / self.old.inner
        # V(point) - violation <= _HELD · L
        rows = np.hstack([-self._terms(points), np.tile([0.0, _HELD], (count, 1)), np.diag(1 / weights)])
        cost = [_CORE_COST * self.old.inner**0.5, 0.0, *np.full(count, 1 / max(count, 1))]
        bounds = [(0.0, min(highest, 3.0 if self.is_valid else _BOUND)), (1.0, 1.0), *[(0.0, _BOUND)] * count]
        return self._solve(rate, cost, bounds, rows * weights[:, None], np.zeros(count))

    def tightening(self, held: Array, rate: float) -> Shell | None:
        """The V that keeps these points, and has the narrowest target.

        If (V - c) / old c >= (z_i / old end)² - t at all samples, the new end is within √t times the old.
        """
        cloud, old, sides = self.cloud, self.old, 2 * self.sampler.size
        ends = np.hstack(self.sampler.extent(old, old.inner)).T.reshape(-1, 1)
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(np.vstack([cloud.z, cloud.z]) / ends, posinf=0.0, neginf=0.0).clip(0)
        side, sample = np.nonzero(
            (shares > 0) & (shares.max(axis=0) < _TARGET_REACH) & (np.abs(ends) > 1e-12)
        )
        terms = cloud.terms[:, sample].T @ self.basis / old.inner
        bounding = np.hstack([terms, np.tile([-1.0, 0.0], (len(side), 1)), np.eye(sides)[side]])
        keeping = np.hstack(
            [-self._terms(held), np.tile([0.0, 1 - 2 * _MARGIN, *[0.0] * sides], (held.shape[1], 1))]
        )
        floors = np.concatenate([shares[side, sample] ** 2, np.zeros(len(keeping))])
        bounds = [(0.0, _BOUND), (0.1, 10.0), *[(0.0, _BOUND)] * sides]
        return self._solve(rate, [0.0, 0.0, *[1.0] * sides], bounds, np.vstack([bounding, keeping]), floors)

    def _terms(self, z: Array) -> Array:
        return self.sampler.terms(self.columns, z).T @ self.basis

    def _multipliers(self, rate: float) -> tuple[Array, Array]:
        """a is zero at the region's edge. b rises from zero at the core's, as in Zubov's equation."""
        V, inner = self.heights, self.old.inner
        place = (V - inner) / (1 - inner)
        a, b = np.clip(1 - place, 0, 1), np.clip(place, 0, 3) ** 2
        if self.W is not None:
            with np.errstate(all="ignore"):
                allowed = np.clip(self.W / rate / (a * (V - inner) + b * (1 - V)) / 2, 0.05, 1)
                shrink = np.where((min(4 * inner, 0.5 + inner / 2) < V) & (V < 1), allowed, 1.0)
                b = np.where(V > 1, np.clip(-2 * self.W / rate / (V - 1), b, 1e4), b)
            a, b = a * shrink, b * shrink
        return a, b

    def _solve(
        self, rate: float, cost: list[float], bounds: list[tuple[float, float]], rows: Array, floors: Array
    ) -> Shell | None:
        """`cost` and `bounds` are for the variables from c on. Also `rows @ variables >= floors`."""
        cloud, basis, inner, width = self.cloud, self.basis, self.old.inner, self.basis.shape[1]
        a, b = self._multipliers(rate)
        # On the boundary only V >= L is left of a row.
        a, b = np.where(cloud.boundary, 0.0, a), np.where(cloud.boundary, 1.0, b)
        on_W = ~cloud.boundary / rate
        scale, terms = 1 / (np.maximum(b, 1) * self.sizes.clip(max=1)), cloud.terms.T @ basis
        fixed = np.column_stack([(b - a)[:, None] * terms, a * inner, -b]) * scale[:, None]
        positive = (terms / self.sizes[:, None])[::5]
        rows = np.vstack([rows, np.pad(positive, ((0, 0), (0, rows.shape[1] - width)))])
        floors = np.concatenate([floors, _LEAST_SHARE * (self.heights.clip(max=1) / self.sizes)[::5]])

        def violated(x: Array) -> list[LinearRow]:
            W, field = cloud.worst(basis @ x[:width])
            worst = _worst(W * on_W * scale + fixed @ x[: width + 2] - _MARGIN, _MARGIN / 3)
            falls = -np.einsum("tnp,np->pt", cloud.gradients[..., worst], field[:, worst]) @ basis
            cuts = fixed[worst] + np.pad(falls * (on_W * scale)[worst, None], ((0, 0), (0, 2)))
            others = _worst(rows @ x - floors, _MARGIN / 10)
            return _linear_rows(cuts, np.full(len(cuts), _MARGIN)) + _linear_rows(
                rows[others], floors[others]
            )

        lower, upper = np.transpose([*[(-self.bound, self.bound)] * width, *bounds])
        program = LazyLinearProgram(lower, upper, _OPTIONS)
        program.set_cost(np.concatenate([np.zeros(width), cost]))
        if (x := program.solve(violated, _ROUNDS)) is None:
            return None
        core, level = x[width] * inner, x[width + 1]
        coefficients = basis @ x[:width] / level
        return replace(
            self.old,
            columns=self.columns,
            coefficients=coefficients,
            inner=max(core / level, inner / 100),
            rate=rate,
        )


def _worst(slack: Array, tolerance: float) -> Indices:
    """Violated rows. The worst are mostly neighbours, so some of the others come along."""
    short = np.flatnonzero(slack < -tolerance)
    ranks = np.unique(np.geomspace(1, max(len(short), 1), _ROWS_PER_ROUND).astype(int))[: len(short)] - 1
    return short[ties.ranking(slack[short])[ranks]]


def _linear_rows(rows: Array, floors: Array) -> list[LinearRow]:
    places = map(np.flatnonzero, rows)
    return [
        LinearRow(columns.tolist(), row[columns].tolist(), floor, np.inf)
        for row, columns, floor in zip(rows, places, floors.tolist(), strict=True)
    ]
