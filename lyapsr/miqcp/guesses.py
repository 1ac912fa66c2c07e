"""Quick guesses, without a mixed-integer solver. They give the search a first model and a cutoff."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..core.checks import Array
from ..core.elimination import backward_elimination
from .formulation import balances
from .statement import Form, Program, form_of
from .steps import best_field, best_lyapunov, joint_step

_QUICK_TERMS = 50
_ALTERNATIONS = 4
_JOINT_STEPS = 12
_FIRST_RADIUS = 0.05
_SMALLEST_GAIN = 1e-5


def sparse_form(program: Program, must_stop: Callable[[], bool]) -> Form:
    """Good terms for f when V is ignored: stepwise least squares, judged by the program's own loss."""
    loss = program.loss.thinned()
    squares, units = loss.squared(), program.loss.units
    lower, upper = program.lower.ravel(), program.upper.ravel()
    fixed = np.where(lower == upper, lower, 0.0)
    at_rest = balances(program) * units
    at_rest *= 1e3 * np.abs(squares.matrix * units).max() / (np.abs(at_rest).max() or 1.0)
    matrix = np.vstack([squares.matrix * units, at_rest])
    target = np.append(squares.target, np.zeros(len(at_rest))) - matrix @ (fixed / units)
    free = np.flatnonzero(lower < upper).tolist()
    room = (len(lower) if program.max_terms is None else program.max_terms) - len(form_of(fixed))

    def cost(terms: list[int]) -> float:
        c = fixed.copy()
        c[terms] = np.linalg.lstsq(matrix[:, terms], target)[0] * units[terms]
        value = loss(c.reshape(program.lower.shape)) + program.term_penalty * len(terms)
        return value if len(terms) <= room else math.inf

    def extended(terms: list[int], barred: int | None = None) -> list[int]:
        basis = np.linalg.qr(matrix[:, terms])[0]
        rest = matrix - basis @ (basis.T @ matrix)
        gains = np.abs(target @ rest) / (np.linalg.norm(rest, axis=0) + 1e-9 * np.abs(matrix).max())
        others = [k for k in free if k not in terms and k != barred]
        return sorted([*terms, max(others, key=lambda k: gains[k])]) if others else terms

    # From short to long, since long lists are slow to fit and soon cost more in penalties alone.
    terms: list[int] = []
    least = math.inf
    for columns, _ in reversed(list(backward_elimination(matrix[:, free], target, ridge=1e-10))):
        kept = [free[k] for k in columns]
        if (
            len(kept) > room
            or program.term_penalty * len(kept) >= least
            or (len(kept) > _QUICK_TERMS and must_stop())
        ):
            break
        terms, least = min((terms, least), (kept, cost(kept)), key=lambda pair: pair[1])
    while not must_stop():
        shorter = [[k for k in terms if k != dropped] for dropped in terms]
        swapped = [extended(rest, dropped) for rest, dropped in zip(shorter, terms, strict=True)]
        best = min([extended(terms), *shorter, *swapped], key=cost)
        if not cost(best) < cost(terms):
            break
        terms = best
    return tuple(sorted({*terms, *form_of(fixed)}))


def shrinking_lyapunov(
    program: Program, c: Array, must_stop: Callable[[], bool]
) -> Iterator[tuple[Array, float]]:
    """Ever shorter positive V, each with its margin along f. Those that decrease come first."""
    found = best_lyapunov(program, c)
    needed: set[int] = set()
    must_decrease = True
    while found is not None:
        yield found
        v, margin = found
        shares, found = np.abs(program.shares(v)), None
        for wish in (True, False) if must_decrease and margin >= 0 else (False,):
            must_decrease = wish
            for k in sorted(set(form_of(v)) - needed, key=lambda k: shares[k]):
                if must_stop():
                    return
                trial = best_lyapunov(program, c, tuple(j for j in form_of(v) if j != k))
                if trial is None:
                    needed.add(k)
                elif trial[1] >= 0 or not wish:
                    found = trial
                    break
            if found is not None:
                break


def alternate(program: Program, form: Form, v: Array) -> tuple[Array, Array] | None:
    """Improve c and v in turn on their terms. Each new v leaves f the most room."""
    best, lyapunov_form = None, form_of(v)
    for _ in range(_ALTERNATIONS):
        c = best_field(program, form, v)
        if c is None:
            break
        gain = math.inf if best is None else program.objective(*best) - program.objective(c, v)
        if gain > 0:
            best = c, v
        step = best_lyapunov(program, c, lyapunov_form)
        if step is None or gain < _SMALLEST_GAIN * program.objective(c, v):
            break
        v = step[0]
    return best


def descend(program: Program, c: Array, v: Array, must_stop: Callable[[], bool]) -> tuple[Array, Array]:
    """Move c and v together. Taking turns stalls where each is best for the other but the pair is not."""
    radius, value = _FIRST_RADIUS, program.objective(c, v)
    for _ in range(_JOINT_STEPS):
        step = None if must_stop() else joint_step(program, c, v, radius)
        if step is None or program.loss(c) - step[1] < _SMALLEST_GAIN * value:
            break
        trial = best_field(program, form_of(c), step[0])
        if trial is None or program.objective(trial, step[0]) >= value or program.violation(trial, step[0]):
            radius /= 4
        else:
            c, v, value = trial, step[0], program.objective(trial, step[0])
    return c, v


def prunings(program: Program, v: Array, must_stop: Callable[[], bool]) -> Iterator[Array]:
    """Ever shorter f along which this V decreases, from all terms down."""
    c = best_field(program, tuple(range(program.lower.size)), v)
    needed = set(form_of((program.lower > 0) | (program.upper < 0)))
    while c is not None:
        yield c
        form, sizes, c = form_of(c), np.abs(c.ravel()) / program.loss.units, None
        for k in sorted(set(form) - needed, key=lambda k: sizes[k]):
            if must_stop():
                return
            if (c := best_field(program, tuple(j for j in form if j != k), v)) is not None:
                break
            needed.add(k)
