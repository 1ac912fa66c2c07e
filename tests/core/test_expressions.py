import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import lyapsr
from lyapsr.core.exact_numbers import Constant, exact
from lyapsr.core.expressions import numeric, numeric_jacobian, to_text
from lyapsr.core.library import as_library, term_gradients, term_values
from lyapsr.core.names import make_states, names_from_labels
from lyapsr.core.parsing import parse

x, y = STATES = make_states("x y")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 - -y", x**2 + y),
        ("-x**2", -(x**2)),
        ("1/2*x/y", x / (2 * y)),
        ("ln(1 + x) − pi*abs(y)", sympy.log(1 + x) - sympy.pi * sympy.Abs(y)),
        ("2**-x", 2**-x),
    ],
)
def test_text_is_read_as_mathematics(text, expected):
    assert parse(text, STATES) == expected


def test_names_that_mean_something_to_python_or_sympy_are_plain_states():
    states = make_states(["lambda", "E", "I", "µ"])
    assert numeric([parse("lambda + 2*E + 3*I + 4*µ", states)], states)([1, 10, 100, 1000]) == [4321]


def test_text_is_never_run(tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(lyapsr.InputError):
        parse(f"open({str(marker)!r}, 'w')", STATES)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z + 1", "unknown name 'z'"),
        ("x.real", "cannot be read"),
        ("2x", "every product with"),
        ("x(y)", "cannot be read"),
        ("sin", "cannot be read"),
        ("", "cannot be read"),
        ("x//2", "cannot be read"),
        ("1/0", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("9**9**9", "too large"),
        ("1e999999999", "too large"),
        ("exp(exp(exp(99)))", "too large"),
        ("(" * 500 + "x" + ")" * 500, "cannot be read"),
        (sympy.Function("g")(x), "unknown name 'g'"),
        (None, "must be a string"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_text_names_its_fault(text, message):
    with pytest.raises(lyapsr.InputError, match=message):
        parse(text, STATES)


def test_symbols_are_matched_by_name():
    assert parse(sympy.Symbol("x", positive=True) ** 2, STATES) == x**2


numbers = st.floats(-1e12, 1e12).filter(bool).map(sympy.Float)


@given(numbers, numbers, numbers, numbers)
def test_printed_expressions_read_back_exactly(a, b, c, d):
    expression = sympy.Mul(a, x - b, y + c) + d * sympy.exp(-x) / (1 + y**2)
    assert parse(to_text(expression), STATES) == expression
    assert parse(to_text(expression), STATES, exactly=True) == exact(expression)


def test_libraries_add_up_without_repeats():
    library = ["x", "x*abs(x)"] + lyapsr.polynomial(1) + lyapsr.trigonometric()
    waves = (sympy.sin(x), sympy.cos(x), sympy.sin(y), sympy.cos(y))
    assert library.terms(STATES) == (1, x, y, *waves, x * sympy.Abs(x))
    assert len(lyapsr.polynomial(4).terms(make_states(None, 5))) == 126


def test_gradients_agree_with_differences():
    terms = (lyapsr.polynomial(5) + lyapsr.trigonometric() + ["x*abs(x)", "tanh(x*y)", "sign(y)"]).terms(
        STATES
    )
    points = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    value = numeric(terms, STATES)
    differences = np.stack(
        [(value(points + h) - value(points - h)) / 2e-6 for h in 1e-6 * np.eye(2)], axis=-1
    )
    np.testing.assert_allclose(numeric_jacobian(terms, STATES)(points), differences, atol=1e-6)


def test_an_undefined_term_says_where():
    points = np.array([[1.0, 1.0], [0.0, 2.0]])
    with pytest.raises(lyapsr.InputError, match=r"log\(x\) is undefined at x = 0, y = 2 \(sample 1\)"):
        term_values([sympy.log(x)], STATES, points)
    with pytest.raises(lyapsr.InputError, match="gradient of the term sqrt"):
        term_gradients([sympy.sqrt(x)], STATES, points)


@pytest.mark.parametrize("source", [lyapsr.polynomial(10**6), [], ["0"], 3])
def test_unusable_libraries_are_refused(source):
    with pytest.raises(lyapsr.InputError, match="library"):
        as_library(source).terms(STATES)


@pytest.mark.parametrize("names", [["a b", "c"], ["a", "a"], ["sin", "c"], ["a"], ["<b>", "c"], [1, 2]])
def test_bad_names_are_refused(names):
    with pytest.raises(lyapsr.InputError, match="name"):
        make_states(names, 2)


@given(st.lists(st.text(max_size=12), min_size=1, max_size=5))
def test_any_headers_become_valid_names(labels):
    assert len(set(make_states(names_from_labels(labels)))) == len(labels)


def test_a_long_sympy_float_keeps_its_digits():
    digits = "1.00000000000000000000000001"
    term = sympy.Float(digits) * x
    assert exact(term) == sympy.Rational(digits) * x == parse(to_text(term), STATES, exactly=True)


def test_states_are_real_under_abs():
    assert parse("abs(exp(x))", STATES) == sympy.exp(x)
    assert parse("abs(y*2**(x*y))", STATES) == sympy.Abs(y) * 2 ** (x * y)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sqrt(x)*sqrt(x)", 2.0),
        ("x*54**0.731234567", 2 * 54**0.731234567),
    ],
)
def test_a_constant_that_stays_shielded_still_pickles_prints_and_evaluates(text, value):
    [x] = states = make_states("x")
    term = parse(text, states, exactly=True)
    assert term.has(Constant)
    assert pickle.loads(pickle.dumps(term)) == term == parse(to_text(term), states, exactly=True)
    assert numeric([term], states)([2.0])[0] == pytest.approx(value)
    assert float(term.subs(x, 2)) == pytest.approx(value)
