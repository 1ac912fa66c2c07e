"""What inputs add to a model: their terms, their direct action on a signal, and a sensor's limits."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.symbolic import Max, Min
from .grid import ShootingGrid
from .structure import ModelStructure

# With more states and inputs together, there are too many cubic products to tell apart.
_MAX_VARIABLES_FOR_CUBICS = 3
# A sensor is at its limit if it stays on its extreme for so many samples, which is so many times as many
# as on the levels next to it, and if it reaches that at this share of its usual speed.
_LEAST_CLIPPED, _MORE_OFTEN, _ABRUPT = 5, 5.0, 0.2
_LEVELS_COMPARED = 5


def input_products(frame: Dynamics, grid: ShootingGrid, centre: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """The monomials that hold an input. One with k levels has no power beyond k - 1."""
    factors = [*frame.inputs, *(x - c for x, c in zip(frame.states, centre, strict=True))]
    highest = 3 if len(factors) <= _MAX_VARIABLES_FOR_CUBICS else 2
    return [
        sympy.Mul(*(factors[k] for k in chosen))
        for degree in range(1, highest + 1)
        for chosen in itertools.combinations_with_replacement(range(len(factors)), degree)
        if chosen[0] < len(frame.inputs) and all(chosen.count(j) < n for j, n in enumerate(grid.input_levels))
    ]


def with_inputs(structure: ModelStructure) -> ModelStructure:
    """Each input is a term, and may also enter the equations that name a rate.

    That is the observability canonical form, in which x' = next + b u gives the response a zero.
    """
    dynamics = structure.dynamics
    if not dynamics.inputs:
        return structure
    absent = [u for u in dynamics.inputs if not any(term.has(u) for term in dynamics.terms)]
    terms = (*dynamics.terms, *absent)
    rates = [i for i, rate in enumerate(dynamics.known) if rate != 0]
    own = ~structure.allowed.reshape(len(dynamics.learned), -1)
    direct = np.tile([term not in dynamics.inputs for term in terms], (len(rates), 1))
    return replace(
        structure,
        dynamics=replace(dynamics, terms=terms, learned=(*rates, *dynamics.learned)),
        excluded=np.vstack([direct, np.pad(own, ((0, 0), (0, len(absent))))]).astype(bool),
    )


def clipped(frame: Dynamics, grid: ShootingGrid) -> Dynamics:
    """With the limits at which the signals are cut off. A stop at zero is left to friction and to roots."""
    outputs = []
    for output, y, count in zip(frame.outputs, grid.y.T, grid.count.T, strict=True):
        for side, limited in ((1, Min), (-1, Max)):
            if limit := _upper_limit(side * y[count > 0]):
                output = limited(output, sympy.Float(side * limit))
        outputs.append(output)
    return replace(frame, outputs=tuple(outputs))


def _upper_limit(y: Array) -> float | None:
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) <= _LEVELS_COMPARED + 1:
        return None
    usual = counts[-_LEVELS_COMPARED - 1 : -1].mean()
    steps, at_limit = np.abs(np.diff(y)), y == levels[-1]
    arrivals = steps[~at_limit[:-1] & at_limit[1:]]
    is_abrupt = len(arrivals) and arrivals.mean() > _ABRUPT * steps[steps > 0].mean()
    return float(levels[-1]) if counts[-1] >= max(_LEAST_CLIPPED, _MORE_OFTEN * usual) and is_abrupt else None
