"""A name at the top of a module means one thing in the whole package."""

import ast
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "lyapsr"
# `plots.fit` and `plots.rounds` are released names for the figures of those results. Each program has a main.
SHARED_NAMES = {"fit", "rounds", "main"}


def names_defined_in(path):
    """The functions, classes and constants of a module, without the underscore that marks private ones."""
    names = set()
    for statement in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            names.add(statement.name)
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            names |= {
                node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)
            }
    return {name.lstrip("_") for name in names if not name.startswith("__")}


def test_no_two_modules_define_the_same_name():
    homes = defaultdict(list)
    for path in sorted(PACKAGE.rglob("*.py")):
        for name in names_defined_in(path):
            homes[name].append(path.relative_to(PACKAGE).as_posix())
    repeated = {name: paths for name, paths in homes.items() if len(paths) > 1}
    assert repeated.keys() == SHARED_NAMES, repeated
