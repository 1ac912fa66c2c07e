"""The V and the level that the search finds do not depend on rounding errors."""

import numpy as np
import pytest
import sympy

from lyapsr.core.budget import Budget
from lyapsr.core.exact_numbers import decimals
from lyapsr.core.names import make_states
from lyapsr.proof.search import ties
from lyapsr.proof.search.regions import find_region

# Each case has its equations, its equilibrium, how far the points spread, and its inputs' ranges.
CASES = {
    "cubic damping": (["-2*x**3 - x + y", "-3*x - 2*y**3 - y"], [0, 0], 2.0, {}),
    "stiffening spring": (["y", "-x - 3*y/10 - x**3"], [0, 0], 2.0, {}),
    "reversed Van der Pol": (["-y", "x - (1 - x**2)*y"], [0, 0], 1.0, {}),
    "predator and prey": (["x*(2 - x - y)", "y*(x - 1)"], [1, 1], 0.7, {}),
    "three states": (["10*(y - x)", "x/2 - y - x*z", "x*y - 27*z/10"], [0, 0, 0], 3.0, {}),
    "driven": (["-x + u", "-2*y + x**2"], [0, 0], 1.0, {"u": (-0.2, 0.2)}),
}


def imitate_another_processor(monkeypatch, random):
    """Another BLAS kernel changes the last bits of a matrix, and may flip any of its eigenvectors."""
    eigh = np.linalg.eigh

    def other_eigh(matrix):
        values, vectors = eigh(matrix * (1 + 1e-15 * random.uniform(-1, 1, np.shape(matrix))))
        return values, vectors * random.choice([-1.0, 1.0], values.shape[-1])

    monkeypatch.setattr(np.linalg, "eigh", other_eigh)


@pytest.mark.parametrize("case", CASES)
def test_rounding_errors_change_neither_V_nor_its_level(case, monkeypatch):
    equations, equilibrium, spread, uncertain = CASES[case]
    states = make_states(list("xyz")[: len(equations)])
    symbols = {symbol.name: symbol for symbol in make_states(list("xyzu"))}
    f = [sympy.sympify(equation, locals=symbols) for equation in equations]
    random = np.random.default_rng(1)
    points = equilibrium + spread * random.uniform(-1, 1, (200, len(states)))

    def printed(holding):
        region = find_region(f, states, decimals(equilibrium), Budget(), holding=holding, uncertain=uncertain)
        return str(region.V), region.level

    expected = printed(points)
    imitate_another_processor(monkeypatch, random)
    for relative_error in (1e-12, 1e-9):
        assert printed(points * (1 + relative_error * random.uniform(-1, 1, points.shape))) == expected


def test_tied_values_keep_their_order():
    values = np.array([np.inf, 1 + 1e-9, np.nan, 1.0, -np.inf, 0.5, 1 - 1e-9, np.inf])
    assert ties.ranking(values).tolist() == [4, 5, 1, 3, 6, 0, 7, 2]
    assert ties.ranking(np.empty(0)).tolist() == []
    assert ties.first_least(np.array([[1 + 1e-9, 2.0], [1.0, 1.0]])).tolist() == [0, 1]


@pytest.mark.parametrize("diagonal", [[1.0, 2.0, 3.0], [1.0, 1.0, 3.0], [2.0, 2.0, 2.0]])
def test_eigenvectors_do_not_jump_with_rounding_errors(diagonal):
    matrix = np.diag(diagonal)
    values, expected = ties.eigenvectors(matrix)
    assert expected * values @ expected.T == pytest.approx(matrix)
    for noise in 1e-13 * np.random.default_rng(0).standard_normal((10, 3, 3)):
        assert ties.eigenvectors(matrix + noise + noise.T)[1] == pytest.approx(expected, abs=1e-9)
