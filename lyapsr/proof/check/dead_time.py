"""The proof that a region also holds with a dead time τ inside the loop.

The dead time delays a signal s. The equations hold its effect as one more uncertain input, the gap, which is
s(t - τ) - s(t). A proved `Region` covers every gap within a narrow range. What remains is to show that the
true gap comes into that range, while the state stays in the region.

The gap is at most τ times the largest |s'| of the last τ, and |s'| is small where V is. So the proof climbs
down a ladder, on each rung of which V is below a level and the gap is below a bound:

1. Below a rung's level, τ|s'| is less than its bound, if the gap is within the bound of the rung above.
2. With the gap within a rung's bound, V falls from its level to that of the next rung. That is, W = -V' > 0.

The first rung is its own rung above, and has the region's level. This is Razumikhin's argument, made in
finitely many rungs.

A `DeadTime` has the `duration` τ, the delayed `signal` as text, and the name of the `gap`. If τ was fitted,
`covariance_name` is its name among the fitted numbers, and `covariance_signal` is s written in those. An
`Inclusion` is the equations with each uncertain number written in perturbations that lie in unit balls.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import NamedTuple

import sympy

from ...core.checks import Box
from ...core.exact_numbers import decimal, decimals, exact
from ...core.parsing import parse
from ...core.symbolic import States
from ...errors import NotProvedError
from ...report import DeadTime
from . import invariance
from .algebra import rational
from .branch_and_bound import BoxBudget
from .claim_text import in_full
from .inclusion import Inclusion, Uncertainty, half_widths
from .intervals import FORMULA_ERROR
from .level_sets import LevelProof, Obligation, partition
from .region import Region, is_proved_for, uncertainty_of


class Rung(NamedTuple):
    """One rung of the ladder: from some time on, V <= `level` and |s(t - τ) - s(t)| <= `gap`."""

    level: float
    gap: float


@dataclass(frozen=True, repr=False)
class RegionWithDeadTime(Region):
    """A `Region` whose claim also holds for a loop with a dead time."""

    # The dead time that is proved. Only a proof sets this, and `replace` does not copy it.
    _covered: DeadTime | None = field(default=None, init=False, compare=False)

    def _details(self, equations: Sequence[sympy.Expr] | None) -> list[str]:
        """Return the region's sentences, and one more on the dead time if that is proved."""
        lines = super()._details(equations)
        if (dead_time := self._covered) is not None:
            has_error_bar = self.covariance is not None and dead_time.covariance_name in self.covariance.names
            duration = "in that ellipsoid" if has_error_bar else f"of {in_full(dead_time.duration)}"
            lines.append(
                f"It also holds where {dead_time.gap} is the change that a dead time {duration} makes to "
                f"{dead_time.signal}, if that was constant before the start."
            )
        return lines


def covers_dead_time(region: Region | None, dead_time: DeadTime) -> bool:
    """Whether the region's proof includes this dead time."""
    return isinstance(region, RegionWithDeadTime) and region._covered == dead_time


def longest_duration(dead_time: DeadTime, uncertainty: Uncertainty) -> float:
    """Return the dead time, or its upper end in the confidence ellipsoid if it has an error bar.

    The bound on the gap grows with the dead time, so a proof for this one covers all the others.
    """
    covariance, confidence = uncertainty.covariance, uncertainty.confidence
    if covariance is None or confidence is None or dead_time.covariance_name not in covariance.names:
        return dead_time.duration
    index = covariance.names.index(dead_time.covariance_name)
    # The loop's own dead time need not be the one that was fitted, and the claim is about both.
    centre = max(dead_time.duration, covariance.values[index])
    return (centre + float(half_widths(covariance, confidence)[index])) * (1 + FORMULA_ERROR)


def delayed_inclusion(
    dead_time: DeadTime, f: Sequence[sympy.Expr], states: States, uncertainty: Uncertainty, gap: float
) -> tuple[Inclusion, sympy.Expr]:
    """Return the equations for gaps up to this magnitude, and the delayed signal s.

    s is written in the same uncertain numbers as the equations. The gap is the first of the inclusion's
    perturbations.
    """
    signal = parse(dead_time.signal, states, what="The delayed signal", exactly=True)
    others = {name: ends for name, ends in uncertainty.ranges.items() if name != dead_time.gap}
    covariance = uncertainty.covariance
    if covariance is not None:
        covariance = replace(covariance, f=(*covariance.f, dead_time.covariance_signal))
    extended = Uncertainty({dead_time.gap: (-gap, gap), **others}, uncertainty.confidence, covariance)
    # The signal is treated as the rate of one more state, so that its fitted numbers vary with those of f.
    sides, extended_states = [*map(exact, f), signal], (*states, sympy.Symbol("the delayed signal"))
    if not extended.admits(sides, sides, extended_states):
        raise NotProvedError("The confidence ellipsoid is about other equations than the loop's.")
    whole = extended.inclusion(sides, extended_states)
    *rates, perturbed_signal = whole.f
    # An input with a range may vary at any speed, so it can make s jump, just as a sign can.
    if perturbed_signal.has(sympy.sign, *whole.perturbations[: len(extended.ranges)]):
        raise NotProvedError("The signal that the dead time delays can jump, so its gap has no small bound.")
    return replace(whole, f=tuple(rates), states=tuple(states)), perturbed_signal


def prove_ladder(
    region: Region, f: Sequence[sympy.Expr], dead_time: DeadTime, ladder: Sequence[Rung], work: BoxBudget
) -> RegionWithDeadTime:
    """Prove each rung of the ladder, and return the region marked as covering the dead time.

    The region must already be proved for f. NotProvedError says which step failed.
    """
    _check_ends(region, f, dead_time, ladder)
    longest = longest_duration(dead_time, uncertainty_of(region))
    if not 0 < longest < math.inf:
        raise NotProvedError("The dead time is not a positive number, or the data do not determine it.")
    top = _GapProof(region, f, dead_time, ladder[0].gap, work)
    top.check_edges()
    # The first rung is its own rung above.
    top.check_speed(ladder[0], longest)
    for rung, lower in pairwise(ladder):
        proof = top if rung is ladder[0] else _GapProof(region, f, dead_time, rung.gap, work)
        proof.check_fall(rung.level, lower.level)
        proof.check_speed(lower, longest)
    # The constructor would drop the region's record of its own proof, so the fields are copied directly.
    proved = object.__new__(RegionWithDeadTime)
    vars(proved).update(
        {each.name: getattr(region, each.name) for each in fields(Region)}, _covered=dead_time
    )
    return proved


def _check_ends(region: Region, f: Sequence[sympy.Expr], dead_time: DeadTime, ladder: Sequence[Rung]) -> None:
    """Raise NotProvedError unless the ladder leads from the region's level to the gaps that it covers."""
    equations = region.equations or f
    if not is_proved_for(region, f, region.states) or list(map(exact, equations)) != list(map(exact, f)):
        raise NotProvedError("The region is not proved for the loop's equations.")
    if region.conserved:
        raise NotProvedError("The argument for a dead time does not cover a loop that conserves a sum.")
    low, high = region.uncertain.get(dead_time.gap, (0.0, 0.0))
    descends = all(lower.level <= rung.level and lower.gap <= rung.gap for rung, lower in pairwise(ladder))
    starts_at_level = ladder[0].level == region.level
    ends_within_range = 0 < ladder[-1].gap <= min(-low, high)
    if not (descends and starts_at_level and ends_within_range):
        raise NotProvedError(f"The dead time could not be shown to keep {dead_time.gap} within its range.")
    # A start at the equilibrium is then on the last rung from the first moment.
    if not replace(region, level=ladder[-1].level).contains(region.equilibrium):
        raise NotProvedError("The last level of the dead time's argument does not hold the equilibrium.")


class _GapProof:
    """Proves facts about the region's V, for all gaps up to one magnitude and all other perturbations.

    Each check raises NotProvedError if it fails. An `Obligation` is a polynomial that must be positive below
    a level of V, with its guards: the parts of f and s that must be defined there.
    """

    def __init__(
        self, region: Region, f: Sequence[sympy.Expr], dead_time: DeadTime, gap: float, work: BoxBudget
    ) -> None:
        inclusion, signal = delayed_inclusion(dead_time, f, region.states, uncertainty_of(region), gap)
        centre = decimals(region.equilibrium)
        system = inclusion.scaled(exact(region.V), region.box, centre, more=[signal], budget=work.budget)
        (signal_poly,), signal_guards = system.algebra.read([signal])
        self._region, self._system = region, system
        # This is s', the rate of the delayed signal along the equations.
        self._speed = system.algebra.along(signal_poly, system.field)
        self._guards = system.domain | signal_guards
        # The cells make up the region's box, and the faces are those through which a state could leave.
        self._cells, self._faces = partition(
            region.box, region.holes, invariance.barriers(inclusion, region.box)
        )
        # `V_centre` only matters where a level may be lowered, and none is here.
        self._levels = LevelProof(system, inclusion, sum_constraints=[], V_centre=0.0, work=work)

    def _require(self, obligation: Obligation | None, boxes: Sequence[Box], level: float, what: str) -> None:
        """Prove the obligation wherever V <= `level` in the boxes. Without one, prove V > `level` on them."""
        self._levels.highest_level(obligation, boxes, level, floor=level, what=what)

    def check_edges(self) -> None:
        """Check the edges anew. A face that small gaps never cross may let large ones through."""
        self._require(None, self._faces, self._region.level, "V > level on the edge of the box")

    def check_fall(self, level: float, lower_level: float) -> None:
        """Check that V falls wherever it lies between the two levels."""
        falls = Obligation(self._system.W, self._guards, inner_level=lower_level)
        self._require(falls, self._cells, level, "that V falls despite the dead time")

    def check_speed(self, rung: Rung, longest: float) -> None:
        """Check that below the rung's level, s changes by less than its gap in the `longest` dead time."""
        change = rational(decimal(longest)) * self._speed
        for side in (1, -1):
            is_slow = Obligation(rational(decimal(rung.gap)) + side * change, self._guards)
            self._require(is_slow, self._cells, rung.level, "that the delayed signal changes slowly enough")
