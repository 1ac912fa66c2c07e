"""`fit` on other people's measurements, against their published figures."""

import pytest
import sympy

import lyapsr
from tests.reference import measured_decays as cases
from tests.reference.driven_records import cascaded_tanks
from tests.reference.verdicts import laws_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning"),
    pytest.mark.usefixtures("without_advice", "without_enlarging"),
]


@pytest.mark.parametrize(
    ("library", "limits"),
    [(cases.PENDULUM_LIBRARY, (0.05, 0.14)), (None, (0.025, 0.08))],
    ids=["given", "default"],
)
def test_pendulum(measured, library, limits):
    model, (stiffness, first, second) = cases.pendulum(measured, library)
    assert stiffness == pytest.approx(64.2, rel=0.01)
    assert first <= limits[0]
    assert second <= limits[1]
    assert model.report.coverage >= 0.95
    assert "sine" in laws_of(model)


def test_torsion_wheel(measured):
    model, (frequency, error) = cases.torsion(measured)
    assert frequency == pytest.approx(3.259, rel=0.01)
    assert error < 0.1
    assert laws_of(model) == {"polynomial", "sign"}
    assert model.region is not None


def test_rlc_circuit(measured):
    model, (frequency, damping) = cases.rlc(measured)
    assert frequency == pytest.approx(56_983, rel=0.01)
    assert damping == pytest.approx(13_502, rel=0.03)
    assert not laws_of(model)
    assert model.region is not None


def test_sloshing(measured):
    model, (frequency, error) = cases.sloshing(measured)
    assert frequency == pytest.approx(7.814, rel=0.01)
    assert error < 0.0171
    assert laws_of(model) == {"polynomial"}
    assert model.region is not None


@pytest.mark.usefixtures("without_proof")
def test_a_ship_waits_is_pushed_and_rolls(measured):
    model, (release, error) = cases.ship(measured)
    assert laws_of(model) <= {"polynomial", "Abs"}
    assert 24 < release < 29
    assert error < 0.01


@pytest.mark.usefixtures("without_proof")
def test_a_motor_coasts_against_dry_friction(measured):
    model, (_, error) = cases.motor(measured)
    assert error < 0.065
    assert model.f[0].has(sympy.sign)


@pytest.mark.usefixtures("without_proof")
def test_a_tank_is_filled_and_drains(measured):
    model, (_, level, error) = cases.tank(measured)
    assert laws_of(model) == {"root"}
    assert error < 0.06
    assert level == pytest.approx(508, abs=5)


def test_cascaded_tanks_with_no_settings(measured):
    record = cascaded_tanks(measured)
    model = record.fit()
    assert record.errors(model)[0] < 0.55
    assert model.output_bounds[0][1] == 10


def test_the_flag_does_not_settle(measured):
    with pytest.raises(lyapsr.NotStableError):
        cases.flag(measured)
