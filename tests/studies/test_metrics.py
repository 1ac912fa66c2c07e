import numpy as np
import pytest

from lyapsr import InputError, Model, metrics
from lyapsr.report import Report
from lyapsr.systems import PENDULUM, System


def model_of(f, names=None):
    system = System(f, names)
    return Model(system.states, system.f, None, None, None, Report("written", "finished"))


def test_coefficient_error_counts_wrong_missing_and_extra_terms():
    model = model_of(["1.1*b + 0.2*a**2", "-sin(a)"], "a b")
    assert metrics.coefficient_error(model, PENDULUM) == pytest.approx(np.sqrt((0.01 + 0.04 + 1) / 3))
    assert not metrics.has_true_terms(model, PENDULUM)


def test_brackets_do_not_matter():
    model = model_of(["-0.1*(x1 - 0.3)**2 - 0.03*(x1 - 0.3) + exp(2 - x1)"])
    truth = ["0.03*x1 - 0.1*x1**2 + 7.38905609893065*exp(-x1)"]
    assert metrics.has_true_terms(model, truth)
    assert metrics.coefficient_error(model, truth) < 1e-14


def test_coefficients_stay_out_of_denominators():
    model = model_of(["1.998/(x1**2 + 1) - 0.3*(x1 - 1)/(2*x1 + 4)"])
    truth = ["2/(1 + x1**2) - 0.15*x1/(x1 + 2) + 0.15/(x1 + 2)"]
    assert metrics.has_true_terms(model, truth)
    assert metrics.coefficient_error(model, truth) == pytest.approx(0.002 / np.sqrt(4.045))


def test_tolerance_overlooks_only_extra_terms():
    assert metrics.has_true_terms(model_of(["1e-9 - 1e-7*x1"]), ["-x1"], tolerance=1e-6)
    assert not metrics.has_true_terms(model_of(["1e-9 - x1"]), ["-x1"])


def test_vector_field_error_is_indexed_by_state():
    model = model_of(["x2 + 3*x1", "-sin(x1) - x2 + 4*x1"])
    error = metrics.vector_field_error(model, PENDULUM, [(0, 2), (-1, 1)], points=3)
    assert np.allclose(error, [[0] * 3, [5] * 3, [10] * 3])


def test_bad_input():
    model = model_of(["-x1"])
    with pytest.raises(InputError, match="2 states"):
        metrics.coefficient_error(model, PENDULUM)
    with pytest.raises(InputError, match="comes second"):
        metrics.coefficient_error(PENDULUM, model)
    with pytest.raises(InputError, match="box"):
        metrics.vector_field_error(model, ["-x1"], [(1, 0)])
    with pytest.raises(InputError, match="Lower points"):
        metrics.vector_field_error(model, ["-x1"], [(0, 1)], points=10**8)


def test_coefficient_table_lists_the_library_first():
    table = metrics.coefficient_table(model_of(["2*x2", "-sin(x1)"]), library=["x1", "x2"])
    assert table.to_dict("split") == {
        "index": ["x1", "x2", "sin(x1)"],
        "columns": ["x1'", "x2'"],
        "data": [[0, 0], [2, 0], [0, -1]],
    }
