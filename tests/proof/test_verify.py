import math
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from lyapsr import InputError, check_grid, verify
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse, parse_field

PENDULUM = ["y", "-sin(x) - y"]
OSCILLATOR = ["-x + y - 2*x**3", "-3*x - y - 2*y**3"]
ENERGY, SQUARES = "1 - cos(x) + y**2/2", "x**2 + y**2"
COUPLED = ["y", "-sin(x) - y + z - x", "w", "-z - w + x - z"]
COUPLED_ENERGY = "2 - 2*cos(x) + y**2 + z**2 + w**2 + (x - z)**2"
places = st.floats(0.3, 2.5).map(lambda v: round(v, 5)) | st.floats(-2.5, -0.3).map(lambda v: round(v, 5))


def check(f, V, width=3.0, **options):
    box = [(-width, width)] * len(f) if np.isscalar(width) else width
    return verify(f, V, list("xyzw")[: len(f)], box, time_limit=options.pop("time_limit", 300), **options)


def values_at(f, V, point):
    """V and V' to 60 digits, by SymPy alone."""
    states = make_states(list("xyzw")[: len(f)])
    V = parse(V, states, exactly=True)
    rate = sum(V.diff(s) * g for s, g in zip(states, parse_field(f, states, exactly=True), strict=True))
    at = {state: sympy.Float(value, 80) for state, value in zip(states, point, strict=True)}
    return V.xreplace(at).evalf(60), rate.xreplace(at).evalf(60)


def assert_not_proved(f, V):
    verdict = check(f, V, time_limit=20)
    assert verdict.status in ("refuted", "unknown")
    assert "time_limit" not in verdict.reason
    if verdict.status == "refuted":
        value, rate = values_at(f, V, verdict.counterexample)
        assert value <= 0 or rate > 0
        assert 0 < max(map(abs, verdict.counterexample)) <= 3
    return verdict


@pytest.mark.parametrize(
    ("f", "V", "box"),
    [
        (["-x + x*y", "-y"], "ln(1 + x**2) + y**2", 3),
        (["-x", "-2*y + 0.1*x*y**2 + z", "-z - 1.5*y"], "x**2 + 3*y**2 + 2*z**2", 3),
        (["-x**3 + y", "-x - y"], SQUARES, 3),
        (["-x**3 - y**2", "x*y - y**3"], SQUARES, 3),
        (["-x + y**3 - 3*z*w", "-x - y**3", "x*w - z", "x*z - w**3"], "2*x**2 + y**4 + 3*z**2 + 3*w**2", 3),
        (PENDULUM, "1 - cos(x) + x**2/4 + x*y/2 + y**2/2", 3),
        (OSCILLATOR, SQUARES, 3),
        (OSCILLATOR, "3*x**2 + y**2", 3),
        (["-x + y - x**3 + x**2*y/4", "x - y"], SQUARES, 3),
        (["-x**3 + x*y**2/2 + y**3/3", "-y**3"], SQUARES, 3),
        (["sin(x) - x"], "x**2", 3),
        (["-x*abs(x)"], "x**2", 3),
        (["-x", "-y + x*abs(x)/9"], "abs(x)**3 + x**2 + y**2", 3),
        (["-x**2"], "x**2", [(0, 3)]),
        (["1 - sqrt(x)"], "(x - 1)**2", [(0, 3)]),
        (["2 - x**2"], "(x - sqrt(2))**2", [(0, 3)]),
        (["1 - exp(x - 1000)", "-y/(1 + y**2)"], "(x - 1000)**2 + y**2", [(998, 1003), (-3, 3)]),
        (["-tan(x)", "-sinh(y) - atan(y)"], "cosh(x) - 1 + y*tanh(y)", 1.2),
        (["y", "-y/2 - (sin(x + pi/3) - sin(pi/3))"], "x**2 + 2*y**2 + x*y/2", 0.1),
        (COUPLED, f"{COUPLED_ENERGY} + x*y/2 + z*w/2", 3),
    ],
)
def test_valid_functions_are_proved(f, V, box):
    verdict = check(f, V, box)
    assert verdict.status == "proved"
    assert verdict.V_min == verdict.Vdot_max == (0, 0)
    assert verdict.counterexample is None


@pytest.mark.parametrize(
    ("f", "V", "box"),
    [
        (PENDULUM, ENERGY, 3),
        (PENDULUM, ENERGY, 6),
        (["y", "-sin(x) - y - 0.07*y*cos(x)"], ENERGY, 3),
        (["y", "-x - y*abs(y)"], SQUARES, 3),
        (["y", "-x - tanh(y)"], SQUARES, 3),
        (["y", "-x"], SQUARES, 3),
        (["x*(2 - x - y)", "y*(x - 1)"], "x + y - 2 - log(x) - log(y)", [(0.1, 4)] * 2),
        (COUPLED, COUPLED_ENERGY, 3),
    ],
)
def test_energies_are_weak(f, V, box):
    verdict = check(f, V, box)
    assert verdict.status == "weak"
    assert verdict.decay_rate is None


def test_the_decay_rate_is_true_and_close():
    assert 1.8 <= check(OSCILLATOR, "3*x**2 + y**2").decay_rate <= 2
    assert check(["-x**3"], "x**2").decay_rate is None


def test_a_refutation_bounds_the_extremes():
    verdict = assert_not_proved(["y", "-y"], "x**2 - y**2/3")
    assert verdict.status == "refuted"
    for (low, high), true in ((verdict.V_min, -3), (verdict.Vdot_max, 24)):
        assert low <= true <= high
        assert high - low < 0.01 * abs(true)
    assert pickle.loads(pickle.dumps(verdict)) == verdict
    assert repr(verdict).startswith("refuted: V")


@pytest.mark.parametrize("V", ["x**2", "(x - y)**2"])
def test_a_zero_of_V_is_a_counterexample(V):
    assert assert_not_proved(["-x", "-y"], V).status == "refuted"


@settings(max_examples=8)
@given(places, places, st.booleans())
def test_a_narrow_bump_is_found(a, b, in_V):
    bump = f"exp(-((x - {a})**2 + (y - {b})**2)/1e-8)"
    f = ["-x + y", "-x - y"] if in_V else [f"-x + y + 3*x*{bump}", f"-x - y + 3*y*{bump}"]
    V = f"({SQUARES})*(1 - 2*{bump})" if in_V else SQUARES
    assert check_grid(f, V, "x y", [(-3, 3)] * 2).passed
    assert assert_not_proved(f, V).status == "refuted"


@settings(max_examples=8)
@given(st.integers(2, 9), st.booleans())
def test_a_tiny_unstable_ball_is_found(digits, polynomial):
    gain = f"(1e-{2 * digits} - x**2 - y**2)" if polynomial else f"(2*exp(-({SQUARES})*1e{2 * digits}) - 1)"
    assert assert_not_proved([f"y + x*{gain}", f"-x + y*{gain}"], SQUARES).status == "refuted"


@settings(max_examples=8)
@given(places, places)
def test_a_second_equilibrium_is_never_proved(a, b):
    gap = f"((x - {a})**2 + (y - {b})**2)"
    verdict = check([f"-x*{gap}", f"-y*{gap}"], SQUARES, time_limit=20)
    assert verdict.status in ("weak", "unknown")
    assert "time_limit" not in verdict.reason


@settings(max_examples=8)
@given(places, st.sampled_from(["1e-30/(x - {})**2", "1e-9/abs(y - {})", "sqrt((x - {})**2 - 1e-12)"]))
def test_a_pole_or_a_gap_is_never_proved(a, flaw):
    verdict = assert_not_proved([f"-x*(1 + {flaw.format(a)})", "-y"], SQUARES)
    assert "defined" in verdict.reason


@pytest.mark.parametrize(
    ("f", "V"),
    [
        (["-sign(x)"], "x**2"),
        (["-x"], "x**2*log(x + 2)**2"),
        (["-x + y", "x - y + 1e-12*y**3"], SQUARES),
        (["-x**3 + 1e-20*x**2"], "x**2"),
        (["y", "-sin(x) - y + 1e-13*x"], ENERGY),
    ],
)
def test_near_misses_are_not_proved(f, V):
    assert_not_proved(f, V)


def test_V_must_be_zero_at_the_equilibrium():
    verdict = check(["-x"], "x**2 + 1")
    assert (verdict.status, verdict.counterexample) == ("refuted", (0,))


def test_floats_stand_for_simple_equilibria():
    assert check(["1 - 3*x"], "(x - 1/3)**2", equilibrium=[1 / 3]).status == "proved"
    verdict = check(["sin(x)"], f"(x - {math.pi})**2", [(1, 5)], equilibrium=math.pi)
    assert verdict.status == "proved"
    assert "read as pi" in verdict.reason
    assert check(["cos(x)"], "(x - pi/2)**2", 1.6, equilibrium=["pi/2"]).equilibrium == (math.pi / 2,)


@pytest.mark.parametrize(
    ("f", "V", "equilibrium", "status"),
    [
        (["0.21 - sin(x)"], "(x - {0})**2", [math.asin(0.21)], "proved"),
        (["y", "1 - sqrt(2 + x)*exp(x) - y"], "(x - {0})**2 + (x - {0})*y + y**2", None, "proved"),
        (["sin(x) - 0.21"], "(x - {0})**2", [math.asin(0.21)], "refuted"),
        (["0.21 - sin(x)"], "(x - {0})**2", [math.asin(0.21) + 1e-10], "refuted"),
    ],
)
def test_all_the_digits_of_an_equilibrium_stand_for_it(f, V, equilibrium, status):
    equilibrium = equilibrium or [brentq(lambda x: 1 - math.sqrt(2 + x) * math.exp(x), -1, 0, xtol=1e-16), 0]
    verdict = check(f, V.format(equilibrium[0]), 0.5, equilibrium=equilibrium)
    assert verdict.status == status
    assert status != "proved" or "read as the exact equilibrium" in verdict.reason


@pytest.mark.parametrize("equilibrium", [None, [0.21157]])
def test_a_rounded_equilibrium_is_explained(equilibrium):
    verdict = check(["0.21 - sin(x)"], "(x - 0.21157)**2", 1, equilibrium=equilibrium)
    assert verdict.status == "refuted"
    assert "region_of_attraction" in verdict.reason


def test_no_equilibrium_gives_no_proof():
    assert "No equilibrium" in check(["1 + x**2"], "x**2").reason
    assert check(["1e-30 - x"], "x**2", equilibrium=[0]).status != "proved"


def test_stopping_gives_unknown():
    f, V = PENDULUM, "1 - cos(x) + x**2/4 + x*y/2 + y**2/2"
    assert "time_limit" in check(f, V, time_limit=1e-9).reason
    assert check(f, V, progress=lambda _: True).status == "unknown"


def test_an_expansion_too_large_gives_unknown():
    verdict = check(["-x", "-y", "-z", "-w"], "(x + y + z + w)**200")
    assert (verdict.status, "too many" in verdict.reason) == ("unknown", True)


@pytest.mark.parametrize(
    ("box", "equilibrium", "message"),
    [
        ([(-1, 1)], None, "one \\(low, high\\) for each of x, y"),
        ([(-1, 1), (2, 1)], None, "gives y the range"),
        ([(-1, 1), (0, np.inf)], None, "finite"),
        ([(-1, 1)] * 2, [3, 0], "outside the box"),
        ([(-1, 1)] * 2, [0], "2 finite numbers"),
        ([(-1, 1)] * 2, ["x", 0], "equilibrium"),
    ],
)
def test_bad_input_is_named(box, equilibrium, message):
    with pytest.raises(InputError, match=message):
        verify(PENDULUM, ENERGY, "x y", box, equilibrium=equilibrium)


def test_the_grid_check_says_that_it_is_sampled():
    good, bad = (check_grid(PENDULUM, V, "x y", [(-3, 3)] * 2) for V in (ENERGY, SQUARES))
    assert (good.passed, good.worst, bad.passed) == (True, None, False)
    assert values_at(PENDULUM, SQUARES, bad.worst)[1] == pytest.approx(bad.Vdot_max)
    assert "Sampled" in repr(good)
    assert "proved" not in repr(good)


@pytest.mark.parametrize(
    ("f", "V", "box", "equilibrium"),
    [
        ("x*(2 - x - 0.1*x**2)", "(x + 5 - 3*sqrt(5))**2", (0.5, 5000), 3 * math.sqrt(5) - 5),
        ("x*(exp(-x) - x)", "(x - 0.5671432904097838)**2", (0.1, 2), 0.5671432904097838),
        ("x*(exp(-x) - x)", "(x - 0.567143290409784)**2", (0.1, 1000), 0.5671432904097838),
        ("x*(1 - x**2 - x)", "(x - (sqrt(5) - 1)/2)**2", (0.1, 2), (math.sqrt(5) - 1) / 2),
        ("-(x - 1/3)**3", "(x - 1/3)**2", (-1, 2), 1 / 3),
        ("-(x - pi)**3", "(x - pi)**2", (1, 5), math.pi),
    ],
)
def test_the_equilibrium_is_found_to_all_its_digits(f, V, box, equilibrium):
    verdict = check([f], V, [box])
    assert verdict.status == "proved"
    assert verdict.equilibrium == pytest.approx([equilibrium], rel=1e-14)


@pytest.mark.parametrize(
    ("box", "equilibrium"), [((1, 1e14), None), ((1, 1e14), 1), ((5e307, 1.7e308), None)]
)
def test_an_equilibrium_outside_the_box_gives_unknown(box, equilibrium):
    assert check(["-x"], "x**2", [box], equilibrium=equilibrium).status == "unknown"


def test_the_extremes_are_witnessed_inside_the_box():
    low, high = check(["x - 300"], "(x - 300)**2", [(299.875, 300.125)]).Vdot_max
    assert 0.031 < low <= 0.03125 <= high


@pytest.mark.parametrize(("error", "status"), [(5e-14, "proved"), (5e-13, "refuted")])
def test_a_number_in_V_is_read_as_the_equilibrium_only_if_it_agrees_to_13_digits(error, status):
    centre = brentq(lambda x: math.cos(x) - x, 0, 1, xtol=1e-16) * (1 + error)
    assert check(["cos(x) - x"], f"(x - {centre!r})**2", [(0, 1.5)]).status == status


def test_a_denominator_with_many_factors_is_proved():
    denominator = sympy.expand(sympy.prod(sympy.Symbol("x") + k for k in range(2, 15)))
    assert check([f"-x/({denominator})"], "x**2", [(-1, 1)]).status == "proved"


def test_an_exact_V_is_left_as_it_is():
    verdict = check(["1 + exp(-40) - x"], "(x - 1 - exp(-40))**2", [(0, 4)], equilibrium="1 + exp(-40)")
    assert verdict.status == "proved"
    assert "read as" not in verdict.reason


def test_neither_the_edge_nor_the_true_equilibrium_is_a_counterexample():
    verdict = check(["x*(x - 0.1)"], "x**2", 0.1)
    assert (verdict.status, "time_limit" in verdict.reason) == ("unknown", False)
    verdict = check(["1 - x"], "(x - 1)**2", [(0, 1)], equilibrium=0.999)
    assert (verdict.status, "no equilibrium" in verdict.reason) == ("unknown", True)


def test_tanh_cancels_against_its_energy():
    assert check(["y", "-tanh(x) - y"], "log(cosh(x)) + y**2/2").status == "weak"


def test_only_a_true_second_equilibrium_is_named():
    reason = check(["1 - (x + 1)**200"], "x**2", 0.5, time_limit=20).reason
    assert "vanish" not in reason
    assert "time_limit" not in reason
    assert "vanish at (1.5708)" in check(["-x*(1 - sin(x))"], "x**2", time_limit=20).reason


def test_long_series_are_stopped_while_they_are_built():
    f, V = ["-x - (x + y + z + w)**31", "-y", "-z", "-w"], "x**2 + y**2 + z**2 + w**2"
    assert "stopped on the long series" in check(f, V, 0.1, progress=lambda _: True).reason
