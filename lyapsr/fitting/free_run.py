"""What a plain simulation of a candidate leaves, with no filter to keep it on the data."""

from functools import lru_cache

import numpy as np

from ..core.checks import Array
from .estimation import unfitted
from .score import Candidate
from .structure import Structure

POOR_FIT = 0.15
"""With a systematic error of this share of a signal's scale, a model does not follow the record."""


def without_model_error(structure: Structure) -> Structure:
    """With no disturbance that could hide an error of the equations, so that the filter only simulates."""
    kept = tuple(each for each in structure.disturbances if not each.may_be_model_error)
    return structure.but(disturbances=kept)


def systematic_error(
    fit: Candidate, likeliest: Candidate | None = None, *, with_steady: bool = False
) -> Array:
    """For each signal, the root mean square of what a free simulation leaves beyond the white noise.

    Steady disturbances, such as a drift or a hum, only count `with_steady`. A divergence gives infinity.
    `likeliest` has the disturbances, where `fit` was made without them.
    """
    structure = without_model_error(fit.structure)
    record, used = structure.record, structure.is_used
    found = (likeliest or fit).structure
    if with_steady:
        structure = structure.but(disturbances=tuple(e for e in structure.disturbances if e.is_random))
    if not found.leaves_error and len(structure.disturbances) == len(fit.structure.disturbances):
        return np.zeros(record.signals)
    if (simulation := unfitted(structure)) is None:
        return np.full(record.signals, np.inf)
    excess = ((simulation.errors**2 - found.white_variances) * used).sum(axis=0) / used.sum(axis=0)
    return np.sqrt(np.maximum(excess, 0))


@lru_cache(maxsize=16)
def follows_record(candidate: Candidate) -> bool:
    """Whether a free simulation stays near the data, without the help of any disturbance."""
    scale = candidate.structure.record.y_scale
    return bool(np.all(systematic_error(candidate, with_steady=True) <= POOR_FIT * scale))
