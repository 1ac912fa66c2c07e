"""Short decimals for the coefficients, as short as still passes the program's check."""

import numpy as np

from ..core.checks import Array
from ..core.decimals import rounded
from .basis import balancing_term
from .statement import Program

_LOSS_SHARE = 1e-5
_MARGIN_KEPT = 0.9


def round_field(program: Program, c: Array, v: Array) -> Array:
    """c to six digits, or to more where six would break a condition or cost any accuracy."""
    allowed = program.loss(c) + _LOSS_SHARE * program.objective(c, v)
    for digits in (6, 8, 10, 12):
        short = np.array([_to_digits(own, program.terms_at_rest, digits) for own in c])
        if program.violation(short, v) is None and program.loss(short) <= allowed:
            return short
    return c


def round_lyapunov(program: Program, c: Array, v: Array) -> Array:
    """v to the fewest digits, from three on, that keep most of its rate of decay."""
    wanted = _MARGIN_KEPT * program.decay_rates(c, v).min()
    for digits in (3, 4, 6, 8, 10, 12):
        short = _to_digits(v, program.lyapunov_terms_at_rest, digits)
        if program.violation(c, short) is None and program.decay_rates(c, short).min() >= wanted:
            return short
    return v


def _to_digits(values: Array, at_rest: Array, digits: int) -> Array:
    short = np.array([rounded(value, digits) for value in values])
    balancing = np.flatnonzero(short * at_rest)
    if len(balancing) > 1:
        k = balancing[balancing_term(at_rest[balancing])]
        short[k] = 0
        short[k] = rounded(-(short @ at_rest) / at_rest[k], 15)
    return short
