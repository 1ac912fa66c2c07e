"""Hand the program of `paper.py` to a solver in one piece. This is the reference for the decomposition."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.checks import Array
from .incumbent import Incumbent
from .paper import miqcp
from .program import ConstraintPoints, Program, support_of
from .subproblem import StatingStopped, WholeProgram


def solve_directly(incumbent: Incumbent) -> None:
    """The solver's bound is kept, and each of its solutions is offered."""
    program, size = incumbent.program, incumbent.program.lower.size
    incumbent.stage = "Searching f and V together"

    def on_solution(x: Array) -> None:
        c, z_f, z_V = np.split(x, [size, 2 * size])
        incumbent.offer_approximate(c, support_of(z_f.round()), support_of(z_V.round()))

    whole = WholeProgram(partial(miqcp, _scaled(program)), on_solution, incumbent.raise_bound)
    with suppress(StatingStopped):
        # The gap that ends the search is that of the checked solution, not the solver's own.
        incumbent.raise_bound(incumbent.solver.run(whole, enough=lambda: incumbent.done).bound)


def _scaled(program: Program) -> Program:
    """(12) and (14) divided by |x_j|², or the solver's tolerance would swallow them near the equilibrium."""
    terms, values, gradients, squares = program.points
    scaled = terms, values / squares[:, None], gradients / squares[:, None, None], np.ones_like(squares)
    return replace(program, points=ConstraintPoints(*scaled))
