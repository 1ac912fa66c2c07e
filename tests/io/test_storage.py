import json
import math
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr import InputError, LyapSRWarning, Model, systems
from lyapsr.core.library import combine
from lyapsr.core.parsing import parse
from lyapsr.io import storage
from lyapsr.model import file_content
from lyapsr.report import Estimate, Report, Rival, Round

SAVED = Path(__file__).parents[1] / "released"
STATES = sympy.symbols("θ E")
TERMS = [
    parse(term, STATES)
    for term in (
        *(
            "1",
            "θ",
            "θ*E**2",
            "(θ - 0.1)*(E + 1e-7)",
            "(θ - pi)**3",
            "exp(-θ/3)",
            "exp(1)*θ",
            "sqrt(1 + E**2)",
        ),
        *(
            "θ/(0.3 + E)",
            "abs(θ)*θ",
            "sign(E)",
            "tanh(2.5*E)",
            "log(1 + θ**2)",
            "θ**0.5",
            "1/θ**2",
            "E**(1/3)",
        ),
    )
]
FULL_REPORT = Report(
    "fit",
    "time limit",
    objective=np.float64(0.1) + 0.2,
    gap=math.inf,
    estimates=(Estimate("θ", "θ", -1e-300, None),),
    starts=((1.0, 2.0),),
    rivals=(Rival(("a", "b"), 1.5),),
    rounds=(Round(("θ",), "θ**2", 1.0, "refuted", (0.5, 0.25), "[\n1,  2\n]"),),
    notes=('°C "quoted" \\ \udcff',),
)


@pytest.fixture(scope="module")
def model():
    """Custom terms, and an equilibrium that is no exact number."""
    system = systems.System(["1.2 - 0.2*x - exp(-x)"], ["x"], step=0.2, samples=150)
    with pytest.warns(lyapsr.LyapSRWarning, match="diverges from"):
        return lyapsr.fit(systems.generate(system, [[0.0], [9.0]]), library=["1", "x", "exp(-x)"])


@pytest.fixture
def path(tmp_path, model):
    model.save(tmp_path / "model.json")
    return tmp_path / "model.json"


def edit(path, change):
    record = json.loads(path.read_bytes())
    change(record)
    path.write_text(json.dumps(record))


def test_a_proved_model_comes_back_equal(model, path):
    loaded = lyapsr.load(path)
    assert loaded.region is not None
    assert loaded == model
    assert loaded.summary() == model.summary()
    assert file_content(loaded) == path.read_bytes()


def test_a_model_of_the_program_comes_back_equal(tmp_path):
    system = systems.System(["-(x - 0.3) - 0.5*(x - 0.3)**3"], ["x"], start=[2.0], step=0.05, samples=80)
    data = systems.generate(system, derivatives="exact")
    model = lyapsr.fit_miqcp(
        data, library=lyapsr.polynomial(3), lyapunov_library=lyapsr.polynomial(2), equilibrium=[0.3]
    )
    model.save(tmp_path / "model.json")
    assert model.region is not None
    assert lyapsr.load(tmp_path / "model.json") == model


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.dictionaries(st.sampled_from(TERMS), st.floats(-1e300, 1e300, allow_subnormal=False), max_size=5))
def test_every_digit_and_term_survives(tmp_path, terms):
    rate = combine(terms.values(), list(terms))
    model = Model(STATES, (rate, -rate), rate, (0.1, -0.0), None, FULL_REPORT, ("Angle <b>",), 2)
    model.save(tmp_path / "model.json")
    assert lyapsr.load(tmp_path / "model.json") == model
    json.loads((tmp_path / "model.json").read_bytes(), parse_constant=pytest.fail)


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_each_format_version_still_loads(version):
    path = SAVED / f"format_{version}.json"
    assert json.loads(path.read_bytes())["version"] == version
    model = lyapsr.load(path)
    assert (model.names, model.labels, model.order) == (
        ("Deflection", "Deflection_dot"),
        ("Deflection (mm)",),
        2,
    )
    assert model.predict([2.0, 1.0]) == pytest.approx([1, -83.2], rel=0.01)
    assert model.region.contains([12, 0])
    assert not model.report.warnings


def test_models_pickle_and_export(model):
    assert model.region.contains([1.0])
    assert pickle.loads(pickle.dumps(model)) == model
    assert r"e^{- x}" in model.to_latex()
    assert solve_ivp(model.to_function(), (0, 100), [1.0], rtol=1e-8).y[0, -1] == pytest.approx(
        5.9875, abs=0.01
    )


def test_another_layout_is_no_edit(model, path):
    path.write_bytes(json.dumps(json.loads(path.read_bytes()), sort_keys=True).encode("utf-16"))
    assert lyapsr.load(path) == model


@pytest.mark.parametrize(
    "change",
    [
        lambda record: record.update(f=[f"-({record['f'][0]})"]),
        lambda record: record.update(V=f"-({record['V']})"),
        lambda record: record.update(equilibrium=[5.0]),
        lambda record: record["region"].update(level=1e9),
        lambda record: record["region"].update(level=1e4, box=[[-1e3, 1e3]]),
    ],
)
@pytest.mark.parametrize("forge", [False, True])
def test_a_false_claim_loses_its_region(path, change, forge):
    def falsify(record):
        change(record)
        if forge:
            del record["checksum"]
            record["checksum"] = storage.checksum(record)

    edit(path, falsify)
    with pytest.warns(LyapSRWarning) as caught:
        loaded = lyapsr.load(path)
    assert "could not be proved again" in str(caught[-1].message)
    assert loaded.region is None
    assert loaded.report.coverage is None
    assert "Proved" not in loaded.summary()


def test_a_true_claim_keeps_its_region_but_not_the_stored_verdict(model, path):
    def change(record):
        record["region"]["level"] /= 2
        record["report"]["proof"] = "Proved everywhere."

    edit(path, change)
    with pytest.warns(LyapSRWarning, match="edited"):
        loaded = lyapsr.load(path)
    assert loaded.region == replace(model.region, level=model.region.level / 2)
    assert f"V <= {loaded.region.level!r}" in str(loaded)
    assert "everywhere" not in str(loaded)


def test_without_the_proof_there_is_no_region(model, path):
    loaded = lyapsr.load(path, prove=False)
    assert (loaded.f, loaded.region) == (model.f, None)
    assert "prove=False" in str(loaded)


def test_loading_runs_no_code(path):
    code = f"__import__('pathlib').Path({str(path.with_name('touched'))!r}).touch()"
    saved = path.read_bytes()
    for change in ({"f": [code]}, {"V": code}, {"states": [code]}):
        path.write_text(json.dumps(json.loads(saved) | change))
        with pytest.raises(InputError, match="damaged"):
            lyapsr.load(path)
    assert os.listdir(path.parent) == ["model.json"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: "[1, 2]", "no lyapsr model"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "version 4.*Upgrade"),
        (lambda text: text.replace('"version": 3', '"version": 0'), "version must be"),
        (lambda text: text.replace('"order": 1', '"order": 1, "f": ["-x"]'), "given twice"),
        (lambda text: text.replace('"order": 1,', ""), "lacks the entry 'order'"),
        (lambda text: text.replace('"order": 1', '"order": 2'), "order must be"),
        (lambda text: text.replace('"gap"', '"gape"'), "unknown entry 'gape'"),
        (lambda text: text.replace('"level"', '"lever"'), "needs V, level"),
    ],
)
def test_a_damaged_or_newer_file_says_so(path, change, message):
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        lyapsr.load(path)


def places(record, place=()):
    entries = record.items() if isinstance(record, dict) else enumerate(record[:1])
    for key, value in entries:
        yield (*place, key)
        if isinstance(value, dict | list):
            yield from places(value, (*place, key))


def test_any_entry_of_the_wrong_kind_gives_an_input_error_or_a_printable_model(path):
    saved = path.read_bytes()
    refused = 0
    for *parents, key in places(json.loads(saved)):
        for wrong in (None, True, "x", -1, 10**400, math.nan, [], [[]], {}):
            inner = record = json.loads(saved)
            for parent in parents:
                inner = inner[parent]
            inner[key] = wrong
            path.write_text(json.dumps(record))
            try:
                assert Model(**storage.read_claim(path)[0]._asdict()).summary()
            except InputError:
                refused += 1
    assert refused > 200


def test_a_failed_save_leaves_the_old_file(model, path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        replace(model, labels=("other",)).save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["model.json"]


def test_saving_keeps_a_link_and_the_permissions(model, path):
    path.chmod(0o600)
    path.with_name("link.json").symlink_to(path)
    replace(model, labels=("other",)).save(path.with_name("link.json"))
    assert lyapsr.load(path, prove=False).labels == ("other",)
    assert path.stat().st_mode & 0o777 == 0o600


def test_places_that_cannot_be_used(model, tmp_path):
    for place in (tmp_path, tmp_path / "absent" / "model.json", None):
        with pytest.raises(InputError):
            model.save(place)
        with pytest.raises(InputError):
            lyapsr.load(place)


def test_an_edited_equation_is_not_rounded_into_a_stable_one(path):
    region = {"level": 1, "box": [[-2, 2]]}
    edit(path, lambda r: r.update(f=["0.3*x - 0.1*x - 0.2*x"], V="x**2", equilibrium=[0], region=region))
    with pytest.warns(LyapSRWarning):
        loaded = lyapsr.load(path)
    assert (loaded.f, loaded.region) == ((0,), None)


def test_a_driven_model_in_format_2_still_loads():
    model = lyapsr.load(SAVED / "format_2_driven.json")
    assert (model.inputs[0].name, model.hold) == ("pump", "step")
    assert (*model.delays, *model.parameters.values()) == pytest.approx((3.2, 0.2, 0.4), rel=0.01)
    assert model.observe([1.0]).tolist() == [3]
    assert model.output_bounds[0] == pytest.approx((1, 5), abs=0.2)
    assert "holds all of -3 <= h <= 5" in str(model)
