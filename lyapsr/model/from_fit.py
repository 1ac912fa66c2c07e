"""The `Model` that `fit` returns, with its report.

An `AssessedFit` is a `FinalFit` with rounded equations `f`, the `long_run` of its simulations, and any proved
`region`. A `Record` is the data as they were fitted: cut to the free motion, and perhaps averaged. The
`Shortlist` holds the search's other good fits, from which the rivals and the alternatives come.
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
from ..core.simulation import DEFAULT_TOLERANCE, simulate, simulate_driven, within_domain
from ..fitting.preprocessing import data_without_outliers
from ..fitting.record import RESOLUTION_SHARE, Record
from ..fitting.reporting import diagnostics, uncertainty
from ..fitting.reporting.alternatives import FittedAlternative, pending_alternatives, rivals, worth_showing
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
# The integrator's tolerance is this share of the fit's relative error, so that it does not add to that error.
_TOLERANCE_SHARE = 1e-5
_NOT_CHOSEN = "This is an alternative to the model that the fit chose."


class _SharedFields(NamedTuple):
    """What the chosen model and its alternatives have in common."""

    report: Report  # with the entries that describe the data
    labels: tuple[str, ...]
    header_names: tuple[str, ...]  # the signals' names, if they come from headers and may print shortened


class _FreeSimulation(NamedTuple):
    """How a plain simulation compares with the samples of the fitted stretches, without their outliers."""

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
    fit, region, outcome, stable_on = chosen.fit, chosen.region, chosen.long_run, assessor.stable_on
    record, V = fit.record, None if region is None else region.V
    # A region has the equilibrium as it was proved. With inputs, that is only some point within its bound.
    equilibrium = outcome.equilibrium if region is None or record.is_driven else np.array(region.equilibrium)
    data = _fitted_part(whole, fit.whole_task.record, record)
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
    shared = _SharedFields(of_the_data, whole.labels, whole.names if may_shorten_names else ())
    # A fit names a `solver` only if the Lyapunov constraints have changed it, and its error bars are then
    # widened. But if the user's `stable_on` is true, they only move the numbers towards the plant's.
    is_constrained = bool(chosen.solver) and stable_on is None
    joint = uncertainty.covariance(fit, is_constrained=is_constrained)
    model = _model_without_proof(fit, equilibrium, joint, shared)
    close_rivals = rivals(shortlist, fit, outcome.equilibrium, joint.freedom)
    cut_short = f"The fit was cut short ({status}), so better terms or a larger region may exist."
    report = replace(
        model.report,
        objective=fit.score,
        solver=chosen.solver or "none needed",
        loss=fit.candidate.misfit * likelihood_weight(record),
        coverage=simulation.coverage,
        stability_cost=max(fit.score - free.fit.score, 0.0),
        noise=tuple(simulation.noise.tolist()),
        error=tuple(simulation.error.tolist()),
        starts=starts,
        fitted=tuple((float(t[0]), float(t[-1])) for t in data.t),
        rivals=close_rivals,
        proof=region_sentence(region, None) if region else f"Nothing is proved: {chosen.why_no_region}",
        findings=(
            *diagnostics.free_motion_remarks(whole, data),
            *diagnostics.disturbance_remarks(fit, whole),
            *diagnostics.continuum_remarks(chosen, starts),
            *diagnostics.stability_remarks(free, chosen, stable_on),
        ),
        reach=diagnostics.region_reach(chosen),
        stable_on=() if stable_on is None else stable_on.ranges,
        notes=(*whole.notes, *diagnostics.detail_remarks(free, chosen)),
        warnings=(
            *([] if status == "converged" else [cut_short]),
            *diagnostics.stability_warnings(free, chosen, stable_on, simulation.coverage),
            *diagnostics.input_warnings(whole, chosen.f),
            *diagnostics.settling_warnings(fit, V, outcome),
            *diagnostics.parameter_warnings(fit, joint),
            *diagnostics.structure_warnings(shortlist, fit, close_rivals),
        ),
    )
    # The alternatives are only fitted when a user first asks for them.
    term_count = count_terms(model.f, model.outputs)
    pending = pending_alternatives(shortlist, fit.structure)
    fits = partial(worth_showing, pending, term_count, max(report.error))
    make_alternatives = partial(_alternative_models, fits, shared)
    return replace(model, V=V, region=region, report=report, _runners_up=LazyAlternatives(make_alternatives))


def _model_without_proof(
    fit: FinalFit, equilibrium: Array | None, joint: Covariance, shared: _SharedFields
) -> Model:
    """Return the model of a fit with its error bars, which the chosen model and the alternatives all have.

    It has no V and no region yet. `joint` is the covariance of all fitted numbers.
    """
    dynamics, delays = fit.dynamics, fit.structure.delays
    report = replace(
        shared.report,
        library=fit.model_set.description,
        estimates=uncertainty.estimates(fit, joint),
        parameters=uncertainty.parameter_estimates(fit, joint),
        covariance=joint,
        covariance_outputs=uncertainty.named_outputs(fit),
        covariance_delays=uncertainty.named_delays(fit),
        noise_model=uncertainty.noise_model(fit.likeliest),
        extent=fit.extent,
        symbols=short_names([state.name for state in dynamics.states], shared.header_names),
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
        labels=shared.labels,
        parameters=parameters if fit.model_set.is_grey_box else {},
    )


def _alternative_models(
    fits: Callable[[], Iterator[FittedAlternative]], shared: _SharedFields
) -> Iterator[Model]:
    """Yield the models with other numbers of terms, without their regions. Calling `fits` fits them."""
    for fit, _, errors in fits():
        record, outcome = fit.record, long_run(fit)
        report = replace(
            shared.report,
            noise=tuple((errors * fit.spread).tolist()),
            error=tuple(errors.tolist()),
            starts=tuple(tuple(fit.states[samples[0]].tolist()) for samples in record.runs),
            fitted=tuple(tuple(record.t[samples[[0, -1]]].tolist()) for samples in record.runs),
            proof=f"Nothing is proved: the model {outcome.fault}." if outcome.fault else "",
            findings=(_NOT_CHOSEN,),
        )
        equilibrium = None if outcome.fault else outcome.equilibrium
        joint = uncertainty.covariance(fit)
        yield _model_without_proof(fit, equilibrium, joint, shared._replace(report=report))


def _fitted_part(whole: Data, uncut: Record, fitted: Record) -> Data:
    """Return the user's data without the stretches before each release and after each free motion.

    The report's errors are measured on these samples. `uncut` is the record before it was cut to `fitted`.
    """
    runs = []
    for t, all_samples, own_samples in zip(whole.t, uncut.runs, fitted.runs, strict=True):
        first, last = fitted.t[own_samples[[0, -1]]]
        # A record's times are those of averaged samples, so an end that was not cut must stay whole.
        begin = 0 if first == uncut.t[all_samples[0]] else np.searchsorted(t, first)
        end = None if last == uncut.t[all_samples[-1]] else np.searchsorted(t, last, "right")
        runs.append(slice(begin, end))
    values = tuple(x[kept] for x, kept in zip(whole.x, runs, strict=True))
    times = tuple(t[kept] for t, kept in zip(whole.t, runs, strict=True))
    return replace(whole, x=values, t=times, x_dot=None)


def _free_simulation(data: Data, chosen: AssessedFit, starts: Sequence[Sequence[float]]) -> _FreeSimulation:
    """Simulate each run in one piece from its first state, as a user would, and compare it with the data.

    The fit's own errors are those of a filter, and would flatter the model. Where a simulation fails, its
    error is infinite.
    """
    fit, region = chosen.fit, chosen.region
    model, inputs = fit.dynamics.fixed(fit.p), fit.structure.inputs
    tolerance = _TOLERANCE_SHARE * float(fit.candidate.relative_errors.min())
    # It need not be tighter than a user's own simulation, and is never looser than the fit's.
    tolerance = min(max(tolerance, DEFAULT_TOLERANCE), RESOLUTION_SHARE)
    state_of_signal = {k: model.states.index(y) for k, y in enumerate(model.outputs) if y in model.states}
    squares, samples_in_region = np.zeros(len(data.names)), 0
    for number, (start, run, t) in enumerate(zip(starts, data.x, data.t, strict=True)):
        is_long = (t[-1] - t[0]) * fit.record.frequency > _LONG_RUN_IN_RADIANS
        trajectory, _ = simulate_driven(
            model, np.array(start), t, inputs, number, tolerance=tolerance, is_long=is_long
        )
        for first in range(0, len(t), _SAMPLES_PER_BLOCK):
            y, states, times = (part[first : first + _SAMPLES_PER_BLOCK] for part in (run, trajectory, t))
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
    """Yield the state at each run's first time, from which a user can simulate that run.

    Where its first values are missing, the fit begins later, and the state is simulated backwards from there.
    """
    fit = chosen.fit
    backwards = Dynamics(fit.dynamics.states, tuple(-rate for rate in chosen.f), inputs=fit.dynamics.inputs)
    for run, (samples, t) in enumerate(zip(fit.record.runs, data.t, strict=True)):
        start = fit.states[samples[0]]
        if (missing_time := fit.record.t[samples[0]] - t[0]) > 0:
            # Any inputs keep their first values over that short time.
            autonomous = backwards.fixed(NO_PARAMETERS, data.u[run][0]) if data.u else backwards
            trajectory, failure = simulate(autonomous, start, np.array([0, missing_time]))
            start = start if failure else trajectory[-1]
        yield tuple(within_domain(backwards, start).tolist())
