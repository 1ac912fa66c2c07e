"""Check that lyapsr works on exactly the lowest versions that pyproject.toml declares.

They are installed into a temporary environment. What they need in turn comes in its newest version.
"""

import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The other extras hold the project's own tools, which are taken in their newest versions.
USER_EXTRAS = ("baselines", "control", "dask", "formats", "gurobi", "notebooks")
TOOLS = ("hypothesis", "pytest", "xlwt")
# Between them, the three groups use every dependency. The docs' examples fit, solve, prove and read a file.
TESTS = (
    "tests/test_docs.py::test_the_readme_shows_what_its_example_prints",
    "tests/test_docs.py::test_examples_run",
    "tests/proof/test_proof_arithmetic.py",
    "tests/plots",
    "tests/test_released.py",
    "tests/proof/test_squares.py",
    "tests/studies/test_studies.py::test_a_dask_cluster_gives_identical_results",
    *(str(path) for path in sorted(ROOT.glob("tests/io/test_read_*.py"))),
)
GUROBI_TESTS = ("tests/studies/test_baselines.py", "tests/test_docs.py::test_examples_run[program.md]")
PANEL_TESTS = "tests/widgets/test_file_panel.py"
# The `notebooks` extra cannot allow this, as JupyterLab 4 does not draw its widgets.
COLAB_WIDGETS = "ipywidgets==7.7.1"


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [entry for extra in USER_EXTRAS for entry in project["optional-dependencies"][extra]]
    declared = [entry for entry in project["dependencies"] + extras if not entry.startswith("lyapsr[")]
    if unbounded := [entry for entry in declared if ">=" not in entry]:
        raise SystemExit(f"Give these a lowest version in pyproject.toml: {', '.join(unbounded)}.")
    return [entry.replace(">=", "==") for entry in declared]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)

        def run(*arguments: str) -> None:
            subprocess.run([Path(folder, "bin", "python"), "-m", *arguments], cwd=ROOT, check=True)

        install = ("pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check")
        test = ("pytest", "--quiet", "--disable-warnings")
        pins = lowest_versions()
        [gurobi] = [pin for pin in pins if pin.startswith("gurobipy")]
        pins.remove(gurobi)
        # Without Gurobi, every program is solved on SCIP.
        run(*install, "--editable", ".", *pins, *TOOLS)
        run(*test, *TESTS, PANEL_TESTS)
        run(*install, gurobi, COLAB_WIDGETS)
        run(*test, *GUROBI_TESTS, PANEL_TESTS)


if __name__ == "__main__":
    main()
