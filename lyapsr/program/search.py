"""Solve the program by decomposition. docs/program.md argues why the result is still the global optimum."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..budget import Budget
from ..checks import Array
from ..errors import InfeasibleError, SolverError
from .formulation import Coefficients, add_decrease, add_decrease_in_v, add_field, add_lyapunov
from .guesses import alternate, prunings, shrinking_lyapunov, sparse_form
from .highs import LinearProgram
from .problem import Problem, other_than
from .solvers import Solver
from .statement import Form, Program, Solution, form_of
from .steps import add_decrease_in_c, best_field, best_lyapunov, bounds_on

OPTIMAL_GAP = 1e-4
"""The relative gap within which a solution is called optimal. It is Gurobi's default."""

_FEW_FIELD_FORMS = 24
_MANY_LYAPUNOV_FORMS = 400
_GUESS_NODES = 200
_RETRIES = 5

Bounds = tuple[Array, Array]
import os, time


def log(*a):
    if os.environ.get("PROGRAM_LOG"):
        print(f"   [{time.process_time() % 1000:.2f}]", *a)


def solve(
    program: Program,
    solver: str,
    budget: Budget,
    *,
    gap: float = OPTIMAL_GAP,
    node_limit: int | None = None,
) -> Solution:
    """The optimum, or the best solution found when the gap, the nodes or the budget end the search.

    Raises `InfeasibleError` if there is provably none, and `SolverError` if none was found in time.
    """
    search = _Search(program, Solver(solver, budget, node_limit), gap)
    with interruptible(budget):
        search.run()
    return search.solution()


@contextmanager
def interruptible(budget: Budget) -> Iterator[None]:
    """Turn the first Ctrl-C into a cancelled budget, so that the work ends in order. A second one raises."""
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def cancel(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        budget.cancel()

    if ours:
        signal.signal(signal.SIGINT, cancel)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class _Search:
    def __init__(self, program: Program, solver: Solver, gap: float) -> None:
        self.program, self.solver, self.gap = program, solver, gap
        self.best: tuple[Array, Array] | None = None
        self.value = math.inf
        self.bound = 0.0
        self.stage = "Looking for a first model"
        self.longest = min(program.max_lyapunov_terms or math.inf, len(program.term_sizes))
        solver.must_stop = self._tell

    def run(self) -> None:
        program = self.program
        guess = self._guess()
        log("guessed", self.value)
        shortest = self._shortest_lyapunov()
        self.bound = program.lyapunov_term_penalty * shortest
        self.stage = "Choosing the terms of f"
        free, field_bound = self._regress(guess)
        self.bound += field_bound
        log("regressed", shortest, field_bound, self.value)
        if free is not None and not self._done():
            self.stage = "Looking for V"
            self._certify(free, shortest)
        log("certified", self.value)
        if not self._done():
            self.stage = "Searching f and V together"
            self._search_jointly(guess if free is None else free, field_bound, shortest)

    def solution(self) -> Solution:
        budget = self.solver.budget
        limit = (
            "interrupted"
            if budget.cancelled
            else "time limit"
            if budget.spent
            else "node limit"
            if self.solver.nodes_left <= 0
            else "numerical limit"
        )
        if self.best is None:
            if self.bound == math.inf:
                raise InfeasibleError(
                    "No f has a V that decreases at every sample within these limits. Raise max_terms or "
                    "max_lyapunov_terms, widen coefficient_bound, lower min_decay, or add to the libraries."
                )
            raise SolverError(
                f"The search ended ({limit}) before it found any model. Raise time_limit or node_limit, "
                "allow more terms, or use smaller libraries."
            )
        gap = self._gap()
        status = "optimal" if gap <= OPTIMAL_GAP else "gap limit" if gap <= self.gap else limit
        return Solution(*self.best, status, self.value, gap, self.solver.name, tuple(self.solver.notes))

    # Bookkeeping

    def _gap(self) -> float:
        return max(0.0, self.value - self.bound - 1e-12) / (self.value or 1.0)

    def _tell(self) -> bool:
        known = self.best is not None
        return self.solver.budget.tell(self.stage, *((self.value, self._gap()) if known else ()))

    def _done(self) -> bool:
        return self.bound >= self._cutoff or self.solver.spent

    @property
    def _cutoff(self) -> float:
        """Only solutions below this are still of interest."""
        return self.value * (1 - 0.9 * self.gap)

    def _offer(self, c: Array, v: Array) -> None:
        value = self.program.objective(c, v)
        if value < self.value and self.program.violation(c, v) is None:
            self.best, self.value = (c, v), value
            log("   new", value, form_of(c), form_of(v))

    def _offer_forms(self, form: Form, v: Array) -> None:
        if (pair := alternate(self.program, form, v)) is not None:
            self._offer(*pair)

    # First models

    def _guess(self) -> Array:
        program = self.program
        forms = [sparse_form(program, self._tell)]
        if program.start is not None:
            forms.append(form_of(program.start))
        fields = [c for form in dict.fromkeys(forms) if (c := best_field(program, form)) is not None]
        fields = fields or [np.clip(0.0, program.lower, program.upper)]
        for c in fields:
            ideal = program.field_cost(c)
            for v, margin in shrinking_lyapunov(program, c):
                terms = np.count_nonzero(v)
                if margin >= 0:
                    self._offer(c, v)
                elif terms <= self.longest and ideal + program.lyapunov_term_penalty * terms < self.value:
                    self._offer_forms(form_of(c), v)
                if self._tell() and (self.best is not None or self.solver.budget.cancelled):
                    return c
        return min(fields, key=program.field_cost)

    def _refit(self, v: Array, near: Array) -> None:
        """With v fixed the program is a mixed-integer regression. A few nodes of it give a good f."""
        program, problem = self.program, Problem()
        problem.cutoff = self._cutoff - program.lyapunov_term_penalty * np.count_nonzero(v)
        c = self._add_field(problem, self._all_bounds, problem.cutoff, near)
        add_decrease_in_c(problem, program, c, v)
        if (x := self.solver.run(problem, nodes=_GUESS_NODES).x) is not None:
            self._offer_forms(c.chosen(x), v)

    # The two halves of the lower bound

    def _shortest_lyapunov(self) -> int:
        """No V with fewer terms is positive at the points."""
        program, problem = self.program, Problem()
        v = add_lyapunov(problem, program, terms=(1, len(program.term_sizes)))
        for switch in v.switches:
            problem.cost[switch] = 1.0
        bound = self.solver.run(problem, gap=0.9).bound
        if bound == math.inf:
            raise InfeasibleError(
                "No V from lyapunov_library is zero at the equilibrium and large enough at every sample. "
                "Add terms to it (the square of each state will do), lower min_growth, or raise lyapunov_bound."
            )
        shortest = math.ceil(max(bound, 1) - 1e-3)
        if shortest > self.longest:
            raise InfeasibleError(
                f"V needs at least {shortest} terms to be positive at every sample, and max_lyapunov_terms "
                f"is {self.longest}. Raise max_lyapunov_terms, lower min_growth, or raise lyapunov_bound."
            )
        return shortest

    def _regress(self, guess: Array) -> tuple[Array | None, float]:
        """The best f when V is ignored, and a lower bound on its cost."""
        program = self.program
        best = best_field(program, form_of(guess))
        if best is not None and np.count_nonzero(best) > (program.max_terms or math.inf):
            best = None
        value = math.inf if best is None else program.field_cost(best)
        problem = Problem()
        c = self._add_field(problem, self._all_bounds, value, guess)
        bound = 0.0
        # The solver only names terms. Their cost is worked out again, free of its tolerances.
        for _ in range(_RETRIES):
            slack = 0.3 * self.gap * (value if best is not None else 0)
            problem.cutoff = value - slack
            outcome = self.solver.run(problem, gap=slack)
            log("regress nodes", outcome.nodes, outcome.bound, value)
            if outcome.x is not None:
                trial = best_field(program, c.chosen(outcome.x))
                if trial is not None and program.field_cost(trial) < value:
                    best, value = trial, program.field_cost(trial)
            bound = max(bound, min(outcome.bound, value))
            if outcome.x is None or not outcome.finished or bound >= value * (1 - 0.6 * self.gap):
                break
            problem.rows.append(other_than(c.switches, form_of(np.round(outcome.x[c.switches]))))
        return best, bound

    def _certify(self, c: Array, shortest: int) -> None:
        """With c fixed, the shortest V that decreases is a small linear mixed-integer program."""
        program, problem = self.program, Problem()
        v = add_lyapunov(problem, program, terms=(shortest, self.longest))
        add_decrease_in_v(problem, program, c, v)
        problem.cutoff = self._cutoff - program.field_cost(c)
        for _ in range(_RETRIES):
            x = self.solver.run(problem, nodes=10 * _GUESS_NODES).x
            if x is None:
                return
            found = best_lyapunov(program, c, v.chosen(x))
            if found is not None and found[1] >= 0:
                return self._offer(c, found[0])
            problem.rows.append(other_than(v.switches, v.chosen(x)))

    # What lies between the bound and the best model

    def _search_jointly(self, free: Array, field_bound: float, shortest: int) -> None:
        program, penalty = self.program, self.program.lyapunov_term_penalty
        settled = math.inf
        bounds = None
        for size in range(shortest, int(self.longest) + 1):
            opening = field_bound + penalty * size
            self.bound = min(settled, opening)
            if opening >= self._cutoff or self.solver.spent:
                return
            problem = Problem()
            v = add_lyapunov(problem, program, terms=(size, size))
            forms, complete = self.solver.choices(problem, v.switches, _MANY_LYAPUNOV_FORMS)
            log("size", size, len(forms), complete)
            trials = {form: found for form in forms if (found := best_lyapunov(program, free, form))}
            forms = sorted(trials, key=lambda form: -trials[form][1])
            for form in forms[:2]:
                self._offer_forms(form_of(free), trials[form][0])
            if forms and opening < self._cutoff:
                self._refit(trials[forms[0]][0], free)
            log("refit")
            if opening >= self._cutoff:
                return
            bounds = self._tightened(self._all_bounds, self._cutoff - penalty * size, free)
            log("tight")
            if bounds is not None:
                for form in forms if complete else [None]:
                    bound = self._solve_piece(bounds, form, (size, size), free)
                    settled = min(settled, max(bound, opening))
        self.bound = settled

    def _solve_piece(self, bounds: Bounds, form: Form | None, sizes: tuple[int, int], near: Array) -> float:
        """Search the bilinear program within these bounds on c. Returns a lower bound for that piece."""
        program, problem = self.program, Problem()
        paid = program.lyapunov_term_penalty * sizes[0]
        ranges = self._share_ranges(form)
        if ranges is None:
            return math.inf
        c = self._add_field(problem, bounds, self._cutoff - paid, near)
        v = add_lyapunov(problem, program, form, terms=sizes if form is None else None, ranges=ranges)
        add_decrease(problem, program, c, v)
        unpaid = 0.0 if form is None else paid
        problem.cutoff = self._cutoff - unpaid
        slack = 0.5 * self.gap * (self.value if self.best is not None else self.bound)
        outcome = self.solver.run(problem, gap=slack)
        log("piece", form, outcome.nodes, outcome.bound + unpaid, outcome.x is not None)
        if outcome.x is not None:
            self._polish(c, v, outcome.x)
        return outcome.bound + unpaid

    def _polish(self, c: Coefficients, v: Coefficients, x: Array) -> None:
        """A solver's point meets the rows only within its tolerance. The convex steps meet them fully."""
        found = best_lyapunov(self.program, c.read(x).reshape(self.program.lower.shape), v.chosen(x))
        if found is not None:
            self._offer_forms(c.chosen(x), found[0])

    def _share_ranges(self, form: Form | None) -> Bounds | None:
        problem = Problem()
        v = add_lyapunov(problem, self.program, form)
        ranges = LinearProgram(problem).ranges(v.columns, rounds=10)
        if ranges is None:
            return None
        lower, upper = np.zeros((2, v.size))
        lower[v.live], upper[v.live] = ranges
        return lower, upper

    def _tightened(self, bounds: Bounds, ceiling: float, near: Array) -> Bounds | None:
        """Bounds that hold every c whose cost is below the ceiling."""
        if ceiling == math.inf:
            return bounds
        problem = Problem()
        c = add_field(problem, self.program, *bounds, choose=False, ceiling=ceiling, near=near)
        ranges = LinearProgram(problem).ranges(c.columns, rounds=4)
        if ranges is None:
            return None
        lower, upper = np.zeros((2, c.size))
        lower[c.live], upper[c.live] = ranges[0] * c.units, ranges[1] * c.units
        return lower, upper

    @property
    def _all_bounds(self) -> Bounds:
        return self.program.lower.ravel(), self.program.upper.ravel()

    def _add_field(self, problem: Problem, bounds: Bounds, ceiling: float, near: Array) -> Coefficients:
        return add_field(problem, self.program, *bounds, choose=True, ceiling=ceiling, near=near)
