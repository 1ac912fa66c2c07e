"""The `Model` that `fit` returns, with its report."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ._stabilise import AssessedFit
from .claims import region_sentence
from .core.checks import Array
from .core.data import Data
from .core.dynamics import Dynamics
from .core.expressions import numeric
from .core.simulation import simulate
from .estimation import diagnostics
from .estimation.model_selection import Selection
from .estimation.shooting import ShootingProblem
from .estimation.steady_state import Settling
from .estimation.uncertainty import covariance, estimates, rivals, short_equations
from .model import Model
from .report import Report

_SAMPLES_PER_BLOCK = 100_000


def make_model(
    data: Data, selection: Selection, free: AssessedFit, chosen: AssessedFit, settling: Settling, status: str
) -> Model:
    search, problem, fit, region = selection.search, selection.search.problem, chosen.fit, chosen.region
    V, equilibrium = (
        (None, chosen.long_run.equilibrium) if region is None else (region.V, np.array(region.equilibrium))
    )
    (noise, coverage), others = _noise_and_coverage(data, problem, chosen), rivals(search, fit)
    joint = covariance(search, fit)
    cut_short = f"The fit was cut short ({status}), so better terms or a larger region may exist."
    report = Report(
        method="fit",
        status=status,
        objective=search.score(fit),
        solver=chosen.solver or "none needed",
        loss=fit.misfit / search.inflation,
        library=problem.structure.description,
        estimates=estimates(search, fit, joint),
        covariance=joint,
        extent=tuple(zip(fit.nodes.min(axis=0).tolist(), fit.nodes.max(axis=0).tolist(), strict=True)),
        coverage=coverage,
        stability_cost=max(search.score(fit) - search.score(free.fit), 0.0),
        noise=tuple(noise.tolist()),
        starts=tuple(_starts(data, problem, chosen)),
        rivals=others,
        proof=f"Nothing is proved: {chosen.reason}"
        if region is None
        else region_sentence("fit", region, None),
        notes=(*data.notes, *_notes(problem, free, chosen)),
        warnings=(
            *([] if status == "converged" else [cut_short]),
            *_stability_warnings(free, chosen, coverage),
            *diagnostics.of_the_record(problem, fit, settling, V, chosen.long_run.equilibrium),
            *diagnostics.of_the_terms(selection, fit, others),
        ),
    )
    states, place = problem.dynamics.states, None if equilibrium is None else tuple(equilibrium.tolist())
    return Model(states, chosen.f, V, place, region, report, data.labels, len(states) // len(data.names))


def _noise_and_coverage(
    data: Data, problem: ShootingProblem, chosen: AssessedFit
) -> tuple[Array, float | None]:
    """The residuals' standard deviations, and the share of the samples in the region, over all samples."""
    f, squares, inside = numeric(chosen.f, problem.dynamics.states), np.zeros(len(data.names)), 0
    for rows, run, t in zip(problem.grid.runs, data.x, data.t, strict=True):
        nodes, times = chosen.fit.nodes[rows], problem.grid.t[rows]
        path = CubicHermiteSpline(times, nodes, f(nodes))
        for first in range(0, len(t), _SAMPLES_PER_BLOCK):
            block = slice(first, first + _SAMPLES_PER_BLOCK)
            y, states = run[block], path(t[block].clip(times[0], times[-1]))
            squares += np.nansum((y - problem.dynamics.observe(states)) ** 2, axis=0)
            # What was not measured is taken from the fit.
            np.copyto(states[:, : y.shape[1]], y, where=np.isfinite(y))
            inside += 0 if chosen.region is None else int(np.sum(chosen.region.contains(states)))
    noise = np.sqrt(squares / sum(np.isfinite(run).sum(axis=0) for run in data.x))
    return noise, None if chosen.region is None else inside / sum(map(len, data.x))


def _starts(data: Data, problem: ShootingProblem, chosen: AssessedFit) -> Iterator[tuple[float, ...]]:
    """At each run's first time, even where its first values are missing."""
    backwards = Dynamics(problem.dynamics.states, tuple(-rate for rate in chosen.f))
    for rows, t in zip(problem.grid.runs, data.t, strict=True):
        start = chosen.fit.nodes[rows[0]]
        if (missing := problem.grid.t[rows[0]] - t[0]) > 0:
            path, failure = simulate(backwards, start, np.array([0, missing]))
            start = start if failure else path[-1]
        yield tuple(start.tolist())


def _notes(problem: ShootingProblem, free: AssessedFit, chosen: AssessedFit) -> Iterator[str]:
    grid = problem.grid
    if outliers := grid.spikes + int(np.sum((problem.weight == 0) & (grid.count > 0))):
        yield f"Values left out as outliers: {outliers}."
    if grid.count.max() > 1:
        yield f"Dense or resting samples were averaged, to {len(grid.t):,} points."
    if chosen is not free:
        equations = "; ".join(short_equations(problem.dynamics, free.fit.c))
        yield f"The Lyapunov conditions changed the model. Without them it would be {equations}."


def _stability_warnings(free: AssessedFit, chosen: AssessedFit, coverage: float | None) -> Iterator[str]:
    if fault := free.long_run.fault:
        imposed = " Stability was imposed, and the data do not show it." if chosen is not free else ""
        yield f"The model that fits best {fault}.{imposed}"
    elif chosen is not free and free.region is None:
        yield "The model that fits best has no proved region, so stability was imposed."
    elif chosen.region is None:
        yield "No region of attraction was proved, so the model may not be stable."
    if coverage is not None and coverage < 0.5:
        yield "Most samples lie outside the proved region, and nothing is proved about them."
