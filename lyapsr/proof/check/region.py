"""A region of attraction: what it claims, which states it holds, and the only way to mark it as proved.

`prove_region` hands the claim to the argument that suits its V, and `narrowed` adds stages to a proved
target. `holds_box` and `bounds_on_target` draw conclusions from a region. What else the package needs to know
of a region comes from the functions here, so that the class shows users only their own members.

A `ScaledSystem` has V as an exact polynomial in z, the scaled deviation from the equilibrium. Its `V_guards`
are the parts of V, such as a root, that must be defined for a bound to count. An `Enclosure` bounds such a
polynomial on boxes, and its `estimate` evaluates it in plain floats. `exact` and `decimal` read floats as the
fractions that they print as, and `shortest` finds a short decimal within a tolerance.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array, Box, Mask, PerState, as_box, as_point
from ...core.exact_numbers import decimal, decimals, exact, in_decimals, rounded, shortest
from ...core.expressions import point_text, to_text
from ...core.names import as_points
from ...core.parsing import parse, parse_field
from ...core.symbolic import States, substitute
from ...core.tolerances import ALL_DIGITS, FULL_DIGITS
from ...errors import InputError, NotProvedError
from ...report import Covariance
from .algebra import rational
from .branch_and_bound import BOXES_FOR_A_PROOF, BoxBounds, BoxBudget, all_positive
from .claim_text import (
    describe_conserved,
    describe_fitted_ranges,
    describe_scope,
    describe_target,
    describe_uncertainty,
    read_conserved,
    read_ellipsoid,
    read_target,
    read_uncertain_ranges,
)
from .equilibrium import Centre, in_interior
from .inclusion import Inclusion, LevelClaim, ScaledSystem, Uncertainty
from .intervals import Enclosure, LowerBound, exact_range, ranges_of
from .invariance import (
    Narrowing,
    box_contains,
    exact_box,
    face_functions,
    prove_box_levels,
    prove_ellipsoid_levels,
    sum_range_constraints,
)
from .level_sets import prove_levels

# A saved region may have at most this number of holes, which limits the work of proving it again.
_MAX_HOLES = 500
# For the same reason, it may have at most this number of stages.
MAX_STAGES = 60

# The volume is measured by this number of samples in the box, which gives about three digits in two states.
_VOLUME_SAMPLES = 100_000
# A region that holds less than this share of them gets too few, and is measured along rays instead.
_MIN_SAMPLED_SHARE = 0.02
# This number of rays gives its volume to some percent.
_VOLUME_RAYS = 4_000

# A point counts as the equilibrium if it is still in the region when moved this factor further from it.
_EQUILIBRIUM_MAGNIFICATION = 1e3

# To get a short decimal, a level is lowered by about this share of V's rise.
_LEVEL_CUT_SHARE = 4e-4
# The decimal may differ from that by this share. It is less than the cut, so the level always falls.
_LEVEL_CUT_TOLERANCE_SHARE = 3e-4
# To get short decimals, a target or a bound on an output is moved outwards by about this share of its width.
_OUTWARD_SHARE = 2e-3


@dataclass(frozen=True, repr=False)
class Region:
    """The states with V <= level around an equilibrium, every one of which is proved to converge.

    For every signal within the `uncertain` ranges, however it varies in time, a trajectory from the region
    stays in it and approaches `target`, and one from the equilibrium never leaves `target`. Without a target,
    it converges to the equilibrium.

    The proof is about equations, not the system that was measured. A region that you build yourself, or with
    `from_record`, is only a claim, and prints as one.

    Attributes
    ----------
    V : sympy.Expr
        The Lyapunov function.
    level : float
        Its bound.
    states : tuple of sympy.Symbol
        The states, as SymPy symbols.
    box : tuple
        One `(low, high)` per state. The region lies inside, and touches only faces that f never crosses.
    equilibrium : tuple of float
        Where the trajectories end, as floats. With a target, a point that is only proved to stay in that.
    holes : tuple
        Boxes that are left out, because they hold other, unconnected parts of V <= level.
    target : tuple or None
        One `(low, high)` per state. It has no width where all trajectories converge to the equilibrium. It is
        None where nothing is uncertain, no dry friction sticks and no sum is conserved.
    uncertain : dict
        The `(low, high)` of each input, disturbance or parameter, by name.
    equations : tuple of sympy.Expr or None
        The right-hand sides in which those names stand, unless `covariance` has them.
    confidence, covariance
        The claim holds for all fitted numbers in the joint confidence ellipsoid with this probability, of
        this `report.covariance`. Otherwise None.
    conserved : dict
        Sums of states that never change, each with the `(low, high)` that it has in the region. Where nothing
        is uncertain, each start converges to the region's one equilibrium with the same sums.
    stages : tuple
        Ever smaller boxes that the trajectories are proved to enter, where the target is narrower than V
        alone shows. V falls outside the first, and the target holds the last.

    Examples
    --------
    >>> import lyapsr
    >>> region = lyapsr.region_of_attraction(["-x", "-y"], "x y", [(-1, 1)] * 2, V="x**2 + y**2")
    >>> region.contains([0.5, 0.5]), round(region.volume, 1)
    (True, 3.1)
    """

    V: sympy.Expr
    level: float
    states: tuple[sympy.Symbol, ...]
    box: Box
    equilibrium: tuple[float, ...]
    holes: tuple[Box, ...] = ()
    _: KW_ONLY
    target: Box | None = None
    uncertain: dict[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    equations: tuple[sympy.Expr, ...] | None = None
    confidence: float | None = None
    covariance: Covariance | None = None
    conserved: dict[sympy.Expr, tuple[float, float]] = field(default_factory=dict, hash=False)
    stages: tuple[Box, ...] = ()
    # The equations for which it was proved. Only a proof sets this, and `replace` does not copy it.
    _proved_for: tuple[sympy.Expr, ...] | None = field(default=None, init=False, compare=False)
    # The ranges of the uncertain numbers and the sums at the time of the proof, kept because a dict can be
    # changed.
    _proved_ranges: tuple[object, ...] = field(default=(), init=False, compare=False)

    def contains(self, points: PerState) -> Mask | bool:
        """Whether each point is in the region. Rounding can only turn a yes into a no.

        Parameters
        ----------
        points : array_like, pandas.DataFrame or dict
            One state, or an array `(..., states)`. With a single state, also a flat list of its values.

        Returns
        -------
        bool or numpy.ndarray
            One answer per point.
        """
        x = as_points(points, self.states, "points")
        flat = x.reshape(-1, len(self.states)).T
        inside = self._in_domain(flat)
        if inside.any():
            system, V = self._evaluator
            _, (V_upper,) = V(*system.enclose(flat[:, inside], flat[:, inside]))
            inside[inside] = V_upper <= self.level
            inside[inside] = self._has_sums_in_range(flat[:, inside])
        return inside.reshape(x.shape[:-1]) if x.ndim > 1 else bool(inside[0])

    @cached_property
    def volume(self) -> float:
        """The length, area or volume. Sampled: to about 0.1% in two states, and some percent in many."""
        system, V = self._evaluator
        n, volume_per_unit_z = system.axis_count, float(np.prod(system.scale))

        def is_inside(z: Array) -> Mask:
            x = system.to_x(z)
            return self._in_domain(x) & (V.estimate(z)[0] <= self.level) & self._has_sums_in_range(x)

        share = is_inside(sampling.kronecker(system.box, _VOLUME_SAMPLES)).mean()
        # Rays would not do for the thin slab that conserved sums leave.
        if share > _MIN_SAMPLED_SHARE or self.conserved:
            return float(share * np.prod(np.ptp(self.box, axis=1)))
        # A thin region, or one in many states, is measured along rays on which it is about round.
        # Its volume is that of the unit ball, times the mean of radius**n, times the stretch in volume.
        stretch = sampling.ellipsoid_map(system.curvature(system.V))
        rays = stretch @ sampling.directions(n, _VOLUME_RAYS)
        edges = sampling.to_edge(rays, system.box)
        radii = (
            sampling.extent_along_rays(is_inside, edges)
            * np.linalg.norm(edges, axis=0)
            / np.linalg.norm(rays, axis=0)
        )
        unit_ball_volume = math.pi ** (n / 2) / math.gamma(n / 2 + 1)
        return float(unit_ball_volume * np.mean(radii**n) * abs(np.linalg.det(stretch)) * volume_per_unit_z)

    def to_record(self) -> dict[str, Any]:
        """Plain JSON values, from which `from_record` makes an equal region.

        Returns
        -------
        dict
            V as text; the level, box, equilibrium and holes; and whichever of the others are set.
        """
        # The trip through JSON turns the covariance's tuples into lists.
        optional = {
            "target": self.target and [list(side) for side in self.target],
            "uncertain": {name: list(ends) for name, ends in self.uncertain.items()},
            "f": self.equations and list(map(to_text, self.equations)),
            "confidence": self.confidence,
            "covariance": self.covariance and json.loads(json.dumps(asdict(self.covariance))),
            "conserved": {to_text(total): list(ends) for total, ends in self.conserved.items()},
            "stages": [[list(side) for side in stage] for stage in self.stages],
        }
        return {
            "V": to_text(self.V),
            "level": self.level,
            "box": [list(side) for side in self.box],
            "equilibrium": list(self.equilibrium),
            "holes": [[list(side) for side in hole] for hole in self.holes],
            **{key: value for key, value in optional.items() if value},
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any], states: States) -> "Region":
        """The region that a record describes. This checks its form, and does not prove it again.

        Parameters
        ----------
        record : dict
            As `to_record` gives it.
        states : sequence of sympy.Symbol
            The symbols in V.

        Returns
        -------
        Region
            A claim, which prints as one.
        """
        if not isinstance(record, Mapping) or not {"V", "level", "box", "equilibrium"} <= set(record):
            raise InputError("A region needs V, level, box and equilibrium.")
        holes = record.get("holes", [])
        if not isinstance(holes, list) or len(holes) > _MAX_HOLES:
            raise InputError(f"The region's holes must be a list of at most {_MAX_HOLES} boxes.")
        stages = record.get("stages", [])
        if not isinstance(stages, list) or len(stages) > MAX_STAGES:
            raise InputError(f"The region's stages must be a list of at most {MAX_STAGES} boxes.")
        target, f = record.get("target"), record.get("f")
        uncertain = read_uncertain_ranges(record.get("uncertain", {}), states)
        confidence, covariance = read_ellipsoid(record.get("confidence"), record.get("covariance"))
        Uncertainty(uncertain, confidence, covariance).equations((), states)  # Its text must be readable.
        if f is not None:
            f = parse_field(f, states, others=tuple(map(sympy.Symbol, uncertain)), exactly=True)
        return cls(
            in_decimals(parse(record["V"], states, what="The region's V", exactly=True)),
            float(as_point(record["level"], ["level"], "The region's level")[0]),
            tuple(states),
            as_box(record["box"], states, "The region's box"),
            tuple(as_point(record["equilibrium"], states, "The region's equilibrium").tolist()),
            tuple(as_box(hole, states, "A hole of the region") for hole in holes),
            target=None if target is None else read_target(target, states),
            uncertain=uncertain,
            equations=f and tuple(map(in_decimals, f)),
            confidence=confidence,
            covariance=covariance,
            conserved=read_conserved(record.get("conserved", {}), states),
            stages=tuple(as_box(stage, states, "A stage of the region") for stage in stages),
        )

    def __repr__(self) -> str:
        word, remark = "Proved", describe_scope(uncertainty_of(self), "the model's equations")
        if not is_proved(self):
            word, remark = "Claimed", "For a proof, pass its V to region_of_attraction."
        goal = f"converge to {describe_equilibrium(self)}"
        if wide_target(self) is not None:
            goal = "stay in the region and approach the target"
        claim = f"{word} to {goal}: V <= {self.level!r}, within {describe_box(self)}"
        details = [*self._details(self.equations), *describe_fitted_ranges(uncertainty_of(self))]
        return "\n".join([claim, f"V = {to_text(self.V)}", *details, remark])

    def _details(self, equations: Sequence[sympy.Expr] | None) -> list[str]:
        """Return sentences on the target, the sums and what is uncertain, quoting any `equations`."""
        return [
            *describe_target(self.states, wide_target(self), self.equilibrium),
            *describe_conserved(self.conserved, uncertainty_of(self)),
            *describe_uncertainty(uncertainty_of(self), self.states, equations),
        ]

    @property
    def _ranges(self) -> tuple[object, ...]:
        """A snapshot of the two dicts among the fields, by which `is_proved` notices an edit in place."""
        return (*self.uncertain.items(), *self.conserved.items())

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone. The cached evaluator holds polynomials that cannot be pickled."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle is trusted. Those of version 0.1 do not name the equations, and have nothing uncertain.
        vars(self).update({"_proved_for": (), "uncertain": {}, "conserved": {}} | state)

    def _is_at(self, x: Array) -> bool:
        """Whether x is the equilibrium, to a thousandth of the region's extent in its direction.

        The region sets the scale, since it may be tiny beside its box or beside the equilibrium itself.
        """
        far = self.equilibrium + _EQUILIBRIUM_MAGNIFICATION * (x - self.equilibrium)
        return bool(np.all(self.contains(far)))

    @cached_property
    def _evaluator(self) -> tuple[ScaledSystem, Enclosure]:
        """A system that only scales the states, and V in those scaled states, ready to be bounded."""
        no_dynamics = [sympy.S.Zero] * len(self.states)
        system = ScaledSystem(no_dynamics, exact(self.V), self.states, self.box, decimals(self.equilibrium))
        return system, Enclosure(system.algebra, [system.V], system.V_guards)

    def _in_domain(self, x: Array) -> Mask:
        """Whether each point `(states, points)` is in the box, and in none of the holes."""
        inside = _points_in_box(x, self.box)
        for hole in self.holes:
            inside &= ~_points_in_box(x, hole)
        return inside

    def _has_sums_in_range(self, x: Array) -> Mask:
        """Whether the conserved sums are surely within their ranges, at each point `(states, points)`."""
        if not self.conserved:
            return np.ones(x.shape[1], dtype=bool)
        system = self._evaluator[0]
        constraints = Enclosure(system.algebra, sum_range_constraints(system, self.conserved))
        lower_bounds, _ = constraints(*system.enclose(x, x))
        return np.asarray((lower_bounds >= 0).all(axis=0))


def prove_region(
    claim: Region,
    f: Sequence[sympy.Expr],
    centre: Centre,
    work: BoxBudget,
    *,
    may_lower_level: bool,
    shorten: bool = False,
) -> Region:
    """Return the claim as a region that is proved for x' = f(x), or raise NotProvedError.

    The level is the claim's own. With `may_lower_level`, it is the highest up to that which can be proved.
    With `shorten`, a little of the result is given up for short numbers. `centre` is a guess at the exact
    point that the floats of the equilibrium stand for.

    Where the claim has a covariance, an f that is not exactly the fitted equations gets a second proof of its
    own, and then both options are ignored.
    """
    # A region with ranges records the equations in which their names stand, unless its covariance does.
    uncertainty, equations = uncertainty_of(claim), None
    if claim.uncertain and claim.covariance is None:
        equations = tuple(in_decimals(exact(rate)) for rate in claim.equations or f)
    # The proof is about the uncertain equations, so f must be one of them.
    if uncertainty and not uncertainty.admits(f, equations or f, claim.states):
        if claim.covariance is None:
            raise NotProvedError("The region is about other equations than the model's.")
        # f holds products and ratios of the fitted numbers in rounded form, so it can differ a little.
        prove_region(replace(claim, confidence=None, covariance=None), f, centre, work, may_lower_level=False)
        # That proof holds for the claim's level alone, so the level must not move.
        may_lower_level = shorten = False
    inclusion = uncertainty.inclusion(equations or f, claim.states)

    # V need only bring the trajectories into the first stage. The later stages take them on to the target.
    target = wide_target(claim)
    stages = () if target is None else claim.stages
    first_target = stages[0] if stages else target
    claim_of_V = LevelClaim(
        exact(claim.V), claim.level, claim.box, claim.holes, claim.equilibrium, first_target, claim.conserved
    )
    lowest_level, level = _prove_V(inclusion, claim_of_V, centre, work, may_lower_level=may_lower_level)
    if stages and target is not None:
        # Each stage is proved from the one before, by either of two arguments that need no V.
        narrowing = Narrowing(inclusion, stages[0], claim.equilibrium, work)
        is_narrowed = all(
            narrowing.add_by_nested_boxes(stage) or narrowing.add_by_impulse_response(stage)
            for stage in stages[1:]
        )
        if not (is_narrowed and box_contains(exact_box(target), exact_box(stages[-1]))):
            raise NotProvedError("It could not be proved that the trajectories enter the target.")

    region = replace(claim, level=level, equations=equations, stages=stages)
    return _marked_as_proved(_shortened(region, lowest_level) if shorten else region, f)


def narrowed(region: Region, add_stages: Callable[[Narrowing], None], work: BoxBudget) -> Region:
    """Return a proved region with a narrower target, or the same region if none is proved.

    `add_stages` proposes ever smaller boxes to a `Narrowing`, which keeps only those that it proves.
    """
    f, target = region._proved_for, wide_target(region)
    # Only a proved target that has some width, and no stages yet, is narrowed.
    if not (f and target and is_proved(region)) or region.stages:
        return region
    uncertainty, equations = uncertainty_of(region), region.equations or f
    # An f that lies beside the ellipsoid had a proof of its own, which these stages would not extend.
    if not uncertainty.admits(f, equations, region.states):
        return region
    inclusion = uncertainty.inclusion(equations, region.states)
    narrowing = Narrowing(inclusion, target, region.equilibrium, work)
    add_stages(narrowing)
    # The first stage is the old target, and too many could not be loaded again.
    if not 1 < len(narrowing.stages) <= MAX_STAGES:
        return region
    narrower = tuple(map(_widened, narrowing.stages[-1], target))
    return _marked_as_proved(replace(region, target=narrower, stages=tuple(narrowing.stages)), f)


def _prove_V(
    inclusion: Inclusion, claim: LevelClaim, centre: Centre, work: BoxBudget, *, may_lower_level: bool
) -> tuple[float, float]:
    """Prove the claim, and return the lowest and the highest level at which it holds.

    Level sets that are boxes or ellipsoids have short arguments of their own, which are tried first.
    """
    if claim.target is not None and not (claim.holes or claim.conserved):
        if face_functions(claim.V, inclusion.states) is not None:
            return prove_box_levels(inclusion, claim, work, may_lower_level=may_lower_level)
        if claim.V.is_polynomial(*inclusion.states):
            with suppress(NotProvedError):
                return prove_ellipsoid_levels(inclusion, claim, work, may_lower_level=may_lower_level)
    return prove_levels(inclusion, claim, centre, work, may_lower_level=may_lower_level)


def _marked_as_proved(region: Region, f: Sequence[sympy.Expr]) -> Region:
    """Record in the frozen region that it is proved for f. Only a finished proof may call this."""
    vars(region).update(_proved_for=tuple(map(exact, f)), _proved_ranges=region._ranges)
    return region


def _shortened(region: Region, lowest_level: float) -> Region:
    """Return the region with a slightly wider target, and a slightly lower level down to `lowest_level`.

    Both claim less, and print as short decimals. That also leaves room for a second proof, which may cut its
    boxes differently.
    """
    system, V = region._evaluator
    rise = abs(region.level - V.estimate(system.z_at_centre).item())
    short_level = shortest(region.level - _LEVEL_CUT_SHARE * rise, _LEVEL_CUT_TOLERANCE_SHARE * rise)
    level = min(region.level, max(lowest_level, short_level))
    target = region.target
    if sides := wide_target(region):
        target = tuple(map(_widened, sides, region.box))
    lower = replace(region, level=level, target=target)
    if not lower.contains(lower.equilibrium):
        raise NotProvedError("The level that could be proved is within rounding of V at the equilibrium.")
    return lower


def _widened(
    side: tuple[float, float], limits: tuple[float, float] = (-math.inf, math.inf)
) -> tuple[float, float]:
    """Move both ends of a range outwards to short decimals, but not beyond the limits."""
    low, high = side
    pad = _OUTWARD_SHARE * (high - low)
    wider_low = max(shortest(low - pad, pad / 2), limits[0])
    wider_high = min(shortest(high + pad, pad / 2), limits[1])
    return min(low, wider_low), max(high, wider_high)


def is_proved(region: Region) -> bool:
    """Whether a proof made this region, and its ranges have not been changed since."""
    return region._proved_for is not None and region._proved_ranges == region._ranges


def is_proved_for(region: Region | None, f: Sequence[sympy.Expr], states: States) -> bool:
    """Whether the region's proof covers these very equations, as the rates of these states in this order.

    A model asks this before it prints the word "proved", since its equations may have been replaced. They are
    covered if they are the ones proved, or one of the uncertain equations that were.
    """
    if region is None or not (region._proved_for and is_proved(region) and region.states == tuple(states)):
        return False
    if region._proved_for == tuple(map(exact, f)):
        return True
    uncertainty = uncertainty_of(region)
    # What the prover cannot read, it has not proved.
    with suppress(NotProvedError):
        return bool(uncertainty) and uncertainty.admits(f, region.equations or region._proved_for, states)
    return False


def proved_equations(region: Region) -> tuple[sympy.Expr, ...] | None:
    """Return the exact equations for which a proof made the region, or None if none did.

    This overlooks a later edit of its ranges, which `is_proved` notices.
    """
    return region._proved_for


def name_equations(region: Region | None, f: Sequence[sympy.Expr]) -> None:
    """Record f as the equations of a region from a pickle of version 0.1, which did not store them.

    Such a region was proved for the equations that were pickled with it. Any other is left alone.
    """
    if region is not None and region._proved_for == ():
        vars(region)["_proved_for"] = tuple(map(exact, f))


def uncertainty_of(region: Region) -> Uncertainty:
    """Return the ranges and the confidence ellipsoid that the region covers. It is false without any."""
    return Uncertainty(region.uncertain, region.confidence, region.covariance)


def wide_target(region: Region) -> Box | None:
    """Return the target, or None if trajectories converge to the equilibrium itself.

    They do so if there is no target, or if it is that point alone.
    """
    is_point = region.target is None or np.array_equal(np.transpose(region.target), [region.equilibrium] * 2)
    return None if is_point else region.target


def may_touch_box(region: Region) -> bool:
    """Whether the region may reach the edge of its box, so that a printed claim must name the box too.

    The proof may then have used a face of the box that f never crosses, in place of V > level.
    """
    is_on_edge = not in_interior(region.equilibrium, region.box)
    return bool(region.target or uncertainty_of(region) or is_on_edge)


def admits_equilibrium(region: Region, x: Array) -> bool:
    """Whether a model with this region can have its equilibrium at x. `load` checks a saved model by this."""
    if (target := wide_target(region)) is None:
        return region._is_at(x)
    return bool(_points_in_box(x[:, None], target)[0])


def holds_box(region: Region, box: Box) -> bool:
    """Whether every point of the closed box is proved to lie in the region.

    This backs the statement that a model is stable in a box that the user has named. V < level is shown by
    halving the box, and so are the ranges of any conserved sums.
    """
    (low, high), (least, most) = np.transpose(box), np.transpose(region.box)
    if not np.all((least <= low) & (low <= high) & (high <= most)):
        return False
    for hole_low, hole_high in map(np.transpose, region.holes):
        if np.all((low <= hole_high) & (hole_low <= high)):
            return False
    system = region._evaluator[0]
    # The level may be read as a binary or as a decimal number, so the lower of the two is taken.
    level = min(rational(region.level), rational(decimal(region.level)))
    start = system.enclose(low[:, None], high[:, None])
    # Rounding outwards must not leave the region's own box, where a root may end.
    start = np.maximum(start[0], system.box[0]), np.minimum(start[1], system.box[1])

    def is_positive(bound: LowerBound) -> bool:
        """Whether halving shows the function above zero on the whole box of starts."""

        def bound_boxes(a: Array, b: Array) -> BoxBounds:
            """Bound the function on each box. Give up if at a centre it is negative, or may be undefined."""
            found = bound(a, b)
            upper_at_centres = np.nan_to_num(found.at_centre[1], nan=-1)
            return BoxBounds(found.lower, found.smear, reachable=float(upper_at_centres.min()))

        # This runs while a model prints, so it has no time limit and reports no progress.
        work = BoxBudget(Budget(None, lambda _: None), BOXES_FOR_A_PROOF)
        return all_positive(bound_boxes, start, work)

    clearances = [level - system.V, *sum_range_constraints(system, region.conserved)]
    return all(
        is_positive(LowerBound(system.algebra, clearance, system.V_guards)) for clearance in clearances
    )


def bounds_on_target(region: Region, outputs: Sequence[sympy.Expr]) -> Box | None:
    """Return each output's `(low, high)` over the region's target, or None if one cannot be bounded.

    An input that occurs in an output may have any value in its range, whatever the state is.
    """
    if region.target is None:
        return None
    try:
        return tuple(_output_bounds(region, region.target, exact(output)) for output in outputs)
    except NotProvedError:
        return None


def _output_bounds(region: Region, target: Box, output: sympy.Expr) -> tuple[float, float]:
    """Bound one output over the target, or raise NotProvedError. An input with a range is one more axis."""
    states = region.states
    if output in states:
        return target[states.index(output)]
    box, centre = region.box, region.equilibrium
    for name, (low, high) in region.uncertain.items():
        if not output.has(symbol := sympy.Symbol(name)):
            continue
        if low == high:
            output = substitute(output, {symbol: decimal(low)})
        else:
            states, centre = (*states, symbol), (*centre, (low + high) / 2)
            box, target = (*box, (low, high)), (*target, (low, high))
    if not output.free_symbols <= set(states):
        raise NotProvedError(f"{output} depends on more than the states and the inputs of the proof.")
    # The output stands in the place of V, only so that it is read and bounded in the same way.
    no_dynamics = [sympy.S.Zero] * len(states)
    system = ScaledSystem(no_dynamics, output, states, box, decimals(centre))
    ends = system.enclose(*np.transpose(target)[:, :, None])
    low, high = Enclosure(system.algebra, [system.V], system.V_guards).on_one_box(*ends)
    if not np.isfinite(high - low):
        raise NotProvedError(f"{output} may be undefined in the target.")
    low, high = _widened((low, high))
    if output.is_polynomial(*states):
        return low, high
    # The enclosure reads min and max through abs, and so misses their limits.
    least, most = exact_range(output, ranges_of(states, target))
    if _is_exact_float(least):
        low = max(float(least), low)
    if _is_exact_float(most):
        high = min(float(most), high)
    return low, high


def _is_exact_float(bound: sympy.Expr) -> bool:
    """Whether a float prints as exactly this number, so that it can be reported without any rounding."""
    return bool(bound.is_Rational and decimal(float(bound)) == bound)


def _points_in_box(x: Array, box: Box) -> Mask:
    """Whether each point `(states, points)` is in the closed box."""
    return np.asarray(((x >= np.array(box)[:, :1]) & (x <= np.array(box)[:, 1:])).all(axis=0))


def describe_box(region: Region) -> str:
    """Write the region's box as inequalities."""
    less = "<=" if may_touch_box(region) else "<"
    sides = zip(region.states, region.box, strict=True)
    text = ", ".join(f"{low!r} {less} {state} {less} {high!r}" for state, (low, high) in sides)
    return f"{text} (the part connected to the equilibrium)" if region.holes else text


def describe_equilibrium(region: Region) -> str:
    """Write the equilibrium, with enough digits for the region itself, which may be tiny beside its box."""
    x = np.array(region.equilibrium)
    # A mere claim's V may be one that cannot be bounded, so the region is not consulted.
    if not is_proved(region):
        return point_text(x, region.box, FULL_DIGITS)
    for digits in range(FULL_DIGITS, ALL_DIGITS):
        if region._is_at(np.array([rounded(value, digits) for value in x])):
            return point_text(x, region.box, digits)
    return point_text(x, region.box, ALL_DIGITS)


def describe_details(region: Region, equations: Sequence[sympy.Expr] | None) -> list[str]:
    """Return the sentences on the target, the sums and what is uncertain, quoting any `equations`.

    A `Model` prints these after its own wording of the claim. A region with a dead time has one more.
    """
    return region._details(equations)
