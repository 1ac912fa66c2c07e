"""What the Lyapunov constraints change: the same data, fitted freely, by default, and with `stable_on`."""

import warnings
from functools import partial, partialmethod
from unittest.mock import patch

import numpy as np
from scipy.integrate import LSODA

import lyapsr
from lyapsr.baselines import miosr
from lyapsr.core.expressions import numeric, to_text
from lyapsr.metrics import grid
from lyapsr.proof.check.containment import holds_box
from lyapsr.systems import OSCILLATOR, System, generate
from tests.reference.cases import random_system

from .harness import on_all_cores, table, timed

BOX = ((-3.0, 3.0), (-3.0, 3.0))
# Its quadratic terms keep x² + y², as TrappingSR3 assumes.
QUADRATIC = System(["-0.4*x1 + x2 + x1*x2", "-x1 - 0.6*x2 - x1**2"], start=(2, 1.5), step=0.02)
# The system, its samples, the noise, and the library's degree.
RECORDS = [
    ("oscillator", 600, 0.1, 3),
    ("oscillator", 150, 0.05, 3),
    ("oscillator", 60, 0.05, 3),
    ("quadratic", 60, 0.05, 2),
    ("random", 100, 0.04, 3),
]
# Far out, a polynomial can spin ever faster, and the solver would never end.
MOST_CALLS = 200_000
SEEDS = {"oscillator": 20, "quadratic": 6, "random": 6}


def trapping(data, library):
    """Its weight on sparsity is the best of three on other seeds."""
    import cvxpy
    import pysindy

    optimiser = pysindy.TrappingSR3(_n_tgts=2, _include_bias=True, reg_weight_lam=1.0, eta=1e5, max_iter=200)
    model = pysindy.SINDy(
        optimiser, pysindy.PolynomialLibrary(library.degree), pysindy.SmoothedFiniteDifference()
    )
    # PySINDy passes OSQP's options, and CVXPY would choose Gurobi where that is installed.
    with patch.object(cvxpy.Problem, "solve", partialmethod(cvxpy.Problem.solve, solver="OSQP")):
        return model.fit(np.array(data.x[0]), t=data.t[0])


METHODS = {
    "free": partial(lyapsr.fit, constrain=False),
    "default": lyapsr.fit,
    "`stable_on`": partial(lyapsr.fit, stable_on=BOX),
    "MIOSR": partial(miosr, max_terms=6, weak=True),
    "TrappingSR3": trapping,
}


def applies(name, method):
    return not (method == "TrappingSR3" and name != "quadratic") and (name, method) != (
        "random",
        "`stable_on`",
    )


def diverges(field, box):
    """From a corner or the middle of a side, under SciPy's own solver."""
    for start in np.delete(grid(box, 3).reshape(-1, 2), 4, axis=0):
        solver = LSODA(lambda _, x: field(x), 0, start, 40, rtol=1e-5)
        while solver.status == "running" and np.abs(solver.y).max() < 1e3 and solver.nfev < MOST_CALLS:
            solver.step()
        if solver.status != "finished":
            return True
    return False


def measure(name, samples, noise, degree, method, seed):
    system = {"oscillator": OSCILLATOR, "quadratic": QUADRATIC}.get(name) or random_system(seed)
    data = generate(system, t=np.arange(samples) * system.step, noise=noise, seed=seed)
    # A random system's true basin need not hold the large box.
    box = np.transpose([data.samples.min(axis=0), data.samples.max(axis=0)]) if name == "random" else BOX
    try:
        with warnings.catch_warnings(action="ignore"):
            model, seconds = timed(lambda: METHODS[method](data, library=lyapsr.polynomial(degree)))
    except lyapsr.LyapSRError:
        return [np.nan] * 5
    if isinstance(model, lyapsr.Model):
        field, region, by_program = (
            numeric(model.f, model.states),
            model.region,
            model.report.solver == "scip",
        )
    else:
        rates = [
            [term.count(name) and _power(term, name) for name in ("x0", "x1")]
            for term in model.get_feature_names()
        ]
        field, region, by_program = partial(_polynomial, np.array(rates), model.coefficients()), None, False
    points = grid(box, 21).reshape(-1, 2)
    true = numeric(system.f, system.states)(points)
    error = np.linalg.norm(field(points) - true) / np.linalg.norm(true)
    return [error, diverges(field, box), region is not None and holds_box(region, box), by_program, seconds]


def _power(term, name):
    """Of a state in one of PySINDy's feature names, such as "x0^2 x1"."""
    return next(int(factor.partition("^")[2] or 1) for factor in term.split() if factor.startswith(name))


def _polynomial(powers, coefficients, x):
    return np.prod(np.asarray(x)[..., None, :] ** powers, axis=-1) @ coefficients.T


def run(quick: bool = False) -> str:
    groups = [(*record, method) for record in RECORDS for method in METHODS if applies(record[0], method)]
    seeds = [range(1 if quick else SEEDS[group[0]]) for group in groups]
    cases = [(*group, seed) for group, own in zip(groups, seeds, strict=True) for seed in own]
    blocks = np.split(np.array(on_all_cores(measure, cases), float), np.cumsum(list(map(len, seeds)))[:-1])
    rows = []
    for (name, samples, noise, _, method), fits in zip(groups, blocks, strict=True):
        kept = fits[~np.isnan(fits[:, 0])]
        errors = [np.median(kept[:, 0]), kept[:, 0].max()] if len(kept) else ["", ""]
        counts = [len(fits), *kept[:, 1:4].sum(axis=0).astype(int).tolist(), len(fits) - len(kept)]
        rows.append(
            [f"{name}, {samples} samples, σ = {noise}", method, *errors, *counts, np.median(kept[:, 4])]
        )
    headers = ["Record", "Fit", "Median error", "Worst error", "Seeds", "Diverge", "Proved on the box"]
    quadratic = ", ".join(
        f"`{x}' = {to_text(f)}`" for x, f in zip(QUADRATIC.states, QUADRATIC.f, strict=True)
    )
    headers += ["Program's choice", "No model", "Median seconds"]
    return f"""# With and without the Lyapunov constraints

Seeds count from 0. The library is cubic, or quadratic for the quadratic system. The oscillator's 60 samples
hold a sixth of one swing. The box is ±3 in both states. A random system is a damped rotation with one to
three random quadratic or cubic terms, drawn anew for each seed. Its true basin need not hold that box, so its
box is the one around its data, and it gets no `stable_on`.

"Free" is `fit` with `constrain=False`. MIOSR is in the weak form and told that there are six terms, which is
PySINDy's best at σ = 0.05 in [the noise benchmark](noise.md). Its `TrappingSR3` applies only where the
quadratic terms keep the energy, as in the quadratic system: {quadratic}.

The error is the root mean square of the vector field's error on the box, over that of the true field. A model
diverges if SciPy's LSODA leaves ±1,000 or stalls, from a corner or the middle of a side. "Program's choice"
counts the models that the mixed-integer program made, as against a free fit or a free rival.

{table(headers, rows)}
"""
