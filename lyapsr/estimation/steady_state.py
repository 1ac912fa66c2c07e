"""Whether the data settle, judged without a model; and where a model takes them, judged by simulation."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from ..core.checks import Array, Indices
from ..core.dynamics import Dynamics
from ..core.expressions import numeric, numeric_jacobian, show
from ..core.simulation import Cause, simulate
from .grid import ShootingGrid
from .shooting import ShootingProblem, TrajectoryFit

# Distances are in units of the states' scales, and rates in those of the characteristic frequency.
# A run is judged by the motion, as a standard deviation, in its early, middle and late third.
# Motion counts from so many times the noise, plus this much for an instrument's drift.
_NOISE_MULTIPLE, _LEAST_MOTION = 1.5, 0.02
# A turn back counts from so many times that least motion.
_REVERSAL = 4.0
# Fading: middle < 0.98 early, and late < 0.98 middle.
_FADING = 0.98
# Sustained: late > 0.9 middle, and late > 0.1 early.
_SUSTAINED, _SUSTAINED_OF_FIRST = 0.9, 0.1
# Died down: late < 0.4 early.
_DIED_DOWN = 0.4
# A run of under three radians may be still only for want of time, unless late < 0.2 early.
_RADIANS_TO_JUDGE, _SETTLED = 3.0, 0.2
# A steady state drifts less than this plus three standard errors, which must together stay below the limit.
_DRIFT, _DRIFT_LIMIT = 0.03, 0.1
# Steady states that are further apart are different ones, whatever the noise.
_APART = 0.3

# A model is followed from so many runs' ends, for so many radians and integration steps.
_RUNS_FOLLOWED, _RADIANS_FOLLOWED, _STEPS_FOLLOWED, _POINTS_FOLLOWED = 8, 150.0, 4_000, 80
# f vanishes below this rate, and the prover has the last word. Coordinates below the second may be zero.
_VANISHING, _NEAR_ZERO = 1e-5, 1e-4
# Two equilibria are one within the first distance, and the user's within the second.
_SAME, _AS_GIVEN = 1e-3, 1e-2
# A real part below the first may be rounding. With the second, a path has had ample time to converge.
_NEUTRAL, _WELL_DAMPED = 1e-9, 0.1


@dataclass(frozen=True)
class Settling:
    """How the runs end."""

    final_state: Array
    is_steady: bool  # all runs end in one steady state
    objection: str | None  # why the data do not seem to settle
    is_fading: bool  # every run shrinks steadily, however slowly
    has_died_down: bool  # every run has lost most of its motion
    reverses: bool  # some run's first signal both rises and falls


@dataclass(frozen=True)
class LongRun:
    """Where a model takes the runs. It is simulated, not proved."""

    equilibrium: Array | None
    paths: Array  # states on the way there, after the runs end
    fault: str | None  # why that is not one stable equilibrium, as the end of a sentence
    is_multistable: bool = False


def settling(grid: ShootingGrid) -> Settling:
    runs = [_run_settling(grid, rows) for rows in grid.runs]
    steady = np.array([run.final_state for run in runs if run.is_steady])
    objections = [run.objection for run in runs if run.objection]
    objection = objections[0] if 2 * len(objections) >= len(runs) else None
    if len(steady) > 1 and np.ptp(steady / grid.scale, axis=0)[: len(grid.y_scale)].max() > _APART:
        objection = "the runs come to rest in different places"
    return Settling(
        np.median(steady if len(steady) else [run.final_state for run in runs], axis=0),
        objection is None and len(steady) == len(runs),
        objection,
        all(run.is_fading for run in runs),
        all(run.has_died_down for run in runs),
        any(run.reverses for run in runs),
    )


def _run_settling(grid: ShootingGrid, rows: Indices) -> Settling:
    t, z = grid.t[rows], (grid.guess[rows] / grid.scale)[:, : len(grid.y_scale)]
    noise_variance = ((grid.noise / grid.y_scale) ** 2 / np.maximum(grid.count[rows].mean(axis=0), 1)).sum()
    least = _NOISE_MULTIPLE * np.sqrt(noise_variance) + _LEAST_MOTION
    a, b = np.searchsorted(t, t[0] + (t[-1] - t[0]) * np.array([1, 2]) / 3).clip(2, len(t) - 2)
    early, middle, late = (np.sqrt(third.var(axis=0).sum()) for third in (z[:a], z[a - 1 : b + 1], z[b:]))
    # The drift is between the means of the last two quarters.
    before, after = (quarter.mean(axis=0) for quarter in np.array_split(z[len(z) // 2 :], 2))
    allowed_drift = _DRIFT + 3 * np.sqrt(8 * noise_variance / len(z))
    long_enough = (t[-1] - t[0]) * grid.frequency > _RADIANS_TO_JUDGE or late < _SETTLED * early
    sustained = late > max(least, _SUSTAINED * middle, _SUSTAINED_OF_FIRST * early)
    rise, drop = (np.max(side - np.minimum.accumulate(side)) for side in (z[:, 0], -z[:, 0]))
    return Settling(
        final_state=grid.guess[rows[b:]].mean(axis=0),
        is_steady=bool(
            long_enough and late < least and np.linalg.norm(after - before) < allowed_drift < _DRIFT_LIMIT
        ),
        objection="the motion in the last third of the record is no smaller than before"
        if sustained
        else None,
        is_fading=bool(least < late < _FADING * middle and middle < _FADING * early),
        has_died_down=bool(late < max(_DIED_DOWN * early, least)),
        reverses=bool(min(rise, drop) > _REVERSAL * least),
    )


def long_run(problem: ShootingProblem, fit: TrajectoryFit) -> LongRun:
    """Follow the runs past their ends, and look for one stable equilibrium there."""
    grid, given, scale = problem.grid, problem.structure.equilibrium, problem.grid.scale
    model = Dynamics(problem.dynamics.states, problem.dynamics.equations(fit.c))
    f, by_x = numeric(model.known, model.states), numeric_jacobian(model.known, model.states)

    def rates(z: Array) -> Array:
        return f(z * scale) / scale / grid.frequency

    def jacobian(z: Array) -> Array:
        return by_x(z * scale) * scale / scale[:, None] / grid.frequency

    ends = fit.nodes[[rows[-1] for rows in grid.runs]]
    # The runs that end farthest out in each state are the likeliest to part ways.
    chosen = list(dict.fromkeys([*ends.argmin(axis=0), *ends.argmax(axis=0), *range(len(ends))]))
    t = np.linspace(0, 1, _POINTS_FOLLOWED) ** 2 * _RADIANS_FOLLOWED / grid.frequency
    paths, zeros, fault = [], [], None
    for end in ends[chosen[:_RUNS_FOLLOWED]]:
        path, failure = simulate(model, end, t, tolerance=1e-6, max_steps=_STEPS_FOLLOWED)
        if failure:
            fault, path = (
                str(failure.cause) if failure.cause == Cause.DIVERGES or not fault else fault,
                end[None],
            )
        paths.append(path / scale)
        found = root(rates, paths[-1][len(path) // 2 :].mean(axis=0), jac=jacobian, tol=1e-14)
        if (left := np.abs(found.fun).max()) < _VANISHING:
            # Newton's method only creeps up on a zero that is not simple, so try the exact one too.
            snapped = np.where(np.abs(found.x) < _NEAR_ZERO, 0.0, found.x)
            zeros.append(snapped if np.abs(rates(snapped)).max() <= max(left, 1e-14) else found.x)
        else:
            fault = fault or "has no equilibrium where the runs lead"
    if not zeros:
        return LongRun(given, np.vstack(paths) * scale, fault)
    first, farthest = zeros[0], max(zeros, key=lambda zero: np.abs(zero - zeros[0]).max())
    if multistable := bool(np.ptp(zeros, axis=0).max() > _SAME):
        pair = f"{briefly(first * scale)} and {briefly(farthest * scale)}"
        fault = fault or f"takes the runs to different equilibria, such as {pair}"
    elif given is not None and np.abs(first - given / scale).max() > _AS_GIVEN:
        fault = fault or f"settles at {briefly(first * scale)}, and not at the equilibrium given"
    equilibrium = first * scale if given is None else given
    eigenvalues = np.linalg.eigvals(np.nan_to_num(jacobian(equilibrium / scale)))
    leading = eigenvalues[eigenvalues.real.argmax()]
    if leading.real > _NEUTRAL:
        eigenvalue = f"{leading * grid.frequency:.3g}"
        fault = (
            fault
            or f"has an unstable equilibrium at {briefly(equilibrium)}, with an eigenvalue of {eigenvalue}"
        )
    elif not all(_approaches(path, equilibrium / scale) for path in paths):
        if leading.real > -_NEUTRAL:
            fault = fault or "is undamped"
        elif leading.real < -_WELL_DAMPED:
            fault = fault or "keeps moving, as on a limit cycle"
    return LongRun(equilibrium, np.vstack(paths) * scale, fault, multistable)


def briefly(state: Array) -> str:
    return show(state, digits=4)


def _approaches(path: Array, equilibrium: Array) -> bool:
    distance = np.linalg.norm(path - equilibrium, axis=1)
    return bool(distance[-10:].max() < max(_SUSTAINED * distance[: len(path) // 2 + 1].max(), _SAME))
