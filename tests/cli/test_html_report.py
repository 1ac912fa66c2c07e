"""`lyapsr fit --html`, and the refusal that names the columns."""

import base64
import hashlib
import html
import re
from pathlib import Path

import numpy as np
import pytest

import lyapsr
from lyapsr.cli import main

T = np.arange(60) * 0.1
NOISE = np.random.default_rng(0).normal(0, 1e-3, (2, len(T)))
LINEAR = ["--degree", "1", "--order", "1"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, header, *columns):
    np.savetxt(name, np.column_stack([T, *columns]), delimiter=",", header=header, comments="")


def test_the_report_holds_the_source_the_check_and_the_model_and_keeps_text_as_text():
    label, name = "<script>alert(1)</script> (<i>)", "a&lt;b.csv"
    write(name, f"t,{label}", np.exp(-T) + NOISE[0])
    write("other.csv", "t,y", 2 * np.exp(-1.5 * T) + NOISE[1])
    assert main(["fit", name, *LINEAR, "--validate", "other.csv", "--html", "report.html"]) == 0
    page = Path("report.html").read_text(encoding="utf-8")
    digest = hashlib.sha256(Path(name).read_bytes()).hexdigest()
    for part in (label, name, digest, "Checked on other.csv", "Not passed", "Proved", "--html report.html"):
        assert html.escape(part) in page
    assert not re.search("<script|<i>", page)
    addresses = re.findall(r'(?:src|href)="([^"]*)"', page)
    kinds = [address.partition(";")[0] for address in addresses]
    assert kinds == ["data:image/png", "data:image/png", "data:application/json"]
    Path("model.json").write_bytes(base64.b64decode(addresses[-1].partition(",")[2]))
    assert lyapsr.load("model.json", prove=False).predict([1.0]) == pytest.approx([-1], rel=0.01)


def test_the_report_never_replaces_the_data(capsys):
    write("a.csv", "t,x", np.exp(-T))
    assert main(["fit", "a.csv", "--html", "a.csv"]) == 2
    assert "would overwrite" in capsys.readouterr().err


def test_a_refusal_names_the_columns_that_were_taken(capsys):
    write("a.csv", "t,distance,roll", np.exp(T / 2) + NOISE[0], np.exp(-T) + NOISE[1])
    assert main(["fit", "a.csv", *LINEAR]) == 3
    message = capsys.readouterr().err
    assert "columns 'distance', 'roll'" in message
    assert "with --columns, and any that drive them with --inputs" in message
