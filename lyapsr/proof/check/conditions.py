"""The Lyapunov conditions on a whole box: their proof, their refutation, and bounds on V and V'.

W stands for -V', so that both V and W must be positive. The centre is the equilibrium in exact numbers, and z
is the scaled deviation from it. Guards are the parts of f and V, such as 1 / x, that must be defined for a
bound to count.

A `ScaledSystem` has V and W as exact polynomials in z. Its `box` is the box in z rounded outwards, its
`inner_box` the same rounded inwards, and its `origin` the centre in floats. `ball` encloses an expression's
value by the library Arb, and a comparison with a ball is true only if it is proved. A `BoxBudget` limits the
number of boxes that a proof may examine as it halves them.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from enum import StrEnum
from functools import cached_property

import numpy as np
import sympy

from ...core.budget import Budget
from ...core.checks import Array, Box
from ...core.exact_numbers import ball, decimal, to_float
from ...core.expressions import point_text
from ...core.symbolic import States, is_zero, jacobian, substitute
from ...core.tolerances import BRIEF_DIGITS, LAST_DIGITS_ERROR
from ...errors import NotProvedError
from . import positivity
from .algebra import Poly, rational
from .branch_and_bound import BoxBounds, BoxBudget, branch_and_bound
from .equilibrium import Centre, in_box, vanishes
from .inclusion import ScaledSystem
from .intervals import Bound, LowerBound
from .sum_of_squares import FindSquares

# A bound on V or V', or a decay rate, only adds to a verdict. So it gets no more than this number of boxes.
_BOXES_FOR_AN_EXTRA = 15_000
# The bounds on a minimum are tightened to this share of it, which is about what their printed digits show.
_TOLERANCE_SHARE_OF_MINIMUM = 1e-3
_UNBOUNDED = (-math.inf, math.inf)


class Status(StrEnum):
    """The four answers of `verify`. Each equals its lower-case name."""

    PROVED = "proved"
    WEAK = "weak"
    REFUTED = "refuted"
    UNKNOWN = "unknown"


@dataclass(frozen=True, repr=False)
class Verdict:
    """What `verify` found. It is about the equations given, not about any system that they model.

    Attributes
    ----------
    status : str
        "proved": V > 0 and V' < 0 on the box, the equilibrium aside. "weak": V > 0 and V' <= 0.
        "refuted": there is a counterexample. "unknown": none of these could be shown.
    reason : str
        The same in words.
    counterexample : tuple of float or None
        If refuted, a point with V' > 0 or V <= 0, or the equilibrium where V is not zero there.
    V_min, Vdot_max : tuple of float
        Proved `(lower, upper)` bounds on the least V, and on the greatest V', in the box.
    decay_rate : float or None
        A rate for which V' <= -rate * V is proved on the box.
    equilibrium : tuple of float or None
        The equilibrium that the answer is about, where one was found.

    Examples
    --------
    >>> import lyapsr
    >>> verdict = lyapsr.verify(["x**3 - x"], "x**2", ["x"], [(-2, 2)])
    >>> print(verdict.status, abs(verdict.counterexample[0]) > 1)
    refuted True
    """

    status: Status
    reason: str
    counterexample: tuple[float, ...] | None = None
    V_min: tuple[float, float] = _UNBOUNDED
    Vdot_max: tuple[float, float] = _UNBOUNDED
    decay_rate: float | None = None
    equilibrium: tuple[float, ...] | None = None

    def __repr__(self) -> str:
        lines = [f"{self.status}: {self.reason}"]
        for name, (low, high) in (("Least V", self.V_min), ("Greatest V'", self.Vdot_max)):
            if low == high == 0:
                lines.append(f"{name}: 0")
            elif (low, high) != _UNBOUNDED:
                lines.append(
                    f"{name}: from {_outwards(low, ROUND_FLOOR)} to {_outwards(high, ROUND_CEILING)}"
                )
        if self.decay_rate is not None:
            lines.append(f"Proved decay rate: V' <= -{self.decay_rate:g} V")
        if self.status in (Status.PROVED, Status.WEAK):
            lines.append("The proof is about these equations, not the system that they model.")
        return "\n".join(lines)


def _outwards(bound: float, rounding: str) -> str:
    """Write a bound with a few digits, rounded in the direction that keeps it a bound."""
    short = Context(BRIEF_DIGITS, rounding).create_decimal(repr(float(bound)))
    return f"{float(short) + 0.0:.{BRIEF_DIGITS}g}"


class LyapunovConditions:
    """The conditions that f and V are zero at the centre, and that V > 0 and V' < 0 elsewhere in the box.

    f, V and the centre must be in exact numbers. `V_is_positive` remembers a proof of V > 0 between attempts,
    and `zero_minimum` has the bounds on the least V that follow from it.
    """

    def __init__(
        self, f: Sequence[sympy.Expr], V: sympy.Expr, states: States, box: Box, centre: Centre, budget: Budget
    ) -> None:
        if not in_box(centre, box):
            raise NotProvedError(f"The equilibrium {point_text(centre)} lies outside the box. Widen the box.")
        self.f = f
        self.V = V
        self.states = states
        self.box = box
        self.budget = budget
        self.system = ScaledSystem(f, V, states, box, centre, budget=budget)
        self.at_equilibrium = vanishes(f, states, centre)
        self.V_at_centre = substitute(V, dict(zip(states, centre, strict=True)))
        self.V_is_positive = False
        # An edge that only rounds to the centre may stop just short of it. The extremes are then not zero.
        distances_to_edges = []
        for value, (low, high) in zip(centre, box, strict=True):
            distances_to_edges += [value - decimal(low), decimal(high) - value]
        self._holds_centre = all(ball(distance) > 0 or is_zero(distance) for distance in distances_to_edges)
        self.zero_minimum = (0.0, 0.0 if self._holds_centre else math.inf)

    @cached_property
    def obstacle(self) -> str | None:
        """A sentence on what rules out a proof from the start, or None."""
        if not self.at_equilibrium:
            return (
                f"f was not shown to be exactly zero at {point_text(self.system.origin, self.box)}, so that "
                "may be no equilibrium. Where it is only rounded, write it exactly, or use "
                "region_of_attraction, which allows for that."
            )
        if not positivity.is_defined_throughout(self.system, self.budget):
            return "f, V or its gradient could not be shown to be defined and continuous on the whole box."
        return None if is_zero(self.V_at_centre) else "V must be exactly 0 at the equilibrium."

    def prove(self, work: BoxBudget) -> Verdict | None:
        """Return the verdict "proved" or "weak", or None if neither can be shown with this much work."""
        system = self.system
        if self.obstacle is None and not self.V_is_positive:
            self.V_is_positive = positivity.is_positive(system, system.V, work)
        if not self.V_is_positive:
            return None

        # The greatest V' is zero at the centre, as the least V is. Subtracting from 0.0 avoids a -0.0.
        V_min, Vdot_max = self.zero_minimum, (0.0 - self.zero_minimum[1], 0.0)
        equilibrium = f"the equilibrium {point_text(system.origin, self.box)}"
        low, high = system.inner_box
        is_on_edge = not ((low < 0).all() and (high > 0).all())
        remark = ""
        if is_on_edge:
            remark = " It lies on the box's edge, so nothing follows about states beyond, or stability."

        if positivity.is_positive(system, system.W, work, system.W_products):
            reason = f"V > 0 and V' < 0 on the whole box, apart from {equilibrium}.{remark}"
            return Verdict(Status.PROVED, reason, V_min=V_min, Vdot_max=Vdot_max)
        # Failing that, W >= 0 holds wherever `weak.condition` is positive, which must be the whole box.
        weak = positivity.semidefinite(system, system.W, work)
        if weak is None or not positivity.positive_outside(system, weak.condition, radii=None, work=work):
            return None
        if is_on_edge:
            reason = f"V > 0 and V' <= 0 on the whole box, apart from {equilibrium}.{remark}"
        else:
            reason = (
                f"V > 0 and V' <= 0 on the whole box, so {equilibrium} is stable. "
                "V' < 0 is not shown, so convergence needs more: see region_of_attraction."
            )
        return Verdict(Status.WEAK, reason, V_min=V_min, Vdot_max=Vdot_max)

    def decays_at(self, decay_rate: float, find_squares: FindSquares | None = None) -> bool:
        """Whether V' <= -decay_rate * V is shown on the box, so that V falls exponentially.

        `find_squares` is a solver that may propose a sum of squares for this.
        """
        system = self.system
        factor = -rational(decimal(decay_rate)) * system.algebra.one
        work = BoxBudget(self.budget, _BOXES_FOR_AN_EXTRA, "Proving a decay rate", find_squares=find_squares)
        # Running out of time here must not cost the verdict.
        with suppress(NotProvedError):
            # The surplus is W - decay_rate * V, and the products are the same before it is multiplied out.
            surplus, products = system.W + factor * system.V, [*system.W_products, (factor, system.V)]
            return self.obstacle is None and positivity.is_positive(system, surplus, work, products)
        return False

    def refute(self, x: tuple[float, ...]) -> Verdict | None:
        """Return the verdict "refuted" if this point of the box is a counterexample, and otherwise None.

        Arb decides that on the expressions as given, and so independently of the enclosures.
        """
        at, exactly = dict(zip(self.states, x, strict=True)), tuple(map(sympy.Rational, x))
        sides = zip(exactly, self.box, strict=True)
        if not all(decimal(low) <= value <= decimal(high) for value, (low, high) in sides):
            return None
        value, rate = ball(self.V, at), ball(self._Vdot, at)
        # Where abs, min or max has its kink, the formula for V' need not be V's true rate.
        kinks = sympy.Tuple(self.V, *self._gradient).atoms(sympy.Abs, sympy.sign)
        kinked = any(ball(node.args[0], at).contains(0) for node in kinks)
        if rate > 0 and value.is_finite() and not kinked:
            violation = f"V' = {float(rate):.4g} > 0"
        elif value < 0:
            violation = f"V = {float(value):.4g} <= 0"
        elif value.contains(0) and self._is_another_zero_of_V(exactly):
            violation = "V = 0"
        else:
            return None
        reason = f"{violation} at {point_text(x, self.box)}. {self.obstacle or ''}".rstrip()
        return Verdict(Status.REFUTED, reason, counterexample=x)

    def refute_at_centre(self) -> Verdict | None:
        """Return the verdict "refuted" if V is surely not zero at the equilibrium, and otherwise None."""
        value = ball(self.V_at_centre)
        if not (self.at_equilibrium and (value > 0 or value < 0)):
            return None
        reason = f"V is {to_float(self.V_at_centre):.6g} at the equilibrium, and must be 0. Subtract that."
        return Verdict(Status.REFUTED, reason, counterexample=tuple(self.system.origin.tolist()))

    def minimum(self, poly: Poly, start: Array, scale: float) -> tuple[tuple[float, float], Array]:
        """Return bounds on the least value of V or W in the box, and the lowest point that was seen.

        The bounds go into the verdict, and the point is the likeliest counterexample. `start` is a guess at
        that point, in z. Differences far below `scale`, the function's typical magnitude, are not resolved.
        """
        system = self.system
        bound = LowerBound(system.algebra, poly, system.guards)
        least, most = system.inner_box

        def upper_bounds(found: Bound) -> Array:
            """Return upper bounds on the minimum from the boxes' centres. One outside the box gives none."""
            within = ((least <= found.centre) & (found.centre <= most)).all(axis=0)
            return np.where(within & ~np.isnan(found.at_centre[1]), found.at_centre[1], np.inf)

        # The guess is drawn towards the centre, so that rounding cannot put it outside the box.
        where = np.clip(start * (1 - LAST_DIGITS_ERROR), least, most)
        upper = float(upper_bounds(bound(where, where))[0])

        def bound_boxes(low: Array, high: Array) -> BoxBounds:
            """Bound the boxes, note the lowest centre so far, and aim for a bound just below its value."""
            nonlocal upper, where
            found = bound(low, high)
            values = upper_bounds(found)
            if values.min() < upper:
                upper, where = float(values.min()), found.centre[:, [values.argmin()]]
            goal = upper
            if upper < np.inf:
                goal = upper - _TOLERANCE_SHARE_OF_MINIMUM * abs(upper) - LAST_DIGITS_ERROR * scale
            return BoxBounds(found.lower, found.smear, goal)

        work = BoxBudget(self.budget, _BOXES_FOR_AN_EXTRA, "Looking for a counterexample")
        lower = branch_and_bound(bound_boxes, system.box, math.inf, work, floor=-math.inf)
        zero_at_centre = is_zero(self.V_at_centre) if poly is system.V else self.at_equilibrium
        if zero_at_centre and self._holds_centre:
            upper = min(upper, 0.0)
        return (lower, upper), where

    @cached_property
    def _gradient(self) -> list[sympy.Expr]:
        return jacobian([self.V], self.states)[0]

    @cached_property
    def _Vdot(self) -> sympy.Expr:
        """V' in the expressions as they were given, on which `refute` confirms a counterexample."""
        return sympy.Add(*(slope * rate for slope, rate in zip(self._gradient, self.f, strict=True)))

    def _is_another_zero_of_V(self, x: Centre) -> bool:
        """Whether V is exactly zero at x, and x is surely another point than the centre.

        Such a point refutes V > 0, which no ball around the value zero could show.
        """
        # Where the centre is no equilibrium, V may well be zero at the true one.
        if not self.at_equilibrium and vanishes(self.f, self.states, x):
            return False
        differences = [ball(value - c) for value, c in zip(x, self.system.algebra.centre, strict=True)]
        apart = any(difference > 0 or difference < 0 for difference in differences)
        return apart and is_zero(substitute(self.V, dict(zip(self.states, x, strict=True))))
