"""The incumbent of a search, and primal heuristics: quick ways to a good solution, which prove nothing.

The incumbent is the best solution so far. It is what the user gets if the time runs out, and its objective
prunes the exact search. The functions named `offer_…` hand it what they find.

A solution is c, the coefficients of the vector field f, with v, those of the Lyapunov function V. Where
positions are counted, c is flattened. A support is the set of terms in use. The `Program` has the objective,
which is f's loss plus a penalty for each term of f and of V, and its `violation` names a constraint that a
solution breaks, or is None. V's margin along f says how much faster V decreases than the program demands, and
is negative where V fails. V's shares are v without its scale.

Everything here is built from two convex problems. `best_field` gives the c of least loss on a support, along
which a given V decreases, and `best_lyapunov` gives the positive V of the widest margin for a given c. Either
is None if there is none. `must_stop` reports progress, and says whether the time is up.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.dynamics import Support, support_of
from ..core.tolerances import LAST_DIGITS_ERROR, ROUNDING_ERROR
from .convex import (
    LyapunovCandidate,
    add_decrease_in_c,
    best_field,
    best_lyapunov,
    linearised_update,
)
from .formulation import add_decrease_in_v, add_field, add_lyapunov
from .program import NEGLIGIBLE_OBJECTIVE_SHARE, Program, SquaredLoss
from .solvers import (
    LYAPUNOV_CHOICE_NODES,
    MAX_FALSE_SUPPORTS,
    QUICK_TRY_NODES,
    MixedIntegerSolver,
    Subproblem,
    no_good_cut,
)

OVERTIME_SECONDS = 1.0
"""Work may go on for this long after the time limit, where it would otherwise end without any result."""

POLISHED_CANDIDATES = 3
"""Polishing a candidate costs many convex problems, so only this number from the top of a ranking gets it."""

# The search goes on to this share of the wanted gap, which leaves room for tolerances and rounding.
_CUTOFF_SHARE_OF_GAP = 0.9
# Descent seldom gains more than a few per cent, so only objectives below this multiple of the best get it.
_WORTH_DESCENT_RATIO = 1.02
# Improving c and v in turn stalls after about this number of rounds.
_MAX_ALTERNATIONS = 4
# The descent that follows gains little after this number of updates.
_MAX_DESCENT_UPDATES = 12
# The first trust region of the descent, in shares of V, whose sum is about 1.
_FIRST_RADIUS_IN_SHARES = 0.05
# After an update has failed, the trust region is divided by this factor, as is usual for such methods.
_TRUST_REGION_SHRINK_FACTOR = 4

# Supports up to this length are fitted even when the time is up: that is quick, and some model must return.
_QUICK_FIT_TERMS = 50
# Of the ever shorter f that suit one V, this number of the cheapest is polished.
_POLISHED_FIELDS = 2
# Stepwise regression treats f = 0 at the equilibrium as one more sample, heavier than any by this factor.
_EQUALITY_WEIGHT_FACTOR = 1e3
# Backward elimination adds a ridge of this share of the matrix's magnitude, to settle dependent columns.
_ELIMINATION_RIDGE_SHARE = 1e-10

# The local search must stay quick beside the exact one, so it expands only this number of supports.
_EXPANDED_SUPPORTS = 10
# A support has hundreds of neighbours, and only this number, the most promising, is fitted.
_FITTED_NEIGHBOURS = 40


class Solution(NamedTuple):
    """The coefficients c of f, as `(states, terms)`, and v of V."""

    c: Array
    v: Array


class Incumbent:
    """The state that all phases of a search share. It keeps only solutions that pass the program's check."""

    def __init__(self, program: Program, solver: MixedIntegerSolver, wanted_gap: float) -> None:
        self.program = program
        self.solver = solver
        self.wanted_gap = wanted_gap
        self.best: Solution | None = None
        self.objective = math.inf  # of the best solution
        self.bound = 0.0  # no solution has a lower objective
        self.phase = "Looking for a first model"  # what the progress function is told
        solver.must_stop = self.must_stop

    @property
    def gap(self) -> float:
        """The share of the best objective that a better solution might still save.

        A difference in the last digits counts as none, which matters for objectives near zero.
        """
        return max(0.0, self.objective - self.bound - LAST_DIGITS_ERROR) / (self.objective or 1.0)

    @property
    def cutoff(self) -> float:
        """The objective below which a solution is still of interest, given the wanted gap."""
        return self.objective * (1 - _CUTOFF_SHARE_OF_GAP * self.wanted_gap) - LAST_DIGITS_ERROR

    @property
    def done(self) -> bool:
        """Whether the gap is closed, or the time or the nodes are used up."""
        return self.bound >= self.cutoff or self.solver.spent

    def must_stop(self) -> bool:
        """Report progress, and return whether the time is up or the user has cancelled."""
        if self.best is None:
            return self.solver.budget.tell(self.phase)
        return self.solver.budget.tell(self.phase, self.objective, self.gap)

    def with_overtime(self) -> Callable[[], bool]:
        """Return a function like `must_stop`, which allows a little overtime while there is no model yet."""
        budget = self.solver.budget
        deadline = math.inf

        def must_stop() -> bool:
            nonlocal deadline
            if not self.must_stop():
                return False
            deadline = min(deadline, budget.elapsed + OVERTIME_SECONDS)
            return self.best is not None or budget.elapsed >= deadline

        return must_stop

    def raise_bound(self, bound: float) -> None:
        """Take this lower bound, if it is higher than the present one. The gap closes as it rises."""
        self.bound = max(self.bound, bound)

    def offer(self, c: Array, v: Array) -> None:
        """Keep this solution if it beats the best one and meets every constraint."""
        objective = self.program.objective(c, v)
        if objective < self.objective and self.program.violation(c, v) is None:
            self.best = Solution(c, v)
            self.objective = objective

    def offer_support(self, support: Support, v: Array) -> None:
        """Offer the best solution that the local methods reach with these terms of f, starting from v."""
        solution = _alternate(self.program, support, v)
        if solution is None:
            return
        self.offer(*solution)
        if self.program.objective(*solution) < _WORTH_DESCENT_RATIO * self.objective:
            self.offer(*_descend(self.program, solution, self.must_stop))

    def offer_approximate(self, c: Array, support: Support, lyapunov_support: Support) -> None:
        """Offer a solver's c with its supports of f and V, after solving again on those.

        A solver meets the constraints only within its tolerance, so its own point would fail the check.
        """
        found = best_lyapunov(self.program, c.reshape(self.program.lower.shape), lyapunov_support)
        if found is not None:
            self.offer_support(support, found.v)


def _alternate(program: Program, support: Support, v: Array) -> Solution | None:
    """Minimise over c and v in turn, on this support of f and on that of v. None if no c suits the first v.

    v does not enter the loss. Each new v has the widest margin, and so leaves the next c the most room.
    """
    best = None
    lyapunov_support = support_of(v)
    for _ in range(_MAX_ALTERNATIONS):
        c = best_field(program, support, v)
        if c is None:
            break
        gain = math.inf if best is None else program.objective(*best) - program.objective(c, v)
        if gain > 0:
            best = Solution(c, v)
        found = best_lyapunov(program, c, lyapunov_support)
        if found is None or gain < NEGLIGIBLE_OBJECTIVE_SHARE * program.objective(c, v):
            break
        v = found.v
    return best


def _descend(program: Program, start: Solution, must_stop: Callable[[], bool]) -> Solution:
    """Improve a solution by successive linear programming, in a trust region that shrinks on failure.

    Alternation stalls where c and v are each best for the other. These updates move both at once.
    """
    c, v = start
    objective = program.objective(c, v)
    radius = _FIRST_RADIUS_IN_SHARES
    for _ in range(_MAX_DESCENT_UPDATES):
        update = None if must_stop() else linearised_update(program, c, v, radius)
        if update is None:
            break
        new_v, predicted_loss = update
        if program.loss(c) - predicted_loss < NEGLIGIBLE_OBJECTIVE_SHARE * objective:
            break
        new_c = best_field(program, support_of(c), new_v)
        if new_c is None or program.objective(new_c, new_v) >= objective or program.violation(new_c, new_v):
            radius /= _TRUST_REGION_SHRINK_FACTOR
        else:
            c, v = new_c, new_v
            objective = program.objective(c, v)
    return Solution(c, v)


def offer_first_models(incumbent: Incumbent, must_stop: Callable[[], bool]) -> tuple[Array, Array | None]:
    """Offer models that need no mixed-integer solver: a sparse f that ignores V, with ever shorter V.

    Returns that c, and the shortest positive V that was seen, which need not decrease.
    """
    program = incumbent.program
    c = best_field(program, stepwise_support(program, incumbent.must_stop))
    if c is None:
        c = np.clip(0.0, program.lower, program.upper)  # as near to f = 0 as the bounds allow
    shortest = None
    not_decreasing = []
    for candidate in shrinking_lyapunov(program, c, must_stop):
        shortest = candidate.v
        if candidate.decreases:
            incumbent.offer(c, shortest)
        elif np.count_nonzero(shortest) <= program.lyapunov_term_limit:
            not_decreasing.append(shortest)

    # A V that does not decrease along this f may do so along another. Only under a squared loss is it cheap
    # enough to look for one with other terms before the solver has run.
    may_change_terms = isinstance(program.loss, SquaredLoss)
    for rank, v in enumerate(reversed(not_decreasing)):
        if program.objective(c, v) < incumbent.cutoff and not must_stop():
            incumbent.offer_support(support_of(c), v)
            if may_change_terms and rank < POLISHED_CANDIDATES:
                offer_field_for(incumbent, v, incumbent.with_overtime())
    if not_decreasing and may_change_terms and program.field_cost(c) < incumbent.cutoff:
        for solution in _LocalSearch(program, must_stop).solutions(not_decreasing[0]):
            incumbent.offer(*solution)
    return c, shortest


def offer_lyapunov_for(incumbent: Incumbent, c: Array, fewest_terms: int) -> None:
    """Offer this f with the shortest V that decreases along it, from a small mixed-integer linear program.

    Any V that is shorter than `fewest_terms` has already been ruled out. The solver only chooses V's terms.
    Where they prove to work only within its tolerance, they are cut off, and it chooses again.
    """
    program = incumbent.program
    problem = Subproblem(cutoff=incumbent.cutoff - program.field_cost(c))
    v = add_lyapunov(problem, program, term_range=(fewest_terms, program.lyapunov_term_limit))
    add_decrease_in_v(problem, program, c, v)
    for _ in range(MAX_FALSE_SUPPORTS):
        x = incumbent.solver.run(problem, nodes=LYAPUNOV_CHOICE_NODES).x
        if x is None:
            return
        found = best_lyapunov(program, c, v.support(x))
        if found is not None and found.decreases and program.violation(c, found.v) is None:
            incumbent.offer(c, found.v)
            return
        problem.rows.append(no_good_cut(v.indicators, v.support(x)))


def offer_alternation(incumbent: Incumbent, support: Support, c: Array) -> None:
    """Polish these terms of f together with each of the short V that come closest to decreasing along c.

    The solutions may be a thin sliver, which a solver's branching would take long to hit.
    """
    program = incumbent.program
    longest_first = [candidate.v for candidate in shrinking_lyapunov(program, c, incumbent.must_stop)]
    allowed = [v for v in reversed(longest_first) if np.count_nonzero(v) <= program.lyapunov_term_limit]
    for v in allowed[:POLISHED_CANDIDATES]:
        if program.objective(c, v) < incumbent.cutoff and not incumbent.must_stop():
            incumbent.offer_support(support, v)


def offer_regression(incumbent: Incumbent, v: Array, tangent_point: Array) -> None:
    """Offer a good f for this V, from a few nodes of the mixed-integer regression that a fixed v leaves.

    The loss is first approximated at the coefficients `tangent_point`.
    """
    program = incumbent.program
    problem = Subproblem(cutoff=incumbent.cutoff - program.lyapunov_term_penalty * np.count_nonzero(v))
    c = add_field(problem, program, choose_terms=True, max_loss=problem.cutoff, tangent_point=tangent_point)
    add_decrease_in_c(problem, program, c, v)
    result = incumbent.solver.run(problem, nodes=QUICK_TRY_NODES)
    if result.x is not None:
        incumbent.offer_support(c.support(result.x), v)
    elif not result.finished and not incumbent.solver.spent:
        # Under wide bounds on c the indicators relax to almost nothing, and a few nodes reach no solution.
        offer_field_for(incumbent, v, incumbent.must_stop)


def offer_field_for(incumbent: Incumbent, v: Array, must_stop: Callable[[], bool]) -> None:
    """Drop f's terms while this V still decreases, and offer the best few f. No mixed-integer solver runs."""
    program = incumbent.program
    fields = _shrinking_field(program, v, must_stop)
    allowed = [c for c in fields if np.count_nonzero(c) <= program.field_term_limit]
    for c in sorted(allowed, key=program.field_cost)[:_POLISHED_FIELDS]:
        incumbent.offer_support(support_of(c), v)


def stepwise_support(program: Program, must_stop: Callable[[], bool]) -> Support:
    """Return good terms for f when V is ignored, by stepwise regression.

    Backward elimination gives a first support. Then single terms are added, dropped or swapped while that
    helps. Each support is fitted by least squares, which is quick, and judged by the program's own cost.
    """
    squares, units = program.loss.squared, program.loss.units
    lower, upper = program.lower.ravel(), program.upper.ravel()
    fixed = np.where(lower == upper, lower, 0.0)
    # `matrix` and `target` are the least-squares problem for the other coefficients, in their units. Heavy
    # extra rows ask for f = 0 at the equilibrium.
    equalities = program.field_equalities * units
    equalities *= (
        _EQUALITY_WEIGHT_FACTOR * np.abs(squares.matrix * units).max() / (np.abs(equalities).max() or 1.0)
    )
    matrix = np.vstack([squares.matrix * units, equalities])
    target = np.append(squares.target, np.zeros(len(equalities))) - matrix @ (fixed / units)
    free = np.flatnonzero(lower < upper).tolist()
    max_free_terms = program.field_term_limit - np.count_nonzero(fixed)

    def cost(terms: list[int]) -> float:
        """Return the loss and the penalty of a least-squares fit on these terms."""
        if len(terms) > max_free_terms:
            return math.inf
        c = fixed.copy()
        c[terms] = np.linalg.lstsq(matrix[:, terms], target)[0] * units[terms]
        return program.loss(c.reshape(program.lower.shape)) + program.term_penalty * len(terms)

    def with_one_more(terms: list[int], barred: int | None = None) -> list[int]:
        """Add the column whose part outside the span of `terms` explains most. This is forward selection.

        The column `barred` is not chosen, so that a swap cannot put back the term that it has just dropped.
        """
        span = np.linalg.qr(matrix[:, terms])[0]
        outside = matrix - span @ (span.T @ matrix)
        lengths = np.linalg.norm(outside, axis=0) + ROUNDING_ERROR * np.abs(matrix).max()
        gains = np.abs(target @ outside) / lengths
        others = [k for k in free if k not in terms and k != barred]
        return sorted([*terms, max(others, key=lambda k: gains[k])]) if others else terms

    # Go from short to long, since long supports are slow to fit and soon cost more in penalties alone.
    terms: list[int] = []
    least_cost = math.inf
    for kept in reversed(list(backward_elimination(matrix[:, free], target, ridge=_ELIMINATION_RIDGE_SHARE))):
        trial = [free[k] for k in kept]
        if len(trial) > max_free_terms or program.term_penalty * len(trial) >= least_cost:
            break
        if len(trial) > _QUICK_FIT_TERMS and must_stop():
            break
        trial_cost = cost(trial)
        if trial_cost < least_cost:
            terms, least_cost = trial, trial_cost
    while not must_stop():
        shorter = [[k for k in terms if k != dropped] for dropped in terms]
        swapped = [with_one_more(others, dropped) for others, dropped in zip(shorter, terms, strict=True)]
        best = min([with_one_more(terms), *shorter, *swapped], key=cost)
        if not cost(best) < cost(terms):
            break
        terms = best
    return tuple(sorted({*terms, *support_of(fixed)}))


def backward_elimination(design: Array, target: Array, *, ridge: float) -> Iterator[list[int]]:
    """Yield ever fewer columns of `design`, from all to none, for a least-squares fit of `target`.

    Each round drops the column that raises the sum of squares least. Unlike forward selection, this finds
    terms that only help in pairs. `ridge` is relative to the columns' lengths, and lets them be collinear.
    """
    lengths = np.linalg.norm(design, axis=0)
    design = design / np.where(lengths > 0, lengths, 1.0)
    kept = list(range(design.shape[1]))
    q, r = np.linalg.qr(np.vstack([design, ridge * np.eye(len(kept))]))
    # The coefficients are root @ projected. Their covariance root @ root.T is too ill-conditioned to use.
    root = np.linalg.inv(r)
    projected = q[: len(target)].T @ target
    while kept:
        yield list(kept)
        directions = root / np.linalg.norm(root, axis=1, keepdims=True)
        # Holding coefficient k at zero raises the sum of squares by c_k² / var(c_k).
        k = int(np.argmin(np.abs(directions @ projected)))
        root = np.delete(root - np.outer(root @ directions[k], directions[k]), k, axis=0)
        del kept[k]
    yield []


def shrinking_lyapunov(
    program: Program, c: Array, must_stop: Callable[[], bool]
) -> Iterator[LyapunovCandidate]:
    """Yield ever shorter positive V with their margins along f, from the whole library down.

    Each round drops the smallest term that V can spare. For as long as possible, V must still decrease
    without it. After that it need only stay positive, since it may yet suit another f.
    """
    needed_for_positivity: set[int] = set()

    def without_a_term(v: Array, must_decrease: bool) -> LyapunovCandidate | None:
        """Return the best V without the smallest term that can go, or None if none can."""
        shares = np.abs(program.shares(v))
        for k in sorted(set(support_of(v)) - needed_for_positivity, key=lambda k: shares[k]):
            if must_stop():
                return None
            trial = best_lyapunov(program, c, _without_term(support_of(v), k))
            if trial is None:
                needed_for_positivity.add(k)
            elif trial.decreases or not must_decrease:
                return trial
        return None

    found = best_lyapunov(program, c)
    can_decrease = True
    while found is not None:
        yield found
        shorter = without_a_term(found.v, must_decrease=True) if can_decrease and found.decreases else None
        if shorter is None:
            can_decrease = False
            shorter = without_a_term(found.v, must_decrease=False)
        found = shorter


def _shrinking_field(program: Program, v: Array, must_stop: Callable[[], bool]) -> Iterator[Array]:
    """Yield ever shorter f along which this V decreases. Each round drops the smallest term that can go."""
    needed = set(program.required_terms)  # At first, these are the terms whose bounds do not allow zero.

    def without_a_term(c: Array) -> Array | None:
        """Return the best f without the smallest term that can go, or None if none can."""
        magnitudes = np.abs(c.ravel()) / program.loss.units
        for k in sorted(set(support_of(c)) - needed, key=lambda k: magnitudes[k]):
            if must_stop():
                return None
            shorter = best_field(program, _without_term(support_of(c), k), v)
            if shorter is not None:
                return shorter
            needed.add(k)
        return None

    c = best_field(program, tuple(range(program.lower.size)), v)
    while c is not None:
        yield c
        c = without_a_term(c)


def _without_term(support: Support, dropped: int) -> Support:
    return tuple(k for k in support if k != dropped)


class _LocalSearch:
    """A best-first search over the supports of f, with V carried along. It is for a squared loss.

    Where the data are weak, thousands of supports fit alike and few are stable. The relaxation cannot tell
    which, so branch and bound is slow to meet a good one.
    """

    def __init__(self, program: Program, must_stop: Callable[[], bool]) -> None:
        self.program = program
        self.must_stop = must_stop
        self.free = set(support_of(program.lower < program.upper))
        self.required = set(program.required_terms)  # Their bounds do not allow zero.
        self.fitted: list[Solution] = []
        # A heap of each fit's objective, its support, and its index in `fitted`.
        self.queue: list[tuple[float, Support, int]] = []
        self._lower_bounds: dict[Support, float] = {}
        self._tried_with_new_V: set[Support] = set()

    def solutions(self, first_v: Array) -> Iterator[Solution]:
        """Yield ever better solutions, starting from this V and from the one most like r²."""
        program = self.program
        roundest = self._lyapunov_like_squared_distance()
        for v in [first_v] if roundest is None else [roundest, first_v]:
            for support in self._eliminate_terms(v):
                self._enqueue(support, v)
        best_objective = math.inf
        expanded: set[Support] = set()
        while self.queue and not self.must_stop():
            objective, support, index = heapq.heappop(self.queue)
            c, v = self.fitted[index]
            if objective < best_objective and program.violation(c, v) is None:
                best_objective = objective
                yield Solution(c, v)
            if support not in expanded and len(expanded) < _EXPANDED_SUPPORTS:
                expanded.add(support)
                self._expand(support, self._best_lyapunov_for(c, v), best_objective)

    def _expand(self, support: Support, v: Array, best_objective: float) -> None:
        """Queue fits on this support and its promising neighbours. A few that V does not suit get a new V."""
        # A neighbour may cost one term more than the best, since it may lead on to a better one.
        limit = best_objective + self.program.term_penalty
        hopeful = [each for each in self._neighbours(support) if self._lower_bound(each) < limit]
        failed = []
        for each in [support, *hopeful[:_FITTED_NEIGHBOURS]]:
            has_fit = self._enqueue(each, v)
            if not has_fit and each not in self._tried_with_new_V:
                failed.append(each)
        for each in failed[:POLISHED_CANDIDATES]:
            self._tried_with_new_V.add(each)
            unconstrained = best_field(self.program, each)
            if unconstrained is not None:
                self._enqueue(each, self._best_lyapunov_for(unconstrained, v))

    def _enqueue(self, support: Support, v: Array) -> bool:
        """Fit f on this support so that V decreases, and queue the result. Returns whether there is one."""
        c = best_field(self.program, support, v)
        if c is None:
            return False
        heapq.heappush(self.queue, (self.program.objective(c, v), support_of(c), len(self.fitted)))
        self.fitted.append(Solution(c, v))
        return True

    def _lower_bound(self, support: Support) -> float:
        """Return the cost of f on this support without any constraint. No constrained fit costs less."""
        if support not in self._lower_bounds:
            loss = self.program.loss.squared
            design = loss.matrix[:, list(support)]
            residuals = loss.target - design @ np.linalg.lstsq(design, loss.target)[0]
            penalty = self.program.term_penalty * len(support)
            self._lower_bounds[support] = float(residuals @ residuals) + penalty
        return self._lower_bounds[support]

    def _neighbours(self, support: Support) -> list[Support]:
        """Return the supports with one term dropped, added or swapped, the most promising first."""
        terms = set(support)
        dropped = [terms - {k} for k in terms - self.required]
        added_or_swapped = [base | {k} for base in [terms, *dropped] for k in self.free - terms]
        neighbours = [tuple(sorted(each)) for each in dropped + added_or_swapped if each]
        return sorted(neighbours, key=self._lower_bound)

    def _eliminate_terms(self, v: Array) -> Iterator[Support]:
        """Yield ever shorter supports along which this V decreases, as the search's starting points.

        Each round drops the term that is missed least.
        """
        support = tuple(sorted(self.free | self.required))
        while not self.must_stop():
            best, least_cost = None, math.inf
            options = [_without_term(support, k) for k in set(support) - self.required]
            for shorter in sorted(options, key=self._lower_bound):
                if not shorter or not self._lower_bound(shorter) < least_cost:
                    continue
                c = best_field(self.program, shorter, v)
                if c is not None and self.program.field_cost(c) < least_cost:
                    best, least_cost = shorter, self.program.field_cost(c)
            if best is None:
                return
            support = best
            yield support

    def _best_lyapunov_for(self, c: Array, v: Array) -> Array:
        """Return the V of the widest margin along f, or else v. Under a limit on terms, it keeps v's."""
        found = best_lyapunov(self.program, c, support_of(v) if self.program.max_lyapunov_terms else None)
        return v if found is None else found.v

    def _lyapunov_like_squared_distance(self) -> Array | None:
        """Fit V to the squared distance r² from the equilibrium. Returns its v, if that V is positive.

        Such a round V favours no f, so it makes a second start beside the V of the first regression.
        """
        rows = self.program.growth_rows  # `rows @ v` is V/r² at each point.
        fitted = np.linalg.lstsq(rows, np.ones(len(rows)))[0]
        relative = np.array(fitted / np.abs(fitted).max(), dtype=float)
        v = np.where(np.abs(relative) > ROUNDING_ERROR, relative * self.program.lyapunov_bound, 0.0)
        return v if (rows @ v).min() > 0 else None
