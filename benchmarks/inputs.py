"""`fit` on driven plants: measured ones, simulated ones, and ever longer records."""

import os
import warnings
from pathlib import Path

import numpy as np
import sympy
from scipy.signal import lfilter

import lyapsr
from lyapsr.systems import System, generate
from tests.reference import driven_records as records
from tests.reference.plants import PLANTS, attack, r_squared

from .harness import Unavailable, on_all_cores, table, timed
from .scaling import in_new_process, peak_megabytes

# The record, what is known of it, and the errors that others have published.
MEASURED = [
    ("Silverbox", records.silverbox, None, "SUBNET: 0.36, 1.4, 0.32. Best: 0.289, 0.334, 0.257"),
    ("Cascaded tanks", records.cascaded_tanks, None, "Linear: 0.697. Polynomial NARX: 0.416"),
    ("Cascaded tanks", records.cascaded_tanks, records.TANKS, "Continuous SUBNET: 0.306. Best: 0.221"),
    ("Electric drives", records.electric_drives, None, "Linear: 0.433, 0.179"),
    (
        "Electric drives",
        records.electric_drives,
        records.DRIVES,
        "Continuous SUBNET: 0.115, 0.074. Best: 0.062, 0.047",
    ),
    ("Heater, in sample", records.heater, None, ""),
]


def terms(model):
    """Without the equations that only name a rate."""
    return sum(len(sympy.Add.make_args(rate)) for rate in model.f if rate not in model.states)


def measured(row):
    name, load, system, published = MEASURED[row]
    record = load(Path(os.environ["LYAPSR_DATA"]))
    model, seconds = timed(lambda: record.fit(system=system))
    errors = ", ".join(f"{error:.3f}" for error in record.errors(model))
    name += "" if system is None else ", as a `System`"
    bounds = model.output_bounds
    equations = "; ".join(f"`{line}`" for line in str(model).splitlines()[: len(model.f)])
    return (
        [name, f"{errors} {record.unit}", published, terms(model), seconds],
        [
            name,
            equations,
            model.hold,
            f"{model.delays[0]:g}",
            "none" if bounds is None else "{:g} to {:g}".format(*bounds[0]),
        ],
    )


def simulated(name):
    plant = PLANTS[name]
    y, t, u, _ = plant.record(0)
    model, seconds = timed(lambda: lyapsr.fit(y, t, u=u))
    used = "no bound" if model.region is None else f"{attack(model, plant.step / 10, 6_000):.0%}"
    delays = ", ".join(f"{delay / plant.step:.2f}" for delay in model.delays)
    shape = [len(model.states), terms(model), f"{delays} ({plant.delay / 10:g})"]
    return [name, f"{r_squared(model, plant, 1):.5f}", *shape, used, seconds]


def with_samples(samples):
    """A Duffing oscillator under filtered noise, for ever longer."""
    warnings.simplefilter("ignore", lyapsr.LyapSRWarning)
    u = lfilter([0.05], [1, -1.4, 0.49], np.random.default_rng(0).standard_normal(samples))
    system = System(["v", "u - x - 0.3*v - x**3"], "x v", inputs="u", outputs=["x"], start=(0, 0))
    data = generate(system, t=0.3 * np.arange(samples), u=u, hold="smooth", noise=0.003, seed=1)
    model, seconds = timed(lambda: lyapsr.fit(data))
    return [f"{samples:,}", seconds, peak_megabytes(), terms(model)]


def run(quick: bool = False) -> str:
    if "LYAPSR_DATA" not in os.environ:
        raise Unavailable("LYAPSR_DATA is unset, so the measured records cannot be found")
    errors, models = zip(
        *on_all_cores(measured, [(row,) for row in range(len(MEASURED))[: 2 if quick else None]]), strict=True
    )
    plants = on_all_cores(simulated, [(name,) for name in list(PLANTS)[: 2 if quick else None]])
    sizes = [in_new_process(with_samples, n) for n in ((20_000,) if quick else (100_000, 1_000_000))]
    sizes = [[*row, row[1] / sizes[0][1], row[2] / sizes[0][2]] for row in sizes]
    return f"""# Plants with inputs

## Measured records

The first three are from nonlinearbenchmark.org, on their official splits: the Silverbox (Wigren and
Schoukens, 2013), the cascaded tanks (Schoukens and Noël, 2017) and the electric drives (Wigren and Schoukens,
2017). The heater is a TCLab board from dowlinglab/pyomo-doe. An error is the root mean square of a free
simulation of a test record, which `initial_state` starts from its first 50 samples, or 10 for the drives.
Published figures are from the leaderboard as of July 2026. [Other tools](peers.md) have a page of their own.

`fit` gets no settings, or else a `System` from `tests/reference/driven_records.py`. Those equations were
chosen on the training records alone, among about 6 forms for the tanks and 39 for the drives.

{table(["Record", "Test errors", "Published", "Terms", "Seconds"], errors)}

{table(["Record", "Model", "Hold", "Dead time", "Proved bound on the output"], models)}

## Simulated plants

Ten plants that played no part in developing the fit, in `tests/reference/plants.py`. Each has 1,000
samples with noise of 1% of each output's deviation, and `fit` gets no settings. R² is that of a free
simulation under a new input. Dead times are in steps, with the true one in brackets. The attack switches the
model's inputs to raise V or to push a state, under a Runge-Kutta method of its own. Above 100% it would have
broken the proved bound.

{table(["Plant", "R²", "States", "Terms", "Dead time", "Attack, over the bound", "Seconds"], plants)}

## Long records

A Duffing oscillator under filtered noise, with the position measured. Each fit runs in a new process, whose
peak memory is given.

{table(["Samples", "Seconds", "MB", "Terms", "Time ratio", "Memory ratio"], sizes)}
"""
