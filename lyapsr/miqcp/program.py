"""The data of the program in `paper.py` as plain arrays, and the check that every solution must pass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.checks import Array, Mask
from ..core.dynamics import Support, support_of
from .losses import AbsoluteLoss, SquaredLoss

OPTIMAL_GAP = 1e-4
"""The relative gap within which a solution is called optimal. It is Gurobi's default."""
EQUALITY_TOLERANCE = 1e-9
"""A sum counts as zero below this share of its parts, which allows for cancellation."""
# What floating-point rounding may add to an inequality, relatively.
_ROUNDING = 1e-12
# An exclusion holds at this share of its radius, so that rounding v to three digits does not break it.
_RADIUS_KEPT = 0.99


class ConstraintPoints(NamedTuple):
    """The terms at points where the Lyapunov conditions are imposed. No point may be the equilibrium."""

    terms: Array  # (points, terms of f)
    lyapunov_terms: Array  # (points, terms of V)
    lyapunov_gradients: Array  # (points, terms of V, states)
    squared_distances: Array  # (points,), from the equilibrium; written r² below

    @property
    def defined(self) -> Mask:
        """Where every term and gradient is finite."""
        return np.all([np.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in self], axis=0)

    def where(self, kept: Mask) -> "ConstraintPoints":
        return ConstraintPoints(*(array[kept] for array in self))


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Choose c `(states, terms)` and v for f = c·φ and V = v·ψ. The constants are those of `fit_miqcp`."""

    loss: AbsoluteLoss | SquaredLoss
    points: ConstraintPoints
    terms_at_equilibrium: Array
    lyapunov_terms_at_equilibrium: Array
    lower: Array  # Finite bounds on c, shaped like it. Equal bounds fix a coefficient.
    upper: Array
    lyapunov_bound: float = 1.0
    min_growth: float
    min_decay: float
    term_penalty: float
    lyapunov_term_penalty: float
    max_terms: int | None = None
    max_lyapunov_terms: int | None = None
    # These are not in the paper's program. Repairs and tie-breaking add them.
    margins: tuple[float, ...] = ()  # For each point that was added: how much faster V must decay there.
    gradients_at_equilibrium: Array | None = None  # ∇ψ (terms of V, states). If given, ∇V must be zero.
    positive_rows: Array | None = None  # Like `growth_rows`, for points where V need only be positive.
    cut_supports: tuple[Support, ...] = ()  # The sets of terms that V may not have.
    excluded: tuple[Array, ...] = ()  # `shares(v)` must differ from each one's by the radius in some term.
    exclusion_radius: float = 0.25

    def with_points(self, points: ConstraintPoints, margin: float = 0.0) -> "Program":
        """The program with the Lyapunov conditions at more points. They need no measurement."""
        joined = ConstraintPoints(*map(np.concatenate, zip(self.points, points, strict=True)))
        return replace(self, points=joined, margins=self.margins + (margin,) * len(points.terms))

    def violated_at(self, points: ConstraintPoints, c: Array, v: Array) -> Mask:
        """Which of these other points are counterexamples: V is too small there, or decays too slowly."""
        elsewhere = replace(self, points=points, margins=())
        return elsewhere._too_small(v) | elsewhere._too_slow(c, v)

    @property
    def samples(self) -> int:
        """How many of the points are the original ones."""
        return len(self.points.terms) - len(self.margins)

    @property
    def longest_lyapunov(self) -> int:
        terms = len(self.lyapunov_terms_at_equilibrium)
        return min(self.max_lyapunov_terms or terms, terms)

    # f and V vanish at the equilibrium, so their terms can be measured from there. Dividing by r² keeps a
    # solver's tolerance from swallowing the points near it.
    @cached_property
    def growth_rows(self) -> Array:
        """V/r² at the points is `growth_rows @ v`."""
        changes = self.points.lyapunov_terms - self.lyapunov_terms_at_equilibrium
        return changes / self.points.squared_distances[:, None]

    @cached_property
    def field_rows(self) -> Array:
        """f/r² at the points is `field_rows @ c.T`."""
        return (self.points.terms - self.terms_at_equilibrium) / self.points.squared_distances[:, None]

    @cached_property
    def decay_rows(self) -> Array:
        """V̇/r² at the points must be at most `-decay_rows @ v`."""
        return (self.min_decay + np.append(np.zeros(self.samples), self.margins))[:, None] * self.growth_rows

    @cached_property
    def field_equalities(self) -> Array:
        """f vanishes at the equilibrium where `field_equalities @ c.ravel() == 0`."""
        return np.kron(np.eye(len(self.lower)), self.terms_at_equilibrium).astype(float)

    @cached_property
    def lyapunov_equalities(self) -> Array:
        """V meets its conditions at the equilibrium where `lyapunov_equalities @ v == 0`."""
        gradients = () if self.gradients_at_equilibrium is None else self.gradients_at_equilibrium.T
        return np.vstack([self.lyapunov_terms_at_equilibrium, *gradients])

    @cached_property
    def mean_growth(self) -> Array:
        """V/r² has the mean `mean_growth @ v` over the samples. Setting it to 1 takes out V's scale."""
        return self.growth_rows[: self.samples].mean(axis=0)

    @cached_property
    def term_sizes(self) -> Array:
        """The mean of |ψ|/r² for each term of V. A constant counts as much as the least of the others."""
        sizes = np.abs(self.growth_rows[: self.samples]).mean(axis=0)
        return np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1.0))

    def shares(self, v: Array) -> Array:
        """How much of V each term makes up. All multiples of v have the same shares."""
        return v * self.term_sizes / (self.mean_growth @ v)

    def rows_in_v(self, c: Array) -> Array:
        """With c fixed, (14) is `rows @ v <= 0`. For point p and term k: (∇ψ_k·f + α₂ψ_k)/r²."""
        change = np.einsum("pki,pi->pk", self.points.lyapunov_gradients, self.field_rows @ c.T)
        return change + self.decay_rows

    def rows_in_c(self, v: Array) -> tuple[Array, Array]:
        """With v fixed, (14) is `rows @ c.ravel() <= limits`. For point p and c_ik: ∂V/∂x_i·φ_k/r²."""
        rows = (v @ self.points.lyapunov_gradients)[:, :, None] * self.field_rows[:, None, :]
        return rows.reshape(len(rows), -1), -(self.decay_rows @ v)

    def field_cost(self, c: Array) -> float:
        """The part of the objective that depends on f alone."""
        return self.loss(c) + self.term_penalty * int(np.count_nonzero(c))

    def objective(self, c: Array, v: Array) -> float:
        return self.field_cost(c) + self.lyapunov_term_penalty * int(np.count_nonzero(v))

    def decay_rates(self, c: Array, v: Array) -> Array:
        """-V̇/V at the points."""
        return (self.decay_rows - self.rows_in_v(c)) @ v / (self.growth_rows @ v)

    def exclusions_violated(self, v: Array) -> list[Array]:
        shares, radius = self.shares(v), _RADIUS_KEPT * self.exclusion_radius
        return [centre for centre in self.excluded if np.abs(shares - self.shares(centre)).max() < radius]

    def violation(self, c: Array, v: Array) -> str | None:
        """The first condition that (c, v) breaks, if any. It uses every point, and no solver."""
        for name, rows, x in (("f", self.field_equalities, c.ravel()), ("V", self.lyapunov_equalities, v)):
            if np.any(np.abs(rows @ x) > EQUALITY_TOLERANCE * (np.abs(rows) @ np.abs(x))):
                return f"{name} does not vanish at the equilibrium"  # (13), (15)
        slack = _ROUNDING * np.abs(c)
        if np.any(c < self.lower - slack) or np.any(c > self.upper + slack):
            return "a coefficient of f is out of bounds"  # (6)
        if np.abs(v).max() > self.lyapunov_bound * (1 + _ROUNDING):
            return "a coefficient of V is out of bounds"  # (9)
        for name, values, limit in (("f", c, self.max_terms), ("V", v, self.max_lyapunov_terms)):
            if limit is not None and np.count_nonzero(values) > limit:
                return f"{name} has too many terms"  # (16), (17)
        if self._too_small(v).any():
            return "V is too small at a point"  # (12)
        if self._too_slow(c, v).any():
            return "V does not decrease fast enough at a point"  # (14)
        if support_of(v) in self.cut_supports:
            return "V has a set of terms that was cut"
        if self.exclusions_violated(v):
            return "V lies in an excluded neighbourhood"
        return None

    def _too_small(self, v: Array) -> Mask:
        return ~(self.growth_rows @ v >= self.min_growth * (1 - _ROUNDING))

    def _too_slow(self, c: Array, v: Array) -> Mask:
        return ~(self.rows_in_v(c) @ v <= _ROUNDING * (self.growth_rows @ v))
