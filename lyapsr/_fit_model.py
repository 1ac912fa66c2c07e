"""The `Model` that `fit` returns, with its report."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .alternatives import RunnersUp
from .claims import region_sentence
from .core.checks import Array
from .core.data import Data
from .core.decimals import exact, in_decimals
from .core.dynamics import Dynamics
from .core.expressions import numeric, to_text
from .core.simulation import simulate, simulate_driven, within_domain
from .fitting.alternatives import FittedAlternative, count_terms, pending_alternatives, worth_showing
from .fitting.preprocessing import without_outliers
from .fitting.record import Record
from .fitting.refinement import FinalFit
from .fitting.reporting import diagnostics
from .fitting.reporting.noise_model import noise_model
from .fitting.reporting.stability import reach, stability_findings, stability_warnings
from .fitting.reporting.uncertainty import (
    covariance,
    estimates,
    named_delays,
    named_outputs,
    parameter_estimates,
    rivals,
    short_equations,
)
from .fitting.score import likelihood_weight
from .fitting.selection import Shortlist
from .fitting.stability.assess import AssessedFit, Assessor
from .fitting.stability.long_run import long_run
from .model import Model
from .proof.check.inclusion import Uncertainty
from .proof.search.setting import conserved_sums
from .report import Report

_SAMPLES_PER_BLOCK = 100_000
_LARGEST_WHOLE_WEIGHT = 12
# From this much motion on, the compiled integrator is clearly faster than SciPy.
_LONG_RUN_IN_RADIANS = 50.0
# The free simulation is accurate to this share of the residuals, within these limits.
_ERROR_SHARE = 1e-5
_TOLERANCES = (1e-10, 1e-7)
_NOT_CHOSEN = "This is an alternative to the model that the fit chose. Check it with validate."


class _Simulated(NamedTuple):
    """Over the samples of the fitted stretches, without their outliers."""

    noise: Array  # the residuals' root mean square
    error: Array  # that, over the signal's standard deviation
    coverage: float | None  # the share of the samples in the region


def make_model(
    whole: Data, shortlist: Shortlist, assessor: Assessor, free: AssessedFit, chosen: AssessedFit, status: str
) -> Model:
    """`whole` has all samples, of which only the free motion may have been fitted."""
    fit, region, end = chosen.fit, chosen.region, chosen.long_run
    record, V = fit.record, None if region is None else region.V
    # With a target, the region's own point is only one within that.
    equilibrium = end.equilibrium if region is None or record.is_driven else np.array(region.equilibrium)
    data = _fitted_part(whole, fit.whole.record, record)
    data = without_outliers(data, record, fit.structure.is_outlier)
    starts = tuple(_starts(data, chosen))
    simulated = _simulated(data, chosen, fit.dynamics.fixed(fit.p), starts)
    others = rivals(shortlist, fit, end.equilibrium)
    of_the_data = Report(
        method="fit",
        status=status,
        input_ranges=tuple(assessor.input_ranges.values()),
        input_means=tuple(record.u_mean.tolist()),
        input_labels=whole.input_labels,
        time_unit=whole.time_unit,
    )
    model = _unproved(fit, equilibrium, of_the_data, whole.labels)
    assert model.report.covariance is not None
    cut_short = f"The fit was cut short ({status}), so better terms or a larger region may exist."
    report = replace(
        model.report,
        objective=fit.score,
        solver=chosen.solver or "none needed",
        loss=fit.fit.misfit * likelihood_weight(record),
        coverage=simulated.coverage,
        stability_cost=max(fit.score - free.fit.score, 0.0),
        noise=tuple(simulated.noise.tolist()),
        error=tuple(simulated.error.tolist()),
        starts=starts,
        fitted=tuple((float(t[0]), float(t[-1])) for t in data.t),
        rivals=others,
        proof=f"Nothing is proved: {chosen.reason}" if region is None else region_sentence(region, None),
        findings=(
            *_stretches(whole, data),
            *diagnostics.disturbances_found(fit, whole.names),
            *_rests(chosen, starts),
            *stability_findings(chosen),
        ),
        reach=reach(chosen),
        stable_on=() if assessor.stable_on is None else assessor.stable_on.box,
        notes=(*whole.notes, *_notes(free, chosen)),
        warnings=(
            *([] if status == "converged" else [cut_short]),
            *stability_warnings(free, chosen, assessor.stable_on, simulated.coverage),
            *diagnostics.of_the_inputs(whole, chosen.f),
            *diagnostics.of_the_record(fit, V, end),
            *diagnostics.of_the_parameters(fit, model.report.covariance),
            *diagnostics.of_the_terms(shortlist, fit, others),
        ),
    )
    terms = count_terms(model.f, model.outputs)
    fits = partial(worth_showing, pending_alternatives(shortlist, fit.structure), terms, max(report.error))
    make_others = partial(_alternatives, fits, of_the_data, whole.labels)
    return replace(model, V=V, region=region, report=report, _runners_up=RunnersUp(make_others))


def _unproved(fit: FinalFit, equilibrium: Array | None, report: Report, labels: tuple[str, ...]) -> Model:
    """The equations, with their error bars added to the `report`."""
    dynamics, delays, joint = fit.dynamics, fit.structure.delays, covariance(fit)
    report = replace(
        report,
        library=fit.model_set.description,
        estimates=estimates(fit, joint),
        parameters=parameter_estimates(fit, joint),
        covariance=joint,
        covariance_outputs=named_outputs(fit),
        covariance_delays=named_delays(fit),
        noise_model=noise_model(fit.likeliest),
        extent=fit.extent,
    )
    own = dynamics.parameters[: len(dynamics.parameters) - len(delays)]
    named = {symbol.name: value for symbol, value in zip(own, dynamics.theta(fit.p).tolist(), strict=False)}
    return Model(
        dynamics.states,
        dynamics.equations(fit.p),
        None,
        None if equilibrium is None else tuple(equilibrium.tolist()),
        None,
        report,
        labels,
        fit.model_set.order,
        outputs=dynamics.fixed(fit.p).outputs,
        parameters=named if fit.model_set.is_grey_box else {},
        inputs=dynamics.inputs,
        hold=fit.structure.hold or None,
        delays=tuple(delays.tolist()),
    )


def _alternatives(
    fits: Callable[[], Iterator[FittedAlternative]], of_the_data: Report, labels: tuple[str, ...]
) -> Iterator[Model]:
    """The models of other sizes, without their regions."""
    for fit, _, errors in fits():
        record, end = fit.record, long_run(fit)
        report = replace(
            of_the_data,
            noise=tuple((errors * fit.spread).tolist()),
            error=tuple(errors.tolist()),
            starts=tuple(tuple(fit.states[rows[0]].tolist()) for rows in record.runs),
            fitted=tuple(tuple(record.t[rows[[0, -1]]].tolist()) for rows in record.runs),
            proof=f"Nothing is proved: the model {end.fault}." if end.fault else "",
            findings=(_NOT_CHOSEN,),
        )
        yield _unproved(fit, None if end.fault else end.equilibrium, report, labels)


def _fitted_part(whole: Data, all_nodes: Record, fitted: Record) -> Data:
    """Each run without the stretches before its release and after its free motion."""
    runs = []
    for t, every, own in zip(whole.t, all_nodes.runs, fitted.runs, strict=True):
        first, last = fitted.t[own[[0, -1]]]
        begin = 0 if first == all_nodes.t[every[0]] else np.searchsorted(t, first)
        end = None if last == all_nodes.t[every[-1]] else np.searchsorted(t, last, "right")
        runs.append(slice(begin, end))
    values = tuple(x[rows] for x, rows in zip(whole.x, runs, strict=True))
    times = tuple(t[rows] for t, rows in zip(whole.t, runs, strict=True))
    return replace(whole, x=values, t=times, x_dot=None)


def _simulated(
    data: Data,
    chosen: AssessedFit,
    model: Dynamics,
    starts: tuple[tuple[float, ...], ...],
) -> _Simulated:
    """Each run in one piece. Where that fails, its error is infinite."""
    squares, inside, region = np.zeros(len(data.names)), 0, chosen.region
    tolerance = np.clip(_ERROR_SHARE * chosen.fit.fit.relative_errors.min(), *_TOLERANCES)
    measured = [
        (k, model.states.index(output)) for k, output in enumerate(model.outputs) if output in model.states
    ]
    inputs = chosen.fit.structure.inputs
    for number, (start, run, t) in enumerate(zip(starts, data.x, data.t, strict=True)):
        is_long = (t[-1] - t[0]) * chosen.fit.record.frequency > _LONG_RUN_IN_RADIANS
        path, _ = simulate_driven(
            model, np.array(start), t, inputs, number, tolerance=float(tolerance), is_long=is_long
        )
        for first in range(0, len(t), _SAMPLES_PER_BLOCK):
            y, states, times = (part[first : first + _SAMPLES_PER_BLOCK] for part in (run, path, t))
            points = np.hstack([states, inputs(inputs.axis(times, number)).T])
            errors = np.nan_to_num((y - model.observe(points)) ** 2, nan=np.inf)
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


def _starts(data: Data, chosen: AssessedFit) -> Iterator[tuple[float, ...]]:
    """At each run's first time, even where its first values are missing."""
    backwards = Dynamics(
        chosen.fit.dynamics.states, tuple(-rate for rate in chosen.f), inputs=chosen.fit.dynamics.inputs
    )
    for rows, t in zip(chosen.fit.record.runs, data.t, strict=True):
        start = chosen.fit.states[rows[0]]
        if (missing := chosen.fit.record.t[rows[0]] - t[0]) > 0:
            path, failure = simulate(backwards, start, np.array([0, missing]))
            start = start if failure else path[-1]
        yield tuple(within_domain(backwards, start).tolist())


def _stretches(whole: Data, fitted: Data) -> Iterator[str]:
    """Times count from each run's first sample, as `start` does."""
    releases = {i: t[0] - whole.t[i][0] for i, t in enumerate(fitted.t) if t[0] > whole.t[i][0]}
    if releases:
        times = ", ".join(f"{time:.4g}" + f" (run {i})" * (len(whole.t) > 1) for i, time in releases.items())
        yield f"The free motion begins at time {times}, counted from the first sample. Only that was fitted."
    ends = {i: t[-1] - whole.t[i][0] for i, t in enumerate(fitted.t) if t[-1] < whole.t[i][-1]}
    if ends:
        times = ", ".join(f"{time:.4g}" + f" (run {i})" * (len(whole.t) > 1) for i, time in ends.items())
        yield f"The free motion ends at time {times}, as if by braking. What follows was left out."


def _rests(chosen: AssessedFit, starts: tuple[tuple[float, ...], ...]) -> Iterator[str]:
    states, end = chosen.fit.dynamics.states, chosen.long_run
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
    if (places := diagnostics.resting_places(states, end, chosen.fit.scale)) and not end.fault:
        yield f"The model has a line of equilibria: it rests {places}, depending on its start."


def _notes(free: AssessedFit, chosen: AssessedFit) -> Iterator[str]:
    record, dynamics = chosen.fit.record, chosen.fit.dynamics
    if outliers := record.spikes + len(chosen.fit.structure.outliers):
        yield f"Values left out as outliers: {outliers}."
    if record.count.max() > 1:
        yield f"Dense or resting samples were averaged, to {len(record.t):,} points."
    if chosen is not free:
        equations = "; ".join(short_equations(dynamics, free.fit.p))
        yield f"The Lyapunov conditions changed the model. Without them it would be {equations}."
