"""Claims with a target, attacked with the worst signals under an integrator that is not the package's."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sympy

from lyapsr import InputError, NotProvedError, Region, region_of_attraction
from lyapsr.core.budget import Budget
from lyapsr.core.exact_numbers import decimals
from lyapsr.core.expressions import numeric, numeric_jacobian
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse_field
from lyapsr.proof.attraction import reprove
from lyapsr.proof.search.regions import find_region
from tests.reference.plants import runge_kutta

DUFFING = ["v", "0.4996*u - 0.4945*x - 0.0681*v - 1.978*x**3 + 0.0174*x**2 - 0.181*x**2*v - 0.0027"]
LINE = [(-2, 2)]


def field(f, names, signals=()):
    states = make_states(names)
    return parse_field(f, states, others=tuple(map(sympy.Symbol, signals))), states


def cover(f, names, near, points, **uncertain):
    points = np.reshape(points, (-1, len(near))).astype(float)
    return find_region(
        *field(f, names, uncertain), decimals(near), Budget(), holding=points, uncertain=uncertain
    )


def prove(f, names="x", signals=None, **record):
    """A claim that is written down, by default about x**2 <= 1."""
    record = {"V": "x**2", "level": 1, "box": [[-2, 2]], "equilibrium": [0]} | record
    rates, states = field(f, names, signals or {})
    return reprove(Region.from_record(record | {"uncertain": signals or {}}, states), rates, Budget())


def edge_starts(region, count=40):
    """The equilibrium, and the points of highest V among many in the region."""
    points = np.random.default_rng(0).uniform(*np.transpose(region.box), (20_000, len(region.states)))
    points = points[region.contains(points)]
    heights = numeric([region.V], region.states)(points)[:, 0]
    return np.vstack([region.equilibrium, points[np.argsort(heights)[-count:]]])


def trajectories(rate, x, step, steps):
    path = [x]
    for _ in range(steps):
        path.append(runge_kutta(lambda x, _: rate(x), path[-1], step))
    return np.array(path)


def assert_obeyed(region, paths):
    """`paths` is `(times, starts, states)`, and the first start is the equilibrium."""
    low, high = np.transpose(region.target)
    in_target = ((low <= paths) & (paths <= high)).all(axis=2)
    assert region.contains(paths[:: 1 + len(paths) // 300]).all()
    assert in_target[-len(paths) // 10 :].all()
    assert in_target[:, 0].all()


def worst_paths(region, f, step, steps):
    """At every moment, the signals take whichever of a grid of values raises V most."""
    rates, states = field(f, region.states, region.uncertain)
    function = numeric(rates, (*states, *map(sympy.Symbol, region.uncertain)))
    slope = numeric_jacobian([region.V], states)
    grids = np.meshgrid(*(np.linspace(low, high, 7) for low, high in region.uncertain.values()))
    options = np.stack([grid.ravel() for grid in grids], axis=1)

    def rate(x):
        x = np.maximum(x, np.transpose(region.box)[0].clip(max=0) * 10)  # A tank's level is not below 0.
        pairs = np.concatenate(
            [np.tile(x, (len(options), 1, 1)), np.tile(options[:, None], (1, len(x), 1))], axis=2
        )
        fields = function(pairs)
        return fields[(fields * slope(x)[:, 0]).sum(axis=2).argmax(axis=0), np.arange(len(x))]

    return trajectories(rate, edge_starts(region), step, steps)


@pytest.fixture(scope="module")
def duffing():
    return region_of_attraction(DUFFING, "x v", [(-1.6, 1.6), (-1.8, 1.8)], uncertain={"u": (-0.1, 0.1)})


def test_the_driven_duffing_bound_is_close_to_what_the_worst_input_reaches(duffing):
    paths = worst_paths(duffing, DUFFING, 0.1, 2_000)
    assert_obeyed(duffing, paths)
    assert 0.66 < np.abs(paths[-200:, :, 0]).max() < np.abs(duffing.target[0]).max() < 1.2 * 0.682
    assert "-0.1 <= u <= 0.1, however they vary in time" in repr(duffing)


def test_a_second_proof_refuses_what_the_worst_input_contradicts(duffing):
    f = field(DUFFING, "x v", "u")[0]
    assert reprove(Region.from_record(duffing.to_record(), duffing.states), f, Budget()) == duffing
    for forgery in (
        replace(duffing, target=((-0.68, 0.68), duffing.target[1])),
        replace(duffing, target=None),
        replace(duffing, target=tuple((x, x) for x in duffing.equilibrium)),
        replace(duffing, uncertain={"u": (-0.1, 0.13)}),
        replace(duffing, uncertain={}, equations=None),
        replace(duffing, equilibrium=(0.9, 0.0)),
        replace(duffing, level=2 * duffing.level),
    ):
        with pytest.raises(NotProvedError):
            reprove(forgery, f, Budget())


def test_changing_a_range_in_place_voids_the_proof():
    region = prove(["u - x"], signals={"u": [-0.1, 0.1]}, target=[[-0.2, 0.2]])
    assert repr(region).startswith("Proved")
    region.uncertain["u"] = (-9.0, 9.0)
    assert repr(region).startswith("Claimed")


@pytest.mark.parametrize(
    ("f", "names", "near", "points", "uncertain", "step"),
    [
        (["sin(3*u) - x*exp(k)"], "x", [0], [2.5], {"u": (-1, 1), "k": (0, 1)}, 0.03),
        (["v", "max(-1, min(u, 1)) - k*x - v"], "x v", [0, 0], [4, 0], {"u": (-3, 3), "k": (0.9, 1.1)}, 0.08),
        (
            ["0.4*u - 0.5*sqrt(a)", "0.5*sqrt(a) - 0.45*sqrt(b)"],
            "a b",
            [9, 100 / 9],
            [20, 9],
            {"u": (1.5, 6)},
            1.5,
        ),
        (["1e-4*v", "1e8*u - 4e12*x - 1e4*v"], "x v", [0, 0], [1e-3, 1e5], {"u": (-1, 1)}, 1e-5),
    ],
)
def test_signals_may_enter_in_any_way_and_in_any_units(f, names, near, points, uncertain, step):
    region = cover(f, names, near, points, **uncertain)
    assert np.all(region.contains(points))
    assert_obeyed(region, worst_paths(region, f, step, 400))


def test_a_shared_equilibrium_is_the_target():
    f = ["v", "-k*sin(x) - v"]
    region = region_of_attraction(f, "x v", [(-3, 3)] * 2, holding=[2, 0], uncertain={"k": (0.9, 1.1)})
    assert region.target == ((0, 0), (0, 0))
    assert np.abs(worst_paths(region, f, 0.1, 400)[-1]).max() < 1e-5


def test_the_level_and_target_of_a_given_V():
    region = region_of_attraction(["u - x + x**3"], "x", LINE, V="x**2 + 7", uncertain={"u": (-0.1, 0.1)})
    inner, outer = sorted(np.roots([1, 0, -1, 0.1]))[1:]
    assert inner < region.target[0][1] < 1.03 * inner
    assert 0.99 * outer**2 < region.level - 7 < outer**2


@pytest.mark.parametrize(
    ("f", "names", "u", "message"),
    [
        (["u - tanh(x)"], "x", (-1.5, 1.5), "No bounded region exists .* u = -1.5 held constant"),
        (["v", "u - sin(x) - v"], "x v", (0, 1.1), "No bounded region exists .* u = 1.1 held constant"),
        (["v", "u - x"], "x v", (-0.1, 0.1), "a simulation, which is no proof"),
        # Stable for each constant u, and pumped like a swing by one that varies.
        (["v", "-u*x - 0.05*v"], "x v", (0.7, 1.3), "a simulation, which is no proof"),
    ],
)
def test_no_bounded_region_is_told_apart_from_none_found(f, names, u, message):
    with pytest.raises(NotProvedError, match=message):
        region_of_attraction(f, names, [(-5, 5)] * len(f), uncertain={"u": u})


def test_a_poor_V_shows_nothing_about_the_equations():
    with pytest.raises(NotProvedError, match="does not show that no bounded region exists"):
        region_of_attraction(
            ["v", "u - x - v"], "x v", [(-3, 3)] * 2, "x**2 + 9*v**2", uncertain={"u": (-0.1, 0.1)}
        )


@pytest.mark.parametrize(
    "escape",
    [
        "3*exp(-((x - 0.61803)**2 + (u - 0.0314)**2)/1e-9)",  # at one state and one input
        "u*1e3*exp(-(x + 0.7071)**2/1e-12)",  # affine in u
        "sign(x - 0.5) - sign(x - 0.5000001)",  # between two jumps
        "max(0, 1 - 1e7*abs(x - 0.4))",
        "1e-30/(x - 0.01)",  # undefined inside the target
        "0*log(u + 0.1)",  # undefined at the end of the range
    ],
)
def test_planted_escapes_are_not_proved(escape):
    claim = {"signals": {"u": [-0.1, 0.1]}, "target": [[-0.2, 0.2]]}
    assert prove(["u - x"], **claim).level == 1
    states = make_states("x")
    f = parse_field([f"u - x + {escape}"], states, others=[sympy.Symbol("u")], exactly=True)
    with pytest.raises(NotProvedError):
        reprove(replace(prove(["u - x"], **claim), equations=None), f, Budget())


def sliding_paths(region, force, friction, step, steps):
    """Semi-implicit Euler, in which friction takes away at most the speed that there is."""
    x, v = edge_starts(region).T
    path = []
    for _ in range(steps):
        free = v + step * force(x, v)
        v = np.sign(free) * np.maximum(np.abs(free) - step * friction, 0)
        path.append([x := x + step * v, v])
    return np.moveaxis(path, 1, 2)


def test_a_pendulum_with_dry_friction_ends_in_its_sticking_band():
    region = region_of_attraction(["w", "-sin(q) - 0.3*w - 0.1*sign(w)"], "q w", [(-3, 3)] * 2)
    assert region.contains([2, 0])
    assert math.asin(0.1) < region.target[0][1] < 2 * math.asin(0.1)
    assert_obeyed(region, sliding_paths(region, lambda q, w: -np.sin(q) - 0.3 * w, 0.1, 0.001, 30_000))


@pytest.mark.parametrize(
    ("force", "friction", "rest", "start", "band"),
    [
        ("-4.001*x - 0.0203*v", 0.0998, 0, (2, 0), 0.0998 / 4.001),
        ("-28.09*x + 3.09", 0.2, 3.09 / 28.09, (3, 0), 0.2 / 28.09),
        ("63.9*sin(x) - 0.004*v*abs(v)", 0.1, math.pi, (math.pi + 1.5, 0), 0.1 / 63.9),
        ("-4e-8*x", 1e-4, 0, (2e5, 0), 2_500),
        ("-4*x - v", 50, 0, (0.04, 2), 12.5),
    ],
)
def test_the_target_is_about_the_band_in_which_friction_holds(force, friction, rest, start, band):
    region = cover(["v", f"{force} - {friction}*sign(v)"], "x v", [rest, 0], start)
    assert region.contains(start)
    low, high = np.array(region.target[0]) - rest
    assert -1.2 * band < low < -band < band < high < 1.2 * band


def test_sticking_is_not_taken_for_convergence():
    f, claim = ["v", "-x - v - 0.1*sign(v)"], {"V": "3*x**2 + 2*x*v + 2*v**2", "box": [[-2, 2]] * 2}
    assert prove(f, "x v", **claim, equilibrium=[0, 0], target=[[-0.2, 0.2]] * 2)
    for target in (None, [[0, 0]] * 2, [[-0.0999, 0.0999], [-1, 1]]):
        with pytest.raises(NotProvedError):
            prove(f, "x v", **claim, equilibrium=[0, 0], target=target)
    # Only sign(0) = 0 would let this one rest.
    with pytest.raises(NotProvedError):
        prove(["1e-9*sign(x) - x"], target=[[0, 0]])


def test_one_state_with_friction_stops_or_slides():
    assert cover(["-1.002*w - 339.5*sign(w)"], "w", [0], [460]).target == ((0, 0),)
    sliding = cover(["10 - w - 2*sign(w)"], "w", [10], [-3, 9])
    assert (sliding.equilibrium, sliding.target, sliding.contains([-3])[0]) == ((8,), None, True)


@pytest.mark.parametrize(("rate", "floor"), [("-0.01*sqrt(h)", 0), ("-0.01002*sqrt(h - 5.003)", 5.003)])
def test_a_tank_empties(rate, floor):
    for region in (
        region_of_attraction([rate], "h", [(0, 31)]),
        cover([rate], "h", [floor], [floor - 0.1, 30]),
    ):
        assert (region.equilibrium, region.target) == ((floor,), None)
        assert region.contains([floor - 1e-9, floor, 30]).tolist() == [False, True, True]


def test_two_tanks_empty_and_a_driven_one_may():
    assert cover(["-0.05*sqrt(a)", "0.05*sqrt(a) - 0.04*sqrt(b)"], "a b", [0, 0], [9, 4]).target is None
    low, high = region_of_attraction(["u - sqrt(h)"], "h", [(0, 9)], uncertain={"u": (0, 2)}).target[0]
    assert (low, high) == (0, pytest.approx(4.05, abs=0.05))


def test_a_tank_that_may_be_pumped_dry_is_not_proved():
    claim = {"box": [[0, 2]], "target": [[0, 0.5]]}
    assert prove(["u - sqrt(x)"], signals={"u": [0, 0.1]}, **claim)
    with pytest.raises(NotProvedError):
        prove(["u - sqrt(x)"], signals={"u": [-1e-12, 0.1]}, **claim)


@pytest.mark.parametrize(
    ("f", "start", "near"),
    [
        (["-x", "x - 0.4*y", "0.4*y"], (1, 0, 0), (0, 0, 1)),
        (["0.5*z - 2*x*y", "0.5*z - 2*x*y", "2*x*y - 0.5*z"], (1, 0.7, 0), (0.5256, 0.2256, 0.4744)),
    ],
)
def test_noisy_starts_converge_at_their_own_sums(f, start, near):
    region = cover(f, "x y z", near, start)
    starts = start + np.random.default_rng(0).normal(0, 0.003, (30, 3))
    assert region.contains(starts).all()
    assert not region.contains(np.add(near, [0, 0, 0.2]))
    rate = numeric(*field(f, "x y z"))
    paths = trajectories(rate, np.vstack([edge_starts(region, 20), starts]), 0.1, 600)
    assert_obeyed(region, paths)
    assert np.abs(rate(paths[-1])).max() < 1e-8
    assert "one equilibrium with the same conserved value" in repr(region)
    assert (
        reprove(Region.from_record(region.to_record(), region.states), field(f, "x y z")[0], Budget())
        == region
    )


def test_false_claims_about_sums_are_refused():
    claim = {"box": [[-2, 2], [-3, 3]], "equilibrium": [0, 0], "target": [[-0.5, 0.5], [-0.7, 0.7]]}
    claim["conserved"] = {"x + y": [-0.1, 0.1]}
    assert prove(["-x", "x"], "x y", **claim)
    for f, change, message in [
        (["-x", "1.000000001*x"], {}, "do not conserve"),
        (["-x", "x"], {"conserved": {"x + y": [-0.9, 0.9]}}, "target holds|V falls"),
        (["-x", "x"], {"conserved": {"x + y": [0.1, 0.2]}}, "out of its range"),
        (["-x", "x"], {"conserved": {"(x + y)**2": [0, 0.01]}}, "sum of states"),
        # Three equilibria for each sum, all of them in the target.
        (["-x*(x - 0.1)*(x - 0.2)", "x*(x - 0.1)*(x - 0.2)"], {}, "one equilibrium"),
    ]:
        with pytest.raises(NotProvedError, match=message):
            prove(f, "x y", **claim | change)


def test_a_line_of_equilibria_is_named_as_the_reason():
    with pytest.raises(NotProvedError, match="whole curve"):
        cover(["-0.5*s*i", "0.5*s*i - 0.1*i"], "s i", [0.007, 0], [[0.99, 0.01], [0.2, 0.5]])


def test_arrhenius_terms_in_kelvin():
    rate = "7.2e10*exp(-8750/T)*c"
    f = [f"1 - c - {rate}", f"350 - T + 209*{rate} + 2.092*(290 - T)"]
    region = region_of_attraction(f, "c T", [(0, 1.2), (280, 380)], holding=[[0.8, 320], [1, 300]])
    assert region.contains([[0.8, 320], [1, 300]]).all()
    ends = trajectories(numeric(*field(f, "c T")), edge_starts(region), 0.02, 1_000)[-1]
    assert ends == pytest.approx(np.tile(region.equilibrium, (len(ends), 1)), rel=1e-5)


def test_a_system_s_parameters_take_their_values_unless_they_are_uncertain():
    f, states = field(["b*u - a*x"], "x", "abu")
    system = SimpleNamespace(f=f, states=states, inputs=(sympy.Symbol("u"),), parameters={"a": 2.0, "b": 0.5})
    assert region_of_attraction(system, box=LINE, uncertain={"u": (-1, 1)}).target[0][1] == pytest.approx(
        0.255, 0.02
    )
    wider = region_of_attraction(system, box=LINE, uncertain={"u": (-1, 1), "a": (1, 3)})
    assert wider.target[0][1] == pytest.approx(0.51, 0.02)
    with pytest.raises(InputError, match="The input u has no range"):
        region_of_attraction(system, box=LINE)


@pytest.mark.parametrize(
    ("uncertain", "message"),
    [
        ([("u", (0, 1))], "must be a dict"),
        ({"u": (1, 0)}, "low <= high"),
        ({"u": (0, math.inf)}, "finite"),
        ({"u": 0.1}, "finite"),
        ({"u": (0, 1), "x": (0, 1)}, "x is a state"),
        ({"u": (0, 1), "k": (0, 1)}, "k, which is not in f"),
        ({"u": (0, 1), "sin": (0, 1)}, "cannot name"),
        ({}, "unknown name 'u'"),
    ],
)
def test_bad_ranges_are_refused(uncertain, message):
    with pytest.raises(InputError, match=message):
        region_of_attraction(["u - x"], "x", LINE, uncertain=uncertain)


def test_a_state_may_cross_a_zero_at_which_it_rests_under_the_middle_signal():
    """Zero is no edge, as it is for a population."""
    region = cover(["0.3*u - 0.3*x - 2*x**3"], "x", [0.130483], [-2, 2], u=(-2, 2))
    assert region.contains([-2, 2]).all()
    assert region.target[0] == pytest.approx((-0.595, 0.595), abs=0.05)


def test_a_bound_is_found_between_the_points_and_the_linearisations_reach():
    """A stop keeps x below 11.5, while it diverges from below -10.6."""
    f = ["0.00269*u*x + 0.0087*u - 0.01218*x - 0.082*max(x - 10, 0)"]
    region = cover(f, "x", [5.240963855], [0.31, 11.42], u=(0.4, 6.48))
    assert 11.4 < region.target[0][1] < 15
