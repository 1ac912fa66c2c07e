"""A model's trajectory beside a measured run, and the states that the run did not measure."""

import numpy as np
from scipy.optimize import least_squares

from ..core.checks import Array, Indices
from ..core.data import MIN_SAMPLES, Data
from ..core.expressions import numeric_jacobian
from ..core.simulation import Failure, simulate
from ..model import Model
from .style import subsample

# A first sample follows its own noise, so it must do clearly better to displace the fitted start.
_CLEARLY_BETTER = 4
# Bounds on the cost of a long record. A picture could not show more.
_MAX_SEGMENTS, _SEGMENT_SAMPLES = 16, 200
_MAX_ITERATIONS = 15
# Finite differences need a step well above the integrator's error.
_TOLERANCE, _DIFFERENCE_STEP = 1e-8, 1e-4
# In units of the measured range. It stands for the residual of a simulation that has diverged.
_DIVERGED = 1e3


def simulate_run(model: Model, data: Data, index: int) -> tuple[Array, Failure | str | None]:
    """One run, simulated in one piece, as `(samples, states)`, and why the simulation ended early."""
    run, times = data.x[index], data.t[index]
    simulation = np.full((len(times), len(model.states)), np.nan)
    segments = _segments(model, run, times)
    if not segments:
        return simulation, f"has too few complete samples to start from in run {index + 1}"
    rows = subsample(segments[0], _SEGMENT_SAMPLES)
    first, start = rows[0], _initial_state(model, run[rows], times[rows])
    if len(model.report.starts) == len(data.x):
        # These may be other runs than those fitted. The start that follows the data better tells.
        fitted, failure = simulate(model._dynamics, np.array(model.report.starts[index]), times)
        other, _ = simulate(model._dynamics, start, times[rows])
        misfits = [np.abs(_residuals(path, run[rows])).mean() for path in (fitted[rows], other)]
        if misfits[0] <= _CLEARLY_BETTER * misfits[1]:
            return fitted, failure
    simulation[first:], failure = simulate(model._dynamics, start, times[first:])
    return simulation, failure


def full_states(model: Model, run: Array, times: Array, simulation: Array) -> Array:
    """The measured states beside the model's estimate of the others, which is NaN where there is none.

    Differences of a coarse or noisy signal scatter widely, so the estimate is the simulation. Over many
    periods that drifts out of phase, and there each segment is fitted from a start of its own.
    """
    measured = run.shape[1]
    if measured == len(model.states):
        return run
    states = np.hstack([run, simulation[:, measured:]])
    errors = np.abs(run - simulation[:, :measured])
    drifted = [
        rows
        for rows in _segments(model, run, times)
        if not np.all(np.median(errors[rows], axis=0) <= (model.report.noise or 0))
    ]
    for rows in drifted:
        states[rows, measured:] = np.nan
    for index in subsample(np.arange(len(drifted)), _MAX_SEGMENTS):
        rows = subsample(drifted[index], _SEGMENT_SAMPLES)
        start = _initial_state(model, run[rows], times[rows])
        states[rows, measured:] = simulate(model._dynamics, start, times[rows])[0][:, measured:]
    return states


def _segments(model: Model, run: Array, times: Array) -> list[Indices]:
    """The rows of the complete samples, in stretches of about one period of the slowest mode."""
    rows = np.flatnonzero(np.isfinite(run).all(axis=1))
    if len(rows) < MIN_SAMPLES:
        return []
    centre = model.equilibrium or np.pad(run[rows].mean(axis=0), (0, len(model.states) - run.shape[1]))
    jacobian = numeric_jacobian(model.f, model.states)(np.array(centre))
    frequency = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))).min()
    periods = frequency * (times[-1] - times[0]) / (2 * np.pi)
    return np.array_split(rows, int(np.clip(periods, 1, len(rows) // MIN_SAMPLES)))


def _initial_state(model: Model, run: Array, times: Array) -> Array:
    """The first sample or, where that holds only positions, the start that single shooting fits."""
    if run.shape[1] == len(model.states):
        return run[0]
    # The unknowns are scaled corrections to a straight line through the first eighth of the segment.
    early = max(len(run) // 8, 2)
    slope, position = np.polyfit(times[:early] - times[0], run[:early], 1)
    scale = np.concatenate([_range(run), _range(run) / (times[-1] - times[0])])
    guess = np.concatenate([position, slope])

    def residuals(z: Array) -> Array:
        path, _ = simulate(model._dynamics, guess + (z - 1) * scale, times, tolerance=_TOLERANCE)
        return _residuals(path, run).ravel()

    # SciPy's steps are relative to z, so it starts from one.
    found = least_squares(
        residuals,
        np.ones(len(guess)),
        diff_step=_DIFFERENCE_STEP,
        ftol=_DIFFERENCE_STEP,
        max_nfev=_MAX_ITERATIONS,
    )
    return guess + (found.x - 1) * scale


def _residuals(simulation: Array, run: Array) -> Array:
    return np.nan_to_num((simulation[:, : run.shape[1]] - run) / _range(run), nan=_DIVERGED)


def _range(run: Array) -> Array:
    return np.where((spread := np.ptp(run, axis=0)) > 0, spread, 1.0)
