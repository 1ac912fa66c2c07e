"""Are the Lyapunov conditions true on a whole box?"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from enum import StrEnum
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..core.balls import ball, to_float
from ..core.budget import Budget, Callback
from ..core.checks import Array, Box, as_box
from ..core.decimals import decimals, exact, rounded
from ..core.expressions import show
from ..core.names import states_of
from ..core.parsing import parse, parse_field
from ..core.symbolic import States, is_zero, jacobian, substitute
from ..errors import NotProvedError
from . import equilibria, sampling, signs
from .algebra import Poly, rational
from .enclosure import Bound, LowerBound
from .equilibria import Centre
from .implicit import enclosed_equilibrium
from .problem import Problem
from .subdivision import Finding, Work, subdivide

__all__ = ["Status", "Verdict", "verify"]

_QUICK_BOXES = 100_000
_ALL_BOXES = 20_000_000
_BOUND_BOXES = 15_000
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
    status
        "proved": V > 0 and V' < 0 on the box, the equilibrium aside. "weak": V > 0 and V' <= 0.
        "refuted": there is a counterexample. "unknown": none of these could be shown.
    reason
        The same in words.
    counterexample
        If refuted, a point with V' > 0 or V <= 0, or the equilibrium where V is not zero there.
    V_min, Vdot_max
        Proved `(lower, upper)` bounds on the least V, and on the greatest V', in the box.
    decay_rate
        A rate for which V' <= -rate * V is proved on the box, or None.
    equilibrium
        The equilibrium that the answer is about, or None where none was found.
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
            if (low, high) != _UNBOUNDED:
                lines.append(
                    f"{name}: "
                    + (
                        "0"
                        if low == high == 0
                        else f"from {_outwards(low, ROUND_FLOOR)} to {_outwards(high, ROUND_CEILING)}"
                    )
                )
        if self.decay_rate is not None:
            lines.append(f"Proved decay rate: V' <= -{self.decay_rate:g} V")
        if self.status in (Status.PROVED, Status.WEAK):
            lines.append("The proof is about these equations, not the system that they model.")
        return "\n".join(lines)


def _outwards(bound: float, rounding: str) -> str:
    """Four digits that are still a bound."""
    return f"{float(Context(4, rounding).create_decimal(repr(bound))) + 0.0:.4g}"


def verify(
    f: Any,
    V: Any,
    names: Any,
    box: Any,
    *,
    equilibrium: Any = None,
    time_limit: float | None = 30.0,
    progress: Callback | None = None,
) -> Verdict:
    """Prove or refute that V is a Lyapunov function of x' = f(x) on a box.

    Parameters
    ----------
    f
        One expression per state, as strings or in SymPy. A decimal means exactly what it spells.
    V
        The candidate, which must be zero at the equilibrium.
    names
        The states' names.
    box
        One `(low, high)` per state.
    equilibrium
        Numbers, or constants such as "pi/3". By default the origin if f vanishes there, and otherwise an
        equilibrium found in the box.
    time_limit
        Seconds, after which the answer is "unknown".
    progress
        Called with a `Progress` now and then. It stops the work by returning True.
    """
    field, candidate, states, bounds, centre = read_conditions(f, V, names, box, equilibrium)
    with Budget(time_limit, progress) as budget:
        return decide(field, candidate, states, bounds, centre, budget)


def read_conditions(
    f: Any, V: Any, names: Any, box: Any, equilibrium: Any
) -> tuple[tuple[sympy.Expr, ...], sympy.Expr, States, Box, Centre | None]:
    """The user's arguments, checked and exact."""
    states = states_of(f, names)
    field, bounds = parse_field(f, states, exactly=True), as_box(box, states)
    centre = None if equilibrium is None else equilibria.as_equilibrium(equilibrium, states, bounds)
    return field, parse(V, states, what="V", exactly=True), states, bounds, centre


def decide(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, box: Any, equilibrium: Any, budget: Budget
) -> Verdict:
    """`verify`, for parsed expressions. The equilibrium may be None."""
    f, V, box = [exact(rate) for rate in f], exact(V), as_box(box, states)
    try:
        if equilibrium is None:
            centre = equilibria.locate(f, states, box, V, edge=True)
        else:
            centre = equilibria.as_equilibrium(equilibrium, states, box)
            if not equilibria.vanishes(f, states, centre):
                centre = equilibria.recognise(f, states, centre, np.ptp(box, axis=1), V) or centre
        if not equilibria.in_box(centre, box):
            raise NotProvedError(f"The equilibrium {show(centre)} lies outside the box. Widen the box.")
        if not equilibria.vanishes(f, states, centre):
            f, centre = _at_the_true_equilibrium(f, V, states, centre)
        V, remark = _spelled_out(V, states, centre)
        verdict = _Trial(f, V, states, box, centre, budget).verdict()
    except NotProvedError as error:
        return Verdict(Status.UNKNOWN, str(error))
    return replace(verdict, reason=verdict.reason + remark, equilibrium=tuple(map(to_float, centre)))


def _at_the_true_equilibrium(
    f: list[sympy.Expr], V: sympy.Expr, states: States, near: Centre
) -> tuple[list[sympy.Expr], Centre]:
    """Where V is centred on all the digits of an equilibrium without a closed form, it means that one."""
    written = sorted(side * n for n in V.atoms(sympy.Rational) if _is_long(n) for side in (1, -1))
    as_in_V = tuple(
        next((n for n in written if math.isclose(n, to_float(c), rel_tol=1e-13)), c) for c in near
    )
    if (centre := enclosed_equilibrium(f, states, as_in_V)) is None:
        return f, near
    at = dict(zip(states, centre, strict=True))
    if not is_zero(substitute(_spelled_out(V, states, centre)[0], at)):
        return f, near
    # What is subtracted is zero, but only in this form does the algebra know it.
    return [rate - substitute(rate, at) for rate in f], centre


def _is_long(number: sympy.Expr) -> bool:
    return rounded(float(number), 12) != float(number)


def _spelled_out(V: sympy.Expr, states: States, centre: Centre) -> tuple[sympy.Expr, str]:
    """Where V repeats the float of an equilibrium such as pi, it means pi."""
    if is_zero(substitute(V, dict(zip(states, centre, strict=True)))):
        return V, ""
    meanings = {d: c for d, c in zip(decimals(map(to_float, centre)), centre, strict=True) if d != c}
    meanings = {d: c for d, c in meanings.items() if _is_long(d) and (V.has(d) or V.has(-d))}
    names = {d: "the exact equilibrium" if c.is_Symbol else c for d, c in meanings.items()}
    remark = "".join(f" In V, {float(d)!r} was read as {name}." for d, name in names.items())
    return substitute(V, {**meanings, **{-d: -c for d, c in meanings.items()}}), remark


def _inwards(end: float, other: float) -> float:
    """A box's end, or the next float inwards where it lies beyond the decimal that it spells."""
    beyond = (Fraction(end) - Fraction(repr(end))) * (1 if end > other else -1) > 0
    return math.nextafter(end, other) if beyond else end


class _Trial:
    def __init__(
        self, f: Sequence[sympy.Expr], V: sympy.Expr, states: States, box: Box, centre: Centre, budget: Budget
    ) -> None:
        self.f, self.V, self.states, self.budget = f, V, states, budget
        problem = self.problem = Problem(f, V, states, box, centre, budget=budget)
        self.at_rest = equilibria.vanishes(f, states, centre)
        self.V_at_centre = substitute(V, dict(zip(states, centre, strict=True)))
        rays = [sampling.directions(problem.size, 64)]
        rays += [sampling.principal_axes(problem.curvature(poly)) for poly in (problem.V, problem.W)]
        self.edges = sampling.to_edge(np.hstack(rays), problem.box)
        self.samples = np.hstack(
            [sampling.spread(problem.box, 2_000), sampling.shells(self.edges, np.geomspace(1, 2.0**-15, 16))]
        )
        self.values = problem.values.estimate(self.samples)

    def verdict(self) -> Verdict:
        problem, quick = self.problem, Work(self.budget, _QUICK_BOXES)
        flaw = self._flaw(quick)
        clean = not (self.values < -1e-9 * np.nanmax(np.abs(self.values), axis=1, initial=0)[:, None]).any()
        V_proved = flaw is None and clean and signs.positive(problem, problem.V, quick)
        if V_proved and (verdict := self._decrease(quick)):
            return verdict
        (V_min, lowest), (W_min, steepest) = self._least(problem.V, 0), self._least(problem.W, 1)
        bounds = Verdict(Status.UNKNOWN, "", None, (0.0, 0.0) if V_proved else V_min, (-W_min[1], -W_min[0]))
        for candidate in self._suspects(lowest, steepest):
            if (violation := self._violation(candidate)) is not None:
                reason = f"{violation} at {show(candidate, problem.bounds)}. {flaw or ''}".rstrip()
                return replace(bounds, status=Status.REFUTED, reason=reason, counterexample=candidate)
        if self.at_rest and (ball(self.V_at_centre) > 0 or ball(self.V_at_centre) < 0):
            reason = (
                f"V is {to_float(self.V_at_centre):.6g} at the equilibrium, and must be 0. Subtract that."
            )
            rest = tuple(problem.origin.tolist())
            return replace(bounds, status=Status.REFUTED, reason=reason, counterexample=rest)
        if flaw is None and (other := self._other_equilibrium()) is not None:
            place = show(other, problem.bounds)
            flaw = f"f seems to vanish at {place} too, where V' cannot be negative. Shrink the box."
        if flaw is None:
            patient = Work(self.budget, _ALL_BOXES)
            V_proved = V_proved or signs.positive(problem, problem.V, patient)
            if V_proved and (verdict := self._decrease(patient)):
                return verdict
            flaw = "V > 0 is proved, but the sign of V' is" if V_proved else "The sign of V is"
            flaw += " not decided, and no counterexample was found."
        if self.budget.spent:
            flaw += (
                " The work was stopped." if self.budget.cancelled else " Raise time_limit, or shrink the box."
            )
        return replace(bounds, reason=flaw)

    def _other_equilibrium(self) -> Centre | None:
        problem, zeros = self.problem, equilibria.zeros_in_box(self.problem)
        for z in zeros[:, np.abs(zeros).max(axis=0, initial=0.0) > 0.02].T[:8]:
            other = None if self.budget.spent else equilibria.named(problem, self.f, z)
            if other is None or not equilibria.in_box(other, problem.bounds):
                continue
            if np.abs(problem.to_z(np.array(other, dtype=float)[:, None])).max() > 0.02:
                return other
        return None

    def _flaw(self, work: Work) -> str | None:
        """What rules out a proof from the start."""
        if not self.at_rest:
            return (
                f"f is not exactly zero at {show(self.problem.origin, self.problem.bounds)}, so that is no "
                "equilibrium. Where it is only rounded, write it exactly, or use region_of_attraction, "
                "which allows for that."
            )
        if not signs.defined(self.problem, work):
            return "f, V or its gradient could not be shown to be defined and continuous on the whole box."
        return None if is_zero(self.V_at_centre) else "V must be exactly 0 at the equilibrium."

    def _decrease(self, work: Work) -> Verdict | None:
        problem, zero = self.problem, (0.0, 0.0)
        equilibrium, (low, high) = (
            f"the equilibrium {show(problem.origin, problem.bounds)}",
            problem.inner_box,
        )
        surrounded = bool((low < 0).all() and (high > 0).all())
        one_sided = "It lies on the box's edge, so nothing follows about states beyond, or stability."
        if signs.positive(problem, problem.W, work):
            reason = f"V > 0 and V' < 0 on the whole box, apart from {equilibrium}."
            reason += "" if surrounded else f" {one_sided}"
            return Verdict(Status.PROVED, reason, None, zero, zero, self._decay_rate())
        weak = signs.semidefinite(problem, problem.W, work)
        if weak is None or not signs.positive_outside(problem, weak.condition, None, work):
            return None
        if not surrounded:
            reason = f"V > 0 and V' <= 0 on the whole box, apart from {equilibrium}. {one_sided}"
        else:
            reason = (
                f"V > 0 and V' <= 0 on the whole box, so {equilibrium} is stable. "
                "V' < 0 is not shown, so convergence needs more: see region_of_attraction."
            )
        return Verdict(Status.WEAK, reason, None, zero, zero)

    def _decay_rate(self) -> float | None:
        problem = self.problem
        with np.errstate(all="ignore"):
            ratios = np.where(self.values[0] > 0, self.values[1] / self.values[0], np.nan)
        least = np.nanmin(ratios, initial=np.inf)
        if not 1e-7 * np.nanmax(ratios, initial=0.0) < least < np.inf:
            return None
        for share in (0.95, 0.7, 0.3, 0.03):
            rate = rounded(share * least, 2)
            margin = problem.W - rational(sympy.Rational(repr(rate))) * problem.V
            # Running out of time here must not cost the verdict.
            with suppress(NotProvedError):
                if signs.positive(problem, margin, Work(self.budget, _BOUND_BOXES, "Proving a decay rate")):
                    return rate
        return None

    def _least(self, poly: Poly, row: int) -> tuple[tuple[float, float], Array]:
        """Bounds on the minimum over the box, and the lowest point seen."""
        bound = LowerBound(self.problem.space, poly, self.problem.guards)
        values = np.nan_to_num(self.values[row], nan=np.inf)
        least, most = self.problem.inner_box

        def witnessed(found: Bound) -> Array:
            """Upper bounds at the centres. Only a point that is truly in the box bounds its minimum."""
            within = ((least <= found.centre) & (found.centre <= most)).all(axis=0)
            return np.where(within & ~np.isnan(found.at_centre[1]), found.at_centre[1], np.inf)

        where = np.clip(self.samples[:, [values.argmin()]] * (1 - 1e-12), least, most)
        best = float(witnessed(bound(where, where))[0])
        slack = 1e-12 * float(np.abs(values[np.abs(values) < 1e300]).max(initial=0.0))

        def examine(low: Array, high: Array) -> Finding:
            nonlocal best, where
            found = bound(low, high)
            tops = witnessed(found)
            if tops.min() < best:
                best, where = float(tops.min()), found.centre[:, [tops.argmin()]]
            return Finding(
                found.lower, found.doubt, best - 1e-3 * abs(best) - slack if best < np.inf else best
            )

        work = Work(self.budget, _BOUND_BOXES, "Looking for a counterexample")
        lower = subdivide(examine, self.problem.box, math.inf, work, floor=-math.inf)
        zero_at_centre = self.at_rest if row else is_zero(self.V_at_centre)
        return (lower, min(best, 0.0) if zero_at_centre else best), where

    def _suspects(self, lowest: Array, steepest: Array) -> list[tuple[float, ...]]:
        """Points in x, the worst first. Next to the equilibrium, floats alone may miss a violation."""
        problem, size = self.problem, self.problem.size
        near = sampling.shells(self.edges, 0.1 ** np.arange(0, 16, 0.5))
        with np.errstate(all="ignore"):
            low, high = problem.values(near, near)
            faintest = np.nan_to_num(high / (high - low), nan=np.inf).min(axis=0).argsort()[:8]
        principal = sampling.shells(
            self.edges[:, -4 * size :], 0.1 ** np.array([0, 2, 4, 6, 8, 10, 13, 30, 60])
        )
        axes = sampling.to_edge(np.hstack([np.eye(size), -np.eye(size)]), problem.box)
        diagonals = [pair for i in range(min(size, 4)) for j in range(i) for pair in ((i, j, 1), (i, j, -1))]
        skew = [(np.eye(size)[i] + side * np.eye(size)[j]) / problem.scale for i, j, side in diagonals]
        skew = [ray[:, None] * 2.0 ** math.floor(math.log2(problem.scale.min() / 2)) for ray in skew]
        z = np.hstack([steepest, lowest, axes, *skew, principal, near[:, faintest]])
        ends = np.array([(_inwards(a, b), _inwards(b, a)) for a, b in problem.bounds.tolist()])
        x = np.clip(problem.to_x(z), ends[:, :1], ends[:, 1:])
        return list(dict.fromkeys(tuple(p) for p in x.T.tolist() if p != problem.origin.tolist()))

    @cached_property
    def _Vdot(self) -> sympy.Expr:
        slopes = jacobian([self.V], self.states)[0]
        return sympy.Add(*(slope * rate for slope, rate in zip(slopes, self.f, strict=True)))

    def _violation(self, x: tuple[float, ...]) -> str | None:
        """Checked by Arb on the expressions as given, so independently of the enclosures."""
        at = dict(zip(self.states, x, strict=True))
        value, rate = ball(self.V, at), ball(self._Vdot, at)
        if rate > 0 and value.is_finite():
            return f"V' = {float(rate):.4g} > 0"
        if value.is_finite() and value.contains(0):
            point = tuple(map(sympy.Rational, x))
            # Where the centre is no equilibrium, V may well be zero at the true one.
            if not self.at_rest and equilibria.vanishes(self.f, self.states, point):
                return None
            return (
                "V = 0" if is_zero(substitute(self.V, dict(zip(self.states, point, strict=True)))) else None
            )
        return f"V = {float(value):.4g} <= 0" if value <= 0 else None
