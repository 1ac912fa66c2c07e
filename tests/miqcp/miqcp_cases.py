"""The data and the independent check that the tests of `fit_miqcp` share."""

import numpy as np
import pytest
import sympy

from lyapsr.core.expressions import numeric, numeric_jacobian
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate
from tests.reference.programs import PENDULUM_SETTINGS

SWING = generate(PENDULUM, derivatives="exact")
CLEAN = generate(OSCILLATOR)
DECAY = generate(System(["-x1 - x1**3"], start=[2], step=0.05, samples=60), derivatives="exact")
# Small enough for the direct method on Gurobi's free licence.
SHORT = generate(PENDULUM, t=0.4 * np.arange(20), derivatives="exact")
SHORT_SETTINGS = {
    "library": ["x1", "x2", "sin(x1)"],
    "lyapunov_library": ["x1**2", "x1*x2", "x2**2"],
    "coefficient_bound": 1.5,
    "min_growth": 0.2,
}
# With too few terms for the true f, this takes thousands of nodes to close.
HARD = PENDULUM_SETTINGS | {"max_terms": 2, "prove": False}


def assert_meets_the_program(model, data, min_growth):
    """From the printed expressions alone."""
    x, report = data.samples, model.report
    values = numeric([model.V], model.states)(x)[:, 0]
    changes = np.sum(numeric_jacobian([model.V], model.states)(x)[:, 0] * model.predict(x), axis=1)
    assert np.all(values >= min_growth * np.sum((x - model.equilibrium) ** 2, axis=1) * (1 - 1e-6))
    assert np.min(-changes / values) >= 0.999e-5
    assert report.sampled_decay_rate == pytest.approx(np.min(-changes / values), rel=1e-3)
    loss = np.abs(model.predict(x) - np.concatenate(data.x_dot)).sum() / len(x)
    terms = len(report.estimates) + len(sympy.Add.make_args(model.V))
    assert (report.loss, report.objective) == pytest.approx((loss, loss + 0.005 * terms), abs=1e-9)
