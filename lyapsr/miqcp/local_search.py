"""A primal heuristic for a squared loss: a best-first walk over the terms of f, with V carried along.

Where the data are weak, thousands of term sets fit alike and few are stable. The relaxation cannot tell
which, so branch and bound is slow to meet a good one.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from ..core.checks import Array
from ..core.dynamics import Support, support_of
from .convex_steps import best_field, best_lyapunov
from .program import Program

# So many term sets are expanded. So many neighbours of each get a fit, and so many a V of their own.
_EXPANSIONS, _FITS, _OWN_LYAPUNOV = 10, 40, 3
_ROUNDING = 1e-9


def walk(
    program: Program, starts: list[Array], must_stop: Callable[[], bool]
) -> Iterator[tuple[Array, Array]]:
    """Ever better `(c, v)`, from these V and from the one that is nearest to the squared distance."""
    loss, free = program.loss.squared, set(support_of(program.lower < program.upper))
    forced = set(support_of((program.lower > 0) | (program.upper < 0)))

    @cache
    def bound(support: Support) -> float:
        """The objective without any constraint."""
        design = loss.matrix[:, list(support)]
        left = loss.target - design @ np.linalg.lstsq(design, loss.target)[0]
        return float(left @ left) + program.term_penalty * len(support)

    def neighbours(support: Support) -> list[Support]:
        shorter = [set(support), *(set(support) - {k} for k in set(support) - forced)]
        sets = [*shorter[1:], *(each | {k} for each in shorter for k in free - set(support))]
        return sorted((tuple(sorted(each)) for each in sets if each), key=bound)

    queue: list[tuple[float, Support, int]] = []
    pairs: list[tuple[Array, Array]] = []

    def visit(support: Support, v: Array) -> bool:
        if (c := best_field(program, support, v)) is not None:
            heapq.heappush(queue, (program.objective(c, v), support_of(c), len(pairs)))
            pairs.append((c, v))
        return c is not None

    for v in [*_roundest(program), *starts]:
        for support in _eliminated(program, v, tuple(sorted(free | forced)), forced, bound, must_stop):
            visit(support, v)
    least, expanded, has_own = math.inf, set[Support](), set[Support]()
    while queue and not must_stop():
        value, support, index = heapq.heappop(queue)
        c, v = pairs[index]
        if value < least and program.violation(c, v) is None:
            least = value
            yield c, v
        if support in expanded or len(expanded) == _EXPANSIONS:
            continue
        expanded.add(support)
        v = _roomiest(program, c, v)
        hopeful = [each for each in neighbours(support) if bound(each) < least + program.term_penalty]
        failed = [each for each in [support, *hopeful[:_FITS]] if not visit(each, v) and each not in has_own]
        for each in failed[:_OWN_LYAPUNOV]:
            has_own.add(each)
            if (unconstrained := best_field(program, each)) is not None:
                visit(each, _roomiest(program, unconstrained, v))


def _roomiest(program: Program, c: Array, v: Array) -> Array:
    """The V that leaves this f the widest margin. Under a limit on its terms, it keeps those of v."""
    found = best_lyapunov(program, c, support_of(v) if program.max_lyapunov_terms else None)
    return v if found is None else found[0]


def _roundest(program: Program) -> Iterator[Array]:
    fitted = np.linalg.lstsq(program.growth_rows, np.ones(len(program.growth_rows)))[0]
    shares = np.array(fitted / np.abs(fitted).max(), dtype=float)
    v = np.where(np.abs(shares) > _ROUNDING, shares * program.lyapunov_bound, 0.0)
    if (program.growth_rows @ v).min() > 0:
        yield v


def _eliminated(
    program: Program,
    v: Array,
    support: Support,
    forced: set[int],
    bound: Callable[[Support], float],
    must_stop: Callable[[], bool],
) -> Iterator[Support]:
    """Backward elimination along this V: each step drops the term that the objective misses least."""
    while not must_stop():
        least, best = math.inf, None
        for shorter in sorted(
            (tuple(j for j in support if j != k) for k in set(support) - forced), key=bound
        ):
            if shorter and bound(shorter) < least and (c := best_field(program, shorter, v)) is not None:
                least, best = min((least, best), (program.field_cost(c), shorter), key=lambda pair: pair[0])
        if best is None:
            return
        yield (support := best)
