"""From an optimum of Li and Mitrai's program to a `Model`: break ties, round, check, report and prove.

A solution is c, the coefficients of the vector field f, with v, those of the Lyapunov function V. A support
is a set of terms in use. The objective only counts V's terms, so the optimum is shared by many V. One of them
is picked by rules that do not depend on the solver, so that Gurobi and SCIP give the same printed model.

A `ProgramTask` holds the `Program` with its data. The task's `basis` has the terms that c and v multiply, the
equilibrium as exact numbers, and the `extent` to which the samples reach from it. `program.violation` names a
constraint that a solution breaks, or is None, and `program.decay_rates` is -V̇/V at each constraint point.
`best_field` fits f on a support. `best_lyapunov` finds the V on a support with the widest margin, which says
how much faster V decreases along f than the program demands.
"""

import math
import sys
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, Box
from ..core.dynamics import Support, support_of
from ..core.exact_numbers import rounded
from ..core.expressions import numeric_jacobian, to_text
from ..core.tolerances import FULL_DIGITS, NUMERICAL_FLOOR, ROUNDING_ERROR
from ..errors import InputError, NotProvedError, SolverError
from ..miqcp.convex import best_field, best_lyapunov
from ..miqcp.decomposition import ProgramSolution, solve_program
from ..miqcp.formulation import add_decrease_in_v, add_lyapunov
from ..miqcp.heuristics import OVERTIME_SECONDS
from ..miqcp.program import NEGLIGIBLE_OBJECTIVE_SHARE, Program
from ..miqcp.solvers import LYAPUNOV_CHOICE_NODES, MixedIntegerSolver, Subproblem
from ..miqcp.task import NEAR_EQUILIBRIUM_IN_EXTENTS, BasisFunctions, ProgramTask, dependent_term
from ..proof.check.conditions import Verdict
from ..proof.check.region import Region
from ..proof.search.regions import find_region
from ..proof.verify import decide
from ..report import Estimate, Report
from .claims import region_sentence, verdict_sentence
from .model import Model

# The search leaves this share of the time to the proof, but no more than the proof's own limit.
_PROOF_SHARE_OF_TIME = 0.1
# A proof that fails uses all of its time, and a repair needs one in every round, so each has its own limit.
_MAX_PROOF_SECONDS = 10.0

# Rounded to three digits, a V that is as small as the program allows stays within this share of that limit.
_ON_LYAPUNOV_BOUND_SHARE = 1e-3
# Sparsity alone seldom leaves this share of the derivatives unexplained, beyond what the whole library does.
_MAX_MISSED_SHARE = 0.25

# Tie-breaking must stay quick beside the search, so it compares about this number of supports at most.
_MAX_TIED_SUPPORTS = 60
# For the same reason it tests V on this number of rays to the samples, and in as many random directions.
_RAY_COUNT = 100
# The samples may all lie far from the equilibrium, so each ray gets points at these shares of its length.
_SHARES_OF_A_RAY = (0.25, 0.5, 0.75)
# Two margins tie if they agree to this number of digits. Beyond that lies the solver's noise.
_MARGIN_DIGITS = 7

# These numbers of significant digits are tried in turn, so that the coefficients print as short as they can.
_DIGITS_TO_TRY = (3, 4, 6, 8, 10, 12)
# Rounding V must keep this share of its decay rate, which a proof will need.
_KEPT_DECAY_SHARE = 0.9


def solved_model(
    task: ProgramTask, program: Program, budget: Budget, method: str, *, exactly: bool
) -> tuple[Model, Array, Array]:
    """Solve `program`, which is the task's own or a refined one. Returns the unproved model, c and v.

    A verdict on a box needs f and V to vanish `exactly` at the equilibrium, even with a long fraction.
    """
    seconds_for_proof = min(_PROOF_SHARE_OF_TIME * budget.remaining, _MAX_PROOF_SECONDS)
    searching = budget.part(budget.remaining - seconds_for_proof)
    solution = solve_program(
        program, task.solver, searching, method=method, gap=task.gap, node_limit=task.node_limit
    )
    basis = task.basis
    c, v = _break_ties(basis, program, solution.c, solution.v, task.data.samples, budget)
    if (broken := program.violation(c, v)) is not None:
        raise SolverError(f"The solution fails its check: {broken}. Rescale the data, or change solver.")
    report = Report(
        method="fit_miqcp",
        status=solution.status,
        objective=program.objective(c, v),
        gap=solution.gap,
        solver=solution.solver,
        time=budget.elapsed,
        loss=program.loss(c),
        library=repr(task.libraries[0]),
        lyapunov_library=repr(task.libraries[1]),
        estimates=tuple(
            Estimate(basis.states[i].name, to_text(basis.terms[k]), float(c[i, k])) for i, k in np.argwhere(c)
        ),
        sampled_decay_rate=float(program.decay_rates(c, v)[: program.sample_count].min()),
        proof="Nothing was proved: V is only known to decrease at the samples.",
        notes=task.notes + solution.notes,
        time_unit=task.data.time_unit,
        warnings=_solution_warnings(basis, program, solution, c, v),
    )
    f = tuple(basis.vanishing_sum(row, basis.terms, exactly=exactly) for row in c)
    V = basis.vanishing_sum(v, basis.lyapunov_terms, exactly=exactly)
    return Model(basis.states, f, V, basis.equilibrium, None, report, task.data.labels), c, v


def verdict_on(model: Model, task: ProgramTask, box: Box, budget: Budget) -> Verdict:
    """Decide whether the model's V is a Lyapunov function on the whole box."""
    return decide(model.f, model.V, model.states, box, task.basis.exact_equilibrium, _proof_budget(budget))


def with_verdict(model: Model, verdict: Verdict, box: Box) -> Model:
    """Return the model with the verdict on the box as the proof text of its report."""
    return replace(model, report=replace(model.report, proof=verdict_sentence(box, verdict)))


def with_region_if_provable(model: Model, task: ProgramTask, budget: Budget, *, keep_verdict: bool) -> Model:
    """Return the model with a proved region of attraction, or with the reason why there is none.

    With `keep_verdict`, the report's text about a box stays in front of that about the region.
    """
    opening = model.report.proof + " " if keep_verdict else ""
    try:
        if budget.cancelled:
            raise NotProvedError("The work was interrupted.")
        region, proof = _region_with_any_V(model, task, _proof_budget(budget))
    except NotProvedError as error:
        proof = f"{opening}No region of attraction was proved. {error}"
        return replace(model, report=replace(model.report, proof=proof))
    coverage = float(np.mean(region.contains(task.data.samples)))
    return replace(
        model, region=region, report=replace(model.report, proof=opening + proof, coverage=coverage)
    )


def _region_with_any_V(model: Model, task: ProgramTask, budget: Budget) -> tuple[Region, str]:
    """Prove a region, with the model's V in half of the time, or else with any V. Returns its text too.

    The model's V only had to pass at the samples, so the prover may have to find another one.
    """
    search = partial(
        find_region, model.f, model.states, task.basis.exact_equilibrium, holding=task.data.samples
    )
    try:
        region = search(budget.part(budget.remaining / 2), V=model.V)
        return region, region_sentence(region)
    except NotProvedError:
        region = search(budget)
    sentence = region_sentence(region, other_V=region.V)
    return region, f"This V holds at the samples, but no region could be proved with it. {sentence}"


def _proof_budget(budget: Budget) -> Budget:
    """Return the time for one proof. Unless the user has cancelled, it gets a little even after the limit."""
    if budget.remaining < OVERTIME_SECONDS and not budget.cancelled:
        return Budget(OVERTIME_SECONDS)
    return budget.part(_MAX_PROOF_SECONDS)


def _solution_warnings(
    basis: BasisFunctions, program: Program, solution: ProgramSolution, c: Array, v: Array
) -> tuple[str, ...]:
    """Return a message for each sign that the model is not what the user wanted, with its remedy."""
    messages = []
    if solution.status not in ("optimal", "gap limit"):
        messages.append(
            f"The search ended early ({solution.status}), so this model is not known to be the best: "
            f"the gap is {solution.gap:.2%}."
        )
    on_bound = [(i, k) for i, k in np.argwhere(c) if _is_on_bound(c[i, k], program.upper[i, k])]
    if on_bound:
        listed = ", ".join(
            f"{to_text(basis.terms[k])} in {basis.states[i].name}' ({c[i, k]:.6g})" for i, k in on_bound
        )
        messages.append(f"A coefficient ended on its bound: {listed}. Raise coefficient_bound to free it.")
    # V's scale is free, so its bound binds only where V cannot be made any smaller. `growth_rows @ v` is V
    # over the squared distance from the equilibrium, at each point.
    if np.min(program.growth_rows @ v) <= program.min_growth * (1 + _ON_LYAPUNOV_BOUND_SHARE):
        messages.append(
            "A coefficient of V ended on its bound, with V as small as min_growth allows. "
            "Raise lyapunov_bound or lower min_growth to free it."
        )
    missed = _missed_share(program, c)
    if missed > _MAX_MISSED_SHARE:
        messages.append(
            f"The model misses {missed:.0%} of the derivatives that the library could explain. The data may "
            "not settle at this equilibrium, or the penalties or term limits may be too strict."
        )
    # V only has to decrease at the samples, which may never show an unstable direction.
    jacobian = c @ numeric_jacobian(basis.terms, basis.states)(basis.equilibrium)
    real_part = np.linalg.eigvals(jacobian).real.max() if np.isfinite(jacobian).all() else 0.0
    if real_part > ROUNDING_ERROR * np.abs(jacobian).max():
        messages.append(
            f"The equilibrium is unstable (an eigenvalue has the real part {real_part:.3g}), although V "
            "decreases at every sample. Check equilibrium= and that the data settle, or pass "
            "repair='counterexamples'."
        )
    return tuple(messages)


def _is_on_bound(coefficient: float, bound: float) -> bool:
    """Return whether a coefficient of f reaches its bound. It has been rounded, so the bound must be too."""
    return rounded(abs(coefficient), FULL_DIGITS) >= rounded(bound * (1 - NUMERICAL_FLOOR), FULL_DIGITS)


def _missed_share(program: Program, c: Array) -> float:
    """Return the share of the derivatives that f misses, but a least-squares fit of all terms explains.

    A large share means that the constraints or the penalties, and not the library, are to blame for the fit.
    """
    squares, units = program.loss.squared, program.loss.units
    dense = (np.linalg.lstsq(squares.matrix * units, squares.target)[0] * units).reshape(c.shape)
    all_to_explain = program.loss(np.zeros_like(c))
    return (program.loss(c) - program.loss(dense)) / all_to_explain


def _break_ties(
    basis: BasisFunctions, program: Program, c: Array, v: Array, samples: Array, budget: Budget
) -> tuple[Array, Array]:
    """Return rounded coefficients (c, v) that are as good as the given ones, and the same for any solver.

    Of all V with as few terms, those come first that also decrease between the samples and the
    equilibrium, since only they can be proved. Then the widest margin wins, and then the earliest terms.
    """
    c, v = _plain_regression_if_as_good(program, c, v)
    c = _round_field(program, c, v)
    supports = sorted({support_of(v), *_tied_supports(program, c, len(support_of(v)), budget)})
    stricter = _with_inner_points(basis, program, samples)
    for conditions in (stricter, program):
        passing = []
        for support in supports:
            found = best_lyapunov(conditions, c, support)
            if found is not None and found.decreases and program.violation(c, found.v) is None:
                passing.append(found)
        if passing:
            # The margins are rounded, so that the solver's noise does not decide between equal ones.
            widest = max(passing, key=lambda found: rounded(found.margin, _MARGIN_DIGITS))
            return c, _round_lyapunov(conditions, c, widest.v)
    return c, _round_lyapunov(program, c, v)


def _plain_regression_if_as_good(program: Program, c: Array, v: Array) -> tuple[Array, Array]:
    """Refit f on its terms while ignoring V, and take that if it costs no more and has a V too.

    Unlike the solver's own c, this one does not depend on the course that the search took.
    """
    plain = best_field(program, support_of(c))
    found = None if plain is None else best_lyapunov(program, plain, support_of(v))
    if plain is None or found is None:
        return c, v
    is_as_good = program.objective(plain, found.v) <= program.objective(c, v) * (1 + ROUNDING_ERROR)
    if is_as_good and program.violation(plain, found.v) is None:
        return plain, found.v
    return c, v


def _tied_supports(program: Program, c: Array, term_count: int, budget: Budget) -> list[Support]:
    """List the supports of this length on which some V decreases along f. All have the same objective."""
    problem = Subproblem()
    v = add_lyapunov(problem, program, term_range=(term_count, term_count))
    add_decrease_in_v(problem, program, c, v)
    # These small problems always go to SCIP, so that a list which is cut short is the same list.
    solver = MixedIntegerSolver("scip", budget)
    supports, _ = solver.list_supports(problem, v.indicators, _MAX_TIED_SUPPORTS, nodes=LYAPUNOV_CHOICE_NODES)
    return supports


def _with_inner_points(basis: BasisFunctions, program: Program, samples: Array) -> Program:
    """Return the program with more conditions that every provable V meets.

    V must be flat at the equilibrium, and decrease all around it and on the rays from it to the samples.
    """
    centre = np.array(basis.equilibrium)
    rays = samples[:: math.ceil(len(samples) / _RAY_COUNT)] - centre
    around = np.random.default_rng(0).standard_normal((_RAY_COUNT, len(centre)))
    around *= NEAR_EQUILIBRIUM_IN_EXTENTS * basis.extent / np.linalg.norm(around, axis=1, keepdims=True)
    try:
        points = centre + np.vstack([around, *(share * rays for share in _SHARES_OF_A_RAY)])
        return basis.flat_at_equilibrium(program).with_points(basis.at(points))
    except InputError:
        # A term is undefined between the samples and the equilibrium.
        return program


def _round_field(program: Program, c: Array, v: Array) -> Array:
    """Round c to the fewest digits that break no condition, and cost next to nothing in the loss."""
    allowed = program.loss(c) + NEGLIGIBLE_OBJECTIVE_SHARE * program.objective(c, v)
    # The user computes with f, so it keeps more digits than V, which only has to pass its conditions.
    for digits in (each for each in _DIGITS_TO_TRY if each >= FULL_DIGITS):
        short = np.array([_round_vanishing_sum(row, program.terms_at_equilibrium, digits) for row in c])
        if program.violation(short, v) is None and program.loss(short) <= allowed:
            return short
    return c


def _round_lyapunov(program: Program, c: Array, v: Array) -> Array:
    """Round v to the fewest digits that break no condition, and keep most of its decay rate."""
    wanted = _KEPT_DECAY_SHARE * program.decay_rates(c, v).min()
    for digits in _DIGITS_TO_TRY:
        short = _round_vanishing_sum(v, program.lyapunov_terms_at_equilibrium, digits)
        if program.violation(c, short) is None and program.decay_rates(c, short).min() >= wanted:
            return short
    return v


def _round_vanishing_sum(coefficients: Array, terms_at_equilibrium: Array, digits: int) -> Array:
    """Round the coefficients of V, or of one equation of f, so that it still vanishes at the equilibrium.

    Terms that cancel there, as in 1 - cos x, would no longer do so after rounding. So one of their
    coefficients is solved for, and keeps all the digits that a float is sure of.
    """
    short = np.array([rounded(value, digits) for value in coefficients])
    cancelling = np.flatnonzero(short * terms_at_equilibrium)
    if len(cancelling) > 1:
        k = cancelling[dependent_term(terms_at_equilibrium[cancelling])]
        short[k] = 0
        sum_of_others = short @ terms_at_equilibrium
        short[k] = rounded(-sum_of_others / terms_at_equilibrium[k], sys.float_info.dig)
    return short
