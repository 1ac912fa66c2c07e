import json
import re
import subprocess
import sys

import numpy as np
import pytest

import lyapsr


def verify(path):
    return subprocess.run([sys.executable, "-m", "lyapsr", "verify", path], capture_output=True, text=True)


def test_from_the_example_to_an_upload_and_a_model_that_verifies(lab, tmp_path):
    lab.open("06_your_own_data.ipynb")
    lab.run_all()
    lab.settled()
    lab.expect(lab.result).to_contain_text("(the default)")
    lab.expect(lab.result).to_contain_text("The free motion begins")
    lab.expect(lab.control("stable on")).to_be_hidden()
    lab.slide("degree of f", 1)
    lab.expect(lab.status).to_contain_text("settings have changed")
    lab.press("Solve")
    lab.expect(lab.result).to_contain_text("Library: polynomial(1)")
    lab.settled()

    lab.slide("degree of f", -1)
    lab.panel.get_by_text("Equations that you know").click()
    lab.type("equations", "x' = v\nv' = -k*x - c*v - d*x^3")
    lab.type("parameters", "k = 30\nc = 1, 0, 10\nd = 0.1")
    lab.type("outputs", "x")
    lab.press("Solve")
    lab.expect(lab.result).to_contain_text(re.compile(r"k = (39\.9|40\.0)"))
    lab.settled()
    for label in ("equations", "parameters", "outputs"):
        lab.type(label, "")

    minutes = np.arange(120) * 0.25
    degrees = 21.5 + 60 * np.exp(-minutes / 8) + np.random.default_rng(0).normal(0, 0.05, len(minutes))
    rows = "".join(f"{t:.2f};{x:.2f}\r\n".replace(".", ",") for t, x in zip(minutes, degrees, strict=True))
    (tmp_path / "tea.csv").write_bytes(
        f"Abkühlung\r\nZeit / min;Tee <b>1</b> / °C\r\n{rows}".encode("cp1252")
    )
    with lab.page.expect_file_chooser() as chooser:
        lab.press("Upload a file")
    chooser.value.set_files(tmp_path / "tea.csv")
    lab.expect(lab.panel.locator(".lyapsr-rows")).to_contain_text("Tee <b>1</b> / °C")
    lab.press("Solve")
    lab.expect(lab.result).to_contain_text("tea.csv")
    lab.settled()
    with lab.page.expect_download() as download:
        lab.result.get_by_role("link", name="Download this model").click()
    path = tmp_path / download.value.suggested_filename
    download.value.save_as(path)

    accepted = verify(path)
    assert accepted.returncode == 0, accepted.stderr
    np.testing.assert_allclose(lyapsr.load(path).predict([81.5]), -60 / (8 * 60), rtol=0.01)
    record = json.loads(path.read_bytes())
    [slope] = [e["value"] for e in record["report"]["estimates"] if e["term"] != "1"]
    record["f"][0] = record["f"][0].replace(repr(-slope), repr(slope), 1)
    path.write_text(json.dumps(record))
    with pytest.warns(lyapsr.LyapSRWarning, match="edited"):
        assert lyapsr.load(path, prove=False).predict([81.5]) > 0
    rejected = verify(path)
    assert rejected.returncode == 1
    assert "Not proved" in rejected.stderr
