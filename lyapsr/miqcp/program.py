"""The data of the paper's program as plain arrays: its loss, its constraints, and the check of a solution.

The program chooses the coefficients c of the vector field f = c·φ(x), and the coefficients v of the Lyapunov
function V = v·ψ(x). It minimises a loss, which says how badly f fits, plus a penalty for each term in use.
With r the distance from the equilibrium, it asks at each constraint point that

    V ≥ α₁·r²      (12), with α₁ = `min_growth`
    V̇ ≤ -α₂·V      (14), with α₂ = `min_decay`

Numbers in brackets are the equations of Li and Mitrai's paper, which `paper.py` cites and states. A support
is the set of terms in use. A repair solves the program again with more constraints, after its V has failed
between the points.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Support, support_of
from ..core.tolerances import LAST_DIGITS_ERROR, ROUNDING_ERROR

OPTIMAL_GAP = 1e-4
"""The relative gap within which a solution is called optimal. It is Gurobi's default."""

NEGLIGIBLE_OBJECTIVE_SHARE = 1e-5
"""A change of the objective by less than this share does not matter, as it is far within the optimal gap."""

DEFAULT_EXCLUSION_RADIUS = 0.25
"""A V differs from a rejected one if the part that some term makes up has changed by this share of V."""

# An exclusion is checked at this share of its radius, so that rounding v to three digits does not break it.
_CHECKED_RADIUS_SHARE = 0.99
# The absolute loss is split into about this number of blocks. More blocks need fewer tangents, but Gurobi's
# free licence counts each as a variable.
_LOSS_BLOCKS = 32
# With many states, each equation still gets this number, or it would need very many tangents.
_MIN_BLOCKS_PER_EQUATION = 4


class ConstraintPoints(NamedTuple):
    """The terms at points where the Lyapunov conditions are imposed. No point may be the equilibrium."""

    terms: Array  # φ, as (points, terms of f)
    lyapunov_terms: Array  # ψ, as (points, terms of V)
    lyapunov_gradients: Array  # ∇ψ, as (points, terms of V, states)
    squared_distances: Array  # r², as (points,)

    @property
    def defined(self) -> Mask:
        """Whether every term and gradient is finite, for each point. A solver can only take such points."""
        are_finite = [np.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in self]
        return np.all(are_finite, axis=0)

    def where(self, kept: Mask) -> "ConstraintPoints":
        """Return the points at which the mask is true."""
        return ConstraintPoints(*(array[kept] for array in self))


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """One instance of the program. c is `(states, terms of f)`, and the constants are as in `fit_miqcp`."""

    loss: "AbsoluteLoss | SquaredLoss"
    points: ConstraintPoints
    terms_at_equilibrium: Array  # φ there
    lyapunov_terms_at_equilibrium: Array  # ψ there
    lower: Array  # Finite bounds on c, shaped like it. Equal bounds fix a coefficient.
    upper: Array
    lyapunov_bound: float = 1.0  # on the magnitude of each entry of v
    min_growth: float
    min_decay: float
    term_penalty: float  # the cost of each term of f
    lyapunov_term_penalty: float  # the cost of each term of V
    max_terms: int | None = None
    max_lyapunov_terms: int | None = None

    # These are not in the paper's program. Repairs add them, and so does the choice among equally good V.
    # For each point that was added after the samples, a decay rate that is added to α₂ there.
    margins: tuple[float, ...] = ()
    # ∇ψ at the equilibrium, as (terms of V, states). If it is given, ∇V must be zero there.
    gradients_at_equilibrium: Array | None = None
    # Like `growth_rows`, for further points at which V need only be positive.
    positive_rows: Array | None = None
    # The supports that V may not have.
    cut_supports: tuple[Support, ...] = ()
    # Rejected values of v. Some entry of `shares(v)` must differ from each one's by the radius.
    excluded: tuple[Array, ...] = ()
    exclusion_radius: float = DEFAULT_EXCLUSION_RADIUS

    def with_points(self, points: ConstraintPoints, margin: float = 0.0) -> "Program":
        """Return the program with (12) and (14) at more points, where α₂ is raised by `margin`.

        The points do not enter the loss, so they need no measurement.
        """
        joined = ConstraintPoints(*map(np.concatenate, zip(self.points, points, strict=True)))
        return replace(self, points=joined, margins=self.margins + (margin,) * len(points.terms))

    def violated_at(self, points: ConstraintPoints, c: Array, v: Array) -> Mask:
        """Return which of these other points are counterexamples: V is too small, or decays too slowly."""
        elsewhere = replace(self, points=points, margins=())
        return elsewhere._is_too_small(v) | elsewhere._is_too_slow(c, v)

    @property
    def sample_count(self) -> int:
        """The number of constraint points that the program began with. Added points come after them."""
        return len(self.points.terms) - len(self.margins)

    @property
    def lyapunov_library_size(self) -> int:
        """The number of candidate terms of V, which is the length of v."""
        return len(self.lyapunov_terms_at_equilibrium)

    @property
    def lyapunov_term_limit(self) -> int:
        """The most terms that V can have. A search goes through the lengths of V up to this."""
        candidates = self.lyapunov_library_size
        return candidates if self.max_lyapunov_terms is None else min(self.max_lyapunov_terms, candidates)

    @property
    def field_term_limit(self) -> int:
        """The most terms that f can have in all of its equations, by `max_terms` and by its library."""
        return self.lower.size if self.max_terms is None else min(self.max_terms, self.lower.size)

    @property
    def required_terms(self) -> Support:
        """The positions in the flattened c whose bounds do not allow zero. Every f has these terms."""
        return support_of((self.lower > 0) | (self.upper < 0))

    # f and V vanish at the equilibrium, so the rows below measure their terms from there. Dividing by r²
    # keeps a solver's tolerance from swallowing the points near the equilibrium.
    @cached_property
    def growth_rows(self) -> Array:
        """The matrix for which `growth_rows @ v` is V/r² at each point."""
        changes = self.points.lyapunov_terms - self.lyapunov_terms_at_equilibrium
        return changes / self.points.squared_distances[:, None]

    @cached_property
    def field_rows(self) -> Array:
        """The matrix for which `field_rows @ c.T` is f/r² at each point."""
        return (self.points.terms - self.terms_at_equilibrium) / self.points.squared_distances[:, None]

    @cached_property
    def decay_rows(self) -> Array:
        """The matrix for which `decay_rows @ v` is α₂·V/r² at each point, with that point's margin in α₂."""
        decay_rates = self.min_decay + np.append(np.zeros(self.sample_count), self.margins)
        return decay_rates[:, None] * self.growth_rows

    @cached_property
    def field_equalities(self) -> Array:
        """The matrix for which `field_equalities @ c.ravel()` is f at the equilibrium, which must be zero."""
        return np.kron(np.eye(len(self.lower)), self.terms_at_equilibrium).astype(float)

    @cached_property
    def lyapunov_equalities(self) -> Array:
        """The matrix that takes v to what must be zero at the equilibrium: V, and ∇V if that is asked for."""
        gradients = () if self.gradients_at_equilibrium is None else self.gradients_at_equilibrium.T
        return np.vstack([self.lyapunov_terms_at_equilibrium, *gradients])

    @cached_property
    def mean_growth(self) -> Array:
        """The row for which `mean_growth @ v` is the mean of V/r². Setting that to 1 fixes V's scale."""
        return self.growth_rows[: self.sample_count].mean(axis=0)

    @cached_property
    def lyapunov_scales(self) -> Array:
        """The mean of |ψ|/r² for each term of V. Times these, coefficients of unlike terms can be compared.

        A constant term, whose row entries are zero, counts as much as the least of the others.
        """
        magnitudes = np.abs(self.growth_rows[: self.sample_count]).mean(axis=0)
        return np.where(magnitudes > 0, magnitudes, min(magnitudes[magnitudes > 0], default=1.0))

    def shares(self, v: Array) -> Array:
        """Return the signed share of V that each term makes up, by which two V are compared.

        V's scale is arbitrary, and all multiples of v have the same shares.
        """
        return v * self.lyapunov_scales / (self.mean_growth @ v)

    def rows_in_v(self, c: Array) -> Array:
        """Write (14) for a fixed c as `rows @ v <= 0`. For a point and term k, it is (∇ψ_k·f + α₂ψ_k)/r²."""
        change = np.einsum("pki,pi->pk", self.points.lyapunov_gradients, self.field_rows @ c.T)
        return change + self.decay_rows

    def rows_in_c(self, v: Array) -> tuple[Array, Array]:
        """Write (14) for a fixed v as `rows @ c.ravel() <= limits`. The factor of c_ik is ∂V/∂x_i·φ_k/r²."""
        rows = (v @ self.points.lyapunov_gradients)[:, :, None] * self.field_rows[:, None, :]
        return rows.reshape(len(rows), -1), -(self.decay_rows @ v)

    def field_cost(self, c: Array) -> float:
        """Return the part of the objective that depends on f alone: the loss and its terms' penalty."""
        return self.loss(c) + self.term_penalty * int(np.count_nonzero(c))

    def objective(self, c: Array, v: Array) -> float:
        """Return the loss plus the penalties on the terms of f and V (21)."""
        return self.field_cost(c) + self.lyapunov_term_penalty * int(np.count_nonzero(v))

    def decay_rates(self, c: Array, v: Array) -> Array:
        """Return -V̇/V at each point, the rate at which V decays there. (14) asks for at least α₂."""
        return (self.decay_rows - self.rows_in_v(c)) @ v / (self.growth_rows @ v)

    def exclusions_violated(self, v: Array) -> list[Array]:
        """Return the rejected values of v, from `excluded`, whose shares this v comes too close to."""
        shares = self.shares(v)
        radius = _CHECKED_RADIUS_SHARE * self.exclusion_radius
        return [centre for centre in self.excluded if np.abs(shares - self.shares(centre)).max() < radius]

    def violation(self, c: Array, v: Array) -> str | None:
        """Name the first condition that (c, v) breaks, or return None. It uses every point, and no solver."""
        if breaks_equalities(self.field_equalities, c.ravel()):
            return "f does not vanish at the equilibrium"  # (15)
        if breaks_equalities(self.lyapunov_equalities, v):
            return "V does not vanish at the equilibrium"  # (13)
        slack = LAST_DIGITS_ERROR * np.abs(c)
        if np.any(c < self.lower - slack) or np.any(c > self.upper + slack):
            return "a coefficient of f is out of bounds"  # (6)
        if np.abs(v).max() > self.lyapunov_bound * (1 + LAST_DIGITS_ERROR):
            return "a coefficient of V is out of bounds"  # (9)
        if self.max_terms is not None and np.count_nonzero(c) > self.max_terms:
            return "f has too many terms"  # (16)
        if self.max_lyapunov_terms is not None and np.count_nonzero(v) > self.max_lyapunov_terms:
            return "V has too many terms"  # (17)
        if self._is_too_small(v).any():
            return "V is too small at a point"  # (12)
        if self._is_too_slow(c, v).any():
            return "V does not decrease fast enough at a point"  # (14)
        if support_of(v) in self.cut_supports:
            return "V has a set of terms that was cut"
        if self.exclusions_violated(v):
            return "V lies in an excluded neighbourhood"
        return None

    def _is_too_small(self, v: Array) -> Mask:
        """Return where (12) fails. The comparison is negated so that NaN fails too."""
        return ~(self.growth_rows @ v >= self.min_growth * (1 - LAST_DIGITS_ERROR))

    def _is_too_slow(self, c: Array, v: Array) -> Mask:
        """Return where (14) fails. The comparison is negated so that NaN fails too."""
        return ~(self.rows_in_v(c) @ v <= LAST_DIGITS_ERROR * (self.growth_rows @ v))


@dataclass(frozen=True, eq=False)
class AbsoluteLoss:
    """The paper's loss: the absolute residuals of `rates ≈ design @ c.T`, summed and divided by the samples.

    `design` is `(samples, terms)` and `rates` is `(samples, states)`.

    A solver does not get a variable for each residual. The loss is written as a weighted sum of a few convex
    blocks, each for one equation and one group of similar samples, and the solver gets tangents of those.
    """

    design: Array
    rates: Array

    def __call__(self, c: Array) -> float:
        return float(np.abs(self.rates - self.design @ c.T).sum() / len(self.rates))

    @cached_property
    def units(self) -> Array:
        """For each coefficient, flattened, the value at which its term alone is as large as the rate.

        A solver works on the coefficients in these units, which keeps its numbers near 1.
        """
        return np.outer(self._rate_magnitudes, 1 / typical_magnitudes(self.design)).ravel()

    @cached_property
    def weights(self) -> Array:
        """The weight of each block in the loss. It carries the unit, so that the blocks are near 1."""
        spans, _, _ = self._grouped_samples
        return np.tile(self._rate_magnitudes / len(spans), len(spans))

    @cached_property
    def block_labels(self) -> Indices:
        """The equation of each block. A solver sums the tangents with one label into one cutting plane."""
        return np.arange(len(self.weights)) % self.rates.shape[1]

    def tangents(self, c: Array, max_loss: float) -> tuple[Array, Array]:
        """Return the `(slopes, offsets)` of each block's tangent at the flattened coefficients c.

        Block b is at least `slopes[b] @ c + offsets[b]` for every c. Only `SquaredLoss` needs `max_loss`.
        """
        spans, design, rates = self._grouped_samples
        state_count, sample_count = rates.shape
        # With s the residuals' signs at c, a block Σ|ẋ - φ·c| is at least Σ s·ẋ - (Σ s·φ)·c.
        signs = np.sign(rates - c.reshape(state_count, -1) @ design.T)
        scales = len(spans) / (sample_count * self._rate_magnitudes)
        # The slopes are (group, equation, *c.shape). A block depends only on its own equation's row of c.
        slopes = np.zeros((len(spans), state_count, state_count, design.shape[1]))
        sums = np.array([signs[:, span] @ design[span] for span in spans])
        slopes[:, range(state_count), range(state_count)] = -sums * scales[:, None]
        offsets = np.add.reduceat(signs * rates, [span.start for span in spans], axis=1).T * scales
        return slopes.reshape(offsets.size, -1), offsets.ravel()

    @cached_property
    def squared(self) -> "SquaredLoss":
        """The sum of the squares of the same residuals, up to a constant. Heuristics fit it quickly."""
        q, r = np.linalg.qr(self.design)
        return SquaredLoss(np.kron(np.eye(self.rates.shape[1]), r), (self.rates.T @ q).ravel())

    @cached_property
    def _rate_magnitudes(self) -> Array:
        """The mean magnitude of each state's derivative, which is the unit of its equation's residuals."""
        return typical_magnitudes(self.rates)

    @cached_property
    def _grouped_samples(self) -> tuple[list[slice], Array, Array]:
        """The samples sorted by group: each group's slice, the design, and the rates `(states, samples)`.

        Each group gives one block of the loss for each equation. Sorting makes its samples a cheap slice.
        """
        state_count = self.rates.shape[1]
        group_count = max(_MIN_BLOCKS_PER_EQUATION, _LOSS_BLOCKS // max(2, state_count))
        groups = _group_parallel_rows(self.design, group_count)
        permutation = np.concatenate(groups)
        ends = np.cumsum([0, *map(len, groups)]).tolist()
        spans = [slice(start, stop) for start, stop in pairwise(ends)]
        return spans, self.design[permutation], self.rates[permutation].T.copy()


@dataclass(frozen=True, eq=False)
class SquaredLoss:
    """The loss `|matrix @ c.ravel() - target|²`, which `lyapsr.fit` uses. It may couple all equations.

    It has the members of `AbsoluteLoss`, with one block for each squared residual. The caller scales the
    coefficients to about 1.
    """

    matrix: Array
    target: Array

    def __call__(self, c: Array) -> float:
        return float(np.sum((self.matrix @ c.ravel() - self.target) ** 2))

    @cached_property
    def units(self) -> Array:
        """A unit of 1 for each coefficient, since the caller has scaled them."""
        return np.ones(self.matrix.shape[1])

    @cached_property
    def weights(self) -> Array:
        """A weight of 1 for each block, since the loss is the plain sum of the squared residuals."""
        return np.ones(len(self.target))

    @cached_property
    def block_labels(self) -> Indices:
        """One label for all blocks, since any residual may hold any coefficient.

        A solver gets one cutting plane for each label, which is the sum of its blocks' tangents.
        """
        return np.zeros(len(self.target), dtype=np.intp)

    def tangents(self, c: Array, max_loss: float) -> tuple[Array, Array]:
        """Return the `(slopes, offsets)` of each squared residual's tangent at c.

        A loss above `max_loss` is of no interest. So where a residual is far larger than that allows, the
        tangent is taken at a smaller one. It still rules c out, and spares the solver huge numbers.
        """
        largest = 2 * np.sqrt(max(max_loss, 1.0))
        residuals = np.clip(self.matrix @ c.ravel() - self.target, -largest, largest)
        return 2 * residuals[:, None] * self.matrix, -residuals * (2 * self.target + residuals)

    @property
    def squared(self) -> "SquaredLoss":
        """The loss itself. The heuristics ask either kind of loss for its least-squares form."""
        return self


def breaks_equalities(matrix: Array, x: Array) -> bool:
    """Return whether `matrix @ x` differs from zero by more than cancellation explains."""
    return bool(np.any(np.abs(matrix @ x) > ROUNDING_ERROR * (np.abs(matrix) @ np.abs(x))))


def typical_magnitudes(matrix: Array) -> Array:
    """Return the mean absolute value of each column, or 1 for a column of zeros, so that it can divide."""
    magnitudes = np.abs(matrix).mean(axis=0)
    return np.where(magnitudes > 0, magnitudes, 1.0)


class _Split(NamedTuple):
    """A group of rows, cut in two."""

    spread: float  # how far the rows lie off their principal axis; zero where a half is empty
    first: Indices
    second: Indices


def _group_parallel_rows(design: Array, count: int) -> list[Indices]:
    """Sort the samples into up to `count` groups whose rows point in nearly one direction.

    The loss of such a group is nearly a function of one number, which a few tangents describe. The method
    is divisive clustering: the group with the widest spread is split, again and again.
    """
    varies = np.ptp(design, axis=0) > 0
    terms = design[:, varies] if varies.any() else design
    # The rows are compared in their leading singular directions, where no term's unit matters. One
    # direction for each block is plenty, since each cut below uses only two.
    directions, strengths, _ = np.linalg.svd(terms / typical_magnitudes(terms), full_matrices=False)
    rows = (directions * np.sqrt(strengths))[:, :_LOSS_BLOCKS]
    rows = np.pad(rows, ((0, 0), (0, 2)))  # Now there are two axes, even for a single term.

    def split(group: Indices) -> _Split:
        """Cut the group along its principal axis. A row and its negative stay on the same side."""
        members = rows[group]
        _, axes = np.linalg.eigh(members.T @ members)  # The principal axis comes last.
        along = members @ axes[:, -1]
        across = members @ axes[:, -2]
        spread = np.linalg.norm(members - np.outer(along, axes[:, -1]), axis=1).sum()
        side = along * across > 0
        has_two_halves = 0 < side.sum() < len(side)
        return _Split(spread if has_two_halves else 0.0, group[side], group[~side])

    groups = [split(np.arange(len(rows)))]
    while len(groups) < count and max(group.spread for group in groups) > 0:
        widest = groups.pop(int(np.argmax([group.spread for group in groups])))
        groups += [split(widest.first), split(widest.second)]
    return [np.sort(np.concatenate([group.first, group.second])) for group in groups]
