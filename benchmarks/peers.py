"""`fit` beside PySINDy with control, SysIdentPy and jax-sysid, on the measured records with inputs.

Each method runs in a process of its own (the `peer_*.py` files). Environments, jobs, results and logs are
left in build/peers.
"""

import json
import os
import subprocess
import sys
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from tests.reference.driven_records import Record, cascaded_tanks, electric_drives, heater, silverbox

from .harness import Unavailable, table
from .peer_lyapsr import PHYSICS
from .peer_runner import HELD_OUT_SHARE, MOST_HELD_OUT, MOST_TRIED

ROOT = Path(__file__).parents[1]
WORK = ROOT / "build" / "peers"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1") | {
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
}
# A peer whose error is within this factor of ours is a rival in speed too.
CLOSE = 1.5
QUICK_SAMPLES = 300


@dataclass(frozen=True)
class Method:
    """With `requirements`, it runs in an environment of its own."""

    name: str
    runner: str
    requirements: tuple[str, ...] = ()
    physics: bool = False


PLAIN = Method("lyapsr", "peer_lyapsr")
INFORMED = Method("lyapsr, given the physics", "peer_lyapsr", physics=True)
PYSINDY = Method("PySINDy", "peer_pysindy")
SYSIDENTPY = Method("SysIdentPy", "peer_sysidentpy", ("sysidentpy==0.9.0", "numpy==2.3.5"))
JAX_SYSID = Method("jax-sysid", "peer_jax_sysid", ("jax-sysid==1.1.0", "jax==0.4.31", "jaxopt==0.8.5"))
PEERS = (PYSINDY, SYSIDENTPY, JAX_SYSID)


@dataclass(frozen=True)
class Outcome:
    errors: list[float]
    size: int
    seconds: float
    seconds_with_grid: float
    settings: str

    @property
    def error(self) -> float:
        return float(np.mean(self.errors))


def call(command: list, log: Path, failure: type[Exception] = Unavailable) -> None:
    with log.open("w") as file:
        ended = subprocess.run(command, cwd=ROOT, env=os.environ | ONE_THREAD, stdout=file, stderr=file)
    if ended.returncode:
        raise failure(f"{log.stem} failed; see {log.relative_to(ROOT)}")


def interpreter(method: Method) -> Path:
    if method is PYSINDY and not find_spec("pysindy"):
        raise Unavailable("PySINDy is not installed; install lyapsr[baselines]")
    if not method.requirements:
        return Path(sys.executable)
    folder = WORK / method.requirements[0].replace("==", "-")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    log = WORK / f"installing-{method.name}.log"
    if not python.exists():
        call([sys.executable, "-m", "venv", folder], log)
    call([python, "-m", "pip", "install", "--disable-pip-version-check", *method.requirements], log)
    return python


def rehearsal(record: Record) -> Record:
    """A short record cut from the training data, so that a quick run looks at no test."""
    train = [(y[:QUICK_SAMPLES], u[:QUICK_SAMPLES]) for y, u in record.train]
    tests = [(y[QUICK_SAMPLES:][:QUICK_SAMPLES], u[QUICK_SAMPLES:][:QUICK_SAMPLES]) for y, u in record.train]
    return replace(record, train=train, tests=tests)


def score(record: Record, result: dict) -> Outcome:
    with np.errstate(all="ignore"):
        errors = [record.error(s, y) for s, (y, _) in zip(result.pop("simulated"), record.tests, strict=True)]
    return Outcome([error if np.isfinite(error) else np.inf for error in errors], **result)


def measure(method: Method, python: Path, name: str, record: Record, quick: bool) -> Outcome:
    job = {
        "record": name,
        "step": record.step,
        "options": record.options,
        "known": record.known,
        "train": [(y.tolist(), u.tolist()) for y, u in record.train],
        "tests": [(y[: record.known or None].tolist(), u.tolist()) for y, u in record.tests],
        "physics": method.physics,
        "quick": quick,
    }
    stem = WORK / f"{name}-{method.runner}{'-physics' * method.physics}{'-quick' * quick}"
    given, result, log = (stem.with_suffix(suffix) for suffix in (".job", ".json", ".log"))
    given.write_text(json.dumps(job))
    print(f"{name}: {method.name}", file=sys.stderr, flush=True)
    call([python, "-m", f"benchmarks.{method.runner}", given, result], log, RuntimeError)
    return score(record, json.loads(result.read_text()))


def ours(outcomes: dict[Method, Outcome], physics: bool) -> Outcome:
    return outcomes.get(INFORMED, outcomes[PLAIN]) if physics else outcomes[PLAIN]


def accuracy(results: dict, peer: Method, physics: bool) -> str:
    lost = [name for name, row in results.items() if not ours(row, physics).error < row[peer].error]
    return f"{len(results) - len(lost)} of {len(results)}" + (f" (not {', '.join(lost)})" if lost else "")


def speed(results: dict) -> str:
    rows = [
        [name, method.name, peer.name, row[peer].error / own.error, own.seconds, row[peer].seconds]
        + ["yes" if own.seconds < row[peer].seconds else "no"]
        for name, row in results.items()
        for method, own in row.items()
        if method not in PEERS
        for peer in PEERS
        if np.isfinite(row[peer].error) and row[peer].error <= CLOSE * own.error
    ]
    if not rows:
        return f"No peer comes within {CLOSE} times lyapsr's error."
    headers = ["Record", "Fit", "Peer", "Peer's error / fit's", "Fit, s", "Peer, s", "Fit is faster"]
    return (
        f"A peer's error is at most {CLOSE} times lyapsr's in {len(rows)} cases, and lyapsr is faster in "
        f"{sum(row[-1] == 'yes' for row in rows)} of them.\n\n{table(headers, rows)}"
    )


def page(records: dict[str, Record], results: dict[str, dict[Method, Outcome]]) -> str:
    rows = [
        [
            f"{name}, {records[name].unit}",
            method.name,
            "; ".join(f"{error:.3g}" if np.isfinite(error) else "diverges" for error in outcome.errors),
            outcome.size,
            outcome.seconds,
            outcome.seconds_with_grid if method in PEERS else "",
            outcome.settings,
        ]
        for name, row in results.items()
        for method, outcome in row.items()
    ]
    headers = ["Record", "Method", "Test errors", "Terms or parameters", "Seconds", "With the grid", "Model"]
    wins = [[peer.name, accuracy(results, peer, False), accuracy(results, peer, True)] for peer in PEERS]
    return f"""# Plants with inputs, beside other tools

`fit` is set beside PySINDy with control, SysIdentPy and jax-sysid on four measured records. An error is the
root mean square in a free simulation of a test record. Seconds are CPU seconds of fitting, on one thread.

{table(headers, rows)}

## Accuracy

The records on which lyapsr's error, as a mean over the record's tests, is below the peer's:

{table(["Peer", "Without the physics", "With the physics of the tanks and the drives"], wins)}

No peer was given the physics, though jax-sysid can fit a user's equations too.

## Speed

{speed(results)}

A peer's settings are chosen for accuracy alone, so a cheaper choice may come nearly as close. Each fit is
timed once, and on shared cores its CPU seconds can vary by a factor of two.

## Method

| Record | Source | Tests | Outputs given, n |
| --- | --- | --- | --- |
| silverbox | Wigren and Schoukens, ECC 2013 | Multisine; arrow; arrow without extrapolation | 50 |
| cascaded_tanks | Schoukens and Noël, doi 10.4121/12960104 | One | 50 |
| electric_drives | Wigren and Schoukens, Uppsala report 2017-024 | The ends of two runs | 10 |
| heater | dowlinglab/pyomo-doe | None, so the error is in sample | All, for the first state only |

The first three have the splits of nonlinearbenchmark.org. Every method gets a test's whole input and its
first n outputs, and is scored on the rest. On the heater, a model in past samples starts from the first few,
while the others fit their first state to the whole record, which favours them.

lyapsr has no settings, except `order="auto"` on the Silverbox. "Given the physics" adds `system=TANKS` or
`system=DRIVES` from `tests/reference/driven_records.py`. These two, and `fit` itself, were developed with
these records at hand. Its seconds cover all of `fit`: the choice of order and terms, and the search for a
proof, which no peer attempts. Terms are counted without equations such as y' = v; for a `System` and for
jax-sysid, the count is of parameters.

Each peer tries a grid of settings, whose size stands in brackets in the first table. The last
{HELD_OUT_SHARE:.0%} of each training run is held out, or {MOST_HELD_OUT:,} samples if that is less.
Each setting is fitted to at most {MOST_TRIED:,} samples before it. The one that simulates the held-out part
best is fitted again to all the training data. **A peer's seconds are those of the chosen settings only**;
"With the grid" adds the other trials and their simulations. The grids are small, so a peer can do better.

- **PySINDy** uses STLSQ on polynomials of degree 1 to 3, with normalised columns and thresholds from 0.1 to
  0.0001 of the target's norm. It needs a full state, so it gets the output and its derivative (`SINDy`, order
  1 or 2) or 2 to 7 past samples (`DiscreteSINDy`). Its equations are simulated outside it, for speed.
- **SysIdentPy** (`{SYSIDENTPY.requirements[0]}`) uses FROLS and least squares, as in its tutorials on the
  Silverbox and the drives: degree 1 to 3, 2 to 14 lags but fewer than n, and 5 to 40 terms. It also gets the
  present input. Each run of the drives has its own model, as in the tutorial, and their terms are added. On
  the Silverbox, degree 3 is capped at 7 lags for time and memory. The tutorial uses 14 there, without
  the present input and with an early stop, and reports 4.15 and 2.23 mV on the two arrow tests.
- **jax-sysid** (`{JAX_SYSID.requirements[0]}`) uses the residual network of its README: 2 or 4 states, no
  hidden neurons or 8 in each of two networks, two penalties and two seeds. A trial has the README's 1,000
  Adam steps and 1,000 L-BFGS-B evaluations. The chosen one goes on for 2,000 evaluations on all the data, and
  both stages count in its seconds, with compilation. To keep a record's training within 150 seconds, the
  Silverbox has only four settings and one seed. `learn_x0` gives the first state.
"""


def run(quick: bool = False) -> str:
    if "LYAPSR_DATA" not in os.environ:
        raise Unavailable("LYAPSR_DATA is unset, so the measured records cannot be found")
    folder = Path(os.environ["LYAPSR_DATA"])
    records = {load.__name__: load(folder) for load in (silverbox, cascaded_tanks, electric_drives, heater)}
    if quick:
        records = {"electric_drives": rehearsal(records["electric_drives"])}
    WORK.mkdir(parents=True, exist_ok=True)
    pythons = {method: interpreter(method) for method in (PLAIN, INFORMED, *PEERS)}
    results = {
        name: {
            method: measure(method, python, name, record, quick)
            for method, python in pythons.items()
            if name in PHYSICS or not method.physics
        }
        for name, record in records.items()
    }
    return page(records, results)
