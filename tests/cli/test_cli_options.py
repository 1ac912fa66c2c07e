"""The command line with hidden states, inputs, known equations and a second record."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from written_plants import TANKS, T, U, tanks_model

import lyapsr
from lyapsr import InputError
from lyapsr.cli import main
from lyapsr.io import user_text
from lyapsr.systems import System, generate

NOISE = np.random.default_rng(0).normal(0, 0.01, (2, len(T)))
KNOWN = """--equations "h1' = u - a*h1" "dh2/dt = a*h1 - c*h2"
--parameters a=1 c=0.5,0,2 --outputs 'min(h2, 2.5)'"""


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.csv", time=T, level=generate(TANKS, t=T, u=U).x[0][:, 0] + NOISE[0], pump=U)
    other = 1.2 * U[::-1]
    write("b.csv", pump=other, time=T, level=generate(TANKS, (1, 1), T, u=other).x[0][:, 0] + NOISE[1])


def write(name, **columns):
    np.savetxt(name, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns))


def run(command):
    return main(shlex.split(command))


def validation_error(printed):
    return float(re.search(r"after those: (\S+) \(root", printed)[1])


def test_known_equations_with_an_input_are_fitted_validated_and_verified(capsys):
    options = "--inputs pump --input-names u --hold step --delay 0 --first-state 0.5 0.5"
    assert run(f"fit a.csv {options} {KNOWN} --validate b.csv --out m.json --plot m.png") == 0
    printed = capsys.readouterr().out
    assert validation_error(printed) == pytest.approx(0.01, rel=0.3)
    assert "Warning: The input u spans 0 to 2.16" in printed
    assert "flatters" not in printed
    assert "The best linear model" in printed
    assert "Passed" in printed
    assert Path("m.png").read_bytes() != Path("m-validation.png").read_bytes()
    saved = json.loads(Path("m.json").read_bytes())
    assert saved["parameters"] == pytest.approx({"a": 1.5, "c": 0.4}, rel=0.03)

    assert run("verify m.json") == 0
    printed = capsys.readouterr().out
    assert "level = Min(h2, 2.5)" in printed.replace("min(", "Min(")
    assert re.search(r"Within the target, \S+ <= level <= 2.5\.", printed)
    for entry, forged in (("uncertain", {"u": [0, 50]}), ("uncertain", {}), ("target", [[0.4, 0.6], [1, 2]])):
        Path("m.json").write_text(json.dumps(saved | {"region": saved["region"] | {entry: forged}}))
        assert run("verify m.json") in (1, 2)
        assert "Proved" not in capsys.readouterr().out


def test_a_ring_down_needs_no_crop_and_no_order(capsys):
    spring = System(["v", "-9*x - 0.5*v"], "x v")
    free = generate(spring, (1, 0), T[:-20]).x[0][:, 0]
    write("a.csv", t=T, x=np.append(np.ones(20), free) + NOISE[0])
    write("b.csv", t=T, x=generate(spring, (0, 2), T).x[0][:, 0] + NOISE[1])
    assert (
        run("fit a.csv --degree 1 --stable-on -3 3 --validate b.csv --validate-samples 20 --out m.json") == 0
    )
    printed = capsys.readouterr().out
    assert "first 20 samples" in printed
    assert "give its release as --validate-start" in printed
    assert validation_error(printed) == pytest.approx(0.01, rel=0.3)
    model = lyapsr.load("m.json", prove=False)
    assert (model.order, model.report.stable_on[0]) == (2, (-3, 3))
    assert model.report.fitted[0][0] == pytest.approx(2, abs=0.2)
    assert run("verify m.json") == 0
    assert "The region is proved to hold -3.0 <= x <= 3.0" in capsys.readouterr().out


def test_flags_reach_the_fit_and_a_box_that_is_not_held_exits_with_1(monkeypatch, capsys):
    region = lyapsr.region_of_attraction(TANKS, box=[(-8, 8), (-20, 20)], uncertain={"u": (0, 2)})
    calls = []

    def fit(data, **options):
        calls.append(options)
        return tanks_model(region, stable_on=tuple(options.get("stable_on", ())))

    monkeypatch.setattr("lyapsr._fit.fit", fit)
    assert run("fit a.csv --inputs pump --stable-on 0 1 0 2 --validate a.csv") == 0
    assert "flatters the model" in capsys.readouterr().out
    assert run("fit a.csv --order 3 --no-find-release --delay auto 0.5 --stable-on 0 1 0 99") == 1
    assert [call.pop("feedthrough") for call in calls] == ["auto", "auto"]
    assert calls == [
        {"order": "auto", "stable_on": [(0, 1), (0, 2)]},
        {"order": 3, "find_release": False, "delay": ["auto", 0.5], "stable_on": [(0, 1), (0, 99)]},
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--stable-on 1 2 3", "--stable-on needs a low and a high end"),
        ("--hold step", "Name their columns with --inputs"),
        ("--inputs pump --delay soon", "in figures"),
        ("--inputs pump --columns pump", "in both --columns and --inputs"),
        ("--parameters a=1", "belong to known equations"),
        ("--equations \"x'' = -x\"", "as two such equations"),
        ('--equations "x\' = -k*x"', "list any --parameters"),
        ('--equations "x\' = __import__(x)"', "unknown name '__import__'"),
        ('--inputs pump --equations "x\' = v" "v\' = pump - x"', "what was measured with --outputs"),
        ("--validate-start 3", "Name its file with --validate"),
        (
            "--validate b.csv --validate-start 99",
            "--validate: b.csv: --validate-start and --validate-stop leave",
        ),
        ("--validate b.csv --validate-columns level", "Choose with --validate-columns"),
        ("--validate b.csv --validate-samples 150", "leaves none of 150"),
        ("--validate b.csv --out b.csv", "would overwrite"),
        ("--validate b.csv --plot m.png --out m-validation.png", "would overwrite"),
    ],
)
def test_bad_options_are_one_message(capsys, options, message):
    assert run(f"fit a.csv {options}") == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_typed_equations():
    found = user_text.parse_system(
        "x′ = v; dv/dt=-max(k*x, c)", "k=(1, −2, inf), c = 1e-3", "min(x, 1), v", "", ()
    )
    assert found == {
        "f": ["v", "-max(k*x, c)"],
        "names": ["x", "v"],
        "parameters": {"k": (1, -2, np.inf), "c": 0.001},
        "outputs": ["min(x, 1)", "v"],
    }
    for parameters, message in (
        ("k=0,5", "2 numbers"),
        ("k", "no guess"),
        ("k=1 k=2", "twice"),
        ("k=a", "figures"),
    ):
        with pytest.raises(InputError, match=message):
            user_text.parse_system("x' = -k*x", parameters, "", "", ())
