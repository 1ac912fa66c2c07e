"""Pick one of the equally good solutions, by rules that do not depend on the solver, and round it."""

import math

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.decimals import rounded
from ..core.dynamics import Support, support_of
from ..errors import InputError
from .basis import BasisFunctions, dependent_term
from .convex_steps import best_field, best_lyapunov
from .formulation import add_decrease_in_v, add_lyapunov
from .program import Program
from .solvers import MixedIntegerSolver
from .subproblem import Subproblem

# Tie-breaking must stay quick beside the search, which limits the supports, nodes and rays that it tries.
_MOST_SUPPORTS, _NODES, _RAYS = 60, 2_000, 100
# At this share of the data's extent from the equilibrium, f and V are nearly their leading terms.
_NEAR_EQUILIBRIUM = 1e-3
# Objectives tie within this share, and margins at so many digits. Beyond lies the LP solver's noise.
_SAME_OBJECTIVE, _MARGIN_DIGITS = 1e-9, 7
# Rounding may cost a tenth of the optimal gap in the objective, and a tenth of V's rate of decay.
_LOSS_SHARE, _DECAY_KEPT = 1e-5, 0.9


def break_ties(
    basis: BasisFunctions, program: Program, c: Array, v: Array, samples: Array, budget: Budget
) -> tuple[Array, Array]:
    """Rounded (c, v), as good as those given.

    Of the V with as few terms, those come first that also decrease between the samples and the
    equilibrium, since only they can be proved. Then the widest margin wins, then the earliest terms.
    """
    # Where V does not constrain f, take c from the plain regression: it does not remember the search.
    free = best_field(program, support_of(c))
    if free is not None and (found := best_lyapunov(program, free, support_of(v))) is not None:
        as_good = program.objective(free, found[0]) <= program.objective(c, v) * (1 + _SAME_OBJECTIVE)
        if as_good and program.violation(free, found[0]) is None:
            c, v = free, found[0]
    c = _round_field(program, c, v)
    supports = sorted({support_of(v), *_tied_supports(program, c, len(support_of(v)), budget)})
    for stated in (_with_inner_points(basis, program, samples), program):
        trials = [found for support in supports if (found := best_lyapunov(stated, c, support)) is not None]
        passing = [(w, margin) for w, margin in trials if margin >= 0 and program.violation(c, w) is None]
        if passing:
            v = max(passing, key=lambda found: rounded(found[1], _MARGIN_DIGITS))[0]
            return c, _round_lyapunov(stated, c, v)
    return c, _round_lyapunov(program, c, v)


def _tied_supports(program: Program, c: Array, size: int, budget: Budget) -> list[Support]:
    problem = Subproblem()
    v = add_lyapunov(problem, program, terms=(size, size))
    add_decrease_in_v(problem, program, c, v)
    # These small problems always go to SCIP, so that a list which is cut short is the same list.
    return MixedIntegerSolver("scip", budget).supports(problem, v.indicators, _MOST_SUPPORTS, nodes=_NODES)[0]


def _with_inner_points(basis: BasisFunctions, program: Program, samples: Array) -> Program:
    """More constraint points: all around the equilibrium, and on the rays from it to the samples."""
    centre = np.array(basis.equilibrium)
    rays = samples[:: math.ceil(len(samples) / _RAYS)] - centre
    around = np.random.default_rng(0).standard_normal((_RAYS, len(centre)))
    around *= _NEAR_EQUILIBRIUM * basis.extent / np.linalg.norm(around, axis=1, keepdims=True)
    try:
        points = centre + np.vstack([around, *(share * rays for share in (0.25, 0.5, 0.75))])
        return basis.flat_at_equilibrium(program).with_points(basis.at(points))
    except InputError:
        # A term is undefined between the samples and the equilibrium.
        return program


def _round_field(program: Program, c: Array, v: Array) -> Array:
    """c to six digits, or to more where six would break a condition or cost any accuracy."""
    allowed = program.loss(c) + _LOSS_SHARE * program.objective(c, v)
    for digits in (6, 8, 10, 12):
        short = np.array([_to_digits(own, program.terms_at_equilibrium, digits) for own in c])
        if program.violation(short, v) is None and program.loss(short) <= allowed:
            return short
    return c


def _round_lyapunov(program: Program, c: Array, v: Array) -> Array:
    """v to the fewest digits, from three on, that keep most of its rate of decay."""
    wanted = _DECAY_KEPT * program.decay_rates(c, v).min()
    for digits in (3, 4, 6, 8, 10, 12):
        short = _to_digits(v, program.lyapunov_terms_at_equilibrium, digits)
        if program.violation(c, short) is None and program.decay_rates(c, short).min() >= wanted:
            return short
    return v


def _to_digits(values: Array, at_equilibrium: Array, digits: int) -> Array:
    """One coefficient keeps all digits of a float, so that the sum stays zero at the equilibrium."""
    short = np.array([rounded(value, digits) for value in values])
    nonzero = np.flatnonzero(short * at_equilibrium)
    if len(nonzero) > 1:
        k = nonzero[dependent_term(at_equilibrium[nonzero])]
        short[k] = 0
        short[k] = rounded(-(short @ at_equilibrium) / at_equilibrium[k], 15)
    return short
