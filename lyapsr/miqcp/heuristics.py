"""Primal heuristics. They need no mixed-integer solver, and give the search a first model and a cutoff."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..core.checks import Array
from ..core.dynamics import Support, support_of
from .convex_steps import best_field, best_lyapunov, linearised_step
from .elimination import backward_elimination
from .program import Program

# Supports up to this size are fitted even when the time is up: that is quick, and some model must return.
_QUICK_TERMS = 50
# Least squares meets f = 0 at the equilibrium as a penalty, this much heavier than any sample.
_EQUALITY_WEIGHT = 1e3
# A column counts as dependent on others below this share of its length.
_DEPENDENT = 1e-9
# A local method gains little after so many steps, or after a relative gain of a tenth of the optimal gap.
_ALTERNATIONS, _LINEARISED_STEPS, _SMALLEST_GAIN = 4, 12, 1e-5
# The first trust region, in shares of V, whose sum is about 1.
_FIRST_RADIUS = 0.05


def stepwise_support(program: Program, must_stop: Callable[[], bool]) -> Support:
    """Good terms for f when V is ignored: stepwise least squares, judged by the program's own loss."""
    squares, units = program.loss.squared, program.loss.units
    lower, upper = program.lower.ravel(), program.upper.ravel()
    fixed = np.where(lower == upper, lower, 0.0)
    equalities = program.field_equalities * units
    equalities *= _EQUALITY_WEIGHT * np.abs(squares.matrix * units).max() / (np.abs(equalities).max() or 1.0)
    matrix = np.vstack([squares.matrix * units, equalities])
    target = np.append(squares.target, np.zeros(len(equalities))) - matrix @ (fixed / units)
    free = np.flatnonzero(lower < upper).tolist()
    room = (len(lower) if program.max_terms is None else program.max_terms) - np.count_nonzero(fixed)

    def cost(terms: list[int]) -> float:
        c = fixed.copy()
        c[terms] = np.linalg.lstsq(matrix[:, terms], target)[0] * units[terms]
        value = program.loss(c.reshape(program.lower.shape)) + program.term_penalty * len(terms)
        return value if len(terms) <= room else math.inf

    def extended(terms: list[int], barred: int | None = None) -> list[int]:
        """Forward selection: add the column whose part outside the span of `terms` explains most."""
        span = np.linalg.qr(matrix[:, terms])[0]
        outside = matrix - span @ (span.T @ matrix)
        gains = np.abs(target @ outside) / (
            np.linalg.norm(outside, axis=0) + _DEPENDENT * np.abs(matrix).max()
        )
        others = [k for k in free if k not in terms and k != barred]
        return sorted([*terms, max(others, key=lambda k: gains[k])]) if others else terms

    # From short to long, since long lists are slow to fit and soon cost more in penalties alone.
    terms: list[int] = []
    least = math.inf
    for columns in reversed(list(backward_elimination(matrix[:, free], target, ridge=_DEPENDENT / 10))):
        kept, size = [free[k] for k in columns], len(columns)
        if size > room or program.term_penalty * size >= least or (size > _QUICK_TERMS and must_stop()):
            break
        terms, least = min((terms, least), (kept, cost(kept)), key=lambda pair: pair[1])
    while not must_stop():
        shorter = [[k for k in terms if k != dropped] for dropped in terms]
        swapped = [extended(others, dropped) for others, dropped in zip(shorter, terms, strict=True)]
        best = min([extended(terms), *shorter, *swapped], key=cost)
        if not cost(best) < cost(terms):
            break
        terms = best
    return tuple(sorted({*terms, *support_of(fixed)}))


def shrinking_lyapunov(
    program: Program, c: Array, must_stop: Callable[[], bool]
) -> Iterator[tuple[Array, float]]:
    """Ever shorter positive V, each with its margin along f. Those that decrease come first."""
    found = best_lyapunov(program, c)
    needed: set[int] = set()
    decreasing = True
    while found is not None:
        yield found
        v, margin = found
        shares, found = np.abs(program.shares(v)), None
        for must_decrease in (True, False) if decreasing and margin >= 0 else (False,):
            decreasing = must_decrease
            for k in sorted(set(support_of(v)) - needed, key=lambda k: shares[k]):
                if must_stop():
                    return
                trial = best_lyapunov(program, c, tuple(j for j in support_of(v) if j != k))
                if trial is None:
                    needed.add(k)
                elif trial[1] >= 0 or not must_decrease:
                    found = trial
                    break
            if found is not None:
                break


def shrinking_field(program: Program, v: Array, must_stop: Callable[[], bool]) -> Iterator[Array]:
    """Ever shorter f along which this V decreases, from all terms down."""
    c = best_field(program, tuple(range(program.lower.size)), v)
    needed = set(support_of((program.lower > 0) | (program.upper < 0)))
    while c is not None:
        yield c
        support, sizes, c = support_of(c), np.abs(c.ravel()) / program.loss.units, None
        for k in sorted(set(support) - needed, key=lambda k: sizes[k]):
            if must_stop():
                return
            if (c := best_field(program, tuple(j for j in support if j != k), v)) is not None:
                break
            needed.add(k)


def alternate(program: Program, support: Support, v: Array) -> tuple[Array, Array] | None:
    """Alternating minimisation over c, on this support, and v. Each new v leaves f the most room."""
    best, lyapunov_support = None, support_of(v)
    for _ in range(_ALTERNATIONS):
        c = best_field(program, support, v)
        if c is None:
            break
        gain = math.inf if best is None else program.objective(*best) - program.objective(c, v)
        if gain > 0:
            best = c, v
        step = best_lyapunov(program, c, lyapunov_support)
        if step is None or gain < _SMALLEST_GAIN * program.objective(c, v):
            break
        v = step[0]
    return best


def descend(program: Program, c: Array, v: Array, must_stop: Callable[[], bool]) -> tuple[Array, Array]:
    """Successive linear programming. Alternation stalls where c and v are each best for the other."""
    radius, value = _FIRST_RADIUS, program.objective(c, v)
    for _ in range(_LINEARISED_STEPS):
        step = None if must_stop() else linearised_step(program, c, v, radius)
        if step is None or program.loss(c) - step[1] < _SMALLEST_GAIN * value:
            break
        trial = best_field(program, support_of(c), step[0])
        if trial is None or program.objective(trial, step[0]) >= value or program.violation(trial, step[0]):
            radius /= 4
        else:
            c, v, value = trial, step[0], program.objective(trial, step[0])
    return c, v
