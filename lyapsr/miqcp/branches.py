"""One branch of the bilinear search: its subproblem, and bound tightening against the incumbent."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..core.checks import Array, Interval
from ..core.dynamics import Support
from .convex_steps import BOUND_CLEARANCE, least_cost, tightened_bounds
from .formulation import CoefficientVariables, add_field, add_lyapunov
from .incumbent import Incumbent
from .products import add_decrease
from .ratios import promising_cones
from .subproblem import Subproblem, row

# A bound need not be exact: a few rounds of lazy constraints, or nodes, or a share of the range, will do.
_TIGHTENING_ROUNDS, _TIGHTENING_NODES, _TIGHTENING_GAP = 4, 40, 0.01
# Where the ranges of c keep more than this share of their width, those of v would stay wide too.
_WORTH_TIGHTENING = 0.25


@dataclass
class Branch:
    """The solutions with these supports of f and of V (None: any), and between so many terms in V.

    Tightening narrows `bounds`, `cuts` and `ranges`. They hold for all that beat the incumbent.
    """

    field: Support | None
    lyapunov: Support | None
    sizes: tuple[int, int]
    bounds: Interval  # on c
    near: Array  # a c at which the loss gets its first tangents
    bound: float  # on the objective
    cuts: Array | None = None  # cuts @ c.ravel() <= 0
    ranges: Interval | None = None  # of V's shares
    nodes: float = 0
    finished: bool = False


class BranchProblems:
    """States and tightens the branches of one search, and remembers the ranges that they share."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.program, self.solver = incumbent, incumbent.program, incumbent.solver
        self._dense_bounds: dict[float, Interval | None] = {}
        self._share_ranges: dict[Support | None, Interval | None] = {}

    def fixed_cost(self, branch: Branch) -> float:
        """The penalty for the terms that the branch fixes, which its subproblem leaves out."""
        program, field, lyapunov = self.program, branch.field or (), branch.lyapunov or ()
        return program.term_penalty * len(field) + program.lyapunov_term_penalty * len(lyapunov)

    def state(
        self, branch: Branch, cutoff: float
    ) -> tuple[Subproblem, CoefficientVariables, CoefficientVariables] | None:
        """The branch as a subproblem, or None if bound tightening leaves nothing below the cutoff."""
        program, choose, ceiling = self.program, branch.field is None, self._ceiling(branch, cutoff)
        problem = Subproblem(cutoff=cutoff - self.fixed_cost(branch))
        branch.ranges = branch.ranges or self._positive_shares(branch.lyapunov)
        bounds = branch.bounds if choose else self._field_bounds(branch, ceiling, _TIGHTENING_ROUNDS)
        if branch.ranges is None or bounds is None:
            return None
        c = add_field(problem, program, bounds, choose=choose, ceiling=ceiling, near=branch.near)
        cone = _add_cuts(problem, c, branch.cuts)
        sizes = branch.sizes if branch.lyapunov is None else None
        v = add_lyapunov(problem, program, branch.lyapunov, terms=sizes, ranges=branch.ranges)
        add_decrease(problem, program, c, v, ceiling, cone)
        return problem, c, v

    def tighten(self, branch: Branch) -> list[Branch]:
        """The parts of a hard branch that could beat the incumbent, narrowed on the side that it fixes.

        A solver would find this out anew under each support of the other side.
        """
        value = self.incumbent.value
        if self.solver.spent:
            return [branch]
        if branch.field is not None:
            return self._tighten_ratios(branch, self._ceiling(branch, value))
        left = branch.lyapunov is None or value == math.inf or self._tighten_shares(branch, value)
        return [branch] if left else []

    def _tighten_ratios(self, branch: Branch, ceiling: float) -> list[Branch]:
        """Cut c down to where the loss is below the ceiling and some V, sparse or not, could decrease."""
        if (bounds := self._field_bounds(branch, ceiling, _TIGHTENING_ROUNDS)) is None:
            return []

        def too_costly(cuts: Array) -> bool:
            problem = Subproblem()
            _add_cuts(problem, add_field(problem, self.program, bounds, near=branch.near), cuts)
            return least_cost(problem, _TIGHTENING_ROUNDS) > ceiling * (1 + BOUND_CLEARANCE)

        cones = promising_cones(self.program, bounds, too_costly, self.incumbent.tell)
        return [replace(branch, bounds=bounds, cuts=_not_implied(cuts, bounds)) for cuts in cones]

    def _tighten_shares(self, branch: Branch, value: float) -> bool:
        """Cut v down to where some f, sparse or not, could beat the value. Returns whether any v is left."""
        if (ceiling := self._ceiling(branch, value)) not in self._dense_bounds:
            self._dense_bounds[ceiling] = self._field_bounds(branch, ceiling, _TIGHTENING_ROUNDS // 2)
        if (bounds := self._dense_bounds[ceiling]) is None:
            return False
        widths, branch.bounds = np.maximum(np.ptp(branch.bounds, axis=0), np.finfo(float).tiny), bounds
        if branch.ranges is None or np.mean(np.ptp(bounds, axis=0) / widths) > _WORTH_TIGHTENING:
            return True
        lower, upper = branch.ranges = branch.ranges[0].copy(), branch.ranges[1].copy()
        # The last share follows from the others.
        for place, sign in itertools.product(range(len(branch.lyapunov or ()) - 1), (1, -1)):
            if (stated := self.state(branch, value)) is None:
                return False
            problem, _, v = stated
            k, bounding = v.live[place], _bounding_problem(problem, v.columns[place], sign)
            gap = _TIGHTENING_GAP * (upper[k] - lower[k])
            result = self.solver.run(bounding, gap=gap, nodes=_TIGHTENING_NODES)
            if result.bound == math.inf:
                return False
            end = sign * (result.bound - BOUND_CLEARANCE)
            (lower if sign > 0 else upper)[k] = np.clip(end, lower[k], upper[k])
        return True

    def _ceiling(self, branch: Branch, cutoff: float) -> float:
        """No solution below the cutoff has a greater loss."""
        program, terms = self.program, len(branch.field or ())
        return cutoff - program.lyapunov_term_penalty * branch.sizes[0] - program.term_penalty * terms

    def _positive_shares(self, support: Support | None) -> Interval | None:
        """Interval on the shares of every positive V on this support."""
        if support not in self._share_ranges:
            problem = Subproblem()
            v = add_lyapunov(problem, self.program, support, excluded=())
            self._share_ranges[support] = self._ranges(problem, v, 1.0, _TIGHTENING_ROUNDS)
        return self._share_ranges[support]

    def _field_bounds(self, branch: Branch, ceiling: float, rounds: int) -> Interval | None:
        """Interval on every c of this branch whose loss is below the ceiling."""
        if ceiling == math.inf:
            return branch.bounds
        problem = Subproblem()
        c = add_field(problem, self.program, branch.bounds, ceiling=ceiling, near=branch.near)
        _add_cuts(problem, c, branch.cuts)
        return self._ranges(problem, c, c.units, rounds)

    def _ranges(
        self, problem: Subproblem, of: CoefficientVariables, units: Array | float, rounds: int
    ) -> Interval | None:
        if (ranges := tightened_bounds(problem, of.columns, rounds, self.incumbent.tell)) is None:
            return None
        lower, upper = np.zeros((2, of.size))
        lower[of.live], upper[of.live] = ranges[0] * units, ranges[1] * units
        return lower, upper


def _not_implied(cuts: Array, bounds: Interval) -> Array:
    """The cuts that remove part of the box. The others would only slow the solver."""
    corners = np.maximum(cuts * bounds[0], cuts * bounds[1])
    return cuts[corners.sum(axis=1) > BOUND_CLEARANCE * np.abs(corners).sum(axis=1)]


def _add_cuts(problem: Subproblem, c: CoefficientVariables, cuts: Array | None) -> Array:
    """`cuts @ c.ravel() <= 0`. Returns the rows as they were scaled for c's variables."""
    rows = np.empty((0, len(c.live))) if cuts is None else cuts[:, c.live] * c.units
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    problem.rows += [row(c.columns, values, upper=0) for values in rows]
    return rows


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
