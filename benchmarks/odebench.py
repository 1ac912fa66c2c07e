"""`fit` on twelve systems of ODEBench, on data that do not settle, and in other units."""

import numpy as np

import lyapsr
from lyapsr.metrics import has_true_terms
from tests.reference.cases import ODEBENCH, UNSTABLE, new_start_score, odebench, unstable

from .harness import on_all_cores, table, timed


def measure(number, noise, seed):
    system, data = odebench(number, noise, seed)
    try:
        model, seconds = timed(lambda: lyapsr.fit(data, library=ODEBENCH[number][2]))
    except lyapsr.LyapSRError:
        return 0, 0, 0, np.nan
    good = new_start_score(model, system, data) > 0.99 and model.region is not None
    return has_true_terms(model, system), good, model.report.coverage or 0.0, seconds


def response(name, noise, seed):
    try:
        return "warning" if lyapsr.fit(unstable(name, noise, seed)).report.warnings else "silent"
    except lyapsr.NotStableError:
        return "error"


def run(quick: bool = False) -> str:
    seeds = 1 if quick else 20
    settings = [(0.0, 0), *((0.01, seed) for seed in range(seeds))]
    results = on_all_cores(measure, [(number, *setting) for number in ODEBENCH for setting in settings])
    results = np.reshape(results, (len(ODEBENCH), -1, 4))
    rows = [
        [
            number,
            "; ".join(f"`{rate}`" for rate in f),
            "yes" if block[0, 0] else "no",
            *block[1:, :2].sum(axis=0).astype(int),
            f"{block[1:, 2].mean():.0%}",
            np.nanmedian(block[1:, 3]),
        ]
        for (number, (f, _, _)), block in zip(ODEBENCH.items(), results, strict=True)
    ]
    headers = ["id", "f", "True terms, no noise", "True terms", "Predicts and proved", "Coverage", "Seconds"]
    answers = np.reshape(
        on_all_cores(response, [(name, *s) for name in UNSTABLE for s in settings]), (len(UNSTABLE), -1)
    )
    tally = [
        [name, *(int(np.sum(row == kind)) for kind in ("error", "warning", "silent"))]
        for name, row in zip(UNSTABLE, answers, strict=True)
    ]
    clean, worst = results[:, 0, 0].sum(), results[:, 1:, 1].sum(axis=0).min()
    return f"""# ODEBench, and data that do not settle

Twelve systems of ODEBench (d'Ascoli et al.), each from two starts with 150 samples over ten time units,
and a library that holds its terms among others (`tests/reference/cases.py`). From the fourth column on, each
sample is multiplied by 1 + 0.01·N(0, 1), and the counts are out of {seeds} seeds. "Predicts and proved" means
R² > 0.99 on a run from a new start between the two, and a proved region. Coverage is the mean share of
samples in that region.

{table(headers, rows)}

Without noise, {clean:.0f} of 12 give the true terms. In the worst seed, {worst:.0f} of 12 predict and are
proved.

Five systems with no single stable equilibrium, with the default library, once clean and {seeds} times with
added noise of 0.01:

{table(["System", "`NotStableError`", "Warning", "Silent"], tally)}
"""
