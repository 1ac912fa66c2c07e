"""Records as a laboratory makes them: a release, hidden states, physical laws, and a user's equations."""

import pickle

import numpy as np
import pytest

import lyapsr
from lyapsr.systems import System, generate
from tests.reference.lab_records import CASES, fits_each_well

strict = pytest.mark.filterwarnings("error::lyapsr.LyapSRWarning")
tolerant = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
T = np.linspace(0, 20, 400)


def noisy(y, noise=0.003):
    return y + noise * np.random.default_rng(0).standard_normal(np.shape(y))


@pytest.fixture(scope="module")
def two_modes():
    return CASES["two modes"].fit(0)


@strict
@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in ("a wait of 15", "two modes", "a motor coasts")]
)
def test_each_record_gives_its_law_without_a_warning(name):
    model = CASES[name].fit(0)
    assert CASES[name].is_right(model, 1, 1), model
    assert (model.region is not None) == CASES[name].has_region


def test_a_motors_friction_is_viscous_only_because_that_is_stable():
    """A drag of w**2 follows this record slightly better, and would speed up a motor that turns backwards."""
    with pytest.warns(lyapsr.LyapSRWarning, match=r"beyond the data decided .* diverges from \(-") as caught:
        model = CASES["a motor coasts"].fit(0)
    assert len(caught) == 1
    assert CASES["a motor coasts"].is_right(model, 1, 1), model
    assert model.region is not None


@tolerant
@pytest.mark.usefixtures("without_enlarging")
def test_the_advice_for_two_wells_gives_a_region_for_each():
    assert fits_each_well(0)


def test_modes_add_up_to_the_signal_and_are_found_from_it(two_modes):
    assert CASES["two modes"].is_right(two_modes, 1, 1)
    other = 0.3 * np.exp(-0.15 * T) * np.sin(3 * T) - np.exp(-0.3 * T) * np.sin(8.3 * T)
    start = two_modes.initial_state(other[:60], T[:60])
    np.testing.assert_allclose(two_modes.observe(two_modes.simulate(start, T))[:, 0], other, atol=0.01)


def test_the_signal_alone_is_a_release_from_rest(two_modes):
    y = two_modes.observe(two_modes.simulate([0.7], [0, 0.002]))[:, 0]
    np.testing.assert_allclose(y, 0.7, atol=1e-7)


def test_outputs_are_saved_and_pickled(two_modes, tmp_path):
    two_modes.save(tmp_path / "model.json")
    assert lyapsr.load(tmp_path / "model.json") == two_modes == pickle.loads(pickle.dumps(two_modes))
    assert two_modes.outputs != two_modes.states[:1]


@tolerant
@pytest.mark.usefixtures("without_proof", "without_advice")
def test_the_release_is_not_sought_when_told_so():
    y = noisy(np.exp(-np.maximum(T - 4, 0) / 3))
    assert lyapsr.fit(y, T, order=1, library=["x1"]).report.fitted[0][0] == pytest.approx(4, abs=0.1)
    assert lyapsr.fit(y, T, find_release=False, order=1, library=["x1"]).report.fitted == ((0, 20),)


@pytest.mark.parametrize("y", [np.sign(np.sin(T)), np.exp(-2 * (T % 4))], ids=["square wave", "pulses"])
def test_a_driven_motion_does_not_pass_as_a_decay(y):
    with pytest.raises((lyapsr.NotStableError, lyapsr.InputError)):
        lyapsr.fit(noisy(y), T, order=1, library=lyapsr.polynomial(2))


@pytest.mark.usefixtures("without_proof")
def test_a_left_out_order_stays_one_and_names_the_better_one():
    with pytest.warns(lyapsr.LyapSRWarning, match="Pass order=2"):
        model = lyapsr.fit(noisy(np.exp(-T) + np.exp(-T / 5)), T, library=lyapsr.polynomial(2))
    assert model.order == 1


@pytest.mark.usefixtures("without_proof")
def test_parameters_that_the_data_cannot_tell_apart_are_named():
    system = System(["-k*x/m"], "x", parameters={"k": 1, "m": 1})
    with pytest.warns(lyapsr.LyapSRWarning, match="cannot tell k and m apart"):
        model = lyapsr.fit(noisy(np.exp(-T / 4)), T, system=system)
    assert model.parameters["k"] / model.parameters["m"] == pytest.approx(0.25, rel=0.01)


@strict
@pytest.mark.usefixtures("without_proof")
def test_a_library_finds_the_term_that_a_system_lacks():
    data = generate(System(["v", "-3*x - 0.3*v - x**3"], "x v", outputs=["x"]), [(1.5, 0)], T, noise=0.005)
    system = System(["v", "-k*x - d*v"], "x v", outputs=["x"], parameters={"k": 4, "d": (0.5, 0, 2)})
    model = lyapsr.fit(data, system=system, library=lyapsr.polynomial(3))
    assert model.parameters == pytest.approx({"k": 3, "d": 0.3}, rel=0.01)
    assert [(each.term, round(each.value, 1)) for each in model.report.estimates] == [("x**3", -1)]
    assert "\nError of a free simulation: 1." in str(model).split("\n\n")[0]
