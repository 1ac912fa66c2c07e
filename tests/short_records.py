"""Short noisy records of the oscillator, on which the model that fits best blows up."""

import warnings
from functools import cache

import numpy as np

import lyapsr
from benchmarks.ablation import diverges
from lyapsr.core.expressions import numeric
from lyapsr.systems import OSCILLATOR, generate

BOX = ((-3.0, 3.0), (-3.0, 3.0))


@cache
def first_that_blows_up(samples):
    """The record of the first seed whose free fit diverges within the box."""
    for seed in range(20):
        data = generate(OSCILLATOR, t=np.arange(samples) * 0.01, noise=0.05, seed=seed)
        with warnings.catch_warnings(action="ignore"):
            free = lyapsr.fit(data, library=lyapsr.polynomial(3), constrain=False)
        if diverges(numeric(free.f, free.states), BOX):
            return data
    raise AssertionError(f"No free fit of {samples} samples diverges, so there is nothing to constrain.")
