"""What the Lyapunov constraints change: the same data, fitted with and without them."""

import numpy as np

import lyapsr
from lyapsr.metrics import coefficient_error
from lyapsr.systems import OSCILLATOR, generate

from .cases import random_system
from .harness import on_all_cores, table

# The system, its samples, and the noise.
RECORDS = [
    ("oscillator", 600, 0.1),
    ("oscillator", 150, 0.05),
    ("oscillator", 60, 0.05),
    ("random", 400, 0.04),
    ("random", 100, 0.04),
]


def diverges(model, samples):
    """From any of 12 starts in the data's bounding box."""
    starts = np.random.default_rng(0).uniform(samples.min(axis=0), samples.max(axis=0), (12, 2))
    ends = (model.simulate(start, [0, 60])[-1] for start in starts)
    return any(not np.abs(end).max() < 10 * np.abs(samples).max() for end in ends)


def measure(name, samples, noise, seed):
    system = OSCILLATOR if name == "oscillator" else random_system(seed)
    data = generate(system, t=np.arange(samples) * system.step, noise=noise, seed=seed)
    rows = []
    for constrain in (False, True):
        try:
            model = lyapsr.fit(data, library=lyapsr.polynomial(3), constrain=constrain)
        except lyapsr.NotStableError:
            rows.append([np.nan] * 5)
            continue
        changed = any("changed the model" in note for note in model.report.notes)
        proved, coverage = model.region is not None, model.report.coverage or 0.0
        rows.append(
            [coefficient_error(model, system), diverges(model, data.samples), proved, coverage, changed]
        )
    return rows


def run(quick: bool = False) -> str:
    seeds = 2 if quick else 20
    results = on_all_cores(measure, [(*record, seed) for record in RECORDS for seed in range(seeds)])
    rows = []
    for (name, samples, noise), block in zip(RECORDS, np.reshape(results, (-1, seeds, 2, 5)), strict=True):
        for label, fits in zip(("without", "with"), block.swapaxes(0, 1), strict=True):
            kept = fits[~np.isnan(fits[:, 0])]
            shares = [f"{share:.0%}" for share in kept[:, 1:4].mean(axis=0)]
            counts = [int(kept[:, 4].sum()), seeds - len(kept)]
            rows.append(
                [f"{name}, {samples} samples, σ = {noise}", label, np.median(kept[:, 0]), *shares, *counts]
            )
    headers = [
        "Record",
        "Constraints",
        "Median error",
        "Diverging",
        "Proved",
        "Mean coverage",
        "Changed",
        "Refused",
    ]
    return f"""# With and without the Lyapunov constraints

`fit` with a cubic library, with `constrain=True` and `False`, over {seeds} seeds. The oscillator's 60 samples
hold a sixth of one swing. A random system is a damped rotation with one to three random quadratic or cubic
terms, drawn anew for each seed; its true basin need not hold the whole box. The error is that of the
coefficients. A model counts as diverging if it does from any of 12 starts in the data's bounding box.
Coverage is the share of samples in the proved region, and 0 without one. "Changed" counts the models that
the constraints altered, and "Refused" the records that raised `NotStableError`, which the other columns
leave out.

{table(headers, rows)}
"""
