"""The first use of the compiled loops, which must not use up the time limit of a fit."""

import sys
import threading
from functools import cache

import numpy as np
import sympy

from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.inputs import NO_INPUTS
from ..core.simulation import simulate_driven
from .disturbances import SensorNoise
from .kalman import Linearisation
from .model_sets import empty_model_set
from .preprocessing import plain_record
from .structure import Structure
from .vector_fitting import filtered

# Loading the loops from Numba's cache takes less time than this. After it, the user is told why they wait.
_QUIET_SECONDS = 3.0


@cache
def compile_kernels() -> None:
    """Run each loop on a tiny record. After an installation that compiles it, and later it only loads it."""
    notice = threading.Timer(_QUIET_SECONDS, _tell_terminal)
    notice.start()
    try:
        t, x = np.arange(10.0), sympy.Symbol("x")
        record = plain_record(np.exp(-t)[:, None], t)
        model_set = empty_model_set(Dynamics((x,), (-x,), outputs=(x,)), record, record.y, None)
        structure = Structure(model_set, record, (), NO_PARAMETERS, record.y[:1], (SensorNoise(0, 1.0),))
        Linearisation(structure, structure.columns).under(structure.disturbances)
        model_set.natural_sizes(NO_PARAMETERS)
        simulate_driven(model_set.dynamics, record.y[0], t, NO_INPUTS, is_long=True)
        filtered(record.y, np.array([-1.0]), 1.0)
    finally:
        notice.cancel()


def _tell_terminal() -> None:
    """Explain the wait, but only to a person at a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("lyapsr is compiling its numerical loops. This happens once.", file=sys.stderr, flush=True)
