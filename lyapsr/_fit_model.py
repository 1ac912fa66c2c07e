"""The `Model` that `fit` returns, with its report."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._assess import AssessedFit, Assessor
from ._fit_stability import reach, stability_findings, stability_warnings
from .claims import region_sentence
from .core.checks import Array
from .core.data import Data
from .core.decimals import exact, in_decimals
from .core.driven_simulation import simulate_driven
from .core.dynamics import Dynamics
from .core.expressions import numeric, to_text
from .core.inputs import NO_INPUTS, Inputs
from .core.simulation import simulate, within_domain
from .estimation import diagnostics
from .estimation.model_selection import Selection
from .estimation.order_selection import OrderSelection
from .estimation.preprocessing import without_outliers
from .estimation.shooting import ShootingProblem
from .estimation.uncertainty import covariance, estimates, parameter_estimates, rivals, short_equations
from .model import Model
from .proof.check.inclusion import Uncertainty
from .proof.search.setting import conserved_sums
from .report import Report

_SAMPLES_PER_BLOCK = 100_000
_LARGEST_WHOLE_WEIGHT = 12
# The free simulation is accurate to this share of the residuals, within these limits.
_ERROR_SHARE, _TOLERANCES = 1e-5, (1e-10, 1e-7)


class _Simulated(NamedTuple):
    """Over the samples of the fitted stretches, without their outliers."""

    noise: Array  # the residuals' root mean square
    error: Array  # that, over the signal's standard deviation
    coverage: float | None  # the share of the samples in the region


def make_model(
    whole: Data,
    choice: OrderSelection,
    selection: Selection,
    assessor: Assessor,
    free: AssessedFit,
    chosen: AssessedFit,
    status: str,
) -> Model:
    """`whole` has all samples, of which `choice` may have fitted only the last."""
    search, problem, fit, region = selection.search, selection.search.problem, chosen.fit, chosen.region
    record, dynamics, end = choice.selector.record, problem.dynamics, chosen.long_run
    V, grid = None if region is None else region.V, problem.grid
    # With a target, the region's own point is only one within that.
    equilibrium = end.equilibrium if region is None or grid.is_driven else np.array(region.equilibrium)
    model, delays = dynamics.fixed(fit.p), fit.p[dynamics.delay_columns]
    inputs = record.inputs[grid.inputs.hold].delayed(delays) if grid.is_driven else NO_INPUTS
    # No input is known before a run, so a driven one cannot be followed back from its first value.
    data = record.since(grid.t[[rows[0] for rows in grid.runs]]).data if grid.is_driven else record.data
    data = without_outliers(data, grid, problem.weight)
    starts = tuple(_starts(data, problem, chosen))
    simulated, others = _simulated(data, problem, chosen, model, inputs, starts), rivals(search, fit)
    joint = covariance(search, fit)
    parameters = parameter_estimates(search, fit, joint)
    cut_short = f"The fit was cut short ({status}), so better terms or a larger region may exist."
    report = Report(
        method="fit",
        status=status,
        objective=search.score(fit),
        solver=chosen.solver or "none needed",
        loss=fit.misfit / search.inflation,
        library=problem.structure.description,
        estimates=estimates(search, fit, joint),
        parameters=parameters,
        covariance=joint,
        extent=tuple(zip(fit.nodes.min(axis=0).tolist(), fit.nodes.max(axis=0).tolist(), strict=True)),
        coverage=simulated.coverage,
        stability_cost=max(search.score(fit) - search.score(free.fit), 0.0),
        noise=tuple(simulated.noise.tolist()),
        error=tuple(simulated.error.tolist()),
        starts=starts,
        fitted=tuple((float(t[0]), float(t[-1])) for t in data.t),
        rivals=others,
        proof=f"Nothing is proved: {chosen.reason}" if region is None else region_sentence(region, None),
        findings=(
            *_stretches(whole, record.data),
            *_rests(problem, chosen, starts),
            *stability_findings(chosen),
        ),
        reach=reach(chosen),
        stable_on=() if assessor.stable_on is None else assessor.stable_on.box,
        input_ranges=tuple(assessor.input_ranges.values()),
        input_means=tuple(grid.u_mean.tolist()),
        input_labels=whole.input_labels,
        notes=(*whole.notes, *_notes(problem, free, chosen)),
        warnings=(
            *([] if status == "converged" else [cut_short]),
            *stability_warnings(free, chosen, assessor.stable_on, simulated.coverage),
            *diagnostics.of_the_inputs(whole, chosen.f),
            *diagnostics.of_the_record(problem, fit, record.settling, V, end),
            *diagnostics.of_the_parameters(search, fit, joint),
            *diagnostics.of_the_terms(choice, selection, fit, others),
        ),
    )
    own = dynamics.parameters[: len(dynamics.parameters) - len(delays)]
    named = {symbol.name: value for symbol, value in zip(own, dynamics.theta(fit.p).tolist(), strict=False)}
    return Model(
        dynamics.states,
        chosen.f,
        V,
        None if equilibrium is None else tuple(equilibrium.tolist()),
        region,
        report,
        whole.labels,
        selection.order,
        outputs=model.outputs,
        parameters=named if problem.structure.stands_alone else {},
        inputs=dynamics.inputs,
        hold=grid.inputs.hold or None,
        delays=tuple(delays.tolist()),
    )


def _simulated(
    data: Data,
    problem: ShootingProblem,
    chosen: AssessedFit,
    model: Dynamics,
    inputs: Inputs,
    starts: tuple[tuple[float, ...], ...],
) -> _Simulated:
    """Each run in one piece. Where that fails, its error is infinite."""
    squares, inside, region = np.zeros(len(data.names)), 0, chosen.region
    tolerance = np.clip(_ERROR_SHARE * problem.relative_error(chosen.fit.y).min(), *_TOLERANCES)
    measured = [
        (k, model.states.index(output)) for k, output in enumerate(model.outputs) if output in model.states
    ]
    for number, (start, run, t, rows) in enumerate(
        zip(starts, data.x, data.t, problem.grid.runs, strict=True)
    ):
        guess = chosen.fit.nodes[rows] if np.array_equal(problem.grid.t[rows], t) else None
        path = simulate_driven(
            model, np.array(start), t, inputs, number, tolerance=float(tolerance), guess=guess
        )[0]
        for first in range(0, len(t), _SAMPLES_PER_BLOCK):
            y, states = (part[first : first + _SAMPLES_PER_BLOCK] for part in (run, path))
            errors = np.nan_to_num((y - model.observe(states)) ** 2, nan=np.inf)
            squares += errors.sum(axis=0, where=np.isfinite(y))
            # What was not measured is taken from the simulation.
            for k, i in measured:
                np.copyto(states[:, i], y[:, k], where=np.isfinite(y[:, k]))
            inside += 0 if region is None else int(np.sum(region.contains(states)))
    samples = data.samples
    noise = np.sqrt(squares / np.isfinite(samples).sum(axis=0))
    return _Simulated(
        noise, noise / np.nanstd(samples, axis=0), None if region is None else inside / len(samples)
    )


def _starts(data: Data, problem: ShootingProblem, chosen: AssessedFit) -> Iterator[tuple[float, ...]]:
    """At each run's first time, even where its first values are missing."""
    backwards = Dynamics(
        problem.dynamics.states, tuple(-rate for rate in chosen.f), inputs=problem.dynamics.inputs
    )
    for rows, t in zip(problem.grid.runs, data.t, strict=True):
        start = chosen.fit.nodes[rows[0]]
        if (missing := problem.grid.t[rows[0]] - t[0]) > 0:
            path, failure = simulate(backwards, start, np.array([0, missing]))
            start = start if failure else path[-1]
        yield tuple(within_domain(backwards, start).tolist())


def _stretches(whole: Data, fitted: Data) -> Iterator[str]:
    """Times count from each run's first sample, as `start` does."""
    releases = {i: t[0] - whole.t[i][0] for i, t in enumerate(fitted.t) if t[0] > whole.t[i][0]}
    if releases:
        times = ", ".join(f"{time:.4g}" + f" (run {i})" * (len(whole.t) > 1) for i, time in releases.items())
        yield f"The free motion begins at time {times}, counted from the first sample. Only that was fitted."


def _rests(
    problem: ShootingProblem, chosen: AssessedFit, starts: tuple[tuple[float, ...], ...]
) -> Iterator[str]:
    states, end = problem.dynamics.states, chosen.long_run
    sums = (
        conserved_sums(Uncertainty().inclusion(list(map(exact, chosen.f)), states))
        if end.is_continuum and not end.is_driven
        else []
    )
    for whole in sums:
        largest = max(map(abs, whole.as_coefficients_dict().values()))
        total = whole if largest <= _LARGEST_WHOLE_WEIGHT else in_decimals(whole / largest)
        values = numeric([total], states)(starts)[:, 0]
        shown = ", ".join(dict.fromkeys(f"{value:.4g}" for value in values))
        yield f"{to_text(total)} is conserved, at {shown}."
    if (places := diagnostics.resting_places(states, end, problem.grid.scale)) and not end.fault:
        yield f"The model has a line of equilibria: it rests {places}, depending on its start."


def _notes(problem: ShootingProblem, free: AssessedFit, chosen: AssessedFit) -> Iterator[str]:
    grid, dynamics, equilibrium = problem.grid, problem.dynamics, chosen.long_run.equilibrium
    has_hidden = len(dynamics.states) > len(dynamics.outputs)
    if (has_hidden or grid.is_driven) and equilibrium is not None and not chosen.long_run.fault:
        yield from filter(
            None, [diagnostics.time_scales(dynamics.fixed(chosen.fit.p, grid.u_mean), equilibrium)]
        )
    if outliers := grid.spikes + int(np.sum((problem.weight == 0) & (grid.count > 0))):
        yield f"Values left out as outliers: {outliers}."
    if grid.count.max() > 1:
        yield f"Dense or resting samples were averaged, to {len(grid.t):,} points."
    if chosen is not free:
        equations = "; ".join(short_equations(dynamics, free.fit.p))
        yield f"The Lyapunov conditions changed the model. Without them it would be {equations}."
