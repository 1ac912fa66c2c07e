import json
import math
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import lyapsr.proof.attraction
from lyapsr import InputError, NotProvedError, Region, polynomial, region_of_attraction, trigonometric
from lyapsr.core.budget import Budget
from lyapsr.core.dynamics import Dynamics
from lyapsr.core.exact_numbers import decimals
from lyapsr.core.expressions import numeric
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse, parse_field
from lyapsr.core.simulation import simulate
from lyapsr.proof.check.inclusion import ScaledSystem
from lyapsr.proof.search.linear_programs import orthonormal_combinations
from lyapsr.proof.search.regions import find_region

PENDULUM, ENERGY = ["y", "-sin(x) - y"], "1 - cos(x) + y**2/2"
VAN_DER_POL, VAN_DER_POL_BOX, BASIN = ["-y", "x - (1 - x**2)*y"], [(-2.5, 2.5), (-3.5, 3.5)], 13.722
NAMES = list("xyzwabcd")


def cover(f, states, equilibrium, points, **options):
    return find_region(
        f, states, decimals(equilibrium), Budget(), holding=np.reshape(points, (-1, len(f))), **options
    )


def reprove(claim, f):
    return lyapsr.proof.attraction.reprove(claim, f, Budget())


def attraction(f, box, V=None, equilibrium=None, **options):
    return region_of_attraction(f, NAMES[: len(f)], box, V, equilibrium, time_limit=600, **options)


def assert_sound(region, f, horizon, shrink=1e-3):
    """It is proved again from its record, and points drawn from it converge, the outermost among them."""
    states, field = region.states, parse_field(f, region.states)
    stored = Region.from_record(json.loads(json.dumps(region.to_record())), states)
    assert stored == region
    reprove(stored, field)
    centre, box, random = np.array(region.equilibrium), np.array(region.box), np.random.default_rng(0)
    points = (
        centre + (random.uniform(*box.T, (20_000, len(box))) - centre) * random.random((20_000, 1)) ** 0.3
    )
    points = points[region.contains(points)]
    heights = numeric([region.V], states)(points)[:, 0]
    starts = np.vstack([points[heights.argsort()[-25:]], points[:15]])
    rates, width = numeric(field, states), np.ptp(box, axis=1)
    solution = solve_ivp(
        lambda _, z: (rates(centre + width * z.reshape(starts.shape)) / width).ravel(),
        (0, horizon),
        ((starts - centre) / width).ravel(),
        method="DOP853",
        rtol=1e-7,
        atol=1e-9,
    )
    assert solution.success
    assert np.abs(solution.y[:, -1]).max() < shrink


def trajectories(f, starts, horizon):
    states = make_states(NAMES[: len(f)])
    field, t = parse_field(f, states), np.linspace(0, horizon, 300)
    return (
        field,
        states,
        np.vstack([simulate(Dynamics(states, field), np.array(s, float), t)[0] for s in starts]),
    )


def chain(masses):
    f = []
    for i in range(masses):
        q = NAMES[2 * i]
        springs = "".join(f" + 0.5*({NAMES[2 * j]} - {q})" for j in (i - 1, i + 1) if 0 <= j < masses)
        f += [NAMES[2 * i + 1], f"0.002 - 1.{i}*{q} - 0.5*{q}**3 - 0.4*{NAMES[2 * i + 1]}{springs}"]
    return f


@pytest.fixture(scope="module")
def ellipse():
    return attraction(VAN_DER_POL, VAN_DER_POL_BOX, "1.5*x**2 - x*y + y**2")


def test_the_level_of_a_given_V_is_nearly_the_highest(ellipse):
    assert 2.29 < ellipse.level < 2.3045
    assert ellipse.volume == pytest.approx(math.pi * ellipse.level / math.sqrt(1.25), rel=0.005)
    assert_sound(ellipse, VAN_DER_POL, 40)


def test_van_der_pol_beats_the_published_share():
    region = attraction(VAN_DER_POL, VAN_DER_POL_BOX)
    assert region.V.is_polynomial()
    assert 0.9564 < region.volume / BASIN < 1
    assert_sound(region, VAN_DER_POL, 60)


def test_a_weak_V_gives_its_connected_part_only():
    region = attraction(PENDULUM, [(-10, 10), (-5, 5)], ENERGY)
    assert 1.98 < region.level < 2
    assert region.contains([[2.9, 0], [3.5, 0], [2 * math.pi, 0]]).tolist() == [True, False, False]
    assert_sound(region, PENDULUM, 60)
    with pytest.raises(NotProvedError):
        reprove(replace(region, holes=()), parse_field(PENDULUM, region.states))


@pytest.mark.parametrize(
    ("f", "box", "V", "equilibrium", "least", "horizon", "shrink"),
    [
        (["y", "x - x**3 - y"], [(-3, 3)] * 2, "(x**2 - 1)**2/4 + y**2/2", (1, 0), 0.245, 60, 1e-3),
        (["x*(2 - x - y)", "y*(x - 1)"], [(-1, 5)] * 2, "x + y - 2 - log(x*y)", (1, 1), 2.3, 60, 1e-3),
        (["y", "-x - y*abs(y)"], [(-3, 3)] * 2, "x**2 + y**2", None, 8.9, 100, 0.01),
        (["0.21 - sin(x)"], [(-9, 9)], "(x - 0.2116)**2", 0.2, 7.3, 40, 1e-3),
        (VAN_DER_POL, [(-1e3, 1e3)] * 2, "x**2 + y**2 + 5", None, 5.99, 40, 1e-3),
        (
            ["-x + y*z", "-y + w**2", "-z", "-w"],
            [(-3, 3)] * 4,
            "x**2 + y**2 + z**2 + w**2",
            None,
            4,
            40,
            1e-3,
        ),
    ],
)
def test_levels_of_awkward_functions(f, box, V, equilibrium, least, horizon, shrink):
    region = attraction(f, box, V, equilibrium)
    assert region.level > least
    assert_sound(region, f, horizon, shrink)


def test_the_search_finds_the_equilibrium_and_a_lopsided_basin():
    f = ["0.79*x*(1 - x/74.3)"]
    region = attraction(f, [(0, 300)])
    assert region.equilibrium == (74.3,)
    assert region.contains([-1, 0, 10, 280]).tolist() == [False, False, True, True]
    assert_sound(region, f, 40)


@pytest.mark.parametrize(
    ("f", "V", "message"),
    [
        (["y", "x - y"], None, "eigenvalue 0.618"),
        (["y", "-x"], "x**2 + y**2", "does not decay"),
        (["y + x**3", "-x"], None, "equilibrium"),
        (PENDULUM, "x**2 + 5*y**2", "no Lyapunov function"),
        (["-x*(1 - cos(y))", "-y*exp(x) + y**3"], "1 - cos(x) + y**2", "equilibrium"),
        (["1 + x**2", "-y"], None, "No equilibrium"),
        (["y + x*(1e-8 - x**2)", "-x - y**3"], "x**2 + y**2", "unstable"),
    ],
)
def test_failures_say_why(f, V, message):
    with pytest.raises(NotProvedError, match=message):
        attraction(f, [(-3, 3)] * 2, V)


@settings(max_examples=6)
@given(st.floats(0.05, 2), st.floats(0, 6))
def test_a_planted_trap_stays_outside_the_region(radius, angle):
    a, b = round(radius * math.cos(angle), 5), round(radius * math.sin(angle), 5)
    gain = f"(3*exp(-((x - {a})**2 + (y - {b})**2)/1e-8) - 1)"
    region = attraction([f"x*{gain}", f"y*{gain}"], [(-3, 3)] * 2, "x**2 + y**2")
    assert 0.95 * radius**2 < region.level < a * a + b * b


def test_a_second_proof_trusts_nothing_stored(ellipse):
    field = parse_field(VAN_DER_POL, ellipse.states)
    forgeries = [
        replace(ellipse, level=2.31),
        replace(ellipse, box=((-1.0, 1.0), (-3.0, 3.0))),
        replace(ellipse, equilibrium=(0.01, 0.0)),
        replace(ellipse, holes=(((0.5, 0.6), (0.0, 0.1)),)),
        replace(ellipse, V=-ellipse.V),
    ]
    for forgery in forgeries:
        with pytest.raises(NotProvedError):
            reprove(forgery, field)
    with pytest.raises(NotProvedError, match="unstable"):
        reprove(ellipse, [-rate for rate in field])


def test_a_region_is_a_plain_value(ellipse):
    assert ellipse.contains([0.1, 0.1]) is True
    assert ellipse.contains(np.zeros((3, 4, 2))).shape == (3, 4)
    assert ellipse.contains([[np.nan, 0], [np.inf, 0]]).tolist() == [False, False]
    assert pickle.loads(pickle.dumps(ellipse)) == ellipse
    assert "V = 1.5*x**2 - x*y + y**2" in repr(ellipse)
    assert "not the system" in repr(ellipse)
    with pytest.raises(FrozenInstanceError):
        ellipse.level = 3
    with pytest.raises(InputError, match="one column for each of x, y"):
        ellipse.contains([1, 2, 3])
    for damage in ({"V": "__import__('os')"}, {"level": "high"}, {"box": 3}, {"holes": [[1]]}):
        with pytest.raises(InputError):
            Region.from_record({**ellipse.to_record(), **damage}, ellipse.states)


def test_a_stopped_search_returns_what_it_has():
    region = attraction(VAN_DER_POL, VAN_DER_POL_BOX, progress=lambda p: p.stage == "Searching for V")
    assert region.volume < 0.9 * BASIN
    assert_sound(region, VAN_DER_POL, 60)


def test_pysindy_models_are_read_with_all_digits():
    pysindy = pytest.importorskip("pysindy")
    f = ["y", "-sin(x) - y - 0.5*x**2*y"]
    field, states, x = trajectories(f, [(2, 1), (-1, 2)], 10)
    library = pysindy.PolynomialLibrary(3) + pysindy.FourierLibrary()
    model = pysindy.SINDy(feature_library=library, optimizer=pysindy.STLSQ(threshold=0.1, alpha=0))
    with pytest.raises(InputError, match="not fitted"):
        region_of_attraction(model, box=[(-3, 3)] * 2)
    model.fit(x, t=0.1, x_dot=numeric(field, states)(x), feature_names=["angle (rad)", "v"])
    region = region_of_attraction(model, box=[(-3, 3)] * 2, V="angle**2 + angle*v + v**2")
    assert region.level == pytest.approx(attraction(f, [(-3, 3)] * 2, "x**2 + x*y + y**2").level, rel=0.01)


def test_a_pysindy_model_with_inputs_takes_their_ranges():
    pysindy = pytest.importorskip("pysindy")
    x, u, gain = np.random.default_rng(0).uniform(-2, 2, (3, 200, 1))
    inputs, rates = np.hstack([u, gain]), u - 2 * x + 0.5 * gain * x
    model = pysindy.SINDy(feature_library=pysindy.PolynomialLibrary(2), optimizer=pysindy.STLSQ(alpha=0))
    model.fit(x, t=0.1, x_dot=rates, u=inputs, feature_names=["x", "pump (V)", "gain"])
    with pytest.raises(InputError, match="input gain has no range"):
        region_of_attraction(model, box=[(-3, 3)], uncertain={"pump": (-0.5, 1)})
    region = region_of_attraction(model, box=[(-3, 3)], uncertain={"pump": (-0.5, 1), "gain": (0, 2)})
    # With the gain at 2, the pump holds x at its own value.
    (low, high), held = region.target[0], region.contains([-2.9, 2.9])
    assert -0.55 < low <= -0.5
    assert 1 <= high < 1.05
    assert held.all()

    # A feature that is misnamed only in an input, and only far from zero.
    library = pysindy.CustomLibrary([lambda s: np.where(s > 4, 9 * s, s)], [lambda s: s])
    model = pysindy.SINDy(feature_library=library, optimizer=pysindy.STLSQ(alpha=0))
    model.fit(x, t=0.1, x_dot=u - 2 * x, u=u)
    assert region_of_attraction(model, box=[(-3, 3)], uncertain={"u0": (-1, 1)}).target[0][1] < 0.55
    with pytest.raises(InputError, match="do not say what it computes"):
        region_of_attraction(model, box=[(-3, 3)], uncertain={"u0": (-1, 5)})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("power", [1.1, 1.4987, 2.7])
def test_a_root_without_slope_has_no_rate_of_decay(power):
    states = make_states(["x"])
    f = parse_field([f"-0.5*x**{power}"], states, exactly=True)
    assert not ScaledSystem(f, sympy.S.Zero, states, ((0, 3),), decimals([0])).linearisation().any()
    assert region_of_attraction(f, states, [(0, 3)]).contains([0, 2.9]).all()


@pytest.mark.filterwarnings("error")
def test_a_basis_is_orthonormal_at_any_scale():
    terms = np.random.default_rng(0).normal(size=(3, 50)) * np.array([[1e-200], [1.0], [1e200]])
    values = orthonormal_combinations(terms).T @ terms
    assert values @ values.T / 50 == pytest.approx(np.eye(3))


@pytest.mark.parametrize(
    ("f", "starts", "equilibrium", "horizon", "terms", "shrink"),
    [
        (["-x**3"], [[3.4]], [0], 1e4, 1, 1e-3),
        (["9.81 - 0.0021175*x**2"], [[0.5], [73]], [68.065], 100, 1, 1e-3),
        (["1.2 - 0.2*x - exp(-x)"], [[0]], [5.9875], 100, 3, 1e-3),
        (["0.21 - sin(x)"], [[-2.74], [1.65]], [0.21157], 30, 4, 1e-3),
        (PENDULUM, [(-2, -1.5)], (0, 0), 30, 3, 1e-3),
        (["-x + y - 2*x**3 + 0.01", "-3*x - y - 2*y**3"], [(2, 1.5)], (0, 0), 20, 2, 1e-3),
        (["x*(3 - x - 2*y)", "y*(2 - x - y)"], [(5, 4.3), (2.3, 3.6)], (0, 2), 40, 14, 1e-3),
        (["1 - 4.03*x + 3.1*x**2*y", "3.03*x - 3.1*x**2*y"], [(0.7, -1.4)], (1, 0.97742), 40, 12, 1e-3),
        (["y", "64.219*sin(x) - 0.0672*y"], [(math.pi + 1.65, 0)], (math.pi, 0), 40, 4, 0.2),
        (["y", "-61*x - 0.12*y + 0.3*x**2 + 0.11*x**3 + 0.004*y**2"], [(5, 0)], (0, 0), 30, 8, 0.15),
        (["y", "-3.249e9*(x - 0.013) - 9000*y"], [(2, 0)], (0.013, 0), 2e-3, 3, 1e-3),
        (["y", "-3.1*sin(x) - 0.5*y*abs(y)"], [(1, 2)], (0, 0), 60, 3, 0.03),
        (["y", "9*sin(x) - 0.1*y - 0.02*y*abs(y) + 0.03"], [(4.5, 0)], (3.145, 0), 80, 6, 0.05),
        (["x*(1.1 - 0.2*x - 0.9*y)", "y*(0.7*x - 1.3)"], [(0.1, 3), (6, 0.1)], (1.857, 0.81), 150, 9, 1e-3),
        (["-x + y**3 - 3*z*w", "-x - y**3", "x*w - z", "x*z - w**3"], [(1, 1, 1, 1)], [0] * 4, 200, 4, 0.03),
        (["-0.9972*x**3 - 0.9986*y**2", "1.003*x*y - 0.9986*y**3"], [(1, 2)], (0, 0), 300, 2, 0.03),
        (chain(2), [(1, 0, -1, 0.5)], [0] * 4, 60, 12, 1e-3),
    ],
)
def test_a_short_V_covers_the_trajectories(f, starts, equilibrium, horizon, terms, shrink):
    field, states, x = trajectories(f, starts, min(horizon, 10))
    region = cover(field, states, equilibrium, x)
    assert region.contains(x).all()
    assert len(sympy.Add.make_args(region.V)) <= terms
    assert_sound(region, f, horizon, shrink)


def test_cover_is_the_same_in_other_units_and_on_a_second_call():
    field, states, x = trajectories(PENDULUM, [(-2, -1.5)], 20)
    region = cover(field, states, (0, 0), x)
    assert region == cover(field, states, (0, 0), x)
    scaled = parse_field(["1e-10*y", "-0.1*sin(1000*x) - 0.0001*y"], states)
    other = cover(scaled, states, (0, 0), x * [1e-3, 1e3])
    heights = [numeric([r.V / r.level], states)(p) for r, p in ((region, x), (other, x * [1e-3, 1e3]))]
    assert heights[1] == pytest.approx(heights[0], rel=0.01)


def test_cover_holds_what_it_can_of_points_beyond_the_basin():
    field, states, x = trajectories(VAN_DER_POL, [(1.5, 0)], 10)
    region = cover(field, states, (0, 0), np.vstack([x, [(2.2, 0), (0, 3)]]))
    assert region.contains(x).mean() > 0.97
    assert_sound(region, VAN_DER_POL, 60)


def test_cover_keeps_to_the_users_V_terms_and_limit():
    field, states, x = trajectories(PENDULUM, [(-2, 0)], 20)
    energy = parse(ENERGY, states)
    assert sympy.expand(cover(field, states, (0, 0), x, V=energy).V - energy) == 0
    library = (polynomial(2) + trigonometric()).terms(states)
    region = cover(field, states, (0, 0), x, terms=library, max_terms=3)
    assert {term.as_coeff_Mul()[1] for term in region.V.args} <= set(library)
    assert cover(field, states, (0, 0), x, max_terms=2).contains(x).all()
    with pytest.raises(NotProvedError, match="at most 1 terms"):
        cover(field, states, (0, 0), x, max_terms=1)


@pytest.mark.parametrize(
    "points", [np.zeros((5, 2)), np.empty((0, 2)), [(1e-9, 0), (np.nan, 1)], [(1e6, 1e6)]]
)
def test_cover_gives_a_region_for_useless_points(points):
    states = make_states("x y")
    region = cover(parse_field(VAN_DER_POL, states), states, (0, 0), points)
    assert region.contains((0, 0))


def test_eight_states_get_a_quartic_V_that_holds_most_of_a_run():
    field, states, x = trajectories(chain(4), [(1, 0, -1, 0.5, 0, 1, 0.3, 0)], 10)
    region = cover(field, states, [0] * 8, x, max_terms=35)  # One too few for a full ellipsoid.
    assert region.contains(x).mean() > 0.75
    assert sympy.total_degree(region.V) == 4
    assert_sound(region, chain(4), 60)


def test_many_states_get_an_ellipsoid():
    states = make_states(None, 12)
    f = [f"-x{i + 1} + x{(i + 1) % 12 + 1}**2 + 0.001" for i in range(12)]
    region = cover(parse_field(f, states), states, [0] * 12, np.eye(12) / 10)
    assert region.volume > 0
    assert_sound(region, f, 30)


@pytest.mark.parametrize(
    ("f", "V", "level", "width", "named"),
    [
        ("-x", "(x - 5)**2", 1, 1e7, 5),
        ("-x", "x**2", 100, 1e14, 5),
        ("1e14 - x", "(x - 1e14)**2", 100, 2e14, 1e14 + 5),
        ("0.21 - sin(x)", "(x - 0.2116)**2", 0.01, 1e4, 0.2116),
    ],
)
def test_a_wide_box_does_not_excuse_a_false_equilibrium(f, V, level, width, named):
    states = make_states(["x"])
    record = {"V": V, "level": level, "box": [[-width, width]], "equilibrium": [named]}
    with pytest.raises(NotProvedError):
        reprove(Region.from_record(record, states), parse_field([f], states))


def test_a_wide_box_keeps_the_equilibrium_that_was_asked_for():
    region = attraction(["-x*(x - 1)*(x + 0.1*x**2 - 2)"], [(-5000, 5000)], equilibrium=1.7)
    assert region.equilibrium == pytest.approx([3 * math.sqrt(5) - 5], rel=1e-14)


def test_a_jump_outside_the_box_does_no_harm():
    f = [f"{rate}*(2 + sign(x - 2))" for rate in ("y", "(z - x)", "-z - y")]
    assert attraction(f, [(-1, 1)] * 3, "x**2 + y**2 + z**2").level > 0.9


@pytest.mark.parametrize("holding", [None, [[0.01] * 4]])
def test_the_search_is_stopped_on_long_series(holding):
    f = ["-x - (x + y + z + w)**20", "-y", "-z", "-w"]
    with pytest.raises(NotProvedError, match="stopped on the long series"):
        attraction(f, [(-0.1, 0.1)] * 4, holding=holding, progress=lambda _: True)


def test_the_equilibrium_is_found_in_a_very_narrow_box():
    box, V = [(0.79202997, 0.79211997)], "(x - 0.792059968430677)**2"
    region = region_of_attraction(["3 - exp(x) - x"], ["x"], box, V=V)
    assert region.contains([0.79206])
