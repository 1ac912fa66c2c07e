"""The numerical tools that the fits and the search for V share."""

import numpy as np
import pytest
from scipy.optimize import linprog

from lyapsr.core.linear_program import LazyLinearProgram, LinearRow
from lyapsr.miqcp.heuristics import backward_elimination


def test_backward_elimination_agrees_with_refitting_at_every_step():
    random = np.random.default_rng(0)
    design, target = random.normal(size=(30, 7)) * np.geomspace(1e-4, 1e4, 7), random.normal(size=30)

    def squares(columns):
        return np.sum((design[:, columns] @ np.linalg.lstsq(design[:, columns], target)[0] - target) ** 2)

    steps = list(backward_elimination(design, target, ridge=1e-10))
    assert [len(kept) for kept in steps] == list(range(7, -1, -1))
    for before, kept in zip(steps, steps[1:], strict=False):
        assert kept == min(([k for k in before if k != dropped] for dropped in before), key=squares)


def test_backward_elimination_takes_equal_and_zero_columns():
    x = np.linspace(1, 2, 9)
    design = np.column_stack([x, 0 * x, x, x**2])
    *_, kept, _ = backward_elimination(design, 3 * x, ridge=1e-10)
    assert kept in ([0], [2])


def test_constraint_generation_reaches_the_optimum_with_few_of_the_rows():
    random = np.random.default_rng(0)
    rows, cost, added = random.normal(size=(500, 3)), random.normal(size=3), []

    def separate(x):
        worst = rows[np.argmax(rows @ x)]
        added.append(worst)
        return [LinearRow([0, 1, 2], worst.tolist(), -np.inf, 1.0)] if worst @ x > 1 + 1e-7 else []

    program = LazyLinearProgram(np.full(3, -9.0), np.full(3, 9.0), {})
    program.set_cost(cost)
    assert program.solve(separate, 100) == pytest.approx(linprog(cost, rows, np.ones(500), bounds=(-9, 9)).x)
    assert (len(added) < 30, program.infeasible) == (True, False)
    program.set_bounds(0, 8, 9)
    assert (program.solve(separate, 100), program.infeasible) == (None, True)
