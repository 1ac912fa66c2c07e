"""The `Model` that `fit` returns, with its report.

An `AssessedFit` is a fit with rounded equations `f`, the `long_run` of its simulations, and any proved
`region`. Its `fit` is a `FinalFit`, whose own `fit` has the numbers and their errors. A `Record` is the data
as they were fitted: cut to the free motion, and perhaps averaged. The `Shortlist` holds the search's other
good fits, from which the rivals and the alternatives come.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.data import Data
from ..core.dynamics import NO_PARAMETERS, Dynamics, count_terms
from ..core.names import short_names
from ..core.simulation import simulate, simulate_driven, within_domain
from ..fitting.preprocessing import data_without_outliers
from ..fitting.record import Record
from ..fitting.reporting import diagnostics, findings, uncertainty
from ..fitting.reporting.alternatives import FittedAlternative, pending_alternatives, rivals, worth_showing
from ..fitting.reporting.findings import reach, stability_findings, stability_warnings
from ..fitting.score import likelihood_weight
from ..fitting.selection import FinalFit, Shortlist
from ..fitting.stability.long_run import long_run
from ..fitting.stability.stabilise import AssessedFit, Assessor
from ..report import Covariance, Report
from .claims import region_sentence
from .model import LazyAlternatives, Model

# A simulation is compared with this number of samples at a time, which bounds the memory.
_SAMPLES_PER_BLOCK = 100_000
# From this much motion on, the compiled integrator is clearly faster than SciPy. The motion is a run's
# duration times the record's `frequency`, which is its typical speed in radians per unit of time.
_LONG_RUN_IN_RADIANS = 50.0
# The integrator's tolerance is this share of the relative residuals, within these limits.
_TOLERANCE_SHARE = 1e-5
_TIGHTEST_TOLERANCE = 1e-10
_LOOSEST_TOLERANCE = 1e-7
_NOT_CHOSEN = "This is an alternative to the model that the fit chose."


class _Source(NamedTuple):
    """What the chosen model and its alternatives have in common."""

    report: Report  # with the entries that describe the data
    labels: tuple[str, ...]
    header_names: tuple[str, ...]  # the signals' names, if they come from headers and may print shortened


class _FreeSimulation(NamedTuple):
    """Its figures are over the samples of the fitted stretches, without their outliers."""

    noise: Array  # the residuals' root mean square
    error: Array  # that, over the signal's standard deviation
    coverage: float | None  # the share of the samples in the region


def make_model(
    whole: Data,
    shortlist: Shortlist,
    assessor: Assessor,
    free: AssessedFit,
    chosen: AssessedFit,
    status: str,
    *,
    may_shorten_names: bool,
) -> Model:
    """Build the `Model` of the `chosen` fit. `free` is the one that the data alone favour.

    `whole` has all samples, of which only the free motion may have been fitted.
    """
    fit, region, end, stable_on = chosen.fit, chosen.region, chosen.long_run, assessor.stable_on
    record, V = fit.record, None if region is None else region.V
    # With a target, the region's own point is only one within that.
    equilibrium = end.equilibrium if region is None or record.is_driven else np.array(region.equilibrium)
    data = _fitted_part(whole, fit.whole.record, record)
    data = data_without_outliers(data, record, fit.structure.is_outlier)
    starts = tuple(_starts(data, chosen))
    simulation = _free_simulation(data, chosen, starts)

    of_the_data = Report(
        method="fit",
        status=status,
        input_ranges=tuple(assessor.input_ranges.values()),
        input_means=tuple(record.u_mean.tolist()),
        input_labels=whole.input_labels,
        time_unit=whole.time_unit,
    )
    source = _Source(of_the_data, whole.labels, whole.names if may_shorten_names else ())
    # If the user's statement is true, the constraints only move the numbers towards the plant's.
    # A fit names a `solver` only if the Lyapunov constraints have changed it.
    is_bent = bool(chosen.solver) and stable_on is None
    joint = uncertainty.covariance(fit, is_bent=is_bent)
    model = _unproved(fit, equilibrium, joint, source)
    others = rivals(shortlist, fit, end.equilibrium, joint.freedom)
    cut_short = f"The fit was cut short ({status}), so better terms or a larger region may exist."
    report = replace(
        model.report,
        objective=fit.score,
        solver=chosen.solver or "none needed",
        loss=fit.fit.misfit * likelihood_weight(record),
        coverage=simulation.coverage,
        stability_cost=max(fit.score - free.fit.score, 0.0),
        noise=tuple(simulation.noise.tolist()),
        error=tuple(simulation.error.tolist()),
        starts=starts,
        fitted=tuple((float(t[0]), float(t[-1])) for t in data.t),
        rivals=others,
        proof=region_sentence(region, None) if region else f"Nothing is proved: {chosen.why_no_region}",
        findings=(
            *findings.free_motion(whole, data),
            *findings.disturbances(fit, whole),
            *findings.lines_of_equilibria(chosen, starts),
            *stability_findings(free, chosen, stable_on),
        ),
        reach=reach(chosen),
        stable_on=() if stable_on is None else stable_on.box,
        notes=(*whole.notes, *findings.notes(free, chosen)),
        warnings=(
            *([] if status == "converged" else [cut_short]),
            *stability_warnings(free, chosen, stable_on, simulation.coverage),
            *diagnostics.input_warnings(whole, chosen.f),
            *diagnostics.settling_warnings(fit, V, end),
            *diagnostics.parameter_warnings(fit, joint),
            *diagnostics.structure_warnings(shortlist, fit, others),
        ),
    )
    terms = count_terms(model.f, model.outputs)
    fits = partial(worth_showing, pending_alternatives(shortlist, fit.structure), terms, max(report.error))
    make_others = partial(_alternatives, fits, source)
    return replace(model, V=V, region=region, report=report, _runners_up=LazyAlternatives(make_others))


def _unproved(fit: FinalFit, equilibrium: Array | None, joint: Covariance, source: _Source) -> Model:
    """The model of a fit, with its error bars, and without V or a region."""
    dynamics, delays = fit.dynamics, fit.structure.delays
    report = replace(
        source.report,
        library=fit.model_set.description,
        estimates=uncertainty.estimates(fit, joint),
        parameters=uncertainty.parameter_estimates(fit, joint),
        covariance=joint,
        covariance_outputs=uncertainty.named_outputs(fit),
        covariance_delays=uncertainty.named_delays(fit),
        noise_model=uncertainty.noise_model(fit.likeliest),
        extent=fit.extent,
        symbols=short_names([state.name for state in dynamics.states], source.header_names),
    )
    # The last parameters are the dead times, which the model holds apart.
    names = [symbol.name for symbol in dynamics.parameters[: len(dynamics.parameters) - len(delays)]]
    parameters = dict(zip(names, dynamics.theta(fit.p).tolist(), strict=False))
    return Model(
        **fit.model_fields(),
        V=None,
        equilibrium=None if equilibrium is None else tuple(equilibrium.tolist()),
        region=None,
        report=report,
        labels=source.labels,
        parameters=parameters if fit.model_set.is_grey_box else {},
    )


def _alternatives(fits: Callable[[], Iterator[FittedAlternative]], source: _Source) -> Iterator[Model]:
    """The models of other sizes, without their regions."""
    for fit, _, errors in fits():
        record, end = fit.record, long_run(fit)
        report = replace(
            source.report,
            noise=tuple((errors * fit.spread).tolist()),
            error=tuple(errors.tolist()),
            starts=tuple(tuple(fit.states[rows[0]].tolist()) for rows in record.runs),
            fitted=tuple(tuple(record.t[rows[[0, -1]]].tolist()) for rows in record.runs),
            proof=f"Nothing is proved: the model {end.fault}." if end.fault else "",
            findings=(_NOT_CHOSEN,),
        )
        equilibrium = None if end.fault else end.equilibrium
        yield _unproved(fit, equilibrium, uncertainty.covariance(fit), source._replace(report=report))


def _fitted_part(whole: Data, uncut: Record, fitted: Record) -> Data:
    """Each run without the stretches before its release and after its free motion."""
    runs = []
    for t, all_rows, own_rows in zip(whole.t, uncut.runs, fitted.runs, strict=True):
        first, last = fitted.t[own_rows[[0, -1]]]
        # A record's times are those of averaged samples, so an end that was not cut must stay whole.
        begin = 0 if first == uncut.t[all_rows[0]] else np.searchsorted(t, first)
        end = None if last == uncut.t[all_rows[-1]] else np.searchsorted(t, last, "right")
        runs.append(slice(begin, end))
    values = tuple(x[rows] for x, rows in zip(whole.x, runs, strict=True))
    times = tuple(t[rows] for t, rows in zip(whole.t, runs, strict=True))
    return replace(whole, x=values, t=times, x_dot=None)


def _free_simulation(data: Data, chosen: AssessedFit, starts: Sequence[Sequence[float]]) -> _FreeSimulation:
    """Simulate each run in one piece from its first state. Where that fails, its error is infinite."""
    fit, region = chosen.fit, chosen.region
    model, inputs = fit.dynamics.fixed(fit.p), fit.structure.inputs
    tolerance = _TOLERANCE_SHARE * float(fit.fit.relative_errors.min())
    tolerance = min(max(tolerance, _TIGHTEST_TOLERANCE), _LOOSEST_TOLERANCE)
    state_of_signal = {k: model.states.index(y) for k, y in enumerate(model.outputs) if y in model.states}
    squares, samples_in_region = np.zeros(len(data.names)), 0
    for number, (start, run, t) in enumerate(zip(starts, data.x, data.t, strict=True)):
        is_long = (t[-1] - t[0]) * fit.record.frequency > _LONG_RUN_IN_RADIANS
        path, _ = simulate_driven(
            model, np.array(start), t, inputs, number, tolerance=tolerance, is_long=is_long
        )
        for first in range(0, len(t), _SAMPLES_PER_BLOCK):
            y, states, times = (part[first : first + _SAMPLES_PER_BLOCK] for part in (run, path, t))
            points = np.hstack([states, inputs(inputs.common_time(times, number)).T])
            errors = np.nan_to_num((y - model.observe(points)) ** 2, nan=np.inf)
            squares += errors.sum(axis=0, where=np.isfinite(y))
            if region is not None:
                # The measured values count, and the simulation supplies what was not measured.
                for k, i in state_of_signal.items():
                    np.copyto(states[:, i], y[:, k], where=np.isfinite(y[:, k]))
                samples_in_region += int(np.sum(region.contains(states)))
    samples = data.samples
    noise = np.sqrt(squares / np.isfinite(samples).sum(axis=0))
    coverage = None if region is None else samples_in_region / len(samples)
    return _FreeSimulation(noise, noise / np.nanstd(samples, axis=0), coverage)


def _starts(data: Data, chosen: AssessedFit) -> Iterator[tuple[float, ...]]:
    """The state at each run's first time. Where its first values are missing, it is simulated backwards."""
    fit = chosen.fit
    backwards = Dynamics(fit.dynamics.states, tuple(-rate for rate in chosen.f), inputs=fit.dynamics.inputs)
    for run, (rows, t) in enumerate(zip(fit.record.runs, data.t, strict=True)):
        start = fit.states[rows[0]]
        if (missing_time := fit.record.t[rows[0]] - t[0]) > 0:
            # Any inputs are held at their first values over that short time.
            held = backwards.fixed(NO_PARAMETERS, data.u[run][0]) if data.u else backwards
            path, failure = simulate(held, start, np.array([0, missing_time]))
            start = start if failure else path[-1]
        yield tuple(within_domain(backwards, start).tolist())
