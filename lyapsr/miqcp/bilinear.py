"""Spatial branch and bound over c and v together, for what lies between the lower bound and the incumbent.

The search is split into branches, each with the support of V or of f fixed. That leaves few products of
two variables in each, and so a small problem whose McCormick relaxation is tight.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from ..core.checks import Array
from ..core.dynamics import support_of
from .branches import Branch, BranchProblems
from .convex_steps import best_field, best_lyapunov, bounds_on
from .fixing import offer_alternation, offer_lyapunov_for, offer_regression
from .formulation import add_field, add_lyapunov
from .heuristics import shrinking_lyapunov
from .incumbent import Incumbent
from .program import OPTIMAL_GAP
from .ratios import few_ratios
from .subproblem import Subproblem

# Few supports of V are tried before those of f are listed, and then give way only to few supports of f.
_FEW_LYAPUNOV_SUPPORTS, _FEW_FIELD_SUPPORTS = 3, 20
# Beyond so many supports, one branch that keeps its indicator variables is faster than a branch for each.
_MOST_LYAPUNOV_SUPPORTS, _MOST_FIELD_SUPPORTS = 400, 150
# With the other variables, this fits the 200 that Gurobi's free licence allows.
_MOST_PRODUCTS = 120
# Most branches close within so many nodes. Each gets them first, so that a hard one hides no good model.
_FIRST_NODES = 100
# Longer V are tried, the shortest few, where they could save the cost of at least so many terms of f.
_LONGER_TRIALS, _WORTH_TERMS = 3, 3


class BilinearSearch:
    """`field_bound` is the least cost of f without V, and `near` a c that comes close to it."""

    def __init__(self, incumbent: Incumbent, field_bound: float, near: Array) -> None:
        self.incumbent, self.program, self.solver = incumbent, incumbent.program, incumbent.solver
        self.field_bound, self.near = field_bound, near
        self.penalty = self.program.lyapunov_term_penalty
        self.bounds = self.program.lower.ravel(), self.program.upper.ravel()
        self.problems = BranchProblems(incumbent)

    def run(self, fewest: int) -> None:
        """Go through the sizes of V, from the fewest terms, until their penalty alone rules them out."""
        incumbent, longest = self.incumbent, self.program.longest_lyapunov
        if self.penalty == 0:
            self._search_all_sizes(fewest, longest)
            return
        searched = math.inf  # The bound over the smaller sizes.
        for size in range(fewest, longest + 1):
            incumbent.bound = min(searched, self._floor(size))
            if self._floor(size) >= incumbent.cutoff or self.solver.spent:
                return
            branches = self._by_lyapunov_support(size)
            if size == fewest:
                self._offer_longer(size)
            if self._floor(size) >= incumbent.cutoff:
                return
            elsewhere = min(searched, self._floor(size + 1) if size < longest else math.inf)
            many = len(branches) > _FEW_LYAPUNOV_SUPPORTS or any(b.lyapunov is None for b in branches)
            if not many:
                self._sweep(branches, elsewhere, _FIRST_NODES)
            # The supports of a short f close quickly, since its ratios can be tightened.
            short = few_ratios(self.program, self.program.max_terms or self.program.lower.size)
            most = _MOST_FIELD_SUPPORTS if many or short else _FEW_FIELD_SUPPORTS
            if self._open(branches) and (by_field := self._by_field_support(size, most)) is not None:
                self._search(by_field, min(searched, incumbent.cutoff))
                return
            searched = min(searched, self._search(branches, elsewhere))
        incumbent.bound = searched

    def _search_all_sizes(self, fewest: int, longest: int) -> None:
        """Where V's terms are free, a short V has no merit, so all sizes are searched at once."""
        program, incumbent = self.program, self.incumbent
        everything = tuple(range(len(program.term_sizes)))
        if incumbent.best is not None:
            offer_regression(incumbent, incumbent.best[1], self.near)
        self._offer_longer(fewest - 1)
        if not incumbent.done:
            support = everything if longest == len(everything) and not program.cut_supports else None
            whole = Branch(None, support, (fewest, longest), self.bounds, self.near, incumbent.bound)
            cutoff, by_field = incumbent.cutoff, self._by_field_support(fewest, _MOST_FIELD_SUPPORTS)
            self._search([whole] if by_field is None else by_field, cutoff)

    def _floor(self, size: int) -> float:
        """No solution whose V has so many terms costs less."""
        return self.field_bound + self.penalty * size

    def _by_lyapunov_support(self, size: int) -> list[Branch]:
        """A branch for each support of a positive V, the widest margin first. The best also yield models."""
        problem = Subproblem()
        v = add_lyapunov(problem, self.program, terms=(size, size))
        supports, complete = self.solver.supports(problem, v.indicators, _MOST_LYAPUNOV_SUPPORTS)
        trials = [
            (support, *found)
            for support in itertools.takewhile(lambda _: not self.incumbent.tell(), supports)
            if (found := best_lyapunov(self.program, self.near, support))
        ]
        trials.sort(key=lambda trial: -trial[2])
        for _, start, _ in trials[:2]:
            self.incumbent.offer_support(support_of(self.near), start)
        if trials and self._floor(size) < self.incumbent.cutoff:
            offer_regression(self.incumbent, trials[0][1], self.near)
        ranks = {support: rank for rank, (support, _, _) in enumerate(trials)}
        ordered = sorted(supports, key=lambda support: ranks.get(support, len(ranks))) if complete else [None]
        return [Branch(None, own, (size, size), self.bounds, self.near, self._floor(size)) for own in ordered]

    def _by_field_support(self, size: int, most: int) -> list[Branch] | None:
        """A branch for each support of f that could win with so long a V or longer, if there are few."""
        program, problem = self.program, Subproblem(cutoff=self.incumbent.cutoff - self.penalty * size)
        c = add_field(problem, program, choose=True, ceiling=problem.cutoff, near=self.near)
        choices, complete = self.solver.supports(problem, c.indicators, most)
        if not complete or max(map(len, choices), default=0) * len(program.term_sizes) > _MOST_PRODUCTS:
            return None
        branches, sizes = [], (size, program.longest_lyapunov)
        for chosen in choices:
            support = tuple(c.live[list(chosen)].tolist())
            free = None if self.incumbent.tell() else best_field(program, support)
            cost = 0.0 if free is None else program.loss(free) + program.term_penalty * len(support)
            near = self.near if free is None else free
            bound = max(cost, self.field_bound) + self.penalty * size
            branches.append(Branch(support, None, sizes, bounds_on(program, support), near, bound))
        branches.sort(key=lambda branch: branch.bound)
        for branch in branches:
            if self._open([branch]):
                self._offer_unconstrained(branch)
        return branches

    def _search(self, branches: list[Branch], elsewhere: float) -> float:
        """The branches' lower bound, by iterative deepening. `elsewhere` bounds all other solutions."""
        self._sweep(branches, elsewhere, _FIRST_NODES)
        for branch in branches:
            if branch.field is not None and self._open([branch]):
                offer_alternation(self.incumbent, branch.field, branch.near)
        branches = self._tightened(branches)
        self._sweep(branches, elsewhere, 10 * _FIRST_NODES)
        self._sweep(branches, elsewhere, math.inf)
        bound = min((branch.bound for branch in branches), default=math.inf)
        self.incumbent.raise_bound(min(elsewhere, bound))
        return bound

    def _tightened(self, branches: list[Branch]) -> list[Branch]:
        """Each open branch gives way to its parts that could still win."""
        parts = []
        for branch in branches:
            narrowed = self.problems.tighten(branch) if self._open([branch]) else [branch]
            parts += narrowed or [replace(branch, bound=self.incumbent.value)]
        return parts

    def _sweep(self, branches: list[Branch], elsewhere: float, nodes: float) -> None:
        """Search each open branch with so many nodes, unless it has had them."""
        for branch in branches:
            if branch.nodes < nodes and self._open([branch]):
                # The last open branch hides no other, so its second try is not cut short.
                branch.nodes = math.inf if branch.nodes and len(self._open(branches)) == 1 else nodes
                branch.finished = self._solve(branch, branch.nodes)
                self.incumbent.raise_bound(min(elsewhere, *(each.bound for each in branches)))

    def _open(self, branches: list[Branch]) -> list[Branch]:
        cutoff = -math.inf if self.solver.spent else self.incumbent.cutoff
        return [branch for branch in branches if not branch.finished and branch.bound < cutoff]

    def _solve(self, branch: Branch, nodes: float) -> bool:
        """Raise the branch's bound, and offer its best solution. Returns whether it is finished."""
        incumbent, best, cutoff = self.incumbent, self.incumbent.best, self.incumbent.cutoff
        if best and incumbent.wanted_gap <= OPTIMAL_GAP and np.count_nonzero(best[1]) > branch.sizes[1]:
            # The incumbent lies elsewhere, so this branch is unlikely to come close to it.
            cutoff = incumbent.value
        if (stated := self.problems.state(branch, cutoff)) is None:
            branch.bound = cutoff
            return True
        problem, c, v = stated
        result = self.solver.run(problem, gap=incumbent.wanted_gap / 2 * branch.bound, nodes=nodes)
        branch.bound = max(branch.bound, result.bound + self.problems.fixed_cost(branch))
        if (x := result.x) is not None:
            incumbent.offer_approximate(c.read(x), c.support(x), v.support(x))
        return result.finished

    def _offer_unconstrained(self, branch: Branch) -> None:
        """A support of f that ranks low may have a V as it stands, and so rule out most of the others."""
        if (found := best_lyapunov(self.program, branch.near)) is not None and found[1] >= 0:
            self.incumbent.offer(branch.near, found[0])
            if self._open([branch]):
                offer_lyapunov_for(self.incumbent, branch.near, branch.sizes[0])

    def _offer_longer(self, size: int) -> None:
        """A poor incumbent leaves the branches wide open. A V of more terms may allow a far better f."""
        program, incumbent = self.program, self.incumbent

        def promising(terms: int) -> bool:
            worth = self._floor(terms) + _WORTH_TERMS * program.term_penalty < incumbent.cutoff
            return worth and terms <= program.longest_lyapunov and not self.solver.spent

        if not promising(size + 1):
            return
        path = [v for v, _ in shrinking_lyapunov(program, self.near, incumbent.tell)]
        for v in [v for v in reversed(path) if np.count_nonzero(v) > size][:_LONGER_TRIALS]:
            if promising(len(support_of(v))):
                offer_regression(incumbent, v, self.near)
        if incumbent.best is not None and np.count_nonzero(incumbent.best[1]) > size:
            c = incumbent.best[0]
            for v, _ in shrinking_lyapunov(program, c, incumbent.tell):
                incumbent.offer(c, v)
