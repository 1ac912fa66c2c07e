"""Regions of attraction of given equations."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from ..core.budget import Budget, Callback, interruptible
from ..core.checks import Array, PerState
from ..core.decimals import shortest
from ..core.names import NamesLike, as_points
from ..core.parsing import ExpressionLike
from ..core.symbolic import States
from ..errors import InputError, LyapSRWarning, NotProvedError
from ..report import Report
from .arguments import EquationsLike, read_arguments, read_states
from .check import records
from .check.branch_and_bound import BoxBudget
from .check.inclusion import Uncertainty
from .check.region import Region, prove_region
from .search import equilibria, obstacles
from .search.regions import find_region

# A second proof cuts its boxes differently, and must not fail for want of them.
_REPROOF_BOXES = 50_000_000
# A fitted model's default box reaches so many times as far from the equilibrium as its data.
_BOX_REACH = 3.0
# Its region is to reach a little beyond the first states, since the samples there are noisy.
_BEYOND_STARTS = 1.05
# A region for error bars that holds less than this share of what the model's own holds gets a warning.
_MOSTLY = 0.7


def region_of_attraction(
    f: EquationsLike,
    names: NamesLike = None,
    box: PerState | None = None,
    V: ExpressionLike | None = None,
    equilibrium: PerState | None = None,
    *,
    holding: PerState | None = None,
    uncertain: Mapping[str, tuple[float, float]] | None = None,
    confidence: float | None = None,
    time_limit: float | None = 60.0,
    progress: Callback | None = None,
) -> Region:
    """A region of the box in which every state is proved to converge to an equilibrium of x' = f(x).

    With inputs, error bars or friction, the states are proved to approach a small target instead.

    Parameters
    ----------
    f : sequence or dict of str or sympy.Expr, Model, System or pysindy.SINDy
        One expression per state, or a model that has them.
    names : sequence of str, optional
        The states' names. By default a model's own, or x1, x2, …
    box : array_like or dict
        One `(low, high)` per state. The region stays inside it. With `uncertain` or `confidence`, a fitted
        model needs none: its region is then sought around its data.
    V : str or sympy.Expr, optional
        The function whose highest provable level is wanted. By default a V with a large region is sought.
    equilibrium : sequence or dict, optional
        A point at or next to the equilibrium. By default a `Model`'s own, the origin if f vanishes there,
        or else a stable equilibrium found in the box.
    holding : array_like, optional
        States `(count, states)`. The search then ends on the shortest V whose region holds them all, or
        failing that on the one that holds most, instead of the largest region. Check with `contains`.
    uncertain : dict, optional
        A `(low, high)` for each input, disturbance or parameter in f, by name. The claim holds for all
        signals within these ranges, however they vary in time. A driven `Model` has its own by default.
    confidence : float, optional
        A probability such as 0.95, for a `Model` from `fit`. The claim holds for every model in the joint
        confidence ellipsoid of its fitted numbers.
    time_limit : float or None, default 60
        Seconds, after which the best region proved so far is returned. So it is after Ctrl-C.
    progress : callable, optional
        Called with a `Progress` now and then. It stops the work by returning True.

    Returns
    -------
    Region
        A sublevel set of V, with its `target`.

    Raises
    ------
    NotProvedError
        Where nothing can be proved. It says why.

    References
    ----------
    H. K. Khalil, *Nonlinear Systems*, sections 4.2 and 8.2, for LaSalle's principle and for sublevel sets
    as estimates of a region of attraction, and section 4.8 for ultimate bounds.

    Examples
    --------
    The true region is -1 < x < 1:

    >>> import lyapsr
    >>> region = lyapsr.region_of_attraction(["x**3 - x"], ["x"], [(-2, 2)])
    >>> region.contains([0.99, 1.0]).tolist()
    [True, False]

    An input of up to 0.5 can hold x at 0.25, and no further out:

    >>> region = lyapsr.region_of_attraction(["u - 2*x"], ["x"], [(-2, 2)], uncertain={"u": (-0.5, 0.5)})
    >>> [round(end, 1) for end in region.target[0]]
    [-0.3, 0.3]
    """
    states, report = read_states(f, names), getattr(f, "report", None)
    uncertainty, is_own_box = _uncertainty(f, states, uncertain, confidence), box is not None
    if box is None and uncertainty and report is not None and report.extent:
        box, around_data = _around_data(f, report)
        holding = around_data if holding is None else holding
    field, candidate, states, bounds, near = read_arguments(f, V, names, box, equilibrium, uncertainty.ranges)
    _check_belonging(uncertainty, field, states)
    points = None if holding is None or candidate is not None else _points(holding, states)
    # The worst inputs may drive a model far beyond its data, so the search then sizes the box.
    is_open = not is_own_box and uncertainty.ranges and near is not None and points is not None
    own = getattr(f, "region", None)
    with Budget(time_limit, progress) as budget, interruptible(budget):
        try:
            region = find_region(
                field,
                states,
                near,
                budget,
                box=None if is_open else bounds,
                holding=points,
                V=candidate,
                uncertain=uncertainty.ranges,
                confidence=uncertainty.confidence,
                covariance=uncertainty.covariance,
            )
        except NotProvedError as error:
            if confidence is None or budget.spent:
                raise
            blame = obstacles.weakest_number(uncertainty, own, states)
            raise NotProvedError(
                f"No region was proved for the whole confidence set. {blame} {error}"
            ) from None
    if confidence is not None and own is not None and points is not None:
        held, held_by_own = (np.mean(each.contains(points)) for each in (region, own))
        if held < _MOSTLY * held_by_own:
            blame = obstacles.weakest_number(uncertainty, own, states)
            warnings.warn(
                f"The region holds much less than the model's own. {blame}", LyapSRWarning, stacklevel=2
            )
    return region


def reprove(claim: Region, f: Sequence[sympy.Expr], budget: Budget) -> Region:
    """Prove a region for x' = f(x) from nothing but its description, or raise NotProvedError."""
    centre = equilibria.exact_centre(f, claim)
    return prove_region(claim, f, centre, BoxBudget(budget, _REPROOF_BOXES), lower_it=False)


def _uncertainty(
    f: EquationsLike, states: States, uncertain: object, confidence: float | None
) -> Uncertainty:
    """A driven model's inputs keep the ranges of its own region, unless they are given."""
    ranges = records.signal_ranges({} if uncertain is None else uncertain, states)
    own, inputs = getattr(f, "region", None), set(map(str, getattr(f, "inputs", ())))
    ranges = {name: ends for name, ends in (own.uncertain if own else {}).items() if name in inputs} | ranges
    if confidence is None:
        return Uncertainty(ranges)
    covariance = getattr(getattr(f, "report", None), "covariance", None)
    if covariance is None or not covariance.names:
        raise InputError(
            "confidence needs the covariance of a model's fitted numbers, and this has none. Pass a model "
            "from lyapsr.fit, fit an older one again, or give ranges with uncertain=."
        )
    if tuple(states) != tuple(getattr(f, "states", ())):
        raise InputError("With confidence, the states keep the model's names. Leave out names.")
    return Uncertainty(ranges, records.probability(confidence), covariance)


def _check_belonging(uncertainty: Uncertainty, f: Sequence[sympy.Expr], states: States) -> None:
    """What is uncertain must belong to these equations."""
    used = sympy.Tuple(*f).free_symbols
    if unused := [name for name in uncertainty.ranges if sympy.Symbol(name) not in used]:
        raise InputError(f"uncertain names {unused[0]}, which is not in f. Write it there, or leave it out.")
    if uncertainty.covariance is not None and not uncertainty.admits(f, f, states):
        raise InputError("The model's equations were changed, so its covariance is not theirs. Fit it again.")


def _around_data(model: EquationsLike, report: Report) -> tuple[Array, Array]:
    """A box around a fit's data, and points `(count, states)` that stand for them.

    A region that holds a run's first state holds the run. The other points count where it cannot.
    """
    extent, equilibrium = np.array(report.extent), getattr(model, "equilibrium", None)
    centre = extent.mean(axis=1) if equilibrium is None else np.array(equilibrium)
    reach = np.abs(extent - centre[:, None]).max(axis=1)
    reach = np.where(reach > 0, reach, reach.max() or 1.0)
    box = np.vectorize(shortest)(
        centre[:, None] + _BOX_REACH * reach[:, None] * [-1, 1], 0.1 * reach[:, None]
    )
    starts = np.reshape(report.starts, (-1, len(centre))) - centre
    along_axes = np.vstack([np.diag(end - centre) for end in extent.T])
    offsets = [share * starts for share in (_BEYOND_STARTS, 1.0, 0.8, 0.6, 0.4)] + [0.7 * along_axes]
    return box, centre + np.vstack(offsets)


def _points(holding: PerState, states: States) -> Array:
    points = as_points(holding, states, "holding").reshape(-1, len(states))
    if not points.size or not np.isfinite(points).all():
        raise InputError("holding must be one or more finite states. Leave out any that are missing.")
    return points
