"""Regions of attraction of given equations: the best level of a V, or a search for a V with a large one."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy

from ..core.budget import Budget, Callback
from ..core.checks import Box, as_box, by_name, real_array
from ..core.names import make_states, states_of
from ..core.parsing import parse, parse_field
from ..core.symbolic import States, substitute
from ..errors import InputError, NotProvedError
from . import equilibria, pysindy, sampling
from .cover import MAX_STATES_TO_SEARCH, cover
from .equilibria import Centre
from .families import Basis
from .forms import FormSearch
from .levels import MAX_STATES_TO_PAVE, best_level, stable_centre
from .region import Region
from .rounding import Rounder
from .search import Search

__all__ = ["region_of_attraction"]

_BOXES = 400_000
_HIGHEST_DEGREE = 10
_MARGIN = 0.002
# The gain in volume for which a longer V is taken.
_WORTH_IT = 1.01


def region_of_attraction(
    f: Any,
    names: Any = None,
    box: Any = None,
    V: Any = None,
    equilibrium: Any = None,
    *,
    holding: Any = None,
    time_limit: float | None = 60.0,
    progress: Callback | None = None,
) -> Region:
    """A region of the box in which every state is proved to converge to an equilibrium of x' = f(x).

    Parameters
    ----------
    f
        One expression per state; or a fitted PySINDy model, or a lyapsr `Model`.
    names
        The states' names. By default a model's own, or x1, x2, …
    box
        One `(low, high)` per state. The region stays inside it.
    V
        The function whose highest provable level is wanted. By default a V with a large region is sought.
    equilibrium
        A point at or next to the equilibrium. By default a `Model`'s own, the origin if f vanishes there,
        or else a stable equilibrium found in the box.
    holding
        States `(count, states)`. The search then ends on the shortest V whose region holds them all, or
        failing that on the one that holds most, instead of the largest region. Check with `contains`.
    time_limit
        Seconds, after which the best region proved so far is returned. So it is after Ctrl-C.
    progress
        Called with a `Progress` now and then. It stops the work by returning True.

    Raises
    ------
    NotProvedError
        Where nothing can be proved. It says why.
    """
    field, states, bounds = _equations(f, names, box)
    candidate = None if V is None else parse(V, states, what="V", exactly=True)
    equilibrium = getattr(f, "equilibrium", None) if equilibrium is None else equilibrium
    with Budget(time_limit, progress) as budget:
        if equilibrium is None:
            near = equilibria.locate(field, states, bounds, candidate, edge=False)
        else:
            near = equilibria.as_equilibrium(equilibrium, states, bounds)
        centre = stable_centre(field, states, near, bounds, candidate)
        if candidate is not None:
            return best_level(field, candidate, states, bounds, centre, budget, boxes=_BOXES)
        if holding is not None:
            return cover(
                field,
                states,
                centre,
                _points(by_name(holding, states, "holding"), len(states)),
                budget,
                within=bounds,
            )
        return _Growth(field, states, bounds, centre, budget).largest()


def _points(holding: Any, size: int) -> Any:
    points = real_array(holding, "holding")
    if not points.size or (size > 1 and points.shape[-1:] != (size,)) or not np.isfinite(points).all():
        raise InputError(
            f"holding must be finite states, shaped (count, {size}), but has shape {points.shape}."
        )
    return points


class _Growth:
    """Proves the linearisation's ellipsoid, then ever larger regions while that pays."""

    def __init__(
        self, f: Sequence[sympy.Expr], states: States, box: Box, centre: Centre, budget: Budget
    ) -> None:
        self.basis = Basis(f, states, box, centre, degree=_HIGHEST_DEGREE, budget=budget)
        self.search, self.budget = Search(self.basis, np.array(box), budget), budget
        self.rounder = Rounder(self.search, _BOXES)
        self.best: Region | None = None

    def largest(self) -> Region:
        search, size = self.search, self.search.size
        start = search.ellipsoid(0.1 * sampling.directions(size, 8))
        self._consider(self.rounder.linearised(start) if search.decay else self.rounder.cancelling())
        try:
            if self.best is not None:
                # The box may be far larger than the basin, so the ellipsoid sets the scale.
                ends = self.basis.problem.to_z(np.array(self.best.box))
                search.unit = np.abs(ends).max(axis=1, keepdims=True) / 1.3
            if 3 < size <= MAX_STATES_TO_SEARCH and search.decay:
                self._by_forms()
            if size <= MAX_STATES_TO_PAVE:
                self._by_samples()
        except KeyboardInterrupt:
            if self.best is None:
                raise
            self.budget.cancel()
        except NotProvedError:
            if self.best is None:
                raise
        if self.best is None:
            raise self.rounder.why_not()
        return self.best

    @property
    def _to_beat(self) -> float:
        return 0.0 if self.best is None else _WORTH_IT * self.best.volume

    def _consider(self, regions: Iterable[Region]) -> bool:
        before = self.best
        for region in regions:
            self.best = region if region.volume >= self._to_beat else self.best
        return self.best is not before

    def _by_forms(self) -> None:
        search = self.search
        forms = FormSearch(search, self.basis.families[:2][-1])
        rim = search.unit * sampling.directions(search.size, 200)
        for share in (1.0, 1.5, 2.5, 4.0):
            regions = self.rounder.by_form(forms, share * rim, len(self.basis.terms), highest=True)
            if self.budget.spent or (not self._consider(regions) and share > 1):
                return

    def _by_samples(self) -> None:
        search, budget, idle = self.search, self.budget, 0
        candidate = search.ellipsoid(0.3 * search.unit * sampling.directions(search.size, 8))
        for family in self.basis.families[: None if search.size < 4 else 2]:
            if budget.spent or idle == 3 or self._to_beat > 0.98 * np.prod(np.ptp(search.room, axis=1)):
                return
            idle += 1
            for rounds in (20, 3, 3) if search.size < 3 else (10, 2)[: 5 - search.size]:
                # Half of the time is kept for the proof.
                search.budget = budget.part(budget.remaining / 2)
                candidate = search.grown(candidate.over(family), None, rounds, _MARGIN)
                search.budget = budget
                promise = search.score(candidate, None) * np.prod(self.basis.problem.scale)
                if promise > self._to_beat and self._consider(self.rounder.proved(candidate, None)):
                    idle = 0
                # Otherwise the proof met points that the samples had missed, and the search now has them.
                if self._to_beat > promise:
                    break


def _equations(f: Any, names: Any, box: Any) -> tuple[tuple[sympy.Expr, ...], States, Box]:
    own = f.states if hasattr(f, "states") else pysindy.state_names(f) if pysindy.is_pysindy(f) else None
    states = states_of(f, names) if own is None else make_states(own if names is None else names, len(own))
    if box is None:
        raise InputError(f"box is missing. Give one (low, high) for each of {', '.join(map(str, states))}.")
    bounds = as_box(box, states)
    if own is None:
        return parse_field(f, states, exactly=True), states, bounds
    if pysindy.is_pysindy(f):
        return pysindy.equations(f, states, bounds), states, bounds
    renamed = dict(zip(own, states, strict=True))
    return tuple(substitute(rate, renamed) for rate in parse_field(f.f, own, exactly=True)), states, bounds
