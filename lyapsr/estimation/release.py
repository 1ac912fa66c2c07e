"""Where the free motion begins, after a wait, a hold, a push or heating.

The end of each run is fitted first. Its model is followed back in time, and the release is where the record
parts from it. That stands only if no model of the whole record does about as well.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.checks import Array, Indices
from ..core.decimals import shortest
from ..core.dynamics import Dynamics
from ..core.simulation import simulate
from ..errors import InputError
from .grid import ShootingGrid
from .long_run import long_run
from .model_selection import Selection, Selector, follows
from .order_selection import OrderSelection, select_order
from .shooting import gauss_newton
from .steady_state import is_monotone
from .term_selection import TYPICAL_TERM_COST

# The envelope is the largest distance from the end within so many radians, which is over a period.
_RADIANS_PER_ENVELOPE = 8.0
# A new push raises the envelope by this factor, and by this share of the largest distance.
_RISE, _LEAST_RISE = 1.5, 0.1
# Motion is surely free once it has lost this share of all that it loses, which must be this much of it.
_LOST, _LEAST_LOSS = 0.25, 0.1
# It lasts for so many nodes; and for so many radians, or two periods, unless it dies down sooner.
_LEAST_NODES, _RADIANS_OF_DECAY = 12, 12.0
# So many pushes are a periodic drive, unless the last stretch outlasts so many of the gaps between them.
_PERIODIC, _OUTLASTS = 3, 1.5
# A wait stays within a band of so many deviations of the noise, or this share of the scale, for so many
# nodes and for so many times as long as the motion then takes to cross such a band. From rest it is 2.4.
_BAND_DEVIATIONS, _BAND, _WAIT_NODES, _WAIT = 4.0, 0.02, 5, 5.0
# Without a wait, a release is looked for if leaving the opening out cuts the error by the first factor,
# and stands if it cuts the error by the second or saves several terms.
_SUSPICIOUS, _CONVINCING = 1.6, 2.0
# An equation with more terms may have bent itself to follow the opening.
_SHORT = 3
# In the score's units: what it takes to describe an opening that is not free, by its end, level and slope.
_RELEASE_COST = 2.5 * TYPICAL_TERM_COST
# Going back, the model holds while its squared errors average less than so many variances. None counts
# for more than the second number, so that a glitch is bridged.
_HOLDS, _WORST = 4.0, 12.0
# Half of the values at one level lie within so many deviations of the noise, with room to spare.
_SAME_LEVEL = 2.0
# Of the scale: no model is trusted to go back more exactly.
_LEAST_ERROR = 1e-4
# The model is fitted again, and followed further back, so often at most.
_ROUNDS = 3


def select_free_motion(selector: Selector) -> OrderSelection | None:
    """The best model of the record, or of its last free stretch."""
    grid = selector.record.grid
    openings = [_opening(grid, rows) for rows in grid.runs]
    waits = any(_wait(grid, rows) > 0 for rows in grid.runs)
    late = sum(opening is not None and opening.lingers for opening in openings)
    if 2 * openings.count(None) >= len(openings) or not (waits or 2 * late >= len(openings)):
        return select_order(selector)
    firsts = [0 if opening is None else opening.end for opening in openings]
    unsplit = replace(selector, split=False)
    whole, starts = (
        select_order(unsplit),
        grid.t[[rows[i] for rows, i in zip(grid.runs, firsts, strict=True)]],
    )
    if not selector.budget.spent and (waits or whole is None or _opening_is_suspicious(whole.best, starts)):
        free = _released(unsplit, starts, waits)
        if (
            free is not None
            and _dies_down(free)
            and (whole is None or _is_better(free.best, whole.best, waits))
        ):
            return _resting_where_it_waited(free, grid)
    return (
        whole
        if whole is not None and (follows(whole.best) or selector.budget.spent)
        else select_order(selector)
    )


class _Opening(NamedTuple):
    end: int  # a node well after the last push
    lingers: bool  # whether the motion is slower to begin dying down than to go on with it


class _Pushes(NamedTuple):
    """A run's distance from its end, in the signals' scales."""

    distance: Array
    envelope: Array
    late: Array  # the signals in the last third
    peak: float  # the largest distance since the last push
    is_periodic: bool


def is_pushed_again_and_again(grid: ShootingGrid) -> bool:
    return any(_pushes(grid, rows).is_periodic for rows in grid.runs)


def _pushes(grid: ShootingGrid, rows: Indices) -> _Pushes:
    t, z = grid.t[rows], grid.signals[rows] / grid.y_scale
    late = z[t >= t[-1] - (t[-1] - t[0]) / 3]
    end = np.median(late[-len(late) // 10 - 1 :], axis=0) if is_monotone(late) else late.mean(axis=0)
    distance = np.linalg.norm(z - end, axis=1)
    firsts = np.searchsorted(t, t - _RADIANS_PER_ENVELOPE / grid.frequency)
    envelope = np.maximum.reduceat(
        np.append(distance, 0), np.column_stack([firsts, np.arange(1, len(t) + 1)]).ravel()
    )[::2]
    to_come = np.maximum.accumulate(distance[::-1])[::-1]
    before_push = np.flatnonzero(to_come > _RISE * envelope + _LEAST_RISE * distance.max())
    peak = to_come[before_push[-1] if len(before_push) else 0]
    pushes = t[np.diff(envelope > peak / 2, prepend=False) & (envelope > peak / 2)]
    is_periodic = len(pushes) >= _PERIODIC and t[-1] - pushes[-1] < _OUTLASTS * np.diff(pushes).max()
    return _Pushes(distance, envelope, late, peak, bool(is_periodic))


def _opening(grid: ShootingGrid, rows: Indices) -> _Opening | None:
    """Judged without a model. None if nothing dies down after the last push."""
    t, (distance, envelope, late, peak, is_periodic) = grid.t[rows], _pushes(grid, rows)
    left = 0.0 if is_monotone(late) else min(envelope[-1], distance[-len(late) :].max())
    first, second = (int(np.flatnonzero(distance >= peak - k * _LOST * (peak - left))[-1]) for k in (1, 2))
    # The last swing of a sustained motion may be a little smaller by chance.
    is_brief = (t[-1] - t[first]) * grid.frequency < _RADIANS_OF_DECAY and left > _LOST * peak
    keeps_going = is_periodic or is_brief or left > (1 - _LEAST_LOSS) * peak
    if keeps_going or len(t) - first < _LEAST_NODES:
        return None
    rises = distance[t <= t[0] + _RADIANS_PER_ENVELOPE / grid.frequency].max() < (1 - _LEAST_RISE) * peak
    return _Opening(first, bool(rises or t[first] - t[0] > t[second] - t[first]))


def _wait(grid: ShootingGrid, rows: Indices) -> int:
    """The number of nodes for which the run stands still at first."""
    t, z = grid.t[rows], grid.signals[rows] / grid.y_scale
    band = np.maximum(_BAND_DEVIATIONS * grid.noise / grid.y_scale, _BAND)
    bands = np.abs((z - np.median(z[:_WAIT_NODES], axis=0)) / band).max(axis=1)
    one, two = int(np.argmax(bands > 1)), int(np.argmax(bands > 2))
    return one if two >= one >= _WAIT_NODES and t[one] - t[0] > _WAIT * (t[two] - t[one]) else 0


def _opening_is_suspicious(whole: Selection, starts: Array) -> bool:
    """Whether the model is poor or long, or the same terms follow the rest of the record much better."""
    problem, best = whole.search.problem, whole.search.best
    if not follows(whole) or len(best.support) > _SHORT * len(problem.dynamics.learned):
        return True
    if whole.residuals.share == 0:
        return False
    later = np.flatnonzero(problem.grid.t >= starts[problem.grid.run])
    if len(later) < _LEAST_NODES:
        return True
    rest = replace(problem, grid=problem.grid.only(later), weight=problem.weight[later])
    variance, budget = problem.variance(best.y), whole.search.budget
    fit = gauss_newton(rest, best.support, best.p, best.nodes[later], lambda: budget.spent, variance=variance)
    return fit is None or bool(np.any(variance > _SUSPICIOUS**2 * rest.variance(fit.y)))


def _released(selector: Selector, starts: Array, waits: bool) -> OrderSelection | None:
    """The model of the runs since their releases, or None if it holds back to their beginnings.

    A model that holds further back after each new fit has met no release, unless the runs plainly wait.
    """
    record, found = selector.record, None
    beginnings = record.grid.t[[rows[0] for rows in record.grid.runs]]
    for _ in range(_ROUNDS):
        try:
            found = select_order(replace(selector, record=record.since(starts))) or found
        except InputError:  # A signal has already come to rest.
            return found
        if found is None or selector.budget.spent:
            return found
        earlier = _held_since(found.best, record.grid, starts)
        if np.array_equal(earlier, beginnings):
            return None
        if np.array_equal(earlier, starts):
            return found
        last_move, starts = np.max(starts - earlier) * record.grid.frequency, earlier
    return found if waits or last_move < 1 else None


def _held_since(selection: Selection, whole: ShootingGrid, starts: Array) -> Array:
    """For each run, the time back to which the model follows it. It is the least of a cumulative sum."""
    if (extended := selection.extended()) is None:
        return starts
    problem, fit = extended.search.problem, extended.search.best
    dynamics, grid, earlier = problem.dynamics, problem.grid, starts.copy()
    backwards = Dynamics(dynamics.states, tuple(-rate for rate in dynamics.equations(fit.p)))
    for run, (own, rows) in enumerate(zip(grid.runs, whole.runs, strict=True)):
        rows = rows[whole.t[rows] < starts[run]][::-1]
        # Errors are often largest where the motion is.
        squares = (grid.y - fit.y)[own] ** 2 * (grid.count[own] > 0)
        variance = np.maximum(squares.mean(axis=0), squares[: len(own) // 10 + _LEAST_NODES].mean(axis=0))
        variance = np.maximum(variance, whole.noise**2 / np.maximum(whole.count[rows], 1))
        elapsed = np.append(0.0, grid.t[own[0]] - whole.t[rows])
        path = simulate(backwards, fit.nodes[own[0]], elapsed, tolerance=1e-7)[0][1:]
        errors = (whole.y[rows] - dynamics.observe(path, fit.p)) ** 2 / (
            variance + (_LEAST_ERROR * whole.y_scale) ** 2
        )
        excess = ((np.fmin(errors, _WORST) - _HOLDS) * (whole.count[rows] > 0)).sum(axis=1)
        if held := int(np.argmin(np.append(0.0, np.cumsum(excess)))):
            earlier[run] = whole.t[rows[held - 1]]
    return earlier


def _dies_down(free: OrderSelection) -> bool:
    """A stretch cut from a driven or sustained motion must not pass as a decay."""
    ending = free.selector.record.settling
    return ending.is_fading or ending.has_died_down or (ending.objection is None and not ending.reverses)


def _is_better(free: Selection, whole: Selection, waits: bool) -> bool:
    """The opening is charged as if it were followed as well as the free motion is, plus its description."""
    errors = [
        each.search.problem.variance(each.search.best.y) * each.grid.y_scale**2 for each in (whole, free)
    ]
    gain = whole.search.problem.observed @ np.log(errors[0] / errors[1]) / free.search.inflation
    saving = whole.complexity(free.search) - free.complexity(free.search)
    is_plain = waits or saving > _RELEASE_COST or np.any(errors[0] > _CONVINCING**2 * errors[1])
    return bool(is_plain and gain + saving > _RELEASE_COST)


def _resting_where_it_waited(free: OrderSelection, whole: ShootingGrid) -> OrderSelection:
    """A level at which the runs wait and to which they return is an equilibrium, whatever fits best."""
    wanted, problem, fit = free.selector.specification, free.best.search.problem, free.best.search.best
    waits = [(rows, _wait(whole, rows)) for rows in whole.runs]
    if wanted.equilibrium is not None or wanted.equations is not None or not all(n for _, n in waits):
        return free
    before, after = (np.vstack([whole.y[rows[::side][:n]] for rows, n in waits]) for side in (1, -1))
    level, noise = np.median(before, axis=0), np.maximum(whole.noise, whole.quantum / 2)
    end, errors = long_run(problem, fit), problem.relative_error(fit.y) * problem.grid.y_scale
    if np.any(np.median(np.abs(after - level), axis=0) > _SAME_LEVEL * noise):
        return free
    if end.equilibrium is not None:
        rest = problem.dynamics.observe(end.equilibrium, fit.p)
        if end.has_many_rests or np.all(np.abs(rest - level) < _BAND_DEVIATIONS * errors):
            return free
    level = np.array(
        [shortest(value, size) for value, size in zip(level, noise / len(before) ** 0.5, strict=True)]
    )
    return select_order(replace(free.selector, specification=replace(wanted, equilibrium=level))) or free
