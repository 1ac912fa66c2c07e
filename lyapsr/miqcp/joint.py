"""The bilinear search, for what lies between the lower bound and the best solution.

It is split into pieces, each with the terms of V or the terms of f fixed. That leaves few products of
two variables in each, and so a small problem with a tight relaxation.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..core.checks import Array
from .formulation import Coefficients, add_decrease, add_field, add_lyapunov
from .guesses import shrinking_lyapunov
from .highs import LinearProgram
from .problem import Problem
from .record import Record
from .regression import Regression
from .statement import OPTIMAL_GAP, Form, form_of
from .steps import add_decrease_in_c, best_field, best_lyapunov, bounds_on

_FEW_LYAPUNOV_FORMS = 3
_MOST_LYAPUNOV_FORMS = 400
_FEW_FIELD_FORMS = 20
_MOST_FIELD_FORMS = 150
# With the other variables, this fits the 200 that Gurobi's free licence allows.
_MOST_PRODUCTS = 120
_FIRST_NODES = 100
_LONGER_TRIES = 3
_WORTH_TERMS = 3
_NARROWING_NODES = 40
_WORTH_NARROWING = 0.25

Bounds = tuple[Array, Array]


@dataclass
class _Piece:
    """The solutions with these terms in f and in V (None: any), and so many terms in V."""

    field: Form | None
    lyapunov: Form | None
    sizes: tuple[int, int]
    bounds: Bounds
    near: Array
    bound: float
    ranges: Bounds | None = None
    nodes: float = 0
    finished: bool = False


class JointSearch:
    def __init__(self, record: Record, regression: Regression, near: Array) -> None:
        self.record, self.program, self.solver = record, record.program, record.solver
        self.regression, self.near = regression, near
        self.penalty = self.program.lyapunov_term_penalty
        self.bounds = self.program.lower.ravel(), self.program.upper.ravel()
        self._tight: dict[tuple[Form | None, float], Bounds | None] = {}
        self._ranges: dict[Form | None, Bounds | None] = {}

    def run(self, shortest: int) -> None:
        """Go through the sizes of V, from the shortest, until their penalty alone rules them out."""
        record, longest = self.record, self.program.longest_lyapunov
        if self.penalty == 0:
            self._all_sizes(shortest, longest)
            return
        settled = math.inf
        for size in range(shortest, longest + 1):
            record.bound = min(settled, self._opening(size))
            if self._opening(size) >= record.cutoff or self.solver.spent:
                return
            pieces = self._by_lyapunov_form(size)
            if size == shortest:
                self._try_longer(size)
            if self._opening(size) >= record.cutoff:
                return
            elsewhere = min(settled, self._opening(size + 1) if size < longest else math.inf)
            many = len(pieces) > _FEW_LYAPUNOV_FORMS or any(piece.lyapunov is None for piece in pieces)
            if not many:
                self._sweep(pieces, elsewhere, _FIRST_NODES)
            most = _MOST_FIELD_FORMS if many else _FEW_FIELD_FORMS
            if self._open(pieces) and (by_field := self._by_field_form(size, most)) is not None:
                self._work_through(by_field, min(settled, record.cutoff))
                return
            settled = min(settled, self._work_through(pieces, elsewhere))
        record.bound = settled

    def _all_sizes(self, shortest: int, longest: int) -> None:
        """Where V's terms are free, a short V has no merit, so all sizes are searched at once."""
        program, record = self.program, self.record
        everything = tuple(range(len(program.term_sizes)))
        if record.best is not None:
            self._refit(record.best[1])
        self._try_longer(shortest - 1)
        if not record.done:
            form = everything if longest == len(everything) and not program.cut_forms else None
            whole = _Piece(None, form, (shortest, longest), self.bounds, self.near, record.bound)
            cutoff, by_field = record.cutoff, self._by_field_form(shortest, _MOST_FIELD_FORMS)
            self._work_through([whole] if by_field is None else by_field, cutoff)

    def _opening(self, size: int) -> float:
        return self.regression.bound + self.penalty * size

    def _by_lyapunov_form(self, size: int) -> list[_Piece]:
        """A piece for each positive form of V, the most promising first. The first few also yield models."""
        problem = Problem()
        v = add_lyapunov(problem, self.program, terms=(size, size))
        forms, complete = self.solver.choices(problem, v.switches, _MOST_LYAPUNOV_FORMS)
        trials = {}
        for form in forms:
            if self.record.tell():
                break
            trials[form] = best_lyapunov(self.program, self.near, form)
        promising = sorted(
            ((form, *found) for form, found in trials.items() if found), key=lambda trial: -trial[2]
        )
        for _, start, _ in promising[:2]:
            self.record.offer_form(form_of(self.near), start)
        if promising and self._opening(size) < self.record.cutoff:
            self._refit(promising[0][1])
        ranks = {form: rank for rank, (form, _, _) in enumerate(promising)}
        ordered = sorted(forms, key=lambda form: ranks.get(form, len(ranks))) if complete else [None]
        return [
            _Piece(None, form, (size, size), self.bounds, self.near, self._opening(size)) for form in ordered
        ]

    def _by_field_form(self, size: int, most: int) -> list[_Piece] | None:
        """A piece for each form of f that could still win with so long a V, if there are few enough."""
        program, problem = self.program, Problem()
        problem.cutoff = self.record.cutoff - self.penalty * size
        c = self._add_free_field(problem, problem.cutoff)
        choices, complete = self.solver.choices(problem, c.switches, most)
        if not complete or max(map(len, choices), default=0) * len(program.term_sizes) > _MOST_PRODUCTS:
            return None
        pieces = []
        for chosen in choices:
            form = tuple(c.live[list(chosen)].tolist())
            free = None if self.record.tell() else best_field(program, form)
            cost = 0.0 if free is None else program.loss(free) + program.term_penalty * len(form)
            bound = max(cost, self.regression.bound) + self.penalty * size
            sizes = size, program.longest_lyapunov
            pieces.append(
                _Piece(
                    form, None, sizes, bounds_on(program, form), self.near if free is None else free, bound
                )
            )
        return sorted(pieces, key=lambda piece: piece.bound)

    def _work_through(self, pieces: list[_Piece], elsewhere: float) -> float:
        """The pieces' lower bound. Each gets a few nodes first, so that a hard one hides no good model."""
        self._sweep(pieces, elsewhere, _FIRST_NODES)
        for piece in self._open(pieces):
            self._narrow(piece)
        if len(self._open(pieces)) > 1:
            self._sweep(pieces, elsewhere, 10 * _FIRST_NODES)
        self._sweep(pieces, elsewhere, math.inf)
        bound = min((piece.bound for piece in pieces), default=math.inf)
        self.record.bound = max(self.record.bound, min(elsewhere, bound))
        return bound

    def _sweep(self, pieces: list[_Piece], elsewhere: float, nodes: float) -> None:
        """Search each open piece with so many nodes, unless it has had them."""
        for piece in pieces:
            if piece.nodes < nodes and self._open([piece]):
                piece.finished, piece.nodes = self._solve(piece, nodes), nodes
                self.record.bound = max(self.record.bound, min(elsewhere, *(each.bound for each in pieces)))

    def _open(self, pieces: list[_Piece]) -> list[_Piece]:
        cutoff = -math.inf if self.solver.spent else self.record.cutoff
        return [piece for piece in pieces if not piece.finished and piece.bound < cutoff]

    def _solve(self, piece: _Piece, nodes: float) -> bool:
        """Raise the piece's bound, and offer its best solution. Returns whether it is finished."""
        program, record = self.program, self.record
        cutoff = record.cutoff
        if record.best and record.wanted_gap <= OPTIMAL_GAP and len(form_of(record.best[1])) > piece.sizes[1]:
            # The best solution lies elsewhere, so this piece is unlikely to come close to it.
            cutoff = record.value
        if (stated := self._state(piece, cutoff)) is None:
            piece.bound = cutoff
            return True
        problem, c, v = stated
        outcome = self.solver.run(problem, gap=0.5 * record.wanted_gap * piece.bound, nodes=nodes)
        piece.bound = max(piece.bound, outcome.bound + self._paid(piece))
        if (x := outcome.x) is not None:
            # A solver's point meets the rows only within its tolerance. The convex steps meet them fully.
            found = best_lyapunov(program, c.read(x).reshape(program.lower.shape), v.chosen(x))
            if found is not None:
                record.offer_form(c.chosen(x), found[0])
        return outcome.finished

    def _narrow(self, piece: _Piece) -> None:
        """Shrink a hard piece's ranges of v to where some f, sparse or not, could beat the best solution.

        A solver would find this out anew under each choice of f's terms.
        """
        value = self.record.value
        if piece.lyapunov is None or piece.ranges is None or value == math.inf or self.solver.spent:
            return
        bounds = self._tightened(None, value - self._paid(piece), piece.near)
        if bounds is None:
            piece.bound = value
            return
        widths, piece.bounds = np.subtract(*piece.bounds), bounds
        # Where the bounds on c stay wide, so would those on v.
        if np.mean(np.subtract(*bounds) / np.minimum(widths, -1e-300)) > _WORTH_NARROWING:
            return
        lower, upper = piece.ranges = piece.ranges[0].copy(), piece.ranges[1].copy()
        for place, sign in itertools.product(range(len(piece.lyapunov) - 1), (1, -1)):
            if (stated := self._state(piece, value)) is None:
                return
            problem, _, v = stated
            k = v.live[place]
            outcome = self.solver.run(
                problem.relaxed(v.columns[place], sign),
                gap=0.01 * (upper[k] - lower[k]),
                nodes=_NARROWING_NODES,
            )
            if outcome.bound == math.inf:
                piece.bound = value
                return
            (lower if sign > 0 else upper)[k] = np.clip(sign * (outcome.bound - 1e-6), lower[k], upper[k])

    def _state(self, piece: _Piece, cutoff: float) -> tuple[Problem, Coefficients, Coefficients] | None:
        """The piece as a problem, or None if it plainly holds nothing below the cutoff."""
        program, problem = self.program, Problem(cutoff=cutoff - self._paid(piece))
        ceiling = cutoff - self.penalty * piece.sizes[0] - program.term_penalty * len(piece.field or ())
        piece.ranges = piece.ranges or self._share_ranges(piece.lyapunov)
        bounds = piece.bounds if piece.field is None else self._tightened(piece.field, ceiling, piece.near)
        if piece.ranges is None or bounds is None:
            return None
        c = add_field(problem, program, *bounds, choose=piece.field is None, ceiling=ceiling, near=piece.near)
        sizes = piece.sizes if piece.lyapunov is None else None
        v = add_lyapunov(problem, program, piece.lyapunov, terms=sizes, ranges=piece.ranges)
        add_decrease(problem, program, c, v)
        return problem, c, v

    def _paid(self, piece: _Piece) -> float:
        """The penalty for the terms that the piece fixes, which its problem leaves out."""
        return self.program.term_penalty * len(piece.field or ()) + self.penalty * len(piece.lyapunov or ())

    def _try_longer(self, size: int) -> None:
        """A poor best solution leaves the pieces wide open. A longer V may allow a far better f."""
        program, record = self.program, self.record

        def promising(terms: int) -> bool:
            worth = self._opening(terms) + _WORTH_TERMS * program.term_penalty < record.cutoff
            return worth and terms <= program.longest_lyapunov and not self.solver.spent

        if not promising(size + 1):
            return
        path = [v for v, _ in shrinking_lyapunov(program, self.near, record.tell)]
        longer = [v for v in reversed(path) if np.count_nonzero(v) > size]
        for v in longer[:_LONGER_TRIES]:
            if promising(len(form_of(v))):
                self._refit(v)
        if record.best is not None and np.count_nonzero(record.best[1]) > size:
            c = record.best[0]
            for v, _ in shrinking_lyapunov(program, c, record.tell):
                record.offer(c, v)

    def _refit(self, v: Array) -> None:
        """With v fixed the program is a mixed-integer regression. A few nodes of it give a good f."""
        problem = Problem()
        problem.cutoff = self.record.cutoff - self.penalty * np.count_nonzero(v)
        c = self._add_free_field(problem, problem.cutoff)
        add_decrease_in_c(problem, self.program, c, v)
        if (x := self.solver.run(problem, nodes=_FIRST_NODES).x) is not None:
            self.record.offer_form(c.chosen(x), v)

    def _add_free_field(self, problem: Problem, ceiling: float) -> Coefficients:
        return add_field(problem, self.program, *self.bounds, choose=True, ceiling=ceiling, near=self.near)

    def _share_ranges(self, form: Form | None) -> Bounds | None:
        """Bounds on the shares of every positive V on this form."""
        if form not in self._ranges:
            problem = Problem()
            self._ranges[form] = self._reach(
                problem, add_lyapunov(problem, self.program, form, excluded=()), 1.0, rounds=4
            )
        return self._ranges[form]

    def _tightened(self, form: Form | None, ceiling: float, near: Array) -> Bounds | None:
        """Bounds on every c on this form whose loss is below the ceiling."""
        bounds = self.bounds if form is None else bounds_on(self.program, form)
        if ceiling < math.inf and (form, ceiling) not in self._tight:
            problem = Problem()
            c = add_field(problem, self.program, *bounds, choose=False, ceiling=ceiling, near=near)
            self._tight[form, ceiling] = self._reach(problem, c, c.units, rounds=2 if form is None else 4)
        return self._tight.get((form, ceiling), bounds)

    def _reach(
        self, problem: Problem, variables: Coefficients, units: Array | float, rounds: int
    ) -> Bounds | None:
        ranges = LinearProgram(problem).ranges(variables.columns, rounds, self.record.tell)
        if ranges is None:
            return None
        lower, upper = np.zeros((2, variables.size))
        lower[variables.live], upper[variables.live] = ranges[0] * units, ranges[1] * units
        return lower, upper
