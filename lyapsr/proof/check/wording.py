"""The sentences in which a region's claim is printed. Each number in them is the one that was proved."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal

import sympy

from ...core.checks import Box
from ...core.expressions import to_text
from ...core.symbolic import States
from .inclusion import Uncertainty, half_widths
from .ranges import roots


def in_full(number: float) -> str:
    """A number in a claim keeps every digit, since rounding it could claim more."""
    return repr(float(number) + 0.0).removesuffix(".0")


def target(states: States, box: Box | None, start: Sequence[float]) -> Iterator[str]:
    """`start` is only proved to lie in the core. It may be no equilibrium, and rounded it may lie outside."""
    if box is not None:
        sides = _listed(dict(zip(map(str, states), box, strict=True)))
        yield f"The target is {sides}. A start at ({', '.join(map(in_full, start))}) never leaves it."


def conserved(sums: Mapping[sympy.Expr, tuple[float, float]], unknowns: Uncertainty) -> Iterator[str]:
    if sums:
        ranges = _listed({to_text(total): ends for total, ends in sums.items()})
        yield f"The region has only the states with {ranges}, which the equations conserve."
        if not unknowns:
            yield "Each start converges to the region's one equilibrium with the same conserved value."


def uncertainty(
    unknowns: Uncertainty, states: States, equations: Sequence[sympy.Expr] | None
) -> Iterator[str]:
    if unknowns.ranges:
        sides = (f"{state}' = {to_text(rate)}" for state, rate in zip(states, equations or (), strict=False))
        within = f", in {'; '.join(sides)}" if equations else ""
        ranges = _listed(unknowns.ranges)
        yield f"This holds for all signals with {ranges}, however they vary in time{within}."
    if unknowns.covariance is not None and unknowns.confidence is not None:
        percent = f"{Decimal(in_full(unknowns.confidence)).scaleb(2):f}%"
        yield f"This holds for every model in the {percent} confidence ellipsoid of the fitted numbers."
        fitted = set(map(sympy.Symbol, unknowns.covariance.names))
        if any(root.free_symbols & fitted for root in roots(unknowns.equations((), states))):
            yield "In those models, a root that holds a fitted number is 0 where its argument is negative."


def fitted_ranges(unknowns: Uncertainty) -> Iterator[str]:
    """The ellipsoid's shadow on each axis. These are rounded, and only describe it."""
    if (fit := unknowns.covariance) is not None and unknowns.confidence is not None:
        parts = zip(fit.labels, fit.values, half_widths(fit, unknowns.confidence), strict=True)
        spans = (f"{label} = {value:.6g} +/- {half:.2g}" for label, value, half in parts)
        yield f"It spans these coefficients: {'; '.join(spans)}."


def scope(unknowns: Uncertainty, subject: str) -> str:
    """What the proof says of the real system."""
    if unknowns.covariance is not None:
        return (
            "The proof covers the system that was measured if that has these terms, with numbers in the "
            "ellipsoid. The confidence is a statistical estimate, which assumes the terms and the noise "
            "model."
        )
    if unknowns.ranges:
        return f"The proof is about {subject}. It covers a real system that obeys f within these ranges."
    return f"The proof is about {subject}, not the system that was measured."


def _listed(ranges: Mapping[str, tuple[float, float]]) -> str:
    return ", ".join(f"{low!r} <= {name} <= {high!r}" for name, (low, high) in ranges.items())
