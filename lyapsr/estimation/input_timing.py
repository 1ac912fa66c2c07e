"""When an input acts: its dead time, and how it behaves between samples."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from ..core.checks import Array, Mask
from ..core.data import Data
from ..core.names import unused
from .grid import ShootingGrid
from .shooting import ShootingProblem, TrajectoryFit
from .structure import ModelStructure, Parameter

# In steps: how far each hold lags behind the samples.
_LAGS = {"step": 0.5, "linear": 0.0, "smooth": 0.0}
# A dead time moves by up to so many radians at once, and stays within this share of the record.
_RADIANS_PER_MOVE, _LONGEST = 0.5, 0.5
# An input that repeats more than this share of its samples is set by a controller or a person, and held.
_REPEATS = 0.5
# In the score's units: the prior cost of a dead time, and of a hold other than the likeliest.
_DELAY_COST, _HOLD_COST = 4.0, 6.0

Refit = Callable[[ShootingProblem, Array, float], tuple[float, TrajectoryFit] | None]
"""From a problem, a first p and the score to beat, to the score and the fit."""


class Timings(NamedTuple):
    """What may be chosen."""

    grids: dict[str, ShootingGrid]  # by their hold, the likeliest first
    given: Array  # the dead times, and NaN where they are to be found


def likeliest_hold(data: Data) -> str:
    repeats = np.vstack([np.diff(run, axis=0) == 0 for run in data.u or ()]).mean(axis=0)
    return "step" if repeats.max() > _REPEATS else "smooth"


def with_delays(structure: ModelStructure, grid: ShootingGrid, given: Array) -> ModelStructure:
    """With a parameter for each input's dead time. Those that are not `given` start from the grid's."""
    dynamics, delays = structure.dynamics, grid.inputs.delays
    taken = [symbol.name for symbol in (*dynamics.variables, *dynamics.parameters)]
    symbols = [sympy.Symbol(unused(f"{u.name}_delay", taken)) for u in dynamics.inputs]
    return replace(
        structure,
        dynamics=replace(dynamics, parameters=(*dynamics.parameters, *symbols), has_delays=True),
        parameters=(*structure.parameters, *_parameters(grid, delays, np.isnan(given) & (delays > 0))),
    )


def best_timing(
    problem: ShootingProblem, p: Array, score: float, timings: Timings, refit: Refit
) -> tuple[ShootingProblem, TrajectoryFit] | None:
    """Another hold or other dead times, if they beat this `score`."""
    (holds, given), columns = timings, problem.dynamics.delay_columns
    best: tuple[ShootingProblem, TrajectoryFit] | None = None

    def cost(trial: ShootingProblem) -> float:
        is_likeliest = trial.grid.inputs.hold == next(iter(holds))
        return _DELAY_COST * _is_free(trial).sum() + _HOLD_COST * (not is_likeliest)

    def trials(hold: str) -> Iterator[tuple[Array, Mask]]:
        """All dead times free, and then each in turn at zero."""
        now, own = (problem, p) if best is None else (best[0], best[1].p)
        step = now.grid.inputs.step
        shifted = np.maximum(own[columns] + step * (_LAGS[now.grid.inputs.hold] - _LAGS[hold]), 0)
        delays, free = np.where(np.isnan(given), shifted, given), np.isnan(given)
        yield delays, free
        for j in np.flatnonzero(free):
            if best is not None and best[0].grid.inputs.hold == hold:
                delays, free = best[1].p[columns], _is_free(best[0])
            others = np.arange(len(free)) != j
            yield delays * others, free & others

    least = score + cost(problem)
    for hold in dict.fromkeys([problem.grid.inputs.hold, *holds]):
        for delays, free in trials(hold):
            if hold == problem.grid.inputs.hold and np.array_equal(free, _is_free(problem)):
                continue
            grid, first = holds[hold], len(problem.structure.parameters) - len(columns)
            parameters = (*problem.structure.parameters[:first], *_parameters(grid, delays, free))
            trial = replace(problem, structure=replace(problem.structure, parameters=parameters), grid=grid)
            found = refit(trial, np.append(p[: columns[0]], delays), least - cost(trial))
            if found is not None and found[0] + cost(trial) < least:
                least, best = found[0] + cost(trial), (trial, found[1])
    return best


def _is_free(problem: ShootingProblem) -> Mask:
    own = problem.structure.parameters[-len(problem.dynamics.inputs) :]
    return np.array([each.low < each.high for each in own])


def _parameters(grid: ShootingGrid, delays: Array, free: Mask) -> list[Parameter]:
    unit, longest = _RADIANS_PER_MOVE / grid.frequency, _LONGEST * grid.inputs.duration
    return [
        Parameter(delay, unit, 0.0 if is_free else delay, longest if is_free else delay, is_additive=True)
        for delay, is_free in zip(delays.tolist(), free, strict=True)
    ]
