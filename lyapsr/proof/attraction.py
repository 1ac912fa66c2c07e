"""Regions of attraction of given equations."""

from collections.abc import Sequence

import numpy as np
import sympy

from ..core.budget import Budget, Callback, interruptible
from ..core.checks import Array, PerState
from ..core.names import NamesLike, as_points
from ..core.parsing import ExpressionLike
from ..core.symbolic import States
from ..errors import InputError
from .arguments import EquationsLike, read_arguments
from .check.branch_and_bound import BoxBudget
from .check.region import Region, prove_region
from .search import equilibria
from .search.regions import find_region

# A second proof cuts its boxes differently, and must not fail for want of them.
_REPROOF_BOXES = 50_000_000


def region_of_attraction(
    f: EquationsLike,
    names: NamesLike = None,
    box: PerState | None = None,
    V: ExpressionLike | None = None,
    equilibrium: PerState | None = None,
    *,
    holding: PerState | None = None,
    time_limit: float | None = 60.0,
    progress: Callback | None = None,
) -> Region:
    """A region of the box in which every state is proved to converge to an equilibrium of x' = f(x).

    Parameters
    ----------
    f : sequence or dict of str or sympy.Expr, Model, System or pysindy.SINDy
        One expression per state, or a model that has them.
    names : sequence of str, optional
        The states' names. By default a model's own, or x1, x2, …
    box : array_like or dict
        One `(low, high)` per state. The region stays inside it.
    V : str or sympy.Expr, optional
        The function whose highest provable level is wanted. By default a V with a large region is sought.
    equilibrium : sequence or dict, optional
        A point at or next to the equilibrium. By default a `Model`'s own, the origin if f vanishes there,
        or else a stable equilibrium found in the box.
    holding : array_like, optional
        States `(count, states)`. The search then ends on the shortest V whose region holds them all, or
        failing that on the one that holds most, instead of the largest region. Check with `contains`.
    time_limit : float or None, default 60
        Seconds, after which the best region proved so far is returned. So it is after Ctrl-C.
    progress : callable, optional
        Called with a `Progress` now and then. It stops the work by returning True.

    Returns
    -------
    Region
        A sublevel set of V.

    Raises
    ------
    NotProvedError
        Where nothing can be proved. It says why.

    References
    ----------
    H. K. Khalil, *Nonlinear Systems*, sections 4.2 and 8.2, for LaSalle's principle and for sublevel sets
    as estimates of a region of attraction.

    Examples
    --------
    The true region is -1 < x < 1:

    >>> import lyapsr
    >>> region = lyapsr.region_of_attraction(["x**3 - x"], ["x"], [(-2, 2)])
    >>> region.contains([0.99, 1.0]).tolist()
    [True, False]
    """
    field, candidate, states, bounds, near = read_arguments(f, V, names, box, equilibrium)
    points = None if holding is None or candidate is not None else _points(holding, states)
    with Budget(time_limit, progress) as budget, interruptible(budget):
        near = near or equilibria.locate(field, states, bounds, candidate, edge=False)
        return find_region(field, states, near, budget, box=bounds, holding=points, V=candidate)


def reprove(claim: Region, f: Sequence[sympy.Expr], budget: Budget) -> Region:
    """Prove a region for x' = f(x) from nothing but its description, or raise NotProvedError."""
    centre = equilibria.exact_centre(f, claim)
    return prove_region(claim, f, centre, BoxBudget(budget, _REPROOF_BOXES), lower_it=False)


def _points(holding: PerState, states: States) -> Array:
    points = as_points(holding, states, "holding").reshape(-1, len(states))
    if not points.size or not np.isfinite(points).all():
        raise InputError("holding must be one or more finite states. Leave out any that are missing.")
    return points
