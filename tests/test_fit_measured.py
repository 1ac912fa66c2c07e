"""`fit` on other people's measurements, against their published figures."""

import pytest

import lyapsr
from benchmarks import measured as cases

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")


@pytest.mark.parametrize("library", [cases.PENDULUM_LIBRARY, None], ids=["given", "default"])
def test_pendulum(measured, library):
    model, (stiffness, first, second) = cases.pendulum(measured, library)
    assert stiffness == pytest.approx(64.2, rel=0.01)
    assert first <= 0.05
    assert second <= 0.14
    assert model.report.coverage >= 0.95


def test_torsion_wheel(measured):
    model, (frequency, error) = cases.torsion(measured)
    assert frequency == pytest.approx(3.259, rel=0.01)
    assert error < 0.1
    assert model.region is not None


def test_rlc_circuit(measured):
    model, (frequency, damping) = cases.rlc(measured)
    assert frequency == pytest.approx(56_983, rel=0.01)
    assert damping == pytest.approx(13_502, rel=0.03)
    assert model.region is not None


def test_sloshing(measured):
    model, (frequency, error) = cases.sloshing(measured)
    assert frequency == pytest.approx(7.814, rel=0.01)
    assert error < 0.0171
    assert model.region is not None


def test_the_flag_does_not_settle(measured):
    with pytest.raises(lyapsr.NotStableError):
        cases.flag(measured)
