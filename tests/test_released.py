"""The two promises: released programs keep working, and what a release saved opens whole."""

import argparse
import dataclasses
import inspect
import json
import pickle
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
import sympy

import lyapsr
from lyapsr import cli
from lyapsr.core.budget import Budget
from lyapsr.proof.attraction import reprove
from lyapsr.systems import PENDULUM, generate

FOLDER = Path(__file__).parent / "released"
NAMES = json.loads((FOLDER / "names.json").read_bytes())
FLAGS = json.loads((FOLDER / "flags.json").read_bytes())
MODELS = ["own_terms", "program", "second_order"]

C624A6C = FOLDER / "c624a6c"
C624A6C_NAMES = json.loads((C624A6C / "names.json").read_bytes())
C624A6C_MODELS = ["conserved", "dead_time", "error_bars", "friction", "known_equations"]


def breaks(name, names=NAMES):
    """The ways in which a program that uses this released name would now fail."""
    home, _, attribute = name.rpartition(".")
    found = getattr(pkgutil.resolve_name(home), attribute, None)
    if found is None:
        return [f"{name} is gone"]
    fields = {field.name for field in dataclasses.fields(found)} if dataclasses.is_dataclass(found) else ()
    faults = [
        f"{name}.{member} is gone"
        for member in names[name].get("members", ())
        if member not in fields and not hasattr(found, member)
    ]
    if "parameters" in names[name]:
        released, now = dict(names[name]["parameters"]), inspect.signature(found).parameters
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


def flags_in_usage(usage):
    """The arguments that argparse's usage text shows, in the form of `flags.json`."""
    commands = {}
    for text in usage.split("usage: lyapsr ")[1:]:
        command, *words = text.split()
        arguments = " ".join(words)
        # An option is in square brackets, and its values may be in one more pair.
        option = r"\[(-(?:[^][]|\[[^][]*\])*)\]"
        flags = {}
        for group in re.findall(option, arguments):
            for alternative in group.split(" | "):
                flag, _, values = alternative.partition(" ")
                choices = values.strip("{}").split(",") if values.startswith("{") else None
                flags[flag] = {"spellings": [flag], "nargs": nargs_in_usage(values), "choices": choices}
        positional = re.sub(option, "", arguments).strip()
        flags[positional.split()[0]] = {"spellings": [], "nargs": nargs_in_usage(positional), "choices": None}
        commands[command] = flags
    return commands


def nargs_in_usage(values):
    if not values:
        return 0
    return "+" if values.endswith("...]") else None


def accepts_choices(action, choices):
    """Choices are compared as they are typed, since a usage text does not tell 1 from "1"."""
    return action.choices is None or set(map(str, choices or [None])) <= set(map(str, action.choices))


def flag_breaks(parser, released_flags=FLAGS):
    [commands] = [a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    faults = []
    for command, flags in released_flags.items():
        actions = (commands[command] if command else parser)._actions
        for flag, released in flags.items():
            if not any(
                flag in (action.option_strings or [action.dest, action.metavar])
                and set(released["spellings"]) <= set(action.option_strings)
                and action.nargs == released["nargs"]
                and accepts_choices(action, released["choices"])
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


def test_every_name_of_c624a6c_is_kept():
    assert [fault for name in C624A6C_NAMES for fault in breaks(name, C624A6C_NAMES)] == []


def test_every_flag_of_c624a6c_is_kept_and_a_removed_one_is_noticed():
    usage = (C624A6C / "flags.txt").read_text(encoding="utf-8")
    released = flags_in_usage(usage)
    read = {flag for flags in released.values() for flag in flags}
    assert read == {*re.findall(r"(?<=[\[ ])--?[a-z][a-z-]*", usage), "FILE", "model.json", "DIR"}
    parser = cli._parser()
    assert flag_breaks(parser, released) == []
    [commands] = [a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    actions = commands["fit"]._actions
    actions[:] = [action for action in actions if "--delay" not in action.option_strings]
    assert flag_breaks(parser, released) == ["fit --delay"]


def open_c624a6c(name, suffix):
    path = C624A6C / f"{name}.{suffix}"
    return lyapsr.load(path) if suffix == "json" else pickle.loads(path.read_bytes())


def assert_keeps(now, stored, place="model"):
    """Everything that was stored is still there. A later release may add fields, at any depth."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in now, f"{place}.{key} is gone"
            assert_keeps(now[key], value, f"{place}.{key}")
    elif isinstance(stored, list):
        assert len(now) == len(stored), place
        for index, value in enumerate(stored):
            assert_keeps(now[index], value, f"{place}[{index}]")
    else:
        assert now == stored, place


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["json", "pickle"])
@pytest.mark.parametrize("name", C624A6C_MODELS)
def test_a_model_of_c624a6c_opens_whole(name, suffix, tmp_path):
    stored = json.loads((C624A6C / f"{name}.json").read_bytes())
    model = open_c624a6c(name, suffix)

    symbols = {symbol.name: symbol for symbol in (*model.states, *model.inputs)}
    assert list(model.f) == [sympy.sympify(rate, locals=symbols) for rate in stored["f"]]
    assert sympy.expand(model.V - sympy.sympify(stored["V"], locals=symbols)) == 0
    assert list(model.names) == stored["states"]
    for key in ("inputs", "outputs"):
        assert list(map(str, getattr(model, key))) == stored[key]
    for key in ("equilibrium", "order", "labels", "parameters", "hold", "delays"):
        assert_keeps(getattr(model, key), stored[key], key)

    # The sentence about the proof is written anew, from the proof that has just been made.
    del stored["report"]["proof"]
    assert_keeps(dataclasses.asdict(model.report), stored["report"], "report")

    assert_keeps(model.region.to_record(), stored["region"], "region")
    assert reprove(model.region, model.f, Budget(), model.report).level == stored["region"]["level"]
    assert model.region.contains(model.equilibrium)
    assert "Proved" in str(model.region)
    assert "Proved" in model.summary()

    model.save(tmp_path / "again.json")
    for key in ("version", "written_by", "checksum"):
        del stored[key]
    assert_keeps(json.loads((tmp_path / "again.json").read_bytes()), stored)
    assert lyapsr.load(tmp_path / "again.json") == model


@pytest.mark.parametrize("name", C624A6C_MODELS)
def test_a_model_of_c624a6c_equals_its_pickle_and_is_verified(name):
    assert open_c624a6c(name, "json") == open_c624a6c(name, "pickle")
    assert cli.main(["verify", str(C624A6C / f"{name}.json")]) == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["json", "pickle"])
@pytest.mark.parametrize(
    ("name", "start", "end", "tolerance"),
    [
        ("conserved", [1.0, 0.0, 0.0], [0.0, 0.0, 1.0], 1e-6),
        ("error_bars", [1.0, 0.0], [0.0, 0.0], 1e-6),
        ("known_equations", [1.0, 0.0], [0.0, 0.0], 1e-6),
        # Friction holds the mass wherever the spring's force is below 0.1996.
        ("friction", [0.5, 0.0], [0.0, 0.0], 0.05),
    ],
)
def test_a_model_of_c624a6c_simulates(name, start, end, tolerance, suffix):
    assert open_c624a6c(name, suffix).simulate(start, [0, 60])[-1] == pytest.approx(end, abs=tolerance)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["json", "pickle"])
def test_a_driven_model_of_c624a6c_answers_a_step_after_its_dead_time(suffix):
    t = np.arange(200.0)
    pump = np.where(t < 10, 0.1, 0.5)
    gain = 0.0599 / 0.019967
    level = open_c624a6c("dead_time", suffix).simulate([0.1 * gain, 0.0], t, pump)[:, 0]
    # The step comes at 10, and the dead time is 5.99.
    assert level[:16] == pytest.approx(0.1 * gain, abs=1e-6)
    assert level[17] > 0.1 * gain + 0.005
    assert level[-1] == pytest.approx(0.5 * gain, rel=1e-4)


def test_a_pickled_model_keeps_its_alternatives():
    model = pickle.loads((Path(__file__).parent / "released" / "d0f59c5" / "model.pickle").read_bytes())
    assert len(model.alternatives) == 2
    assert "Proved" in str(model)


def test_a_pickled_model_keeps_an_exact_constant_in_its_equations():
    model = open_c624a6c("constant", "pickle")
    assert "sin(1)" in str(model.f[0])
    assert "Proved" in str(model)
    assert 0 < model.simulate([1.0], [0, 5])[-1, 0] < 0.1


def test_a_pickled_report_of_progress_opens():
    progress = pickle.loads((FOLDER / "progress.pickle").read_bytes())
    assert str(progress).startswith(progress.stage)
