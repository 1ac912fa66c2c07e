"""Check that a wheel, and `pip install git+file://…`, each work from another folder without gurobipy.

The install from git takes the last commit, and the wheel takes the working tree.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PENDULUM = """
import importlib.util, sys
import lyapsr
from lyapsr import metrics, systems

assert lyapsr.__file__.startswith(sys.prefix), lyapsr.__file__
assert importlib.util.find_spec("gurobipy") is None
data = systems.generate(systems.PENDULUM, derivatives="exact")
library = lyapsr.polynomial(2) + lyapsr.trigonometric()
exact = lyapsr.fit_miqcp(
    data, library=library, lyapunov_library=library, min_growth=0.2, max_terms=5, max_lyapunov_terms=5
)
assert exact.report.status == "optimal" and "scip" in exact.report.solver.lower(), exact.summary()
model = lyapsr.fit(data.x[0], data.t[0], library=library)
for fitted in (exact, model):
    assert metrics.coefficient_error(fitted, systems.PENDULUM) < 1e-2, fitted
model.save("pendulum.json")
"""


def run(*command: str | Path, folder: Path) -> None:
    subprocess.run(command, cwd=folder, check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch).resolve()
        # The wheel is built from the source archive, which checks that too.
        run(sys.executable, "-m", "build", "--quiet", "--outdir", home, ROOT, folder=home)
        for name, source in (("wheel", next(home.glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}")):
            folder = home / name
            venv.create(folder / "env", with_pip=True)
            programs = folder / "env" / "bin"
            install = ("install", "--quiet", "--no-compile", "--disable-pip-version-check")
            run(programs / "pip", *install, source, folder=folder)
            run(programs / "python", "-c", PENDULUM, folder=folder)
            run(programs / "lyapsr", "verify", "pendulum.json", folder=folder)
            run(programs / "lyapsr", "notebooks", "course", folder=folder)
            expected = {p.name for p in (ROOT / "notebooks").iterdir() if p.suffix in (".ipynb", ".csv")}
            if (copied := {path.name for path in (folder / "course").iterdir()}) != expected:
                sys.exit(f"The install from {name} carries {sorted(copied)}, not {sorted(expected)}.")
            print(f"The install from {name} works.", flush=True)


if __name__ == "__main__":
    main()
