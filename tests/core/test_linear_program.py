"""Constraint generation, which the program and the search for V share."""

import numpy as np
import pytest
from scipy.optimize import linprog

from lyapsr.core.linear_program import LazyLinearProgram, LinearRow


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
