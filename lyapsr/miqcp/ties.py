"""Among solutions with the same objective, pick one by rules that do not depend on the solver."""

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..errors import InputError
from .basis import Basis
from .formulation import add_decrease_in_v, add_lyapunov
from .problem import Problem
from .rounding import round_field, round_lyapunov
from .solvers import Solver
from .statement import Form, Program, Solution, form_of
from .steps import best_field, best_lyapunov

_MOST_FORMS = 60
_NODES = 2_000
_RAYS = 100
_NEAR_REST = 1e-3


def settle(
    basis: Basis, program: Program, solution: Solution, samples: Array, budget: Budget
) -> tuple[Array, Array]:
    """Rounded (c, v), as good as the solution.

    Of the V with as few terms, those come first that also decrease between the samples and the
    equilibrium, since only they can be proved. Then the widest margin wins, then the earliest terms.
    """
    c, v = solution.c, solution.v
    # Where V does not constrain f, take c from the plain regression: it does not remember the search.
    free = best_field(program, form_of(c))
    if free is not None and (found := best_lyapunov(program, free, form_of(v))) is not None:
        better = program.objective(free, found[0]) <= solution.objective * (1 + 1e-9)
        if better and program.violation(free, found[0]) is None:
            c, v = free, found[0]
    c = round_field(program, c, v)
    forms = sorted({form_of(v), *_rival_forms(program, c, len(form_of(v)), budget)})
    for points in (_with_inner_points(basis, program, samples), program):
        trials = [found for form in forms if (found := best_lyapunov(points, c, form)) is not None]
        passing = [(w, margin) for w, margin in trials if margin >= 0 and program.violation(c, w) is None]
        if passing:
            v = max(passing, key=lambda found: float(f"{found[1]:.6e}"))[0]
            return c, round_lyapunov(points, c, v)
    return c, round_lyapunov(program, c, v)


def _rival_forms(program: Program, c: Array, size: int, budget: Budget) -> list[Form]:
    problem = Problem()
    v = add_lyapunov(problem, program, terms=(size, size))
    add_decrease_in_v(problem, program, c, v)
    # These small problems always go to SCIP, so that a list which is cut short is the same list.
    return Solver("scip", budget).choices(problem, v.switches, _MOST_FORMS, nodes=_NODES)[0]


def _with_inner_points(basis: Basis, program: Program, samples: Array) -> Program:
    rest = np.array(basis.equilibrium)
    rays = samples[:: -(-len(samples) // _RAYS)] - rest
    around = np.random.default_rng(0).standard_normal((_RAYS, len(rest)))
    around *= _NEAR_REST * basis.extent / np.linalg.norm(around, axis=1, keepdims=True)
    try:
        points = rest + np.vstack([around, *(share * rays for share in (0.25, 0.5, 0.75))])
        return basis.with_points(basis.flat_at_rest(program), points)
    except InputError:
        # A term is undefined between the samples and the equilibrium.
        return program
