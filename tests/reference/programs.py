"""The settings of the paper's two cases, and small random programs that every method can solve."""

from typing import Any

import numpy as np

import lyapsr
from lyapsr.core.budget import Budget
from lyapsr.miqcp.decomposition import best_subset_regression
from lyapsr.miqcp.program import OPTIMAL_GAP, Program
from lyapsr.miqcp.solvers import MixedIntegerSolver
from lyapsr.miqcp.task import prepare

_WAVES = lyapsr.polynomial(2) + lyapsr.trigonometric()
PENDULUM_SETTINGS = {
    "library": _WAVES,
    "lyapunov_library": _WAVES,
    "coefficient_bound": 1,
    "min_growth": 0.2,
    "max_terms": 5,
    "max_lyapunov_terms": 5,
}
OSCILLATOR_SETTINGS = {
    "library": lyapsr.polynomial(3),
    "lyapunov_library": lyapsr.polynomial(4),
    "coefficient_bound": 5,
    "min_growth": 0.05,
    "max_terms": 6,
    "max_lyapunov_terms": 5,
}


def small_program(seed: int, **changes: Any) -> Program:
    """Fourteen samples of a random field, which is often unstable, so that V has to change f."""
    random = np.random.default_rng(seed)
    x = random.uniform(-1.5, 1.5, (14, 2))
    linear = random.normal(size=(2, 2)) - 0.5 * np.eye(2)
    x_dot = (
        x @ linear.T + 0.5 * random.normal(size=2) * x[:, :1] * x[:, 1:] + 0.05 * random.normal(size=x.shape)
    )
    settings = {
        "library": ["x1", "x2", "x1*x2"],
        "lyapunov_library": ["x1**2", "x1*x2", "x2**2"],
        "coefficient_bound": 3,
        "min_growth": 0.1,
        "min_decay": 0.05,
        "term_penalty": 0.02,
        "lyapunov_term_penalty": 0.02,
        "max_terms": int(random.integers(2, 6)),
        "max_lyapunov_terms": int(random.integers(2, 4)),
    }
    return prepare(x, 1.0, x_dot=x_dot, **settings | changes).program


def changes_f(program: Program, c: np.ndarray) -> bool:
    """Whether this solution's f fits worse than the best f that ignores V."""
    _, bound = best_subset_regression(program, MixedIntegerSolver("scip", Budget()), OPTIMAL_GAP)
    return program.field_cost(c) > 1.001 * bound
