"""`region_of_attraction`: it reads the arguments, runs the search, and covers the rivals of a fit.

`find_region` does the search, and returns only what the checker has proved. `reprove` proves a region again
from its description alone. A fitted model's `report` describes its data: their `extent` in each state, the
`starts` of the runs, and the `input_ranges`. A closed loop's report has a `wiring`. If that has a dead time,
its effect is one more uncertain input, the gap: the delayed signal less the present one.

An `Uncertainty` has the `ranges` of inputs and parameters, and a fit's `covariance`. It `admits` equations
that are among those which it covers. `shortest` finds a short decimal within a tolerance of a number.

A confidence region holds for every model in the confidence ellipsoid of the fitted numbers. That assumes that
the terms are right. Yet x**2 and x**3 can follow one record equally well, and have very different basins.
Such other sets of terms are the fit's rivals. So each rival is proved too, over its own ellipsoid, and the
region's level is lowered until it lies within each of theirs. That comparison is sampled, along rays from the
equilibrium.

What this shows of a rival is that each start in the region approaches the target. It may leave the region on
the way. None of it is part of the region's own claim, which is about the model's ellipsoid alone.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.linalg import solve_continuous_lyapunov

from ..core import sampling
from ..core.budget import Budget, Callback, interruptible
from ..core.checks import Array, Box, PerState
from ..core.exact_numbers import decimal, decimals, exact, rounded, shortest, to_float
from ..core.expressions import numeric, numeric_jacobian
from ..core.names import NamesLike, as_points
from ..core.parsing import ExpressionLike
from ..core.symbolic import States, substitute
from ..core.tolerances import FULL_DIGITS, SAMPLES_PER_BOX
from ..errors import InputError, LyapSRWarning, NotProvedError
from ..report import Report, Rival
from .arguments import EquationsLike, SINDy, read_proof_arguments, read_states
from .check.branch_and_bound import BOXES_FOR_A_LONG_PROOF, BoxBudget
from .check.claim_text import read_confidence, read_uncertain_ranges
from .check.equilibrium import Centre
from .check.inclusion import Inclusion, Uncertainty
from .check.region import Region, prove_region, uncertainty_of, wide_target
from .search import equilibria, regions
from .search.dead_time import find_region_with_dead_time
from .search.problem import conserved_sums
from .search.regions import find_region
from .search.semidefinite import squares_for

# The default time limit. Most searches end far sooner, and a user can still wait for one that does not.
REGION_TIME_LIMIT_IN_SECONDS = 60.0
# This side of a box sets no limit. It stands in for a box that was left out, while the arguments are read.
_UNLIMITED_SIDE = (-1e100, 1e100)
# A fitted model's default box reaches beyond its data by this multiple of their range, so that a level set
# around the data fits in it.
_BOX_PADDING_IN_DATA_RANGES = 1.5
# That box's ends may move by this share of the data's range, to become short decimals.
_BOX_ROUNDING_SHARE = 0.05
# A fit's region should hold these multiples of each start's offset from the equilibrium. The first allows
# for noise in the start, and the last three let a region that holds more of the way score higher.
_START_MULTIPLES = (1.05, 1.0, 0.8, 0.6, 0.4)
# It should also reach this share of the way to the data's extremes, which are seldom reached all at once.
_EXTREME_SHARE = 0.7
# Rounding a fit's numbers changes f by less than this share of its largest value. More means an edit.
_MAX_ROUNDING_CHANGE_SHARE = 1e-2
# That is compared at only this number of points, since one next to a pole or a jump would magnify rounding.
_POINTS_TO_DETECT_AN_EDIT = 64

# This share of the time is for the model's own ellipsoid, and the rest for those of its rivals.
_TIME_SHARE_BEFORE_RIVALS = 0.6
# A confidence region that holds less than this share of what the model's own holds gets a warning.
_MIN_SHARE_OF_OWN_REGION = 0.7
# Two regions are compared along this number of rays, which is under a degree apart in two states.
_COMPARISON_RAYS = 400
# The rays are examined from this share of their length on, and up to this share short of a region's edge.
_RAY_CLEARANCE_SHARE = 1e-3
# A level that rests on samples keeps this share of V's rise away from them, since V may bulge in between.
_LEVEL_CLEARANCE_SHARE = 0.02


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
    time_limit: float | None = REGION_TIME_LIMIT_IN_SECONDS,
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
        One `(low, high)` per state. The region stays inside it. With `uncertain` or `confidence`, it may be
        left out. It is then chosen from a fitted model's data, or from how far the signals move the states.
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
        confidence ellipsoid of its fitted numbers. The region is also shrunk until it lies, by a sampled
        comparison, in a proved region of each of `report.rivals`, the other terms that fit about as well.
        A warning names any rival that has none. `load` proves only the claim again, and not the rivals.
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
    search: Callable[..., Region] = find_region
    wiring = getattr(report, "wiring", None)
    if wiring is not None and wiring.dead_time is not None:
        f, search = _with_gap_as_input(f, states), partial(find_region_with_dead_time, wiring.dead_time)
        # The gap's range is only a placeholder here. The search chooses the real one.
        uncertain = read_uncertain_ranges(uncertain or {}, states) | {wiring.dead_time.gap: (0.0, 0.0)}
    uncertainty = _read_uncertainty(f, states, uncertain, confidence)
    problem = _read_search_arguments(f, names, box, V, equilibrium, holding, uncertainty)

    def find(equations: Sequence[sympy.Expr], budget: Budget) -> Region:
        """Run the search. A confidence region calls this with its own equations and its share of the time."""
        return search(
            equations,
            states,
            problem.near,
            budget,
            box=problem.box,
            holding=problem.points,
            V=problem.V,
            uncertain=uncertainty.ranges,
            confidence=uncertainty.confidence,
            covariance=uncertainty.covariance,
        )

    with Budget(time_limit, progress) as budget, interruptible(budget):
        if confidence is None or report is None:
            return find(problem.f, budget)
        region, coverage = _confidence_region(f, problem.f, uncertainty, find, budget)
    for doubt in _doubts_on_confidence(region, coverage, report, getattr(f, "region", None), problem.points):
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    return region


def region_around_data(
    f: Sequence[sympy.Expr],
    states: States,
    equilibrium: Sequence[float],
    report: Report,
    input_ranges: Mapping[str, tuple[float, float]],
) -> Region:
    """Prove a region that holds the data of a fit, for inputs within these ranges, or raise NotProvedError.

    A fit's alternative models are only proved when the user asks for one. The data are gone by then, so the
    report stands in for them.
    """
    near = decimals(np.array(equilibrium))
    uncertainty = Uncertainty(read_uncertain_ranges(input_ranges, states))
    holding = _points_like_data(report, near, uncertainty.inclusion(list(map(exact, f)), states))
    with Budget(REGION_TIME_LIMIT_IN_SECONDS, None) as budget, interruptible(budget):
        return find_region(f, states, near, budget, holding=holding, uncertain=input_ranges)


def reprove(claim: Region, f: Sequence[sympy.Expr], budget: Budget, report: Report | None = None) -> Region:
    """Prove a region for x' = f(x) from nothing but its description, or raise NotProvedError.

    Nothing is searched for, and the level is not lowered. `load` and the command line use this because a file
    may have been edited, and a confidence region does so once it has been changed for the rivals' sake. A
    dead time is not covered. With the model's `report`, the claim must have that report's ellipsoid: a
    smaller one could be proved, but would not have the confidence that it states.
    """
    if report is not None and claim.covariance not in (None, report.covariance):
        raise NotProvedError("The region's confidence ellipsoid is not that of the model's report.")
    centre = equilibria.exact_centre(f, claim)
    work = BoxBudget(budget, BOXES_FOR_A_LONG_PROOF, find_squares=squares_for(len(claim.states)))
    return prove_region(claim, f, centre, work, may_lower_level=False)


class _SearchArguments(NamedTuple):
    """The exact arguments of a search.

    `near` is a point at or next to the equilibrium, and `points` are the states that the region should hold.
    Without a `box`, the search chooses one.
    """

    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    near: Centre | None
    box: Box | None
    points: Array | None


def _read_search_arguments(
    f: EquationsLike,
    names: NamesLike,
    box: PerState | None,
    V: ExpressionLike | None,
    equilibrium: PerState | None,
    holding: PerState | None,
    uncertainty: Uncertainty,
) -> _SearchArguments:
    """Check the arguments of `region_of_attraction`, and fill in those that may be left out.

    Without a box, a fitted model gets one around its data, and points like its data to hold. Equations with
    uncertain inputs get no box, since the search chooses one from how far the inputs move the states.
    """
    # `data_report` is the report only if its data give the default box.
    report, data_report, search_chooses_box = getattr(f, "report", None), None, False
    if box is None and report is not None and report.extent and (uncertainty or report.wiring):
        data_report, box = report, _box_around_data(report)
    # A PySINDy model is compared with its equations on a box, so it needs one.
    elif box is None and uncertainty.ranges and not isinstance(f, SINDy):
        search_chooses_box, box = True, [_UNLIMITED_SIDE] * len(read_states(f, names))
    field, given_V, states, bounds, near = read_proof_arguments(
        f, V, names, box, equilibrium, uncertainty.ranges
    )
    _check_uncertainty_matches(uncertainty, field, states, getattr(f, "outputs", ()), bounds)

    if data_report is not None and holding is None and near is not None:
        holding = _points_like_data(data_report, near, uncertainty.inclusion(field, states))
    # The points only guide the choice of V.
    points = None if holding is None or given_V is not None else _read_holding(holding, states)
    if data_report is not None and near is not None and points is not None:
        # The worst inputs may drive a model far beyond its data, so the search sizes the box where it can.
        search_chooses_box = True
    return _SearchArguments(field, given_V, near, None if search_chooses_box else bounds, points)


def _read_holding(holding: PerState, states: States) -> Array:
    """Read the argument `holding`, as finite states `(count, states)`."""
    points = as_points(holding, states, "holding").reshape(-1, len(states))
    if not points.size or not np.isfinite(points).all():
        raise InputError("holding must be one or more finite states. Leave out any that are missing.")
    return points


def _read_uncertainty(
    f: EquationsLike, states: States, uncertain: object, confidence: float | None
) -> Uncertainty:
    """Read the arguments `uncertain` and `confidence`, as the ranges and the ellipsoid that must be covered.

    A model's input that `uncertain` does not name keeps the range of the model's own region, or else of its
    data.
    """
    region, report, inputs = getattr(f, "region", None), getattr(f, "report", None), getattr(f, "inputs", ())
    proved_ranges = region.uncertain if region else {}
    ranges = {name: ends for name, ends in proved_ranges.items() if name in map(str, inputs)}
    ranges |= read_uncertain_ranges({} if uncertain is None else uncertain, states)
    if isinstance(report, Report):
        used = sympy.Tuple(*getattr(f, "f", ())).free_symbols
        for u, (low, high) in zip(inputs, report.input_ranges, strict=False):
            if u in used:
                ranges.setdefault(u.name, (low, high))
    if confidence is None:
        return Uncertainty(ranges)
    covariance = getattr(report, "covariance", None)
    if covariance is None or not covariance.names:
        raise InputError(
            "confidence needs the covariance of a model's fitted numbers, and this has none. Pass a model "
            "from lyapsr.fit, fit an older one again, or give ranges with uncertain=."
        )
    if tuple(states) != tuple(getattr(f, "states", ())):
        raise InputError("With confidence, the states keep the model's names. Leave out names.")
    return Uncertainty(ranges, read_confidence(confidence), covariance)


def _check_uncertainty_matches(
    uncertainty: Uncertainty, f: Sequence[sympy.Expr], states: States, outputs: Sequence[sympy.Expr], box: Box
) -> None:
    """Raise `InputError` unless what is uncertain belongs to these equations.

    A name with a range must occur in f or in an output, or it is probably misspelt. A covariance must be that
    of f, up to the rounding of f's numbers, which is compared on samples.
    """
    used = sympy.Tuple(*f, *outputs).free_symbols
    if unused := [name for name in uncertainty.ranges if sympy.Symbol(name) not in used]:
        raise InputError(f"uncertain names {unused[0]}, which is not in f. Write it there, or leave it out.")
    if uncertainty.covariance is None or uncertainty.admits(f, f, states):
        return
    ends = np.array([*box, *uncertainty.ranges.values()])
    points = sampling.kronecker((ends[:, :1], ends[:, 1:]), _POINTS_TO_DETECT_AN_EDIT).T
    variables = (*states, *map(sympy.Symbol, uncertainty.ranges))
    own, central = (
        np.nan_to_num(numeric(rates, variables)(points))
        for rates in (f, _central_equations(uncertainty, states))
    )
    if (np.abs(own - central) > _MAX_ROUNDING_CHANGE_SHARE * np.abs(central).max(axis=0)).any():
        raise InputError("The model's equations were changed, so its covariance is not theirs. Fit it again.")


def _with_gap_as_input(loop: Any, states: States) -> EquationsLike:
    """Return a loop with a dead time inside as equations in which the dead time's gap is one more input."""
    if tuple(states) != loop.states:
        raise InputError("The states of a loop with a dead time keep their names. Leave out names.")
    return loop.with_gap_as_input


def _box_around_data(report: Report) -> Box:
    """Return the default box for a fitted model: its data's range, widened and given short ends."""
    low, high = np.transpose(report.extent)
    # A state that never moved borrows the widest range of the others.
    width = np.where(high > low, high - low, (high - low).max() or 1.0)
    padding = _BOX_PADDING_IN_DATA_RANGES * width
    sides = zip(low - padding, high + padding, _BOX_ROUNDING_SHARE * width, strict=True)
    return tuple((shortest(a, tolerance), shortest(b, tolerance)) for a, b, tolerance in sides)


def _points_like_data(report: Report, near: Centre, inclusion: Inclusion) -> Array:
    """Return points `(count, states)` that stand for a fit's data, which a model does not keep.

    A region that holds a run's first state holds the run. The other points count where it cannot.
    """
    centre = np.array([to_float(value) for value in near])
    starts = np.reshape(report.starts, (-1, len(centre))) - centre
    offsets = [multiple * starts for multiple in _START_MULTIPLES]
    # Points on the axes give each state its scale, but would not keep a conserved sum.
    if not (len(starts) and conserved_sums(inclusion)):
        offsets += [_EXTREME_SHARE * np.diag(end - centre) for end in np.transpose(report.extent)]
    return centre + np.vstack(offsets)


class _RivalCoverage(NamedTuple):
    """What `_cover_rivals` found: the claim that holds for the rivals, and what the user must be told."""

    claim: Region  # with a lower level and a wider target, where a rival needs those
    limiting: Rival | None = None  # the rival that set the level
    unproved: tuple[Rival, ...] = ()  # those for which nothing could be proved
    rests_on_stable_on: bool = False  # whether the user's word that the plant is stable overruled a rival


class _RivalProof(NamedTuple):
    """A rival's own proved `region`, and the highest `level` of the model's V that lies within it."""

    level: float
    region: Region


def _confidence_region(
    model: Any,
    f: tuple[sympy.Expr, ...],
    uncertainty: Uncertainty,
    find: Callable[[Sequence[sympy.Expr], Budget], Region],
    budget: Budget,
) -> tuple[Region, _RivalCoverage]:
    """Return a region for a fitted model's confidence ellipsoid, shrunk until it holds for its rivals too.

    `find` runs the search on given equations. If it fails, the error names the coefficient that is most to
    blame.
    """
    report, states = model.report, model.states
    has_dead_time = report.wiring is not None and report.wiring.dead_time is not None
    # A number that is worked out from fitted ones is rounded, so f may lie just beside the ellipsoid.
    is_rounded = not uncertainty.admits(f, f, states)
    central_f = _central_equations(uncertainty, states) if is_rounded else f
    own_time = budget.part(_TIME_SHARE_BEFORE_RIVALS * budget.remaining) if report.rivals else budget
    try:
        region = find(central_f, own_time)
    except NotProvedError as error:
        if own_time.spent:
            raise
        blame = regions.describe_weakest_coefficient(uncertainty, getattr(model, "region", None), states)
        # In a loop with a dead time, that is the likelier cause.
        causes = f"{error} {blame}" if has_dead_time else f"{blame} {error}"
        raise NotProvedError(f"No region was proved for the whole confidence set. {causes}") from None

    pairs = zip(getattr(model, "inputs", ()), report.input_ranges, strict=False)
    input_ranges = {str(u): (low, high) for u, (low, high) in pairs} | dict(uncertainty.ranges)
    coverage = _cover_rivals(region, report, input_ranges, budget)
    if coverage.claim != region:
        lower_level = coverage.claim.level
        try:
            region = reprove(coverage.claim, central_f, budget)
        except NotProvedError:
            coverage = _RivalCoverage(region, unproved=report.rivals)
            # The lower level alone still leaves out the starts from which a rival may escape.
            with suppress(NotProvedError):
                region = reprove(replace(region, level=lower_level), central_f, budget)
    if is_rounded and not has_dead_time:
        # Without this, the region still holds for the ellipsoid, but a Model would not print it.
        with suppress(NotProvedError):
            region = reprove(region, f, budget)
    return region, coverage


def _doubts_on_confidence(
    region: Region, coverage: _RivalCoverage, report: Report, own: Region | None, points: Array | None
) -> Iterator[str]:
    """Yield a warning for each thing that a confidence region leaves out.

    `own` is the model's region without error bars, and `points` stand for its data. The report has a
    `stability_cost` if the fit gave up some accuracy to be stable in the user's box `stable_on`.
    """
    if coverage.rests_on_stable_on or (report.stable_on and report.stability_cost):
        yield (
            "This confidence rests on your statement, as stable_on, that the plant is stable in that box. "
            "The data alone also allow models that are not proved there."
        )
    if coverage.unproved:
        yield (
            f"The region is not proved for {_describe_rivals(coverage.unproved)}, which the data allow "
            "too. Record from other starts, or fit with a library of only the terms that the plant has."
        )
    if own is None or points is None:
        return
    if np.mean(region.contains(points)) < _MIN_SHARE_OF_OWN_REGION * np.mean(own.contains(points)):
        if coverage.limiting is None:
            blame = regions.describe_weakest_coefficient(uncertainty_of(region), own, region.states)
        else:
            blame = (
                f"The data also allow {_describe_rivals([coverage.limiting])}, for which no more is "
                "proved. Record from other starts."
            )
        yield f"The region holds much less than the model's own. {blame}"


def _describe_rivals(rivals: Sequence[Rival]) -> str:
    """Return the rivals' equations as one phrase, for a warning."""
    return " or ".join("; ".join(rival.equations) for rival in rivals)


def _central_equations(uncertainty: Uncertainty, states: States) -> tuple[sympy.Expr, ...]:
    """Return the exact equations at the centre of the confidence ellipsoid.

    They have each fitted number at its value. A rival is proved around them, and so is a model whose own
    equations are rounded.
    """
    fit = uncertainty.covariance
    assert fit is not None
    values = dict(zip(map(sympy.Symbol, fit.names), decimals(fit.values), strict=True))
    return tuple(substitute(rate, values) for rate in uncertainty.equations((), states))


def _cover_rivals(
    region: Region, report: Report, input_ranges: Mapping[str, tuple[float, float]], budget: Budget
) -> _RivalCoverage:
    """Shrink a confidence region until it holds for each rival. The caller must prove the new claim.

    The region is not shrunk into the box of `report.stable_on`, since the user vouches for that.
    """
    level, target, limiting, unproved = region.level, region.target, None, []
    vouched_level = -np.inf
    if report.stable_on:
        vouched_level = min(_level_that_holds(region, np.array(report.stable_on)), region.level)
    for number, rival in enumerate(report.rivals):
        # The remaining rivals share the time equally, and one more share is left to prove the new claim.
        time_for_it = budget.part(budget.remaining / (len(report.rivals) - number + 1))
        found = _highest_level_for(rival, replace(region, level=level), input_ranges, time_for_it)
        # A rival that may be unstable in the user's box contradicts the user, who is believed.
        if report.stable_on and (found is None or found.level < vouched_level):
            return _RivalCoverage(replace(region, level=vouched_level), rests_on_stable_on=True)
        if found is None:
            unproved.append(rival)
            continue
        if found.level < level:
            level, limiting = found.level, rival
        # The wide target is None where the rival converges to the equilibrium itself.
        if (their_target := wide_target(found.region)) is not None:
            target = _hull(target or their_target, their_target)
            if wide_target(region) is None:
                # A target must hold a level set of V, and so reach to both sides of the equilibrium.
                target = _hull(target, _mirrored(their_target, region))

    return _RivalCoverage(replace(region, level=level, target=target), limiting, tuple(unproved))


def _highest_level_for(
    rival: Rival, region: Region, input_ranges: Mapping[str, tuple[float, float]], budget: Budget
) -> _RivalProof | None:
    """Return the highest level of the region's V that holds for a rival, and the rival's own proved region.

    The rival is first proved with the same V. If that costs some of the level, a quadratic V of its own is
    tried too. The result is None if nothing is proved of the rival.
    """
    if rival.covariance is None:
        return None
    f = _central_equations(Uncertainty(input_ranges, region.confidence, rival.covariance), region.states)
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
    options: list[_RivalProof] = []
    with suppress(NotProvedError):
        with_same_V = search(V=region.V)
        lowered = replace(region, level=min(region.level, with_same_V.level))
        # The rival's box may cut the level set short, as at the edge of a root.
        is_whole = np.all(with_same_V.contains(_edge_of(lowered, region, 1 - _RAY_CLEARANCE_SHARE)))
        level = with_same_V.level if is_whole else _level_within(region, with_same_V)
        options.append(_RivalProof(level, with_same_V))
    # In one state every V has the same level sets, up to where they are cut off.
    is_settled = bool(options) and (options[0].level >= region.level or len(region.states) == 1)
    if not is_settled and not budget.spent and (V := _quadratic_V(f, ranges, region)) is not None:
        with suppress(NotProvedError):
            with_own_V = search(V=V)
            if np.all(with_own_V.contains(np.array([region.equilibrium]))):
                options.append(_RivalProof(_level_within(region, with_own_V), with_own_V))
    return max(options, key=lambda option: option.level, default=None)


def _quadratic_V(
    f: Sequence[sympy.Expr], ranges: Mapping[str, tuple[float, float]], region: Region
) -> sympy.Expr | None:
    """Return a V for a rival from Lyapunov's equation, or None if f's linearisation does not decay.

    A search for the best V of each rival would take many times as long as that for the model itself.
    """
    states, state_count = region.states, len(region.states)
    point = [*region.equilibrium, *(np.mean(ends) for ends in ranges.values())]
    A = numeric_jacobian(f, (*states, *map(sympy.Symbol, ranges)))(np.array(point))[:, :state_count]
    if not np.isfinite(A).all() or np.linalg.eigvals(A).real.max() >= 0:
        return None
    # Each state is weighted by the box's width, so that its unit does not matter.
    widths = np.ptp(region.box, axis=1)
    P = solve_continuous_lyapunov(A.T, -np.diag(widths**-2.0))
    z = [x - centre for x, centre in zip(states, decimals(region.equilibrium), strict=True)]
    pairs = itertools.product(range(state_count), repeat=2)
    return sympy.Add(*(decimal(rounded(P[i, j] / P[0, 0], FULL_DIGITS)) * z[i] * z[j] for i, j in pairs))


def _edge_of(shape: Region, region: Region, share: float = 1.0) -> Array:
    """Return the points `(count, states)` at which rays from the region's equilibrium leave the `shape`.

    They sample the shape's edge, so that two regions can be compared. The rays end at the region's box. With
    a `share` below 1, the points lie that far along the way.
    """
    centre, box = np.array(region.equilibrium)[:, None], np.array(region.box)
    directions = np.ptp(box, axis=1)[:, None] * sampling.directions(len(centre), _COMPARISON_RAYS)
    rays = sampling.to_edge(directions, (box[:, :1] - centre, box[:, 1:] - centre))
    reach = sampling.extent_along_rays(
        lambda x: np.asarray(shape.contains((centre + x).T)), rays, _RAY_CLEARANCE_SHARE
    )
    return np.asarray((centre + share * reach * rays).T)


def _level_within(region: Region, other: Region) -> float:
    """Estimate from samples the highest level of the region's V that lies within the other region.

    That is the least V on the other's edge, lowered a little and written as a short decimal.
    """
    V = numeric([region.V], region.states)
    lowest = float(np.nanmin(V(_edge_of(other, region))))
    room = _LEVEL_CLEARANCE_SHARE * abs(lowest - float(V(np.array(region.equilibrium))[0]))
    return shortest(lowest - room, room / 2)


def _mirrored(target: Box, region: Region) -> Box:
    """Return a rival's target reflected in the region's equilibrium, and cut to the region's own box."""
    reflected = 2 * np.array(region.equilibrium)[:, None] - np.array(target)[:, ::-1]
    low, high = np.clip(reflected.T, *np.transpose(region.box)).tolist()
    return tuple(zip(low, high, strict=True))


def _hull(one: Box, other: Box) -> Box:
    """Return the smallest box that holds both."""
    return tuple((min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(one, other, strict=True))


def _level_that_holds(region: Region, box: Array) -> float:
    """Estimate from samples the lowest level of the region's V that holds this box, corners included."""
    ends = box[:, :1], box[:, 1:]
    corners = sampling.lattice(ends, 2)
    points = np.hstack([corners, sampling.kronecker(ends, SAMPLES_PER_BOX)]).T
    V = numeric([region.V], region.states)
    highest = float(np.nanmax(V(points)))
    room = _LEVEL_CLEARANCE_SHARE * abs(highest - float(V(np.array(region.equilibrium))[0]))
    return shortest(highest + room, room / 2)
