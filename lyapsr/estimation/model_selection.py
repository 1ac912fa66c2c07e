"""Which searches for terms to run: over which library, on how much of the record, and in what segments."""

from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.library import Library, term_values
from ..core.limits import MAX_COEFFICIENTS
from ..core.symbolic import States
from ..errors import InputError
from .grid import ShootingGrid
from .prior import degree
from .residuals import autocorrelation
from .steady_state import Settling, long_run
from .structure import ModelStructure, default_structure
from .term_selection import TYPICAL_TERM_COST, TermSearch

# The search sees at most so many nodes, and fewer where its sensitivities would exceed so many values.
_SEARCH_NODES, _LEAST_SEARCH_NODES, _SEARCH_VALUES = 6_000, 500, 30_000_000
# In units of the states' scales. Beyond the first, plain powers are too alike over the data to be told
# apart. Within the second, a centre is as good as zero.
_FAR_FROM_ZERO, _NEAR_ZERO = 10.0, 0.05
# With a larger systematic error, runs are split into segments, which stay if they cut it by this factor.
_POOR_FIT, _WORTH_SPLITTING = 0.15, 3.0
# A segment is about a period long. Shorter ones, in nodes, are tried while no model converges at all.
_RADIANS_PER_SEGMENT, _LEAST_SEGMENT, _SHORT_SEGMENTS = 6.0, 20, (8, 4)
# A model explains nothing if it leaves this share of every variance, and gains less than so many terms cost.
_UNEXPLAINED, _LEAST_GAIN = 0.7, 4 * TYPICAL_TERM_COST


class Selection(NamedTuple):
    search: TermSearch
    is_split: bool  # whether the runs had to be fitted in segments


def select(
    grid: ShootingGrid,
    settling: Settling,
    states: States,
    order: int,
    library: Library | None,
    equilibrium: Array | None,
    most: int | None,
    budget: Budget,
) -> Selection | None:
    """The finished search that found the best model, or None if no model could be fitted."""
    if library is not None:
        dynamics = Dynamics.from_library(library.terms(states), states, order)
        term_values(dynamics.terms, states, grid.guess)
        return _search(ModelStructure(dynamics, repr(library), equilibrium), grid, most, budget)
    centre = None
    if np.any(np.abs(grid.guess).min(axis=0) > _FAR_FROM_ZERO * grid.scale):
        centre = _off_zero(settling.final_state if equilibrium is None else equilibrium, grid)
    first = _search(default_structure(states, order, grid, equilibrium, centre), grid, most, budget)
    if first is None or budget.spent:
        return first
    # Powers of the states suit mass action, and powers of the deviations suit a spring with an offset.
    dynamics, best = first.search.problem.dynamics, first.search.best
    if centre is None and all(
        degree(dynamics.terms[dynamics.term_of[i]], states) in (0, 1) for i in best.support
    ):
        return first
    end = long_run(first.search.problem, best)
    if end.fault or end.equilibrium is None or not (centre := _off_zero(end.equilibrium, grid)).any():
        return first
    second = _search(default_structure(states, order, grid, equilibrium, centre), grid, most, budget)
    return second if second is not None and _beats(second, first) else first


def require_fit(search: TermSearch) -> None:
    """Refuse data that no model explains better than a constant does."""
    problem, grid = search.problem, search.problem.grid
    deviations = (grid.y - np.average(grid.y, axis=0, weights=problem.weight)) / grid.y_scale
    about_mean = (problem.weight * deviations**2).sum(axis=0) / problem.observed
    unexplained = problem.variance(search.best.nodes) / about_mean
    if -problem.observed @ np.log(unexplained) < _LEAST_GAIN and unexplained.min() > _UNEXPLAINED:
        raise InputError(
            "No model from the library explains the data better than a constant does. Crop any part before "
            "the release, pass order=2 if only positions were measured, or try another library."
        )


def _off_zero(state: Array, grid: ShootingGrid) -> Array:
    return np.where(np.abs(state) > _NEAR_ZERO * grid.scale, state, 0.0)


def _beats(second: Selection, first: Selection) -> bool:
    """Both are scored with the first one's weights, and the second pays for its centre as for a term."""
    if second.is_split != first.is_split:
        return first.is_split
    problem, inflation = first.search.problem, max(second.search.inflation, first.search.inflation)

    def score(search: TermSearch) -> float:
        misfit = problem.observed @ np.log(problem.variance(search.best.nodes))
        return float(misfit / inflation + search.complexity(search.best.c, search.best.information))

    return score(second.search) + TYPICAL_TERM_COST < score(first.search)


def _search(
    structure: ModelStructure, grid: ShootingGrid, most: int | None, budget: Budget
) -> Selection | None:
    """Search on a bounded part of the record, then refit the leaders to all of it."""
    count, size = structure.dynamics.coefficient_count, len(structure.dynamics.states)
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"The library gives {count:,} coefficients, and fit takes {MAX_COEFFICIENTS:,}. "
            "Lower its degree, or list the terms that you expect."
        )
    nodes = min(_SEARCH_NODES, max(_LEAST_SEARCH_NODES, _SEARCH_VALUES // ((count + size) * size)))

    def run(on: ShootingGrid) -> tuple[TermSearch, float]:
        search = TermSearch(structure, on.at_most(nodes), most, budget)
        search.run()
        if not search.ranked:
            return search, np.inf
        return search, autocorrelation(search.problem, search.best.nodes).systematic_error

    (search, error), used = run(grid), grid
    step = np.median(np.diff(grid.t)[~grid.segment_start[1:]])
    usual = max(_LEAST_SEGMENT, int(_RADIANS_PER_SEGMENT / (grid.frequency * step)))
    # Chaos, or disturbances, keep any model from following a whole run.
    for length in (usual, *_SHORT_SEGMENTS) if error > _POOR_FIT else ():
        split = grid.split(length)
        if split.segment_start.sum() > grid.segment_start.sum() and not budget.spent:
            other, other_error = run(split)
            if other_error < error / _WORTH_SPLITTING:
                search, used = other, split
        if search.ranked:
            break
    if len(used.t) > nodes:
        search.extend(used)
    return Selection(search, used is not grid) if search.ranked else None
