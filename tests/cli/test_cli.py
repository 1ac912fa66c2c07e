import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lyapsr
from lyapsr import demo
from lyapsr.cli import main

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
EXAMPLE = str(NOTEBOOKS / "simulated_ring_down.csv")
SAVED = Path(__file__).parents[1] / "released" / "format_1.json"
T = np.arange(80) * 0.1


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(name, x, header="time,level"):
    noise = np.random.default_rng(0).normal(0, 1e-3, len(T))
    np.savetxt(name, np.column_stack([T, x + noise]), delimiter=",", header=header, encoding="utf-8")
    return name


def test_fit_saves_a_model_that_verifies(capsys):
    options = "--time time --columns deflection --start 1 --stop 7 --order 2 --out model.json --plot fit.png"
    assert main(["fit", EXAMPLE, *options.split()]) == 0
    printed, said = capsys.readouterr()
    model = lyapsr.load("model.json")
    assert str(model) in printed
    assert "Cropped to 301 of 401" in said
    assert model.predict([10, 0]) == pytest.approx([0, -650], rel=0.02)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["verify", "model.json"]) == 0
    assert "Proved to converge" in capsys.readouterr().out


def test_several_files_and_the_options_of_the_model(capsys):
    files = [record("a.csv", 2 + np.exp(-T)), record("b.csv", 2 - np.exp(-T))]
    options = "--time 0 --columns 1 --names h --terms tanh(h) --equilibrium 2 --max-terms 2 --out m.json"
    assert main(["fit", *files, *options.split()]) == 0
    model = lyapsr.load("m.json")
    assert (model.names, model.equilibrium, len(model.report.starts)) == (("h",), (2.0,), 2)
    assert "polynomial(1) + ['tanh(h)']" in capsys.readouterr().out


def test_verify_trusts_no_stored_verdict(capsys):
    saved = json.loads(SAVED.read_bytes())
    unstable = saved | {"f": [saved["f"][0], saved["f"][1].replace("- 1.2", "+ 1.2")]}
    for changed, reason in ((unstable, "unstable"), (saved | {"region": None}, "claims no region")):
        Path("model.json").write_text(json.dumps(changed))
        assert main(["verify", "model.json"]) == 1
        printed, said = capsys.readouterr()
        assert reason in said
        assert "Proved" not in printed


def test_growth_is_reported_as_not_stable(capsys):
    assert main(["fit", record("a.csv", np.exp(T / 2)), "--out", "model.json"]) == 3
    assert "pass --no-constrain." in capsys.readouterr().err
    assert not Path("model.json").exists()
    assert main(["fit", "a.csv", "--no-constrain", "--out", "model.json"]) == 1
    assert lyapsr.load("model.json").predict([2.0]) == pytest.approx([1.0], rel=1e-3)


def test_a_model_without_a_proof_is_saved_and_exits_with_1(monkeypatch):
    monkeypatch.setattr("lyapsr._fit.fit", lambda *_, **__: lyapsr.load(SAVED, prove=False))
    assert main(["fit", EXAMPLE, "--out", "model.json"]) == 1
    assert lyapsr.load("model.json").region is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv", "absent.csv does not exist"),
        ("fit a.csv --columns flow", "The columns are 0: 'time', 1: 'level'"),
        ("fit a.csv --start 99", "--start and --stop leave 0 samples"),
        ("fit a.csv --time-limit -1", "above 0"),
        ("fit a.csv --terms exec(level)", "unknown name 'exec'"),
        ("fit a.csv --degree 5000", "5,001 terms"),
        ("fit a.csv --out a.csv", "would overwrite"),
        ("fit a.csv --out absent/model.json", "folder that exists"),
        ("fit a.csv --plot fit.doc", "must end in"),
        ("verify a.csv", "no lyapsr model"),
        ("verify absent.json", "cannot be read"),
        ("notebooks a.csv", "is a file"),
        ("notebooks a.csv/inside", "Not a directory"),
    ],
)
def test_bad_input_is_one_message_and_exit_code_2(capsys, arguments, message):
    before = Path(record("a.csv", np.exp(-T))).read_bytes()
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert Path("a.csv").read_bytes() == before


def test_remedies_name_flags(capsys):
    Path("a.csv").write_text("".join(f"0{i + 1}/03/2024,{1 / (i + 1)}\n" for i in range(9)))
    assert main(["fit", "a.csv"]) == 2
    assert "Pass --day-first if the day comes before the month, or --no-day-first." in capsys.readouterr().err


@pytest.mark.parametrize("command", ["", "fit", "verify", "notebooks"])
def test_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert "exit codes" in capsys.readouterr().out


def test_notebooks_overwrites_nothing(capsys):
    assert main(["notebooks", "new/course"]) == 0
    assert {"06_your_own_data.ipynb", "simulated_ring_down.csv"} <= set(os.listdir("new/course"))
    Path("new/course/06_your_own_data.ipynb").write_text("mine")
    Path("new/course/simulated_ring_down.csv").unlink()
    assert main(["notebooks", "new/course"]) == 0
    assert Path("new/course/06_your_own_data.ipynb").read_text() == "mine"
    assert Path("new/course/simulated_ring_down.csv").read_bytes() == Path(EXAMPLE).read_bytes()
    assert "Kept your" in capsys.readouterr().out


def test_notebooks_does_not_wait_for_sympy():
    script = "import sys; from lyapsr.cli import main; main(['notebooks', 'new']); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "Copied" in output
    assert "sympy" not in output.split()


def test_the_real_program_on_an_ascii_terminal():
    command = [sys.executable, "-m", "lyapsr", "fit", record("a.csv", np.exp(-T), "t,θ (°)")]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0, done.stderr
    assert "\\u03b8' = -" in done.stdout


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setattr("lyapsr.core.budget._QUIET_SECONDS", 0)
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=terminal: answer)
        assert main(["fit", record("a.csv", np.exp(-T))]) == 0
        assert ("\r\x1b[K" in capsys.readouterr().err) == terminal


def test_the_demo(capsys):
    demo.main()
    assert "Proved" in capsys.readouterr().out
    assert Path("demo.png").stat().st_size > 10_000


def test_the_example_file_is_what_its_script_makes():
    made = runpy.run_path(str(NOTEBOOKS / "make_example.py"))["example"]()
    assert Path(EXAMPLE).read_text(encoding="utf-8") == made
    assert made.startswith("# SIMULATED")
