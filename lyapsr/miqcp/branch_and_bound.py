"""Spatial branch and bound over f and V together, for what lies between the lower bound and the incumbent.

c holds the coefficients of the vector field f, and v those of the Lyapunov function V. A support is the set
of terms in use, and V's size is their number. The incumbent is the best solution so far, and its cutoff is
the objective that a solution must stay below to be of interest.

The condition that V decreases holds products of c and v. So the search is split into branches, each with the
support of V or of f fixed. That leaves few products in each, and so a small problem whose McCormick
relaxation is tight. Gurobi or SCIP then solves each branch globally.

Good solutions are offered to the incumbent on the way, because a lower cutoff closes branches sooner.
`offer_support` keeps the given terms of f, and fits and polishes f and V on them. `offer_regression` keeps
the given V, and lets the solver choose new terms of f. `offer_lyapunov_for` keeps f, and seeks its shortest
V. `offer_alternation` tries `offer_support` with several short V.
"""

import math
from dataclasses import replace

import numpy as np

from ..core.checks import Array
from ..core.dynamics import Support, support_of
from .bound_tightening import Branch, BranchProblems, has_few_ratios
from .convex_steps import best_field, best_lyapunov, bounds_on
from .formulation import add_field, add_lyapunov
from .heuristics import offer_alternation, offer_lyapunov_for, offer_regression, shrinking_lyapunov
from .incumbent import Incumbent
from .program import OPTIMAL_GAP
from .subproblem import Subproblem

# Beyond these numbers of supports, one branch that keeps its indicator variables is faster than one for each.
_MAX_LYAPUNOV_SUPPORTS = 400
_MAX_FIELD_SUPPORTS = 150
# Up to this number of supports of V, they are tried before those of f are even listed.
_FEW_LYAPUNOV_SUPPORTS = 3
# The search then changes over to the supports of f only if there are no more than this number.
_FEW_FIELD_SUPPORTS = 20
# With the other variables, this number of products fits the 200 that Gurobi's free licence allows.
_MAX_PRODUCTS = 120
# Most branches close within this number of nodes. Each gets them first, so that a hard one hides no good
# model. Each open branch then gets ten times as many, and only then as many as it takes.
_FIRST_PASS_NODES = 100
# Among the supports of V, this number with the widest margins is polished into models.
_POLISHED_SUPPORTS = 2
# This number of longer V is tried, where they could save at least the penalty of this number of terms of f.
_LONGER_LYAPUNOV_TRIALS = 3
_WORTHWHILE_SAVING_IN_TERMS = 3


class BilinearSearch:
    """The last stage of the decomposition. It leaves its solutions and its bound in the incumbent.

    `field_bound` is a lower bound on the cost of f without V, and `regressed` a c that comes close to it.
    """

    def __init__(self, incumbent: Incumbent, field_bound: float, regressed: Array) -> None:
        self.incumbent = incumbent
        self.program = incumbent.program
        self.solver = incumbent.solver
        self.field_bound = field_bound
        self.regressed = regressed
        self.problems = BranchProblems(incumbent)

    def run(self, fewest_terms: int) -> None:
        """Go through the sizes of V, from the fewest terms on, until their penalty alone rules them out."""
        incumbent, program = self.incumbent, self.program
        if program.lyapunov_term_penalty == 0:
            self._search_all_sizes(fewest_terms)
            return
        smaller_sizes_bound = math.inf
        for size in range(fewest_terms, program.longest_lyapunov + 1):
            incumbent.bound = min(smaller_sizes_bound, self._size_bound(size))
            if self._size_bound(size) >= incumbent.cutoff or self.solver.spent:
                return
            branches = self._branch_on_lyapunov_support(size)
            if size == fewest_terms:
                self._offer_longer_lyapunov(size)
            if self._size_bound(size) >= incumbent.cutoff:
                return
            larger_sizes_bound = self._size_bound(size + 1) if size < program.longest_lyapunov else math.inf
            others_bound = min(smaller_sizes_bound, larger_sizes_bound)

            are_all_listed = all(branch.lyapunov_support is not None for branch in branches)
            are_few = are_all_listed and len(branches) <= _FEW_LYAPUNOV_SUPPORTS
            if are_few:
                self._sweep(branches, others_bound, _FIRST_PASS_NODES)
            if any(map(self._is_open, branches)):
                # The supports of a short f close quickly, as the ratios of its coefficients can be bounded.
                is_f_short = has_few_ratios(program, program.max_terms or program.lower.size)
                max_supports = _FEW_FIELD_SUPPORTS if are_few and not is_f_short else _MAX_FIELD_SUPPORTS
                field_branches = self._branch_on_field_support(size, max_supports)
                if field_branches is not None:
                    # These cover this size and all larger ones. The supports that were left out cost more
                    # than the cutoff.
                    self._search(field_branches, min(smaller_sizes_bound, incumbent.cutoff))
                    return
            smaller_sizes_bound = min(smaller_sizes_bound, self._search(branches, others_bound))
        incumbent.bound = smaller_sizes_bound

    def _search_all_sizes(self, fewest_terms: int) -> None:
        """Search all sizes of V at once. Where its terms cost nothing, a short V has no merit."""
        program, incumbent = self.program, self.incumbent
        if incumbent.best is not None:
            offer_regression(incumbent, incumbent.best.v, self.regressed)
        self._offer_longer_lyapunov(fewest_terms - 1)
        if incumbent.done:
            return
        # If V may use every term, it needs no indicator variables.
        # A repair's `cut_supports` forbid sets of terms, and only indicator variables can say that.
        may_use_all = program.longest_lyapunov == program.lyapunov_library_size and not program.cut_supports
        support = tuple(range(program.lyapunov_library_size)) if may_use_all else None
        whole = self._lyapunov_branch(support, (fewest_terms, program.longest_lyapunov), incumbent.bound)
        cutoff = incumbent.cutoff
        field_branches = self._branch_on_field_support(fewest_terms, _MAX_FIELD_SUPPORTS)
        self._search([whole] if field_branches is None else field_branches, cutoff)

    def _size_bound(self, size: int) -> float:
        """Return a lower bound on the objective of every solution whose V has this number of terms."""
        return self.field_bound + self.program.lyapunov_term_penalty * size

    def _lyapunov_branch(self, support: Support | None, term_range: tuple[int, int], bound: float) -> Branch:
        """Return a branch that leaves f free."""
        c_bounds = self.program.lower.ravel(), self.program.upper.ravel()
        return Branch(None, support, term_range, c_bounds, self.regressed, bound)

    def _branch_on_lyapunov_support(self, size: int) -> list[Branch]:
        """Return a branch for each support of this size that can make V positive, the most promising first.

        If there are too many, a single branch covers them all. On the way, the best supports yield models.
        """
        incumbent = self.incumbent
        problem = Subproblem()
        v = add_lyapunov(problem, self.program, term_range=(size, size))
        supports, is_complete = self.solver.list_supports(problem, v.indicators, _MAX_LYAPUNOV_SUPPORTS)
        candidates = {}
        for support in supports:
            if incumbent.must_stop():
                break
            found = best_lyapunov(self.program, self.regressed, support)
            if found is not None:
                candidates[support] = found
        # V's margin says how much faster it decreases along the regression's f than the program demands. It
        # is negative where V fails, and the V that fails least is likely to need little change of f.
        widest_first = sorted(candidates, key=lambda support: -candidates[support].margin)
        for support in widest_first[:_POLISHED_SUPPORTS]:
            incumbent.offer_support(support_of(self.regressed), candidates[support].v)
        if widest_first and self._size_bound(size) < incumbent.cutoff:
            offer_regression(incumbent, candidates[widest_first[0]].v, self.regressed)
        if not is_complete:
            return [self._lyapunov_branch(None, (size, size), self._size_bound(size))]
        ordered = widest_first + [support for support in supports if support not in candidates]
        return [self._lyapunov_branch(support, (size, size), self._size_bound(size)) for support in ordered]

    def _branch_on_field_support(self, size: int, max_supports: int) -> list[Branch] | None:
        """Return a branch for each support of f that could win with a V of this size or a larger one.

        The cheapest come first. None means that the supports are too many, or too long for small branches.
        """
        program = self.program
        lyapunov_penalty = program.lyapunov_term_penalty * size
        problem = Subproblem(cutoff=self.incumbent.cutoff - lyapunov_penalty)
        c = add_field(
            problem, program, choose_terms=True, max_loss=problem.cutoff, tangent_point=self.regressed
        )
        choices, is_complete = self.solver.list_supports(problem, c.indicators, max_supports)
        products = max(map(len, choices), default=0) * program.lyapunov_library_size
        if not is_complete or products > _MAX_PRODUCTS:
            return None
        branches = []
        term_range = size, program.longest_lyapunov
        for chosen in choices:
            support = tuple(c.positions[list(chosen)].tolist())
            fitted = None if self.incumbent.must_stop() else best_field(program, support)
            if fitted is None:
                fitted, cost = self.regressed, 0.0
            else:
                cost = program.loss(fitted) + program.term_penalty * len(support)
            bound = max(cost, self.field_bound) + lyapunov_penalty
            branches.append(Branch(support, None, term_range, bounds_on(program, support), fitted, bound))
        branches.sort(key=lambda branch: branch.bound)
        for branch in branches:
            if self._is_open(branch):
                self._offer_unconstrained_fit(branch)
        return branches

    def _search(self, branches: list[Branch], others_bound: float) -> float:
        """Solve the branches with ever more nodes, and return their lower bound.

        `others_bound` is a lower bound on all solutions outside these branches.
        """
        self._sweep(branches, others_bound, _FIRST_PASS_NODES)
        for branch in branches:
            if branch.field_support is not None and self._is_open(branch):
                offer_alternation(self.incumbent, branch.field_support, branch.unconstrained_c)
        branches = self._tightened(branches)
        self._sweep(branches, others_bound, 10 * _FIRST_PASS_NODES)
        self._sweep(branches, others_bound, math.inf)
        bound = min((branch.bound for branch in branches), default=math.inf)
        self.incumbent.raise_bound(min(others_bound, bound))
        return bound

    def _tightened(self, branches: list[Branch]) -> list[Branch]:
        """Replace each open branch by its parts that could still win. One without any is closed."""
        parts = []
        for branch in branches:
            narrowed = self.problems.tighten(branch) if self._is_open(branch) else [branch]
            parts += narrowed or [replace(branch, bound=self.incumbent.objective)]
        return parts

    def _sweep(self, branches: list[Branch], others_bound: float, nodes: float) -> None:
        """Solve each open branch under this limit on nodes, unless it has had as many before."""
        for branch in branches:
            if branch.node_limit < nodes and self._is_open(branch):
                # The last open branch hides no other, so its second try is not cut short.
                is_last_retry = branch.node_limit > 0 and sum(map(self._is_open, branches)) == 1
                branch.node_limit = math.inf if is_last_retry else nodes
                branch.finished = self._solve(branch)
                self.incumbent.raise_bound(min(others_bound, *(each.bound for each in branches)))

    def _is_open(self, branch: Branch) -> bool:
        """Return whether the branch may hold a solution of interest, and there are time and nodes to look."""
        return not self.solver.spent and not branch.finished and branch.bound < self.incumbent.cutoff

    def _solve(self, branch: Branch) -> bool:
        """Solve a branch, raise its bound, and offer its solution. Returns whether it is finished."""
        incumbent = self.incumbent
        cutoff = incumbent.cutoff
        _, most_terms = branch.term_range
        is_best_longer = incumbent.best is not None and np.count_nonzero(incumbent.best.v) > most_terms
        if is_best_longer and incumbent.wanted_gap <= OPTIMAL_GAP:
            # The incumbent lies outside this branch, which is unlikely to come close to it. So the gap can
            # be closed fully at little cost.
            cutoff = incumbent.objective
        stated = self.problems.subproblem(branch, cutoff)
        if stated is None:
            branch.bound = cutoff
            return True
        problem, c, v = stated
        absolute_gap = incumbent.wanted_gap / 2 * branch.bound
        result = self.solver.run(problem, gap=absolute_gap, nodes=branch.node_limit)
        branch.bound = max(branch.bound, result.bound + self.problems.fixed_cost(branch))
        if result.x is not None:
            incumbent.offer_approximate(c.read(result.x), c.support(result.x), v.support(result.x))
        return result.finished

    def _offer_unconstrained_fit(self, branch: Branch) -> None:
        """Offer the branch's plain regression, if some V decreases along it. That closes dearer branches."""
        c = branch.unconstrained_c
        found = best_lyapunov(self.program, c)
        if found is not None and found.decreases:
            self.incumbent.offer(c, found.v)
            if self._is_open(branch):
                offer_lyapunov_for(self.incumbent, c, fewest_terms=branch.term_range[0])

    def _offer_longer_lyapunov(self, size: int) -> None:
        """Offer models whose V has more terms than `size`, which may allow a far better f.

        They belong to later sizes, but a poor incumbent would leave the branches of this size wide open.
        """
        program, incumbent = self.program, self.incumbent

        def is_promising(terms: int) -> bool:
            """Return whether a V with this number of terms is allowed, and could save enough to be tried."""
            saving = _WORTHWHILE_SAVING_IN_TERMS * program.term_penalty
            could_save_enough = self._size_bound(terms) + saving < incumbent.cutoff
            return could_save_enough and terms <= program.longest_lyapunov and not self.solver.spent

        if not is_promising(size + 1):
            return
        longest_first = [v for v, _ in shrinking_lyapunov(program, self.regressed, incumbent.must_stop)]
        longer = [v for v in reversed(longest_first) if np.count_nonzero(v) > size]
        for v in longer[:_LONGER_LYAPUNOV_TRIALS]:
            if is_promising(len(support_of(v))):
                offer_regression(incumbent, v, self.regressed)
        # The f that was found may not need so long a V.
        if incumbent.best is not None and np.count_nonzero(incumbent.best.v) > size:
            c = incumbent.best.c
            for v, _ in shrinking_lyapunov(program, c, incumbent.must_stop):
                incumbent.offer(c, v)
