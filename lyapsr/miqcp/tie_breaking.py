"""Pick one of the equally good solutions, by rules that do not depend on the solver, and round it.

c holds the coefficients of the vector field f, and v those of the Lyapunov function V. The objective only
counts V's terms, so the optimum is shared by many V. A support is a set of terms in use, and V's margin says
how much faster it decreases than the program demands.

`fit_miqcp` does this after each solve, so that Gurobi and SCIP give the same printed model.
`program.violation` names a constraint that a solution breaks, or is None.
"""

import math

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import Support, support_of
from ..core.exact_numbers import rounded
from ..errors import InputError
from .convex_steps import best_field, best_lyapunov
from .formulation import add_decrease_in_v, add_lyapunov
from .program import Program
from .solvers import MixedIntegerSolver
from .subproblem import Subproblem
from .task import BasisFunctions, dependent_term

# Tie-breaking must stay quick beside the search, which limits the supports, nodes and rays that it tries.
_MAX_SUPPORTS = 60
_MAX_NODES = 2_000
_RAYS_TO_SAMPLES = 100  # As many random directions surround the equilibrium.
# Each ray from the equilibrium to a sample gets constraint points at these shares of its length.
_SHARES_OF_A_RAY = (0.25, 0.5, 0.75)
# At this share of the data's extent from the equilibrium, f and V are nearly their leading terms.
_NEAR_EQUILIBRIUM_SHARE = 1e-3
# Objectives tie within this share, and margins at this number of digits. Beyond that lies the solver's noise.
_SAME_OBJECTIVE_SHARE = 1e-9
_MARGIN_DIGITS = 7
# The numbers of significant digits that are tried in turn, for the coefficients of f and of V.
_FIELD_DIGITS = (6, 8, 10, 12)
_LYAPUNOV_DIGITS = (3, 4, 6, 8, 10, 12)
# The coefficient that follows from the others keeps all digits that a float is sure of.
_DEPENDENT_DIGITS = 15
# Rounding f may cost this share of the objective, which is a tenth of the optimal gap.
_ROUNDING_COST_SHARE = 1e-5
# Rounding V must keep this share of its rate of decay.
_KEPT_DECAY_SHARE = 0.9


def break_ties(
    basis: BasisFunctions, program: Program, c: Array, v: Array, samples: Array, budget: Budget
) -> tuple[Array, Array]:
    """Return rounded coefficients (c, v) that are as good as the given ones.

    Of all V with as few terms, those come first that also decrease between the samples and the
    equilibrium, since only they can be proved. Then the widest margin wins, and then the earliest terms.
    """
    c, v = _plain_regression_if_as_good(program, c, v)
    c = _round_field(program, c, v)
    supports = sorted({support_of(v), *_tied_supports(program, c, len(support_of(v)), budget)})
    for conditions in (_with_inner_points(basis, program, samples), program):
        passing = []
        for support in supports:
            found = best_lyapunov(conditions, c, support)
            if found is not None and found.decreases and program.violation(c, found.v) is None:
                passing.append(found)
        if passing:
            widest = max(passing, key=lambda found: rounded(found.margin, _MARGIN_DIGITS))
            return c, _round_lyapunov(conditions, c, widest.v)
    return c, _round_lyapunov(program, c, v)


def _plain_regression_if_as_good(program: Program, c: Array, v: Array) -> tuple[Array, Array]:
    """Refit f on its terms without V, and take that if it has a V too. It does not depend on the search."""
    plain = best_field(program, support_of(c))
    found = None if plain is None else best_lyapunov(program, plain, support_of(v))
    if plain is None or found is None:
        return c, v
    is_as_good = program.objective(plain, found.v) <= program.objective(c, v) * (1 + _SAME_OBJECTIVE_SHARE)
    if is_as_good and program.violation(plain, found.v) is None:
        return plain, found.v
    return c, v


def _tied_supports(program: Program, c: Array, size: int, budget: Budget) -> list[Support]:
    """List the supports of this size on which some V decreases along f."""
    problem = Subproblem()
    v = add_lyapunov(problem, program, term_range=(size, size))
    add_decrease_in_v(problem, program, c, v)
    # These small problems always go to SCIP, so that a list which is cut short is the same list.
    solver = MixedIntegerSolver("scip", budget)
    supports, _ = solver.list_supports(problem, v.indicators, _MAX_SUPPORTS, nodes=_MAX_NODES)
    return supports


def _with_inner_points(basis: BasisFunctions, program: Program, samples: Array) -> Program:
    """Return the program with more conditions that every provable V meets.

    V must be flat at the equilibrium, and decrease all around it and on the rays from it to the samples.
    """
    centre = np.array(basis.equilibrium)
    rays = samples[:: math.ceil(len(samples) / _RAYS_TO_SAMPLES)] - centre
    around = np.random.default_rng(0).standard_normal((_RAYS_TO_SAMPLES, len(centre)))
    around *= _NEAR_EQUILIBRIUM_SHARE * basis.extent / np.linalg.norm(around, axis=1, keepdims=True)
    try:
        points = centre + np.vstack([around, *(share * rays for share in _SHARES_OF_A_RAY)])
        return basis.flat_at_equilibrium(program).with_points(basis.at(points))
    except InputError:
        # A term is undefined between the samples and the equilibrium.
        return program


def _round_field(program: Program, c: Array, v: Array) -> Array:
    """Round c to the fewest digits that break no condition, and cost next to nothing in the loss."""
    allowed = program.loss(c) + _ROUNDING_COST_SHARE * program.objective(c, v)
    for digits in _FIELD_DIGITS:
        short = np.array([_to_digits(row, program.terms_at_equilibrium, digits) for row in c])
        if program.violation(short, v) is None and program.loss(short) <= allowed:
            return short
    return c


def _round_lyapunov(program: Program, c: Array, v: Array) -> Array:
    """Round v to the fewest digits that break no condition, and keep most of its rate of decay."""
    wanted = _KEPT_DECAY_SHARE * program.decay_rates(c, v).min()
    for digits in _LYAPUNOV_DIGITS:
        short = _to_digits(v, program.lyapunov_terms_at_equilibrium, digits)
        if program.violation(c, short) is None and program.decay_rates(c, short).min() >= wanted:
            return short
    return v


def _to_digits(values: Array, at_equilibrium: Array, digits: int) -> Array:
    """Round the coefficients of one sum. One is worked out anew, to keep the sum zero at the equilibrium."""
    short = np.array([rounded(value, digits) for value in values])
    nonzero = np.flatnonzero(short * at_equilibrium)
    if len(nonzero) > 1:
        k = nonzero[dependent_term(at_equilibrium[nonzero])]
        short[k] = 0
        short[k] = rounded(-(short @ at_equilibrium) / at_equilibrium[k], _DEPENDENT_DIGITS)
    return short
