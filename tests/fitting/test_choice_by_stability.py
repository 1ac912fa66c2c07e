"""Where stability, and not the data, decides a fit, the model says so, and `confidence=` allows for it."""

import re
import sys
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr import LyapSRWarning
from lyapsr.report import Covariance
from lyapsr.systems import System
from tests.reference.cases import BASIN_EDGE, limited_basin_record

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")


@cache
def first_decided_by_stability(*library):
    """The model of the first seed whose free fit is replaced, and that record."""
    for seed in range(20):
        data = limited_basin_record(seed)
        model = lyapsr.fit(data, library=list(library), order=1)
        if model.report.stability_cost > 0:
            return model, data
    raise AssertionError("Stability decided none of these fits.")


@pytest.fixture(scope="module", params=[["x", "x**3"], ["x", "x**2", "x**3"]], ids=["bent", "other terms"])
def decided(request):
    return (*first_decided_by_stability(*request.param), request.param)


def confidence_region(model):
    return lyapsr.region_of_attraction(model, box=[(-3, 3)], confidence=0.95, V="x**2")


def test_the_model_names_a_start_from_which_an_equally_good_one_escapes(decided):
    model, data, library = decided
    start = float(re.search(r"Stability beyond the data decided.* diverges from \((\S+)\)", str(model))[1])
    free = lyapsr.fit(data, library=library, order=1, constrain=False)
    assert np.isnan(free.simulate([start], [0, 50])[-1, 0])
    assert model.simulate([start], [0, 50])[-1, 0] == pytest.approx(0, abs=1e-3)
    assert "decided" not in str(free)


def test_the_confidence_region_stays_in_the_true_basin_also_after_a_save(decided, tmp_path):
    model, data, _ = decided
    assert model.region.contains([1.01 * BASIN_EDGE]).all()
    model.save(tmp_path / "model.json")
    for each in (model, lyapsr.load(tmp_path / "model.json")):
        with warnings.catch_warnings(action="error"):
            region = confidence_region(each)
        assert region.contains(data.samples).all()
        assert not region.contains([BASIN_EDGE]).any()


def test_a_rival_that_rests_elsewhere_widens_the_target():
    model, _ = first_decided_by_stability("x", "x**2", "x**3")
    shifted = replace(model.report.covariance, f=(f"{model.report.covariance.f[0]} + 0.1",))
    report = replace(model.report, rivals=(replace(model.report.rivals[0], covariance=shifted),))
    [(low, high)] = confidence_region(replace(model, report=report)).target
    assert low <= 0 < 0.094 < high < 0.15  # The rival rests at 0.094.


def test_the_region_ends_where_a_rival_is_not_defined():
    model, _ = first_decided_by_stability("x", "x**2", "x**3")
    root = Covariance(("a*(sqrt(x + 1) - 1)",), ("a",), ("a",), (-2.0,), ((1e-4,),), 100.0)
    report = replace(model.report, rivals=(replace(model.report.rivals[0], covariance=root),))
    region = confidence_region(replace(model, report=report))
    assert region.contains([-1.01, -0.9]).tolist() == [False, True]


def test_a_rival_that_cannot_be_covered_is_named():
    model, _ = first_decided_by_stability("x", "x**2", "x**3")
    [rival] = model.report.rivals
    growing = replace(rival.covariance, values=tuple(map(abs, rival.covariance.values)))
    for covariance in (growing, None):
        report = replace(model.report, rivals=(replace(rival, covariance=covariance),))
        with pytest.warns(LyapSRWarning, match=f"not proved for {re.escape(rival.equations[0])}, which"):
            confidence_region(replace(model, report=report))


def test_with_stable_on_the_claim_is_said_to_rest_on_the_user(decided):
    _, data, library = decided
    model = lyapsr.fit(data, library=library, order=1, stable_on=[(0, 2.4)])
    assert re.search(r"rests on your statement.* another, which diverges from \(2\.4\)", str(model))
    with pytest.warns(LyapSRWarning, match="rests on your statement, as stable_on"):
        confidence_region(model)


def test_a_coast_down_goes_on_as_friction():
    t = np.arange(0, 12.01, 0.04)
    coast = 6 * np.tan(1.15 - 0.05 * np.minimum(t, 9.5))
    speed = coast * np.minimum(1, (12 - t) / 2.5) + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    model = lyapsr.fit(speed, t, names=["v"], order=1)
    assert model.predict([[-9.0], [0.0], [9.0]])[:, 0] == pytest.approx([0.975, 0, -0.975], rel=0.02)
    assert not model.report.warnings
    assert "Stability decided how the terms go on beyond the data." in str(model)


@pytest.mark.parametrize("cubic", ["", "- 1e-7*a**3"], ids=["linear", "nonlinear"])
def test_two_beating_modes_are_not_said_to_escape_from_their_proved_region(cubic):
    """A short simulation from the operating range's corners ends on the rise of a beat."""
    f = ["v", f"-9.37*a + 0.367*b - d*v {cubic}", "w", "0.367*a - 9.37*b - d*w"]
    plant = System(f, "a v b w", parameters={"d": 0.006}, start=(1, 0, 0, 0))
    data = lyapsr.systems.generate(plant, t=np.arange(0, 60, 0.25))
    model = lyapsr.fit(data, system=plant)
    assert model.region is not None
    for start in re.findall(r"does not settle from \((.*?)\)", str(model)):
        assert not model.region.contains([float(value) for value in start.split(",")])


def test_a_fitted_focus_with_a_kink_is_not_called_unstable():
    f = ["max(2*x, -x) - y", "max(k*x, 0.5*x)"]
    plant = System(f, "x y", parameters={"k": 10}, start=(1, 1))
    data = lyapsr.systems.generate(plant, t=np.linspace(0, 30, 150))
    model = lyapsr.fit(data, system=plant, constrain=False, max_lyapunov_terms=3)
    assert "unstable" not in str(model)


def test_confidence_takes_a_system_whose_worked_out_numbers_were_rounded():
    t = np.linspace(0, 10, 60)
    cooling = solve_ivp(lambda _, T: (20 - T) / 3, (0, 10), [80], t_eval=t, rtol=1e-8).y[0]
    plant = System(["(room - T)/tau"], "T", parameters={"tau": 2, "room": 15})
    model = lyapsr.fit(cooling + np.random.default_rng(0).normal(0, 0.3, len(t)), t, system=plant)
    region = lyapsr.region_of_attraction(model, confidence=0.95)
    [(low, high)] = region.target
    assert 19 < low < 20 < high < 21
    assert "Proved for every model in the 95% confidence ellipsoid" in str(replace(model, region=region))


def test_a_gurobi_that_cannot_serve_is_said_to_be_replaced(monkeypatch):
    _, data = first_decided_by_stability("x", "x**3")
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.delitem(sys.modules, "lyapsr.miqcp.gurobi", raising=False)
    with pytest.warns(LyapSRWarning, match="SCIP was used because gurobipy is not installed"):
        model = lyapsr.fit(data, library=["x", "x**3"], order=1, solver="gurobi")
    assert model.report.solver == "scip"
