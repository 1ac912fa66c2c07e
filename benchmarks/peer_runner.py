"""What the peers' runners share: the choice of settings on held-out training data, and the timed fit.

A runner is started as `python -m benchmarks.peer_x JOB RESULT`, perhaps in an environment without lyapsr.
The job holds each test's input and its first outputs only, so a runner cannot see what it is scored on.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

HELD_OUT_SHARE = 0.25
# On a long record, the grid is tried on this many samples, and judged on that many.
MOST_TRIED, MOST_HELD_OUT = 8000, 3000
# The outputs given of a held-out part, where the record has no rule of its own.
KNOWN = 50


@dataclass(frozen=True)
class Fitted:
    """`simulate(run, y, u, known)` gives an output for each `u`, and runs free after `known` samples.

    `y` holds the first outputs, and `run` is the index of the training run that the test belongs with.
    A model that a later fit goes on from leaves its `parameters`.
    """

    simulate: Callable
    size: int
    parameters: list | None = None


def held_out_error(model: Fitted, held_out: list, known: int) -> float:
    errors = [
        np.sqrt(np.mean((model.simulate(run, y[:known], u, known) - y)[known:] ** 2))
        for run, (y, u) in enumerate(held_out)
    ]
    return float(np.nan_to_num(np.mean(errors), nan=np.inf, posinf=np.inf))


def cpu_timed(work: Callable, *arguments, **options):
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def choose_and_fit(fit: Callable, grid: list[dict], train: list, known: int) -> tuple[Fitted, dict, float]:
    """The model of all of `train`, its settings, and the CPU seconds of the fits that it came from."""
    cuts = [len(y) - min(int(HELD_OUT_SHARE * len(y)), MOST_HELD_OUT) for y, _ in train]
    tried = [(y[:cut][-MOST_TRIED:], u[:cut][-MOST_TRIED:]) for (y, u), cut in zip(train, cuts, strict=True)]
    held_out = [(y[cut:], u[cut:]) for (y, u), cut in zip(train, cuts, strict=True)]
    trials = []
    for settings in grid:
        model, seconds = cpu_timed(fit, tried, **settings)
        trials.append((held_out_error(model, held_out, known), settings, model.parameters, seconds))
        print(f"{settings}: held-out error {trials[-1][0]:.4g}, {seconds:.2f} s", flush=True)
    # A user would notice a refitted model that diverges on its own training data, and take the next best.
    for _, settings, parameters, earlier in sorted(trials, key=lambda trial: trial[0]):
        warm_start = {} if parameters is None else {"start": parameters}
        model, seconds = cpu_timed(fit, train, **settings, **warm_start)
        if np.isfinite(held_out_error(model, held_out, known)):
            return model, settings, seconds + (earlier if warm_start else 0)
    raise RuntimeError("every model of the grid diverges on the training data")


def read_job() -> tuple[dict, list, list]:
    job = json.loads(Path(sys.argv[1]).read_text())
    train, tests = ([(np.array(y), np.array(u)) for y, u in job[part]] for part in ("train", "tests"))
    return job, train, tests


def serve(fit: Callable, grid: Callable) -> None:
    """`grid(samples, known)` lists the settings. `fit(runs, **settings)` gives a `Fitted`."""
    warnings.simplefilter("ignore")
    job, train, tests = read_job()
    known = job["known"] or KNOWN
    settings = grid(len(train[0][0]), known)
    if job["quick"]:
        settings = [settings[0], settings[-1]]
    (model, chosen, seconds), in_all = cpu_timed(choose_and_fit, fit, settings, train, known)
    simulated = [model.simulate(k % len(train), y, u, job["known"]) for k, (y, u) in enumerate(tests)]
    result = {
        "simulated": [y.tolist() for y in simulated],
        "size": model.size,
        "seconds": seconds,
        "seconds_with_grid": in_all,
        "settings": ", ".join(f"{name} {value}" for name, value in chosen.items()) + f" (of {len(settings)})",
    }
    Path(sys.argv[2]).write_text(json.dumps(result))
