"""Where the terms are chosen: linearise about the best fits, rank subsets there, and refit the best of them.

`TermSearch.score` is the criterion, and the fit with the least score wins.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, Indices
from ..core.dynamics import Support, support_of
from ..core.simulation import Diverged
from .grid import ShootingGrid
from .initialisation import first_models
from .residuals import autocorrelation, reweighted
from .shooting import LinearisedFit, ShootingProblem, TrajectoryFit, gauss_newton
from .structure import ModelStructure
from .subsets import best_subsets

# Scores are -2 log odds. Fits within 20 to 1 of each other are rivals, and a term costs about so much.
RIVAL_MARGIN, TYPICAL_TERM_COST = 6.0, 10.0
# An Occam factor is log(this + information), so that a term which the data cannot see is not free.
_LEAST_INFORMATION = 3.0
# A term that varies by more than so many times the observed rates must be cancelled by others, at this cost.
_PLAUSIBLE_VARIATION, _CANCELLATION_COST = 3.0, 4.0
# A term must remove half of a systematic error of 0.1% of the scale, and a tenth of one of 3% or more.
_LOG_ERRORS, _SHARES_TO_REMOVE = (-3.0, -1.5), (0.5, 0.1)
# A model may have one coefficient for so many values.
_VALUES_PER_TERM = 3
# Limits on work: searches with new weights, the leading fits kept, linearisations, and refits for each.
_REWEIGHINGS, _LEADERS, _LINEARISATIONS, _REFITS = 3, 3, 14, 6
# Weights that change by less than this share are not worth another search.
_SAME_WEIGHT = 0.3
# With more coefficients, and an inflation that shows white residuals, only the best fit is linearised about.
_LARGE_LIBRARY, _WHITE = 200, 1.5
# Above the first inflation, a longer model is tried too, ranked with the inflation cut by up to the second.
_CORRELATED, _MOST_DEFLATION = 2.0, 4.0
# Subsets are ranked with this share of the Occam factor, so that none that scores well in full is missed.
_OCCAM_SHARE = 0.6
# A term that the data support has an Occam factor of about this much or more.
_LEAST_OCCAM = 2.0
# Where every model is wrong, the likelihood deserves less trust, and the prior up to so many times as much.
_MOST_PRIOR_WEIGHT = 3.0
_OVERTIME_SECONDS = 2.0


class TermSearch:
    """The supports fitted so far, scored by an information criterion."""

    def __init__(
        self, structure: ModelStructure, grid: ShootingGrid, most: int | None, budget: Budget
    ) -> None:
        self.problem, self.budget, dynamics = ShootingProblem.of(structure, grid), budget, structure.dynamics
        spare = int(self.problem.observed.sum()) - int(grid.segment_start.sum()) * len(dynamics.states)
        self._supported = min(
            dynamics.coefficient_count, max(len(dynamics.learned), spare // _VALUES_PER_TERM)
        )
        self.most = self._supported if most is None else min(most, self._supported)
        self.inflation = 1.0  # of the variance, since correlated residuals hold less evidence
        self._prior_weight = 1.0
        self._overtime_ends = np.inf
        self._fits: dict[Support, TrajectoryFit | None] = {}

    def score(self, fit: TrajectoryFit) -> float:
        """-2 log of the posterior probability, by Laplace's approximation, up to a constant."""
        return fit.misfit / self.inflation + self.complexity(fit.c, fit.information)

    def complexity(self, c: Array, information: Array) -> float:
        """The support's prior, the Occam factor, and a charge on terms so strong that they must cancel."""
        prior = self._prior_weight * self.problem.structure.prior.cost(support_of(c))
        excess = np.maximum(1, np.abs(c) * self.problem.variation / _PLAUSIBLE_VARIATION)
        return float(prior + self._occam(information).sum() + _CANCELLATION_COST * np.log(excess).sum())

    def _occam(self, information: Array) -> Array:
        return np.log(_LEAST_INFORMATION + information / self.inflation)

    @property
    def ranked(self) -> list[TrajectoryFit]:
        return [fit for fit in self._all_ranked if len(fit.support) <= self.most]

    @property
    def _all_ranked(self) -> list[TrajectoryFit]:
        """First models may be longer than the user allows. They come last, and only serve to linearise."""
        return sorted(
            filter(None, self._fits.values()), key=lambda f: (len(f.support) > self.most, self.score(f))
        )

    @property
    def best(self) -> TrajectoryFit:
        return self.ranked[0]

    def run(self) -> None:
        """Search, then again with what the residuals showed about the noise. It may find nothing."""
        grid = self.problem.grid
        for c in first_models(self.problem.structure, grid, self._supported):
            self._fit(support_of(c), c, grid.guess)
        for _ in range(_REWEIGHINGS):
            if self._all_ranked:
                self._explore()
            if self.budget.spent or not self.ranked:
                return
            weight, before = reweighted(self.problem, self.best.nodes), (self.problem, self._fits)
            if np.allclose(weight, self.problem.weight, rtol=_SAME_WEIGHT, atol=0):
                return
            leaders = self.ranked[:_LEADERS]
            self.problem, self._fits = replace(self.problem, weight=weight), {}
            for old in leaders:
                self._fit(old.support, old.c, old.nodes, self.problem.variance(old.nodes))
            if not self.ranked:
                self.problem, self._fits = before

    def extend(self, grid: ShootingGrid) -> None:
        """Refit the leaders to a longer record."""
        leaders = [(old, self.problem.variance(old.nodes)) for old in self.ranked[:_LEADERS]]
        # Without this fit there is no model, so it may take as long again as the search did.
        self._overtime_ends = 2 * self.budget.elapsed + _OVERTIME_SECONDS if self.budget.spent else np.inf
        self.problem, self._fits = ShootingProblem.of(self.problem.structure, grid), {}
        for old, variance in leaders:
            self._fit(old.support, old.c, grid.guess, variance)
        if self.ranked:
            self._update_inflation()

    def linearise(self, fit: TrajectoryFit, columns: Indices) -> LinearisedFit:
        return LinearisedFit(self.problem, fit.c, fit.nodes, columns, self.problem.variance(fit.nodes))

    def _explore(self) -> None:
        """Linearise about each leading fit in turn, until none is new."""
        explored: set[Support] = set()
        for _ in range(_LINEARISATIONS):
            self._update_inflation()
            dear = self.problem.dynamics.coefficient_count > _LARGE_LIBRARY and self.inflation < _WHITE
            leaders = self._all_ranked[: 1 if dear else _LEADERS]
            lead = next((fit for fit in leaders if fit.support not in explored), None)
            if lead is None or self.budget.spent:
                return
            explored.add(lead.support)
            with suppress(Diverged):
                self._try_subsets(lead)

    def _try_subsets(self, lead: TrajectoryFit) -> None:
        """Rank the subsets of the whole library on the regression about `lead`, and refit the best."""
        local, best = self.linearise(lead, np.arange(len(lead.c))), self._all_ranked[0]
        samples = self.problem.observed.sum() / self.inflation
        penalty = self.problem.structure.prior.marginal_costs(best.support)
        penalty += _OCCAM_SHARE * self._occam(lead.information).mean()
        regression, seeds = (local.design, local.target, local.unexplained), [lead.support, best.support]
        rank = partial(best_subsets, *regression, penalty=penalty, most=self.most, seeds=seeds)
        # The regression knows a subset's misfit only relative to the lead's.
        offset = lead.misfit / self.inflation - samples * np.log(
            local.residual @ local.residual + local.unexplained
        )
        forecasts = []
        for score, support in rank(samples=samples):
            if support not in self._fits:
                cost = self.complexity(local.best(support), local.information(support))
                forecasts.append((offset + score - penalty[list(support)].sum() + cost, support))
        for score, support in sorted(forecasts)[:_REFITS]:
            ceiling = min(map(self.score, self.ranked), default=np.inf) + RIVAL_MARGIN
            if score < ceiling:
                self._fit_from(local, support, ceiling + TYPICAL_TERM_COST)
        if self.inflation > _CORRELATED:
            # A missing term inflates the variance, which hides how much that term would help.
            _, longer = rank(samples=min(_MOST_DEFLATION, self.inflation) * samples, visits=_REFITS)[0]
            self._fit_from(local, longer, np.inf)

    def _fit_from(self, local: LinearisedFit, support: Support, ceiling: float) -> None:
        if support not in self._fits and not self.budget.spent:
            c = local.best(support)
            nodes = local.nodes + local.move(c) * self.problem.grid.scale
            self._fit(support, c, nodes, self.problem.variance(local.nodes), ceiling)

    def _fit(
        self, support: Support, c: Array, nodes: Array, variance: Array | None = None, ceiling: float = np.inf
    ) -> None:
        """Fit a support once. The fit is dropped as soon as its score is unlikely to come below `ceiling`."""
        if self._fits.get(support) is None and support:
            limit = (
                ceiling - self.problem.structure.prior.cost(support) - _LEAST_OCCAM * len(support)
            ) * self.inflation
            self._fits[support] = gauss_newton(
                self.problem, support, c, nodes, self._must_stop, variance=variance, give_up_above=limit
            )

    def _must_stop(self) -> bool:
        """While there is no model at all, the work goes on a little past its budget."""
        if not self.budget.tell(f"Choosing terms ({len(self._fits)} sets fitted)"):
            return False
        self._overtime_ends = min(self._overtime_ends, self.budget.elapsed + _OVERTIME_SECONDS)
        return bool(self.ranked) or self.budget.elapsed > self._overtime_ends

    def _update_inflation(self) -> None:
        """From the residuals of the fit that follows the data most closely."""
        found = autocorrelation(self.problem, min(self._all_ranked, key=lambda fit: fit.misfit).nodes)
        # At this inflation, a term just pays for itself by removing `needed` of the systematic error.
        needed = np.interp(np.log10(found.systematic_error + 1e-300), _LOG_ERRORS, _SHARES_TO_REMOVE)
        practical = -self.problem.observed.sum() * np.log1p(-needed * found.share) / TYPICAL_TERM_COST
        self.inflation = max(found.time, float(practical))
        self._prior_weight = 1 + (_MOST_PRIOR_WEIGHT - 1) * found.share
