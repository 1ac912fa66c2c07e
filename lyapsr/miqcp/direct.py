"""Hand the program of `paper.py` to a solver in one piece. This is the reference for the decomposition."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core.checks import Array
from ..core.dynamics import support_of
from .incumbent import Incumbent
from .losses import AbsoluteLoss, typical_sizes
from .paper import miqcp
from .program import OPTIMAL_GAP, ConstraintPoints, Program
from .subproblem import Expression, StatingStopped, WholeProgram, geometric_mean


def solve_directly(incumbent: Incumbent) -> None:
    """The solver's bound is kept, and each of its solutions is offered."""
    program, rate, units = _scaled(incumbent.program)
    costs = [1 / program.samples, program.term_penalty, program.lyapunov_term_penalty]
    cost, size = geometric_mean(costs), program.lower.size
    incumbent.stage = "Searching f and V together"

    def state(*functions: Callable) -> tuple[Expression, list[Expression]]:
        objective, variables = miqcp(program, *functions)
        return objective / cost, variables

    def on_solution(x: Array) -> None:
        c, z_f, z_V = x[:size].reshape(program.lower.shape), x[size : 2 * size], x[2 * size :]
        incumbent.offer_approximate(c * units, support_of(z_f.round()), support_of(z_V.round()))

    whole = WholeProgram(state, on_solution, lambda bound: incumbent.raise_bound(bound * cost * rate))
    with suppress(StatingStopped):
        # The gap that ends the search is that of the checked solution, not the solver's own.
        whole.on_bound(incumbent.solver.run(whole, enough=lambda: incumbent.done).bound)
    if incumbent.bound > incumbent.value * (1 + OPTIMAL_GAP):
        incumbent.bound = 0.0  # A checked solution lies below it, so the solver's arithmetic has failed.


def _scaled(program: Program) -> tuple[Program, float, Array]:
    """The same program in numbers near 1, as solvers' tolerances are absolute; the loss's unit; and c's.

    (12) and (14) are divided by |x_j|², or they would not count near the equilibrium.
    """
    assert isinstance(program.loss, AbsoluteLoss)
    rate, sizes = float(typical_sizes(program.loss.rates).mean()), typical_sizes(program.loss.design)
    terms, values, gradients, squares = program.points
    length = float(np.sqrt(squares.mean()))
    points = terms / sizes, values / squares[:, None], gradients * length / squares[:, None, None], squares**0
    scaled = replace(
        program,
        loss=AbsoluteLoss(program.loss.design / sizes, program.loss.rates / rate),
        points=ConstraintPoints(*points),
        terms_at_equilibrium=program.terms_at_equilibrium / sizes,
        lower=program.lower * sizes / rate,
        upper=program.upper * sizes / rate,
        min_decay=program.min_decay * length / rate,
        term_penalty=program.term_penalty / rate,
        lyapunov_term_penalty=program.lyapunov_term_penalty / rate,
    )
    return scaled, rate, rate / sizes
