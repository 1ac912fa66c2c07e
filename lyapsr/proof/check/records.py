"""The parts of a claim as a user or a file gives them, checked for their form."""

import math
from collections.abc import Mapping
from dataclasses import fields

import numpy as np
import sympy

from ...core.checks import MAX_STATES, Box, positive, real_array
from ...core.parsing import RESERVED, parse
from ...core.symbolic import States
from ...errors import InputError
from ...report import Covariance


def signal_ranges(uncertain: object, states: States) -> dict[str, tuple[float, float]]:
    if not isinstance(uncertain, Mapping) or len(uncertain) > MAX_STATES:
        raise InputError(
            f"uncertain must be a dict of at most {MAX_STATES} ranges, such as {{'u': (-1, 1)}}."
        )
    ranges = {_name(name): _range(ends, f"The range of {name}") for name, ends in uncertain.items()}
    if both := [state.name for state in states if state.name in ranges]:
        raise InputError(f"{both[0]} is a state, so it cannot be uncertain. Name an input or a parameter.")
    return ranges


def probability(confidence: object) -> float:
    if (value := positive(confidence, "confidence")) >= 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, and not be {confidence!r}.")
    return value


def target(record: object, states: States) -> Box:
    if not isinstance(record, list) or len(record) != len(states):
        raise InputError("The region's target must hold one (low, high) per state.")
    return tuple(_range(side, "Each side of the region's target") for side in record)


def conserved(record: object, states: States) -> dict[sympy.Expr, tuple[float, float]]:
    if not isinstance(record, Mapping) or len(record) > len(states):
        raise InputError("The region's conserved sums must be a dict of ranges, at most one per state.")
    return {
        parse(total, states, what="The conserved sum", exactly=True): _range(ends, "A conserved sum's range")
        for total, ends in record.items()
    }


def ellipsoid(confidence: object, record: object) -> tuple[float | None, Covariance | None]:
    if confidence is None and record is None:
        return None, None
    damaged = InputError("The region's covariance needs f, and a name, label, value and row for each number.")
    if not isinstance(record, Mapping) or set(record) != {entry.name for entry in fields(Covariance)}:
        raise damaged
    f, names, labels = texts = [record[key] for key in ("f", "names", "labels")]
    if not all(isinstance(part, list) and all(isinstance(text, str) for text in part) for part in texts):
        raise damaged
    values, matrix = (real_array(record[key], f"The covariance's {key}") for key in ("values", "matrix"))
    count = len(set(names))
    if {len(names), len(labels)} != {count} or values.shape != (count,) or matrix.shape != (count, count):
        raise damaged
    if not np.isfinite(values).all():
        raise damaged
    return probability(confidence), Covariance(
        tuple(f),
        tuple(map(_name, names)),
        tuple(labels),
        tuple(values.tolist()),
        tuple(map(tuple, matrix.tolist())),
        positive(record["freedom"], "The covariance's freedom"),
    )


def _name(name: object) -> str:
    text = name.name if isinstance(name, sympy.Symbol) else name
    if not isinstance(text, str) or not text.isidentifier() or text in RESERVED:
        raise InputError(
            f"{name!r} cannot name an uncertain number. Use a name as it stands in the equations."
        )
    return text


def _range(ends: object, what: str) -> tuple[float, float]:
    pair = real_array(ends, what)
    if pair.shape != (2,) or not (pair[0] <= pair[1] and math.isfinite(float(pair[1]) - float(pair[0]))):
        raise InputError(f"{what} must be a finite (low, high) with low <= high, not {ends!r}.")
    return float(pair[0]), float(pair[1])
