"""lyapsr for the peers benchmark, in a process of its own like the others, and on the same job."""

import json
import sys
from pathlib import Path

import numpy as np
import sympy

import lyapsr
from tests.reference.driven_records import DRIVES, TANKS, Record

from .peer_runner import cpu_timed, read_job

PHYSICS = {"cascaded_tanks": TANKS, "electric_drives": DRIVES}
QUICK_SECONDS = 5


def terms(model):
    """An equation that only names a derivative, such as y' = y_dot, has no fitted term."""
    return sum(len(sympy.Add.make_args(rate)) for rate in model.f if rate not in model.states)


def simulate(model, step, y, u):
    t = step * np.arange(len(u))
    try:
        start = model.initial_state(y, t[: len(y)], u=u[: len(y)])
        return np.ravel(model.observe(model.simulate(start, t, u=u))).tolist()
    except lyapsr.LyapSRError as error:
        print(error)
        return [np.nan] * len(u)


def main():
    job, train, tests = read_job()
    record = Record(job["step"], train, tests, job["known"], options=job["options"])
    options = {"system": PHYSICS[job["record"]]} if job["physics"] else {}
    if job["quick"]:
        options["time_limit"] = QUICK_SECONDS
    model, seconds = cpu_timed(record.fit, **options)
    print(model)
    bound = "a proved bound" if model.output_bounds else "no proved bound"
    result = {
        "simulated": [simulate(model, record.step, y, u) for y, u in tests],
        "size": len(model.parameters) if job["physics"] else terms(model),
        "seconds": seconds,
        "seconds_with_grid": seconds,
        "settings": f"states {len(model.states)}, {model.report.status}, {bound}",
    }
    Path(sys.argv[2]).write_text(json.dumps(result))


if __name__ == "__main__":
    main()
