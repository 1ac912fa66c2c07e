"""Spatial branch and bound over f and V together, for what lies between the lower bound and the incumbent.

c holds the coefficients of the vector field f, flattened, and v those of the Lyapunov function V. A support
is the set of terms in use, and its length is their number. The objective is f's loss plus a penalty for each
term of f and of V. The incumbent is the best solution so far, and its cutoff is the objective that a solution
must stay below to be of interest. With r the distance from the equilibrium, Li and Mitrai's program asks at
every sample that

    V ≥ α₁·r²      (12), with α₁ = `min_growth`, where `program.growth_rows @ v` is V/r²
    V̇ ≤ -α₂·V      (14)

(14) holds products of c and v. So `BilinearSearch` splits the search into branches, each with the support of
V or of f fixed. That leaves few products in each, and Gurobi or SCIP solves it globally.

The McCormick relaxation of a product is only as tight as the ranges of its factors, so `_BranchProblems`
narrows those in a hard branch. Where the branch fixes V's support, it narrows V's shares, which are v without
its scale. Where it fixes f's, it narrows the ratios of c to cones: scaling f only scales V̇, so the ratios
decide whether any V can decrease.

A `Subproblem` collects a solver's variables and rows. `add_field` adds c with the loss as the cost, and
`add_lyapunov` adds v with (12). Where the terms are open, binary `indicators` switch them on. `best_field`
fits f on a support, and `best_lyapunov` finds the positive V that comes closest to (14) for a given f.

Good solutions are offered to the incumbent on the way, because a lower cutoff closes branches sooner.
`offer_support` keeps the given terms of f, and fits and polishes f and V on them. `offer_regression` keeps
the given V, and lets the solver choose new terms of f. `offer_lyapunov_for` keeps f, and seeks its shortest
V. `offer_alternation` tries `offer_support` with several short V.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..core.checks import Array, Indices, Interval
from ..core.dynamics import Support, support_of
from ..core.linear_program import LinearRow
from ..core.tolerances import NUMERICAL_FLOOR
from .convex import best_field, best_lyapunov, bounds_on, cost_lower_bound, tightened_bounds
from .formulation import (
    CoefficientVariables,
    add_bilinear_decrease,
    add_field,
    add_lyapunov,
    thinning_stride,
    worst_of_each_segment,
)
from .heuristics import (
    POLISHED_CANDIDATES,
    Incumbent,
    offer_alternation,
    offer_lyapunov_for,
    offer_regression,
    shrinking_lyapunov,
)
from .program import OPTIMAL_GAP, Program
from .solvers import FEASIBILITY_TOLERANCE, FRACTIONAL_TOLERANCE, QUICK_TRY_NODES, Subproblem, linear_row

# Beyond this number of supports of V, one branch with indicator variables is faster than one for each.
_MAX_LYAPUNOV_SUPPORTS = 400
# Listing the supports of f takes a solver with the whole loss, so that list is given up sooner.
_MAX_FIELD_SUPPORTS = 150
# Up to this number of supports of V, they are tried before those of f are even listed.
_FEW_LYAPUNOV_SUPPORTS = 3
# The search then changes over to the supports of f only if there are no more than this number.
_FEW_FIELD_SUPPORTS = 20
# With the other variables, this number of products fits the 200 that Gurobi's free licence allows.
_MAX_PRODUCTS = 120
# After its quick try, an open branch gets this multiple of the nodes, and only then as many as it takes.
_SECOND_TRY_NODES_FACTOR = 10
# A longer V is tried early only where it could save at least the penalty of this number of terms of f.
_WORTHWHILE_SAVING_IN_TERMS = 3
# Of the supports of V that suit the regressed f, this number with the widest margins is polished into models.
_POLISHED_SUPPORTS = 2

# A bound need not be exact, so its linear programs get only this number of rounds of lazy constraints.
_TIGHTENING_ROUNDS = 4
# For the same reason, a search for a bound ends within this share of the variable's range.
_TIGHTENING_GAP_SHARE = 0.01
# It also ends after this number of nodes.
_TIGHTENING_NODES = 40
# Where the ranges of c keep more than this share of their width, those of v would stay wide too.
_WIDE_RANGE_SHARE = 0.25

# Each ratio takes several dense linear programs. Above this product of their variables and the number of
# ratios, branching is faster.
_MAX_VARIABLES_TIMES_RATIOS = 100
# A range of ratios is shaved on a grid with this number of cells. A finer one costs more linear programs.
_SHAVING_CELLS = 256
# The attempt to refute a range of ratios is given up after this number of rounds of lazy constraints.
_REFUTATION_ROUNDS = 30
# A coefficient that stays above this share of its greatest magnitude can be the denominator of all ratios.
_STEADY_DENOMINATOR_SHARE = 0.25


@dataclass
class Branch:
    """A set of solutions. Its bounds and cuts hold for all of them that beat the best solution so far."""

    field_support: Support | None  # None leaves the choice of terms to the solver
    lyapunov_support: Support | None
    term_range: tuple[int, int]  # the fewest and the most terms of V
    c_bounds: Interval
    unconstrained_c: Array  # a good fit that ignores V; the loss gets its first tangents there
    bound: float  # no solution of the branch has a lower objective
    cone: Array | None = None  # the cuts `cone @ c.ravel() <= 0`
    share_bounds: Interval | None = None  # on V's shares; None until they have been worked out
    node_limit: float = 0  # of the last attempt to solve it
    finished: bool = False  # whether the solver has closed it


class BilinearSearch:
    """The last phase of the decomposition. It leaves its solutions and its bound in the incumbent.

    `field_bound` is a lower bound on the cost of f without V, and `regressed` a c that comes close to it.
    """

    def __init__(self, incumbent: Incumbent, field_bound: float, regressed: Array) -> None:
        self.incumbent = incumbent
        self.program = incumbent.program
        self.solver = incumbent.solver
        self.field_bound = field_bound
        self.regressed = regressed
        self.problems = _BranchProblems(incumbent)

    def run(self, fewest_terms: int) -> None:
        """Go through the lengths of V, from the fewest terms on, until their penalty alone rules them out.

        Each length is searched by the supports of V, unless those of f are few enough to list.
        """
        incumbent, program = self.incumbent, self.program
        if program.lyapunov_term_penalty == 0:
            self._search_all_lengths(fewest_terms)
            return
        shorter_bound = math.inf  # no solution with a V shorter than the present length costs less
        for length in range(fewest_terms, program.lyapunov_term_limit + 1):
            incumbent.bound = min(shorter_bound, self._length_bound(length))
            if self._length_bound(length) >= incumbent.cutoff or self.solver.spent:
                return
            branches = self._branch_on_lyapunov_support(length)
            if length == fewest_terms:
                self._offer_longer_lyapunov(length)
            if self._length_bound(length) >= incumbent.cutoff:
                return
            longer_bound = (
                self._length_bound(length + 1) if length < program.lyapunov_term_limit else math.inf
            )
            others_bound = min(shorter_bound, longer_bound)

            are_all_listed = all(branch.lyapunov_support is not None for branch in branches)
            are_few = are_all_listed and len(branches) <= _FEW_LYAPUNOV_SUPPORTS
            if are_few:
                self._sweep(branches, others_bound, QUICK_TRY_NODES)
            if any(map(self._is_open, branches)):
                # The supports of a short f close quickly, as the ratios of its coefficients can be bounded.
                is_f_short = _has_few_ratios(program, program.max_terms or program.lower.size)
                max_supports = _FEW_FIELD_SUPPORTS if are_few and not is_f_short else _MAX_FIELD_SUPPORTS
                field_branches = self._branch_on_field_support(length, max_supports)
                if field_branches is not None:
                    # These cover this length and all longer ones. The supports that were left out cost more
                    # than the cutoff.
                    self._search(field_branches, min(shorter_bound, incumbent.cutoff))
                    return
            shorter_bound = min(shorter_bound, self._search(branches, others_bound))
        incumbent.bound = shorter_bound

    def _search_all_lengths(self, fewest_terms: int) -> None:
        """Search all lengths of V at once. Where its terms cost nothing, a short V has no merit."""
        program, incumbent = self.program, self.incumbent
        if incumbent.best is not None:
            offer_regression(incumbent, incumbent.best.v, self.regressed)
        self._offer_longer_lyapunov(fewest_terms - 1)
        if incumbent.done:
            return
        # If V may use every term, it needs no indicator variables.
        # `cut_supports` are sets of terms that V may not have, and only indicator variables can say that.
        may_use_all = (
            program.lyapunov_term_limit == program.lyapunov_library_size and not program.cut_supports
        )
        support = tuple(range(program.lyapunov_library_size)) if may_use_all else None
        whole = self._lyapunov_branch(support, (fewest_terms, program.lyapunov_term_limit), incumbent.bound)
        cutoff = incumbent.cutoff  # The supports of f that are not listed cost at least this.
        field_branches = self._branch_on_field_support(fewest_terms, _MAX_FIELD_SUPPORTS)
        self._search([whole] if field_branches is None else field_branches, cutoff)

    def _length_bound(self, length: int) -> float:
        """Return a lower bound on the objective of every solution whose V has this number of terms."""
        return self.field_bound + self.program.lyapunov_term_penalty * length

    def _lyapunov_branch(self, support: Support | None, term_range: tuple[int, int], bound: float) -> Branch:
        """Return a branch for V with this support, or with any in this range of lengths, and for every f."""
        c_bounds = self.program.lower.ravel(), self.program.upper.ravel()
        return Branch(None, support, term_range, c_bounds, self.regressed, bound)

    def _branch_on_lyapunov_support(self, length: int) -> list[Branch]:
        """Return a branch for each support of this length that can make V positive, the most promising first.

        If there are too many, a single branch covers them all. On the way, the best supports yield models.
        """
        incumbent = self.incumbent
        problem = Subproblem()
        v = add_lyapunov(problem, self.program, term_range=(length, length))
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
        if widest_first and self._length_bound(length) < incumbent.cutoff:
            offer_regression(incumbent, candidates[widest_first[0]].v, self.regressed)
        term_range, bound = (length, length), self._length_bound(length)
        if not is_complete:
            return [self._lyapunov_branch(None, term_range, bound)]
        ordered = widest_first + [support for support in supports if support not in candidates]
        return [self._lyapunov_branch(support, term_range, bound) for support in ordered]

    def _branch_on_field_support(self, length: int, max_supports: int) -> list[Branch] | None:
        """Return a branch for each support of f that could win with a V of this length or a longer one.

        The cheapest come first. None means that the supports are too many, or too long for small branches.
        """
        program = self.program
        lyapunov_penalty = program.lyapunov_term_penalty * length
        problem = Subproblem(cutoff=self.incumbent.cutoff - lyapunov_penalty)
        c = add_field(
            problem, program, choose_terms=True, max_loss=problem.cutoff, tangent_point=self.regressed
        )
        choices, is_complete = self.solver.list_supports(problem, c.indicators, max_supports)
        products = max(map(len, choices), default=0) * program.lyapunov_library_size
        if not is_complete or products > _MAX_PRODUCTS:
            return None
        branches = []
        term_range = length, program.lyapunov_term_limit
        for chosen in choices:
            support = tuple(c.positions[list(chosen)].tolist())
            fitted = None if self.incumbent.must_stop() else best_field(program, support)
            if fitted is None:
                fitted, cost = self.regressed, 0.0  # Without a fit, only `field_bound` bounds the cost.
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

        Every branch gets a quick try first, so that a hard one hides no good model. `others_bound` is a lower
        bound on all solutions outside these branches.
        """
        self._sweep(branches, others_bound, QUICK_TRY_NODES)
        for branch in branches:
            if branch.field_support is not None and self._is_open(branch):
                offer_alternation(self.incumbent, branch.field_support, branch.unconstrained_c)
        branches = self._tightened(branches)
        self._sweep(branches, others_bound, _SECOND_TRY_NODES_FACTOR * QUICK_TRY_NODES)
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
        """Solve each open branch under this limit on nodes, unless it has had as many before.

        The incumbent's bound follows the least of the branches' bounds, and of `others_bound` for all else.
        """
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
        absolute_gap = incumbent.wanted_gap / 2 * branch.bound  # Half is left for the solver's tolerance.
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

    def _offer_longer_lyapunov(self, length: int) -> None:
        """Offer models whose V has more terms than `length`, which may allow a far better f.

        They belong to later lengths, but a poor incumbent would leave the branches of this length wide open.
        """
        program, incumbent = self.program, self.incumbent

        def is_promising(terms: int) -> bool:
            """Return whether a V with this number of terms is allowed, and could save enough to be tried."""
            saving = _WORTHWHILE_SAVING_IN_TERMS * program.term_penalty
            could_save_enough = self._length_bound(terms) + saving < incumbent.cutoff
            return could_save_enough and terms <= program.lyapunov_term_limit and not self.solver.spent

        if not is_promising(length + 1):
            return
        longest_first = list(shrinking_lyapunov(program, self.regressed, incumbent.must_stop))
        longer = [found.v for found in reversed(longest_first) if np.count_nonzero(found.v) > length]
        for v in longer[:POLISHED_CANDIDATES]:
            if is_promising(len(support_of(v))):
                offer_regression(incumbent, v, self.regressed)
        # The f that was found may do with a V of fewer terms.
        if incumbent.best is not None and np.count_nonzero(incumbent.best.v) > length:
            c = incumbent.best.c
            for found in shrinking_lyapunov(program, c, incumbent.must_stop):
                incumbent.offer(c, found.v)


class _BranchProblems:
    """States and tightens the branches of one search, and remembers the bounds that they have in common."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent = incumbent
        self.program = incumbent.program
        self.solver = incumbent.solver
        self._c_bounds_by_max_loss: dict[float, Interval | None] = {}
        self._share_bounds_by_support: dict[Support | None, Interval | None] = {}

    def fixed_cost(self, branch: Branch) -> float:
        """Return the penalty for the terms that the branch fixes, which its subproblem's cost leaves out."""
        field_penalty = self.program.term_penalty * len(branch.field_support or ())
        return field_penalty + self.program.lyapunov_term_penalty * len(branch.lyapunov_support or ())

    def subproblem(
        self, branch: Branch, cutoff: float
    ) -> tuple[Subproblem, CoefficientVariables, CoefficientVariables] | None:
        """State the branch for a solver, with the variables of c and v. None if the cutoff rules it out."""
        program = self.program
        max_loss = self._max_loss(branch, cutoff)
        problem = Subproblem(cutoff=cutoff - self.fixed_cost(branch))
        if branch.share_bounds is None:
            branch.share_bounds = self._positive_share_bounds(branch.lyapunov_support)
        is_f_open = branch.field_support is None
        c_bounds = branch.c_bounds if is_f_open else self._c_bounds(branch, max_loss, _TIGHTENING_ROUNDS)
        if branch.share_bounds is None or c_bounds is None:
            return None
        c = add_field(
            problem,
            program,
            c_bounds,
            choose_terms=is_f_open,
            max_loss=max_loss,
            tangent_point=branch.unconstrained_c,
        )
        cone = _add_cone(problem, c, branch.cone)
        term_range = branch.term_range if branch.lyapunov_support is None else None
        v = add_lyapunov(
            problem, program, branch.lyapunov_support, term_range=term_range, share_bounds=branch.share_bounds
        )
        add_bilinear_decrease(problem, program, c, v, max_loss, cone)
        return problem, c, v

    def tighten(self, branch: Branch) -> list[Branch]:
        """Return the parts of a hard branch that could still win, narrowed on the side that it fixes.

        A solver would have to find this out anew under each support of the other side.
        """
        best_objective = self.incumbent.objective
        if self.solver.spent:
            return [branch]
        if branch.field_support is not None:
            return self._tighten_ratios(branch, self._max_loss(branch, best_objective))
        if branch.lyapunov_support is None or best_objective == math.inf:
            return [branch]  # Narrowing V needs its support, and an objective to beat.
        is_anything_left = self._tighten_shares(branch, best_objective)
        return [branch] if is_anything_left else []

    def _tighten_ratios(self, branch: Branch, max_loss: float) -> list[Branch]:
        """Return a branch for each cone of c in which the loss is low enough and some V could decrease."""
        c_bounds = self._c_bounds(branch, max_loss, _TIGHTENING_ROUNDS)
        if c_bounds is None:
            return []

        def is_too_costly(cone: Array) -> bool:
            """Return whether every c in this cone has a loss above the limit."""
            problem = Subproblem()
            c = add_field(problem, self.program, c_bounds, tangent_point=branch.unconstrained_c)
            _add_cone(problem, c, cone)
            return cost_lower_bound(problem, _TIGHTENING_ROUNDS) > max_loss * (1 + NUMERICAL_FLOOR)

        cones = promising_cones(self.program, c_bounds, is_too_costly, self.incumbent.must_stop)
        return [replace(branch, c_bounds=c_bounds, cone=_effective_cuts(cone, c_bounds)) for cone in cones]

    def _tighten_shares(self, branch: Branch, best_objective: float) -> bool:
        """Narrow the branch in place, to the v for which some f of any length could beat the objective.

        Returns whether any v is left.
        """
        max_loss = self._max_loss(branch, best_objective)
        # f is free here, so the bounds on c suit every branch. They cover all of c, and get fewer rounds.
        if max_loss not in self._c_bounds_by_max_loss:
            self._c_bounds_by_max_loss[max_loss] = self._c_bounds(branch, max_loss, _TIGHTENING_ROUNDS // 2)
        c_bounds = self._c_bounds_by_max_loss[max_loss]
        if c_bounds is None:
            return False
        old_widths = np.maximum(np.ptp(branch.c_bounds, axis=0), np.finfo(float).tiny)
        branch.c_bounds = c_bounds
        is_c_still_wide = np.mean(np.ptp(c_bounds, axis=0) / old_widths) > _WIDE_RANGE_SHARE
        if branch.share_bounds is None or is_c_still_wide:
            return True
        lower, upper = branch.share_bounds[0].copy(), branch.share_bounds[1].copy()
        branch.share_bounds = lower, upper
        # Minimise and maximise each share. The last one follows from the others.
        for index, sign in itertools.product(range(len(branch.lyapunov_support or ()) - 1), (1, -1)):
            stated = self.subproblem(branch, best_objective)
            if stated is None:
                return False
            problem, _, v = stated
            k = v.positions[index]
            bounding = _bounding_problem(problem, v.columns[index], sign)
            gap = _TIGHTENING_GAP_SHARE * (upper[k] - lower[k])
            result = self.solver.run(bounding, gap=gap, nodes=_TIGHTENING_NODES)
            if result.bound == math.inf:
                return False
            side = lower if sign > 0 else upper
            side[k] = np.clip(sign * (result.bound - NUMERICAL_FLOOR), lower[k], upper[k])
        return True

    def _max_loss(self, branch: Branch, cutoff: float) -> float:
        """Return what the cutoff leaves for the loss, after the penalties that the branch cannot avoid."""
        lyapunov_penalty = self.program.lyapunov_term_penalty * branch.term_range[0]
        return cutoff - lyapunov_penalty - self.program.term_penalty * len(branch.field_support or ())

    def _positive_share_bounds(self, support: Support | None) -> Interval | None:
        """Return bounds on the shares of every positive V on this support, or None if there is no such V.

        They are the first ranges of v for the relaxation of its products.
        """
        if support not in self._share_bounds_by_support:
            problem = Subproblem()
            v = add_lyapunov(problem, self.program, support, excluded=())
            bounds = self._bounds_of(problem, v, units=1.0, rounds=_TIGHTENING_ROUNDS)
            self._share_bounds_by_support[support] = bounds
        return self._share_bounds_by_support[support]

    def _c_bounds(self, branch: Branch, max_loss: float, rounds: int) -> Interval | None:
        """Return bounds on every c of this branch whose loss is low enough, or None if there is no such c.

        These are far narrower than the program's own bounds, and so tighten the relaxation of the products.
        """
        if max_loss == math.inf:
            return branch.c_bounds
        problem = Subproblem()
        c = add_field(
            problem, self.program, branch.c_bounds, max_loss=max_loss, tangent_point=branch.unconstrained_c
        )
        _add_cone(problem, c, branch.cone)
        return self._bounds_of(problem, c, c.units, rounds)

    def _bounds_of(
        self, problem: Subproblem, variables: CoefficientVariables, units: Array | float, rounds: int
    ) -> Interval | None:
        """Minimise and maximise each of the variables of c or v, and return the bounds times `units`.

        The result has an entry for every coefficient, which is zero for one without a variable. None means
        that the problem is infeasible.
        """
        found = tightened_bounds(problem, variables.columns, rounds, self.incumbent.must_stop)
        if found is None:
            return None
        lower, upper = np.zeros((2, variables.coefficient_count))
        lower[variables.positions] = found[0] * units
        upper[variables.positions] = found[1] * units
        return lower, upper


def _effective_cuts(cone: Array, bounds: Interval) -> Array:
    """Return the rows of `cone @ c <= 0` that cut the box of c. The others would only slow the solver."""
    worst_corners = np.maximum(cone * bounds[0], cone * bounds[1])
    return cone[worst_corners.sum(axis=1) > NUMERICAL_FLOOR * np.abs(worst_corners).sum(axis=1)]


def _add_cone(problem: Subproblem, c: CoefficientVariables, cone: Array | None) -> Array:
    """Add `cone @ c.ravel() <= 0`. Returns its rows as they were scaled for the variables of c."""
    rows = np.empty((0, len(c.positions))) if cone is None else cone[:, c.positions] * c.units
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    problem.rows += [linear_row(c.columns, values, upper=0) for values in rows]
    return rows


def _bounding_problem(problem: Subproblem, column: int, sign: int) -> Subproblem:
    """Return the problem to minimise `sign * x[column]` below the old cutoff, with the binaries relaxed.

    Its optimum bounds that variable, from below or above, in every solution that could beat the incumbent.
    """
    columns, scale = range(len(problem.cost)), max(problem.cost)
    below_cutoff = linear_row(columns, np.array(problem.cost) / scale, upper=problem.cutoff / scale)
    return replace(
        problem,
        cost=[float(sign * (k == column)) for k in columns],
        binary=[False] * len(columns),
        priority=np.where(problem.binary, 0, problem.priority).tolist(),
        rows=[*problem.rows, below_cutoff],
        cutoff=math.inf,
    )


def _has_few_ratios(program: Program, terms: int) -> bool:
    """Return whether an f with this number of terms is short enough for `promising_cones` to save time.

    That solves several linear programs for each ratio, each with a copy of v for every pair of f's terms.
    """
    variables = math.comb(terms + 1, 2) * program.lyapunov_library_size
    return (terms - 1) * variables <= _MAX_VARIABLES_TIMES_RATIOS


def promising_cones(
    program: Program, bounds: Interval, is_too_costly: Callable[[Array], bool], must_stop: Callable[[], bool]
) -> list[Array]:
    """Return cones that hold every c ≠ 0 within the bounds which has a V and is not too costly.

    A cone is a matrix of cuts, `cone @ c.ravel() <= 0`. `is_too_costly` is asked about a whole cone.

    With too few terms, the best fit is often an undamped oscillator. Its energy misses (14) by α₂ alone,
    whatever its frequency, so spatial branching would need ranges about as narrow as α₂. Here one linear
    program refutes a whole range of such models.
    """
    identity = np.eye(program.lower.size)
    # Only the coefficients in use count, and of those not a constant's, which follows from the others.
    is_varying_term = np.tile(program.field_rows.any(axis=0), len(program.lower))
    varying = np.flatnonzero(is_varying_term & np.any(bounds, axis=0))
    if not len(varying) or not _has_few_ratios(program, len(varying)):
        return [identity[:0]]  # This cone has no cuts, and so holds everything.

    def shaved_cone(face: _PivotFace) -> Array | None:
        """Shave the refuted parts off a face, and return the cone through what is left, or None.

        A part of the face is a box, given as the lower and the upper bounds of all but the pivot.
        """
        others = identity[varying[varying != face.pivot]]  # `others @ c` is c without the pivot.

        def cone_through(part: Array) -> Array:
            """Return the cuts that keep c to the positive multiples of this part of the face."""
            scale = identity[face.pivot] / face.value  # c is `scale @ c` times a point of the face.
            low, high = part
            return np.vstack([-scale, np.outer(low, scale) - others, others - np.outer(high, scale)])

        def is_refuted(part: Array) -> bool:
            """Return whether no c in the cone through this part both fits well enough and has a V."""
            if must_stop():
                return False
            if is_too_costly(cone_through(part)):
                return True
            # Of all multiples of an f, the largest decreases V fastest. So the face stands for its cone.
            low, high = part
            corner = face.value * identity[face.pivot] + low @ others
            return no_lyapunov_function(program, np.vstack([corner, (high - low)[:, None] * others]))

        remaining = _shave(face.box @ others.T, is_refuted)
        return None if remaining is None else cone_through(remaining)

    cones = map(shaved_cone, _outer_faces(np.array(bounds), varying))
    return [cone for cone in cones if cone is not None]


class _PivotFace(NamedTuple):
    """The c within a box `(2, coefficients)` that have one coefficient, the pivot, at a given value."""

    pivot: int
    value: float
    box: Array


def _outer_faces(box: Array, varying: Indices) -> list[_PivotFace]:
    """Return faces that the ray from the origin through any c of the box `(low, high)` meets, at or beyond c.

    All points of a ray have the same ratios of coefficients. So searching the faces covers all ratios, with
    one unknown fewer than the box has. `varying` holds the positions that may be the pivot.
    """
    low, high = box
    greatest = np.abs(box).max(axis=0)
    # Each coefficient's least magnitude over its greatest. It is negative where the sign is open.
    steadiness = np.maximum(low, -high)[varying] / greatest[varying]
    if steadiness.max() < _STEADY_DENOMINATOR_SHARE:
        # Any coefficient may come near zero, so a ray may leave by any side that faces away from the origin.
        faces = []
        for pivot in varying.tolist():
            if low[pivot] < 0:
                faces.append(_PivotFace(pivot, low[pivot], box))
            if high[pivot] > 0:
                faces.append(_PivotFace(pivot, high[pivot], box))
        return faces
    # One coefficient stays clear of zero, so a single face will do, which keeps the branch in one piece.
    # Scaling c until that coefficient is at its greatest takes a factor of up to 1/steadiness.
    pivot = int(varying[steadiness.argmax()])
    corners = np.vstack([box, box / steadiness.max()])
    widened = np.array([corners.min(axis=0), corners.max(axis=0)])
    return [_PivotFace(pivot, math.copysign(greatest[pivot], low[pivot]), widened)]


def _shave(box: Array, is_refuted: Callable[[Array], bool]) -> Array | None:
    """Drop slices from each side of a box `(2, ratios)` while they are refuted. None if nothing is left."""
    if is_refuted(box):
        return None
    ratio_count = box.shape[1]
    cells = round(_SHAVING_CELLS ** (1 / max(1, ratio_count)))  # along each ratio
    cell_widths = np.ptp(box, axis=0) / cells
    remaining = np.outer([0, cells], np.ones(ratio_count, dtype=int))  # the box that is left, in cells
    for ratio, side in itertools.product(range(ratio_count), (0, 1)):  # the low side, and then the high one
        inwards = 1 if side == 0 else -1
        # The thinnest slice goes first, as it shows at once that a side will not give. Bisection follows.
        thickness, is_first = 1, True
        while thickness:
            width = np.ptp(remaining[:, ratio])
            thickness = min(thickness, width)
            part = remaining.copy()  # Its far side moves up to `thickness` from this one, leaving a slice.
            part[1 - side, ratio] = remaining[side, ratio] + inwards * thickness
            if not is_refuted(box[0] + cell_widths * part):
                thickness //= 2
            elif thickness == width:
                return None
            else:
                remaining[side, ratio] = part[1 - side, ratio]
                if is_first:
                    thickness, is_first = cells // 2, False
    return box[0] + cell_widths * remaining


def no_lyapunov_function(program: Program, box: Array) -> bool:
    """Return True if it is certain that no V, of any length, decreases along any f in a box of coefficients.

    The first row of `box` is a corner and the others are its edges, so c = t @ box for t = (1, θ) and θ in
    the unit cube. For a single f, Farkas' lemma refutes every V at once, by a weighted mean of the points in
    which no V̇ is low enough. Here its multipliers may vary linearly with θ, which is the second level of
    Sherali and Adams' hierarchy.

    The linear program's variables z[a, b] stand for t_a·t_b·v. (14) is multiplied by each factor θ_a ≥ 0 and
    1 - θ_a ≥ 0, and V's positivity by each pair of factors. Its cost is how far V̇ falls short of (14), and
    its dual solution holds Farkas' multipliers.
    """
    # Any subset of the points gives a relaxation, so a long record is thinned.
    thinned = slice(None, None, thinning_stride(len(program.growth_rows)))
    max_coefficient = program.lyapunov_bound / program.min_growth  # for a V whose least V/r² is 1
    basis = _conditioned_basis(program, program.growth_rows[thinned], max_coefficient)  # v = basis @ y
    growth = program.growth_rows[thinned] @ basis  # `growth @ y` is V/r².
    y_limits = max_coefficient * np.abs(np.linalg.pinv(basis, rcond=0)).sum(axis=1)
    # change[p, a] @ y is V̇/r² at point p along row a of the box. Only the corner's also carries α₂V/r².
    change = np.stack([program.rows_in_v(c.reshape(program.lower.shape))[thinned] for c in box], axis=1)
    change[:, 1:] -= program.decay_rows[thinned, None]
    change = change @ basis
    change /= np.abs(change).mean() or 1.0

    problem = Subproblem()
    z = np.empty((len(box), len(box), len(y_limits)), dtype=np.intp)
    for a, b in itertools.combinations_with_replacement(range(len(box)), 2):
        z[a, b] = z[b, a] = problem.add_variables(-y_limits, y_limits)
    (shortfall,) = problem.add_variables(-1.0, math.inf, cost=1.0)
    problem.rows.append(linear_row(z[0, 0], program.mean_growth @ basis, lower=1, upper=1))
    # `factor @ t` is θ_a or 1 - θ_a. A box without edges has only the factor 1.
    identity = np.eye(len(box))
    factors = np.vstack([identity[1:], identity[0] - identity[1:]]) if len(box) > 1 else identity

    def row_in_z(values: Array, shortfall_weight: float) -> LinearRow:
        """Return the row Σ values[a, b] @ z[a, b] ≤ shortfall_weight·shortfall."""
        # z[a, b] and z[b, a] are the same variables, so their entries are added up.
        totals = np.append(np.bincount(z.ravel(), values.ravel()), -shortfall_weight)
        return linear_row(np.arange(len(totals)), totals, upper=0)

    def separate(x: Array, _: float) -> list[LinearRow]:
        """Return the most violated products of (14) and of V's positivity with the factors."""
        if x[shortfall] > FEASIBILITY_TOLERANCE:
            return []  # The box is refuted, since more rows could only raise the shortfall.
        rows = []
        for factor in factors:
            violations = np.tensordot(change, np.tensordot(factor, x[z], 1), 2) - x[shortfall]
            worst = worst_of_each_segment(violations, FEASIBILITY_TOLERANCE)
            rows += [row_in_z(np.multiply.outer(factor, change[p]), shortfall_weight=1.0) for p in worst]
        for first, second in itertools.combinations_with_replacement(factors, 2):
            # Some multiple of V meets both α₁ and the bound only if |v_k| ≤ max_coefficient·V/r² for all
            # terms and points. The row is for the largest term, and the point at which V/r² is least.
            pair = np.outer(first, second)
            y = np.tensordot(pair, x[z], 2)
            largest = basis[np.abs(basis @ y).argmax()]
            normal = np.sign(largest @ y) * largest / max_coefficient - growth[(growth @ y).argmin()]
            if normal @ y > FRACTIONAL_TOLERANCE:
                rows.append(row_in_z(np.multiply.outer(pair, normal), shortfall_weight=0.0))
        return rows

    problem.separators.append(separate)
    # Any positive V makes this program feasible, so a verdict of infeasible is not believed.
    return FEASIBILITY_TOLERANCE < cost_lower_bound(problem, _REFUTATION_ROUNDS) < math.inf


def _conditioned_basis(program: Program, growth: Array, max_coefficient: float) -> Array:
    """Return a basis of the v for which V vanishes at the equilibrium, as it must.

    V's terms may be nearly collinear, which upsets the simplex method. So the basis is orthonormal in the
    values `growth @ v` of V/r², together with the coefficients as shares of `max_coefficient`.
    """
    basis = (
        null_space(program.lyapunov_equalities / program.lyapunov_scales) / program.lyapunov_scales[:, None]
    )
    stacked = np.vstack([growth @ basis / math.sqrt(len(growth)), basis / max_coefficient])
    return basis @ np.linalg.inv(np.linalg.qr(stacked, mode="r"))
