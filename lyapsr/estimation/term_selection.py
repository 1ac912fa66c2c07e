"""Where the terms are chosen: linearise about the best fits, rank subsets there, and refit the best of them.

`TermSearch.score` is the criterion, and the fit with the least score wins.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.batch_simulation import Diverged
from ..core.budget import Budget
from ..core.checks import Array, Indices
from ..core.dynamics import Support
from .grid import ShootingGrid
from .initialisation import first_models
from .input_timing import Timings, best_timing
from .output_error import OutputError
from .residuals import MATTERS, autocorrelation, follows, reweighted, visible_error
from .shooting import LinearisedFit, ShootingProblem, TrajectoryFit, fit_at, gauss_newton
from .structure import ModelStructure
from .subsets import best_subsets
from .validation import best_on_held_out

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
# Limits on work: searches with new weights or inputs, the leaders kept, linearisations, and their refits.
_REWEIGHINGS, _RETIMINGS, _LEADERS, _LINEARISATIONS, _REFITS = 3, 3, 3, 14, 6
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
# Cross-validation adds so many terms at most.
_ADDITIONS = 5
_OVERTIME_SECONDS = 2.0


@dataclass(frozen=True)
class Criterion:
    """Scores are -2 log of the posterior probability, by Laplace's approximation, up to a constant."""

    inflation: float = 1.0  # of the variance, since correlated residuals hold less evidence
    prior_weight: float = 1.0

    @classmethod
    def of(cls, problem: ShootingProblem, closest: TrajectoryFit) -> "Criterion":
        """From the residuals of the fit that follows the data most closely."""
        found = autocorrelation(problem, closest)
        # At this inflation, a term just pays for itself by removing `needed` of the systematic error.
        needed = np.interp(np.log10(found.systematic_error + 1e-300), _LOG_ERRORS, _SHARES_TO_REMOVE)
        practical = -problem.observed.sum() * np.log1p(-needed * found.share) / TYPICAL_TERM_COST
        return cls(max(found.time, float(practical)), 1 + (_MOST_PRIOR_WEIGHT - 1) * found.share)

    def complexity(self, problem: ShootingProblem, p: Array, information: Array) -> float:
        """The support's prior, the Occam factor, and a charge on terms so strong that they must cancel."""
        prior = self.prior_weight * problem.structure.prior.cost(problem.structure.support(p))
        excess = np.maximum(1, problem.strengths(p) / _PLAUSIBLE_VARIATION)
        return float(prior + self.occam(information).sum() + _CANCELLATION_COST * np.log(excess).sum())

    def occam(self, information: Array) -> Array:
        return np.log(_LEAST_INFORMATION + information / self.inflation)


class TermSearch:
    """The supports fitted so far, scored by an information criterion."""

    def __init__(
        self, structure: ModelStructure, grid: ShootingGrid, most: int | None, budget: Budget
    ) -> None:
        self.budget, dynamics = budget, structure.dynamics
        spare = int((grid.count > 0).sum()) - int(grid.segment_start.sum()) * len(dynamics.states)
        self._supported = min(
            dynamics.coefficient_count, max(len(dynamics.outputs), spare // _VALUES_PER_TERM)
        )
        self.most = self._supported if most is None else min(most, self._supported)
        self.problem = ShootingProblem(structure, grid, grid.count)
        self.criterion = Criterion()
        self._validated: Support | None = None
        self._overtime_ends = np.inf
        self._fits: dict[Support, TrajectoryFit | None] = {}
        self._explored: set[Support] = set()

    @property
    def inflation(self) -> float:
        return self.criterion.inflation

    def score(self, fit: TrajectoryFit) -> float:
        return self._score(self.problem, fit)

    def _score(self, problem: ShootingProblem, fit: TrajectoryFit) -> float:
        return fit.misfit / self.inflation + self.criterion.complexity(problem, fit.p, fit.information)

    @property
    def ranked(self) -> list[TrajectoryFit]:
        return [fit for fit in self._all_ranked if len(fit.support) <= self.most]

    @property
    def _all_ranked(self) -> list[TrajectoryFit]:
        """First models may be longer than the user allows. They come last, and only serve to linearise."""
        return sorted(
            filter(None, self._fits.values()),
            key=lambda f: (len(f.support) > self.most, f.support != self._validated, self.score(f)),
        )

    @property
    def best(self) -> TrajectoryFit:
        return self.ranked[0]

    def run(self, timings: Timings | None = None, max_errors: Array | float = np.inf) -> None:
        """Search, then again with what the fits showed of the inputs and the noise. It may find nothing.

        A first model is given up if its errors, over the outputs' scales, stay above `max_errors`.
        """
        problem = self.problem
        ceiling = float(
            problem.observed @ np.log(max_errors**2 * problem.weight.sum(axis=0) / problem.observed)
        )
        for p in first_models(problem.structure, problem.grid, self._supported):
            self._fit(problem.structure.support(p), p, problem.grid.guess, ceiling=ceiling)
        if self.problem.structure.stands_alone and timings:
            self._by_output_error()
        for _ in range(_RETIMINGS if timings else 0):
            if self._all_ranked:
                self._explore()
            if not (timings and self.ranked and self._retime(timings)):
                break
        for _ in range(_REWEIGHINGS):
            if self._all_ranked:
                self._explore()
            if self.budget.spent or not self.ranked:
                return
            weight = reweighted(self.problem, self.best)
            if np.allclose(weight, self.problem.weight, rtol=_SAME_WEIGHT, atol=0):
                return
            self._restart(replace(self.problem, weight=weight), self.ranked[:_LEADERS])

    def _by_output_error(self) -> None:
        """While the equations do not follow the record: from the user's guesses, and then from others."""
        for elsewhere in (False, True):
            known = self._fits.get(())
            if (known is None or not follows(self.problem, known)) and not self.budget.spent:
                found = OutputError(self.problem, self._must_stop).minimum(elsewhere=elsewhere)
                fits = filter(None, [known, found and fit_at(self.problem, *found)])
                self._fits[()] = min(fits, key=lambda fit: fit.misfit, default=None)

    def _restart(self, problem: ShootingProblem, leaders: list[TrajectoryFit]) -> None:
        """With these fits as the first models of another problem, unless none of them converges there."""
        before = self.problem, self._fits, self._explored
        self.problem, self._fits, self._explored = problem, {}, set()
        for old in leaders:
            self._fit(old.support, old.p, old.nodes, problem.variance(old.y))
        if not self.ranked:
            self.problem, self._fits, self._explored = before

    def _retime(self, timings: Timings) -> bool:
        """Whether another hold, or other dead times, suit the best terms better."""
        best, variance = self.best, self.problem.variance(self.best.y)

        def refit(problem: ShootingProblem, p: Array, ceiling: float) -> tuple[float, TrajectoryFit] | None:
            limit = (ceiling - self.criterion.complexity(problem, p, best.information[:-1])) * self.inflation
            fit = self._gauss_newton(problem, best.support, p, best.nodes, variance, limit)
            return None if fit is None else (self._score(problem, fit), fit)

        if (found := best_timing(self.problem, best.p, self.score(best), timings, refit)) is None:
            return False
        problem, fit = found
        first = problem.dynamics.delay_columns[0]
        others = [replace(old, p=np.append(old.p[:first], fit.p[first:])) for old in self.ranked[1:_LEADERS]]
        self._restart(problem, [fit, *others])
        return True

    def validate(self) -> None:
        """Where the residuals are not noise, stretches that are left out of the fit have the last word.

        They decide among the close fits, and then admit one term after another while the error shows.
        """
        if self.inflation <= _CORRELATED:
            return
        ceiling = self.score(self.best) + TYPICAL_TERM_COST
        challengers = [fit for fit in self.ranked[1:_REFITS] if self.score(fit) < ceiling]
        if challengers and not self.budget.spent:
            self._validated = best_on_held_out(self.problem, [self.best, *challengers]).support
        for _ in range(min(_ADDITIONS, self.most - len(self.best.support))):
            best = self.best
            # Each stretch of a driven record is a new experiment, so there even a small error can tell.
            is_done = not self.problem.grid.is_driven and visible_error(self.problem, best) < MATTERS
            if is_done or self.budget.spent or not (challengers := self._with_one_more(best)):
                return
            self._validated = best_on_held_out(self.problem, [best, *challengers]).support
            if self.best is best:
                return

    def _with_one_more(self, fit: TrajectoryFit) -> list[TrajectoryFit]:
        """Fits with each of the terms that promise most, for what they cost."""
        structure = self.problem.structure
        try:
            local = self.linearise(fit, self._all_columns(fit))
        except Diverged:
            return []
        costs, samples = (
            structure.prior.marginal_costs(fit.support),
            self.problem.observed.sum() / self.inflation,
        )
        supports = {
            k: tuple(sorted((*fit.support, k)))
            for k in np.flatnonzero(structure.allowed).tolist()
            if k not in fit.support
        }
        promise = {
            k: samples * np.log(local.squares(local.best(support))) + costs[k]
            for k, support in supports.items()
        }
        chosen = [supports[k] for k in sorted(promise, key=promise.__getitem__)[:_LEADERS]]
        for support in chosen:
            if self._fits.get(support) is None:
                self._fits.pop(support, None)  # It may have been given up for its score alone.
                self._fit_from(local, support, np.inf)
        return list(filter(None, map(self._fits.get, chosen)))

    def _all_columns(self, fit: TrajectoryFit) -> Indices:
        """Every coefficient, and the fit's parameters."""
        structure = self.problem.structure
        return np.append(
            np.flatnonzero(structure.allowed), structure.columns(fit.support)[len(fit.support) :]
        )

    def extend(self, grid: ShootingGrid) -> None:
        """Refit the leaders to a longer record."""
        leaders = [(old, self.problem.variance(old.y)) for old in self.ranked[:_LEADERS]]
        # Without this fit there is no model, so it may take as long again as the search did.
        self._overtime_ends = 2 * self.budget.elapsed + _OVERTIME_SECONDS if self.budget.spent else np.inf
        self.problem, self._fits = ShootingProblem(self.problem.structure, grid, grid.count), {}
        for old, variance in leaders:
            # More of a systematic error would decide nothing more.
            if not self.ranked or self.inflation <= _CORRELATED:
                self._fit(old.support, old.p, grid.guess, variance)
        if self.ranked:
            self._update_inflation()

    def linearise(self, fit: TrajectoryFit, columns: Indices) -> LinearisedFit:
        return LinearisedFit(self.problem, fit.p, fit.nodes, columns, self.problem.variance(fit.y))

    def _explore(self) -> None:
        """Linearise about each leading fit in turn, until none is new."""
        for _ in range(_LINEARISATIONS):
            self._update_inflation()
            dear = self.problem.structure.allowed.sum() > _LARGE_LIBRARY and self.inflation < _WHITE
            leaders = self._all_ranked[: 1 if dear else _LEADERS]
            lead = next((fit for fit in leaders if fit.support not in self._explored), None)
            if lead is None or self.budget.spent or not self.most:
                return
            self._explored.add(lead.support)
            with suppress(Diverged):
                self._try_subsets(lead)

    def _try_subsets(self, lead: TrajectoryFit) -> None:
        """Rank the subsets of the whole library on the regression about `lead`, and refit the best."""
        structure, best = self.problem.structure, self._all_ranked[0]
        columns = self._all_columns(lead)
        acting = columns[structure.allowed.sum() :]
        local, samples = self.linearise(lead, columns), self.problem.observed.sum() / self.inflation
        # In the walk, the lead's parameters are columns like any other.
        penalty = np.append(structure.prior.marginal_costs(best.support)[structure.allowed], 0.0 * acting)
        penalty += _OCCAM_SHARE * self.criterion.occam(lead.information).sum() / max(len(lead.information), 1)
        seeds = [
            tuple(np.flatnonzero(np.isin(columns, structure.columns(f.support))).tolist())
            for f in (lead, best)
        ]

        def ranking(**options: Any) -> list[Support]:
            regression, most = (local.design, local.target, local.unexplained), self.most + len(acting)
            ranked = best_subsets(*regression, penalty=penalty, most=most, seeds=seeds, **options)
            supports = (tuple(np.setdiff1d(columns[list(chosen)], acting).tolist()) for _, chosen in ranked)
            return [support for support in dict.fromkeys(supports) if len(support) <= self.most]

        forecasts = []
        for support in ranking(samples=samples):
            if support not in self._fits:
                # The regression knows a subset's misfit only relative to the lead's.
                p = local.best(support)
                gain = samples * np.log(local.squares(p) / local.squares(lead.p))
                cost = self.criterion.complexity(self.problem, p, local.information(support))
                forecasts.append((lead.misfit / self.inflation + gain + cost, support))
        for score, support in sorted(forecasts)[:_REFITS]:
            ceiling = min(map(self.score, self.ranked), default=np.inf) + RIVAL_MARGIN
            if score < ceiling:
                self._fit_from(local, support, ceiling + TYPICAL_TERM_COST)
        if self.inflation > _CORRELATED:
            # A missing term inflates the variance, which hides how much that term would help.
            for longer in ranking(samples=min(_MOST_DEFLATION, self.inflation) * samples, visits=_REFITS)[:1]:
                self._fit_from(local, longer, np.inf)

    def _fit_from(self, local: LinearisedFit, support: Support, ceiling: float) -> None:
        if support not in self._fits and not self.budget.spent:
            p, y = local.best(support), self.problem.dynamics.observe(local.nodes, local.p)
            nodes = local.nodes + local.move(p) * self.problem.grid.scale
            self._fit(support, p, nodes, self.problem.variance(y), ceiling)

    def _fit(
        self, support: Support, p: Array, nodes: Array, variance: Array | None = None, ceiling: float = np.inf
    ) -> None:
        """Fit a support once. The fit is dropped as soon as its score is unlikely to come below `ceiling`."""
        if self._fits.get(support) is None and (support or self.problem.structure.stands_alone):
            limit = (
                ceiling - self.problem.structure.prior.cost(support) - _LEAST_OCCAM * len(support)
            ) * self.inflation
            self._fits[support] = self._gauss_newton(self.problem, support, p, nodes, variance, limit)

    def _gauss_newton(
        self,
        problem: ShootingProblem,
        support: Support,
        p: Array,
        nodes: Array,
        variance: Array | None,
        limit: float,
    ) -> TrajectoryFit | None:
        return gauss_newton(
            problem,
            support,
            p,
            nodes,
            self._must_stop,
            variance=variance,
            inflation=self.inflation,
            give_up_above=limit,
        )

    def _must_stop(self) -> bool:
        """While there is no model at all, the work goes on a little past its budget."""
        if not self.budget.tell(f"Choosing terms ({len(self._fits)} sets fitted)"):
            return False
        self._overtime_ends = min(self._overtime_ends, self.budget.elapsed + _OVERTIME_SECONDS)
        return bool(self.ranked) or self.budget.elapsed > self._overtime_ends

    def _update_inflation(self) -> None:
        self.criterion = Criterion.of(self.problem, min(self._all_ranked, key=lambda fit: fit.misfit))
