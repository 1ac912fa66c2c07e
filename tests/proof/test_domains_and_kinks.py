"""Where f has no slope or no value, the prover gives no verdict that needs one."""

import pytest

import lyapsr
from lyapsr.systems import System

BOX = [(-2, 2)] * 2


@pytest.mark.parametrize(
    "f",
    [["max(2*x, -x) - y", "max(10*x, 0.5*x)"], ["x/2 + 1.5*abs(x) - y", "5.25*x + 4.75*abs(x)"]],
)
def test_a_stable_focus_with_a_kink_is_not_called_unstable(f):
    """The mean of its two Jacobians has the eigenvalues 0.25 ± 2.3i."""
    with pytest.raises(lyapsr.NotProvedError) as refusal:
        lyapsr.region_of_attraction(f, "x y", BOX, V="x**2 + y**2")
    assert "is unstable" not in str(refusal.value)
    with pytest.raises(lyapsr.NotProvedError, match="has a kink, and so no linearisation"):
        lyapsr.region_of_attraction(f, "x y", BOX)


@pytest.mark.parametrize("rate", ["x + x*abs(x)", "x + max(x, 1) - 1"])
def test_a_slope_that_is_continuous_at_the_equilibrium_still_decides(rate):
    with pytest.raises(lyapsr.NotProvedError, match="is unstable: the linearisation has the eigenvalue 1,"):
        lyapsr.region_of_attraction([rate, "-y"], "x y", BOX)


@pytest.mark.parametrize("rate", ["x*sqrt(k)*sqrt(j)", "x*log(k)*log(j)"])
def test_two_imaginary_factors_do_not_make_a_real_rate(rate):
    with pytest.raises(lyapsr.NotProvedError, match="is not defined for . = -1"):
        lyapsr.region_of_attraction([rate], "x", BOX[:1], uncertain={"k": (-1, -1), "j": (-1, -1)})
    with pytest.raises(lyapsr.LyapSRError):
        lyapsr.region_of_attraction(System([rate], "x", parameters={"k": -1, "j": -1}), box=BOX[:1])
    with pytest.raises(lyapsr.LyapSRError):
        lyapsr.region_of_attraction([rate.replace("k", "-1").replace("j", "-1")], "x", BOX[:1])
