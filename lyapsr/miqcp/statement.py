"""The program, stated once on plain arrays, and the check that every solution must pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.checks import Array
from .losses import AbsoluteLoss, SquaredLoss

Form = tuple[int, ...]
"""The positions of the terms in use, in rising order."""

OPTIMAL_GAP = 1e-4
"""The relative gap within which a solution is called optimal. It is Gurobi's default."""

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Choose c `(states, terms)` and v, for f = c·φ and V = v·ψ, to minimise

        loss(c) + term_penalty·(terms in f) + lyapunov_term_penalty·(terms in V)

    within the bounds and the term limits, such that f = 0 and V = 0 at the equilibrium (hence V̇ = 0),
    and V ≥ min_growth·size and V̇ ≤ -min_decay·V at every point.

    Attributes
    ----------
    terms, terms_at_rest
        φ at the points `(points, terms)`, and at the equilibrium. No point may be the equilibrium.
    lyapunov_terms, lyapunov_gradients, lyapunov_terms_at_rest
        ψ `(points, V's terms)`, its gradients `(points, V's terms, states)`, and ψ at the equilibrium.
    sizes
        Each point's squared distance from the equilibrium.
    lyapunov_slopes_at_rest
        ψ's gradients at the equilibrium `(V's terms, states)`. If given, V's gradient must vanish there.
    margins
        One for each of the last points, which are not samples: how much faster V must decay there.
    positive_rows
        Further rows like `growth_rows`, for points at which V need only be positive.
    lower, upper
        Finite bounds on c, shaped like it. Equal bounds fix a coefficient.
    cut_forms
        Integer cuts: sets of terms that V may not have.
    excluded, exclusion_radius
        Values of v, each ruled out with its multiples and its neighbourhood: `shares(v)` must differ
        from theirs by the radius in some term.
    start
        A guess at c.
    """

    loss: AbsoluteLoss | SquaredLoss
    terms: Array
    terms_at_rest: Array
    lyapunov_terms: Array
    lyapunov_gradients: Array
    lyapunov_terms_at_rest: Array
    sizes: Array
    lyapunov_slopes_at_rest: Array | None = None
    margins: tuple[float, ...] = ()
    positive_rows: Array | None = None
    lower: Array
    upper: Array
    lyapunov_bound: float = 1.0
    min_growth: float
    min_decay: float
    term_penalty: float
    lyapunov_term_penalty: float
    max_terms: int | None = None
    max_lyapunov_terms: int | None = None
    cut_forms: tuple[Form, ...] = ()
    excluded: tuple[Array, ...] = ()
    exclusion_radius: float = 0.25
    start: Array | None = None

    @property
    def samples(self) -> int:
        return len(self.sizes) - len(self.margins)

    @property
    def longest_lyapunov(self) -> int:
        terms = len(self.lyapunov_terms_at_rest)
        return min(self.max_lyapunov_terms or terms, terms)

    # Both functions vanish at rest, so their terms can be measured from there. Dividing by the size
    # keeps a solver's tolerance from swallowing the points near rest.
    @cached_property
    def growth_rows(self) -> Array:
        """V/size at the points is `growth_rows @ v`."""
        return (self.lyapunov_terms - self.lyapunov_terms_at_rest) / self.sizes[:, None]

    @cached_property
    def flow_rows(self) -> Array:
        """f/size at the points is `flow_rows @ c.T`."""
        return (self.terms - self.terms_at_rest) / self.sizes[:, None]

    @cached_property
    def decay_rows(self) -> Array:
        """V̇/size at the points must be at most `-decay_rows @ v`."""
        return (self.min_decay + np.append(np.zeros(self.samples), self.margins))[:, None] * self.growth_rows

    @cached_property
    def rest_rows(self) -> Array:
        """V meets its conditions at the equilibrium where `rest_rows @ v == 0`."""
        slopes = () if self.lyapunov_slopes_at_rest is None else self.lyapunov_slopes_at_rest.T
        return np.vstack([self.lyapunov_terms_at_rest, *slopes])

    @cached_property
    def mean_growth(self) -> Array:
        """V/size has the mean `mean_growth @ v` over the samples. Setting it to 1 takes out V's scale."""
        return self.growth_rows[: self.samples].mean(axis=0)

    @cached_property
    def term_sizes(self) -> Array:
        """The mean of |ψ|/size for each term of V. A constant counts as much as the least of the others."""
        sizes = np.abs(self.growth_rows[: self.samples]).mean(axis=0)
        return np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1.0))

    def shares(self, v: Array) -> Array:
        """How much of V each term makes up. All multiples of v have the same shares."""
        return v * self.term_sizes / (self.mean_growth @ v)

    def rows_in_v(self, c: Array) -> Array:
        """With c fixed, V decreases fast enough where `rows @ v <= 0`."""
        change = np.einsum("pki,pi->pk", self.lyapunov_gradients, self.flow_rows @ c.T)
        return change + self.decay_rows

    def rows_in_c(self, v: Array) -> tuple[Array, Array]:
        """With v fixed, V decreases fast enough where `rows @ c.ravel() <= limits`."""
        rows = (v @ self.lyapunov_gradients)[:, :, None] * self.flow_rows[:, None, :]
        return rows.reshape(len(rows), -1), -(self.decay_rows @ v)

    def field_cost(self, c: Array) -> float:
        """The part of the objective that depends on f alone."""
        return self.loss(c) + self.term_penalty * int(np.count_nonzero(c))

    def objective(self, c: Array, v: Array) -> float:
        return self.field_cost(c) + self.lyapunov_term_penalty * int(np.count_nonzero(v))

    def decay_rates(self, c: Array, v: Array) -> Array:
        """-V̇/V at the points."""
        return (self.decay_rows - self.rows_in_v(c)) @ v / (self.growth_rows @ v)

    def exclusions_broken(self, v: Array) -> list[Array]:
        shares, radius = self.shares(v), 0.99 * self.exclusion_radius
        return [centre for centre in self.excluded if np.abs(shares - self.shares(centre)).max() < radius]

    def violation(self, c: Array, v: Array) -> str | None:
        """The first condition that (c, v) breaks, if any. It uses every point, and no solver."""
        for name, values, at_rest in (("f", c, self.terms_at_rest), ("V", v, self.rest_rows.T)):
            if np.any(np.abs(values @ at_rest) > 1e-9 * (np.abs(values) @ np.abs(at_rest))):
                return f"{name} does not vanish at the equilibrium"
        slack = _ROUNDING * np.abs(c)
        if np.any(c < self.lower - slack) or np.any(c > self.upper + slack):
            return "a coefficient of f is out of bounds"
        if np.abs(v).max() > self.lyapunov_bound * (1 + _ROUNDING):
            return "a coefficient of V is out of bounds"
        for name, values, limit in (("f", c, self.max_terms), ("V", v, self.max_lyapunov_terms)):
            if limit is not None and np.count_nonzero(values) > limit:
                return f"{name} has too many terms"
        if not np.all(self.growth_rows @ v >= self.min_growth * (1 - _ROUNDING)):
            return "V is too small at a point"
        if not np.all(self.rows_in_v(c) @ v <= _ROUNDING * (self.growth_rows @ v)):
            return "V does not decrease fast enough at a point"
        if form_of(v) in self.cut_forms:
            return "V has a form that was cut"
        if self.exclusions_broken(v):
            return "V lies in an excluded neighbourhood"
        return None


@dataclass(frozen=True, eq=False)
class Solution:
    """A checked solution. v is scaled so that its largest coefficient meets the bound.

    `status` is "optimal", or what ended the search: "gap limit", "node limit", "time limit",
    "interrupted", "solver limit" or "numerical limit". `gap` is relative to the objective.
    """

    c: Array
    v: Array
    status: str
    objective: float
    gap: float
    solver: str
    notes: tuple[str, ...] = ()


def form_of(values: np.ndarray) -> Form:
    """The terms that these coefficients use."""
    return tuple(np.flatnonzero(values).tolist())
