"""Which searches to run: over which terms, on how much of the record, and in how many pieces."""

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.library import Library, term_values
from ..core.limits import MAX_COEFFICIENTS
from ..core.symbolic import States
from ..errors import InputError
from .basis import Basis
from .defaults import default_basis, far_from_zero
from .noise import structure
from .prior import degree
from .record import Record
from .search import TYPICAL_TERM_COST, Search
from .settling import Ending, destination

_SEARCH_NODES = 6_000
_SEARCH_VALUES = 30_000_000
_RADIANS_PER_PIECE = 6.0
# Tried while no model at all converges: shorter pieces forgive a poorer first guess.
_SHORT_PIECES = (8, 4)
_POOR_FIT = 0.15


def select(
    record: Record,
    ending: Ending,
    states: States,
    order: int,
    library: Library | None,
    equilibrium: Array | None,
    most: int | None,
    budget: Budget,
) -> Search | None:
    """The finished search that found the best model, or None if no model could be fitted."""
    if library is not None:
        basis = Basis(library.terms(states), states, order, name=repr(library), equilibrium=equilibrium)
        term_values(basis.terms, states, record.guess)
        return _search(basis, record, most, budget)
    place = ending.place if equilibrium is None else equilibrium
    centre = _off_zero(place, record) if far_from_zero(record) else None
    first = _search(default_basis(states, order, record, equilibrium, centre), record, most, budget)
    if first is None or budget.spent:
        return first
    # Powers of the states suit mass action; powers of the distance from rest suit a spring with an offset.
    basis, best = first.problem.basis, first.best
    if centre is None and all(degree(basis.terms[basis.term[i]], states) in (0, 1) for i in best.support):
        return first
    goal = destination(basis.field(best.c), states, best.nodes, record, equilibrium)
    if goal.fault or goal.equilibrium is None or not (centre := _off_zero(goal.equilibrium, record)).any():
        return first
    second = _search(default_basis(states, order, record, equilibrium, centre), record, most, budget)
    return second if second is not None and _beats(second, first) else first


def require_fit(search: Search) -> None:
    """Refuse data that no model explains better than a constant does."""
    problem = search.problem
    flat = np.average(problem.record.y, axis=0, weights=problem.weight) * np.ones_like(problem.record.y)
    unexplained = problem.variance(search.best.nodes) / problem.variance(flat)
    if -problem.observed @ np.log(unexplained) < 4 * TYPICAL_TERM_COST and unexplained.min() > 0.7:
        raise InputError(
            "No model from the library explains the data better than a constant does. Crop any part before "
            "the release, pass order=2 if only positions were measured, or try another library."
        )


def _off_zero(place: Array, record: Record) -> Array:
    return np.where(np.abs(place) > 0.05 * record.scale, place, 0.0)


def _beats(challenger: Search, holder: Search) -> bool:
    """Judged on the holder's terms, and charged for the centre as for one more coefficient."""
    if challenger.cut != holder.cut:
        return holder.cut
    inflation = max(challenger.inflation, holder.inflation)
    misfits = [
        holder.problem.observed @ np.log(holder.problem.variance(s.best.nodes)) for s in (challenger, holder)
    ]
    costs = [s.complexity(s.best.c, s.best.information) for s in (challenger, holder)]
    return bool((misfits[0] - misfits[1]) / inflation + costs[0] - costs[1] < -TYPICAL_TERM_COST)


def _search(basis: Basis, record: Record, most: int | None, budget: Budget) -> Search | None:
    """Search on a bounded part of the record, then refit the leaders to all of it."""
    values = (basis.size + len(basis.states)) * len(basis.states)
    if basis.size > MAX_COEFFICIENTS:
        raise InputError(
            f"The library gives {basis.size:,} coefficients, and fit takes {MAX_COEFFICIENTS:,}. "
            "Lower its degree, or list the terms that you expect."
        )
    nodes = min(_SEARCH_NODES, max(500, _SEARCH_VALUES // values))
    search = Search(basis, record.at_most(nodes), most, budget)
    search.run()
    if _error(search) > _POOR_FIT and not budget.spent:
        # Chaos, or disturbances, keep any model from following a whole run.
        steps = np.diff(record.t)[~record.first[1:]]
        usual = max(20, int(_RADIANS_PER_PIECE / (record.pace * np.median(steps))))
        for length in (usual, *_SHORT_PIECES):
            cut = record.cut(length)
            if cut.first.sum() > record.first.sum() and not budget.spent:
                pieces = Search(basis, cut.at_most(nodes), most, budget, cut=True)
                pieces.run()
                if _error(pieces) < _error(search) / 3:
                    search, record = pieces, cut
            if search.ranked:
                break
    if len(record.t) > nodes:
        search.extend(record)
    return search if search.ranked else None


def _error(search: Search) -> float:
    """The best model's systematic error, over the states' scale."""
    return structure(search.problem, search.best.nodes).size if search.ranked else np.inf
