"""The docs stay true: examples run, links lead somewhere, and every public argument is described."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lyapsr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [lyapsr, *(getattr(lyapsr, name) for name in lyapsr._PUBLIC_MODULES)]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "example"})


def docstrings_with_examples():
    # Other modules are not imported, as some need an optional solver.
    paths = [path for path in sorted((ROOT / "lyapsr").rglob("*.py")) if b">>>" in path.read_bytes()]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    modules = [importlib.import_module(name.removesuffix(".__init__")) for name in names]
    # An example starts from no names, as it does for a reader who pastes it.
    found = [test for module in modules for test in doctest.DocTestFinder().find(module, globs={})]
    return [test for test in found if test.examples]


@pytest.mark.parametrize("test", docstrings_with_examples(), ids=lambda test: test.name)
def test_docstring_examples_print_what_they_show(test, tmp_path, monkeypatch, request):
    if test.name == "lyapsr.baselines.miosr":
        request.getfixturevalue("gurobi")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    assert not runner.run(test, out=report.append).failed, "".join(report)


def test_the_readme_shows_what_its_example_prints(capsys):
    exec(examples(PAGES[0])[0], {})
    assert f"```text\n{capsys.readouterr().out}```" in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_public_names_are_listed_and_their_arguments_described(module):
    listing = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if not re.search(rf"`{name}\b", listing)] == []
    public = [getattr(module, name) for name in module.__all__]
    methods = [
        member
        for owner in filter(inspect.isclass, public)
        for name, member in vars(owner).items()
        if not name.startswith("_")
    ]
    for function in filter(inspect.isfunction, public + methods):
        headings = re.findall(r"^(\w+(?:, \w+)*)(?: :.*)?$", inspect.getdoc(function) or "", re.MULTILINE)
        described = {"self", *", ".join(headings).split(", ")}
        assert set(inspect.signature(function).parameters) <= described, function.__qualname__


def test_importing_loads_no_solver_and_no_jupyter():
    script = "import sys; from lyapsr import Model, fit, verify; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "lyapsr.model" in loaded
    assert not loaded & {"clarabel", "gurobipy", "highspy", "pyscipopt"}
    assert not loaded & {"pysindy", "IPython", "ipywidgets", "matplotlib"}
