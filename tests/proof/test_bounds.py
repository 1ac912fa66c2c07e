"""Bounds on driven plants, against their exact range."""

import numpy as np
import pytest

from lyapsr import NotProvedError, Region, region_of_attraction
from lyapsr.core.budget import Budget
from lyapsr.core.expressions import to_text
from lyapsr.proof.attraction import reprove
from tests.reference.networks import network, resonant_plant

HEATER = ["v", "0.000301*u - 0.00041714*T - 0.068*v + 0.01018"]
TANKS = ["0.4*u - 0.5*sqrt(a)", "0.5*sqrt(a) - 0.45*sqrt(b)"]


def assert_bounds(region, exact, factor):
    """The target holds the exact range, and is at most this factor wider."""
    target, exact = np.array(region.target), np.array(exact)
    assert np.all(target[:, 0] <= exact[:, 0])
    assert np.all(target[:, 1] >= exact[:, 1])
    assert np.all(np.ptp(target, axis=1) <= factor * np.ptp(exact, axis=1))


def proved_again(region):
    return reprove(Region.from_record(region.to_record(), region.states), region.equations, Budget())


@pytest.mark.parametrize("plant", [*map(network, [0, 2, 7, 11, 23]), *map(resonant_plant, [2, 3])])
def test_a_network_or_a_resonant_plant_gets_about_its_exact_range(plant):
    region = region_of_attraction(plant.f, plant.names, uncertain={"u": plant.input_range})
    assert_bounds(region, plant.exact, 1.15)
    assert proved_again(region) == region


def test_lags_ten_thousand_apart_are_bounded_in_a_snug_box():
    f, box = ["(u - x)/1000", "10*(x - y)"], [(-0.5, 1.5)] * 2
    region = region_of_attraction(f, "x y", box, uncertain={"u": (0, 1)})
    assert_bounds(region, [(0, 1), (0, 1)], 1.03)
    assert region.volume > 0.9 * 2**2


def test_a_static_nonlinearity_before_a_resonance_costs_nothing():
    region = region_of_attraction(["v", "tanh(3*u) - x - 0.4*v"], "x v", uncertain={"u": (-5, 5)})
    reach = 1 / np.tanh(np.pi * 0.2 / (2 * np.sqrt(1 - 0.2**2)))
    assert reach < region.target[0][1] < 1.05 * reach


def test_a_heater_s_certificate_fits_on_one_line():
    region = region_of_attraction(HEATER, "T v", uncertain={"u": (0, 100)})
    assert len(to_text(region.V)) < 70
    at_rest = np.array([0.01018, 0.04028]) / 0.00041714
    assert region.target[0] == pytest.approx(at_rest, abs=0.01 * np.ptp(at_rest))


def test_tanks_are_bounded_from_empty_and_their_V_can_be_passed_back():
    options = {"names": "a b", "box": [(0, 60), (0, 80)], "uncertain": {"u": (1.5, 6)}}
    region = region_of_attraction(TANKS, **options, holding=[[0, 0], [30, 5]])
    assert region.contains([[0, 0], [30, 5], [-1e-9, 5]]).tolist() == [True, True, False]
    exact = np.outer([0.8, 0.4 / 0.45], [1.5, 6]) ** 2
    assert_bounds(region, exact, 1.03)
    assert_bounds(region_of_attraction(TANKS, **options, V=region.V), exact, 1.03)


def test_tanks_that_push_back_on_each_other_are_bounded():
    first, second = "sign(a - b)*sqrt(abs(a - b))", "sign(b - c)*sqrt(abs(b - c))"
    f = [f"u - {first}", f"{first} - {second}", f"{second} - sqrt(c)"]
    region = region_of_attraction(f, "a b c", uncertain={"u": (0.5, 1)})
    assert_bounds(region, np.outer([3, 2, 1], [0.25, 1]), 1.05)


def test_a_population_is_kept_off_extinction():
    region = region_of_attraction(["n*(1 - n) - u*n"], "n", [(0, 3)], uncertain={"u": (0, 0.5)})
    assert_bounds(region, [(0.5, 1)], 1.03)
    assert region.contains([0.1, 2.5]).all()


def test_a_state_that_no_signal_reaches_gets_a_narrow_range():
    region = region_of_attraction(
        ["u - x + x*y", "-y"], "x y", [(-3, 3), (-0.5, 0.5)], uncertain={"u": (-1, 1)}
    )
    assert 1 < region.target[0][1] < 1.05
    assert 0 < region.target[1][1] < 1e-3


def test_a_box_that_is_too_small_is_named_as_the_cause():
    with pytest.raises(NotProvedError, match="The box is too small: .* but one is in -?\\d.* <= x <= "):
        region_of_attraction(["v", "u - x - 0.2*v"], "x v", [(-3, 3)] * 2, uncertain={"u": (-1, 1)})


def test_an_integrator_needs_a_box():
    with pytest.raises(NotProvedError, match="No box could be chosen .* Pass a box"):
        region_of_attraction(["u"], "x", uncertain={"u": (-1, 1)})
