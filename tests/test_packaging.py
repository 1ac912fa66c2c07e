"""The three places that say what lyapsr needs must agree: the code, pyproject.toml and environment.yml."""

import ast
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from importlib.util import find_spec
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def requirements(*extras):
    found = set(PROJECT["dependencies"])
    for entry in (entry for extra in extras for entry in PROJECT["optional-dependencies"][extra]):
        own = re.fullmatch(r"lyapsr\[(.*)\]", entry)
        found |= requirements(*own[1].split(",")) if own else {entry}
    return found


def test_the_conda_environment_matches_the_project():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))["dependencies"]
    # repo2docker takes Python's version only from "python=X.Y".
    own = {f"python={PROJECT['requires-python'].removeprefix('>=')}", "pip", "--editable ."}
    assert {*conda, *pip["pip"]} == requirements("notebooks", "gurobi") | own


def test_every_import_of_the_package_is_declared():
    def normal(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    modules = set()
    for path in (ROOT / "lyapsr").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.partition(".")[0])
    declared = set(map(normal, requirements("notebooks", "gurobi", "dask")))
    homes = packages_distributions()
    foreign = modules - set(sys.stdlib_module_names) - {"lyapsr"}
    assert "numpy" in foreign
    assert not {name for name in foreign if not declared & set(map(normal, homes.get(name, [name])))}


def test_ci_pins_every_requirement_of_a_user_to_its_lowest_version():
    pins = runpy.run_path(str(ROOT / ".ci" / "check_lowest.py"))["lowest_versions"]()
    extras = PROJECT["optional-dependencies"].keys() - {"all", "docs", "test"}
    assert {pin.replace("==", ">=") for pin in pins} == requirements(*extras)
    assert not any(">" in pin for pin in pins)


def windows_commands():
    page = (ROOT / "docs" / "install.md").read_text(encoding="utf-8")
    return [shlex.split(line) for line in re.findall(r"^\.venv\\Scripts\\python (.*)", page, re.MULTILINE)]


def test_the_windows_commands_name_modules_that_exist():
    modules = [command[1] for command in windows_commands() if command[0] == "-m"]
    assert "lyapsr.demo" in modules
    assert all(map(find_spec, modules))


def test_the_windows_command_for_scripts_prints_a_greek_name(tmp_path):
    [command] = [command for command in windows_commands() if command[-1].endswith(".py")]
    script = (
        "from lyapsr import Model, report, systems\n"
        "system = systems.System(['-θ'], ['θ'])\n"
        "print(Model(system.states, system.f, None, None, None, report.Report('written', 'finished')))"
    )
    (tmp_path / command[-1]).write_text(script, encoding="utf-8")
    # As on Windows, a pipe then takes the locale's encoding, which has no θ.
    legacy = os.environ | {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONIOENCODING": "",
    }
    plain, advised = (
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=legacy, capture_output=True)
        for arguments in (command[-1:], command)
    )
    assert b"UnicodeEncodeError" in plain.stderr
    assert advised.stdout.decode().startswith("θ' = -θ")


def test_the_papers_path_loads_no_fitting_no_reader_and_no_front_end():
    script = "import sys; from lyapsr import baselines, fit_miqcp, systems, verify; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    parts = ("fitting", "io.reading", "cli", "plots", "studies", "widgets")
    assert "lyapsr.model" in loaded
    assert [name for name in loaded if name.startswith(tuple(f"lyapsr.{part}" for part in parts))] == []
