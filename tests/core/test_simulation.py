"""The description of dynamics and its simulator, against differences and closed forms."""

import numpy as np
import pytest
import sympy

from lyapsr.core.data import NO_INPUTS, Inputs
from lyapsr.core.dynamics import Dynamics, edge_scales
from lyapsr.core.integrator import TapedDynamics, follow_times
from lyapsr.core.simulation import FailureCause, simulate

x, v, u, k, a = sympy.symbols("x v u k a")
STARTS, TIMES = (
    np.array([[1.0, -0.5], [0.2, 0.8], [-1.0, 0.1]]),
    (np.array([0, 1, 5.0]), np.array([0.3, 2, 5.1])),
)
SCALE = np.array([2.0, 0.5])


def crossed(dynamics, start, span, p, wrt, inputs=NO_INPUTS):
    """The state at the end of the span, then its derivatives by the start and by p[wrt]; or None."""
    tape = TapedDynamics(dynamics, tuple(range(dynamics.coefficient_count)), tuple(wrt), ())
    widths = 1e-7 * edge_scales(dynamics, p, start, SCALE)
    work = tape.integrator(p, widths, SCALE, 1e-11, 100_000)
    z = work["z"][:2, : 3 + len(wrt)]
    z[:] = np.column_stack([start, np.eye(2), np.zeros((2, len(wrt)))])
    reached = follow_times(work, inputs.table, inputs.common_time(np.array(span)), np.array([start, start]))
    return z.copy() if reached == 2 else None


def assert_sensitivities_agree_with_differences(dynamics, p, wrt, inputs=NO_INPUTS):
    units = np.append(SCALE, abs(p[wrt]) + 1)
    for start, *span in zip(STARTS, *TIMES, strict=True):
        found = crossed(dynamics, start, span, p, wrt, inputs) / SCALE[:, None]

        def end(change, start=start, span=span):
            moved = p.copy()
            moved[wrt] += change[2:]
            return simulate(dynamics, start + change[:2], np.array(span), moved, inputs)[0][-1] / SCALE

        differences = np.column_stack([(end(h) - end(-h)) / 2e-4 for h in 1e-4 * np.diag(units)])
        np.testing.assert_allclose(found[:, 0], end(0 * units), atol=1e-7)
        np.testing.assert_allclose(found[:, 1:] * units, differences, atol=1e-4)


@pytest.mark.parametrize(("wrt", "hold"), [([0, 1, 2, 3, 4], "smooth"), ([4, 2], "linear"), ([3], "step")])
def test_sensitivities_to_coefficients_and_to_parameters_that_enter_in_any_way(wrt, hold):
    t = np.linspace(0, 6, 25)
    inputs = Inputs.from_samples([np.sin(3 * t)[:, None]], [t], hold).delayed(np.array([0.07]))
    dynamics = Dynamics(
        (x, v),
        known_part=(v, u * k - sympy.sin(k * x)),
        terms=(sympy.tanh(a * v), x * u, x**3),
        learned=(1,),
        inputs=(u,),
        parameters=(k, a),
    )
    assert_sensitivities_agree_with_differences(
        dynamics, np.array([-0.7, 0, -0.2, 1.5, 2]), np.array(wrt), inputs
    )


def test_sensitivities_of_a_stiff_model():
    dynamics = Dynamics((x, v), known_part=(-k * (x - a * v**2), x / 2 - v), parameters=(k, a))
    assert_sensitivities_agree_with_differences(dynamics, np.array([1e6, 0.8]), np.arange(2))


@pytest.mark.parametrize("friction", [0.3, 1.5], ids=["crosses", "sticks"])
def test_sensitivities_jump_where_a_sign_does(friction):
    dynamics = Dynamics((x, v), (v, -2 * x), (v, sympy.sign(v - a)), (1,), parameters=(a,))
    assert_sensitivities_agree_with_differences(dynamics, np.array([-0.1, -friction, 0.01]), np.arange(3))


def test_sensitivities_where_a_growing_force_breaks_friction_loose():
    dynamics = Dynamics((x, v), (a, -x - k * sympy.sign(v)), parameters=(k, a))
    assert_sensitivities_agree_with_differences(dynamics, np.array([1.5, 2.0]), np.arange(2))


def test_dry_friction_loses_the_same_amplitude_in_each_swing_and_then_sticks():
    dynamics = Dynamics((x, v), (v, -x - 0.15 * sympy.sign(v)))
    states, failure = simulate(dynamics, np.array([1.0, 0]), np.append(np.arange(5) * np.pi, 1e6))
    assert failure is None
    np.testing.assert_allclose(states[:, 0], [1, -0.7, 0.4, -0.1, -0.1, -0.1], atol=1e-7)
    assert abs(states[-1, 1]) < 1e-12


def test_two_frictions_hold_at_once():
    dynamics = Dynamics((x, v), (v / 2 - sympy.sign(x), -sympy.sign(v) + sympy.sign(x) / 2))
    states, failure = simulate(dynamics, np.array([0.5, 1.0]), np.array([0, 50.0]))
    assert failure is None
    np.testing.assert_allclose(states[-1], 0, atol=1e-9)


def test_a_tank_runs_dry_and_stays_so():
    t = np.linspace(0, 3_000, 31)
    states, failure = simulate(Dynamics((x,), (-0.01 * sympy.sqrt(x - 5),)), np.array([30.0]), t)
    assert failure is None
    np.testing.assert_allclose(states[:, 0], 5 + 25 * np.maximum(1 - t / 1_000, 0) ** 2, atol=1e-6)
    _, failure = simulate(Dynamics((x,), (-1 - sympy.sqrt(x),)), np.array([1.0]), t)
    assert failure.cause == FailureCause.UNDEFINED


def test_an_input_acts_at_the_true_times():
    t = np.linspace(2, 4, 9)
    states, failure = simulate(
        Dynamics((x,), (u,), inputs=(u,)), np.zeros(1), t, u=lambda t: np.sin(3 * t)[None]
    )
    assert failure is None
    np.testing.assert_allclose(states[:, 0], (np.cos(6) - np.cos(3 * t)) / 3, atol=1e-8)


def test_second_order_is_a_way_to_build_dynamics():
    dynamics = Dynamics.from_library([x, v], (x, v), order=2)
    assert dynamics.equations(np.array([-4.0, 0])) == (v, -4.0 * x)
    assert dynamics.observe(STARTS).tolist() == STARTS[:, :1].tolist()


@pytest.mark.parametrize("rate", [10 * x**2, sympy.exp(10 * x)])
def test_an_interval_that_cannot_be_crossed_is_reported(rate):
    assert crossed(Dynamics((x, v), (rate, -v)), STARTS[0], (0.0, 0.3), np.empty(0), ()) is None


def test_a_start_at_an_equilibrium_takes_few_steps():
    dynamics = Dynamics((x, v), (v, 1.6427 - 1.64 * x - 2.9275 * v))
    for rest in 1.6427 / 1.64 + 2.2e-16 * np.arange(-4, 5):
        start, t = np.array([rest, 0]), np.array([0, 0.157, 125])
        states, failure = simulate(dynamics, start, t, tolerance=1e-4, max_steps=900)
        assert failure is None
        np.testing.assert_allclose(states[-1], start, atol=1e-4)


def test_a_state_just_beside_a_surface_reaches_it_despite_a_large_offset():
    dynamics = Dynamics((x, v), (-sympy.sign(x - v), sympy.S.Zero))
    trajectory, _ = simulate(dynamics, np.array([1e6 + 0.001, 1e6]), np.array([0.0, 1.0]))
    assert trajectory[-1, 0] - trajectory[-1, 1] == pytest.approx(0, abs=1e-5)
