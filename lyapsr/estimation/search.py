"""The search for terms: linearise about the best fits, rank subsets there, refit the promising ones."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from .basis import Basis, Support
from .flow import Diverged
from .noise import Structure, reweighted, structure
from .record import Record
from .shooting import Candidate, Problem, Regression, refine
from .start import first_models
from .subsets import best_subsets

RIVAL_MARGIN = 6.0
_LINEARISATIONS = 14
_LARGE_BASIS = 200
_REFITS = 6
_OVERTIME_SECONDS = 2.0
_FIRST_MOVE = 0.3
_PLAUSIBLE_STRENGTH = 3.0
TYPICAL_TERM_COST = 10.0


class Search:
    """The term sets fitted so far, scored by an information criterion."""

    def __init__(
        self, basis: Basis, record: Record, most: int | None, budget: Budget, *, cut: bool = False
    ) -> None:
        self.cut = cut
        self.problem, self.budget = Problem.of(basis, record), budget
        values = int(self.problem.observed.sum())
        spare = values - int(record.first.sum()) * len(basis.states)
        self._supported = min(basis.size, max(basis.learned, spare // 3))
        self.most = self._supported if most is None else min(most, self._supported)
        self.inflation = self._caution = 1.0
        self._overtime_ends = np.inf
        self.fitted: dict[Support, Candidate | None] = {}

    def score(self, candidate: Candidate) -> float:
        """-2 log of the posterior probability, by Laplace's approximation, up to a constant."""
        return candidate.misfit / self.inflation + self.complexity(candidate.c, candidate.information)

    def complexity(self, c: Array, information: Array) -> float:
        """The terms' prior, Occam's factor, and a charge on terms so strong that they must cancel."""
        occam = np.log(3 + information / self.inflation).sum()
        cancelling = 4 * np.log(np.maximum(1, np.abs(c) * self.problem.strength / _PLAUSIBLE_STRENGTH)).sum()
        return float(self._caution * self.problem.basis.prior.cost(_support(c)) + occam + cancelling)

    @property
    def ranked(self) -> list[Candidate]:
        return [candidate for candidate in self._leading if len(candidate.support) <= self.most]

    @property
    def _leading(self) -> list[Candidate]:
        """First models may be longer than the user allows. They come last, and only serve to linearise."""
        found = (candidate for candidate in self.fitted.values() if candidate is not None)
        return sorted(
            found, key=lambda candidate: (len(candidate.support) > self.most, self.score(candidate))
        )

    @property
    def best(self) -> Candidate:
        return self.ranked[0]

    def run(self) -> None:
        """Search, then again with what the residuals showed about the noise. May find nothing."""
        problem = self.problem
        for c in first_models(problem.basis, problem.record, self._supported):
            self.refit(_support(c), c, problem.record.guess)
        for _ in range(3):
            if self._leading:
                self._explore()
            if self.budget.spent or not self.ranked:
                return
            white = structure(self.problem, self.best.nodes).share < 0.3
            weight = reweighted(self.problem, self.best.nodes, white=white)
            if np.allclose(weight, self.problem.weight, rtol=0.3, atol=0):
                return
            self._reweigh(weight)

    def extend(self, record: Record) -> None:
        """Refit the leaders to a longer record."""
        leaders = [(old, self.problem.variance(old.nodes)) for old in self.ranked[:3]]
        # Without this fit there is no model, so it may take as long again as the search did.
        self._overtime_ends = 2 * self.budget.elapsed + _OVERTIME_SECONDS if self.budget.spent else np.inf
        self.problem, self.fitted = Problem.of(self.problem.basis, record), {}
        for old, variance in leaders:
            self.refit(old.support, old.c, record.guess, variance)
        if self.ranked:
            self._weigh_evidence()

    def linearise(self, candidate: Candidate, columns: np.ndarray | None = None) -> Regression:
        columns = np.arange(self.problem.basis.size) if columns is None else columns
        variance = self.problem.variance(candidate.nodes)
        return Regression(self.problem, candidate.c, candidate.nodes, columns, variance)

    def refit(
        self, support: Support, c: Array, nodes: Array, variance: Array | None = None, ceiling: float = np.inf
    ) -> None:
        """Fit a term set once. The fit is dropped as soon as its score cannot come below `ceiling`."""
        if self.fitted.get(support) is None and support:
            limit = (ceiling - self.problem.basis.prior.cost(support) - 2 * len(support)) * self.inflation
            self.fitted[support] = refine(
                self.problem,
                support,
                c,
                nodes,
                variance=variance,
                give_up_above=limit,
                must_stop=self._must_stop,
            )

    def _must_stop(self) -> bool:
        """While there is no model at all, the work goes on a little past its budget."""
        if not self.budget.tell(f"Choosing terms ({len(self.fitted)} sets fitted)"):
            return False
        self._overtime_ends = min(self._overtime_ends, self.budget.elapsed + _OVERTIME_SECONDS)
        return bool(self.ranked) or self.budget.elapsed > self._overtime_ends

    def _reweigh(self, weight: Array) -> None:
        leaders, before = self.ranked[:3], (self.problem, self.fitted)
        self.problem, self.fitted = replace(self.problem, weight=weight), {}
        for old in leaders:
            self.refit(old.support, old.c, old.nodes, self.problem.variance(old.nodes))
        if not self.ranked:
            self.problem, self.fitted = before

    def _explore(self) -> None:
        explored: set[Support] = set()
        for _ in range(_LINEARISATIONS):
            self._weigh_evidence()
            ranked = self._leading
            closest = min(ranked, key=lambda candidate: candidate.misfit)
            # A longer model that follows the data better is the better place to linearise.
            leads = [ranked[0], closest, *ranked[1:3]]
            if self.problem.basis.size > _LARGE_BASIS and self.inflation < 1.5:
                # Each linearisation is dear, and white residuals leave little for another to find.
                leads = leads[:1]
            lead = next((candidate for candidate in leads if candidate.support not in explored), None)
            if lead is None or self.budget.spent:
                return
            explored.add(lead.support)
            try:
                self._branch(lead)
            except Diverged:
                continue

    def _branch(self, lead: Candidate) -> None:
        """Refit the term sets that look best from the lead's trajectory."""
        regression = self.linearise(lead)
        forecasts, bolder = self._forecast(lead, regression)
        for place, (score, support) in enumerate(forecasts[:_REFITS]):
            ceiling = min(map(self.score, self.ranked), default=np.inf) + RIVAL_MARGIN
            # Far from the lead the forecast is rough, so its first choice is tried in any case.
            if score < ceiling or (place == 0 and score < self.score(lead)):
                self._refit_from(regression, support, ceiling + TYPICAL_TERM_COST)
        if bolder is not None:
            self._refit_from(regression, bolder, np.inf)

    def _forecast(
        self, lead: Candidate, regression: Regression
    ) -> tuple[list[tuple[float, Support]], Support | None]:
        """Untried term sets by their linearised score, and perhaps a longer one that is worth a look."""
        best, samples = self._leading[0], self.problem.observed.sum() / self.inflation
        offset = lead.misfit / self.inflation - samples * np.log(regression.squares(lead.c))
        # The walk needs a cost for each term alone. A lenient one keeps the good sets among its finds.
        occam = np.log(3 + lead.information / self.inflation).mean()
        penalty = self.problem.basis.prior.each(best.support) + 0.6 * occam
        walk = partial(
            best_subsets,
            regression.design,
            regression.target,
            regression.rest,
            penalty=penalty,
            most=self.most,
            seeds=[lead.support, best.support],
        )
        forecasts = []
        for score, support in walk(samples=samples):
            if support not in self.fitted:
                cost = self.complexity(regression.best(support), regression.information(support))
                forecasts.append((offset + score - penalty[list(support)].sum() + cost, support))
        if self.inflation <= 2:
            return sorted(forecasts), None
        # Residuals with structure hide how much more terms would help, until these are tried.
        return sorted(forecasts), walk(samples=min(4, self.inflation) * samples, visits=6)[0][1]

    def _refit_from(self, regression: Regression, support: Support, ceiling: float) -> None:
        if support not in self.fitted and not self.budget.spent:
            c = regression.best(support)
            move = regression.move(c)
            move *= _FIRST_MOVE / max(np.abs(move).max(), _FIRST_MOVE)
            nodes = regression.nodes + move * self.problem.record.scale
            self.refit(support, c, nodes, self.problem.variance(regression.nodes), ceiling)

    def _weigh_evidence(self) -> None:
        """Correlated residuals hold less evidence than their number suggests."""
        closest = min(self._leading, key=lambda candidate: candidate.misfit)
        found = structure(self.problem, closest.nodes)
        self.inflation = max(found.memory, self._worth_reading(found))
        # Where every model is wrong, the likelihood deserves less trust, and simplicity more.
        self._caution = 1 + 2 * found.share

    def _worth_reading(self, found: Structure) -> float:
        """The inflation at which a term must remove a fair part of a systematic error to be kept.

        That part is half where the error is below 0.1% of the range, and a tenth from 3% on.
        """
        part = np.interp(np.log10(found.size + 1e-300), [-3, -1.5], [0.5, 0.1])
        return float(-self.problem.observed.sum() * np.log1p(-part * found.share) / TYPICAL_TERM_COST)


def _support(c: Array) -> Support:
    return tuple(np.flatnonzero(c).tolist())
