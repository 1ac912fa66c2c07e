"""The decomposition reaches the optimum of the program as the paper writes it, on both solvers."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from both_solvers import each_solver  # noqa: F401
from scipy.optimize import linprog, minimize

from lyapsr import InfeasibleError, repair
from lyapsr.core.budget import Budget
from lyapsr.miqcp.convex import best_field
from lyapsr.miqcp.decomposition import solve_program
from lyapsr.miqcp.paper import miqcp
from lyapsr.miqcp.program import SquaredLoss
from tests.reference.programs import changes_f, small_program

SEEDS = range(10)


def assert_same_optimum(program, solver, direct=None):
    """Each method's bound holds for the other's solution, so neither has a constraint too many or few."""
    if direct is None:
        direct = solve_program(program, solver, Budget(), method="direct")
        assert direct.solver == solver
    decomposed = solve_program(program, solver, Budget())
    assert decomposed.solver == solver
    for solution in (direct, decomposed):
        assert solution.status == "optimal"
        assert program.violation(solution.c, solution.v) is None
    assert direct.bound == pytest.approx(decomposed.objective, rel=2e-4)
    assert decomposed.bound == pytest.approx(direct.objective, rel=2e-4)
    return decomposed


@cache
def solved_directly(seed):
    """The reference for both solvers' decompositions. Gurobi is the quicker, and SCIP takes every third."""
    program = small_program(seed)
    direct = solve_program(program, "auto" if seed % 3 else "scip", Budget(), method="direct")
    return program, direct, changes_f(program, direct.c)


def test_the_optimum_is_that_of_the_papers_program(solver):
    cases = [solved_directly(seed) for seed in SEEDS]
    for program, direct, _ in cases:
        assert_same_optimum(program, solver, direct)
    assert sum(v_changes_f for _, _, v_changes_f in cases) >= 3


@pytest.mark.parametrize("unit", [1e-6, 1e-4, 1e6])
def test_the_optimum_does_not_depend_on_the_unit_of_time(solver, unit):
    x = np.append(np.geomspace(2, 1e-5, 20), 0)
    penalties = {"term_penalty": 0.005 * unit, "lyapunov_term_penalty": 0.005 * unit, "min_decay": 0.1 * unit}
    task = repair.prepare(x, 1.0, x_dot=-(x + x**3) * unit, **penalties)
    assert assert_same_optimum(task.program, solver).objective == pytest.approx(0.015 * unit)


def test_a_bound_that_a_checked_solution_refutes_is_not_believed(solver, monkeypatch):
    def too_high(*arguments):
        objective, variables = miqcp(*arguments)
        return 2 * objective, variables

    monkeypatch.setattr("lyapsr.miqcp.decomposition.miqcp", too_high)
    solution = solve_program(linear_program(0), solver, Budget(), method="direct")
    assert (solution.status, solution.bound) == ("numerical limit", 0)


def test_both_methods_cancel_terms_at_the_equilibrium(solver):
    """(13) and (15): the data want a constant in f, and V could do without the 1 in 1 - cos x."""
    x = np.linspace(1.8, 3, 8)
    libraries = {"library": ["1", "x1", "cos(x1)"], "lyapunov_library": ["1", "cos(x1)"]}
    task = repair.prepare(x, 1.0, x_dot=0.9 * np.cos(x) - 0.8 - x, coefficient_bound=2, **libraries)
    solution = assert_same_optimum(task.program, solver)
    assert solution.v.tolist() == [1, -1]
    assert solution.c[0, 0] == -solution.c[0, 2] != 0


def linear_program(seed):
    return small_program(seed, library=["x1", "x2"], max_lyapunov_terms=2)


def least_loss(program, used, v=None):
    """One linear program over all samples, written without any of the package's rows."""
    design, rates = np.kron(np.eye(2), program.loss.design), program.loss.rates.T.ravel()
    slack, decrease = np.eye(len(rates)), {}
    if v is not None:
        slopes = np.einsum("pki,k->pi", program.points.lyapunov_gradients, v)
        rows = np.hstack([slopes[:, [i]] * program.points.terms for i in range(2)])
        decrease = {
            "A_ub": np.pad(rows, ((0, 0), (0, 2 * len(rates)))),
            "b_ub": -program.min_decay * program.points.lyapunov_terms @ v,
        }
    result = linprog(
        np.append(np.zeros(4), np.full(2 * len(rates), 1 / len(program.points.squared_distances))),
        A_eq=np.hstack([design, slack, -slack]),
        b_eq=rates,
        bounds=[(-3, 3) if k in used else (0, 0) for k in range(4)] + [(0, None)] * 2 * len(rates),
        **decrease,
    )
    return result.fun if result.success else np.inf


@cache
def brute_force(seed):
    """Every choice of terms. A V with two terms is one angle, which is scanned ever more finely."""
    program = linear_program(seed)

    def candidates(pair, angles):
        v = np.zeros((len(angles), 3))
        v[:, pair] = np.column_stack([np.cos(angles), np.sin(angles)])
        v /= np.abs(v).max(axis=1, keepdims=True)
        return v, np.all(
            v @ program.points.lyapunov_terms.T >= program.min_growth * program.points.squared_distances,
            axis=1,
        )

    def over_angles(used, pair):
        angles = np.linspace(-np.pi, np.pi, 100_001)
        angles = angles[candidates(pair, angles)[1]]
        best = np.inf
        while len(angles) > 1:
            picks = np.unique(np.linspace(0, len(angles) - 1, 9 if best < np.inf else 25).astype(int))
            losses = [least_loss(program, used, v) for v in candidates(pair, angles[picks])[0]]
            k, best = int(np.argmin(losses)), min(best, *losses)
            if best == np.inf or len(picks) == len(angles):
                break
            angles = angles[picks[max(k - 1, 0)] : picks[min(k + 1, len(picks) - 1)] + 1]
        return best

    supports = [used for n in range(1, program.max_terms + 1) for used in itertools.combinations(range(4), n)]
    singles = [
        v
        for v in np.eye(3)
        if np.all(program.points.lyapunov_terms @ v >= program.min_growth * program.points.squared_distances)
    ]
    best = np.inf
    for floor, used in sorted((least_loss(program, used) + 0.02 * len(used), used) for used in supports):
        if floor + 0.02 * (1 if singles else 2) < best:
            costs = [least_loss(program, used, v) + 0.02 for v in singles]
            costs += [over_angles(used, pair) + 0.04 for pair in itertools.combinations(range(3), 2)]
            best = min(best, min(costs) + 0.02 * len(used))
    return best


def test_the_optimum_is_that_of_brute_force(solver):
    changed = 0
    for seed in range(7):
        program = linear_program(seed)
        solution = solve_program(program, solver, Budget())
        assert solution.status == "optimal"
        assert solution.objective == pytest.approx(brute_force(seed), rel=3e-4), seed
        changed += changes_f(program, solution.c)
    assert changed >= 2


def test_free_terms_in_v_give_the_same_optimum_too(solver):
    for seed in (3, 4):
        assert_same_optimum(small_program(seed, lyapunov_term_penalty=0, library=["x1", "x2"]), solver)


@pytest.mark.parametrize("method", ["decomposed", "direct"])
def test_an_infeasible_program_names_the_limit_to_blame(solver, method):
    with pytest.raises(InfeasibleError, match="min_decay"):
        solve_program(small_program(0, min_decay=100), solver, Budget(), method=method)
    with pytest.raises(InfeasibleError, match="at least 2 terms"):
        solve_program(small_program(0, max_lyapunov_terms=1, min_growth=0.3), solver, Budget(), method=method)


def test_counterexamples_are_found_and_then_excluded():
    x = np.linspace(0.1, 0.5, 9)
    task = repair.prepare(x, 1.0, x_dot=x**3 - x, library=["x1", "x1**3"], lyapunov_library=["x1**2"])
    program, points = task.program, task.basis.at(np.array([[-1.5], [-0.7], [0.9], [1.2]]))
    first = solve_program(program, "scip", Budget())
    violated = program.violated_at(points, first.c, first.v)
    assert violated.tolist() == [True, False, False, True]
    second = solve_program(program.with_points(points.where(violated)), "scip", Budget())
    assert not program.violated_at(points, second.c, second.v).any()
    assert second.objective > first.objective
    points.lyapunov_gradients[1] = np.nan
    assert points.defined.tolist() == [True, False, True, True]


def test_the_check_catches_each_broken_condition():
    program = small_program(0, library=["x1", "x2", "1", "cos(x1)"], max_terms=3, max_lyapunov_terms=2)
    c, v = np.array([[-1.0, 0, 0, 0], [0, -1.0, 0, 0]]), np.array([1.0, 0, 1.0])
    assert program.violation(c, v) is None
    wrong = {
        "f does not vanish": (c + [[0, 0, 1e-6, 0], [0, 0, 0, 0]], v),
        "f is out of bounds": (4 * c, v),
        "V is out of bounds": (c, 2 * v),
        "f has too many": (c + [[0, 0.1, 0, 0], [0.1, 0, 0, 0]], v),
        "V has too many": (c, v + [0, 0.1, 0]),
        "too small": (c, 0.05 * v),
        "does not decrease": (0.02 * c, v),
    }
    for words, pair in wrong.items():
        assert words in program.violation(*pair)
    assert "cut" in replace(program, cut_supports=((0, 2),)).violation(c, v)
    assert "excluded" in replace(program, excluded=(np.array([0.5, 0, 0.45]),)).violation(c, v)


def coupled_program(seed):
    """A dense squared loss around an unstable f, with one coefficient fixed at 1 and one at 0."""
    random = np.random.default_rng(seed)
    program = small_program(
        seed, max_terms=None, max_lyapunov_terms=2, term_penalty=7, lyapunov_term_penalty=1
    )
    matrix = 10 * random.normal(size=(6, 6))
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[0, 1:] = upper[0, 1:] = 1, 0
    loss = SquaredLoss(matrix, matrix @ [0.9, 1, 0, -1, -0.5, 0.3])
    return replace(program, loss=loss, lower=lower, upper=upper)


@pytest.mark.parametrize("seed", range(3))
def test_the_squared_step_agrees_with_a_general_optimiser(seed):
    program, v = replace(coupled_program(seed), max_lyapunov_terms=3), np.array([1, 0.3, 1])
    c = best_field(program, tuple(range(6)), v)
    rows, limits = program.rows_in_c(v)
    reference = minimize(
        lambda c: program.loss(c) / 100,
        np.zeros(6),
        method="SLSQP",
        bounds=list(zip(program.lower.ravel(), program.upper.ravel(), strict=True)),
        constraints={"type": "ineq", "fun": lambda c: limits - rows @ c},
        options={"ftol": 1e-12},
    )
    assert program.loss(c) > 1
    assert program.loss(c) == pytest.approx(100 * reference.fun, rel=1e-5)
    assert program.violation(c, v) is None


@cache
def best_on_a_grid(seed):
    """The least objective over every support of f, and a grid of V with two terms."""
    program = coupled_program(seed)
    supports = [(1, *more) for n in range(5) for more in itertools.combinations((0, 3, 4, 5), n)]
    grid = [np.array([a, 0, 1]) / max(a, 1) for a in np.geomspace(0.02, 50, 80)]
    pairs = [
        (c, v) for support in supports for v in grid if (c := best_field(program, support, v)) is not None
    ]
    return min(program.objective(c, v) for c, v in pairs if program.violation(c, v) is None)


@pytest.mark.parametrize("seed", range(3))
def test_a_squared_loss_is_solved_to_its_optimum(seed, solver):
    program = coupled_program(seed)
    solution = solve_program(program, solver, Budget(), gap=1e-3, node_limit=20_000)
    assert solution.gap <= 1e-3
    assert solution.c[0, 1:].tolist() == [1, 0]
    sampled = best_on_a_grid(seed)
    assert solution.objective * (1 - solution.gap) <= sampled
    assert solution.objective <= sampled * 1.001
