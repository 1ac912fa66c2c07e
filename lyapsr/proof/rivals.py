"""Confidence regions that also hold for a fit's rivals, the other terms that the data allow.

A confidence ellipsoid assumes that the terms are right. Yet x**2 and x**3 can follow one record equally well,
and have very different basins. So each rival is proved too, over its own ellipsoid, and the region's level is
lowered until it lies within each of theirs. That comparison is sampled, along rays from the equilibrium.

What this shows of a rival is that each start in the region approaches the target. It may leave the region on
the way. None of it is part of the region's own claim, which is about the model's ellipsoid alone.
"""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy
from scipy.linalg import solve_continuous_lyapunov

from ..core import sampling
from ..core.budget import Budget
from ..core.checks import Array, Box
from ..core.decimals import decimal, decimals, rounded, shortest
from ..core.expressions import numeric, numeric_jacobian
from ..core.symbolic import States, substitute
from ..errors import NotProvedError
from ..report import Report, Rival
from .check.inclusion import Uncertainty
from .check.region import Region
from .search.regions import find_region

# V's largest value on a box is sought at its corners and at this number of other points.
_POINTS_IN_A_BOX = 2_000
# A level that rests on samples keeps this share of distance from them, since V may bulge in between.
_LEVEL_MARGIN = 0.02
# Two regions are compared along this number of rays, which begin at this share of the way to the box's edge.
_RAYS = 400
_FIRST_SHARE_OF_A_RAY = 1e-3
# A point this far along the way to an edge is inside by more than rounding.
_JUST_INSIDE = 0.999
# The significant digits to which the coefficients of a rival's quadratic V are rounded.
_DIGITS_OF_V = 6


class Coverage(NamedTuple):
    """How far a region holds for the rivals."""

    claim: Region  # with a lower level and a wider target, where a rival needs those
    limiting: Rival | None  # the rival that set the level
    unproved: tuple[Rival, ...]  # those for which nothing could be proved
    rests_on_stable_on: bool  # whether a rival was overruled, because the user said that the plant is stable


def central_equations(uncertainty: Uncertainty, states: States) -> tuple[sympy.Expr, ...]:
    """The exact equations at the centre of the confidence ellipsoid."""
    fit = uncertainty.covariance
    assert fit is not None
    values = dict(zip(map(sympy.Symbol, fit.names), decimals(fit.values), strict=True))
    return tuple(substitute(rate, values) for rate in uncertainty.equations((), states))


def cover_rivals(
    region: Region, report: Report, input_ranges: Mapping[str, tuple[float, float]], budget: Budget
) -> Coverage:
    """Shrink a confidence region until it holds for each rival. The caller must prove the new claim.

    The region is not shrunk into the box of `report.stable_on`, since the user vouches for that.
    """
    level, target, limiting, unproved = region.level, region.target, None, []
    vouched = -np.inf
    if report.stable_on:
        vouched = min(_level_that_holds(region, np.array(report.stable_on)), region.level)
    for number, rival in enumerate(report.rivals):
        time_for_it = budget.part(budget.remaining / (len(report.rivals) - number + 1))
        found = _highest_level_for(rival, replace(region, level=level), input_ranges, time_for_it)
        if report.stable_on and (found is None or found[0] < vouched):
            return Coverage(replace(region, level=vouched), None, (), True)
        if found is None:
            unproved.append(rival)
            continue
        allowed, theirs = found
        if allowed < level:
            level, limiting = allowed, rival
        # `_wide_target` is None where the rival converges to the equilibrium itself.
        if theirs._wide_target is not None:
            target = _hull(target or theirs._wide_target, theirs._wide_target)
            if region._wide_target is None:
                # A target must hold a level set of V, and so reach to both sides of the equilibrium.
                target = _hull(target, _mirrored(theirs._wide_target, region))

    return Coverage(replace(region, level=level, target=target), limiting, tuple(unproved), False)


def _highest_level_for(
    rival: Rival, region: Region, input_ranges: Mapping[str, tuple[float, float]], budget: Budget
) -> tuple[float, Region] | None:
    """The highest level of the region's V that holds for a rival, and the rival's own proved region."""
    if rival.covariance is None:
        return None
    f = central_equations(Uncertainty(input_ranges, region.confidence, rival.covariance), region.states)
    used = {symbol.name for symbol in sympy.Tuple(*f).free_symbols}
    ranges = {name: ends for name, ends in input_ranges.items() if name in used}
    search = partial(
        find_region,
        f,
        region.states,
        decimals(region.equilibrium),
        budget,
        box=region.box,
        uncertain=ranges,
        confidence=region.confidence,
        covariance=rival.covariance,
    )
    options = []
    with suppress(NotProvedError):
        with_same_V = search(V=region.V)
        lowered = replace(region, level=min(region.level, with_same_V.level))
        # The rival's box may cut the level set short, as at the edge of a root.
        is_whole = np.all(with_same_V.contains(_edge_of(lowered, region, _JUST_INSIDE)))
        options.append((with_same_V.level if is_whole else _level_within(region, with_same_V), with_same_V))
    # In one state every V has the same level sets, up to where they are cut off.
    is_settled = bool(options) and (options[0][0] >= region.level or len(region.states) == 1)
    if not is_settled and not budget.spent and (V := _quadratic_V(f, ranges, region)) is not None:
        with suppress(NotProvedError):
            with_own_V = search(V=V)
            if np.all(with_own_V.contains(np.array([region.equilibrium]))):
                options.append((_level_within(region, with_own_V), with_own_V))
    return max(options, key=lambda option: option[0], default=None)


def _quadratic_V(
    f: Sequence[sympy.Expr], ranges: Mapping[str, tuple[float, float]], region: Region
) -> sympy.Expr | None:
    """The solution of Lyapunov's equation for f's linearisation, or None if that does not decay.

    A search for the best V of each rival would take many times as long as that for the model itself.
    """
    states, size = region.states, len(region.states)
    point = [*region.equilibrium, *(np.mean(ends) for ends in ranges.values())]
    A = numeric_jacobian(f, (*states, *map(sympy.Symbol, ranges)))(np.array(point))[:, :size]
    if not np.isfinite(A).all() or np.linalg.eigvals(A).real.max() >= 0:
        return None
    widths = np.ptp(region.box, axis=1)
    P = solve_continuous_lyapunov(A.T, -np.diag(widths**-2.0))
    z = [x - centre for x, centre in zip(states, decimals(region.equilibrium), strict=True)]
    pairs = itertools.product(range(size), repeat=2)
    return sympy.Add(*(decimal(rounded(P[i, j] / P[0, 0], _DIGITS_OF_V)) * z[i] * z[j] for i, j in pairs))


def _edge_of(shape: Region, region: Region, share: float = 1.0) -> Array:
    """The points `(count, states)` at which rays from the region's equilibrium leave the `shape`.

    The rays end at the region's box. With a `share` below 1, the points lie that far along the way.
    """
    centre, box = np.array(region.equilibrium)[:, None], np.array(region.box)
    directions = np.ptp(box, axis=1)[:, None] * sampling.directions(len(centre), _RAYS)
    rays = sampling.to_edge(directions, (box[:, :1] - centre, box[:, 1:] - centre))
    reach = sampling.reach(lambda x: np.asarray(shape.contains((centre + x).T)), rays, _FIRST_SHARE_OF_A_RAY)
    return np.asarray((centre + share * reach * rays).T)


def _level_within(region: Region, other: Region) -> float:
    """About the highest level of the region's V that lies within the other region. It is sampled."""
    V = numeric([region.V], region.states)
    lowest = float(np.nanmin(V(_edge_of(other, region))))
    room = _LEVEL_MARGIN * abs(lowest - float(V(np.array(region.equilibrium))[0]))
    return shortest(lowest - room, room / 2)


def _mirrored(box: Box, region: Region) -> Box:
    """The box reflected in the region's equilibrium, as far as that lies within the region's own box."""
    reflected = 2 * np.array(region.equilibrium)[:, None] - np.array(box)[:, ::-1]
    low, high = np.clip(reflected.T, *np.transpose(region.box)).tolist()
    return tuple(zip(low, high, strict=True))


def _hull(one: Box, other: Box) -> Box:
    """The smallest box that holds both."""
    return tuple((min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(one, other, strict=True))


def _level_that_holds(region: Region, box: Array) -> float:
    """About the lowest level of the region's V that holds this box. It is sampled."""
    ends = box[:, :1], box[:, 1:]
    points = np.hstack([sampling.lattice(ends, 2), sampling.kronecker(ends, _POINTS_IN_A_BOX)]).T
    V = numeric([region.V], region.states)
    highest = float(np.nanmax(V(points)))
    room = _LEVEL_MARGIN * abs(highest - float(V(np.array(region.equilibrium))[0]))
    return shortest(highest + room, room / 2)


def equations_of(rivals: Sequence[Rival]) -> str:
    """Return the rivals' equations as one phrase, for a warning."""
    return " or ".join("; ".join(rival.equations) for rival in rivals)
