"""min and max: read, printed, evaluated, differentiated and proved."""

import pickle

import numpy as np
import pytest
import sympy

from lyapsr import InputError, region_of_attraction, verify
from lyapsr.core.expressions import numeric, numeric_jacobian, to_text
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse
from lyapsr.model.summary import latex

x, y = STATES = make_states("x y")
# It is 1/2, and SymPy's floats make it 0.
HALF = "log(cosh(1e-20))*1e40"


@pytest.mark.parametrize("text", ["max(x, 0)", "min(x, 2*y, 0.1)**2", "sqrt(max(0, min(x - pi, 10)))"])
def test_text_is_printed_as_it_was_written(text):
    expression = parse(text, STATES)
    assert to_text(expression) == text
    assert parse(str(expression), STATES) == expression == pickle.loads(pickle.dumps(expression))
    assert "\\m" in latex(expression)


def test_values_and_slopes_broadcast():
    points = np.random.default_rng(0).normal(size=(4, 5, 2))
    a, b = np.moveaxis(points, -1, 0)
    terms = [parse("max(x, y**2, 0.5)", STATES), parse(sympy.Min(x, 0), STATES)]
    values = np.stack([np.maximum(np.maximum(a, b**2), 0.5), np.minimum(a, 0)], axis=-1)
    assert numeric(terms, STATES)(points) == pytest.approx(values)
    slopes = numeric_jacobian(terms, STATES)(points)
    assert slopes[..., 0, 0] == pytest.approx(1.0 * (values[..., 0] == a))
    assert slopes[..., 0, 1] == pytest.approx(2 * b * (values[..., 0] == b**2))
    assert slopes[..., 1, 0] == pytest.approx(1.0 * (a < 0))


def test_min_and_max_may_name_states():
    states = make_states("min max")
    assert numeric([parse("max(min, max) - 10*min", states)], states)([1, 3]) == [-7]


@pytest.mark.parametrize("text", ["max(x)", "min()", "max", "x, y", "sin(x, y)", "max(*x, y)", "max(1/0, x)"])
def test_misuse_is_refused(text):
    with pytest.raises(InputError):
        parse(text, STATES)


def test_no_comparison_rests_on_floats():
    assert verify([f"x*(max({HALF}, 0.1) - 0.25)"], "x**2", "x", [(-1, 1)]).status == "refuted"
    assert verify([f"x*(min({HALF}, 0.1) - 0.25)"], "x**2", "x", [(-1, 1)]).status == "proved"
    assert verify([f"x*(max({HALF}, 0.1, x/9) - 0.25)"], "x**2", "x", [(-1, 1)]).status == "refuted"


def test_an_argument_that_loses_must_still_be_defined():
    assert verify(["-x*max(9, log(x + 0.5))"], "x**2", "x", [(-1, 1)]).status == "unknown"


def test_saturated_feedback_holds_up_to_its_limit():
    region = region_of_attraction(["x - max(-1, min(3*x, 1))"], "x", [(-2, 2)])
    assert region.contains([-1.0, -0.98, 0.98, 1.0]).tolist() == [False, True, True, False]
