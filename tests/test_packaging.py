"""The three places that say what lyapsr needs must agree: the code, pyproject.toml and environment.yml."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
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
    own = {f"python{PROJECT['requires-python']}", "pip", "--editable ."}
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
