"""Regions for all models in a confidence ellipsoid, and how claims with a target are saved and shown."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy import stats
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr import InputError, LyapSRWarning, Model, NotProvedError, Region, cli, plots, region_of_attraction
from lyapsr.core.expressions import numeric, to_text
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse_field
from lyapsr.io.storage import checksum
from lyapsr.report import Covariance, Report
from lyapsr.systems import System, generate

FREEDOM = 50


def made_up(f, names, numbers, matrix, equilibrium, start):
    """A model as if it had been fitted, with these numbers and their covariance."""
    states, symbols = make_states(names), tuple(map(sympy.Symbol, numbers))
    values = dict(zip(symbols, map(sympy.Float, numbers.values()), strict=True))
    rates = tuple(rate.xreplace(values) for rate in parse_field(f, states, others=symbols))
    rows = tuple(map(tuple, np.asarray(matrix, dtype=float).tolist()))
    covariance = Covariance(tuple(f), tuple(numbers), tuple(numbers), tuple(numbers.values()), rows, FREEDOM)
    extent = tuple(map(tuple, np.sort([equilibrium, start], axis=0).T.tolist()))
    report = Report("fit", "converged", covariance=covariance, starts=(start,), extent=extent)
    return Model(states, rates, None, equilibrium, None, report)


def extreme_numbers(covariance, count=200):
    """Points on the surface of the 95% ellipsoid."""
    size = np.count_nonzero(np.diagonal(covariance.matrix))
    values, vectors = np.linalg.eigh(covariance.matrix)
    rays = np.random.default_rng(0).standard_normal((count, len(values)))
    rays *= (
        np.sqrt(size * stats.f.ppf(0.95, size, covariance.freedom)) / np.linalg.norm(rays, axis=1)[:, None]
    )
    return covariance.values + rays * np.sqrt(values.clip(0)) @ vectors.T


@pytest.fixture(scope="module")
def cooling():
    data = generate(System(["-0.1*(T - 21.3)"], "T", start=[80], step=0.2, samples=200), noise=0.3)
    model = lyapsr.fit(data)
    return data, replace(model, region=region_of_attraction(model, confidence=0.95))


def test_the_target_holds_the_equilibria_of_the_ellipsoid_and_not_those_of_its_box(cooling):
    data, model = cooling
    assert model.region.contains(data.samples).all()
    covariance, (low, high) = model.report.covariance, model.region.target[0]
    numbers = extreme_numbers(covariance)
    rests = -numbers[:, 0] / numbers[:, 1]
    assert low < rests.min() < 21.3 < rests.max() < high
    assert high - low < 1.1 * np.ptp(rests)


@pytest.mark.parametrize(
    ("f", "names", "numbers", "matrix", "equilibrium", "start"),
    [
        (
            ["v", "b - k*x - d*v"],
            "x v",
            {"k": 4.0, "d": 0.5, "b": 0.4},
            np.diag([1e-2, 1e-3, 1e-4]),
            (0.1, 0.0),
            (2.0, 1.0),
        ),
        (
            ["u - a*x/(x + K)"],
            "x",
            {"u": 0.5, "a": 2.0, "K": 1.5},
            [[0, 0, 0], [0, 0.0025, 0.0045], [0, 0.0045, 0.01]],
            (0.5,),
            (9.0,),
        ),
        (
            ["c + b*y - a*x", "-y"],
            "x y",
            {"a": 1.0, "b": 1.0, "c": 0.0},
            np.full((3, 3), 0.01),
            (0.0, 0.0),
            (2.0, 1.0),
        ),
    ],
)
def test_the_claim_holds_for_extreme_numbers(f, names, numbers, matrix, equilibrium, start):
    model = made_up(f, names, numbers, matrix, equilibrium, start)
    region, extremes = (
        region_of_attraction(model, confidence=0.95),
        extreme_numbers(model.report.covariance, 60),
    )
    symbols = tuple(map(sympy.Symbol, numbers))
    field = numeric(parse_field(f, model.states, others=symbols), (*model.states, *symbols))
    low, high = np.transpose(region.target)
    for first, settled in ((start, 95), (equilibrium, 0)):
        run = solve_ivp(
            lambda _, x: field(np.hstack([x.reshape(len(extremes), -1), extremes])).ravel(),
            (0, 60),
            np.tile(first, len(extremes)),
            t_eval=np.linspace(0, 60, 100),
            rtol=1e-8,
        )
        paths = run.y.T.reshape(100, len(extremes), -1)
        assert region.contains(paths).all()
        assert ((low <= paths[settled:]) & (paths[settled:] <= high)).all()


def test_a_fitted_floor_moves_the_edge_of_a_root():
    model = made_up(
        ["-a*sqrt(h - c)"], "h", {"a": 0.01, "c": 5.003}, np.diag([1e-8, 4e-4]), (5.003,), (30.0,)
    )
    region, floors = (
        region_of_attraction(model, confidence=0.95),
        extreme_numbers(model.report.covariance)[:, 1],
    )
    low, high = region.target[0]
    assert low < floors.min() < floors.max() < high < low + 1.1 * np.ptp(floors)
    assert "is 0 where its argument is negative" in repr(region)


def test_the_coefficient_to_blame_is_named():
    numbers = {"stiffness": 4.0, "damping": 0.02, "offset": 0.0}
    f = ["v", "offset - stiffness*x - damping*v"]
    model = made_up(f, "x v", numbers, np.diag([1e-6, 1e-4, 1e-8]), (0.0, 0.0), (2.0, 1.0))
    own = region_of_attraction(model, box=[(-3, 3), (-6, 6)], holding=[2, 1])
    with pytest.raises(NotProvedError, match="weakest on the coefficient of damping, which is 0.02 "):
        region_of_attraction(replace(model, region=own), confidence=0.95)


def test_a_region_that_the_error_bars_shrink_comes_with_a_warning():
    model = made_up(["c*x**3 - a*x"], "x", {"a": 1.0, "c": 0.0}, np.diag([1e-4, 1]), (0.0,), (3.0,))
    own = region_of_attraction(model, box=[(-4, 4)])
    with pytest.warns(LyapSRWarning, match="weakest on the coefficient of c,"):
        assert region_of_attraction(replace(model, region=own), confidence=0.95).contains([0.5])


def test_what_has_no_confidence_set_is_refused(cooling):
    model = cooling[1]
    for subject, confidence, message in [
        (replace(model, report=replace(model.report, covariance=None)), 0.95, "needs the covariance"),
        (["-x1"], 0.95, "needs the covariance"),
        (replace(model, f=(2 * model.f[0],)), 0.95, "equations were changed"),
        (model, 95, "between 0 and 1"),
        (model, 0, "above 0"),
    ]:
        with pytest.raises(InputError, match=message):
            region_of_attraction(subject, confidence=confidence)


@pytest.fixture(scope="module")
def disturbed(cooling):
    model = cooling[1]
    f = [f"{to_text(model.f[0])} + d"]
    return replace(model, region=region_of_attraction(f, "T", [(0, 90)], uncertain={"d": (0, 0.5)}))


def test_the_printed_model_says_what_was_proved(cooling, disturbed):
    text = repr(cooling[1])
    assert "approaches the target" in text
    assert "every model in the 95% confidence ellipsoid" in text
    assert "not the system that was measured" not in text
    # That share was of the region that the fit proved.
    assert "of the samples" not in text
    assert "0.0 <= d <= 0.5, however they vary in time, in T' = " in repr(disturbed)
    assert "Proved for this model, with d as given below: T stays between" in repr(disturbed)
    assert "approaches" not in repr(replace(disturbed, f=(2 * disturbed.f[0],)))


def test_claims_are_saved_and_proved_again(cooling, disturbed, tmp_path, capsys):
    for model in (cooling[1], disturbed):
        model.save(path := tmp_path / "model.json")
        loaded = lyapsr.load(path)
        assert (loaded, repr(loaded)) == (model, repr(model))
        assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
        assert cli.main(["verify", str(path)]) == 0
        assert repr(model.region) in capsys.readouterr().out


def scaled(matrix, factor):
    return (factor * np.array(matrix)).tolist()


@pytest.mark.parametrize(
    ("has_error_bars", "edit"),
    [
        (True, lambda region: region.update(target=[[21.2, 21.3]])),
        (True, lambda region: region.pop("target")),
        (True, lambda region: region.update(confidence=0.999)),
        (True, lambda region: region["covariance"].update(matrix=scaled(region["covariance"]["matrix"], 2))),
        (True, lambda region: region["covariance"].update(values=[2.1, -0.1])),
        (False, lambda region: region.update(uncertain={"d": [0, 0.6]})),
        (False, lambda region: region.update(f=["2.37 - 0.1*T + 0*d"])),
    ],
)
def test_an_edited_claim_is_refused(cooling, disturbed, tmp_path, has_error_bars, edit):
    (cooling[1] if has_error_bars else disturbed).save(path := tmp_path / "model.json")
    record = json.loads(path.read_text())
    del record["checksum"]
    edit(record["region"])
    path.write_text(json.dumps(record | {"checksum": checksum(record)}))
    with pytest.warns(LyapSRWarning, match="could not be proved again"):
        assert lyapsr.load(path).region is None
    assert cli.main(["verify", str(path)]) != 0


def test_an_ellipsoid_smaller_than_the_fit_s_is_not_loaded(cooling, tmp_path):
    model = cooling[1]
    covariance = replace(model.report.covariance, matrix=((0.0, 0.0), (0.0, 0.0)))
    replace(model, region=replace(model.region, covariance=covariance)).save(path := tmp_path / "model.json")
    with pytest.warns(LyapSRWarning, match="not that of the model's report"):
        assert lyapsr.load(path).region is None
    assert cli.main(["verify", str(path)]) != 0


@pytest.mark.parametrize(
    "damage",
    [
        {"target": [[1, 0]]},
        {"target": 3},
        {"confidence": None},
        {"covariance": {}},
        {"conserved": {"q": [0, 1]}},
    ],
)
def test_a_damaged_record_is_refused(cooling, damage):
    region = cooling[1].region
    with pytest.raises(InputError):
        Region.from_record(region.to_record() | damage, region.states)


def test_a_plain_record_has_only_the_first_format_s_entries():
    region = region_of_attraction(["-x"], "x", [(-1, 1)], V="x**2")
    assert list(region.to_record()) == ["V", "level", "box", "equilibrium", "holes"]


def test_plots_show_the_target(cooling, disturbed):
    friction = System(["v", "-x - v - 0.5*sign(v)"], "x v")
    region = region_of_attraction(friction, box=[(-3, 3)] * 2, holding=[2, 0])
    figures = [plots.proof(disturbed), plots.proof(friction, region=region), plots.proof(cooling[1])]
    for figure, label in zip(figures, ["target", "target", "target (smaller than its marker)"], strict=True):
        labels = [text.get_text() for text in figure.legends[0].get_texts()]
        assert label in labels
        assert any(each.startswith("proved region (of the model)") for each in labels)
    (outline,) = (patch for patch in figures[1].axes[0].patches if patch.get_label() == "target")
    assert pytest.approx(np.array(region.target)) == outline.get_bbox().get_points().T
