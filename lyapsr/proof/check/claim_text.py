"""A region's claim as text: reading its parts from a user or a file, and wording it for print.

Reading checks only the form of each part, and raises InputError. It proves nothing. In the sentences, each
number is the one that was proved, with all its digits.

A target is the box that all trajectories of the region approach. Conserved sums are weighted sums of states
that the equations keep constant. An `Uncertainty` has the `ranges` of named inputs and parameters, and the
`covariance` of fitted numbers with its `confidence`. Those two define the confidence ellipsoid.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from decimal import Decimal

import numpy as np
import sympy

from ...core.checks import MAX_STATES, Box, positive_number, real_array
from ...core.expressions import to_text
from ...core.parsing import RESERVED, parse
from ...core.symbolic import States
from ...errors import InputError
from ...report import Covariance
from .inclusion import Uncertainty, half_widths
from .intervals import roots_in


def read_uncertain_ranges(uncertain: object, states: States) -> dict[str, tuple[float, float]]:
    """Read the argument `uncertain`: the `(low, high)` of each input or parameter, by name."""
    if not isinstance(uncertain, Mapping) or len(uncertain) > MAX_STATES:
        raise InputError(
            f"uncertain must be a dict of at most {MAX_STATES} ranges, such as {{'u': (-1, 1)}}."
        )
    ranges = {_read_name(name): _read_range(ends, f"The range of {name}") for name, ends in uncertain.items()}
    if both := [state.name for state in states if state.name in ranges]:
        raise InputError(f"{both[0]} is a state, so it cannot be uncertain. Name an input or a parameter.")
    return ranges


def read_confidence(confidence: object) -> float:
    """Read a confidence level, which must lie strictly between 0 and 1."""
    if (value := positive_number(confidence, "confidence")) >= 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, and not be {confidence!r}.")
    return value


def read_target(record: object, states: States) -> Box:
    """Read a saved target. Unlike other boxes, it may have sides of no width."""
    if not isinstance(record, list) or len(record) != len(states):
        raise InputError("The region's target must hold one (low, high) per state.")
    return tuple(_read_range(side, "Each side of the region's target") for side in record)


def read_conserved(record: object, states: States) -> dict[sympy.Expr, tuple[float, float]]:
    """Read the saved conserved sums: the `(low, high)` of each expression."""
    if not isinstance(record, Mapping) or len(record) > len(states):
        raise InputError("The region's conserved sums must be a dict of ranges, at most one per state.")
    sums = {}
    for text, ends in record.items():
        total = parse(text, states, what="The conserved sum", exactly=True)
        sums[total] = _read_range(ends, "A conserved sum's range")
    return sums


def read_ellipsoid(confidence: object, record: object) -> tuple[float | None, Covariance | None]:
    """Read a saved confidence level and covariance. Either both are given, or both are None.

    A file may have been edited, so every part is checked: the equations as text, and a name, a label, a value
    and a row of the matrix for each fitted number. `freedom` is the fit's degrees of freedom.
    """
    if confidence is None and record is None:
        return None, None
    damaged = InputError("The region's covariance needs f, and a name, label, value and row for each number.")
    if not isinstance(record, Mapping) or set(record) != {entry.name for entry in fields(Covariance)}:
        raise damaged
    f, names, labels = record["f"], record["names"], record["labels"]
    for texts in (f, names, labels):
        if not (isinstance(texts, list) and all(isinstance(text, str) for text in texts)):
            raise damaged
    values, matrix = (real_array(record[key], f"The covariance's {key}") for key in ("values", "matrix"))
    count = len(set(names))
    if {len(names), len(labels)} != {count} or values.shape != (count,) or matrix.shape != (count, count):
        raise damaged
    if not np.isfinite(values).all():
        raise damaged
    return read_confidence(confidence), Covariance(
        tuple(f),
        tuple(map(_read_name, names)),
        tuple(labels),
        tuple(values.tolist()),
        tuple(map(tuple, matrix.tolist())),
        positive_number(record["freedom"], "The covariance's freedom"),
    )


def _read_name(name: object) -> str:
    """Read the name of an uncertain number. It must be one that the parser of equations accepts."""
    text = name.name if isinstance(name, sympy.Symbol) else name
    if not isinstance(text, str) or not text.isidentifier() or text in RESERVED:
        raise InputError(
            f"{name!r} cannot name an uncertain number. Use a name as it stands in the equations."
        )
    return text


def _read_range(ends: object, what: str) -> tuple[float, float]:
    """Read a `(low, high)` of finite width. `what` names it in the error message."""
    pair = real_array(ends, what)
    if pair.shape != (2,) or not (pair[0] <= pair[1] and math.isfinite(float(pair[1]) - float(pair[0]))):
        raise InputError(f"{what} must be a finite (low, high) with low <= high, not {ends!r}.")
    return float(pair[0]), float(pair[1])


def in_full(number: float) -> str:
    """Write a number with every digit, since rounding a number in a claim could claim more."""
    # Adding 0.0 turns a negative zero into a plain one.
    return repr(float(number) + 0.0).removesuffix(".0")


def describe_target(states: States, box: Box | None, start: Sequence[float]) -> Iterator[str]:
    """Yield the sentence on the target, if there is one.

    `start` is only proved never to leave it. That point may be no equilibrium, and a rounded one may leave,
    so it is printed in full.
    """
    if box is not None:
        sides = inequalities(states, box)
        yield f"The target is {sides}. A start at ({', '.join(map(in_full, start))}) never leaves it."


def describe_conserved(
    sums: Mapping[sympy.Expr, tuple[float, float]], uncertainty: Uncertainty
) -> Iterator[str]:
    """Yield the sentences on the conserved sums, if there are any."""
    if sums:
        ranges = inequalities(map(to_text, sums), sums.values())
        yield f"The region has only the states with {ranges}, which the equations conserve."
        if not uncertainty:
            yield "Each start converges to the region's one equilibrium with the same conserved value."


def describe_uncertainty(
    uncertainty: Uncertainty, states: States, equations: Sequence[sympy.Expr] | None
) -> Iterator[str]:
    """Yield the sentences on the ranges and error bars that the claim covers, quoting any `equations`."""
    if uncertainty.ranges:
        sides = (f"{state}' = {to_text(rate)}" for state, rate in zip(states, equations or (), strict=False))
        within = f", in {'; '.join(sides)}" if equations else ""
        ranges = inequalities(uncertainty.ranges, uncertainty.ranges.values())
        yield f"This holds for all signals with {ranges}, however they vary in time{within}."
    if uncertainty.covariance is not None and uncertainty.confidence is not None:
        # Moving the decimal point as text keeps 0.07 from printing as 7.000000000000001%.
        percent = f"{Decimal(in_full(uncertainty.confidence)).scaleb(2):f}%"
        yield f"This holds for every model in the {percent} confidence ellipsoid of the fitted numbers."
        fitted = set(map(sympy.Symbol, uncertainty.covariance.names))
        # Such a number moves the edge of the root's domain, and the proof extends the root by zero.
        if any(root.free_symbols & fitted for root in roots_in(uncertainty.equations((), states))):
            yield "In those models, a root that holds a fitted number is 0 where its argument is negative."


def describe_fitted_ranges(uncertainty: Uncertainty) -> Iterator[str]:
    """Yield a sentence on how far the ellipsoid reaches in each coefficient. These numbers are rounded."""
    if (fit := uncertainty.covariance) is not None and uncertainty.confidence is not None:
        parts = zip(fit.labels, fit.values, half_widths(fit, uncertainty.confidence), strict=True)
        spans = (f"{label} = {value:.6g} +/- {half:.2g}" for label, value, half in parts)
        yield f"It spans these coefficients: {'; '.join(spans)}."


def describe_scope(uncertainty: Uncertainty, subject: str) -> str:
    """Return what the proof says about the real system. `subject` names the equations that it is about."""
    if uncertainty.covariance is not None:
        return (
            "The proof covers the system that was measured if that has these terms, with numbers in the "
            "ellipsoid. The confidence is a statistical estimate, which assumes the terms and the noise "
            "model."
        )
    if uncertainty.ranges:
        return f"The proof is about {subject}. It covers a real system that obeys f within these ranges."
    return f"The proof is about {subject}, not the system that was measured."


def inequalities(names: Iterable[object], ranges: Iterable[tuple[float, float]]) -> str:
    """Write each name's range as "low <= name <= high", with every digit."""
    return ", ".join(
        f"{low!r} <= {name} <= {high!r}" for name, (low, high) in zip(names, ranges, strict=True)
    )
