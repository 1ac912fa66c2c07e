"""Spatial branch and bound over c and v together, for what lies between the lower bound and the incumbent.

The search is split into branches, each with the support of V or of f fixed. That leaves few products of
two variables in each, and so a small problem whose McCormick relaxation is tight.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..core.checks import Array, Interval
from ..core.dynamics import Support, support_of
from .convex_steps import (
    BOUND_CLEARANCE,
    add_decrease_in_c,
    best_field,
    best_lyapunov,
    bounds_on,
    tightened_bounds,
)
from .formulation import CoefficientVariables, add_decrease, add_field, add_lyapunov
from .heuristics import shrinking_lyapunov
from .incumbent import Incumbent
from .program import OPTIMAL_GAP
from .subproblem import Subproblem, row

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
# A bound need not be exact: a few rounds of lazy constraints, or nodes, or a share of the range, will do.
_TIGHTENING_ROUNDS, _TIGHTENING_NODES, _TIGHTENING_GAP = 4, 40, 0.01
# Where the ranges of c keep more than this share of their width, those of v would stay wide too.
_WORTH_TIGHTENING = 0.25


@dataclass
class _Branch:
    """The solutions with these supports of f and of V (None: any), and between so many terms in V."""

    field: Support | None
    lyapunov: Support | None
    sizes: tuple[int, int]
    bounds: Interval  # on c
    near: Array  # a c at which the loss gets its first tangents
    bound: float  # on the objective
    ranges: Interval | None = None  # of V's shares
    nodes: float = 0
    finished: bool = False


class BilinearSearch:
    """`field_bound` is the least cost of f without V, and `near` a c that comes close to it."""

    def __init__(self, incumbent: Incumbent, field_bound: float, near: Array) -> None:
        self.incumbent, self.program, self.solver = incumbent, incumbent.program, incumbent.solver
        self.field_bound, self.near = field_bound, near
        self.penalty = self.program.lyapunov_term_penalty
        self.bounds = self.program.lower.ravel(), self.program.upper.ravel()
        self._field_bounds: dict[tuple[Support | None, float], Interval | None] = {}
        self._share_ranges: dict[Support | None, Interval | None] = {}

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
            most = _MOST_FIELD_SUPPORTS if many else _FEW_FIELD_SUPPORTS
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
            self._offer_regression(incumbent.best[1])
        self._offer_longer(fewest - 1)
        if not incumbent.done:
            support = everything if longest == len(everything) and not program.cut_supports else None
            whole = _Branch(None, support, (fewest, longest), self.bounds, self.near, incumbent.bound)
            cutoff, by_field = incumbent.cutoff, self._by_field_support(fewest, _MOST_FIELD_SUPPORTS)
            self._search([whole] if by_field is None else by_field, cutoff)

    def _floor(self, size: int) -> float:
        """No solution whose V has so many terms costs less."""
        return self.field_bound + self.penalty * size

    def _by_lyapunov_support(self, size: int) -> list[_Branch]:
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
            self._offer_regression(trials[0][1])
        ranks = {support: rank for rank, (support, _, _) in enumerate(trials)}
        ordered = sorted(supports, key=lambda support: ranks.get(support, len(ranks))) if complete else [None]
        return [
            _Branch(None, own, (size, size), self.bounds, self.near, self._floor(size)) for own in ordered
        ]

    def _by_field_support(self, size: int, most: int) -> list[_Branch] | None:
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
            branches.append(_Branch(support, None, sizes, bounds_on(program, support), near, bound))
        return sorted(branches, key=lambda branch: branch.bound)

    def _search(self, branches: list[_Branch], elsewhere: float) -> float:
        """The branches' lower bound, by iterative deepening. `elsewhere` bounds all other solutions."""
        self._sweep(branches, elsewhere, _FIRST_NODES)
        for branch in self._open(branches):
            self._tighten_shares(branch)
        if len(self._open(branches)) > 1:
            self._sweep(branches, elsewhere, 10 * _FIRST_NODES)
        self._sweep(branches, elsewhere, math.inf)
        bound = min((branch.bound for branch in branches), default=math.inf)
        self.incumbent.raise_bound(min(elsewhere, bound))
        return bound

    def _sweep(self, branches: list[_Branch], elsewhere: float, nodes: float) -> None:
        """Search each open branch with so many nodes, unless it has had them."""
        for branch in branches:
            if branch.nodes < nodes and self._open([branch]):
                branch.finished, branch.nodes = self._solve(branch, nodes), nodes
                self.incumbent.raise_bound(min(elsewhere, *(each.bound for each in branches)))

    def _open(self, branches: list[_Branch]) -> list[_Branch]:
        cutoff = -math.inf if self.solver.spent else self.incumbent.cutoff
        return [branch for branch in branches if not branch.finished and branch.bound < cutoff]

    def _solve(self, branch: _Branch, nodes: float) -> bool:
        """Raise the branch's bound, and offer its best solution. Returns whether it is finished."""
        incumbent, best, cutoff = self.incumbent, self.incumbent.best, self.incumbent.cutoff
        if best and incumbent.wanted_gap <= OPTIMAL_GAP and np.count_nonzero(best[1]) > branch.sizes[1]:
            # The incumbent lies elsewhere, so this branch is unlikely to come close to it.
            cutoff = incumbent.value
        if (stated := self._state(branch, cutoff)) is None:
            branch.bound = cutoff
            return True
        problem, c, v = stated
        result = self.solver.run(problem, gap=incumbent.wanted_gap / 2 * branch.bound, nodes=nodes)
        branch.bound = max(branch.bound, result.bound + self._fixed_cost(branch))
        if (x := result.x) is not None:
            incumbent.offer_approximate(c.read(x), c.support(x), v.support(x))
        return result.finished

    def _state(
        self, branch: _Branch, cutoff: float
    ) -> tuple[Subproblem, CoefficientVariables, CoefficientVariables] | None:
        """The branch as a subproblem, or None if bound tightening leaves nothing below the cutoff."""
        program, field, near = self.program, branch.field, branch.near
        problem = Subproblem(cutoff=cutoff - self._fixed_cost(branch))
        ceiling = cutoff - self.penalty * branch.sizes[0] - program.term_penalty * len(field or ())
        branch.ranges = branch.ranges or self._positive_shares(branch.lyapunov)
        bounds = branch.bounds if field is None else self._tighten_field(field, ceiling, near)
        if branch.ranges is None or bounds is None:
            return None
        c = add_field(problem, program, bounds, choose=field is None, ceiling=ceiling, near=near)
        sizes = branch.sizes if branch.lyapunov is None else None
        v = add_lyapunov(problem, program, branch.lyapunov, terms=sizes, ranges=branch.ranges)
        add_decrease(problem, program, c, v)
        return problem, c, v

    def _fixed_cost(self, branch: _Branch) -> float:
        """The penalty for the terms that the branch fixes, which its subproblem leaves out."""
        return self.program.term_penalty * len(branch.field or ()) + self.penalty * len(branch.lyapunov or ())

    def _offer_regression(self, v: Array) -> None:
        """With v fixed the program is a mixed-integer regression. A few nodes of it give a good f."""
        problem = Subproblem(cutoff=self.incumbent.cutoff - self.penalty * np.count_nonzero(v))
        c = add_field(problem, self.program, choose=True, ceiling=problem.cutoff, near=self.near)
        add_decrease_in_c(problem, self.program, c, v)
        if (x := self.solver.run(problem, nodes=_FIRST_NODES).x) is not None:
            self.incumbent.offer_support(c.support(x), v)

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
                self._offer_regression(v)
        if incumbent.best is not None and np.count_nonzero(incumbent.best[1]) > size:
            c = incumbent.best[0]
            for v, _ in shrinking_lyapunov(program, c, incumbent.tell):
                incumbent.offer(c, v)

    def _tighten_shares(self, branch: _Branch) -> None:
        """Shrink a hard branch's ranges of v to where some f, sparse or not, could beat the incumbent.

        A solver would find this out anew under each support of f.
        """
        value = self.incumbent.value
        if branch.lyapunov is None or branch.ranges is None or value == math.inf or self.solver.spent:
            return
        bounds = self._tighten_field(None, value - self._fixed_cost(branch), branch.near)
        if bounds is None:
            branch.bound = value
            return
        widths, branch.bounds = np.maximum(np.ptp(branch.bounds, axis=0), np.finfo(float).tiny), bounds
        if np.mean(np.ptp(bounds, axis=0) / widths) > _WORTH_TIGHTENING:
            return
        lower, upper = branch.ranges = branch.ranges[0].copy(), branch.ranges[1].copy()
        # The last share follows from the others.
        for place, sign in itertools.product(range(len(branch.lyapunov) - 1), (1, -1)):
            if (stated := self._state(branch, value)) is None:
                return
            problem, _, v = stated
            k, bounding = v.live[place], _bounding_problem(problem, v.columns[place], sign)
            gap = _TIGHTENING_GAP * (upper[k] - lower[k])
            result = self.solver.run(bounding, gap=gap, nodes=_TIGHTENING_NODES)
            if result.bound == math.inf:
                branch.bound = value
                return
            end = sign * (result.bound - BOUND_CLEARANCE)
            (lower if sign > 0 else upper)[k] = np.clip(end, lower[k], upper[k])

    def _positive_shares(self, support: Support | None) -> Interval | None:
        """Interval on the shares of every positive V on this support."""
        if support not in self._share_ranges:
            problem = Subproblem()
            v = add_lyapunov(problem, self.program, support, excluded=())
            self._share_ranges[support] = self._ranges(problem, v, 1.0, _TIGHTENING_ROUNDS)
        return self._share_ranges[support]

    def _tighten_field(self, support: Support | None, ceiling: float, near: Array) -> Interval | None:
        """Interval on every c on this support whose loss is below the ceiling."""
        bounds = self.bounds if support is None else bounds_on(self.program, support)
        if ceiling < math.inf and (support, ceiling) not in self._field_bounds:
            problem = Subproblem()
            c = add_field(problem, self.program, bounds, ceiling=ceiling, near=near)
            rounds = _TIGHTENING_ROUNDS // 2 if support is None else _TIGHTENING_ROUNDS
            self._field_bounds[support, ceiling] = self._ranges(problem, c, c.units, rounds)
        return self._field_bounds.get((support, ceiling), bounds)

    def _ranges(
        self, problem: Subproblem, of: CoefficientVariables, units: Array | float, rounds: int
    ) -> Interval | None:
        if (ranges := tightened_bounds(problem, of.columns, rounds, self.incumbent.tell)) is None:
            return None
        lower, upper = np.zeros((2, of.size))
        lower[of.live], upper[of.live] = ranges[0] * units, ranges[1] * units
        return lower, upper


def _bounding_problem(problem: Subproblem, column: int, sign: int) -> Subproblem:
    """Minimise `sign * x[column]` over the points below the cutoff, with the binaries made continuous."""
    size, scale = len(problem.cost), max(problem.cost)
    return replace(
        problem,
        cost=[float(sign * (k == column)) for k in range(size)],
        binary=[False] * size,
        priority=np.where(problem.binary, 0, problem.priority).tolist(),
        rows=[*problem.rows, row(range(size), np.array(problem.cost) / scale, upper=problem.cutoff / scale)],
        cutoff=math.inf,
    )
