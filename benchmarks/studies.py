"""What parallel runs and the cache save, and the paper's noise claims under each reading."""

import os
import tempfile
from functools import partial

import numpy as np

import lyapsr
from lyapsr import baselines, metrics, studies
from lyapsr.systems import OSCILLATOR

from .harness import table, timed

BOX = [(-2, 2), (-2, 2)]
NODES = 1000
READINGS = {
    "on x, then differenced": {},
    "on x, then smoothed": {"derivatives": "smoothed"},
    "on x, with exact ẋ": {"derivatives": "exact"},
    "on differenced ẋ alone": {"noise_on": "derivatives"},
}
METHODS = {
    "fit_miqcp": partial(
        lyapsr.fit_miqcp,
        lyapunov_library=lyapsr.polynomial(4),
        max_terms=6,
        max_lyapunov_terms=5,
        coefficient_bound=5,
        min_growth=0.05,
        node_limit=NODES,
        prove=False,
    ),
    "SSR": baselines.ssr,
    "MIOSR, 5 terms": baselines.miosr,
    "MIOSR, 6 terms": partial(baselines.miosr, max_terms=6),
}
study = partial(studies.noise_study, OSCILLATOR, library=lyapsr.polynomial(3), cache=None)


def run(quick: bool = False) -> str:
    return "\n\n".join(["# Studies", speed(quick), claims(quick)])


def speed(quick: bool) -> str:
    seeds = 2 if quick else 16
    same = partial(study, noise=[0.03, 0.05], seeds=seeds, methods={"fit": lyapsr.fit})
    results = {"one process": timed(partial(same, n_jobs=1))}
    with tempfile.TemporaryDirectory() as folder:
        results[f"all {os.cpu_count()} cores"] = timed(partial(same, cache=folder))
        results["again, from the cache"] = timed(partial(same, cache=folder))
    if not quick:
        results |= on_dask(same)
    first, baseline = results["one process"]
    rows = [
        (name, seconds, baseline / seconds, "yes" if equations(found) == equations(first) else "no")
        for name, (found, seconds) in results.items()
    ]
    method = (
        f"A noise study of `fit` on the oscillator, with {2 * seeds} fits. Each time includes starting the "
        "workers. They run linear algebra on one thread each, which is faster for these small matrices, so "
        "the speed-up can exceed the number of cores."
    )
    return f"## Speed\n\n{method}\n\n{table(['Run', 'Seconds', 'Speed-up', 'Same f and V'], rows)}"


def on_dask(work):
    try:
        from distributed import Client
    except ImportError:
        return {}
    from joblib import parallel_config

    def clustered():
        with (
            Client(host="127.0.0.1", threads_per_worker=1, dashboard_address=None),
            parallel_config(backend="dask"),
        ):
            return work()

    return {"local Dask cluster": timed(clustered)}


def equations(found):
    return [cell.model and (cell.model.f, cell.model.V) for cell in found.cells]


def claims(quick: bool) -> str:
    seeds, levels = (1, [0.03]) if quick else (10, [0, 0.03, 0.05, 0.1])
    rows, programs = [], []
    for reading, options in READINGS.items():
        found = study(noise=levels, seeds=seeds, methods=METHODS, **options)
        for level in levels:
            groups = [[found[method, level, seed] for seed in range(seeds)] for method in METHODS]
            rows.append([reading, level, *map(scores, groups)])
            programs += [cell.model for cell in groups[0] if cell.model and level]
    closed = sum(model.report.status == "optimal" for model in programs)
    method = (
        f"The oscillator, with a cubic library, over {seeds} seeds. The paper does not say where its noise "
        "enters or how it finds derivatives, so each reading is run. A cell gives the seeds with exactly the "
        "true terms, and then three medians: how many of the six true terms are kept; the coefficient error; "
        "the mean vector-field error on ±2. "
        f"`fit_miqcp` has the paper's settings and at most 6 terms. Its search stops after {NODES:,} nodes, "
        f"by which {closed} of the {len(programs)} noisy programs were proved optimal."
    )
    return f"## The paper's noise claims\n\n{method}\n\n{table(['Noise', 'σ', *METHODS], rows)}"


def scores(cells) -> str:
    fits = [cell for cell in cells if cell.model is not None]
    if not fits:
        return "no model"
    field = np.median([metrics.vector_field_error(cell.model, OSCILLATOR, BOX).mean() for cell in fits])
    true = sum(cell.outcome == "true" for cell in fits)
    wanted = metrics.expanded_coefficients(OSCILLATOR.f, OSCILLATOR.states).keys()
    kept = np.median(
        [len(wanted & metrics.expanded_coefficients(c.model.f, OSCILLATOR.states).keys()) for c in fits]
    )
    return f"{true} of {len(cells)}; {kept:g}; {np.median([cell.error for cell in fits]):.2g}; {field:.2g}"
