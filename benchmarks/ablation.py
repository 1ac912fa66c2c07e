"""What the Lyapunov constraints change: the same data, fitted freely, by default, and with `stable_on`."""

import time
from functools import partial, partialmethod
from unittest.mock import patch

import numpy as np
from scipy.integrate import LSODA

import lyapsr
from lyapsr.baselines import miosr
from lyapsr.core.expressions import numeric, to_text
from lyapsr.metrics import grid
from lyapsr.proof.check.region import holds_box
from lyapsr.systems import OSCILLATOR, System, generate
from tests.reference.cases import BASIN_EDGE, limited_basin_record, random_system

from .harness import on_all_cores, table

BOX = ((-3.0, 3.0), (-3.0, 3.0))
# Its quadratic terms keep x² + y², as TrappingSR3 assumes.
QUADRATIC = System(["-0.4*x1 + x2 + x1*x2", "-x1 - 0.6*x2 - x1**2"], start=(2, 1.5), step=0.02)
# The system, its samples, the noise, the library's degree, and the number of seeds.
RECORDS = [
    ("oscillator", 600, 0.1, 3, 10),
    ("oscillator", 150, 0.05, 3, 10),
    ("oscillator", 60, 0.05, 3, 6),
    ("quadratic", 60, 0.05, 2, 6),
    ("random", 100, 0.04, 3, 40),
]
BASIN_SEEDS = 100
BASIN_LIBRARIES = {"x and x³": ["x", "x**3"], "The default": None}
# Far out, a polynomial can spin ever faster, and the solver would never end.
MOST_CALLS = 200_000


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
    if method == "TrappingSR3":
        return name == "quadratic"
    return name != "random" or method in ("free", "default")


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
    began = time.process_time()
    try:
        model = METHODS[method](data, library=lyapsr.polynomial(degree))
    except lyapsr.LyapSRError:
        return [np.nan] * 5
    seconds = time.process_time() - began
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


def measure_basin(library, seed):
    """Whether stability decided, whether that was said, whether the regions pass the basin, and the reach."""
    model = lyapsr.fit(limited_basin_record(seed), library=BASIN_LIBRARIES[library], order=1)
    is_decided = any("Lyapunov conditions changed the model" in note for note in model.report.notes)
    is_said = any(word in str(model) for word in ("decided this model", "was imposed"))
    beyond = [-BASIN_EDGE, BASIN_EDGE]
    own_passes = model.region is not None and model.region.contains(beyond).any()
    try:
        region = lyapsr.region_of_attraction(model, box=[(-3, 3)], V="x**2", confidence=0.95)
    except lyapsr.NotProvedError:
        return [is_decided, is_said, own_passes, False, np.nan]
    x = np.linspace(0, 3, 3_001)
    return [is_decided, is_said, own_passes, region.contains(beyond).any(), x[region.contains(x)].max()]


def basin_table(seeds):
    rows = []
    for library in BASIN_LIBRARIES:
        fits = np.array(on_all_cores(measure_basin, [(library, seed) for seed in range(seeds)]), float)
        counts = [*fits[:, :4].sum(axis=0).astype(int).tolist(), int(np.isnan(fits[:, 4]).sum())]
        rows.append([library, seeds, *counts, float(np.nanmedian(fits[:, 4]))])
    headers = ["Library", "Seeds", "Stability decided", "The model says so", "Own region too large"]
    return table([*headers, "95% region too large", "No 95% region", "Median end of the 95% region"], rows)


def paired_sentence(free, default):
    """Compare two methods' errors on the same records."""
    better, worse = np.sum(default < free), np.sum(default > free)
    return (
        f"Of the {len(free)} random systems, stability changed the model of {better + worse}: {better} for "
        f"the better and {worse} for the worse.\nThe geometric mean of the error is "
        f"{np.exp(np.nanmean(np.log(default))):.3g} by default, and {np.exp(np.nanmean(np.log(free))):.3g} "
        "for the free fit."
    )


def constraints_table(quick):
    rows, on_random_systems = [], {}
    for name, samples, noise, degree, seeds in RECORDS:
        for method in filter(partial(applies, name), METHODS):
            cases = [(name, samples, noise, degree, method, seed) for seed in range(1 if quick else seeds)]
            fits = np.array(on_all_cores(measure, cases), float)
            if name == "random":
                on_random_systems[method] = fits[:, 0]
            kept = fits[~np.isnan(fits[:, 0])]
            errors, seconds = ["", "", ""], ""
            if len(kept):
                errors = [np.median(kept[:, 0]), kept[:, 0].mean(), kept[:, 0].max()]
                seconds = np.median(kept[:, 4])
            counts = [len(fits), *kept[:, 1:4].sum(axis=0).astype(int).tolist(), len(fits) - len(kept)]
            rows.append([f"{name}, {samples} samples, σ = {noise}", method, *errors, *counts, seconds])
    headers = ["Record", "Fit", "Median error", "Mean error", "Worst error", "Seeds", "Diverge"]
    headers += ["Proved on the box", "Program's choice", "No model", "Median CPU seconds"]
    return f"{table(headers, rows)}\n\n{paired_sentence(**on_random_systems)}"


def run(quick: bool = False) -> str:
    quadratic = ", ".join(
        f"`{x}' = {to_text(f)}`" for x, f in zip(QUADRATIC.states, QUADRATIC.f, strict=True)
    )
    return f"""# With and without the Lyapunov constraints

This page shows what [choosing a model by its stability](../fit.md#beyond-the-data) gains, and whether
`confidence=` stays honest where the plant is not stable beyond its data. Seeds count from 0.

## The same records, fitted in several ways

The library is cubic, or quadratic for the quadratic system. The oscillator's 60 samples hold a sixth of one
swing. The box is ±3 in both states. A random system is a damped rotation with one to three random quadratic
or cubic terms, drawn anew for each seed. Its true basin need not hold that box, so its box is the one around
its data, and it gets no `stable_on`.

"Free" is `fit` with `constrain=False`. MIOSR is in the weak form and told that there are six terms, which is
PySINDy's best at σ = 0.05 in [the noise benchmark](noise.md). Its `TrappingSR3` applies only where the
quadratic terms keep the energy, as in the quadratic system: {quadratic}.

The error is the root mean square of the vector field's error on the box, over that of the true field. A model
diverges if SciPy's LSODA leaves ±1,000 or stalls, from a corner or the middle of a side. "Program's choice"
counts the models that the mixed-integer program made, as against a free fit or a free rival.

{constraints_table(quick)}

## A basin that ends just beyond the data

The plant is `x' = -x + x**3/4`, which blows up from beyond ±2. Each record has 600 samples of a decay from
1.2, with noise of σ = 0.03. A region is too large if it holds 2 or -2. The model's own region is a claim
about the model alone. The 95% region is from
`region_of_attraction(model, box=[(-3, 3)], V="x**2", confidence=0.95)`, and at most 5 in 100 of those should
be too large.

{basin_table(2 if quick else BASIN_SEEDS)}
"""
