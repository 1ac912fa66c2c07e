"""No cut of the bilinear search removes a solution, and each removes what it is there for."""

from dataclasses import replace

import numpy as np
import pytest
from both_solvers import each_solver  # noqa: F401

from lyapsr import repair
from lyapsr.core.budget import Budget
from lyapsr.miqcp.branch_and_bound import no_lyapunov_function, promising_cones
from lyapsr.miqcp.convex import best_lyapunov
from lyapsr.miqcp.decomposition import solve_program
from lyapsr.miqcp.formulation import add_bilinear_decrease, add_field, add_lyapunov
from lyapsr.miqcp.program import SquaredLoss
from lyapsr.miqcp.solvers import Subproblem
from lyapsr.systems import PENDULUM, generate
from tests.reference.programs import small_program


def excess(cut, x):
    value = np.dot(cut.values, x[cut.columns])
    return max(value - cut.upper, cut.lower - value)


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("generator", [0, 1], ids=["loss", "positivity"])
def test_cuts_on_the_products_hold_for_every_solution_within_their_bounds(squared, generator):
    random, program = np.random.default_rng(0), small_program(0)
    if squared:
        program = replace(program, loss=SquaredLoss(random.normal(size=(6, 6)), random.normal(size=6)))
    problem = Subproblem()
    c, v = add_field(problem, program), add_lyapunov(problem, program)
    cone = np.array([[1.0, -1, 0, 0, 0.5, 0]])
    add_bilinear_decrease(problem, program, c, v, np.inf, cone)
    w, first, second = np.array(problem.products).T

    def solution():
        """Any f in the cone and any positive V, with exact products and an exact loss."""
        x, field = np.zeros(len(problem.cost)), random.uniform(-3, 3, 6)
        field *= -np.sign(cone @ (field / c.units))
        while np.min(program.growth_rows @ (lyapunov := random.uniform(-1, 1, 3))) < program.min_growth:
            pass
        slopes, offsets = program.loss.tangents(field, np.inf)
        x[c.columns], x[c.loss_blocks] = field / c.units, slopes @ field + offsets
        x[v.columns] = program.shares(lyapunov)
        x[w] = x[first] * x[second]
        assert problem.cost @ x == pytest.approx(program.loss(field.reshape(2, 3)))
        return x

    found = 0
    for _ in range(40):
        solutions = np.array([solution() for _ in range(4)])
        bounds, relaxed = (solutions.min(axis=0), solutions.max(axis=0)), solutions.mean(axis=0)
        relaxed[w] += 3 * random.normal(size=len(w))
        cuts = problem.cut_generators[generator](relaxed, *bounds)
        assert all(excess(cut, relaxed) > 0 for cut in cuts)
        assert all(excess(cut, x) < 1e-9 for cut in cuts for x in solutions)
        found += len(cuts)
    assert found >= 30


def swing(**changes):
    data = generate(PENDULUM, t=0.2 * np.arange(60), derivatives="exact")
    terms = {
        "library": ["x1", "x2", "sin(x1)"],
        "lyapunov_library": ["x1**2", "x1*x2", "x2**2", "1", "cos(x1)"],
    }
    return repair.prepare(data, **terms | {"coefficient_bound": 1.5, "min_growth": 0.2} | changes).program


def test_a_range_of_undamped_oscillators_is_refuted_by_min_decay_alone():
    # x1' = x2 and x2' = -k*x1 - d*x2, with k from 0.5 to 1.
    undamped = np.array([[0, 1, 0, -0.5, 0, 0], [0, 0, 0, -0.5, 0, 0]])
    assert no_lyapunov_function(swing(), undamped)
    assert not no_lyapunov_function(swing(min_decay=0), undamped)
    assert not no_lyapunov_function(swing(), undamped - [[0, 0, 0, 0, 1e-4, 0], [0] * 6])


def never(*_, **__):
    return False


def inside(cones, c):
    return any(np.all(cuts @ c <= 1e-12) for cuts in cones)


def test_the_promising_cones_hold_every_f_that_has_a_v():
    random, outcomes = np.random.default_rng(0), []
    for seed in range(24):
        # A large α₂ makes the magnitude of f count as well as its ratios. Many of the boxes hold f = 0.
        program = small_program(seed, min_decay=[0.05, 0.5][seed % 2])
        used = np.isin(range(6), [0, 4, *random.choice([1, 2, 3, 5], seed % 3 // 2)])
        centre, radius = random.uniform(-1.5, 0.5, 6) * used, random.uniform(0.1, 0.9, 6) * used
        cones = promising_cones(program, (centre - radius, centre + radius), never, never)
        # Half of the coefficients lie on a bound, where a ratio or a magnitude is extreme.
        for c in centre + radius * np.clip(random.uniform(-2, 2, (16, 6)), -1, 1):
            has_v = best_lyapunov(program, c.reshape(2, 3))[1] >= 0
            assert inside(cones, c) or not has_v, seed
            outcomes.append("has a V" if has_v else "" if inside(cones, c) else "cut" if cones else "refuted")
    assert min(map(outcomes.count, ["has a V", "refuted", "cut"])) >= 10


def test_a_stop_refutes_nothing():
    c = np.array([1.0, 0, 0, 0, 1, 0])
    assert promising_cones(small_program(0), (c, 2 * c), never, never) == []
    assert inside(promising_cones(small_program(0), (c, 2 * c), never, lambda: True), c)


def test_tightening_every_branch_keeps_the_optimum(monkeypatch):
    """So small a program seldom has a hard branch, unless the first try gets a single node."""
    programs = [small_program(seed, max_terms=2, max_lyapunov_terms=3) for seed in range(8)]
    usual = [solve_program(program, "auto", Budget()) for program in programs]
    tightened = []

    def counted(*arguments):
        tightened.append(promising_cones(*arguments))
        return tightened[-1]

    monkeypatch.setattr("lyapsr.miqcp.branch_and_bound.promising_cones", counted)
    monkeypatch.setattr("lyapsr.miqcp.branch_and_bound.QUICK_TRY_NODES", 1)
    # Without the heuristics, the optimum has to be found within the cones.
    for name in ("offer_alternation", "offer_regression", "offer_lyapunov_for"):
        monkeypatch.setattr(f"lyapsr.miqcp.branch_and_bound.{name}", never)
    for program, reference in zip(programs, usual, strict=True):
        solution = solve_program(program, "scip", Budget())
        assert (solution.status, reference.status) == ("optimal", "optimal")
        assert solution.objective == pytest.approx(reference.objective, rel=2e-4)
    assert sum(map(bool, tightened)) >= 3


def test_too_few_terms_in_f_close_in_few_nodes(solver):
    solution = solve_program(swing(max_terms=2), solver, Budget(), node_limit=1_500)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(0.37061, abs=1e-5)
