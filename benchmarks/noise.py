"""The oscillator under noise: `fit`, the statistical limit, and PySINDy at its best."""

from functools import partial

import numpy as np

import lyapsr
from lyapsr.baselines import miosr, ssr
from lyapsr.metrics import coefficient_error, has_true_terms
from lyapsr.systems import OSCILLATOR, generate
from tests.reference.cases import error_at_the_limit

from .harness import on_all_cores, table, timed

LIMIT = "told the true terms"
METHODS = {
    "lyapsr.fit": lyapsr.fit,
    "SSR": ssr,
    "SSR, smoothed": partial(ssr, smooth=True),
    "SSR, weak form": partial(ssr, weak=True),
    "SSR, weak form, ensemble": partial(ssr, weak=True, ensemble=20),
    "MIOSR, 5 terms": miosr,
    "MIOSR, 6 terms, smoothed": partial(miosr, max_terms=6, smooth=True),
    "MIOSR, 6 terms, weak form": partial(miosr, max_terms=6, weak=True),
    "MIOSR, 6 terms, weak form, narrower windows": partial(miosr, max_terms=6, weak=0.05),
    "MIOSR, 6 terms, weak form, ensemble": partial(miosr, max_terms=6, weak=True, ensemble=10),
}


def measure(method, noise, seed):
    data = generate(OSCILLATOR, noise=noise, seed=seed)
    if method == LIMIT:
        return error_at_the_limit(data), np.nan, np.nan, np.nan
    try:
        model, seconds = timed(lambda: METHODS[method](data.x[0], data.t[0], library=lyapsr.polynomial(3)))
    except lyapsr.LyapSRError:
        return np.inf, 0, 0, np.nan
    return (
        coefficient_error(model, OSCILLATOR),
        has_true_terms(model, OSCILLATOR),
        model.region is not None,
        seconds,
    )


def run(quick: bool = False) -> str:
    seeds, levels, methods = 2 if quick else 30, (0.03, 0.05, 0.1), [LIMIT, *METHODS]
    cases = [(method, noise, seed) for method in methods for noise in levels for seed in range(seeds)]
    results = np.reshape(on_all_cores(measure, cases), (len(methods), len(levels), seeds, 4))
    errors, counts = np.median(results[..., 0], axis=2), results.sum(axis=2)
    rows = [[LIMIT, *(f"{error:.3f}" for error in errors[0])]]
    for method, medians, sums in zip(METHODS, errors[1:], counts[1:], strict=True):
        cells = [
            f"{e:.3f} ({found:.0f})" if e < np.inf else "no model"
            for e, found in zip(medians, sums[:, 1], strict=True)
        ]
        rows.append([method, *cells])
    own = [
        ["error over the limit's", *(errors[1] / errors[0])],
        ["true terms", *(f"{n / seeds:.0%}" for n in counts[1, :, 1])],
        ["proved region", *(f"{n / seeds:.0%}" for n in counts[1, :, 2])],
        ["median seconds", *np.nanmedian(results[1, :, :, 3], axis=1)],
    ]
    headers = [f"σ = {noise}" for noise in levels]
    return f"""# Noise

The paper's oscillator, 600 samples, with Gaussian noise on the states and a cubic library. Each cell is the
median relative coefficient error over seeds 0 to {seeds - 1}, and in brackets the number of seeds that gave
exactly the true terms. The first row is a maximum-likelihood trajectory fit of the six true terms, which
no method can be expected to beat. SSR and MIOSR are PySINDy's; `fit` is given nothing but the library.

{table(["Method", *headers], rows)}

{table(["`fit`", *headers], own)}

The prior of `fit` was developed on other seeds of this system, among other data. [ODEBench](odebench.md)
and the random systems of the [ablation](ablation.md) show it elsewhere.
"""
