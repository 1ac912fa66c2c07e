"""The two promises: released programs keep working, and what a release saved opens whole."""

import argparse
import dataclasses
import inspect
import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import lyapsr
from lyapsr import cli
from lyapsr.systems import PENDULUM, generate

FOLDER = Path(__file__).parent / "released"
NAMES = json.loads((FOLDER / "names.json").read_bytes())
FLAGS = json.loads((FOLDER / "flags.json").read_bytes())
MODELS = ["own_terms", "program", "second_order"]


def breaks(name):
    """The ways in which a program that uses this released name would now fail."""
    home, _, attribute = name.rpartition(".")
    found = getattr(pkgutil.resolve_name(home), attribute, None)
    if found is None:
        return [f"{name} is gone"]
    fields = {field.name for field in dataclasses.fields(found)} if dataclasses.is_dataclass(found) else ()
    faults = [
        f"{name}.{member} is gone"
        for member in NAMES[name].get("members", ())
        if member not in fields and not hasattr(found, member)
    ]
    if "parameters" in NAMES[name]:
        released, now = dict(NAMES[name]["parameters"]), inspect.signature(found).parameters
        positional = [key for key, kind in released.items() if kind == "POSITIONAL_OR_KEYWORD"]
        faults += [f"{name} has no {key}=" for key in released if key not in now]
        if [key for key, p in now.items() if p.kind == p.POSITIONAL_OR_KEYWORD] != positional:
            faults.append(f"{name} has other positional arguments")
        faults += [
            f"{name} requires {key}="
            for key, p in now.items()
            if p.kind == p.KEYWORD_ONLY and p.default is p.empty and key not in released
        ]
    return faults


def flag_breaks(parser):
    [commands] = [a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    faults = []
    for command, flags in FLAGS.items():
        actions = (commands[command] if command else parser)._actions
        for flag, released in flags.items():
            if not any(
                flag in (action.option_strings or [action.dest])
                and set(released["spellings"]) <= set(action.option_strings)
                and action.nargs == released["nargs"]
                and (action.choices is None or set(released["choices"] or [None]) <= set(action.choices))
                for action in actions
            ):
                faults.append(f"{command} {flag}")
    return faults


def test_every_released_name_is_kept():
    assert [fault for name in NAMES for fault in breaks(name)] == []


def test_a_removed_name_member_or_argument_is_noticed(monkeypatch):
    monkeypatch.delattr(lyapsr.metrics, "has_true_terms")
    monkeypatch.delattr(lyapsr.Model, "simulate")
    monkeypatch.setattr(lyapsr.metrics, "coefficient_error", lambda truth, model: 0)
    monkeypatch.setattr(lyapsr.metrics, "coefficient_table", lambda model, *, terms: 0)
    assert [fault for name in NAMES for fault in breaks(name)] == [
        "lyapsr.Model.simulate is gone",
        "lyapsr.metrics.coefficient_error has other positional arguments",
        "lyapsr.metrics.coefficient_table has no library=",
        "lyapsr.metrics.coefficient_table requires terms=",
        "lyapsr.metrics.has_true_terms is gone",
    ]


def test_every_released_flag_is_kept_and_a_removed_one_is_noticed():
    parser = cli._parser()
    assert flag_breaks(parser) == []
    parser._actions[:] = [action for action in parser._actions if "--version" not in action.option_strings]
    assert flag_breaks(parser) == [" --version"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_opens_whole(name, tmp_path):
    stored = json.loads((FOLDER / f"{name}.json").read_bytes())
    loaded = lyapsr.load(FOLDER / f"{name}.json")
    unpickled = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for model in (loaded, unpickled):
        assert model.region.level == stored["region"]["level"]
        assert model.region.contains(model.equilibrium)
        assert "Proved" in model.summary()
        assert "Proved" in str(model.region)
        start = np.add(model.equilibrium, 0.05)
        assert model.simulate(start, [0, 60])[-1] == pytest.approx(model.equilibrium, abs=1e-6)
        model.save(tmp_path / "again.json")
        again = json.loads((tmp_path / "again.json").read_bytes())
        for key in stored.keys() - {"version", "written_by", "checksum", "report"}:
            assert again[key] == stored[key]
        # The sentence about the proof is written anew, from the proof that has just been made.
        for key in stored["report"].keys() - {"proof"}:
            assert again["report"][key] == stored["report"][key]
    assert (loaded.f, loaded.V, loaded.region) == (unpickled.f, unpickled.V, unpickled.region)
    assert cli.main(["verify", str(FOLDER / f"{name}.json")]) == 0


def test_other_released_objects_unpickle():
    kept = pickle.loads((FOLDER / "results.pickle").read_bytes())
    assert kept["system"] == PENDULUM
    assert generate(kept["system"], t=kept["data"].t[0]).samples == pytest.approx(kept["data"].samples)
    assert isinstance(kept["data"], lyapsr.Data)
    assert kept["library"] == lyapsr.polynomial(2) + lyapsr.trigonometric() + ["exp(-x1)"]
    assert isinstance(kept["verdict"], lyapsr.Verdict)
    assert kept["verdict"].status == "weak"
    assert "no proof: V fails" in repr(kept["grid"])
    assert kept["region"].contains([[1.0, 0.0], [2 * np.pi, 0.0]]).tolist() == [True, False]
    assert kept["study"].cells[0].model.region.contains([1.0, 1.0])
    assert len(kept["study"].summary()) == 1
    assert isinstance(kept["error"], lyapsr.NotStableError)
